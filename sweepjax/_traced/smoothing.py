"""The optima of smoothed problems, from which a derivative is extrapolated.

On fixed steps the sweeping process itself has no useful second derivatives: they miss that the
time of a contact moves, and on a kink they do not exist. Under an exponential layer that a
contact takes a few steps to cross, they are right to the layer's width σ. The error is
a·σ + b·σ·ln σ and terms of second order, and the widths σ, 2σ and 4σ cancel both.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._compile.kernels import run_machine
from .._compile.lanes import like
from .._contact.penalty import Forces, Penalty, normal_cone
from .._integration.decision import Decision
from .._integration.feedback import Policy
from .._integration.grids import Grid
from .._integration.integrators import IMPLICIT
from .._integration.sampling import samples_for
from .._integration.shooting import Seeds
from .._model.structure import Model, Structure, System
from .._optimization.continuation.course import RULES, Course, Place, Plan, rules_for
from .._optimization.driver.records import Settings
from .._optimization.loop import Allowance, Inputs, Loop
from .._optimization.methods.method import Reached
from .._optimization.methods.newton import NEWTON
from .._transcription.objective import Subproblem
from .._transcription.scales import Scales
from .._transcription.variables import Room

_WIDTHS, _SHARES = np.array([4.0, 2.0, 1.0]), np.array([1.0, -4.0, 4.0])
_STEPS, _STEPS_RANGE = 0.5, (256, 4096)  # in all: the first over √tol, within the second
_LAYER = 1.0  # σ, over what the fastest contact closes in one step
_SLOWEST = 0.1  # of a constraint's fastest change: the least speed that a contact is given
_UNFELT = 100.0  # widths σ, at which a constraint that is never touched is kept
# Newton's method: the gain and the violation that it aims at, the gain that will do, its most
# evaluations for each width, and the factor on its first weights.
_GAIN, _VIOLATION, _ENOUGH, _EVALUATIONS, _HEAVY = 1e-11, 1e-8, 1e-6, 200, 1e3


class Optimum(NamedTuple):
    """What a solve found."""

    decision: Decision
    cost: Any  # that it minimized
    xs: Any  # as in `Sampled`
    gains: Any
    multipliers: Any
    weights: Any
    gamma: Any  # of a schedule, or else infinite
    x0: Any  # within C(0)
    start: Any  # of the problem that it minimized
    jumped: Any  # x0 was outside C(0)
    scales: Scales


class Smoothed(NamedTuple):
    """The optimum under one width."""

    added: Any  # to each ψ_i's softness,
    log_rates: Any  # with these gains,
    lead: Any  # and to the lead
    reached: Reached
    states: Any  # at the start of each interval
    seeds: Seeds
    sound: Any


def substeps_for(settings: Settings) -> int:
    """The steps in each interval: at least the solve's own, and with a node at each sample."""
    least = np.clip(_STEPS / math.sqrt(settings.tol), *_STEPS_RANGE) / settings.intervals
    each = math.lcm(samples_for(settings.intervals), 2)
    return each * math.ceil(max(least, settings.integrator.substeps or 1) / each)


def extrapolated(stack: Array) -> Array:
    """The limit of values that have one row for each width."""
    return stack[0] if len(stack) == 1 else jnp.tensordot(_SHARES, stack, 1)


def widened(
    structure: Structure, gamma: Array, added: Array, log_rates: Array, lead: Array
) -> Penalty:
    """The penalty of γ with a wider layer. Its width and its offset are linear in what is added."""
    own = Penalty.uniform(gamma, structure.penalties)
    softness = own.softness + added
    log_gain = (own.softness * own.log_gain + added * log_rates) / softness
    return Penalty(softness, log_gain, 0.0, 1 / gamma + lead)


