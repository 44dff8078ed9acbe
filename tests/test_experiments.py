"""The scripts under experiments/."""

import devices
import fit_play
import numpy as np
import pytest
import receding_horizon
import score
from reference import judge

import sweepjax as sj


@pytest.mark.slow
def test_the_receding_horizon_loop_compiles_only_in_its_first_step(compilations):
    control = receding_horizon.controller()
    control(np.asarray(receding_horizon.MODEL.x0))
    with compilations() as seen:
        run = receding_horizon.closed_loop(control)
    assert not seen
    blind = receding_horizon.closed_loop(receding_horizon.first_plan())
    misses = [np.linalg.norm(one.states[-1, 2:] - receding_horizon.TARGET) for one in (run, blind)]
    assert misses[0] < 0.05 < misses[1]


def test_the_width_of_a_play_operator_is_recovered():
    assert float(fit_play.fit(fit_play.measurements())) == pytest.approx(fit_play.WIDTH, abs=0.03)


def test_the_reference_simulation_matches_closed_forms():
    assert judge(sj.problems.half_plane(), np.zeros((1, 0))).end == pytest.approx([-1, 0], abs=1e-7)
    assert judge(sj.problems.moving_interval(), np.ones((50, 1))).cost == pytest.approx(
        -2.75, abs=1e-7
    )


@pytest.mark.parametrize(
    ("solver", "method", "homotopy", "name", "cost"),
    [
        ("ipopt", "complementarity", (1, 1e-4, 1e-8), "corridor", 9 + 729 / 34),
        ("ipopt", "collocation", 3.0 ** np.arange(9), "corridor", 9 + 729 / 34),
        ("fatrop", "complementarity", (1, 1e-4, 1e-8), "corridor", 9 + 729 / 34),
        # Fatrop never returns once the exponential overflows, so its γ stays small.
        ("fatrop", "collocation", (5.0,), "moving_interval", -2.75),
    ],
)
def test_each_transcription_of_the_peer_finds_a_closed_form(solver, method, homotopy, name, cost):
    pytest.importorskip("casadi")
    from peer.models import MODELS
    from peer.transcriptions import Peer, Setting

    controls = (
        Peer(MODELS[name], Setting(method, 1, tuple(homotopy), True, solver)).solve().controls
    )
    assert judge(getattr(sj.problems, name)(), controls).cost == pytest.approx(cost, rel=1e-5)


@pytest.mark.optimized
@pytest.mark.slow
def test_the_score_of_a_named_problem_and_of_a_family():
    named, known = score.score("narrow_time", 0), score.score("polytope3", 1)
    assert abs(named.gap()) < 1e-5
    assert abs(known.gap(1)) < 1e-4
    text = score.report([named], [known], [known], 1.0)
    assert "0 of 1" in text
    assert "| all | 1 | 1 | 1 | 0 | 0 |" in text


def test_the_check_of_a_device_needs_only_the_numerical_packages(python, tmp_path):
    for name in "matplotlib", "shapely", "typer", "rich", "pydantic", "chardet", "filelock", "PIL":
        (tmp_path / f"{name}.py").write_text("raise ImportError")
    child = python(devices.__file__, "--only", "plain solve", PYTHONPATH=str(tmp_path))
    assert child.returncode == 0 and child.output.endswith("agrees\n"), child.output
