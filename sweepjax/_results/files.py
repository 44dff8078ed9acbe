"""Results on disk: a folder with result.json, the arrays that it names, and CSV tables.

Every file is written under a temporary name and then renamed. result.json comes last and names
its arrays by their checksum, so a folder always holds one whole result or none.
"""

import csv
import hashlib
import io
import json
import math
import os
from collections.abc import Iterable, Sequence
from importlib import metadata
from pathlib import Path
from typing import Any

import numpy as np

from .._core.npz import packed, unpacked
from .._model.problem import Problem
from .._optimization.records import Stage
from .archive import from_format_1, solutions_from, solutions_to
from .solution import Batch, Solution

FORMAT_VERSION = 2
RESULT = "result.json"
_HEADLINE = (
    *("status", "message", "cost", "cost_error", "penalized_cost", "gamma", "stationarity"),
    *("violation", "horizon", "evaluations", "optimal", "remaining_gain", "needs_feedback"),
)
_PACKAGES = ("sweepjax", "jax", "jaxlib", "diffrax", "optax", "equinox", "numpy", "scipy")
_TABLES = ("controls.csv", "trajectory.csv", "history.csv", "members.csv")
_CSV_COLUMNS = 2000


def write_atomically(path: Path, content: bytes) -> None:
    """Afterwards the file is whole, or as it was before."""
    path.parent.mkdir(parents=True, exist_ok=True)
    temporary = path.with_name(f".{path.name}.{os.getpid()}.part")
    try:
        with temporary.open("wb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        temporary.replace(path)
    finally:
        temporary.unlink(missing_ok=True)


def as_csv(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> bytes:
    """A table as the bytes of a CSV file."""
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows([header, *rows])
    return text.getvalue().encode()


def as_json(value: Any) -> Any:
    """Plain JSON data. Strict JSON has no NaN or infinity, so they become null and "inf"."""
    if isinstance(value, dict):
        return {str(key): as_json(item) for key, item in value.items()}
    if isinstance(value, np.ndarray | np.generic):
        return as_json(value.tolist())
    if isinstance(value, list | tuple):
        return [as_json(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None if math.isnan(value) else str(value)
    return value if isinstance(value, str | int | float | None) else str(value)


def _tables(solution: Solution) -> dict[str, bytes]:
    if isinstance(solution, Batch):
        rows = ([i, *(getattr(one, name) for name in _HEADLINE)] for i, one in enumerate(solution))
        return {"members.csv": as_csv(["member", *_HEADLINE], rows)}
    path, controls = solution.trajectory, solution.controls
    edges = np.linspace(0, solution.horizon, len(controls) + 1)
    few = not path.stored_numbers.size and path.constraint_count <= _CSV_COLUMNS
    forces = path.multipliers if few else path.xs[:, :0]

    def names(symbol: str, table: np.ndarray) -> list[str]:
        return [f"{symbol}{index}" for index in range(table.shape[1])]

    return {
        "controls.csv": as_csv(
            ["start", "end", *names("u", controls)],
            np.column_stack([edges[:-1], edges[1:], controls]).tolist(),
        ),
        "trajectory.csv": as_csv(
            ["t", *names("x", path.xs), *names("multiplier", forces)],
            np.column_stack([path.ts, path.xs, forces]).tolist(),
        ),
        "history.csv": as_csv(Stage._fields, solution.history),
    }


def _version(package: str) -> str:
    try:
        return metadata.version(package)
    except metadata.PackageNotFoundError:
        return "unknown"


def save(
    solution: Solution,
    folder: Any,
    *,
    overwrite: bool = False,
    with_gains: bool = False,
    **notes: Any,
) -> None:
    """Write a solution or a batch. `notes` become further keys of result.json."""
    folder = Path(folder)
    if (folder / RESULT).exists() and not overwrite:
        raise FileExistsError(
            f"{folder} already holds a result. Choose another folder, or pass overwrite=True."
        )
    batch = isinstance(solution, Batch)
    content = packed(
        solutions_to(list(solution) if isinstance(solution, Batch) else [solution], with_gains)
    )
    checksum = hashlib.sha256(content).hexdigest()
    name = f"arrays-{checksum[:12]}.npz"
    result = {
        "format_version": FORMAT_VERSION,
        **{key: getattr(solution, key) for key in _HEADLINE},
        "success": bool(np.all(solution.success)),
        "batch": batch,
        "seconds": solution.seconds,
        "compile_seconds": solution.compile_seconds,
        "device": solution.device,
        "versions": {package: _version(package) for package in _PACKAGES},
        "config": None,
        **notes,
        "arrays": {"file": name, "sha256": checksum},
    }
    tables = _tables(solution)
    try:
        stale = {read_result(folder)["arrays"]["file"], *_TABLES} - {name, *tables}
    except (ValueError, OSError):
        stale = set()
    text = json.dumps(as_json(result), indent=2, ensure_ascii=False) + "\n"
    for file, data in {name: content, **tables, RESULT: text.encode()}.items():
        write_atomically(folder / file, data)
    for file in stale:
        (folder / file).unlink(missing_ok=True)


def _damaged(folder: Path, why: Any) -> ValueError:
    return ValueError(f"the result in {folder} is damaged: {why}. Restore it, or run it again.")


def read_result(folder: Path) -> dict[str, Any]:
    """The checked content of a folder's result.json."""
    if not (folder / RESULT).is_file():
        broken = (
            "; it has an unfinished run, which --resume completes" * (folder / "journal").is_dir()
        )
        raise FileNotFoundError(f"{folder} holds no {RESULT}{broken}")
    try:
        result = json.loads((folder / RESULT).read_bytes())
    except ValueError as error:
        raise _damaged(folder, f"{RESULT} is not JSON ({error})") from None
    version = result.get("format_version") if isinstance(result, dict) else None
    if not isinstance(version, int) or version < 1:
        raise _damaged(folder, f"{RESULT} has no valid format_version")
    if version > FORMAT_VERSION:
        raise ValueError(
            f"the result in {folder} has format version {version}, which is newer than the "
            f"{FORMAT_VERSION} that this sweepjax reads. Upgrade sweepjax."
        )
    arrays = result.get("arrays")
    name = arrays.get("file") if isinstance(arrays, dict) else None
    if not isinstance(name, str) or Path(name).name != name or not name.endswith(".npz"):
        raise _damaged(folder, f"{RESULT} names no file of arrays")
    return result


def load(folder: Any, problem: Problem | None = None) -> Solution:
    """Read what `solution.save` or `sweepjax run` wrote. No code in the folder is run.

    Given the `problem`, plots of the solution also draw its set.
    """
    folder = Path(folder)
    folder = folder.parent if folder.name == RESULT else folder
    result = read_result(folder)
    file = folder / result["arrays"]["file"]
    if not file.is_file():
        raise _damaged(folder, f"{file.name} is missing")
    content = file.read_bytes()
    if hashlib.sha256(content).hexdigest() != result["arrays"].get("sha256"):
        raise _damaged(folder, f"{file.name} does not match its checksum")
    try:
        arrays = unpacked(content)
        solutions = solutions_from(
            from_format_1(arrays) if result["format_version"] == 1 else arrays, problem
        )
        if not result["batch"]:
            return solutions[0]
        times = (
            math.nan if result[key] is None else result[key]
            for key in ("seconds", "compile_seconds")
        )
        return Batch.of(solutions, *times)
    except (KeyError, IndexError, ValueError) as error:
        raise _damaged(folder, repr(error)) from None
