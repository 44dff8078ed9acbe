"""A proof that a comparison hides no jump, as in `where(x > 0, x, 0)`.

The formulas of its two sides must agree all over its surface g = 0. Two rational functions that
agree at random points are equal (Schwartz, 1980; Zippel, 1979). Other functions need not be: a
`maximum`, a second condition or an underflow can hide a jump from any sample. So each operation
that is not rational gives way to a *stand-in*, a random smooth function of the same inputs, unless
those inputs are the same all over the surface. What agrees under stand-ins agrees whatever the
operations are. The controls, params and traced numbers are random too, so that the proof holds for
all of their values.

The proof may fail for a function that is continuous. It is then stepped as if it jumped.
"""

import functools
import math
import zlib
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from .comparisons import comparisons_of, outcome_on
from .frozen import Frozen
from .graph import Graph, Step, without_wrappers

# The size of all numbers in each sample. The large ones reach a surface far from the origin.
_SIZES = np.array([1e-9, 1e-4, 0.1, 0.3, 1, 3, 10, 1e4, 1e9, 1e15])
# Of Newton's method: in the state, where each step halves the distance from a quadratic surface,
# and then in the stand-ins' factor, which takes up what rounding leaves of g.
_NEWTON_STEPS = 72, 8
_ROUNDING = 1e-12  # the relative difference of two values that agree

_SUMS = ("add", "add_any", "sub", "dot_general", "reduce_sum", "cumsum")
_PRODUCTS = ("mul", "div", "neg", "integer_pow", "square", "reduce_prod")
_REARRANGING = (
    *("reshape", "squeeze", "broadcast_in_dim", "transpose", "slice", "concatenate", "stack"),
    *("rev", "pad", "split", "unstack", "tile", "copy", "stop_gradient"),
)
# These are rational in their real inputs, once the whole numbers among the inputs are known.
_INDEXING = ("gather", "dynamic_slice", "dynamic_update_slice", "scatter", "scatter-add")
_ELEMENTWISE = (
    *("abs", "max", "min", "clamp", "sign", "floor", "ceil", "round", "rem", "select_n"),
    *("exp", "expm1", "log", "log1p", "sqrt", "rsqrt", "cbrt", "pow", "logistic", "erf"),
    *("sin", "cos", "tan", "asin", "acos", "atan", "atan2", "sinh", "cosh", "tanh", "asinh"),
    *("lt", "le", "gt", "ge", "eq", "ne", "and", "or", "not", "xor", "is_finite"),
    *("convert_element_type", "bitcast_convert_type", "shift_right_arithmetic"),
    *("add", "sub", "mul", "neg"),  # of whole numbers
)


class _Sample(NamedTuple):
    """One random point, which also sets the stand-ins."""

    size: Array
    sign: Array  # each sample has a mirror image
    phase: Array

    def noise(self, label: Any, shape: tuple[int, ...] = ()) -> Array:
        """Numbers in [−1, 1] that differ from one label, entry and sample to the next."""
        places = 1 + zlib.crc32(repr(label).encode()) / 2**32 + np.arange(math.prod(shape))
        return jnp.sin(self.phase * np.sqrt(places).reshape(shape))

    def value(self, label: Any, shape: tuple[int, ...]) -> Array:
        """The value of an argument, or of a number that is not known."""
        return self.sign * self.size * self.noise(label, shape)


def _close(a: Array, b: Array) -> Array:
    return (a == b) | (jnp.abs(a - b) <= _ROUNDING * jnp.minimum(jnp.abs(a), jnp.abs(b)))


def _fit_reals(graph: Graph, variables: Sequence[int]) -> bool:
    """Whether real arrays can hold them. They cannot hold random keys or complex numbers."""
    kinds = (graph.types[i][1] for i in variables)
    return all(isinstance(kind, np.dtype) and kind.kind in "biuf" for kind in kinds)


class _Values(NamedTuple):
    """What the functions give at one sample."""

    results: Array
    levels: Array  # g, for each entry of each comparison
    repeats: Array  # a table has the same abscissa twice, and so jumps there


