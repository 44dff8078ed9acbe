"""Floor plans, jams, polytopes with many faces, and many states."""

import math

import jax
import jax.numpy as jnp
import lattice
import numpy as np
import pytest
from peer.large import catch_up, deepest_overlap

import sweepjax as sj

ROUND = 2 * math.sqrt(2 - 1 / 16) + (math.pi / 4 + math.asin(1 / 32**0.5)) / 2


def test_the_way_round_a_partition():
    floor = sj.problems.partitioned_room()
    path = sj.simulate(sj.problems.round_a_partition(), tol=1e-4)
    assert (path.cost, floor.evacuation(path).time) == pytest.approx((ROUND, ROUND), rel=0.01)
    distance, slope = jax.jit(jax.value_and_grad(floor.distance))(np.array([-1.0, 0.0]))
    heading = math.pi / 4 + math.asin(1 / 32**0.5)
    assert distance == pytest.approx(ROUND, rel=2e-3)
    assert -slope == pytest.approx([math.cos(heading), math.sin(heading)], abs=5e-3)


def test_people_leave_by_the_exit_that_the_tolls_favour(tmp_path):
    hall = [[[0, 0], [10, 0]], [[0, 0.8], [10, 0.8]]]
    floor = sj.Floor(hall, [[[0, 0], [0, 0.8]], [[10, 0], [10, 0.8]]], 0.25)
    problem = sj.Problem(
        dynamics=lambda t, x, u: floor.direction(x, jnp.array([u[0], 0.0])),
        constraints=floor.constraints(3),
        x0=[2, 0.4, 2.6, 0.4, 3.2, 0.4],
        horizon=9.0,
        control_set=sj.Box(0, 20),
    )
    # In single file, each reaches the exit on time only if those before have left.
    for toll, taken, times in (0, 0, [2, 2.6, 3.2]), (20, 1, [8, 7.4, 6.8]):
        path = sj.simulate(problem, [toll], integrator=sj.Implicit(450))
        found = floor.evacuation(path)
        assert found.times == pytest.approx(times, abs=0.02)
        assert (found.exits == taken).all() and found.time == found.times.max()
        assert found.flows[taken] == pytest.approx(1 / 0.6, rel=0.02)
        assert not path.multipliers.any()
    assert len(floor.plot(path, tmp_path / "floor.pdf").axes) == 2


def test_an_open_floor_has_straight_ways():
    floor = sj.Floor([], [[[0, -1], [0, 1]]], bounds=[[-6, -6], [6, 6]])
    assert floor.distance([[3, 5], [-2, 0.5]]) == pytest.approx(np.array([5, 2]), abs=1e-3)


def test_a_floor_names_an_exit_that_no_one_fits_through():
    with pytest.raises(ValueError, match=r"exits\[0\] is nowhere 0.25 clear"):
        sj.Floor([[[0, 0], [4, 0]]], [[[1, 0], [2, 0]]])


@pytest.mark.optimized
@pytest.mark.slow
def test_a_chaotic_jam_says_how_accurate_it_is():
    path = sj.simulate(sj.problems.evacuation(49), throw=False)
    assert path.status == "inaccurate" and "chaotic" in path.message
    assert f"{path.cost_error:.1e}" in path.message
    assert path.cost_error < 0.05 * path.cost and path.state_error > 1e-6


@pytest.mark.optimized
@pytest.mark.slow
def test_a_solve_that_a_chaotic_jam_keeps_from_tol_ends_and_keeps_its_controls(monkeypatch):
    for name in "_RATION", "_LEAST_RATION":  # the full rations take minutes
        monkeypatch.setattr(f"sweepjax._optimization.driver.refinement.{name}", 4)
    problem = sj.problems.evacuation(49)
    solution = sj.solve(problem, intervals=1, tol=1e-10, throw=False)
    assert solution.status == "inaccurate" and "chaotic" in solution.message
    assert f"{solution.cost_error:.1e}" in solution.message and not solution.optimal
    straight, steered = (
        sj.simulate(problem, u, integrator=sj.Implicit(500)).cost
        for u in (0 * solution.controls, solution.controls)
    )
    assert steered == pytest.approx(solution.cost, rel=0.02) and steered < 0.9 * straight


