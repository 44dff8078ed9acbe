"""Strong variations (Mayne and Polak, 1975): a far-off control on a few intervals.

Small steps cannot see what it would gain in two cases. Fast states follow the control within an
interval, so a stiff problem is in effect not affine in u, and pulses may do better than a steady
control. The maximum principle shows that for all intervals at the cost of one simulation. And while
a wall carries the state, or a dead zone hides it, the control of whole intervals is *idle*: it has
no effect until it has changed by a finite amount. Each stretch of those is tried as a whole.
"""

import itertools
from collections.abc import Iterator

import numpy as np

from ..._contact.penalty import normal_cone
from ..._integration.feedback import Policy
from ..._integration.integrators import IMPLICIT
from ..._integration.march import equal_steps, march
from ..._integration.paths import Path, Setup
from ..._model.controls import ControlSet
from ..._transcription.scales import Scales
from .records import Outcome, Resolve
from .verification import Verifier

_WORTHWHILE = 1e-4  # of the cost: the least gain that counts, and the simulations' tolerance
_SPACING, _ROUNDS = 4, 16  # the first spacing of varied intervals, and its factor after a loss
_IDLE = 1e-8  # of the cost's scale: what a move across U on every interval would gain at this slope
_PLAINLY_WORSE, _MOVED = 1e-2, 1e-6  # of the cost's scale, and of a state's
_MOST_AXES, _MOST_STRETCHES = 8, 8  # more controls are varied all at once; the longest are tried


def _spaced(gains: np.ndarray, least: float, spacing: int) -> list[int]:
    """The intervals that gain most, and over `least`, among those at least `spacing` apart."""
    chosen: list[int] = []
    for k in np.argsort(-gains)[: np.count_nonzero(gains > least)]:
        if all(abs(k - other) >= spacing for other in chosen):
            chosen.append(k)
    return chosen


