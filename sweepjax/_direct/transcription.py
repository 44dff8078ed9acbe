"""A chain of stages as a nonlinear program, in units in which its terms are about 1.

    minimize  Σ cost_k(z_k)   subject to   c_k = 0 in some rows, and c_k ≤ 0 in others.

The first rows of c_k are its *links*: the z that stage k hands on, less z_(k+1). Only they join two
stages, and an unknown whose link is not held is chosen anew in the next stage.
"""

import dataclasses
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from .._integration.decision import Decision
from .._model.controls import NoControl
from .stages import Stages, Unknowns

Rows = Float[np.ndarray, "K rows"]
RowMask = Bool[np.ndarray, "K rows"]

# In units of z: the step of a difference of Jacobians, and the move after which it is taken again.
_DIFFERENCE, _STALE = 1e-6, 0.2


class Units(NamedTuple):
    """The typical sizes in a problem."""

    states: Float[np.ndarray, " n"]
    controls: Float[np.ndarray, " m"]
    values: Float[np.ndarray, " k"]
    cost: float
    constraints: Float[np.ndarray, " ends+paths"]


class Expansion(NamedTuple):
    """The derivatives of each stage's terms in its own unknowns."""

    gradients: Float[np.ndarray, "K size"]  # of the cost
    jacobians: Float[np.ndarray, "K rows size"]
    hessians: Float[np.ndarray, "K size size"]  # of the Lagrangian

    def change(self, step: Unknowns) -> Rows:
        """The change of the constraints along a step, to first order."""
        change = (self.jacobians @ step[..., None])[..., 0]
        change[:-1, : step.shape[1]] -= step[1:]
        return change

    def pulled(self, multipliers: Rows) -> Unknowns:
        """The gradient of the constraints, weighted by these multipliers."""
        gradient = (multipliers[:, None] @ self.jacobians)[:, 0]
        gradient[1:] -= multipliers[:-1, : gradient.shape[1]]
        return gradient


@dataclasses.dataclass
class _Curvatures:
    """The Hessian of each output, by differences of its Jacobian near the point `at`."""

    at: Unknowns
    tensor: Float[np.ndarray, "K outputs size*size"]


