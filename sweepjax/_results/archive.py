"""Solutions as named arrays, the form in which they are saved and sent between processes.

A field of B solutions is one array with the batch axis first. Fields whose shape differs between
solutions are flattened and joined, with a table of their shapes under "<name>.shapes".
"""

import itertools
import json
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from .._core.status import Status
from .._integration.dense import Dense
from .._model.free import guessed
from .._model.frozen import data_of, with_data
from .._model.functions import with_fields
from .._model.names import NO_NAMES, Names
from .._model.problem import Problem
from .._optimization.driver.records import Stage, rows
from .impacts import Reactions
from .params import params_from, params_to
from .solution import History, Minimum, Solution
from .trajectory import Context, Trajectory

_PLAIN = (
    *("controls", "cost", "cost_error", "penalized_cost", "gamma", "stationarity", "violation"),
    *("horizon", "status", "message", "maximum_residual", "iterations", "evaluations", "seconds"),
    *("compile_seconds", "device", "optimal", "remaining_gain", "needs_feedback", "starts"),
    *("times", "x0"),
)
# A solution may lack these. "<name>.held" lists the solutions that have one. Those that lack gains
# are listed under "gains.lacking"; without that list, they were saved as having gains of 0.
_OPTIONAL = ("terminal_multipliers", "path_multipliers", "gains", "free_values")
_PATHS = ("trajectory", "penalized_trajectory")
_NODES = ("ts", "xs", "stored_multipliers", "stored_numbers")
_RECORDS: dict[str, Any] = {"reactions": Reactions, "dense": Dense}  # which a path may lack
_EMPTY = np.zeros((0, 0))
_NOWHERE = Trajectory(np.zeros(0), _EMPTY, math.nan, None, 0, _EMPTY, _EMPTY, 0, Context())


def _put(arrays: dict[str, Any], name: str, values: Sequence[Any]) -> None:
    arrays[name] = np.concatenate([np.zeros(0), *values], axis=None)
    arrays[f"{name}.shapes"] = np.array([np.shape(value) for value in values], dtype=int)


def _take(arrays: dict[str, Any], name: str) -> list[np.ndarray]:
    shapes = arrays[f"{name}.shapes"]
    pieces = np.split(arrays[name], np.cumsum([math.prod(shape) for shape in shapes])[:-1])
    return [piece.reshape(shape) for piece, shape in zip(pieces, shapes, strict=False)]


def _put_optional(arrays: dict[str, Any], name: str, values: Sequence[Any]) -> None:
    held = [index for index, value in enumerate(values) if value is not None]
    arrays[f"{name}.held"] = np.array(held, dtype=int)
    _put(arrays, name, [values[index] for index in held])


def _take_optional(arrays: dict[str, Any], name: str) -> dict[int, np.ndarray]:
    held = arrays[f"{name}.held"].tolist()
    return dict(zip(held, _take(arrays, name), strict=True)) if held else {}


def _from_format_1(arrays: dict[str, Any]) -> dict[str, Any]:
    """The arrays of format 1 as those of format 2. It did not claim optimality, or have gains."""
    count = len(arrays["cost"])
    starts = [max(int(table[:, 2].sum()), 1) for table in _take(arrays, "minima")]
    added = {"optimal": False, "remaining_gain": math.nan, "needs_feedback": False}
    arrays = arrays | {name: np.full(count, value) for name, value in added.items()}
    for name in _OPTIONAL:
        _put_optional(arrays, name, [None] * count)
    return arrays | {"starts": np.array(starts)}


def _from_format_2(arrays: dict[str, Any]) -> dict[str, Any]:
    """The arrays of format 2 as those of format 3. It had equal intervals, and kept no params."""
    count, intervals = arrays["controls"].shape[:2]
    arrays = arrays | {
        "times": arrays["horizon"][:, None] * (np.arange(intervals + 1) / intervals),
        "x0": np.array([xs[0] for xs in _take(arrays, "trajectory.xs")]),
        "names": np.array(json.dumps(NO_NAMES)),
        "params.outline": np.full(count, "null"),
    }
    _put(arrays, "params", [np.zeros(0)] * count)
    _put_optional(arrays, "free_values", [None] * count)
    return arrays


def _from_format_3(arrays: dict[str, Any]) -> dict[str, Any]:
    """The arrays of format 3 as those of format 4. It had no friction and no impacts."""
    arrays = dict(arrays)
    for kind, name in itertools.product(_PATHS, Reactions._fields):
        _put_optional(arrays, f"{kind}.reactions.{name}", [])
    return arrays


def _from_format_4(arrays: dict[str, Any]) -> dict[str, Any]:
    """The arrays of format 4 as those of format 5. Its paths were straight between their nodes."""
    arrays = dict(arrays)
    for kind, name in itertools.product(_PATHS, Dense._fields):
        _put_optional(arrays, f"{kind}.dense.{name}", [])
    return arrays


def migrated(arrays: dict[str, Any], version: int) -> dict[str, Any]:
    """The arrays of an earlier format in today's form."""
    for step in (_from_format_1, _from_format_2, _from_format_3, _from_format_4)[version - 1 :]:
        arrays = step(arrays)
    return arrays


