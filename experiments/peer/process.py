"""The peer in processes of its own, which never import JAX. Each function's result is JSON."""

import time
from typing import Any

from timing import peak_megabytes

from .models import HARD, MODELS
from .transcriptions import Peer, Setting

__all__ = ["Setting", "batch", "trial"]


def trial(name: str, setting: Setting, limit: float) -> list[Any]:
    """The seconds to build and to solve, the peak memory, and what was found."""
    began = time.perf_counter()
    peer = Peer((MODELS | HARD)[name], setting, limit)
    built = time.perf_counter()
    controls, *rest, _ = peer.solve()
    return [built - began, time.perf_counter() - built, peak_megabytes(), controls.tolist(), *rest]


def batch(name: str, setting: Setting, members: list[Any]) -> list[Any]:
    """The seconds to solve for these params with one built NLP, and their controls."""
    peer = Peer(MODELS[name], setting)
    peer.solve()
    began = time.perf_counter()
    controls = [peer.solve(params).controls.tolist() for params in members]
    return [time.perf_counter() - began, controls]
