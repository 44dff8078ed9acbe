"""Sensitivities, costates and contacts of a solution."""

import jax.numpy as jnp
import numpy as np
import pytest

import sweepjax as sj

CART = sj.Problem(
    dynamics=lambda t, x, u, p: jnp.array([u[0], p["slip"] * u[0] ** 2]),
    constraints=lambda t, x, p: x[0] - x[1] - p["gap"],
    running_cost=lambda t, x, u, p: u[0] ** 2 / 2,
    terminal_cost=lambda x, p: (x[0] - 3) ** 2,
    terminal_equalities=lambda x, p: x[1] - p["goal"],
    x0=[0.0, 0.1],
    horizon=2,
    control_set=sj.Box(-4, 4),
    params={"slip": 0.05, "gap": 0.5, "goal": 1.0},
)


def test_sensitivities_match_solving_again():
    def cost(**changes):
        return sj.solve(CART.replace(**changes), intervals=10, tol=1e-8).cost

    found, step = sj.solve(CART, intervals=10).sensitivity(), 2e-3
    for key, value in CART.params.items():
        up, down = (cost(params={**CART.params, key: value + s}) for s in (step, -step))
        assert found.params[key] == pytest.approx((up - down) / (2 * step), rel=2e-3)
    slopes = [(cost(x0=CART.x0 + e) - cost(x0=CART.x0 - e)) / (2 * step) for e in step * np.eye(2)]
    assert found.x0 == pytest.approx(slopes, rel=2e-3)


def test_costates_and_contact_of_the_corridor():
    # u = (27/68)(6, 3) maximizes p·f − |u|²/2, so p = (27/68)(1, 1) until the end, where the
    # jump onto the constraint's tangent has made it −x(T) = (3, −3) + (27/68)(1, 1).
    solution = sj.solve(sj.problems.corridor(), tol=1e-8)
    early = solution.trajectory.ts < 5.9
    assert solution.costates[early] == pytest.approx(27 / 68, abs=2e-4)
    assert solution.costates[-1] == pytest.approx(-solution.trajectory.xs[-1], abs=1e-6)
    assert solution.maximum_residual.max() < 1e-3
    closing = (36 - 9) * 27 / 68
    assert solution.contact_intervals == [[pytest.approx((6 / closing, 6), abs=1e-3)]]
    assert solution.multipliers[-1, 0] == pytest.approx(closing / 2, rel=1e-3)


def test_costates_of_a_decay():
    problem = sj.Problem(
        dynamics=lambda t, x, u: u - x,
        terminal_cost=lambda x: -x[0],
        x0=0.0,
        horizon=2,
        control_set=sj.Box(0, 1),
    )
    solution = sj.solve(problem)
    # They are linear between nodes up to 0.02 apart, which misses by 0.02²/8.
    assert solution.costates[:, 0] == pytest.approx(np.exp(solution.trajectory.ts - 2), abs=5e-5)
