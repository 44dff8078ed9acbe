"""One run from one start: solve penalized problems, and judge each on the sweeping process."""

import math

import numpy as np

from .._arguments import MAX_STEPS
from .._integration.accuracy import COARSE, accuracy_for, converge, follow, scales_of
from .._integration.diagnosis import Verdict, explain, review
from .._integration.geometry import Start
from .._integration.integrators import Adaptive, Implicit
from .._integration.march import Path, Setup, march
from .._integration.model import Model
from .._integration.penalty import Penalty
from .._integration.program import Task
from .._status import Status
from .lbfgs import Pairs
from .messages import SOLVED, failed_stage, violations
from .objective import Subproblem, padded_grid
from .records import Outcome, Settings, Solved, Stage, State
from .scales import Scales
from .schedules import FixedGamma, LinearSchedule, Schedule
from .stage import FIRST_WEIGHT, Minimizer

SOFT, FIRM = 5.0, 1e3
_STIFFEST = 1e14
_MAX_STAGES = 24
_FINEST = 1e-12


class Run:
    """Raises γ from `level`, in the problem's own scales, or follows the settings' schedule."""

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
        self.name, self.opening = name, level == SOFT
        saved = settings.journal.read(name) if settings.journal else None
        weights = FIRST_WEIGHT * scales.cost / scales.constraints**2
        pairs = Pairs.empty(guess[0].size + 1)
        state = State(*guess, 0 * weights, weights, pairs, scales.states, level, COARSE)
        self.state = state if saved is None else State.from_arrays(saved)
        self.minimizer = Minimizer(model, settings, start, scales, self.state)
        self.process = Penalty.uniform(math.inf, model.structure.penalties)
        self.solved: Solved | None = None
        self.checked: tuple[Path, Path] | None = None
        self.refines = settings.refines

    def _allowed(self, cost: float) -> float:
        return self.settings.tol * max(1.0, abs(cost))

    def _real(self) -> Setup:
        return Setup(self.process, self.start.x0, self.state.controls, self.state.horizon)

    def _simulate(self, setup: Setup, fineness: float, halved: bool = False) -> Task[Path]:
        accuracy = accuracy_for(fineness, self.settings.intervals, self.state.states)
        if halved:
            accuracy = accuracy._replace(tolerance=fineness / 4, longest=accuracy.longest / 2)
        return (yield from march(self.model, Implicit(), setup, accuracy))

    def _stage(self, penalty: Penalty, tolerance: float, slack: float) -> Task[Verdict | None]:
        """Solve one penalized problem on a grid that suits the present controls."""
        model, state, integrator = self.model, self.state, self.settings.integrator
        shifted = yield from self.start.shifted(penalty)
        setup = Setup(penalty, shifted, state.controls, state.horizon)
        self.checked = None
        if integrator.substeps:
            positions = np.arange(len(state.controls) * integrator.substeps + 1) / integrator.substeps
        elif isinstance(integrator, Adaptive):
            # It chooses its own steps between the nodes, where path inequalities are looked at.
            nodes = 16 if model.structure.lengths["path_inequalities"] else 1
            positions = np.arange(len(state.controls) * nodes + 1) / nodes
        else:
            path = yield from follow(model, integrator, setup, state.fineness, state.states)
            if not path.ok:
                return (yield from explain(model, integrator, setup, path))
            positions = path.positions
        grid = padded_grid(positions)
        sub = Subproblem(model.data, penalty, shifted, grid, None, None, self.scales.reach)
        squashed = self.opening and not state.stages
        solved, status = yield from self.minimizer.solve(sub, tolerance, slack, squashed=squashed)
        state.stages += 1
        if math.isfinite(solved.cost):
            self.solved = solved
        if status is Status.SUCCESS:
            return None
        setup = setup._replace(controls=state.controls, horizon=state.horizon)
        return (yield from failed_stage(model, self.settings, self.scales, setup, solved, status))

    def _record(self, gamma: float, real: Path) -> None:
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
        if real.ok:
            state.states = scales_of(self.model.structure, real)
        if self.settings.on_stage:
            self.settings.on_stage(state.history[-1])

    def _save(self) -> None:
        if self.settings.journal:
            self.settings.journal.write(self.name, self.state.arrays())

    def _violation(self, path: Path) -> float:
        return float(violations(self.model, path).max(initial=0.0)) if path.ok else math.nan

    def _infeasibility(self, path: Path) -> float:
        """The worst violation, in units of what is allowed."""
        amounts = violations(self.model, path)
        return float((amounts / self.minimizer.limits(self.settings.tol)[: amounts.size]).max(initial=0))

    def _disagreement(self, coarse: Path, fine: Path) -> float:
        return abs(coarse.cost - fine.cost) / self._allowed(fine.cost)

    def _raise_gamma(self) -> Task[Verdict]:
        """The default schedule. It ends when the penalized cost is within tol of the real one."""
        state, tol, swept = self.state, self.settings.tol, self.model.structure.r > 0
        explicit = not isinstance(self.settings.integrator, Implicit)
        while state.stages < _MAX_STAGES:
            level = state.level
            # The penalty moves the path by about ln γ/γ; no part of a stage need be finer.
            bias = math.log(level) / level
            tolerance = max(0.1 * tol, 1e-3 / level**1.3)
            verdict = yield from self._stage(self.scales.penalty(level), tolerance, bias)
            if verdict is not None:
                if self.solved is not None and self.solved.sub.penalty.softness.tolist() == self.scales.penalty(level).softness.tolist():
                    self._record(self.scales.gamma(level), (yield from self._simulate(self._real(), state.fineness)))
                return verdict
            assert self.solved is not None
            fineness = state.fineness if self.refines else min(state.fineness, tol)
            closing = tolerance <= 0.1 * tol and (bias <= tol or not self.refines)
            real = yield from self._simulate(self._real(), fineness, closing)
            self._record(self.scales.gamma(level), real)
            gap = abs(real.cost - self.solved.cost) / self._allowed(real.cost)
            over = max(gap, self._infeasibility(real)) if real.ok else 16.0
            if closing and over <= 1:
                self.checked = (yield from self._simulate(self._real(), fineness)), real
                over = self._disagreement(*self.checked) if self.checked[0].ok else 16.0
                if over <= 1:
                    return SOLVED
                self.checked = None
            if not self.refines and self._settled(level):
                break
            if explicit and swept:
                state.level = 3 * level
            else:
                state.level = min(level * max(10.0, level**0.75), max(100 / tol, 10 * level), _STIFFEST)
            if closing:
                state.fineness /= min(max(2 * over, 2.0), 64.0)
            else:
                state.fineness = min(max(1 / state.level, 8 * tol), state.fineness)
            if state.fineness < _FINEST or self.solved.sub.grid.steps > MAX_STEPS // 32:
                break
            self._save()
        last = state.history[-1]
        mend = "Loosen tol" if self.refines else "Use more substeps, or the default integrator"
        return Verdict(
            Status.INACCURATE,
            f"the penalized cost stays {abs(last.cost - last.penalized_cost):.1e} from the real "
            f"one, with a violation of {last.violation:.1e}. {mend}.",
        )

    def _settled(self, level: float) -> bool:
        """Whether a higher γ is of no more use to an integrator whose steps are not refined."""
        if isinstance(self.settings.integrator, Implicit) or not self.model.structure.r:
            return level >= 100 / self.settings.tol
        costs = [row.cost for row in self.state.history[-3:]]
        return level > 1e5 or (len(costs) == 3 and np.ptp(costs) <= self._allowed(costs[-1]))

    def _solve_at(self, gamma: float, accuracy: float) -> Task[Verdict | None]:
        """Solve the paper's penalized problem, on grids refined until its cost is accurate."""
        state, verdict = self.state, None
        penalty = Penalty.uniform(gamma, self.model.structure.penalties)
        while True:
            rough = self.refines and state.fineness > 16 * accuracy
            before = self.solved
            verdict = yield from self._stage(penalty, 1e-3 * accuracy, 0.0)
            if self.solved is before or self.solved is None:
                return verdict
            if verdict is not None or not self.refines:
                break
            if rough:
                state.fineness = max(state.fineness / 100, 8 * accuracy)
                continue
            setup = self._real()._replace(penalty=penalty, start=self.solved.sub.start)
            fine = yield from self._simulate(setup, state.fineness, True)
            over = abs(fine.cost - self.solved.cost) / accuracy / max(1.0, abs(fine.cost))
            if fine.ok and over <= 1:
                break
            state.fineness /= min(2 * over, 64.0) if fine.ok else 16.0
            if state.fineness < _FINEST:
                message = f"no grid gives the cost at gamma = {gamma:g} to tol. Loosen tol."
                verdict = Verdict(Status.INACCURATE, message)
                break
        self._record(gamma, (yield from self._simulate(self._real(), 2 * self.settings.tol)))
        return verdict

    def _follow(self, schedule: Schedule) -> Task[Verdict]:
        """The paper's Algorithm 1, or a single γ."""
        history, tol = self.state.history, self.settings.tol
        if isinstance(schedule, FixedGamma):
            return (yield from self._solve_at(schedule.gamma, tol)) or SOLVED
        while len(history) < schedule.max_stages:
            gamma = schedule.gamma_at(len(history))
            verdict = yield from self._solve_at(gamma, min(tol, schedule.tol / 100))
            if verdict is not None:
                return verdict
            if len(history) > 1 and _last_change(history) <= schedule.tol:
                return SOLVED
            self._save()
        return _out_of_stages(schedule, history)

    def _measure(self) -> Task[tuple[Path, float]]:
        """The real path of the present controls, and the error of its cost."""
        if self.checked is None:
            setup, tol = self._real(), self.settings.tol
            first = min(8 * tol, COARSE)
            pair = yield from converge(
                self.model, Implicit(), setup, first, self.state.states, self._disagreement
            )
            self.checked = pair[:2]
        coarse, fine = self.checked
        return fine, abs(coarse.cost - fine.cost) + 1e-14 * abs(fine.cost) if fine.ok else math.nan

    def outcome(self) -> Task[Outcome]:
        """Run to the end."""
        model, state, schedule = self.model, self.state, self.settings.schedule
        integrator = self.settings.integrator
        verdict = yield from (self._raise_gamma() if schedule is None else self._follow(schedule))
        path, error = yield from self._measure()
        if verdict.status is Status.SUCCESS:
            assert self.solved is not None
            if not path.ok:
                verdict = yield from explain(model, Implicit(), self._real(), path)
            elif error > self._allowed(path.cost):
                message = f"the real cost is uncertain by {error:.1e} on every grid. Loosen tol."
                verdict = Verdict(Status.INACCURATE, message)
            elif not isinstance(integrator, Implicit | Adaptive):
                sub = self.solved.sub
                setup = self._real()._replace(penalty=sub.penalty, start=sub.start)
                own = yield from follow(model, integrator, setup, COARSE, state.states)
                verdict = (yield from review(model, integrator, setup, own)) or verdict
        if state.history and path.ok and self.solved is not None:
            state.history[-1] = state.history[-1]._replace(cost=path.cost)
        return Outcome(
            verdict,
            state.controls,
            state.horizon,
            path,
            error,
            self._violation(path),
            self.solved,
            (state.fineness if self.refines else self.settings.tol, state.states),
            state.history,
            state.evaluations,
            state.iterations,
        )


def _last_change(history: list[Stage]) -> float:
    return abs(history[-1].penalized_cost - history[-2].penalized_cost)


def _out_of_stages(schedule: LinearSchedule, history: list[Stage]) -> Verdict:
    apart = f"; the last two costs differ by {_last_change(history):.2e}" if history[1:] else ""
    return Verdict(
        Status.BUDGET_EXHAUSTED,
        f"the schedule's {schedule.max_stages} stages are used up{apart}. "
        "Raise its max_stages, step or tol.",
    )
