import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.ndimage import gaussian_filter

import xkausal
from benchmarks import cases, responses
from benchmarks.common import DATA, silenced
from tests.simulated import ensemble

NAMES = ("cause", "effect")
#: x' = Ax + noise, with the cause first, then the effect, then any given variable.
PERSISTENT, WITH_GIVEN = [[0.95, 0], [0.3, 0.95]], [[0.8, 0, 0.4], [0.3, 0.8, 0.5], [0, 0, 0.9]]
CHAIN = [[0.7, 0, 0], [0, 0.6, 0.5], [0.5, 0, 0.6]]
RAW = {"anomalies": False, "detrend": False}
#: The cause, the effect, what is held fixed, and the coefficient of Kretschmer et al. (2021).
PUBLISHED = [
    ("enso_djf", "cali_precip_mean", None, 0.34),
    ("enso_djf", "cali_jet_mean", None, 0.37),
    ("cali_jet_mean", "cali_precip_mean", None, 0.81),
    ("enso_djf", "cali_precip_mean", "cali_jet_mean", 0.05),
    ("enso_full_ond_no2002", "sh_jet_ond_no2002", None, -0.14),
    ("enso_full_ond_no2002", "vortex_breakdown_no2002", None, -0.26),
    ("vortex_breakdown_no2002", "sh_jet_ond_no2002", "enso_full_ond_no2002", 0.39),
    ("enso_full_ond_no2002", "sh_jet_ond_no2002", "vortex_breakdown_no2002", -0.04),
]


def planted_pattern(
    rng: np.random.Generator, strength: float = 0.6, memory: float = 0.5
) -> tuple[xr.Dataset, np.ndarray]:
    """A smooth dipole in a 12 × 24 field of weather drives an index. With no `strength`, it gives the shape."""
    weather = cases.red(gaussian_filter(rng.standard_normal((cases.LENGTH, 12, 24)), (0, 1.5, 1.5)), memory)
    rows, columns = np.ogrid[:12, :24]
    pattern = sum(sign * np.exp(-((rows - 6) ** 2 + (columns - at) ** 2) / 14) for sign, at in ((1, 6), (-1, 17)))
    pattern /= np.tensordot(weather, pattern).std()
    effect = cases.driven(rng, 0.6, strength * np.tensordot(weather, pattern)[:, None])
    return cases.monthly(cause=weather, effect=effect), (strength or 1) * pattern


def estimate(matrix: list, trial: int) -> np.ndarray:
    given = "third" if len(matrix) > 2 else None
    with silenced():
        result = responses.linear_system(matrix, np.random.default_rng(trial)).kausal.causal_response(
            "cause", "effect", given=given
        )
    return result[["response", "ci_lower", "ci_upper"]].to_dataarray().values


def source(strength: float, trial: int, memory: float = 0.5) -> np.ndarray:
    """Shares of cells with p ≤ 0.05 and with q ≤ 0.05, in the source and far from it; and the intervals' coverage."""
    field, pattern = planted_pattern(np.random.default_rng(trial), strength, memory)
    with silenced():
        result = xkausal.causal_response(field, *NAMES, over="cause", time_shifts=1).squeeze()
    size = np.abs(pattern) / np.abs(pattern).max()
    truth = pattern * bool(strength)
    p, q = ((result[name] <= 0.05).values for name in ("p_value", "q_value"))
    covered = ((result["ci_lower"] <= truth) & (truth <= result["ci_upper"])).mean().item()
    far = size < (0.05 if strength else 2)
    return np.array([q.any(), q[size > 0.5].mean(), p[far].mean(), q[far].sum() / max(q.sum(), 1), covered])


def seasonal_series(name: str) -> xr.DataArray:
    """In units of its standard deviation before detrending, as the authors had it."""
    dataset = xr.load_dataset(DATA / "teleconnections" / f"{name}.nc")
    series = dataset[next(iter(dataset.data_vars))].astype(float)
    return (series / series.std()).rename(name)


