"""Starts from which the constraints may be met: many are simulated, and few are solved.

This is the merit filter of Ugray and others (2007). It serves where the gradient at the guess leads
nowhere: on a path that crashes, and on flat ground, where the control misses what matters.
"""

import functools
import itertools
from collections.abc import Callable
from typing import Any

import numpy as np

from ..._contact.penalty import normal_cone
from ..._core.arguments import library
from ..._integration.accuracy import COARSE, accuracy_for, first_scales
from ..._integration.geometry import Start, checked_start, look
from ..._integration.integrators import IMPLICIT
from ..._integration.march import march
from ..._integration.paths import Path, Setup
from ..._model.controls import NoControl
from ..._model.structure import Model
from ..._transcription.guess import Guess, scattered
from ..._transcription.reach import full_reach
from .messages import violations

# The samples all round the guess. Each of the best few then has generations of nearer ones.
_SAMPLES, _BEST, _GENERATIONS, _CHILDREN = 96, 4, 3, 12
_WIDER = 10.0  # times the reach, for every other one of the first: a crash makes that too short
_SHRINKING = 0.4, 6  # the factor by which a sample that fails is drawn to the guess, and how often
_LOOKS = 24  # at the gaps along a path
_UNMOVED = 1e-4  # of a violation

Sample = tuple[Guess, Path]


def setup_of(start: Start, guess: Guess) -> Setup:
    """A guess on the sweeping process."""
    cone = normal_cone(start.model.structure.penalties)
    return Setup(cone, start.x0, *guess.decision, guess.policy)


def walk(start: Start, guess: Guess) -> Path:
    """Its rough path."""
    scales = first_scales(start.model.structure, start.x0)
    accuracy = accuracy_for(start.model.structure, COARSE, len(guess.controls), scales)
    return march(start.model, IMPLICIT, setup_of(start, guess), accuracy._replace(chords=False))


def can_choose(model: Model) -> bool:
    """Whether more than one control, or more than one free value, is admissible."""
    control_set, ranges = model.problem.control_set or NoControl(), model.ranges
    moved = control_set.middle + control_set.scale * np.linspace(1, 2, control_set.size)
    steers = np.any(control_set.project(moved) != control_set.middle)
    return bool(steers or (ranges is not None and np.less(*ranges).any()))


def widened(reach: Any) -> Any:
    """The widest reach of a sample. It is at most all of U, if that is bounded."""
    xp = library(reach)
    return xp.where(reach > 1, _WIDER * reach, xp.minimum(_WIDER * reach, 1.0))


def random_start(start: Start, guess: Guess, reach: Any, seed: int, index: int) -> Guess:
    """Number `index`, drawn toward the guess until it can be simulated."""
    reaches = reach * _SHRINKING[0] ** np.arange(_SHRINKING[1])[:, None]
    others = (scattered(start.model, guess, own, seed, index) for own in reaches)
    return next((other for other in others if walk(start, other).ok), guess)


class Screen:
    """Samples after a path that `failed`. `walk` gives the rough path of each, or None."""

    def __init__(
        self,
        start: Start,
        seed: int,
        failed: Path,
        walk: Callable[[Start, Guess], Path | None] = walk,
    ) -> None:
        self.walk = walk
        self.start, self.seed, self.failed, self.numbers = start, seed, failed, itertools.count(1)
        self.strikes = False  # a sample must touch a constraint that the failed path did not

    def _sample(self, centre: Guess, reach: Any, share: float = 1.0) -> list[Sample]:
        """One, if it can be simulated, that lies within this share of the reach."""
        other = scattered(self.start.model, centre, share * reach, self.seed, next(self.numbers))
        other = other._replace(horizon=centre.horizon * (other.horizon / centre.horizon) ** share)
        return [(other, path)] if (path := self.walk(self.start, other)) and path.ok else []

    def _sizes(self, found: list[Sample]) -> np.ndarray:
        """Of each violation: the usual one, or how far an end constraint is off at the start."""
        amounts = np.array([violations(self.start.model, path) for _, path in found])
        to_go = np.pad(np.abs(found[0][1].initial), (0, found[0][1].peaks.shape[1]))
        sizes = np.fmax(np.median(amounts, axis=0), to_go)
        return np.where(sizes > 0, sizes, amounts.max(0) + 1e-100)

    def _miss(self, path: Path) -> float:
        """Under inertia: how near a path comes to what the failed one did not strike."""
        model = self.start.model
        if not (model.structure.has_impacts and self.failed.ok) or self.failed.acted.all():
            return 0.0
        nodes = np.searchsorted(path.ts, np.linspace(0, path.ts[-1], _LOOKS))
        seen = [look(model, path.ts[k], path.ys[k, : model.structure.n]) for k in nodes]
        return min((-one.values / one.slopes)[~self.failed.acted].min() for one in seen)

    def _rank(self, sizes: np.ndarray, sample: Sample) -> tuple[bool, float, float, float]:
        """One that leaves a constraint as broken as the failure did is on the same flat ground."""
        model, path = self.start.model, sample[1]
        amounts = violations(model, path)
        before = violations(model, self.failed) if self.failed.ok else 0 * amounts
        flat = (np.abs(amounts - before) < _UNMOVED * before).any()
        flat |= self.strikes and not (path.acted & ~self.failed.acted).any()
        return (
            bool(flat),
            self._miss(path) if flat else 0.0,
            ((amounts / sizes) ** 2).sum(),
            path.cost,
        )

    def best(self, guess: Guess, reach: Any) -> list[Sample]:
        """A few starts with their paths, the nearest to feasible first, or else the cheapest."""
        wider = widened(reach)
        # The shape of a sample goes by its number, in cycles of four.
        reaches = ((reach, wider)[k // 4 % 2] for k in range(_SAMPLES))
        if not (found := [one for own in reaches for one in self._sample(guess, own)]):
            return []
        rank = functools.partial(self._rank, self._sizes(found))
        best = sorted(found, key=rank)[:_BEST]
        for share, k in itertools.product(
            _SHRINKING[0] ** np.arange(1, 1 + _GENERATIONS), range(len(best))
        ):
            children = (self._sample(best[k][0], wider, share) for _ in range(_CHILDREN))
            best[k] = min([best[k], *itertools.chain(*children)], key=rank)
        return sorted(best, key=rank)

    def striking(self, guess: Guess, reach: Any) -> list[Sample]:
        """The best of those that touch a constraint which the failed path did not."""
        self.strikes, untouched = True, ~self.failed.acted
        return [one for one in self.best(guess, reach) if (one[1].acted & untouched).any()]


def cheapest_start(model: Model, guess: Guess, seed: int) -> Guess:
    """The guess or a sample, for a problem that has no end or path constraints."""
    start, guess = checked_start(model), guess.for_model(model)
    path = walk(start, guess)
    found = [(guess, path)] * path.ok + Screen(start, seed, path).best(guess, full_reach(model))
    return min(found, key=lambda sample: sample[1].cost, default=(guess,))[0]
