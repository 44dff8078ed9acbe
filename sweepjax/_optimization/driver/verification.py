"""What some controls really cost: two simulations of the sweeping process that agree."""

import copy
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ..._contact.penalty import normal_cone
from ..._core.arguments import library
from ..._integration.accuracy import COARSE, accuracy_for, climb, converge, follow, scales_of
from ..._integration.diagnosis import Verdict, explain, inaccuracy
from ..._integration.integrators import IMPLICIT
from ..._integration.march import march
from ..._integration.paths import Path, Setup
from ..._model.structure import Model
from ..._rollout.accuracy import checking_control, is_event_driven
from ..._rollout.plain import converge_events, follow_events
from ..._transcription.objective import constraint_count
from .messages import SOLVED, chaotic_cost, violations
from .records import SMALL_UNITS, Outcome, Settings

# A constraint whose values exceed this may be off by tol times their share of it.
_LARGE_UNITS = 100.0
# A replay that misses by a larger factor is not worth finer steps, which only halve it twice each.
_HOPELESS_REPLAY = 300.0
# A jam's cost that stops converging within this factor of tol may only have been unlucky.
_HOPELESS_JAM = 16.0
_IMPATIENCE = 0.1  # of the usual work in search of a jam's digits, if the user has asked for none
# Controls need feedback if step errors of this many tol cost this many times more without it.
# Feedback also cancels the first-order errors of a stable path, which gains a factor of tens.
_REPLAY_ERRORS, _AMPLIFICATION = 10.0, 200.0


def tolerated(settings: Settings, initial: Any, lowest: Any) -> Any:
    """By the end constraints' values at the start, and the path inequalities' lowest."""
    xp = library(initial)
    sizes = xp.abs(xp.append(initial, xp.minimum(lowest, 0.0)))
    sizes = xp.where(sizes < np.inf, sizes, 0.0)
    return settings.tol * xp.maximum(settings.shares_of_tol, sizes / _LARGE_UNITS)


def first_limits(tol: float, sizes: np.ndarray) -> np.ndarray:
    """Nearly the same, by the constraints' sizes around the guess."""
    return tol * np.maximum(np.minimum(sizes / SMALL_UNITS, 1.0), sizes / _LARGE_UNITS)


class Verified(NamedTuple):
    """The real path of some controls, or of a policy, and one with longer steps."""

    coarse: Path
    fine: Path
    fineness: float  # the tolerance of `coarse`, if time-stepping made it


