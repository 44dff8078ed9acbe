"""Bad input names its cause, and each way of failing has its own status."""

import math
import os
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import sweepjax as sj
from sweepjax._core.runtime import own_gpus, with_fast_loops

INTERVAL = sj.problems.moving_interval()


@pytest.mark.parametrize(
    ("changes", "text"),
    [
        ({"x0": [np.nan]}, r"x0\[0\] is NaN"),
        ({"x0": [[0.0]]}, "x0 must be a non-empty vector"),
        ({"horizon": 0}, "horizon must be positive"),
        ({"dynamics": lambda t, x, u: jnp.zeros(2)}, r"dynamics must return shape \(1,\)"),
        ({"dynamics": lambda t, x, u: np.sin(x)}, "dynamics calls NumPy"),
        ({"dynamics": lambda x, u: u}, r"function of \(t, x, u\)"),
        ({"constraints": lambda t, x: x - math.exp(t)}, "constraints .*math"),
        ({"constraints": lambda t, x: x <= 1}, "Write a <= b as a - b"),
        (
            {"terminal_cost": lambda x: x[0] if x[0] > 0 else 0.0},
            "terminal_cost uses a Python `if`",
        ),
        ({"terminal_cost": lambda x: x[3]}, "reads past the end"),
        ({"params": {"a": 1.0}}, "every function takes them last"),
        ({"control_set": (-1, 1)}, "control_set must be sj.Box"),
    ],
)
def test_a_wrong_problem(changes, text):
    with pytest.raises((ValueError, TypeError), match=text):
        INTERVAL.replace(**changes)


@pytest.mark.parametrize(
    ("call", "text"),
    [
        (lambda: sj.Box(1, -1), "lower is 1 and upper is -1"),
        (lambda: sj.FreeTime(2, 1), "swap them"),
        (lambda: sj.FixedGamma(0), "gamma must be positive"),
        (lambda: sj.RK4(2.5), "whole number"),
        (lambda: sj.solve(INTERVAL.replace(x0=1.0)), "constraint 0 is 0.5"),
        (lambda: sj.solve(INTERVAL, intervals=10**7), "over the limit of 100,000"),
        (lambda: sj.solve(INTERVAL, guess=np.zeros((7, 1))), r"shape \(50, 1\)"),
        (lambda: sj.solve(INTERVAL, optimizer="adam"), "optax.adam"),
        (lambda: sj.simulate(INTERVAL, np.ones((5, 2))), r"shape \(N, 1\)"),
        (lambda: sj.simulate(INTERVAL, gamma=-1), "gamma must be positive"),
        (lambda: sj.simulate(INTERVAL, integrator=sj.RK4(5)), "needs a finite gamma"),
        (lambda: sj.solve_batch(INTERVAL), "needs gammas, params, x0s or guesses"),
        (lambda: sj.solve_batch(INTERVAL, gammas=[1, 2], x0s=[[0]] * 3), "gammas has 2, x0s has 3"),
        (lambda: sj.solve_batch(INTERVAL, x0s=[[5.0]]), "no member of the batch is valid"),
    ],
)
def test_a_wrong_call(call, text):
    with pytest.raises((ValueError, TypeError), match=text):
        call()


def failure(call, *arguments, **options):
    with pytest.raises(sj.SolveError) as caught:
        call(*arguments, **options)
    return caught.value


def test_a_set_that_becomes_empty():
    closing = sj.Problem(
        dynamics=lambda t, x, u: 0 * x,
        constraints=lambda t, x: jnp.array([t - 1 - x[0], x[0] - 0.5]),
        x0=0.0,
        horizon=2,
    )
    for gamma in (math.inf, 100):
        error = failure(sj.simulate, closing, gamma=gamma)
        assert error.status == "empty_set"
        assert float(re.search(r"t = ([\d.]*\d)", error.message)[1]) == pytest.approx(1.5, abs=1e-3)


def test_rk4_says_how_many_substeps_would_do():
    run = {"problem": INTERVAL, "controls": np.ones((50, 1)), "gamma": 2170}
    error = failure(sj.simulate, **run, integrator=sj.RK4(10))
    assert error.status == "diverged"
    enough = sj.RK4(int(re.search(r"RK4\((\d+)\)", error.message)[1]))
    assert sj.simulate(**run, integrator=enough).cost == pytest.approx(-2.747601271807, abs=1e-8)


def test_a_newton_solve_that_fails():
    cusp = sj.Problem(
        dynamics=lambda t, x, u: 1 + 0 * x,
        constraints=lambda t, x: jnp.cbrt(x - 1),
        x0=0.0,
        horizon=2,
    )
    assert sj.simulate(cusp, integrator=sj.Implicit(7)).xs[-1] == pytest.approx(1)
    soft = failure(sj.simulate, cusp, gamma=1e9, integrator=sj.Implicit(7))
    assert soft.status == "newton_failed"


