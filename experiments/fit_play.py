"""Fit the width of a play operator to noisy data, by `jax.grad` through `simulate`."""

import sys

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

import sweepjax as sj

WIDTH = 0.7
TIMES = np.linspace(0, 4 * np.pi, 120)
PLAY = sj.Problem(
    dynamics=lambda t, x, u, width: jnp.zeros(1),
    constraints=lambda t, x, width: jnp.array([1.0, -1.0]) * (x - 2 * jnp.sin(t)) - width,
    x0=[0.0],
    horizon=TIMES[-1],
    params=1.0,
)


def measurements() -> np.ndarray:
    """The play operator's own recursion, which needs no simulation, plus noise."""
    fine, outputs = np.linspace(0, TIMES[-1], 20_000), [0.0]
    for drive in 2 * np.sin(fine[1:]):
        outputs.append(min(max(outputs[-1], drive - WIDTH), drive + WIDTH))
    return np.interp(TIMES, fine, outputs) + np.random.default_rng(0).normal(0, 0.1, TIMES.size)


def response(width: Array) -> Array:
    """The simulated output at the measuring times."""
    path = sj.simulate(PLAY.replace(params=width), integrator=sj.Implicit(substeps=1000))
    return path.evaluate(TIMES)[:, 0]


def fit(data: np.ndarray) -> Array:
    """The width with the least squared error."""
    slope = jax.jit(jax.grad(lambda width: jnp.mean((response(width) - data) ** 2)))
    optimizer, width = optax.sgd(0.4), jnp.array(1.5, dtype=float)
    state = optimizer.init(width)
    for _ in range(40):
        update, state = optimizer.update(slope(width), state)
        width = width + update
    return width


def main(figure: str = "fit_play.png") -> None:
    """Print the fitted width, and draw the hysteresis loop."""
    import matplotlib.pyplot as plt

    data = measurements()
    width = fit(data)
    print(f"fitted half-width {width:.4f}, true {WIDTH}")
    _, ax = plt.subplots(figsize=(5, 3.4), layout="constrained")
    ax.plot(2 * np.sin(TIMES), data, ".", label="data")
    ax.plot(2 * np.sin(TIMES), response(width), label=f"fit, half-width {width:.3f}")
    ax.set(xlabel="input", ylabel="output")
    ax.legend()
    plt.savefig(figure, dpi=120)


if __name__ == "__main__":
    main(*sys.argv[1:])
