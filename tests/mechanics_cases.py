"""Problems with switches, friction and impacts whose answers are known. Masses are 1."""

import jax.numpy as jnp
import numpy as np

import sweepjax as sj

LINE = sj.Box(-np.inf, np.inf)
PLANE = sj.Box([-np.inf] * 2, [np.inf] * 2)


def mud(softness=0.2):
    """Beyond x = 1 the control does a fifth as much. u = 4 is best, and costs −24."""
    return sj.Problem(
        dynamics=lambda t, x, u: u * jnp.where(x < 1, 1.0, softness),
        running_cost=lambda t, x, u: u[0] ** 2 / 2,
        terminal_cost=lambda x: -20 * x[0],
        x0=[0.0],
        horizon=1,
        control_set=sj.Box(-30, 30),
    )


def crossing(x0=(-1.0,)):
    """Stewart and Anitescu's x' ∈ 2 − Sgn x."""
    return sj.Problem(
        dynamics=lambda t, x, u: 2 - jnp.sign(x),
        running_cost=lambda t, x, u: x[0] ** 2,
        terminal_cost=lambda x: (x[0] - 5 / 3) ** 2,
        x0=x0,
        horizon=2,
    )


def coast(speed=1.0):
    """It stops at speed²/1.4."""
    return sj.Problem(
        dynamics=lambda t, x, u: jnp.array([x[1], -0.7 * jnp.sign(x[1])]),
        x0=jnp.array([0.0, speed]),
        horizon=4,
    )


def breakaway(reward=2.0):
    """The block sticks at u = 0. u = reward·(2 − t) is best."""
    return sj.Problem(
        dynamics=lambda t, x, u: jnp.array([x[1], u[0]]),
        inertia=[1.0],
        friction=sj.Friction(lambda t, x, rate: rate, limit=1.0),
        running_cost=lambda t, x, u: u[0] ** 2 / 2,
        terminal_cost=lambda x: -reward * x[0],
        x0=[0, 0],
        horizon=2,
        control_set=LINE,
    )


def sledge():
    """It goes farthest if it is pulled upward at atan μ."""
    return sj.Problem(
        dynamics=lambda t, x, u: jnp.array([x[2], x[3], u[0], u[1] - 10]),
        constraints=lambda t, x: -x[1],
        inertia=[1.0, 1.0],
        friction=sj.Friction(lambda t, x, rate: rate[:1], coefficient=0.5),
        terminal_cost=lambda x: -x[0],
        x0=[0, 0, 0, 0],
        horizon=1,
        control_set=sj.Ball([0, 0], 8),
    )


def bowling(mu=0.2, scale=1.0):
    """A disc slides at speed 3, and rolls at speed 2 from t = 0.1/μ on."""
    return sj.Problem(
        dynamics=lambda t, x, u: jnp.append(x[3:], jnp.array([0.0, -10, 0])),
        constraints=lambda t, x: scale * (1 - x[1]),
        inertia=[1.0, 1.0, 0.5],
        friction=sj.Friction(lambda t, x, rate: rate[:1] + rate[2], coefficient=mu),
        x0=[0, 1, 0, 3, 0, 0],
        horizon=1,
    )


def pusher_slider(mu=0.2):
    """Hogan and Rodriguez's model. The state is the box's pose, then the pusher."""

    def along(x, vector):
        cos, sin = jnp.cos(x[2]), jnp.sin(x[2])
        return cos * vector[0] + sin * vector[1], cos * vector[1] - sin * vector[0]

    def slip(t, x, rate):
        return along(x, rate[3:] - rate[:2])[1] - rate[2] * along(x, x[3:] - x[:2])[0]

    return sj.Problem(
        dynamics=lambda t, x, u: jnp.array([0, 0, 0, 0.05, 0]),
        constraints=lambda t, x: along(x, x[3:] - x[:2])[0] + 0.035,
        mobility=[1, 1, 0.030753019**-2, 0, 0],
        friction=sj.Friction(slip, coefficient=mu),
        x0=[0, 0, 0, -0.035, 0.005],
        horizon=3,
    )


def ball(restitution=0.8, height=1.0):
    return sj.Problem(
        dynamics=lambda t, x, u: jnp.array([x[1], -9.81]),
        constraints=lambda t, x: -x[0],
        inertia=[1.0],
        restitution=restitution,
        x0=jnp.array([height, 0.0]),
        horizon=1.5,
    )


def dependent():
    """The set of (x₁, x₂) moves with x₂. u = 2 is best, and costs −2."""
    return sj.Problem(
        dynamics=lambda t, x, u: jnp.array([0.0, 0.0, u[0]]),
        constraints=sj.sets.Dependent(lambda t, y, x: x[2] + x[1] / 2 - y[0] - y[1]),
        running_cost=lambda t, x, u: u[0] ** 2 / 2,
        terminal_cost=lambda x: -3 * x[1],
        x0=[0, 0, 0],
        horizon=1,
        control_set=LINE,
    )


def tandem():
    """Two queues, of which the first feeds the second."""
    return sj.Problem(
        dynamics=lambda t, x, u: jnp.array([-1.0, 0.5]),
        constraints=lambda t, x: -x,
        mobility=[[1.0, 0.0], [-1.0, 1.0]],
        running_cost=lambda t, x, u: x.sum(),
        x0=[1, 0],
        horizon=3,
    )
