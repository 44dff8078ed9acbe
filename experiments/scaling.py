"""How the time of one gradient grows with γ, the crowd, the intervals and the batch."""

import argparse
import math
from collections.abc import Callable
from typing import Any

import numpy as np
from timing import machine, peak_megabytes, seconds, table

import sweepjax as sj  # isort: skip (it sets JAX up)
import jax
import jax.numpy as jnp


def gradient(
    problem: sj.Problem, controls: np.ndarray, gamma: float = math.inf
) -> Callable[[], Any]:
    """A compiled gradient, on four steps an interval; vmapped if the controls are a stack."""
    slope = jax.grad(lambda u: sj.simulate(problem, u, gamma=gamma, integrator=sj.Implicit(4)).cost)
    compiled = jax.jit(jax.vmap(slope) if controls.ndim == 3 else slope)
    if not np.isfinite(compiled(controls)).all():
        raise RuntimeError("the gradient is not finite")
    return lambda: compiled(controls).block_until_ready()


def crowd(count: int) -> sj.Problem:
    """A square of discs at one density, drawn into clumps of about 25 that jam."""
    rng = np.random.default_rng(0)
    centres = 1.1 * np.transpose(np.divmod(np.arange(count), math.ceil(math.sqrt(count))))
    return sj.Problem(
        dynamics=lambda t, x, u: (
            u - 0.6 * jnp.sin((x.reshape(-1, 2) - 2.2) / 5.5 * 2 * np.pi)
        ).ravel(),
        constraints=sj.sets.Discs(count, 0.5),
        terminal_cost=lambda x: jnp.mean(jnp.cos(x)),
        x0=(centres + rng.uniform(-0.04, 0.04, centres.shape)).ravel(),
        horizon=2.0,
        control_set=sj.Box([-1, -1], [1, 1]),
    )


def main() -> None:
    """Print the ratios."""
    argparse.ArgumentParser(description=__doc__).parse_args()
    lens = sj.problems.growing_lens()

    def switching(intervals: int, *batch: int) -> np.ndarray:
        bang = np.where(np.arange(intervals) < 0.62 * intervals, 1.0, -1.0)[:, None]
        return bang * np.random.default_rng(0).uniform(0.8, 1, (*batch, 1, 1))

    sway = 0.1 * np.cos(np.arange(20.0).reshape(10, 2))
    cases = {
        "`growing_lens`, γ from 100 to 1e9": [(lens, switching(50), gamma) for gamma in (100, 1e9)],
        "`growing_lens`, 50 to 500 intervals": [(lens, switching(n)) for n in (50, 500)],
        "`growing_lens`, 500 to 5000 intervals": [(lens, switching(n)) for n in (500, 5000)],
        "`growing_lens`, a batch of 8 to 80": [(lens, switching(50, b)) for b in (8, 80)],
        "100 to 1000 discs, 40 steps": [(crowd(count), sway) for count in (100, 1000)],
    }
    rows = []
    for name, pair in cases.items():
        small, large = seconds(
            *(gradient(*case) for case in pair), repeats=5 if "discs" in name else 31
        )
        rows.append(
            [name, f"{1e3 * small:.3g} ms", f"{1e3 * large:.4g} ms", f"{large / small:.1f}"]
        )
    print(machine("jax"), table(["gradient", "first", "second", "ratio"], rows), sep="\n\n")
    print(f"Peak memory of the whole run: {peak_megabytes():.0f} MB")


if __name__ == "__main__":
    main()
