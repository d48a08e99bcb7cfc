"""Results in files, and zarr in object storage."""

import numpy as np
import pytest
import xarray as xr

from tests.prepare.forms import FORMS, ZARR_FORMATS

OPTIONS = {"cause_region": "nino3", "effect_region": "nino4", "time_shifts": [1, 3]}
ANALYSES = {
    "causal_measure": lambda k: k.causal_measure(
        "sst", "ssh", ensemble=2, months="DJFMAM", base_period=(1981, 2000), **OPTIONS
    ),
    "permutation_test": lambda k: k.permutation_test("sst", "ssh", n_permutations=5, **OPTIONS),
    "causal_timeline": lambda k: k.causal_timeline("sst", "ssh", window=3, **OPTIONS),
    "conditional_forecast": lambda k: k.conditional_forecast("sst", "ssh", **OPTIONS),
    "causal_map": lambda k: k.causal_map("sst", "ssh", n_permutations=5, **OPTIONS),
    "causal_graph": lambda k: k.causal_graph([("sst", "nino3"), ("ssh", "nino4")], time_shifts=1, n_permutations=5),
    "causal_response": lambda k: k.causal_response(
        "sst", "ssh", through=("ssh", "nino3"), amplitudes=[-1, 1], **OPTIONS
    ),
    "robustness": lambda k: k.robustness("sst", "ssh", n_permutations=5, seed=2**100, **OPTIONS),
    "anomalies": lambda k: k.anomalies(),
    "climatology": lambda k: k.climatology(),
    "enso_events": lambda k: k.enso_events(),
}
pytestmark = pytest.mark.filterwarnings("ignore:.*too few permutations", "ignore::FutureWarning")


@pytest.fixture(scope="module", params=["packed netCDF", "zarr 2"])
def from_file(simulated, tmp_path_factory, request):
    """Input whose encoding would break or spoil any result that inherited it."""
    ds, path = simulated.rename(sosstsst="sst", sossheig="ssh"), tmp_path_factory.mktemp("input") / "input"
    if request.param == "zarr 2":
        FORMS["ORAS5"](FORMS["noleap"](ds, None), None).chunk(time=50).to_zarr(path, zarr_format=2)
        return xr.open_zarr(path)
    packing = {"dtype": "int16", "scale_factor": 0.001, "_FillValue": -32767, "zlib": True}
    ds.to_netcdf(path, encoding={"sst": packing, "ssh": packing})
    return xr.open_dataset(path)


@pytest.mark.parametrize("name", ANALYSES)
def test_results_round_trip_unchanged(from_file, tmp_path, name):
    result = ANALYSES[name](from_file.kausal)
    load = xr.load_dataarray if isinstance(result, xr.DataArray) else xr.load_dataset
    result.to_netcdf(tmp_path / "result.nc")
    xr.testing.assert_identical(load(tmp_path / "result.nc"), result)
    result.to_netcdf(tmp_path / "classic.nc", engine="scipy")
    xr.testing.assert_equal(load(tmp_path / "classic.nc", engine="scipy"), result)
    for version in ZARR_FORMATS:
        result.to_zarr(tmp_path / f"{version}.zarr", **ZARR_FORMATS[version])
        xr.testing.assert_identical(load(tmp_path / f"{version}.zarr", engine="zarr"), result)


@pytest.fixture(scope="module")
def bucket():
    s3fs, server_module = pytest.importorskip("s3fs"), pytest.importorskip("moto.server")
    server = server_module.ThreadedMotoServer(ip_address="127.0.0.1", port=0, verbose=False)
    server.start()
    endpoint = f"http://127.0.0.1:{server.get_host_and_port()[1]}"
    options = {
        "key": "made-up",
        "secret": "made-up",
        "endpoint_url": endpoint,
        "client_kwargs": {"region_name": "eu-west-1"},
    }
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("AWS_EC2_METADATA_DISABLED", "true")
        patch.setenv("NO_PROXY", "127.0.0.1")
        s3fs.S3FileSystem(**options).mkdir("climate")
        yield options
    server.stop()


@pytest.mark.peers
@pytest.mark.parametrize("version", ZARR_FORMATS)
def test_object_storage(simulated, bucket, version):
    source, target = (f"s3://climate/{name}{version}.zarr" for name in ("input", "result"))
    simulated.chunk(time=100).to_zarr(source, **ZARR_FORMATS[version], storage_options=bucket)
    remote, local = (
        ds.kausal.permutation_test("sosstsst", "sossheig", n_permutations=9, **OPTIONS)
        for ds in (xr.open_zarr(source, storage_options=bucket), simulated)
    )
    remote.to_zarr(target, **ZARR_FORMATS[version], storage_options=bucket)
    xr.testing.assert_allclose(xr.open_zarr(target, storage_options=bucket), local)


@pytest.mark.parametrize("chunks", [{}, None], ids=["dask", "no dask"])
@pytest.mark.parametrize("grid", ["north first", "ORAS5"])
def test_no_tile_outside_the_boxes_is_read(simulated, tmp_path, grid, chunks):
    ds = FORMS[grid](FORMS["±180"](simulated, None), None)
    _, rows, columns = ds.sosstsst.dims
    ds.chunk({"time": 150, rows: 2, columns: 4}).to_zarr(tmp_path / "tiles", zarr_format=2)
    lat, lon = (ds.lat, ds.lon % 360) if "lat" in ds else (ds.nav_lat, ds.nav_lon % 360)
    for name, west, east in (("sosstsst", 210, 270), ("sossheig", 160, 210)):
        needed = {
            (row // 2, column // 4)
            for row, column in np.argwhere(((abs(lat) <= 5) & (lon >= west) & (lon <= east)).values)
        }
        tiles = list((tmp_path / "tiles" / name).glob("[0-9]*"))
        outside = [path for path in tiles if tuple(map(int, path.name.split(".")[1:])) not in needed]
        assert len(outside) > len(tiles) / 2
        for path in outside:
            path.write_bytes(b"unreadable")
    found, expected = (
        source.kausal.causal_measure("sosstsst", "sossheig", **OPTIONS)
        for source in (xr.open_zarr(tmp_path / "tiles", chunks=chunks), simulated)
    )
    np.testing.assert_allclose(found, expected, rtol=1e-6)
