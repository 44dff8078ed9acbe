"""What a problem's states, controls and constraints are called in figures, tables and messages."""

from collections.abc import Iterable
from typing import Any, NamedTuple


def checked_names(argument: str, names: Any) -> tuple[str, ...] | None:
    """A list of distinct texts as a tuple. One text is a list of one."""
    if names is None:
        return None
    listed = (
        tuple(names) if isinstance(names, Iterable) and not isinstance(names, str) else (names,)
    )
    if not all(isinstance(name, str) and name.strip() for name in listed):
        raise TypeError(f"{argument} must be a list of non-empty strings, got {names!r}")
    if len(set(listed)) < len(listed):
        twice = next(name for name in listed if listed.count(name) > 1)
        raise ValueError(f"{argument} has {twice!r} twice; give each its own name")
    return tuple(map(str, listed))


class Names(NamedTuple):
    """Each is empty if the problem gave none."""

    states: tuple[str, ...] = ()
    controls: tuple[str, ...] = ()
    constraints: tuple[str, ...] = ()

    def aside(self, indices: Iterable[Any]) -> str:
        """The names of these constraints in brackets, for a message that has their numbers."""
        if not self.constraints:
            return ""
        return f" ({', '.join(repr(self.constraints[index]) for index in indices)})"


NO_NAMES = Names()
