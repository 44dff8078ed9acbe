"""How far each control can sensibly move, where the size of U does not say.

A control's *reach* is that distance over the half-width of U, or over 1 if it has none. Two *probes*
move the guess up and down by it. It is cut tenfold while they are *wild*, and if U is unbounded, raised
while they are *weak*. Both words compare a change with the quantity that changes, so neither has units.
"""

from typing import Any, NamedTuple

import numpy as np

from .._core.arguments import library
from .._integration.paths import Outline, Setup
from .._model.controls import NoControl
from .._model.structure import Model
from .guess import moved_values

# Relative changes of the cost, or their squares for a constraint. A probe is wild if all that matter
# are over the first or the cost's is over the second. It is weak if one is under the third.
_WILD, _WILDEST, _WEAK = 1e3, 1e8, 0.1
_STEP, _MOST_STEPS = 10.0, 16
_NOISE = 1e-14  # a smaller relative change is no response
_MOST_GROUPS = 32  # more are probed only together


class Trial(NamedTuple):
    """Where the search stands."""

    reach: Any  # of each control, and then of each free value
    group: Any  # that is probed. The number after the last stands for all together
    steps: Any = 0  # by which its reach has risen, or if negative, fallen
    first: Any = True
    done: Any = False


def full_reach(model: Model) -> np.ndarray:
    """Across U, and across the free values' bounds."""
    return np.ones(model.structure.m + model.structure.k)


def _uneven(size: int) -> np.ndarray:
    """A direction with uneven components, so that no symmetry cancels a probe along it."""
    way = 0.85 + 0.15 * np.cos(2.4 * np.arange(size))
    way[1::3] *= -1
    return way


class Prober:
    """The search around one guess, in NumPy or in JAX. Its caller simulates the probes."""

    def __init__(self, model: Model, setup: Setup, warm: bool) -> None:
        self.model, self.setup, self.warm = model, setup, warm
        self.control_set = control_set = model.problem.control_set or NoControl()
        self.xp = xp = library(setup.controls, control_set.scale)
        self.m, k, own = control_set.size, model.structure.k, control_set.groups
        groups = np.append(own, np.full(k, own.max(initial=-1) + 1))
        self.count = int(groups.max(initial=0)) + 1
        self.count = self.count if 1 < self.count <= _MOST_GROUPS else 0
        self.groups, self.way = groups, np.append(_uneven(self.m), _uneven(k) / 2)
        self.unbounded = xp.append(control_set.unbounded, np.zeros(k, bool))
        self.in_use = xp.append(xp.abs(setup.controls).max(0) / control_set.scale, np.zeros(k))

    def first(self) -> Trial:
        """All together, across U."""
        return Trial(self.xp.maximum(self.unbounded * self.in_use, 1.0), self.count)

    def _probed(self, trial: Trial) -> Any:
        return (self.groups == trial.group) | (trial.group == self.count)

    def probe(self, trial: Trial, side: Any) -> Setup:
        """The guess moved up or down, for a `side` of 1 or −1."""
        setup, move = self.setup, side * self._probed(trial) * trial.reach * self.way
        controls = setup.controls + move[: self.m] * self.control_set.scale
        values = moved_values(self.model, setup.values, move[self.m :])
        return setup._replace(controls=self.control_set.project(controls), values=values)

    def _changes(self, paths: Outline, sound: Any) -> tuple[Any, Any]:
        """The relative changes, with the cost's first and NaN for none, and which of them matter."""
        xp, values = self.xp, self.xp.hstack([paths.cost[:, None], paths.terminal, paths.highest])
        own, moves = values[0], xp.where(sound[:, None], values[1:] - values[0], 0.0)
        order = np.arange(own.size)
        # A cost of 0 has no size, so there its curvature is set against its slope.
        bends = (order == 0) & (own == 0)
        sizes = xp.where(bends, abs(moves[0] - moves[1]), abs(own))
        changes = xp.where(bends, abs(moves.sum(0)), abs(moves)) / xp.where(
            sizes > 0, sizes, np.nan
        )
        responds = bends | (changes.max(0) > _NOISE)
        changes = xp.where(responds, xp.minimum(changes, 1e100), np.nan)
        matter = (order <= self.model.structure.equalities) | (own > 0)
        return xp.where((order > 0) | bends, changes**2, changes), matter & (changes[0] >= 0)

    def review(self, trial: Trial, paths: Outline, sound: Any) -> tuple[Trial, Any]:
        """The next trial, and which probes were tame. `paths` are the guess's and the probes'."""
        xp, probed, cost = self.xp, self._probed(trial), paths.cost
        changes, matter = self._changes(paths, sound)
        least = xp.where(matter, changes, np.inf)
        wild = matter.any() & (least.min(1) > _WILD) | (changes[:, 0] > _WILDEST)
        # A good guess may leave next to nothing of the cost, or of a violation, to compare with.
        near = self.warm | (probed * trial.reach <= _STEP * self.in_use).all()
        costly = abs(cost[1:] - cost[0]) > _WILD * xp.maximum(1.0, abs(cost[0]))
        tame = sound & ~xp.where(near, costly, wild)
        moved = (cost[1:] != cost[0]) | (paths.end[1:] != paths.end[0]).any(1)
        falls = ~(tame.all() | (tame & moved).any())
        rises = (least.max(0).min() < _WEAK) & ~(changes > _WILD / _STEP**2).any() & tame.all()
        rises &= (self.unbounded | ~probed).all() & (trial.steps >= 0)
        doubtful = falls | self.unbounded.any() | ~near & (matter & (changes > _WILD)).any()
        return self._next(trial, falls, rises, doubtful), tame

    def _next(self, trial: Trial, falls: Any, rises: Any, doubtful: Any) -> Trial:
        """After a `doubtful` first look come the groups one by one, and then all together again."""
        xp, together = self.xp, trial.group == self.count
        splits = doubtful & trial.first & (self.count > 0)
        rises &= (trial.group < self.count) | (self.count == 0)
        step = ~splits * (1 * rises - falls)
        endless = abs(trial.steps + step) > _MOST_STEPS
        stays = (step != 0) & ~endless
        reach = trial.reach * _STEP ** (self._probed(trial) * xp.where(endless, -trial.steps, step))
        # One that has just fallen back from a rise must not rise again.
        steps = xp.where(step < 0, xp.minimum(trial.steps, 0), trial.steps) + step
        group = xp.where(splits, 0, trial.group + ~stays)
        return Trial(reach, group, stays * steps, False, together & ~stays & ~splits)
