"""Two transcriptions of a sweeping problem for IPOPT or Fatrop, each solved along a homotopy.

`complementarity` takes implicit midpoint steps with 0 ≤ λ, ψ ≤ 0 and −λψ ≤ σ, and lowers σ.
`collocation` applies Radau IIA to the penalized ODE, and raises γ.
"""

import itertools
import subprocess
import uuid
from pathlib import Path
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from .models import Model

_OPTIMIZED_BYTES = 1e6  # of C code; optimizing more takes the compiler many minutes


class Setting(NamedTuple):
    """One way to run the peer."""

    method: str
    substeps: int
    homotopy: tuple[float, ...]  # σ or γ
    warm: bool  # restart from the last point with a small barrier
    solver: str = "ipopt"
    compiled: bool = False  # the functions are generated as C code, and compiled

    def __str__(self) -> str:
        ends = f"{self.homotopy[0]:g}..{self.homotopy[-1]:g} in {len(self.homotopy)}"
        solver = {"ipopt": "IPOPT", "fatrop": "Fatrop"}[
            self.solver
        ] + " with C code" * self.compiled
        path = f", {ends}{', warm' * self.warm}" * (len(self.homotopy) > 1)
        return f"{solver}, {self.method}, {self.substeps} substeps{path}"


def settings(solver: str = "ipopt") -> list[Setting]:
    """Everything that the search for the best setting tries, cheapest first."""
    sigmas = [
        (1e-8,),
        (1e-2, 1e-8),
        (1.0, 1e-2, 1e-4, 1e-6, 1e-8),
        tuple((0.1 ** np.arange(9)).tolist()),
    ]
    gammas = [(5.0,), (5.0, 50.0), (1.0, 10.0, 100.0, 1e3), tuple((3.0 ** np.arange(11)).tolist())]
    return [
        Setting(method, substeps, homotopy, warm, solver)
        for substeps in (1, 2, 4, 8)
        for method, paths in (("complementarity", sigmas), ("collocation", gammas))
        for homotopy, warm in itertools.product(paths, (True, False))
        if (warm or len(homotopy) > 1) and (method == "complementarity" or substeps <= 4)
    ]


class Found(NamedTuple):
    """The end of a solve."""

    controls: np.ndarray
    horizon: float
    objective: float  # what the transcription claims
    unknowns: np.ndarray


def _compiled(solver: Any) -> Any:
    """The solver's functions as a library, which is built in the working folder."""
    source = Path(solver.generate_dependencies("nlp.c"))
    level = "-O1" if source.stat().st_size < _OPTIMIZED_BYTES else "-O0"
    library = source.with_name(f"nlp-{uuid.uuid4().hex}.so").resolve()
    subprocess.run(["cc", level, "-fPIC", "-shared", source, "-o", library, "-lm"], check=True)
    return str(library)


