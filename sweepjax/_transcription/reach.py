"""How far each control can sensibly move, where the size of U does not say.

A control's *reach* is that distance over the half-width of U, or over 1 if it has none. Two
*probes* move the guess up and down by it. It is cut tenfold while they are *wild*, and if U is
unbounded, raised while they are *weak*. Both compare a change with what changes, so have no units.
"""

from typing import Any, NamedTuple

import numpy as np

from .._core.arguments import library
from .._integration.paths import Outline, Setup
from .._model.controls import NoControl
from .._model.structure import Model
from .guess import moved_values

# Relative changes of the cost, or their squares for a constraint. Probes are wild if all that
# matter are over the first, or over the second where U gives no size, or one that proved too large.
# They are weak if one is under the third.
_WILD, _STRONG, _WEAK = 1e3, 10.0, 0.1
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


class _Effects(NamedTuple):
    """Of a pair of probes. The first two are for the cost and each constraint, or NaN for none."""

    wildness: Any
    strength: Any
    strong: Any  # something has changed by much, be it a constraint that holds
    broken: Any  # the guess breaks a constraint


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

    def _effects(self, paths: Outline, tame: Any) -> _Effects:
        xp, values = self.xp, self.xp.hstack([paths.cost[:, None], paths.terminal, paths.highest])
        own, moves = values[0], xp.where(tame[:, None], values[1:] - values[0], 0.0)
        changes, order = _ratio(abs(moves).max(0), own), np.arange(own.size)
        changes = xp.where(changes > _NOISE, changes ** (1 + (order > 0)), np.nan)
        bend = xp.where(tame.all(), _ratio(moves[:, 0].sum(), moves[0, 0] - moves[1, 0]), np.nan)
        unmet = (own != 0) & ((order <= self.model.structure.equalities) | (own > 0))
        # A cost may be near 0 by chance, so it must rise both ways. One of 0 has only its shape.
        rise = xp.where(moves[:, 0] != 0, moves[:, 0], moves[::-1, 0]).min()
        rise = xp.where(own[0] == 0, bend**2, _ratio(xp.maximum(rise, 0.0), own[0]))
        wildness = xp.append(
            xp.where(moves[:, 0].any(), rise, np.nan), xp.where(unmet, changes, np.nan)[1:]
        )
        strength = xp.where((order == 0) & (own == 0), bend**2, xp.where(unmet, changes, np.nan))
        return _Effects(wildness, strength, (changes > _STRONG).any(), unmet[1:].any())

    def review(self, trial: Trial, paths: Outline, sound: Any) -> tuple[Trial, Any]:
        """The next trial, and which probes were tame. `paths` are the guess's and the probes'."""
        xp, cost, end, probed = self.xp, paths.cost, paths.end, self._probed(trial)
        # A good guess may leave next to nothing of the cost, or of a violation, to compare with.
        near = self.warm | (probed * trial.reach <= _STEP * self.in_use).all()
        rise = abs(cost[1:] - cost[0])
        costly = rise > _WILD * xp.maximum(xp.maximum(1.0, abs(cost[0])), ~near * rise[::-1])
        tame, moved = sound & ~costly, (rise > 0) | (end[1:] != end[0]).any(1)
        wildness, strength, strong, broken = self._effects(paths, tame)
        unbounded = (self.unbounded | ~probed).all()
        most = xp.where(unbounded & (trial.steps == 0) | (trial.steps < 0), _STRONG, _WILD)
        seen = (abs(end[1:] - end[0]) > _SEEN * abs(end[0])).any()
        suspect = ~near & seen & (wildness > most).any()
        falls = ~(tame.all() | (tame & moved).any()) | suspect & ~(wildness <= most).any()
        deaf = ~(strength[1:] >= 0).any() & (broken | ~(strength[0] >= 0))  # on flat ground
        rises = ((strength < _WEAK).any() | deaf) & tame.all() & ~strong & ~falls
        rises &= unbounded & (trial.steps >= 0)
        return self._next(trial, falls, rises, falls | suspect | self.unbounded.any()), tame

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
