"""A problem split for compilation: a `Structure` that is compiled in, and a vector of numbers."""

import dataclasses
import functools
import weakref
from collections.abc import Callable, Hashable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._core.arguments import is_traced
from .._core.host import has_numba
from ..sets._base import parts_of
from .controls import ControlSet, NoControl
from .elements import Elements
from .free import Ranges, joined, spread
from .frozen import Frozen, with_data
from .functions import with_fields
from .layout import Layout
from .names import NO_NAMES, Names
from .problem import Problem
from .switches import branches, levels, may_hide_switch

# The end constraints, in the order of their multipliers. The start's keep a free one in C(0).
EQUALITIES = "terminal_equalities", "endpoint_equalities", "start_equalities"
INEQUALITIES = "terminal_inequalities", "endpoint_inequalities", "start_inequalities"
# From this many states on, a stage's matrices go to a library, or are not formed at all.
LARGE = 40

_Result = TypeVar("_Result")


@dataclasses.dataclass(eq=False)
class Structure:
    """Everything about a problem but its numbers. Problems that share it share compiled code."""

    treedef: Any
    leaves: list[jax.ShapeDtypeStruct]
    n: int
    m: int
    lengths: dict[str, int]
    layout: Layout
    owners: np.ndarray  # see `owner`; empty unless a corner was split into its smooth pieces
    elements: Elements
    switching: frozenset[str]  # the functions that change their formula at certain times
    cutting: tuple[str, ...]  # those of them whose switches move among the steps
    free: tuple[int, ...]  # which of the arrays (x0, *params) hold the free values
    k: int  # how many numbers those are
    floating: bool  # the start moves with them, relative to the set
    may_stiffen: bool  # f depends on x, and its Jacobian is small enough to form
    stiff: bool = False  # `Implicit` treats f implicitly too
    programs: dict[Hashable, Any] = dataclasses.field(default_factory=dict)
    _variants: dict[Hashable, "Structure"] = dataclasses.field(default_factory=dict)

    @property
    def r(self) -> int:
        """The number of constraints."""
        return self.layout.count

    @property
    def rows(self) -> int:
        """The number of constraints that a stage solve works on."""
        return self.layout.rows

    @property
    def penalties(self) -> int:
        """The length of a `Penalty`'s arrays."""
        return self.layout.penalties + self.elements.count + self.elements.surfaces.count

    @property
    def has_impacts(self) -> bool:
        """Whether there are bodies with inertia, and something for them to strike."""
        return bool(self.elements.positions and self.r)

    @property
    def has_events(self) -> bool:
        """Whether its steps end on impacts, reversals of slip and switches in the state."""
        return self.elements.mechanical or self.elements.surfaces.count > 0

    @property
    def shifts_start(self) -> bool:
        """Whether a penalty moves a start on the boundary to the paper's x0^k."""
        return not (self.floating or self.elements.positions)

    @property
    def large(self) -> bool:
        """Whether a stage's linear solve costs far more than a branch or a call."""
        return self.n >= LARGE or not self.layout.complete

    @functools.cached_property
    def width(self) -> int:
        """The length of y: the state, then the running cost so far if there is one."""
        return self.n + self.lengths["running_cost"]

    @functools.cached_property
    def equalities(self) -> int:
        """The number of end equalities."""
        return sum(self.lengths[name] for name in EQUALITIES)

    @functools.cached_property
    def ends(self) -> int:
        """The number of end constraints."""
        return self.equalities + sum(self.lengths[name] for name in INEQUALITIES)

    @functools.cached_property
    def identity(self) -> str | None:
        """What compiled code depends on, as text that is the same in every process, or None."""
        blank = self.blank
        own = type(blank.control_set or NoControl()).__module__ == NoControl.__module__
        if not (own and all(one.graph.portable for one in frozen_within(blank))):
            return None
        shapes = [(leaf.shape, leaf.dtype) for leaf in self.leaves]
        factored = not self.layout.complete and has_numba()
        rows = self.layout, self.owners.tolist(), self.elements, factored
        return repr((self.treedef, shapes, *rows, self.free, self.stiff, self.cutting))

    def variant(self, layout: Layout, stiff: bool) -> "Structure":
        """The same problem with another number of rows, or stepped in the other way."""
        self._variants.setdefault((self.layout, self.stiff), self)
        if (layout, stiff) not in self._variants:
            made = dataclasses.replace(self, layout=layout, stiff=stiff, programs={})
            self._variants.setdefault((layout, stiff), made)
        return self._variants[layout, stiff]

    def release(self) -> None:
        """Let go of the compiled code. JAX's own caches may hold on to the structure itself."""
        for structure in (self, *self._variants.values()):
            structure.programs.clear()

    def owner(self, rows: Any) -> Any:
        """The user's numbers of these constraints. r, an unused row's, becomes their count."""
        if not self.owners.size:
            return rows
        return (np if isinstance(rows, np.ndarray | np.integer | int) else jnp).take(
            self.owners, rows
        )

    @property
    def blank(self) -> Problem:
        """The problem with shapes in place of its numbers. It holds the graphs of the functions."""
        return jax.tree.unflatten(self.treedef, self.leaves)

    def unpack(self, data: Any) -> Problem:
        """The problem with the numbers in `data`."""
        leaves, start = [], 0
        for leaf in self.leaves:
            leaves.append(data[start : start + leaf.size].reshape(leaf.shape).astype(leaf.dtype))
            start += leaf.size
        return jax.tree.unflatten(self.treedef, leaves)


