"""Koopman models: spectra against known values, forecasts against XRO, and the coverage of their members."""

from __future__ import annotations

from concurrent.futures import Executor
from functools import partial

import numpy as np
import xarray as xr

import xkausal  # noqa: F401
from benchmarks.common import DATA, enso_fields, run_parts, silenced, write_table
from benchmarks.oscillators import averaged_waves, noisy_indices, wave_fields

LINEAR = {"observable": "identity", "seasonal": False}
SETTINGS = {"linear inverse model": LINEAR, "default": {}}
LEADS = [3, 6, 9, 12, 18]
_TWO = [(48, 24), (17, 10)]
#: Records on which least squares is biased. They are also fitted with delays.
_BIASED = {
    "100 years, noise as large as a wave": (_TWO, 1200, partial(wave_fields, noise=1)),
    "100 years of monthly means": (_TWO, 1200, averaged_waves),
    "100 years of two indices, noise half the wave": (_TWO[:1], 1200, partial(noisy_indices, noise=0.5)),
    "100 years of two indices, noise 1.5 times the wave": (_TWO[:1], 1200, partial(noisy_indices, noise=1.5)),
}
#: (period, decay time) of each wave, the number of steps, and what simulates them.
WAVES = {
    "100 years of months": (_TWO, 1200, wave_fields),
    "300 years of months": (_TWO, 3600, wave_fields),
    "40 years of months": ([(42, 12), (9, 8)], 480, wave_fields),
    "100 years, one period near two years": ([(60, 30), (26, 15)], 1200, wave_fields),
    "10 years of days": ([(45, 20), (12, 8)], 3650, partial(wave_fields, frequency="D")),
    **_BIASED,
}
_DELAY = {"delay": {"observable": "delay"}}


def nearest(spectrum: xr.Dataset, period: float, decay_time: float) -> xr.Dataset:
    distances = np.hypot(2 * np.pi * (1 / spectrum.period - 1 / period), 1 / spectrum.decay_time - 1 / decay_time)
    return spectrum.isel(mode=int(distances.argmin("mode")))


def _wave_trial(case: str, setting: str, seed: int) -> np.ndarray:
    """(wave, period or decay time, relative error or whether the interval covers)."""
    modes, n_times, simulate = WAVES[case]
    fields = simulate(np.random.default_rng(seed), modes, n_times)
    with silenced():
        spectrum = fields.kausal.fit_koopman(**(SETTINGS | _DELAY)[setting]).spectrum(n_bootstrap=100)
    return np.array(
        [
            [
                [found[name] / true - 1, found[f"{name}_lower"] <= true <= found[f"{name}_upper"]]
                for name, true in zip(("period", "decay_time"), mode, strict=True)
            ]
            for mode in modes
            for found in [nearest(spectrum, *mode)]
        ],
        dtype=float,
    )


def waves(pool: Executor, n_trials: int, first_seed: int = 0) -> None:
    rows, seeds = [], range(first_seed, first_seed + n_trials)
    for case, (modes, *_) in WAVES.items():
        for setting in SETTINGS | (_DELAY if case in _BIASED else {}):
            trials = np.array(list(pool.map(_wave_trial, [case] * n_trials, [setting] * n_trials, seeds)))
            errors, covered = trials[..., 0], trials[..., 1].mean(0)
            columns = (np.median(errors, 0), "+.1%"), (np.median(abs(errors), 0), ".1%"), (covered, ".0%")
            for mode, (period, decay) in enumerate(modes):
                cells = [format(values[mode, part], style) for part in (0, 1) for values, style in columns]
                rows.append([case, f"{period}, {decay}", setting, *cells])
    parts = [f"{name}: {what}" for name in ("period", "decay") for what in ("bias", "error", "covered")]
    write_table("model_waves", ["record", "true period, decay", "setting", *parts], rows, save=not first_seed)


def _later(series: xr.DataArray, leads: xr.DataArray) -> xr.DataArray:
    return xr.concat([series.shift(time=-lead) for lead in leads.values], leads).rename(time="init")


def _xro(train: xr.Dataset, data: xr.Dataset, **terms: list[str]) -> xr.DataArray:
    """With its published settings: two harmonics, and T² and TH in the equation of T."""
    from XRO import XRO

    with silenced():
        model = XRO(ncycle=12, ac_order=2)
        fit = model.fit_matrix(train, maskNT=["T2", "TH"], **terms)
        return model.reforecast(fit, data, n_month=max(LEADS), ncopy=1, noise_type="zero").Nino34.sel(lead=LEADS)


