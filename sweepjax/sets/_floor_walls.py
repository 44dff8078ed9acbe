"""The walls of a floor as a set, which knows enough of the floor to say where a start is wrong."""

import warnings
from typing import Any

import equinox as eqx
import numpy as np

from ._crowd import Walls, from_segments

_SHUT_IN = "from where a disc of radius {:g} has no way out. Add an exit, or widen a door."


class _Beside:
    """Holds something in a static field, and is no part of what is compiled."""

    def __init__(self, held: Any) -> None:
        self.held = held

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Beside)

    def __hash__(self) -> int:
        return 0

    def __repr__(self) -> str:
        return "…"


class FloorWalls(Walls):
    """For `count` discs, of which the first are `people`."""

    floor: _Beside = eqx.field(static=True)
    people: int = eqx.field(static=True)

    def __init__(self, floor: Any, radius: Any, count: int, people: int) -> None:
        super().__init__(floor.walls.segments, radius, count=count)
        self.floor, self.people = _Beside(floor), people

    def _fault(self, centres: np.ndarray, moves: bool) -> tuple[int, str] | None:
        """The first disc whose start is wrong, and why."""
        import shapely

        floor, radii = self.floor.held, 0.0 if moves or callable(self.radius) else self.radius
        gaps = np.hypot(*from_segments(centres, floor.walls.segments)).min(1, initial=np.inf)
        rounding = 1e-9 * np.abs(centres).max()
        off = floor.closed & ~shapely.intersects_xy(floor.area, *centres.T)
        off &= ~(moves & (gaps < floor.radius))
        if off.any():
            return int(off.argmax()), "outside the walkable area, or within a wall. Move it."
        if (touching := gaps < radii - rounding).any():
            k = int(touching.argmax())
            mend = "Move it, or pass project_start=True."
            return (
                k,
                f"in a wall: the nearest is {gaps[k]:.3g} away, which is under its radius. {mend}",
            )
        if (shut := floor.table.shut_in(centres[: self.people])).any():
            return int(shut.argmax()), _SHUT_IN.format(floor.radius)
        return None

    def check_start(self, x0: np.ndarray, moves: bool) -> None:
        """Raise if someone starts in a wall or has no way out. One that `moves` may overlap."""
        centres = x0[: 2 * (self.count or 0)].reshape(-1, 2)
        if (fault := self._fault(centres, moves)) is None:
            return
        (k, cause), floor = fault, self.floor.held
        who = f"{'person' if k < self.people else 'disc'} {k}"
        text = f"{who} starts at ({centres[k, 0]:.6g}, {centres[k, 1]:.6g}), {cause}"
        if floor.closed or cause != _SHUT_IN.format(floor.radius):
            raise ValueError(f"x0 is outside C(0): {text}" if "wall" in cause else text)
        warnings.warn(text, RuntimeWarning, stacklevel=2)
