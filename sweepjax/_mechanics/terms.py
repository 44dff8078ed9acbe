"""What the law with events reads of a problem at one point.

Forces act on the *rate*: the velocities under inertia, and x' without. An *element* is a
constraint, a row of a slip, or a switching surface, and arrays over them are in that order.
"""

import functools
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._contact.linear import eliminate, matvec
from .._contact.penalty import Penalty
from .._contact.rows import nudge
from .._model.comparisons import on_sides
from .._model.elements import switchable
from .._model.frozen import Frozen
from .._model.mechanics import frictions_of
from .._model.mobility import times
from .._model.problem import Problem
from .._model.structure import Structure, System
from ..sets import Dependent

_ORTHONORMAL = 1e-7  # to within which a normal and its tangents must be so


def length(vectors: Array) -> Array:
    """The norm along the last axis, never quite 0, so that it has a derivative."""
    return jnp.sqrt((vectors**2).sum(-1) + 1e-200)


def unit(vectors: Array) -> Array:
    """The vectors along the last axis at length 1, or 0."""
    return vectors / length(vectors)[..., None]


class Drive(NamedTuple):
    """f, L and the bounds of friction on given sides of the surfaces."""

    drift: Array  # y' with no force
    bounds: Array  # the coefficient or the limit of each slip
    levels: Array  # g, which is 0 on each surface


class Contacts(NamedTuple):
    """The constraints."""

    psi: Array
    normals: Array  # along which they push, in the space of the rate
    moves: Array  # the change of the rate that a unit force makes along each normal

    @property
    def compliances(self) -> Array:
        """By how much a unit force changes each one's own rate."""
        return (self.normals * self.moves).sum(-1)


class Slips(NamedTuple):
    """The sliding velocities, matrix·rate + offset, padded to one number of directions."""

    matrix: Array
    offset: Array
    moves: Array  # as in `Contacts`


