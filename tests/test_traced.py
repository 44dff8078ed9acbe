"""`solve` under jit, vmap and scan. Its derivatives are in `test_derivatives.py`."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import sweepjax as sj

INTERVAL = sj.problems.moving_interval()


def tracking(target):
    """A convex problem."""
    return sj.Problem(
        dynamics=lambda t, x, u: jnp.array([x[1], u[0]]),
        running_cost=lambda t, x, u: (x[0] - target) ** 2 + 0.1 * u[0] ** 2,
        path_inequalities=lambda t, x, u: x[1:] - 0.8,
        x0=[0.0, 0.0],
        horizon=2.0,
        control_set=sj.Box(-2, 2),
    )


@pytest.mark.slow
def test_a_vmap_agrees_with_plain_solves_and_a_failed_member_harms_no_other():
    targets = np.array([-1.0, 0.2, np.nan, 1.5])
    solved = jax.jit(jax.vmap(lambda target: sj.solve(tracking(target), intervals=10)))(targets)
    assert list(solved.status) == ["success", "success", "invalid_input", "success"]
    assert list(solved.optimal) == [True, True, False, True] and np.isnan(solved.cost[2])
    for k in (0, 1, 3):
        plain = sj.solve(tracking(targets[k]), intervals=10)
        assert solved.cost[k] == pytest.approx(plain.cost, abs=1e-6 * max(1, plain.cost))
        assert solved.violation[k] <= 1e-6


@pytest.mark.filterwarnings("ignore:.*stability limit")
@pytest.mark.slow
def test_a_grid_of_gammas_gives_the_papers_costs_and_lowers_for_cuda():
    def solve(gamma):
        options = {"integrator": sj.RK4(20), "optimizer": optax.adam(0.1), "guess": 0.0}
        return sj.solve(INTERVAL, schedule=sj.FixedGamma(gamma), **options)

    traced = jax.jit(jax.vmap(solve)).trace(gammas := np.array([310.0, 2170.0]))
    solved = traced.lower().compile()(gammas)
    assert solved.penalized_cost == pytest.approx([-2.736592654811, -2.747601272285], abs=1e-6)
    assert solved.cost == pytest.approx(-2.75, abs=1e-6) and solved.success.all()
    assert "callback" not in traced.lower(lowering_platforms=("cuda",)).as_text()


@pytest.mark.core
def test_a_scan_carries_a_solution_and_spreads_one_solve_over_its_steps():
    # From x0 = −1/2 the state never meets the wall, and ends at 2.5.
    def step(last, x0):
        options = {"intervals": 6, "integrator": sj.Implicit(4), "max_evaluations": 3}
        plan = sj.solve(INTERVAL.replace(x0=x0), guess=last, **options)
        return plan, (plan.code, plan.evaluations, plan.cost)

    first = sj.solve(INTERVAL, intervals=6, guess=-0.5, max_evaluations=1, throw=False)
    last, (codes, evaluations, costs) = jax.lax.scan(step, first, np.full((12, 1), -0.5))
    assert codes[0] == sj.Status.BUDGET_EXHAUSTED.code and evaluations.max() <= 3
    assert last.status == "success" and last.optimal
    assert costs[-1] == pytest.approx(-2.5, abs=1e-6)
    assert last.trajectory.evaluate(1.5) == pytest.approx(1.0, abs=1e-5)
    assert sj.solve(INTERVAL, intervals=6, guess=last).cost == pytest.approx(-2.75, abs=1e-6)


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda p: sj.solve(p, optimizer=sj.NelderMead()), "NelderMead"),
        (lambda p: sj.solve(p, starts="auto"), "starts='auto'"),
        (lambda p: sj.solve(p, journal=sj.Journal("journal")), "journal"),
        (lambda p: sj.solve_batch(p, gammas=[400.0]), "vmap"),
        (lambda p: sj.compare(p, {"default": {}}), "compare"),
    ],
)
def test_what_cannot_be_traced_says_so(call, cause, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(TypeError, match=cause):
        jax.jit(lambda x0: call(INTERVAL.replace(x0=x0)))(np.zeros(1))


class Proportional(eqx.Module):
    gain: jax.Array

    def __call__(self, t, x):
        return -self.gain * x


def test_a_law_is_sampled_projected_and_held_and_has_gradients():
    problem = sj.Problem(
        dynamics=lambda t, x, u: u,
        terminal_cost=lambda x: x[0],
        x0=[2.0],
        horizon=1.0,
        control_set=sj.Box(-1.9, 1.9),
    )
    grid, law = np.linspace(0, 1, 5), Proportional(jnp.array(1.0))
    # The first control saturates. Each later step multiplies x by 1 − gain/4.
    xs = 1.525 * 0.75 ** np.arange(4)
    path = sj.simulate(problem, law, grid=grid)
    assert path.controls[:, 0] == pytest.approx([-1.9, *-xs[:3]])
    assert path.cost == pytest.approx(xs[3])
    slope = eqx.filter_grad(
        lambda law: sj.simulate(problem, law, grid=grid, integrator=sj.Implicit(1)).cost
    )(law)
    assert slope.gain == pytest.approx(-0.75 * xs[2])
    with pytest.raises(ValueError, match="shape"):
        sj.simulate(problem, lambda t, x: jnp.zeros(3))


@pytest.mark.slow
def test_a_kink_of_the_set_between_equal_steps_costs_no_accuracy():
    lens = sj.problems.growing_lens()

    def code(target):
        problem = lens.replace(terminal_cost=lambda x: x[0] ** 2 + jnp.sum((x[1:] - target) ** 2))
        return sj.solve(problem).code

    targets = np.array([0.5, 1.5 * 2**0.5]) + np.random.default_rng(0).uniform(-0.3, 0.3, (20, 2))
    assert not jax.jit(jax.vmap(code))(targets).any()


@pytest.mark.slow
@pytest.mark.optimized
def test_a_horizon_that_shrinks_until_no_contact_is_left_does_not_end_infeasible():
    def solve(gap, goal, weight):
        problem = sj.Problem(
            dynamics=lambda t, x, u: jnp.array([u[0], 0.0]),
            constraints=lambda t, x: x[0] - x[1],
            running_cost=lambda t, x, u: 1 + weight * u[0] ** 2,
            terminal_equalities=lambda x: x[1] - goal,
            x0=jnp.array([0.0, gap]),
            horizon=sj.FreeTime(0.5, 8.0),
            control_set=sj.Box(-1.2, 1.2),
        )
        return sj.solve(problem, intervals=8)

    gap, goal, weight = np.random.default_rng(0).uniform([0.3, 2, 0.01], [1.5, 4, 0.3], (40, 3)).T
    solved = jax.jit(jax.vmap(solve))(gap, goal, weight)
    # The finger runs at full speed, and from the contact on the box takes half of that.
    assert solved.optimal.all()
    assert solved.cost == pytest.approx((2 * goal - gap) / 1.2 * (1 + 1.44 * weight), rel=1e-5)
