"""The result of a solve."""

import copy
import dataclasses
import functools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from .._core.arguments import is_traced, library, positive
from .._core.status import Status
from .._integration.feedback import Policy
from .._integration.sampling import samples_for
from .._optimization.driver.records import Stage
from .._transcription.guess import Duals, Resumption, WarmStart
from .params import stacked
from .sensitivity import Sensitivity
from .stored import PART, Column, Stored
from .summary import batch_summary, summary
from .tables import as_html
from .trajectory import Trajectories, Trajectory

_FINISHED = Resumption(newton=False)
_NO_GAINS = (
    "this solution has no gains. They come from Newton's method, which takes up to 48 states, "
    "controls and free values, and neither neighbour lists nor sj.Adaptive. A solve that failed at "
    "once has none either, nor has a result that `sweepjax run` saved without them."
)


class History(tuple[Stage, ...]):
    """One `Stage` for each γ. `history.gamma` or `history["gamma"]` gives a column."""

    def __getattr__(self, name: str) -> np.ndarray:
        if name not in Stage._fields:
            raise AttributeError(f"history has no column {name!r}, only {', '.join(Stage._fields)}")
        return np.array([getattr(row, name) for row in self])

    def __getitem__(self, key: Any) -> Any:
        return getattr(self, key) if isinstance(key, str) else super().__getitem__(key)


