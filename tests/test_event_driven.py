"""The real process in few steps, which end on events, and what lies within a step."""

import pickle

import event_driven
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from mechanics_cases import LINE
from reference import judge

import sweepjax as sj

G = 9.81


def ball(restitution, horizon, height=1.0):
    return sj.Problem(
        dynamics=lambda t, x, u: jnp.array([x[1], -G]),
        constraints=lambda t, x: -x[0],
        inertia=[1.0],
        restitution=restitution,
        x0=[height, 0.0],
        horizon=horizon,
    )


def elastic_flight(t, height=1.0):
    """The height and the speed of a ball that loses nothing."""
    fall = np.sqrt(2 * height / G)
    since_top = (t + fall) % (2 * fall) - fall
    return np.stack([height - G * since_top**2 / 2, -G * since_top], -1)


@pytest.mark.core
@pytest.mark.parametrize(("horizon", "impacts"), [(100, 111), (500, 554)])
def test_a_bounce_takes_a_few_nodes(horizon, impacts):
    path = sj.simulate(ball(1.0, horizon))
    assert len(path.impacts.times) == impacts and len(path.ts) <= 5 * impacts
    assert (np.diff(path.ts) > 0).all() and path.ts[-1] == horizon
    times = np.linspace(0, horizon, 997)
    assert path.evaluate(times) == pytest.approx(elastic_flight(times), abs=1e-6)
    assert path.evaluate(path.ts) == pytest.approx(path.xs, abs=1e-12)


def test_fixed_steps_lose_no_bounce():
    path = sj.simulate(ball(1.0, 10, height=0.01), integrator=sj.Implicit(40))
    assert len(path.ts) == 41 and len(path.impacts.times) == 111
    assert path.xs == pytest.approx(elastic_flight(path.ts, 0.01), abs=1e-9)


@pytest.mark.parametrize("restitution", [0.3, 0.99])
def test_infinitely_many_bounces_end_in_lasting_contact(restitution):
    rest = np.sqrt(2 / G) * (1 + restitution) / (1 - restitution)
    path = sj.simulate(ball(restitution, 1.5 * rest))
    assert path.contact_intervals == [[(pytest.approx(rest, rel=1e-4), 1.5 * rest)]]
    assert path.xs[-1] == pytest.approx(0, abs=1e-12) and path.multipliers[-1] == pytest.approx(G)


@pytest.mark.parametrize(("count", "restitution"), [(5, 0.3), (5, 0.0), (20, 0.0), (20, 0.3)])
def test_a_stack_comes_to_rest(count, restitution):
    stack = sj.Problem(
        dynamics=lambda t, x, u: jnp.append(x[count:], jnp.full(count, -G)),
        constraints=lambda t, x: 1 - jnp.diff(x[:count], prepend=-1.0),
        inertia=np.ones(count),
        restitution=restitution,
        x0=np.append(0.1 + 1.1 * np.arange(count), np.zeros(count)),
        horizon=3.0,
    )
    path = sj.simulate(stack)
    assert path.xs[-1] == pytest.approx(np.append(np.arange(count), np.zeros(count)), abs=1e-8)
    assert path.multipliers[-1] == pytest.approx(G * np.arange(count, 0, -1))
    assert restitution or len(np.unique(path.impacts.times)) == count
    assert len(path.ts) < 100 * count


@pytest.mark.optimized
def test_discs_that_rock_between_their_contacts_settle():
    """Each small plastic impact opens another contact, which would go on for ever."""
    first, second = np.triu_indices(4, 1)

    def overlaps(t, x):
        q = x[:8].reshape(4, 2)
        pairs = 1 - jnp.linalg.norm(q[first] - q[second], axis=1)
        return jnp.concatenate([pairs, 0.5 - q[:, 1], 0.5 - q[:, 0], q[:, 0] - 1.9])

    for seed in range(4):
        speeds = np.random.default_rng(seed).normal(size=8)
        heap = sj.Problem(
            dynamics=lambda t, x, u: jnp.append(x[8:], np.tile([1.0, -G], 4)),
            constraints=overlaps,
            inertia=np.ones(8),
            restitution=0.5,
            x0=np.append([0.55, 0.6, 1.65, 0.62, 0.57, 1.7, 1.68, 1.73], speeds),
            horizon=2.0,
        )
        path = sj.simulate(heap)
        energies = (path.xs[:, 8:] ** 2).sum(1) / 2 + path.xs[:, :8] @ np.tile([-1.0, G], 4)
        assert len(path.ts) < 3000 and np.diff(energies).max() < 1e-8


