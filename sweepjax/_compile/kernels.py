"""Functions of pytrees as functions of one vector, in the form that XLA compiles best.

XLA makes one CPU kernel of a loop. Outside loops, operations are compiled one by one, and are
handed between threads on every call.
"""

import abc
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .lanes import choose, in_lanes, over_lanes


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

    def unpack(self, vector: Any) -> Any:
        leaves = []
        for place, shape, kind in self.places:
            leaf = vector[place].reshape(shape) if shape else vector[place]
            if kind is not None:
                leaf = kind(leaf) if isinstance(leaf, float) else leaf.astype(kind)
            leaves.append(leaf)
        return self.treedef.unflatten(leaves)


def packed(tree: Any) -> Array:
    """The vector that holds a pytree, in compiled code."""
    return jnp.concatenate([jnp.ravel(leaf).astype(float) for leaf in jax.tree.leaves(tree)])


def kernel(function: Callable[..., Any], *vectors: Array) -> tuple[Array, Packing]:
    """The result of `function(*vectors)`, from inside a loop that runs once."""
    inner = jax.jit(function, inline=True)
    packing = Packing(jax.eval_shape(inner, *vectors))
    unknown = vectors[0][0] != -1.2345e300  # true, but XLA cannot tell
    return lax.while_loop(
        lambda carry: carry[0],
        lambda _: (jnp.array(False), packed(inner(*vectors))),
        (unknown, jnp.zeros(packing.size)),
    )[1], packing


class Loop(abc.ABC):
    """A loop that evaluates a point and then chooses the next, for the inputs that it is given."""

    first_point: Array

    @abc.abstractmethod
    def evaluate(self, point: Array) -> Any: ...

    @abc.abstractmethod
    def begin(self, blank: Any) -> Any:
        """The first state. `blank` has the form of what `evaluate` gives."""

    @abc.abstractmethod
    def next_point(self, state: Any) -> tuple[Array, Array]:
        """Whether to go on, and where."""

    @abc.abstractmethod
    def advance(self, state: Any, found: Any) -> Any: ...

    @abc.abstractmethod
    def result(self, state: Any) -> Any: ...

    def run(self) -> Any:
        """The result. In a batch, members that are done wait for the others."""
        evaluate = jax.jit(self.evaluate)

        def unfinished(state: Any) -> Array:
            return over_lanes(self.next_point(state)[0].astype(int)) > 0

        def advance(state: Any) -> Any:
            going, point = self.next_point(state)
            after = self.advance(state, evaluate(point))
            return choose(going, after, state) if in_lanes() else after

        blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(evaluate, self.first_point))
        return self.result(lax.while_loop(unfinished, advance, self.begin(blank)))


def in_halves(loop_of: Callable[[Array], Loop], vector: Array) -> tuple[Array, Packing]:
    """`loop_of(vector).run()` with a kernel for each half of a pass. Two cores can compile them."""
    evaluate = jax.jit(lambda vector, point: loop_of(vector).evaluate(point), inline=True)
    found = jax.eval_shape(evaluate, vector, loop_of(vector).first_point)

    def marked(loop: Loop, state: Any) -> tuple:
        going, point = loop.next_point(state)
        return jnp.stack([going, going]), point, state

    def begin(vector: Array) -> tuple:
        loop = loop_of(vector)
        return marked(loop, loop.begin(jax.tree.map(jnp.zeros_like, found)))

    def advance(vector: Array, carry: Array, result: Array) -> tuple:
        loop = loop_of(vector)
        return marked(loop, loop.advance(packing.unpack(carry)[2], Packing(found).unpack(result)))

    def one_pass(carry: Array) -> Array:
        result, _ = kernel(lambda v, c: evaluate(v, packing.unpack(c)[1]), vector, carry)
        return kernel(advance, vector, carry, result)[0]

    first, packing = kernel(begin, vector)
    # XLA makes no kernel of a loop that sorts, so this keeps the halves apart.
    last = lax.while_loop(lambda carry: jnp.sort(carry[:2])[0] > 0, one_pass, first)
    return kernel(lambda v, c: loop_of(v).result(packing.unpack(c)[2]), vector, last)
