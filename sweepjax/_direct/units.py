"""The first units of a transcription, from rough simulations of the guess and of its probes.

In units that are far too large a relaxed contact would be a strong motor, and in units that are
far too small no step would get anywhere.
"""

import numpy as np

from .._integration.paths import Path
from .._model.controls import NoControl
from .._model.structure import Model
from .._transcription.objective import unsigned
from .._transcription.scales import Scales
from .transcription import Units

_HELD = 1e-6  # of the largest travel: a state that moves by less does not move
_HELD_SHARE = 0.1  # of the largest travel, which is the unit of such a state
_SPARE, _LEAST_SHARE = 4.0, 0.03  # times what the problem asks for, and of the probes' travel


def first_units(model: Model, scales: Scales, guess: Path, probes: list[Path]) -> Units:
    """The last probes' travel, but at most a few times what the cost or the end asks for.

    If friction holds the body against the last probes, the earlier and stronger ones count.
    """
    structure, travel, reach, spread = model.structure, scales.travel, scales.reach, scales.cost
    widest = np.max([travel, *(np.ptp(one.ys[:, : structure.n], axis=0) for one in probes)], 0)
    if travel.max() < _HELD * widest.max():
        travel, reach = widest, np.maximum(reach, 1.0)
        spread = max(spread, *(abs(one.cost - guess.cost) for one in probes))
    travel = travel if travel.max() > 1e-14 * np.abs(guess.ys).max() else scales.units.states
    travel = np.where(travel > _HELD * travel.max(), travel, _HELD_SHARE * travel.max())

    sizes = scales.units.constraints[: structure.ends + structure.lengths["path_inequalities"]]
    asked = (unsigned(structure, guess.initial) / sizes[: structure.ends]).max(initial=0.0)
    if scales.least_cost > 0:  # then the cost is taken to be a square, which would be best at 0
        asked = max(asked, np.sqrt(guess.cost / spread))
    share = np.clip(_SPARE * asked, _LEAST_SHARE, 1.0) if asked > _HELD else 1.0
    control_set = model.problem.control_set or NoControl()
    given, ranges = model.values, model.ranges
    values = np.zeros(0) if given is None or ranges is None else ranges.units(given)
    return Units(
        states=share * travel,
        controls=share * reach[: structure.m] * control_set.scale,
        values=reach[structure.m :] * values,
        cost=float(spread),
        constraints=sizes,
    )
