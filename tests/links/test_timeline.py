import numpy as np
import pytest
import xarray as xr

import xkausal
from benchmarks import cases

PLAIN = {"protocol": "paper", "observable": "identity", "anomalies": False}


def test_the_timeline_averages_to_the_measure(linked):
    timeline = linked.kausal.causal_timeline("cause", "effect", time_shifts=[1, 4])
    np.testing.assert_allclose(
        timeline.mean("time"), linked.kausal.causal_measure("cause", "effect", time_shifts=[1, 4])
    )
    smooth = linked.kausal.causal_timeline("cause", "effect", time_shifts=[1, 4], window=10)
    xr.testing.assert_allclose(smooth, timeline.rolling(time=10, center=True).mean())


def test_the_timeline_dates_a_burst(rng):
    cause = cases.noise(rng, 1)
    cause[500] = 12
    ds = cases.monthly(cause=cause, effect=cases.driven(rng, 0.3, cause))
    assert ds.kausal.causal_timeline("cause", "effect", time_shifts=1).idxmax("time") == ds.time[301]


def test_from_an_origin_equals_one_sample_of_least_squares(linked):
    timeline = linked.kausal.causal_timeline("cause", "effect", origin="1980-01", time_shifts=[1, 50], **PLAIN)
    effect, cause = linked.effect.values, linked.cause.values
    for shift, found in zip((1, 50), timeline, strict=True):
        errors = [
            np.mean((effect[shift] - x[0] @ np.linalg.lstsq(x[:-shift], effect[shift:], rcond=None)[0]) ** 2)
            for x in (effect, np.hstack([effect, cause]))
        ]
        assert (found.time, found.time_shift, found.item()) == (
            linked.time[shift],
            shift,
            pytest.approx(errors[0] - errors[1]),
        )


@pytest.mark.parametrize("origin", ["2018", "2018-01-01", np.datetime64("2018-01-01"), 2018])
def test_an_origin_runs_to_the_end_of_the_record(linked, origin):
    timeline = linked.kausal.causal_timeline("cause", "effect", origin=origin)
    assert timeline.time_shift.values.tolist() == list(range(1, 24))
    by_date = linked.kausal.causal_timeline("cause", "effect", time_shifts=5)
    assert timeline[4].item() == by_date.sel(time="2018-06").item()


def test_origins_that_cannot_serve(linked):
    with pytest.raises(ValueError, match="not among the times"):
        linked.kausal.causal_timeline("cause", "effect", origin="1950")
    with pytest.raises(ValueError, match="Times before 1980-03"):
        linked.kausal.causal_timeline("cause", "effect", origin="1980-02", observable="delay")
    with pytest.warns(xkausal.KausalWarning, match="n_lags=1"):
        assert linked.kausal.causal_timeline("cause", "effect", origin="1980-01", time_shifts=1).size == 1
