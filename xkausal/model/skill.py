"""Score a hindcast, with intervals, and compare two."""

import math
from collections.abc import Callable, Hashable
from typing import Any

import dask
import numpy as np
import xarray as xr
from scipy.special import stdtrit

from xkausal._checks import confidence_level
from xkausal._version import __version__
from xkausal.prepare.grid.means import region_mean
from xkausal.prepare.grid.regions import RegionLike
from xkausal.prepare.metadata import portable

_LONG_NAMES = {
    "correlation": "anomaly correlation",
    "rmse": "root-mean-square error, in each variable's units",
    "crps": "continuous ranked probability score, in each variable's units",
}
#: Of the area that is scored, a forecast f and an observation o, and the CRPS.
_SUMS = ["area", "f", "o", "ff", "oo", "fo", "crps"]
_SUMS_TEXT = "sums over each forecast's cells, from which compare_hindcasts works"
#: The values of a forecast that are scored at once.
_SCORED = 2**21
#: Forecasts that start near each other err alike, so the jackknife leaves out long blocks of them.
_N_BLOCKS = 10
#: Blocks still share errors, since each is forecast by a fit to the others. This restored the level in simulations.
_WIDENING = 1.2


def _scores(area: np.ndarray, products: Any, means: Any) -> dict[str, np.ndarray]:
    """From the sums of ff, oo and fo, and the parts of those that are due to the means."""
    area, (ff, oo, fo) = np.where(area > 1e-9, area, np.nan), products
    variances = (ff - means[0]) * (oo - means[1])
    return {
        "correlation": (fo - means[2]) / np.where(variances > 0, variances, np.nan) ** 0.5,
        "rmse": ((ff - 2 * fo + oo).clip(0) / area) ** 0.5,
    }


def _pooled_scores(sums: np.ndarray) -> dict[str, np.ndarray]:
    """From (..., sum)."""
    area, f, o, *products, crps = np.moveaxis(sums, -1, 0)
    area = np.where(area > 1e-9, area, np.nan)
    return _scores(area, products, (f * f / area, o * o / area, f * o / area)) | {"crps": crps / area}


def _margin(statistic: Callable[..., np.ndarray], confidence: float, *sums: np.ndarray) -> np.ndarray:
    """Half an interval at each lead, by a jackknife over blocks of the (init, lead, sum) `sums`."""
    is_scored = sums[0][..., 0] > 0
    blocks = (is_scored.cumsum(0) - 1) * _N_BLOCKS // is_scored.sum(0).clip(1)
    values = [statistic(*((x * (blocks != block)[..., None]).sum(0) for x in sums)) for block in range(_N_BLOCKS)]
    margins = _WIDENING * stdtrit(_N_BLOCKS - 1, (1 + confidence) / 2) * np.sqrt((_N_BLOCKS - 1) * np.var(values, 0))
    return np.where(is_scored.sum(0) >= _N_BLOCKS, margins, np.nan)


def _fisher(correlation: np.ndarray) -> np.ndarray:
    return np.arctanh(correlation.clip(-1 + 1e-15, 1 - 1e-15))


def _crps(members: np.ndarray, observed: np.ndarray) -> np.ndarray:
    """Of the members' own distribution. They lie along the first axis."""
    ranks = (2 * np.arange(len(members)) + 1 - len(members)) / len(members) ** 2
    return np.abs(members - observed).mean(0) - np.tensordot(ranks, np.sort(members, 0), 1)


