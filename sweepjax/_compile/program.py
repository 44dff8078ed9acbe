"""Compiled programs: traced once, kept on disk, and called on NumPy's arrays."""

import contextlib
import ctypes
import functools
import gc
import os
import threading
import time
from collections.abc import Callable, Hashable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor, wait
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax import Array

from .._core.runtime import local_devices, usual_promotion
from .._model.structure import Structure
from . import disk
from .calls import current, seconds_left
from .kernels import Machine, Packing, kernel, packed

_LEVEL = "xla_backend_optimization_level"
# LLVM's level 1 compiles these loops about a sixth sooner than level 2, and they run as fast.
# So do they if it is left to LLVM to move what does not change out of a loop.
# Sums that are not split into trees also compile sooner, and run faster at these lengths.
# A sum of over 4096 terms would become a library call, which breaks its loop into many kernels.
_CPU_OPTIONS: dict[str, Any] = {
    _LEVEL: 1,
    "xla_llvm_disable_expensive_passes": True,
    "xla_disable_hlo_passes": (
        "tree_reduction_rewriter,dot-library-rewriter,while-loop-invariant-code-motion"
    ),
}
_LONG_WORK = 5e4  # from which a call may take too long for Ctrl-C to wait
_tracing = threading.RLock()
_compilers = ThreadPoolExecutor(3, thread_name_prefix="sweepjax-compile")


class _Clock:
    """Runs while any thread traces a program or waits for the compiler."""

    def __init__(self) -> None:
        self.lock, self.inside, self.since, self.total = threading.Lock(), 0, 0.0, 0.0

    def _tick(self, change: int) -> None:
        with self.lock:
            now = time.perf_counter()
            self.total += (now - self.since) * (self.inside > 0)
            self.inside, self.since = self.inside + change, now

    def __enter__(self) -> None:
        self._tick(1)

    def __exit__(self, *error: object) -> None:
        self._tick(-1)


_clock = _Clock()


def compile_seconds() -> float:
    """How long this process has spent tracing programs and waiting for the compiler."""
    return _clock.total


def solving_seconds() -> float:
    """A clock that stands still while this thread waits for the compiler."""
    return time.perf_counter() - compile_seconds()


def is_compiling() -> bool:
    """Whether it is doing so now."""
    return _clock.inside > 0


@contextlib.contextmanager
def _no_collection() -> Iterator[None]:
    """Tracing makes many objects and frees few, so searching them for garbage only takes time."""
    enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if enabled:
            gc.enable()


def _options() -> dict[str, Any]:
    """A level of optimization that the user has set for XLA stands."""
    own = _LEVEL in os.environ.get("XLA_FLAGS", "")
    return {name: value for name, value in _CPU_OPTIONS.items() if not (own and name == _LEVEL)}


def _compile(lowered: Any, options: dict[str, Any] | None) -> Any:
    """The options only gain speed, so an XLA that no longer knows them goes without."""
    with jax.enable_x64(True):
        try:
            return lowered.compile(options)
        except jax.errors.JaxRuntimeError:
            if not options:
                raise
            return lowered.compile()


class Program:
    """A function of one pytree, traced once, on vectors in and out.

    If it has a `name`, which must say all that the function computes, it is kept on disk.
    """

    def __init__(self, function: Callable[[Any], Any], example: Any, name: str | None) -> None:
        self.inputs, self.function = Packing(example), function
        self.name = name and repr(
            (name, str(self.inputs.treedef), [p[:2] for p in self.inputs.places])
        )
        self._variants: dict[Hashable, Future] = {}
        self._executables: dict[Hashable, Any] = {}

    def on_vectors(self, vector: Array) -> Array:
        """The program as plain JAX code, which may be vmapped."""
        outputs = self.function(self.inputs.unpack(vector))
        self.outputs = Packing(outputs)
        return packed(outputs)

    def _lowered(self, device: Any) -> Any:
        def in_kernels(vector: Array) -> Array:
            function, inputs = self.function, self.inputs
            if isinstance(function, Machine):
                result, self.outputs = function.in_kernels(inputs, vector)
            else:
                result, self.outputs = kernel(lambda v: function(inputs.unpack(v)), vector)
            return result

        there = jax.sharding.make_single_device_sharding(device)
        vector = jax.ShapeDtypeStruct((self.inputs.size,), float, sharding=there)
        return jax.jit(in_kernels).lower(vector)

    def _build(self, lowered: Any, options: dict[str, Any] | None, place: Path | None) -> Any:
        executable = _compile(lowered, options)
        if disk.was_fresh() and place is not None:
            disk.write(place, executable, self.outputs)
        return executable

    def prepare(self, key: Hashable = None, lower: Callable[[], Any] | None = None) -> Future:
        """Load the program, or the variant that `lower` makes, or trace it and start to compile."""
        variant = key, jax.config.jax_default_device  # type: ignore[attr-defined]
        if variant not in self._variants:
            with _clock, _tracing, _no_collection(), jax.enable_x64(True), usual_promotion():
                if variant not in self._variants:
                    self._variants[variant] = self._begin(key, lower)
        return self._variants[variant]

    def _begin(self, key: Hashable, lower: Callable[[], Any] | None) -> Future:
        devices = local_devices()[: None if lower else 1]
        options = _options() if devices[0].platform == "cpu" else None
        place = disk.place_of(self.name and f"{self.name} {key} {options}", devices)
        if kept := disk.read(place, devices):
            loaded: Future = Future()
            executable, self.outputs = kept
            loaded.set_result(executable)
            return loaded
        lowered = lower() if lower else self._lowered(devices[0])
        return _compilers.submit(self._build, lowered, options, place)

    def compiled(self, key: Hashable = None, lower: Callable[[], Any] | None = None) -> Any:
        """The executable, once it is ready."""
        variant = key, jax.config.jax_default_device  # type: ignore[attr-defined]
        if variant not in self._executables:
            future = self.prepare(key, lower)
            with _clock:
                while not wait([future], seconds_left()).done:
                    continue
            self._executables[variant] = future.result()
        return self._executables[variant]

    def pack(self, inputs: Any) -> np.ndarray:
        """The inputs as one vector."""
        # XLA takes a buffer aligned to 64 bytes without copying it.
        room = np.empty(self.inputs.size + 8)
        start = -ctypes.addressof(ctypes.c_char.from_buffer(room.data)) % 64 // 8
        vector = room[start : start + self.inputs.size]
        self.inputs.fill(vector, inputs)
        return vector

    def __call__(self, inputs: Any, work: float = 0) -> Any:
        """Run the program. Outputs are NumPy arrays. `work` is about steps × (states + rows)."""
        seconds_left()
        vector = current.caller.call(self, self.pack(inputs), work > _LONG_WORK)
        return self.outputs.unpack(vector)

    def expect(self) -> None:
        """Say that the program will soon be called, so that it compiles in the meantime."""
        seconds_left()
        current.caller.prepare(self)


def program(
    structure: Structure, key: Hashable, function: Any, example: Any, portable: bool = True
) -> Program:
    """The program `function(structure, inputs)`, or a `Machine`, made on the first use of `key`.

    A key that is `portable` has a repr that says all that it stands for.
    """
    if key not in structure.programs:
        name = f"{structure.identity} {key!r}" if structure.identity and portable else None
        own: Any = (
            function if isinstance(function, Machine) else functools.partial(function, structure)
        )
        structure.programs.setdefault(key, Program(own, example, name))
    return structure.programs[key]
