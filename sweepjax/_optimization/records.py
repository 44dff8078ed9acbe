"""What a solve is asked to do, and what it keeps from one stage to the next."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import numpy as np

from .._integration.diagnosis import Verdict
from .._integration.integrators import Implicit, Integrator
from .._integration.march import Path
from .objective import Subproblem
from .schedules import Schedule
from .step import Pairs


class Stage(NamedTuple):
    """One row of a solution's history: the end of the work at one γ."""

    gamma: float
    penalized_cost: float
    cost: float  # on the sweeping process; in early rows only as accurate as their grid
    violation: float
    stationarity: float
    steps: int
    iterations: int
    evaluations: int


class Journal(Protocol):
    """A place where finished stages are kept, so that a broken run can go on."""

    def claim(self, subject: str) -> None: ...

    def read(self, key: str) -> dict[str, np.ndarray] | None: ...

    def write(self, key: str, arrays: dict[str, Any]) -> None: ...


@dataclasses.dataclass(frozen=True)
class Settings:
    """The checked options of a solve."""

    intervals: int
    tol: float
    schedule: Schedule | None
    integrator: Integrator
    optimizer: Any
    max_evaluations: int
    seed: int
    on_stage: Callable[[Stage], None] | None = None
    # Called with the evaluations so far, the clock, the controls and the horizon.
    on_iterate: Callable[[int, float, np.ndarray, float], None] | None = None
    journal: Journal | None = None

    @property
    def refines(self) -> bool:
        """Whether the solver chooses the steps."""
        return isinstance(self.integrator, Implicit) and not self.integrator.substeps

    def allowed(self, cost: float) -> float:
        """The error that tol allows in a cost."""
        return self.tol * max(1.0, abs(cost))

    def quiet(self, **changes: Any) -> "Settings":
        """The settings of a side run, which reports to no one."""
        return dataclasses.replace(self, on_stage=None, on_iterate=None, journal=None, **changes)


@dataclasses.dataclass
class State:
    """Everything that the next stage depends on."""

    controls: np.ndarray
    horizon: float
    duals: np.ndarray
    weights: np.ndarray
    pairs: Pairs
    states: np.ndarray  # scales for step size control
    level: float  # γ in the problem's own scales
    fineness: float  # the tolerance that sets the grid
    grid: np.ndarray  # the positions of its nodes
    history: list[Stage] = dataclasses.field(default_factory=list)
    settled: bool = False  # the controls are final, and are only evaluated on finer grids
    stages: int = 0
    evaluations: int = 0
    iterations: int = 0

    def arrays(self) -> dict[str, Any]:
        """The state as named arrays."""
        history = np.array(self.history, dtype=float)
        return {**vars(self), "history": history, "pairs": self.pairs[:2], "written": self.pairs[2]}

    @classmethod
    def from_arrays(cls, arrays: dict[str, np.ndarray]) -> "State":
        """The inverse of `arrays`."""
        values: Any = {name: a if a.ndim else a.item() for name, a in arrays.items()}
        steps, changes = arrays["pairs"]
        pairs = Pairs(steps, changes, values.pop("written"))
        return cls(**{**values, "pairs": pairs, "history": rows(arrays["history"])})


def rows(table: np.ndarray) -> list[Stage]:
    """A history from its table of numbers."""
    return [Stage(*row[:5], *map(int, row[5:])) for row in table.tolist()]


class Solved(NamedTuple):
    """The last evaluation of a stage's objective."""

    sub: Subproblem
    cost: float
    constraints: Any
    gradient: Any  # in the controls
    stationarity: float
    stalled: bool  # the optimizer stopped though its gradient still promised a gain
    adjoints: Any


@dataclasses.dataclass
class Outcome:
    """The end of one run from one start."""

    verdict: Verdict
    controls: np.ndarray
    horizon: float
    path: Path  # on the sweeping process
    cost_error: float = np.nan
    violation: float = np.nan
    solved: Solved | None = None
    accuracy: tuple[float, Any] = (np.nan, None)  # the tolerance and scales of the last grid
    history: list[Stage] = dataclasses.field(default_factory=list)
    evaluations: int = 0
    iterations: int = 0
