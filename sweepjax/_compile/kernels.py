"""Functions of pytrees as functions of one vector, in the form that XLA compiles best.

XLA makes one CPU kernel of a loop. Outside loops, operations are compiled one by one, and are
handed between threads on every call.
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .lanes import like, vectorizes_by_default

_LONG = 1024  # numbers


def _by_kind(places: list[tuple]) -> tuple[list[tuple], list[tuple]]:
    """The scalars of each type, which NumPy moves together, and the arrays, with their indices."""
    scalars: dict[Any, list[int]] = {}
    for index, (place, _, kind) in enumerate(places):
        if isinstance(place, int):
            scalars.setdefault(kind, []).append(index)
    groups = [(kind, own, np.array([places[k][0] for k in own])) for kind, own in scalars.items()]
    return groups, [(k, *place) for k, place in enumerate(places) if isinstance(place[0], slice)]


class Packing:
    """How a pytree of arrays lies in one float64 vector. One transfer costs less than many."""

    def __init__(self, example: Any) -> None:
        self.treedef: Any
        leaves, self.treedef = jax.tree.flatten(example)
        self.places, self.size = [], 0
        for leaf in leaves:
            array = leaf if hasattr(leaf, "shape") else np.asarray(leaf)
            kind = None if array.dtype.kind == "f" else array.dtype.type
            place = slice(self.size, self.size + array.size) if array.shape else self.size
            self.places.append((place, array.shape if array.ndim > 1 else None, kind))
            self.size += array.size
        self._scalars, self._arrays = _by_kind(self.places)

    def __eq__(self, other: object) -> bool:
        own = self.treedef, self.places
        return isinstance(other, Packing) and own == (other.treedef, other.places)

    def __hash__(self) -> int:
        return self.size

    def unpack(self, vector: Any) -> Any:
        if not isinstance(vector, np.ndarray) and self.places:
            return self._unpack_traced(vector)
        leaves = [None] * len(self.places)
        for kind, indices, places in self._scalars:
            for index, leaf in zip(indices, vector[places].astype(kind), strict=True):
                leaves[index] = leaf
        for index, place, shape, kind in self._arrays:
            leaf = vector[place].reshape(shape) if shape else vector[place]
            leaves[index] = leaf if kind is None else leaf.astype(kind)
        return self.treedef.unflatten(leaves)

    def fill(self, vector: np.ndarray, tree: Any) -> None:
        """Write a pytree of NumPy's arrays and plain numbers into the vector."""
        leaves = self.treedef.flatten_up_to(tree)
        for _, indices, places in self._scalars:
            vector[places] = [leaves[index] for index in indices]
        for index, place, shape, _ in self._arrays:
            vector[place] = leaves[index].ravel() if shape else leaves[index]

    def _unpack_traced(self, vector: Array) -> Any:
        """The same in fewer operations, since each takes long to trace."""
        sizes = [1 if isinstance(at, int) else at.stop - at.start for at, _, _ in self.places]
        leaves = []
        for leaf, (at, shape, kind) in zip(lax.split(vector, sizes), self.places, strict=True):
            leaf = lax.reshape(leaf, shape or ()) if shape or isinstance(at, int) else leaf
            leaves.append(leaf if kind is None else lax.convert_element_type(leaf, kind))
        return self.treedef.unflatten(leaves)


def shapes_of(tree: Any) -> Any:
    """The shapes and types of a pytree's leaves, which may be plain numbers."""
    arrays = jax.tree.map(lambda leaf: leaf if hasattr(leaf, "shape") else np.asarray(leaf), tree)
    return jax.tree.map(lambda array: jax.ShapeDtypeStruct(array.shape, array.dtype), arrays)


def packed(tree: Any) -> Array:
    """The vector that holds a pytree, in compiled code."""
    leaves = [lax.convert_element_type(leaf, float) for leaf in jax.tree.leaves(tree)]
    return lax.concatenate([lax.reshape(leaf, (leaf.size,)) for leaf in leaves], 0)


def kernel(function: Callable[[Array], Any], vector: Array) -> tuple[Array, Packing]:
    """The result of `function(vector)`, from inside a loop that runs once."""
    inner = jax.jit(function, inline=True)
    packing = Packing(jax.eval_shape(inner, vector))
    unknown = vector[0] != -1.2345e300  # true, but XLA cannot tell
    return lax.while_loop(
        lambda carry: carry[0],
        lambda _: (jnp.array(False), packed(inner(vector))),
        (unknown, jnp.zeros(packing.size)),
    )[1], packing


