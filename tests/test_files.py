"""Saved results and journals."""

import copy
import dataclasses
import gc
import json
import pickle
from pathlib import Path

import numpy as np
import pytest

import sweepjax as sj

LENS = sj.problems.growing_lens()
TIMES = ("seconds", "compile_seconds")


def assert_same(first, second, skip=()):
    for field in dataclasses.fields(sj.Solution):
        if field.name not in (*skip, "trajectory") and not field.name.startswith("make_"):
            np.testing.assert_equal(
                getattr(first, field.name), getattr(second, field.name), field.name
            )
    for kind in ("trajectory", "penalized_trajectory"):
        for name in ("ts", "xs", "multipliers", "cost", "status"):
            np.testing.assert_equal(
                *(getattr(getattr(one, kind), name, None) for one in (first, second))
            )


def test_a_solution_comes_back_whole(tmp_path):
    solution = sj.solve(LENS, starts=3)
    solution.save(tmp_path)
    assert_same(sj.load(tmp_path), solution)
    assert np.array_equal(sj.load(tmp_path).gains, solution.gains)
    table = np.loadtxt(tmp_path / "controls.csv", delimiter=",", skiprows=1)
    assert np.array_equal(table[:, 2:], solution.controls)
    with pytest.raises(FileExistsError):
        solution.save(tmp_path)
    sj.solve(LENS, seed=5).save(tmp_path, overwrite=True)
    assert len(list(tmp_path.glob("*.npz"))) == 1


def test_a_batch_with_a_failure_comes_back_whole(tmp_path):
    batch = sj.solve_batch(LENS, x0s=[[0, 0, 3], [0, 0, 4], [0, 0, 2.5]])
    batch.save(tmp_path)
    for loaded, member in zip(sj.load(tmp_path), batch, strict=True):
        assert_same(loaded, member)
    json.loads((tmp_path / "result.json").read_text(), parse_constant=pytest.fail)


def test_a_result_of_format_1_opens():
    solution = sj.load(Path(__file__).parent / "data" / "format-1")
    assert solution.success
    assert solution.cost == pytest.approx(-2.75, abs=1e-3)
    assert solution.trajectory.evaluate(3.0) == pytest.approx([2.75], abs=1e-3)
    assert solution.costates.shape == solution.trajectory.xs.shape
    assert solution.history[-1].gamma == solution.gamma
    assert (solution.optimal, solution.needs_feedback, solution.starts) == (False, False, 1)
    assert not solution.gains.any()


def test_a_result_of_format_2_opens():
    solution = sj.load(Path(__file__).parent / "data" / "format-2")
    assert solution.optimal
    assert solution.cost == pytest.approx(2, abs=1e-3)
    # dT/d(distance) = 1/√distance, and dT/d(final speed) = −1.
    assert np.abs(solution.terminal_multipliers) == pytest.approx([1, 1], abs=0.2)
    assert solution.gains.shape == (6, 1, 2)
    again = sj.simulate(sj.problems.minimum_time(), solution.policy)
    assert again.xs[-1] == pytest.approx(solution.trajectory.xs[-1], abs=1e-9)
    assert solution.times == pytest.approx(np.linspace(0, solution.horizon, 7))
    assert (solution.x0.tolist(), solution.params) == ([0, 0], None)


def test_a_result_of_format_3_opens():
    # x' = u from a free start, with the cost (x(0) − aim)² + ∫u² + (x(1) − 1)², and aim = −2.
    solution = sj.load(Path(__file__).parent / "data" / "format-3")
    assert np.append(solution.cost, solution.x0) == pytest.approx([3, -1], abs=1e-3)
    assert solution.times == pytest.approx([0, 0.25, 1])
    assert solution.params == {"aim": -2, "note": "kept"}
    assert solution.trajectory.context.names.states == ("level",)


def edit(folder, old, new):
    file = folder / "result.json"
    file.write_text(file.read_text().replace(old, new))


@pytest.mark.parametrize(
    ("harm", "text"),
    [
        (lambda folder: edit(folder, '"format_version": 5', '"format_version": 6'), "newer"),
        (lambda folder: edit(folder, "}", ""), "not JSON"),
        (lambda folder: edit(folder, '"file": "', '"file": "../'), "names no file"),
        (lambda folder: next(folder.glob("*.npz")).write_bytes(b"PK"), "checksum"),
        (lambda folder: next(folder.glob("*.npz")).unlink(), "missing"),
    ],
)
def test_a_damaged_or_newer_result_is_refused(harm, text, tmp_path):
    sj.solve(LENS).save(tmp_path)
    harm(tmp_path)
    with pytest.raises(ValueError, match=text):
        sj.load(tmp_path)


