"""One run from one start: its state, its optimizer, and the steps that schedules are made of."""

import dataclasses
import functools
import math
from typing import Any, NamedTuple

import jax
import numpy as np

from .._contact.cone import Leeway
from .._contact.penalty import Penalty, normal_cone
from .._core.status import Status
from .._integration.accuracy import COARSE, follow, scales_of
from .._integration.adjoint import PEAKS_PER_INTERVAL
from .._integration.diagnosis import Verdict, review
from .._integration.feedback import Policy
from .._integration.geometry import Start
from .._integration.integrators import RK4, Adaptive, Implicit
from .._integration.paths import Path, Setup
from .._model.structure import Model
from .guess import Guess
from .lagrangian import Demand, first_weights, solve_stage
from .lbfgs import LBFGS
from .messages import failed_stage
from .nelder_mead import NelderMead, SimplexOptimizer
from .newton import Newton, NewtonOptimizer, obstacle
from .objective import Subproblem, graded, padded_grid
from .optax_loop import OptaxOptimizer
from .optimizer import Goal, Optimizer
from .records import Outcome, Settings, Solved, Stage, State
from .scales import Scales
from .variables import Room, Variables
from .verification import Verified, Verifier

# L-BFGS hands over to Newton's method if one minimization takes more evaluations than this.
_PATIENCE = 200
_NEWTON_PATIENCE = 200  # after so many it goes on to the next multipliers, or the next γ
OPTIMIZER_SHARE = 0.1  # of tol, which the last stage may leave ungained
_EXCUSED = 10.0  # times the penalty's own bias: the violation that may be put down to it
_LEAST_FLOOR = 1e-2  # of the cost's scale near 0, in Newton's soft stages
# Newton's grids: the longest step, as a share of T·√tolerance, and how fast steps may grow.
_LONGEST, _GRADING = 3.0, 0.1
# The paper's schedules compare penalized costs, so they resolve those near 0 more finely.
_PAPER_FLOOR = 1e-3


