"""The exponential penalty, in a form that holds for every γ up to and including ∞."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._core.arguments import is_traced


class Penalty(NamedTuple):
    """The multipliers λ_i = exp(log_gain_i + ψ_i / softness_i).

    The paper's γ·exp(γψ) has softness 1/γ and log_gain ln γ. Softness 0 is the normal cone.
    """

    softness: Any
    log_gain: Any

    @classmethod
    def uniform(cls, gamma: Any, size: int) -> "Penalty":
        """The paper's penalty, with one γ for all constraints."""
        xp = jnp if is_traced(gamma) else np
        log_gain = xp.log(xp.where(xp.isinf(gamma), 1.0, gamma))
        return cls(xp.full(size, 1 / gamma), xp.full(size, log_gain))


def reach_of(penalty: Penalty) -> Any:
    """The gap between two discs beyond which their multiplier is under exp(−23), about 1e-10."""
    xp = jnp if is_traced(penalty) else np
    return penalty.softness[0] * xp.maximum(23.0 + penalty.log_gain[0], 1.0)


def wright_omega(z: Array) -> Array:
    """The solution ω of ω + ln ω = z, to about 1e-13 relative."""
    bounded = jnp.maximum(z, -600.0)
    # Winitzki's approximation of Lambert's W, at exp(z): within 2 %.
    softplus = jnp.maximum(bounded, 0.0) + jnp.log1p(jnp.exp(-jnp.abs(bounded)))
    omega = softplus * (1 - jnp.log1p(softplus) / (2 + softplus))
    # One step of sixth order: ω(1 + e) solves the equation if e − p·(e − ln(1 + e)) = s.
    p = 1 / (1 + omega)
    s = (bounded - omega - jnp.log(omega)) * p
    fifth = p * (-1 / 5 + p * (13 / 12 + p * (-7 / 4 + p * 7 / 8)))
    fourth = p * (1 / 4 + p * (-5 / 6 + p * 5 / 8))
    omega += omega * s * (1 + s * (p / 2 + s * (p * (p / 2 - 1 / 3) + s * (fourth + s * fifth))))
    return jnp.where(z > -600.0, omega, 0.0)