def _layer(model: Model, optimum: Optimum, substeps: int) -> tuple[Array, Array, Array]:
    """What the narrowest layer adds to γ's own, the gains that put it at ψ = 0, and its lead."""
    (controls, horizon, shares, values), forces = optimum.decision, optimum.scales.forces
    system, count = System(model.structure, model.problem).at(values), len(controls)
    times = horizon * (np.linspace(0, 1, count + 1) if shares is None else shares)
    each, longest = samples_for(count), jnp.diff(times).max()

    def closing(t: Array, x: Array, u: Array) -> tuple[Array, Array]:
        velocity = system.apply(system.problem.dynamics, t, x, u)
        return jax.jvp(system.constraints, (t, x), (jnp.ones(()), velocity))

    ts = jnp.interp(np.arange(len(optimum.xs)) / each, np.arange(count + 1.0), times)
    us = jnp.repeat(controls, each, 0)
    both = (jnp.concatenate([a[:-1], a[1:]]) for a in (ts, optimum.xs))
    psi, rates = jnp.nan_to_num(jnp.array(jax.vmap(closing)(*both, jnp.tile(us, (2, 1)))))
    near = psi + 2 * longest / each * rates >= 0
    speeds = jnp.maximum((near * rates).max(0), _SLOWEST * jnp.abs(rates).max(0))
    speeds = jnp.maximum(speeds, _SLOWEST**3 * forces.swings / horizon)
    step, gaps = longest / substeps, -psi.max(0)
    widths = _LAYER * step * speeds
    widths = jnp.where(gaps > widths, jnp.minimum(widths, gaps / _UNFELT), widths)
    added = jnp.maximum(widths - 1 / optimum.gamma, 0.0)
    log_rates = forces.log_rates + jnp.log(speeds * forces.horizon / forces.swings)
    return added, log_rates, step * (added / widths).max()


def smoothed_optima(model: Model, settings: Settings, optimum: Optimum) -> Smoothed:
    """Newton's method takes the optimum to each width in turn. The results are stacked."""
    structure, scales, count, substeps = (
        model.structure,
        optimum.scales,
        settings.intervals,
        substeps_for(settings),
    )
    added, log_rates, lead = (
        _layer(model, optimum, substeps) if structure.r else (np.zeros(0), np.zeros(0), 1.0)
    )
    weights = jnp.maximum(optimum.weights, _HEAVY * RULES.first_weight * scales.unit_weights)
    grid = Grid(np.arange(count * substeps + 1) / substeps, count * substeps)
    room = Room.of(model, count, settings.grid, scales.reach)
    fixed = model.data, normal_cone(structure.penalties), optimum.start, grid
    sub = Subproblem(*fixed, optimum.multipliers, weights, room, scales.units)
    machine = Loop(NEWTON, rules_for(structure, True, True), IMPLICIT, structure).machine()

    def solve(carry: tuple, width: Array) -> tuple[tuple, Smoothed]:
        (place, state), layer = carry, (width * added, log_rates, width * lead)
        penalty = widened(structure, optimum.gamma, *layer)
        forces = Forces(penalty.softness, penalty.log_gain, penalty.softness, penalty.lead)
        aims = 0.0, _VIOLATION, _GAIN, _VIOLATION * scales.units.constraints
        plan = Plan(
            forces, *aims, scales.unit_weights, optimum.start, scales.cost, scales.least_cost
        )
        plan = plan._replace(
            floor=jnp.minimum(1.0, scales.cost),
            given=True,
            budget=_EVALUATIONS,
            patience=_EVALUATIONS,
        )
        inputs = Inputs(plan, sub, Course(place, place), state, Allowance(_EVALUATIONS))
        _, course, state, _, report, _ = run_machine(machine, inputs)
        reached = report.reached
        sound = (reached.code == 0) & (
            reached.gain <= _ENOUGH * jnp.maximum(1.0, abs(reached.cost))
        )
        after = like(carry, (course.place._replace(level=1.0), state))
        return after, Smoothed(*layer, reached, state.policy.states, state.seeds, sound)

    decision, state = optimum.decision, NEWTON.blank(structure, optimum.decision)
    states = optimum.xs[: -1 : samples_for(count)]
    policy = Policy(decision.controls, states, optimum.gains, *decision[1:])
    state = state._replace(policy=policy, reached=state.reached._replace(value=optimum.cost))
    first = Place(decision, optimum.multipliers, weights, 1.0), state
    return lax.scan(solve, like(first, first), _WIDTHS if structure.r else np.ones(1))[1]
