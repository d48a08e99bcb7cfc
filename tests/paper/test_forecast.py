"""Conditional forecasts."""

import numpy as np
import pytest
import xarray as xr

import xkausal
from xkausal.koopman import Kausal

PLAIN = {"protocol": "paper", "observable": "identity", "anomalies": False}


@pytest.fixture(scope="module")
def run():
    return xkausal.systems.rossler(dt=0.1, duration=200)


@pytest.mark.parametrize("observable", ["rff", "polynomial"])
def test_the_rossler_forecast_needs_the_driver(run, observable):
    forecast = run.kausal.conditional_forecast("oscillator2", "oscillator1", observable=observable)
    marginal, joint = (((forecast[name] - forecast.observed) ** 2).mean() for name in ("marginal", "joint"))
    assert joint < marginal
    xr.testing.assert_equal(forecast.observed.drop_vars("time_shift").round(9), run.oscillator1[1400:].round(9))


def test_the_papers_forecast_equals_the_tensor_interface(linked):
    ds = linked.assign_coords(effect_channel=[2, 0, 1])
    forecast = ds.kausal.conditional_forecast("cause", "effect", n_train=400, **PLAIN)
    _, expected = Kausal(linked.cause.values.T, linked.effect.values.T, "identity", "identity").forecast(400)
    np.testing.assert_allclose(forecast.joint, expected.T, atol=1e-9)


def test_forecasts_come_back_on_the_effects_grid(simulated):
    forecast = simulated.kausal.conditional_forecast(
        "sosstsst", "sossheig", effect_region="nino4", time_shifts=[1, 3], ensemble=2
    )
    assert forecast.joint.dims == ("ensemble", "time_shift", "time", "lat", "lon")
    box = simulated.sossheig.kausal.select_region("nino4")
    # Least squares on the months and a line, over the 210 that train.
    design = np.column_stack([np.eye(12)[np.arange(300) % 12], np.arange(300)])
    fitted = design @ np.linalg.pinv(design[:210]) @ box.values[:210].reshape(210, -1)
    expected = (box - fitted.reshape(box.shape))[210:]
    xr.testing.assert_allclose(forecast.observed, expected, atol=1e-6)
    assert (forecast.joint.isnull() == expected.isnull()).all()
    assert ((forecast.joint - expected) ** 2).mean() < ((forecast.marginal - expected) ** 2).mean()


@pytest.mark.parametrize("options", [{}, {"anomalies": "harmonic"}, {"anomalies": False}, {"given": "other"}])
def test_a_forecast_never_sees_a_later_date(linked, options):
    plain = linked.assign(other=linked.effect.roll(time=99))
    changed = plain.copy(deep=True)
    changed.cause[450:], changed.effect[450:] = 9.0, -9.0
    first, second = (
        ds.kausal.conditional_forecast("cause", "effect", n_train=400, **options).joint[:51] for ds in (plain, changed)
    )
    xr.testing.assert_allclose(first, second)


def test_a_forecast_invents_no_observation_and_can_be_saved(simulated, tmp_path):
    ds = simulated.kausal.select_region("nino4").copy(deep=True)
    ds.sossheig[250:253, 0, 0] = np.nan
    ds = ds.stack(cell=["lat", "lon"]).expand_dims(ensemble=["a", "b"])
    forecast = ds.kausal.conditional_forecast("sosstsst", "sossheig", member_dim="ensemble")
    assert (forecast.observed.isnull().sum(), forecast.joint.isnull().sum()) == (6, 0)
    forecast.to_netcdf(tmp_path / "forecast.nc")
    xr.testing.assert_identical(xr.load_dataset(tmp_path / "forecast.nc"), forecast)
