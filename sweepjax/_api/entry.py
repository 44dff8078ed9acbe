"""What every entry point does round its work."""

import functools
from collections.abc import Callable
from typing import ParamSpec, TypeVar

from .._core.runtime import usual_promotion
from .._model.freezing import model_of
from .._model.problem import Problem
from .._model.structure import frozen_within

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


def _with_custom_vjp(problem: Problem) -> list[str]:
    return [
        name
        for name, function in model_of(problem).problem.functions.items()
        if any("custom_vjp" in repr(one.graph.key) for one in frozen_within(function))
    ]


def entry_point(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """For a function of a problem. It works under any rule of promotion, and words JAX's errors."""

    @functools.wraps(function)
    def entry(*given: Arguments.args, **named: Arguments.kwargs) -> Result:
        try:
            with usual_promotion():
                return function(*given, **named)
        except TypeError as error:
            problem = given[0] if given else named.get("problem")
            if "custom_vjp" not in str(error) or not isinstance(problem, Problem):
                raise
            raise TypeError(
                f"{' or '.join(_with_custom_vjp(problem)) or 'a function'} uses jax.custom_vjp, "
                "which has no forward mode, and this call needs that. Use jax.custom_jvp."
            ) from error

    return entry
