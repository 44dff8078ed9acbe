"""Where the adaptive loop stands between two attempts, and what the state there says."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._compile.lanes import like
from .._core.arguments import AnyArray
from .._core.status import Status
from .._dynamics.modes import Catalogue, ElementMask, Modes
from .._dynamics.process import Augmented, Control, Process, Readings, State, Time
from .._dynamics.tolerances import OF_TRAVEL, standing, tolerances_at
from .._model.structure import Structure
from .records import NO_GUARD, Piece, Schedule, StepControl

# The first time. At exactly 0, a function such as max(t, 0) would have the mean of two slopes.
_START = 1e-200
_OUTSIDE = 1e5  # tolerances, by which a state must be outside the set to have left it


class Cursor(NamedTuple):
    """Where the path has got to, and what the next attempt needs of the earlier ones."""

    t: Time
    breakpoint: Int[Array, ""]  # the last one that was reached
    y: Augmented
    u: Control
    modes: Modes
    travel: State  # see `Tolerances`
    errors: Augmented  # the sum of the local errors so far
    step: Time  # the length that the error asks for
    slack: Readings  # see `standing`
    pulls: Float[
        Array, " constraints"
    ]  # ψ'' of each contact without its own force, after the last step
    tried: ElementMask  # which elements have changed their modes at this time
    rounds: Int[Array, ""]  # of such changes
    switched: Bool[Array, ""]  # a switch in time was crossed at this time
    retry: Time  # the length of the next try if an event decides it, and else 0
    aimed: Int[Array, ""]  # the guard on which that try should end
    tries: Int[Array, ""]  # at that guard so far
    code: Int[Array, ""]
    done: Bool[Array, ""]

    @classmethod
    def zeros(cls, structure: Structure) -> "Cursor":
        """One in NumPy that has the right shapes, and no meaning."""
        catalogue, y, time = Catalogue.of(structure), np.zeros(structure.width), np.zeros(())
        elements, count = np.zeros(catalogue.elements), np.zeros((), np.int64)
        fields: dict[str, AnyArray] = {"y": y, "errors": y, "travel": y[: structure.n]}
        fields |= {"u": np.zeros(structure.m), "pulls": elements[: catalogue.constraints]}
        fields |= {"modes": elements, "tried": elements > 0}
        fields |= dict.fromkeys(("t", "step", "retry"), time) | {"aimed": count + NO_GUARD}
        fields |= dict.fromkeys(("breakpoint", "rounds", "tries", "code"), count)
        return cls(**fields, slack=Readings.zeros(catalogue), switched=count > 0, done=count > 0)  # type: ignore[arg-type]

    @classmethod
    def first(cls, process: Process, schedule: Schedule, control: StepControl) -> "Cursor":
        """The cursor at time 0."""
        y, blank = process.system.lift(schedule.setup.start), cls.zeros(process.structure)
        return blank.changed(
            t=_START,
            y=y,
            u=schedule.control(jnp.asarray(0), y, blank.u),
            modes=process.first_modes(),
            step=control.longest * schedule.setup.horizon,
        )

    @property
    def at_start(self) -> Bool[Array, ""]:
        """Whether no time has passed."""
        return self.t <= _START

    @property
    def final_code(self) -> Int[Array, ""]:
        """The status code of a path that is not taken any further."""
        return jnp.where(self.done | (self.code != 0), self.code, Status.BUDGET_EXHAUSTED.code)

    def changed(self, **changes: AnyArray | Readings) -> "Cursor":
        """A copy with these fields, converted to their types."""
        return like(self, self._replace(**changes))  # type: ignore[arg-type]


class Outcome(NamedTuple):
    """The result of an attempt."""

    cursor: Cursor
    piece: Piece
    taken: Bool[AnyArray, ""]  # whether the piece is a part of the path


class Situation:
    """The process at a cursor, from which one attempt is made."""

    def __init__(
        self, process: Process, schedule: Schedule, control: StepControl, cursor: Cursor
    ) -> None:
        self.process, self.catalogue = process, process.catalogue
        self.schedule, self.control, self.horizon = schedule, control, schedule.setup.horizon
        self.end = schedule.time(cursor.breakpoint + 1)  # the next breakpoint
        x, step = cursor.y[: process.n], jnp.clip(self.end - cursor.t, 0.0, cursor.step)
        self.tolerances = tolerances_at(
            process, cursor.t, x, cursor.u, cursor.modes, cursor.travel, step, self.horizon
        )
        modes, self.touching, self.moving, self.struck = standing(
            self.catalogue, bool(process.positions), self.tolerances, cursor.modes, cursor.slack
        )
        # The readings were made on other sides of some switch, so they must be made again.
        self.stale = (modes != cursor.modes)[self.catalogue.reactions :].any()
        self.cursor = cursor.changed(modes=modes, travel=self.tolerances.travel)

    def piece(self, **changes: AnyArray) -> Piece:
        """A piece from the cursor, which takes no time and changes nothing but these fields."""
        cursor, blank = self.cursor, Piece.zeros(self.process.structure)
        resting = blank._replace(
            breakpoint=cursor.breakpoint,
            start=cursor.t,
            time=jnp.maximum(cursor.t, self.schedule.time(cursor.breakpoint)),
            y=cursor.y,
            u=cursor.u,
            modes=cursor.modes,
            inner=blank.inner + cursor.y[: self.process.n],
        )
        return like(blank, resting._replace(**changes))  # type: ignore[arg-type]

    def after_round(self, code: AnyArray = 0, **changes: AnyArray | Readings) -> Cursor:
        """The cursor after one more round of changes at the same time. Endless rounds fail."""
        rounds = self.cursor.rounds + 1
        code = jnp.where(
            rounds > 40 + 10 * self.catalogue.elements, Status.NEWTON_FAILED.code, code
        )
        return self.cursor.changed(rounds=rounds, retry=0.0, aimed=NO_GUARD, code=code, **changes)

    def is_outside(self) -> Bool[Array, ""]:
        """Whether a constraint is broken by more than the projection after a step leaves."""
        catalogue, cursor, at = self.catalogue, self.cursor, self.tolerances
        allowed = (_OUTSIDE + 100 * self.control.tolerance**2 / OF_TRAVEL) * at.switching
        values = jnp.where(
            catalogue.is_equality, jnp.abs(at.readings.switching), at.readings.switching
        )
        held = ~cursor.at_start & ((cursor.modes == 0) | catalogue.is_equality)
        return ((values > allowed) & (held | cursor.switched) & catalogue.is_constraint).any()
