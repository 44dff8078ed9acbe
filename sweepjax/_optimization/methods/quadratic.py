"""The quadratic model of the augmented Lagrangian around a rollout, in the problem's own scales.

The model's state s is x, and its control v is u. Both have further *carried* entries. The first
interval chooses τ = ln T and the free values as controls, and hands them on as states. On an uneven
grid, each interval chooses its span, and hands on the time at which it ends.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._contact.linear import matmul, matvec
from ..._core.spectrum import split_spectrum
from ..._integration.adjoint import PEAKS_PER_INTERVAL
from ..._integration.decision import Decision
from ..._integration.shooting import Rollout, Seeds
from ..._integration.witnesses import WITNESSES
from ..._model.controls import Inequalities
from .method import Task
from .riccati import Bounds, Hinges, Minimizer, Quadratic

_CLOSING = 1e6  # the weight that makes the spans add up to the horizon


class Step(NamedTuple):
    """The minimum of the model, in the problem's units."""

    controls: Any
    states: Any
    clock: Any  # the change of ln T
    values: Any
    spans: Any
    gains: Any
    seeds: Seeds  # the multipliers there
    decrease: Any


def _pulled_back(hessian: Array, jacobian: Array) -> Array:
    return matmul(jacobian.mT, matmul(hessian, jacobian))


