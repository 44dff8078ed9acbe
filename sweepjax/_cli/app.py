"""The command line. It exits with 0 on success, 1 if a solve did not succeed, 2 on bad input."""

import contextlib
import inspect
import os
import signal
import sys
import traceback
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Annotated, Any

import numpy as np
import typer

from .. import problems
from .._compile.disk import suspended
from .experiment import Experiment
from .figures import redraw

NOT_CONVERGED, BAD_INPUT, CRASHED, INTERRUPTED = 1, 2, 3, 130
_INTERRUPTS = signal.SIGINT, signal.SIGTERM  # a scheduler's SIGTERM is treated like Ctrl-C

app = typer.Typer(
    help="Optimal control of sweeping processes.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)

Source = Annotated[
    str, typer.Argument(metavar="CONFIG", help="A TOML file, or a ready problem's name.")
]
Out = Annotated[Path | None, typer.Option(help="The folder for results. [default: results/CONFIG]")]
Device = Annotated[str | None, typer.Option(help="auto, cpu or gpu.")]
Resume = Annotated[bool, typer.Option("--resume", help="Go on with a broken run.")]
Overwrite = Annotated[bool, typer.Option("--overwrite", help="Replace an earlier result.")]
Cache = Annotated[bool, typer.Option(help="Keep compiled programs in the user's cache folder.")]


@contextlib.contextmanager
def _reporting(hint: str = "") -> Iterator[None]:
    try:
        yield
    except (ValueError, TypeError, OSError) as error:
        print(f"error: {error}", file=sys.stderr)
        raise typer.Exit(BAD_INPUT) from None
    except Exception:
        traceback.print_exc()
        raise typer.Exit(CRASHED) from None
    except KeyboardInterrupt:
        print(f"\ninterrupted.{hint}", file=sys.stderr)
        raise typer.Exit(INTERRUPTED) from None


@app.command()
def run(
    config: Source,
    out: Out = None,
    device: Device = None,
    resume: Resume = False,
    overwrite: Overwrite = False,
    figures: Annotated[bool | None, typer.Option(help="Draw figures, or not.")] = None,
    cache: Cache = True,
    coordinator: Annotated[str | None, typer.Option(help="HOST:PORT of process 0.")] = None,
    processes: Annotated[int | None, typer.Option(help="How many processes share a batch.")] = None,
    process: Annotated[int | None, typer.Option(help="This process's number, from 0.")] = None,
) -> None:
    """Solve a problem or a batch, and write the result."""
    with _reporting(" Finished stages are kept; add --resume to go on."), suspended(not cache):
        experiment = Experiment.open(config, out, device)
        if figures is not None:
            experiment.config.run.figures = figures
        experiment.start_devices(coordinator, processes, process)
        solution = experiment.run(resume, overwrite)
    if solution is not None:
        print(f"{solution}\n{'results':<10} {experiment.out}")
        raise typer.Exit(0 if np.all(solution.success) else NOT_CONVERGED)


@app.command()
def compare(
    config: Source,
    out: Out = None,
    device: Device = None,
    resume: Resume = False,
    overwrite: Overwrite = False,
    cache: Cache = True,
) -> None:
    """Run several methods from the same start; by default L-BFGS and Nelder-Mead."""
    with _reporting(" Finished methods are kept; run it again to go on."), suspended(not cache):
        experiment = Experiment.open(config, out, device)
        experiment.start_devices(None, None, None)
        comparison = experiment.compare(resume, overwrite)
    print(f"{comparison}\nresults: {experiment.out}")
    raise typer.Exit(0 if any(entry.solution.success for entry in comparison) else NOT_CONVERGED)


@app.command()
def plot(
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="A folder with a result.")],
) -> None:
    """Draw the figures of a saved result."""
    with _reporting():
        print(*redraw(folder), sep="\n")


@app.command("list")
def list_problems() -> None:
    """Show the ready problems."""
    for name in problems.__all__:
        print(f"{name:<17} {(inspect.getdoc(getattr(problems, name)) or '').splitlines()[0]}")


def _show_warning(message: Any, *details: Any, **more: Any) -> None:
    print(f"warning: {message}", file=sys.stderr)


def _leave(*signalled: Any) -> None:
    """Exit as interrupted. Python's own shutdown can abort while a compiler thread runs."""
    for stream in (sys.stdout, sys.stderr):
        with contextlib.suppress(Exception):
            stream.flush()
    os._exit(INTERRUPTED)


def _interrupt(*signalled: Any) -> None:
    """The first signal unwinds the run. A second ends it at once; no file is ever half written."""
    for number in _INTERRUPTS:
        signal.signal(number, _leave)
    raise KeyboardInterrupt


def main() -> None:
    """The entry point."""
    warnings.showwarning = _show_warning
    for number in _INTERRUPTS:
        signal.signal(number, _interrupt)
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="replace")
    try:
        app(prog_name="sweepjax")
    except SystemExit as stop:
        if stop.code == INTERRUPTED:
            _leave()
        raise
