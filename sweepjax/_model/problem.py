"""The statement of a problem.

Notation used throughout the package: n states, m controls, r constraints, N intervals.

    minimize    g(x(T)) + ∫ L(t, x, u) dt
    subject to  x' ∈ f(t, x, u) − E·N_C(t)(x),   u(t) ∈ U,   C(t) = {x : ψ(t, x) ≤ 0}
"""

import dataclasses
import math
import numbers
from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import numpy as np

from .._core.arguments import MAX_STATES, is_traced, library, positive, real_array, vector, whole
from .._core.display import repr_with_values
from ..sets._base import Set
from ..sets._shapes import Sphere
from .controls import ControlSet
from .free import Free, guessed, is_free
from .functions import (
    SIGNATURES,
    check_friction,
    check_function,
    constraint_count,
    on_positions,
    rate_size,
    with_fields,
)
from .mechanics import Friction, checked_inertia, checked_restitution, frictions_of
from .mobility import checked_mobility
from .names import checked_names

Function = Callable[..., Any]
_MAY_BE_NUMBERS = "mobility", "inertia", "restitution"


def _scalar(value: Any) -> Any:
    return value if is_traced(value) else np.asarray(value, dtype=float)


class FreeTime(eqx.Module):
    """A horizon T that is optimized between `lower` and `upper`.

    `guess` defaults to the geometric mean of the bounds. `lower` may be 0 and `upper` infinite.
    """

    lower: Any
    upper: Any
    guess: Any

    __repr__ = repr_with_values

    def __init__(self, lower: Any, upper: Any, guess: Any = None) -> None:
        at_zero = not is_traced(lower) and np.ndim(lower) == 0 and lower == 0
        low = 0.0 if at_zero else positive("FreeTime lower", lower)
        high = positive("FreeTime upper", upper, infinite=True)
        xp = library(low, high)
        if xp is np and low > high:
            raise ValueError(f"FreeTime lower ({low:g}) is over upper ({high:g}); swap them")
        if guess is None:
            bounded, near_one = (low > 0) & (high < math.inf), xp.maximum(1.0, 2 * low)
            mean = xp.sqrt(xp.where(bounded, low * high, 1.0))
            guess = xp.clip(xp.where(bounded, mean, xp.minimum(near_one, high / 2)), low, high)
        guess = positive("FreeTime guess", guess)
        if not is_traced((low, high, guess)) and not low <= guess <= high:
            raise ValueError(f"FreeTime guess {guess:g} must lie in [{low:g}, {high:g}]")
        self.lower, self.upper, self.guess = _scalar(low), _scalar(high), _scalar(guess)


class Constants(eqx.Module):
    """The constants of the convergence theorem (Nour, hypotheses H1 and H3).

    `M` bounds |f| and its Lipschitz constant, plus the speed of the set; 2·`eta` bounds the
    gradients of the active constraints from below; 2·`M_psi` is their Lipschitz constant.
    """

    M: float = eqx.field(static=True)
    eta: float = eqx.field(static=True)
    M_psi: float = eqx.field(static=True)

    def __init__(self, *, M: float, eta: float, M_psi: float) -> None:
        self.M = positive("Constants M", M)
        self.eta = positive("Constants eta", eta)
        self.M_psi = positive("Constants M_psi", M_psi)

    @property
    def least_gamma(self) -> float:
        """2Me/η, the least γ for which the theorem holds."""
        return 2 * self.M * math.e / self.eta


def _is_number_list(value: Any) -> bool:
    return (
        isinstance(value, list)
        and len(value) > 0
        and all(isinstance(item, numbers.Real) or _is_number_list(item) for item in value)
    )


def convert_params(params: Any, name: str = "params") -> Any:
    """Turn the numbers and lists of numbers in a pytree into float64 arrays.

    Arrays of integers stay so, since they may be indices. Other leaves stay as they are.
    """

    def convert(path: Any, leaf: Any) -> Any:
        number = isinstance(leaf, numbers.Real) and not isinstance(leaf, bool)
        if number or _is_number_list(leaf) or eqx.is_inexact_array(leaf):
            return real_array(name + jax.tree_util.keystr(path), leaf, infinite=True)
        return leaf

    return jax.tree.map_with_path(
        convert, params, is_leaf=lambda a: _is_number_list(a) or is_free(a)
    )


def _checked_start(x0: Any) -> Any:
    if isinstance(x0, list | tuple) and any(map(is_free, x0)):
        parts = [one if is_free(one) else Free(one, one, one) for one in x0]
        x0 = Free(*([getattr(one, key) for one in parts] for key in ("guess", "lower", "upper")))
    return x0.flattened("x0") if is_free(x0) else vector("x0", x0)


