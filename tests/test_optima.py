"""Hard problems reach their optima, and a solve that does not says so."""

import math
from types import SimpleNamespace

import families
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from reference import judge
from score import BEST

import sweepjax as sj
from sweepjax._optimization.driver import refinement, run
from sweepjax._optimization.driver.records import Stage

pytestmark = pytest.mark.filterwarnings("ignore:needs feedback")


def confirmed(problem, solution):
    """The cost in the independent simulation, which must bear the solution out."""
    controls = solution.policy if solution.needs_feedback else solution.controls
    real = judge(problem, controls, solution.horizon)
    assert solution.optimal
    assert solution.remaining_gain <= 1e-6 * max(1, abs(real.cost))
    assert solution.cost == pytest.approx(real.cost, rel=1e-6, abs=1e-6)
    assert real.violation <= 1e-6
    return real.cost


@pytest.mark.parametrize(
    ("name", "intervals", "rel"),
    [
        pytest.param("brachistochrone", 50, 1e-5, marks=pytest.mark.slow),
        ("narrow_time", 50, 1e-5),
        ("cart_pole", 50, 1e-5),
        pytest.param("distant_push", 30, 1e-4, marks=pytest.mark.slow),
    ],
)
def test_best_known_costs_from_five_seeds(name, intervals, rel):
    problem = getattr(sj.problems, name)()
    for seed in range(5):
        solution = sj.solve(problem, intervals=intervals, seed=seed)
        assert solution.optimal
        assert solution.cost == pytest.approx(BEST[name, ""], rel=rel)
    confirmed(problem, solution)


@pytest.mark.parametrize(
    ("name", "most"),
    [("pass_discs", 1.471), pytest.param("open_gate", 0.03353, marks=pytest.mark.slow)],
)
@pytest.mark.optimized
def test_pushing_with_feedback(name, most):
    problem = getattr(sj.problems, name)()
    solution = sj.solve(problem, intervals=30)
    assert solution.needs_feedback
    assert confirmed(problem, solution) < most


@settings(max_examples=15)
@given(st.floats(-25, 0), st.floats(0, 25))
@example(0.0, 13.0)
def test_the_least_time_for_any_bounds_that_hold_it(below, above):
    horizon = sj.FreeTime(2 * math.exp(below), 2 * math.exp(above))
    solution = sj.solve(sj.problems.minimum_time().replace(horizon=horizon))
    assert solution.optimal
    assert solution.cost == pytest.approx(2, rel=1e-5)


def test_bounds_that_do_not_hold_it():
    short = sj.problems.minimum_time().replace(horizon=sj.FreeTime(0.1, 1.9))
    solution = sj.solve(short, throw=False)
    assert (solution.status, solution.optimal) == ("infeasible", False)


@pytest.mark.parametrize("index", [1, 2, 3])
@pytest.mark.optimized
def test_an_optimum_on_a_kink_holds_when_solved_again(index):
    problem = families.FAMILIES["polytope3"](index)
    solution = sj.solve(problem)
    assert confirmed(problem, solution) <= BEST["polytope3", str(index)] * (1 + 1e-4)
    regained = solution.cost - sj.solve(problem, guess=solution).cost
    assert -1e-7 <= regained / max(1, solution.cost) < 1e-5


def test_a_problem_too_large_for_newtons_method_ends_with_its_stall(monkeypatch):
    monkeypatch.setattr(refinement, "_LARGE_GRID", 0)
    monkeypatch.setattr(run, "_SLOW_NEWTON", 0)
    # It pays to reach the wall just at the end, and the cost has a kink there.
    problem = sj.Problem(
        dynamics=lambda t, x, u: u * (1 + t),
        constraints=lambda t, x: x - 1,
        running_cost=lambda t, x, u: u @ u / 2,
        terminal_cost=lambda x: -3 * x[0],
        x0=[0.0],
        horizon=1.0,
        control_set=sj.Box(-5, 5),
    )
    with pytest.warns(RuntimeWarning, match="stalled"):
        solution = sj.solve(problem, intervals=8)
    gains = 1 + (np.arange(8) + 0.5) / 8
    assert solution.success and not solution.optimal
    assert solution.cost == pytest.approx(0.5 / np.mean(gains**2) - 3, rel=1e-6)


@pytest.mark.slow
def test_an_end_constraint_is_met_past_moving_obstacles():
    for problem in map(families.slalom, (8, 1019)):
        solution = sj.solve(problem)
        cost = confirmed(problem, solution)
        assert sj.solve(problem, guess=solution).cost == pytest.approx(cost, rel=1e-5)


