"""Elements that hold the state still while their force changes, until they let go.

The state then says nothing of the force, and the shorter the steps, the less the force changes in
each. So every case runs on coarse and on fine steps.
"""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from reference import judge

import sweepjax as sj

NONE = np.zeros((1, 0))


def on_a_spring(belt, ramp, limit, horizon):
    """A mass on a spring rides a belt, and is pulled by a force that grows at the rate `ramp`."""
    return sj.Problem(
        dynamics=lambda t, x, u: jnp.array([x[1], ramp * t - x[0]]),
        inertia=[1.0],
        friction=sj.Friction(lambda t, x, v: v - belt, limit=limit),
        x0=jnp.array([0.0, belt]),
        horizon=horizon,
    )


def breakaways(count):
    """A speed or rate, a limit, and how long the mass slides. It does not stick again so soon."""
    return np.random.default_rng(0).uniform([0.1, 0.2, 0.5], [2, 3, 3], (count, 3))


@pytest.mark.optimized
@pytest.mark.parametrize(
    ("steps", "error"), [(None, 1e-5), (200, 1e-4), (2000, 1e-7), (20_000, 1e-7)]
)
def test_a_mass_on_a_belt_slips_when_the_spring_is_as_strong_as_friction(steps, error):
    for speed, limit, sliding in breakaways(100):
        problem = on_a_spring(speed, 0.0, limit, limit / speed + sliding)
        end = sj.simulate(problem, integrator=sj.Implicit(steps)).xs[-1, 0]
        assert end == pytest.approx(limit + speed * np.sin(sliding), abs=error)


@pytest.mark.optimized
@pytest.mark.parametrize("steps", [None, 2000, 20_000])
def test_a_block_breaks_away_under_a_growing_force(steps):
    for rate, limit, sliding in breakaways(10):
        problem = on_a_spring(0.0, rate, limit, limit / rate + sliding)
        end = sj.simulate(problem, integrator=sj.Implicit(steps)).xs[-1, 0]
        assert end == pytest.approx(rate * (sliding - np.sin(sliding)), abs=2e-6)


def test_the_end_of_a_ride_on_a_belt_moves_with_the_limit():
    def end(limit):
        problem = on_a_spring(0.9, 0.0, limit, 3.2)
        return sj.simulate(problem, integrator=sj.Implicit(2000)).xs[-1, 0]

    assert jax.jacfwd(end)(1.6) == pytest.approx(1 - np.cos(3.2 - 1.6 / 0.9), abs=1e-6)


@pytest.mark.parametrize("steps", [None, 50, 5000])
def test_a_moving_wall_drags_a_disc_and_lets_it_go(steps):
    """The disc slips at t = 1.6/0.9, and a force of 5·(t − 3.4) lifts it from t = 3.4 on."""
    problem = sj.Problem(
        dynamics=lambda t, x, u: jnp.array([x[2], x[3], -x[0], jnp.maximum(5 * t - 17, -1.0)]),
        constraints=sj.sets.Walls(lambda t: jnp.array([[0.9 * t - 50, 0], [0.9 * t + 50, 0]]), 1),
        inertia=np.ones(2),
        friction=sj.Friction(coefficient=1.6),
        x0=[0, 1, 0.9, 0],
        horizon=4,
    )
    path = sj.simulate(problem, integrator=sj.Implicit(steps))
    assert path.evaluate(3.2)[0] == pytest.approx(1.6 + 0.9 * np.sin(3.2 - 1.6 / 0.9), abs=1e-4)
    assert path.xs[-1, 1] == pytest.approx(1 + 5 * 0.6**3 / 6, abs=1e-5)


@pytest.mark.parametrize("steps", [None, 50, 5000])
def test_the_state_leaves_a_surface_when_one_side_no_longer_leads_back(steps):
    problem = sj.Problem(
        dynamics=lambda t, x, u: t / 10 - jnp.sign(x - 100), x0=[100.0], horizon=12
    )
    end = sj.simulate(problem, integrator=sj.Implicit(steps)).xs[-1, 0]
    assert end == pytest.approx(100.2, abs=1e-6)


