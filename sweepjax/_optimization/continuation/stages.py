"""From one minimization to the next: `posed` gives its task, and `advance` takes in its end.

First-order steps leap: the levels 10, 100 and 1000, one more on a coarse grid, and the top.
Newton's method follows the path of minima closely, as an interior-point method does, and so can
converge on a kink of the cost.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._compile.lanes import choose, unless
from ..._contact.cone import EXACT, Leeway
from ..._core.status import Status
from ..._transcription.objective import Subproblem, unsigned
from ..methods.method import BOTTOMLESS, Goal, Reached, Task
from .course import Course, Plan, Row, Rules, Updates, bias
from .multipliers import runs_away, update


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
    last = plan.final & (level >= plan.top) & (not course.place.duals.size)
    goal = Goal(jnp.maximum(tolerance, brief), floor, jnp.where(checking, 1, most), steps, last)
    barrier = (level < plan.barrier_below) & ~checking
    # `sub` brings the start x0^k of the level `until`. A lower one's lies further inside.
    further = bias(level) / bias(plan.until) * (sub.start - plan.x0)
    start = jnp.where(level < plan.until, plan.x0 + further, sub.start)
    last_step = jnp.maximum(jnp.sqrt(tolerance) / 10, EXACT.last_step)
    start = plan.x0 if sub.step_control else start
    return sub._replace(
        penalty=plan.forces.penalty(jnp.where(checking, np.inf, level), barrier),
        start=jnp.where(barrier | checking, plan.x0, start),
        duals=course.place.duals,
        weights=course.place.weights,
        leeway=Leeway(last_step, sub.leeway.buckling * ~opening),
    ), goal


def _next_level(rules: Rules, plan: Plan, course: Course, laborious: Array) -> tuple[Array, Array]:
    """The level after a stage, and Newton's ratio. No leap passes the firm level or the top."""
    level, ratio, top = course.place.level, course.ratio, plan.top
    if rules.steady:
        return rules.steady * level, ratio
    if rules.ratios:
        iterations = course.iterations - course.updates.since
        power = jnp.clip(rules.iterations / jnp.maximum(iterations, 1), 0.5, 2.0)
        most = jnp.where((iterations > 0) | (level < rules.firm), rules.ratios[1], rules.firm)
        ratio = jnp.clip(ratio**power, rules.ratios[0], most)
        higher = level * ratio
    else:
        nested = jnp.where(laborious, jnp.sqrt(rules.firm * top), top / rules.leap)
        after_firm = jnp.where(plan.nests & (level == rules.firm), nested, top)
        higher = jnp.where(level < rules.firm, level**2, after_firm)
        higher = jnp.maximum(higher, rules.leap * level)
    for stop in rules.firm, top:
        higher = jnp.where(level < stop, jnp.minimum(higher, stop), higher)
    return higher, ratio


def _stalls(rules: Rules, plan: Plan, course: Course, task: Task, reached: Reached) -> tuple:
    """Whether first-order steps fell short in a stage, and whether the next may make up for it."""
    size = jnp.maximum(jnp.minimum(plan.cost_scale, 1.0), jnp.abs(reached.cost))
    solved, left = course.code == 0, reached.gain / size
    # A stall that is already optimal, with a margin, is not worth a compilation.
    fine = course.converged | (left <= plan.tol / 2) & (not task.sub.duals.size)
    short = plan.may_hand_over & jnp.where(solved, ~fine, course.code == Status.INFEASIBLE.code)
    leads = solved & (course.place.level < plan.top) & bool(task.structure.penalties)
    return short, leads & (reached.evaluations < plan.patience) & (left <= rules.near_enough)


def _finish(rules: Rules, plan: Plan, course: Course, task: Task, reached: Reached) -> Course:
    """End a stage: raise the level, or turn back for Newton's method, or fail."""
    place, level, solved = course.place, course.place.level, course.code == 0
    short, recovers = _stalls(rules, plan, course, task, reached)
    stalled, swept = short & ~recovers, bool(task.structure.penalties)
    slow = course.iterations - course.updates.since > rules.laborious
    laborious = (level >= rules.firm) & (slow | ~course.converged)
    higher, ratio = _next_level(rules, plan, course, laborious)
    # First-order steps that stall may have lost a contact. With none they keep what they gained.
    back = choose(plan.given | solved & (not swept), place, course.anchor)
    heaviest = jnp.where(plan.given, np.inf, rules.handed_weight) * plan.unit_weights
    back = back._replace(weights=jnp.minimum(back.weights, heaviest))
    near = jnp.minimum(2 * level, rules.firm) if swept else higher
    checks = solved & ~stalled & ~laborious & (level < plan.until)
    stationarity = task.variables.stationarity(reached.decision, reached.gradient)
    near_top = course.converged & (rules.near_top * level >= plan.top) & bool(rules.ratios)
    work = course.iterations, course.evaluations
    return course._replace(
        place=choose(stalled, back, place._replace(level=jnp.where(solved, higher, level))),
        anchor=choose(short | ~solved, course.anchor, place._replace(level=near)),
        updates=Updates(since=course.iterations),
        row=Row(level, reached.cost, np.nan, np.nan, stationarity, *work),
        ratio=ratio,
        rounded=jnp.where(near_top, reached.value, course.rounded),
        checking=checks,
        stalled=stalled,
        ended=~checks,
    )


def _go_on(rules: Rules, plan: Plan, course: Course, task: Task, reached: Reached) -> Course:
    """Give the minimization its status, update the multipliers, and end the stage if they hold."""
    spent = (course.evaluations >= plan.budget) & ~(course.converged | reached.stalled)
    code = jnp.where(spent, Status.BUDGET_EXHAUSTED.code, 0)
    code = jnp.where(reached.value <= BOTTOMLESS, Status.DIVERGED.code, code)
    course, over = (
        course._replace(code=jnp.where(reached.code, reached.code, code)),
        jnp.array(True),
    )
    if task.sub.duals.size:
        course, over = update(rules, plan, course, task, reached)
    return unless(~over, course, lambda: _finish(rules, plan, course, task, reached))


def _take_in(rules: Rules, plan: Plan, course: Course, task: Task, reached: Reached) -> Course:
    """Count the work and move to the new decision, unless that ran away from its constraints."""
    place, opening, sound = course.place, course.opening, reached.code == 0
    course = course._replace(
        evaluations=course.evaluations + reached.evaluations,
        iterations=course.iterations + reached.iterations,
        converged=task.goal.met(reached.gain, reached.cost) & sound,
    )
    retry = ~opening & (bool(place.duals.size) and runs_away(rules, plan, course, reached))
    decision = choose(sound & ~retry, reached.decision, place.decision)
    weights = place.weights * jnp.where(retry, rules.weight_factor**2, 1.0)
    course = course._replace(
        place=place._replace(decision=decision, weights=weights),
        retries=course.retries + retry,
        forget=opening | retry,
        opening=False,
        ended=False,
    )
    return unless(course.forget, course, lambda: _go_on(rules, plan, course, task, reached))


def advance(rules: Rules, plan: Plan, course: Course, task: Task, reached: Reached) -> Course:
    """The course after a minimization of the task that `posed` gave.

    A check only completes the last stage's row, with what its controls give on the real process.
    """
    broken = unsigned(task.structure, reached.constraints).max(initial=0.0)
    cost, violation = choose(reached.code == 0, (reached.cost, broken), (np.nan, np.nan))
    row = course.row._replace(cost=cost, violation=violation)
    checked = course._replace(row=row, checking=False, stages=course.stages + 1)
    return unless(course.checking, checked, lambda: _take_in(rules, plan, course, task, reached))
