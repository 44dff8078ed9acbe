"""The problem's own scales, from a few rough simulations. No default then depends on units."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from .._contact.penalty import Forces
from .._core.arguments import library
from .._integration.accuracy import COARSE, scales_of
from .._integration.adjoint import PEAKS_PER_INTERVAL
from .._integration.geometry import Local, Start, look
from .._integration.integrators import IMPLICIT
from .._integration.march import equal_steps, march
from .._integration.paths import Outline, Path, Setup
from .._model.mobility import times
from .._model.structure import Model, Structure
from ..sets import Discs, Walls
from ..sets._base import parts_of
from .objective import Units
from .reach import Prober

# The levels from which impacts, and the layers of friction and of switches, are rigid. A soft
# impact needs steps within it, which the last number gives in all. The layers have their own
# events, so they stay until rounding would fill them, and round off the kinks of the cost.
_RIGID_IMPACTS, _RIGID_LAYERS, _SOFT_STEPS = 1e3, 1e9, 300
_RAMP = 0.1  # of the horizon, over the level. A longer one delays the control by more than tol
_HELD = 1e-8  # of the largest travel: a state that moves by less is held by an element

Simulator = Callable[[Setup], Path | None]


class Scales(NamedTuple):
    """What counts as large in one problem."""

    reach: Any  # by how much each control and free value can sensibly change; see `reach.py`
    cost: Any  # how much the cost changes then
    least_cost: Any  # of the guess and the probes
    flat: Any  # no probe changed the cost
    touched: Any  # some probe met a constraint
    idle: Any  # which states no probe moved
    end: Any  # x(T) under the guess
    travel: Any  # the largest range of each state
    states: Any  # for step size control
    units: Units
    # Weights under which a typical violation of each constraint costs what a typical control gains.
    unit_weights: Any
    forces: Forces
    grid: Any = None  # nodes that suit the guess


def _stacked(outlines: Sequence[Outline]) -> Outline:
    return Outline(*map(np.array, zip(*outlines, strict=True)))


def _probes(
    model: Model, setup: Setup, guess: Path, warm: bool, simulate: Simulator | None
) -> tuple[np.ndarray, Outline]:
    """The reach, and the outlines of the guess and of its tame probes."""
    own, n = guess.outline(model.structure.n), model.structure.n
    if not (model.structure.m or model.structure.k):
        return np.zeros(0), _stacked([own])
    accuracy = equal_steps(model.structure, -(-len(guess.positions) // len(setup.controls)))
    simulate = simulate or (lambda probe: march(model, IMPLICIT, probe, accuracy))
    trial = (prober := Prober(model, setup, warm)).first()
    while not trial.done:
        pair = [simulate(prober.probe(trial, side)) for side in (1, -1)]
        outlines = [path.outline(n) if path and path.ok else own for path in pair]
        paths = _stacked([own, *outlines])
        trial, tame = prober.review(trial, paths, np.array([one is not own for one in outlines]))
    return trial.reach, paths if tame.all() else Outline(*(a[[True, *tame]] for a in paths))


def _finite(arrays: Sequence[Any]) -> Any:
    stack = library(*arrays).array(arrays)
    return library(stack).where(abs(stack) < np.inf, stack, 0.0)


def _of_contacts(model: Model, horizon: Any, travel: Any, seen: Sequence[Local]) -> Forces:
    """The scales of each ψ_i. It is `seen` at the start, and at the end of each path."""
    structure, xp = model.structure, library(travel)
    if not structure.r:
        return Forces.unit(0)._replace(horizon=horizon)
    values, mobility = _finite([local.values for local in seen]), seen[0].mobility
    slopes, swings = np.ones(structure.r), xp.ptp(values, axis=0)
    typical = give = 1.0 if mobility is None else xp.abs(mobility).max() + ~mobility.any()
    if seen[0].gradients.size:
        # The gradient counts where the state came nearest to that constraint's boundary.
        nearest = np.arange(len(seen))[:, None] == values.argmax(0)
        gradients = (nearest[..., None] * _finite([local.gradients for local in seen])).sum(0)
        slopes = xp.linalg.norm(gradients, axis=1)
        if mobility is not None:
            own = (times(mobility, gradients) * gradients).sum(1) / xp.maximum(slopes, 1e-100) ** 2
            give = xp.where(own > 1e-14 * typical, own, typical)
        swings = xp.where(slopes > 1e-30, xp.linalg.norm(gradients * travel, axis=1), swings)
    swings = xp.where(swings > 1e-30, swings, slopes * travel.max())
    swings = xp.where(swings > 1e-30, swings, xp.maximum(xp.abs(values[0]), 1e-30))
    slopes = xp.where(slopes > 1e-30, slopes, swings / travel.max())
    depths = xp.clip(-values[0], 0.1 * swings, swings)
    log_rates = xp.log(swings / horizon) - 2 * xp.log(slopes)

    owners = np.repeat(np.arange(len(structure.layout.lengths)), structure.layout.lengths)
    params = () if model.problem.params is None else (model.problem.params,)
    for index, part in enumerate(parts_of(model.problem.constraints)):
        if isinstance(part, Discs | Walls):
            # A wider layer would put most of a crowd within reach of each disc.
            radius = part.radius(0.0, *params) if callable(part.radius) else part.radius
            depths = xp.where(owners == index, 0.4 * xp.mean(xp.asarray(radius)), depths)
            log_rates = xp.where(owners == index, xp.log(travel.max() / horizon), log_rates)
    table = xp.array([depths, log_rates - xp.log(give), swings])
    depths, log_rates, swings = structure.layout.for_penalties(table)
    return Forces(depths, log_rates, swings, horizon, np.full(len(depths), np.inf))


def _forces(model: Model, horizon: Any, paths: Outline, seen: Sequence[Local]) -> Forces:
    """The scales of the constraints, and after them those of the slips and the surfaces."""
    structure, xp, x0 = model.structure, library(paths.travel), paths.start[0]
    travel = paths.travel.max(0)
    travel = xp.where(travel.max() > 1e-14, travel, xp.abs(x0).max() + ~x0.any())
    if not structure.has_events:
        return _of_contacts(model, horizon, travel, seen)
    travel = xp.where(travel > _HELD * travel.max(), travel, 0.0)
    own, inertial = _of_contacts(model, horizon, travel, seen), structure.elements.positions > 0
    slopes = xp.abs(_finite([local.elements for local in seen])).max(0)
    swings = xp.linalg.norm(slopes * xp.append(travel, 1.0), axis=1)
    swings = xp.where(swings > 1e-30, swings, slopes.max(1) * travel.max())
    log_rates = own.log_rates - (xp.log(own.depths * horizon) if inertial else 0.0)
    hardening = [_RIGID_IMPACTS if inertial else np.inf] * structure.r
    return Forces(
        xp.append(own.depths, swings),
        xp.append(log_rates, 0 * swings),
        xp.append(own.swings, swings),
        horizon,
        np.array(hardening + [_RIGID_LAYERS] * len(swings)),
        _RAMP * horizon,
    )


def soft_steps(structure: Structure, intervals: int) -> int:
    """The least steps in an interval that resolve the soft impacts of the first stages."""
    return -(-_SOFT_STEPS // intervals) if structure.has_impacts else 1


def _of_constraints(structure: Structure, paths: Outline, intervals: int) -> tuple[Any, Any]:
    """The size of each end and path constraint, and its range over the paths."""
    if not (paths.terminal.size or paths.highest.size):
        return np.zeros(0), np.zeros(0)
    ends, xp = _finite([paths.initial[0], *paths.terminal]), library(paths.cost)
    peaks = xp.concatenate([paths.lowest, paths.highest])
    sizes, ranges = (
        xp.concatenate([measure(ends), xp.tile(measure(peaks), PEAKS_PER_INTERVAL * intervals)])
        for measure in (lambda a: xp.abs(a).max(0), lambda a: xp.ptp(a, axis=0))
    )
    noise = _HELD * paths.travel.max() * structure.has_events
    sizes = xp.where(sizes > noise, sizes, 1.0)
    return sizes, xp.where(ranges > 1e-3 * sizes, ranges, sizes)


def measure(model: Model, setup: Setup, reach: Any, paths: Outline, seen: Any) -> Scales:
    """The scales from the stacked outlines of the guess and its probes, in NumPy or in JAX."""
    xp, n, size = library(paths.cost), model.structure.n, abs(paths.cost[0])
    spread, travels = xp.ptp(paths.cost), paths.travel.max(1)
    flat = spread <= 1e-9 * size
    cost = xp.where(flat, size + (size == 0), spread)[()]
    sizes, responses = _of_constraints(model.structure, paths, len(setup.controls))
    typical = travels.argmax() * (travels[0] <= 1e-2 * travels.max())
    states = scales_of(model.structure, Outline(*(part[typical] for part in paths)))
    return Scales(
        reach=reach,
        cost=cost,
        least_cost=paths.cost.min(),
        flat=flat,
        touched=paths.touched.any(),
        idle=xp.ptp(paths.end, axis=0) <= COARSE * states[:n],
        end=paths.end[0],
        travel=paths.travel.max(0),
        states=states,
        units=Units(states[:n], sizes),
        unit_weights=cost / responses**2,
        forces=_forces(model, setup.horizon, paths, seen),
    )


def survey(
    model: Model,
    start: Start,
    setup: Setup,
    guess: Path,
    warm: bool,
    simulate: Simulator | None = None,
) -> Scales:
    """Measure the scales around a guess, whose path on the sweeping process is `guess`.

    The probes take equal steps of time-stepping, unless there is another way to `simulate` them.
    """
    reach, paths = _probes(model, setup, guess, warm, simulate)
    ends, grid = paths.end if model.structure.penalties else (), guess.positions
    seen = [start.local, *(look(model, setup.horizon, x) for x in ends)]
    if (least := soft_steps(model.structure, len(setup.controls))) > 1 and not warm:
        grid = np.arange(least * len(setup.controls) + 1) / least
    return measure(model, setup, reach, paths, seen)._replace(grid=grid)
