"""One start to its end, with the further runs that keep a poor end from passing for the best."""

import copy
import dataclasses
import math

import numpy as np

from .._contact.penalty import normal_cone
from .._core.status import Status
from .._integration.accuracy import COARSE, first_scales, follow, scales_of
from .._integration.diagnosis import Verdict, check_mobility, explain
from .._integration.geometry import Start, checked_start
from .._integration.integrators import IMPLICIT
from .._integration.paths import Path, Setup
from .._model.structure import Model
from .continuation import FIRM, raise_gamma
from .guess import Guess, Resolve, scattered, shaken
from .judging import judge, untouched
from .lbfgs_loop import first_descent_program
from .messages import violations
from .newton import Newton
from .optimizer import solving_seconds
from .paper import follow_schedule
from .records import Outcome, Settings, best_of
from .regridding import regrid
from .run import Opening, Run
from .scales import Scales, survey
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
_RESTARTS = 4
# After these failures, a free horizon is tried at these powers of a factor times its guess.
_OFF_SCALE = Status.INFEASIBLE, Status.INACCURATE
_HORIZON_FACTOR, _HORIZON_POWERS = 30.0, (-1, 1, -2, 2, -3, 3, -4, 4)
_ROUGH = 1e-3  # the tol of runs that only look for a basin
_DOUBT = 10 * COARSE  # how wrong the cost and the constraints of a rough path may be
# What an outcome takes over from a guess that is better by less than tol.
_OF_THE_CONTROLS = (
    *("decision", "path", "cost_error"),
    *("violation", "policy", "needs_feedback"),
)


def _setup(start: Start, guess: Guess) -> Setup:
    return Setup(
        normal_cone(start.model.structure.penalties), start.x0, *guess.decision, guess.policy
    )


def _walk(model: Model, start: Start, guess: Guess) -> Path:
    scales = first_scales(model.structure, start.x0)
    return follow(model, IMPLICIT, _setup(start, guess), COARSE, scales)


def _scatter(
    model: Model, start: Start, guess: Guess, reach: float, seed: int, index: int
) -> Guess:
    """A random start, drawn toward the guess until it can be simulated."""
    for shrink in 0.4 ** np.arange(6):
        other = scattered(model, guess, reach * shrink, seed, index)
        if _walk(model, start, other).ok:
            return other
    return guess


def _viable(model: Model, start: Start, guess: Guess, seed: int) -> tuple[Guess, Path]:
    """The guess and its path, or if the state blows up under it, a start that does better."""
    path = _walk(model, start, guess)
    check_mobility(model, path)
    movable = model.structure.m or model.structure.k or model.problem.free_time
    for index in range(1, 17) if movable and path.status is Status.NOT_FINITE else ():
        other = scattered(model, guess, 1.0, seed, index)
        if (better := _walk(model, start, other)).ok:
            return other, better
    if not path.ok and model.problem.free_time and guess.horizon > model.problem.horizon.lower:
        # The set may last for a shorter horizon.
        lasted = max(0.9 * path.ts[-1], float(model.problem.horizon.lower))
        shorter = Guess(*guess.decision._replace(horizon=lasted), guess.warm)
        if lasted > 0 and (better := _walk(model, start, shorter)).ok:
            return shorter, better
    return guess, path


def _past_firm(run: Run) -> bool:
    return run.state.level > FIRM


def _basin_in_doubt(run: Run) -> bool:
    """Whether a run past its soft stages met hard contacts, or was shaped by their force."""
    if not _past_firm(run):
        return False
    first, last = run.state.history[0].cost, run.state.history[-1].cost
    return run.state.newton or not abs(first - last) <= _SHAPED * max(abs(last), _SMALL_COST)