class Transcription:
    """The constraints that all transcriptions have. Its maker adds those of its own.

    Row j of stage k is output / `scales[k, j]` − `offsets[k, j]`. It is an equality where `equal`
    is set, an inequality where `below` is, and else of no account.
    """

    def __init__(self, stages: Stages, intervals: Int[np.ndarray, " K"], units: Units) -> None:
        self.stages, self.model = stages, stages.model
        self.rows, self.columns = stages.rows, stages.columns
        self.opens = np.diff(intervals, prepend=-1) > 0  # the first stage of each control interval
        timed, shape = self.model.problem.free_time, (stages.count, stages.width)
        self.cost_unit = units.cost
        own = np.ones(stages.scheme.own)
        self.units = np.concatenate(
            [units.states, units.controls, np.ones(int(timed)), units.values, own]
        )
        self.equal, self.below = np.zeros(shape, bool), np.zeros(shape, bool)
        self.scales, self.offsets = np.ones(shape), np.zeros(shape)
        self._curvatures: _Curvatures | None = None
        # The cost also has Σ pulls·(z − anchor)²/2, in units of z.
        self.anchor, self.pulls = np.zeros((stages.count, self.columns.size)), 0 * self.units
        self._hold_shared_rows()

    def _hold_shared_rows(self) -> None:
        structure, rows, columns = self.model.structure, self.rows, self.columns
        self.equal[:-1, : columns.own.start] = True
        self.equal[:-1, columns.u] = ~self.opens[1:, None]
        self.equal[0, rows["start"]] = True
        self.equal[-1, rows["ends"]] = np.arange(structure.ends) < structure.equalities
        self.below[-1, rows["ends"]] = ~self.equal[-1, rows["ends"]]
        self.equal[self.opens, rows["fixed controls"]] = True
        self.below[self.opens, rows["controls"]] = True
        lower, upper = self.bounds()
        limits, fixed = np.append(-lower, upper), np.tile(lower == upper, 2)
        self.equal[0, rows["chosen"]] = fixed
        self.below[0, rows["chosen"]] = np.isfinite(limits) & ~fixed

    def bounds(self) -> Float[np.ndarray, "2 chosen"]:
        """The lower and upper bounds of ln T and of the free values."""
        problem, found = self.model.problem, [np.zeros((2, 0))]
        if problem.free_time:
            shortest = max(problem.horizon.lower, 1e-9 * problem.nominal_horizon)
            found.append(np.log([[shortest], [problem.horizon.upper]]))
        return np.hstack([*found, *([np.array(self.model.ranges)] if self.model.ranges else [])])

    def slopes(self, jacobians: Float[np.ndarray, "K outputs size"]) -> Rows:
        """By how much each row changes with a unit move of z, from the outputs' Jacobians."""
        slopes = np.linalg.norm(jacobians[:, 1:] * self.units, axis=2)
        return np.where(np.isfinite(slopes), slopes, 0.0)

    def scale(self, sizes: Rows) -> None:
        """Measure the rows in these sizes, or as they are where a size is 0."""
        self.scales[:] = np.where(sizes > 0, sizes, 1.0)
        self.scales[:, self.rows["links"]] = self.units
        chosen, (lower, upper) = self.rows["chosen"], self.bounds()
        self.offsets[0, chosen] = np.nan_to_num(np.append(-lower, upper), posinf=0.0)
        self.offsets[0, chosen] /= self.scales[0, chosen]

    def values(self, z: Unknowns) -> tuple[float, Rows]:
        """The cost and the constraints."""
        outputs = self.stages.outputs(z)
        outputs[:-1, 1 : 1 + z.shape[1]] -= z[1:]
        rows = outputs[:, 1:] / self.scales - self.offsets
        pulled = (self.pulls * ((z - self.anchor) / self.units) ** 2).sum() / 2
        return outputs[:, 0].sum() / self.cost_unit + pulled, np.where(
            self.equal | self.below, rows, 0.0
        )

    def violation(self, rows: Rows) -> float:
        """By how much the worst constraint is broken."""
        return float(np.where(self.equal, np.abs(rows), rows).max())

    def seeds(self, multipliers: Rows) -> Float[np.ndarray, "K outputs"]:
        """The weights of the outputs in the Lagrangian, in the problem's own units."""
        weights = self.cost_unit * multipliers / self.scales
        return np.column_stack([np.ones(len(weights)), weights])

    def _by_differences(self, z: Unknowns, jacobians: np.ndarray, seeds: np.ndarray) -> np.ndarray:
        """The Hessians. A stage's differences are kept until it has moved."""
        count, outputs, size = jacobians.shape
        if self._curvatures is None:
            self._curvatures = _Curvatures(z + np.inf, np.zeros((count, outputs, size * size)))
        known = self._curvatures
        (stale,) = np.nonzero((np.abs(z - known.at) > _STALE * self.units).any(1))
        if stale.size:
            steps, base = _DIFFERENCE * self.units, jacobians[stale]
            changes = [self.stages.jacobians(z + step, stale) - base for step in np.diag(steps)]
            tensor = (np.stack(changes, -1) / steps).reshape(stale.size, outputs, -1)
            known.at[stale], known.tensor[stale] = z[stale], np.nan_to_num(tensor, False, 0, 0, 0)
        hessians = (seeds[:, None] @ known.tensor).reshape(count, size, size)
        return (hessians + hessians.mT) / 2

    def expansion(self, z: Unknowns, multipliers: Rows) -> Expansion:
        """The derivatives at z, for the Lagrangian with these multipliers."""
        seeds = self.seeds(multipliers)
        if self.stages.scheme.has_hessians:
            jacobians, hessians = self.stages.hessians(z, seeds)
        else:
            jacobians = self.stages.jacobians(z)
            hessians = self._by_differences(z, jacobians, seeds)
        rows = jacobians[:, 1:] * self.units
        rows /= self.scales[..., None]
        rows[~(self.equal | self.below)] = 0.0
        return Expansion(
            gradients=jacobians[:, 0] * (self.units / self.cost_unit)
            + self.pulls * (z - self.anchor) / self.units,
            jacobians=rows,
            hessians=hessians * (self.units * self.units[:, None] / self.cost_unit)
            + np.diag(self.pulls),
        )

    def decision(self, z: Unknowns, shares: np.ndarray | None) -> Decision:
        """The controls, the horizon and the free values that z holds, within their bounds."""
        problem, columns = self.model.problem, self.columns
        chosen = np.clip(z[0, columns.chosen], *self.bounds())
        horizon = problem.nominal_horizon[()]
        if problem.free_time:
            horizon = np.clip(np.exp(chosen[0]), problem.horizon.lower, problem.horizon.upper)
        return Decision(
            controls=(problem.control_set or NoControl()).project(z[self.opens, columns.u]),
            horizon=horizon,
            shares=shares,
            values=chosen[problem.free_time :] if self.model.structure.k else None,
        )
