"""The next γ, multipliers and weights, as one pure function: `advance`.

A *stage* solves one penalized problem by the augmented Lagrangian method (Birgin and Martínez,
2014): after each minimization the multipliers take their first-order update, and if the violation
has not fallen enough, the weights rise. Its *level* is γ in the problem's own scales. From stage to
stage the level rises to the *top*, where the penalty's own error may be under tol.

First-order steps leap: 10, 100, 1000, the top. Newton's method follows the path of minima closely,
as an interior-point method does, and so can converge on a kink of the cost.
"""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._compile.lanes import choose, unless
from .._contact.cone import EXACT, Leeway
from .._contact.penalty import Forces
from .._core.status import Status
from .._integration.decision import Decision
from .._model.structure import Structure
from .methods.method import BOTTOMLESS, Goal, Reached, Task
from .transcription.objective import Subproblem, residuals


@dataclasses.dataclass(frozen=True)
class Rules:
    """The constants of the continuation. These are the ones for first-order steps."""

    firm: float = 1e3  # the level from which the penalty no longer changes the basin
    share: float = 0.1  # of tol, which a stage at the top may leave ungained
    # A stage under the top only leads the way. It may leave a gain of leading/level^power, which
    # falls faster than the penalty's bias, and a violation of that bias, or else of layer/level.
    leading: float = 0.2
    power: float = 1.1
    layer: float | None = None
    least_floor: float = 0.0  # of the cost's scale near 0

    leap: float = 10.0  # the least factor by which the level rises
    steady: float | None = None  # the one factor for explicit steps, whose work grows with γ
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
    weight_factor: float = 10.0
    expected: float = 0.25  # what an update leaves of the violation if it works,
    stuck: float = 0.9  # and if it does not
    excused: float = 10.0  # times the penalty's bias: the violation that may be put down to it
    soft_raises: int = 3  # of the weights, in a stage that leads
    hopeless: float = 1e6  # a stuck violation whose penalty is this many times the cost's scale
    plunge: float = 10.0  # times its scale: a fall of the cost that only broken constraints explain
    most_updates: int = 40
    most_retries: int = 3  # after such a fall


RULES = Rules()


def rules_for(structure: Structure, newton: bool, implicit: bool) -> Rules:
    """Those for a method and an integrator."""
    rules = Rules(leading=2e-3, power=1.0, layer=0.1, least_floor=1e-2) if newton else RULES
    if not structure.r:
        return rules
    ratios, steady = (2.0, 5.0) if newton else None, None if implicit else 3.0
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
    retries: Any = 0
    excess: Any = np.inf  # of the violation, at the last update
    iterations: Any = 0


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
    ratio: Any = 2.0  # by which Newton's method last raised the level
    smoothed: Any = np.inf  # the last minimum to which it converged near the top
    converged: Any = False  # the last minimization did
    code: Any = 0  # the status of the last stage
    stalled: Any = False  # it calls for Newton's method
    ended: Any = False  # the loop cannot go on by itself


def _bias(level: Array) -> Array:
    """The penalty moves the path by about ln γ/γ."""
    return jnp.log(level) / level


def posed(rules: Rules, plan: Plan, course: Course, sub: Subproblem) -> tuple[Subproblem, Goal]:
    """The next objective and its goal. `sub` brings what does not change."""
    level, opening, checking = course.place.level, course.opening, course.checking
    loose = jnp.where(level < plan.top, rules.leading / level**rules.power, 0.0)
    tolerance = jnp.maximum(plan.tolerance, loose)
    # A loose tolerance stays relative as the cost nears 0, where weak slopes decide the basin.
    floor = plan.floor * jnp.clip(rules.share * plan.tol / tolerance, rules.least_floor, 1.0)
    most = jnp.minimum(plan.patience, plan.budget - course.evaluations)
    most = jnp.where(opening, jnp.minimum(most, rules.tanh_evaluations), most)
    # A small violation is worth no step to the cost alone, so an update asks for one.
    steps, brief = jnp.minimum(course.updates.count, 1), rules.tanh_tolerance * opening
    goal = Goal(jnp.maximum(tolerance, brief), floor, jnp.where(checking, 1, most), steps)
    barrier = (level < plan.barrier_below) & ~checking
    last_step = jnp.maximum(jnp.sqrt(tolerance) / 10, EXACT.last_step)
    return sub._replace(
        penalty=plan.forces.penalty(jnp.where(checking, np.inf, level), barrier),
        start=jnp.where(barrier | checking, plan.x0, sub.start),
        duals=course.place.duals,
        weights=course.place.weights,
        leeway=Leeway(last_step, sub.leeway.buckling * ~opening),
    ), goal


def _status(plan: Plan, course: Course, reached: Reached) -> Array:
    spent = (course.evaluations >= plan.budget) & ~course.converged
    code = jnp.where(spent, Status.BUDGET_EXHAUSTED.code, 0)
    code = jnp.where(reached.value <= BOTTOMLESS, Status.DIVERGED.code, code)
    return jnp.where(reached.code != 0, reached.code, code)


