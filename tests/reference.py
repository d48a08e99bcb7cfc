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


def held_out_errors(x, y, penalty, reach, intercept):
    errors = np.empty_like(y)
    for train, test in splits(len(y), reach):
        x_mean, y_mean = (x[train].mean(0), y[train].mean(0)) if intercept else (0, 0)
        errors[test] = (
            y[test] - y_mean - (x[test] - x_mean) @ ridge(x[train] - x_mean, y[train] - y_mean, penalty * len(y))
        )
    return errors


def left_by(x, design, penalty=0.0):
    return x - design @ ridge(design, x, penalty * len(x))


def unit(x):
    return x / np.sqrt((x**2).mean(0).sum())


def heldout_measure(history, blocks, cause, cause_block, targets, reach):
    """Δ, and the marginal model's held-out errors."""
    with_constant = np.column_stack([np.ones(len(history)), history])
    blocks = [unit(left_by(block, with_constant)) for block in blocks]
    fits = [(held_out_errors(history, targets, a, reach, True), a, 0) for a in (1e-8, 1e-2, 0.1, 1, 10, 100)]
    linear_penalty = min(fits, key=lambda fit: np.sum(fit[0] ** 2))[1]
    for count, a in itertools.product(range(1, len(blocks) + 1), (1e-8, 1e-6, 1e-4, 1e-2, 0.1, 1, 10, 100)):
        design = np.hstack([history, *blocks[:count]])
        penalty = np.where(np.arange(design.shape[1]) < history.shape[1], min(a, linear_penalty), a)
        fits.append((held_out_errors(design, targets, penalty, reach, True), a, count))
    errors, penalty, count = min(fits, key=lambda fit: np.sum(fit[0] ** 2))

    def novel(x):
        x = left_by(x, with_constant)
        return left_by(x, np.hstack(blocks[: count or 1]), min(penalty, 10) if count else 10) if blocks else x

    straight = unit(novel(cause))
    candidates = [(straight, a) for a in (1e-3, 0.05, 0.5, 5, 50, 500)]
    if cause_block is not None:
        both = np.hstack([straight, unit(left_by(novel(cause_block), straight))])
        candidates += [(both, a) for a in (0.01, 0.1, 3, 15, 75)]
    best = min(np.sum(held_out_errors(x, errors, a, reach, False) ** 2) for x, a in candidates)
    return (np.sum(errors**2) - best) / len(errors), errors
