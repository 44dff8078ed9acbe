"""Where the continuation stands, what it is told, and its constants.

A *stage* solves one penalized problem, by one *minimization* for each estimate of the multipliers.
Its *level* is γ in the problem's own scales. From stage to stage the level rises to the *top*,
where the penalty's own error may be under tol.
"""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._contact.penalty import Forces
from ..._core.arguments import library
from ..._integration.decision import Decision
from ..._model.structure import Structure


@dataclasses.dataclass(frozen=True)
class Rules:
    """The constants of the continuation. These are the ones for first-order steps."""

    firm: float = 1e3  # the level from which the penalty no longer changes the basin
    share: float = 0.1  # of tol, which a stage at the top may leave ungained
    # A stage under the top only leads the way. It may leave a gain of leading/level^power, which
    # falls faster than the penalty's bias, and a violation of that bias, or else of layer/level.
    leading: float = 0.2
    power: float = 1.1
    layer: float = 0.0
    least_floor: float = 0.0  # of the cost's scale near 0

    leap: float = 10.0  # the least factor by which the level rises
    steady: float = 0.0  # the one factor for explicit steps, whose work grows with γ
    # After more iterations at the firm level, the next is halfway to the top, on a new grid.
    laborious: int = 15
    # Newton's ratio lies in this range, and aims at so many iterations in each stage: the
    # step-length control of predictor-corrector methods (Allgower and Georg, 1990).
    ratios: tuple[float, float] | None = None
    iterations: int = 6
    near_top: float = 30.0  # within this factor of the top, a level only rounds off kinks
    near_enough: float = 0.1  # the relative gain that a stall may leave to the next stage

    # tanh keeps the first steps off the boundary of U. Once it saturates it hides unfinished work.
    tanh_evaluations: int = 6
    tanh_tolerance: float = 1e-2

    # Weights are in units of the cost's scale over the square of each constraint's response.
    first_weight: float = 10.0
    heaviest: float = 1e10
    # First-order steps raise them whenever they fall short, so Newton's method gets at most this.
    handed_weight: float = 1e5
    weight_factor: float = 10.0
    expected: float = 0.25  # what an update leaves of the violation if it works,
    stuck: float = 0.9  # and if it does not
    excused: float = 10.0  # times the penalty's bias: the violation that may be put down to it
    soft_raises: int = 3  # of the weights, in a stage that leads
    hopeless: float = 1e6  # a stuck violation whose penalty is this many times the cost's scale
    plunge: float = 10.0  # times its scale: a fall of the cost that only broken constraints explain
    most_updates: int = 40
    most_retries: int = 3  # in a run, after such falls


RULES = Rules()


def rules_for(structure: Structure, newton: bool, implicit: bool) -> Rules:
    """Those for a method and an integrator."""
    rules = Rules(leading=2e-3, power=1.0, layer=0.1, least_floor=1e-2) if newton else RULES
    if not structure.penalties:
        return rules
    ratios, steady = (2.0, 5.0) if newton else None, 0.0 if implicit else 3.0
    return dataclasses.replace(rules, ratios=ratios, steady=steady)


class Plan(NamedTuple):
    """What stays as it is while the loop runs."""

    forces: Forces
    top: Any
    tol: Any
    tolerance: Any  # the gain that a stage at the top may leave
    limits: Any  # the violation of each constraint that counts as none
    unit_weights: Any
    x0: Any  # the start under a barrier or the cone
    cost_scale: Any = 1.0
    least_cost: Any = 0.0  # of the guess and the probes around it
    floor: Any = 1.0  # as in `Goal`
    barrier_below: Any = 0.0  # under this level the force is a barrier, else the exponential
    until: Any = 0.0  # the loop goes on by itself after a stage under this level
    given: Any = False  # the user gave γ, so the penalized problem is the one to solve
    final: Any = True  # no stage of a schedule follows the top
    budget: Any = 0  # evaluations in all,
    patience: Any = 0  # and in one minimization
    may_hand_over: Any = False  # Newton's method stands ready
    nests: Any = False  # a stage on a coarse grid comes between the firm one and the top


class Place(NamedTuple):
    """Where a stage begins or has got to."""

    decision: Decision
    duals: Any
    weights: Any
    level: Any


class Row(NamedTuple):
    """The end of a stage. `cost` and `violation` are NaN until the cone has been tried."""

    level: Any = np.nan
    penalized_cost: Any = np.nan
    cost: Any = np.nan
    violation: Any = np.nan
    stationarity: Any = np.nan
    iterations: Any = 0  # these two count from the start of the run
    evaluations: Any = 0


class Updates(NamedTuple):
    """How the stage under way has gone."""

    count: Any = 0
    raises: Any = 0
    excess: Any = np.inf  # of the violation, at the last update
    since: Any = 0  # the iterations of the run before this stage


class Course(NamedTuple):
    """All that the next minimization depends on, apart from the method's own state."""

    place: Place
    anchor: Place  # from where Newton's method would take over: before any stalls in a row
    opening: Any = False  # the next minimization is the brief one through tanh
    checking: Any = False  # it is one evaluation on the sweeping process, for `row`
    paused: Any = False  # it is under way
    forget: Any = False  # the method is to start it with no memory
    updates: Updates = Updates()
    row: Row = Row()
    stages: Any = 0  # those so far from which the loop went on by itself
    evaluations: Any = 0
    iterations: Any = 0
    retries: Any = 0  # of minimizations that ran away
    ratio: Any = 2.0  # by which Newton's method last raised the level
    rounded: Any = np.inf  # the last minimum to which it converged near the top
    converged: Any = False  # the last minimization did
    ended: Any = False  # the loop cannot go on by itself. Then these two tell of the last stage:
    code: Any = 0  # its status,
    stalled: Any = False  # and whether it calls for Newton's method


def bias(level: Array) -> Array:
    """The penalty moves the path by about ln γ/γ."""
    return jnp.log(level) / level


def remaining_gain(course: Course, gain: Any, cost: Any, allowed: Any) -> Any:
    """By the last model. On a kink too sharp for that, by the minimum of a rounder problem."""
    xp, rounder = library(gain), abs(cost - course.rounded) + RULES.share * allowed
    return xp.where(course.converged, gain, xp.fmin(gain, rounder))
