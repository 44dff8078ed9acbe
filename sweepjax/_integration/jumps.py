"""Jumps of f or L in the state that the steps do not locate, and so do not differentiate."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._model.elements import switchable
from .._model.structure import Model, Structure, System
from .._model.surfaces import comparisons_of, jumps_along, on_sides
from .integrators import Implicit, Integrator
from .paths import Path

_CHUNK = 512  # steps that are looked at in one call


def unlocated(structure: Structure, integrator: Integrator) -> str:
    """What may jump unseen by this integrator, with its remedy, or ''."""
    surfaces = structure.elements.surfaces
    if surfaces.count and not isinstance(integrator, Implicit):
        return (
            f"dynamics or running_cost jumps in the state, which {type(integrator).__name__} steps "
            "across, so gradients miss the jump. Use sj.Implicit(), which locates it."
        )
    if "comparisons" in surfaces.unlocated:
        return (
            "dynamics or running_cost has too many switches in the state to locate, so gradients "
            "miss their jumps. Smooth them, as with tanh."
        )
    if names := ", ".join(surfaces.unlocated):
        return (
            f"dynamics or running_cost jumps in the state through {names}, which cannot be "
            "located, so gradients miss the jump. Write it with where or sign, or smooth it."
        )
    return ""


def jumps_between(system: System, integrator: Integrator, ts: Array, xs: Array, us: Array) -> Array:
    """Whether there is such a jump between any two of these nodes. Each step has a row of `us`."""
    functions, surfaces = switchable(system.problem), system.structure.elements.surfaces
    count = sum(comparisons_of(one.graph).count for one in functions)
    located = np.zeros(count, bool)
    if isinstance(integrator, Implicit) and surfaces.count:
        located = np.array(surfaces.owners) != 0

    def along(t: Array, first: Array, last: Array, u: Array) -> Array:
        def read(share: Any, sides: Any) -> tuple[list[Array], Array]:
            return on_sides(
                functions, (t, first + share * (last - first), u, *system.params), sides
            )

        sides = located * jnp.where(read(0.0, np.zeros(count))[1] < 0, -1.0, 1.0)
        return jumps_along(lambda share: jnp.concatenate(read(share, sides)[0]))

    return jax.vmap(along)((ts[1:] + ts[:-1]) / 2, xs[:-1], xs[1:], us).any()


def _in_chunk(structure: Structure, integrator: Integrator, data: Array, *nodes: Array) -> Array:
    return jumps_between(System(structure, data), integrator, *nodes)


def crossed_jump(model: Model, integrator: Integrator, path: Path) -> str:
    """The text of `unlocated` if the path crosses such a jump."""
    structure, key = model.structure, ("jumps", isinstance(integrator, Implicit))
    if not ((text := unlocated(structure, integrator)) and path.ok):
        return ""
    check = jax.jit(functools.partial(_in_chunk, structure, integrator))
    check, last = structure.programs.setdefault(key, check), len(path.ts) - 1
    for first in range(0, last, _CHUNK):
        nodes = np.minimum(first + np.arange(_CHUNK + 1), last)
        us = path.controls[path.positions[np.minimum(nodes[:-1], last - 1)].astype(int)]
        if check(model.data, path.ts[nodes], path.ys[nodes, : structure.n], us):
            return text
    return ""
