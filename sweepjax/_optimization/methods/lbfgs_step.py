"""The step that minimizes a quadratic model of the objective over U.

The model's Hessian is B + KᵀK. K = R·∂x(T)/∂z holds the curvature of the terminal cost and of the
end constraints' penalties, which is known exactly and is often 10⁸ times the rest. B is the rest,
as optax's L-BFGS recursion builds it from σI. If no component of x(T) is followed, K is empty.
"""

import warnings
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array, lax

from ..._compile.lanes import choose
from ..._contact.linear import eliminate
from ..._transcription.objective import Point
from ..._transcription.variables import Variables

_MEMORY = 12  # pairs. More make each step slower, and save few evaluations
_SPELL = 20  # passes of the dual solve after which σ is raised tenfold, which makes it easier
_MOST_SPELLS = 8
# The recursion is handed a memory that optax did not fill itself, in this layout.
_OPTAX_STATE = (
    *("count", "params", "updates"),
    *("diff_params_memory", "diff_updates_memory", "weights_memory"),
)


class Pairs(NamedTuple):
    """The L-BFGS memory, as a ring: steps of unit length, and changes of the gradient."""

    steps: Any
    changes: Any
    written: Any  # the slot that is written next holds no pair

    @classmethod
    def empty(cls, size: int) -> "Pairs":
        """No curvature known."""
        none = np.zeros((1 + min(_MEMORY, size + 4), size))
        return cls(none, none, 0)

    def add(self, step: Array, change: Array, sound: Array) -> "Pairs":
        """The memory with one more pair, if that is `sound`."""
        length = jnp.sqrt(dot(step, step))
        sound &= length > 0
        slot = lax.rem(self.written, len(self.steps))
        steps, changes = (
            lax.dynamic_update_index_in_dim(ring, jnp.where(sound, row / length, 0.0), slot, 0)
            for ring, row in ((self.steps, step), (self.changes, change))
        )
        return Pairs(steps, changes, self.written + sound)

    def newest(self) -> list[Array]:
        """The last step and its change."""
        slot = lax.rem(self.written + (len(self.steps) - 1), len(self.steps))
        return [lax.dynamic_index_in_dim(ring, slot, keepdims=False) for ring in self[:2]]


class Step(NamedTuple):
    """A move d that stays in U."""

    move: Any
    end_move: Any  # Kd
    stiffness: Any  # σ


def dot(a: Array, b: Array) -> Array:
    """The inner product along the last axis. A matrix product would be a library call."""
    return (a * b).sum(-1)


def _woodbury(left: Array, right: Array, rhs: Array) -> Array:
    """(I + left·rightᵀ)⁻¹ rhs."""
    return eliminate(dot(left[:, None], right) + np.eye(rhs.size), rhs) if rhs.size else rhs


class _Line(NamedTuple):
    """A search for the dual's maximum along pull + length·direction."""

    pull: Array
    direction: Array
    start: Array  # the slope at length 0
    length: Array
    bracket: Array  # the lengths, and the slopes there, between which the maximum lies


def _narrowed(line: _Line, slope: Array) -> _Line:
    side = np.array([[True], [False]]) == (slope > 0)
    bracket = jnp.where(side, jnp.array([line.length, slope]), line.bracket)
    (low, rising), (high, falling) = bracket
    # The slope is like a staircase, and its first stair may lie very near.
    most = jnp.where(low > 0, 0.8, jnp.where(line.length == 1, 0.9, 0.1))
    share = jnp.clip(rising / (rising - falling), jnp.where(low > 0, 0.2, 0.02), most)
    return line._replace(length=low + share * (high - low), bracket=bracket)


