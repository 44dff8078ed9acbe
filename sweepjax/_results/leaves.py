"""A solution as a pytree: the arrays that a traced solve makes, which any other can give too.

Their shapes follow from the problem and N alone. So a plain solution can start a `scan`, or be the
first guess of a jitted step, whose later guesses come from traced solves.
"""

import dataclasses
import math
from typing import Any, NamedTuple

import jax
import numpy as np

from .._core.arguments import is_traced
from .._core.status import Status
from .._integration.sampling import samples_for
from .._model.frozen import data_of, is_data
from .._transcription.guess import Resumption
from .resampling import at_times
from .solution import History, Solution
from .trajectory import Trajectory

_MESSAGES = {
    Status.SUCCESS: "",
    Status.INACCURATE: (
        "the cost is not shown to be within tol of the sweeping process's. Use more substeps, or "
        "the default integrator, or loosen tol."
    ),
    Status.BUDGET_EXHAUSTED: (
        "the evaluations or the schedule's stages were used up. Solve again with this solution "
        "as the guess, or raise max_evaluations."
    ),
    Status.INVALID_INPUT: (
        "a number is NaN or out of its range, or x0 is well outside C(0). A plain solve names it."
    ),
}


class Leaves(NamedTuple):
    """The fields of a `Solution` that go through a transformation."""

    controls: Any
    cost: Any
    cost_error: Any
    penalized_cost: Any
    gamma: Any
    stationarity: Any
    violation: Any
    horizon: Any
    times: Any
    x0: Any
    free_values: Any
    remaining_gain: Any
    terminal_multipliers: Any
    path_multipliers: Any
    maximum_residual: Any
    code: Any
    optimal: Any
    needs_feedback: Any
    iterations: Any
    evaluations: Any
    starts: Any
    resumption: Resumption
    trajectory: Trajectory
    costates: Any
    gains: Any
    params: Any  # their arrays


@dataclasses.dataclass(frozen=True)
class Skeleton:
    """The containers of params, and those of their leaves that are no arrays."""

    tree: Any
    others: tuple = dataclasses.field(compare=False)

    @classmethod
    def of(cls, params: Any) -> "Skeleton":
        """That of these params."""
        leaves, tree = jax.tree.flatten(params)
        return cls(tree, tuple(None if is_data(leaf) else leaf for leaf in leaves))

    def filled(self, arrays: Any) -> Any:
        """params with these arrays."""
        given = iter(arrays)
        return self.tree.unflatten(next(given) if leaf is None else leaf for leaf in self.others)


def _status(leaves: Leaves) -> Any:
    if is_traced(leaves.code):
        raise TypeError("a traced solution has no status or message yet. Use its code or success.")
    return np.vectorize(Status.from_code, otypes=[object])(leaves.code)[()]


def _message(status: Status) -> str:
    return _MESSAGES.get(status, f"it ended as {status}. A plain solve says why.")


def solution_from(skeleton: Skeleton, parts: Any) -> Solution:
    """JAX may put anything in place of the arrays, so none is looked at."""
    from .report import device_name

    leaves, solution = Leaves(*parts), object.__new__(Solution)
    vars(solution).update(
        leaves._asdict(),
        leaves=(leaves, skeleton),
        from_leaves=True,
        params=skeleton.filled(leaves.params),
        status=lambda: _status(leaves),
        message=lambda: np.vectorize(_message, otypes=[object])(_status(leaves))[()],
        history=History(),
        minima=[],
        seconds=math.nan,
        compile_seconds=math.nan,
        device=device_name(),
        make_penalized=lambda: None,
        make_sensitivity=None,
        make_gains=lambda compute: leaves.gains if np.any(leaves.gains) else None,
    )
    del vars(solution)["gains"]  # the leaf is 0 where there are none, and the property tells so
    return solution


def _resampled(solution: Solution) -> tuple[Trajectory, np.ndarray]:
    """The trajectory and the costates at the times of a traced solve's samples."""
    path, count = solution.trajectory, len(solution.controls)
    each = samples_for(count)
    ts = np.interp(np.arange(each * count + 1) / each, np.arange(count + 1), solution.times)
    costates = np.stack([np.interp(ts, path.ts, column) for column in solution.costates.T], 1)
    scalars: dict[str, Any] = {"cost": np.asarray(path.cost), "code": np.asarray(path.code)}
    return dataclasses.replace(
        at_times(path, ts), **scalars, times=solution.times, dense=None
    ), costates


def leaves_of(solution: Solution) -> Leaves:
    """The arrays of any solution."""
    return Leaves(*(part for _, part in _flattened(solution)[0]))


def _flattened(solution: Solution) -> tuple[list, Skeleton]:
    if "leaves" not in vars(solution):
        plain = [getattr(solution, name) for name in Leaves._fields[:-4]]
        path, costates = _resampled(solution)
        gains = solution._feedback(False)
        leaves = Leaves(
            *jax.tree.map(np.asarray, plain), path, costates, gains, data_of(solution.params)
        )  # type: ignore[call-arg]
        vars(solution)["leaves"] = leaves, Skeleton.of(solution.params)
    leaves, skeleton = vars(solution)["leaves"]
    return [
        (jax.tree_util.GetAttrKey(name), part) for name, part in leaves._asdict().items()
    ], skeleton


jax.tree_util.register_pytree_with_keys(Solution, _flattened, solution_from)
