"""The optimality conditions of a smoothed problem, and the tangent of their solution.

The problem is a chain of N + 2 *links*: the start, the N intervals, and the end. Each takes
z = (s, v), and gives the next s, a cost, and its constraints. s is x, then a free T and the free
values, then on a free grid the share of T that has passed. The start's v chooses T and the free
values, and an interval's is u and its share. The constraints that hold with equality are frozen,
so the conditions are smooth, and their linear system is one Riccati recursion.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from .._contact.linear import matmul, matvec
from .._contact.penalty import normal_cone
from .._core.derivatives import implicit
from .._integration.adjoint import PEAKS_PER_INTERVAL
from .._integration.expansion import Expansion, expand
from .._integration.integrators import IMPLICIT
from .._integration.sampling import samples_for
from .._integration.stepper import Stepper
from .._model.free import Ranges
from .._model.problem import Problem
from .._model.structure import Structure, System
from .._optimization.methods.riccati import recursion
from .._transcription.variables import LEAST_SPAN
from .smoothing import Optimum, Smoothed, widened

# In units in which a move across U changes the cost by about 1: the stiffness of a bound that
# holds, the one that finds which do, and the curvature that a flat direction is given.
_STIFF, _FINDING, _FLAT = 1e7, 1e2, 1e-8
_REFINEMENTS = 3  # of the linear solve, which remove the errors of the first and the last
_WITNESSES = 3  # of a peak: the first node, the highest inner one, and the last


class Numbers(NamedTuple):
    """All in which an optimum can be differentiated."""

    problem: Problem  # frozen
    ranges: Ranges | None
    gamma: Any  # of a schedule, or else infinite
    shares: Any  # if they are given


class Unknowns(NamedTuple):
    """With a row for each link."""

    z: Any
    costates: Any  # of the next s
    multipliers: Any  # of its constraints


class Frame(NamedTuple):
    """What stays as it is when the numbers change. Its arrays have a row for each link."""

    layer: tuple  # as `widened` takes it
    shift: Any  # from x0, or from where it jumps to, to the start
    jumped: Any
    units: Any  # the curvature that is typical of each entry of v
    forces: Any  # on v, by which the cost presses it against its bounds
    weights: Any  # of the constraints, and 0 for those that have room


def _padded(array: Array, size: int) -> Array:
    return jnp.pad(array, [(0, 0)] * (array.ndim - 1) + [(0, size - array.shape[-1])])


def _peaks(values: Array) -> Array:
    """The witnesses among an interval's nodes. Near a summit each is the top of a parabola."""
    steps, part = len(values) - 1, (len(values) - 1) // PEAKS_PER_INTERVAL
    firsts = part * np.arange(PEAKS_PER_INTERVAL)[:, None] + np.zeros(values.shape[1], int)
    inner = values[:-1].reshape(PEAKS_PER_INTERVAL, part, -1)[:, 1:].argmax(1) + 1
    nodes = jnp.stack([firsts, firsts + inner, firsts + part], 1)
    middles = jnp.clip(nodes, 1, steps - 1)
    own, before, middle, after = (
        ((np.arange(steps + 1) == at[..., None]) * values.T).sum(-1)
        for at in (nodes, middles - 1, middles, middles + 1)
    )
    slope, bend = (after - before) / 2, 2 * middle - before - after
    curved = bend > 1e-10 * jnp.abs(values).max(0)
    offset = slope / jnp.where(curved, bend, 1.0)
    near = curved & (jnp.abs(middles + offset - nodes) <= 1)
    return jnp.where(near, middle + slope * offset / 2, own).ravel()


