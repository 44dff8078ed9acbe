"""`simulate`: the path that given controls produce."""

import dataclasses
import functools
import math
import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._compile.lanes import over_lanes
from .._contact.penalty import Penalty, reach_of
from .._core.arguments import (
    INTERVALS,
    MAX_INTERVALS,
    MAX_STEPS,
    is_traced,
    known_value,
    positive,
    real_array,
    vector,
    whole,
)
from .._core.derivatives import without_curvature, without_derivative
from .._core.status import SolveError, Status
from .._integration.accuracy import COARSE, climb, converge, first_scales, follow, scales_of
from .._integration.dense import Dense
from .._integration.diagnosis import Verdict, chaotic, check_mobility, inaccuracy, review
from .._integration.events import outpaced
from .._integration.feedback import Law, Policy
from .._integration.geometry import checked_start
from .._integration.integrators import IMPLICIT, Adaptive, Implicit, Integrator
from .._integration.jumps import jumps_program, unlocated
from .._integration.paths import Path, Setup
from .._integration.scan import Adapted, Scanned, scan_program
from .._integration.shift import shift_program
from .._integration.stiffness import POINTS, UNSTABLE, decay_rates
from .._model.controls import NoControl
from .._model.freezing import model_of, retime
from .._model.functions import frozen_law
from .._model.problem import Problem
from .._model.structure import Model
from .._model.timing import Moving
from .._results.resampling import at_times
from .._results.trajectory import Context, Trajectory, stated_contacts, stated_dense, trajectory_of
from .._rollout.accuracy import (
    excess_of,
    first_control,
    fixed_control,
    has_fixed_events,
    is_event_driven,
)
from .._rollout.plain import converge_events, follow_events, state_errors
from .._rollout.traced import events_program
from ..sets._base import parts_of
from .entry import entry_point

# Under jit, `Adaptive` reports about this many nodes.
_ADAPTIVE_NODES = 200
_ADAPTED_STEPS = 2**16  # the room that time-stepping has there, beyond two for each interval
_SAME_IMPACT = 1e-4  # of the horizon; a velocity is not compared this near its jump


@entry_point
def simulate(
    problem: Problem,
    controls: Any = None,
    *,
    gamma: float = math.inf,
    integrator: Integrator | None = None,
    tol: float = 1e-6,
    horizon: float | None = None,
    throw: bool = True,
    grid: Any = None,
) -> Trajectory:
    """Simulate a problem under piecewise-constant controls.

    Args:
        controls: `(N, m)`, one row for each of N intervals. Left out, u is 0, or the point
            of U nearest to it. They are applied as given, also outside U. Or a `Policy`, such as
            `solution.policy`, which corrects them at the start of each interval. Or any function
            `law(t, x)`, such as an equinox module: it is sampled at the start of each interval of
            `grid`, or of 50 equal ones, projected onto U, and held.
        gamma: a number for the penalized ODE, or `math.inf` for the sweeping process itself.
        integrator: `Implicit()` by default. `simulate` works under jit, vmap and grad, in the
            controls, a law's weights, x0 and params. There a crowd needs fixed substeps.
        tol: steps are refined until finer ones change no state and no cost by more than `tol`
            times max(1, its size), between the nodes too. It has no effect on fixed substeps.
        horizon: T, if it is to differ from the problem's, or from the guess of a `FreeTime`.
        throw: raise `SolveError` on failure. If False, only the trajectory's `status` says so.
            Under a JAX transformation nothing is raised: `code` is nonzero and `cost` is NaN.
        grid: the N + 1 control times as shares of T. By default the intervals are equal.
    """
    policy: Any = controls if isinstance(controls, Policy) else None
    law, controls = (controls, None) if callable(controls) else (None, controls)
    model = _model_for(problem, policy)
    gamma, tol = positive("gamma", gamma, infinite=True), positive("tol", tol)
    policy = policy and _checked_policy(model, policy)
    shares = checked_shares(policy.shares if policy and grid is None else grid)
    rows = len(shares) - 1 if shares is not None else 1 if law is None else INTERVALS
    controls = _checked_controls(model, controls if policy is None else policy.controls, rows)
    if shares is not None and rows != len(controls):
        raise ValueError(
            f"grid must have {len(controls) + 1} times for {len(controls)} controls, got {rows + 1}"
        )
    integrator = checked_integrator(integrator, len(controls), model)
    if horizon is None:
        horizon = policy.horizon if policy and problem.free_time else model.problem.nominal_horizon
    horizon = positive("horizon", horizon)
    if is_traced((horizon, shares)):
        retime(model, Moving(steps=True))
    if law is not None:
        starts = horizon * (np.arange(rows) / rows if shares is None else shares[:-1])
        policy = Law(frozen_law(law, model.structure.n, model.structure.m), starts)
    if not is_traced(gamma):
        require_finite_gamma(model, integrator, gamma)
    penalty = Penalty.uniform(gamma, model.structure.penalties)
    setup = Setup(penalty, model.problem.x0, controls, horizon, shares, None, policy)
    stiffen_if_told(model, integrator)
    if is_traced((model.data, setup)):
        return _simulate_traced(model, integrator, setup, tol)

    path, verdict, errors = _simulate(model, integrator, setup, tol)
    status, message = verdict or (Status.SUCCESS, "")
    trajectory = trajectory_of(model, path, setup.decision, status, message)
    trajectory.context.errors = errors
    if integrator.substeps and path.dense is not None:
        steps = integrator.substeps * len(controls)
        trajectory = at_times(
            trajectory, setup.decision.time_at(np.arange(steps + 1) / integrator.substeps)
        )
    if status is Status.SUCCESS and message:
        warnings.warn(message, RuntimeWarning, stacklevel=3)
    elif status is not Status.SUCCESS and throw:
        raise SolveError(status, message, trajectory=trajectory)
    return trajectory


