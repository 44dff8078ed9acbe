"""The jaxpr of a function as it computes now, whatever JAX remembers of the helpers that it calls.

JAX keeps the trace of each jitted helper, branch and loop body, so it would not see that a global
which one of them reads has changed. A function that calls such a helper of the user's is therefore
traced a second time, past those memories. Doing that for every function would take three times as
long, and JAX never frees what it remembers.
"""

import contextlib
import itertools
import os
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
from jax.extend import core

# JAX's own mathematics reads nothing of the user's, except where it is handed a function.
_LIBRARIES = tuple(
    os.path.join(os.path.dirname(jax.__file__), "_src", name)
    for name in ("numpy", "scipy", "nn", "random", os.path.join("lax", "other"))
)
_TAKING_FUNCTIONS = "piecewise", "ufunc_api"

# JAX tells the traces of one helper apart by the value of this context.
_OCCASION, _occasions = jax.make_user_context(0), itertools.count(1)


class _Recorder:
    """Stands in for JAX's current trace, and keeps the bodies of all operations that reach it.

    The finished jaxpr would not show a helper that was jitted with `inline=True`.
    """

    def __init__(self, trace: Any, bodies: list[core.Jaxpr]) -> None:
        self._trace, self._bodies = trace, bodies

    def __getattr__(self, name: str) -> Any:
        return getattr(self._trace, name)

    def process_primitive(self, primitive: core.Primitive, operands: Any, params: dict) -> Any:
        self._bodies.extend(core.jaxprs_in_params(params))
        return self._trace.process_primitive(primitive, operands, params)


@contextlib.contextmanager
def _recording(bodies: list[core.Jaxpr]) -> Iterator[None]:
    with core.take_current_trace() as trace:
        recorder: Any = _Recorder(trace, bodies)
    with core.set_current_trace(recorder):
        yield


def is_from_jax(body: core.Jaxpr) -> bool:
    """Whether this is the trace of one of JAX's own functions, which calls none of the user's."""
    source = str(body.debug_info.func_src_info)
    own = any(library in source for library in _LIBRARIES)
    return own and not any(name in source for name in _TAKING_FUNCTIONS)


def _has_loop(jaxpr: core.Jaxpr) -> bool:
    loops = any(equation.primitive.name in ("scan", "while") for equation in jaxpr.eqns)
    return loops or any(map(_has_loop, core.subjaxprs(jaxpr)))


def current_jaxpr(function: Callable[..., Any], examples: Sequence[Any]) -> core.ClosedJaxpr:
    """Trace a function on arguments with the shapes and types of these examples."""
    bodies: list[core.Jaxpr] = []

    def recorded(*arguments: Any) -> Any:
        with _recording(bodies):
            return function(*arguments)

    closed = jax.make_jaxpr(recorded)(*examples)
    jaxpr: Any = getattr(closed, "jaxpr", closed)
    if all(map(is_from_jax, [*bodies, *core.subjaxprs(jaxpr)])):
        return closed
    # With jit switched off JAX has next to nothing to remember, but it would unroll a loop.
    with _OCCASION(next(_occasions)), jax.disable_jit(not _has_loop(jaxpr)):
        return jax.make_jaxpr(lambda *arguments: function(*arguments))(*examples)
