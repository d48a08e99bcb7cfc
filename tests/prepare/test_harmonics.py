"""The seasonal cycle as harmonics, against NumPy's least squares."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.signal import lfilter

import xkausal

#: The frequency, the calendar, the number of steps, steps a year, and harmonics of the day.
AXES = {
    "monthly": ("MS", "standard", 14, 12, 0),
    "weekly": ("7D", "standard", 52, 365.2425 / 7, 0),
    "daily": ("D", "standard", 365, 365.2425, 0),
    "noleap": ("D", "noleap", 500, 365, 0),
    "360_day": ("D", "360_day", 360, 360, 0),
    "6-hourly": ("6h", "standard", 1460, 4 * 365.2425, 2),
    "hourly": ("h", "noleap", 8760, 8760, 6),
}


def dates(freq, calendar, count):
    return xr.date_range("2003-11-01", periods=count, freq=freq, calendar=calendar, use_cftime=calendar != "standard")


def waves(steps, period, count):
    angles = [2 * np.pi * k * steps / period for k in range(1, count + 1)]
    return [np.ones(len(steps)), *np.cos(angles), *np.sin(angles)]


def fitted(design, values, rows):
    return design @ np.linalg.lstsq(design[rows], values[rows], rcond=1e-9)[0]


@pytest.mark.parametrize("name", AXES)
@pytest.mark.parametrize("detrend", [False, True])
def test_anomalies_equal_least_squares_with_gaps_and_holes(rng, name, detrend):
    freq, calendar, count, per_year, n_daily = AXES[name]
    steps = np.delete(np.arange(count), [7])
    values = 280 + rng.standard_normal((count - 1, 4)) + 3 * steps[:, None] / count
    values[rng.choice(count - 1, count // 12), 1] = values[:, 3] = np.nan
    field = xr.DataArray(values, {"time": dates(freq, calendar, count)[steps]}, ("time", "cell"))
    found = field.chunk(time=200, cell=3).kausal.anomalies(method="harmonic", detrend=detrend).values
    daily = waves(steps, round(per_year / 365), n_daily) if n_daily else [1]
    design = np.column_stack([*(a * b for a in waves(steps, per_year, 4) for b in daily), steps / count * detrend])
    for cell in (0, 1):
        expected = values[:, cell] - fitted(design, values[:, cell], np.isfinite(values[:, cell]))
        np.testing.assert_allclose(found[:, cell], expected, atol=1e-7)
    assert np.isnan(found[:, 3]).all()


def test_the_cycle_is_that_of_the_base_period(rng):
    series = xr.DataArray(rng.standard_normal(900), {"time": dates("D", "noleap", 900)})
    cycle = fitted(np.column_stack(waves(np.arange(900), 365, 4)), series.values, series.time.dt.year.values == 2004)
    options = {"method": "harmonic", "base_period": (2004, 2004)}
    np.testing.assert_allclose(series.kausal.anomalies(**options), series - cycle, atol=1e-9)
    np.testing.assert_allclose(series.kausal.climatology(**options), cycle[61:426], atol=1e-9)


def test_one_year_tells_a_trend_from_a_daily_cycle_that_changes_with_the_season():
    def cycle(day, hour):
        return 5 * np.sin(2 * np.pi * day / 360) + (2 + np.cos(2 * np.pi * day / 360)) * np.cos(np.pi * hour / 12)

    time = xr.date_range("2001-01-01 03:00", periods=1440, freq="6h", calendar="360_day")
    day = (np.arange(1440) + 0.5) / 4
    series = xr.DataArray(cycle(day, time.hour) + (day - 180) / 50, {"time": time})
    np.testing.assert_allclose(series.kausal.anomalies(method="harmonic", detrend=True), 0, atol=1e-9)
    found = series.kausal.climatology(method="harmonic", detrend=True)
    np.testing.assert_allclose(found, cycle(day, time.hour).reshape(360, 4), atol=1e-9)


def test_a_record_of_winters_gives_no_climatology_for_summer(rng):
    time = pd.date_range("2000-12", "2003-02-28")
    winters = xr.DataArray(rng.standard_normal(len(time)), {"time": time})[time.month.isin([12, 1, 2])]
    assert 0.9 < winters.kausal.anomalies(method="harmonic").std() / winters.std() < 1
    found = winters.kausal.climatology(method="harmonic")
    assert found.sel(dayofyear=[15, 200]).isnull().values.tolist() == [False, True]


def one_year(seed, link=0.0, shape=()):
    """Two persistent daily series with a large seasonal cycle in common."""
    cause, noise = np.random.default_rng(seed).standard_normal((2, *shape, 365))
    cause, angle = lfilter([1], [1, -0.7], cause), 2 * np.pi * np.arange(365) / 365.25
    effect = lfilter([1], [1, -0.7], noise) + lfilter([0, link], [1, -0.7], cause)
    dims = ("member", "lat", "lon", "time")[3 - len(shape) :]
    fields = {"x": cause + 10 * np.cos(angle), "y": effect + 8 * np.cos(angle - 0.3) + 3 * np.sin(2 * angle)}
    return xr.Dataset({name: (dims, v) for name, v in fields.items()}, {"time": dates("D", "standard", 365)})


@pytest.mark.rates
def test_one_year_finds_a_link_and_few_false_ones():
    def rejections(link, count):
        options = {"anomalies": "harmonic", "time_shifts": 1, "n_permutations": 39}
        tests = (one_year(seed, link).kausal.permutation_test("x", "y", **options) for seed in range(count))
        return sum(test.p_value.item() <= 0.05 for test in tests)

    assert rejections(0, 40) <= 5
    assert rejections(0.3, 5) == 5


@pytest.mark.parametrize(
    ("freq", "per_year", "years", "count", "n_daily"),
    [("D", 365, 3, 12, 0), ("D", 365, 20, 48, 0), ("MS", 12, 2, 4, 0), ("MS", 12, 3, 6, 0), ("6h", 1460, 2, 8, 2)],
)
def test_more_years_fit_more_harmonics(rng, freq, per_year, years, count, n_daily):
    steps = np.arange(per_year * years)
    series = xr.DataArray(rng.standard_normal(len(steps)), {"time": dates(freq, "noleap", len(steps))})
    products = (a * b for a in waves(steps, per_year, 4) for b in waves(steps, 4, n_daily))
    cycle = fitted(np.column_stack([*waves(steps, per_year, count), *products]), series.values, slice(None))
    np.testing.assert_allclose(series.kausal.anomalies(method="harmonic"), series - cycle, atol=1e-7)


def sharing(cycle, rng, spread=1.0, persistence=0.6):
    noise = spread * lfilter([1], [1, -persistence], rng.standard_normal((2, len(cycle))))
    time = dates("D", "standard", len(cycle))
    return xr.Dataset({"x": ("time", cycle + noise[0]), "y": ("time", cycle + noise[1])}, {"time": time})


def season(years):
    return np.cos(2 * np.pi * np.arange(int(365.25 * years)) / 365.25)


@pytest.mark.rates
def test_the_polar_night_makes_no_links(rng):
    options = {"anomalies": "harmonic", "time_shifts": 1, "n_permutations": 39}
    pairs = (sharing(60 * season(10).clip(min=0), rng) for _ in range(12))
    assert sum(ds.kausal.permutation_test("x", "y", **options).p_value.item() <= 0.05 for ds in pairs) <= 2


@pytest.mark.parametrize("years", [1, 3])
def test_a_cycle_that_is_too_sharp_gets_advice_that_works(rng, years):
    sun = np.tan(np.radians(80)) * np.tan(np.radians(23.44) * season(years))
    day_length = 24 / np.pi * np.arccos(-sun.clip(-1, 1))
    ds, options = sharing(day_length, rng, 0.3), {"time_shifts": 1, "relative": True}
    with pytest.warns(xkausal.KausalWarning, match="too sharp .* leave out anomalies='harmonic'"):
        false = ds.kausal.causal_measure("x", "y", anomalies="harmonic", **options).item()
    with pytest.warns(xkausal.KausalWarning, match=f"'x' looks too sharp for {4 * years} .* method='harmonic'"):
        ds.x.chunk().kausal.anomalies(method="harmonic").compute()
    data, anomalies = (ds, "auto") if years == 3 else (ds - day_length, "harmonic")
    # With no link, Δ is (χ² − 1) / n, and the 99.9% point of that χ² is 10.8.
    delta = data.kausal.causal_measure("x", "y", anomalies=anomalies, **options).item()
    assert abs(delta) < min(9.8 / (365 * years), false)


@pytest.mark.parametrize("years", [1, 1.5, 2, 5])
def test_a_smooth_cycle_gets_no_warning(rng, years):
    cycle = 10 * season(years) + 4 * season(years) ** 2
    for spread, persistence in ((1, 0), (1, 0.6), (1, 0.85), (0, 0)):
        found = sharing(cycle, rng, spread, persistence).astype("f4").kausal.anomalies(method="harmonic")
        assert abs(np.corrcoef(found.x, cycle)[0, 1]) < 0.01 or not spread


def test_every_analysis_takes_it_with_members_and_chunks():
    ds = one_year(0, 0.5, (2, 1, 2)).assign_coords(lat=[0.0], lon=[0.0, 5.0])
    ds.y[0, 0, 0, 100] = np.nan
    options = {"anomalies": "harmonic", "time_shifts": 1, "member_dim": "member"}
    removed = ds.kausal.anomalies(method="harmonic", detrend=True).fillna(0)
    expected = removed.kausal.causal_measure("x", "y", **options | {"anomalies": False})
    lazy = ds.chunk(time=100).kausal
    # Δ allows for the degrees of freedom of a cycle that the call removes itself. Its share of the error needs not.
    found = lazy.causal_measure("x", "y", **options)
    np.testing.assert_allclose(found / found.marginal_error, expected / expected.marginal_error)
    assert lazy.causal_response("x", "y", **options).response.mean() == pytest.approx(0.5, abs=0.1)
    assert (lazy.causal_map("x", "y", n_permutations=39, **options).p_value <= 0.05).all()
    assert (lazy.robustness("x", "y", n_permutations=39, **options).p_value[:3] <= 0.05).all()
    index = lazy.index(variable="x", method="harmonic", detrend=True, member_dim="member")
    np.testing.assert_allclose(index, removed.x.mean(["lat", "lon"]), atol=1e-9)


def test_errors_advise_it_where_it_works():
    ds = one_year(0)
    with pytest.raises(ValueError, match=r"3 full years .* anomalies='harmonic'"):
        ds.kausal.causal_measure("x", "y")
    with pytest.raises(ValueError, match=r"2 full years .* method='harmonic'"):
        ds.kausal.climatology()
    for short in (ds.isel(time=slice(300)), ds.resample(time="MS").mean()):
        with pytest.raises(ValueError, match="too short") as caught:
            short.kausal.causal_measure("x", "y")
        assert "harmonic" not in str(caught.value)
    with pytest.raises(ValueError, match=r"300 usable steps .* one full year"):
        ds.isel(time=slice(300)).kausal.causal_measure("x", "y", anomalies="harmonic")
    with pytest.raises(ValueError, match=r"anomalies='harmonic' needs dates within the year.* 1 year"):
        ds.assign_coords(time=np.arange(1700, 2065)).kausal.causal_measure("x", "y", anomalies="harmonic")
    with pytest.raises(ValueError, match="Unknown method 'fourier'"):
        xkausal.anomalies(ds, method="fourier")
