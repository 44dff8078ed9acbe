"""Jumps in the state, or at a moving time, that the steps do not locate or differentiate."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._model.elements import switchable
from .._model.structure import Model, Structure, System
from .._model.surfaces import comparisons_of, jumps_along, on_sides
from .._model.timing import timed_beside
from .integrators import Implicit, Integrator
from .paths import Path

_CHUNK = 512  # steps that are looked at in one call
_LEAST_SPAN = 1e-4  # of the time so far. The step across a switch is too short to be halved


def unlocated(structure: Structure, integrator: Integrator) -> str:
    """What may jump unseen by this integrator, with its remedy, or ''."""
    surfaces = structure.elements.surfaces
    where = "in the state or at a moving time" if surfaces.timed else "in the state"
    if surfaces.count and not isinstance(integrator, Implicit):
        return (
            f"dynamics or running_cost jumps {where}, which {type(integrator).__name__} steps "
            "across, so gradients miss the jump. Use sj.Implicit(), which locates it."
        )
    if "comparisons" in surfaces.unlocated:
        return (
            f"dynamics or running_cost has too many switches {where} to locate, so gradients "
            "miss their jumps. Smooth them, as with tanh."
        )
    if names := ", ".join(surfaces.unlocated):
        return (
            f"dynamics or running_cost jumps {where} through {names}, which cannot be "
            "located, so gradients miss the jump. Write it with where or sign, or smooth it."
        )
    if names := " or ".join(surfaces.beside):
        return (
            f"{names} jumps at a time that moves with the horizon, the grid or params, so "
            "gradients miss the jump. Make it continuous in t, or keep that time fixed."
        )
    return ""


def jumps_between(system: System, integrator: Integrator, ts: Array, xs: Array, us: Array) -> Array:
    """Whether there is such a jump between any two of these nodes. Each step has a row of `us`."""
    functions, surfaces = switchable(system.problem), system.structure.elements.surfaces
    functions += [one for own in timed_beside(system.problem).values() for one in own]
    count = sum(comparisons_of(one).count for one in functions)
    located, timed = np.zeros(count, bool), surfaces.timed or bool(surfaces.beside)
    if isinstance(integrator, Implicit) and surfaces.count:
        located[: len(surfaces.owners)] = surfaces.owners

    def along(middle: Array, span: Array, first: Array, last: Array, u: Array) -> Array:
        def read(share: Any, sides: Any) -> tuple[list[Array], Array]:
            t, x = middle + (share - 0.5) * span, first + share * (last - first)
            return on_sides(functions, (t, x, u, *system.params), sides)

        sides = located * jnp.where(read(0.0, np.zeros(count))[1] < 0, -1.0, 1.0)
        return jumps_along(lambda share: jnp.concatenate(read(share, sides)[0]))

    spans = timed * jnp.maximum(jnp.diff(ts), _LEAST_SPAN * ts[-1])
    return jax.vmap(along)((ts[1:] + ts[:-1]) / 2, spans, xs[:-1], xs[1:], us).any()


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
