"""`grad`, `jvp` and `vmap` of `solve` outside any `jit`, which make plain solves."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import sweepjax as sj
from sweepjax._compile.eager import Staged, call_kept, on_values
from sweepjax._model.freezing import model_of

PUSHING = """
import sweepjax as sj, jax, jax.numpy as jnp

def pushing(gap):
    return sj.Problem(
        dynamics=lambda t, x, u: jnp.array([u[0], 0.0]),
        constraints=lambda t, x: x[0] - x[1],
        running_cost=lambda t, x, u: 0.1 * u[0] ** 2,
        terminal_cost=lambda x: (x[1] - 2) ** 2,
        x0=jnp.array([0.0, gap]),
        horizon=1.0,
        control_set=sj.Box(-10, 10),
    )

def speed(gap):  # by calculus, (4 - gap)/1.4
    return sj.solve(pushing(gap), intervals=10).controls[0, 0]
"""
AS_PLAIN_CALLS = """
gaps = jnp.array([0.2, 0.5])
solved = jax.vmap(lambda gap: sj.solve(pushing(gap), intervals=10))(gaps)
for k, plain in enumerate(sj.solve(pushing(gap), intervals=10) for gap in gaps):
    assert solved.cost[k] == plain.cost and solved.evaluations[k] == plain.evaluations
    assert solved.optimal[k] and (solved.controls[k] == plain.controls).all()
assert abs(jax.grad(speed)(0.2) + 1 / 1.4) < 1e-6
assert abs(jax.vmap(jax.grad(speed))(gaps) + 1 / 1.4).max() < 1e-6
"""


@pytest.mark.core
def test_python_sees_every_member_of_nested_transformations_at_once():
    calls = []

    def doubled(members):
        calls.append(len(members))
        return [{"twice": 2 * a + b} for a, b in members]

    def function(a):
        return a * on_values(doubled, (a, np.float64(1)))["twice"]

    grid = np.arange(6.0).reshape(2, 3)
    assert jax.vmap(jax.vmap(jax.grad(function)), 1, 1)(grid) == pytest.approx(2 * grid + 1)
    assert calls == [6]
    for staged in jax.jit(function), jax.jit(jax.grad(function)), jax.checkpoint(function):
        with pytest.raises(Staged):
            staged(1.0)


@pytest.mark.core
@pytest.mark.parametrize(
    "transformed",
    [
        jax.jacrev,
        jax.jacfwd,
        jax.hessian,
        lambda f: jax.jacrev(jax.jacrev(f)),
        lambda f: lambda a: jax.vmap(jax.jacrev(f), 1)(np.outer(a, [1.0, 2, 3])),
        lambda f: jax.jacrev(lambda a: jax.vmap(f)(jnp.stack([a, 2 * a]))),
        lambda f: lambda a: jax.jit(jax.vjp(f, a)[1])(np.ones(2))[0],
    ],
)
def test_a_kept_function_transforms_as_the_function_itself(transformed):
    def function(inputs):
        a, count = inputs
        return jnp.sin(a) * a[::-1] ** 2 * count, count + 1

    def kept(a):
        return call_kept(structure, "test", function, (a, np.int64(3)), (np.ones(2), 0))[0]

    structure, a = model_of(sj.problems.moving_interval()).structure, np.array([0.3, -1.2])
    expected = transformed(lambda a: function((a, 3))[0])(a)
    assert np.allclose(transformed(kept)(a), expected, rtol=1e-12, atol=0)


@pytest.mark.slow
def test_they_give_what_plain_calls_give_and_a_later_process_traces_no_program(python):
    first = python("-c", PUSHING + AS_PLAIN_CALLS)
    assert first.returncode == 0, first.output
    refusing = "from sweepjax._compile.program import Program; Program._lowered = None"
    later = python("-c", f"{PUSHING}\n{refusing}\nprint(jax.grad(speed)(0.3))")
    assert float(later.output) == pytest.approx(-1 / 1.4, abs=1e-6)
