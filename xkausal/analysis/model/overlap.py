"""Whether a model has learned from a record. Dates could not tell, since simulations carry the observed ones."""

import numpy as np
from scipy import fft

from xkausal.analysis.model.fitted import Fitted, harmonics
from xkausal.koopman.operator import Record

#: Two records are one where their innovations have at least this correlation,
_SAME = 0.5
#: at this many standard errors,
_SURE = 7.0
#: over more than this many steps.
_FEWEST_STEPS = 20
#: The memory that smoothing leaves in the innovations is counted up to this lag.
_MOST_LAGS = 60


def _innovations(record: Record, column: int) -> np.ndarray:
    """(member, step): what the season and the last two values miss, bounded so that no one event decides."""
    series = record.states[..., column].cpu().numpy()
    times = np.flatnonzero(record.later(-2) >= 0)
    lags = np.stack([series[times - lag] for lag in range(3)], -1)
    # A short record would lose too much to the harmonics.
    waves = harmonics(record.phases[times]) * (len(times) > 3 * _FEWEST_STEPS)
    calendar = np.column_stack([np.ones(len(times)), waves])
    lags -= np.tensordot(calendar, np.tensordot(np.linalg.pinv(calendar, 1e-6), lags, 1), 1)
    flat = lags.reshape(-1, 3)
    errors = lags[..., 0] - lags[..., 1:] @ np.linalg.lstsq(flat[:, 1:], flat[:, 0], rcond=None)[0]
    places = np.append(0, np.cumsum(np.diff(record.steps).clip(max=len(series))))
    regular = np.zeros((series.shape[1], places[-1] + 1))
    if len(times):
        regular[:, places[times]] = np.tanh(errors / errors.std(0).clip(1e-300)).T
    return regular


def _autocorrelation(series: np.ndarray) -> np.ndarray:
    sums = fft.irfft(np.square(np.abs(fft.rfft(series, 2 * series.shape[1] + _MOST_LAGS))).sum(0))[:_MOST_LAGS]
    return sums / max(sums[0], 1e-300)


def _any_match(first: np.ndarray, second: np.ndarray) -> bool:
    """Between any two members, at any offset."""
    # Bartlett's factor on the variance of a correlation.
    inflation = max(1.0, 2 * _autocorrelation(first) @ _autocorrelation(second) - 1)
    length = fft.next_fast_len(first.shape[1] + second.shape[1], real=True)
    own, others = (fft.rfft(np.stack([x, x**2, x != 0]), length) for x in (first, second))
    for member in others.conj().swapaxes(0, 1):
        products, *squares, count = (fft.irfft(own[i] * member[j], length) for i, j in ((0, 0), (1, 2), (2, 1), (2, 2)))
        correlations = np.abs(products) / np.sqrt((squares[0] * squares[1]).clip(1e-6))
        least = np.tanh(_SURE / np.sqrt((count / inflation - 3).clip(1))).clip(_SAME)
        if ((correlations > least) & (count > _FEWEST_STEPS)).any():
            return True
    return False


def has_seen(fitted: Fitted, index: int, record: Record) -> bool:
    """Judged by the leading series of the variable at `index`. Short members show only when laid end to end."""
    assert fitted.training is not None
    column = fitted.columns[index].start
    new, olds = _innovations(record, column), (fitted.record, *fitted.training.records)
    return any(
        _any_match(old, new) or (min(len(old), len(new)) > 1 and _any_match(old.reshape(1, -1), new.reshape(1, -1)))
        for old in (_innovations(item, column) for item in olds)
    )


def require_unseen(fitted: Fitted, index: int, record: Record) -> None:
    if has_seen(fitted, index, record):
        raise ValueError(
            f"The model learned its features on this record of {fitted.names[index]!r}, or on a close copy of part of "
            "it, so any gain or skill would be overstated. Fit the model to other data, or leave out the times that it "
            "saw. Or pass observable='mlp' or 'cnn', which hold dates out."
        )
