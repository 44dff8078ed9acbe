"""Check the device that JAX has against the CPU, and measure the throughput of both.

    python experiments/devices.py [--seconds 450] [--only NAME ...]

Each case runs in two processes, one on JAX's default device and one on the CPU. They compile at the
same time, and are then timed in turn. A case that fails or runs out of time spoils no other, and
the exit status is 1 if one fails or disagrees. With no accelerator both run on the CPU, and the
first still takes a batch under vmap, as a GPU would.
"""

import argparse
import functools
import json
import os
import subprocess
import sys
import threading
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

sys.path.insert(0, str(Path(__file__).parent.parent))  # the package need not be installed

import jax
import jax.numpy as jnp
import numpy as np
import optax

import sweepjax as sj

_MOST_SECONDS = 150  # for one case
_LEAST_SECONDS = 30  # that must be left to begin one
_COLUMNS = "{:<26} {:>7} {:>11} {:>11} {:>8} {:>10}  {}"


class Case(NamedTuple):
    """`prepare(vectorize)` gives a function that does the work and returns its answers."""

    prepare: Callable[[bool], Callable[[], Any]]
    members: int
    tolerance: float  # on the answers, relative to the largest


def plain_solve(vectorize: bool) -> Callable[[], Any]:
    """The paper's second example, with the defaults."""
    return lambda: sj.solve(sj.problems.growing_lens(), progress=False).cost


def gamma_grid(size: int, explicit: bool, vectorize: bool) -> Callable[[], Any]:
    """The paper's first example at many γ: by the default route, or by RK4 and Adam."""
    options = {"integrator": sj.RK4(20), "optimizer": optax.adam(0.1)} if explicit else {}
    options |= {"gammas": np.geomspace(310, 900, size), "vectorize": vectorize, "progress": False}

    def solve() -> np.ndarray:
        batch = sj.solve_batch(sj.problems.moving_interval(), **options)
        return np.where(batch.success, batch.penalized_cost, np.nan)

    return solve


def gradients(size: int, vectorize: bool) -> Callable[[], Any]:
    """The derivative of the best speed with which to push a box, in the gap before it."""

    def best_speed(gap: jax.Array) -> jax.Array:
        problem = sj.Problem(
            dynamics=lambda t, x, u: jnp.array([u[0], 0.0]),
            constraints=lambda t, x: x[0] - x[1],
            running_cost=lambda t, x, u: 0.1 * u[0] ** 2,
            terminal_cost=lambda x: (x[1] - 2) ** 2,
            x0=jnp.array([0.0, gap]),
            horizon=1.0,
            control_set=sj.Box(-10, 10),
        )
        return sj.solve(problem, intervals=10).controls[0, 0]

    return functools.partial(jax.jit(jax.vmap(jax.grad(best_speed))), np.linspace(0.1, 0.5, size))


def mechanism(size: int, vectorize: bool) -> Callable[[], Any]:
    """Where a point lands and slides to, under each of many pushes."""
    problem = sj.problems.land_and_slide()

    def end(push: jax.Array) -> jax.Array:
        return sj.simulate(problem, jnp.full((4, 1), push), integrator=sj.Implicit(50)).xs[-1]

    return functools.partial(jax.jit(jax.vmap(end)), np.linspace(1, 9, size))


def crowd(vectorize: bool) -> Callable[[], Any]:
    """A hundred discs close in on a point, for too short a time to be chaotic."""
    places = np.mgrid[-4.5:5, -4.5:5].reshape(2, -1).T
    places += np.random.default_rng(0).uniform(-0.05, 0.05, places.shape)
    problem = sj.Problem(
        dynamics=lambda t, x, u: -x / 4,
        constraints=sj.sets.Discs(100, 0.4),
        x0=places.ravel(),
        horizon=1.0,
    )
    return lambda: sj.simulate(problem, integrator=sj.Implicit(50)).xs[-1]


def _grids(size: int) -> dict[str, Case]:
    routes = {"default": False, "RK4 and optax": True}
    return {
        f"{size} γ, {route}": Case(functools.partial(gamma_grid, size, explicit), size, 1e-5)
        for route, explicit in routes.items()
    }


CASES = {
    "plain solve": Case(plain_solve, 1, 1e-6),
    **_grids(256),
    "vmap(grad(solve))": Case(functools.partial(gradients, 256), 256, 1e-3),
    "mechanism": Case(functools.partial(mechanism, 256), 256, 1e-6),
    "crowd": Case(crowd, 1, 1e-5),
    **_grids(1024),
    **_grids(4096),
}


def work(name: str, vectorize: bool) -> None:
    """Compile a case and print its answers. Then time it, once a line of input says so."""
    compute = CASES[name].prepare(vectorize)
    print(json.dumps(np.ravel(compute()).tolist()), flush=True)
    sys.stdin.readline()
    began = time.perf_counter()
    np.asarray(compute())
    print(time.perf_counter() - began, flush=True)


def _start(name: str, reference: bool) -> subprocess.Popen:
    command = [sys.executable, __file__, "--work", name, *["--reference"] * reference]
    environment = os.environ | ({"JAX_PLATFORMS": "cpu"} if reference else {})
    pipes: Any = dict.fromkeys(("stdin", "stdout"), subprocess.PIPE)
    return subprocess.Popen(command, env=environment, text=True, **pipes)


def _seconds_of(worker: Any) -> float:
    worker.stdin.write("\n")
    worker.stdin.flush()
    return float(worker.stdout.readline())


def compared(name: str, seconds: float) -> tuple[list[str], str]:
    """The figures of a case, and its verdict."""
    case, workers = CASES[name], [_start(name, reference) for reference in (False, True)]
    (timer := threading.Timer(seconds, lambda: [one.kill() for one in workers])).start()
    began = time.monotonic()
    try:
        found, wanted = (np.array(json.loads(one.stdout.readline())) for one in workers)
        own, cpu = (case.members / _seconds_of(one) for one in workers)
    except (ValueError, OSError):
        return [""] * 4, "out of time" if time.monotonic() - began >= seconds else "FAILED"
    finally:
        timer.cancel()
        for one in workers:
            one.kill()
    apart = np.abs(found - wanted).max() / max(np.abs(wanted).max(), 1.0)
    figures = [f"{own:.4g}", f"{cpu:.4g}", f"{own / cpu:.3g}", f"{apart:.1e}"]
    return figures, "agrees" if apart <= case.tolerance else "DISAGREES"


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--seconds", type=float, default=450, help="the time for all cases")
    parser.add_argument("--only", nargs="+", choices=list(CASES), default=list(CASES))
    parser.add_argument("--work", help=argparse.SUPPRESS)
    parser.add_argument("--reference", action="store_true", help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.work:
        work(options.work, not options.reference)
        return 0
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")  # the workers need the memory
    end, device, verdicts = time.monotonic() + options.seconds, jax.devices()[0], []
    print(f"{device.device_kind} beside {os.cpu_count()} CPU cores, with JAX {jax.__version__}")
    print(_COLUMNS.format("case", "members", "device, 1/s", "CPU, 1/s", "ratio", "apart", ""))
    for name in options.only:
        left = min(end - time.monotonic(), _MOST_SECONDS)
        figures, verdict = compared(name, left) if left > _LEAST_SECONDS else ([""] * 4, "skipped")
        print(_COLUMNS.format(name, CASES[name].members, *figures, verdict), flush=True)
        verdicts.append(verdict)
    return int(any(verdict.isupper() for verdict in verdicts))


if __name__ == "__main__":
    sys.exit(main())