def _model_for(problem: Problem, policy: Policy | None) -> Model:
    """The model, with its free values fixed at the policy's or else at their guesses."""
    if policy is None or policy.values is None:
        return model_of(problem, choosing=False)
    model = model_of(problem)
    if model.structure.k != np.size(policy.values):
        return model_of(problem, choosing=False)
    return dataclasses.replace(model_of(model.at(policy.values).stated), names=model.names)


def checked_shares(grid: Any) -> Any:
    """Given control times, as an array that rises from 0 to 1."""
    if grid is None:
        return None
    if isinstance(grid, str):
        raise ValueError(
            f"grid must be the control times as shares of T, or in solve 'free', got {grid!r}"
        )
    shares = vector("grid", grid)
    if is_traced(shares):
        return shares
    if not (rising := np.diff(shares) > 0).all():
        k = int(np.argmin(rising))
        raise ValueError(
            f"grid must increase, but grid[{k + 1}] = {shares[k + 1]:g} follows {shares[k]:g}"
        )
    if abs(shares[0]) > 1e-12 or abs(shares[-1] - 1) > 1e-12:
        raise ValueError(
            f"grid must run from 0 to 1, as shares of T, got {shares[0]:g} to {shares[-1]:g}. "
            "Divide the times by the horizon."
        )
    return np.concatenate([[0.0], shares[1:-1], [1.0]])


def stiffen_if_told(model: Model, integrator: Integrator) -> None:
    """Apply `Implicit(stiff=True)`."""
    if isinstance(integrator, Implicit) and integrator.stiff and model.structure.may_stiffen:
        model.stiffen()


def _warn_if_outpaced(model: Model, integrator: Integrator, setup: Setup) -> None:
    """Fixed time-stepping does not end its steps on the switches of the set."""
    if not (integrator.substeps and "constraints" in model.structure.switching):
        return
    steps = integrator.substeps * len(setup.controls)

    def warn(found: Any) -> None:
        if found:
            text = (
                f"the set changes course more than once within one of the {steps:,} steps, so a "
                "contact may be skipped. Use more substeps, or sj.Implicit()."
            )
            warnings.warn(text, RuntimeWarning, stacklevel=6)

    inputs = model.data, setup.horizon
    if is_traced(inputs):
        jax.debug.callback(warn, outpaced(model.structure, steps, *jax.lax.stop_gradient(inputs)))
    else:
        with jax.core.eval_context():
            warn(outpaced(model.structure, steps, *inputs))


