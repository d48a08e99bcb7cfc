"""Importing the package is cheap, only an analysis loads torch, and the tests use the public names."""

import ast
import multiprocessing
import operator
import pickle
import re
import subprocess
import sys
from pathlib import Path
from types import ModuleType

import pytest

import xkausal

PACKAGE = Path(xkausal.__file__).parent
WITHOUT_TORCH = """
import sys
import xarray as xr

before = set(sys.modules)
import xkausal

added = {name.partition(".")[0] for name in set(sys.modules) - before}
assert added - sys.stdlib_module_names == {"xkausal", "lazy_loader"}, added

with open("index.txt", "w") as file:
    file.writelines(f"{year} " + "0.5 -0.5 " * 6 + "\\n" for year in range(1990, 2000))
assert xkausal.open_index("index.txt").size == 120
sst = xkausal.datasets.simulated_enso(n_years=10).sosstsst
for data in (sst, sst.chunk(time=30)):
    data.kausal.select_region("nino34").kausal.anomalies().kausal.flatten().kausal.unflatten().compute()
    data.kausal.climatology().compute()
    data.kausal.index("nino3").compute()
    data.kausal.enso_events().compute()
graph = xr.load_dataset(sys.argv[1])
graph.kausal.plot()
xkausal.compare_graphs(graph, graph)
assert "torch" not in sys.modules
"""
FORK_FIRST = """
import multiprocessing
import dask.array, numpy as np, pandas as pd, torch, xkausal

torch.set_num_threads(2)
(torch.ones(500, 500) @ torch.ones(500, 500)).exp().sum(), dask.array.ones(4, chunks=1).sum().compute()
table = pd.DataFrame(np.random.default_rng(0).standard_normal((300, 2)), columns=["x", "y"])

def analyse():
    return xkausal.permutation_test(table, "x", "y").p_value.size

with multiprocessing.get_context("fork").Pool(1) as pool:
    assert pool.apply_async(analyse).get(60) == 12
"""


def run(script, *arguments, **options):
    finished = subprocess.run([sys.executable, "-c", script, *arguments], capture_output=True, text=True, **options)
    assert finished.returncode == 0, finished.stderr


def test_preparing_data_and_drawing_stored_results_leave_torch_unloaded(tmp_path, monkeypatch):
    monkeypatch.setenv("MPLBACKEND", "Agg")
    run(WITHOUT_TORCH, Path(__file__).parent / "released" / "format2" / "graph.nc", cwd=tmp_path)


@pytest.mark.skipif(sys.platform != "linux" or "fork" not in multiprocessing.get_all_start_methods(), reason="no fork")
def test_the_first_analysis_can_run_in_a_fork_of_a_process_that_has_threads():
    run(FORK_FIRST)


def test_each_public_name_is_what_a_type_checker_is_told():
    nodes = ast.walk(ast.parse((PACKAGE / "__init__.pyi").read_text("utf-8")))
    imports = [node for node in nodes if isinstance(node, ast.ImportFrom)]
    homes = {alias.asname: f"xkausal.{node.module or ''}".rstrip(".") for node in imports for alias in node.names}
    assert set(dir(xkausal)) == set(xkausal.__all__)
    for name in xkausal.__all__:
        assert getattr(xkausal, name) is getattr(__import__(homes[name], fromlist=[name]), name)
    with pytest.raises(AttributeError, match="causal_mesure"):
        operator.attrgetter("causal_mesure")(xkausal)


def test_a_method_can_be_sent_to_another_process(linked):
    method = pickle.loads(pickle.dumps(linked.kausal.causal_measure))
    assert method("cause", "effect", time_shifts=1) == xkausal.causal_measure(linked, "cause", "effect", time_shifts=1)


def test_a_public_function_of_data_is_a_method_without_being_listed(linked, monkeypatch):
    def count_steps(data, every=1):
        return data.sizes["time"] // every

    monkeypatch.setattr(xkausal, "__all__", [*xkausal.__all__, "count_steps"])
    monkeypatch.setattr(xkausal, "count_steps", count_steps, raising=False)
    assert linked.kausal.count_steps(2) == linked.sizes["time"] // 2
    del xkausal.KausalAccessor.count_steps
    assert not any(hasattr(linked.kausal, name) for name in ("open_index", "load_model", "REGIONS", "causal_mesure"))


def names_in(path):
    """The dotted names that a file imports, reads or spells out for a patch."""
    for node in ast.walk(ast.parse(path.read_text("utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}" for alias in node.names)
        elif isinstance(node, ast.Attribute):
            yield dotted(node)
        elif isinstance(node, ast.Constant) and re.fullmatch(r"xkausal(\.\w+)+", str(node.value)):
            yield node.value


def dotted(node):
    return f"{dotted(node.value)}.{node.attr}" if isinstance(node, ast.Attribute) else getattr(node, "id", "")


def is_public(name):
    owner, *parts = name.split(".")
    is_private = owner != "self" and any(re.fullmatch(r"_[a-z]\w*[^_]", part) for part in parts)
    if is_private or name.startswith("tests.internals"):
        return False
    item = xkausal if owner == "xkausal" else None
    for part in parts:
        if not isinstance(item, ModuleType) or part.startswith("__"):
            break
        if part not in item.__all__:
            return False
        item = getattr(item, part)
    return True


def test_only_the_tests_of_internals_go_behind_the_public_names():
    folder = Path(__file__).parent
    # The layout's test names modules in order to read them as text.
    paths = set(folder.rglob("*.py")) - {*folder.glob("internals/*.py"), folder / "test_layout.py"}
    assert {(path.name, name) for path in paths for name in names_in(path) if not is_public(name)} == set()
