"""The text of a file that a user has saved."""

import io
from pathlib import Path

# Among all that it knows, the library could take a short Western text for another code page.
_ENCODINGS = "utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"


def text_of(path: Path) -> str:
    """The content of a file in Unicode or Windows-1252, with Unix line ends."""
    import chardet

    content = path.read_bytes()
    found = chardet.detect(content, max_bytes=len(content) + 1, include_encodings=_ENCODINGS)
    if found["encoding"] == "Windows-1252" and not content.decode("utf-8", "ignore").isascii():
        raise ValueError(f"{path} mixes UTF-8 with another encoding. Save it again as UTF-8.")
    try:
        return io.TextIOWrapper(io.BytesIO(content), found["encoding"] or "utf-8").read()
    except UnicodeError as error:
        raise ValueError(f"{path} cannot be read as text: {error}. Save it as UTF-8.") from None
