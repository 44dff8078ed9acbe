"""Starts from which the constraints may be met: many are simulated, and few are solved.

This is the merit filter of Ugray and others (2007). It serves wherever the gradient at the guess leads
nowhere: on a path that crashes, and on flat ground, where the control does not reach what matters.
"""

from typing import Any

import numpy as np

from ..._contact.penalty import normal_cone
from ..._integration.accuracy import COARSE, first_scales, follow
from ..._integration.geometry import Start
from ..._integration.integrators import IMPLICIT
from ..._integration.paths import Path, Setup
from ..._transcription.guess import Guess, scattered
from .messages import violations

SAMPLES = 48
_SHRINKING = 0.4, 6  # the factor by which a sample that fails is drawn to the guess, and how often
_UNMOVED = 1e-2  # of a violation


def setup_of(start: Start, guess: Guess) -> Setup:
    """A guess on the sweeping process."""
    cone = normal_cone(start.model.structure.penalties)
    return Setup(cone, start.x0, *guess.decision, guess.policy)


def walk(start: Start, guess: Guess) -> Path:
    """Its rough path."""
    scales = first_scales(start.model.structure, start.x0)
    return follow(start.model, IMPLICIT, setup_of(start, guess), COARSE, scales)


def random_start(start: Start, guess: Guess, reach: Any, seed: int, index: int) -> Guess:
    """Number `index`, drawn toward the guess until it can be simulated."""
    reaches = reach * _SHRINKING[0] ** np.arange(_SHRINKING[1])[:, None]
    others = (scattered(start.model, guess, own, seed, index) for own in reaches)
    return next((other for other in others if walk(start, other).ok), guess)


def screened(
    start: Start, guess: Guess, reach: Any, seed: int, failed: Path
) -> list[tuple[Guess, Path]]:
    """Random starts with their paths, the nearest to feasible first.

    Those come last that leave a constraint broken by just as much as the path that `failed`, since
    they lie on the same flat ground. With no constraints, the cheapest come first.
    """
    model = start.model
    samples = (scattered(model, guess, reach, seed, k) for k in range(1, SAMPLES + 1))
    found = [(one, path) for one in samples if (path := walk(start, one)).ok]
    if not found:
        return []
    amounts = np.array([violations(model, path) for _, path in found])
    sizes = np.median(amounts, axis=0)
    sizes = np.where(sizes > 0, sizes, amounts.max(0) + 1e-300)
    before = violations(model, failed) if failed.ok else 0 * sizes
    flat = (np.abs(amounts - before) < _UNMOVED * before).any(1)
    order = np.lexsort(([path.cost for _, path in found], ((amounts / sizes) ** 2).sum(1), flat))
    return [found[k] for k in order]
