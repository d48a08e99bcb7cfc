"""Do eastern Pacific SST and western Pacific sea level drive each other, and at what lead?

With no arguments this runs on simulated data. Give it a netCDF or zarr path to use your own.
"""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import xarray as xr

import xkausal


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("path", nargs="?", help="a netCDF file or a zarr store")
    parser.add_argument("--cause", default="sosstsst", help="the SST variable (default: %(default)s)")
    parser.add_argument("--effect", default="sossheig", help="the sea level variable (default: %(default)s)")
    parser.add_argument("--cause-region", default="nino3", help='a named region, or "all" (default: %(default)s)')
    parser.add_argument("--effect-region", default="nino4", help="likewise (default: %(default)s)")
    parser.add_argument("--permutations", type=int, help="the default is every roll")
    parser.add_argument("--output", type=Path, default=Path("output/enso.png"))
    arguments = parser.parse_args()

    cause, effect = (arguments.cause, arguments.cause_region), (arguments.effect, arguments.effect_region)
    first, second = (name if region == "all" else (name, region) for name, region in (cause, effect))
    try:
        if arguments.path is None:
            ds = xkausal.datasets.simulated_enso()
        else:
            is_zarr = Path(arguments.path).is_dir() or arguments.path.rstrip("/").endswith(".zarr")
            ds = xr.open_dataset(arguments.path, engine="zarr" if is_zarr else None)
        forward = ds.kausal.permutation_test(first, second, n_permutations=arguments.permutations)
        reverse = ds.kausal.permutation_test(second, first, n_permutations=arguments.permutations)
    except (OSError, ValueError) as error:
        parser.exit(1, f"{error}\n")

    source = Path(arguments.path).name if arguments.path else "Simulated data"
    print(f"{source}, {forward.attrs['period']}")
    for test, names in ((forward, (*cause, *effect)), (reverse, (*effect, *cause))):
        print("\n{} ({}) -> {} ({})".format(*names))
        table = test.assign(relative=test.causal_measure / test.marginal_error)
        columns = ["causal_measure", "relative", "p_value", "p_value_adjusted"]
        print(table[columns].to_dataframe()[columns].to_string(float_format="{:.3g}".format))

    forward.kausal.plot(reverse=reverse).set_title(source)
    arguments.output.parent.mkdir(parents=True, exist_ok=True)
    plt.savefig(arguments.output, dpi=130)
    print(f"\nSaved {arguments.output}")


if __name__ == "__main__":
    main()