class Problem(eqx.Module):
    """An optimal control problem for a sweeping process. All arguments are keywords.

    Args:
        dynamics: f, `(t, x, u) -> (n,)`.
        x0: the start, `(n,)`, inside C(0); or a `Free`, which `solve` chooses.
        horizon: T, a number or a `FreeTime`.
        constraints: ψ, `(t, x) -> (r,)` or a scalar, feasible where ≤ 0; or a set from `sj.sets`.
        control_set: U. Left out, `u` is empty.
        terminal_cost: g, `(x) -> scalar`.
        running_cost: L, `(t, x, u) -> scalar`.
        terminal_equalities: `(x) -> (k,)`, to be 0 at T.
        terminal_inequalities: `(x) -> (k,)`, to be ≤ 0 at T.
        path_inequalities: `(t, x, u) -> (k,)`, to be ≤ 0 throughout. They exert no force.
        params: any pytree. When given, every function takes it as one more, last argument.
            `solve` chooses each leaf that is a `Free`.
        constants: the theorem's `Constants`, for its start x0^k and its least γ.
        mobility: E, the inverse of the metric in which the set pushes: a diagonal `(n,)`, a
            positive semidefinite `(n, n)`, or a function of `(t, x)` that gives one. If it is not
            symmetric, the reflection is oblique.
        inertia: M, `(k,)`, `(k, k)` or a function of `(t, x)`. The state then starts with k
            positions and their k velocities. Constraints bound the positions, and push the
            velocities through M⁻¹. `dynamics` is still the whole free motion.
        restitution: Newton's coefficient, one number or one for each constraint; 0 if left out.
        friction: a `Friction`, or a list of them.
        endpoint_cost, endpoint_equalities, endpoint_inequalities: like the terminal ones, as
            functions of `(x_start, x_end)`.
        project_start: let an x0 outside C(0) jump onto it, in the metric of the mobility.
        state_names, control_names, constraint_names: for figures, tables and messages.
    """

    dynamics: Function
    x0: Any
    horizon: Any
    constraints: Function | None
    control_set: ControlSet | None
    terminal_cost: Function | None
    running_cost: Function | None
    terminal_equalities: Function | None
    terminal_inequalities: Function | None
    path_inequalities: Function | None
    params: Any
    constants: Constants | None
    mobility: Any
    endpoint_cost: Function | None
    endpoint_equalities: Function | None
    endpoint_inequalities: Function | None
    inertia: Any
    restitution: Any
    friction: Friction | tuple[Friction, ...] | None
    project_start: bool = eqx.field(static=True)
    state_names: tuple[str, ...] | None = eqx.field(static=True)
    control_names: tuple[str, ...] | None = eqx.field(static=True)
    constraint_names: tuple[str, ...] | None = eqx.field(static=True)

    __getattribute__ = object.__getattribute__  # Equinox's own makes each method call slow

    __repr__ = repr_with_values

    def __init__(
        self,
        *,
        dynamics: Function,
        x0: Any,
        horizon: Any,
        constraints: Function | None = None,
        control_set: ControlSet | None = None,
        terminal_cost: Function | None = None,
        running_cost: Function | None = None,
        terminal_equalities: Function | None = None,
        terminal_inequalities: Function | None = None,
        path_inequalities: Function | None = None,
        params: Any = None,
        constants: Constants | None = None,
        mobility: Any = None,
        endpoint_cost: Function | None = None,
        endpoint_equalities: Function | None = None,
        endpoint_inequalities: Function | None = None,
        inertia: Any = None,
        restitution: Any = None,
        friction: Friction | Sequence[Friction] | None = None,
        project_start: bool = False,
        state_names: Sequence[str] | None = None,
        control_names: Sequence[str] | None = None,
        constraint_names: Sequence[str] | None = None,
    ) -> None:
        self.dynamics = dynamics
        self.x0 = _checked_start(x0)
        if is_free(horizon):
            horizon = FreeTime(horizon.lower.clip(0.0), horizon.upper, horizon.guess)
        free = isinstance(horizon, FreeTime)
        self.horizon = horizon if free else _scalar(positive("horizon", horizon))
        self.constraints = constraints
        self.control_set = control_set
        self.terminal_cost = terminal_cost
        self.running_cost = running_cost
        self.terminal_equalities = terminal_equalities
        self.terminal_inequalities = terminal_inequalities
        self.path_inequalities = path_inequalities
        self.params = convert_params(params)
        self.constants = constants
        self.mobility = checked_mobility(mobility, self.x0.shape[0])
        self.endpoint_cost = endpoint_cost
        self.endpoint_equalities = endpoint_equalities
        self.endpoint_inequalities = endpoint_inequalities
        self.inertia = checked_inertia(inertia, self.x0.shape[0])
        if inertia is not None:
            given = self.inertia, self.x0.shape[0], guessed(self.params)
            self.constraints = on_positions(constraints, *given)
        self.restitution = checked_restitution(restitution)
        self.friction = (
            friction if isinstance(friction, Friction) else frictions_of(friction) or None
        )
        if not isinstance(project_start, bool | np.bool_):
            raise TypeError(f"project_start must be True or False, got {project_start!r}")
        self.project_start = bool(project_start)
        self.state_names = checked_names("state_names", state_names)
        self.control_names = checked_names("control_names", control_names)
        self.constraint_names = checked_names("constraint_names", constraint_names)

    def __check_init__(self) -> None:
        if isinstance(self.control_set, Sphere):
            raise TypeError(
                "control_set is a ball from sj.sets, which is for the state. For the controls use "
                "sj.Ball(center, radius)."
            )
        if not isinstance(self.control_set, ControlSet | None):
            raise TypeError(
                "control_set must be sj.Box(lower, upper), sj.Ball, sj.Simplex or sj.Product, "
                f"got {self.control_set!r}"
            )
        if not isinstance(self.constants, Constants | None):
            raise TypeError(
                f"constants must be sj.Constants(M=, eta=, M_psi=), got {self.constants!r}"
            )
        whole("the length of x0", self.state_size, MAX_STATES)
        n, m, params = self.state_size, self.control_size, guessed(self.params)
        self._check_mechanics()
        for name, function in self.functions.items():
            if name == "friction" and function:
                check_friction(function, self.inertia, n, m, params)
            elif function is not None or name == "dynamics":
                check_function(name, function, n, m, params)
        self._check_names("state_names", n)
        self._check_names("control_names", m)
        if self.constraint_names is not None:
            count = constraint_count(self.constraints, n, m, params)
            self._check_names("constraint_names", count)

    def _check_mechanics(self) -> None:
        """Raise for arguments that mean nothing together."""
        if self.inertia is None and self.restitution is not None:
            raise ValueError("restitution needs inertia, as only a body with a mass can bounce")
        if self.inertia is not None and self.mobility is not None:
            raise ValueError("give either inertia or mobility. Under inertia the set pushes by M⁻¹")
        for one in frictions_of(self.friction):
            if one.limit is None and self.constraints is None:
                raise ValueError("Friction with a coefficient needs constraints. Give it a limit")
            if one.slip is None and not isinstance(self.constraints, Set):
                raise TypeError("Friction needs a slip, unless constraints is a set from sj.sets")

    def _check_names(self, argument: str, count: int) -> None:
        """Raise unless the list of names is left out, or has this length."""
        if (names := getattr(self, argument)) is not None and len(names) != count:
            what = argument.removesuffix("_names")
            raise ValueError(f"{argument} has {len(names)} names for {count} {what}s")

    @property
    def functions(self) -> dict[str, Any]:
        """The problem's functions by argument name, with None for those left out."""
        functions = {name: getattr(self, name) for name in SIGNATURES}
        functions |= {name: None for name in _MAY_BE_NUMBERS if not callable(functions[name])}
        if self.friction is not None:
            slip, frictions = getattr(self.constraints, "slip", None), frictions_of(self.friction)
            functions["friction"] = tuple(with_fields(a, slip=a.slip or slip) for a in frictions)
        return functions

    @property
    def state_size(self) -> int:
        """n."""
        return self.x0.shape[-1]

    @property
    def position_size(self) -> int:
        """How many states the set acts on: under inertia the positions, and else all."""
        return rate_size(self.inertia, self.state_size, 0, guessed(self.params))

    @property
    def control_size(self) -> int:
        """m."""
        return 0 if self.control_set is None else self.control_set.size

    @property
    def free_time(self) -> bool:
        """Whether the horizon is optimized."""
        return isinstance(self.horizon, FreeTime)

    @property
    def nominal_horizon(self) -> Any:
        """T, or its guess if it is free."""
        return self.horizon.guess if self.free_time else self.horizon

    def replace(self, **changes: Any) -> "Problem":
        """A copy with some arguments changed. New numbers of the same shape compile nothing."""
        return dataclasses.replace(self, **changes)
