"""The structure of a program's output as JSON. Rebuilding it imports nothing."""

import sys
from collections.abc import Iterator
from functools import reduce
from typing import Any

import jax

_CONTAINERS = {"tuple": tuple, "list": list}


def _named_tuple(module: str, name: str) -> Any:
    kind: Any = reduce(getattr, name.split("."), sys.modules[module])
    if not (issubclass(kind, tuple) and hasattr(kind, "_fields")):
        raise TypeError(f"{name} is not a NamedTuple")
    return kind


def describe(tree: Any) -> Any:
    """Raises an error for a tree that `rebuild` could not make again."""
    kind = type(tree)
    if tree is None:
        return None
    if kind in _CONTAINERS.values():
        return [kind.__name__, [describe(item) for item in tree]]
    if kind is dict and all(type(name) is str for name in tree):
        return ["dict", {name: describe(tree[name]) for name in sorted(tree)}]
    if isinstance(tree, tuple) and _named_tuple(kind.__module__, kind.__qualname__) is kind:
        return ["named", [describe(item) for item in tree], kind.__module__, kind.__qualname__]
    return ["weak" if jax.typeof(tree).weak_type else "leaf"]


def rebuild(node: Any, leaves: Iterator[Any]) -> Any:
    match node:
        case None:
            return None
        case ["leaf"]:
            return next(leaves)
        case ["weak"]:
            # An export forgets weak types, on which later promotions depend. `set` keeps them.
            leaf = next(leaves)
            return jax.numpy.full(leaf.shape, leaf.dtype.type(0).item()).at[...].set(leaf)
        case ["dict", items]:
            return {name: rebuild(item, leaves) for name, item in items.items()}
        case ["named", items, module, name]:
            return _named_tuple(module, name)(*[rebuild(item, leaves) for item in items])
        case [kind, items]:
            return _CONTAINERS[kind]([rebuild(item, leaves) for item in items])
    raise ValueError(f"{node} describes no tree")