def solutions_to(solutions: Sequence[Solution], with_gains: bool = False) -> dict[str, Any]:
    """Everything that the solutions hold, as arrays of numbers and of text.

    Gains that would take a compilation are left out, unless `with_gains` is set.
    """
    arrays = {name: np.array([getattr(one, name) for one in solutions]) for name in _PLAIN}
    arrays["openings"] = np.array([one.openings for one in solutions])
    _put(arrays, "costates", [one.costates for one in solutions])
    for name in _OPTIONAL:
        values = (
            one.make_gains(with_gains) if name == "gains" else getattr(one, name)
            for one in solutions
        )
        _put_optional(arrays, name, list(values))
    arrays["gains.lacking"] = np.setdiff1d(np.arange(len(solutions)), arrays["gains.held"])
    outlines, numbers = (
        zip(*(params_to(one.params) for one in solutions), strict=True) if solutions else ((), ())
    )
    _put(arrays, "params", numbers)
    names = solutions[0].trajectory.context.names if solutions else NO_NAMES
    arrays |= {"params.outline": np.array(outlines), "names": np.array(json.dumps(names))}
    width = len(Stage._fields)
    _put(arrays, "history", [np.reshape(one.history, (-1, width)) for one in solutions])
    minima = [
        np.reshape(
            [[m.cost, m.horizon, m.starts, *m.controls.flat] for m in one.minima],
            (-1, 3 + one.controls.size),
        )
        for one in solutions
    ]
    _put(arrays, "minima", minima)
    for kind in _PATHS:
        paths = [getattr(one, kind) or _NOWHERE for one in solutions]
        for name in _NODES:
            _put(arrays, f"{kind}.{name}", [getattr(path, name) for path in paths])
        for record, fields in _RECORDS.items():
            for name in fields._fields:
                parts = [getattr(getattr(path, record), name, None) for path in paths]
                _put_optional(arrays, f"{kind}.{record}.{name}", parts)
        for name in ("cost", "status", "message", "constraint_count"):
            arrays[f"{kind}.{name}"] = np.array([getattr(path, name) for path in paths])
    return arrays


def _records(arrays: dict[str, Any], name: str, record: Any) -> dict[int, Any]:
    """The named tuples of this class that were saved under this name, by their solutions."""
    parts = {field: _take_optional(arrays, f"{name}.{field}") for field in record._fields}
    held = parts[record._fields[0]]
    return {i: record(**{field: part[i] for field, part in parts.items()}) for i in held}


def _trajectories(arrays: dict[str, Any], kind: str, problems: list[Problem | None]) -> list[Any]:
    names = Names(*map(tuple, json.loads(arrays["names"].item())))
    columns = zip(*(_take(arrays, f"{kind}.{name}") for name in _NODES), strict=True)
    reactions, dense = (_records(arrays, f"{kind}.{name}", one) for name, one in _RECORDS.items())
    return [
        Trajectory(
            ts=ts,
            xs=xs,
            cost=arrays[f"{kind}.cost"][i].item(),
            controls=arrays["controls"][i],
            code=Status(arrays[f"{kind}.status"][i]).code,
            stored_multipliers=multipliers,
            stored_numbers=numbers.astype(int),
            constraint_count=arrays[f"{kind}.constraint_count"][i].item(),
            context=Context(arrays[f"{kind}.message"][i].item(), problems[i], names),
            times=arrays["times"][i],
            reactions=reactions.get(i),
            dense=dense.get(i),
        )
        if ts.size
        else None
        for i, (ts, xs, multipliers, numbers) in enumerate(columns)
    ]


def _as_solved(problem: Problem | None, x0: np.ndarray, params: Any) -> Problem | None:
    """The problem with a solution's own x0 and params, if those fit it."""
    if problem is None:
        return None
    own, saved = guessed(problem.params), data_of(params)
    fits = [a.shape for a in data_of(own)] == [a.shape for a in saved]
    return with_fields(problem, x0=x0, params=with_data(own, saved) if fits else own)


def solutions_from(arrays: dict[str, Any], problem: Problem | None = None) -> list[Solution]:
    """The inverse of `solutions_to`. With the problem, plots can draw its set."""
    if not len(arrays["cost"]):
        return []
    params = list(map(params_from, arrays["params.outline"], _take(arrays, "params")))
    problems = [_as_solved(problem, *own) for own in zip(arrays["x0"], params, strict=True)]
    real, penalized = (_trajectories(arrays, kind, problems) for kind in _PATHS)
    costates, histories, minima = (
        _take(arrays, name) for name in ("costates", "history", "minima")
    )
    ends, paths, gains, values = (_take_optional(arrays, name) for name in _OPTIONAL)
    solutions = []
    for i in range(len(arrays["cost"])):
        plain = {name: a if (a := arrays[name][i]).ndim else a.item() for name in _PLAIN}
        shape = plain["controls"].shape
        if i not in gains and i not in arrays.get("gains.lacking", ()):
            gains[i] = np.zeros((*shape, plain["x0"].size))
        solutions.append(
            Solution(
                **{**plain, "status": Status(plain["status"])},
                openings=tuple(arrays["openings"][i].tolist()) if "openings" in arrays else (0, 0),
                trajectory=real[i],
                history=History(rows(histories[i])),
                costates=costates[i],
                minima=[Minimum(m[0], m[3:].reshape(shape), m[1], int(m[2])) for m in minima[i]],
                make_penalized=lambda path=penalized[i]: path,  # type: ignore[misc]
                make_sensitivity=None,
                terminal_multipliers=ends.get(i),
                path_multipliers=paths.get(i),
                params=params[i],
                free_values=values.get(i),
                make_gains=lambda compute, i=i: gains.get(i),  # type: ignore[misc]
            )
        )
    return solutions


def unpickled(arrays: dict[str, Any]) -> Solution:
    """The one solution that a pickle holds."""
    version = 3 + ("trajectory.reactions.times" in arrays) + ("trajectory.dense.ts" in arrays)
    return solutions_from(migrated(arrays, version))[0]
