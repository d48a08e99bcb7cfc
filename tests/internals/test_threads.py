"""Locks, warnings, progress and torch's state, under threads and forks."""

import pickle
import sys
import threading
import types
import warnings
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack

import dask
import pytest
import torch
from dask.callbacks import Callback
from tqdm import tqdm

import xkausal
from tests.test_threads import analyses, forks, in_fork
from xkausal import _checks
from xkausal._runtime import devices, progress, tasks
from xkausal._runtime.locks import importing


def test_a_notebooks_half_imported_module_is_not_used(monkeypatch):
    asked = []
    monkeypatch.setitem(sys.modules, "ipykernel", types.ModuleType("ipykernel"))
    monkeypatch.setitem(sys.modules, "IPython", types.ModuleType("IPython"))
    monkeypatch.setattr(
        progress, "import_whole", lambda name: types.SimpleNamespace(get_ipython=lambda: asked.append(name))
    )
    with progress.progress_bar(False, "Reading"):
        assert asked == ["IPython"]


def test_a_thread_collects_its_own_warnings_only():
    with pytest.warns(xkausal.KausalWarning) as caught:
        filters = list(warnings.filters)
        with _checks.collected_warnings() as own, ThreadPoolExecutor(1) as pool:
            _checks.warn("own")
            pool.submit(_checks.warn, "other").result()
            assert warnings.filters == filters
        _checks.warn("later")
    assert (own, [str(item.message) for item in caught]) == (["own"], ["other", "later"])


def test_progress_is_counted_for_each_thread_and_the_users_callbacks_stay():
    together, shares, seen = threading.Barrier(2, timeout=60), [[], []], []

    def call(index):
        tasks.compute([tasks.task(together.wait)], shares[index].append)

    with Callback(posttask=lambda key, *_: seen.append(key)), ThreadPoolExecutor(2) as pool:
        registered = set(Callback.active)
        list(pool.map(call, range(2)))
        assert Callback.active == registered
    assert shares == [[1], [1]] and len(seen) == 2


def after_taking_every_lock(ds):
    with devices.seeded(0), devices._first_use, devices._CudaFlags.lock:
        return analyses(ds)


@forks
def test_a_forked_child_waits_for_no_lock_or_pool_of_the_parent(linked):
    expected, held, done = analyses(linked), threading.Event(), threading.Event()
    locks = [dask.threaded.pools_lock, dask.config.config_lock, tqdm.get_lock().th_lock, progress._Bar.get_lock()]
    locks += [devices.seeded(0), devices._first_use, devices._CudaFlags.lock, devices._ThreadLimit.lock]

    def hold():
        with ExitStack() as stack:
            for lock in locks:
                stack.enter_context(lock)
            held.set()
            done.wait()

    with ThreadPoolExecutor(1) as pool, dask.config.set(pool=pool, scheduler=pool):
        pool.submit(hold)
        try:
            held.wait(60)
            assert in_fork(after_taking_every_lock, linked) == pytest.approx(expected)
        finally:
            done.set()


def test_looking_for_an_inner_module_never_waits_for_another_import():
    with ThreadPoolExecutor(1) as pool, importing:
        assert not pool.submit(hasattr, xkausal, "_not_yet_imported").result(30)


def test_threads_keep_the_callers_gpu_and_workers_find_their_own(monkeypatch):
    gpus, loaded = iter([3, 0]), []
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    monkeypatch.setattr(torch.cuda, "current_device", lambda: next(gpus))
    monkeypatch.setattr(devices, "_load_linear_algebra", loaded.append)
    choice = devices.Pinned("auto")
    with ThreadPoolExecutor(1) as pool:
        assert pool.submit(devices.resolve_device, choice).result().index == 3
    assert devices.resolve_device(pickle.loads(pickle.dumps(choice))).index == 0
    assert [gpu.index for gpu in loaded] == [3, 0]
