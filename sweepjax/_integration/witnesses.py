"""The nodes that stand for a peak of a path inequality in a model with derivatives.

A peak is a maximum over the nodes of a part of an interval, and an optimum tends to lie where two
of them tie. So the model takes the maximum of five: the first and the last node, and the highest
local maximum between them with its two neighbours.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._compile.lanes import choose
from .adjoint import PEAKS_PER_INTERVAL

WITNESSES = 5


class _Candidate(NamedTuple):
    """Some successive nodes for each peak: their values, (peaks, nodes, paths), and the last."""

    score: Any
    values: Any
    node: Any

    def better(self, other: "_Candidate", eligible: Array) -> "_Candidate":
        return choose(eligible & ~(other.score <= self.score), other, self)


def _belongs(share: Array) -> Array:
    """To which peaks the node that lies this far through the interval belongs."""
    centres = np.arange(PEAKS_PER_INTERVAL)[:, None, None] + 0.5
    return jnp.abs(PEAKS_PER_INTERVAL * share - centres) < 0.5 + 1e-9


class Search(NamedTuple):
    """The search for the witnesses, one node of an interval after another."""

    first: _Candidate
    summit: _Candidate  # the highest interior node, if it is a local maximum
    slope: _Candidate  # and whether it is or not
    last: _Candidate
    values: Array  # of the path inequalities at the last two nodes
    shares: Array

    @classmethod
    def start(cls, paths: int) -> "Search":
        """Before the first node."""
        shape = PEAKS_PER_INTERVAL, 1, paths
        one = _Candidate(jnp.full(shape, -np.inf), jnp.zeros(shape), jnp.zeros(shape, int))
        three = one._replace(values=jnp.zeros((PEAKS_PER_INTERVAL, 3, paths)))
        return cls(one, three, three, one, jnp.zeros((2, paths)), -jnp.ones(2))

    def update(self, node: Any, share: Array, values: Array) -> "Search":
        """Take in the next node."""
        (older, old), three = self.values, jnp.vstack([self.values, values])
        member = _belongs(share)
        interior, middle = member & _belongs(self.shares[0]), _Candidate(old, three, node)
        return Search(
            self.first.better(_Candidate(-share, values, node), member),
            self.summit.better(middle, interior & (old >= older) & (old >= values)),
            self.slope.better(middle, interior),
            self.last.better(_Candidate(share, values, node), member),
            three[1:],
            jnp.append(self.shares[1:], share),
        )

    def found(self) -> tuple[Array, Array]:
        """The values and the nodes of the witnesses, each (peaks, witnesses, paths)."""
        inner = choose(self.summit.score > -np.inf, self.summit, self.slope)
        three = inner.values, inner.node + np.arange(-2, 1)[:, None]
        three = choose(inner.score > -np.inf, three, self.first[1:])
        values, nodes = zip(self.first[1:], three, self.last[1:], strict=True)
        return jnp.concatenate(values, axis=1), jnp.concatenate(nodes, axis=1)
