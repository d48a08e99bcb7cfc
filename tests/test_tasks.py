"""Tasks, threads, progress and interrupts."""

import pickle
import signal
import threading
import time

import dask
import pytest
import torch

from tests.spies import watching

OPTIONS = {"cause_region": "nino3", "effect_region": "nino4", "time_shifts": [1, 3], "n_permutations": 60}
PAPER = {"protocol": "paper", "surrogate": "phase", "time_shifts": 1}


def test_the_graph_holds_the_data_once(simulated):
    few, many = (
        len(
            pickle.dumps(
                dict(
                    simulated.kausal.permutation_test(
                        "sosstsst", "sossheig", chunks=n, **OPTIONS
                    ).null_distribution.data.dask
                )
            )
        )
        for n in (60, 1)
    )
    assert few < 500_000
    assert many - few < 60 * 1000


def test_tasks_use_one_torch_thread_and_restore_the_rest(linked):
    before, counts = torch.get_num_threads(), []
    observable = watching(lambda _: counts.append(torch.get_num_threads()))
    torch.set_num_threads(2)
    try:
        linked.kausal.permutation_test(
            "cause", "effect", observable=observable, n_permutations=8, chunks=1, **PAPER
        ).compute()
        assert counts == [1] * 8
        later = []
        thread = threading.Thread(target=lambda: later.append(torch.get_num_threads()))
        thread.start()
        thread.join()
        assert [torch.get_num_threads(), *later] == [2, 2]
    finally:
        torch.set_num_threads(before)


@pytest.mark.parametrize(("progress", "shown"), [(True, True), (False, False), ("auto", False)])
def test_progress_bar(linked, capsys, progress, shown):
    linked.kausal.permutation_test("cause", "effect", time_shifts=1, n_permutations=9, progress=progress)
    assert ("Permutations" in capsys.readouterr().err) == shown


@pytest.mark.skipif(not hasattr(signal, "pthread_kill"), reason="no signals to threads here")
def test_an_interrupt_stops_the_work_and_leaves_nothing_behind(linked):
    calls = []

    def slow(surrogates):
        calls.append(len(surrogates))
        if len(calls) == 3:
            signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)
        time.sleep(0.05)

    if threading.current_thread() is not threading.main_thread():
        pytest.skip("only the main thread receives signals")
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            linked.kausal.permutation_test(
                "cause", "effect", observable=watching(slow), n_permutations=10_000, progress=True, **PAPER
            )
    finally:
        signal.signal(signal.SIGINT, previous)
    time.sleep(0.3)
    done = sum(calls)
    time.sleep(0.2)
    assert sum(calls) == done < 5000
    assert not dask.callbacks.Callback.active
    assert linked.kausal.permutation_test("cause", "effect", time_shifts=1, n_permutations=3).p_value == 1 / 4