class _Violation(NamedTuple):
    """How far the end of a minimization is from feasible, in units of what its stage allows."""

    duals: Array  # after their update
    broken: Array  # the worst constraint
    excess: Array  # that, or what the violations buy if it is more
    penalty: Array  # their quadratic term
    excusable: Array  # the sweeping set's penalty alone could cause them


def _violation(rules: Rules, plan: Plan, level: Array, task: Task, reached: Reached) -> _Violation:
    sub, sizes, leads = task.sub, task.sub.units.constraints, level < plan.top
    left = residuals(task.structure, sub, reached.constraints)
    duals, slack = (
        sub.duals + sub.weights * left,
        rules.layer / level if rules.layer else _bias(level),
    )
    limits = jnp.maximum(plan.limits / 4, jnp.where(leads, slack, 0.0) * sizes)
    excused = jnp.where(plan.given | (not task.structure.r), 0.0, rules.excused * _bias(level))
    broken = (jnp.abs(left) / limits).max()
    # A violation also buys a lower cost, by its multiplier times its size.
    bought = jnp.abs((duals * left).sum()) / task.goal.scale(reached.cost) / (plan.tol / 2)
    excess = jnp.where(leads, broken, jnp.maximum(broken, bought))
    excusable = (jnp.abs(left) <= jnp.maximum(limits, excused * sizes)).all()
    return _Violation(duals, broken, excess, (sub.weights * left**2).sum(), excusable)


def _update(
    rules: Rules, plan: Plan, course: Course, task: Task, reached: Reached
) -> tuple[Course, Array]:
    """The multipliers and weights after a minimization, and whether the stage is over."""
    place, updates, goal = course.place, course.updates, task.goal
    violation, leads = _violation(rules, plan, place.level, task, reached), place.level < plan.top
    slow, stuck = (
        violation.excess > jnp.maximum(share * updates.excess, 1)
        for share in (rules.expected, rules.stuck)
    )
    # More updates may be of no use until γ has risen. One whose penalty is negligible lacks weight.
    excused, tired = violation.excusable & stuck, slow & (updates.raises == rules.soft_raises)
    settled = (violation.broken <= 1) | ~goal.met(violation.penalty, reached.cost)
    waits = jnp.where(leads, tired | excused & (updates.raises > 0), excused & settled)
    stays = waits | (course.code != 0) | (plan.may_hand_over & ~course.converged)
    heaviest = (place.weights / plan.unit_weights).max() > rules.heaviest
    crushing = (violation.penalty > rules.hopeless * plan.cost_scale) & ~violation.excusable
    hopeless, last = heaviest & slow | crushing & stuck, updates.count + 1 >= rules.most_updates
    holds = violation.excess <= 1
    infeasible = ~stays & ~holds & jnp.where(hopeless, violation.broken > 1, last & ~leads)
    raised = slow & ~stays & ~hopeless
    weights = place.weights * rules.weight_factor**raised
    return course._replace(
        place=place._replace(duals=jnp.where(stays, place.duals, violation.duals), weights=weights),
        updates=Updates(
            updates.count + 1, updates.raises + raised, 0, violation.excess, updates[4]
        ),
        code=jnp.where(infeasible, Status.INFEASIBLE.code, course.code),
    ), stays | holds | hopeless | last


def _runs_away(rules: Rules, plan: Plan, course: Course, reached: Reached) -> Array:
    """Whether it found no minimum, far from the constraints and far under every probe's cost.

    Birgin and Martínez call this greediness. It is begun again with heavier weights.
    """
    plunged = reached.cost < plan.least_cost - rules.plunge * plan.cost_scale
    lost = (reached.value <= BOTTOMLESS) | plunged & ~course.converged
    may_retry = (course.updates.retries < rules.most_retries) & (course.evaluations < plan.budget)
    return lost & may_retry & (reached.code == 0)


def _laborious(rules: Rules, course: Course) -> Array:
    hard = ~course.converged | (course.updates.iterations > rules.laborious)
    return hard & (course.place.level >= rules.firm)


def _next_level(rules: Rules, plan: Plan, course: Course) -> tuple[Array, Array]:
    """The level after a stage, and Newton's ratio. No leap passes the firm level or the top."""
    level, ratio, iterations, top = (
        course.place.level,
        course.ratio,
        course.updates.iterations,
        plan.top,
    )
    if rules.steady:
        return rules.steady * level, ratio
    if rules.ratios:
        power = jnp.clip(rules.iterations / jnp.maximum(iterations, 1), 0.5, 2.0)
        most = jnp.where((iterations > 0) | (level < rules.firm), rules.ratios[1], rules.firm)
        ratio = jnp.clip(ratio**power, rules.ratios[0], most)
        higher = level * ratio
    else:
        between = jnp.where(_laborious(rules, course), jnp.sqrt(rules.firm * top), top / rules.leap)
        firm = jnp.where(
            plan.nests & (level == rules.firm), jnp.maximum(between, rules.leap * level), top
        )
        higher = jnp.where(level < rules.firm, level * jnp.maximum(rules.leap, level), firm)
        higher = jnp.where(level < top, higher, rules.leap * level)
    for stop in rules.firm, top:
        higher = jnp.where(level < stop, jnp.minimum(higher, stop), higher)
    return higher, ratio


