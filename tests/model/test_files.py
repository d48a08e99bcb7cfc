"""A save loses nothing and opens nothing up, whatever fails."""

import itertools
import os
import pathlib
import sys

import numpy as np
import pytest
import xarray as xr
import zarr
from matplotlib.figure import Figure

import xkausal

pytestmark = pytest.mark.filterwarnings("ignore:.*(onsolidated|not recognized)")


@pytest.fixture(scope="module")
def record():
    return xr.Dataset({"a": ("time", np.random.default_rng(0).standard_normal(100))})


@pytest.fixture(scope="module")
def models(record):
    return [record.head(time=count).kausal.fit_koopman(observable="identity") for count in (60, 100)]


def write(dataset, path, **options):
    (dataset.to_netcdf if path.suffix == ".nc" else dataset.to_zarr)(path, mode="a", **options)


def contents(path):
    return {item: item.read_bytes() for item in (path, *path.rglob("*")) if item.is_file()}


ADDITIONS = {
    "group": lambda path: write(xr.Dataset({"obs": ("time", [1.0])}), path, group="observations"),
    "variable": lambda path: write(xr.Dataset({"time": np.arange(60)}, attrs=stored_attrs(path)), path),
    "attribute": lambda path: write(xr.Dataset(attrs=stored_attrs(path) | {"doi": "10.1/x"}), path),
    "array's attribute": lambda path: zarr.open_group(path)["states"].attrs.update(note="checked"),
    "file": lambda path: (path / "states" / "notes.txt").write_text("mine"),
}


def stored_attrs(path):
    with xr.open_dataset(path) as stored:
        return stored.attrs


@pytest.mark.parametrize(
    ("name", "addition"), [*(("m.nc", key) for key in list(ADDITIONS)[:3]), *(("m.zarr", key) for key in ADDITIONS)]
)
def test_a_model_with_additions_loads_and_is_not_replaced(models, tmp_path, name, addition):
    models[0].save(path := tmp_path / name)
    ADDITIONS[addition](path)
    before = contents(path)
    with pytest.raises(FileExistsError, match="which saving would delete"):
        models[1].save(path)
    assert contents(path) == before
    assert repr(xkausal.load_model(path)) == repr(models[0])


@pytest.mark.parametrize("error", [PermissionError, KeyboardInterrupt])
def test_a_failed_rename_leaves_the_earlier_model(models, tmp_path, monkeypatch, error):
    models[0].save(path := tmp_path / "m.zarr")
    replace = os.replace

    def fails(source, target):
        if pathlib.Path(target) == path:
            raise error
        replace(source, target)

    monkeypatch.setattr(os, "replace", fails)
    with pytest.raises(error):
        models[1].save(path)
    assert list(tmp_path.iterdir()) == [path]
    assert repr(xkausal.load_model(path)) == repr(models[0])


@pytest.mark.skipif(sys.platform == "win32", reason="Windows has no such modes")
@pytest.mark.parametrize("name", ["m.nc", "m.zarr"])
def test_a_private_model_stays_private(models, tmp_path, name):
    models[0].save(path := tmp_path / name)
    for item in (path, *path.rglob("*")):
        item.chmod(0o700 if item.is_dir() else 0o600)
    models[1].save(path)
    assert not any(item.stat().st_mode & 0o077 for item in (path, *path.rglob("*")))
    assert repr(xkausal.load_model(path)) == repr(models[1])


class Fragile(dict):
    """A zarr store that is interrupted after so many writes."""

    n_writes = np.inf

    def __setitem__(self, key, value):
        self.n_writes -= 1
        if self.n_writes < 0:
            raise ConnectionError
        super().__setitem__(key, value)


def test_a_store_holds_a_whole_model_at_every_write(models):
    models[0].save(store := Fragile())
    store.n_writes = 1000
    models[0].save(store)
    size, needed = len(store), 1000 - store.n_writes
    models[0].save(store)
    assert len(store) == size
    for store.n_writes in (needed // 2, needed - 1):
        with pytest.raises(ConnectionError):
            models[1].save(store)
        assert repr(xkausal.load_model(store)) == repr(models[0])
    store.n_writes = needed
    models[1].save(store)
    assert repr(xkausal.load_model(store)) == repr(models[1])


def test_other_data_in_a_store_is_kept(models, record):
    record.to_zarr(data := {})
    with pytest.raises(FileExistsError, match="not a saved model"):
        models[0].save(data)
    models[0].save(store := {})
    record.to_zarr(store, group="observations", mode="a")
    models[1].save(store)
    xr.testing.assert_identical(xr.open_zarr(store, group="observations"), record)
    assert repr(xkausal.load_model(store)) == repr(models[1])


def test_a_store_or_a_url_replaces_a_model_as_a_path_does(models, tmp_path):
    models[1].save(path := tmp_path / "m.zarr")
    url, store = f"memory://{tmp_path.name}/m.zarr", zarr.open_group(path, mode="a").store
    for model, place in zip(itertools.cycle(models), (store, path, store, url, url)):
        model.save(place)
        assert repr(xkausal.load_model(place)) == repr(model)
    assert len(list(zarr.open_group(path))) == 1


@pytest.mark.parametrize("error", [ImportError("Install s3fs"), PermissionError(13, "denied"), ValueError("no login")])
def test_a_store_that_cannot_be_reached_is_not_called_damaged(error):
    class Closed(dict):
        def __getitem__(self, key):
            raise error

        __contains__ = __getitem__

    with pytest.raises(type(error)) as caught:
        xkausal.load_model(Closed(a=b""))
    assert caught.value is error


@pytest.mark.parametrize("dtype", [bytes, object])
def test_names_in_bytes_are_saved_and_matched(rng, tmp_path, dtype):
    names = np.array(["Tromsø".encode(), b"Bergen", "Malmö".encode("latin-1")], dtype)
    rain = xr.DataArray(rng.standard_normal((100, 3)), {"station": names}, ("time", "station"), "rain")
    (model := rain.kausal.fit_koopman()).save(tmp_path / "m.nc")
    forecast = xkausal.load_model(tmp_path / "m.nc").forecast(rain[:, ::-1], [1, 2])
    np.testing.assert_allclose(forecast.rain, model.forecast(rain, [1, 2]).rain)
    assert forecast.station.values.tolist() == names.tolist()
    assert "station Tromsø" in forecast.kausal.plot(ax=Figure().gca()).get_title()
