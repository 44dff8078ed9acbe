"""The problem's own scales, from a few rough simulations. No default then depends on units."""

import dataclasses
import math

import numpy as np

from .._contact.penalty import Forces
from .._integration.accuracy import COARSE, scales_of
from .._integration.adjoint import PEAKS_PER_INTERVAL
from .._integration.geometry import Start, look
from .._integration.integrators import IMPLICIT
from .._integration.march import equal_steps, march
from .._integration.paths import Path, Setup
from .._model.controls import NoControl
from .._model.mobility import times
from .._model.structure import Model
from ..sets import Discs, Walls
from ..sets._base import parts_of
from .guess import moved_values
from .objective import Units

# A probe that raises the cost by more than this factor is made weaker.
_WILD = 1e3


@dataclasses.dataclass(frozen=True)
class Scales:
    """What counts as large in one problem."""

    reach: float  # the share of U's half-width by which controls can sensibly change
    cost: float  # how much the cost changes then
    least_cost: float  # of the guess and the probes
    flat: bool  # no probe changed the cost
    touched: bool  # some probe met a constraint
    idle: np.ndarray  # which states no probe moved
    end: np.ndarray  # x(T) under the guess
    states: np.ndarray  # for step size control
    grid: np.ndarray  # nodes that suit the guess
    units: Units
    # Weights under which a typical violation of each constraint costs what a typical control gains.
    unit_weights: np.ndarray
    forces: Forces


def _uneven(size: int) -> np.ndarray:
    """A direction with uneven components, so that no symmetry cancels a probe along it."""
    way = 0.85 + 0.15 * np.cos(2.4 * np.arange(size))
    way[1::3] *= -1
    return way


