"""What stored numbers mean. All series are simulated."""

import ast
import re
import warnings

import dask
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import xkausal

MONTHS = pd.date_range("1980", periods=3000, freq="MS")
TIME = MONTHS[:360]
NOISE = np.random.default_rng(0).standard_normal(360)
HOLES = [5, 50, 51, 200, 359]


def dated(values):
    values = values.rename({values.dims[0]: "time"})
    return values.assign_coords(time=MONTHS[: len(values)])


def cleaned(values, missing_values=None, **attrs):
    """The values, with NaN for those that were taken as missing. The others must be used as they are, to the bit."""
    values = dated(values if isinstance(values, xr.DataArray) else xr.DataArray(values, attrs=attrs, name="x"))
    found = xkausal.anomalies(values, missing_values=missing_values).values
    kept = np.where(np.isnan(found), np.nan, values.values)
    plain = xr.DataArray(kept, {"time": values.indexes["time"]}, values.dims)
    np.testing.assert_array_equal(found, xkausal.anomalies(plain, missing_values=[]))
    return kept


def unpacked(values, missing_values=None):
    """For packed numbers: the anomalies, with their climatology put back."""
    values = dated(values)
    found = xkausal.anomalies(values, missing_values=missing_values)
    with warnings.catch_warnings(action="ignore"):
        return (
            found.values + xkausal.climatology(values, missing_values=missing_values).values[values.time.dt.month - 1]
        )


def with_values(values, marks, places=HOLES):
    values = np.array(values)
    values[places] = marks
    return values


def rain(rng, shape, wet=0.3):
    return ((rng.random(shape) < wet) * rng.gamma(0.6, 12, shape)).round(1)


def masked(values, match, **attrs):
    with pytest.warns(xkausal.KausalWarning, match=match) as caught:
        found = cleaned(values, **attrs)
    assert len(caught) == 1
    return found


def advice(caught):
    """The value of the option that a warning suggests."""
    (warning,) = caught
    return ast.literal_eval(re.search(r"missing_values=(.*[]}])\.", str(warning.message))[1])


@pytest.mark.parametrize(
    "marks",
    [-9.9, 99.9, 99.99, -8888, 1e20, -1e34, [-999] + [-9999] * 4, [-888] * 2 + [-999] * 3, [99.9] * 2 + [-9999] * 3],
)
@pytest.mark.parametrize("dtype", ["f4", "f8"])
def test_a_conventional_code_far_outside_is_missing_and_counted(marks, dtype):
    last = np.ravel(marks)[-1]
    named = re.escape(f"{last:g} ({(np.broadcast_to(marks, 5) == last).sum()} times), taken as missing")
    found = masked(with_values(NOISE, marks).astype(dtype), f"'x' holds {named}")
    np.testing.assert_array_equal(found, with_values(NOISE.astype(dtype), np.nan))


@pytest.mark.parametrize("mark", [-9.9, -99, 999.9, 8888])
def test_codes_in_rain(rng, mark):
    values = rain(rng, 3000)
    np.testing.assert_array_equal(masked(with_values(values, mark), "as missing"), with_values(values, np.nan))


def test_a_code_may_be_single_or_fill_most_of_a_record():
    for places, mark in (([7], 99.99), (slice(250), -8888)):
        found = masked(with_values(NOISE, mark, places), "as missing")
        np.testing.assert_array_equal(found, with_values(NOISE, np.nan, places))


def test_a_code_is_judged_against_every_cell():
    tropics, pole = 25 + NOISE, -50 + 8 * NOISE
    found = masked(with_values(np.column_stack([tropics, pole]), -99.9), r"-99.9 \(10 times\), taken as missing")
    assert np.isnan(found[HOLES]).all()
    rivers = np.column_stack([with_values(50 + NOISE, 9999), 9000 + 1000 * NOISE])
    np.testing.assert_array_equal(masked(rivers, r"9999 \(5 times\), kept"), rivers)


