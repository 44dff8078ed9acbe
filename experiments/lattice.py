"""A triangular lattice of elastoplastic springs that is stretched, as a sweeping process.

The stresses in equilibrium form a subspace, and each must stay within its yield limit. In an
orthonormal basis of that subspace, the stresses less the elastic response to the load are swept by
a moving polytope (Moreau, 1973).
"""

import numpy as np
from scipy.linalg import null_space
from scipy.spatial import KDTree

import sweepjax as sj


def springs(rows: int = 13, columns: int = 14, seed: int = 0) -> tuple[np.ndarray, ...]:
    """The basis (springs, n), the elastic stresses under a unit load, and the yield limits."""
    row, column = np.divmod(np.arange(rows * columns), columns)
    nodes = np.column_stack([column + row % 2 / 2, row * 0.75**0.5])
    i, j = KDTree(nodes).query_pairs(1.01, output_type="ndarray").T
    stretching = np.zeros((i.size, *nodes.shape))
    stretching[np.arange(i.size), i], stretching[np.arange(i.size), j] = (
        nodes[i] - nodes[j],
        nodes[j] - nodes[i],
    )
    held = (row == 0) | (row == rows - 1)
    basis = null_space(stretching[:, ~held].reshape(i.size, -1).T)
    load = basis @ (basis.T @ stretching[:, row == rows - 1, 1].sum(1))
    return basis, load / np.abs(load).max(), np.random.default_rng(seed).uniform(0.8, 1.2, i.size)


def problem(
    basis: np.ndarray, load: np.ndarray, limits: np.ndarray, horizon: float = 4.0
) -> sj.Problem:
    """The load grows with t, and the first spring yields near t = 1."""
    both, shifts = np.tile(limits, 2), np.append(-load, load)
    return sj.Problem(
        dynamics=lambda t, x, u: 0 * x,
        constraints=sj.sets.Polytope(np.vstack([basis, -basis]), lambda t: both + t * shifts),
        x0=np.zeros(basis.shape[1]),
        horizon=horizon,
    )
