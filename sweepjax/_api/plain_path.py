"""`simulate` on known numbers: the path, how wrong it may be, and why it failed."""

import math
from typing import Any

import numpy as np

from .._integration.accuracy import COARSE, climb, converge, first_scales, follow, scales_of
from .._integration.diagnosis import Verdict, chaotic, check_mobility, inaccuracy, review
from .._integration.geometry import checked_start
from .._integration.integrators import Adaptive, Integrator
from .._integration.paths import Path, Setup
from .._model.structure import Model
from .._rollout.accuracy import (
    excess_of,
    first_control,
    fixed_control,
)
from .._rollout.plain import converge_events, follow_events, state_errors
from .steppers import is_by_events, warn_if_outpaced

_SAME_IMPACT = 1e-4  # of the horizon; a velocity is not compared this near its jump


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


def _by_events(
    model: Model, integrator: Integrator, setup: Setup, tol: float
) -> tuple[Path, Verdict | None, tuple[float, float]] | None:
    """As `plain_path`, or None if the event-driven stepper does not get through."""
    if integrator.substeps:
        control = fixed_control(model.structure, len(setup.controls), integrator.substeps)
        path = follow_events(model, setup, control)
        return (path, None, (math.nan, math.nan)) if path and path.ok else None

    def excess(coarse: Path, fine: Path) -> float:
        assert fine.dense is not None
        errors = state_errors(coarse, fine), abs(fine.cost - coarse.cost)
        return float(excess_of(*errors, fine.dense, fine.cost, tol))

    paths = converge_events(model, setup, first_control(model.structure, setup.start, tol), excess)
    if paths is None:
        return None
    (coarse, fine), over = paths, excess(*paths)
    verdict = inaccuracy(model, setup, fine, tol * over) if over > 1 else None
    return fine, verdict, (float(state_errors(coarse, fine).max()), abs(fine.cost - coarse.cost))


def plain_path(
    model: Model, integrator: Integrator, setup: Setup, tol: float
) -> tuple[Path, Verdict | None, tuple[float, float]]:
    """The path, what is wrong with it, and the errors of its states and cost, if known."""
    structure, n, errors = model.structure, model.structure.n, (math.nan, math.nan)
    start = checked_start(model)
    setup = setup._replace(start=start.shifted(setup.penalty))
    if is_by_events(model, integrator, setup.penalty) and (
        found := _by_events(model, integrator, setup, tol)
    ):
        check_mobility(model, found[0])
        return found
    warn_if_outpaced(model, integrator, setup)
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
