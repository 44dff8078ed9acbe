"""The controller of `receding_horizon.py` beside plain solves and warm-started Fatrop."""

import contextlib
import dataclasses
import itertools
import tempfile
import warnings
from collections.abc import Callable

import numpy as np
import receding_horizon as loop
from peer.models import MODELS
from peer.transcriptions import Peer, Setting
from timing import table

MODEL = dataclasses.replace(MODELS["push_ball"], horizon=2.0, intervals=loop.INTERVALS)
SEEDS = range(5)  # of the noise
EQUAL = 0.01  # the peer counts as equally good within this share of our cost


def fatrop(setting: Setting) -> Callable[[], loop.Controller]:
    """Each step is one solve, from the last plan."""
    with tempfile.TemporaryDirectory() as scratch, contextlib.chdir(scratch):
        peer = Peer(MODEL, setting)
    first = peer.solve()

    def controller() -> loop.Controller:
        plan = first

        def control(x: np.ndarray) -> np.ndarray:
            nonlocal plan
            plan = peer.replan(x, plan)
            return plan.controls[0]

        return control

    return controller


def best_setting(ours: float) -> Setting:
    """The fastest whose closed loop costs as little as ours, or else the one that costs least.

    Collocation is not tried: with it, Fatrop does not return from this loop.
    """
    runs = {}
    for last, substeps, warm in itertools.product((2, 3, 4, 6), (1, 2), (True, False)):
        sigmas = tuple(np.logspace(0, -last, last + 1).tolist())
        setting = Setting("complementarity", substeps, sigmas, warm, "fatrop")
        runs[setting] = loop.closed_loop(fatrop(setting)())
    bar = max((1 + EQUAL) * ours, np.nanmin([run.cost for run in runs.values()]))
    good = [setting for setting, run in runs.items() if run.cost <= bar]
    return min(good, key=lambda setting: np.median(runs[setting].seconds))._replace(compiled=True)


def controllers() -> str:
    """They take turns. Each run is made three times, and a step counts by its median time."""
    warnings.simplefilter("ignore", RuntimeWarning)
    setting = best_setting(loop.closed_loop(loop.controller()).cost)
    makers = {
        "one jitted step": loop.controller,
        "plain solves": lambda: loop.controller(loop.replan_plainly),
        str(setting): fatrop(setting),
    }
    runs: dict[str, list[loop.Run]] = {name: [] for name in makers}
    for _, seed, name in itertools.product(range(3), SEEDS, makers):
        runs[name].append(loop.closed_loop(makers[name](), seed))
    rows = []
    for name, own in runs.items():
        steps = 1e3 * np.median(np.reshape([run.seconds for run in own], (3, -1)), axis=0)
        cost = np.mean([run.cost for run in own])
        rows.append([name, f"{np.median(steps):.2f}", f"{steps.max():.1f}", f"{cost:.3f}"])
    return table(["controller", "median step (ms)", "worst", "closed-loop cost"], rows)
