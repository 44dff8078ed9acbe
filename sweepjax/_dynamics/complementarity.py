"""The forces of all elements at one point, once their modes are chosen.

The quantities that forces can hold change at the *rates* w = b − A·z, for the forces z and the
Delassus matrix A. A held element has w = 0. Any other has a known force: 0 for an open contact or
off a surface, and the bound of its friction for a slip. The same equations give the impulses of an
impact, with velocities for the rates.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from .._contact.linear import matmul, matvec
from .modes import Catalogue, Modes

ForceVector = Float[Array, " forces"]

# Added to the unit diagonal before inverting, so that redundant elements share their load evenly.
_REGULARIZATION = 1e-9


class Complementarity(NamedTuple):
    """The data of the equations."""

    matrix: Float[Array, "forces forces"]  # A
    free_rates: ForceVector  # b
    # The bound of each friction against sliding back and ahead: for a unit multiplier of its
    # constraint under Coulomb's law, and else the bound itself.
    grips: Float[Array, "2 slips"]
    loads: Bool[np.ndarray, "slips constraints"]  # which constraint presses on each slip, if any


class Forces(NamedTuple):
    """The solution of the equations in one mode."""

    values: ForceVector  # z. That of a surface lies in [−2, 0], which are its two sides
    rates: ForceVector  # w
    held: Bool[Array, " forces"]
    acting: Bool[Array, " slips"]  # whether each friction has a load
    to_lower: ForceVector  # positive where a held element must go to the mode −1, as a rate
    to_upper: ForceVector  # the same for +1
    compliances: ForceVector  # the diagonal of A, with the sliding friction of each constraint
    response: Float[Array, "forces forces"]  # ∂z/∂b, which has no derivatives of its own

    @classmethod
    def zeros(cls, catalogue: Catalogue) -> "Forces":
        """One with the right shapes, for the start of a loop."""
        none, acting = jnp.zeros(catalogue.forces), jnp.zeros(catalogue.slips, bool)
        return cls(none, none, none > 0, acting, none, none, none, none * none[:, None])


def _inverse(matrix: Float[Array, "m m"], held: Bool[Array, " m"]) -> Float[Array, "m m"]:
    """The inverse of the block of held rows and columns, and zeros elsewhere.

    This is Gauss-Jordan elimination in place, whose work is proportional to the held rows.
    """
    rows, identity = np.arange(len(held)), np.eye(len(held))
    diagonal = jnp.abs((matrix * identity).sum(1))
    held &= diagonal > 0
    scales = jnp.where(held, lax.rsqrt(diagonal), 0.0)
    block = jnp.where(held & held[:, None], matrix * scales * scales[:, None], 0.0)

    def eliminate(state: tuple[Array, Array]) -> tuple[Array, Array]:
        k, table = state
        row = lax.dynamic_slice_in_dim(table, k, 1, 0)
        column = lax.dynamic_slice_in_dim(table, k, 1, 1)
        row = jnp.where(rows == k, 1.0, row) / lax.dynamic_slice_in_dim(row, k, 1, 1)
        table = jnp.where(rows[:, None] == k, row, jnp.where(rows == k, 0.0, table) - column * row)
        return following(k), table

    def following(k: Array | int) -> Array:
        return jnp.where(held & (rows > k), rows, len(rows)).min()

    table = block + _REGULARIZATION * identity
    if len(rows) == 1:
        return scales**2 / table
    table = lax.while_loop(lambda state: state[0] < len(rows), eliminate, (following(-1), table))[1]
    return table * scales * scales[:, None]


def solve(
    catalogue: Catalogue,
    equations: Complementarity,
    modes: Modes,
    order: int,
    given: Float[Array, " constraints"] | None = None,
) -> Forces:
    """The forces in these modes. Open constraints exert the `given` forces, or none.

    The inverse of the matrix counts as a constant. Each pass of iterative refinement then removes
    the error of its regularization, and makes one more derivative right, up to this `order`.
    """
    (matrix, free_rates, grips, loads), count = equations, catalogue.forces
    r, slips = catalogue.constraints, slice(catalogue.constraints, catalogue.reactions)
    modes, equal = modes[:count], catalogue.is_equality[:count]
    held, coulomb = (modes == 0) | equal, loads.any(1)
    pressed = held[:r] if given is None else held[:r] | (given > 0)
    acting = (loads & pressed).any(1) | ~coulomb
    held &= jnp.pad(acting, (r, count - slips.stop), constant_values=True)

    def on_slips(values: Array) -> Array:
        return jnp.pad(values, [(r, count - slips.stop)] + [(0, 0)] * (values.ndim - 1))

    # A sliding friction is a multiple of its constraint's force, so it joins that column of A.
    loading = loads * jnp.where(equal, modes, 1.0)[:r]
    sliding = modes[slips] * jnp.where(modes[slips] < 0, grips[0], grips[1])
    dragging = jnp.pad(sliding[:, None] * loading, ((0, 0), (0, count - r)))
    effective = matrix + matmul(matrix[:, slips], dragging) if coulomb.any() else matrix
    response = _inverse(lax.stop_gradient(effective), held)
    values = on_slips(sliding * ~coulomb)
    if given is not None:
        values += jnp.pad(given, (0, count - r)) + on_slips(matvec(dragging[:, :r], given))
    for _ in range(1 + order):
        change = matvec(response, jnp.where(held, free_rates - matvec(matrix, values), 0.0))
        values += change + on_slips(matvec(dragging, change)) if coulomb.any() else change
    if coulomb.any():
        response += on_slips(matmul(lax.stop_gradient(dragging), response))

    rates, compliances = free_rates - matvec(matrix, values), (effective * np.eye(count)).sum(1)
    bounds = grips * jnp.where(coulomb, matvec(loading, values[:r]), 1.0)
    lower = on_slips(-bounds[0]) - 2.0 * catalogue.is_surface[:count]
    weights = lax.stop_gradient(jnp.abs(compliances))
    # A rate is left over only where the force has no effect, and then it decides.
    to_lower = (lower - values) * weights - rates
    to_lower = jnp.where(equal, -modes * values * weights * _has_friction(equations), to_lower)
    to_upper = (values - on_slips(bounds[1])) * weights + rates
    return Forces(values, rates, held, acting, to_lower, to_upper, compliances, response)


def _has_friction(equations: Complementarity) -> Bool[Array, " forces"]:
    """Which elements are constraints with a coefficient of friction that is not 0."""
    rough = (equations.loads & (equations.grips > 0).any(0)[:, None]).any(0)
    return jnp.pad(rough, (0, len(equations.free_rates) - len(rough)))


def force_guards(catalogue: Catalogue, forces: Forces, modes: Modes) -> Float[Array, " guards"]:
    """The guards of the held elements, and for any other the rate at which it heads for 0.

    The guard of a friction that has no load is 0.
    """
    count = catalogue.forces
    loaded = jnp.pad(
        forces.acting, (catalogue.constraints, catalogue.surfaces), constant_values=True
    )
    first = jnp.where(forces.held, forces.to_lower, -modes[:count] * forces.rates * loaded)
    second = jnp.where(forces.held, forces.to_upper, 0.0)
    return catalogue.by_guard(catalogue.padded(first), catalogue.padded(second))