def _probes(model: Model, setup: Setup, guess: Path) -> tuple[float, list[Path]]:
    """The paths of the guess moved far up and far down, and how far that was."""
    control_set = model.problem.control_set or NoControl()
    if not (control_set.size or model.structure.k):
        return 1.0, []
    way, other_way = control_set.scale * _uneven(control_set.size), _uneven(model.structure.k) / 2
    substeps = -(-len(guess.positions) // len(setup.controls))
    accuracy = equal_steps(model.structure, substeps)
    paths: list[Path] = []
    for reach in 0.1 ** np.arange(10):
        paths = []
        for sign in (1, -1):
            moved = setup._replace(
                controls=control_set.project(setup.controls + sign * reach * way),
                values=moved_values(model, setup.values, sign * reach * other_way),
            )
            path = march(model, IMPLICIT, moved, accuracy)
            if path.ok and abs(path.cost - guess.cost) <= _WILD * max(1.0, abs(guess.cost)):
                paths.append(path)
        if any(path.cost != guess.cost or (path.ys[-1] != guess.ys[-1]).any() for path in paths):
            return float(reach), paths
        if len(paths) == 2:
            break
    return 1.0, paths


def _of_set(model: Model, start: Start, setup: Setup, paths: list[Path]) -> np.ndarray:
    """The depth, the logarithmic rate and the swing of each ψ_i, (3, penalties)."""
    structure, n, horizon = model.structure, model.structure.n, float(setup.horizon)
    if not structure.r:
        return np.zeros((3, 0))
    travel = np.max([np.ptp(path.ys[:, :n], axis=0) for path in paths], axis=0)
    travel = travel if travel.max() > 1e-14 else np.full(n, np.abs(start.x0).max() or 1.0)
    seen = [start.local]
    for path in paths:
        seen.append(look(model, horizon, path.ys[-1, :n]))
    values = np.nan_to_num([local.values for local in seen], nan=0.0, posinf=0.0, neginf=0.0)
    # The gradient counts where the state came nearest to that constraint's boundary.
    nearest = values.argmax(0), np.arange(structure.r)
    slopes, swings, mobility = np.ones(structure.r), np.ptp(values, axis=0), start.local.mobility
    typical = 1.0 if mobility is None else np.abs(mobility).max() or 1.0
    give = np.full(structure.r, typical)
    if start.local.gradients.size:
        gradients = np.nan_to_num([local.gradients for local in seen])[nearest]
        slopes = np.linalg.norm(gradients, axis=1)
        if mobility is not None:
            own = (times(mobility, gradients) * gradients).sum(1) / np.maximum(slopes, 1e-100) ** 2
            give = np.where(own > 1e-14 * typical, own, typical)
        swings = np.where(slopes > 1e-30, np.linalg.norm(gradients * travel, axis=1), swings)
    swings = np.where(swings > 1e-30, swings, slopes * travel.max())
    swings = np.where(swings > 1e-30, swings, np.maximum(np.abs(values[0]), 1e-30))
    slopes = np.where(slopes > 1e-30, slopes, swings / travel.max())
    depths = np.clip(-values[0], 0.1 * swings, swings)
    log_rates = np.log(swings / horizon) - 2 * np.log(slopes)

    ends = np.cumsum([0, *structure.layout.lengths])
    params = () if model.problem.params is None else (model.problem.params,)
    for index, part in enumerate(parts_of(model.problem.constraints)):
        if isinstance(part, Discs | Walls):
            # A wider layer would put most of a crowd within reach of each disc.
            radius = part.radius(0.0, *params) if callable(part.radius) else part.radius
            depths[ends[index] : ends[index + 1]] = 0.4 * np.mean(np.asarray(radius))
            log_rates[ends[index] : ends[index + 1]] = math.log(travel.max() / horizon)
    return structure.layout.for_penalties(np.array([depths, log_rates - np.log(give), swings]))


def _of_constraints(paths: list[Path], intervals: int) -> tuple[np.ndarray, np.ndarray]:
    """The size of each end and path constraint, and its range over the paths."""
    if not (paths[0].terminal.size or paths[0].peaks.size):
        return np.zeros(0), np.zeros(0)
    ends = np.nan_to_num([paths[0].initial, *(path.terminal for path in paths)], posinf=0, neginf=0)
    peaks = np.concatenate([path.peaks for path in paths])
    sizes, ranges = (
        np.concatenate([measure(ends), np.tile(measure(peaks), PEAKS_PER_INTERVAL * intervals)])
        for measure in (lambda a: np.abs(a).max(0), lambda a: np.ptp(a, axis=0))
    )
    sizes = np.where(sizes > 0, sizes, 1.0)
    return sizes, np.where(ranges > 1e-3 * sizes, ranges, sizes)


def survey(model: Model, start: Start, setup: Setup, guess: Path) -> Scales:
    """Measure the scales around a guess, whose path on the sweeping process is `guess`."""
    reach, probes = _probes(model, setup, guess)
    paths = [guess, *probes]
    costs = np.array([path.cost for path in paths])
    flat = bool(np.ptp(costs) <= 1e-9 * abs(guess.cost))
    sizes, responses = _of_constraints(paths, len(setup.controls))
    travels = [np.ptp(path.ys[:, : model.structure.n], axis=0).max() for path in paths]
    typical = guess if travels[0] > 1e-2 * max(travels) else paths[int(np.argmax(travels))]
    states = scales_of(model.structure, typical)
    cost = (abs(guess.cost) or 1.0) if flat else float(np.ptp(costs))
    ends = np.array([path.ys[-1, : model.structure.n] for path in paths])
    depths, log_rates, swings = _of_set(model, start, setup, paths)
    return Scales(
        reach=reach,
        cost=cost,
        least_cost=float(costs.min()),
        flat=flat,
        touched=any(path.multipliers.any() for path in paths),
        idle=np.ptp(ends, axis=0) <= COARSE * states[: model.structure.n],
        end=ends[0],
        states=states,
        grid=guess.positions,
        units=Units(states[: model.structure.n], sizes),
        unit_weights=cost / responses**2,
        forces=Forces(depths, log_rates, swings, float(setup.horizon)),
    )
