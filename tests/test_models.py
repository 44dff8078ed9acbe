"""Mobilities, equalities, starts that jump, and ellipses."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image
from scipy.integrate import solve_ivp
from scipy.optimize import minimize_scalar

import sweepjax as sj

seeds = st.integers(0, 2**32 - 1)
STEPS = sj.Implicit(6)


def test_a_controlled_set():
    solution = sj.solve(sj.problems.rolling_blade())
    assert solution.optimal
    assert solution.cost == pytest.approx(-0.75, abs=1e-6)
    path = sj.simulate(sj.problems.rolling_blade(), [1.0])
    assert path.xs[-1, :2] == pytest.approx([2.22324428, -0.23913363], abs=1e-5)


@pytest.mark.parametrize("optimizer", [None, pytest.param(sj.Newton(), marks=pytest.mark.slow)])
def test_a_metric_from_the_default_guess(optimizer):
    solution = sj.solve(sj.problems.heavy_block(), optimizer=optimizer)
    assert solution.optimal
    assert solution.cost == pytest.approx(-13.5, abs=1e-5)
    assert solution.contact_intervals[0][0] == pytest.approx((1 / 3, 1), abs=1e-3)
    assert solution.multipliers[-1] == pytest.approx([9 / 4], abs=1e-2)


@pytest.mark.parametrize(
    ("options", "error"),
    [({}, 1e-6), ({"integrator": sj.RK4(6000), "gamma": 500}, 3e-2)],
    ids=["implicit", "explicit"],
)
def test_a_set_with_no_interior(options, error):
    path = sj.simulate(sj.problems.three_springs(), [1, -1], **options)
    stresses = [[2.5, 1.5, 1], [0.5, 1, -0.5], [-1.5, -0.5, -1]]
    assert path.evaluate([3, 4, 6]) == pytest.approx(np.array(stresses), abs=error)
    assert np.abs(path.xs @ [1, -1, -1]).max() < 1e-9
    assert path.multipliers[:, -1].min() < -0.1 < 0.1 < path.multipliers[:, -1].max()


def test_the_diode_bridge_against_its_two_modes():
    inductance, capacitance, load, filtering, end = 1e-2, 1e-6, 1e3, 3e-7, 4.999e-3

    def blocked(t, x):
        return [-x[1] / capacitance, x[0] / inductance, -x[2] / (load * filtering)]

    def conducting(t, x):
        rate = -(x[1] + x[0] / load) / (capacitance + filtering)
        return [rate, x[0] / inductance, np.sign(x[0]) * rate]

    def closes(t, x):
        return abs(x[0]) - x[2] - 1e-11

    def opens(t, x):  # the diodes' current
        return -filtering * conducting(t, x)[2] - x[2] / load

    first = 10 * capacitance / (capacitance + filtering)
    t, x, modes = 0.0, [first, 0.0, first], [(conducting, opens), (blocked, closes)]
    while t < end:
        field, event = modes[0]
        event.terminal, event.direction = True, 1
        found = solve_ivp(
            field, (t, end), x, "DOP853", events=event, rtol=1e-12, atol=1e-13, max_step=1e-5
        )
        t, x, modes = found.t[-1], found.y[:, -1], modes[::-1]
    path = sj.simulate(sj.problems.diode_bridge())
    assert path.xs[0] == pytest.approx([first, 0, first], abs=1e-9)
    assert path.xs[-1] == pytest.approx(x, abs=1e-5)


def test_two_ellipses_turn_and_draw_themselves(tmp_path):
    path = sj.simulate(sj.problems.two_ellipses())
    end = np.array([1.11457494, 0, 1.28264376])
    assert path.xs[-1] == pytest.approx(np.append(-end, end), abs=1e-5)
    with Image.open(path.animate(tmp_path / "turn.gif", frames=2, pixels=160)) as gif:
        red, _, blue = np.asarray(gif.convert("RGB"), dtype=int).T
        assert (blue - red > 25).mean() > 0.15  # the bodies cover a fifth of the picture


overlap = jax.jit(lambda axes, x: sj.sets.Ellipses(axes)(0.0, x)[0])


@given(seeds)
def test_ellipses_touch_where_a_line_just_parts_them(seed):
    rng = np.random.default_rng(seed)
    axes, angles = np.exp(rng.uniform(-2, 2, (2, 2))), rng.uniform(-4, 4, 3)

    def distance(turn):  # of the centres, when both touch a line with this normal
        apart = angles[2] + turn - angles[:2]
        return np.hypot(axes[:, 0] * np.cos(apart), axes[:, 1] * np.sin(apart)).sum() / np.cos(turn)

    touching = minimize_scalar(distance, bounds=(-1.5707, 1.5707), options={"xatol": 1e-12}).fun
    x = np.array([0, 0, angles[0], 3 * np.cos(angles[2]), 3 * np.sin(angles[2]), angles[1]])
    assert overlap(axes, x) == pytest.approx(touching - 3, abs=1e-8)


def swirl(t, x, u):
    return jnp.array([u[0] - x[1], u[1] + x[0] * x[0]])


def pen(t, x):
    return jnp.array([x @ x - 1 + 0.2 * t, x[0] + 0.5 * x[1] - 0.7])


def miss(x):
    return jnp.sum(jnp.sin(x + jnp.arange(x.size)))


def cost_of(controls, gamma, **parts):
    problem = sj.Problem(**parts, horizon=1.0, control_set=sj.Box([-3, -3], [3, 3]))
    return sj.simulate(problem, controls, gamma=gamma, integrator=STEPS).cost


@jax.jit
def with_and_without_mobility(root, controls, gamma):
    def stated(root, controls):
        parts = {"dynamics": swirl, "constraints": pen, "terminal_cost": miss}
        return cost_of(controls, gamma, **parts, x0=np.zeros(2), mobility=root @ root.T)

    def changed(root, controls):
        return cost_of(
            controls,
            gamma,
            dynamics=lambda t, w, u: jnp.linalg.inv(root) @ swirl(t, root @ w, u),
            constraints=lambda t, w: pen(t, root @ w),
            terminal_cost=lambda w: miss(root @ w),
            x0=np.zeros(2),
        )

    return [jax.value_and_grad(cost, (0, 1))(root, controls) for cost in (stated, changed)]


def assert_alike(first, second):
    first, second = (np.concatenate(jax.tree.leaves(tree), axis=None) for tree in (first, second))
    assert first == pytest.approx(second, abs=1e-7)


@given(seeds, st.sampled_from([30.0, 1e4, math.inf]))
def test_a_constant_mobility_is_a_change_of_variables(seed, gamma):
    rng = np.random.default_rng(seed)
    root = np.diag(np.exp(rng.uniform(-1, 1, 2))) @ (np.eye(2) + rng.uniform(-0.4, 0.4, (2, 2)))
    assert_alike(*with_and_without_mobility(root, rng.uniform(-1, 3, (3, 2)), gamma))


@jax.jit
def in_a_subspace_and_in_its_coordinates(frame, controls, gamma):
    basis, normal = frame[:, :2], frame[:, 2]

    def dynamics(t, x, u):
        return jnp.append(swirl(t, x[:2], u), u[0] * x[2] + 1)

    def walls(t, x):
        return pen(t, x[:2]) + x[2] ** 2

    def stated(controls):
        redundant = sj.sets.Subspace(jnp.stack([normal, -3 * normal]))
        parts = {"dynamics": dynamics, "terminal_cost": miss, "x0": np.zeros(3)}
        return cost_of(controls, gamma, constraints=walls & redundant, **parts)

    def reduced(controls):
        return cost_of(
            controls,
            gamma,
            dynamics=lambda t, w, u: dynamics(t, basis @ w, u) @ basis,
            constraints=lambda t, w: walls(t, basis @ w),
            terminal_cost=lambda w: miss(basis @ w),
            x0=np.zeros(2),
        )

    return [jax.value_and_grad(cost)(controls) for cost in (stated, reduced)]


@given(seeds, st.sampled_from([30.0, 1e4, math.inf]))
def test_a_subspace_is_its_reduced_coordinates(seed, gamma):
    rng = np.random.default_rng(seed)
    frame = np.linalg.qr(rng.normal(size=(3, 3)))[0]
    assert_alike(*in_a_subspace_and_in_its_coordinates(frame, rng.uniform(-1, 3, (3, 2)), gamma))


@pytest.mark.parametrize(
    "options", [{}, {"integrator": sj.Adaptive(), "gamma": 10}], ids=["implicit", "adaptive"]
)
def test_a_surface_under_a_mobility_that_depends_on_the_state(options):
    def mobility(t, x):
        return jnp.array([[2 + x[1], 0.5], [0.5, 1 + t]])

    def on_circle(t, x):
        push, drift = np.asarray(mobility(t, x)) @ x, np.array([0.0, 1.0])
        return drift - push * (x @ drift) / (x @ push)

    problem = sj.Problem(
        dynamics=lambda t, x, u: jnp.array([0.0, 1.0]),
        constraints=sj.sets.Surface(lambda t, x: x @ x - 1),
        mobility=mobility,
        x0=[1.0, 0.0],
        horizon=1.5,
    )
    expected = solve_ivp(on_circle, (0, 1.5), [1.0, 0.0], rtol=1e-10, atol=1e-12).y[:, -1]
    assert sj.simulate(problem, **options).xs[-1] == pytest.approx(expected, abs=2e-6)


def test_a_start_that_jumps_has_a_derivative():
    def cost(x0):
        problem = sj.problems.heavy_block().replace(x0=x0, project_start=True)
        return sj.simulate(problem, [0.0], integrator=STEPS).cost

    # Both end at their mean, weighted by the masses 1 and 3.
    value, slope = jax.jit(jax.value_and_grad(cost))(np.array([2.0, 1.0]))
    assert np.append(value, slope) == pytest.approx([-15, -3, -9])


def test_a_constraint_that_can_move_nothing_is_named_with_its_time():
    with pytest.raises(
        sj.SolveError, match=r"0 \('contact'\) cannot be kept from t = 0\.5 on.*mobility"
    ):
        sj.simulate(sj.problems.heavy_block().replace(mobility=[0, 0]), [2.0])


@pytest.mark.parametrize(
    ("mobility", "text"),
    [
        ([1, 2, 3], r"mobility must have shape \(2,\)"),
        ([[1, 4], [1, 1]], "mobility .* negative eigenvalue -1"),
        ([[1, 2], [2, 1]], "mobility .* negative eigenvalue -1"),
        ([1, -1e-9], "mobility .* negative eigenvalue"),
        (lambda t, x: jnp.ones(3), r"mobility must return shape \(2,\)"),
        (lambda t, x: x - 0.5, "mobility .* at t = 0 and x0 it has the negative eigenvalue -0.5"),
    ],
)
def test_a_wrong_mobility(mobility, text):
    with pytest.raises(ValueError, match=text):
        sj.simulate(sj.problems.heavy_block().replace(mobility=mobility))


def test_wrong_equalities():
    with pytest.raises(ValueError, match=r"Subspace is inconsistent.*rows \[0, 2\]"):
        sj.sets.Subspace([[1, 0], [0, 1], [2, 0]], [1, 5, 3])
    with pytest.raises(ValueError, match=r"is -1 there \('balance'\), and must be 0"):
        sj.simulate(sj.problems.three_springs().replace(x0=[0, 1, 0]))
