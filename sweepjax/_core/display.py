"""How the objects that a user builds show themselves."""

import dataclasses
import inspect
from typing import Any

import jax
import numpy as np

from .arguments import is_traced


def _text(value: Any) -> str:
    if isinstance(value, np.ndarray | jax.Array) and not is_traced(value):
        if jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key):
            return "<key>"
        numbers: Any = {"float_kind": "{:.6g}".format}
        text = np.array2string(
            np.asarray(value), separator=", ", threshold=12, edgeitems=2, formatter=numbers
        )
        return " ".join(text.split())
    if inspect.isfunction(value):
        return f"{value.__name__}({', '.join(inspect.signature(value).parameters)})"
    if type(value) is dict:
        return "{" + ", ".join(f"{key!r}: {_text(item)}" for key, item in value.items()) + "}"
    if type(value) in (list, tuple):
        return f"[{', '.join(map(_text, value))}]"
    return repr(value)


def repr_with_values(self: Any) -> str:
    """A `repr` that shows the numbers in a module's fields, and leaves out those that are unset."""
    values = ((field.name, getattr(self, field.name)) for field in dataclasses.fields(self))
    fields = [
        f"{name}={_text(value)}"
        for name, value in values
        if value is not None and value is not False
    ]
    text = ", ".join(fields)
    if len(text) > 88:
        text = (
            "".join(f"\n    {field}," for field in (f.replace("\n", "\n    ") for f in fields))
            + "\n"
        )
    return f"{type(self).__name__}({text})"
