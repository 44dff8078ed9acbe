"""The time to the best known cost on the hard problems, for our defaults and for the peer."""

import argparse
import functools
import warnings

import numpy as np
from peer.models import HARD
from peer.transcriptions import Setting
from reference import judge
from timing import machine, seconds, table
from trials import Trial, try_peer

import sweepjax as sj

BEST = {
    "brachistochrone": 1.8016955,
    "narrow_time": 2.0,
    "cart_pole": 58.339477,
    "distant_push": 29.191,
    "pass_discs": 1.5171,
    "open_gate": 0.0352,
    "stiff_circuit": 0.2895081,
    "hypersensitive": 201.02,
}
# The relative excess, and the violation, with which the best known counts as reached. That of
# `hypersensitive` is itself known to fewer digits.
THERE = dict.fromkeys(BEST, 1e-4) | {"hypersensitive": 1e-3}
LIMIT = 10.0  # seconds for each setting of the peer
STEPS = {"stiff_circuit": 2**18, "hypersensitive": 2**19}  # the judge's steps are explicit


def candidates(swept: bool) -> list[list[Setting]]:
    """The peer's settings, in rounds on ever finer grids."""
    if not swept:
        ways = [("collocation", (1.0,))]
    else:
        ways = [("complementarity", (1.0, 1e-2, 1e-4, 1e-6, 1e-8))]
        ways.append(("complementarity", tuple((0.1 ** np.arange(-2.0, 9)).tolist())))
    return [
        [
            Setting(method, substeps, path, True, solver)
            for method, path in ways
            for solver in ("ipopt", "fatrop")
        ]
        for substeps in ((1, 2, 4) if swept else (1, 2, 4, 16, 64))
    ]


def row(name: str) -> list[str]:
    """One problem's row."""
    problem, best, steps = getattr(sj.problems, name)(), BEST[name], STEPS.get(name, 2**15)
    solve = functools.partial(sj.solve, problem, intervals=HARD[name].intervals)
    solution = solve()
    law = solution.policy if solution.needs_feedback else solution.controls
    ours = Trial(
        None, *seconds(solve, repeats=3), *judge(problem, law, solution.horizon, steps)[:2]
    )
    trials: list[Trial] = []
    for settings in candidates(problem.constraints is not None):
        trials += [try_peer(name, problem, setting, LIMIT, steps) for setting in settings]
        if good := [trial for trial in trials if trial.error(best) <= THERE[name]]:
            fastest = min(good, key=lambda trial: trial.seconds).setting
            good.append(try_peer(name, problem, fastest._replace(compiled=True), LIMIT, steps))
            break
    cells = [
        f"`{name}`",
        f"{best}",
        f"{ours.cost:.8g}",
        f"{ours.seconds:.3g}" if ours.error(best) <= THERE[name] else "not reached",
    ]
    if good := [trial for trial in good if trial.error(best) <= THERE[name]]:
        theirs = min(good, key=lambda trial: trial.seconds)
        return [
            *cells,
            f"{theirs.seconds:.3g}",
            f"{theirs.seconds / ours.seconds:.2g}",
            str(theirs.setting),
        ]
    near = min(trials, key=lambda trial: trial.error(best))
    text = f"its best control costs {near.cost:.6g}, with a violation of {near.violation:.0e}; "
    text += f"it claims {near.claimed:.6g}"
    return [*cells, "not reached", "", text]


def main() -> None:
    """Print the table."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--problems", nargs="+", choices=HARD, default=list(HARD))
    warnings.filterwarnings("ignore", "needs feedback")
    header = [
        "problem",
        "best known",
        "our cost",
        "ours (s)",
        "CasADi (s)",
        "ratio",
        "CasADi's setting or result",
    ]
    print(
        machine("jax", "casadi"), table(header, map(row, parser.parse_args().problems)), sep="\n\n"
    )


if __name__ == "__main__":
    main()
