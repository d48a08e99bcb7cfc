import dask.array
import numpy as np
import pytest

from benchmarks import cases

NAMES = ("cause", "effect")
OPTIONS = {"time_shifts": [2, 1], "n_permutations": 39}


def test_each_check_is_the_test_that_it_names(rng):
    ds = cases.pair(cases.linear, 0.3, fields=True)(rng).kausal.anomalies(detrend=True)
    options = {**OPTIONS, "anomalies": False, "detrend": False}
    checks = ds.kausal.robustness(*NAMES, **options)
    for name, data, names, changed in (
        ("as asked", ds, NAMES, {}),
        ("reversed", ds, NAMES[::-1], {}),
        ("second half", ds.isel(time=slice(240, None)), NAMES, {}),
        ("linear", ds, NAMES, {"observable": "identity"}),
        ("other surrogate", ds, NAMES, {"surrogate": "phase"}),
        ("fewer modes", ds, NAMES, {"n_modes": int(checks.note.sel(check="fewer modes").item().split("=")[1])}),
    ):
        test = data.kausal.permutation_test(*names, **options, **changed)
        np.testing.assert_allclose(
            checks.causal_measure.sel(check=name), test.causal_measure / test.marginal_error, rtol=1e-5
        )
        np.testing.assert_allclose(checks.p_value.sel(check=name), test.p_value)
    assert (checks.p_value.drop_sel(check="reversed").sel(time_shift=1) <= 0.05).all()


def test_a_link_of_four_years_shows_as_one(rng):
    cause, active = cases.noise(rng, 1), np.isin(np.arange(cases.LENGTH) - cases.SPIN_UP, range(60, 108))[:, None]
    ds = cases.monthly(cause=cause, effect=cases.driven(rng, 0.3, 4 * active * cause)).squeeze()
    checks = ds.kausal.robustness(*NAMES, **OPTIONS).sel(time_shift=1)
    size = checks.causal_measure
    assert size.sel(check=["second half", "without influential years"]).max() < 0.2 * size.sel(check="as asked")
    assert len({"1985", "1986", "1987", "1988"} & set(checks.influential_years.item().split(", "))) >= 3
    assert checks.p_value.sel(check="more modes").isnull()
    assert "taken whole" in checks.note.sel(check="more modes").item()


def test_a_check_that_cannot_run_says_why_and_the_data_is_read_once(linked):
    short, reads = linked.isel(time=slice(40)), []

    def read(values):
        reads.append(values.size)
        return values

    short["cause"] = short.cause.copy(
        data=dask.array.from_array(short.cause.values).map_blocks(read, meta=np.empty((0, 0)))
    )
    checks = short.kausal.robustness(*NAMES, time_shifts=1)
    assert reads == [short.cause.size]
    assert checks.p_value.sel(check="first half").isnull()
    assert "too few samples" in checks.note.sel(check="first half").item()
    with pytest.raises(ValueError, match="too few samples"):
        short.kausal.robustness(*NAMES, time_shifts=30)
