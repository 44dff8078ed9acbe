"""What comes and goes within one step is found, however it is spelt."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import sweepjax as sj
from sweepjax._model.frozen import freeze
from sweepjax._model.switches import branches, may_hide_switch

SPIKES = {
    "parabola": lambda s: jnp.maximum(0, 1 - s**2),
    "relu": lambda s: jax.nn.relu(s + 1) - 2 * jax.nn.relu(s) + jax.nn.relu(s - 1),
    "bell": lambda s: jnp.exp(-(s**2)),
    "tanh": lambda s: (jnp.tanh(20 * s) - jnp.tanh(20 * (s - 1))) / 2,
}


def resting(constraints, **more):
    more = {"x0": [0.0], **more}
    return sj.Problem(dynamics=lambda t, x, u: 0 * x, constraints=constraints, horizon=1, **more)


@pytest.mark.parametrize("name", SPIKES)
def test_a_narrow_spike_pushes_the_state(name):
    problem = resting(lambda t, x: SPIKES[name]((t - 0.4137) / 1e-4) - 0.1 - x)
    assert sj.simulate(problem).xs[-1] == pytest.approx(0.9, abs=1e-6)


def test_a_train_of_pulses():
    def dynamics(t, x, u):
        return jnp.where(jnp.sin(100 * np.pi * t) > jnp.cos(100 * np.pi * t) + 1.414, 1.0, 0 * x)

    path = sj.simulate(sj.Problem(dynamics=dynamics, x0=[0.0], horizon=1))
    assert path.xs[-1] == pytest.approx(np.arccos(1.414 / 2**0.5) / np.pi, abs=1e-8)


@pytest.mark.parametrize("width", [1e-6, 1e-4])
def test_a_set_that_is_empty_for_a_moment(width):
    problem = resting(lambda t, x: jnp.array([x[0] - (t - 0.4137) ** 2 + width**2 / 4, -x[0]]))
    path = sj.simulate(problem, throw=False)
    assert path.status == "empty_set" and "t = 0.413" in path.message


def test_a_start_that_jumps_to_the_origin():
    line = sj.sets.Surface(lambda t, x: x[1] + 2 * x[0])
    path = sj.simulate(resting(line, x0=[2, 1], project_start=True))
    assert path.xs[0] == pytest.approx([0, 0], abs=1e-12)


def wavy(t):
    waves = jnp.array([1.0, -0.7, 0.4]) @ jnp.sin(t * jnp.array([3.0, 7.0, 19.0]))
    return jnp.where(waves * jnp.cos(t) - t / (2 + t) > 0.3, 1.0, 0.0)


(WAVY,) = freeze([(wavy, "t")], 1, 0, None)
ALONG = jax.jit(jax.vmap(lambda t: jnp.concatenate(branches(WAVY, t, ()))))
DOUBT = jax.jit(lambda t0, t1: may_hide_switch(WAVY, (t0, t1), ()))


@given(st.floats(0, 5), st.floats(-3, 0))
def test_interval_arithmetic_clears_no_span_that_holds_a_switch(start, power):
    formulas = ALONG(np.linspace(start, start + 10**power, 400))
    assert DOUBT(start, start + 10**power) or (formulas == formulas[0]).all()
    assert not DOUBT(0.0, 1e-3)
