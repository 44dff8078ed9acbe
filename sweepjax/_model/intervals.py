"""Interval arithmetic on the steps of a graph: bounds on each value while t lies between two times.

An operation takes its extremes at a few *candidates* for its inputs. For most those are the lower
ends and the upper ends, as they are monotone for as long as no switch is passed.
"""

import functools
import itertools
from collections.abc import Iterable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from .graph import Step

EVEN = "integer_pow", "square", "cosh"
_WAVES = {"cos": 0.0, "sin": np.pi / 2}  # where each has an extreme
# These are monotone in each input, but not in all at once.
_BY_CORNERS = (
    "sub",
    "mul",
    "div",
    "pow",
    "atan2",
    "rem",
    "max",
    "min",
    "lt",
    "le",
    "gt",
    "ge",
    "clamp",
)


class Interval(NamedTuple):
    """Of each entry of an array. A value that does not vary has one object for both ends."""

    low: Any
    high: Any


def turns(step: Step, varying: set[int]) -> bool:
    """Whether its result can come and go while each of its `varying` inputs only rises or falls."""
    name, count = step.primitive.name, sum(index in varying for index in step.inputs)
    mixes = name in _BY_CORNERS or name in ("add", "add_any")
    sums = name in (*EVEN, *_WAVES, "dot_general", "reduce_sum", "cumsum")
    return count > 1 if mixes else bool(count and sums)


def candidates(step: Step, inputs: list[Interval]) -> list[tuple[Any, ...]]:
    """Sets of inputs, among which the step's extremes lie."""
    name, (lows, highs) = step.primitive.name, zip(*inputs, strict=True)
    if all(low is high for low, high in inputs):
        return [lows]
    if name in _BY_CORNERS:
        return list(itertools.product(*(one[: 1 + (one.low is not one.high)] for one in inputs)))
    low, high, inner = lows[0], highs[0], []
    if name in EVEN:
        inner = [jnp.clip(jnp.zeros_like(low), low, high)]
    elif name in _WAVES:
        first = _WAVES[name] + np.pi * jnp.ceil((low - _WAVES[name]) / np.pi)
        inner = [jnp.minimum(first, high), jnp.minimum(first + np.pi, high)]
    return [lows, highs, *((point,) for point in inner)]


def _product(step: Step, inputs: list[Interval]) -> Interval:
    """Of matrices, by the middles and radii of their entries."""
    (a, da), (b, db) = (((high + low) / 2, (high - low) / 2) for low, high in inputs)
    middle, *radii = (step.apply(pair)[0] for pair in ((a, b), (abs(a) + da, db), (da, abs(b))))
    return Interval(middle - sum(radii), middle + sum(radii))


def enclose(steps: Iterable[Step], known: dict[int, Interval]) -> dict[int, Interval]:
    """Add the intervals of each step's outputs to those that are known."""
    for step in steps:
        inputs = [known[index] for index in step.inputs]
        points = candidates(step, inputs) if inputs else [()]
        if step.primitive.name == "dot_general" and len(points) > 1:
            known[step.outputs[0]] = _product(step, inputs)
            continue
        for index, *values in zip(step.outputs, *map(step.apply, points), strict=True):
            ends = (functools.reduce(pick, values) for pick in (jnp.minimum, jnp.maximum))
            known[index] = Interval(*ends)
    return known
