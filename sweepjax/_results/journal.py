"""Finished stages and chunks on disk, from which a broken run goes on."""

import shutil
from pathlib import Path
from typing import Any

import numpy as np

from .._core.npz import packed, unpacked
from .files import FORMAT_VERSION, write_atomically

_SUBJECT = "subject"


class Journal:
    """A folder that keeps finished stages or chunks.

    Pass it to `solve` or `solve_batch`. The same call made again goes on from what is there, and
    ends as an unbroken one would. A call with other numbers or options is refused; a change in the
    problem's functions cannot be seen.
    """

    def __init__(self, folder: Any) -> None:
        self.folder = Path(folder)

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
        if not path.is_file():
            return None
        try:
            return unpacked(path.read_bytes())
        except ValueError as error:
            raise ValueError(
                f"{path} is damaged ({error}). Delete it, and that part is computed again."
            ) from None

    def write(self, key: str, arrays: dict[str, Any]) -> None:
        """Add or replace an entry."""
        write_atomically(self.folder / f"{key}.npz", packed(arrays))

    def remove(self) -> None:
        """Delete the journal's folder, if it holds a journal."""
        if (self.folder / f"{_SUBJECT}.npz").is_file():
            shutil.rmtree(self.folder)
