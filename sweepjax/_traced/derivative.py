"""The derivative of an optimum in the problem's numbers, by the implicit function theorem."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from .._compile.kernels import by_member
from .._contact.penalty import normal_cone
from .._core.derivatives import implicit
from .._integration.integrators import IMPLICIT
from .._integration.paths import Setup
from .._integration.sampling import samples_for
from .._integration.scan import scan_program
from .._model.structure import Model, Structure, System, pack
from .._optimization.driver.records import Settings
from .conditions import Chain, Frame, Numbers, Unknowns
from .smoothing import Optimum, Smoothed, extrapolated, smoothed_optima, substeps_for

# The smoothed optima must lead to the cost that was found, to this share or to ten times tol.
_SAME_COST = 1e-2


class Results(NamedTuple):
    """The parts of a solution that have derivatives."""

    controls: Any
    chosen: Any  # a free T, and the free values
    shares: Any  # of a free grid
    xs: Any
    cost: Any
    penalized_cost: Any
    terminal_multipliers: Any


def model_with(structure: Structure, numbers: Numbers) -> Model:
    """The model that has these numbers."""
    return Model(numbers.problem, structure, pack(numbers.problem), ranges=numbers.ranges)


def _undefined(where: Array, tangents: Any, results: Any) -> Any:
    """Zeros like `results`, or `where` there is no derivative, NaN if any tangent is not 0.

    So too for its transpose. A result that a loss leaves out then does that loss no harm.
    """

    def solve(_: Any, both: Array) -> Array:
        return jnp.full_like(both, jnp.where(where & (both != 0).any(), jnp.nan, 0.0))

    both, unravel = ravel_pytree((tangents, jax.tree.map(jnp.zeros_like, results)))
    return unravel(lax.custom_linear_solve(lambda both: both, both, solve, symmetric=True))[1]


def _moving(inputs: tuple) -> list[Array]:
    return [leaf for leaf in jax.tree.leaves(inputs[0]) if jnp.issubdtype(leaf.dtype, jnp.floating)]


def underived(results: Any, numbers: Numbers) -> Any:
    """Results that depend on the numbers but have no derivative. Theirs is NaN, and not 0."""
    leaves, tree = jax.tree.flatten(results)

    def tangents(solution: tuple, _: tuple, differentiate: Any) -> Any:
        return _undefined(jnp.array(True), differentiate(_moving), solution)

    return jax.tree.unflatten(tree, implicit(tangents, tuple(leaves), (numbers,)))


class _Rule:
    """The tangents of `Results`, for one structure and one set of options."""

    def __init__(self, structure: Structure, settings: Settings, timed: bool) -> None:
        self.structure, self.settings, free = structure, settings, isinstance(settings.grid, str)
        self.chain = Chain(structure, settings.intervals, substeps_for(settings), timed, free)

    def _smoothed(self, numbers: Numbers, optimum: Optimum) -> Smoothed:
        settings = (
            self.settings if numbers.shares is None else self.settings.quiet(grid=numbers.shares)
        )
        return smoothed_optima(model_with(self.structure, numbers), settings, optimum)

    def _under_one(self, numbers: Numbers, frame: Frame, unknowns: Unknowns) -> Results:
        """At an optimum, only the Lagrangian's own change moves the cost: the envelope theorem."""
        chain, moving = self.chain, self.chain.moving(numbers, frame, unknowns)

        def envelope(_: tuple, inputs: tuple, differentiate: Any) -> tuple:
            return (differentiate(lambda moved: chain.lagrangian(moved[0], *inputs[1:])[0]),)

        (cost,) = implicit(envelope, (jnp.zeros(()),), (numbers, frame, moving))
        xs, ends = (
            chain.lagrangian(numbers, frame, moving)[1],
            moving.multipliers[-1, : self.structure.ends],
        )
        return Results(*chain.decision(moving), xs, cost, cost, ends)

    def _simulated(self, numbers: Numbers, found: Results, moving: Results) -> Results:
        """The optimum of a schedule is not that of the real process, which is simulated with it."""
        structure, chain = self.structure, self.chain
        controls, chosen, shares = (
            a + (b - lax.stop_gradient(b)) for a, b in zip(found[:3], moving[:3], strict=True)
        )
        problem = (
            System(structure, numbers.problem)
            .at(chosen[chain.timed :] if structure.k else None)
            .problem
        )
        horizon, shares = (
            chosen[0] if chain.timed else problem.horizon,
            shares if chain.free else numbers.shares,
        )
        setup = Setup(normal_cone(structure.penalties), problem.x0, controls, horizon, shares)
        real = scan_program(structure, IMPLICIT, chain.substeps, True)(pack(problem), setup)
        return moving._replace(
            xs=real.xs[:: chain.substeps // samples_for(chain.intervals)], cost=real.cost
        )

    def __call__(self, solution: tuple, inputs: tuple, differentiate: Any) -> Results:
        found, (numbers, optimum, reached) = Results(*solution), lax.stop_gradient(inputs)
        if not self.structure.layout.complete:
            raise TypeError(
                "solve has no derivatives for a crowd with neighbour lists. Give "
                "Discs(sparse=False), or use sensitivity() of a plain solve for those of the cost."
            )
        stack = by_member(self._smoothed)(numbers, optimum)
        apart = jnp.abs(extrapolated(stack.reached.cost) - optimum.cost)
        same = apart <= max(_SAME_COST, 10 * self.settings.tol) * jnp.maximum(
            1.0, abs(optimum.cost)
        )
        sound = reached & stack.sound.all() & same
        frames = jax.vmap(self.chain.framed, (None, None, 0))(numbers, optimum, stack)

        def results(inputs: tuple) -> Results:
            # What is not sound may hold NaN, which must not reach a tangent that is 0.
            own = jax.tree.map(lambda a: jnp.where(sound, a, lax.stop_gradient(a)), inputs[0])
            stacked = jax.vmap(self._under_one, (None, 0, 0))(own, *frames)
            limit = jax.tree.map(extrapolated, stacked)
            return (
                self._simulated(own, found, limit)
                if self.settings.schedule and self.structure.r
                else limit
            )

        lost = _undefined(~sound, differentiate(_moving), found)
        return jax.tree.map(lambda a, b: jnp.where(sound, a, 0.0) + b, differentiate(results), lost)


def differentiable(
    structure: Structure,
    settings: Settings,
    found: Results,
    numbers: Numbers,
    optimum: Optimum,
    reached: Array,
) -> Results:
    """The results as functions of the numbers, with NaN slopes unless an optimum was `reached`."""
    rule = _Rule(structure, settings, numbers.problem.free_time)
    return Results(*implicit(rule, tuple(found), (numbers, optimum, reached)))
