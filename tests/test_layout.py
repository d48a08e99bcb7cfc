"""Data flows one way, and the imports show it."""

import ast
import graphlib
import re
from collections import Counter
from pathlib import Path

import pytest

PACKAGE = Path(__file__).resolve().parents[1] / "xkausal"
LABELLED = ("xarray", "cf_xarray", "pandas", "dask", "xkausal.prepare", "xkausal.analysis", "xkausal.options")
TORCH = ("torch", "xkausal.koopman", "xkausal.observables", "xkausal.analysis", "xkausal._runtime.devices")


def imports(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


@pytest.mark.parametrize(
    ("pattern", "banned"),
    [
        *((pattern, LABELLED) for pattern in ("koopman/*.py", "observables/*.py", "regressors.py", "_[cst]*.py")),
        ("observables/*.py", ("xkausal.koopman",)),
        ("prepare/**/*.py", TORCH),
        ("indices/*.py", TORCH),
    ],
)
def test_layers_keep_apart(pattern, banned):
    found = [(path.name, name) for path in PACKAGE.glob(pattern) for name in imports(path)]
    assert found
    assert [item for item in found if item[1].startswith(banned)] == []


def test_no_import_goes_in_a_circle():
    paths = {".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts): path for path in PACKAGE.rglob("*.py")}
    needs = {
        module: {part for name in imports(path) for part in (name, name.rpartition(".")[0]) if part in paths}
        for module, path in paths.items()
    }
    assert set(graphlib.TopologicalSorter(needs).static_order()) == set(paths)


def test_no_private_name_is_used_outside_its_module():
    for path in PACKAGE.rglob("*.py"):
        nodes = list(ast.walk(ast.parse(path.read_text(encoding="utf-8"))))
        attributes = [node for node in nodes if isinstance(node, ast.Attribute)]
        own = {node.name for node in nodes if isinstance(node, ast.FunctionDef)}
        own |= {node.attr for node in attributes if isinstance(node.ctx, ast.Store)}
        used = {node.attr for node in attributes} | {name.rpartition(".")[2] for name in imports(path)}
        assert not {name for name in used - own if re.fullmatch(r"_[^_].*", name)} - {
            "_runtime",
            "_checks",
            "_constants",
            "_sampling",
            "_tensors",
            "_replace",
            "_fields",
            "_is_in_bad_fork",  # torch has no public way to ask.
        }, path


def test_only_the_two_interfaces_read_a_protocols_name():
    comparison = re.compile(r"protocol\w* (==|!=|in) |(==|!=) .(paper|heldout).")
    assert {path.name for path in PACKAGE.rglob("*.py") if comparison.search(path.read_text("utf-8"))} <= {
        "options.py",
        "kausal.py",
        "series.py",  # A plot has only the result's attributes to go by.
    }


def test_no_two_classes_share_a_name():
    trees = (ast.parse(path.read_text("utf-8")) for path in PACKAGE.rglob("*.py"))
    names = Counter(node.name for tree in trees for node in tree.body if isinstance(node, ast.ClassDef))
    assert [name for name, count in names.items() if count > 1] == []
