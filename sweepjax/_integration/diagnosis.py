"""Turn a simulation that went wrong into a status and a message that says what to change."""

import math
from typing import NamedTuple

import numpy as np

from .._core.status import Status
from .._model.mobility import check_values, root, times
from .._model.structure import Model
from .geometry import emptiness, look
from .integrators import RK4, Adaptive, Implicit, Integrator
from .march import Accuracy, equal_steps, march
from .paths import Path, Setup

# RK4 is stable while step × stiffness stays under this.
_STABILITY_LIMIT = 2.785
# A path is unstable if a change of this relative size in its start and controls grows this much.
_NUDGE, _UNSTABLE = 1e-12, 1e3
_AHEAD = 0.1 ** np.arange(4, 11)  # shares of T after a failure, at which the set is looked at


class Verdict(NamedTuple):
    """A status with its message."""

    status: Status
    message: str


def _size(path: Path, n: int) -> float:
    return float(np.abs(path.ys[:, :n]).max()) or 1.0


def _empties(model: Model, setup: Setup, path: Path) -> str | None:
    """A message if the set is empty just after the end of a path, for however short a time."""
    n, t = model.structure.n, path.ts[-1]
    x, size, velocity = path.ys[-1, :n], _size(path, n), 0.0
    if model.problem.mobility is not None and len(path.ts) > 1 and t > path.ts[-2]:
        # The dynamics may have carried a coordinate that the set cannot push over the boundary.
        velocity = (x - path.ys[-2, :n]) / (t - path.ts[-2])
    early = 0.0 if setup.penalty.softness.any() else t  # a penalty goes on through an empty set
    lates = np.append(
        max(path.attempted, t + _AHEAD[0] * setup.horizon), t + _AHEAD[1:] * setup.horizon
    )
    lates = np.minimum(lates, setup.horizon)[: len(lates) * (size < 1e30)]
    texts = (emptiness(model, early, late, x + (late - t) * velocity, size) for late in lates)
    return next(filter(None, texts), None)


def explain(model: Model, integrator: Integrator, setup: Setup, path: Path) -> Verdict:
    """Why a path stopped short of the horizon."""
    model, t = model.at(setup.values), path.ts[-1]
    if isinstance(integrator, RK4) and model.structure.r:
        verdict = check_stability(model, integrator, setup, path)
        if verdict is not None:
            return verdict
    if path.status is Status.BUDGET_EXHAUSTED:
        if isinstance(integrator, Adaptive):
            mend = f"Adaptive needs over {integrator.max_steps} steps for one interval. Raise its "
            mend += "max_steps, lower gamma, or use sj.Implicit()"
        else:
            mend = f"{len(path.positions):,} steps were not enough. Loosen tol, shorten the "
            mend += "horizon, or check whether the dynamics are stiff or chatter"
        return Verdict(path.status, f"the step budget ran out at t = {t:.6g}: {mend}.")
    if t >= setup.horizon * (1 - 1e-14):
        return Verdict(
            Status.NOT_FINITE,
            "terminal_cost or an end or path constraint is not finite on this trajectory. "
            "Look for a root, logarithm or division outside its domain.",
        )
    if path.status is Status.NOT_UNIQUE:
        return Verdict(
            path.status,
            f"the motion is not unique from t = {t:.6g} on: friction wedges a sliding contact, "
            "which is Painlevé's paradox. Lower the coefficient, or give a finite gamma for a soft "
            "contact.",
        )
    if empty := _empties(model, setup, path):
        return Verdict(Status.EMPTY_SET, empty)
    if path.status is Status.NEWTON_FAILED and model.structure.has_events:
        return Verdict(
            path.status,
            f"a step failed at t = {t:.6g}: no choice of contacts, sticking and switches fits the "
            "motion there, or their events pile up, or the state blows up. Check that each "
            "constraint is smooth and can push, or give a finite gamma for the smooth model"
            + (", or use more substeps." if integrator.substeps else "."),
        )
    if path.status is Status.NEWTON_FAILED:
        return Verdict(
            path.status,
            f"the Newton solve of a step failed at t = {t:.6g}. Check that each constraint is "
            "smooth, with a nonzero gradient on its boundary. Give a corner as several "
            "constraints, as in jnp.array([a, b]) for the larger of a and b"
            + (", or use more substeps." if integrator.substeps else "."),
        )
    return Verdict(
        Status.NOT_FINITE,
        f"the state or the cost stops being finite at t = {t:.6g}. The dynamics blow up there, or "
        "dynamics, running_cost or constraints give NaN. Check their domains"
        + (", or use more substeps." if integrator.substeps else "."),
    )


