"""What every method is asked and gives back, and the one test of convergence."""

import dataclasses
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._integration.adjoint import sample_count
from ..._integration.decision import Decision
from ..._integration.integrators import Integrator
from ..._model.structure import Structure
from ..._transcription.objective import Subproblem, constraint_count
from ..._transcription.variables import Variables

BOTTOMLESS = -1e60  # a value under this counts as falling without bound


class Goal(NamedTuple):
    """When to stop."""

    tolerance: Any
    floor: Any  # the cost's scale is its own size, but at least this
    evaluations: Any  # the most that may be spent
    steps: Any = 0  # the fewest iterations
    last: Any = False  # no other level or multipliers follow, so no evaluations are kept for them

    def scale(self, cost: Any) -> Array:
        """The size against which gains are measured."""
        return jnp.maximum(jnp.abs(cost), self.floor)

    def negligible(self, cost: Any) -> Array:
        """The largest gain that is not worth having."""
        return self.tolerance * self.scale(cost)

    def met(self, gain: Any, cost: Any) -> Array:
        """The test of convergence: the gain that is estimated to be left is negligible.

        How little the last steps gained is no part of it. That can only show a stall.
        """
        return gain <= self.negligible(cost)


@dataclasses.dataclass
class Task:
    """One minimization, inside compiled code."""

    structure: Structure
    integrator: Integrator
    rows: int
    sub: Subproblem
    goal: Goal
    squashed: Any = False  # the controls go through tanh

    def __post_init__(self) -> None:
        problem, sub = self.structure.unpack(self.sub.data), self.sub
        self.variables = Variables(problem, sub.room, sub.grid.intervals, self.rows, self.squashed)


class Reached(NamedTuple):
    """The best point of a minimization."""

    decision: Decision
    value: Any  # of the augmented Lagrangian
    cost: Any
    constraints: Any
    code: Any  # nonzero if not even the first point could be evaluated
    gain: Any  # what a quadratic model of the objective says is left to gain over U
    gradient: Decision  # of `value`
    adjoints: Any  # as in `Sweep`
    multipliers: Any  # the best estimate
    evaluations: Any = 0
    iterations: Any = 0
    stalled: Any = False  # an optimizer that runs alone had stopped gaining, and only kept trying

    @classmethod
    def blank(cls, structure: Structure, decision: Decision) -> "Reached":
        """One with the right shapes."""
        rows = len(decision.controls)
        none = np.zeros(constraint_count(structure, rows))
        adjoints = np.zeros((sample_count(structure, rows) + 1, structure.n + 1))
        return cls(decision, np.nan, np.nan, none, 0, np.inf, decision, adjoints, none)


class Method(NamedTuple):
    """Pure functions that minimize one task after another.

    A state holds all that the next evaluation depends on, so the loop can pause after any one.
    """

    key: Hashable  # says all that the functions compute
    rows: Callable[[int], int]  # how many controls it carries for N intervals
    blank: Callable[[Structure, Decision], Any]  # a state that has learnt nothing, in NumPy
    # Begins a task at a decision. It keeps what the state has learnt, unless told to forget.
    init: Callable[[Task, Any, Decision, Array], Any]
    evaluate: Callable[[Task, Any], tuple[Any, Array]]  # the next point, and its status code
    step: Callable[[Task, Any, Any], Any]  # takes that point in, and chooses the one after
    terminate: Callable[[Task, Any], Array]
    result: Callable[[Task, Any], Reached]
    opens: bool = False  # it can take a task that goes through tanh
