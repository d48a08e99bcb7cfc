"""A model that was saved in any format still opens, and gives what it gave.

The files in models/ were written once, by this script at the commit that brought their format in. Never rewrite them.
"""

import shutil
from pathlib import Path

import pytest
import xarray as xr
import zarr

import xkausal

FOLDER = Path(__file__).parent / "models"
FORMAT = len(list(FOLDER.glob("format*.zip")))


def results(model, data):
    forecast = model.forecast(data, [1, 12], n_members=0)
    spectrum = model.spectrum(n_bootstrap=0)[["period", "decay_time", "residual"]]
    return xr.merge([forecast, spectrum], combine_attrs="drop")


def format_of(path):
    return int(xr.load_dataset(path).attrs["xkausal_model_format"])


def test_the_format_that_is_written_now_has_its_files(tmp_path):
    xkausal.load_model(FOLDER / "format1.nc").save(tmp_path / "model.nc")
    assert format_of(tmp_path / "model.nc") == FORMAT


@pytest.mark.parametrize("version", range(1, FORMAT + 1))
@pytest.mark.parametrize("kind", ["nc", "zip"])
def test_a_saved_model_gives_what_it_gave(version, kind, tmp_path):
    path = FOLDER / f"format{version}.{kind}"
    if kind == "zip":
        shutil.unpack_archive(path, path := tmp_path / "model.zarr")
        if zarr.__version__.startswith("2."):
            with pytest.raises(ValueError, match=r"format 3.*Upgrade zarr"):
                xkausal.load_model(path)
            return
    found = results(xkausal.load_model(path), xr.load_dataset(FOLDER / f"format{version}_starts.nc"))
    xr.testing.assert_allclose(found, xr.load_dataset(FOLDER / f"format{version}_results.nc"), rtol=1e-7, atol=1e-9)


if __name__ == "__main__":
    simulated = xkausal.datasets.simulated_enso(n_years=20).isel(lat=slice(1, None, 4), lon=slice(None, None, 8))
    simulated["index"] = simulated.sosstsst.kausal.index("nino4")
    variables = [("sosstsst", "nino3"), "sossheig", "index"]
    # Format 2's file holds a learned dictionary, and this one a filter.
    fitted = simulated[{"time": slice(230)}].kausal.fit_koopman(variables, n_modes=2)
    fitted, starts = fitted.decouple("index", "sossheig"), simulated[{"time": slice(-3, None)}]
    FOLDER.mkdir(exist_ok=True)
    fitted.save(saved := FOLDER / "model.nc")
    stem = f"format{format_of(saved)}"
    saved.rename(FOLDER / f"{stem}.nc")
    fitted.save(FOLDER / "model.zarr")
    shutil.make_archive(str(FOLDER / stem), "zip", FOLDER / "model.zarr")
    shutil.rmtree(FOLDER / "model.zarr")
    starts.to_netcdf(FOLDER / f"{stem}_starts.nc")
    results(fitted, starts).to_netcdf(FOLDER / f"{stem}_results.nc")
