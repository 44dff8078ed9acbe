"""The functions that a user writes: traced, checked and frozen."""

import contextlib
import copy
import dataclasses
import inspect
import math
import types
import warnings
import weakref
from collections.abc import Callable, Hashable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._core.arguments import MAX_CONSTRAINTS, whole
from .._core.blame import users_line
from .._core.runtime import usual_promotion
from ..sets import Ellipses, Intersection, Set, Walls
from ..sets._base import at
from ..sets._shapes import Affine, Sphere
from .controls import ControlSet
from .frozen import Frozen, data_of, freeze
from .mechanics import Friction, check_inertia_shape
from .mobility import check_shape

SIGNATURES = {
    "dynamics": ("t", "x", "u"),
    "constraints": ("t", "x"),
    "terminal_cost": ("x",),
    "running_cost": ("t", "x", "u"),
    "terminal_equalities": ("x",),
    "terminal_inequalities": ("x",),
    "path_inequalities": ("t", "x", "u"),
    "endpoint_cost": ("x_start", "x_end"),
    "endpoint_equalities": ("x_start", "x_end"),
    "endpoint_inequalities": ("x_start", "x_end"),
    "mobility": ("t", "x"),
    "inertia": ("t", "x"),
    "restitution": ("t", "x"),
    "friction": ("t", "x", "rate"),
}
_OF_FRICTION = {"slip": "txv", "coefficient": "txu", "limit": "txu"}
_LETTERS = {"t": "t", "x": "x", "u": "u", "x_start": "s", "x_end": "x"}  # as `freeze` takes them


def _cause(error: Exception, n: int, m: int, with_params: bool) -> str:
    wants_integer = isinstance(error, jax.errors.TracerIntegerConversionError)
    if with_params and (wants_integer or "must have integer" in str(error)):
        return (
            "needs a whole number where it has a real one. Python's numbers in params become real "
            "arrays: give an index as np.array(1), and keep a count or a shape out of params."
        )
    if isinstance(error, jax.errors.TracerBoolConversionError):
        return (
            "uses a Python `if`, `and`, `or`, `max` or `min` on a traced value. Use jnp.where, "
            "jnp.maximum or jnp.minimum from jax.numpy, and give a corner as several constraints."
        )
    if isinstance(error, jax.errors.TracerArrayConversionError):
        return "calls NumPy on a traced value. Use jax.numpy (jnp) in place of numpy."
    if isinstance(error, jax.errors.JAXTypeError):
        return (
            "turns a traced value into a Python number, as `math`, float() and int() do. "
            "Use jax.numpy (jnp) in place of math."
        )
    return (
        f"failed on x of shape ({n},), as in x0, and u of shape ({m},), as in control_set: "
        f"{type(error).__name__}: {error}"
    )


@contextlib.contextmanager
def _explained(name: str, n: int, m: int, params: Any) -> Iterator[None]:
    """Say what to change about an error in a user's function, and where."""
    try:
        yield
    except Exception as error:
        kind = TypeError if isinstance(error, TypeError) else ValueError
        raise kind(
            f"{name} {_cause(error, n, m, params is not None)}{users_line(error)}"
        ) from error


def _mistaken(name: str, value: Any) -> str:
    """A hint for what people often give in place of a function."""
    if name == "constraints" and isinstance(value, ControlSet):
        return ". That is a set of controls; for the state use sj.sets.Ball or sj.sets.Polytope"
    if isinstance(value, list | tuple) and value and all(map(callable, value)):
        join = "join sets with &, as in sj.sets.Intersection(*parts), or " * (name == "constraints")
        return f". In place of a list, {join}write one function that returns jnp.array([a, b])"
    return ""


def misordered(name: str, function: Any) -> str:
    """A hint if a function's arguments have the usual names, in another order."""
    try:
        given = list(inspect.signature(function).parameters)[: len(SIGNATURES[name])]
    except (TypeError, ValueError):
        return ""
    wanted = list(SIGNATURES[name])
    if given == wanted or sorted(given) != sorted(wanted):
        return ""
    return (
        f"{name} names its arguments ({', '.join(given)}), but is called in the order "
        f"({', '.join(wanted)}). Reorder them."
    )


