"""`march` inside compiled code. Its steps are not stored: it keeps samples and an outline."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._compile.lanes import choose, over_lanes, write
from .._core.status import Status
from .._model.structure import System
from .integrators import IMPLICIT
from .laws import stepper_for
from .march import Accuracy, March
from .paths import Outline, Setup

_LEAST_SAMPLES, _LEAST_IN_ALL = 4, 100


class Sampled(NamedTuple):
    """A path at equally spaced positions, with the contacts of the steps that reach them."""

    code: Any
    steps: Any
    controls: Any  # as applied
    outline: Outline
    xs: Any
    multipliers: Any
    numbers: Any


def samples_for(intervals: int) -> int:
    """How many samples stand for each interval. N alone decides, so that all results are alike."""
    return max(_LEAST_SAMPLES, -(-_LEAST_IN_ALL // intervals))


def _extended(outline: Outline, bounds: Array, row: Array, width: int) -> tuple[Outline, Array]:
    """With the step of this record. `bounds` holds the least and the largest of each state."""
    x, cut = row[1 : 1 + outline.start.size], 1 + width + outline.lowest.size
    peaks = row[1 + width : cut]
    return outline._replace(
        lowest=jnp.minimum(outline.lowest, peaks), highest=jnp.maximum(outline.highest, peaks)
    ), jnp.stack([jnp.minimum(bounds[0], x), jnp.maximum(bounds[1], x)])


def sampled_march(system: System, setup: Setup, accuracy: Accuracy, most: Any) -> Sampled:
    """Simulate in at most so many attempts. Steps over half the samples' spacing may skip some."""
    stepper = stepper_for(system.at(setup.values), IMPLICIT, setup.penalty, cut=False)
    setup, system = setup._replace(start=stepper.start(setup.start)), stepper.system
    intervals, n, width = len(setup.controls), setup.start.size, system.structure.width
    steps, each = March(stepper, setup, intervals, accuracy), samples_for(intervals)
    first = steps.first()
    forces, numbers = stepper.contacts(jnp.zeros(()), steps.origin, setup.controls[0], first.memory)
    head, last = 1 + accuracy.scales.size, each * intervals

    def attempt(state: tuple) -> tuple:
        before, outline, bounds, table, unseen = state
        after = steps.attempt(before)
        row, (old, new) = after.records[0], (before.cursor, after.cursor)
        taken, index = row[0] > 0, jnp.floor(each * new.position + 1e-9)
        share = (index / each - old.position) / (new.position - old.position)
        contacts = stepper.gathered(unseen, row[head:])
        sample = jnp.append((old.y + share * (new.y - old.y))[:n], contacts)
        slot = jnp.where(taken & (index > each * old.position + 1e-9), index, 0).astype(int)
        outline = outline._replace(touched=outline.touched | taken & stepper.touches(row[head:]))
        kept = choose(taken, _extended(outline, bounds, row, width), (outline, bounds))
        unseen = choose(taken, jnp.where(slot > 0, 0.0, contacts)[: unseen.size], unseen)
        return after, *kept, write(table, slot, sample), unseen

    def unfinished(state: tuple) -> Array:
        return over_lanes((steps.going(state[0]) & (state[0].attempts < most)).astype(int)) > 0

    far = jnp.full(head - 1 - width, np.inf)
    outline = Outline(None, setup.start, None, None, None, None, far, -far, jnp.array(False))
    table = jnp.zeros((last + 1, n + forces.size + numbers.size))
    unseen = jnp.zeros(forces.size * system.structure.has_events)  # since the last sample
    state = first, outline, jnp.stack([setup.start] * 2), table, unseen
    (count, cursor, memory, _, applied), outline, bounds, table, _ = lax.while_loop(
        unfinished, attempt, state
    )
    outline = outline._replace(
        cost=system.cost(setup.start, cursor.y),
        end=cursor.y[:n],
        travel=bounds[1] - bounds[0],
        initial=system.terminal(setup.start, steps.origin),
        terminal=system.terminal(setup.start, cursor.y),
    )
    total = outline.cost + outline.terminal.sum() + outline.highest.sum()
    code = jnp.where(jnp.isfinite(total), 0, Status.NOT_FINITE.code)
    code = jnp.where(cursor.position < intervals, Status.INACCURATE.code, code)
    table = write(table, 0, jnp.append(setup.start, table[1, n:]))
    xs, forces, numbers = jnp.split(table, [n, n + forces.size], axis=1)
    controls = setup.controls if applied is None else applied
    code = jnp.where(memory.code, memory.code, code)
    return Sampled(code, count, controls, outline, xs, forces, numbers.astype(int))
