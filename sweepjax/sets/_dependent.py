"""A set that depends on the state itself."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array

from ._base import Set


class Dependent(Set):
    """C(t, x) = {y : function(t, y, x) ≤ 0}. It pushes x along the gradient in y, at y = x."""

    function: Callable[..., Any]

    field_arguments = "tsx"

    def __init__(self, function: Callable[..., Any]) -> None:
        if not callable(function):
            raise TypeError(f"Dependent function must be a function of (t, y, x), got {function!r}")
        self.function = function

    def __call__(self, t: Any, x: Array, *params: Any) -> Array:
        return jnp.asarray(self.function(t, x, x, *params), dtype=float).ravel()
