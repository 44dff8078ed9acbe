"""Where along a step a guard first fails.

Each guard is known at the step's five samples, and if it is a switching function, so are its slopes
at both ends. The polynomial through those data is searched for crossings and for peaks. The quartic
through the samples alone misses the slopes by some amount, which bounds how far that polynomial can
be trusted. A guard that may come and go within the bound makes the step shorter.

Guards are measured here in units of their event tolerances, and fail above 0.
"""

import functools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from .._compile.lanes import read
from .._contact.linear import matmul, matvec
from .._integration.dense import SHARES

_CELLS = 16  # into which a step is cut for the search
_EDGES = np.linspace(0, 1, _CELLS + 1)[:, None]
# The bound on a polynomial's error, over the amount by which the slopes are missed. It is twice
# what it takes to cover the tip of a V, such as the distance from a thin wall, anywhere in a step.
_DISTRUST = 1.4
_NEWTON_RANGE = 0.03  # of a step: a zero this near its end is found by the tangent there
_GRAZING = 0.01  # of its mean slope, under which a guard ends a step along a tangent
_DEEP = 8.0  # tolerances


class _Basis(NamedTuple):
    """Linear maps from the five samples and the two slopes."""

    coefficients: Float[np.ndarray, "7 7"]  # to those of the polynomial, the constant first
    values: Float[np.ndarray, "edges 7"]  # to its values at the edges of the cells
    slopes: Float[np.ndarray, "edges 7"]
    quartic_slopes: Float[np.ndarray, "5 5"]  # from the samples alone, to the slopes at them


