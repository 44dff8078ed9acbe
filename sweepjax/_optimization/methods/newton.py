"""Newton's method over the control intervals, with closed-loop rollouts.

This is the feasibility-perturbed SQP method of Tenny, Wright and Rawlings (2004). Each iteration
minimizes a quadratic model over U, and searches along that step with rollouts that apply the
model's feedback gains. Those keep an unstable path near the one that the model predicts.
Levenberg-Marquardt damping keeps the step where the model holds.

If feedback alone loses the last path under a new penalty or grid, steps of multiple shooting
*restore* it first: each interval starts from its old state, and the model closes the defects.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._compile.lanes import choose, unless
from ..._contact.linear import matvec
from ..._core.status import Status
from ..._integration.adjoint import PEAKS_PER_INTERVAL
from ..._integration.decision import Decision
from ..._integration.feedback import Policy
from ..._integration.integrators import Adaptive, Integrator
from ..._integration.shooting import Rollout, Seeds, Shot, roll
from ..._integration.witnesses import WITNESSES
from ..._model.structure import Structure
from ..._transcription.objective import merit, updated_duals
from ..._transcription.variables import shares_of
from .method import BOTTOMLESS, Method, Reached, Task
from .quadratic import LocalModel, Step
from .riccati import Hinges, minimize, no_move

# The work of a step grows with the cube of the first, and memory with the second.
_MOST_VARIABLES, _MOST_NUMBERS = 48, 2**26
_FIRST_DAMPING, _DAMPING_FACTOR = 1.0, 4.0  # at 1, a step across U must gain about the cost itself
# Shares of the model's decrease: Armijo's, and one after which the damping is cut.
_SUFFICIENT, _GOOD = 0.05, 0.5
_BACKTRACKS, _SHRINKING = 8, 0.4
_OVERFLOWING = 1e100  # a value or a derivative whose products are no longer finite
# Of the cost. A stall this near the minimum takes the model's multipliers, as short steps leave
# its own far behind.
_NEAR = 1e-5
_STALL_WINDOW = 10  # iterations that together must gain more than is negligible
_MODEL_ACCURACY = 0.01  # of a negligible gain
# A path is lost if its value has risen by this share of the cost. So many steps try to restore it.
_LOST, _RESTORATIONS = 0.1, 6


class Newton(eqx.Module):
    """Second-order steps from the first stage on, each by a Riccati recursion over the intervals.

    The default optimizer hands over to this one when it needs to. Choose it for a problem that is
    known to be unstable, badly conditioned or full of contacts that open and close.
    """


def obstacle(structure: Structure, integrator: Integrator, intervals: int) -> str | None:
    """Why Newton's method cannot take this problem, or None if it can."""
    size = structure.n + structure.m + structure.k
    rows = size + PEAKS_PER_INTERVAL * WITNESSES * structure.lengths["path_inequalities"]
    if not structure.layout.complete:
        return "it takes no neighbour lists; give Discs(sparse=False)"
    if size > _MOST_VARIABLES or intervals * rows * size > _MOST_NUMBERS:
        return (
            f"the problem is too large; it takes up to {_MOST_VARIABLES} states, controls and "
            "free values"
        )
    if isinstance(integrator, Adaptive):
        return "it needs Implicit or RK4 as the integrator"
    return None if structure.m or structure.k else "the problem has no control"


class State(NamedTuple):
    """The best path with its gains and multipliers, and the search for the next."""

    reached: Reached
    policy: Policy
    seeds: Seeds
    step: Step
    trial: Policy  # what is rolled out next
    damping: Any = _FIRST_DAMPING
    lost: Any = np.nan  # the value over which the path counts as lost
    recent: Any = np.full(_STALL_WINDOW, np.inf)  # the values before the last iterations
    share: Any = 0.0  # of the step, in the trial
    tries: Any = 0
    expands: Any = True  # the trial is differentiated, and while `restoring` also pinned
    restoring: Any = False
    searching: Any = False  # the trial belongs to a line search
    lowered: Any = False  # the damping had to fall before the step promised anything
    stopped: Any = False


class _Point(NamedTuple):
    rollout: Rollout
    seeds: Seeds
    constraints: Array
    value: Array  # infinite where the rollout failed


