"""`python -m sweepjax`."""

from ._cli.app import main

main()
