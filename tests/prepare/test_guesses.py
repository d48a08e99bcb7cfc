"""Where the input does not settle an order, a match or a unit, the user hears of it, and the way out works."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import xkausal
from tests.prepare.dates import assert_dates

NOISE = np.random.default_rng(0).standard_normal((2, 744))
CAUSE, EFFECT = NOISE[0], np.roll(NOISE[0], 1) + 0.5 * NOISE[1]
#: The share of the effect's variance that the cause gives, 1 / (1 + 0.5²).
LINK = pytest.approx(0.8, abs=0.06)
MONTHS = pd.date_range("1950", periods=744, freq="MS")


def delta(*arguments, **options):
    return xkausal.causal_measure(*arguments, time_shifts=1, relative=True, **options).item()


def measured(record, **options):
    """The attributes of an analysis of one series, or of a Dataset's "x"."""
    noise = np.random.default_rng(1).standard_normal(len(record.x if isinstance(record, xr.Dataset) else record))
    if isinstance(record, xr.Dataset):
        return record.assign(y=record.x + noise).kausal.causal_measure("x", "y", time_shifts=1, **options).attrs
    return record.kausal.causal_measure(record.copy(data=noise), time_shifts=1, **options).attrs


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
    assert assert_dates(ds, pd.date_range("2016-12-20", periods=720, freq="h"), "O3").TSTEP.dtype.kind == "M"
    shuffled = ds.isel(TSTEP=np.random.default_rng(0).permutation(720))
    with told("daily cycle is left in"):
        assert delta(shuffled, "NO2", "O3") == LINK
    assert delta(ds, ds.NO2, "O3", anomalies="diurnal", time_dim="TSTEP") == LINK
    with told("'when' has no time coordinate"):
        assert delta(ds, "NO2", "O3", when=ds.O3[:, 0, 0, 0] < 99, anomalies=False) == LINK


def test_a_cmaq_variable_without_its_tflag():
    first, second = cmaq("2016-07-01", NO2=CAUSE[:720]), cmaq("2016-07-02", O3=EFFECT[24:])
    with told("by position with 'O3'"):
        delta(second.O3, first.NO2)
    with told("'NO2' has no dates of its own") as caught:
        delta(second, first.NO2, "O3", anomalies=False)
    advice = str(caught[0].message).split("dates with ")[1].rstrip(".")
    assert delta(second, eval(f"file.NO2{advice}", {"file": first, "pandas": pd}), "O3", anomalies=False) == LINK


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


def test_rows_that_were_turned_round_are_not_turned_back_in_silence():
    newest_first = pd.DataFrame({"x": CAUSE[::-1], "y": EFFECT[::-1]})
    with told("order of the table's index"):
        delta(newest_first[::-1], "x", "y")
    assert delta(newest_first[::-1].reset_index(drop=True), "x", "y") == LINK
    assert delta(newest_first.set_axis(np.arange(744)[::-1]).sort_index(), "x", "y") == LINK


def test_a_column_of_times_that_runs_against_the_rows():
    table = pd.DataFrame({"x": CAUSE[::-1], "y": EFFECT[::-1], "t": np.arange(744)[::-1] / 10})
    with told("time_dim='t'"):
        delta(table, "x", "y")
    assert delta(table, "x", "y", time_dim="t") == LINK
    assert delta(table[::-1].reset_index(drop=True), "x", "y") == LINK


def test_labels_in_alphabetical_order():
    ds = xr.Dataset({"x": ("time", CAUSE), "y": ("time", EFFECT)}, {"time": [f"s{i}" for i in range(744)]})
    assert delta(ds, "x", "y") == LINK
    with told("run in another order"):
        delta(ds := ds.sortby("time"), "x", "y")
    assert delta(ds.assign_coords(time=ds.time.str[1:].astype(int)), "x", "y") == LINK


def test_bare_numbers_are_years_in_silence_only_where_years_are_usual():
    assert measured(series(CAUSE[:250], 1850 + np.arange(250)))["time_step"] == "1 year"
    record = series(CAUSE, 1600 + np.arange(744))
    with told("taken as calendar years"):
        measured(record)
    assert measured(record.rename(time="year"))["period"] == "1600 to 2343"
    assert measured(record.rename(time="age"))["period"] == "2343 to 1600"


def test_two_ages_of_one_core():
    ages = {"ice_age": ("depth", 20.0 * np.arange(744)), "gas_age": ("depth", 20.0 * np.arange(744) - 100)}
    core = xr.Dataset({"x": ("depth", CAUSE), **ages})
    with told("several ages that disagree"):
        measured(core)
    assert measured(core, time_dim="gas_age")["period"] == "14760.0 to -100.0"


def test_days_of_the_year_counted_from_zero():
    days = pd.date_range("2003", periods=744)
    ds = xr.Dataset({"x": ("row", CAUSE), "year": ("row", days.year), "doy": ("row", days.day_of_year - 1)})
    assert assert_dates(ds, days).row.dtype.kind == "M"


def test_dates_that_differ_between_members():
    dates = np.stack([MONTHS, MONTHS.shift(6), MONTHS])
    runs = xr.DataArray(np.tile(CAUSE, (3, 1)), {"date": (("member", "time"), dates)}, ("member", "time"))
    with told("their dates differ"):
        delta(runs, runs.copy(data=np.tile(EFFECT, (3, 1))), feature_dims=["member"])
    assert measured(runs[1])["period"] == "1950-07 to 2012-06"


HOURS = pd.date_range("2020", periods=744, freq="h")


@pytest.mark.parametrize(
    "form",
    [
        lambda time: (pd.Series(EFFECT, time), []),
        lambda time: (pd.DataFrame({"date": time, "y": EFFECT}), ["y"]),
        lambda time: (series(EFFECT, [stamp.isoformat() for stamp in time]), []),
    ],
)
def test_local_time_beside_times_with_no_zone(form):
    (data, effect), cause = form(HOURS.tz_localize("Asia/Tokyo")), pd.Series(CAUSE, HOURS)
    with told("taken as UTC"):
        delta(data, cause, *effect, anomalies=False)
    assert delta(data, cause.tz_localize("Asia/Tokyo"), *effect, anomalies=False) == LINK
    in_a_file = series(CAUSE, np.arange(744), units="hours since 2019-12-31 15:00")
    assert delta(data, in_a_file, *effect, anomalies=False) == LINK


def test_reports_just_before_the_hour():
    model, reports = series(CAUSE, HOURS), series(EFFECT, HOURS - pd.Timedelta(minutes=10))
    with told("not its nearest time"):
        delta(model, reports, anomalies=False)
    rounded = reports.assign_coords(time=reports.time.dt.round("h"))
    for other in (rounded, series(EFFECT, HOURS + pd.Timedelta(minutes=30))):
        assert delta(model, other, anomalies=False) == pytest.approx(
            delta(model, series(EFFECT, HOURS), anomalies=False)
        )


def test_an_age_in_days_may_run_either_way():
    record = series(CAUSE, np.arange(744), "age", units="days")
    with told("taken as earlier"):
        measured(record)
    assert measured(record.rename(age="time"))["period"] == "0 to 743"
    assert measured(series(CAUSE, np.arange(744), "age", units="days ago"))["period"] == "743 to 0"
