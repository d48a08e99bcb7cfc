"""The paper's direction table on simulated data: p-values in both directions, with PCMCI+ and VARLiNGAM."""

from __future__ import annotations

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import xkausal
from benchmarks.baselines import pcmci_plus, varlingam
from benchmarks.common import silenced
from examples.paper import common

# (true, reverse), as printed. They belong to the transient runs.
PUBLISHED = {
    "rossler": {
        "PCMCI+": "0.44, 0.39",
        "VARLiNGAM": "1.22e-05, 0.00",
        "paper, RFF": "0.01, 1.00",
        "paper, MLP": "0.01, 1.00",
    },
    "diffusion": {
        "PCMCI+": "0.74, 1.95e-13",
        "VARLiNGAM": "0.00, 0.00",
        "paper, RFF": "0.03, 0.03",
        "paper, CNN": "0.03, 0.23",
    },
}
VERDICTS = {(True, False): "right", (True, True): "both ways", (False, False): "neither", (False, True): "reversed"}


def p_values(case: common.Case, shift: int, n_permutations: int) -> Iterator[tuple[str, list[float], str]]:
    """Each method's name, its p-values in the true and the reverse direction, and its warnings."""
    # As in the paper, the baselines get a field's spatial mean.
    series = case.data.mean(["y", "x"]) if "x" in case.data.dims else case.data
    cause, effect = series[case.cause].values, series[case.effect].values
    for name, baseline in (("PCMCI+", pcmci_plus), ("VARLiNGAM", varlingam)):
        with silenced():
            pair = [baseline(cause, effect).p_value, baseline(effect, cause).p_value]
        yield name, pair, ""
    for method in case.methods:
        # The default refuses a transient unless its surrogate is named.
        options = {"surrogate": "shift" if method.startswith(common.DEFAULT) else "auto", "time_shifts": shift}
        tests = case.both_ways(xkausal.permutation_test, method, n_permutations=n_permutations, **options)
        yield method, [test["p_value"].item() for test in tests], common.warned(*tests)


def main(output: Path, quick: bool = False) -> None:
    for system, make, count in (("rossler", common.rossler_case, 100), ("diffusion", common.diffusion_case, 30)):
        rows: list[list[Any]] = []
        for form in ("transient", "noise-driven"):
            case = make(form, quick)
            # The published reaction–diffusion test looks 1,000 of its steps ahead: one unit of model time.
            shift = round(1 / case.data.attrs["dt"]) if (system, form) == ("diffusion", "transient") else 1
            published = PUBLISHED[system] if form == "transient" else {}
            for name, (true, reverse), notes in p_values(case, shift, 19 if quick else count):
                verdict = VERDICTS[true <= 0.05, reverse <= 0.05]
                rows.append([form, name, published.get(name, "–"), true, reverse, verdict, notes])
        header = ["record", "method", "published (true, reverse)", "p, true", "p, reverse", "verdict", "warnings"]
        common.save_table(header, rows, output / f"direction_{system}.md")


if __name__ == "__main__":
    main(**vars(common.parser(__doc__).parse_args()))
