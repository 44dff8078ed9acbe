"""Simulation against closed forms, and against tables computed with SciPy's Radau at 1e-12."""

import math

import diffrax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import wrightomega

import sweepjax as sj
from sweepjax._contact.penalty import wright_omega

FULL_SPEED = np.ones((50, 1))
BANG_BANG = np.repeat([1.0, -1.0], [31, 19])[:, None]
INTERVAL_COSTS = {
    310: -2.736592654811,
    1000: -2.745214377549,
    2170: -2.747601271807,
    1e4: -2.749396371855,
    1e5: -2.749927083485,
}
LENS_STATES = {  # x3 at the start, then x2 and x3 at the end
    20: (2.9754710890, 0.4883128329, 2.0603036733),
    130: (2.9926267018, 0.4982962866, 2.1090797814),
    2000: (2.9991790646, 0.5006400418, 2.1202263189),
}


@pytest.mark.core
def test_half_plane():
    path = sj.simulate(sj.problems.half_plane())
    assert path.xs[-1] == pytest.approx([-1, 0], abs=1e-6)
    ((start, end),) = path.contact_intervals[0]
    assert (start, end - start) == pytest.approx((5 * math.pi / 12, math.sqrt(3)), abs=2e-3)
    # Multipliers are of first order in the step, and the step goes like √tol.
    path = sj.simulate(sj.problems.half_plane(), tol=1e-8)
    sliding = (path.ts > start + 0.01) & (path.ts < end - 0.01)
    assert path.multipliers[sliding, 0] == pytest.approx(path.xs[sliding, 0], abs=1e-4)


def test_play_operator_between_nodes_too():
    t = np.linspace(0, 2 * math.pi, 1001)
    phases = [t < math.pi / 6, t < math.pi / 2, t < math.pi, t < 1.5 * math.pi]
    exact = np.select(phases, [0, 2 * np.sin(t) - 1, 1, 2 * np.sin(t) + 1], -1)
    path = sj.simulate(sj.problems.play_operator())
    assert path.evaluate(t)[:, 0] == pytest.approx(exact, abs=1e-6)


def test_annulus():
    path = sj.simulate(sj.problems.annulus())
    assert path.xs == pytest.approx(np.transpose([np.cos(path.ts), np.sin(path.ts)]), abs=1e-6)
    assert np.median(path.multipliers) == pytest.approx(1 / 6, abs=1e-4)


@pytest.mark.parametrize("tol", [1e-3, 1e-6, 1e-8])
def test_simulate_meets_its_tolerance(tol):
    assert sj.simulate(sj.problems.half_plane(), tol=tol).xs[-1] == pytest.approx([-1, 0], abs=tol)


@pytest.mark.parametrize(
    ("integrator", "gamma"),
    [(sj.Implicit(), gamma) for gamma in INTERVAL_COSTS]
    + [(sj.RK4(80), gamma) for gamma in (310, 1000, 2170)]
    + [(sj.Adaptive(), gamma) for gamma in INTERVAL_COSTS]
    + [(sj.Adaptive(diffrax.Kvaerno5()), 1e5)],
)
def test_penalized_table_of_the_interval(integrator, gamma):
    problem = sj.problems.moving_interval()
    path = sj.simulate(problem, FULL_SPEED, gamma=gamma, integrator=integrator, tol=1e-8)
    assert path.cost == pytest.approx(INTERVAL_COSTS[gamma], abs=3e-8)


@pytest.mark.parametrize(
    ("integrator", "gamma"),
    [(kind, gamma) for kind in (sj.Implicit(), sj.Adaptive()) for gamma in LENS_STATES]
    + [(sj.RK4(400), 20), (sj.RK4(2000), 130)],
)
def test_penalized_table_of_the_lens(integrator, gamma):
    problem = sj.problems.growing_lens()
    path = sj.simulate(problem, BANG_BANG, gamma=gamma, integrator=integrator, tol=1e-8)
    assert [path.xs[0, 2], *path.xs[-1, 1:]] == pytest.approx(LENS_STATES[gamma], abs=3e-8)


@pytest.mark.core
def test_the_papers_number_is_rk4_past_its_stability_limit():
    with pytest.warns(RuntimeWarning, match="stability limit"):
        path = sj.simulate(
            sj.problems.moving_interval(), FULL_SPEED, gamma=2170, integrator=sj.RK4(20)
        )
    assert path.cost == pytest.approx(-2.747601272285, abs=1e-11)


def order(errors):
    return -np.polyfit(np.arange(len(errors)), np.log2(errors), 1)[0]


def test_time_stepping_is_of_second_order_on_a_sliding_arc():
    paths = [
        sj.simulate(sj.problems.annulus(), gamma=1e12, integrator=sj.Implicit(k))
        for k in (20, 40, 80, 160)
    ]
    assert order([np.linalg.norm(path.xs[-1] - [0, 1]) for path in paths]) == pytest.approx(
        2, abs=0.1
    )


def test_rk4_is_of_fourth_order():
    # With ψ = x and γ = 1, x' = −exp(x), so that x = −ln(t + e).
    problem = sj.Problem(
        dynamics=lambda t, x, u: 0 * x, constraints=lambda t, x: x, x0=-1.0, horizon=4
    )
    paths = [sj.simulate(problem, gamma=1, integrator=sj.RK4(k)) for k in (8, 16, 32)]
    errors = [abs(path.xs[-1, 0] + math.log(4 + math.e)) for path in paths]
    assert order(errors) == pytest.approx(4, abs=0.25)


@pytest.mark.parametrize("gamma", [math.inf, 1e9])
@pytest.mark.core
def test_repeated_and_redundant_constraints(gamma):
    corner = sj.sets.Polytope([[1, 0], [1, 0], [0, 1], [1, 1], [2, 1]], [1, 1, 1, 2, 3])
    problem = sj.Problem(
        dynamics=lambda t, x, u: jnp.array([2.0, 1.0]), constraints=corner, x0=[0, 0], horizon=2
    )
    path = sj.simulate(problem, gamma=gamma)
    assert path.evaluate([0.75, 2.0]) == pytest.approx(np.array([[1, 0.75], [1, 1]]), abs=1e-6)
    assert path.multipliers[-1] @ corner.normals == pytest.approx([2, 1], abs=1e-4)


def test_a_corner_start_is_moved_inside_without_constants():
    problem = sj.problems.growing_lens().replace(constants=None)
    start = sj.simulate(problem, BANG_BANG, gamma=130).xs[0]
    assert start[:2] == pytest.approx([0, 0], abs=1e-12)
    assert 2.98 < start[2] < 3


@pytest.mark.parametrize("solver", [sj.RK4(1), sj.Implicit(), sj.Adaptive()], ids=repr)
@pytest.mark.core
def test_integrators_are_diffrax_solvers_in_both_directions(solver):
    growth = diffrax.ODETerm(lambda t, y, args: (2 * t - 2) * y)  # y = exp(t² − 2t)
    for start, end, exact in (0.0, 1.0, 1 / math.e), (1.0, 0.0, math.e):
        found = diffrax.diffeqsolve(growth, solver, start, end, (end - start) / 400, jnp.ones(1))
        assert float(found.ys[0, 0]) == pytest.approx(exact, abs=1e-9)


@given(st.floats(-500, 1e12))
def test_wright_omega(z):
    assert float(wright_omega(jnp.asarray(z))) == pytest.approx(wrightomega(z), rel=1e-12)
