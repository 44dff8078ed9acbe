"""A closed-loop rollout on a given grid, with the derivatives of each control interval's map.

Each interval is stepped forward onto a tape and, if derivatives are wanted, reversed at once. That
needs its costate beforehand, so the caller brings estimates of them, as in an SQP method.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._compile.lanes import choose, over_lanes, read, write
from .._contact.cone import Leeway
from .._contact.linear import matvec
from .._contact.penalty import Penalty
from .._model.structure import Structure, System
from .adjoint import sample_count
from .decision import Clock
from .expansion import Chart, Expansion, chained, expand
from .feedback import Policy
from .grids import Grid, padded_grid
from .integrators import Integrator
from .laws import stepper_for
from .schemes import Memory
from .stepper import Stepper
from .witnesses import Search


class Seeds(NamedTuple):
    """The multipliers that weight the Hessians."""

    costates: Any  # ∂(cost)/∂x at the end of each interval, (N, n)
    witnesses: Any  # of the path inequalities, (N, peaks, witnesses, paths)
    terminal: Any  # of the end constraints


class Shot(NamedTuple):
    """What is rolled out."""

    data: Any
    penalty: Penalty
    leeway: Leeway
    start: Any
    grid: Grid
    policy: Policy
    seeds: Seeds
    derivatives: Any  # whether they are wanted
    pinned: Any = False  # each interval starts from the policy's own state, as in multiple shooting


class Rollout(NamedTuple):
    """The result. Expansions are in the z of `Chart` at the start of their interval."""

    controls: Any
    states: Any  # at the start of each interval
    arrivals: Any  # at its end; they differ from the next states if those are pinned
    cost: Any
    terminal: Any  # the end constraints
    witnesses: Any
    code: Any
    intervals: Expansion  # of x at the interval's end, its running cost, then its witnesses
    end: Expansion  # of the terminal cost and the end constraints, in x(T) and the free values
    adjoints: Any  # as in `Sweep`
    start_jacobian: Any  # of the first state, in the free values


class _Interval:
    """One control interval under one control."""

    def __init__(self, stepper: Stepper, shot: Shot, index: Array, nodes: Array, u: Array) -> None:
        self.stepper, self.shot, self.index, self.u = stepper, shot, index, u
        self.first, self.steps = nodes[0], nodes[1] - nodes[0]
        policy = shot.policy
        self.clock = Clock(policy.horizon, len(policy.controls), policy.shares).during(index)
        self.chart = Chart(stepper, policy.values, self.clock, u)

    def ends(self, step: Array) -> Array:
        return lax.dynamic_slice_in_dim(self.shot.grid.positions, self.first + step, 2)

    def _witness(self, seen: Search, node: Any, position: Array, y: Array) -> Search:
        values = self.stepper.system.path(self.clock.time_at(position), y, self.u)
        return seen.update(node, position - self.index, values) if values.size else seen

    def forward(self, y: Array, memory: Memory, tape: Any) -> tuple[Array, Memory, Any, Any]:
        """The y and the memory at the end, the witnesses, and the tape."""

        def advance(step: Array, carry: tuple) -> tuple:
            y, memory, seen, tape = carry
            ends = self.ends(jnp.minimum(step, self.steps - 1))
            t0, t1 = self.clock.time_at(ends)
            y1, _, new = self.stepper.step(t0, t1, y, self.u, memory)
            after = y1, new, self._witness(seen, step + 1, ends[1], y1)
            live = (step < self.steps) & (memory.code == 0)
            return *choose(live, after, carry[:3]), write(tape, step, (y, new.stages))

        seen = Search.start(self.stepper.structure.lengths["path_inequalities"])
        seen = self._witness(seen, 0, 1.0 * self.index, y)
        steps = over_lanes(self.steps * (memory.code == 0))
        y, memory, seen, tape = lax.fori_loop(0, steps, advance, (y, memory, seen, tape))
        return y, memory, seen.found(), tape

    def _at_node(
        self, so_far: Expansion, nodes: Array, node: Any, position: Array, y: Array
    ) -> Expansion:
        """Add the witnesses that lie at this node."""
        if not nodes.size:
            return so_far
        here, n = nodes == node, self.stepper.structure.n
        seed = (here * read(self.shot.seeds.witnesses, self.index)).sum((0, 1))

        def added() -> Expansion:
            own = self.chart.expand_path(position, y, seed)
            rows = (here[..., None] * own.jacobian).reshape(nodes.size, -1)
            rows = jnp.pad(rows, ((n + 1, 0), (0, 0)))
            return Expansion(so_far.jacobian + rows, so_far.hessian + own.hessian)

        return lax.cond(here.any(), added, lambda: so_far)

    def backward(
        self, y: Array, nodes: Array, tape: Any, adjoints: Array, wanted: Array
    ) -> tuple[Expansion, Array]:
        """The interval's expansion by the chain rule, and `adjoints` with its samples."""
        n, size, grid = self.stepper.structure.n, self.chart.size, self.shot.grid
        costate, multipliers = read(self.shot.seeds[:2], self.index)
        seeds = jnp.concatenate([costate, jnp.ones(1), multipliers.ravel()])

        def reverse(count: Array, carry: tuple) -> tuple:
            so_far, adjoints = carry
            step = jnp.maximum(self.steps - 1 - count, 0)
            (y, stages), ends = read(tape, step), self.ends(step)
            seed = jnp.append(matvec(so_far.jacobian[:, :n].T, seeds), 1.0)[: y.size]
            own = self.chart.expand_step(ends, y, stages, seed)
            new = self._at_node(chained(so_far, own, n), nodes, step, ends[0], y)
            sample = jnp.append(ends[0], matvec(new.jacobian[:, :n].T, seeds))
            slot = (self.first + step) * (len(adjoints) - 1) // grid.steps
            return choose(count < self.steps, (new, write(adjoints, slot, sample)), carry)

        rows = np.eye(seeds.size, size) * (np.arange(seeds.size) < n)[:, None]
        last = Expansion(jnp.asarray(rows), jnp.zeros((size, size)))
        last = self._at_node(last, nodes, self.steps, self.index + 1.0, y)
        return lax.fori_loop(0, over_lanes(self.steps * wanted), reverse, (last, adjoints))


