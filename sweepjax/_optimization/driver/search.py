"""One start to its end, with the further starts that keep a poor end from passing for the best."""

import copy
import dataclasses
import functools
import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from ..._compile.program import solving_seconds
from ..._core.status import Status
from ..._integration.accuracy import COARSE, scales_of
from ..._integration.diagnosis import Verdict, check_mobility, explain
from ..._integration.geometry import Start, checked_start
from ..._integration.integrators import IMPLICIT
from ..._integration.jumps import crossed_jump
from ..._integration.paths import Path
from ..._model.structure import Model
from ..._rollout.plain import expect_events
from ..._transcription.guess import Guess, shaken
from ..._transcription.objective import constraint_count
from ..._transcription.reach import full_reach
from ..._transcription.scales import Scales, survey
from .direct import search_directly, suits
from .judging import judge, untouched
from .messages import SOLVED, violations
from .paper import follow_schedule
from .records import Outcome, Resolve, Settings
from .refinement import FIRM, raise_gamma
from .regridding import regrid
from .run import Opening, Run, looping
from .screening import Screen, can_choose, random_start, setup_of, walk
from .variations import Variations
from .verification import Verifier

# A cold run starts soft, so that the state feels constraints that it does not yet touch.
LONG_REACH = Opening(level=10.0, barrier=True, cold=True)
SHORT_REACH = Opening(level=3.2, barrier=False, cold=True)
WARM = Opening(level=FIRM, barrier=True)
# A softer stage would round off the kinks that hold an optimum, and let it slide to the next one.
# So would light weights, under which it need not be a minimum of the augmented Lagrangian.
RESUMED = Opening(level=30 * FIRM, barrier=True, weight=1e3)
# If the real cost moves by this share as γ rises, the soft force has shaped the path.
_SHAPED, _SMALL_COST = 0.01, 0.01  # the second is the least cost that the share is taken of
_SCATTERED = 4  # random starts after an end that is no better than the guess
# If no feasible end is found, a free horizon is tried at these powers of a factor times its guess.
_HORIZON_FACTOR, _HORIZON_POWERS = 30.0, (-1, 1, -2, 2, -3, 3, -4, 4)
_HEAVY = 100.0  # on the first weights of starts that look for a feasible end
_LOST = Status.INFEASIBLE, Status.NOT_FINITE
_UNMET = Status.INFEASIBLE, Status.INACCURATE
_ROUGH = 1e-3  # the tol of runs that only look for a basin
_DOUBT = 10 * COARSE  # how wrong the cost and the constraints of a rough path may be
# What an outcome takes over from a guess that is better by less than tol.
_OF_THE_CONTROLS = "decision", "path", "cost_error", "violation", "policy", "needs_feedback"
_FLAT = Verdict(
    Status.FLAT_START,
    "the cost did not respond to any control that was tried, so its gradient says "
    "nothing. Give a guess that brings about the contact, or try starts=16.",
)


def _viable(start: Start, guess: Guess, seed: int) -> tuple[Guess, Path]:
    """The guess and its path, or if the state blows up under it, a start that does better."""
    model, path = start.model, walk(start, guess)
    check_mobility(model, path)
    movable = model.structure.m or model.structure.k or model.problem.free_time
    others = []
    if movable and path.status is Status.NOT_FINITE:
        others = Screen(start, seed, path).best(guess, full_reach(model))
    if not (path.ok or others) and model.problem.free_time:
        # The set may last for a shorter horizon.
        lasted = max(0.9 * path.ts[-1], float(model.problem.horizon.lower))
        shorter = [guess.with_horizon(lasted)] if 0 < lasted < guess.horizon else []
        others = [(other, walk(start, other)) for other in shorter]
    return next((other for other in others if other[1].ok), (guess, path))


class _Further(NamedTuple):
    """A further start. A `rough` one goes on to tol only if it looks better than the best."""

    name: str
    guess: Guess
    opening: Opening
    rough: bool = False
    scales: Scales | None = None  # if they are not those of the best


