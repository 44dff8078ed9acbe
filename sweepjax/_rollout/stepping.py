"""The attempt of the adaptive loop in which a step is tried.

If a guard fails at the start of the step, modes are flipped in its place. If its error is too
large or a guard fails along it, it is tried again with another length. Otherwise it is taken, and
the element whose guard it ended on changes its mode.

A step stops just before a switch in time. The next has no length, and the time skips the switch.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._compile.lanes import choose, like
from .._core.status import Status
from .._dynamics.location import Finding, Peaks, highest, search
from .._dynamics.modes import GuardMask, first_of, pivots
from .._dynamics.process import Readings, Time
from .._dynamics.runge_kutta import ORDER, take_step
from .._dynamics.tolerances import ROUNDING
from .._integration.dense import SHARES
from .._integration.events import Timeline
from .cursor import Outcome, Situation
from .records import NO_GUARD, TIME_SWITCH, switch_width

_SAFETY, _LEAST_FACTOR, _MOST_FACTOR = 0.85, 0.1, 8.0  # on the length that the error asks for
_TRUE_SHARE = 0.05  # of a small estimate, which is of lower order, that the error is taken to be
_STRETCH = 1.05  # by which a step may grow to reach an event
_WINDOW = 0.25  # tolerances, within which an event is met
_PATIENCE = 4  # tries, after which that window widens, since the guard is noisy or jumps
_NO_FORCE = 1e-3  # tolerances of a rate
_PEAK_MARGIN = 30.0  # by which the bound on the error of a smooth peak is too large, at least
_LEAST_SHARE = 0.01  # of the longest travel, which is the least scale of any state's error


class _Span(NamedTuple):
    """The step that is tried."""

    length: Time
    limit: Time  # the latest end that a breakpoint or a switch in time allows
    crossing: Bool[Array, ""]  # a switch in time lies between the cursor and the limit


def _span(now: Situation) -> _Span:
    """Equal steps to the next breakpoint, but none across a switch in time."""
    t, retry, left = now.cursor.t, now.cursor.retry, jnp.maximum(now.end - now.cursor.t, 0.0)
    equal = left / jnp.maximum(jnp.ceil(left / now.cursor.step - 1e-3), 1.0)
    length = jnp.where(retry > 0, retry, equal)
    limit = jnp.minimum(now.end, t + _STRETCH * length)
    if not now.process.structure.switching:
        return _Span(length, limit, jnp.array(False))
    line, width = Timeline(now.process.system, lambda t: t), switch_width(t, now.horizon)
    stop, crossing = line.until_switch(t, limit + 4 * width, 2 * width)
    # No stage may lie on the switch itself, where a kink has the mean of its two slopes.
    stops = stop - width < limit
    limit = jnp.where(crossing, stop, jnp.where(stops, stop - width, limit))
    length = jnp.where(stops & (retry == 0), limit - t, jnp.minimum(length, limit - t))
    return _Span(jnp.where(crossing, 0.0, jnp.maximum(length, 0.0)), limit, crossing)


class _Trial:
    """A step from the cursor, and the ways of judging it."""

    def __init__(self, now: Situation) -> None:
        self.now = now
        self.cursor = now.cursor
        self.catalogue = now.catalogue
        self.span = _span(now)
        cursor = now.cursor
        self.step = take_step(
            now.process, cursor.t, self.span.length, cursor.y, cursor.u, cursor.modes
        )
        self.peaks = self._peaks()
        self.origin = now.process.system.lift(now.schedule.setup.start)

    def _peaks(self) -> Peaks:
        """Those of the path inequalities. Their errors count only if they may be over 0."""
        process, cursor, h = self.now.process, self.cursor, self.span.length
        if not process.structure.lengths["path_inequalities"]:
            return Peaks(*jnp.zeros((3, 0)))

        def along(share: Array, y: Array, velocity: Array) -> tuple[Array, Array]:
            function = functools.partial(process.path_inequalities, u=cursor.u, modes=cursor.modes)
            return jax.jvp(
                function, (cursor.t + share * h, y[: process.n]), (h, h * velocity[: process.n])
            )

        states = jnp.vstack([self.step.states[:-1], self.step.end])
        samples, slopes = jax.vmap(along)(jnp.asarray(SHARES), states, self.step.fields.velocity)
        peaks = highest(samples, slopes[::4])
        return peaks._replace(errors=jnp.where(peaks.values + peaks.errors > 0, peaks.errors, 0.0))

    def error(self) -> Float[Array, ""]:
        """The local error, as a share of what is allowed. It is infinite if anything is NaN."""
        control, y, step, n = self.now.control, self.cursor.y, self.step, self.now.process.n
        # Fixed steps have no earlier path to take their scales from, so they look ahead.
        ahead = jnp.pad(self.cursor.travel * (control.shortest > 0), (0, y.size - n))
        travel = jnp.maximum(jnp.abs(y - self.origin), ahead)
        travel = jnp.maximum(travel, _LEAST_SHARE * travel[:n].max() * (np.arange(y.size) < n))
        allowed = control.tolerance * jnp.maximum(
            control.scales[: y.size], travel
        ) + ROUNDING * jnp.abs(y)
        of_peaks = self.peaks.errors / (_PEAK_MARGIN * control.tolerance * control.scales[y.size :])
        error = jnp.append(step.error / (allowed + 1e-300), of_peaks).max()
        finite = jnp.isfinite(error + step.end.sum() + step.fields.guards.sum())
        return jnp.where(finite, error, np.inf)

    def failing(self) -> tuple[GuardMask, GuardMask]:
        """The guards that fail at the start: those that flip at once, and those of new events."""
        now, catalogue, at = self.now, self.catalogue, self.now.tolerances
        of_state, by_guard = self.step.fields.of_state[0], catalogue.by_guard
        heads_in = self.step.fields.headings[0] > by_guard(catalogue.padded(at.rates))
        heads_in &= by_guard(~catalogue.is_kink)
        arrives = ~self.cursor.tried & ~self.cursor.at_start
        if now.process.positions:
            # Under inertia a contact closes by its acceleration only if it has no speed.
            heads_in = jnp.where(of_state & by_guard(now.moving), by_guard(now.struck), heads_in)
            arrives &= now.moving | ~catalogue.is_constraint
        failing = heads_in & (~of_state | by_guard(now.touching))
        events = failing & of_state & by_guard(arrives)
        return failing & ~events, events

    def wedges(self) -> Bool[Array, ""]:
        """Painlevé's paradox: the friction of a sliding contact pulls it in more than it pushes."""
        now, catalogue = self.now, self.catalogue
        loads, r = now.process.terms.loads, catalogue.constraints
        if not (now.process.positions and loads.any()):
            return jnp.array(False)
        slides = (loads & ~now.touching[r : catalogue.reactions, None]).any(0)
        lasting = (now.touching & ~now.moving)[:r]
        pulled_in = ~catalogue.is_equality[:r] & (self.step.fields.compliances[0, :r] < 0)
        return (slides & lasting & pulled_in).any()

    def search(self) -> Finding:
        """Look for events along the step."""
        catalogue = self.catalogue
        cursor = self.cursor
        fields = self.step.fields
        at = self.now.tolerances
        of_state, rates = fields.of_state[0], catalogue.padded(at.rates) + 1e-200
        units = jnp.where(of_state, catalogue.by_guard(at.switching), catalogue.by_guard(rates))
        units = jnp.maximum(units, ROUNDING * jnp.abs(fields.guards).max(0))
        slopes = jnp.where(of_state, self.span.length * fields.slopes[::4], np.nan)
        widening = 4.0 ** jnp.maximum(cursor.tries - _PATIENCE, 0)
        window = _WINDOW * jnp.where(np.arange(len(units)) == cursor.aimed, widening, 1.0)
        longest = (self.span.limit - cursor.t) / self.span.length
        return search(fields.guards / units, slopes / units, cursor.aimed, window, longest)

    def _reactions(self) -> Float[Array, "5 reactions"]:
        """The forces along the step, with 0 for those that are only rounding errors."""
        count, fields = self.catalogue.reactions, self.step.fields
        may_pull = (self.catalogue.is_equality | self.catalogue.is_slip)[:count]
        sizes = jnp.where(may_pull, jnp.abs(fields.reactions), fields.reactions)
        rates = sizes * jnp.abs(fields.compliances[:, :count])
        return jnp.where(
            rates > _NO_FORCE * self.now.tolerances.rates[:count], fields.reactions, 0.0
        )

    def _slack(self, tried: Bool[Array, " elements"]) -> Readings:
        """What the step leaves of the quantities that it holds, and of the one that ends it."""
        catalogue, fields = self.catalogue, self.step.fields
        switching, held = (jnp.abs(part[-1]) for part in fields.readings)
        holds = (self.cursor.modes == 0) | catalogue.is_equality
        holds &= ~catalogue.is_slip | catalogue.padded(fields.reactions[-1] != 0)
        beyond = jnp.maximum((fields.guards[-1] * fields.of_state[-1])[: catalogue.elements], 0.0)
        return Readings(jnp.where(holds | tried, switching, beyond), held * holds[: len(held)])

    def taken(self, guard: Int[Array, ""], proposal: Time) -> Outcome:
        """The outcome if the step stands, and ends on this guard or on none."""
        now = self.now
        catalogue = self.catalogue
        cursor = self.cursor
        span = self.span
        step = self.step
        at_limit = span.crossing | (span.length >= (span.limit - cursor.t) * (1 - 1e-12))
        t = jnp.where(at_limit, jnp.maximum(span.limit, cursor.t), cursor.t + span.length)
        reached = (t >= now.end - 8 * switch_width(t, now.horizon)) & (guard < 0) & ~span.crossing
        fired = np.arange(step.fields.guards.shape[1]) == guard
        tried, moves = catalogue.fired_elements(fired), span.length > 0
        piece = now.piece(
            length=span.length,
            time=jnp.where(reached, now.end, jnp.clip(t, now.piece().time, now.end)),
            guard=jnp.where(span.crossing, TIME_SWITCH, guard),
            y=step.end,
            inner=step.states[1:-1, : now.process.n],
            reactions=self._reactions(),
            peaks=self.peaks.values,
            peak_shares=self.peaks.shares,
        )
        pulls = step.fields.headings[-1] * jnp.where(step.fields.of_state[-1], 1.0, -1.0)
        breakpoint, anew = cursor.breakpoint + reached, moves | span.crossing | reached
        after = now.after_round().changed(
            t=t,
            breakpoint=breakpoint,
            y=step.end,
            u=jnp.where(reached, now.schedule.control(breakpoint, step.end, cursor.u), cursor.u),
            modes=catalogue.flipped(cursor.modes, fired, cursor.tried & ~moves),
            travel=jnp.maximum(cursor.travel, jnp.abs(step.end - self.origin)[: now.process.n]),
            step=proposal,
            slack=choose(moves, self._slack(tried), cursor.slack),
            pulls=jnp.maximum(pulls[: catalogue.constraints], 0.0),
            tried=tried | cursor.tried & ~anew,
            rounds=(cursor.rounds + 1) * ~anew,
            switched=span.crossing | cursor.switched & ~moves,
            tries=0,
        )
        # A switch needs a piece of its own only if its time has derivatives.
        return Outcome(after, piece, ~span.crossing | bool(now.process.structure.cutting))

    def flipped(self, at_once: GuardMask, events: GuardMask) -> Outcome:
        """The outcome if guards fail at the start. A new event gets a piece of no length.

        So elements that reach their events at one time each have a derivative of their own.
        """
        now, catalogue, cursor = self.now, self.catalogue, self.cursor
        fired = jnp.where(at_once.any(), pivots(at_once, cursor.rounds), first_of(events))
        modes = catalogue.flipped(cursor.modes, fired, cursor.tried)
        guard = jnp.where(fired, np.arange(fired.size), 0).sum()
        return Outcome(
            now.after_round(modes=modes, tried=cursor.tried | catalogue.fired_elements(fired)),
            now.piece(guard=guard),
            ~at_once.any(),
        )


