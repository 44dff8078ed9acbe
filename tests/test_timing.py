"""Switches at times that move, and kinks that a path crosses. All values are closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import sweepjax as sj
from sweepjax._derivative.kinks import curvature, kinks_along
from sweepjax._integration.events import Timeline
from sweepjax._model.freezing import model_of
from sweepjax._model.structure import System

WIDE = sj.Box(-9, 9)


def system_of(problem):
    model = model_of(problem)
    return System(model.structure, model.problem)


def trip(price, **more):
    """Go from 0 to 3 in any time. At a steady speed that costs 9/T, and the price of the time."""
    return sj.Problem(
        dynamics=lambda t, x, u: u,
        running_cost=lambda t, x, u: u[0] ** 2 + price(t),
        terminal_equalities=lambda x: x - 3,
        x0=[0.0],
        horizon=sj.FreeTime(0.5, 10),
        control_set=WIDE,
        **more,
    )


def geared(p):
    """The control is p[1] times as strong until the time p[0]."""
    return sj.Problem(
        dynamics=lambda t, x, u, p: jnp.where(t < p[0], p[1], 1.0) * u,
        running_cost=lambda t, x, u, p: u[0] ** 2,
        terminal_cost=lambda x, p: (x[0] - 3) ** 2,
        x0=[0.0],
        horizon=1,
        control_set=WIDE,
        params=p,
    )


def geared_cost(p):
    early = jnp.clip(10 * p[0] - np.arange(10), 0, 1)
    return 9 / (1 + jnp.mean((early * p[1] + 1 - early) ** 2))


def test_a_free_horizon_feels_a_jump_in_time():
    # For T in [2, 4] the cost is 9/T + 2T − 2.
    solution = sj.solve(trip(lambda t: 1 + jnp.floor(t / 2)))
    assert solution.optimal and solution.cost == pytest.approx(2 * 18**0.5 - 2, abs=1e-5)
    assert solution.horizon == pytest.approx(4.5**0.5, abs=2e-3)


@pytest.mark.slow
def test_a_free_horizon_waits_for_a_gate_to_open():
    # Reaching the gate at t = 2 costs 1/2 + 2, and the rest 4/s + s.
    gated = trip(lambda t: 1.0, constraints=lambda t, x: x - jnp.where(t < 2, 1.0, 9.0))
    solution = sj.solve(gated)
    assert solution.optimal and solution.cost == pytest.approx(6.5, abs=1e-5)


def test_the_sensitivity_to_the_time_of_a_jump():
    p = np.array([0.4337, 3.0])
    slopes = sj.solve(geared(p), intervals=10).sensitivity().params
    assert slopes == pytest.approx(np.array(jax.grad(geared_cost)(p)), rel=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("moves", [False, True])
def test_a_traced_solve_across_a_jump_in_time(moves):
    def cost(p):
        problem = geared(p)
        if not moves:
            problem = problem.replace(
                dynamics=lambda t, x, u, p: jnp.where(t < 0.0999, p[1], 1) * u
            )
        return sj.solve(problem, intervals=10).cost

    p = np.array([0.0999, 3.0])
    (found, slopes), (exact, wanted) = (jax.value_and_grad(f)(p) for f in (cost, geared_cost))
    assert found == pytest.approx(float(exact), rel=1e-6)
    assert slopes == pytest.approx(np.array(wanted) * [moves, 1], rel=1e-4)


@pytest.mark.slow
def test_the_derivative_of_an_optimum_in_the_time_at_which_a_gate_opens():
    def found(p):
        problem = sj.Problem(
            dynamics=lambda t, x, u, p: u,
            constraints=lambda t, x, p: x - jnp.where(t < p, 0.3, 9.0),
            running_cost=lambda t, x, u, p: u[0] ** 2,
            terminal_cost=lambda x, p: 4 * (x[0] - 2) ** 2,
            x0=[0.0],
            horizon=1,
            control_set=WIDE,
            params=p,
        )
        solution = sj.solve(problem, intervals=5)
        return jnp.append(solution.controls, solution.cost)

    # The optimum grazes the gate as it opens: a quadratic program with the constraint x(p) = 0.3.
    values, slopes = jax.jvp(jax.jit(found), (0.5,), (1.0,))
    assert values == pytest.approx([0.4, 0.4, 1.4, 2.4, 2.4, 4.2], abs=1e-5)
    assert slopes == pytest.approx([-1.28, -1.28, -8.88, 3.52, 3.52, 5.6], abs=0.05)


@pytest.mark.slow
def test_a_time_that_the_control_sets_is_located():
    pulse = sj.Problem(
        dynamics=lambda t, x, u: jnp.where(t < u, 1.0, -1.0),
        terminal_cost=lambda x: (x[0] - 0.5) ** 2,
        x0=[0.0],
        horizon=1,
        control_set=sj.Box(0, 1),
    )
    assert sj.solve(pulse, intervals=1).controls == pytest.approx(0.75, abs=1e-3)


def test_the_gradient_in_the_time_at_which_a_wall_lets_go():
    def end(p):  # held at 0.3 until p, and free from then on
        problem = sj.Problem(
            dynamics=lambda t, x, u, p: jnp.ones(1),
            constraints=lambda t, x, p: x - 0.3 - 20 * jnp.maximum(t - p, 0),
            x0=[0.0],
            horizon=2,
            params=p,
        )
        return sj.simulate(problem, integrator=sj.Implicit(10)).xs[-1, 0]

    times = np.array([1.03, 1.0, 0.8, 1.2 - 1e-9, 1.2 + 1e-9])  # also on a node, and next to one
    ends, slopes = jax.vmap(jax.value_and_grad(end))(times)
    assert ends == pytest.approx(2.3 - times, abs=1e-7) and slopes == pytest.approx(-1, abs=1e-6)


def test_a_path_inequality_that_jumps_at_a_moving_time_is_named():
    window = trip(lambda t: 1.0, path_inequalities=lambda t, x, u: jnp.where(t < 2, x - 1, -1.0))

    def cost(horizon):
        return sj.simulate(window, horizon=horizon, integrator=sj.Implicit(2)).cost

    with pytest.warns(RuntimeWarning, match="path_inequalities jumps at a time that moves"):
        assert jax.grad(cost)(3.0) == pytest.approx(1)  # it does not move the path


@pytest.mark.parametrize(
    ("function", "time"),
    [
        (lambda t, p: jnp.where(t**2 < p, 0.0, 1.0), jnp.sqrt),
        (lambda t, p: jnp.floor(t * p), jnp.reciprocal),
        (lambda t, p: 1.0 * (t % p**2 < 0.1), jnp.square),
        (lambda t, p: jnp.interp(t - p**3, jnp.array([-9, 0.0, 9]), jnp.eye(3)[1]), lambda p: p**3),
    ],
)
def test_the_time_of_a_switch_has_two_derivatives(function, time):
    dynamics = lambda t, x, u, p: function(t, p) + 0 * x  # noqa: E731
    system = system_of(sj.Problem(dynamics=dynamics, x0=[0.0], horizon=2, params=0.7))

    def found(p):
        return Timeline(system.at(p[None], [1]), lambda t: t).moving(time(0.7), 1e-12)

    def both(f):
        return np.array(jax.jit(jax.value_and_grad(jax.jacfwd(f)))(0.7))

    assert both(found) == pytest.approx(both(time), rel=1e-8)


@jax.jit
def snapped(p, substeps):
    line = Timeline(system_of(geared(p)), lambda position: position / 4)
    return line.snapped(jnp.minimum(jnp.arange(41) / substeps, 4), substeps)


@given(st.integers(1, 399).map(lambda k: k / 400), st.integers(3, 10))
def test_a_switch_gets_an_instant_of_its_own(time, substeps):
    nodes = np.array(snapped(np.array([time, 2.0]), substeps))[: 4 * substeps + 1]
    assert (np.diff(nodes) > 0).all() and (nodes[::substeps] == np.arange(5)).all()
    assert np.diff(nodes)[np.searchsorted(nodes / 4, time) - 1] < 1e-9


def test_a_kink_adds_the_curvature_of_its_crossing():
    # At unit speed, ∫ 2·max(x − 0.5, 0) + |x − 0.52| dt has the second derivative 2 + 2 in x(0).
    system = system_of(
        sj.Problem(
            dynamics=lambda t, x, u: jnp.ones(1),
            running_cost=lambda t, x, u: 2 * jax.nn.relu(x[0] - 0.5) + jnp.abs(x[0] - 0.52),
            x0=[0.0],
            horizon=1,
        )
    )

    @jax.jit
    def second(start):
        ends, u = start + np.array([[0, 0], [0.1, 0.1]]), np.zeros(0)
        kinks = kinks_along(system, ends, u)
        return jax.hessian(lambda point: curvature(system, kinks, point, u))(ends[0])[:, 1, 1]

    assert np.allclose([second(0.45), second(0.51), second(0.6)], [[0, 4], [0, 2], [0, 0]])


@pytest.mark.slow
def test_the_derivative_of_an_optimum_that_crosses_a_kink():
    def control(p):
        problem = sj.Problem(
            dynamics=lambda t, x, u, p: u,
            running_cost=lambda t, x, u, p: u[0] ** 2 + 2 * jnp.abs(x[0] - p),
            terminal_cost=lambda x, p: -4 * x[0],
            x0=[0.0],
            horizon=1,
            control_set=WIDE,
            params=p,
        )
        return sj.solve(problem, intervals=1).controls[0, 0]

    # The cost is u² − 3u − 2p + 2p²/u, so that 2u³ − 3u² = 2p².
    u, slope = map(float, jax.jvp(control, (0.5,), (1.0,)))
    assert 2 * u**3 - 3 * u**2 == pytest.approx(0.5, abs=1e-2)
    assert slope == pytest.approx(2 / (6 * u**2 - 6 * u), rel=1e-2)


def test_a_soft_switch_in_the_running_cost_alone_is_crossed():
    zone = sj.Problem(
        dynamics=lambda t, x, u: jnp.ones(1),
        running_cost=lambda t, x, u: jnp.where(x[0] < 1, 5.0, 1.0),
        x0=[0.0],
        horizon=3,
    )
    path = sj.simulate(zone, gamma=1e3, integrator=sj.Implicit(7))
    assert path.cost == pytest.approx(7, abs=1e-9)
