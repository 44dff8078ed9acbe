"""Calls from compiled code into NumPy, which can be kept on disk with that code.

JAX's own callbacks point to objects of one process. This one is a handler of XLA's foreign function
interface, whose first operand says what to call. The structures are those of xla/ffi/api/c_api.h.
Each of them begins with its own size, which is checked before anything else in it is used.
"""

import _thread
import ctypes
import functools
import math
import pickle
import threading
import traceback
import warnings
from collections.abc import Callable
from ctypes import POINTER, Structure, c_char_p, c_int, c_int64, c_size_t, c_void_p
from importlib import import_module
from importlib.util import find_spec
from typing import Any

import jax
import numpy as np

TARGET = "sweepjax_host"
_METADATA, _INTERNAL, _VERSION = 1, 13, (0, 1)  # a kind of extension, an error code, and the API's

# Set as Python exits, when no one needs a compiled call any more. NaNs from the host end it soon.
# XLA calls the host from threads of its own, so one call cannot be told from another.
exiting = threading.Event()
_answered = threading.Event()  # XLA has asked for the handler's version, in a form that is known


@functools.cache
def has_numba() -> bool:
    """Whether Numba can be loaded. Without it nothing is worth a call to the host."""
    try:
        return bool(find_spec("numba") and import_module("numba"))
    except (ImportError, OSError) as error:
        text = f"Numba is installed but cannot be loaded, so a jam is many times slower: {error}"
        warnings.warn(text, RuntimeWarning, stacklevel=1)
        return False


def _struct(**fields: Any) -> Any:
    """One that starts as nearly all of XLA's do."""
    listed = [("struct_size", c_size_t), ("extension", c_void_p), *fields.items()]
    return type("Struct", (Structure,), {"_fields_": listed})


class _Extension(Structure):
    _fields_ = ("struct_size", c_size_t), ("kind", c_int), ("next", c_void_p)


_Version = _struct(major=c_int, minor=c_int)


class _Metadata(Structure):
    _fields_ = ("struct_size", c_size_t), ("version", _Version)


class _MetadataExtension(Structure):
    _fields_ = ("base", _Extension), ("metadata", POINTER(_Metadata))


_Error = _struct(message=c_char_p, code=c_int)
_Api = _struct(
    version=_Version, internal=c_void_p, new_error=ctypes.CFUNCTYPE(c_void_p, POINTER(_Error))
)
_Buffer = _struct(dtype=c_int, data=c_void_p, rank=c_int64, dims=POINTER(c_int64))
_Buffers = _struct(count=c_int64, kinds=c_void_p, each=POINTER(POINTER(_Buffer)))
_Frame = _struct(api=POINTER(_Api), context=c_void_p, stage=c_int, given=_Buffers, out=_Buffers)
_unpickled = functools.lru_cache(256)(pickle.loads)


def _result(function: Callable[..., np.ndarray], tree: Any, out: tuple, *leaves: Any) -> Any:
    if exiting.is_set() and out[1] == np.float64:
        return np.full(out[0], np.nan)
    with np.errstate(all="ignore"):
        return function(*jax.tree.unflatten(tree, map(np.asarray, leaves)))


@functools.lru_cache(1024)
def _view(address: int | None, shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    """An array on XLA's memory. A loop asks for the same ones again and again."""
    if not (size := math.prod(shape) * dtype.itemsize):
        return np.zeros(shape, dtype)
    memory: Any = (ctypes.c_char * size).from_address(address or 0)
    return np.frombuffer(memory, dtype).reshape(shape)


def _fits(struct: Any) -> bool:
    """Whether XLA's has all the fields of ours. Later versions may add more at its end."""
    return struct.struct_size >= ctypes.sizeof(struct)


def _is_same(struct: Any) -> bool:
    """Whether XLA's is just as long as ours, as one must be if other fields follow it."""
    return struct.struct_size == ctypes.sizeof(struct)


def _is_known(frame: Any) -> bool:
    """Whether a frame and its table of functions are laid out as here, in a version that fits."""
    if not (_fits(frame) and frame.api and _fits(api := frame.api[0]) and _is_same(api.version)):
        return False
    return api.version.major == _VERSION[0] and api.version.minor >= _VERSION[1]


def _tell_version(extension: Any) -> None:
    """Answer XLA's question as the handler is registered. With no answer it refuses the handler."""
    if _fits(extension.base) and _fits(metadata := extension.metadata[0]):
        metadata.version.major, metadata.version.minor = _VERSION
        _answered.set()


def _serve(frame: Any) -> None:
    operands = frame.given.each
    if not (_is_same(frame.given) and _fits(frame.out) and _fits(first := operands[0][0])):
        raise RuntimeError("this version of XLA lays out its buffers in a way that is not known")
    function, tree, out, kinds = _unpickled(ctypes.string_at(first.data, first.dims[0]))
    leaves = [_view(operands[k][0].data, *kind) for k, kind in enumerate(kinds, 1)]
    _view(frame.out.each[0][0].data, *out)[...] = _result(function, tree, out, *leaves)


@ctypes.CFUNCTYPE(c_void_p, POINTER(_Frame))
def _handler(pointer: Any) -> int | None:
    """Nothing can be raised through XLA, so it gets an error of its own kind."""
    try:
        if not _is_known(frame := pointer[0]):
            return None  # this happens as it is registered, and then no code calls it
        if frame.extension and _Extension.from_address(frame.extension).kind == _METADATA:
            _tell_version(_MetadataExtension.from_address(frame.extension))
        else:
            _serve(frame)
        return None
    except KeyboardInterrupt:
        failure = _handler(pointer)
        _thread.interrupt_main()
        return failure
    except BaseException:
        text = traceback.format_exc().encode()
        return pointer[0].api[0].new_error(_Error(ctypes.sizeof(_Error), None, text, _INTERNAL))


@functools.cache
def registered() -> bool:
    """Make the handler known, which code that calls it needs. False if it and XLA do not fit."""
    try:
        jax.devices()  # before that, a refusal would come later, and from JAX itself
        jax.ffi.register_ffi_target(TARGET, jax.ffi.pycapsule(_handler), platform="cpu")
    except RuntimeError:
        return False
    return _answered.is_set()


def on_host(function: Callable[..., np.ndarray], shape: Any, *arguments: Any) -> Any:
    """`function(*arguments)` on NumPy's arrays, on the CPU. It gives one array of `shape`.

    The function must be pure, and one that can be pickled.
    """
    leaves, tree = jax.tree.flatten(arguments)
    out, *kinds = ((array.shape, np.dtype(array.dtype)) for array in (shape, *leaves))
    shape = jax.ShapeDtypeStruct(*out)
    if not registered():
        call = functools.partial(_result, function, tree, out)
        return jax.pure_callback(call, shape, *leaves, vmap_method="sequential")
    request = np.frombuffer(pickle.dumps((function, tree, out, kinds)), np.uint8)
    return jax.ffi.ffi_call(TARGET, shape, vmap_method="sequential")(request, *leaves)
