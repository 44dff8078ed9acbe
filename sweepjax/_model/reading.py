"""All that a plain function can read, so that one that reads the same need not be traced again.

It errs toward tracing. A function gets a key only if it reads nothing but numbers, text, arrays,
containers of those, the mathematics of JAX, NumPy and `math`, and other such functions.
"""

import builtins
import dis
import functools
import math
import types
from collections.abc import Hashable
from typing import Any

import jax
import numpy as np

from .frozen import is_data

_MOST_BYTES, _DEEPEST = 2**16, 12
_PLAIN = type(None), bool, int, float, complex, str, np.float64, np.int64
_BUILTINS = "abs all any enumerate float int len list max min pow range reversed sum tuple zip"
_PURE = {id(getattr(builtins, name)) for name in _BUILTINS.split()}
_PURE |= {id(value) for value in vars(math).values() if callable(value)}
# Beside its ufuncs. Much else of NumPy reads files, clocks or a random state.
_NUMPY = "arange array asarray concatenate diag eye full linspace ones stack sum tile zeros"
_PURE |= {id(getattr(np, name)) for name in _NUMPY.split()}
_JAX = "jax.numpy", "jax.lax", "jax.nn", "jax.scipy"
_IMPURE = {"fromfile", "load", "random"}
_WRITING = "STORE_GLOBAL", "STORE_ATTR", "DELETE_GLOBAL", "IMPORT_NAME", "LOAD_BUILD_CLASS"


class _Opaque(Exception):
    """A value may change in ways that its key would not show."""


@functools.lru_cache(256)
def _names(code: types.CodeType) -> tuple[frozenset[str], frozenset[str]]:
    """The globals that some code loads, and all its names, which include the attributes."""
    steps, names = list(dis.get_instructions(code)), set(code.co_names)
    loaded = {step.argval for step in steps if step.opname == "LOAD_GLOBAL"}
    hidden = names & _IMPURE or any(name.startswith("__") for name in names)
    if hidden or any(step.opname in _WRITING for step in steps):
        raise _Opaque
    for inner in code.co_consts:
        if isinstance(inner, types.CodeType):
            loaded, names = loaded | _names(inner)[0], names | _names(inner)[1]
    return frozenset(loaded), frozenset(names)


def _array(array: Any) -> Hashable:
    numbers = isinstance(array.dtype, np.dtype) and not array.dtype.hasobject
    if isinstance(array, jax.core.Tracer) or not numbers or array.nbytes > _MOST_BYTES:
        raise _Opaque
    return array.shape, array.dtype, getattr(array, "weak_type", None), np.asarray(array).tobytes()


def _module(module: types.ModuleType, names: frozenset[str], depth: int) -> Hashable:
    """A module stands for those of its attributes that the code names."""
    if module.__name__.startswith(_JAX):
        return module
    if module not in (math, np, jax):
        raise _Opaque
    return module, *(
        _key(vars(module)[name], names, depth) for name in names if name in vars(module)
    )


def _function(function: types.FunctionType, depth: int) -> Hashable:
    (loaded, names), scope = _names(function.__code__), function.__globals__
    read = [scope[name] if name in scope else getattr(builtins, name) for name in loaded]
    read += [cell.cell_contents for cell in function.__closure__ or ()]
    defaults = function.__defaults__, function.__kwdefaults__, vars(function)
    own = (_key(value, names, depth) for value in read)
    return function.__code__, *own, _key(defaults, None, depth)


def _key(value: Any, names: frozenset[str] | None, depth: int) -> Any:
    """`names` are those of the code that reads the value, if it does so directly."""
    kind, depth = type(value), depth + 1
    if kind in _PLAIN:
        return kind, repr(value)
    if depth > _DEEPEST:
        raise _Opaque
    if kind is np.ndarray or isinstance(value, jax.Array):
        return _array(value)
    if kind in (tuple, list, dict) and len(value) <= _MOST_BYTES // 64:
        return kind, *(_key(one, None, depth) for one in (value.items() if kind is dict else value))
    if kind is functools.partial:
        return kind, _key((value.func, value.args, value.keywords), None, depth)
    if id(value) in _PURE or (kind is np.ufunc and getattr(np, value.__name__, None) is value):
        return value
    if kind is types.FunctionType:
        return _function(value, depth)
    if kind is types.ModuleType and names is not None:
        return _module(value, names, depth)
    raise _Opaque


def _form(params: Any) -> Hashable:
    """The arrays of params are arguments, so only their shapes count."""
    if is_data(params):
        return params.shape, params.dtype
    if (kind := type(params)) is dict:
        return kind, *((_key(name, None, 0), _form(one)) for name, one in params.items())
    return (kind, *map(_form, params)) if kind in (tuple, list) else _key(params, None, 0)


def reading_of(functions: Any, params: Any) -> Hashable | None:
    """A key that is equal for functions that compute the same, or None if that cannot be told."""
    try:
        return _key(functions, None, 0), _form(params)
    except (_Opaque, AttributeError, ValueError):  # the others are for names with no value yet
        return None