def test_an_elastoplastic_building_takes_few_nodes():
    storeys, times = np.eye(3) - np.eye(3, k=-1), np.linspace(0, 3, 151)
    ground, strengths = 4 * np.random.default_rng(0).normal(size=151), np.array([2.0, 1.6, 0.9])

    def motion(t, x, u):
        pushes = -storeys.T @ (x[6:] + storeys @ x[3:6]) - jnp.interp(t, times, ground)
        return jnp.concatenate([x[3:6], pushes, 400 * storeys @ x[3:6]])

    building = sj.Problem(
        dynamics=motion,
        constraints=lambda t, x: jnp.append(x[6:] - strengths, -x[6:] - strengths),
        x0=np.zeros(9),
        horizon=3.0,
    )
    path = sj.simulate(building)
    assert len(path.ts) < 1500 and all(path.contact_intervals[k] for k in (0, 3))

    assert path.xs[-1] == pytest.approx(judge(building, np.zeros((150, 0))).end, abs=1e-5)


def test_a_pendulum_on_a_joint_strikes_a_wall_for_a_long_time():
    joint = sj.sets.Surface(lambda t, x: x[0] ** 2 + x[1] ** 2 - 1)
    pendulum = sj.Problem(
        dynamics=lambda t, x, u: jnp.append(x[2:], np.array([0.0, -G])),
        constraints=joint & sj.sets.HalfSpace([-1.0, 0.0], 0.0),
        inertia=np.ones(2),
        restitution=0.9,
        x0=[1.0, 0, 0, 0],
        horizon=20.0,
    )
    path = sj.simulate(pendulum)
    struck, x = (path.impacts.constraints == 1).sum(), path.xs[-1]
    assert struck > 15 and len(path.ts) < 3000
    assert x[2:] @ x[2:] / 2 + G * (1 + x[1]) == pytest.approx(G * 0.81**struck, abs=1e-6)


def slider_crank(speed=150.0):
    """The data of Flores, Leine and Glocker. The slider has 1 mm of play, and four corners."""
    lengths = np.array([0.153, 0.306])
    offsets = np.array([[-1, 1, -1, 1], [1, 1, -1, -1]]) * [[0.05], [0.025]]
    own = [7.4e-5 + 0.1235 * 0.153**2, 5.9e-4 + 0.0855 * 0.306**2, 2.7e-6]
    both = 0.095 * lengths.prod()

    def corners(q):
        turn = jnp.array([[jnp.cos(q[2]), -jnp.sin(q[2])], [jnp.sin(q[2]), jnp.cos(q[2])]])
        return (jnp.stack([jnp.cos(q[:2]), jnp.sin(q[:2])]) @ lengths)[:, None] + turn @ offsets

    def inertia(t, x):
        return np.diag(own) + both * jnp.cos(x[0] - x[1]) * np.array(
            [[0, 1, 0], [1, 0, 0], [0] * 3]
        )

    def dynamics(t, x, u):
        turning = both * jnp.sin(x[0] - x[1]) * jnp.array([-(x[4] ** 2), x[3] ** 2, 0])
        weights = G * np.append([0.133, 0.095] * lengths, 0) * jnp.cos(x[:3])
        return jnp.append(x[3:], jnp.linalg.solve(inertia(t, x), turning - weights))

    return sj.Problem(
        dynamics=dynamics,
        constraints=lambda t, x: np.sign(offsets[1]) * corners(x[:3])[1] - 0.026,
        inertia=inertia,
        restitution=0.4,
        friction=sj.Friction(lambda t, x, v: jax.jvp(corners, (x[:3],), (v,))[1][0], 0.01),
        x0=jnp.array([0, 0, 0, speed, -speed / 2, 0]),
        horizon=0.2,
    )


