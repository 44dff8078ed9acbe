"""A template: a boat crosses a current, and slides along a drifting island on its way."""

import jax.numpy as jnp

import sweepjax as sj


def build(wind: float = 0.3) -> sj.Problem:
    """Every function takes `params` last. New values of them compile nothing again."""
    island = sj.sets.OutsideBall(center=lambda t, p: jnp.array([2.0, 0.5 - 0.1 * t]), radius=1.0)
    return sj.Problem(
        dynamics=lambda t, x, u, p: u + jnp.array([0.0, p["wind"]]),
        constraints=island,
        running_cost=lambda t, x, u, p: 0.1 * jnp.sum(u**2),
        terminal_cost=lambda x, p: jnp.sum((x - jnp.array([4.0, 0.0])) ** 2),
        x0=[0.0, 0.0],
        horizon=5.0,
        control_set=sj.Ball([0.0, 0.0], 1.0),
        params={"wind": wind},
    )
