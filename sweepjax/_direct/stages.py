"""What both transcriptions share: a problem as a chain of stages, each with unknowns of its own.

A *stage* is a step or a jump. Its unknowns z are the state at its start, the control, the logarithm
of a free horizon, the free values, and a few more that belong to the transcription. Its *outputs*
are its cost, the z that it hands to the next stage, and the rows of its constraints.
"""

import functools
import operator
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._compile.lanes import read, write
from .._compile.program import Program, program
from .._core.arguments import AnyArray
from .._integration.decision import Decision
from .._model.structure import Model, Structure, System, once_per_structure

Unknowns = Float[np.ndarray, "K size"]  # the z of each of K stages

# The stages of one call, so that any number of them shares the compiled code. It is the larger
# number if a stage's Jacobian has at most so many entries.
_CHUNKS, _SMALL_JACOBIAN = (32, 128), 500
_FAR = 1e50  # stands for a row that is infinite


class Columns(NamedTuple):
    """Where the parts of z lie."""

    x: slice
    u: slice
    clock: slice  # ln T, if the horizon is free
    values: slice
    own: slice

    @classmethod
    def of(cls, structure: Structure, own: int) -> "Columns":
        """The columns of a transcription with so many unknowns of its own."""
        timed = int(structure.blank.free_time)
        ends = np.cumsum([0, structure.n, structure.m, timed, structure.k, own]).tolist()
        return cls(*map(slice, ends, ends[1:]))

    @property
    def size(self) -> int:
        """The length of z."""
        return self.own.stop

    @property
    def chosen(self) -> slice:
        """The horizon and the free values, which are the same in every stage."""
        return slice(self.clock.start, self.values.stop)


class Point(NamedTuple):
    """The unknowns of a stage, inside compiled code."""

    system: System  # with the free values
    horizon: Float[Array, ""]
    x: Float[Array, " n"]
    u: Float[Array, " m"]
    own: Float[Array, " own"]


class Result(NamedTuple):
    """What a transcription makes of a stage."""

    y: Float[Array, " width"]  # the state at its end, and its running cost
    own: Float[Array, " own"]  # what it hands on of its own unknowns
    rows: dict[str, Array]


class Scheme(NamedTuple):
    """A transcription. `stage(point, description)` is its `Result` for one stage."""

    name: str
    own: int  # the number of its own unknowns
    rows: dict[str, int]  # the number of each kind
    stage: Callable[[Point, Any], Result]
    has_hessians: bool  # they are compiled. Otherwise the caller takes differences of Jacobians


class _Chunk(NamedTuple):
    """The stages of one call, padded to the length that is compiled."""

    numbers: Int[np.ndarray, " chunk"]
    filled: int  # the places before the padding
    descriptions: Any


class _Inputs(NamedTuple):
    data: Float[AnyArray, " numbers"]
    x0: Float[AnyArray, " n"]
    end: Float[AnyArray, " n"]  # the start of the last stage
    z: Float[AnyArray, "chunk size"]
    last: Bool[AnyArray, " chunk"]
    filled: Int[AnyArray, ""]  # the places of the chunk before its padding
    descriptions: Any
    seeds: Float[AnyArray, "chunk outputs"] | None


@once_per_structure
def _shared_rows(structure: Structure) -> dict[str, int]:
    def bounds(data: Array) -> Array:
        return System(structure, data).control_set.inequalities(jnp.zeros((1, structure.m))).values

    data = jax.ShapeDtypeStruct((sum(leaf.size for leaf in structure.leaves),), float)
    chosen = structure.blank.free_time + structure.k
    sizes = {"start": structure.n, "ends": structure.ends, "fixed controls": structure.m}
    return sizes | {"controls": jax.eval_shape(bounds, data).size, "chosen": 2 * chosen}


