"""Newton's method, its quadratic model, and the feedback that it gives."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from families import FAMILIES
from hypothesis import given
from hypothesis import strategies as st
from reference import judge
from scipy.linalg import block_diag
from scipy.optimize import lsq_linear

import sweepjax as sj
from sweepjax._optimization.methods.riccati import Bounds, Hinges, Quadratic, minimize

NEWTON = sj.Newton()
MINIMIZE = jax.jit(minimize)


@pytest.mark.core
@given(st.integers(0, 2**32 - 1))
def test_the_riccati_solver_agrees_with_dense_bounded_least_squares(seed):
    rng, (count, n, m) = np.random.default_rng(seed), (6, 3, 2)
    dynamics, roots = rng.normal(size=(count, n, n + m)), rng.normal(size=(count, n + m, n + m))
    targets = rng.normal(size=(count, n + m))
    # z = embedding @ v, for all intervals at once.
    state, rows = np.zeros((n, count * m)), []
    for k in range(count):
        rows.append(np.vstack([state, np.eye(count * m)[k * m : (k + 1) * m]]))
        state = dynamics[k] @ rows[-1]
    matrix = block_diag(*roots) @ np.vstack(rows)
    best = lsq_linear(matrix, targets.ravel(), (-0.3, 0.3), method="bvls", tol=1e-14)

    slopes = np.tile(np.vstack([np.eye(m), -np.eye(m)]), (count, 1, 1))
    bounds = Bounds(np.full((count, 2 * m), -0.3), slopes, 0 * slopes[0])
    hinges = Hinges(np.zeros((count, 0, 5)), np.zeros((count, 0, 5, n + m)), np.zeros((count, 0)))
    hessian, gradient = roots.mT @ roots, -(targets[:, None] @ roots)[:, 0]
    fixed = dynamics, np.zeros((count, n)), gradient, hessian, 0 * hessian
    model = Quadratic(*fixed, bounds, hinges, 1e-9)
    found = jax.tree.map(np.asarray, MINIMIZE(model))
    decrease = (targets**2).sum() / 2 - best.cost
    reached = ((matrix @ found.z[:, n:].ravel() - targets.ravel()) ** 2).sum() / 2
    assert np.abs(found.z[:, n:]).max() <= 0.3
    assert (targets**2).sum() / 2 - reached == pytest.approx(found.decrease, rel=1e-6)
    assert 0.95 * decrease <= found.decrease <= decrease + 1e-9
    assert decrease <= found.decrease + 1.01 * found.gap


@pytest.mark.parametrize("optimizer", [NEWTON, None], ids=["newton", "default"])
def test_the_gains_of_a_linear_quadratic_problem_are_riccatis(optimizer):
    problem = sj.Problem(
        dynamics=lambda t, x, u: jnp.array([x[1], u[0]]),
        running_cost=lambda t, x, u: u[0] ** 2,
        terminal_cost=lambda x: 10 * x @ x,
        x0=[1.0, 0.5],
        horizon=2.0,
        control_set=sj.Box(-np.inf, np.inf),
    )
    h, value, gains = 0.2, 10 * np.eye(2), []
    a, b = np.array([[1, h], [0, 1]]), np.array([[h * h / 2], [h]])
    for _ in range(10):
        gains.insert(0, -np.linalg.solve(h + b.T @ value @ b, b.T @ value @ a))
        value = a.T @ value @ (a + b @ gains[0])
    solution = sj.solve(problem, intervals=10, optimizer=optimizer)
    assert solution.optimal
    assert solution.cost == pytest.approx(problem.x0 @ value @ problem.x0, rel=1e-6)
    assert solution.gains == pytest.approx(np.array(gains), rel=1e-3)

    other = np.array([0.5, -1.0])

    def cost(x0):
        moved = problem.replace(x0=x0)
        return sj.simulate(moved, solution.policy, integrator=sj.Implicit(2)).cost

    assert cost(other) == pytest.approx(other @ value @ other, rel=1e-5)
    assert jax.grad(cost)(other) == pytest.approx(2 * value @ other, rel=1e-4)


@pytest.mark.slow
def test_gains_in_contact_are_the_derivative_of_the_optimal_control():
    problem = sj.Problem(
        dynamics=lambda t, x, u: u + jnp.array([2.0, 0.0]),
        constraints=sj.sets.Ball([0, 0], 1),
        running_cost=lambda t, x, u: u @ u + 3 * (x[1] - 1) ** 2,
        x0=[0.2, -0.3],
        horizon=2.0,
        control_set=sj.Box([-9, -9], [9, 9]),
    )
    options = {"schedule": sj.FixedGamma(30), "integrator": sj.Implicit(8), "tol": 1e-9}
    options |= {"intervals": 8, "optimizer": NEWTON}

    def first(change):
        return sj.solve(problem.replace(x0=problem.x0 + change), **options).controls[0]

    differences = np.transpose([(first(step) - first(-step)) / 2e-2 for step in 1e-2 * np.eye(2)])
    solution = sj.solve(problem, **options)
    assert solution.multipliers.max() > 0.5
    assert solution.gains[0] == pytest.approx(differences, abs=2e-3)


@pytest.mark.parametrize(
    ("name", "best", "rel"),
    [("moving_interval", -2.75, 1e-6), ("minimum_time", 2, 1e-6), ("bryson_denham", 4.00359, 1e-4)],
)
def test_contacts_free_time_and_constraints(name, best, rel):
    problem = getattr(sj.problems, name)()
    solution = sj.solve(problem, optimizer=NEWTON)
    real = judge(problem, solution.controls, solution.horizon)
    assert solution.optimal
    assert real.cost == pytest.approx(best, rel=rel)
    assert real.violation <= 1e-6


@pytest.mark.slow
def test_sensitivities_after_newtons_method():
    # From rest at a distance d, the least time is 2√d. A start toward the goal saves its speed.
    problem = sj.problems.minimum_time()
    slopes = sj.solve(problem, optimizer=NEWTON).sensitivity().x0
    assert np.abs(slopes) == pytest.approx([1, 1], abs=0.03)


@pytest.mark.slow
def test_the_sensitivity_of_an_optimum_on_a_kink_is_the_slope_of_the_optimal_cost():
    problem, step = FAMILIES["polytope3"](7), 1e-3
    solution, offsets = sj.solve(problem), problem.params["offsets"]
    moved = [problem.params | {"offsets": offsets + change} for change in (step, -step)]
    wider, narrower = (sj.solve(problem.replace(params=p), guess=solution).cost for p in moved)
    slope = solution.sensitivity().params["offsets"].sum()
    assert slope == pytest.approx((wider - narrower) / (2 * step), rel=0.01)


@pytest.mark.parametrize("vectorize", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_a_batch(vectorize):
    options = {"optimizer": NEWTON, "vectorize": vectorize}
    batch = sj.solve_batch(sj.problems.moving_interval(), x0s=[0.0, -0.5, 5.0], **options)
    assert list(batch.optimal) == [True, True, False]
    assert batch.cost[:2] == pytest.approx([-2.75, -2.5], abs=1e-6)
    assert batch.gains.shape == (3, 50, 1, 1)


def test_a_problem_that_is_too_large_keeps_first_order_steps():
    problem = sj.Problem(
        dynamics=lambda t, x, u: u[0] + 0 * x,
        terminal_cost=lambda x: jnp.mean((x - 0.5) ** 2),
        x0=np.zeros(60),
        horizon=1,
        control_set=sj.Box(-1, 1),
    )
    with pytest.warns(RuntimeWarning, match="too large"):
        assert sj.solve(problem, intervals=2, optimizer=NEWTON).cost <= 1e-6


@pytest.mark.slow
def test_an_unstable_path_needs_its_policy():
    # Errors grow by e⁴⁰. With u = −2x in continuous time the cost would be 2x₀².
    problem = sj.Problem(
        dynamics=lambda t, x, u: x + u + 0.3 * jnp.sin(x) ** 3,
        running_cost=lambda t, x, u: u[0] ** 2,
        terminal_cost=lambda x: x[0] ** 2,
        x0=0.01,
        horizon=40,
        control_set=sj.Box(-1, 1),
    )
    with pytest.warns(RuntimeWarning, match="needs feedback"):
        solution = sj.solve(problem, intervals=100, tol=1e-9)
    # Held for a step h, the best gain costs h·(eʰ + 1)/(eʰ − 1) in place of 2.
    assert solution.cost == pytest.approx(0.4 / np.tanh(0.2) * 1e-4, rel=1e-4)
    assert solution.optimal
    assert "needs feedback" in str(solution).splitlines()[0]
    assert sj.simulate(problem, solution.policy).cost == pytest.approx(solution.cost, abs=1e-8)
    with pytest.raises(sj.SolveError, match="unstable"):
        sj.simulate(problem, solution.controls)


def test_a_policy_of_the_wrong_shape():
    policy = sj.Policy(np.zeros((4, 1)), np.zeros((4, 1)), np.zeros((4, 2, 1)), 3.0)
    with pytest.raises(ValueError, match=r"policy.gains must have shape \(4, 1, 1\)"):
        sj.simulate(sj.problems.moving_interval(), policy)
