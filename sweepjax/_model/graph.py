"""What a function computes, apart from its numbers.

A function is traced to a jaxpr, calls of jitted helpers are inlined, and whatever depends on no
argument is evaluated. The real numbers that are left are lifted out into one vector. The rest is a
`Graph`: an exact key for compiled code, and with that vector a frozen copy of the function.
"""

import copy
import functools
import hashlib
import math
import re
from collections.abc import Callable, Hashable, Iterable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core

from .loops import without_loop
from .solving import written_out
from .tracing import current_jaxpr, is_from_jax

_ARITHMETIC: dict[str, Any] = {
    "add": np.add,
    "sub": np.subtract,
    "mul": np.multiply,
    "div": np.divide,
}
# A constant that would be expanded to more entries than this, as by `jnp.zeros`, stays a step.
_LARGEST_FOLD = 2**16
# A longer table stays an array of its own. Cutting it from the vector in each step would copy it.
_LARGEST_PACKED = 64
_ROOTS = "sqrt", "cbrt", "pow"
_CUSTOM_DERIVATIVES = ("custom_jvp_call", "custom_vjp_call")
_WRAPPERS = dict.fromkeys(_CUSTOM_DERIVATIVES, "call_jaxpr") | {
    "remat2": "jaxpr"
}  # and their bodies
# By JAX's own names, and the number of arguments. With more, `interp` may jump at its ends.
_HELPERS = {("_interp", 3): "interp", ("remainder", 2): "remainder"}


def without_addresses(text: str) -> str:
    """A `repr` without what differs from one process to the next."""
    return re.sub(r" at 0x\w+", "", text)


class Step(NamedTuple):
    """One primitive operation. Its inputs and outputs are numbers of variables."""

    primitive: Any
    params: dict[str, Any]
    inputs: tuple[int, ...]
    outputs: tuple[int, ...]
    helper: str = ""  # "interp" or "remainder", if it is a part of that function of jax.numpy
    # It is a root of a function of t. Where that is 0, as in sqrt(maximum(t − 1, 0)), it stays so
    # for a while or is so for one instant, and the root is given no slope.
    root_of_time: bool = False

    def apply(self, values: Sequence[Any]) -> list[Any]:
        """The outputs for these inputs."""
        if self.root_of_time:
            (base, *others), zero = values, values[0] == 0
            at_zero = _bind(self.primitive, self.params, jax.lax.stop_gradient(list(values)))[0]
            return [
                jnp.where(
                    zero, at_zero, _bind(self.primitive, self.params, [base + zero, *others])[0]
                )
            ]
        return _bind(self.primitive, self.params, values)


def _bind(primitive: Any, params: dict[str, Any], values: Sequence[Any]) -> list[Any]:
    result = primitive.bind(*values, **primitive.get_bind_params(params))
    return list(result) if primitive.multiple_results else [result]


class Graph:
    """Steps from the arguments to one result. Graphs that compute the same are equal."""

    def __init__(self, built: "_Builder", result: int) -> None:
        self.types, self.steps, self.result = built.types, built.steps, result
        self.arguments, self.held = built.arguments, list(built.held)
        self.lifted, self.fixed = list(built.lifted), built.fixed
        self.abscissae = built.abscissae  # the variables that are the xp of a `jnp.interp`
        if self.arguments and not self.types[self.arguments[0]][0]:  # only t is a scalar there
            of_time = self.depending_on(self.arguments[:1]) - self.depending_on(self.arguments[1:2])
            self.steps = [
                step._replace(
                    root_of_time=step.primitive.name in _ROOTS and step.inputs[0] in of_time
                )
                for step in self.steps
            ]
        self.key = built.key([result])
        self._hash = hash(self.key)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return self is other or (isinstance(other, Graph) and self.key == other.key)

    def __repr__(self) -> str:
        return f"Graph({self.digest[:16]})"

    @functools.cached_property
    def digest(self) -> str:
        """The key in a form that is the same in every process."""
        return hashlib.sha256(without_addresses(repr(self.key)).encode()).hexdigest()

    @functools.cached_property
    def portable(self) -> bool:
        """Whether the digest says all that it computes. It does not for a call back into Python."""
        text = repr(self.key)
        return text == without_addresses(text)

    def constants(self, numbers: Any) -> dict[int, Any]:
        """The values that are fixed, and those that were lifted out into this vector."""
        values, start = dict(self.fixed), 0
        for index in self.lifted:
            shape, dtype = self.types[index]
            end = start + math.prod(shape)
            values[index], start = numbers[start:end].reshape(shape).astype(dtype), end
        return values

    def variables(self, numbers: Any, held: Sequence[Any], arguments: Sequence[Any]) -> dict:
        """The values that the steps start from."""
        values = self.constants(numbers)
        for index, array in zip(self.held, held, strict=True):
            kind = self.types[index][1]
            values[index] = array if array.dtype == kind else array.astype(kind)
        for index, argument in zip(self.arguments, arguments, strict=True):
            values[index] = jnp.asarray(argument, self.types[index][1])
        return values

    def is_real(self, variable: int) -> bool:
        """Whether it holds floats, and not integers or truth values."""
        return jnp.issubdtype(self.types[variable][1], np.inexact)

    def depending_on(self, sources: Iterable[int]) -> set[int]:
        """These variables, and all that are computed from them."""
        reached = set(sources)
        for step in self.steps:
            if not reached.isdisjoint(step.inputs):
                reached.update(step.outputs)
        return reached


