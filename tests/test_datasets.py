import http.server
import threading
import types

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from xkausal import KausalWarning
from xkausal.datasets import noaa_enso, simulated_enso
from xkausal.regressors import Ridge


def test_the_simulated_pacific():
    ds = simulated_enso()
    assert (ds.sizes["time"], float(ds.lon.diff("lon").max())) == (540, 1.5)
    assert "simulated" in ds.attrs["source"]
    assert 0.02 < ds.sosstsst.isnull().mean() < 0.2
    nino3 = ds.kausal.index("nino3")
    assert 30 < 540 / np.abs(np.fft.rfft(nino3.values)).argmax() < 80
    xr.testing.assert_identical(ds, simulated_enso())


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    """Global noise under NOAA PSL's paths and names. As there, SST runs north first and SSH has its own grid."""
    rng, folder, files = np.random.default_rng(0), tmp_path_factory.mktemp("psl"), {}
    for path, name, years, lat, lon in (
        ("/noaa.ersst.v5/sst.mnmean.nc", "sst", ("1996", "1998-12"), np.arange(88.0, -89, -2), np.arange(0.0, 360, 2)),
        ("/godas/sshg.1997.nc", "sshg", ("1997", "1997-12"), np.arange(-74.5, 65), np.arange(0.5, 360, 2)),
    ):
        coords = {"time": pd.date_range(*years, freq="MS"), "lat": lat, "lon": lon}
        values = rng.standard_normal([len(labels) for labels in coords.values()], dtype="f4")
        files[path] = folder / f"{name}.nc"
        xr.DataArray(values, coords, name=name).to_netcdf(files[path], encoding={name: {"_FillValue": -9.96921e36}})
    return files


@pytest.fixture
def server(files, monkeypatch):
    """Serves `files` on loopback."""

    class Handler(http.server.BaseHTTPRequestHandler):
        def do_GET(self):
            site.requests.append(self.path)
            fault = site.fault if len(site.requests) <= site.n_faulty else None
            if self.path not in site.files or fault == "fail":
                return self.send_error(503 if fault == "fail" else 404)
            if fault == "stall":
                return self.rfile.read()
            body = b"<html>maintenance</html>" if fault == "html" else site.files[self.path].read_bytes()
            self.send_response(200)
            self.send_header("Content-Length", str(len(body)))
            self.end_headers()
            return self.wfile.write(body[: len(body) // 2] if fault == "cut" else body)

        def log_message(self, *arguments):
            pass

    monkeypatch.setenv("NO_PROXY", "127.0.0.1")
    monkeypatch.setattr("pooch.core.time", types.SimpleNamespace(sleep=lambda seconds: None))
    with http.server.HTTPServer(("127.0.0.1", 0), Handler) as site:
        site.requests, site.fault, site.url = [], None, f"http://127.0.0.1:{site.server_port}/"
        site.files, site.n_faulty = dict(files), 99
        threading.Thread(target=site.serve_forever, args=[0.01], daemon=True).start()
        yield site
        site.shutdown()


def test_download_and_cache(server, files, tmp_path, capsys):
    ds = noaa_enso(years=[1997], base_url=server.url, cache_dir=tmp_path)
    assert "sshg.1997.nc" in capsys.readouterr().err
    with xr.open_dataset(files["/godas/sshg.1997.nc"]) as original:
        np.testing.assert_array_equal(
            ds.kausal.select_region("nino4").sossheig.sel(time="1997"),
            original.sshg.sel(lat=slice(-5, 5), lon=slice(160, 210)),
        )
    options = {"cause_region": "nino3", "effect_region": "nino4", "anomalies": False, "time_shifts": 1}
    result = ds.kausal.causal_measure("sosstsst", "sossheig", protocol="paper", regressor=Ridge(), **options)
    assert (result.attrs["period"], result.attrs["cause_cells"]) == ("1997-01 to 1997-12", 155)
    xr.testing.assert_identical(noaa_enso(years=1997, base_url=server.url, cache_dir=tmp_path), ds)
    assert len(server.requests) == 2
    with pytest.raises(FileNotFoundError, match=r"sshg\.1998\.nc"):
        noaa_enso(years=1998, base_url=server.url, cache_dir=tmp_path)
    assert len(server.requests) == 3


@pytest.mark.parametrize("fault", ["cut", "html", "fail", "stall"])
def test_a_bad_download_leaves_nothing_in_the_cache(server, tmp_path, fault):
    server.fault = fault
    with pytest.raises(OSError, match=r"sst\.mnmean\.nc"):
        noaa_enso(years=1997, base_url=server.url, cache_dir=tmp_path, progress=False, timeout=0.5)
    assert not list(tmp_path.iterdir())
    assert len(server.requests) == 3
    server.n_faulty = 5
    ds = noaa_enso(years=1997, base_url=server.url, cache_dir=tmp_path, progress=False, timeout=0.5)
    assert ds.sosstsst.notnull().all()
    assert (
        ds.sossheig.notnull().all(["lat_ssh", "lon_ssh"]).values.tolist() == [False] * 12 + [True] * 12 + [False] * 12
    )


def test_a_partly_published_year_is_renewed(server, files, tmp_path):
    path, options = "/godas/sshg.1997.nc", {"years": 1997, "base_url": server.url, "cache_dir": tmp_path / "cache"}
    server.files[path] = tmp_path / "part.nc"
    xr.load_dataset(files[path]).isel(time=slice(5)).to_netcdf(server.files[path])
    with pytest.warns(KausalWarning, match="ends in 1997-05"):
        noaa_enso(**options)
    server.fault = "fail"
    with pytest.warns(KausalWarning, match="used as it is|incomplete"):
        assert noaa_enso(**options).sossheig.dropna("time", how="all").sizes["time"] == 5
    server.fault, server.files = None, files
    assert noaa_enso(**options).sossheig.dropna("time", how="all").sizes["time"] == 12
