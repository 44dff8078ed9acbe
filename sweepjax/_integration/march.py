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
from .._compile.program import Program, program
from .._core.arguments import MAX_STEPS
from .._core.status import Status
from .._model.layout import ListedLayout
from .._model.structure import Model, Structure, System
from ..sets._base import parts_of
from .decision import Clock, Decision, capacity, padded
from .events import Timeline
from .feedback import Law, Policy
from .geometry import emptiness, entry
from .integrators import Implicit, Integrator
from .laws import stepper_for
from .paths import SHORTEST, Nodes, Path, Setup
from .schemes import Memory
from .stepper import Stepper
from .stiffness import LIMITING, POINTS, UNSTABLE, decay_rates

_RECORD_NUMBERS, _WIDE_RECORDS = 2**13, 2**17  # what one call of the loop records, at most
_STORED_NUMBERS = 2**27
_REJECTED, _FAILED = -1.0, -2.0  # stand for the position in the record of a step that was not taken
# Steps after which f is tested for stiffness: so many, and so many over the root of the tolerance.
_MANY_STEPS, _USUAL_STEPS = 1500, 15.0
_CAPACITY = 64, 4  # see `capacity`
_SUSPICIOUS = 2**15  # steps under a penalty, after which the set is checked for emptiness
_MANY_FAILURES, _FAILING_SHARE = 2000, 0.02  # stage solves, and as a share of the steps
_SAFETY, _FACTORS = (
    0.85,
    (0.2, 4.0),
)  # on the step that the error asks for; its least and most change


class Accuracy(NamedTuple):
    """How finely it is simulated."""

    tolerance: Any  # infinite for equal steps
    longest: Any  # the longest step, in control intervals
    scales: Any  # of y, then of the path inequalities; a component's own travel may raise them
    chords: Any = True  # straight lines between the nodes must be as accurate as the nodes

    def halved(self) -> "Accuracy":
        """The accuracy whose steps are half as long."""
        return self._replace(tolerance=self.tolerance / 4, longest=self.longest / 2)


class Cursor(NamedTuple):
    """Where the path has got to."""

    position: Any
    step: Any
    y: Any
    fresh: Any = True  # the force may jump here
    crossed: Any = np.inf  # where a fixed step first went through an obstacle
    presence: Any = None  # see `Stepper.presence`. It is set only between calls of the loop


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
    clock: Clock
    target: Array  # the position of its end
    length: Array
    shortest: Array
    longest: Array
    cut: Any = False  # a switch made it shorter
    crossing: Any = False  # it crosses one


class Carry(NamedTuple):
    """What one attempt hands to the next."""

    attempts: Array
    cursor: Cursor
    memory: Memory
    records: Array
    controls: Array | None  # those that a policy has applied


