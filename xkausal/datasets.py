"""Data to start with: a simulated tropical Pacific, and NOAA's observed one."""

import datetime
import os
from collections.abc import Iterable
from numbers import Real
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy.ndimage import gaussian_filter
from scipy.signal import lfilter
from tqdm import tqdm

from xkausal._checks import listed, optional_import, warn, whole_number
from xkausal.prepare.grid.regions import Region, RegionLike, select_region

__all__ = ["noaa_enso", "simulated_enso"]

_TROPICAL_PACIFIC = Region("20S", "20N", "120E", "70W")
_FIRST_GODAS_YEAR = 1980
_FAILED = "Could not download {url}: {error}. Check the connection, base_url and years."
# HTTP statuses that another try would not change.
_REFUSALS = {401: OSError, 403: OSError, 404: FileNotFoundError}


def simulated_enso(*, n_years: int = 45, seed: int = 0) -> xr.Dataset:
    """Simulated monthly SST and sea surface height over the tropical Pacific, on a 1.5° grid.

    A noise-driven recharge oscillator with a period of about four years sets the strength of two fixed
    patterns: eastern SST and western sea level. Each drives the other. A seasonal cycle, weather noise
    and rough coasts are added. No value is an observation.

    Returns
    -------
    Dataset
        ``sosstsst`` (°C) and ``sossheig`` (m), named as in ORAS5.
    """
    rng = np.random.default_rng(seed)
    n_months, n_spin_up = 12 * whole_number("n_years", n_years), 120
    # Warmth in the east drains the west, and a full west warms the east.
    monthly_step = np.array([[0.92, 0.13], [-0.13, 0.95]])
    states = rng.standard_normal((n_spin_up + n_months, 2)) * [0.3, 0.22]
    for month in range(1, len(states)):
        states[month] += monthly_step @ states[month - 1]
    warmth, charge = states[n_spin_up:].T[..., None, None]

    lat, lon = np.arange(-19.5, 20, 1.5), np.arange(120, 290, 1.5)
    y, x = np.meshgrid(lat, lon, indexing="ij")

    def blob(centre: float, length: float, width: float) -> np.ndarray:
        return np.exp(-(((x - centre) / length) ** 2) - (y / width) ** 2)

    def weather() -> np.ndarray:
        smooth = gaussian_filter(rng.standard_normal((n_months, *x.shape)), (0, 2, 5), mode="wrap")
        red = lfilter([1], [1, -0.5], smooth, axis=0)
        return red / red.std()

    season = np.cos(2 * np.pi * (np.arange(n_months)[:, None, None] - 2) / 12)
    sst = 29 - 0.011 * y**2 - 5 * blob(275, 55, 8) + season * (1.3 * blob(270, 45, 8) - 0.08 * y)
    sst = sst + warmth * (1.1 * blob(240, 50, 7) - 0.2 * blob(140, 25, 14)) + 0.2 * weather()
    ssh = 0.7 - 0.003 * (x - 120) - 0.002 * season * y
    ssh = ssh + 0.06 * charge * blob(170, 45, 9) + 0.06 * warmth * blob(262, 25, 5) + 0.01 * weather()
    land = (
        (x > np.where(y > 7, 280 - 2 * (y - 7), 280 + 0.6 * np.maximum(-y - 5, 0)))
        | ((y < -12) & (x > 124) & (x < 146))
        | ((np.abs(y + 0.35 * (x - 141) + 5) < 2.5) & (np.abs(x - 141) < 9))
    )

    def field(values: np.ndarray, long_name: str, units: str) -> tuple:
        return (
            ("time", "lat", "lon"),
            np.where(land, np.nan, values).astype(np.float32),
            {"long_name": long_name, "units": units},
        )

    return xr.Dataset(
        {
            "sosstsst": field(sst, "simulated sea surface temperature", "degC"),
            "sossheig": field(ssh, "simulated sea surface height", "m"),
        },
        {
            "time": pd.date_range("1979-01-01", periods=n_months, freq="MS"),
            "lat": ("lat", lat, {"standard_name": "latitude", "units": "degrees_north"}),
            "lon": ("lon", lon, {"standard_name": "longitude", "units": "degrees_east"}),
        },
        {
            "title": "Simulated ENSO",
            "source": "simulated by xkausal.datasets.simulated_enso: not observations",
            "seed": seed,
        },
    )