class _Evaluation:
    """The functions at one sample, under stand-ins. Every variable is held as a real array.

    `point` is t, x, and a factor that all stand-ins share. A sum is 0 if it is under the share
    `rounding` of its terms. `landed` is None until the samples have been moved onto the surface.
    Then it says whether this one got there, and the evaluation runs under a vmap over the samples.
    """

    def __init__(
        self, sample: _Sample, point: Array, rounding: float = 0.0, landed: Any = None
    ) -> None:
        self.sample, self.point, self.rounding, self.landed = sample, point, rounding, landed

    def _sum(self, total: Array, size: ArrayLike) -> Array:
        """The total of terms that have this size, or 0 if they cancel."""
        return jnp.where(jnp.abs(total) < self.rounding * size, 0.0, total)

    def _known(self, value: Array) -> Array:
        """Which entries are the same all over the surface, but for their signs."""
        least = lax.pmin(jnp.where(self.landed, jnp.abs(value), jnp.inf), "samples")
        return _close(least, lax.pmax(jnp.where(self.landed, jnp.abs(value), 0.0), "samples"))

    def _stand_in(self, label: Any, terms: Sequence[Array], shape: tuple[int, ...]) -> Array:
        """A random function that rises with each term."""
        terms = [jnp.nan_to_num(term, posinf=1.0, neginf=-1.0) for term in terms]
        terms = [(2 + self.sample.noise((label, k))) * term for k, term in enumerate(terms)]
        mixed = jnp.broadcast_to(sum(terms), shape)
        return self.point[-1] * (mixed + jnp.arcsinh(mixed))

    def _typed(self, graph: Graph, step: Step, inputs: Sequence[Array]) -> list[Array]:
        """The outputs of the operation itself."""
        typed = [a.astype(graph.types[i][1]) for i, a in zip(step.inputs, inputs, strict=True)]
        return [jnp.asarray(output, float) for output in step.apply(typed)]

    def _elementwise(self, graph: Graph, step: Step, inputs: list[Array]) -> Array:
        name, shape = step.primitive.name, graph.types[step.outputs[0]][0]
        # Newton's method finds both halves of the surface |z| = c, and then z is known.
        if name == "abs" and self.landed is None:
            return jnp.abs(inputs[0])
        result = self._stand_in(name, inputs, shape)
        if name == "select_n":
            alike = functools.reduce(jnp.logical_and, (_close(inputs[1], a) for a in inputs[1:]))
            result = jnp.where(alike, inputs[1], result)
        if self.landed is None:
            return result
        deciding = inputs[:1] if name == "select_n" else inputs
        known = functools.reduce(jnp.logical_and, map(self._known, deciding))
        return jnp.where(known, self._typed(graph, step, inputs)[0], result)

    def _whole(self, graph: Graph, step: Step, inputs: list[Array], label: Any) -> list[Array]:
        """Any other operation, each of whose outputs may depend on every input."""
        name, weighted = (
            step.primitive.name,
            [(2 + self.sample.noise(label, a.shape)) * a for a in inputs],
        )
        terms = [a.sum(where=jnp.isfinite(a)) for a in weighted]
        shapes = {i: graph.types[i][0] for i in step.outputs}
        results = [
            self._stand_in(label, terms, shape) * (2 + self.sample.noise((label, i), shape))
            for i, shape in shapes.items()
        ]
        if (
            self.landed is None
            or name == "while"
            or not _fit_reals(graph, step.inputs + step.outputs)
        ):
            return results
        pairs = zip(step.inputs, inputs, strict=True)
        deciding = [a for i, a in pairs if name not in _INDEXING or not graph.is_real(i)]
        known = jnp.array([self._known(a).all() for a in deciding], bool).all()
        true = self._typed(graph, step, [jnp.where(known & self.landed, a, 0.0) for a in inputs])
        return [jnp.where(known, *both) for both in zip(true, results, strict=True)]

    def _outputs(self, graph: Graph, step: Step, inputs: list[Array], number: int) -> list[Array]:
        """Those of a step of the function that has this number."""
        name, real = step.primitive.name, all(map(graph.is_real, step.outputs))
        if not _fit_reals(graph, step.inputs + step.outputs):
            return self._whole(graph, step, inputs, (number, step.outputs))
        if name in _REARRANGING:
            return step.apply(inputs)
        if name == "convert_element_type" and real:
            return inputs
        if name in _SUMS and real:
            sizes = [jnp.abs(a) for a in inputs]
            size = sum(sizes) if name == "sub" else step.apply(sizes)[0]
            return [self._sum(jnp.asarray(step.apply(inputs)[0], float), size)]
        if name in _PRODUCTS and real:
            return step.apply(inputs)
        if name in _INDEXING and all(i in graph.fixed or graph.is_real(i) for i in step.inputs):
            return self._typed(graph, step, inputs)
        if name in _ELEMENTWISE:
            return [self._elementwise(graph, step, inputs)]
        return self._whole(graph, step, inputs, (number, step.outputs))

    def _variables(
        self, function: Frozen, graph: Graph, params: int, number: int
    ) -> dict[int, Array]:
        """The values that the steps start from. A number that is not known is given as NaN."""
        shapes = [graph.types[i][0] for i in graph.arguments]
        taken = len(shapes) - params
        labels = [*"txu"[:taken], *range(params)]
        given = map(self.sample.value, labels, shapes)
        values = dict(zip(graph.arguments, given, strict=True))
        values.update(zip(graph.arguments[:taken], (self.point[0], self.point[1:-1]), strict=False))
        held = dict(zip(graph.held, function.held, strict=True))
        for i, value in (graph.constants(function.numbers) | held).items():
            unknown = self.sample.value((number, i), graph.types[i][0])
            value = value if _fit_reals(graph, [i]) else np.nan
            values[i] = jnp.where(jnp.isnan(value), unknown, value)
        return values

    def run(self, functions: Sequence[Frozen], params: int, sides: Any = None) -> _Values:
        """Each entry of a comparison whose g is 0 takes its one of the `sides`."""
        results, levels, start, repeats = [], [jnp.zeros(0)], 0, jnp.array(False)
        for number, function in enumerate(functions):
            graph = without_wrappers(function.graph)
            compared = {function.graph.steps[k].outputs for k in comparisons_of(function).steps}
            values = self._variables(function, graph, params, number)
            for step in graph.steps:
                inputs = [values[i] for i in step.inputs]
                outputs = self._outputs(graph, step, inputs, number)
                if step.outputs in compared:
                    level = functools.reduce(jnp.subtract, inputs)
                    level = self._sum(level, sum(map(jnp.abs, inputs)))
                    levels.append(level.ravel())
                if step.outputs in compared and sides is not None:
                    own = sides[start : (start := start + level.size)].reshape(level.shape)
                    held = outcome_on(step, own, inputs[0].astype(graph.types[step.inputs[0]][1]))
                    outputs = [jnp.where(level == 0, held.astype(float), outputs[0])]
                values.update(zip(step.outputs, outputs, strict=True))
            results.append(values[graph.result].ravel())
            for index in graph.abscissae:
                repeats |= (jnp.diff(values[index]) == 0).any()
        return _Values(jnp.concatenate(results), jnp.concatenate(levels), repeats)


