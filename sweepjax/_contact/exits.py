"""The event of a disc that leaves by an exit, within a step of two stages.

Whatever it pushes stops being pushed at that time, which moves with the state. So its time is
found from the first stage's velocity, and differentiated. The first stage's forces act until then.
The second stage, in which the disc is absent, stands for the rest of the step.
"""

import dataclasses

import jax.numpy as jnp
from jax import Array, lax

from .blocks import take
from .crowd import ListedRows
from .rows import Rows
from .stage import Stage

_LEAST_REST = 0.05  # of the step, which is always left to the second stage


@dataclasses.dataclass
class Exits:
    """The departures in the step from x0 at the time t0, whose first stage is at `middle`."""

    rows: ListedRows
    t0: Array
    middle: Array
    t1: Array
    x0: Array  # (n,)

    def _times(self, x: Array) -> Array:
        """How long after t0 each disc leaves, if the first stage ends at x. (discs,)"""
        before, after = (self.rows.discs.to_exits(point) for point in (self.x0, x))
        nears, length = after < before, self.t1 - self.t0
        way, gain = jnp.where(nears, before, 0.0), jnp.where(nears, before - after, 1.0)
        times = jnp.maximum((self.middle - self.t0) * way / gain, -length)
        return jnp.where(nears | (before <= 0), times, 2 * length)

    def leaving(self, x: Array) -> Array:
        """Which discs leave within the step, or should just have left. (discs,)"""
        return self._times(x) <= self.t1 - self.t0

    def departure(self, first: Stage, force: Array, leaving: Array) -> tuple[Array, Array, Array]:
        """Whether a disc leaves while it pushes, the impulse until then, and the time that is left.

        The `first` stage and its `force`, (n,), come with their derivatives. If several discs
        leave, all contacts act until the first does, and each one's own until it does itself.
        """
        near, length = first.near, self.t1 - self.t0
        multipliers = first.multipliers[: near.first.size]
        own = jnp.where(leaving, self._times(first.x), 2 * length)
        pushing = (multipliers > 0) & (take(leaving, near.first) | take(leaving, near.second))

        def until_then() -> tuple[Array, Array]:
            ends = jnp.minimum(take(own, near.first), take(own, near.second))
            soonest = jnp.where(pushing, ends, length).min()
            soonest = jnp.minimum(soonest, (1 - _LEAST_REST) * length)
            longer = jnp.where(pushing, (ends - soonest) * multipliers, 0.0)
            longer = jnp.pad(longer, (0, first.multipliers.size - longer.size))
            further = self.rows.reaction(self.middle, first.x, longer, near)[0]
            return soonest * force - further, length - soonest

        impulse, rest = lax.cond(pushing.any(), until_then, lambda: (force, length))
        return pushing.any(), impulse, rest


def exits_of(rows: Rows, span: tuple[Array, Array], middle: Array, x0: Array) -> Exits | None:
    """The departures in a step, or None if no disc can leave."""
    leaves = isinstance(rows, ListedRows) and rows.discs.exits is not None
    return Exits(rows, span[0], middle, span[1], x0) if leaves else None  # type: ignore[arg-type]
