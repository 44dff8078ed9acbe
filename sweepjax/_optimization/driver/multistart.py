"""Many runs from random controls, of which only the most promising go to their end.

First-order steps through the soft stages take a hundredth of the time of a hard solve, and show in
which basin a start lies. So this serves wherever the gradient at the guess leads nowhere: on a path
that crashes, and on a plateau, where the control misses what matters.
"""

import itertools
import math
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from ..._core.status import Status
from ..._integration.diagnosis import Verdict
from ..._integration.integrators import IMPLICIT
from ..._integration.paths import Path
from .attempts import LONG_REACH, WARM, Attempts, Trial
from .messages import violations
from .records import ROUGH, Agreement, Settings
from .refinement import FIRM, raise_gamma
from .run import Run
from .screening import Sample, Screen, can_choose, random_start, walk, widened

# Light weights let the cost lead back to where no constraint can be met, so they take turns.
WEIGHTS = 1e3, 1e5
_FEWEST, _ROUND, _MOST = 4, 12, 60  # random starts
_WORK = 1e5  # starts × steps × (states + rows), which a large problem keeps under
_CONTINUED = 5  # the most runs that go on from the firm level
_DOUBT = 0.03  # the share by which the cost of such a run may still fall
_GROSS = 0.03  # of a constraint's size: a violation that the soft stages do not explain
_LEAST_TO_GO = 0.01  # of its scale: a constraint that is off by less holds at the start
_ALIKE = 0.01  # the relative difference within which two runs are in one basin
_MAJORITY = 0.6  # the share of the runs near feasible that must be in the lowest, if no more follow
_FLAT = Verdict(
    Status.FLAT_START,
    "the cost did not respond to any control that was tried, so its gradient says "
    "nothing. Give a guess that brings about the contact, or try starts=16.",
)


