"""By how much does El Niño lower western Pacific sea level, and does it do so through the winds?"""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import xarray as xr

import xkausal


def study(fields: Path, wind_table: Path) -> tuple[xr.Dataset, xr.Dataset, str]:
    ds = xr.open_dataset(fields)
    west = xkausal.Region("10S", "10N", "130E", "160E")
    sea_level = (100 * ds.ssh.kausal.index(west)).assign_attrs(units="cm").rename("sea level")
    nino3 = ds.sst.kausal.index("nino3").rename("Niño-3")
    wind = xkausal.open_index(wind_table, missing_values=-999.9).rename("wind")

    # The lead of three months was chosen before looking, so no p-value needs adjusting.
    checks = sea_level.kausal.robustness(nino3, time_shifts=[1, 3, 6])
    response = sea_level.kausal.causal_response(nino3, through=wind)

    test, at = checks.sel(time_shift=3), response.sel(time_shift=3)
    sentence = (
        f"Over {response.period}, an unexpected warming of 1 K in Niño-3 was followed three months later by a change "
        f"of {at.response:.1f} cm in western Pacific sea level (95% interval {at.ci_lower:.1f} to {at.ci_upper:.1f}; "
        f"permutation test p = {test.p_value.sel(check='as asked'):.3f}), of which {at.mediated:.1f} cm "
        f"({at.mediated_ci_lower:.1f} to {at.mediated_ci_upper:.1f}) went with the zonal wind at 160°E–180°."
    )
    return response, checks, sentence


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("fields", type=Path, help="a netCDF file with monthly `sst` and `ssh`")
    parser.add_argument("wind", type=Path, help="a text table of monthly zonal wind")
    parser.add_argument("--output", type=Path, default=Path("output/sea_level_study.png"))
    arguments = parser.parse_args()

    response, checks, sentence = study(arguments.fields, arguments.wind)
    _, (left, right) = plt.subplots(1, 2, figsize=(11.5, 4.4), layout="constrained")
    response.kausal.plot(ax=left)
    checks.kausal.plot(ax=right)
    arguments.output.parent.mkdir(parents=True, exist_ok=True)
    plt.savefig(arguments.output, dpi=90)
    arguments.output.with_suffix(".txt").write_text(sentence + "\n", encoding="utf-8")
    print(sentence)


if __name__ == "__main__":
    main()
