"""Leaving by an exit is an event, whose time moves. All values are closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import shapely

import sweepjax as sj

HALL = sj.Floor.from_area(shapely.box(-2, -3, 9, 3), shapely.box(2, -2, 8, 2), 0.2)
LEAVES = 1.8  # where a centre is a radius from the exit


def pushing(speeds, x0, people=1, drift=0.0, **more):
    """People walk along x at their speeds, and push carts that roll at the speed `drift`."""
    carts = len(x0) // 2 - people
    return sj.Problem(
        dynamics=lambda t, x, u, p: jnp.kron(jnp.append(p, jnp.full(carts, drift)), np.eye(2)[0]),
        constraints=HALL.constraints(people, others=carts),
        params=speeds,
        x0=x0,
        horizon=5,
        **more,
    )


def test_a_cart_stops_where_the_person_leaves_whatever_his_speed():
    def end(speed):
        problem = pushing(speed[None], [0, 0, 0.4, 0])
        return sj.simulate(problem, integrator=sj.Implicit(50)).xs[-1, 2]

    ends, slopes = jax.jit(jax.vmap(jax.value_and_grad(end)))(np.linspace(0.9, 1.5, 13))
    assert ends == pytest.approx(LEAVES + 0.4, abs=1e-7) and slopes == pytest.approx(0, abs=1e-6)


@pytest.mark.parametrize("gamma", [np.inf, 1e3])
@pytest.mark.slow
def test_two_people_who_leave_at_once_each_move_their_own_carts(gamma):
    def ends(speeds):
        x0 = [0, 1, 0, -1, 0.42, 1, 0.42, -1, 0.84, -1]
        problem = pushing(speeds, x0, people=2, drift=0.1)
        return sj.simulate(problem, gamma=gamma, integrator=sj.Implicit(400)).xs[-1, 4::2]

    def exact(speeds):  # each train moves at the mean of its members' own speeds
        members, gaps = np.array([2, 3]), np.array([0.01, 0.02])
        times = (LEAVES - gaps) * members / (speeds + 0.1 * (members - 1))
        return (LEAVES + 0.1 * (5 - times))[np.array([0, 1, 1])] + np.array([0.4, 0.4, 0.8])

    speeds = np.array([1.0, 1.441])
    slopes = [np.array(jax.jit(jax.jacfwd(f))(speeds)) for f in (ends, exact)]
    assert slopes[0] == pytest.approx(slopes[1], abs=1e-6 if gamma == np.inf else 2e-2)


@pytest.mark.slow
def test_the_sensitivity_of_an_optimum_sees_that_he_leaves_sooner():
    problem = pushing(
        np.ones(1),
        [0, 0, 0.4, 0],
        running_cost=lambda t, x, u, p: (u[0] - 0.5) ** 2,
        terminal_cost=lambda x, p: x[2],
        control_set=sj.Box(-1, 1),
    )
    solution = sj.solve(problem, intervals=2)
    assert solution.cost == pytest.approx(LEAVES + 0.4, abs=1e-5)
    assert solution.sensitivity().params == pytest.approx([0], abs=1e-3)


def test_steps_that_cannot_see_him_leave_give_no_derivative():
    def end(speed):
        problem = pushing(speed[None], [0, 0, 0.45, 0])
        return sj.simulate(problem, gamma=300, integrator=sj.RK4(1000)).xs[-1, 2]

    with pytest.warns(RuntimeWarning, match="leaves by an exit"):
        assert np.isnan(jax.jacfwd(end)(1.0))