def _blank(structure: Structure, decision: Decision) -> State:
    (rows, m), n = decision.controls.shape, structure.n
    paths = structure.lengths["path_inequalities"]
    states, gains = np.zeros((rows, n)), np.zeros((rows, m, n))
    witnesses = np.zeros((rows, PEAKS_PER_INTERVAL, WITNESSES, paths))
    seeds = Seeds(states, witnesses, np.zeros(structure.ends))
    policy = Policy(decision.controls, states, gains, *decision[1:])
    spans = None if decision.shares is None else np.zeros(rows)
    step = Step(decision.controls, states, 0.0, np.zeros(structure.k), spans, gains, seeds, 0.0)
    return State(Reached.blank(structure, decision), policy, seeds, step, policy)


def _init(task: Task, state: State, decision: Decision, forget: Array) -> State:
    value = jnp.where(forget, np.nan, state.reached.value)
    gains = jnp.where(forget, 0.0, state.policy.gains)
    policy = Policy(decision.controls, state.policy.states, gains, *decision[1:])
    reached = state.reached._replace(value=np.inf, gain=np.inf, evaluations=0, iterations=0)
    seeds = choose(forget, Seeds(0.0, 0.0, 0.0), state.seeds)
    damping, lost = jnp.where(forget, _FIRST_DAMPING, state.damping), _LOST * task.goal.scale(value)
    return State(reached, policy, seeds, state.step, policy, damping, value + lost)


def _evaluate(task: Task, state: State) -> tuple[_Point, Array]:
    sub, share = task.sub, state.share * state.searching
    between = jax.tree.map(lambda a, b: a + share * (b - a), state.seeds, state.step.seeds)
    seeds, pinned = choose(share > 0, between, state.seeds), state.restoring & state.expands
    fixed = sub.data, sub.penalty, sub.leeway, sub.start, sub.grid
    shot = Shot(*fixed, state.trial, seeds, state.expands, pinned)
    rollout = roll(task.integrator, task.structure, shot)
    constraints = jnp.append(rollout.terminal, rollout.witnesses.max(2))
    value = merit(task.structure, sub, rollout.cost, constraints)
    slopes = sum(part.sum() for part in (*rollout.intervals, *rollout.end))
    size = jnp.abs(value + jnp.where(state.expands, slopes, 0.0))
    value = jnp.where((rollout.code == 0) & (size < _OVERFLOWING), value, np.inf)
    return _Point(rollout, seeds, constraints, value), rollout.code


def _gentle_hinges(task: Task, model: LocalModel, point: _Point) -> Hinges:
    """Inequalities that push as hard as the real ones, but are not stiff.

    The real ones' gains would hold each active inequality exactly, with controls so large that they
    serve only the smallest errors.
    """
    sub, scale = task.sub, task.goal.scale(point.rollout.cost)
    weights = jnp.minimum(sub.weights, scale / sub.units.constraints**2)
    pushes = sub.duals + sub.weights * point.constraints
    return model.hinges(jnp.where(pushes > 0, pushes - weights * point.constraints, 0.0), weights)


def _propose(
    task: Task, point: _Point, decision: Decision, damping: Array, forced: Array, final: Array
) -> tuple[Step, Array, Array]:
    """A step, its damping, and a bound on its gain.

    Unless the step is `forced`, the damping falls until that gain is worth having. A step that is
    `final`, or not worth taking, gets gains that track the path.
    """
    goal, cost = task.goal, point.rollout.cost
    unit = jnp.maximum(goal.scale(cost), jnp.abs(point.value - cost))
    units = jnp.maximum(task.sub.units.states, jnp.ptp(point.rollout.states, axis=0))
    model = LocalModel(task, point.rollout, decision, units, unit)
    # Damping of this size hides no more than a negligible gain, even in a step across U.
    least, quadratic = goal.negligible(cost) / unit, model.quadratic
    stiff = bool(quadratic.hinges.values.size)
    gentle = _gentle_hinges(task, model, point) if stiff else quadratic.hinges

    def solve(carry: tuple) -> tuple:
        _, tracks, damping, before = carry
        convex = quadratic.convex + damping / task.rows * np.eye(quadratic.convex.shape[1])
        hinges = choose(tracks, gentle, quadratic.hinges)
        changes = {"convex": convex, "hinges": hinges, "negligible": _MODEL_ACCURACY * least}
        found = minimize(quadratic._replace(**changes))
        met = ~tracks & ~forced & (found.decrease + found.gap <= least)
        lower = met & (damping > least)
        found = choose(tracks, before._replace(gains=found.gains), found)
        tracks = ~tracks & ~lower & (met | final) & stiff
        damping = jnp.where(lower, jnp.maximum(damping / _DAMPING_FACTOR**2, least), damping)
        return lower | tracks, tracks, damping, found

    first = jnp.array(True), jnp.array(False), jnp.maximum(damping, least), no_move(quadratic)
    *_, damping, found = lax.while_loop(lambda carry: carry[0], solve, first)
    return model.step(found), damping, unit * (found.decrease + found.gap)


