"""The direct method: its linear algebra, its optima, and what its multipliers say."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from families import FAMILIES
from hypothesis import given
from hypothesis import strategies as st
from reference import judge
from scipy.optimize import brentq, minimize_scalar

import sweepjax as sj
from sweepjax._direct.banded import Banded
from sweepjax._direct.transcription import Expansion
from sweepjax._model.freezing import model_of
from sweepjax._model.solving import _solved

SEEDS = st.integers(0, 2**32 - 1)
SOLVED = jax.jit(_solved)


@given(SEEDS)
def test_the_banded_matrix_agrees_with_a_dense_one(seed):
    rng, (count, rows, size) = np.random.default_rng(seed), (5, 7, 3)
    jacobians, stiffness = rng.normal(size=(count, rows, size)), rng.uniform(size=(count, rows))
    roots = rng.normal(size=(count, size, size))
    hessians, side = roots @ roots.mT, rng.normal(size=(count, size))
    local, units = Expansion(side, jacobians, hessians), np.eye(count * size)
    whole = np.array([local.change(unit.reshape(count, size)).ravel() for unit in units]).T
    dense = whole.T * stiffness.ravel() @ whole + 0.1 * units
    for k, block in enumerate(hessians):
        dense[k * size : (k + 1) * size, k * size : (k + 1) * size] += block
    matrix = Banded(jacobians, stiffness)
    assert matrix.factor(hessians, 0.1)
    assert matrix.solve(side).ravel() == pytest.approx(np.linalg.solve(dense, side.ravel()))
    assert matrix.pivots()[0] == pytest.approx(np.linalg.inv(np.linalg.inv(dense)[:size, :size]))
    assert local.pulled(stiffness).ravel() == pytest.approx(whole.T @ stiffness.ravel())
    assert not matrix.factor(hessians, -np.linalg.eigvalsh(dense)[0] + 0.1 - 1e-6)


@given(SEEDS)
def test_a_solve_that_is_written_out_needs_no_pivots_and_no_scaling(seed):
    rng = np.random.default_rng(seed)
    matrix = np.roll(np.diag([3.0, -4, 5, 3]) + np.triu(rng.uniform(-1, 1, (4, 4)), 1), 1, 0)
    rows, columns = 10 ** rng.uniform(-8, 8, (2, 4))
    answer = rng.uniform(1, 2, (4, 2)) / columns[:, None]
    matrix = rows[:, None] * matrix * columns
    unscaled = SOLVED(matrix / columns, matrix @ answer)
    assert np.asarray(unscaled) == pytest.approx(answer * columns[:, None], rel=1e-12)
    assert np.asarray(SOLVED(matrix, matrix @ answer)) == pytest.approx(answer, rel=1e-9, abs=0)


@pytest.mark.core
def test_a_users_small_solve_calls_no_library():
    def dynamics(t, x, u):
        return jnp.linalg.solve(jnp.array([[0.0, 2 + x[0] ** 2], [3.0, x[1]]]), jnp.cos(x))

    frozen = model_of(sj.Problem(dynamics=dynamics, x0=[1, 2], horizon=1)).problem.dynamics
    assert not {"lu", "custom_linear_solve"} & {one.primitive.name for one in frozen.graph.steps}
    x = np.array([0.3, -0.7])
    assert np.asarray(frozen(0.0, x, np.zeros(0))) == pytest.approx(dynamics(0.0, x, None))


def _rebound(speed=2.0, e=0.5, goal=2.0, weight=1.0, most=100.0):
    """A free mass must bounce off a wall at the distance 1, and be back at `goal` at T = 2."""
    return sj.Problem(
        dynamics=lambda t, x, u, p: jnp.array([x[1], u[0]]),
        constraints=lambda t, x, p: -x[0],
        inertia=[1.0],
        restitution=lambda t, x, p: p["e"],
        running_cost=lambda t, x, u, p: p["weight"] * u[0] ** 2 / 2,
        terminal_equalities=lambda x, p: x[0] - p["goal"],
        path_inequalities=lambda t, x, u, p: u[0] - p["most"],
        x0=[1.0, -speed],
        horizon=2.0,
        control_set=sj.Box(-20, 20),
        params={"e": e, "goal": goal, "weight": weight, "most": most},
    )


def _by_hand(height=1.0, speed=2.0, e=0.5, goal=2.0, weight=1.0, most=100.0):
    """The optimal cost on two intervals, with the bounce in the first, from its parabolas."""

    def ends(first):
        arrival = np.sqrt(speed**2 - 2 * first * height)
        left = 1 - 2 * height / (speed + arrival)
        x, v = e * arrival * left + first * left**2 / 2, e * arrival + first * left
        second = 2 * (goal - x - v)
        return weight * (first**2 + second**2) / 2, second

    best = minimize_scalar(lambda u: ends(u)[0], bounds=(-3, 1.5), options={"xatol": 1e-12}).x
    return ends(best if ends(best)[1] <= most else brentq(lambda u: ends(u)[1] - most, best, 0.5))[
        0
    ]


def _slope(name, value, **others):
    """By differences of fourth order, since a bound near its least value curves the cost much."""
    costs = [_by_hand(**others, **{name: value + 1e-5 * step}) for step in (-2, -1, 1, 2)]
    return np.dot([1, -8, 8, -1], costs) / 12e-5


@pytest.mark.parametrize("most", [100.0, 1.3])
def test_a_bounce_has_the_cost_and_the_slopes_of_its_parabolas(most):
    problem = _rebound(goal=2.2, most=most)
    solution, given = sj.solve(problem, intervals=2), {"goal": 2.2, "most": most}
    assert solution.optimal and solution.cost == pytest.approx(_by_hand(**given), abs=1e-6)
    assert solution.gamma == np.inf and solution.penalized_cost == pytest.approx(solution.cost)
    found = solution.sensitivity()
    in_x0 = [_slope("height", 1.0, **given), -_slope("speed", 2.0, **given)]
    assert found.x0 == pytest.approx(in_x0, abs=1e-6)
    assert -solution.costates[0] == pytest.approx(in_x0, abs=1e-6)
    for name, value in problem.params.items():
        others = {key: own for key, own in given.items() if key != name}
        assert found.params[name] == pytest.approx(_slope(name, value, **others), abs=1e-6)
    assert -solution.terminal_multipliers[0] == pytest.approx(found.params["goal"], abs=1e-5)
    assert -solution.path_multipliers.sum() == pytest.approx(found.params["most"], abs=1e-5)
    assert (found.params["most"] < -1e-3) == (most < 100)
    assert solution.maximum_residual.max() < 1e-5


def test_a_solution_or_a_guess_of_the_states_is_a_start_with_no_second_problem(compilations):
    problem = _rebound(goal=2.2)
    first = sj.solve(problem, intervals=2)
    bouncing = [
        [1 - 2 * t, -2] if t < 0.5 else [1.5 * t - 0.75, 1.5] for t in np.linspace(0, 2, 41)
    ]
    with compilations() as seen:
        braking = sj.solve(problem, intervals=2, state_guess=[[1, -2], [0.6, 1], [2.2, 2]])
        again = sj.solve(problem, intervals=2, guess=first)
        guided = sj.solve(problem, intervals=2, state_guess=bouncing)
    assert (
        not seen and again.optimal and guided.optimal and again.evaluations < first.evaluations / 2
    )
    # With no contact, 1.5·u₁ + 0.5·u₂ must be 5.2.
    assert braking.optimal and braking.cost == pytest.approx(5.2**2 / 5)
    assert (again.cost, guided.cost) == pytest.approx((first.cost,) * 2, abs=1e-6)


@pytest.mark.parametrize("vectorize", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_a_batch_of_bounces(vectorize):
    goals = np.array([1.0, 2.2])
    batch = sj.solve_batch(_rebound(), params={"goal": goals}, intervals=2, vectorize=vectorize)
    assert [one.cost for one in batch] == pytest.approx([_by_hand(goal=g) for g in goals], abs=1e-6)


@pytest.mark.slow
def test_a_bounce_under_forces_that_switch_in_time():
    times, wanted = np.linspace(0, 2, 7), np.array([1, 0.2, 0, 0.3, 0.8, 0.5, 0.1])
    problem = sj.Problem(
        # One switch lies within an interval, and one on a control time.
        dynamics=lambda t, x, u: jnp.array([x[1], u[0] - 9.81 + 3.0 * (t > 0.77) - 2 * (t > 1.5)]),
        constraints=lambda t, x: -x[0],
        inertia=[1.0],
        restitution=0.6,
        running_cost=lambda t, x, u: 0.02 * u @ u + 5 * (x[0] - jnp.interp(t, times, wanted)) ** 2,
        x0=[1.0, 0],
        horizon=2.0,
        control_set=sj.Box(-9, 9),
    )
    solution = sj.solve(problem, intervals=20)
    assert solution.optimal and solution.gamma == np.inf and solution.trajectory.impacts.times.size
    assert judge(problem, solution.controls).cost == pytest.approx(solution.cost, rel=1e-6)
    above, below = (
        sj.solve(problem.replace(x0=[1 + step, 0]), intervals=20, guess=solution, tol=1e-8).cost
        for step in (1e-4, -1e-4)
    )
    assert solution.sensitivity().x0[0] == pytest.approx((above - below) / 2e-4, rel=1e-3)


def test_a_tighter_tol_ends_in_the_same_basin_and_the_openings_are_counted(tmp_path):
    loose, tight = (sj.solve(_rebound(goal=2.2), intervals=2, tol=tol) for tol in (1e-3, 1e-8))
    assert tight.cost == pytest.approx(loose.cost, rel=1e-3) and tight.openings == loose.openings
    made, agreed = tight.openings
    assert 1 <= agreed <= made and f"{agreed} of {made} agreed" in str(tight)
    tight.save(tmp_path / "result")
    assert sj.load(tmp_path / "result").openings == (made, agreed)
    assert "cost" not in [ax.get_title() for ax in tight.plot().axes]


def test_a_path_goes_round_a_toll_along_its_rim():
    problem = sj.Problem(
        dynamics=lambda t, x, u: u,
        running_cost=lambda t, x, u: u @ u + jnp.where(x @ x < 1, 10.0, 0.0),
        terminal_equalities=lambda x: x - np.array([2.0, 0.3]),
        x0=[-2.0, 0.3],
        horizon=2.0,
        control_set=sj.Box([-5, -5], [5, 5]),
    )
    solution = sj.solve(problem, intervals=2)
    # Two tangents from the ends meet on the axis, each as long as this.
    slope = np.arcsin(1 / np.hypot(2, 0.3)) - np.arctan2(0.3, 2)
    assert solution.optimal and solution.cost == pytest.approx(2 * (2 / np.cos(slope)) ** 2)


@pytest.mark.slow
@pytest.mark.optimized
def test_an_optimum_with_friction_holds_when_solved_again():
    problem = FAMILIES["haul"](5009)
    solution = sj.solve(problem)
    assert solution.optimal and solution.cost - sj.solve(problem, guess=solution).cost < 1e-5


# Its controls alone let the pole fall. From nosnoc's answer, to one decimal.
SWING = np.pad([-29.0, 6.9, 11.9, 7.6, 4.6, 2.4, 1.5, 1.2, 1.0, 0.8, 0.5, 0.1], (0, 8))


def _with_friction(problem):
    """The cart and pole with its sign restated as a friction, whose events the judge locates."""
    return problem.replace(
        dynamics=lambda t, x, u: problem.dynamics(t, x, u + 2 * jnp.sign(x[2])),
        inertia=lambda t, x: 0.1 * jnp.array([[11, jnp.cos(x[1])], [jnp.cos(x[1]), 1]]),
        friction=sj.Friction(lambda t, x, rate: rate[:1], limit=2.0),
    )


@pytest.mark.slow
@pytest.mark.optimized
@pytest.mark.filterwarnings("ignore:needs feedback")
@pytest.mark.parametrize(
    ("name", "options", "known"),
    [
        ("hopper", {"intervals": 20}, 8.2629),  # from IPOPT's states and controls
        ("arm_at_wall", {"intervals": 30}, 0.00643),  # by the penalty, at a loose tol
        ("rough_cart_pole", {"intervals": 20}, 677.4705),  # from nosnoc's answer
        ("rough_cart_pole", {"intervals": 20, "guess": SWING}, 677.4705),
    ],
)
def test_robots_end_near_or_under_the_costs_of_other_methods(name, options, known):
    problem = getattr(sj.problems, name)()
    solution = sj.solve(problem, **options)
    judged = problem if problem.inertia is not None else _with_friction(problem)
    real = judge(judged, solution.policy if solution.needs_feedback else solution.controls)
    assert solution.optimal and solution.cost < 1.02 * known
    assert real.cost == pytest.approx(solution.cost, rel=1e-6) and real.violation < 2e-6
