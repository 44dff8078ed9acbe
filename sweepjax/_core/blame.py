"""Where in a user's own code an error arose."""

import os
import sysconfig
import traceback
from pathlib import Path

_LIBRARIES = (
    *(sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib")),
    str(Path(__file__).parent.parent) + os.sep,
    "<frozen",
)


def users_line(error: BaseException) -> str:
    """The innermost line of the traceback that is in no library, as a suffix for a message."""
    frames = traceback.extract_tb(error.__traceback__)
    for frame in reversed(frames):
        if not frame.filename.startswith(_LIBRARIES) and "site-packages" not in frame.filename:
            source = f": {frame.line}" if frame.line else ""
            return f"\n  in {frame.filename}, line {frame.lineno}{source}"
    return ""
