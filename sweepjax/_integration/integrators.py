"""The three integrators. Each is a diffrax solver for MultiTerm(ODETerm(f), Cone)."""

from collections.abc import Callable, Hashable
from typing import Any, ClassVar

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._contact.cone import Cone
from .._core.arguments import MAX_STEPS, MAX_SUBSTEPS, positive, whole
from .._core.status import Status
from .schemes import Memory, Step, first_memory


def _explicit_memory(code: Any = 0) -> Memory:
    return Memory(None, None, None, jnp.asarray(code, dtype=int))


def _runge_kutta(terms: Any, t0: Any, t1: Any, y0: Any, args: Any) -> tuple[Any, Any]:
    """The classical step, and how far the slope changed over it."""
    step = terms.contr(t0, t1)

    def shifted(weight: float, change: Any) -> Any:
        return jax.tree.map(lambda y, k: y + weight * k, y0, change)

    k1 = terms.vf_prod(t0, y0, args, step)
    k2 = terms.vf_prod((t0 + t1) / 2, shifted(0.5, k1), args, step)
    k3 = terms.vf_prod((t0 + t1) / 2, shifted(0.5, k2), args, step)
    k4 = terms.vf_prod(t1, shifted(1.0, k3), args, step)
    y1 = jax.tree.map(lambda y, a, b, c, d: y + (a + 2 * b + 2 * c + d) / 6, y0, k1, k2, k3, k4)
    return y1, jax.tree.map(lambda a, b, d: (abs(b - a) + abs(d - b)) / 8, k1, k2, k4)


class Integrator(diffrax.AbstractSolver):
    """What the three integrators share. Their error output is the bend of the step.

    The bend estimates how far the path strays from the straight line between its ends.
    """

    term_structure: ClassVar = diffrax.AbstractTerm
    interpolation_cls: ClassVar[Callable[..., Any]] = diffrax.LocalLinearInterpolation
    substeps: eqx.AbstractVar[int | None]
    __getattribute__ = object.__getattribute__  # Equinox's own makes each method call slow

    @property
    def key(self) -> Hashable:
        """What one step depends on. Integrators that differ only in `substeps` share code."""
        return type(self)

    def init(self, terms: Any, t0: Any, t1: Any, y0: Any, args: Any) -> Memory:
        return _explicit_memory()

    def func(self, terms: Any, t0: Any, y0: Any, args: Any) -> Any:
        return terms.vf(t0, y0, args)

    def replay(self, terms: Any, t0: Any, t1: Any, y0: Array, args: Any, stages: Any) -> Array:
        """The end of a step already taken, for differentiation. `stages` are from its memory."""
        return self.step(terms, t0, t1, y0, args, _explicit_memory(), False)[0]

    @staticmethod
    def _result(y0: Any, y1: Any, bend: Any, memory: Memory) -> tuple[Any, Any, Any, Memory, Any]:
        results = diffrax.RESULTS
        result = results.where(memory.code == 0, results.successful, results.nonlinear_divergence)
        return y1, bend, {"y0": y0, "y1": y1}, memory, result


class RK4(Integrator):
    """The classical Runge-Kutta method, with `substeps` equal steps in each control interval.

    It is explicit, so its step must shrink like 1/γ.
    """

    substeps: int = eqx.field(static=True)

    def __init__(self, substeps: int) -> None:
        self.substeps = whole("RK4 substeps", substeps, MAX_SUBSTEPS)

    def order(self, terms: Any) -> int:
        return 4

    def step(
        self, terms: Any, t0: Any, t1: Any, y0: Any, args: Any, solver_state: Any, made_jump: Any
    ) -> tuple[Any, Any, Any, Memory, Any]:
        return self._result(y0, *_runge_kutta(terms, t0, t1, y0, args), _explicit_memory())


def _split(terms: Any) -> tuple[Any, Cone | None]:
    """f and the cone, if the terms are a sweeping process's, and else the terms as they are."""
    parts = jax.tree.leaves(terms, is_leaf=lambda part: isinstance(part, diffrax.ODETerm | Cone))
    return (parts[0], parts[1]) if parts[1:] and isinstance(parts[1], Cone) else (terms, None)


