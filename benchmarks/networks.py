"""What MLP and CNN observables gain and cost, trained on the record or on other data. Design on trials from 1,000."""

from __future__ import annotations

import functools
from concurrent.futures import Executor
from functools import partial

import numpy as np
import xarray as xr

import xkausal
from benchmarks import cases, network_cases
from benchmarks.calibration import ALL_CASES, PLAIN_NULLS, RESPONDERS, by_shift, ours, percent, rates, record
from benchmarks.common import DATA, run_parts, silenced, write_table
from benchmarks.models import HELD_OUT, LEADS
from xkausal.observables import RandomFourierFeatures

#: Records that only ever train. They are even, as the CMIP6 models that may train are.
TRAINING_TRIALS = range(4800, 4824, 2)


def _is_field(name: str) -> bool:
    return record(name, 0)["cause"].ndim == 3


def _rates(pool: Executor, name: str, observables: list, n_trials: int, shifts: list[int]) -> list[str]:
    """A CNN is run only on fields, since on series it is the MLP."""
    cells = []
    for choice in observables:
        test, is_run = partial(ours, name, shifts=shifts, observable=choice), choice != "cnn" or _is_field(name)
        cells += percent(rates(pool, test, n_trials) if is_run else np.full(len(shifts), np.nan))
    print(name, *cells, sep=" | ", flush=True)
    return cells


def links(pool: Executor, n_trials: int) -> None:
    rows, observables = [], ["auto", RandomFourierFeatures(500), "mlp", "cnn"]
    for designed, group in (("yes", network_cases.DESIGN_CASES), ("no", network_cases.OTHER_CASES)):
        rows += [
            [case.title, designed, *_rates(pool, name, observables, n_trials, [1])] for name, case in group.items()
        ]
    write_table("network_links", ["the effect feels", "designed on", "default", "500 RFF", "MLP", "CNN"], rows)


@functools.cache
def _misled(name: str) -> xkausal.KoopmanModel:
    """Trained on other records of a null case with a link planted in them, so that its features expect one."""
    ensemble = xr.concat([record(name, trial) for trial in TRAINING_TRIALS], "model")
    cause = xkausal.anomalies(ensemble["cause"], detrend=True)
    signal = abs(cause.mean([dim for dim in cause.dims if dim not in ("model", "time")])).shift(time=1, fill_value=0)
    ensemble["effect"] = ensemble["effect"] + 0.5 * ensemble["effect"].std() * signal / signal.std()
    with silenced():
        return ensemble.kausal.fit_koopman(observable="cnn", member_dim="model")


def _pretrained_null(name: str, trial: int) -> np.ndarray:
    return ours(name, 2 * trial + 1, observable=_misled(name))


def nulls(pool: Executor, n_trials: int) -> None:
    rows = []
    for name in [*PLAIN_NULLS, *RESPONDERS, *cases.STRESS_CASES]:
        own = _rates(pool, name, ["auto", "mlp", "cnn"], n_trials, [1, 6])
        rows.append([ALL_CASES[name].title, *own, *percent(rates(pool, partial(_pretrained_null, name), n_trials))])
    write_table("learned", ["case", *by_shift("default", "MLP", "CNN", "pretrained")], rows)


def _correlations(model: xkausal.KoopmanModel, data: xr.Dataset, first: int) -> np.ndarray:
    """Niño-3.4's with the file's own anomalies, (..., lead), for the starts from `first`."""
    forecast = model.forecast(data.isel(time=slice(first, None)), LEADS)["Nino34"].rename(init="time")
    observed = xr.concat([data["Nino34"].shift(time=-lead) for lead in LEADS], forecast["lead"])
    return xr.corr(forecast, observed, "time").transpose(..., "lead").values


def _skill_rows(case: str, found: dict[str, np.ndarray]) -> list[list[str]]:
    rows, default = [], np.atleast_2d(found["default"]).mean(1)
    for name, values in found.items():
        values = np.atleast_2d(values)
        gains = values.mean(1) - default
        is_compared = name != "default" and len(gains) > 1
        error = gains.std(ddof=1) / np.sqrt(len(gains)) if is_compared else 0
        gain = f"{gains.mean():+.3f} ± {error:.3f}, ahead in {(gains > 0).sum()}" if is_compared else ""
        rows.append([case, name, *(f"{value:.2f}" for value in values.mean(0)), f"{values.mean():.3f}", gain])
    return rows


def _cmip6_rows(names: list[str], tested: range = HELD_OUT) -> list[list[str]]:
    ensemble = xr.load_dataset(DATA / "cmip6_enso_indices.nc")[names]
    training, unseen, indices = ensemble.drop_isel(model=tested), ensemble.isel(model=tested), f"{len(names)} indices"
    with silenced():
        choices = {"default": "auto", "MLP": "mlp"}
        pooled = {key: training.kausal.fit_koopman(observable=x, member_dim="model") for key, x in choices.items()}
        found = {key: _correlations(model, unseen, 0) for key, model in pooled.items()}
        rows = _skill_rows(f"{indices}, the other models", found)
        records = [unseen.isel(model=index, drop=True) for index in range(len(tested))]
        for years in (21, 60):
            found = {
                key: np.array(
                    [
                        _correlations(x.head(time=12 * years).kausal.fit_koopman(observable=choice), x, 12 * years + 24)
                        for x in records
                    ]
                )
                for key, choice in {"default": "auto", "pretrained": pooled["MLP"]}.items()
            }
            rows += _skill_rows(f"{indices}, its own first {years} years", found)
    return rows


def _oras5_rows() -> list[list[str]]:
    ensemble = xr.load_dataset(DATA / "cmip6_enso_indices.nc")[["Nino34", "Hm"]]
    data = xr.load_dataset(DATA / "oras5_indices.nc").rename(WWV="Hm")[["Nino34", "Hm"]]
    with silenced():
        model = ensemble.kausal.fit_koopman(observable="mlp", member_dim="model")
        choices = {"default": "auto", "pretrained": model}
        blocks = {key: data.kausal.hindcast(leads=LEADS, observable=x)["correlation"][0] for key, x in choices.items()}
        fits = {key: data.sel(time=slice("1999")).kausal.fit_koopman(observable=x) for key, x in choices.items()}
        later = {key: _correlations(fit, data, 276) for key, fit in (fits | {"CMIP6 alone": model}).items()}
    return _skill_rows("ORAS5, by `hindcast`", blocks) + _skill_rows("ORAS5 to 1999, from 2002", later)


def forecasts(pool: Executor, n_trials: int) -> None:
    parts = [pool.submit(_cmip6_rows, ["Nino34", "Hm", "Nino3", "Hw"][:count]) for count in (2, 4)]
    rows = [row for part in [*parts, pool.submit(_oras5_rows)] for row in part.result()]
    write_table("network_skill", ["fitted to", "dictionary", *map(str, LEADS), "mean", "over the default"], rows)


if __name__ == "__main__":
    run_parts(__doc__, links=(links, 60), nulls=(nulls, 100), forecasts=(forecasts, 1))
