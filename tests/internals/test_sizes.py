"""Large data on a small scale: blocks, parts and the machine's memory are shrunk."""

import os
import tracemalloc

import dask
import numpy as np
import psutil
import pytest
import xarray as xr

import xkausal
from tests.model.test_misreading import FIELD, red
from tests.prepare.test_values import READERS, coded_field
from xkausal._runtime import memory
from xkausal._runtime.blocks import Blocks
from xkausal.model import skill, variable
from xkausal.observables import CNNFeatures, MLPFeatures
from xkausal.prepare import store

pytestmark = pytest.mark.filterwarnings("ignore:.*within one time step")
NAMES = ("sosstsst", "sossheig")
OPTIONS = {"time_shifts": [1, 3], "n_permutations": 60}
BOXES = {"cause_region": "nino3", "effect_region": "nino4"}
ANALYSES = {
    "whole fields": lambda k: k.permutation_test(*NAMES, **OPTIONS),
    "a list and a learned observable": lambda k: k.permutation_test(
        [("sosstsst", "nino3"), ("sosstsst", "nino12")], ("sossheig", "nino4"), observable="mlp", **OPTIONS
    ),
    "map": lambda k: k.causal_map(*NAMES, **BOXES, **OPTIONS, chunks=7),
    "graph": lambda k: k.causal_graph([("sosstsst", "nino3"), ("sossheig", "nino4")], **OPTIONS),
    "response": lambda k: k.causal_response(*NAMES, **BOXES, time_shifts=2, standardize=True),
    "sensitivity": lambda k: k.causal_response(*NAMES, **BOXES, time_shifts=2, over="cause"),
    "forecast": lambda k: k.conditional_forecast(*NAMES, **BOXES),
    "model": lambda k: k.hindcast([("sosstsst", "nino3"), ("sossheig", "nino4")], leads=2, n_blocks=2, n_modes=3),
}


@pytest.fixture(scope="module")
def cluster():
    distributed = pytest.importorskip("distributed")
    options = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with distributed.LocalCluster(**options) as cluster, distributed.Client(cluster, set_as_default=False) as client:
        yield client
        # A cluster that is closed while a killed worker restarts can wait for ever.
        client.wait_for_workers(2, timeout=120)


@pytest.fixture
def on_cluster(cluster, monkeypatch):
    """Runs an analysis with many small blocks, and fails if a field is read into this process."""

    def run(analysis, data):
        with monkeypatch.context() as patch, cluster.as_current(), dask.config.set(scheduler="distributed"):
            patch.setattr(store, "_CLUSTER_BLOCK_VALUES", 12_000)
            patch.setattr(store, "_empty_blocks", lambda shape, *_, **__: pytest.fail(f"read {shape} here"))
            return analysis(data.chunk(time=70, lat=4).kausal).compute()

    return run


@pytest.fixture(scope="module")
def holed():
    ds = xkausal.datasets.simulated_enso(n_years=20).isel(lat=slice(1, None, 2), lon=slice(None, None, 2))
    return ds.where(np.random.default_rng(0).random(ds.sosstsst.shape) > 0.01)


@pytest.mark.parametrize("name", ANALYSES)
@pytest.mark.slow
def test_a_cluster_gives_the_same_without_reading_the_field_here(on_cluster, holed, name):
    found, expected = on_cluster(ANALYSES[name], holed), ANALYSES[name](holed.kausal)
    xr.testing.assert_allclose(found, expected, rtol=1e-4, atol=1e-10)
    assert found.attrs == expected.attrs


@pytest.mark.slow
def test_the_reduction_survives_losing_a_worker(cluster, on_cluster, holed, monkeypatch):
    total, killed = Blocks.total, []

    def lose_a_worker_first(self):
        if self.steps[0][0][0].__name__ == "weighted" and not killed:
            holder = next(w for w, keys in cluster.has_what().items() if any("xkausal-values" in str(k) for k in keys))
            killed.append(cluster.run(os.getpid, workers=[holder])[holder])
            psutil.Process(killed[0]).kill()
        return total(self)

    monkeypatch.setattr(Blocks, "total", lose_a_worker_first)
    analysis = ANALYSES["whole fields"]
    xr.testing.assert_allclose(on_cluster(analysis, holed), analysis(holed.kausal), rtol=1e-4, atol=1e-10)
    assert killed


