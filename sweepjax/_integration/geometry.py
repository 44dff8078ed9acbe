"""Questions about the set at one time: is x0 inside, where to start, has the set become empty."""

import math
from typing import NamedTuple

import jax
import numpy as np

from .._compile.program import Program, Task, program, run
from .._contact.contacts import nudge
from .._contact.penalty import Penalty
from .._model.structure import Model, Structure, System

# Larger Jacobians are not formed. Such a crowd starts from x0 itself at every γ.
_JACOBIAN_NUMBERS = 2_000_000
_ON_BOUNDARY = 1e-9


class Local(NamedTuple):
    """ψ at a point, and its Jacobian unless that is too large."""

    values: np.ndarray
    gradients: np.ndarray

    @property
    def slopes(self) -> np.ndarray:
        """|∇ψ_i|."""
        if not self.gradients.size:
            return np.ones_like(self.values)
        return np.maximum(np.linalg.norm(self.gradients, axis=1), 1e-300)


def _local(structure: Structure, inputs: tuple) -> Local:
    data, t, x = inputs
    system = System(structure, data)
    values = system.constraints(t, x)
    if structure.r * structure.n > _JACOBIAN_NUMBERS:
        return Local(values, np.zeros((0, structure.n)))  # type: ignore[arg-type]
    return Local(values, jax.jacfwd(lambda x: system.constraints(t, x))(nudge(x)))  # type: ignore[arg-type]


def look_program(model: Model) -> Program:
    """The compiled function behind `look`."""
    return program(model.structure, "look", _local, (model.data, 0.0, model.problem.x0))


def look(model: Model, t: float, x: np.ndarray) -> Task[Local]:
    """Evaluate the constraints at (t, x)."""
    return (yield from look_program(model).call((model.data, float(t), x)))


def _rounding(local: Local, x: np.ndarray) -> np.ndarray:
    """The values of ψ that count as 0."""
    return _ON_BOUNDARY * local.slopes * (np.abs(x).max() or 1e-3)


def _inward(normals: np.ndarray) -> np.ndarray:
    """The paper's d: the sum of the projections of −∇ψ_j onto the tangent cone, at unit length."""
    if len(normals) == 1:
        return -normals[0] / np.linalg.norm(normals[0])
    from scipy.optimize import nnls  # only corners pay for this import

    direction = np.zeros(normals.shape[1])
    for normal in normals:
        # Moreau's decomposition: take away the projection onto the normal cone.
        direction -= normal + normals.T @ nnls(normals.T, -normal, maxiter=100 * len(normals))[0]
    length = np.linalg.norm(direction)
    return direction / length if length > 1e-9 * np.abs(normals).max() else 0 * direction


class Start:
    """x0, checked, and the start x0^k that it gives to each penalized problem."""

    def __init__(self, model: Model, local: Local) -> None:
        self.model, self.local = model, local
        self.x0 = np.asarray(model.problem.x0)
        rounding, owner = _rounding(local, self.x0), model.structure.owner
        if not np.isfinite(local.values).all():
            index = np.argmin(np.isfinite(local.values))
            raise ValueError(
                f"constraints[{owner(index)}] is {local.values[index]} at t = 0 and x0. "
                "Make it finite, with a finite gradient."
            )
        if (local.values > rounding).any():
            worst = int(np.argmax((local.values - rounding) / local.slopes))
            raise ValueError(
                f"x0 is outside C(0): constraint {owner(worst)} is {local.values[worst]:.6g} "
                "there, and must be <= 0. Move x0 into the set, or check that constraint's sign."
            )
        self.active = np.flatnonzero(local.values >= -rounding)
        self._direction: np.ndarray | None = None

    def shifted(self, penalty: Penalty) -> Task[np.ndarray]:
        """x0 + σ·d if x0 is on the boundary under a finite exponential penalty, and else x0."""
        exponential = penalty.softness.any() and not penalty.barrier
        if not (self.active.size and self.local.gradients.size and exponential):
            return self.x0
        constants, structure = self.model.problem.constants, self.model.structure
        normals = self.local.gradients[self.active]
        if self._direction is None:
            unit = normals / self.local.slopes[self.active, None]
            self._direction = _inward(unit if constants is None else normals)
        softness, log_gain = (structure.for_all(array)[self.active] for array in penalty[:2])
        if constants is None:
            # Far enough for each multiplier to fall from exp(log_gain) to about 1.
            rates = np.maximum(-normals @ self._direction, 0.05 * self.local.slopes[self.active])
            distance = np.max(softness * np.maximum(log_gain, 1.0) / rates)
        else:
            gamma, r = 1 / softness.max(), structure.r
            alpha = max(math.log(constants.eta * gamma / (2 * constants.M)), 0.0) / gamma
            distance = r * constants.M_psi / (2 * constants.eta**2) * (math.log(r) / gamma + alpha)
        # At a small γ the shift can cross the whole set; it must not end nearer another wall.
        for _ in range(40):
            x = self.x0 + distance * self._direction
            values = (yield from look(self.model, 0.0, x)).values
            if values.max() < 0 and (constants is not None or self._deeper(values)):
                return x
            distance /= 2
        return self.x0

    def _deeper(self, values: np.ndarray) -> bool:
        others = np.delete(np.arange(values.size), self.active)
        return bool(np.all(values[others] <= 0.5 * self.local.values[others]))


def checked_start(model: Model) -> Task[Start]:
    """Raise ValueError unless x0 is in C(0)."""
    if not model.structure.r:
        return Start(model, Local(np.zeros(0), np.zeros((0, 0))))
    return Start(model, (yield from look(model, 0.0, np.asarray(model.problem.x0))))


def _conflict(model: Model, t: float, x: np.ndarray, size: float) -> np.ndarray:
    """The constraints that no point near x can meet together at time t; none if some point can."""
    from scipy.optimize import least_squares

    slopes = run(look(model, t, x + 1e-3 * size)).slopes * size

    def excess(step: np.ndarray) -> np.ndarray:
        return np.maximum(run(look(model, t, x + size * step)).values, 0.0) / slopes

    def jacobian(step: np.ndarray) -> np.ndarray:
        local = run(look(model, t, x + size * step))
        return (local.values > 0)[:, None] * local.gradients * (size / slopes[:, None])

    best = np.full(slopes.size, np.inf)
    for offset in (0.0, 0.1):
        step = offset * np.cos(1.0 + np.arange(x.size))
        if np.isfinite(excess(step)).all() and np.isfinite(jacobian(step)).all():
            with np.errstate(all="ignore"):
                found = least_squares(excess, step, jacobian, xtol=1e-14, gtol=None, max_nfev=100)
            best = min(best, found.fun, key=np.max)
    return np.flatnonzero(best > 1e-10) if np.isfinite(best).all() else np.zeros(0, int)


def emptiness(model: Model, early: float, late: float, x: np.ndarray, size: float) -> str | None:
    """If the set is empty near x at time `late`, a message that says since when."""
    structure = model.structure
    if not 0 < structure.r * structure.n <= _JACOBIAN_NUMBERS // 10:
        return None
    conflict = np.unique(structure.owner(_conflict(model, late, x, size)))
    if not conflict.size:
        return None
    while late - early > 1e-7 * late:
        middle = (early + late) / 2
        early, late = (early, middle) if _conflict(model, middle, x, size).size else (middle, late)
    return (
        f"the set C(t) becomes empty at t = {late:.5g}: no point near the state meets "
        f"constraint{'s' * (conflict.size > 1)} {', '.join(map(str, conflict[:8]))}. "
        "End the horizon before then, or change the constraints."
    )
