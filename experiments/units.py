"""Does a solve depend on units? Each draw rescales each quantity by 1e-6 to 1e6."""

import argparse
import warnings
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

import sweepjax as sj

INTERVALS = 12
ACCURACY = 1e-4  # relative, within which a cost counts as the optimum


def _box_of(half_widths: list[float]) -> sj.Box:
    return sj.Box(-np.array(half_widths), half_widths)


def _wagon(force: float) -> sj.Problem:
    return sj.Problem(
        dynamics=lambda t, x, u: jnp.array([x[1], u[0], u[1]]),
        running_cost=lambda t, x, u: u @ u,
        terminal_cost=lambda x: (x[0] - 1) ** 2 + (x[2] - 1) ** 2,
        x0=[0, 0, 0],
        horizon=1,
        control_set=_box_of([force, force]),
    )


def _finger(speed: float, **goal: Any) -> sj.Problem:
    return sj.Problem(
        dynamics=lambda t, x, u: jnp.array([u[0], 0.0]),
        constraints=lambda t, x: x[:1] - x[1:],
        running_cost=lambda t, x, u: 0.1 * u[0] ** 2,
        x0=[0, 0.2],
        horizon=1,
        control_set=_box_of([speed]),
        **goal,
    )


def _trip(longest: float) -> sj.Problem:
    return sj.Problem(
        dynamics=lambda t, x, u: jnp.array([x[1], u[0]]),
        running_cost=lambda t, x, u: 1.0,
        terminal_equalities=lambda x: x - jnp.array([2.0, 0]),
        path_inequalities=lambda t, x, u: x[1:] - 1,
        x0=[0, 0],
        horizon=sj.FreeTime(1, longest),
        control_set=_box_of([1.0]),
    )


_WAGON = 1 / (4 / 3 - 1 / (12 * INTERVALS**2)) + 0.5
_NEAR, _THERE = (lambda x: (x[1] - 2) ** 2), (lambda x: x[1:] - 2)
# Each with its optimum by calculus, or None if it is infeasible.
CASES: dict[str, tuple[sj.Problem, float | None]] = {
    "wagon, unbounded": (_wagon(np.inf), _WAGON),
    "wagon, in a wide box": (_wagon(1e4), _WAGON),
    "push": (_finger(5.0, terminal_cost=_NEAR), 3.8**2 / 14),
    "push, unbounded": (_finger(np.inf, terminal_cost=_NEAR), 3.8**2 / 14),
    "push to a place": (_finger(5.0, terminal_equalities=_THERE), 0.1 * 3.8**2),
    "push to a place, unbounded": (_finger(np.inf, terminal_equalities=_THERE), 0.1 * 3.8**2),
    "push too far": (_finger(3.0, terminal_equalities=_THERE), None),
    "trip": (_trip(10.0), 3.0),
    "trip, too soon": (_trip(2.9), None),
    "moving interval": (sj.problems.moving_interval().replace(constants=None), -2.75),
}


class Factors(NamedTuple):
    """By which each number is multiplied."""

    states: Any
    controls: Any
    time: float
    cost: float
    constraints: Any  # of the set, the end, and the path

    @classmethod
    def drawn(cls, problem: sj.Problem, rng: np.random.Generator) -> "Factors":
        """At random."""
        sizes = problem.state_size, problem.control_size, None, None, (3, problem.state_size)
        return cls(*(10 ** rng.uniform(-6, 6, size) for size in sizes))


def rescaled(problem: sj.Problem, by: Factors) -> sj.Problem:
    """The same problem in other units. The metric of its set changes with them."""
    a, b, time, cost, (of_set, of_end, of_path) = by

    def scaled(values: Any, factors: Any) -> Any:
        return jnp.atleast_1d(values) * factors[: jnp.size(values)]

    changes: dict[str, Any] = {
        "dynamics": lambda t, x, u: a / time * problem.dynamics(t / time, x / a, u / b),
        "constraints": lambda t, x: scaled(problem.constraints(t / time, x / a), of_set),
        "running_cost": lambda t, x, u: cost / time * problem.running_cost(t / time, x / a, u / b),
        "terminal_cost": lambda x: cost * problem.terminal_cost(x / a),
        "terminal_equalities": lambda x: scaled(problem.terminal_equalities(x / a), of_end),
        "path_inequalities": lambda t, x, u: scaled(
            problem.path_inequalities(t / time, x / a, u / b), of_path
        ),
    }
    changes = {name: new for name, new in changes.items() if getattr(problem, name) is not None}
    box, horizon = problem.control_set, problem.horizon
    if problem.free_time:
        horizon = sj.FreeTime(time * horizon.lower, time * horizon.upper)
    return problem.replace(
        **changes,
        x0=a * problem.x0,
        horizon=horizon if problem.free_time else time * horizon,
        control_set=sj.Box(b * box.lower, b * box.upper),
        mobility=None if problem.constraints is None else a**2,
    )


def fault(name: str, draw: int) -> str:
    """What is wrong with the solve of one draw, or nothing."""
    problem, optimum = CASES[name]
    by = Factors.drawn(problem, np.random.default_rng([draw, len(name)]))
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
        found = sj.solve(rescaled(problem, by), intervals=INTERVALS, throw=False)
    cost = found.cost / by.cost
    if optimum is None:
        right = found.status == "infeasible"
    else:
        right = found.optimal and abs(cost - optimum) <= ACCURACY * abs(optimum)
    powers = [np.log10(part).round().astype(int).tolist() for part in by]
    verdict = "optimal" if found.optimal else found.status
    return "" if right else f"{name}, draw {draw}: {verdict} at {cost:.6g}, in units 10^{powers}"


def main() -> None:
    """Print each fault, and their number."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--first", type=int, default=0)
    parser.add_argument("--draws", type=int, default=20, help="of each case")
    given, count = parser.parse_args(), 0
    for name in CASES:
        for text in filter(None, (fault(name, given.first + k) for k in range(given.draws))):
            count += 1
            print(text, flush=True)
    print(f"{count} of {len(CASES) * given.draws} draws are wrong.")


if __name__ == "__main__":
    main()