def _stalls(rules: Rules, plan: Plan, course: Course, task: Task, reached: Reached) -> tuple:
    """Whether first-order steps fell short in a stage, and whether the next may make up for it."""
    solved, left = course.code == 0, reached.gain / jnp.maximum(1.0, jnp.abs(reached.cost))
    # A stall that is already optimal, with a margin, is not worth a compilation.
    fine = course.converged | (left <= plan.tol / 2) & (not task.sub.duals.size)
    short = plan.may_hand_over & jnp.where(solved, ~fine, course.code == Status.INFEASIBLE.code)
    leads = (course.place.level < plan.top) & bool(task.structure.r)
    return short, solved & leads & (reached.evaluations < plan.patience) & (
        left <= rules.near_enough
    )


def _finish(rules: Rules, plan: Plan, course: Course, task: Task, reached: Reached) -> Course:
    """End a stage: raise the level, or turn back for Newton's method, or fail."""
    place, solved, swept = course.place, course.code == 0, bool(task.structure.r)
    short, recovers = _stalls(rules, plan, course, task, reached)
    stalled, (higher, ratio) = short & ~recovers, _next_level(rules, plan, course)
    # First-order steps that stall may have lost a contact. With none they keep what they gained.
    back = choose(plan.given | solved & (not swept), place, course.anchor)
    next_to = jnp.minimum(jnp.minimum(2 * place.level, higher), rules.firm) if swept else higher
    stationarity = task.variables.stationarity(reached.decision, reached.gradient)
    checks = solved & ~stalled & ~_laborious(rules, course) & (place.level < plan.until)
    near_top = course.converged & (rules.near_top * place.level >= plan.top) & bool(rules.ratios)
    return course._replace(
        place=choose(stalled, back, place._replace(level=jnp.where(solved, higher, place.level))),
        anchor=choose(short | ~solved, course.anchor, place._replace(level=next_to)),
        updates=Updates(),
        row=Row(
            place.level,
            reached.cost,
            np.nan,
            np.nan,
            stationarity,
            course.iterations,
            course.evaluations,
        ),
        ratio=ratio,
        smoothed=jnp.where(near_top, reached.value, course.smoothed),
        checking=checks,
        stalled=stalled,
        ended=~checks,
    )


def _checked(structure: Structure, course: Course, reached: Reached) -> Course:
    """Complete the last stage's row with what its controls give on the sweeping process."""
    equality = np.arange(reached.constraints.size) < structure.equalities
    broken = jnp.where(equality, jnp.abs(reached.constraints), reached.constraints).max(initial=0.0)
    cost, violation = choose(reached.code == 0, (reached.cost, broken), (np.nan, np.nan))
    row = course.row._replace(cost=cost, violation=violation)
    return course._replace(row=row, checking=False, stages=course.stages + 1)


def _go_on(rules: Rules, plan: Plan, course: Course, task: Task, reached: Reached) -> Course:
    course, over = course._replace(code=_status(plan, course, reached)), jnp.array(True)
    if task.sub.duals.size:
        course, over = _update(rules, plan, course, task, reached)
    return unless(~over, course, lambda: _finish(rules, plan, course, task, reached))


def _take_in(rules: Rules, plan: Plan, course: Course, task: Task, reached: Reached) -> Course:
    place, updates, opening = course.place, course.updates, course.opening
    course = course._replace(
        evaluations=course.evaluations + reached.evaluations,
        iterations=course.iterations + reached.iterations,
        converged=task.goal.met(reached.gain, reached.cost) & (reached.code == 0),
        code=0,
        stalled=False,
    )
    retry = ~opening & _runs_away(rules, plan, course, reached) if place.duals.size else np.False_
    place = place._replace(
        decision=choose(retry | (reached.code != 0), place.decision, reached.decision),
        weights=place.weights * jnp.where(retry, rules.weight_factor**2, 1.0),
    )
    updates = updates._replace(
        retries=updates.retries + retry, iterations=updates.iterations + reached.iterations
    )
    course = course._replace(
        place=place, updates=updates, ended=False, opening=False, forget=opening | retry
    )
    return unless(opening | retry, course, lambda: _go_on(rules, plan, course, task, reached))


def advance(rules: Rules, plan: Plan, course: Course, task: Task, reached: Reached) -> Course:
    """The course after a minimization of the task that `posed` gave."""
    checked = _checked(task.structure, course, reached)
    return unless(course.checking, checked, lambda: _take_in(rules, plan, course, task, reached))
