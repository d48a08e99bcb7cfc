"""Every public call on every awkward input, and its result through files, pickle and its plot."""

import functools
import pickle
import tempfile
from collections.abc import Callable
from typing import NamedTuple

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.signal import lfilter

import xkausal

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::xkausal.KausalWarning", "ignore::UserWarning:zarr")]
N_TIMES = 120
BOX = xkausal.Region(lat=(-5, 5), lon=(190, 240))


def clean(seed=0):
    """`a` drives `b`, which is also an index `c`. Whole numbers, so that any type holds them."""
    rng = np.random.default_rng(seed)
    driver = lfilter([1], [1, -0.7], rng.standard_normal(N_TIMES))
    series = {"a": driver, "b": lfilter([0, 0.8], [1, -0.3], driver) + 0.5 * rng.standard_normal(N_TIMES)}
    cycle = np.sin(np.arange(N_TIMES) * np.pi / 6)
    fields = {
        name: (("time", "lat", "lon"), (200 * (x + cycle)[:, None, None] + rng.normal(0, 60, (N_TIMES, 2, 3))).round())
        for name, x in series.items()
    }
    times = pd.date_range("1980", periods=N_TIMES, freq="MS")
    return xr.Dataset(fields, {"time": times, "lat": [-4.0, 2], "lon": [200.0, 210, 220]})


def dated(start, calendar, freq="MS"):
    times = xr.date_range(start, periods=N_TIMES, freq=freq, calendar=calendar, use_cftime=True)
    return lambda ds: ds.assign_coords(time=times)


def stations(ds):
    ds = ds.stack(station=["lat", "lon"]).reset_index("station")
    names = ["Apia", "Nouméa", "Papeʻete", "São Tomé", "Tromsø", "Hagåtña"]
    return ds.assign_coords(station=np.char.encode(names, "utf-8"))


def curvilinear(ds):
    lat, lon = (axis.values for axis in xr.broadcast(ds.lat, ds.lon))
    ds = ds.drop_vars(["lat", "lon"]).rename(lat="j", lon="i")
    return ds.assign_coords(lat=(("j", "i"), lat), lon=(("j", "i"), lon))


def members_with_holes(ds):
    ds = xr.concat([ds, clean(1)], "run").assign_coords(run=["r1", "r2"])
    return ds.where(ds.a.copy(data=np.random.default_rng(0).random(ds.a.shape) > 0.03))


def same(ds):
    return ds


class Input(NamedTuple):
    awkward: Callable
    #: What `awkward` is applied to, and must give the same results as.
    plain: Callable = same
    #: What it lacks, so that the calls which need that must refuse it.
    lacks: tuple[str, ...] = ()
    options: tuple = ()


# Forms that do not bear on each other share a row, since each row costs seconds.
INPUTS = {
    "360 days, integers": Input(lambda ds: dated("1980", "360_day")(ds.astype("int16"))),
    "year 1": Input(dated("0001", "noleap")),
    "no dates": Input(
        lambda ds: ds.drop_vars("time"), lambda ds: ds.assign_coords(time=np.arange(N_TIMES)), ("dates", "months")
    ),
    "daily": Input(
        dated("2001", "noleap", "D"),
        lambda ds: ds.assign_coords(time=pd.date_range("2001", periods=N_TIMES)),
        ("years", "dates", "months"),
        (("anomalies", False),),
    ),
    "uneven chunks": Input(lambda ds: ds.chunk(time=(7, 100, 13), lon=(1, 2))),
    "float32 with land": Input(lambda ds: ds.reindex(lon=[200.0, 210, 220, 230]).astype("float32")),
    "last step missing": Input(lambda ds: ds.reindex(time=pd.date_range("1980", periods=N_TIMES + 1, freq="MS"))),
    "north first, transposed": Input(lambda ds: ds.isel(lat=[1, 0]).transpose("lon", "time", "lat")),
    "stations": Input(stations),
    "curvilinear": Input(curvilinear),
    "members with holes": Input(
        lambda ds: ds.transpose(..., "run").map(lambda x: x.fillna(-9999).assign_attrs(missing_value=-9999)),
        members_with_holes,
        options=(("member_dim", "run"),),
    ),
    "pandas": Input(xr.Dataset.to_dataframe, lambda ds: ds.mean(["lat", "lon"]), ("grid",)),
}