def _monomials(shares: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    powers = np.arange(count)
    return shares[:, None] ** powers, powers * shares[:, None] ** np.maximum(powers - 1, 0)


@functools.cache
def _basis() -> _Basis:
    ends = SHARES[[0, -1]]
    coefficients = np.linalg.inv(np.vstack([_monomials(SHARES, 7)[0], _monomials(ends, 7)[1]]))
    values, slopes = _monomials(_EDGES[:, 0], 7)
    values, slopes = values @ coefficients, slopes @ coefficients
    values[:: _CELLS // 4], slopes[::_CELLS] = np.eye(7)[:5], np.eye(7)[5:]  # with no rounding
    return _Basis(
        coefficients=coefficients,
        values=values,
        slopes=slopes,
        quartic_slopes=_monomials(SHARES, 5)[1] @ np.linalg.inv(_monomials(SHARES, 5)[0]),
    )


class _Fit(NamedTuple):
    """The polynomials of some functions along a step, with a column for each function."""

    data: Float[Array, "7 k"]  # the samples, then the slopes at both ends
    values: Float[Array, "edges k"]  # at the edges of the cells
    rises: Float[Array, "edges k"]  # the slopes there, per length of a cell
    bounds: Float[Array, "edges k"]  # on the errors of the values


def _fitted(samples: Float[Array, "5 k"], slopes: Float[Array, "2 k"]) -> _Fit:
    basis = _basis()
    quartic = matmul(basis.quartic_slopes[::4], samples)
    slopes = jnp.where(jnp.isfinite(slopes), slopes, quartic)
    data, missed = jnp.vstack([samples, slopes]), jnp.abs(slopes - quartic).sum(0)
    bounds = missed * _DISTRUST * 4 * _EDGES * (1 - _EDGES)
    return _Fit(data, matmul(basis.values, data), matmul(basis.slopes, data) / _CELLS, bounds)


class Peaks(NamedTuple):
    """The largest value of each of some functions along a step."""

    values: Float[Array, " k"]
    shares: Float[Array, " k"]  # of the step, at which they lie
    errors: Float[Array, " k"]  # by how much they may be larger still


def highest(samples: Float[Array, "5 k"], slopes: Float[Array, "2 k"]) -> Peaks:
    """The peaks of functions that are known like the guards."""
    _, values, rises, bounds = _fitted(samples, slopes)
    (left, right), (up, down) = (values[:-1], values[1:]), (rises[:-1], rises[1:])
    # Within a cell, this is Hermite's cubic where the straight line between its slopes is 0.
    s = jnp.where((up > 0) & (down < 0), up / (up - down), 1.0 * (right > left))
    inside = left + s * s * (3 - 2 * s) * (right - left) + s * (1 - s) * ((1 - s) * up - s * down)
    peaks = inside.max(0)
    possible = inside + jnp.maximum(bounds[:-1] * (s < 1), bounds[1:] * (s > 0))
    shares = jnp.where(inside == peaks, _EDGES[:-1] + s / _CELLS, 0.0).max(0)
    return Peaks(peaks, shares, possible.max(0) - peaks)


def sample_slopes(samples: Float[Array, "5 k"]) -> Float[Array, "5 k"]:
    """The slopes of the quartics through the samples, at the samples and per length of the step."""
    return matmul(_basis().quartic_slopes, samples)


class Finding(NamedTuple):
    """What the search says of a step."""

    stands: Bool[Array, ""]  # the step may be taken as it is
    share: Float[Array, ""]  # otherwise, of its length, which the next try should have
    guard: Int[Array, ""]  # that fails at the end of the step that stands, or of that try; or −1


def _zero(coefficients: Float[Array, " 7"], cell: Int[Array, ""], level: Array) -> Float[Array, ""]:
    """Where a polynomial passes this level within a cell, by bisection."""

    def halve(_: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        low, width = state
        middle = low + width / 2
        value = functools.reduce(lambda total, term: total * middle + term, coefficients[::-1])
        return jnp.where(value > level, low, middle), width / 2

    low, width = lax.fori_loop(0, 50, halve, (cell / _CELLS, jnp.asarray(1 / _CELLS)))
    return low + width


def _first_failures(
    fit: _Fit, window: Float[Array, " guards"]
) -> tuple[Int[Array, " guards"], Float[Array, " guards"], Bool[Array, " guards"]]:
    """For each guard, the first cell in which it crosses 0 or has a peak that may be over 0.

    Also roughly the share of the step at which it does, and whether that is a crossing. A guard
    that does neither has a cell past the last, and an infinite share.
    """
    (left, right), (up, down) = ((part[:-1], part[1:]) for part in (fit.values, fit.rises))
    crosses = right > window
    peaks = (up > 0) & (down < 0) & (jnp.minimum(left + up, right - down) > window)
    within = jnp.where(crosses, left / (left - right), up / (up - down))
    shares, numbers = _EDGES[:-1] + jnp.clip(within, 0.0, 1.0) / _CELLS, np.arange(_CELLS)[:, None]
    cells = jnp.where(crosses | peaks, numbers, _CELLS).min(0)
    first = numbers == cells
    return cells, jnp.where(first, shares, np.inf).min(0), (first & crosses).any(0)


def search(
    samples: Float[Array, "5 guards"],
    slopes: Float[Array, "2 guards"],
    aimed: Int[Array, ""],
    window: Float[Array, " guards"],
    longest: Float[Array, ""],
) -> Finding:
    """Look along a step, which may be made `longest` times as long.

    The slopes are per length of the step, and NaN where they are not known. The step was `aimed` at
    the zero of this guard, or of none. A guard has arrived once it is within `window` of its zero.
    """
    basis, order = _basis(), np.arange(samples.shape[1])
    # A guard that starts at 0 fails only after it has risen by a tolerance.
    touching = samples[0] >= -1
    samples -= jnp.where(touching, samples[0] + 1, 0.0)
    fit = _fitted(samples, slopes)
    data, values, slopes = fit.data, fit.values, fit.data[5:]
    cells, firsts, crosses = _first_failures(fit, window)
    found = (cells < _CELLS).any()

    arrived = (jnp.abs(samples[-1]) <= window) & (slopes[1] > 0)
    closest = jnp.where(arrived, order, len(order)).min()
    earliest = jnp.where(firsts == firsts.min(), order, len(order)).min()
    guard = jnp.where(found, earliest, jnp.where(aimed >= 0, aimed, closest))
    own = order == guard

    def of_guard(array: Array) -> Array:
        return jnp.where(own, array, 0).sum(-1)

    crossing = found & (own & crosses).any()
    has_arrived, newton = (own & arrived).any(), 1 - of_guard(samples[-1]) / of_guard(slopes[1])
    near = (jnp.abs(newton - 1) < _NEWTON_RANGE) & (of_guard(slopes[1]) > 0)
    lengthens = ~found & (aimed >= 0) & ~has_arrived & near & (newton < longest)

    def zero() -> Array:
        cell = of_guard(cells)
        level = jnp.maximum(read(of_guard(values), cell), 0.0)
        share = _zero(matvec(basis.coefficients, of_guard(data)), cell, level)
        return jnp.where(near & (cell == _CELLS - 1), newton, share)

    share = jnp.where(lengthens, newton, lax.cond(crossing, zero, firsts.min))
    # A guard that leaves 0 and comes back, as in a bounce, gets a node in between. From there its
    # zero is located exactly, and not a tolerance late, which would feed energy to each bounce.
    ends_at = jnp.where(found, share, 1.0)
    dips = (crossing | ~found & has_arrived) & (of_guard(touching * slopes[0]) * ends_at < -_DEEP)
    unsure = ~found & ~lengthens & (values + fit.bounds > window).any()
    # A guard that grazes 0 is met from nearby, where its tolerance is that of the place.
    far, flat = samples[0] < -1 / _GRAZING**2, jnp.abs(slopes[1]) < -_GRAZING * samples[0]
    grazes = ~found & (far & flat & (samples[-1] > -1)).any()
    stands = ~(found | lengthens | unsure | dips | grazes)
    aims = jnp.where(stands, has_arrived, (crossing | lengthens) & ~dips & ~grazes)
    return Finding(
        stands,
        jnp.where(dips | unsure, ends_at / 2, jnp.where(grazes, 7 / 8, share)),
        jnp.where(aims, guard, -1),
    )
