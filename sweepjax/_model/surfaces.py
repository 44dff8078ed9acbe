"""Switching surfaces: where a function of (t, x, u) jumps as the state moves.

Each comparison that involves x gives a function g, and two *sides*. Many hide no jump, as in a
piecewise formula that is continuous, so each is tried: points are moved onto g = 0, and the
function is read on both sides. Comparisons with the same g make one surface. In a `timed`
function, t counts as one more state.
"""

import functools
import re
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._core.arguments import is_traced
from .._core.runtime import usual_promotion
from .frozen import Frozen
from .graph import Graph, Step

_SIDE_OF_TRUE = {"lt": -1, "le": -1, "gt": 1, "ge": 1, "sign": 0}
_SIDE_OF_ZERO = {"lt": 1, "le": -1, "gt": -1, "ge": 1, "sign": 1}
# Operations that may jump and have no g. Those with a body are searched for these and comparisons.
_OPAQUE = "floor", "ceil", "round", "rem", "argmax", "argmin"
_WITHIN = re.compile(f"'({'|'.join((*_OPAQUE, *_SIDE_OF_TRUE))})'")
_SAMPLES, _NEWTON_STEPS, _MOST_TRIED = 48, 16, 256
_NEAR, _FAR, _ASIDE = 1e-9, 1e-6, 1e-3  # distances from a surface, as shares of a sample's size
_HALVINGS = 20, 30  # of a chord, after which a jump must be the same
_LATER = 1.5  # the ratio of the times of timed samples, whose chords then leave no time out


class Comparisons(NamedTuple):
    """What one graph holds that may jump with x."""

    steps: tuple[int, ...]
    count: int  # type: ignore[assignment]  # of their entries
    opaque: tuple[str, ...]  # the names of other such operations


class Surfaces(NamedTuple):
    """Those of some functions."""

    count: int = 0  # type: ignore[assignment]
    # For each entry of each comparison: 1 + the number of its surface, negative if their sides are
    # swapped, or 0 if it hides no jump.
    owners: tuple[int, ...] = ()
    unlocated: tuple[str, ...] = ()  # operations at which they jump with no surface
    timed: bool = False  # whether t counts as a state in one of the functions
    beside: tuple[str, ...] = ()  # other functions that are `timed`, whose jumps none can locate


def _opaque_name(graph: Graph, step: Step, described: Any) -> str | None:
    name = step.primitive.name
    truncates = name == "convert_element_type" and not graph.is_real(step.outputs[0])
    if (name in _OPAQUE or truncates) and graph.is_real(step.inputs[0]):
        return "astype" if truncates else name
    return name if _WITHIN.search(repr(described[1])) else None


def _jumping(graph: Graph, sources: Sequence[int]) -> Iterator[tuple[int, str | None]]:
    """The steps that may jump as these arguments move, with a name unless it is a comparison."""
    moving = graph.depending_on(sources)
    for index, (step, described) in enumerate(zip(graph.steps, graph.key[1], strict=True)):  # type: ignore[index]
        if moving.isdisjoint(step.inputs):
            continue
        if step.primitive.name in _SIDE_OF_TRUE and graph.is_real(step.inputs[0]):
            yield index, None
        elif name := _opaque_name(graph, step, described):
            yield index, name


@functools.lru_cache(256)
def _comparisons(graph: Graph, timed: bool) -> Comparisons:
    found = list(_jumping(graph, graph.arguments[1 - timed : 2]))
    steps, opaque = [k for k, name in found if not name], {name for _, name in found if name}
    shapes = (graph.types[graph.steps[index].outputs[0]][0] for index in steps)
    return Comparisons(tuple(steps), sum(int(np.prod(s)) for s in shapes), tuple(sorted(opaque)))


def comparisons_of(function: Frozen) -> Comparisons:
    """For a function whose first arguments are t and x."""
    return _comparisons(function.graph, function.timed)


@functools.lru_cache(256)
def steers_times(graph: Graph) -> bool:
    """Whether a function of (t, x, u) has a step that may jump with t and u, and not with x."""
    t, x, u = (dict(_jumping(graph, graph.arguments[k : k + 1])).keys() for k in range(3))
    return bool(t & u - x)


def arguments_for(function: Frozen, n: int, m: int, params: Any) -> int:
    """How many of t, x and u a function of t takes, or 0 if it takes something else."""
    graph = function.graph
    own = graph.arguments[: len(graph.arguments) - len(params or ())]
    return len(own) * ([graph.types[i][0] for i in own] == [(), (n,), (m,)][: len(own)])


