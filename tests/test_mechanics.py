"""Switches in the state, friction and impacts."""

import math
from pathlib import Path

import jax
import jax.numpy as jnp
import mechanics_cases as cases
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from PIL import Image
from reference import judge

import sweepjax as sj

NONE = np.zeros((1, 0))
BALL_SLOPE = 0.6755560109


@pytest.mark.parametrize(
    ("problem", "end"),
    [
        (cases.coast(), [1 / 1.4, 0]),
        (cases.bowling(), [2.25, 1, -1.5, 2, 0, -2]),
        (cases.pusher_slider(), [0.11846127, -0.03369329, -1.03274218, 0.115, 0.005]),
        (cases.tandem(), [0, 0]),
    ],
    ids=["coast", "bowling", "pusher_slider", "tandem"],
)
def test_the_end_of_a_path(problem, end):
    path = sj.simulate(problem)
    assert path.xs[-1] == pytest.approx(end, abs=1e-5)
    assert len(path.ts) < 5000
    if problem.friction is not None:
        assert judge(problem, NONE).end == pytest.approx(end, abs=1e-7)


def test_a_ball_bounces_and_after_infinitely_many_bounces_rests(tmp_path):
    path, speed = sj.simulate(cases.ball()), math.sqrt(2 * 9.81)
    assert path.xs[-1, 0] == pytest.approx(0.4028620218, abs=1e-6)
    assert path.impacts.times == pytest.approx(speed / 9.81 * np.array([1, 2.6]), abs=1e-8)
    assert path.impacts.impulses == pytest.approx(1.8 * speed * np.array([1, 0.8]), rel=1e-7)
    assert "impacts" in [ax.get_title() for ax in path.plot(tmp_path / "ball.png").axes]
    resting = sj.simulate(cases.ball(0.5))
    assert resting.xs[-1] == pytest.approx([0, 0], abs=1e-8)
    assert resting.impacts.times[-1] == pytest.approx(3 * speed / 9.81, abs=5e-3)
    assert resting.multipliers[-1] == pytest.approx([9.81])
    assert judge(cases.ball(0.5), NONE).end == pytest.approx([0, 0], abs=1e-8)
    soft = sj.simulate(cases.ball(), gamma=1e4)
    assert 1e-5 < abs(soft.xs[-1, 0] - 0.4028620218) < 1e-2 and not soft.impacts.times.size


def height(y0):
    return sj.simulate(cases.ball(height=y0), integrator=sj.Implicit(200)).xs[-1, 0]


def test_the_derivative_of_a_bounce():
    assert jax.jit(jax.grad(height))(1.0) == pytest.approx(BALL_SLOPE, abs=1e-7)


@pytest.mark.slow
def test_the_higher_derivatives_of_a_bounce():
    def exact(y0):
        speed = jnp.sqrt(2 * 9.81 * y0)
        t = 1.5 - 2.6 * speed / 9.81
        return 0.64 * speed * t - 9.81 * t**2 / 2

    second = [float(jax.jit(jax.jacfwd(jax.jacfwd(f)))(1.0)) for f in (height, exact)]
    assert second[0] == pytest.approx(second[1], rel=1e-6)
    with pytest.raises(NotImplementedError, match="first and second order"):
        jax.eval_shape(jax.jacfwd(jax.jacfwd(jax.jacfwd(height))), 1.0)


@pytest.mark.parametrize(
    ("build", "at", "slope"),
    [
        (lambda x0: cases.crossing(x0[None]), -1.0, [1 / 3]),
        pytest.param(cases.coast, 1.0, [1 / 0.7], marks=pytest.mark.slow),
        pytest.param(
            cases.pusher_slider, 0.2, [0.0132517, 0.0158310, -0.403586], marks=pytest.mark.slow
        ),
    ],
    ids=["crossing", "coast", "pusher_slider"],
)
def test_a_derivative_across_events(build, at, slope):
    def end(value):
        return sj.simulate(build(value), integrator=sj.Implicit(200)).xs[-1, : len(slope)]

    assert jax.jit(jax.jacfwd(end))(at) == pytest.approx(slope, abs=2e-6)


