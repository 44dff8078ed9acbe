"""Questions about the set at one time: is x0 inside, where to start, has the set become empty."""

import functools
import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from .._compile.program import Program, program
from .._contact.cone import Cone
from .._contact.penalty import Penalty, normal_cone
from .._contact.rows import Rows, nudge
from .._contact.stage import settled
from .._core.arguments import library
from .._core.status import Status
from .._mechanics.terms import Mechanics
from .._model.mechanics import check_contacts, check_inverse_inertia
from .._model.mobility import check_values, is_symmetric, root, times
from .._model.problem import Problem
from .._model.structure import Model, Structure, System
from ..sets._base import parts_of
from ..sets._floor_walls import FloorWalls

# Larger Jacobians are not formed. Such a crowd starts from x0 itself at every γ.
_JACOBIAN_NUMBERS = 2_000_000
ON_BOUNDARY = 1e-9  # of the state's size
_ROUNDED = 1e-3  # of the motion: a start this near the set was meant to be in it
HALVINGS = 40  # of a shift that crosses the whole set, or ends nearer another wall


class Local(NamedTuple):
    """ψ at a point, its Jacobian unless that is too large, and the mobility."""

    values: np.ndarray
    gradients: np.ndarray
    mobility: Any = None  # under inertia, that of the positions
    elements: Any = None  # see `Mechanics.sensitivities`

    @property
    def slopes(self) -> np.ndarray:
        """|∇ψ_i|."""
        if not self.gradients.size:
            return np.ones_like(self.values)
        xp = library(self.gradients)
        return xp.maximum(xp.linalg.norm(self.gradients, axis=1), 1e-300)


def local_at(system: System, t: Any, x: Any) -> Local:
    """`look` inside compiled code."""
    structure = system.structure
    gradients = [jnp.zeros((0, structure.n))]
    if structure.r * structure.n <= _JACOBIAN_NUMBERS:
        parts = zip(system.parts, structure.layout.lengths, strict=True)
        gradients += [Rows(system).gradients(*part, t, nudge(x)) for part in parts]
    local = Local(system.constraints(t, x), jnp.concatenate(gradients), system.mobility(t, x))  # type: ignore[arg-type]
    if not structure.has_events:
        return local
    law, k = Mechanics(structure, system.problem, normal_cone(0)), structure.elements.positions
    mobility = jnp.pad(law.moved(t, x, jnp.eye(k)), (0, structure.n - k)) if k else local.mobility
    return local._replace(mobility=mobility, elements=law.sensitivities(t, x))


def _local(structure: Structure, inputs: tuple) -> Local:
    return local_at(System(structure, inputs[0]), *inputs[1:])


def look_program(model: Model) -> Program:
    """The compiled function behind `look`."""
    return program(model.structure, "look", _local, (model.data, 0.0, model.problem.x0))


def look(model: Model, t: float, x: np.ndarray) -> Local:
    """Evaluate the constraints at (t, x)."""
    return look_program(model)((model.data, float(t), x))


def _settle(structure: Structure, inputs: tuple) -> Any:
    problem = structure.unpack(inputs[0])
    return settled(Cone(structure, problem, inputs[1]), problem.x0)


def entry(model: Model, penalty: Penalty) -> np.ndarray:
    """x0 after the penalty's lead, or NaN if it cannot be brought into the set."""
    if not model.structure.r:
        return model.problem.x0
    rigid = model.structure.elements.positions  # as in `Hybrid.settled`
    inputs = model.data, normal_cone(model.structure.penalties) if rigid else penalty
    x, code = program(model.structure, "entry", _settle, inputs)(inputs)
    if code == Status.CONTACT_OVERFLOW.code and model.grow():
        return entry(model, penalty)
    return np.full_like(x, np.nan) if code else x.copy()


def rounding(local: Local, x: Any) -> Any:
    """The values of ψ that count as 0."""
    return ON_BOUNDARY * local.slopes * (abs(x).max() + 1e-3 * ~x.any())


def _onto_cone(edges: np.ndarray, vector: np.ndarray) -> np.ndarray:
    """The nearest point of the cone that these rows span."""
    if len(edges) < 2:
        return np.maximum(edges @ vector, 0.0) / ((edges**2).sum(1) + 1e-300) @ edges
    from scipy.optimize import nnls  # slow to import

    return nnls(edges.T, vector, maxiter=100 * len(edges))[0] @ edges


def _inward(normals: np.ndarray) -> np.ndarray:
    """The paper's d: the sum of the projections of −∇ψ_j onto the tangent cone, at unit length."""
    direction = np.zeros(normals.shape[1])
    for index, normal in enumerate(normals):
        # Moreau's decomposition: take away the projection onto the normal cone.
        direction -= normal + _onto_cone(np.delete(normals, index, 0), -normal)
    length = np.linalg.norm(direction)
    return direction / length if length > 1e-9 * np.abs(normals).max() else 0 * direction