@pytest.mark.optimized
def test_the_best_of_many_basins_beyond_a_plateau():
    problem = families.forming(7001)
    solution = sj.solve(problem)
    # Ten starts of SLSQP on a plain simulation end at 1.0864, 1.1507, 1.1599 and 1.2313.
    assert confirmed(problem, solution) == pytest.approx(1.0864, rel=1e-3)
    assert solution.openings[0] > solution.openings[1] >= 1


@pytest.mark.slow
@pytest.mark.optimized
def test_newtons_method_gets_past_its_stall_with_fresh_weights():
    problem = families.forming(7018)
    assert confirmed(problem, sj.solve(problem)) == pytest.approx(0.8494, rel=1e-3)  # by SLSQP


@pytest.mark.slow
@pytest.mark.optimized
def test_weights_that_first_order_steps_ran_up_do_not_stall_newtons_method():
    problem = families.crane(4007)
    solution = sj.solve(problem)
    # With those weights it stalled at 4.197. The direct method ends at this cost too.
    assert confirmed(problem, solution) == pytest.approx(3.979022, rel=1e-6)
    assert solution.penalized_trajectory and solution.evaluations < 1500


@pytest.mark.slow
@pytest.mark.optimized
def test_a_smooth_swing_up_is_not_left_hanging():
    def acrobot(t, x, u):
        cos, sin, lower = jnp.cos(x[1]), jnp.sin(x[1]) / 2, 4.9 * jnp.sin(x[0] + x[1])
        inertia = jnp.array([[2.67 + cos, 0.33 + cos / 2], [0.33 + cos / 2, 0.33]])
        shoulder = sin * x[3] * (2 * x[2] + x[3]) - 14.7 * jnp.sin(x[0])
        torques = jnp.array([shoulder, u[0] - sin * x[2] ** 2]) - lower
        return jnp.append(x[2:], jnp.linalg.solve(inertia, torques))

    upright, weights = np.array([np.pi, 0, 0, 0]), np.array([5, 1, 0.1, 0.1])
    problem = sj.Problem(
        dynamics=acrobot,
        running_cost=lambda t, x, u: 0.1 * u @ u + weights @ (x - upright) ** 2,
        terminal_cost=lambda x: 200 * ((x - upright) ** 2).sum(),
        x0=np.zeros(4),
        horizon=5.0,
        control_set=sj.Box(-12, 12),
    )
    solution = sj.solve(problem)
    # Left hanging it has a minimum at 1,897, and its end alone costs over 1,000.
    assert solution.optimal and solution.cost < 250
    # Without feedback, the judge's own errors would let the pole fall.
    assert judge(problem, solution.policy).cost == pytest.approx(solution.cost, rel=1e-6)
    assert solution.trajectory.xs[-1] == pytest.approx(upright, abs=0.2)


@pytest.mark.slow
@pytest.mark.optimized
@pytest.mark.filterwarnings("ignore:not shown to be optimal")
def test_a_large_structure_ends_under_the_best_cost_of_first_order_steps():
    problem = sj.problems.yielding_frame()
    solution = sj.solve(problem, tol=1e-4)
    assert solution.success and solution.cost < 1.9795  # from rest those end near 2.3
    assert judge(problem, solution.controls).cost == pytest.approx(solution.cost, rel=1e-4)


def test_refining_ends_once_a_gross_violation_stands_still():
    def stands_still(*rows):
        stages = [Stage(1, 1, 1, violation, 0, steps, 1, 1) for steps, violation in rows]
        scales = SimpleNamespace(units=SimpleNamespace(constraints=np.ones(1)))
        run = SimpleNamespace(scales=scales, settings=SimpleNamespace(tol=1e-6))
        return refinement._stands_still(run, stages)

    assert stands_still((100, 1.8), (400, 1.8), (800, 1.79))
    assert not stands_still((100, 1.8), (400, 1.8))
    assert not stands_still((100, 1.8), (800, 0.5))
    assert not stands_still((100, 1e-5), (800, 1e-5))


