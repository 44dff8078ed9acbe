"""Default solves against known optima, each confirmed by an independent simulation."""

import functools
import math
import re
import warnings

import jax.numpy as jnp
import numpy as np
import optax
import pytest
from reference import judge

import sweepjax as sj
from sweepjax._compile.kernels import Machine
from sweepjax._model import freezing
from sweepjax._optimization.methods.optax_steps import fingerprint

LENS = sj.problems.growing_lens()


def confirm(problem, solution):
    real = judge(problem, solution.controls, solution.horizon)
    assert solution.success
    assert solution.cost == pytest.approx(real.cost, abs=1e-6 * max(1, abs(real.cost)))
    assert real.violation <= 1e-5
    assert np.array_equal(problem.control_set.project(solution.controls), solution.controls)
    return real.cost


@pytest.mark.parametrize("constants", [True, False])
@pytest.mark.parametrize(
    ("name", "best", "slack"), [("moving_interval", -2.75, 1e-6), ("growing_lens", 0, 2e-6)]
)
def test_the_papers_examples(name, best, slack, constants):
    problem = getattr(sj.problems, name)()
    problem = problem if constants else problem.replace(constants=None)
    for seed in range(10):
        solution = sj.solve(problem, seed=seed)
        assert solution.cost == pytest.approx(best, abs=slack)
    assert confirm(problem, solution) == pytest.approx(best, abs=slack)
    assert solution.penalized_trajectory.cost == pytest.approx(solution.penalized_cost, abs=3e-6)
    assert list(solution.history.gamma) == sorted(solution.history.gamma)


def restated(name):
    """A problem with params for the units of x and t, and for a factor on each ψ_i."""
    base = getattr(sj.problems, name)()
    problem = sj.Problem(
        dynamics=lambda t, x, u, p: base.dynamics(t / p["t"], x / p["x"], u) * p["x"] / p["t"],
        constraints=lambda t, x, p: p["psi"] * base.constraints(t / p["t"], x / p["x"]),
        terminal_cost=lambda x, p: base.terminal_cost(x / p["x"]),
        x0=base.x0,
        horizon=base.horizon,
        control_set=base.control_set,
        params={"x": 1, "t": 1, "psi": np.ones(1 + (name == "growing_lens"))},
    )
    for change in (1e-3, 1e3):
        yield problem.replace(x0=change * base.x0, params={**problem.params, "x": change})
        yield problem.replace(horizon=change * base.horizon, params={**problem.params, "t": change})
        for factors in change ** np.eye(problem.params["psi"].size):
            yield problem.replace(params={**problem.params, "psi": factors})


@pytest.mark.parametrize(
    ("name", "best", "slack"),
    [
        ("moving_interval", -2.75, 1e-6),
        pytest.param("growing_lens", 0, 2e-6, marks=pytest.mark.slow),
    ],
)
def test_units_do_not_matter_and_compile_nothing(name, best, slack, compilations):
    first, *others = restated(name)
    costs = [sj.solve(first).cost]
    with compilations() as seen:
        costs += [sj.solve(problem).cost for problem in others]
    assert costs == pytest.approx([best] * len(costs), abs=slack)
    assert not seen


@pytest.mark.parametrize(
    ("name", "intervals", "best", "rel"),
    [
        ("corridor", 50, 9 + 729 / 34, 1e-5),
        ("marine_vehicles", 25, 12.60351433, 1e-5),
        ("van_der_pol", 50, 1.0479007, 1e-5),
        ("minimum_time", 50, 2.0, 1e-5),
        ("bryson_denham", 50, 4.00359, 1e-4),
    ],
)
def test_known_optima(name, intervals, best, rel):
    problem = getattr(sj.problems, name)()
    assert confirm(problem, sj.solve(problem, intervals=intervals)) == pytest.approx(best, rel=rel)


@pytest.mark.parametrize(
    ("name", "intervals", "most"), [("push_ball", 30, 1.6430), ("ellipse_detour", 50, 1.538)]
)
def test_best_known_costs(name, intervals, most):
    problem = getattr(sj.problems, name)()
    assert confirm(problem, sj.solve(problem, intervals=intervals)) <= most


def test_starts_leave_a_local_minimum():
    solution = sj.solve(LENS, guess=lambda t: -1.0 if t < 2.6 else 1.0, starts=8)
    assert solution.cost <= 2e-6
    assert solution.minima[0].cost == solution.cost
    assert solution.minima[-1].cost == pytest.approx(0.0902, abs=1e-3)
    assert sum(minimum.starts for minimum in solution.minima) == 8