def checked_integrator(integrator: Any, intervals: int, model: Model) -> Integrator:
    """The integrator, with the default filled in."""
    if integrator is None:
        return IMPLICIT
    if not isinstance(integrator, Integrator):
        raise TypeError(
            "integrator must be sj.Implicit(), sj.RK4(substeps) or sj.Adaptive(solver), "
            f"got {integrator!r}"
        )
    if model.structure.elements.mechanical and not isinstance(integrator, Implicit):
        raise ValueError(
            f"{type(integrator).__name__} cannot follow inertia, friction or a Dependent set. Use "
            "sj.Implicit(), which ends its steps on their events."
        )
    whole("intervals × substeps", intervals * (integrator.substeps or 1), MAX_STEPS)
    return integrator


def require_finite_gamma(model: Model, integrator: Integrator, gamma: float) -> None:
    """Only `Implicit` can follow the sweeping process itself."""
    if math.isinf(gamma) and model.structure.r and not isinstance(integrator, Implicit):
        raise ValueError(
            f"{type(integrator).__name__} needs a finite gamma. Give one, or use sj.Implicit() "
            "for the sweeping process itself."
        )


def _checked_controls(model: Model, controls: Any, rows: int) -> Any:
    m, control_set = model.structure.m, model.problem.control_set
    if controls is None:
        return (
            np.zeros((rows, 0)) if control_set is None else control_set.project(np.zeros((rows, m)))
        )
    controls = real_array("controls", controls)
    if controls.ndim == 1 and m == 1:
        controls = controls[:, None]
    if controls.ndim != 2 or controls.shape[1] != m or not len(controls):
        hint = "" if m else ", since the problem has no control_set"
        raise ValueError(f"controls must have shape (N, {m}){hint}, got {controls.shape}")
    whole("the number of rows in controls", len(controls), MAX_INTERVALS)
    return controls


def _checked_policy(model: Model, policy: Policy) -> Policy:
    n, m, intervals = model.structure.n, model.structure.m, len(policy.controls)
    shapes = {"controls": (intervals, m), "states": (intervals, n), "gains": (intervals, m, n)}
    arrays = [real_array(f"policy.{name}", getattr(policy, name)) for name in shapes]
    for (name, shape), array in zip(shapes.items(), arrays, strict=True):
        if array.shape != shape:
            raise ValueError(f"policy.{name} must have shape {shape} here, got {array.shape}")
    return Policy(*arrays, positive("policy.horizon", policy.horizon), policy.shares)  # type: ignore[call-arg]


def _near_impacts(coarse: Path, fine: Path) -> Any:
    """The coarse nodes that one path may have before an impact, and the other after it."""
    if coarse.impacts is None or fine.impacts is None:
        return False
    times = np.sort(
        [-np.inf, *coarse.ts[coarse.impacts.any(1)], *fine.ts[fine.impacts.any(1)], np.inf]
    )
    after = np.searchsorted(times, coarse.ts)
    nearest = np.minimum(times[after] - coarse.ts, coarse.ts - times[after - 1])
    return nearest < _SAME_IMPACT * coarse.ts[-1]


def _differences(coarse: Path, fine: Path, n: int) -> tuple[np.ndarray, float]:
    """How far apart two paths are in each state, and in the cost."""
    states = [np.interp(coarse.positions, fine.positions, x) for x in fine.ys[:, :n].T]
    apart = np.abs(np.transpose(states) - coarse.ys[:, :n])
    apart[:-1][(coarse.at_jumps | _near_impacts(coarse, fine))[:-1]] = 0.0
    return apart.max(0), abs(fine.cost - coarse.cost)


def _is_real(model: Model, penalty: Penalty) -> bool:
    """Whether this is known to be the real process, and no penalized one."""
    return not model.structure.penalties or not (is_traced(penalty) or penalty.softness.any())


def _by_events(model: Model, integrator: Integrator, penalty: Penalty) -> bool:
    """Whether the event-driven stepper takes this simulation."""
    suits = has_fixed_events if integrator.substeps else is_event_driven
    return isinstance(integrator, Implicit) and _is_real(model, penalty) and suits(model.structure)