class Chain:
    """The links of one problem, on so many equal steps in each interval."""

    def __init__(
        self, structure: Structure, intervals: int, substeps: int, timed: bool, free: bool
    ) -> None:
        self.structure, self.intervals, self.substeps = structure, intervals, substeps
        self.timed, self.free, self.chosen = int(timed), int(free), timed + structure.k
        self.held, self.steered = structure.n + self.chosen + free, structure.m + free
        self.size = self.held + max(self.chosen, self.steered, 1)
        peaks = PEAKS_PER_INTERVAL * _WITNESSES * structure.lengths["path_inequalities"]
        self.rows = max(peaks, structure.ends + free)
        self._cross = jax.jit(self._interval)  # it is traced once, for all its derivatives

    def _stepper(self, numbers: Numbers, frame: Frame, chosen: Array) -> Stepper:
        system = System(self.structure, numbers.problem)
        system = system.at(chosen[self.timed :] if self.structure.k else None)
        return Stepper(system, IMPLICIT, widened(self.structure, numbers.gamma, *frame.layer))

    def _start(self, stepper: Stepper, frame: Frame) -> Array:
        x0 = stepper.system.problem.x0
        if self.structure.r and not self.structure.floating:
            x0 = jnp.where(frame.jumped, stepper.settled(normal_cone(self.structure.penalties)), x0)
        return stepper.start(x0 + frame.shift)

    def _outputs(self, s: Array, cost: Array, rows: Array, z: Array, used: int) -> Array:
        """Entries of v that a link does not use are drawn to 0."""
        cost += (z[self.held + used :] ** 2).sum() / 2
        return jnp.concatenate([_padded(s, self.held), cost[None], _padded(rows, self.rows)])

    def _held(self, v: Array, k: Any, frame: Frame, project: Any) -> Array:
        """The cost of a stiff spring that keeps v within its bounds, against the force on it."""
        stiffness = _STIFF * frame.units[k, : v.size]
        pressed = v + frame.forces[k, : v.size] / stiffness
        return (stiffness * (pressed - project(pressed)) ** 2).sum() / 2

    def _within(self, numbers: Numbers, chosen: Array) -> Array:
        horizon = numbers.problem.horizon
        times = [jnp.clip(chosen[:1], horizon.lower, horizon.upper)] if self.timed else []
        values = [jnp.clip(chosen[self.timed :], *numbers.ranges)] if numbers.ranges else []
        return jnp.concatenate([chosen[:0], *times, *values])

    def _steerable(self, numbers: Numbers, v: Array) -> Array:
        m, control_set = self.structure.m, System(self.structure, numbers.problem).control_set
        return jnp.append(
            control_set.project(v[:m]), jnp.maximum(v[m:], 2 * LEAST_SPAN / self.intervals)
        )

    def _head(self, numbers: Numbers, frame: Frame, z: Array) -> Array:
        chosen = z[self.held :][: self.chosen]
        start = self._start(self._stepper(numbers, frame, chosen), frame)
        cost = self._held(chosen, 0, frame, lambda v: self._within(numbers, v))
        return self._outputs(jnp.append(start, chosen), cost, z[:0], z, self.chosen)

    def _interval(self, numbers: Numbers, frame: Frame, k: Array, z: Array) -> tuple[Array, Array]:
        """Its outputs, and the states at its samples."""
        n, substeps = self.structure.n, self.substeps
        x, chosen, passed, u, share, _ = jnp.split(
            z, np.cumsum([n, self.chosen, self.free, self.structure.m, self.free])
        )
        stepper = self._stepper(numbers, frame, chosen)
        span = (k + np.arange(2.0)) / self.intervals
        span = span if numbers.shares is None else lax.dynamic_slice_in_dim(numbers.shares, k, 2)
        span = jnp.append(passed, passed + share) if self.free else span
        horizon = chosen[0] if self.timed else numbers.problem.horizon
        ts = horizon * (span[0] + (span[1] - span[0]) * np.arange(substeps + 1) / substeps)

        def step(carry: tuple, ends: tuple) -> tuple[tuple, Array]:
            y, _, memory = stepper.step(*ends, carry[0], u, carry[1])
            return (y, lax.stop_gradient(memory)), y

        y0 = stepper.system.lift(x)
        ys = jnp.vstack([y0, lax.scan(step, (y0, stepper.init(y0)), (ts[:-1], ts[1:]))[1]])
        values = jax.vmap(stepper.system.path, (0, 0, None))(ts, ys, u)
        cost = self._held(jnp.append(u, share), k + 1, frame, lambda v: self._steerable(numbers, v))
        s, rows = (
            jnp.concatenate([ys[-1, :n], chosen, passed + share]),
            _peaks(values) if values.size else z[:0],
        )
        outputs = self._outputs(s, cost + ys[-1, n:].sum(), rows, z, self.steered)
        return outputs, ys[1:, :n].reshape(samples_for(self.intervals), -1, n)[:, -1]

    def _tail(self, numbers: Numbers, frame: Frame, z: Array) -> Array:
        x, chosen, passed = jnp.split(z[: self.held], np.cumsum([self.structure.n, self.chosen]))
        stepper = self._stepper(numbers, frame, chosen)
        start, y = self._start(stepper, frame), stepper.system.lift(x)
        rows = jnp.append(stepper.system.terminal(start, y), passed - 1)
        return self._outputs(z[:0], stepper.system.cost(start, y), rows, z, 0)

    def _seeds(self, frame: Frame, unknowns: Unknowns) -> Array:
        multipliers = jnp.where(frame.weights > 0, unknowns.multipliers, 0.0)
        return jnp.hstack([unknowns.costates, np.ones((self.intervals + 2, 1)), multipliers])

    def lagrangian(self, numbers: Numbers, frame: Frame, unknowns: Unknowns) -> tuple[Array, Array]:
        """Its value, and the states at all samples."""
        z, n = unknowns.z, self.structure.n
        crossed, xs = jax.vmap(self._cross, (None, None, 0, 0))(
            numbers, frame, np.arange(self.intervals), z[1:-1]
        )
        outputs = jnp.vstack(
            [self._head(numbers, frame, z[0]), crossed, self._tail(numbers, frame, z[-1])]
        )
        value = (self._seeds(frame, unknowns) * outputs).sum() - (
            unknowns.costates[:-1] * z[1:, : self.held]
        ).sum()
        return value, jnp.vstack([z[1, :n], xs.reshape(-1, n)])

    def _expansions(self, numbers: Numbers, frame: Frame, unknowns: Unknowns) -> Expansion:
        z, seeds = unknowns.z, self._seeds(frame, unknowns)

        def crossing(k: Array, z: Array, seed: Array) -> Expansion:
            return expand(lambda z: self._cross(numbers, frame, k, z)[0], z, seed)

        head = expand(lambda z: self._head(numbers, frame, z), z[0], seeds[0])
        tail = expand(lambda z: self._tail(numbers, frame, z), z[-1], seeds[-1])
        crossed = jax.vmap(crossing)(np.arange(self.intervals), z[1:-1], seeds[1:-1])
        return jax.tree.map(
            lambda a, b, c: jnp.concatenate([a[None], b, c[None]]), head, crossed, tail
        )

    def _tangent(self, solution: tuple, inputs: tuple, differentiate: Any) -> Unknowns:
        unknowns, (numbers, frame) = Unknowns(*solution), inputs
        residual = jax.grad(self.lagrangian, 2, has_aux=True)
        change = differentiate(lambda inputs: residual(*inputs, unknowns)[0])
        jacobians, hessians = self._expansions(numbers, frame, unknowns)
        rows = jacobians[:, self.held + 1 :] * (frame.weights > 0)[..., None]
        return _solved(
            hessians, jacobians[:, : self.held], rows, frame, jax.tree.map(jnp.negative, change)
        )

    def moving(self, numbers: Numbers, frame: Frame, unknowns: Unknowns) -> Unknowns:
        """The solution of the conditions, as a differentiable function of the numbers."""
        return Unknowns(*implicit(self._tangent, tuple(unknowns), (numbers, frame)))

    def _stacked(self, head: Any, intervals: Any, tail: Any, width: int) -> Array:
        return jnp.vstack([_padded(jnp.asarray(part), width) for part in (head, intervals, tail)])

    def _constraints(self, optimum: Optimum, smoothed: Smoothed) -> tuple[Array, Array]:
        """The multipliers and weights. An inequality holds if its multiplier outweighs its room."""
        structure, scales, (_, witnesses, ends) = self.structure, optimum.scales, smoothed.seeds
        witnesses = jnp.stack(
            [witnesses[:, :, 0], witnesses[:, :, 1:-1].sum(2), witnesses[:, :, -1]], 2
        )

        def table(array: Array, closing: Any, peaks: Any = None) -> Array:
            each = array[structure.ends :].reshape(
                self.intervals, PEAKS_PER_INTERVAL, 1, witnesses.shape[3]
            )
            peaks = (each + 0 * witnesses if peaks is None else peaks).reshape(
                self.intervals, witnesses[0].size
            )
            return self._stacked(
                ends[:0],
                peaks,
                jnp.append(array[: structure.ends], jnp.full(self.free, closing)),
                self.rows,
            )

        multipliers, sizes = (
            table(smoothed.reached.multipliers, 0.0, witnesses),
            scales.units.constraints,
        )
        room = table(jnp.maximum(-smoothed.reached.constraints / sizes, 1e-7), 0.0)
        equality = table(1.0 * (np.arange(sizes.size) < structure.equalities), 1.0) > 0
        holds = equality | (multipliers * table(sizes / scales.cost, 0.0) > room)
        return multipliers, _STIFF * holds * table(scales.unit_weights, scales.cost)

    def framed(
        self, numbers: Numbers, optimum: Optimum, smoothed: Smoothed
    ) -> tuple[Frame, Unknowns]:
        """The optimum of a smoothed problem, as a solution of its conditions."""
        (controls, horizon, shares, values), slope = (
            smoothed.reached.decision,
            smoothed.reached.gradient,
        )
        scales, count, none = optimum.scales, self.intervals, jnp.zeros(0)

        def chosen(horizon: Array, values: Any) -> Array:
            return jnp.append(jnp.full(self.timed, horizon), none if values is None else values)

        def table(head: Array, controls: Array, spans: Any) -> Array:
            steered = jnp.hstack(
                [controls * np.ones((count, 1)), spans * np.ones((count, self.free))]
            )
            return self._stacked(head, steered, none, self.size - self.held)

        spans = jnp.diff(shares)[:, None] if self.free else 0.0
        unit = scales.reach * System(self.structure, numbers.problem).control_set.scale
        sizes = chosen(horizon, numbers.ranges and numbers.ranges.units(values))
        units = scales.cost * table(sizes**-2, unit**-2 / count, count)
        forces = -table(
            chosen(slope.horizon, slope.values),
            slope.controls,
            scales.cost * (spans < 2 * LEAST_SPAN / count),
        )
        # A short step along the forces puts onto its bound whatever presses against one.
        v = table(chosen(horizon, values), controls, spans) + forces / (_FINDING * units + 1e-300)
        own = self._within(numbers, v[0, : self.chosen])
        steered = jax.vmap(self._steerable, (None, 0))(numbers, v[1:-1, : self.steered])
        passed = shares[:, None] if self.free else np.zeros((count + 1, 0))
        xs = jnp.vstack([smoothed.states, smoothed.states[-1]])
        s = jnp.hstack([xs, jnp.tile(own, (count + 1, 1)), passed])
        z = jnp.hstack(
            [jnp.pad(s, ((1, 0), (0, 0))), self._stacked(own, steered, none, v.shape[1])]
        )
        costates = self._stacked(
            smoothed.reached.adjoints[0, 1:], smoothed.seeds.costates, none, self.held
        )
        multipliers, weights = self._constraints(optimum, smoothed)
        shift = optimum.start - optimum.x0
        frame = Frame(smoothed[:3], shift, optimum.jumped, units, forces, weights)
        end = self._cross(numbers, frame, count - 1, z[-2])[0][: self.structure.n]
        return frame, Unknowns(z.at[-1, : end.size].set(end), costates, multipliers)

    def decision(self, unknowns: Unknowns) -> tuple[Array, Array, Array]:
        """The controls, the chosen T and free values, and on a free grid the shares."""
        z, n = unknowns.z, self.structure.n
        return (
            z[1:-1, self.held :][:, : self.structure.m],
            z[1, n : n + self.chosen],
            z[1:, n + self.chosen : self.held].ravel(),
        )


