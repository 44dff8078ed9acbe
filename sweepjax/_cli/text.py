"""TOML as people really save it, and names as people really type them."""

import codecs
import difflib
import json
import re
import tomllib
import unicodedata
import warnings
from collections.abc import Iterable
from pathlib import Path
from typing import Any

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_MAX_BYTES = 2**28


def _mixed(content: bytes) -> str:
    """Windows-1252, or if other letters are UTF-8, that with some stray bytes."""
    text, stray = content.decode("utf-8", "surrogateescape"), re.compile("[\udc80-\udcff]")
    if stray.sub("", text).isascii():
        return content.decode("cp1252", "replace")
    first = next(stray.finditer(text))
    line = 1 + text.count("\n", 0, first.start())
    warnings.warn(
        f"the config is UTF-8, but line {line} has the byte 0x{ord(first[0]) & 255:02X}, which is "
        "not. Such bytes are read as Windows-1252; save the file again as UTF-8.",
        UnicodeWarning,
        stacklevel=1,
    )
    return stray.sub(lambda byte: bytes([ord(byte[0]) & 255]).decode("cp1252", "replace"), text)


def decode(content: bytes) -> str:
    """Text from UTF-8, UTF-16, UTF-32 or a Windows code page, with Unix line ends."""
    encoding = next((name for mark, name in _MARKS if content.startswith(mark)), "utf-8")
    if encoding == "utf-8" and b"\0" in content[:2]:
        encoding = "utf-16-be" if content[0] == 0 else "utf-16-le"
    try:
        text = content.decode(encoding)
    except UnicodeDecodeError:
        text = _mixed(content) if encoding == "utf-8" else content.decode("cp1252", "replace")
    return re.sub("\r+\n|\r", "\n", text).lstrip("\ufeff").rstrip("\x1a\0")


def read_toml(path: Path) -> dict[str, Any]:
    """The tables of a config file."""
    try:
        tables = _parse(path)
        json.dumps(tables, default=str)  # dotted keys nest with no recursion in the parser
    except RecursionError:
        raise ValueError(f"{path} nests its lists or tables too deeply to be read") from None
    return tables


def _parse(path: Path) -> dict[str, Any]:
    if path.stat().st_size > _MAX_BYTES:
        raise ValueError(f"{path} is over {_MAX_BYTES:,} bytes, too large for a config")
    text = decode(path.read_bytes())
    # Pasted text brings no-break spaces and curly quotes, which TOML allows only in strings.
    plain = text.translate(str.maketrans("\xa0“”‘’−", " \"\"''-"))
    try:
        return tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        try:
            return tomllib.loads(plain)
        except tomllib.TOMLDecodeError:
            hint = "; write a Windows path with / or in 'single quotes'" * ("\\" in text)
            raise ValueError(f"{path} is not valid TOML: {error}{hint}") from None


def _folded(name: str) -> str:
    return re.sub(r"[-_\s]", "", unicodedata.normalize("NFKC", name).casefold())


def match(name: Any, known: Iterable[str], kind: str) -> str:
    """The known name that `name` spells, in any letter case. Else an error with the nearest one."""
    options = list(known)
    if name in options:
        return str(name)
    folded = {_folded(option): option for option in options}
    if isinstance(name, str) and _folded(name) in folded:
        return folded[_folded(name)]
    nearest = difflib.get_close_matches(_folded(str(name)), folded, 1, 0.5)
    hint = f" Did you mean {folded[nearest[0]]!r}?" if nearest else ""
    choices = f" The choices are: {', '.join(options[:20])}." if options else " None are taken."
    raise ValueError(f"unknown {kind} {name!r}.{hint}{choices}")


def matched(table: dict[str, Any], known: Iterable[str], kind: str) -> dict[str, Any]:
    """A table with its keys spelt as the known ones are."""
    options, result = list(known), {}
    for key, value in table.items():
        name = match(key, options, kind)
        if name in result:
            raise ValueError(f"{kind} {name!r} is given twice")
        result[name] = value
    return result
