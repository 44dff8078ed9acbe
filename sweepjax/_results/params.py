"""A solution's `params` without pickle: their containers as JSON, and their arrays beside that."""

import json
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import numpy as np

from .._model.frozen import is_data


def _outline(node: Any, arrays: list[np.ndarray]) -> Any:
    """A container of another kind becomes a dict of its fields, and any other leaf its text."""
    if is_data(node):
        arrays.append(np.asarray(node))
        return {"array": [str(node.dtype), node.shape]}
    if node is None or isinstance(node, str | bool | int | float):
        return node
    if type(node) in (list, tuple):
        return {type(node).__name__: [_outline(item, arrays) for item in node]}
    if jax.tree_util.all_leaves([node]):
        return repr(node)
    children = jax.tree.leaves_with_path(node, is_leaf=lambda child: child is not node)
    items = []
    for (key,), child in children:
        name = key.key if isinstance(node, Mapping) else str(key).lstrip(".")
        items.append([name if isinstance(name, str | int) else str(name), _outline(child, arrays)])
    return {"dict": items}


def params_to(params: Any) -> tuple[str, np.ndarray]:
    """The outline, and the numbers of all arrays as one vector."""
    arrays: list[np.ndarray] = []
    outline = json.dumps(_outline(params, arrays))
    return outline, np.concatenate([np.zeros(0), *arrays], axis=None)


def params_from(outline: str, numbers: np.ndarray) -> Any:
    """The inverse of `params_to`."""
    used = 0

    def build(node: Any) -> Any:
        nonlocal used
        if not isinstance(node, dict):
            return node
        ((kind, content),) = node.items()
        if kind == "array":
            first, used = used, used + int(np.prod(content[1]))
            return numbers[first:used].reshape(content[1]).astype(content[0])
        if kind == "dict":
            return {key: build(child) for key, child in content}
        return (list if kind == "list" else tuple)(map(build, content))

    return build(json.loads(outline))


def stacked(members: Sequence[Any]) -> Any:
    """The params of a batch's members, with the batch axis first in each array."""
    if len({jax.tree.structure(params) for params in members}) > 1:
        return list(members)

    def stack(first: Any, *rest: Any) -> Any:
        if not is_data(first):
            return first
        shared = all(other is first for other in rest)
        return (
            np.broadcast_to(first, (len(members), *first.shape))
            if shared
            else np.array([first, *rest])
        )

    return jax.tree.map(stack, *members)
