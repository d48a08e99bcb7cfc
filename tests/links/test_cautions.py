import re

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.signal import butter, filtfilt

import xkausal
from benchmarks import cases, climate_cases
from tests import processed


@pytest.fixture
def copies(rng):
    effect = cases.red(cases.noise(rng, 1), 0.9)
    return cases.monthly(cause=effect + cases.noise(rng, 1), effect=effect).squeeze()


def told(message, *, is_refused):
    return (
        pytest.raises(ValueError, match=message) if is_refused else pytest.warns(xkausal.KausalWarning, match=message)
    )


@pytest.mark.parametrize("role", ["cause", "effect"])
@pytest.mark.parametrize("width", [3, 5, 12])
def test_a_running_mean_is_recognised(copies, role, width):
    smoothed = copies.assign({role: copies[role].rolling(time=width, center=True).mean()})
    with pytest.raises(ValueError, match=f"'{role}' is smoothed.*mean of {width} steps"):
        smoothed.kausal.causal_measure("cause", "effect", time_shifts=1)


def test_a_low_pass_filter_is_recognised(copies):
    filtered = copies.cause.copy(data=filtfilt(*butter(4, 1 / 5), copies.cause))
    with pytest.warns(xkausal.KausalWarning, match="smoothed in time"):
        copies.kausal.causal_measure(filtered, "effect", time_shifts=1)


def test_oni_says_what_it_is_and_the_way_out_works(simulated):
    short = simulated.isel(time=slice(60))
    with pytest.raises(ValueError, match="centred 3-month mean"):
        short.kausal.causal_measure(short.kausal.oni(), ("sossheig", "nino4"), time_shifts=1)
    assert np.isfinite(short.kausal.causal_measure(short.kausal.index("nino34"), ("sossheig", "nino4"), time_shifts=1))


@pytest.mark.parametrize("chunks", [None, 10])
def test_means_of_a_fast_link_pass_backwards_but_with_a_warning(chunks):
    means = xr.concat([climate_cases.fast_link(np.random.default_rng(seed)) for seed in range(4)], "member")
    with pytest.warns(xkausal.KausalWarning, match="within one time step is far stronger"):
        test = means.kausal.permutation_test(
            "cause", "effect", member_dim="member", time_shifts=1, n_permutations=39, chunks=chunks
        )
    assert test.p_value <= 0.05


def test_the_same_step_can_be_tested_as_advised():
    means = climate_cases.fast_link(np.random.default_rng(0))
    assert means.kausal.permutation_test("cause", "effect", time_shifts=0, n_permutations=39).p_value <= 0.05


@pytest.mark.parametrize(
    ("title", "message"),
    [
        ("responder linear between 30% of the steps", "'responder' seems to be interpolated.*straight lines"),
        ("the same, monthly and rounded to 0.01", "'responder' seems to be interpolated.*straight lines"),
        ("responder a spline through every 4th step", "'responder' seems to be interpolated.*cubic pieces"),
        ("driver filled forward from 30% of the steps", "'driver' seems to be interpolated.*repeats values"),
        ("rain totalled over 24 steps", "'driver' seems to be a running total.*every 24 steps"),
        ("rain totalled over months of 30 or 31 steps", "'driver' seems to be a running total.*is reset, as at"),
        ("responder a centred mean of 5 steps", "'responder' is smoothed"),
        ("responder low-pass filtered", "'responder' is smoothed"),
    ],
)
def test_a_processed_series_warns_and_the_advice_works(title, message):
    records = [processed.CASES[title](np.random.default_rng(seed)) for seed in range(5)]
    with told(message, is_refused=not re.search("smoothed|repeats", message)):
        records[0][0].kausal.causal_measure("responder", "driver", time_shifts=1)
    assert sum(processed.outcome(advised, "responder", "driver")[0] for _, advised in records) <= 1
    assert processed.outcome(records[0][1], "driver", "responder") == (True, False)


@pytest.mark.parametrize("title", ["the same, advised to fill it forward", None])
def test_a_cause_that_holds_only_its_past_is_harmless(title):
    def record(rng):
        if title:
            return processed.CASES[title](rng)[1]
        ds = processed.pair(rng)
        return ds.assign(responder=ds.responder.rolling(time=5, min_periods=1).mean())

    outcomes = [processed.outcome(record(np.random.default_rng(seed)), "responder", "driver") for seed in range(8)]
    assert sum(is_significant for is_significant, _ in outcomes) <= 1