def run_steps(steps: Iterable[Step], values: dict[int, Any]) -> dict[int, Any]:
    """Add the outputs of each step to `values`."""
    for step in steps:
        values.update(zip(step.outputs, step.apply([values[i] for i in step.inputs]), strict=True))
    return values


class _Constant:
    """A value that depends on no argument. It becomes a variable when a step needs it."""

    def __init__(self, value: Any) -> None:
        is_key = isinstance(value, jax.Array) and jnp.issubdtype(value.dtype, jax.dtypes.prng_key)
        self.value = value if is_key else np.asarray(value)
        self.variables: dict[bool, int] = {}  # by whether it is lifted


def _by_value(array: Any) -> Hashable:
    plain = array if isinstance(array, np.ndarray) else np.asarray(jax.random.key_data(array))
    return plain.tobytes()


def _fold(equation: Any, inputs: list[_Constant]) -> list[_Constant]:
    """The outputs of an equation whose inputs are all constant."""
    values, params = [constant.value for constant in inputs], equation.params
    name = equation.primitive.name
    # NumPy does the commonest, which JAX would have to compile.
    if name == "convert_element_type":
        return [_Constant(values[0].astype(params["new_dtype"]))]
    if all(isinstance(value, np.ndarray) for value in values):
        if name == "broadcast_in_dim":
            shape = np.ones(len(params["shape"]), int)
            shape[list(params["broadcast_dimensions"])] = values[0].shape
            return [_Constant(np.broadcast_to(values[0].reshape(shape), params["shape"]).copy())]
        if name == "slice" and params["strides"] is None:
            cuts = map(slice, params["start_indices"], params["limit_indices"])
            return [_Constant(values[0][tuple(cuts)])]
        if name in _ARITHMETIC and values[0].dtype == float:
            with np.errstate(all="ignore"):
                return [_Constant(_ARITHMETIC[name](*values))]
    with jax.core.eval_context():
        return [_Constant(value) for value in _bind(equation.primitive, params, values)]


def _liftable(name: str, position: int, value: Any) -> bool:
    """Whole numbers may be indices, and XLA has fast forms for known exponents."""
    if not isinstance(value, np.ndarray) or (name, position) == ("pow", 1):
        return False
    return value.dtype.kind == "f" or (value.dtype.kind in "iu" and name == "dot_general")


