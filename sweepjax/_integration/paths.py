"""What a simulation is given, and what it gives back."""

import dataclasses
import math
from typing import Any, NamedTuple

import numpy as np

from .._contact.penalty import Penalty
from .._core.status import Status
from .decision import Decision
from .dense import Dense

SHORTEST = 5e-11  # step, as a share of the time so far


class Setup(NamedTuple):
    """What is simulated. Four of its fields are those of a `Decision`."""

    penalty: Penalty
    start: Any  # of no account if the start follows from the free values
    controls: Any
    horizon: Any
    shares: Any = None
    values: Any = None
    policy: Any = None  # a `Policy` or a `Law`, which then chooses the controls
    pinned: Any = False  # each interval starts from the policy's own state

    @property
    def decision(self) -> Decision:
        """The four fields together."""
        return Decision(*self[2:6])


class Nodes(NamedTuple):
    """Recorded steps. Of listed contacts, only those that push are kept; `unused` pads the rest."""

    table: np.ndarray  # the position, y, and the peaks of the path inequalities
    multipliers: np.ndarray
    numbers: np.ndarray

    @classmethod
    def of(cls, records: np.ndarray, cuts: tuple[int, int], unused: int) -> "Nodes":
        """From the rows of the compiled loop, which hold the three side by side."""
        first, second = cuts
        table, forces, numbers = records[:, :first], records[:, first:second], records[:, second:]
        if not numbers.shape[1]:
            return cls(table, forces, numbers)
        counts = (pushing := forces != 0).sum(1)
        slots = np.arange(counts.max(initial=1)) < counts[:, None]
        kept = cls(table.copy(), np.zeros(slots.shape), np.full(slots.shape, unused, np.int32))
        kept.multipliers[slots], kept.numbers[slots] = forces[pushing], numbers[pushing]
        return kept

    @classmethod
    def joined(cls, blocks: list["Nodes"], unused: int) -> "Nodes":
        """One after the other."""
        tables, multipliers, numbers = zip(*blocks, strict=True)
        return cls(
            np.concatenate(tables), _stacked(multipliers, 0.0), _stacked(numbers, np.int32(unused))
        )


def _stacked(blocks: tuple[np.ndarray, ...], padding: Any) -> np.ndarray:
    if len({block.shape[1] for block in blocks}) == 1:
        return np.concatenate(blocks, dtype=type(padding), casting="unsafe")
    shape = sum(map(len, blocks)), max(block.shape[1] for block in blocks)
    whole, row = np.full(shape, padding), 0
    for block in blocks:
        whole[row : row + len(block), : block.shape[1]] = block
        row += len(block)
    return whole


class Outline(NamedTuple):
    """What the scales of a problem need of a path. Compiled code can keep this much."""

    cost: Any
    start: Any
    end: Any
    travel: Any  # the range of each state
    initial: Any  # the end constraints at the start,
    terminal: Any  # and at the end
    lowest: Any  # of each path inequality
    highest: Any
    touched: Any  # the set exerted a force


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
    reactions: np.ndarray | None = None  # what the law records after the multipliers
    impacts: np.ndarray | None = None  # which constraints had one in the step to each node
    dense: Dense | None = None  # if the event-driven stepper made it
    tape: Any = None  # all its pieces then, with those that take no time,
    pieces: np.ndarray | None = None  # and how many of them precede each node

    @property
    def ok(self) -> bool:
        """Whether it reached the horizon."""
        return self.status is Status.SUCCESS

    @property
    def at_jumps(self) -> np.ndarray:
        """Which nodes end one of the shortest steps, across which the state may jump."""
        short = np.diff(self.ts) < 20 * SHORTEST * self.ts[-1]
        return np.append(short, False) | np.append(False, short)

    @property
    def touched(self) -> Any:
        """Whether the set exerted a force."""
        return self.multipliers.any() or np.bool_(self.impacts is not None and self.impacts.any())

    @property
    def acted(self) -> np.ndarray:
        """Which constraints did, under inertia."""
        return self.multipliers.any(0) | np.any(self.impacts, 0)

    def outline(self, n: int) -> Outline:
        """For a path of n states that has taken a step."""
        xs, peaks = self.ys[:, :n], (self.peaks.min(0), self.peaks.max(0))
        ends = self.initial, self.terminal
        return Outline(self.cost, xs[0], xs[-1], np.ptp(xs, 0), *ends, *peaks, self.touched)

    def node_states(self, n: int) -> np.ndarray:
        """x at the start of each control interval."""
        return self.ys[np.searchsorted(self.positions, np.arange(len(self.controls))), :n]
