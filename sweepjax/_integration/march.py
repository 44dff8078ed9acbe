"""Forward simulation that chooses its own steps.

A step is accepted if its bend is under the tolerance. The bend is of second order, like the
scheme's global error, so that error is proportional to the tolerance, and straight lines between
the nodes are as accurate as the nodes. Contacts that open or close shrink the step until they are
located.
"""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._compile.lanes import choose, over_lanes
from .._compile.program import Program, Task, program
from .._contact.penalty import Penalty
from .._core.arguments import MAX_STEPS
from .._core.status import Status
from .._model.structure import Model, Structure
from .geometry import emptiness
from .integrators import Implicit, Integrator
from .stepper import Stepper

_RECORD_NUMBERS = 2**13
_STORED_NUMBERS = 2**27
_SHORTEST = 5e-11  # of the time so far


class Setup(NamedTuple):
    """What is simulated."""

    penalty: Penalty
    start: Any
    controls: Any
    horizon: Any


class Accuracy(NamedTuple):
    """How finely it is simulated."""

    tolerance: Any  # infinite for equal steps
    longest: Any  # the longest step, in control intervals
    scales: Any  # of y, then of the path inequalities; a component's own travel may raise them


class _Cursor(NamedTuple):
    position: Any
    step: Any
    y: Any


@dataclasses.dataclass(frozen=True)
class Path:
    """A simulation's nodes, as far as it got."""

    positions: np.ndarray
    ys: np.ndarray
    multipliers: np.ndarray
    numbers: np.ndarray  # for a crowd, the constraint of each multiplier
    peaks: np.ndarray  # the path inequalities' largest values over each step
    cost: float
    terminal: np.ndarray  # the end constraints
    initial: np.ndarray  # the same at the start
    status: Status
    attempted: float  # the position that the last step tried to reach

    @property
    def ok(self) -> bool:
        """Whether it reached the horizon."""
        return self.status is Status.SUCCESS


