"""The members of a large batch, which stay on disk and are read as they are needed."""

import bisect
import functools
import itertools
import operator
from collections.abc import Callable, Sequence
from typing import Any

# A batch up to this size is held in memory, and is saved as one file. Larger ones go in parts.
PART = 256


class Stored(Sequence[Any]):
    """Members in parts of the given lengths. `read(k)` gives those of part k."""

    def __init__(self, lengths: Sequence[int], read: Callable[[int], Sequence[Any]]) -> None:
        self.firsts = [0, *itertools.accumulate(lengths)]
        self.read = functools.lru_cache(1)(read)

    def __len__(self) -> int:
        return self.firsts[-1]

    def __getitem__(self, index: Any) -> Any:
        chosen = range(len(self))[index]
        if isinstance(chosen, range):
            return [self[i] for i in chosen]
        part = bisect.bisect_right(self.firsts, chosen) - 1
        return self.read(part)[chosen - self.firsts[part]]


class Column(Sequence[Any]):
    """One field of each member. Its own fields are columns too, as in `batch.trajectory.xs`."""

    def __init__(self, members: Sequence[Any], name: str) -> None:
        self._members, self._field = members, operator.attrgetter(name)

    def __len__(self) -> int:
        return len(self._members)

    def __getitem__(self, index: Any) -> Any:
        chosen = self._members[index]
        return list(map(self._field, chosen)) if isinstance(index, slice) else self._field(chosen)

    def __getattr__(self, name: str) -> "Column":
        if name.startswith("_") or not hasattr(self[0], name):
            raise AttributeError(name)
        return Column(self, name)
