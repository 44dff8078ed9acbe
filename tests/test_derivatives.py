"""The derivatives of an optimum, against closed forms and differences of cold solves."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import sweepjax as sj
from sweepjax._derivative.linear import Conditions, Unknowns
from sweepjax._derivative.peaks import peaks_of


def both_modes(function, numbers):
    """A value and its Jacobian by forward and by reverse mode, from one trace."""
    value, linear = jax.linearize(function, numbers)
    forward = jax.vmap(linear, out_axes=1)(np.eye(numbers.size))
    (reverse,) = jax.vmap(jax.linear_transpose(linear, numbers))(np.eye(value.size))
    return value, forward, reverse


def box(numbers):
    """A finger that starts d behind a box."""
    d, r, g, c, a, b, w = numbers
    return sj.Problem(
        dynamics=lambda t, x, u: jnp.array([u[0], 0.0]),
        constraints=lambda t, x: x[0] - x[1],
        running_cost=lambda t, x, u: r * u[0] ** 2 / 2,
        terminal_cost=lambda x: w * (x[1] - g) ** 2 / 2 - a * x[0] + b * x[1],
        x0=jnp.array([0.0, d]),
        horizon=1.0,
        control_set=sj.Box(-c, c),
    )


def test_pushing_grazing_and_saturating_under_one_vmap_with_a_member_that_fails():
    push, saturated = [0.2, 0.1, 2, 10, 0, 0, 1], [0.2, 0.1, 2, 2, 0, 0, 1]
    graze, outside = [0.8, 1, 0, 10, 1, 1, 0], [-0.5, 0.1, 2, 10, 0, 0, 1]

    def controls(numbers):
        return sj.solve(box(numbers), intervals=5).controls[:, 0]

    members = np.array([push, saturated, graze, outside], float)
    us, *modes = jax.jit(jax.vmap(lambda numbers: both_modes(controls, numbers)))(members)
    assert us[:3] == pytest.approx(np.outer([3.8 / 1.4, 2, 0.8], np.ones(5)), abs=2e-3)
    for slopes in modes:
        # While it pushes, u = (2g − d)/(4r + 1).
        assert np.abs(slopes[0, :, :4] - np.array([-1, -15.2 / 1.4, 2, 0]) / 1.4).max() < 1e-4
        assert np.abs(slopes[1] - np.eye(7)[3]).max() < 1e-4
        assert np.abs(slopes[2] - np.eye(7)[0]).max() < 2e-3
        assert np.isnan(slopes[3]).all()


@pytest.mark.slow
def test_the_least_time_from_rest_to_rest():
    def horizon(numbers):
        problem = sj.Problem(
            dynamics=lambda t, x, u: jnp.array([x[1], numbers[1] * u[0]]),
            running_cost=lambda t, x, u: 1.0,
            terminal_equalities=lambda x: x - jnp.array([numbers[0], 0]),
            x0=[0.0, 0.0],
            horizon=sj.FreeTime(0.5, 6),
            control_set=sj.Box(-1, 1),
        )
        return sj.solve(problem, intervals=4, optimizer=sj.Newton()).horizon[None]

    value, *modes = jax.jit(lambda numbers: both_modes(horizon, numbers))(np.ones(2))
    assert value == pytest.approx(2, abs=1e-5)  # 2√(d/a)
    assert np.array(modes) == pytest.approx(np.tile([1, -1], (2, 1, 1)), abs=1e-4)


@pytest.mark.slow
def test_the_best_place_of_a_stop():
    def place_and_cost(w):
        problem = sj.Problem(
            dynamics=lambda t, x, u, s: jnp.ones(1),
            constraints=lambda t, x, s: x - s,
            running_cost=lambda t, x, u, s: (x[0] - 1) ** 2,
            terminal_cost=lambda x, s: w[0] * s,
            x0=[0.0],
            horizon=2.0,
            params=sj.Free(0.8, 0.1, 1.2),
        )
        solution = sj.solve(problem)
        return jnp.stack([solution.params, solution.cost])

    # The optimum has 2(1 − s)(2 − s) = w.
    value, *modes = jax.jit(lambda w: both_modes(place_and_cost, w))(np.array([1.5]))
    assert value[0] == pytest.approx(0.5, abs=1e-3)
    assert np.array(modes)[..., 0] == pytest.approx(np.tile([-0.25, 0.5], (2, 1)), abs=1e-4)


def cart(numbers):
    """A nonlinear drift, a wall that moves, a bound that holds at first, and an end condition."""
    drag, effort, wall, bound, end = numbers
    return sj.Problem(
        dynamics=lambda t, x, u: jnp.array([u[0] - drag * jnp.sin(x[0]), u[1] + x[0]]),
        constraints=lambda t, x: x[0] + 0.3 * x[1] - wall - 0.1 * t,
        running_cost=lambda t, x, u: (
            effort * (u - jnp.array([3 - t, 0])) @ (u - jnp.array([3 - t, 0]))
        ),
        terminal_cost=lambda x: (x[0] - 1) ** 2,
        terminal_equalities=lambda x: x[1:] - end,
        x0=[0.0, 0.0],
        horizon=1.0,
        control_set=sj.Box(-bound * jnp.ones(2), bound * jnp.ones(2)),
    )


@pytest.mark.slow
def test_derivatives_of_random_problems_match_differences_of_cold_solves():
    def results(numbers, **options):
        solution = sj.solve(cart(numbers), intervals=4, **options)
        return jnp.hstack([solution.controls.ravel(), solution.trajectory.xs[-1], solution.cost])

    rng, step = np.random.default_rng(0), 3e-3
    tangent = jax.jit(lambda numbers, direction: jax.jvp(results, (numbers,), (direction,))[1])
    for _ in range(6):
        numbers = rng.uniform([0.1, 0.5, 0.5, 2.7, -0.3], [1.0, 2.0, 1.0, 2.8, 0.3])
        direction = rng.uniform(-1, 1, 5)
        ahead, behind = (results(numbers + h * direction, tol=1e-9) for h in (step, -step))
        assert np.abs(tangent(numbers, direction) - (ahead - behind) / (2 * step)).max() < 1e-3


@given(st.integers(0, 10**6))
def test_the_riccati_solve_inverts_the_optimality_conditions(seed):
    rng, (links, held, size) = np.random.default_rng(seed), (5, 2, 4)
    roots = rng.normal(size=(links, size, size))
    dynamics, rows = rng.normal(size=(links, held, size)), rng.normal(size=(links, 1, size))
    dynamics[0, :, :held] = dynamics[-1] = rows[::2] = 0
    weights = 1e7 * rows.any(2)
    hessians = roots @ roots.mT + np.eye(size)
    conditions = Conditions(hessians, dynamics, rows, weights, np.zeros((links, size - held)))
    step = Unknowns(rng.normal(size=(links, size)), rng.normal(size=(links, held)), rows[..., 0])
    step.z[0, :held] = step.costates[-1] = 0
    found = ROUND_TRIP(conditions, step)
    assert all(np.allclose(a, b, atol=1e-5) for a, b in zip(found, step, strict=True))


ROUND_TRIP = jax.jit(lambda conditions, step: conditions.solve(conditions.times(step)))


@given(st.floats(0.2, 0.8))
def test_a_peak_between_nodes_moves_as_the_top_of_its_parabola(top):
    nodes = np.linspace(0, 1, 9)
    ends, step = np.c_[nodes[:-1], nodes[1:]], int(8 * top)

    def values(tilt):
        return (tilt * nodes - (nodes - top) ** 2)[:, None]

    peaks, _ = peaks_of(ends, values(0)[:-1], values(0)[1:])
    level, tilted = (peaks.value(values(k)[:-1], values(k)[1:])[step, 0] for k in (0, 0.05))
    assert tilted - level == pytest.approx(0.05 * top + 0.05**2 / 4, abs=1e-9)
