"""Strong variations (Mayne and Polak, 1975): a far-off control on a few intervals.

Fast states follow the control within an interval, so a stiff problem is in effect not affine in u,
and its Hamiltonian can have several minima over U. Small steps then cannot see that pulses do better
than a steady control. The maximum principle can, for all intervals at the cost of one simulation.
"""

import numpy as np

from .._compile.program import Task
from .._integration.feedback import Policy
from .._integration.paths import Setup
from .._model.controls import ControlSet
from .records import Outcome
from .verification import Verifier

_FINENESS = 1e-4


def _hamiltonians(
    verifier: Verifier, outcome: Outcome, setup: Setup, controls: np.ndarray
) -> Task[np.ndarray]:
    """To first order in its end state, the cost if each interval alone had this control."""
    assert outcome.solved is not None
    n, nodes = setup.start.size, np.arange(len(controls) + 1)
    policy = Policy(
        controls, outcome.path.node_states(n), np.zeros((*controls.shape, n)), setup.horizon
    )
    pinned = setup._replace(controls=controls, policy=policy, pinned=True)
    path = yield from verifier.simulate(pinned, outcome.accuracy[1], _FINENESS)
    if not path.ok:
        return np.full(len(controls), np.inf)
    ys, adjoints = path.ys[np.searchsorted(path.positions, nodes)], outcome.solved.reached.adjoints
    costates = np.transpose(
        [np.interp(nodes[1:], adjoints[:, 0], column) for column in adjoints.T[1:]]
    )
    return (costates * ys[1:, :n]).sum(1) + np.diff(ys[:, n:].sum(1))


def strong_variations(
    verifier: Verifier, control_set: ControlSet, outcome: Outcome, setup: Setup
) -> Task[tuple[np.ndarray, np.ndarray]]:
    """For each interval, the best control with one component at an end of U, and its gain."""
    controls = outcome.decision.controls
    ways = 2 * np.vstack([np.diag(control_set.scale), -np.diag(control_set.scale)])
    tried = np.array([controls, *(control_set.project(controls + way) for way in ways)])
    values = []
    for candidate in tried:
        values.append((yield from _hamiltonians(verifier, outcome, setup, candidate)))
    best, each = np.argmin(values, axis=0), np.arange(len(controls))
    gains = values[0] - np.min(values, axis=0) if np.isfinite(values[0]).all() else 0.0 * each
    return tried[best, each], gains


def spaced(gains: np.ndarray, least: float, spacing: int) -> list[int]:
    """The intervals that gain most, and over `least`, among those at least `spacing` apart."""
    chosen: list[int] = []
    for k in np.argsort(-gains)[: np.count_nonzero(gains > least)]:
        if all(abs(k - other) >= spacing for other in chosen):
            chosen.append(k)
    return chosen
