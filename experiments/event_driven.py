"""An independent simulation of friction and impacts in the plane, for `reference.judge`.

SciPy's DOP853 integrates from event to event. At each, every combination of modes is tried until
one is consistent, so it suits a few contacts. Each ψ must be a distance, and each slip a scalar.
"""

import functools
import itertools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy.integrate import solve_ivp

import sweepjax as sj

_BROKEN = 1e-11  # by how much a mode fails at its event
_TOUCHING = 1e-8  # a gap or a speed that counts as none
_LOWEST_BOUNCE = 1e-4  # the speed of the last one
_MOST_EVENTS = 2000  # in one interval


class Terms(NamedTuple):
    """The mechanics at one point. The rows are the constraints', and then the slips'."""

    drift: Any  # of the state and the cost, with no force
    gaps: Any
    speeds: Any  # of the rows, which under inertia the state fixes
    free: Any  # with no force: the rows' accelerations, or without inertia their speeds
    rows: Any
    moves: Any  # the change of the state for a unit force along each row
    grips: Any  # each slip's bound for a unit of each normal force
    limits: Any


class Modes(NamedTuple):
    """What each contact does."""

    closed: np.ndarray
    sliding: np.ndarray  # ±1, or 0 if it sticks


def _terms(problem: sj.Problem, call: Callable, t: Any, x: Any, u: Any) -> Terms:
    inertial, weights = problem.inertia is not None, problem.mobility
    weights = problem.inertia if inertial else np.ones(x.size) if weights is None else weights
    extra = () if problem.params is None else (problem.params,)
    weights = jnp.asarray(weights(t, x, *extra) if callable(weights) else weights)
    weights = jnp.diag(weights) if weights.ndim == 1 else weights
    k, frictions = len(weights), problem.functions.get("friction") or ()
    acted = slice(k, 2 * k) if inertial else slice(0, k)

    def gaps(t: Any, x: Any) -> Any:
        return call(problem.constraints, t, x) if problem.constraints else jnp.zeros(0)

    def speeds(t: Any, x: Any, rate: Any) -> Any:
        closing = jax.jvp(gaps, (t, x), (1.0, jnp.pad(rate, (0, x.size - k))))[1]
        return jnp.concatenate([closing, *(call(one.slip, t, x, rate) for one in frictions)])

    f, r = call(problem.dynamics, t, x, u), gaps(t, x).size
    now = free = speeds(t, x, f[acted])
    if inertial:
        now, free = jax.jvp(lambda t, x: speeds(t, x, x[acted]), (t, x), (1.0, f))
    rows = jax.jacfwd(speeds, 2)(t, x, f[acted])
    pushes = (jnp.linalg.inv(weights) if inertial else weights) @ rows.T
    grips, limits = [jnp.zeros((0, r))], [jnp.zeros(0)]
    for one in frictions:
        count = call(one.slip, t, x, f[acted]).size
        bound = jnp.ones(count) * (call(one.bound, t, x, u) if callable(one.bound) else one.bound)
        grips.append(bound[:, None] * jnp.eye(count, r) * (one.limit is None))
        limits.append(bound * (one.limit is not None))
    cost = call(problem.running_cost, t, x, u) if problem.running_cost else 0.0
    rows = jnp.zeros((len(rows), x.size + 1)).at[:, acted].set(rows)
    moves = jnp.zeros_like(rows.T).at[acted].set(pushes)
    parts = gaps(t, x), now, free, rows, moves, jnp.vstack(grips), jnp.concatenate(limits)
    return Terms(jnp.append(f, cost), *parts)


def _forces(terms: Terms, modes: Modes, given: Any = 0.0) -> tuple[np.ndarray, np.ndarray]:
    """The forces in these modes, and what becomes of `free`. Open contacts exert those `given`."""
    r, held = modes.closed.size, np.append(modes.closed, modes.sliding == 0)
    delassus, laws = terms.rows @ terms.moves, np.eye(held.size)
    laws[r:, :r] = -modes.sliding[:, None] * terms.grips
    known = np.append(given * np.ones(r), modes.sliding * terms.limits)
    system = np.where(held[:, None], delassus, laws), np.where(held, terms.free, known)
    forces = np.linalg.lstsq(*system)[0]
    return forces, terms.free - delassus @ forces


def _excess(terms: Terms, modes: Modes, forces: Any, gaps: Any, slips: Any) -> np.ndarray:
    """Positive for each element whose mode fails."""
    normal, friction = np.split(forces, [modes.closed.size])
    over = np.abs(friction) - terms.grips @ normal - terms.limits
    acts = terms.grips @ np.abs(normal) + terms.limits > 0
    reverses = np.where(acts, -modes.sliding * slips, -1.0)
    return np.append(np.where(modes.closed, -normal, gaps), np.where(modes.sliding, reverses, over))


def _candidates(touching: np.ndarray, speeds: np.ndarray) -> Iterator[Modes]:
    slidings = [(np.sign(v),) if abs(v) > _TOUCHING else (0, 1, -1) for v in speeds]
    for closed in itertools.product(*[(True, False) if own else (False,) for own in touching]):
        for sliding in itertools.product(*slidings):
            yield Modes(np.array(closed, bool), np.array(sliding, float))


