"""The real process in one mode, as an ordinary differential equation.

The state with its running cost follows y' = drift − Σ z_j·effect_j. Each element j that can be held
has a force z_j, and `complementarity.py` finds them by keeping the rate of each held quantity at 0.
That quantity is the element's switching function, but for a constraint under inertia, where it is
ψ', and for a slip without inertia, where the sliding velocity is the rate itself.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from .._contact.linear import matvec
from .._contact.penalty import normal_cone
from .._contact.rows import nudge
from .._mechanics.terms import Drive, Mechanics, Slips
from .._model.comparisons import on_sides
from .._model.elements import switchable
from .._model.frozen import Frozen
from .._model.mechanics import frictions_of
from .._model.structure import System
from .._model.surfaces import resting_sides
from .complementarity import Complementarity, ForceVector, force_guards, solve
from .modes import Catalogue, Modes, held_functions

Time = Float[Array, ""]
State = Float[Array, " n"]
Augmented = Float[Array, " width"]  # y: the state, then the running cost so far if there is one
Control = Float[Array, " m"]

_FAR = 1e100  # stands for the switching function of a bound that is infinite
_ALIKE = 1e-9  # the relative difference within which a surface is that of a slip


class Readings(NamedTuple):
    """Functions of t and x, or their changes."""

    switching: Float[Array, " elements"]  # 0 for a slip without inertia
    held: ForceVector  # the quantities that forces can hold

    @classmethod
    def zeros(cls, catalogue: Catalogue) -> "Readings":
        """In NumPy."""
        return cls(np.zeros(catalogue.elements), np.zeros(catalogue.forces))  # type: ignore[arg-type]


class Linearized(NamedTuple):
    """The process near one point."""

    drift: Augmented
    readings: Readings
    change: Callable[[Time, State], Readings]  # of the readings, for a change of t and x
    effects: Float[Array, "forces width"]
    equations: Complementarity
    covered: Bool[Array, ""]  # false where a friction's bound jumps along a surface that is held


class Field(NamedTuple):
    """The right-hand side at one point, and all that is watched along a step."""

    velocity: Augmented
    drift: Augmented
    correction: Augmented  # one Newton step back to where the held quantities are 0
    reactions: Float[Array, " reactions"]  # the multipliers, then the forces of friction
    guards: Float[Array, " guards"]  # `of_state` says which are switching functions
    slopes: Float[Array, " guards"]  # in time, of those that are
    of_state: Bool[Array, " guards"]
    headings: Float[Array, " guards"]  # see `force_guards`
    readings: Readings  # before the correction
    compliances: ForceVector
    covered: Bool[Array, ""]


class Process:
    """A problem's functions inside compiled code, read as a system with modes.

    Its forces have the right derivatives up to this `order`. Those of its correction are right
    where the held quantities are 0, unless it is to be differentiated `anywhere`.
    """

    def __init__(self, system: System, order: int = 1, anywhere: bool = False) -> None:
        self.order, self.anywhere = order, anywhere
        self.system, self.structure = system, system.structure
        self.catalogue = Catalogue.of(self.structure)
        self.terms = Mechanics(self.structure, system.problem, normal_cone(0))
        self.n, self.positions = self.structure.n, self.structure.elements.positions

    @property
    def may_jump(self) -> bool:
        """Whether the state can jump, by an impact or with a set that does."""
        structure = self.structure
        follows_set = "constraints" in structure.switching and not structure.elements.mechanical
        return structure.has_impacts or follows_set

    def first_modes(self) -> Modes:
        """Every constraint and slip is held, until the state or its force shows otherwise."""
        catalogue, surfaces = self.catalogue, self.structure.elements.surfaces
        modes = 1.0 * (catalogue.is_kink | catalogue.is_equality)
        modes[catalogue.is_surface] = resting_sides(switchable(self.system.problem), surfaces)
        return jnp.asarray(modes)

    def _on_sides(self, t: Time, x: State, u: Control, modes: Modes) -> tuple[list[Array], Array]:
        """The results of `held_functions`, and the switching functions of surfaces and kinks."""
        catalogue, functions = self.catalogue, held_functions(self.system.problem)
        sides = jnp.where(modes[catalogue.reactions :] < 0, -1.0, 1.0)
        if not sides.size:
            return [self.system.apply(function, t, x, u) for function in functions], sides
        owners, count = np.array(catalogue.owners, int), len(sides) - catalogue.kink_entries
        signs = np.sign(owners)[:, None] * (np.abs(owners)[:, None] == 1 + np.arange(count))
        found = on_sides(
            functions,
            (t, x, u, *self.system.params),
            matvec(1.0 * signs, sides[:count]),
            sides[count:] if catalogue.kink_entries else None,
        )
        levels = [found.levels[k : k + 1] for k in (signs.argmax(0) if count else ())]
        return found.results, jnp.clip(jnp.concatenate([*levels, found.kink_levels]), -_FAR, _FAR)

    def drive(self, t: Time, x: State, u: Control, modes: Modes) -> Drive:
        """f, L and the bounds of friction in these modes. A held surface is read on its side +1."""
        return self.terms.drive_of(*self._on_sides(t, x, u, modes))

    def path_inequalities(
        self, t: Time, x: State, u: Control, modes: Modes
    ) -> Float[Array, " paths"]:
        """Their values in these modes."""
        if isinstance(self.system.problem.path_inequalities, Frozen):
            return self._on_sides(t, x, u, modes)[0][-1]
        return self.system.path(t, x, u)

    def readings(self, t: Time, x: State, u: Control, modes: Modes) -> Readings:
        """The switching functions and the quantities that forces can hold."""
        catalogue, k = self.catalogue, self.positions
        slips, closing = jnp.zeros(catalogue.slips), (psi := self.system.constraints(t, x))
        if not (k or catalogue.elements > catalogue.reactions):  # f need not be differentiable
            return Readings(*[jnp.concatenate([psi, slips])] * 2)
        drive = self.drive(t, x, u, modes)
        if k:
            slips = self.terms.slip(t, x, self.terms.rate_of(x))[:, 0]
            # ψ does not depend on the velocities, so the accelerations need not be computed.
            motion = jnp.concatenate([drive.drift[:k], jnp.zeros(k), drive.drift[2 * k : self.n]])
            closing = jax.jvp(self.system.constraints, (t, x), (jnp.ones(()), motion))[1]
        return Readings(
            switching=jnp.concatenate([psi, slips, drive.levels]),
            held=jnp.concatenate([closing, slips, drive.levels[: catalogue.surfaces]]),
        )

    def differentiated(
        self, t: Time, x: State, u: Control, modes: Modes
    ) -> tuple[Readings, Callable[[Time, State], Readings]]:
        """The readings, and the linear function that gives their change."""
        beside = nudge(x)  # off the tip of a norm, where there is no slope
        readings, slope = jax.linearize(lambda t, x: self.readings(t, x, u, modes), t, beside)
        back = slope(jnp.zeros(()), lax.stop_gradient(x - beside))
        readings = jax.tree.map(
            lambda a, b: a + lax.stop_gradient(jnp.nan_to_num(b)), readings, back
        )
        if self.positions or not self.catalogue.slips:
            return readings, slope
        slips, before = self.terms.slips(t, x), self.catalogue.constraints

        def change(dt: Time, dx: State) -> Readings:
            own, sliding = slope(dt, dx), matvec(slips.matrix[:, 0], dx) + dt * slips.offset[:, 0]
            return own._replace(held=own.held + jnp.pad(sliding, (before, self.catalogue.surfaces)))

        return readings, change

    def _across(self, t: Time, x: State, u: Control, modes: Modes, drive: Drive) -> Drive:
        """By how much the drive changes to the side −1 of each held surface, a row for each."""
        own = np.eye(self.catalogue.elements, dtype=bool)[self.catalogue.is_surface]

        def changes() -> Drive:
            others = jnp.where(own & (modes == 0), -1.0, modes)
            found = jax.vmap(self.drive, (None, None, None, 0))(t, x, u, others)
            return jax.tree.map(jnp.subtract, found, drive)

        none = jax.tree.map(lambda part: jnp.zeros((len(own), *part.shape)), drive)
        sliding = (own & (modes == 0)).any()
        return lax.cond(sliding, changes, lambda: none) if len(own) else none

    def _ties(self, t: Time, x: State, u: Control, modes: Modes, slips: Slips) -> Array:
        """±1 where a surface's g is a multiple of a sliding velocity, `(surfaces, slips)`."""
        t, x, u, (matrix, offset, _) = lax.stop_gradient((t, x, u, slips))
        matrix, offset, count = matrix[:, 0], offset[:, 0], self.catalogue.surfaces

        def levels(x: State) -> tuple[Array, Array]:
            return (found := self.drive(t, x, u, modes).levels[:count]), found

        slopes, values = lax.stop_gradient(jax.jacfwd(levels, has_aux=True)(nudge(x)))
        slopes, rate = self.terms.rate_of(slopes), self.terms.rate_of(x)
        ratios = matvec(matrix, slopes) / ((matrix**2).sum(1) + 1 / _FAR)
        apart = jnp.abs(values[:, None] - ratios * (matvec(matrix, rate) + offset))
        sizes = jnp.abs(ratios) * (matvec(jnp.abs(matrix), jnp.abs(rate)) + jnp.abs(offset))
        return jnp.where(apart <= _ALIKE * sizes + 1e-50, jnp.sign(ratios), 0.0)

    def _bounds(
        self, t: Time, x: State, u: Control, modes: Modes, slips: Slips, drive: Drive
    ) -> tuple[Float[Array, "2 slips"], Bool[Array, " surfaces"]]:
        """The bounds of friction against sliding back and ahead, and the surfaces that go with it.

        A bound such as `where(v > 0, a, b)` holds a body at rest by a or by b, as it is pulled.
        """
        catalogue, frictions = self.catalogue, frictions_of(self.system.problem.friction)
        if not (
            self.positions and catalogue.surfaces and any(callable(f.bound) for f in frictions)
        ):
            return jnp.stack([drive.bounds] * 2), jnp.zeros(catalogue.surfaces, bool)
        ties = jnp.sign(self._ties(t, x, u, modes, slips).sum(1))
        ahead = catalogue.padded(jnp.pad(ties, (catalogue.reactions, 0)))
        sides = jnp.where(ahead == 0, modes, np.array([[-1.0], [1.0]]) * ahead)
        return jax.vmap(self.drive, (None, None, None, 0))(t, x, u, sides).bounds, ties != 0

    def linearized(self, t: Time, y: Augmented, u: Control, modes: Modes) -> Linearized:
        """The effects of the forces at a point, and the equations that they must meet."""
        terms, x = self.terms, y[: self.n]
        drive, contacts, slips = self.drive(t, x, u, modes), terms.contacts(t, x), terms.slips(t, x)
        readings, change = self.differentiated(t, x, u, modes)
        moves = jnp.concatenate([contacts.moves, slips.moves[:, 0]])
        moves = jax.vmap(terms.change, (None, 0))(0.0, moves)
        across = self._across(t, x, u, modes, drive)
        bounds, tied = self._bounds(t, x, u, modes, slips, drive)
        effects = jnp.concatenate(
            [jnp.pad(moves, ((0, 0), (0, y.size - x.size))), across.drift / 2]
        )
        equations = Complementarity(
            matrix=jax.vmap(change, (None, 0))(jnp.zeros(()), effects[:, : self.n]).held.T,
            free_rates=change(jnp.ones(()), drive.drift[: self.n]).held,
            grips=terms.grips(bounds, contacts, slips),
            loads=terms.loads,
        )
        covered = ((across.bounds == 0) | tied[:, None]).all()
        return Linearized(drive.drift, readings, change, effects, equations, covered)

    def _correction(self, near: Linearized, response: Array) -> Augmented:
        """Under inertia the positions are corrected first, along the same directions."""
        k, offsets = self.positions, near.readings.held

        def undoing(offsets: ForceVector) -> ForceVector:
            forces = matvec(response, offsets)
            if self.anywhere:  # a pass of refinement brings the derivative that `response` lacks
                forces += matvec(response, offsets - matvec(near.equations.matrix, forces))
            return forces

        if not k:
            return -matvec(near.effects.T, undoing(offsets))
        count, reactions = self.catalogue.forces, slice(self.catalogue.reactions)
        depths = jnp.where(self.catalogue.is_constraint, near.readings.switching, 0.0)[:count]
        lift = -matvec(near.effects[reactions, k : 2 * k].T, undoing(depths)[reactions])
        lift = jnp.pad(lift, (0, near.drift.size - k))
        offsets += near.change(jnp.zeros(()), lift[: self.n]).held
        return lift - matvec(near.effects.T, undoing(offsets))

    def field(self, t: Time, y: Augmented, u: Control, modes: Modes) -> Field:
        """The right-hand side in these modes."""
        catalogue, none = self.catalogue, jnp.zeros(0)
        if catalogue.forces:
            near = self.linearized(t, y, u, modes)
            forces = solve(catalogue, near.equations, modes, self.order)
            drift, readings, change, covered = near.drift, near.readings, near.change, near.covered
            velocity = drift - matvec(near.effects.T, forces.values)
            correction = self._correction(near, forces.response)
            values, held, compliances = forces.values, forces.held, forces.compliances
            headings = force_guards(catalogue, forces, modes)
            loaded = catalogue.padded(jnp.pad(forces.acting, (catalogue.constraints, 0)))
        else:
            readings, change = self.differentiated(t, y[: self.n], u, modes)
            velocity = drift = self.drive(t, y[: self.n], u, modes).drift
            correction, covered, headings = 0 * y, jnp.array(True), jnp.zeros(catalogue.elements)
            values, held, compliances, loaded = none, none > 0, none, jnp.asarray(catalogue.is_slip)

        of_state = ~catalogue.padded(held) & ~(catalogue.is_slip & ~(loaded & bool(self.positions)))
        of_state = catalogue.by_guard(of_state, jnp.zeros_like(of_state))
        # The switching functions are read at the corrected point. One that is redundant with the
        # held quantities is then at 0, and does not show the error of the step.
        ways = jnp.stack([velocity, correction])[:, : self.n]
        slopes, corrections = jax.vmap(change)(jnp.array([1.0, 0.0]), ways).switching
        switching = readings.switching + jnp.where(jnp.isfinite(corrections), corrections, 0.0)
        signs = np.where(catalogue.is_slip, -1.0, 1.0)[: catalogue.reactions]
        return Field(
            velocity=velocity,
            drift=drift,
            correction=correction,
            reactions=values[: catalogue.reactions] * signs,
            guards=jnp.where(of_state, catalogue.by_guard(-modes * switching), headings),
            slopes=catalogue.by_guard(-modes * slopes),
            of_state=of_state,
            headings=headings,
            readings=readings,
            compliances=compliances,
            covered=covered,
        )
