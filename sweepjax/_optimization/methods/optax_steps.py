"""Any optax optimizer, run through tanh.

A task has three phases. One gradient shows whether there is anything to gain. Then the optimizer
steps. From its best point L-BFGS finishes the work, or only measures what is left.

The optimizer has *stalled* when its best value has not fallen by more than a negligible gain for
`_PATIENCE` steps, and L-BFGS then takes over. One that runs alone goes on, since an overshoot or a
falling rate looks the same. It stops when the gradient shows nothing left to gain, when its value
no longer moves, or when its evaluations are spent. Only its own evaluations are counted.
"""

import functools
from collections.abc import Hashable
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array, lax

from ..._compile.lanes import choose, like
from ..._integration.decision import Decision
from ..._model.graph import Traced, trace
from ..._model.structure import Structure
from ..._transcription.objective import Point, evaluate_at
from . import lbfgs
from .lbfgs import LBFGS
from .method import Method, Reached, Task

_PATIENCE = 30
_MOST_STEPS = 512  # in each task, if L-BFGS finishes it
_LEADING_SHARE = 0.02  # of the evaluations that are left, for a stalled task that is not the last
_MARGIN = 100.0  # on the gain that one gradient shows, which knows nothing of the curvature
_AT_REST = 1e-12  # the relative change of a value that no longer moves
_ASSESSING, _STEPPING, _FINISHING = range(3)
DEFAULT = optax.lbfgs()


class State(NamedTuple):
    """That of L-BFGS, which also counts the work and holds the best point, and the optimizer's."""

    descent: lbfgs.State
    arrays: list[Any]  # the optimizer's parameters and its own state, as `_stored` gives them
    phase: Any = _ASSESSING
    mark: Any = np.inf  # the value after the last gain that counted
    idle: Any = 0  # steps since then
    stalled: Any = False  # it has, at some time in this task
    previous: Any = np.inf  # the value before the last step,
    resting: Any = 0  # and for how many steps that has not moved


def is_optax(optimizer: Any) -> bool:
    """Whether it has the two functions of an optax optimizer, as `optax.MultiSteps` does too."""
    return all(callable(getattr(optimizer, name, None)) for name in ("init", "update"))


def _start(optimizer: Any, z: Array) -> tuple[Any, Any]:
    """The optimizer's first parameters and state. Lookahead keeps a fast and a slow copy of z."""
    pair = optax.LookaheadParams.init_synced(z)
    paired = isinstance(jax.eval_shape(optimizer.init, pair), optax.LookaheadState)
    return (pair, optimizer.init(pair)) if paired else (z, optimizer.init(z))


def _update(
    optimizer: Any, params: Any, state: Any, value: Array, gradient: Array, value_of: Any
) -> Any:
    """The next parameters and state. Line searches and SAM evaluate `value_of` themselves."""
    if isinstance(optimizer, optax.MultiSteps):
        optimizer = optimizer.gradient_transformation()
    extras = {"value": value, "grad": gradient, "value_fn": value_of}
    if isinstance(state, optax.contrib.SAMState):
        extras = {"grad_fn": lambda z, _: jax.grad(value_of)(z)}
    updates, state = optax.with_extra_args_support(optimizer).update(
        gradient, state, params, **extras
    )
    return optax.apply_updates(params, updates), state


def _is_key(array: Any) -> bool:
    return jnp.issubdtype(array.dtype, jax.dtypes.prng_key)


def _stored(tree: Any) -> list[Array]:
    """Its arrays as plain numbers, random keys too."""
    arrays = map(jnp.asarray, jax.tree.leaves(tree))
    return [(jax.random.key_data(a) if _is_key(a) else a).astype(float) for a in arrays]


