"""The order of the event-driven stepper, and its derivatives, against closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import sweepjax as sj
from sweepjax._contact.penalty import normal_cone
from sweepjax._integration.adjoint import Objective
from sweepjax._integration.decision import Decision
from sweepjax._integration.grids import Grid
from sweepjax._integration.laws import stepper_for
from sweepjax._model.freezing import model_of
from sweepjax._model.structure import System
from sweepjax._rollout.accuracy import finishing_control
from sweepjax._rollout.gradient import EventReversal

# Each case is a problem in one number p, and its cost in closed form. Both hold near p = 1.


def onset(p):
    """x = 2p(1 − exp(−t)) until it reaches the wall at 1."""
    problem = sj.Problem(
        dynamics=lambda t, x, u: 2 * p - x,
        constraints=lambda t, x: x - 1,
        running_cost=lambda t, x, u: x[0],
        x0=[0.0],
        horizon=2.0,
    )
    time = -jnp.log(1 - 1 / (2 * p))
    return problem, 2 * p * time - 1 + (2 - time)


def release(p):
    """The wall holds x at 1 until 2p·cos t falls to 1."""
    problem = sj.Problem(
        dynamics=lambda t, x, u: 2 * p * jnp.cos(t) - x,
        constraints=lambda t, x: x - 1,
        terminal_cost=lambda x: x[0],
        x0=[1.0],
        horizon=3.0,
    )
    time = jnp.arccos(1 / (2 * p))
    start, end = (p * (jnp.cos(t) + jnp.sin(t)) for t in (time, 3.0))
    return problem, end + (1 - start) * jnp.exp(time - 3)


def impact(p):
    """A mass on a spring strikes a wall at −1/2, and keeps half its speed."""
    problem = sj.Problem(
        dynamics=lambda t, x, u: jnp.array([x[1], -x[0]]),
        constraints=lambda t, x: -0.5 - x[0],
        inertia=[1.0],
        restitution=0.5,
        terminal_cost=lambda x: x[0],
        x0=jnp.array([p, 0.0]),
        horizon=4.0,
    )
    left = 4 - jnp.arccos(-0.5 / p)
    return problem, -0.5 * jnp.cos(left) + 0.5 * jnp.sqrt(p**2 - 0.25) * jnp.sin(left)


def reversal(p):
    """A mass on a spring slides against a friction of 0.1, and turns round once."""
    problem = sj.Problem(
        dynamics=lambda t, x, u: jnp.array([x[1], -x[0]]),
        inertia=[1.0],
        friction=sj.Friction(lambda t, x, v: v, limit=0.1),
        terminal_cost=lambda x: x[0],
        x0=jnp.array([0.3, p]),
        horizon=3.0,
    )
    top, time = jnp.hypot(0.4, p) - 0.1, jnp.arctan2(p, 0.4)
    return problem, 0.1 + (top - 0.1) * jnp.cos(3 - time)


def kink(p, size=abs):
    """x = p − t crosses the kink of the running cost |x|·exp(t)."""
    problem = sj.Problem(
        dynamics=lambda t, x, u: -jnp.ones(1),
        running_cost=lambda t, x, u: size(x[0]) * jnp.exp(t),
        x0=jnp.array([p]),
        horizon=2.3,
    )
    return problem, 2 * jnp.exp(p) - p - 1 + (1.3 - p) * jnp.exp(2.3)


CASES = [onset, release, impact, reversal, kink]


@pytest.mark.parametrize("case", CASES)
def test_the_order_is_five_across_an_event(case):
    """Where an event falls within its step changes the error's constant, so p is averaged over."""
    counts, errors = np.array([6, 12, 24, 48]), []
    for count in counts:
        pairs = (case(p) for p in np.linspace(0.9, 1.1, 7))
        errors.append(
            np.mean(
                [
                    abs(sj.simulate(one, integrator=sj.Implicit(count)).cost - cost)
                    for one, cost in pairs
                ]
            )
        )
    assert -np.polyfit(np.log(counts), np.log(errors), 1)[0] > 4.6


@pytest.mark.parametrize(
    ("case", "substeps"),
    [
        pytest.param(onset, None, marks=pytest.mark.core),
        (release, 40),
        (impact, 40),
        (reversal, 40),
        (kink, 40),
        *(pytest.param(case, None, marks=pytest.mark.slow) for case in CASES[1:]),
    ],
)
def test_first_and_second_derivatives_are_those_of_the_closed_form(case, substeps):
    def simulated(p):
        return sj.simulate(case(p)[0], integrator=sj.Implicit(substeps)).cost

    def orders(cost):
        """The value, the gradient, and the tangent of each."""
        return np.array(jax.jit(lambda p: jax.jvp(jax.value_and_grad(cost), (p,), (1.0,)))(1.03))

    assert orders(simulated) == pytest.approx(orders(lambda p: case(p)[1]), abs=1e-6)


