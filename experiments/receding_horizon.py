"""A disc pushes a ball to its target, and plans again at every step. The plant is not its model.

The plant's disc is a tenth faster, a gust moves its ball, and the state is measured with noise.
"""

import sys
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

import sweepjax as sj

MODEL = sj.problems.push_ball().replace(horizon=2.0)
INTERVALS, STEP, STEPS = 20, 0.1, 40
TARGET, CONTACT = np.array([1.0, 0.5]), 0.4
GAIN, NOISE, GUST = 1.1, 1e-3, np.array([0.0, -0.15])
OPTIONS: dict[str, Any] = {"intervals": INTERVALS, "tol": 1e-3}
# From a guess this near, a few of Newton's steps on a coarse grid do more than many of L-BFGS.
QUICK: dict[str, Any] = {
    "optimizer": sj.Newton(),
    "integrator": sj.Implicit(2),
    "max_evaluations": 5,
}

Controller = Callable[[np.ndarray], np.ndarray]  # from a measured state to the next control


@jax.jit
def replan(x: Any, last: sj.Solution) -> sj.Solution:
    """One step of the controller. What it leaves unfinished, the next step takes up."""
    return sj.solve(MODEL.replace(x0=x), guess=last.shifted(STEP), **OPTIONS, **QUICK)


def replan_plainly(x: Any, last: sj.Solution) -> sj.Solution:
    """The same with a plain call, which takes as long as it needs."""
    problem = MODEL.replace(x0=x, project_start=True)
    return sj.solve(problem, guess=last.shifted(STEP), throw=False, **OPTIONS)


def controller(step: Callable[[Any, sj.Solution], sj.Solution] = replan) -> Controller:
    """It starts from a plan that was made beforehand."""
    plan = sj.solve(MODEL, **OPTIONS)

    def control(x: np.ndarray) -> np.ndarray:
        nonlocal plan
        plan = step(x, plan)
        return np.asarray(plan.controls)[0]

    return control


def first_plan() -> Controller:
    """One plan for the whole run, which is then followed blindly."""
    controls = iter(sj.solve(MODEL.replace(horizon=STEPS * STEP), intervals=STEPS).controls)
    return lambda x: next(controls)


def plant(x: np.ndarray, u: np.ndarray, gust: np.ndarray, substeps: int = 100) -> np.ndarray:
    """One control step, by Moreau's catching-up scheme."""
    for _ in range(substeps):
        x = x + STEP / substeps * np.append(GAIN * u, gust)
        apart = x[2:] - x[:2]
        push = max(CONTACT / np.linalg.norm(apart) - 1, 0.0) * apart / 2
        x = x + np.append(-push, push)
    return x


class Run(NamedTuple):
    """A closed loop."""

    states: np.ndarray
    cost: float  # the model's own, along the plant's path
    seconds: np.ndarray  # of each step


def closed_loop(control: Controller, seed: int = 0) -> Run:
    """Drive the plant."""
    rng, states, seconds, cost = np.random.default_rng(seed), [np.asarray(MODEL.x0)], [], 0.0
    for k in range(STEPS):
        measured, began = states[-1] + rng.normal(0, NOISE, 4), time.perf_counter()
        u = control(measured)
        seconds.append(time.perf_counter() - began)
        states.append(plant(states[-1], u, GUST * (8 <= k < 18)))
        cost += STEP * (np.sum((states[-1][2:] - TARGET) ** 2) + 0.01 * u @ u)
    cost += 100 * np.sum((states[-1][2:] - TARGET) ** 2)
    return Run(np.array(states), cost, np.array(seconds))


def main(figure: str = "receding_horizon.png") -> None:
    """Print how far each strategy ends from the target, and draw both."""
    import matplotlib.pyplot as plt

    _, ax = plt.subplots(figsize=(5, 3.4), layout="constrained")
    for name, control in (("first plan", first_plan()), ("receding horizon", controller())):
        states, cost, _ = closed_loop(control)
        miss = np.linalg.norm(states[-1, 2:] - TARGET)
        print(f"{name}: the ball ends {miss:.3f} off, at a cost of {cost:.3f}")
        ax.plot(*states[:, 2:].T, marker=".", label=name)
    ax.plot(*TARGET, "k*", ms=12, label="target")
    ax.set(aspect="equal", title="the ball's path under a gust", xlabel="x", ylabel="y")
    ax.legend()
    plt.savefig(figure, dpi=120)


if __name__ == "__main__":
    main(*sys.argv[1:])
