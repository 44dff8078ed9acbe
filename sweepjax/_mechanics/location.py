"""One segment: a flow as far as its first event, or a jump with the modes that fit it.

Each *trial* solves the segment's equations. A flow's trials bracket the event and close in on it by
Muller's method. A jump's trials flip the modes whose guards fail, as in principal pivoting.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._compile.lanes import choose, like
from .modes import Motion, are_free, first_guards, flipped, for_stages, guess_for, rates_of
from .newton import Solved, solve_segment
from .segment import NEVER, Segment

# In grains: an event is where its guard is between the first and the last, and aimed at the second.
LEAST, _AIM, _MOST = 1.0, 1.5, 2.0
_START = 0.9  # the most that a guard counts as at the start
_BISECTING_FROM, _MOST_TRIALS = 8, 120  # every other trial from the first on halves the bracket
_SHORTEST_SHARE = 1e-3  # to which a flow is cut for want of a solution
_SAME_LENGTH = 0.02  # the relative change within which Newton's matrix serves on
ALL_AT_ONCE = 3  # rounds of flips. Later ones take one element each, which cannot cycle as easily


class _Sample(NamedTuple):
    """The guards at the end of a flow of the length h."""

    h: Any
    guards: Any


class Trial(NamedTuple):
    """The last trial, and the next."""

    motion: Motion  # its modes and shares have a row for each stage
    solved: Solved
    h: Any  # of `solved`
    guards: Any  # at its end
    following: Any  # the next length
    low: _Sample
    high: _Sample  # all its guards are `NEVER` if it showed no event, but cannot be taken
    other: _Sample  # the end of the bracket that was given up last
    count: Any = 0
    done: Any = False


def first_of(flags: Array) -> Array:
    """Only the first that is set."""
    order = np.arange(flags.size).reshape(flags.shape)
    return order == jnp.where(flags, order, flags.size).min(initial=flags.size)


def _interpolated(low: _Sample, high: _Sample, other: _Sample) -> Array:
    """Where the first guard reaches its aim, on the parabolas through three samples."""
    width, rise, short = high.h - low.h, high.guards - low.guards, _AIM - low.guards
    place = (other.h - low.h) / width
    bend = (other.guards - low.guards - place * rise) / (place * (place - 1))
    bend = jnp.where(jnp.isfinite(bend) & (other.guards > NEVER / 2), bend, 0.0)
    slope = rise - bend
    root = jnp.sqrt(jnp.maximum(slope**2 + 4 * bend * short, 0.0))
    shares = jnp.where(slope > 0, 2 * short / (slope + root), (root - slope) / (2 * bend))
    share = jnp.where(high.guards > _MOST, shares, 1.0).min(initial=1.0)
    return low.h + width * jnp.where((share > 0) & (share < 1), share, 0.5)


def _after_flow(segment: Segment, left: Array, trial: Trial) -> Trial:
    """Narrow the bracket. A guard that fails only in the first stage calls for a shorter flow."""
    solved, h, low, high = trial.solved, trial.h, trial.low, trial.high
    early, guards = solved.effects.guards - jnp.maximum(first_guards(segment) - _START, 0.0)
    blind = ~solved.sound | (are_free(segment) & (early > _MOST) & (guards < LEAST)).any()
    worst, sample = guards.max(initial=NEVER), _Sample(h, jnp.where(blind, NEVER, guards))
    past, unseen = blind | (worst > _MOST), ~(high.guards > _MOST).any()
    low, high, other = choose(past, (low, sample, high), (sample, high, low))
    bisects = (trial.count >= _BISECTING_FROM) & (trial.count % 2 == 0)
    following = jnp.where(bisects, (low.h + high.h) / 2, _interpolated(low, high, other))
    following = jnp.where(blind, low.h + (h - low.h) / 3, following)
    # A guard that jumps has no root, so the flow ends just after it.
    closed = high.h - low.h <= 1e-14 * (segment.t + high.h) + 1e-20 * segment.step
    following = jnp.where(closed, high.h, following)
    done = ~past & ((worst >= LEAST) | unseen) | closed & past
    done |= ~solved.sound & (h < _SHORTEST_SHARE * left)
    rates = choose(blind, trial.motion.rates, rates_of(solved.effects, h, trial.motion.rates))
    motion = trial.motion._replace(rates=rates)
    return Trial(motion, solved, h, guards, following, low, high, other, trial.count, done)


def _after_jump(segment: Segment, trial: Trial) -> Trial:
    """Flip what fails. The expansion has the contacts of the compression."""
    effects, motion = trial.solved.effects, trial.motion
    fired = effects.guards > LEAST
    fired = jnp.where(trial.count < ALL_AT_ONCE, fired, first_of(fired))
    sides, motion = motion.modes.sides, motion._replace(shares=effects.shares)
    closed, stuck, _ = (new := flipped(segment.law, motion, fired, sides)).modes
    modes = motion.modes._replace(closed=for_stages(closed[0]), stuck=stuck)
    done = ~fired.any() | ~trial.solved.sound
    motion = motion._replace(modes=modes, shares=new.shares)
    return trial._replace(motion=motion, guards=0 * trial.guards, done=done)


def locate(segment: Segment, left: Array, motion: Motion, last: Solved, serves: Array) -> Trial:
    """The segment, of at most the length `left`. The last Newton matrix `serves` for some length.

    It has failed unless it is `done` and sound.
    """

    def attempt(trial: Trial) -> Trial:
        own, h, motion = segment._replace(modes=trial.motion.modes), trial.following, trial.motion
        guess = trial.solved._replace(z=guess_for(own, h, motion.rates, motion.shares))
        solved = solve_segment(own, h, guess, ~(jnp.abs(h - trial.h) < _SAME_LENGTH * h))
        trial = trial._replace(solved=solved, h=h, count=trial.count + 1)
        new = choose(segment.jump, _after_jump(own, trial), _after_flow(own, left, trial))
        return like(trial, new._replace(h=jnp.where(solved.sound, h, 0.0)))

    guards = jnp.minimum(first_guards(segment), _START)
    ends = _Sample(0.0, guards), *[_Sample(left, jnp.full_like(guards, NEVER))] * 2
    motion = motion._replace(modes=segment.modes, shares=for_stages(motion.shares))
    first = Trial(motion, last, serves, guards, jnp.where(segment.jump, 0.0, left), *ends)
    return lax.while_loop(
        lambda trial: ~trial.done & (trial.count < _MOST_TRIALS), attempt, like(first, first)
    )