@pytest.mark.core
def test_a_rectifier_has_its_curvature_and_a_table_has_none():
    def orders(size):
        cost = jax.grad(lambda p: sj.simulate(kink(p, size)[0], integrator=sj.Implicit(200)).cost)
        return np.array(jax.jvp(cost, (1.03,), (1.0,)))

    exact = [2 * np.exp(1.03) - 1 - np.exp(2.3), 2 * np.exp(1.03)]
    assert orders(lambda x: 2 * jax.nn.relu(x) - x) == pytest.approx(exact)
    slope, curvature = orders(
        lambda x: jnp.interp(x, np.array([-9.0, 0, 9]), np.array([9.0, 0, 9]))
    )
    assert slope == pytest.approx(exact[0], rel=0.02) and np.isnan(curvature)


def test_a_batch_of_paths_chooses_its_own_steps():
    @jax.jit
    @jax.vmap
    def paths(p):
        path = sj.simulate(impact(p)[0])
        return path.cost, path.xs[-1, 0], path.ts[-1], path.evaluate(1.0)[0], path.code

    ps = np.array([0.9, 1.0, 1.1])
    cost, end, time, early, code = map(np.asarray, paths(ps))
    assert cost == pytest.approx(np.array([impact(p)[1] for p in ps]), abs=1e-6) == end
    assert early == pytest.approx(ps * np.cos(1), abs=1e-6) and (time == 4).all() and not code.any()


def test_the_state_between_nodes_and_the_horizon_have_derivatives():
    def state(p, horizon):
        path = sj.simulate(impact(p)[0], horizon=horizon, integrator=sj.Implicit(30))
        return jnp.array([path.evaluate(2.09)[0], path.xs[-1, 0]])

    found, exact = np.array(jax.jacfwd(state, (0, 1))(1.0, 4.0)), jax.grad(lambda p: impact(p)[1])
    speed = sj.simulate(impact(1.0)[0]).xs[-1, 1]
    assert found == pytest.approx(np.array([[np.cos(2.09), exact(1.0)], [0, speed]]), abs=1e-5)


def test_bodies_that_land_at_one_time_have_derivatives_of_their_own():
    def heights(start):
        twins = sj.Problem(
            dynamics=lambda t, x, u: jnp.append(x[2:], np.full(2, -2.0)),
            constraints=lambda t, x: -x[:2],
            inertia=np.ones(2),
            restitution=0.5,
            x0=jnp.append(start, np.zeros(2)),
            horizon=1.5,
        )
        return sj.simulate(twins, integrator=sj.Implicit(7)).xs[-1, :2]

    slope = float(jax.grad(lambda h: h**0.5 * (1.5 - h**0.5) - (1.5 - h**0.5) ** 2)(1.0))
    assert jax.jacfwd(heights)(np.ones(2)) == pytest.approx(slope * np.eye(2), abs=1e-8)


def _pulse(t, start):
    return jnp.where((t > start) & (t < start + 1e-3), 1e3, 0.0)


DOSES = {
    "map": lambda t, starts: lax.map(lambda start: _pulse(t, start), starts).sum(),
    "fori_loop": lambda t, starts: lax.fori_loop(
        0, 2, lambda k, so_far: so_far + _pulse(t, starts[k]), 0.0
    ),
}


@pytest.mark.core
@pytest.mark.parametrize("loop", DOSES)
def test_short_doses_within_a_loop_count_and_move(loop):
    """All four switches lie within one of the fixed steps."""

    def level(starts):
        problem = sj.Problem(
            dynamics=lambda t, x, u, p: DOSES[loop](t, p) - x, x0=[0.0], horizon=2.0, params=starts
        )
        return sj.simulate(problem, integrator=sj.Implicit(10)).xs[-1, 0]

    starts = np.array([1.03, 1.11])
    parts = 1e3 * np.expm1(1e-3) * np.exp(starts - 2)
    value, slopes = jax.value_and_grad(level)(starts)
    assert value == pytest.approx(parts.sum(), rel=1e-6) and slopes == pytest.approx(
        parts, rel=1e-6
    )


def test_fixed_steps_that_would_be_unstable_are_cut_or_fail():
    @jax.jit
    def end(rate):
        lag = sj.Problem(dynamics=lambda t, x, u: rate * (1 - x), x0=[0.0], horizon=1.0)
        path = sj.simulate(lag, integrator=sj.Implicit(100))
        return path.xs[-1, 0], path.code

    assert end(300.0) == (pytest.approx(1, abs=1e-3), 0)
    assert np.isnan(end(1e7)[0]) and end(1e7)[1] != 0


def test_a_path_with_no_room_on_its_tape_says_so():
    def code(most):
        run = jax.jit(
            lambda p: sj.simulate(onset(p)[0], integrator=sj.Implicit(max_steps=most)).code
        )
        return sj.Status.from_code(run(1.0))

    assert (code(16), code(256)) == ("budget_exhausted", "success")