@pytest.fixture
def system(rng):
    return responses.linear_system(WITH_GIVEN, rng)


@pytest.mark.rates
@pytest.mark.parametrize("matrix", [PERSISTENT, WITH_GIVEN])
def test_the_response_is_the_matrix_power_and_the_intervals_cover_it(matrix):
    value, low, high = np.stack([estimate(matrix, trial) for trial in range(5000, 5060)], axis=1)
    truth = responses.true_response(matrix)
    assert np.abs(value.mean(0) - truth).max() < 0.12 * truth.max()
    assert 0.89 < ((low <= truth) & (truth <= high)).mean() < 0.99


@pytest.mark.rates
@pytest.mark.parametrize("name", list(responses.DRIFTS)[1:])
def test_a_shared_drift_makes_no_response(name):
    _, low, high, held = np.stack([responses.drifting(name, np.eye(2) * 0.6, 5000 + i) for i in range(15)], axis=1)
    assert held.mean() > 0.7
    assert ((low > 0) | (high < 0)).mean() < 0.12


@pytest.mark.parametrize(("n_members", "memory"), [(1, 0.1), (8, 0.6)])
def test_a_shared_drift_is_found_in_seventy_annual_values(n_members, memory, rng):
    wave, held = xr.DataArray(1.3 * np.sin(np.linspace(1, 9, 70)), dims="time"), []
    for _ in range(10):
        record = ensemble(np.eye(2) * memory, rng, n_members, 70) + wave
        held.append(record.kausal.causal_response(*NAMES, member_dim="member", time_shifts=1).drift_held_fixed)
    assert np.mean(held) >= 0.8


def test_one_lag_at_one_shift_is_least_squares_with_robust_errors(system):
    result = system.kausal.causal_response(*NAMES, given="third", time_shifts=0, n_lags=1, **RAW)
    c, e, g = (system[name].values for name in (*NAMES, "third"))
    design = np.column_stack([c[1:], g[1:], c[:-1], e[:-1], g[:-1], np.ones(479)])
    weights = np.linalg.pinv(design)
    errors = e[1:] - design @ weights @ e[1:]
    assert result.response.item() == pytest.approx(weights[0] @ e[1:], rel=1e-6)
    error = np.sqrt(np.square(weights[0] * errors).sum() * 479 / 473)
    assert (result.ci_upper - result.ci_lower).item() == pytest.approx(2 * 1.965 * error, rel=1e-3)
    assert "naming" in result.attrs["same_step_direction"]


def test_no_lags_is_the_plain_regression_on_the_dates_asked_for(system):
    warm = system.cause > 0
    result = system.kausal.causal_response(*NAMES, time_shifts=[3, 0], n_lags=0, when=warm, months=range(1, 9), **RAW)
    for shift in (0, 3):
        targets = np.flatnonzero(warm & (system.time.dt.month < 9))
        targets = targets[targets >= shift]
        slope = np.polyfit(system.cause[targets - shift], system.effect[targets], 1)[0]
        assert result.response.sel(time_shift=shift) == pytest.approx(slope, rel=1e-6)
        assert result.n_samples.sel(time_shift=shift) == len(targets)


@pytest.mark.rates
def test_a_plain_regression_of_persistent_series_keeps_its_level():
    records = (cases.pair(cases.independent)(np.random.default_rng(i)) for i in range(60))
    p = [record.kausal.causal_response(*NAMES, time_shifts=0, n_lags=0).p_value for record in records]
    assert np.mean(np.ravel(p) <= 0.05) < 0.13


def test_units_and_standard_deviations(system):
    system = system.assign(
        cause=(5 * system.cause).assign_attrs(units="K"), effect=system.effect.assign_attrs(units="m")
    )
    plain, scaled = (system.kausal.causal_response(*NAMES, standardize=choice, **RAW) for choice in (False, True))
    assert (plain.response.units, scaled.response.units) == ("m/K", "1")
    np.testing.assert_allclose(scaled.ci_upper, plain.ci_upper * system.cause.std() / system.effect.std())
    np.testing.assert_allclose(scaled.p_value, plain.p_value)


