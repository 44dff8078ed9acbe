"""The openings of one start: relaxed problems with the states as unknowns, from a few beginnings.

Each ends with a feedback policy under which the real process keeps near its path. A problem with
events goes on from there by the direct method's finish, and any other under the penalty.
"""

import contextlib
import copy
import itertools
import math
from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

import numpy as np

from ..._compile.program import solving_seconds
from ..._direct.interior import Ending
from ..._direct.opening import Opened, Opener, Recipe, expect_opening
from ..._direct.transcription import Units
from ..._direct.units import first_units
from ..._integration.decision import Decision
from ..._integration.feedback import Policy
from ..._integration.geometry import Start
from ..._integration.paths import Path, Setup
from ..._model.structure import Model, Structure, frozen_within, once_per_structure
from ..._model.timing import has_unsteady_jump
from ..._rollout.accuracy import first_control, has_located_events
from ..._rollout.plain import follow_events
from ..._transcription.guess import Guess, scattered, shaken
from ..._transcription.scales import survey
from .records import ROUGH, Settings
from .screening import can_choose, setup_of
from .verification import Verifier

_MOST_UNKNOWNS, _MOST_INTERVALS = 64, 1000  # the first is of one stage
_LEAST_BUDGET = 2000  # evaluations. A smaller one would be spent before any control is simulated
_STILL = 1e-6  # of its unit: a state that moves by less does not move
_LEAST_COST = 1e-3  # the least unit of the cost, over the size under which tol is absolute

# Three from the start held still, one from a simulated path, and one from a user's own states.
_USUAL = Recipe(looseness=0.1, softness=1e-2, barrier=1e-3)
_LEAPING = Recipe(looseness=0.1, softness=1e-1, barrier=1e-4)
_CENTRAL = Recipe(looseness=0.1, softness=1e-3, barrier=1e-2)
_FOLLOWING = Recipe(looseness=1e-2, softness=1e-3, barrier=1e-4)
_KEEPING = _FOLLOWING._replace(pull=1e7)
_MOST_OPENINGS = 5
_FIRST_SAMPLE = 2**16  # the number of a random control, which no random start has
_NEAR = 0.1  # units, within which a path follows an opening
_ALIKE = 0.02  # the relative difference within which two openings agree


def can_open(model: Model, settings: Settings) -> bool:
    """Whether the direct method can take this solve. A user's own choice of method stands."""
    structure, problem = model.structure, model.problem
    chosen = settings.schedule or settings.optimizer is not None or isinstance(settings.grid, str)
    if chosen or not (settings.refines and settings.finish):
        return False
    unknowns = structure.n + structure.m + structure.k + structure.penalties
    small = unknowns <= _MOST_UNKNOWNS and settings.intervals <= _MOST_INTERVALS
    return (
        small
        and not (structure.floating or problem.project_start or structure.cutting)
        and settings.max_evaluations >= _LEAST_BUDGET
        and has_located_events(structure)
        and not (structure.switching and has_unsteady_jump(problem))
        and can_choose(model)
    )


@once_per_structure
def turns(structure: Structure) -> bool:
    """Whether f takes the sine or the cosine of a state, which is then an angle."""
    for function in frozen_within(structure.blank.dynamics):
        of_state = function.graph.depending_on(function.graph.arguments[1:2])
        periodic = (step for step in function.graph.steps if step.primitive.name in ("sin", "cos"))
        if any(not of_state.isdisjoint(step.inputs) for step in periodic):
            return True
    return False


def _rough_path(model: Model, setup: Setup) -> Path | None:
    """A rough path by events, if it reaches the horizon. A stiff one leaves the model as it is."""
    control = first_control(model.structure, setup.start, ROUGH)
    path = follow_events(copy.copy(model), setup, control)
    return path if path and path.ok else None


def walk_by_events(start: Start, guess: Guess) -> Path | None:
    """The rough path of a guess, if it reaches the horizon."""
    return _rough_path(start.model, setup_of(start, guess))


