"""Jumps in the state, or at a moving time, that the steps do not locate or differentiate."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._compile.lanes import read
from .._model.comparisons import OnSides, comparisons_of, on_sides
from .._model.elements import switchable
from .._model.functions import with_fields
from .._model.problem import Problem
from .._model.structure import Model, Structure, System
from .._model.timing import timed_beside
from ..sets import Discs
from ..sets._base import norm, parts_of
from .integrators import Implicit, Integrator
from .paths import Path

# A jump is the same after two successive ones of these halvings of a step. Far from the origin,
# rounding leaves room only for the earlier pair.
_HALVINGS = np.array([10, 20, 30])
_TOUCHING = 1.1  # of two radii: the distance of two discs that a penalty may keep apart
_CHUNK = 512  # steps that are looked at in one call
_LEAST_SPAN = 1e-4  # of the time so far. The step across a switch is too short to be halved


def crowds_with_exits(problem: Problem) -> list[Discs]:
    """The sets of discs in a frozen problem whose discs can leave."""
    parts = parts_of(problem.constraints)
    return [part for part in parts if isinstance(part, Discs) and part.exits is not None]


def _leaves_unseen(structure: Structure, integrator: Integrator) -> bool:
    """Whether discs can leave, and the steps do not find the times at which they do."""
    found = isinstance(integrator, Implicit) and not structure.layout.complete
    blank = structure.blank
    return not found and bool(crowds_with_exits(blank))


def _leaves_touching(system: System, discs: Discs, ts: Array, xs: Array) -> Array:
    """Whether a disc leaves between two of these nodes while it is at another."""
    present = jax.vmap(discs.present)(xs)
    leaves = present[:-1] & ~present[1:]

    def touches(disc: Array, node: Array) -> Array:
        radii, centres = discs.radii(ts[node], *system.params), discs.centres(xs[node])
        near = norm(centres - centres[disc]) < _TOUCHING * (radii + radii[disc])
        return (near & present[node]).sum() > 1

    touching = jax.vmap(touches)(jnp.arange(discs.count), leaves.argmax(0))
    return (touching & leaves.any(0)).any()


def unlocated(structure: Structure, integrator: Integrator) -> str:
    """What may jump unseen by this integrator, with its remedy, or ''."""
    surfaces, texts = structure.elements.surfaces, []
    where = "in the state or at a moving time" if surfaces.timed else "in the state"
    if surfaces.count and not isinstance(integrator, Implicit):
        texts.append(
            f"dynamics or running_cost jumps {where}, which {type(integrator).__name__} steps "
            "across, so gradients miss the jump. Use sj.Implicit(), which locates it."
        )
    if "comparisons" in surfaces.unlocated:
        texts.append(
            f"dynamics or running_cost has too many switches {where} to locate, so gradients "
            "miss their jumps. Smooth them, as with tanh."
        )
    elif names := ", ".join(surfaces.unlocated):
        texts.append(
            f"dynamics or running_cost jumps {where} through {names}, which cannot be "
            "located, so gradients miss the jump. Write it with where or sign, or smooth it."
        )
    if _leaves_unseen(structure, integrator):
        texts.append(
            "a disc leaves by an exit while it touches another, and gradients miss that it leaves "
            "sooner or later. Only sj.Implicit() sees that, with neighbour lists and no inertia."
        )
    if names := " or ".join(surfaces.beside):
        texts.append(
            f"{names} jumps at a time that moves with the horizon, the grid or params, so "
            "gradients miss the jump. Make it continuous in t, or keep that time fixed."
        )
    return " Or ".join(texts)


def _jumps_along(function: Callable[[Array], Array]) -> Array:
    """Whether a function of a share in [0, 1] jumps. The half that bends more is kept."""

    def halve(low: Array, width: Array) -> tuple[Array, Array]:
        values = jax.vmap(function)(low + width * np.linspace(0, 1, 5))
        bends = jnp.abs(values[:-2:2] - 2 * values[1::2] + values[2::2])
        bends = (bends / (jnp.abs(values).max(0) + 1e-300)).max(1)
        change = jnp.abs(values[-1] - values[0])
        change = jnp.where(change > 1e-9 * jnp.abs(values[0]), change, 0.0)
        return low + (bends[1] > bends[0]) * width / 2, change

    changes = lax.scan(halve, jnp.zeros(()), 0.5 ** jnp.arange(_HALVINGS[-1] + 1.0))[1]
    far, near = changes[_HALVINGS[:-1]], changes[_HALVINGS[1:]]
    return ((near > 0.7 * far) & (near < 1.3 * far)).any()


def jumps_between(system: System, integrator: Integrator, ts: Array, xs: Array, us: Array) -> Array:
    """Whether there is such a jump between any two of these nodes. Each step has a row of `us`.

    Only the steps in which a function changes its formula are searched.
    """
    functions, surfaces = switchable(system.problem), system.structure.elements.surfaces
    functions += [one for own in timed_beside(system.problem).values() for one in own]
    count = sum(comparisons_of(one).count for one in functions)
    located, timed = np.zeros(count, bool), surfaces.timed or bool(surfaces.beside)
    if isinstance(integrator, Implicit) and surfaces.count:
        located[: len(surfaces.owners)] = surfaces.owners
    spans = timed * jnp.maximum(jnp.diff(ts), _LEAST_SPAN * ts[-1])
    steps = (ts[1:] + ts[:-1]) / 2, spans, xs[:-1], xs[1:], us

    def at(index: Array, share: Any, sides: Any) -> OnSides:
        middle, span, first, last, u = read(steps, index)
        t, x = middle + (share - 0.5) * span, first + share * (last - first)
        return on_sides(functions, (t, x, u, *system.params), sides)

    def held_sides(index: Array) -> Array:
        """The located comparisons stay on the sides on which the step begins."""
        return jnp.where(at(index, 0.0, np.zeros(count)).levels < 0, -1.0, 1.0) * located

    def changes_formula(index: Array) -> Array:
        first, last = (at(index, share, held_sides(index)) for share in (0.0, 1.0))
        crossed = (jnp.sign(first.levels) != jnp.sign(last.levels)) & ~located
        return crossed.any() | (first.branches != last.branches).any()

    def search(state: tuple[Array, Array]) -> tuple[Array, Array]:
        sides = held_sides(index := state[0].argmax())
        jumps = _jumps_along(lambda share: jnp.concatenate(at(index, share, sides).results))
        return state[0] & (np.arange(len(us)) > index), jumps

    suspects = lax.map(changes_formula, jnp.arange(len(us)))
    found = lax.while_loop(lambda s: s[0].any() & ~s[1], search, (suspects, jnp.array(False)))[1]
    if _leaves_unseen(system.structure, integrator):
        for discs in crowds_with_exits(system.problem):
            found |= _leaves_touching(system, discs, ts, xs)
    return found


def jumps_program(structure: Structure, integrator: Integrator, paths: bool = True) -> Any:
    """`jumps_between` as a jitted function of (data, ts, xs, us).

    It leaves out the path inequalities unless `paths` is set, as they do not move the state.
    """

    def check(data: Array, *nodes: Array) -> Array:
        problem = structure.unpack(data)
        problem = problem if paths else with_fields(problem, path_inequalities=None)
        return jumps_between(System(structure, problem), integrator, *nodes)

    key = "jumps", isinstance(integrator, Implicit), paths
    return structure.programs.setdefault(key, jax.jit(check))


def crossed_jump(model: Model, integrator: Integrator, path: Path) -> str:
    """The text of `unlocated` if the path crosses such a jump."""
    structure = model.structure
    if not ((text := unlocated(structure, integrator)) and path.ok):
        return ""
    check, last = jumps_program(structure, integrator), len(path.ts) - 1
    for first in range(0, last, _CHUNK):
        nodes = np.minimum(first + np.arange(_CHUNK + 1), last)
        us = path.controls[path.positions[np.minimum(nodes[:-1], last - 1)].astype(int)]
        if check(model.data, path.ts[nodes], path.ys[nodes, : structure.n], us):
            return text
    return ""