def test_real_zeros_extremes_floors_and_categories_survive(rng):
    shape = (600, 300)
    flow = np.exp(3 + 1.2 * rng.standard_normal(shape)).round()
    wet = rain(rng, shape)
    fields = {
        "rain": wet,
        "rain anomalies": (wet.reshape(-1, 12, 300) - wet.reshape(-1, 12, 300).mean(0)).reshape(shape),
        "desert": rain(rng, shape, 0.02),
        "flow": flow,
        "a flood that lasts three steps": with_values(flow, 2 * flow[11:].max(0) + 0.5, [8, 9, 10]),
        "a river that dries up": with_values(100 + 15 * rng.standard_normal(shape), 0),
        "water at freezing": np.maximum(-1.8, rng.normal(-3, 2, shape)).round(2),
        "sea ice": rng.normal(110, 30, shape).clip(0, 100).round(),
        "storm counts": rng.poisson(0.3, shape).astype(float),
        "events": rng.choice([-1.0, 0, 1], shape, p=[0.2, 0.75, 0.05]),
        "whole degrees": rng.normal(8, 3, shape).round(),
        "a pressure of 999 hPa": with_values(1005 + rng.standard_normal(shape), 999),
        "humidity": rng.normal(85, 10, shape).clip(max=99.9).round(1),
        "a height of 9999 m": with_values(rng.normal(9800, 60, shape).round(), 9999),
        "land as 0": (290 + rng.standard_normal(shape)) * (np.arange(300) % 3 == 0),
        "a fraction with many zeros": rng.uniform(0.8, 1, shape) * (rng.random(shape) < 0.6),
        "heavy tails": rng.standard_t(3, shape).round(1),
    }
    assert [name for name, values in fields.items() if not np.array_equal(cleaned(values), values)] == []


SUSPICIOUS = {
    "the albedo of snow": (0.18 + 0.015 * NOISE, 0.85),
    "a minimum flow": (120 + 4 * NOISE, 12.5),
    "saturated soil": (0.15 + 0.01 * NOISE, 0.46),
    "zero in kelvin": (290 + NOISE, 0),
    "zero in Celsius": (28 + NOISE, 0),
    "the logarithm of a dry day": (NOISE / 2, np.log(1e-6)),
    "an unusual code": (NOISE, 1234.5),
    "another": (NOISE, -77.7),
    "negative rain": (rain(np.random.default_rng(0), 360), -1),
    "a code within reach of rain": (rain(np.random.default_rng(0), 3000).clip(max=70), 99.9),
}


@pytest.mark.parametrize("name", SUSPICIOUS)
@pytest.mark.parametrize("dtype", ["f4", "f8"])
def test_any_other_suspicious_value_is_kept_with_advice_that_works(name, dtype):
    series = xr.DataArray(with_values(*SUSPICIOUS[name]).astype(dtype), name="x")
    with pytest.warns(xkausal.KausalWarning, match=r"\(5 times\), kept") as caught:
        np.testing.assert_array_equal(cleaned(series), series)
    np.testing.assert_array_equal(cleaned(series, []), series)
    np.testing.assert_array_equal(cleaned(series, advice(caught)), with_values(series, np.nan))


@pytest.mark.parametrize(
    ("marks", "missing"),
    [
        ([-9998, -9997], []),
        ([-999, -998], [-999]),
        ([-9999, -5555], [-9999]),
        ([-9998, -999, -99.9], [-999, -99.9]),
        ([-9998, 9998, 9999], [9999]),
        ([-996, -997, -998, -999], [-999]),
        ([32766, 32744, 32700, 1e20], [1e20]),
    ],
)
@pytest.mark.parametrize("times", [1, 6])
def test_codes_do_not_hide_each_other(rng, marks, missing, times):
    places = np.arange(len(marks) * times)
    for real in (10 + 3 * NOISE, rain(rng, 360).clip(max=40), rng.integers(0, 9, 360).astype(float)):
        if len(np.unique(real)) < 20 and max(marks) > 0:
            continue  # Among a few categories, only what lies below them is judged.
        values = with_values(real, np.repeat(marks, times), places)
        with pytest.warns(xkausal.KausalWarning) as caught:
            np.testing.assert_array_equal(cleaned(values), np.where(np.isin(values, missing), np.nan, values))
        for mark in marks:
            outcome = "taken as missing" if mark in missing else "kept"
            assert f"{mark:g} ({times} time{'s' * (times > 1)}), {outcome}" in str(caught[0].message)
        np.testing.assert_array_equal(cleaned(values, advice(caught)), with_values(real, np.nan, places))


