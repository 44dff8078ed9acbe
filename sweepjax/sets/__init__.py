"""Ready sweeping sets, to pass as `constraints`. Intersect them with `&`.

Every geometric argument may be a function of t, or of (t, params) if the problem has params.
"""

from ._base import Intersection, Set
from ._crowd import Discs, Walls
from ._dependent import Dependent
from ._ellipses import Ellipses
from ._equalities import Subspace, Surface
from ._shapes import Ball, HalfSpace, OutsideBall, Polytope

__all__ = [
    "Ball",
    "Dependent",
    "Discs",
    "Ellipses",
    "HalfSpace",
    "Intersection",
    "OutsideBall",
    "Polytope",
    "Set",
    "Subspace",
    "Surface",
    "Walls",
]
