"""What the multipliers of a branch's minimum say: costates, and derivatives of the optimal cost.

They are those of Newton's last step. The shifts, which are read off the rows, have half the digits.
"""

from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from .._integration.adjoint import PEAKS_PER_INTERVAL
from .._integration.decision import Decision
from .._integration.paths import Path
from .._model.free import spread
from .._model.structure import Model, own_arrays
from .._rollout.records import NO_GUARD, Kind
from .._transcription.guess import Duals
from .branch import Branch
from .finish import Minimum, minimized
from .held import PLACES
from .interior import Ending
from .transcription import Units

_ACCURACIES = 1e-8, 1e-6  # the second is for a branch whose redundant rows disagree by more


class Stationary(NamedTuple):
    """What a solution keeps of its minimum."""

    duals: Duals
    gradient: Decision  # of the Lagrangian without the bounds of U, in the controls alone
    units: Units


def _positions(decision: Decision, shares: np.ndarray) -> np.ndarray:
    """Shares of the horizon, counted in control intervals."""
    return np.interp(shares * decision.horizon, decision.times, np.arange(len(decision.times)))


def stationary(found: Minimum, units: Units) -> Stationary:
    """Each multiplier of a path inequality goes to the half of the interval in which it acts."""
    branch, z, decision = found.branch, found.method.z, Decision.of(found.policy)
    seeds = branch.seeds(found.method.multipliers)[:, 1:]
    rows, columns = branch.rows, branch.columns
    starts, lengths = z[:, columns.own].T
    shares = starts[:, None] + (lengths * branch.stages.descriptions.share)[:, None] * PLACES
    first = PEAKS_PER_INTERVAL * branch.tape.breakpoint[:, None]
    halves = (PEAKS_PER_INTERVAL * _positions(decision, shares)).astype(int)
    halves = np.clip(halves, first, first + PEAKS_PER_INTERVAL - 1)
    paths = branch.model.structure.lengths["path_inequalities"]
    peaks = np.zeros((PEAKS_PER_INTERVAL * len(decision.controls), paths))
    np.add.at(peaks, halves, seeds[:, rows["paths"]].reshape(*halves.shape, paths))

    (firsts,), bounds = np.nonzero(branch.opens), np.r_[rows["fixed controls"], rows["controls"]]
    normals = branch.stages.jacobians(z, firsts)[:, 1 + bounds, columns.u]
    gradient = -(seeds[firsts][:, bounds, None] * normals).sum(1)
    return Stationary(Duals(seeds[-1, rows["ends"]], peaks), Decision(gradient, 0.0), units)


def _solved_again(
    model: Model, decision: Decision, path: Path, units: Units
) -> tuple[Branch, np.ndarray, np.ndarray]:
    """The branch of an optimum's own path, its z, and its seeds, which are NaN if it is not solved.

    A last step of no length is added, so that the state at T has a link and a multiplier too.
    """
    tape = jax.tree.map(lambda part: np.concatenate([part, part[-1:]]), path.tape)
    tape.kind[-1], tape.guard[-1], tape.start[-1] = Kind.STEP, NO_GUARD, tape.time[-1]
    tape.length[-1] = 0.0
    branch = Branch(model, path.ys[0, : model.structure.n], decision, tape, units)
    for accuracy in _ACCURACIES:
        method, ending = minimized(branch, accuracy)
        seeds = branch.seeds(method.multipliers)
        if ending is Ending.CONVERGED:
            return branch, method.z, seeds
    return branch, method.z, np.nan * seeds


def adjoints(
    model: Model, decision: Decision, path: Path, units: Units
) -> Float[np.ndarray, "nodes n"]:
    """∂(cost)/∂x at the nodes of an optimum's path."""
    branch, _, seeds = _solved_again(model, decision, path, units)
    rows = seeds[:, 1:]
    values = np.vstack([-rows[0, branch.rows["start"]], rows[:-1, branch.columns.x]])
    return values[path.pieces]


def slopes(model: Model, decision: Decision, path: Path, units: Units) -> list[np.ndarray]:
    """The derivatives of the optimal cost in x0 and the arrays of params, by the envelope theorem.

    A free value gets those of its bounds.
    """
    (branch, z, seeds), structure = _solved_again(model, decision, path, units), model.structure
    gradient = structure.unpack(branch.stages.slopes(z, seeds))
    arrays = list(own_arrays(gradient))
    lower, upper = seeds[0, 1:][branch.rows["chosen"]].reshape(2, -1)[:, model.problem.free_time :]
    return spread(arrays, structure.free, lower - upper)
