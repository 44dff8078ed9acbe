"""The continuation and the methods, on made-up evaluations and with no simulation."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import lsq_linear

import sweepjax as sj
from sweepjax._compile.lanes import like
from sweepjax._contact.penalty import Forces, normal_cone
from sweepjax._core.spectrum import split_spectrum
from sweepjax._core.status import Status
from sweepjax._integration.decision import Decision
from sweepjax._integration.grids import Grid
from sweepjax._model.freezing import model_of
from sweepjax._optimization.continuation.course import Course, Place, Plan, rules_for
from sweepjax._optimization.continuation.stages import advance, posed
from sweepjax._optimization.methods.lbfgs import LBFGS, trial_point
from sweepjax._optimization.methods.method import Goal, Reached, Task
from sweepjax._results.summary import _rounded
from sweepjax._transcription.objective import Subproblem, Units
from sweepjax._transcription.variables import Room

N, ONE, TOP = 6, np.ones(1), 1e9
START = Decision(np.zeros((N, 1)), 1.0)
PLAN = Plan(Forces.unit(1), TOP, 1e-6, 1e-7, 1e-6 * ONE, ONE, 0 * ONE)._replace(
    until=TOP / 10, nests=True, budget=10**4, patience=200
)


def fixed(**more):
    """A structure, and what the loop would be handed with it."""
    problem = sj.Problem(
        dynamics=lambda t, x, u: u,
        constraints=lambda t, x: x - 1,
        x0=0.0,
        horizon=1.0,
        control_set=sj.Box(-1, 1),
        **more,
    )
    model, grid = model_of(problem), Grid(np.arange(N + 1.0), N)
    duals = np.zeros(model.structure.ends)
    terms = normal_cone(1), 0 * ONE, grid, duals, duals + 1, Room(1.0), Units(ONE, duals + 1)
    return model.structure, Subproblem(model.data, *terms)


@functools.cache
def advancing(newton=False):
    structure, given = fixed(terminal_equalities=lambda x: x)
    rules = rules_for(structure, newton, True)

    @jax.jit
    def compiled(plan, course, reached):
        task = Task(structure, sj.Implicit(), N, *posed(rules, plan, course, given))
        return advance(rules, plan, course, task, reached)

    solved = Reached.blank(structure, START)._replace(value=1.0, cost=1.0, gain=0.0, evaluations=5)

    def after(course, plan=PLAN, violation=0.0, **changes):
        inputs = plan, course, solved._replace(constraints=violation * ONE, **changes)
        return jax.tree.map(np.asarray, compiled(*jax.tree.map(np.asarray, inputs)))

    return after


def course_at(level, weight=10.0):
    place = Place(START, 0 * ONE, weight * ONE, float(level))
    return Course(place, place)


def test_first_order_levels_leap_and_each_soft_stage_is_checked():
    after, course, rows = advancing(), course_at(10), []
    while not course.ended:
        course = after(course)
        if course.checking:
            course = after(course, cost=7.0, violation=-0.5)
            rows.append(tuple(course.row[:4]))
    assert rows == [(level, 1.0, 7.0, 0.5) for level in (10, 100, 1000)]
    assert (course.row.level, course.place.level) == (TOP / 10, TOP)
    assert course.evaluations == 4 * 5  # the checks are not counted


def test_a_laborious_firm_stage_is_followed_by_one_halfway_on_a_new_grid():
    course = advancing()(course_at(1000), iterations=16)
    assert (course.ended, course.place.level) == (True, 1e6)


@pytest.mark.parametrize(("iterations", "ratio"), [(6, 2), (3, 4), (1, 4), (50, 2)])
def test_newtons_ratio_aims_at_six_iterations(iterations, ratio):
    course = advancing(True)(course_at(20), iterations=iterations)
    assert course.place.level == pytest.approx(20 * ratio)


@given(st.floats(-5, 5), st.floats(0.01, 100))
def test_the_multiplier_converges_on_a_parabola(centre, curvature):
    # The minimum of curvature·(x − centre)²/2 with x = 0 has the multiplier curvature·centre.
    after, course = advancing(), course_at(TOP)
    while not course.ended:
        (dual,), (weight,) = course.place.duals, course.place.weights
        x = (curvature * centre - dual) / (curvature + weight)
        course = after(course, violation=x, cost=curvature * (x - centre) ** 2 / 2)
    assert course.code == 0
    assert abs(x) <= 1e-6
    assert course.place.duals[0] == pytest.approx(curvature * centre, abs=1e-6 * curvature)


def test_a_violation_that_never_falls_is_infeasible():
    after, course = advancing(), course_at(TOP)
    while not course.ended:
        course = after(course, violation=1.0)
    assert Status.from_code(course.code) == "infeasible"
    assert 1e6 <= course.place.weights[0] <= 1e8


def test_a_plunge_is_begun_again_with_heavier_weights():
    moved = START._replace(horizon=2.0)
    course = advancing()(course_at(10), decision=moved, violation=1e3, cost=-1e3, gain=1e3)
    assert (course.place.decision.horizon, course.place.weights[0]) == (1.0, 1000.0)
    assert course.forget and not course.ended
    for _ in range(3):
        course = advancing()(course, decision=moved, cost=-1e3, gain=1e3)
    assert (course.place.decision.horizon, course.place.weights[0]) == (2.0, 1e7)  # three at most


def test_a_stall_turns_back_to_the_last_stage_that_converged():
    after, plan = advancing(), PLAN._replace(may_hand_over=True, until=0.0)
    course = after(course_at(10), plan, decision=START._replace(horizon=2.0))
    course = after(course, plan, decision=START._replace(horizon=3.0), gain=0.05)
    assert not course.stalled  # it is near enough for the next stage to make up for it
    course = after(course, plan, decision=START._replace(horizon=4.0), gain=0.5)
    assert course.stalled
    assert (course.place.decision.horizon, course.place.level) == (2.0, 20.0)


def test_newtons_last_converged_minimum_near_the_top_is_kept():
    after = advancing(True)
    assert after(course_at(TOP / 100), value=2.0).rounded == np.inf
    course = after(course_at(TOP / 10), value=2.0)
    assert after(course, value=3.0, gain=1.0).rounded == 2.0


def test_a_spent_budget_is_no_success():
    course = advancing()(course_at(TOP), PLAN._replace(budget=5), gain=1.0)
    assert Status.from_code(course.code) == "budget_exhausted"


@functools.cache
def least_squares():
    structure, sub = fixed(running_cost=lambda t, x, u: u[0] ** 2)
    blank = LBFGS.blank(structure, START)

    @jax.jit
    def solve(sub, matrix, target):
        task = Task(structure, sj.Implicit(), N, sub, Goal(1e-10, 1.0, 500))

        def step(state):
            z = trial_point(task, state)
            value, gradient = jax.value_and_grad(lambda z: jnp.sum((matrix @ z[:N] - target) ** 2))(
                z
            )
            point = state.point._replace(z=z, value=value, gradient=gradient)
            return like(state, LBFGS.step(task, state, (point, state.swept._replace(cost=value))))

        first = like(blank, LBFGS.init(task, blank, START, False))
        last = jax.lax.while_loop(lambda state: ~LBFGS.terminate(task, state), step, first)
        return LBFGS.result(task, last)

    return functools.partial(solve, sub)


@pytest.mark.core
@given(st.integers(0, 2**32 - 1))
def test_lbfgs_agrees_with_bounded_least_squares(seed):
    rng = np.random.default_rng(seed)
    matrix, target = rng.normal(size=(N + 2, N)), 3 * rng.normal(size=N + 2)
    best = lsq_linear(matrix, target, (-1, 1), method="bvls", tol=1e-14)
    reached = least_squares()(matrix, target)
    assert reached.cost == pytest.approx(2 * best.cost, rel=1e-9, abs=1e-9)
    assert reached.decision.controls[:, 0] == pytest.approx(best.x, abs=1e-3)
    assert reached.evaluations < 150


@pytest.mark.parametrize("size", [1, 2, 5, 8, 21])
def test_a_spectrum_is_split_as_by_lapack(size):
    matrices = np.random.default_rng(size).normal(size=(20, size, size))
    matrices = (matrices + matrices.mT) * np.append(0.0, np.logspace(-9, 9, 19))[:, None, None]
    values, vectors = np.linalg.eigh(matrices)
    expected = (vectors * np.minimum(values, 0.0)[:, None]) @ vectors.mT
    convex, concave = jax.jit(split_spectrum)(matrices)
    allowed = 1e-11 * np.abs(matrices).max((1, 2), keepdims=True)
    assert (np.abs(concave - expected) <= allowed).all()
    assert (np.abs(convex + expected - matrices) <= allowed).all()


@pytest.mark.parametrize(
    ("value", "error", "text"),
    [(-2.74999963, 2.7e-7, "-2.75"), (91.23456, 2e-3, "91.23"), (11.23456, 2e-3, "11.23")],
)
def test_a_cost_is_shown_without_the_digits_that_its_error_hides(value, error, text):
    assert _rounded(value, error) == text
