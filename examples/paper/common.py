"""What the experiments share: the records, the settings compared, and the output."""

from __future__ import annotations

import argparse
import functools
import itertools
import warnings
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.figure import Figure
from PIL import Image

import xkausal
from benchmarks.common import markdown
from xkausal import systems
from xkausal.observables import CNNFeatures, MLPFeatures, RandomFourierFeatures

# From Okabe and Ito's palette, which colour-blind readers can tell apart.
LINES = [("#0072B2", "-"), ("#D55E00", "--"), ("#009E73", "-."), ("black", ":")]
DEFAULT = "default"
# The library's warnings that these experiments provoke on purpose.
_EXPECTED = {
    "interpolates": "interpolates",
    "drift": "drifts",
    "diverges": "diverges",
    "learned nothing": "stalls",
    "smoothed in time": "smooth",
    "within one time step": "same-step",
}


@dataclass(frozen=True, eq=False)
class Case:
    """A record, its true direction, and the settings to compare on it, by name."""

    name: str
    data: xr.Dataset
    cause: str
    effect: str
    methods: dict[str, dict[str, Any]]
    options: dict[str, Any] = field(default_factory=dict)

    def run(self, analysis: Callable[..., Any], method: str, **options: Any) -> Any:
        """Call an analysis, print the expected warnings, and name them in the attribute ``warnings``."""
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", xkausal.KausalWarning)
            result = analysis(self.data, self.cause, self.effect, **(self.options | self.methods[method] | options))
        tags = set()
        for warning in caught:
            found = {tag for phrase, tag in _EXPECTED.items() if phrase in str(warning.message)}
            if found:
                print(f"{self.name}; {self.cause} → {self.effect}; {method}: {warning.message}", flush=True)
            else:
                warnings.warn(warning.message, stacklevel=2)
            tags |= found
        return result.assign_attrs(warnings=" ".join(sorted(tags)))

    def both_ways(self, analysis: Callable[..., Any], method: str, **options: Any) -> list[Any]:
        reverse = replace(self, cause=self.effect, effect=self.cause)
        return [case.run(analysis, method, **options) for case in (self, reverse)]


def methods(network: MLPFeatures | CNNFeatures, quick: bool) -> dict[str, dict[str, Any]]:
    """The paper's two dictionaries under its protocol, and the library's defaults."""
    kind = type(network).__name__.removesuffix("Features")
    if quick:
        network = type(network)(hidden_channels=(4, 8), epochs=5)
    return {
        f"paper, {kind}": {"protocol": "paper", "observable": network},
        "paper, RFF": {"protocol": "paper", "observable": RandomFourierFeatures(20 if quick else 500)},
        DEFAULT: {},
    }


def rossler_case(form: str, quick: bool, seed: int = 0) -> Case:
    """The paper's run, or one of two forms on which a surrogate test is valid."""
    run: dict[str, Any] = {
        "transient": {"dt": 0.05 if quick else 0.01},
        "noise-driven": {"noise": 0.2, "dt": 0.1, "duration": 30 if quick else 100, "spin_up": 10 if quick else 50},
        "many runs": {"dt": 0.1, "n_trajectories": 6 if quick else 20},
    }[form]
    data, options = systems.rossler(**run, seed=seed), {"member_dim": "member"} if form == "many runs" else {}
    return Case(f"Rössler, {form}", data, "oscillator2", "oscillator1", methods(MLPFeatures(), quick), options)


def diffusion_case(form: str, quick: bool, seed: int = 0) -> Case:
    """The paper's run at every tenth step, or a noise-driven one."""
    run: dict[str, Any] = {
        "transient": {"dt": 0.05 if quick else 0.01},
        "noise-driven": {"noise": 0.1, "dt": 0.1, "duration": 20 if quick else 60, "spin_up": 10 if quick else 60},
    }[form]
    data = systems.reaction_diffusion(**run, n_cells=4 if quick else 16, seed=seed)
    compared = methods(CNNFeatures(hidden_channels=(16, 32, 64, 128)), quick)
    compared["default, CNN"] = {"observable": CNNFeatures(epochs=5) if quick else "cnn"}
    return Case(f"Reaction–diffusion, {form}", data, "v", "u", compared)


