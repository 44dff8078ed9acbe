"""`max_seconds`, on a clock that the tests drive, and the other ways in which a solve must end."""

import itertools
import types

import jax
import numpy as np
import pytest
from reference import judge

import sweepjax as sj
from sweepjax._optimization.driver import refinement
from sweepjax._optimization.driver.records import Stage

LENS = sj.problems.growing_lens()


@pytest.fixture
def clock(monkeypatch):
    """Each look at it takes a second."""
    fake = types.SimpleNamespace(monotonic=itertools.count().__next__)
    for module in "_compile.calls", "_optimization.driver.records", "_optimization.driver.starts":
        monkeypatch.setattr(f"sweepjax.{module}.time", fake)


def _cut_short(problem, seconds, **options):
    solution = sj.solve(problem, max_seconds=seconds, throw=False, **options)
    applied = solution.policy if solution.needs_feedback else solution.controls
    assert solution.cost == pytest.approx(judge(problem, applied).cost, rel=1e-5, abs=1e-5)
    return solution


def test_more_time_gives_better_controls_and_each_has_its_true_cost(clock):
    whole = sj.solve(LENS)
    found = [_cut_short(LENS, 0.5)]
    while not found[-1].success:
        assert found[-1].status == sj.Status.BUDGET_EXHAUSTED and not found[-1].optimal
        found.append(_cut_short(LENS, len(found) + 0.5))
    assert "max_seconds = 0.5" in found[0].message and found[-1].cost == whole.cost
    assert found[0].cost > 1 and found[-2].cost < 1e-3
    with pytest.raises(sj.SolveError, match="time ran out") as raised:
        sj.solve(LENS, max_seconds=0.5, starts=1000)
    assert raised.value.solution.cost == found[0].cost and raised.value.solution.starts <= 4


@pytest.mark.slow
def test_a_mechanism_that_is_cut_short_is_nearer_to_feasible_than_its_guess(clock):
    problem = sj.problems.land_and_slide()
    sj.solve(problem, intervals=20)
    guess, later = (_cut_short(problem, seconds, intervals=20) for seconds in (0.5, 700))
    assert "least infeasible" in guess.message and guess.violation == pytest.approx(3)
    assert later.status == sj.Status.BUDGET_EXHAUSTED and later.violation < 0.3


def test_a_batch_that_ran_out_of_time_is_finished_from_its_journal(tmp_path):
    options = {"x0s": [LENS.x0] * 2, "vectorize": False}
    short = sj.solve_batch(LENS, **options, max_seconds=1e-9, journal=sj.Journal(tmp_path))
    assert all(one.status == sj.Status.BUDGET_EXHAUSTED and one.cost > 0.1 for one in short)
    whole = sj.solve_batch(LENS, **options, journal=sj.Journal(tmp_path))
    assert all(one.success and one.cost < 1e-4 for one in whole)


def test_each_method_of_a_comparison_has_its_own_time():
    methods = {"short": {"max_seconds": 1e-9}, "long": {"max_seconds": 1e6}}
    short, long = (entry.solution for entry in sj.compare(LENS, methods).entries)
    assert short.status == sj.Status.BUDGET_EXHAUSTED and long.success


def test_a_config_takes_it(command, tmp_path):
    (tmp_path / "short.toml").write_text('problem = "growing_lens"\n[solve]\nmax_seconds = 1e-9\n')
    assert "the time ran out" in " ".join(command("run", "short.toml").output.split())


def test_it_is_a_positive_number_for_a_plain_call():
    with pytest.raises(ValueError, match="max_seconds"):
        sj.solve(LENS, max_seconds=0)
    with pytest.raises(TypeError, match="max_seconds reads a clock"):
        jax.jit(lambda x0: sj.solve(LENS.replace(x0=x0), max_seconds=5).cost)(LENS.x0)


@pytest.mark.parametrize(
    ("steps", "violations", "ends"),
    [
        ((100, 400, 900), (1.8, 1.8, 1.79), True),
        ((100, 400), (1.8, 1.8), False),
        ((100, 400, 900), (1.8, 0.5, 0.1), False),
        ((100, 400, 900), (1e-5, 1e-5, 1e-5), False),
    ],
)
def test_a_grid_is_not_refined_while_a_gross_violation_stands_still(steps, violations, ends):
    rows = [
        Stage(1e3, 0, 0, own, 0, count, 0, 0) for count, own in zip(steps, violations, strict=True)
    ]
    units = types.SimpleNamespace(units=types.SimpleNamespace(constraints=np.ones(1)))
    run = types.SimpleNamespace(settings=types.SimpleNamespace(tol=1e-6), scales=units)
    assert refinement._stands_still(run, rows) == ends