@pytest.mark.parametrize(
    ("problem", "intervals", "cost"),
    [
        (cases.mud(), 20, -24),
        (cases.dependent(), 10, -2),
        pytest.param(cases.breakaway(), 20, -4 / 3 + 4 / (3 * 20**2), marks=pytest.mark.slow),
    ],
    ids=["mud", "dependent", "breakaway"],
)
def test_an_optimum_in_closed_form(problem, intervals, cost):
    solution = sj.solve(problem, intervals=intervals)
    assert solution.optimal and solution.cost == pytest.approx(cost, abs=2e-5)


def test_a_landing_with_friction_is_solved_saved_and_drawn(tmp_path):
    problem = sj.problems.land_and_slide()
    solution = sj.solve(problem, intervals=20)
    real = judge(problem, solution.controls)
    assert solution.optimal and real.violation < 1e-6
    assert (solution.cost, real.cost) == pytest.approx((67.955946, 67.955946), abs=1e-4)
    saved = sj.load(Path(__file__).parent / "data" / "format-4").trajectory
    for path in solution.trajectory, saved:
        assert path.impacts.times == pytest.approx([math.sqrt(3 / 9.81)], abs=1e-8)
        assert np.abs(path.friction_forces).max() == pytest.approx(0.6 * 9.81)
    with Image.open(solution.animate(tmp_path / "land.gif", frames=3, pixels=160)) as gif:
        assert gif.n_frames == 3


def test_a_hit_is_found_from_rest():
    # Only u > 4 reaches the ball. The bat arrives at the speed 2√u, and the ball ends at 2√u − 2.
    problem = sj.Problem(
        dynamics=lambda t, x, u: jnp.array([x[2], x[3], u[0], 0.0]),
        constraints=lambda t, x: x[0] - x[1],
        inertia=np.ones(2),
        restitution=1.0,
        running_cost=lambda t, x, u: (u[0] + 3) ** 2 / 2,  # it leads away from the ball
        terminal_cost=lambda x: -100 * x[1],
        x0=[0, 2, 0, 0],
        horizon=1,
        control_set=sj.Box(-5, 5),
    )
    solution = sj.solve(problem, intervals=1)
    assert solution.optimal and solution.cost == pytest.approx(32 - 200 * (5**0.5 - 1))


@pytest.mark.optimized
@pytest.mark.slow
def test_a_hit_is_found_from_rest_and_held_on_a_control_time():
    solution = sj.solve(sj.problems.billiards())
    assert solution.optimal and 0 < solution.cost - 1.3965421601 < 4e-4
    assert solution.trajectory.impacts.times == pytest.approx([0.68], abs=1e-4)
    assert judge(sj.problems.billiards(), solution.controls).cost == pytest.approx(solution.cost)


def two_discs(p, x0):
    """Of radius 1/2, over a floor. Each ψ has a scale of its own."""

    def gaps(t, x, p):
        apart = jnp.linalg.norm(x[:2] - x[2:4])
        return p["scales"] * jnp.array([1 - apart, p["floor"] - x[1], p["floor"] - x[3]])

    def slip(t, x, rate, p):
        normal, relative = (x[:2] - x[2:4]) / jnp.linalg.norm(x[:2] - x[2:4]), rate[:2] - rate[2:]
        return jnp.array([normal[0] * relative[1] - normal[1] * relative[0], rate[0], rate[2]])

    problem = sj.Problem(
        dynamics=lambda t, x, u, p: jnp.append(x[4:], -p["gravity"] * jnp.array([0, 1, 0, 1])),
        constraints=gaps,
        inertia=np.repeat(p["masses"], 2),
        restitution=p["restitution"],
        friction=sj.Friction(slip, p["mu"]),
        params=p,
        x0=x0,
        horizon=1.5,
    )
    return problem, sj.simulate(problem, integrator=sj.Implicit(300))


def thrown(seed, **changes):
    rng = np.random.default_rng(seed)
    p = {"masses": rng.uniform(0.3, 3, 2), "restitution": rng.uniform(0, 0.95), "floor": 0.0}
    p |= {"mu": rng.uniform(0, 0.5), "gravity": 10.0, "scales": np.ones(3)} | changes
    x0 = np.array([0, 0.4, 1.5, 0.4, 2, 0, -1, 0]) + rng.uniform(-0.2, 0.2, 8)
    return p, *two_discs(p, x0)


