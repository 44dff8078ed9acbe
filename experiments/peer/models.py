"""The benchmark's problems in CasADi's symbols."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import casadi as ca

Function = Callable[..., Any]


@dataclasses.dataclass(frozen=True)
class Model:
    """One problem. The costs take a parameter vector p, whose usual value is `params`."""

    dynamics: Function
    constraints: Function
    x0: list[float]
    bounds: list[float]  # |u_i| ≤ bounds[i]
    horizon: float | tuple[float, float, float]  # or (lower, guess, upper)
    intervals: int = 50
    terminal_cost: Function = lambda x, p: 0
    running_cost: Function = lambda x, u, p: 0
    end: list[float] | None = None
    params: tuple[float, ...] = ()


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
