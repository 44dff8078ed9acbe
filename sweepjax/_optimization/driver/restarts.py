"""Runs after the first, which keep a poor end from passing for the best.

Each function looks at the best end so far, and does nothing unless that gives it a reason.
"""

import dataclasses
import math

import numpy as np

from ..._core.status import Status
from ..._integration.accuracy import COARSE, scales_of
from ..._transcription.guess import Guess, shaken
from .attempts import LONG_REACH, RESUMED, WARM, Attempts, Trial
from .messages import SOLVED, violations
from .records import Outcome
from .refinement import FIRM, raise_gamma
from .regridding import regrid
from .run import Opening
from .screening import setup_of, walk
from .variations import Variations

_SHORT_REACH = Opening(level=3.2, barrier=False, cold=True)
# If the real cost moves by this share as γ rises, the soft force has shaped the path.
_SHAPED, _SMALL_COST = 0.01, 0.01  # the second is the least cost that the share is taken of
# If no feasible end is found, a free horizon is tried at these powers of a factor times its guess.
_HORIZON_FACTOR, _HORIZON_POWERS = 30.0, (-1, 1, -2, 2, -3, 3, -4, 4)
_FAR_WORSE = 0.5  # the share of the cost that no higher γ wins back
_UNMET = Status.INFEASIBLE, Status.INACCURATE
DOUBT = 10 * COARSE  # how wrong the cost and the constraints of a rough path may be
# What an outcome takes over from a guess that is better by less than tol.
_OF_THE_CONTROLS = "decision", "path", "cost_error", "violation", "policy", "needs_feedback"


def under_short_force(attempts: Attempts) -> None:
    """Take the guess through soft stages with the paper's short force too, and go on if better.

    With several constraints, each order in which the path meets them has its own local minima,
    and the two forces tend to lead to different ones.
    """
    first, firm, settings = attempts.runs[0], attempts.scales.forces.gamma(FIRM), attempts.settings
    soft = [row for row in first.history if row.gamma <= firm]
    reached = first.opening.cold and first.barrier and first.course.place.level > FIRM
    if not (soft and reached and attempts.model.structure.r > 1) or len(attempts.runs) > 1:
        return
    early, late, newton = soft[0], soft[-1], first.loop.newton
    size = max(abs(late.cost), _SMALL_COST * settings.floor)
    if not newton and abs(early.cost - late.cost) <= _SHAPED * size:
        return
    trial = Trial("-short", first.guess, _SHORT_REACH._replace(newton=newton))
    second = attempts.begin(trial, settings.quiet(journal=settings.journal))
    if raise_gamma(second, FIRM) is not None:
        return
    own = [row for row in second.history if row.gamma <= firm][-1]
    lower = own.cost < late.cost - settings.allowed(late.cost)
    if lower and own.violation <= max(10 * late.violation, 1 / FIRM):
        second.settings, second.barrier = settings, True
        found = second.outcome(raise_gamma(second) or SOLVED)
        attempts.keep(found)


def _at_horizon(attempts: Attempts, horizon: float) -> None:
    guess = attempts.guess.with_horizon(float(horizon))
    if (path := walk(attempts.start, guess)).ok:
        scales = attempts.survey(guess, path)
        guess = shaken(attempts.model, guess, scales.reach, attempts.settings.seed)
        attempts.attempt(Trial(f"-horizon{len(attempts.runs)}", guess, LONG_REACH, scales))


def at_other_horizons(attempts: Attempts) -> None:
    """Every scale depends on a free horizon, and wide bounds say little of where it will end.

    In the scales of one that is far off, a constraint may seem out of reach, and a gain like none.
    """
    problem, slack = attempts.model.problem, _HORIZON_FACTOR**0.5
    if not problem.free_time:
        return
    lower, upper = problem.horizon.lower, problem.horizon.upper
    for power in () if attempts.index else _HORIZON_POWERS:
        horizon = attempts.guess.horizon * _HORIZON_FACTOR**power
        if attempts.best.verdict.status in _UNMET and lower / slack < horizon < upper * slack:
            _at_horizon(attempts, np.clip(horizon, lower, upper))
    measured = attempts.scales.forces.horizon
    while attempts.best.success and not attempts.settings.alone:
        ratio, measured = attempts.best.decision.horizon / measured, attempts.best.decision.horizon
        if max(ratio, 1 / ratio) < _HORIZON_FACTOR:
            return
        _at_horizon(attempts, measured)


