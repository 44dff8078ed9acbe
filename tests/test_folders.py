"""The command line loses no file, and keeps users' text as text."""

import csv
import shutil
from pathlib import Path

import optax
import pytest

import sweepjax as sj

DATA = Path(__file__).parent / "data"
RUN = "run", "moving_interval", "--out", "lab"
OWN = """
import numpy as np
import sweepjax as sj

def build():
    from beside_the_problem import SPEED
    wall = float(np.loadtxt(__file__.replace("own.py", "wall.csv")))
    return sj.Problem(
        dynamics=lambda t, x, u: SPEED * u, constraints=lambda t, x: x - wall,
        terminal_cost=lambda x: -x[0], x0=0.0, horizon=1, control_set=sj.Box(-1, 1),
    )
"""


def contents(folder):
    return {str(path): path.read_bytes() for path in Path(folder).rglob("*") if path.is_file()}


def write(files):
    for name, text in files.items():
        Path(name).parent.mkdir(parents=True, exist_ok=True)
        Path(name).write_text(text, encoding="utf-8")


def own_problem(more="", source=OWN):
    write(
        {"work/own.py": source, "work/wall.csv": "0.5", "work/beside_the_problem.py": "SPEED = 2"}
    )
    write({"work/own.toml": f'[problem]\nname = "own.py:build"\n{more}'})
    return "run", "work/own.toml", "--out", "lab"


@pytest.mark.parametrize("flags", [[], ["--overwrite"]])
@pytest.mark.parametrize(
    "name", ["trajectory.csv", "result.json", "solution.png", "journal/subject.npz"]
)
def test_a_users_file_in_the_way_stops_the_run(name, flags, command):
    write({"lab/journal/notes.md": "mine", f"lab/{name}": "mine too"})
    before, result = contents("lab"), command(*RUN, *flags)
    assert result.exit_code == 2
    assert f"{name} was not written by sweepjax" in result.output
    assert contents("lab") == before


def test_a_users_files_beside_a_result_stay(command):
    write(
        {f"lab/{name}": "mine" for name in ("journal/notes.md", "journal/fit.npz", "members.csv")}
    )
    before = contents("lab")
    assert [command(*RUN, *flags).exit_code for flags in ([], ["--overwrite"])] == [0, 0]
    assert before.items() <= contents("lab").items()
    assert {path.name for path in Path("lab/journal").iterdir()} == {"notes.md", "fit.npz"}


def test_a_result_of_format_1_is_known_as_ours(command):
    shutil.copytree(DATA / "format-1", "lab")
    assert command(*RUN, "--overwrite", "--no-figures").exit_code == 0
    assert len(list(Path("lab").glob("*.npz"))) == 1
    assert sj.load("lab").optimal


def test_a_folder_that_cannot_be_written_is_found_before_the_solve(command, monkeypatch):
    write({"lab": "a file"})
    monkeypatch.setattr("sweepjax._api.solve.solve_checked", pytest.fail)
    monkeypatch.setattr("sweepjax._api.compare.solve_checked", pytest.fail)
    for verb in "run", "compare":
        result = command(verb, "moving_interval", "--out", "lab/inside")
        assert result.exit_code == 2
        assert "cannot write to the folder" in result.output


def test_no_figure_is_lost_or_stale(command):
    run = own_problem()
    assert command(*run).exit_code == 0
    assert sj.load("lab").cost == pytest.approx(-0.5)
    before = contents("lab")
    assert "is kept" in command("plot", "lab").output
    assert contents("lab") == before
    assert command(*run, "--overwrite", "--no-figures").exit_code == 0
    assert not list(Path("lab").glob("*.png"))
    assert command("plot", "lab").exit_code == 0
    assert Path("lab/solution.png").exists()


def test_a_figure_that_fails_loses_nothing(command, monkeypatch):
    monkeypatch.setattr(sj.Solution, "plot", lambda *given, **options: 1 / 0)
    result = command(*RUN)
    assert result.exit_code == 0
    assert "the result is saved in lab" in result.output
    assert "-2.7" in result.output


def interrupt_after(monkeypatch, key):
    plain = sj.Journal.write

    def write_and_stop(journal, name, arrays):
        plain(journal, name, arrays)
        if name == key:
            monkeypatch.setattr(sj.Journal, "write", plain)
            raise KeyboardInterrupt

    monkeypatch.setattr(sj.Journal, "write", write_and_stop)