def _restored(optimizer: Any, z: Array, arrays: Any) -> tuple[Any, Any]:
    """The parameters and the state that were stored."""

    def typed(first: Array, array: Array) -> Array:
        if _is_key(first):
            return jax.random.wrap_key_data(array.astype("uint32"), impl=jax.random.key_impl(first))
        return array.astype(first.dtype)

    firsts, tree = jax.tree.flatten(_start(optimizer, z))
    return jax.tree.unflatten(tree, map(typed, map(jnp.asarray, firsts), arrays))


@functools.lru_cache(32)
def _traced(optimizer: Any, size: int) -> tuple[Traced, list[np.ndarray]]:
    """What an optimizer computes from any state, and arrays with that state's shapes."""

    def step(z: Array, *arrays: Array) -> Array:
        after = _update(optimizer, *_restored(optimizer, z, arrays), z @ z, 2 * z, lambda z: z @ z)
        return jnp.hstack([array.ravel() for array in _stored((_start(optimizer, z), after))])

    try:
        shapes = jax.eval_shape(lambda z: _stored(_start(optimizer, z)), np.ones(size))
        arrays = [np.zeros(one.shape) for one in shapes]
        return trace([(step, range(1 + len(arrays)))], [np.ones(size), *arrays])[0], arrays
    except Exception as error:
        raise TypeError(
            "the optimizer cannot take a step on one vector of variables, given its value, "
            f"gradient and value_fn: {type(error).__name__}: {error}"
        ) from error


def fingerprint(optimizer: Any, size: int = 3) -> str:
    """What an optimizer computes, as text. Raises TypeError if it cannot take a step."""
    graph, numbers, tables, _ = _traced(optimizer, size)[0]
    return f"{graph.digest} {np.concatenate([numbers, *tables], axis=None).tolist()}"


def _blank(optimizer: Any, structure: Structure, decision: Decision) -> State:
    descent = LBFGS.blank(structure, decision)
    return State(descent, _traced(optimizer, descent.point.z.size)[1])


def _init(task: Task, state: State, decision: Decision, forget: Array) -> State:
    descent = LBFGS.init(task, state.descent, decision, forget)
    return State(descent, state.arrays, stalled=task.goal.evaluations <= 0)


def _objective(task: Task, z: Array) -> tuple[Point, Any]:
    """At the projection of any z, with the gradient in z itself if that goes through tanh."""
    inside, pull = jax.vjp(task.variables.project, z)
    point, swept = evaluate_at(task.structure, task.integrator, task.sub, task.variables, inside)
    gradient = jnp.where(task.squashed, pull(point.gradient)[0], point.gradient)
    return point._replace(gradient=gradient), swept


def _evaluate(task: Task, state: State) -> tuple[Any, Array]:
    stepping = state.phase == _STEPPING  # the parameters that it moves are its first array
    z = jnp.where(stepping, state.arrays[0], lbfgs.trial_point(task, state.descent))
    point, swept = _objective(replace(task, squashed=stepping), z)
    return (point, swept), swept.code