def _moved(task: Task, base: Policy, step: Step, share: Array) -> Policy:
    values, shares = base.values, base.shares
    values = None if values is None else values + share * step.values
    if shares is not None:
        spans = task.rows * jnp.diff(shares) + share * step.spans
        shares = choose(step.spans.any(), shares_of(jnp.clip(spans, *task.sub.room.spans)), shares)
    moved = Decision(base.controls, base.horizon * jnp.exp(share * step.clock), shares, values)
    controls, states = base.controls + share * step.controls, base.states + share * step.states
    return Policy(controls, states, step.gains, *task.variables.within(moved)[1:])


def _reached(task: Task, point: _Point, policy: Policy, seeds: Seeds, before: Reached) -> Reached:
    """The record of a point. Its gradient is that of the Lagrangian with these multipliers."""
    rollout, structure, timed = point.rollout, task.structure, task.variables.problem.free_time
    n, witnesses = structure.n, seeds.witnesses.reshape(task.rows, seeds.witnesses[0].size)
    weights = jnp.hstack([seeds.costates, np.ones((task.rows, 1)), witnesses])
    rows = matvec(rollout.intervals.jacobian.mT, weights)
    values = rows[:, n + timed :][:, : structure.k].sum(0)
    values += matvec(rollout.start_jacobian.T, rows[0, :n])
    values += matvec(rollout.end.jacobian[:, n:].T, jnp.append(1.0, seeds.terminal))
    gradient = before.gradient._replace(
        controls=rows[:, rows.shape[1] - structure.m :],
        horizon=rows[:, n : n + timed].sum() / policy.horizon,
        values=None if policy.values is None else values,
    )
    multipliers = updated_duals(structure, task.sub, point.constraints)
    found = point.value, rollout.cost, point.constraints, 0, np.inf, gradient, rollout.adjoints
    work = {"evaluations": before.evaluations, "iterations": before.iterations}
    return Reached(Decision.of(policy), *found, multipliers, **work)


def _next_damping(state: State, gained: Array) -> Array:
    """Levenberg and Marquardt's rule, by the share of the step that the search took."""
    good = (state.share == 1) & (gained > _GOOD * state.step.decrease)
    rises = 1.0 * (state.share < _SHRINKING) + (state.share < _SHRINKING**4)
    return state.damping * _DAMPING_FACTOR ** jnp.where(good, -1.0, rises * state.searching)


