"""Koopman models: spectra against known values, forecasts against XRO and persistence, and their ranges."""

from __future__ import annotations

from collections.abc import Iterator
from concurrent.futures import Executor
from functools import partial

import numpy as np
import xarray as xr

import xkausal
from benchmarks.common import DATA, enso_fields, run_parts, silenced, write_table
from benchmarks.oscillators import wave_fields, wave_indices

LINEAR = {"observable": "identity", "seasonal": False}
SETTINGS = {"linear inverse model": LINEAR, "default": {}}
LEADS = [3, 6, 9, 12, 18]
_ONE, _TWO, _SHORT = [(48, 24)], [(48, 24), (17, 10)], [(42, 12), (9, 8)]
#: (period, decay time) of each wave, the number of steps, and what simulates them.
WAVES = {
    "indices, 40 years, exact": (_ONE, 480, wave_indices),
    "indices, 40 years, means": (_ONE, 480, partial(wave_indices, means=True)),
    "indices, 40 years, noise 0.5": (_ONE, 480, partial(wave_indices, noise=0.5)),
    "indices, 100 years, noise 1.5": (_ONE, 1200, partial(wave_indices, noise=1.5)),
    "indices, 40 years, seasons": (_SHORT, 480, partial(wave_indices, swing=0.4)),
    "indices, 40 years, seasons, means, noise 0.3": (
        _SHORT,
        480,
        partial(wave_indices, swing=0.4, means=True, noise=0.3),
    ),
    "fields, 40 years, noise 0.3": (_TWO, 480, wave_fields),
    "fields, 40 years, means, noise 0.3": (_TWO, 480, partial(wave_fields, means=True)),
    "fields, 100 years, noise 2": (_TWO, 1200, partial(wave_fields, noise=2)),
    "fields, 40 years, seasons, means, noise 1": (_SHORT, 480, partial(wave_fields, swing=0.4, means=True, noise=1)),
}
#: Least squares has seasons too, where the default has.
_ESTIMATORS = {"default": {}, "least squares": {"observable": "identity"}}
#: The design was chosen on the seeds below this.
_FIRST_SEED = 1000


def nearest(spectrum: xr.Dataset, period: float, decay_time: float) -> xr.Dataset:
    distances = np.hypot(2 * np.pi * (1 / spectrum.period - 1 / period), 1 / spectrum.decay_time - 1 / decay_time)
    return spectrum.isel(mode=int(distances.argmin("mode")))


def _wave_trial(case: str, setting: str, seed: int) -> np.ndarray:
    """(wave, period or decay time, relative error or whether the interval covers or its relative width)."""
    modes, n_times, simulate = WAVES[case]
    data = simulate(np.random.default_rng(seed), modes, n_times)
    with silenced():
        spectrum = data.kausal.fit_koopman(**_ESTIMATORS[setting]).spectrum(n_bootstrap=100)
    trial = []
    for mode in modes:
        found = nearest(spectrum, *mode)
        for name, true in zip(("period", "decay_time"), mode, strict=True):
            value, low, high = (found[name + part].item() / true for part in ("", "_lower", "_upper"))
            trial.append([value - 1, low <= 1 <= high, high - low if np.isfinite(high) else np.inf])
    return np.reshape(trial, (-1, 2, 3))


def waves(pool: Executor, n_trials: int) -> None:
    rows, seeds = [], range(_FIRST_SEED, _FIRST_SEED + n_trials)
    for case, (modes, *_) in WAVES.items():
        for setting in _ESTIMATORS:
            trials = np.array(list(pool.map(_wave_trial, [case] * n_trials, [setting] * n_trials, seeds)))
            medians, covered = np.median(trials, 0), trials[..., 1].mean(0)
            columns = (medians[..., 0], "+.1%"), (covered, ".0%"), (medians[..., 2], ".0%")
            for mode, (period, decay) in enumerate(modes):
                cells = [format(values[mode, part], style) for part in (0, 1) for values, style in columns]
                rows.append([case, f"{period}, {decay}", setting, *(cell.replace("inf%", "∞") for cell in cells)])
    parts = [f"{name}: {what}" for name in ("period", "decay") for what in ("bias", "covered", "width")]
    write_table("model_waves", ["record", "true period, decay", "setting", *parts], rows)


def _tau_trial(data: xr.Dataset | int) -> np.ndarray:
    """(setting, shift, period or decay time), of the data or of a seed's monthly means."""
    data = wave_indices(np.random.default_rng(data), _ONE, 1200, means=True) if isinstance(data, int) else data
    models = [data.kausal.fit_koopman(time_shift=shift, **own) for own in SETTINGS.values() for shift in (1, 3, 6)]
    modes = [model.spectrum(n_bootstrap=0).isel(mode=0) for model in models]
    return np.reshape([[mode.period, mode.decay_time] for mode in modes], (2, 3, 2))


def tau(pool: Executor, n_trials: int) -> None:
    simulated = np.median(list(pool.map(_tau_trial, range(_FIRST_SEED, _FIRST_SEED + n_trials))), 0)
    observed = _tau_trial(xr.load_dataset(DATA / "oras5_indices.nc")[["Nino34", "WWV"]])
    cases = {"simulated monthly means, true 48 and 24": simulated, "ORAS5 Niño-3.4 and warm water volume": observed}
    rows = [
        [case, setting, *(f"{period:.1f}, {decay:.1f}" for period, decay in shifts)]
        for case, found in cases.items()
        for setting, shifts in zip(SETTINGS, found, strict=True)
    ]
    write_table("model_tau", ["record", "setting", "shift 1", "shift 3", "shift 6"], rows)


