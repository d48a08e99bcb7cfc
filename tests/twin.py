"""Steps 1 to 6 of docs/method.md in plain NumPy, for monthly (time, cell) arrays of equal areas and without gaps."""

from itertools import combinations_with_replacement
from math import ceil

import numpy as np


def ss(x, axis=None):
    return np.sum(x**2, axis=axis)


def b(x):
    return 3 * np.tanh(x / 3)


def lag(x, j):
    return np.vstack([np.zeros_like(x[:j]), x[: len(x) - j]])


def A(x, s):
    return sum(np.exp(-j / s) * lag(x, j) for j in range(len(x)))


def times(x, y):
    return (x[:, :, None] * y[:, None, :]).reshape(len(x), -1)


def monomials(x, degree):
    return np.column_stack([x[:, c].prod(1) for c in combinations_with_replacement(range(x.shape[1]), degree)])


def unit(x, axis=None):
    return x / np.sqrt(np.mean(x**2, axis=axis))


def reduce(raw):
    """Step 1: the state, the targets, and the part of the anomalies outside the EOFs."""
    N, cells = raw.shape
    fit = np.column_stack([np.eye(12)[np.arange(N) % 12], np.arange(N) / N])
    x = (raw - fit @ np.linalg.lstsq(fit, raw, rcond=None)[0]) / np.sqrt(cells)
    left, sigma, _ = np.linalg.svd(unit(x, 0) if cells <= 10 else x, full_matrices=False)
    pcs, variance = left * sigma, sigma**2
    if cells <= 10:
        return pcs / np.sqrt(ss(pcs) / N), x, pcs[:, :0]
    large = np.sum((variance >= 0.004 * variance.sum()) | (variance >= 0.1 * variance[0]))
    modes = min(max(10, large), 40, max(3, N // 12))
    y = pcs[:, :modes]
    return y / np.sqrt(ss(y) / N), y, pcs[:, modes:]


def drift_terms(N):
    """The straight line and then the cosines."""
    tau = (np.arange(N)[:, None] + 0.5) / N
    return [tau - 0.5] + [np.cos(np.pi * j * tau) for j in range(2, min(7, ceil(N / 20)) + 1)]


def cosine_ridge(a, factor):
    """(factor R/D)⁴, from a variable's a over the whole record."""
    drift = drift_terms(len(a))
    plain = np.hstack([np.ones((len(a), 1)), lag(a, 1), lag(a, 2), drift[0]])
    without, within = (
        ss(a[2:] - x[2:] @ np.linalg.lstsq(x[2:], a[2:], rcond=None)[0])
        for x in (plain, np.hstack([plain, *drift[1:]]))
    )
    D, R = (without - within) / len(drift[1:]), within / len(a[2:])
    return (factor * R / D) ** 4


def design(states, season, n):
    """Step 2: Z at every time of the record, and each term's ridge. The effect's state comes first."""
    N = len(season)
    every = [unit(state[:, :3]) for state in states]
    rounds = [every[:1], every[1:]]
    a = np.hstack(every)
    drift = drift_terms(N)
    blocks = [
        drift,
        [season, season[2 * np.arange(N) % 12]],
        [A(a, 2)],
        [A(a, 5)],
        [times(a, season)],
        [monomials(a, 2) for a in every],
        [a[:, :1] * every[0][:, :1] for a in every[1:]],
    ]
    s = 12.5
    while s <= N / 80:
        blocks.append([A(a, s)])
        s *= 2.5
    for part in filter(None, rounds):
        a, a1 = np.hstack(part), np.hstack([a[:, :1] for a in part])
        blocks += [[a1 * drift[0]], [times(A(a1, 5), season)], [lag(a, 1) ** 2], [A(a1**2, 5)]]
        blocks += [[lag(a1, j)] for j in range(2, min(24, ceil(N / 40)) + 1)]
    for part in rounds:
        for degree in (3, 4, 5, 6):
            block = [monomials(b(a), degree) for a in part]
            if 50 * sum(x.shape[1] for x in block) <= N:
                blocks.append(block)
    Z, budget = [np.ones((N, 1)), *states, *(lag(state, 1) for state in states)], ceil(N / 5)
    for block in blocks:
        size = sum(x.shape[1] for x in block)
        if size <= budget:
            Z, budget = Z + block, budget - size
    ridge = [1e-4 + (cosine_ridge(every[0], 1.25) if any(x is c for c in drift[1:]) else 0) for x in Z]
    return np.hstack(Z)[:, : n // 2], np.repeat(ridge, [x.shape[1] for x in Z])[: n // 2]


def whiten(X, gram, penalty):
    """X L⁻ᵀ, where L Lᵀ = gram + Λ."""
    return np.linalg.solve(np.linalg.cholesky(gram + np.diag(penalty)), X.T).T


def default_estimator(cause, effect, given, shift):
    """Δ, the marginal error, and the Δ of every roll that counts as chance."""
    # 1. Data
    N, h = len(effect), shift
    t = np.arange(1, N - h)
    n = len(t)
    u = (np.arange(n) + 0.5) / n
    w = np.sin(np.pi / 2 * np.minimum(1, 4 * np.minimum(u, 1 - u))) ** 2
    W, root = w.sum(), np.sqrt(w)[:, None]
    state, y, outside = reduce(effect)

    # 2. The design
    angle = 2 * np.pi * np.arange(N) / 12
    season = np.column_stack([np.cos(angle), np.sin(angle)])
    Z, ridge = design([state] + [reduce(x)[0] for x in given], season, n)
    Z = root * Z[t]

    # 3. The marginal model
    H = Z @ np.linalg.solve(Z.T @ Z + np.diag(ridge * ss(Z, 0)), Z.T)
    M, rho = np.eye(n) - H, 1 - np.diag(H)
    e0 = M @ (root * y[t + h])
    u = e0 / root
    e = e0 + sum(M @ (root * np.trace(H, -j) / n * lag(u, j)) for j in range(1, min(h, 24)))
    m = max(1, n // 20)
    rolls = range(m, n - m + 1)
    references = [m + (2 * i + 1) * (n - 2 * m) // 12 for i in range(6)]

    def roll(x, r):
        return root * np.roll(x, r, axis=0)

    def k(x):
        rolled = np.hstack([roll(x, r) for r in references])
        return np.sum(rolled * (M @ rolled)) / ss(rolled)

    E = ss(e0) / (W * k(e0))

    # 4. The cause
    cause_state = reduce(cause)[0]
    a, a1 = unit(cause_state[t, :3]), unit(state[t, :1])
    terms = [cause_state[t, :3], cause_state[t, 3:], a**2, np.tanh(2 * a), b(a) * np.tanh(a1), times(b(a), season[t])]
    group = np.repeat(np.arange(6), [x.shape[1] for x in terms])
    X = np.hstack(terms)
    X = root * (X - w @ X / W)
    C = np.hstack(drift_terms(N)[1:])[t]
    C = root * (C - w @ C / W)
    penalty = (1e-4 + cosine_ridge(unit(cause_state[:, :3]), 4)) * ss(C, 0)
    X = X - C @ np.linalg.solve(C.T @ M @ C + np.diag(penalty), C.T @ M @ X)  # take out the cause's slow swings
    ridge = np.where(group < 2, 1e-4, 0.02)
    whitened = whiten(X, X.T @ M @ X, ridge * ss(X, 0))
    U, S = M @ whitened, whitened.T @ e

    # 5. Chance
    for j in np.flatnonzero(group < 2):
        x = X[:, [j]]
        X[:, [j]] = x - max(0, 1 - ss(M @ x) / (ss(x) * k(x))) ** 2 * (H @ x)
    penalty = ridge * ss(X, 0)
    V = whiten(X, X.T @ X, penalty)
    rolled = [roll(X, r) for r in references]
    refitted = sum(ss(whiten(Xr, Xr.T @ M @ Xr, penalty).T @ e, 1) for Xr in rolled)
    plain = sum(ss(whiten(Xr, Xr.T @ Xr, penalty).T @ e, 1) for Xr in rolled)

    def share(T, mu, g, q, theta):
        z2 = (T / mu - 1) ** 2 * q * ss(e) ** 2 / (2 * ss(e.T @ e))
        return z2 / (z2 + theta * (1 + (g * mu / (0.15 * E)) ** 2))

    # Entry 0 of T and of the excess belongs to the cause as observed; the others belong to its rolls.
    parts, fitted = [], 0
    for index in np.unique(group):
        own, upto = group == index, group <= index
        q = own.sum()
        ell = ss(U[:, own], 1)
        v = ss(e - U[:, upto] @ S[upto], 1) / (1 - ss(U[:, upto], 1)) ** 2
        kappa = (ell @ (v / rho) / (ell @ w)) / (v.sum() / (rho @ w**2))
        G = ss(S[own])
        T, apart = [G / kappa], []
        f = n / W * refitted[own].sum() / plain[own].sum()
        ell = ss(V[:, own], 1)
        for r in rolls:
            Vr = roll(V[:, own], r)
            kappa_r = n * np.roll(ell, r) @ (w * ss(e, 1)) / (ell.sum() * ss(e))
            T.append(f * ss(Vr.T @ e) / kappa_r)
            apart.append(f * (ss(Vr[:r].T @ e[:r]) + ss(Vr[r:].T @ e[r:])) / kappa_r)
        T, mu = np.array(T), np.mean(apart)

        # 6. Δ
        g = kappa / (W * max(k(V[:, own]), k(U[:, group == 0]) ** 2))
        K = max(0, W**2 * ss(ell) / (ss(w) * ell.sum() ** 2) - 1)
        T[1:] *= 1 + K * np.maximum(0, T[1:] - 4 * mu) / ss(e)  # only the rolls have T̃ in place of T
        theta = min(3 * (q - 1), 18) if index < 2 else 18 * min(q, 3)
        parts.append((T, mu, g, q, theta))
        fitted += share(T[0], mu, g, q, theta) * U[:, own] @ S[own]
    joint, excess = e - fitted, 0
    for T, mu, g, q, theta in parts:
        T[1:] /= 1 - np.sum(joint * (H @ joint)) / ss(e)
        excess += share(T, mu, g, q, theta) * g * (T - mu)
    F = min(1, E / (excess[0] + E * ss(joint) / ss(e)))  # the rolls share the observed F
    return float(F * excess[0]), float(E + ss(outside[t + h]) / n), F * excess[1:]