def _march(integrator: Integrator, structure: Structure, inputs: tuple) -> tuple:
    data, setup, accuracy, cursor = inputs
    stepper = Stepper(structure, integrator, data, setup.penalty)
    system, intervals = stepper.system, setup.controls.shape[0]
    origin = system.lift(setup.start)
    memory = stepper.init(origin)
    contacts = stepper.contacts(jnp.zeros(()), origin, memory)
    width = 1 + accuracy.scales.size + sum(part.size for part in contacts)
    records = jnp.zeros((max(_RECORD_NUMBERS // width, 32), width))

    def going(cursor: _Cursor, memory: Any) -> Array:
        return (cursor.position < intervals) & (memory.code == 0)

    def attempt(carry: tuple) -> tuple:
        count, cursor, memory, records = carry
        position, y = cursor.position, cursor.y
        interval = jnp.minimum(jnp.floor(position), intervals - 1)
        pieces = jnp.ceil((interval + 1 - position) / cursor.step * (1 - 1e-9) - 1e-4)
        length = (interval + 1 - position) / jnp.maximum(pieces, 1.0)
        target = jnp.where(pieces > 1, position + length, interval + 1)
        t0, t1 = position * (setup.horizon / intervals), target * (setup.horizon / intervals)
        u = lax.dynamic_index_in_dim(setup.controls, interval.astype(int), keepdims=False)
        shortest = _SHORTEST * (position + 1e-3 * intervals)
        fresh = (position == interval) | (position == inputs[3].position) | (length < 10 * shortest)
        y1, bend, new = stepper.step(t0, t1, y, u, memory, fresh)

        travel = jnp.abs(y - origin)
        travel = jnp.maximum(
            travel, 0.01 * travel[: structure.n].max() * (jnp.arange(y.size) < structure.n)
        )
        error = (bend / jnp.maximum(accuracy.scales[: y.size], travel)).max()
        peaks = jnp.zeros(0)
        if structure.lengths["path_inequalities"]:
            left, right = system.path(t0, y, u), system.path(t1, y1, u)
            middle = system.path((t0 + t1) / 2, (y + y1) / 2, u)
            peaks = jnp.maximum(middle, jnp.maximum(left, right))
            bulge = jnp.abs(middle - (left + right) / 2)
            bulge = jnp.where(peaks + 10 * bulge > 0, bulge, 0.0) / accuracy.scales[y.size :]
            error = jnp.maximum(error, bulge.max())
        error = jnp.where((new.code == 0) & (error >= 0), error / accuracy.tolerance, jnp.inf)

        retry = (error > 1) & (length > shortest) & (accuracy.tolerance < jnp.inf)
        retry &= new.code != Status.CONTACT_OVERFLOW.code
        retry &= new.code != Status.BUDGET_EXHAUSTED.code
        live = going(cursor, memory)
        accept = live & ~retry & (new.code == 0)
        factor = jnp.clip(0.85 / jnp.sqrt(error), 0.2, 4.0)
        step = jnp.clip(length * factor, shortest / 2, accuracy.longest)
        # The shortest steps are of first order, so their own error would never let them grow.
        step = jnp.where(accept, jnp.maximum(step, 8 * shortest), step)
        step = jnp.where(live & (retry | accept), step, jnp.where(live, length, cursor.step))
        row = [jnp.where(accept, target, -1.0)[None], y1, peaks, *stepper.contacts(t1, y1, new)]
        records = lax.dynamic_update_index_in_dim(records, jnp.concatenate(row), count, 0)
        cursor = _Cursor(jnp.where(accept, target, position), step, jnp.where(accept, y1, y))
        return count + 1, cursor, choose(live & ~retry, new, memory), records

    def unfinished(carry: tuple) -> Array:
        return (carry[0] < len(records)) & (over_lanes(going(*carry[1:3]).astype(int)) > 0)

    count, cursor, memory, records = lax.while_loop(
        unfinished, attempt, (0, cursor, memory, records)
    )
    ends = system.terminal(origin), system.terminal(cursor.y)
    return cursor, memory.code, system.cost(cursor.y), ends, count, records


def equal_steps(structure: Structure, substeps: int) -> Accuracy:
    """The accuracy that gives a fixed number of steps in each interval."""
    size = structure.width + structure.lengths["path_inequalities"]
    return Accuracy(np.inf, 1 / substeps, np.ones(size))


def march_program(model: Model, integrator: Integrator, setup: Setup) -> Program:
    """The compiled loop behind `march`."""
    structure = model.structure
    key = "march", integrator.key, len(setup.controls)
    if key in structure.programs:
        return structure.programs[key]
    cursor = _Cursor(0.0, 0.0, np.zeros(structure.width))
    example = model.data, setup, equal_steps(structure, 1), cursor
    return program(structure, key, functools.partial(_march, integrator), example)


def march(model: Model, integrator: Integrator, setup: Setup, accuracy: Accuracy) -> Task[Path]:
    """Simulate to the horizon, or as far as possible. Neighbour lists grow as needed."""
    structure = model.structure
    loop = march_program(model, integrator, setup)
    y0 = np.concatenate([setup.start, np.zeros(structure.width - structure.n)])
    cursor, blocks, steps = _Cursor(0.0, float(accuracy.longest), y0), [], 0
    suspicious = 2**15 if setup.penalty.softness.any() else np.inf
    while True:
        cursor, code, cost, (initial, terminal), count, records = yield from loop.call(
            (model.data, setup, accuracy, cursor)
        )
        records = records[:count]
        blocks.append(records[records[:, 0] > 0])
        steps += len(blocks[-1])
        status = Status.from_code(code)
        if status is not Status.SUCCESS or cursor.position >= len(setup.controls):
            break
        # A penalty in an empty set only rattles, on ever shorter steps.
        if steps > suspicious:
            suspicious, t = 4 * steps, cursor.position / len(setup.controls) * setup.horizon
            x = cursor.y[: structure.n]
            if emptiness(model, t, t, x, float(np.abs(x).max()) or 1.0):
                status = Status.EMPTY_SET
                break
        if steps > min(MAX_STEPS, _STORED_NUMBERS // records.shape[1]):
            status = Status.BUDGET_EXHAUSTED
            break
    if status is Status.CONTACT_OVERFLOW and structure.capacity < structure.pairs:
        model.grow()
        return (yield from march(model, integrator, setup, accuracy))

    # The start has no step of its own, so it takes the contacts of the first one.
    table = np.concatenate([blocks[0][:1] if len(blocks[0]) else records[:1], *blocks])
    table[0, 0], table[0, 1 : 1 + y0.size] = 0.0, y0
    first = 1 + accuracy.scales.size
    listed = structure.crowd is not None and isinstance(integrator, Implicit)
    last = first + (structure.rows if listed else structure.r)
    peaks = table[1:, 1 + y0.size : first]
    if status is Status.SUCCESS and not np.isfinite(cost + terminal.sum() + peaks.sum()):
        status = Status.NOT_FINITE
    return Path(
        positions=table[:, 0],
        ys=table[:, 1 : 1 + y0.size],
        multipliers=table[:, first:last],
        numbers=table[:, last:].astype(int),
        peaks=peaks,
        cost=float(cost),
        terminal=terminal.copy(),
        initial=initial.copy(),
        status=status,
        attempted=float(cursor.position + cursor.step),
    )
