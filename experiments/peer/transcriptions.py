"""Two transcriptions of a sweeping problem for IPOPT, each solved along a homotopy.

`complementarity` takes implicit midpoint steps with 0 ≤ λ, ψ ≤ 0 and −λψ ≤ σ, and lowers σ.
`collocation` applies Radau IIA to the penalized ODE, and raises γ.
"""

import itertools
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from .models import Model


class Setting(NamedTuple):
    """One way to run the peer."""

    method: str
    substeps: int
    homotopy: tuple[float, ...]  # σ or γ
    warm: bool  # restart IPOPT from the last multipliers with a small barrier

    def __str__(self) -> str:
        ends = f"{self.homotopy[0]:g}..{self.homotopy[-1]:g} in {len(self.homotopy)}"
        return f"{self.method}, {self.substeps} substeps, {ends}{', warm' * self.warm}"


def settings() -> list[Setting]:
    """Everything that the search for the best setting tries, cheapest first."""
    sigmas = [(1e-8,), (1e-2, 1e-8), (1.0, 1e-2, 1e-4, 1e-6, 1e-8), tuple(0.1 ** np.arange(9))]
    gammas = [(5.0,), (5.0, 50.0), (1.0, 10.0, 100.0, 1e3), tuple(3.0 ** np.arange(11))]
    return [
        Setting(method, substeps, homotopy, warm)
        for substeps in (1, 2, 4, 8)
        for method, paths in (("complementarity", sigmas), ("collocation", gammas))
        for homotopy, warm in itertools.product(paths, (True, False))
        if (warm or len(homotopy) > 1) and (method == "complementarity" or substeps <= 4)
    ]


class Peer:
    """A built NLP. `solve` is the peer's solve phase."""

    def __init__(self, model: Model, setting: Setting, limit: float = 20.0) -> None:
        self.model, self.setting = model, setting
        self.unknowns: list[tuple[Any, ...]] = []  # symbols, lower, guess, upper
        self.rows: list[tuple[Any, float]] = []  # lower ≤ expression ≤ 0
        knob, p = ca.SX.sym("knob"), ca.SX.sym("p", len(model.params))
        free = isinstance(model.horizon, tuple)
        horizon = self._new(1, *model.horizon) if free else model.horizon
        bounds = np.array(model.bounds, dtype=float)
        controls = [self._new(bounds.size, -bounds, 0, bounds) for _ in range(model.intervals)]
        t, x = ca.SX.sym("t"), ca.SX.sym("x", len(model.x0))
        values = model.constraints(t, x)
        self.psi = ca.Function("psi", [t, x], [values, ca.jacobian(values, x)])

        step = self._midpoint if setting.method == "complementarity" else self._radau
        h, x, cost = horizon / (model.intervals * setting.substeps), ca.SX(model.x0), 0
        for k in range(model.intervals * setting.substeps):
            x, running = step(k * h, h, x, controls[k // setting.substeps], knob, p)
            cost += h * running
        if model.end is not None:
            self.rows.append((x - ca.DM(model.end), 0.0))

        symbols, *limits = zip(*self.unknowns, strict=True)
        self.lower, self.guess, self.upper = map(np.concatenate, limits)
        self.floor = np.concatenate([np.full(row.numel(), low) for row, low in self.rows])
        nlp = {
            "x": ca.vertcat(*symbols),
            "p": ca.vertcat(knob, p),
            "f": cost + model.terminal_cost(x, p),
            "g": ca.vertcat(*(row for row, _ in self.rows)),
        }
        ipopt = {"print_level": 0, "sb": "yes", "max_wall_time": limit, "max_iter": 500}
        warm = {"warm_start_init_point": "yes", "mu_init": 1e-4, "warm_start_bound_push": 1e-6}
        warm["warm_start_mult_bound_push"] = 1e-6
        options = {"print_time": False, "show_eval_warnings": False, "calc_lam_p": False}
        self.first = self.later = ca.nlpsol("first", "ipopt", nlp, {**options, "ipopt": ipopt})
        if setting.warm and len(setting.homotopy) > 1:
            self.later = ca.nlpsol("later", "ipopt", nlp, {**options, "ipopt": ipopt | warm})

    def _new(self, size: int, lower: Any, guess: Any, upper: Any) -> Any:
        symbols = ca.SX.sym("v", size)
        self.unknowns.append((symbols, *(np.broadcast_to(v, size) for v in (lower, guess, upper))))
        return symbols

    def _state(self) -> Any:
        return self._new(len(self.model.x0), -np.inf, self.model.x0, np.inf)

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

    def solve(self, params: Any = None) -> tuple[np.ndarray, float]:
        """The controls and the horizon."""
        model, start = self.model, {"x0": self.guess}
        limits = {"lbx": self.lower, "ubx": self.upper, "lbg": self.floor, "ubg": 0}
        for index, knob in enumerate(self.setting.homotopy):
            solver = self.later if index else self.first
            found = solver(
                p=[knob, *(model.params if params is None else params)], **start, **limits
            )
            if index and not solver.stats()["success"]:
                break
            start = {"x0": found["x"], "lam_x0": found["lam_x"], "lam_g0": found["lam_g"]}
        values = np.clip(ca.DM(start["x0"]).full().ravel(), self.lower, self.upper)
        free = isinstance(model.horizon, tuple)
        controls = values[free : free + model.intervals * len(model.bounds)]
        return controls.reshape(model.intervals, -1), values[0] if free else model.horizon
