"""Which CMIP6 models link Niño-3.4 and the equatorial heat content as the ORAS5 reanalysis does?"""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import xarray as xr

import xkausal

SHIFTS = range(1, 7)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("models", help="a netCDF file of monthly Nino34 and Hm, along the dimension model")
    parser.add_argument("reanalysis", help="a netCDF file of monthly Nino34 and WWV")
    parser.add_argument("--output", type=Path, default=Path("output/model_evaluation.png"))
    arguments = parser.parse_args()

    observed = xr.load_dataset(arguments.reanalysis)
    # A longer record finds more links, so each model gets as many months as the reanalysis has.
    models = xr.load_dataset(arguments.models).tail(time=observed.sizes["time"])
    reference = observed.kausal.causal_graph({"SST": "Nino34", "heat": "WWV"}, time_shifts=SHIFTS)
    graphs = {
        name: models.sel(model=name).kausal.causal_graph({"SST": "Nino34", "heat": "Hm"}, time_shifts=SHIFTS)
        for name in models["model"].values
    }
    scores = xkausal.compare_graphs(graphs, reference)
    print(scores.to_dataframe().sort_values("f1", ascending=False).round(2))
    scores.kausal.plot()
    arguments.output.parent.mkdir(parents=True, exist_ok=True)
    plt.savefig(arguments.output, dpi=100)


if __name__ == "__main__":
    main()
