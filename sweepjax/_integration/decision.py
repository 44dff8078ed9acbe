"""What a solve decides, and the clock that follows from it.

Time loops count in control intervals: *position* p in [0, N] lies in interval ⌊p⌋, and is the time
T·p/N if the intervals are equal.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from jax import lax


class Decision(NamedTuple):
    """The controls, and all else that a solve may choose."""

    controls: Any
    horizon: Any
    shares: Any = None  # the N + 1 control times over T; None for equal intervals
    values: Any = None  # the free values; None if there are none

    @classmethod
    def of(cls, holder: Any) -> "Decision":
        """From anything that has these four fields."""
        return cls(holder.controls, holder.horizon, holder.shares, holder.values)

    def with_rows(self, rows: int) -> "Decision":
        """The same with idle intervals of length 0 added, or taken away again."""
        if (more := rows - len(self.controls)) >= 0:
            return Decision(
                padded(self.controls, more), self[1], padded(self.shares, more), self[3]
            )
        shares = None if self.shares is None else self.shares[: rows + 1]
        return Decision(self.controls[:rows], self.horizon, shares, self.values)

    @property
    def times(self) -> np.ndarray:
        """The N + 1 control times."""
        count = len(self.controls)
        return self.horizon * (np.arange(count + 1) / count if self.shares is None else self.shares)

    def time_at(self, positions: Any) -> Any:
        """The times of some positions."""
        if self.shares is None:
            return positions / len(self.controls) * self.horizon
        return np.interp(positions, np.arange(len(self.shares)), self.times)


class Clock(NamedTuple):
    """The same inside compiled code, where `intervals` is traced and arrays may be padded."""

    horizon: Any
    intervals: Any
    shares: Any = None
    first: Any = 0  # the interval at which `shares` starts

    def during(self, interval: Any) -> "Clock":
        """The clock of one interval, which has the two members below."""
        if self.shares is None:
            return self
        shares = lax.dynamic_slice_in_dim(self.shares, interval, 2)
        return self._replace(shares=shares, first=interval)

    def time_at(self, positions: Any) -> Any:
        """The times of some positions."""
        if self.shares is None:
            return positions * (self.horizon / self.intervals)
        begin, end = self.shares
        return self.horizon * (begin + (positions - self.first) * (end - begin))

    @property
    def pace(self) -> Any:
        """The interval's length over the mean."""
        return 1.0 if self.shares is None else self.intervals * (self.shares[1] - self.shares[0])


def capacity(intervals: int, least: int, factor: int) -> int:
    """The number of rows that controls are padded to, so that many N share compiled code."""
    return least * factor ** max(math.ceil(math.log(intervals / least, factor) - 1e-9), 0)


def padded(array: Any, more: int) -> Any:
    """An array with its last row repeated so many more times. None stays None."""
    if array is None or not more:
        return array
    longer = np.empty((len(array) + more, *array.shape[1:]))
    longer[: len(array)], longer[len(array) :] = array, array[-1]
    return longer
