"""Ready problems. Each function in `__all__` builds a `Problem`, and the other three a `Floor`."""

from ._applied import corridor, ellipse_detour, marine_vehicles, push_ball
from ._classical import (
    brachistochrone,
    bryson_denham,
    cart_pole,
    minimum_time,
    narrow_time,
    van_der_pol,
)
from ._crowd import evacuation
from ._floors import partitioned_room as partitioned_room
from ._floors import robot_in_a_crowd, round_a_partition, two_exits
from ._floors import school_wing as school_wing
from ._floors import small_hall as small_hall
from ._general import (
    diode_bridge,
    heavy_block,
    hypersensitive,
    periodic_cam,
    rolling_blade,
    stiff_circuit,
    three_springs,
    two_ellipses,
    yielding_frame,
)
from ._mechanics import bat_ball, billiards, crawler, land_and_slide, motor, steer_box
from ._paper import growing_lens, moving_interval
from ._pushing import distant_push, open_gate, pass_discs
from ._robots import arm_at_wall, hopper, rough_cart_pole
from ._simulation import annulus, half_plane, play_operator

__all__ = [
    "annulus",
    "arm_at_wall",
    "bat_ball",
    "billiards",
    "brachistochrone",
    "bryson_denham",
    "cart_pole",
    "corridor",
    "crawler",
    "diode_bridge",
    "distant_push",
    "ellipse_detour",
    "evacuation",
    "growing_lens",
    "half_plane",
    "heavy_block",
    "hopper",
    "hypersensitive",
    "land_and_slide",
    "marine_vehicles",
    "minimum_time",
    "motor",
    "moving_interval",
    "narrow_time",
    "open_gate",
    "pass_discs",
    "periodic_cam",
    "play_operator",
    "push_ball",
    "robot_in_a_crowd",
    "rolling_blade",
    "rough_cart_pole",
    "round_a_partition",
    "steer_box",
    "stiff_circuit",
    "three_springs",
    "two_ellipses",
    "two_exits",
    "van_der_pol",
    "yielding_frame",
]