def _outputs(
    structure: Structure, scheme: Scheme, inputs: _Inputs, z: Array, last: Array, description: Any
) -> Float[Array, " outputs"]:
    columns, system = Columns.of(structure, scheme.own), System(structure, inputs.data)
    x, u, clock, values, own = (z[part] for part in columns)
    system = system.at(values if structure.k else None)
    horizon = jnp.exp(clock[0]) if clock.size else system.problem.horizon
    result = scheme.stage(Point(system, horizon, x, u, own), description)
    x0 = system.problem.x0
    if 0 not in structure.free:  # the path's own start, which may differ by rounding
        x0 += jax.lax.stop_gradient(inputs.x0 - x0)
    # The functions of the end need not be defined at any other state.
    end = system.lift(jnp.where(last, result.y[: structure.n], inputs.end))
    cost = result.y[structure.n :].sum() + jnp.where(last, system.cost(x0, end), 0.0)
    bounds, offset = system.control_set.inequalities(u[None]), u - system.control_set.middle
    rows = result.rows | {
        "start": x - x0,
        "ends": system.terminal(x0, end),
        "fixed controls": offset - (bounds.tangent * offset).sum(1),
        "controls": bounds.values,
        "chosen": jnp.append(-z[columns.chosen], z[columns.chosen]),
    }
    parts = [cost, result.y[: structure.n], z[columns.u.start : columns.own.start], result.own]
    parts += [rows[name] for name in _shared_rows(structure) | scheme.rows]
    return jnp.concatenate([jnp.ravel(part) for part in parts])


def _of_chunk(scheme: Scheme, wanted: str, structure: Structure, inputs: _Inputs) -> Any:
    """The "outputs" of each stage, their "jacobians", those with "hessians", or the "slopes"."""
    outputs = functools.partial(_outputs, structure, scheme)

    def of_stage(row: tuple[Array, Array, Any, Array]) -> Any:
        z, last, description, seed = row

        def at(z: Array, data: Array = inputs.data) -> Array:
            return outputs(inputs._replace(data=data), z, last, description)

        def pulled(z: Array) -> tuple[Array, Array]:
            values, pull = jax.vjp(at, z)
            return values, pull(seed)[0]

        if wanted == "slopes":
            return jax.vjp(functools.partial(at, z), inputs.data)[1](seed)[0]
        functions = {"outputs": at, "jacobians": jax.jacfwd(at), "hessians": jax.jacfwd(pulled)}
        return functions[wanted](z)

    def add_stage(number: Array, found: Any) -> Any:
        return write(found, number, of_stage(read(rows, number)))

    rows, of_stage = (inputs.z, inputs.last, inputs.descriptions, inputs.seeds), jax.jit(of_stage)
    shapes = jax.eval_shape(of_stage, read(rows, 0))
    blank = jax.tree.map(lambda part: jnp.zeros((len(inputs.z), *part.shape)), shapes)
    return jax.lax.fori_loop(0, inputs.filled, add_stage, blank)


