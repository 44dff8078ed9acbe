"""Properties that hold for any data."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from reference import judge

import sweepjax as sj
from sweepjax._transcription.guess import WarmStart, checked_guess

seeds = st.integers(0, 2**32 - 1)


def centre(t, p):
    return p["swing"] * jnp.sin(p["rate"] * t)


# Both sets hold the ball of radius 0.3 round the moving centre, so they are never empty.
MOVING = sj.sets.Polytope(
    lambda t, p: p["normals"], lambda t, p: p["offsets"] + p["normals"] @ centre(t, p)
) & sj.sets.Ball(centre, lambda t, p: p["radius"])
PSI = jax.jit(lambda t, x, p: MOVING(t, x, p))
FUNCTIONS = {
    "dynamics": lambda t, x, u, p: p["matrix"] @ x + u,
    "constraints": MOVING,
    "running_cost": lambda t, x, u, p: p["effort"] * jnp.sum(u**2),
    "terminal_cost": lambda x, p: jnp.sum((x - p["target"]) ** 2),
}


def random_problem(seed):
    rng = np.random.default_rng(seed)
    angles = rng.uniform(0, 2 * np.pi, 4)
    params = {
        "normals": np.transpose([np.cos(angles), np.sin(angles)]),
        "offsets": rng.uniform(0.3, 1, 4),
        "radius": rng.uniform(0.3, 1.2),
        "swing": rng.uniform(-1, 1, 2),
        "rate": rng.uniform(0.5, 3, 2),
        "matrix": rng.uniform(-1, 1, (2, 2)),
        "effort": rng.uniform(0.02, 0.5),
        "target": rng.uniform(-2, 2, 2),
    }
    limits = sj.Box(-rng.uniform(0.2, 2, 2), rng.uniform(0.2, 2, 2))
    return sj.Problem(
        **FUNCTIONS, x0=rng.uniform(-0.2, 0.2, 2), horizon=2, control_set=limits, params=params
    )


@settings(max_examples=10)
@given(seeds)
@pytest.mark.optimized
def test_a_reported_cost_is_true(seed):
    problem = random_problem(seed)
    solution = sj.solve(problem, intervals=10, tol=1e-5)
    path = solution.trajectory
    nodes = zip(path.ts[::40], path.xs[::40], strict=True)
    assert max(PSI(t, x, problem.params).max() for t, x in nodes) < 1e-9
    assert np.all(solution.controls >= problem.control_set.lower)
    assert np.all(solution.controls <= problem.control_set.upper)
    assert np.all(path.multipliers >= 0)
    real = judge(problem, solution.controls).cost
    if abs(real - solution.cost) > 5e-6:  # the error may be the judge's own
        real = judge(problem, solution.controls, steps=2**18).cost
    assert solution.cost == pytest.approx(real, abs=1e-5 * max(1, abs(real)))


@pytest.mark.parametrize(
    "control_set",
    [
        sj.Box([-1, 0, -np.inf, 2], [3, np.inf, np.inf, 2]),
        sj.Ball([1, -2, 0, 0], 0.5),
        sj.Simplex(4),
        sj.Product(sj.Simplex(2), sj.Ball([0, 1], 2)),
    ],
    ids=lambda value: type(value).__name__,
)
@given(seed=seeds)
def test_projections_are_nearest_and_maps_stay_inside(control_set, seed):
    point, *others = np.random.default_rng(seed).normal(0, 3, (20, 4))
    nearest, inside = control_set.project(point), control_set.squash(np.array(others))
    assert control_set.project(inside) == pytest.approx(inside, abs=1e-12)
    assert ((inside - nearest) @ (point - nearest)).max() <= 1e-10
    mild = control_set.squash(np.array(others) / 20)
    assert control_set.squash(control_set.unsquash(mild)) == pytest.approx(mild, abs=1e-10)


@given(seeds, st.integers(1, 30), st.integers(1, 30))
def test_resampling_keeps_the_mean_and_shifting_holds_the_end(seed, old, new):
    problem, controls = (
        sj.problems.moving_interval(),
        np.random.default_rng(seed).uniform(-1, 1, (old, 1)),
    )
    assert checked_guess(problem, WarmStart(controls, 3.0), new).controls.mean() == pytest.approx(
        controls.mean()
    )
    shifted = checked_guess(problem, WarmStart(controls, 3.0, 3.0 / old), old).controls
    assert shifted == pytest.approx(np.vstack([controls[1:], controls[-1:]]), abs=1e-12)
