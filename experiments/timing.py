"""What the benchmarks share."""

import os
import platform
import resource
import statistics
import time
from collections.abc import Callable, Iterable, Sequence
from importlib import metadata
from typing import Any


def seconds(*actions: Callable[[], Any], repeats: int = 7) -> list[float]:
    """The median time of each action. They take turns, so that a slow spell hits them alike."""
    times: list[list[float]] = [[] for _ in actions]
    for _ in range(repeats):
        for action, own in zip(actions, times, strict=True):
            began = time.perf_counter()
            action()
            own.append(time.perf_counter() - began)
    return [statistics.median(own) for own in times]


def peak_megabytes() -> float:
    """The most memory that this process has held."""
    if os.path.exists("/proc/self/status"):  # Linux's getrusage would count the parent's too
        with open("/proc/self/status") as status:
            return next(int(line.split()[1]) for line in status if "VmHWM" in line) / 2**10
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20


def table(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> str:
    """A table in Markdown."""
    lines = [header, ["---"] * len(header), *rows]
    return "".join("| " + " | ".join(map(str, line)) + " |\n" for line in lines)


def machine(*packages: str) -> str:
    """The hardware and the versions."""
    versions = ", ".join(f"{name} {metadata.version(name)}" for name in packages)
    python = platform.python_version()
    return f"{os.cpu_count()} cores ({platform.machine()}), Python {python}, {versions}"
