"""The true time, however a simulated file writes it."""

import re

import cftime
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import xkausal
from tests.prepare.dates import assert_dates, paired, step_and_span, timeline

MONTHS = pd.date_range("1980", periods=120, freq="MS")
DAYS = pd.date_range("1999-12-20", periods=500)
HOURS = pd.date_range("2000-02-27", periods=200, freq="6h")
VALUES = np.random.default_rng(0).standard_normal(1500)


def series(time, name="x", **attrs):
    return xr.DataArray(VALUES[: len(time)], {"time": ("time", time, attrs)}, "time", name)


def beside(dim, size, **variables):
    return xr.Dataset({"x": (dim, VALUES[:size]), **variables})


def assert_months(data):
    """Whatever the stamps within them."""
    values = (data.x if isinstance(data, xr.Dataset) else data).values.ravel()
    paired(data, series(MONTHS).copy(data=values))


def delta(*arguments, **options):
    return xkausal.causal_measure(*arguments, time_shifts=1, relative=True, **options).item()


@pytest.mark.parametrize(
    ("time", "layout"),
    [
        *((MONTHS, layout) for layout in ("%Y/%m/%d", "%Y-%m", "%b %Y", "%B-%Y", "%m/%Y", "%YM%m", "%Y-%b", "%Y%m%d")),
        *((DAYS, layout) for layout in ("%d/%m/%Y", "%m/%d/%Y", "%d.%m.%Y", "%d%b%Y", "%B %d, %Y", "%Y%j", "%Y_%m_%d")),
        *((HOURS, layout) for layout in ("%Y-%m-%d_%H:%M:%S", "%Y-%m-%dT%H", "%Y%m%d%H", "%m/%d/%Y %I:%M %p")),
        *((HOURS, layout) for layout in ("%Y-%m-%dT%H:%M:%S.%fZ", "%Y%m%dT%H%M", "%Y%m%d%H%M")),
    ],
)
@pytest.mark.parametrize("dtype", ["U", "S", object])
def test_dates_as_text(time, layout, dtype):
    assert_dates(series(np.array(time.strftime(layout), dtype)), time)


@pytest.mark.parametrize(
    ("labels", "message"),
    [
        (MONTHS.strftime("%d/%m/%Y"), "'01/02/1980' could be swapped"),
        (["13/01/1980", "01/14/1980"], "could be swapped"),
        (MONTHS.strftime("%b-%y"), "four-digit year"),
        (DAYS.strftime("%d/%m/%y"), "four-digit year"),
        (MONTHS.strftime("%b"), "four-digit year"),
        (["1980-01-01", "1980-01-02", "n/a"], "'n/a' is not a date"),
        (["1980/01/30", "1980/01/31", "1980/01/32"], "no day 32"),
    ],
)
def test_text_that_is_ambiguous_or_spoilt_is_refused(labels, message):
    with pytest.raises(ValueError, match=f"'time' of 'x'.*{message}.*to_datetime"):
        series(np.array(labels, str)).kausal.anomalies()


def test_text_is_matched_by_date_and_other_labels_only_if_equal():
    text = series(np.array(MONTHS.strftime("%Y%m"), str))
    paired(text, series(MONTHS)[24:])
    labelled = series([f"s{i}" for i in range(99)])
    assert labelled.kausal.causal_measure(labelled**2, time_shifts=1).attrs["n_times"] == 99
    with pytest.raises(ValueError, match="differ, and are not dates"):
        delta(labelled, labelled[9:])


def test_text_in_a_models_calendar():
    time = xr.date_range("0001-01-01", periods=800, calendar="360_day", use_cftime=True)
    text = series([f"{date.year:04d}-{date.month:02d}-{date.day:02d}" for date in time])
    result = paired(text, series(time))
    assert text.kausal.climatology().sizes == {"dayofyear": 360}
    assert (result.attrs["time_step"], result.attrs["n_gaps"]) == ("1 day", 0)


