"""TOML as people really save it, and names as people really type them."""

import difflib
import json
import re
import tomllib
import unicodedata
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from .._core.text import text_of

_MAX_BYTES = 2**28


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
    text = text_of(path)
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