@pytest.mark.slow
def test_a_head_on_obstacle_is_passed():
    problem = sj.Problem(
        dynamics=lambda t, x, u: u,
        constraints=sj.sets.OutsideBall([0, 0], 1),
        running_cost=lambda t, x, u: 1.0,
        terminal_equalities=lambda x: x - jnp.array([2.0, 0.0]),
        x0=[-2, 0],
        horizon=sj.FreeTime(0.1, 20),
        control_set=sj.Ball([0, 0], 1),
    )
    # Two tangents and an arc, which fifty straight pieces follow to about 1e-4.
    assert sj.solve(problem).horizon == pytest.approx(2 * math.sqrt(3) + math.pi / 3, rel=3e-4)


@pytest.mark.slow
def test_a_stiff_penalty_without_contact_is_not_taken_for_an_optimum():
    solution = sj.solve(
        sj.problems.push_ball(), intervals=30, schedule=sj.FixedGamma(1e6), tol=1e-4
    )
    assert solution.cost < 1.65


@pytest.mark.parametrize("optimizer", [None, sj.Newton()], ids=["default", "newton"])
def test_control_sets_without_bounds_and_with_corners(optimizer):
    target = jnp.array([3.0, 4.0, 0.9, 0.5, -0.2, 7.0, 1.0, -9.0])
    bounds = sj.Box([-np.inf, 2, 0], [np.inf, 2, np.inf])
    problem = sj.Problem(
        dynamics=lambda t, x, u: 0 * x,
        running_cost=lambda t, x, u: jnp.sum((u - target) ** 2),
        x0=0.0,
        horizon=1,
        control_set=sj.Product(sj.Ball([0, 0], 1), sj.Simplex(3), bounds),
    )
    solution = sj.solve(problem, intervals=4, tol=1e-10, optimizer=optimizer)
    assert solution.controls == pytest.approx(
        np.tile([0.6, 0.8, 0.7, 0.3, 0, 7, 2, 0], (4, 1)), abs=1e-4
    )


@pytest.mark.parametrize("optimizer", [optax.adam(0.1), optax.lbfgs()], ids=["adam", "lbfgs"])
def test_any_optax_optimizer(optimizer):
    problem = sj.problems.moving_interval()
    assert sj.solve(problem, optimizer=optimizer).cost == pytest.approx(-2.75, abs=1e-6)
    with warnings.catch_warnings(action="ignore"):
        alone = sj.solve(problem, optimizer=optimizer, finish=False)
    assert alone.cost == pytest.approx(-2.75, abs=1e-3)
    assert np.abs(alone.controls).max() <= 1


@pytest.mark.parametrize(
    "optimizer",
    [
        optax.lookahead(optax.adam(0.2), 3, 0.8),
        pytest.param(optax.MultiSteps(optax.adam(0.2), 2), marks=pytest.mark.slow),
        pytest.param(optax.contrib.sam(optax.adam(0.2), optax.sgd(1e-3)), marks=pytest.mark.slow),
        optax.contrib.sam(optax.adam(0.2), optax.sgd(1e-3), opaque_mode=True),
    ],
    ids=["lookahead", "multi-steps", "sam", "opaque-sam"],
)
@pytest.mark.filterwarnings("ignore:not shown")
def test_optax_wrappers(optimizer):
    options = {"optimizer": optimizer, "finish": False, "schedule": sj.FixedGamma(310)}
    assert sj.solve(sj.problems.moving_interval(), **options).cost == pytest.approx(-2.75, abs=1e-2)


def test_optax_optimizers_that_compute_the_same_share_their_code(compilations):
    def cost(optimizer):
        return sj.solve(sj.problems.moving_interval(), optimizer=optimizer).cost

    cost(optax.adam(0.1))
    with compilations() as seen:
        assert cost(optax.adam(0.1)) == pytest.approx(-2.75, abs=1e-6)
    assert not seen
    # These differ only from their second step on.
    slow, fast = (optax.sgd(optax.linear_schedule(0.1, end, 5)) for end in (0.0, 1.0))
    assert fingerprint(slow) != fingerprint(fast)
    assert fingerprint(optax.noisy_sgd(0.1, key=0)) != fingerprint(optax.noisy_sgd(0.1, key=1))


