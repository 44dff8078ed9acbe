"""How far a solve has come, for a progress line and for what is kept if it is interrupted."""

import dataclasses
import math
import threading
from concurrent.futures import CancelledError
from typing import Any

from ..._compile.calls import Caller, calling
from ..._core.status import Status
from ..._integration.accuracy import COARSE
from ..._integration.decision import Decision
from ..._integration.diagnosis import Verdict
from ..._integration.feedback import Policy
from ..._integration.paths import Path
from .records import Outcome, Stage

_GRACE = 0.8  # seconds that the last controls get for their simulation
_INTERRUPTED = Verdict(
    Status.INTERRUPTED,
    "these are the best controls so far. Their cost is rough, or NaN if there was no time to "
    "simulate them. Pass this solution as the guess to go on.",
)


class Watch:
    """The runs of one solve add themselves to `runs`, and offer each real path that they see."""

    def __init__(self) -> None:
        self.runs: list[Any] = []
        self.best: Outcome | None = None
        self.feasible = COARSE  # the violation up to which the cost alone ranks a path
        self.direct_evaluations = 0  # those of the direct method, which has no runs

    def offer(
        self, decision: Decision, path: Path, violation: float, policy: Policy | None = None
    ) -> None:
        """Keep it if it is nearer to feasible than the best, or as near and cheaper."""

        def rank(path: Path, violation: float) -> tuple[float, float]:
            return max(violation, self.feasible), path.cost

        if path.ok and (
            self.best is None or rank(path, violation) < rank(self.best.path, self.best.violation)
        ):
            self.best = Outcome(
                _INTERRUPTED,
                decision._replace(controls=path.controls),
                path,
                violation=violation,
                policy=policy,
            )

    @property
    def evaluations(self) -> int:
        """Those of all runs so far."""
        of_runs = sum(one.course.evaluations + (one.latest or [0])[0] for one in self.runs)
        return self.direct_evaluations + of_runs

    @property
    def history(self) -> list[Stage]:
        """The stages that have ended, of all runs in turn."""
        return [row for one in self.runs for row in one.history]

    @property
    def stage(self) -> int:
        """The number of the stage under way, counted over all runs from 1."""
        return 1 + len(self.history)

    @property
    def penalized_cost(self) -> float:
        """That of the best point of the minimization under way, or NaN."""
        latest = self.runs[-1].latest if self.runs else None
        return latest[1] if latest else math.nan

    def _try_latest(self) -> None:
        last, latest, stop = self.runs[-1], self.runs[-1].latest, threading.Event()
        decision = latest[2]() if latest else last.course.place.decision
        setup = last.setup()._replace(policy=None, **decision._asdict())
        (timer := threading.Timer(_GRACE, stop.set)).start()
        try:
            with calling(Caller(stop)):
                path = last.verifier.simulate(setup, last.sizes, COARSE)
            self.offer(decision, path, last.verifier.violation(path))
        except CancelledError:
            if self.best and latest and self.stage == 1:  # only the guess has a real cost
                self.best = Outcome(_INTERRUPTED, decision, _unfinished(self.best.path, decision))
        finally:
            timer.cancel()

    def best_so_far(self) -> Outcome | None:
        """The best outcome, or None if not even the guess was simulated."""
        if self.runs and not self.direct_evaluations:
            self._try_latest()
        work: Any = {"evaluations": self.evaluations, "history": self.history}
        iterations = sum(int(one.course.iterations) for one in self.runs)
        return self.best and dataclasses.replace(self.best, iterations=iterations, **work)


def _unfinished(path: Path, decision: Decision) -> Path:
    """The first node alone."""
    first = {
        name: getattr(path, name)[:1]
        for name in ("positions", "ts", "ys", "multipliers", "numbers")
    }
    return dataclasses.replace(
        path, **first, dense=None, controls=decision.controls, status=Status.INTERRUPTED
    )
