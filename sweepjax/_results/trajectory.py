"""A simulated path."""

from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from .._core.arguments import is_traced
from .._core.status import Status
from .._integration.decision import Decision
from .._integration.dense import Dense
from .._integration.paths import Path
from .._model.names import NO_NAMES, Names
from .._model.problem import Problem
from .._model.structure import Model, Structure
from .impacts import Impacts, Reactions, pieces_of_corners, slips_of_corners


class Context:
    """What a trajectory carries that is no array: its message, names, and problem for plots."""

    def __init__(
        self, message: str = "", problem: Problem | None = None, names: Names = NO_NAMES
    ) -> None:
        self.message, self.problem, self.names = message, problem, names
        self.errors = np.nan, np.nan  # of the states and of the cost

    # All contexts are alike to JAX, so that trajectories of one shape share a tree structure.
    def __eq__(self, other: object) -> bool:
        return isinstance(other, Context)

    def __hash__(self) -> int:
        return 0

    def __reduce__(self) -> tuple[Any, ...]:
        return (
            Context,
            (self.message, None, self.names),
            {"errors": self.errors},
        )  # a frozen problem cannot be pickled

    def __deepcopy__(self, memo: Any) -> "Context":
        return self


class Trajectory(eqx.Module):
    """A path on the integrator's own nodes. They may be far apart: use `evaluate` in between.

    Attributes:
        ts: the times, `(K,)`.
        xs: the states, `(K, n)`.
        cost: the terminal cost plus the integral of the running cost.
        controls: the controls that gave the path, `(N, m)`.
        times: the N + 1 times between which they are constant.
        code: the status as an integer, 0 for success. Unlike `status`, it works under jit.
        reactions: under inertia or friction, the arrays behind `friction_forces` and `impacts`.
        dense: the polynomials behind `evaluate`, or None if the nodes suffice for straight lines.
    """

    ts: Any
    xs: Any
    cost: Any
    controls: Any
    code: Any
    # A crowd stores only the multipliers of its contacts, with their constraint numbers.
    stored_multipliers: Any
    stored_numbers: Any
    constraint_count: int = eqx.field(static=True)
    context: Context = eqx.field(static=True)
    times: Any = None
    reactions: Reactions | None = None
    dense: Dense | None = None

    @property
    def multipliers(self) -> Any:
        """λ in x' = f − E·Σ λ_i ∇ψ_i, `(K, r)`."""
        if not self.stored_numbers.size:
            return self.stored_multipliers
        if is_traced(self.stored_multipliers) or self.stored_multipliers.ndim > 2:
            spread = jnp.vectorize(
                lambda at, values: jnp.zeros(self.constraint_count).at[at].add(values, mode="drop"),
                signature="(k),(k)->(r)",
            )
            return spread(self.stored_numbers, self.stored_multipliers)
        full = np.zeros((len(self.ts), self.constraint_count + 1))
        places = np.arange(len(full))[:, None], np.asarray(self.stored_numbers)
        np.add.at(full, places, self.stored_multipliers)
        return full[:, :-1]

    @property
    def friction_forces(self) -> Any:
        """The force along each row of `slip`, `(K, s)` or `(K, s, 2)`. It opposes the sliding."""
        return np.zeros((*self.ts.shape, 0)) if self.reactions is None else self.reactions.friction

    @property
    def impacts(self) -> Impacts:
        """Their `times`, `constraints` and `impulses`."""
        if self.dense is None or is_traced(self.dense) or np.ndim(self.dense.ts) > 1:
            return (self.reactions or Reactions(*np.zeros((3, 0, 0)))).impacts()
        impulses, ts = np.asarray(self.dense.impulses), np.asarray(self.dense.ts)
        return Reactions(None, impulses, (impulses != 0) * ts[:-1, None]).impacts()

    @property
    def status(self) -> Any:
        """The `Status`; an array of them after vmap."""
        if np.ndim(self.code) == 0:
            return Status.from_code(self.code)
        return np.vectorize(Status.from_code, otypes=[object])(self.code)

    @property
    def success(self) -> Any:
        """Whether the path reached the horizon within the tolerance."""
        return self.code == 0

    @property
    def message(self) -> str:
        """What went wrong and what to change, or ''."""
        return self.context.message

    @property
    def state_error(self) -> float:
        """The largest change of a state when `simulate` last refined its steps, or NaN."""
        return self.context.errors[0]

    @property
    def cost_error(self) -> float:
        """The same for the cost."""
        return self.context.errors[1]

    def evaluate(self, t: Any) -> Any:
        """The state at the time or times `t`, of shape `t.shape + (n,)`."""
        at: Any
        if is_traced((t, self.ts, self.xs)):
            at = jnp.asarray(t, dtype=float)
            if self.dense is not None:
                return self.dense.evaluate(at)
            return jax.vmap(lambda x: jnp.interp(at, self.ts, x), 1, -1)(self.xs)
        at, end = np.asarray(t, dtype=float), float(self.ts[-1])
        if not np.all((at >= -1e-9 * end) & (at <= end * (1 + 1e-9))):
            raise ValueError(f"t must lie in [0, {end:g}], the span of the trajectory, got {t}")
        if self.dense is not None:
            return Dense(*map(np.asarray, self.dense)).evaluate(at)
        return np.stack([np.interp(at, self.ts, x) for x in np.asarray(self.xs).T], axis=-1)

    @property
    def contact_intervals(self) -> list[list[tuple[float, float]]]:
        """For each constraint, the spans (start, end) in which it exerts a force.

        A multiplier counts if it is over a millionth of that constraint's largest.
        """
        # Without dense output, a node's multiplier acts over the step that ends there.
        ts, sizes, spans = np.asarray(self.ts), np.abs(self.multipliers)[1:], []
        if self.dense is not None:
            ts, sizes = np.asarray(self.dense.ts), np.abs(self.dense.multipliers)[:, 1:-1].max(1)
        for column in sizes.T:
            acting = column > 1e-6 * column.max(initial=0.0)
            edges = np.flatnonzero(np.diff(acting, prepend=False, append=False))
            merged: list[tuple[float, float]] = []
            for start, end in ts[edges].reshape(-1, 2):
                # Rounding can drop a weak multiplier for one very short step.
                if merged and start - merged[-1][1] < 1e-5 * ts[-1]:
                    start = merged.pop()[0]
                merged.append((float(start), float(end)))
            spans.append(merged)
        return spans

    def plot(
        self, path: Any = None, *, panels: Sequence[str] | str | None = None, ax: Any = None
    ) -> Any:
        """Draw the path. Returns the figure, and saves it to `path` if that is given.

        `panels` picks from "states", "controls", "multipliers", "plane", "contacts", "impacts" and
        "friction". `ax` is a matplotlib axes to draw into, or one for each panel. The path's suffix
        sets the format.
        """
        from .._plots import plot_trajectory

        return plot_trajectory(self, path, panels, ax)

    def animate(
        self,
        path: Any = "animation.gif",
        *,
        frames: int = 60,
        seconds: float = 4.0,
        pixels: int = 480,
        coordinates: Any = None,
    ) -> Any:
        """Write a GIF of the motion in the plane, with contact forces in red. Returns its path.

        Successive pairs of the state are drawn as points. `coordinates` lists other pairs, as in
        `[(1, 2)]`. `pixels` is the width. Dashes show where a point would break a path inequality.
        """
        from .._plots import animate

        return animate(self, path, frames, seconds, pixels, coordinates)

    def __repr__(self) -> str:
        if is_traced(self) or np.ndim(self.cost):
            return f"Trajectory(xs: {self.xs.shape})"
        return (
            f"Trajectory({self.status}, {len(self.ts)} nodes to t = {float(self.ts[-1]):.6g}, "
            f"cost {float(self.cost):.9g})"
        )

    __str__ = __repr__


