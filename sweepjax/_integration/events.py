"""Finding the switches of a problem: the times at which one of its functions changes formula."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._model.structure import Structure, System
from .decision import Clock, Decision

_ROUNDING = 1e-15
_WIDTH = 1e-11  # of the horizon: switches this near each other or a node count as one with it
_MOST_DOUBTS = 400  # pieces of one step, after which only their ends are compared


class Timeline(NamedTuple):
    """The switches of a system's functions, or of the named ones, by position on a grid."""

    system: System
    time_at: Callable[[Array], Array]
    names: Sequence[str] = ()

    @classmethod
    def of(cls, system: System, decision: Decision, intervals: int) -> "Timeline":
        """That of a decision, whose rows may be padded."""
        clock = Clock(decision.horizon, intervals, decision.shares)

        def time_at(position: Array) -> Array:
            return clock.during(jnp.minimum(position, intervals - 1).astype(int)).time_at(position)

        return cls(system.at(decision.values), time_at)

    def branches(self, position: Array) -> Array:
        """See `System.branches`."""
        return self.system.branches(self.time_at(position), self.names)

    def until_switch(self, start: Array, end: Array, width: Any) -> tuple[Array, Array]:
        """Where a step from `start` toward `end` must stop, and whether it crosses a switch.

        A step stops just before the next switch. One about `width` long then crosses it. The way
        is cleared piece by piece, and a piece that has a switch or may hide one is halved.
        """
        first = self.branches(start)

        def clear(state: tuple) -> tuple:
            count, low, piece, high, found = state
            ahead = jnp.minimum(low + piece, high)
            switched = (self.branches(ahead) != first).any()
            doubt = self.system.may_hide_switch(self.time_at(low), self.time_at(ahead), self.names)
            blocked = switched | doubt & (ahead - low > width) & (count < _MOST_DOUBTS)
            piece = (ahead - low) * jnp.where(blocked, 0.5, 2.0)
            low, high = jnp.where(blocked, low, ahead), jnp.where(switched, ahead, high)
            piece = jnp.where(found | switched, jnp.minimum(piece, (high - low) / 2), piece)
            return count + 1, low, piece, high, found | switched

        past = jnp.where(end - start < 3 * width, end, start + 2 * width)
        crossing = (self.branches(past) != first).any()
        begin = 0, jnp.where(crossing, end, past), end - start, end, False
        # Steep data can rise far within `width`, so the switch itself is found to rounding.
        _, before, *_, found = lax.while_loop(lambda s: s[3] - s[1] > _ROUNDING * end, clear, begin)
        before = jnp.where(found, jnp.minimum(before, end - width), end)
        return jnp.where(crossing, past, before), crossing

    def moving(self, switch: Array, width: Array) -> Array:
        """A switch known to `width`, with its first two derivatives in the system's numbers.

        Each step of the chord method moves nothing, and makes one more order right.
        """
        changed = self.branches(switch - width) != self.branches(switch + width)
        order = np.arange(changed.size)  # a choice comes before those that follow from it
        first = order == jnp.where(changed, order, changed.size).min()

        def level(position: Array) -> Array:
            levels = self.system.levels(self.time_at(position - width), self.names)
            return jnp.where(first, levels, 0.0).sum()

        slope = lax.stop_gradient(jax.jvp(level, (switch,), (jnp.ones(()),))[1])
        for _ in range(2):
            left = level(switch)
            switch -= (left - lax.stop_gradient(left)) / jnp.where(slope != 0, slope, np.inf)
        return switch

    def snapped(self, positions: Array, substeps: Array) -> Array:
        """Equal steps, with two nodes moved to either side of each switch that a step has.

        A step across a switch is only of first order. The control times stay where they are.
        """

        def visit(k: Array, positions: Array) -> Array:
            interval, start, end = k // substeps, k / substeps, (k + 1) / substeps
            before, crossing = self.until_switch(start, end, width := _WIDTH * end)
            place = jnp.where(crossing, start, before - width / 2)
            place = jnp.clip(place, interval + width / 2, interval + 1 - 3 * width)
            node = interval * substeps + jnp.clip(k % substeps, 1, substeps - 2)
            old = lax.dynamic_slice_in_dim(positions, node, 2)
            new = jnp.where(crossing | (before < end), place + np.array([0, 2]) * width, old)
            return lax.dynamic_update_slice_in_dim(positions, new, node, 0)

        if not self.system.structure.switching:
            return positions
        steps = jnp.where(substeps > 2, substeps * positions[-1].astype(int), 0)
        return lax.fori_loop(0, steps, visit, positions)


def _outpaced(structure: Structure, steps: int, data: Array, horizon: Array) -> Array:
    system, width = System(structure, data), _WIDTH * steps
    line = Timeline(system, lambda position: position * (horizon / steps), ["constraints"])

    def twice(start: Array) -> Array:
        end = start + 1 - width

        def past_next(_: Array, position: Array) -> Array:
            return jnp.minimum(line.until_switch(position, end, width)[0] + 2 * width, end)

        return lax.fori_loop(0, 2, past_next, start + width) < end

    return lax.map(twice, jnp.arange(steps, dtype=float)).any()


def outpaced(structure: Structure, steps: int, data: Any, horizon: Any) -> Array:
    """Whether the set switches more than once within one of so many equal steps."""
    key = "outpaced", steps
    if key not in structure.programs:
        structure.programs[key] = jax.jit(functools.partial(_outpaced, structure, steps))
    return structure.programs[key](data, horizon)
