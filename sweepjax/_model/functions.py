"""Checks on the functions that a user writes, made by tracing them without compiling."""

import dataclasses
import functools
import inspect
import types
from collections.abc import Callable, Hashable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from .._core.arguments import is_traced

SIGNATURES = {
    "dynamics": ("t", "x", "u"),
    "constraints": ("t", "x"),
    "terminal_cost": ("x",),
    "running_cost": ("t", "x", "u"),
    "terminal_equalities": ("x",),
    "terminal_inequalities": ("x",),
    "path_inequalities": ("t", "x", "u"),
}


@dataclasses.dataclass(frozen=True)
class Checked:
    """The output length of each function, and the functions that close over traced values."""

    lengths: dict[str, int]
    closures: tuple[str, ...]


class _Identity:
    """Hashes an unhashable object by its address, and keeps that address taken."""

    def __init__(self, target: Any) -> None:
        self.target = target

    def __hash__(self) -> int:
        return id(self.target)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Identity) and other.target is self.target


def _names(code: types.CodeType) -> list[str]:
    inner = [const for const in code.co_consts if isinstance(const, types.CodeType)]
    return [*code.co_names, *(name for const in inner for name in _names(const))]


def _captured(value: Any, depth: int = 4) -> Hashable:
    """The numbers that a function reads from outside: its globals, closure and attributes.

    Compiled code holds them as constants, so it must not be reused once they have changed.
    """
    if isinstance(value, bool | int | float | str | np.generic):
        return repr(value)
    if isinstance(value, np.ndarray):
        return value.shape, hash(value.tobytes())
    if isinstance(value, jax.Array):
        return _Identity(value)
    if depth == 0 or isinstance(value, type | types.ModuleType):
        return None
    inner: list[Any] = []
    if isinstance(value, types.FunctionType):
        if "site-packages" in value.__code__.co_filename:
            return None
        scope = value.__globals__
        inner = [scope[name] for name in _names(value.__code__) if name in scope]
        inner += inspect.getclosurevars(value).nonlocals.values() if value.__closure__ else []
        return _Identity(value), tuple(_captured(item, depth - 1) for item in inner)
    if isinstance(value, types.MethodType):
        inner = [value.__func__, value.__self__]
    elif isinstance(value, functools.partial):
        inner = [value.func, value.args, value.keywords]
    elif isinstance(value, dict):
        inner = list(value.values())
    elif isinstance(value, list | tuple):
        inner = list(value)
    elif dataclasses.is_dataclass(value) or type(value).__module__ in ("__main__", "types"):
        inner = list(getattr(value, "__dict__", {}).values())
    return tuple(_captured(item, depth - 1) for item in inner[:1000])


def signature(tree: Any) -> Hashable:
    """What compiled code depends on: everything in a pytree but the values of its arrays."""

    def describe(leaf: Any) -> Hashable:
        if eqx.is_array(leaf):
            return leaf.shape, leaf.dtype
        return leaf if isinstance(leaf, Hashable) else _Identity(leaf), _captured(leaf)

    leaves, structure = jax.tree.flatten(tree)
    return structure, tuple(describe(leaf) for leaf in leaves)


def _explain(name: str, error: Exception, n: int, m: int) -> Exception:
    if isinstance(error, jax.errors.TracerBoolConversionError):
        return TypeError(
            f"{name} uses a Python `if`, `and`, `or`, `max` or `min` on a traced value. "
            "Use jnp.where, jnp.maximum or jnp.minimum from jax.numpy."
        )
    if isinstance(error, jax.errors.TracerArrayConversionError):
        return TypeError(
            f"{name} calls NumPy on a traced value. Use jax.numpy (jnp) in place of numpy."
        )
    if isinstance(error, jax.errors.JAXTypeError):
        return TypeError(
            f"{name} turns a traced value into a Python number, as `math`, float() and int() do. "
            "Use jax.numpy (jnp) in place of math."
        )
    kind = TypeError if isinstance(error, TypeError) else ValueError
    return kind(
        f"{name} failed on x of shape ({n},), as in x0, and u of shape ({m},), as in control_set: "
        f"{type(error).__name__}: {error}"
    )


def _check_call(name: str, function: Any, with_params: bool) -> None:
    names = SIGNATURES[name] + (("params",) if with_params else ())
    form = f"{name} must be a function of ({', '.join(names)})"
    if not callable(function):
        raise TypeError(f"{form}, got {function!r}")
    try:
        inspect.signature(function).bind(*names)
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
                "Check the lengths of x0 and control_set."
            ) from None
    except Exception:
        return  # It needs JAX arrays, as x.at[...] does.


def _trace(name: str, function: Any, n: int, m: int, params: Any) -> tuple[int, bool]:
    extra = () if params is None else (params,)
    _check_call(name, function, bool(extra))
    shapes = {"t": (), "x": (n,), "u": (m,)}
    arguments = [np.ones(shapes[argument]) for argument in SIGNATURES[name]]

    def call(*values: Any) -> Any:
        output = function(*values)
        if output is None:
            raise TypeError("it returned None; is a `return` missing?")
        return jnp.asarray(output)

    try:
        jaxpr, output, _ = eqx.filter_make_jaxpr(call)(*arguments, *extra)
    except Exception as error:
        raise _explain(name, error, n, m) from error
    shape, size = output.shape, int(np.prod(output.shape))
    if output.dtype.kind not in "fiu":
        raise TypeError(
            f"{name} must return real numbers, got {output.dtype}. Write a <= b as a - b."
        )
    if name == "dynamics" and shape != (n,) and not (n == 1 and shape == ()):
        raise ValueError(f"dynamics must return shape ({n},), like x0, got {shape}")
    if name.endswith("cost") and size != 1:
        raise ValueError(f"{name} must return a scalar, got shape {shape}; sum its terms")
    if len(shape) > 1 and size != max(shape):
        raise ValueError(f"{name} must return a scalar or a vector, got shape {shape}; ravel it")
    if isinstance(function, types.FunctionType):
        _check_indices(name, function, [*arguments, *extra])
    return size, is_traced(jaxpr.consts)


_checked: dict[Hashable, Checked] = {}


def check_functions(functions: dict[str, Any], n: int, m: int, params: Any) -> Checked:
    """Trace every function once and check what it returns."""
    key = signature((functions, params)), n, m
    if key in _checked:
        return _checked[key]
    lengths, closures = dict.fromkeys(functions, 0), []
    for name, function in functions.items():
        if function is not None or name == "dynamics":
            lengths[name], closes = _trace(name, function, n, m, params)
            closures += [name] * closes
    result = Checked(lengths, tuple(closures))
    if not closures:
        if len(_checked) >= 256:
            _checked.clear()
        _checked[key] = result
    return result
