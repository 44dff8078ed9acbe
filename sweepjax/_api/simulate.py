"""`simulate`: the path that given controls produce."""

import math
import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._compile.program import Task, run
from .._contact.penalty import Penalty, reach_of
from .._core.arguments import MAX_INTERVALS, MAX_STEPS, is_traced, positive, real_array, whole
from .._core.status import SolveError, Status
from .._integration.accuracy import COARSE, converge, first_scales, follow, scales_of
from .._integration.diagnosis import Verdict, inaccuracy, review
from .._integration.events import outpaced
from .._integration.feedback import Policy
from .._integration.geometry import checked_start
from .._integration.integrators import IMPLICIT, Adaptive, Implicit, Integrator
from .._integration.march import Path, Setup
from .._integration.scan import scan_program
from .._model.freezing import model_of
from .._model.problem import Problem
from .._model.structure import Model, Structure
from .._results.trajectory import Context, Trajectory, stated_contacts, trajectory_of
from ..sets._base import parts_of

# Under jit, `Adaptive` reports about this many nodes.
_ADAPTIVE_NODES = 200


def simulate(
    problem: Problem,
    controls: Any = None,
    *,
    gamma: float = math.inf,
    integrator: Integrator | None = None,
    tol: float = 1e-6,
    horizon: float | None = None,
    throw: bool = True,
) -> Trajectory:
    """Simulate a problem under piecewise-constant controls.

    Args:
        controls: `(N, m)`, one row for each of N equal intervals. Left out, u is 0, or the point
            of U nearest to it. They are applied as given, also outside U. Or a `Policy`, such as
            `solution.policy`, which corrects them at the start of each interval.
        gamma: a number for the penalized ODE, or `math.inf` for the sweeping process itself.
        integrator: `Implicit()` by default. With fixed substeps, or with `Adaptive`, `simulate`
            works under jit, vmap and grad, in the controls, x0 and params.
        tol: steps are refined until halving them changes no state and no cost by more than
            `tol` times max(1, its size). It has no effect on fixed substeps.
        horizon: T, if it is to differ from the problem's, or from the guess of a `FreeTime`.
        throw: raise `SolveError` on failure. If False, only the trajectory's `status` says so.
            Under a JAX transformation nothing is raised: `code` is nonzero and `cost` is NaN.
    """
    model = model_of(problem)
    gamma, tol = positive("gamma", gamma, infinite=True), positive("tol", tol)
    policy = _checked_policy(model, controls) if isinstance(controls, Policy) else None
    controls = _checked_controls(model, controls if policy is None else policy.controls)
    integrator = checked_integrator(integrator, len(controls))
    if horizon is None:
        horizon = policy.horizon if policy and problem.free_time else model.problem.nominal_horizon
    horizon = positive("horizon", horizon)
    if not is_traced(gamma):
        require_finite_gamma(model, integrator, gamma)
    penalty = Penalty.uniform(gamma, model.structure.penalties)
    setup = Setup(penalty, model.problem.x0, controls, horizon, policy)
    if integrator.substeps and "constraints" in model.structure.switching:
        _warn_if_outpaced(model, integrator.substeps * len(controls), horizon)
    if is_traced((model.data, setup)):
        return _simulate_traced(model, integrator, setup)

    path, verdict = run(_simulate(model, integrator, setup, tol))
    status, message = verdict or (Status.SUCCESS, "")
    trajectory = trajectory_of(model, path, horizon, status, message)
    if status is Status.SUCCESS and message:
        warnings.warn(message, RuntimeWarning, stacklevel=2)
    elif status is not Status.SUCCESS and throw:
        raise SolveError(status, message, trajectory=trajectory)
    return trajectory


def _warn_if_outpaced(model: Model, steps: int, horizon: Any) -> None:
    def warn(found: Any) -> None:
        if found:
            text = (
                f"the set changes course more than once within one of the {steps:,} steps, so a "
                "contact may be skipped. Use more substeps, or sj.Implicit()."
            )
            warnings.warn(text, RuntimeWarning, stacklevel=4)

    inputs = model.data, horizon
    if is_traced(inputs):
        jax.debug.callback(warn, outpaced(model.structure, steps, *jax.lax.stop_gradient(inputs)))
    else:
        with jax.core.eval_context():
            warn(outpaced(model.structure, steps, *inputs))