@pytest.mark.core
def test_a_jam_costs_what_a_projection_scheme_finds_and_has_no_overlaps():
    problem = sj.problems.evacuation(100)
    path = sj.simulate(problem, integrator=sj.Implicit(700))
    assert path.cost == pytest.approx(40.15, rel=0.02)  # by cromosim's
    discs, walls = problem.constraints.parts
    overlap = deepest_overlap(path.xs[::10], discs.radius, walls.segments)
    assert overlap * discs.radius.mean() < 1e-6 * 0.5


@pytest.mark.optimized
@pytest.mark.slow
def test_a_jam_that_buckles_within_each_step_settles():
    problem = sj.problems.evacuation(300)
    path = sj.simulate(problem, integrator=sj.Implicit(80))
    assert path.cost == pytest.approx(70.93, rel=0.05)  # by cromosim's, on 16 times the steps
    discs, walls = problem.constraints.parts
    assert deepest_overlap(path.xs, discs.radius, walls.segments) < 1e-6


@pytest.mark.parametrize(("people", "tries"), [(100, 3), (300, 1)])
@pytest.mark.slow
def test_steps_longer_than_a_radius_give_a_finite_gradient_and_lower_for_cuda(people, tries):
    problem, controls = sj.problems.evacuation(people), np.full((4, 5), math.pi / 4)
    slope = jax.jit(
        jax.grad(lambda u: sj.simulate(problem, u, gamma=1000, integrator=sj.Implicit(20)).cost)
    )
    assert all(np.isfinite(slope(controls + 1e-6 * k)).all() for k in range(tries))
    assert "callback" not in jax.export.export(slope, platforms=["cuda"])(controls).mlir_module()


def test_a_listed_crowd_with_a_mobility_and_a_curved_wall_equals_a_dense_one():
    centres = 1.1 * np.array([(i % 2, i // 2) for i in range(5)]) - [0.4, 1]

    def cost(controls, sparse):
        problem = sj.Problem(
            dynamics=lambda t, x, u: (u - x.reshape(-1, 2)).ravel(),
            constraints=sj.sets.Discs(5, 0.5, sparse=sparse)
            & (lambda t, x: (x.reshape(-1, 2) ** 2).sum(1) - 2.2),
            mobility=lambda t, x: np.linspace(0.5, 2, 10) + 0.1 * jnp.sin(x),
            terminal_cost=lambda x: jnp.cos(x + 1).sum(),
            x0=centres.ravel(),
            horizon=1.0,
            control_set=sj.Box([-3, -3], [3, 3]),
        )
        return sj.simulate(problem, controls, integrator=sj.Implicit(12)).cost

    listed, dense = (
        np.append(*jax.value_and_grad(cost)(np.array([[2.0, 1.0]]), sparse))
        for sparse in (True, False)
    )
    assert listed == pytest.approx(dense, abs=1e-7)
    lowered = jax.export.export(jax.jit(lambda u: cost(u, True)), platforms=["cuda"])
    assert "callback" not in lowered(np.ones((1, 2))).mlir_module()


def test_a_lattice_of_springs_against_least_distance_programming():
    problem = lattice.problem(*lattice.springs(7, 8))
    normals, offsets = problem.constraints.normals, problem.constraints.offsets
    assert normals.shape[1] >= 40
    expected = catch_up(normals, offsets, np.linspace(0, 4, 2001))
    assert sj.simulate(problem, integrator=sj.Implicit(500)).xs[-1] == pytest.approx(
        expected, abs=1e-3
    )


def test_one_constraint_on_many_states():
    # Pushed along an axis from a right angle to it, a point slides to the height tanh(speed·t).
    first, second = np.linalg.qr(np.random.default_rng(0).normal(size=(1000, 2)))[0].T
    problem = sj.Problem(
        dynamics=lambda t, x, u: u[0] * second,
        constraints=lambda t, x: x @ x - 1,
        terminal_cost=lambda x: x @ second,
        x0=first,
        horizon=1.0,
        control_set=sj.Box(0, 2),
    )
    cost = jax.value_and_grad(lambda u: sj.simulate(problem, u, integrator=sj.Implicit(200)).cost)
    assert np.append(*cost(np.ones(1))) == pytest.approx(
        [math.tanh(1), math.cosh(1) ** -2], abs=1e-5
    )
