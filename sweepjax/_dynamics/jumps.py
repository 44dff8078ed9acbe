"""Jumps of the state: an impact under inertia, and without it the projection onto a set that jumps.

An impact has two phases, as in Poisson's law. The *compression* brings the closing speed of each
contact that pushes to 0, and the *expansion* returns e times its impulses. In each phase Coulomb's
cone bounds the impulses of friction.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from .._contact.cone import Cone
from .._contact.linear import matvec
from .._contact.penalty import normal_cone
from .._contact.stage import settled
from .complementarity import Complementarity, Forces, force_guards, solve
from .modes import Modes, pivots
from .process import Augmented, Linearized, Process, Time

ConstraintMask = Bool[Array, " constraints"]
_COUPLED = 1e-9  # an entry of the Delassus matrix, scaled to a unit diagonal, that counts as one


class Impact(NamedTuple):
    """What an impact did."""

    end: Augmented
    impulses: Float[Array, " constraints"]
    phases: Float[Array, "2 elements"]  # the modes of the compression and of the expansion
    guards: Float[Array, "2 guards"]  # of those modes
    solved: Bool[Array, ""]  # whether modes were found in which no guard fails


def _in_phases(
    process: Process,
    near: Linearized,
    y: Augmented,
    restitution: Float[Array, " constraints"],
    phase: Callable[[Complementarity, Array, Int[Array, ""]], tuple[Forces, Modes, Array]],
) -> Impact:
    """The impact, if `phase(equations, given impulses, number)` solves each phase."""
    r, loads = process.catalogue.constraints, near.equations.loads
    # Friction under a known load is finite, and so has no impulse.
    equations = near.equations._replace(grips=near.equations.grips * loads.any(1))

    def run(carry: tuple[Array, Array], number: Array) -> tuple[tuple, tuple]:
        speeds, given = carry
        forces, modes, solved = phase(equations._replace(free_rates=speeds), given, number)
        found = forces.values, modes, force_guards(process.catalogue, forces, modes), solved
        return (forces.rates, restitution * forces.values[:r]), found

    first = near.readings.held, jnp.zeros(r)
    impulses, phases, guards, solved = lax.scan(run, first, jnp.arange(2))[1]
    total = impulses.sum(0)
    return Impact(y - matvec(near.effects.T, total), total[:r], phases, guards, solved.all())


def replay_impact(
    process: Process,
    near: Linearized,
    y: Augmented,
    restitution: Float[Array, " constraints"],
    phases: Float[Array, "2 elements"],
) -> Impact:
    """An impact whose modes are known, as a function that can be differentiated."""

    def phase(equations: Complementarity, given: Array, number: Array) -> tuple:
        modes = jnp.where(number == 0, phases[0], phases[1])
        return (
            solve(process.catalogue, equations, modes, process.order, given),
            modes,
            jnp.array(True),
        )

    return _in_phases(process, near, y, restitution, phase)


def find_impact(
    process: Process,
    near: Linearized,
    y: Augmented,
    restitution: Float[Array, " constraints"],
    taking_part: ConstraintMask,
    tolerances: Float[Array, " forces"],
) -> Impact:
    """The impact of these contacts. Its guards may fail by the `tolerances`, which are speeds."""
    catalogue, most = process.catalogue, 20 + 8 * process.catalogue.reactions
    coulomb = catalogue.padded(jnp.pad(near.equations.loads.any(1), (catalogue.constraints, 0)))
    limits = catalogue.by_guard(catalogue.padded(tolerances))

    def phase(equations: Complementarity, given: Array, number: Array) -> tuple:
        pushing = catalogue.padded(taking_part) & (number == 0) & ~catalogue.is_equality
        free = catalogue.by_guard(pushing | coulomb | catalogue.is_equality)

        def pivot(state: tuple[Array, Modes, Forces | None, Array]) -> tuple:
            rounds, modes, _, fired = state
            modes = catalogue.flipped(modes, fired, jnp.ones(catalogue.elements, bool))
            forces = solve(catalogue, equations, modes, process.order, given)
            failing = free & (force_guards(catalogue, forces, modes) > limits)
            return rounds + 1, modes, forces, pivots(failing, rounds)

        def unfinished(state: tuple) -> Array:
            return (state[0] == 0) | state[3].any() & (state[0] < most)

        modes = jnp.where(pushing | coulomb, 0.0, np.where(catalogue.is_equality, 1.0, -1.0))
        first = jnp.asarray(0), modes, Forces.zeros(catalogue), jnp.zeros_like(free)
        _, modes, forces, failing = lax.while_loop(unfinished, pivot, first)
        return forces, modes, ~failing.any()

    return _in_phases(process, near, y, restitution, phase)


def coupled(near: Linearized, touching: ConstraintMask, struck: ConstraintMask) -> ConstraintMask:
    """The touching contacts that an impulse at the struck ones can reach.

    Bodies that do not touch each other have impacts of their own, even at the same time, so that
    the time of each has its own derivative.
    """
    matrix, loads, r = jnp.abs(near.equations.matrix), near.equations.loads, len(touching)
    sizes = jnp.sqrt((matrix * np.eye(len(matrix))).sum(1))
    links = matrix > _COUPLED * sizes * sizes[:, None]
    owners = np.vstack(
        [np.eye(r, dtype=bool), loads, np.zeros((len(matrix) - r - len(loads), r), bool)]
    )

    def spread(state: tuple[Array, Array]) -> tuple[Array, Array]:
        reached = (links & (owners & state[1]).any(1)).any(1)
        return state[1], state[1] | touching & (owners & reached[:, None]).any(0)

    return lax.while_loop(lambda s: (s[0] != s[1]).any(), spread, (~struck, struck))[1]


def projected(process: Process, t: Time, y: Augmented) -> tuple[Augmented, Int[Array, ""]]:
    """y with its state projected onto C(t) in the metric of the mobility, and a status code."""
    structure = process.structure
    cone = Cone(structure, process.system.problem, normal_cone(structure.penalties))
    x, code = settled(cone, y[: structure.n], t)
    return jnp.concatenate([x, y[structure.n :]]), code
