"""Named regions and latitude–longitude boxes."""

import math
import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

# Coordinates stored in float32 miss a box's edge by less than this, in degrees.
EDGE_TOLERANCE = 1e-4


def _degrees(name: str, value: object, letters: str) -> float:
    number = math.nan
    if isinstance(value, str):
        match = re.fullmatch(rf"\s*([+-]?\d*\.?\d+)\s*[°º]?\s*([{letters}]?)\s*", value.upper().replace("−", "-"))
        if match and not (match[2] and match[1][0] == "-"):
            number = float(match[1]) * (-1 if match[2] == letters[1] else 1)
    elif isinstance(value, int | float | np.number):
        number = float(value)
    if not abs(number) <= (90 if letters == "NS" else 720):
        example = "-5 or '5S'" if letters == "NS" else "210, -150 or '150W'"
        raise ValueError(f"Cannot read {name}={value!r} as an edge of a Region. Write it like {example}.")
    return number


@dataclass(frozen=True, init=False)
class Region:
    """A box that runs eastward from its west edge, and includes its edges.

    Give the four edges, or the pairs `lat` and `lon`. An edge is a number in either longitude
    convention, or text such as ``"5S"`` and ``"150W"``. Without longitudes the box circles the globe.

    Examples
    --------
    >>> Region(south=-5, north=5, west=210, east=270) == Region(lat=("5S", "5N"), lon=("150W", "90W"))
    True
    """

    south: float
    north: float
    west: float
    east: float

    def __init__(
        self,
        south: float | str | None = None,
        north: float | str | None = None,
        west: float | str | None = None,
        east: float | str | None = None,
        *,
        lat: Sequence[float | str] | None = None,
        lon: Sequence[float | str] | None = None,
    ) -> None:
        edges: list[object] = []
        for name, pair, ends, whole in (("lat", lat, (south, north), (-90, 90)), ("lon", lon, (west, east), (0, 360))):
            if pair is not None and (ends != (None, None) or np.shape(pair) != (2,)):
                raise ValueError(f"Give a Region's {name} as one pair of edges, not {pair!r} and {ends!r}.")
            edges += list(pair) if pair is not None else list(whole if ends == (None, None) else ends)
        low, high = _degrees("south", edges[0], "NS"), _degrees("north", edges[1], "NS")
        if low > high and lat is None:
            raise ValueError(f"A Region's south edge ({low:g}) lies north of its north edge ({high:g}). Swap them.")
        start, end = _degrees("west", edges[2], "EW"), _degrees("east", edges[3], "EW")
        extent = 360.0 if end - start >= 360 else (end - start) % 360
        values = (min(low, high), max(low, high), start % 360, start % 360 + extent)
        for name, value in zip(("south", "north", "west", "east"), values, strict=True):
            object.__setattr__(self, name, value)

    def eastward(self, lon: np.ndarray) -> np.ndarray:
        """Degrees east of the west edge."""
        return (lon - self.west + EDGE_TOLERANCE) % 360 - EDGE_TOLERANCE

    def spans_lat(self, lat: np.ndarray) -> np.ndarray:
        return (lat >= self.south - EDGE_TOLERANCE) & (lat <= self.north + EDGE_TOLERANCE)

    def spans_lon(self, lon: np.ndarray) -> np.ndarray:
        return self.eastward(lon) <= self.east - self.west + EDGE_TOLERANCE

    def __str__(self) -> str:
        south, north = (f"{abs(edge):.5g}°{'S' if edge < 0 else 'N'}" for edge in (self.south, self.north))
        return f"{south}–{north}, {self.west:.5g}–{self.east - 360 * (self.east > 360):.5g}°E"


#: The named regions.
REGIONS = {
    "nino12": Region("10S", 0, "90W", "80W"),
    "nino3": Region("5S", "5N", "150W", "90W"),
    "nino34": Region("5S", "5N", "170W", "120W"),
    "nino4": Region("5S", "5N", "160E", "150W"),
    "iod_west": Region("10S", "10N", "50E", "70E"),
    "iod_east": Region("10S", 0, "90E", "110E"),
    "atl3": Region("3S", "3N", "20W", 0),
    "wwv": Region("5S", "5N", "120E", "80W"),
}
_ALIASES = {
    **{name.replace("_", ""): name for name in REGIONS},
    **dict.fromkeys(("iodw", "wiod", "westiod", "wtio", "dmiwest"), "iod_west"),
    **dict.fromkeys(("iode", "eiod", "eastiod", "setio", "dmieast"), "iod_east"),
    "warmwatervolume": "wwv",
}


def known_name(name: str) -> str | None:
    """The key in `REGIONS` for any usual spelling."""
    return _ALIASES.get(re.sub(r"[^a-z0-9]", "", unicodedata.normalize("NFKD", name).lower()))


def named_region(name: str) -> tuple[str, Region]:
    key = known_name(name)
    if key is None:
        raise ValueError(
            f"Unknown region {name!r}. Choose from {', '.join(map(repr, REGIONS))}, or pass an xkausal.Region "
            "or a boolean DataArray. For one station or level, select it first with .sel."
        )
    return key, REGIONS[key]


def unwrapped(lon: np.ndarray) -> np.ndarray:
    """Longitudes that rise from just east of their widest hole, or from 0 if they circle the globe."""
    around = np.unique(lon[np.isfinite(lon)] % 360)
    holes = np.diff(around, prepend=around[-1] - 360)
    west = around[holes.argmax()] if holes.max() > 1.5 * holes[0] else around[0]
    return west + (lon % 360 - west) % 360


def bounding_box(lat: np.ndarray, lon: np.ndarray) -> Region:
    lon = unwrapped(lon)
    return Region(max(np.nanmin(lat), -90), min(np.nanmax(lat), 90), np.nanmin(lon), np.nanmax(lon))
