"""One start to its end: which method takes it, and what follows if that falls short."""

import copy
from collections.abc import Callable, Iterable

import numpy as np

from ..._core.status import Status
from ..._integration.diagnosis import check_mobility, explain
from ..._integration.geometry import Start, checked_start
from ..._integration.integrators import IMPLICIT
from ..._integration.paths import Path
from ..._model.structure import Model
from ..._rollout.accuracy import is_event_driven
from ..._rollout.plain import expect_events
from ..._transcription.guess import Guess, shaken
from ..._transcription.objective import constraint_count
from ..._transcription.reach import full_reach
from . import restarts
from .attempts import LONG_REACH, RESUMED, WARM, Attempts, Trial
from .direct import search_directly
from .multistart import Multistart, may_restart
from .openings import Beginning, Openings, can_open, opened_guess, turns, walk_by_events
from .records import Outcome, Settings
from .refinement import FIRM, raise_gamma
from .run import Run, is_large, looping
from .screening import Screen, random_start, setup_of, walk

_LOST = Status.INFEASIBLE, Status.NOT_FINITE
_OTHER_BASIN = 0.01  # the share of the cost by which an opening must gain
_SLIGHT = 0.5  # the share of the guess's cost, over which an optimum has gained little


def _viable(start: Start, guess: Guess, seed: int) -> tuple[Guess, Path]:
    """The guess and its path, or if the state blows up under it, a start that does better."""
    model, path = start.model, walk(start, guess)
    check_mobility(model, path)
    movable = model.structure.m or model.structure.k or model.problem.free_time
    others = []
    if movable and path.status is Status.NOT_FINITE:
        others = Screen(start, seed, path).best(guess, full_reach(model))
    if not (path.ok or others) and model.problem.free_time:
        # The set may last for a shorter horizon.
        lasted = max(0.9 * path.ts[-1], float(model.problem.horizon.lower))
        shorter = [guess.with_horizon(lasted)] if 0 < lasted < guess.horizon else []
        others = [(other, walk(start, other)) for other in shorter]
    return next((other for other in others if other[1].ok), (guess, path))


def _first_trial(attempts: Attempts) -> Trial:
    """Firm for a solution that can lead, and else soft."""
    guess, path, scales = attempts.guess, attempts.path, attempts.scales
    seed, index = attempts.settings.seed, attempts.index
    if index:
        return Trial("", random_start(attempts.start, guess, scales.reach, seed, index), LONG_REACH)
    if not guess.warm:
        return Trial("", shaken(attempts.model, guess, scales.reach, seed), LONG_REACH)
    if scales.flat or (attempts.model.structure.r and not path.touched):
        return Trial("", guess, LONG_REACH)
    size = max(abs(path.cost), min(scales.cost, 1.0))
    holds = abs(path.cost - guess.optimum) <= restarts.DOUBT * size
    return Trial("", guess, RESUMED if holds else WARM)


def _opened(
    attempts: Attempts, beginnings: Callable[[Openings], Iterable[Beginning]]
) -> tuple[Trial, Path] | None:
    """A start from an opening with the states as unknowns, and its real path.

    Newton's method takes its policy on from the firm level. A problem too large for that has only
    the controls, and starts where event-driven steps take over.
    """
    start, spent = attempts.start, attempts.evaluations
    guess, evaluations = opened_guess(attempts.settings, start, attempts.guess, beginnings, spent)
    attempts.other_evaluations += evaluations
    if guess is None or (path := walk_by_events(start, guess)) is None:
        return None
    guess, opening = guess._replace(controls=path.controls), RESUMED._replace(level=FIRM)
    if is_large(attempts.model.structure, attempts.scales):
        guess, opening = guess._replace(policy=None), RESUMED
    if not (stepped := walk(start, guess)).ok:
        return None
    return Trial("-opened", guess, opening, attempts.survey(guess, stepped)), path


def _is_poor(attempts: Attempts) -> bool:
    """Whether the best is lost, no better than a feasible guess, or misses an impact."""
    best, path, structure = attempts.best, attempts.path, attempts.model.structure
    if not best.success:
        return best.verdict.status in _LOST
    costs = any(structure.lengths[f"{kind}_cost"] for kind in ("terminal", "running", "endpoint"))
    idle = costs and best.path.cost >= path.cost - attempts.margin
    missed = structure.has_impacts and not best.path.acted.all()
    return bool(missed or (idle and attempts.verifier.infeasibility(path) <= 1))


