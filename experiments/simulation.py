"""`simulate` beside SciPy's DOP853 with events, at equal error. See docs/benchmarks.md.

Each peer is written by hand for its one problem, and knows which mode follows each event.
"""

import functools
import tracemalloc
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy.integrate import solve_ivp
from timing import machine, seconds, table

import sweepjax as sj

GRAVITY = 9.81
PEER_TOLERANCES = 10.0 ** -np.arange(3, 13)
LEAST_ERROR = 1e-9  # smaller ones count as this


class Case(NamedTuple):
    """A problem, and the peer's end state as a function of its tolerance."""

    problem: sj.Problem
    peer: Callable[[float], np.ndarray]


def _event(function: Callable[..., float], direction: int) -> Any:
    function.terminal, function.direction = True, direction  # type: ignore[attr-defined]
    return function


def _until_event(field: Any, span: tuple, x: np.ndarray, events: list, tol: float) -> tuple:
    """The time and the state at the first event or the end, and that event's number or None."""
    found = solve_ivp(field, span, x, "DOP853", events=events, rtol=tol, atol=tol)
    fired = next((k for k, times in enumerate(found.t_events) if times.size), None)
    return found.t[-1], found.y[:, -1].copy(), fired


def ball(horizon: float = 100.0) -> Case:
    """An elastic ball falls from 1 m."""

    def peer(tol: float) -> np.ndarray:
        t, x, lands = 0.0, np.array([1.0, 0.0]), [_event(lambda t, x: x[0], -1)]
        while t < horizon:
            t, x, fired = _until_event(lambda t, x: [x[1], -GRAVITY], (t, horizon), x, lands, tol)
            x = x if fired is None else np.array([1e-300, -x[1]])
        return x

    problem = sj.Problem(
        dynamics=lambda t, x, u: jnp.array([x[1], -GRAVITY]),
        constraints=lambda t, x: -x[0],
        inertia=[1.0],
        restitution=1.0,
        x0=[1.0, 0.0],
        horizon=horizon,
    )
    return Case(problem, peer)


def stick_slip(horizon: float = 100.0) -> Case:
    """A mass on a spring is shaken against a dry friction of 1."""

    def force(t: Any, x: Any, xp: Any = np) -> Any:
        return 1.5 * xp.sin(0.7 * t) - x[0] - 0.3 * x[0] ** 3

    def peer(tol: float) -> np.ndarray:
        t, x, way = 0.0, np.zeros(2), 0
        while t < horizon:
            if way:
                field = lambda t, x, way=way: [x[1], force(t, x) - way]  # noqa: E731
                stops = _event(lambda t, x, way=way: way * x[1] + 1e-14, -1)
                t, x, fired = _until_event(field, (t, horizon), x, [stops], tol)
                x[1] = x[1] * (fired is None)
                way = int(np.sign(force(t, x)) * (abs(force(t, x)) > 1))
            else:
                # The clock makes the steps follow the force while the state stands still.
                field = lambda t, x: [0.0, 0.0, np.cos(0.7 * t)]  # noqa: E731
                yields = _event(lambda t, x: abs(force(t, x)) - 1, 1)
                t, held, _ = _until_event(field, (t, horizon), np.append(x, 0), [yields], tol)
                x, way = held[:2], int(np.sign(force(t, x)))
        return x

    problem = sj.Problem(
        dynamics=lambda t, x, u: jnp.array([x[1], force(t, x, jnp)]),
        inertia=[1.0],
        friction=sj.Friction(lambda t, x, v: v, limit=1.0),
        x0=[0.0, 0.0],
        horizon=horizon,
    )
    return Case(problem, peer)