@pytest.mark.slow
def test_a_test_in_every_worker_thread_does_not_deadlock(cluster, linked):
    def one(seed):
        return xkausal.permutation_test(linked, "cause", "effect", seed=seed, **OPTIONS).null_distribution.values

    futures = cluster.map(one, range(3))
    np.testing.assert_allclose([future.result(timeout=120) for future in futures], list(map(one, range(3))), atol=1e-9)


@pytest.mark.slow
def test_a_cluster_gives_the_same_warning(monkeypatch):
    distributed, coded = pytest.importorskip("distributed"), coded_field()
    monkeypatch.setattr("xkausal.prepare.store._CLUSTER_BLOCK_VALUES", 600)
    with distributed.Client(processes=False, n_workers=1, dashboard_address=None):
        for read in (READERS["anomalies"], READERS["causal_measure"]):
            with pytest.warns(xkausal.KausalWarning, match=r"-999 \(123 times\)") as caught:
                found = read(coded[0].chunk(lon=7)).compute()
            assert [warning.category for warning in caught].count(xkausal.KausalWarning) == 1
            np.testing.assert_allclose(found, read(coded[1]), atol=1e-9)


@pytest.mark.parametrize("n_maps", [2, 7, 40])
def test_a_forecast_is_the_same_in_chunks_of_members_leads_or_starts(monkeypatch, n_maps):
    field = red(cell=range(30))
    model = field.kausal.fit_koopman(n_modes=2, observable="identity")
    expected = model.forecast(field[:4], [1, 2, 5], n_members=5)
    monkeypatch.setattr(variable, "_MOST_BYTES", 2**10)
    monkeypatch.setattr(variable, "_CHUNK_BYTES", 8 * 30 * n_maps)
    found = model.forecast(field[:4], [1, 2, 5], n_members=5)
    assert found.x.chunks
    xr.testing.assert_allclose(found.compute(), expected)


def test_a_large_hindcast_is_lazy_and_scored_in_parts(monkeypatch):
    field = red(cell=range(150))
    field[::7, :9] = np.nan
    monkeypatch.setattr(variable, "_MOST_BYTES", 2**20)
    monkeypatch.setattr(skill, "_SCORED", 2**15)
    tracemalloc.start()
    result = field.kausal.hindcast(leads=range(1, 25), n_blocks=2, n_modes=2, observable="identity")
    held = tracemalloc.get_traced_memory()[0]
    tracemalloc.stop()
    assert result.x.chunks and result.x_observed.chunks and held < 12 * field.nbytes
    errors = (result.x - result.x_observed).compute() ** 2
    np.testing.assert_allclose(result.rmse[0], errors.mean(["init", "cell"]) ** 0.5)


@pytest.mark.parametrize(
    "call",
    [
        lambda x: x.kausal.fit_koopman().forecast(x[-1], 36_500, n_members=10**5),
        lambda x: x.kausal.hindcast(leads=range(1, 25), n_members=10**4),
        lambda x: xkausal.causal_measure(None, x, red(seed=1), observable=MLPFeatures(hidden_channels=[10**5] * 2)),
        lambda x: xkausal.causal_measure(None, FIELD, red(seed=1), observable=CNNFeatures(hidden_channels=[10**5] * 2)),
    ],
)
def test_work_that_cannot_fit_is_refused(monkeypatch, call):
    monkeypatch.setattr(memory, "machine_memory", lambda: 2**30)
    with pytest.raises(memory.TooLargeError, match=r"Use (fewer|smaller)"):
        call(red())


@pytest.mark.parametrize(
    ("entry", "limit"),
    [
        ("0::/slurm/job_7/step_0", "slurm/job_7/memory.max"),
        ("4:memory:/slurm/job_7", "memory/slurm/memory.limit_in_bytes"),
    ],
)
def test_a_batch_jobs_memory_limit_is_found(tmp_path, entry, limit):
    (tmp_path / "cgroup").write_text(f"2:cpu:/other\n{entry}\n")
    (tmp_path / "memory.max").write_text("max\n")
    (tmp_path / limit).parent.mkdir(parents=True)
    (tmp_path / limit).write_text("4096\n")
    assert list(memory.cgroup_limits(tmp_path / "cgroup", tmp_path)) == [4096]