def test_dynamics_that_blow_up():
    error = failure(sj.simulate, sj.Problem(dynamics=lambda t, x, u: x**2, x0=1.0, horizon=2))
    assert error.status == "not_finite"
    assert error.trajectory.ts[-1] == pytest.approx(1, abs=1e-3)


def test_an_exhausted_budget_keeps_the_best_so_far():
    error = failure(sj.solve, INTERVAL, max_evaluations=2)
    assert error.status == "budget_exhausted"
    assert "max_evaluations" in error.message
    assert -2.75 < error.solution.cost < -0.1
    few = sj.LinearSchedule(310, 10, 1e-5, max_stages=3)
    assert sj.solve(INTERVAL, schedule=few, throw=False).status == "budget_exhausted"


REACH = sj.Problem(
    dynamics=lambda t, x, u, p: jnp.array([u[0], 0.0]),
    terminal_cost=lambda x, p: x[1] + p["gain"] * x[0],
    terminal_inequalities=lambda x, p: jnp.array([x[1] - 1, p["goal"] - x[0]]),
    x0=[0, 0],
    horizon=1,
    control_set=sj.Box(-1, 1),
    params={"goal": 3.0, "gain": 1.0},
)


def test_the_worst_unmet_constraint_is_named():
    error = failure(sj.solve, REACH, intervals=5)
    assert error.status == "infeasible"
    assert "terminal_inequalities[1] is off by 2" in error.message
    assert error.solution.violation == pytest.approx(2)


def test_a_cost_that_no_control_moves():
    assert (
        failure(sj.solve, REACH.replace(params={"goal": -3, "gain": 0}), intervals=5).status
        == "flat_start"
    )


def test_a_cost_without_a_floor():
    endless = REACH.replace(params={"goal": -3, "gain": -1}, control_set=sj.Box(-1, np.inf))
    assert failure(sj.solve, endless, intervals=5).status == "diverged"


OPTION = "xla_cpu_small_while_loop_byte_threshold"


@pytest.mark.parametrize(
    ("flags", "merged"),
    [
        ("--a=1", f"--a=1 --xla_backend_extra_options={OPTION}=100000000"),
        (
            "--xla_backend_extra_options=b=2 --a",
            f"--xla_backend_extra_options={OPTION}=100000000,b=2 --a",
        ),
        (f"--xla_backend_extra_options={OPTION}=5", f"--xla_backend_extra_options={OPTION}=5"),
    ],
)
def test_the_users_xla_flags_are_kept(flags, merged):
    assert with_fast_loops(flags) == merged


def test_a_late_import_warns_once_and_loads_no_extras(python):
    script = "import sys, jax; jax.numpy.ones(1); import sweepjax; print(jax.numpy.ones(1).dtype, "
    output = python("-c", script + "{'matplotlib', 'typer'} & set(sys.modules))").output
    assert output.count("Import sweepjax before") == 1
    assert "float64 set()" in output


def test_bad_numbers_under_jit_give_a_code():
    wall = sj.Problem(
        dynamics=lambda t, x, u: 0 * x, constraints=lambda t, x: x - 5, x0=0.0, horizon=1
    )

    @jax.jit
    def run(x0, horizon):
        path = sj.simulate(wall.replace(x0=x0), horizon=horizon, integrator=sj.Implicit(4))
        return path.code, path.xs[-1, 0]

    assert run(5.0, 1.0) == (0, pytest.approx(5))
    for x0, horizon in (7.0, 1.0), (0.0, -1.0):
        code, end = run(x0, horizon)
        assert sj.Status.from_code(code) == "invalid_input"
        assert np.isnan(end)


def test_an_error_in_a_function_names_its_line():
    def dynamics(t, x, u):
        return u * {}["gain"]

    line = dynamics.__code__.co_firstlineno + 1
    with pytest.raises(ValueError, match=rf"KeyError(?s:.*)test_errors.py, line {line}"):
        INTERVAL.replace(dynamics=dynamics)


@pytest.mark.parametrize(
    ("call", "text"),
    [
        (lambda: sj.problems.evacuation(people=10**6), "people is 1,000,000, over the limit"),
        (lambda: sj.sets.Discs(10**5, 1.0), "over the limit of 5,000"),
        (lambda: sj.Problem(dynamics=lambda t, x, u: x, x0=np.ones(10**6), horizon=1), "limit"),
        (lambda: sj.simulate(WIDE.replace(constraints=lambda t, x: x[:200] - 2)), "over the limit"),
        (lambda: sj.simulate(INTERVAL).animate("out.mp4"), "only GIFs"),
    ],
)
def test_limits(call, text):
    with pytest.raises(ValueError, match=text):
        call()


WIDE = sj.Problem(dynamics=lambda t, x, u: -x, x0=np.ones(100_000), horizon=1)