@pytest.mark.parametrize(
    ("mean", "spread", "mark"),
    [(1010, 8, 0), (288, 12, 0), (25, 1, 0), (25, 1.5, 0), (25, 1.5, -327.68), (1010, 8, 5000)],
)
@pytest.mark.parametrize("n_cells", [1, 30])
@pytest.mark.parametrize("decimals", [0, 3])
def test_one_step_far_outside_is_kept_and_named(rng, mean, spread, mark, n_cells, decimals):
    values = with_values((mean + spread * rng.standard_normal((480, n_cells)).clip(-3, 3)).round(decimals), mark, [100])
    np.testing.assert_array_equal(masked(values, rf"holds {mark} \({n_cells} times?\), kept"), values)


def test_the_tail_of_a_single_series_is_no_code(rng):
    for _ in range(20):
        for values in (rng.standard_t(3, 1000), rng.lognormal(3, 1.5, 1000), rain(rng, 1000, 0.05)):
            np.testing.assert_array_equal(cleaned(values), values)


def test_one_storm_of_99_9_mm_in_a_desert_stays(rng):
    desert = with_values(rain(rng, 360, 0.03).clip(max=20), 99.9, [7])
    np.testing.assert_array_equal(masked(desert, r"99.9 \(1 time\), kept"), desert)


COUNTS = (1000 + 100 * NOISE).round().astype("i2")
BYTES = (150 + 25 * NOISE).round().astype("u1")
PACKED = {"scale_factor": 0.01, "add_offset": 20.0}
#: Stored numbers, the ones that replace five of them, and the attributes that say those are missing.
FILES = {
    "packed range": (COUNTS, [1501, 1502, 1600, 499, 0], {**PACKED, "valid_range": np.array([500, 1500], "i2")}),
    "unpacked range": (COUNTS, [1501, 1502, 1600, 499, 0], {**PACKED, "valid_range": np.array([25, 35], "f4")}),
    "both ranges": (
        COUNTS,
        [1501, 1502, 1600, 499, 0],
        {**PACKED, "valid_range": np.array([500, 1500], "i2"), "unpacked_valid_range": [25.0, 35.0]},
    ),
    "negative scale": (COUNTS, [1501, 1502, 1503, 1504, 1505], {"scale_factor": -0.5, "valid_max": np.int16(1500)}),
    "minimum of floats": (NOISE, [-7, -8, -9.5, -6.5, -30], {"valid_min": -5.0}),
    "a flag just below the range": (np.abs(20 * NOISE), [-1] * 5, {"valid_min": 0.0}),
    "list of missing values": (COUNTS, [1, 2, 1, 2, 1400], {**PACKED, "missing_value": np.array([1, 2, 1400], "i2")}),
    "missing value as text": (NOISE, [3.5] * 5, {"missing_value": "3.5"}),
    "missing value of another type": (NOISE.astype("f4"), [-4.1] * 5, {"missing_value": -4.1}),
    "another name for it": (NOISE, [4.0] * 5, {"NoDataValue": 4.0}),
    "default fill": ((COUNTS - 1000) * 80, [-32767] * 5, PACKED),
    "flags": (BYTES, [251, 252, 253, 254, 254], {"flag_values": np.arange(251, 255, dtype="u1"), "scale_factor": 0.4}),
    "unsigned": (
        BYTES.view("i1"),
        [-1, -1, -2, -3, -4],
        {"_Unsigned": "true", "_FillValue": np.int8(-1), "valid_range": np.array([0, -6], "i1"), "scale_factor": 0.5},
    ),
}