def test_a_contact_that_never_comes_about_is_no_optimum():
    # The finger reaches −1.5, and the ball's edge is at −1.
    problem = sj.Problem(
        dynamics=lambda t, x, u: jnp.array([u[0], 0.0]),
        constraints=lambda t, x: x[0] + 1 - x[1],
        running_cost=lambda t, x, u: (u[0] + 0.5) ** 2,
        terminal_cost=lambda x: (x[1] - 1) ** 2,
        x0=[-2.5, 0.0],
        horizon=1,
        control_set=sj.Box(-1, 1),
    )
    with pytest.warns(RuntimeWarning, match="no constraint was ever touched"):
        solution = sj.solve(problem, intervals=5)
    assert solution.success
    assert not solution.optimal
    assert "not shown to be optimal" in str(solution).splitlines()[0]


NARROW_WELL = sj.Problem(
    dynamics=lambda t, x, u: u,
    constraints=lambda t, x: x - 1,
    running_cost=lambda t, x, u: 0.01 * u[0] ** 2,
    terminal_cost=lambda x: 0.1 * (x[0] + 1) ** 2 - jnp.exp(-(((x[0] - 0.999) / 1e-3) ** 2)),
    x0=0.0,
    horizon=1,
    control_set=sj.Box(-2, 2),
)


def test_a_feasible_guess_is_never_lost():
    # A soft stage pushes the path out of the well.
    solution = sj.solve(NARROW_WELL, intervals=5, guess=0.999)
    assert solution.cost <= 0.1 * 1.999**2 - 1 + 0.01 * 0.999**2
    assert solution.optimal


def test_a_guess_survives_a_budget_of_one_evaluation():
    solution = sj.solve(NARROW_WELL, intervals=5, guess=0.999, max_evaluations=1, throw=False)
    assert solution.cost <= 0.1 * 1.999**2 - 1 + 0.01 * 0.999**2 + 1e-9


def test_a_solution_brings_its_multipliers():
    problem = sj.problems.cart_pole()
    solution = sj.solve(problem)
    again = sj.solve(problem, guess=solution)
    assert again.evaluations < solution.evaluations / 5
    assert again.terminal_multipliers == pytest.approx(solution.terminal_multipliers, rel=1e-2)
    assert again.cost <= solution.cost + 1e-6 * solution.cost


def test_automatic_starts_leave_a_local_minimum():
    options = {"guess": lambda t: -1.0 if t < 2.6 else 1.0, "starts": "auto"}
    solution = sj.solve(sj.problems.growing_lens(), **options)
    assert solution.cost <= 2e-6
    assert sum(minimum.starts for minimum in solution.minima) == solution.starts >= 8
    assert f"{solution.minima[0].starts} of {solution.starts} agreed" in str(solution)
    with pytest.raises(ValueError, match="'auto'"):
        sj.solve(sj.problems.growing_lens(), starts="many")


def test_the_options_in_a_config(command, tmp_path):
    (tmp_path / "new.toml").write_text(
        '[problem]\nname = "narrow_time"\n[solve]\nstarts = "auto"\noptimizer = "newton"\n'
        '[[compare]]\nlabel = "Newton"\n'
        '[[compare]]\nlabel = "alone"\nstarts = 1\nfinish = false\n'
        'optimizer = { name = "sgd", learning_rate = 0 }\nmax_evaluations = 50\n'
    )
    assert command("run", "new.toml", "--no-figures").exit_code == 0
    solution = sj.load(tmp_path / "results" / "new")
    assert (solution.optimal, solution.starts >= 8) == (True, True)
    assert solution.cost == pytest.approx(2, rel=1e-5)
    assert command("compare", "new.toml", "--out", "both").exit_code == 0
    table = np.loadtxt(tmp_path / "both" / "comparison.csv", str, delimiter=",", skiprows=1)
    assert list(table[:, -1]) == ["yes", "no"]


def test_a_cost_that_has_no_minimum_without_its_constraint():
    # Goddard's rocket climbs without bound as its mass nears 0. The altitude is from COPS 3.0.
    def climb(t, x, u):
        height, speed, mass = x
        drag = 310 * speed**2 * jnp.exp(-500 * (height - 1))
        return jnp.array([speed, (3.5 * u[0] - drag) / mass - 1 / height**2, -7 * u[0]])

    problem = sj.Problem(
        dynamics=climb,
        terminal_cost=lambda x: -x[0],
        terminal_equalities=lambda x: x[2] - 0.6,
        x0=[1, 0, 1],
        horizon=sj.FreeTime(0.05, 1),
        control_set=sj.Box(0, 1),
    )
    for seed in range(5):
        solution = sj.solve(problem, seed=seed)
        assert solution.cost == pytest.approx(-1.01283, abs=1e-5)
    confirmed(problem, solution)
