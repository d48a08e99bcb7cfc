"""Simulated Rössler oscillators: Δ in both directions, conditional forecasts, and the size of the dictionary."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

import xkausal
from examples.paper import common
from examples.paper.common import DEFAULT, Case
from xkausal.observables import MLPFeatures, RandomFourierFeatures

FORMS = ("transient", "noise-driven", "many runs")
# A forecast with a larger error has diverged, and is drawn here.
CEILING = 1e4


def error(forecast: xr.Dataset, model: str) -> float:
    with np.errstate(over="ignore"):
        return float(((forecast[model] - forecast["observed"]) ** 2).mean())


def measures(cases: Sequence[Case], output: Path) -> None:
    figure, axes = common.panels(len(cases), 3)
    for case, row in zip(cases, axes, strict=True):
        longest = min(case.data.sizes["time"] // 5, round(2 / case.data.attrs["dt"]))
        shifts = np.unique(np.linspace(1, longest, 11).round().astype(int))
        for method, ax in zip(case.methods, row, strict=True):
            pair = case.both_ways(xkausal.causal_measure, method, time_shifts=shifts)
            common.draw_directions(ax, pair, f"{case.name}: {method}")
    common.save_figure(figure, output / "rossler_measure.png")


def draw_forecast(ax: Any, forecast: xr.Dataset, title: str) -> None:
    """A rollout that diverges is drawn until it is far outside the panel."""
    low, high = float(forecast["observed"].min()), float(forecast["observed"].max())
    lost = (abs(forecast - (low + high) / 2) > 2 * (high - low)).cumsum("time").shift(time=1, fill_value=0) > 0
    forecast.where(~lost).assign_attrs(forecast.attrs).kausal.plot(ax=ax)
    ax.lines[0].set(label="simulated", linewidth=4, color="0.75")
    ax.set(title=title, ylabel="x", ylim=(low - (high - low) / 3, high + (high - low) / 3))


def forecasts(cases: Sequence[Case], output: Path) -> None:
    """Fit on the first 70% of each record. The figure shows x in the single trajectories."""
    figure, axes = common.panels(4, 3, 2.3)
    rows = []
    for i, case in enumerate(cases):
        for method, column in zip(case.methods, axes.T, strict=True):
            pair = case.both_ways(xkausal.conditional_forecast, method)
            errors = [error(forecast, model) for forecast in pair for model in ("marginal", "joint")]
            rows.append([case.name, method, *errors, common.warned(*pair)])
            if "member" not in case.data.dims:
                for forecast, direction, ax in zip(pair, ("true", "reverse"), column[2 * i : 2 * i + 2], strict=True):
                    draw_forecast(ax, forecast.sel(component="x"), f"{FORMS[i]}, {direction}: {method}")
    common.save_figure(figure, output / "rossler_forecast.png")
    header = ["record", "method", "true: marginal", "true: joint", "reverse: marginal", "reverse: joint", "warnings"]
    common.save_table(header, rows, output / "rossler_forecast.md")


def forecast_wins(records: Sequence[Sequence[Case]], output: Path) -> None:
    rows = []
    for cases in records:
        pairs = [case.both_ways(xkausal.conditional_forecast, DEFAULT) for case in cases]
        ratios = np.array([[error(item, "joint") / error(item, "marginal") for item in pair] for pair in pairs])
        rows.append([cases[0].name, len(cases), *(ratios < 1).sum(0), *np.median(ratios, axis=0)])
    header = ["record", "seeds", "joint wins, true", "joint wins, reverse"]
    header += ["median joint / marginal, true", "median joint / marginal, reverse"]
    common.save_table(header, rows, output / "rossler_forecast_seeds.md")


def dictionary_sizes(cases: Sequence[Case], quick: bool, output: Path) -> None:
    sizes = [4, 16] if quick else [4, 8, 16, 32, 64, 128, 256]
    dictionaries = {
        "MLP": [MLPFeatures(hidden_channels=(16, size), epochs=5 if quick else None) for size in sizes],
        "RFF": [RandomFourierFeatures(size) for size in sizes],
    }
    figure, axes = common.panels(1, len(cases), 3.6)
    for case, ax in zip(cases, axes.flat, strict=True):
        lines = iter(common.LINES)
        for label, protocol in (("paper", "paper"), (DEFAULT, "heldout")):
            for kind, observables in dictionaries.items():
                # A held-out forecast trains no network.
                if (protocol, kind) == ("heldout", "MLP"):
                    continue
                runs = [
                    case.run(xkausal.conditional_forecast, DEFAULT, protocol=protocol, observable=observable)
                    for observable in observables
                ]
                colour, dashes = next(lines)
                errors = np.fmin([error(run, "joint") for run in runs], CEILING)
                ax.loglog(sizes, errors, color=colour, linestyle=dashes, marker="o", label=f"{label}, {kind}")
        ax.set(title=case.name, xlabel="Features, M", ylabel="Joint error, capped at 10⁴")
        ax.set_xticks(sizes, map(str, sizes))
        ax.set_xticks([], minor=True)
        ax.legend()
    common.save_figure(figure, output / "rossler_dictionary.png")


def main(output: Path, quick: bool = False) -> None:
    cases = [common.rossler_case(form, quick) for form in FORMS[: 2 if quick else 3]]
    measures(cases, output)
    forecasts(cases, output)
    dictionary_sizes(cases[: 1 if quick else 2], quick, output)
    records = [[common.rossler_case(form, quick, seed) for seed in range(1 if quick else 20)] for form in FORMS[1:]]
    forecast_wins(records, output)
    network = {"default, MLP": {"observable": MLPFeatures(epochs=5) if quick else "mlp"}}
    records = [[replace(case, methods=case.methods | network) for case in seeds] for seeds in records]
    common.save_detections(records, [DEFAULT, *network], quick, output / "rossler_seeds.md")


if __name__ == "__main__":
    main(**vars(common.parser(__doc__).parse_args()))
