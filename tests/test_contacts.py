"""No contact is skipped: thin walls, measured data, jumps and corners."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import sweepjax as sj

seeds = st.integers(0, 2**32 - 1)


def at_rest(constraints, x0=0.0, horizon=1.0):
    return sj.Problem(
        dynamics=lambda t, x, u: 0 * x, constraints=constraints, x0=x0, horizon=horizon
    )


def toward(constraints, velocity=(1.2, 0.0), horizon=300):
    dynamics = lambda t, x, u: jnp.asarray(velocity)  # noqa: E731
    return sj.Problem(dynamics=dynamics, constraints=constraints, x0=[0, 0], horizon=horizon)


WALL = toward(sj.sets.Walls([[[7, -5], [7, 5]]], 0.2))
OBSTACLES = {
    "wall": lambda at, half: sj.sets.Walls([[[at, -9], [at, 9]]], half),
    "slab": lambda at, half: lambda t, x: half - jnp.abs(x[0] - at),
    "parabola": lambda at, half: lambda t, x: half**2 - (x[0] - at) ** 2,
    "wave": lambda at, half: lambda t, x: jnp.cos(x[0] - at) - jnp.cos(half),
}


@pytest.mark.core
def test_a_disc_stops_at_a_wall():
    assert sj.simulate(WALL).xs[-1] == pytest.approx([6.8, 0], abs=1e-6)


@pytest.mark.parametrize("kind", OBSTACLES)
@given(st.floats(0.05, 0.95), st.floats(1, 5), st.floats(-1, 1), st.sampled_from([1e-2, 1e-6]))
def test_no_path_crosses_an_obstacle(kind, at, decades, slant, tol):
    half = min(0.5 / 10**decades, at / 2)  # the travel is 1
    path = sj.simulate(toward(OBSTACLES[kind](at, half), (1.0, slant), 1), tol=tol)
    assert path.xs[:, 0].max() <= at - half + 1e-9
    assert path.xs[-1] == pytest.approx([at - half, slant], abs=tol)


@given(st.floats(0.05, 0.95), st.floats(1, 5))
def test_a_thin_moving_slab_takes_the_state_along(at, decades):
    half = min(0.5 / 10**decades, at / 2)
    path = sj.simulate(at_rest(lambda t, x: half - jnp.abs(x + at - t)))
    assert path.xs[-1] == pytest.approx(1 - at + half, abs=1e-6)


def test_a_fixed_grid_does_not_step_over_a_wall():
    assert sj.simulate(WALL, integrator=sj.Implicit(10)).xs[-1] == pytest.approx([6.8, 0])


def test_fixed_time_stepping_that_steps_over_a_wall_says_so():
    with pytest.raises(sj.SolveError, match="went through an obstacle"):
        sj.simulate(WALL, gamma=1e6, integrator=sj.Implicit(10))

    def code(substeps):
        options = {"gamma": 1e6, "integrator": sj.Implicit(substeps)}
        return sj.Status.from_code(
            jax.jit(lambda T: sj.simulate(WALL, horizon=T, **options).code)(300.0)
        )

    assert (code(10), code(4000)) == ("inaccurate", "success")


def play(ts, inputs, width):
    def constraints(t, x):
        return jnp.array([1, -1]) * (x - jnp.interp(t, ts, inputs)) - width

    return at_rest(constraints, inputs[0], ts[-1])


def recursion(inputs, width):
    outputs = [inputs[0]]
    for value in inputs[1:]:
        outputs.append(min(max(outputs[-1], value - width), value + width))
    return np.array(outputs)


@pytest.mark.parametrize("height", [1.0, 2.0])
def test_one_spike_in_measured_data(height):
    problem = play(np.linspace(0, 10, 201), height * (np.arange(201) == 21), 0.5)
    path = sj.simulate(problem)
    assert path.xs[-1] == pytest.approx(0.5, abs=1e-6)
    assert len(path.ts) < 5000


@given(seeds, st.floats(0.01, 1))
@pytest.mark.optimized
def test_a_play_operator_on_2000_noisy_samples_follows_its_recursion(seed, width):
    rng = np.random.default_rng(seed)
    ts = np.append(0, np.cumsum(rng.uniform(0.05, 1, 1999) ** 3))
    inputs = np.sin(ts / 40) + rng.uniform(0.01, 0.5) * rng.normal(size=2000)
    outputs = sj.simulate(play(ts, inputs, width)).evaluate(ts)[:, 0]
    assert outputs == pytest.approx(recursion(inputs, width), abs=1e-6)


@given(seeds)
def test_samples_that_are_held(seed):
    inputs = np.random.default_rng(seed).normal(size=300)
    held = lambda t: jnp.asarray(inputs)[jnp.floor(t).astype(int)]  # noqa: E731
    path = sj.simulate(at_rest(lambda t, x: jnp.abs(x - held(t)) - 0.5, inputs[0], 299.5))
    assert path.evaluate(np.arange(300) + 0.5)[:, 0] == pytest.approx(
        recursion(inputs, 0.5), abs=1e-6
    )


@pytest.mark.core
def test_a_short_pulse_in_the_dynamics():
    pulse = sj.Problem(
        dynamics=lambda t, x, u: jnp.where(jnp.abs(t - 0.37) < 1e-4, 5e3, 0.0), x0=0.0, horizon=10
    )
    assert sj.simulate(pulse).xs[-1] == pytest.approx(1, abs=1e-6)


def test_a_fixed_grid_that_is_coarser_than_the_data_is_right_or_warns():
    problem = play(np.linspace(0, 10, 201), 2.0 * (np.arange(201) == 21), 0.5)

    def end(horizon, gamma):
        return sj.simulate(problem, horizon=horizon, gamma=gamma, integrator=sj.Implicit(8)).xs[
            -1, 0
        ]

    for run in end, jax.jit(end, static_argnums=1):
        assert run(10.0, np.inf) == pytest.approx(0.5)
        with pytest.warns(RuntimeWarning, match="contact may be skipped"):
            float(run(10.0, 1e6))


@pytest.mark.parametrize("substeps", [8, 64, 1000, None])
def test_a_set_that_jumps(substeps):
    problem = at_rest(lambda t, x: x - jnp.where(t < 0.5001, 1.0, -1.0))
    assert sj.simulate(problem, integrator=sj.Implicit(substeps)).xs[-1] == pytest.approx(-1)


def cornered(constraints):
    return sj.Problem(
        dynamics=lambda t, x, u: u,
        constraints=constraints,
        terminal_cost=lambda x: -x[0] - x[1],
        x0=[0, 0],
        horizon=2,
        control_set=sj.Box([-1, -1], [1, 1]),
    )


@pytest.mark.parametrize(
    "constraints",
    [
        lambda t, x: jnp.max(jnp.abs(x)) - 1,
        pytest.param(lambda t, x: jnp.maximum(x[0], x[1]) - 1, marks=pytest.mark.slow),
    ],
    ids=["norm", "maximum"],
)
def test_a_corner_that_is_written_as_a_maximum(constraints):
    solution = sj.solve(cornered(constraints))
    assert solution.optimal
    assert solution.cost == pytest.approx(-2, abs=2e-6)


@pytest.mark.parametrize(
    ("constraints", "end", "multipliers"),
    [
        (lambda t, x: jnp.array([x[0] - 9, jnp.linalg.norm(x, np.inf) / 2 - 0.5]), [1, 1], [0, 6]),
        (lambda t, x: -jnp.minimum(1 - x[0], 1 - x[1]), [1, 1], [3]),
        (lambda t, x: jnp.abs(x).sum() - 1, [1, 0], [2]),
        (lambda t, x: x[0] + 3 * jnp.abs(x[1]) - 1, [1, 0], [2]),
    ],
)
@pytest.mark.core
def test_the_multiplier_at_a_corner_is_the_sum_of_its_sides(constraints, end, multipliers):
    path = sj.simulate(toward(constraints, (2.0, 1.0), 5))
    assert path.xs[-1] == pytest.approx(end, abs=1e-6)
    assert path.multipliers[-1] == pytest.approx(multipliers, abs=1e-6)


@pytest.mark.slow
def test_a_corner_that_cannot_be_split_is_refused_with_the_mend():
    with pytest.raises(sj.SolveError, match="Give a corner as several constraints"):
        sj.solve(cornered(lambda t, x: jnp.where(x[0] > x[1], x[0], x[1]) - 1))


@pytest.mark.parametrize(
    "constraints",
    [
        lambda t, x: jnp.abs(x) - 0.5,
        pytest.param(lambda t, x: jnp.linalg.norm(x) - 0.5, marks=pytest.mark.slow),
    ],
    ids=["abs", "norm"],
)
def test_a_start_on_a_kink_deep_within_the_set(constraints):
    # The first state ends on its bound, and u = 1/2 is the cheapest way there.
    problem = sj.Problem(
        dynamics=lambda t, x, u: jnp.array([u[0] * jnp.minimum(100 * t, 1) / 0.995, 0.0]),
        constraints=constraints,
        running_cost=lambda t, x, u: u[0] ** 2,
        terminal_cost=lambda x: -4 * x[0],
        x0=[0, 0],
        horizon=1,
        control_set=sj.Box(-2, 2),
    )
    solution = sj.solve(problem, intervals=1)
    assert solution.optimal and solution.cost == pytest.approx(0.25 - 2, abs=1e-5)