class _Moments:
    """Of forecasts f and observations o, for each group of starts at each lead."""

    def __init__(self, n_groups: int, n_leads: int, weights: np.ndarray) -> None:
        self.weights = weights
        #: 1, f and o in each member's cell, which loses its own mean. ff, oo and fo are pooled at once.
        self.first, self.second = np.zeros((3, n_groups, n_leads, len(weights))), np.zeros((3, n_groups, n_leads))

    def add(self, groups: np.ndarray, predicted: np.ndarray, observed: np.ndarray) -> list[np.ndarray]:
        """(start, lead, cell), with NaN in `observed` wherever it is not to be scored. Gives the six terms."""
        is_scored, leads = ~(np.isnan(predicted) | np.isnan(observed)), np.arange(groups.shape[1])
        f, o = (np.where(is_scored, values, np.zeros(1)) for values in (predicted, observed))
        terms = [is_scored, f, o, f * f, o * o, f * o]
        for total, values in zip(self.first, terms, strict=False):
            for own, row in zip(groups, values, strict=True):
                total[own, leads] += row
        for total, values in zip(self.second, terms[3:], strict=True):
            np.add.at(total, (groups, leads), values @ self.weights)
        return terms

    def scores(self, is_chosen: np.ndarray) -> dict[str, np.ndarray]:
        """Of some (group, lead)."""
        (n, f, o), second = (np.einsum("kgl...,gl->kl...", sums, is_chosen) for sums in (self.first, self.second))
        means = [a * b / n.clip(1) @ self.weights for a, b in ((f, f), (o, o), (f, o))]
        found = _scores(area := n @ self.weights, second, means)
        return found | {"correlation": np.where(area > 2, found["correlation"], np.nan)}


