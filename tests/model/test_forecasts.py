"""Forecasts, hindcasts and experiments."""

import dask.array
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import xkausal
from benchmarks.oscillators import oscillation
from benchmarks.responses import linear_system

LINEAR = {"observable": "identity", "seasonal": False}


def monthly(**series):
    times = pd.date_range("1900", periods=len(next(iter(series.values()))), freq="MS")
    return xr.Dataset({name: ("time", values) for name, values in series.items()}, {"time": times})


def later(series, leads):
    return xr.concat([series.shift(time=-lead) for lead in leads.values], leads).rename(time="init")


@pytest.fixture(scope="module")
def model(simulated):
    return simulated.isel(time=slice(200)).kausal.fit_koopman(n_modes=4)


@pytest.fixture
def recharge():
    z = oscillation(np.random.default_rng(0), 40, 15, [480])
    return monthly(t=z.real, h=z.imag)


def test_a_linear_forecast_is_a_matrix_power_of_the_fits_anomalies(recharge):
    values = recharge.to_dataarray().values.T + 3 * np.cos(np.arange(480) * np.pi / 6)[:, None]
    data = monthly(t=values[:, 0], h=values[:, 1])
    anomalies = values - np.tile(values[:240].reshape(20, 12, 2).mean(0), (40, 1))
    fit = np.linalg.lstsq(np.column_stack([anomalies[:239], np.ones(239)]), anomalies[1:240])[0]
    expected = (anomalies @ fit[:2] + fit[2]) @ fit[:2] + fit[2]
    forecast = data.isel(time=slice(240)).kausal.fit_koopman(detrend=False, **LINEAR).forecast(data, [2, 0])
    np.testing.assert_allclose(forecast.to_dataarray().sel(lead=2).T, expected, atol=1e-9)
    np.testing.assert_allclose(forecast.t.sel(lead=0), anomalies[:, 0], atol=1e-9)
    np.testing.assert_array_equal(forecast.init, data.time)
    np.testing.assert_array_equal(forecast.out_of_sample, np.arange(480) >= 239)


def test_the_default_beats_xros_published_skill(data):
    indices = xr.load_dataset(data / "oras5_indices.nc")
    forecast = indices.sel(time=slice("1999")).kausal.fit_koopman().forecast(indices, [3, 6, 9, 12, 18]).Nino34
    skill = xr.corr(forecast.sel(init=slice("2002", None)), later(indices.Nino34, forecast.lead), "init")
    assert skill.mean() >= np.mean([0.88, 0.75, 0.62, 0.53, 0.28])


@pytest.mark.parametrize("n_members", [0, 3])
def test_nothing_after_the_start_changes_a_forecast(model, simulated, rng, n_members):
    def forecast(data):
        return model.forecast(data, [1, 7], n_members=n_members).sel(init=simulated.time[230].values)

    is_later = simulated.time > simulated.time[230]
    changed = simulated.where(~is_later, simulated + simulated.std() * rng.standard_normal()).where(
        ~is_later | (simulated.lon != simulated.lon[9])
    )
    xr.testing.assert_identical(forecast(changed), forecast(simulated))
    for cut in (slice(231), slice(130, 240)):
        xr.testing.assert_allclose(forecast(simulated.isel(time=cut)), forecast(simulated), atol=1e-10)
    for cut in ([230], 230):
        xr.testing.assert_allclose(
            forecast(simulated.isel(time=cut)), forecast(simulated.isel(time=slice(230, 240))), atol=1e-10
        )


@pytest.mark.parametrize(
    ("frequency", "calendar"), [("D", "360_day"), ("D", "standard"), ("6h", "noleap"), ("YS", "julian")]
)
def test_one_time_is_enough_at_any_step(rng, frequency, calendar):
    n_times = {"D": 1200, "6h": 4500, "YS": 100}[frequency]
    times = xr.date_range("0100", periods=n_times, freq=frequency, calendar=calendar, use_cftime=True)
    series = xr.DataArray(280 + oscillation(rng, 30, 5, [n_times]).real, {"time": times}, name="tas")
    model = series.kausal.fit_koopman()
    whole = model.forecast(series, [0, 3])
    assert abs(whole.tas.mean()) < 0.05
    for time in (0, 61, n_times - 1):
        alone = model.forecast(series[time], [0, 3])
        xr.testing.assert_allclose(alone.sel(lead=0), whole.isel(init=[time]).sel(lead=0))
        xr.testing.assert_allclose(alone, model.forecast(series[time : time + 9], [0, 3]).isel(init=[0]))


