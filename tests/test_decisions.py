"""Free starts and parameters, uneven and free grids, and stiff dynamics."""

import math
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import sweepjax as sj

both_optimizers = pytest.mark.parametrize(
    "optimizer",
    [None, pytest.param(sj.Newton(), marks=pytest.mark.slow)],
    ids=["default", "newton"],
)


@both_optimizers
def test_a_periodic_start(optimizer):
    solution = sj.solve(sj.problems.periodic_cam(), intervals=48, optimizer=optimizer)
    assert solution.optimal
    assert solution.cost == pytest.approx(11 / 12, abs=5e-4)
    assert solution.x0 == pytest.approx([25 / 32], abs=1e-3)
    replayed = sj.simulate(sj.problems.periodic_cam(), solution.policy)
    assert replayed.xs[-1] == pytest.approx(solution.x0, abs=1e-5)


def test_a_free_start_stays_in_the_set_and_keeps_its_fixed_component():
    problem = sj.Problem(
        dynamics=lambda t, x, u: -x,
        constraints=sj.sets.Ball([0, 0], 1),
        endpoint_cost=lambda x_start, x_end: -x_start[0] - x_end[0],
        x0=sj.Free([0.0, 0.6], [-5, 0.6], [5, 0.6]),
        horizon=1.0,
    )
    solution = sj.solve(problem)
    assert solution.optimal
    assert solution.x0 == pytest.approx([0.8, 0.6], abs=1e-5)
    assert solution.cost == pytest.approx(-0.8 * (1 + 1 / math.e), abs=1e-5)
    batch = sj.solve_batch(problem, x0s=[[0.0, 0.8], [0.1, 0.0]])
    assert batch.x0 == pytest.approx(np.array([[0.6, 0.8], [1.0, 0.0]]), abs=1e-5)


def ramp(width):
    """A play operator behind a ramp, whose output at T = 2 is 2·slope − width."""
    return sj.Problem(
        dynamics=lambda t, x, u, p: 0 * x,
        constraints=lambda t, x, p: p["slope"] * t - p["width"] - x,
        terminal_cost=lambda x, p: (x[0] - 1.5) ** 2 + p["width"] ** 2,
        x0=[0.0],
        horizon=2.0,
        params={"slope": 1.0, "width": width, "label": "ramp"},
    )


@pytest.mark.parametrize(
    "optimizer", [None, sj.Newton(), sj.NelderMead()], ids=["default", "newton", "simplex"]
)
def test_a_parameter_is_chosen_with_no_control(optimizer):
    solution = sj.solve(ramp(sj.Free(1.0, 0.0, 1.8)), optimizer=optimizer)
    assert solution.cost == pytest.approx(1 / 8, abs=1e-6)
    assert solution.params["width"] == pytest.approx(1 / 4, abs=1e-3)


def test_free_values_in_sensitivities_batches_and_files(tmp_path):
    problem = ramp(sj.Free(1.0, 0.0, 1.8))
    slopes = sj.solve(problem).sensitivity().params  # the optimal cost is (2·slope − 1.5)²/2
    assert (slopes["slope"], slopes["width"]) == pytest.approx((1, 0), abs=2e-3)
    batch = sj.solve_batch(problem, params={"slope": [1.0, 1.25]})
    assert batch.params["width"] == pytest.approx([0.25, 0.5], abs=1e-3)
    batch[1].save(tmp_path)
    loaded = sj.load(tmp_path, problem)
    assert loaded.params == {"slope": 1.25, "width": batch.params["width"][1], "label": "ramp"}
    assert loaded.plot(tmp_path / "fit.svg").axes


def test_the_lens_on_a_free_grid():
    lens = sj.problems.growing_lens()
    solution = sj.solve(lens, intervals=6, grid="free", tol=1e-9)
    assert solution.cost < 1e-8
    switch = solution.times[np.argmax(solution.controls < 0)]
    assert switch == pytest.approx(3 * math.log(1 + math.sqrt(2)), abs=1e-4)
    assert np.abs(solution.controls) == pytest.approx(np.ones((6, 1)), abs=1e-4)
    assert sj.simulate(lens, solution.controls, grid=solution.times / solution.horizon).cost < 1e-8
    assert np.array_equal(pickle.loads(pickle.dumps(solution)).times, solution.times)


