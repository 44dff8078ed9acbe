"""What a solve is asked to do, and what it keeps from one stage to the next."""

import dataclasses
import math
import time
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np

from ..._core.arguments import library
from ..._core.status import Status
from ..._direct.multipliers import Stationary
from ..._integration.adjoint import PEAKS_PER_INTERVAL
from ..._integration.decision import Decision
from ..._integration.diagnosis import Verdict
from ..._integration.feedback import Policy
from ..._integration.integrators import Implicit, Integrator
from ..._integration.paths import Path
from ..._model.structure import Structure
from ..._transcription.guess import Duals, Guess
from ..._transcription.objective import Subproblem, terms_of
from ..._transcription.scales import Scales
from ..continuation.course import Course, Plan
from ..methods.method import Reached
from ..methods.nelder_mead import NelderMead
from ..methods.newton import Newton
from ..schedules import Schedule

# A constraint whose values stay under the first may be off only by tol times their share of it.
# So may one whose values around the guess exceed the second, as its rounding errors come near tol.
SMALL_UNITS, _HUGE_UNITS = 0.01, 1e4
ROUGH = 1e-3  # the tol of paths and runs that only show the scales, or look for a basin
# Called with the evaluations so far, the clock, and a function that gives the best decision.
Observer = Callable[[int, float, Callable[[], Decision]], None]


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


class Agreement(NamedTuple):
    """How many openings a solve made by itself, and how many of them found the lowest cost."""

    made: int = 0
    agreed: int = 0

    @classmethod
    def among(cls, costs: list[float], agree: Callable[[float, float], bool]) -> "Agreement":
        """An opening that failed has an infinite cost."""
        found = [cost for cost in costs if math.isfinite(cost)]
        return cls(len(costs), sum(bool(agree(min(found), cost)) for cost in found))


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
    finish: bool
    max_evaluations: int
    starts: int | None  # None adds starts until they stop finding lower minima
    seed: int
    grid: Any = None  # None for equal intervals, "free", or the shares
    loosens: bool = False  # tol is the default, which a crowd's cost need not have the digits for,
    loosened: bool = False  # and has not
    max_seconds: float = math.inf
    deadline: float = math.inf  # at which they are over, on the clock `time.monotonic`
    on_stage: Callable[[Stage], None] | None = None
    on_iterate: Observer | None = None
    journal: Journal | None = None
    watch: Any = None  # a `Watch`, which side runs report to as well
    # `in_units` sets these: the least size of the cost, and a factor on each constraint's tol.
    floor: Any = 1.0
    shares_of_tol: Any = 1.0

    @property
    def refines(self) -> bool:
        """Whether the solver chooses the steps."""
        return isinstance(self.integrator, Implicit) and not self.integrator.substeps

    @property
    def alone(self) -> bool:
        """Whether the optimizer has no model of the objective, and nothing finishes its work."""
        unfinished = not self.finish and not isinstance(self.optimizer, Newton)
        return unfinished or isinstance(self.optimizer, NelderMead)

    def allowed(self, cost: Any) -> Any:
        """The error that tol allows in a cost."""
        return self.tol * (max if library(cost) is np else jnp.maximum)(self.floor, abs(cost))

    def in_units(self, structure: Structure, scales: Scales) -> "Settings":
        """The same, with a tol that stays meaningful for a cost or constraint in small units."""
        sizes = scales.units.constraints[: structure.ends + structure.lengths["path_inequalities"]]
        xp = library(scales.cost)
        floor = xp.minimum(scales.cost, 1.0)
        shares = xp.maximum(xp.minimum(sizes / SMALL_UNITS, 1.0), sizes / _HUGE_UNITS)
        return dataclasses.replace(self, floor=floor, shares_of_tol=shares)

    def timed(self, max_seconds: float) -> "Settings":
        """The same with so many seconds from now on."""
        deadline = time.monotonic() + max_seconds
        return dataclasses.replace(self, max_seconds=max_seconds, deadline=deadline)

    def quiet(self, **changes: Any) -> "Settings":
        """The settings of a side run, which reports to no one."""
        silent: dict[str, Any] = {"on_stage": None, "on_iterate": None, "journal": None}
        return dataclasses.replace(self, **{**silent, **changes})


