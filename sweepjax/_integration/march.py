"""Forward simulation that chooses its own steps.

A step is accepted if its bend is under the tolerance. The bend is of second order, like the
scheme's global error, so that error is proportional to the tolerance, and straight lines between
the nodes are as accurate as the nodes. Contacts that open or close shrink the step until they are
located, and no step is longer than it takes to reach a constraint that its ends do not show.
Nor does any reach across a time at which one of the problem's functions changes its formula.
"""

import dataclasses
import functools
import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._compile.lanes import choose, over_lanes, read, write
from .._compile.program import Program, Task, program
from .._contact.penalty import Penalty
from .._core.arguments import MAX_STEPS
from .._core.status import Status
from .._model.structure import Model, Structure, System
from .events import until_switch
from .feedback import Policy
from .geometry import emptiness
from .integrators import Implicit, Integrator, Memory
from .stepper import Stepper

_RECORD_NUMBERS = 2**13
_STORED_NUMBERS = 2**27
_REJECTED, _FAILED = -1.0, -2.0  # stand for the position in the record of a step that was not taken
_SHORTEST = 5e-11  # of the time so far
_SUSPICIOUS = 2**15  # steps under a penalty, after which the set is checked for emptiness
_MANY_FAILURES, _FAILING_SHARE = 2000, 0.02  # stage solves, and as a share of the steps
_SAFETY, _FACTORS = (
    0.85,
    (0.2, 4.0),
)  # on the step that the error asks for; its least and most change


class Setup(NamedTuple):
    """What is simulated."""

    penalty: Penalty
    start: Any
    controls: Any
    horizon: Any
    policy: Policy | None = None  # if given, it chooses the controls
    pinned: Any = False  # each interval starts from the policy's own state


class Accuracy(NamedTuple):
    """How finely it is simulated."""

    tolerance: Any  # infinite for equal steps
    longest: Any  # the longest step, in control intervals
    scales: Any  # of y, then of the path inequalities; a component's own travel may raise them

    def halved(self) -> "Accuracy":
        """The accuracy whose steps are half as long."""
        return Accuracy(self.tolerance / 4, self.longest / 2, self.scales)


class _Cursor(NamedTuple):
    position: Any
    step: Any
    y: Any
    fresh: Any = True  # the force may jump here
    crossed: Any = np.inf  # where a fixed step first went through an obstacle


@dataclasses.dataclass(frozen=True)
class Path:
    """A simulation's nodes, as far as it got."""

    controls: np.ndarray  # as applied
    positions: np.ndarray
    ys: np.ndarray
    multipliers: np.ndarray
    numbers: np.ndarray  # for a crowd, the constraint of each multiplier
    peaks: np.ndarray  # the path inequalities' largest values over each step
    cost: float
    terminal: np.ndarray  # the end constraints
    initial: np.ndarray  # the same at the start
    status: Status
    attempted: float  # the position that the last step tried to reach
    crossed: float = math.inf  # where a fixed step first went through an obstacle

    @property
    def ok(self) -> bool:
        """Whether it reached the horizon."""
        return self.status is Status.SUCCESS

    @property
    def at_jumps(self) -> np.ndarray:
        """Which nodes end one of the shortest steps, across which the state may jump."""
        short = np.diff(self.positions) < 20 * _SHORTEST * len(self.controls)
        return np.append(short, False) | np.append(False, short)

    def node_states(self, n: int) -> np.ndarray:
        """x at the start of each control interval."""
        return self.ys[np.searchsorted(self.positions, np.arange(len(self.controls))), :n]


def _peaks(system: System, ts: tuple, ys: tuple, u: Array) -> tuple[Array, Array]:
    """The path inequalities' largest values over a step, and their bend if they are near 0."""
    left, right = (system.path(t, y, u) for t, y in zip(ts, ys, strict=True))
    middle = system.path(sum(ts) / 2, sum(ys) / 2, u)  # type: ignore[arg-type]
    peaks = jnp.maximum(middle, jnp.maximum(left, right))
    bulge = jnp.abs(middle - (left + right) / 2)
    return peaks, jnp.where(peaks + 10 * bulge > 0, bulge, 0.0)


