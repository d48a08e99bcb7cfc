"""The signs of interpolation and of running totals. tests/links/test_cautions.py has what a user is told."""

import numpy as np
import pandas as pd
import pytest
from scipy.interpolate import CubicSpline, PchipInterpolator, interp1d
from scipy.signal import lfilter

from benchmarks.cases import red
from tests.processed import counts, rain, sea_ice, snow_depth
from xkausal import systems
from xkausal.analysis.processing import interpolation, resets

STEPS = np.arange(1000)
STORED = {"double": lambda x: x, "single": lambda x: x.astype("float32"), "rounded": lambda x: x.round(2)}


def red_noise(rng):
    return red(rng.standard_normal(1000), 0.8)


ORDINARY = {
    "rain": rain,
    "desert": lambda rng: rng.gamma(1, 3, 1000) * (rng.random(1000) < 0.03),
    "ice": sea_ice,
    "snow": snow_depth,
    "steady melt": lambda rng: (total := np.cumsum(4 * rain(rng) - 0.7)) - np.minimum.accumulate(total),
    "recession": lambda rng: lfilter([1], [1, -0.95], rain(rng)),
    "counts": counts,
    "red": red_noise,
    "integers": lambda rng: red(rng.standard_normal(1000), 0.99).round(),
    "lognormal": lambda rng: np.exp(red_noise(rng)).round(1),
    "annual CO2": lambda rng: 315 + np.cumsum(np.abs(rng.normal(1.5, 0.6, 1000))),
    "ramp": lambda rng: (0.37 * STEPS).round(),
    "clock": lambda rng: STEPS % 24.0,
    "sine": lambda rng: np.sin(STEPS * np.pi / 6),
    "six-hourly sunshine": lambda rng: np.array([0, 0.1, 1, 0])[STEPS % 4] * rng.uniform(0.3, 1, 1000),
    "day and night": lambda rng: 10 + 10 * (STEPS % 2) + red_noise(rng),
    "Rössler": lambda rng: np.column_stack([x.values for x in systems.rossler(duration=30).data_vars.values()]),
}


@pytest.mark.parametrize("name", ORDINARY)
def test_ordinary_series_show_neither_sign(rng, name):
    values = ORDINARY[name](rng)
    for series in values.reshape(len(values), -1).T:
        for store in STORED.values():
            assert interpolation(store(series)[:, None]) is None
            assert resets(store(series)[:, None], declared=False) is None


@pytest.mark.parametrize("stored", STORED)
@pytest.mark.parametrize(("kind", "sign"), [("linear", "straight"), ("previous", "repeats"), ("nearest", "repeats")])
@pytest.mark.parametrize("spacing", [2, 12, None])
def test_interpolation_is_recognised(rng, stored, kind, sign, spacing):
    knots = np.arange(0, 1012, spacing) if spacing else np.unique([0, 1000, *rng.choice(1000, 700)])
    values = interp1d(knots, red_noise(rng)[: len(knots)], kind)(STEPS)
    assert sign in interpolation(STORED[stored](values)[:, None])
    if spacing or kind == "linear":
        assert sign in interpolation(STORED[stored](values)[:, None], sure=True)


@pytest.mark.parametrize("curve", [CubicSpline, PchipInterpolator])
def test_cubic_interpolation_is_recognised(rng, curve):
    assert interpolation(curve(np.arange(0, 1010, 7), red_noise(rng)[:145])(STEPS)[:, None])


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("period", [2, 4, 12, 30.44, 365.25, 2000])
def test_the_resets_of_a_total_are_found(rng, period, sign):
    total = pd.Series(rain(rng)).groupby(STEPS // period).cumsum().to_numpy("float32")
    found, true = resets(sign * total[:, None], declared=False), np.flatnonzero(np.diff(STEPS // period)) + 1
    assert set(found) <= set(true)
    assert len(found) >= len(true) / 10
    assert (resets(sign * total[:, None], declared=False, sure=True) is not None) == (period > 4)


SUSPECT = {
    "two roundings": lambda rng: np.where(STEPS < 500, (x := 3 * red_noise(rng)).round(), x.round(2)),
    "a sudden transient": lambda rng: 1 + np.tanh((STEPS - 100) / 3),
    "a walk with a strong drift": lambda rng: np.cumsum(2.5 + rng.standard_normal(1000)),
}


@pytest.mark.parametrize("name", SUSPECT)
def test_a_suspicion_is_not_sure(rng, name):
    values = SUSPECT[name](rng)[:, None]
    assert interpolation(values) or resets(values, declared=False) is not None
    assert interpolation(values, sure=True) is None
    assert resets(values, declared=False, sure=True) is None


def test_short_forecasts_are_pooled(rng):
    amounts = rain(rng, 480).reshape(12, 40)
    assert len(resets(amounts.cumsum(0), declared=False)) == 0
    assert resets(amounts, declared=True) is None


@pytest.mark.parametrize("decimals", [1, 2])
@pytest.mark.parametrize(("spread", "unit"), [(5, 1 / 1.8), (3, 0.5144), (10, 0.3386)])
def test_a_change_of_units_is_no_interpolation_and_hides_none(rng, spread, unit, decimals):
    steps = np.arange(3000)
    for _ in range(3):
        stored = (unit * (50 + spread * red(rng.standard_normal(3000), 0.7)).round()).round(decimals)
        assert interpolation(stored[:, None]) is None
        assert interpolation(np.interp(steps, steps[::4], stored[::4]).round(decimals + 1)[:, None])
