"""What a traced solve learns before it optimizes: its start, and the problem's scales."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._compile.lanes import choose, like, write
from .._contact.penalty import normal_cone
from .._core.status import Status
from .._integration.accuracy import COARSE, accuracy_for, first_scales
from .._integration.geometry import Local, local_at
from .._integration.integrators import IMPLICIT
from .._integration.laws import stepper_for
from .._integration.march import Accuracy
from .._integration.paths import Outline, Setup
from .._integration.sampling import Sampled, sampled_march
from .._integration.scan import times_are_valid
from .._model.controls import NoControl
from .._model.structure import Model, System
from .._optimization.driver.records import Settings
from .._transcription.guess import Guess
from .._transcription.reach import Prober, Trial
from .._transcription.scales import Scales, measure, soft_steps

# A simulation may take this many times the steps that its tolerance and its grid explain.
_LENIENCE = 256


class Survey(NamedTuple):
    """The findings. If `code` is not 0, the others mean nothing."""

    code: Any
    x0: Any  # within C(0)
    local: Local  # ψ there
    scales: Scales
    path: Outline  # of the guess
    travel: Any  # the furthest that a state moves under the guess or a probe
    substeps: Any  # that the guess needs in each interval, for a rough path


def most_steps(settings: Settings, tolerance: Any) -> Any:
    """The bound on the work of one simulation."""
    own = settings.intervals * (settings.integrator.substeps or 1)
    return _LENIENCE * (own + tolerance**-0.5)


def _is_valid(model: Model, setup: Setup) -> Array:
    """The checks that raise an error where the numbers are known."""
    problem, control_set = model.problem, model.problem.control_set or NoControl()
    middle, scale = control_set.middle, control_set.scale
    valid = times_are_valid(setup) & ~jnp.isnan(model.data).any()
    valid &= (jnp.abs(control_set.project(middle) - middle) < 1e-9 * scale).all()
    if problem.free_time:
        bounds = problem.horizon
        valid &= (bounds.lower <= bounds.guess) & (bounds.guess <= bounds.upper)
    return valid if model.ranges is None else valid & jnp.less_equal(*model.ranges).all()


def _probes(
    model: Model, settings: Settings, setup: Setup, warm: bool
) -> tuple[Array, Outline, Sampled]:
    """The reach, the outlines of the guess and its two probes, and the guess's own path.

    One loop takes all, so that the simulation is compiled once. The guess stands in for a probe
    that is of no use.
    """
    structure, system = model.structure, System(model.structure, model.problem)
    intervals, most = settings.intervals, most_steps(settings, COARSE)
    rough = accuracy_for(structure, COARSE, intervals, first_scales(structure, setup.start))
    prober = Prober(model, setup._replace(controls=jnp.asarray(setup.controls)), warm)

    @jax.jit
    def walk(slot: Array, trial: Trial, steps: Array) -> Sampled:
        equal = Accuracy(np.inf, 1 / (steps // intervals + 1), jnp.ones(rough.scales.size))
        own = prober.probe(trial, (slot > 0) * (3 - 2 * slot))
        return sampled_march(system, own, choose(slot > 0, equal, rough), most)

    def take(state: tuple) -> tuple:
        slot, trial, paths, sound, guess = state
        path = walk(slot, trial, guess.steps)
        guess, paths = choose(slot > 0, guess, path), write(paths, slot, path.outline)
        sound = write(sound, slot, path.code == 0)
        following, tame = prober.review(trial, paths, sound[1:])
        trial, sound = choose(slot == 2, (following, jnp.append(True, tame)), (trial, sound))
        ends = trial.done | (guess.code != 0) | (not trial.reach.size)
        return like(state, (slot % 2 + 1, trial._replace(done=ends), paths, sound, guess))

    slot, trial = np.int64(0), like(*[prober.first()] * 2)
    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(walk, slot, trial, np.int64(0)))
    paths = jax.tree.map(lambda a: jnp.stack([a] * 3), blank.outline)
    first = slot, trial, paths, jnp.zeros(3, bool), blank
    _, trial, paths, sound, guess = lax.while_loop(lambda state: ~state[1].done, take, first)
    return trial.reach, jax.vmap(choose, (0, 0, None))(sound, paths, guess.outline), guess


def survey(model: Model, settings: Settings, guess: Guess) -> Survey:
    """An x0 outside C(0) is projected onto it. Whether it was too far out is judged later."""
    structure, system = model.structure, System(model.structure, model.problem)
    cone, x0 = normal_cone(structure.penalties), model.problem.x0
    x0 = stepper_for(system, IMPLICIT, cone).settled(cone) if structure.r else x0
    setup = Setup(cone, x0, *guess.decision)
    reach, paths, path = _probes(model, settings, setup, guess.warm)
    seen = [Local(np.zeros(0), np.zeros((0, 0)))]
    if structure.r or structure.has_events:
        points = np.array([0, 1, 1, 1]) * setup.horizon, jnp.vstack([x0, paths.end])
        stack = jax.vmap(lambda t, x: local_at(system, t, x))(*points)
        seen = [jax.tree.map(lambda a, k=k: a[k], stack) for k in range(4)]
    valid = _is_valid(model, setup) & jnp.isfinite(x0).all()
    code = jnp.where(valid, path.code, Status.INVALID_INPUT.code)
    scales = measure(model, setup, reach, paths, seen)
    least = soft_steps(structure, settings.intervals)
    substeps = jnp.maximum(-(-path.steps // settings.intervals), least)
    return Survey(code, x0, seen[0], scales, path.outline, paths.travel.max(), substeps)