def _tape_length(nodes: int, intervals: int) -> int:
    """The most steps that one interval can have, on a grid padded to `nodes`."""
    return nodes // 4 if intervals >= 16 else nodes


def shooting_grid(positions: np.ndarray) -> Grid:
    """A grid with so much padding that each interval's steps fit on the tape."""
    intervals, grid = round(positions[-1]), padded_grid(positions)
    most = np.diff(np.searchsorted(positions, np.arange(intervals + 1) - 1e-13)).max()
    while _tape_length(grid.positions.size, intervals) < most:
        grid = padded_grid(positions, 8 * grid.positions.size)
    return grid


def _start(stepper: Stepper, shot: Shot) -> tuple[Array, Array]:
    """The first state, and its Jacobian in the free values."""
    if shot.policy.values is None:
        return shot.start, jnp.zeros((shot.start.size, 0))
    start, move = jax.linearize(
        lambda values: stepper.at(values).start(shot.start), shot.policy.values
    )
    return start, jax.vmap(move, out_axes=1)(jnp.eye(shot.policy.values.size))


def roll(integrator: Integrator, structure: Structure, shot: Shot) -> Rollout:
    """Follow the policy over the grid."""
    values = shot.policy.values
    stepper = stepper_for(System(structure, shot.data), integrator, shot.penalty, shot.leeway).at(
        values
    )
    start, start_jacobian = _start(stepper, shot)
    system, n, intervals = stepper.system, structure.n, len(shot.policy.controls)
    firsts = jnp.searchsorted(shot.grid.positions, np.arange(intervals + 1) - 1e-13).astype(int)

    def cross(carry: tuple, index: Array) -> tuple[tuple, tuple]:
        y, memory, tape, adjoints = carry
        y = jnp.where(shot.pinned & (index > 0), shot.policy.pin(index, y), y)
        u = shot.policy.control(system.control_set, index, y[:n])
        interval = _Interval(stepper, shot, index, lax.dynamic_slice_in_dim(firsts, index, 2), u)
        y1, memory, (values, nodes), tape = interval.forward(y, memory, tape)
        wanted = shot.derivatives & (memory.code == 0)
        expansion, adjoints = interval.backward(y1, nodes, tape, adjoints, wanted)
        return (y1, memory, tape, adjoints), (interval.u, y[:n], y1[:n], values, expansion)

    def at_end(point: Array) -> Array:
        own, y, first = system, system.lift(point[:n]), start
        if values is not None:
            own, first = system.at(values + point[n:]), start + matvec(start_jacobian, point[n:])
        return jnp.append(own.cost(first, y), own.terminal(first, y))

    y0 = system.lift(start)
    memory, length = stepper.init(y0), _tape_length(shot.grid.positions.size, intervals)
    tape = jax.tree.map(lambda a: jnp.zeros((length, *a.shape), a.dtype), (y0, memory.stages))
    samples = sample_count(structure, intervals)
    first = y0, memory, tape, jnp.full((samples + 1, n + 1), -1.0)
    (y, memory, _, adjoints), outputs = lax.scan(cross, first, jnp.arange(intervals))
    controls, states, arrivals, witnesses, expansions = outputs
    end = expand(at_end, jnp.pad(y[:n], (0, structure.k)), jnp.append(1.0, shot.seeds.terminal))
    adjoints = write(adjoints, samples, jnp.append(1.0 * intervals, shot.seeds.costates[-1]))
    ends = system.cost(start, y), system.terminal(start, y)
    return Rollout(
        controls,
        states,
        arrivals,
        *ends,
        witnesses,
        memory.code,
        expansions,
        end,
        adjoints,
        start_jacobian,
    )
