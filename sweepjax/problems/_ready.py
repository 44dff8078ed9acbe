"""The decorator that ready problems share."""

import functools
from collections.abc import Callable

from .._model.problem import Problem


def ready(builder: Callable[[], Problem]) -> Callable[[], Problem]:
    """Build the functions once, so that all copies of the problem share compiled code."""
    build_once = functools.cache(builder)

    @functools.wraps(builder)
    def build() -> Problem:
        return build_once().replace()

    return build