@functools.cache
def timeline(case: Case, method: str, noise_seed: int | None = None) -> xr.DataArray:
    """Δ by date: the paper's growing shift from the first date, or by default one step ahead.

    With `noise_seed`, white noise of the cause's shape and spread takes its place.
    """
    if noise_seed is not None:
        cause = case.data[case.cause]
        noise = cause.copy(data=np.random.default_rng(noise_seed).standard_normal(cause.shape)) * cause.std("time")
        case = replace(case, data=case.data.assign(noise=noise), cause="noise")
    if method.startswith("paper"):
        return case.run(xkausal.causal_timeline, method, origin=case.data["time"][0])
    return case.run(xkausal.causal_timeline, method, time_shifts=1).squeeze("time_shift")


def warned(*results: xr.Dataset | xr.DataArray) -> str:
    return ", ".join(sorted({tag for result in results for tag in result.attrs["warnings"].split()}))


def parser(description: str | None) -> argparse.ArgumentParser:
    result = argparse.ArgumentParser(description=description)
    result.add_argument("--quick", action="store_true", help="small sizes, which only show that the script works")
    result.add_argument("--output", type=Path, default=Path("output/paper"), help="the folder for figures and tables")
    return result


def panels(n_rows: int, n_columns: int, height: float = 2.7, **options: Any) -> tuple[Figure, np.ndarray]:
    figure = Figure(figsize=(11, height * n_rows), layout="constrained")
    return figure, figure.subplots(n_rows, n_columns, squeeze=False, **options)


def draw_directions(ax: Any, pair: Sequence[xr.DataArray], title: str) -> None:
    """Δ itself, as the paper plots it. `reverse=` would divide by a marginal error that may be rounding error."""
    for measure, direction, (colour, dashes), marker in zip(pair, ("true", "reverse"), LINES, "os", strict=False):
        measure.kausal.plot(ax=ax, color=colour, linestyle=dashes, marker=marker, label=f"{direction} direction")
    ax.set_title(title)
    ax.ticklabel_format(axis="y", scilimits=(-2, 3))


def save_figure(figure: Figure, path: Path) -> None:
    """Save with a palette, which makes the file a third of the size. One legend below serves all the panels."""
    entries = {}
    for ax in figure.axes:
        ax.set_title(ax.get_title(), fontsize="medium", pad=14)  # Clear of an axis multiplier such as 1e-5.
        if ax.get_legend():
            handles, labels = ax.get_legend_handles_labels()
            entries |= dict(zip(labels, handles, strict=True))
            ax.get_legend().remove()
    if entries:
        figure.legend(entries.values(), entries.keys(), loc="outside lower center", ncols=5, frameon=False)
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=100)
    with Image.open(path) as image:
        small = image.convert("RGB").quantize(256, Image.Quantize.MAXCOVERAGE, dither=Image.Dither.NONE)
    small.save(path, optimize=True)


def save_table(header: Sequence[str], rows: Iterable[Sequence[Any]], path: Path) -> None:
    """Print and save a Markdown table, with floats to three significant figures."""
    lines = [[f"{cell:.3g}" if isinstance(cell, float) else str(cell) for cell in row] for row in rows]
    text = markdown(header, lines)
    print(f"\n{path}\n{text}", flush=True)
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(text, encoding="utf-8")


def save_detections(cases: Sequence[Sequence[Case]], methods: Sequence[str], quick: bool, path: Path) -> None:
    """How often the test at shift 1 passes in each direction, for each set of independent records."""
    rows = []
    for records, method in itertools.product(cases, methods):
        options = {"time_shifts": 1, "n_permutations": 19 if quick else 199}
        tests = [case.both_ways(xkausal.permutation_test, method, **options) for case in records]
        found = np.sum([[test["p_value"].item() <= 0.05 for test in pair] for pair in tests], axis=0)
        shares = [[(test["causal_measure"] / test["marginal_error"]).item() for test in pair] for pair in tests]
        rows.append([records[0].name, method, len(records), *found, *np.median(shares, axis=0)])
    header = ["record", "method", "seeds", "true found", "reverse found"]
    save_table([*header, "median Δ / error, true", "median Δ / error, reverse"], rows, path)
