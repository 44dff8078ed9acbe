"""How far each control can sensibly move, where the size of U does not say.

A control's *reach* is that distance over the half-width of U, or over 1 if it has none. Two *probes*
move the guess up and down by it. It is cut tenfold while they are *wild*, and if U is unbounded, it
is raised while they are *weak*. Both compare a change with what changes, and so have no units.
"""

from typing import Any, NamedTuple

import numpy as np

from .._core.arguments import library
from .._integration.paths import Outline, Setup
from .._model.controls import NoControl
from .._model.structure import Model
from .guess import moved_values

# Relative changes of the cost, or their squares for a constraint. A probe is wild if all that matter
# are over the first, and weak if one is under the second.
_WILD, _WEAK = 1e3, 0.1
_SEEN = 1e-6  # of its size: a probe that moves no state by more is not wild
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


def _ratio(change: Any, size: Any) -> Any:
    """NaN where the size is 0."""
    xp = library(change)
    return xp.minimum(abs(change) / xp.where(size != 0, abs(size) + 1e-100, np.nan), 1e100)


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
        """The relative changes, the cost's first, and which of them matter. NaN stands for none."""
        xp, values = self.xp, self.xp.hstack([paths.cost[:, None], paths.terminal, paths.highest])
        own, moves = values[0], xp.where(sound[:, None], values[1:] - values[0], 0.0)
        changes, order = _ratio(moves, own), np.arange(own.size)
        changes = xp.where(changes.max(0) > _NOISE, changes ** (1 + (order > 0)), np.nan)
        matter = (order <= self.model.structure.equalities) | (own > 0)
        return changes, matter & (changes[0] >= 0)

    def _wild(self, trial: Trial, paths: Outline, changes: Any, matter: Any, bend: Any) -> Any:
        """Whether each probe is, by all that matters and by any of it."""
        xp, rises = self.xp, abs(paths.cost[1:] - paths.cost[0])
        # A cost may be near 0 by chance, so it must also curve far more than it slopes.
        own = xp.where(np.arange(matter.size) > 0, changes, xp.fmin(changes[:, :1], bend))
        matter = matter | (np.arange(matter.size) == 0) & (bend >= 0)
        seen = (abs(paths.end[1:] - paths.end[0]) > _SEEN * abs(paths.end[0])).any(1)
        over = xp.stack([((own > _WILD) | ~matter).all(1), ((own > _WILD) & matter).any(1)])
        # A good guess may leave next to nothing of the cost, or of a violation, to compare with.
        near = self.warm | (self._probed(trial) * trial.reach <= _STEP * self.in_use).all()
        costly = rises > _WILD * xp.maximum(1.0, abs(paths.cost[0]))
        return xp.where(
            near, costly, over & matter.any() & seen | costly & (rises > _WILD * rises[::-1])
        )

    def review(self, trial: Trial, paths: Outline, sound: Any) -> tuple[Trial, Any]:
        """The next trial, and which probes were tame. `paths` are the guess's and the probes'."""
        xp, cost, (changes, matter) = self.xp, paths.cost, self._changes(paths, sound)
        even, odd = cost[1] + cost[2] - 2 * cost[0], cost[1] - cost[2]
        bend = xp.where(sound.all(), _ratio(even, odd) ** 2, np.nan)
        wild, suspect = self._wild(trial, paths, changes, matter, bend) & np.ones((2, 2), bool)
        tame, moved = sound & ~wild, (cost[1:] != cost[0]) | (paths.end[1:] != paths.end[0]).any(1)
        falls = ~(tame.all() | (tame & moved).any())
        weak = (matter & (changes.max(0) < _WEAK)).any() | (cost[0] == 0) & (bend < _WEAK)
        rises = weak & tame.all() & ~(changes > _WILD / _STEP**2).any() & (trial.steps >= 0)
        rises &= (self.unbounded | ~self._probed(trial)).all()
        return self._next(trial, falls, rises, falls | suspect.any() | self.unbounded.any()), tame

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
