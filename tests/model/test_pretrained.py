"""Dictionaries that are learned on an ensemble, and used on other data."""

import pickle
import warnings

import numpy as np
import pytest
import xarray as xr

import xkausal
from benchmarks import cases, network_cases
from xkausal.koopman import Kausal
from xkausal.observables import CNNFeatures, MLPFeatures

NAMES = ("cause", "effect")
DIRECTION = np.array([0.5, -0.5, 0.5, 0.5])


def fold(rng, n_months, size=1.0):
    """e' = 0.6e + |w·c|, whose forcing has a variance of 1 − 2/π."""
    cause = cases.unit_red(rng, 4, n_months + cases.SPIN_UP)
    forcing = size * np.abs(cause @ DIRECTION)[:, None]
    return cases.monthly(cause=cause, effect=cases.driven(rng, 0.6, forcing)).squeeze(drop=True)


def spot(rng, n_months):
    field = network_cases.weather(rng, (6, 8), 0.5, n_months)
    field[:, :2, :2] = np.nan
    effect = cases.driven(rng, 0.6, 2 * np.nanmax(field, (1, 2))[:, None])
    return cases.monthly(cause=field, effect=effect).squeeze(drop=True)


def spots():
    """An ensemble, in dask."""
    return xr.concat([spot(np.random.default_rng(seed), 600) for seed in range(100, 104)], "model").chunk(time=200)


def scrambled_spot(rng):
    """In another order than `spots`, and with other land."""
    new = spot(rng, 200).isel(lat=slice(None, None, -1)).transpose("lon", "time", "lat")
    new["cause"][7, :, 0] = np.nan
    return new


def spot_without_land(rng):
    new = spot(rng, 240)
    new["cause"][:, :2, :2] = 50 * rng.standard_normal((240, 2, 2))
    return new


@pytest.fixture(scope="module")
def ensemble():
    return xr.concat([fold(np.random.default_rng(seed), 600) for seed in range(100, 106)], "model")


@pytest.fixture(scope="module")
def model(ensemble):
    return ensemble.kausal.fit_koopman(observable=MLPFeatures(epochs=20), member_dim="model", detrend=False)


@pytest.fixture(scope="module")
def cnn():
    fields = spots()
    return fields.kausal.fit_koopman(observable=CNNFeatures(epochs=10), member_dim="model", n_modes=3), fields


def one_step_error(model, data):
    errors = model.forecast(data, 1).effect.squeeze().values[:-1] - model.anomalies(data).effect.values[1:]
    return errors.var()


def test_it_learns_the_law_and_says_so(model, rng):
    new = fold(rng, 3000)
    assert one_step_error(model, new) == pytest.approx(1, abs=0.15)
    assert "beats a linear model on effect" in repr(model)
    assert model.loss.sel(samples="held out").min() < 1
    np.testing.assert_array_equal(model.loss.kausal.plot().lines[1].get_ydata(), model.loss[1])
    spectrum = model.spectrum(n_bootstrap=20)
    np.testing.assert_allclose(spectrum.decay_time, -1 / np.log(0.68), rtol=0.3)
    assert ((spectrum.decay_time_lower < spectrum.decay_time) & (spectrum.decay_time < spectrum.decay_time_upper)).all()


def test_a_fit_that_learned_nothing_warns(linked):
    with pytest.warns(xkausal.KausalWarning, match="learned nothing"):
        model = linked.kausal.fit_koopman(observable=MLPFeatures(epochs=10))
    assert model.forecast(linked, 1).attrs["learned"] == "nothing"


def test_frozen_features_find_the_link_in_a_short_record(model, rng):
    records = [fold(rng, 240) for _ in range(5)]
    default, frozen = (
        xr.concat(
            [ds.kausal.causal_measure(*NAMES, time_shifts=1, observable=x) for ds in records], "trial", coords="all"
        )
        for x in ("auto", model)
    )
    np.testing.assert_array_equal(frozen.n_samples, default.n_samples)
    assert 0.5 < frozen.mean() / (1 - 2 / np.pi) < 1.2
    assert default.mean() < frozen.mean() / 2


@pytest.mark.rates
def test_features_that_expect_a_link_do_not_invent_one(model, rng):
    tests = (fold(rng, 240, 0).kausal.permutation_test(*NAMES, time_shifts=1, observable=model) for _ in range(20))
    assert sum(test.p_value.item() <= 0.05 for test in tests) <= 3


