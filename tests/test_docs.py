"""The manual's examples run, and its links lead somewhere."""

import re
import tomllib
from pathlib import Path

import pytest

import sweepjax as sj
from sweepjax._cli.build import batch_options, build_problem, solve_options
from sweepjax._cli.schema import Config

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
MARKS = {
    "README.md": pytest.mark.optimized,
    "crowds.md": pytest.mark.slow,
    "transformations.md": pytest.mark.slow,
}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links(page):
    links = re.findall(r"\]\((?!http)([^)#]+)", page.read_text(encoding="utf-8"))
    assert [link for link in links if not (page.parent / link).exists()] == []


@pytest.mark.parametrize(
    "page",
    [pytest.param(page, marks=MARKS.get(page.name, ()), id=page.name) for page in PAGES],
)
def test_page(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text, scope = page.read_text(encoding="utf-8"), {}
    for code in re.findall(r"```python\n(.*?)```", text, re.DOTALL):
        exec(compile(code, str(page), "exec"), scope)
    for code in re.findall(r"```toml\n(.*?)```", text, re.DOTALL):
        config = Config.model_validate(tomllib.loads(code))
        problem = build_problem(config.problem, tmp_path)
        assert all(solve_options(options, tmp_path) for options in (config.solve, *config.compare))
        assert config.batch is None or batch_options(config.batch, problem)


def test_every_public_name_and_status_is_in_the_manual():
    api, statuses = (
        (ROOT / "docs" / name).read_text(encoding="utf-8") for name in ("api.md", "statuses.md")
    )
    assert [name for name in sj.__all__ if name not in api] == []
    assert [status for status in sj.Status if f"`{status}`" not in statuses] == []


@pytest.mark.slow
def test_the_tutorial_runs_and_shows_tables_figures_and_progress(tmp_path, monkeypatch):
    import nbformat
    from nbclient import NotebookClient

    monkeypatch.setenv("PYTHONPATH", str(ROOT))
    monkeypatch.delenv("MPLBACKEND")
    notebook, messages = nbformat.read(ROOT / "docs" / "tutorial.ipynb", 4), []

    class Client(NotebookClient):
        def process_message(self, message, cell, index):
            messages.append(str(message["content"].get("data", {}).get("text/plain")))
            return super().process_message(message, cell, index)

    Client(notebook, timeout=300, resources={"metadata": {"path": tmp_path}}).execute()
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    kinds = [kind for output in outputs for kind in output.get("data", {})]
    assert (kinds.count("text/html"), kinds.count("image/png")) == (2, 5)
    assert any(text.startswith("compiling") for text in messages)
