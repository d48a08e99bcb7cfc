"""Which products of two variables to offer to an effect's regression. There are too many to offer them all."""

from collections.abc import Sequence

import numpy as np
from scipy.special import chdtri

from xkausal.discovery.pool import Kind
from xkausal.discovery.stepwise import Stepwise

# A cause is tested with its products, and would pass with one that chance had picked. So this level holds over all
# products of all effects.
_LEVEL = 0.01
_SHORTLIST = 12
# One factor is a term of the regression, or among about this many of the most recent.
_RECENT_FACTORS = 64
_TINY = 1e-300


def likely_products(regression: Stepwise, terms: Sequence[int], offered: np.ndarray) -> list[tuple[int, int]]:
    """The pairs of `offered` first EOFs whose products clearly go with the errors that `terms` leave."""
    pool, basis = regression.pool, regression.basis(terms)

    def residuals(series: np.ndarray) -> np.ndarray:
        centred = (series - series @ pool.is_used[:, None] / pool.is_used.sum()) * pool.is_used
        return centred - centred @ basis.T @ basis

    errors = residuals(pool.values(regression.targets))
    factors = np.flatnonzero(offered & (pool.kinds == Kind.FIRST))
    lags, values = pool.lags[factors, 0], pool.terms[factors]
    is_first = np.isin(factors, terms) | (lags <= np.sort(lags)[:_RECENT_FACTORS][-1])
    # Each pair once, and no square: those are among the curves.
    is_pair = ~is_first | (factors > factors[is_first, None])
    scores = np.square(values[is_first] * errors[:, None] @ values.T).sum(0)
    variances = np.square(values[is_first]) * np.square(errors).sum(0) @ np.square(values).T
    ranked = np.argsort(-(scores / variances.clip(_TINY))[is_pair])[:_SHORTLIST]
    first, second = np.argwhere(is_pair)[ranked].T
    pairs = np.column_stack([factors[is_first][first], factors[second]])

    # Products have heavy tails, so their t² allows for changing variance, as in HC3.
    beyond = residuals(pool.terms[pairs].prod(1))
    directions = beyond / np.linalg.norm(beyond, axis=1, keepdims=True).clip(_TINY)
    loadings = errors @ directions.T
    left_out = (errors[:, None] - loadings[..., None] * directions) / (1 - directions**2).clip(1e-6)
    squares = (loadings**2 / np.square(directions * left_out).sum(-1).clip(_TINY)).sum(0)
    n_tried = is_pair.sum() * (pool.variables.max() + 1)
    is_clear = squares * pool.n_samples / pool.is_used.sum() > chdtri(len(errors), _LEVEL / n_tried)
    return [(min(pair), max(pair)) for pair in pairs[is_clear].tolist()]