def _freedom(local: Local, equalities: np.ndarray) -> np.ndarray | None:
    """Columns that span the moves which the set can make within its equalities; None for all."""
    if local.mobility is None and not equalities.any():
        return None
    basis = times(root(local.mobility), np.eye(local.gradients.shape[1]))
    held = local.gradients[equalities] @ basis
    return basis - basis @ np.linalg.pinv(held, 1e-10) @ held


def _signed(model: Model, values: np.ndarray) -> np.ndarray:
    """By how much each constraint is broken; negative where it has room."""
    layout = model.structure.layout
    return np.where(layout.equalities, np.abs(values), values) if any(layout.equal) else values


def distance_for(
    problem: Problem,
    structure: Structure,
    local: Local,
    active: Any,
    direction: Any,
    penalty: Penalty,
) -> Any:
    """How far the start is shifted at first: the paper's σ_k, if its constants are given."""
    xp, constants = library(direction), problem.constants
    softness, log_gain = (structure.layout.for_all(array) for array in penalty[:2])
    if constants is None:
        # Far enough for each multiplier to fall from exp(log_gain) to about 1.
        rates = xp.maximum(-(local.gradients * direction).sum(1), 0.05 * local.slopes)
        return (active * softness * xp.maximum(log_gain, 1.0) / rates).max()
    gamma, r = 1 / (active * softness).max(), structure.r
    alpha = xp.maximum(xp.log(constants.eta * gamma / (2 * constants.M)), 0.0) / gamma
    return r * constants.M_psi / (2 * constants.eta**2) * (math.log(r) / gamma + alpha)


def _how_far_out(model: Model, x0: np.ndarray, distance: float, row: int) -> str:
    """A start's distance from a constraint beside the size of the motion, and what to do."""
    system, horizon = System(model.structure, model.problem), model.problem.nominal_horizon
    limits = system.control_set
    controls = (limits.project(limits.middle + side * limits.scale) for side in (-1, 0, 1))
    speeds = [np.linalg.norm(system.apply(model.problem.dynamics, 0.0, x0, u)) for u in controls]
    first, last = (look(model, t, x0) for t in (0.0, horizon))
    swept = abs(last.values[row] - first.values[row]) / first.slopes[row]
    motion = np.nan_to_num([horizon * np.array(speeds).max(), swept], posinf=0.0).max()
    beside = f", where the state or the set moves by about {motion:.2g}" * bool(motion)
    mend = "Move x0 into the set, check that constraint's sign, or pass project_start=True."
    if distance < _ROUNDED * motion:
        mend = "If that comes of rounding its digits, pass project_start=True."
    return f"That is a distance of {distance:.2g}{beside}. {mend}"