def test_a_clear_trend_is_carried_on_and_one_of_chance_is_held(recharge):
    years = np.arange(480) / 12
    for slope, later_slope in ((1.0, 1.0), (0.01, 0.0)):
        t = recharge.t.values - np.polyval(np.polyfit(years[:240], recharge.t[:240], 1), years) + slope * years
        model = monthly(t=t).isel(time=slice(240)).kausal.fit_koopman()
        taken = (t - model.anomalies(monthly(t=t)).t.values)[::12]
        assert np.diff(taken[:20]) == pytest.approx(slope, abs=0.005)
        assert np.diff(taken[20:]) == pytest.approx(later_slope, abs=0.015 * slope)


def test_members_spread_as_the_noise_of_their_season(rng):
    sizes, x = 1 + 0.7 * np.cos(np.arange(7200) * np.pi / 6), np.zeros(7200)
    for time in range(1, 7200):
        x[time] = 0.7 * x[time - 1] + sizes[time] * rng.standard_normal()
    data = xr.DataArray(x, {"time": xr.date_range("1000", periods=7200, freq="MS", use_cftime=True)}, name="x")
    spread = data.kausal.fit_koopman().forecast(data[-12:], [1, 2], n_members=3000).x.std("member")
    np.testing.assert_allclose(spread.sel(lead=1), sizes[1:13], rtol=0.25)
    np.testing.assert_allclose(spread.sel(lead=2), np.hypot(0.7 * sizes[1:13], sizes[2:14]), rtol=0.25)


def test_members_of_a_field_cover_its_cells(model, simulated):
    forecast = model.forecast(simulated.isel(time=slice(200, 290)), [1, 6], n_members=60).sossheig
    observed = later(model.anomalies(simulated).sossheig, forecast.lead).sel(init=forecast.init)
    rank = (forecast < observed).mean("member").where(observed.notnull())
    assert 0.84 < ((rank > 0.05 - 1e-9) & (rank < 0.95 + 1e-9)).sum() / rank.count() < 0.95


def test_rollouts_stay_bounded_from_a_huge_start(model, simulated):
    anomalies = model.anomalies(simulated.isel(time=[210]))
    forecast = model.forecast(simulated.isel(time=[210]) + 8 * anomalies, [0, 600], n_members=3).sosstsst
    assert abs(forecast.sel(lead=600)).max() < 10 * simulated.sosstsst.std("time").max()


def test_a_polynomial_that_runs_away_is_refused(rng):
    x = [0.3]
    for _ in range(200):
        x.append(3.9 * x[-1] * (1 - x[-1]))
    model = xr.DataArray(x, dims="time", name="x").kausal.fit_koopman(observable="polynomial")
    np.testing.assert_allclose(model.forecast(xr.DataArray(x, dims="time"), 3).x[:-3, 0], x[3:], atol=1e-6)
    with pytest.raises(ValueError, match="far beyond"):
        model.forecast(xr.DataArray([1.2], dims="time"), 50)


def test_dask_input_gives_the_same_forecast_lazily(model, simulated):
    chunked = simulated.chunk(time=37, lon=9)
    fitted = chunked.isel(time=slice(200)).kausal.fit_koopman(n_modes=4)
    lazy = fitted.forecast(chunked, [1, 4], n_members=2)
    assert isinstance(lazy.sosstsst.data, dask.array.Array)
    xr.testing.assert_allclose(lazy.compute(), model.forecast(simulated, [1, 4], n_members=2), atol=1e-8)
    xr.testing.assert_allclose(fitted.anomalies(chunked).compute(), model.anomalies(simulated), atol=1e-8)
    assert model.forecast(simulated, range(18), n_members=50).sosstsst.chunks


def test_a_field_held_on_disk_gives_the_same_model(model, simulated):
    with dask.config.set({"xkausal.field-memory": "100kB"}):
        spilled = simulated.isel(time=slice(200)).kausal.fit_koopman(n_modes=4)
    xr.testing.assert_allclose(spilled.forecast(simulated, 3), model.forecast(simulated, 3), atol=1e-3)


@pytest.mark.peers
def test_climpred_and_xskillscore_take_the_forecasts(recharge, monkeypatch):
    # climpred would download the table of CF standard names.
    monkeypatch.setattr("cf_xarray.accessor.CFAccessor.add_canonical_attributes", lambda self, **_: self._obj)
    climpred, xskillscore = pytest.importorskip("climpred"), pytest.importorskip("xskillscore")
    model = recharge.isel(time=slice(300)).kausal.fit_koopman()
    forecast, observed = (
        model.forecast(recharge.isel(time=slice(300, 460)), [1, 6], n_members=5),
        model.anomalies(recharge),
    )
    truth = later(observed.t, forecast.lead).sel(init=forecast.init)
    expected = xr.corr(forecast.t.mean("member"), truth, "init")
    ensemble = climpred.HindcastEnsemble(forecast).add_observations(observed)
    theirs = ensemble.verify(metric="acc", comparison="e2o", dim="init", alignment="same_inits")
    np.testing.assert_allclose(theirs.t, expected, atol=1e-9)
    np.testing.assert_allclose(xskillscore.pearson_r(forecast.t.mean("member"), truth, dim="init"), expected)