def checked_integrator(integrator: Any, intervals: int) -> Integrator:
    """The integrator, with the default filled in."""
    if integrator is None:
        return IMPLICIT
    if not isinstance(integrator, Integrator):
        raise TypeError(
            "integrator must be sj.Implicit(), sj.RK4(substeps) or sj.Adaptive(solver), "
            f"got {integrator!r}"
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


def _checked_controls(model: Model, controls: Any) -> Any:
    m, control_set = model.structure.m, model.problem.control_set
    if controls is None:
        return np.zeros((1, 0)) if control_set is None else control_set.project(np.zeros((1, m)))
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
    return Policy(*arrays, positive("policy.horizon", policy.horizon))  # type: ignore[call-arg]


def _simulate(
    model: Model, integrator: Integrator, setup: Setup, tol: float
) -> Task[tuple[Path, Verdict | None]]:
    structure, n = model.structure, model.structure.n
    start = yield from checked_start(model)
    setup = setup._replace(start=(yield from start.shifted(setup.penalty)))
    path = yield from follow(model, integrator, setup, COARSE, first_scales(structure, start.x0))
    if path.ok and not integrator.substeps:
        scales = scales_of(structure, path)
        # Small units get a relative tolerance, and the factor 2 is a margin for the estimate.
        sizes = np.abs(path.ys[:, :n]).max(0)
        allowed = tol / 2 * np.maximum(sizes, np.clip(sizes.max(), 1e-6, 1.0))

        def excess(coarse: Path, fine: Path) -> float:
            states = [np.interp(coarse.positions, fine.positions, x) for x in fine.ys[:, :n].T]
            apart = np.abs(np.transpose(states) - coarse.ys[:, :n]) / allowed
            apart[:-1][coarse.at_jumps[:-1]] = 0.0
            return max(apart.max(), abs(fine.cost - coarse.cost) / tol / max(1, abs(fine.cost)))

        if isinstance(integrator, Adaptive):  # its own tolerances govern the nodes
            path = yield from follow(model, integrator, setup, max(tol, 1e-7), scales)
        else:
            coarse, path, _ = yield from converge(model, integrator, setup, tol / 4, scales, excess)
            if path.ok and excess(coarse, path) > 1:
                error = tol * excess(coarse, path)
                return path, (yield from inaccuracy(model, setup, path, error))
    return path, (yield from review(model, integrator, setup, path))


def _start_shift(model: Model, penalty: Penalty) -> Any:
    """x0^k − x0. It counts as a constant in derivatives."""
    structure = model.structure

    def on_host(data: Any, penalty: Penalty) -> np.ndarray:
        data, penalty = np.asarray(data), Penalty(*map(np.asarray, penalty))
        start = run(checked_start(Model(structure.unpack(data), structure, data)))
        return run(start.shifted(penalty)) - start.x0

    if not is_traced((model.data, penalty)):
        return on_host(model.data, penalty)
    if not structure.r or not (is_traced(penalty) or penalty.softness.any()):
        return 0.0

    def lenient(data: Any, penalty: Penalty) -> np.ndarray:
        try:
            return on_host(data, penalty)
        except ValueError:  # x0 is outside C(0)
            return np.full(structure.n, np.nan)

    shape = jax.ShapeDtypeStruct((structure.n,), float)
    inputs = jax.lax.stop_gradient((model.data, penalty))
    return jax.pure_callback(lenient, shape, *inputs, vmap_method="sequential")


def _with_room(model: Model, penalty: Penalty) -> Structure:
    """Neighbour lists cannot grow under jit, so make them long enough for the densest packing."""
    structure = model.structure
    if structure.crowd is None or is_traced(penalty):
        return structure
    discs: Any = parts_of(model.problem.constraints)[structure.crowd]
    if discs.capacity is None and isinstance(discs.radius, np.ndarray):
        within = 2.5 + reach_of(penalty) / discs.radius.mean()
        while structure.capacity < min(0.45 * within**2 * discs.count, structure.pairs):
            structure = structure.grown
    return structure


def _simulate_traced(model: Model, integrator: Integrator, setup: Setup) -> Trajectory:
    substeps = integrator.substeps
    if isinstance(integrator, Adaptive):
        substeps = -(-_ADAPTIVE_NODES // len(setup.controls))
    if substeps is None:
        raise ValueError(
            "simulate cannot choose its own steps under jit, vmap or grad. "
            "Pass integrator=sj.Implicit(substeps=8), or any other fixed number."
        )
    structure = _with_room(model, setup.penalty)
    setup = setup._replace(start=jnp.asarray(setup.start) + _start_shift(model, setup.penalty))
    scanned = scan_program(structure, integrator, substeps)(model.data, setup)
    return Trajectory(
        ts=scanned.ts,
        xs=scanned.xs,
        cost=scanned.cost,
        controls=scanned.controls,
        code=scanned.code,
        **stated_contacts(structure, scanned.multipliers, scanned.numbers),
        context=Context(problem=None if is_traced(model.data) else model.stated),
    )
