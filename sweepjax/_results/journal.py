"""Finished stages and chunks on disk, from which a broken run goes on."""

import contextlib
import re
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from .._compile.cluster import on_first
from .._core.npz import packed, unpacked
from .files import FORMAT_VERSION
from .folder import Folder

_SUBJECT = "subject"
_ENTRY = re.compile(r"(subject|chunk-\d+|start-\d+[-.\w]*)\.npz")


def _recognize(folder: Path) -> list[str]:
    """The entries of a journal that has no list of them."""
    with contextlib.suppress(OSError, ValueError):
        subject = unpacked((folder / f"{_SUBJECT}.npz").read_bytes()).get("subject")
        if re.fullmatch(r"\d+ [0-9a-f]{64}", str(subject)):
            return [path.name for path in folder.iterdir() if _ENTRY.fullmatch(path.name)]
    return []


class Journal:
    """A folder that keeps finished stages, chunks of a batch, or methods of a comparison.

    Pass it to `solve`, `solve_batch` or `compare`. The same call made again goes on from what is
    there, and ends as an unbroken one would. A call with another problem or other options is
    refused, and so is a second one while the first runs.
    """

    def __init__(self, folder: Any) -> None:
        self.folder = Path(folder)
        self._files = Folder(self.folder, _recognize)

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.folder,)

    def held(self) -> contextlib.AbstractContextManager[Any]:
        """A context in which no other run can use the journal."""
        return self._files.held()

    def entries(self) -> int:
        """How many there are, counting the one that says what is computed."""
        return sum((self.folder / name).is_file() for name in self._files.own)

    def claim(self, subject: str) -> None:
        """Tie the journal to one computation, which `subject` identifies."""
        subject = f"{FORMAT_VERSION} {subject}"
        known = self.read(_SUBJECT)
        if known is None:
            self.write(_SUBJECT, {"subject": subject})
        elif str(known.get("subject")) != subject:
            raise ValueError(
                f"the unfinished run in {self.folder} had another problem, other options or "
                "another version of sweepjax. Restore them, or start afresh."
            )

    def read(self, key: str) -> dict[str, np.ndarray] | None:
        """An entry, or None if there is none."""
        path = self.folder / f"{key}.npz"
        if not (path.is_file() and path.name in self._files.own):
            return None
        try:
            return unpacked(path.read_bytes())
        except ValueError as error:
            raise ValueError(
                f"{path} is damaged ({error}). Delete it, and that part is computed again."
            ) from None

    def write(self, key: str, arrays: dict[str, Any]) -> None:
        """Add or replace an entry."""
        self._files.write(f"{key}.npz", packed(arrays))

    def remove(self) -> None:
        """Delete the entries, and the folder if nothing else is in it."""
        if self.folder.is_dir():
            with self.held():
                self._files.remove(self._files.own)
            with contextlib.suppress(OSError):
                self.folder.rmdir()


@contextlib.contextmanager
def claimed(journal: Any, subject: Callable[[], str], shared: bool = False) -> Iterator[None]:
    """Hold a journal, if any, for this computation. A `shared` one is the first process's."""
    with contextlib.ExitStack() as stack:

        def claim() -> None:
            if isinstance(journal, Journal):
                stack.enter_context(journal.held())
            journal.claim(subject())

        if journal is not None:
            on_first(claim) if shared else claim()
        yield
