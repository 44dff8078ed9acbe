"""Runs of the peer in other processes, judged by the independent simulation.

Fatrop has no time limit of its own and can hang on a NaN, so each run gets a process.
"""

import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from peer.transcriptions import Setting
from reference import judge

import sweepjax as sj

HERE = Path(__file__).parent
_BUILDING = 5.0  # seconds that a process gets beside its solve, unless it compiles C code


class Trial(NamedTuple):
    """One setting of the peer, or one of our tolerances."""

    setting: Any
    seconds: float
    cost: float
    violation: float
    claimed: float = np.nan  # the cost by the peer's own transcription
    first_call: tuple[float, float] = (np.nan, np.nan)  # seconds with building, and megabytes

    def error(self, best: float) -> float:
        """The relative excess over `best`, or the violation if that is larger."""
        error = max((self.cost - best) / max(1.0, abs(best)), self.violation, 0.0)
        return error if np.isfinite(self.cost + self.violation) else np.inf


def child(*arguments: str, timeout: float | None = None, **environment: str) -> str:
    """What a fresh Python process prints."""
    variables = {**os.environ, "PYTHONPATH": str(HERE), **environment}
    with tempfile.TemporaryDirectory() as folder:
        options: Any = {"cwd": folder, "env": variables, "capture_output": True, "text": True}
        return subprocess.run(
            [sys.executable, *arguments], check=True, timeout=timeout, **options
        ).stdout


def in_peer(call: str, timeout: float | None = None) -> Any:
    """The result of a call of one of the functions in `peer.process`."""
    script = f"import json; from peer.process import *; print(); print(json.dumps({call}))"
    threads = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"), "1")
    return json.loads(child("-c", script, timeout=timeout, **threads).splitlines()[-1])


def try_peer(
    name: str, problem: sj.Problem, setting: Setting, limit: float, steps: int = 2**14
) -> Trial:
    """Solve within `limit` seconds, and judge the controls on so many steps."""
    try:
        timeout = None if setting.compiled else limit + _BUILDING
        built, spent, memory, controls, horizon, claimed = in_peer(
            f"trial({name!r}, {setting!r}, {limit})", timeout
        )
    except subprocess.SubprocessError:
        return Trial(setting, np.inf, np.nan, np.nan)
    return Trial(
        setting,
        spent,
        *judge(problem, controls, horizon, steps)[:2],
        claimed,
        (built + spent, memory),
    )