class Minimum(NamedTuple):
    """A local minimum, and the number of starts that ended at its cost."""

    cost: float
    controls: np.ndarray
    horizon: float
    starts: int


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Solution:
    """Optimized controls, and what they give on the sweeping process itself.

    Attributes:
        controls: `(N, m)`, inside U.
        times: the N + 1 times between which they are constant, from 0 to `horizon`.
        x0, params: the problem's, with the chosen value in place of each `Free`.
        cost: the cost of `trajectory`, the path of the sweeping process from the true x0.
        cost_error: an estimate of the numerical error of `cost`. It says nothing of N or of
            global optimality.
        penalized_cost: the cost of the last penalized problem, whose strength was `gamma`.
        stationarity: the largest entry of u − P_U(u − ∇J), and its like for a free horizon.
        violation: the worst violation of an end or path constraint on `trajectory`.
        status: SUCCESS only if the tolerances were met. Otherwise `message` says what to change.
        optimal: whether this is a success at which `remaining_gain` is within `tol`. Optima are
            local. Under the paper's schedules, both refer to the penalized problem.
        remaining_gain: an estimate of how much lower the cost can get near these controls.
        needs_feedback: the controls alone are too sensitive to replay to `tol`, so `cost` and
            `trajectory` are those of `policy`.
        terminal_multipliers: of the end equalities, then of the end inequalities. Within each,
            the terminal ones come first, then the endpoint ones, then C(0)'s on a free start.
        path_multipliers: of the path inequalities, for each half of each interval, `(2N, k)`.
        starts: how many starts were made.
        openings: `(made, agreed)`. Where the solve saw reason to open the problem several times
            by itself, how often it did so, and how often that led to about the lowest cost.
        history: one row for each γ.
        costates: p at `trajectory.ts`, `(K, n)`, with p(T) = −∇g and H = p·f − L.
        maximum_residual: |u − P_U(u + ∂H/∂u)| on each interval, `(N,)`: 0 where the maximum
            condition holds to first order.
        minima: the distinct costs at which successful starts ended, lowest first.
        evaluations: of the objective, over all starts.
        seconds: the time of the solve, apart from `compile_seconds`.
    """

    controls: Any
    cost: Any
    cost_error: Any
    penalized_cost: Any
    gamma: Any
    stationarity: Any
    violation: Any
    horizon: Any
    status: Any
    message: Any
    trajectory: Any
    history: Any
    costates: Any
    maximum_residual: Any
    minima: Any
    iterations: Any
    evaluations: Any
    seconds: float
    compile_seconds: float
    device: str
    # These cost a simulation or a compilation, so they are made on request.
    make_penalized: Callable[[], Any]
    make_sensitivity: Callable[[], Sensitivity] | None
    _: dataclasses.KW_ONLY
    # The defaults are for results of format 1, which do not have these.
    optimal: Any = False
    remaining_gain: Any = math.nan
    needs_feedback: Any = False
    terminal_multipliers: Any = None
    path_multipliers: Any = None
    starts: Any = 1
    openings: Any = (0, 0)
    times: Any = None
    x0: Any = None
    params: Any = None
    free_values: Any = None  # the chosen ones as one vector, for warm starts
    # It gives None for gains that are not at hand, unless its argument asks to compute them.
    make_gains: Callable[[bool], Any] = lambda compute: None
    resumption: Resumption = _FINISHED  # where a traced solve was cut short

    @functools.cached_property
    def code(self) -> Any:
        """The status as an integer, 0 for success. Unlike `status`, it works under jit."""
        return np.vectorize(lambda status: Status(status).code)(self.status)[()]

    @property
    def success(self) -> Any:
        """Whether the tolerances were met."""
        return self.code == 0 if self._from_leaves else self.status == Status.SUCCESS

    @property
    def _from_leaves(self) -> bool:
        """Whether it has been through a transformation of JAX, and so may be traced or stacked."""
        return "from_leaves" in vars(self)

    @functools.cached_property
    def penalized_trajectory(self) -> Trajectory:
        """The path of the last penalized problem, or None if none was solved."""
        return self.make_penalized()

    @functools.cached_property
    def gains(self) -> Any:
        """K, `(N, m, n)`: how the optimal control of each interval changes with its first state.

        They come from Newton's method, which is compiled now if the solve did not need it. A
        solution that has none raises ValueError, or after a transformation of JAX gives NaN.
        """
        if self._from_leaves:
            gains = self._feedback(False)
            return library(gains).where(gains.any((-3, -2, -1), keepdims=True), gains, np.nan)
        if (gains := self.make_gains(True)) is None and self.controls.size:
            raise ValueError(_NO_GAINS)
        return self._feedback(False) if gains is None else gains

    def _feedback(self, compute: bool) -> Any:
        """The gains, or zeros for a law without feedback if there are none."""
        if self._from_leaves:
            return vars(self)["leaves"][0].gains
        gains = self.make_gains(compute)
        none = np.zeros((*self.controls.shape, self.trajectory.xs.shape[1]))
        return none if gains is None else gains

    @property
    def policy(self) -> Any:
        """The controls with feedback, u = P_U(u_k + K_k·(x − x_k)), for `sj.simulate`.

        If the solution has no `gains`, it applies the controls as they are.
        """
        if not (self._from_leaves or self.trajectory.success):
            raise ValueError(f"a solution whose path failed has no policy: {self.message}")
        equal = not self._from_leaves and np.ptp(np.diff(self.times)) <= 1e-13 * self.horizon
        rest = None if equal else self._shares, self.free_values
        return Policy(self.controls, self._states, self._feedback(True), self.horizon, *rest)

    @property
    def _shares(self) -> Any:
        return self.times / self.times[..., -1:]

    @property
    def _states(self) -> Any:
        """x at the start of each interval."""
        path = self.trajectory
        if self._from_leaves:
            return path.xs[..., : -1 : samples_for(self.controls.shape[-2]), :]
        return path.evaluate(np.minimum(self.times[:-1], path.ts[-1]))

    @property
    def multipliers(self) -> Any:
        """λ at `trajectory.ts`, `(K, r)`."""
        return self.trajectory.multipliers

    @property
    def contact_intervals(self) -> Any:
        """For each constraint, the spans (start, end) in which it exerts a force."""
        return self.trajectory.contact_intervals

    def sensitivity(self) -> Sensitivity:
        """The derivative of the optimal cost in `params` and `x0`, from one more gradient."""
        if self.make_sensitivity is None:
            raise ValueError(
                "sensitivity needs a solution that was just optimized, and this one was loaded or "
                "has failed. Call sj.solve(problem, guess=solution) first."
            )
        return self.make_sensitivity()

    def shifted(self, time: float) -> WarmStart:
        """A `guess` for a problem that starts `time` later. The last control is held."""
        xp = library(time, self.cost)
        time = time if is_traced(time) or time == 0 else positive("the time shift", time)
        time = xp.full(np.shape(self.cost), time, float)
        known = self.terminal_multipliers is not None
        duals = Duals(self.terminal_multipliers, self.path_multipliers) if known else None
        gains, states = self._feedback(False), self._states
        resumable = self.optimal & (time == 0) & gains.any((-3, -2, -1))
        newton = self.resumption.newton | self.needs_feedback | resumable
        start = WarmStart(
            self.controls,
            self.horizon,
            time,
            duals,
            Policy(self.controls, states, gains, self.horizon),
            xp.where(resumable, self.cost, math.nan),
            self._shares,
            self.free_values,
            self.resumption._replace(newton=newton),
        )
        return jax.tree.map(lambda leaf: library(leaf).asarray(leaf), start)

    def plot(
        self, path: Any = None, *, panels: Sequence[str] | str | None = None, ax: Any = None
    ) -> Any:
        """Draw the solution. Returns the figure, and saves it to `path` if that is given.

        `panels` picks from "states", "controls", "multipliers", "cost", "plane", "costates",
        "contacts", "impacts", "friction" and "maximum", or is "all". `ax` is a matplotlib axes to
        draw into, or one for each panel. The path's suffix sets the format, such as .png or .pdf.
        """
        from .._plots import plot_solution

        return plot_solution(self, path, panels, ax)

    def animate(self, path: Any = "animation.gif", **options: Any) -> Any:
        """Write a GIF of a planar problem. See `Trajectory.animate` for the options."""
        return self.trajectory.animate(path, **options)

    def save(self, folder: Any, *, overwrite: bool = False) -> None:
        """Write the solution to a folder, for `sj.load`. That computes its `gains`.

        A batch of over 256 members is saved with only those that it has at hand.
        """
        from .files import save

        large = isinstance(self, Batch) and len(self) > PART
        save(self, folder, overwrite=overwrite, with_gains=not large)

    def __reduce__(self) -> tuple[Any, ...]:
        """A pickle holds what a saved result does."""
        from .archive import solutions_to, unpickled

        return unpickled, (solutions_to([self]),)

    def __copy__(self) -> "Solution":
        copied = object.__new__(type(self))
        vars(copied).update(vars(self))
        return copied

    def __deepcopy__(self, memo: Any) -> "Solution":
        data = {name: value for name, value in vars(self).items() if not callable(value)}
        copied = copy.copy(self)
        vars(copied).update(copy.deepcopy(data, memo))
        return copied

    def __repr__(self) -> str:
        if not self._is_one:
            return f"Solution(controls: {np.shape(self.controls)})"
        return f"Solution({self.status}, cost {self.cost:.9g})"

    @property
    def _is_one(self) -> bool:
        return isinstance(self.cost, float | np.ndarray | jax.Array) and not (
            is_traced(self.cost) or np.ndim(self.cost)
        )

    def __str__(self) -> str:
        if not self._is_one:
            return repr(self)
        return "\n".join(f"{name:<10} {text}" for name, text in summary(self).items())

    def _repr_html_(self) -> str:
        return as_html((), summary(self).items()) if self._is_one else repr(self)


