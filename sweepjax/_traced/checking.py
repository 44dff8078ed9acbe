"""What some controls really cost, inside compiled code: as `driver/verification.py` finds it."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._compile.lanes import choose, like
from .._integration.accuracy import COARSE, accuracy_for, scales_of
from .._integration.paths import Outline, Setup
from .._integration.sampling import Sampled, sampled_march, samples_for
from .._model.structure import Model, System
from .._optimization.driver.records import Settings
from .._optimization.driver.verification import tolerated
from .._rollout.accuracy import checking_control, is_event_driven
from .._rollout.sampling import sampled_events
from .._transcription.objective import unsigned
from .probing import Survey, most_steps

_MOST_HALVINGS = 5


class Checked(NamedTuple):
    """The finest path, and what the comparison with a coarser one showed."""

    path: Sampled
    error: Any  # of the cost
    violation: Any
    infeasibility: Any  # over 1 if the constraints do not hold, or might not on finer steps
    needs_feedback: Any


class Checker:
    """Simulates with steps of its own choice, and refines them until the cost is sure."""

    def __init__(self, model: Model, settings: Settings, survey: Survey) -> None:
        self.system, self.settings = System(model.structure, model.problem), settings
        self.structure, self.sizes = model.structure, survey.scales.states
        self.limits = tolerated(settings, survey.path.initial, survey.path.lowest)

    def _amounts(self, path: Outline) -> Array:
        return unsigned(self.structure, jnp.append(path.terminal, path.highest))

    def _compared(self, coarse: Outline, fine: Sampled) -> tuple[Checked, Array]:
        """And whether the two show one cost, and that the constraints hold or that they do not."""
        amounts, allowed = self._amounts(fine.outline), self.settings.allowed(fine.outline.cost)
        doubt = jnp.abs(amounts - self._amounts(coarse))
        known, worst = (((amounts + more) / self.limits).max(initial=0.0) for more in (0.0, doubt))
        error = jnp.abs(coarse.cost - fine.outline.cost)
        agree = (2 * error <= allowed) & (worst - known <= jnp.maximum(abs(1 - known), 0.1))
        found = jnp.maximum(error, 0.01 * allowed), amounts.max(initial=0.0), worst
        return Checked(fine, *found, jnp.array(False)), agree

    def _walk(self, setup: Setup, halvings: Array, sizes: Array) -> Sampled:
        settings = self.settings
        if is_event_driven(self.structure):
            control = checking_control(self.structure, sizes, settings.tol, halvings)
            return sampled_events(self.system, setup, control, most_steps(settings, settings.tol))
        first = accuracy_for(
            self.structure, min(2 * settings.tol, COARSE), settings.intervals, sizes
        )
        longest = min(first.longest, 1 / samples_for(settings.intervals)) / 2.0**halvings
        accuracy = first._replace(tolerance=first.tolerance / 4.0**halvings, longest=longest)
        return sampled_march(self.system, setup, accuracy, most_steps(settings, accuracy.tolerance))

    def blank(self, setup: Setup) -> Checked:
        """One with the right shapes."""
        self.walk = vars(self).get("walk") or jax.jit(self._walk)
        path = jax.tree.map(
            jnp.zeros_like, jax.eval_shape(self.walk, setup, np.int64(0), self.sizes)
        )
        return like(*[Checked(path, np.nan, np.nan, np.inf, False)] * 2)

    def check(self, setup: Setup) -> Checked:
        """Controls that had feedback are at last replayed without it, on finer steps."""

        def refine(state: tuple) -> tuple:
            count, _, replays, last, sizes = state
            own = setup
            if setup.policy is not None:
                alone = setup.policy._replace(controls=last.path.controls, gains=0.0 * gains)
                own = setup._replace(policy=choose(replays, alone, setup.policy))
            path = self.walk(own, count, sizes)
            checked, agree = self._compared(last.path.outline, path)
            agree &= (count > 0) & (path.code == 0)
            checked = choose(replays, last._replace(needs_feedback=~agree), checked)
            sure = agree | (count == _MOST_HALVINGS)
            again = ~replays & sure & gains.any()
            ends = (replays | sure | (path.code != 0)) & ~again
            sizes = jnp.where(count == 0, scales_of(self.structure, path.outline), sizes)
            return count + 1, ends, again, checked, sizes

        gains = jnp.zeros(0) if setup.policy is None else setup.policy.gains
        first = np.int64(0), False, False, self.blank(setup), self.sizes
        return lax.while_loop(lambda state: ~state[1], refine, first)[3]
