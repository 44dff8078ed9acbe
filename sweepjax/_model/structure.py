"""A problem split for compilation: a `Structure` that is compiled in, and a vector of numbers."""

import copy
import dataclasses
import functools
import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._core.arguments import is_traced
from .._core.runtime import require_float64
from ..sets import Discs
from ..sets._base import parts_of
from .controls import ControlSet, NoControl
from .functions import SIGNATURES, check_functions, signature
from .problem import Problem

# From this many discs on, neighbour lists beat the dense Newton solve.
_SPARSE_FROM = 10
# Touching equal discs have three pairs a disc; the rest is for pairs that are merely near.
_PAIRS_PER_DISC = 5


@dataclasses.dataclass(eq=False)
class Structure:
    """Everything about a problem but its numbers. Problems that share it share compiled code."""

    treedef: Any
    leaves: list[Any]  # arrays are replaced by their shape and dtype
    n: int
    m: int
    lengths: dict[str, int]
    part_lengths: tuple[int, ...]
    crowd: int | None  # which part of the constraints uses neighbour lists
    capacity: int  # how many pairs a neighbour list holds
    programs: dict[Hashable, Any] = dataclasses.field(default_factory=dict)

    @property
    def r(self) -> int:
        """The number of constraints."""
        return self.lengths["constraints"]

    @property
    def rows(self) -> int:
        """The number of constraints that a stage solve works on."""
        return self.r - self.pairs + self.capacity

    @property
    def pairs(self) -> int:
        """The number of constraints that neighbour lists choose from."""
        return 0 if self.crowd is None else self.part_lengths[self.crowd]

    @property
    def penalties(self) -> int:
        """The length of a `Penalty`'s arrays. All listed pairs share its first entry."""
        return self.r if self.crowd is None else self.r - self.pairs + 1

    @property
    def width(self) -> int:
        """The length of y: the state, then the running cost so far if there is one."""
        return self.n + self.lengths["running_cost"]

    @functools.cached_property
    def grown(self) -> "Structure":
        """The same with neighbour lists twice as long."""
        return dataclasses.replace(self, capacity=min(2 * self.capacity, self.pairs), programs={})

    def for_all(self, array: Any) -> Any:
        """One of a `Penalty`'s arrays, with an entry for each of the r constraints."""
        if self.crowd is None:
            return array
        xp = np if isinstance(array, np.ndarray) else jnp
        before = 1 + sum(self.part_lengths[: self.crowd])
        return xp.concatenate([array[1:before], xp.full(self.pairs, array[0]), array[before:]])

    def unpack(self, data: Any) -> Problem:
        """The problem with the numbers in `data`."""
        leaves, start = [], 0
        for leaf in self.leaves:
            if isinstance(leaf, jax.ShapeDtypeStruct):
                leaves.append(
                    data[start : start + leaf.size].reshape(leaf.shape).astype(leaf.dtype)
                )
                start += leaf.size
            else:
                leaves.append(leaf)
        return jax.tree.unflatten(self.treedef, leaves)


class System:
    """A problem's functions inside compiled code, with params bound and outputs as vectors."""

    def __init__(self, structure: Structure, data: Array) -> None:
        self.structure = structure
        self.data = data
        self.problem = structure.unpack(data)
        self.params = () if self.problem.params is None else (self.problem.params,)
        self.control_set: ControlSet = self.problem.control_set or NoControl()
        self.parts = parts_of(self.problem.constraints)

    def apply(self, function: Callable[..., Any] | None, *arguments: Any) -> Array:
        """Call one of the user's functions."""
        if function is None:
            return jnp.zeros(0)
        return jnp.asarray(function(*arguments, *self.params), dtype=float).ravel()

    def drift(self, t: Any, y: Array, u: Array) -> Array:
        """y' without the normal cone."""
        x = y[: self.structure.n]
        velocity = self.apply(self.problem.dynamics, t, x, u)
        if self.problem.running_cost is None:
            return velocity
        return jnp.concatenate([velocity, self.apply(self.problem.running_cost, t, x, u)])

    def constraints(self, t: Any, x: Array) -> Array:
        """ψ, (r,)."""
        return self.apply(self.problem.constraints, t, x)

    def path(self, t: Any, y: Array, u: Array) -> Array:
        """The path inequalities."""
        return self.apply(self.problem.path_inequalities, t, y[: self.structure.n], u)

    def cost(self, y: Array) -> Array:
        """The whole cost, from y at T."""
        n = self.structure.n
        return self.apply(self.problem.terminal_cost, y[:n]).sum() + y[n:].sum()

    def terminal(self, y: Array) -> Array:
        """The terminal equalities, then the terminal inequalities."""
        functions = self.problem.terminal_equalities, self.problem.terminal_inequalities
        return jnp.concatenate([self.apply(f, y[: self.structure.n]) for f in functions])

    def lift(self, x: Array) -> Array:
        """y at time 0."""
        return jnp.pad(x, (0, self.structure.width - self.structure.n))