class _Search:
    """The runs that one start may need. `path` is the real path of `guess`."""

    def __init__(
        self,
        model: Model,
        settings: Settings,
        start: Start,
        scales: Scales,
        guess: Guess,
        path: Path,
    ) -> None:
        self.model, self.settings, self.start, self.scales = model, settings, start, scales
        self.guess, self.path = guess, path
        self.verifier = Verifier(model, settings)
        self.runs: list[Run] = []
        if settings.watch:
            settings.watch.offer(guess.decision, path, self.verifier.violation(path))

    def _run(self, settings: Settings, guess: Guess, opening: Opening, name: str = "") -> Run:
        self.runs.append(Run(self.model, settings, self.start, self.scales, guess, opening, name))
        return self.runs[-1]

    def solve(self, settings: Settings, guess: Guess, opening: Opening, name: str = "") -> Outcome:
        """One run through its schedule."""
        run = self._run(settings, guess, opening, name)
        if settings.schedule is not None:
            return run.outcome(follow_schedule(run, settings.schedule))
        contested = opening.cold and run.state.barrier and self.model.structure.r > 1 and name
        verdict = raise_gamma(run, _basin_in_doubt if contested else None)
        if verdict is None:
            run = self._contest(run, guess)
            verdict = raise_gamma(run)
        assert verdict is not None
        return run.outcome(verdict)

    def _contest(self, first: Run, guess: Guess) -> Run:
        """Take the guess through soft stages with the paper's short force too, and keep the better.

        With several constraints, each order in which the path meets them has its own local minima,
        and the two forces tend to lead to different ones.
        """
        settings = first.settings
        second = self._run(
            settings.quiet(journal=settings.journal),
            guess,
            SHORT_REACH._replace(newton=first.state.newton),
            f"{first.name}-short",
        )
        if raise_gamma(second, _past_firm) is not None:
            return first
        rows = [
            [row for row in run.state.history if row.gamma <= self.scales.gamma(FIRM)][-1]
            for run in (first, second)
        ]
        feasible = rows[1].violation <= max(10 * rows[0].violation, 1 / FIRM)
        if not (feasible and rows[1].cost < rows[0].cost):
            return first
        second.settings, second.state.barrier = settings, True
        return second

    def restart(self, outcome: Outcome, name: str) -> Outcome:
        """If Newton's method stalled, go on once more from a firm level and with fresh weights."""
        stalled = outcome.success and outcome.gain > self.settings.allowed(outcome.path.cost)
        if not stalled or outcome.policy is None or self.settings.schedule is not None:
            return outcome
        guess = Guess.of(outcome)._replace(policy=outcome.policy)
        opening = RESUMED._replace(level=FIRM)
        again = self.solve(self.settings, guess, opening, f"{name}-restart")
        higher = again.path.cost > outcome.path.cost + self.settings.allowed(outcome.path.cost)
        return outcome if higher or not again.success else again

    def improve(self, outcome: Outcome, name: str) -> Outcome:
        """Go on with changes that small steps cannot make: strong variations, and a new grid."""
        model, settings, control_set = self.model, self.settings, self.model.problem.control_set
        if control_set is None or settings.alone:
            return outcome

        def solver(opening: Opening, kind: str) -> Resolve:
            return lambda guess, index: self.solve(
                settings, guess, opening, f"{name}-{kind}{index}"
            )

        if model.structure.stiff and settings.schedule is None:
            variations = Variations(self.verifier, control_set, self.start.x0)
            outcome = variations.improve(outcome, solver(WARM, "vary"))
        if isinstance(settings.grid, str):
            outcome = regrid(settings, control_set, outcome, solver(RESUMED, "grid"))
        return outcome

    def _margin(self) -> float:
        """How much lower a cost must be to count as another basin's."""
        return _ROUGH * min(self.scales.cost, max(abs(self.path.cost), 1.0))

    def rescue(self, outcome: Outcome, name: str) -> Outcome:
        """Look further if a run ended no better than its guess, or with its constraints unmet."""
        model, settings, path = self.model, self.settings, self.path
        stuck = outcome.success and outcome.path.cost >= path.cost - self._margin()
        stuck = stuck and self.verifier.infeasibility(path) <= 1
        costless = not any(
            model.structure.lengths[f"{kind}_cost"] for kind in ("terminal", "running", "endpoint")
        )
        if not (outcome.verdict.status is Status.INFEASIBLE or (stuck and not costless)):
            return outcome
        tol = max(settings.tol, _ROUGH)
        rough = settings.quiet(
            tol=tol, schedule=None, integrator=IMPLICIT, optimizer=None, finish=True
        )
        tries = []
        for index in range(1 + _RESTARTS):
            # Light weights let the cost lead into a corner from which no constraint can be met.
            opening = LONG_REACH._replace(weight=1.0 if stuck else 100.0 ** (index + 1))
            other = self.guess
            if index:
                other = _scatter(model, self.start, other, self.scales.reach, settings.seed, index)
            elif settings.schedule is None and stuck:
                opening = WARM  # a soft start can lead away from a good guess
            tries.append(self.solve(rough, other, opening))
            if tries[-1].success and not stuck:
                break
        best = best_of(tries)
        if best.success and (not stuck or best.path.cost < outcome.path.cost - self._margin()):
            found = Guess.of(best)
            return best_of([outcome, self.solve(settings, found, WARM, f"{name}-again")])
        costs = [path.cost, outcome.path.cost, *(other.path.cost for other in tries)]
        flat = self.scales.flat and np.nanmax(costs) - np.nanmin(costs) <= 1e-9 * abs(path.cost)
        if flat and best.success:
            outcome.verdict = Verdict(
                Status.FLAT_START,
                "the cost did not respond to any control that was tried, so its gradient says "
                "nothing. Give a guess that brings about the contact, or try starts=16.",
            )
        return outcome

    def _guess_may_be_better(self, outcome: Outcome) -> bool:
        """A first look, by the guess's rough path."""
        path, amounts = self.path, violations(self.model, self.path)
        if (amounts > _DOUBT * np.maximum(self.scales.constraints[: amounts.size], 1.0)).any():
            return False
        inaccurate = outcome.verdict.status is Status.INACCURATE
        if outcome.success or (inaccurate and self.verifier.feasible(outcome.path)):
            return outcome.path.cost > path.cost - _DOUBT * max(abs(path.cost), 1.0)
        return outcome.verdict.status not in (Status.DIVERGED, Status.FLAT_START)

    def protect_guess(self, outcome: Outcome, name: str) -> Outcome:
        """Never end worse than a feasible guess."""
        if not self._guess_may_be_better(outcome):
            return outcome
        settings, guess, verifier = self.settings, self.guess, self.verifier
        sizes = scales_of(self.model.structure, self.path)
        own = verifier.examine(_setup(self.start, guess), sizes)
        if not own.success or verifier.infeasibility(own.path) > 1:
            return outcome

        def loss(outcome: Outcome) -> float:
            path = outcome.path
            return path.cost - own.path.cost if verifier.feasible(path) else math.inf

        allowed = settings.allowed(own.path.cost)
        spent = outcome.verdict.status is Status.BUDGET_EXHAUSTED
        # A soft start can lead away from a good guess.
        for opening in (WARM, RESUMED):
            if loss(outcome) > allowed and opening.level > self.runs[0].opening.level and not spent:
                again = self.solve(settings, guess, opening, f"{name}-{opening.level:g}")
                outcome = min(outcome, again, key=loss)
        if loss(outcome) <= 0:
            return outcome
        if loss(outcome) <= allowed:
            kept = {key: getattr(own, key) for key in _OF_THE_CONTROLS}
            return dataclasses.replace(outcome, **kept)
        return dataclasses.replace(own, verdict=outcome.verdict) if spent else own

    def conclude(self, outcome: Outcome) -> Outcome:
        """Judge the outcome, and count the work of all runs but that."""
        outcome.evaluations = sum(run.state.evaluations for run in self.runs)
        began = solving_seconds()
        judge(
            self.model,
            self.settings,
            outcome,
            lambda check: self.solve(check, Guess.of(outcome), WARM),
        )
        outcome.judging_seconds = (solving_seconds() - began) * self.settings.alone
        outcome.stiff = self.model.structure.stiff
        outcome.untouched = untouched(self.start, self.scales, outcome)
        return outcome


