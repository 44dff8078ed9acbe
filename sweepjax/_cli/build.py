"""From a checked config to the objects that `solve` takes."""

import contextlib
import inspect
import math
import runpy
import sys
import unicodedata
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import diffrax
import numpy as np
import optax

from .. import problems
from .._core.arguments import MAX_BATCH, whole
from .._core.blame import users_line
from .._integration.integrators import RK4, Adaptive, Implicit
from .._model.free import Free, guessed
from .._model.problem import Constants, FreeTime, Problem
from .._optimization.methods.nelder_mead import NelderMead
from .._optimization.methods.newton import Newton
from .._optimization.schedules import FixedGamma, LinearSchedule
from .._results.files import load
from .schema import BatchTable, Options, Span, validated
from .text import match, matched

_OVERRIDES = (
    "x0",
    "horizon",
    "params",
    "constants",
    "mobility",
    "inertia",
    "restitution",
    "project_start",
    "state_names",
    "control_names",
    "constraint_names",
)
_OPTAX = (
    *("lbfgs", "adam", "adamw", "adabelief", "adagrad", "adamax", "amsgrad", "lion", "nadam"),
    *("radam", "rmsprop", "rprop", "sgd", "yogi"),
)


def _default() -> None:
    return None


def _number(value: Any) -> Any:
    """A number that was typed in quotes; anything else as it is."""
    with contextlib.suppress(ValueError):
        return float(value) if isinstance(value, str) else value
    return value


def _refuse_flags(value: Any, where: str) -> None:
    """Python would take true for 1."""
    if isinstance(value, bool):
        raise ValueError(f"{where} must be a number, got {str(value).lower()}")
    for item in (
        value.values() if isinstance(value, dict) else value if isinstance(value, list) else ()
    ):
        _refuse_flags(item, where)


def _call(function: Callable[..., Any], table: dict[str, Any], what: str) -> Any:
    """Call a function with a table's entries, whose keys must be its arguments."""
    signature = inspect.signature(function.__init__ if isinstance(function, type) else function)  # type: ignore[misc]
    known = {name: p for name, p in signature.parameters.items() if name != "self"}
    if not any(p.kind is p.VAR_KEYWORD for p in known.values()):
        table = matched(table, known, f"argument of {what}:")
    required = [
        n for n, p in known.items() if p.default is p.empty and p.kind is p.POSITIONAL_OR_KEYWORD
    ]
    if missing := [name for name in required if name not in table]:
        raise ValueError(f"{what} needs {' and '.join(missing)}")
    for name, value in table.items():
        wanted = known.get(name)
        counts = wanted and (wanted.annotation in (int, "int") or type(wanted.default) is int)
        if counts or (wanted and wanted.annotation in (float, "float")):
            _refuse_flags(value, f"{name} of {what}")
            value = _number(value)
        if counts and isinstance(value, float) and value.is_integer():
            value = int(value)
        table = {**table, name: value}
    return function(**table)


def _choose(table: dict[str, Any] | None, choices: dict[str, Any], kind: str) -> Any:
    if table is None:
        return None
    arguments = dict(table)
    name = match(arguments.pop("name"), choices, kind)
    return _call(choices[name], arguments, f"{kind} {name}")


def _adaptive(
    solver: str = "Tsit5", rtol: float = 1e-10, atol: float = 1e-12, max_steps: int = 16384
) -> Adaptive:
    solvers = {
        name: kind
        for name, kind in vars(diffrax).items()
        if isinstance(kind, type) and issubclass(kind, diffrax.AbstractAdaptiveSolver)
        if issubclass(kind, diffrax.AbstractRungeKutta) and not name.startswith("Abstract")
    }
    return Adaptive(solvers[match(solver, solvers, "diffrax solver")](), rtol, atol, max_steps)


def _fixed(gamma: float) -> FixedGamma:
    return FixedGamma(gamma)  # unlike the class, a config must name its gamma


