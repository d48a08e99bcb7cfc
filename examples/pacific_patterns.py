"""Which pattern of Pacific sea level leads which pattern of SST, and the reverse?"""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import xarray as xr

import xkausal


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("path", help="a netCDF file with monthly `sst` and `ssh`")
    parser.add_argument("--shift", type=int, default=2)
    parser.add_argument("--output", type=Path, default=Path("output/pacific_patterns.png"))
    arguments = parser.parse_args()

    ds, (_, rows) = xr.open_dataset(arguments.path), plt.subplots(2, 2, figsize=(11.2, 4.4), layout="constrained")
    for (cause, effect), axes in zip([("ssh", "sst"), ("sst", "ssh")], rows, strict=True):
        pair = xkausal.causal_patterns(ds, cause, effect, n_patterns=1, time_shifts=arguments.shift)
        print(f"{cause} -> {effect}: p = {pair.p_value.item():.2g}")
        pair.kausal.plot(ax=axes)
    arguments.output.parent.mkdir(parents=True, exist_ok=True)
    plt.savefig(arguments.output, dpi=100)


if __name__ == "__main__":
    main()