def _opening(model: Model, guess: Guess, path: Path, scales: Scales, seed: int) -> tuple:
    """The first guess and opening: firm for a solution that can lead, and else soft."""
    if not guess.warm:
        return shaken(model, guess, scales.reach, seed), LONG_REACH
    if scales.flat or (model.structure.r and not path.touched):
        return guess, LONG_REACH
    holds = abs(path.cost - guess.optimum) <= _DOUBT * max(abs(path.cost), min(scales.cost, 1.0))
    return guess, RESUMED if holds else WARM


class _Search:
    """The runs that one start may need. `path` is the real path of `guess`."""

    best: Outcome

    def __init__(
        self, settings: Settings, start: Start, guess: Guess, path: Path, index: int
    ) -> None:
        self.model, self.start, self.index = start.model, start, index
        self.guess, self.path, self.scales = guess, path, self._survey(guess, path)
        self.settings = settings.in_units(self.model.structure, self.scales)
        self.verifier = Verifier(self.model, self.settings)
        self.runs: list[Run] = []
        self.rough_costs: list[float] = []
        if settings.watch:
            settings.watch.offer(guess.decision, path, self.verifier.violation(path))

    def _survey(self, guess: Guess, path: Path) -> Scales:
        setup = setup_of(self.start, guess)._replace(policy=None)
        return survey(self.model, self.start, setup, path, guess.warm)

    def _run(self, further: _Further, settings: Settings) -> Run:
        name, scales = f"start-{self.index}{further.name}", further.scales or self.scales
        self.runs.append(Run(settings, self.start, scales, further.guess, further.opening, name))
        return self.runs[-1]

    def solve(self, further: _Further, settings: Settings | None = None) -> Outcome:
        """One run through its schedule."""
        return self._to_the_end(self._run(further, settings or self.settings), settings is None)

    def solve_first(
        self, further: _Further, directly: Callable[..., Outcome | None] | None
    ) -> Outcome | None:
        """The first run. If it stalls or fails, the direct method is tried, whose end is returned.

        That goes before Newton's method, which takes far longer over a problem with events.
        """
        run, verdict = self._run(further, self.settings), None
        if directly:
            verdict = raise_gamma(run, hands_over=False)
            failed = verdict is None or verdict.status in _LOST
            if failed and (found := directly(run.course.evaluations)):
                return found
        self.best = self._to_the_end(run, True, verdict)
        return None

    def _to_the_end(self, run: Run, may_loosen: bool, verdict: Verdict | None = None) -> Outcome:
        schedule = run.settings.schedule
        found = run.outcome(
            follow_schedule(run, schedule) if schedule else verdict or raise_gamma(run) or SOLVED
        )
        if found.loosened and may_loosen:
            self.settings = dataclasses.replace(self.settings, tol=found.loosened, loosened=True)
            self.verifier = Verifier(self.model, self.settings)
        return found

    def scattered(self, index: int) -> Guess:
        """A random start."""
        return random_start(self.start, self.guess, self.scales.reach, self.settings.seed, index)

    def _beats(self, found: Outcome, margin: float = 0.0) -> bool:
        """Whether it is a success, and better than the best. One not shown optimal pays tol."""

        def rank(outcome: Outcome) -> float:
            return outcome.path.cost + outcome.allowed * outcome.stalled

        return found.success and not (self.best.success and rank(found) + margin >= rank(self.best))

    def _margin(self) -> float:
        """How much lower a cost must be to count as another basin's."""
        return _ROUGH * min(self.scales.cost, max(abs(self.path.cost), 1.0))

    def attempt(self, further: _Further) -> None:
        """Keep the end of a further start if it is the best."""
        if further.rough:
            default = {"schedule": None, "integrator": IMPLICIT, "optimizer": None, "finish": True}
            rough = self.settings.quiet(tol=max(self.settings.tol, _ROUGH), **default)
            found = self.solve(further, rough)
            self.rough_costs += [found.path.cost] * found.success
            if not self._beats(found, self._margin()):
                return
            further = _Further(further.name, found.as_guess(), WARM, scales=further.scales)
        if self._beats(found := self.solve(further)):
            self.best, self.scales = found, further.scales or self.scales

    def other_force(self, guess: Guess) -> None:
        """Take the guess through soft stages with the paper's short force too, and go on if better.

        With several constraints, each order in which the path meets them has its own local minima,
        and the two forces tend to lead to different ones.
        """
        first, firm = self.runs[-1], self.scales.forces.gamma(FIRM)
        soft = [row for row in first.history if row.gamma <= firm]
        reached = first.opening.cold and first.barrier and first.course.place.level > FIRM
        if not (soft and reached and self.model.structure.r > 1):
            return
        early, late, newton = soft[0], soft[-1], first.loop.newton
        if not newton and abs(early.cost - late.cost) <= _SHAPED * max(
            abs(late.cost), _SMALL_COST * self.settings.floor
        ):
            return
        further = _Further("-short", guess, SHORT_REACH._replace(newton=newton))
        second = self._run(further, self.settings.quiet(journal=self.settings.journal))
        if raise_gamma(second, FIRM) is not None:
            return
        own = [row for row in second.history if row.gamma <= firm][-1]
        lower = own.cost < late.cost - self.settings.allowed(late.cost)
        if lower and own.violation <= max(10 * late.violation, 1 / FIRM):
            second.settings, second.barrier = self.settings, True
            found = second.outcome(raise_gamma(second) or SOLVED)
            self.best = found if self._beats(found) else self.best

    def firm_start(self, guess: Guess) -> None:
        """A soft force jumps at a kink of ψ within the set, as at the origin of a norm.

        The steps then fail. From the firm level on no force reaches that far. If that run stalls,
        the kink is a corner of the boundary, and the first failure says how to state it.
        """
        soft = self.runs[0].course.place.level < FIRM
        failed = self.best.verdict.status is Status.NEWTON_FAILED
        if failed and soft and self.settings.schedule is None:
            found = self.solve(_Further("-firm", guess, WARM))
            self.best = found if found.success and not found.stalled else self.best

    def other_horizons(self) -> Iterator[_Further]:
        """Every scale depends on the horizon, and wide bounds say little of where it will end."""
        bounds, slack = self.model.problem.horizon, _HORIZON_FACTOR**0.5
        for power in _HORIZON_POWERS if self.model.problem.free_time else ():
            horizon = self.guess.horizon * _HORIZON_FACTOR**power
            failed = self.best.verdict.status in _UNMET
            if not (failed and bounds.lower / slack < horizon < bounds.upper * slack):
                continue
            yield from self._at_horizon(
                f"-horizon{power}", np.clip(horizon, bounds.lower, bounds.upper)
            )

    def _at_horizon(self, name: str, horizon: Any) -> Iterator[_Further]:
        guess = self.guess.with_horizon(float(horizon))
        if (path := walk(self.start, guess)).ok:
            scales = self._survey(guess, path)
            guess = shaken(self.model, guess, scales.reach, self.settings.seed)
            yield _Further(name, guess, LONG_REACH, scales=scales)

    def fresh_scales(self) -> Iterator[_Further]:
        """In the scales of a horizon that is far off, a real gain may look like none."""
        measured = self.scales.forces.horizon
        while self.best.success and not self.settings.alone:
            ratio, measured = self.best.decision.horizon / measured, self.best.decision.horizon
            if max(ratio, 1 / ratio) < _HORIZON_FACTOR:
                return
            yield from self._at_horizon(f"-scales{len(self.runs)}", measured)

    def fresh_weights(self) -> Iterator[_Further]:
        """If Newton's method stalled, it goes on once more from the firm level."""
        best = self.best
        if (
            best.success
            and best.stalled
            and best.policy is not None
            and self.settings.schedule is None
        ):
            guess = best.as_guess()._replace(policy=best.policy)
            yield _Further("-restart", guess, RESUMED._replace(level=FIRM))

    def _may_look_further(self) -> bool:
        cold = self.runs[0].opening.cold and (self.scales.flat or not self.guess.warm)
        return cold and not self.settings.alone and can_choose(self.model)

    def feasible_controls(self) -> Iterator[_Further]:
        """If the constraints are unmet, or the path has crashed, the starts that come nearest."""
        if self.best.verdict.status not in _LOST or not self._may_look_further():
            return
        screen = Screen(self.start, self.settings.seed, self.best.path)
        others = screen.best(self.guess, self.scales.reach)
        for index, (guess, path) in enumerate([*others, (self.guess, self.path)]):
            # Light weights let the cost lead back to where no constraint can be met.
            opening = LONG_REACH._replace(weight=_HEAVY ** (1 + index % 2))
            yield _Further(f"-again{index}", guess, opening, True, self._survey(guess, path))
            if self.best.success:
                return

    def other_impacts(self) -> Iterator[_Further]:
        """Under inertia no force is felt from afar, so starts that strike anew are tried."""
        path, inertial = self.best.path, self.model.structure.has_impacts
        if not (inertial and self.best.success and self._may_look_further()) or path.acted.all():
            return
        others = Screen(self.start, self.settings.seed, path).striking(
            self.guess, self.scales.reach
        )
        for index, (guess, own) in enumerate(others):
            scales = self._survey(guess, own)
            yield _Further(f"-impact{index}", guess, LONG_REACH, True, scales)
            # A soft impact takes time, so it can lead away from a hit near the end.
            if self.verifier.feasible(own) and self._loss(own.cost) > self._margin():
                yield _Further(f"-hit{index}", guess, WARM, True, scales)

    def cheaper_controls(self) -> Iterator[_Further]:
        """Look further if the best is no better than a feasible guess."""
        path, lengths, best = self.path, self.model.structure.lengths, self.best
        costs = any(lengths[f"{kind}_cost"] for kind in ("terminal", "running", "endpoint"))
        stuck = costs and best.success and best.path.cost >= path.cost - self._margin()
        if not (stuck and self.verifier.infeasibility(path) <= 1 and self._may_look_further()):
            return
        # A soft start can lead away from a good guess.
        yield _Further("-again0", self.guess, LONG_REACH if self.settings.schedule else WARM, True)
        for index in range(1, 1 + _SCATTERED):
            yield _Further(f"-again{index}", self.scattered(index), LONG_REACH, True)
        spread = np.ptp([path.cost, self.best.path.cost, *self.rough_costs])
        if self.scales.flat and self.rough_costs and spread <= 1e-9 * abs(path.cost):
            # Where the set has acted, it may well leave the control no say.
            self.best.flat = self.scales.touched
            self.best.verdict = self.best.verdict if self.scales.touched else _FLAT

    def improve(self) -> None:
        """Go on with changes that small steps cannot make: strong variations, and a new grid."""
        settings, control_set = self.settings, self.model.problem.control_set

        def solver(opening: Opening, kind: str) -> Resolve:
            return lambda guess, index: self.solve(_Further(f"-{kind}{index}", guess, opening))

        if control_set is None or settings.alone:
            return
        if settings.schedule is None:
            variations = Variations(self.verifier, control_set, self.start.x0, self.scales)
            self.best = variations.improve(self.best, solver(WARM, "vary"))
        if isinstance(settings.grid, str):
            self.best = regrid(settings, control_set, self.best, solver(RESUMED, "grid"))

    def _loss(self, cost: float) -> float:
        """By how much the best is worse than a feasible control with this cost."""
        return self.best.path.cost - cost if self.verifier.feasible(self.best.path) else math.inf

    def _guess_may_be_better(self) -> bool:
        """A first look, by the guess's rough path."""
        path, status = self.path, self.best.verdict.status
        amounts = violations(self.model, path)
        if (
            amounts > _DOUBT * np.maximum(self.scales.units.constraints[: amounts.size], 1.0)
        ).any():
            return False
        if status in (Status.SUCCESS, Status.INACCURATE):
            return self._loss(path.cost) > -_DOUBT * max(abs(path.cost), self.settings.floor)
        return status not in (Status.DIVERGED, Status.FLAT_START)

    def firm_guess(self) -> Iterator[_Further]:
        """Never end worse than a feasible guess, from which a soft start can lead away."""
        if not self._guess_may_be_better():
            return
        sizes = scales_of(self.model.structure, self.path)
        own = self.verifier.examine(setup_of(self.start, self.guess), sizes)
        if not own.success or self.verifier.infeasibility(own.path) > 1:
            return
        allowed = self.settings.allowed(own.path.cost)
        spent = self.best.verdict.status is Status.BUDGET_EXHAUSTED
        for opening in () if spent else (WARM, RESUMED):
            if self._loss(own.path.cost) > allowed and opening.level > self.runs[0].opening.level:
                yield _Further(f"-{opening.level:g}", self.guess, opening)
        if (loss := self._loss(own.path.cost)) > allowed:
            # The guess answers these three. Any other failure still needs its remedy.
            answered = self.best.verdict.status in (Status.SUCCESS, *_UNMET)
            self.best = own if answered else dataclasses.replace(own, verdict=self.best.verdict)
        elif loss > 0:
            vars(self.best).update({key: getattr(own, key) for key in _OF_THE_CONTROLS})

    def conclude(self) -> Outcome:
        """Judge the best, and count the work of all runs but the judge's."""
        best, began = self.best, solving_seconds()
        best.evaluations = int(sum(run.course.evaluations for run in self.runs))

        def go_on(check: Settings) -> Outcome:
            return self.solve(_Further("", best.as_guess(), WARM), check)

        judge(self.model, self.settings, best, go_on)
        best.judging_seconds = (solving_seconds() - began) * self.settings.alone
        best.path = self.verifier.drawn(best, self.start.x0)
        best.jump = crossed_jump(
            self.model.at(best.decision.values), self.settings.integrator, best.path
        )
        best.stiff = self.model.structure.stiff
        if best.solved and best.path.ok and not self.scales.touched:
            structure, adjoints = self.model.structure, best.solved.reached.adjoints
            path = best.path.outline(structure.n)
            best.untouched = untouched(structure, self.scales, self.start.local, path, adjoints)
        return best


