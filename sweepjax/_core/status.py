"""The ways in which a simulation or a solve can end."""

import enum
from typing import Any


class Status(enum.StrEnum):
    """How a computation ended. A status compares equal to its lower-case name."""

    SUCCESS = "success"
    DIVERGED = "diverged"
    NEWTON_FAILED = "newton_failed"
    CONTACT_OVERFLOW = "contact_overflow"
    BUDGET_EXHAUSTED = "budget_exhausted"
    EMPTY_SET = "empty_set"
    NOT_FINITE = "not_finite"
    INFEASIBLE = "infeasible"
    INACCURATE = "inaccurate"
    FLAT_START = "flat_start"
    INVALID_INPUT = "invalid_input"
    INTERRUPTED = "interrupted"
    NOT_UNIQUE = "not_unique"

    @property
    def code(self) -> int:
        """The integer that stands for this status inside compiled code."""
        return _MEMBERS.index(self)

    @classmethod
    def from_code(cls, code: Any) -> "Status":
        """The status that an integer from compiled code stands for."""
        return _MEMBERS[int(code)]


_MEMBERS = list(Status)


class SolveError(RuntimeError):
    """A solve or a simulation did not succeed.

    `solution` is the best solution found (from `solve`), and `trajectory` the path as far as it
    could be followed.
    """

    def __init__(
        self, status: Status, message: str, solution: Any = None, trajectory: Any = None
    ) -> None:
        super().__init__(status, message)
        self.status = status
        self.message = message
        self.solution = solution
        self.trajectory = trajectory

    def __str__(self) -> str:
        return f"{self.status}: {self.message}"
