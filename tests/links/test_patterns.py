"""Pairs of patterns, against planted ones and a closed form."""

import matplotlib.pyplot as plt
import numpy as np
import pytest
import xarray as xr

from benchmarks import field_cases as cases
from benchmarks.patterns import correlations

QUICK = {"time_shifts": 1, "n_modes": 8, "n_permutations": 99}


@pytest.fixture(scope="module")
def planted():
    data, truth = cases.pairs(np.random.default_rng(0), (0.9, 0.5), large=5)
    return data, truth, data.kausal.causal_patterns("cause", "effect", **QUICK)


def test_planted_pairs_come_back_in_order_beside_a_large_mode(planted):
    _, truth, found = planted
    assert (found.p_value.values.ravel() <= 0.05).tolist() == [True, True, False]
    assert (np.diff(found.causal_measure.values.ravel()) <= 0).all()
    for role, patterns in truth.items():
        for pair, pattern in zip(found[f"{role}_pattern"].values, patterns, strict=False):
            assert np.corrcoef(pair.ravel(), pattern.ravel())[0, 1] > 0.9


def test_a_pair_has_the_size_of_its_closed_form(rng):
    """x is white, so all of it is new, and y′ = 0.6 x + noise."""
    x, (of_cause, of_effect) = 3 * rng.standard_normal(2400), cases.blobs(rng, (8, 10), 2, (1, 2), 3)
    y = 0.6 * np.roll(x, 1) + 2 * rng.standard_normal(2400)
    cause, effect = (
        np.multiply.outer(*x) + 0.1 * rng.standard_normal((2400, 8, 10)) for x in ((x, of_cause), (y, of_effect))
    )
    data = cases.on_grid(cause=cause, effect=effect)
    pair = data.kausal.causal_patterns("cause", "effect", n_patterns=1, **QUICK).squeeze()
    assert pair.causal_measure == pytest.approx(1.8**2 * np.mean(of_effect**2), rel=0.12)
    np.testing.assert_allclose(pair.cause_pattern, 3 * of_cause, atol=0.25)
    np.testing.assert_allclose(pair.effect_pattern, 1.8 * of_effect, atol=0.2)
    assert np.corrcoef(pair.series, x)[0, 1] > 0.99
    assert np.corrcoef(pair.effect_series, y)[0, 1] > 0.99


def test_a_given_driver_takes_its_pair_away(planted):
    data, truth, _ = planted
    first = (
        "time",
        np.tensordot(data.cause.values, np.linalg.pinv(truth["cause"].reshape(2, -1))[:, 0].reshape(12, 20)),
    )
    found = data.assign(first=first).kausal.causal_patterns("cause", "effect", given="first", **QUICK).squeeze()
    assert (found.p_value <= 0.05).values.tolist() == [True, False, False]
    assert correlations(found.effect_pattern.values, truth["effect"])[1, 0] > 0.9


def test_months_choose_the_pair(rng):
    x, (source, winter, summer) = cases.series(rng, 0.5), cases.blobs(rng, cases.SMALL, 3, (1.2, 2), 6)
    is_winter = (np.arange(480) % 12 < 6)[:, None, None]
    effect = np.roll(x, 1)[:, None, None] * np.where(is_winter, winter, summer) + 0.5 * cases.weather(
        rng, cases.SMALL, 0
    )
    data = cases.on_grid(cause=np.multiply.outer(x, source) + 0.5 * cases.weather(rng, cases.SMALL, 0), effect=effect)
    found = data.kausal.causal_patterns("cause", "effect", months=range(7, 13), n_patterns=1, **QUICK)
    assert found.p_value.item() <= 0.05
    assert correlations(found.effect_pattern.values, summer[None]).item() > 0.9


def test_each_side_keeps_its_own_grid_and_an_index_has_one_pair(simulated, tmp_path):
    found = simulated.kausal.causal_patterns(("sossheig", "nino4"), ("sosstsst", "nino3"), **QUICK)
    assert found.cause_pattern.lon.max() <= 210 <= found.effect_pattern.lon_effect.min()
    assert (found.cause_pattern.units, found.effect_pattern.units, found.causal_measure.units) == (
        "m",
        "degC",
        "degC^2",
    )
    found.to_netcdf(tmp_path / "pairs.nc")
    assert xr.load_dataset(tmp_path / "pairs.nc").kausal.plot(alpha=1).shape == (3, 2)
    index = simulated.sosstsst.kausal.index("nino34")
    found = index.kausal.causal_patterns(simulated.sossheig, **QUICK)
    assert found.effect_pattern.sizes == {"pattern": 1, "time_shift": 1}
    assert (found.cause_pattern.isnull() == simulated.sossheig[0].isnull()).all()
    plt.close("all")


def test_the_plot_shows_what_passes_and_marks_what_does_not(planted):
    found = planted[2]
    assert found.chunk().kausal.plot().shape == (2, 2)
    assert "NOT SIGNIFICANT" in found.sel(pattern=3).kausal.plot()[0, 1].get_title()
    plt.close("all")


def test_a_shift_that_the_plot_picks_pays_for_the_choice(planted, rng):
    options = {"time_shifts": range(1, 25), "n_patterns": 1, "n_modes": 3, "n_permutations": 99}
    noise = cases.unrelated(rng, 0, 0, n=240).kausal.causal_patterns("cause", "effect", **options)
    # The shifts of white noise are independent, so Šidák's correction is about right.
    assert noise.p_value.min() <= 0.05
    assert noise.p_value_adjusted.min() == pytest.approx(1 - (1 - noise.p_value.min().item()) ** 24, abs=0.25)
    assert "NOT SIGNIFICANT, adjusted p" in noise.kausal.plot()[0, 1].get_title()
    linked = planted[0].kausal.causal_patterns("cause", "effect", **QUICK | {"time_shifts": [1, 12]})
    assert (linked.p_value_adjusted <= 0.05).values.T.tolist() == [[True, True, False], [False] * 3]
    plt.close("all")


@pytest.mark.parametrize(
    ("cause", "options", "message"), [(["cause", "effect"], {}, "one grid"), ("cause", {"n_patterns": 0}, "n_patterns")]
)
def test_bad_input(planted, cause, options, message):
    with pytest.raises(ValueError, match=message):
        planted[0].kausal.causal_patterns(cause, "effect", **options)


def test_equatorial_sea_level_leads_a_warm_eastern_pacific(enso):
    pair = enso.kausal.causal_patterns("ssh", "sst", time_shifts=2, n_patterns=1, n_permutations=99).squeeze()
    assert pair.p_value <= 0.05
    assert pair.cause_pattern.sel(lat=0, lon=240) > 0.6 * abs(pair.cause_pattern).max()
    assert pair.effect_pattern.sel(lat=0, lon=260) > 0.5 * abs(pair.effect_pattern).max()
