"""The default estimator, against its plain twin from docs/method.md."""

import numpy as np
import pytest

import xkausal  # noqa: F401
from benchmarks import calibration
from tests import twin


@pytest.mark.filterwarnings("ignore::xkausal.KausalWarning")
@pytest.mark.parametrize(
    ("name", "n_times", "shift"),
    [
        ("linear", 480, 1),
        ("quadratic", 480, 3),
        ("henon", 240, 2),
        ("slow_driver", 480, 6),
        ("linear_fields", 360, 4),
        ("delayed_oscillator", 48, 2),
        ("hidden_direction", 1050, 1),
        ("linear", 480, 12),
        ("warming", 480, 3),
        # Here Δ is at its floor.
        ("slow_driver", 200, 24),
        # The regression alone: beyond the operator's reach, and with too many series for it.
        ("hidden_direction", 1000, 241),
        ("hidden_direction", 32, 2),
    ],
)
def test_raw_arrays_give_the_twins_measure_and_p(name, n_times, shift):
    ds = calibration.record(name, 0).isel(time=slice(n_times))
    ds = ds.stack(cell=["lat", "lon"], create_index=False).drop_vars(["lat", "lon"]) if "lat" in ds.dims else ds
    given = ["driver"] if "driver" in ds else []
    test = ds.kausal.permutation_test("cause", "effect", given=given or None, time_shifts=shift, n_permutations=1000)
    delta, error, statistic, rolls, p = twin.default_estimator(
        ds.cause.values, ds.effect.values, [ds[x].values for x in given], shift
    )
    assert test.marginal_error.item() == pytest.approx(error, rel=1e-6)
    assert test.causal_measure.item() == pytest.approx(delta, abs=1e-6 * error)
    assert test.statistic.item() == pytest.approx(statistic, abs=1e-6 * error)
    # The rolls are drawn for the whole record, which is a little longer than the samples, so a few come twice.
    distances = np.abs(test.null_distribution.values.reshape(-1, 1) - rolls)
    assert distances.min(1).max() < 1e-6 * error
    assert distances.min(0).max() < 1e-6 * error
    assert test.p_value.item() == pytest.approx(p, abs=3 / len(rolls))
