import itertools
import math

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from matplotlib.collections import PathCollection, QuadMesh

import xkausal
from tests.prepare.forms import FORMS

NAMES = ("sosstsst", "sossheig")
NINO = {"cause_region": "nino3", "effect_region": "nino4"}


@pytest.fixture(autouse=True)
def draw_and_close():
    plt.close("all")
    yield
    for number in plt.get_fignums():
        plt.figure(number).canvas.draw()
    plt.close("all")


def labelled(ax, label):
    return [artist for artist in ax.get_children() if artist.get_label() == label]


def test_a_test_shows_the_relative_measure_its_interval_and_the_significant_shifts(simulated):
    test = simulated.kausal.permutation_test(*NAMES, time_shifts=[1, 60, 3], n_permutations=19, **NINO)
    test["p_value"] = test.p_value.copy(data=[0.05, 0.1, 0.05])
    ax = plt.subplot()
    assert test.kausal.plot(ax=ax) is ax
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("Time shift (months)", "Δ / marginal error")
    shares = (test.causal_measure / test.marginal_error).sortby("time_shift")
    np.testing.assert_array_equal(labelled(ax, "Δ")[0].get_ydata(), shares)
    assert labelled(ax, "p ≤ 0.05")[0].get_xdata().tolist() == [1, 3]
    assert test.kausal.plot(relative=False).get_ylabel() == "Δ (m²)"


@pytest.mark.parametrize("relative", [False, True])
def test_a_measure_shows_its_interval(simulated, relative):
    plain = simulated.kausal.causal_measure(*NAMES, time_shifts=3, confidence=0.9, **NINO)
    ax = simulated.kausal.causal_measure(
        *NAMES, time_shifts=[1, 3], confidence=0.9, relative=relative, **NINO
    ).kausal.plot()
    x, y = labelled(ax, "90% interval")[0].get_paths()[0].vertices.T
    np.testing.assert_allclose(
        np.unique(y[x == 3]), np.hstack([plain.ci_lower, plain.ci_upper]) / plain.marginal_error.item()
    )


def test_the_papers_test_shows_its_surrogates(simulated):
    options = {"time_shifts": [1, 3], "n_permutations": 19, "protocol": "paper", "observable": "identity"}
    test = simulated.kausal.permutation_test(*NAMES, **options, **NINO)
    # Of 19 surrogates, the 5% and 95% points are the least and the greatest.
    x, y = labelled(test.kausal.plot(), "surrogates, 5–95%")[0].get_paths()[0].vertices.T
    null = test.null_distribution.sel(time_shift=3)
    np.testing.assert_allclose(np.unique(y[x == 3]), [null.min(), null.max()])


def test_both_directions_and_an_ensemble(simulated):
    forward, reverse = (
        simulated.kausal.causal_measure(*names, time_shifts=[1, 2], ensemble=2, **NINO)
        for names in (NAMES, NAMES[::-1])
    )
    ax = forward.kausal.plot(reverse=reverse)
    (line,) = labelled(ax, "sossheig (Niño-3) → sosstsst (Niño-4)")
    np.testing.assert_allclose(line.get_ydata(), (reverse / reverse.marginal_error).mean("ensemble"))
    assert labelled(ax, "ensemble range")
    assert reverse.sel(time_shift=1).kausal.plot(relative=False).get_ylabel() == "Δ (°C²)"


@pytest.mark.parametrize("form", ["mid-month", "360_day", "months since"])
def test_timeline_and_forecast_in_any_calendar(simulated, form):
    ds = FORMS[form](simulated, None)
    timeline = ds.kausal.causal_timeline(*NAMES, time_shifts=[1, 3], **NINO)
    ax = timeline.kausal.plot(events=ds.kausal.enso_events(), time_shift=3)
    np.testing.assert_array_equal(labelled(ax, "Δ")[0].get_ydata(), timeline.sel(time_shift=3))
    assert "3 months ahead" in ax.get_title()
    assert labelled(ax, "El Niño")[0].get_paths()
    ax = ds.kausal.conditional_forecast(*NAMES, **NINO).kausal.plot()
    assert (len(ax.lines), ax.get_ylabel()) == (3, "sossheig anomaly (m)")


@pytest.fixture(scope="module")
def causal_map(simulated):
    return simulated.kausal.causal_map(*NAMES, time_shifts=3, n_permutations=99, observable="identity", **NINO)


