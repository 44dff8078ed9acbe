"""The value and gradient of a cost on a given grid, by the discrete adjoint.

The loops are written out because `jax.grad` cannot reverse a loop of traced length, and a traced
length lets every grid share one compiled program. Steps are taken in blocks: the state is kept at
the start of each block, and a block's steps are taken again just before they are reversed. Memory
therefore grows like the square root of the number of steps.
"""

import abc
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._compile.lanes import choose, over_lanes, read, write
from .._model.structure import Structure
from .decision import Clock, Decision
from .grids import Grid
from .schemes import Memory
from .stepper import Stepper

# Path inequalities are reduced to their peak over each half of each control interval.
PEAKS_PER_INTERVAL = 2
_TAPE_NUMBERS, _SAMPLED_NUMBERS = 2**15, 2**14
_LONGEST_TAPE = 2**24


class End(NamedTuple):
    """The followed numbers, the Hessian of `value` in them, and their gradients.

    They are the first few components of x(T), and after those any free values.
    """

    x: Array
    curvature: Array
    gradients: Decision


class Sweep(NamedTuple):
    """The result of a forward and a backward pass."""

    value: Any
    cost: Any
    constraints: Any  # the end constraints, then the peaks of the path inequalities
    code: Any
    gradient: Any = None  # of `value`, as a `Decision`
    adjoints: Any = None  # rows of (position, ∂value/∂x) on an even choice of nodes, padded with −1
    end: End | None = None


class _Forward(NamedTuple):
    y: Array
    memory: Memory
    peaks: Array
    peak_at: Array  # 2k for the start of step k, 2k + 1 for its end


class Backward(NamedTuple):
    """Gradients, with a row for each followed component of x(T) and one for all the rest.

    That axis comes second in the controls and the shares.
    """

    y: Array
    decision: Decision
    adjoints: Array