def wrf_times(time):
    return np.array(time.strftime("%Y-%m-%d_%H:%M:%S"), "S19")


def undated_minutes(time):
    return "Time", np.arange(len(time)) * 360.0, {"units": "minutes since simulation start"}


@pytest.mark.parametrize(
    ("time", "variables"),
    [
        (HOURS, {"Times": ("Time", wrf_times(HOURS)), "XTIME": undated_minutes(HOURS)}),
        (HOURS, {"Times": (("Time", "DateStrLen"), wrf_times(HOURS).view("S1").reshape(-1, 19))}),
        (HOURS, {"XTIME": ("Time", np.arange(200) * 360.0, {"units": "minutes since 2000-02-27 00:00:00"})}),
        (HOURS, {"xtime": ("Time", np.char.ljust(wrf_times(HOURS), 64))}),
        (
            MONTHS,
            {
                "xtime_endMonthly": ("Time", wrf_times(MONTHS.shift(1))),
                "xtime_startMonthly": ("Time", wrf_times(MONTHS)),
            },
        ),
        (
            HOURS,
            {
                "date": ("Time", HOURS.strftime("%Y%m%d").astype(int)),
                "datesec": ("Time", HOURS.hour * 3600),
                "date_written": ("Time", np.full(200, b"01/02/24")),
            },
        ),
        (DAYS, {"ocean_time": ("Time", np.arange(500) * 86400.0, {"units": "seconds since 1999-12-20"})}),
        (HOURS, {"date": ("Time", HOURS.normalize()), "hour": ("Time", HOURS.hour)}),
        (HOURS, {"Date": ("Time", HOURS.strftime("%Y/%m/%d")), "time_of_day": ("Time", HOURS.strftime("%H:%M"))}),
        (DAYS, {"observed_on": ("Time", DAYS)}),
        (DAYS, {"Date": ("Time", DAYS.strftime("%Y%m%d").astype(int))}),
        (DAYS, {"YEAR": ("Time", DAYS.year), "MO": ("Time", DAYS.month), "DY": ("Time", DAYS.day)}),
        (DAYS, {"year": ("Time", DAYS.year), "doy": ("Time", DAYS.day_of_year)}),
        (MONTHS, {"year": ("Time", MONTHS.year), "month": ("Time", np.array(MONTHS.strftime("%b"), str))}),
    ],
)
@pytest.mark.parametrize("dim", ["Time", "record"])
def test_time_in_variables_beside_the_dimension(time, variables, dim):
    ds = beside("Time", len(time), **variables)
    ds = ds if dim == "Time" else ds.rename_dims(Time=dim).assign_coords({dim: np.arange(len(time))})
    assert_dates(ds, time)


def test_every_function_uses_the_time_beside_the_dimension():
    ds = beside("Time", 120, year=("Time", MONTHS.year), month=("Time", MONTHS.month))
    expected = (VALUES[:120].reshape(-1, 12) - VALUES[:120].reshape(-1, 12).mean(0)).ravel()
    np.testing.assert_allclose(ds.kausal.anomalies().x, expected)
    xr.testing.assert_identical(ds.kausal.anomalies().year, ds.year)
    np.testing.assert_allclose(ds.kausal.climatology().x, VALUES[:120].reshape(-1, 12).mean(0))
    assert_dates(ds.kausal.index(), MONTHS)
    assert ds.kausal.causal_timeline(series(MONTHS) ** 2, "x", time_shifts=1).Time[-1] == MONTHS[-1]


def test_the_columns_of_an_annual_table_are_data():
    columns = {"year": np.arange(1901, 2001), "age": np.arange(100), "doy": np.arange(100) % 7 + 90, "mm": VALUES[:100]}
    ds = beside("row", 100, **{name: ("row", values) for name, values in columns.items()})
    assert step_and_span(ds, "x")[1] == "1901 to 2000"
    np.testing.assert_allclose(ds.kausal.anomalies().doy, ds.doy - ds.doy.mean())


