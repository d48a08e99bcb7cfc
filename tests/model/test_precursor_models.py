"""Models whose regions are chosen by each fit."""

import numpy as np
import pytest
import xarray as xr

import xkausal
from benchmarks import field_cases as cases

LINEAR = {"observable": "identity", "seasonal": False}
PRECURSORS = xkausal.Precursors("cause", of="effect", time_shift=1)


def record(rng, is_active):
    """A box of the cause leads the effect by a month, at the times when it `is_active`."""
    box, x = np.zeros((6, 10)), cases.series(rng, 0.5, n=360)
    box[1:5, 2:6] = 1
    field = np.multiply.outer(x, box) + cases.weather(rng, box.shape, 1, n=360)
    field[:, 0, -1] = np.nan
    return cases.on_grid(cause=field, effect=2 * np.roll(x, 1) * is_active + rng.standard_normal(360)), box > 0


def test_a_model_is_that_of_the_regions_means_and_saves_them(rng, tmp_path):
    data, box = record(rng, 1)
    data.kausal.fit_koopman([PRECURSORS, "effect"], **LINEAR).save(tmp_path / "model.nc")
    model, found = (
        xkausal.load_model(tmp_path / "model.nc"),
        data.kausal.find_precursors("cause", "effect", time_shift=1),
    )
    assert model.variables == ["effect", "cause_precursors"]
    np.testing.assert_array_equal(model.regions.cause_precursors, found.region)
    assert (found.region.values[box] == 1).all()
    plain = data.assign(mean=found.series.sel(precursor=1).reset_coords(drop=True))
    expected = plain.kausal.fit_koopman(["effect", "mean"], **LINEAR).forecast(plain, 1).effect
    np.testing.assert_allclose(model.forecast(data, 1).effect, expected, atol=0.05)


def test_a_hindcast_never_chooses_on_the_block_that_it_scores(rng):
    """Only the first block has the link. So its own model must lack the regions that the other two find."""
    data, box = record(rng, np.arange(360) < 115)
    found, alone = (data.kausal.hindcast(x, leads=1, n_blocks=3, **LINEAR) for x in (["effect", PRECURSORS], "effect"))
    np.testing.assert_allclose(found.effect[:120], alone.effect[:120], atol=1e-9)
    assert not np.allclose(found.effect[120:], alone.effect[120:], atol=0.1)
    chosen = found.cause_precursors_chosen.values
    assert (np.median(chosen[box]), np.nanmedian(chosen[~box])) == pytest.approx((2 / 3, 0))
    assert np.isnan(chosen[0, -1])
    assert found["variable"].values.tolist() == ["effect"]
    assert "chosen" in found.kausal.plot(variable="cause_precursors").get_title()


def test_a_model_says_when_it_leaves_regions_out(rng):
    x = rng.standard_normal((240, 3))
    data = xr.Dataset(
        {"cause": (("time", "station"), x), "effect": ("time", np.roll(x, 1, 0).sum(1) + rng.random(240))}
    )
    with pytest.warns(xkausal.KausalWarning, match="has 3 regions, and a model takes the first 2"):
        found = data.kausal.hindcast(
            ["effect", PRECURSORS], leads=1, n_blocks=2, n_modes=2, decouple=("cause_precursors", "effect"), **LINEAR
        )
    assert found.cause_precursors_chosen.sum() == 2
    assert abs(found.correlation.item()) < 0.3


def test_a_fit_without_a_region_goes_on_and_says_so(rng):
    data, _ = record(rng, 0)
    with pytest.warns(xkausal.KausalWarning, match="No region passes for 'source'"):
        model = data.kausal.fit_koopman(
            {"y": "effect", "source": xkausal.Precursors("cause", of="y", time_shift=2)}, **LINEAR
        )
    assert (model.variables, list(model.regions)) == (["y"], [])


def test_bad_input(rng):
    data, _ = record(rng, 1)
    with pytest.raises(ValueError, match="nothing to forecast"):
        data.kausal.fit_koopman(PRECURSORS)
    with pytest.raises(ValueError, match="no Lagged"):
        data.kausal.fit_koopman(["effect", xkausal.Precursors("cause", of=xkausal.Lagged("effect", 2), time_shift=1)])
    with pytest.raises(ValueError, match="time_shift"):
        xkausal.Precursors("cause", of="effect", time_shift=0)
    with pytest.raises(TypeError, match="not Precursors"):
        data.kausal.causal_measure(PRECURSORS, "effect")
    with pytest.raises(ValueError, match="Only the Precursors have members"):
        data.assign(cause=xr.concat([data.cause] * 2, "run")).kausal.fit_koopman(
            ["effect", PRECURSORS], member_dim="run"
        )