class Case:
    """An input, with the results that several calls share."""

    def __init__(self, data, options):
        self.data, self.options = data, dict(options)
        self.members = {key: value for key, value in options if key == "member_dim"}

    def pair(self, analysis, **options):
        return analysis(self.data, "a", "b", time_shifts=[1, 2], n_modes=1, **self.options, **options)

    @functools.cached_property
    def graph(self):
        return xkausal.causal_graph(self.data, time_shifts=1, n_modes=1, n_permutations=39, **self.options)

    @functools.cached_property
    def precursors(self):
        return xkausal.find_precursors(self.data, "a", "b", time_shift=1, alpha=0.2, n_permutations=19, **self.options)

    @functools.cached_property
    def model(self):
        return xkausal.fit_koopman(self.data, n_modes=1, **self.options)

    @property
    def reloaded(self):
        with tempfile.TemporaryDirectory() as folder:
            self.model.save(f"{folder}/model.nc")
            return xkausal.load_model(f"{folder}/model.nc")


class Call(NamedTuple):
    run: Callable
    needs: tuple[str, ...] = ()
    has_plot: bool = True


CALLS = {
    "causal_measure": Call(lambda c: c.pair(xkausal.causal_measure)),
    "permutation_test": Call(lambda c: c.pair(xkausal.permutation_test, n_permutations=19)),
    "causal_response": Call(lambda c: c.pair(xkausal.causal_response)),
    "robustness": Call(
        lambda c: xkausal.robustness(c.data, "a", "b", time_shifts=1, n_modes=1, n_permutations=9, **c.options)
    ),
    "causal_timeline": Call(lambda c: c.pair(xkausal.causal_timeline)),
    "conditional_forecast": Call(lambda c: c.pair(xkausal.conditional_forecast)),
    "causal_map": Call(lambda c: c.pair(xkausal.causal_map, n_permutations=19), ("grid",)),
    "causal_patterns": Call(
        lambda c: xkausal.causal_patterns(c.data, "a", "b", time_shifts=1, n_modes=1, n_permutations=19, **c.options)
    ),
    "find_precursors": Call(
        lambda c: c.precursors.assign(region=c.precursors.region.where(c.precursors.z_score.notnull())), ("grid",)
    ),
    "regional_modes": Call(lambda c: xkausal.regional_modes(c.data, "a", n_modes=1, **c.options), ("grid",)),
    "causal_graph": Call(lambda c: c.graph),
    "compare_graphs": Call(lambda c: xkausal.compare_graphs(c.graph, c.graph)),
    "hindcast": Call(lambda c: xkausal.hindcast(c.data, leads=1, n_blocks=2, n_modes=1, **c.options)),
    "operator": Call(lambda c: c.model.operator),
    "spectrum": Call(lambda c: c.model.spectrum(n_bootstrap=0)),
    "modes": Call(lambda c: c.model.modes()),
    "transform": Call(lambda c: c.model.transform(c.data)),
    "optimal_precursor": Call(lambda c: c.model.optimal_precursor(2)),
    "forecast": Call(lambda c: c.reloaded.forecast(c.data, [1, 2])),
    "decouple": Call(lambda c: c.model.decouple("a", "b").forecast(c.data, 2)),
    "a model's anomalies": Call(lambda c: c.model.anomalies(c.data), has_plot=False),
    "anomalies": Call(lambda c: xkausal.anomalies(c.data), ("dates",), False),
    "climatology": Call(lambda c: xkausal.climatology(c.data), ("dates",), False),
    "select_region": Call(lambda c: xkausal.select_region(c.data, BOX), ("grid",), False),
    "unflatten": Call(lambda c: xkausal.unflatten(xkausal.flatten(c.data["a"], **c.members)), ("grid",), False),
    "index": Call(lambda c: xkausal.index(c.data, BOX, variable="a", **c.members), ("grid", "years"), False),
    "oni": Call(lambda c: xkausal.oni(c.data, variable="a", **c.members), ("grid", "months"), False),
}


