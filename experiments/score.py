"""How near the optimum do default solves end, and is `optimal` true? See docs/benchmarks.md.

Every cost and violation is that of `reference.judge`. best_known.csv holds the lowest costs that
other methods found: a closed form, IPOPT on multiple shooting, and many starts of a separate DDP.
"""

import argparse
import csv
import functools
import itertools
import multiprocessing
import statistics
import warnings
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple

from families import FAMILIES
from reference import judge
from timing import machine, seconds, table

import sweepjax as sj

TOL = 1e-6
with open(Path(__file__).with_name("best_known.csv"), encoding="utf-8") as _file:
    BEST = {(row["problem"], row["index"]): float(row["best"]) for row in csv.DictReader(_file)}
NAMED = [name for name, index in BEST if not index]
INTERVALS = {"distant_push": 30, "pass_discs": 30, "open_gate": 30, "tip": 20, "swing": 20}


class Score(NamedTuple):
    """One solve. Costs are relative to max(1, |cost|), as `tol` is."""

    name: str
    index: int  # the member of a family, or the seed
    status: str
    optimal: bool
    feedback: bool
    cost: float
    error: float  # of the reported cost
    violation: float
    regained: float  # by solving again from the solution
    evaluations: int
    seconds: float

    def gap(self, index: Any = "") -> float:
        """The relative excess over the best known cost."""
        best = BEST[self.name, str(index)]
        return (self.cost - best) / abs(best)


def score(name: str, index: int, max_seconds: float | None = None) -> Score:
    """Solve a named problem from the seed `index`, or that member of a family."""
    family = name in FAMILIES
    problem = FAMILIES[name](index) if family else getattr(sj.problems, name)()
    options = {"intervals": INTERVALS.get(name, 50), "seed": 0 if family else index}
    options["max_seconds"] = max_seconds
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
        found = sj.solve(problem, throw=False, **options)
        again = sj.solve(problem, throw=False, guess=found, **options) if found.optimal else found
    applied = found.policy if found.needs_feedback else found.controls
    real = judge(problem, applied, found.horizon)
    apart = max(abs(real.cost - found.cost), abs(real.violation - found.violation))
    if apart > TOL / 2 and problem.inertia is None:  # the error may be the judge's own
        real = judge(problem, applied, found.horizon, steps=2**20)
    scale = max(1.0, abs(real.cost))
    verdict = str(found.status), found.optimal, found.needs_feedback
    checks = abs(found.cost - real.cost) / scale, real.violation, (found.cost - again.cost) / scale
    return Score(name, index, *verdict, real.cost, *checks, found.evaluations, found.seconds)


def _work(scores: list[Score], unit: float) -> list[str]:
    times = [one.seconds / unit for one in scores]
    evaluations = statistics.median(one.evaluations for one in scores)
    return [f"{evaluations:.0f}", f"{statistics.median(times):.1f}", f"{max(times):.0f}"]


def _named_row(scores: list[Score], unit: float) -> list[Any]:
    gaps, name = sorted(one.gap() for one in scores), scores[0].name
    row = [f"`{name}`", BEST[name, ""], f"{gaps[0]:.1e}", f"{gaps[-1]:.1e}"]
    row += [sum(one.optimal for one in scores), sum(one.feedback for one in scores)]
    return [*row, f"{max(one.violation for one in scores):.0e}", *_work(scores, unit)]


def _family_row(name: str, scores: list[Score], unit: float) -> list[Any]:
    solved = [one for one in scores if one.status == "success"]
    return [
        name,
        len(scores),
        len(solved),
        sum(one.optimal for one in scores),
        sum(one.regained >= 10 * TOL for one in scores),
        sum(one.regained < -TOL for one in scores),
        f"{max((one.error for one in solved), default=0):.1e}",
        f"{max((one.violation for one in solved), default=0):.1e}",
        *_work(scores, unit),
    ]


def report(named: list[Score], known: list[Score], fresh: list[Score], unit: float) -> str:
    """The three results in Markdown. Times are in units of `unit`."""
    work = ["evaluations", "time", "longest"]
    groups = [list(same) for _, same in itertools.groupby(named, lambda one: one.name)]
    header = ["problem", "best known", "least gap", "worst gap", "optimal", "feedback", "violation"]
    parts = [table([*header, *work], [_named_row(same, unit) for same in groups])]
    high = [
        f"{one.name} {one.index} by {gap:.1e}"
        for one in known
        if (gap := one.gap(one.index)) > 1e-4
    ]
    parts.append(
        f"Over 1e-4 above the best known: {len(high)} of {len(known)} ({', '.join(high)}).\n"
    )
    families = itertools.groupby(fresh, lambda one: one.name)
    rows = [_family_row(f"`{name}`", list(same), unit) for name, same in families]
    header = ["family", "members", "success", "optimal", "false optimal", "lost", "cost error"]
    if fresh:
        parts.append(table([*header, "violation", *work], [*rows, _family_row("all", fresh, unit)]))
    return "\n".join(parts)


def main() -> None:
    """Score the set on several processes, print the tables, and write them with every solve."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--problems", nargs="*", choices=NAMED, default=NAMED)
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--known", type=int, default=12, help="members of each polytope family")
    parser.add_argument("--families", nargs="*", choices=FAMILIES, default=list(FAMILIES))
    parser.add_argument("--first", type=int, default=1000, help="the first fresh member")
    parser.add_argument("--members", type=int, default=30, help="fresh members of each family")
    parser.add_argument("--max-seconds", type=float, help="for each solve, with its compiling")
    parser.add_argument("--processes", type=int, default=2)
    parser.add_argument("--out", type=Path, default=Path("results/score"))
    given = parser.parse_args()
    sets = (
        [(name, seed) for name in given.problems for seed in range(given.seeds)],
        [(name, int(index)) for name, index in BEST if index and int(index) < given.known],
        [(name, given.first + k) for name in given.families for k in range(given.members)],
    )
    with ProcessPoolExecutor(given.processes, multiprocessing.get_context("spawn")) as pool:
        futures = [
            [pool.submit(score, *case, given.max_seconds) for case in cases] for cases in sets
        ]
        named, known, fresh = ([future.result() for future in some] for some in futures)
    (unit,) = seconds(functools.partial(sj.solve, sj.problems.push_ball(), intervals=30))
    text = f"{machine('jax')}. Times are in repeat solves of `push_ball` ({1e3 * unit:.0f} ms).\n\n"
    text += report(named, known, fresh, unit)
    given.out.mkdir(parents=True, exist_ok=True)
    (given.out / "score.md").write_text(text, encoding="utf-8")
    with open(given.out / "score.csv", "w", newline="", encoding="utf-8") as file:
        csv.writer(file).writerows([Score._fields, *named, *known, *fresh])
    print(text)


if __name__ == "__main__":
    main()