def _on_request(name: str) -> property:
    """A field for which a function can stand until it is read."""

    def read(solution: Solution) -> Any:
        if callable(made := vars(solution)[name]):
            made = vars(solution)[name] = made()
        return made

    return property(read, lambda solution, value: vars(solution).update({name: value}))


# The first may cost a gradient, and the others cannot be read from a code that is traced.
for _name in ("costates", "status", "message"):
    setattr(Solution, _name, _on_request(_name))

_SHARED = (
    "seconds",
    "compile_seconds",
    "device",
    "costates",
    "make_penalized",
    "make_sensitivity",
    "make_gains",
    "resumption",
)
_RAGGED = (
    "trajectory",
    "history",
    "minima",
    "terminal_multipliers",
    "path_multipliers",
    "params",
    "free_values",
)


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Batch(Solution):
    """The solutions of a batch, with the batch axis first. `batch[i]` is one `Solution`.

    Fields whose length differs between members, such as `trajectory.xs`, are lists.
    """

    members: Sequence[Solution]

    @classmethod
    def of(cls, members: Sequence[Solution], seconds: float, compile_seconds: float) -> "Batch":
        """Stack solutions."""
        stored = isinstance(members, Stored)
        names = {field.name for field in dataclasses.fields(Solution)} - {*_SHARED}
        columns: Any = {name: [] for name in names - set(_RAGGED if stored else ())}
        for member in members:
            for name, column in columns.items():
                column.append(getattr(member, name))
        for name in names - {*_RAGGED, "message"}:
            columns[name] = np.array(columns[name], dtype=object if name == "status" else None)
        if stored:
            columns |= {name: Column(members, name) for name in _RAGGED}
        else:
            columns["trajectory"] = Trajectories(columns["trajectory"])
            columns["params"] = stacked(columns["params"])

        costates = Column(members, "costates")

        def penalized() -> Any:
            column = Column(members, "penalized_trajectory")
            return column if stored else Trajectories(column)

        def gains(compute: bool) -> Any:
            """NaN for a member that has none, or None if no member has any."""
            found = [member.make_gains(compute) for member in members]
            shapes = [own.shape for own in found if own is not None]
            nan = np.full(shapes[0], np.nan) if shapes else None
            return np.array([nan if own is None else own for own in found]) if shapes else None

        def sensitivities() -> Sensitivity:
            parts = [member.sensitivity() for member in members]
            return jax.tree.map(lambda *leaves: np.stack(leaves), *parts)

        return cls(
            **columns,
            seconds=seconds,
            compile_seconds=compile_seconds,
            device=members[0].device,
            costates=costates if stored else lambda: list(costates),
            make_penalized=penalized,
            make_sensitivity=sensitivities,
            make_gains=gains,
            members=members if stored else tuple(members),
        )

    @property
    def contact_intervals(self) -> Any:
        return [member.contact_intervals for member in self]

    @property
    def policy(self) -> Any:
        return [member.policy for member in self]

    def shifted(self, time: float) -> Any:
        return [member.shifted(time) for member in self]

    def plot(
        self, path: Any = None, *, panels: Sequence[str] | str | None = None, ax: Any = None
    ) -> Any:
        """Draw the members' costs, states and controls; for a grid of γ, also its errors."""
        from .._plots import plot_batch

        if panels is not None:
            raise ValueError("panels are for one member, as in batch[0].plot(panels='all')")
        return plot_batch(self, path, ax)

    def animate(self, path: Any = None, **options: Any) -> Any:
        raise ValueError("animate one member of the batch, as in batch[0].animate(path)")

    def __reduce__(self) -> tuple[Any, ...]:
        return Batch.of, (list(self), self.seconds, self.compile_seconds)

    def __len__(self) -> int:
        return len(self.members)

    def __iter__(self) -> Iterator[Solution]:
        return iter(self.members)

    def __getitem__(self, index: Any) -> Any:
        if np.ndim(index) == 0 and not isinstance(index, slice):
            return self.members[index]
        return Batch.of([self.members[i] for i in np.arange(len(self))[index]], math.nan, math.nan)

    def __repr__(self) -> str:
        return f"Batch({self.success.sum()} of {len(self)} succeeded)"

    def __str__(self) -> str:
        headline, rows, failures = batch_summary(self)
        lines = ("{:>6}  {:>10}  {:>16}  {:>16}  {}".format(*row).rstrip() for row in rows)
        return "\n".join([headline, *lines, *failures])

    def _repr_html_(self) -> str:
        headline, rows, failures = batch_summary(self)
        return as_html(rows[0], rows[1:], " ".join([f"{headline}.", *failures]))
