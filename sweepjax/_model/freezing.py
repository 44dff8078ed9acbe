"""From a user's problem to its `Model`, at each call of an entry point.

Problems whose functions compute the same, apart from their numbers, share one `Structure` and so
all compiled code. The structures that were used last are kept.
"""

import hashlib
import threading
from collections import OrderedDict
from collections.abc import Hashable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._core.arguments import MAX_DENSE, is_traced
from .._core.runtime import require_float64
from ..sets import Discs, Intersection
from ..sets._base import parts_of
from .corners import smooth_pieces
from .frozen import Frozen, data_of
from .functions import SIGNATURES, frozen_functions, output_length, with_fields
from .problem import Problem
from .structure import Model, Structure, frozen_within
from .switches import switching_steps

# From this many discs on, neighbour lists beat the dense Newton solve.
_SPARSE_FROM = 10
# Touching equal discs have three pairs a disc; the rest is for pairs that are merely near.
_PAIRS_PER_DISC = 5
_KEPT = 32  # it bounds the memory that compiled programs hold

_structures: OrderedDict[Hashable, Structure] = OrderedDict()
_lock = threading.Lock()


def frozen_problem(problem: Problem) -> Problem:
    """A copy that computes what the problem does now, whatever its functions read."""
    if isinstance(problem.dynamics, Frozen):
        return problem
    # `eqx.tree_at` goes round the constructor, so its conversions may be missing.
    loose = any(isinstance(leaf, int | float) for leaf in jax.tree.leaves(problem))
    if loose or not all(isinstance(leaf, np.ndarray) for leaf in jax.tree.leaves(problem.x0)):
        problem = problem.replace()
    n, m, params = problem.state_size, problem.control_size, problem.params
    given = {name: function for name, function in problem.functions.items() if function is not None}
    functions = frozen_functions(given, n, m, params)
    arrays = tuple(a.copy() if isinstance(a, np.ndarray) else a for a in data_of(params))
    return with_fields(problem, **functions, params=None if params is None else arrays)


def _without_corners(problem: Problem) -> tuple[Problem, dict[int, np.ndarray]]:
    """The problem with its corners split, and the owners of the rows of each part that had one."""
    parts, owners = list(parts_of(problem.constraints)), {}
    for index, part in enumerate(parts):
        split = isinstance(part, Frozen) and smooth_pieces(part, problem.state_size, problem.params)
        if split:
            parts[index], owners[index] = split
    return with_fields(problem, constraints=Intersection(*parts)) if owners else problem, owners


def _all_owners(split: dict[int, np.ndarray], part_lengths: tuple[int, ...]) -> np.ndarray:
    owners, count = [], 0
    for index, length in enumerate(part_lengths if split else ()):
        owners.append(count + split.get(index, np.arange(length)))
        count = owners[-1].max(initial=count - 1) + 1
    return np.concatenate([*owners, [count]]) if split else np.zeros(0, int)


def _crowd(parts: tuple[Any, ...]) -> tuple[int | None, int]:
    """Which part uses neighbour lists, and how many pairs those hold at first."""
    for index, part in enumerate(parts):
        if not isinstance(part, Discs) or part.count < 2:
            continue
        if part.count >= _SPARSE_FROM if part.sparse is None else part.sparse:
            return index, min(part.capacity or _PAIRS_PER_DISC * part.count, part.pairs)
    return None, 0


def _switching(problem: Problem) -> frozenset[str]:
    params = len(problem.params or ())
    return frozenset(
        name
        for name, function in problem.functions.items()
        for one in frozen_within(function if SIGNATURES[name][0] == "t" else None)
        if switching_steps(one.graph, len(one.graph.arguments) - params)
    )


def _build(problem: Problem, split: dict[int, np.ndarray]) -> Structure:
    n, m, parts = problem.state_size, problem.control_size, parts_of(problem.constraints)
    part_lengths = tuple(output_length("constraints", part, n, m, problem.params) for part in parts)
    lengths = {
        name: 0 if function is None else output_length(name, function, n, m, problem.params)
        for name, function in problem.functions.items()
    }
    (crowd, capacity), r = _crowd(parts), lengths["constraints"]
    if r and crowd is None and n * (n + r) > MAX_DENSE:
        raise ValueError(
            f"{n:,} states with {r:,} constraints are over the limit: n·(n + r) may be at most "
            f"{MAX_DENSE:,}. Only sj.sets.Discs, with its neighbour lists, takes more."
        )
    leaves, treedef = jax.tree.flatten(problem)
    shapes = [jax.ShapeDtypeStruct(leaf.shape, leaf.dtype) for leaf in leaves]
    found = crowd, capacity, _all_owners(split, part_lengths), _switching(problem)
    return Structure(treedef, shapes, n, m, lengths, part_lengths, *found)


def pack(problem: Problem) -> Any:
    """All the numbers of a frozen problem as one vector."""
    arrays = jax.tree.leaves(problem)
    if is_traced(arrays):
        return jnp.concatenate([jnp.ravel(array).astype(float) for array in arrays])
    return np.concatenate(arrays, axis=None, dtype=float)


def _structure(problem: Problem, split: dict[int, np.ndarray]) -> Structure:
    leaves, treedef = jax.tree.flatten(problem)
    owners = tuple((index, tuple(rows)) for index, rows in split.items())
    key = treedef, tuple((leaf.shape, leaf.dtype) for leaf in leaves), owners
    with _lock:
        if (structure := _structures.get(key)) is None:
            structure = _structures[key] = _build(problem, split)
        _structures.move_to_end(key)
        if len(_structures) > _KEPT:
            _structures.popitem(last=False)[1].release()
    return structure


def model_of(problem: Problem) -> Model:
    """Freeze a problem and split it, reusing the structure of any earlier one like it."""
    if not isinstance(problem, Problem):
        raise TypeError(f"problem must be an sj.Problem, got {problem!r}")
    require_float64()
    stated = frozen_problem(problem)
    smooth, split = _without_corners(stated)
    params = jax.tree.map(lambda leaf: leaf, problem.params)  # its dicts may be changed later
    return Model(smooth, _structure(smooth, split), pack(smooth), stated.constraints, params)


def digest(model: Model) -> str:
    """A fingerprint of what the problem computes, the same in every process."""
    structure = model.structure
    text = repr((structure.treedef, [leaf.shape for leaf in structure.leaves]))
    return hashlib.sha256(text.encode() + np.asarray(model.data).tobytes()).hexdigest()
