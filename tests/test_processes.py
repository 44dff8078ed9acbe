"""Batches on several devices and processes, after a kill, and lowered for a GPU."""

import json
import signal
import socket
import time

import jax
import numpy as np
import pytest

import sweepjax as sj
from sweepjax._compile.batching import vectorized
from sweepjax._model.freezing import model_of

RUN = "-m", "sweepjax", "run", "grid.toml", "--out", "out", "--no-figures"


def grid(folder, count):
    (folder / "grid.toml").write_text(
        '[problem]\nname = "moving_interval"\n[batch]\nchunk_size = 4\n'
        f"gammas = {{ start = 310, stop = 2170, count = {count} }}\n"
    )
    return sj.solve_batch(sj.problems.moving_interval(), gammas=np.linspace(310, 2170, count))


def assert_same(folder, expected):
    found = sj.load(folder / "out")
    assert found.success.all()
    # Vectorized code rounds differently, and a control that the cost does not feel shows it most.
    assert found.controls == pytest.approx(expected.controls, abs=1e-6)
    for name in ("gamma", "cost", "penalized_cost"):
        assert getattr(found, name) == pytest.approx(getattr(expected, name), abs=1e-9)


@pytest.mark.slow
def test_two_devices(python, tmp_path):
    expected = grid(tmp_path, 7)
    child = python(*RUN, JAX_NUM_CPU_DEVICES="2")
    assert child.returncode == 0, child.output
    assert_same(tmp_path, expected)


def test_two_processes(python, tmp_path):
    expected = grid(tmp_path, 5)
    with socket.create_server(("127.0.0.1", 0)) as probe:
        cluster = "--coordinator", f"127.0.0.1:{probe.getsockname()[1]}", "--processes", 2
    other = python(*RUN, *cluster, "--process", 1, "--out", "other", wait=False)
    first = python(*RUN, *cluster, "--process", 0)
    assert (first.returncode, other.wait(60)) == (0, 0), first.output
    assert_same(tmp_path, expected)
    assert json.loads((tmp_path / "out" / "result.json").read_text())["processes"] == 2
    assert not (tmp_path / "other").exists()


def test_a_killed_grid_resumes(python, tmp_path):
    expected = grid(tmp_path, 120)
    child = python(*RUN, wait=False)
    while child.poll() is None and not (tmp_path / "out/journal/chunk-4.npz").exists():
        time.sleep(0.005)
    child.kill()
    child.wait()
    with pytest.raises(FileNotFoundError, match="--resume"):
        sj.load(tmp_path / "out")
    child = python(*RUN, "--resume")
    assert child.returncode == 0, child.output
    assert_same(tmp_path, expected)
    assert not (tmp_path / "out/journal").exists()


def test_the_batched_solver_lowers_for_cuda_with_no_host_call():
    sj.solve(problem := sj.problems.growing_lens())
    programs = model_of(problem).structure.programs
    program = next(one for key, one in programs.items() if key[:2] == ("loop", "lbfgs"))
    stack = jax.ShapeDtypeStruct((64, program.inputs.size), float)
    exported = jax.export.export(vectorized(program, jax.devices()[:1]), platforms=["cuda"])(stack)
    assert exported.platforms == ("cuda",)
    assert "stablehlo.while" in exported.mlir_module()
    assert "callback" not in exported.mlir_module()


def wait_for(child, path):
    while child.poll() is None and not path.exists():
        time.sleep(0.005)


def test_a_second_run_is_refused_while_the_first_lives(python, command, tmp_path):
    expected = grid(tmp_path, 120)
    first = python(*RUN, wait=False)
    wait_for(first, tmp_path / "out/journal/chunk-0.npz")
    first.send_signal(signal.SIGSTOP)
    second = command("run", "growing_lens", "--out", "out", "--overwrite")
    first.send_signal(signal.SIGCONT)
    assert second.exit_code == 2
    assert "another run is writing" in second.output
    assert first.wait(100) == 0
    assert_same(tmp_path, expected)


@pytest.mark.parametrize("signals", [[signal.SIGINT] * 2, [signal.SIGTERM]], ids=["two", "term"])
def test_interrupts_in_a_cluster(signals, python, tmp_path):
    grid(tmp_path, 2)
    (tmp_path / "grid.toml").write_text(
        (tmp_path / "grid.toml").read_text().replace("count = 2", "count = 9999")
    )
    with socket.create_server(("127.0.0.1", 0)) as probe:
        cluster = "--coordinator", f"127.0.0.1:{probe.getsockname()[1]}", "--processes", 1
    child = python(*RUN, *cluster, "--process", 0, wait=False)
    wait_for(child, tmp_path / "out/journal/chunk-0.npz")
    for number in signals:
        child.send_signal(number)
        time.sleep(0.002)
    assert child.wait(60) == 130
    assert (tmp_path / "out/journal/chunk-0.npz").exists()
