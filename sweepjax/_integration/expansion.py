"""The first and second derivatives of one step, and of the path inequalities at one node.

They are taken in z = (x, τ, free values, the interval's two shares, u), where exp(τ) stretches
time. Of the three in the middle, z holds those that the problem has, as changes from the present.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._contact.linear import matmul, matvec
from .._contact.stage import Stage, stage_hessian, stage_jacobians
from .._mechanics.replay import segment_near
from .decision import Clock
from .schemes import Step, stage_times
from .stepper import Stepper


class Expansion(NamedTuple):
    """The Jacobian of some outputs, and the Hessian of their sum weighted by a seed."""

    jacobian: Any
    hessian: Any


def expand(function: Any, z: Array, seed: Array) -> Expansion:
    """The expansion of a smooth function, in one forward pass over one reverse pass."""

    def pulled(z: Array) -> tuple[Array, Array]:
        outputs, vjp = jax.vjp(function, z)
        return outputs, vjp(seed)[0]

    return Expansion(*jax.jacfwd(pulled)(z))


def chained(later: Expansion, step: Expansion, n: int) -> Expansion:
    """The expansion of `later` after `step`. All but x passes through; row n gathers the cost."""
    rows, size = later.jacobian.shape
    passed = np.arange(size) >= n

    def pulled_back(matrix: Array) -> Array:
        return matmul(matrix[:, :n], step.jacobian[:n]) + matrix * passed

    cost = (np.arange(rows) == n)[:, None] * step.jacobian[n:].sum(0)
    hessian = pulled_back(pulled_back(later.hessian).T) + step.hessian
    return Expansion(pulled_back(later.jacobian) + cost, hessian)


class Chart:
    """The coordinates z in the interval of `clock`, whose control is u."""

    def __init__(self, stepper: Stepper, values: Any, clock: Clock, u: Array) -> None:
        self.stepper, self.values, self.clock, self.u = stepper, values, clock, u
        structure, timed = stepper.structure, stepper.system.problem.free_time
        self.cuts = np.cumsum([structure.n, timed, structure.k, 2 * (clock.shares is not None)])
        self.size = self.cuts[-1] + structure.m

    def _join(self, y: Array) -> Array:
        n = self.cuts[0]
        return jnp.concatenate([y[:n], jnp.zeros(self.cuts[-1] - n), self.u])

    def _split(self, z: Array) -> tuple[Stepper, Clock, Array, Array]:
        (x, tau, values, shares, u), clock = jnp.split(z, self.cuts), self.clock
        clock = clock._replace(horizon=clock.horizon * jnp.exp(tau[0])) if tau.size else clock
        clock = clock._replace(shares=clock.shares + shares) if shares.size else clock
        stepper = self.stepper.at(self.values + values if values.size else None)
        return stepper, clock, stepper.system.lift(x), u

    def expand_path(self, position: Array, y: Array, seed: Array) -> Expansion:
        """The expansion of the path inequalities."""

        def path(z: Array) -> Array:
            stepper, clock, y, u = self._split(z)
            return stepper.system.path(clock.time_at(position), y, u)

        return expand(path, self._join(y), seed)

    def expand_step(self, ends: Array, y: Array, stages: Stage | None, seed: Array) -> Expansion:
        """The expansion of the y at the end of a step that was taken through `stages`."""
        if stages is not None and self.stepper.plain and self.cuts[1] == self.cuts[-1]:
            return self._expand_by_stages(self.clock.time_at(ends), self._join(y), stages, seed)
        if self.stepper.by_segments(ends[0], ends[1], self.u, stages) is not None:
            return self._expand_by_segments(ends, y, stages, seed)

        def step(z: Array) -> Array:
            stepper, clock, y, u = self._split(z)
            t0, t1 = clock.time_at(ends)
            return stepper.replay(t0, t1, y, u, stages)

        return expand(step, self._join(y), seed)

    def _expand_by_segments(self, ends: Array, y: Array, stages: Any, seed: Array) -> Expansion:
        """By the chain rule, with the time since the step began as one more state.

        Differentiating a loop over the segments twice takes three times as long to compile.
        """
        n, seed = self.cuts[0] + 1, jnp.pad(seed, (1, self.cuts[0] + 1 - seed.size))

        def reverse(count: Array, later: Expansion) -> Expansion:
            taken = self.stepper.by_segments(ends[0], ends[1], self.u, stages).taken(
                stages.count - 1 - count
            )

            def posed(z: Array) -> tuple:
                stepper, clock, y, u = self._split(z[1:])
                t0, t1 = clock.time_at(ends)
                replay = stepper.by_segments(t0, t1, u, stages)
                return replay, jnp.append(z[0], y)

            own = jnp.append(matvec(later.jacobian[:, :n].T, seed), seed[n])[: 1 + y.size]
            z = jnp.append(taken.start[0], self._join(taken.start[1:]))
            return chained(later, expand(segment_near(taken, posed, z), z, own), n)

        rows = np.eye(n + 1, 1 + self.size) * (np.arange(n + 1) < n)[:, None]
        last = Expansion(jnp.asarray(rows), jnp.zeros((1 + self.size,) * 2))
        whole = jax.lax.fori_loop(0, stages.count, reverse, last)
        return Expansion(whole.jacobian[1 : 1 + y.size, 1:], whole.hessian[1:, 1:])

    def _expand_by_stages(self, span: Array, z: Array, stages: Stage, seed: Array) -> Expansion:
        """Differentiate the step with each stage replaced by its tangent, then add their curvature.

        Differentiating the stage's own derivative rule solves its linear system four times.
        """
        (n, size), (times, a) = self.cuts[:2], stage_times(*span)
        assert self.stepper.plain is not None
        drift, cone = self.stepper.plain
        slopes = jax.vmap(lambda t, stage: stage_jacobians(cone, t, a, stage, size))(
            jnp.stack(times), stages
        )

        def linearized(z: Array, offsets: Array) -> tuple[Array, Array]:
            (_, _, y, u), inputs = self._split(z), []
            stretch = jnp.exp(z[n]) if size > n else 1.0

            def solved(index: int, b: Array, a: Array) -> Stage:
                q = jnp.append(b, stretch)[:size]
                inputs.append(q)
                change = matvec(slopes[0][index], q - jax.lax.stop_gradient(q))
                x = stages.x[index] + change + offsets[index]
                return Stage(x, stages.multipliers[index], None)

            y1 = Step(drift, cone, tuple(stretch * span), y, u).through(solved)
            return y1, jnp.stack(inputs)

        def pulled(z: Array) -> tuple[tuple, Array]:
            y1, vjp, inputs = jax.vjp(linearized, z, jnp.zeros((2, n)), has_aux=True)
            gradient, stage_seeds = vjp(seed)
            return (y1, gradient, inputs), stage_seeds

        (jacobian, hessian, inputs), stage_seeds = jax.jacfwd(pulled, has_aux=True)(z)
        curved = jax.vmap(functools.partial(stage_hessian, cone), (0, None, 0, 0, 0))
        curvatures = curved(jnp.stack(times), a, stages, slopes, stage_seeds)
        return Expansion(jacobian, hessian + matmul(inputs.mT, matmul(curvatures, inputs)).sum(0))
