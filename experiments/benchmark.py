"""sweepjax with its defaults against CasADi with its best settings for each problem.

Every method is judged by what its control gives in `reference.judge`. Needs the benchmark extra.
"""

import argparse
import contextlib
import functools
import json
import os
import statistics
import tempfile
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np
from controllers import controllers
from peer.models import MODELS
from peer.transcriptions import Peer, Setting, settings
from reference import judge
from timing import machine, seconds, table
from trials import Trial, child, in_peer, try_peer

import sweepjax as sj

CORES = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
# The peer counts as equally good within this relative cost, and under this violation.
EQUAL = 1e-5
TOLERANCES = (1e-2, 1e-3, 1e-4, 1e-5, 1e-6)

FIRST_CALL = """
import time, sweepjax as sj
from timing import peak_megabytes
began = time.perf_counter()
sj.solve(sj.problems.{name}(), intervals={intervals})
print([time.perf_counter() - began, peak_megabytes()])
"""
LENS = "import sweepjax as sj; sj.solve(sj.problems.growing_lens().replace(x0=[0, 0, {height}]))"


def search(name: str, problem: sj.Problem, ours: float) -> list[Trial]:
    """Try IPOPT on ever finer grids until one is as good as ours, then Fatrop up to it."""
    trials: list[Trial] = []
    for solver in ("ipopt", "fatrop"):
        for setting in settings(solver):
            good = [trial for trial in trials if trial.error(ours) <= EQUAL]
            if any(trial.setting.substeps < setting.substeps for trial in good):
                break
            limit = 2 * min((trial.seconds for trial in good), default=2.0)
            trials.append(try_peer(name, problem, setting, limit))
    return trials


def searched(name: str, ours: float, folder: Path) -> list[Trial]:
    """The search takes minutes and does not depend on sweepjax, so its trials are kept."""
    kept = folder / f"trials-{name}.json"
    if not kept.exists():
        kept.write_text(json.dumps(search(name, getattr(sj.problems, name)(), ours)))
    rows = json.loads(kept.read_text())
    return [Trial(Setting(a, b, tuple(c), *more), *rest) for (a, b, c, *more), *rest in rows]


def fastest(trials: list[Trial], ours: float) -> Trial:
    """The fastest that is as good as ours, or else the fastest near the peer's own best."""
    bar = max(EQUAL, 3 * min(trial.error(ours) for trial in trials))
    return min((trial for trial in trials if trial.error(ours) <= bar), key=lambda t: t.seconds)


def built(name: str, setting: Setting) -> Peer:
    """Generated code changes no result, so only the best setting is timed with it too."""
    with tempfile.TemporaryDirectory() as scratch, contextlib.chdir(scratch):
        peers = [Peer(MODELS[name], setting._replace(compiled=kind)) for kind in (False, True)]
    return peers[np.argmin(seconds(*(one.solve for one in peers), repeats=3))]


def one_problem(name: str, repeats: int, ax: Any, folder: Path) -> tuple[Any, list[str], list[str]]:
    """The two speed-ups, and this problem's rows in the two tables."""
    problem, intervals = getattr(sj.problems, name)(), MODELS[name].intervals
    solve = functools.partial(sj.solve, problem, intervals=intervals)
    ours = []
    for tol in TOLERANCES:
        solution = solve(tol=tol)
        (spent,) = seconds(functools.partial(solve, tol=tol), repeats=3)
        ours.append(Trial(tol, spent, *judge(problem, solution.controls, solution.horizon)[:2]))
    best = ours[-1].cost
    trials = searched(name, best, folder)
    plain = fastest(trials, best)
    peer = built(name, plain.setting)
    setting = peer.setting
    theirs = Trial(setting, np.nan, *judge(problem, *peer.solve()[:2])[:2])
    bar = max(theirs.error(best), ours[-1].error(best), TOLERANCES[-1])
    equal = next(trial for trial in ours if trial.error(best) <= bar)
    matched = functools.partial(solve, tol=equal.setting)
    default, fast, slow = seconds(solve, matched, peer.solve, repeats=repeats)

    def points(trials: Iterable[Trial]) -> np.ndarray:
        return np.transpose([(trial.seconds, max(trial.error(best), 1e-9)) for trial in trials])

    for solver, text in (("ipopt", "IPOPT"), ("fatrop", "Fatrop")):
        own = [t for t in trials if t.setting.solver == solver and np.isfinite(t.error(best))]
        ax.loglog(*points(own), ".", label=f"{text}, one setting")
    ax.loglog(*points(ours), "k*-", label="sweepjax, tol 1e-2 to 1e-6")
    ax.set(title=name, ylim=(3e-10, 10), xlabel="solve time (s)", ylabel="error")

    repeat = [f"`{name}`", f"{1e3 * slow:.1f}", f"{theirs.error(best):.0e}"]
    repeat += [f"{1e3 * default:.1f}", f"{slow / default:.1f}"]
    repeat += [f"{equal.setting:.0e}", f"{1e3 * fast:.1f}", f"{slow / fast:.1f}"]
    script = FIRST_CALL.format(name=name, intervals=intervals)
    calls = json.loads(child("-c", script, SWEEPJAX_CACHE="off")), plain.first_call
    first = [
        f"`{name}`",
        *(f"{call[0]:.2f}" for call in calls),
        *(f"{call[1]:.0f}" for call in calls),
    ]
    return (slow / default, slow / fast), [*repeat, str(setting)], first


