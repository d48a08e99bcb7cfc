"""How far a fitted mean and trend may be off, which a forecast's members must show.

Errors are variances, as shares of a variable's long-run variance: n times that of a mean over n steps.
"""

import numpy as np
import torch
from scipy.special import expit
from torch import Tensor

from xkausal.model.fitted import Fitted

#: A trend of this many standard errors is as likely to be real as not.
_DOUBTFUL = 2.2


def offset_matrix(fitted: Fitted) -> Tensor:
    """From an innovation that comes at every step to the offset that it makes, (innovation, series)."""
    operator, measurement = fitted.operator, fitted.operator.measurement
    linear = operator.coefficients[1 : 1 + operator.n_series, : operator.n_series]
    one = torch.eye(len(linear)).to(linear)
    passed = one if measurement is None else one + measurement.carry - measurement.noise @ linear
    # A mode that outlasts the record counts as decaying within it.
    return passed @ torch.linalg.inv((1 + operator.shift / len(fitted.record.steps)) * one - linear)


def trend_errors(fitted: Fitted) -> list[float]:
    """The mean square error of each variable's slope beyond the record, over the variance of its fitted slope."""
    long_run, found = (fitted.residuals @ offset_matrix(fitted)).square().mean((0, 1)).cpu().numpy(), []
    for variable, columns in zip(fitted.variables, fitted.columns, strict=True):
        (first, _, last), area = variable.about.span, variable.grid.values
        if first == last:
            found.append(0.0)
            continue
        variance = variable.eof_sizes**2 @ long_run[columns]
        if (remainder := variable.remainder) is not None:
            variance += np.sum(area * variable.left_out**2 * (1 + remainder.persistence) / (1 - remainder.persistence))
        # A slope has the variance 12 / (n length²), and `level_error` is 4 / n.
        variance *= 3 * fitted.reading["level_error"] * fitted.operator.shift / (last - first) ** 2
        _, slope, later = variable.baseline
        whole, kept, dropped = (
            np.nansum(area * np.square(part, dtype=float).mean(0)) / max(variance, 1e-300)
            for part in (slope, later, slope - later)
        )
        # A real trend is missed by what was dropped and by its standard error, and one of chance by what was kept.
        is_real = expit((whole - _DOUBTFUL**2) / 2)
        found.append(float(is_real * (dropped + 1) + (1 - is_real) * kept))
    return found


def level_errors(fitted: Fitted, positions: np.ndarray, leads: np.ndarray) -> np.ndarray:
    """Of the baseline at the end of each forecast, (start, lead, variable)."""
    errors = np.full((len(positions), len(leads), len(fitted.variables)), fitted.reading["level_error"])
    # Files of formats 1 and 2 have none.
    for index, error in enumerate(fitted.reading.get("trend_errors", ())):
        if error:
            first, _, last = fitted.variables[index].about.span
            times = positions[:, None] + leads * (last - first) / np.ptp(fitted.record.steps)
            # A line errs by (1 + 3 (1 + d)²) / n at d half-records beyond its end.
            beyond = 2 * np.abs(times - times.clip(first, last)) / (last - first)
            errors[..., index] *= 1 + 0.75 * (2 * min(error, 1) * beyond + error * beyond**2)
    return errors
