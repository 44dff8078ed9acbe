"""Ready problems. Each function here builds a `Problem`."""

from ._applied import corridor, ellipse_detour, marine_vehicles, push_ball
from ._classical import bryson_denham, minimum_time, van_der_pol
from ._crowd import evacuation
from ._paper import growing_lens, moving_interval
from ._simulation import annulus, half_plane, play_operator

__all__ = [
    "annulus",
    "bryson_denham",
    "corridor",
    "ellipse_detour",
    "evacuation",
    "growing_lens",
    "half_plane",
    "marine_vehicles",
    "minimum_time",
    "moving_interval",
    "play_operator",
    "push_ball",
    "van_der_pol",
]
