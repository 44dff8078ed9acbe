"""The tables and keys of a config."""

from pathlib import Path
from typing import Annotated, Any, Literal

import pydantic
from pydantic import AfterValidator, BaseModel, BeforeValidator, Field, model_validator

from .text import match, matched, read_toml


def _not_boolean(value: Any) -> Any:
    if isinstance(value, bool):
        raise ValueError("it must be a number")
    return value


def _starts(value: Any) -> int | str:
    if isinstance(value, str) and value.strip().isalpha():
        return match(value, ["auto"], "starts")
    try:
        return pydantic.TypeAdapter(int).validate_python(_not_boolean(value))
    except pydantic.ValidationError:
        raise ValueError("it must be a whole number or 'auto'") from None


def _grid(value: Any) -> Any:
    return match(value, ["free"], "grid") if isinstance(value, str) else value


def _as_table(value: Any) -> Any:
    """`optimizer = "adam"` is short for `optimizer = { name = "adam" }`."""
    if isinstance(value, str):
        return {"name": value}
    if isinstance(value, dict):
        return {"name" if key.casefold() == "name" else key: item for key, item in value.items()}
    return value


def _named(table: dict[str, Any]) -> dict[str, Any]:
    if not isinstance(table.get("name"), str):
        raise ValueError(f"it needs a name, and has only {', '.join(table) or 'an empty table'}")
    return table


def _one_of(kind: str, *options: str) -> Any:
    return BeforeValidator(lambda value: match(value, options, kind))


Whole = Annotated[int, BeforeValidator(_not_boolean)]
Number = Annotated[float, BeforeValidator(_not_boolean)]
Starts = Annotated[int | str, BeforeValidator(_starts)]
Choice = Annotated[dict[str, Any], BeforeValidator(_as_table), AfterValidator(_named)]
DEVICES = ("auto", "cpu", "gpu")


class Table(BaseModel):
    """A table whose keys may come in any letter case, and none of which is ignored."""

    @model_validator(mode="before")
    @classmethod
    def _spell(cls, value: Any) -> Any:
        return matched(value, cls.model_fields, "key") if isinstance(value, dict) else value


class Options(Table):
    """[solve]: the options of `solve`."""

    intervals: Whole = 50
    grid: Annotated[list[Number] | str | None, BeforeValidator(_grid)] = None
    tol: Number = 1e-6
    guess: Any = None
    state_guess: list[list[Number]] | list[Number] | None = None
    schedule: Choice | None = None
    integrator: Choice | None = None
    optimizer: Choice | None = None
    finish: bool = True
    starts: Starts = 1
    seed: Whole = 0
    max_evaluations: Whole | None = None
    max_seconds: Number | None = None
    progress: bool | None = None


class Method(Options):
    """[[compare]]: a label, and the options in which the method differs from [solve]."""

    label: str | None = None


class Span(Table):
    """Values from `start` to `stop` inclusive: `step` apart, or `count` of them."""

    start: Number
    stop: Number
    step: Number | None = None
    count: Whole | None = None
    spacing: Annotated[Literal["linear", "log"], _one_of("spacing", "linear", "log")] = "linear"


class BatchTable(Table):
    """[batch]: the arguments of `solve_batch`."""

    gammas: list[Number] | dict[str, Any] | None = None
    params: Any = None
    x0s: list[Any] | dict[str, Any] | None = None
    guesses: list[Any] | dict[str, Any] | None = None
    chunk_size: Whole | None = None
    vectorize: bool | None = None
    continuation: bool = False


class RunTable(Table):
    """[run]: where to compute, and what to write."""

    out: str | None = None
    device: Annotated[str, _one_of("device", *DEVICES)] = "auto"
    distributed: bool = False
    figures: bool = True
    panels: list[str] | str | None = None
    animation: bool = False


class Config(Table):
    """A whole config."""

    problem: Choice
    solve: Options = Field(default_factory=Options)
    batch: BatchTable | None = None
    compare: list[Method] = Field(default_factory=list)
    run: RunTable = Field(default_factory=RunTable)


def validated(table: type[BaseModel], value: Any, where: str) -> Any:
    """`value` as a `table`, or a ValueError that names each wrong key."""
    try:
        return table.model_validate(value)
    except pydantic.ValidationError as error:
        lines = []
        for item in error.errors()[:5]:
            key = ".".join(str(part) for part in item["loc"] if "[" not in str(part))
            text = item["msg"].removeprefix("Value error, ")
            given = "" if isinstance(item["input"], dict) else f" (got {item['input']!r:.60})"
            lines.append(f"{key}: {text}{given}" if key else text)
        raise ValueError(f"{where}: " + "\n".join(lines)) from None


def read_config(path: Path) -> Config:
    """Read and check a config file."""
    return validated(Config, read_toml(path), str(path))
