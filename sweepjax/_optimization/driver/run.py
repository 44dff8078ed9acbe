"""One run from one start: its course through the loop, its grid, and its history."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from ..._compile.program import solving_seconds
from ..._contact.cone import Leeway
from ..._contact.penalty import Forces, Penalty, normal_cone
from ..._core.status import Status
from ..._integration.accuracy import COARSE, follow, scales_of
from ..._integration.adjoint import PEAKS_PER_INTERVAL
from ..._integration.decision import Decision
from ..._integration.diagnosis import Verdict, review
from ..._integration.feedback import Policy
from ..._integration.geometry import Start
from ..._integration.grids import graded, padded_grid
from ..._integration.integrators import RK4, Adaptive, Implicit
from ..._integration.paths import Path, Setup
from ..._integration.shooting import shooting_grid
from ..._model.structure import Model
from ..continuation import RULES, Course, Place, Plan, Row
from ..loop import MOST_ROWS, Carry, Report
from ..methods.method import Task
from ..methods.nelder_mead import NelderMead, simplex_search
from ..methods.newton import Newton, obstacle
from ..transcription.objective import Subproblem
from ..transcription.variables import Room
from .calling import Loop
from .guess import Guess
from .messages import failed_stage
from .records import Outcome, Settings, Solved, Stage, rows
from .scales import Scales
from .verification import Verified, Verifier

# After so many evaluations L-BFGS hands over, and Newton's method goes on to the next multipliers.
_PATIENCE = 200
# Newton's grids: the longest step, as a share of T·√tolerance, and how fast steps may grow.
_LONGEST, _GRADING = 3.0, 0.1
# The paper's schedules compare penalized costs, so they resolve those near 0 more finely.
_PAPER_FLOOR = 1e-3
_ROUGH = 1e-4  # at tolerances this loose, and in soft stages, a crowd's gradient may be tamed
_SAVED = "newton", "barrier", "chaotic", "fineness", "grid", "sizes", "limits"


class Opening(NamedTuple):
    """How a run begins."""

    level: float
    barrier: bool
    cold: bool = False  # the guess is not expected to be nearly optimal
    newton: bool = False
    weight: float = 1.0  # a factor on the first weights of the constraints


def may_use_newton(model: Model, settings: Settings) -> bool:
    """Whether Newton's method may be used."""
    return not (
        settings.alone or obstacle(model.structure, settings.integrator, settings.intervals)
    )


def begins_with_newton(model: Model, settings: Settings, guess: Guess, asked: bool = False) -> bool:
    """Whether a run from this guess does."""
    wanted = asked or guess.policy is not None or isinstance(settings.optimizer, Newton)
    return wanted and may_use_newton(model, settings)


