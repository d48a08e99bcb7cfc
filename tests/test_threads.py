"""Calls from several threads at once, and from forked processes."""

import ast
import asyncio
import multiprocessing
import subprocess
import sys
import warnings
from contextlib import ExitStack
from pathlib import Path

import dask
import pytest
import xarray as xr
from dask.base import get_scheduler

import xkausal

PACKAGE = Path(xkausal.__file__).parent
FIRST_CALLS = """
import sys
from concurrent.futures import ThreadPoolExecutor
import numpy as np, pandas as pd, xkausal

assert "distributed" not in sys.modules
table = pd.DataFrame(np.random.default_rng(0).standard_normal((120, 2)), columns=["x", "y"])
with ThreadPoolExecutor(4) as pool:
    tests = pool.map(lambda _: xkausal.permutation_test(table, "x", "y", time_shifts=1, n_permutations=19), range(4))
    print([test.p_value.size for test in tests])
"""


def test_the_first_calls_of_a_program_can_come_from_threads():
    run = subprocess.run([sys.executable, "-c", FIRST_CALLS], cwd=PACKAGE.parent, capture_output=True, text=True)
    assert run.stdout.strip() == "[1, 1, 1, 1]", run.stderr


def test_no_setting_of_the_whole_process_is_switched_during_a_call():
    switches = {"catch_warnings", "simplefilter", "filterwarnings", "set_options", "rc_context", "seterr", "Callback"}
    used = {
        (path.name, getattr(node.func, "attr", getattr(node.func, "id", "")))
        for path in PACKAGE.rglob("*.py")
        for node in ast.walk(ast.parse(path.read_text("utf-8")))
        if isinstance(node, ast.Call)
    }
    assert {(file, name) for file, name in used if name in switches} == set()


def in_fork(function, *arguments):
    with multiprocessing.get_context("fork").Pool(1) as pool:
        return pool.apply_async(function, arguments).get(120)


def analyses(ds):
    return [
        xkausal.permutation_test(ds, "cause", "effect", time_shifts=1, n_permutations=19).p_value.values.item(),
        xkausal.causal_measure(ds.chunk(), "cause", "effect", time_shifts=1, progress=True).item(),
        xkausal.anomalies(ds.chunk()).cause.values[0, 0],
    ]


forks = pytest.mark.skipif("fork" not in multiprocessing.get_all_start_methods(), reason="no fork here")


@pytest.fixture(scope="module")
def local_cluster():
    options = {"n_workers": 1, "threads_per_worker": 1, "processes": False, "dashboard_address": None}
    with pytest.importorskip("distributed").LocalCluster(host="127.0.0.1", protocol="tcp", **options) as local:
        yield local


def connect(local, **options):
    return pytest.importorskip("distributed").Client(local, **options)


@forks
@pytest.mark.parametrize("how", ["default", "current", "scheduler"])
@pytest.mark.slow
def test_a_forked_child_leaves_the_parents_client_alone(linked, local_cluster, how):
    expected = analyses(linked)
    with connect(local_cluster, set_as_default=how == "default") as client, ExitStack() as stack:
        if how != "default":
            stack.enter_context(client.as_current() if how == "current" else dask.config.set(scheduler=client))
        assert in_fork(analyses, linked) == pytest.approx(expected)
        assert get_scheduler().__self__ is client
        assert client.submit(abs, -1).result() == 1


def known_to_the_scheduler(client):
    """A task goes through the same queue as a release, so once it is done the scheduler has seen both."""
    client.sync(asyncio.sleep, 0)
    marker = client.submit(abs, -1, pure=False)
    marker.exception()
    keys = client.run_on_scheduler(lambda dask_scheduler: [k for k, t in dask_scheduler.tasks.items() if t.who_wants])
    return set(keys) - {marker.key}


@pytest.mark.parametrize("error", [KeyboardInterrupt, ValueError])
@pytest.mark.slow
def test_a_failure_at_any_stage_leaves_nothing_on_the_cluster(local_cluster, simulated, monkeypatch, error):
    ds = simulated.isel(time=slice(72), lon=slice(None, None, 8)).chunk()
    calls = [
        lambda: ds.kausal.causal_map("sosstsst", "sossheig", time_shifts=1, n_permutations=19),
        lambda: ds.kausal.causal_response("sosstsst", "sossheig", time_shifts=1),
    ]
    with connect(local_cluster) as client, warnings.catch_warnings():
        warnings.simplefilter("ignore", xkausal.KausalWarning)
        users, tracebacks = client.submit(abs, -2), []

        def failing(step):
            def run(*arguments, **options):
                result = step(*arguments, **options)
                if next(countdown, None) is None:
                    raise error
                return result

            return run

        for name in ("persist", "gather"):
            monkeypatch.setattr(client, name, failing(getattr(client, name)))
        for stage in range(error is ValueError, 100, 5):
            countdown = iter(range(stage))
            try:
                calls[error is ValueError]()
            except error as raised:
                tracebacks.append(raised.__traceback__)
                assert known_to_the_scheduler(client) == {users.key}, stage
            else:
                break
        assert 4 <= len(tracebacks) < 20


@pytest.mark.slow
def test_an_error_between_stages_frees_the_field(local_cluster, simulated):
    with connect(local_cluster) as client:
        with pytest.raises(ValueError, match="constant in time") as kept:
            simulated.assign(flat=simulated.sosstsst * 0).chunk().kausal.causal_measure("flat", "sossheig")
        assert kept.tb is not None and known_to_the_scheduler(client) == set()


@forks
@pytest.mark.filterwarnings("ignore:.*multi-threaded.*fork")
def test_a_forked_pool_works_after_a_test_in_the_parent(linked):
    options = {"time_shifts": [1, 3], "n_permutations": 60}
    expected = xkausal.permutation_test(linked, "cause", "effect", **options)
    with multiprocessing.get_context("fork").Pool(1) as pool:
        found = pool.apply_async(xkausal.permutation_test, (linked, "cause", "effect"), options).get(60)
    xr.testing.assert_allclose(found, expected)