def _check_call(name: str, function: Any, with_params: bool) -> None:
    names = SIGNATURES[name] + (("params",) if with_params else ())
    form = f"{name.replace('friction', 'slip')} must be a function of ({', '.join(names)})"
    if not callable(function):
        raise TypeError(f"{form}, got {function!r}{_mistaken(name, function)}")
    try:
        signature = inspect.signature(function)
        signature.bind(*names)
    except TypeError as error:
        hint = "; with params given, every function takes them last" if with_params else ""
        raise TypeError(f"{form}{hint} ({error})") from None
    except ValueError:
        pass  # A built-in with no signature: tracing it will tell.


def _check_indices(name: str, function: Callable[..., Any], arguments: list[Any]) -> None:
    """Catch x[5] on a shorter x: JAX would silently read the last entry."""
    try:
        with np.errstate(all="ignore"):
            jax.eval_shape(lambda: function(*arguments))  # NumPy indexes; JAX only traces
    except IndexError as error:
        if "out of bounds" in str(error):
            raise ValueError(
                f"{name} reads past the end of an array ({error}). "
                f"Check the lengths of x0 and control_set.{users_line(error)}"
            ) from None
    except Exception:
        return  # It needs JAX arrays, as x.at[...] does.


def _check_output(name: str, shape: tuple[int, ...], dtype: Any, n: int) -> None:
    size = whole(f"the length of {name}", math.prod(shape), MAX_CONSTRAINTS, least=0)
    if dtype.kind not in "fiu":
        raise TypeError(f"{name} must return real numbers, got {dtype}. Write a <= b as a - b.")
    if name == "mobility":
        return check_shape(shape, n, "return")
    if name == "inertia":
        return check_inertia_shape(shape, n, "return")
    if name == "friction" and len(shape) == 2:
        return None
    if name == "dynamics" and shape != (n,) and not (n == 1 and shape == ()):
        raise ValueError(f"dynamics must return shape ({n},), like x0, got {shape}")
    if name.endswith("cost") and size != 1:
        raise ValueError(f"{name} must return a scalar, got shape {shape}; sum its terms")
    if len(shape) > 1 and size != max(shape):
        raise ValueError(f"{name} must return a scalar or a vector, got shape {shape}; ravel it")


def _shapes(name: str, n: int, m: int) -> list[tuple[int, ...]]:
    return [{"t": (), "u": (m,)}.get(argument, (n,)) for argument in SIGNATURES[name]]


def _is_ready_set(part: Any) -> bool:
    """Whether only its fields can hold a user's code."""
    own = type(part).__module__.startswith(Intersection.__module__.rpartition(".")[0] + ".")
    return own and isinstance(part, Set)


def _replaced_in_friction(friction: Friction, change: Callable[[str, Any, str], Any]) -> Friction:
    fields = ((key, getattr(friction, key), letters) for key, letters in _OF_FRICTION.items())
    changes = {key: change("friction", f, letters) for key, f, letters in fields if callable(f)}
    return with_fields(friction, **changes)


def _replaced(name: str, part: Any, change: Callable[[str, Any, str], Any]) -> Any:
    """The argument `name` with change(name, function, its arguments) for each user's function."""
    if name == "friction":
        return tuple(_replaced_in_friction(one, change) for one in part)
    if name != "constraints" or not _is_ready_set(part):
        return change(name, part, "".join(_LETTERS[one] for one in SIGNATURES[name]))
    if isinstance(part, Intersection):
        changes: Any = {"parts": tuple(_replaced(name, one, change) for one in part.parts)}
    else:
        fields = {field.name: getattr(part, field.name) for field in dataclasses.fields(part)}
        changes = {
            key: change(name, value, part.field_arguments)
            for key, value in fields.items()
            if callable(value)
        }
    return with_fields(part, **changes) if changes else part


def with_fields(module: Any, **changes: Any) -> Any:
    """A copy of an immutable object with some fields changed, and nothing checked."""
    changed = copy.copy(module)
    for name, value in changes.items():
        object.__setattr__(changed, name, value)
    return changed


def rate_size(inertia: Any, n: int, m: int, params: Any) -> int:
    """The length of the `rate` that a slip takes."""
    if not callable(inertia):
        return n if inertia is None else len(inertia)
    graph = frozen_functions({"inertia": inertia}, n, m, params)["inertia"].graph
    return graph.types[graph.result][0][0]