class Opening(NamedTuple):
    """How a run begins."""

    level: float
    barrier: bool
    cold: bool = False  # the guess is not expected to be nearly optimal
    newton: bool = False
    weight: float = 1.0  # a factor on the first weights of the constraints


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
        self.verifier = Verifier(model, settings)
        room = Room.of(model, settings.intervals, settings.grid, scales.reach)
        self.variables = Variables(model.problem, room, settings.intervals)
        # The cost's scale is its size, or 1 near 0; a cost that hardly varies gets a finer one.
        self.floor = min(1.0, scales.cost) * (1.0 if settings.schedule is None else _PAPER_FLOOR)
        self.limits = np.maximum(1.0, scales.constraints / 100) * settings.tol
        self.attempt: Solved  # the last stage, and the last one that gave a finite cost:
        self.solved: Solved | None = None
        self.advanced = False  # the last stage gave a finite cost
        self.verified: Verified | None = None
        self.fallback: State | None = None  # before the stages that have faltered in a row
        saved = settings.journal.read(name) if settings.journal else None
        self.state = (
            self._first_state(guess, opening) if saved is None else State.from_arrays(saved)
        )
        self.optimizer = self._optimizer(opening.cold and saved is None)
        if saved is not None:
            leaves, shape = jax.tree.flatten(self.optimizer.memory)
            memory = (saved[f"memory.{index}"][()] for index in range(len(leaves)))
            self.optimizer.memory = jax.tree.unflatten(shape, memory)
        elif guess.policy is not None and self.state.newton:
            states, gains = guess.policy.states, guess.policy.gains
            self.optimizer.memory = self.optimizer.memory._replace(states=states, gains=gains)
        if settings.watch:
            settings.watch.runs.append(self)

    def _first_state(self, guess: Guess, opening: Opening) -> State:
        scales, weights = self.scales, opening.weight * first_weights(self.scales)
        wanted = opening.newton or guess.policy or isinstance(self.settings.optimizer, Newton)
        duals = np.append(*guess.duals) if guess.duals else np.zeros(0)
        # Explicit steps could cross the barrier's pole, and neighbour lists need a short reach.
        reaching = isinstance(self.settings.integrator, Implicit) and self.structure.layout.complete
        return State(
            decision=guess.decision,
            duals=duals if duals.shape == weights.shape else 0 * weights,
            weights=weights,
            sizes=scales.states,
            level=opening.level,
            barrier=opening.barrier and reaching,
            newton=bool(wanted) and self.has_newton,
            fineness=COARSE,
            grid=scales.grid,
        )

    @functools.cached_property
    def has_newton(self) -> bool:
        """Whether Newton's method may be used."""
        settings = self.settings
        return not (
            settings.alone or obstacle(self.structure, settings.integrator, settings.intervals)
        )

    def _observe(self, evaluations: int, *iterate: Any) -> None:
        assert self.settings.on_iterate is not None
        self.settings.on_iterate(self.state.evaluations + evaluations, *iterate)

    def _optimizer(self, cold: bool = False) -> Optimizer:
        settings, choice = self.settings, self.settings.optimizer
        parts = self.model, settings.integrator, self.variables
        observer = self._observe if settings.on_iterate else None
        if self.state.newton:
            return NewtonOptimizer(*parts, self.scales.units, observer)
        if isinstance(choice, NelderMead):
            return SimplexOptimizer(choice, LBFGS(*parts), observer)
        if isinstance(choice, Newton) or (choice is None and settings.finish):
            return LBFGS(*parts, observer, cold)
        return OptaxOptimizer(choice, LBFGS(*parts), settings.finish, observer)

    @property
    def policy(self) -> Policy | None:
        """The present controls with the gains of Newton's method, if that is in charge."""
        state, memory = self.state, self.optimizer.memory
        if not state.newton:
            return None
        return Policy(state.decision.controls, memory.states, memory.gains, *state.decision[1:])

    def setup(self, penalty: Penalty | None = None) -> Setup:
        """The present controls on the sweeping process, or under a penalty."""
        penalty, state = penalty or normal_cone(self.structure.penalties), self.state
        return Setup(penalty, self.start.x0, *state.decision, self.policy)

    def last_setup(self) -> Setup:
        """The present controls under the last stage's penalty."""
        assert self.solved is not None
        return self.setup(self.solved.sub.penalty)._replace(start=self.solved.sub.start)

    def simulate(self, setup: Setup, halved: bool = False) -> Path:
        """A path of the present fineness, or with steps half as long."""
        state = self.state
        return self.verifier.simulate(setup, state.sizes, state.fineness, halved)

    def regrid(self, path: Path) -> None:
        """Take the steps of this path as the next grid, and its sizes as the next scales."""
        if not path.ok:
            return
        positions = path.positions
        if self.state.newton and self.structure.r:
            # Contacts move, so steps must be short also where the path has none yet.
            accuracy = max(self.state.fineness, self.settings.tol)
            longest = _LONGEST * self.settings.intervals * math.sqrt(accuracy)
            positions = graded(positions, longest, _GRADING)
        self.state.grid, self.state.sizes = positions, scales_of(self.structure, path)

    def _positions(self) -> np.ndarray:
        integrator, nodes = self.settings.integrator, self.settings.integrator.substeps
        if isinstance(integrator, Adaptive):
            # It chooses its own steps between the nodes, where path inequalities are looked at.
            nodes = 16 if self.structure.lengths["path_inequalities"] else 1
        return np.arange(self.settings.intervals * nodes + 1) / nodes if nodes else self.state.grid

    @property
    def may_hand_over(self) -> bool:
        """Whether Newton's method stands ready to take over."""
        return not self.state.newton and self.has_newton

    def hand_over(self, state: State) -> None:
        """Let Newton's method go on from `state`. The work done since then still counts."""
        spent = self.state
        self.state = dataclasses.replace(
            state, newton=True, evaluations=spent.evaluations, iterations=spent.iterations
        )
        self.optimizer = self._optimizer()

    def demand(self, tolerance: float, slack: float, bias: float = 0.0) -> Demand:
        """A minimum to `tolerance`, with violations under `slack` of their size, or under tol."""
        settings, sizes = self.settings, self.scales.constraints
        budget, tol = settings.max_evaluations - self.state.evaluations, settings.tol
        # A loose tolerance stays relative as the cost nears 0, where weak slopes decide the basin.
        floor, most = self.floor * min(1.0, OPTIMIZER_SHARE * tol / tolerance), budget
        if self.state.newton:
            floor, most = max(floor, _LEAST_FLOOR * self.floor), _NEWTON_PATIENCE
        elif self.may_hand_over and settings.optimizer is None:
            most = _PATIENCE
        limits = np.maximum(self.limits / 4, slack * sizes)
        bought = tol / 2 if not slack else math.inf
        excused = _EXCUSED * bias * sizes * (self.structure.r > 0)
        return Demand(
            Goal(tolerance, floor, most), budget, limits, excused, bought, not self.may_hand_over
        )

    def stage(self, penalty: Penalty, demand: Demand) -> Status:
        """Solve one penalized problem on the state's grid."""
        model, state = self.model, self.state
        if self.settings.schedule is None and len(state.history) == 1:
            # Only the softest stage needs long neighbour lists.
            model.structure = self.structure.variant(self.structure.layout, model.structure.stiff)
        # The shift goes by the gain, which must then be in the problem's own scales.
        unit = self.scales.log_rates if self.settings.schedule is None else 0.0
        shifted = self.start.shifted(penalty._replace(log_gain=penalty.log_gain - unit))
        leeway = Leeway(last_step=max(math.sqrt(demand.goal.tolerance) / 10, Leeway().last_step))
        grid = padded_grid(self._positions())
        sub = Subproblem(
            model.data, penalty, shifted, grid, None, None, self.variables.room, leeway
        )
        fixed = self.structure, self.scales, state, self.optimizer
        solved, status = solve_stage(*fixed, sub, demand)
        if solved.reached.code and self.settings.refines:
            # The grid was fitted to another path. Steps that suit this one may get through.
            path = self.simulate(self.setup(penalty)._replace(start=shifted), True)
            if path.ok:
                sub = sub._replace(grid=padded_grid(path.positions))
                solved, status = solve_stage(*fixed, sub, demand)
        self.verified, self.advanced, self.attempt = None, not solved.reached.code, solved
        if self.advanced:
            self.solved = solved
        return status

    @property
    def gain_left(self) -> float:
        """What the last stage left to gain, relative as tol is."""
        reached = self.attempt.reached
        return reached.gain / max(1.0, abs(reached.cost))

    @property
    def out_of_patience(self) -> bool:
        """Whether the last minimization was cut short."""
        return self.attempt.reached.evaluations >= _PATIENCE

    def falters(self, status: Status) -> bool:
        """Whether the last stage showed a need for Newton's method."""
        hopeless = status in (Status.BUDGET_EXHAUSTED, Status.DIVERGED) or not self.advanced
        # A stall that is already optimal, with a margin, is not worth a compilation.
        near = self.gain_left <= self.settings.tol / 2 and not self.state.duals.size
        fine = status is Status.SUCCESS and (self.attempt.converged or near)
        return self.may_hand_over and not (hopeless or fine)

    def failure(self, status: Status) -> Verdict | None:
        """Why the last stage ended with this status, unless it succeeded."""
        if status is Status.SUCCESS:
            return None
        sub = self.attempt.sub
        setup = self.setup(sub.penalty)._replace(start=sub.start)
        return failed_stage(
            self.model, self.settings, self.scales, setup, self.attempt.reached, status
        )

    def record(self, gamma: float, real: Path) -> None:
        """Add the last stage to the history."""
        state = self.state
        assert self.solved is not None
        reached = self.solved.reached
        while state.history and state.history[-1].gamma >= gamma and self.structure.r:
            state.history.pop()
        state.history.append(
            Stage(
                gamma=gamma,
                penalized_cost=reached.cost,
                cost=real.cost if real.ok else math.nan,
                violation=self.verifier.violation(real),
                stationarity=self.variables.stationarity(reached.decision, reached.gradient),
                steps=int(self.solved.sub.grid.steps),
                iterations=state.iterations - sum(row.iterations for row in state.history),
                evaluations=state.evaluations - sum(row.evaluations for row in state.history),
            )
        )
        if self.settings.watch:
            self.settings.watch.offer(state.decision, real, state.history[-1].violation)
        if self.settings.on_stage:
            self.settings.on_stage(state.history[-1])
        if real.ok and self.limits.size:
            own, ends = self.verifier.limits(real), real.terminal.size
            peaks = np.tile(own[ends:], PEAKS_PER_INTERVAL * self.settings.intervals)
            self.limits = np.append(own[:ends], peaks)

    def save(self) -> None:
        """Hand the state to the journal, if there is one and the run cannot yet turn back."""
        if self.settings.journal and self.fallback is None:
            leaves = jax.tree.leaves(self.optimizer.memory)
            memory = {f"memory.{index}": leaf for index, leaf in enumerate(leaves)}
            self.settings.journal.write(self.name, {**self.state.arrays(), **memory})

    def _remaining_gain(self, cost: float) -> float:
        """By the last model. On a kink too sharp for that, by the minimum of a rounder problem."""
        if not (self.solved and self.advanced):
            return math.inf
        if self.solved.converged:
            return self.solved.reached.gain
        margin = OPTIMIZER_SHARE * self.settings.allowed(cost)
        return min(self.solved.reached.gain, abs(cost - self.state.smoothed_minimum) + margin)

    def outcome(self, verdict: Verdict) -> Outcome:
        """Check the end of a schedule on the sweeping process."""
        state, integrator, solved = self.state, self.settings.integrator, self.solved
        outcome = self.verifier.examine(self.setup(), state.sizes, self.verified)
        if verdict.status is not Status.SUCCESS:
            outcome.verdict = verdict
        elif outcome.success and isinstance(integrator, RK4):
            setup = self.last_setup()._replace(policy=None)
            own = follow(self.model, integrator, setup, COARSE, state.sizes)
            outcome.verdict = review(self.model, integrator, setup, own) or verdict
        if self.advanced and outcome.path.ok:
            state.history[-1] = state.history[-1]._replace(cost=outcome.path.cost)
        return dataclasses.replace(
            outcome,
            gain=self._remaining_gain(outcome.path.cost),
            solved=solved,
            units=self.scales.units,
            accuracy=(state.fineness if self.settings.refines else self.settings.tol, state.sizes),
            history=state.history,
            evaluations=state.evaluations,
            iterations=state.iterations,
        )
