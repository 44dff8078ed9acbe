"""Push a ball to its target by planning again at every step, while a gust moves the ball."""

import sys
import time
from collections.abc import Iterator

import jax.numpy as jnp
import numpy as np

import sweepjax as sj

INTERVALS = 30
TARGET = np.array([1.0, 0.5])


def steps(replan: bool = True) -> Iterator[np.ndarray]:
    """The state after each control interval."""
    model = sj.problems.push_ball()
    step = float(model.horizon) / INTERVALS
    plant = model.replace(
        dynamics=lambda t, x, u, gust: jnp.concatenate([u, gust]),
        constraints=lambda t, x, gust: model.constraints(t, x),
        running_cost=None,
        terminal_cost=None,
        horizon=step,
        params=[0.0, 0.0],
    )
    x, guess = model.x0, None
    for k in range(INTERVALS):
        if replan or not k:
            plan = sj.solve(model.replace(x0=x), intervals=INTERVALS, tol=1e-3, guess=guess)
            guess = plan.shifted(step)
        gust = [0.0, -0.15 * (6 <= k < 14)]
        x = sj.simulate(plant.replace(x0=x, params=gust), plan.controls[[0 if replan else k]]).xs[
            -1
        ]
        yield x


def main(figure: str = "receding_horizon.png") -> None:
    """Print how far each strategy ends from the target, and draw both."""
    import matplotlib.pyplot as plt

    _, ax = plt.subplots(figsize=(5, 3.4), layout="constrained")
    for replan, name in ((False, "first plan"), (True, "receding horizon")):
        began = time.perf_counter()
        states = np.array(list(steps(replan)))
        miss = np.linalg.norm(states[-1, 2:] - TARGET)
        print(f"{name}: the ball ends {miss:.3f} off ({time.perf_counter() - began:.1f} s)")
        ax.plot(*states[:, 2:].T, marker=".", label=name)
    ax.plot(*TARGET, "k*", ms=12, label="target")
    ax.set(aspect="equal", title="the ball's path under a gust", xlabel="x", ylabel="y")
    ax.legend()
    plt.savefig(figure, dpi=120)


if __name__ == "__main__":
    main(*sys.argv[1:])
