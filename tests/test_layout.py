"""Imports point one way, and the public help stays readable."""

import ast
import inspect
import pydoc
from graphlib import TopologicalSorter
from importlib.util import resolve_name

import pytest
from helpers import ROOT

import skagg

# From the bottom up. A module may import only from its own layer or a lower one.
LAYERS = "_public _engine _input losses rules experts _models _report _schedule"
LAYERS += " _storage _estimators oracles plot _html hubverse _join"
LAYERS += " datasets distributed _compile"
LAYERS = LAYERS.split()


def imports():
    """For each module, those of skagg that it imports anywhere in its code."""
    paths = {
        ".".join(p.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): p
        for p in (ROOT / "skagg").rglob("*.py")
    }
    graph = {name: set() for name in paths}
    for name, path in paths.items():
        package = name if path.stem == "__init__" else name.rpartition(".")[0]
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.level:
                source = resolve_name("." * node.level + (node.module or ""), package)
                inner = (f"{source}.{alias.name}" for alias in node.names)
                graph[name] |= {each if each in paths else source for each in inner}
    return graph


def test_no_import_runs_upwards_or_in_a_circle():
    graph = imports()
    assert len(list(TopologicalSorter(graph).static_order())) == len(graph)
    del graph["skagg"], graph["skagg.__main__"]
    for name, sources in graph.items():
        own, *others = (LAYERS.index(each.split(".")[1]) for each in (name, *sources))
        assert max(others, default=0) <= own, name


@pytest.mark.parametrize("name", [n for n in skagg.__all__ if n[0].isupper()])
def test_help_reads_like_that_of_scikit_learn(name):
    kind = getattr(skagg, name)
    assert len(str(inspect.signature(kind.fit))) < 250
    assert len(pydoc.plaintext.document(kind)) < 35_000
