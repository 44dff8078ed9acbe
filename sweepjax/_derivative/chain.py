"""The optimality conditions of a smoothed problem, and the tangent of their solution.

The problem is a chain of *links*: the start, each step, and the end. A link takes z = (s, v), and
gives the next s, a cost, and its constraints. s is x, what is *chosen* (a free T and the free
values), on a free grid the share of T before this interval, and what is *steered* (u, and on a free
grid the interval's share). The start's v is what is chosen, and that of an interval's first step is
what is steered. The constraints that hold with equality are frozen, so the conditions are smooth.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._contact.penalty import normal_cone
from .._core.derivatives import implicit
from .._integration.expansion import expand
from .._integration.integrators import IMPLICIT
from .._integration.laws import stepper_for
from .._integration.stepper import Stepper
from .._model.free import Ranges
from .._model.structure import Structure, System
from .._transcription.variables import LEAST_SPAN
from .kinks import curvature
from .linear import Conditions, Unknowns
from .onsets import Cells, Layer
from .peaks import Peaks

# In units in which a move across U changes the cost by about 1: the stiffness of a bound or a
# constraint that holds, and the curvature that a flat direction is given.
STIFF, _FLAT = 1e7, 1e-8


class Numbers(NamedTuple):
    """All in which an optimum can be differentiated."""

    problem: Any  # frozen
    ranges: Ranges | None
    gamma: Any  # of a schedule, or else infinite
    shares: Any  # if they are given


class Bounded(NamedTuple):
    """For each entry of a link's v."""

    units: Any  # the curvature that is typical of it
    forces: Any  # by which the cost presses it against its bounds


class Steps(NamedTuple):
    """With a row for each step."""

    ends: Any  # their positions
    live: Any  # the others only fill the arrays, and change nothing
    stages: Any
    peaks: Peaks
    bounded: Bounded
    kinks: Any  # see `kinks_along`


class Frame(NamedTuple):
    """What stays as it is when the numbers change."""

    layer: Layer
    shift: Any  # from x0, or from where it jumps to, to the start
    jumped: Any
    chosen: Bounded
    steps: Steps
    weights: Any  # of each link's constraints, and 0 for those that have room


def padded(array: Any, size: int) -> Array:
    """With zeros at the end of its last axis."""
    return jnp.pad(array, [(0, 0)] * (array.ndim - 1) + [(0, size - array.shape[-1])])


def _spring(v: Array, bounded: Bounded, project: Any) -> Array:
    """The cost of a stiff spring that keeps v within its bounds, against the force on it."""
    stiffness = STIFF * bounded.units
    pressed = v + bounded.forces / stiffness
    return (stiffness * (pressed - project(pressed)) ** 2).sum() / 2