@settings(max_examples=8)
@given(st.integers(0, 10**6))
def test_no_energy_is_gained_no_gap_is_negative_and_friction_stays_in_its_cone(seed):
    p, _, path = thrown(seed)
    xs, masses = path.xs, p["masses"]
    energy = xs[:, 4:] ** 2 @ np.repeat(masses, 2) / 2 + 10 * xs[:, [1, 3]] @ masses
    assert np.diff(energy).max() < 1e-7 * energy[0]
    assert (
        min(xs[:, [1, 3]].min(), np.linalg.norm(xs[:, :2] - xs[:, 2:4], axis=1).min() - 1) > -1e-8
    )
    assert (np.abs(path.friction_forces) <= p["mu"] * path.multipliers + 1e-5).all()


@settings(max_examples=8)
@given(st.integers(0, 10**6))
def test_momentum_is_kept_between_bodies(seed):
    p, _, path = thrown(seed, gravity=0.0, floor=-100.0)
    momenta = p["masses"] @ path.xs[:, 4:].reshape(-1, 2, 2)
    assert path.impacts.times.size == 1 and np.ptp(momenta, axis=0).max() < 1e-9


@settings(max_examples=8)
@given(st.integers(0, 10**6))
def test_the_scale_of_a_constraint_changes_nothing(seed):
    scales = 10 ** np.random.default_rng(seed).uniform(-4, 4, 3)
    ends = [thrown(seed, scales=own)[2].xs[-1, :4] for own in (scales, np.ones(3))]
    assert ends[0] == pytest.approx(ends[1], abs=1e-4)


def test_two_discs_move_as_in_the_event_driven_simulation():
    _, problem, path = thrown(3)
    assert set(path.impacts.constraints) == {0, 1, 2}
    assert path.xs[-1] == pytest.approx(judge(problem, NONE).end, abs=1e-4)


def test_a_ball_on_a_moving_floor_slides_along_its_own_velocity():
    """A square cone would stop the two components at different times."""
    problem = sj.Problem(
        dynamics=lambda t, x, u: jnp.append(x[3:], jnp.array([0, 0, -8.0])),
        constraints=sj.sets.HalfSpace([0, 0, -1], lambda t: -(t**2)),
        inertia=np.ones(3),
        friction=sj.Friction(coefficient=0.5),
        x0=[0, 0, 0, 3, 4, 0],
        horizon=1.5,
    )
    assert sj.simulate(problem).xs[-1] == pytest.approx([1.5, 2, 2.25, 0, 0, 3], abs=1e-6)


@pytest.mark.slow
def test_a_limit_that_switches_with_its_slip_holds_by_the_side_that_is_pulled():
    problem = cases.breakaway().replace(
        friction=sj.Friction(
            lambda t, x, rate: rate, limit=lambda t, x, u: jnp.where(x[1] > 0, 1.0, 3.0)
        )
    )
    path = sj.simulate(problem, [-2, 2], integrator=sj.Implicit(3))
    assert path.xs[-1] == pytest.approx([0.5, 1], abs=1e-9)


def test_painleves_rod_is_named():
    angle = 1.0
    problem = sj.Problem(
        dynamics=lambda t, x, u: jnp.append(x[3:], jnp.array([0, -10.0, 0])),
        constraints=lambda t, x: jnp.sin(x[2]) - x[1],
        inertia=[1, 1, 1 / 3],
        friction=sj.Friction(lambda t, x, rate: rate[:1] + jnp.sin(x[2]) * rate[2], 3.0),
        x0=[0, math.sin(angle), angle, -2, 0, 0],
        horizon=0.5,
    )
    assert sj.simulate(problem, throw=False).status == "not_unique"


def test_a_jump_that_is_not_located_is_named():
    problem = cases.mud().replace(dynamics=lambda t, x, u: u * (1 + jnp.floor(x)))
    with pytest.warns(RuntimeWarning, match="floor"):
        assert not sj.solve(problem.replace(control_set=sj.Box(0, 1.2)), intervals=4).optimal


@pytest.mark.parametrize(
    ("changes", "text"),
    [
        ({"inertia": None}, "restitution needs inertia"),
        ({"inertia": [1.0, 1.0]}, "k positions"),
        ({"inertia": [-1.0]}, "positive definite"),
        ({"restitution": 1.5}, r"lie in \[0, 1\]"),
        ({"mobility": [1, 1]}, "either inertia or mobility"),
        ({"constraints": lambda t, x: -x[1]}, "depends on a velocity"),
    ],
)
def test_mechanics_that_make_no_sense_are_refused(changes, text):
    with pytest.raises(ValueError, match=text):
        sj.simulate(cases.ball().replace(**changes))