def once_per_structure(function: Callable[[Structure], _Result]) -> Callable[[Structure], _Result]:
    """The function, with its result kept for as long as the structure lives."""
    known: weakref.WeakKeyDictionary[Structure, _Result] = weakref.WeakKeyDictionary()

    @functools.wraps(function)
    def remembering(structure: Structure) -> _Result:
        if structure not in known:
            known[structure] = function(structure)
        return known[structure]

    return remembering


def own_arrays(problem: Problem) -> tuple[Any, ...]:
    """x0 and the arrays of params, of a frozen problem."""
    return problem.x0, *(problem.params or ())


def with_values(problem: Problem, places: Sequence[int], values: Any) -> Problem:
    """A frozen problem with those of its `own_arrays` at these places cut from a vector."""
    x0, *params = spread(own_arrays(problem), places, values)
    return with_fields(problem, x0=x0, params=None if problem.params is None else tuple(params))


def pack(problem: Problem) -> Any:
    """All the numbers of a frozen problem as one vector."""
    arrays = jax.tree.leaves(problem)
    if is_traced(arrays):
        return jnp.concatenate([jnp.ravel(array).astype(float) for array in arrays])
    return np.concatenate(arrays, axis=None, dtype=float)


class System:
    """A problem's functions inside compiled code, with params bound and outputs as vectors."""

    def __init__(self, structure: Structure, data: Array | Problem) -> None:
        self.structure = structure
        self.problem = data if isinstance(data, Problem) else structure.unpack(data)
        self.params = () if self.problem.params is None else (self.problem.params,)
        self.control_set: ControlSet = self.problem.control_set or NoControl()
        self.parts = parts_of(self.problem.constraints)

    def at(self, values: Any, places: Sequence[int] | None = None) -> "System":
        """The same with other free values, or with other arrays at these places."""
        if values is None:
            return self
        return System(
            self.structure, with_values(self.problem, places or self.structure.free, values)
        )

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

    def mobility(self, t: Any, x: Array) -> Array | None:
        """E as a diagonal or a matrix, or None for the identity."""
        mobility = self.problem.mobility
        if not callable(mobility):
            return mobility
        value = jnp.asarray(mobility(t, x, *self.params), dtype=float)
        return value if value.ndim else jnp.full(x.size, value)

    def _at_ends(self, kind: str, start: Array, y: Array) -> list[Array]:
        x, problem = y[: self.structure.n], self.problem
        terminal = self.apply(getattr(problem, f"terminal_{kind}"), x)
        return [terminal, self.apply(getattr(problem, f"endpoint_{kind}"), start, x)]

    def cost(self, start: Array, y: Array) -> Array:
        """The whole cost, from x at 0 and y at T."""
        parts = [*self._at_ends("cost", start, y), y[self.structure.n :]]
        return sum((part.sum() for part in parts if part.size), jnp.zeros(()))

    def terminal(self, start: Array, y: Array) -> Array:
        """The end constraints: `EQUALITIES`, then `INEQUALITIES`."""
        equal, below = (self._at_ends(kind, start, y) for kind in ("equalities", "inequalities"))
        if self.structure.floating and not self.problem.project_start:
            values, equalities = (
                self.constraints(0.0, self.problem.x0),
                self.structure.layout.equalities,
            )
            equal.append(values[np.flatnonzero(equalities)])
            below.append(values[np.flatnonzero(~equalities)] if equalities.any() else values)
        return jnp.concatenate([part for part in equal + below if part.size] or equal[:1])

    def _switching(self, names: Sequence[str]) -> list[Frozen]:
        names = names or sorted(self.structure.switching)
        return frozen_within([getattr(self.problem, name) for name in names])

    def branches(self, t: Any, names: Sequence[str] = ()) -> Array:
        """A vector that changes whenever a function, or a named one, changes its formula."""
        found = [branches(one, t, self.params) for one in self._switching(names)]
        return jnp.concatenate([part for parts in found for part in parts])

    def levels(self, t: Any, names: Sequence[str] = ()) -> Array:
        """For each entry of `branches`, a smooth function that has a fixed value at its switch."""
        found = [levels(one, t, self.params) for one in self._switching(names)]
        return jnp.concatenate([part for parts in found for part in parts])

    def may_hide_switch(self, t0: Any, t1: Any, names: Sequence[str] = ()) -> Any:
        """False if equal `branches` at two times surely mean that there is no switch between."""
        return (
            sum(may_hide_switch(one, (t0, t1), self.params) for one in self._switching(names)) > 0
        )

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
    params: Any = None  # as the user gave them, with the guess for each `Free`
    ranges: Ranges | None = None  # of the free values
    names: Names = NO_NAMES

    @property
    def stated(self) -> Problem:
        """The frozen problem with the user's own constraints."""
        same = self.constraints is self.problem.constraints
        return self.problem if same else with_fields(self.problem, constraints=self.constraints)

    @property
    def values(self) -> np.ndarray | None:
        """The free values that its numbers hold, or None if nothing is free."""
        free = self.structure.free
        return joined(own_arrays(self.problem), free) if free else None

    def at(self, values: np.ndarray | None) -> "Model":
        """The model with other free values."""
        if values is None:
            return self
        problem = with_values(self.problem, self.structure.free, values)
        params = with_data(self.params, problem.params or ())
        return dataclasses.replace(self, problem=problem, data=pack(problem), params=params)

    def grow(self) -> bool:
        """Go on with more rows, if there can be more."""
        if layout := self.structure.layout.longer():
            self.structure = self.structure.variant(layout, self.structure.stiff)
        return layout is not None

    def stiffen(self) -> None:
        """Go on with f treated implicitly."""
        self.structure = self.structure.variant(self.structure.layout, True)