def one_traced(name: str, repeats: int, folder: Path) -> tuple[tuple[float, float], list[str]]:
    """The speed-up of `jit(solve)` in x0, the cost of a gradient, and this problem's row."""
    import jax

    problem, intervals = getattr(sj.problems, name)(), MODELS[name].intervals

    def solve(x0: Any, tol: float) -> tuple[Any, Any]:
        solution = sj.solve(problem.replace(x0=x0), intervals=intervals, tol=tol)
        return solution.controls, solution.horizon

    def loss(x0: Any, tol: float) -> Any:
        return (solve(x0, tol)[0] ** 2).sum()

    def call(function: Any, tol: float) -> Any:
        jitted, x0 = jax.jit(functools.partial(function, tol=tol)), np.asarray(problem.x0)
        return lambda: jax.block_until_ready(jitted(x0))

    def error(found: Any) -> float:
        return Trial(None, np.nan, *judge(problem, np.array(found[0]), float(found[1]))[:2]).error(
            best
        )

    best = judge(problem, *solve(problem.x0, TOLERANCES[-1])).cost
    peer = built(name, fastest(searched(name, best, folder), best).setting)
    bar = max(error(peer.solve()), TOLERANCES[-1])
    for tol in TOLERANCES:
        (first,) = seconds(jitted := call(solve, tol), repeats=1)
        if error(jitted()) <= bar:
            break
    (compiling,) = seconds(gradient := call(jax.grad(loss), tol), repeats=1)
    fast, slow, slope = seconds(jitted, peer.solve, gradient, repeats=repeats)
    row = [f"`{name}`", f"{1e3 * slow:.1f}", f"{tol:.0e}", f"{error(jitted()):.0e}"]
    row += [f"{1e3 * fast:.1f}", f"{slow / fast:.1f}", f"{slope / fast:.1f}"]
    return (slow / fast, slope / fast), [*row, f"{first:.0f}", f"{compiling:.0f}"]


def traced_solves(names: list[str], repeats: int, folder: Path) -> str:
    """The table of solves under `jit`."""
    ratios, rows = zip(*(one_traced(name, repeats, folder) for name in names), strict=True)
    means = [f"**{statistics.geometric_mean(column):.1f}**" for column in zip(*ratios, strict=True)]
    header = ["problem", "CasADi (ms)", "matched `tol`", "our error", "`jit(solve)` (ms)", "ratio"]
    header += ["gradient, in solves", "first call (s)", "the gradient's"]
    return table(header, [*rows, ["geometric mean", "", "", "", "", *means, "", ""]])


def traced_batch(problem: sj.Problem, params: np.ndarray) -> Callable[[], np.ndarray]:
    """`jit(vmap(solve))`, with a share of the members on a thread for each core."""
    import jax

    solve = jax.jit(jax.vmap(lambda p: sj.solve(problem.replace(params=p)).controls))
    shares = np.array_split(params, CORES)
    solve(shares[0])

    def controls() -> np.ndarray:
        with ThreadPoolExecutor(CORES) as pool:
            return np.concatenate(list(pool.map(lambda share: np.array(solve(share)), shares)))

    return controls


