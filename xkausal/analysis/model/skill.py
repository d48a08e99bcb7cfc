"""Correlation and error of forecasts, by lead and by the month of the start."""

from collections.abc import Hashable

import numpy as np
import xarray as xr

from xkausal.analysis.model.fitted import RESERVED, Fitted

_LONG_NAMES = {"correlation": "anomaly correlation", "rmse": "root-mean-square error, in each variable's units"}


def _sums(predicted: xr.DataArray, observed: xr.DataArray, months: xr.DataArray) -> xr.Dataset:
    """For each month of the start, lead, member and cell."""
    is_scored = predicted.notnull() & observed.notnull()
    f, o = (values.astype(float).where(is_scored, 0) for values in (predicted, observed))
    one = 1.0 * is_scored
    products = {"n": (one, one), "f": (f, one), "o": (o, one), "ff": (f, f), "oo": (o, o), "fo": (f, o)}
    return xr.Dataset({name: xr.dot(a * b, months, dim="init", optimize=True) for name, (a, b) in products.items()})


def _scores(sums: xr.Dataset, weights: xr.DataArray) -> dict[str, xr.DataArray]:
    def pooled(values: xr.DataArray) -> xr.DataArray:
        return (values * weights).sum(set(values.dims) - {"month", "lead"}).reset_coords(drop=True)

    def covariance(first: str, second: str) -> xr.DataArray:
        return pooled(sums[first + second] - sums[first] * sums[second] / sums["n"].clip(min=1))

    variances, count = covariance("f", "f") * covariance("o", "o"), pooled(sums["n"])
    squares = pooled(sums["ff"] - 2 * sums["fo"] + sums["oo"]).clip(min=0)
    return {
        "correlation": covariance("f", "o") / variances.where((variances > 0) & (count > 2)) ** 0.5,
        "rmse": (squares / count.where(count > 0)) ** 0.5,
    }


def score(
    fitted: Fitted,
    predicted: xr.Dataset,
    observed: xr.Dataset,
    persisted: xr.Dataset,
    months: np.ndarray | None,
    member_dim: Hashable | None,
) -> dict[str, xr.DataArray]:
    """Each member's cell loses its own mean, and they are then pooled by area."""
    each = np.zeros(predicted.sizes["init"], dtype=int) if months is None else months
    in_month = xr.DataArray(1.0 * (each[:, None] == np.unique(each)), {"month": np.unique(each)}, ("init", "month"))
    found: dict[str, list[xr.DataArray]] = {}
    taken = dict.fromkeys([*RESERVED, member_dim])
    for variable, name in zip(fitted.variables, fitted.names, strict=True):
        weights = variable.labelled(variable.grid.values, [], taken)
        # Both are scored on the starts that the model could forecast from.
        truth = observed[name].where(predicted[name].notnull())
        for prefix, forecast in (("", predicted), ("persistence_", persisted)):
            sums = _sums(forecast[name], truth, in_month)
            for suffix, part in (("", sums.sum("month")), *([] if months is None else [("_by_month", sums)])):
                for kind, values in _scores(part, weights).items():
                    values.attrs = {"long_name": _LONG_NAMES[kind] + " of persistence" * bool(prefix)}
                    found.setdefault(prefix + kind + suffix, []).append(values.transpose(..., "lead"))
    return {name: xr.concat(parts, "variable").assign_coords(variable=fitted.names) for name, parts in found.items()}
