"""The mesh that time-stepping needs for a tolerance, found inside compiled code.

It has no derivatives. `scan.py` then takes the steps again, as a function that has them.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from .._compile.lanes import choose, like, over_lanes, write
from .._core.arguments import AnyArray
from .._core.status import Status
from .._model.structure import System
from .accuracy import COARSE, accuracy_for, first_scales
from .integrators import IMPLICIT
from .laws import stepper_for
from .march import Accuracy, Carry, March
from .paths import Setup

# The shares of T at which two paths are compared. They are no simple fractions, where events lie.
PROBES = np.append((np.arange(63) + 0.618034) / 63, 1.0)
_ATTEMPTS_PER_STEP = 8


class Mesh(NamedTuple):
    """The nodes of a path, in control intervals. Those after the last step repeat its end."""

    positions: Float[Array, " nodes"]
    steps: Int[AnyArray, ""]
    code: Int[AnyArray, ""]


def _marched(
    system: System, setup: Setup, accuracy: Accuracy, most: int, code: Array
) -> tuple[Mesh, Float[Array, "nodes width"]]:
    """A mesh of at most so many steps, with y at its nodes. A nonzero code stops it at once."""
    stepper = stepper_for(system, IMPLICIT, setup.penalty, cut=False)
    intervals = len(setup.controls)
    march = March(stepper, setup, intervals, accuracy)

    def unfinished(state: tuple[Carry, Array, Array]) -> Bool[Array, ""]:
        carry, steps, _ = state
        going = march.going(carry) & (steps < most) & (carry.attempts < _ATTEMPTS_PER_STEP * most)
        return over_lanes(1 * going) > 0

    def attempt(state: tuple[Carry, Array, Array]) -> tuple[Carry, Array, Array]:
        before, steps, nodes = state
        after = choose(steps < most, march.attempt(before), before)
        steps += after.cursor.position > before.cursor.position
        return after, steps, write(nodes, steps, jnp.append(after.cursor.position, after.cursor.y))

    first = march.first()
    first = first._replace(memory=first.memory._replace(code=code))
    nodes = jnp.tile(jnp.append(0.0, march.origin), (most + 1, 1))
    last, steps, nodes = lax.while_loop(unfinished, attempt, (first, jnp.zeros((), int), nodes))
    nodes = jnp.where(
        (np.arange(most + 1) < steps)[:, None],
        nodes,
        jnp.append(last.cursor.position, last.cursor.y),
    )
    code = jnp.where(last.cursor.position < intervals, Status.BUDGET_EXHAUSTED.code, 0)
    return Mesh(nodes[:, 0], steps, jnp.where(last.memory.code, last.memory.code, code)), nodes[
        :, 1:
    ]


class _Refining(NamedTuple):
    """What one simulation hands to the next."""

    mesh: Mesh
    accuracy: Accuracy
    probes: Float[Array, "probes n"]  # its states there
    cost: Float[AnyArray, ""]
    count: Int[AnyArray, ""]  # type: ignore[assignment]  # of the simulations so far
    going: Bool[AnyArray, ""]


def mesh_for(system: System, setup: Setup, tol: float, most: int, code: Array) -> Mesh:
    """A rough simulation gives the scales. Then the steps are halved until two paths agree."""
    structure, intervals, n = system.structure, len(setup.controls), setup.start.size
    scales = first_scales(structure, setup.start)

    def again(before: _Refining) -> _Refining:
        # A member of a batch that has ended waits, as if it had failed.
        own = jnp.where(before.going, code, Status.INTERRUPTED.code)
        mesh, ys = _marched(system, setup, before.accuracy, most, own)
        probes = jax.vmap(lambda x: jnp.interp(intervals * PROBES, mesh.positions, x), 1, 1)(
            ys[:, :n]
        )
        cost, sizes = system.cost(setup.start, ys[-1]), jnp.abs(ys[:, :n]).max(0)
        allowed = tol * jnp.maximum(sizes, jnp.clip(sizes.max(), 1e-6, 1.0))
        agree = (jnp.abs(probes - before.probes) <= allowed).all() & (before.count > 1)
        agree &= jnp.abs(cost - before.cost) <= tol * jnp.maximum(1.0, jnp.abs(cost))
        travel = jnp.ptp(ys[:, :n], 0)
        travel = jnp.where(travel.max() > 0, jnp.maximum(travel, 0.1 * travel.max()), scales[:n])
        fitted = jnp.concatenate(
            [
                travel,
                jnp.full(structure.width - n, jnp.maximum(1.0, jnp.abs(cost))),
                scales[structure.width :],
            ]
        )
        first_fine = accuracy_for(structure, min(tol, COARSE), intervals, fitted)
        after = _Refining(
            mesh=mesh,
            accuracy=choose(before.count == 0, first_fine, before.accuracy.halved()),
            probes=probes,
            cost=cost,
            count=before.count + 1,
            going=(mesh.code == 0) & ~agree & jnp.isfinite(cost),
        )
        return choose(before.going, like(before, after), before)

    first = _Refining(
        mesh=Mesh(jnp.zeros(most + 1), 0, 0),
        accuracy=accuracy_for(structure, COARSE, intervals, scales),
        probes=jnp.zeros((len(PROBES), n)),
        cost=0.0,
        count=0,
        going=True,
    )
    return lax.while_loop(lambda now: over_lanes(1 * now.going) > 0, again, like(first, first)).mesh