def noaa_enso(
    *,
    years: int | Iterable[int] | None = None,
    region: RegionLike | None = _TROPICAL_PACIFIC,
    base_url: str = "https://downloads.psl.noaa.gov/Datasets/",
    cache_dir: str | os.PathLike | None = None,
    refresh: bool = False,
    progress: bool = True,
    timeout: float = 15.0,
) -> xr.Dataset:
    """Download ERSSTv5 sea surface temperature and GODAS sea surface height from NOAA PSL, and cache them.

    Parameters
    ----------
    years : int or iterable of int, optional
        The years of GODAS, one file each, such as ``range(1980, 2021)``. The default is 1980 to last year.
    region : str, Region or None
        What to keep. The default is the tropical Pacific, and None keeps the globe.
    base_url : str
        The server, or a mirror laid out in the same way.
    cache_dir : path, optional
        The default is ``xkausal`` in the user's cache folder.
    refresh : bool
        Download everything again. Without it, only a file that ends before the years asked for is renewed.
    progress : bool
        Show a bar for each download.
    timeout : float
        Seconds to wait for the server to send anything. A download is tried three times.

    Returns
    -------
    Dataset
        ``sosstsst``, the whole ERSST record, on ``lat`` and ``lon``. ``sossheig`` on its own grid,
        ``lat_ssh`` and ``lon_ssh``, and missing outside `years`. Analyses use the months that they share.
    """
    pooch = optional_import("pooch", "data")
    last_year = datetime.date.today().year - 1
    chosen = range(_FIRST_GODAS_YEAR, last_year + 1) if years is None else listed("years", years)
    if not isinstance(timeout, Real) or not 0 < timeout < np.inf:
        raise ValueError(f"timeout must be a positive number of seconds, not {timeout!r}.")
    wanted = sorted({whole_number("Each of years", year, _FIRST_GODAS_YEAR) for year in chosen})
    if not wanted:
        raise ValueError("years is empty. Pass some, such as range(1980, 2021).")
    folder = Path(cache_dir or pooch.os_cache("xkausal")).expanduser()

    def read(path: str, name: str, last: int) -> xr.DataArray:
        url, target = f"{base_url.rstrip('/')}/{path}", folder / Path(path).name
        if refresh or not target.exists():
            _download(pooch, url, target, name, progress, timeout)
        elif _last_month(target) < f"{last}-12":
            try:
                _download(pooch, url, target, name, progress, timeout)
            except OSError as error:
                warn(f"The cached {target.name} is used as it is. {error}")
        if (end := _last_month(target)) < f"{last}-12":
            warn(f"{target.name} ends in {end}, so {last} is incomplete. A later call will fetch the rest.")
        with xr.open_dataset(target) as dataset:
            field = dataset[name] if region is None else select_region(dataset[name], region)
            field = field.load().drop_encoding()
        field["time"] = field["time"].values.astype("M8[M]").astype("M8[ns]")
        field.attrs = {key: field.attrs[key] for key in ("long_name", "units") if key in field.attrs}
        return field

    sst = read("noaa.ersst.v5/sst.mnmean.nc", "sst", wanted[-1])
    yearly = []
    for year in wanted:
        try:
            yearly.append(read(f"godas/sshg.{year}.nc", "sshg", year))
        except FileNotFoundError:
            if years is not None or year != last_year:
                raise
            warn(f"GODAS for {year} is not on the server yet, so sossheig ends in {year - 1}.")
    ssh = xr.concat(yearly, "time", join="exact").rename(lat="lat_ssh", lon="lon_ssh")
    for name, kind in (("lat_ssh", "latitude"), ("lon_ssh", "longitude")):
        ssh[name].attrs["standard_name"] = kind
    sst, ssh = xr.align(sst, ssh, join="outer")
    return xr.Dataset(
        {"sosstsst": sst, "sossheig": ssh}, attrs={"source": "NOAA ERSSTv5 and NCEP GODAS, from NOAA PSL"}
    )


def _last_month(path: Path) -> str:
    with xr.open_dataset(path) as dataset:
        return str(dataset["time"].values.max().astype("M8[M]"))


def _download(pooch: Any, url: str, target: Path, variable: str, progress: bool, timeout: float) -> None:
    """pooch fetches under another name, so that a cached file stays until its successor has proved readable."""
    requests, name = optional_import("requests", "data"), f"{target.name}.new"

    def checked(url: str, output_file: str, cache: Any) -> None:
        """pooch tries again after a RequestException, and gives up after any other OSError."""
        with tqdm(desc=target.name, unit="B", unit_scale=True, total=1, leave=False, disable=not progress) as bar:
            try:
                pooch.HTTPDownloader(progressbar=bar if progress else False, timeout=timeout)(url, output_file, cache)
            except requests.HTTPError as error:
                if refusal := _REFUSALS.get(error.response.status_code):
                    raise refusal(_FAILED.format(url=url, error=error)) from error
                raise
        try:
            with xr.open_dataset(output_file, engine="netcdf4") as dataset:
                dataset[variable][-1].load()
        except (OSError, KeyError, RuntimeError) as error:
            raise requests.RequestException(f"it is not a whole netCDF file with {variable!r} ({error})") from error

    cache = pooch.Pooch(target.parent, "", {name: None}, {name: url}, retry_if_failed=2)
    try:
        os.replace(cache.fetch(name, downloader=checked), target)
    except requests.RequestException as error:
        raise OSError(_FAILED.format(url=url, error=error)) from error
