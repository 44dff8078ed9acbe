"""The peer in processes of its own, which never import JAX."""

import functools
import time
from typing import Any

import numpy as np
from timing import peak_megabytes

from .models import MODELS
from .transcriptions import Peer, Setting


@functools.cache
def _built(name: str, setting: Setting) -> Peer:
    return Peer(MODELS[name], setting)


def solve(name: str, setting: Setting, params: Any) -> np.ndarray:
    """The controls for one value of the parameters. Each process builds the NLP once."""
    return _built(name, setting).solve(params)[0]


def first_call(name: str, setting: Setting) -> tuple[float, float]:
    """The seconds to build and solve, and the peak memory."""
    began = time.perf_counter()
    solve(name, setting, None)
    return time.perf_counter() - began, peak_megabytes()