class March:
    """The steps of one call of the compiled loop."""

    def __init__(self, stepper: Stepper, setup: Setup, intervals: Any, accuracy: Accuracy) -> None:
        self.stepper, self.system = stepper, stepper.system
        self.setup, self.accuracy, self.adapts = setup, accuracy, accuracy.tolerance < jnp.inf
        self.fixed = bool(stepper.integrator.substeps)  # it never adapts
        self.intervals, self.origin = intervals, stepper.system.lift(setup.start)
        self.clock = Clock(setup.horizon, intervals, setup.shares)
        # The paper's penalty has no jump at a switch, but a layer that the steps must resolve.
        self.rigid = ~setup.penalty.softness.any() | (setup.penalty.barrier > 0)

    def first(self) -> Carry:
        """The carry at time 0, for a loop that keeps only the record of the last attempt."""
        zero, memory, setup = jnp.zeros(()), self.stepper.init(self.origin), self.setup
        contacts = self.stepper.contacts(zero, self.origin, setup.controls[0], memory)
        cursor = Cursor(
            zero, zero + self.accuracy.longest, self.origin, jnp.array(True), zero + np.inf
        )
        records = jnp.zeros(
            (1, 1 + self.accuracy.scales.size + sum(part.size for part in contacts))
        )
        return Carry(jnp.zeros((), int), cursor, memory, records, setup.policy and setup.controls)

    def going(self, carry: Carry) -> Array:
        """Whether it has neither arrived nor failed."""
        return (carry.cursor.position < self.intervals) & (carry.memory.code == 0)

    def _plan(self, cursor: Cursor) -> _Plan:
        """Equal steps to the end of the interval, but none across a switch."""
        position = cursor.position
        interval = jnp.minimum(jnp.floor(position), self.intervals - 1)
        clock, longest = self.clock.during(interval.astype(int)), self.accuracy.longest
        if clock.shares is not None and not self.fixed:
            longest = jnp.where(self.adapts, longest / jnp.maximum(clock.pace, 1.0), longest)
        step = cursor.step if clock.shares is None else jnp.minimum(cursor.step, longest)
        pieces = jnp.ceil((interval + 1 - position) / step * (1 - 1e-9) - 1e-4)
        length = (interval + 1 - position) / jnp.maximum(pieces, 1.0)
        target = jnp.where(pieces > 1, position + length, interval + 1)
        shortest = SHORTEST * (position + 1e-3 * self.intervals) / jnp.minimum(clock.pace, 1.0)
        plan = _Plan(interval, clock, target, length, shortest, longest)
        if self.fixed or not self.stepper.structure.switching:
            return plan
        width = jnp.where(self.adapts, shortest / 4, jnp.inf)
        end, crossing = Timeline(self.system, clock.time_at).until_switch(position, target, width)
        cut = (end < target) | (crossing & self.adapts)
        length = jnp.where(cut, end - position, length)
        return plan._replace(target=end, length=length, cut=cut, crossing=crossing & self.adapts)

    def _control(self, carry: Carry, interval: Array) -> tuple[Array, Array, Array | None]:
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
        step = jnp.clip(plan.length * factor, plan.shortest / 2, plan.longest)
        # The shortest steps are of first order, so their own error would never let them grow.
        least = jnp.where(plan.cut, before, 8 * plan.shortest)
        return jnp.where(accept, jnp.maximum(step, least), step)

    def attempt(self, carry: Carry) -> Carry:
        """Try one step, and record it if it is accepted."""
        stepper, cursor, n = self.stepper, carry.cursor, self.setup.start.size
        plan, live = self._plan(cursor), self.going(carry)
        y, u, controls = self._control(carry, plan.interval)
        ts = plan.clock.time_at(cursor.position), plan.clock.time_at(plan.target)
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
        bend, reach = stepper.errors(bend, reach, new, self.accuracy)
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
        row = jnp.concatenate([place[None], y1, peaks, *stepper.contacts(ts[1], y1, u, new)])
        moved = Cursor(plan.target, step, y1, plan.crossing & self.rigid, crossed)
        return Carry(
            carry.attempts + 1,
            choose(accept, moved, cursor._replace(step=step, y=y)),
            choose(live & ~retry, new, carry.memory),
            write(carry.records, carry.attempts, row),
            controls,
        )


