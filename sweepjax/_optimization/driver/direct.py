"""One start of a problem with events, by the direct method: a few openings, and their finishes."""

import contextlib
import copy
import itertools
import math
from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

import numpy as np

from ..._compile.program import solving_seconds
from ..._core.status import Status
from ..._direct.branch import expect_branch
from ..._direct.finish import Aim, Finish, Minimum
from ..._direct.interior import Ending
from ..._direct.multipliers import stationary
from ..._direct.opening import Opened, Opener, Recipe, expect_opening
from ..._direct.transcription import Units
from ..._direct.units import first_units
from ..._integration.accuracy import scales_of
from ..._integration.decision import Decision
from ..._integration.diagnosis import Verdict, check_mobility
from ..._integration.feedback import Policy
from ..._integration.geometry import Start
from ..._integration.paths import Path, Setup
from ..._model.controls import NoControl
from ..._model.structure import Model
from ..._rollout.accuracy import first_control, has_located_events
from ..._rollout.plain import expect_events, follow_events
from ..._transcription.guess import Guess, scattered, shaken
from ..._transcription.scales import survey
from .judging import untouched
from .records import Outcome, Settings, Stage
from .screening import Screen, can_choose, setup_of
from .verification import Verifier

_MOST_UNKNOWNS, _MOST_INTERVALS = 64, 1000  # the first is of one stage
_LEAST_BUDGET = 2000  # evaluations. A smaller one would be spent before any control is simulated
_ROUGH = 1e-3  # the tol of a path that only shows the scales, or a place to start
_LEAST_SHARE = 0.1  # of its first unit, which a state keeps in a finish from a given path
_STILL = 1e-6  # of its unit: a state that moves by less does not move
# The least unit of the cost in an opening and in a finish, of the size under which tol is absolute.
_LEAST_COST, _LEAST_FINISHING_COST = 1e-3, 1e-2

# Three from the start held still, one from a simulated path, and one from a user's own states.
_USUAL = Recipe(looseness=0.1, softness=1e-2, barrier=1e-2)
_LEAPING = Recipe(looseness=0.1, softness=1e-1, barrier=1e-3)
_CENTRAL = Recipe(looseness=0.1, softness=1e-3, barrier=1e-1)
_FOLLOWING = Recipe(looseness=1e-2, softness=1e-3, barrier=1e-2)
_KEEPING = _FOLLOWING._replace(pull=1e7)
_MOST_OPENINGS, _MOST_FINISHES, _MOST_STRIKES = 5, 3, 3
_RELAXED = 0.08  # the share by which an opening's cost may well be under that of its own finish
_FIRST_SAMPLE = 2**16  # the number of a random control, which no random start has
_NEAR = 0.1  # units, within which a path follows an opening
_ALIKE = 0.02  # the relative difference within which two openings agree


def suits(model: Model, settings: Settings) -> bool:
    """Whether the direct method can take this solve. A user's own choice of method stands."""
    structure, problem = model.structure, model.problem
    chosen = settings.schedule or settings.optimizer is not None or isinstance(settings.grid, str)
    if chosen or not (settings.refines and settings.finish and structure.has_events):
        return False
    unknowns = structure.n + structure.m + structure.k + structure.penalties
    small = unknowns <= _MOST_UNKNOWNS and settings.intervals <= _MOST_INTERVALS
    jumps = structure.floating or problem.project_start or structure.switching
    return (
        small
        and not jumps
        and settings.max_evaluations >= _LEAST_BUDGET
        and has_located_events(structure)
        and can_choose(model)
    )


def _rough(model: Model, setup: Setup) -> Path | None:
    """A rough path by events, if it reaches the horizon. A stiff one leaves the model as it is."""
    path = follow_events(
        copy.copy(model), setup, first_control(model.structure, setup.start, _ROUGH)
    )
    return path if path and path.ok else None


def _walk(start: Start, guess: Guess) -> Path | None:
    return _rough(start.model, setup_of(start, guess))