@pytest.mark.parametrize("substeps", [None, 200])
def test_two_corners_of_a_slider_land_at_once(substeps):
    path = sj.simulate(slider_crank(), integrator=sj.Implicit(substeps))
    turns = path.evaluate([0.05, 0.1, 0.15, 0.2])[:, 0] / (2 * np.pi)
    assert turns == pytest.approx([0.76292, 1.4325, 2.1733, 2.8781], abs=1e-4)


@pytest.mark.slow
def test_the_slider_has_a_gradient():
    def angle(speed):
        return sj.simulate(slider_crank(speed), horizon=0.06, tol=1e-9).xs[-1, 0]

    differences = (angle(150 + 1e-4) - angle(150 - 1e-4)) / 2e-4
    assert jax.grad(angle)(150.0) == pytest.approx(differences, rel=1e-5)


@settings(max_examples=25)
@given(st.integers(0, 2**32 - 1))
def test_many_planes_through_one_vertex_take_few_steps(seed):
    """Two of the planes are the same. While the set stands still, x is pushed along normals."""
    random = np.random.default_rng(seed)
    normals = random.normal(size=(8, 3))
    normals[:, 2] = abs(normals[:, 2]) + 0.3
    normals[7] = 2 * normals[6]
    cone = sj.Problem(
        dynamics=lambda t, x, u: u,
        constraints=lambda t, x: normals @ x,
        x0=[0, 0, -0.5],
        horizon=4.0,
        control_set=sj.Box([-3] * 3, [3] * 3),
    )
    controls = random.normal(size=(8, 3)) + np.array([0, 0, 1])
    path = sj.simulate(cone, controls)
    gaps, pushes = path.xs @ normals.T, path.multipliers
    assert len(path.ts) < 200 and gaps.max() < 1e-9 and abs(gaps * pushes).max() < 1e-8
    lengths, middles = np.diff(path.ts), (path.ts[1:] + path.ts[:-1]) / 2
    rates = controls[np.minimum(2 * middles, 7).astype(int)] - pushes[1:] @ normals
    assert pushes.min() >= 0 and np.diff(path.xs, axis=0) == pytest.approx(
        lengths[:, None] * rates, abs=1e-7
    )


@pytest.mark.parametrize("seed", range(3))
def test_a_rod_with_friction_moves_as_an_independent_simulation_does(seed):
    random, ends = np.random.default_rng(seed), np.array([-0.5, 0.5])
    rod = sj.Problem(
        dynamics=lambda t, x, u: jnp.concatenate([x[3:], u, np.array([-G, 0.0])]),
        constraints=lambda t, x: -x[1] - ends * jnp.sin(x[2]),
        inertia=[1, 1, 1 / 12],
        restitution=0.3,
        friction=sj.Friction(lambda t, x, v: v[0] - ends * jnp.sin(x[2]) * v[2], 0.4),
        x0=np.append([0, 0.8], random.normal(size=4)),
        horizon=1.5,
        control_set=sj.Box(-6, 6),
    )
    controls = random.uniform(-6, 6, (5, 1))
    other = event_driven.simulate(rod, sj.Policy(controls, None, None, 1.5))[2]
    assert sj.simulate(rod, controls).xs[-1] == pytest.approx(other, abs=1e-5)


BANDS = {"abs": lambda d: abs(d) < 1e-3, "square": lambda d: d**2 < 1e-6}


