"""The members of a batch, from the batch arguments of `solve_batch`."""

import dataclasses
from collections.abc import Iterator, Mapping
from typing import Any

import jax
import numpy as np

from .._core.arguments import MAX_BATCH, real_array, require_small, whole
from .._model.free import Ranges, guessed, is_free
from .._model.frozen import data_of, is_data
from .._model.functions import with_fields
from .._model.problem import Problem
from .._model.structure import Model, pack
from .._optimization.driver.records import Settings
from .._transcription.guess import Guess
from .options import guess_of


def _numbers(name: str, value: Any) -> np.ndarray:
    """An array of floats. NaN is left for each member to report."""
    require_small(name, value)
    try:
        return np.asarray(value, dtype=float)
    except (TypeError, ValueError):
        raise ValueError(f"{name} must be a rectangular array of numbers") from None


def _filled(template: Any, given: Any) -> Any:
    """`given`, with the keys that its dicts leave out taken from `template`."""
    if not (isinstance(template, dict) and isinstance(given, Mapping)):
        return given
    if unknown := [key for key in given if key not in template]:
        raise ValueError(
            f"params has the key {unknown[0]!r}; the problem's keys are {list(template)}"
        )
    return {key: _filled(old, given[key]) if key in given else old for key, old in template.items()}


def _columns(template: Any, params: Any) -> dict[int, np.ndarray]:
    """For each leaf of the problem's params that is given a batch axis, its values."""
    if template is None:
        raise ValueError("params can vary only if the problem has params; pass them to sj.Problem")
    structure: Any
    paths, structure = jax.tree.flatten_with_path(template)
    try:
        if isinstance(params, list) and structure.num_nodes > 1 and not isinstance(template, list):
            rows = [structure.flatten_up_to(_filled(template, member)) for member in params]
            given = [list(column) for column in zip(*rows, strict=True)]
        else:
            given = structure.flatten_up_to(_filled(template, params))
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"params must have the structure of the problem's params: {error}"
        ) from None
    columns = {}
    for index, ((path, old), new) in enumerate(zip(paths, given, strict=False)):
        name = "params" + jax.tree_util.keystr(path)
        if is_data(old):
            column = _numbers(name, new)
            if old.shape not in (column.shape, column.shape[1:]):
                raise ValueError(
                    f"{name} must have shape (B, *{old.shape}), or {old.shape} if all members "
                    f"share it, got {column.shape}"
                )
            columns[index] = column
        elif any(
            value is not old and np.any(value != old)
            for value in (new if isinstance(new, list) else [new])
        ):
            raise ValueError(f"{name} is not a number, so it cannot vary within a batch")
    return columns


def able_to_hold(problem: Problem, params: Any) -> Problem:
    """The problem with real arrays in place of whole ones that cannot hold the batch's params."""
    if params is None or not isinstance(problem, Problem):
        return problem
    leaves, structure = jax.tree.flatten(problem.params, is_leaf=is_free)
    changed = False
    for index, column in _columns(guessed(problem.params), params).items():
        with np.errstate(invalid="ignore"):
            if (
                not is_free(leaves[index])
                and leaves[index].dtype.kind != "f"
                and np.any(column.astype(leaves[index].dtype) != column)
            ):
                leaves[index], changed = np.asarray(leaves[index], dtype=float), True
    return problem.replace(params=jax.tree.unflatten(structure, leaves)) if changed else problem


class Members:
    """Checks the shapes of the batch arguments, and builds each member's model and guess."""

    def __init__(
        self,
        base: Model,
        settings: Settings,
        gammas: Any,
        params: Any,
        x0s: Any,
        guesses: Any,
        guess: Any,
    ) -> None:
        self.base, self.settings = base, settings
        sizes: dict[str, int] = {}
        self.gammas = self.x0s = None
        if gammas is not None:
            self.gammas = real_array("gammas", gammas, infinite=True)
            if self.gammas.ndim != 1 or (self.gammas <= 0).any():
                raise ValueError(f"gammas must be a vector of positive numbers, got {gammas!r}")
            sizes["gammas"] = len(self.gammas)
        if x0s is not None:
            n, self.x0s = base.structure.n, _numbers("x0s", x0s)
            self.x0s = self.x0s[:, None] if self.x0s.ndim == 1 and n == 1 else self.x0s
            if self.x0s.shape[1:] != (n,):
                raise ValueError(f"x0s must have shape (B, {n}), got {self.x0s.shape}")
            sizes["x0s"] = len(self.x0s)
        self.structure: Any
        self.leaves, self.structure = jax.tree.flatten(base.params)
        self.columns = {}
        for index, column in ({} if params is None else _columns(base.params, params)).items():
            if column.ndim > self.leaves[index].ndim:
                self.columns[index], sizes[f"params (leaf {index})"] = column, len(column)
            else:
                self.leaves[index] = column.astype(self.leaves[index].dtype)
        if guesses is not None:
            if guess is not None or not hasattr(guesses, "__len__") or np.isscalar(guesses):
                raise ValueError("give either one guess for all members, or a sequence of guesses")
            sizes["guesses"] = len(guesses)
        if not sizes:
            raise ValueError("solve_batch needs gammas, params, x0s or guesses, with a batch axis")
        if len(set(sizes.values())) > 1:
            listed = ", ".join(f"{name} has {size}" for name, size in sizes.items())
            raise ValueError(f"the batch arguments must have one length, but {listed}")
        self.size = whole("the size of the batch", next(iter(sizes.values())), MAX_BATCH)
        self.guesses = guesses
        self.first_guess = guess_of(
            base.problem, guess if guesses is None else guesses[0], settings
        )

    def numbers(self) -> Iterator[Any]:
        """Everything in which the members differ from the base problem."""
        yield from (array for array in (self.gammas, self.x0s) if array is not None)
        yield from (*self.columns.values(), *filter(is_data, self.leaves))
        for i in range(1 if self.guesses is None else self.size):
            yield from self.guess(i)

    def check(self, i: int) -> None:
        """Raise ValueError if member i has data that are not numbers."""
        if self.x0s is not None:
            real_array(f"x0s[{i}]", self.x0s[i])
        for column in self.columns.values():
            real_array(f"params of member {i}", column[i], infinite=True)

    def model(self, i: int) -> Model:
        """Member i, which shares the compiled code of the base problem."""
        leaves = list(self.leaves)
        for index, column in self.columns.items():
            leaves[index] = np.asarray(column[i], dtype=leaves[index].dtype)
        changes: dict[str, Any] = {} if self.x0s is None else {"x0": self.x0s[i]}
        if self.base.params is not None:
            changes["params"] = data_of(leaves)
        problem = with_fields(self.base.problem, **changes)
        params = jax.tree.unflatten(self.structure, leaves)
        model = dataclasses.replace(self.base, problem=problem, data=pack(problem), params=params)
        if (
            model.ranges is not None
        ):  # a member's number is the guess, or the value if that is fixed
            fixed = model.ranges.lower == model.ranges.upper
            model.ranges = Ranges(*(np.where(fixed, model.values, bound) for bound in model.ranges))  # type: ignore[arg-type]
            return model.at(np.clip(model.values, *model.ranges))  # type: ignore[arg-type]
        return model

    def guess(self, i: int) -> Guess:
        """The guess of member i."""
        if self.guesses is None:
            return self.first_guess
        return guess_of(self.base.problem, self.guesses[i], self.settings)