def _value_function(task: Task) -> Any:
    """The objective for line searches, which differentiate it themselves."""
    objective = jax.jit(lambda z: _objective(task, z)[0])
    value_of = jax.custom_jvp(lambda z: objective(z).value)

    @value_of.defjvp
    def _(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
        point = objective(primals[0])
        return point.value, (point.gradient * tangents[0]).sum()

    return value_of


def _optax_step(optimizer: Any, finish: bool, task: Task, state: State, found: Any) -> State:
    tanh, descent, (z, value, gradient, *_) = replace(task, squashed=True), state.descent, found[0]
    params, own = _restored(optimizer, z, state.arrays)
    moved, own = _update(optimizer, params, own, value, gradient, _value_function(tanh))
    # L-BFGS stands ready at the best point. A step that failed is taken halfway back there.
    plain = task.variables.encode(tanh.variables.decode(z))
    best = descent.point._replace(z=task.variables.project(plain), value=value)
    better = descent._replace(point=best, swept=found[1])
    descent = choose(value < descent.point.value, better, descent)
    back = tanh.variables.encode(task.variables.decode(descent.point.z))
    params = choose(value < np.inf, moved, jax.tree.map(lambda z: (z + back) / 2, params))
    gained = value < state.mark - task.goal.negligible(value)
    mark, idle = choose(gained, (value, 0), (state.mark, state.idle + 1))
    rests = jnp.abs(value - state.previous) <= _AT_REST * jnp.abs(value)
    progress = mark, idle, state.stalled | (idle >= _PATIENCE), value, (state.resting + 1) * rests
    state = State(descent, _stored((params, own)), _STEPPING, *progress)
    if finish:
        work = descent.evaluations + 1 + _searched(own)
        ends = state.stalled | (work + 1 >= task.goal.evaluations) | (work > _MOST_STEPS)
    else:  # the point after its last step is looked at too
        ends = (descent.evaluations >= task.goal.evaluations) | _has_ended_alone(task, state)
        work = descent.evaluations + ~ends * (1 + _searched(own))
    descent = descent._replace(evaluations=work, iterations=descent.iterations + (finish | ~ends))
    descent = choose(ends, lbfgs.unevaluated(descent), descent)
    return state._replace(descent=descent, phase=_STEPPING + ends)


def _searched(own: Any) -> Any:
    """The evaluations of a line search, which it reports in the optimizer's state."""
    return optax.tree.get(own, "num_linesearch_steps", 0)


def _has_ended_alone(task: Task, state: State) -> Array:
    """Whether an optimizer that runs alone should stop though it has evaluations left."""
    goal, descent, variables = task.goal, state.descent, task.variables
    z, cost = descent.point.z, descent.swept.cost
    (gradient,) = jax.vjp(variables.decode, z)[1](descent.swept.gradient)
    converged = goal.met(_MARGIN * lbfgs.flat_gain(variables, z, gradient, goal.scale(cost)), cost)
    had_its_turn = ~goal.last & (descent.evaluations >= _LEADING_SHARE * goal.evaluations)
    return (state.idle >= _PATIENCE) & (converged | had_its_turn) | (state.resting >= _PATIENCE)


def _lbfgs_step(optimizer: Any, finish: bool, task: Task, state: State, found: Any) -> State:
    descent, assessing = LBFGS.step(task, state.descent, found), state.phase == _ASSESSING
    z = replace(task, squashed=True).variables.encode(task.variables.decode(descent.point.z))
    steps = assessing & ~descent.stopped & (task.goal.evaluations > 2)
    descent = descent._replace(stopped=~steps & (descent.stopped | (not finish)))
    if not finish:  # it has only measured, which counts where the optimizer takes no step
        counts = assessing & ~steps & (task.goal.evaluations > 0)
        descent = descent._replace(evaluations=state.descent.evaluations + counts)
    arrays, phase = _stored(_start(optimizer, z)), jnp.where(steps, _STEPPING, _FINISHING)
    return State(descent, arrays, phase, stalled=state.stalled)


def _result(finish: bool, task: Task, state: State) -> Reached:
    stalled = state.stalled & task.goal.last & (not finish)
    return LBFGS.result(task, state.descent)._replace(stalled=stalled)


def _step(optimizer: Any, finish: bool, task: Task, state: State, found: Any) -> State:
    return lax.cond(
        state.phase == _STEPPING,
        lambda: like(state, _optax_step(optimizer, finish, task, state, found)),
        lambda: like(state, _lbfgs_step(optimizer, finish, task, state, found)),
    )


def optax_method(optimizer: Any, finish: bool, size: int) -> Method:
    """The method for so many variables. Optimizers that compute the same share compiled code."""
    portable = _traced(optimizer, size)[0].graph.portable
    key: Hashable = fingerprint(optimizer, size) if portable else optimizer
    return Method(
        ("optax", key, finish),
        lambda intervals: intervals,
        functools.partial(_blank, optimizer),
        _init,
        _evaluate,
        functools.partial(_step, optimizer, finish),
        lambda _, state: state.descent.stopped,
        functools.partial(_result, finish),
    )