def on_positions(constraints: Any, inertia: Any, n: int, params: Any) -> Any:
    """Under inertia, a ready set that is not told where it acts takes the positions."""
    if callable(inertia):
        check_function("inertia", inertia, n, 0, params)
    k, extra = rate_size(inertia, n, 0, params), [] if params is None else [params]

    def fitted(part: Any) -> Any:
        if isinstance(part, Intersection):
            return with_fields(part, parts=tuple(map(fitted, part.parts)))
        if isinstance(part, Walls | Ellipses) and part.count is None:
            return with_fields(part, count=k // (2 if isinstance(part, Walls) else 3))
        if isinstance(part, Affine | Sphere) and part.coordinates is None:
            vector = part.normals if isinstance(part, Affine) else part.center
            shape = jax.eval_shape(lambda: jnp.atleast_1d(at(vector, 0.0, tuple(extra)))).shape
            return with_fields(part, coordinates=tuple(range(k))) if shape[-1] == k else part
        return part

    return fitted(constraints)


def frozen_functions(
    functions: dict[str, Any], n: int, m: int, params: Any, inertia: Any = None
) -> dict[str, Any]:
    """A problem's functions as they compute now, by argument name. A ready set stays one."""
    calls = []
    rates = rate_size(inertia, n, m, params) if "friction" in functions else n

    def collect(name: str, function: Any, arguments: str) -> None:
        def call(*values: Any) -> jax.Array:
            with _explained(name, n, m, params):
                if (output := function(*values)) is None:
                    raise TypeError("it returned None; is a `return` missing?")
                array = output if isinstance(output, jax.Array) else jnp.asarray(output)
            if arguments != "t":
                _check_output(name, array.shape, array.dtype, n)
            return array

        calls.append((call, arguments))

    for name, function in functions.items():
        _replaced(name, function, collect)
    frozen = iter(freeze(calls, n, m, params, rates))
    return {name: _replaced(name, f, lambda *_: next(frozen)) for name, f in functions.items()}


def frozen_law(law: Callable[..., Any], n: int, m: int) -> Frozen:
    """A feedback law (t, x) -> u as it computes now."""

    def call(t: jax.Array, x: jax.Array) -> jax.Array:
        with _explained("the feedback law (t, x) -> u", n, m, None):
            u = jnp.asarray(law(t, x))
        if u.shape != (m,) and (u.shape, m) != ((), 1):
            raise ValueError(f"the feedback law must return u of shape ({m},), got {u.shape}")
        return u.astype(float).reshape(m)

    return freeze([(call, "tx")], n, m, None)[0]


def output_length(name: str, function: Any, n: int, m: int, params: Any) -> int:
    """The length of what a frozen function or set returns. `params` are the frozen ones."""
    if isinstance(function, Frozen):
        return math.prod(function.graph.types[function.graph.result][0])
    extra = [] if params is None else [params]
    with _explained(name, n, m, params), usual_promotion():
        output = jax.eval_shape(lambda t, x: function(t, x, *extra), 0.0, np.ones(n))
    _check_output(name, output.shape, output.dtype, n)
    return output.size


def constraint_count(constraints: Any, n: int, m: int, params: Any) -> int:
    """r, for constraints and params as a user gives them."""
    return 0 if constraints is None else output_length("constraints", constraints, n, m, params)


# The uses in which each function has passed its checks. Entry points still freeze it at each call.
_passed: weakref.WeakKeyDictionary[Any, set[Hashable]] = weakref.WeakKeyDictionary()


def check_friction(friction: tuple, inertia: Any, n: int, m: int, params: Any) -> None:
    """Raise if its functions cannot be traced."""
    for one in friction:
        _check_call("friction", one.slip, params is not None)
    frozen_functions({"friction": friction}, n, m, params, inertia)


def check_function(name: str, function: Any, n: int, m: int, params: Any) -> None:
    """Raise if a function cannot serve as the argument `name`."""
    plain = isinstance(function, types.FunctionType)
    shapes = tuple((array.shape, array.dtype) for array in data_of(params))
    use = name, n, m, jax.tree.structure(params), shapes
    if plain and use in _passed.get(function, ()):
        return
    _check_call(name, function, params is not None)
    hint = misordered(name, function)
    try:
        frozen = frozen_functions({name: function}, n, m, params)[name]
        output_length(name, frozen, n, m, None if params is None else data_of(params))
        if plain:
            extra = [] if params is None else [params]
            _check_indices(name, function, [*map(np.ones, _shapes(name, n, m)), *extra])
    except (TypeError, ValueError) as error:
        if hint:
            raise type(error)(f"{hint} As it stands, {error}") from error
        raise
    if hint:
        warnings.warn(hint, UserWarning, stacklevel=5)
    if plain:
        _passed.setdefault(function, set()).add(use)