@dataclasses.dataclass
class Model:
    """A checked problem, ready to be handed to compiled code."""

    problem: Problem
    structure: Structure
    data: Any

    def grow(self) -> None:
        """Go on with longer neighbour lists."""
        self.structure = self.structure.grown


def _hoist_closures(problem: Problem, names: tuple[str, ...]) -> Problem:
    """Make the traced values that functions close over into leaves of the problem."""
    shapes = {"t": (), "x": (problem.state_size,), "u": (problem.control_size,)}
    params = () if problem.params is None else (problem.params,)
    hoisted = copy.copy(problem)
    for name in names:
        function = getattr(problem, name)
        examples = [jnp.zeros(shapes[argument]) for argument in SIGNATURES[name]]
        converted = eqx.filter_closure_convert(
            lambda *values, function=function: jnp.asarray(function(*values, *params)), *examples
        )
        object.__setattr__(hoisted, name, _Hoisted(converted, len(examples)))
    return hoisted


class _Hoisted(eqx.Module):
    function: Callable[..., Any]
    arity: int = eqx.field(static=True)

    def __call__(self, *values: Any) -> Any:
        return self.function(*(jnp.asarray(v).astype(np.float64) for v in values[: self.arity]))


def _build(problem: Problem, lengths: dict[str, int]) -> Structure:
    leaves, treedef = jax.tree.flatten(problem)
    leaves = [jax.ShapeDtypeStruct(a.shape, a.dtype) if eqx.is_array(a) else a for a in leaves]
    n, m = problem.state_size, problem.control_size
    parts = parts_of(problem.constraints)
    part_lengths = (lengths["constraints"],) * len(parts)
    if len(parts) > 1:
        part_lengths = tuple(
            check_functions({"constraints": part}, n, m, problem.params).lengths["constraints"]
            for part in parts
        )
    for index, part in enumerate(parts):
        if not isinstance(part, Discs) or part.count < 2:
            continue
        if part.count >= _SPARSE_FROM if part.sparse is None else part.sparse:
            capacity = min(part.capacity or _PAIRS_PER_DISC * part.count, part.pairs)
            return Structure(treedef, leaves, n, m, lengths, part_lengths, index, capacity)
    return Structure(treedef, leaves, n, m, lengths, part_lengths, None, 0)


_structures: OrderedDict[Hashable, Structure] = OrderedDict()
_lock = threading.Lock()


def pack(problem: Problem) -> Any:
    """All the numbers of a problem as one vector."""
    arrays = [leaf for leaf in jax.tree.leaves(problem) if eqx.is_array(leaf)]
    if is_traced(arrays):
        return jnp.concatenate([jnp.ravel(array).astype(float) for array in arrays])
    return np.concatenate([np.asarray(array, dtype=float) for array in arrays], axis=None)


def model_of(problem: Problem) -> Model:
    """Check a problem and split it, reusing the structure of any earlier one like it."""
    if not isinstance(problem, Problem):
        raise TypeError(f"problem must be an sj.Problem, got {problem!r}")
    require_float64()
    # `eqx.tree_at` goes round the constructor, so its conversions may be missing.
    loose = any(isinstance(leaf, int | float) for leaf in jax.tree.leaves(problem))
    if loose or not all(isinstance(leaf, np.ndarray) for leaf in jax.tree.leaves(problem.x0)):
        problem = problem.replace()
    key = signature(problem)
    with _lock:
        structure = _structures.get(key)
        if structure is not None:
            _structures.move_to_end(key)
    if structure is None:
        n, m = problem.state_size, problem.control_size
        checked = check_functions(problem.functions, n, m, problem.params)
        if checked.closures:
            problem = _hoist_closures(problem, checked.closures)
            return Model(problem, _build(problem, checked.lengths), pack(problem))
        structure = _build(problem, checked.lengths)
        with _lock:
            structure = _structures.setdefault(key, structure)
            if len(_structures) > 32:  # bounds the memory that compiled programs hold
                _structures.popitem(last=False)
    return Model(problem, structure, pack(problem))
