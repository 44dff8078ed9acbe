"""One run from one start: its state, and the steps that every schedule is made of."""

import math

import numpy as np

from .._compile.program import Task
from .._contact.penalty import Penalty
from .._core.status import Status
from .._integration.accuracy import COARSE, accuracy_for, converge, follow, scales_of
from .._integration.diagnosis import Verdict, explain, review
from .._integration.geometry import Start
from .._integration.integrators import IMPLICIT, RK4, Adaptive
from .._integration.march import Path, Setup, march
from .._model.structure import Model
from .messages import failed_stage, violations
from .objective import Subproblem, padded_grid
from .records import Outcome, Settings, Solved, Stage, State
from .scales import Scales
from .stage import FIRST_WEIGHT, Minimizer
from .step import Pairs

# Where the default schedule begins, in the problem's own scales: from a cold and a warm start.
SOFT, FIRM = 5.0, 1e3


class Run:
    """Solves penalized problems from `guess` on, and judges them on the sweeping process."""

    def __init__(
        self,
        model: Model,
        settings: Settings,
        start: Start,
        scales: Scales,
        guess: tuple[np.ndarray, float],
        level: float,
        name: str = "",
    ) -> None:
        self.model, self.settings, self.start, self.scales = model, settings, start, scales
        self.structure = model.structure
        self.name, self.cold = name, level == SOFT
        saved = settings.journal.read(name) if settings.journal else None
        weights = FIRST_WEIGHT * scales.cost / scales.responses**2
        pairs = Pairs.empty(guess[0].size + 1)
        state = State(
            *guess, 0 * weights, weights, pairs, scales.states, level, COARSE, scales.grid
        )
        self.state = state if saved is None else State.from_arrays(saved)
        self.minimizer = Minimizer(model, settings, scales, self.state)
        self.process = Penalty.uniform(math.inf, model.structure.penalties)
        self.solved: Solved | None = None
        self.advanced = False  # the last stage gave a finite cost
        self.lost: Path | None = None  # a real path that failed, and so ended the run
        self.checked: tuple[Path, Path] | None = None

    def setup(self, penalized: bool = False) -> Setup:
        """The present controls, on the sweeping process or under the last stage's penalty."""
        real = Setup(self.process, self.start.x0, self.state.controls, self.state.horizon)
        if penalized and self.solved is not None:
            return real._replace(penalty=self.solved.sub.penalty, start=self.solved.sub.start)
        return real

    def simulate(self, setup: Setup, fineness: float, halved: bool = False) -> Task[Path]:
        """A path to the tolerance `fineness`, or with steps half as long as that takes."""
        least = 2 if self.model.structure.lengths["path_inequalities"] else 1
        accuracy = accuracy_for(fineness, self.settings.intervals, self.state.states, least)
        if halved:
            accuracy = accuracy._replace(tolerance=fineness / 4, longest=accuracy.longest / 2)
        return (yield from march(self.model, IMPLICIT, setup, accuracy))

    def _positions(self) -> np.ndarray:
        integrator, nodes = self.settings.integrator, self.settings.integrator.substeps
        if isinstance(integrator, Adaptive):
            # It chooses its own steps between the nodes, where path inequalities are looked at.
            nodes = 16 if self.model.structure.lengths["path_inequalities"] else 1
        return np.arange(self.settings.intervals * nodes + 1) / nodes if nodes else self.state.grid

    def stage(self, penalty: Penalty, tolerance: float, slack: float) -> Task[Verdict | None]:
        """Solve one penalized problem on the state's grid. A verdict means that this failed."""
        model, state = self.model, self.state
        if self.settings.schedule is None and state.stages == 1:
            model.structure = self.structure  # only the softest stage needs long neighbour lists
        # The shift goes by the gain, which must then be in the problem's own scales.
        unit = self.scales.log_rates if self.settings.schedule is None else 0.0
        shifted = yield from self.start.shifted(penalty._replace(log_gain=penalty.log_gain - unit))
        grid = padded_grid(self._positions())
        sub = Subproblem(model.data, penalty, shifted, grid, None, None, self.scales.reach)
        squashed = self.cold and not state.stages
        solved, status = yield from self.minimizer.solve(sub, tolerance, slack, squashed=squashed)
        setup = Setup(penalty, shifted, state.controls, state.horizon)
        if math.isnan(solved.cost) and self.settings.refines:
            # The grid was fitted to another path. Steps that suit this one may get through.
            path = yield from self.simulate(setup, state.fineness, True)
            if path.ok:
                sub = sub._replace(grid=padded_grid(path.positions))
                solved, status = yield from self.minimizer.solve(sub, tolerance, slack)
        state.stages += 1
        self.checked, self.advanced = None, math.isfinite(solved.cost)
        if self.advanced:
            self.solved = solved
        if status is Status.SUCCESS:
            return None
        setup = setup._replace(controls=state.controls, horizon=state.horizon)
        return (yield from failed_stage(model, self.settings, self.scales, setup, solved, status))

    def record(self, gamma: float, real: Path) -> None:
        """Add the last stage to the history."""
        state, solved = self.state, self.solved
        assert solved is not None
        if state.history and state.history[-1].gamma == gamma:
            state.history.pop()
        state.history.append(
            Stage(
                gamma=gamma,
                penalized_cost=solved.cost,
                cost=real.cost if real.ok else math.nan,
                violation=self._violation(real),
                stationarity=solved.stationarity,
                steps=int(solved.sub.grid.steps),
                iterations=state.iterations - sum(row.iterations for row in state.history),
                evaluations=state.evaluations - sum(row.evaluations for row in state.history),
            )
        )
        if self.settings.on_stage:
            self.settings.on_stage(state.history[-1])

    def rescale(self, real: Path) -> None:
        """Measure later step errors against the sizes along this path."""
        if real.ok:
            self.state.states = scales_of(self.model.structure, real)

    def save(self) -> None:
        """Hand the state to the journal, if there is one."""
        if self.settings.journal:
            self.settings.journal.write(self.name, self.state.arrays())

    def _violation(self, path: Path) -> float:
        if not self.scales.constraints.size:
            return 0.0
        return float(violations(self.model, path).max()) if path.ok else math.nan

    def infeasibility(self, path: Path) -> float:
        """The worst violation, in units of what is allowed."""
        if not self.scales.constraints.size:
            return 0.0
        amounts = violations(self.model, path)
        return float((amounts / self.minimizer.limits(self.settings.tol)[: amounts.size]).max())

    def disagreement(self, coarse: Path, fine: Path) -> float:
        """How far two costs are apart, in units of what is allowed. The half is a margin."""
        return (
            2 * abs(coarse.cost - fine.cost) / self.settings.allowed(fine.cost)
            if coarse.ok
            else math.inf
        )

    def measure(self) -> Task[tuple[Path, float]]:
        """The real path of the present controls, and the error of its cost."""
        if self.checked is None and self.lost is not None:
            return self.lost, math.nan
        if self.checked is None:
            first, scales = min(2 * self.settings.tol, COARSE), self.state.states
            found = yield from converge(
                self.model, IMPLICIT, self.setup(), first, scales, self.disagreement
            )
            self.checked = found[:2]
        coarse, fine = self.checked
        if not fine.ok:
            return fine, math.nan
        # Two grids can agree by luck far more closely than either is right.
        return fine, max(abs(coarse.cost - fine.cost), 0.01 * self.settings.allowed(fine.cost))

    def outcome(self, verdict: Verdict) -> Task[Outcome]:
        """Check the end of a schedule on the sweeping process."""
        model, state, integrator = self.model, self.state, self.settings.integrator
        path, error = yield from self.measure()
        if verdict.status is Status.SUCCESS:
            if not path.ok:
                verdict = yield from explain(model, IMPLICIT, self.setup(), path)
            elif error > self.settings.allowed(path.cost):
                message = f"the real cost is uncertain by {error:.1e} on every grid. Loosen tol."
                verdict = Verdict(Status.INACCURATE, message)
            elif isinstance(integrator, RK4):
                own = yield from follow(model, integrator, self.setup(True), COARSE, state.states)
                verdict = (yield from review(model, integrator, self.setup(True), own)) or verdict
        if self.advanced and path.ok:
            state.history[-1] = state.history[-1]._replace(cost=path.cost)
        return Outcome(
            verdict,
            state.controls,
            state.horizon,
            path,
            error,
            self._violation(path),
            self.solved,
            (state.fineness if self.settings.refines else self.settings.tol, state.states),
            state.history,
            state.evaluations,
            state.iterations,
        )
