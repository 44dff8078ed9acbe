"""The paper's Algorithm 1, its γ grid as a batch, and the Nelder-Mead baseline."""

import numpy as np
import pytest

import sweepjax as sj
from sweepjax._compile import batching
from sweepjax._compile.kernels import Machine

pytestmark = pytest.mark.filterwarnings("ignore:.*stability limit")

INTERVAL = sj.problems.moving_interval()
GAMMAS = 310 + 10.0 * np.arange(187)


def test_algorithm_1_and_the_same_grid_as_a_batch():
    options = {"guess": 0.0, "integrator": sj.RK4(20)}
    solution = sj.solve(INTERVAL, schedule=sj.LinearSchedule(310, 10, 1e-5), **options)
    assert np.array_equal(solution.history.gamma, GAMMAS)
    assert solution.penalized_cost == pytest.approx(-2.747601272285, abs=1e-8)
    assert solution.cost == pytest.approx(-2.75, abs=1e-6)
    batch = sj.solve_batch(INTERVAL, gammas=GAMMAS, **options)
    assert batch.success.all()
    assert batch.penalized_cost == pytest.approx(solution.history.penalized_cost, abs=1e-7)


def test_a_vmapped_batch_matches_single_solves():
    gammas = GAMMAS[::3]  # the last chunk is not full
    batch = sj.solve_batch(INTERVAL, gammas=gammas, vectorize=True, chunk_size=16)
    singles = [sj.solve(INTERVAL, schedule=sj.FixedGamma(gamma)) for gamma in gammas]
    assert batch.success.all()
    assert batch.penalized_cost == pytest.approx([one.penalized_cost for one in singles], abs=1e-7)
    assert batch.penalized_cost[[0, -1]] == pytest.approx(
        [-2.736592654811, -2.747601271807], abs=1e-6
    )


def test_each_chunk_of_a_grid_on_fixed_steps_is_optimized_in_one_call(monkeypatch):
    served, plain = [], batching._Gatherer.serve

    def serve(gatherer, waiting):
        left = plain(gatherer, waiting)
        served.extend({call[0] for call in waiting} - {call[0] for call in left})
        return left

    monkeypatch.setattr(batching._Gatherer, "serve", serve)
    options = {"integrator": sj.Implicit(8), "vectorize": True, "chunk_size": 16, "guess": 0.0}
    assert sj.solve_batch(INTERVAL, gammas=GAMMAS[:32], **options).success.all()
    assert sum(isinstance(program.function, Machine) for program in served) == 2


@pytest.mark.parametrize("vectorize", [False, True])
def test_a_failed_member_leaves_the_others_right(vectorize):
    x0s = np.tile([[0.0], [5.0], [-0.5], [np.nan]], (4, 1))
    batch = sj.solve_batch(INTERVAL, x0s=x0s, vectorize=vectorize)
    assert list(batch.status[:4]) == ["success", "invalid_input", "success", "invalid_input"]
    assert batch.cost[[0, 2]] == pytest.approx([-2.75, -2.5], abs=1e-6)
    assert batch.controls.shape == (16, 50, 1)
    assert "outside C(0)" in batch[1].message


def test_a_member_on_which_rk4_diverges():
    batch = sj.solve_batch(INTERVAL, gammas=[310, 1e5], guess=1.0, integrator=sj.RK4(20))
    assert list(batch.status) == ["success", "diverged"]
    assert batch.penalized_cost[0] == pytest.approx(-2.736592654811, abs=1e-8)


def test_a_batch_of_guesses():
    guesses = [0.5, lambda t: -1.0 if t < 2.6 else 1.0]
    assert sj.solve_batch(sj.problems.growing_lens(), guesses=guesses).cost == pytest.approx(
        [0, 0.0902], abs=1e-3
    )


def test_a_gamma_under_the_theorems_least_value():
    with pytest.warns(UserWarning, match="304.4"):
        sj.solve(INTERVAL, schedule=sj.FixedGamma(100))


def test_nelder_mead_solves_a_small_problem_and_needs_more_evaluations():
    methods = {"gradient": {}, "simplex": {"optimizer": sj.NelderMead()}}
    options = {"intervals": 6, "schedule": sj.FixedGamma(310), "optimum": -2.75}
    gradient, simplex = (entry.solution for entry in sj.compare(INTERVAL, methods, **options))
    assert simplex.success
    assert simplex.penalized_cost == pytest.approx(-2.736592654811, abs=1e-6)
    assert simplex.evaluations > 3 * gradient.evaluations


def test_an_unstable_rk4_cannot_pass_off_a_stall_as_an_optimum():
    solution = sj.solve(INTERVAL, schedule=sj.FixedGamma(2170), integrator=sj.RK4(2), throw=False)
    assert solution.status == "diverged"
    assert "substeps" in solution.message


def test_the_figure_of_a_grid_of_gammas_marks_local_minima_and_continuation_follows_one():
    wells = sj.Problem(
        dynamics=lambda t, x, u: u,
        constraints=lambda t, x: x - 1,
        terminal_cost=lambda x: (x[0] ** 2 - 1.2) ** 2,
        x0=[0.0],
        horizon=1,
        control_set=sj.Box(-2, 2),
    )
    options = {"gammas": [30, 100, 300, 1000], "intervals": 2}
    apart = sj.solve_batch(wells, guesses=[1, -1, 1, 1], **options)
    one = sj.solve_batch(wells, guess=-1, continuation=True, **options)
    assert one.cost == pytest.approx(np.zeros(4), abs=1e-6)
    assert one.evaluations[1:].max() < one.evaluations[0]
    for batch, minima in (apart, 2), (one, 0):
        cost, error, *_, bar = batch.plot().axes
        assert (
            sum("local minimum" in text for text in cost.get_legend_handles_labels()[1]) == minima
        )
        assert (error.get_xscale(), error.get_yscale()) == ("log", "log")
        assert "ln γ / γ" in error.get_legend_handles_labels()[1] and "γ" in bar.get_ylabel()