def _held(step: Step, natural: Array, sides: Array) -> Array:
    """A comparison's outcome on these sides. 0 leaves it as it is."""
    true = _SIDE_OF_TRUE[step.primitive.name]
    return jnp.where(sides == 0, natural, true * sides > 0 if true else sides.astype(natural.dtype))


def on_sides(
    functions: Sequence[Frozen], arguments: tuple, sides: Array
) -> tuple[list[Array], Array]:
    """The functions' values with a side for each entry of each comparison, and all the g.

    The arguments are t, x, u and any params. A function may leave out u, or both x and u.
    """
    results, levels, start = [], [jnp.zeros(0)], 0
    for function in functions:
        graph, compared, params = function.graph, comparisons_of(function).steps, arguments[3:]
        taken = len(graph.arguments) - len(jax.tree.leaves(params))
        values = function.variables(*arguments[:taken], *params)
        for index, step in enumerate(graph.steps):
            inputs = [values[i] for i in step.inputs]
            outputs = step.apply(inputs)
            if index in compared:
                own = sides[start : (start := start + outputs[0].size)]
                levels.append(jnp.ravel(functools.reduce(jnp.subtract, inputs)).astype(float))
                outputs = [_held(step, outputs[0], own.reshape(outputs[0].shape))]
            values.update(zip(step.outputs, outputs, strict=True))
        results.append(jnp.asarray(values[graph.result], float).ravel())
    return results, jnp.concatenate(levels)


def resting_sides(functions: Sequence[Frozen], surfaces: Surfaces) -> np.ndarray:
    """The side of each surface whose formula holds where g is exactly 0."""
    sides = [
        np.full(
            np.prod(one.graph.types[s.outputs[0]][0], dtype=int), _SIDE_OF_ZERO[s.primitive.name]
        )
        for one in (functions if surfaces.count else ())
        for s in (one.graph.steps[index] for index in comparisons_of(one).steps)
    ]
    firsts = [surfaces.owners.index(number + 1) for number in range(surfaces.count)]
    return np.concatenate([np.zeros(0), *sides])[firsts]


def jumps_along(function: Callable[[Array], Array]) -> Array:
    """Whether a function of a share in [0, 1] jumps. The half that bends more is kept."""

    def halve(low: Array, width: Array) -> tuple[Array, Array]:
        values = jax.vmap(function)(low + width * np.linspace(0, 1, 5))
        bends = jnp.abs(values[:-2:2] - 2 * values[1::2] + values[2::2])
        bends = (bends / (jnp.abs(values).max(0) + 1e-300)).max(1)
        change = jnp.abs(values[-1] - values[0])
        change = jnp.where(change > 1e-9 * jnp.abs(values[0]), change, 0.0)
        return low + (bends[1] > bends[0]) * width / 2, change

    changes = lax.scan(halve, jnp.zeros(()), 0.5 ** jnp.arange(_HALVINGS[1] + 1.0))[1]
    far, near = changes[_HALVINGS[0]], changes[_HALVINGS[1]]
    return ((near > 0.7 * far) & (near < 1.3 * far)).any()


def _onto(level: Callable[[Array], Array], x: Array) -> tuple[Array, Array]:
    """A point near x at which `level` is 0, by Newton's method, and the normal there."""

    def step(_: Array, carry: tuple) -> tuple[Array, Array]:
        value, slope = jax.value_and_grad(level)(carry[0])
        length = jnp.sqrt((slope**2).sum())
        return carry[0] - value * slope / length**2, slope / length

    return lax.fori_loop(0, _NEWTON_STEPS, step, (x, x))