def search(model: Model, settings: Settings, guess: Guess, index: int = 0) -> Outcome:
    """Solve from the guess, or if `index` > 0, from that random start. Raises if x0 is outside."""
    model = copy.copy(model)  # its neighbour lists grow apart from those of other starts
    guess, start = guess.for_model(model), checked_start(model)
    directly = functools.partial(search_directly, settings, start, guess, index)
    may_go_directly = suits(model, settings)
    has_states = guess.states is not None or guess.policy is not None
    if may_go_directly and (model.structure.has_impacts or has_states):
        if found := directly():
            return found
        may_go_directly = False
    if not any(key[0] == "march" for key in list(model.structure.programs)):  # type: ignore[index]
        weights = np.ones(constraint_count(model.structure, settings.intervals))
        looping(model, settings, guess, WARM, weights).expect()
    guess, path = _viable(start, guess, settings.seed)
    if not path.ok:
        return Outcome(explain(model, IMPLICIT, setup_of(start, guess), path), guess.decision, path)
    runs = _Search(settings, start, guess, path, index)
    if runs.verifier.by_events:
        expect_events(model, setup_of(start, guess))
    first = _opening(model, guess, path, runs.scales, settings.seed)
    first = (runs.scattered(index), LONG_REACH) if index else first
    if found := runs.solve_first(_Further("", *first), directly if may_go_directly else None):
        return found
    runs.other_force(first[0])
    runs.firm_start(first[0])
    reasons = runs.other_horizons, runs.other_impacts, runs.cheaper_controls, runs.feasible_controls
    for reason in (
        [runs.fresh_scales] if index else (*reasons, runs.fresh_scales, runs.fresh_weights)
    ):
        for further in reason():
            runs.attempt(further)
    runs.improve()
    for further in () if index or settings.schedule else runs.firm_guess():
        runs.attempt(further)
    return runs.conclude()