class _Builder:
    """Turns a jaxpr into steps. Unless it `lifts`, every constant is part of the key."""

    def __init__(self, lifts: bool, rules: bool) -> None:
        self.lifts, self.rules = lifts, rules
        self.types: list[tuple[tuple[int, ...], Any]] = []
        self.arguments: list[int] = []
        self.held: dict[int, Any] = {}
        self.lifted: dict[int, Any] = {}
        self.fixed: dict[int, Any] = {}
        self.steps: list[Step] = []
        self.abscissae: list[int] = []
        self.described: list[Hashable] = []

    def key(self, results: list[int]) -> Hashable:
        fixed = tuple((index, _by_value(value)) for index, value in self.fixed.items())
        roles = tuple(self.held), tuple(self.lifted), fixed, tuple(results)
        return tuple(self.types), tuple(self.described), roles

    def _new(self, like: Any) -> int:
        self.types.append((like.shape, like.dtype))
        return len(self.types) - 1

    def _outside(self, value: Any) -> int | _Constant:
        if not isinstance(value, jax.core.Tracer):
            return _Constant(value)
        self.held[index := self._new(value)] = value
        return index

    def _variable(self, value: int | _Constant, name: str = "", position: int = 0) -> int:
        if isinstance(value, int):
            return value
        lift = self.lifts and _liftable(name, position, value.value)
        if lift not in value.variables:
            value.variables[lift] = index = self._new(value.value)
            home = self.held if value.value.size > _LARGEST_PACKED else self.lifted
            (home if lift else self.fixed)[index] = value.value
        return value.variables[lift]

    def _equation(self, equation: Any, inputs: list[Any]) -> list[Any]:
        name, params = equation.primitive.name, equation.params
        constant = self.lifts and not equation.effects and int not in map(type, inputs)
        if constant and all(out.aval.size <= _LARGEST_FOLD for out in equation.outvars):
            return _fold(equation, inputs)
        if name == "jit":
            return self._call(params, inputs)
        used = tuple(self._variable(value, name, k) for k, value in enumerate(inputs))
        made = tuple(self._new(out.aval) for out in equation.outvars)
        self.steps.append(Step(equation.primitive, params, used, made))
        if name in _CUSTOM_DERIVATIVES:
            described: Hashable
            described = _described(params["call_jaxpr"], self.rules), self.rules and _rule(equation)
        else:
            described = tuple((key, _described(part, self.rules)) for key, part in params.items())
        self.described.append((name, described, used))
        return list(made)

    def _call(self, params: dict[str, Any], inputs: list[Any]) -> list[Any]:
        """Inline a jitted helper, and mark the steps of those whose jumps are known."""
        body, signature = params["jaxpr"], (params["name"], len(inputs))
        jaxpr = _opened(body)[0]
        if signature == ("solve", 2) and is_from_jax(jaxpr):
            body = written_out(*(atom.aval for atom in jaxpr.invars)) or body
        first, outputs = len(self.steps), self._inline(body, inputs)
        if (helper := _HELPERS.get(signature)) and is_from_jax(jaxpr):
            self.steps[first:] = [step._replace(helper=helper) for step in self.steps[first:]]
            if helper == "interp":
                self.abscissae.append(self._variable(inputs[1]))
        return outputs

    def _take(self, equations: Any, known: dict, outside: dict, results: Any) -> list[Any]:
        def read(atom: Any) -> Any:
            if isinstance(atom, core.Literal):
                return _Constant(np.asarray(atom.val, atom.aval.dtype))  # type: ignore[attr-defined]
            if atom not in known:
                known[atom] = self._outside(outside[atom])
            return known[atom]

        for equation in equations:
            outputs = self._equation(equation, [read(atom) for atom in equation.invars])
            known.update(zip(equation.outvars, outputs, strict=True))
        return [read(atom) for atom in results]

    def _inline(self, closed: Any, inputs: list[Any]) -> list[Any]:
        jaxpr, outside = _opened(closed)
        known = dict(zip(jaxpr.invars, inputs, strict=True))
        return self._take(jaxpr.eqns, known, outside, jaxpr.outvars)

    def build(self, equations: Any, arguments: Any, outside: dict, results: Any) -> list[int]:
        """Take in the equations from these arguments on. Returns the variables of the results."""
        self.arguments = [self._new(atom.aval) for atom in arguments]
        known = dict(zip(arguments, self.arguments, strict=True))
        return [self._variable(value) for value in self._take(equations, known, outside, results)]


