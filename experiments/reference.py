"""An independent simulation of a sweeping process, to judge controls by.

It is Moreau's catching-up scheme on very fine equal steps, extrapolated to step 0, or with friction
or inertia that of event_driven.py. It reads the problem's functions and shares no other code with
sweepjax.
"""

import functools
from typing import Any, NamedTuple

import event_driven
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

import sweepjax as sj


class Judged(NamedTuple):
    """What a control really gives."""

    cost: float
    violation: float
    end: np.ndarray


def _project(psi: Any, point: Array, give: Array) -> Array:
    """The nearest point of {psi ≤ 0}: Hildreth's method, on constraints linearized afresh.

    Each coordinate yields in proportion to its `give`, which is a diagonal mobility.
    """

    def sweep(state: tuple) -> tuple:
        start, duals, _, count = state
        values, rows = psi(start), jax.jacfwd(psi)(start)

        def relax(i: Array, inner: tuple) -> tuple:
            x, duals = inner
            excess = values[i] + (rows[i] * (x - start)).sum()
            change = jnp.maximum(excess / ((give * rows[i] ** 2).sum() + 1e-300), -duals[i])
            return x - change * give * rows[i], duals.at[i].add(change)

        x = point - give * (duals[:, None] * rows).sum(0)
        x, duals = lax.fori_loop(0, duals.size, relax, (x, duals))
        return x, duals, jnp.abs(x - start).max(), count + 1

    def moving(state: tuple) -> Array:
        return (state[2] > 1e-14 * jnp.abs(point).max()) & (state[3] < 20_000)

    return lax.while_loop(moving, sweep, (point, jnp.zeros_like(psi(point)), jnp.inf, 0))[0]


@functools.lru_cache(maxsize=64)
def _simulation(functions: tuple) -> Any:
    named = dict(functions)

    @jax.jit
    def simulate(
        x0: Array, give: Array, params: Any, limits: Any, law: sj.Policy, substeps: int
    ) -> tuple[Array, ...]:
        def call(name: str, *arguments: Any) -> Array:
            if named[name] is None:
                return jnp.zeros(1)
            extra = () if params is None else (params,)
            return jnp.asarray(named[name](*arguments, *extra), dtype=float).ravel()

        def inside(t: Array, x: Array) -> Array:
            free = named["constraints"] is None
            return x if free else _project(lambda x: call("constraints", t, x), x, give)

        h = law.horizon / (len(law.controls) * substeps)

        def step(k: Array, state: tuple) -> tuple:
            x, u, cost, worst = state
            t = k * h
            middle = inside(t + h / 2, x + h / 2 * call("dynamics", t, x, u))
            new = inside(t + h, x + h * call("dynamics", t + h / 2, middle, u))
            cost += h * call("running_cost", t + h / 2, (x + new) / 2, u)[0]
            return new, u, cost, jnp.maximum(worst, call("path_inequalities", t + h, new, u).max())

        def interval(k: Array, state: tuple) -> tuple:
            x, u = state[0], law.controls[k]
            if law.gains is not None:
                u = limits.project(u + law.gains[k] @ (x - law.states[k]))
            return lax.fori_loop(k * substeps, (k + 1) * substeps, step, (x, u, *state[2:]))

        first = x0, law.controls[0], 0.0, 0.0
        x, _, cost, worst = lax.fori_loop(0, len(law.controls), interval, first)
        ends = call("terminal_equalities", x), call("terminal_inequalities", x)
        return cost + call("terminal_cost", x)[0], x, *ends, worst

    return simulate


class _Keyed:
    """Lets a set, which holds arrays, be part of a cache key."""

    def __init__(self, function: Any) -> None:
        self.function = function

    def __call__(self, *arguments: Any) -> Any:
        return self.function(*arguments)

    def __hash__(self) -> int:
        return id(self.function)

    def __eq__(self, other: Any) -> bool:
        return self.function is getattr(other, "function", None)


def judge(
    problem: sj.Problem, controls: Any, horizon: float | None = None, steps: int = 2**16
) -> Judged:
    """The cost, the worst violation and the end state under `controls`, or under a policy."""
    functions = tuple(
        (name, _Keyed(f) if isinstance(f, sj.sets.Set) else f)
        for name, f in problem.functions.items()
        if name != "mobility"
    )
    law = controls
    if not isinstance(law, sj.Policy):
        horizon = float(problem.nominal_horizon if horizon is None else horizon)
        law = sj.Policy(np.asarray(controls, dtype=float), None, None, horizon)
    if problem.inertia is not None or problem.friction is not None:
        return Judged(*event_driven.simulate(problem, law))
    give = np.ones(1) if problem.mobility is None else problem.mobility
    if np.ndim(give) != 1:
        raise ValueError("the judge takes only a constant, diagonal mobility")
    inputs = problem.x0, give, problem.params, problem.control_set, law
    substeps = -(-steps // (2 * len(law.controls)))
    runs = [_simulation(functions)(*inputs, k * substeps) for k in (1, 2, 4)]
    # Richardson's weights cancel the errors of first and of second order.
    cost, end, equal, below, worst = (
        (np.asarray(a) - 6 * b + 8 * c) / 3 for a, b, c in zip(*runs, strict=True)
    )
    return Judged(float(cost), float(max(np.abs(equal).max(), below.max(), worst)), np.asarray(end))
