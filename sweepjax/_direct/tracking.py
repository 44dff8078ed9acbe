"""Feedback that holds the real process near the path of a transcription."""

import numpy as np

from .._integration.feedback import Policy
from .banded import Banded
from .interior import InteriorPoint

# The weights of a control and of the last state, beside that of a state throughout.
_CONTROL_WEIGHT, _END_WEIGHT = 0.1, 0.25
_RIGID = 1e9


def tracking_policy(
    method: InteriorPoint, laws: tuple[str, ...], chosen: slice, shares: np.ndarray | None
) -> Policy:
    """The gains of a linear-quadratic regulator along the method's iterate.

    The links hold, and so do the kinds of rows that are `laws` of the process. The constraints that
    the problem asks for do not count, since gains that kept them exactly would be huge.
    An interval chooses its control, and the `chosen` columns of z. With no laws, the
    transcription's own unknowns stay as they are.
    """
    program, z, columns = method.program, method.z, method.program.columns
    (count, size), (multipliers, slacks) = z.shape, method.estimates(method.rows)
    stiffness = program.equal * _RIGID
    stiffness[program.below] = np.minimum(100 * count * multipliers[program.below] / slacks, _RIGID)
    for name, rows in program.rows.items():
        stiffness[:, rows] *= name in ("links", *laws)
    weights = np.full((count, size), 1e-6)
    weights[:, columns.x], weights[:, columns.u] = 1.0, _CONTROL_WEIGHT
    if not laws:
        weights[:, columns.own] = _RIGID
    weights[-1, columns.x] += _END_WEIGHT * count
    jacobians = np.nan_to_num(program.expansion(z, 0 * multipliers).jacobians, False, 0, 0, 0)
    matrix, gains = Banded(jacobians, stiffness), np.zeros((program.opens.sum(), size, size))
    # Rounding errors of the stiff rows may call for some damping.
    if any(matrix.factor(weights[..., None] * np.eye(size), 10.0**k) for k in range(-5, 6)):
        free = np.r_[columns.u, chosen]
        pivots = matrix.pivots()[program.opens][:, free]
        gains[:, free] = -np.linalg.solve(pivots[..., free], pivots)
    gains = (gains * program.units[:, None] / program.units)[:, columns.u, columns.x]
    decision = program.decision(z, shares)
    return Policy(
        controls=decision.controls,
        states=z[program.opens, columns.x],
        gains=gains,
        horizon=decision.horizon,
        shares=shares,
        values=decision.values,
    )
