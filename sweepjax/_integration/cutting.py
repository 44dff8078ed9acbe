"""Steps that are cut at a switch whose time moves, so that their derivatives see it move.

Such a step has three *pieces*: up to the switch, an instant across it, and the rest. Only the first
switch within a step is cut at.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._compile.lanes import choose, like
from .._model.structure import System
from .events import Timeline
from .stepper import Stepper

# As shares of the time so far. All steps are taken later by the first, so that a switch on a node
# belongs to one step. The next are half the instant, and the least length of the other pieces.
_DELAY, _INSTANT, _LEAST = 1e-9, 1e-12, 3e-10
_PIECES = np.arange(3)


class Pieces(NamedTuple):
    """What `replay` needs."""

    stages: Any  # with a row for each piece
    switch: Any  # its time, or 0 if the step has none


class Memory(NamedTuple):
    """What a step leaves behind."""

    stages: Pieces
    last: Any  # the law's own memory
    code: Any


def _at_least(value: Array, bound: Array) -> Array:
    """With the derivatives of the value."""
    return value + lax.stop_gradient(jnp.maximum(bound - value, 0.0))


class Cutting(Stepper):
    """Any law, with its steps cut at the switches of the functions in `Structure.cutting`."""

    def __init__(self, law: Stepper) -> None:
        super().__init__(law.system, law.integrator, law.penalty, law.leeway, law.final)
        self.law = law

    def at(self, values: Any, places: Any = None) -> "Cutting":
        return Cutting(self.law.at(values, places))

    def _line(self, problem: Any) -> Timeline:
        return Timeline(System(self.structure, problem), lambda t: t, self.structure.cutting)

    def _switch_within(self, t0: Array, t1: Array) -> Array:
        span = t0 * (1 + _DELAY), t1 * (1 + _DELAY)
        problem, (start, end) = lax.stop_gradient((self.system.problem, span))
        before, at_once = self._line(problem).until_switch(start, end, _INSTANT / 8 * end)
        return jnp.where(at_once, start, jnp.where(before < end, before, 0.0))

    def _spans(self, t0: Array, t1: Array, switch: Array) -> Array:
        """Of the pieces. Each is the whole step if there is no switch."""
        start, end, cut = t0 * (1 + _DELAY), t1 * (1 + _DELAY), switch > 0
        near = lax.stop_gradient(jnp.where(cut, switch, end))
        time = self._line(self.system.problem).moving(near, _INSTANT / 2 * near)
        before, after = time - _INSTANT * near, time + _INSTANT * near
        first, last = -_at_least(-start, (_LEAST - 1) * near), _at_least(end, (1 + _LEAST) * near)
        spans = jnp.array([[first, before], [before, after], [after, last]])
        return jnp.where(cut, spans, jnp.array([start, end]))

    def _in_turn(self, take: Callable, first: Any, rows: Any, switch: Array) -> tuple[Any, Any]:
        """The last of what `take(now, row)` gives for each piece, and all of it.

        Under vmap a piece that is left out runs all the same, so it repeats the first.
        """

        def piece(now: Any, inputs: tuple) -> tuple[Any, Any]:
            skips = (inputs[0] > 0) & (switch == 0)
            taken = lambda: like(now, take(choose(skips, first, now), inputs[1]))  # noqa: E731
            return (after := lax.cond(skips, lambda: now, taken)), after

        return lax.scan(piece, first := like(first, first), (_PIECES, rows))

    def init(self, y: Array) -> Memory:
        own = self.law.init(y)
        stages = jax.tree.map(lambda a: jnp.stack([a] * _PIECES.size), own.stages)
        return Memory(Pieces(stages, jnp.zeros(())), own, own.code)

    def _step(self, t0: Array, t1: Array, y: Array, u: Array, memory: Memory, jumped: Any) -> tuple:
        def take(now: tuple, span: Array) -> tuple:
            y1, bend, new = self.law.step(span[0], span[1], now[0], u, now[2], jumped)
            code = jnp.where(now[2].code, now[2].code, new.code)
            return y1, jnp.maximum(bend, now[1]), new._replace(code=code)

        switch, first = self._switch_within(t0, t1), (y, 0 * y, memory.last._replace(code=0))
        (y1, bend, last), each = self._in_turn(take, first, self._spans(t0, t1, switch), switch)
        return y1, bend, Memory(Pieces(each[2].stages, switch), last, last.code)

    def replay(self, t0: Array, t1: Array, y: Array, u: Array, stages: Any, order: int = 2) -> Any:
        def take(y: Array, row: tuple) -> Array:
            return self.law.replay(row[0][0], row[0][1], y, u, row[1], order)

        rows = self._spans(t0, t1, stages.switch), stages.stages
        return self._in_turn(take, y, rows, stages.switch)[0]

    def contacts(self, t: Array, y: Array, u: Array, memory: Memory) -> tuple[Array, Array]:
        return self.law.contacts(t, y, u, memory.last)

    def settled(self, penalty: Any) -> Array:
        return self.law.settled(penalty)

    def crosses(self, ts: tuple, ys: tuple, memory: Memory) -> Array:
        return self.law.crosses(ts, ys, memory.last)
