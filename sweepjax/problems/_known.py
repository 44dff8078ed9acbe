"""What is known about the ready problems. It serves plots and comparisons, never the solver."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ._paper import LENS_SWITCH


class Known(NamedTuple):
    """The optimal cost over all controls, the usual options of `solve`, and the exact path."""

    cost: float | None
    options: dict[str, Any] = {}  # noqa: RUF012
    path: Callable[[np.ndarray], np.ndarray] | None = None


def _interval_path(t: np.ndarray) -> np.ndarray:
    return np.select([t < 1, t < 2], [t, 0.75 + t**2 / 4], t - 0.25)[:, None]


def _lens_path(t: np.ndarray) -> np.ndarray:
    angle = 2 * np.arctan(np.exp(np.minimum(t, LENS_SWITCH) / 3)) - math.pi / 2
    back = np.maximum(t - LENS_SWITCH, 0.0)
    return np.transpose([0 * t, 3 * np.sin(angle) - back, 3 * np.cos(angle)])


KNOWN = {
    "moving_interval": Known(-2.75, path=_interval_path),
    "growing_lens": Known(0.0, path=_lens_path),
    "corridor": Known(9 + 729 / 34),
    "marine_vehicles": Known(12.60351433, {"intervals": 25}),
    "push_ball": Known(None, {"intervals": 30}),
    "minimum_time": Known(2.0),
    "narrow_time": Known(2.0),
    "distant_push": Known(None, {"intervals": 30}),
    "pass_discs": Known(None, {"intervals": 30}),
    "open_gate": Known(None, {"intervals": 30}),
    "hopper": Known(None, {"intervals": 20}),
    "arm_at_wall": Known(None, {"intervals": 30}),
    "rough_cart_pole": Known(None, {"intervals": 20}),
    "bryson_denham": Known(4.0),
    "rolling_blade": Known(-0.75),
    "heavy_block": Known(-13.5),
    "periodic_cam": Known(11 / 12, {"intervals": 48}),
    "two_exits": Known(None, {"intervals": 3, "tol": 2e-2}),
    "evacuation": Known(None, {"intervals": 4, "tol": 2e-2}),
}
