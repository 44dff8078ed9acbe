"""The optima of two smoothed problems, from which a derivative is extrapolated.

On fixed steps the sweeping process itself has no useful second derivatives: they miss that the
time of a contact moves, and on a kink they do not exist. Under an exponential layer that the steps
resolve, they are right to the layer's width σ. The widths σ and 2σ cancel that error.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._compile.kernels import Packed, fused, run_machine
from .._compile.lanes import choose, like, over_lanes, read, write
from .._contact.penalty import Forces, normal_cone
from .._integration.decision import Clock, Decision
from .._integration.events import Timeline
from .._integration.feedback import Policy
from .._integration.grids import Grid
from .._integration.integrators import IMPLICIT
from .._integration.laws import stepper_for
from .._integration.shooting import Seeds
from .._model.structure import Model, Structure, System
from .._optimization.continuation.course import RULES, Course, Place, Plan, rules_for
from .._optimization.loop import Allowance, Inputs, Loop
from .._optimization.methods.method import Reached
from .._optimization.methods.newton import NEWTON, State
from .._transcription.objective import Subproblem
from .._transcription.scales import Scales
from .._transcription.variables import Room
from .onsets import WIDTHS, Cells, Layer, near_onsets, nodes_of, resolved

# Newton's method: the gain and the violation that it aims at, the gain that will do, its most
# evaluations for each width, and the factor on its first weights.
_GAIN, _VIOLATION, _ENOUGH, _EVALUATIONS, _HEAVY = 1e-14, 1e-8, 1e-6, 200, 1e3
_RAMP_LEVEL = 1e5  # whose ramp holds an event on a control time
_MOST_GRIDS = 5  # that are made while an onset moves out of its short steps


class Optimum(NamedTuple):
    """What a solve found."""

    decision: Decision
    cost: Any  # that it minimized
    states: Any  # at the start of each interval
    gains: Any
    multipliers: Any
    weights: Any
    x0: Any  # within C(0)
    start: Any  # of the problem that it minimized
    scales: Scales


class Smoothed(NamedTuple):
    """The optimum under one layer."""

    layer: Layer
    edges: Any  # of the cells,
    cuts: Any  # and the steps in each
    reached: Reached
    seeds: Seeds
    xs: Any  # at the nodes
    stages: Any  # of the steps
    sound: Any


def needs_layer(structure: Structure) -> bool:
    """Steps that end on their events have the right derivatives as they are."""
    return structure.r > 0 and not structure.has_events


def extrapolated(stack: Array) -> Array:
    """The limit of values that have one row for each width."""
    return stack[0] if len(stack) == 1 else 2 * stack[1] - stack[0]


class _Pass(NamedTuple):
    """What one minimization hands to the next."""

    width: Any  # its number in `WIDTHS`, or −1 for the solve's own optimum
    grids: Any
    layer: Layer  # the thinnest
    edges: Any
    cuts: Any
    place: Place
    state: State
    found: Any  # `Smoothed`, with a row for each width


class Smoother:
    """Newton's method takes an optimum to each width in turn."""

    def __init__(self, model: Model, cells: Cells, grid: Any, gamma: Any, optimum: Optimum) -> None:
        self.model, self.structure, self.cells = model, model.structure, cells
        self.gamma, self.optimum, self.scales = gamma, optimum, optimum.scales
        self.room = Room.of(model, cells.intervals, grid, self.scales.reach)
        self.widths = WIDTHS if needs_layer(self.structure) else np.ones(1)

    def _layer(self, now: _Pass) -> Layer:
        return now.layer.times(read(jnp.asarray(self.widths), jnp.maximum(now.width, 0)))

    def _system(self, policy: Policy) -> System:
        return System(self.structure, self.model.problem).at(policy.values)

    def _walk(self, layer: Layer, grid: Grid, policy: Policy) -> tuple[Array, Any]:
        """The states and the stages. Each interval starts from the policy's own state."""
        stepper = stepper_for(self._system(policy), IMPLICIT, layer.on(self.gamma))
        clock, n = Clock(policy.horizon, self.cells.intervals, policy.shares), self.structure.n

        def step(number: Array, carry: tuple) -> tuple:
            y, memory, xs, stages = carry
            ends = lax.dynamic_slice_in_dim(grid.positions, jnp.minimum(number, grid.steps - 1), 2)
            index = ends[0].astype(int)
            y = jnp.where(ends[0] == index, policy.pin(index, y), y)
            t0, t1 = clock.during(index).time_at(ends)
            y1, _, memory = stepper.step(t0, t1, y, read(policy.controls, index), memory)
            xs = lax.dynamic_update_slice_in_dim(xs, jnp.stack([y, y1])[:, :n], number, 0)
            return y1, memory, xs, write(stages, number, memory.stages)

        y0, most = stepper.system.lift(policy.states[0]), self.cells.steps
        memory = stepper.init(y0)
        stages = jax.tree.map(lambda a: jnp.zeros((most, *a.shape), a.dtype), memory.stages)
        first = y0, memory, jnp.zeros((most + 1, n)), stages
        return lax.fori_loop(0, over_lanes(grid.steps), step, first)[2:]

    def _inputs(self, now: _Pass) -> Inputs:
        structure, scales, start = self.structure, self.scales, self.optimum.start
        penalty, place = self._layer(now).on(self.gamma), now.place
        never = np.full(structure.penalties, np.inf)
        forces = Forces(penalty.softness, penalty.log_gain, penalty.softness, penalty.lead, never)
        forces = forces._replace(ramp=penalty.ramp)
        aims = 0.0, _VIOLATION, _GAIN, _VIOLATION * scales.units.constraints
        plan = Plan(forces, *aims, scales.unit_weights, start, scales.cost, scales.least_cost)
        plan = plan._replace(budget=_EVALUATIONS, patience=_EVALUATIONS)
        plan = plan._replace(floor=jnp.minimum(1.0, scales.cost), given=True)
        grid = self.cells.grid(now.edges, now.cuts)
        fixed = self.model.data, normal_cone(structure.penalties), start, grid
        sub = Subproblem(*fixed, place.duals, place.weights, self.room, scales.units)
        return Inputs(plan, sub, Course(place, place), now.state, Allowance(_EVALUATIONS))

    def _minimized(self, before: Packed) -> Packed:
        def taken() -> _Pass:
            now, (_, course, state, *_) = before.opened(), end.opened()
            return like(now, now._replace(place=course.place._replace(level=1.0), state=state))

        loop = Loop(NEWTON, rules_for(self.structure, True, True), IMPLICIT, self.structure)
        end = run_machine(loop.machine(), lambda: self._inputs(before.opened()))
        return fused(taken)

    def _regridded(self, now: _Pass, xs: Array) -> tuple[_Pass, Array]:
        """With a new layer and grid if the path needs them, and whether it does."""
        policy, cells = now.state.policy, self.cells
        shares = np.linspace(0, 1, cells.intervals + 1) if policy.shares is None else policy.shares
        ts = policy.horizon * jnp.interp(now.edges, np.arange(cells.intervals + 1.0), shares)
        psi = jax.vmap(self._system(policy).constraints)(ts, xs[nodes_of(now.cuts)])
        needed = near_onsets(psi, now.layer.softness + 1 / self.gamma, 0) & (cells.cuts > 1)
        stale = (now.width < 0) | (now.width == 0) & (needed & (now.cuts == 1)).any()
        usual = policy.horizon * jnp.diff(shares).max() / cells.each
        durations = jnp.minimum(jnp.diff(ts), usual)
        layer, cuts = resolved(cells, psi, self.gamma, self.scales.forces, durations)
        # A contact that closes along a tangent has no onset to resolve.
        stale &= (now.width < 0) | (cuts > 1).any()
        new = now._replace(layer=layer, cuts=cuts, grids=now.grids + 1)
        return choose(stale, new, now), stale

    def _found(self, now: _Pass) -> Smoothed:
        layer, state, reached = self._layer(now), now.state, now.state.reached
        path = self._walk(layer, self.cells.grid(now.edges, now.cuts), state.policy)
        enough = _ENOUGH * jnp.maximum(jnp.minimum(self.scales.cost, 1.0), abs(reached.cost))
        sound = (reached.code == 0) & (reached.gain <= enough)
        return Smoothed(layer, now.edges, now.cuts, reached, state.seeds, *path, sound)

    def _reviewed(self, now: _Pass) -> _Pass:
        found, stale = self.found(now._replace(found=None)), jnp.array(False)
        if needs_layer(self.structure):
            now, stale = self._regridded(now, found.xs)
        again = stale & (now.grids <= _MOST_GRIDS)
        found = found._replace(sound=found.sound & ~stale)
        found = write(now.found, jnp.maximum(now.width, 0), found)
        return now._replace(width=jnp.where(again, 0, now.width + 1), found=found)

    def _going(self, now: Packed) -> Array:
        return now.opened().width < len(self.widths)

    def _next(self, before: Packed) -> Packed:
        now = fused(lambda: like(old := before.opened(), self._reviewed(old)))
        return lax.cond(self._going(now), self._minimized, lambda same: same, now)

    def _edges(self) -> Array:
        (intervals, each, *_), system = self.cells, System(self.structure, self.model.problem)
        line = Timeline.of(system, self.optimum.decision, intervals)
        return line.snapped(jnp.asarray(np.arange(self.cells.total + 1) / each), jnp.array(each))

    def _first(self) -> _Pass:
        optimum, decision, none = (
            self.optimum,
            self.optimum.decision,
            np.zeros(self.structure.penalties),
        )
        state = NEWTON.blank(self.structure, decision)
        policy = Policy(decision.controls, optimum.states, optimum.gains, *decision[1:])
        state = state._replace(policy=policy, reached=state.reached._replace(value=optimum.cost))
        least = _HEAVY * RULES.first_weight * self.scales.unit_weights
        place = Place(decision, optimum.multipliers, jnp.maximum(optimum.weights, least), 1.0)
        lead = 0.0 if needs_layer(self.structure) else 1.0
        layer = Layer(none, none, lead, self.scales.forces.ramp / _RAMP_LEVEL)
        first = _Pass(
            -1, 0, layer, self._edges(), np.ones(self.cells.total, int), place, state, None
        )
        first, self.found = like(first, first), jax.jit(self._found)
        shapes, count = jax.eval_shape(self.found, first), len(self.widths)
        found = jax.tree.map(lambda a: jnp.zeros((count, *a.shape), a.dtype), shapes)
        return first._replace(found=found)

    def optima(self) -> Smoothed:
        """With a row for each width."""
        return lax.while_loop(self._going, self._next, fused(self._first)).opened().found