@functools.cache
def case_of(plain, awkward, options):
    return Case(awkward(plain(clean())), options)


@functools.cache
def result_of(case, call):
    return CALLS[call].run(case)


def as_dataset(result):
    return result.to_dataset(name="values") if isinstance(result, xr.DataArray) else result


def by_place(values):
    """What any layout of the same result shares: each value beside its cell, in the order of the other axes."""
    values = values.astype(float).where(values != -9999)
    grid = {dim for name in ("lat", "lon") if name in values.coords for dim in values[name].dims}
    others = sorted(set(values.dims) - grid)
    table = values.transpose(*grid, *others).values.reshape(-1, np.prod([values.sizes[d] for d in others], dtype=int))
    places = xr.broadcast(values.lat, values.lon) if grid else [xr.DataArray(0)]
    keys = zip(*(axis.transpose(*grid).values.ravel().tolist() for axis in places), strict=True)
    return {key: row[~np.isnan(row)] for key, row in zip(keys, table, strict=True) if not np.isnan(row).all()}


def assert_same_numbers(found, expected):
    found, expected = as_dataset(found).compute(), as_dataset(expected)
    assert set(found) == set(expected)
    tables = [
        [by_place(ds[name]) for name in expected if expected[name].dtype.kind in "fib"] for ds in (found, expected)
    ]
    assert any(tables[1])
    for own, plain in zip(*tables, strict=True):
        assert own.keys() == plain.keys()
        for key in plain:
            np.testing.assert_allclose(own[key], plain[key], rtol=1e-4, atol=1e-4)


def through_netcdf(result, path):
    result.to_netcdf(path / "result.nc")
    return (xr.load_dataarray if isinstance(result, xr.DataArray) else xr.load_dataset)(path / "result.nc")


def through_zarr(result, path):
    result.to_zarr(path / "result.zarr")
    load = xr.load_dataarray if isinstance(result, xr.DataArray) else xr.load_dataset
    return load(path / "result.zarr", engine="zarr")


def assert_draws(result):
    result.kausal.plot()
    figure = plt.gcf()
    try:
        figure.draw_without_rendering()
        lines = [np.isfinite(line.get_xydata()).all(1).any() for ax in figure.axes for line in ax.lines]
        assert any(lines) or any(ax.collections or ax.images or ax.patches for ax in figure.axes)
    finally:
        plt.close(figure)


# Files and plots are slow, so they take turns: each call and each input meets each of them.
TURNS = 8
#: Lazy results and text labels are the hard ones to write, and early years to draw.
ALWAYS = {"uneven chunks": "zarr", "stations": "netCDF", "year 1": "plot"}


@pytest.mark.parametrize("call", CALLS)
@pytest.mark.parametrize("name", INPUTS)
def test_a_call_on_an_awkward_input(name, call, tmp_path):
    given = INPUTS[name]
    case, plain = (case_of(given.plain, form, given.options) for form in (given.awkward, same))
    if set(CALLS[call].needs) & set(given.lacks):
        with pytest.raises(ValueError, match=r"dates|monthly|years|latitude|cells to map|nothing to flatten"):
            CALLS[call].run(case)
        return
    result = CALLS[call].run(case)
    assert_same_numbers(result, result_of(plain, call))
    computed = result.compute()
    xr.testing.assert_identical(pickle.loads(pickle.dumps(result)).compute(), computed)

    turn = (list(INPUTS).index(name) + list(CALLS).index(call)) % TURNS
    due = {dict(enumerate(["netCDF", "zarr", "plot"])).get(turn), ALWAYS.get(name)}
    if "netCDF" in due:
        xr.testing.assert_equal(result := through_netcdf(result, tmp_path), computed)
    if "zarr" in due:
        xr.testing.assert_equal(result := through_zarr(result, tmp_path), computed)
    if "plot" in due and CALLS[call].has_plot:
        assert_draws(result.isel(run=0, missing_dims="ignore"))
