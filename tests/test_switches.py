"""Which comparisons of the state are switches. All values are closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.numpy import where
from scipy.integrate import quad

import sweepjax as sj
from sweepjax._model.freezing import model_of

TABLE, KEY = np.arange(4.0), jax.random.key(0)


def surfaces(function):
    problem = sj.Problem(
        dynamics=lambda t, x, u, p: function(t, x, p) + 0 * x, x0=np.zeros(3), horizon=1, params=2.0
    )
    return model_of(problem).structure.elements.surfaces


def contact(x):
    return 0.01 - jnp.linalg.norm(x - 1)


CONTINUOUS = {
    "ramp": lambda t, x, p: where(x < 0, 0, where(x < 1, x, 1)),
    "threshold": lambda t, x, p: where(x[0] - x[1] > p, jnp.sin(t) * (x[0] - p - x[1]), 0),
    "mask": lambda t, x, p: (x > 0.3) * (x - 0.3),
    "quadrant": lambda t, x, p: where((x[0] > 0) & (x[1] > 0), x[0] * x[1], 0),
    "Hertz": lambda t, x, p: where(contact(x) > 0, p * contact(x) ** 1.5, 0),
    "guarded root": lambda t, x, p: where(x > 0, jnp.sqrt(where(x > 0, x, 1)), 0),
    "Huber": lambda t, x, p: where(abs(x) < 2, x**2 / 2, 2 * abs(x) - 2),
    "saturation": lambda t, x, p: where(abs(x) < 1, x, jnp.sign(x)),
    "drag": lambda t, x, p: jnp.sign(x) * x**2,
    "dead zone": lambda t, x, p: jnp.copysign(jax.nn.relu(abs(x) - 0.5), x),
    "layer": lambda t, x, p: jax.nn.elu(np.cos(np.outer(TABLE, TABLE))[1:, 1:] @ x),
    "pieces": lambda t, x, p: jnp.piecewise(x[0], [x[0] < 0, x[0] > 1], [0.0, 1.0, lambda z: z]),
    "table": lambda t, x, p: jnp.interp(x, p * TABLE, TABLE**2),
    "complex": lambda t, x, p: where(x > 0, x * jnp.exp(1j * t).real, 0),
    "noise": lambda t, x, p: (x > 0) * x * jax.random.normal(jax.random.fold_in(KEY, jnp.int32(t))),
    "no bound": lambda t, x, p: where(x < np.inf, 1, 0),
    "solve": lambda t, x, p: jnp.linalg.solve(np.eye(3) + jnp.outer(x, x), jax.nn.softplus(x)),
}
JUMPING = {
    "late": lambda t, x, p: where((x[0] > 5.5) & (t > 5) & (t < 5.001), 0.2, 1),
    "by params": lambda t, x, p: where(x[0] < 1, 1, jnp.minimum(1, 200 / p)),
    "beyond a kink": lambda t, x, p: where(x[0] > 0, x[0] + jnp.maximum(x[1] / 1e20 - 1, 0), 0),
    "on a narrow bump": lambda t, x, p: where(x[0] > 0, jnp.exp(-((x[1] - 1e3) ** 2)), 0),
    "at a large size": lambda t, x, p: where(x[0] > 0, 1 + (x[1] / 1e7) ** 4, 1),
    "far away": lambda t, x, p: where(jnp.hypot(x[0] - 5e5, x[1] - 5e6) < 1, 1, 0),
    "on one half": lambda t, x, p: where(abs(x[0] - 1e5) < 1, x[0] - 1e5 + 1, 0),
    "another entry": lambda t, x, p: where(x[0] > 0, x[::-1], 0),
    "copysign": lambda t, x, p: jnp.copysign(p, x[0]),
    "written twice": lambda t, x, p: jnp.sign(x[0] - 1) + where(3 * x[0] > 3, p, 0),
    "nested": lambda t, x, p: where(x[0] > 0, where(x[0] > 0, 5, 0), 0),
}


@pytest.mark.parametrize("name", CONTINUOUS)
def test_a_continuous_formula_is_no_switch(name):
    found = surfaces(CONTINUOUS[name])
    assert (found.count, found.unlocated) == (0, ())


@pytest.mark.parametrize("name", JUMPING)
def test_a_jump_is_a_switch_wherever_it_hides(name):
    assert surfaces(JUMPING[name]).count == 1


def test_two_surfaces_far_from_the_origin_stay_apart():
    assert surfaces(lambda t, x, p: 1.0 * (x[0] > 5e6) + (x[0] > 5e6 + 1)).count == 2


def end_of(dynamics, x0=(0.0,), controls=None, steps=50, **more):
    problem = sj.Problem(dynamics=dynamics, x0=jnp.asarray(x0), **{"horizon": 1, **more})
    return sj.simulate(problem, controls, integrator=sj.Implicit(steps)).xs[-1, 0]


def test_the_derivative_across_a_jump_that_comes_late():
    def dynamics(t, x, u):
        return u * where((x > 5.5) & (t > 5) & (t < 6), 0.2, 1)

    def end(u):
        return end_of(dynamics, controls=u[None], horizon=6, control_set=sj.Box(0, 2))

    assert jax.jacfwd(end)(1.01) == pytest.approx(1.2, abs=1e-6)


@pytest.mark.slow
def test_the_optimum_across_a_jump_that_params_set():
    mud = sj.Problem(
        dynamics=lambda t, x, u, p: u * where(x < 1, 1.0, jnp.minimum(1, 2 / p["load"])),
        running_cost=lambda t, x, u, p: u[0] ** 2 / 2,
        terminal_cost=lambda x, p: -20 * x[0],
        x0=[0.0],
        horizon=1,
        control_set=sj.Box(-30, 30),
        params={"load": 10},
    )
    solution = sj.solve(mud, intervals=20)
    assert solution.optimal and solution.cost == pytest.approx(-24, abs=2e-5)


@pytest.mark.parametrize(
    ("speed", "start"),
    [
        (lambda x: 1 + where(x[0] > 0, jnp.maximum(x[1] / 1e5 - 1, 0), 0), [0, 2e5]),
        (lambda x: 1.5 + jnp.copysign(0.5, x[0]), [0, 0]),
        (lambda x: where((x[0] - 5005) ** 2 + (x[1] - 3000) ** 2 < 25, 2, 1), [5000, 3000]),
    ],
    ids=["units", "copysign", "far"],
)
def test_the_derivative_across_a_surface_where_the_speed_doubles(speed, start):
    def end(before):
        x0 = jnp.array([start[0] - before, start[1]])
        return end_of(lambda t, x, u: jnp.array([speed(x), 0.0]), x0)

    assert jax.jacfwd(end)(0.43) == pytest.approx(-2, abs=1e-5)


@pytest.mark.parametrize("least", [0.0, 1e-12])
def test_a_guard_against_the_norm_of_zero_does_no_harm(least):
    def dynamics(t, x, u):
        speed = jnp.linalg.norm(x)
        return np.array([1.0, 0.0]) - where(speed > least, speed * x, 0.0)

    assert end_of(dynamics, [0.0, 0.0]) == pytest.approx(np.tanh(1), abs=1e-6)


def test_two_forms_of_one_surface_hold_the_state_together():
    def dynamics(t, x, u, p):
        return 0.5 - (jnp.sign(x) + jnp.sign(p * x)) / 2

    assert end_of(dynamics, [0.2], params=3.0) == pytest.approx(0, abs=1e-9)


@pytest.mark.parametrize(
    ("name", "speed"),
    [
        ("floor", lambda x: 1 + jnp.floor(x / 1e5)),
        ("scan", lambda x: 1.0 + jnp.searchsorted(np.array([1e5, 2e5]), x)),
        ("interp", lambda x: jnp.interp(x, np.array([0, 1e5, 1e5, 2e5]), np.array([1, 1, 2, 2]))),
    ],
)
def test_a_jump_that_is_not_located_has_no_derivative_if_it_is_crossed(name, speed):
    slopes = jax.jit(jax.vmap(jax.grad(lambda x0: end_of(lambda t, x, u: speed(x), x0[None]))))
    assert slopes(np.array([5.0, 6.0])) == pytest.approx([1, 1])
    with pytest.warns(RuntimeWarning, match=name):
        found = np.array(slopes(np.array([5.0, 1e5 - 0.43])))
    assert found[0] == pytest.approx(1) and np.isnan(found[1])


def test_the_ways_of_a_floor_hide_no_jump():
    floor = sj.Floor(walls=[[(0, 1), (1, 1)]], exits=[[(2, 0), (2, 1)]])
    assert not any(surfaces(lambda t, x, p: floor.direction(x[:2])[0]))


def test_a_whole_number_that_is_traced_may_bring_a_jump():
    def count(index):
        return surfaces(lambda t, x, p: where(x[0] > 0, index, 0)).count

    assert jax.jit(count)(0) == 1


@pytest.mark.parametrize("steps", [None, 300])
@pytest.mark.parametrize("jump", [0.0, 1.0])
def test_a_side_whose_formula_has_no_value_past_its_surface(jump, steps):
    def speed(x, p):
        return 1 + where(abs(x) < p, jump + (p**2 - x**2) ** 1.5, 0)

    within = quad(lambda x: 1 / (1 + jump + (0.25 - x**2) ** 1.5), -0.5, 0.5)[0]
    end = end_of(lambda t, x, u, p: speed(x, p), [-1.0], steps=steps, horizon=3, params=0.5)
    assert end == pytest.approx(3 - within, abs=2e-6)
