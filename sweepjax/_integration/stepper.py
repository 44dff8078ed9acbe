"""One step of a problem under an integrator, as all time loops take it.

Time is measured in control intervals: position p in [0, N] is the time t = T·p/N.
"""

from typing import Any

import diffrax
import jax
import jax.numpy as jnp
from jax import Array

from .._contact.cone import EXACT, Cone, Leeway
from .._contact.passage import Chord, crosses, overreach
from .._contact.penalty import Penalty
from .._core.status import Status
from .._model.structure import Structure, System
from .integrators import Integrator, Memory


class Stepper:
    """A system, a penalty and an integrator, put together inside compiled code."""

    def __init__(
        self,
        structure: Structure,
        integrator: Integrator,
        data: Array,
        penalty: Penalty,
        leeway: Leeway = EXACT,
    ) -> None:
        self.structure = structure
        self.integrator = integrator
        self.system = System(structure, data)
        self.cone = Cone(structure, self.system.problem, penalty, leeway) if structure.r else None
        self.drift = drift = diffrax.ODETerm(self.system.drift)
        self.terms = drift if self.cone is None else diffrax.MultiTerm(drift, self.cone)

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

    def _passage(self, ts: tuple, ys: tuple, memory: Memory) -> tuple[System, Any, Chord]:
        """A step as `passage` looks at it, with no derivatives."""
        near = memory.stages and jax.tree.map(lambda array: array[1], memory.stages.near)
        chord = Chord(jnp.stack(ts), jnp.stack(ys)[:, : self.structure.n])
        problem, near, chord = jax.lax.stop_gradient((self.system.problem, near, chord))
        return System(self.structure, problem), near, chord

    def overreach(self, ts: tuple, ys: tuple, memory: Memory, allowed: Array) -> Array:
        """Over 1 if the step between these ends, which left `memory`, may skip a contact."""
        return overreach(*self._passage(ts, ys, memory), allowed[: self.structure.n])

    def crosses(self, ts: tuple, ys: tuple, memory: Memory) -> Array:
        """Whether that step went through an obstacle."""
        return crosses(*self._passage(ts, ys, memory))

    def contacts(self, t: Array, y: Array, memory: Memory) -> tuple[Array, Array]:
        """The multipliers at the end of a step, and for a crowd which constraints they are of."""
        nothing = jnp.zeros(0, int)
        if self.cone is None:
            return jnp.zeros(0), nothing
        if memory.stages is None:
            return self.cone.multipliers(self.system.constraints(t, y[: self.structure.n])), nothing
        near = memory.stages.near
        if near is None:
            return memory.stages.multipliers[1], nothing
        last = type(near)(*(array[1] for array in near))
        return memory.stages.multipliers[1], self.cone.row_numbers(last)
