"""Ready sets, and the sparse path for crowds."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image

import sweepjax as sj
from sweepjax._contact.neighbours import find_neighbours


def huddle(centres, **options):
    """Discs of diameter 1 that walk to the point u, above a floor."""
    count = len(centres)
    return sj.Problem(
        dynamics=lambda t, x, u: (u - x.reshape(-1, 2)).ravel(),
        constraints=sj.sets.Discs(count, 0.5, **options)
        & sj.sets.Walls([[[-9, -2.3], [9, -2.3]]], 0.5),
        terminal_cost=lambda x: jnp.sum(jnp.cos(x + 1)),
        x0=np.ravel(centres),
        horizon=1.5,
        control_set=sj.Box([-3, -3], [3, 3]),
    )


@pytest.mark.slow
def test_sparse_and_dense_agree_on_ten_discs():
    grid = np.array([(i % 4 - 1.5, i // 4 - 1.0) for i in range(10)])
    centres = 1.3 * grid + np.random.default_rng(0).uniform(-0.1, 0.1, grid.shape)
    controls = np.array([[0.5, -1.0], [-0.3, -2.0], [0.2, -1.5]])

    def evaluate(sparse):
        problem = huddle(centres, sparse=sparse)
        function = jax.jit(
            jax.value_and_grad(
                lambda u, gamma: (
                    sj.simulate(problem, u, gamma=gamma, integrator=sj.Implicit(10)).cost
                )
            )
        )
        return np.concatenate([np.append(*function(controls, gamma)) for gamma in (50.0, math.inf)])

    assert evaluate(True) == pytest.approx(evaluate(False), abs=1e-8)


@pytest.mark.slow
def test_the_nearest_of_many_walls_act_as_all_of_them_do():
    # The bowl's segments are so short that a disc is near more of them than a first list holds.
    angles = np.linspace(-2.6, -0.5, 41)
    rim = 2.5 * np.transpose([np.cos(angles), np.sin(angles)])
    bowl = sj.sets.Walls(np.stack([rim[:-1], rim[1:]], axis=1), 0.5)
    controls, steps = np.array([[1.0, -3.0], [-1.0, -3.0]]), sj.Implicit(15)

    def results(sparse):
        discs = sj.sets.Discs(3, 0.5, sparse=sparse)
        problem = huddle([[-0.9, -1.2], [0.2, -1.7], [0.3, -0.5]]).replace(constraints=bowl & discs)
        path = sj.simulate(problem, controls, integrator=steps)
        assert path.multipliers[:, :120].any() and path.multipliers[:, 120:].any()
        soft = jax.value_and_grad(
            lambda u: sj.simulate(problem, u, gamma=300.0, integrator=steps).cost
        )
        return np.concatenate([path.xs, *jax.jit(soft)(controls)], axis=None), path.multipliers

    listed, dense = results(True), results(False)
    assert listed[0] == pytest.approx(dense[0], abs=1e-7)
    # A stage ends at a residual of 1e-6 of its push, and these forces reach 10.
    assert listed[1] == pytest.approx(dense[1], abs=1e-5)


@pytest.mark.slow
def test_a_listed_row_is_pushed_at_the_least_cost():
    def push(t, x, u):
        return jnp.stack([jnp.zeros(10).at[0].set(u[0]), -5 * x[1::2]], 1).ravel()

    row = sj.Problem(
        dynamics=push,
        constraints=sj.sets.Discs(10, 0.3),
        x0=np.c_[0.7 * np.arange(10), np.zeros(10)].ravel(),
        horizon=4,
        control_set=sj.Box([-5.0], [5.0]),
        terminal_cost=lambda x: 10 * (x[-2] - 7) ** 2,
        running_cost=lambda t, x, u: 0.05 * u @ u,
    )
    # Contacts keep the sum of the centres, so the closed row's head ends at 5.85 + 0.4·u.
    solution = sj.solve(row)
    assert solution.optimal and solution.cost == pytest.approx(529 / 360, rel=1e-6)
    assert solution.controls == pytest.approx(np.full((50, 1), 23 / 9), abs=0.02)


@pytest.mark.filterwarnings("ignore:not shown to be optimal")
@pytest.mark.optimized
@pytest.mark.slow
def test_discs_that_meet_head_on_get_past_each_other_at_a_loose_tolerance():
    angles = 2 * np.pi * np.arange(10) / 10 + 0.05 * np.random.default_rng(0).normal(size=10)
    x0 = 2 * np.c_[np.cos(angles), np.sin(angles)].ravel()
    ring = sj.Problem(
        dynamics=lambda t, x, u: u,
        constraints=sj.sets.Discs(10, 0.3),
        x0=x0,
        horizon=4,
        control_set=sj.Box([-2] * 20, [2] * 20),
        terminal_cost=lambda x: jnp.sum((x + x0) ** 2),
        running_cost=lambda t, x, u: 0.05 * u @ u,
    )
    # Discs that could pass through each other would cost 160/81. One stuck mid-way adds 4.
    for seed in range(3):
        assert 160 / 81 < sj.solve(ring, tol=2e-2, seed=seed).cost < 160 / 81 + 0.6


def test_a_jammed_crystal_holds_and_short_lists_grow():
    # 19 discs with 42 contacts have only 35 ways to deform, so the contacts are redundant.
    rings = [(a, b) for a in range(-2, 3) for b in range(-2, 3) if abs(a + b) <= 2]
    crystal = np.array(rings) @ [[1, 0], [0.5, math.sqrt(3) / 2]]
    problem = huddle(1.02 * crystal, capacity=30)
    path = sj.simulate(problem, integrator=sj.Implicit(30))
    assert path.xs[-1] == pytest.approx(crystal.ravel(), abs=1e-7)
    # The multipliers, spread over all pairs, balance the pull.
    gradients = jax.jit(jax.jacfwd(lambda x: problem.constraints(0.0, x)))(path.xs[-1])
    assert path.multipliers[-1] @ np.asarray(gradients) == pytest.approx(-crystal.ravel(), abs=1e-5)
    assert path.stored_multipliers.shape[1] <= 42 + 19  # only contacts take room


find = jax.jit(find_neighbours, static_argnums=3)


@given(st.integers(0, 2**32 - 1), st.floats(3, 30))
def test_neighbour_lists_are_whole_or_say_so(seed, width):
    rng = np.random.default_rng(seed)
    centres, radii = rng.uniform(-width, width, (40, 2)), rng.uniform(0.2, 0.7, 40)
    near = find(centres, radii, 0.3, 120)
    first, second = np.triu_indices(40, 1)
    gaps = np.linalg.norm(centres[first] - centres[second], axis=1) - radii[first] - radii[second]
    assert near.overflow or set(np.flatnonzero(gaps < 0.3)) <= set(near.numbers.tolist())
    assert not (near.overflow and width > 15)


@pytest.mark.parametrize(
    ("shape", "end"),
    [
        (sj.sets.HalfSpace([1, 0], lambda t: 1 - t), [-2, 0]),
        (sj.sets.Ball(lambda t: jnp.array([0.0, t]), 1), [0, 2]),
        (sj.sets.OutsideBall(lambda t: jnp.array([t - 2, 0.0]), 1), [2, 0]),
        (
            sj.sets.Walls(lambda t: jnp.array([[-1, t - 1], [1, t - 1]]), 0.5)
            & (lambda t, x: x[0] - 9),
            [0, 2.5],
        ),
    ],
    ids=["half-space", "ball", "outside", "wall"],
)
def test_moving_sets_sweep_a_point_and_draw_themselves(shape, end, tmp_path):
    path = sj.simulate(
        sj.Problem(dynamics=lambda t, x, u: 0 * x, constraints=shape, x0=[0, 0], horizon=3),
        integrator=sj.Implicit(30),
    )
    assert path.xs[-1] == pytest.approx(end, abs=1e-6)
    with Image.open(path.animate(tmp_path / "sweep.gif", frames=4, pixels=160)) as gif:
        assert gif.n_frames == 4
        gif.seek(3)
        red, green, _ = np.asarray(gif.convert("RGB"), dtype=int).T
        assert (red - green > 80).any()  # the contact force