def batch(folder: Path, size: int, repeats: int) -> str:
    """Many targets for the lens; the peer gets one process for each core."""
    import jax.numpy as jnp

    lens = sj.problems.growing_lens()
    best = judge(lens, sj.solve(lens).controls).cost
    setting = fastest(searched("growing_lens", best, folder), best).setting._replace(compiled=True)
    problem = sj.Problem(
        dynamics=lambda t, x, u, target: lens.dynamics(t, x, u),
        constraints=lambda t, x, target: lens.constraints(t, x),
        terminal_cost=lambda x, target: x[0] ** 2 + jnp.sum((x[1:] - target) ** 2),
        **{key: getattr(lens, key) for key in ("x0", "horizon", "control_set")},
        params=list(MODELS["growing_lens"].params),
    )
    targets = problem.params + np.random.default_rng(0).uniform(-0.3, 0.3, (size, 2))

    def share(part: np.ndarray) -> Any:
        return in_peer(f"batch('growing_lens', {setting!r}, {part.tolist()})")

    with ThreadPoolExecutor(CORES) as pool:
        shares = list(pool.map(share, np.array_split(targets, CORES)))
    slow = statistics.mean(spent for spent, _ in shares)

    def costs(stack: Any) -> np.ndarray:
        pairs = zip(targets, stack, strict=True)
        return np.array([judge(problem.replace(params=p), u, steps=2**13).cost for p, u in pairs])

    theirs = costs([controls for _, part in shares for controls in part])
    rows: list[Any] = [["CasADi", f"{size / slow:.1f}", "", "", ""]]
    ways = {
        "`solve_batch`": lambda: sj.solve_batch(problem, params=targets).controls,
        "`solve_batch`, `tol=1e-4`": lambda: (
            sj.solve_batch(problem, params=targets, tol=1e-4).controls
        ),
        "`jit(vmap(solve))`, a thread for each core": traced_batch(problem, targets),
    }
    for name, solve in ways.items():
        excess = costs(solve()) - theirs
        (fast,) = seconds(solve, repeats=repeats)
        counts = (excess > EQUAL).sum(), (excess < -EQUAL).sum()
        rows.append([name, f"{size / fast:.1f}", f"{slow / fast:.1f}", *counts])
    header = [f"`growing_lens`, {size} targets", "solves a second", "ratio"]
    return table([*header, f"worse by over {EQUAL:g}", "better"], rows)


def whole_process(repeats: int) -> str:
    """From the start of Python to the answer."""
    with tempfile.TemporaryDirectory() as folder:
        run = "-m", "sweepjax", "run", "growing_lens"
        readme = (Path(__file__).parents[1] / "README.md").read_text(encoding="utf-8")
        gradient = "-c", readme.split("```python")[1].split("```")[0]
        commands = {
            "`import jax, diffrax, optax`": (("-c", "import jax, diffrax, optax"), "on"),
            "a script that solves `growing_lens` for the first time": (
                ("-c", LENS.format(height=3)),
                "off",
            ),
            "the same problem again, with a number edited": (("-c", LENS.format(height=2.9)), "on"),
            "`sweepjax run growing_lens` again, with four figures": (run, "on"),
            "the README's gradient of a solve, for the first time": (gradient, "off"),
            "the same again": (gradient, "on"),
        }
        for words in run, gradient:
            child(*words, SWEEPJAX_CACHE_DIR=folder)
        actions = (
            functools.partial(child, *words, SWEEPJAX_CACHE=cache, SWEEPJAX_CACHE_DIR=folder)
            for words, cache in commands.values()
        )
        times = seconds(*actions, repeats=repeats)
    rows = [
        [name, f"{spent:.2f}", f"{spent / times[0]:.1f}"]
        for name, spent in zip(commands, times, strict=True)
    ]
    return table(["process", "seconds", "ratio"], rows)


def repeat_solves(names: list[str], repeats: int, folder: Path) -> str:
    """The tables of repeat solves and of first calls. The figure goes into the folder."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=(11, 6), layout="constrained")
    axes = figure.subplots(2, 3).flat
    ratios, repeat, first = zip(
        *(one_problem(name, repeats, next(axes), folder) for name in names), strict=True
    )
    figure.legend(*figure.axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=3)
    figure.savefig(folder / "benchmark.png", dpi=100)
    means = [f"**{statistics.geometric_mean(column):.1f}**" for column in zip(*ratios, strict=True)]
    last = ["geometric mean", "", "", "", means[0], "", "", means[1], ""]
    header = ["problem", "CasADi (ms)", "its error", "defaults (ms)", "ratio"]
    header += ["matched `tol`", "matched (ms)", "ratio", "CasADi's setting"]
    calls = table(["problem", "first call (s)", "CasADi's", "memory (MB)", "CasADi's"], first)
    return f"{table(header, [*repeat, last])}\n{calls}"


def main() -> None:
    """Run the benchmark, and print its tables."""
    parser = argparse.ArgumentParser(description=__doc__)
    names = "repeat", "traced", "controller", "batch", "process"
    parser.add_argument("--parts", nargs="+", choices=names, default=names)
    parser.add_argument("--problems", nargs="+", choices=MODELS, default=list(MODELS))
    parser.add_argument("--repeats", type=int, default=9)
    parser.add_argument("--batch", type=int, default=256)
    parser.add_argument("--out", type=Path, default=Path("results/benchmark"))
    given = parser.parse_args()
    given.out.mkdir(parents=True, exist_ok=True)
    parts = {
        "repeat": lambda: repeat_solves(given.problems, given.repeats, given.out),
        "traced": lambda: traced_solves(given.problems, given.repeats, given.out),
        "controller": controllers,
        "batch": lambda: batch(given.out, given.batch, min(given.repeats, 3)),
        "process": lambda: whole_process(min(given.repeats, 3)),
    }
    print(machine("jax", "casadi"), end="\n\n")
    for name in given.parts:
        print(parts[name](), flush=True)


if __name__ == "__main__":
    main()
