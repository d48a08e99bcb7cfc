"""Gaps, missing values, members, and input that has to be refused."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import xkausal
from tests.prepare.forms import FORMS

BOXES = {"cause_region": "nino3", "effect_region": "nino4", "time_shifts": 3}


def measure(ds, **options):
    return ds.kausal.causal_measure("sosstsst", "sossheig", **{**BOXES, **options})


def test_a_missing_month_and_an_empty_step_are_the_same_gap(simulated):
    emptied = simulated.copy(deep=True)
    emptied.sosstsst[100] = np.nan
    with pytest.warns(xkausal.KausalWarning, match="between 1987-04 and 1987-06"):
        dropped, blank = measure(simulated.drop_isel(time=100)), measure(emptied)
    xr.testing.assert_identical(dropped, blank)
    assert dropped.attrs["n_gaps"] == 1
    assert dropped.n_samples == 299 - 2 * 4


def test_cells_missing_part_of_the_time(simulated):
    ds = simulated.copy(deep=True)
    ds.sossheig[::2, 6, 10] = np.nan
    ds.sossheig[:7, 6, 11] = np.nan
    ds.sossheig[7:10, 6, 11] = -999.0
    ds.sossheig[:, 6, 12] = 0.3
    with pytest.warns(xkausal.KausalWarning, match=r"-999 \(3 times\)"):
        result = measure(ds)
    counts = [
        result.attrs[f"effect_{name}"] for name in ("cells_dropped_missing", "values_filled", "cells_dropped_constant")
    ]
    assert counts == [1, 10, 1]
    assert result.item() == pytest.approx(measure(simulated).item(), rel=0.1)
    assert measure(ds, max_missing=0.6, missing_values=-999).attrs["effect_values_filled"] == 160


def test_a_hole_is_never_filled_with_a_raw_zero(linked):
    linked["effect"] = linked.effect + 300
    whole = linked.kausal.causal_measure("cause", "effect", anomalies=False, time_shifts=1)
    linked.effect[50, 0] = np.nan
    holed = linked.kausal.causal_measure("cause", "effect", anomalies=False, time_shifts=1)
    assert holed.marginal_error.item() == pytest.approx(whole.marginal_error.item(), rel=0.05)


def test_a_supplied_area_weighs_the_cells(simulated):
    half = (simulated.lon < 185) & (simulated.lat > -90)
    with pytest.warns(xkausal.KausalWarning, match="hold data but have no area in 'a'"):
        by_area = measure(
            simulated, cause_region=None, cell_area=(half * np.cos(np.deg2rad(simulated.lat))).rename("a")
        )
    assert by_area.item() == pytest.approx(
        measure(
            simulated, cause_region=half, effect_region=half & (abs(simulated.lat) <= 5) & (simulated.lon >= 160)
        ).item()
    )
    assert by_area.attrs["effect_weights"] == "a"


def test_members_are_pooled_and_matched_by_label(simulated):
    pooled = xr.concat([simulated, simulated.copy(data={n: v.values[::-1] for n, v in simulated.items()})], "member")
    pooled["member"] = ["a", "b"]
    result = measure(pooled, member_dim="member")
    assert result.n_samples == 2 * (300 - 4)
    swapped = pooled.sossheig.kausal.causal_measure(
        pooled.sosstsst.sel(member=["b", "a"]), member_dim="member", **BOXES
    )
    assert swapped.item() == pytest.approx(result.item())


def test_daily_records_match_by_date_across_calendars(rng):
    time = pd.date_range("2001-01-01", "2006-12-31")
    cause = xr.DataArray(rng.standard_normal(len(time)), {"time": time})
    effect = cause.roll(time=1) + 0.1 * rng.standard_normal(len(time))
    with pytest.warns(xkausal.KausalWarning, match="between 2004-02-28 and 2004-03-01"):
        result = effect.kausal.causal_measure(cause.convert_calendar("noleap"), time_shifts=[1, 2], relative=True)
    np.testing.assert_allclose(result, [1, 0], atol=0.04)


def test_a_short_hourly_record_can_lose_its_daily_cycle_alone(rng):
    time = pd.date_range("2001-01-01", periods=720, freq="h")
    ds = xr.Dataset(
        {name: ("time", 5 * np.sin(time.hour.values + i) + rng.standard_normal(720)) for i, name in enumerate("ab")},
        {"time": time},
    )
    with pytest.raises(ValueError, match="anomalies='diurnal'"):
        ds.kausal.causal_measure("a", "b")
    result = ds.kausal.causal_measure("a", "b", anomalies="diurnal", relative=True)
    np.testing.assert_allclose(result, 0, atol=0.03)
    np.testing.assert_allclose(result.marginal_error, 1, rtol=0.15)


@pytest.mark.parametrize("freq", ["QS-DEC", "5D", "7D", "30D", "YS"])
def test_other_regular_frequencies(linked, freq):
    ds = linked.assign_coords(time=xr.date_range("1700-01-01", periods=480, freq=freq, use_cftime=True))
    result = ds.kausal.causal_measure("cause", "effect", time_shifts=1)
    assert result.item() > 0.1
    assert result.attrs["removed"] == "seasonal cycle, " * (freq != "YS") + "linear trend"


@pytest.mark.parametrize(
    "time", [None, np.arange(480), np.arange(480, dtype="f4") * 0.01, pd.to_timedelta(np.arange(480), "h")]
)
def test_time_without_a_calendar(linked, time):
    ds = linked.drop_vars("time") if time is None else linked.assign_coords(time=time)
    expected = linked.drop_vars("time").kausal.causal_measure(
        "cause", "effect", time_shifts=1, anomalies=False, detrend=False
    )
    assert ds.kausal.causal_measure("cause", "effect", time_shifts=1).item() == pytest.approx(expected.item())


def monthly_then_annual(ds):
    return ds.isel(time=[*range(180), *range(180, 300, 12)])


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda ds: ds.isel(time=[*range(300), 7]), "1979-08-01 and 1979-08-01.*duplicate"),
        (monthly_then_annual, "mixed frequencies.*1994-01-01 and 1995-01-01"),
        (lambda ds: ds.isel(time=slice(20)), "too short for a climatology.*anomalies=False"),
        (lambda ds: ds.isel(time=0), "no time dimension.*time_dim="),
        (lambda ds: ds.expand_dims(lev=[1, 2]), "2 depths along 'lev'.*isel"),
        (lambda ds: ds.expand_dims(realization=3), "member_dim='realization'"),
        (lambda ds: ds.assign(sosstsst=ds.sosstsst * np.nan), "All values of 'sosstsst'.*missing"),
        (lambda ds: ds.assign(sossheig=ds.sossheig * 0), "'sossheig'.*constant"),
        (lambda ds: ds.assign(sossheig=ds.sossheig * 0 + ds.time.dt.month), "constant once its seasonal cycle"),
        (
            lambda ds: ds.assign(
                sosstsst=ds.sosstsst.where(ds.time.dt.year < 1990), sossheig=ds.sossheig.where(ds.time.dt.year > 1990)
            ),
            "no overlap in time",
        ),
        (lambda ds: ds.assign(sossheig=ds.sossheig.astype(str)), "real numbers"),
    ],
)
def test_bad_records(simulated, change, message):
    with pytest.raises(ValueError, match=message):
        measure(change(simulated))


def test_records_that_cannot_be_matched(simulated):
    effect, cause = simulated.sossheig, simulated.sosstsst
    with pytest.raises(ValueError, match=r"do not overlap.*1979-01 to 1987-04"):
        effect[:100].kausal.causal_measure(cause[150:])
    with pytest.raises(ValueError, match=r"Mixed frequencies.*1 month.*1 year"):
        effect.kausal.causal_measure(cause.resample(time="YS").mean())
    with pytest.raises(ValueError, match="no time coordinate to match"):
        effect.drop_vars("time").kausal.causal_measure(cause[1:].drop_vars("time"))


def test_one_files_bounds_do_not_move_anothers_dates(simulated):
    model, observed = FORMS["CESM"](simulated, None), simulated.sosstsst.sel(time=slice("1982", "1998"))
    expected = simulated.kausal.causal_measure(observed, "sossheig", **BOXES).item()
    assert model.kausal.causal_measure(observed, "sossheig", **BOXES).item() == pytest.approx(expected)
    with pytest.warns(xkausal.KausalWarning, match="edges of its periods"):
        model.sossheig.sel(time=slice("1982", "1998")).kausal.causal_measure(observed, **BOXES)


@pytest.mark.filterwarnings("ignore:.*smoothed in time")
def test_an_index_keeps_the_dates_that_the_bounds_gave_it(simulated):
    found, expected = (
        simulated.sossheig.kausal.causal_measure(ds.kausal.index("nino34"), effect_region="nino4", time_shifts=1)
        for ds in (FORMS["CESM"](simulated, None), simulated)
    )
    assert found.item() == pytest.approx(expected.item())


def test_bounds_and_areas_repeated_for_each_member(simulated):
    found, expected = (
        measure(xr.concat([ds, ds], "ensemble", data_vars="all"), member_dim="ensemble", months=[1, 2]).item()
        for ds in (FORMS["POP"](FORMS["CESM"](simulated, None), None), simulated)
    )
    assert found == pytest.approx(expected, rel=1e-4)


def test_an_index_named_like_its_region_is_not_mistaken_for_it(simulated):
    ds = simulated.assign(nino3=simulated.kausal.index("nino3"))
    found = ds.kausal.causal_measure(("sosstsst", "nino3"), ("sossheig", "nino4"), time_shifts=3)
    assert found.item() == measure(simulated).item()
    assert ds.kausal.causal_measure(["sosstsst", "nino3"], "sossheig", **BOXES).attrs["cause"] == "sosstsst, nino3"


def test_a_variable_without_labels_goes_by_position(linked):
    effect, cause = linked.effect.drop_vars("time"), linked.cause.drop_vars("time")
    found = effect.assign_coords(time=np.arange(1, 481)).kausal.causal_measure(cause, time_shifts=1)
    assert found.item() == effect.kausal.causal_measure(cause, time_shifts=1).item()


def test_only_a_true_cell_area_becomes_the_weights(simulated):
    declared = simulated.assign(sossheig=simulated.sossheig.assign_attrs(cell_measures="area: areacella"))
    for ds in (
        simulated.assign(area=simulated.sosstsst.mean(["lat", "lon"])),
        simulated.assign(area=simulated.sosstsst),
        declared.assign(areacello=simulated.sosstsst.isel(time=0, drop=True)),
    ):
        assert measure(ds).attrs["effect_weights"] == "cos(latitude)"


def test_a_zonal_mean_is_weighted_by_latitude(simulated):
    zonal = simulated.assign_coords(lat=simulated.lat * 4).mean("lon")
    found, expected = (
        measure(ds, cause_region=None, effect_region=None) for ds in (zonal, zonal.expand_dims(lon=[0.0]))
    )
    assert found.item() == pytest.approx(expected.item())


def test_a_short_member_and_a_partly_covered_region_are_reported(simulated):
    with pytest.warns(xkausal.KausalWarning, match=r"positions \[1\] lack 100 time steps"):
        members = xr.concat([simulated, simulated.isel(time=slice(200))], "member", join="outer")
        members.kausal.conditional_forecast("sosstsst", "sossheig", member_dim="member")
    with pytest.warns(xkausal.KausalWarning, match="covers only.*of nino34"):
        simulated.sel(lon=slice(225, 280)).kausal.oni()


def test_a_mask_from_a_reordered_curvilinear_grid_is_refused(simulated):
    ds = FORMS["ORAS5"](simulated, None)
    with pytest.raises(ValueError, match="in another order"):
        ds.isel(y=slice(None, None, -1)).kausal.select_region(ds.nav_lat > 1)
