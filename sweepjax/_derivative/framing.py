"""The optimum of a smoothed problem, as a solution of the conditions of its `Chain`."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._transcription.variables import LEAST_SPAN
from .chain import STIFF, Bounded, Chain, Frame, Numbers, Steps, padded
from .kinks import kinks_along
from .linear import Unknowns
from .peaks import Peaks, multipliers_of, peaks_of, without_twins
from .smoothing import Optimum, Smoothed

# A step along the forces against this curvature puts onto its bound whatever presses against one.
_FINDING = 1e2
_LEAST_ROOM = 1e-7  # of a constraint's size
_JUMP = 1e-9  # of x0: a smaller move onto C(0) is rounding


class Framing:
    """Lays one smoothed optimum out along the links."""

    def __init__(self, chain: Chain, numbers: Numbers, optimum: Optimum, found: Smoothed) -> None:
        self.chain, self.numbers, self.optimum, self.found = chain, numbers, optimum, found
        self.structure, self.scales = chain.structure, optimum.scales
        self.decision, self.slope = found.reached.decision, found.reached.gradient
        grid, steps = chain.cells.grid(found.edges, found.cuts), np.arange(chain.cells.steps)
        self.live, self.steps = steps < grid.steps, jnp.minimum(steps, grid.steps - 1)
        self.ends = grid.positions[self.steps[:, None] + np.arange(2)]
        self.index = self.ends[:, 0].astype(int)
        self.xs = found.xs[jnp.minimum(np.arange(steps.size + 1), grid.steps)]

    def _chosen(self) -> tuple[Array, Bounded]:
        def joined(horizon: Array, values: Any) -> Array:
            return jnp.append(
                jnp.full(self.chain.timed, horizon), np.zeros(0) if values is None else values
            )

        _, horizon, _, values = self.decision
        sizes = joined(horizon, self.numbers.ranges and self.numbers.ranges.units(values))
        own = Bounded(self.scales.cost / sizes**2, -joined(self.slope.horizon, self.slope.values))
        pressed = joined(horizon, values) + own.forces / (_FINDING * own.units)
        return self.chain.within(self.numbers, pressed), own

    def _steered(self) -> tuple[Array, Bounded]:
        """For each interval."""
        chain, cost, count = self.chain, self.scales.cost, self.chain.intervals
        spans = jnp.diff(self.decision.shares)[:, None] if chain.free else np.zeros((count, 0))
        scale = chain.system(self.numbers, self._chosen()[0]).control_set.scale
        unit = self.scales.reach[: self.structure.m] * scale
        units = cost * jnp.append(
            jnp.ones(self.structure.m) / unit**2 / count, jnp.full(chain.free, count)
        )
        forces = -jnp.hstack([self.slope.controls, cost * (spans < 2 * LEAST_SPAN / count)])
        pressed = jnp.hstack([self.decision.controls, spans]) + forces / (_FINDING * units)
        steered = jax.vmap(chain.steerable, (None, 0))(self.numbers, pressed)
        return steered, Bounded(units + 0 * forces, forces)

    def _z(self, chosen: Array, steered: Array) -> Array:
        chain, index, count = self.chain, self.index, len(self.xs)
        passed = self.decision.shares[:-1, None] if chain.free else steered[:, :0]
        carried = jnp.hstack([passed, steered])[index]
        s = jnp.hstack([self.xs, jnp.tile(chosen, (count, 1)), jnp.pad(carried, ((1, 0), (0, 0)))])
        opens = self.live & (self.ends[:, 0] == index)
        v = jnp.pad(opens[:, None] * steered[index], ((0, 1), (0, 0)))
        head = jnp.concatenate([s[0], chosen])
        return jnp.vstack([padded(head, chain.size), padded(jnp.hstack([s, v]), chain.size)])

    def _holds(self, multipliers: Array, values: Array, sizes: Array) -> Array:
        """An inequality holds if its multiplier outweighs its room."""
        return multipliers * sizes / self.scales.cost > jnp.maximum(-values / sizes, _LEAST_ROOM)

    def _at_the_end(self) -> tuple[Array, Array]:
        """The multipliers and the weights of the last link."""
        ends, scales, free = self.structure.ends, self.scales, self.chain.free
        multipliers, values = self.found.seeds.terminal, self.found.reached.constraints[:ends]
        holds = self._holds(multipliers, values, scales.units.constraints[:ends])
        holds |= np.arange(ends) < self.structure.equalities
        weights = jnp.append(holds * scales.unit_weights[:ends], jnp.full(free, scales.cost))
        return padded(holds * multipliers, self.chain.rows), padded(weights, self.chain.rows)

    def _times(self, chosen: Array, steered: Array) -> Array:
        """Of the ends of each step."""
        passed = self.decision.shares[:-1, None] if self.chain.free else steered[:, :0]
        spans = jnp.hstack([passed, steered[:, self.structure.m :]])[self.index]
        return jax.vmap(self.chain.times, (None, 0, None, 0))(
            self.numbers, self.ends, chosen, spans
        )

    def _kinks(self, chosen: Array, steered: Array) -> Array:
        xs = self.xs[self.steps[:, None] + np.arange(2)]
        ends = jnp.concatenate([self._times(chosen, steered)[..., None], xs], axis=2)
        along = functools.partial(kinks_along, self.chain.system(self.numbers, chosen))
        return jax.vmap(along)(ends, steered[self.index, : self.structure.m])

    def _on_the_way(self, chosen: Array, steered: Array) -> tuple[Peaks, Array, Array]:
        """The peaks, the multipliers and the weights of the steps."""
        chain, m, paths = self.chain, self.structure.m, self.structure.lengths["path_inequalities"]
        if not paths:
            none = jnp.zeros((len(self.ends), 0))
            return Peaks(none, none), none, none
        ts = self._times(chosen, steered)
        path, us = jax.vmap(chain.system(self.numbers, chosen).path), steered[self.index, :m]
        before, after = (path(ts[:, k], self.xs[self.steps + k], us) for k in range(2))
        peaks, beside = peaks_of(self.ends, before, after)
        multipliers = multipliers_of(
            self.ends, self.live, before + after, self.found.seeds.witnesses
        )
        own = slice(self.structure.ends, self.structure.ends + paths)
        holds = self._holds(
            multipliers, jnp.maximum(before, after), self.scales.units.constraints[own]
        )
        weights = without_twins(holds, beside) * self.scales.unit_weights[own]
        return peaks, holds * multipliers, weights

    def _costates(self, steps: Steps, z: Array, multipliers: Array) -> Array:
        """Those of x, back through each interval from Newton's own. The others weight nothing."""
        chain, n = self.chain, self.structure.n

        def back(costate: Array, row: tuple) -> tuple[Array, Array]:
            step, z, multipliers, known = row
            costate = jnp.where(step.ends[1] % 1 == 0, known, costate)
            seed = jnp.concatenate([padded(costate, chain.held), jnp.ones(1), multipliers])
            vjp = jax.vjp(lambda z: chain.step(self.numbers, self.found.layer, step, z), z)[1]
            return vjp(seed)[0][:n], costate

        rows = steps, z[1:-1], multipliers[1:-1], self.found.seeds.costates[self.index]
        first, later = lax.scan(back, jnp.zeros(n), rows, reverse=True)
        return padded(jnp.vstack([first, later, 0 * first]), chain.held)

    def framed(self) -> tuple[Frame, Unknowns]:
        """What is frozen, and what moves with the numbers."""
        (chosen, bounded), (steered, steering) = self._chosen(), self._steered()
        peaks, *on_the_way = self._on_the_way(chosen, steered)
        multipliers, weights = (
            jnp.vstack([0 * last, padded(steps, self.chain.rows), last])
            for steps, last in zip(on_the_way, self._at_the_end(), strict=True)
        )
        stages = jax.tree.map(lambda array: array[self.steps], self.found.stages)
        steering = jax.tree.map(lambda array: array[self.index], steering)
        steps = Steps(self.ends, self.live, stages, peaks, steering, self._kinks(chosen, steered))
        z = self._z(chosen, steered)
        given, x0 = self.numbers.problem.x0, self.optimum.x0
        jumped = jnp.abs(x0 - given).max() > _JUMP * jnp.abs(given).max()
        start = self.found.layer, self.optimum.start - x0, jumped, bounded
        unknowns = Unknowns(z, self._costates(steps, z, multipliers), multipliers)
        return Frame(*start, steps, STIFF * weights), unknowns
