"""One run from one start: its course through the loop, its grid, and its history."""

import copy
import dataclasses
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from ..._compile.program import solving_seconds
from ..._contact.cone import Leeway
from ..._contact.penalty import Penalty, normal_cone
from ..._core.status import Status
from ..._integration.accuracy import COARSE, follow, scales_of
from ..._integration.adjoint import PEAKS_PER_INTERVAL
from ..._integration.decision import Decision
from ..._integration.diagnosis import Verdict, review
from ..._integration.geometry import Start
from ..._integration.grids import graded, padded_grid
from ..._integration.integrators import RK4
from ..._integration.paths import Path, Setup
from ..._integration.shooting import shooting_grid
from ..._model.structure import Model, Structure
from ..._rollout.accuracy import finishing_control
from ..._transcription.guess import Guess
from ..._transcription.objective import Subproblem
from ..._transcription.scales import Scales
from ..._transcription.variables import Room
from ..continuation.course import RULES, Course, Place, Plan, Row, remaining_gain
from ..loop import MOST_ROWS, Report
from ..methods.nelder_mead import NelderMead
from ..methods.newton import Newton
from .calling import Looping
from .messages import SOLVED, failed_stage
from .planning import fixed_substeps, forces_for, may_use_barrier, may_use_newton, plan_for
from .records import Outcome, Settings, Solved, Stage, rows
from .verification import Verified, Verifier, first_limits

# Newton's grids: the longest step, as a share of T·√tolerance, and how fast steps may grow.
_LONGEST, _GRADING = 3.0, 0.1
_ROUGH = 1e-4  # at tolerances this loose, and in soft stages, a crowd's gradient may be tamed
# The loosest tol that a crowd is given, and the coarsest check of its cost: two coarse grids may
# agree far more closely than either is right.
_LOOSEST, _LAST_LOOK = 0.1, COARSE / 16
# A tape has room for so many times the pieces of the path that it begins with, and for this least.
_ROOM, _LEAST_PIECES = 3, 2**9
# Steps × (states + rows) × (states + controls) on the first grid, over which a problem is large.
_SLOW_NEWTON = 3e5
_SAVED = "barrier", "chaotic", "fineness", "grid", "sizes", "limits"


class Opening(NamedTuple):
    """How a run begins."""

    level: Any
    barrier: bool
    cold: Any = False  # the guess is not expected to be nearly optimal
    newton: bool = False
    weight: float = 1.0  # a factor on the first weights of the constraints


def is_large(structure: Structure, scales: Scales) -> bool:
    """Whether Newton's method would take minutes over each level."""
    n, m = structure.n, structure.m
    return scales.grid.size * (n + structure.rows) * (n + m) > _SLOW_NEWTON


def looping(
    model: Model, settings: Settings, guess: Guess, opening: Opening, weights: np.ndarray
) -> Looping:
    """The method and the course with which a run from this guess begins."""
    duals = np.append(*guess.duals) if guess.duals else np.zeros(0)
    duals = duals if duals.shape == weights.shape else 0 * weights
    place = Place(guess.decision, duals, opening.weight * weights, opening.level)
    wanted = opening.newton or guess.policy is not None or isinstance(settings.optimizer, Newton)
    loop = Looping(
        model, settings, Course(place, place), wanted and may_use_newton(model.structure, settings)
    )
    loop.steer(opening=opening.cold and loop.method.opens and not settings.alone)
    if guess.policy is not None and loop.newton:
        policy = loop.state.policy._replace(states=guess.policy.states, gains=guess.policy.gains)
        loop.state = loop.state._replace(policy=policy)
    return loop


