"""Each element at the start of a segment: where it stands, and what counts as rounding there."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._contact.linear import matvec
from .._contact.rows import nudge
from .._model.mechanics import frictions_of
from .terms import Mechanics, length, unit

ROUNDING = 1e-11  # of the state's size: the *grain*, to which events are located
BAND = 8.0  # grains, within which a quantity counts as 0
_LEAST_SHARE = 1e-4  # of the largest state, which is the least size of any other
_TINY = 1e-100


class Reading(NamedTuple):
    """Some quantities that an element may hold at 0."""

    value: Array
    grain: Array

    @property
    def above(self) -> Array:
        """Where it is clearly positive."""
        return self.value > BAND * self.grain

    @property
    def below(self) -> Array:
        """Where it is clearly negative."""
        return self.value < -BAND * self.grain

    @property
    def noise(self) -> Array:
        """The value where it counts as 0, and else 0."""
        return jnp.where(self.above | self.below, 0.0, self.value)


class Gauge(NamedTuple):
    """It has no derivatives. Without inertia, `closing` and `slip` hold only their grains."""

    size: Array  # of each state so far
    psi: Reading
    closing: Reading  # ψ'
    pull: Array  # ψ'' with no force
    compliances: Array
    slip: Reading  # its grain has one column
    slip_compliances: Array
    wedging: Array  # what a unit multiplier adds to its compliance through friction, by direction
    levels: Reading
    leaning: Array | None  # how each g changes with each slip, if a bound may switch with those

    def impending(self, sides: Array, directions: Array) -> Array:
        """The sides, where a state on a surface is given the one that these slips would take it to.

        A bound such as `where(v > 0, a, b)` then holds a body at rest by a or b, as it is pulled.
        """
        if self.leaning is None:
            return sides
        lean = (self.leaning * directions).sum((1, 2))
        on = ~(self.levels.above | self.levels.below) & (lean != 0)
        return jnp.where(on, jnp.sign(lean), sides)


def _reading(function: Any, t: Array, x: Array, size: Array, time: Array) -> Reading:
    """A function of (t, x), with the grain that those of its arguments give it."""
    value, slope = jax.linearize(lambda point: function(point[0], point[1:]), jnp.append(t, x))
    changes = jax.vmap(slope)(np.eye(1 + x.size) * jnp.append(time, size))
    return Reading(value, ROUNDING * jnp.abs(changes).sum(0) + _TINY)


def _sizes(law: Mechanics, before: Array, x: Array, move: Array) -> Array:
    size = jnp.maximum(before, jnp.maximum(jnp.abs(x), jnp.abs(move[: x.size])))
    return jnp.maximum(size, _LEAST_SHARE * size.max())


def _slip(law: Mechanics, t: Array, x: Array, size: Array, time: Array) -> Reading:
    """Without inertia it is a distance, which the start of a segment says nothing of."""
    matrix, offset, _ = law.slips(t, x)
    grain = matvec(length(matrix.mT), law.rate_of(size))
    grain += length(offset) * (1.0 if law.positions else time)
    value = matvec(matrix, law.rate_of(x)) + offset if law.positions else 0 * offset
    return Reading(value, ROUNDING * grain[:, None] + _TINY)


@jax.jit
def gauge_at(law: Mechanics, step: Array, t: Array, x: Array, u: Array, past: tuple) -> Gauge:
    """Within a step of this length. `past` has the sides of the surfaces, and the sizes so far."""
    law, step, t, x, u, (sides, size) = lax.stop_gradient((law, step, t, x, u, past))
    drive, contacts, slips = law.drive(t, x, u, sides), law.contacts(t, x), law.slips(t, x)
    size = _sizes(law, size, x, step * drive.drift)
    point = t, x, size, t + step

    def closing(t: Array, x: Array) -> Array:
        return law.closing(t, x, law.drive(t, x, u, sides).drift)

    psi = _reading(lambda t, x: law.system.constraints(t, nudge(x)), *point)
    rate, pull = Reading(0 * psi.value, psi.grain), 0 * psi.value
    if law.positions:
        rate = _reading(closing, *point)
        pull = jax.jvp(closing, (t, x), (jnp.ones(()), drive.drift[: x.size]))[1]

    def levels(t: Array, x: Array) -> Array:
        return law.drive(t, nudge(x), u, sides).levels

    leaning = None
    if (
        law.positions
        and drive.levels.size
        and any(callable(one.bound) for one in frictions_of(law.problem.friction))
    ):
        slopes = law.rate_of(jax.jacfwd(levels, 1)(t, x))
        leaning = (slopes[:, None, None] * slips.matrix).sum(-1) * (law.softness[2] == 0)[
            :, None, None
        ]
    wedging = matvec(slips.moves, law.per_slip(contacts.normals))
    return Gauge(
        size=size,
        psi=psi,
        closing=rate,
        pull=pull,
        compliances=jnp.abs(contacts.compliances) + _TINY,
        slip=_slip(law, *point),
        slip_compliances=(slips.matrix * slips.moves).sum(-1).max(-1) + _TINY,
        wedging=law.grips(drive.bounds, contacts, slips)[:, None] * wedging,
        levels=_reading(levels, *point),
        leaning=leaning,
    )


def jams(law: Mechanics, gauge: Gauge) -> Array:
    """Painlevé's paradox: a contact slides, and its friction pulls it in more than it pushes."""
    lasting = ~(gauge.psi.below | gauge.closing.below | gauge.closing.above)
    slides = length(gauge.slip.value) > BAND * gauge.slip.grain[:, 0]
    added = jnp.where(slides, (gauge.wedging * unit(gauge.slip.value)).sum(-1), 0.0)
    rigid = (law.softness[0] == 0) & ~law.structure.layout.equalities
    return (rigid & lasting & (gauge.compliances + matvec(1.0 * law.loads.T, added) < 0)).any()
