"""Which problems the event-driven stepper takes, and how its steps are refined to a tolerance.

The error control of a step says little of the error of a whole path. So a path is simulated again
and again with tighter local tolerances, until the last two agree. These rules work in NumPy and
in compiled code alike.
"""

import numpy as np
from jaxtyping import Float, Int

from .._core.arguments import AnyArray, library
from .._dynamics.modes import Catalogue, held_functions
from .._integration.accuracy import first_scales
from .._integration.dense import Dense
from .._integration.jumps import crowds_with_exits
from .._model.graph import Graph
from .._model.structure import Structure, frozen_within, once_per_structure
from .._model.switches import may_jump_in_time
from .records import StepControl

Number = Float[AnyArray, ""]

_MOST_CONSTRAINTS = 64  # of a plain sweeping process. More are quicker by time-stepping
_FEW_CONSTRAINTS, _MOST_FIXED_STATES = 12, 200
FINEST = 2e-15  # local tolerance
_FIRST_SHARE = 0.1  # of tol, which is the local tolerance of the first simulation
_FINISHING_SHARE = 0.03  # of tol, which is that of the last stage of a solve
_LEAST_TIGHTENING, _MOST_TIGHTENING = 32.0, 1024.0
# The first simulation has at least so many steps, and the k-th has k times as many. The second
# number is for functions in which a narrow feature may hide.
_LEAST_STEPS, _LEAST_CAREFUL_STEPS = 16, 256
# The check of a solve has so many, since its nodes also carry the costates.
_CHECKING_STEPS = 96
_LOCALIZING = "exp", "exp2", "tanh", "logistic", "erf", "erfc", "gather", "dynamic_slice"
_NESTING = "scan", "while", "cond", "custom_jvp_call", "custom_vjp_call", "remat2"
# A fixed step is cut only where its error is gross, and into at most so many parts. The path is
# lost if the errors of its steps add up to this share of its travel.
_GROSS, _MOST_PARTS, _LOST = 1e-3, 1024, 0.2
_SAME_JUMP = 1e-4  # of the horizon: two paths are not compared this near a jump of either
_ROUNDED = 1e-12  # the relative error that rounding may leave in a long path
_NOISE = 1e-14  # a state that is held at 0 moves by less


@once_per_structure
def is_event_driven(structure: Structure) -> bool:
    """Whether the real process of this problem is simulated event by event.

    Time-stepping takes crowds, very many constraints, a stiff f, and friction in two directions,
    which is stiff wherever it slides slowly. It also takes a set that jumps against a mechanism.
    """
    blank = structure.blank
    few = structure.layout.complete and (structure.has_events or structure.r <= _MOST_CONSTRAINTS)
    jumps = structure.elements.mechanical and any(
        may_jump_in_time(function, blank.params) for function in frozen_within(blank.constraints)
    )
    stiff = structure.stiff or structure.elements.dimension > 1
    return few and not (stiff or jumps or crowds_with_exits(blank))


def has_located_events(structure: Structure) -> bool:
    """Whether that stepper takes the problem, and ends its steps on every jump and kink of f."""
    loose = structure.elements.surfaces.unlocated or Catalogue.of(structure).loose_kinks
    return is_event_driven(structure) and not loose


def has_fixed_events(structure: Structure) -> bool:
    """Whether a fixed number of steps is taken event by event too.

    A user who fixes them has chosen their work, and a plain sweeping process with many states, or
    with many more faces than states, would take ten times as long for each as by time-stepping.
    """
    small = structure.n <= _MOST_FIXED_STATES and structure.r <= max(_FEW_CONSTRAINTS, structure.n)
    return is_event_driven(structure) and (small or structure.has_events)


def _may_hide_feature(graph: Graph) -> bool:
    """Whether a function of (t, x, ...) may be flat but for a narrow bump that no event marks."""
    of_state, of_both = (graph.depending_on(graph.arguments[k:2]) for k in (1, 0))
    return any(
        (step.primitive.name in _LOCALIZING and not of_state.isdisjoint(step.inputs))
        or (
            step.primitive.name in _NESTING
            and not step.helper
            and not of_both.isdisjoint(step.inputs)
        )
        for step in graph.steps
    )


@once_per_structure
def _least_steps(structure: Structure) -> int:
    blank = structure.blank
    functions = held_functions(blank) + frozen_within(blank.constraints)
    hides = any(_may_hide_feature(function.graph) for function in functions)
    careful = hides or not has_located_events(structure)
    return _LEAST_CAREFUL_STEPS if careful else _LEAST_STEPS


def _unwatched(structure: Structure) -> Float[np.ndarray, " paths"]:
    """The scales under which the path inequalities have no say in the steps."""
    return np.full(structure.lengths["path_inequalities"], np.inf)