def _walk(functions: list[Frozen], params: tuple, count: int, sample: tuple) -> tuple[Array, ...]:
    """Which comparisons hide a jump, all the g at the sample, and whether anything else jumps.

    It goes from each surface to the next, twice, so as to reach those that others mask.
    """
    (t, first, u, asides), free = sample, np.zeros(count)
    way, timed = first * np.cos(np.arange(first.size)) / 2, any(one.timed for one in functions)
    if timed:
        first, way = jnp.append(t, first), jnp.append((_LATER - 1) * t, way)

    def read(x: Array, sides: Any = free) -> tuple[Array, Array]:
        point = (x[0], x[1:]) if timed else (t, x)
        results, levels = on_sides(functions, (*point, u, *params), sides)
        return jnp.concatenate(results), levels

    def visit(x: Array, turn: tuple) -> tuple[Array, Array]:
        own, size = np.arange(count) == turn[0] % count, jnp.abs(first).max()
        x, normal = _onto(lambda x: jnp.where(own, read(x)[1], 0.0).sum(), x)
        shifts = np.array([_NEAR, -_NEAR, _FAR, -_FAR])[:, None] * (size + jnp.abs(x).max())
        values, levels = jax.vmap(read)(x + shifts * normal)
        near, far = jnp.abs(values[::2] - values[1::2])
        jumps = (near > 0.7 * far) & (near < 1.3 * far) & (near > 1e-9 * jnp.abs(values[0]))
        crosses = jnp.where(own, levels[2] * levels[3], 0.0).sum() < 0
        x += _ASIDE * turn[1] * size * normal
        return jnp.where(jnp.isfinite(x).all(), x, first), jumps.any() & crosses

    levels, found = read(first)[1], jnp.zeros(0, bool)
    if count:
        found = lax.scan(visit, first, (np.arange(2 * count), asides))[1].reshape(2, -1).any(0)
    return found, levels, jumps_along(lambda s: read(first + s * way, jnp.sign(levels))[0])


@jax.jit
def _tried(functions: list[Frozen], params: tuple, samples: tuple) -> tuple[Array, ...]:
    count = sum(comparisons_of(one).count for one in functions)
    return jax.vmap(functools.partial(_walk, functions, params, count))(samples)


def _samples(n: int, m: int, count: int) -> tuple[np.ndarray, ...]:
    """Times, states and controls of all sizes. Every other one is positive."""
    rng, sizes = np.random.default_rng(0), np.geomspace(1e-2, 1e3, _SAMPLES)[:, None]
    ts, xs, us = (
        own * rng.normal(size=(_SAMPLES, size))
        for own, size in ((rng.permutation(sizes), 1), (sizes, n), (rng.permutation(sizes), m))
    )
    xs[::2], us[::2] = np.abs(xs[::2]), np.abs(us[::2])
    return np.abs(ts[:, 0]), xs, us, rng.choice([-1.0, 1.0], (_SAMPLES, 2 * count))


def _generic(arrays: Any, everything: bool) -> Any:
    """With stand-ins for the real numbers that are traced, or for all."""
    rng = np.random.default_rng(1)

    def stand_in(array: Any) -> Any:
        if not jnp.issubdtype(array.dtype, np.floating):
            return np.zeros(array.shape, array.dtype) if is_traced(array) else array
        return rng.uniform(0.5, 1.5, array.shape) if everything or is_traced(array) else array

    return jax.tree.map(stand_in, arrays)


def _merged(jumping: Any, levels: np.ndarray) -> tuple[int, ...]:
    """Comparisons whose g have a fixed ratio at all samples get one owner."""
    owners = np.zeros(jumping.size, int)
    firsts: list[Any] = []
    for entry in np.flatnonzero(jumping):
        for number, first in enumerate([*firsts, entry]):
            with np.errstate(all="ignore"):
                ratios = levels[:, entry] / levels[:, first]
            ratios = np.append(ratios[np.isfinite(ratios)], [1.0] * int(first == entry))
            if ratios.size and np.ptp(ratios) < 1e-9 * abs(ratios[0]):
                owners[entry] = np.sign(ratios[0]) * (number + 1)
                firsts += [entry] * int(first == entry)
                break
    return tuple(owners.tolist())


def surfaces_of(
    functions: list[Frozen], n: int, m: int, params: Any, most: int = _MOST_TRIED
) -> Surfaces:
    """At most so many. They hold for any values of params, which may be free or vary in a batch."""
    found = [comparisons_of(one) for one in functions]
    count, opaque = sum(one.count for one in found), sum((one.opaque for one in found), ())
    if not (count or opaque):
        return Surfaces()
    if count > _MOST_TRIED:
        return Surfaces(unlocated=(*opaque, "comparisons"))
    numbers = _generic(functions, False), () if params is None else (_generic(params, True),)
    ts, *rest = _samples(n, m, count)
    ts = 1e-3 * _LATER ** np.arange(_SAMPLES) if any(one.timed for one in functions) else ts
    with jax.core.eval_context(), usual_promotion():
        jumping, levels, others = map(np.asarray, _tried(*numbers, (ts, *rest)))
    owners, opaque = _merged(jumping.any(0), levels), opaque if others.any() else ()
    if (surfaces := max(owners, default=0)) > most:
        return Surfaces(unlocated=(*opaque, "comparisons"))
    return Surfaces(surfaces, owners if surfaces else (), opaque)
