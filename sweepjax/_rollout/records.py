"""What the event-driven loops are told, and what they write down."""

import enum
from types import ModuleType
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._compile.lanes import read
from .._core.arguments import AnyArray, library
from .._dynamics.modes import Catalogue, Modes
from .._dynamics.process import Augmented, Control, Time
from .._integration.decision import Clock
from .._integration.dense import SHARES, Dense
from .._integration.paths import Setup
from .._model.structure import Structure, System

NO_GUARD, TIME_SWITCH = -1, -2  # what ended a piece, if no guard did


def switch_width(t: Time, horizon: Time) -> Time:
    """Switches in time that are a few times this near each other count as one."""
    return 1e-13 * (t + 1e-3 * horizon)


class StepControl(NamedTuple):
    """How the lengths of the steps are chosen. Lengths are shares of the horizon."""

    tolerance: Float[AnyArray, ""]  # on the local error, relative to the scales
    # Those of y, which its own travel may raise, and then those of the path inequalities.
    scales: Float[AnyArray, " width+paths"]
    longest: Float[AnyArray, ""]
    shortest: Float[AnyArray, ""] = 0.0  # that the error may ask for. Events may ask for less
    substeps: Int[AnyArray, ""] = 1  # equal parts of each control interval, at which steps end


class Schedule(NamedTuple):
    """The *breakpoints*, at which steps must end, and the control from each on."""

    system: System
    setup: Setup
    intervals: Int[AnyArray, ""]
    substeps: Int[AnyArray, ""]
    pause: Int[AnyArray, ""] | None = None  # a breakpoint before the horizon, at which a loop ends
    open_loop: Bool[AnyArray, ""] = False  # the setup's policy only holds a place

    @property
    def last(self) -> Int[AnyArray, ""]:
        """The breakpoint at which a loop ends."""
        return self.count if self.pause is None else jnp.minimum(self.pause, self.count)

    @property
    def count(self) -> Int[AnyArray, ""]:
        """The number of the last breakpoint, which is the horizon."""
        return self.intervals * self.substeps

    def interval(self, breakpoint: Int[Array, ""]) -> Int[Array, ""]:
        """The control interval that goes on from a breakpoint, or the last."""
        return jnp.minimum(breakpoint // self.substeps, self.intervals - 1)

    def time(self, breakpoint: Int[Array, ""]) -> Time:
        """The time of a breakpoint."""
        clock = Clock(self.setup.horizon, self.intervals, self.setup.shares)
        time = clock.during(self.interval(breakpoint)).time_at(breakpoint / self.substeps)
        return jnp.where(breakpoint >= self.count, self.setup.horizon, time)

    def control(self, breakpoint: Int[Array, ""], y: Augmented, before: Control) -> Control:
        """The control from a breakpoint on. A policy is sampled only where an interval starts."""
        interval, setup = self.interval(breakpoint), self.setup
        if setup.policy is None:
            return read(setup.controls, interval)
        sampled = setup.policy.control(self.system.control_set, interval, y[: setup.start.size])
        sampled = jnp.where(self.open_loop, read(setup.controls, interval), sampled)
        return jnp.where(breakpoint == interval * self.substeps, sampled, before)


class Kind(enum.IntEnum):
    """What a piece of a path is."""

    STEP = 0
    JUMP = 1  # a plastic impact, or the projection onto a set that has jumped
    BOUNCE = 2  # an impact with its expansion


class Piece(NamedTuple):
    """A step or a jump that was taken. A *tape* has a row for each in every field."""

    kind: Int[AnyArray, ""]
    breakpoint: Int[AnyArray, ""]  # the last one before it
    start: Time
    length: Time
    time: Time  # at its end. That is a little later than start + length across a switch in time
    guard: Int[AnyArray, ""]  # that ended it, or `NO_GUARD` or `TIME_SWITCH`
    y: Augmented  # at its end
    u: Control
    modes: Modes
    phases: Float[AnyArray, "2 elements"]  # see `Impact`. It is empty without impacts
    inner: Float[AnyArray, "3 n"]  # the states at the samples between its ends
    reactions: Float[AnyArray, "5 reactions"]  # at all its samples
    impulses: Float[AnyArray, " constraints"]  # empty without impacts
    peaks: Float[AnyArray, " paths"]  # of the path inequalities along a step, and −∞ for a jump
    peak_shares: Float[AnyArray, " paths"]  # of the step, at which they lie

    @classmethod
    def zeros(
        cls, structure: Structure, rows: tuple[int, ...] = (), xp: ModuleType = jnp
    ) -> "Piece":
        """A piece, or a tape with so many rows, that holds nothing."""
        catalogue, impacts = Catalogue.of(structure), structure.has_impacts

        def real(*shape: int) -> Array:
            return xp.zeros((*rows, *shape))

        whole = xp.zeros(rows, np.int64)
        return cls(
            kind=whole,
            breakpoint=whole,
            start=real(),
            length=real(),
            time=real(),
            guard=whole + NO_GUARD,
            y=real(structure.width),
            u=real(structure.m),
            modes=real(catalogue.elements),
            phases=real(2, catalogue.elements * impacts),
            inner=real(len(SHARES) - 2, structure.n),
            reactions=real(len(SHARES), catalogue.reactions),
            impulses=real(catalogue.constraints * impacts),
            peaks=real(structure.lengths["path_inequalities"]) - np.inf,
            peak_shares=real(structure.lengths["path_inequalities"]),
        )

    def dense(self, x0: Float[AnyArray, " n"], constraints: int) -> Dense:
        """The dense output of a tape, in NumPy or in JAX, that starts from x0."""
        xp, ends = library(self.y, x0), self.y[:, : self.inner.shape[-1]]
        starts = xp.concatenate([x0[None], ends[:-1]])
        return Dense(
            ts=xp.append(0.0, self.time),
            states=xp.concatenate([starts[:, None], self.inner, ends[:, None]], axis=1),
            multipliers=self.reactions[..., :constraints],
            friction=self.reactions[..., constraints:],
            impulses=self.impulses,
        )
