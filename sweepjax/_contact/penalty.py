"""The penalty that stands for the normal cone, for every γ up to and including ∞."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._core.arguments import is_traced, library

_LONGEST_RAMP = 1e2  # the level whose ramp the softer ones keep
_UNDERFLOW = 600.0  # exp(−this) counts as 0
_ASYMPTOTIC = 1e4  # from here on, four terms of its series give ω to 1e-13


class Penalty(NamedTuple):
    """The multipliers λ_i = gain_i·exp(ψ_i / softness_i).

    The paper's γ·exp(γψ) has softness 1/γ and gain γ. Softness 0 is the normal cone.

    With `barrier` = 1, the exponent is −ln(1 − ψ_i / softness_i). That describes the same set, but
    the force falls like 1/gap, as in an interior-point method, and so is felt from afar.

    On a start that moves with the free values, the force acts for the time `lead` beforehand. That
    takes the place of the paper's shift, and is smooth in those values.

    Where there are events, each control takes over from the last within the time `ramp`. That
    rounds off the kink that the cost has where an event falls on a control time.
    """

    softness: Any
    log_gain: Any
    barrier: Any = 0.0
    lead: Any = 1.0
    ramp: Any = 0.0

    @classmethod
    def uniform(cls, gamma: Any, size: int) -> "Penalty":
        """The paper's penalty, with one γ for all constraints."""
        xp = jnp if is_traced(gamma) else np
        gain = xp.where(xp.isinf(gamma), 1.0, gamma)
        return cls(xp.full(size, 1 / gamma), xp.full(size, xp.log(gain)), 0.0, 1 / gain)

    def values(self, log_multipliers: Array) -> Array:
        """The ψ at which the multipliers have these logarithms."""
        exponent = log_multipliers - self.log_gain
        inverse = -jnp.expm1(-self.barrier * exponent)
        return self.softness * jnp.where(self.barrier > 0, inverse, exponent)

    def widths(self, log_multipliers: Array) -> Array:
        """dψ/d(ln λ): the width of the boundary layer there."""
        return self.softness * jnp.exp(self.barrier * (self.log_gain - log_multipliers))

    def unfelt(self, values: Array) -> Array:
        """Where these ψ give no force that a float can hold."""
        return (values < -self.softness * (_UNDERFLOW + self.log_gain)) & (self.barrier == 0)

    def pushes(self, total: Array, slopes: Array, a: Array) -> tuple[Array, Array]:
        """The pushes ν = a·λ·|∇ψ| at which ν + ψ/|∇ψ| = `total`, and the layer widths in x."""
        widths = self.softness / slopes
        safe = jnp.maximum(widths, 1e-200)

        def cone() -> tuple[Array, Array]:
            return jnp.maximum(total, 0.0), widths

        def exponential() -> tuple[Array, Array]:
            shift = self.log_gain + jnp.log(a * slopes / safe)
            z = jnp.minimum(total / safe, 1e250) + shift
            far = ((z > _ASYMPTOTIC) | (z < -_UNDERFLOW)).all()
            return safe * lax.cond(far, _far_omega, wright_omega, z), widths

        def barrier() -> tuple[Array, Array]:
            # The push and the gap have a known product and a known difference.
            product, difference = a * self.softness * jnp.exp(self.log_gain), total - widths
            larger = (jnp.abs(difference) + jnp.sqrt(difference**2 + 4 * product)) / 2
            pair = larger, product / larger
            return jnp.where(difference > 0, *pair), jnp.where(difference > 0, *pair[::-1])

        kind = (widths.max(initial=0.0) > 0) * (1 + (self.barrier > 0))
        return lax.switch(kind, (cone, exponential, barrier))


class Forces(NamedTuple):
    """The scales of each ψ_i, which give a penalty for each *level*: γ in those scales."""

    depths: Any
    log_rates: Any  # of the multiplier that would stop a typical motion
    swings: Any  # by how much that motion changes ψ_i
    horizon: Any
    hardening: Any  # the level from which each is rigid. One that ever is has no barrier
    ramp: Any = 0.0  # at the level 1

    @classmethod
    def unit(cls, size: int) -> "Forces":
        """Those under which a level is the paper's γ."""
        return cls(np.ones(size), np.zeros(size), np.ones(size), 1.0, np.full(size, np.inf))

    def penalty(self, level: Any, barrier: Any = False) -> Penalty:
        """γ·exp(γψ) with γ = `level`, in units in which each ψ_i and its speed are about 1.

        Or the `barrier` λ = κ/gap that, over the horizon, clears a gap of 1/`level` of the swing.
        Its pole lies just outside the set, so that a set with no interior has room for it.
        """
        xp = library(level, self.depths)
        poles, finite = barrier & (self.hardening == np.inf), level < np.inf
        softness = (level < self.hardening) * self.depths / xp.where(poles, level**2, level)
        log_gain = self.log_rates + xp.log(xp.where(poles, self.swings / self.depths, level))
        lead = xp.where(finite, self.horizon / xp.where(barrier, level**2, level), 1.0)
        log_gain = xp.where(finite, log_gain, 0.0)
        return Penalty(
            softness, log_gain, 1.0 * barrier, lead, self.ramp / xp.maximum(level, _LONGEST_RAMP)
        )

    def gamma(self, level: Any) -> Any:
        """The smallest γ_i of that penalty, in the problem's units."""
        return level / self.depths.max() if self.depths.size else np.inf


def normal_cone(size: int) -> Penalty:
    """γ = ∞ for so many constraints: the sweeping process itself."""
    return Penalty(np.zeros(size), np.zeros(size))


def reach_of(penalty: Penalty, entry: int = 0) -> Any:
    """The gap beyond which a multiplier is under exp(−23), about 1e-10; by default, a pair's."""
    xp = jnp if is_traced(penalty) else np
    return penalty.softness[entry] * xp.maximum(23.0 + penalty.log_gain[entry], 1.0)


def _far_omega(z: Array) -> Array:
    """`wright_omega` outside the boundary layer, where firm stages spend nearly all their steps."""
    large = jnp.maximum(z, _ASYMPTOTIC)
    log, inverse = jnp.log(large), 1 / large
    return jnp.where(z > 0, large - log + log * inverse * (1 + (log / 2 - 1) * inverse), 0.0)


def wright_omega(z: Array) -> Array:
    """The solution ω of ω + ln ω = z, to about 1e-13 relative."""
    bounded = jnp.maximum(z, -_UNDERFLOW)
    # Winitzki's approximation of Lambert's W, at exp(z): within 2 %.
    softplus = jnp.maximum(bounded, 0.0) + jnp.log1p(jnp.exp(-jnp.abs(bounded)))
    omega = softplus * (1 - jnp.log1p(softplus) / (2 + softplus))
    # One step of sixth order: ω(1 + e) solves the equation if e − p·(e − ln(1 + e)) = s.
    p = 1 / (1 + omega)
    s = (bounded - omega - jnp.log(omega)) * p
    fifth = p * (-1 / 5 + p * (13 / 12 + p * (-7 / 4 + p * 7 / 8)))
    fourth = p * (1 / 4 + p * (-5 / 6 + p * 5 / 8))
    omega += omega * s * (1 + s * (p / 2 + s * (p * (p / 2 - 1 / 3) + s * (fourth + s * fifth))))
    return jnp.where(z > -_UNDERFLOW, omega, 0.0)
