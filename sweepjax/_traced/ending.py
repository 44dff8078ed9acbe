"""A traced solve without its derivative: from the guess to a verdict."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Int

from .._compile.kernels import fused
from .._compile.lanes import choose, like, read
from .._core.status import Status
from .._integration.decision import Decision
from .._integration.geometry import ON_BOUNDARY
from .._integration.integrators import IMPLICIT
from .._integration.jumps import jumps_between, unlocated
from .._integration.paths import Setup
from .._integration.sampling import Sampled
from .._model.structure import Model, System
from .._optimization.continuation.course import RULES, remaining_gain
from .._optimization.driver.attempts import LONG_REACH, WARM
from .._optimization.driver.judging import untouched
from .._optimization.driver.multistart import WEIGHTS, share_of_reach
from .._optimization.driver.records import Settings
from .._optimization.driver.run import Opening
from .._optimization.driver.screening import widened
from .._optimization.methods.method import Reached
from .._optimization.schedules import FixedGamma
from .._transcription.guess import Draw, Duals, Guess, Resumption, drawn, shaken
from .._transcription.objective import constraint_count
from .._transcription.scales import Scales
from .probing import Survey, survey
from .rounds import Progress, Rounds

# A measured state may lie this far outside C(0), as a share of the state's travel.
_MEASURED = 0.02
_RESCUES = 32  # the most runs after those that end infeasible


class End(NamedTuple):
    """What a solution is made of, and what its derivative starts from."""

    code: Any
    decision: Decision
    path: Sampled
    cost_error: Any
    violation: Any
    needs_feedback: Any
    gains: Any  # 0 unless Newton's method ran
    reached: Reached
    weights: Any
    stationarity: Any
    gamma: Any
    gain: Any
    allowed: Any  # the most that may be left of an optimum
    converged: Any  # on its own steps, to an end that no unseen contact puts in doubt
    evaluations: Any
    iterations: Any
    resumption: Resumption
    x0: Any  # within C(0)
    start: Any  # of the last penalized problem
    scales: Scales


def _opening(model: Model, guess: Guess, found: Survey, earlier: Resumption, seed: int) -> tuple:
    """Soft from a cold guess. A warm one goes on at the firm level, or where it was cut short."""
    if not guess.warm:
        return shaken(model, guess, found.scales.reach, seed), LONG_REACH
    level = jnp.where(found.scales.flat, LONG_REACH.level, WARM.level)
    level = jnp.where(earlier.level > 0, earlier.level, level)
    return guess, WARM._replace(level=level, newton=earlier.newton, weight=earlier.weight)


def _resumption(rounds: Rounds, last: Progress, lacks_contact: Array) -> Resumption:
    place, cut = last.course.place, last.code == Status.BUDGET_EXHAUSTED.code
    first = RULES.first_weight * rounds.scales.unit_weights
    weight = (place.weights / first).max(initial=1.0)
    level = jnp.where(lacks_contact, LONG_REACH.level, 0.0)
    level = jnp.where(cut & (rounds.settings.schedule is None), place.level, level)
    return Resumption(cut & last.newton, level, jnp.where(cut, weight, 1.0))


def _jumps(rounds: Rounds, setup: Setup, path: Sampled) -> Array:
    """Whether the path crosses a jump that the gradients miss."""
    structure, integrator = rounds.structure, rounds.settings.integrator
    if not unlocated(structure, integrator):
        return jnp.array(False)
    count, system = len(path.controls), System(structure, rounds.model.problem).at(setup.values)
    shares = np.linspace(0, 1, count + 1) if setup.shares is None else setup.shares
    ts = setup.horizon * jnp.interp(
        np.linspace(0, count, len(path.xs)), np.arange(count + 1.0), shares
    )
    us = jnp.repeat(path.controls, (len(ts) - 1) // count, axis=0)
    return jumps_between(system, integrator, ts, path.xs, us)


def _end(rounds: Rounds, last: Progress) -> End:
    settings, structure, found = rounds.settings, rounds.structure, rounds.survey
    course, reached, (path, error, violation, _, needs_feedback) = (
        last.course,
        last.reached,
        last.checked,
    )
    setup, cost, level = rounds.real(last), path.outline.cost, course.row.level
    gain = remaining_gain(course, reached.gain, cost, settings.allowed(cost))
    lacks_contact = untouched(structure, found.scales, found.local, path.outline, reached.adjoints)
    gains = setup.policy.gains if setup.policy else jnp.zeros((*setup.controls.shape, structure.n))
    ends_well = (last.code == 0) | (last.code == Status.INACCURATE.code) & (path.code == 0)
    controls = jnp.where(path.code, setup.controls, path.controls)
    return End(
        code=last.code,
        decision=setup.decision._replace(controls=controls),
        path=path,
        cost_error=error,
        violation=violation,
        needs_feedback=needs_feedback,
        gains=gains,
        reached=reached,
        weights=course.place.weights,
        stationarity=course.row.stationarity,
        gamma=level if settings.schedule else rounds.forces.gamma(level),
        gain=gain,
        allowed=settings.allowed(cost),
        converged=ends_well & ~lacks_contact & ~_jumps(rounds, setup, path),
        evaluations=course.evaluations,
        iterations=course.iterations,
        resumption=_resumption(rounds, last, lacks_contact),
        x0=found.x0,
        start=last.start if settings.schedule else found.x0,
        scales=found.scales,
    )


def _run(model: Model, settings: Settings, found: Survey, opening: Callable[[], tuple]) -> End:
    rounds = Rounds(model, settings, found)
    return rounds.run(opening, functools.partial(_end, rounds))


def _judged(model: Model, settings: Settings, found: Survey, end: End) -> End:
    """Measure what the default method gains from the end of another, as `judging.judge` does."""
    explicit = Rounds(model, settings, found).judged
    if not (explicit or settings.alone):
        return end
    default = settings.quiet(optimizer=None, finish=True)
    default = default.quiet(integrator=IMPLICIT) if explicit else default
    default = default.quiet(schedule=settings.schedule and FixedGamma(end.gamma))
    if not settings.alone:
        default = default.quiet(max_evaluations=settings.max_evaluations - end.evaluations)
    duals = Duals(end.reached.multipliers, np.zeros(0))
    other = _run(model, default, found, lambda: (Guess(*end.decision, True, duals), WARM))
    own, best = (
        one.reached.cost if settings.schedule else one.path.outline.cost for one in (end, other)
    )
    gain = jnp.where(other.code == 0, jnp.maximum(own - best, other.gain), np.inf)
    near = (gain <= settings.allowed(best)) & (
        end.violation <= jnp.maximum(settings.tol, other.violation)
    )
    misses = explicit & (end.code == 0) & ~near
    return end._replace(code=jnp.where(misses, Status.INACCURATE.code, end.code), gain=gain)


def _rank(end: End) -> tuple[Array, Array]:
    """As in `records.best_of`."""
    failed = jnp.where(end.path.code, np.inf, end.violation)
    return jnp.where(end.code, failed, -1.0), end.path.outline.cost


class _Starts(NamedTuple):
    """How far the starts of a solve have come."""

    made: Int[Array, ""]
    best: End  # with the work of all


def _best_of_starts(
    model: Model, settings: Settings, found: Survey, guess: Guess, earlier: Resumption
) -> End:
    """The guess and then each random start, through one compiled run.

    If a cold guess and those all end infeasible, it is tried under heavy weights, and then further
    random starts are too, until one succeeds. That is the multistart of a plain call, in short.
    """
    count, reach, seed = settings.starts or 1, found.scales.reach, settings.seed
    constrained = constraint_count(model.structure, 1) > 0
    rescues = _RESCUES if constrained and not (guess.warm or settings.alone) else 0
    if count + rescues == 1:
        return _run(model, settings, found, lambda: _opening(model, guess, found, earlier, seed))
    numbers = range(count + rescues)
    draws = [Draw.of(model, settings.intervals, seed, k) for k in numbers]
    weights = [1.0 if k < count else WEIGHTS[(k - count) % len(WEIGHTS)] for k in numbers]
    table = jax.tree.map(
        lambda *parts: jnp.array(np.array(parts)),
        *zip(draws, weights, map(share_of_reach, numbers), strict=True),
    )

    def begin(number: Array) -> tuple[Guess, Opening]:
        first, opening = _opening(model, guess, found, earlier, seed)
        draw, weight, share = read(table, number)
        other = drawn(model, first, jnp.where(number < count, reach, share * widened(reach)), draw)
        is_guess = (number == 0) | (number == count)
        own = first._replace(**choose(is_guess, first.decision, other.decision)._asdict())
        own = own._replace(duals=own.duals and Duals(*((number == 0) * a for a in own.duals)))
        cold = LONG_REACH._replace(weight=weight, cold=None)
        chosen = choose(number == 0, opening._replace(cold=None), cold)
        return own, chosen._replace(cold=opening.cold)

    @jax.jit
    def run(number: Array) -> End:
        return _run(model, settings, found, lambda: begin(number))

    def one_more(before: _Starts) -> _Starts:
        end, best = run(before.made), before.best
        (failure, cost), (rival_failure, rival_cost) = _rank(end), _rank(best)
        wins = (failure < rival_failure) | (failure == rival_failure) & (cost < rival_cost)
        kept = choose(wins | (before.made == 0), end, best)
        work = end.evaluations + best.evaluations, end.iterations + best.iterations
        return _Starts(before.made + 1, kept._replace(evaluations=work[0], iterations=work[1]))

    def goes_on(now: _Starts) -> Array:
        lost = (now.best.code == Status.INFEASIBLE.code) & (now.made < count + rescues)
        return (now.made < count) | lost & (now.best.evaluations < settings.max_evaluations)

    first = jnp.zeros((), int)
    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(run, first))
    return lax.while_loop(goes_on, one_more, _Starts(first, blank)).best


def _validated(model: Model, settings: Settings, found: Survey, end: End) -> End:
    """How far outside C(0) a start may be is known only once it has travelled."""
    problem, path = model.problem, end.path.outline
    travel = jnp.maximum(path.travel.max(), found.travel)
    allowed = jnp.maximum(_MEASURED * travel, ON_BOUNDARY * jnp.abs(problem.x0).max())
    valid = jnp.abs(found.x0 - problem.x0).max() <= allowed
    valid |= problem.project_start or model.structure.floating
    valid &= settings.schedule is None or settings.schedule.gamma_at(0) > 0
    refused = Status.INVALID_INPUT.code
    failed = end._replace(code=refused, path=end.path._replace(code=refused), converged=False)
    return like(end, choose(valid, end, failed))


def end_of(model: Model, settings: Settings, guess: Guess, earlier: Resumption) -> End:
    """Solve. Nothing is raised: `code` says how it ended."""
    found = fused(lambda: survey(model, settings, guess)).opened()
    settings = settings.in_units(model.structure, found.scales)
    end = _best_of_starts(model, settings, found, guess, earlier)
    return _validated(model, settings, found, _judged(model, settings, found, end))
