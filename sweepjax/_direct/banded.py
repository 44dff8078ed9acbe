"""Newton's matrix of a transcription, H + Jᵀ·D·J, which is block tridiagonal.

LAPACK's banded Cholesky method factors it in work that is linear in the stages. It eliminates them
from the last to the first, so each pivot block is the Hessian of the cost to go, as in a Riccati
recursion.
"""

import numpy as np
from jaxtyping import Float

from .stages import Unknowns
from .transcription import Rows


class Banded:
    """The matrix for these Jacobians J, with the stiffness D of each row."""

    def __init__(self, jacobians: Float[np.ndarray, "K rows size"], stiffness: Rows) -> None:
        self.count, _, self.size = jacobians.shape
        size, weighted = self.size, jacobians * stiffness[..., None]
        self._blocks = jacobians.mT @ weighted
        self._blocks[1:] += stiffness[:-1, :size, None] * np.eye(size)
        self._couplings = -weighted[:-1, :size]

    def factor(self, hessians: Float[np.ndarray, "K size size"], damping: float) -> bool:
        """Factor it with these blocks of H + damping·I. False unless it is positive definite."""
        from scipy.linalg import lapack  # slow to import

        count, size = self.count, self.size
        wide = np.zeros((count, size, 3 * size))
        wide[..., :size] = (self._blocks + hessians)[::-1]
        wide[:-1, :, size : 2 * size] = self._couplings[::-1]
        # Each row from its diagonal on is a column of LAPACK's band.
        stage, row, column = wide.strides
        band = np.lib.stride_tricks.as_strided(
            wide, (count, size, 2 * size), (stage, row + column, column)
        ).reshape(-1, 2 * size)
        band[:, 0] += damping
        self._factor, failed = lapack.dpbtrf(band.T, lower=1)
        return not failed

    def solve(self, side: Unknowns) -> Unknowns:
        """The solution for this right-hand side."""
        from scipy.linalg import lapack

        return lapack.dpbtrs(self._factor, side[::-1].ravel(), lower=1)[0].reshape(side.shape)[::-1]

    def pivots(self) -> Float[np.ndarray, "K size size"]:
        """Each stage's block, once all later stages are eliminated."""
        roots, (rows, columns) = np.zeros(self._blocks.shape), np.tril_indices(self.size)
        band = self._factor.T.reshape(self.count, self.size, -1)
        roots[:, rows, columns] = band[:, columns, rows - columns]
        return (roots @ roots.mT)[::-1]