class Implicit(Integrator):
    """The default integrator, for the sweeping process itself and for every γ.

    The real process of a small problem takes steps of fifth order that end on its events. A finite
    γ, a crowd and a stiff f take a second-order, L-stable scheme that is implicit in the penalty,
    so its work does not grow with γ. As a diffrax solver it is always that scheme, or without a
    sweeping set or a stiff f the classical Runge-Kutta method.

    Args:
        substeps: the number of equal steps in each control interval. None adapts the steps to the
            tolerance. Steps that end on events are also cut there, and where their error is gross.
        stiff: treat f implicitly in any case. Otherwise stiffness is detected, but under jit only
            on fixed steps, at the start, and if the problem's numbers are known.
        max_steps: the room for steps and jumps in `simulate` under jit, vmap or grad. By default
            that is twice the steps that the controls and `substeps` ask for, and 4,000 more, or
            1,000 more on fixed steps, which have this room for every 2,048 of them. Measured data
            add four for each sample. The second-order scheme has room for 65,536 more.
    """

    substeps: int | None = eqx.field(static=True)
    stiff: bool = eqx.field(static=True)
    max_steps: int | None = eqx.field(static=True, repr=False)

    def __init__(
        self, substeps: int | None = None, stiff: bool = False, max_steps: int | None = None
    ) -> None:
        self.max_steps = (
            None if max_steps is None else whole("Implicit max_steps", max_steps, MAX_STEPS)
        )
        self.substeps = (
            None if substeps is None else whole("Implicit substeps", substeps, MAX_SUBSTEPS)
        )
        if not isinstance(stiff, bool | np.bool_):
            raise TypeError(f"Implicit stiff must be True or False, got {stiff!r}")
        self.stiff = bool(stiff)

    def order(self, terms: Any) -> int:
        return 4 if _split(terms)[1] is None else 2

    def init(self, terms: Any, t0: Any, t1: Any, y0: Any, args: Any) -> Memory:
        cone = _split(terms)[1]
        return _explicit_memory() if cone is None else first_memory(cone)

    def step(
        self, terms: Any, t0: Any, t1: Any, y0: Any, args: Any, solver_state: Any, made_jump: Any
    ) -> tuple[Any, Any, Any, Memory, Any]:
        drift, cone = _split(terms)
        if cone is None:
            return self._result(y0, *_runge_kutta(terms, t0, t1, y0, args), _explicit_memory())
        return self._result(
            y0, *Step(drift, cone, (t0, t1), y0, args).take(solver_state, made_jump)
        )

    def replay(self, terms: Any, t0: Any, t1: Any, y0: Array, args: Any, stages: Any) -> Array:
        drift, cone = _split(terms)
        if cone is None:
            return super().replay(terms, t0, t1, y0, args, stages)
        return Step(drift, cone, (t0, t1), y0, args).replay(stages)


IMPLICIT = Implicit()


class Adaptive(Integrator):
    """Any adaptive diffrax solver (Tsit5 by default) under a PID controller, for finite γ.

    One step of this integrator is a whole `diffeqsolve` of at most `max_steps` steps. It never
    crosses the end of a control interval.
    """

    solver: diffrax.AbstractSolver
    rtol: float = eqx.field(static=True)
    atol: float = eqx.field(static=True)
    max_steps: int = eqx.field(static=True)
    substeps: None = eqx.field(static=True, repr=False)

    def __init__(
        self,
        solver: diffrax.AbstractSolver | None = None,
        rtol: float = 1e-10,
        atol: float = 1e-12,
        max_steps: int = 16384,
    ) -> None:
        self.solver = diffrax.Tsit5() if solver is None else solver
        if not isinstance(self.solver, diffrax.AbstractAdaptiveSolver):
            raise TypeError(
                "Adaptive solver must be a diffrax solver with an error estimate, such as "
                f"diffrax.Tsit5() or diffrax.Kvaerno5(), got {solver!r}"
            )
        self.substeps = None
        self.rtol = positive("Adaptive rtol", rtol)
        self.atol = positive("Adaptive atol", atol)
        self.max_steps = whole("Adaptive max_steps", max_steps, MAX_SUBSTEPS)

    @property
    def key(self) -> Hashable:
        leaves, structure = jax.tree.flatten(self)
        return structure, *(np.asarray(a).tobytes() if eqx.is_array(a) else a for a in leaves)

    def order(self, terms: Any) -> int | None:
        return self.solver.order(terms)

    def step(
        self, terms: Any, t0: Any, t1: Any, y0: Any, args: Any, solver_state: Any, made_jump: Any
    ) -> tuple[Any, Any, Any, Memory, Any]:
        drift, cone = _split(terms)
        h = t1 - t0
        limit = lax.stop_gradient(1e9 * (1 + jnp.abs(y0).max()))

        # A stiff mode that symmetry leaves at exactly 0 escapes the step size control, and then
        # overflows in the gradient. A dither of a few rounding errors keeps it in view.
        dither = lax.stop_gradient(1e-14 * jnp.abs(y0[: cone.structure.n]).max()) if cone else 0.0

        # Rejected trial steps land far outside the set. If they overflow, the value is still
        # right but the gradient is NaN, so the field is cut off where no accepted step goes.
        def field(share: Any, y: Array, args: Any) -> Array:
            t = t0 + share * h
            change = drift.vf_prod(t, y, args, drift.contr(t0, t1))  # negative, backward in time
            if cone is not None:
                shaken = y + dither * jnp.sin(1e6 * share + jnp.arange(y.size))
                change = change + h * cone.vf(t, shaken, args, cap=40.0)
            return jnp.clip(change, -limit, limit)

        # Where the force dies within a step, embedded estimates are about 100 times too small.
        rtol = max(self.rtol / 100, min(self.rtol, 1e-13)) if cone else self.rtol
        solution = diffrax.diffeqsolve(
            diffrax.ODETerm(field),
            self.solver,
            0.0,
            1.0,
            None,
            y0,
            args,
            stepsize_controller=diffrax.PIDController(rtol, self.atol),
            adjoint=diffrax.RecursiveCheckpointAdjoint(checkpoints=64),
            max_steps=self.max_steps,
            throw=False,
        )
        y1 = solution.ys[0]
        finished = solution.result == diffrax.RESULTS.successful
        code = jnp.where(finished, 0, Status.BUDGET_EXHAUSTED.code)
        bend = (abs(y1 - y0 - field(0.0, y0, args)) + abs(y1 - y0 - field(1.0, y1, args))) / 8
        return self._result(y0, y1, bend, _explicit_memory(code))