def _solved(
    hessians: Array, dynamics: Array, rows: Array, frame: Frame, sides: Unknowns
) -> Unknowns:
    """Solve the linear conditions, with springs in place of the constraints, and refine that."""
    held, size = dynamics.shape[1:]

    def product(step: Unknowns) -> Unknowns:
        earlier = jnp.pad(step.costates[:-1], ((1, 0), (0, size - held)))
        slopes = matvec(hessians, step.z) + matvec(dynamics.mT, step.costates) - earlier
        defects = matvec(dynamics, step.z) - jnp.pad(step.z[1:, :held], ((0, 1), (0, 0)))
        return Unknowns(slopes + matvec(rows.mT, step.multipliers), defects, matvec(rows, step.z))

    def solve(sides: Unknowns) -> Unknowns:
        flat = _FLAT * jnp.pad(frame.units, ((0, 0), (held, 0)))[..., None] * np.eye(size)
        stiff = rows.mT * frame.weights[:, None]
        matrices = hessians + flat + matmul(stiff, rows)

        def refine(_: Array, step: Unknowns) -> Unknowns:
            left = jax.tree.map(jnp.subtract, sides, product(step))
            gradient = -left.z - matvec(stiff, left.multipliers)
            z, _, costates, _ = recursion(dynamics, -left.costates, matrices, gradient)
            multipliers = frame.weights * (matvec(rows, z) - left.multipliers)
            more = Unknowns(z, jnp.pad(costates[1:], ((0, 1), (0, 0))), multipliers)
            return jax.tree.map(jnp.add, step, more)

        return lax.fori_loop(0, _REFINEMENTS, refine, jax.tree.map(jnp.zeros_like, sides))

    vector, unravel = ravel_pytree(sides)

    def on_vector(function: Any, vector: Array) -> Array:
        return ravel_pytree(function(unravel(vector)))[0]

    maps = functools.partial(on_vector, product), lambda _, vector: on_vector(solve, vector)
    return unravel(lax.custom_linear_solve(maps[0], vector, maps[1], symmetric=True))