def warm_guess(policy: Policy) -> Guess:
    """A policy as a guess that is expected to be nearly optimal."""
    return Guess(*Decision.of(policy), warm=True, policy=policy)


class Beginning(NamedTuple):
    """What an opening starts from."""

    recipe: Recipe
    decision: Decision
    states: Callable[[np.ndarray], np.ndarray]  # at shares of the horizon

    @classmethod
    def along(cls, decision: Decision, path: Path) -> "Beginning":
        """The states are those of a simulated path."""
        dense = path.dense
        assert dense is not None
        return cls(_FOLLOWING, decision, lambda shares: dense.evaluate(shares * path.ts[-1]))

    @classmethod
    def through(cls, decision: Decision, rows: np.ndarray, recipe: Recipe) -> "Beginning":
        """The states lie on straight lines through these rows, at equally spaced times."""
        known = np.linspace(0, 1, len(rows))

        def states(shares: np.ndarray) -> np.ndarray:
            return np.column_stack([np.interp(shares, known, column) for column in rows.T])

        return cls(recipe, decision, states)


class Candidate(NamedTuple):
    """The end of an opening, from which a solve may go on."""

    doubtful: bool  # it did not converge, and the real process does not follow it
    converged: bool
    cost: float
    policy: Policy
    units: Units


class _Spent(Exception):
    """The evaluations are used up."""


@contextlib.contextmanager
def within_budget() -> Iterator[None]:
    """The block ends where `Openings.count` finds the evaluations used up.

    An iterate may overflow in it, as under a cost that has no minimum. It is then not taken.
    """
    with contextlib.suppress(_Spent), np.errstate(all="ignore"):
        yield