def _doubtful(model: Model, settings: Settings, guess: Guess, scales: Scales) -> bool:
    """Whether a run that ends where it began may have missed something."""
    control_set, ranges = model.problem.control_set, model.ranges
    chooses = ranges is not None and bool(np.less(*ranges).any())
    if (control_set is None and not chooses) or settings.alone:
        return False
    if not scales.flat:
        return not guess.warm
    if control_set is None or chooses:
        return True
    way = control_set.scale * np.linspace(1, 2, control_set.size)
    return bool(np.any(control_set.project(way + control_set.middle) != control_set.middle))


def _surveyed(model: Model, settings: Settings, start: Start, guess: Guess, path: Path) -> _Search:
    scales = survey(model, start, _setup(start, guess)._replace(policy=None), path)
    return _Search(model, settings, start, scales, guess, path)


def _from_guess(runs: _Search, name: str) -> Outcome:
    """Solve from the guess: firmly if it is a solution that can lead, and else softly."""
    model, settings, guess = runs.model, runs.settings, runs.guess
    path, scales = runs.path, runs.scales
    if guess.warm and (path.multipliers.any() or not model.structure.r) and not scales.flat:
        holds = abs(path.cost - guess.optimum) <= _DOUBT * max(abs(path.cost), 1.0)
        return runs.solve(settings, guess, RESUMED if holds else WARM, name)
    first = guess if guess.warm else shaken(model, guess, scales.reach, settings.seed)
    return runs.solve(settings, first, LONG_REACH, name)