@pytest.mark.parametrize("kind", BANDS)
@settings(max_examples=25)
@given(centre=st.floats(0.1, 7.9))
def test_a_thin_band_is_not_stepped_over(kind, centre):
    mud = sj.Problem(
        dynamics=lambda t, x, u: jnp.where(BANDS[kind](x - centre), 1e-3, 1.0), x0=[0.0], horizon=10
    )
    assert sj.simulate(mud).xs[-1] == pytest.approx(8.002, abs=1e-6)


@settings(max_examples=25)
@given(centre=st.floats(1, 9))
def test_a_narrow_smooth_bump_is_not_stepped_over(centre):
    bump = sj.Problem(
        dynamics=lambda t, x, u: jnp.ones(1),
        running_cost=lambda t, x, u: 1e3 * jnp.exp(-(((x[0] - centre) / 2e-3) ** 2)),
        x0=[0.0],
        horizon=10,
    )
    assert sj.simulate(bump).cost == pytest.approx(2 * np.sqrt(np.pi), rel=1e-6)


@pytest.mark.parametrize("substeps", [None, 20])
@pytest.mark.parametrize(("radius", "share"), [(1.0, 0.99), (1e-4, 0.9999)])
def test_a_glancing_impact_is_found(radius, share, substeps):
    point = sj.Problem(
        dynamics=lambda t, x, u: jnp.append(x[2:], np.zeros(2)),
        constraints=sj.sets.OutsideBall([4.321, 0], radius),
        inertia=np.ones(2),
        restitution=0.8,
        x0=[0, share * radius, 1, 0],
        horizon=10.0,
    )
    cosine = np.sqrt(1 - share**2)
    height = share * radius + 1.8 * cosine * share * (10 - 4.321 + radius * cosine)
    assert sj.simulate(point, integrator=sj.Implicit(substeps)).xs[-1, 1] == pytest.approx(
        height, rel=1e-5
    )


def test_a_circle_far_from_the_origin_is_followed_as_closely():
    centre, angle = np.array([5e5, 5e6]), np.pi / 2 - 2 * np.arctan(np.exp(-1.6))
    bowl = sj.Problem(
        dynamics=lambda t, x, u: jnp.array([0, -8.0]),
        constraints=sj.sets.Ball(centre, 10.0),
        x0=centre + np.array([10, 0]),
        horizon=2.0,
    )
    end = sj.simulate(bowl).xs[-1] - centre
    assert end == pytest.approx([10 * np.cos(angle), -10 * np.sin(angle)], abs=1e-6)


def test_a_stiff_problem_goes_over_to_time_stepping():
    lag = sj.Problem(dynamics=lambda t, x, u: 1e7 * (jnp.sin(t) - x), x0=[0.0], horizon=3.0)
    path = sj.simulate(lag)
    assert path.dense is None and path.xs[-1] == pytest.approx(np.sin(3), abs=1e-6)


def walker(**more):
    return sj.Problem(
        dynamics=lambda t, x, u: u, terminal_cost=lambda x: -x[0], x0=[0.0], horizon=10, **more
    )


@pytest.mark.slow
@pytest.mark.parametrize("transform", [lambda function: function, jax.jit])
def test_a_solve_pays_a_thin_toll(transform):
    def effort(t, x, u):
        return u[0] ** 2 / 2 + jnp.where(abs(x[0] - 4.321) < 0.01, 50, 0)

    problem = walker(running_cost=effort, control_set=sj.Box(0.5, 2))
    solution = transform(lambda x0: sj.solve(problem.replace(x0=x0), intervals=10))(np.zeros(1))
    speeds = np.asarray(solution.controls[:, 0])
    hurried = speeds[np.searchsorted(np.cumsum(speeds), 4.321)]
    assert solution.cost == pytest.approx((speeds**2 / 2 - speeds).sum() + 1 / hurried, abs=1e-6)
    assert hurried**3 - hurried**2 == pytest.approx(1, abs=1e-2)


