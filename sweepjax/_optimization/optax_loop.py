"""Any optax optimizer, run through tanh in one compiled loop.

It stops when its best value has not fallen by more than a negligible gain for `_PATIENCE` steps.
"""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array, lax

from .._compile.lanes import choose
from .._compile.program import Program, program
from .._integration.decision import Decision
from .._integration.integrators import Integrator
from .._model.graph import trace
from .._model.structure import Structure
from .lbfgs import LBFGS
from .objective import Subproblem, evaluate_at
from .optimizer import SNAPSHOTS, Goal, Latest, Observer, Reached, report_snapshots, solving_seconds
from .variables import Variables

_PATIENCE = 30
_OPENING = 2 ** (SNAPSHOTS - 1)  # evaluations in each minimization, if others finish it
_LBFGS = optax.lbfgs()


class Steps(NamedTuple):
    """The best z that the optimizer saw."""

    z: Any
    value: Any
    evaluations: Any
    snapshots: Any


def is_optax(optimizer: Any) -> bool:
    """Whether it has the two functions of an optax optimizer, as `optax.MultiSteps` does too."""
    return all(callable(getattr(optimizer, name, None)) for name in ("init", "update"))


def _start(optimizer: Any, z: Array) -> tuple[Any, Any]:
    """The optimizer's first parameters and state. Lookahead keeps a fast and a slow copy of z."""
    pair = optax.LookaheadParams.init_synced(z)
    paired = isinstance(jax.eval_shape(optimizer.init, pair), optax.LookaheadState)
    return (pair, optimizer.init(pair)) if paired else (z, optimizer.init(z))


def _step(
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


def _fast(params: Any) -> Array:
    return params.fast if isinstance(params, optax.LookaheadParams) else params


@functools.lru_cache(32)
def fingerprint(optimizer: Any) -> str:
    """What one step of an optimizer computes, as text. Raises TypeError if it cannot take one."""

    def step(z: Array) -> Array:
        return _fast(_step(optimizer, *_start(optimizer, z), z @ z, 2 * z, lambda z: z @ z)[0])

    try:
        (traced,) = trace([(step, [0])], [np.ones(3)])
    except Exception as error:
        raise TypeError(
            "the optimizer cannot take a step on one vector of variables, given its value, "
            f"gradient and value_fn: {type(error).__name__}: {error}"
        ) from error
    return f"{traced.graph.digest} {traced.numbers.tolist()}"


def _iterate(
    optimizer: Any, integrator: Integrator, intervals: int, structure: Structure, inputs: tuple
) -> Steps:
    sub, z, goal = inputs
    variables = Variables(structure.unpack(sub.data), sub.room, intervals, squashed=True)

    @jax.jit
    def value_and_gradient(z: Array) -> tuple[Array, Array]:
        inside, pull = jax.vjp(variables.project, z)
        point = evaluate_at(structure, integrator, sub, variables, inside)[0]
        return point.value, pull(point.gradient)[0]

    # Line searches differentiate this themselves.
    @jax.custom_jvp
    def value_of(z: Array) -> Array:
        return value_and_gradient(z)[0]

    @value_of.defjvp
    def _(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
        value, gradient = value_and_gradient(primals[0])
        return value, (gradient * tangents[0]).sum()

    def step(carry: tuple) -> tuple:
        best, params, state, mark, idle = carry
        z = _fast(params)
        value, gradient = value_and_gradient(z)
        moved, state = _step(optimizer, params, state, value, gradient, value_of)
        best_z, best_value = choose(value < best.value, (z, value), best[:2])
        later = (2 ** jnp.arange(SNAPSHOTS) > best.evaluations)[:, None]
        # A line search reports its own evaluations in its state.
        searched = optax.tree.get(state, "num_linesearch_steps", 0)
        snapshots = jnp.where(later, best_z, best.snapshots)
        best = Steps(best_z, best_value, best.evaluations + 1 + searched, snapshots)
        gained = value < mark - goal.negligible(value)
        params = choose(value < jnp.inf, moved, jax.tree.map(lambda z: (z + best_z) / 2, params))
        return best, params, state, jnp.where(gained, value, mark), jnp.where(gained, 0, idle + 1)

    def going(carry: tuple) -> Array:
        return (carry[0].evaluations < goal.evaluations) & (carry[-1] < _PATIENCE)

    worst, none = jnp.array(jnp.inf, float), jnp.zeros((), int)
    best = Steps(z, worst, none, jnp.zeros((SNAPSHOTS, z.size)))
    return lax.while_loop(going, step, (best, *_start(optimizer, z), worst, none))[0]


def optax_program(
    structure: Structure,
    optimizer: optax.GradientTransformation,
    integrator: Integrator,
    intervals: int,
    inputs: tuple[Subproblem, np.ndarray, Goal],
) -> Program:
    """The compiled loop, which takes `inputs` and gives `Steps`."""
    key = (
        "optax",
        optimizer,
        integrator.key,
        intervals,
        inputs[1].size,
        inputs[0].grid.positions.size,
    )
    function = functools.partial(_iterate, optimizer, integrator, intervals)
    return program(structure, key, function, inputs)


class OptaxOptimizer:
    """An optax optimizer, L-BFGS if None. With `finish`, `lbfgs` goes on from where it stops."""

    def __init__(
        self, transformation: Any, lbfgs: LBFGS, finish: bool, observer: Observer | None = None
    ) -> None:
        self.transformation = transformation or _LBFGS
        self.lbfgs, self.finish, self.observer = lbfgs, finish, observer

    @property
    def memory(self) -> Any:
        """optax starts afresh in each minimization, so only the finisher remembers."""
        return self.lbfgs.memory

    @memory.setter
    def memory(self, memory: Any) -> None:
        self.lbfgs.memory = memory

    @property
    def latest(self) -> Latest | None:
        """The compiled loop shows nothing while it runs."""
        return self.lbfgs.latest

    @latest.setter
    def latest(self, latest: Latest | None) -> None:
        self.lbfgs.latest = latest

    def minimize(self, sub: Subproblem, decision: Decision, goal: Goal) -> Reached:
        """See `Optimizer`."""
        lbfgs = self.lbfgs
        before = lbfgs.assess(sub, decision, goal)
        if before.code or (goal.met(before.gain, before.cost) and not goal.steps):
            return before
        variables = lbfgs.variables.through_tanh()
        most = min(goal.evaluations, _OPENING) if self.finish else goal.evaluations
        inputs = sub, variables.encode(decision), goal._replace(evaluations=most)
        loop = optax_program(
            lbfgs.model.structure,
            self.transformation,
            lbfgs.integrator,
            variables.intervals,
            inputs,
        )
        began = solving_seconds()
        steps = loop(inputs, math.inf)
        spent = 1 + int(steps.evaluations)
        if steps.value < before.value:
            report_snapshots(self.observer, variables, steps.snapshots, range(1, spent), began)
            decision = variables.admissible(steps.z)
        if self.finish and self.observer:
            observer = self.observer
            lbfgs.observer = lambda evaluations, *rest: observer(spent + evaluations, *rest)
        left = goal._replace(evaluations=goal.evaluations - spent if self.finish else 1)
        after = lbfgs.minimize(sub, decision, left)
        lbfgs.observer = None
        return after._replace(
            evaluations=spent + after.evaluations * self.finish,
            iterations=spent - 1 + after.iterations,
        )
