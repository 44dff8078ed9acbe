"""The equations of one *segment*: a part of a step in which no element changes its mode.

A *flow* is a step of Radau IIA with two stages, which is L-stable and of third order. Under inertia
a closed contact holds both ψ and ψ' at 0, as in the method of Gear, Gupta and Leimkuhler (1985).
A *jump* takes no time. Its two stages are the compression and the expansion of an impact, or
without inertia a projection. Forces are carried as impulses, so a segment may be as short as any.

Each element has a *guard*, in grains, which turns positive where its mode stops holding.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._contact.linear import matmul, matvec
from .gauge import Gauge, Reading
from .layers import Curve, friction_share
from .terms import Contacts, Drive, Mechanics, length, unit

_RADAU, _IN_TURN = np.array([[5 / 12, -1 / 12], [3 / 4, 1 / 4]]), np.tri(2)
_TIMES = np.array([1 / 3, 1 - 1e-11])  # a switch in time at the end belongs to the next step
# Added to each compliance in Newton's matrix alone, which redundant elements would make singular.
_REDUNDANCY = 1e-9
_FORCE_GRAINS = 32.0  # a force is a difference of states, so its guard has more rounding
_FADING = 1e-4  # of the time so far, over which a quantity that is held loses its rounding error
_OVER = 1e-6  # of a ramp: what may be left of one that has ended
NEVER = -1e30  # the guard of an element that has no event


class Modes(NamedTuple):
    """What each element does."""

    closed: Any
    stuck: Any  # or if friction is soft, within its layer
    sides: Any  # ±1, or 0 on the surface or within its layer

    @property
    def held_sides(self) -> Array:
        """The sides on which f is read first."""
        return jnp.where(self.sides < 0, -1.0, 1.0)


class Ramp(NamedTuple):
    """The control's way from its last value to the one that is held. It has no derivatives."""

    rate: Any
    length: Any  # the time that is left of it when the step begins

    def at(self, u: Array, elapsed: Array, step: Array) -> tuple[Array, Array, Array]:
        """After this time in a step: the control, its rate, and how long that lasts."""
        lag = self.length - elapsed
        rate = jnp.where(ramps := lag > _OVER * self.length, self.rate, 0.0)
        ends = ramps & (self.length < step)
        return u - lag * rate, rate, jnp.where(ends, lag, step - elapsed)


class Unknowns(NamedTuple):
    """Those of a stage, or of both along a first axis."""

    dx: Any  # x' times the segment's length
    push: Any  # the impulse of each constraint; without inertia, a soft one has its w here
    lift: Any  # under inertia, the correction of the positions, or a soft one's w
    friction: Any  # the impulse if it sticks rigidly, and else its share of the bound
    side: Any  # on a surface, the weight in [−1, 1] of the sides; times the length if it is rigid

    def packed(self) -> Array:
        """Both stages as one vector."""
        return jnp.concatenate([part.reshape(2, -1) for part in self], axis=1).ravel()

    def like(self, vector: Array) -> "Unknowns":
        """The inverse of `packed`."""
        cuts = np.cumsum([part[0].size for part in self])[:-1]
        parts = zip(jnp.split(vector.reshape(2, -1), cuts, axis=1), self, strict=True)
        return Unknowns(*(part.reshape(own.shape) for part, own in parts))


class Effects(NamedTuple):
    """What follows from the unknowns of a stage, or of both."""

    dy: Array
    impulses: Array
    friction: Array  # the impulses along the slips, which act against them
    shares: Array  # of their bounds, or the direction of one that sticks rigidly
    weights: Array  # of the sides, times the length
    guards: Array


def _change(value: Array) -> Array:
    """0, with the derivative of the value."""
    return _REDUNDANCY * (value - lax.stop_gradient(value))


class Segment(NamedTuple):
    """All that its equations depend on, but its length. Both stages have their own `modes`."""

    law: Mechanics
    step: Array  # the length of the whole step
    t: Array
    x: Array
    u: Array
    du: Array  # its rate of change
    gauge: Gauge
    modes: Modes
    jump: Array
    bounces: Array  # a jump has its expansion

    @property
    def curve(self) -> Curve:
        """That of the soft contacts."""
        return Curve.of(self.law, self.gauge.compliances, self.step)

    @property
    def matrix(self) -> Array:
        """The stages' states are x + matrix·dx."""
        return jnp.where(self.jump, _IN_TURN, _RADAU)

    def acting(self, modes: Modes) -> Array:
        """Which frictions may exert a force."""
        pressed = modes.closed | (self.law.softness[0] > 0) & ~self.jump
        return (self.law.loads & pressed).any(1) | ~self.law.loads.any(1) & ~self.jump

    @jax.jit
    def equations(self, z: Unknowns, h: Array) -> tuple[Unknowns, Effects]:
        """The residuals, each in the place of its unknown, for the length h."""
        xs = self.x + matmul(self.matrix, z.dx)
        returned = self.bounces * self.law.restitution(self.t, self.x) * z.push[0]

        def stage(share: Any, x: Array, z: Unknowns, modes: Modes) -> tuple[Unknowns, Effects]:
            expands = self.jump & (share > _TIMES[0])
            return _Stage(self, h, self.t + share * h, x, z, modes).equations(expands, returned)

        return jax.vmap(stage)(_TIMES, xs, z, self.modes)

    def moved(self, effects: Effects) -> Array:
        """The change of y."""
        return matvec(effects.dy.T, self.matrix[1])


