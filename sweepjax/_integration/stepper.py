"""One step of a problem under an integrator, as all time loops take it."""

from typing import Any

import diffrax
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
from .integrators import Implicit, Integrator
from .schemes import Memory


class Stepper:
    """A system, a penalty and an integrator, put together inside compiled code.

    A stage that fails is split if the step is `final`, with no shorter one to take its place, and
    where such failures are common.
    """

    def __init__(
        self,
        system: System,
        integrator: Integrator,
        penalty: Penalty,
        leeway: Leeway = EXACT,
        final: bool = False,
    ) -> None:
        self.system, self.structure = system, (structure := system.structure)
        self.integrator, self.penalty, self.leeway = integrator, penalty, leeway
        splits = final or structure.stiff or structure.large
        staged = structure.r or (structure.stiff and isinstance(integrator, Implicit))
        self.cone = Cone(structure, system.problem, penalty, leeway, splits) if staged else None
        self.drift = drift = diffrax.ODETerm(system.drift)
        self.terms = drift if self.cone is None else diffrax.MultiTerm(drift, self.cone)

    def at(self, values: Any, places: Any = None) -> "Stepper":
        """The same for `System.at`."""
        if values is None:
            return self
        return Stepper(self.system.at(values, places), self.integrator, self.penalty, self.leeway)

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

    def init(self, y: Array) -> Memory:
        """The integrator's memory before the first step."""
        return self.integrator.init(self.terms, 0.0, 0.0, y, None)

    def step(
        self, t0: Array, t1: Array, y: Array, u: Array, memory: Memory, jumped: Any = False
    ) -> tuple[Array, Any, Memory]:
        """The end of the step, its bend, and the new memory with a status code."""
        y1, bend, _, memory, _ = self.integrator.step(self.terms, t0, t1, y, u, memory, jumped)
        lost = ~jnp.isfinite(y1.sum()) & (memory.code != Status.CONTACT_OVERFLOW.code)
        lost &= memory.code != Status.BUDGET_EXHAUSTED.code
        return y1, bend, memory._replace(code=jnp.where(lost, Status.NOT_FINITE.code, memory.code))

    def replay(self, t0: Array, t1: Array, y: Array, u: Array, stages: Any) -> Array:
        """The end of a step that was taken through these stages, for differentiation."""
        return self.integrator.replay(self.terms, t0, t1, y, u, stages)

    def _passage(self, ts: tuple, ys: tuple, memory: Memory) -> tuple[Rows, Any, Chord]:
        """A step as `passage` looks at it, with no derivatives."""
        chord = Chord(jnp.stack(ts), jnp.stack(ys)[:, : self.structure.n])
        problem, near, chord = jax.lax.stop_gradient((self.system.problem, _near(memory), chord))
        return rows_of(System(self.structure, problem)), near, chord

    def overreach(self, ts: tuple, ys: tuple, memory: Memory, allowed: Array) -> Array:
        """Over 1 if the step between these ends, which left `memory`, may skip a contact."""
        return overreach(*self._passage(ts, ys, memory), allowed[: self.structure.n])

    def crosses(self, ts: tuple, ys: tuple, memory: Memory) -> Array:
        """Whether that step went through an obstacle."""
        return crosses(*self._passage(ts, ys, memory))

    def contacts(self, t: Array, y: Array, u: Array, memory: Memory) -> tuple[Array, Array]:
        """The multipliers at the end of a step, and `Rows.numbers` for them."""
        if self.cone is None:
            return jnp.zeros(0), jnp.zeros(0, int)
        if memory.stages is None:
            return self.cone.forces(t, y[: self.structure.n], u)[1], jnp.zeros(0, int)
        return memory.stages.multipliers[1], self.cone.rows.numbers(_near(memory))


def _near(memory: Memory) -> Any:
    return memory.stages and jax.tree.map(lambda array: array[1], memory.stages.near)
