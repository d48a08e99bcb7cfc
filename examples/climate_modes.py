"""Which modes of climate variability drive which, each pair given all the others?"""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import xarray as xr

import xkausal


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("path", help="a netCDF file of monthly indices")
    parser.add_argument("--output", type=Path, default=Path("output/climate_modes.png"))
    arguments = parser.parse_args()

    graph = xkausal.causal_graph(xr.open_dataset(arguments.path), time_shifts=[1, 2, 3])
    for cause, effect, link in graph.kausal.to_networkx().edges(data=True):
        print(f"{cause} -> {effect}: {link['weight']:.1%} of the error, q = {link['q_value']:.3f}")
    graph.kausal.plot()
    arguments.output.parent.mkdir(parents=True, exist_ok=True)
    plt.savefig(arguments.output, dpi=100)


if __name__ == "__main__":
    main()