def without_wrappers(graph: Graph) -> Graph:
    """A copy that only gives values, with the body in place of a call such as `jax.nn.relu`.

    A loop is opened too, where `without_loop` can do that.
    """
    builder = _Builder(lifts=False, rules=False)
    names: dict[int, int] = {}  # of what stands for the wrappers' outputs
    builder.types, builder.fixed, waiting = list(graph.types), dict(graph.fixed), graph.steps[::-1]
    steps = []

    def named(index: int) -> int:
        return named(names[index]) if index in names else index

    while waiting:
        step = waiting.pop()
        inputs = [named(index) for index in step.inputs]
        body = step.params.get(_WRAPPERS.get(step.primitive.name, ""))
        if step.primitive.name == "scan" and not step.helper:
            shapes = ([builder.types[k] for k in own] for own in (inputs, step.outputs))
            body = without_loop(step.params, *shapes)
        if body is None:
            steps.append(step._replace(inputs=tuple(inputs)))
            continue
        results = builder._inline(body, inputs)
        names.update(zip(step.outputs, map(builder._variable, results), strict=True))
        waiting, builder.steps = waiting + builder.steps[::-1], []
    opened = copy.copy(graph)
    opened.types, opened.fixed, opened.steps = builder.types, builder.fixed, steps
    opened.result = named(graph.result)
    return opened


def _opened(closed: Any) -> tuple[Any, dict]:
    """A jaxpr, and the values that it closes over."""
    jaxpr = getattr(closed, "jaxpr", closed)
    return jaxpr, dict(zip(jaxpr.constvars, getattr(closed, "consts", ()), strict=True))


def _described(param: Any, rules: bool) -> Hashable:
    """A parameter of a primitive as part of a key. Bodies of loops and branches count by value."""
    if isinstance(param, tuple | list):
        return tuple(_described(part, rules) for part in param)
    if isinstance(param, core.ClosedJaxpr | core.Jaxpr):
        builder, (jaxpr, outside) = _Builder(lifts=False, rules=rules), _opened(param)
        return builder.key(builder.build(jaxpr.eqns, jaxpr.invars, outside, jaxpr.outvars))
    if isinstance(param, np.ndarray):
        return param.shape, param.dtype, param.tobytes()
    return param if isinstance(param, Hashable) else object()


def _rule(equation: Any) -> Hashable:
    """The custom derivative of a call, which its jaxpr does not show."""

    def pulled_back(*inputs: Any) -> Any:
        call = functools.partial(_bind, equation.primitive, equation.params)
        outputs, vjp = jax.vjp(call, inputs)
        return vjp(outputs)

    shapes = [jax.ShapeDtypeStruct(atom.aval.shape, atom.aval.dtype) for atom in equation.invars]
    try:
        return _described(jax.make_jaxpr(pulled_back)(*shapes), rules=False)
    except Exception:
        return object()  # it equals no other, so nothing stale is used


# Marks the result of one function among several that are traced together.
_RESULT = core.Primitive("sweepjax_result")
_RESULT.def_abstract_eval(lambda result: result)


class Traced(NamedTuple):
    """A graph and the values that it starts from."""

    graph: Graph
    numbers: np.ndarray
    held: tuple[Any, ...]  # long tables, and values of an enclosing jit or grad
    constant: tuple[bool, ...]  # which of those are tables


def trace(
    functions: Sequence[tuple[Callable[..., Any], Sequence[int]]], examples: Sequence[Any]
) -> list[Traced]:
    """Trace functions that each return one array, and take the examples at the given positions.

    They share one trace, since starting one takes longer than a small function does.
    """

    def together(*values: Any) -> list[Any]:
        return [_RESULT.bind(function(*(values[k] for k in own))) for function, own in functions]

    (jaxpr, outside), traced, first = _opened(current_jaxpr(together, examples)), [], 0
    ends = [k for k, equation in enumerate(jaxpr.eqns) if equation.primitive is _RESULT]
    for (_, own), end in zip(functions, ends, strict=True):
        builder, arguments = _Builder(lifts=True, rules=True), [jaxpr.invars[k] for k in own]
        (result,) = builder.build(jaxpr.eqns[first:end], arguments, outside, jaxpr.eqns[end].invars)
        numbers = np.concatenate([np.zeros(0), *builder.lifted.values()], axis=None)
        constant = tuple(isinstance(array, np.ndarray) for array in builder.held.values())
        held = tuple(a.copy() if isinstance(a, np.ndarray) else a for a in builder.held.values())
        traced.append(Traced(Graph(builder, result), numbers, held, constant))
        first = end + 1
    return traced