class Skill:
    """Of one variable's forecasts and of persistence, both on the starts that the model could forecast from."""

    def __init__(self, months: np.ndarray, grid: xr.DataArray, centre: np.ndarray | float = 0.0) -> None:
        """`months` are those of the start and of the target, (2, init, lead), or 0. `grid` holds each cell's area.

        The intervals pool the cells about `centre`, their usual values.
        """
        self.labels, self.grid, self.centre = np.unique(months[0]), grid, np.nan_to_num(np.ravel(centre))
        # A forecast with no observation adds nothing, and needs no group of its own.
        usual = np.take_along_axis(months, (months[1:] > 0).argmax(1, keepdims=True), 1)
        self.months = np.where(months[1] > 0, months, usual)
        pairs = self.months[0] * 13 + self.months[1]
        #: (init, lead): the forecasts of a group share both months.
        self.groups = np.column_stack([np.unique(column, return_inverse=True)[1] for column in pairs.T])
        self.moments: list[_Moments] = []
        self.sums, self.by_cell = np.zeros((*pairs.shape, len(_SUMS))), np.zeros(0)

    def add(
        self, rows: np.ndarray, forecast: xr.DataArray, observed: xr.DataArray, start: xr.DataArray, is_ensemble: bool
    ) -> None:
        """Some `rows` of the starts. The observations may lack the data's members, and then serve them all."""
        members = (
            forecast.variable.transpose("member", ...)
            if is_ensemble
            else forecast.variable.set_dims(("_", *forecast.dims))
        )
        sizes, n_leads = dict(list(members.sizes.items())[1:]), forecast.sizes["lead"]
        if not self.moments:
            weights = np.tile(self.grid.values.ravel(), math.prod(members.shape[3:]) // self.grid.size)
            self.moments = [_Moments(self.groups.max() + 1, n_leads, weights) for _ in range(2)]
            self.by_cell = np.zeros((3, n_leads, len(weights)))
        size, weights = max(1, _SCORED * len(rows) // members.size), self.moments[0].weights
        centre = np.resize(self.centre, len(weights))
        for batch in (slice(first, first + size) for first in range(0, len(rows), size)):
            parts = dask.compute(*(x[{"init": batch}] for x in (members, observed.variable, start.variable)))
            own, shape = rows[batch], (len(rows[batch]), n_leads, -1)
            each = parts[0].values.reshape(len(members), *shape) - centre
            seen, persisted = (x.set_dims(sizes | {"init": len(own)}).values.reshape(shape) - centre for x in parts[1:])
            predicted = each.mean(0)
            seen[np.isnan(predicted)] = np.nan
            self.moments[1].add(self.groups[own], persisted, seen)
            terms = self.moments[0].add(self.groups[own], predicted, seen)
            self.by_cell += [values.sum(0) for values in terms[3:]]
            self.sums[own, :, :6] = np.stack([values @ weights for values in terms], -1)
            self.sums[own, :, 6] = np.nan_to_num(_crps(each, seen)) @ weights if is_ensemble else np.nan

    def correlations(self) -> np.ndarray:
        """(lead, *grid), with the data's members pooled."""
        n, f, o = self.moments[0].first.sum(1)
        terms = n, *self.by_cell, f * f / n.clip(1), o * o / n.clip(1), f * o / n.clip(1)
        count, ff, oo, fo, *means = (values.reshape(len(n), -1, *self.grid.shape).sum(1) for values in terms)
        return np.where(count > 2, _scores(count, (ff, oo, fo), means)["correlation"], np.nan)

    def scores(self, confidence: float) -> xr.Dataset:
        """On ``lead``, and on the months where time has them."""
        arrays: dict[Hashable, Any] = {}
        months_of = np.zeros((2, *self.moments[0].second.shape[1:]), int)
        months_of[:, self.groups, np.arange(self.groups.shape[1])] = self.months
        labels = self.labels
        for moments, prefix, whose in zip(self.moments, ("", "persistence_"), ("", " of persistence"), strict=True):
            for kind, values in moments.scores(months_of[0] >= 0).items():
                arrays[prefix + kind] = ("lead", values, {"long_name": _LONG_NAMES[kind] + whose})
            for dim, months in zip(("month", "target_month") if labels.any() else (), months_of, strict=False):
                each = [moments.scores(months == month) for month in labels]
                for kind in each[0]:
                    attrs = arrays[prefix + kind][2]
                    arrays[f"{prefix}{kind}_by_{dim}"] = ((dim, "lead"), np.stack([own[kind] for own in each]), attrs)
        margins = _margin(lambda sums: _fisher(_pooled_scores(sums)["correlation"]), confidence, self.sums)
        for side, sign in (("lower", -1), ("upper", 1)):
            values, attrs = np.tanh(_fisher(arrays["correlation"][1]) + sign * margins), {"long_name": f"{side} bound"}
            arrays[f"correlation_ci_{side}"] = ("lead", values, attrs)
        if not np.isnan(self.sums[..., 6]).all():
            arrays["crps"] = ("lead", _pooled_scores(self.sums.sum(0))["crps"], {"long_name": _LONG_NAMES["crps"]})
        arrays["sums"] = (("init", "lead", "sum"), self.sums, {"long_name": _SUMS_TEXT})
        return xr.Dataset(
            arrays, {"sum": _SUMS, **dict.fromkeys(("month", "target_month") * int(labels.any()), labels)}
        )


def score_region(hindcast: xr.Dataset, name: str, region: RegionLike) -> tuple[list[xr.DataArray], xr.Dataset]:
    """The forecast, observed and start values of a field's mean over a region, and their `Skill.scores`."""
    needed = [name, f"{name}_observed", f"{name}_start", "start_month", "valid_month"]
    if lacking := [key for key in needed if key not in hindcast]:
        raise ValueError(
            f"To score a region, the hindcast needs its {lacking}. Pass a whole one, made by this release."
        )
    hindcast = hindcast[needed].expand_dims([dim for dim in ("init", "lead") if dim not in hindcast.dims])
    hindcast = hindcast.transpose("init", "lead", ...)
    series = dask.compute(*(region_mean(hindcast[key], region) for key in needed[:3]))
    if series[0].isnull().all():
        raise ValueError(f"{name!r} is all missing in {series[0].region}. Choose another region.")
    months = np.stack([hindcast[key].variable.set_dims(hindcast["valid_month"].sizes).values for key in needed[3:]])
    skill, is_ensemble = Skill(months, xr.DataArray(1.0)), hindcast.attrs["n_members"] and "member" in series[0].dims
    forecast, observed, start = series
    skill.add(np.arange(months.shape[1]), forecast, observed, start, bool(is_ensemble))
    return list(series), skill.scores(hindcast.attrs["confidence"])


def compare_hindcasts(first: xr.Dataset, second: xr.Dataset, *, confidence: float = 0.95) -> xr.Dataset:
    """How much the skill of one `hindcast` exceeds another's, on the variables, starts and leads that they share.

    Two hindcasts err on the same dates, so their difference is known far better than their own intervals suggest.

    Parameters
    ----------
    first, second : Dataset
        Hindcasts of the same observations.
    confidence : float
        The level of the intervals, from a jackknife over ten blocks of the starts.

    Returns
    -------
    Dataset
        The first less the second, on ``(variable, lead)``: ``correlation_difference``, ``rmse_difference``, and where
        both have members ``crps_difference``. Each also comes with ``_ci_lower`` and ``_ci_upper``.

    Examples
    --------
    >>> import xkausal
    >>> ds = xkausal.datasets.simulated_enso()
    >>> both = {"east": ds.sosstsst.kausal.index("nino3"), "west": ds.sossheig.kausal.index("nino4")}
    >>> whole, cut = (ds.kausal.hindcast(both, leads=6, decouple=link) for link in (None, ("west", "east")))
    >>> gain = xkausal.compare_hindcasts(whole, cut).sel(variable="east")
    >>> bool(gain.correlation_difference_ci_lower > 0)
    True
    """
    level, dims = confidence_level(confidence), ("variable", "init", "lead", "sum")
    if not all(isinstance(item, xr.Dataset) and "sums" in item for item in (first, second)):
        raise ValueError("compare_hindcasts takes two results of hindcast, each with its variable 'sums'.")
    given = (
        item["sums"].expand_dims([dim for dim in dims if dim not in item["sums"].dims]) for item in (first, second)
    )
    pair = [item.transpose(*dims) for item in xr.align(*given)]
    is_shared = (pair[0].values[..., :1] > 0) & (pair[1].values[..., :1] > 0)
    if not is_shared.any():
        raise ValueError("The hindcasts share no variable, start and lead. Give both the same names, dates and leads.")
    sums, names = np.stack([item.values * is_shared for item in pair], 1), pair[0]["variable"].values
    # Other blocks give other climatologies, and so slightly other anomalies.
    squares = sums[..., _SUMS.index("oo")]
    if (differ := np.ptp(squares, axis=1).sum((1, 2)) > 0.25 * squares.sum((1, 2, 3))).any():
        raise ValueError(
            f"The hindcasts verify {names[differ].tolist()} against different observations. Give both the same data, "
            "regions and preprocessing, or select the other variables."
        )

    arrays = {}
    for kind in list(_LONG_NAMES)[: 3 - np.isnan(sums).any()]:

        def difference(one: np.ndarray, other: np.ndarray, kind: str = kind) -> np.ndarray:
            return _pooled_scores(one)[kind] - _pooled_scores(other)[kind]

        values, margins = (
            difference(*sums.sum(2).swapaxes(0, 1)),
            np.array([_margin(difference, level, *x) for x in sums]),
        )
        for suffix, sign in (("", 0), ("_ci_lower", -1), ("_ci_upper", 1)):
            attrs = {"long_name": f"difference in {_LONG_NAMES[kind]}"}
            arrays[f"{kind}_difference{suffix}"] = (dims[::2], values + sign * margins if sign else values, attrs)
    coords = {dim: pair[0][dim].variable for dim in dims[::2]}
    about = {"analysis": "compare_hindcasts", "confidence": level, "xkausal_version": __version__}
    return portable(xr.Dataset(arrays, coords, about).copy(deep=True))
