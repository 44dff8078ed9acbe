"""The quadratic model of the augmented Lagrangian around a rollout, in the problem's own scales.

The model's state s is x, and its control v is u. A free horizon adds τ = ln T to both: the first
interval chooses it as a control, and hands it on as a state.
"""

from typing import NamedTuple

import numpy as np

from .._integration.adjoint import PEAKS_PER_INTERVAL
from .._integration.shooting import Rollout, Seeds
from .._integration.witnesses import WITNESSES
from .._model.controls import Box, Inequalities
from .._model.structure import Structure
from .objective import Subproblem, Variables
from .riccati import Bounds, Hinges, Minimizer, Quadratic


class Step(NamedTuple):
    """The minimum of the model, in the problem's units."""

    controls: np.ndarray
    states: np.ndarray
    clock: float  # the change of ln T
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
        horizon: float,
        scales: tuple[np.ndarray, float],
    ) -> None:
        self.structure, self.variables, self.sub, self.rollout = structure, variables, sub, rollout
        self.state_units, self.cost_unit = scales
        self.clocks = len(rollout.intervals.hessian[0]) - structure.n - structure.m
        # Where U sets no scale, the controls in use do.
        self.control_units = np.maximum(
            variables.unit, np.abs(rollout.controls - variables.middle).max(0)
        )
        bounds, tangent = self._bounds(horizon)
        self.embedding = self._embedding(tangent)
        self.jacobian = rollout.intervals.jacobian @ self.embedding
        self.end_jacobian = rollout.end.jacobian @ self.jacobian[-1, : structure.n]
        gradient, convex, concave = self._smooth_part()
        convex[:, -len(tangent[0]) :, -len(tangent[0]) :] += np.eye(len(tangent[0])) - tangent
        self.quadratic = Quadratic(
            *self._dynamics(), gradient, convex, concave, bounds, self._hinges(), 0.0
        )

    def _bounds(self, horizon: float) -> tuple[Bounds, np.ndarray]:
        """U and the bounds on T, and for each interval the projector onto what may move."""
        control_set, controls = self.variables.control_set, self.rollout.controls
        own = control_set.inequalities(controls)
        # One factor for all components keeps a ball round and a simplex flat.
        stretch = self.control_units / control_set.scale
        if not isinstance(control_set, Box):
            stretch = np.full_like(stretch, stretch.max())
            self.control_units = stretch * control_set.scale
        parts = [own._replace(slopes=own.slopes * stretch, curvatures=own.curvatures * stretch**2)]
        if self.clocks:
            low, high = np.log(np.divide(self.variables.times, horizon))
            values = np.full((len(controls), 2), -1.0)
            values[0] = (low, -min(high, np.log(1e9))) if low < high else -1.0
            parts.append(Inequalities.linear(values, np.array([[-1.0], [1.0]]), np.eye(1)))
        values, slopes, curvatures, tangent = Inequalities.product(parts)
        tangents = np.tile(tangent, (len(controls), 1, 1))
        if self.clocks:
            tangents[int(low < high) :, -1, -1] = 0.0
        return Bounds(values, slopes @ tangents, curvatures), tangents

    def _embedding(self, tangent: np.ndarray) -> np.ndarray:
        """∂(x, τ, u)/∂(s, v) in each interval."""
        n, held = self.structure.n, self.structure.n + self.clocks
        embedding = np.zeros((len(tangent), held + self.structure.m, held + len(tangent[0])))
        embedding[:, :held, :held] = np.diag(np.append(self.state_units, [1.0] * self.clocks))
        embedding[:, held:, held:] = self.control_units[:, None] * tangent[:, : self.structure.m]
        embedding[:, n:held, held:] = tangent[:, self.structure.m :]
        return embedding

    def _dynamics(self) -> tuple[np.ndarray, np.ndarray]:
        n, rollout = self.structure.n, self.rollout
        states = self.jacobian[:, :n] / self.state_units[:, None]
        defects = np.zeros((len(states), n + self.clocks))
        defects[:-1, :n] = (rollout.arrivals[:-1] - rollout.states[1:]) / self.state_units
        return np.concatenate([states, self.embedding[:, n : n + self.clocks]], axis=1), defects

    def _smooth_part(self) -> tuple[np.ndarray, ...]:
        """The gradient and the two parts of the Hessian. The last interval takes in the end."""
        n, rollout, sub = self.structure.n, self.rollout, self.sub
        gradient = self.jacobian[:, n].copy()
        hessians = self.embedding.mT @ rollout.intervals.hessian @ self.embedding
        convex, concave = _split_spectrum(hessians)
        last = self.jacobian[-1, :n] / self.state_units[:, None]
        ends = _split_spectrum(rollout.end.hessian * np.outer(self.state_units, self.state_units))
        convex[-1] += last.T @ ends[0] @ last
        concave[-1] += last.T @ ends[1] @ last
        count = self.structure.lengths["terminal_equalities"]
        rows, weights = self.end_jacobian[1 : 1 + count], sub.weights[:count]
        multipliers = sub.duals[:count] + weights * rollout.terminal[:count]
        gradient[-1] += self.end_jacobian[0] + multipliers @ rows
        convex[-1] += rows.T * weights @ rows
        return gradient / self.cost_unit, convex / self.cost_unit, concave / self.cost_unit

    def _hinges(self) -> Hinges:
        """The peaks of each interval, then the end inequalities, which only the last one feels."""
        rollout, sub, (intervals, _, size) = self.rollout, self.sub, self.jacobian.shape
        first, last = self.structure.lengths["terminal_equalities"], rollout.terminal.size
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
        held = n + self.clocks
        gains = self.embedding[:, held:, held:] @ found.gains[..., :n] / self.state_units
        count, paths = self.structure.lengths["terminal_equalities"], rollout.witnesses.shape[-1]
        hinges, peaks = self.cost_unit * found.multipliers, PEAKS_PER_INTERVAL * paths
        missed = rollout.terminal[:count] + self.end_jacobian[1 : 1 + count] @ found.z[-1]
        equalities = sub.duals[:count] + sub.weights[:count] * missed
        terminal = np.append(equalities, hinges[-1, peaks:].sum(1))
        moved = self.jacobian[-1, :n] @ found.z[-1]
        last = np.append(1.0, terminal) @ rollout.end.jacobian + rollout.end.hessian @ moved
        costates = np.vstack([found.costates[1:, :n] * (self.cost_unit / self.state_units), last])
        witnesses = hinges[:, :peaks].reshape(len(hinges), PEAKS_PER_INTERVAL, paths, WITNESSES).mT
        return Step(
            controls=change[:, held : held + m],
            states=change[:, :n],
            clock=float(change[0, n:held].sum()),
            gains=gains,
            seeds=Seeds(costates, witnesses, terminal),
            decrease=self.cost_unit * float(found.decrease),
            gain=self.cost_unit * float(found.decrease + found.gap),
        )