def sample_count(structure: Structure, intervals: int) -> int:
    """At how many nodes, at most, the adjoint is reported."""
    return max(min(_SAMPLED_NUMBERS // structure.n, 400), 4 * intervals)


def _buffers(example: Any, length: int) -> Any:
    return jax.tree.map(lambda a: jnp.zeros((length, *a.shape), a.dtype), example)


class Objective:
    """`merit(cost, constraints)` for a decision, whose rows may be padded, from the end of a path.

    The decision's values stand for those of the arrays (x0, *params) that are at `places`, by
    default the free ones. `start_of` gives x at time 0, for a stepper that has those values.
    """

    def __init__(
        self,
        stepper: Stepper,
        start_of: Callable[[Stepper], Array],
        decision: Decision,
        grid: Grid,
        merit: Callable[[Array, Array], Array],
        places: tuple[int, ...] | None = None,
    ) -> None:
        self.base, self.decision, self.grid, self.merit, self.places = (
            stepper,
            decision,
            grid,
            merit,
            places,
        )
        self.stepper, self.structure = stepper.at(decision.values, places), stepper.structure
        self.clock = Clock(decision.horizon, grid.intervals, decision.shares)
        self.start, self.move_start = jax.linearize(
            lambda values: start_of(stepper.at(values, places)), decision.values
        )
        self.paths = self.structure.lengths["path_inequalities"]

    def finish(
        self, y: Array, peaks: Array, values: Any = None
    ) -> tuple[Array, tuple[Array, Array]]:
        """The value, with the cost and the constraints. `values` may stand for the decision's."""
        system, start = self.stepper.system, self.start
        if values is not None:
            system = self.base.system.at(values, self.places)
            start += self.move_start(values - self.decision.values)
        cost = system.cost(start, y)
        constraints = jnp.concatenate([system.terminal(start, y), peaks.ravel()])
        return self.merit(cost, constraints), (cost, constraints)


class Sweeper(Objective):
    """Evaluates an objective by time-stepping."""

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        decision, grid = self.decision, self.grid
        y0 = self.stepper.system.lift(self.start)
        peaks = jnp.full((PEAKS_PER_INTERVAL * len(decision.controls), self.paths), -1e30)
        self.first = _Forward(y0, self.stepper.init(y0), peaks, jnp.full(peaks.shape, -1))
        self.record, most = (y0, self.first.memory.stages), grid.positions.size - 1
        numbers = sum(leaf.size for leaf in jax.tree.leaves(self.record))
        # The tape is cleared in every call, so only costly steps are worth a long one.
        tape_numbers = min(max(_TAPE_NUMBERS, 4 * numbers**2), _LONGEST_TAPE)
        self.block = min(most, max(tape_numbers // numbers, math.isqrt(most)))
        self.steps = over_lanes(grid.steps)
        self.blocks = (self.steps + self.block - 1) // self.block

    def span(self, index: Array) -> tuple[Array, Array]:
        """A block's steps. The first is the short one, as only the last is not taken again."""
        end = self.steps - (self.blocks - 1 - index) * self.block
        return jnp.maximum(end - self.block, 0), end

    def _locate(self, k: Array) -> tuple[Array, Array, Array]:
        """Step k's positions, its interval, and the peaks that its ends belong to."""
        ends = lax.dynamic_slice_in_dim(self.grid.positions, jnp.minimum(k, self.grid.steps - 1), 2)
        # A node in the middle of an interval belongs to the half that its step lies in.
        halves = (PEAKS_PER_INTERVAL * ends + jnp.array([0.0, -1e-9])).astype(int)
        return ends, ends[0].astype(int), jnp.maximum(halves, halves[0])

    def _forward(self, k: Array, state: _Forward) -> _Forward:
        ends, interval, halves = self._locate(k)
        (t0, t1), u = (
            self.clock.during(interval).time_at(ends),
            read(self.decision.controls, interval),
        )
        y, _, memory = self.stepper.step(t0, t1, state.y, u, state.memory)
        live = (k < self.grid.steps) & (state.memory.code == 0)
        peaks, peak_at = state.peaks, state.peak_at
        for end, (t, point) in enumerate([(t0, state.y), (t1, y)] if self.paths else []):
            values, old = self.stepper.system.path(t, point, u), read((peaks, peak_at), halves[end])
            higher = live & ~(values <= old[0])
            new = jnp.where(higher, values, old[0]), jnp.where(higher, 2 * k + end, old[1])
            peaks, peak_at = write((peaks, peak_at), halves[end], new)
        y, memory = choose(live, (y, memory), state[:2])
        return _Forward(y, memory, peaks, peak_at)

    def _run_block(self, index: Array, state: _Forward, tape: Any) -> tuple[_Forward, Any]:
        first, end = self.span(index)

        def unfinished(carry: tuple) -> Array:
            healthy = over_lanes((carry[1].memory.code == 0).astype(int)) > 0
            return (carry[0] < end) & healthy

        def advance(carry: tuple) -> tuple:
            k, state, tape = carry
            new = self._forward(k, state)
            if tape is not None:
                tape = write(tape, k - first, (state.y, new.memory.stages))
            return k + 1, new, tape

        return lax.while_loop(unfinished, advance, (first, state, tape))[1:]

    def value(self) -> Sweep:
        """The forward pass alone."""
        last = lax.fori_loop(
            0, self.blocks, lambda i, state: self._run_block(i, state, None)[0], self.first
        )
        value, outputs = self.finish(last.y, last.peaks)
        return Sweep(value, *outputs, last.memory.code)

    def gradient(self, followed: int = 0) -> Sweep:
        """Both passes. The first `followed` components of x(T) also get gradients of their own."""
        return _Reversal(self, followed).run()


class Reversal(abc.ABC):
    """The gradient of an objective. A subclass makes the forward and the backward pass."""

    def __init__(self, objective: Objective, followed: int) -> None:
        self.objective, self.followed, self.width = objective, followed, objective.structure.width
        self.rows = followed + (followed < self.width or objective.paths > 0)
        self.rest = np.arange(self.rows) >= followed
        self.samples = sample_count(objective.structure, len(objective.decision.controls))

    @abc.abstractmethod
    def passes(self) -> tuple[Array, Array, Array, Backward]:
        """The last y, the peaks of the path inequalities, the status code, and the gradients."""

    def combined(self, slope: Array, parts: Array) -> Array:
        """The gradient of the value from its rows. `slope` is its derivative in the followed."""
        shares = jnp.concatenate([slope[: self.followed], jnp.ones(self.rows - self.followed)])
        return (shares.reshape(self.rows, *(1,) * (parts.ndim - 1)) * parts).sum(0)

    def blank(self) -> Backward:
        """The gradients before the backward pass."""
        return Backward(
            jnp.zeros((self.rows, self.width)),
            _swapped(_buffers(self.objective.decision, self.rows)),
            jnp.full((self.samples + 1, self.objective.structure.n + 1), -1.0),
        )

    def seeded(self, back: Backward, slope: Array) -> Backward:
        """The gradients at the horizon, where the value has this slope in y."""
        others = jnp.where(np.arange(self.width) >= self.followed, slope, 0.0)
        seeds = jnp.where(self.rest[:, None], others, np.eye(self.rows, self.width))
        end = jnp.append(self.objective.clock.intervals, slope[: self.objective.structure.n])
        return back._replace(y=seeds, adjoints=write(back.adjoints, jnp.array(self.samples), end))

    def pulled(self, pull: Callable[[tuple], Any], *cotangents: Array) -> Any:
        """A step's vjp for each row. Its last output is the weighted sum of the peaks in it."""
        seeds = *cotangents, jnp.asarray(self.rest, float)
        if self.rows > 1:
            return jax.vmap(pull)(seeds)
        return jax.tree.map(lambda part: part[None], pull(tuple(seed[0] for seed in seeds)))

    def run(self) -> Sweep:
        """Both passes."""
        (y, peaks, code, back), followed, objective = self.passes(), self.followed, self.objective
        rows, values = _swapped(back.decision), objective.decision.values
        if values is not None:
            pull = jax.linear_transpose(objective.move_start, values)
            at_start = jax.vmap(pull)(back.y[:, : objective.structure.n])[0]
            rows = rows._replace(values=rows.values + at_start)

        def at_end(point: Array) -> tuple[Array, tuple[Array, Array]]:
            moved = jnp.concatenate([point[:followed], y[followed:]])
            return objective.finish(moved, peaks, None if values is None else point[followed:])

        def sloped(point: Array) -> tuple[Array, tuple]:
            result, slope = jax.value_and_grad(at_end, has_aux=True)(point)
            return slope, (slope, *result)

        point = y[:followed] if values is None else jnp.append(y[:followed], values)
        own = jax.tree.map(lambda part: part[:followed], rows)
        if followed:
            curvature, (slope, value, outputs) = jax.jacfwd(sloped, has_aux=True)(point)
            end = End(point, curvature, own if values is None else _with_values(own))
        else:
            (slope, value, outputs), end = sloped(point)[1], End(point[:0], jnp.zeros((0, 0)), own)
        gradient = jax.tree.map(lambda part: self.combined(slope, part), rows)
        if values is not None:
            gradient = gradient._replace(values=gradient.values + slope[followed:])
        return Sweep(value, outputs[0], outputs[1], code, gradient, back.adjoints, end)


class _Reversal(Reversal):
    """The passes of a `Sweeper`."""

    def __init__(self, sweeper: Sweeper, followed: int) -> None:
        super().__init__(sweeper, followed)
        self.sweeper = sweeper

    def _backward(
        self, k: Array, record: Any, state: Backward, seeds: tuple, at: Array
    ) -> Backward:
        sweeper, (slope, weights) = self.sweeper, seeds
        ends, interval, halves = sweeper._locate(k)
        clock, timed = sweeper.clock.during(interval), sweeper.stepper.system.problem.free_time

        def replay(y: Array, own: Decision) -> tuple[Array, Array]:
            stepper, u = sweeper.base.at(own.values, sweeper.places), own.controls
            horizon = own.horizon if timed else clock.horizon
            t0, t1 = clock._replace(horizon=horizon, shares=own.shares).time_at(ends)
            y1, peak = stepper.replay(t0, t1, y, u, record[1], 1), jnp.zeros(())
            for end, (t, point) in enumerate([(t0, y), (t1, y1)] if sweeper.paths else []):
                weight, place = read((weights, at), halves[end])
                peak += ((place == 2 * k + end) * weight * stepper.system.path(t, point, u)).sum()
            return y1, peak

        u = read(sweeper.decision.controls, interval)
        pull = jax.vjp(
            replay, record[0], sweeper.decision._replace(controls=u, shares=clock.shares)
        )[1]
        dy, own = self.pulled(pull, state.y)
        live = k < sweeper.grid.steps
        dy, own = jnp.where(live, dy, state.y), jax.tree.map(lambda a: jnp.where(live, a, 0.0), own)
        sample = jnp.concatenate([ends[:1], self.combined(slope, dy)[: sweeper.structure.n]])
        adjoints = write(state.adjoints, k * self.samples // sweeper.steps, sample)
        return Backward(dy, accumulated(state.decision, interval, own), adjoints)

    def _visit(self, count: Array, carry: tuple) -> tuple:
        """Visits run through the blocks and back. The last block is reversed on its first visit."""
        (state, last, checkpoints, tape, back), sweeper = carry, self.sweeper
        blocks, outward = sweeper.blocks, count < sweeper.blocks
        index = jnp.where(outward, count, 2 * blocks - 2 - count)
        begin = choose(outward, state[:2], read(checkpoints, index))
        checkpoints = write(checkpoints, index, begin)
        state, tape = sweeper._run_block(index, _Forward(*begin, *state[2:]), tape)
        last = choose(outward, state, last)
        pulled = jax.grad(sweeper.finish, (0, 1), has_aux=True)(last.y, last.peaks)[0]
        seeded = self.seeded(back, pulled[0])
        back = seeded._replace(y=jnp.where(outward, seeded.y, back.y))
        first, stop = sweeper.span(index)
        healthy = over_lanes((last.memory.code == 0).astype(int))

        def reverse(i: Array, back: Backward) -> Backward:
            k = stop - 1 - i
            return self._backward(k, read(tape, k - first), back, pulled, last.peak_at)

        back = lax.fori_loop(0, (stop - first) * healthy * (count >= blocks - 1), reverse, back)
        return state, last, checkpoints, tape, back

    def passes(self) -> tuple[Array, Array, Array, Backward]:
        sweeper, first = self.sweeper, self.sweeper.first
        checkpoints = _buffers(first[:2], -(-(sweeper.grid.positions.size - 1) // sweeper.block))
        carry = first, first, checkpoints, _buffers(sweeper.record, sweeper.block), self.blank()
        _, last, _, _, back = lax.fori_loop(0, 2 * sweeper.blocks - 1, self._visit, carry)
        return last.y, last.peaks, last.memory.code, back


def _swapped(rows: Decision) -> Decision:
    shares = None if rows.shares is None else rows.shares.T
    return rows._replace(controls=rows.controls.swapaxes(0, 1), shares=shares)


def accumulated(total: Decision, interval: Array, step: Decision) -> Decision:
    """The gradient with that of one step added."""
    controls = write(total.controls, interval, read(total.controls, interval) + step.controls)
    shares, values = total.shares, None if step.values is None else total.values + step.values
    if shares is not None:
        both = lax.dynamic_slice_in_dim(shares, interval, 2) + step.shares.T
        shares = lax.dynamic_update_slice_in_dim(shares, both, interval, 0)
    return Decision(controls, total.horizon + step.horizon, shares, values)


def _with_values(gradients: Decision) -> Decision:
    """The gradients, followed by those of the free values themselves."""
    count = gradients.values.shape[1]
    longer = jax.tree.map(
        lambda a: jnp.concatenate([a, jnp.zeros((count, *a.shape[1:]))]), gradients
    )
    return longer._replace(values=jnp.concatenate([gradients.values, jnp.eye(count)]))