def test_filling_forward_excuses_a_cause_and_no_effect(rng):
    _, held = processed.interpolated(rng, filled_forward=True)
    assert np.isfinite(held.kausal.causal_measure("responder", "driver", time_shifts=1))
    with pytest.warns(xkausal.KausalWarning, match="'responder' seems to be interpolated"):
        held.kausal.causal_measure("driver", "responder", time_shifts=1)


@pytest.mark.parametrize("chunks", [None, {"time": 300}])
def test_an_interpolated_field_is_seen_behind_its_cycle_and_its_coast(rng, chunks):
    months = pd.date_range("2000", periods=61, freq="MS")
    values = 280 + 10 * np.sin(np.arange(61) * np.pi / 6)[:, None, None] + rng.standard_normal((61, 4, 5))
    values[:, :2] = np.nan
    field = xr.DataArray(values, {"time": months, "lat": np.arange(4.0), "lon": np.arange(5.0)})
    daily = field.interp(time=pd.date_range(months[0], months[-1])).astype("float32")
    ds = xr.Dataset({"sst": daily, "wind": ("time", rng.standard_normal(len(daily)))})
    with pytest.raises(ValueError, match="'sst' seems to be interpolated"):
        (ds.chunk(chunks) if chunks else ds).kausal.causal_measure("wind", "sst", time_shifts=1)


def test_a_node_of_a_graph_is_checked(rng):
    with pytest.raises(ValueError, match="'driver' seems to be a running total"):
        processed.accumulated(rng, 24, 500)[0].kausal.causal_graph(time_shifts=1, n_permutations=39)


def test_the_attribute_counts_only_where_the_values_agree(rng):
    times = pd.date_range("2015-01-01 01:00", periods=960, freq="h")
    flux = np.sin(np.arange(960) * np.pi / 12).clip(min=-0.05) * rng.uniform(0.5, 1, 960)
    total = flux.reshape(-1, 24).cumsum(1).ravel()
    ds = xr.Dataset({"air": ("time", rng.standard_normal(960))}, {"time": times})
    declared, options = {"GRIB_stepType": "accum"}, {"time_shifts": 1, "anomalies": "diurnal"}
    with pytest.raises(ValueError, match=r"every 24 steps, as at 2015-01-02.01:00"):
        ds.assign(heat=("time", total, declared)).kausal.causal_measure("air", "heat", **options)
    assert np.isfinite(ds.assign(heat=("time", flux, declared)).kausal.causal_measure("air", "heat", **options))


@pytest.mark.parametrize(("forcing", "every"), [(8, 1), (8, 2), (5, 10), (4, 6), (16, 1)])
def test_lorenz96_is_not_taken_for_smoothed(rng, forcing, every):
    flow = processed.lorenz96(rng, every, forcing)
    for step in (None, "MS"):
        ds = processed.record(flow, rng.standard_normal(len(flow)), step)
        assert np.isfinite(ds.kausal.causal_measure("driver", "responder", time_shifts=1))


def test_the_advice_works_on_ages(rng):
    ds, measured = processed.interpolated(rng, every=3)[0].rename(time="age"), slice(None, None, 3)
    ds["age"] = ("age", 10.0 * ds.age.values[::-1], {"units": "yr BP"})
    with pytest.raises(ValueError, match=r"oldest first.*drop_vars\('age'\) with time_dim='age'"):
        ds.kausal.causal_measure("responder", "driver", time_shifts=1)
    advised = ds.isel(age=measured).drop_vars("age")
    assert advised.kausal.permutation_test("driver", "responder", time_shifts=1, time_dim="age").p_value <= 0.05


def advice(*arguments, **options):
    with pytest.raises(ValueError, match="seems to be interpolated") as caught:
        xkausal.causal_measure(*arguments, time_shifts=1, **options)
    return str(caught.value)


