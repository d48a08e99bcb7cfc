"""Precursors, against planted sources, NumPy and SciPy's connected components."""

import numpy as np
import pytest
import xarray as xr
from scipy import ndimage

import xkausal
from benchmarks import field_cases as cases

QUICK = {"time_shift": 1, "n_permutations": 99}


def with_sources(rng, signs, lon=None):
    """On a grid of 10 × 24 cells. The cells where `signs` is not 0 lead the effect by a month."""
    x = cases.series(rng, 0.5, n=300)
    field = np.multiply.outer(x, signs) + cases.weather(rng, signs.shape, 1.5, n=300)
    data = cases.on_grid(cause=field, effect=np.roll(x, 1) + rng.standard_normal(300))
    return data if lon is None else data.assign_coords(lon=lon)


def regions_of(data, **options):
    return data.kausal.find_precursors("cause", "effect", **QUICK, **options)


def test_regions_are_connected_and_have_their_signs_and_means(rng):
    signs = np.zeros((10, 24))
    signs[2:8, 2:9], signs[3:7, 15:20] = 1, -1
    data = with_sources(rng, signs)
    found = regions_of(data)
    assert found.sign.values.tolist() == [1, -1]
    assert (found.p_value <= 0.05).all()
    for part in (found.sel(precursor=2), found.isel(lon=slice(12, None))):
        assert [text.get_text()[0] for text in part.kausal.plot().texts] == ["2"]
    anomalies = xkausal.anomalies(data.cause, detrend=True)
    for number, sign in ((1, 1), (2, -1)):
        is_inside = found.region == number
        assert ndimage.label(is_inside)[1] == 1
        assert (is_inside & (signs == sign)).sum() / (is_inside | (signs == sign)).sum() > 0.8
        mean = anomalies.weighted(is_inside * np.cos(np.deg2rad(data.lat))).mean(["lat", "lon"])
        np.testing.assert_allclose(found.series.sel(precursor=number), mean, atol=0.01)
    assert found.series.kausal.causal_graph(node_dim="precursor", time_shifts=1).cause_lon.values == pytest.approx(
        [150, 174], abs=1
    )


def test_a_region_crosses_the_seam_of_a_globe_but_no_edge_or_land(rng):
    signs = np.zeros((10, 24))
    signs[2:8, :4] = signs[2:8, -4:] = 1
    globe = with_sources(rng, signs, lon=np.arange(0, 360, 15))
    found = regions_of(globe)
    assert found.sizes["precursor"] == 1
    assert found.centre_lon.item() == pytest.approx(352.5, abs=5)
    assert regions_of(globe.assign_coords(lon=np.arange(24.0))).sizes["precursor"] == 2
    assert regions_of(globe.assign(cause=globe.cause.where(globe.lon != 0))).sizes["precursor"] == 2

    shuffled = (
        globe.assign_coords(lon=(globe.lon + 180) % 360 - 180).isel(lon=rng.permutation(24)).transpose("lon", ...)
    )
    np.testing.assert_array_equal(regions_of(shuffled).region.T.sel(lon=(globe.lon + 180) % 360 - 180), found.region)


def test_stations_far_apart_are_two_regions(rng):
    data = with_sources(rng, np.ones((2, 5))).stack(station=["lat", "lon"]).reset_index("station")
    data = data.assign_coords(lon=data.lon + 100 * (data.lat > 0), region=("station", np.arange(10)))
    found = regions_of(data)
    assert sorted(found.centre_lon.values) == pytest.approx([144, 244], abs=1)
    assert found.region_cause.values.tolist() == list(range(10))


def test_a_series_keeps_the_months_that_its_bounds_gave(rng):
    data = with_sources(rng, np.ones((3, 4)))
    ends = data.time.to_index().shift(1, "MS")
    stamped = data.assign_coords(time=("time", ends, {"bounds": "edges"}))
    stamped["edges"] = ("time", "side"), np.column_stack([data.time, ends])
    plain, found = (
        x.kausal.causal_measure(regions_of(x).series[0], "effect", time_shifts=[0, 1]) for x in (data, stamped)
    )
    np.testing.assert_allclose(found, plain, atol=1e-3)


def test_a_broad_weak_source_that_a_map_misses():
    data, truth = cases.source(np.random.default_rng(0))
    data, box = data.isel(lon=truth["cause"][0].any(0)), truth["cause"][0][:, truth["cause"][0].any(0)]
    assert (data.kausal.causal_map("cause", "effect", over="cause", time_shifts=3).q_value <= 0.05).mean() < 0.02
    found = data.kausal.find_precursors("cause", "effect", time_shift=3).region.values > 0
    assert (found & box).sum() / (found | box).sum() > 0.5


def test_with_the_source_given_nothing_is_left_and_the_result_still_saves_and_draws(rng, tmp_path):
    signs = np.zeros((10, 24))
    signs[2:8, 2:9] = 5
    data = with_sources(rng, signs)
    found = regions_of(data, given=data.cause[:, 2:8, 2:9].mean(["lat", "lon"]))
    assert (found.sizes["precursor"], found.region.max()) == (0, 0)
    found.to_netcdf(tmp_path / "none.nc", engine="scipy")
    xr.testing.assert_equal(reopened := xr.load_dataset(tmp_path / "none.nc", engine="scipy"), found)
    assert "no region" in reopened.kausal.plot().get_title()


def test_a_box_gives_what_its_index_does(simulated):
    index = simulated.sossheig.kausal.index("nino4")
    of_box, of_index = (
        simulated.kausal.find_precursors("sosstsst", x, **QUICK) for x in (("sossheig", "nino4"), index)
    )
    assert of_box.region.max() > 0
    np.testing.assert_allclose(of_box.z_score, of_index.z_score, atol=1e-3)


@pytest.mark.parametrize(
    ("cause", "effect", "options", "message"),
    [
        ("effect", "cause", {}, "no cells to map"),
        ("cause", ["effect", "cause"], {}, "several series"),
        ("cause", "effect", {"alpha": 5}, "alpha"),
        ("cause", "effect", {"time_shift": [1, 2]}, "time_shift"),
    ],
)
def test_bad_input(rng, cause, effect, options, message):
    with pytest.raises(ValueError, match=message):
        with_sources(rng, np.ones((3, 4))).kausal.find_precursors(cause, effect, **QUICK | options)


def test_the_meridional_mode_leads_el_nino(enso):
    found = enso.kausal.find_precursors("sst", ("sst", "nino34"), time_shift=9, n_permutations=99)
    assert (found.region.sel(lat=12, lon=216), found.sign[0]) == (1, 1)