def _optimizer(table: dict[str, Any] | None) -> Any:
    choices = {"default": _default, "newton": Newton, "nelder_mead": NelderMead}
    choices |= {name: getattr(optax, name) for name in _OPTAX}
    name = str((table or {}).get("name")).lower()
    if "learning_rate" in str(getattr(getattr(optax, name, None), "__annotations__", "")):
        choices[name] = getattr(optax, name)
    return _choose(table, choices, "optimizer")


def solve_options(options: Options, folder: Path) -> dict[str, Any]:
    """The keyword arguments of `solve`. A guess that is text names a folder with a result."""
    schedules = {"default": _default, "linear": LinearSchedule, "fixed": _fixed}
    schedules |= {"LinearSchedule": LinearSchedule, "FixedGamma": _fixed}
    integrators = {"implicit": Implicit, "rk4": RK4, "adaptive": _adaptive, "default": _default}
    _refuse_flags(options.guess, "guess")
    guess = _number(options.guess)
    return {
        **{name: getattr(options, name) for name in Options.model_fields},
        "intervals": options.intervals if "intervals" in options.model_fields_set else None,
        "tol": options.tol if "tol" in options.model_fields_set else None,
        "guess": load(locate(guess, folder)) if isinstance(guess, str) else guess,
        "schedule": _choose(options.schedule, schedules, "schedule"),
        "integrator": _choose(options.integrator, integrators, "integrator"),
        "optimizer": _optimizer(options.optimizer),
    }


def _span(table: dict[str, Any], where: str) -> np.ndarray:
    span: Span = validated(Span, table, where)
    if (span.step is None) == (span.count is None) or (span.step and span.spacing == "log"):
        raise ValueError(f"{where} needs either step, or count with an optional spacing")
    if not math.isfinite(span.stop - span.start):
        raise ValueError(f"{where} needs a finite start and stop")
    if span.step is not None:
        steps = (span.stop - span.start) / span.step if span.step else -1.0
        if not steps >= 0:
            raise ValueError(f"{where}: steps of {span.step:g} do not lead from start to stop")
        count = whole(f"the length of {where}", math.floor(min(steps, 1e18) + 1e-9) + 1, MAX_BATCH)
        return span.start + span.step * np.arange(count)
    if span.spacing == "log" and min(span.start, span.stop) <= 0:
        raise ValueError(f"{where} needs a positive start and stop for log spacing")
    space = np.geomspace if span.spacing == "log" else np.linspace
    return space(span.start, span.stop, whole(f"{where}.count", span.count, MAX_BATCH))


def _free(table: dict[str, Any], where: str) -> Free:
    def numbers(value: Any) -> Any:
        return [numbers(item) for item in value] if isinstance(value, list) else _number(value)

    return _call(Free, {key: numbers(value) for key, value in table.items()}, f"a free {where}")


def _params(template: Any, given: Any, where: str) -> Any:
    """Values for params, with the keys spelt as the problem has them and spans written out."""
    if not isinstance(given, dict):
        return given
    if not isinstance(template, dict):
        free = "guess" in map(str.casefold, given) and where.startswith("problem")
        return _free(given, where) if free else _span(given, where)
    given = matched(given, map(str, template), f"key of {where}:")
    inner = {key: _params(template[key], value, f"{where}.{key}") for key, value in given.items()}
    return {**template, **inner}


def batch_options(batch: BatchTable, problem: Problem) -> dict[str, Any]:
    """The batch arguments of `solve_batch`."""
    options = dict(batch)
    for name in ("gammas", "x0s", "guesses"):
        if isinstance(options[name], dict):
            options[name] = _span(options[name], f"batch.{name}")
    if batch.params is not None and problem.params is not None:
        options["params"] = _params(guessed(problem.params), batch.params, "batch.params")
    return options