def _amplification(model: Model, setup: Setup, path: Path) -> float:
    """By what factor a tiny change of the start and the controls grows along the path."""
    n, size = model.structure.n, _size(path, model.structure.n)
    accuracy = equal_steps(model.structure, -(-len(path.positions) // len(setup.controls)))

    def nudged(array: np.ndarray, scale: float) -> np.ndarray:
        return array + _NUDGE * scale * np.cos(np.arange(array.size) ** 2).reshape(array.shape)

    controls = nudged(setup.controls, np.abs(setup.controls).max(initial=0.0))
    other = setup._replace(start=nudged(setup.start, size), controls=controls)
    first = march(model, Implicit(), setup, accuracy)
    second = march(model, Implicit(), other, accuracy)
    if not (first.ok and second.ok):
        return 0.0
    return float(np.abs(first.ys - second.ys)[:, :n].max() / (_NUDGE * size))


def inaccuracy(model: Model, setup: Setup, path: Path, error: float) -> Verdict:
    """Why finer steps did not bring a path within its tolerance."""
    text = f"the error is still {error:.1e} with {len(path.positions) - 1:,} steps"
    growth = _amplification(model, setup, path)
    if growth < _UNSTABLE:
        return Verdict(Status.INACCURATE, f"{text}. Loosen tol; the path may not be unique.")
    mend = "Loosen tol, or shorten the horizon"
    if setup.policy is None and model.structure.m:
        mend = "Such controls need feedback: simulate solution.policy in their place, or loosen tol"
    return Verdict(
        Status.INACCURATE,
        f"{text}, because the path is unstable: this instability makes a tiny change of x0 or of "
        f"the controls {growth:.0e} times as large. {mend}.",
    )


def chaotic(path: Path, state_error: float, cost_error: float) -> Verdict:
    """What a crowd's path is good for, when finer steps stopped helping."""
    return Verdict(
        Status.INACCURATE,
        f"with {len(path.ts) - 1:,} steps the cost {path.cost:.6g} is accurate to about "
        f"{cost_error:.1e}, and the states to about {state_error:.1e}. Finer steps do not reach "
        "tol, as who passes whom in a jam is chaotic. The path is still one that the crowd could "
        "take: keep it with throw=False, or fix the steps with sj.Implicit(substeps).",
    )


def check_nonempty(model: Model, setup: Setup, path: Path) -> Verdict | None:
    """A penalized path goes on through an empty set, so look wherever it is furthest outside."""
    structure = model.structure
    if not (structure.r and setup.penalty.softness.any()) or not structure.layout.complete:
        return None
    softness, log_gain = map(structure.layout.for_all, setup.penalty[:2])
    gains = np.exp(log_gain) * (softness + 1e-300 if structure.elements.positions else 1.0)
    excess = (~structure.layout.equalities * path.multipliers[1:] / gains).max(1)
    if not excess.size or excess.max() <= 1:
        return None
    node = 1 + int(np.argmax(excess))
    t, x = path.ts[node], path.ys[node, : structure.n]
    empty = emptiness(model.at(setup.values), 0.0, t, x, _size(path, structure.n))
    return Verdict(Status.EMPTY_SET, empty) if empty else None


def check_stability(model: Model, rk4: RK4, setup: Setup, path: Path) -> Verdict | None:
    """Compare an RK4 path with an implicit one if its step is past the stability limit.

    The verdict is DIVERGED if they disagree, and SUCCESS with a warning's text if they do not.
    """
    structure, n = model.structure, model.structure.n
    scales = np.full(structure.width + structure.lengths["path_inequalities"], np.inf)
    scales[:n] = np.abs(setup.start).max() or 1.0
    sound = march(model, Implicit(), setup, Accuracy(1e-4, 1 / 8, scales))
    if not sound.ok:
        return explain(model, Implicit(), setup, sound)
    unit, model = np.diff(setup.decision.times).max(), model.at(setup.values)
    softness, stiffness = structure.layout.for_all(setup.penalty.softness), 0.0
    strongest = np.argsort(sound.multipliers[1:].sum(1))[-4:] + 1
    for node in {*strongest, *np.linspace(0, len(sound.ys) - 1, 40).astype(int)}:
        local = look(model, sound.ts[node], sound.ys[node, :n])
        log_gain = structure.layout.for_all(setup.penalty.log_gain)
        rates = np.exp(log_gain + np.minimum(local.values / softness, 50)) / softness
        rates[structure.layout.equalities] = 0.0
        if local.gradients.size:
            rows = times(root(local.mobility), local.gradients) * np.sqrt(rates)[:, None]
            stiffness = max(stiffness, np.linalg.norm(rows, 2) ** 2)
        else:
            stiffness = max(stiffness, 4 * rates.max())
    needed = math.ceil(1.1 * stiffness * unit / _STABILITY_LIMIT)
    if path.ok and stiffness * unit / rk4.substeps <= _STABILITY_LIMIT:
        return None
    mend = f"Use RK4({max(needed, 2 * rk4.substeps)}) substeps or more, or sj.Implicit()."
    where = f"RK4 with {rk4.substeps} substeps at gamma = {1 / softness.max():.6g}"
    if path.ok:
        states = sound.ys[:, :n].T
        others = np.array([np.interp(path.positions, sound.positions, row) for row in states])
        apart = np.abs(others.T - path.ys[:, :n]).max(1) / (np.ptp(states, axis=1).max() + 1e-300)
        if apart.max() < 0.1 and apart[-1] < 0.01:
            text = f"{where} is past its stability limit, so parts of the path are inaccurate."
            return Verdict(Status.SUCCESS, f"{text} {mend}")
    return Verdict(Status.DIVERGED, f"{where} diverges. {mend}")


def check_mobility(model: Model, path: Path) -> None:
    """Raise ValueError if a mobility that is a function is no metric somewhere along a path."""
    if callable(model.problem.mobility) and model.structure.r:
        for node in {*np.linspace(0, len(path.ts) - 1, 16).astype(int)}:
            t, x = path.ts[node], path.ys[node, : model.structure.n]
            if np.isfinite(x).all():
                check_values(look(model, t, x).mobility, f" at t = {t:.4g}")


def review(model: Model, integrator: Integrator, setup: Setup, path: Path) -> Verdict | None:
    """Everything that can be wrong with a path. SUCCESS with a message is a warning."""
    if not path.ok:
        return explain(model, integrator, setup, path)
    if isinstance(integrator, RK4) and model.structure.r:
        verdict = check_stability(model, integrator, setup, path)
        if verdict is not None and not (
            verdict.status is Status.SUCCESS and path.crossed < math.inf
        ):
            return verdict
    if path.crossed < math.inf:
        return Verdict(
            Status.INACCURATE,
            f"the step from t = {path.crossed:.6g} is so "
            "long that it went through an obstacle. Use more substeps, or sj.Implicit().",
        )
    return check_nonempty(model, setup, path)
