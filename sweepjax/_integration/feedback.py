"""Control laws with feedback."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from .._compile.lanes import read
from .._model.controls import ControlSet
from .._model.frozen import Frozen


class Policy(NamedTuple):
    """The law u = P_U(u_k + K_k·(x − x_k)), sampled at the start of interval k and then held.

    Attributes:
        controls: the u_k, `(N, m)`.
        states: the x_k, `(N, n)`.
        gains: the K_k, `(N, m, n)`.
        horizon: T.
        shares: the N + 1 control times as shares of T, or None for equal intervals.
        values: those that the solve chose for the problem's `Free` values, or None.
    """

    controls: Any
    states: Any
    gains: Any
    horizon: Any
    shares: Any = None
    values: Any = None

    def control(self, control_set: ControlSet, k: Any, x: Any) -> Any:
        """The control of interval k, which starts at x."""
        control, state, gain = read(self[:3], k)
        return control_set.project(control + (gain * (x - state)).sum(-1))

    def pin(self, k: Any, y: Any) -> Any:
        """y with x_k for its state."""
        state = read(self.states, k)
        return jnp.concatenate([state, y[state.size :]])


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Law:
    """A user's function of t and x, which serves wherever a `Policy` is simulated."""

    function: Frozen
    times: Any  # at which the intervals start

    def control(self, control_set: ControlSet, k: Any, x: Any) -> Any:
        """The control of interval k, which starts at x."""
        return control_set.project(self.function(read(self.times, k), x))

    def pin(self, k: Any, y: Any) -> Any:
        """It has no states of its own."""
        return y
