"""The default estimator in plain NumPy, from the steps of docs/method.md. It shares nothing with the package.

It takes raw monthly (time, cell) arrays of equal areas, with no gaps and one member. Matrices are (sample, column).
"""

import itertools
import math

import numpy as np


def reduce(raw):
    """Step 1: the state, the targets, and each time's square outside them."""
    n_times, n_cells = raw.shape
    calendar = np.column_stack([np.eye(12)[np.arange(n_times) % 12], np.arange(n_times)])
    field = (raw - calendar @ np.linalg.lstsq(calendar, raw, rcond=None)[0]) / np.sqrt(n_cells)
    left, values, _ = np.linalg.svd(field / field.std(0) if n_cells <= 10 else field, full_matrices=False)
    state, targets = left * values, field
    if n_cells > 10:
        large = (values**2 > 0.004 * np.sum(values**2)) | (values**2 > 0.1 * values[0] ** 2)
        state = targets = state[:, : min(max(10, large.sum()), 40, max(3, n_times // 12))]
    return state / np.sqrt(state.var(0).sum()), targets, np.sum(field**2, 1) - np.sum(targets**2, 1)


def scaled(series):
    return series[:, :3] / np.sqrt(np.mean(series[:, :3] ** 2))


def bounded(x):
    return 3 * np.tanh(x / 3)


def lagged(x, steps):
    return np.vstack([np.zeros((steps, x.shape[1])), x[: len(x) - steps]])


def average(x, span):
    ago = np.subtract.outer(np.arange(len(x)), np.arange(len(x)))
    return np.tril(np.exp(-np.abs(ago) / span)) @ x


def times(x, y):
    return np.column_stack([a * b for a in x.T for b in y.T])


def monomials(x, degree):
    return np.column_stack([np.prod(t, 0) for t in itertools.combinations_with_replacement(x.T, degree)])


def harmonic(n_times, order):
    angle = order * 2 * np.pi * np.arange(n_times) / 12
    return np.column_stack([np.cos(angle), np.sin(angle)])


def design(states):
    """Step 2, at every time. The effect comes first."""
    n_times, few = len(states[0]), list(map(scaled, states))
    tau, season = (np.arange(n_times)[:, None] + 0.5) / n_times, harmonic(n_times, 1)

    def block(variables, term):
        return np.hstack([np.empty((n_times, 0)), *map(term, variables)])

    cosines = np.cos(np.pi * tau * np.arange(2, 1 + min(7, math.ceil(n_times / 20))))
    blocks = [np.hstack([tau - 0.5, cosines]), np.hstack([season, harmonic(n_times, 2)])]
    blocks += [np.hstack([average(a, span) for a in few]) for span in (2, 5)]
    blocks += [block(few, lambda a: times(a, season)), block(few, lambda a: monomials(a, 2))]
    blocks.append(block(few[1:], lambda a: a[:, :1] * few[0][:, :1]))
    blocks += [np.hstack([average(a, span) for a in few]) for span in (12.5, 31.25) if span <= n_times / 80]
    for part in (few[:1], few[1:]):
        blocks.append(block(part, lambda a: a[:, :1] * (tau - 0.5)))
        blocks.append(block(part, lambda a: average(a[:, :1], 5) * season))
        blocks += [block(part, lambda a: lagged(a, 1) ** 2), block(part, lambda a: average(a[:, :1] ** 2, 5))]
        for lag in range(2, 1 + min(24, math.ceil(n_times / 40))):
            blocks.append(lagged(block(part, lambda a: a[:, :1]), lag))
    for part, degree in itertools.product((few[:1], few[1:]), (3, 4, 5)):
        powers = block(part, lambda a, degree=degree: monomials(bounded(a), degree))
        blocks += [powers] if 50 * powers.shape[1] <= n_times else []
    columns, budget = [np.ones((n_times, 1)), *states, *(lagged(x, 1) for x in states)], math.ceil(n_times / 5)
    for candidate in blocks:
        if candidate.shape[1] <= budget:
            columns.append(candidate)
            budget -= candidate.shape[1]
    return np.hstack(columns)


def whitened(columns, gram, penalties):
    return np.linalg.solve(np.linalg.cholesky(gram + np.diag(penalties)), columns.T).T


def default_estimator(cause, effect, given, shift):
    """Δ, the marginal error, and the Δ of every roll that counts as chance."""
    (cause, _, _), (effect, targets, outside) = reduce(cause), reduce(effect)
    starts = np.arange(1, len(effect) - shift)
    n = len(starts)
    u = (np.arange(n) + 0.5) / n
    w = np.sin(np.pi / 2 * np.minimum(1, 5 * np.minimum(u, 1 - u))) ** 2
    root = np.sqrt(w)[:, None]

    # Step 3
    Z = root * design([effect, *(reduce(x)[0] for x in given)])[starts, : n // 2]
    H = Z @ np.linalg.solve(Z.T @ Z + 1e-4 * np.diag(np.sum(Z**2, 0)), Z.T)
    M = np.eye(n) - H
    e0 = M @ (root * targets[starts + shift])
    overlap = sum(np.trace(H, j) / n * lagged(e0 / root, j) for j in range(1, min(shift, 24)))
    e = M @ (e0 + root * overlap)
    margin = max(1, n // 20)
    rolls, references = range(margin, n - margin + 1), [margin + (2 * i + 1) * (n - 2 * margin) // 12 for i in range(6)]

    def rolled(x, r):
        return root * np.roll(x, r, axis=0)

    def kept(x, axis=0):
        copies = [rolled(x, r) for r in references]
        return sum(np.sum(c * (M @ c), axis) for c in copies) / sum(np.sum(c**2, axis) for c in copies)

    error = np.sum(e0**2) / (w.sum() * kept(e0, None))

    # Step 4
    linear, a, season = cause[starts], scaled(cause[starts]), harmonic(len(effect), 1)[starts]
    context = np.tanh(scaled(effect[starts, :1]))
    X = np.hstack([linear, a**2, np.tanh(2 * a), bounded(a) * context, times(bounded(a), season)])
    X = root * (X - np.average(X, 0, w))
    is_linear = np.arange(X.shape[1]) < linear.shape[1]
    shares = np.where(is_linear, 1e-4, 1e-2)
    edges = sorted({0, a.shape[1], *(linear.shape[1] + a.shape[1] * np.arange(4)), X.shape[1]})
    groups = [slice(*ends) for ends in itertools.pairwise(edges)]
    U, S = (whitened(x, X.T @ M @ M @ X, shares * np.sum(X**2, 0)) for x in (M @ X, e.T @ X))
    G, kappa = np.array([np.sum(S[:, g] ** 2) for g in groups]), []
    for g in groups:
        leverage, so_far = np.sum(U[:, g] ** 2, 1), U[:, : g.stop]
        v = np.sum((e - so_far @ S[:, : g.stop].T) ** 2, 1) / (1 - np.sum(so_far**2, 1)) ** 2
        kappa.append((w @ w) * (leverage @ v) / ((leverage @ w) * v.sum()))

    # Step 5
    d = np.maximum(0, 1 - np.sum((M @ X) ** 2, 0) / np.sum(X**2, 0) / kept(X))
    X = X - is_linear * d**2 * (H @ X)
    penalties = shares * np.sum(X**2, 0)
    V = whitened(X, X.T @ X, penalties)
    k = np.array([kept(V[:, g], None) for g in groups])
    copies = [rolled(X, r) for r in references]
    alone, refitted = (np.vstack([whitened(e.T @ x, x.T @ m @ x, penalties) for x in copies]) for m in (np.eye(n), M))
    chance, apart = np.empty((2, len(rolls), len(groups)))
    for column, g in enumerate(groups):
        factor = n / w.sum() * np.sum(refitted[:, g] ** 2) / np.sum(alone[:, g] ** 2)
        leverage = np.sum(V[:, g] ** 2, 1)
        for row, r in enumerate(rolls):
            inflation = n * (np.roll(leverage, r) * w) @ np.sum(e**2, 1) / (leverage.sum() * np.sum(e**2))
            x = rolled(V[:, g], r)
            wrapped, rest = e[:r].T @ x[:r], e[r:].T @ x[r:]
            chance[row, column] = factor * np.sum((wrapped + rest) ** 2) / inflation
            apart[row, column] = factor * np.sum(wrapped**2 + rest**2) / inflation
    mu = apart.mean(0)

    # Step 6
    g = kappa / (k * w.sum())

    def share(T):
        q = np.diff(edges)
        z2 = (T / mu - 1) ** 2 * q * np.sum(e**2) ** 2 / (2 * np.sum((e.T @ e) ** 2))
        threshold = np.where(is_linear[edges[:-1]], np.minimum(3 * (q - 1), 15), 15 * np.minimum(q, 3))
        return z2 / (z2 + threshold * (1 + (g * mu / 0.15 / error) ** 2))

    def unlimited(T):
        return np.sum(share(T) * g * (T - mu), axis=-1)

    T = G / kappa
    F = min(1, error / (unlimited(T) + error * (1 - share(T) @ G / np.sum(e**2))))
    return F * unlimited(T), error + outside[starts + shift].mean(), F * unlimited(chance)
