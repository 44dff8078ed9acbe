"""Which mode each element is in: what the state says, and what an event changes."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._model.elements import switchable
from .._model.surfaces import resting_sides
from .gauge import BAND, Gauge, Reading
from .segment import Effects, Modes, Segment, Unknowns
from .terms import Mechanics, length, unit

_LOWEST_BOUNCE = 4 * BAND  # grains


class Motion(NamedTuple):
    """The modes, and the forces and rates from which the next segment's are guessed."""

    modes: Modes
    shares: Any  # as in `Effects`
    turned: Any  # which surfaces the state has crossed, and not yet left
    rates: Unknowns  # for a unit of time
    fresh: Any  # no segment has been taken

    @classmethod
    def first(cls, law: Mechanics) -> "Motion":
        """Every element holds what the state lets it."""
        structure, elements = law.structure, law.structure.elements
        sides = resting_sides(switchable(law.problem), elements.surfaces)
        modes = Modes(np.ones(structure.r, bool), np.ones(elements.count, bool), sides)
        shares, lifts = np.zeros((elements.count, elements.dimension)), bool(law.positions)
        sizes: Any = structure.n, structure.r, structure.r * lifts, shares.shape, sides.size
        return cls(modes, shares, sides == 0, Unknowns(*map(np.zeros, sizes)), np.True_)


def _beyond(value: Array, width: Array, grain: Array) -> Reading:
    """How far a value is outside a layer."""
    return Reading(value - width, grain)


def classified(law: Mechanics, gauge: Gauge, motion: Motion) -> tuple[Motion, Array]:
    """The motion as far as the state shows it, and whether a jump comes first.

    An open contact that is about to close is left to its event, which has a derivative.
    """
    (closed, stuck, sides), (soft, widths, layers) = motion.modes, law.softness
    psi, closing, equal = gauge.psi, gauge.closing, law.structure.layout.equalities
    closed = closed & ~(psi.below | closing.below | motion.fresh & closing.above) | equal
    broken = psi.above | closed & closing.above | equal & (psi.below | closing.below)
    jump = ((soft == 0) & broken).any()
    closed = (soft == 0) & (closed | jump & ~psi.below)

    shares = motion.shares
    if law.positions:
        slip = _beyond(length(gauge.slip.value), widths, gauge.slip.grain[:, 0])
        stuck = (stuck | slip.below) & ~slip.above
        shares = jnp.where(slip.above[:, None], unit(gauge.slip.value), shares)
    level = _beyond(jnp.abs(gauge.levels.value), layers, gauge.levels.grain)
    sides = jnp.where(level.above, jnp.sign(gauge.levels.value), jnp.where(level.below, 0.0, sides))
    sides = gauge.impending(sides, shares)
    turned = motion.turned & ~level.above
    return Motion(Modes(closed, stuck, sides), shares, turned, motion.rates, np.False_), jump


def bounces(law: Mechanics, gauge: Gauge, t: Array, x: Array, step: Array) -> Array:
    """False if each striking contact would be back within half the step, or not clear its grain.

    That ends the infinitely many bounces of a ball, with an error of second order.
    """
    speed = law.restitution(t, x) * gauge.closing.value
    least = jnp.maximum(gauge.pull, 0.0)
    least = jnp.maximum(least * step / 4, jnp.sqrt(2 * least * _LOWEST_BOUNCE * gauge.psi.grain))
    return (gauge.closing.above & ~gauge.psi.below & (speed >= least)).any()


def for_stages(tree: Any) -> Any:
    """The same for both stages."""
    return jax.tree.map(lambda part: jnp.stack([part, part]), tree)


def last_stage(tree: Any) -> Any:
    """Its part of what both stages have."""
    return jax.tree.map(lambda part: part[1], tree)


def guess_for(segment: Segment, h: Array, rates: Unknowns, shares: Array) -> Unknowns:
    """The unknowns if the rates go on as they are. `shares` has a row for each stage."""
    law, (closed, stuck, sides) = segment.law, segment.modes
    soft, widths, layers = law.softness
    z = for_stages(jax.tree.map(lambda rate: h * rate, rates))
    w, push = segment.curve.guess(segment.gauge.psi.value, rates.push), closed * z.push
    if law.positions:
        push, lift = jnp.where(soft > 0, z.push, push), jnp.where(soft > 0, w, 0 * z.lift)
    else:
        push, lift = jnp.where(soft > 0, w, push), z.lift
    friction = jnp.where((stuck & (widths == 0))[..., None], z.friction, shares)
    side = jnp.where(sides == 0, jnp.where(layers > 0, rates.side, z.side), 0.0)
    return Unknowns(z.dx, push, lift, friction, side)


def rates_of(effects: Effects, h: Array, rates: Unknowns) -> Unknowns:
    """Those at the end of a flow."""
    end = jax.tree.map(lambda part: part[1] / h, effects)
    return Unknowns(end.dy[: rates.dx.size], end.impulses, rates.lift, end.friction, end.weights)


def first_guards(segment: Segment) -> Array:
    """The guards at the start of a flow. Those of forces grow from 0 with its length."""
    law, gauge, (_, stuck, sides) = segment.law, segment.gauge, last_stage(segment.modes)
    slip = (length(gauge.slip.value) - law.softness[1]) / gauge.slip.grain[:, 0]
    level = (sides * gauge.levels.value - law.softness[2]) / gauge.levels.grain
    layer = (jnp.abs(gauge.levels.value) - law.softness[2]) / gauge.levels.grain
    firsts = gauge.psi.value / gauge.psi.grain, jnp.where(stuck, slip, -slip)
    guards = jnp.concatenate([*firsts, jnp.where(sides == 0, layer, -level)])
    return jnp.where(of_forces(segment), 0.0, guards)


def of_forces(segment: Segment) -> Array:
    """Which guards are those of a force, and say nothing of the state."""
    law, (closed, stuck, sides) = segment.law, last_stage(segment.modes)
    slips = stuck & (law.softness[1] == 0) | (not law.positions)
    return jnp.concatenate([closed, slips, (sides == 0) & (law.softness[2] == 0)])


def are_free(segment: Segment) -> Array:
    """Which elements hold nothing, so that the state may cross them and come back."""
    closed, stuck, sides = last_stage(segment.modes)
    return jnp.concatenate([~closed, ~stuck & bool(segment.law.positions), sides != 0])


def flipped(law: Mechanics, motion: Motion, fired: Array, weights: Array) -> Motion:
    """After the events of these elements. The state slides along a surface that sends it back."""
    (closed, stuck, sides), (contacts, slips, surfaces) = motion.modes, law.split(fired)
    enters = motion.turned | (law.softness[2] > 0)
    after = jnp.where(sides == 0, jnp.where(weights < 0, -1.0, 1.0), jnp.where(enters, 0.0, -sides))
    modes = Modes(closed ^ contacts, stuck ^ slips, jnp.where(surfaces, after, sides))
    shares = jnp.where(slips[..., None], unit(motion.shares), motion.shares)
    return motion._replace(modes=modes, shares=shares, turned=motion.turned | surfaces)