def _allowed(accuracy: Accuracy, travel: Array, n: int) -> Array:
    """The error that one step may make in each component of y, and in each path inequality."""
    travel = jnp.maximum(travel, 0.01 * travel[:n].max() * (jnp.arange(travel.size) < n))
    travel = jnp.pad(travel, (0, accuracy.scales.size - travel.size))
    return accuracy.tolerance * jnp.maximum(accuracy.scales, travel)


class _Plan(NamedTuple):
    """The next step to try."""

    interval: Array
    target: Array  # the position of its end
    length: Array
    shortest: Array
    cut: Any = False  # a switch made it shorter
    crossing: Any = False  # it crosses one


class _Carry(NamedTuple):
    attempts: Array
    cursor: _Cursor
    memory: Memory
    records: Array
    controls: Array | None  # those that a policy has applied


class _March:
    """The steps of one call of the compiled loop."""

    def __init__(self, stepper: Stepper, setup: Setup, accuracy: Accuracy) -> None:
        self.stepper, self.system = stepper, stepper.system
        self.setup, self.accuracy, self.adapts = setup, accuracy, accuracy.tolerance < jnp.inf
        self.fixed = bool(stepper.integrator.substeps)  # it never adapts
        self.intervals, self.origin = len(setup.controls), stepper.system.lift(setup.start)
        self.unit = setup.horizon / self.intervals
        # The paper's penalty has no jump at a switch, but a layer that the steps must resolve.
        self.rigid = ~setup.penalty.softness.any() | (setup.penalty.barrier > 0)

    def going(self, carry: _Carry) -> Array:
        return (carry.cursor.position < self.intervals) & (carry.memory.code == 0)

    def _plan(self, cursor: _Cursor) -> _Plan:
        """Equal steps to the end of the interval, but none across a switch."""
        position = cursor.position
        interval = jnp.minimum(jnp.floor(position), self.intervals - 1)
        pieces = jnp.ceil((interval + 1 - position) / cursor.step * (1 - 1e-9) - 1e-4)
        length = (interval + 1 - position) / jnp.maximum(pieces, 1.0)
        target = jnp.where(pieces > 1, position + length, interval + 1)
        shortest = _SHORTEST * (position + 1e-3 * self.intervals)
        if self.fixed or not self.stepper.structure.switching:
            return _Plan(interval, target, length, shortest)
        width = jnp.where(self.adapts, shortest / 4, jnp.inf)
        end, crossing = until_switch(
            lambda p: self.system.branches(p * self.unit), position, target, width
        )
        cut = (end < target) | (crossing & self.adapts)
        length = jnp.where(cut, end - position, length)
        return _Plan(interval, end, length, shortest, cut, crossing & self.adapts)

    def _control(self, carry: _Carry, interval: Array) -> tuple[Array, Array, Array | None]:
        """The y and the u that the step starts with, and the controls applied so far."""
        setup, index, y = self.setup, interval.astype(int), carry.cursor.y
        if setup.policy is None:
            return y, read(setup.controls, index), None
        arrived = carry.cursor.position == interval
        y = jnp.where(setup.pinned & arrived & (index > 0), setup.policy.pin(index, y), y)
        sampled = setup.policy.control(self.system.control_set, index, y[: setup.start.size])
        u = jnp.where(arrived, sampled, read(carry.controls, index))
        return y, u, write(carry.controls, index, u)

    def _next_length(self, plan: _Plan, error: Array, accept: Array, before: Array) -> Array:
        factor = jnp.clip(_SAFETY / jnp.sqrt(error), *_FACTORS)
        step = jnp.clip(plan.length * factor, plan.shortest / 2, self.accuracy.longest)
        # The shortest steps are of first order, so their own error would never let them grow.
        least = jnp.where(plan.cut, before, 8 * plan.shortest)
        return jnp.where(accept, jnp.maximum(step, least), step)

    def attempt(self, carry: _Carry) -> _Carry:
        """Try one step, and record it if it is accepted."""
        stepper, cursor, n = self.stepper, carry.cursor, self.setup.start.size
        plan, live = self._plan(cursor), self.going(carry)
        y, u, controls = self._control(carry, plan.interval)
        ts = cursor.position * self.unit, plan.target * self.unit
        fresh = (cursor.position == plan.interval) | (plan.length < 10 * plan.shortest)
        y1, bend, new = stepper.step(*ts, y, u, carry.memory, fresh | cursor.fresh)

        peaks, bulge = _peaks(self.system, ts, (y, y1), u)
        allowed = _allowed(self.accuracy, jnp.abs(y - self.origin), n)
        reach, crossed = jnp.zeros(()), cursor.crossed
        if self.fixed:
            through = stepper.crosses(ts, (y, y1), new)
            crossed = jnp.minimum(crossed, jnp.where(through, cursor.position, jnp.inf))
        else:
            reach = stepper.overreach(ts, (y, y1), new, allowed)
        error = jnp.maximum((jnp.append(bend, bulge) / allowed).max(), reach)
        error = jnp.where((new.code == 0) & (error >= 0), error, jnp.inf)
        error = jnp.where(self.adapts, error, 0.0)
        retry = (error > 1) & (plan.length > plan.shortest)
        retry &= new.code != Status.CONTACT_OVERFLOW.code
        retry &= new.code != Status.BUDGET_EXHAUSTED.code
        accept = live & ~retry & (new.code == 0)
        step = self._next_length(plan, error, accept, cursor.step)
        step = jnp.where(live & (retry | accept), step, jnp.where(live, plan.length, cursor.step))

        failed = live & (new.code == Status.NEWTON_FAILED.code)
        place = jnp.where(accept, plan.target, jnp.where(failed, _FAILED, _REJECTED))
        row = jnp.concatenate([place[None], y1, peaks, *stepper.contacts(ts[1], y1, new)])
        moved = _Cursor(plan.target, step, y1, plan.crossing & self.rigid, crossed)
        return _Carry(
            carry.attempts + 1,
            choose(accept, moved, cursor._replace(step=step, y=y)),
            choose(live & ~retry, new, carry.memory),
            write(carry.records, carry.attempts, row),
            controls,
        )


