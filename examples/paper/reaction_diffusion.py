"""Simulated reaction–diffusion: a CNN ensemble against random features, and how often the test is right."""

from __future__ import annotations

from pathlib import Path

import xkausal
from examples.paper import common

# In steps of each record: up to one unit of model time, the shift of the paper's test, and beyond.
SHIFTS = {"transient": [1, 50, 100, 150], "noise-driven": [1, 3, 6, 10]}


def main(output: Path, quick: bool = False) -> None:
    figure, axes = common.panels(2, 4, 3)
    rows = []
    for (form, shifts), row in zip(SHIFTS.items(), axes, strict=True):
        case, shifts = common.diffusion_case(form, quick), [1, 5] if quick else shifts
        for method, ax in zip(case.methods, row, strict=True):
            ensemble = {"ensemble": 2 if quick else 3} if "CNN" in method else {}
            pair = case.both_ways(xkausal.causal_measure, method, time_shifts=shifts, **ensemble)
            common.draw_directions(ax, pair, f"{form}: {method}")
            at_one = [measure.sel(time_shift=round(1 / case.data.attrs["dt"]), method="nearest") for measure in pair]
            means = [float(part.mean()) for measure in at_one for part in (measure, measure["marginal_error"])]
            rows.append([form, method, *means, common.warned(*pair)])
    common.save_figure(figure, output / "diffusion_measure.png")
    header = ["record", "method", "v → u: Δ", "v → u: marginal error", "u → v: Δ", "u → v: marginal error", "warnings"]
    common.save_table(header, rows, output / "diffusion_measure.md")

    records = [common.diffusion_case("noise-driven", quick, seed) for seed in range(2 if quick else 30)]
    common.save_detections([records], [common.DEFAULT, "default, CNN"], quick, output / "diffusion_seeds.md")


if __name__ == "__main__":
    main(**vars(common.parser(__doc__).parse_args()))