def test_a_map_is_each_cells_response_to_the_area_mean(simulated):
    options = {"cause_region": "nino3", "time_shifts": [4, 0, 1]}
    mapped = simulated.kausal.causal_response("sosstsst", "sossheig", effect_region="nino4", chunks=5, **options)
    cell = {"lat": mapped.lat[1].item(), "lon": mapped.lon[2].item()}
    own = simulated.sossheig.sel(cell).kausal.causal_response(
        simulated.sosstsst.kausal.index("nino3"), time_shifts=[4, 0, 1]
    )
    for name in ("response", "ci_lower", "p_value"):
        np.testing.assert_allclose(mapped[name].sel(cell), own[name], rtol=1e-4, atol=1e-9)
    assert (mapped.q_value >= mapped.p_value).all()


@pytest.mark.parametrize("observable", ["rff", "polynomial"])
def test_amplitudes_read_an_even_link(observable):
    rng = np.random.default_rng(0)
    cause = rng.standard_normal((2200, 1))
    ds = cases.monthly(cause=cause, effect=cases.driven(rng, 0.6, 0.35 * (cause**2 - 1))).squeeze()
    result = ds.kausal.causal_response(*NAMES, time_shifts=1, amplitudes=[-2, 0, 2], observable=observable)
    np.testing.assert_allclose(result.response[0], [1.4, 0, 1.4], rtol=0.25)
    with pytest.warns(xkausal.KausalWarning, match="extrapolation"):
        ds.kausal.causal_response(*NAMES, time_shifts=1, amplitudes=9)


@pytest.mark.parametrize("observable", ["rff", "identity"])
def test_the_sensitivity_recovers_a_planted_pattern(observable, rng):
    ds, pattern = planted_pattern(rng)
    result = ds.kausal.causal_response(*NAMES, over="cause", time_shifts=1, observable=observable).squeeze()
    assert np.corrcoef(result.response.values.ravel(), pattern.ravel())[0, 1] > 0.8
    assert (result.response * pattern).sum() / np.square(pattern).sum() == pytest.approx(0.85, abs=0.3)
    assert ((result.ci_lower < pattern) & (pattern < result.ci_upper)).mean() > 0.75
    assert result.p_value[6, 6] < 0.05 < result.q_value.max()


def test_a_chain_is_all_mediated_and_a_shortcut_is_direct(rng):
    options = {"through": "third", "time_shifts": [2, 3]}
    chain = responses.linear_system(CHAIN, rng, correlation=0)
    split = chain.kausal.causal_response(*NAMES, **options)
    assert ((split.direct_ci_lower < 0) & (split.direct_ci_upper > 0) & (split.mediated_ci_lower > 0)).all()
    xr.testing.assert_allclose(split.response, split.direct + split.mediated)
    total = chain.kausal.causal_response(*NAMES, given="third", time_shifts=[2, 3])
    xr.testing.assert_allclose(split.response, total.response)
    shortcut = responses.linear_system([[0, 0, 0], [0.5, 0.6, 0.5], [0.5, 0, 0.6]], rng, correlation=0)
    np.testing.assert_allclose(shortcut.kausal.causal_response(*NAMES, **options).direct, [0.3, 0.18], atol=0.13)


def test_copies_of_a_member_do_not_narrow_the_interval(system):
    one = system.kausal.causal_response(*NAMES, n_lags=2)
    many = xr.concat([system] * 5, "member").kausal.causal_response(*NAMES, n_lags=2, member_dim="member")
    np.testing.assert_allclose(many.ci_upper - many.ci_lower, one.ci_upper - one.ci_lower, rtol=0.05)