def rows(table: np.ndarray) -> list[Stage]:
    """A history from its table of numbers."""
    return [Stage(*row[:5], *map(int, row[5:])) for row in table.tolist()]


def _own(leaf: Any) -> Any:
    """A view would keep the loop's whole output alive."""
    return leaf.copy() if isinstance(leaf, np.ndarray) else leaf


class Solved(NamedTuple):
    """The objective of a stage, how it came about, and the end of its last minimization."""

    plan: Plan
    level: float
    sub: Subproblem
    reached: Reached

    @classmethod
    def of(cls, plan: Plan, course: Course, sub: Subproblem, reached: Reached) -> "Solved":
        """Without the padding of its grid and its adjoints."""
        grid = sub.grid._replace(positions=sub.grid.positions[: sub.grid.steps + 1].copy())
        reached = reached._replace(adjoints=reached.adjoints[reached.adjoints[:, 0] >= 0])
        terms, reached = jax.tree.map(_own, (terms_of(sub), reached))
        return cls(plan, course.row.level, sub._replace(grid=grid, **terms), reached)


@dataclasses.dataclass
class Outcome:
    """The end of one run from one start."""

    verdict: Verdict
    decision: Decision
    path: Path  # on the sweeping process
    cost_error: float = math.nan
    violation: float = math.nan
    gain: float = math.inf  # the estimate of what is left to gain
    allowed: float = 0.0  # the most that may be left of an optimum
    loosened: float = 0.0  # the tol that took the default's place, if one did
    untouched: bool = False  # the cost hangs on a contact that never came about
    jump: str = ""  # what to say of a jump on the path that the gradients miss
    flat: bool = False  # every control that was tried had this cost
    policy: Policy | None = None  # if Newton's method gave one
    needs_feedback: bool = False
    solved: Solved | None = None
    direct: Stationary | None = None  # in its place, if the direct method found this end
    node_adjoints: Any = None  # Newton's own, at the end of each interval
    stiff: bool = False  # f was found to be
    accuracy: tuple[float, Any] = (math.nan, None)  # the tolerance and sizes of the last grid
    history: list[Stage] = dataclasses.field(default_factory=list)
    openings: Agreement = dataclasses.field(default_factory=Agreement)
    evaluations: int = 0
    iterations: int = 0
    judging_seconds: float = 0.0  # spent by another method on judging this one

    @property
    def success(self) -> bool:
        """Whether the constraints hold and the cost is true."""
        return self.verdict.status is Status.SUCCESS

    @property
    def stalled(self) -> bool:
        """Whether more than tol may be left to gain."""
        return not self.gain <= self.allowed

    @property
    def duals(self) -> Duals:
        """The multipliers at the end, or zeros if nothing was optimized."""
        if self.direct:
            return self.direct.duals
        ends, peaks = self.path.terminal.size, PEAKS_PER_INTERVAL * len(self.decision.controls)
        shape = peaks, self.path.peaks.shape[1]
        duals = (
            self.solved.reached.multipliers if self.solved else np.zeros(ends + math.prod(shape))
        )
        return Duals(duals[:ends], duals[ends:].reshape(shape))

    def as_guess(self) -> Guess:
        """This end of one run as the start of another."""
        return Guess(*self.decision, True, self.duals, self.policy if self.needs_feedback else None)


# Solves from a guess again. The number tells such runs apart in a journal.
Resolve = Callable[[Guess, int], Outcome]


def best_of(outcomes: list[Outcome]) -> Outcome:
    """The lowest real cost among the successes, or else among the nearest to feasible."""

    def rank(outcome: Outcome) -> tuple[float, ...]:
        if outcome.success:
            return 0, 0, outcome.path.cost
        return (1, outcome.violation, outcome.path.cost) if outcome.path.ok else (2, 0, 0)

    return min(outcomes, key=rank)