def _simulate_by_events(
    model: Model, integrator: Integrator, setup: Setup, tol: float
) -> tuple[Path, Verdict | None, tuple[float, float]] | None:
    """As `_simulate`, or None if the event-driven stepper does not get through."""
    if integrator.substeps:
        control = fixed_control(model.structure, len(setup.controls), integrator.substeps)
        path = follow_events(model, setup, control)
        return (path, None, (math.nan, math.nan)) if path and path.ok else None

    def excess(coarse: Path, fine: Path) -> float:
        assert fine.dense is not None
        errors = state_errors(coarse, fine), abs(fine.cost - coarse.cost)
        found[:] = (
            float(errors[0].max()),
            errors[1],
            float(excess_of(*errors, fine.dense, fine.cost, tol)),
        )
        return found[2]

    found: list[float] = []
    paths = converge_events(model, setup, first_control(model.structure, setup.start, tol), excess)
    if paths is None:
        return None
    state_error, cost_error, over = found
    verdict = inaccuracy(model, setup, paths[1], tol * over) if over > 1 else None
    return paths[1], verdict, (state_error, cost_error)


def _simulate(
    model: Model, integrator: Integrator, setup: Setup, tol: float
) -> tuple[Path, Verdict | None, tuple[float, float]]:
    """The path, what is wrong with it, and the errors of its states and cost, if known."""
    structure, n, errors = model.structure, model.structure.n, (math.nan, math.nan)
    start = checked_start(model)
    setup = setup._replace(start=start.shifted(setup.penalty))
    if _by_events(model, integrator, setup.penalty) and (
        found := _simulate_by_events(model, integrator, setup, tol)
    ):
        check_mobility(model, found[0])
        return found
    _warn_if_outpaced(model, integrator, setup)
    path = follow(model, integrator, setup, COARSE, first_scales(structure, start.x0))
    check_mobility(model, path)
    if path.ok and isinstance(integrator, Adaptive):  # its own tolerances govern the nodes
        path = follow(model, integrator, setup, max(tol, 1e-7), scales_of(structure, path))
    elif path.ok and not integrator.substeps:
        # Small units get a relative tolerance, and the factor 2 is a margin for the estimate.
        scales, sizes = scales_of(structure, path), np.abs(path.ys[:, :n]).max(0)
        allowed = tol / 2 * np.maximum(sizes, np.clip(sizes.max(), 1e-6, 1.0))

        def excess(coarse: Path, fine: Path) -> float:
            states, cost = _differences(coarse, fine, n)
            return max((states / allowed).max(), cost / tol / max(1, abs(fine.cost)))

        if structure.layout.buckles:
            coarse, path, _ = climb(model, integrator, setup, path, scales, excess)
        else:
            coarse, path, _ = converge(model, integrator, setup, tol / 4, scales, excess)
        if path.ok:
            states, cost = _differences(coarse, path, n)
            errors, over = (float(states.max()), cost), excess(coarse, path)
            if over > 1 and structure.layout.buckles:
                return path, chaotic(path, *errors), errors
            if over > 1:
                return path, inaccuracy(model, setup, path, tol * over), errors
    return path, review(model, integrator, setup, path), errors


def _start_shift(model: Model, penalty: Penalty) -> Any:
    """x0^k − x0. It counts as a constant in derivatives."""
    if not is_traced((model.data, penalty)):
        start = checked_start(model)
        return start.shifted(penalty) - start.x0
    if not model.structure.r or not (is_traced(penalty) or penalty.softness.any()):
        return 0.0
    return shift_program(model.structure)(*jax.lax.stop_gradient((model.data, penalty)))


def make_room(model: Model, penalty: Penalty | None) -> None:
    """Rows cannot be added under jit, so there must be enough from the start."""
    structure, reach = (
        model.structure,
        None if penalty is None or is_traced(penalty) else reach_of(penalty),
    )
    layout = structure.layout.roomy(parts_of(model.problem.constraints), reach)
    model.structure = structure.variant(layout, structure.stiff)