class Verifier:
    """Simulates one problem, and compares its paths in units of what `tol` allows."""

    def __init__(self, model: Model, settings: Settings) -> None:
        self.model, self.settings = model, settings
        self.constrained = constraint_count(model.structure, 1) > 0
        self.has_given_up = False  # the event-driven stepper did not get through a path

    @property
    def by_events(self) -> bool:
        """Whether the event-driven stepper checks the costs. Otherwise time-stepping does."""
        return not self.has_given_up and is_event_driven(self.model.structure)

    def check(
        self, setup: Setup, sizes: np.ndarray, wanted: Callable[[Path], bool] = lambda path: True
    ) -> tuple[Path | None, Verified | None]:
        """The real path by events, and if that is `wanted`, the pair that shows its error.

        Both are None if time-stepping must take over.
        """
        if not self.by_events:
            return None, None
        # Whether f is stiff is for the optimizer's own steps to find.
        model = copy.copy(self.model)
        control = checking_control(self.model.structure, sizes, self.settings.tol)
        first = follow_events(model, setup, control)
        if first and first.ok and not wanted(first):
            return first, None
        paths = first and converge_events(model, setup, control, self.disagreement, first)
        self.has_given_up = not paths
        return (paths[1], Verified(*paths, self.settings.tol)) if paths else (None, None)

    def simulate(
        self, setup: Setup, sizes: np.ndarray, fineness: float, halved: bool = False
    ) -> Path:
        """A path to the tolerance `fineness`, or with steps half as long as that takes."""
        accuracy = accuracy_for(self.model.structure, fineness, len(setup.controls), sizes)
        accuracy = accuracy._replace(chords=False)
        return march(self.model, IMPLICIT, setup, accuracy.halved() if halved else accuracy)

    def limits(self, path: Path) -> np.ndarray:
        """The violation that counts as none, for each end constraint and each path inequality."""
        return tolerated(self.settings, path.initial, path.peaks.min(0, initial=0.0))

    def violation(self, path: Path) -> float:
        """The worst violation of an end or path constraint."""
        if not self.constrained:
            return 0.0
        return float(violations(self.model, path).max()) if path.ok else math.nan

    def infeasibility(self, fine: Path, coarse: Path | None = None) -> float:
        """The worst violation. Given `coarse`, it includes what finer steps might add."""
        if not self.constrained:
            return 0.0
        return float((violations(self.model, fine, coarse) / self.limits(fine)).max())

    def feasible(self, path: Path) -> bool:
        """Whether a path reached the horizon, and meets its end and path constraints."""
        return path.ok and self.infeasibility(path) <= 1

    def disagreement(self, coarse: Path, fine: Path) -> float:
        """How far two paths are from showing one cost, and that its constraints hold or do not."""
        if not coarse.ok:
            return math.inf
        costs = 2 * abs(coarse.cost - fine.cost) / self.settings.allowed(fine.cost)  # with a margin
        known, at_worst = self.infeasibility(fine), self.infeasibility(fine, coarse)
        return max(costs, (at_worst - known) / max(abs(1 - known), 0.1))

    def _amplifies(self, setup: Setup, sizes: np.ndarray, fine: Path) -> bool:
        """Whether errors of the size of tol cost far more without the policy than with it."""
        fineness = min(_REPLAY_ERRORS * self.settings.tol, COARSE)
        alone = setup._replace(controls=fine.controls, policy=None)
        errors = [self.settings.allowed(fine.cost)]
        for variant in (setup, alone):
            if self.model.structure.has_events and fine.dense is not None:
                control = checking_control(self.model.structure, sizes, self.settings.tol)
                control = control._replace(tolerance=fineness, longest=1.0)
                path = follow_events(copy.copy(self.model), variant, control)
            else:
                path = self.simulate(variant, sizes, fineness)
            errors.append(abs(path.cost - fine.cost) if path and path.ok else math.inf)
        return errors[2] > _AMPLIFICATION * max(errors[:2])

    def _replay(self, setup: Setup, sizes: np.ndarray, closed: Verified) -> Verified | None:
        """Verify the controls that a policy applied, without the policy. None if they need it."""
        fine, fineness, allowance = closed.fine, closed.fineness, _HOPELESS_REPLAY
        if self._amplifies(setup, sizes, fine):
            return None
        if fine.dense is not None:
            own = self.check(setup._replace(controls=fine.controls, policy=None), sizes)[1]
            agree = own and all(
                self.disagreement(own.coarse, path) <= 1 for path in (fine, own.fine)
            )
            return own if agree else None
        while fine.ok and self.infeasibility(fine) <= max(self.infeasibility(closed.fine), 1.0):
            alone = setup._replace(controls=fine.controls, policy=None)
            coarse = self.simulate(alone, sizes, fineness)
            over = self.disagreement(coarse, fine)
            if over <= 1:
                return Verified(coarse, fine, fineness)
            if not over <= allowance:
                break
            fineness, allowance = fineness / (2 * over), allowance / (2 * over)
            fine = self.simulate(setup, sizes, fineness, True)
        return None

    def chaos(self, setup: Setup, sizes: np.ndarray) -> Verified | None:
        """The finest paths worth their steps, if this is a jam whose cost no grid gives to tol."""
        if not self.model.structure.layout.buckles:
            return None
        first = self.simulate(setup, sizes, COARSE)
        patience = _IMPATIENCE if self.settings.loosens else 1.0
        rungs = climb(self.model, IMPLICIT, setup, first, sizes, self.disagreement, patience)
        last = Verified(*rungs)
        hopeless = last.fine.ok and self.disagreement(last.coarse, last.fine) > _HOPELESS_JAM
        return last if hopeless else None

    def chaotic(self, last: Verified) -> Verdict:
        """The verdict on such paths."""
        reached = self.settings.tol * self.disagreement(last.coarse, last.fine)
        return chaotic_cost(last.fine.cost, abs(last.coarse.cost - last.fine.cost), reached)

    def drawn(self, outcome: Outcome, x0: np.ndarray) -> Path:
        """An outcome's path with dense output, or else with nodes enough for straight lines."""
        structure, path = self.model.structure, outcome.path
        if not (structure.has_events and path.ok) or path.dense is not None:
            return path
        policy = outcome.policy if outcome.needs_feedback else None
        setup = Setup(normal_cone(structure.penalties), x0, *outcome.decision, policy)
        fine = follow(self.model, IMPLICIT, setup, self.settings.tol, scales_of(structure, path))
        return fine if fine.ok and abs(fine.cost - path.cost) <= outcome.allowed else path

    def examine(self, setup: Setup, sizes: np.ndarray, known: Verified | None = None) -> Outcome:
        """The cost with its error, and a verdict on whether that is true to `tol`."""
        known = known or self.check(setup, sizes)[1] or self.chaos(setup, sizes)
        if known is None:
            first = min(2 * self.settings.tol, COARSE)
            found = converge(self.model, IMPLICIT, setup, first, sizes, self.disagreement, False)
            known = Verified(*found)
        if not known.fine.ok:
            verdict = explain(self.model, IMPLICIT, setup, known.fine)
            return Outcome(
                verdict, setup.decision, known.fine, violation=self.violation(known.fine)
            )
        policy = setup.policy
        replayed = known if policy is None else self._replay(setup, sizes, known)
        coarse, path, _ = replayed or known
        if policy is not None:
            states = path.node_states(self.model.structure.n)
            policy = policy._replace(controls=path.controls, states=states)
        # Two grids can agree by luck far more closely than either is right.
        allowed, verdict = self.settings.allowed(path.cost), SOLVED
        error = max(abs(coarse.cost - path.cost), 0.01 * allowed)
        if error > allowed and self.model.structure.layout.buckles:
            verdict = self.chaotic(known)
        elif error > allowed:
            verdict = inaccuracy(self.model, setup, path, error)
        return Outcome(
            verdict=verdict,
            decision=setup.decision._replace(controls=path.controls),
            path=path,
            cost_error=error,
            violation=self.violation(path),
            allowed=allowed,
            policy=policy,
            needs_feedback=replayed is None,
        )
