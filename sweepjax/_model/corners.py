"""A constraint that is a maximum of smooth pieces, restated as those pieces.

max(a, b) ≤ 0 says that a ≤ 0 and b ≤ 0, and only the second form has a normal for each side of the
corner. |a| − 1 is split too: its kink lies within the set, but a soft force would jump there.

The graph of ψ is run on maxima that are left untaken, for as long as its steps keep them maxima:
sums, positive factors and rearrangements do. Any other step takes them first.
"""

import functools
import itertools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .frozen import Frozen, freeze
from .graph import Step

_MOST_PIECES = 256
_EXTREMA = {"max": 1, "reduce_max": 1, "min": -1, "reduce_min": -1}
_REARRANGING = (
    *("reshape", "squeeze", "broadcast_in_dim", "transpose", "slice"),
    *("concatenate", "stack", "convert_element_type", "copy"),
)


class _Extremum(NamedTuple):
    """An array that is the maximum of some others if `sign` is 1, and their minimum if it is −1."""

    pieces: list[Any]
    distinct: list[np.ndarray]  # which entries of each piece repeat no earlier one
    sign: int = 0  # 0 for a single piece
    cornered: bool = False  # two pieces can be 0 at once, unlike those of |a| − 1

    @classmethod
    def of(cls, array: Any) -> "_Extremum":
        return cls([array], [np.ones(np.shape(array), bool)])

    def taken(self) -> Any:
        return functools.reduce(jnp.maximum if self.sign > 0 else jnp.minimum, self.pieces)

    def times(self, factor: Any, sign: int) -> "_Extremum":
        pieces = [factor * piece for piece in self.pieces]
        distinct = [np.broadcast_to(mask, pieces[0].shape) for mask in self.distinct]
        return _Extremum(pieces, distinct, sign * self.sign, self.cornered)

    def along(self, axes: tuple[int, ...]) -> list["_Extremum"]:
        """Its entries along some axes."""
        shape, entries = np.shape(self.pieces[0]), []
        ranges: Any = [range(size) if k in axes else [slice(None)] for k, size in enumerate(shape)]
        for index in itertools.product(*ranges):
            pieces, distinct = ([array[index] for array in arrays] for arrays in self[:2])
            entries.append(self._replace(pieces=pieces, distinct=distinct))
        return entries


def _common_sign(parts: list[_Extremum]) -> int | None:
    signs = {part.sign for part in parts} - {0}
    return None if len(signs) > 1 else sum(signs)


def _extremum(parts: list[_Extremum], sign: int) -> _Extremum | None:
    pieces = [piece for part in parts for piece in part.pieces]
    if _common_sign(parts) not in (0, sign) or not 0 < len(pieces) <= _MOST_PIECES:
        return None
    distinct = np.broadcast_arrays(*(mask for part in parts for mask in part.distinct))
    return _Extremum(jnp.broadcast_arrays(*pieces), list(distinct), sign, True)


def _sum(parts: list[_Extremum], cornered: bool) -> _Extremum | None:
    sign = _common_sign(parts)
    if not sign or math.prod(len(part.pieces) for part in parts) > _MOST_PIECES:
        return None
    pieces = [sum(choice) for choice in itertools.product(*(part.pieces for part in parts))]
    masks = itertools.product(*(part.distinct for part in parts))
    distinct = [functools.reduce(np.logical_and, choice) for choice in masks]
    return _Extremum(pieces, distinct, sign, cornered or any(part.cornered for part in parts))


def _rearranged(step: Step, parts: list[_Extremum]) -> _Extremum | None:
    sign, pieces, distinct = _common_sign(parts), [], []
    if not sign or not jnp.issubdtype(step.params.get("new_dtype", float), np.floating):
        return None
    for k in range(max(len(part.pieces) for part in parts)):
        pieces += step.apply([part.pieces[min(k, len(part.pieces) - 1)] for part in parts])
        masks = [p.distinct[k] if k < len(p.pieces) else ~p.distinct[0] for p in parts]
        with jax.core.eval_context():
            distinct.append(np.asarray(step.apply([np.asarray(m) for m in masks])[0], bool))
    return _Extremum(pieces, distinct, sign, any(part.cornered for part in parts))


def _scaled(name: str, parts: list[_Extremum]) -> _Extremum | None:
    """A product or quotient with a constant whose sign is known."""
    scaled, (factor, *_) = (
        (parts[0], parts[1].pieces) if parts[0].sign else (parts[1], parts[0].pieces)
    )
    if not isinstance(factor, np.ndarray) or (name == "div" and scaled is not parts[0]):
        return None
    if not ((factor > 0).all() or (factor < 0).all()):
        return None
    return scaled.times(1 / factor if name == "div" else factor, int(np.sign(factor.max())))


def _untaken(step: Step, parts: list[_Extremum], of_state: bool) -> _Extremum | None:
    """The output of a step if it stays an extremum. `of_state` says that all inputs depend on x."""
    name, first = step.primitive.name, parts[0]
    if name == "abs":
        inner = first.taken()
        return _Extremum([inner, -inner], 2 * [np.ones(inner.shape, bool)], 1)
    if name in _EXTREMA and (of_state or any(part.cornered for part in parts)):
        entries = first.along(step.params["axes"]) if "axes" in step.params else parts
        return _extremum(entries, _EXTREMA[name])
    if not any(part.sign for part in parts):
        return None
    if name in ("add", "sub"):
        return _sum([first, parts[1].times(-1, -1) if name == "sub" else parts[1]], of_state)
    if name == "reduce_sum":
        return _sum(first.along(step.params["axes"]), True)
    if name == "neg":
        return first.times(-1, -1)
    if name in ("mul", "div"):
        return _scaled(name, parts)
    return _rearranged(step, parts) if name in _REARRANGING else None


def _run(function: Frozen, of_state: set[int], *arguments: Any) -> _Extremum:
    values = {i: _Extremum.of(value) for i, value in function.variables(*arguments).items()}
    for step in function.graph.steps:
        parts, flags = [values[i] for i in step.inputs], [i in of_state for i in step.inputs]
        if kept := any(flags) and _untaken(step, parts, all(flags)):
            values[step.outputs[0]] = kept
        else:
            outputs = step.apply([part.taken() for part in parts])
            values.update(zip(step.outputs, map(_Extremum.of, outputs), strict=True))
    return values[function.graph.result]


def smooth_pieces(function: Frozen, n: int, params: Any) -> tuple[Frozen, np.ndarray] | None:
    """ψ with its maxima as separate rows, and the constraint that each row is a piece of.

    None if ψ has no corner of that kind. `params` are the frozen ones.
    """
    graph = function.graph
    owners: list[int] = []
    kinks = [step for step in graph.steps if step.primitive.name in ("abs", *_EXTREMA)]
    of_state = graph.depending_on(graph.arguments[1:2]) if kinks else set()
    if not any(step.outputs[0] in of_state for step in kinks):
        return None

    def pieces(*arguments: Any) -> Any:
        found = _run(function, of_state, *arguments)
        if found.sign < 1:
            return jnp.zeros(())
        rows, choices = np.nonzero(np.reshape(found.distinct, (len(found.pieces), -1)).T)
        owners.extend(rows)
        return jnp.stack(
            [found.pieces[k].ravel()[row] for row, k in zip(rows, choices, strict=True)]
        )

    (split,) = freeze([(pieces, "tx")], n, 0, params)
    return (split, np.array(owners)) if owners else None
