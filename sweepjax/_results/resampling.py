"""A trajectory on other nodes than its own: at given times, or finely enough to be drawn."""

import dataclasses

import numpy as np
from jaxtyping import Float

from .._integration.dense import quartic
from .trajectory import Trajectory

# Straight lines look smooth with so many for each step, and so many along the whole path.
_LINES_PER_STEP, _LINES_IN_ALL = 4, 500
_INSTANT = 1e-12  # of the horizon


def _within_steps(
    path: Trajectory,
    ts: Float[np.ndarray, " K"],
    steps: np.ndarray,
    shares: Float[np.ndarray, " K"],
) -> Trajectory:
    """A trajectory with dense output, on nodes at these shares of these of its steps."""
    assert path.dense is not None
    states, multipliers, friction = (
        quartic(np.asarray(samples)[steps], shares)
        for samples in (path.dense.states, path.dense.multipliers, path.dense.friction)
    )
    reactions = path.reactions and path.reactions.sampled(_ends(path, ts))._replace(
        friction=friction
    )
    numbers = np.zeros((len(ts), 0), int)
    return dataclasses.replace(
        path,
        ts=ts,
        xs=states,
        stored_multipliers=multipliers,
        stored_numbers=numbers,
        reactions=reactions,
    )


def _ends(path: Trajectory, ts: Float[np.ndarray, " K"]) -> np.ndarray:
    """The last of the path's nodes up to each time."""
    return np.searchsorted(path.ts, ts, "right") - 1


def at_times(path: Trajectory, ts: Float[np.ndarray, " K"]) -> Trajectory:
    """The trajectory on nodes at these rising times, each with the forces just before it."""
    if path.dense is None:
        steps = np.minimum(np.searchsorted(path.ts, ts - _INSTANT * ts[-1]), len(path.ts) - 1)
        return dataclasses.replace(
            path,
            ts=ts,
            xs=path.evaluate(ts),
            stored_multipliers=path.stored_multipliers[steps],
            stored_numbers=path.stored_numbers[steps].astype(int),
            reactions=path.reactions and path.reactions.sampled(steps),
        )
    own = np.asarray(path.dense.ts)
    steps = np.maximum(np.searchsorted(own, ts - _INSTANT * ts[-1]) - 1, 0)
    shares = np.minimum((ts - own[steps]) / (own[steps + 1] - own[steps]), 1.0)
    return _within_steps(path, ts, steps, shares)


def smooth(path: Trajectory) -> Trajectory:
    """The trajectory on nodes between which straight lines look like the path itself.

    A step that starts with other forces than the last one ended with gets a node for them too.
    """
    if path.dense is None:
        return path
    own = np.asarray(path.dense.ts)
    lengths, moves = np.diff(own), np.ptp(np.asarray(path.dense.states), axis=1).any(1)
    lines = np.maximum(np.ceil(_LINES_IN_ALL * lengths / own[-1]), _LINES_PER_STEP).astype(int)
    lasting = lengths > _INSTANT * own[-1]
    lines = np.where(lasting, lines, moves)
    forces = np.concatenate([path.dense.multipliers, path.dense.friction], axis=2)
    jumps = np.abs(forces[1:, 0] - forces[:-1, -1]) > 1e-4 * np.abs(forces).max((0, 1))
    opens = np.append(True, jumps.any(1) & lasting[1:])
    steps = np.repeat(np.arange(len(lines)), counts := lines + opens)
    places = np.arange(len(steps)) - (np.cumsum(counts) - counts)[steps] + ~opens[steps]
    shares = places / np.maximum(lines[steps], 1)
    starts = np.where(steps > 0, np.nextafter(own[steps], np.inf), 0.0)
    ts = np.where(shares == 0, starts, (1 - shares) * own[steps] + shares * own[steps + 1])
    return _within_steps(path, ts, steps, shares)
