"""Odd names, file systems, caches, settings of JAX, and launchers."""

import csv
import errno
import fcntl
import os
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import sweepjax as sj
from sweepjax._api import solve_batch
from sweepjax._compile import disk
from sweepjax._compile.program import Program
from sweepjax._core import runtime
from sweepjax._plots.canvas import as_label
from sweepjax._results.files import results_folder

INTERVAL = sj.problems.moving_interval()


@pytest.mark.parametrize("name", ["$ spent, % of $ budget", "price ($) in 2020 $", "a\rb", "t"])
def test_a_name_stays_text(name, tmp_path):
    solution = sj.solve(INTERVAL.replace(state_names=[name]))
    solution.save(tmp_path)
    label = solution.plot(tmp_path / "x.png", panels=["states"]).axes[0].get_ylabel()
    assert label == name.replace("$", r"\$").replace("\r", " ")
    with open(tmp_path / "trajectory.csv", newline="") as file:
        header, first, *_ = csv.reader(file)
    assert len(set(header)) == len(first) == 3 and header[1].startswith(name)


def test_a_formula_in_a_name_stays_one():
    assert as_label("$x_1$ in $") == r"$x_1$ in \$" and as_label(r"$\nope$") == r"\$\nope\$"


@pytest.mark.parametrize("line", ["horizon = true", "x0 = [true]", "[solve]\nguess = true"])
def test_a_flag_is_no_number_in_a_config(line, command, tmp_path):
    (tmp_path / "a.toml").write_text(f'[problem]\nname = "moving_interval"\n{line}\n')
    result = command("run", "a.toml")
    assert result.exit_code == 2 and "must be a number, got true" in result.output


def test_what_is_too_large_is_refused_before_it_is_copied():
    with pytest.raises(ValueError, match="gammas has 999,999,999 entries"):
        sj.solve_batch(INTERVAL, gammas=range(1, 10**9))
    with pytest.raises(ValueError, match="controls has 1,000,000,000 entries"):
        sj.simulate(INTERVAL, np.broadcast_to(0.0, (10**9, 1)))


def test_a_custom_vjp_is_named():
    square = jax.custom_vjp(lambda x: x**2)
    square.defvjp(lambda x: (square(x), x), lambda x, slope: (2 * x * slope,))
    with pytest.raises(TypeError, match=r"terminal_cost uses jax\.custom_vjp"):
        sj.solve(INTERVAL.replace(terminal_cost=lambda x: square(x[0])))


def test_strict_promotion():
    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        problem = sj.Problem(
            dynamics=lambda t, x, u: u,
            constraints=sj.sets.Ball([0, 0], 0.5),
            terminal_cost=lambda x: -x[0],
            x0=[0, 0],
            horizon=1,
            control_set=sj.Ball([0, 0], 1),
        )
        assert sj.solve(problem, intervals=2).cost == pytest.approx(-0.5, abs=1e-6)


GAIN = 1.0


def scaled(x, _=None):
    return GAIN * x, None


HELPERS = {
    "scan": lambda x: jax.lax.scan(scaled, x, length=1),
    "checkpoint": jax.checkpoint(scaled),
    "jit": jax.jit(scaled),
}


@pytest.mark.core
@pytest.mark.parametrize("name", HELPERS)
def test_a_global_that_a_helper_reads_is_seen_to_change(name, monkeypatch):
    helper = HELPERS[name]
    problem = sj.Problem(dynamics=lambda t, x, u: helper(jnp.ones(1) + 0 * x)[0], x0=0.0, horizon=1)
    for gain in 1.0, 2.0:
        monkeypatch.setitem(globals(), "GAIN", gain)
        assert sj.simulate(problem).xs[-1] == pytest.approx(gain)


def doubling():
    return Program(lambda x: 2 * x, np.ones(1), "doubling")


@pytest.fixture
def cache(tmp_path, monkeypatch):
    monkeypatch.setenv("SWEEPJAX_CACHE_DIR", str(tmp_path))
    assert doubling()(np.ones(1)) == 2
    return next(tmp_path.glob("*.program"))


def test_what_others_can_write_to_is_not_loaded(cache):
    assert disk.read(cache, jax.devices()[:1])
    cache.chmod(0o666)
    assert disk.read(cache, jax.devices()[:1]) is None
    cache.parent.chmod(0o777)
    with pytest.warns(RuntimeWarning, match="others can write"):
        assert disk.place_of("doubling", jax.devices()[:1]) is None