@pytest.mark.filterwarnings("ignore::xarray.SerializationWarning")
@pytest.mark.parametrize("name", FILES)
@pytest.mark.parametrize("decoded", [False, True])
def test_what_a_file_states_is_obeyed(name, decoded):
    stored, marks, attrs = FILES[name]
    ds = xr.Dataset({"x": (("time", "lon"), with_values(stored, marks)[:, None], attrs)}, {"time": TIME, "lon": [0.0]})
    ds = (xr.decode_cf(ds) if decoded else ds).assign_coords(lat=0.0)
    physical = (BYTES if "_Unsigned" in attrs else stored) * float(attrs.get("scale_factor", 1))
    expected = with_values(physical + attrs.get("add_offset", 0), np.nan)
    found = unpacked(ds.x) if "scale_factor" in attrs else cleaned(ds.x)
    np.testing.assert_allclose(found[:, 0], expected, rtol=1e-6)
    assert np.flatnonzero(ds.kausal.anomalies().x.isnull()).tolist() == HOLES


def test_a_valid_range_survives_the_loss_of_the_packing(tmp_path):
    stored, _, attrs = FILES["packed range"]
    field = xr.DataArray(with_values(stored, [1900, 2000, 2100, 0, 100]), {"time": TIME}, attrs=attrs)
    ds = xr.decode_cf(field.expand_dims(lat=[0.0], lon=[200.0], axis=[1, 2]).to_dataset(name="x"))
    for result in (ds.kausal.select_region("nino34"), ds.kausal.flatten()):
        result.to_netcdf(tmp_path / "x.nc")
        assert np.flatnonzero(np.isnan(unpacked(xr.load_dataset(tmp_path / "x.nc").x))).tolist() == HOLES


def test_a_range_left_over_from_other_numbers_costs_no_value():
    np.testing.assert_array_equal(masked(NOISE + 300, "360 of its values .* kept", valid_range=[-1.8, 45]), NOISE + 300)
    with pytest.warns(xkausal.KausalWarning, match="valid range, -1.8 to 45. They are kept"):
        np.testing.assert_array_equal(cleaned(NOISE, valid_range=[-1.8, 45]), NOISE)
    kelvin = with_values(NOISE + 300, 0, [7])
    with pytest.warns(xkausal.KausalWarning, match=r"359 of its values .* kept|holds 0 \(1 time\), kept") as caught:
        np.testing.assert_array_equal(cleaned(kelvin, valid_range=[-1.8, 45]), kelvin)
    assert len(caught) == 2
    as_read = xr.decode_cf(xr.Dataset({"x": ("time", NOISE, {"valid_min": -1.8})})).x
    with pytest.warns(xkausal.KausalWarning, match="taken as missing"):
        np.testing.assert_array_equal(np.isnan(cleaned(as_read)), NOISE < -1.8 - 1e-6)


def test_flags_that_are_the_values_stay():
    phases = np.sign(NOISE.round())
    attrs = {"flag_values": [-1, 0, 1, 2], "flag_meanings": "cold neutral warm no_data"}
    np.testing.assert_array_equal(cleaned(with_values(phases, 2), **attrs), with_values(phases, np.nan))


def test_flags_beside_measurements_are_missing_and_named():
    percent = with_values((50 + 10 * NOISE).round(), 120)
    found = masked(percent, r"120 \(5 times\), taken as missing", flag_values=[120], flag_meanings="land")
    np.testing.assert_array_equal(found, with_values(percent, np.nan))


