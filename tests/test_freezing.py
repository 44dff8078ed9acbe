"""A solve sees what the functions compute now, and a new number compiles nothing."""

import argparse
import fractions
import functools
import gc
import types
import weakref

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import sweepjax as sj
from sweepjax._model import freezing
from sweepjax._model.frozen import freeze


def drive(dynamics, **more):
    """The least cost is −speed, if dynamics is speed·u."""
    more = {"terminal_cost": lambda x: -x[0], **more}
    return sj.Problem(dynamics=dynamics, x0=0.0, horizon=1, control_set=sj.Box(-1, 1), **more)


def through_attribute(holder):
    holder.speed = 1.0
    return lambda t, x, u: holder.speed * u, lambda: setattr(holder, "speed", 2.0)


def through_default():
    def dynamics(t, x, u, speed=1.0):
        return speed * u

    return dynamics, lambda: setattr(dynamics, "__defaults__", (2.0,))


def through_nested_dicts():
    deep = {"a": {"b": {"c": {"d": {"speed": np.ones(1)}}}}}
    speed = deep["a"]["b"]["c"]["d"]["speed"]
    return lambda t, x, u: deep["a"]["b"]["c"]["d"]["speed"] * u, lambda: speed.fill(2.0)


def through_jitted_helper():
    helpers = [jax.jit(lambda u: 1.0 * u)]
    return lambda t, x, u: helpers[-1](u), lambda: helpers.append(jax.jit(lambda u: 2.0 * u))


def through_cell():
    speed = 1.0

    def change():
        nonlocal speed
        speed = 2.0

    return lambda t, x, u: speed * u, change


def through_a_helpers_global():
    exec("speed = 1.0\ndef gain(): return [speed for _ in range(1)][0]", scope := {})
    gain = scope["gain"]
    return lambda t, x, u: gain() * u, lambda: scope.update(speed=2.0)


def through_function_attribute():
    def holder():
        pass

    return through_attribute(holder)


def through_partial():
    speeds = [1.0]
    return functools.partial(lambda s, t, x, u: s[-1] * u, speeds), lambda: speeds.append(2.0)


def through_partials_attribute():
    return through_attribute(functools.partial(float))


def through_returned_module():
    (settings := types.ModuleType("settings")).speed = 1.0
    found = lambda: settings  # noqa: E731
    return lambda t, x, u: found().speed * u, lambda: setattr(settings, "speed", 2.0)


WAYS = {
    "cell": through_cell,
    "global": through_a_helpers_global,
    "function": through_function_attribute,
    "partial": through_partial,
    "partial's attribute": through_partials_attribute,
    "returned module": through_returned_module,
    "module": lambda: through_attribute(types.ModuleType("settings")),
    "class": lambda: through_attribute(type("Settings", (), {})),
    "namespace": lambda: through_attribute(argparse.Namespace()),
    "instance": lambda: through_attribute(type("Ratio", (fractions.Fraction,), {})()),
    "default": through_default,
    "dicts": through_nested_dicts,
    "jit": through_jitted_helper,
}


@pytest.mark.parametrize("way", WAYS)
@pytest.mark.core
def test_a_changed_value_is_seen_and_compiles_nothing(way, compilations):
    dynamics, change = WAYS[way]()
    problem = drive(dynamics)
    assert sj.solve(problem).cost == pytest.approx(-1)
    change()
    with compilations() as seen:
        assert [sj.solve(one).cost for one in (problem, drive(dynamics))] == pytest.approx([-2, -2])
    assert not seen


@pytest.mark.core
def test_a_file_that_a_function_reads_is_read_again(tmp_path):
    np.save(path := str(tmp_path / "speed.npy"), 1.0)
    from_file = drive(lambda t, x, u: np.load(path) * u)
    assert sj.solve(from_file).cost == pytest.approx(-1)
    np.save(path, 2.0)
    assert sj.solve(from_file).cost == pytest.approx(-2)


@pytest.mark.parametrize(
    "calling",
    [
        lambda late: lambda t: jnp.piecewise(t, [t < 0.5], [0.0, late]),
        lambda late: jax.jit(lambda t: (t >= 0.5) * late(t), inline=True),
        lambda late: jax.checkpoint(lambda t: (t >= 0.5) * late(t)),
        lambda late: lambda t: (t >= 0.5) * jax.lax.map(late, t[None])[0],
    ],
    ids=["piecewise", "inline", "checkpoint", "map"],
)
@pytest.mark.core
def test_a_helper_that_jax_remembers_is_traced_again(calling):
    speeds = [1.0]
    speed = calling(lambda t: speeds[-1] + 0 * t)
    problem = sj.Problem(dynamics=lambda t, x, u: speed(t), x0=0.0, horizon=1)
    assert sj.simulate(problem).xs[-1, 0] == pytest.approx(0.5)
    speeds.append(3.0)
    assert sj.simulate(problem).xs[-1, 0] == pytest.approx(1.5)


@pytest.mark.core
def test_a_function_that_calls_only_jax_is_traced_once():
    """A second trace would take longer, and leave its helpers' traces in JAX's memory for good."""
    calls = []

    def function(x):
        calls.append(x)
        smooth = jax.nn.relu(jnp.linalg.solve(np.eye(3), x)) / jnp.linalg.norm(x)
        return jnp.interp(jnp.where(x > 0, smooth, x), np.arange(3.0), np.arange(3.0))

    freeze([(function, "x")], 3, 0, None)
    assert len(calls) == 1