@pytest.mark.filterwarnings("ignore:.*(gap in time|edges of its periods)")
@pytest.mark.parametrize(("cause", "effect", "given", "expected"), PUBLISHED)
def test_published_coefficients(data, cause, effect, given, expected):
    options = {"time_shifts": 0, "n_lags": 0, "given": given and seasonal_series(given)}
    result = xkausal.causal_response(seasonal_series(effect), seasonal_series(cause), **options)
    assert result.response.item() == pytest.approx(expected, abs=0.02)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (lambda ds: {"through": "cause"}, "same series as the cause"),
        (lambda ds: {"through": 2 * ds.effect}, "same series as the effect"),
        (lambda ds: {"through": ["third", "effect"]}, "same series as the effect"),
        (lambda ds: {"given": "effect", "time_shifts": 0}, "same series as the effect"),
        (lambda ds: {"given": ["third", (ds.cause - ds.third).rename("rest")]}, "'cause' is determined"),
        (
            lambda ds: {"when": (ds.cause > 0).assign_coords(time=pd.date_range("1800", periods=480, freq="MS"))},
            "'when'",
        ),
        (lambda ds: {"when": ds.cause}, "boolean DataArray"),
        (lambda ds: {"when": ds.cause > 99}, "false at every date"),
        (lambda ds: {"over": "cause"}, "a field with cells"),
        (lambda ds: {"amplitudes": ["big"]}, "finite numbers"),
        (lambda ds: {"confidence": 95}, "between 0 and 1"),
    ],
)
def test_bad_input(system, options, message):
    with pytest.raises(ValueError, match=message):
        system.kausal.causal_response(*NAMES, **options(system))


def test_standard_deviations_and_amplitudes_are_of_the_months_in_use(system):
    december = system.time.dt.month == 12
    ds = system.assign(cause=system.cause * xr.where(december, 0.2, 1))
    options = {"months": 12, "time_shifts": 0, "n_lags": 0, **RAW}
    result = ds.kausal.causal_response(*NAMES, standardize=True, **options)
    assert result.response.item() == pytest.approx(np.corrcoef(ds.cause[december], ds.effect[december])[0, 1])
    with pytest.warns(xkausal.KausalWarning, match="extrapolation"):
        ds.kausal.causal_response(*NAMES, amplitudes=float(ds.cause.std()), **options)


def test_no_mediator_is_dropped_in_silence(rng):
    ds = responses.linear_system(CHAIN, rng, correlation=0).isel(time=slice(120))
    noise = rng.standard_normal((120, 9))
    ds = ds.assign(a=("time", noise[:, 0]), b=("time", noise[:, 0] + 0.1 * noise[:, 1]), field=(("time", "x"), noise))
    result = ds.kausal.causal_response(*NAMES, through=["a", "b", "third"], time_shifts=[3, 12]).sel(time_shift=3)
    assert result.direct_ci_lower < 0 < result.direct_ci_upper < result.response
    with pytest.warns(xkausal.KausalWarning, match="only 3 of the 9 EOFs"):
        ds.kausal.causal_response(*NAMES, through="field", time_shifts=12)


@pytest.mark.rates
def test_a_map_over_the_cause_keeps_its_level_and_finds_a_source():
    _, _, alarms, _, _ = np.mean([source(0, trial) for trial in range(5000, 5012)], axis=0)
    assert 0.025 < alarms < 0.085
    _, found, _, false_discoveries, _ = np.mean([source(0.6, trial) for trial in range(5000, 5004)], axis=0)
    assert found > 0.8
    assert false_discoveries < 0.05


@pytest.fixture
def components(rng):
    ds = responses.linear_system([[0.8, 0, -0.2], [0.5, 0.3, -0.5], [0.2, 0, 0.8]], rng)
    return ds.assign(rmm=xr.concat([ds.cause, ds.third], "component").assign_coords(component=["RMM1", "RMM2"]))


def test_each_component_gets_a_response_with_the_others_held_fixed(components):
    result = components.kausal.causal_response("rmm", "effect", time_shifts=[1, 2])
    assert result.response.dims == ("time_shift", "component")
    np.testing.assert_allclose(result.response[0], [0.5, -0.5], atol=0.13)
    own = components.kausal.causal_response("third", "effect", given="cause", time_shifts=[1, 2])
    xr.testing.assert_allclose(result.sel(component="RMM2", drop=True), own)


