"""One run of a traced solve. A *round* is a call of the loop, which ends with a stage.

Between rounds, compiled code does what the driver does for a plain call: it hands over to Newton's
method, checks the real cost, and unless the steps were given, makes them shorter.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._compile.kernels import Packed, fused, run_machine
from .._compile.lanes import choose, like, unless
from .._contact.cone import Leeway
from .._contact.penalty import Penalty, normal_cone
from .._core.status import Status
from .._integration.adjoint import PEAKS_PER_INTERVAL
from .._integration.decision import Decision
from .._integration.events import Timeline
from .._integration.feedback import Policy
from .._integration.grids import Grid
from .._integration.integrators import RK4, Implicit
from .._integration.paths import Setup
from .._integration.shift import shifted_start
from .._model.structure import Model, System
from .._optimization.continuation.course import RULES, Course, Place, Plan, rules_for
from .._optimization.driver import planning
from .._optimization.driver.records import Settings
from .._optimization.driver.run import Opening
from .._optimization.loop import Allowance, Inputs, Loop
from .._optimization.methods.method import Reached
from .._optimization.methods.newton import NEWTON, Newton
from .._optimization.schedules import LinearSchedule
from .._transcription.guess import Guess
from .._transcription.objective import Subproblem
from .._transcription.variables import Room
from .checking import Checked, Checker
from .probing import Survey

# Unless the steps are given, soft stages take those that the guess needs. Later ones take at least
# the first of these over √tol or else the second, and at most the third over √tol.
_FEW_STEPS, _ENOUGH_STEPS, _MOST_STEPS = 1.0, 100, 16.0
_LEAST_CAPACITY = 8  # in each interval
_CAPACITY = 2**10, 2**17  # the range of those most
_REFINING = 2.0, 16.0  # the least and most by which their number grows at once
_MOST_ROUNDS, _MOST_CLOSINGS = 100, 8
_ADAPTIVE_TOP = 1e4  # the work of `Adaptive` grows with the level
_GOING = -1


class Progress(NamedTuple):
    """What one round hands to the next."""

    course: Course
    first: Any  # the state of the first-order method, if there is one
    second: Any  # and that of Newton's
    newton: Any
    reached: Reached
    checked: Checked
    substeps: Any
    start: Any  # of the penalized problem
    code: Any = _GOING
    rounds: Any = 0
    closings: Any = 0  # checks that missed tol
    shortfall: Any = np.inf  # by what factor the last of them did
    stage: Any = 0  # of a schedule,
    previous: Any = np.nan  # and the penalized cost of the one before
    overflow: Any = False


class Rounds:
    """Solves penalized problems from a guess on, until the real cost is sure or cannot be."""

    def __init__(self, model: Model, settings: Settings, survey: Survey) -> None:
        self.model, self.settings, self.survey = model, settings, survey
        self.structure, self.scales = model.structure, survey.scales
        self.checker = Checker(model, settings, survey)
        self.forces = planning.forces_for(self.structure, settings, self.scales)
        self.implicit = isinstance(settings.integrator, Implicit)
        self.second = planning.may_use_newton(self.structure, settings)
        self.first = not (self.second and isinstance(settings.optimizer, Newton))
        self.fixed = planning.fixed_substeps(self.structure, settings)
        most = int(np.clip(_MOST_STEPS / math.sqrt(settings.tol), *_CAPACITY))
        # Newton's tape holds a quarter of the grid, which one of 16 or more equal intervals fits.
        self.most = self.fixed or max(most // settings.intervals, _LEAST_CAPACITY)
        least = math.ceil(
            min(_FEW_STEPS / math.sqrt(settings.tol), _ENOUGH_STEPS) / settings.intervals
        )
        self.least = self.fixed or least

    @property
    def judged(self) -> bool:
        """Whether its explicit steps cannot reach a level at which the penalty is negligible."""
        return bool(self.structure.penalties) and not (self.implicit or self.settings.schedule)

    def _top(self, now: Progress) -> Array:
        settings, forces = self.settings, self.forces
        if settings.schedule is not None:
            return jnp.asarray(settings.schedule.gamma_at(now.stage), float)
        if not self.judged:
            return (
                jnp.where(now.newton & bool(self.structure.penalties), 1.0, RULES.firm)
                / settings.tol
            )
        # A contact decays at the rate level·swing/depth, in units of 1/T.
        stable = self.most * settings.intervals * (forces.depths / forces.swings).min()
        return stable if isinstance(settings.integrator, RK4) else jnp.asarray(_ADAPTIVE_TOP)

    def _plan(self, now: Progress, newton: bool) -> Plan:
        structure, settings, schedule = self.structure, self.settings, self.settings.schedule
        tolerance, limits = RULES.share * settings.tol, self.checker.limits
        if schedule is not None:
            own = schedule.tol / 100 if isinstance(schedule, LinearSchedule) else math.inf
            tolerance = planning.schedule_tolerance(settings, min(settings.tol, own))
        peaks = jnp.tile(limits[structure.ends :], PEAKS_PER_INTERVAL * settings.intervals)
        barrier = planning.may_use_barrier(structure, settings)
        return planning.plan_for(structure, settings, self.scales, newton, barrier)._replace(
            top=self._top(now),
            tolerance=tolerance,
            limits=jnp.append(limits[: structure.ends], peaks),
            x0=self.survey.x0,
        )

    def _start(self, level: Array) -> Array:
        """Implicit steps need no shift, unless a schedule asks for the paper's own problem."""
        if not self.structure.r or (self.implicit and self.settings.schedule is None):
            return self.survey.x0
        penalty, system = self.forces.penalty(level), System(self.structure, self.model.problem)
        scaled = penalty._replace(log_gain=penalty.log_gain - self.forces.log_rates)
        return shifted_start(system, self.survey.x0, scaled)

    def _grid(self, now: Progress) -> Grid:
        count, decision = self.settings.intervals, now.course.place.decision
        positions = jnp.minimum(jnp.arange(count * self.most + 1) / now.substeps, count)
        if not self.fixed:
            line = Timeline.of(System(self.structure, self.model.problem), decision, count)
            positions = line.snapped(positions, now.substeps)
        return Grid(positions, count * now.substeps)

    def _inputs(self, newton: bool, now: Progress) -> Inputs:
        """Those of a method's loop, with what is left of the evaluations."""
        model, settings, course, place = self.model, self.settings, now.course, now.course.place
        tamed = self.structure.layout.buckles and settings.schedule is None
        leeway = Leeway(buckling=1.0 - tamed * (place.level <= RULES.firm))
        room = Room.of(model, settings.intervals, settings.grid, self.scales.reach)
        cone, grid = normal_cone(self.structure.penalties), self._grid(now)
        terms = place.duals, place.weights, room, self.scales.units, leeway
        sub = Subproblem(model.data, cone, now.start, grid, *terms)
        # An optimizer that runs alone keeps to the budget itself, and is measured beyond it.
        left = Allowance(2**30 if settings.alone else settings.max_evaluations - course.evaluations)
        return Inputs(
            self._plan(now, newton), sub, course, now.second if newton else now.first, left
        )

    def _call(self, newton: bool, decision: Decision, before: Packed) -> Packed:
        """One call of a method's loop. `decision` only gives the shapes."""

        def taken() -> Progress:
            now, (_, course, state, left, report, _) = before.opened(), end.opened()
            unfinished = now.reached._replace(multipliers=course.place.duals)
            reached = choose(course.ended, report.reached, unfinished)
            after = now._replace(course=course, reached=reached, overflow=left.overflow)
            return like(now, after._replace(**{"second" if newton else "first": state}))

        method = planning.method_for(self.settings, decision, newton)
        rules = rules_for(self.structure, newton, self.implicit)
        machine = Loop(method, rules, self.settings.integrator, self.structure).machine()
        end = run_machine(machine, lambda: self._inputs(newton, before.opened()))
        return fused(taken)

    def _setup(self, now: Progress, penalty: Penalty, start: Array) -> Setup:
        """The best controls so far, with any gains. A stall has turned the course back."""
        decision = choose(now.course.stalled, now.reached.decision, now.course.place.decision)
        policy = now.second.policy._replace(**decision._asdict()) if self.second else None
        return Setup(penalty, start, *decision)._replace(policy=policy)

    def real(self, now: Progress) -> Setup:
        """The best controls so far, on the sweeping process."""
        return self._setup(now, normal_cone(self.structure.penalties), self.survey.x0)

    def _shortfall(self, now: Progress) -> Array:
        """By what factor a stage at the top misses tol. At most 1 means that it is met."""
        path = now.checked.path
        if self.judged or (self.settings.schedule and self.fixed):
            return jnp.zeros(())
        apart = jnp.abs(path.outline.cost - now.reached.cost) / self.settings.allowed(
            path.outline.cost
        )
        return jnp.where(path.code, np.inf, jnp.maximum(apart, now.checked.infeasibility))

    def _again(self, now: Progress, shortfall: Array) -> Progress:
        """After a check that missed tol: a higher level if that still helps, or else more steps."""
        follows = now.newton & bool(self.structure.penalties) & (self.settings.schedule is None)
        rises, top = follows & (shortfall < 0.8 * now.shortfall), self._top(now)
        more = jnp.ceil(now.substeps * jnp.clip(jnp.sqrt(2 * shortfall), *_REFINING))
        substeps = jnp.where(rises, now.substeps, jnp.minimum(more, self.most)).astype(int)
        # On a new grid the kinks have moved, so Newton's method first rounds them off again.
        level = jnp.where(
            rises, now.course.place.level, jnp.where(follows, top / RULES.near_top, top)
        )
        closings, refined = now.closings + ~rises, substeps > now.substeps
        ends = ~rises & (~refined | (closings > _MOST_CLOSINGS))
        return now._replace(
            course=now.course._replace(place=now.course.place._replace(level=level)),
            substeps=substeps,
            code=jnp.where(ends, Status.INACCURATE.code, _GOING),
            closings=closings,
            shortfall=jnp.where(refined, np.inf, shortfall),
        )

    def _met(self, now: Progress) -> Progress:
        """After a stage at the top that met tol. Only Algorithm 1 has further ones."""
        schedule = self.settings.schedule
        if not isinstance(schedule, LinearSchedule):
            return now._replace(code=0)
        code = jnp.where(now.stage + 1 < schedule.max_stages, _GOING, Status.BUDGET_EXHAUSTED.code)
        code = jnp.where(jnp.abs(now.reached.cost - now.previous) <= schedule.tol, 0, code)
        return now._replace(code=code, stage=now.stage + 1, previous=now.reached.cost, rounds=0)

    def _posed(self, now: Progress) -> Progress:
        """Ready for the next round."""
        top, course, level = self._top(now), now.course, now.course.place.level
        level = top if self.settings.schedule else jnp.minimum(level, top) if self.judged else level
        course = course._replace(place=course.place._replace(level=level), stalled=False)
        soft = (level < jnp.minimum(top, RULES.firm)) & bool(self.structure.penalties)
        substeps = jnp.maximum(now.substeps, ~soft * self.least)
        now = now._replace(course=course, substeps=substeps, rounds=now.rounds + 1)
        return now._replace(start=self._start(level))

    def _failure(self, now: Progress) -> Array:
        """The code of a round that cannot be followed by another."""
        course = now.course
        spent = (course.evaluations >= self.settings.max_evaluations) & (not self.settings.alone)
        code = jnp.where(spent, Status.BUDGET_EXHAUSTED.code, _GOING)
        code = jnp.where(now.rounds >= _MOST_ROUNDS, Status.INACCURATE.code, code)
        code = jnp.where(now.overflow, Status.CONTACT_OVERFLOW.code, code)
        return jnp.where(course.ended & ~course.stalled & (course.code != 0), course.code, code)

    def _reviewed(self, level: Array, now: Progress) -> Progress:
        """After a round that began at this level."""
        course, code, check = now.course, self._failure(now), self.checker.check
        closes = course.ended & ~course.stalled & (course.code == 0) & (level >= self._top(now))
        if self.settings.schedule is None:
            checked = unless(~closes & (code == _GOING), now.checked, lambda: check(self.real(now)))
        elif self.fixed:
            checked = now.checked
        else:  # only the steps are in question, so the penalized path is checked
            penalized = self._setup(now, self.forces.penalty(level), now.start)
            checked = unless(~closes, now.checked, lambda: check(penalized))
        shortfall = self._shortfall(now := now._replace(checked=checked))
        closed = choose(shortfall <= 1, self._met(now), self._again(now, shortfall))
        now = choose(closes, closed, now)
        # Steps that suited the guess may be too long for the path that it has become.
        lost = (code == Status.NEWTON_FAILED.code) | (code == Status.NOT_FINITE.code)
        lost &= now.substeps < self.most
        substeps = jnp.where(lost, jnp.minimum(4 * now.substeps, self.most), now.substeps)
        code = jnp.where((now.code == _GOING) & ~lost, code, now.code)
        now = now._replace(code=code, substeps=substeps, newton=now.newton | course.stalled)
        return unless(code != _GOING, now, lambda: self._posed(now))

    def _round(self, before: Packed) -> Packed:
        old = before.opened()
        level, decision = old.course.place.level, old.course.place.decision
        first, second = (functools.partial(self._call, own, decision) for own in (False, True))
        if self.first and self.second:
            after = lax.cond(old.newton, second, first, before)
        else:
            after = first(before) if self.first else second(before)
        return fused(lambda: like(old, self._reviewed(level, after.opened())))

    def _begin(self, guess: Guess, opening: Opening) -> Progress:
        structure, settings, decision = self.structure, self.settings, guess.decision
        weights = opening.weight * RULES.first_weight * self.scales.unit_weights
        duals = jnp.append(*guess.duals) if guess.duals else np.zeros(0)
        place = Place(
            decision, duals if duals.shape == weights.shape else 0 * weights, weights, opening.level
        )
        method = planning.method_for(settings, decision, not self.first)
        course = Course(place, place, opening=opening.cold and method.opens and not settings.alone)
        first = method.blank(structure, decision) if self.first else None
        second = NEWTON.blank(structure, decision) if self.second else None
        newton = self.second and (not self.first or opening.newton)
        if second is not None and guess.policy is not None:
            policy = Policy(
                decision.controls, guess.policy.states, newton * guess.policy.gains, *decision[1:]
            )
            second = second._replace(policy=policy)
        substeps = self.fixed or jnp.clip(self.survey.substeps, 1, self.most)
        reached, x0 = Reached.blank(structure, decision), self.survey.x0
        now = Progress(course, first, second, newton, reached, None, substeps, x0)  # type: ignore[arg-type]
        now = like(*[now._replace(code=jnp.where(self.survey.code, self.survey.code, _GOING))] * 2)
        now = like(now, self._posed(now))
        return now._replace(checked=self.checker.blank(self.real(now)))

    def _ended(self, last: Progress) -> Progress:
        if self.settings.schedule is not None:
            last = last._replace(checked=self.checker.check(self.real(last)))
        path, error = last.checked[:2]
        path = path._replace(code=jnp.where(self.survey.code, self.survey.code, path.code))
        sure = error <= self.settings.allowed(path.outline.cost)
        code = jnp.where(last.code, last.code, jnp.where(sure, 0, Status.INACCURATE.code))
        code = jnp.where(path.code, path.code, code)
        return last._replace(code=code, checked=last.checked._replace(path=path))

    def run(
        self, opening: Callable[[], tuple[Guess, Opening]], then: Callable[[Progress], Any]
    ) -> Any:
        """`then` of the last round's progress, whose controls are checked on the real process."""
        first = fused(lambda: self._begin(*opening()))
        last = lax.while_loop(lambda now: now.opened().code == _GOING, self._round, first)
        return fused(lambda: then(self._ended(last.opened()))).opened()
