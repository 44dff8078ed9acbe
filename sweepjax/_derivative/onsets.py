"""A thin boundary layer, and a grid that resolves it wherever a contact closes.

Each interval has equal *cells*, but for two edges that go to each switch. Most cells are one step.
Those round an onset are all cut into the same number of steps, so that a contact takes about a step
to cross the layer. On equal steps, the error hardly depends on where between two nodes it closes.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._contact.penalty import Forces, Penalty
from .._integration.grids import Grid
from .._integration.sampling import samples_for

WIDTHS = np.array([2.0, 1.0])  # of the layers that are used, in σ
# The cells in all are the first over √tol, and the short steps that would fill an interval are the
# first over ∜tol, each within the second. The errors fall with the squares of both.
_CELLS, _SHORT = (0.4, (200, 2048)), (24.0, (128, 2048))
_ROOM, _LEAST_SHORT = 12, 32  # cells that can be cut in full, and steps that every interval can get
_SLOWEST = 0.1  # of a constraint's fastest change: the least speed that a contact is given
# In widths: a gap in which a contact is open, the layer's reach, and a gap that is never closed.
_OPEN, _REACH, _UNFELT = 3.0, 12.0, 100.0
_RESOLVED = 0.5  # σ, by which a contact may close in a step that is not cut
_INSTANT = 1e-9  # of the horizon: a cell across a switch, in which a jump of ψ is no speed
# The steps that cross the layer if the set switches at a time that moves. That time acts through
# the force of one instant, whose error is not averaged over the crossing.
_AT_A_SWITCH = 4


class Layer(NamedTuple):
    """What is added to the penalty of γ."""

    softness: Any
    log_rates: Any  # the gains that put the added layer at ψ = 0
    lead: Any
    ramp: Any = 0.0

    def times(self, width: Any) -> "Layer":
        """A layer that is so many times as wide."""
        return Layer(width * self.softness, self.log_rates, width * self.lead, self.ramp)

    def on(self, gamma: Array) -> Penalty:
        """The sum. Its width and its offset are linear in what is added."""
        own = Penalty.uniform(gamma, self.softness.size)
        softness = own.softness + self.softness
        offset = own.softness * own.log_gain + self.softness * self.log_rates
        log_gain = offset / jnp.where(softness > 0, softness, 1.0)
        return Penalty(softness, log_gain, 0.0, 1 / gamma + self.lead, self.ramp)


class Cells(NamedTuple):
    """The sizes of the grid, which are compiled in."""

    intervals: int
    each: int  # in an interval
    cuts: int  # the most steps in a cell
    steps: int  # the most in all
    across: int  # the short steps that a contact takes to cross the layer

    @classmethod
    def of(
        cls, intervals: int, tol: float, substeps: int | None, contacts: bool, moving: bool
    ) -> "Cells":
        """With at least the solve's own steps, and a node at each sample of its trajectory."""
        least = np.clip(_CELLS[0] / tol**0.5, *_CELLS[1]) / intervals
        unit = math.lcm(samples_for(intervals), 2)
        each = unit * math.ceil(max(least, substeps or 1) / unit)
        cuts = math.ceil(np.clip(_SHORT[0] / tol**0.25, *_SHORT[1]) / each) if contacts else 1
        across = _AT_A_SWITCH if contacts and moving else 1
        cuts *= across
        windows = _ROOM * max(cuts, across * _REACH * WIDTHS[0]) if cuts > 1 else 0
        everywhere = intervals * each * min(math.ceil(_LEAST_SHORT / each), cuts)
        return cls(intervals, each, cuts, max(intervals * each + int(windows), everywhere), across)

    @property
    def total(self) -> int:
        """The cells in all."""
        return self.intervals * self.each

    def grid(self, edges: Array, cuts: Array) -> Grid:
        """With so many steps in each cell. Newton's tape holds a quarter of its length."""
        length = max(self.steps, 4 * self.each * self.cuts) + 1
        return Grid(jnp.interp(np.arange(1.0 * length), 1.0 * nodes_of(cuts), edges), cuts.sum())


def nodes_of(cuts: Array) -> Array:
    """The numbers of the nodes at the cells' edges."""
    return jnp.pad(jnp.cumsum(cuts), (1, 0))


def near_onsets(psi: Array, softness: Array, margin: int) -> Array:
    """The cells within the widest layer's reach of an onset, from ψ at the cells' edges."""
    rises, widest = jnp.diff(psi, axis=0), WIDTHS[0] * softness
    closes = (psi[:-1] < -_OPEN * widest) & (psi[1:] > -_REACH * widest)
    closes &= rises > _RESOLVED * softness
    speeds = jnp.maximum(rises, jnp.roll(rises, 1, 0))
    reach = jnp.where(closes, margin + jnp.floor(_REACH * widest / speeds), -np.inf).max(1)
    cells = jnp.arange(len(rises))
    return (lax.cummax(cells + reach) >= cells) | (lax.cummin(cells - reach, reverse=True) <= cells)


def resolved(
    cells: Cells, psi: Array, gamma: Array, forces: Forces, durations: Array
) -> tuple[Layer, Array]:
    """The thinnest layer that the steps can resolve, and the steps in each cell."""
    lasts, longest = durations > _INSTANT * durations.sum(), durations.max()
    rises, gaps = lasts[:, None] * jnp.diff(psi, axis=0), -psi.max(0)
    closing = jnp.where(psi[1:] + 2 * rises >= 0, rises, 0.0).max(0)
    closing = jnp.maximum(closing, _SLOWEST * jnp.abs(rises).max(0))
    closing = jnp.maximum(closing, _SLOWEST**3 * forces.swings / cells.total)
    log_rates = forces.log_rates + jnp.log(closing / longest * forces.horizon / forces.swings)

    def with_cuts(cuts: Any) -> tuple[Layer, Array]:
        widths = closing * cells.across / cuts
        widths = jnp.where(gaps > _OPEN * widths, jnp.minimum(widths, gaps / _UNFELT), widths)
        added = jnp.maximum(widths - 1 / gamma, 0.0)
        layer = Layer(added, log_rates, longest / cuts * (added / widths).max())
        return layer, jnp.where(near_onsets(psi, added + 1 / gamma, 1), cuts, 1)

    always = min(cells.steps // cells.total, cells.cuts)
    layers, cuts = jax.vmap(with_cuts)(np.geomspace(cells.cuts, always, 8).round().astype(int))
    first = jnp.argmax(cuts.sum(1) <= cells.steps)
    return jax.tree.map(lambda options: options[first], (layers, cuts))
