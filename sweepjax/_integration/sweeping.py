"""The law of the sweeping process, x' ∈ f − E·N_C(x), under any of the three integrators."""

from typing import Any

import diffrax
import jax
import jax.numpy as jnp
from jax import Array

from .._contact.cone import Cone
from .integrators import Implicit
from .schemes import Memory
from .stepper import Plain, Stepper


class Sweeping(Stepper):
    """A stage that fails is split if the step is final, and where such failures are common."""

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        structure, problem = self.structure, self.system.problem
        splits = self.final or structure.stiff or structure.large
        staged = structure.r or (structure.stiff and isinstance(self.integrator, Implicit))
        self.cone = Cone(structure, problem, self.penalty, self.leeway, splits) if staged else None
        drift = diffrax.ODETerm(self.system.drift)
        self.terms = drift if self.cone is None else diffrax.MultiTerm(drift, self.cone)
        symmetric = problem.mobility is None and not (
            structure.stiff or any(structure.layout.equal)
        )
        self.plain = Plain(drift, self.cone) if symmetric and self.cone else None

    def init(self, y: Array) -> Memory:
        return self.integrator.init(self.terms, 0.0, 0.0, y, None)

    def _step(self, t0: Array, t1: Array, y: Array, u: Array, memory: Memory, jumped: Any) -> tuple:
        y1, bend, _, memory, _ = self.integrator.step(self.terms, t0, t1, y, u, memory, jumped)
        return y1, bend, memory

    def replay(
        self, t0: Array, t1: Array, y: Array, u: Array, stages: Any, order: int = 2
    ) -> Array:
        return self.integrator.replay(self.terms, t0, t1, y, u, stages)

    def _near(self, memory: Memory) -> Any:
        return memory.stages and jax.tree.map(lambda array: array[1], memory.stages.near)

    def presence(self, memory: Memory) -> Any:
        return getattr(self._near(memory), "present", None)

    def resumed(self, memory: Memory, presence: Any) -> Memory:
        assert memory.stages is not None and self.cone is not None
        near = memory.stages.near
        radii = jnp.broadcast_to(self.cone.rows.radii(0.0), near.radii.shape)  # type: ignore[attr-defined]
        near = near._replace(present=jnp.stack([presence, presence]), radii=radii)
        return memory._replace(stages=memory.stages._replace(near=near))

    def contacts(self, t: Array, y: Array, u: Array, memory: Memory) -> tuple[Array, Array]:
        if self.cone is None:
            return jnp.zeros(0), jnp.zeros(0, int)
        if memory.stages is None:
            return self.cone.forces(t, y[: self.structure.n], u)[1], jnp.zeros(0, int)
        # A state that glides along the boundary is kept on it by pushes that are only rounding.
        acts = memory.pushed | self.penalty.softness.any() | self.structure.stiff
        return acts * memory.stages.multipliers[1], self.cone.rows.numbers(self._near(memory))
