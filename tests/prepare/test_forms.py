import tempfile
from unittest import mock

import dask
import numpy as np
import pytest
import xarray as xr

import xkausal
from tests.prepare.forms import FORMS, GROUPS
from xkausal.observables import CNNFeatures, RandomFourierFeatures

# The boxes hold land, and one crosses the dateline. `months` shows any slip in the dates.
OPTIONS = {
    "cause_region": xkausal.Region("10S", "10N", "120W", "70W"),
    "effect_region": xkausal.Region("12S", "4N", "130E", "170W"),
    "time_shifts": 3,
    "months": range(1, 8),
}

pytestmark = pytest.mark.filterwarnings(r"ignore:.* holds (-999|1e\+20) .* taken as missing")


def measure(ds, **options):
    return ds.kausal.causal_measure("sst", "ssh", **OPTIONS, **options).item()


@pytest.fixture(scope="module")
def longer_record(simulated):
    return simulated.rename(sosstsst="sst", sossheig="ssh").drop_attrs()


@pytest.fixture(scope="module")
def record(longer_record):
    return longer_record.isel(time=slice(240))


@pytest.fixture(scope="module")
def clean(record):
    value = measure(record)
    assert value > 1e-6, "too near zero for a relative comparison"
    return value


@pytest.mark.parametrize("name", FORMS)
def test_each_form_alone(record, clean, rng, name):
    assert measure(FORMS[name](record, rng)) == pytest.approx(clean, rel=1e-4)


@pytest.mark.parametrize("seed", range(30))
def test_forms_combined(record, clean, seed):
    rng, ds = np.random.default_rng(seed), record
    names = [rng.choice(list(group)) for group in GROUPS.values() if rng.random() < 0.7]
    for name in names:
        ds = FORMS[name](ds, rng)
    assert measure(ds) == pytest.approx(clean, rel=1e-4), names


@pytest.mark.parametrize("name", [name for group in ("longitude", "cell order", "grid") for name in GROUPS[group]])
@pytest.mark.parametrize(
    "options",
    [
        {"observable": CNNFeatures(epochs=3)},
        {"observable": RandomFourierFeatures(5), "protocol": "paper", "regressor": xkausal.Ridge(1.0)},
    ],
    ids=["cnn", "paper"],
)
def test_observables_that_read_cells_ignore_their_order(record, rng, name, options):
    assert measure(FORMS[name](record, rng), **options) == pytest.approx(measure(record, **options), rel=1e-3)


@pytest.mark.parametrize("stamps", ["month end", "360_day", "months since", "time_centered"])
def test_cause_and_effect_match_across_stamps_and_periods(longer_record, record, clean, rng, stamps):
    cause = FORMS["time_counter"](FORMS[stamps](longer_record, rng), rng).sst
    assert record.ssh.kausal.causal_measure(cause, **OPTIONS).item() == pytest.approx(clean)


def test_a_piece_of_the_dataset_uses_its_bounds(record, rng):
    ds = FORMS["CESM"](record, rng)
    found = ds.kausal.causal_measure(ds.sst.isel(time=slice(24, None)), record.ssh, **OPTIONS)
    assert found.item() == pytest.approx(measure(record.isel(time=slice(24, None))))
    with pytest.warns(xkausal.KausalWarning, match="first day of the next month"):
        record.ssh.kausal.causal_measure(ds.sst, **OPTIONS)


@pytest.mark.parametrize("name", ["north first", "a month a chunk", "tiles", "newest first", "±180", "stations"])
def test_a_field_held_on_disk_gives_the_same(record, clean, rng, name):
    with (
        dask.config.set({"xkausal.field-memory": "50kB"}),
        mock.patch("tempfile.TemporaryFile", wraps=tempfile.TemporaryFile) as opened,
    ):
        assert measure(FORMS[name](record, rng)) == pytest.approx(clean, rel=1e-4)
    assert opened.call_count == 2


def test_units_squared_and_independent_of_resolution(record, clean):
    assert measure(record.assign(ssh=record.ssh * 100)) == pytest.approx(1e4 * clean, rel=1e-4)
    doubled = xr.concat([record, record], "copy")
    assert measure(doubled, feature_dims=["copy"]) == pytest.approx(clean)


def test_fields_of_very_different_size_count_alike(record):
    as_is = record.kausal.causal_measure(["sst", "ssh"], record.ssh.roll(lon=30), **OPTIONS)
    scaled = record.assign(sst=record.sst.astype(float) * 1e10).kausal.causal_measure(
        ["sst", "ssh"], record.ssh.roll(lon=30), **OPTIONS
    )
    assert scaled.item() == pytest.approx(as_is.item())