@both_optimizers
def test_a_bang_bang_optimum_in_free_time_is_exact(optimizer):
    problem = sj.problems.minimum_time().replace(control_set=sj.Box(-1.0, 2.0))
    solution = sj.solve(problem, intervals=5, grid="free", optimizer=optimizer)
    assert solution.cost == pytest.approx(math.sqrt(3), abs=3e-6)
    assert solution.times[np.argmax(solution.controls < 0)] == pytest.approx(3**-0.5, abs=1e-4)
    given = sj.solve(problem, grid=[0, 0.1, 1 / 3, 0.5, 0.6, 1], optimizer=optimizer)
    assert given.cost == pytest.approx(math.sqrt(3), abs=3e-6)
    assert given.times / given.horizon == pytest.approx([0, 0.1, 1 / 3, 0.5, 0.6, 1], abs=1e-14)


def test_a_switching_time_has_a_derivative():
    def cost(share):
        grid = jnp.array([0.0, share, 1.0])
        return sj.simulate(
            sj.problems.heavy_block(), [3.0, 0.0], grid=grid, integrator=sj.Implicit(9)
        ).cost

    # The cost is 4.5·share − 12·(1 + 3·(share − 1/3)/4).
    values, slopes = jax.vmap(jax.value_and_grad(cost))(np.array([0.5, 0.75]))
    assert np.append(values, slopes) == pytest.approx([-11.25, -12.375, -4.5, -4.5])


@pytest.mark.parametrize(
    ("options", "text"),
    [
        ({"grid": [0, 0.6, 0.4, 1]}, r"grid must increase, but grid\[2\] = 0.4"),
        ({"grid": [0, 1, 3]}, "grid must run from 0 to 1"),
        ({"grid": [0, 0.5, 1], "intervals": 3}, "grid has 3 times, so intervals must be 2"),
        ({"grid": "loose"}, "grid must be"),
    ],
)
def test_a_wrong_grid(options, text):
    with pytest.raises(ValueError, match=text):
        sj.solve(sj.problems.moving_interval(), **options)


@pytest.mark.parametrize(
    ("arguments", "text"),
    [
        ((0, 1, -1), "Free lower .* swap"),
        (([0, 3], 0, 1), r"Free guess\[1\] is 3"),
        (([0, 0], [1, 2, 3]), "Free lower must"),
    ],
)
def test_a_wrong_free_value(arguments, text):
    with pytest.raises(ValueError, match=text):
        sj.Free(*arguments)


def replayed(problem, controls):
    """The cost and the end by SciPy's Radau."""
    rates = jax.jit(
        lambda t, y, u: jnp.append(
            problem.dynamics(t, y[:-1], u), problem.running_cost(t, y[:-1], u)
        )
    )
    y, length = np.append(problem.x0, 0.0), problem.horizon / len(controls)
    for u in controls:
        with np.errstate(all="ignore"):
            y = solve_ivp(rates, (0, length), y, "Radau", args=(u,), rtol=1e-8, atol=1e-9).y[:, -1]
    return y[-1], y[:-1]


@pytest.mark.parametrize(
    ("name", "best", "share"),
    [
        ("stiff_circuit", 0.2895081, 1e-5),
        pytest.param("hypersensitive", 201.02, 1e-3, marks=pytest.mark.slow),
    ],
)
@pytest.mark.optimized
def test_stiff_problems_reach_their_best_known_costs(name, best, share):
    problem = getattr(sj.problems, name)()
    solutions = [sj.solve(problem, seed=seed) for seed in range(3)]
    assert all(one.optimal and one.cost < best * (1 + share) for one in solutions)
    cost, end = replayed(problem, solutions[0].controls)
    assert solutions[0].cost == pytest.approx(cost, rel=2e-6, abs=2e-6)
    assert solutions[0].trajectory.xs[-1] == pytest.approx(end, abs=1e-4)


def test_steps_hardly_grow_with_stiffness():
    controls = 2 + np.cos(np.arange(10.0))
    mild, severe = (sj.simulate(sj.problems.stiff_circuit(fast), controls) for fast in (1e-3, 1e-6))
    assert len(severe.ts) < 2 * len(mild.ts)


def test_a_stiff_f_in_contact_under_grad():
    # The first state follows u at once, and drives the second until that meets its bound.
    problem = sj.Problem(
        dynamics=lambda t, x, u: jnp.array([1e7 * (u[0] - x[0]), x[0]]),
        constraints=lambda t, x: x[1] - 0.25,
        terminal_cost=lambda x: x[1],
        x0=[1.0, 0.0],
        horizon=1.0,
        control_set=sj.Box(-1, 1),
    )

    def cost(controls):
        return sj.simulate(problem, controls, integrator=sj.Implicit(8)).cost

    value, slope = jax.jit(jax.value_and_grad(cost))(np.array([1.0, -0.2]))
    assert np.append(value, slope) == pytest.approx([0.15, 0, 0.5], abs=1e-5)
    assert cost(np.array([1.0, -0.2])) == pytest.approx(float(value), abs=1e-9)