def test_an_array_from_elsewhere_keeps_its_own_dates():
    ds = beside("time", 120, valid_time=("time", MONTHS))
    other = series(MONTHS.shift(12))
    assert step_and_span(ds, other)[1] == "1981-01 to 1990-12"


def test_dates_that_disagree_are_settled_by_time_dim():
    ds = beside("row", 120, sampled=("row", MONTHS), analysed=("row", MONTHS.shift(3)))
    with pytest.raises(ValueError, match=r"disagree.*time_dim="):
        ds.kausal.anomalies()
    assert_dates(ds, MONTHS.shift(3), time_dim="analysed")


def test_years_and_months_as_two_dimensions_can_be_joined_as_advised():
    table = xr.DataArray(VALUES[:120].reshape(-1, 12), {"year": np.arange(1980, 1990), "month": np.arange(1, 13)})
    with pytest.raises(ValueError, match=re.escape(".stack(time=['year', 'month'])")):
        table.T.kausal.anomalies()
    assert_dates(table.stack(time=["year", "month"]).kausal.index(), MONTHS)


START = {"standard_name": "forecast_reference_time"}
EVE = MONTHS - pd.Timedelta(hours=6)


@pytest.mark.parametrize(
    "forecast",
    [
        series(EVE, **START).assign_coords(valid_time=("time", MONTHS)),
        series(EVE, **START).assign_coords(step=pd.Timedelta(hours=12)),
        series(EVE, **START).assign_coords(step=((), 12.0, {"units": "hours"})),
        series(EVE, **START).to_dataset().assign(valid_time=("time", MONTHS)),
        series(EVE).expand_dims(step=[pd.Timedelta(hours=6)]).assign_coords(valid_time=(("step", "time"), [MONTHS])),
        series(MONTHS.shift(-2)).rename(time="S").assign_coords(L=((), 2.5, {"units": "months"})),
    ],
)
def test_a_forecast_belongs_to_its_valid_time(forecast):
    assert_months(forecast)
    assert_months(forecast.kausal.index())


def test_a_lead_that_cannot_be_applied_is_reported():
    forecast = series(MONTHS).assign_coords(lead=3)
    with pytest.warns(xkausal.KausalWarning, match="start or the valid time.*'valid_time'"):
        forecast.kausal.anomalies()
    assert_dates(forecast.assign_coords(valid_time=("time", MONTHS.shift(3))), MONTHS.shift(3))
    with pytest.raises(ValueError, match="2 leads along 'step'"):
        series(MONTHS).expand_dims(step=pd.to_timedelta([6, 12], "h")).kausal.index()


AGES = np.arange(300)[::-1] * 20.0


@pytest.mark.parametrize(
    ("name", "values", "attrs"),
    [
        ("time", AGES, {"units": "years before present"}),
        ("time", AGES / 1000, {"units": "ka BP"}),
        ("time", AGES / 1000, {"units": "ka"}),
        ("time", -AGES / 1000, {"units": "ka BP"}),
        ("time", AGES + 50, {"units": "yr b2k"}),
        ("time", AGES / 1000, {"units": "kyr", "long_name": "Age"}),
        ("year", AGES, {"units": "years", "long_name": "years before 1950 AD"}),
        ("age", AGES, {}),
        ("age_calBP", AGES, {}),
        ("age_ka", AGES / 1000, {}),
    ],
)
def test_an_age_runs_backwards_in_any_units(name, values, attrs):
    record = series(values, **attrs).rename(time=name)
    paired(record[::-1], series(AGES[:200], units="cal yr BP"))


def test_a_link_along_a_core_keeps_its_direction():
    cause = VALUES[:300]
    effect = np.roll(cause, 1) + 0.5 * VALUES[300:600]
    core = xr.Dataset({"x": ("depth", cause), "y": ("depth", effect), "age": ("depth", AGES)})
    core = core.isel(depth=slice(None, None, -1)).assign_coords(depth=np.arange(300.0))
    assert delta(core, "x", "y") == pytest.approx(0.8, abs=0.06)
    assert delta(core, "y", "x") < 0.03


