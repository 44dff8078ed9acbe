"""One start of a problem with events by the direct method: the finishes of its best openings."""

import math
from collections.abc import Iterable

import numpy as np

from ..._core.status import Status
from ..._direct.branch import expect_branch
from ..._direct.finish import Aim, Finish, Minimum
from ..._direct.multipliers import stationary
from ..._direct.opening import expect_opening
from ..._direct.transcription import Units
from ..._integration.accuracy import scales_of
from ..._integration.decision import Decision
from ..._integration.diagnosis import Verdict, check_mobility
from ..._integration.feedback import Policy
from ..._integration.geometry import Start
from ..._integration.paths import Path
from ..._model.controls import NoControl
from ..._rollout.plain import expect_events
from ..._transcription.guess import Guess
from .judging import untouched
from .openings import Beginning, Openings, walk_by_events, warm_guess, within_budget
from .records import ROUGH, Agreement, Outcome, Settings, Stage
from .screening import Screen, setup_of

_LEAST_SHARE = 0.1  # of its first unit, which a state keeps in a finish from a given path
_LEAST_COST = 1e-2  # the least unit of the cost, over the size under which tol is absolute
_MOST_FINISHES, _MOST_STRIKES = 3, 3
_RELAXED = 0.08  # the share by which an opening's cost may well be under that of its own finish


