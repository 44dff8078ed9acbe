"""Strong variations (Mayne and Polak, 1975): a far-off control on a few intervals.

Fast states follow the control within an interval, so a stiff problem is in effect not affine in u,
and its Hamiltonian can have several minima over U. Small steps cannot see that pulses do better
than a steady control. The maximum principle can, for all intervals at the cost of one simulation.
"""

import numpy as np

from ..._contact.penalty import normal_cone
from ..._integration.feedback import Policy
from ..._integration.paths import Setup
from ..._model.controls import ControlSet
from .records import Outcome, Resolve
from .verification import Verifier

_WORTHWHILE = 1e-4  # of the cost: the least gain that counts, and the simulations' tolerance
_SPACING, _ROUNDS = 4, 16  # the first spacing of varied intervals, and its factor after a loss


def _spaced(gains: np.ndarray, least: float, spacing: int) -> list[int]:
    """The intervals that gain most, and over `least`, among those at least `spacing` apart."""
    chosen: list[int] = []
    for k in np.argsort(-gains)[: np.count_nonzero(gains > least)]:
        if all(abs(k - other) >= spacing for other in chosen):
            chosen.append(k)
    return chosen


class Variations:
    """Those of one problem, which starts at x0."""

    def __init__(self, verifier: Verifier, control_set: ControlSet, x0: np.ndarray) -> None:
        self.verifier, self.control_set, self.x0 = verifier, control_set, x0

    def _hamiltonians(self, outcome: Outcome, controls: np.ndarray) -> np.ndarray:
        """To first order in its end state, the cost if each interval alone had this control."""
        assert outcome.solved is not None
        n, nodes, rest = self.x0.size, np.arange(len(controls) + 1), outcome.decision[1:]
        policy = Policy(
            controls, outcome.path.node_states(n), np.zeros((*controls.shape, n)), *rest
        )
        cone = normal_cone(self.verifier.model.structure.penalties)
        pinned = Setup(cone, self.x0, controls, *rest)._replace(policy=policy, pinned=True)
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
        controls, scale, values = outcome.decision.controls, self.control_set.scale, []
        ways = 2 * np.vstack([np.diag(scale), -np.diag(scale)])
        tried = np.array([controls, *(self.control_set.project(controls + way) for way in ways)])
        for candidate in tried:
            values.append(self._hamiltonians(outcome, candidate))
        best, each = np.argmin(values, axis=0), np.arange(len(controls))
        gains = values[0] - np.min(values, axis=0) if np.isfinite(values[0]).all() else 0.0 * each
        return tried[best, each], gains

    def improve(self, outcome: Outcome, resolve: Resolve) -> Outcome:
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
