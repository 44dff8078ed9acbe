"""An optax optimizer that runs alone, beside the same optimizer in a plain loop."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import sweepjax as sj

pytestmark = [pytest.mark.optimized, pytest.mark.filterwarnings("ignore:not shown")]


def can():
    """A point spirals outward in a shrinking can, whose lid rises."""
    return sj.Problem(
        dynamics=lambda t, x, u: jnp.array([x[0] - u[0] * x[1], x[1] + u[0] * x[0], x[1]]),
        constraints=lambda t, x: jnp.array(
            [x[0] ** 2 + x[1] ** 2 - (2 - t / 4) ** 2, x[2] - 0.2 - 0.1 * t**3]
        ),
        running_cost=lambda t, x, u: 0.05 * u[0] ** 2,
        terminal_cost=lambda x: 0.3 * x[0] - x[2],
        x0=[1, 0, 0],
        horizon=3,
        control_set=sj.Box(-1, 1),
    )


def pendulum(seed):
    """It must swing to a target, and a stop is in its way."""
    gravity, stop, target, weight = np.random.default_rng(seed).uniform(
        [0.5, 0.2, -1, 0.01], [3, 0.6, 1, 0.1]
    )
    return sj.Problem(
        dynamics=lambda t, x, u: jnp.array([x[1], u[0] - gravity * jnp.sin(x[0])]),
        constraints=lambda t, x: x[0] - stop,
        running_cost=lambda t, x, u: weight * u[0] ** 2,
        terminal_cost=lambda x: (x[0] - target) ** 2 + x[1] ** 2,
        x0=[0, 0],
        horizon=4,
        control_set=sj.Box(-1, 1),
    )


def plain_loop(problem, optimizer, first, steps, gamma, integrator):
    """The lowest penalized cost of so many steps through tanh."""

    def cost(z):
        return sj.simulate(problem, jnp.tanh(z), gamma=gamma, integrator=integrator).cost

    def step(carry, _):
        value, gradient = jax.value_and_grad(cost)(carry[0])
        updates, state = optimizer.update(gradient, carry[1], carry[0])
        return (carry[0] + updates, state), value

    z = jnp.arctanh(first)
    return jax.lax.scan(step, (z, optimizer.init(z)), length=steps + 1)[1].min()


def test_adam_is_not_stopped_by_its_own_overshoot():
    options = {"integrator": sj.RK4(100), "schedule": sj.FixedGamma(160), "finish": False}
    solution = sj.solve(can(), optimizer=optax.adam(0.05), max_evaluations=5000, **options)
    assert solution.penalized_cost == pytest.approx(-2.3655095, abs=9e-5)


OPTIMIZERS = {
    "adam": optax.adam(0.05),
    "momentum": optax.sgd(0.3, momentum=0.98),
    "decay": optax.rmsprop(optax.cosine_decay_schedule(0.2, 600)),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", OPTIMIZERS)
def test_it_ends_as_low_as_in_a_plain_loop_with_the_same_budget(name):
    optimizer, steps, budget = OPTIMIZERS[name], sj.RK4(30), 600
    options = {"intervals": 10, "integrator": steps, "schedule": sj.FixedGamma(20)}
    options |= {"finish": False, "max_evaluations": budget, "throw": False}
    for problem in map(pendulum, range(10)):
        first = sj.solve(problem, optimizer=optax.sgd(0.0), **options).controls
        solution = sj.solve(problem, optimizer=optimizer, **options)
        assert solution.evaluations <= budget
        assert (
            solution.penalized_cost
            <= plain_loop(problem, optimizer, first, budget, 20, steps) + 1e-6
        )


@pytest.mark.slow
def test_a_traced_call_gives_it_the_same_budget():
    options = {"intervals": 10, "integrator": sj.RK4(30), "optimizer": OPTIMIZERS["adam"]}
    options |= {"finish": False, "max_evaluations": 600, "throw": False}

    def solved(gamma):
        solution = sj.solve(pendulum(0), schedule=sj.FixedGamma(gamma), **options)
        return solution.code, solution.evaluations, solution.penalized_cost

    assert np.array(jax.jit(solved)(20.0)) == pytest.approx(np.array(solved(20.0)), abs=1e-6)
