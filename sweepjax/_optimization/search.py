"""One start to its end, with the checks that keep a poor end from passing for success."""

import copy
import math

import numpy as np

from .._compile.program import Task, Upcoming
from .._contact.penalty import Penalty
from .._core.status import Status
from .._integration.accuracy import COARSE, first_scales, follow
from .._integration.diagnosis import Verdict, explain, review
from .._integration.geometry import Start, checked_start, look_program
from .._integration.integrators import IMPLICIT, RK4
from .._integration.march import Path, Setup, march_program
from .._model.controls import NoControl
from .._model.structure import Model
from .continuation import carry_out
from .guess import Guess, scattered, shaken
from .lbfgs import first_descent_program
from .messages import SOLVED, violations
from .nelder_mead import NelderMead
from .records import Outcome, Settings
from .run import FIRM, SOFT, Run
from .scales import Scales, survey
from .schedules import FixedGamma

_RESTARTS = 4
_ROUGH = 1e-3


def _setup(model: Model, guess: Guess) -> Setup:
    process = Penalty.uniform(math.inf, model.structure.penalties)
    return Setup(process, np.asarray(model.problem.x0), guess.controls, guess.horizon)


def _walk(model: Model, guess: Guess) -> Task[Path]:
    setup = _setup(model, guess)
    scales = first_scales(model.structure, setup.start)
    return (yield from follow(model, IMPLICIT, setup, COARSE, scales))


def _scatter(model: Model, guess: Guess, reach: float, seed: int, index: int) -> Task[Guess]:
    """A random start, drawn toward the guess until it can be simulated."""
    for shrink in 0.4 ** np.arange(6):
        other = scattered(model.problem, guess, reach * shrink, seed, index)
        if (yield from _walk(model, other)).ok:
            return other
    return guess


def _viable(model: Model, guess: Guess, seed: int) -> Task[tuple[Guess, Path]]:
    """The guess and its path, or if the state blows up under it, a start that does better."""
    path = yield from _walk(model, guess)
    movable = model.structure.m or model.problem.free_time
    for index in range(1, 17) if movable and path.status is Status.NOT_FINITE else ():
        other = scattered(model.problem, guess, 1.0, seed, index)
        if (better := (yield from _walk(model, other))).ok:
            return other, better
    if not path.ok and model.problem.free_time and guess.horizon > model.problem.horizon.lower:
        # The set may last for a shorter horizon.
        lasted = 0.9 * guess.horizon * path.positions[-1] / len(guess.controls)
        shorter = guess._replace(horizon=max(lasted, float(model.problem.horizon.lower)))
        if shorter.horizon > 0 and (better := (yield from _walk(model, shorter))).ok:
            return shorter, better
    return guess, path