def locate(name: str, folder: Path) -> Path:
    """A path in a config: relative to it, with either kind of slash and in any letter case."""
    path = folder
    for part in Path(name.strip().replace("\\", "/")).expanduser().parts:
        if not (path / part).exists() and path.is_dir():
            spelt = unicodedata.normalize("NFC", part).casefold()
            alike = (
                p.name
                for p in path.iterdir()
                if unicodedata.normalize("NFC", p.name).casefold() == spelt
            )
            part = next(alike, part)
        path = path / part
    return path


@contextlib.contextmanager
def _users_code(what: str) -> Iterator[None]:
    """Report an error as bad input, with the user's file and line."""
    try:
        yield
    except Exception as error:
        line, hint = users_line(error), ""
        if isinstance(error, ValueError | TypeError) and (not line or line in str(error)):
            raise
        if isinstance(error, FileNotFoundError):
            hint = (
                f"\nA relative path is looked for in {Path.cwd()}. For a file beside your own, "
                "write Path(__file__).parent / name."
            )
        raise ValueError(f"{what} failed: {type(error).__name__}: {error}{line}{hint}") from error


def _from_file(name: str, folder: Path) -> Any:
    file, colon, function = name.rpartition(":")
    if not colon or not file.strip().casefold().endswith(".py"):
        raise ValueError(f"name the function too, as in 'my_file.py:function', got {name!r}")
    path = locate(file, folder)
    if not path.is_file():
        raise ValueError(
            f"the problem file {path} does not exist; paths are relative to the config"
        )
    # As under `python file.py`, it can import its siblings at any time.
    if (beside := str(path.parent.resolve())) in sys.path:
        sys.path.remove(beside)
    sys.path.insert(0, beside)
    with _users_code(f"running {path}"):
        scope = runpy.run_path(str(path), run_name=path.stem)
    names = [key for key, value in scope.items() if callable(value) or isinstance(value, Problem)]
    return scope[match(function.strip(), names, f"function in {path.name}:")]


def ready_name(name: str) -> str | None:
    """The ready problem that a config's name stands for, or None if it names a file."""
    own = ":" in name or name.strip().casefold().endswith(".py")
    return None if own else match(name, problems.__all__, "problem")


def _overridden(problem: Problem, changes: dict[str, Any]) -> Problem:
    for key in {"x0", "horizon", "mobility", "inertia", "restitution"} & set(changes):
        _refuse_flags(changes[key], f"problem.{key}")
    if "params" in changes:
        if problem.params is None:
            raise ValueError("problem.params is given, but this problem has no params")
        changes["params"] = _params(problem.params, changes["params"], "problem.params")
    if isinstance(changes.get("x0"), dict):
        changes["x0"] = _free(changes["x0"], "x0")
    if isinstance(changes.get("horizon"), dict):
        changes["horizon"] = _call(FreeTime, changes["horizon"], "a free horizon")
    if isinstance(changes.get("constants"), dict):
        changes["constants"] = _call(Constants, changes["constants"], "constants")
    elif changes.get("constants") is False:
        changes["constants"] = None
    return problem.replace(**changes)


def build_problem(table: dict[str, Any], folder: Path) -> Problem:
    """Call the builder that [problem] names, then apply the keys that any problem takes."""
    arguments = dict(table)
    name = arguments.pop("name")
    ready = ready_name(name)
    builder = getattr(problems, ready) if ready else _from_file(name, folder)
    own = inspect.signature(builder).parameters if callable(builder) else {}
    if not any(parameter.kind is parameter.VAR_KEYWORD for parameter in own.values()):
        arguments = matched(
            arguments, [*own, *(k for k in _OVERRIDES if k not in own)], "key of [problem]:"
        )
    changes = {key: arguments.pop(key) for key in _OVERRIDES if key in arguments and key not in own}
    with _users_code(name):
        problem = _call(builder, arguments, name) if callable(builder) else builder
    if not isinstance(problem, Problem):
        raise TypeError(f"{name} must return an sj.Problem, got {problem!r}")
    return _overridden(problem, changes)
