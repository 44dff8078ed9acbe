"""What every time loop asks of a contact law: one step, and that step again for its derivatives."""

import abc
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .._contact.cone import EXACT, Cone, Leeway
from .._contact.crowd import rows_of
from .._contact.passage import Chord, crosses, overreach
from .._contact.penalty import Penalty
from .._contact.rows import Rows
from .._contact.stage import settled
from .._core.status import Status
from .._model.structure import System
from .integrators import Integrator


class Plain(NamedTuple):
    """The terms of a step whose stages have symmetric equations, which are quicker to expand."""

    drift: Any
    cone: Cone


class Stepper(abc.ABC):
    """A system, a penalty and an integrator, put together inside compiled code.

    A step leaves a *memory*. Its `stages` are all that `replay` needs, and its `code` is a status.
    A step is `final` if no shorter one can take its place.
    """

    plain: Plain | None = None

    def __init__(
        self,
        system: System,
        integrator: Integrator,
        penalty: Penalty,
        leeway: Leeway = EXACT,
        final: bool = False,
    ) -> None:
        self.system, self.structure = system, system.structure
        self.integrator, self.penalty, self.leeway, self.final = integrator, penalty, leeway, final

    @abc.abstractmethod
    def init(self, y: Array) -> Any:
        """The memory before the first step."""

    @abc.abstractmethod
    def _step(
        self, t0: Array, t1: Array, y: Array, u: Array, memory: Any, jumped: Any
    ) -> tuple: ...

    @abc.abstractmethod
    def replay(
        self, t0: Array, t1: Array, y: Array, u: Array, stages: Any, order: int = 2
    ) -> Array:
        """The end of a step that was taken through these stages, for derivatives to this order."""

    @abc.abstractmethod
    def contacts(self, t: Array, y: Array, u: Array, memory: Any) -> tuple[Array, Array]:
        """The forces at the end of a step, multipliers first, and `Rows.numbers` for them."""

    def by_segments(self, t0: Array, t1: Array, u: Array, stages: Any) -> Any:
        """A step as a `Replay`, if it is a chain of segments that can be expanded one by one."""
        return None

    def presence(self, memory: Any) -> Any:
        """Which discs have not left, if that is what the state alone does not say."""
        return None

    def resumed(self, memory: Any, presence: Any) -> Any:
        """A first memory, with the `presence` of an earlier one."""
        return memory

    def errors(self, bend: Array, reach: Array, memory: Any, accuracy: Any) -> tuple[Array, Array]:
        """A step's bend and overreach, as they count for an `Accuracy`."""
        return bend, reach

    def touches(self, contacts: Array) -> Array:
        """Whether the set acted in a step whose `contacts` are these, joined."""
        return contacts[: self.structure.rows].any()

    def gathered(self, earlier: Array, contacts: Array) -> Array:
        """The `contacts` of a step and some earlier ones, as if they were one."""
        return contacts

    def step(
        self, t0: Array, t1: Array, y: Array, u: Array, memory: Any, jumped: Any = False
    ) -> tuple[Array, Any, Any]:
        """The end of the step, its bend, and the new memory."""
        y1, bend, memory = self._step(t0, t1, y, u, memory, jumped)
        lost = ~jnp.isfinite(y1.sum()) & (memory.code != Status.CONTACT_OVERFLOW.code)
        lost &= memory.code != Status.BUDGET_EXHAUSTED.code
        return y1, bend, memory._replace(code=jnp.where(lost, Status.NOT_FINITE.code, memory.code))

    def at(self, values: Any, places: Any = None) -> "Stepper":
        """The same for `System.at`."""
        if values is None:
            return self
        system = self.system.at(values, places)
        return type(self)(system, self.integrator, self.penalty, self.leeway)

    def start(self, given: Array) -> Array:
        """x at time 0. That is the given one, unless it follows from the free values."""
        if self.structure.floating:
            return self.settled(self.penalty)
        return self.system.problem.x0 if 0 in self.structure.free else given

    def settled(self, penalty: Penalty) -> Array:
        """x0 after this penalty's lead, or NaN if it cannot be brought into the set."""
        problem = self.system.problem
        x, code = settled(Cone(self.structure, problem, penalty), problem.x0)
        return jnp.where(code == 0, x, jnp.nan)

    def _near(self, memory: Any) -> Any:
        """The neighbour list at the end of a step."""
        return None

    def _passage(self, ts: tuple, ys: tuple, memory: Any) -> tuple[Rows, Any, Chord]:
        """A step as `passage` looks at it, with no derivatives."""
        chord = Chord(jnp.stack(ts), jnp.stack(ys)[:, : self.structure.n])
        seen = self.system.problem, self._near(memory), chord
        problem, near, chord = jax.lax.stop_gradient(seen)
        return rows_of(System(self.structure, problem)), near, chord

    def overreach(self, ts: tuple, ys: tuple, memory: Any, allowed: Array) -> Array:
        """Over 1 if the step between these ends, which left `memory`, may skip a contact."""
        return overreach(*self._passage(ts, ys, memory), allowed[: self.structure.n])

    def crosses(self, ts: tuple, ys: tuple, memory: Any) -> Array:
        """Whether that step went through an obstacle."""
        return crosses(*self._passage(ts, ys, memory))
