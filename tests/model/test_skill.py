"""A hindcast's scores, against xarray and their definitions, and the plots of regions."""

import numpy as np
import pytest
import xarray as xr
from scipy import stats

import xkausal
from benchmarks.oscillators import wave_indices

LINEAR = {"observable": "identity", "seasonal": False}
NINO3 = ("sosstsst", "nino3")


@pytest.fixture(scope="module")
def data(simulated):
    return simulated.isel(lat=slice(1, None, 2), lon=slice(None, None, 3), time=slice(200))


@pytest.fixture(scope="module")
def result(data):
    return data.kausal.hindcast(leads=[1, 4], n_members=4, n_modes=2, n_blocks=3, target=NINO3, **LINEAR)


def test_each_cell_and_each_target_is_scored_as_a_series(result):
    mean = result.sosstsst.mean("member")
    np.testing.assert_allclose(result.sosstsst_correlation, xr.corr(mean, result.sosstsst_observed, "init"), atol=1e-9)
    forecast, observed, own = (
        mean.kausal.index("nino3"),
        result.sosstsst_nino3_observed,
        result.sel(variable="sosstsst_nino3"),
    )
    np.testing.assert_allclose(observed, result.sosstsst_observed.kausal.index("nino3"))
    np.testing.assert_allclose(own.correlation, xr.corr(forecast, observed, "init"))
    np.testing.assert_allclose(own.persistence_correlation, xr.corr(result.sosstsst_nino3_start, observed, "init"))


def test_crps_is_the_energy_form(result):
    members, observed = result.sossheig, result.sossheig_observed
    crps = (
        abs(members - observed).mean("member")
        - abs(members - members.rename(member="other")).mean(["member", "other"]) / 2
    )
    expected = crps.weighted(np.cos(np.radians(result.lat))).mean(["init", "lat", "lon"])
    np.testing.assert_allclose(result.crps.sel(variable="sossheig"), expected)


@pytest.mark.parametrize("frequency", ["MS", "5D"])
def test_skill_by_target_month_groups_by_the_date_of_the_observation(rng, frequency):
    data = wave_indices(rng, [(30, 10)], 400).assign_coords(time=xr.date_range("2000", periods=400, freq=frequency))
    result = data.kausal.hindcast(leads=[2, 7], **LINEAR)
    own, months = result.sel(lead=7).isel(init=slice(-7)), data.time.dt.month.values[7:]
    expected = [np.corrcoef(own.x0[months == month], own.x0_observed[months == month])[0, 1] for month in range(1, 13)]
    np.testing.assert_allclose(own.correlation_by_target_month.sel(variable="x0"), expected)


def test_intervals_are_a_widened_jackknife_of_ten_blocks(rng):
    data = wave_indices(rng, [(30, 10)], 406)
    whole, cut = (
        data.kausal.hindcast(leads=6, decouple=link, confidence=0.9, **LINEAR) for link in (None, ("x1", "x0"))
    )

    def without_each_block(result):
        pairs = np.stack([result.x0[:400, 0], result.x0_observed[:400, 0]])
        return np.array([np.corrcoef(np.delete(pairs, block, 1))[0, 1] for block in np.arange(400).reshape(10, -1)])

    factor, own = 1.2 * 3 * stats.t(9).ppf(0.95), whole.sel(variable="x0", lead=6)
    assert np.arctanh(own.correlation_ci_upper) - np.arctanh(own.correlation) == pytest.approx(
        factor * np.arctanh(without_each_block(whole)).std()
    )
    gain = xkausal.compare_hindcasts(whole, cut, confidence=0.9).sel(variable="x0", lead=6)
    assert gain.correlation_difference == pytest.approx(own.correlation - cut.correlation[0, 0])
    assert gain.correlation_difference - gain.correlation_difference_ci_lower == pytest.approx(
        factor * (without_each_block(whole) - without_each_block(cut)).std()
    )
    assert gain.rmse_difference == pytest.approx((own.rmse - cut.rmse[0, 0]).item())
    assert (
        gain.rmse_difference_ci_lower < gain.rmse_difference < gain.rmse_difference_ci_upper
        and "crps_difference" not in gain
    )
    with pytest.raises(ValueError, match="different observations"):
        xkausal.compare_hindcasts(whole, data.assign(x0=data.x1).kausal.hindcast(leads=6, **LINEAR))
    with pytest.raises(ValueError, match="share no"):
        xkausal.compare_hindcasts(whole, cut.assign_coords(lead=[5]))


@pytest.mark.parametrize(
    ("target", "message"),
    [
        ("sosstsst", "must be a"),
        (("sst", "nino3"), "must name variables"),
        (("sosstsst", "atl3"), "holds no cell"),
        ([NINO3] * 2, "different names"),
    ],
)
def test_a_bad_target_is_refused(data, target, message):
    with pytest.raises(ValueError, match=message):
        data.kausal.hindcast(leads=1, n_modes=1, target=target, **LINEAR)


def test_the_plots_of_a_stored_hindcast_take_a_region(result, tmp_path):
    result.to_netcdf(tmp_path / "hindcast.nc")
    stored, own = (
        xr.load_dataset(tmp_path / "hindcast.nc", decode_timedelta=False),
        result.sel(variable="sosstsst_nino3"),
    )
    for score in ("correlation", "crps"):
        np.testing.assert_allclose(stored.kausal.plot(variable=NINO3, score=score).lines[0].get_ydata(), own[score])
    drawn = stored.kausal.plot(variable=NINO3, by_month="target").collections[0].get_array()
    np.testing.assert_allclose(drawn, own.correlation_by_target_month)
    drawn = stored.kausal.plot(lead=4).collections[0].get_array()
    np.testing.assert_allclose(drawn.filled(np.nan), result.sosstsst_correlation.sel(lead=4))
    assert (
        not xkausal.compare_hindcasts(stored, result)
        .kausal.plot(variable=NINO3, score="crps")
        .lines[0]
        .get_ydata()
        .any()
    )


def test_a_mask_or_a_box_scores_the_second_of_two_grids(data):
    other = data.sossheig.isel(lon=slice(1, None))
    box, mask = xkausal.Region(-90, 90, 200, 290), (other.lon >= 200) & other.lat.notnull()
    result = xkausal.hindcast(
        None, [data.sosstsst, other], leads=2, n_modes=1, target=[("sossheig", box), ("sossheig", mask)], **LINEAR
    )
    assert result["variable"][2] == "sossheig_-90_90_200_290"
    np.testing.assert_allclose(result.rmse[2], result.rmse[3])
    assert result.squeeze("lead").transpose().kausal.plot(variable=("sossheig", box)).lines[
        0
    ].get_ydata() == pytest.approx(result.correlation[2].values)


def test_a_models_plots_take_a_region(data):
    model = data.kausal.fit_koopman(n_modes=2, **LINEAR)
    forecast, observed = model.forecast(data.isel(time=slice(50)), range(4)), model.anomalies(data)
    lines = forecast.kausal.plot(variable=NINO3, observed=observed).lines
    np.testing.assert_allclose(lines[0].get_ydata(), forecast.sosstsst.kausal.index("nino3")[-1])
    np.testing.assert_allclose(lines[1].get_ydata(), observed.sosstsst.kausal.index("nino3")[46:53])
    with pytest.raises(ValueError, match="observed is a field"):
        forecast.sosstsst.kausal.index("nino3").kausal.plot(observed=observed)
    for found in (model.modes(), model.optimal_precursor(3)):
        assert found.kausal.plot(variable=NINO3)[0, 0].get_xlim()[0] > 200