def _iterate(task: Task, state: State, point: _Point, rolled: Policy) -> State:
    """Model the objective around a differentiated rollout, and stop or begin to search."""
    goal, before, pinned, cost = task.goal, state.reached, state.restoring, point.rollout.cost
    damping = _next_damping(state, state.recent[-1] - point.value)
    iterations = before.iterations + state.searching
    # If the damping had to be lowered to promise anything, raising it leads nowhere.
    stuck = state.searching & (state.share == 0) & state.lowered
    slow = goal.met(state.recent[0] - point.value, cost) | (point.value <= BOTTOMLESS)
    ends = ~pinned & (stuck | slow | (before.evaluations >= goal.evaluations))
    forced, final = pinned | (iterations < goal.steps) & ~ends, ends & (iterations == 0)
    # Only the undamped model says what is left to gain.
    asked = jnp.where(pinned, jnp.maximum(damping, _FIRST_DAMPING), damping * ~ends)
    step, used, gain = _propose(task, point, Decision.of(rolled), asked, forced, final)
    converged = goal.met(gain, cost) & ~forced
    stopped = ends | converged
    seeds = choose(
        converged | final | ends & (gain <= _NEAR * goal.scale(cost)), step.seeds, point.seeds
    )
    gains = jnp.where(converged | final, step.gains, rolled.gains)
    reached = _reached(task, point, rolled, seeds, before._replace(iterations=iterations))
    exact = jnp.append(seeds.terminal, seeds.witnesses.sum(2))
    reached = reached._replace(
        gain=jnp.where(stopped, gain, np.inf),
        multipliers=jnp.where(converged, exact, reached.multipliers),
    )
    share, recent = 1.0 * (step.decrease > 0), jnp.append(state.recent[1:], point.value)
    last = (share == 0) | (before.evaluations + 1 >= goal.evaluations)
    kept = reached, rolled._replace(gains=gains), seeds, step, rolled
    damping, search = jnp.where(stopped, damping, used), (share, 0, last, False, True)
    searches = State(*kept, damping, np.nan, recent, *search, used < asked, stopped)
    restores = state._replace(step=step, trial=rolled, share=1.0, expands=False)
    return choose(pinned, restores, searches)


def _backtrack(task: Task, state: State, sufficient: Array) -> State:
    """Differentiate a trial that gained, or try a shorter step. A search may end where it began."""
    again = sufficient & ~state.expands
    one_left = state.reached.evaluations + 1 >= task.goal.evaluations
    last = one_left | (state.tries + 1 >= _BACKTRACKS)
    share = jnp.where(again, state.share, _SHRINKING * state.share * ~last)
    return state._replace(share=share, tries=state.tries + 1, expands=again | last)


def _restore(task: Task, state: State, point: _Point, rolled: Policy) -> State:
    """Keep the best path that was rolled out, and pin the next rollout while it is still lost."""
    pinned, reached = state.restoring & state.expands, state.reached
    better = ~pinned & (point.value < reached.value)
    policy, value = choose(better, (rolled, point.value), (state.policy, reached.value))
    near = ~better & (value < state.lost + task.goal.scale(state.lost))
    room = (state.tries < _RESTORATIONS) & (reached.evaluations + 2 < task.goal.evaluations)
    goes_on = ~pinned & (value > state.lost) & ~near & room
    return state._replace(
        reached=reached._replace(value=value),
        policy=policy,
        trial=choose(goes_on, state.trial, policy),
        lost=jnp.where(goes_on, state.lost, np.nan),
        share=0.0,
        tries=state.tries + 1,
        expands=True,
        restoring=goes_on,
    )


def _step(task: Task, state: State, point: _Point) -> State:
    """Iterate from a rollout that is good and differentiated. After any other, try again."""
    reached, rollout = state.reached, point.rollout
    state = state._replace(reached=reached._replace(evaluations=reached.evaluations + 1))
    spent = state.reached.evaluations >= task.goal.evaluations
    rolled = state.trial._replace(controls=rollout.controls, states=rollout.states)
    sound, pinned = point.value < np.inf, state.restoring & state.expands
    gained = point.value < reached.value - _SUFFICIENT * state.share * state.step.decrease
    lost = state.restoring | (point.value > state.lost) & ~spent
    taken = state.expands & sound & jnp.where(lost, pinned, (state.share == 0) | gained)
    failed = ~lost & ~sound & (state.share == 0)
    other = choose(lost, _restore(task, state, point, rolled), _backtrack(task, state, gained))
    code = jnp.where(rollout.code == 0, Status.NOT_FINITE.code, rollout.code)
    ended = other.reached._replace(code=code * failed)
    other = other._replace(reached=ended, stopped=failed | spent)
    new = unless(~taken, other, lambda: _iterate(task, state, point, rolled))
    base = choose(new.restoring, new.trial, new.policy)
    return new._replace(trial=choose(new.share > 0, _moved(task, base, new.step, new.share), base))


NEWTON = Method(
    "newton",
    lambda intervals: intervals,
    _blank,
    _init,
    _evaluate,
    _step,
    lambda _, state: state.stopped,
    lambda _, state: state.reached,
)