class _Finishes:
    """Those of one start. `best` is the lowest minimum so far."""

    def __init__(self, openings: Openings) -> None:
        self.openings, self.start, self.model = openings, openings.start, openings.model
        self.settings, self.verifier = openings.settings, openings.verifier
        self.best: Minimum | None = None
        self.best_units = openings.units

    def finish(self, policy: Policy, units: Units) -> None:
        """Keep the end of this finish if it is the best. One not shown to be optimal pays tol."""
        settings, openings = self.settings, self.openings
        aim = Aim(
            tol=settings.tol,
            allowed=settings.allowed,
            infeasibility=self.verifier.infeasibility,
            tally=openings.count,
            offer=openings.offer,
        )
        units = units._replace(cost=max(abs(units.cost), _LEAST_COST * float(settings.floor)))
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
        n, units = self.model.structure.n, self.openings.units
        gains = np.zeros((*guess.controls.shape, n)) if guess.policy is None else guess.policy.gains
        policy = Policy(path.controls, path.node_states(n), gains, *guess.decision[1:])
        states = np.maximum(np.ptp(path.ys[:, :n], axis=0), _LEAST_SHARE * units.states)
        self.finish(policy, units._replace(states=states, cost=path.cost))

    def _keep_up_with(self, guess: Guess, path: Path) -> None:
        """An opening can lead away from a good control, but the end must be no worse."""
        if self.verifier.feasible(path) and not (self.best and self.best.cost <= path.cost):
            self.finish_from(guess, path)

    def explore(self, beginnings: Iterable[Beginning]) -> None:
        """Open from these beginnings, and finish from the lowest ends."""
        finished: list[float] = []
        for one in self.openings.candidates(beginnings):
            known = bool(self.best and self.best.optimal)
            lower = not self.best or one.cost < self.best.cost - known * _RELAXED * abs(one.cost)
            if not lower or (one.doubtful and finished) or len(finished) == _MOST_FINISHES:
                break
            if not (known and any(self.openings.agree(one.cost, cost) for cost in finished)):
                finished.append(one.cost)
                self.finish(one.policy, one.units)

    def _strike(self) -> None:
        """Under inertia a relaxed contact need not close, so paths that strike anew are tried."""
        openings = self.openings
        path = self.best.path if self.best and self.best.path else openings.path
        if not self.model.structure.has_impacts or path.acted.all():
            return
        screen = Screen(self.start, self.settings.seed, path, walk_by_events)
        samples = screen.striking(openings.guess, openings.scales.reach)[:_MOST_STRIKES]
        self.explore(Beginning.along(one.decision, own) for one, own in samples)
        for sample in samples:
            self._keep_up_with(*sample)

    def run(self, index: int, stalled: Guess | None) -> None:
        """A solution or a guess of the states keeps its basin, if that has an optimum."""
        openings, guess = self.openings, self.openings.guess
        if index:
            self.explore(openings.scattered(index))
        elif guess.states is not None:
            self.explore(openings.given())
        elif guess.warm:
            self.finish_from(guess, openings.path)
        if not (index or (self.best and self.best.optimal)):
            self.explore(openings.usual())
            self._strike()
        if stalled and (path := walk_by_events(self.start, stalled)):
            self._keep_up_with(stalled, path)
        if not index:
            self._keep_up_with(guess, openings.path)

    def is_idle(self, best: Minimum) -> bool:
        """Whether a minimum is worse than a feasible guess, or no better than a cold one."""
        guess, path = self.openings.guess, self.openings.path
        gain, size = path.cost - best.cost, max(abs(path.cost), self.settings.floor)
        least = -ROUGH * size if guess.warm else self.settings.allowed(path.cost)
        return self.verifier.feasible(path) and gain <= least

    def _outcome(self, best: Minimum) -> Outcome:
        """The outcome of a minimum, whose cost is checked as that of any solve."""
        assert best.path is not None
        structure, openings, scales = self.model.structure, self.openings, self.openings.scales
        setup = setup_of(self.start, warm_guess(best.policy))
        found = self.verifier.examine(setup, scales_of(structure, best.path))
        found.direct = stationary(best, self.best_units)
        found.gain = best.method.gain * best.branch.cost_unit if best.optimal else math.inf
        if not scales.touched:
            adjoints = best.branch.seeds(best.method.shifts)[:, : 1 + structure.n]
            path = best.path.outline(structure.n)
            found.untouched = untouched(structure, scales, self.start.local, path, adjoints)
        found.evaluations = found.iterations = openings.evaluations
        found.openings = Agreement.among(openings.costs, openings.agree)
        control_set = self.model.problem.control_set or NoControl()
        controls = Decision.of(best.policy).controls
        moved = control_set.project(controls - found.direct.gradient.controls)
        row = Stage(
            gamma=math.inf,
            penalized_cost=best.cost,
            cost=found.path.cost,
            violation=found.violation,
            stationarity=float(np.abs(moved - controls).max(initial=0.0)),
            steps=best.branch.stages.count,
            iterations=openings.evaluations,
            evaluations=openings.evaluations,
        )
        found.history = [row]
        return found

    def success(self, best: Minimum) -> Outcome | None:
        """The outcome of a minimum, unless its check fails."""
        found, settings = self._outcome(best), self.settings
        if not (found.success and self.verifier.feasible(found.path)) or found.path.tape is None:
            return None
        if found.evaluations >= settings.max_evaluations and found.stalled:
            text = f"the optimizer used up its {settings.max_evaluations:,} evaluations."
            found.verdict = Verdict(Status.BUDGET_EXHAUSTED, f"{text} Raise max_evaluations.")
        if settings.on_stage:
            settings.on_stage(found.history[-1])
        return found


def search_directly(
    settings: Settings,
    start: Start,
    guess: Guess,
    index: int,
    spent: int = 0,
    stalled: Guess | None = None,
) -> Outcome | None:
    """Solve from the guess, or from that random start. None if the penalty must take over.

    First-order steps may have `spent` some evaluations already, and `stalled` at a control.
    """
    expect_events(start.model, setup_of(start, guess))
    expect_branch(start.model)
    if not guess.warm:
        expect_opening(start.model)
    if (path := walk_by_events(start, guess)) is None:
        return None
    check_mobility(start.model, path)
    finishes = _Finishes(Openings(settings, start, guess, path, spent))
    with within_budget():
        finishes.run(index, stalled)
    if finishes.best is None or (not index and finishes.is_idle(finishes.best)):
        return None
    return finishes.success(finishes.best)