def test_units_and_levels_do_not_matter(model, rng):
    new = fold(rng, 240)
    first, second = (ds.kausal.causal_measure(*NAMES, observable=model, relative=True) for ds in (new, 40 * new + 273))
    np.testing.assert_allclose(first, second, atol=1e-6)


def test_a_cell_of_a_map_gets_its_own_test(model, rng):
    new = fold(rng, 240)
    new["field"] = (("time", "lat", "lon"), np.column_stack([new.effect, rng.standard_normal(240)])[:, None])
    new = new.assign_coords(lat=[0.0], lon=[0.0, 10.0])
    mapped = new.kausal.causal_map("cause", "field", time_shifts=1, observable=model).squeeze()
    own = new.kausal.causal_measure("cause", new.field.sel(lat=0, lon=0), time_shifts=1, observable=model)
    assert mapped.causal_measure[0].item() == pytest.approx(own.item(), rel=1e-6)
    assert mapped.p_value[0] <= 0.01 < mapped.p_value[1]


def test_the_other_analyses_take_it(model, rng):
    new, options = fold(rng, 480), {"time_shifts": 1, "observable": model}
    graph = new.kausal.causal_graph(**options).p_value.squeeze()
    assert graph.sel(cause="cause", effect="effect") <= 0.01 < graph.sel(cause="effect", effect="cause")
    assert new.kausal.permutation_test(*NAMES, n_lags=2, n_permutations=19, **options).p_value == 0.05
    response = new.kausal.causal_response(*NAMES, **options)
    assert (abs(response.response) < 0.25).all()


def test_a_new_fit_needs_few_samples(model, rng):
    new = 10 * fold(rng, 2120)
    default, borrowed = (
        one_step_error(new.head(time=120).kausal.fit_koopman(observable=x, detrend=False), new.tail(time=2000)) / 100
        for x in ("auto", model)
    )
    assert borrowed < min(1.3, default - 0.2)


def test_a_record_that_the_features_saw_is_refused(model, ensemble, rng):
    part = ensemble.isel(model=3, time=slice(200, 320))
    part = part.assign_coords(time=ensemble.time[:120].values)
    with pytest.raises(ValueError, match="learned its features on this record"):
        part.kausal.causal_measure(*NAMES, time_shifts=1, observable=model)
    with pytest.raises(ValueError, match="skill would be overstated"):
        part.kausal.fit_koopman(observable=model)
    own = fold(rng, 240)
    refit = own.kausal.fit_koopman(observable=model)
    for record in (own, part):
        with pytest.raises(ValueError, match="learned its features on this record"):
            record.kausal.causal_measure(*NAMES, time_shifts=1, observable=refit)


def test_a_cnn_reads_what_the_eofs_miss(cnn, rng):
    model, fields = cnn
    new = spot(rng, 1000)
    default = fields.kausal.fit_koopman(member_dim="model", n_modes=3)
    assert one_step_error(model, new) < 0.75 * one_step_error(default, new)
    assert one_step_error(model.decouple("cause", "effect"), new) > one_step_error(default, new)
    assert np.isfinite(model.optimal_precursor(1).cause_initial).sum() == 44
    sizes = [new.kausal.causal_measure(*NAMES, time_shifts=1, observable=x).item() for x in ("auto", model)]
    assert sizes[1] > 2 * sizes[0]


def test_new_data_may_come_in_any_order_and_with_other_land(cnn, rng):
    new = scrambled_spot(rng)
    first, second = (
        x.kausal.causal_measure(*NAMES, time_shifts=1, observable=cnn[0]) for x in (new, new.sortby("lat"))
    )
    assert first.item() == pytest.approx(second.item(), rel=1e-4)


