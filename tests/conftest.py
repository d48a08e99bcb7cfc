import gc
import os
from pathlib import Path

import matplotlib
import numpy as np
import pytest
import torch
import xarray as xr

import xkausal
from benchmarks import cases
from benchmarks.common import DATA

matplotlib.use("Agg")
if "PYTEST_XDIST_WORKER" in os.environ:
    torch.set_num_threads(1)


def pytest_collection_finish():
    # Otherwise each full collection of garbage walks through all of torch, xarray and the tests.
    gc.freeze()


@pytest.fixture(scope="session")
def data() -> Path:
    if not (DATA / "enso_sst_ssh_2deg.nc").exists():
        message = f"The real data is not in {DATA}. Name its folder in XKAUSAL_DATA."
        (pytest.fail if os.environ.get("XKAUSAL_REQUIRE_DATA") else pytest.skip)(message)
    return DATA


@pytest.fixture(scope="session")
def enso(data):
    return xr.load_dataset(data / "enso_sst_ssh_2deg.nc")


@pytest.fixture(scope="session")
def simulated():
    return xkausal.datasets.simulated_enso(n_years=25).isel(lat=slice(1, None, 2), lon=slice(None, None, 3))


@pytest.fixture
def linked():
    """Three channels each, and the cause drives the effect."""
    return cases.pair(cases.linear, 0.3)(np.random.default_rng(0))


@pytest.fixture
def rng():
    return np.random.default_rng(1)
