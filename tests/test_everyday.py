"""The disk cache, progress, Ctrl-C, names, figures and hints."""

import os
import pty
import re
import signal
import subprocess
import sys
import time
from pathlib import Path

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pytest

import sweepjax as sj
from sweepjax._api.progress import status_line
from sweepjax._compile import disk
from sweepjax._model import freezing
from sweepjax._optimization.driver.watch import Watch

ROOT = Path(__file__).parent.parent


def decay(rate, power=1):
    return sj.Problem(dynamics=lambda t, x, u: -rate * x**power, x0=[1.0], horizon=1.0)


@pytest.fixture
def afresh(tmp_path, monkeypatch, compilations):
    """Simulate as a new process would, and give the end and the number of programs traced."""
    monkeypatch.setenv("SWEEPJAX_CACHE_DIR", str(tmp_path / "cache"))

    def simulate(problem):
        monkeypatch.setattr(freezing, "_structures", type(freezing._structures)())
        with compilations() as seen:
            return sj.simulate(problem).xs[-1, 0], len(seen)

    return simulate


@pytest.mark.core
def test_programs_come_from_disk_unless_they_differ_or_are_damaged(afresh, tmp_path):
    assert afresh(decay(1.0)) == (pytest.approx(np.exp(-1)), 1)
    (entry,) = (tmp_path / "cache").iterdir()
    assert afresh(decay(2.0)) == (pytest.approx(np.exp(-2)), 0)
    assert afresh(decay(2.0, 2)) == (pytest.approx(1 / 3), 1)
    entry.write_bytes(entry.read_bytes()[:-9])
    assert afresh(decay(3.0)) == (pytest.approx(np.exp(-3)), 1)
    assert afresh(decay(3.0))[1] == 0


@pytest.mark.core
def test_a_program_from_the_cache_of_jax_does_not_spoil_ours(python, tmp_path):
    growth = "sj.Problem(dynamics=lambda t, x, u: x, x0=1, horizon=1)"
    script = f"import sweepjax as sj; print(sj.simulate({growth}).xs[-1])"
    theirs = {"JAX_COMPILATION_CACHE_DIR": "jax", "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0"}
    for ours in ("first", "second", "second"):
        assert "2.71828" in python("-c", script, SWEEPJAX_CACHE_DIR=ours, **theirs).output
    assert list(tmp_path.glob("first/*.program"))


def test_the_cache_is_bounded_and_leaves_other_files(afresh, tmp_path, monkeypatch):
    afresh(decay(1.0))
    (first,) = (tmp_path / "cache").iterdir()
    (tmp_path / "cache" / "notes.txt").write_text("mine")
    monkeypatch.setattr(disk, "MOST_BYTES", 1.5 * first.stat().st_size)
    afresh(decay(1.0, 2))
    assert not first.exists()
    assert sorted(path.suffix for path in (tmp_path / "cache").iterdir()) == [".program", ".txt"]


def test_a_cache_that_is_off_or_cannot_be_written(afresh, tmp_path, monkeypatch):
    monkeypatch.setenv("SWEEPJAX_CACHE", "off")
    afresh(decay(1.0))
    assert not (tmp_path / "cache").exists()
    monkeypatch.delenv("SWEEPJAX_CACHE")
    (tmp_path / "cache").write_text("a file in the way")
    assert afresh(decay(1.0))[0] == pytest.approx(np.exp(-1))


def test_a_function_that_calls_python_is_not_kept(afresh, tmp_path):
    def dynamics(t, x, u):
        return x + jax.pure_callback(lambda t: 0 * t, t, t, vmap_method="sequential")

    afresh(sj.Problem(dynamics=dynamics, x0=[1.0], horizon=1.0))
    assert not list(tmp_path.glob("cache/*"))


@pytest.mark.core
def test_fewer_intervals_compile_nothing(compilations):
    sj.solve(sj.problems.moving_interval())
    with compilations() as seen:
        assert sj.solve(sj.problems.moving_interval(), intervals=36).cost == pytest.approx(-2.75)
    assert not seen


LONG_SOLVE = """
import signal, sweepjax as sj
signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job ignores it
try:
    sj.solve(sj.problems.moving_interval(), starts=10_000)
except KeyboardInterrupt as interrupt:
    print("kept", interrupt.solution.status, round(interrupt.solution.cost, 3))
"""


def test_the_live_line_and_ctrl_c_on_a_terminal():
    ours, theirs = pty.openpty()
    streams = dict.fromkeys(("stdin", "stdout", "stderr"), theirs)
    child = subprocess.Popen([sys.executable, "-c", LONG_SOLVE], cwd=ROOT, **streams)
    seen, deadline = "", time.monotonic() + 120
    try:
        while "best cost -2.7" not in seen and time.monotonic() < deadline:
            seen += os.read(ours, 4096).decode()
        child.send_signal(signal.SIGINT)
        assert child.wait(60) == 0
        seen += os.read(ours, 65536).decode()
    finally:
        child.kill()
        os.close(ours), os.close(theirs)
    assert "\rstage" in seen and "evaluations, best cost" in seen
    assert "kept interrupted -2.75" in seen


