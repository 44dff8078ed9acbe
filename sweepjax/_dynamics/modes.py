"""The nonsmooth elements of a process, their modes, and the guards at which those change.

An *element* is a constraint, a row of a slip, a switching surface, or a kink of f or L. Arrays over
the elements are in that order. Each has a switching function: ψ, the sliding velocity, or the g of
a comparison. Its *mode* is −1 or +1 while that function has this sign, and 0 while a force *holds*
the function at 0:

    element      −1             0                       +1
    constraint   open           closed                  (outside the set)
    slip         slides back    sticks                  slides ahead
    surface      one side       Filippov's sliding      the other side
    kink         one side       (never)                 the other side

An equality always holds. Its mode is the sign of its multiplier, on which its friction depends.

A *guard* is negative while its mode is right. Each element has one, which for a held element says
that it must go to −1. Slips and surfaces have a second, after all the first, for going to +1.
"""

import dataclasses
import functools
import re

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._core.arguments import AnyArray
from .._model.comparisons import comparisons_of, kinks_of, size_of
from .._model.elements import switchable
from .._model.frozen import Frozen
from .._model.problem import Problem
from .._model.structure import Structure, once_per_structure

Modes = Float[Array, " elements"]
ElementMask = Bool[Array, " elements"]
GuardMask = Bool[Array, " guards"]

_MOST_KINKS = 256  # entries that are held
_NO_TANGENT = re.compile(r"'(custom_vjp_call|\w*callback)'")


def held_functions(problem: Problem) -> list[Frozen]:
    """The functions whose comparisons and kinks are elements. Any path inequalities come last.

    Those do not move the state, so each of their comparisons counts as a kink.
    """
    path = problem.path_inequalities
    return switchable(problem) + ([path] if isinstance(path, Frozen) else [])


@dataclasses.dataclass(frozen=True)
class Catalogue:
    """How many elements of each kind a problem has."""

    equalities: tuple[bool, ...]  # of each constraint
    slips: int
    surfaces: int
    # For each entry of each comparison, 1 + its number among the surfaces and the kinks. That is
    # negative if their sides are swapped, and 0 if the comparison is not held.
    owners: tuple[int, ...]
    kink_entries: int  # of `abs`, `maximum` and `minimum`. They follow the continuous comparisons
    loose_kinks: bool  # they are not held, so only the step-size control gets across them

    @staticmethod
    @once_per_structure
    def of(structure: Structure) -> "Catalogue":
        """That of a problem. A comparison that hides no jump counts as a kink."""
        functions = held_functions(structure.blank)
        surfaces = structure.elements.surfaces
        count = sum(comparisons_of(function).count for function in functions)
        owners = np.pad(np.array(surfaces.owners, int), (0, count - len(surfaces.owners)))
        graphs = [function.graph for function in functions]
        entries = sum(size_of(graph, graph.steps[k]) for graph in graphs for k in kinks_of(graph))
        loose = "comparisons" in surfaces.unlocated or max(entries, count) > _MOST_KINKS
        # A switching function needs its derivative in forward mode, which these do not have.
        loose |= any(_NO_TANGENT.search(repr(graph.key)) for graph in graphs)
        if loose:
            entries = 0
        else:
            owners = np.where(owners == 0, surfaces.count + np.cumsum(owners == 0), owners)
        return Catalogue(
            equalities=tuple(structure.layout.equalities.tolist()),
            slips=structure.elements.count,
            surfaces=surfaces.count,
            owners=tuple(owners.astype(int).tolist()),
            kink_entries=entries,
            loose_kinks=loose,
        )

    @property
    def constraints(self) -> int:
        """The number of constraints."""
        return len(self.equalities)

    @property
    def reactions(self) -> int:
        """The number of constraints and slips, whose forces a trajectory reports."""
        return self.constraints + self.slips

    @property
    def forces(self) -> int:
        """The number of elements that a force can hold, which are all but the kinks."""
        return self.reactions + self.surfaces

    @property
    def elements(self) -> int:
        """The number of all elements."""
        return self.reactions + max(map(abs, self.owners), default=0) + self.kink_entries

    @functools.cached_property
    def is_constraint(self) -> np.ndarray:
        """A mask of the elements that are constraints."""
        return np.arange(self.elements) < self.constraints

    @functools.cached_property
    def is_equality(self) -> np.ndarray:
        """A mask of the elements that are equalities."""
        return np.pad(np.array(self.equalities, bool), (0, self.elements - self.constraints))

    @functools.cached_property
    def is_slip(self) -> np.ndarray:
        """A mask of the elements that are slips."""
        return ~self.is_constraint & (np.arange(self.elements) < self.reactions)

    @functools.cached_property
    def is_kink(self) -> np.ndarray:
        """A mask of the elements that are kinks."""
        return np.arange(self.elements) >= self.forces

    @functools.cached_property
    def is_surface(self) -> np.ndarray:
        """A mask of the elements that are switching surfaces."""
        return ~(self.is_constraint | self.is_slip | self.is_kink)

    def padded(self, values: Array) -> Array:
        """An array over the first few elements, with zeros for the others."""
        return jnp.pad(values, (0, self.elements - len(values)))

    def by_guard(self, first: AnyArray, second: Array | None = None) -> Array:
        """Arrays over the elements as one over the guards. `second` defaults to `first`."""
        second = first if second is None else second
        return jnp.concatenate([first, second[self.constraints : self.forces]])

    def fired_elements(self, fired: GuardMask) -> ElementMask:
        """The elements to which these guards belong."""
        return fired[: self.elements] | self._second(fired)

    def _second(self, fired: GuardMask) -> ElementMask:
        return self.padded(jnp.pad(fired[self.elements :], (self.constraints, 0)))

    def flipped(self, modes: Modes, fired: GuardMask, tried: ElementMask) -> Modes:
        """The modes after these guards have failed.

        The state first crosses a surface. It slides along one that it has `tried` to cross before.
        """
        crosses = self.is_kink | self.is_equality | self.is_surface & ~tried
        following = jnp.where(modes == 0, -1.0, jnp.where(crosses, -modes, 0.0))
        following = jnp.where(self._second(fired), 1.0, following)
        return jnp.where(self.fired_elements(fired), following, modes)


def first_of(flags: Bool[Array, " size"]) -> Bool[Array, " size"]:
    """Only the first flag that is set."""
    order = np.arange(flags.size)
    return order == jnp.where(flags, order, flags.size).min(initial=flags.size)


def pivots(failing: GuardMask, rounds: Array) -> GuardMask:
    """The guards to flip after so many rounds of flips at one time, by block principal pivoting.

    The first rounds flip all that fail. Later ones follow Murty's least-index rule, which cannot
    cycle on a P-matrix (Júdice and Pires, 1994).
    """
    return jnp.where(rounds < 4, failing, first_of(failing))
