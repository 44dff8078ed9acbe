"""The augmented Lagrangian method of Birgin and Martínez (2014).

After each minimization the multipliers take their first-order update. If the violation has not
fallen enough, the weights rise.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ..._core.status import Status
from ..._transcription.objective import residuals
from ..methods.method import BOTTOMLESS, Reached, Task
from .course import Course, Plan, Rules, Updates, bias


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
    duals = sub.duals + sub.weights * left
    slack = rules.layer / level if rules.layer else bias(level)
    limits = jnp.maximum(plan.limits / 4, jnp.where(leads, slack, 0.0) * sizes)
    excused = jnp.where(
        plan.given | (not task.structure.penalties), 0.0, rules.excused * bias(level)
    )
    broken = (jnp.abs(left) / limits).max()
    # A violation also buys a lower cost, by its multiplier times its size.
    bought = jnp.abs((duals * left).sum()) / task.goal.scale(reached.cost) / (plan.tol / 2)
    excess = jnp.where(leads, broken, jnp.maximum(broken, bought))
    excusable = (jnp.abs(left) <= jnp.maximum(limits, excused * sizes)).all()
    return _Violation(duals, broken, excess, (sub.weights * left**2).sum(), excusable)


def update(
    rules: Rules, plan: Plan, course: Course, task: Task, reached: Reached
) -> tuple[Course, Array]:
    """The multipliers and weights after a minimization, and whether the stage is over."""
    place, (count, raises, before, since) = course.place, course.updates
    violation, leads = _violation(rules, plan, place.level, task, reached), place.level < plan.top
    holds, last = violation.excess <= 1, count + 1 >= rules.most_updates
    slow = ~holds & (violation.excess > rules.expected * before)
    stuck = ~holds & (violation.excess > rules.stuck * before)

    # More updates may be of no use until γ has risen. One whose penalty is negligible lacks weight.
    excused, tired = violation.excusable & stuck, slow & (raises == rules.soft_raises)
    heavy = (violation.broken <= 1) | ~task.goal.met(violation.penalty, reached.cost)
    waits = jnp.where(leads, tired | excused & (raises > 0), excused & heavy)
    stays = waits | (course.code != 0) | (plan.may_hand_over & ~course.converged)

    heaviest = (place.weights / plan.unit_weights).max() > rules.heaviest
    crushing = (violation.penalty > rules.hopeless * plan.cost_scale) & ~violation.excusable
    hopeless = heaviest & slow | crushing & stuck
    infeasible = ~stays & ~holds & jnp.where(hopeless, violation.broken > 1, last & ~leads)
    raised = slow & ~stays & ~hopeless
    duals = jnp.where(stays, place.duals, violation.duals)
    return course._replace(
        place=place._replace(duals=duals, weights=place.weights * rules.weight_factor**raised),
        updates=Updates(count + 1, raises + raised, violation.excess, since),
        code=jnp.where(infeasible, Status.INFEASIBLE.code, course.code),
    ), stays | holds | hopeless | last


def runs_away(rules: Rules, plan: Plan, course: Course, reached: Reached) -> Array:
    """Whether it found no minimum, at a cost far under that of every probe.

    Far from its constraints a cost may have none, which Birgin and Martínez call greediness. The
    minimization is then begun again with heavier weights.
    """
    plunged = reached.cost < plan.least_cost - rules.plunge * plan.cost_scale
    lost = (reached.value <= BOTTOMLESS) | plunged & ~course.converged
    may_retry = (course.retries < rules.most_retries) & (course.evaluations < plan.budget)
    return lost & may_retry & (reached.code == 0)
