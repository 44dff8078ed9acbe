"""The kinks on which no step ends, across which a second derivative would be wrong.

Those are the kinks of a table of the state in f or L, and the places at which the curvature of a
constraint jumps, as at the end of a wall. The step-size control gets the values across them, and
the first derivatives.
"""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool

from .._dynamics.modes import Catalogue
from .._dynamics.process import State
from .._model.elements import switchable
from .._model.frozen import Frozen, freeze
from .._model.structure import System
from .._model.switches import has_kinks, looks_up_state, sides_of
from .records import Piece


def _changes(function: Frozen, arguments: tuple[Array, ...], params: tuple) -> Bool[Array, " rows"]:
    """Between which successive rows of its arguments a function changes its formula."""
    sides = jax.vmap(lambda *own: sides_of(function, *own, *params))(*arguments)
    return (sides[1:] != sides[:-1]).any(1)


def crosses_loose_kink(system: System, x0: State, tape: Piece) -> Bool[Array, ""] | None:
    """Whether the path of a tape passes one, or None if the problem has none."""
    structure = system.structure
    system, (x0, tape) = (
        System(structure, lax.stop_gradient(system.problem)),
        lax.stop_gradient((x0, tape)),
    )
    ts, xs = jnp.append(0.0, tape.time), jnp.vstack([x0, tape.y[:, : structure.n]])
    us, loose = jnp.vstack([tape.u[:1], tape.u]), Catalogue.of(structure).loose_kinks
    found = [
        _changes(function, (ts, xs, us), system.params)
        for function in switchable(system.problem)
        if has_kinks(function) and (loose or looks_up_state(function.graph))
    ]
    # A ready set is no graph yet.
    (psi,) = freeze([(system.constraints, "tx")], structure.n, structure.m, None)
    if has_kinks(psi):
        pushes = (tape.reactions[..., : structure.r] != 0).any((1, 2))
        found.append(_changes(psi, (ts, xs), ()) & pushes)
    return jnp.stack(found).any() if found else None
