"""Time-stepping with static shapes, for use under jit, vmap and grad."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._compile.kernels import by_member
from .._compile.lanes import choose, over_lanes, read
from .._contact.penalty import normal_cone
from .._contact.rows import nudge
from .._core.status import Status
from .._model.problem import Problem
from .._model.structure import Structure, System
from .decision import Clock
from .dense import Dense
from .geometry import ON_BOUNDARY
from .integrators import Integrator
from .laws import stepper_for
from .meshing import Mesh, mesh_for
from .paths import Setup

# From this many steps on, the gradient recomputes blocks of steps instead of storing them. It is
# low, so that the time of a gradient is proportional to its steps.
_CHECKPOINT_FROM = 32
# A start is only projected onto the set if it is this near: of its size, and of the travel.
_OUTSIDE, _OUTSIDE_TRAVEL = 1e-6, 0.02


class Scanned(NamedTuple):
    """Every node of a simulation."""

    controls: Array  # as applied
    times: Array  # between which they are constant
    ts: Array
    xs: Array
    multipliers: Array
    numbers: Array
    cost: Array
    code: Array
    dense: Dense | None = None


class Adapted(NamedTuple):
    """Steps that are chosen for a tolerance, with room for so many."""

    tol: float
    most: int


def scan_program(
    structure: Structure, integrator: Integrator, substeps: int | Adapted, jumps: bool
) -> Any:
    """The jitted function (data, setup) -> Scanned. If it `jumps`, x0 is projected onto C(0)."""
    key = "scan", integrator.key, substeps, jumps
    if key not in structure.programs:
        scan = functools.partial(_scan, structure, integrator, substeps, jumps)
        structure.programs[key] = jax.jit(scan)
    return structure.programs[key]


def times_are_valid(setup: Setup) -> Array:
    """Whether T is positive and finite, and any shares rise from 0 to 1."""
    valid = (setup.horizon > 0) & (setup.horizon < jnp.inf)
    if setup.shares is None:
        return valid
    ends = jnp.abs(setup.shares[0]) + jnp.abs(setup.shares[-1] - 1)
    return valid & (jnp.diff(setup.shares) > 0).all() & (ends < 1e-9)


def _outside(problem: Problem, setup: Setup, structure: Structure) -> Array:
    """How far x0 is outside C(0), to first order. It is 0 for one that is inside, or may jump."""
    if not structure.r or problem.project_start:
        return jnp.zeros(())
    # XLA would take seconds to fold all the pairs of a crowd whose start is a constant.
    system, x0 = System(structure, problem), lax.optimization_barrier(setup.start)

    def excess(x: Array) -> Array:
        values, layout = system.constraints(0.0, x), structure.layout
        return (
            jnp.where(layout.equalities, abs(values), values) if any(layout.equal) else values
        ).max()

    worst, normal = jax.value_and_grad(excess)(nudge(x0))
    return jnp.where(worst <= 0, 0.0, worst / jnp.linalg.norm(normal))


class InputCheck(NamedTuple):
    """The checks on T, γ and x0 that raise an error where the numbers are known."""

    code: Array  # with which a path starts
    outside: Array  # how far x0 is from C(0)
    size: Array  # of x0

    @classmethod
    def of(cls, system: System, setup: Setup) -> "InputCheck":
        """What can be said before the path is known."""
        outside = _outside(*lax.stop_gradient((system.problem, setup)), system.structure)
        size = jnp.maximum(jnp.abs(lax.stop_gradient(setup.start)).max(), 1e-3)
        valid = times_are_valid(setup) & (setup.penalty.softness >= 0).all()
        valid &= outside <= _OUTSIDE * size
        return cls(jnp.where(valid, 0, Status.INVALID_INPUT.code), outside, size)

    def confirmed(self, code: Array, travel: Array) -> Array:
        """The code of a path that moved this far. The size of a far-off x0 says too little."""
        near = jnp.maximum(_OUTSIDE_TRAVEL * travel, ON_BOUNDARY * self.size)
        refused = (code == 0) & (self.outside > jnp.maximum(near, _OUTSIDE))
        return jnp.where(refused, Status.INVALID_INPUT.code, code)


def _mesh(
    structure: Structure, substeps: int | Adapted, data: Array, setup: Setup, code: Array
) -> tuple[Callable[[Array], Array], int, Mesh]:
    """The positions of the nodes with given numbers, the room for steps, and how many are taken."""
    if not isinstance(substeps, Adapted):
        steps = substeps * len(setup.controls)
        return lambda nodes: nodes / substeps, steps, Mesh(jnp.zeros(0), steps, code)

    @by_member
    def find(data: Array, setup: Setup, code: Array) -> Mesh:
        return mesh_for(System(structure, data), setup, *substeps, code)

    mesh = find(*lax.stop_gradient((data, setup, code)))
    return lambda nodes: jax.vmap(read, (None, 0))(mesh.positions, nodes), substeps.most, mesh


def _scan(
    structure: Structure,
    integrator: Integrator,
    substeps: int | Adapted,
    jumps: bool,
    data: Array,
    setup: Setup,
) -> Scanned:
    stepper = stepper_for(System(structure, data), integrator, setup.penalty, final=True)
    problem = stepper.system.problem
    intervals = len(setup.controls)
    adapted = isinstance(substeps, Adapted)
    clock = Clock(setup.horizon, intervals, setup.shares)
    if jumps and structure.r:
        jump = stepper.settled(normal_cone(structure.penalties)) - problem.x0
        setup = setup._replace(start=setup.start + jump)
    inputs = InputCheck.of(stepper.system, setup)
    position_of, rows, mesh = _mesh(structure, substeps, data, setup, inputs.code)

    def step_at(k: Array) -> tuple[Array, Array, Array]:
        """The interval of a step, whether it opens that, and its two times."""
        ends = position_of(k + jnp.arange(2))
        interval = jnp.minimum(
            jnp.floor(ends[0] + 1e-14 * intervals * (not adapted)), intervals - 1
        ).astype(int)
        return (
            interval,
            ends[0] - interval < 1e-14 * intervals,
            clock.during(interval).time_at(ends),
        )

    def law(interval: Array, x: Array) -> Array:
        assert setup.policy is not None
        return setup.policy.control(stepper.system.control_set, interval, x)

    def advance(carry: tuple, k: Array) -> tuple[tuple, tuple]:
        y, memory, held, travel = carry
        # Steps that pad the last block repeat the last real one, and are dropped.
        interval, opens, (t0, t1) = step_at(jnp.clip(k, 0, mesh.steps - 1))
        u = read(setup.controls, interval)
        if setup.policy is not None:
            u = held = jnp.where(opens, law(interval, y[: structure.n]), held)
        y1, _, new = stepper.step(t0, t1, y, u, memory)
        through = not adapted and stepper.crosses((t0, t1), (y, y1), new) & (new.code == 0)
        code = jnp.where(through, Status.INACCURATE.code, new.code)
        new = new._replace(code=jnp.where(memory.code == 0, code, memory.code))
        outputs = y1[: structure.n], *stepper.contacts(t1, y1, u, new)
        travel = jnp.maximum(travel, lax.stop_gradient(jnp.abs(outputs[0] - setup.start).max()))
        return choose(k < mesh.steps, (y1, new, held, travel), carry), outputs

    y0 = stepper.system.lift(setup.start)
    memory = stepper.init(y0)._replace(code=jnp.asarray(mesh.code, int))
    carry = y0, memory, None if setup.policy is None else setup.controls[0], jnp.zeros(())
    if rows < _CHECKPOINT_FROM:
        (y, memory, _, travel), outputs = lax.scan(advance, carry, jnp.arange(rows))
    else:
        block = math.isqrt(rows)
        blocks = -(-rows // block)

        @functools.partial(jax.checkpoint, prevent_cse=False)
        def run_block(carry: tuple, index: Array) -> tuple[tuple, tuple]:
            run = jax.jit(
                lambda: lax.scan(advance, carry, index * block + jnp.arange(block)), inline=True
            )
            if not adapted:
                return run()
            idle = carry, jax.tree.map(jnp.zeros_like, jax.eval_shape(run)[1])
            return lax.cond(index * block < over_lanes(mesh.steps), run, lambda: idle)

        (y, memory, _, travel), outputs = lax.scan(run_block, carry, jnp.arange(blocks))
        outputs = tuple(a.reshape(block * blocks, a.shape[-1])[:rows] for a in outputs)
    if adapted:  # the nodes after the last step repeat its end
        used = (jnp.arange(rows) < mesh.steps)[:, None]
        outputs = tuple(jnp.where(used, part, read(part, mesh.steps - 1)) for part in outputs)
    xs, multipliers, numbers = outputs
    xs, controls = jnp.concatenate([setup.start[None], xs]), setup.controls
    if setup.policy is not None:
        firsts = jnp.searchsorted(
            position_of(jnp.arange(rows)), jnp.arange(intervals) - 1e-14 * intervals
        )
        controls = jax.vmap(law)(jnp.arange(intervals), xs[firsts])
    code = inputs.confirmed(memory.code, travel)
    # A failed step must not pass for a result, or for a gradient, where nothing can be raised.
    poison = jnp.where(code == 0, 1.0, jnp.nan)
    return Scanned(
        controls=controls,
        times=jnp.asarray(setup.decision.times),
        ts=jnp.append(
            0.0, jax.vmap(step_at)(jnp.minimum(jnp.arange(rows), mesh.steps - 1))[2][:, 1]
        ),
        xs=poison * xs,
        multipliers=jnp.concatenate([multipliers[:1], multipliers]),
        numbers=jnp.concatenate([numbers[:1], numbers]),
        cost=poison * stepper.system.cost(setup.start, y),
        code=code,
    )
