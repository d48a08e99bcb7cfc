"""Where the input does not settle an order, a match or a unit, the user hears of it, and the way out works."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import xkausal
from xkausal.prepare.time.axis import read_time_axis, shared_times

NOISE = np.random.default_rng(0).standard_normal((2, 744))
CAUSE, EFFECT = NOISE[0], np.roll(NOISE[0], 1) + 0.5 * NOISE[1]
#: The share of the effect's variance that the cause gives, 1 / (1 + 0.5²).
LINK = pytest.approx(0.8, abs=0.06)
MONTHS = pd.date_range("1950", periods=744, freq="MS")


def delta(*arguments, **options):
    return xkausal.causal_measure(*arguments, time_shifts=1, relative=True, **options).item()


def told(message):
    return pytest.warns(xkausal.KausalWarning, match=message)


def series(values, time=None, dim="time", **attrs):
    return xr.DataArray(values, {} if time is None else {dim: (dim, time, attrs)}, dim, "x")


def cmaq(start, **variables):
    time = pd.date_range(start, periods=720, freq="h")
    flags = np.stack([time.year * 1000 + time.day_of_year, time.hour * 10000], 1).astype("i4")
    fields = {
        name: (("TSTEP", "LAY", "ROW", "COL"), x.reshape(-1, 1, 1, 1) * [[1], [2]]) for name, x in variables.items()
    }
    return xr.Dataset(fields | {"TFLAG": (("TSTEP", "VAR", "DATE-TIME"), np.stack([flags * 0, flags], 1)[:, ::-1])})


def test_cmaq_is_dated_by_tflag():
    ds = cmaq("2016-12-20", NO2=CAUSE[:720], O3=EFFECT[:720])
    np.testing.assert_array_equal(read_time_axis(ds.O3, ds).labels, pd.date_range("2016-12-20", periods=720, freq="h"))
    shuffled = ds.isel(TSTEP=np.random.default_rng(0).permutation(720))
    assert delta(shuffled, "NO2", "O3") == LINK
    assert delta(ds, ds.NO2, "O3", anomalies="diurnal", time_dim="TSTEP") == LINK
    with told("'when' has no time coordinate"):
        assert delta(ds, "NO2", "O3", when=ds.O3[:, 0, 0, 0] < 99) == LINK


def test_a_cmaq_variable_without_its_tflag():
    first, second = cmaq("2016-07-01", NO2=CAUSE[:720]), cmaq("2016-07-02", O3=EFFECT[24:])
    with told("by position with 'O3'"):
        delta(second.O3, first.NO2)
    with told("'NO2' has no dates of its own") as caught:
        delta(second, first.NO2, "O3")
    advice = str(caught[0].message).split("dates with ")[1].rstrip(".")
    assert delta(second, eval(f"file.NO2{advice}", {"file": first, "pandas": pd}), "O3") == LINK


def test_a_column_of_another_table_does_not_take_this_ones_dates_in_silence():
    table = pd.DataFrame({"date": MONTHS[24:], "x": CAUSE[24:], "y": EFFECT[24:]})
    other = pd.DataFrame({"date": MONTHS[:720], "x": CAUSE[:720]})
    with told(r"by position with the Dataset's \['date'\]"):
        delta(table, other.x, "y")
    assert delta(table, other.set_index("date").x, "y") == LINK
    assert delta(table, table.x, "y") == LINK


def test_bare_variables_go_by_position_quietly_only_where_nothing_else_can_be_meant(tmp_path):
    ds = xr.Dataset({"x": series(CAUSE), "y": series(EFFECT)})
    for name in ds:
        ds[name].to_netcdf(tmp_path / f"{name}.nc")
    x, y = (xr.load_dataarray(tmp_path / f"{name}.nc") for name in ds)
    for arguments in ((ds, "x", "y"), (ds.y, ds.x), (ds, 2 * ds.x, "y"), (xr.merge([x, y]), "x", "y")):
        assert delta(*arguments) == LINK
    assert delta(series(EFFECT, np.arange(744)), ds.x) == LINK
    for arguments in ((y, x), (series(EFFECT, 50 + np.arange(744)), ds.x), (ds.y, ds.x.rename(time="t"))):
        with told("by position"):
            delta(*arguments)
    with pytest.raises(ValueError, match="no time coordinate to match them by"):
        delta(ds.y, ds.x[1:])
    with pytest.raises(ValueError, match="Assign dates to 'x'"):
        delta(series(EFFECT, MONTHS), ds.x)