def _march(integrator: Integrator, structure: Structure, inputs: tuple) -> tuple:
    data, setup, intervals, accuracy, cursor = inputs
    system, final = System(structure, data), bool(integrator.substeps)
    stepper = stepper_for(system, integrator, setup.penalty, final=final, cut=False)
    steps = March(stepper, setup, intervals, accuracy)
    memory = stepper.init(steps.origin)
    contacts = stepper.contacts(jnp.zeros(()), steps.origin, setup.controls[0], memory)
    width = 1 + accuracy.scales.size + sum(part.size for part in contacts)
    records = jnp.zeros(
        (max(_RECORD_NUMBERS // width, min(_WIDE_RECORDS // width, 128), 32), width)
    )

    def unfinished(carry: Carry) -> Array:
        return (carry.attempts < len(records)) & (over_lanes(steps.going(carry).astype(int)) > 0)

    carried = cursor.presence is not None
    memory = stepper.resumed(memory, cursor.presence) if carried else memory
    # The last step's force is not handed on.
    cursor = cursor._replace(fresh=jnp.array(True), presence=None)
    applied = None if setup.policy is None else setup.controls
    first = Carry(jnp.zeros((), int), cursor, memory, records, applied)
    count, cursor, memory, records, controls = lax.while_loop(unfinished, steps.attempt, first)
    cursor = cursor._replace(presence=stepper.presence(memory) if carried else None)
    ends = system.terminal(setup.start, steps.origin), system.terminal(setup.start, cursor.y)
    return cursor, memory.code, system.cost(setup.start, cursor.y), ends, count, records, controls


def equal_steps(structure: Structure, substeps: int) -> Accuracy:
    """The accuracy that gives a fixed number of steps in each interval."""
    size = structure.width + structure.lengths["path_inequalities"]
    return Accuracy(np.inf, 1 / substeps, np.ones(size))


def _forces(structure: Structure) -> int:
    """How many of them an implicit step records."""
    elements = structure.elements
    return structure.rows * (3 if elements.positions else 1) + elements.count * elements.dimension


def step_budget(structure: Structure) -> int:
    """The most steps that one path may take. All of them are stored."""
    contacts = _forces(structure) * (1 if structure.layout.complete else 2)
    numbers = 1 + structure.width + structure.lengths["path_inequalities"] + contacts
    return min(MAX_STEPS, _STORED_NUMBERS // numbers)


def padded_setup(setup: Setup) -> Setup:
    """The setup as the compiled loop takes it. The free values are in the model's numbers."""
    more, policy = capacity(len(setup.controls), *_CAPACITY) - len(setup.controls), setup.policy
    if isinstance(policy, Law):
        policy = Law(policy.function, padded(policy.times, more))
    elif policy is not None:
        policy = Policy(*(padded(array, more) for array in policy[:3]), 0.0)  # type: ignore[call-arg]
    controls, shares = padded(setup.controls, more), padded(setup.shares, more)
    return Setup(*setup[:2], controls, setup.horizon, shares, None, policy, setup.pinned)  # type: ignore[call-arg]


def _first_cursor(model: Model, integrator: Integrator, step: float, y: np.ndarray) -> Cursor:
    layout = model.structure.layout
    if not (isinstance(layout, ListedLayout) and isinstance(integrator, Implicit)):
        return Cursor(0.0, step, y)
    discs: Any = parts_of(model.problem.constraints)[layout.crowd]
    return Cursor(0.0, step, y, presence=np.ones(discs.count, bool))


def march_program(model: Model, integrator: Integrator, setup: Setup) -> Program:
    """The compiled loop behind `march`."""
    structure, rows = model.structure, capacity(len(setup.controls), *_CAPACITY)
    kinds = not integrator.substeps, setup.policy is None, setup.shares is None
    key: tuple = "march", integrator.key, rows, *kinds
    graph = setup.policy.function.graph if isinstance(setup.policy, Law) else None
    key = (*key, graph) if graph else key
    if key in structure.programs:
        return structure.programs[key]
    cursor = _first_cursor(model, integrator, 0.0, np.zeros(structure.width))
    example = model.data, padded_setup(setup), 1.0, equal_steps(structure, 1), cursor
    function = functools.partial(_march, integrator)
    return program(structure, key, function, example, portable=not graph or graph.portable)


class _Watch:
    """Sees early that a simulation will not get through, or that f is stiff."""

    def __init__(
        self, model: Model, integrator: Integrator, setup: Setup, accuracy: Accuracy
    ) -> None:
        self.model, self.setup, self.steps, self.failures = model, setup, 0, 0
        self.suspicious = _SUSPICIOUS if setup.penalty.softness.any() else math.inf
        self.fixed, structure = bool(integrator.substeps), model.structure
        self.many = math.inf
        if isinstance(integrator, Implicit) and structure.may_stiffen and not structure.stiff:
            usual = 3 * len(setup.controls) / accuracy.longest + _USUAL_STEPS / math.sqrt(
                accuracy.tolerance
            )
            self.many = 0 if self.fixed else _MANY_STEPS + usual

    def finds_stiff(self, taken: np.ndarray) -> bool:
        """Count these further steps. True if stability kept them short or overturned one."""
        self.steps += len(taken)
        if self.steps <= self.many or len(taken) < 2:
            return False
        self.many, setup = 2 * self.steps, self.setup
        ts = setup.decision.time_at(taken[:, 0])
        edges = np.linspace(0, len(ts) - 1, POINTS + 1)
        lengths = np.diff(np.interp(edges, np.arange(len(ts)), ts)) / edges[1]
        nodes = edges[:-1].astype(int)
        controls = setup.controls[np.ceil(taken[nodes, 0]).astype(int) - 1]
        states = taken[nodes, 1 : 1 + self.model.structure.n]
        products = lengths * decay_rates(self.model, ts[nodes], states, controls)
        return bool(products.max() > UNSTABLE if self.fixed else np.median(products) > LIMITING)

    def status(self, cursor: Cursor, records: np.ndarray) -> Status:
        """SUCCESS if it may go on after these further records."""
        structure = self.model.structure
        self.failures += int((records[:, 0] == _FAILED).sum())
        # A penalty in an empty set only rattles, on ever shorter steps.
        if self.steps > self.suspicious:
            self.suspicious, x = 4 * self.steps, cursor.y[: structure.n]
            t = self.setup.decision.time_at(cursor.position)
            if emptiness(self.model, t, t, x, float(np.abs(x).max()) or 1.0):
                return Status.EMPTY_SET
        # So does a state at the corner of a constraint that is not smooth.
        if self.failures > max(_MANY_FAILURES, _FAILING_SHARE * self.steps):
            return Status.NEWTON_FAILED
        return Status.BUDGET_EXHAUSTED if self.steps > step_budget(structure) else Status.SUCCESS


def march(model: Model, integrator: Integrator, setup: Setup, accuracy: Accuracy) -> Path:
    """Simulate to the horizon, or as far as possible. The model grows or stiffens as needed."""
    structure, own, intervals = model.structure, model.at(setup.values), len(setup.controls)
    if structure.floating or 0 in structure.free:
        setup = setup._replace(start=entry(own, setup.penalty))
    loop, given = march_program(model, integrator, setup), padded_setup(setup)
    y0 = np.concatenate([setup.start, np.zeros(structure.width - structure.n)])
    cursor, head = (
        _first_cursor(model, integrator, float(accuracy.longest), y0),
        1 + accuracy.scales.size,
    )
    blocks: list[Nodes] = []
    cuts = head, head + (_forces(structure) if isinstance(integrator, Implicit) else structure.r)
    status, watch = Status.SUCCESS, _Watch(own, integrator, setup, accuracy)
    while status is Status.SUCCESS and cursor.position < intervals:
        inputs = own.data, given, intervals, accuracy, cursor
        cursor, code, cost, ends, count, records, applied = loop(
            inputs, 256 * (structure.n + structure.rows)
        )
        given = given if applied is None else given._replace(controls=applied.copy())
        records, status = records[:count], Status.from_code(code)
        taken = records[records[:, 0] > 0]
        if not blocks:  # the start has no step of its own, so it has the first one's contacts
            blocks.append(Nodes.of(taken[:1] if len(taken) else records[:1], cuts, structure.r))
        blocks.append(Nodes.of(taken, cuts, structure.r))
        if watch.finds_stiff(taken):
            model.stiffen()
            return march(model, integrator, setup, accuracy)
        if status is Status.SUCCESS and cursor.position < intervals:
            status = watch.status(cursor, records)
    if status is Status.CONTACT_OVERFLOW and model.grow():
        return march(model, integrator, setup, accuracy)
    nodes = Nodes.joined(blocks, structure.r)
    nodes.table[0, 0], nodes.table[0, 1 : 1 + y0.size] = 0.0, y0
    decision = setup.decision._replace(controls=given.controls[:intervals])
    path = _path(decision, nodes, cursor, status, (float(cost), *ends))
    return _with_reactions(structure, path) if structure.elements.mechanical else path


def _with_reactions(structure: Structure, path: Path) -> Path:
    multipliers, rest = np.split(path.multipliers, [structure.r], axis=1)
    impulses = rest[:, structure.elements.count * structure.elements.dimension :][:, : structure.r]
    return dataclasses.replace(path, multipliers=multipliers, reactions=rest, impacts=impulses != 0)


def _path(decision: Decision, nodes: Nodes, cursor: Cursor, status: Status, ends: tuple) -> Path:
    (cost, initial, terminal), table, cut = ends, nodes.table, 1 + cursor.y.size
    peaks = table[1:, cut:]
    if status is Status.SUCCESS and not math.isfinite(cost + terminal.sum() + peaks.sum()):
        status = Status.NOT_FINITE
    return Path(
        controls=decision.controls,
        positions=table[:, 0],
        ts=decision.time_at(table[:, 0]),
        ys=table[:, 1:cut],
        multipliers=nodes.multipliers,
        numbers=nodes.numbers,
        peaks=peaks,
        cost=cost,
        terminal=terminal.copy(),
        initial=initial.copy(),
        status=status,
        attempted=float(decision.time_at(cursor.position + cursor.step)),
        crossed=float(decision.time_at(cursor.crossed)) if cursor.crossed < math.inf else math.inf,
    )