FORMS = {
    "Dataset": lambda ds: ds,
    "DataFrame": lambda ds: ds.to_dataframe().rename_axis(None),
    "a column of times": lambda ds: ds.to_dataframe().reset_index(),
}


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("step", ["D", "MS", None])
def test_the_advice_on_interpolation_runs_as_printed(rng, form, step):
    ds, steps = processed.pair(rng, step), np.arange(processed.N_STEPS)
    for kept, pattern in (
        (steps[::3], r"variable: (\S+)\. "),
        (steps[rng.random(len(steps)) < 0.3], r"pass (\S+) with"),
    ):
        data = FORMS[form](ds.assign(responder=("time", np.interp(steps, kept, ds.responder[kept]))))
        expression = re.search(pattern, advice(data, "responder", "driver"))[1]
        advised = eval(expression, {"ds": data, "df": data, "measured": ds.time.values[kept]})
        assert len(advised.driver) == len(kept)
        test = xkausal.permutation_test(
            advised, "driver", "responder", time_shifts=1, n_permutations=39, time_dim="time"
        )
        assert test.p_value <= 0.05


@pytest.mark.parametrize("form", ["Dataset", "DataFrame"])
def test_a_cause_is_marked_as_filled_forward_as_printed(rng, form):
    data = FORMS[form](processed.interpolated(rng, "driver", "previous", every=4, step="D")[0])
    mark, cause = re.search(r"cause\.attrs\S+\)", advice(data, "driver", "responder"))[0], data["driver"]
    eval(mark, {"cause": cause})
    assert xkausal.causal_measure(data, cause, "responder", time_shifts=1) > 0


@pytest.mark.parametrize(("make", "sign"), [(processed.interpolated, "interpolated"), (processed.accumulated, "total")])
def test_given_variables_and_mediators_are_checked(rng, make, sign):
    ds = make(rng, "driver" if sign == "interpolated" else 24)[0]
    ds = ds.assign({name: ("time", rng.standard_normal(ds.sizes["time"])) for name in "xy"})
    for call in (
        lambda: ds.kausal.causal_measure("x", "y", time_shifts=1, given="driver"),
        lambda: ds.kausal.causal_response("x", "y", time_shifts=1, through="driver"),
        lambda: ds.kausal.causal_graph(["x", "y"], time_shifts=1, given="driver", n_permutations=39),
    ):
        with pytest.raises(ValueError, match=f"'driver' seems to be [a-z ]*{sign}") as caught:
            call()
        assert "ffill" not in str(caught.value)


def test_gaps_are_not_repeated_values(rng):
    ds = processed.pair(rng, "MS")
    with pytest.warns(xkausal.KausalWarning, match="gaps in time") as caught:
        ds.where(ds.time.dt.month.isin([6, 7])).kausal.causal_response("driver", "responder", n_lags=0, time_shifts=1)
    assert len(caught) == 1


CALLS = {
    "causal_measure": lambda k, x: k.causal_measure(x, "y", time_shifts=1),
    "paper": lambda k, x: k.causal_measure(x, "y", time_shifts=1, protocol="paper", observable="identity"),
    "permutation_test": lambda k, x: k.permutation_test(x, "y", time_shifts=1, n_permutations=39),
    "causal_response": lambda k, x: k.causal_response(x, "y", time_shifts=1),
    "robustness": lambda k, x: k.robustness(x, "y", time_shifts=1),
    "causal_timeline": lambda k, x: k.causal_timeline(x, "y", time_shifts=1),
    "conditional_forecast": lambda k, x: k.conditional_forecast(x, "y"),
    "causal_map": lambda k, x: k.causal_map(x, "field", time_shifts=1, given="y"),
    "causal_graph": lambda k, x: k.causal_graph([x, "y"], time_shifts=1),
    "given": lambda k, x: k.causal_measure("field", "y", time_shifts=1, given=x),
    "listed": lambda k, x: k.causal_measure([x, x.rename("twin")], "y", time_shifts=1),
    "fit_koopman": lambda k, x: k.fit_koopman([x, "y"]),
    "hindcast": lambda k, x: k.hindcast([x, "y"], leads=1),
}
LEAKS = {
    "declared": lambda ds: ds.z.assign_attrs(time_smoothing="centred 3-month mean"),
    "a mean without its ends": lambda ds: ds.z.rolling(time=5, center=True).mean(),
    "a mean of another variable": lambda ds: 3 * ds.y.rolling(time=4, center=True, min_periods=1).mean().round(2) + 1,
    "interpolated": lambda ds: ds.z.copy(data=np.interp(np.arange(480), np.arange(0, 480, 3), ds.z[::3])),
    "a total": lambda ds: ds.z.copy(data=abs(ds.z.values).reshape(-1, 12).cumsum(1).ravel()),
}


