"""The first and second derivatives of one step, and of the path inequalities at one node.

They are taken in z = (x, τ, u), where exp(τ) stretches time. τ is left out if T is fixed.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .._contact.linear import matmul, matvec
from .._contact.stage import Stage, stage_hessian, stage_jacobians
from .integrators import stage_times, through_stages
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


def _join(stepper: Stepper, y: Array, u: Array) -> Array:
    clock = jnp.zeros(int(stepper.system.problem.free_time))
    return jnp.concatenate([y[: stepper.structure.n], clock, u])


def _split(stepper: Stepper, z: Array) -> tuple[Array, Any, Array]:
    """y, the stretch of time, and u."""
    n, m = stepper.structure.n, stepper.structure.m
    stretch = jnp.exp(z[n]) if stepper.system.problem.free_time else 1.0
    return stepper.system.lift(z[:n]), stretch, z[z.size - m :]


def expand_path(stepper: Stepper, t: Array, y: Array, u: Array, seed: Array) -> Expansion:
    """The expansion of the path inequalities."""

    def path(z: Array) -> Array:
        y, stretch, u = _split(stepper, z)
        return stepper.system.path(stretch * t, y, u)

    return expand(path, _join(stepper, y, u), seed)


def expand_step(
    stepper: Stepper, span: Array, y: Array, u: Array, stages: Stage | None, seed: Array
) -> Expansion:
    """The expansion of the y at the end of a step that was taken through `stages`."""
    z = _join(stepper, y, u)
    if stages is not None:
        return _expand_implicit(stepper, span, z, stages, seed)

    def step(z: Array) -> Array:
        y, stretch, u = _split(stepper, z)
        return stepper.step(stretch * span[0], stretch * span[1], y, u, stepper.init(y))[0]

    return expand(step, z, seed)


def _expand_implicit(
    stepper: Stepper, span: Array, z: Array, stages: Stage, seed: Array
) -> Expansion:
    """Differentiate the step with each stage replaced by its tangent, then add their curvature.

    Differentiating the stage's own derivative rule would solve its linear system four times.
    """
    n, size = stepper.structure.n, z.size - stepper.structure.m
    times, a = stage_times(*span)
    cone: Any = stepper.cone
    slopes = jax.vmap(lambda t, stage: stage_jacobians(cone, t, a, stage, size))(
        jnp.stack(times), stages
    )

    def linearized(z: Array, offsets: Array) -> tuple[Array, Array]:
        y, stretch, u = _split(stepper, z)
        inputs = []

        def solved(index: int, b: Array) -> Array:
            q = jnp.append(b, stretch)[:size]
            inputs.append(q)
            change = matvec(slopes[0][index], q - jax.lax.stop_gradient(q))
            return stages.x[index] + change + offsets[index]

        y1 = through_stages(stepper.drift, cone, tuple(stretch * span), y, u, solved)
        return y1, jnp.stack(inputs)

    def pulled(z: Array) -> tuple[tuple, Array]:
        y1, vjp, inputs = jax.vjp(linearized, z, jnp.zeros((2, n)), has_aux=True)
        gradient, stage_seeds = vjp(seed)
        return (y1, gradient, inputs), stage_seeds

    (jacobian, hessian, inputs), stage_seeds = jax.jacfwd(pulled, has_aux=True)(z)
    curved = jax.vmap(functools.partial(stage_hessian, cone), (0, None, 0, 0, 0))
    curvatures = curved(jnp.stack(times), a, stages, slopes, stage_seeds)
    return Expansion(jacobian, hessian + matmul(inputs.mT, matmul(curvatures, inputs)).sum(0))
