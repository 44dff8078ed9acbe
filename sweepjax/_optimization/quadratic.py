"""The quadratic model of the augmented Lagrangian around a rollout, in the problem's own scales.

The model's state s is x, and its control v is u. Both have further *carried* entries. The first
interval chooses τ = ln T and the free values as controls, and hands them on as states. On an uneven
grid, each interval chooses its span, and hands on the time at which it ends.
"""

from typing import NamedTuple

import numpy as np

from .._integration.adjoint import PEAKS_PER_INTERVAL
from .._integration.decision import Decision
from .._integration.shooting import Rollout, Seeds
from .._integration.witnesses import WITNESSES
from .._model.controls import Box, Inequalities
from .._model.structure import Structure
from .objective import Subproblem
from .riccati import Bounds, Hinges, Minimizer, Quadratic
from .variables import Variables

_CLOSING = 1e6  # the weight that makes the spans add up to the horizon


class Step(NamedTuple):
    """The minimum of the model, in the problem's units."""

    controls: np.ndarray
    states: np.ndarray
    clock: float  # the change of ln T
    values: np.ndarray
    spans: np.ndarray
    gains: np.ndarray
    seeds: Seeds  # the multipliers there
    decrease: float
    gain: float  # an upper bound on the model's decrease


def _split_spectrum(hessians: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The convex and the concave part of each symmetric matrix."""
    values, vectors = np.linalg.eigh((hessians + hessians.mT) / 2)
    convex, concave = np.maximum(values, 0.0), np.minimum(values, 0.0)
    return (vectors * convex[..., None, :]) @ vectors.mT, (
        vectors * concave[..., None, :]
    ) @ vectors.mT


class LocalModel:
    """Builds the `Quadratic` of a rollout, and reads its minimum."""

    def __init__(
        self,
        structure: Structure,
        variables: Variables,
        sub: Subproblem,
        rollout: Rollout,
        decision: Decision,
        scales: tuple[np.ndarray, float],
    ) -> None:
        self.structure, self.variables, self.sub, self.rollout = structure, variables, sub, rollout
        self.state_units, self.cost_unit = scales
        n, self.timed, self.uneven = (
            structure.n,
            variables.problem.free_time,
            decision.shares is not None,
        )
        self.values = slice(
            n + self.timed, n + self.timed + structure.k
        )  # in the chart's z, and in s
        self.held = self.values.stop + self.uneven  # the length of s
        self.value_units = np.zeros(0) if decision.values is None else variables.room.values[3]
        # Where U sets no scale, the controls in use do.
        self.control_units = np.maximum(
            variables.unit, np.abs(rollout.controls - variables.middle).max(0)
        )
        bounds, tangent = self._bounds(decision)
        self.embedding = self._embedding(tangent)
        self.jacobian = rollout.intervals.jacobian @ self.embedding
        self.end_point = np.vstack([self.jacobian[-1, :n], self.embedding[-1, self.values]])
        self.end_jacobian = rollout.end.jacobian @ self.end_point
        gradient, convex, concave = self._smooth_part()
        convex[:, -len(tangent[0]) :, -len(tangent[0]) :] += np.eye(len(tangent[0])) - tangent
        if self.uneven:
            ends = np.array([self.held - 1, -1])
            convex[-1, ends[:, None], ends] += _CLOSING * tangent[-1, -1, -1]
        self.quadratic = Quadratic(
            *self._dynamics(), gradient, convex, concave, bounds, self._hinges(), 0.0
        )

    def _ranges(self, decision: Decision) -> np.ndarray:
        """How far down and up each carried control may go in each interval, (2, N, carried)."""
        room, count = self.variables.room, len(decision.controls)
        ranges = np.zeros((2, count, self.held - self.structure.n))
        if self.timed:
            ranges[:, 0, 0] = np.log(
                np.minimum(np.divide(self.variables.times, decision.horizon), 1e9)
            )
        if decision.values is not None:
            own = slice(self.timed, self.timed + self.structure.k)
            ranges[:, 0, own] = (room.values[1:3] - decision.values) / self.value_units
        if self.uneven:
            ranges[..., -1] = room.spans - count * np.diff(decision.shares)
        return ranges

    def _bounds(self, decision: Decision) -> tuple[Bounds, np.ndarray]:
        """U and the other bounds, and for each interval the projector onto what may move."""
        control_set, controls = self.variables.control_set, self.rollout.controls
        own = control_set.inequalities(controls)
        # One factor for all components keeps a ball round and a simplex flat.
        stretch = self.control_units / control_set.scale
        if not isinstance(control_set, Box):
            stretch = np.full_like(stretch, stretch.max())
            self.control_units = stretch * control_set.scale
        parts = [own._replace(slopes=own.slopes * stretch, curvatures=own.curvatures * stretch**2)]
        low, high = self._ranges(decision)
        free, eye = low < high, np.eye(low.shape[1])
        values = np.hstack([low, -high])
        real = np.tile(free, 2) & np.isfinite(values)  # any other bound stands as −1 ≤ 0
        slopes = np.vstack([-eye, eye]) * real[..., None]
        parts.append(Inequalities(np.where(real, values, -1.0), slopes, 0 * slopes[0], eye))
        values, slopes, curvatures, tangent = Inequalities.product(parts)
        tangents = tangent * np.hstack([np.ones(controls.shape), free])[:, None]
        return Bounds(values, slopes @ tangents, curvatures), tangents

    def _embedding(self, tangent: np.ndarray) -> np.ndarray:
        """∂z/∂(s, v) in each interval, for the z of `Chart`."""
        (count, width, _), n, m, held = tangent.shape, self.structure.n, self.structure.m, self.held
        units = np.concatenate(
            [self.state_units, [1.0] * self.timed, self.value_units, [1 / count] * self.uneven]
        )
        begin = np.zeros((count, held, held + width))
        begin[:, :, :held] = np.diag(units)
        end = begin.copy()
        end[:, n:, held:] = units[n:, None] * tangent[:, m:]
        end[0, :n] += self.rollout.start_jacobian @ end[0, self.values]
        end[-1, self.values.stop :] = 0.0  # the horizon stays where it is
        controls = np.zeros((count, m, held + width))
        controls[:, :, held:] = self.control_units[:, None] * tangent[:, :m]
        self.carried = end[:, n:] / units[n:, None]
        cut = self.values.stop
        return np.concatenate([end[:, :cut], begin[:, cut:], end[:, cut:], controls], axis=1)

    def _dynamics(self) -> tuple[np.ndarray, np.ndarray]:
        n, rollout = self.structure.n, self.rollout
        states = self.jacobian[:, :n] / self.state_units[:, None]
        defects = np.zeros((len(states), self.held))
        defects[:-1, :n] = (rollout.arrivals[:-1] - rollout.states[1:]) / self.state_units
        return np.concatenate([states, self.carried], axis=1), defects

    def _smooth_part(self) -> tuple[np.ndarray, ...]:
        """The gradient and the two parts of the Hessian. The last interval takes in the end."""
        n, rollout, sub = self.structure.n, self.rollout, self.sub
        gradient = self.jacobian[:, n].copy()
        hessians = self.embedding.mT @ rollout.intervals.hessian @ self.embedding
        convex, concave = _split_spectrum(hessians)
        units = np.append(self.state_units, self.value_units)
        last = self.end_point / units[:, None]
        ends = _split_spectrum(rollout.end.hessian * np.outer(units, units))
        convex[-1] += last.T @ ends[0] @ last
        concave[-1] += last.T @ ends[1] @ last
        count = self.structure.equalities
        rows, weights = self.end_jacobian[1 : 1 + count], sub.weights[:count]
        multipliers = sub.duals[:count] + weights * rollout.terminal[:count]
        gradient[-1] += self.end_jacobian[0] + multipliers @ rows
        convex[-1] += rows.T * weights @ rows
        return gradient / self.cost_unit, convex / self.cost_unit, concave / self.cost_unit

    def _hinges(self) -> Hinges:
        """The peaks of each interval, then the end inequalities, which only the last one feels."""
        rollout, sub, (intervals, _, size) = self.rollout, self.sub, self.jacobian.shape
        first, last = self.structure.equalities, rollout.terminal.size
        peaks = rollout.witnesses[0].size // WITNESSES
        values = np.full((intervals, peaks + last - first, WITNESSES), -1.0)
        rows, weights = np.zeros((*values.shape, size)), np.ones(values.shape[:2])
        if not values.size:
            return Hinges(values, rows, weights)
        shifts, roots = sub.duals / sub.weights, np.sqrt(sub.weights / self.cost_unit)
        values[:, :peaks] = rollout.witnesses.mT.reshape(intervals, peaks, WITNESSES)
        values[:, :peaks] += shifts[last:].reshape(intervals, peaks, 1)
        slopes = self.jacobian[:, self.structure.n + 1 :].reshape(*rollout.witnesses.shape, size)
        rows[:, :peaks] = slopes.swapaxes(2, 3).reshape(rows[:, :peaks].shape)
        values[-1, peaks:] = (rollout.terminal + shifts[:last])[first:, None]
        rows[-1, peaks:] = self.end_jacobian[1 + first :, None]
        weights[:, :peaks] = roots[last:].reshape(intervals, peaks) ** 2
        weights[-1, peaks:] = roots[first:last] ** 2
        return Hinges(values, rows, weights)

    def damped(self, damping: float, negligible: float) -> Quadratic:
        """The model plus `damping` times half the mean square of (s, v)."""
        convex = self.quadratic.convex
        convex = convex + damping / len(convex) * np.eye(len(convex[0]))
        return self.quadratic._replace(convex=convex, negligible=negligible / self.cost_unit)

    def step(self, found: Minimizer) -> Step:
        """The model's minimum in the problem's units."""
        n, m, rollout, sub = self.structure.n, self.structure.m, self.rollout, self.sub
        change = (self.embedding @ found.z[..., None])[..., 0]
        controls = slice(change.shape[1] - m, None)
        gains = self.embedding[:, controls, self.held :] @ found.gains[..., :n] / self.state_units
        count, paths = self.structure.equalities, rollout.witnesses.shape[-1]
        hinges, peaks = self.cost_unit * found.multipliers, PEAKS_PER_INTERVAL * paths
        missed = rollout.terminal[:count] + self.end_jacobian[1 : 1 + count] @ found.z[-1]
        equalities = sub.duals[:count] + sub.weights[:count] * missed
        terminal = np.append(equalities, hinges[-1, peaks:].sum(1))
        moved = self.end_point @ found.z[-1]
        last = np.append(1.0, terminal) @ rollout.end.jacobian + rollout.end.hessian @ moved
        costates = np.vstack(
            [found.costates[1:, :n] * (self.cost_unit / self.state_units), last[:n]]
        )
        witnesses = hinges[:, :peaks].reshape(len(hinges), PEAKS_PER_INTERVAL, paths, WITNESSES).mT
        return Step(
            controls=change[:, controls],
            states=change[:, :n],
            clock=float(change[0, n : n + self.timed].sum()),
            values=change[0, self.values],
            spans=len(change)
            * np.diff(change[:, self.values.stop :][:, : 2 * self.uneven]).ravel(),
            gains=gains,
            seeds=Seeds(costates, witnesses, terminal),
            decrease=self.cost_unit * float(found.decrease),
            gain=self.cost_unit * float(found.decrease + found.gap),
        )