def test_the_key_is_that_of_the_source_at_the_import(monkeypatch):
    disk._environment.cache_clear()  # it may hold the flags of a test that is `optimized`
    before = disk.place_of("doubling", jax.devices())
    monkeypatch.setattr("pathlib.Path.read_bytes", lambda path: b"upgraded")
    disk._environment.cache_clear()
    assert disk.place_of("doubling", jax.devices()) == before


def test_a_relative_cache_home_is_ignored(monkeypatch, tmp_path):
    monkeypatch.setenv("XDG_CACHE_HOME", "here")
    monkeypatch.setenv("HOME", str(tmp_path))
    assert disk.place_of("doubling", jax.devices()).parent == tmp_path / ".cache" / "sweepjax"


def test_programs_compile_if_jax_moves_its_serializer(cache, monkeypatch):
    monkeypatch.setitem(sys.modules, "jax.experimental.serialize_executable", None)
    assert doubling()(np.ones(1)) == 2


SETTINGS = """
import os, sweepjax as sj, jax, numba, numpy as np
from sweepjax._compile.program import Program
os.environ["XLA_FLAGS"] = "--xla_force_host_platform_device_count=2"
sj.simulate(sj.Problem(dynamics=lambda t, x, u: -x, x0=1.0, horizon=1))
program = Program(lambda x: 2 * x, np.ones(1), None)
for device in jax.devices():
    with jax.default_device(device):
        print("ran on", program.compiled()(np.ones(1)).device.id)
def njit(*arguments, cache=False, **options):
    assert not cache
    return lambda function: function
numba.njit = njit
import sweepjax._contact.ldl
"""


def test_late_flags_another_default_device_and_a_cache_that_is_off(python):
    child = python("-c", SETTINGS, SWEEPJAX_CACHE="off")
    assert child.returncode == 0, child.output
    assert "XLA_FLAGS was assigned after" in child.output
    assert "ran on 0\nran on 1" in child.output


@pytest.mark.parametrize("number", [errno.ENOLCK, errno.EOPNOTSUPP, errno.ENOSYS])
def test_a_file_system_with_no_locks(number, tmp_path, monkeypatch):
    def refuse(*_):
        raise OSError(number, os.strerror(number))

    monkeypatch.setattr(fcntl, "flock", refuse)
    with results_folder(tmp_path).held():
        marker = (tmp_path / ".sweepjax-marker").read_text()
    # No process has so high a number, so this is what a dead run leaves.
    (tmp_path / ".sweepjax-marker").write_text(marker.replace(str(os.getpid()), "4194305", 1))
    sj.solve(INTERVAL).save(tmp_path)
    assert sj.load(tmp_path).cost == pytest.approx(-2.75, abs=1e-6)
    (tmp_path / ".sweepjax-marker").write_text(marker)
    with pytest.raises(BlockingIOError, match=r"\.sweepjax-marker"):
        sj.solve(INTERVAL).save(tmp_path, overwrite=True)


@pytest.mark.parametrize(
    "variables", [("OMPI_COMM_WORLD_SIZE", "OMPI_COMM_WORLD_RANK"), ("PMI_SIZE", "PMI_RANK")]
)
def test_mpi_ranks_join_and_a_local_coordinator_listens_on_loopback(variables, monkeypatch):
    calls = []
    monkeypatch.setattr(jax.distributed, "initialize", lambda *a, **k: calls.append((a[:3], k)))
    for name, value in zip(variables, "42", strict=True):
        monkeypatch.setenv(name, value)
    with pytest.raises(ValueError, match="--coordinator"):
        runtime.join_cluster(None, None, None)
    runtime.join_cluster("127.0.0.1:7700", None, None)
    assert calls == [(("127.0.0.1:7700", 4, 2), {"coordinator_bind_address": "127.0.0.1:7700"})]


def test_processes_meet_before_they_solve(monkeypatch):
    order = []
    monkeypatch.setattr(solve_batch, "meet", lambda: order.append("meet"))
    plain = solve_batch.Chunks.next
    monkeypatch.setattr(solve_batch.Chunks, "next", lambda *a: order.append("solve") or plain(*a))
    sj.solve_batch(INTERVAL, x0s=[0.0])
    assert order == ["meet", "solve"]