@functools.lru_cache(64)
def _translations(size: int, dimension: int) -> Any:
    """Masks of the evenly spaced coordinates that may be one body's position."""
    strides, places = sorted({1, 2, size // 2, size // 3} - {0}), np.arange(size)
    firsts = [(first, k) for k in strides for first in range(size - k * (dimension - 1))]
    masks = [np.isin(places, first + k * np.arange(dimension)) for first, k in firsts]
    return np.array(masks, float).reshape(-1, size)


def distance_scales(normals: Array, tangents: Array) -> Array:
    """How many units of each ψ make a unit of distance, which turns its multiplier into a force.

    In the coordinates of a body's position, the slip's rows are the unit tangents, and ∇ψ is that
    number times the unit normal. Where no coordinates are like that, ψ is taken as a distance.
    """
    dimension = min(tangents.shape[1] + 1, 3)
    masks = _translations(normals.shape[-1], dimension)
    if not len(masks):
        return jnp.ones(len(normals))
    squares, spans = matvec(masks, normals**2), matvec(masks, (tangents**2).sum(1))
    skews = (matvec(masks, tangents * normals[:, None]) ** 2).sum(1)
    fits = (jnp.abs(spans - (dimension - 1)) < _ORTHONORMAL) & (skews < _ORTHONORMAL**2 * squares)
    fits &= squares > _ORTHONORMAL**2 * squares.max(1, keepdims=True)
    order = np.arange(len(masks))
    first = order == jnp.where(fits, order, len(masks)).min(1, keepdims=True)
    return jnp.sqrt(jnp.where(first, squares, 0.0).sum(1) + ~fits.any(1))


class Mechanics(eqx.Module):
    """A problem under a penalty, inside compiled code."""

    structure: Structure = eqx.field(static=True)
    problem: Problem
    penalty: Penalty

    @property
    def system(self) -> System:
        """Its functions."""
        return System(self.structure, self.problem)

    @property
    def positions(self) -> int:
        """Their number under inertia, and else 0."""
        return self.structure.elements.positions

    def split(self, array: Any) -> list[Any]:
        """An array over the elements, as those of the constraints, the slips and the surfaces."""
        r, slips = self.structure.r, self.structure.elements.count
        return [array[..., :r], array[..., r : r + slips], array[..., r + slips :]]

    @property
    def softness(self) -> list[Array]:
        """The widths of the layers, split. An equality has none."""
        contacts, *others = self.split(jnp.asarray(self.penalty.softness))
        return [jnp.where(self.structure.layout.equalities, 0.0, contacts), *others]

    @property
    def loads(self) -> np.ndarray:
        """For each slip, a mask of the constraint that presses on it. A known load has none."""
        r, elements = self.structure.r, self.structure.elements
        pairs = zip(elements.slips, elements.coulomb, strict=True)
        rows = [np.eye(shape[0], r) * coulomb for shape, coulomb in pairs]
        return np.concatenate([np.zeros((0, r)), *rows]) > 0

    def _by_row(self, values: Array) -> Array:
        """What is given for each of the user's constraints, for each piece of their corners."""
        owners = self.structure.owners[:-1]
        return jnp.stack([values[k] for k in owners]) if owners.size and len(values) > 1 else values

    def rate_of(self, x: Array) -> Array:
        """The velocities in a state under inertia. Without, a change of x is its own."""
        return x[..., self.positions : 2 * self.positions] if self.positions else x

    def change(self, of_positions: Any, of_rate: Array) -> Array:
        """A change of x."""
        if not self.positions:
            return of_rate
        rest = jnp.zeros(self.structure.n - 2 * self.positions)
        return jnp.concatenate([jnp.broadcast_to(of_positions, self.positions), of_rate, rest])

    def inertia(self, t: Any, x: Array) -> Array:
        """M, as a diagonal or a matrix."""
        inertia = self.problem.inertia
        return inertia(t, x, *self.system.params) if callable(inertia) else inertia

    def moved(self, t: Any, x: Array, forces: Array) -> Array:
        """M⁻¹ or E, times each vector along the last axis."""
        if not forces.size:
            return forces
        if not self.positions:
            return times(self.system.mobility(t, x), forces)
        inertia = jnp.asarray(self.inertia(t, x), float)
        if inertia.ndim == 1:
            return forces / inertia
        return eliminate(inertia, forces.reshape(-1, self.positions).T).T.reshape(forces.shape)

    def restitution(self, t: Any, x: Array) -> Array:
        """Of each constraint."""
        given = 0.0 if self.problem.restitution is None else self.problem.restitution
        values = self.system.apply(given, t, x) if callable(given) else jnp.ravel(given)
        return jnp.where(self.structure.layout.equalities, 0.0, self._by_row(values))

    def _on_sides(self, t: Any, x: Array, u: Array, sides: Any) -> tuple[list[Array], Array]:
        functions, system = switchable(self.problem), self.system
        owners = np.array(self.structure.elements.surfaces.owners)
        if not owners.size:
            return [system.apply(one, t, x, u) for one in functions], jnp.zeros(0)
        signs = np.sign(owners)[:, None] * (np.abs(owners)[:, None] == 1 + np.arange(len(sides)))
        found = on_sides(functions, (t, x, u, *system.params), matvec(1.0 * signs, sides))
        return found.results, jnp.stack([found.levels[k] for k in signs.argmax(0)])

    def drive(self, t: Any, x: Array, u: Array, sides: Any) -> Drive:
        """With each surface's side held at ±1."""
        return self.drive_of(*self._on_sides(t, x, u, sides))

    def drive_of(self, results: list[Array], levels: Array) -> Drive:
        """From the results of the functions that `switchable` lists."""
        count = 1 + (self.problem.running_cost is not None)
        bounds, functions = [jnp.zeros(0)], iter(results[count:])
        pairs = zip(frictions_of(self.problem.friction), self.structure.elements.slips, strict=True)
        for one, (rows, _) in pairs:
            values = next(functions) if isinstance(one.bound, Frozen) else jnp.ravel(one.bound)
            values = self._by_row(values) if one.limit is None else values
            bounds.append(jnp.broadcast_to(jnp.maximum(values, -values), rows))
        return Drive(jnp.concatenate(results[:count]), jnp.concatenate(bounds), levels)

    def contacts(self, t: Any, x: Array) -> Contacts:
        """A set that depends on the state pushes along the gradient in its own argument."""
        system, size = self.system, self.positions or self.structure.n

        def psi(pushed: Array) -> Array:
            y = jnp.concatenate([pushed, x[size:]])
            calls = (
                (part.function, t, y, x) if isinstance(part, Dependent) else (part, t, y)
                for part in system.parts
            )
            return jnp.concatenate([jnp.zeros(0), *(system.apply(*call) for call in calls)])

        normals = (jax.jacrev if self.structure.r < size else jax.jacfwd)(psi)(nudge(x[:size]))
        return Contacts(system.constraints(t, x), normals, self.moved(t, x, normals))

    def closing(self, t: Any, x: Array, drift: Array) -> Array:
        """ψ' under a drift."""
        along = jnp.ones(()), drift[: x.size]
        return jax.jvp(self.system.constraints, (jnp.asarray(t, float), nudge(x)), along)[1]

    def slip(self, t: Any, x: Array, rate: Array) -> Array:
        """The sliding velocities of all frictions, padded to one number of directions."""
        elements = self.structure.elements
        found = [jnp.zeros((0, elements.dimension))]
        for one, (_, own) in zip(frictions_of(self.problem.friction), elements.slips, strict=True):
            rows = self.system.apply(one.slip, t, x, rate).reshape(-1, own)
            rows = self._by_row(rows) if one.limit is None else rows
            found.append(jnp.pad(rows, ((0, 0), (0, elements.dimension - own))))
        return jnp.concatenate(found)

    def slips(self, t: Any, x: Array) -> Slips:
        """Of all frictions together."""
        slip, rest = functools.partial(self.slip, t, x), jnp.zeros_like(self.rate_of(x))
        matrix = jax.jacfwd(slip)(rest)
        return Slips(matrix, slip(rest), self.moved(t, x, matrix))

    def sensitivities(self, t: Any, x: Array) -> Array:
        """How much each slip and each g changes with each state's travel, and then by itself."""
        slips, surfaces = self.slips(t, x), self.structure.elements.surfaces.count
        rates = length(slips.matrix.mT) / (1.0 if self.positions else self.problem.nominal_horizon)
        rates = jax.vmap(self.change, (None, 0))(0.0, rates)
        u, sides = self.system.control_set.middle, np.ones(surfaces)
        point = jnp.asarray(t, float), nudge(x)
        in_time, levels = jax.jacfwd(lambda t, x: self.drive(t, x, u, sides).levels, (0, 1))(*point)
        in_time = jnp.where(levels.any(1), 0.0, in_time * self.problem.nominal_horizon)
        own = jnp.append(length(slips.offset), in_time)
        return jnp.column_stack([jnp.vstack([rates, levels]), own])

    def per_slip(self, values: Array) -> Array:
        """For each slip, the entry of the constraint that presses on it, or 0."""
        loads = self.loads.reshape(*self.loads.shape, *(1,) * (values.ndim - 1))
        return jnp.where(loads, values, 0).sum(1)

    def grips(self, bounds: Array, contacts: Contacts, slips: Slips) -> Array:
        """The bound on each friction for a unit of its constraint's multiplier, or its limit."""
        if not self.loads.any():
            return bounds
        return bounds * distance_scales(self.per_slip(contacts.normals), slips.matrix)
