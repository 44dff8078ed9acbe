"""Configs and the command line."""

import csv
import json
import re
import shutil
from pathlib import Path

import numpy as np
import pytest
from PIL import Image

import sweepjax as sj

pytestmark = pytest.mark.filterwarnings("ignore:.*stability limit")

CONFIGS = Path(__file__).parent.parent / "configs"
PLAIN = """# Größe
[problem]
name = "moving_interval"
[solve]
intervals = 50
[run]
figures = false
"""
# Each shipped config: the edits that cut it down, and what its result must satisfy.
SHIPPED = {
    "moving_interval": ({}, lambda r: abs(r.cost + 2.75) < 1e-6),
    "growing_lens": ({}, lambda r: r.cost < 2e-6),
    "moving_interval_paper": ({}, lambda r: len(r.history) == 187),
    "growing_lens_paper": ({}, lambda r: r.penalized_cost < 1e-10),
    "gamma_grid": ({"step = 10": "step = 620"}, lambda r: list(r.gamma) == [310, 930, 1550, 2170]),
    "large_grid": ({"16384": "3"}, lambda r: r.penalized_cost.max() < 2e-6),
    "my_problem": (
        {"# [batch]": "[batch]", "# params": "params", "count = 6": "count = 2"},
        lambda r: r.cost[0] != r.cost[1],
    ),
    "evacuation": ({"people = 100": "people = 6"}, lambda r: r.trajectory.xs[-1, ::2].min() > 0),
}
COMPARISONS = ["compare_moving_interval", "compare_growing_lens"]


def cut_down(name, edits):
    text = (CONFIGS / f"{name}.toml").read_text(encoding="utf-8")
    for old, new in edits.items():
        assert old in text
        text = text.replace(old, new)
    Path("cut.toml").write_text(text, encoding="utf-8")
    shutil.copy(CONFIGS / "my_problem.py", ".")
    return "cut.toml"


def test_every_config_is_listed_here():
    assert {path.stem for path in CONFIGS.glob("*.toml")} == {*SHIPPED, *COMPARISONS}


@pytest.mark.parametrize(
    "name",
    [pytest.param(name, marks=[pytest.mark.slow] * (name == "evacuation")) for name in SHIPPED],
)
def test_shipped_configs(name, command):
    edits, holds = SHIPPED[name]
    result = command("run", cut_down(name, edits), "--out", "out")
    assert result.exit_code == 0, result.output
    assert holds(sj.load("out"))
    assert Image.open("out/solution.png").width > 500


@pytest.mark.parametrize("name", COMPARISONS)
@pytest.mark.optimized
@pytest.mark.slow
def test_shipped_comparisons(name, command):
    result = command(
        "compare", cut_down(name, {"[solve]": "[solve]\nmax_evaluations = 1500"}), "--out", "out"
    )
    assert result.exit_code == 0, result.output
    rows = {
        row["method"]: row
        for row in csv.DictReader(Path("out/comparison.csv").read_text().splitlines())
    }
    assert (
        float(rows["L-BFGS"]["penalized cost"])
        <= float(rows["Nelder-Mead"]["penalized cost"]) + 1e-9
    )
    assert float(rows["all defaults"]["error"]) < 2e-6
    assert "| Nelder-Mead |" in Path("out/comparison.md").read_text()
    assert Path("out/comparison.png").exists()


def test_a_config_with_a_free_parameter_and_its_own_grid(command):
    Path("fit.py").write_text(
        "import sweepjax as sj\n"
        "problem = sj.Problem(dynamics=lambda t, x, u, p: p['rate'], x0=0, horizon=2,\n"
        "    terminal_cost=lambda x, p: (x[0] - 1) ** 2, params={'rate': 0})\n"
    )
    Path("fit.toml").write_text(
        '[problem]\nname = "fit.py:problem"\nstate_names = ["depth"]\n'
        "params = { rate = { Guess = 1, upper = 3 } }\n[solve]\ngrid = [0, 0.2, 1]\n"
    )
    assert command("run", "fit.toml", "--no-figures").exit_code == 0
    solution = sj.load("results/fit")
    assert np.append(solution.params["rate"], solution.times) == pytest.approx(
        [0.5, 0, 0.4, 2], abs=1e-3
    )
    assert Path("results/fit/trajectory.csv").read_text().startswith("t,depth\n")