@pytest.mark.parametrize("form", ["±180", "scrambled", "ORAS5", "stations"])
def test_maps_cross_the_dateline_in_one_piece(causal_map, rng, form):
    ax = FORMS[form](causal_map, rng).kausal.plot()
    assert 150 < ax.get_xlim()[0] < ax.get_xlim()[1] < 220
    assert isinstance(ax.collections[0], PathCollection if form == "stations" else QuadMesh)
    assert len(ax.collections[1].get_offsets()) == (causal_map.q_value <= 0.05).sum() > 0


@pytest.mark.peers
def test_a_map_on_cartopy_axes(causal_map):
    crs = pytest.importorskip("cartopy.crs")
    ax = causal_map.kausal.plot(ax=plt.subplot(projection=crs.PlateCarree(central_longitude=180)))
    assert -30 < ax.get_xlim()[0] < ax.get_xlim()[1] < 40


def test_graph(linked):
    ax = linked.kausal.causal_graph(time_shifts=1, n_permutations=99).kausal.plot()
    (arrow,) = (text for text in ax.texts if hasattr(text, "arrow_patch"))
    np.testing.assert_allclose([arrow.xyann, arrow.xy], ax.collections[0].get_offsets())
    assert [text.get_text() for text in ax.texts if text is not arrow] == ["cause", "effect", "1"]


def test_a_graph_with_no_edge_says_why(linked):
    graph = linked.kausal.causal_graph(time_shifts=1, n_permutations=99)
    assert "Raise n_permutations" in graph.kausal.plot(alpha=0.001).texts[-1].get_text()
    assert "smallest q is 0.5" in graph.assign(q_value=graph.q_value * 0 + 0.5).kausal.plot().texts[-1].get_text()


def _ring(n_nodes):
    """Each node leads the next by one step, and the first two have a same-step link with no direction."""
    names = [f"n{i}" for i in range(n_nodes)]
    q = xr.DataArray(np.ones((n_nodes, n_nodes, 2)), {"cause": names, "effect": names, "time_shift": [0, 1]})
    q.values[range(n_nodes), np.roll(range(n_nodes), -1), 1] = q.values[[0, 1], [1, 0], 0] = 0.01
    return xr.Dataset({"q_value": q, "causal_measure": 1 - q, "marginal_error": 2 + 0 * q, "sign": 1 + 0 * q})


def test_thirty_nodes_are_a_matrix():
    ax = _ring(30).kausal.plot()
    cells = {text.get_position(): text.get_text() for text in ax.texts}
    assert (len(cells), cells[0, 29], cells[1, 0], cells[0, 1]) == (31, "1", "0?\n1", "0?")
    assert [label.get_text() for label in ax.get_yticklabels()] == [f"n{i}" for i in range(30)]


@pytest.mark.peers
def test_a_graph_is_drawn_at_the_places_of_its_nodes():
    crs, places = pytest.importorskip("cartopy.crs"), {"n0": (0, -170), "n1": (20, 170), "n2": (-10, 150)}
    graph = _ring(3)
    np.testing.assert_allclose(
        graph.kausal.plot(places=places).collections[0].get_offsets(), [[190, 0], [170, 20], [150, -10]]
    )
    plt.figure()
    ax = graph.kausal.plot(places=places, ax=plt.subplot(projection=crs.PlateCarree(central_longitude=180)))
    np.testing.assert_allclose(ax.collections[0].get_offsets(), [[10, 0], [-10, 20], [-30, -10]], atol=1e-6)
    with pytest.raises(ValueError, match=r"\['n2'\] have no place"):
        graph.kausal.plot(places={"n0": (0, 0), "n1": (1, 1)})


def test_the_labels_of_arrows_that_run_together_stay_apart():
    graph = _ring(4).sel(time_shift=[1])
    ax = graph.kausal.plot(places={"n0": (0, 0), "n1": (0, 40), "n2": (0.5, 0), "n3": (0.5, 40)})
    labels = [text.get_position() for text in ax.texts if text.get_text() == "1"]
    assert len(labels) == 4 and min(math.dist(*pair) for pair in itertools.combinations(labels, 2)) > 3


def test_no_edge_passes_behind_a_node():
    names, shape = list("abcdefghijkl"), (12, 12, 1)
    ones = xr.DataArray(np.ones(shape), {"cause": names, "effect": names, "time_shift": [1]})
    graph = xr.Dataset({"causal_measure": ones, "q_value": 0 * ones.where(ones.cause != ones.effect)})
    ax = graph.assign_coords(marginal_error=ones).kausal.plot()
    nodes, t = np.asarray(ax.collections[0].get_offsets()), np.linspace(0, 1, 50)[:, None]
    for arrow in (text for text in ax.texts if hasattr(text, "arrow_patch")):
        start, control, end = arrow.arrow_patch.get_connectionstyle().connect(arrow.xyann, arrow.xy).vertices
        curve = (1 - t) ** 2 * start + 2 * t * (1 - t) * control + t**2 * end
        assert np.sort(np.linalg.norm(curve[:, None] - nodes, axis=-1).min(0))[2] > 0.12


