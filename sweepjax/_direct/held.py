"""The transcription that finishes: the event-driven stepper's own pieces, with their modes held.

Each piece of a simulated tape is a stage. A *segment* is a run of steps up to an event, a control
time or a switch in time. Its length is an unknown, of which each step keeps its share. The guard of
its event is an equality, and every other guard is an inequality all along each step. So the program
is smooth, and any feasible point of it is a path of the real process. This is staged contact
optimization (arXiv 2304.04923).
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from .._core.arguments import AnyArray
from .._dynamics.jumps import replay_impact
from .._dynamics.modes import Catalogue
from .._dynamics.process import Process
from .._dynamics.runge_kutta import take_step
from .._integration.dense import SHARES, quartic
from .._model.structure import Structure
from .._rollout.records import Kind
from .stages import Point, Result, Scheme

# Of a step, near which the rows of a guard or of a path inequality are taken. See `_along`.
PLACES = np.array([0, 0.5, 1, 0.25, 0.75])


class Held(NamedTuple):
    """The description of a stage. The fields with no comment are those of a `Piece`."""

    kind: Int[AnyArray, ""]
    share: Float[AnyArray, ""]  # of its segment's length
    guard: Int[AnyArray, ""]
    modes: Float[AnyArray, " elements"]
    phases: Float[AnyArray, "2 elements"]
    # Its start and its end where they lie beside a switch in time, and else NaN. The unknown times
    # are met only in the limit, and would stray to the switch's other side.
    pinned: Float[AnyArray, " 2"]


def _along(samples: Float[Array, "5 k"]) -> Float[Array, "5 k"]:
    """Functions at the start, the middle and the end of a step, and at the peak of each half.

    A parabola through three samples finds the place of a peak, and the quartic gives its value.
    """
    left, middle, right = samples[0:3:2], samples[1:4:2], samples[2:5:2]
    rise, bend = (right - left) / 2, 2 * middle - left - right
    within = bend > jnp.abs(rise)
    offsets = jnp.where(within, rise / jnp.where(within, bend, 1.0), jnp.sign(rise))
    peaks = quartic(samples.T[..., None], PLACES[3:, None] + offsets / 4)
    return jnp.concatenate([samples[::2], peaks[..., 0]])


def _stage(point: Point, held: Held) -> Result:
    process, u, (start, segment) = Process(point.system, anywhere=True), point.u, point.own
    structure, catalogue, y = process.structure, process.catalogue, point.system.lift(point.x)
    t, h = point.horizon * start, point.horizon * segment * held.share
    if structure.switching:
        t = jnp.where(jnp.isnan(held.pinned[0]), t, held.pinned[0])
        h = jnp.where(jnp.isnan(held.pinned[1]), h, held.pinned[1] - t)
    step = take_step(process, t, h, y, u, held.modes)
    end, guards, impact = step.end, step.fields.guards, jnp.zeros(0)
    states = jnp.vstack([step.states[:-1], end])[:, : structure.n]
    paths = jax.vmap(process.path_inequalities, (0, 0, None, None))(
        t + SHARES * h, states, u, held.modes
    )
    if structure.has_impacts:
        restitution = (held.kind == Kind.BOUNCE) * process.terms.restitution(t, point.x)
        near = process.linearized(t, y, u, held.modes)
        found = replay_impact(process, near, y, restitution, held.phases)
        end, impact = jnp.where(held.kind == Kind.STEP, end, found.end), found.guards
    # The step begins by projecting these onto 0, if it holds them.
    switching, quantities = process.readings(t, point.x, u, held.modes)
    offsets = jnp.append(switching[: catalogue.forces], quantities)
    after = start + segment * held.share
    rows = {
        "start time": start,
        "end time": after,
        "length": -segment,
        "event": jnp.where(np.arange(guards.shape[1]) == held.guard, guards[-1], 0.0).sum(),
        "guards": _along(guards),
        "headings": step.fields.headings[0, : catalogue.forces],
        "offsets": jnp.append(offsets, -offsets),
        "impact": impact,
        "paths": _along(paths),
    }
    return Result(end, jnp.stack([after, segment]), rows)


def scheme(structure: Structure) -> Scheme:
    """This transcription. A stage's own unknowns are its start and its segment's length, over T."""
    catalogue = Catalogue.of(structure)
    guards = catalogue.elements + catalogue.forces - catalogue.constraints
    rows = dict.fromkeys(("start time", "end time", "length", "event"), 1) | {
        "guards": len(PLACES) * guards,
        "headings": catalogue.forces,
        "offsets": 4 * catalogue.forces,
        "impact": 2 * guards * structure.has_impacts,
        "paths": len(PLACES) * structure.lengths["path_inequalities"],
    }
    # Second derivatives of a step would take five times or more as long to compile as the first.
    return Scheme("held", 2, rows, _stage, has_hessians=False)
