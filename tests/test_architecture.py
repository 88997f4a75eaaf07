"""Imports point one way, and released names and arguments stay."""

import ast
import inspect
import json

import fbstjax as fb
from tests.helpers import ROOT

LAYERS = [
    {"_errors", "_files", "_version"},
    {"core"},
    {"mixture"},
    {"general"},
    {"analysis"},
    {"io"},
    {"plot", "sklearn"},
    {"cli"},
    {"__init__", "__main__"},
]


def test_imports_point_down():
    rank = {name: level for level, names in enumerate(LAYERS) for name in names}
    edges = set()
    for path in (ROOT / "fbstjax").rglob("*.py"):
        layer = path.relative_to(ROOT / "fbstjax").parts[0].removesuffix(".py")
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("fbstjax"):
                edges |= {
                    (layer, f"{node.module}.{alias.name}".split(".")[1]) for alias in node.names
                }
    assert ("mixture", "core") in edges
    assert [(upper, lower) for upper, lower in edges if rank[lower] > rank[upper]] == []


def public_api():
    """Each public name, with a function's arguments or a class's fields and methods."""
    api = {}
    for module in (fb, fb.datasets, fb.general, fb.plot, fb.sklearn):
        for name in module.__all__:
            value, parts = getattr(module, name), []
            if inspect.isclass(value):
                ours = [base for base in value.__mro__ if base.__module__.startswith("fbstjax")]
                parts = [*getattr(value, "_fields", ()), *getattr(value, "__members__", ())]
                parts += sorted(
                    {p for base in ours for p in (*vars(base), *inspect.get_annotations(base))}
                    - {*parts}
                )
            elif callable(value):
                parts = list(inspect.signature(value).parameters)
            api[f"{module.__name__}.{name}"] = [part for part in parts if not part.startswith("_")]
    return api


def test_released_names_and_arguments_remain():
    released, current = json.loads((ROOT / "tests/fixtures/api.json").read_text()), public_api()
    assert released.keys() == current.keys(), (
        "add new names to tests/fixtures/api.json; never remove one"
    )
    for name, parts in released.items():
        assert [part for part in current[name] if part in parts] == parts, name
