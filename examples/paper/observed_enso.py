"""Observed ENSO: Δ by date for Niño-3 SST → western Pacific SSH, over El Niño and La Niña episodes."""

from __future__ import annotations

import functools
from pathlib import Path

import xarray as xr

import xkausal
from benchmarks.common import DATA
from examples.paper import common
from xkausal.observables import MLPFeatures
from xkausal.prepare.time.detect import require_time_dim

DEFAULT_DATA = DATA / "enso_sst_ssh_2deg.nc"
# The boxes of the authors' own run. The paper misprints Niño-3's western edge as 150°E.
BOXES = {"cause_region": "nino3", "effect_region": xkausal.Region(lat=(-5, 5), lon=(150, 210))}
GREAT_EL_NINOS = {
    "1982–83": slice("1982-05", "1983-06"),
    "1997–98": slice("1997-05", "1998-05"),
    "2014–16": slice("2014-10", "2016-04"),
}


@functools.cache
def load(path: Path, sst: str, ssh: str, quick: bool) -> common.Case | None:
    if not path.exists():
        print(f"Skipping observed ENSO: there is no {path}. Set XKAUSAL_DATA to the folder that holds it.")
        return None
    data = xr.load_dataset(path)[[sst, ssh]]
    data = data.rename({require_time_dim(data[sst]): "time"})
    data = data.isel(time=slice(240)) if quick else data
    return common.Case("Observed ENSO", data, sst, ssh, common.methods(MLPFeatures(None, (512, 1024)), quick), BOXES)


def main(output: Path, quick: bool = False, data: Path = DEFAULT_DATA, sst: str = "sst", ssh: str = "ssh") -> None:
    case = load(data, sst, ssh, quick)
    if case is None:
        return
    events = xkausal.enso_events(case.data[sst])
    figure, axes = common.panels(3, 2, 2.4, sharex=True, sharey="row")
    rows = []
    for method, row in zip(case.methods, axes, strict=True):
        for (cause, noise_seed), ax in zip({"SST": None, "white noise": 0}.items(), row, strict=True):
            timeline = common.timeline(case, method, noise_seed)
            timeline.kausal.plot(ax=ax, events=events, linewidth=0.8)
            ax.set(title=f"{cause} → SSH: {method}", xlabel="")
            size = abs(timeline)
            peaks = [size.sel(time=period).dropna("time") for period in GREAT_EL_NINOS.values()]
            ranks = [int((size > peak.max()).sum()) + 1 if peak.size else "–" for peak in peaks]
            rows.append([method, cause, float(size.median()), *ranks, common.warned(timeline)])
    common.save_figure(figure, output / "observed_timeline.png")
    header = ["method", "cause", "median size of Δ", *(f"rank of {name}" for name in GREAT_EL_NINOS), "warnings"]
    common.save_table(header, rows, output / "observed_timeline.md")


if __name__ == "__main__":
    parser = common.parser(__doc__)
    parser.add_argument("data", nargs="?", type=Path, default=DEFAULT_DATA, help="a file of monthly SST and SSH")
    parser.add_argument("--sst", default="sst", help="the name of the sea surface temperature")
    parser.add_argument("--ssh", default="ssh", help="the name of the sea surface height")
    arguments = parser.parse_args()
    if arguments.data != DEFAULT_DATA and not arguments.data.exists():
        parser.error(f"there is no {arguments.data}")
    main(**vars(arguments))