def test_a_solution_keeps_the_problem_as_it_was():
    factor, params = [1.0], {"a": 1.0}
    problem = drive(
        lambda t, x, u, p: factor[0] * p["a"] * u, terminal_cost=lambda x, p: -x[0], params=params
    )
    solution = sj.solve(problem)
    factor[0] = 3.0
    assert solution.sensitivity().params["a"] == pytest.approx(-1)
    assert solution.penalized_trajectory.cost == pytest.approx(-1)
    factor[0] = 1.0
    assert sj.solve(problem).sensitivity().params["a"] == pytest.approx(-1)


CELL = """
problem = sj.Problem(
    dynamics=lambda t, x, u: jnp.array([1, 0]) * u[0],
    constraints=sj.sets.HalfSpace([1, 0], lambda t: {wall} + 0 * jnp.cos({wall})),
    terminal_cost=lambda x: {weight} * jnp.sum((x - jnp.array([{goal}, 0])) ** 2),
    x0=[0, 0], horizon=9, control_set=sj.Box(-1, 1),
)
"""


def test_a_cell_that_is_run_again_with_its_numbers_edited(compilations):
    def cost(**numbers):
        exec(CELL.format(**numbers), scope := {"sj": sj, "jnp": jnp})
        return sj.solve(scope["problem"], intervals=5).cost

    assert cost(wall=1.0, weight=1, goal=2) == pytest.approx(1)
    with compilations() as seen:
        assert cost(wall=1.0, weight=1, goal=2) == pytest.approx(1)
        assert cost(wall=0.5, weight=0.25, goal=4.5) == pytest.approx(4)
    assert not seen


def with_slope(slope):
    function = jax.custom_jvp(lambda x: x)
    function.defjvp(lambda primals, tangents: (primals[0], slope * tangents[0]))
    return function


@pytest.mark.parametrize(
    "make",
    [
        lambda k: lambda x: x[k],
        lambda k: lambda x: x**k,
        lambda k: lambda x: jax.lax.cond(x[0] > 0, lambda: k * x, lambda: x),
        lambda k: lambda x: jax.lax.fori_loop(0, 3, lambda _, y: y + k, x),
        lambda k: with_slope(float(k)),
    ],
    ids=["index", "power", "branch", "loop", "derivative"],
)
@pytest.mark.core
def test_what_is_not_lifted_is_in_the_key(make):
    first, same, other = (freeze([(make(k), "x")], 3, 0, None)[0].graph for k in (1, 1, 2))
    assert first == same != other
    assert first.digest == same.digest != other.digest


OPERATIONS = [
    lambda x, c: c * x + 1,
    lambda x, c: jnp.where(x > c, x, c * jnp.sin(x)),
    lambda x, c: jnp.interp(x, jnp.linspace(-2, 2, 99), np.cos(c * np.arange(99))),
    lambda x, c: jnp.array([[1, 0, 2], [0, 3, 0], [1, 1, 1]]) @ x,
    lambda x, c: jax.nn.softplus(x - c) ** 1.5,
    lambda x, c: x.at[1].set(c)[::-1],
    lambda x, c: jax.lax.cond(x[0] > c, lambda: c * x, lambda: x),
]


@given(st.lists(st.tuples(st.sampled_from(OPERATIONS), st.floats(-2, 2)), min_size=1, max_size=3))
@pytest.mark.core
def test_a_frozen_function_gives_the_same_values_and_slopes(steps):
    def function(x):
        for operation, constant in steps:
            x = operation(x, constant)
        return x

    (frozen,), point = freeze([(function, "x")], 3, 0, None), (np.array([0.3, -0.7, 1.1]),)
    assert np.allclose(jax.jvp(frozen, point, point), jax.jvp(function, point, point), 1e-13, 1e-13)


def test_evicted_programs_are_released(monkeypatch):
    monkeypatch.setattr(freezing, "_KEPT", 1)
    monkeypatch.setattr(freezing, "_structures", type(freezing._structures)())
    problem = drive(lambda t, x, u: u, constraints=lambda t, x: x - 0.5)
    solution = sj.solve(problem)
    programs = list(map(weakref.ref, freezing.model_of(problem).structure.programs.values()))
    freezing.model_of(drive(lambda t, x, u: -u))
    gc.collect()
    assert len(programs) >= 3
    assert not any(program() for program in programs)
    assert solution.penalized_trajectory.cost == pytest.approx(-0.5, abs=1e-6)


def test_whole_numbers_in_params_give_way_to_a_batch_of_real_ones():
    problem = drive(
        lambda t, x, u, p: u,
        terminal_cost=lambda x, p: jnp.sum((x - p["goal"]) ** 2),
        params={"goal": np.array([2])},
    )
    batch = sj.solve_batch(problem, params={"goal": [[1.9], [2.9]]})
    assert batch.cost == pytest.approx([0.81, 3.61])


def test_keys_indices_and_text_in_params():
    def dynamics(t, x, u, p):
        return {"twice": 2}[p["how"]] * jax.random.uniform(p["key"], (3,))[p["index"]] * u

    for seed in 0, 1:
        params = {"key": jax.random.key(seed), "index": np.array(1), "how": "twice"}
        problem = drive(dynamics, terminal_cost=lambda x, p: -x[0], params=params)
        assert sj.solve(problem).cost == pytest.approx(
            -2 * jax.random.uniform(params["key"], (3,))[1]
        )
    with pytest.raises(TypeError, match=r"give an index as np.array\(1\)"):
        problem.replace(params={**params, "index": 1})