class Trajectories(tuple[Trajectory, ...]):
    """The trajectories of a batch. Their lengths differ, so each field is a list."""

    def __getattr__(self, name: str) -> Sequence[Any]:
        if name not in ("ts", "xs", "multipliers", "cost", "controls", "status"):
            raise AttributeError(name)
        return [getattr(member, name) for member in self]


def trajectory_of(
    model: Model, path: Path, decision: Decision, status: Status, message: str = ""
) -> Trajectory:
    """The public form of a simulated path."""
    forces = path.multipliers
    forces = forces if path.reactions is None else np.hstack([forces, path.reactions])
    return Trajectory(
        ts=path.ts,
        xs=path.ys[:, : model.structure.n],
        cost=path.cost if path.ok else np.nan,
        controls=path.controls,
        code=status.code,
        **stated_contacts(model.structure, forces, path.numbers),
        context=Context(message, model.at(decision.values).stated, model.names),
        times=decision.times,
        dense=stated_dense(model.structure, path.dense),
    )


def stated_dense(structure: Structure, dense: Dense | None) -> Dense | None:
    """Dense output for the user's own constraints. The pieces of a corner add up."""
    if dense is None or not structure.owners.size:
        return dense
    pieces = pieces_of_corners(structure)
    return dense._replace(
        multipliers=dense.multipliers @ pieces,
        friction=dense.friction @ slips_of_corners(structure),
        impulses=dense.impulses @ pieces if structure.has_impacts else dense.impulses,
    )


def stated_contacts(structure: Structure, multipliers: Any, numbers: Any) -> dict[str, Any]:
    """A trajectory's fields for the user's own constraints. The pieces of a corner add up."""
    count, reactions = int(structure.owner(structure.r)), None
    if structure.elements.mechanical:
        multipliers, rest = multipliers[:, : structure.r], multipliers[:, structure.r :]
        reactions = Reactions.of(structure, rest)
    if numbers.size:
        numbers = structure.owner(numbers)
    elif structure.owners.size:
        multipliers = multipliers @ pieces_of_corners(structure)
    stored = {"stored_multipliers": multipliers, "stored_numbers": numbers}
    return stored | {"constraint_count": count, "reactions": reactions}