class Openings:
    """Those of one guess, whose real path is `path`. So many evaluations are `spent` already."""

    def __init__(
        self, settings: Settings, start: Start, guess: Guess, path: Path, spent: int
    ) -> None:
        self.model, self.start, self.guess, self.path = start.model, start, guess, path
        probes: list[Path] = []

        def probe(setup: Setup) -> Path | None:
            found = _rough_path(self.model, setup)
            probes.extend([found] if found else [])
            return found

        setup = setup_of(start, guess)._replace(policy=None)
        self.scales = survey(self.model, start, setup, path, guess.warm, probe)
        self.settings = settings.in_units(self.model.structure, self.scales)
        self.verifier = Verifier(self.model, self.settings)
        self.units = first_units(self.model, self.scales, path, probes)
        self.least_cost = _LEAST_COST * float(self.settings.floor)
        self.evaluations = int(spent)
        self.costs: list[float] = []  # of all openings so far
        self._opener: Opener | None = None  # made when needed, since it compiles
        if settings.watch:
            settings.watch.offer(guess.decision, path, self.verifier.violation(path), guess.policy)

    def count(self) -> None:
        """Take note of an iteration."""
        self.evaluations += 1
        if self.settings.watch:
            self.settings.watch.direct_evaluations += 1
        if self.evaluations >= self.settings.max_evaluations:
            raise _Spent

    def offer(self, policy: Policy, path: Path) -> None:
        """Show the real path of a policy to whoever watches the solve."""
        decision = Decision.of(policy)._replace(controls=path.controls)
        if self.settings.watch:
            self.settings.watch.offer(decision, path, self.verifier.violation(path), policy)
        if self.settings.on_iterate:
            self.settings.on_iterate(self.evaluations, solving_seconds(), lambda: decision)

    def given(self) -> Iterator[Beginning]:
        """The user's own guess of the states, which the opening keeps near."""
        assert self.guess.states is not None
        yield Beginning.through(self.guess.decision, self.guess.states, _KEEPING)

    def scattered(self, index: int) -> Iterator[Beginning]:
        """The path of this random control, if it has one."""
        other = scattered(self.model, self.guess, self.scales.reach / 2, self.settings.seed, index)
        if path := walk_by_events(self.start, other):
            yield Beginning.along(other.decision, path)

    def _shaken(self) -> Decision:
        return shaken(self.model, self.guess, self.scales.reach, self.settings.seed).decision

    def quickest(self) -> Iterator[Beginning]:
        """The beginning that tends to take the fewest iterations."""
        yield Beginning.through(self._shaken(), np.array([self.start.x0] * 2), _CENTRAL)

    def boldest(self) -> Iterator[Beginning]:
        """The beginning that is likeliest to find a far-off basin, such as that of a swing-up."""
        yield Beginning.through(self._shaken(), np.array([self.start.x0] * 2), _LEAPING)

    def usual(self) -> Iterator[Beginning]:
        """From the guess and then from random controls, the likeliest first."""
        decision, still = self._shaken(), np.array([self.start.x0] * 2)
        travel = np.ptp(self.path.ys[:, : len(self.start.x0)], axis=0)
        if (travel > _STILL * self.units.states).any():
            yield Beginning.along(decision, self.path)
        for recipe in _USUAL, _LEAPING, _CENTRAL:
            yield Beginning.through(decision, still, recipe)
        for number in range(1, _MOST_OPENINGS):
            yield from self.scattered(_FIRST_SAMPLE + number)

    def _candidate(self, opened: Opened) -> Candidate:
        """An opening, with that of its policies under which the real process keeps nearest."""

        def distance(policy: Policy) -> float:
            path = walk_by_events(self.start, warm_guess(policy))
            if path is None:
                return math.inf
            self.offer(policy, path)
            states = path.node_states(self.model.structure.n)
            return float(np.sqrt(np.mean(((states - policy.states) / opened.units.states) ** 2)))

        distances = [distance(policy) for policy in opened.policies]
        near = opened.ending is Ending.STALLED and min(distances) < _NEAR
        return Candidate(
            doubtful=not (near or opened.ending is Ending.CONVERGED),
            converged=opened.ending is Ending.CONVERGED,
            cost=opened.cost,
            policy=opened.policies[np.argmin(distances)],
            units=opened.units._replace(cost=opened.cost),
        )

    def agree(self, cost: float, other: float) -> bool:
        """Whether two openings with these costs count as having found the same minimum."""
        return abs(cost - other) <= _ALIKE * max(abs(cost), self.least_cost)

    def candidates(self, beginnings: Iterable[Beginning]) -> list[Candidate]:
        """Open until the lowest cost has been found twice. The best end comes first."""
        found: list[Candidate] = []
        for beginning in itertools.islice(beginnings, _MOST_OPENINGS):
            self._opener = self._opener or Opener(
                self.model, self.start.x0, self.guess.decision, self.units, self.least_cost
            )
            if not self._opener.fits:
                break
            lowest = min(self.costs, default=math.inf)
            new = self._candidate(self._opener.open(*beginning, self.count, lowest))
            found.append(new)
            found.sort(key=lambda one: (one.doubtful, one.cost))
            self.costs.append(math.inf if new.doubtful else new.cost)
            # `_LEAPING` comes after `_USUAL`, and is the one that tends to find a swing-up.
            twice = sum(one.converged and self.agree(found[0].cost, one.cost) for one in found) > 1
            if twice and beginning.recipe is not _USUAL:
                break
        return [one for one in found if math.isfinite(one.cost)]


def opened_guess(
    settings: Settings,
    start: Start,
    guess: Guess,
    beginnings: Callable[[Openings], Iterable[Beginning]],
    spent: int = 0,
) -> tuple[Guess | None, int]:
    """The end of the best opening from these beginnings if any is sound, and the evaluations.

    One from the user's own states counts in any case, since nothing else would heed those.
    """
    expect_opening(start.model)
    if (path := walk_by_events(start, guess)) is None:
        return None, 0
    openings, found = Openings(settings, start, guess, path, spent), []
    with within_budget():
        found = openings.candidates(beginnings(openings))
    sound = found and (guess.states is not None or not found[0].doubtful)
    return warm_guess(found[0].policy) if sound else None, openings.evaluations - spent
