"""The nonsmooth elements of a problem that the plain sweeping process does not have."""

from typing import Any, NamedTuple

import numpy as np

from ..sets import Dependent
from ..sets._base import parts_of
from .frozen import Frozen
from .mechanics import frictions_of
from .problem import Problem
from .surfaces import Surfaces


class Elements(NamedTuple):
    """Their sizes. A `Penalty` has an entry for each constraint, each slip and each surface."""

    positions: int = 0  # k, under inertia
    slips: tuple[tuple[int, ...], ...] = ()  # the shape of each friction's slip
    coulomb: tuple[
        bool, ...
    ] = ()  # whether each has a coefficient, and so a row for each constraint
    dependent: bool = False
    surfaces: Surfaces = Surfaces()

    @property
    def mechanical(self) -> bool:
        """Whether the problem asks for the law with events by name."""
        return bool(self.positions or self.slips or self.dependent)

    @property
    def count(self) -> int:  # type: ignore[override]
        """The number of slips."""
        return sum(shape[0] for shape in self.slips)

    @property
    def dimension(self) -> int:
        """The most directions that one of them has."""
        return max((shape[1] for shape in self.slips), default=1)


def shape_of(value: Any) -> tuple[int, ...]:
    """That of an array, or of a frozen function's result."""
    return value.graph.types[value.graph.result][0] if isinstance(value, Frozen) else value.shape


def switchable(problem: Problem) -> list[Frozen]:
    """The functions of (t, x, u) that drive a frozen problem's state and cost."""
    bounds = [one.bound for one in frictions_of(problem.friction)]
    return [f for f in (problem.dynamics, problem.running_cost, *bounds) if isinstance(f, Frozen)]


def _check_rows(name: str, value: Any, rows: int, of: str) -> None:
    if value is not None and (size := int(np.prod(shape_of(value)))) not in (1, rows):
        raise ValueError(f"{name} must be one number, or one for each of {of}, got {size}")


def elements_of(problem: Problem, owners: np.ndarray, surfaces: Surfaces) -> Elements:
    """Of a frozen problem, whose rows belong to these of the user's constraints."""
    r, slips = int(owners.max(initial=-1)) + 1, []
    _check_rows("restitution", problem.restitution, r, f"the {r} constraints")
    for one in frictions_of(problem.friction):
        rows, dimension = (*shape_of(one.slip), 1, 1)[:2]
        if one.limit is None and rows != r:
            raise ValueError(
                f"Friction with a coefficient needs a slip of shape ({r},) or ({r}, 2), with a row "
                f"for each constraint, got {shape_of(one.slip)}"
            )
        _check_rows("Friction's coefficient or limit", one.bound, rows, f"its {rows} slips")
        slips.append((owners.size if one.limit is None else rows, dimension))
    positions = 0 if problem.inertia is None else shape_of(problem.inertia)[0]
    dependent = any(isinstance(part, Dependent) for part in parts_of(problem.constraints))
    coulomb = tuple(one.limit is None for one in frictions_of(problem.friction))
    return Elements(positions, tuple(slips), coulomb, dependent, surfaces)
