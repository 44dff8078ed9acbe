"""Tables for other programs, in which a user's text stays text."""

import csv
import html
import re
import types
from collections.abc import Iterable, Sequence
from typing import Any


def one_line(text: str) -> str:
    """The text with a space for each line break and control character."""
    return re.sub(r"[\x00-\x1f\x7f\x85\u2028\u2029]+", " ", text)


def _inert(cell: Any) -> Any:
    """A spreadsheet takes what follows an apostrophe for text, and not for a formula."""
    formula = isinstance(cell, str) and cell.lstrip().startswith(("=", "+", "-", "@"))
    return f"'{cell}" if formula else cell


def _distinct(header: Sequence[str]) -> list[str]:
    """A name that an earlier column has gets its own column's number."""
    names: list[str] = []
    for number, name in enumerate(header, 1):
        while name in names:
            name = f"{name} ({number})"
        names.append(name)
    return names


def as_csv(header: Sequence[str], rows: Iterable[Sequence[Any]], has_text: bool = False) -> bytes:
    """A table as the bytes of a CSV file."""
    lines: list[str] = []
    # The writer quotes a line break only if it is a part of the line's ending.
    writer = csv.writer(types.SimpleNamespace(write=lines.append), lineterminator="\r\n")
    writer.writerow(_distinct([*map(_inert, header)]))
    writer.writerows((map(_inert, row) for row in rows) if has_text else rows)
    return "".join(f"{line[:-2]}\n" for line in lines).encode()


def as_markdown(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    """A table in Markdown."""

    def escaped(cell: str) -> str:
        # An underscore inside a word is no markup.
        return re.sub(r"([\\`*\[\]<>|$&~]|(?<![^\W_])_|_(?![^\W_]))", r"\\\1", one_line(cell))

    lines = [header, ["---"] * len(header), *(map(escaped, row) for row in rows)]
    return "".join("| " + " | ".join(line) + " |\n" for line in lines)


def as_html(header: Sequence[str], rows: Iterable[Sequence[str]], caption: str = "") -> str:
    """A table for a notebook. Each row's first cell heads it."""

    def cell(tag: str, text: str) -> str:
        return f'<{tag} style="text-align: left">{html.escape(text)}</{tag}>'

    lines = ["".join(cell("th", text) for text in header)] if header else []
    lines += [
        cell("th", first) + "".join(cell("td", text) for text in rest) for first, *rest in rows
    ]
    body = "".join(f"<tr>{line}</tr>" for line in lines)
    return f"<table>{cell('caption', caption) if caption else ''}{body}</table>"