class LocalModel:
    """Builds the `Quadratic` of a rollout, and reads its minimum."""

    def __init__(
        self, task: Task, rollout: Rollout, decision: Decision, state_units: Array, cost_unit: Array
    ) -> None:
        self.structure, self.variables, self.sub = task.structure, task.variables, task.sub
        self.rollout, self.state_units, self.cost_unit = rollout, state_units, cost_unit
        n, self.count = task.structure.n, task.rows
        self.timed = int(task.variables.problem.free_time)
        self.uneven = int(decision.shares is not None)
        # Where the free values lie, in the z of `Chart` and in s.
        self.values = slice(n + self.timed, n + self.timed + task.structure.k)
        self.held = self.values.stop + self.uneven  # the length of s
        self.value_units = np.zeros(0) if decision.values is None else task.sub.room.values[3]
        numbers = np.arange(self.count)[:, None, None]
        self.first, self.last = numbers == 0, numbers == self.count - 1
        self.control_units = self._control_units()
        bounds, tangent = self._bounds(decision)
        self.embedding, carried = self._embedding(tangent)
        self.jacobian = matmul(rollout.intervals.jacobian, self.embedding)
        self.end_point = jnp.vstack([self.jacobian[-1, :n], self.embedding[-1, self.values]])
        self.end_jacobian = matmul(rollout.end.jacobian, self.end_point)
        dynamics = jnp.concatenate([self.jacobian[:, :n] / state_units[:, None], carried], axis=1)
        defects = (rollout.arrivals[:-1] - rollout.states[1:]) / state_units
        defects = jnp.pad(defects, ((0, 1), (0, self.held - n)))
        hinges = self.hinges(self.sub.duals, self.sub.weights)
        self.quadratic = Quadratic(
            dynamics, defects, *self._smooth_part(tangent), bounds, hinges, 0.0
        )

    def _control_units(self) -> Array:
        """Where U sets no scale, the controls in use do."""
        variables, scale = self.variables, self.variables.control_set.scale
        units = jnp.maximum(
            variables.unit, jnp.abs(self.rollout.controls - variables.middle).max(0)
        )
        # One factor for each group keeps a ball round and a simplex flat.
        groups = variables.control_set.groups
        return ((groups == groups[:, None]) * units / scale).max(1, initial=0.0) * scale

    def _ranges(self, decision: Decision) -> Array:
        """How far down and up each carried control may go in each interval, (2, N, carried)."""
        room, once = self.sub.room, [jnp.zeros((2, 0))]
        if self.timed:
            ratios = jnp.array(self.variables.times)[:, None] / decision.horizon
            once.append(jnp.log(jnp.minimum(ratios, 1e9)))
        if decision.values is not None:
            once.append((room.values[1:3] - decision.values) / self.value_units)
        ranges = jnp.pad(jnp.hstack(once)[:, None], ((0, 0), (0, self.count - 1), (0, 0)))
        if not self.uneven:
            return ranges
        spans = room.spans - self.count * jnp.diff(decision.shares)
        return jnp.concatenate([ranges, spans[..., None]], axis=2)

    def _bounds(self, decision: Decision) -> tuple[Bounds, Array]:
        """U and the other bounds, and for each interval the projector onto what may move."""
        control_set, controls = self.variables.control_set, self.rollout.controls
        own, stretch = control_set.inequalities(controls), self.control_units / control_set.scale
        own = own._replace(slopes=own.slopes * stretch, curvatures=own.curvatures * stretch**2)
        low, high = self._ranges(decision)
        free, eye, values = low < high, np.eye(low.shape[1]), jnp.hstack([low, -high])
        real = jnp.tile(free, 2) & jnp.isfinite(values)  # any other bound stands as −1 ≤ 0
        slopes = np.vstack([-eye, eye]) * real[..., None]
        carried = Inequalities(jnp.where(real, values, -1.0), slopes, 0 * slopes[0], eye)
        values, slopes, curvatures, tangent = Inequalities.product([own, carried])
        tangents = tangent * jnp.hstack([np.ones(controls.shape), free])[:, None]
        return Bounds(values, matmul(slopes, tangents), curvatures), tangents

    def _embedding(self, tangent: Array) -> tuple[Array, Array]:
        """∂z/∂(s, v) in each interval for the z of `Chart`, and the carried part of the next s."""
        n, m, held, count = self.structure.n, self.structure.m, self.held, self.count
        cut, eye = self.values.stop - n, np.eye(held, held + tangent.shape[1])
        moves = jnp.pad(tangent, ((0, 0), (0, 0), (held, 0)))
        ends_at_horizon = self.last & (np.arange(held - n) >= cut)[:, None]
        carried = (eye[n:] + moves[:, m:]) * ~ends_at_horizon
        units = jnp.hstack([np.ones(self.timed), self.value_units, np.ones(self.uneven) / count])
        after = units[:, None] * carried
        start = matmul(self.rollout.start_jacobian, after[:, self.timed : cut])
        x = self.state_units[:, None] * eye[:n] + self.first * start
        begins = np.tile(eye[n + cut :] / count, (count, 1, 1))
        u = self.control_units[:, None] * moves[:, :m]
        return jnp.concatenate([x, after[:, :cut], begins, after[:, cut:], u], axis=1), carried

    def _smooth_part(self, tangent: Array) -> tuple[Array, Array, Array]:
        """The gradient and the two parts of the Hessian. The last interval takes in the end."""
        rollout, sub, count = self.rollout, self.sub, self.structure.equalities
        units = jnp.append(self.state_units, self.value_units)
        hessians = _pulled_back(rollout.intervals.hessian, self.embedding)
        end, size = rollout.end.hessian * units * units[:, None], units.size
        stack = jnp.concatenate([hessians, jnp.pad(end, (0, len(hessians[0]) - size))[None]])
        parts = jnp.stack(split_spectrum(stack)) / self.cost_unit
        ends = _pulled_back(parts[:, -1:, :size, :size], self.end_point / units[:, None])
        convex, concave = parts[:, :-1] + self.last * ends
        rows, weights = self.end_jacobian[1 : 1 + count], sub.weights[:count]
        multipliers = sub.duals[:count] + weights * rollout.terminal[:count]
        slope = self.end_jacobian[0] + matvec(rows.T, multipliers)
        gradient = (self.jacobian[:, self.structure.n] + self.last[:, 0] * slope) / self.cost_unit
        convex += self.last * matmul(rows.T * weights, rows) / self.cost_unit
        # What may not move gets a unit curvature.
        convex += jnp.pad(np.eye(tangent.shape[1]) - tangent, ((0, 0), *[(self.held, 0)] * 2))
        if self.uneven:
            total = np.eye(len(slope))[[self.held - 1, -1]].sum(0)
            convex += self.last * np.outer(total, total) * _CLOSING * tangent[-1, -1, -1]
        return gradient, convex, concave

    def hinges(self, duals: Array, weights: Array) -> Hinges:
        """The peaks of each interval, then the end inequalities, which only the last one feels."""
        rollout, count, size = self.rollout, self.count, self.jacobian.shape[2]
        first, last = self.structure.equalities, rollout.terminal.size
        shape = count, rollout.witnesses[0].size // WITNESSES, WITNESSES
        shifts, weights = duals / weights, weights / self.cost_unit
        values = rollout.witnesses.mT.reshape(shape) + shifts[last:].reshape(*shape[:2], 1)
        slopes = self.jacobian[:, self.structure.n + 1 :].reshape(*rollout.witnesses.shape, size)
        slopes = slopes.swapaxes(2, 3).reshape(*shape, size)
        peaks = values, slopes, weights[last:].reshape(shape[:2])
        ends, each = (rollout.terminal + shifts[:last])[first:, None], np.ones((WITNESSES, 1))
        at_end = (
            jnp.where(self.last, ends * each.T, -1.0),
            self.last[..., None] * self.end_jacobian[1 + first :, None] * each,
            jnp.where(self.last[:, 0], weights[first:last], 1.0),
        )
        return Hinges(*(jnp.concatenate(both, axis=1) for both in zip(peaks, at_end, strict=True)))

    def step(self, found: Minimizer) -> Step:
        """The model's minimum in the problem's units."""
        n, m, rollout, sub = self.structure.n, self.structure.m, self.rollout, self.sub
        change = matvec(self.embedding, found.z)
        controls = slice(change.shape[1] - m, None)
        gains = matmul(self.embedding[:, controls, self.held :], found.gains[..., :n])
        count, paths = self.structure.equalities, rollout.witnesses.shape[-1]
        hinges, peaks = self.cost_unit * found.multipliers, PEAKS_PER_INTERVAL * paths
        missed = rollout.terminal[:count] + matvec(self.end_jacobian[1 : 1 + count], found.z[-1])
        equalities = sub.duals[:count] + sub.weights[:count] * missed
        terminal = jnp.append(equalities, hinges[-1, peaks:].sum(1))
        last = matvec(rollout.end.jacobian.T, jnp.append(1.0, terminal))
        last += matvec(rollout.end.hessian, matvec(self.end_point, found.z[-1]))
        costates = found.costates[1:, :n] * (self.cost_unit / self.state_units)
        witnesses = hinges[:, :peaks].reshape(self.count, PEAKS_PER_INTERVAL, paths, WITNESSES).mT
        times = change[:, self.values.stop :]
        return Step(
            controls=change[:, controls],
            states=change[:, :n],
            clock=change[0, n : n + self.timed].sum(),
            values=change[0, self.values],
            spans=self.count * (times[:, 1] - times[:, 0]) if self.uneven else None,
            gains=gains / self.state_units,
            seeds=Seeds(jnp.vstack([costates, last[:n]]), witnesses, terminal),
            decrease=self.cost_unit * found.decrease,
        )