def _first_run(attempts: Attempts, may_open: bool) -> Run:
    """That from the guess, or for a large sweeping process, that from an opening.

    First-order steps crawl among the many kinks and basins of such a problem, and Newton's method
    under the penalty would take minutes. The coarse steps of an opening pass over both.
    """
    trial, structure = _first_trial(attempts), attempts.model.structure
    plain = structure.r and not structure.has_events
    is_cold = trial.opening.cold and not attempts.index
    if may_open and plain and is_cold and is_large(structure, attempts.scales):
        trial = (_opened(attempts, Openings.quickest) or [trial])[0]
        attempts.scales = trial.scales or attempts.scales
    return attempts.begin(trial)


def _from_opening(attempts: Attempts) -> None:
    """Open with the states as unknowns if the best is lost, or may have missed a swing-up.

    A pendulum that stays down has a smooth minimum, which keeps most of the cost of doing nothing.
    """
    best, guess = attempts.best, attempts.path
    if best.verdict.status in _LOST:
        found = _opened(attempts, Openings.usual)
    elif best.success and turns(attempts.model.structure) and attempts.verifier.feasible(guess):
        is_slight = best.path.cost > _SLIGHT * guess.cost > 0
        found = _opened(attempts, Openings.boldest) if is_slight else None
    else:
        return
    if found and (not best.success or found[1].cost < (1 - _OTHER_BASIN) * best.path.cost):
        attempts.attempt(found[0])


def _under_penalty(attempts: Attempts, may_open: bool) -> Outcome:
    """The first run, and the others that its end calls for."""
    settings, has_events = attempts.settings, attempts.model.structure.has_events
    run, multistart = _first_run(attempts, may_open), Multistart(attempts)
    verdict = attempts.verdict_of(run) if settings.schedule else raise_gamma(run, hands_over=False)
    if settings.schedule is None and (verdict is None or verdict.status in _LOST):
        # Both of these go before Newton's method, which takes far longer.
        if may_open and has_events:
            stalled = Guess(*run.solved.reached.decision) if run.solved else None
            given = attempts.guess, attempts.index, attempts.evaluations, stalled
            if found := search_directly(settings, attempts.start, *given):
                return found
        multistart.leave_plateau(run)
    if not attempts.ends:
        attempts.ends.append(attempts.ended(run, verdict))

    restarts.under_short_force(attempts)
    restarts.past_a_kink(attempts)
    restarts.at_other_horizons(attempts)
    if _is_poor(attempts):
        multistart.look_further()
    if may_open and may_restart(attempts) and not has_events:
        _from_opening(attempts)
    restarts.with_fresh_weights(attempts)
    restarts.with_far_changes(attempts)
    restarts.keep_up_with_guess(attempts)
    return attempts.conclude()


def search(model: Model, settings: Settings, guess: Guess, index: int = 0) -> Outcome:
    """Solve from the guess, or if `index` > 0, from that random start. Raises if x0 is outside."""
    model = copy.copy(model)  # its neighbour lists grow apart from those of other starts
    guess, start, structure = guess.for_model(model), checked_start(model), model.structure
    may_open, spent = can_open(model, settings), 0
    has_states = guess.states is not None or guess.policy is not None
    if may_open and structure.has_events and (structure.has_impacts or has_states):
        if found := search_directly(settings, start, guess, index):
            return found
        may_open = False
    elif may_open and guess.states is not None and not index:
        opened, spent = opened_guess(settings, start, guess, Openings.given)
        guess = opened or guess
    if not any(key[0] == "march" for key in list(structure.programs)):  # type: ignore[index]
        weights = np.ones(constraint_count(structure, settings.intervals))
        looping(model, settings, guess, WARM, weights).expect()
        if is_event_driven(structure):
            expect_events(model, setup_of(start, guess))
    guess, path = _viable(start, guess, settings.seed)
    if not path.ok:
        return Outcome(explain(model, IMPLICIT, setup_of(start, guess), path), guess.decision, path)
    attempts = Attempts(settings, start, guess, path, index)
    attempts.other_evaluations = spent
    return _under_penalty(attempts, may_open)