class Variations:
    """Those of one problem, which starts at x0."""

    def __init__(
        self, verifier: Verifier, control_set: ControlSet, x0: np.ndarray, scales: Scales
    ) -> None:
        self.verifier, self.control_set, self.x0, self.scales = verifier, control_set, x0, scales
        self.model, self.units = (
            verifier.model,
            scales.reach[: control_set.size] * control_set.scale,
        )
        self.cone = normal_cone(self.model.structure.penalties)

    def _far_off(self, controls: np.ndarray, axes: np.ndarray) -> np.ndarray:
        """For each of the axes, the controls moved along it to one end of U and to the other."""
        return self.control_set.project(controls + 2 * np.vstack([axes, -axes])[:, None])

    def _hamiltonians(self, outcome: Outcome, controls: np.ndarray) -> np.ndarray:
        """To first order in its end state, the cost if each interval alone had this control."""
        assert outcome.solved is not None
        n, nodes, rest = self.x0.size, np.arange(len(controls) + 1), outcome.decision[1:]
        policy = Policy(
            controls, outcome.path.node_states(n), np.zeros((*controls.shape, n)), *rest
        )
        pinned = Setup(self.cone, self.x0, controls, *rest)._replace(policy=policy, pinned=True)
        path = self.verifier.simulate(pinned, outcome.accuracy[1], _WORTHWHILE)
        if not path.ok:
            return np.full(len(controls), np.inf)
        ys, (positions, *adjoints) = (
            path.ys[np.searchsorted(path.positions, nodes)],
            outcome.solved.reached.adjoints.T,
        )
        costates = np.transpose([np.interp(nodes[1:], positions, column) for column in adjoints])
        return (costates * ys[1:, :n]).sum(1) + np.diff(ys[:, n:].sum(1))

    def _best(self, outcome: Outcome) -> tuple[np.ndarray, np.ndarray]:
        """For each interval, the best control with one component at an end of U, and its gain."""
        controls, values = outcome.decision.controls, []
        tried = np.array([controls, *self._far_off(controls, np.diag(self.units))])
        for candidate in tried:
            values.append(self._hamiltonians(outcome, candidate))
        best, each = np.argmin(values, axis=0), np.arange(len(controls))
        gains = values[0] - np.min(values, axis=0) if np.isfinite(values[0]).all() else 0.0 * each
        return tried[best, each], gains

    def _idle_stretches(self, outcome: Outcome) -> list[np.ndarray]:
        assert outcome.solved is not None
        slopes = np.abs(outcome.solved.reached.gradient.controls * self.units).max(1)
        idle = np.flatnonzero(slopes * slopes.size <= _IDLE * self.scales.cost)
        stretches = np.split(idle, np.flatnonzero(np.diff(idle) > 1) + 1) if idle.size else []
        return sorted(stretches, key=len)[-_MOST_STRETCHES:]

    def _walk(self, outcome: Outcome, controls: np.ndarray) -> tuple[float, Path]:
        """The Lagrangian and the path, on equal steps, on which an idle change shows none."""
        accuracy = equal_steps(self.model.structure, -(-self.scales.grid.size // len(controls)))
        setup = Setup(self.cone, self.x0, controls, *outcome.decision[1:])
        path, (ends, peaks) = march(self.model, IMPLICIT, setup, accuracy), outcome.duals
        value = path.cost + ends @ path.terminal + peaks.sum(0) @ path.peaks.max(0, initial=0.0)
        return value if path.ok else np.inf, path

    def _wakings(self, outcome: Outcome) -> Iterator[np.ndarray]:
        """Controls that differ on an idle stretch, and promise a gain."""
        controls, own, n = outcome.decision.controls, None, self.x0.size
        axes = np.diag(self.units) if self.units.size <= _MOST_AXES else self.units[None]
        for stretch in self._idle_stretches(outcome):
            for far in self._far_off(controls[stretch], axes):
                if np.allclose(far / self.units, controls[stretch] / self.units):
                    continue
                (varied := controls.copy())[stretch] = far
                value, path = self._walk(outcome, varied)
                if not value < outcome.path.cost + _PLAINLY_WORSE * self.scales.cost:
                    continue
                own = own or self._walk(outcome, controls)
                # A path that gets to the same end by another way may get there sooner.
                ties = self.model.problem.free_time and value <= own[0] + outcome.allowed
                ties = ties and path.ys.shape == own[1].ys.shape
                ties = (
                    ties
                    and (abs(path.ys - own[1].ys)[:, :n] > _MOVED * self.scales.states[:n]).any()
                )
                if ties or value < own[0] - outcome.allowed:
                    yield varied

    def improve(self, outcome: Outcome, resolve: Resolve) -> Outcome:
        """Solve again from variations, for as long as that gains."""
        numbers = itertools.count(_ROUNDS)
        outcome = self._pulsed(outcome, resolve) if self.model.structure.stiff else outcome
        for _ in range(_ROUNDS):
            if not (outcome.success and outcome.solved) or outcome.needs_feedback:
                break
            guess, least = outcome.as_guess(), outcome.path.cost - outcome.allowed
            ends = (
                resolve(guess._replace(controls=u), next(numbers)) for u in self._wakings(outcome)
            )
            better = next((end for end in ends if end.success and end.path.cost < least), None)
            if better is None:
                break
            outcome = better
        return outcome

    def _pulsed(self, outcome: Outcome, resolve: Resolve) -> Outcome:
        """Vary ever fewer intervals and solve again, for as long as that gains."""
        spacing, gains = _SPACING, None
        for index in range(_ROUNDS):
            if not (outcome.success and outcome.solved) or outcome.needs_feedback:
                break
            cost, guess = outcome.path.cost, outcome.as_guess()
            allowed, controls = self.verifier.settings.allowed(cost), guess.controls.copy()
            if gains is None:
                best, gains = self._best(outcome)
            if not (chosen := _spaced(gains, max(allowed, _WORTHWHILE * abs(cost)), spacing)):
                break
            controls[chosen] = best[chosen]
            again = resolve(guess._replace(controls=controls), index)
            if again.success and again.path.cost < cost - allowed:
                outcome, gains = again, None
            elif len(chosen) == 1:
                break
            else:
                spacing *= _SPACING
        return outcome
