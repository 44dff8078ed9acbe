"""The peers for large systems: cromosim's projection for a crowd, and NNLS for a polytope.

cromosim is under the GPL, so it is only called.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.optimize import nnls
from scipy.spatial import KDTree


def _contacts(centres: np.ndarray, radii: np.ndarray, walls: np.ndarray, reach: float) -> Any:
    """Rows (i, j, gap, unit vector) for all gaps under `reach`. A wall's j is −1.

    As cromosim wants it, the vector points toward a person j, but away from a wall.
    """
    i, j = KDTree(centres).query_pairs(2 * radii.max() + reach, output_type="ndarray").T
    along, offsets = walls[:, 1] - walls[:, 0], centres[:, None] - walls[:, 0]
    shares = np.clip((offsets * along).sum(2) / (along**2).sum(1), 0, 1)
    discs = np.repeat(np.arange(len(centres)), len(walls))
    vectors = np.vstack(
        [centres[j] - centres[i], (offsets - shares[..., None] * along).reshape(-1, 2)]
    )
    distances = np.linalg.norm(vectors, axis=1)
    gaps = distances - np.append(radii[i] + radii[j], radii[discs])
    table = np.column_stack(
        [
            np.append(i, discs),
            np.append(j, -np.ones_like(discs)),
            gaps,
            vectors / distances[:, None],
        ]
    )
    return table[gaps < reach]


def deepest_overlap(path: np.ndarray, radii: np.ndarray, walls: np.ndarray) -> float:
    """Of a person with another or with a wall, over a stack of states, in mean radii."""
    gaps = (_contacts(x.reshape(-1, 2), radii, walls, 0.0)[:, 2] for x in path)
    return max(np.abs(gap).max(initial=0.0) for gap in gaps) / radii.mean()


def walk(
    field: Callable[[np.ndarray], Any],
    x0: np.ndarray,
    radii: np.ndarray,
    walls: np.ndarray,
    step: float,
    steps: int,
) -> tuple[np.ndarray, float]:
    """The states and the running cost. `field(x)` gives the desired velocities and its rate."""
    from cromosim.micro import projection

    path, cost = [x0], 0.0
    for _ in range(steps):
        centres, (desired, rate) = path[-1].reshape(-1, 2), map(np.asarray, field(path[-1]))
        # The fewer contacts, the faster. These are all that two people at unit speed can close.
        contacts = _contacts(centres, radii, walls, 2 * step)
        people = np.column_stack([centres, radii, np.ones_like(radii)])
        velocities = projection(step, people, contacts, np.reshape(desired, (-1, 2)))[2]
        path.append(path[-1] + step * np.ravel(velocities))
        cost += step * float(rate)
    return np.array(path), cost


def catch_up(
    normals: np.ndarray, offsets: Callable[[float], np.ndarray], times: np.ndarray
) -> np.ndarray:
    """Moreau's scheme from 0, projecting by Lawson and Hanson's least-distance problem."""
    x, target = np.zeros(normals.shape[1]), np.eye(normals.shape[1] + 1)[-1]
    for t in times[1:]:
        excess, move = normals @ x - offsets(t), 0 * x
        working = excess > 0  # the faces that matter, which more may join
        while working.any():
            matrix = np.vstack([-normals[working].T, excess[working]])
            residual = matrix @ nnls(matrix, target, maxiter=100 * len(normals))[0] - target
            move = -residual[:-1] / residual[-1]
            if not (broken := (excess + normals @ move > 1e-10) & ~working).any():
                break
            working |= broken
        x = x + move
    return x
