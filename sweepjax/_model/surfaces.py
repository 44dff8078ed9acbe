"""Switching surfaces: where a function of (t, x, u) jumps as the state moves.

Each comparison that involves x has a surface g = 0. It counts as a switch unless `continuity.py`
shows that nothing jumps there. Comparisons with the same g make one surface.
"""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from .._core.arguments import is_traced
from .._core.runtime import usual_promotion
from .comparisons import comparisons_of, sides_of_zero
from .continuity import Findings, examine
from .frozen import Frozen

_MOST_TRIED = 256  # entries of comparisons
_SAME_RATIO = 1e-12


class Surfaces(NamedTuple):
    """Those of some functions."""

    count: int = 0  # type: ignore[assignment]
    # For each entry of each comparison: 1 + the number of its surface, negative if their sides are
    # swapped, or 0 if it hides no jump.
    owners: tuple[int, ...] = ()
    unlocated: tuple[str, ...] = ()  # operations at which they may jump with no surface
    timed: bool = False  # whether t counts as a state in one of the functions
    beside: tuple[str, ...] = ()  # other functions that are `timed`, whose jumps none can locate


def resting_sides(functions: Sequence[Frozen], surfaces: Surfaces) -> np.ndarray:
    """The side of each surface whose formula holds where g is exactly 0."""
    firsts = [surfaces.owners.index(number + 1) for number in range(surfaces.count)]
    return sides_of_zero(functions if firsts else ())[firsts]


def _merged(jumping: np.ndarray, levels: np.ndarray) -> tuple[int, ...]:
    """Comparisons whose g have a fixed ratio at all samples get one owner."""
    owners = np.zeros(jumping.size, int)
    firsts: list[Any] = []
    for entry in np.flatnonzero(jumping):
        for number, first in enumerate([*firsts, entry]):
            with np.errstate(all="ignore"):
                ratios = levels[:, entry] / levels[:, first]
            ratios = np.append(ratios[np.isfinite(ratios)], [1.0] * int(first == entry))
            if ratios.size and np.ptp(ratios) < _SAME_RATIO * abs(ratios[0]):
                owners[entry] = np.sign(ratios[0]) * (number + 1)
                firsts += [entry] * int(first == entry)
                break
    return tuple(owners.tolist())


@dataclasses.dataclass(frozen=True)
class _Known:
    """Functions with NaN for each number that is traced. They are equal if their numbers are."""

    functions: list[Frozen] = dataclasses.field(compare=False)
    tree: Any
    numbers: tuple[bytes, ...]

    @classmethod
    def of(cls, functions: list[Frozen]) -> "_Known":
        leaves, tree = jax.tree.flatten(functions)
        leaves = [np.full(a.shape, np.nan) if is_traced(a) else np.asarray(a) for a in leaves]
        return cls(jax.tree.unflatten(tree, leaves), tree, tuple(a.tobytes() for a in leaves))


@functools.lru_cache(32)
def _findings(known: _Known, n: int, params: int) -> Findings:
    with jax.core.eval_context(), usual_promotion():
        return examine(known.functions, n, params)


def surfaces_of(functions: list[Frozen], n: int, params: Any, most: int = _MOST_TRIED) -> Surfaces:
    """At most so many. They hold for any values of params, which may be free or vary in a batch."""
    found = [comparisons_of(one) for one in functions]
    count = sum(one.count for one in found)
    opaque = {name for one in found for name in one.opaque.values()}
    if count > _MOST_TRIED:
        return Surfaces(unlocated=(*sorted(opaque), "comparisons"))
    if not (count or "interp" in opaque):
        return Surfaces(unlocated=tuple(sorted(opaque)))
    findings = _findings(_Known.of(functions), n, len(params or ()))
    if not np.asarray(findings.repeats):
        opaque.discard("interp")
    owners = _merged(~np.asarray(findings.continuous), np.asarray(findings.levels))
    if (surfaces := max(owners, default=0)) > most:
        return Surfaces(unlocated=(*sorted(opaque), "comparisons"))
    return Surfaces(surfaces, owners if surfaces else (), tuple(sorted(opaque)))
