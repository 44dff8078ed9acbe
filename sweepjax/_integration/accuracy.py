"""Simulate until two runs, one with steps twice as fine, agree."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from .._core.arguments import library
from .._model.structure import Model, Structure
from .adjoint import PEAKS_PER_INTERVAL
from .integrators import Integrator
from .march import Accuracy, equal_steps, march, step_budget
from .paths import Outline, Path, Setup

COARSE = 1e-3
_NOISE = 1e-14  # a state that is held at 0 moves by less
FINEST = 1e-13
_LONG = 2**18  # steps
_RUNG = 16.0  # by which `climb` lowers the tolerance, and a convergent error should fall
_CHEAP = 2e6  # steps × (states + rows), up to which one rung that gains nothing may be bad luck


def first_scales(structure: Structure, x0: Any) -> Any:
    """Scales for a first simulation, when only the start is known."""
    xp, size = library(x0), structure.width + structure.lengths["path_inequalities"]
    return xp.where(np.arange(size) < structure.n, xp.abs(x0).max() + ~x0.any(), np.inf)


def scales_of(structure: Structure, path: Path | Outline) -> Any:
    """The size of each component of y and of each path inequality along a path."""
    path = path.outline(structure.n) if isinstance(path, Path) else path
    xp = library(path.travel)
    # Components that hardly move take a share of the largest travel, or of their own size.
    least = xp.maximum(0.1 * path.travel.max(), 1e-4 * xp.abs(path.start).max())
    travel = xp.maximum(path.travel, xp.where(least > _NOISE, least, 1.0))
    cost = xp.full(structure.width - structure.n, xp.fmax(1.0, abs(path.cost)))
    peaks = xp.maximum(xp.maximum(path.highest, -path.lowest), 1e-30)
    return xp.concatenate([travel, cost, peaks])


def accuracy_for(structure: Structure, tolerance: float, intervals: int, scales: Any) -> Accuracy:
    """Adaptive steps to `tolerance`.

    The longest step shrinks with the tolerance, so that no event can hide from every run.
    """
    least = PEAKS_PER_INTERVAL if structure.lengths["path_inequalities"] else 1
    longest = min(1 / least, intervals * min(0.04, 8 * math.sqrt(tolerance)))
    return Accuracy(tolerance, longest, scales)


def follow(
    model: Model, integrator: Integrator, setup: Setup, tolerance: float, scales: np.ndarray
) -> Path:
    """One simulation: on the integrator's own substeps if it has them, else to `tolerance`."""
    if integrator.substeps:
        accuracy = equal_steps(model.structure, integrator.substeps)
    else:
        accuracy = accuracy_for(model.structure, tolerance, len(setup.controls), scales)
    return march(model, integrator, setup, accuracy)


def _out_of_reach(model: Model, path: Path, tolerance: float, over: float) -> bool:
    """Whether an error `over` times smaller would take too many steps, or too short ones."""
    steps = len(path.ys) * math.sqrt(over)
    return tolerance / over < FINEST or steps > step_budget(model.structure)


def _stagnates(earlier: list[tuple[int, float]], steps: int, over: float) -> bool:
    """Whether a long path is hardly more accurate than all with a fraction of its steps."""
    shorter = [excess for count, excess in earlier if 8 * count <= steps]
    return steps > _LONG and bool(shorter) and over > max(shorter) / 2


def converge(
    model: Model,
    integrator: Integrator,
    setup: Setup,
    tolerance: float,
    scales: np.ndarray,
    excess: Callable[[Path, Path], float],
    chords: bool = True,
) -> tuple[Path, Path, float]:
    """Refine until `excess(coarse, fine)` is at most 1, or no further.

    Returns the last two paths and the tolerance of the coarser. If a path fails it is the second.
    """
    intervals, first = len(setup.controls), tolerance
    earlier: list[tuple[int, float]] = []
    while True:
        accuracy = accuracy_for(model.structure, tolerance, intervals, scales)._replace(
            chords=chords
        )
        coarse = march(model, integrator, setup, accuracy)
        if not coarse.ok:
            return coarse, coarse, tolerance
        for _ in range(2):
            accuracy = accuracy.halved()
            fine = march(model, integrator, setup, accuracy)
            over = excess(coarse, fine) if fine.ok else 0.0
            if over <= 1 or tolerance < FINEST or _stagnates(earlier, len(fine.ys), over):
                return coarse, fine, tolerance
            # One bad pair may be a missed event. A second shows what finer steps can still do.
            if tolerance < first / 4 and _out_of_reach(model, fine, tolerance, over):
                return coarse, fine, tolerance
            earlier.append((len(fine.ys), over))
            if over > 4:
                break
            coarse, tolerance = fine, tolerance / 4
        tolerance /= min(1.5 * max(over, 2.0), 256.0)


def climb(
    model: Model,
    integrator: Integrator,
    setup: Setup,
    coarse: Path,
    scales: np.ndarray,
    excess: Callable[[Path, Path], float],
    patience: float = 1.0,
) -> tuple[Path, Path, float]:
    """Like `converge`, for a path that may be chaotic and whose steps are costly.

    It refines from the path `coarse` on in small rungs, and stops as soon as the error no longer
    falls, or would take more steps than can be stored. A pair that fails leaves the one before.
    """
    tolerance, best, idle, pair = COARSE, math.inf, 0, (coarse, coarse, COARSE)
    while tolerance > FINEST:
        accuracy = accuracy_for(model.structure, tolerance, len(setup.controls), scales)
        if tolerance < COARSE:
            coarse = march(model, integrator, setup, accuracy)
        fine = march(model, integrator, setup, accuracy.halved()) if coarse.ok else coarse
        if not fine.ok:
            return pair if tolerance < COARSE else (coarse, fine, tolerance)
        pair, over = (coarse, fine, tolerance), excess(coarse, fine)
        idle, best = (idle + 1) * (over > best / math.sqrt(_RUNG)), min(best, over)
        cheap = len(fine.ts) * (model.structure.n + model.structure.rows) < patience * _CHEAP
        if over <= 1 or idle > cheap or (not cheap and _out_of_reach(model, fine, tolerance, over)):
            break
        tolerance /= min(max(1.5 * over, 4.0), _RUNG)
    return pair
