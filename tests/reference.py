"""Slow, plain NumPy versions of the estimators. Arrays are (sample, feature)."""

import itertools

import numpy as np


def monomials(x, degree):
    terms = (t for d in range(1, degree + 1) for t in itertools.combinations_with_replacement(range(x.shape[1]), d))
    return np.column_stack([x[:, list(term)].prod(1) for term in terms])


def paper_measure(effect, cause, lift, shift, starts=None, joint_lift=None):
    starts = np.arange(len(effect) - shift) if starts is None else starts
    errors = []
    for features in (lift(effect), (joint_lift or lift)(np.hstack([effect, cause]))):
        design, targets = np.hstack([effect, features])[starts], effect[starts + shift]
        errors.append(np.mean((targets - design @ np.linalg.lstsq(design, targets, rcond=None)[0]) ** 2))
    return errors[0] - errors[1]


def splits(n, reach):
    for start, stop in itertools.pairwise(np.linspace(0, n, 6).round().astype(int)):
        yield np.r_[: max(start - reach, 0), stop + reach : n], np.arange(start, stop)


def ridge(x, y, penalty):
    return np.linalg.lstsq(
        np.vstack([x, np.diag(np.sqrt(penalty * np.ones(x.shape[1])))]),
        np.vstack([y, np.zeros((x.shape[1], y.shape[1]))]),
        rcond=None,
    )[0]


def predict(x, y, penalty, train, test):
    x_mean, y_mean = x[train].mean(0), y[train].mean(0)
    return y_mean + (x[test] - x_mean) @ ridge(x[train] - x_mean, y[train] - y_mean, penalty)


def ridge_forecast(linear, blocks, targets, n, reach):
    """The targets after the first n, from the design and penalty with the least held-out error on those n."""

    def error(fit):
        x, penalty = fit
        return sum(np.sum((targets[b] - predict(x, targets, n * penalty, a, b)) ** 2) for a, b in splits(n, reach))

    with_constant = np.column_stack([np.ones(len(linear)), linear])
    blocks = [block - with_constant @ ridge(with_constant[:n], block[:n], 0) for block in blocks]
    blocks = [block / np.sqrt((block[:n] ** 2).mean(0).sum()) for block in blocks]
    fits = [min(((linear, a) for a in (1e-8, 1e-2, 0.1, 1, 10, 100)), key=error)]
    for count, a in itertools.product(range(1, len(blocks) + 1), (1e-8, 1e-6, 1e-4, 1e-2, 0.1, 1, 10, 100)):
        design = np.hstack([linear, *blocks[:count]])
        fits.append((design, np.where(np.arange(design.shape[1]) < linear.shape[1], min(a, fits[0][1]), a)))
    design, penalty = min(fits, key=error)
    return predict(design, targets, n * penalty, slice(n), slice(n, None))