class Run:
    """Solves penalized problems from `guess` on, and judges them on the sweeping process."""

    def __init__(
        self,
        model: Model,
        settings: Settings,
        start: Start,
        scales: Scales,
        guess: Guess,
        opening: Opening,
        name: str = "",
    ) -> None:
        self.model, self.settings, self.start, self.scales = model, settings, start, scales
        self.structure, self.name, self.opening = model.structure, name, opening
        self.verifier, self.room = (
            Verifier(model, settings),
            Room.of(model, settings.intervals, settings.grid, scales.reach),
        )
        self.forces = Forces.unit(self.structure.penalties) if settings.schedule else scales.forces
        self.newton = begins_with_newton(model, settings, guess, opening.newton)
        # Explicit steps could cross the barrier's pole, and neighbour lists need a short reach.
        reaching = isinstance(settings.integrator, Implicit) and self.structure.layout.complete
        self.barrier = opening.barrier and reaching and settings.schedule is None
        self.chaotic = False  # buckling dominates a crowd's gradient
        # The tolerance that sets the grid, its nodes, and the sizes that its steps are held to.
        self.fineness, self.grid, self.sizes = COARSE, scales.grid, scales.states
        self.limits = np.maximum(1.0, scales.units.constraints / 100) * settings.tol
        self.history: list[Stage] = []
        self.solved: Solved | None = None  # the last stage that gave a finite cost,
        self.advanced = False  # and whether that was the last one
        self.verified: Verified | None = None
        self.latest: tuple[int, float, Callable[[], Decision]] | None = None  # see `_note`
        self._begin(guess)
        if settings.watch:
            settings.watch.runs.append(self)

    def _begin(self, guess: Guess) -> None:
        settings, opening = self.settings, self.opening
        saved = settings.journal.read(self.name) if settings.journal else None
        if saved := saved if saved and "loop.0" in saved else None:
            vars(self).update(
                {name: saved[name][()] for name in _SAVED}, history=rows(saved["history"])
            )
        weights = opening.weight * RULES.first_weight * self.scales.unit_weights
        duals = np.append(*guess.duals) if guess.duals else np.zeros(0)
        duals = duals if duals.shape == weights.shape else 0 * weights
        place = Place(guess.decision, duals, weights, opening.level)
        self.loop = Loop(self.model, settings, guess.decision, self.newton)
        opens = opening.cold and self.loop.method.opens and not settings.alone
        self.course, self.state = Course(place, place, opens), self.loop.blank()
        if saved:
            leaves, tree = jax.tree.flatten((self.course, self.state))
            self.course, self.state = tree.unflatten(
                saved[f"loop.{k}"][()] for k in range(len(leaves))
            )
        elif guess.policy is not None and self.newton:
            tracked = {"states": guess.policy.states, "gains": guess.policy.gains}
            self.state = self.state._replace(policy=self.state.policy._replace(**tracked))

    def save(self) -> None:
        """Hand all that the next stage depends on to the journal, if there is one."""
        if self.settings.journal:
            arrays = {
                f"loop.{k}": leaf
                for k, leaf in enumerate(jax.tree.leaves((self.course, self.state)))
            }
            arrays |= {name: getattr(self, name) for name in _SAVED}
            self.settings.journal.write(
                self.name, arrays | {"history": np.array(self.history, float)}
            )

    def steer(self, **changes: Any) -> None:
        """Change fields of the course, or of its place."""
        place = {name: changes.pop(name) for name in Place._fields if name in changes}
        self.course = self.course._replace(place=self.course.place._replace(**place), **changes)

    def hand_over(self) -> None:
        """Let Newton's method go on from where the course has turned back to."""
        self.newton, self.loop = True, Loop(self.model, self.settings, self.loop.decision, True)
        self.state = self.loop.blank()
        self.loop.expect()

    @property
    def policy(self) -> Policy | None:
        """The present controls with the gains of Newton's method, if that is in charge."""
        if not self.newton:
            return None
        decision, tracked = self.course.place.decision, self.state.policy
        return Policy(decision.controls, tracked.states, tracked.gains, *decision[1:])

    def setup(self, penalty: Penalty | None = None) -> Setup:
        """The present controls on the sweeping process, or under a penalty."""
        penalty = penalty or normal_cone(self.structure.penalties)
        return Setup(penalty, self.start.x0, *self.course.place.decision, self.policy)

    def last_setup(self) -> Setup:
        """The present controls under the last stage's penalty."""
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
        if self.newton and self.structure.r:
            # Contacts move, so steps must be short also where the path has none yet.
            accuracy = max(self.fineness, self.settings.tol)
            longest = _LONGEST * self.settings.intervals * math.sqrt(accuracy)
            self.grid = graded(self.grid, longest, _GRADING)

    def plan(self, top: float, tolerance: float) -> Plan:
        """The plan for stages that end at the level `top`, with this relative gain left."""
        settings, scales = self.settings, self.scales
        may_hand_over = not self.newton and may_use_newton(self.model, settings)
        impatient = self.newton or (may_hand_over and settings.optimizer is None)
        return Plan(
            *(
                self.forces,
                top,
                settings.tol,
                tolerance,
                self.limits,
                scales.unit_weights,
                self.start.x0,
            ),
            cost_scale=scales.cost,
            least_cost=scales.least_cost,
            # The cost's scale is its size, or 1 near 0; a cost that hardly varies gets a finer one.
            floor=min(1.0, scales.cost) * (_PAPER_FLOOR if settings.schedule else 1.0),
            barrier_below=(math.inf if self.newton else RULES.firm) if self.barrier else 0.0,
            given=settings.schedule is not None,
            budget=settings.max_evaluations,
            patience=_PATIENCE if impatient else settings.max_evaluations,
            may_hand_over=may_hand_over,
        )

    def _subproblem(self, plan: Plan, positions: np.ndarray) -> Subproblem:
        """What does not change while the loop runs."""
        integrator, nodes = self.settings.integrator, self.settings.integrator.substeps
        if isinstance(integrator, Adaptive):
            # It chooses its own steps between the nodes, where path inequalities are looked at.
            nodes = 16 if self.structure.lengths["path_inequalities"] else 1
        positions = np.arange(self.settings.intervals * nodes + 1) / nodes if nodes else positions
        grid = shooting_grid(positions) if self.newton else padded_grid(positions)
        level, place = max(self.course.place.level, plan.until), self.course.place
        penalty = self.forces.penalty(level, level < plan.barrier_below)
        # The shift goes by the gain, which must then be in the problem's own scales.
        start = self.start.shifted(
            penalty._replace(log_gain=penalty.log_gain - self.forces.log_rates)
        )
        fixed = self.model.data, penalty, start, grid, place.duals, place.weights
        return Subproblem(*fixed, self.room, self.scales.units)

    def _tamed(self, plan: Plan, sub: Subproblem) -> Subproblem:
        """Leave buckling out of a crowd's gradient if that is what dominates it.

        Who passes whom in a jam is chaotic. The exact gradient then grows exponentially with the
        horizon, and holds for steps far too short to gain the tolerance.
        """
        tame, course = (
            sub._replace(leeway=Leeway(buckling=0.0)),
            self.course._replace(opening=False),
        )

        def slope(sub: Subproblem) -> float:
            while (
                carry := self.loop(plan, sub, course, self.state, 1, minimizations=1)
            ).left.overflow:
                self.model.grow()
            reached = carry.report.reached
            return math.inf if reached.code else float(np.linalg.norm(reached.gradient.controls))

        soft = self.course.place.level <= RULES.firm and not plan.given
        if not (self.structure.layout.buckles and (soft or plan.tolerance >= _ROUGH)):
            return sub
        self.chaotic = self.chaotic or slope(sub) > 2 * slope(tame)  # firmer contacts add to it
        return tame if self.chaotic else sub

    def _note(self, evaluations: int, cost: float, decision: Callable[[], Decision]) -> None:
        """Show the best point of a minimization that has made so many evaluations."""
        self.latest = evaluations, cost, decision
        if self.settings.on_iterate:
            self.settings.on_iterate(
                self.course.evaluations + evaluations, solving_seconds(), decision
            )

    def _by_simplex(self, plan: Plan, sub: Subproblem) -> Carry:
        """Nelder-Mead minimizes what the loop poses, which then only measures its end."""
        if not (course := self.course).checking:
            report = self.loop(plan, sub, course, self.state, 0).report
            task = Task(
                self.model.structure,
                self.settings.integrator,
                self.settings.intervals,
                report.posed(sub),
                report.goal,
            )
            decision, *work = simplex_search(
                self.settings.optimizer, task, course.place.decision, self._note
            )
            self.steer(
                decision=decision,
                evaluations=course.evaluations + work[0] - 1,
                iterations=course.iterations + work[1],
            )
        return self.loop(plan._replace(patience=1), sub, self.course, self.state, minimizations=1)

    def _follow(self, plan: Plan, sub: Subproblem) -> Report:
        """Call the loop until its course ends. Pauses are for the progress line and the journal."""
        settings, done = self.settings, self.course.evaluations
        while True:
            before = self.course.stages
            if isinstance(settings.optimizer, NelderMead):
                carry = self._by_simplex(plan, sub)
            else:
                most = max(done, 1) if settings.on_iterate else math.inf
                stages = 1 if settings.journal else MOST_ROWS
                carry = self.loop(plan, sub, self.course, self.state, most, stages=stages)
            self.course, self.state, self.latest = carry.course, carry.state, None
            course, report, reached = carry.course, carry.report, carry.report.reached
            done = course.evaluations + reached.evaluations * course.paused
            if reached.value < math.inf and not (reached.code or course.checking):
                self._note(done - course.evaluations, reached.cost, reached.decision._replace)
            for row in report.rows[: course.stages - before]:
                self._append(Row(*row), sub)
            if course.ended:
                return report
            if carry.left.overflow:
                self.model.grow()
            elif course.stages > before:
                self.save()

    def stages(self, plan: Plan) -> Verdict | None:
        """Solve the next stages that share a grid. If the last one fails, say why."""
        model = self.model
        if self.settings.schedule is None and len(self.history) == 1:
            # Only the softest stage needs long neighbour lists.
            model.structure = self.structure.variant(self.structure.layout, model.structure.stiff)
        sub = self._tamed(plan, self._subproblem(plan, self.grid))
        report = self._follow(plan, sub)
        posed = report.posed(sub)
        if report.reached.code and self.settings.refines:
            # The grid was fitted to another path. Steps that suit this one may get through.
            path = self.simulate(self.setup(posed.penalty)._replace(start=posed.start), True)
            if path.ok:
                sub = self._subproblem(plan, path.positions)._replace(leeway=sub.leeway)
                posed = (report := self._follow(plan, sub)).posed(sub)
        self.verified, self.advanced, self.latest = None, not report.reached.code, None
        if self.advanced:
            self.solved = Solved.of(plan, self.course, posed, report.reached)
        if not self.course.code or self.course.stalled:
            return None
        setup, status = (
            self.setup(posed.penalty)._replace(start=posed.start),
            Status.from_code(self.course.code),
        )
        return failed_stage(model, self.settings, self.scales, setup, report.reached, status)

    def _append(self, row: Row, sub: Subproblem) -> None:
        history = self.history
        gamma = (
            self.forces.gamma(float(row.level))
            if self.settings.schedule is None
            else float(row.level)
        )
        while history and history[-1].gamma >= gamma and self.structure.r:
            history.pop()
        iterations = int(row.iterations) - sum(one.iterations for one in history)
        evaluations = int(row.evaluations) - sum(one.evaluations for one in history)
        history.append(
            Stage(gamma, *map(float, row[1:5]), int(sub.grid.steps), iterations, evaluations)
        )
        if self.settings.on_stage:
            self.settings.on_stage(history[-1])

    def record(self, real: Path) -> None:
        """Add the last stage to the history, with the path of its controls on the real process."""
        assert self.solved is not None
        cost, violation = real.cost if real.ok else math.nan, self.verifier.violation(real)
        self._append(self.course.row._replace(cost=cost, violation=violation), self.solved.sub)
        if self.settings.watch:
            self.settings.watch.offer(self.course.place.decision, real, violation)
        if real.ok and self.limits.size:
            own, ends = self.verifier.limits(real), real.terminal.size
            peaks = np.tile(own[ends:], PEAKS_PER_INTERVAL * self.settings.intervals)
            self.limits = np.append(own[:ends], peaks)

    def _remaining_gain(self, cost: float) -> float:
        """By the last model. On a kink too sharp for that, by the minimum of a rounder problem."""
        if not (self.solved and self.advanced):
            return math.inf
        rounder = abs(cost - self.course.smoothed) + RULES.share * self.settings.allowed(cost)
        return float(min(self.solved.reached.gain, math.inf if self.course.converged else rounder))

    def outcome(self, verdict: Verdict) -> Outcome:
        """Check the end of a schedule on the sweeping process."""
        settings = self.settings
        outcome = self.verifier.examine(self.setup(), self.sizes, self.verified)
        if verdict.status is not Status.SUCCESS:
            outcome.verdict = verdict
        elif outcome.success and isinstance(settings.integrator, RK4):
            setup = self.last_setup()._replace(policy=None)
            own = follow(self.model, settings.integrator, setup, COARSE, self.sizes)
            outcome.verdict = review(self.model, settings.integrator, setup, own) or verdict
        if self.advanced and outcome.path.ok:
            self.history[-1] = self.history[-1]._replace(cost=outcome.path.cost)
        outcome.gain, outcome.solved = self._remaining_gain(outcome.path.cost), self.solved
        outcome.accuracy = self.fineness if settings.refines else settings.tol, self.sizes
        outcome.history, outcome.iterations = self.history, int(self.course.iterations)
        return outcome
