"""The benchmark's problems in CasADi's symbols."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import casadi as ca
import numpy as np

Function = Callable[..., Any]


@dataclasses.dataclass(frozen=True)
class Model:
    """One problem. The costs take a parameter vector p, whose usual value is `params`."""

    dynamics: Function
    x0: list[float]
    bounds: list[float]  # |u_i| ≤ bounds[i]
    horizon: float | tuple[float, float, float]  # or (lower, guess, upper)
    intervals: int = 50
    constraints: Function = lambda t, x: ca.SX(0, 1)
    path: Function = lambda x: ca.SX(0, 1)
    least: list[float] | None = None  # the controls' lower bounds, if not −bounds
    terminal_cost: Function = lambda x, p: 0
    running_cost: Function = lambda x, u, p: 0
    end: list[float] | None = None  # of the first states
    params: tuple[float, ...] = ()

    @property
    def control_range(self) -> tuple[Any, Any, Any]:
        """The lower bounds, the guess, which is the middle as in sweepjax, and the upper bounds."""
        upper = np.array(self.bounds, dtype=float)
        lower = -upper if self.least is None else np.array(self.least)
        return lower, (lower + upper) / 2, upper


def _lens(t: Any, x: Any) -> Any:
    edge = 3 + ca.fmax(0, t - 3 * math.log(1 + math.sqrt(2)))
    return (x[0] + ca.DM([-4, 4])) ** 2 + x[1] ** 2 + x[2] ** 2 - 16 - edge**2


MODELS = {
    "moving_interval": Model(
        dynamics=lambda x, u: u,
        constraints=lambda t, x: (x + 1) * (x - 0.75 - t**2 / 4),
        terminal_cost=lambda x, p: -x,
        x0=[0],
        bounds=[1],
        horizon=3,
    ),
    "growing_lens": Model(
        dynamics=lambda x, u: ca.vertcat(0, u, 0),
        constraints=_lens,
        terminal_cost=lambda x, p: x[0] ** 2 + ca.sumsqr(x[1:] - p),
        x0=[0, 0, 3],
        bounds=[1],
        horizon=3 * math.log(1 + math.sqrt(2)) + (3 * math.sqrt(2) - 1) / 2,
        params=(0.5, 1.5 * math.sqrt(2)),
    ),
    "corridor": Model(
        dynamics=lambda x, u: ca.DM([6, 3]) * u,
        constraints=lambda t, x: x[0] - x[1] + 6,
        running_cost=lambda x, u, p: ca.sumsqr(u) / 2,
        terminal_cost=lambda x, p: ca.sumsqr(x) / 2,
        x0=[-60, -48],
        bounds=[5, 5],
        horizon=6,
    ),
    "marine_vehicles": Model(
        dynamics=lambda x, u: u,
        constraints=lambda t, x: 7 - ca.norm_2(x[2:] - x[:2]),
        running_cost=lambda x, u, p: 1,
        terminal_cost=lambda x, p: ca.sumsqr(x) / 2,
        x0=[-25, -25, -15, -15],
        bounds=[speed / math.sqrt(2) for speed in (100, 100, 60, 60)],
        horizon=(0.01, 1, 100),
        intervals=25,
    ),
    "push_ball": Model(
        dynamics=lambda x, u: ca.vertcat(u, 0, 0),
        constraints=lambda t, x: 0.16 - ca.sumsqr(x[:2] - x[2:]),
        running_cost=lambda x, u, p: ca.sumsqr(x[2:] - p) + 0.01 * ca.sumsqr(u),
        terminal_cost=lambda x, p: 100 * ca.sumsqr(x[2:] - p),
        x0=[-1, 0, 0, 0],
        bounds=[1, 1],
        horizon=4,
        intervals=30,
        params=(1, 0.5),
    ),
    "ellipse_detour": Model(
        dynamics=lambda x, u: ca.vertcat(-0.2 * (x[0] + 1) ** 2, -0.4 * (x[1] + 3)) + u,
        constraints=lambda t, x: 1 - x[0] ** 2 / 4 - x[1] ** 2 / 16,
        running_cost=lambda x, u, p: 10 * ca.sumsqr(u),
        x0=[1, 5],
        bounds=[1, 1],
        horizon=10,
        end=[0, -4],
    ),
}


def _cart_pole(x: Any, u: Any) -> Any:
    sin, cos = ca.sin(x[1]), ca.cos(x[1])
    force, inertia = u + 0.15 * sin * x[3] ** 2, 1 + 0.3 * sin**2
    turning = -2 * (force * cos + 1.3 * 9.81 * sin)
    return ca.vertcat(x[2], x[3], (force + 0.3 * 9.81 * sin * cos) / inertia, turning / inertia)


def _circuit(x: Any, u: Any) -> Any:
    current = 1e-6 * (ca.exp((x[0] - x[1]) / 0.05) - 1)
    return ca.vertcat((u - x[0] - current) / 1e-3, current - x[1] / 2)


def _steer(x: Any, u: Any) -> Any:
    return ca.vertcat(u, ca.DM.zeros(x.numel() - u.numel()))


def _miss(x: Any, goal: list[float]) -> Any:
    return ca.sumsqr(x - ca.DM(goal))


def _distance(x: Any, i: int, j: int) -> Any:
    return ca.norm_2(x[2 * i : 2 * i + 2] - x[2 * j : 2 * j + 2])


def _clear_of_gate(x: Any) -> Any:
    dome = [6 - ca.sqrt(_miss(x[k : k + 2], [0, 5])) for k in (0, 2, 4)]
    return ca.vertcat(x[6] + 1 - x[[3, 5]], *dome, x[[1, 3, 5]] - 5)


HARD = {
    "brachistochrone": Model(
        dynamics=lambda x, u: ca.vertcat(x[2] * ca.sin(u), -x[2] * ca.cos(u), 9.80665 * ca.cos(u)),
        running_cost=lambda x, u, p: 1,
        x0=[0, 10, 0],
        bounds=[3.14],
        least=[0.001],
        horizon=(0.1, 1, 10),
        end=[10, 5],
    ),
    "narrow_time": Model(
        dynamics=lambda x, u: ca.vertcat(x[1], u),
        running_cost=lambda x, u, p: 1,
        x0=[0, 0],
        bounds=[1],
        horizon=(1, 3**0.5, 3),
        end=[1, 0],
    ),
    "cart_pole": Model(
        dynamics=_cart_pole,
        running_cost=lambda x, u, p: u**2,
        x0=[0, 0, 0, 0],
        bounds=[20],
        horizon=2,
        end=[1, math.pi, 0, 0],
    ),
    "distant_push": Model(
        dynamics=_steer,
        constraints=lambda t, x: 3 - _distance(x, 0, 1),
        running_cost=lambda x, u, p: 1e-4 * ca.sumsqr(u) + 0.1 * _miss(x[2:], [0, 4]),
        terminal_cost=lambda x, p: 1e-5 * _miss(x[:2], [-5, 5]) + 10 * _miss(x[2:], [0, 4]),
        x0=[-5, 5, 0, 0],
        bounds=[3, 3],
        horizon=4,
        intervals=30,
    ),
    "pass_discs": Model(
        dynamics=_steer,
        constraints=lambda t, x: 3 - ca.vertcat(_distance(x, 0, 2), _distance(x, 1, 2)),
        path=lambda x: 2.5 + ca.vertcat(x[0], -x[2]),
        running_cost=lambda x, u, p: 1e-4 * ca.sumsqr(u) + 1e-2 * _miss(x[4:], [0, 10]),
        terminal_cost=lambda x, p: 10 * _miss(x[:4], [-10, 0, 10, 0]) + 1e3 * _miss(x[4:], [0, 10]),
        x0=[-10, 10, 5, -3, 0, 0],
        bounds=[10] * 4,
        horizon=5,
        intervals=30,
    ),
    "open_gate": Model(
        dynamics=_steer,
        constraints=lambda t, x: ca.vertcat(
            *(2 - _distance(x, *pair) for pair in ((0, 1), (0, 2), (1, 2))), x[6] + 1 - x[1]
        ),
        path=_clear_of_gate,
        running_cost=lambda x, u, p: 1e-4 * ca.sumsqr(u),
        terminal_cost=lambda x, p: _miss(x[:4], [-10, 3, -10, 0]) + 1e3 * _miss(x[4:6], [-7, 3]),
        x0=[-10, 2, 10, 4, 7, 3.5, 0.9],
        bounds=[10] * 4,
        horizon=5,
        intervals=30,
    ),
    "stiff_circuit": Model(
        dynamics=_circuit,
        running_cost=lambda x, u, p: (x[1] - 1) ** 2 + 0.01 * u**2,
        x0=[0, 0],
        bounds=[3],
        least=[0],
        horizon=2,
    ),
    "hypersensitive": Model(
        dynamics=lambda x, u: u - x**3,
        running_cost=lambda x, u, p: (x**2 + u**2) / 2,
        x0=[1.5],
        bounds=[50],
        horizon=1e4,
        end=[1],
    ),
}
