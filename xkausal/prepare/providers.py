"""What one model or archive alone does: its names for things, and its ways of writing them.

To recognise another provider's names, add a row to `NAMES`.
"""

from collections.abc import Hashable

import numpy as np
import xarray as xr

from xkausal.prepare.time.dates import DAY, Dates, later_by, make_stamps

#: Lower-case patterns by what they name, beside the common names in `variables.py`.
NAMES = {
    "CAM": {"stamp": "datesec", "helper": "datesec|(date|time)_written"},
    "CMAQ": {"time": "tstep", "helper": "e?tflag"},
    "CMIP": {"area": "areacell[oa]", "model_dim": "(source|institution)(_id)?", "member_dim": "variant(_label)?|ripf?"},
    "FVCOM": {"depth_dim": r"sig(lay|lev)\d?"},
    "GRIB": {"member_dim": "number", "depth_dim": "isobaric.*", "horizontal_dim": "values|rgrid"},
    "IRI": {"start": "s"},
    "MOM": {
        "position_prefix": "geo",
        "latitude": "yt_ocean",
        "longitude": "xt_ocean",
        "area": "area_t",
        "depth_dim": "s[tw]_ocean|p(full|half)",
    },
    "MPAS": {"position_suffix": "cell", "stamp": "xtimes?"},
    "NCL": {"position_prefix": r"g\d_", "position_suffix": r"_\d", "depth_dim": "lv_.*"},
    "NEMO": {
        "position_prefix": "nav_",
        "latitude": "gphit",
        "longitude": "glamt",
        "helper": "time_(centered|instant)",
        "depth_dim": "nav_lev",
    },
    "NOAA PSL": {"helper": "timeplot"},
    "POP": {"position_prefix": "[tu]", "area": "[tu]area", "depth_dim": "z_?[tuwlic](_.*)?"},
    "ROMS": {"position_suffix": "_rho|_[uv]", "depth_dim": "s_(rho|w)", "horizontal_dim": r"(xi|eta)_\w+"},
    "WRF": {
        "latitude": "xlat",
        "longitude": "xlong",
        "stamp": "times|xtime",
        "depth_dim": "bottom_top.*",
        "horizontal_dim": "(south_north|west_east).*",
    },
}

#: Names of the true time, best first. WRF's Times is exact, where its XTIME is rounded or has no origin.
TIME_NAMES = ("times", "xtime", "time", "ocean_time", "datetime", "timestamp", "date", "dates")
#: CAM keeps YYYYMMDD and the second of the day apart. Its "*_written" say when the file was made.
DATE_AND_SECONDS, WRITTEN = ("date", "datesec"), "_written"
#: CMAQ and other I/O API files keep YYYYDDD and HHMMSS in a variable, which a field taken out leaves behind.
TIME_FLAGS, FLAGGED_DIM = "TFLAG", "TSTEP"
DATES_FROM_FLAGS = "pandas.to_datetime([f'{d}{t:06}' for d, t in file.TFLAG[:, 0].values], format='%Y%j%H%M%S')"
#: NEMO's middle of each step, and its widths of a cell.
CENTRED_TIME, CELL_WIDTHS = "time_centered", ("e1t", "e2t")
#: ERA5 keeps its final and its preliminary months apart along this dimension.
VERSION_DIM = "expver"
#: The IRI Data Library's dimensions.
LEAD_DIM, MEMBER_DIM = "L", "M"
#: GRIB's name for the lead, and the attributes that say whether a value is accumulated.
STEP, STEP_TYPES = "step", ("GRIB_stepType", "stepType")
#: CMIP names each grid's own area, so any other that begins like this is of another grid.
MEASURED_AREA = "areacell"


def from_time_flags(flags: xr.DataArray) -> xr.DataArray | None:
    if flags.ndim not in (2, 3) or flags.shape[-1] != 2 or flags.dtype.kind not in "iuf" or not flags.size:
        return None
    # A variable that was not written at a step has 0 or -9999 there.
    day, clock = np.moveaxis(np.nan_to_num(flags.values).astype(np.int64).reshape(len(flags), -1, 2), -1, 0)
    digits = (day * 10**6 + clock).max(1)
    year, day = np.divmod(digits // 10**6, 1000)
    if year.min() < 1000:
        return None
    seconds = (day - 1) * DAY + digits // 10**4 % 100 * 3600 + digits // 100 % 100 * 60 + digits % 100
    return xr.DataArray(later_by(make_stamps(year, 1), seconds), dims=flags.dims[:1], name=TIME_FLAGS)


def is_episode(sources: tuple[Hashable, ...], dates: Dates) -> bool:
    """A CMAQ run of days or months is analysed without a climatology, as it is when TFLAG is left behind."""
    return sources == (TIME_FLAGS,) and bool(np.ptp(dates.ordinal) < 3 * 365 - 31)


def areas_of_grid(areas: list[Hashable], latitude: Hashable) -> list[Hashable]:
    """In POP, TAREA goes with TLAT, and UAREA with ULAT."""
    return [name for name in areas if str(name)[0] == str(latitude)[0]] or areas


def is_in_radians(position: Hashable) -> bool:
    """MPAS gives latCell and lonCell no units."""
    return str(position).lower().endswith("cell")