def test_packed_coordinates_are_unpacked():
    lat = ("lat", np.array([-400, 400, 800], "i2"), {"scale_factor": 0.01})
    field = xr.DataArray(np.ones((3, 1)), {"lat": lat, "lon": [200.0]}, ("lat", "lon"))
    assert field.kausal.select_region("nino34").sizes["lat"] == 2


def test_event_labels_keep_a_missing_value_missing():
    holed = with_values(NOISE, np.nan)
    scaled = (holed - np.nanmean(holed)) / np.nanstd(holed)
    expected = np.sign(scaled) * (np.abs(scaled) > 1)
    for mark in (np.nan, -9.9):
        series = xr.DataArray(with_values(NOISE, mark), {"time": TIME})
        np.testing.assert_array_equal(series.kausal.event_labels(missing_values=-9.9), expected)
    assert xr.DataArray(NOISE, {"time": TIME}).kausal.event_labels().dtype == np.int8


def test_a_burst_from_zero_and_the_ends_of_a_fraction_are_real():
    open_water = with_values(np.zeros(360), 0.03, [7])
    for scale in (1, 100):
        ice = with_values(open_water, 1) * scale
        np.testing.assert_array_equal(cleaned(ice), ice)
    desert = with_values(with_values(np.zeros(360), [0.2, 0.5, 1], [7, 8, 9]), 25.4)
    polynya = with_values(1 - np.abs(0.01 * NOISE).round(2), 0)
    for values in (desert, with_values(polynya, 0.62)):
        np.testing.assert_array_equal(cleaned(values), values)
    np.testing.assert_array_equal(cleaned(polynya), polynya)
    np.testing.assert_array_equal(masked(with_values(desert, 99.99), "as missing"), with_values(desert, np.nan))


def test_a_valid_range_vouches_for_a_far_value_but_for_no_conventional_code():
    releases = with_values(50 + NOISE, 1600 / 3)
    np.testing.assert_array_equal(masked(releases, "533.* kept"), releases)
    np.testing.assert_array_equal(cleaned(releases, valid_range=[0, 1000]), releases)
    assert np.isnan(masked(with_values(releases, 999.9), "as missing", valid_range=[0, 1000])[HOLES]).all()


def test_missing_values_replace_the_guess_and_leave_declared_fills():
    values = with_values(NOISE, [-999, -999, 0.5, 7, 7])
    for option, places in (([], [200, 359]), (0.5, [51, 200, 359]), ({"x": np.array([0.5, -999])}, HOLES)):
        assert np.flatnonzero(np.isnan(cleaned(values, option, missing_value=7))).tolist() == places
    ds = xr.Dataset({"x": ("time", values), "y": ("time", NOISE)}, {"time": TIME})
    with pytest.warns(xkausal.KausalWarning, match="-999"):
        ds.kausal.anomalies(missing_values={"y": []})


@pytest.mark.parametrize("decoded", [False, True])
def test_missing_values_match_packed_numbers_stored_or_physical(decoded):
    ds = xr.Dataset({"x": ("time", with_values(COUNTS, -9999), {key: np.float32(v) for key, v in PACKED.items()})})
    series = (xr.decode_cf(ds) if decoded else ds).x
    with pytest.warns(xkausal.KausalWarning, match=r"5 times\), taken as missing") as caught:
        guessed = unpacked(series)
    np.testing.assert_allclose(guessed, with_values(COUNTS / 100 + 20, np.nan), rtol=1e-6)
    for option in (-9999, -79.99, advice(caught)):
        np.testing.assert_array_equal(unpacked(series, option), guessed)


@pytest.mark.parametrize("option", ["-999", True, [1, "M"], [[1, 2]], {"x": "none"}, [None], 1j])
def test_missing_values_must_be_numbers(option):
    with pytest.raises(ValueError, match=r"missing_values gives .* for 'x'. Pass a number"):
        cleaned(NOISE, option)


