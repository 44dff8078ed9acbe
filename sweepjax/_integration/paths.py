"""What a simulation is given, and what it gives back."""

import dataclasses
import math
from typing import Any, NamedTuple

import numpy as np

from .._contact.penalty import Penalty
from .._core.status import Status
from .decision import Decision
from .feedback import Policy

SHORTEST = 5e-11  # step, as a share of the time so far


class Setup(NamedTuple):
    """What is simulated. Four of its fields are those of a `Decision`."""

    penalty: Penalty
    start: Any  # of no account if the start follows from the free values
    controls: Any
    horizon: Any
    shares: Any = None
    values: Any = None
    policy: Policy | None = None  # if given, it chooses the controls
    pinned: Any = False  # each interval starts from the policy's own state

    @property
    def decision(self) -> Decision:
        """The four fields together."""
        return Decision(*self[2:6])


@dataclasses.dataclass(frozen=True)
class Path:
    """A simulation's nodes, as far as it got."""

    controls: np.ndarray  # as applied
    positions: np.ndarray
    ts: np.ndarray
    ys: np.ndarray
    multipliers: np.ndarray
    numbers: np.ndarray  # the constraint of each multiplier, unless all have one
    peaks: np.ndarray  # the path inequalities' largest values over each step
    cost: float
    terminal: np.ndarray  # the end constraints
    initial: np.ndarray  # the same at the start
    status: Status
    attempted: float  # the time that the last step tried to reach
    crossed: float = math.inf  # when a fixed step first went through an obstacle

    @property
    def ok(self) -> bool:
        """Whether it reached the horizon."""
        return self.status is Status.SUCCESS

    @property
    def at_jumps(self) -> np.ndarray:
        """Which nodes end one of the shortest steps, across which the state may jump."""
        short = np.diff(self.ts) < 20 * SHORTEST * self.ts[-1]
        return np.append(short, False) | np.append(False, short)

    def node_states(self, n: int) -> np.ndarray:
        """x at the start of each control interval."""
        return self.ys[np.searchsorted(self.positions, np.arange(len(self.controls))), :n]