class Peer:
    """A built NLP. `solve` is the peer's solve phase."""

    def __init__(self, model: Model, setting: Setting, limit: float = 20.0) -> None:
        self.model, self.setting = model, setting
        self.unknowns: list[tuple[Any, ...]] = []  # symbols, lower, guess, upper
        self.rows: list[tuple[Any, float]] = []  # lower ≤ expression ≤ 0
        t, x = ca.SX.sym("t"), ca.SX.sym("x", len(model.x0))
        values = ca.SX(model.constraints(t, x))
        self.psi = ca.Function("psi", [t, x], [values, ca.jacobian(values, x)])
        knob, p = ca.SX.sym("knob"), ca.SX.sym("p", len(model.params))
        x0 = ca.SX.sym("x0", len(model.x0))
        cost, controls, horizon = self._transcribe(knob, p, x0)
        symbols, *limits = zip(*self.unknowns, strict=True)
        self.lower, self.guess, self.upper = map(np.concatenate, limits)
        self.floor = np.concatenate([np.full(row.numel(), low) for row, low in self.rows])
        nlp = {"x": ca.vertcat(*symbols), "p": ca.vertcat(knob, p, x0), "f": cost}
        nlp["g"] = ca.vertcat(*(row for row, _ in self.rows))
        self.read = ca.Function("read", [nlp["x"]], [ca.horzcat(*controls).T, ca.SX(horizon)])
        self.first = self.later = ca.nlpsol(
            "first", setting.solver, nlp, self._options(limit, False)
        )
        if setting.compiled:
            nlp = _compiled(self.first)
            self.first = self.later = ca.nlpsol(
                "first", setting.solver, nlp, self._options(limit, False)
            )
        if setting.warm and len(setting.homotopy) > 1:
            self.later = ca.nlpsol("later", setting.solver, nlp, self._options(limit, True))

    def _options(self, limit: float, warm: bool) -> dict[str, Any]:
        own: dict[str, Any] = {"print_level": 0, "max_iter": 500}
        options: dict[str, Any] = {
            "print_time": False,
            "show_eval_warnings": False,
            "calc_lam_p": False,
        }
        if self.setting.solver == "fatrop":
            options |= {"structure_detection": "auto", "equality": (self.floor == 0).tolist()}
            own |= (
                {"mu_init": 1e-4, "bound_push": 1e-6, "bound_frac": 1e-6}
                if warm
                else {"mu_init": 0.1}
            )
        else:
            own |= {"sb": "yes", "max_wall_time": limit}
            pushes = dict.fromkeys(("warm_start_bound_push", "warm_start_mult_bound_push"), 1e-6)
            own |= {"warm_start_init_point": "yes", "mu_init": 1e-4, **pushes} if warm else {}
        return options | {self.setting.solver: own}

    def _new(self, size: int, lower: Any, guess: Any, upper: Any) -> Any:
        symbols = ca.SX.sym("v", size)
        self.unknowns.append((symbols, *(np.broadcast_to(v, size) for v in (lower, guess, upper))))
        return symbols

    def _state(self) -> Any:
        return self._new(len(self.model.x0), -np.inf, self.model.x0, np.inf)

    def _handed_on(self, first_row: int, carried: list[tuple[Any, Any]]) -> list[Any]:
        """Fatrop needs each step to copy what it takes over, tied by its first rows."""
        if self.setting.solver != "fatrop":
            return [value for value, _ in carried]
        copies = [
            self._new(v.numel(), -np.inf, guess, np.inf) if isinstance(v, ca.SX) else v
            for v, guess in carried
        ]
        ties = [new - old for new, (old, _) in zip(copies, carried, strict=True) if new is not old]
        self.rows.insert(first_row, (ca.vertcat(*ties), 0.0))
        return copies

    def _transcribe(self, knob: Any, p: Any, x0: Any) -> tuple[Any, list[Any], Any]:
        """The cost, the controls and the horizon. Only Fatrop's start can be changed later."""
        model, substeps, x = self.model, self.setting.substeps, ca.SX(self.model.x0)
        step = self._midpoint if self.setting.method == "complementarity" else self._radau
        if self.setting.solver == "fatrop":
            x = self._state()
            self.rows.append((x - x0, 0.0))
        free, first_row, controls, cost = isinstance(model.horizon, tuple), 0, [], 0
        horizon = first = self._new(1, *model.horizon) if free else model.horizon
        for k in range(model.intervals * substeps):
            if not k % substeps:
                controls.append(u := self._new(len(model.bounds), *model.control_range))
            h = horizon / (model.intervals * substeps)
            x, running = step(k * h, h, x, u, knob, p)
            cost += h * running
            self.rows.append((ca.SX(model.path(x)), -np.inf))
            carried = [(x, model.x0), (horizon, model.horizon[1] if free else None)]
            carried.append((u if (k + 1) % substeps else None, model.control_range[1]))
            x, horizon, u = self._handed_on(first_row, carried)
            first_row = len(self.rows)
        if model.end is not None:
            self.rows.append((x[: len(model.end)] - ca.DM(model.end), 0.0))
        return cost + model.terminal_cost(x, p), controls, first

    def _midpoint(self, t: Any, h: Any, x: Any, u: Any, sigma: Any, p: Any) -> tuple[Any, Any]:
        new = self._state()
        middle, values = (x + new) / 2, self.psi(t + h, new)[0]
        forces = self._new(values.numel(), 0, 0, np.inf)
        velocity = self.model.dynamics(middle, u) - self.psi(t + h / 2, middle)[1].T @ forces
        self.rows.append((new - x - h * velocity, 0.0))
        self.rows.append((ca.vertcat(values, -forces * values - sigma), -np.inf))
        return new, self.model.running_cost(middle, u, p)

    def _radau(self, t: Any, h: Any, x: Any, u: Any, gamma: Any, p: Any) -> tuple[Any, Any]:
        points, slopes = [self._state(), self._state()], []
        for share, point in zip((1 / 3, 1), points, strict=True):
            values, gradients = self.psi(t + share * h, point)
            slopes.append(
                self.model.dynamics(point, u) - gradients.T @ (gamma * ca.exp(gamma * values))
            )
        for point, (a, b) in zip(points, [(5 / 12, -1 / 12), (3 / 4, 1 / 4)], strict=True):
            self.rows.append((point - x - h * (a * slopes[0] + b * slopes[1]), 0.0))
        early, late = (self.model.running_cost(point, u, p) for point in points)
        return points[1], 3 / 4 * early + 1 / 4 * late

    def _follow(self, stages: list[tuple[Any, float]], guess: Any, numbers: list[float]) -> Found:
        """Take each solver with its σ or γ in turn, until one after the first fails."""
        start, objective = {"x0": guess}, np.nan
        limits = {"lbx": self.lower, "ubx": self.upper, "lbg": self.floor, "ubg": 0}
        for index, (solver, knob) in enumerate(stages):
            found = solver(p=[knob, *numbers], **start, **limits)
            if index and not solver.stats()["success"]:
                break
            start = {"x0": found["x"], "lam_x0": found["lam_x"], "lam_g0": found["lam_g"]}
            objective = float(found["f"])
        unknowns = np.clip(ca.DM(start["x0"]).full().ravel(), self.lower, self.upper)
        controls, horizon = self.read(unknowns)
        return Found(controls.full(), float(horizon), objective, unknowns)

    def solve(self, params: Any = None) -> Found:
        """Follow the homotopy."""
        model, (first, *later) = self.model, self.setting.homotopy
        stages = [(self.first, first), *((self.later, knob) for knob in later)]
        numbers = [*(model.params if params is None else params), *model.x0]
        return self._follow(stages, self.guess, numbers)

    def replan(self, x0: np.ndarray, last: Found) -> Found:
        """Fatrop's solve at the homotopy's end, from x0 and the last plan, one interval on."""
        plan = last.unknowns[len(x0) :].reshape(self.model.intervals, -1)
        guess = np.concatenate([x0, *plan[1:], plan[-1]])
        stage = self.later, self.setting.homotopy[-1]
        return self._follow([stage], guess, [*self.model.params, *x0])