def _skill(data: xr.Dataset, n_train: int, stride: int, **terms: list[str]) -> dict[str, np.ndarray]:
    """Niño-3.4's correlation with the file's own anomalies, from starts two years or more after the fit."""
    train, starts = data.isel(time=slice(n_train)), slice(n_train + 24, None, stride)
    forecasts = {"XRO": _xro(train, data.isel(time=starts), **terms)}
    with silenced():
        for name, options in SETTINGS.items():
            forecasts[name] = train.kausal.fit_koopman(**options).forecast(data, LEADS).Nino34
    observed = _later(data.Nino34, xr.DataArray(LEADS, {"lead": LEADS})).isel(init=starts)
    return {name: xr.corr(forecast, observed, "init").values.ravel() for name, forecast in forecasts.items()}


def _cmip6(index: int) -> xr.Dataset:
    data = xr.load_dataset(DATA / "cmip6_enso_indices.nc").isel(model=index, drop=True)
    return data[["Nino34", "Hm", "Nino3", "Hw"]]


def _cmip6_skill(index: int, n_train: int) -> dict[str, np.ndarray]:
    # XRO is slow, and takes a start's month from its place. Every 13th start keeps the months in their order.
    return _skill(_cmip6(index), n_train, 13)


#: The design was chosen on the models at even places.
HELD_OUT = range(1, 48, 2)


def skill(pool: Executor, n_trials: int) -> None:
    cases = {
        "ORAS5, ten indices, 1979–1999": [_skill(xr.load_dataset(DATA / "oras5_indices.nc"), 252, 1, maskb=["IOD"])]
    }
    for years in (21, 60):
        found = pool.map(_cmip6_skill, HELD_OUT, [12 * years] * len(HELD_OUT))
        cases[f"24 CMIP6 models, four indices, {years} years"] = list(found)
    rows = []
    for case, runs in cases.items():
        for name in ("linear inverse model", "XRO", "default"):
            values = np.array([run[name] for run in runs])
            n_ahead = sum(run[name].mean() > run["XRO"].mean() for run in runs)
            # XRO's quadratic terms have no bound. Both are averaged over the runs in which it stays finite.
            means = values[[np.isfinite(run["XRO"]).all() for run in runs]].mean(0)
            ahead = "" if name == "XRO" or len(runs) == 1 else f"{n_ahead} of {len(runs)}"
            rows.append([case, name, *(f"{value:.2f}" for value in means), f"{means.mean():.3f}", ahead])
        print(case, "XRO is not finite in", sum(not np.isfinite(run["XRO"]).all() for run in runs))
    write_table("model_skill", ["fitted to", "model", *map(str, LEADS), "mean", "ahead of XRO"], rows)


def _coverage(data: xr.Dataset, n_train: int, stride: int) -> np.ndarray:
    """(variable, lead): the share of outcomes between the 5% and 95% quantiles of 200 members."""
    with silenced():
        model = data.isel(time=slice(n_train)).kausal.fit_koopman()
        forecast = model.forecast(data.isel(time=slice(n_train, None)), [1, *LEADS], n_members=200)
    forecast, anomalies, shares = forecast.isel(init=slice(24, -max(LEADS), stride)), model.anomalies(data), []
    for name in model.variables:
        low, high = forecast[name].compute().quantile([0.05, 0.95], "member", skipna=False).drop_vars("quantile")
        observed = _later(anomalies[name], forecast.lead).sel(init=forecast.init)
        inside = ((low <= observed) & (observed <= high)).where(observed.notnull())
        shares.append(inside.mean([dim for dim in inside.dims if dim != "lead"]).values)
    return np.array(shares)


def _cmip6_coverage(index: int, n_train: int) -> np.ndarray:
    return _coverage(_cmip6(index), n_train, 1)


def ensembles(pool: Executor, n_trials: int) -> None:
    oras5, fields = _coverage(xr.load_dataset(DATA / "oras5_indices.nc"), 252, 1), _coverage(enso_fields(), 300, 5)
    cases = {"ORAS5 1979–1999: Niño-3.4": oras5[:1], "ORAS5 1979–1999: all ten indices": oras5}
    cases |= {"fields 1980–2004: cells of SST": fields[:1], "fields 1980–2004: cells of SSH": fields[1:]}
    for years in (21, 60):
        found = pool.map(_cmip6_coverage, HELD_OUT, [12 * years] * len(HELD_OUT))
        cases[f"24 CMIP6 models, {years} years: all four indices"] = np.vstack(list(found))
    rows = []
    for case, shares in cases.items():
        spread = f"{shares.mean(1).min():.0%} to {shares.mean(1).max():.0%}" if len(shares) > 1 else ""
        rows.append([case, *(f"{share:.0%}" for share in (*shares.mean(0), shares.mean())), spread])
    write_table("model_ensembles", ["fitted to", *map(str, [1, *LEADS]), "mean", "over series"], rows)


if __name__ == "__main__":
    run_parts(__doc__, waves=(waves, 200), skill=(skill, 1), ensembles=(ensembles, 1))