class Stages:
    """A chain of stages with these descriptions, which is evaluated from Python.

    *Seeds* are weights on the outputs. The sum of the weighted outputs is the Lagrangian.
    """

    def __init__(self, model: Model, scheme: Scheme, x0: np.ndarray, descriptions: Any) -> None:
        self.model, self.scheme, self.x0, self.descriptions = model, scheme, x0, descriptions
        self.columns = Columns.of(model.structure, scheme.own)
        self.count = len(jax.tree.leaves(descriptions)[0])
        sizes = {"links": self.columns.size} | _shared_rows(model.structure) | scheme.rows
        ends = np.cumsum([0, *sizes.values()]).tolist()
        # The places of each kind among the outputs that follow the cost.
        self.rows = dict(zip(sizes, map(slice, ends, ends[1:]), strict=True))
        self.width = ends[-1]
        self._chunk = _CHUNKS[self.width * self.columns.size <= _SMALL_JACOBIAN]
        self._every_chunk = self._chunks(np.arange(self.count))

    def _chunks(self, numbers: np.ndarray) -> list[_Chunk]:
        """The calls for the stages with these numbers."""
        padded = np.pad(numbers, (0, -len(numbers) % self._chunk)).reshape(-1, self._chunk)
        return [
            _Chunk(
                numbers=own,
                filled=min(len(numbers) - k * self._chunk, self._chunk),
                descriptions=jax.tree.map(operator.itemgetter(own), self.descriptions),
            )
            for k, own in enumerate(padded)
        ]

    def _call(
        self, wanted: str, z: np.ndarray, seeds: np.ndarray | None, chunk: _Chunk
    ) -> tuple[Program, _Inputs]:
        numbers = chunk.numbers
        inputs = _Inputs(
            data=self.model.data,
            x0=self.x0,
            end=z[-1, self.columns.x],
            z=z[numbers],
            last=numbers == self.count - 1,
            filled=chunk.filled,
            descriptions=chunk.descriptions,
            seeds=None if seeds is None else seeds[numbers],
        )
        function = functools.partial(_of_chunk, self.scheme, wanted)
        return program(self.model.structure, (self.scheme.name, wanted), function, inputs), inputs

    def _found(
        self,
        wanted: str,
        z: np.ndarray,
        seeds: np.ndarray | None = None,
        numbers: np.ndarray | None = None,
    ) -> Any:
        chunks = self._every_chunk if numbers is None else self._chunks(numbers)
        calls = (self._call(wanted, z, seeds, chunk) for chunk in chunks)
        found = [compiled(inputs) for compiled, inputs in calls]
        count = self.count if numbers is None else len(numbers)
        whole = found[0]
        if len(found) > 1:
            whole = jax.tree.map(lambda *parts: np.concatenate(parts), *found)
        return jax.tree.map(lambda part: part[:count], whole)

    def expect(self) -> None:
        """Begin to compile what an optimizer will call."""
        z, chunk = np.zeros((self.count, self.columns.size)), self._every_chunk[0]
        if self.scheme.has_hessians:
            self._call("hessians", z, np.zeros((self.count, 1 + self.width)), chunk)[0].expect()
        else:
            self._call("jacobians", z, None, chunk)[0].expect()
        self._call("outputs", z, None, chunk)[0].expect()

    def outputs(self, z: Unknowns) -> Float[np.ndarray, "K outputs"]:
        """The outputs of every stage."""
        return np.clip(self._found("outputs", z), -_FAR, _FAR)

    def jacobians(
        self, z: Unknowns, numbers: Int[np.ndarray, " k"] | None = None
    ) -> Float[np.ndarray, "K outputs size"]:
        """The Jacobians of the outputs, for every stage or for the stages with these numbers."""
        if self.scheme.has_hessians:
            return self._found("hessians", z, np.zeros((self.count, 1 + self.width)), numbers)[0]
        return self._found("jacobians", z, None, numbers)

    def hessians(
        self, z: Unknowns, seeds: Float[np.ndarray, "K outputs"]
    ) -> tuple[Float[np.ndarray, "K outputs size"], Float[np.ndarray, "K size size"]]:
        """The Jacobians, and each stage's part of the Lagrangian's Hessian."""
        return self._found("hessians", z, seeds)

    def slopes(
        self, z: Unknowns, seeds: Float[np.ndarray, "K outputs"]
    ) -> Float[np.ndarray, " numbers"]:
        """The Lagrangian's gradient in the numbers of the problem."""
        return self._found("slopes", z, seeds).sum(0)

    def unknowns(
        self, decision: Decision, states: np.ndarray, intervals: Int[np.ndarray, " K"]
    ) -> Unknowns:
        """z for stages that start at these states in these control intervals."""
        columns, z = self.columns, np.zeros((self.count, self.columns.size))
        z[:, columns.x], z[:, columns.u] = states, decision.controls[intervals]
        z[:, columns.clock] = np.log(decision.horizon)
        z[:, columns.values] = () if decision.values is None else decision.values
        return z