def coded_field():
    """A field with 3 + 120 codes in Niño-3.4, and the same with NaN."""
    rng, coords = np.random.default_rng(2), {"time": TIME[:120], "lat": [-20.0, -3, 3, 20], "lon": range(0, 360, 15)}
    values = 27 + rng.standard_normal((120, 4, 24))
    values[[4, 50, 90], [1, 2, 2], [13, 14, 15]] = values[:, 1, 14] = np.nan
    sst = xr.DataArray(values, coords, name="sst")
    return sst.fillna(-999), sst


@pytest.fixture(scope="module")
def coded():
    return coded_field()


READERS = {
    "anomalies": xkausal.anomalies,
    "climatology": xkausal.climatology,
    "index": lambda sst, **options: xkausal.index(sst, "nino34", **options),
    "oni": xkausal.oni,
    "roni": xkausal.roni,
    "enso_events": lambda sst, **options: xkausal.enso_events(sst, threshold=0.1, **options),
    "event_labels": xkausal.event_labels,
    "flatten": lambda sst, **options: xkausal.flatten(sst, **options).weight,
    "causal_measure": lambda sst, **options: xkausal.causal_measure(
        sst, xr.DataArray(NOISE, {"time": TIME}), time_shifts=1, **options
    ),
}


@pytest.mark.parametrize("name", READERS)
@pytest.mark.parametrize("chunks", [None, {"time": 50}, {"lat": 1, "lon": 7}])
def test_every_function_warns_once_with_the_whole_count_and_takes_the_advice(coded, name, chunks):
    field, read = coded[0] if chunks is None else coded[0].chunk(chunks), READERS[name]
    with dask.config.set({"xkausal.field-memory": "50kB" if name == "causal_measure" else "1MB"}):
        with pytest.warns(xkausal.KausalWarning, match=r"'sst' holds -999 \(123 times\)") as caught:
            guessed = read(field).compute()
        for found in (guessed, read(field, missing_values=advice(caught))):
            np.testing.assert_allclose(found, read(coded[1]), atol=1e-9)


@pytest.mark.parametrize("name", [name for name in READERS if name != "causal_measure"])
def test_missing_values_must_name_a_variable(coded, name):
    with pytest.raises(ValueError, match=r"names \['sts'\], and the variables in use are \['sst'\]"):
        READERS[name](coded[0], missing_values={"sts": -999})


def test_lazy_anomalies_read_nothing_until_they_are_computed(coded):
    with dask.config.set(scheduler=lambda *graph, **options: pytest.fail("computed")):
        assert coded[0].chunk(lat=1).kausal.anomalies().chunks


def test_a_lazy_field_too_large_to_hold_is_judged_chunk_by_chunk(coded):
    field, reads = coded[0].chunk(lat=1), []
    counted = field.copy(data=field.data.map_blocks(lambda block: reads.append(1) or block, meta=np.empty((0, 0, 0))))
    with dask.config.set({"xkausal.field-memory": "1kB"}), pytest.warns(xkausal.KausalWarning, match="A chunk of"):
        found = field.kausal.anomalies().compute()
    xr.testing.assert_allclose(found, coded[1].kausal.anomalies())
    with dask.config.set({"xkausal.field-memory": "1kB"}), warnings.catch_warnings(action="ignore"):
        counted.kausal.anomalies().isel(lat=0).compute()
    assert len(reads) == 1


def test_rain_that_rounds_to_just_below_zero_is_no_code(rng):
    rain = rng.gamma(0.5, 4, 600) * (rng.random(600) < 0.4)
    rain[[7, 90]] = -2e-16, -3e-6
    np.testing.assert_array_equal(cleaned(rain), rain)


def test_a_real_value_that_looks_like_a_fill_stays():
    pressure = xr.DataArray([[990.0, -50], [999.0, -99], [985.0, -60]], {"time": MONTHS[:36:12]}, ("time", "station"))
    np.testing.assert_array_equal(xkausal.anomalies(pressure), pressure - pressure.mean("time"))