def first_control(structure: Structure, x0: Float[AnyArray, " n"], tol: Number) -> StepControl:
    """That of the first simulation, when only the start is known."""
    xp = library(x0, tol)
    scales = xp.nan_to_num(first_scales(structure, x0)[: structure.width], posinf=1.0)
    scales = xp.append(scales, _unwatched(structure))
    tolerance = xp.clip(_FIRST_SHARE * tol, _LEAST_TIGHTENING * FINEST, _GROSS / 10)
    return StepControl(tolerance, scales, 1 / _least_steps(structure))


def checking_control(
    structure: Structure,
    sizes: Float[AnyArray, " width+paths"],
    tol: float,
    earlier: Int[AnyArray, ""] = 0,
) -> StepControl:
    """That of a simulation in the check of a solve, which knows its sizes, after so many others."""
    first = float(np.clip(_FIRST_SHARE * tol, _LEAST_TIGHTENING * FINEST, _GROSS / 10))
    tolerance = library(earlier).maximum(first / _LEAST_TIGHTENING**earlier, FINEST)
    return StepControl(tolerance, sizes, 1 / max(_least_steps(structure), _CHECKING_STEPS))


def finishing_control(
    structure: Structure, sizes: Float[np.ndarray, " width+paths"], tol: float
) -> StepControl:
    """That of an optimizer's last stage."""
    tolerance = float(np.clip(_FINISHING_SHARE * tol, FINEST, _GROSS / 10))
    return StepControl(tolerance, sizes, 1 / _least_steps(structure))


def next_control(
    structure: Structure, control: StepControl, path: Dense, cost: Number, excess: Number
) -> StepControl:
    """That after a simulation whose error was `excess` times too large, or 0 if it is not known."""
    xp, ends = library(path.states, control.tolerance), path.states[:, -1]
    travel = xp.abs(ends - path.states[0, 0]).max(0)
    # Components that hardly move take a share of the largest travel.
    least = 0.1 * travel.max()
    scales = xp.maximum(
        travel, xp.where(least > _NOISE * xp.abs(ends).max(), least, control.scales[: structure.n])
    )
    scales = xp.append(
        scales, xp.full(structure.width - structure.n, xp.maximum(1.0, xp.abs(cost)))
    )
    tightening = xp.clip(4 * excess, _LEAST_TIGHTENING, _MOST_TIGHTENING)
    return control._replace(
        tolerance=xp.maximum(control.tolerance / tightening, FINEST),
        scales=xp.append(scales, control.scales[structure.width :]),
        longest=1 / (1 / control.longest + _least_steps(structure)),
    )


def fixed_control(structure: Structure, intervals: int, substeps: int) -> StepControl:
    """That of so many equal steps in each control interval. Its scales are the travel so far."""
    scales = np.where(np.arange(structure.width) < structure.n, 0.0, 1.0)
    return StepControl(
        _GROSS,
        np.append(scales, _unwatched(structure)),
        1.0,
        1 / (_MOST_PARTS * intervals * substeps),
        substeps,
    )


def is_lost(errors: Float[AnyArray, " width"], travel: Float[AnyArray, " n"]) -> AnyArray:
    """Whether fixed steps, whose local errors add up to these, have lost the motion."""
    return errors[: len(travel)].max() > _LOST * travel.max() + 1e-300


def near_jumps(times: Float[AnyArray, " k"], path: Dense) -> AnyArray:
    """Which of these times lie so near a jump that another path may have it on their other side."""
    xp, ts = library(times, path.ts), path.ts
    moves = (path.states[:, 0] != path.states[:, -1]).any(1)
    so_far = xp.append(0, xp.cumsum(moves & (xp.diff(ts) <= 1e-12 * ts[-1])))
    first, last = (xp.searchsorted(ts[1:], times + side * _SAME_JUMP * ts[-1]) for side in (-1, 1))
    return (so_far[last] > so_far[first]) & (times < ts[-1])


def excess_of(
    state_errors: Float[AnyArray, " n"], cost_error: Number, path: Dense, cost: Number, tol: Number
) -> Number:
    """By what factor these errors exceed what tol allows. Small units get a relative tolerance."""
    xp = library(path.states, tol)
    sizes, travel = xp.abs(path.states).max((0, 1)), xp.abs(path.states - path.states[0, 0]).max()
    # Far from the origin, a path is held to its travel, as far as rounding errors let it be.
    allowed = tol * xp.maximum(xp.minimum(sizes, travel), xp.clip(sizes.max(), 1e-6, 1.0))
    allowed = xp.maximum(allowed, xp.minimum(tol, _ROUNDED) * sizes)
    return xp.maximum(
        (state_errors / allowed).max(), cost_error / (tol * xp.maximum(1.0, xp.abs(cost)))
    )
