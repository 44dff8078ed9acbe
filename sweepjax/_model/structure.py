"""A problem split for compilation: a `Structure` that is compiled in, and a vector of numbers."""

import dataclasses
import functools
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..sets._base import parts_of
from .controls import ControlSet, NoControl
from .frozen import Frozen
from .functions import with_fields
from .problem import Problem
from .switches import branches


@dataclasses.dataclass(eq=False)
class Structure:
    """Everything about a problem but its numbers. Problems that share it share compiled code."""

    treedef: Any
    leaves: list[jax.ShapeDtypeStruct]
    n: int
    m: int
    lengths: dict[str, int]
    part_lengths: tuple[int, ...]
    crowd: int | None  # which part of the constraints uses neighbour lists
    capacity: int  # how many pairs a neighbour list holds
    owners: np.ndarray  # see `owner`; empty unless a corner was split into its smooth pieces
    switching: frozenset[str]  # the functions that change their formula at certain times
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

    def release(self) -> None:
        """Let go of the compiled code. JAX's own caches may hold on to the structure itself."""
        self.programs.clear()
        if "grown" in vars(self):
            self.grown.release()

    def owner(self, rows: Any) -> Any:
        """The user's numbers of these constraints. r, an unused row's, becomes their count."""
        if not self.owners.size:
            return rows
        return (np if isinstance(rows, np.ndarray | np.integer | int) else jnp).take(
            self.owners, rows
        )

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
            leaves.append(data[start : start + leaf.size].reshape(leaf.shape).astype(leaf.dtype))
            start += leaf.size
        return jax.tree.unflatten(self.treedef, leaves)


class System:
    """A problem's functions inside compiled code, with params bound and outputs as vectors."""

    def __init__(self, structure: Structure, data: Array | Problem) -> None:
        self.structure = structure
        self.problem = data if isinstance(data, Problem) else structure.unpack(data)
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

    def branches(self, t: Any, names: Sequence[str] = ()) -> Array:
        """A vector that changes whenever a function, or a named one, changes its formula."""
        names = names or sorted(self.structure.switching)
        functions = [getattr(self.problem, name) for name in names]
        found = [branches(one, t, self.params) for one in frozen_within(functions)]
        return jnp.concatenate([part for parts in found for part in parts])

    def lift(self, x: Array) -> Array:
        """y at time 0."""
        return jnp.pad(x, (0, self.structure.width - self.structure.n))


def frozen_within(tree: Any) -> list[Frozen]:
    """The frozen functions in a problem, or in a part of one."""
    leaves = jax.tree.leaves(tree, is_leaf=lambda node: isinstance(node, Frozen))
    return [leaf for leaf in leaves if isinstance(leaf, Frozen)]


@dataclasses.dataclass
class Model:
    """A frozen problem, ready to be handed to compiled code."""

    problem: Problem  # its params are the tuple of their arrays, and its corners are split
    structure: Structure
    data: Any
    constraints: Any = None  # frozen, but as the user stated them
    params: Any = None  # as the user gave them

    @property
    def stated(self) -> Problem:
        """The frozen problem with the user's own constraints."""
        same = self.constraints is self.problem.constraints
        return self.problem if same else with_fields(self.problem, constraints=self.constraints)

    def grow(self) -> None:
        """Go on with longer neighbour lists."""
        self.structure = self.structure.grown
