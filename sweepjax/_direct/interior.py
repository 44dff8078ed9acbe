"""A primal-dual penalty-barrier method, after Forsgren and Gill (1998).

Newton's method minimizes one merit function. An equality c = 0 enters it by the augmented
Lagrangian (c + δ·shift)²/2δ. An inequality c ≤ 0 has a slack s and a multiplier ν that solve

    s = −c + δ·(ν − shift),    s·ν = μ,

and enters by δ·ν²/2 − μ·ln s. So any point has a merit, and redundant or degenerate constraints,
which contacts are full of, do no harm. Near each minimum the shifts become the multipliers, μ
falls, and δ falls too unless the violation has.
"""

import dataclasses
import enum
import operator
from collections.abc import Callable, Iterator

import numpy as np
from jaxtyping import Float

from .banded import Banded
from .stages import Unknowns
from .transcription import Expansion, Rows, Transcription

# After so many iterations δ falls in any case, if the violation is so many times too large.
_PATIENCE, _GROSS = 30, 3.0
_NEAR = 10.0  # times μ: the gain that is left near a minimum
_UNDAMPED = 1.0  # under more damping, the model's gain says little of what is left
_BOUGHT = 300.0  # times the last μ: the cost that the violations may gain
_BARRIER_SHARE = 0.01  # of the gain for each inequality, under which μ would jam the steps
_BARRIER_FACTOR, _SOFTNESS_FACTOR = 30.0, 10.0
_EXPECTED, _STUCK = 0.25, 0.9  # what an update leaves of the violation if it works, and if not
# A small violation that stands still under a stiff penalty counts as none, if it is at most so many
# times too large. Redundant equalities disagree by the errors of the steps.
_NEARLY, _SMALL, _STIFF = 200.0, 1e-6, 2e-8
_TO_BOUNDARY, _SUFFICIENT, _SHRINKING = 0.995, 0.01, 0.3
_SHORT, _FLAT = 0.25, 0.2  # the share of a short step, and that of its curvature which is added
_BACKTRACKS, _ATTEMPTS = 5, 6  # along one step, and with ever more damping
_LEAST_DAMPING, _FAILED_DAMPING, _MOST_DAMPING = 1e-9, 1e-4, 1e14


class Ending(enum.Enum):
    """How a minimization ended."""

    CONVERGED = enum.auto()
    INFEASIBLE = enum.auto()  # the violation stands still under the stiffest penalty
    STALLED = enum.auto()  # no step gained, or the iterations are spent