@pytest.mark.parametrize(
    "edit", [{"work/wall.csv": "0.6"}, {"work/own.py": OWN.replace("-x[0]", "-x[0] ** 3")}]
)
def test_resume_refuses_a_problem_that_has_changed(edit, command, python, monkeypatch):
    run = *own_problem("[batch]\nx0s = [0, 0.1, 0.2]\nchunk_size = 1"), "--no-figures"
    interrupt_after(monkeypatch, "chunk-0")
    assert command(*run).exit_code == 130
    for finished in False, True:
        write(edit)
        refused = command(*run, "--resume")
        assert refused.exit_code == 2
        assert ("another config or problem" if finished else "another problem") in refused.output
        write({"work/wall.csv": "0.5", "work/own.py": OWN})
        if not finished:
            assert python("-m", "sweepjax", *run, "--resume").returncode == 0
    assert sj.load("lab").cost == pytest.approx([-0.5] * 3)


def test_a_journal_refuses_another_learning_rate(tmp_path):
    problem, journal = sj.problems.moving_interval(), sj.Journal(tmp_path)
    sj.solve(problem, optimizer=optax.adam(0.1), journal=journal)
    with pytest.raises(ValueError, match="other options"):
        sj.solve(problem, optimizer=optax.adam(0.2), journal=journal)


def comparison(*labels):
    tables = "".join(
        f"[[compare]]\nlabel = '''{label}'''\nseed = {k}\n" for k, label in enumerate(labels)
    )
    write({"both.toml": f'[problem]\nname = "moving_interval"\n{tables}'})
    return "compare", "both.toml", "--out", "lab"


def test_a_broken_comparison_keeps_its_methods_and_goes_on(command, monkeypatch):
    compare = comparison("a", "b", "c")
    interrupt_after(monkeypatch, "method-1")
    assert command(*compare).exit_code == 130
    seconds = sj.load("lab/1-a").seconds
    assert command(*compare, "--resume").exit_code == 0
    assert sj.load("lab/1-a").seconds == seconds
    assert sj.load("lab/3-c").cost == pytest.approx(-2.75)
    assert command(*comparison("d"), "--overwrite").exit_code == 0
    assert [path.name for path in Path("lab").iterdir() if path.is_dir()] == ["1-d"]


LABELS = "=1+1", r"$\frac$ 5%", "_hidden", "*b* <i>x</i>", "two\nlines", "../up"


def test_labels_stay_text(command):
    assert command(*comparison(*LABELS)).exit_code == 0
    with open("lab/comparison.csv", newline="", encoding="utf-8") as file:
        assert [row["method"] for row in csv.DictReader(file)] == ["'=1+1", *LABELS[1:]]
    rows = Path("lab/comparison.md").read_text(encoding="utf-8").splitlines()[2:]
    assert [row.split(" | ")[0][2:] for row in rows] == [
        "=1+1", r"\$\\frac\$ 5%", r"\_hidden", r"\*b\* \<i\>x\</i\>", "two lines", "../up"
    ]  # fmt: skip
    assert Path("lab/6-up/result.json").exists()
    assert Path("lab/comparison.png").exists()
    figure = sj.compare(sj.problems.moving_interval(), {label: {} for label in LABELS[:3]}).plot()
    assert [text.get_text() for text in figure.legends[0].get_texts()] == list(LABELS[:3])


@pytest.mark.parametrize(
    ("old", "new", "texts"),
    [
        ('__file__.replace("own.py", "wall.csv")', '"wall.csv"', ["line 7", "is looked for in"]),
        ("SPEED * u", "SPED * u", ["line 9", "SPED"]),
        ("float(np", "int('x') + float(np", ["line 7", "invalid literal"]),
        ("import numpy", "import numpi", ["line 2", "numpi"]),
        ("def build():", "def build()", ["line 5", "SyntaxError"]),
    ],
)
def test_an_error_in_a_problem_file_shows_where(old, new, texts, command):
    result = command(*own_problem(source=OWN.replace(old, new)))
    assert result.exit_code == 2
    assert all(text in result.output for text in ("own.py", *texts)), result.output


def test_one_stray_byte_garbles_no_accent(command):
    compare = comparison("Größe")
    Path("both.toml").write_bytes(Path("both.toml").read_bytes() + b"# caf\xe9\n")
    result = command(*compare)
    assert result.exit_code == 2 and "mixes UTF-8 with another encoding" in result.output


@pytest.mark.parametrize(
    "text", ["a = " + "[" * 3000 + "]" * 3000, "a." * 3000 + "a = 1"], ids=["lists", "keys"]
)
def test_a_config_that_nests_too_deeply(text, command):
    write({"deep.toml": f'[problem]\nname = "moving_interval"\n{text}'})
    result = command("run", "deep.toml")
    assert result.exit_code == 2
    assert "too deeply" in result.output
