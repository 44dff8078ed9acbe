"""The value and gradient of a cost on a given grid, by the discrete adjoint.

The loops are written out because `jax.grad` cannot reverse a loop of traced length, and a traced
length lets every grid share one compiled program. Steps are taken in blocks: the state is kept at
the start of each block, and a block's steps are taken again just before they are reversed. Memory
therefore grows like the square root of the number of steps.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._compile.lanes import choose, over_lanes, read, write
from .._contact.cone import EXACT, Leeway
from .._contact.penalty import Penalty
from .._model.structure import Structure
from .integrators import Integrator, Memory
from .stepper import Stepper

# Path inequalities are reduced to their peak over each half of each control interval.
PEAKS_PER_INTERVAL = 2
_TAPE_NUMBERS = 2**14
_LONGEST_TAPE = 2**22


class Grid(NamedTuple):
    """Positions of the nodes, of which the first `steps` + 1 are used."""

    positions: Any
    steps: Any


class End(NamedTuple):
    """The first few components of x(T), the Hessian of `value` in them, and their gradients."""

    x: Array
    curvature: Array
    controls: Array
    horizon: Array


class Sweep(NamedTuple):
    """The result of a forward and a backward pass."""

    value: Array
    cost: Array
    constraints: Any  # the terminal constraints, then the peaks of the path inequalities
    code: Array
    controls: Any  # this and the next two are gradients of `value`
    horizon: Array
    data: Array
    adjoints: Any  # rows of (position, ∂value/∂x) on an even choice of nodes, padded with −1
    end: End | None = None


class _Forward(NamedTuple):
    y: Array
    memory: Memory
    peaks: Array
    peak_at: Array  # 2k for the start of step k, 2k + 1 for its end


class _Backward(NamedTuple):
    """Gradients, with a row for each followed component of x(T) and one for all the rest."""

    y: Array
    controls: Array
    horizon: Array
    data: Array
    adjoints: Array


def sample_count(structure: Structure, grid: Grid, intervals: int) -> int:
    """At how many nodes, at most, the adjoint is reported."""
    return min(grid.positions.size - 1, max(min(_TAPE_NUMBERS // structure.n, 400), 4 * intervals))


def _buffers(example: Any, length: int) -> Any:
    return jax.tree.map(lambda a: jnp.zeros((length, *a.shape), a.dtype), example)


def sweep(
    structure: Structure,
    integrator: Integrator,
    inputs: tuple[Array, Penalty, Array, Array, Array],
    grid: Grid,
    merit: Callable[[Array, Array], Array],
    *,
    gradient: bool = True,
    in_data: bool = False,
    followed: int = 0,
    leeway: Leeway = EXACT,
) -> Sweep:
    """Evaluate `merit(cost, constraints)` and its gradient.

    `inputs` is (data, penalty, start, controls, horizon). The gradient in the problem's data is
    computed only if `in_data` is set. The first `followed` components of x(T) also get gradients
    of their own.
    """
    data, penalty, start, controls, horizon = inputs
    stepper = Stepper(structure, integrator, data, penalty, leeway)
    system, intervals = stepper.system, controls.shape[0]
    paths = structure.lengths["path_inequalities"]
    y0 = system.lift(start)
    peaks = jnp.full((PEAKS_PER_INTERVAL * intervals, paths), -1e30)
    first = _Forward(y0, stepper.init(y0), peaks, jnp.full(peaks.shape, -1))

    capacity = grid.positions.size - 1
    record = (y0, first.memory.stages)
    numbers = sum(leaf.size for leaf in jax.tree.leaves(record))
    # The tape is cleared in every call, so only costly steps are worth a long one.
    tape_numbers = min(max(_TAPE_NUMBERS, 4 * numbers**2), _LONGEST_TAPE)
    block = min(capacity, max(tape_numbers // numbers, math.isqrt(capacity)))
    samples = sample_count(structure, grid, intervals)
    steps = over_lanes(grid.steps)
    blocks = (steps + block - 1) // block
    rows = followed + (followed < y0.size or paths > 0)
    rest = np.arange(rows) >= followed

    def combined(slope: Array, parts: Array) -> Array:
        shares = jnp.concatenate([slope[:followed], jnp.ones(rows - followed)])
        return (shares.reshape(rows, *(1,) * (parts.ndim - 1)) * parts).sum(0)

    def locate(k: Array) -> tuple[Array, Array, Array, Array]:
        ends = lax.dynamic_slice_in_dim(grid.positions, jnp.minimum(k, grid.steps - 1), 2)
        interval = ends[0].astype(int)
        # A node in the middle of an interval belongs to the half that its step lies in.
        halves = (PEAKS_PER_INTERVAL * ends + jnp.array([0.0, -1e-9])).astype(int)
        return ends, interval, jnp.maximum(halves, halves[0]), read(controls, interval)

    def forward(k: Array, state: _Forward) -> _Forward:
        ends, _, halves, u = locate(k)
        t0, t1 = ends * (horizon / intervals)
        y, _, memory = stepper.step(t0, t1, state.y, u, state.memory)
        live = (k < grid.steps) & (state.memory.code == 0)
        peaks, peak_at = state.peaks, state.peak_at
        for end, (t, point) in enumerate([(t0, state.y), (t1, y)] if paths else []):
            values, old = system.path(t, point, u), read((peaks, peak_at), halves[end])
            higher = live & ~(values <= old[0])
            new = jnp.where(higher, values, old[0]), jnp.where(higher, 2 * k + end, old[1])
            peaks, peak_at = write((peaks, peak_at), halves[end], new)
        y, memory = choose(live, (y, memory), state[:2])
        return _Forward(y, memory, peaks, peak_at)

    def run_block(index: Array, state: _Forward, tape: Any) -> tuple[_Forward, Any]:
        def unfinished(carry: tuple) -> Array:
            healthy = over_lanes((carry[1].memory.code == 0).astype(int)) > 0
            return (carry[0] < jnp.minimum((index + 1) * block, steps)) & healthy

        def advance(carry: tuple) -> tuple:
            k, state, tape = carry
            new = forward(k, state)
            if gradient:
                tape = write(tape, k - index * block, (state.y, new.memory.stages))
            return k + 1, new, tape

        return lax.while_loop(unfinished, advance, (index * block, state, tape))[1:]

    def backward(k: Array, record: Any, state: _Backward, seeds: tuple, at: Array) -> _Backward:
        slope, weights = seeds[:2]
        ends, interval, halves, u = locate(k)
        memory = first.memory._replace(stages=record[1])

        def replay(y: Array, u: Array, horizon: Array, data: Array) -> tuple[Array, Array]:
            again = Stepper(structure, integrator, data, penalty) if in_data else stepper
            t0, t1 = ends * (horizon / intervals)
            y1 = integrator.replay(again.terms, t0, t1, y, u, memory)
            peak = jnp.zeros(())
            for end, (t, point) in enumerate([(t0, y), (t1, y1)] if paths else []):
                weight, place = read((weights, at), halves[end])
                peak += ((place == 2 * k + end) * weight * again.system.path(t, point, u)).sum()
            return y1, peak

        def varying(y: Array, u: Array, t: Array, d: Array) -> tuple[Array, Array]:
            return replay(y, u, t if system.problem.free_time or in_data else horizon, d)

        pull = jax.vjp(varying, record[0], u, horizon, data)[1]
        if rows == 1:
            pulled = tuple(part[None] for part in pull((state.y[0], 1.0 * rest[0])))
        else:
            pulled = jax.vmap(pull)((state.y, 1.0 * rest))
        live = k < grid.steps
        dy = jnp.where(live, pulled[0], state.y)
        du, dt, dd = (jnp.where(live, part, 0.0) for part in pulled[1:])
        sample = jnp.concatenate([ends[:1], combined(slope, dy)[: structure.n]])
        return _Backward(
            dy,
            write(state.controls, interval, read(state.controls, interval) + du),
            state.horizon + dt,
            state.data + combined(slope, dd) if in_data else state.data,
            write(state.adjoints, k * samples // steps, sample),
        )

    def finish(y: Array, peaks: Array, data: Array) -> tuple[Array, tuple[Array, Array]]:
        ends = type(system)(structure, data) if in_data else system
        cost, constraints = ends.cost(y), jnp.concatenate([ends.terminal(y), peaks.ravel()])
        return merit(cost, constraints), (cost, constraints)

    if not gradient:
        last = lax.fori_loop(0, blocks, lambda i, state: run_block(i, state, None)[0], first)
        value, outputs = finish(last.y, last.peaks, data)
        nothing = jnp.zeros(0)
        return Sweep(value, *outputs, last.memory.code, nothing, nothing, nothing, nothing)

    # Visits run through the blocks and back. The last block is reversed on its first visit.
    def visit(count: Array, carry: tuple) -> tuple:
        state, last, checkpoints, tape, back = carry
        outward = count < blocks
        index = jnp.where(outward, count, 2 * blocks - 2 - count)
        begin = choose(outward, state[:2], read(checkpoints, index))
        checkpoints = write(checkpoints, index, begin)
        state, tape = run_block(index, _Forward(*begin, *state[2:]), tape)
        last = choose(outward, state, last)
        pulled = jax.grad(finish, (0, 1, 2), has_aux=True)(last.y, last.peaks, data)[0]
        others = jnp.where(np.arange(y0.size) >= followed, pulled[0], 0.0)
        seeds = jnp.where(rest[:, None], others, np.eye(rows, y0.size))
        back = back._replace(
            y=jnp.where(outward, seeds, back.y), data=jnp.where(outward, pulled[2], back.data)
        )
        end = jnp.concatenate([jnp.full(1, intervals, float), pulled[0][: structure.n]])
        back = back._replace(adjoints=write(back.adjoints, jnp.array(samples), end))
        length = jnp.minimum(block, steps - index * block)
        healthy = over_lanes((last.memory.code == 0).astype(int))

        def reverse(i: Array, back: _Backward) -> _Backward:
            slot = length - 1 - i
            return backward(index * block + slot, read(tape, slot), back, pulled, last.peak_at)

        back = lax.fori_loop(0, length * healthy * (count >= blocks - 1), reverse, back)
        return state, last, checkpoints, tape, back

    adjoints = jnp.full((samples + 1, structure.n + 1), -1.0)
    shapes = (rows, y0.size), (intervals, rows, structure.m), (rows,), data.shape
    back = _Backward(*map(jnp.zeros, shapes), adjoints)  # type: ignore[call-arg]
    carry = first, first, _buffers(first[:2], -(-capacity // block)), _buffers(record, block), back
    _, last, _, _, back = lax.fori_loop(0, 2 * blocks - 1, visit, carry)

    def at_end(x: Array) -> tuple[Array, tuple[Array, Array]]:
        return finish(jnp.concatenate([x, last.y[followed:]]), last.peaks, data)

    def sloped(x: Array) -> tuple[Array, tuple]:
        result, slope = jax.value_and_grad(at_end, has_aux=True)(x)
        return slope, (slope, *result)

    x, parts = last.y[:followed], (back.controls.swapaxes(0, 1), back.horizon)
    if followed:
        curvature, (slope, value, outputs) = jax.jacfwd(sloped, has_aux=True)(x)
    else:
        curvature, slope, (value, outputs) = jnp.zeros((0, 0)), x, at_end(x)
    end = End(x, curvature, *(part[:followed] for part in parts))
    (cost, constraints), (du, dt) = outputs, (combined(slope, part) for part in parts)
    return Sweep(value, cost, constraints, last.memory.code, du, dt, back.data, back.adjoints, end)