class _Beginning(NamedTuple):
    """What an opening starts from."""

    recipe: Recipe
    decision: Decision
    states: Callable[[np.ndarray], np.ndarray]  # at shares of the horizon


class _Candidate(NamedTuple):
    """What an opening hands to a finish."""

    doubtful: bool  # it did not converge, and the real process does not follow it
    cost: float
    policy: Policy
    units: Units


def _along(path: Path) -> Callable[[np.ndarray], np.ndarray]:
    """The states of a path, at shares of its horizon."""
    dense = path.dense
    assert dense is not None
    return lambda shares: dense.evaluate(shares * path.ts[-1])


def _through(rows: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
    """Straight lines through states at equally spaced times, at shares of the horizon."""
    known = np.linspace(0, 1, len(rows))
    return lambda shares: np.column_stack([np.interp(shares, known, x) for x in rows.T])


class _Spent(Exception):
    """The evaluations are used up."""


class _Search:
    """The openings and finishes of one start. `path` is the real path of `guess`."""

    def __init__(self, settings: Settings, start: Start, guess: Guess, path: Path) -> None:
        self.model, self.start, self.guess, self.path = start.model, start, guess, path
        probes: list[Path] = []

        def probe(setup: Setup) -> Path | None:
            found = _rough(self.model, setup)
            probes.extend([found] if found else [])
            return found

        setup = setup_of(start, guess)._replace(policy=None)
        self.scales = survey(self.model, start, setup, path, guess.warm, probe)
        self.settings = settings.in_units(self.model.structure, self.scales)
        self.verifier = Verifier(self.model, self.settings)
        self.units = first_units(self.model, self.scales, path, probes)
        self.least_cost = _LEAST_COST * float(self.settings.floor)
        self.evaluations = 0
        self.opener: Opener | None = None
        self.best: Minimum | None = None
        self.best_units = self.units
        if settings.watch:
            settings.watch.offer(guess.decision, path, self.verifier.violation(path), guess.policy)

    def _count(self) -> None:
        self.evaluations += 1
        if self.settings.watch:
            self.settings.watch.direct_evaluations += 1
        if self.evaluations >= self.settings.max_evaluations:
            raise _Spent

    def _offer(self, policy: Policy, path: Path) -> None:
        decision = Decision.of(policy)._replace(controls=path.controls)
        if self.settings.watch:
            self.settings.watch.offer(decision, path, self.verifier.violation(path), policy)
        if self.settings.on_iterate:
            self.settings.on_iterate(self.evaluations, solving_seconds(), lambda: decision)

    def finish(self, policy: Policy, units: Units) -> None:
        """Keep the end of this finish if it is the best. One not shown to be optimal pays tol."""
        settings = self.settings
        aim = Aim(
            settings.tol, settings.allowed, self.verifier.infeasibility, self._count, self._offer
        )
        units = units._replace(
            cost=max(abs(units.cost), _LEAST_FINISHING_COST * float(settings.floor))
        )
        finish = Finish(self.model, self.start.x0, units, aim)

        def rank(one: Minimum) -> float:
            return one.cost + settings.allowed(one.cost) * (not one.optimal)

        try:
            finish.run(policy)
        finally:
            if finish.best and not (self.best and rank(self.best) <= rank(finish.best)):
                self.best, self.best_units = finish.best, units

    def finish_from(self, guess: Guess, path: Path) -> None:
        """Go on from a control itself, whose path this is, with its gains if it has any."""
        n = self.model.structure.n
        gains = np.zeros((*guess.controls.shape, n)) if guess.policy is None else guess.policy.gains
        policy = Policy(path.controls, path.node_states(n), gains, *guess.decision[1:])
        states = np.maximum(np.ptp(path.ys[:, :n], axis=0), _LEAST_SHARE * self.units.states)
        self.finish(policy, self.units._replace(states=states, cost=path.cost))

    def _keep_up_with(self, guess: Guess, path: Path) -> None:
        """An opening can lead away from a good control, but the end must be no worse."""
        if self.verifier.feasible(path) and not (self.best and self.best.cost <= path.cost):
            self.finish_from(guess, path)

    def _scattered(self, index: int) -> Iterator[_Beginning]:
        other = scattered(self.model, self.guess, self.scales.reach / 2, self.settings.seed, index)
        if path := _walk(self.start, other):
            yield _Beginning(_FOLLOWING, other.decision, _along(path))

    def _beginnings(self) -> Iterator[_Beginning]:
        """From the guess and then from random controls, the likeliest first."""
        decision = shaken(self.model, self.guess, self.scales.reach, self.settings.seed).decision
        still = _through(np.array([self.start.x0] * 2))
        travel = np.ptp(self.path.ys[:, : len(self.start.x0)], axis=0)
        if (travel > _STILL * self.units.states).any():
            yield _Beginning(_FOLLOWING, decision, _along(self.path))
        yield from (_Beginning(recipe, decision, still) for recipe in (_USUAL, _LEAPING, _CENTRAL))
        for number in range(1, _MOST_OPENINGS):
            yield from self._scattered(_FIRST_SAMPLE + number)

    def _strike(self) -> None:
        """Under inertia a relaxed contact need not close, so paths that strike anew are tried."""
        path = self.best.path if self.best and self.best.path else self.path
        if not self.model.structure.has_impacts or path.acted.all():
            return
        screen = Screen(self.start, self.settings.seed, path, _walk)
        samples = screen.striking(self.guess, self.scales.reach)[:_MOST_STRIKES]
        self.explore(_Beginning(_FOLLOWING, one.decision, _along(own)) for one, own in samples)
        for sample in samples:
            self._keep_up_with(*sample)

    def _tried(self, opened: Opened) -> _Candidate:
        """An opening, with that of its policies under which the real process keeps nearest."""

        def distance(policy: Policy) -> float:
            path = _walk(self.start, Guess(*Decision.of(policy), policy=policy))
            if path is None:
                return math.inf
            self._offer(policy, path)
            states = path.node_states(self.model.structure.n)
            return float(np.sqrt(np.mean(((states - policy.states) / opened.units.states) ** 2)))

        distances = [distance(policy) for policy in opened.policies]
        near = opened.ending is Ending.STALLED and min(distances) < _NEAR
        return _Candidate(
            doubtful=not (near or opened.ending is Ending.CONVERGED),
            cost=opened.cost,
            policy=opened.policies[np.argmin(distances)],
            units=opened.units._replace(cost=opened.cost),
        )

    def _agree(self, one: _Candidate, other: _Candidate) -> bool:
        return abs(one.cost - other.cost) <= _ALIKE * max(abs(one.cost), self.least_cost)

    def explore(self, beginnings: Iterable[_Beginning]) -> None:
        """Open until the lowest cost has been found twice, and finish from the lowest."""
        found: list[_Candidate] = []
        for beginning in itertools.islice(beginnings, _MOST_OPENINGS):
            # It is made only here, since a warm start needs none of its code.
            self.opener = self.opener or Opener(
                self.model, self.start.x0, self.guess.decision, self.units, self.least_cost
            )
            if not self.opener.fits:
                return
            found.append(self._tried(self.opener.open(*beginning, self._count)))
            found.sort(key=lambda one: (one.doubtful, one.cost))
            # `_LEAPING` comes after `_USUAL`, and is the one that tends to find a swing-up.
            if len(found) > 1 and self._agree(*found[:2]) and beginning.recipe is not _USUAL:
                break
        finished: list[_Candidate] = []
        for one in filter(lambda one: math.isfinite(one.cost), found):
            known = bool(self.best and self.best.optimal)
            lower = not self.best or one.cost < self.best.cost - known * _RELAXED * abs(one.cost)
            if not lower or (one.doubtful and finished) or len(finished) == _MOST_FINISHES:
                break
            if not (known and any(self._agree(one, other) for other in finished)):
                finished.append(one)
                self.finish(one.policy, one.units)

    def run(self, index: int) -> None:
        """A solution or a guess of the states keeps its basin, if that has an optimum."""
        guess = self.guess
        if index:
            self.explore(self._scattered(index))
            return
        if guess.states is not None:
            self.explore([_Beginning(_KEEPING, guess.decision, _through(guess.states))])
        elif guess.warm:
            self.finish_from(guess, self.path)
        if not (self.best and self.best.optimal):
            self.explore(self._beginnings())
            self._strike()
        self._keep_up_with(guess, self.path)

    def confirm(self) -> None:
        """Finish anew from an optimum, in the units of its own path, for as long as that gains.

        A finish tries only a few ways across the borders of a minimum, and can miss one.
        """
        while (best := self.best) and best.optimal and best.path:
            units = self.best_units
            self.finish_from(Guess(*Decision.of(best.policy), policy=best.policy), best.path)
            if not (self.best and self.best.cost < best.cost - self.settings.allowed(best.cost)):
                self.best, self.best_units = best, units
                return

    def is_idle(self, best: Minimum) -> bool:
        """Whether a minimum is worse than a feasible guess, or no better than a cold one."""
        gain, size = self.path.cost - best.cost, max(abs(self.path.cost), self.settings.floor)
        least = -_ROUGH * size if self.guess.warm else self.settings.allowed(self.path.cost)
        return self.verifier.feasible(self.path) and gain <= least

    def outcome(self, best: Minimum) -> Outcome:
        """The outcome of a minimum, whose cost is checked as that of any solve."""
        assert best.path is not None
        structure, decision = self.model.structure, Decision.of(best.policy)
        setup = setup_of(self.start, Guess(*decision, policy=best.policy))
        found = self.verifier.examine(setup, scales_of(structure, best.path))
        found.direct = stationary(best, self.best_units)
        found.gain = best.method.gain * best.branch.cost_unit if best.optimal else math.inf
        if not self.scales.touched:
            adjoints = best.branch.seeds(best.method.shifts)[:, : 1 + structure.n]
            path = best.path.outline(structure.n)
            found.untouched = untouched(structure, self.scales, self.start.local, path, adjoints)
        found.evaluations = found.iterations = self.evaluations
        control_set, controls = self.model.problem.control_set or NoControl(), decision.controls
        moved = control_set.project(controls - found.direct.gradient.controls)
        row = Stage(
            gamma=math.inf,
            penalized_cost=best.cost,
            cost=found.path.cost,
            violation=found.violation,
            stationarity=float(np.abs(moved - controls).max(initial=0.0)),
            steps=best.branch.stages.count,
            iterations=self.evaluations,
            evaluations=self.evaluations,
        )
        found.history = [row]
        return found


def search_directly(
    settings: Settings, start: Start, guess: Guess, index: int, spent: int = 0
) -> Outcome | None:
    """Solve from the guess, or from that random start. None if the penalty must take over.

    So many evaluations are `spent` already.
    """
    model = start.model
    expect_events(model, setup_of(start, guess))
    expect_branch(model)
    if not guess.warm:
        expect_opening(model)
    if (path := _walk(start, guess)) is None:
        return None
    check_mobility(model, path)
    search = _Search(settings, start, guess, path)
    search.evaluations = int(spent)
    # An iterate may overflow, as under a cost that has no minimum. It is then not taken.
    with contextlib.suppress(_Spent), np.errstate(all="ignore"):
        search.run(index)
        search.confirm()
    if search.best is None or (not index and search.is_idle(search.best)):
        return None
    found = search.outcome(search.best)
    if not (found.success and search.verifier.feasible(found.path)) or found.path.tape is None:
        return None
    if search.evaluations >= settings.max_evaluations and found.stalled:
        text = f"the optimizer used up its {settings.max_evaluations:,} evaluations."
        found.verdict = Verdict(Status.BUDGET_EXHAUSTED, f"{text} Raise max_evaluations.")
    if settings.on_stage:
        settings.on_stage(found.history[-1])
    return found
