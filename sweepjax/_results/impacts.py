"""The friction forces and the impacts along a path."""

from typing import Any, NamedTuple

import numpy as np

from .._core.arguments import is_traced, library
from .._model.structure import Structure


class Impacts(NamedTuple):
    """One entry for each constraint that takes part in each impact, in the order of time.

    An impulse is in the units of a multiplier times a time.
    """

    times: np.ndarray
    constraints: np.ndarray
    impulses: np.ndarray


class Reactions(NamedTuple):
    """A row for each node. The last two are of the step that ends there, for each constraint."""

    friction: Any
    impulses: Any
    times: Any

    @classmethod
    def of(cls, structure: Structure, records: Any) -> "Reactions | None":
        """From what the law with events recorded after the multipliers."""
        elements, xp, nodes = structure.elements, library(records), len(records)
        if not records.size:
            return None
        cut = elements.count * elements.dimension
        friction = records[:, :cut].reshape(nodes, elements.count, elements.dimension)
        # The first node has a copy of the first step's record.
        impulses, times = xp.split(records[:, cut:] * (np.arange(nodes) > 0)[:, None], 2, axis=1)
        if structure.owners.size:
            friction = xp.einsum("ksd,su->kud", friction, slips_of_corners(structure))
            pieces = pieces_of_corners(structure)[: times.shape[1]]
            impulses, times = impulses @ pieces, (times[..., None] * pieces).max(1, initial=0.0)
        return cls(friction if elements.dimension > 1 else friction[..., 0], impulses, times)

    def sampled(self, nodes: np.ndarray) -> "Reactions":
        """At these rising nodes, with the impacts since the one before."""
        steps = np.minimum(np.searchsorted(nodes, np.arange(len(self.times))), len(nodes) - 1)
        impulses, times = np.zeros((2, len(nodes), self.times.shape[1]))
        np.add.at(impulses, steps, self.impulses)
        np.maximum.at(times, steps, self.times)
        return Reactions(self.friction[nodes], impulses, times)

    def impacts(self) -> Impacts:
        """Those within one step on one constraint count as one."""
        if is_traced(self) or self.times.ndim != 2:
            raise TypeError(
                "the number of impacts is not known under a JAX transformation, or for a stack of "
                "paths. Use trajectory.reactions.impulses and .times, with a row for each node."
            )
        impulses, times = np.asarray(self.impulses), np.asarray(self.times)
        places = np.nonzero(np.nan_to_num(impulses))
        order = np.argsort(times[places], kind="stable")
        return Impacts(times[places][order], places[1][order], impulses[places][order])


def pieces_of_corners(structure: Structure) -> np.ndarray:
    """Which of the user's constraints each row is a piece of."""
    return 1.0 * (structure.owners[:-1, None] == np.arange(structure.owners[-1]))


def slips_of_corners(structure: Structure) -> np.ndarray:
    """Which of the user's slips each row of the slips is a piece of."""
    from scipy.linalg import block_diag

    pairs = zip(structure.elements.slips, structure.elements.coulomb, strict=True)
    blocks = [pieces_of_corners(structure) if own else np.eye(shape[0]) for shape, own in pairs]
    return block_diag(*blocks) if blocks else np.zeros((0, 0))