def _other_horizons(runs: _Search, outcome: Outcome, name: str) -> tuple[_Search, Outcome]:
    """Begin again from much longer and shorter horizons, if a free one gave no feasible end.

    Every scale depends on the horizon, and wide bounds say little of where it will end.
    """
    model, guess = runs.model, runs.guess
    if not model.problem.free_time or outcome.verdict.status not in _OFF_SCALE:
        return runs, outcome
    bounds = model.problem.horizon
    for power in _HORIZON_POWERS:
        horizon = guess.horizon * _HORIZON_FACTOR**power
        if not bounds.lower / _HORIZON_FACTOR**0.5 < horizon < bounds.upper * _HORIZON_FACTOR**0.5:
            continue
        moved = Guess(
            *guess.decision._replace(horizon=float(np.clip(horizon, bounds.lower, bounds.upper)))
        )
        if not (path := _walk(model, runs.start, moved)).ok:
            continue
        other = _surveyed(model, runs.settings, runs.start, moved, path)
        other.runs = runs.runs
        if (found := _from_guess(other, f"{name}-horizon{power}")).success:
            return other, found
    return runs, outcome


def search(model: Model, settings: Settings, guess: Guess, index: int = 0) -> Outcome:
    """Solve from the guess, or if `index` > 0, from that random start. Raises if x0 is outside."""
    model = copy.copy(model)  # its neighbour lists grow apart from those of other starts
    guess, start = guess.for_model(model), checked_start(model)
    if not isinstance(settings.optimizer, Newton):
        # The longest compilation begins first. The others are traced and compiled meanwhile.
        first_descent_program(
            model, settings.integrator, settings.intervals, settings.grid
        ).expect()
    guess, path = _viable(model, start, guess, settings.seed)
    if not path.ok:
        return Outcome(explain(model, IMPLICIT, _setup(start, guess), path), guess.decision, path)
    runs, name = _surveyed(model, settings, start, guess, path), f"start-{index}"
    if index:
        other = _scatter(model, start, guess, runs.scales.reach, settings.seed, index)
        outcome = runs.solve(settings, other, LONG_REACH, name)
        return runs.conclude(runs.improve(outcome, name))
    outcome = _from_guess(runs, name)
    last, outcome = _other_horizons(runs, outcome, name)
    outcome = last.restart(outcome, name)
    if runs.runs[0].opening.cold and _doubtful(model, settings, guess, last.scales):
        outcome = last.rescue(outcome, name)
    outcome = last.improve(outcome, name)
    if settings.schedule is None:
        outcome = runs.protect_guess(outcome, name)
    return last.conclude(outcome)