def test_decoupling_leaves_the_direct_response(rng):
    matrix = np.array([[0.6, 0, 0], [0.3, 0.5, 0.5], [0.5, 0, 0.4]])
    data = xr.concat([linear_system(matrix, rng) for _ in range(8)], "run")
    cause, effect, mediator = data.data_vars
    response = data.kausal.causal_response(cause, effect, through=mediator, time_shifts=range(1, 7), member_dim="run")
    model, start = data.kausal.fit_koopman(member_dim="run", **LINEAR), data.isel(time=[50])

    def impulse(model):
        nudged = model.forecast(start.assign({cause: start[cause] + 1}), range(1, 7))
        return (nudged - model.forecast(start, range(1, 7)))[effect].isel(init=0, run=0)

    direct = matrix * [[1], [1], [0]]
    expected = [np.linalg.matrix_power(direct, shift)[1, 0] for shift in range(1, 7)]
    for cut in (model.decouple(cause, mediator), model.decouple(mediator, effect)):
        np.testing.assert_allclose(impulse(cut), expected, atol=0.04)
        np.testing.assert_allclose(impulse(cut), response.direct, atol=0.06)
    np.testing.assert_allclose(impulse(model), response.response, atol=0.06)


@pytest.mark.parametrize("observable", ["auto", "identity", "polynomial", "delay", "rff"])
def test_a_decoupled_effect_no_longer_sees_the_cause(recharge, observable):
    model = recharge.kausal.fit_koopman(observable=observable)
    cut, other = model.decouple("h", "t"), recharge.assign(h=-recharge.h / 2)
    xr.testing.assert_allclose(cut.forecast(other, [1, 9]).t, cut.forecast(recharge, [1, 9]).t)
    xr.testing.assert_allclose(cut.forecast(recharge, 1).h, model.forecast(recharge, 1).h)
    assert abs(model.forecast(other, 9).t - model.forecast(recharge, 9).t).max() > 1
    # The oscillation needs both links.
    assert (abs(model.spectrum(n_bootstrap=0).period - 40) < 8).any()
    assert cut.spectrum(n_bootstrap=20).period[0] > 100


def test_a_hindcast_is_the_forecast_of_a_fit_without_its_block(recharge):
    result = recharge.kausal.hindcast(leads=[1, 6], n_blocks=4)
    with pytest.warns(xkausal.KausalWarning, match="gap"):
        model = recharge.drop_isel(time=range(120, 246)).kausal.fit_koopman()
    block = {"init": slice(120, 240)}
    np.testing.assert_allclose(result.t[block], model.forecast(recharge, [1, 6]).t[block], atol=1e-9)
    observed = later(model.anomalies(recharge).t, result.lead).T
    np.testing.assert_allclose(result.t_observed[block], observed[block], atol=1e-9)

    skill = result.sel(variable="t")
    np.testing.assert_allclose(skill.correlation, xr.corr(result.t, result.t_observed, "init"))
    errors = (result.t - result.t_observed) ** 2
    np.testing.assert_allclose(skill.rmse_by_month, errors.groupby("init.month").mean() ** 0.5)
    # Persistence of this oscillation has the correlation exp(−lead / 15) cos(2π lead / 40).
    np.testing.assert_allclose(skill.persistence_correlation, [0.92, 0.39], atol=0.1)
    cut = recharge.kausal.hindcast(leads=6, decouple=("h", "t")).sel(variable="t")
    assert skill.correlation.sel(lead=6) > cut.correlation + 0.1


def test_a_hindcast_of_noise_has_no_skill_however_many_eofs(rng):
    times = pd.date_range("2000", periods=180, freq="MS")
    field = xr.DataArray(rng.standard_normal((180, 2, 40)), {"time": times}, ("time", "run", "cell"), name="x")
    result = field.where(field.time >= times[20]).kausal.hindcast(
        leads=[1, 2], n_modes=15, member_dim="run", n_members=2
    )
    assert result.x.sizes == {"init": 160, "lead": 2, "run": 2, "member": 2, "cell": 40}
    assert abs(result.correlation).max() < 0.1