@pytest.fixture
def white(rng):
    y, z, *field = rng.standard_normal((4, 480))
    coords = {"time": pd.date_range("1950", periods=480, freq="MS"), "lat": [0.0, 10]}
    return xr.Dataset({"y": ("time", y), "z": ("time", z), "field": (("lat", "time"), field)}, coords)


@pytest.mark.parametrize("leak", LEAKS)
@pytest.mark.parametrize("call", CALLS)
def test_every_call_refuses_a_predictor_that_leaks(white, call, leak):
    with pytest.raises(ValueError, match=r"'x' (is smoothed|seems to be (interpolated|a running total))"):
        CALLS[call](white.kausal, LEAKS[leak](white).rename("x"))


@pytest.mark.parametrize(("width", "declared"), [(3, {"time_smoothing": "centred 3-month mean"}), (5, {}), (12, {})])
def test_the_lag_that_is_advised_is_the_least_that_holds_no_future(white, width, declared):
    x, steps = white.y.rolling(time=width, center=True).mean().rename("x").assign_attrs(declared), (width - 1) // 2
    for cause, effect, advised in ((steps - 1, 0, steps), (steps, 1, steps + 1)):
        with pytest.raises(ValueError, match=rf"Lagged\(variable, {advised}\)"):
            white.kausal.causal_measure(xkausal.Lagged(x, cause), xkausal.Lagged("y", effect), time_shifts=1)
    skill = white.kausal.hindcast({"x": xkausal.Lagged(x, steps), "y": "y"}, leads=1).correlation
    assert skill.sel(variable="y") < 0.15
    assert white.kausal.causal_measure(xkausal.Lagged(x, steps), "y", time_shifts=1, relative=True) < 0.02


@pytest.mark.parametrize("width", [3, 12])
def test_a_short_mean_is_known_by_its_source(white, width):
    short = white.isel(time=slice(100))
    short = short.assign(x=short.y.rolling(time=width, center=True).mean()).dropna("time")
    with pytest.raises(ValueError, match=f"mean of {width} steps of 'y'"):
        short.kausal.causal_measure("x", "y", time_shifts=1)


def test_a_trailing_mean_runs_and_a_declared_one_in_silence(white):
    x = white.y.rolling(time=5).mean().rename("x")
    with pytest.warns(xkausal.KausalWarning, match="time_smoothing='trailing'"):
        doubted = white.kausal.causal_measure(x, "y", time_shifts=1)
    assert white.kausal.causal_measure(x.assign_attrs(time_smoothing="trailing"), "y", time_shifts=1) == doubted


def test_each_winters_oni_holds_no_later_winter(white):
    winters = white.assign(z=LEAKS["declared"](white)).isel(time=slice(None, None, 12))
    plain = winters.drop_attrs().kausal.causal_measure("z", "y", time_shifts=1)
    assert winters.kausal.causal_measure("z", "y", time_shifts=1) == plain


def test_an_effect_that_hides_its_present_is_refused(white):
    with pytest.raises(ValueError, match="'z' is smoothed"):
        white.kausal.robustness("y", LEAKS["declared"](white), time_shifts=1, n_permutations=39)


def test_episodes_and_tables_of_the_oni_are_refused(simulated, tmp_path):
    rows = simulated.kausal.oni().fillna(0).values.reshape(-1, 12)
    path = tmp_path / "oni.data"
    np.savetxt(path, np.column_stack([np.unique(simulated.time.dt.year), rows]), ["%d"] + 12 * ["%.2f"])
    for cause, steps in ((xkausal.open_index(path), 1), (simulated.kausal.enso_events(), 5)):
        with pytest.raises(ValueError, match=rf"Lagged\(variable, {steps}\)"):
            simulated.kausal.causal_measure(cause, ("sossheig", "nino4"), time_shifts=1)