def test_a_ready_problem_by_name_then_plot_and_list(command):
    assert command("run", "Growing-Lens", "--no-figures").exit_code == 0
    saved = json.loads(Path("results/growing_lens/result.json").read_text())
    assert (saved["format_version"], saved["status"], saved["device"]) == (5, "success", "cpu")
    assert saved["config"]["solve"]["intervals"] == 50
    assert saved["versions"]["jax"]
    assert command("plot", "results/growing_lens").exit_code == 0
    assert {path.stem for path in Path("results/growing_lens").glob("*.png")} == {
        "solution",
        "trajectory",
        "cost",
        "lens",
    }
    assert "push_ball" in command("list").output


def test_a_result_is_overwritten_only_when_asked(command):
    run = "run", "moving_interval", "--no-figures"
    assert [
        command(*run, *flags).exit_code for flags in ([], [], ["--resume"], ["--overwrite"])
    ] == [0, 2, 0, 0]


@pytest.mark.parametrize(
    "content",
    [
        PLAIN.encode("utf-8-sig"),
        PLAIN.replace("\n", "\r\n").encode("utf-16"),
        PLAIN.encode("utf-16-be"),
        PLAIN.replace("\n", "\r").encode("cp1252"),
        PLAIN.replace("50", "50.0")
        .replace("[solve]", "[Solve]")
        .replace("name", "NAME")
        .replace("moving_", "Moving_")
        .encode(),
    ],
    ids=["bom", "utf-16", "no-mark", "cp1252", "case"],
)
def test_configs_as_people_save_them(content, command):
    Path("a.toml").write_bytes(content)
    assert command("run", "a.toml", "--out", "out").exit_code == 0
    assert sj.load("out").cost == sj.solve(sj.problems.moving_interval()).cost


@pytest.mark.parametrize(
    ("old", "new", "text"),
    [
        ("intervals", "intervls", "Did you mean 'intervals'"),
        ("[solve]", "[slove]", "Did you mean 'solve'"),
        ("moving_interval", "moving_intervall", "Did you mean 'moving_interval'"),
        ("[solve]", "horizn = 2\n[solve]", "Did you mean 'horizon'"),
        ("50", '50\nintegrator = { name = "rk4", substep = 3 }', "Did you mean 'substeps'"),
        ("50", '50\noptimizer = "adam"', "needs learning_rate"),
        ("50", "50\nIntervals = 3", "given twice"),
        ("50", "50.5", "solve.intervals"),
        ("50", "true", "must be a number"),
        ("50", "1e9", "over the limit"),
        ("50", "50\n[batch]\ngammas = { start = 1, stop = 1e12, step = 1 }", "over the limit"),
        ("[solve]", "x0 = [3.0]\n[solve]", "x0 is outside"),
        ("moving_interval", "nowhere.py:build", "does not exist"),
        ("false", 'false\ndevice = "GPU"', r"JAX sees none.*\[gpu\]"),
        ("= 50", "50", "not valid TOML"),
    ],
)
def test_bad_configs_exit_with_2_and_write_no_result(old, new, text, command):
    Path("a.toml").write_text(PLAIN.replace(old, new), encoding="utf-8")
    result = command("run", "a.toml", "--out", "out")
    assert result.exit_code == 2
    assert re.search(text, result.output)
    assert not list(Path().glob("out/**/*.*"))


def test_no_convergence_exits_with_1_and_keeps_the_result(command):
    Path("a.toml").write_text(PLAIN.replace("50", "50\nmax_evaluations = 2"), encoding="utf-8")
    assert command("run", "a.toml", "--out", "out").exit_code == 1
    assert sj.load("out").status == "budget_exhausted"


def test_all_panels():
    figure = sj.solve(sj.problems.growing_lens()).plot(panels="all")
    assert {"costates", "contact intervals", "multipliers"} < {ax.get_title() for ax in figure.axes}