def stiffen_if_unstable(model: Model, setup: Setup, substeps: int) -> None:
    """With no path to look at, f is judged at the start, for controls all over U."""
    structure = model.structure
    if structure.stiff or not structure.may_stiffen:
        return
    data, horizon, shares = map(known_value, (model.data, setup.horizon, setup.shares))
    if data is None or horizon is None:
        return
    known = Model(structure.unpack(data), structure, data)
    control_set = known.problem.control_set or NoControl()
    ways = np.linspace(-1.0, 1.0, POINTS)[:, None] * control_set.scale
    points = (
        np.zeros(POINTS),
        np.tile(known.problem.x0, (POINTS, 1)),
        control_set.project(control_set.middle + ways),
    )
    longest = 1 / len(setup.controls) if shares is None else np.diff(shares).max()
    with jax.core.eval_context():
        if decay_rates(known, *points).max() * horizon * longest / substeps > UNSTABLE:
            model.stiffen()


def _with_jumps_named(model: Model, integrator: Integrator, path: Scanned, text: str) -> Scanned:
    """If the path crosses a jump that is not located, warn of it, and make its derivatives NaN."""
    if "path_inequalities" in model.structure.elements.surfaces.beside:
        warnings.warn(text, RuntimeWarning, stacklevel=5)
    us = jnp.asarray(path.controls)[
        jnp.searchsorted(path.times[1:-1], (path.ts[1:] + path.ts[:-1]) / 2)
    ]
    nodes = jax.lax.stop_gradient((model.data, path.ts, path.xs, us))
    crossed = jumps_program(model.structure, integrator, paths=False)(*nodes)
    warn = functools.partial(warnings.warn, text, RuntimeWarning)
    jax.lax.cond(over_lanes(1 * crossed) > 0, lambda: jax.debug.callback(warn), lambda: None)
    results = path.xs, path.multipliers, path.cost
    xs, multipliers, cost = (without_derivative(crossed, result) for result in results)
    dense = path.dense and Dense(*(without_derivative(crossed, part) for part in path.dense))
    return path._replace(xs=xs, multipliers=multipliers, cost=cost, dense=dense)


def _scanned(model: Model, integrator: Integrator, setup: Setup, tol: float) -> Scanned:
    """The path with static shapes, by the stepper that suits it."""
    substeps, intervals, jumps = (
        integrator.substeps,
        len(setup.controls),
        model.problem.project_start,
    )
    if isinstance(integrator, Implicit) and _by_events(model, integrator, setup.penalty):
        program = events_program(model.structure, substeps, integrator.max_steps, jumps)
        return program(model.data, setup, tol)
    if isinstance(integrator, Adaptive):
        substeps = -(-_ADAPTIVE_NODES // intervals)
    if substeps is None and not model.structure.layout.complete:
        raise ValueError(
            "under jit, vmap or grad, simulate cannot choose its own steps for a crowd. "
            "Pass integrator=sj.Implicit(substeps=8), or any other fixed number."
        )
    room = getattr(integrator, "max_steps", None) or 2 * intervals + _ADAPTED_STEPS
    steps = substeps or Adapted(tol, room)
    _warn_if_outpaced(model, integrator, setup)
    path = scan_program(model.structure, integrator, steps, jumps)(model.data, setup)
    if model.structure.has_events or not (model.structure.r and _is_real(model, setup.penalty)):
        return path
    # These steps do not see the time move at which a rigid contact closes or opens.
    pushing = (path.multipliers != 0).sum(1)
    xs, cost = (
        without_curvature((pushing != pushing[0]).any(), part) for part in (path.xs, path.cost)
    )
    return path._replace(xs=xs, cost=cost)


def _simulate_traced(model: Model, integrator: Integrator, setup: Setup, tol: float) -> Trajectory:
    if model.structure.r:
        make_room(model, setup.penalty)
    if isinstance(integrator, Implicit) and integrator.substeps:
        stiffen_if_unstable(model, setup, integrator.substeps)
    structure = model.structure
    setup = setup._replace(start=jnp.asarray(setup.start) + _start_shift(model, setup.penalty))
    scanned = _scanned(model, integrator, setup, tol)
    if text := unlocated(structure, integrator):
        scanned = _with_jumps_named(model, integrator, scanned, text)
    return Trajectory(
        ts=scanned.ts,
        xs=scanned.xs,
        cost=scanned.cost,
        controls=scanned.controls,
        code=scanned.code,
        **stated_contacts(structure, scanned.multipliers, scanned.numbers),
        times=scanned.times,
        dense=stated_dense(structure, scanned.dense),
        context=Context("", None if is_traced(model.data) else model.stated, model.names),
    )
