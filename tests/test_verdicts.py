"""A verdict holds in any units, on flat ground, and after a first path that crashes."""

import families
import jax.numpy as jnp
import numpy as np
import pytest
import units

import sweepjax as sj


@pytest.mark.parametrize(
    "name", ["wagon, unbounded", "wagon, in a wide box", "push", "push, unbounded"]
)
def test_other_units_change_neither_the_verdict_nor_the_optimum(name):
    assert [text for draw in range(8) if (text := units.fault(name, draw))] == []


@pytest.mark.slow
def test_an_impossible_constraint_in_small_units():
    problem = sj.Problem(
        dynamics=lambda t, x, u, p: u,
        terminal_inequalities=lambda x, p: p[0] * (x + 1.5) - p[1],
        path_inequalities=lambda t, x, u, p: p[1] * (x + 0.5) - p[0],
        x0=[0.0],
        horizon=1,
        control_set=sj.Box(-1, 1),
        params=np.ones(2),
    )
    for factors in [1e-8, 0], [0, 1e-6]:
        found = sj.solve(problem.replace(params=np.array(factors)), intervals=2, throw=False)
        assert found.status == "infeasible" and "local" in found.message


@pytest.mark.optimized
def test_an_elastoplastic_part_takes_a_permanent_set():
    numbers = {"stiffness": 5, "damping": 0.1, "limit": 0.4, "target": 0.5}
    found = sj.solve(families.forming(0).replace(params=numbers), intervals=40, tol=1e-4)
    assert found.optimal and found.cost == pytest.approx(1.277962, rel=2e-4)  # by SLSQP


def test_a_wall_that_carries_the_state_does_not_hide_the_control():
    """From Colombo and Palladino. Under u = 1 it leaves the wall at t = 1."""
    problem = sj.Problem(
        dynamics=lambda t, x, u: x + u,
        constraints=lambda t, x: jnp.array([t - 1 - x[0], x[0] - 2]),
        running_cost=lambda t, x, u: 1.0,
        terminal_equalities=lambda x: x - 2,
        x0=[-1.0],
        horizon=sj.FreeTime(0.5, 2.9),
        control_set=sj.Box(-1, 1),
    )
    assert sj.solve(problem).cost == pytest.approx(1 + np.log(3), abs=1e-5)


def reentry(t, x, u):
    """Betts's shuttle, in 1e5 ft and 1e4 ft/s: height, latitude, speed, path angle and heading."""
    (_, latitude, _, angle, heading), degrees = x, u[0] * 180 / np.pi
    radius, speed = 20902900 + 1e5 * x[0], 1e4 * x[2]
    weight, level = 0.14076539e17 / radius**2, speed * jnp.cos(angle)
    air = 2690 * 0.002378 * 32.174 / 406000 * jnp.exp(-x[0] / 0.238) * speed**2
    lift = air * (0.029244 * degrees - 0.20704)
    drag = air * jnp.polyval(jnp.array([0.621408e-3, -0.61592e-2, 0.07854]), degrees)
    rates = [
        speed * jnp.sin(angle) / 1e5,
        level * jnp.cos(heading) / radius,
        (-drag - weight * jnp.sin(angle)) / 1e4,
        level / radius + (lift * jnp.cos(u[1]) - weight * jnp.cos(angle)) / speed,
        level / radius * jnp.sin(heading) * jnp.tan(latitude) + lift * jnp.sin(u[1]) / level,
    ]
    return jnp.array(rates)


@pytest.mark.optimized
@pytest.mark.slow
def test_a_guess_that_crashes_is_recovered_from():
    problem = sj.Problem(
        dynamics=reentry,
        terminal_cost=lambda x: -x[1],
        terminal_equalities=lambda x: jnp.array([x[0] - 0.8, x[2] - 0.25, x[3] + np.pi / 36]),
        x0=[2.6, 0, 2.56, -np.pi / 180, np.pi / 2],
        horizon=sj.FreeTime(1750, 2250),
        control_set=sj.Box(np.deg2rad([-90, -89]), np.deg2rad([90, 1])),
    )
    assert sj.solve(problem, intervals=100).cost == pytest.approx(-0.595868, abs=2e-6)


def test_a_guess_of_the_states_chooses_the_basin():
    problem = sj.Problem(
        dynamics=lambda t, x, u: u,
        terminal_cost=lambda x: (x[0] - 1) ** 2 * ((x[0] + 1) ** 2 + 0.1),
        x0=[0.0],
        horizon=1,
        control_set=sj.Box(-2, 2),
    )
    # The slope vanishes at 1, and where 2x² + 2x + 0.1 = 0.
    for guess, end in ([0, 1.2], 1.0), (lambda t: [-t], -0.5 - 0.2**0.5):
        found = sj.solve(problem, intervals=4, state_guess=guess)
        assert found.trajectory.xs[-1] == pytest.approx(end, abs=1e-3)
    with pytest.raises(ValueError, match="state_guess must be"):
        sj.solve(problem, state_guess=np.zeros((3, 2)))


def test_a_cost_that_the_set_decides_alone_is_a_success_with_a_warning():
    roof = sj.sets.Polytope([[1, 0, 1], [-1, 0, 1], [0, 1, 1], [0, -1, 1]], np.ones(4))
    problem = sj.Problem(
        dynamics=lambda t, x, u: jnp.array([u[0], 0.3, 2]),
        constraints=roof,
        terminal_cost=lambda x: -x[2],
        x0=[0, 0, 0],
        horizon=4,
        control_set=sj.Box(-1, 1),
    )
    with pytest.warns(RuntimeWarning, match="does not depend on the control"):
        assert sj.solve(problem, intervals=10).cost == pytest.approx(-1, abs=1e-6)


@pytest.mark.slow
def test_the_costates_of_a_path_that_touches_only_at_its_end():
    problem = sj.Problem(
        dynamics=lambda t, x, u: u - jnp.array([0, 1]),
        constraints=sj.sets.Ball(lambda t: jnp.array([t / 2, 0]), lambda t: 1 - 0.2 * t),
        running_cost=lambda t, x, u: u @ u / 2,
        terminal_cost=lambda x: (x[0] - 2) ** 2 + x[1] ** 2,
        x0=[0, 0.5],
        horizon=2,
        control_set=sj.Ball([0, 0], 1),
    )
    # Before T, p = u is constant. x(T) is the point of the last circle nearest to (1.6, −0.3).
    end = np.array([1, 0]) + 0.6 * np.array([2, -1]) / 5**0.5
    found = sj.solve(problem, intervals=20, optimizer=sj.Newton())
    assert np.abs(found.costates[:-1] - (end - [0, -1.5]) / 2).max() < 2e-3