class Chain:
    """The links of one problem."""

    def __init__(self, structure: Structure, cells: Cells, timed: bool, free: bool) -> None:
        self.structure, self.cells, self.intervals = structure, cells, cells.intervals
        self.timed, self.free, self.chosen = int(timed), int(free), timed + structure.k
        self.steered = structure.m + free
        self.cuts = np.cumsum([structure.n, self.chosen, free, self.steered])
        self.held = int(self.cuts[-1])
        self.size = self.held + max(self.chosen, self.steered, 1)
        self.rows = max(structure.lengths["path_inequalities"], structure.ends + free)
        self.step = jax.jit(self._step)  # it is traced once, for all its derivatives

    def system(self, numbers: Numbers, chosen: Array) -> System:
        """The problem's functions, with the free values."""
        values = chosen[self.timed :] if self.structure.k else None
        return System(self.structure, numbers.problem).at(values)

    def _stepper(self, numbers: Numbers, layer: Layer, chosen: Array) -> Stepper:
        return stepper_for(self.system(numbers, chosen), IMPLICIT, layer.on(numbers.gamma))

    def within(self, numbers: Numbers, chosen: Array) -> Array:
        """The nearest that may be chosen."""
        horizon = numbers.problem.horizon
        times = [jnp.clip(chosen[:1], horizon.lower, horizon.upper)] if self.timed else []
        values = [jnp.clip(chosen[self.timed :], *numbers.ranges)] if numbers.ranges else []
        return jnp.concatenate([chosen[:0], *times, *values])

    def steerable(self, numbers: Numbers, steered: Array) -> Array:
        """The nearest that may be steered."""
        u, share = jnp.split(steered, [self.structure.m])
        u = System(self.structure, numbers.problem).control_set.project(u)
        return jnp.append(u, jnp.maximum(share, 2 * LEAST_SPAN / self.intervals))

    def times(self, numbers: Numbers, ends: Array, chosen: Array, span: Array) -> Array:
        """Of a step's ends. On a free grid, `span` is the share before and of its interval."""
        index, shares = jnp.floor(ends[0]), ends / self.intervals
        if numbers.shares is not None:
            span = jnp.diff(
                lax.dynamic_slice_in_dim(numbers.shares, index.astype(int), 2), prepend=0.0
            )
        if span.size:
            shares = span[0] + span[1] * (ends - index)
        return shares * (chosen[0] if self.timed else numbers.problem.horizon)

    def _outputs(self, s: Array, cost: Array, rows: Array, unused: Array) -> Array:
        """Entries of v that a link does not use are drawn to 0."""
        cost += (unused**2).sum() / 2
        return jnp.concatenate([padded(s, self.held), cost[None], padded(rows, self.rows)])

    def _start(self, stepper: Stepper, frame: Frame) -> Array:
        x0, structure = stepper.system.problem.x0, self.structure
        if structure.r and not structure.floating:
            x0 = jnp.where(frame.jumped, stepper.settled(normal_cone(structure.penalties)), x0)
        return stepper.start(x0 + frame.shift)

    def _step(self, numbers: Numbers, layer: Layer, step: Steps, z: Array) -> Array:
        (x, chosen, passed, old, v), (n, m) = (
            jnp.split(z, self.cuts),
            (self.cuts[0], self.structure.m),
        )
        opens, new = step.live & (step.ends[0] % 1 == 0), v[: self.steered]
        steered, passed = jnp.where(opens, new, old), passed + opens * old[m:]
        stepper, u = self._stepper(numbers, layer, chosen), steered[:m]
        t0, t1 = self.times(numbers, step.ends, chosen, jnp.append(passed, steered[m:]))
        y0, path = stepper.system.lift(x), stepper.system.path
        bent = y0 + curvature(stepper.system, step.kinks, jnp.append(t0, x), u)
        y1 = jnp.where(step.live, stepper.replay(t0, t1, bent, u, step.stages), y0)
        spring = _spring(new, step.bounded, functools.partial(self.steerable, numbers))
        cost = y1[n:].sum() + jnp.where(opens, spring, (new**2).sum() / 2)
        s = jnp.concatenate([y1[:n], chosen, passed, steered])
        rows = step.peaks.value(path(t0, y0, u), path(t1, y1, u))
        return self._outputs(s, cost, rows, v[self.steered :])

    def _outer(self, numbers: Numbers, frame: Frame, last: Array, z: Array) -> Array:
        """The start, or the `last` link. They are one function, since both need x(0)."""
        x, earlier, passed, steered, v = jnp.split(z, self.cuts)
        new = v[: self.chosen]
        stepper = self._stepper(numbers, frame.layer, jnp.where(last, earlier, new))
        start, system = self._start(stepper, frame), stepper.system
        spring = _spring(new, frame.chosen, functools.partial(self.within, numbers))
        head = self._outputs(jnp.append(start, new), spring, z[:0], v[self.chosen :])
        y = system.lift(x)
        rows = jnp.append(system.terminal(start, y), passed + steered[self.structure.m :] - 1)
        return jnp.where(last, self._outputs(z[:0], system.cost(start, y), rows, v), head)

    def _over_links(self, use: Any, numbers: Numbers, frame: Frame, *rows: Array) -> Any:
        """`use(link, *row)` for each link, as a function of its z."""

        def outer(last: Any, *row: Array) -> Any:
            return use(functools.partial(self._outer, numbers, frame, last), *row)

        def inner(step: Steps, *row: Array) -> Any:
            return use(functools.partial(self.step, numbers, frame.layer, step), *row)

        ends = jax.vmap(outer)(np.arange(2) > 0, *(jnp.stack([a[0], a[-1]]) for a in rows))
        steps = jax.vmap(inner)(frame.steps, *(a[1:-1] for a in rows))
        return jax.tree.map(lambda a, b: jnp.concatenate([a[:1], b, a[1:]]), ends, steps)

    def _tangent(self, solution: tuple, inputs: tuple, differentiate: Any) -> tuple:
        """At an optimum only the Lagrangian's own change moves the cost: the envelope theorem."""
        (z, costates, multipliers, _), (numbers, frame), held = solution, inputs, self.held
        holds = frame.weights > 0
        seeds = jnp.hstack([costates, np.ones((len(z), 1)), multipliers])

        def pulled(link: Any, z: Array, seed: Array) -> tuple[Array, Array]:
            outputs, vjp = jax.vjp(link, z)
            return outputs, vjp(seed)[0]

        outputs, slopes = differentiate(
            lambda moved: self._over_links(pulled, moved[0], frame, z, seeds)
        )
        jacobians, hessians = self._over_links(expand, numbers, frame, z, seeds)
        units = [padded(own.units, self.size - held) for own in (frame.chosen, frame.steps.bounded)]
        flat = _FLAT * jnp.vstack([*units, 0 * units[0]])
        rows = jacobians[:, held + 1 :] * holds[..., None]
        conditions = Conditions(hessians, jacobians[:, :held], rows, frame.weights, flat)
        sides = Unknowns(-slopes, -outputs[:, :held], -outputs[:, held + 1 :] * holds)
        return *conditions.solve(sides), (seeds * outputs).sum()

    def moving(self, numbers: Numbers, frame: Frame, unknowns: Unknowns) -> tuple[Unknowns, Array]:
        """The conditions' solution and the change of its cost, as functions of the numbers."""
        *moved, cost = implicit(self._tangent, (*unknowns, jnp.zeros(())), (numbers, frame))
        return Unknowns(*moved), cost
