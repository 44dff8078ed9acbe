"""Results on disk: a folder with result.json, the arrays that it names, and CSV tables.

result.json is written last and names its arrays by their checksums, so a folder always holds one
whole result or none.
"""

import contextlib
import hashlib
import json
import math
import re
from collections.abc import Iterator
from importlib import metadata
from pathlib import Path
from typing import Any

import numpy as np

from .._core.npz import packed, unpacked
from .._model.problem import Problem
from .._optimization.driver.records import Stage
from .archive import migrated, solutions_from, solutions_to
from .folder import Folder
from .resampling import smooth
from .solution import Batch, Solution
from .stored import PART, Stored
from .tables import as_csv

FORMAT_VERSION = 5
RESULT = "result.json"
_HEADLINE = (
    *("status", "message", "cost", "cost_error", "penalized_cost", "gamma", "stationarity"),
    *("violation", "horizon", "evaluations", "optimal", "remaining_gain", "needs_feedback"),
)
_PACKAGES = ("sweepjax", "jax", "jaxlib", "diffrax", "optax", "equinox", "numpy", "scipy")
COMPARISON_FILES = ("comparison.csv", "comparison.md", "comparison.png", "curves.csv")
FIGURES = ("solution.png", "animation.gif", "trajectory.png", "cost.png", "lens.png")
_ONE_TABLES, _BATCH_TABLES = ("controls.csv", "trajectory.csv", "history.csv"), ("members.csv",)
_ARRAYS = re.compile(r"arrays-[0-9a-f]{12}\.npz")
_CSV_COLUMNS = 2000
_LARGEST_LOAD = 2**26  # bytes; the parts of a larger batch are read as they are needed


def _text(path: Path) -> str:
    return path.read_text(encoding="utf-8", errors="replace") if path.is_file() else ""


def _recognize(folder: Path) -> Iterator[str]:
    """The files of a result or a comparison, by what those say of themselves."""
    if '"format_version"' in (text := _text(folder / RESULT)):
        yield from (*result_files('"batch": true' in text), *_ARRAYS.findall(text))
        yield from () if '"config": null' in text else FIGURES
    if _text(folder / COMPARISON_FILES[0]).startswith("method,real cost,"):
        yield from COMPARISON_FILES


def results_folder(path: Any) -> Folder:
    """The folder for a result or a comparison."""
    return Folder(Path(path), _recognize)


def result_files(batch: bool) -> tuple[str, ...]:
    """The names that saving a solution or a batch writes, apart from its arrays."""
    return RESULT, *(_BATCH_TABLES if batch else _ONE_TABLES)


def remove_result(folder: Folder, keep: Any = ()) -> None:
    """Delete the files of a result, and its figures."""
    names = {RESULT, *_ONE_TABLES, *_BATCH_TABLES, *FIGURES, *filter(_ARRAYS.fullmatch, folder.own)}
    folder.remove(names.difference(keep))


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
        columns = (getattr(solution, name) for name in _HEADLINE)
        rows = zip(range(len(solution)), *columns, strict=True)
        return {"members.csv": as_csv(["member", *_HEADLINE], rows, has_text=True)}
    path, controls = smooth(solution.trajectory), solution.controls
    edges, given = solution.times, path.context.names
    few = not path.stored_numbers.size and path.constraint_count <= _CSV_COLUMNS
    forces = path.multipliers if few else path.xs[:, :0]

    def names(own: tuple[str, ...], symbol: str, table: np.ndarray) -> list[str]:
        return [own[k] if own else f"{symbol}{k}" for k in range(table.shape[1])]

    labels = tuple(f"multiplier {name}" for name in given.constraints)
    return {
        "controls.csv": as_csv(
            ["start", "end", *names(given.controls, "u", controls)],
            np.column_stack([edges[:-1], edges[1:], controls]).tolist(),
        ),
        "trajectory.csv": as_csv(
            ["t", *names(given.states, "x", path.xs), *names(labels, "multiplier", forces)],
            np.column_stack([path.ts, path.xs, forces]).tolist(),
        ),
        "history.csv": as_csv(Stage._fields, solution.history),
    }


def _version(package: str) -> str:
    try:
        return metadata.version(package)
    except metadata.PackageNotFoundError:
        return "unknown"