def _consistent(terms: Terms, touching: Any, speeds: Any, given: Any = 0.0) -> Modes:
    """The modes that fail least. Slips at these `speeds` go on sliding."""

    def failure(modes: Modes) -> float:
        forces, rates = _forces(terms, modes, given)
        closing, slips = np.split(rates, [touching.size])
        slips = np.where(np.abs(speeds) > _TOUCHING, speeds, slips)
        excess = _excess(terms, modes, forces, np.where(touching, closing, -1.0), slips)
        unmet = np.abs(rates[np.append(modes.closed, modes.sliding == 0)])
        return max(excess.max(initial=0.0), unmet.max(initial=0.0) - _TOUCHING)

    return min(_candidates(touching, speeds), key=failure)


def _impact(terms: Terms, restitution: Any) -> np.ndarray:
    """The change of the state: a compression, and an expansion that returns a share of it."""
    touching, r = terms.gaps > -_TOUCHING, terms.gaps.size
    terms = terms._replace(free=terms.speeds, limits=0 * terms.limits)
    first, speeds = _forces(terms, _consistent(terms, touching, 0 * terms.limits))
    returned = restitution * first[:r] * (terms.speeds[:r][touching].max() > _LOWEST_BOUNCE)
    terms = terms._replace(free=speeds)
    modes = _consistent(terms, np.zeros(r, bool), 0 * terms.limits, returned)
    return -terms.moves @ (first + _forces(terms, modes, returned)[0])


class Simulation:
    """A problem, ready to be stepped through intervals."""

    def __init__(self, problem: sj.Problem) -> None:
        extra = () if problem.params is None else (problem.params,)
        self.call = lambda f, *at: jnp.asarray(f(*at, *extra), float).ravel()
        self.problem, self.inertial = problem, problem.inertia is not None
        self.compiled = jax.jit(functools.partial(_terms, problem, self.call))

    def terms(self, t: float, y: np.ndarray, u: np.ndarray) -> Terms:
        """At the state y, which ends with the cost so far."""
        return Terms(*map(np.asarray, self.compiled(float(t), y[:-1], u)))

    def _after_impacts(self, t: float, y: np.ndarray, u: np.ndarray) -> tuple[np.ndarray, Modes]:
        restitution = 0.0 if self.problem.restitution is None else self.problem.restitution
        if callable(restitution):
            restitution = np.asarray(self.call(restitution, t, y[:-1]))
        for _ in range(_MOST_EVENTS):
            terms = self.terms(t, y, u)
            closing, slips = np.split(terms.speeds * self.inertial, [terms.gaps.size])
            touching = (terms.gaps > -_TOUCHING) & (closing > -_TOUCHING)
            if not (closing[touching] > _TOUCHING).any():
                return y, _consistent(terms, touching, slips)
            y = y + _impact(terms, restitution)
        raise RuntimeError(f"the impacts at t = {t} do not end")

    def _flow(self, span: tuple, y: np.ndarray, u: np.ndarray, modes: Modes, step: float) -> Any:
        def field(t: float, y: np.ndarray) -> np.ndarray:
            terms = self.terms(t, y, u)
            return terms.drift - terms.moves @ _forces(terms, modes)[0]

        def excess(t: float, y: np.ndarray) -> np.ndarray:
            terms = self.terms(t, y, u)
            forces, rates = _forces(terms, modes)
            slips = (terms.speeds if self.inertial else rates)[terms.gaps.size :]
            return _excess(terms, modes, forces, terms.gaps, slips)

        def event(t: float, y: np.ndarray) -> float:
            return (excess(t, y) - before).max(initial=-1.0) - _BROKEN

        before, event.terminal = np.maximum(excess(span[0], y), 0.0), True
        steps = {"max_step": step, "first_step": 1e-6 * (span[1] - span[0])}
        return solve_ivp(field, span, y, "DOP853", events=event, rtol=1e-11, atol=1e-13, **steps)

    def interval(self, start: float, end: float, y: np.ndarray, u: np.ndarray) -> tuple:
        """The times, and y at them."""
        ts, ys = [start], [y]
        for _ in range(_MOST_EVENTS):
            y, modes = self._after_impacts(ts[-1], ys[-1], u)
            flow = self._flow((ts[-1], end), y, u, modes, (end - start) / 16)
            ts, ys = [*ts, *flow.t], [*ys, *flow.y.T]
            if ts[-1] >= end:
                return np.array(ts), np.array(ys)
        raise RuntimeError(f"the events before t = {ts[-1]} do not end")


def simulate(problem: sj.Problem, law: sj.Policy) -> tuple[float, float, np.ndarray]:
    """The cost, the worst violation and the end state."""
    simulation, y, worst = Simulation(problem), np.append(problem.x0, 0.0), 0.0
    call, times = simulation.call, np.linspace(0, law.horizon, len(law.controls) + 1)
    for k, u in enumerate(np.asarray(law.controls)):
        if law.gains is not None:
            u = problem.control_set.project(u + law.gains[k] @ (y[:-1] - law.states[k]))
        ts, ys = simulation.interval(times[k], times[k + 1], y, u)
        y, x = ys[-1], ys[-1, :-1]
        if problem.path_inequalities:
            limits = functools.partial(call, problem.path_inequalities)
            worst = max(worst, jax.vmap(limits, (0, 0, None))(ts, ys[:, :-1], u).max())

    def at_end(name: str) -> np.ndarray:
        pairs = (f"terminal_{name}", [x]), (f"endpoint_{name}", [np.asarray(problem.x0), x])
        found = [call(f, *at) for key, at in pairs if (f := problem.functions.get(key))]
        return np.concatenate([[0.0], *found])

    worst = max(worst, np.abs(at_end("equalities")).max(), at_end("inequalities").max())
    return float(y[-1] + at_end("cost").sum()), float(worst), x