class Findings(NamedTuple):
    """What was shown of some functions."""

    continuous: Array  # (entries,): no function jumps across the surface of this entry
    levels: Array  # (samples, entries): each g under stand-ins, at random points
    repeats: Array  # a table has the same abscissa twice, and so jumps there


def _is_continuous(
    functions: Sequence[Frozen], params: int, entry: Array, sample: _Sample, first: Array
) -> Array:
    """Whether the sides of one `entry`, a mask, agree. It runs under a vmap over the samples."""
    factor = np.arange(first.size) == first.size - 1
    states = (np.arange(first.size) >= 1 - any(one.timed for one in functions)) & ~factor

    def levels(point: Array, rounding: float = 0.0) -> Array:
        return _Evaluation(sample, point, rounding).run(functions, params).levels

    def newton_step(point: Array, moves: Array) -> tuple[Array, Any]:
        level, slope = jax.value_and_grad(lambda z: jnp.where(entry, levels(z), 0.0).sum())(point)
        way = jnp.where(moves, slope, 0.0)
        return point - level * way / ((way**2).sum() + 1e-300), (level, slope * states)

    moves = jnp.asarray(np.repeat([states, factor], _NEWTON_STEPS, axis=0))
    point, (values, slopes) = lax.scan(newton_step, first, moves)
    out_of_reach = (slopes[0] == 0).all() | jnp.isinf(values[0])
    landed = jnp.where(entry, levels(point, _ROUNDING) == 0, True).all()
    landed &= jnp.abs(point[-1]) > _ROUNDING  # stand-ins that vanish would hide any jump
    # Another comparison with the same surface changes sides too, in one direction or the other.
    turns = jnp.where(jax.jvp(levels, (point,), (slopes[-1],))[1] < 0, -1.0, 1.0)
    on_surface = functools.partial(_Evaluation(sample, point, _ROUNDING, landed).run, functions)
    found = jax.vmap(lambda side: on_surface(params, side * turns))(np.array([-1.0, 1.0]))
    # An operation that is known on the surface no longer has its stand-in, which may move g.
    agree = _close(*found.results).all() & jnp.where(entry, found.levels == 0, True).all()
    enough = lax.psum(1 * landed, "samples") >= _SIZES.size
    return out_of_reach | enough & (agree | ~landed)


@functools.partial(jax.jit, static_argnums=(1, 2))
def examine(functions: Sequence[Frozen], n: int, params: int) -> Findings:
    """Try the proof for each comparison, with n states and so many arrays of params."""
    phases = np.random.default_rng(0).uniform(100, 1000, _SIZES.size)
    signs = np.repeat([1.0, -1.0], _SIZES.size)
    samples = _Sample(*map(jnp.asarray, (np.tile(_SIZES, 2), signs, np.tile(phases, 2))))
    firsts = jax.vmap(lambda sample: jnp.append(sample.value("point", (1 + n,)), 1.0))(samples)
    found = jax.vmap(lambda *at: _Evaluation(*at).run(functions, params))(samples, firsts)

    def shown(entry: Array) -> Array:
        test = functools.partial(_is_continuous, functions, params, entry)
        return jax.vmap(test, axis_name="samples")(samples, firsts).all()

    entries = np.eye(found.levels.shape[1], dtype=bool)
    continuous = lax.map(shown, entries) if entries.size else jnp.zeros(0, bool)
    return Findings(continuous, found.levels, found.repeats.any())
