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
from collections.abc import Iterable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np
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
    """Try IPOPT on ever finer grids until one is as good as ours, and then Fatrop up to that grid."""
    trials: list[Trial] = []
    for solver in ("ipopt", "fatrop"):
        for setting in settings(solver):
            good = [trial for trial in trials if trial.error(ours) <= EQUAL]
            if any(trial.setting.substeps < setting.substeps for trial in good):
                break
            limit = 2 * min((trial.seconds for trial in good), default=2.0)
            trials.append(try_peer(name, problem, setting, limit))
    return trials


def fastest(trials: list[Trial], ours: float) -> Trial:
    """The fastest that is as good as ours, or else the fastest near the peer's own best."""
    bar = max(EQUAL, 3 * min(trial.error(ours) for trial in trials))
    return min((trial for trial in trials if trial.error(ours) <= bar), key=lambda t: t.seconds)


def one_problem(name: str, repeats: int, ax: Any) -> tuple[Any, Setting, list[str], list[str]]:
    """The two speed-ups, the peer's setting, and this problem's rows in the two tables."""
    problem, intervals = getattr(sj.problems, name)(), MODELS[name].intervals
    solve = functools.partial(sj.solve, problem, intervals=intervals)
    ours = []
    for tol in TOLERANCES:
        solution = solve(tol=tol)
        (spent,) = seconds(functools.partial(solve, tol=tol), repeats=3)
        ours.append(Trial(tol, spent, *judge(problem, solution.controls, solution.horizon)[:2]))
    best = ours[-1].cost
    trials = search(name, problem, best)
    plain = fastest(trials, best)
    # Generated code changes no result, so only the best setting is timed with it too.
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        peers = [
            Peer(MODELS[name], plain.setting._replace(compiled=kind)) for kind in (False, True)
        ]
    peer = peers[np.argmin(seconds(*(one.solve for one in peers), repeats=3))]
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
    return (slow / default, slow / fast), setting, [*repeat, str(setting)], first


def batch(setting: Setting, size: int, repeats: int) -> str:
    """Many targets for the lens; the peer gets one process for each core."""
    import jax.numpy as jnp

    lens = sj.problems.growing_lens()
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
    for name, tol in (("sweepjax, defaults", 1e-6), ("sweepjax, `tol=1e-4`", 1e-4)):
        solve = functools.partial(sj.solve_batch, problem, params=targets, tol=tol)
        excess = costs(solve().controls) - theirs
        (fast,) = seconds(solve, repeats=repeats)
        counts = (excess > EQUAL).sum(), (excess < -EQUAL).sum()
        rows.append([name, f"{size / fast:.1f}", f"{slow / fast:.1f}", *counts])
    header = [f"`growing_lens`, {size} targets", "solves a second", "ratio"]
    return table([*header, f"worse by over {EQUAL:g}", "better"], rows)


def whole_process(repeats: int) -> str:
    """From the start of Python to the answer."""
    with tempfile.TemporaryDirectory() as folder:
        run = "-m", "sweepjax", "run", "growing_lens"
        commands = {
            "`import jax, diffrax, optax`": (("-c", "import jax, diffrax, optax"), "on"),
            "a script that solves `growing_lens` for the first time": (
                ("-c", LENS.format(height=3)),
                "off",
            ),
            "the same problem again, with a number edited": (("-c", LENS.format(height=2.9)), "on"),
            "`sweepjax run growing_lens` again, with four figures": (run, "on"),
        }
        child(*run, SWEEPJAX_CACHE_DIR=folder)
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


def main() -> None:
    """Run the benchmark, print its tables, and write them with the figure."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--problems", nargs="+", choices=MODELS, default=list(MODELS))
    parser.add_argument("--repeats", type=int, default=9)
    parser.add_argument("--batch", type=int, default=256)
    parser.add_argument("--out", type=Path, default=Path("results/benchmark"))
    given = parser.parse_args()
    from matplotlib.figure import Figure

    figure = Figure(figsize=(11, 6), layout="constrained")
    axes = figure.subplots(2, 3).flat
    results = {name: one_problem(name, given.repeats, next(axes)) for name in given.problems}
    figure.axes[0].legend(fontsize="small")
    ratios, _, repeat, first = zip(*results.values(), strict=True)
    header = ["problem", "CasADi (ms)", "its error", "defaults (ms)", "ratio"]
    header += ["matched `tol`", "matched (ms)", "ratio", "CasADi's setting"]
    means = [f"**{statistics.geometric_mean(column):.1f}**" for column in zip(*ratios, strict=True)]
    last = ["geometric mean", "", "", "", means[0], "", "", means[1], ""]
    parts = [machine("jax", "casadi") + "\n", table(header, [*repeat, last])]
    header = [
        "problem",
        "first call (s)",
        "CasADi's",
        "memory (MB)",
        "CasADi's",
    ]
    parts.append(table(header, first))
    if "growing_lens" in results:
        few = min(given.repeats, 3)
        parts += [batch(results["growing_lens"][1], given.batch, few), whole_process(few)]
    given.out.mkdir(parents=True, exist_ok=True)
    (given.out / "benchmark.md").write_text("\n".join(parts), encoding="utf-8")
    figure.savefig(given.out / "benchmark.png", dpi=100)
    print(*parts, sep="\n")


if __name__ == "__main__":
    main()
