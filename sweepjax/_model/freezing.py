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
import numpy as np

from .._core.arguments import MAX_DENSE, is_traced
from .._core.runtime import check_settings
from ..sets import Intersection
from ..sets._base import parts_of
from .comparisons import comparisons_of
from .corners import smooth_pieces
from .elements import elements_of, switchable
from .free import find_free, guessed, is_free
from .frozen import Frozen, data_of
from .functions import SIGNATURES, frozen_functions, output_length, with_fields
from .layout import Layout, is_crowd, layout_of
from .names import Names
from .problem import Problem
from .structure import Model, Structure, frozen_within, own_arrays, pack
from .surfaces import Surfaces, surfaces_of
from .switches import switches_of
from .timing import Moving, timed_beside, with_timing

_MOST_STIFF = 1000  # states; an implicit step in f forms and factors its whole Jacobian
_NAMES = "state_names", "control_names", "constraint_names"
_MOST_SWITCHED = 64  # states and surfaces together; each step with events factors a dense matrix
_KEPT = 32  # it bounds the memory that compiled programs hold

_structures: OrderedDict[Hashable, Structure] = OrderedDict()
_lock = threading.Lock()


def _converted(problem: Problem) -> Problem:
    """`eqx.tree_at` goes round the constructor, so its conversions may be missing."""
    loose = any(isinstance(leaf, int | float) for leaf in jax.tree.leaves(problem))
    if loose or not all(isinstance(leaf, np.ndarray) for leaf in jax.tree.leaves(problem.x0)):
        return problem.replace()
    return problem


def _frozen(problem: Problem, params: Any) -> Problem:
    """A copy that computes what the problem does now, whatever its functions read."""
    n, m = problem.state_size, problem.control_size
    given = {name: function for name, function in problem.functions.items() if function is not None}
    arrays = tuple(a.copy() if isinstance(a, np.ndarray) else a for a in data_of(params))
    return with_fields(
        problem,
        **frozen_functions(given, n, m, params, problem.inertia),
        **dict.fromkeys(_NAMES),
        x0=problem.x0.guess if is_free(problem.x0) else problem.x0,
        params=None if params is None else arrays,
    )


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


def _switching(problem: Problem) -> frozenset[str]:
    return frozenset(
        name
        for name, function in problem.functions.items()
        for one in frozen_within(function if SIGNATURES[name][0] == "t" else None)
        if switches_of(one, problem.params).choices
    )


def _reads(function: Frozen, positions: list[int]) -> bool:
    """Whether its result depends on the arguments at these positions."""
    graph = function.graph
    return graph.result in graph.depending_on(graph.arguments[k] for k in positions)


def _floats(problem: Problem, free: tuple[int, ...]) -> bool:
    """Whether the free values move x0 or the set, or change how x0 jumps onto it."""
    shaping = problem.constraints, problem.mobility if problem.project_start else None
    last = [place - 1 - len(problem.params or ()) for place in free]
    return 0 in free or any(_reads(one, last) for one in frozen_within(shaping))


def _surfaces(problem: Problem) -> Surfaces:
    """A crowd with neighbour lists has a law of its own, which locates none."""
    plain = problem.inertia is None and problem.friction is None
    driving = switchable(problem)
    timing: Any = {"timed": any(one.timed for one in driving), "beside": (*timed_beside(problem),)}
    if plain and any(map(is_crowd, parts_of(problem.constraints))):
        compares = any(comparisons_of(one).count or one.timed for one in driving)
        return Surfaces(unlocated=("comparisons",) * compares, **timing)
    n = problem.state_size
    found = surfaces_of(driving, n, problem.params, max(_MOST_SWITCHED - n, 0))
    return found._replace(**timing)


