"""What follows from a solved problem with no more optimization."""

import copy
from typing import Any

import numpy as np

from .._contact.penalty import normal_cone
from .._direct import multipliers
from .._integration.accuracy import follow
from .._integration.grids import padded_grid
from .._integration.integrators import Integrator
from .._integration.paths import Path, Setup
from .._integration.shooting import shooting_grid
from .._model.controls import NoControl
from .._model.structure import Model
from .._optimization.continuation.course import Course, Place
from .._optimization.driver.calling import Looping
from .._optimization.driver.records import Outcome, Settings
from .._optimization.driver.verification import Verifier
from .._optimization.methods.method import Reached
from .._optimization.methods.newton import obstacle


def _closed_early(settings: Settings, outcome: Outcome) -> bool:
    """Whether the last stage's grid gave the cost, but is too coarse for anything else."""
    assert outcome.solved is not None
    under_top = outcome.solved.level < outcome.solved.plan.top
    return bool(under_top and settings.refines and outcome.success and outcome.policy is None)


def nodes_for(model: Model, settings: Settings, outcome: Outcome) -> np.ndarray:
    """A grid of time steps for derivatives."""
    assert outcome.solved is not None
    if not (_closed_early(settings, outcome) or outcome.solved.sub.step_control):
        return outcome.solved.sub.grid.positions
    start = outcome.path.ys[0, : model.structure.n]
    setup = Setup(normal_cone(model.structure.penalties), start, *outcome.decision)
    fineness, sizes = outcome.accuracy
    return Verifier(copy.copy(model), settings).simulate(setup, sizes, fineness).positions


def _again(
    model: Model, settings: Settings, outcome: Outcome, newton: bool, passes: int = 1
) -> tuple[Any, Reached]:
    """A method's state and end after it has evaluated the last penalized problem, with no step."""
    assert outcome.solved is not None
    plan, level, sub, reached = outcome.solved
    place = Place(reached.decision, sub.duals, sub.weights, level)
    loop = Looping(copy.copy(model), settings, Course(place, place), newton)
    grid = (shooting_grid if newton else padded_grid)(nodes_for(model, settings, outcome))
    sub = sub._replace(grid=grid, step_control=None)
    own = plan._replace(top=0.0, tolerance=settings.tol, floor=1.0, budget=1, patience=1)
    for _ in range(passes):
        loop.course = Course(place, place)
        reached = loop.go(own, sub, minimizations=1).reached
        while loop.course.paused:
            reached = loop.go(own, sub, minimizations=1).reached
    return loop.state, reached


def _through_nodes(positions: np.ndarray, values: np.ndarray, nodes: np.ndarray) -> np.ndarray:
    """Samples of the adjoint, made to agree with Newton's multipliers at the control times.

    Its jump on a kink hangs on digits of the path that `tol` leaves open. The multipliers do not.
    So what an interval misses at its start is put down to where its adjoint changes.
    """
    mended, firsts = values.copy(), np.searchsorted(positions, np.arange(1, len(nodes) + 1))
    for first, last, start, end in zip(firsts, firsts[1:], nodes, nodes[1:], strict=False):
        changes = np.abs(np.diff(np.vstack([values[first:last], end]), axis=0))
        ahead = np.cumsum(changes[::-1], axis=0)[::-1]
        if first < last:
            mended[first:last] += (start - values[first]) * ahead / (ahead[0] + 1e-300)
    return mended


def costates(model: Model, settings: Settings, outcome: Outcome) -> np.ndarray:
    """p = −∂(cost)/∂x at the nodes of the real path, from the adjoint of the last gradient."""
    if outcome.direct:
        return -multipliers.adjoints(model, outcome.decision, outcome.path, outcome.direct.units)
    if outcome.solved is None:
        return np.full((len(outcome.path.ts), model.structure.n), np.nan)
    adjoints = outcome.solved.reached.adjoints
    if _closed_early(settings, outcome):
        adjoints = _again(model, settings, outcome, False)[1].adjoints
        adjoints = adjoints[adjoints[:, 0] >= 0]
    positions, first = np.unique(adjoints[:, 0], return_index=True)
    values = adjoints[first, 1:]
    if outcome.node_adjoints is not None:
        values = _through_nodes(positions, values, outcome.node_adjoints)
    return -np.transpose([np.interp(outcome.path.positions, positions, p) for p in values.T])


def maximum_residual(model: Model, outcome: Outcome) -> np.ndarray:
    """|u − P_U(u + ∂H/∂u)| on each interval, with ∂H/∂u averaged over the interval."""
    controls = outcome.decision.controls
    if (last := outcome.direct or (outcome.solved and outcome.solved.reached)) is None:
        return np.full(len(controls), np.nan)
    ascent = -last.gradient.controls / np.diff(outcome.decision.times)[:, None]
    moved = (model.problem.control_set or NoControl()).project(controls + ascent)
    return np.linalg.norm(moved - controls, axis=1)


def penalized_path(model: Model, integrator: Integrator, outcome: Outcome) -> Path:
    """The path of the last penalized problem."""
    assert outcome.solved is not None
    sub = outcome.solved.sub
    setup = Setup(sub.penalty, sub.start, *outcome.decision)
    if outcome.needs_feedback:
        setup = setup._replace(policy=outcome.policy)
    return follow(model, integrator, setup, *outcome.accuracy)


def gains(model: Model, settings: Settings, outcome: Outcome) -> np.ndarray | None:
    """The gains of Newton's model at controls that another optimizer found, if it can be built."""
    if outcome.solved is None or obstacle(model.structure, settings.integrator, settings.intervals):
        return None
    # The first pass finds the multipliers that the Hessians need.
    return _again(model, settings, outcome, True, passes=2)[0].policy.gains.copy()