class _Search:
    """The runs that one start may need."""

    def __init__(self, model: Model, settings: Settings, start: Start, scales: Scales) -> None:
        self.model, self.settings, self.start, self.scales = model, settings, start, scales
        self.evaluations = 0

    def run(self, settings: Settings, guess: Guess, level: float, name: str = "") -> Task[Outcome]:
        run = Run(self.model, settings, self.start, self.scales, guess[:2], level, name)
        outcome = yield from carry_out(run)
        self.evaluations += outcome.evaluations
        return outcome

    def rescue(self, outcome: Outcome, guess: Guess, path: Path, name: str) -> Task[Outcome]:
        """Look further if a run ended no better than its guess, or with its constraints unmet."""
        model, settings, status = self.model, self.settings, outcome.verdict.status
        margin = _ROUGH * min(self.scales.cost, max(abs(path.cost), 1.0))
        stuck = status is Status.SUCCESS and outcome.path.cost >= path.cost - margin
        stuck = stuck and violations(model, path).max(initial=0.0) <= settings.tol
        costless = model.problem.terminal_cost is None and model.problem.running_cost is None
        if not (status is Status.INFEASIBLE or (stuck and not costless)):
            return outcome

        rough = settings.quiet(
            tol=max(settings.tol, _ROUGH), schedule=None, integrator=IMPLICIT, optimizer=None
        )
        # A soft start can lead away from a good guess, and a stiff one can hide every contact.
        tries = [(yield from self.run(rough, guess, FIRM if settings.schedule is None else SOFT))]
        for index in range(1, 1 + _RESTARTS):
            other = yield from _scatter(model, guess, self.scales.reach, settings.seed, index)
            tries.append((yield from self.run(rough, other, SOFT)))
        best = best_of(tries)
        if best.verdict.status is not Status.SUCCESS:
            return outcome
        if not stuck or best.path.cost < outcome.path.cost - margin:
            found = Guess(best.controls, best.horizon)
            return best_of([outcome, (yield from self.run(settings, found, FIRM, f"{name}-again"))])
        costs = [path.cost, outcome.path.cost, *(other.path.cost for other in tries)]
        if self.scales.flat and np.nanmax(costs) - np.nanmin(costs) <= 1e-9 * abs(path.cost):
            outcome.verdict = Verdict(
                Status.FLAT_START,
                "the cost did not respond to any control that was tried, so its gradient says "
                "nothing. Give a guess that brings about the contact, or try starts=16.",
            )
        return outcome

    def _instability(self, outcome: Outcome) -> Task[str]:
        """What goes wrong if the chosen integrator follows the controls of `outcome`."""
        assert outcome.solved is not None
        model, integrator, sub = self.model, self.settings.integrator, outcome.solved.sub
        setup = Setup(sub.penalty, sub.start, outcome.controls, outcome.horizon)
        path = yield from follow(model, integrator, setup, COARSE, self.scales.states)
        verdict = yield from review(model, integrator, setup, path)
        return verdict.message if verdict else ""

    def certify(self, outcome: Outcome) -> Task[Outcome]:
        """Judge a method that cannot judge itself by what the default one gains on its end."""
        settings, status = self.settings, outcome.verdict.status
        if not (outcome.history and outcome.path.ok and outcome.solved):
            return outcome
        found, spent = Guess(outcome.controls, outcome.horizon), self.evaluations
        coarse = settings.schedule is None and not settings.refines
        simplex = isinstance(settings.optimizer, NelderMead)
        # RK4's stability limit can stop an optimizer from either side. It is the only warning.
        explicit = isinstance(settings.integrator, RK4) and self.model.structure.r > 0
        unstable = explicit and bool(outcome.verdict.message or outcome.solved.stalled)
        if coarse and status in (Status.INACCURATE, Status.DIVERGED):
            check = settings.quiet(integrator=IMPLICIT, optimizer=None)
        elif status is Status.SUCCESS and (simplex or unstable):
            last = settings.schedule and FixedGamma(outcome.history[-1].gamma)
            check = settings.quiet(
                schedule=last,
                optimizer=None,
                integrator=IMPLICIT if unstable else settings.integrator,
            )
        else:
            return outcome
        other = yield from self.run(check, found, FIRM)
        self.evaluations = spent
        if other.verdict.status is not Status.SUCCESS or other.solved is None:
            return outcome
        gain = outcome.path.cost - other.path.cost
        if check.schedule is not None:
            gain = outcome.solved.cost - other.solved.cost
        feasible = check.schedule or outcome.violation <= max(settings.tol, other.violation)
        if gain <= self.settings.allowed(other.path.cost) and feasible:
            outcome.verdict = outcome.verdict if status is Status.SUCCESS else SOLVED
        elif status is Status.SUCCESS and not simplex:
            cause = outcome.verdict.message or (yield from self._instability(other))
            if cause:
                text = f"the optimizer stalled {gain:.1e} above the optimum. {cause}"
                outcome.verdict = Verdict(Status.DIVERGED, text)
        elif status is Status.SUCCESS:
            outcome.verdict = Verdict(
                Status.INACCURATE,
                f"Nelder-Mead stalled {gain:.1e} above a cost that gradient steps reach from "
                "there. Give it more restarts, or use the default optimizer.",
            )
        return outcome


def best_of(outcomes: list[Outcome]) -> Outcome:
    """The lowest real cost among the successes, or else among the nearest to feasible."""

    def rank(outcome: Outcome) -> tuple[float, ...]:
        if outcome.verdict.status is Status.SUCCESS:
            return 0, 0, outcome.path.cost
        return (1, outcome.violation, outcome.path.cost) if outcome.path.ok else (2, 0, 0)

    return min(outcomes, key=rank)


def _doubtful(model: Model, settings: Settings, guess: Guess, scales: Scales) -> bool:
    """Whether a run that ends where it began may have missed something."""
    control_set = model.problem.control_set
    if control_set is None or isinstance(settings.optimizer, NelderMead):
        return False
    if not scales.flat:
        return not guess.warm
    way = control_set.scale * np.linspace(1, 2, control_set.size)
    return bool(np.any(control_set.project(way + control_set.middle) != control_set.middle))


def search(model: Model, settings: Settings, guess: Guess, index: int = 0) -> Task[Outcome]:
    """Solve from the guess, or if `index` > 0, from that random start. Raises if x0 is outside."""
    model = copy.copy(model)  # its neighbour lists grow apart from those of other starts
    # The short programs compile while the long one is traced, which waits until x0 is checked.
    short = [look_program(model)] if model.structure.r else []
    yield Upcoming([*short, march_program(model, IMPLICIT, _setup(model, guess))])
    start = yield from checked_start(model)
    yield Upcoming([first_descent_program(model, settings.integrator, settings.intervals)])
    guess, path = yield from _viable(model, guess, settings.seed)
    setup = _setup(model, guess)
    if not path.ok:
        verdict = yield from explain(model, IMPLICIT, setup, path)
        return Outcome(verdict, guess.controls, guess.horizon, path)
    scales = yield from survey(model, start, setup, path)
    runs, name = _Search(model, settings, start, scales), f"start-{index}"
    if index:
        other = yield from _scatter(model, guess, scales.reach, settings.seed, index)
        outcome = yield from runs.run(settings, other, SOFT, name)
    elif guess.warm and (path.multipliers.any() or not model.structure.r) and not scales.flat:
        outcome = yield from runs.run(settings, guess, FIRM, name)
    else:
        control_set = model.problem.control_set or NoControl()
        first = guess if guess.warm else shaken(control_set, guess, scales.reach, settings.seed)
        outcome = yield from runs.run(settings, first, SOFT, name)
        if _doubtful(model, settings, guess, scales):
            outcome = yield from runs.rescue(outcome, guess, path, name)
    outcome = yield from runs.certify(outcome)
    outcome.evaluations = runs.evaluations
    return outcome