def test_a_solve_keeps_a_thin_speed_limit():
    problem = walker(
        running_cost=lambda t, x, u: u[0] ** 2 / 2,
        path_inequalities=lambda t, x, u: u - jnp.where(abs(x - 4.321) < 0.005, 0.5, 2),
        control_set=sj.Box(0.1, 2),
    )
    solution = sj.solve(problem, intervals=10)
    assert solution.controls[:, 0] == pytest.approx(np.where(np.arange(10) == 4, 0.5, 1), abs=1e-3)
    assert solution.cost == pytest.approx(-4.875, abs=1e-5)


@pytest.mark.parametrize("distance", [jnp.linalg.norm, lambda d: (d @ d) / 0.01])
def test_the_peak_of_a_path_inequality_is_found_between_the_nodes(distance):
    """The control has no say, so the violation is that of a straight line past a small obstacle."""
    line = sj.Problem(
        dynamics=lambda t, x, u: jnp.array([1.0, 0.0]) + 0 * u,
        path_inequalities=lambda t, x, u: 0.01 - distance(x - np.array([4.321, 0.004])),
        running_cost=lambda t, x, u: u[0] ** 2,
        x0=[0.0, 0.0],
        horizon=10,
        control_set=sj.Box(0, 0),
    )
    solution = sj.solve(line, intervals=3, throw=False)
    assert solution.status == "infeasible"
    assert solution.violation == pytest.approx(
        0.01 - float(distance(np.array([0, 0.004]))), rel=1e-2
    )


@pytest.mark.slow
@pytest.mark.optimized
def test_many_digits_are_found_on_few_steps():
    """Time-stepping would need over 50,000 steps."""
    problem = sj.problems.ellipse_detour()
    solution, usual = (sj.solve(problem, intervals=10, tol=tol) for tol in (1e-9, 1e-6))
    assert solution.optimal and solution.history[-1].steps < 3000
    assert solution.cost == pytest.approx(usual.cost, rel=1e-5)
    again = sj.simulate(problem, solution.controls, tol=1e-11)
    assert again.cost == pytest.approx(solution.cost, rel=1e-9)
    assert again.xs[-1] == pytest.approx([0, -4], abs=1e-9)
    assert solution.costates[0] == pytest.approx(usual.costates[0], rel=1e-2)
    assert solution.sensitivity().x0 == pytest.approx(-solution.costates[0], rel=1e-2)


def test_dense_output_is_saved_and_drawn(tmp_path):
    spring = sj.Problem(
        dynamics=lambda t, x, u: jnp.array([x[1], u[0] - 400 * x[0]]),
        running_cost=lambda t, x, u: u[0] ** 2,
        x0=[1.0, 0.0],
        horizon=2,
        control_set=LINE,
    )
    solution, times = sj.solve(spring, intervals=4), np.linspace(0, 2, 1001)
    solution.save(tmp_path / "spring")
    for copy in solution, sj.load(tmp_path / "spring"), pickle.loads(pickle.dumps(solution)):
        assert copy.trajectory.evaluate(times)[:, 0] == pytest.approx(np.cos(20 * times), abs=1e-5)
    table = np.loadtxt(tmp_path / "spring" / "trajectory.csv", delimiter=",", skiprows=1)
    line = solution.plot(panels="states").axes[0].lines[0].get_xydata()
    for ts, xs in table.T[:2], line.T:
        assert np.interp(times, ts, xs) == pytest.approx(np.cos(20 * times), abs=1e-3)


def test_a_wall_that_jumps_against_a_mass_moves_it_under_jit_too():
    def end(speed):
        mass = sj.Problem(
            dynamics=lambda t, x, u: jnp.array([x[1], 0.0]),
            constraints=lambda t, x: jnp.where(t < 0.55, -1.0, 2.0) - x[0],
            inertia=[1.0],
            x0=jnp.array([0.0, speed]),
            horizon=1.0,
        )
        return sj.simulate(mass, integrator=sj.Implicit(100)).xs[-1]

    assert np.array(jax.jit(end)(-0.1)) == pytest.approx([2, 0], abs=1e-9)
