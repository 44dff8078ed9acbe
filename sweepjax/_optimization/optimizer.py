"""What every optimizer is asked and gives back, and the one test of convergence."""

import time
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import numpy as np

from .._compile.program import compile_seconds
from .._integration.decision import Decision
from .objective import Subproblem
from .variables import Variables

# Values under this count as falling without bound, and so do controls this many times their scale.
BOTTOMLESS, RUNAWAY = -1e60, 1e15
# A compiled loop reports its best point after 1, 2, 4, ... evaluations, this many times.
SNAPSHOTS = 10


class Goal(NamedTuple):
    """When to stop. It works on NumPy's numbers and in compiled code."""

    tolerance: Any
    floor: Any  # the cost's scale is its own size, but at least this
    evaluations: Any  # the most that may be spent
    steps: Any = 0  # the fewest iterations

    def scale(self, cost: Any) -> Any:
        """The size against which gains are measured."""
        return (abs(cost) + self.floor + abs(abs(cost) - self.floor)) / 2

    def negligible(self, cost: Any) -> Any:
        """The largest gain that is not worth having."""
        return self.tolerance * self.scale(cost)

    def met(self, gain: Any, cost: Any) -> Any:
        """The test of convergence: the gain that is estimated to be left is negligible.

        How little the last steps gained is no part of it. That can only show a stall.
        """
        return gain <= self.negligible(cost)


class Reached(NamedTuple):
    """Where an optimizer stopped."""

    decision: Decision
    value: float  # of the augmented Lagrangian
    cost: float
    constraints: np.ndarray
    code: int  # nonzero if not even the first point could be evaluated
    gain: float  # what a quadratic model of the objective says is left to gain over U
    gradient: Decision  # of `value`; that in the shares is left out
    adjoints: np.ndarray  # rows of (position, ∂value/∂x)
    evaluations: int
    iterations: int
    multipliers: np.ndarray | None = None  # those of the model's minimum, if it gives them


# Called with the evaluations of this call so far, the clock, and the decision.
Observer = Callable[[int, float, Decision], None]


class Latest(NamedTuple):
    """The best point of a minimization that is under way."""

    evaluations: int
    cost: float
    decision: Callable[[], Decision]


class Optimizer(Protocol):
    """Lowers one objective after another. `memory` is what it carries from each to the next."""

    memory: Any
    latest: Latest | None

    def minimize(self, sub: Subproblem, decision: Decision, goal: Goal) -> Reached:
        """Go from this decision until the goal is met, progress stalls or the budget is spent."""
        ...


def solving_seconds() -> float:
    """A clock that stands still while this thread waits for the compiler."""
    return time.perf_counter() - compile_seconds()


def report_snapshots(
    observer: Observer | None,
    variables: Variables,
    snapshots: np.ndarray,
    span: range,
    began: float,
) -> None:
    """Tell the observer of the evaluations `span` of a compiled loop that has just ended."""
    if observer is None:
        return
    now = solving_seconds()
    for k in range(min((len(span) - 1).bit_length() + 1, SNAPSHOTS)):
        done = min(2**k, len(span))
        clock = began + (now - began) * done / len(span)
        observer(span.start + done, clock, variables.admissible(snapshots[k]))
