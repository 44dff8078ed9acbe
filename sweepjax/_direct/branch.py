"""The nonlinear program of one *branch* of the cost: all paths with one sequence of modes.

The *borders* of a branch are the inequalities that keep its modes right: the guards, those of the
impacts, and the lengths of the segments. Beyond a border the program still has values, but they
are not those of the real process.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from .._dynamics.modes import Catalogue
from .._integration.decision import Decision
from .._model.structure import Model
from .._rollout.records import Kind, Piece
from . import held
from .stages import Stages, Unknowns
from .transcription import RowMask, Rows, Transcription, Units

_BORDERS = "length", "guards", "headings", "offsets", "impact"
# Rows are measured as distances in z. One that is under the first on the simulated path is 0 there,
# and one that is over the second is no condition of that path.
_ZERO, _BROKEN = 1e-8, 1e-6
# A row that is 0 is mostly so on the whole branch, as a gap is at its release. Such rows get this
# much room. If a solve uses it, the next simulation finds other modes.
_ROOM = 1e-3
_LEAST_SLOPE = 1e-3  # of the typical one, which is the least scale of a row
_NO_SLOPE = 1e-5  # of that scale
_TANGENT = 1e-2  # the slope in time, of that in z, under which a guard grazes 0
_TIME_UNIT = 4.0  # control intervals


class Clearance(NamedTuple):
    """How far z keeps from some borders, so that the error of a simulation does not cross them."""

    # Of events from the control times, at which feedback could see the other side of an impact.
    times: float = 0.0
    guards: float = 0.0  # where one grazes, the cost has the square root of that error


_NO_CLEARANCE = Clearance()


def _pinned(tape: Piece, horizon: float) -> Float[np.ndarray, "K 2"]:
    """The starts and the ends that lie beside a switch in time, where the tape has a tiny gap."""
    gaps = np.append(tape.start, horizon) > np.append(0.0, tape.time)
    switches = np.column_stack([gaps[:-1], gaps[1:] & (tape.guard < 0) & (tape.length > 0)])
    return np.where(switches, np.column_stack([tape.start, tape.start + tape.length]), np.nan)


def _stages(
    model: Model, x0: np.ndarray, tape: Piece, shares: np.ndarray, pinned: np.ndarray
) -> Stages:
    descriptions = held.Held(tape.kind, shares, tape.guard, tape.modes, tape.phases, pinned)
    return Stages(model, held.scheme(model.structure), x0, descriptions)


def expect_branch(model: Model) -> None:
    """Begin to compile."""
    tape = Piece.zeros(model.structure, (1,), np)
    _stages(model, model.problem.x0, tape, np.ones(1), np.zeros((1, 2))).expect()


class Branch(Transcription):
    """The branch of a tape that was simulated from x0 under this decision. `start` is its z."""

    def __init__(
        self,
        model: Model,
        x0: np.ndarray,
        decision: Decision,
        tape: Piece,
        units: Units,
        clearance: Clearance = _NO_CLEARANCE,
    ) -> None:
        self.tape, self.jumps, self.clearance = tape, tape.kind != Kind.STEP, clearance
        intervals, n = len(decision.controls), model.structure.n
        closes = np.diff(tape.breakpoint, append=intervals) > 0
        pinned = _pinned(tape, decision.horizon)
        closes |= np.isfinite(pinned[:, 1])
        # Which stages end a segment.
        self.ends = closes | (tape.guard >= 0) | self.jumps | np.append(self.jumps[1:], False)
        segments = np.cumsum(np.append(0, self.ends[:-1]))
        lengths = np.bincount(segments, tape.length)[segments]
        equal = 1 / np.bincount(segments)[segments]
        shares = np.divide(tape.length, lengths, out=equal, where=lengths > 0)
        super().__init__(_stages(model, x0, tape, shares, pinned), tape.breakpoint, units)

        own = self.columns.own
        self.start = self.stages.unknowns(
            decision, np.vstack([x0, tape.y[:-1, :n]]), tape.breakpoint
        )
        self.start[:, own] = np.column_stack([tape.start, lengths]) / decision.horizon
        self.units[own] = _TIME_UNIT / intervals
        slopes = self.slopes(self.stages.jacobians(self.start))
        self._scale_rows(slopes, decision.horizon, units.constraints)
        self._hold_times(tape.time / decision.horizon)
        values = self.stages.outputs(self.start)[:, 1:] / self.scales
        self._hold_guards(np.abs(values) < _ZERO)

        self.borders = np.zeros(values.shape, bool)
        for name in _BORDERS:
            self.borders[:, self.rows[name]] = True
        # What no unknown changes needs no constraint, unless it is broken.
        excess = np.where(self.equal, np.abs(values - self.offsets), values - self.offsets)
        idle = (slopes <= _NO_SLOPE * self.scales) & (excess <= _ZERO)
        idle[:, self.rows["links"]] = False
        self.equal &= ~idle
        self.below &= ~idle & ~(self.borders & (values > _BROKEN))
        self.borders &= self.below
        self.roomy = self.borders & (values > -_ZERO)
        self.roomy[:, self.rows["length"]] = False
        # The segments that end or begin on a control time, and have some length.
        firsts = np.flatnonzero(np.append(True, self.ends[:-1]))[segments]
        self.beside_control = self.ends & (closes | self.opens[firsts]) & (lengths > 0)
        self.widen(self.borders, 0.0)

    def _scale_rows(self, slopes: Rows, horizon: float, constraints: np.ndarray) -> None:
        """Measure each row by its slope in z, so that its value is a distance.

        A row that hardly has a slope is all rounding errors, and gets a share of what is typical of
        its kind: of its element's switching function, or of the rate of what the element holds.
        """
        structure, rows = self.model.structure, self.rows
        catalogue = Catalogue.of(structure)
        typical = np.tile(slopes[~self.jumps].max(0), (len(slopes), 1))
        count, ends = catalogue.forces, structure.ends
        switching, quantities = typical[0, rows["offsets"]].reshape(4, count)[:2]
        # The element of each guard, with −1 for a kink.
        owners = np.r_[:count, [-1] * (catalogue.elements - count), structure.r : count].astype(int)
        holds = ((self.tape.modes == 0) | catalogue.is_equality)[:, owners]
        rates, switching = np.append(quantities / horizon, 0.0), np.append(switching, 0.0)
        own = np.tile(np.where(holds, rates[owners], switching[owners]), len(held.PLACES))
        typical[:, rows["guards"]] = np.where(own > 0, own, typical[:, rows["guards"]])
        typical[:, rows["headings"]] = np.where(
            quantities > 0, rates[:-1], typical[0, rows["headings"]]
        )
        typical[:, rows["impact"]] = np.tile(horizon * rates[owners], 2 * structure.has_impacts)
        typical[:, rows["ends"]] = constraints[:ends]
        sizes = np.maximum(slopes, _LEAST_SLOPE * typical)
        paths = sizes[:, rows["paths"]].reshape(len(sizes) * len(held.PLACES), -1).max(0)
        paths = np.maximum(paths, _LEAST_SLOPE * constraints[ends:])
        sizes[:, rows["paths"]] = np.tile(paths, len(held.PLACES))
        (events,) = np.nonzero(self.tape.guard >= 0)
        last = sizes[:, rows["guards"]].reshape(len(sizes), len(held.PLACES), -1)[:, 2]
        sizes[events, rows["event"].start] = last[events, self.tape.guard[events]]
        self.scale(sizes)

    def _hold_times(self, times: np.ndarray) -> None:
        """A segment ends on its event, or else at the time at which it ends on the tape."""
        rows, own, events = self.rows, self.columns.own.start, self.tape.guard >= 0
        self.equal[:-1, own], self.equal[:-1, own + 1] = True, ~self.ends[:-1]
        self.equal[0, rows["start time"]] = self.equal[events, rows["event"]] = True
        timed, end = self.ends & ~events & ~self.jumps, rows["end time"].start
        self.equal[timed, end] = True
        self.offsets[:, end] = times / self.scales[:, end]
        self.equal[self.jumps, rows["length"]] = True
        self.below[self.ends & ~self.jumps, rows["length"]] = True

    def _hold_guards(self, zero: RowMask) -> None:
        """`zero` marks the rows that are 0 on the tape."""
        structure, rows, steps = self.model.structure, self.rows, ~self.jumps[:, None]
        count, r = Catalogue.of(structure).forces, structure.r
        self.below[:, rows["guards"]] = self.below[:, rows["paths"]] = steps
        self.below[:, rows["impact"]] = ~steps
        # An element that starts a step at 0 and is not held must head away from there.
        at_zero = zero[:, rows["offsets"]][:, : 2 * count]
        holds = np.equal(self.tape.modes[:, :count], 0)
        resting = at_zero[:, :count].copy()
        if structure.elements.positions:
            resting[:, :r] &= at_zero[:, count : count + r]
        self.below[:, rows["headings"]] = resting & ~holds & steps
        # One that comes to be held, or is struck, must be at 0 already.
        taken = holds & ~np.pad(holds[:-1], ((1, 0), (0, 0)))
        if structure.has_impacts:
            struck = (self.tape.phases[:, 0, :count] == 0) & (np.arange(count) < r)
            taken = np.where(steps, taken, struck)
        taken = np.hstack([taken, taken & (np.arange(count) < r) & steps])
        self.below[:, rows["offsets"]] = np.tile(at_zero & taken, 2)

    def widen(self, borders: RowMask, margin: float) -> None:
        """Let z go so far beyond these borders, and not beyond the others."""
        margins = np.where(self.roomy, max(margin, _ROOM), margin * borders)
        lengths = margins[:, self.rows["length"].start]
        lengths[self.beside_control & (lengths == 0)] = -self.clearance.times
        guards = margins[:, self.rows["guards"]]
        guards[guards == 0] = -self.clearance.guards
        self.offsets[self.borders] = margins[self.borders]

    def grazing(self, z: Unknowns, borders: RowMask) -> Int[np.ndarray, " k"]:
        """The stages whose events are met along a tangent, in the intervals of these borders."""
        near = np.isin(self.tape.breakpoint, self.tape.breakpoint[borders.any(1)])
        (events,), row = np.nonzero(near & (self.tape.guard >= 0)), self.rows["event"].start
        if not events.size:
            return events
        slopes = self.stages.jacobians(z, events)[:, 1 + row, -1] * self.units[-1]
        rates = slopes / self.stages.descriptions.share[events].clip(1e-100)
        return events[np.abs(rates) < _TANGENT * self.scales[events, row]]

    def miss(self, events: Int[np.ndarray, " k"], margin: float) -> None:
        """Let the path pass by these grazing events at a distance.

        No border leads there, since a segment of negative length is the mirror image of a real one.
        The guard of an element that has crossed to its other side has the other sign.
        """
        row, guards = self.rows["event"].start, self.tape.guard[events]
        modes = np.pad(self.tape.modes, ((0, 0), (0, self.tape.modes.shape[1])))[events, guards]
        firsts = (guards == guards[:, None]).argmax(1) if events.size else events
        self.offsets[:, row] = 0.0
        self.offsets[events, row] = np.where(modes * modes[firsts] < 0, margin, -margin)

    def move_control_time(self, number: int, by: int) -> np.ndarray:
        """Move a control time to its neighbour's place, and stretch the others with it.

        Returns the new control times, as shares of the horizon.
        """
        end = self.rows["end time"].start
        times = np.append(self.start[self.opens, self.columns.own.start], 1.0)
        knots = [0.0, times[number], 1.0], [0.0, times[number + by], 1.0]
        self.offsets[:, end] = np.interp(self.offsets[:, end] * self.scales[:, end], *knots)
        self.offsets[:, end] /= self.scales[:, end]
        return np.interp(times, *knots)
