"""The runs that one start makes under the penalty, and the best of their ends."""

import dataclasses
import math
from typing import NamedTuple

from ..._compile.program import solving_seconds
from ..._integration.diagnosis import Verdict
from ..._integration.geometry import Start
from ..._integration.jumps import crossed_jump
from ..._integration.paths import Path
from ..._transcription.guess import Guess
from ..._transcription.scales import Scales, survey
from .judging import judge, untouched
from .messages import SOLVED
from .paper import follow_schedule
from .records import ROUGH, Agreement, Outcome, Settings
from .refinement import FIRM, raise_gamma
from .run import Opening, Run
from .screening import setup_of
from .verification import Verifier

# A cold run starts soft, so that the state feels constraints that it does not yet touch.
LONG_REACH = Opening(level=10.0, barrier=True, cold=True)
WARM = Opening(level=FIRM, barrier=True)
# A softer stage would round off the kinks that hold an optimum, and let it slide to the next one.
# So would light weights, under which it need not be a minimum of the augmented Lagrangian.
RESUMED = Opening(level=30 * FIRM, barrier=True, weight=1e3)


class Trial(NamedTuple):
    """What a run starts from. Its name tells it from the others in a journal."""

    name: str
    guess: Guess
    opening: Opening
    scales: Scales | None = None  # if they are not those of the best


class Attempts:
    """The runs of start number `index`. `path` is the real path of `guess`."""

    def __init__(
        self, settings: Settings, start: Start, guess: Guess, path: Path, index: int
    ) -> None:
        self.model, self.start, self.index = start.model, start, index
        self.guess, self.path, self.scales = guess, path, self.survey(guess, path)
        self.settings = settings.in_units(self.model.structure, self.scales)
        self.verifier = Verifier(self.model, self.settings)
        self.runs: list[Run] = []
        self.ends: list[Outcome] = []  # each was the best in its time
        self.other_evaluations = 0  # those of openings with the states as unknowns
        self.openings = Agreement()
        if settings.watch:
            settings.watch.offer(guess.decision, path, self.verifier.violation(path))

    @property
    def best(self) -> Outcome:
        """The best end so far. Some run must have ended."""
        return self.ends[-1]

    @property
    def evaluations(self) -> int:
        """Those of all runs and openings."""
        return int(sum(run.course.evaluations for run in self.runs)) + self.other_evaluations

    @property
    def margin(self) -> float:
        """How much lower a cost must be to count as another basin's."""
        return ROUGH * min(self.scales.cost, max(abs(self.path.cost), 1.0))

    def survey(self, guess: Guess, path: Path) -> Scales:
        """The scales around a guess with this path."""
        setup = setup_of(self.start, guess)._replace(policy=None)
        return survey(self.model, self.start, setup, path, guess.warm)

    def begin(self, trial: Trial, settings: Settings | None = None) -> Run:
        """A run that has made no step yet, by default with the solve's own settings."""
        name, scales = f"start-{self.index}{trial.name}", trial.scales or self.scales
        run = Run(settings or self.settings, self.start, scales, trial.guess, trial.opening, name)
        self.runs.append(run)
        return run

    def verdict_of(self, run: Run) -> Verdict:
        """Take a run through the rest of its schedule."""
        schedule = run.settings.schedule
        return follow_schedule(run, schedule) if schedule else raise_gamma(run) or SOLVED

    def ended(self, run: Run, verdict: Verdict | None = None) -> Outcome:
        """The checked end of a run, which goes on first unless it has a verdict already."""
        is_own = run.settings is self.settings
        found = run.outcome(verdict or self.verdict_of(run))
        if found.loosened and is_own:
            self.settings = dataclasses.replace(self.settings, tol=found.loosened, loosened=True)
            self.verifier = Verifier(self.model, self.settings)
        return found

    def solve(self, trial: Trial, settings: Settings | None = None) -> Outcome:
        """The end of a whole run."""
        return self.ended(self.begin(trial, settings))

    def beats(self, found: Outcome, margin: float = 0.0) -> bool:
        """Whether it is a success, and better than the best. One not shown optimal pays tol."""

        def rank(outcome: Outcome) -> float:
            return outcome.path.cost + outcome.allowed * outcome.stalled

        rival = rank(self.best) if self.ends and self.best.success else math.inf
        return found.success and rank(found) + margin < rival

    def keep(self, found: Outcome) -> bool:
        """Keep an end if it beats the best, and say whether it does."""
        if is_kept := self.beats(found):
            self.ends.append(found)
        return is_kept

    def attempt(self, trial: Trial) -> None:
        """Make a whole run. If its end is kept, so are its scales."""
        if self.keep(self.solve(trial)):
            self.scales = trial.scales or self.scales

    def conclude(self) -> Outcome:
        """Judge the best, and count the work of all runs but the judge's."""
        best, began = self.best, solving_seconds()
        best.evaluations, best.openings = self.evaluations, self.openings

        def go_on(check: Settings) -> Outcome:
            return self.solve(Trial("", best.as_guess(), WARM), check)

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