class _Stage:
    """The equations of one stage, at its time and state."""

    def __init__(
        self, segment: Segment, h: Array, t: Array, x: Array, z: Unknowns, modes: Modes
    ) -> None:
        self.segment, self.law, self.gauge = segment, segment.law, segment.gauge
        self.h, self.t, self.x, self.z, self.modes = h, t, x, z, modes
        self.u = segment.u + (t - segment.t) * segment.du
        left = 1 - h / (_FADING * (segment.t + segment.step))
        self.kept = lax.stop_gradient(jnp.maximum(left, 0.0)) * ~segment.jump

    def _held(self, value: Array, reading: Reading) -> Array:
        """A quantity less its rounding error at the start, which a short segment must keep."""
        return value - self.kept * reading.noise

    def _surfaces(self) -> tuple[Drive, Array, Array, Array, Array]:
        """The drive, its drift times h, and the surfaces' weights, residuals and guards.

        On a surface, f is Filippov's mixture of its two sides.
        """
        law, h, side, sides = self.law, self.h, self.z.side, self.modes.held_sides
        drive = law.drive(self.t, self.x, self.u, sides)
        if not side.size:
            return drive, h * drive.drift, side, side, side
        width, on = law.softness[2], (self.modes.sides == 0) & ~self.segment.jump
        others = jax.vmap(law.drive, (None, None, None, 0))(
            self.t,
            self.x,
            self.u,
            jnp.where(np.eye(side.size, dtype=bool) & on, -1.0, sides),
        )
        weights = jnp.where(on, jnp.where(width > 0, h * side, side), h * sides)
        drifts, away = others.drift - drive.drift, jnp.where(on, (h - weights) / 2, 0.0)
        shares = jnp.clip(away / jnp.where(h > 0, h, 1.0), 0.0, 1.0)
        bounds = drive.bounds + matvec((others.bounds - drive.bounds).T, shares)
        hold = self._holds(drifts)
        rigid = self._held(drive.levels, self.gauge.levels) - hold * _change(side)
        residuals = jnp.where(on, jnp.where(width > 0, drive.levels - width * side, rigid), side)
        leaving = (jnp.abs(weights) - h) * hold / _FORCE_GRAINS + (jnp.abs(side) - 1) * width
        guards = jnp.where(on, leaving, width - sides * drive.levels) / self.gauge.levels.grain
        guards = jnp.where(self.segment.jump, NEVER, guards)
        moved = h * drive.drift + matvec(drifts.T, away)
        return drive._replace(bounds=bounds), moved, weights, residuals, guards

    def _holds(self, drifts: Array) -> Array:
        """By how much the weight of each surface changes the rate of its own g."""
        seen = self.law, self.t, self.x, self.u, drifts[:, : self.x.size]
        law, t, x, u, changes = lax.stop_gradient(seen)
        slope = jax.linearize(lambda x: law.drive(t, x, u, self.modes.held_sides).levels, x)[1]
        return jnp.abs((jax.vmap(slope)(changes) * np.eye(len(changes))).sum(1)) / 2 + 1e-100

    def _positions(self, psi: Array, unknown: Array, held: Array) -> tuple[Array, Array]:
        """The residuals in ψ, and the logarithms of the soft forces."""
        soft = self.law.softness[0] > 0
        on_curve, log_force = self.segment.curve.at(jnp.where(soft, unknown, 0.0))
        rigid = self._held(psi, self.gauge.psi) - self.gauge.compliances * _change(unknown)
        return jnp.where(soft, psi - on_curve, jnp.where(held, rigid, unknown)), log_force

    def _first_order(self, contacts: Contacts, expands: Array) -> tuple:
        """The impulses, their elastic parts, the residuals of `push` and `lift`, and the gaps."""
        z, soft = self.z, self.law.softness[0] > 0
        residuals, log_force = self._positions(contacts.psi, z.push, self.modes.closed & ~expands)
        impulses = jnp.where(soft, self.h * jnp.exp(log_force), z.push)
        return impulses, impulses, residuals, z.lift, contacts.psi / self.gauge.psi.grain

    def _inertial(self, contacts: Contacts, expands: Array, drift: Array, returned: Array) -> tuple:
        """The same under inertia. A jump looks at the rates of the contacts that touch."""
        law, z, gauge, soft = self.law, self.z, self.gauge, self.law.softness[0] > 0
        held = (self.modes.closed | gauge.psi.above) & ~expands
        lifts, log_force = self._positions(contacts.psi, z.lift, held)
        closing, elastic = law.closing(self.t, self.x, drift), self.h * jnp.exp(log_force)
        restitution = law.restitution(self.t, self.x)
        damping = self.segment.curve.damping(log_force, contacts.compliances, restitution)
        rigid = self._held(closing, gauge.closing) - gauge.compliances * _change(z.push)
        rigid = jnp.where(self.modes.closed, rigid, z.push)
        rigid = jnp.where(expands & ~law.structure.layout.equalities, z.push - returned, rigid)
        pushes = jnp.where(soft, z.push - elastic - self.h * damping * closing, rigid)
        touching = jnp.where(gauge.psi.below, NEVER, closing / gauge.closing.grain)
        gaps = jnp.where(self.segment.jump, touching, contacts.psi / gauge.psi.grain)
        return z.push, jnp.where(soft, elastic, z.push), pushes, lifts, gaps

    def _friction(self, drive: Drive, contacts: Contacts, elastic: Array) -> tuple:
        """The change of the rate, the impulses, their shares, the residuals and the guards."""
        law, h, gauge, own = self.law, self.h, self.gauge, self.z.friction
        slips, time = law.slips(self.t, self.x), 1.0 if law.positions else h
        loads = jnp.where(law.structure.layout.equalities, jnp.abs(elastic), elastic)
        loads = jnp.where(law.loads.any(1), law.per_slip(loads), h)
        bounds = (law.grips(drive.bounds, contacts, slips) * loads)[:, None]
        rate = law.rate_of(self.x) if law.positions else self.z.dx
        slip = matvec(slips.matrix, rate) + time * slips.offset
        soft, width = law.softness[1][:, None] > 0, time * law.softness[1][:, None]
        stuck, acting = self.modes.stuck[:, None], self.segment.acting(self.modes)[:, None]
        give, grain = gauge.slip_compliances[:, None], gauge.slip.grain
        impulses = jnp.where(acting, jnp.where(stuck & ~soft, own, bounds * own), 0.0)

        reach = lax.stop_gradient(jnp.abs(bounds) * give + 1e-3 * grain)
        # Less than a unit of slip is added, so the direction outlasts a reversal.
        share = 0.5 / lax.stop_gradient(length(slip)[:, None] + reach)
        sliding = own - unit(own + share * slip) + _change(own)
        yielding = own - friction_share(law, own + slip / reach, width / reach) + _change(own)
        sticking = self._held(slip, gauge.slip) - give * _change(own)
        residuals = jnp.where(stuck, jnp.where(soft, yielding, sticking), sliding)

        size = length(own)[:, None]
        if gauge.leaning is not None:
            sides = gauge.impending(self.modes.held_sides, lax.stop_gradient(own))
            grips = law.grips(law.drive(self.t, self.x, self.u, sides).bounds, contacts, slips)
            bounds = jnp.where(soft, bounds, (grips * loads)[:, None])
        excess = jnp.where(
            soft, length(slip)[:, None] - width, (size - bounds) * give / _FORCE_GRAINS
        )
        guards = jnp.where(stuck, excess, width - (slip * own).sum(1)[:, None])
        guards = jnp.where(acting, guards / grain, NEVER)[:, 0]
        change = (impulses[..., None] * slips.moves).sum((0, 1))
        shares = jnp.where(soft, own, unit(own))
        return change, impulses, shares, jnp.where(acting, residuals, own), guards

    def equations(self, expands: Array, returned: Array) -> tuple[Unknowns, Effects]:
        law, z, gauge, n = self.law, self.z, self.gauge, self.x.size
        drive, dy, weights, of_sides, side_guards = self._surfaces()
        contacts, rigid = law.contacts(self.t, self.x), law.softness[0] == 0
        impulses, elastic, of_pushes, of_lifts, gaps = (
            self._inertial(contacts, expands, drive.drift, returned)
            if law.positions
            else self._first_order(contacts, expands)
        )
        pulling = -z.push * gauge.compliances / (_FORCE_GRAINS * gauge.closing.grain)
        guarded = rigid & ~law.structure.layout.equalities & ~expands
        guards = jnp.where(guarded, jnp.where(self.modes.closed, pulling, gaps), NEVER)
        dragged, friction, shares, of_friction, slip_guards = self._friction(
            drive, contacts, elastic
        )
        lifted = matvec(contacts.moves.T, jnp.where(rigid, z.lift, 0.0)) if law.positions else 0.0
        moved = dy[:n] - law.change(lifted, matvec(contacts.moves.T, impulses) + dragged)
        residuals = Unknowns(z.dx - moved, of_pushes, of_lifts, of_friction, of_sides)
        guards = jnp.concatenate([guards, slip_guards, side_guards])
        return residuals, Effects(
            jnp.append(z.dx, dy[n:]), impulses, friction, shares, weights, guards
        )
