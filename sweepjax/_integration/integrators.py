"""The three integrators. Each is a diffrax solver for MultiTerm(ODETerm(f), Cone)."""

import math
from collections.abc import Callable, Hashable
from typing import Any, ClassVar, NamedTuple

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._compile.lanes import choose
from .._contact.cone import Cone
from .._contact.stage import Stage, solve_stage, with_derivatives
from .._core.arguments import MAX_SUBSTEPS, positive, whole
from .._core.status import Status

# ARS(2,2,2) of Ascher, Ruuth and Spiteri (1997): the implicit diagonal, and f's first weight.
_DIAGONAL = 1 - math.sqrt(0.5)
_FIRST_WEIGHT = 1 - 1 / (2 * _DIAGONAL)


class Memory(NamedTuple):
    """What a step leaves behind: its stages if it is implicit, and a status code."""

    stages: Stage | None  # the two stages, stacked
    force: Array | None  # the cone's velocity at the end of the step
    multipliers: Array | None  # that make up the force
    code: Array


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

    def replay(self, terms: Any, t0: Any, t1: Any, y0: Array, args: Any, memory: Memory) -> Array:
        """The end of a step already taken, for differentiation. `memory` is what that step left."""
        return self.step(terms, t0, t1, y0, args, memory, False)[0]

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
    """A second-order, L-stable scheme that treats f explicitly and the penalty implicitly.

    Its work does not grow with γ, and at γ = ∞ it integrates the sweeping process itself.
    `substeps` fixes the number of equal steps in each control interval; None adapts the steps
    to the tolerance. Without a sweeping set it takes classical Runge-Kutta steps.
    """

    substeps: int | None = eqx.field(static=True)

    def __init__(self, substeps: int | None = None) -> None:
        self.substeps = (
            None if substeps is None else whole("Implicit substeps", substeps, MAX_SUBSTEPS)
        )

    def order(self, terms: Any) -> int:
        return 4 if _split(terms)[1] is None else 2

    def init(self, terms: Any, t0: Any, t1: Any, y0: Any, args: Any) -> Memory:
        cone = _split(terms)[1]
        if cone is None:
            return _explicit_memory()
        none = jnp.zeros(cone.structure.n)
        stage = Stage(none, jnp.zeros(cone.structure.rows), cone.no_neighbours())
        stages = jax.tree.map(lambda a: jnp.stack([a, a]), stage)
        return Memory(stages, none, stage.multipliers, jnp.asarray(0, int))

    def step(
        self, terms: Any, t0: Any, t1: Any, y0: Any, args: Any, solver_state: Any, made_jump: Any
    ) -> tuple[Any, Any, Any, Memory, Any]:
        drift, cone = _split(terms)
        if cone is None:
            return self._result(y0, *_runge_kutta(terms, t0, t1, y0, args), _explicit_memory())
        n, h = cone.structure.n, t1 - t0
        a, abrupt = _DIAGONAL * h, _is_abrupt(cone, t0, t1, y0)

        # The stages are a loop so that the Newton solve is traced and compiled once.
        def stage(carry: tuple, second: Array) -> tuple[tuple, tuple]:
            y, velocity, force, guess, code = carry
            before, velocity = velocity, drift.vf(jnp.where(second, t0 + a, t0), y, args)
            b = _known_part(second, y0, h, before, velocity, jnp.where(abrupt, 0.0, force))
            t = jnp.where(second, t1, t0 + a)
            solved, failure = solve_stage(cone, t, b[:n], a, guess._replace(x=b[:n] + a * force))
            x, multipliers = with_derivatives(cone, t, b[:n], a, solved)
            force = (x - b[:n]) / a
            carry = jnp.concatenate([x, b[n:]]), velocity, force, solved, jnp.maximum(code, failure)
            return carry, (Stage(x, multipliers, solved.near), velocity, force)

        last = jax.tree.map(lambda array: array[1], solver_state.stages)
        last = last._replace(multipliers=solver_state.multipliers)
        start = y0, jnp.zeros_like(y0), solver_state.force, last, jnp.asarray(0, int)
        (y1, _, force, _, code), (stages, velocities, forces) = lax.scan(
            stage, start, jnp.array([False, True])
        )
        # The end velocity and the last step's force show jumps that fall between the stages.
        turn = abs(velocities[1] - velocities[0]) + abs(drift.vf(t1, y1, args) - velocities[1])
        kick = abs(forces[1] - forces[0]) + jnp.where(made_jump, 0, abs(forces[0] - start[2]))
        bend = h / 8 * (turn + jnp.pad(kick, (0, y0.size - n)))
        # An impulse is no guess for the next step's force.
        kept = choose(abrupt, solver_state[1:3], (force, stages.multipliers[1]))
        return self._result(y0, y1, bend, Memory(stages, kept[0], kept[1], code))

    def replay(self, terms: Any, t0: Any, t1: Any, y0: Array, args: Any, memory: Memory) -> Array:
        drift, cone = _split(terms)
        if cone is None:
            return super().replay(terms, t0, t1, y0, args, memory)
        times, a = stage_times(t0, t1)

        def solved(index: int, b: Array) -> Array:
            stage = jax.tree.map(lambda array: array[index], memory.stages)
            return _replay_stage(cone, times[index], b, a, stage)

        return through_stages(drift, cone, (t0, t1), y0, args, solved)


