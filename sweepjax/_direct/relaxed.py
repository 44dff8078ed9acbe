"""The transcription that opens: equal steps, under forces that are unknowns too.

Each constraint, slip and switching surface has one force z, which is constant along a step of the
classical Runge-Kutta method. It lies between two bounds, and is at one of them unless the element's
*quantity* q is 0 at the step's end:

    element      z                         lower      upper      q
    constraint   its multiplier            0          none       ψ, at most 0
    slip         its friction              −bound     bound      the sliding velocity
    surface      the share of its side −1  0          1          −g

That complementarity is relaxed to a·b ≤ ε, for the distance a from a bound and the part b of q that
speaks for that bound (Scholtes, 2001). So a contact may push from afar, and less as ε falls.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from .._contact.linear import matvec
from .._contact.penalty import normal_cone
from .._core.arguments import AnyArray
from .._mechanics.terms import Mechanics
from .._model.structure import Structure
from .stages import Point, Result, Scheme

_SHARES, _WEIGHTS = np.array([0, 0.5, 0.5, 1]), np.array([1, 2, 2, 1]) / 6


class Span(NamedTuple):
    """The description of a step."""

    start: Float[AnyArray, ""]  # as a share of the horizon
    length: Float[AnyArray, ""]
    looseness: Float[AnyArray, ""]  # ε, in the two units below
    force_units: Float[AnyArray, " forces"]
    quantity_units: Float[AnyArray, " forces"]


class _Forced(NamedTuple):
    """The process at one point, under given forces."""

    velocity: Float[Array, " width"]
    bounds: Float[Array, " slips"]  # of friction
    levels: Float[Array, " surfaces"]


def _forced(terms: Mechanics, t: Array, y: Array, u: Array, forces: Array) -> _Forced:
    x, (pushes, frictions, shares) = y[: terms.structure.n], terms.split(forces)
    sides = jnp.where(shares > 0.5, -1.0, 1.0)
    drift, bounds, levels = terms.drive(t, x, u, sides)
    contacts, slips = terms.contacts(t, x), terms.slips(t, x)
    if shares.size:  # each surface mixes in its other side, with all others on their nearer one
        flipped = sides * (1 - 2 * np.eye(shares.size))
        others = jax.vmap(terms.drive, (None, None, None, 0))(t, x, u, flipped)
        mixed = jnp.where(sides < 0, 1 - shares, shares)
        drift += matvec((others.drift - drift).T, mixed)
        bounds += matvec((others.bounds - bounds).T, mixed)
    moves = jnp.concatenate([contacts.moves, slips.moves[:, 0]])
    push = terms.change(0.0, matvec(moves.T, jnp.append(pushes, frictions)))
    loads = terms.per_slip(jnp.where(terms.structure.layout.equalities, jnp.abs(pushes), pushes))
    bounds = terms.grips(bounds, contacts, slips) * jnp.where(terms.loads.any(1), loads, 1.0)
    return _Forced(drift - jnp.pad(push, (0, y.size - x.size)), bounds, levels)


def _gaps_and_slips(
    terms: Mechanics, t: Array, h: Array, x0: Array, x1: Array, u: Array
) -> Float[Array, " reactions"]:
    """The quantities of the constraints and the slips, for a step from x0 to x1.

    Under inertia ψ is read half a step beyond the end, which makes an impact plastic. Restitution
    adds e times ψ half a step before the start, as in the scheme of Paoli and Schatzman (2002).
    """
    system = terms.system
    if not terms.positions:
        slips = terms.slip(t + h / 2, (x0 + x1) / 2, (x1 - x0) / h)
        return jnp.append(system.constraints(t + h, x1), slips)

    def beyond(t: Array, x: Array, time: Array) -> Array:
        return system.constraints(t, x) + time * terms.closing(t, x, system.drift(t, x, u))

    gaps = beyond(t + h, x1, h / 2)
    if system.problem.restitution is not None:
        restitution = terms.restitution(t, x0)
        gaps = (gaps + restitution * beyond(t, x0, -h / 2)) / (1 + restitution)
    return jnp.append(gaps, terms.slip(t + h, x1, terms.rate_of(x1)))


def _stage(point: Point, span: Span) -> Result:
    system, u, forces, r = point.system, point.u, point.own, point.system.structure.r
    terms, y0 = Mechanics(system.structure, system.problem, normal_cone(0)), system.lift(point.x)
    t, h = point.horizon * span.start, point.horizon * span.length

    def evaluate(slope: Array, share: Array) -> tuple[Array, _Forced]:
        found = _forced(terms, t + share * h, y0 + share * h * slope, u, forces)
        return found.velocity, found

    found = lax.scan(evaluate, 0 * y0, jnp.asarray(_SHARES))[1]
    y = y0 + h * matvec(found.velocity.T, _WEIGHTS)
    x, bounds, ones = y[: point.x.size], found.bounds[1], jnp.ones(found.levels.shape[1])
    quantities = jnp.append(_gaps_and_slips(terms, t, h, point.x, x, u), -found.levels[-1])
    q = quantities / span.quantity_units
    # The distances from the bounds. A constraint has no upper one.
    over = (forces - jnp.concatenate([jnp.zeros(r), -bounds, 0 * ones])) / span.force_units
    under = (jnp.append(bounds, ones) - forces[r:]) / span.force_units[r:]

    def relaxed(a: Array, b: Array) -> Array:
        """This is at most 0 where a·b ≤ ε, and unlike that product, it has a slope of about 1."""
        return a + b - jnp.sqrt(a * a + b * b + 2 * span.looseness)

    rows = {
        "gaps": q[:r],
        "bounds": -jnp.append(over, under),
        "relaxed": jnp.append(relaxed(over, -q), relaxed(under, q[r:])),
        "quantities": quantities,
        "paths": jnp.append(system.path(t, point.x, u), system.path(t + h, x, u)),
    }
    return Result(y, forces, rows)


def scheme(structure: Structure) -> Scheme:
    """This transcription. A stage's own unknowns are its forces."""
    r, elements = structure.r, structure.elements
    forces = r + elements.count + elements.surfaces.count
    rows = {"gaps": r} | dict.fromkeys(("bounds", "relaxed"), 2 * forces - r)
    rows |= {"quantities": forces, "paths": 2 * structure.lengths["path_inequalities"]}
    return Scheme("relaxed", forces, rows, _stage, has_hessians=True)