def with_fresh_weights(attempts: Attempts) -> None:
    """If Newton's method stalled, it goes on once more from the firm level."""
    best, is_default = attempts.best, attempts.settings.schedule is None
    if is_default and best.success and best.stalled and best.policy is not None:
        guess = best.as_guess()._replace(policy=best.policy)
        attempts.attempt(Trial("-restart", guess, RESUMED._replace(level=FIRM)))


def with_far_changes(attempts: Attempts) -> None:
    """Go on with changes that small steps cannot make: strong variations, and a new grid."""
    settings, control_set = attempts.settings, attempts.model.problem.control_set

    def varied(guess: Guess, index: int) -> Outcome:
        """The end of a run, or the best one if the run is far worse at the firm level."""
        run, best = attempts.begin(Trial(f"-vary{index}", guess, WARM)), attempts.best
        verdict = raise_gamma(run, FIRM)
        most = best.path.cost + _FAR_WORSE * max(abs(best.path.cost), settings.floor)
        return best if run.history and run.history[-1].cost > most else attempts.ended(run, verdict)

    def regridded(guess: Guess, index: int) -> Outcome:
        return attempts.solve(Trial(f"-grid{index}", guess, RESUMED))

    if control_set is None or settings.alone:
        return
    if settings.schedule is None:
        variations = Variations(attempts.verifier, control_set, attempts.start.x0, attempts.scales)
        attempts.ends.append(variations.improve(attempts.best, varied))
    if isinstance(settings.grid, str):
        attempts.ends.append(regrid(settings, control_set, attempts.best, regridded))


def past_a_kink(attempts: Attempts) -> None:
    """A soft force jumps at a kink of ψ within the set, as at the origin of a norm.

    The steps then fail. From the firm level on no force reaches that far. If that run stalls, the
    kink is a corner of the boundary, and the first failure says how to state it.
    """
    soft = attempts.runs[0].course.place.level < FIRM
    failed = attempts.best.verdict.status is Status.NEWTON_FAILED
    if failed and soft and attempts.settings.schedule is None:
        found = attempts.solve(Trial("-firm", attempts.runs[0].guess, WARM))
        if not found.stalled:
            attempts.keep(found)


def _loss(attempts: Attempts, cost: float) -> float:
    """By how much the best is worse than a feasible control with this cost."""
    path = attempts.best.path
    return path.cost - cost if attempts.verifier.feasible(path) else math.inf


def _guess_may_be_better(attempts: Attempts) -> bool:
    """A first look, by the guess's rough path."""
    path, status = attempts.path, attempts.best.verdict.status
    amounts = violations(attempts.model, path)
    if (amounts > DOUBT * np.maximum(attempts.scales.units.constraints[: amounts.size], 1.0)).any():
        return False
    if status in (Status.SUCCESS, Status.INACCURATE):
        return _loss(attempts, path.cost) > -DOUBT * max(abs(path.cost), attempts.settings.floor)
    return status not in (Status.DIVERGED, Status.FLAT_START)


def keep_up_with_guess(attempts: Attempts) -> None:
    """Never end worse than a feasible guess, from which a soft start can lead away."""
    if attempts.index or attempts.settings.schedule or not _guess_may_be_better(attempts):
        return
    sizes, verifier = scales_of(attempts.model.structure, attempts.path), attempts.verifier
    own = verifier.examine(setup_of(attempts.start, attempts.guess), sizes)
    if not own.success or verifier.infeasibility(own.path) > 1:
        return
    allowed = attempts.settings.allowed(own.path.cost)
    spent = attempts.best.verdict.status is Status.BUDGET_EXHAUSTED
    for opening in () if spent else (WARM, RESUMED):
        is_firmer = opening.level > attempts.runs[0].opening.level
        if is_firmer and _loss(attempts, own.path.cost) > allowed:
            attempts.attempt(Trial(f"-{opening.level:g}", attempts.guess, opening))
    best = attempts.best
    if (loss := _loss(attempts, own.path.cost)) > allowed:
        # The guess answers these three. Any other failure still needs its remedy.
        answered = best.verdict.status in (Status.SUCCESS, *_UNMET)
        attempts.ends.append(own if answered else dataclasses.replace(own, verdict=best.verdict))
    elif loss > 0:
        vars(best).update({key: getattr(own, key) for key in _OF_THE_CONTROLS})
