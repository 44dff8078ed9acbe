import contextlib
import gc
import os
import subprocess
import sys
from pathlib import Path

import pytest
from hypothesis import settings

os.environ["MPLBACKEND"] = "Agg"
# Most tests compile for seconds and run for a moment, so their code is not worth optimizing.
# Those marked `optimized` are compiled as for any user.
UNOPTIMIZED = "--xla_backend_optimization_level=0"
# This pass takes longest over a traced solve. The package turns it off in its own programs.
SLOW_PASS = "--xla_disable_hlo_passes=while-loop-invariant-code-motion"
os.environ["XLA_FLAGS"] = f"{os.environ.get('XLA_FLAGS', '')} {UNOPTIMIZED} {SLOW_PASS}".strip()

import sweepjax  # noqa: E402, F401  (it must set JAX up before any test does)

# JAX keeps millions of objects alive, which Python would otherwise search again and again.
gc.set_threshold(50_000, 20, 20)

ROOT = Path(__file__).parent.parent

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=25)
settings.load_profile("seeded")


@pytest.fixture(scope="session", autouse=True)
def shared_cache(tmp_path_factory):
    """Workers and child processes of one test run compile each program only once."""
    base = tmp_path_factory.getbasetemp()
    base = base.parent if "PYTEST_XDIST_WORKER" in os.environ else base
    os.environ["XDG_CACHE_HOME"] = str(base)
    for name in ("SWEEPJAX_CACHE", "SWEEPJAX_CACHE_DIR"):
        os.environ.pop(name, None)


@pytest.fixture(autouse=True)
def optimization(request, monkeypatch):
    if request.node.get_closest_marker("optimized"):
        monkeypatch.setenv("XLA_FLAGS", os.environ["XLA_FLAGS"].replace(UNOPTIMIZED, ""))


@pytest.fixture(autouse=True)
def patience(monkeypatch):
    """What a test prints must not depend on how long it takes."""
    monkeypatch.setattr("sweepjax._core.live._PATIENCE", 1e4)


@pytest.fixture
def compilations():
    """A context that gives the list of the programs that JAX lowers inside it."""
    import jax

    @contextlib.contextmanager
    def watch():
        seen = []

        def listen(event, duration, **details):
            if event.endswith("jaxpr_to_mlir_module_duration"):
                seen.append(details)

        jax.monitoring.register_event_duration_secs_listener(listen)
        try:
            yield seen
        finally:
            jax.monitoring.unregister_event_duration_listener(listen)

    return watch


@pytest.fixture
def python(tmp_path):
    """Start Python on some arguments, in an empty folder."""

    def start(*arguments, wait=True, **environment):
        variables = {**os.environ, "PYTHONPATH": str(ROOT), **environment}
        child = subprocess.Popen(
            [sys.executable, *map(str, arguments)],
            cwd=tmp_path,
            env=variables,
            text=True,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
        )
        started.append(child)
        if wait:
            child.output = child.communicate(timeout=400)[0]
        return child

    started = []
    yield start
    for child in started:
        child.kill()


@pytest.fixture
def command(tmp_path, monkeypatch):
    """Run the command line in this process, in an empty folder."""
    from typer.testing import CliRunner

    from sweepjax._cli.app import app

    monkeypatch.chdir(tmp_path)
    return lambda *arguments: CliRunner().invoke(
        app, [*map(str, arguments)], catch_exceptions=False
    )