@pytest.mark.parametrize(
    ("values", "attrs", "message"),
    [
        (AGES, {"units": "years"}, "could be an age"),
        (AGES / 1000, {"units": "kyr"}, "could be an age"),
        ((MONTHS - MONTHS[0]).days, {}, "looks like dates"),
        (DAYS.values.astype("M8[s]").astype(int), {}, "looks like dates"),
        (DAYS[20:].strftime("%y%m%d").astype(int), {}, "looks like dates"),
        (np.arange(300) + 2444239.5, {"long_name": "Julian day"}, "looks like dates"),
        (1980 + np.arange(300) / 52, {}, "looks like dates"),
    ],
)
@pytest.mark.filterwarnings("ignore:.*gaps in time")
def test_numbers_that_may_be_ages_or_dates_are_reported(values, attrs, message):
    with pytest.warns(xkausal.KausalWarning, match=message):
        timeline(record := series(values, **attrs), record**2)


def test_plain_times_in_other_units_are_not_matched():
    days, hours, ages = (series(np.arange(99), units=units) for units in ("days", "hours", "yr BP"))
    for other in (hours, ages):
        with pytest.raises(ValueError, match="same units"):
            delta(days, other)


def test_daily_decimal_years():
    years = DAYS.year + (DAYS.day_of_year - 0.5) / (365 + DAYS.is_leap_year)
    assert_dates(series(np.round(years, 5)), DAYS)


YEARS = range(2001, 2013)


def each_month(*days):
    starts = pd.date_range("2001", "2012-12", freq="MS")
    return [start.replace(day=min(day, start.days_in_month)) for start in starts for day in days]


def each_year(days):
    return [pd.Timestamp(year, 1, 1) + pd.Timedelta(days=day) for year in YEARS for day in days]


PARTS = {
    "pentads of months": each_month(1, 6, 11, 16, 21, 26),
    "pentads at their ends": each_month(5, 10, 15, 20, 25, 31),
    "dekads": each_month(1, 11, 21),
    "dekads at their ends": each_month(10, 20, 31),
    "half months": each_month(1, 16),
    "1st and 15th": each_month(1, 15),
    "8 days": each_year(range(0, 365, 8)),
    "8 days at their middles": each_year([*range(4, 360, 8), 362]),
    "16 days": each_year(range(0, 365, 16)),
    "16 days from the 9th": each_year(range(8, 365, 16)),
    "4 days": each_year(range(0, 365, 4)),
    "52 weeks": each_year(range(0, 364, 7)),
    "73 pentads": [day.replace(year=year) for year in YEARS for day in pd.date_range("2001-01-03", "2002", freq="5D")],
}


@pytest.mark.parametrize("name", PARTS)
def test_steps_that_restart_have_no_gaps_and_one_mean_each(name):
    record = series(PARTS[name])
    by_year = record.values.reshape(len(YEARS), -1)
    np.testing.assert_allclose(record.kausal.climatology(), by_year.mean(0))
    np.testing.assert_allclose(record.kausal.anomalies(), (by_year - by_year.mean(0)).ravel())
    # A lag of 2 costs the first two times and one for a gap of one step. Any other gap would cost more.
    holed = record.drop_isel(time=by_year.shape[1])
    with pytest.warns(xkausal.KausalWarning, match="2 gaps"):
        assert timeline(holed, xkausal.Lagged(holed, 2)).attrs["n_times"] == len(holed) - 3


def test_parts_of_months_match_whatever_their_stamps_and_other_divisions_do_not():
    records = {name: series(time) for name, time in PARTS.items()}
    starts, ends = records["dekads"], records["dekads at their ends"]
    assert delta(starts, ends**2) == pytest.approx(delta(starts, starts**2))
    with pytest.raises(ValueError, match="divide the year differently"):
        delta(records["pentads of months"], series(pd.date_range("2001", "2012", freq="5D")))
    with pytest.raises(ValueError, match="offset"):
        delta(records["16 days"], records["16 days from the 9th"])