class Run:
    """Solves penalized problems from `guess` on, and judges them on the sweeping process."""

    def __init__(
        self,
        settings: Settings,
        start: Start,
        scales: Scales,
        guess: Guess,
        opening: Opening,
        name: str,
    ) -> None:
        self.model, self.settings, self.start, self.scales = start.model, settings, start, scales
        self.structure, self.name, self.opening = start.model.structure, name, opening
        self.guess, self.verifier = guess, Verifier(self.model, settings)
        self.forces = forces_for(self.structure, settings, scales)
        self.barrier = opening.barrier and may_use_barrier(self.structure, settings)
        self.chaotic = False  # buckling dominates a crowd's gradient
        # The tolerance that sets the grid, its nodes, and the sizes that its steps are held to.
        self.fineness, self.grid, self.sizes = COARSE, scales.grid, scales.states
        self.limits = first_limits(settings.tol, scales.units.constraints)
        self.history: list[Stage] = []
        self.solved: Solved | None = None  # the last stage that gave a finite cost,
        self.advanced = False  # and whether that was the last one
        self.verified: Verified | None = None
        self.latest: tuple[int, float, Callable[[], Decision]] | None = None  # see `_note`
        weights = RULES.first_weight * scales.unit_weights
        self.loop = looping(self.model, settings, guess, opening, weights)
        if settings.journal and "loop.0" in (saved := settings.journal.read(name) or {}):
            self._resume(saved)
        if settings.watch:
            settings.watch.runs.append(self)

    def _resume(self, saved: dict[str, np.ndarray]) -> None:
        vars(self).update({key: saved[key][()] for key in _SAVED}, history=rows(saved["history"]))
        if saved.get("loosened", 0):
            self.loosen(0.99 * saved["loosened"])
        loop = self.loop = Looping(self.model, self.settings, self.course, bool(saved["newton"]))
        leaves, tree = jax.tree.flatten((loop.course, loop.state))
        leaves = [saved[f"loop.{k}"][()] for k in range(len(leaves))]
        loop.course, loop.state = jax.tree.unflatten(tree, leaves)

    def save(self) -> None:
        """Hand all that the next stage depends on to the journal, if there is one."""
        if self.settings.journal:
            leaves = jax.tree.leaves((self.course, self.loop.state))
            arrays = {f"loop.{k}": leaf for k, leaf in enumerate(leaves)}
            arrays |= {key: getattr(self, key) for key in _SAVED}
            arrays |= {"history": np.array(self.history, float), "newton": self.loop.newton}
            arrays["loosened"] = self.settings.loosened * self.settings.tol
            self.settings.journal.write(self.name, arrays)

    @property
    def course(self) -> Course:
        """Where the continuation stands."""
        return self.loop.course

    def hand_over(self) -> None:
        """Let Newton's method go on from where the course has turned back to."""
        self.loop = Looping(self.model, self.settings, self.course, True)
        self.loop.expect()

    @property
    def may_loosen(self) -> bool:
        """Whether this is a crowd for which the user has asked for no accuracy."""
        settings = self.settings
        return (
            settings.loosens
            and settings.refines
            and not settings.schedule
            and self.structure.layout.buckles
        )

    def loosen(self, error: float) -> None:
        """Work only to the digits that a cost with this relative error has."""
        unit = 10.0 ** math.floor(math.log10(error := max(error, self.settings.tol)))
        tol = min(unit * math.ceil(error / unit), _LOOSEST)
        self.settings = dataclasses.replace(self.settings, tol=tol, loosened=True)
        self.verifier, self.verified = Verifier(self.model, self.settings), None
        self.limits = first_limits(tol, self.scales.units.constraints)

    def setup(self, penalty: Penalty | None = None) -> Setup:
        """The present controls, with any gains, on the sweeping process or under a penalty."""
        decision, policy = self.course.place.decision, None
        if self.loop.newton:
            policy = self.loop.state.policy._replace(**decision._asdict())
        penalty = penalty or normal_cone(self.structure.penalties)
        return Setup(penalty, self.start.x0, *decision, policy)

    def last_setup(self) -> Setup:
        """The same under the last stage's penalty."""
        assert self.solved is not None
        return self.setup(self.solved.sub.penalty)._replace(start=self.solved.sub.start)

    def simulate(self, setup: Setup, halved: bool = False) -> Path:
        """A path of the present fineness, or with steps half as long."""
        return self.verifier.simulate(setup, self.sizes, self.fineness, halved)

    def regrid(self, path: Path) -> None:
        """Take the steps of this path as the next grid, and its sizes as the next scales."""
        if not path.ok:
            return
        self.grid, self.sizes = path.positions, scales_of(self.structure, path)
        if self.loop.newton and self.structure.penalties:
            # Contacts move, so steps must be short also where the path has none yet.
            accuracy = max(self.fineness, self.settings.tol)
            longest = _LONGEST * self.settings.intervals * math.sqrt(accuracy)
            self.grid = graded(self.grid, longest, _GRADING)

    def plan(self, top: float, tolerance: float) -> Plan:
        """The plan for stages that end at the level `top`, with this relative gain left."""
        plan = plan_for(self.structure, self.settings, self.scales, self.loop.newton, self.barrier)
        return plan._replace(top=top, tolerance=tolerance, limits=self.limits, x0=self.start.x0)

    def stage_by_events(self, plan: Plan, pieces: int) -> bool:
        """Solve the stage at the top on the real process, whose path has about so many pieces.

        If first-order steps do not converge there, as on a kink of the cost, the run is left as it
        was, but for the count of its work. Newton's method can then go on from a softer stage. If
        its iterations would take too long, the stall is kept.
        """
        before, state, settings = self.course, self.loop.state, self.settings
        self.loop.steer(level=plan.top)
        control = finishing_control(self.structure, self.sizes, settings.tol)
        sub = self._subproblem(plan, self.grid)._replace(step_control=control)
        grid = padded_grid(np.linspace(0, settings.intervals, _ROOM * pieces), _LEAST_PIECES)
        sub, report = self._follow(plan, sub._replace(grid=grid))
        course, self.latest = self.course, None
        if course.stalled and not course.code and is_large(self.structure, self.scales):
            self.loop.steer(decision=report.reached.decision, stalled=False)
        elif course.code or course.stalled or report.reached.code:
            self.loop.course = before._replace(
                evaluations=course.evaluations, iterations=course.iterations
            )
            self.loop.state = state
            return False
        self.verified, self.advanced = None, True
        self.solved = Solved.of(plan, course, sub, report.reached)
        return True

    def _subproblem(self, plan: Plan, positions: np.ndarray) -> Subproblem:
        settings, place = self.settings, self.course.place
        nodes = fixed_substeps(self.structure, settings)
        positions = np.arange(settings.intervals * nodes + 1) / nodes if nodes else positions
        grid = shooting_grid(positions) if self.loop.newton else padded_grid(positions)
        level = max(place.level, plan.until)
        penalty = self.forces.penalty(level, level < plan.barrier_below)
        # The shift goes by the gain, which must then be in the problem's own scales.
        scaled = penalty._replace(log_gain=penalty.log_gain - self.forces.log_rates)
        fixed = self.model.data, penalty, self.start.shifted(scaled), grid, *place[1:3]
        room = Room.of(self.model, settings.intervals, settings.grid, self.scales.reach)
        return self._tamed(plan, Subproblem(*fixed, room, self.scales.units))

    def _tamed(self, plan: Plan, sub: Subproblem) -> Subproblem:
        """Leave buckling out of a crowd's gradient if that is what dominates it.

        Who passes whom in a jam is chaotic. The exact gradient then grows exponentially with the
        horizon, and holds for steps far too short to gain the tolerance.
        """
        soft = self.course.place.level <= RULES.firm and not plan.given
        if not (self.structure.layout.buckles and (soft or plan.tolerance >= _ROUGH)):
            return sub
        tame, probe = sub._replace(leeway=Leeway(buckling=0.0)), copy.copy(self.loop)
        probe.steer(opening=False)

        def slope(sub: Subproblem) -> float:
            while (carry := probe.attempt(plan, sub, 1, minimizations=1)).left.overflow:
                continue
            reached = carry.report.reached
            return math.inf if reached.code else float(np.linalg.norm(reached.gradient.controls))

        self.chaotic = self.chaotic or slope(sub) > 2 * slope(tame)  # firmer contacts add to it
        return tame if self.chaotic else sub

    def _note(self, evaluations: int, cost: float, decision: Callable[[], Decision]) -> None:
        """Show the best point of a minimization that has made so many evaluations."""
        self.latest = evaluations, cost, decision
        if observer := self.settings.on_iterate:
            observer(self.course.evaluations + evaluations, solving_seconds(), decision)

    def _follow(self, plan: Plan, sub: Subproblem) -> tuple[Subproblem, Report]:
        """Call the loop until its course ends. Pauses are for the progress line and the journal."""
        settings, under_way = self.settings, 0
        while True:
            before = self.course
            most = max(before.evaluations + under_way, 1) if settings.on_iterate else math.inf
            if isinstance(settings.optimizer, NelderMead):
                report = self.loop.go_by_simplex(plan, sub, self._note)
            else:
                report = self.loop.go(plan, sub, most, stages=1 if settings.journal else MOST_ROWS)
            course, reached = self.course, report.reached
            self.latest, under_way = None, reached.evaluations * course.paused
            if reached.value < math.inf and not course.checking:
                self._note(under_way, reached.cost, reached.decision._replace)
            for row in report.rows[: course.stages - before.stages]:
                self._append(Row(*row), sub)
            if course.ended:
                return sub._replace(**report.terms), report
            if course.stages > before.stages:
                self.save()

    def stages(self, plan: Plan) -> Verdict | None:
        """Solve the next stages that share a grid. If the last one fails, say why."""
        model = self.model
        if self.settings.schedule is None and len(self.history) == 1:
            # Only the softest stage needs long neighbour lists.
            model.structure = self.structure.variant(self.structure.layout, model.structure.stiff)
        sub, report = self._follow(plan, self._subproblem(plan, self.grid))
        if report.reached.code and self.settings.refines:
            # The grid was fitted to another path. Steps that suit this one may get through.
            path = self.simulate(self.setup(sub.penalty)._replace(start=sub.start), True)
            if path.ok:
                sub, report = self._follow(plan, self._subproblem(plan, path.positions))
        self.verified, self.advanced, self.latest = None, not report.reached.code, None
        if self.advanced:
            self.solved = Solved.of(plan, self.course, sub, report.reached)
        if not self.course.code or self.course.stalled:
            return None
        setup = self.setup(sub.penalty)._replace(start=sub.start)
        status = Status.from_code(self.course.code)
        return failed_stage(model, self.settings, self.scales, setup, report.reached, status)

    def _append(self, row: Row, sub: Subproblem) -> None:
        history, (level, *figures, iterations, evaluations) = self.history, map(float, row)
        gamma = level if self.settings.schedule else self.forces.gamma(level)
        while history and history[-1].gamma >= gamma and self.structure.penalties:
            history.pop()
        iterations -= sum(one.iterations for one in history)
        evaluations -= sum(one.evaluations for one in history)
        history += rows(np.array([[gamma, *figures, sub.grid.steps, iterations, evaluations]]))
        if self.settings.on_stage:
            self.settings.on_stage(history[-1])

    def record(self, real: Path) -> None:
        """Add the last stage to the history, with the path of its controls on the real process."""
        assert self.solved is not None
        cost, violation = real.cost if real.ok else math.nan, self.verifier.violation(real)
        self._append(self.course.row._replace(cost=cost, violation=violation), self.solved.sub)
        if self.settings.watch:
            self.settings.watch.offer(
                self.course.place.decision, real, violation, self.setup().policy
            )
        if real.ok and self.limits.size:
            own, ends = self.verifier.limits(real), real.terminal.size
            peaks = np.tile(own[ends:], PEAKS_PER_INTERVAL * self.settings.intervals)
            self.limits = np.append(own[:ends], peaks)

    def outcome(self, verdict: Verdict) -> Outcome:
        """Check the end of a schedule on the sweeping process."""
        if self.settings.loosened:
            fineness = min(self.fineness, _LAST_LOOK)
            paths = (
                self.verifier.simulate(self.setup(), self.sizes, fineness, k) for k in (False, True)
            )
            self.verified = Verified(next(paths), next(paths), fineness)
        outcome = self.verifier.examine(self.setup(), self.sizes, self.verified)
        if self.may_loosen and outcome.cost_error > outcome.allowed:
            self.loosen(self.settings.tol * outcome.cost_error / outcome.allowed)
            outcome.allowed = self.settings.allowed(outcome.path.cost)
            outcome.verdict = SOLVED if outcome.cost_error <= outcome.allowed else outcome.verdict
        settings, outcome.loosened = self.settings, self.settings.loosened * self.settings.tol
        if verdict.status is not Status.SUCCESS:
            outcome.verdict = verdict
        elif outcome.success and isinstance(settings.integrator, RK4):
            setup = self.last_setup()._replace(policy=None)
            own = follow(self.model, settings.integrator, setup, COARSE, self.sizes)
            outcome.verdict = review(self.model, settings.integrator, setup, own) or verdict
        if self.advanced and outcome.path.ok:
            self.history[-1] = self.history[-1]._replace(cost=outcome.path.cost)
        if self.solved and self.advanced:
            gain, cost = self.solved.reached.gain, outcome.path.cost
            outcome.gain = float(remaining_gain(self.course, gain, cost, settings.allowed(cost)))
            if self.structure.layout.buckles and outcome.stalled:
                outcome.gain = math.nan  # a model of a cost that is all kinks promises far too much
        if self.loop.newton and self.advanced:
            outcome.node_adjoints = self.loop.state.seeds.costates.copy()
        outcome.solved, outcome.history = self.solved, self.history
        outcome.accuracy = self.fineness if settings.refines else settings.tol, self.sizes
        outcome.iterations = int(self.course.iterations)
        return outcome