@pytest.mark.parametrize(
    "optimizer", [None, sj.Newton(), optax.adam(0.1)], ids=["default", "newton", "adam"]
)
def test_pauses_change_nothing(optimizer, monkeypatch):
    solve = functools.partial(sj.solve, sj.problems.moving_interval(), optimizer=optimizer)
    whole = solve()
    monkeypatch.setattr("sweepjax._optimization.driver.calling._CALL_WORK", 0)
    monkeypatch.setattr("sweepjax._optimization.driver.calling._LEAST_CALL", 1)
    paused = solve()
    assert np.array_equal(paused.controls, whole.controls)
    assert list(paused.history) == list(whole.history)


def test_an_optimizer_that_needs_more_than_a_gradient():
    broken = optax.GradientTransformation(lambda z: (), lambda gradient, state, z: gradient["w"])
    with pytest.raises(TypeError, match="cannot take a step"):
        sj.solve(sj.problems.moving_interval(), optimizer=broken)


def test_an_optimizer_that_runs_alone_is_not_finished_by_another():
    with pytest.warns(RuntimeWarning, match="stalled"):
        solution = sj.solve(sj.problems.moving_interval(), optimizer=optax.sgd(0.0), finish=False)
    assert not solution.optimal
    assert solution.cost > -0.1
    assert solution.remaining_gain == pytest.approx(solution.cost + 2.75, abs=1e-5)


@pytest.mark.parametrize(
    "integrator",
    [sj.RK4(20), sj.Implicit(4), pytest.param(sj.Adaptive(), marks=pytest.mark.slow)],
    ids=repr,
)
def test_the_default_schedule_with_each_integrator(integrator):
    assert sj.solve(sj.problems.moving_interval(), integrator=integrator).cost == pytest.approx(
        -2.75, abs=1e-6
    )


def test_warm_starts_on_another_grid():
    problem = sj.problems.van_der_pol()
    coarse = sj.solve(problem)
    warm = sj.solve(problem, guess=coarse)
    assert warm.evaluations < coarse.evaluations
    assert warm.cost == pytest.approx(1.0479007, rel=1e-6)
    assert sj.solve(problem, guess=coarse, intervals=75).cost < coarse.cost


def test_progress_is_quiet_unless_asked_for(capsys):
    solution = sj.solve(LENS)
    assert capsys.readouterr() == ("", "")
    sj.solve(LENS, progress=True)
    assert len(capsys.readouterr().err.splitlines()) == 1 + len(solution.history)
    status, cost = (line.split() for line in str(solution).splitlines()[:2])
    assert status == ["status", "success"]
    assert cost[0] == "cost"
    assert float(cost[1]) == pytest.approx(solution.cost, abs=solution.cost_error)


@pytest.mark.slow
def test_a_rectifier_that_starts_blocked_at_zero():
    problem = sj.Problem(
        dynamics=lambda t, x, u: jnp.array(
            [1e3 * (u[0] - x[1] - 2 * x[0]), 1e4 * x[0] - 100 * x[1]]
        ),
        constraints=lambda t, x: -x[0],
        running_cost=lambda t, x, u: 50 * (x[1] - 5 - 3 * jnp.sin(600 * t)) ** 2 + 0.1 * u[0] ** 2,
        x0=[0, 0],
        horizon=0.01,
        control_set=sj.Box(-12, 12),
    )
    assert sj.simulate(problem, [[-5.0]]).xs == pytest.approx(0, abs=1e-12)
    assert confirm(problem, sj.solve(problem, intervals=20)) < judge(problem, [[5.0]]).cost


@pytest.mark.parametrize(
    ("name", "optimizer", "best"),
    [
        pytest.param("moving_interval", None, -2.75, marks=pytest.mark.core),
        ("marine_vehicles", None, 12.60351433),
        ("marine_vehicles", sj.Newton(), 12.60351433),
    ],
)
def test_every_loop_of_a_solve_is_inside_one_cpu_kernel(name, optimizer, best, monkeypatch):
    monkeypatch.setattr(freezing, "_structures", type(freezing._structures)())
    problem = getattr(sj.problems, name)()
    solution = sj.solve(problem, intervals=25, optimizer=optimizer)
    assert solution.cost == pytest.approx(best, rel=1e-5)
    programs = freezing.model_of(problem).structure.programs
    assert len(programs) >= (3 if optimizer is None else 4)
    for program in programs.values():
        text = program.compiled().as_text()
        entry = text.partition("\nENTRY")[2]
        loops = re.findall(r" while\(.* body=(\S+),", entry)
        assert len(loops) == isinstance(program.function, Machine)
        for name in loops:  # the optimizer's three phases
            entry = text.partition(f"\n{name} ")[2].partition("\n}")[0]
        assert (entry.count(" call("), entry.count(" while(")) == (1 + 2 * len(loops), 0)