class Breaking(sj.Journal):
    """Stands for Ctrl-C after two entries."""

    left = 3

    def write(self, key, arrays):
        super().write(key, arrays)
        self.left -= 1
        if not self.left:
            raise KeyboardInterrupt


@pytest.mark.parametrize(
    "schedule", [None, sj.LinearSchedule(2000, 1000, 1e-9, 5)], ids=["default", "linear"]
)
def test_stages_resume(schedule, tmp_path, capsys):
    options = {"schedule": schedule, "throw": False}
    problem = sj.problems.moving_interval().replace(x0=[0.2]) if schedule else LENS
    options |= {"integrator": sj.Implicit(4)} if schedule else {}
    with pytest.raises(KeyboardInterrupt):
        sj.solve(problem, journal=Breaking(tmp_path), **options)
    with pytest.raises(ValueError, match="other options"):
        sj.solve(problem, journal=sj.Journal(tmp_path), seed=1, **options)
    resumed = sj.solve(problem, journal=sj.Journal(tmp_path), progress=True, **options)
    assert len(capsys.readouterr().err.splitlines()) == 1 + len(resumed.history) - 2
    assert_same(resumed, sj.solve(problem, **options), skip=TIMES)


def test_newtons_method_resumes(tmp_path):
    options = {"optimizer": sj.Newton(), "intervals": 20}
    problem = sj.problems.moving_interval()
    with pytest.raises(KeyboardInterrupt):
        sj.solve(problem, journal=Breaking(tmp_path), **options)
    resumed = sj.solve(problem, journal=sj.Journal(tmp_path), **options)
    assert_same(resumed, sj.solve(problem, **options), skip=TIMES)


def test_pickles_and_copies():
    solution, batch = sj.solve(LENS), sj.solve_batch(LENS, x0s=[[0, 0, 3], [0, 0, 2.5]])
    assert_same(pickle.loads(pickle.dumps(solution)), solution)
    assert_same(pickle.loads(pickle.dumps(batch))[1], batch[1])
    assert np.array_equal(
        pickle.loads(pickle.dumps(solution.trajectory)).xs, solution.trajectory.xs
    )
    for other in copy.copy(solution), copy.deepcopy(solution):
        assert np.array_equal(other.sensitivity().x0, solution.sensitivity().x0)


def test_a_large_batch_stays_on_disk(tmp_path, monkeypatch):
    problem, x0s = sj.problems.moving_interval(), np.linspace(-0.9, -0.3, 300)
    journal = sj.Journal(tmp_path / "journal")
    gc.collect()
    before = sum(isinstance(one, sj.Solution) for one in gc.get_objects())
    batch = sj.solve_batch(problem, x0s=x0s, tol=1e-4, journal=journal, chunk_size=32)
    gc.collect()
    assert sum(isinstance(one, sj.Solution) for one in gc.get_objects()) - before < 100
    assert batch.cost == pytest.approx(-3 - x0s, abs=1e-3)
    assert batch.trajectory.xs[40][0] == x0s[40]
    assert batch[40].sensitivity().x0 == pytest.approx(-1, abs=1e-3)
    batch.save(tmp_path)
    batch.plot(tmp_path / "all.png")
    last = batch[-1]
    for limit in 2**26, 0:
        monkeypatch.setattr("sweepjax._results.files._LARGEST_LOAD", limit)
        assert_same(sj.load(tmp_path)[-1], last)
    journal.remove()
    assert_same(batch[100], sj.load(tmp_path)[100])


def test_a_result_of_format_5_opens():
    """A ball under a constant push falls from 1, and bounces once."""
    path = sj.load(Path(__file__).parent / "data" / "format-5").trajectory
    assert path.impacts.times == pytest.approx([1.0]) and path.impacts.impulses == pytest.approx(
        [3.0]
    )
    assert path.evaluate([0.777, 1.333])[:, 0] == pytest.approx([1 - 0.777**2, 0.333 - 0.333**2])