def test_responses_and_checks(simulated):
    mapped = simulated.kausal.causal_response(*NAMES, amplitudes=[-1, 1], time_shifts=[1, 3], **NINO)
    with pytest.raises(ValueError, match="one amplitude"):
        mapped.kausal.plot()
    one = mapped.sel(amplitude=1, time_shift=3)
    assert len(one.kausal.plot().collections[1].get_offsets()) == (one.q_value <= 0.05).sum()
    cell = mapped.isel(lat=0, lon=0)
    np.testing.assert_allclose([line.get_ydata() for line in cell.kausal.plot().lines[:2]], cell.response.T)
    checks = simulated.kausal.robustness(*NAMES, time_shifts=3, n_permutations=19, **NINO)
    assert len(checks.kausal.plot().lines) == (checks.p_value <= 0.05).sum() > 0


def test_both_kinds_of_map_explain_their_dots(simulated, causal_map):
    for result in (causal_map, simulated.kausal.causal_response(*NAMES, time_shifts=3, **NINO)):
        ax = result.kausal.plot()
        assert [text.get_text() for text in ax.get_legend().get_texts()] == ["significant: q ≤ 0.05"]
        assert len(ax.collections[1].get_offsets()) == (result.q_value <= 0.05).sum() > 0


def test_a_curve_against_amplitude_and_a_title_that_names_every_index(simulated):
    east, west = simulated.sosstsst.kausal.index("nino3"), simulated.sossheig.kausal.index("nino4")
    options = {"through": ("sossheig", "nino3"), "amplitudes": [1, -1, 0], "time_shifts": [2, 3, 4]}
    result = simulated.kausal.causal_response(east, west, **options)
    ax = result.kausal.plot(time_shift=3)
    (line,) = labelled(ax, "direct, 3 months ahead")
    np.testing.assert_allclose(line.get_xydata().T, [[-1, 0, 1], result.direct.sel(time_shift=3, amplitude=[-1, 0, 1])])
    assert ax.get_xlabel() == "Anomaly of sosstsst (°C)"
    assert "sosstsst (Niño-3) → sossheig (Niño-4) through sossheig (Niño-3)" in " ".join(ax.get_title().split())


def test_names_and_units_stay_text(rng):
    attrs, names = {"units": "US$ (% of $_)"}, ("_oil_$", "wheat_$")
    ds = xr.Dataset({name: (("time", "y", "x"), rng.standard_normal((120, 2, 2)), attrs) for name in names})
    pair, one = ds.isel(y=0, x=0), {"time_shifts": 1}
    parts = ds[names[0]].isel(y=0).rename(x="part").assign_coords(part=["_$a_$", "$b_$"])
    forward, reverse = (pair.kausal.causal_measure(*order, **one) for order in (names, names[::-1]))
    results = [
        forward,
        pair.kausal.causal_response(*names, amplitudes=[-1, 1], **one),
        ds.kausal.causal_response(*names, **one),
        ds.kausal.causal_map(*names, **one),
        pair.kausal.causal_timeline(*names, **one),
        pair.kausal.conditional_forecast(*names),
        pair.kausal.robustness(*names, n_permutations=19, **one),
    ]
    for result in results:
        assert "_oil_$ → wheat_$" in result.kausal.plot().get_title()
    assert [text.get_text() for text in pair.kausal.causal_graph(**one).kausal.plot().texts[:2]] == list(names)
    for ax, first in (
        (forward.kausal.plot(reverse=reverse), "_oil_$ → wheat_$"),
        (pair.kausal.causal_response(parts, names[1], **one).kausal.plot(), "_$a_$"),
    ):
        assert ax.get_legend().get_texts()[0].get_text() == first


def test_a_name_that_is_no_string_is_recorded(rng):
    result = xkausal.causal_measure(pd.DataFrame(rng.standard_normal((120, 2))), 0, 1, time_shifts=1)
    assert (result.cause, result.effect, result.kausal.plot().get_title()) == ("0", "1", "0 → 1")


def test_anything_else_is_refused(simulated):
    with pytest.raises(ValueError, match="draws the result of"):
        simulated.kausal.plot()
