"""A crowd's linearized rows, in blocks of one kind each, and the linear maps that they make.

The two coordinates of the plane are kept in separate arrays, since XLA vectorizes the last axis.
"""

import functools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._core.host import has_numba
from .._model.mobility import times
from .krylov import MatrixFree, solve_by_minres
from .linear import LEAST_SLACK
from .rows import compliances
from .sparse import Contacts, Others, solve_sparse

Planar: TypeAlias = tuple[Array, Array]
_UNCHECKED: dict[str, Any] = {"mode": "promise_in_bounds", "wrap_negative_indices": False}


def take(array: Array, indices: Any) -> Array:
    """array[indices], for indices that are known to be in range."""
    return array.at[indices].get(**_UNCHECKED)


def planar(state: Array) -> Planar:
    """A state as points in the plane."""
    points = jnp.pad(state, (0, state.size % 2))
    return points[0::2], points[1::2]


class Touching(NamedTuple):
    """Rows of discs that touch each other or, if there is no `second`, a wall.

    At walls, each of the `discs` in turn has the same number of rows.
    """

    values: Array
    slopes: Array
    discs: int
    first: Any
    second: Array | None
    cos: Array  # this and the next are the normal's entries for the first disc
    sin: Array
    bending: Array  # β, where μ·∇²ψ is −β·ttᵀ for the tangent t

    def _at_ends(self, state: Array, sign: int) -> Iterator[Array]:
        """For each coordinate, the first disc's entry with the second's added or taken away."""
        for z in planar(state):
            yield take(z, self.first) + (
                0.0 if self.second is None else sign * take(z, self.second)
            )

    def _on_points(self, amounts: Array, points: int) -> Array:
        """For one coordinate, the sums of the amounts on first discs, less those on second ones."""
        if self.second is None:
            return jnp.pad(amounts.reshape(self.discs, -1).sum(1), (0, points - self.discs))
        one, other = (
            jnp.zeros(points).at[ends].add(amounts, **_UNCHECKED)
            for ends in (self.first, self.second)
        )
        return one - other

    def _total(self, forces: Planar, n: int) -> Array:
        """The sum on the state of a force on each first disc, and of its reaction."""
        sums = [self._on_points(force, n // 2) for force in forces]
        return jnp.pad(jnp.stack(sums, axis=1).ravel(), (0, n % 2))

    def gather(self, dx: Array) -> Array:
        """N dx."""
        du, dv = self._at_ends(dx, -1)
        return self.cos * du + self.sin * dv

    def spread(self, amounts: Array, n: int) -> Array:
        """Nᵀ amounts."""
        return self._total((self.cos * amounts, self.sin * amounts), n)

    def curve(self, dx: Array) -> Array:
        """Σ μ_i ∇²ψ_i dx."""
        du, dv = self._at_ends(dx, -1)
        shear = self.bending * (self.sin * du - self.cos * dv)
        return self._total((-shear * self.sin, shear * self.cos), dx.size)

    def compliances(self, mobility: Array) -> Array:
        """They go by the diagonal of E, and only scale the rows."""
        along_x, along_y = self._at_ends(mobility if mobility.ndim == 1 else mobility.diagonal(), 1)
        return jnp.maximum(self.cos**2 * along_x + self.sin**2 * along_y, 1e-100)

    def contacts(self, stiffness: Array) -> Contacts:
        """The rows as `solve_sparse` takes them."""
        second = self.first[:0] if self.second is None else self.second
        return Contacts(self.first, second, self.cos, self.sin, self.bending, stiffness)


class General(NamedTuple):
    """Any other rows, by their dense unit normals. The methods are those of `Touching`."""

    values: Array
    slopes: Array
    normals: Array

    def gather(self, dx: Array) -> Array:
        return self.normals @ dx

    def spread(self, amounts: Array, n: int) -> Array:
        return amounts @ self.normals

    def compliances(self, mobility: Array) -> Any:
        return compliances(mobility, self.normals)


Block: TypeAlias = Touching | General


class Joined:
    """The blocks as linear maps. `bend` is the curvature of the general ones."""

    def __init__(self, blocks: list[Block], bend: Callable | None, n: int, places: Array) -> None:
        self.blocks, self.bend, self.n, self.places = blocks, bend, n, places
        self.values = jnp.concatenate([block.values for block in blocks])
        self.slopes = jnp.concatenate([block.slopes for block in blocks])

    def _with(self, rows: Array) -> Iterator[tuple[Block, Array]]:
        """Each block, with its share of an entry for each row."""
        cuts = np.cumsum([block.values.size for block in self.blocks])[:-1]
        return zip(self.blocks, jnp.split(rows, cuts), strict=True)

    def gather(self, dx: Array) -> Array:
        """N dx."""
        return jnp.concatenate([block.gather(dx) for block in self.blocks])

    def spread(self, amounts: Array) -> Any:
        """Nᵀ amounts."""
        return sum(block.spread(own, self.n) for block, own in self._with(amounts))

    def curve(self, dx: Array) -> Any:
        """Σ μ_i ∇²ψ_i dx."""
        touching = sum(block.curve(dx) for block in self.blocks if isinstance(block, Touching))
        return touching + (self.bend(dx) if self.bend else 0.0)

    def compliances(self, mobility: Array | None) -> Array | None:
        """Of each row, or None for 1."""
        if mobility is None:
            return None
        return jnp.concatenate([block.compliances(mobility) for block in self.blocks])

    def _tables(self, stiffness: Array) -> tuple[list[Contacts], Others]:
        """The matrix, as `solve_sparse` takes it."""
        contacts, normals, dense = [], [jnp.zeros((0, self.n))], [jnp.zeros(0)]
        for block, own in self._with(stiffness):
            if isinstance(block, Touching):
                contacts.append(block.contacts(own))
            else:
                normals.append(block.normals)
                dense.append(own)
        hessian = jax.vmap(self.bend)(jnp.eye(self.n)) if self.bend else jnp.zeros((0, 0))
        return contacts, Others(jnp.concatenate(normals), jnp.concatenate(dense), hessian)

    def solve(
        self, free: MatrixFree, root: Any, weights: Array, slack: Array, rhs: Array, exact: bool
    ) -> Array:
        """See `krylov.solve_by_minres`, which serves where no host can be called cheaply."""
        iterate = functools.partial(solve_by_minres, free, root, weights, slack, exact=exact)
        if not has_numba() or (root is not None and root.ndim == 2):
            return iterate(rhs)

        def factor(rhs: Array) -> Array:
            force, gap, loose = rhs[: self.n], rhs[self.n :], jnp.maximum(slack, LEAST_SLACK)
            force += times(root, self.spread(weights * gap / loose))
            dx = solve_sparse(self.places, *self._tables(weights**2 / loose), root, force, exact)
            return jnp.concatenate([dx, (weights * self.gather(times(root, dx)) - gap) / loose])

        return lax.platform_dependent(rhs, cpu=factor, default=iterate)