def fields(pool: Executor, n_trials: int) -> None:
    result = enso_fields().kausal.hindcast(leads=range(1, 13))
    rows = [
        [
            f"{name}: {score}",
            who,
            *(f"{value:.{digits}f}" for value in result[prefix + score].sel(variable=name).values),
        ]
        for name in result["variable"].values
        for score, digits in (("correlation", 2), ("rmse", 3))
        for who, prefix in (("default", ""), ("persistence", "persistence_"))
    ]
    write_table("model_fields", ["score", "forecast", *map(str, result.lead.values)], rows)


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


def _inside(members: xr.DataArray, observed: xr.DataArray) -> np.ndarray:
    """(lead,): the share of outcomes between the 5% and 95% quantiles of the members."""
    low, high = members.quantile([0.05, 0.95], "member", skipna=False).drop_vars("quantile")
    observed = _later(observed, members.lead).sel(init=members.init)
    inside = ((low <= observed) & (observed <= high)).where(observed.notnull())
    return inside.mean([dim for dim in inside.dims if dim != "lead"]).values


def _members(data: xr.Dataset, n_train: int, stride: int) -> Iterator[tuple[xr.DataArray, xr.DataArray]]:
    """Each variable's 200 members, from starts two years or more after the fit, and its anomalies."""
    with silenced():
        model = data.isel(time=slice(n_train)).kausal.fit_koopman()
        forecast = model.forecast(data.isel(time=slice(n_train, None)), [1, *LEADS], n_members=200)
    forecast, anomalies = forecast.isel(init=slice(24, -max(LEADS), stride)), model.anomalies(data)
    return ((forecast[name].compute(), anomalies[name]) for name in model.variables)


def _coverage(data: xr.Dataset, n_train: int, stride: int) -> np.ndarray:
    return np.array([_inside(*pair) for pair in _members(data, n_train, stride)])


def _field_coverage() -> dict[str, np.ndarray]:
    boxes, cases = [xkausal.Region(y, y + 10, x, x + 20) for y in (-17, -5, 7) for x in range(141, 261, 20)], {}
    for pair in _members(enso_fields(), 300, 5):
        means = [_inside(*(values.kausal.index(box) for values in pair)) for box in boxes]
        cases[f"fields 1980–2004: cells of {pair[0].name}"] = _inside(*pair)[None]
        cases[f"fields 1980–2004: means of {pair[0].name} in 18 boxes"] = np.array(means)
    return cases


def _trend_coverage(seed: int) -> np.ndarray:
    data = wave_indices(np.random.default_rng(seed), [(48, 12)], 600, means=True)
    data["x0"] = data.x0 + np.arange(600) / 40
    return _coverage(data, 240, 5).mean(0)


def _cmip6_coverage(index: int, n_train: int) -> np.ndarray:
    return _coverage(_cmip6(index), n_train, 1)


def ensembles(pool: Executor, n_trials: int) -> None:
    oras5 = _coverage(xr.load_dataset(DATA / "oras5_indices.nc"), 252, 1)
    cases = {"ORAS5 1979–1999: Niño-3.4": oras5[:1], "ORAS5 1979–1999: all ten indices": oras5, **_field_coverage()}
    trends = list(pool.map(_trend_coverage, range(_FIRST_SEED, _FIRST_SEED + 40)))
    cases["simulated, 20 years with a trend: the next 30"] = np.mean(trends, 0)[None]
    for years in (21, 60):
        found = pool.map(_cmip6_coverage, HELD_OUT, [12 * years] * len(HELD_OUT))
        cases[f"24 CMIP6 models, {years} years: all four indices"] = np.vstack(list(found))
    rows = []
    for case, shares in cases.items():
        spread = f"{shares.mean(1).min():.0%} to {shares.mean(1).max():.0%}" if len(shares) > 1 else ""
        rows.append([case, *(f"{share:.0%}" for share in (*shares.mean(0), shares.mean())), spread])
    write_table("model_ensembles", ["fitted to", *map(str, [1, *LEADS]), "mean", "over series"], rows)


def _hindcast_trial(seed: int) -> np.ndarray:
    """(correlation or what a cut link costs, estimate or lower or upper, lead)."""
    data, leads = wave_indices(np.random.default_rng(seed), [(42, 12)], 480, means=True), [1, 6, 12]
    whole, cut = (data.kausal.hindcast(leads=leads, decouple=link, **LINEAR) for link in (None, ("x1", "x0")))
    parts = (whole, "correlation"), (xkausal.compare_hindcasts(whole, cut), "correlation_difference")
    return np.array([[found[name + end][0] for end in ("", "_ci_lower", "_ci_upper")] for found, name in parts])


def verification(pool: Executor, n_trials: int) -> None:
    trials = np.array(list(pool.map(_hindcast_trial, range(_FIRST_SEED, _FIRST_SEED + n_trials))))
    true = trials[:, :, 0].mean(0)
    covered = ((trials[:, :, 1] <= true) & (true <= trials[:, :, 2])).mean(0)
    names = "correlation", "its loss without a link"
    rows = [[name, *(f"{share:.0%}" for share in shares)] for name, shares in zip(names, covered, strict=True)]
    write_table("model_verification", ["interval of", "lead 1", "lead 6", "lead 12"], rows)


if __name__ == "__main__":
    parts = {"waves": (waves, 100), "tau": (tau, 50), "skill": (skill, 1), "fields": (fields, 1)}
    run_parts(__doc__, **parts, ensembles=(ensembles, 1), verification=(verification, 100))