class Start:
    """x0 within C(0), checked, and the start x0^k that it gives to each penalized problem."""

    def __init__(self, model: Model, x0: np.ndarray, local: Local) -> None:
        self.model, self.x0, self.local = model, x0, local
        # A start that has jumped carries the rounding errors of where it came from.
        noise, owner = rounding(local, np.append(x0, model.problem.x0)), model.structure.owner
        if not np.isfinite(local.values).all():
            index = np.argmin(np.isfinite(local.values))
            raise ValueError(
                f"constraints[{owner(index)}] is {local.values[index]} at t = 0 and x0. "
                "Make it finite, with a finite gradient."
            )
        self.equalities, excess = model.structure.layout.equalities, _signed(model, local.values)
        if (excess > noise).any():
            worst = int(np.argmax((excess - noise) / local.slopes))
            raise ValueError(
                f"x0 is outside C(0): constraint {owner(worst)} is {local.values[worst]:.6g} "
                f"there{model.names.aside([owner(worst)])}, and must be "
                f"{'0' if self.equalities[worst] else '<= 0'}. "
                + _how_far_out(model, x0, excess[worst] / local.slopes[worst], worst)
            )
        self.active = (local.values >= -noise) & ~self.equalities

    @functools.cached_property
    def _direction(self) -> np.ndarray:
        normals = self.local.gradients[self.active]
        if self.model.problem.constants is None:
            normals = normals / self.local.slopes[self.active, None]
        basis = _freedom(self.local, self.equalities)
        if basis is None:
            return _inward(normals)
        normals = normals @ basis
        movable = np.linalg.norm(normals, axis=1) > 1e-9 * np.abs(basis).max()
        direction = basis @ _inward(normals[movable]) if movable.any() else 0 * self.x0
        return direction / (np.linalg.norm(direction) or 1.0)

    def _on_equalities(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """A shifted start brought back onto any curved equalities, and ψ there."""
        local, equalities = look(self.model, 0.0, x), self.equalities
        for _ in range(4 * equalities.any()):
            basis = times(root(local.mobility), np.eye(x.size))
            x = (
                x
                - basis
                @ np.linalg.lstsq(local.gradients[equalities] @ basis, local.values[equalities])[0]
            )
            local = look(self.model, 0.0, x)
        return x, np.where(equalities, -np.inf, local.values)

    def shifted(self, penalty: Penalty) -> np.ndarray:
        """x0 + σ·d if x0 is on the boundary under a finite exponential penalty, and else x0."""
        exponential = penalty.softness.any() and not penalty.barrier
        shifts = exponential and self.model.structure.shifts_start
        if not (self.active.any() and self.local.gradients.size and shifts):
            return self.x0
        problem = self.model.problem
        fixed = problem, self.model.structure, self.local
        distance = distance_for(*fixed, self.active, self._direction, penalty)
        for _ in range(HALVINGS):
            x, values = self._on_equalities(self.x0 + distance * self._direction)
            if values.max() < 0 and (problem.constants is not None or self._deeper(values)):
                return x
            distance /= 2
        return self.x0

    def _deeper(self, values: np.ndarray) -> bool:
        return bool((self.active | (values <= 0.5 * self.local.values)).all())


def checked_start(model: Model) -> Start:
    """Raise ValueError unless x0 is in C(0), or may jump onto it and can."""
    structure, x0 = model.structure, np.asarray(model.problem.x0)
    if not (structure.r or structure.has_events):
        return Start(model, x0, Local(np.zeros(0), np.zeros((0, 0))))
    for part in parts_of(model.constraints):
        if isinstance(part, FloorWalls):
            part.check_start(x0, model.problem.project_start or structure.floating)
    local = look(model, 0.0, x0)
    if k := structure.elements.positions:
        check_inverse_inertia(local.mobility[:k, :k], " at t = 0 and x0")
        check_contacts(local.gradients[:, k : 2 * k], structure.owner)
    if callable(model.problem.mobility):
        check_values(local.mobility, " at t = 0 and x0")
    if not (structure.layout.complete or local.mobility is None or is_symmetric(local.mobility)):
        raise ValueError("neighbour lists need a symmetric mobility; give Discs(sparse=False)")
    if (model.problem.project_start or structure.floating) and np.isfinite(local.values).all():
        inside = entry(model, normal_cone(structure.penalties))
        if not np.isfinite(inside).all():
            why = emptiness(model, 0.0, 0.0, x0, float(np.abs(x0).max()) or 1.0)
            raise ValueError(
                f"x0 cannot be projected onto C(0): {why or 'move it nearer to the set.'}"
            )
        x0, local = inside, look(model, 0.0, inside)
    return Start(model, x0, local)


def _conflict(model: Model, t: float, x: np.ndarray, size: float, moves: np.ndarray) -> np.ndarray:
    """The constraints that no point x + `moves`·v near x meets together at time t, if any."""
    from scipy.optimize import least_squares

    slopes = look(model, t, x + 1e-3 * size).slopes * size
    equalities, moves = model.structure.layout.equalities, size * moves

    def excess(step: np.ndarray) -> np.ndarray:
        values = look(model, t, x + moves @ step).values
        return np.where(equalities, values, np.maximum(values, 0.0)) / slopes

    def jacobian(step: np.ndarray) -> np.ndarray:
        local = look(model, t, x + moves @ step)
        return (((local.values > 0) | equalities) / slopes)[:, None] * local.gradients @ moves

    best = np.full(slopes.size, np.inf)
    for offset in (0.0, 0.1):
        step = offset * np.cos(1.0 + np.arange(moves.shape[1]))
        if np.isfinite(excess(step)).all() and np.isfinite(jacobian(step)).all():
            with np.errstate(all="ignore"):
                found = least_squares(excess, step, jacobian, xtol=1e-14, gtol=None, max_nfev=100)
            best = min(best, np.abs(found.fun), key=np.max)
    return np.flatnonzero(best > 1e-10) if np.isfinite(best).all() else np.zeros(0, int)


def _movable(model: Model, t: float, x: np.ndarray) -> np.ndarray:
    """The projector onto the directions in which the set can push."""
    mobility = look(model, t, x).mobility
    if mobility is None or not np.isfinite(mobility).all():
        return np.eye(x.size)
    matrix = times(mobility, np.eye(x.size))
    return matrix @ np.linalg.pinv(matrix, 1e-14)


def emptiness(model: Model, early: float, late: float, x: np.ndarray, size: float) -> str | None:
    """If x cannot be pushed into the set at time `late`, a message that says why and since when."""
    structure = model.structure
    if not 0 < structure.r * structure.n <= _JACOBIAN_NUMBERS // 10:
        return None
    moves = _movable(model, late, x)
    conflict = np.unique(structure.owner(_conflict(model, late, x, size, moves)))
    if not conflict.size:
        return None
    stuck = (
        np.trace(moves) < x.size - 0.5 and not _conflict(model, late, x, size, np.eye(x.size)).size
    )
    while late - early > 1e-7 * late:
        middle = (early + late) / 2
        found = _conflict(model, middle, x, size, moves).size
        early, late = (early, middle) if found else (middle, late)
    names = ", ".join(map(str, conflict[:8])) + model.names.aside(conflict[:8])
    which = f"constraint{'s' * (conflict.size > 1)} {names}"
    if stuck:
        return (
            f"{which} cannot be kept from t = {late:.5g} on: the mobility is 0 in every direction "
            "that would help, so the set can move nothing. Make the mobility positive there, or "
            "state it as one of path_inequalities, which the control has to respect."
        )
    return (
        f"the set C(t) becomes empty at t = {late:.5g}: no point near the state meets {which}. "
        "End the horizon before then, or change the constraints."
    )