def test_the_most_states():
    assert sj.simulate(WIDE, tol=1e-3).xs[-1] == pytest.approx(1 / math.e, abs=1e-3)


def test_a_batch_that_would_not_fit_in_memory(monkeypatch):
    monkeypatch.setattr(os, "sysconf", lambda name: 2**15)  # a machine with 1 GB
    with pytest.raises(ValueError, match=r"GB of memory.*sj.Journal"):
        sj.solve_batch(INTERVAL, x0s=np.zeros(10**5))


@pytest.mark.parametrize(
    ("visible", "more", "taken"),
    [
        ("0,1,2,3", {"SLURM_STEP_NUM_TASKS": "8"}, None),
        ("0,1,2,3", {"SLURM_STEP_NUM_TASKS": "2"}, [0, 1, 2, 3]),
        ("2", {"SLURM_STEP_NUM_TASKS": "8", "SLURM_GPUS_PER_TASK": "1"}, [0]),
        ("0,1", {"SLURM_STEP_NUM_TASKS": "2", "JAX_LOCAL_DEVICE_IDS": "1"}, None),
        ("0,1", {}, None),
    ],
)
def test_which_gpus_a_task_on_one_of_two_nodes_takes(visible, more, taken):
    assert own_gpus({"CUDA_VISIBLE_DEVICES": visible, "SLURM_STEP_NUM_NODES": "2", **more}) == taken


def test_releases_that_change_their_private_parts(python):
    script = """
import jax, optax, warnings
del jax._src.xla_bridge.backends_are_initialized
import sweepjax as sj
from sweepjax._compile import program
del optax.ScaleByLBFGSState
program._CPU_OPTIONS["xla_an_option_that_is_gone"] = 1
print(round(sj.solve(sj.problems.moving_interval()).cost, 5))
"""
    output = python("-c", script, SWEEPJAX_CACHE="off").output
    assert "so it will be slower" in output
    assert output.split()[-1] == "-2.75"


def test_float64_in_a_context_alone(python):
    script = """
import sweepjax as sj, jax
jax.config.update("jax_enable_x64", False)
with jax.enable_x64(True):
    first = sj.solve(sj.problems.moving_interval(), starts=2)
print(round(first.cost, 5), first.sensitivity().x0.dtype)
jax.config.update("jax_enable_x64", True)
print(round(sj.solve(sj.problems.moving_interval()).cost, 5))
"""
    assert python("-c", script).output.split() == ["-2.75", "float64", "-2.75"]


def pushing(x0):
    return sj.Problem(
        dynamics=lambda t, x, u: jnp.array([u[0], 0.0]),
        constraints=lambda t, x: x[0] - x[1],
        running_cost=lambda t, x, u: (u[0] - 1) ** 2,
        x0=x0,
        horizon=1,
        control_set=sj.Box(-2, 2),
    )


def test_a_start_whose_digits_were_rounded_is_told_how_far_out_it_is():
    with pytest.raises(ValueError, match=r"distance of 7.1e-07, .* moves by about 2\. .* rounding"):
        sj.simulate(pushing([0.333334, 0.333333]))


def test_a_traced_simulation_refuses_a_start_outside_wherever_the_origin_is():
    def code(x0):
        return sj.simulate(pushing(x0), [1.0], integrator=sj.Implicit(8)).code

    starts = np.array([[1.0, 0], [5e6 + 1, 5e6], [5e6, 5e6], [1 + 1e-7, 1]])
    assert list(jax.vmap(code)(starts) == 0) == [False, False, True, True]


@pytest.mark.slow
def test_a_traced_solve_refuses_a_start_outside_wherever_the_origin_is():
    starts = np.array([[15.0, 0], [1000, 985], [1000, 999.99]])
    solved = jax.vmap(lambda x0: sj.solve(pushing(x0), intervals=2))(starts)
    assert list(solved.status) == ["invalid_input", "invalid_input", "success"]
    for start in solved.x0[2], solved.trajectory.xs[2, 0]:
        assert start == pytest.approx([999.995, 999.995], abs=1e-9)
    assert np.isnan(solved.gains).all()


def test_a_problem_that_is_too_large_for_gains_says_so(tmp_path):
    problem = sj.Problem(
        dynamics=lambda t, x, u: u[0] - x,
        running_cost=lambda t, x, u: u[0] ** 2 + jnp.mean(x**2),
        x0=np.ones(50),
        horizon=1,
        control_set=sj.Box(-2, 2),
    )
    (solution := sj.solve(problem, intervals=4)).save(tmp_path)
    for one in solution, sj.load(tmp_path):
        with pytest.raises(ValueError, match=r"no gains.* up to 48"):
            _ = one.gains
        assert sj.simulate(problem, one.policy).cost == pytest.approx(solution.cost, abs=1e-6)
