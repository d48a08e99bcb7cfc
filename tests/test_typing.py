"""What a type checker makes of a user's script."""

import re
from pathlib import Path

import pytest

SCRIPT = """
import numpy as np
import xarray as xr
import xkausal

ds = xkausal.datasets.simulated_enso()
anomalies: xr.DataArray = xkausal.anomalies(ds["sosstsst"])
flat: xr.Dataset = xkausal.unflatten(xkausal.flatten(xkausal.anomalies(ds)))
delta: xr.DataArray = xkausal.causal_measure(ds, "a", "b", time_shifts=np.arange(1, 4), months="DJF")
xkausal.permutation_test(ds, "a", "b", time_shifts=range(1, 4), base_period=(1991, 2020), ensemble=2)
xkausal.causal_measure(ds, "a", "b", time_shift=1)  # wrong
xkausal.causal_measure(ds, "a", "b", n_permutations=9)  # wrong
xkausal.causal_map(ds, "a", "b", seed="1")  # wrong
xkausal.causal_graph(ds, cause_region="nino3")  # wrong
xkausal.KausalAccessor(ds).causal_timeline("a", "b", windw=3)  # wrong
"""


@pytest.mark.peers
def test_mypy_flags_the_wrong_lines_and_no_other(tmp_path, monkeypatch):
    mypy = pytest.importorskip("mypy.api")
    monkeypatch.chdir(Path(__file__).parents[1])
    (tmp_path / "script.py").write_text(SCRIPT, encoding="utf-8")
    report, *_ = mypy.run([str(tmp_path / "script.py")])
    flagged = {int(line) for line in re.findall(r"script.py:(\d+): error", report)}
    assert flagged == {number for number, line in enumerate(SCRIPT.splitlines(), 1) if "# wrong" in line}, report