def building(horizon: float = 5.0) -> Case:
    """Five elastoplastic storeys on shaking ground. The state ends with their shear forces."""
    strengths, storeys = np.array([5, 4.7, 4, 3, 1.7]), np.eye(5) - np.eye(5, k=-1)

    def motion(t: Any, x: Any, xp: Any = np) -> Any:
        drifts, ground = storeys @ x[5:10], 2 * xp.sin(6 * t) + 3 * xp.sin(17 * t)
        return xp.concatenate([x[5:10], -storeys.T @ (x[10:] + drifts) - ground, 400 * drifts])

    def guard(k: int, yielding: np.ndarray, t: float, x: np.ndarray) -> float:
        unloading = -yielding[k] * (storeys[k] @ x[5:10])
        return unloading if yielding[k] else abs(x[10 + k]) - strengths[k] - 1e-13

    def peer(tol: float) -> np.ndarray:
        t, x, yielding = 0.0, np.zeros(15), np.zeros(5)
        while t < horizon:
            elastic = np.append(np.ones(10), yielding == 0)
            guards = [_event(functools.partial(guard, k, yielding), 1) for k in range(5)]
            field = lambda t, x, elastic=elastic: elastic * motion(t, x)  # noqa: E731
            t, x, fired = _until_event(field, (t, horizon), x, guards, tol)
            x[10:] = np.clip(x[10:], -strengths, strengths)
            if fired is not None:
                yielding[fired] = 0 if yielding[fired] else np.sign(x[10 + fired])
        return x

    problem = sj.Problem(
        dynamics=lambda t, x, u: motion(t, x, jnp),
        constraints=lambda t, x: jnp.append(x[10:] - strengths, -x[10:] - strengths),
        x0=np.zeros(15),
        horizon=horizon,
    )
    return Case(problem, peer)


def beside_the_peer(make: Callable[[], Case]) -> list[str]:
    """The peer gets the loosest tolerance at which its end is as right as ours."""
    problem, peer = make()
    path, exact = sj.simulate(problem), peer(3e-14)
    error = np.abs(path.xs[-1] - exact).max()
    errors = {tol: np.abs(peer(tol) - exact).max() for tol in PEER_TOLERANCES}
    enough = [tol for tol in errors if errors[tol] <= max(error, LEAST_ERROR)]
    tol = max(enough, default=PEER_TOLERANCES[-1])
    traced = jax.jit(lambda x0: sj.simulate(problem.replace(x0=x0)).xs[-1])
    x0 = np.asarray(problem.x0)
    assert np.abs(traced(x0) - exact).max() < 1e-5
    theirs, plain, jitted = seconds(
        lambda: peer(tol), lambda: sj.simulate(problem), lambda: traced(x0).block_until_ready()
    )
    times = [f"{1e3 * one:.1f}" for one in (theirs, plain)]
    ratios = [f"{theirs / one:.1f}" for one in (plain, jitted)]
    return [make.__name__, str(len(path.ts)), f"{error:.0e}", f"{errors[tol]:.0e}", *times, *ratios]


def growth(make: Callable[[float], Case], horizon: float) -> list[str]:
    """The ratios of the nodes, the time and the memory, for a horizon ten times as long."""
    runs = [functools.partial(sj.simulate, make(factor * horizon).problem) for factor in (1, 10)]
    nodes, memory = [len(run().ts) for run in runs], []
    for run in runs:
        tracemalloc.start()
        run()
        memory.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    ratios = (long / short for short, long in (nodes, seconds(*runs), memory))
    return [make.__name__, f"{horizon:g}", *(f"{ratio:.1f}" for ratio in ratios)]


def main() -> None:
    print(machine("jax", "scipy"), end="\n\n")
    header = ["problem", "nodes", "our error", "SciPy's", "SciPy (ms)", "`simulate` (ms)"]
    rows = map(beside_the_peer, (ball, stick_slip, building))
    print(table([*header, "ratio", "under `jit`"], rows))
    rows = map(growth, (ball, stick_slip, building), (500, 100, 5))
    print(table(["problem", "shorter horizon", "nodes", "time", "memory"], rows))


if __name__ == "__main__":
    main()