def test_components_are_averaged_only_on_request_or_with_a_warning(components):
    ds = components.assign(mean=components.rmm.mean("component"))
    asked = ds.kausal.causal_response("rmm", "effect", time_shifts=1, feature_dims="component")
    xr.testing.assert_allclose(asked, ds.kausal.causal_response("mean", "effect", time_shifts=1))
    field = ds.effect.expand_dims(x=2).copy(data=[ds.effect, ds.effect.roll(time=50)])
    with pytest.warns(xkausal.KausalWarning, match="'rmm' has 2 series .* are averaged"):
        ds.kausal.causal_response(field, "rmm", over="cause", time_shifts=1)
    both = ds.kausal.causal_response("rmm", field.rename(x="component"), time_shifts=1)
    assert both.response.dims == ("time_shift", "cause_component", "component")


@pytest.mark.parametrize("paths", ["direct", "exact", "all"])
def test_a_graph_gives_the_same_response(system, paths):
    shifts = [3, 0, 1]
    graph = system.kausal.causal_graph(time_shifts=shifts, paths=paths, n_permutations=39)
    for cause, effect, given in (("cause", "effect", "third"), ("effect", "third", "cause")):
        own = system.kausal.causal_response(cause, effect, given=given, time_shifts=shifts, standardize=True)
        np.testing.assert_allclose(graph.response.sel(cause=cause, effect=effect), own.response, rtol=1e-5)


def test_a_graph_gives_components_no_sign(components):
    link = components.kausal.causal_graph(["rmm", "effect"], time_shifts=1).sel(cause="rmm", effect="effect").squeeze()
    assert link.q_value < 0.05
    assert (link.response.isnull(), link.coefficient.isnull(), link.sign) == (True, True, 0)


def test_a_graph_standardises_over_the_dates_in_use(system):
    ds, options = system.assign(effect=system.effect * system.time.dt.month), {"months": "OND", "time_shifts": [1, 2]}
    own = ds.kausal.causal_response(*NAMES, given="third", standardize=True, **options).response
    graph = ds.kausal.causal_graph(n_permutations=39, **options)
    np.testing.assert_allclose(graph.response.sel(cause="cause", effect="effect"), own, rtol=1e-5)


def test_a_graph_reports_a_node_that_the_others_determine(system):
    with pytest.warns(xkausal.KausalWarning, match="'sum'.* determined by the others"):
        system.assign(sum=system.cause + system.third).kausal.causal_graph(time_shifts=1, n_permutations=39)


def test_a_graph_with_one_state_at_a_longer_shift(system):
    graph = system.kausal.causal_graph(n_lags=1, time_shifts=2, n_permutations=39)
    assert graph.p_value.sel(cause="third", effect="effect") <= 0.05


@pytest.mark.rates
def test_the_interval_holds_the_doubt_about_a_drift_that_a_slow_effect_hides():
    matrix = [[0.5, 0], [0.3, 0.9]]
    _, low, high, _ = np.stack(
        [responses.drifting("a 20-year wave of 1σ", matrix, 5000 + i) for i in range(120)], axis=1
    )
    truth = responses.true_response(matrix)
    assert ((low <= truth) & (truth <= high)).mean() > 0.9


@pytest.mark.rates
def test_a_persistent_field_has_no_false_sources():
    assert sum(source(0, 5000 + trial, memory=0.95)[0] for trial in range(20)) <= 3


def test_a_response_says_that_it_is_to_an_area_mean(simulated):
    boxes = ("sosstsst", "nino3"), ("sossheig", "nino4")
    to, of = (simulated.kausal.causal_response(*boxes, time_shifts=1, over=over) for over in ("effect", "cause"))
    assert to.response.long_name == "response to the area mean of sosstsst"
    assert of.response.long_name == "response of the area mean of sossheig"
    assert "area mean of sosstsst" in to.kausal.plot().get_title().replace("\n", " ")
