"""A folder that may also hold a user's own files, and that one run at a time may write to.

The names that sweepjax wrote are listed in a hidden file, and nothing else is ever replaced or
removed. Each file is written under a temporary name and then renamed, so it is whole or as before.
"""

import contextlib
import errno
import os
import threading
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any

_LIST, _LOCK, _MARKER = ".sweepjax-files", ".sweepjax-lock", ".sweepjax-marker"
_NO_LOCKS = errno.ENOLCK, errno.EOPNOTSUPP, errno.ENOTSUP, errno.ENOSYS
_STALE_SECONDS = 0.2  # in which filelock clears the marker of a dead process on this machine


def _locked(folder: Path) -> Any:
    """A lock that is held. Where the file system has none, a marker with the host and process."""
    import filelock  # slow to import, and most solves write nothing

    busy = f"another run is writing to {folder}. Let it end, or choose another folder."
    try:
        lock: Any = filelock.FileLock(folder / _LOCK, is_singleton=True, fallback_to_soft=False)
        lock.acquire(blocking=False)
        return lock
    except filelock.Timeout:
        raise BlockingIOError(busy) from None
    except OSError as error:
        if error.errno not in _NO_LOCKS:
            raise
    (folder / _LOCK).unlink(missing_ok=True)
    try:
        lock = filelock.SoftFileLock(folder / _MARKER, is_singleton=True)
        lock.acquire(timeout=_STALE_SECONDS)
        return lock
    except filelock.Timeout:
        advice = f"If that run has died on another machine, delete {folder / _MARKER}."
        raise BlockingIOError(f"{busy} {advice}") from None


class Folder:
    """`recognize` names the files of ours in a folder that has no list, as format 1 left them."""

    def __init__(self, path: Path, recognize: Callable[[Path], Iterable[str]]) -> None:
        self.path, self.recognize = path, recognize
        self._listed: set[str] | None = None
        self._listing = threading.Lock()

    @contextlib.contextmanager
    def held(self) -> Iterator["Folder"]:
        """Keep other runs out. Raises at once if one is there, or if nothing can be written."""
        try:
            self.path.mkdir(parents=True, exist_ok=True)
            lock = _locked(self.path.resolve())
        except BlockingIOError:
            raise
        except OSError as error:
            raise type(error)(f"cannot write to the folder {self.path}: {error}") from None
        outermost, self._listed = lock.lock_counter == 1, None
        try:
            for left_over in self.path.glob(".sweepjax-*.part") if outermost else ():
                left_over.unlink(missing_ok=True)
            yield self
        finally:
            if outermost and lock.lock_file.endswith(_LOCK):
                with contextlib.suppress(OSError):  # Windows keeps a file that is open
                    Path(lock.lock_file).unlink()
            lock.release()

    @property
    def own(self) -> set[str]:
        """The names that sweepjax wrote."""
        if self._listed is not None:
            return self._listed
        if (self.path / _LIST).is_file():
            names = (self.path / _LIST).read_text(encoding="utf-8", errors="replace").splitlines()
            return {name for name in names if Path(name).name == name}
        return {name for name in self.recognize(self.path) if (self.path / name).exists()}

    def check(self, names: Iterable[str]) -> None:
        """Raise if writing these would replace something of a user's."""
        own = self.own
        for name in names:
            if name not in own and os.path.lexists(self.path / name):
                raise FileExistsError(
                    f"{self.path / name} was not written by sweepjax, so it is not replaced. "
                    "Move it, or choose another folder."
                )

    def claim(self, name: str) -> Path:
        """List a name as ours, before the file is written. Returns its path."""
        with self._listing:
            self.check([name])
            own, listed = self.own, (self.path / _LIST).is_file()
            if name not in own or not listed:
                self.path.mkdir(parents=True, exist_ok=True)
                with (self.path / _LIST).open("a", encoding="utf-8") as file:
                    file.writelines(f"{new}\n" for new in ([name] if listed else {name, *own}))
            own.add(name)
            self._listed = own
        return self.path / name

    def write(self, name: str, content: bytes) -> None:
        """Add a file, or replace one of ours."""
        self._replace(self.claim(name), content)

    def _replace(self, path: Path, content: bytes) -> None:
        temporary = self.path / f".sweepjax-{os.getpid()}-{threading.get_ident()}.part"
        try:
            with temporary.open("wb") as file:
                file.write(content)
                file.flush()
                os.fsync(file.fileno())
            temporary.replace(path)
        finally:
            temporary.unlink(missing_ok=True)

    def remove(self, names: Iterable[str]) -> None:
        """Delete those of these that are ours. A folder goes only if nothing is left in it."""
        self._listed = None
        own = self.own
        if not (doomed := own.intersection(names)):
            return
        for path in (self.path / name for name in doomed):
            if path.is_dir():
                with contextlib.suppress(OSError):
                    path.rmdir()
            else:
                path.unlink(missing_ok=True)
        if kept := sorted(own - doomed):
            self._replace(self.path / _LIST, "".join(f"{name}\n" for name in kept).encode())
        else:
            (self.path / _LIST).unlink(missing_ok=True)