def stage_times(t0: Array, t1: Array) -> tuple[tuple[Array, Array], Array]:
    """The times of the two implicit stages of a step, and their weight a."""
    a = _DIAGONAL * (t1 - t0)
    return (t0 + a, t1), a


def through_stages(
    drift: Any, cone: Cone, span: tuple, y0: Array, args: Any, solved: Callable[[int, Array], Array]
) -> Array:
    """The end of an implicit step, if `solved(index, b)` gives the x of each stage."""
    (t0, t1), (times, a) = span, stage_times(*span)
    n, abrupt = cone.structure.n, _is_abrupt(cone, t0, t1, y0)
    y, velocity, force = y0, jnp.zeros_like(y0), jnp.zeros(n)
    for index, t in enumerate([t0, times[0]]):
        before, velocity = velocity, drift.vf(t, y, args)
        b = _known_part(index == 1, y0, t1 - t0, before, velocity, jnp.where(abrupt, 0.0, force))
        x = solved(index, b[:n])
        y, force = jnp.concatenate([x, b[n:]]), (x - b[:n]) / a
    return y


IMPLICIT = Implicit()


@jax.jit
def _replay_stage(cone: Cone, t: Array, b: Array, a: Array, stage: Stage) -> Array:
    return with_derivatives(cone, t, b, a, stage)[0]


def _is_abrupt(cone: Cone, t0: Array, t1: Array, y0: Array) -> Array:
    """Whether the set may jump before a step's first stage.

    The second stage must then not carry the first one's force on, or the state would overshoot.
    """
    instant = t1 - t0 <= 1e-10 * t1  # steps get this short only at a jump or a switch
    if "constraints" not in cone.structure.switching:
        return instant
    cone, t0, t1, x = lax.stop_gradient((cone, t0, t1, y0[: cone.structure.n]))
    system = cone.system

    def lurches() -> Array:
        times = jnp.stack([t0, *stage_times(t0, t1)[0]])
        before, early, late = jax.vmap(system.constraints, (0, None))(times, x)
        return (early - before > 2 * _DIAGONAL * jnp.maximum(late - before, 0.0)).any()

    switched = jnp.not_equal(*(system.branches(t, ["constraints"]) for t in (t0, t1))).any()
    return instant | lax.cond(switched, lurches, lambda: jnp.array(False))


def _known_part(
    second: Any, y0: Array, h: Array, before: Array, velocity: Array, force: Array
) -> Array:
    """The point b of a stage, from the velocities and the force of the stage before."""
    weights = jnp.where(
        second,
        jnp.array([_FIRST_WEIGHT, 1 - _FIRST_WEIGHT, 1 - _DIAGONAL]),
        jnp.array([0.0, _DIAGONAL, 0.0]),
    )
    force = jnp.pad(force, (0, y0.size - force.size))
    return y0 + h * (weights[0] * before + weights[1] * velocity + weights[2] * force)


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