def try_step(now: Situation) -> Outcome:
    """Try one step from the cursor."""
    trial, cursor, control = _Trial(now), now.cursor, now.control
    error, h, crossing = trial.error(), trial.span.length, trial.span.crossing
    instant = 8 * ROUNDING * (cursor.t + 1e-6 * now.horizon)
    shortest = jnp.maximum(control.shortest * now.horizon, instant)
    factor = jnp.clip(_SAFETY * error ** (-1 / ORDER), _LEAST_FACTOR, _MOST_FACTOR)
    # A step that an event has cut short says nothing against longer ones.
    proposal = jnp.maximum(h * factor, jnp.where((factor >= 1) | (h == 0), cursor.step, 0.0))
    proposal = jnp.clip(proposal, shortest / _STRETCH**2, control.longest * now.horizon)
    inexact = (error > 1) & (h > shortest)

    finding = Finding(jnp.array(True), jnp.ones(()), jnp.asarray(NO_GUARD))
    finding = trial.search() if now.catalogue.elements else finding
    stands = ~inexact & (finding.stands | (h <= instant))  # no shorter step would show more
    again = cursor.changed(
        step=proposal,
        retry=jnp.where(inexact, 0.0, jnp.maximum(finding.share * h, instant / 2)),
        aimed=jnp.where(inexact, NO_GUARD, finding.guard),
        tries=jnp.where(inexact | (finding.guard < 0), 0, cursor.tries + 1),
    )
    # A guard that was not where it seemed to be is not smooth, and would mislead a long step again.
    missed = (cursor.aimed >= 0) & (finding.guard < 0)
    proposal = jnp.where(missed, jnp.minimum(proposal, _MOST_FACTOR * h + instant), proposal)
    taken = trial.taken(jnp.where(crossing, NO_GUARD, finding.guard), proposal)
    errors = cursor.errors + trial.step.error * jnp.where(error > 1, 1.0, _TRUE_SHARE)
    taken = taken._replace(cursor=taken.cursor.changed(errors=errors))
    code = jnp.where(trial.step.fields.covered[0], 0, Status.NEWTON_FAILED.code)
    code = stands * jnp.where(error < np.inf, code, Status.NOT_FINITE.code)
    stands &= code == 0
    outcome = Outcome(
        choose(stands, taken.cursor, again.changed(code=code)), taken.piece, stands & taken.taken
    )
    if not now.catalogue.forces:
        return outcome
    at_once, events = trial.failing()
    outcome = choose(
        at_once.any() | events.any(), like(outcome, trial.flipped(at_once, events)), outcome
    )
    code = jnp.where(trial.wedges(), Status.NOT_UNIQUE.code, outcome.cursor.code)
    return outcome._replace(cursor=outcome.cursor.changed(code=code))