@pytest.mark.parametrize("name", ["model.nc", "model.zarr", None])
def test_the_weights_are_saved(cnn, rng, tmp_path, name):
    seen, new = spot(rng, 120), spot(rng, 120)
    model = seen.kausal.fit_koopman(observable=cnn[0])
    if name:
        model.save(tmp_path / name)
    loaded = xkausal.load_model(tmp_path / name) if name else pickle.loads(pickle.dumps(model))
    for use in (
        lambda m: m.forecast(new, 3),
        lambda m: m.loss,
        lambda m: new.kausal.causal_measure(*NAMES, time_shifts=2, observable=m),
        lambda m: new.kausal.fit_koopman(observable=m).forecast(new, 3),
    ):
        xr.testing.assert_allclose(use(loaded), use(model), rtol=1e-9)
    with pytest.raises(ValueError, match="learned its features"):
        cnn[1].isel(model=0).kausal.causal_measure(*NAMES, time_shifts=1, observable=loaded)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda d, m: d.rename(cause="a", effect="b").kausal.causal_measure("a", "b", observable=m), "Rename the"),
        (lambda d, m: d.kausal.causal_measure(*NAMES, observable=m, protocol="paper"), "only by itself"),
        (lambda d, m: d.kausal.causal_measure(*NAMES, observable=(m, "mlp")), "only by itself"),
        (lambda d, m: d.isel(time=slice(0, None, 3)).kausal.causal_measure(*NAMES, observable=m), "time step of 3"),
        (lambda d, m: d.isel(cause_channel=[0, 1]).kausal.causal_measure(*NAMES, observable=m), "another grid"),
        (lambda d, m: d.kausal.causal_measure(*NAMES, observable=d.kausal.fit_koopman()), "has learned none"),
        (lambda d, m: d.kausal.causal_measure(*NAMES, observable=m.decouple(*NAMES)), "before decouple"),
        (lambda d, m: d.kausal.fit_koopman("cause", observable=m), "takes the variables"),
        (lambda d, m: d.kausal.fit_koopman(observable=m, time_shift=2), "learned with time_shift=1"),
        (lambda d, m: d.kausal.fit_koopman(observable=m, seasonal=False), "learned with seasonal=True"),
        (lambda d, m: d.kausal.fit_koopman(observable=m, n_modes=2), "Leave out n_modes"),
        (lambda d, m: d.kausal.fit_koopman(observable=MLPFeatures(hidden_channels=[8])), "sizes its own network"),
        (
            lambda d, m: Kausal(d.cause.values.T, d.effect.values, m, m, protocol="heldout").evaluate(1),
            "by itself",
        ),
    ],
)
def test_a_model_that_does_not_suit_is_refused(model, rng, call, message):
    with pytest.raises(ValueError, match=message):
        call(fold(rng, 240), model)


def test_another_name_or_region_is_never_taken_silently(model, cnn, rng):
    with pytest.warns(xkausal.KausalWarning, match=r"\['wind'\] gets only the default's"):
        fold(rng, 240).rename(cause="wind").kausal.causal_measure("wind", "effect", time_shifts=1, observable=model)
    with pytest.raises(ValueError, match=r"covers \d+% of the area"):
        spot(rng, 240).kausal.causal_measure(("cause", xkausal.Region(0, 20, 170, 230)), "effect", observable=cnn[0])


def test_short_members_that_the_model_saw_are_found(rng):
    short, options = xr.concat([fold(rng, 20) for _ in range(30)], "run"), {"member_dim": "run", "anomalies": False}
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The network learned nothing")
        model = short.kausal.fit_koopman(observable=MLPFeatures(epochs=2), **options)
    with pytest.raises(ValueError, match="learned its features"):
        short.kausal.fit_koopman(observable=model, **options)


def test_a_cycle_that_is_left_in_or_a_lag_does_not_hide_the_link(model, rng):
    new = fold(rng, 480)
    expected = new.kausal.causal_measure(*NAMES, time_shifts=1, observable=model).item()
    seasonal = new.assign(cause=new.cause + 3 * np.cos(new.time.dt.month * np.pi / 6))
    early = new.assign(cause=new.cause.shift(time=-1, fill_value=0))
    for found in (
        seasonal.kausal.causal_measure(*NAMES, time_shifts=1, observable=model, anomalies=False),
        early.kausal.causal_measure(xkausal.Lagged("cause", 1), "effect", time_shifts=1, observable=model),
    ):
        assert found.item() == pytest.approx(expected, rel=0.2)


def test_a_new_fit_leaves_out_the_cells_that_the_model_lacks(cnn, rng):
    new = spot_without_land(rng)
    start = new.kausal.fit_koopman(observable=cnn[0]).forecast(new, 0).cause.squeeze()
    assert start[:, :2, :2].isnull().all()
    assert start.count() == 240 * 44


def test_an_effect_that_the_model_cannot_read_is_left_at_its_mean(cnn, rng):
    new = spot(rng, 240)
    with pytest.warns(xkausal.KausalWarning, match="leave 'cause' at its mean"):
        new.kausal.causal_measure(
            "effect", ("cause", xkausal.Region(0, 20, 170, 230)), time_shifts=1, observable=cnn[0]
        )