def _nearest(
    variables: Variables, z: Array, rows: Array, stiffness: Array, anchor: Array, gradient: Array
) -> tuple[Array, Array]:
    """Minimize g·d + σ|d − a|²/2 + |K(d − a)|²/2 over z + d in U. `rows` is K.

    Newton's method on the dual, whose variable is K(d − a). Returns d before its projection, and σ.
    """
    if not len(rows):
        return anchor - gradient / stiffness, stiffness

    def iterate(carry: tuple) -> tuple:
        count, _, line, stiffness, _ = carry
        pull = line.pull + line.length * line.direction
        free = anchor - (gradient + dot(rows.T, pull)) / stiffness
        near = variables.project(z + free)
        left = dot(rows, near - z - anchor) - pull
        done = dot(left, left) <= 1e-4 * (stiffness * dot(near - z, near - z) + dot(pull, pull))
        slope, age = dot(left, line.direction), lax.rem(count, _SPELL)

        def turned() -> _Line:
            along, bend = variables.face(near, stiffness * (near - z - free))
            moving = jax.vmap(along)(rows)
            direction = _woodbury(moving, moving / (stiffness + bend), left)
            start = dot(left, direction)
            return _Line(pull, direction, start, jnp.ones(()), jnp.array([[0, start], [1, 0]]))

        level = (jnp.abs(slope) <= line.start / 2) | ((slope > 0) & (line.length == 1))
        line = lax.cond((level | (age == 0)) & ~done, turned, lambda: _narrowed(line, slope))
        stiffness = jnp.where((age == _SPELL - 1) & ~done, 10 * stiffness, stiffness)
        return count + 1, done, line, stiffness, free

    none, zero = jnp.zeros(len(rows)), jnp.zeros(())
    first = 0, False, _Line(none, none, zero, zero, jnp.zeros((2, 2))), stiffness, anchor
    *_, stiffness, free = lax.while_loop(
        lambda carry: ~carry[1] & (carry[0] < _MOST_SPELLS * _SPELL), iterate, first
    )
    return free, stiffness


def _on_face(
    variables: Variables, point: Point, rows: Array, pairs: Pairs, free: Array, stiffness: Array
) -> tuple[Array, Array]:
    """The model's minimum on the face of U onto which `free` projects, and whether B counted."""
    near = variables.project(point.z + free)
    along, bend = variables.face(near, stiffness * (near - point.z - free))
    steps = jax.vmap(along)(pairs.steps)
    changes = jax.vmap(along)(pairs.changes) + bend * steps
    inner = dot(steps, changes)
    # A step that mostly moved variables now held says little about the curvature of the others.
    valid = (inner > 1e-10 * stiffness) & (dot(steps, steps) >= 0.5)
    # optax starts from the identity, so it gets variables in which σI and the bend are that.
    root = jnp.sqrt(stiffness + bend)
    unit = 1 / root
    memory = steps * root, changes * unit, jnp.where(valid, 1 / inner, 0.0)
    recursion = optax.scale_by_lbfgs(valid.size, scale_init_precond=False)
    if getattr(getattr(optax, "ScaleByLBFGSState", None), "_fields", None) != _OPTAX_STATE:
        text = f"sweepjax does not know optax {optax.__version__}'s L-BFGS, so it will be slower."
        warnings.warn(f"{text} Upgrade sweepjax.", RuntimeWarning, stacklevel=1)
        return free, jnp.array(False)

    def apply(memory: tuple, side: Array) -> tuple[tuple, Any]:
        # It also writes a pair of its own into the empty slot; this one is null.
        state = optax.ScaleByLBFGSState(pairs.written + 1, free, side, *memory)
        result, after = recursion.update(side, state, free)
        return tuple(after)[3:], result  # type: ignore[arg-type]

    held = near - point.z - along(near - point.z)
    gradient = point.gradient + dot(rows.T, dot(rows, held))
    sides = jax.vmap(along)(jnp.vstack([gradient, rows]))
    solved = unit * lax.scan(apply, memory, unit * sides)[1]
    pull = _woodbury(sides[1:], solved[1:], dot(sides[1:], solved[0]))
    return held - solved[0] + dot(solved[1:].T, pull), valid.any()


def propose(
    variables: Variables, point: Point, pairs: Pairs, stiffness: Array, plain: Array
) -> Step:
    """The next step. A plain one takes σI for B.

    The plain step finds the face of U. The full model is minimized on that face, and the result is
    brought back into U with as little change to x(T) as possible. Both projections are passes of
    one loop, so that they are compiled once.
    """
    z, rows = point.z, (point.root[:, :, None] * point.jacobian).sum(1)

    def phase(carry: tuple) -> tuple:
        _, first, anchor, step = carry
        gradient = jnp.where(first, point.gradient, 0.0)
        free, stiffness = _nearest(variables, z, rows, step.stiffness, anchor, gradient)
        move = variables.project(z + free) - z
        pull = dot(rows, move)
        useful = first | (dot(point.gradient, move) + dot(pull, pull) / 2 < 0)
        step = choose(useful, Step(move, pull, jnp.where(first, stiffness, step.stiffness)), step)
        anchor, more = lax.cond(
            first & ~plain,
            lambda: _on_face(variables, point, rows, pairs, free, stiffness),
            lambda: (free, jnp.array(False)),
        )
        return more, False, anchor, step

    still = Step(jnp.zeros_like(z), point.end, stiffness)
    return lax.while_loop(lambda carry: carry[0], phase, (True, True, still.move, still))[-1]
