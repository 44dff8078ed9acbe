"""What counts as 0 for each element at a point, and the modes that the state itself shows.

A switching function has the *event tolerance* that rounding errors of t and x give it. A force is
judged by the rate that it makes, and so has a tolerance on rates.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .modes import Catalogue, ElementMask, Modes
from .process import Control, Process, Readings, State, Time

OF_TRAVEL = 1e-12  # the share of the distance that a state has moved, to which events are located
ROUNDING = 32 * float(np.finfo(float).eps)  # of a number's own size
# A force that fails by this share of the speeds acts so briefly that the error is of second order.
_OF_SPEED = 1e-8
_LEAST_SHARE = 1e-4  # of the longest travel, which is the least that any state is said to have
BAND = 8.0  # tolerances, within which a quantity counts as 0
_PROBES = 3  # directions, whose changes add up to about the sum over all coordinates


class Tolerances(NamedTuple):
    """The readings at a point, with their tolerances."""

    readings: Readings
    switching: Float[Array, " elements"]
    held: Float[Array, " forces"]
    rates: Float[Array, " forces"]  # of the held quantities
    travel: State  # the size of each state's motion so far, with that of the next step


def tolerances_at(
    process: Process,
    t: Time,
    x: State,
    u: Control,
    modes: Modes,
    travel: State,
    step: Time,
    horizon: Time,
) -> Tolerances:
    """At a point from which a step of this length is to be tried."""
    speeds = jnp.abs(process.drive(t, x, u, modes).drift[: x.size])
    speeds = jnp.where(speeds < np.inf, speeds, 0.0)
    travel = jnp.maximum(travel, step * speeds)
    sizes = jnp.maximum(travel, _LEAST_SHARE * travel.max())
    errors = jnp.append(ROUNDING * (t + step), OF_TRAVEL * sizes + ROUNDING * jnp.abs(x))
    rates = _OF_SPEED * jnp.append(1.0, speeds + sizes / horizon)
    mixtures = np.cos(np.arange(1, 1 + _PROBES * (1 + x.size)).reshape(_PROBES, -1) ** 2.0)
    directions = jnp.concatenate([mixtures * errors, mixtures * rates])
    readings, change = process.differentiated(t, x, u, modes)
    changes = jax.vmap(change)(directions[:, 0], directions[:, 1:])
    switching, held = (
        jnp.nan_to_num(jnp.abs(part), posinf=0.0).reshape(2, _PROBES, -1 if part.size else 0).sum(1)
        + 1e-200
        for part in changes
    )
    return Tolerances(readings, switching[0], held[0], held[1] + held[0] / horizon, travel)


class Standing(NamedTuple):
    """Where each element stands."""

    modes: Modes
    touching: ElementMask  # its switching function is at 0, or for a constraint not under it
    moving: ElementMask  # a contact whose bodies approach or part, under inertia
    struck: ElementMask  # a touching contact whose bodies approach, or a joint that moves


def standing(
    catalogue: Catalogue, inertial: bool, at: Tolerances, modes: Modes, slack: Readings
) -> Standing:
    """The modes, changed wherever the state contradicts them by more than rounding and `slack`.

    The slack is what the last step may have left of a quantity that it held or that ended it.
    """
    values, band = at.readings.switching, BAND * at.switching + slack.switching
    below, above = values < -band, values > band
    approaching = leaving = jnp.zeros_like(below)
    if inertial:
        closing = catalogue.padded(at.readings.held)
        room = catalogue.padded(BAND * at.held + slack.held)
        approaching, leaving = (
            catalogue.is_constraint & (speed > room) for speed in (closing, -closing)
        )
    shown = jnp.where(
        below | leaving, -1.0, jnp.where(above & ~catalogue.is_constraint, 1.0, modes)
    )
    touching = ~below & (catalogue.is_constraint | ~above) | catalogue.is_equality
    return Standing(
        modes=jnp.where(catalogue.is_equality, modes, shown),
        touching=touching,
        moving=approaching | leaving,
        struck=touching & (approaching | leaving & catalogue.is_equality),
    )
