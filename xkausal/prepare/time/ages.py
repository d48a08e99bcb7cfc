"""Ages, which count backwards from the present."""

import functools
import re

import numpy as np
import xarray as xr

_BACKWARDS = re.compile(
    r"\b(ages?|ago|before (the )?(present|today|now|ad|ce|\d+)"
    r"|(cal|[kmg]?(a|y|yrs?|years?))?b ?p|b2k|bce?|[kmg]ya|(ice|gas)age)\b"
)
_YEARS_PER_UNIT = (
    (re.compile(r"\b(k(a|ya?|yrs?|years?)(bp)?|thousands?|kiloyears?|millenni\w+|1000)\b"), 1e3),
    (re.compile(r"\b(m(a|ya?|yrs?|years?)(bp)?|millions?)\b"), 1e6),
)
# No sample is younger than this, in years before 1950.
_YOUNGEST = -150


def _words(coord: xr.DataArray, *keys: str) -> str:
    return _in_words(" ".join(str(coord.name if key == "name" else coord.attrs.get(key, "")) for key in keys))


@functools.lru_cache(maxsize=4096)
def _in_words(text: str) -> str:
    return " ".join(re.findall(r"[a-z0-9]+", re.sub(r"(?<=[a-z])(?=[A-Z][a-z])", " ", text).lower()))


def is_age(coord: xr.DataArray) -> bool:
    if coord.dtype.kind not in "iuf":
        return False
    units = _words(coord, "units")
    # Some archives call any date an age, as in "age (yr AD)".
    if re.search(r"\b(ad|ce|a d|c e|since)\b", _words(coord, "name", "units", "long_name")):
        return re.search(r"\b(before|b ?p|b2k)\b", _words(coord, "name", "units", "long_name")) is not None
    return bool(
        _BACKWARDS.search(_words(coord, "name", "units", "long_name", "standard_name"))
        or re.search(r"\b(ka|ma)\b", f"{units} {_words(coord, 'name')}")
        or (coord.attrs.get("positive") == "down" and re.fullmatch(r"[km]?(yrs?|years?)", units))
    )


def is_age_column(variable: xr.DataArray) -> bool:
    """Beside the dimension, an age must also be in order, as the age of sea ice or of a water mass is not."""
    if variable.ndim != 1 or not is_age(variable):
        return False
    changes = np.diff(variable.values.astype(float))
    return bool((changes >= 0).all() or (changes <= 0).all())


def years_after_present(coord: xr.DataArray) -> np.ndarray:
    """Ages as a time that runs forwards, in years from 1950."""
    words = _words(coord, "units", "name", "long_name")
    unit = _words(coord, "units") or words
    years = coord.values.astype(float) * next((size for name, size in _YEARS_PER_UNIT if name.search(unit)), 1)
    if years.min() < _YOUNGEST and -years.min() > years.max():
        # The past is already negative, as in TraCE's "ka BP".
        return years
    origin = 2000 if re.search(r"b2k|before 2000", words) else 1 if re.search(r"\bbce?\b", words) else 1950
    return origin - 1950 - years
