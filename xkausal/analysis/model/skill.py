"""A hindcast's scores, summed over a few starts at a time."""

import math
from collections.abc import Iterator

import numpy as np
import xarray as xr

from xkausal.analysis.model.fitted import Fitted

_LONG_NAMES = {"correlation": "anomaly correlation", "rmse": "root-mean-square error, in each variable's units"}
#: The values of the data that are read at once, and of a forecast.
_READ, _SCORED = 2**23, 2**21


class _Sums:
    """Of one variable's forecasts f and observations o, for each month of the start and each lead."""

    def __init__(self, n_months: int, n_leads: int, weights: np.ndarray) -> None:
        self.weights = weights
        #: 1, f and o in each member's cell, which loses its own mean. ff, oo and fo are pooled at once.
        self.first, self.second = np.zeros((3, n_months, n_leads, len(weights))), np.zeros((3, n_months, n_leads))

    def add(self, months: np.ndarray, predicted: np.ndarray, observed: np.ndarray) -> None:
        """(start, lead, cell), with NaN in `observed` wherever it is not to be scored."""
        is_scored = ~(np.isnan(predicted) | np.isnan(observed))
        f, o = (np.where(is_scored, values, np.zeros(1)) for values in (predicted, observed))
        for month in np.unique(months):
            for total, values in zip(self.first[:, month], (is_scored, f, o), strict=True):
                total += values[months == month].sum(0)
        for total, (a, b) in zip(self.second, ((f, f), (o, o), (f, o)), strict=True):
            np.add.at(total, months, a * b @ self.weights)

    def scores(self, by_month: bool) -> dict[str, np.ndarray]:
        (n, f, o), (ff, oo, fo) = (sums if by_month else sums.sum(1) for sums in (self.first, self.second))
        count, means = n @ self.weights, [a * b / n.clip(1) @ self.weights for a, b in ((f, f), (o, o), (f, o))]
        variances = (ff - means[0]) * (oo - means[1])
        return {
            "correlation": (fo - means[2]) / np.where((variances > 0) & (count > 2), variances, np.nan) ** 0.5,
            "rmse": ((ff - 2 * fo + oo).clip(0) / np.where(count > 0, count, np.nan)) ** 0.5,
        }


def _batches(rows: np.ndarray, size: int) -> Iterator[np.ndarray]:
    return (rows[start : start + max(1, size)] for start in range(0, len(rows), max(1, size)))


class Skill:
    """Of a model and of persistence, both on the starts that the model could forecast from."""

    def __init__(self, fitted: Fitted, leads: xr.Variable, months: np.ndarray | None) -> None:
        """`months` are those of the whole record's times."""
        self.fitted, self.leads, self.months = fitted, leads, months
        self.labels = np.unique([0] if months is None else months)
        self.sums: dict[str, list[_Sums]] = {}

    def add(
        self, means: xr.Dataset, anomalies: xr.Dataset, times: np.ndarray, starts: np.ndarray, places: np.ndarray
    ) -> None:
        """Forecasts from `times` of the record. `anomalies` hold their `starts`, and their ends at `places` or −1."""
        months = np.searchsorted(self.labels, 0 * times if self.months is None else self.months[times])
        for name, variable in zip(self.fitted.names, self.fitted.variables, strict=True):
            forecast, known, n_cells = means[name].variable, anomalies[name].variable, variable.grid.size
            size, n_leads = math.prod(forecast.shape[2:]), len(self.leads)
            if name not in self.sums:
                weights = np.tile(variable.grid.values.ravel(), size // n_cells)
                self.sums[name] = [_Sums(len(self.labels), n_leads, weights) for _ in range(2)]
            for window in _batches(np.arange(len(starts)), _READ // size):
                needed = np.union1d(starts[window], places[window].clip(0))
                maps = known[needed].values.reshape(len(needed), -1, n_cells)
                # A variable without members serves them all.
                values = np.broadcast_to(maps, (len(needed), size // n_cells, n_cells)).reshape(len(needed), -1)
                for rows in _batches(window, _SCORED // (size * n_leads)):
                    predicted = forecast[rows[0] : rows[-1] + 1].values.reshape(len(rows), n_leads, -1)
                    observed = values[np.searchsorted(needed, places[rows])]
                    observed[np.isnan(predicted) | (places[rows, :, None] < 0)] = np.nan
                    persisted = values[np.searchsorted(needed, starts[rows]), None]
                    for sums, guess in zip(self.sums[name], (predicted, persisted), strict=True):
                        sums.add(months[rows], guess, observed)

    def scores(self) -> dict[str, xr.DataArray]:
        found = {}
        for index, prefix in enumerate(("", "persistence_")):
            for by_month in (False,) if self.months is None else (False, True):
                months = {"month": self.labels} if by_month else {}
                coords = {"variable": self.fitted.names, **months, "lead": self.leads}
                each = [sums[index].scores(by_month) for sums in self.sums.values()]
                for kind, text in _LONG_NAMES.items():
                    values, attrs = (
                        np.stack([own[kind] for own in each]),
                        {"long_name": text + " of persistence" * index},
                    )
                    found[prefix + kind + "_by_month" * by_month] = xr.DataArray(
                        values, coords, list(coords), attrs=attrs
                    )
        return found