def _march(integrator: Integrator, structure: Structure, inputs: tuple) -> tuple:
    data, setup, accuracy, cursor = inputs
    stepper = Stepper(structure, integrator, data, setup.penalty)
    steps, system = _March(stepper, setup, accuracy), stepper.system
    memory = stepper.init(steps.origin)
    contacts = stepper.contacts(jnp.zeros(()), steps.origin, memory)
    width = 1 + accuracy.scales.size + sum(part.size for part in contacts)
    records = jnp.zeros((max(_RECORD_NUMBERS // width, 32), width))

    def unfinished(carry: _Carry) -> Array:
        return (carry.attempts < len(records)) & (over_lanes(steps.going(carry).astype(int)) > 0)

    cursor = cursor._replace(fresh=jnp.array(True))  # the last step's force is not handed on
    applied = None if setup.policy is None else setup.controls
    first = _Carry(jnp.zeros((), int), cursor, memory, records, applied)
    count, cursor, memory, records, controls = lax.while_loop(unfinished, steps.attempt, first)
    ends = system.terminal(steps.origin), system.terminal(cursor.y)
    return cursor, memory.code, system.cost(cursor.y), ends, count, records, controls


def equal_steps(structure: Structure, substeps: int) -> Accuracy:
    """The accuracy that gives a fixed number of steps in each interval."""
    size = structure.width + structure.lengths["path_inequalities"]
    return Accuracy(np.inf, 1 / substeps, np.ones(size))


def step_budget(structure: Structure) -> int:
    """The most steps that one path may take. All of them are stored."""
    contacts = structure.r if structure.crowd is None else 2 * structure.rows
    numbers = 1 + structure.width + structure.lengths["path_inequalities"] + contacts
    return min(MAX_STEPS, _STORED_NUMBERS // numbers)


def march_program(model: Model, integrator: Integrator, setup: Setup) -> Program:
    """The compiled loop behind `march`."""
    structure = model.structure
    key = (
        "march",
        integrator.key,
        not integrator.substeps,
        len(setup.controls),
        setup.policy is None,
    )
    if key in structure.programs:
        return structure.programs[key]
    cursor = _Cursor(0.0, 0.0, np.zeros(structure.width))
    example = model.data, setup, equal_steps(structure, 1), cursor
    return program(structure, key, functools.partial(_march, integrator), example)


class _Watch:
    """Sees early that a simulation will not get through."""

    def __init__(self, model: Model, setup: Setup) -> None:
        self.model, self.setup, self.steps, self.failures = model, setup, 0, 0
        self.suspicious = _SUSPICIOUS if setup.penalty.softness.any() else np.inf

    def status(self, cursor: _Cursor, records: np.ndarray) -> Status:
        """SUCCESS if it may go on after these further records."""
        structure, setup = self.model.structure, self.setup
        self.steps += int((records[:, 0] > 0).sum())
        self.failures += int((records[:, 0] == _FAILED).sum())
        # A penalty in an empty set only rattles, on ever shorter steps.
        if self.steps > self.suspicious:
            self.suspicious, x = 4 * self.steps, cursor.y[: structure.n]
            t = cursor.position / len(setup.controls) * setup.horizon
            if emptiness(self.model, t, t, x, float(np.abs(x).max()) or 1.0):
                return Status.EMPTY_SET
        # So does a state at the corner of a constraint that is not smooth.
        if self.failures > max(_MANY_FAILURES, _FAILING_SHARE * self.steps):
            return Status.NEWTON_FAILED
        return Status.BUDGET_EXHAUSTED if self.steps > step_budget(structure) else Status.SUCCESS


def march(model: Model, integrator: Integrator, setup: Setup, accuracy: Accuracy) -> Task[Path]:
    """Simulate to the horizon, or as far as possible. Neighbour lists grow as needed."""
    structure, loop = model.structure, march_program(model, integrator, setup)
    y0 = np.concatenate([setup.start, np.zeros(structure.width - structure.n)])
    cursor, blocks, watch = _Cursor(0.0, float(accuracy.longest), y0), [], _Watch(model, setup)
    status = Status.SUCCESS
    while status is Status.SUCCESS and cursor.position < len(setup.controls):
        cursor, code, cost, (initial, terminal), count, records, applied = yield from loop.call(
            (model.data, setup, accuracy, cursor)
        )
        setup = setup if applied is None else setup._replace(controls=applied.copy())
        records, status = records[:count], Status.from_code(code)
        blocks.append(records[records[:, 0] > 0])
        if status is Status.SUCCESS and cursor.position < len(setup.controls):
            status = watch.status(cursor, records)
    if status is Status.CONTACT_OVERFLOW and structure.capacity < structure.pairs:
        model.grow()
        return (yield from march(model, integrator, setup, accuracy))

    # The start has no step of its own, so it takes the contacts of the first one.
    table = np.concatenate([blocks[0][:1] if len(blocks[0]) else records[:1], *blocks])
    table[0, 0], table[0, 1 : 1 + y0.size] = 0.0, y0
    first = 1 + accuracy.scales.size
    listed = structure.crowd is not None and isinstance(integrator, Implicit)
    last = first + (structure.rows if listed else structure.r)
    peaks = table[1:, 1 + y0.size : first]
    if status is Status.SUCCESS and not math.isfinite(cost + terminal.sum() + peaks.sum()):
        status = Status.NOT_FINITE
    return Path(
        controls=setup.controls,
        positions=table[:, 0],
        ys=table[:, 1 : 1 + y0.size],
        multipliers=table[:, first:last],
        numbers=table[:, last:].astype(int),
        peaks=peaks,
        cost=float(cost),
        terminal=terminal.copy(),
        initial=initial.copy(),
        status=status,
        attempted=float(cursor.position + cursor.step),
        crossed=float(cursor.crossed),
    )
