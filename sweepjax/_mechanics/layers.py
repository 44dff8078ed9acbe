"""The force of a soft contact, as a curve (ψ(w), λ(w)) on which Newton's method cannot overflow.

ψ is linear in w where the contact is open, and λ where it is closed. Under inertia the force is
φ + ζ·√(2mφ/σ)·ψ', with φ = σ·gain·exp(ψ/σ) and the contact's effective mass m. A lone impact then
has the restitution exp(−πζ/√(1 − ζ²)) at every σ and every speed.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .terms import Mechanics, length

_LINEAR = 30.0  # beyond ± this, softplus is the identity or the exponential, to rounding
_BREAKAWAY = 100.0  # δ at the level 1
_DIAGONAL = 0.3  # of the scheme's matrix, roughly


def friction_share(law: Mechanics, trial: Array, width: Array) -> Array:
    """The share s of its bound that a soft friction has, if s + its slip is `trial`.

    The slip is width·s·δ/(1 + δ − |s|). A large δ makes that linear. Under a barrier δ falls with
    the level, so that a body feels from afar that it is about to break away.
    """
    level = jnp.sqrt(law.problem.nominal_horizon / law.penalty.lead)
    delta = lax.stop_gradient(jnp.where(law.penalty.barrier > 0, _BREAKAWAY / level, 1e8))
    size, pole, give = length(trial)[:, None], 1 + delta, width * delta
    root = jnp.sqrt((pole - size) ** 2 + give * (give + 2 * (pole + size)) + 1e-200)
    return trial * 2 * pole / (pole + give + size + root)


class Curve(NamedTuple):
    """That of each constraint. Rigid ones get a harmless stand-in."""

    softness: Array
    log_gain: Array
    barrier: Array
    width: Array  # the ψ that a unit of w stands for,
    log_unit: Array  # and the logarithm of the force

    @classmethod
    def of(cls, law: Mechanics, compliances: Array, step: Array) -> "Curve":
        """With units in which a step of this length trades ψ for force one to one."""
        softness = jnp.where(law.softness[0] > 0, law.softness[0], 1.0)
        log_gain = law.split(jnp.asarray(law.penalty.log_gain))[0]
        log_gain += jnp.log(softness) if law.positions else 0.0
        barrier = jnp.asarray(law.penalty.barrier > 0) & (not law.positions)
        give = compliances * (_DIAGONAL * step) ** (2 if law.positions else 1)
        width = jnp.where(barrier, jnp.sqrt(softness * jnp.exp(log_gain) * give), softness)
        units = lax.stop_gradient((width, jnp.log(width / give)))
        return cls(softness, log_gain, barrier, *units)

    def at(self, w: Array) -> tuple[Array, Array]:
        """ψ and ln λ."""
        gentle = jnp.log(jax.nn.softplus(jnp.maximum(w, -_LINEAR)))
        gentle = jnp.where(w > -_LINEAR, gentle, w)
        log_force = self.log_unit + jnp.where(self.barrier, jnp.arcsinh(w / 2), gentle)
        exponent = log_force - self.log_gain
        pole = -jnp.expm1(jnp.where(self.barrier, -exponent, 0.0))
        return self.softness * jnp.where(self.barrier, pole, exponent), log_force

    def guess(self, psi: Array, force: Array) -> Array:
        """The w of this ψ, but of no force far over the last one and what it takes to push out."""
        depth = psi / self.softness
        exponent = jnp.where(self.barrier, -jnp.log(jnp.maximum(1 - depth, 1e-100)), depth)
        most = 2 * jnp.abs(force) * jnp.exp(-self.log_unit) + 1 + jnp.maximum(psi, 0) / self.width
        own = jnp.minimum(self.log_gain + exponent - self.log_unit, jnp.log(most))
        size = jnp.exp(jnp.maximum(own, -_LINEAR))
        gentle = jnp.where(own > -_LINEAR, size + jnp.log(-jnp.expm1(-size)), own)
        return jnp.where(self.barrier, 2 * jnp.sinh(own), gentle)

    def damping(self, log_force: Array, compliances: Array, restitution: Array) -> Array:
        """The force for a unit of ψ' that gives an impact this restitution."""
        loss = -jnp.log(jnp.maximum(restitution, 1e-300))
        ratio = loss / jnp.sqrt(np.pi**2 + loss**2)
        return ratio * jnp.exp(log_force / 2) * jnp.sqrt(2 / (compliances * self.softness + 1e-200))