def share_of_reach(index: int) -> float:
    """That of the widest reach which this random start covers. Each serves a cycle of shapes."""
    return (0.6, 0.3, 1.0)[index // 4 % 3]


def _miss(run: Run, real: Path) -> float:
    """The worst violation on a real path, as a share of its constraint's size.

    That of an end constraint is how far it is off at the start, since wild probes swell its scale.
    """
    if not real.ok:
        return math.inf
    amounts = violations(run.model, real)
    scales = run.scales.units.constraints[: amounts.size]
    to_go = np.pad(np.abs(real.initial), (0, real.peaks.shape[1]))
    sizes = np.where(to_go > _LEAST_TO_GO * scales, to_go, scales)
    return float((amounts / sizes).max(initial=0.0))


def _last_path(run: Run) -> Path:
    """The real path of the controls at which a run's last minimization ended."""
    assert run.solved is not None
    return run.simulate(run.setup()._replace(**run.solved.reached.decision._asdict()))


class _Opened(NamedTuple):
    """A run that first-order steps have taken as far as the firm level, or as far as they could."""

    miss: float  # or 0 if that is not gross
    cost: float  # on the real process, with what it would take to meet the end constraints
    run: Run
    verdict: Verdict | None


def may_restart(attempts: Attempts) -> bool:
    """Whether other controls than the guess are worth a try."""
    cold = attempts.scales.flat or not attempts.guess.warm
    alone = attempts.settings.alone or attempts.index
    return bool(cold and not alone and can_choose(attempts.model))


class Multistart:
    """The random starts of one solve. Their runs have the default method and a rough tol."""

    def __init__(self, attempts: Attempts) -> None:
        self.attempts = attempts
        self.opened: list[_Opened] = []  # the most promising first
        self.count = 0  # of the runs that were begun

    def _rough_settings(self) -> Settings:
        settings = self.attempts.settings
        return settings.quiet(
            tol=max(settings.tol, ROUGH),
            schedule=None,
            integrator=IMPLICIT,
            optimizer=None,
            finish=True,
        )

    def _open(self, samples: Iterable[Sample]) -> None:
        attempts, settings = self.attempts, self._rough_settings()
        for guess, path in samples:
            opening = LONG_REACH._replace(weight=WEIGHTS[self.count % len(WEIGHTS)])
            trial = Trial(f"-sample{self.count}", guess, opening, attempts.survey(guess, path))
            run, self.count = attempts.begin(trial, settings), self.count + 1
            verdict = raise_gamma(run, FIRM, hands_over=False)
            if run.solved is None:
                continue
            real, multipliers = _last_path(run), run.solved.reached.multipliers
            miss, cost = _miss(run, real), real.cost if real.ok else math.inf
            if miss <= _GROSS:
                miss = 0.0
                cost += np.abs(multipliers[: real.terminal.size] * real.terminal).sum()
            self.opened.append(_Opened(miss, cost, run, verdict))
        self.opened.sort(key=lambda one: (one.miss, one.cost))

    def _scattered(self) -> Iterator[Sample]:
        """Random controls with their paths."""
        attempts, seed = self.attempts, self.attempts.settings.seed
        for index in itertools.count(1):
            reach = widened(attempts.scales.reach) * share_of_reach(index)
            guess = random_start(attempts.start, attempts.guess, reach, seed, index)
            yield guess, walk(attempts.start, guess)

    def _agree(self, cost: float, other: float) -> bool:
        return abs(cost - other) <= _ALIKE * max(abs(cost), ROUGH * self.attempts.settings.floor)

    def _explore(self, failed: Path) -> None:
        """Open from the samples that promise most after a path that `failed`, then at random.

        The random ones come in rounds, for as long as the runs show several basins.
        """
        attempts, structure = self.attempts, self.attempts.model.structure
        screen = Screen(attempts.start, attempts.settings.seed, failed)
        screen.strikes = bool(structure.has_impacts and failed.ok and not failed.acted.all())
        best = screen.best(attempts.guess, attempts.scales.reach)
        self._open([*best, (attempts.guess, attempts.path)])
        work = attempts.scales.grid.size * (structure.n + structure.rows)
        most, samples = int(np.clip(_WORK / work, _FEWEST, _MOST)), self._scattered()
        for done in range(0, most, _ROUND):
            drawn = itertools.islice(samples, min(_ROUND, most - done))
            self._open((guess, path) for guess, path in drawn if path.ok)
            costs = [math.inf if one.miss else one.cost for one in self.opened]
            attempts.openings = Agreement.among(costs, self._agree)
            near = np.isfinite(costs).sum()
            if attempts.openings.agreed >= max(_FEWEST, _MAJORITY * near) or (done and not near):
                break

    def _finish(self, astray: bool) -> None:
        """Take the best runs to their ends, and the best of those on to tol.

        Runs that are far from feasible count only if `astray`. Newton's method may bring them
        back, but takes long.
        """
        attempts, costs, lowest, best = self.attempts, list[float](), math.inf, None
        for one in list(self.opened):
            if best and (one.miss or one.cost > lowest + _DOUBT * abs(lowest)):
                break
            if (one.miss and not astray) or len(costs) == _CONTINUED:
                break
            if best and any(abs(one.cost - cost) <= ROUGH * abs(cost) for cost in costs):
                continue
            costs.append(one.cost)
            self.opened.remove(one)
            found = attempts.ended(one.run, one.verdict)
            if found.success and found.path.cost < lowest:
                lowest, best = found.path.cost, (found, one.run)
        if best and attempts.beats(best[0], attempts.margin):
            name, (found, run) = f"-best{len(attempts.runs)}", best
            opening = WARM._replace(weight=WEIGHTS[0])
            attempts.attempt(Trial(name, found.as_guess(), opening, run.scales))

    def leave_plateau(self, run: Run) -> None:
        """Start anew if first-order steps have left this run far from feasible.

        If they were still gaining on a problem with no contacts, Newton's method does better.
        """
        is_stuck = run.course.code == Status.INFEASIBLE.code or run.structure.penalties
        if not (is_stuck and run.solved and run.verifier.constrained):
            return
        if may_restart(self.attempts) and _miss(run, failed := _last_path(run)) > _GROSS:
            self._explore(failed)
            self._finish(astray=False)

    def look_further(self) -> None:
        """Start anew after a poor end. Say so if every control that was tried had its cost."""
        attempts, poor, scales = self.attempts, self.attempts.best, self.attempts.scales
        if not may_restart(attempts):
            return
        if not self.count:
            self._explore(poor.path)
        costs = [one.cost for one in self.opened if not one.miss]
        spread = np.ptp([attempts.path.cost, poor.path.cost, *costs])
        if scales.flat and poor.success and costs and spread <= 1e-9 * abs(attempts.path.cost):
            # Where the set has acted, it may well leave the control no say.
            poor.flat = scales.touched
            poor.verdict = poor.verdict if scales.touched else _FLAT
        else:
            self._finish(astray=not poor.success)