@dataclasses.dataclass
class InteriorPoint:
    """The primal-dual iterate of one transcription, with the method's parameters."""

    program: Transcription
    z: Unknowns
    barrier: float  # μ
    softness: float  # δ
    damping: float  # Levenberg and Marquardt's, for the mean square of a step
    count: Callable[[], None]  # is told of each iteration
    least_softness: float = 1e-10

    def __post_init__(self) -> None:
        self.multipliers = np.zeros(self.program.scales.shape)
        self.shifts = np.zeros(self.program.scales.shape)
        self.gain = np.inf  # twice the fall of the merit that the last model promised
        self.cost, self.rows = np.nan, self.shifts

    def take_over(self, program: Transcription) -> None:
        """Go on with the same rows in other units."""
        old, self.program = self.program, program
        factor = program.scales / old.scales * (old.cost_unit / program.cost_unit)
        self.multipliers, self.shifts = factor * self.multipliers, factor * self.shifts

    def estimates(self, rows: Rows) -> tuple[Rows, Float[np.ndarray, " inequalities"]]:
        """The multipliers and the slacks that go with these values of the constraints."""
        below, product = self.program.below, self.softness * self.barrier
        shifted = rows + self.softness * self.shifts
        room = -shifted[below]
        larger = (np.abs(room) + np.sqrt(room * room + 4 * product)) / 2
        slacks = np.where(room > 0, larger, product / larger)
        multipliers = shifted / self.softness
        multipliers[below] = self.barrier / slacks
        return multipliers, slacks

    def _merit(self, cost: float, rows: Rows) -> float:
        multipliers, slacks = self.estimates(rows)
        squares = np.einsum("kj,kj", multipliers, multipliers)
        return cost + self.softness / 2 * squares - self.barrier * np.log(slacks).sum()

    def _factor(self, matrix: Banded, hessians: np.ndarray) -> bool:
        """Leave out as much of each stage's negative curvature as it takes, and then add damping.

        Damping alone would hold back all stages for the sake of a few.
        """
        count = len(hessians)
        if matrix.factor(hessians, self.damping / count):
            return True
        values, vectors = np.linalg.eigh(hessians)
        concave = (vectors * np.minimum(values, 0.0)[:, None]) @ vectors.mT
        if matrix.factor(hessians - concave / 2, self.damping / count):
            return True
        while self.damping < _MOST_DAMPING:
            if matrix.factor(hessians - concave, self.damping / count):
                return True
            self.damping *= 4
        return False

    def _first_length(
        self, local: Expansion, step: Unknowns, change: Rows, stiffness: Rows, slacks: np.ndarray
    ) -> float:
        """Nearly to the first slack's zero, and further for as long as the model's merit falls."""
        falls = (change * (1 - self.softness * stiffness))[self.program.below] / slacks
        longest = 1 / max(np.abs(step).max(), 1.0)
        length = min(longest, _TO_BOUNDARY / falls.max(initial=1e-100))
        if length == longest:
            return length
        slope, curvature = (local.gradients * step).sum(), self.gain - (stiffness * change**2).sum()

        def model(length: float) -> float:
            return self._merit(
                length * (slope + length * curvature / 2), self.rows + length * change
            )

        least = model(length)
        while length < longest and (value := model(longer := min(2 * length, longest))) < least:
            length, least = longer, value
        return length

    def _search(
        self, local: Expansion, matrix: Banded, stiffness: Rows, step: Unknowns, length: float
    ) -> float:
        """Move to a point of lower merit, and return its share of the step, or 0.

        After the first failure the search follows an arc that corrects for the curvature of the
        constraints, without which a stiff penalty allows only tiny steps.
        """
        before, bend = self._merit(self.cost, self.rows), np.zeros(step.shape)
        for tries in range(_BACKTRACKS):
            z = self.z + length * (step + length * bend) * self.program.units
            cost, rows = self.program.values(z)
            merit = self._merit(cost, rows)
            if merit <= before - _SUFFICIENT * length * self.gain + 1e-14 * abs(before):
                self.z, self.cost, self.rows = z, cost, rows
                return length
            if not tries and np.isfinite(merit):
                missed = rows - self.rows - length * local.change(step)
                correction = -matrix.solve(local.pulled(stiffness * missed))
                if np.abs(correction).max() <= length * np.abs(step).max():
                    bend = correction / length**2
                    continue
            length *= _SHRINKING
        return 0.0

    def _adapt_damping(self, step: Unknowns, length: float, first: float) -> None:
        """Lower it if the first length was taken, and raise it if the search went back.

        A step that a slack cuts short is long only in a few flat directions. Damping of about the
        curvature along it shortens those, and lets the others go all the way.
        """
        if length < _SHORT:
            curvature = self.gain / (step**2).sum() * len(step)
            self.damping = max(self.damping * (1 if length == first else 3), _FLAT * curvature)
        else:
            self.damping = max(self.damping * (1 / 8 if length == first else 3), _LEAST_DAMPING)

    def _iterate(self) -> bool:
        """One step of Newton's method. False if none gained."""
        self.count()
        below, local = self.program.below, self.program.expansion(self.z, self.multipliers)
        if not np.isfinite(sum(part.sum() for part in local)):
            return False
        estimates, slacks = self.estimates(self.rows)
        pushes = np.maximum(self.multipliers[below], 1e-3 * estimates[below])
        stiffness = self.program.equal / self.softness
        stiffness[below] = pushes / (slacks + self.softness * pushes)
        matrix = Banded(local.jacobians, stiffness)
        gradient = local.gradients + local.pulled(estimates)
        for _ in range(_ATTEMPTS):
            if not self._factor(matrix, local.hessians):
                return False
            step = -matrix.solve(gradient)
            change, self.gain = local.change(step), -(gradient * step).sum()
            first = self._first_length(local, step, change, stiffness, slacks)
            if length := self._search(local, matrix, stiffness, step, first):
                old, ahead = self.multipliers, estimates + stiffness * change
                moved = old + length * (ahead - old)
                self.multipliers = np.where(below, np.maximum(ahead, old / 100), moved)
                self._adapt_damping(step, length, first)
                return True
            self.damping = max(30 * self.damping, _FAILED_DAMPING)
        return False

    def _stiffen(self) -> None:
        self.softness = max(self.softness / _SOFTNESS_FACTOR, self.least_softness)

    def _approach(self, level: float, feasible: float, iterations: Iterator[int]) -> bool:
        """Iterate to near the minimum for μ = `level`. False if no step gains or none is left.

        While much is left to gain, μ is larger than that, which keeps the slacks from jamming.
        """
        inequalities, self.barrier, most = self.program.below.sum() + 1, level, np.inf
        for number in iterations:
            if not self._iterate():
                break
            wanted = max(level, _BARRIER_SHARE * self.gain / inequalities)
            self.barrier = most = min(max(wanted, self.barrier / 10), most)
            if self.gain <= _NEAR * level and self.barrier == level and self.damping <= _UNDAMPED:
                return True
            if not number % _PATIENCE and self.program.violation(self.rows) > _GROSS * feasible:
                self._stiffen()
                most = np.inf
        self.barrier, self.damping = level, _FAILED_DAMPING
        return False

    @np.errstate(all="ignore")
    def minimize(self, barrier: float, feasible: float, iterations: int) -> Ending:
        """Lower μ to `barrier` and the violation to `feasible`, in at most so many iterations."""
        program, level, left = self.program, max(self.barrier, barrier), iter(range(1, iterations))
        self.cost, self.rows = program.values(self.z)
        if not np.isfinite(self.cost + self.rows.sum()):
            return Ending.STALLED
        fresh = program.below & (self.multipliers <= 0)
        self.multipliers[fresh] = level / np.maximum(-self.rows[fresh], np.sqrt(level))
        before, failures, asked = np.inf, 0, feasible
        while True:
            near = self._approach(level, feasible, left)
            failures = 0 if near else failures + 1
            if failures > 1 or not (near or operator.length_hint(left)):
                return Ending.STALLED
            self.shifts, violation = self.estimates(self.rows)[0], program.violation(self.rows)
            stiff = self.softness <= _STIFF
            if stiff and _STUCK * before < violation <= min(_NEARLY * asked, _SMALL):
                feasible = max(feasible, 2 * violation)
            # A violation also buys a lower cost, by its multiplier times its size.
            bought = (self.shifts * np.where(program.below, self.rows.clip(0), self.rows)).sum()
            costly = feasible == asked and abs(bought) > _BOUGHT * barrier
            if near and level <= barrier and violation <= feasible:
                if not costly or self.softness <= self.least_softness:
                    return Ending.CONVERGED
                self._stiffen()
            if violation > max(feasible, _EXPECTED * before):
                if self.softness <= self.least_softness and violation > _STUCK * before:
                    return Ending.INFEASIBLE
                self._stiffen()
            if violation <= max(feasible, 100 * level):
                level = max(barrier, level / _BARRIER_FACTOR)
            before = violation