def test_the_line_names_no_cost_until_one_is_feasible_and_ctrl_c_keeps_the_stages(monkeypatch):
    lines, offer = [], Watch.offer

    def offered(watch, *arguments):
        offer(watch, *arguments)
        lines.append(status_line(watch))
        if len(lines) == 2:
            raise KeyboardInterrupt

    monkeypatch.setattr(Watch, "offer", offered)
    reach = sj.problems.moving_interval().replace(terminal_equalities=lambda x: x - 2)
    with pytest.raises(KeyboardInterrupt) as interrupt:
        sj.solve(reach)
    assert "best cost" not in lines[0]
    assert (
        "no feasible control yet, waiting for the end constraints, which are off by 2" in lines[0]
    )
    stages = int(re.search(r"stage (\d+)", lines[1])[1]) - 1
    assert stages > 0 and f"{stages} stages" in str(interrupt.value.solution)


ENDLESS_CALL = """
import signal, threading, jax, numpy as np
from sweepjax._compile.program import Program
from sweepjax._core.host import on_host
signal.signal(signal.SIGINT, signal.default_int_handler)
def count(x):
    if x == 100:
        signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)
    return x + 1
def endless(x):
    return jax.lax.while_loop(lambda x: x >= 0, lambda x: on_host(count, jax.typeof(x), x), x)
try:
    Program(endless, 0.0, None)(0.0, work=np.inf)
except KeyboardInterrupt:
    print("interrupted")
"""


def test_an_interrupted_call_to_the_host_does_not_hold_up_the_exit():
    command = [sys.executable, "-c", ENDLESS_CALL]
    child = subprocess.run(command, cwd=ROOT, capture_output=True, text=True, timeout=120)
    assert (child.returncode, child.stdout) == (0, "interrupted\n"), child.stderr


def test_names_reach_tables_and_figures_also_after_loading(tmp_path):
    problem = sj.problems.moving_interval().replace(state_names="depth", control_names=["=thrust"])
    sj.solve(problem).save(tmp_path)
    assert (tmp_path / "trajectory.csv").read_text().startswith("t,depth,multiplier interval\n")
    assert (tmp_path / "controls.csv").read_text().startswith("start,end,'=thrust\n")
    figure, axes = plt.subplots(1, 2)
    loaded = sj.load(tmp_path, problem)
    assert loaded.plot(tmp_path / "own.svg", ax=axes) is figure
    assert [ax.get_ylabel() for ax in axes] == ["depth", "=thrust"]
    assert "outside the set" in [text.get_text() for text in axes[0].get_legend().get_texts()]
    assert "<svg" in (tmp_path / "own.svg").read_text()
    assert "<td" in loaded._repr_html_() and "-2.75" in loaded._repr_html_()
    with pytest.raises(ValueError, match="ax has 2 axes for 1 panels"):
        loaded.plot(panels="states", ax=axes)
    plt.close(figure)


def test_a_moving_set_is_drawn_at_several_times_and_nothing_is_cut_off(tmp_path):
    problem = sj.Problem(
        dynamics=lambda t, x, u: 0 * x,
        constraints=sj.sets.Ball(lambda t: jnp.array([0.0, t]), 1),
        x0=[0, 0],
        horizon=4,
    )
    figure = sj.simulate(problem, integrator=sj.Implicit(30)).plot(
        tmp_path / "set.pdf", panels="plane"
    )
    key = [text.get_text() for text in figure.axes[0].get_legend().get_texts()]
    assert key == [*(f"at t = {t}" for t in range(4)), "outside the set at the end"]
    drawn, page = figure.get_tightbbox(), figure.bbox_inches
    assert page.contains(*drawn.min) and page.contains(*drawn.max)


def test_reprs_show_values():
    assert repr(sj.Box([-1, 0], 2.5)) == "Box(lower=[-1, 0], upper=[2.5, 2.5])"
    assert "x0=Free(guess=[0.5], lower=[-inf], upper=[inf])" in repr(sj.problems.periodic_cam())


@pytest.mark.parametrize(
    ("change", "text"),
    [
        ({"dynamics": lambda x, u, t: jnp.array([x[1], u[0]])}, r"called in the order \(t, x, u\)"),
        ({"constraints": [sj.sets.Ball([0, 0], 1), lambda t, x: x[0]]}, "join sets with &"),
        ({"constraints": sj.Ball([0, 0], 1)}, "for the state use sj.sets.Ball"),
        ({"control_set": sj.sets.Ball([0], 1)}, "For the controls use sj.Ball"),
        ({"state_names": ["x"]}, "state_names has 1 names for 2 states"),
        ({"constraint_names": ["a", "a"]}, "constraint_names has 'a' twice"),
    ],
)
def test_hints(change, text):
    with pytest.raises((TypeError, ValueError), match=text):
        sj.problems.minimum_time().replace(**change)


def test_a_wrong_order_that_happens_to_run_is_warned_of():
    with pytest.warns(UserWarning, match=r"names its arguments \(x, u, t\)"):
        sj.problems.moving_interval().replace(dynamics=lambda x, u, t: u)


def test_the_plane_shows_the_whole_set_and_the_obstacle_of_each_body():
    inside = sj.sets.Ball(lambda t: jnp.array([t, 0.0]), 3.0, coordinates=[0, 1])
    problem = sj.Problem(
        dynamics=lambda t, x, u: jnp.array([0.0, 0.5, 1, 0]),
        constraints=inside & sj.sets.OutsideBall([0, 2], 0.5, coordinates=[2, 3]),
        x0=[0, 0, 0, 0.5],
        horizon=1,
    )
    path = sj.simulate(problem, integrator=sj.Implicit(10))
    plane, forces = path.plot(panels=["plane", "multipliers"]).axes
    assert plane.get_xlim()[0] < -3 and plane.get_xlim()[1] > 4
    assert sum(getattr(artist, "filled", False) for artist in plane.collections) == 2
    assert forces.get_ylim()[1] > 1e-3
