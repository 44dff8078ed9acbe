"""What a user states of inertia, restitution and friction."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import numpy as np

from .._core.arguments import is_traced, real_array
from .._core.display import repr_with_values
from .mobility import is_symmetric


def _within(name: str, value: Any, most: float) -> Any:
    """A function, or a number or a vector between 0 and `most`."""
    if value is None or callable(value):
        return value
    array = real_array(name, value)
    if array.ndim > 1:
        raise ValueError(f"{name} must be a number or a vector, got shape {array.shape}")
    if not is_traced(array) and ((array < 0) | (array > most)).any():
        wanted = "not be negative" if most == np.inf else f"lie in [0, {most:g}]"
        raise ValueError(f"{name} must {wanted}, got {value!r}")
    return array


class Friction(eqx.Module):
    """A force that opposes sliding, up to a bound. Give either `coefficient` or `limit`.

    Args:
        slip: the sliding velocities, `(t, x, rate) -> (k,)` or `(k, 2)`, affine in `rate`. That is
            the velocities under `inertia`, and x' without. Left out, it is the ready set's own.
        coefficient: Coulomb's μ. `slip` then has a row for each constraint, and the bound is μ
            times the normal force there.
        limit: the bound itself, for dry friction under a known load. It needs no constraint.

    Each of the last two is a number, one for each row of `slip`, or a function of `(t, x, u)`.
    """

    slip: Callable[..., Any] | None
    coefficient: Any
    limit: Any

    __repr__ = repr_with_values

    def __init__(
        self, slip: Callable[..., Any] | None = None, coefficient: Any = None, limit: Any = None
    ) -> None:
        if (coefficient is None) == (limit is None):
            raise ValueError(
                "Friction needs either coefficient, for Coulomb's law at the constraints, or "
                "limit, for a known load"
            )
        if not (callable(slip) or (slip is None and limit is None)):
            raise TypeError(f"Friction slip must be a function of (t, x, rate), got {slip!r}")
        self.slip = slip
        self.coefficient = _within("Friction coefficient", coefficient, np.inf)
        self.limit = _within("Friction limit", limit, np.inf)

    @property
    def bound(self) -> Any:
        """Whichever of `coefficient` and `limit` is given."""
        return self.coefficient if self.limit is None else self.limit


def frictions_of(friction: Any) -> tuple[Friction, ...]:
    """The argument `friction` as a tuple."""
    found = tuple(friction) if isinstance(friction, list | tuple) else (friction,)
    if friction is not None and not all(isinstance(one, Friction) for one in found):
        raise TypeError(f"friction must be an sj.Friction or a list of them, got {friction!r}")
    return () if friction is None else found


def check_inertia_shape(shape: tuple[int, ...], n: int, verb: str = "have") -> None:
    """Raise unless it is that of a diagonal or a matrix, for positions that x can hold."""
    if len(shape) not in (1, 2) or len(set(shape)) > 1 or not 0 < 2 * shape[0] <= n:
        raise ValueError(
            f"inertia must {verb} shape (k,) or (k, k), for a state that starts with k positions "
            f"and their k velocities. x0 has length {n}, and the shape is {shape}"
        )


def _is_definite(matrix: np.ndarray) -> bool:
    sound = np.isfinite(matrix).all() and (matrix.diagonal() > 0).all() and is_symmetric(matrix)
    sizes = np.sqrt(np.abs(matrix.diagonal()))
    return bool(sound and np.linalg.eigvalsh(matrix / sizes / sizes[:, None])[0] > 0)


def check_inverse_inertia(inverse: np.ndarray, where: str) -> None:
    """Raise unless M, which has this inverse there, is symmetric and positive definite."""
    if not _is_definite(inverse):
        raise ValueError(f"inertia must be symmetric and positive definite, but{where} it is not")


def check_contacts(slopes: np.ndarray, owner: Callable[[Any], Any]) -> None:
    """Raise if a constraint has a slope in the velocities."""
    if (rows := np.flatnonzero(np.nan_to_num(slopes).any(1))).size:
        raise ValueError(
            f"under inertia constraints bound the positions, but constraint {owner(rows[0])} "
            "depends on a velocity. State it as one of path_inequalities, for the control to keep."
        )


def checked_inertia(inertia: Any, n: int) -> Any:
    """The argument as None, a function, a diagonal or a matrix. A number is every mass."""
    if inertia is None or callable(inertia):
        return inertia
    array = real_array("inertia", inertia, infinite=True)
    array = array * np.ones(n // 2) if not (array.ndim or n % 2) else array
    check_inertia_shape(array.shape, n)
    if not (is_traced(array) or _is_definite(np.diag(array) if array.ndim == 1 else array)):
        raise ValueError(f"inertia must be symmetric and positive definite, got {array.tolist()}")
    return array


def checked_restitution(restitution: Any) -> Any:
    """The argument as None, a function or an array."""
    return _within("restitution", restitution, 1.0)