def _write_arrays(solution: Solution, folder: Folder, with_gains: bool) -> list[dict[str, Any]]:
    members, parts = solution.members if isinstance(solution, Batch) else [solution], []
    for first in range(0, len(members), PART):
        own = members[first : first + PART]
        content = packed(solutions_to(own, with_gains))
        checksum = hashlib.sha256(content).hexdigest()
        folder.write(name := f"arrays-{checksum[:12]}.npz", content)
        parts.append({"file": name, "sha256": checksum, "members": len(own)})
    return parts


def _headline(solution: Solution) -> dict[str, Any]:
    return {
        "format_version": FORMAT_VERSION,
        **{key: getattr(solution, key) for key in _HEADLINE},
        "success": bool(np.all(solution.success)),
        "batch": isinstance(solution, Batch),
        "seconds": solution.seconds,
        "compile_seconds": solution.compile_seconds,
        "device": solution.device,
        "versions": {package: _version(package) for package in _PACKAGES},
        "config": None,
    }


def save(
    solution: Solution,
    folder: Any,
    *,
    overwrite: bool = False,
    with_gains: bool = False,
    **notes: Any,
) -> None:
    """Write a solution or a batch. `notes` become further keys of result.json."""
    with results_folder(folder).held() as place:
        place.check(result_files(isinstance(solution, Batch)))
        if (place.path / RESULT).exists() and not overwrite:
            raise FileExistsError(
                f"{folder} already holds a result. Choose another folder, or pass overwrite=True."
            )
        parts = _write_arrays(solution, place, with_gains)
        result = {**_headline(solution), **notes, "arrays": parts[0], "more_arrays": parts[1:]}
        text = json.dumps(as_json(result), indent=2, ensure_ascii=False) + "\n"
        files = {**_tables(solution), RESULT: text.encode()}
        for name, content in files.items():
            place.write(name, content)
        remove_result(place, keep=[*files, *(part["file"] for part in parts)])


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
    more = result.setdefault("more_arrays", [])
    for part in (result.get("arrays"), *(more if isinstance(more, list) else [None])):
        name = part.get("file") if isinstance(part, dict) else None
        if not isinstance(name, str) or Path(name).name != name or not name.endswith(".npz"):
            raise _damaged(folder, f"{RESULT} names no file of arrays")
    return result


def _read_part(folder: Path, part: dict[str, Any], version: int) -> dict[str, np.ndarray]:
    file = folder / part["file"]
    if not file.is_file():
        raise _damaged(folder, f"{file.name} is missing")
    content = file.read_bytes()
    if hashlib.sha256(content).hexdigest() != part.get("sha256"):
        raise _damaged(folder, f"{file.name} does not match its checksum")
    with _reporting_damage(folder):
        return migrated(unpacked(content), version)


@contextlib.contextmanager
def _reporting_damage(folder: Path) -> Iterator[None]:
    try:
        yield
    except (KeyError, IndexError, ValueError) as error:
        raise _damaged(folder, repr(error)) from None


def load(folder: Any, problem: Problem | None = None) -> Solution:
    """Read what `solution.save` or `sweepjax run` wrote. No code in the folder is run.

    Given the `problem`, plots of the solution also draw its set.
    """
    folder = Path(folder)
    folder = folder.parent if folder.name == RESULT else folder
    result = read_result(folder)
    parts, place = [result["arrays"], *result["more_arrays"]], folder.absolute()

    def read(k: int) -> list[Solution]:
        arrays = _read_part(place, parts[k], result["format_version"])
        with _reporting_damage(folder):
            return solutions_from(arrays, problem)

    with _reporting_damage(folder):
        batch, lengths = result["batch"], [part["members"] for part in parts if parts[1:]]
        times = [result[key] for key in ("seconds", "compile_seconds")]
    if not batch:
        return read(0)[0]
    files = (folder / part["file"] for part in parts)
    large = lengths and sum(file.stat().st_size for file in files if file.exists()) > _LARGEST_LOAD
    members = Stored(lengths, read) if large else [m for k in range(len(parts)) for m in read(k)]
    return Batch.of(members, *(math.nan if time is None else time for time in times))