def _cycle(
    phases: Sequence[Callable[[Any], Any]], carry: Any, going: Callable[[Any], Array]
) -> Any:
    def in_turn(carry: Any) -> Any:
        for number, phase in enumerate(phases):
            carry = lax.while_loop(lambda carry, k=number: carry[0] == k, phase, carry)  # type: ignore[misc]
        return carry

    return lax.while_loop(going, in_turn, carry)


def _going_in_no_kernel(carry: tuple) -> Array:
    """XLA makes no kernel of a loop that sorts, and has no other way to be told so."""
    return jnp.sort(carry[0] * np.arange(1, 3))[0] >= 0


class Machine(NamedTuple):
    """A loop that is written in phases, each a function of the inputs and of the carry.

    Both are named tuples. The carry's first field is the number of the next phase, or −1 for none.
    A field starts as the inputs' field of that name, or else as zeros. The last is only a scratch
    pad, and the result is the carry without it.
    """

    shapes: Callable[[Any], Any]  # of the carry, for these inputs
    phases: Sequence[Callable[[Any, Any], Any]]

    def __call__(self, inputs: Any) -> Any:
        """The result, as plain JAX code."""
        zeros = jax.tree.map(jnp.zeros_like, shapes := self.shapes(inputs))
        given = {name: part for name, part in inputs._asdict().items() if name in shapes._fields}
        phases = [lambda c, own=phase: like(c, own(inputs, c)) for phase in self.phases]
        last = _cycle(phases, like(shapes, zeros._replace(**given)), lambda carry: carry[0] >= 0)
        return type(last)(None, *last[1:-1], None)

    def in_kernels(self, packing: Packing, vector: Array) -> tuple[Array, Packing]:
        """The packed result for packed inputs, with one kernel for each phase.

        LLVM takes far longer over one kernel than over its parts, which it can share among cores.
        """
        inputs = jax.eval_shape(packing.unpack, vector)
        shapes, sizes = self.shapes(inputs), [Packing(field).size for field in inputs]
        given = dict(zip(inputs._fields, lax.split(vector, sizes), strict=True))
        fields, outside = [Packing(field) for field in shapes[1:]], packing.unpack(vector)

        def opened() -> Any:
            """A phase would copy a long array out of the vector in every pass."""
            inside = packing.unpack(vector)
            return jax.tree.map(lambda a, b: a if a.size >= _LONG else b, outside, inside)

        def apply(phase: Callable[[Any, Any], Any], carry: tuple) -> tuple:
            before = [own.unpack(part) for own, part in zip(fields, carry[1:], strict=True)]
            number, *after = phase(opened(), type(shapes)(carry[0], *before))
            parts = zip(carry[1:], before, after, strict=True)
            return like(carry[0], number), *(v if a is b else packed(b) for v, a, b in parts)

        names = zip(shapes._fields[1:], fields, strict=True)
        first = [given[name] if name in given else jnp.zeros(own.size) for name, own in names]
        phases = [functools.partial(apply, phase) for phase in self.phases]
        last = _cycle(phases, (np.int64(0), *first), _going_in_no_kernel)
        return jnp.concatenate(last[1:-1]), Packing(type(shapes)(None, *shapes[1:-1], None))


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Packed:
    """A pytree on its way between kernels. Each further array would be a copy to dispatch."""

    vector: Any
    packing: Packing = dataclasses.field(metadata={"static": True})

    def opened(self) -> Any:
        """The pytree."""
        return self.packing.unpack(self.vector)


def fused(function: Callable[[], Any]) -> Packed:
    """`function()`, which is not differentiated, as one kernel inside a user's jit.

    XLA would move all the work out of a loop that runs once, but not out of a branch in it.
    """
    inner = jax.jit(lambda: Packed(packed(tree := function()), Packing(tree)))
    if vectorizes_by_default():
        return inner()

    def once(carry: tuple) -> tuple:
        return False, lax.cond(carry[0], inner, lambda: carry[1])

    zeros = jax.tree.map(jnp.zeros_like, jax.eval_shape(inner))
    return lax.while_loop(lambda carry: carry[0], once, (lax.optimization_barrier(True), zeros))[1]


def run_machine(machine: Machine, inputs: Callable[[], Any]) -> Packed:
    """`machine(inputs())` inside a user's jit, in the form that suits the devices in use."""
    if vectorizes_by_default():
        return fused(lambda: machine(inputs()))
    given = fused(inputs)
    return Packed(*machine.in_kernels(given.packing, given.vector))


def by_member(function: Callable[..., Any]) -> Callable[..., Any]:
    """A function that is not differentiated, whose vmap is a loop wherever that is faster."""
    return function if vectorizes_by_default() else jax.custom_batching.sequential_vmap(function)
