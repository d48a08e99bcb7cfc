"""Regional modes, against planted ones."""

import matplotlib.pyplot as plt
import numpy as np
import pytest
import xarray as xr

import xkausal
from benchmarks import field_cases as cases
from benchmarks.patterns import correlations

pytestmark = pytest.mark.filterwarnings("ignore:The link within one time step")


@pytest.fixture(scope="module")
def planted():
    """Three modes in weather. The first drives the second, and so correlates with it."""
    rng = np.random.default_rng(0)
    patterns, series = cases.blobs(rng, cases.SMALL, 3, (1.2, 1.8), 6), cases.series(rng, 0.7, 3) * [2, 0.6, 1]
    series[:, 1] += 0.5 * np.roll(series[:, 0], 1)
    noise = 0.4 * cases.weather(rng, cases.SMALL, 1.5) + 0.3 * cases.weather(rng, cases.SMALL, 0)
    data = cases.on_grid(field=np.tensordot(series, patterns, 1) + noise, first=series[:, 0])
    return data, patterns, series, data.kausal.regional_modes("field")


def test_the_modes_and_their_correlated_series_come_back(planted):
    data, patterns, series, found = planted
    assert found.sizes["mode"] == 3
    order = correlations(found.pattern.values, patterns).argmax(1)
    own = found.isel(mode=order)
    assert (correlations(own.pattern.values, patterns).diagonal() > 0.9).all()
    assert (np.corrcoef(own.series, series.T).diagonal(3) > 0.9).all()
    assert np.corrcoef(own.series)[0, 1] == pytest.approx(np.corrcoef(series.T)[0, 1], abs=0.1)
    shares = series.var(0) * np.square(patterns).mean((1, 2)) / data.field.var("time").mean().item()
    np.testing.assert_allclose(own.explained_variance, shares, rtol=0.25)
    assert (found.stability >= 0.9).all()


def test_their_graph_stands_over_their_outlines(planted, tmp_path):
    data, patterns, _, found = planted
    found.to_netcdf(tmp_path / "modes.nc")
    graph = xr.load_dataset(tmp_path / "modes.nc").series.kausal.causal_graph(node_dim="mode", time_shifts=1)
    order = correlations(found.pattern.values, patterns).argmax(1)
    assert np.argwhere(graph.oriented.values[..., 0]).tolist() == [order[:2].tolist()]
    shapes = graph.kausal.plot().patches
    for mode, pattern in zip(order, patterns, strict=True):
        row, column = np.unravel_index(pattern.argmax(), pattern.shape)
        assert graph.cause_lon[mode] == pytest.approx(data.lon[column].item(), abs=2)
        assert [x.get_path().contains_point((data.lon[column], data.lat[row])) for x in shapes] == [
            k == mode for k in range(3)
        ]
    assert found.chunk().kausal.plot().shape == (3, 1)
    plt.close("all")


def test_what_is_given_has_no_mode(planted):
    data, patterns, *_ = planted
    found = data.kausal.regional_modes("field", given="first")
    assert (correlations(found.pattern.values, patterns).max(1) > 0.9).tolist() == [False, True, True]


def test_months_choose_the_patterns_and_the_series_has_every_date(rng):
    patterns, is_winter = cases.blobs(rng, (8, 14), 2, (1.2, 1.5), 6), np.arange(480) % 12 < 6
    field = np.tensordot(cases.series(rng, 0.3, 2) * np.column_stack([is_winter, ~is_winter]), patterns, 1)
    found = cases.on_grid(x=field + 0.3 * rng.standard_normal(field.shape)).x.kausal.regional_modes(months=range(1, 7))
    assert correlations(found.pattern.values, patterns[:1]).item() > 0.95
    assert found.series.count() == 480


def test_a_large_grid_gives_one_answer_in_any_order(rng):
    patterns, series = cases.blobs(rng, (42, 50), 2, (3, 5), 20), cases.series(rng, 0.3, 2, n=96)
    field = np.tensordot(series, patterns, 1) + 0.5 * rng.standard_normal((96, 42, 50))
    data = cases.on_grid(x=field).x
    found, turned = (x.kausal.regional_modes(n_modes=5, anomalies=False).series[:2] for x in (data, data[:, ::-1].T))
    assert (correlations(found.values, series.T).max(1) > 0.95).all()
    np.testing.assert_allclose(turned, found, atol=1e-3)


@pytest.mark.parametrize(("scale", "memory"), [(0, 0), (0, 0.97), (2, 0.9)])
def test_pure_noise_has_no_mode(rng, scale, memory, tmp_path):
    data = cases.on_grid(field=cases.weather(rng, cases.SMALL, scale, memory, n=240))
    with pytest.warns(xkausal.KausalWarning, match="No mode of 'field' is stable"):
        found = data.kausal.regional_modes("field")
    assert found.sizes["mode"] == 0
    found.to_zarr(tmp_path / "none.zarr")
    assert "No mode" in xr.open_zarr(tmp_path / "none.zarr").kausal.plot()[0, 0].get_title()


def test_bad_input(planted):
    data = planted[0].isel(lat=slice(3), lon=slice(4))
    with pytest.raises(TypeError, match="Name one variable"):
        data.kausal.regional_modes()
    with pytest.raises(ValueError, match="single series"):
        data.kausal.regional_modes("first")
    with pytest.raises(ValueError, match="for 6 modes, not 7"):
        data.kausal.regional_modes("field", n_modes=7)
    with pytest.raises(ValueError, match="need 24 time steps"):
        data.isel(time=slice(20)).kausal.regional_modes("field", anomalies=False)
