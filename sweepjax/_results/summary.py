"""What a solution and a batch say of themselves, as text for a terminal or a notebook."""

import math
from typing import Any

import numpy as np


def _rounded(value: float, error: float) -> str:
    """The digits of a value whose unit is at least its error."""
    known = value and 0 < error < math.inf
    digits = math.floor(math.log10(abs(value))) - math.ceil(math.log10(error)) + 1 if known else 10
    return f"{value:.{min(max(digits, 2), 10)}g}"


def _seconds(result: Any) -> str:
    compiling = f" + {result.compile_seconds:.1f} s compiling" * (result.compile_seconds > 0.05)
    return f"{result.seconds:.3g} s{compiling}"


def summary(solution: Any) -> dict[str, str]:
    """A line for each thing worth knowing of a `Solution`."""
    one = solution
    lines = {"status": f"{one.status}: {one.message}" if one.message else str(one.status)}
    if math.isfinite(one.cost):
        error = f" ± {one.cost_error:.1e}" * math.isfinite(one.cost_error)
        lines["cost"] = f"{_rounded(one.cost, one.cost_error)}{error}"
    if one.trajectory.constraint_count and math.isfinite(one.penalized_cost):
        apart = abs(one.penalized_cost - one.cost)
        lines["penalized"] = (
            f"{one.penalized_cost:.9g} at gamma = {one.gamma:.4g}, {apart:.1e} from the cost"
        )
    lines["horizon"] = f"{one.horizon:.7g}, in {len(one.controls)} intervals"
    if one.free_values is not None:
        lines["chosen"] = np.array2string(one.free_values, 10_000, 7, threshold=8)
    if one.history:
        lines["residuals"] = f"stationarity {one.stationarity:.1e}, violation {one.violation:.1e}"
    if one.optimal:
        lines["optimal"] = f"locally, with about {one.remaining_gain:.1e} left to gain"
    made, agreed = one.openings
    if made > 1:
        lines["openings"] = f"{agreed} of {made} agreed on the lowest cost"
    if one.starts > 1 and one.minima:
        lines["starts"] = f"{one.minima[0].starts} of {one.starts} agreed on the lowest cost"
        lines["minima"] = ", ".join(f"{m.cost:.7g} ({m.starts}x)" for m in one.minima)
    timed = f", {_seconds(one)}" * math.isfinite(one.seconds)
    return lines | {"work": f"{len(one.history)} stages, {one.evaluations} evaluations{timed}"}


def batch_summary(batch: Any) -> tuple[str, list[tuple[str, ...]], list[str]]:
    """The headline of a `Batch`, a header and rows for its first and last members, and failures."""
    size = len(batch)
    headline = f"{batch.success.sum()} of {size} members succeeded, in {_seconds(batch)}"
    if doubtful := (batch.success & ~batch.optimal).sum():
        headline += f"; {doubtful} of them not shown to be optimal"
    if batch.needs_feedback.any():
        headline += f"; {batch.needs_feedback.sum()} need feedback"
    rows: list[tuple[str, ...]] = [("member", "gamma", "cost", "penalized", "status")]
    for i in sorted({*range(size)[:6], *range(size)[-5:]}):
        costs = f"{batch.cost[i]:.9g}", f"{batch.penalized_cost[i]:.9g}"
        row = str(i), f"{batch.gamma[i]:.4g}", *costs, str(batch.status[i])
        rows.append(("...", "", "", "", "") if i == 5 < size - 5 else row)
    failed = np.flatnonzero(~batch.success)[:3]
    return headline, rows, [f"member {i}: {batch.status[i]}: {batch.message[i]}" for i in failed]
