"""The attempts of the adaptive loop in which the state jumps."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from .._core.status import Status
from .._dynamics.jumps import ConstraintMask, coupled, find_impact, projected
from .._dynamics.tolerances import BAND
from .cursor import Outcome, Situation
from .records import Kind

_LOWEST_BOUNCE = 4 * BAND  # tolerances of ψ
_MOST_ROUNDS = 16  # at one time, after which an impact is plastic


def follow_set(now: Situation) -> Outcome:
    """Project the state onto a set that has jumped."""
    y, code = projected(now.process, now.cursor.t, now.cursor.y)
    return Outcome(
        now.after_round(code, y=y, switched=False), now.piece(kind=Kind.JUMP, y=y), code == 0
    )


def strikers(now: Situation) -> ConstraintMask:
    """The struck contacts whose time is settled. Any other first gets an event of its own."""
    cursor = now.cursor
    settled = cursor.tried | (cursor.modes == 0) | now.catalogue.is_equality | cursor.at_start
    return (now.struck & settled)[: now.catalogue.constraints]


def _slowest(now: Situation) -> Float[Array, " constraints"]:
    """The least speed at which each contact counts as leaving after an impact.

    A slower bounce would not clear the tolerance of ψ. To hold such contacts ends infinitely many
    bounces, and the rocking from one contact to another.
    """
    return jnp.sqrt(
        2
        * now.cursor.pulls
        * _LOWEST_BOUNCE
        * now.tolerances.switching[: now.catalogue.constraints]
    )


def collide(now: Situation) -> Outcome:
    """Resolve the impact of the `strikers`, with all that touch them."""
    process, catalogue, cursor = now.process, now.catalogue, now.cursor
    r, near = catalogue.constraints, process.linearized(cursor.t, cursor.y, cursor.u, cursor.modes)
    taking_part = coupled(near, now.touching[:r], strikers(now))
    restitution = process.terms.restitution(cursor.t, cursor.y[: process.n])
    slowest, speeds = _slowest(now), now.tolerances.readings.held[:r]
    bounces = (taking_part & (restitution * speeds > slowest)).any() & (
        cursor.rounds < _MOST_ROUNDS
    )
    impact = find_impact(
        process, near, cursor.y, bounces * restitution, taking_part, now.tolerances.held
    )
    # What took part is held, until the next attempt sees it move.
    slips = (near.equations.loads & taking_part).any(1)
    touched = catalogue.padded(jnp.append(taking_part, slips))
    modes = jnp.where(touched & ~catalogue.is_equality, 0.0, cursor.modes)
    unnoticed = jnp.pad(taking_part * slowest, (0, catalogue.forces - r))
    slack = cursor.slack._replace(held=jnp.maximum(cursor.slack.held, unnoticed))
    solved = impact.solved & jnp.isfinite(impact.end.sum())
    code = jnp.where(solved, 0, Status.NEWTON_FAILED.code)
    kind = jnp.where(bounces, Kind.BOUNCE, Kind.JUMP)
    return Outcome(
        now.after_round(code, y=impact.end, modes=modes, slack=slack, tried=cursor.tried | touched),
        now.piece(kind=kind, y=impact.end, phases=impact.phases, impulses=impact.impulses),
        solved,
    )