def _build(
    problem: Problem,
    split: dict[int, np.ndarray],
    free: tuple[int, ...],
    surfaces: Surfaces,
    cutting: tuple[str, ...],
) -> Structure:
    n, m, parts = problem.state_size, problem.control_size, parts_of(problem.constraints)
    part_lengths = tuple(output_length("constraints", part, n, m, problem.params) for part in parts)
    layout, owners = layout_of(parts, part_lengths), _all_owners(split, part_lengths)
    elements = elements_of(problem, owners[:-1] if split else np.arange(layout.count), surfaces)
    layout = Layout(layout.lengths, layout.equal) if elements.mechanical else layout
    if layout.complete and n * min(layout.count, n) + n * layout.count > MAX_DENSE:
        raise ValueError(
            f"{n:,} states with {layout.count:,} constraints are over the limit: n·(r + min(n, r)) "
            f"may be at most {MAX_DENSE:,}. Only sj.sets.Discs, with neighbour lists, takes more."
        )
    lengths = {
        name: 0 if function is None else output_length(name, function, n, m, problem.params)
        for name, function in problem.functions.items()
        if name not in ("constraints", "friction")
    }
    floating = bool(free and layout.count) and _floats(problem, free)
    kept = layout.equalities if floating and not problem.project_start else np.zeros(0, bool)
    lengths |= {"start_equalities": int(kept.sum()), "start_inequalities": int((~kept).sum())}
    leaves, treedef = jax.tree.flatten(problem)
    dynamics: Any = problem.dynamics
    explicit = not (elements.mechanical or surfaces.count)
    return Structure(
        treedef=treedef,
        leaves=[jax.ShapeDtypeStruct(leaf.shape, leaf.dtype) for leaf in leaves],
        n=n,
        m=m,
        lengths=lengths,
        layout=layout,
        owners=owners,
        elements=elements,
        switching=_switching(problem),
        cutting=cutting,
        free=free,
        k=sum(own_arrays(problem)[place].size for place in free),
        floating=floating,
        may_stiffen=layout.complete and n <= _MOST_STIFF and explicit and _reads(dynamics, [1]),
    )


def _structure(
    problem: Problem, split: dict[int, np.ndarray], free: tuple[int, ...], cutting: tuple[str, ...]
) -> Structure:
    leaves, treedef = jax.tree.flatten(problem)
    owners, surfaces = tuple((k, tuple(rows)) for k, rows in split.items()), _surfaces(problem)
    shapes = tuple((leaf.shape, leaf.dtype) for leaf in leaves)
    key = treedef, shapes, owners, free, surfaces, cutting
    with _lock:
        if (structure := _structures.get(key)) is None:
            structure = _structures[key] = _build(problem, split, free, surfaces, cutting)
        _structures.move_to_end(key)
        if len(_structures) > _KEPT:
            _structures.popitem(last=False)[1].release()
    return structure


def _split(stated: Problem, free: tuple[int, ...], moving: Moving) -> tuple[Problem, Structure]:
    """The problem as compiled code takes it, and its structure."""
    smooth, split = _without_corners(stated)
    params, steps = {*moving.params, *(place - 1 for place in free)}, is_traced(stated.horizon)
    smooth, cutting = with_timing(smooth, Moving(params, moving.steps or steps))
    return smooth, _structure(smooth, split, free, cutting)


def model_of(problem: Problem, choosing: bool = True) -> Model:
    """Freeze a problem and split it, reusing the structure of any earlier one like it.

    Unless the caller is `choosing` them, free values are fixed at their guesses.
    """
    if not isinstance(problem, Problem):
        raise TypeError(f"problem must be an sj.Problem, got {problem!r}")
    check_settings()
    frozen = isinstance(problem.dynamics, Frozen)
    problem = problem if frozen else _converted(problem)
    free, ranges = find_free(problem.x0, problem.params) if choosing else ((), None)
    params = guessed(problem.params)  # a copy too, as its dicts may be changed later
    stated = problem if frozen else _frozen(problem, params)
    smooth, structure = _split(stated, free, Moving(steps=choosing and problem.free_time))
    names = Names(*(getattr(problem, argument) or () for argument in _NAMES))
    return Model(smooth, structure, pack(smooth), stated.constraints, params, ranges, names)


def retime(model: Model, moving: Moving) -> None:
    """Prepare for a change of these too."""
    if model.structure.switching:
        old, steps = model.structure, moving.steps or model.problem.free_time
        model.problem, new = _split(model.stated, old.free, Moving(moving.params, steps))
        model.structure = new.variant(old.layout, old.stiff)


def digest(model: Model) -> str:
    """A fingerprint of what the problem computes, the same in every process."""
    structure = model.structure
    text = repr((structure.treedef, [leaf.shape for leaf in structure.leaves], structure.free))
    numbers = np.concatenate([model.data, *(model.ranges or ())])
    return hashlib.sha256(text.encode() + numbers.tobytes()).hexdigest()