SEASONS = pd.date_range("1979-12", periods=120, freq="QS-DEC")


def targets(time, months):
    """The times that are predicted. The first never is."""
    return timeline(series(time), series(time) ** 2, months=months).dropna("time").indexes["time"].tolist()


@pytest.mark.parametrize("time", [SEASONS, SEASONS + pd.Timedelta(days=45), SEASONS + pd.offsets.MonthEnd(3)])
def test_months_on_seasons_name_whole_steps(time):
    assert targets(time, [12, 1, 2]) == time[4::4].tolist()
    assert targets(time, range(3, 9)) == time[np.isin(np.arange(120) % 4, [1, 2])].tolist()
    for months in ([1], [1, 2, 3], [12, 1, 2, 3]):
        with pytest.raises(ValueError, match=r"cuts through.*\[12, 1, 2\]"):
            targets(time, months)
    paired(series(time), series(SEASONS))


def test_months_on_other_steps():
    assert targets(DAYS, [2]) == DAYS[DAYS.month == 2].tolist()
    with pytest.raises(ValueError, match="dates within the year"):
        targets(MONTHS[::12], [1])
    with pytest.raises(ValueError, match="do not say"):
        targets(MONTHS[::2] + pd.Timedelta(days=14), [1, 2])


def test_seasons_that_only_share_a_stamps_month_are_not_paired():
    with pytest.raises(ValueError, match="offset"):
        delta(series(SEASONS), series(SEASONS + pd.offsets.MonthEnd()))


def test_results_carry_one_calendar(tmp_path):
    time = [cftime.Datetime360Day(date.year, date.month, 30) for date in MONTHS[:60]]
    time += [cftime.DatetimeGregorian(date.year, date.month, 15) for date in MONTHS[60:]]
    record = series(np.array(time, object))
    for result in (
        record.kausal.causal_timeline(record**2, time_shifts=1),
        record.kausal.anomalies(),
        record.kausal.index(),
    ):
        assert result.indexes["time"].to_period("M").equals(MONTHS.to_period("M")[-result.sizes["time"] :])
        result.to_netcdf(tmp_path / "result.nc")


@pytest.mark.parametrize(
    "ds",
    [
        series(MONTHS).to_dataset(),
        beside("Time", 120).assign_coords(XTIME=("Time", MONTHS)),
        beside("Time", 120, Times=("Time", wrf_times(MONTHS))),
        beside("row", 120, year=("row", MONTHS.year), month=("row", MONTHS.month)),
    ],
)
def test_the_advice_on_duplicates_works(ds):
    repeated = ds.isel({ds.x.dims[0]: [*range(120), 119]})
    with pytest.raises(ValueError, match="Drop them with") as error:
        repeated.kausal.index()
    mended = eval("repeated" + str(error.value).split("Drop them with ")[1].rstrip("."))
    np.testing.assert_allclose(mended.kausal.index(), ds.kausal.index())


def test_only_an_analysis_offers_to_keep_the_cycle():
    short = series(MONTHS[:15])
    with pytest.raises(ValueError, match=r"Use a longer period, or pass method='harmonic' [^=]*\.$"):
        short.kausal.index()
    with pytest.raises(ValueError, match="anomalies=False"):
        short.kausal.causal_measure(short**2)


def test_decimal_years_at_the_ends_of_months_are_reported(tmp_path):
    years = np.array(MONTHS.year + MONTHS.month / 12)
    np.savetxt(tmp_path / "x.txt", np.c_[years, VALUES[:120]], "%.3f")
    for call in (lambda: series(years).kausal.anomalies(), lambda: xkausal.open_index(tmp_path / "x.txt")):
        with pytest.warns(xkausal.KausalWarning, match="subtract 1/24"):
            call()
    assert_months(series(years - 1 / 24))
