"""Derivatives through `simulate`, against central differences."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import sweepjax as sj

CONTROLS = 0.9 * np.cos(0.35 * np.arange(8.0))[:, None]
DISC = sj.Problem(
    dynamics=lambda t, x, u, p: jnp.array([u[0], p["drift"] * jnp.cos(t)]),
    constraints=lambda t, x, p: jnp.sum(x**2) - (p["radius"] + 0.05 * t) ** 2,
    running_cost=lambda t, x, u, p: 0.1 * x[0] * u[0],
    terminal_cost=lambda x, p: jnp.sum((x - 0.3) ** 2),
    x0=[0.1, 0.6],
    horizon=3.0,
    control_set=sj.Box(-1, 1),
    params={"drift": 0.3, "radius": 1.0},
)


def check(function, point, gammas, step=1e-5, rel=1e-6):
    evaluate = jax.jit(jax.value_and_grad(function))
    direction = np.cos(np.arange(point.size) ** 2).reshape(point.shape)
    for gamma in gammas:
        ahead, behind = (evaluate(point + h * direction, gamma)[0] for h in (step, -step))
        difference = float(ahead - behind) / (2 * step)
        assert abs(difference) > 1e-3
        slope = np.vdot(evaluate(point, gamma)[1], direction)
        assert slope == pytest.approx(difference, rel=rel)


@pytest.mark.parametrize(
    ("integrator", "gammas"), [(sj.RK4(60), [20.0]), (sj.Implicit(8), [20.0, 1e9, math.inf])]
)
def test_in_controls_x0_and_params(integrator, gammas):
    def cost(v, gamma):
        problem = DISC.replace(x0=v[8:10], params={"drift": v[10], "radius": v[11]})
        return sj.simulate(problem, v[:8, None], gamma=gamma, integrator=integrator).cost

    check(cost, np.r_[CONTROLS[:, 0], 0.1, 0.6, 0.3, 1.0], gammas)


@pytest.mark.parametrize(
    ("integrator", "gamma"),
    [(sj.Adaptive(), 2e3), pytest.param(sj.Implicit(4), 1e9, marks=pytest.mark.slow)],
)
def test_on_the_edge_of_the_lens(integrator, gamma):
    def cost(controls, gamma):
        return sj.simulate(
            sj.problems.growing_lens(), controls, gamma=gamma, integrator=integrator
        ).cost

    check(cost, CONTROLS, [gamma], step=1e-4, rel=1e-5)


@pytest.mark.core
def test_vmap_over_gamma_and_closed_over_values():
    def end(speed, gamma):
        problem = sj.Problem(
            dynamics=lambda t, x, u: speed * jnp.ones(1),
            constraints=lambda t, x: x - 1,
            x0=0.0,
            horizon=9,
        )
        return sj.simulate(problem, gamma=gamma, integrator=sj.Implicit(200)).xs[-1, 0]

    speeds, gammas = np.array([1.0, 2.0, 3.0]), np.array([10.0, 100.0, 1e4])
    # At rest, the speed balances γ·exp(γ(x − 1)).
    assert np.asarray(jax.vmap(end)(speeds, gammas)) == pytest.approx(
        1 + np.log(speeds / gammas) / gammas
    )


def test_memory_grows_more_slowly_than_the_steps():
    def memory(substeps):
        gradient = jax.grad(lambda u: sj.simulate(DISC, u, integrator=sj.Implicit(substeps)).cost)
        return jax.jit(gradient).lower(CONTROLS).compile().memory_analysis().temp_size_in_bytes

    assert memory(32_000) < 8 * memory(2_000)


def test_time_stepping_chooses_its_own_steps_under_a_transformation():
    """With ψ = x and γ = 1, x' = −exp(x), so that x = −ln(t + exp(−x0))."""

    def path(x0):
        problem = sj.Problem(
            dynamics=lambda t, x, u: 0 * x, constraints=lambda t, x: x, x0=x0[None], horizon=3
        )
        found = sj.simulate(problem, gamma=1.0)
        return found.xs[-1, 0], found.evaluate(1.0)[0]

    x0 = np.array([-1.0, -2.0])
    (end, early), slope = jax.jit(jax.vmap(jax.value_and_grad(path, has_aux=True)))(x0)
    assert np.array([early, end]) == pytest.approx(-np.log(np.c_[[1, 3]] + np.exp(-x0)), abs=2e-6)
    assert slope == pytest.approx(1 / (1 + 3 * np.exp(x0)), abs=1e-5)


def test_a_stiff_problem_under_feedback_chooses_its_own_steps_too():
    lag = sj.Problem(
        dynamics=lambda t, x, u: 1e7 * (u - x), x0=[1.0], horizon=1, control_set=sj.Box(-9, 9)
    )

    def end(gain):
        options = {"grid": np.arange(4) / 3, "integrator": sj.Implicit(stiff=True), "tol": 1e-4}
        path = sj.simulate(lag, lambda t, x: gain * x, **options)
        return path.xs[-1, 0] + path.controls[-1, 0]

    assert np.array(jax.value_and_grad(end)(0.5)) == pytest.approx([0.25, 1.5], abs=1e-4)


def test_a_crowd_needs_fixed_steps_under_jit():
    crowd = sj.problems.evacuation()
    with pytest.raises(ValueError, match=r"Implicit\(substeps=8\)"):
        jax.jit(lambda T: sj.simulate(crowd, horizon=T).cost)(1.0)


@pytest.mark.core
def test_second_derivatives_in_every_mode():
    problem = sj.Problem(
        dynamics=lambda t, x, u: u,
        constraints=lambda t, x: x - 5,
        x0=0.0,
        horizon=1,
        control_set=sj.Box(-1, 1),
    )

    def squared(u):
        return sj.simulate(problem, u * jnp.ones((1, 1)), integrator=sj.Implicit(4)).xs[-1, 0] ** 2

    assert jax.hessian(squared)(0.5) == pytest.approx(2)
    assert jax.grad(jax.grad(squared))(0.5) == pytest.approx(2)
    assert jax.jvp(jax.grad(squared), (0.5,), (1.0,))[1] == pytest.approx(2)


def test_second_derivatives_in_contact():
    def cost(s, gamma):
        problem = DISC.replace(params={"drift": 0.3 * s[0], "radius": 1.0})
        return sj.simulate(problem, CONTROLS * s[1], gamma=gamma, integrator=sj.Implicit(8)).cost

    check(lambda *given: jax.grad(cost)(*given).sum(), np.array([1.1, 1.2]), [20.0, math.inf])


@pytest.mark.slow
def test_a_third_derivative_in_contact():
    def cost(s):
        return sj.simulate(DISC, CONTROLS * s, integrator=sj.Implicit(2)).cost

    check(lambda s, _: jax.hessian(cost)(s[0]), np.array([1.1]), [math.inf])


def test_a_constant_at_which_a_slope_is_infinite_stays_a_constant():
    floor = 0.0

    def end(speed):
        problem = sj.Problem(
            dynamics=lambda t, x, u, p: p * (1 + jnp.sqrt(floor * t)),
            x0=0.0,
            horizon=2,
            params=speed,
        )
        return sj.simulate(problem, integrator=sj.Implicit(2)).xs[-1, 0]

    assert jax.jacfwd(end)(3.0) == pytest.approx(2)