def test_many_fixed_steps_have_the_same_gradient_under_feedback():
    """The steps are taken in stretches, which end within the control intervals."""
    plant = sj.Problem(
        dynamics=lambda t, x, u: u,
        running_cost=lambda t, x, u: x[0],
        x0=[1.0],
        horizon=3,
        control_set=sj.Box(-9, 9),
    )

    def cost(gain):
        path = sj.simulate(
            plant, lambda t, x: -gain * x, grid=np.arange(4) / 3, integrator=sj.Implicit(1500)
        )
        return path.cost + path.controls[-1, 0]

    def exact(gain):
        return (1 - gain / 2) * (2 - gain + (1 - gain) ** 2) - gain * (1 - gain) ** 2

    found, wanted = (np.array(jax.value_and_grad(one)(0.3)) for one in (cost, exact))
    assert found == pytest.approx(wanted)


def test_time_stepping_has_no_second_derivative_across_an_onset():
    def cost(p):
        return sj.simulate(onset(p)[0], integrator=sj.Implicit(200, stiff=True)).cost

    slope, curvature = jax.jvp(jax.grad(cost), (1.0,), (1.0,))
    assert slope == pytest.approx(2 * np.log(2) - 1, abs=1e-2) and np.isnan(curvature)


def test_a_root_of_time_that_rests_at_zero_does_no_harm():
    def end(speed):
        ramp = sj.Problem(
            dynamics=lambda t, x, u: speed * (1 + jnp.sqrt(jnp.maximum(t - 1, 0))) + 0 * x,
            constraints=lambda t, x: x - 5 - jnp.sqrt(jnp.maximum(t - 1.5, 0)),
            x0=[0.0],
            horizon=2.0,
        )
        return sj.simulate(ramp).xs[-1, 0]

    assert np.array(jax.value_and_grad(end)(1.0)) == pytest.approx(8 / 3, abs=1e-6)


@pytest.mark.slow
def test_the_optimizers_gradient_on_events_is_that_of_its_value():
    """In the controls, the horizon, the control times and a free value, with peaks and impacts."""
    problem = sj.Problem(
        dynamics=lambda t, x, u, p: jnp.array([x[1], u[0] - p * x[0] + jnp.where(t < 1.3, 0, 0.4)]),
        constraints=lambda t, x, p: -0.4 - x[0],
        inertia=[1.0],
        restitution=0.6,
        running_cost=lambda t, x, u, p: u[0] ** 2 + abs(x[1]),
        terminal_cost=lambda x, p: x @ x,
        path_inequalities=lambda t, x, u, p: jnp.array([x[0] + 0.1 * t, -x[1] * p + u[0]]) + 2,
        x0=[1.0, 0.3],
        horizon=sj.FreeTime(1.0, 9.0),
        params=sj.Free(2.0),
        control_set=sj.Box(-1, 1),
    )
    model = model_of(problem)
    stepper = stepper_for(System(model.structure, model.data), sj.Implicit(), normal_cone(1))
    control = finishing_control(model.structure, np.ones(5), 1e-9)
    grid = Grid(jnp.full(4096, 3.0), 3)

    @jax.jit
    def swept(decision):
        def merit(cost, peaks):
            return cost + jnp.cos(jnp.arange(peaks.size)) @ peaks

        objective = Objective(stepper, lambda own: model.problem.x0, decision, grid, merit)
        return EventReversal(objective, 2, control).run()

    at = Decision(
        np.array([[0.3], [-0.5], [0.2]]), 4.0, np.array([0, 0.23, 0.7, 1]), np.array([2.0])
    )
    ways = Decision(np.array([[1.0], [2.0], [-1.0]]), 1.0, np.array([0, 1.0, -2.0, 0]), np.ones(1))
    for name, way in ways._asdict().items():
        ahead, behind = (
            swept(at._replace(**{name: getattr(at, name) + h * way})).value for h in (1e-5, -1e-5)
        )
        slope = np.vdot(getattr(swept(at).gradient, name), way)
        assert slope == pytest.approx(float(ahead - behind) / 2e-5, rel=1e-4), name


@pytest.mark.slow
def test_a_rough_floor_that_begins_to_curve_has_a_first_derivative_and_no_second():
    """The normal force jumps there, and the friction with it."""

    def height(x):
        return jnp.maximum(x - 1, 0) ** 2 / 4

    def slip(t, x, v):
        slope = jax.grad(height)(x[0])
        return (v[:1] + slope * v[1]) / jnp.sqrt(1 + slope**2)

    def end(speed):
        ramp = sj.Problem(
            dynamics=lambda t, x, u: jnp.append(x[2:], np.array([0, -1.0])),
            constraints=lambda t, x: height(x[0]) - x[1],
            inertia=np.ones(2),
            friction=sj.Friction(slip, 0.3),
            x0=jnp.array([0, 0, speed, 0]),
            horizon=1.0,
        )
        return sj.simulate(ramp, tol=1e-9).xs[-1, 0]

    slope, curvature = jax.jvp(jax.grad(end), (2.0,), (1.0,))
    assert slope == pytest.approx((end(2.001) - end(1.999)) / 0.002, rel=1e-5) and np.isnan(
        curvature
    )
