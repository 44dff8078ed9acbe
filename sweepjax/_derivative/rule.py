"""The parts of a solution as differentiable functions, with NaN slopes where they have none."""

from typing import Any, NamedTuple

import equinox as eqx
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
from .._model.structure import Model, Structure, pack
from .._optimization.driver.records import Settings
from .chain import Chain, Frame, Numbers
from .framing import Framing
from .linear import Unknowns
from .onsets import Cells, nodes_of
from .smoothing import Optimum, Smoothed, Smoother, extrapolated, needs_layer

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


class Rule:
    """The tangents of `Results`, for one structure and one set of options."""

    def __init__(self, structure: Structure, settings: Settings, timed: bool) -> None:
        self.structure, self.settings, free = structure, settings, isinstance(settings.grid, str)
        sizes = (
            settings.intervals,
            settings.tol,
            settings.integrator.substeps,
            needs_layer(structure),
            "constraints" in structure.cutting,
        )
        self.chain = Chain(structure, Cells.of(*sizes), timed, free)

    def _framed(self, numbers: Numbers, optimum: Optimum) -> tuple[Array, tuple]:
        """Whether the smoothed optima are sound and lead to this one, and their frames."""
        grid = self.settings.grid if numbers.shares is None else numbers.shares
        model, tol = model_with(self.structure, numbers), self.settings.tol
        stack = Smoother(model, self.chain.cells, grid, numbers.gamma, optimum).optima()
        apart = jnp.abs(extrapolated(stack.reached.cost) - optimum.cost)
        size = jnp.maximum(jnp.minimum(optimum.scales.cost, 1.0), abs(optimum.cost))
        same = apart <= max(_SAME_COST, 10 * tol) * size

        def framed(found: Smoothed) -> tuple:
            return nodes_of(found.cuts), *Framing(self.chain, numbers, optimum, found).framed()

        return stack.sound.all() & same, lax.map(framed, stack)

    def _under_one(
        self, numbers: Numbers, nodes: Array, frame: Frame, unknowns: Unknowns
    ) -> Results:
        chain, structure, each = self.chain, self.structure, self.chain.cells.each
        (z, _, multipliers), cost = chain.moving(numbers, frame, unknowns)
        xs = z[1 + nodes[:: each // samples_for(chain.intervals)], : structure.n]
        _, chosen, passed, steered, _ = jnp.split(z[1 + nodes[each::each]], chain.cuts, axis=1)
        controls, spans = jnp.split(steered, [structure.m], axis=1)
        shares = jnp.append(passed, passed[-1] + spans[-1])
        return Results(
            controls, chosen[0], shares, xs, cost, cost, multipliers[-1, : structure.ends]
        )

    def _limit(self, numbers: Numbers, frames: tuple) -> Results:
        stacked = jax.vmap(self._under_one, (None, 0, 0, 0))(numbers, *frames)
        return jax.tree.map(extrapolated, stacked)

    def slopes(self, numbers: Numbers, optimum: Optimum) -> Numbers:
        """Those of the cost that was minimized."""
        sound, frames = self._framed(numbers, optimum)
        slopes = eqx.filter_grad(lambda own: self._limit(own, frames).cost)(numbers)
        return jax.tree.map(lambda slope: jnp.where(sound, slope, jnp.nan), slopes)

    def _simulated(self, numbers: Numbers, found: Results, moving: Results) -> Results:
        """The optimum of a schedule is not that of the real process, which is simulated with it."""
        structure, chain, each = self.structure, self.chain, self.chain.cells.each
        controls, chosen, shares = (
            a + (b - lax.stop_gradient(b)) for a, b in zip(found[:3], moving[:3], strict=True)
        )
        problem, shares = (
            chain.system(numbers, chosen).problem,
            shares if chain.free else numbers.shares,
        )
        horizon = chosen[0] if chain.timed else problem.horizon
        setup = Setup(normal_cone(structure.penalties), problem.x0, controls, horizon, shares)
        real = scan_program(structure, IMPLICIT, each, True)(pack(problem), setup)
        return moving._replace(xs=real.xs[:: each // samples_for(chain.intervals)], cost=real.cost)

    def __call__(self, solution: tuple, inputs: tuple, differentiate: Any) -> Results:
        found, (numbers, optimum, reached) = Results(*solution), lax.stop_gradient(inputs)
        if not self.structure.layout.complete:
            raise TypeError(
                "solve has no derivatives for a crowd with neighbour lists. Give "
                "Discs(sparse=False), or use sensitivity() of a plain solve for those of the cost."
            )
        sound, frames = by_member(self._framed)(numbers, optimum)
        sound &= reached

        def results(inputs: tuple) -> Results:
            # What is not sound may hold NaN, which must not reach a tangent that is 0.
            own = jax.tree.map(lambda a: jnp.where(sound, a, lax.stop_gradient(a)), inputs[0])
            limit, penalized = (
                self._limit(own, frames),
                self.settings.schedule and self.structure.penalties,
            )
            return self._simulated(own, found, limit) if penalized else limit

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
    rule = Rule(structure, settings, numbers.problem.free_time)
    return Results(*implicit(rule, tuple(found), (numbers, optimum, reached)))