def random_mechanism(seed):
    """Two bodies on a spring, on a belt that speeds up and slows down, and that may heave.

    The first is a block under a known load. The second presses on the belt by its weight, while a
    slowly growing force drags and lifts it. The positions are the block's, and then the point's.
    """
    rng = np.random.default_rng(seed)
    ranges = {"belt": (-1, 1), "surge": (-0.5, 0.5), "heave": (-0.3, 0.3), "rate": (0.5, 2)}
    ranges |= {"anchor": (0.2, 2), "spring": (0.1, 1), "drag": (-0.5, 0.5), "lift": (0, 1)}
    p = {name: rng.uniform(*ends) for name, ends in ranges.items()}
    p |= {name: p[name] * rng.integers(2) for name in ("belt", "surge", "heave")}
    masses = rng.uniform(0.5, 2, 2)[[0, 1, 1]]

    def dynamics(t, x, u, p):
        pull = p["spring"] * (x[1] - x[0])
        forces = pull - p["anchor"] * x[0], p["drag"] * t - pull, p["lift"] * t - 3 * masses[2]
        return jnp.append(x[3:], jnp.array(forces) / masses)

    def belt(t, p):
        return p["belt"] + p["surge"] * jnp.sin(p["rate"] * t)

    return sj.Problem(
        dynamics=dynamics,
        constraints=lambda t, x, p: p["heave"] * (1 - jnp.cos(p["rate"] * t)) - x[2],
        inertia=masses,
        restitution=rng.uniform(0, 0.5),
        friction=[
            sj.Friction(lambda t, x, v, p: v[1:2] - belt(t, p), coefficient=rng.uniform(0.1, 0.8)),
            sj.Friction(lambda t, x, v, p: v[:1] - belt(t, p), limit=rng.uniform(0.2, 1.5)),
        ],
        params=p,
        x0=[0, 0, 0.5 * rng.integers(2), p["belt"], p["belt"], 0],
        horizon=5,
    )


@pytest.mark.optimized
@pytest.mark.parametrize("seed", range(12))
def test_a_random_mechanism_moves_as_in_the_event_driven_simulation(seed):
    problem = random_mechanism(seed)
    right = judge(problem, NONE).end
    # A bounce within half a step is plastic, so on the coarsest steps the error is up to a step's.
    for steps, error in (50, 5 / 50), (500, 5e-4), (5000, 1e-5), (None, 1e-5):
        end = sj.simulate(problem, integrator=sj.Implicit(steps)).xs[-1]
        assert end == pytest.approx(right, abs=error), steps


def test_a_corner_that_never_touches_has_no_force():
    """A box tips over its second corner and falls on its third. The fourth stays in the air."""
    across, up = 0.2 * np.array([-1, 1, 1, -1]), 0.5 * np.array([-1, -1, 1, 1])

    def corners(q):
        cos, sin = jnp.cos(q[2]), jnp.sin(q[2])
        return q[0] + across * cos - up * sin, q[1] + across * sin + up * cos

    box = sj.Problem(
        dynamics=lambda t, x, u: jnp.append(x[3:], jnp.array([0, -9.81, 0])),
        constraints=lambda t, x: -corners(x[:3])[1],
        inertia=[1, 1, 0.1],
        friction=sj.Friction(lambda t, x, v: jax.jvp(corners, (x[:3],), (v,))[1][0], 0.8),
        x0=[0, 0.5, 0, 1, 0.4, -2],
        horizon=2,
    )
    path = sj.simulate(box)
    assert list(map(len, path.contact_intervals)) == [0, 1, 1, 0]
    assert path.multipliers[-1] == pytest.approx([0, 9.81 / 2, 9.81 / 2, 0])


def test_a_state_that_glides_along_a_wall_has_no_force():
    problem = sj.Problem(
        dynamics=lambda t, x, u: np.array([0.8, -0.6]) * (1 + jnp.sin(3 * t)),
        constraints=lambda t, x: 0.6 * x[0] + 0.8 * x[1],
        x0=[0, 0],
        horizon=3,
    )
    assert sj.simulate(problem).contact_intervals == [[]]


@pytest.mark.parametrize("spin", [-3.0, 1.0, 4.0])
def test_an_impulse_is_no_force_and_the_figure_shows_the_forces(spin):
    """A rod falls on a rough floor. The steps round its impacts are as short as rounding."""
    sides = np.array([-0.5, 0.5])
    rod = sj.Problem(
        dynamics=lambda t, x, u: jnp.append(x[3:], jnp.array([0, -9.81, 0])),
        constraints=lambda t, x: -x[1] - sides * jnp.sin(x[2]),
        inertia=[1, 1, 1 / 12],
        friction=sj.Friction(lambda t, x, v: v[0] - sides * jnp.sin(x[2]) * v[2], 0.5),
        x0=[0, 1, 0.6, 1, 0, spin],
        horizon=1.5,
    )
    path = sj.simulate(rod)
    assert path.impacts.times.size and path.multipliers.max() < 2 * 9.81
    assert (np.abs(path.friction_forces) <= 0.5 * path.multipliers + 1e-3).all()
    lines = path.plot(panels="multipliers").axes[0].lines
    assert max(max(line.get_ydata()) for line in lines) == pytest.approx(
        path.dense.multipliers.max(), rel=1e-2
    )
