"""The default estimator in plain NumPy, written from method.md and design.md alone."""

from itertools import combinations_with_replacement, pairwise
from math import ceil
from types import SimpleNamespace

import numpy as np
from numpy.linalg import cholesky, inv, matrix_power, solve


def ss(x, axis=None):
    return np.sum(x**2, axis=axis)


def fit(X, y):
    return X @ np.linalg.lstsq(X, y, rcond=None)[0]


def lag(x, j):
    return np.vstack([np.zeros((j, x.shape[1])), x])[: len(x)]


def A(x, span):
    j = np.subtract.outer(np.arange(len(x)), np.arange(len(x)))
    return np.tril(np.exp(-np.abs(j) / span)) @ x


def b(x):
    return 3 * np.tanh(x / 3)


def first_three(x):
    return x[:, :3] / np.sqrt(np.mean(x[:, :3] ** 2))


def times(x, y):
    return np.hstack([x * y[:, [j]] for j in range(y.shape[1])])


def monomials(x, degree):
    return np.column_stack([x[:, c].prod(1) for c in combinations_with_replacement(range(x.shape[1]), degree)])


def season(N, harmonic=1):
    angle = 2 * np.pi * harmonic * np.arange(N) / 12
    return np.column_stack([np.cos(angle), np.sin(angle)])


def drift(N, J=None):
    """The line, then the cosines j = 2, ..., J."""
    tau = (np.arange(N) + 0.5) / N
    return np.column_stack([tau - 0.5] + [np.cos(np.pi * j * tau) for j in range(2, (J or min(7, ceil(N / 20))) + 1)])


# 1. Principal components


def principal_components(x):
    """The state, the targets, and the sum of squares outside the EOFs at each time."""
    N = len(x)
    x = np.asarray(x, float).reshape(N, -1)
    x = (x - fit(np.column_stack([np.eye(12)[np.arange(N) % 12], np.arange(N)]), x)) / np.sqrt(x.shape[1])
    whole = x.shape[1] <= 10
    u, s, _ = np.linalg.svd(x / x.std(0) if whole else x, full_matrices=False)
    count = max(10, np.sum((s**2 >= 0.004 * ss(s)) | (s**2 >= 0.1 * s[0] ** 2)))
    pcs = u * s if whole else (u * s)[:, : min(count, 40, max(3, N // 12))]
    y = x if whole else pcs
    return pcs / np.sqrt(pcs.var(0).sum()), y, ss(x, 1) - ss(y, 1)


# 2. Local projection


def f_ratio(a):
    N = len(a)
    X = np.hstack([np.ones((N, 1)), lag(a, 1), lag(a, 2), drift(N)])[2:]
    cosines = drift(N).shape[1] - 1
    without, residual = (ss(a[2:] - fit(Z, a[2:])) for Z in (X[:, :-cosines], X))
    return (without - residual) / cosines / (residual / (N - 2))


def blocks(effect, given):
    """The rows of design.md's table, each block as a list of arrays."""
    N, every = len(effect), [effect, *given]
    yield from ([drift(N)], [season(N), season(N, 2)])
    yield from ([A(a, span) for a in every] for span in (2, 5))
    yield [times(a, season(N)) for a in every]
    yield [monomials(a, 2) for a in every]
    yield [a[:, :1] * effect[:, :1] for a in given]
    yield from ([A(a, span) for a in every] for span in 12.5 * 2.5 ** np.arange(10) if span <= N / 80)
    for some in ([effect], given):
        yield [a[:, :1] * drift(N)[:, :1] for a in some]
        yield [A(a[:, :1], 5) * season(N) for a in some]
        yield [lag(a, 1) ** 2 for a in some]
        yield [A(a[:, :1] ** 2, 5) for a in some]
        yield from ([lag(a[:, :1], j) for a in some] for j in range(2, min(24, ceil(N / 40)) + 1))
    for some in ([effect], given):
        for degree in (3, 4, 5):
            block = [monomials(b(a), degree) for a in some]
            if sum(x.shape[1] for x in block) <= N / 50:
                yield block


def marginal_design(states):
    """The terms at the n samples, and their penalties. The effect's state comes first."""
    N, a = len(states[0]), [first_three(x) for x in states]
    terms = [np.ones((N, 1)), *states, *(lag(x, 1) for x in states)]
    line, budget = sum(x.shape[1] for x in terms), ceil(N / 5)
    for block in blocks(a[0], a[1:]):
        size = sum(x.shape[1] for x in block)
        if size <= budget:
            terms, budget = terms + block, budget - size
    Z = np.hstack(terms)[1:-1]
    share = np.full(Z.shape[1], 1e-4)
    share[line + 1 : line + drift(N).shape[1]] += (1.25 / f_ratio(a[0])) ** 4
    return Z, share * ss(Z, 0)


def hat(Z, penalty):
    Z, penalty = Z[:, : len(Z) // 2], penalty[: len(Z) // 2]
    return Z @ solve(Z.T @ Z + np.diag(penalty), Z.T)


def references(n):
    m = n // 20
    return [m + (2 * j + 1) * (n - 2 * m) // 12 for j in range(6)]


def k(x, M):
    return np.mean([np.sum(np.roll(x, r, 0) * (M @ np.roll(x, r, 0))) for r in references(len(x))]) / ss(x)


def cause_terms(cause, effect, M):
    """The terms, each group's columns, the number of linear groups, and each term's relative penalty."""
    N, a, a1 = len(cause), first_three(cause[1:-1]), first_three(effect[1:-1, :1])
    linear = [x for x in (cause[1:-1, :3], cause[1:-1, 3:]) if x.size]
    groups = [*linear, times(b(a), season(N)[1:-1]), a**2, np.tanh(2 * a), b(a) * np.tanh(a1)]
    X, B = np.hstack(groups), drift(N)[1:-1, 1:]
    X, B = X - X.mean(0), B - B.mean(0)
    penalty = (1e-4 + (4 / f_ratio(first_three(cause))) ** 4) * ss(B, 0)
    X = X - B @ solve(B.T @ M @ B + np.diag(penalty), B.T @ M @ X)
    edges = np.cumsum([0] + [x.shape[1] for x in groups])
    share = np.where(np.arange(X.shape[1]) < cause.shape[1], 1e-4, 0.02)
    return X, [slice(*x) for x in pairwise(edges)], len(linear), share


def whiten(X, MX, penalty):
    """X L^-T, for L L^T = X^T M X + penalty."""
    return solve(cholesky(X.T @ MX + np.diag(penalty)), X.T).T


def studentise(U, S, e, rho, group):
    upto = slice(group.stop)
    ell, v = ss(U[:, group], 1), ss(e - U[:, upto] @ S[upto], 1) / (1 - ss(U[:, upto], 1)) ** 2
    return np.sum(ell * v / rho) / ell.sum() * rho.sum() / v.sum()


def local_projection(cause, effect, given, y, h):
    Z, penalty = marginal_design([effect, *given])
    n, H1 = len(Z), hat(Z, penalty)
    X, groups, linear, share = cause_terms(cause, effect, np.eye(n) - H1)
    kept = n - (h - 1)
    H = hat(Z[:kept], penalty * kept / n)
    M = np.eye(kept) - H
    e = M @ y[1 + h :]
    rho = 1 / (1 + (np.diag(H1) / (1 - np.diag(H1)))[:kept] * n / kept)
    W = whiten(X[:kept], M @ X[:kept], share * ss(X, 0) * kept / n)
    lp = SimpleNamespace(X=X, groups=groups, linear=linear, share=share, H1=H1, H=H, M=M, e=e, U=M @ W, S=W.T @ e)
    lp.kappa = np.array([studentise(lp.U, lp.S, e, rho, group) for group in groups])
    lp.sigma2, lp.o = ss(e) / (kept * k(e, M)), h * min(Z.shape[1], kept // 2) / kept
    return lp


# 3. Circular-shift surrogates


def surrogates(X, groups, linear, share, H1, M, e):
    """T(r) for each group and every roll, and each group's n sum(l^2)."""
    n, kept = len(X), len(e)
    X, M1, s = X.copy(), np.eye(n) - H1, kept / n
    for x in X.T[: groups[linear - 1].stop]:
        x -= max(-1, 1 - ss(M1 @ x) / (ss(x) * k(x, M1))) * (H1 @ x)
    penalty = share * ss(X, 0)
    V = whiten(X, X, penalty)
    rolled = [np.roll(X, r, 0)[:kept] for r in references(n)]
    above = sum(ss(whiten(x, M @ x, s * penalty).T @ e, 1) for x in rolled)
    below = sum(ss(whiten(x, x, s * penalty).T @ e, 1) for x in rolled) * s
    T, peaks = [], []
    rare = np.clip((16 - ss(V[:, groups[0]]) ** 2 / ss(ss(V[:, groups[0]], 1))) / 8, 0, 1)
    for group in groups:
        ell, f = ss(V[:, group], 1) / ss(V[:, group]), above[group].sum() / below[group].sum()
        ell = (1 - rare) * ell + rare / n
        gain = np.array([ss(np.roll(V[:, group], r, 0)[:kept].T @ e) for r in range(n)])
        kappa = np.array([n * np.roll(ell, r)[:kept] @ ss(e, 1) / ss(e) for r in range(n)])
        T.append(f * gain / kappa)
        peaks.append(n * ss(ell))
    return np.column_stack(T), np.array(peaks), rare


# 4. The test


def the_test(lp, Tr, peaks, rare):
    """The statistic, its null and p, with what step 6 needs of the regression."""
    e, U, linear, n, kappa = lp.e, lp.U, lp.linear, len(Tr), (1 - rare) * lp.kappa + rare
    T = np.array([ss(lp.S[group]) for group in lp.groups]) / kappa
    rolls, q = slice(n // 20, n - n // 20 + 1), np.array([group.stop - group.start for group in lp.groups])
    mu, u = Tr[rolls].mean(0), kappa / ss(e)
    s = mu * np.sqrt(2 / q) * np.sqrt(ss(e.T @ e)) / ss(e)
    c = np.where(np.arange(len(q)) < linear, 3, 5 * np.sqrt(np.minimum(q, 3)))

    def weight(T):
        return np.where(np.arange(len(q)) == 0, 1, (T - mu) ** 2 / ((T - mu) ** 2 + (c * s) ** 2))

    g, R, bias = weight(T), u * (T - mu), np.mean(weight(Tr[rolls]) * u * (Tr[rolls] - mu), 0)
    e1 = e - (U * np.repeat(g, q)) @ lp.S
    omega = (1 - np.trace(e1.T @ lp.H @ e1) / ss(e)) ** -2
    Tr = Tr * omega * (1 + np.maximum(peaks - 1, 0) * np.maximum(Tr - 4 * mu, 0) / ss(e))
    statistic, null = np.sum(g * R - bias), np.sum(weight(Tr) * u * (Tr - mu) - bias, 1)[rolls]
    x = null - null.mean()
    a = max(sum(x[j:] @ x[:-j] for j in range(1, n // 20)) / ss(x), 0)

    out = SimpleNamespace(statistic=statistic, null=null, p=(1 + np.sum(null >= statistic) + a) / (1 + len(null)))
    out.sigma2, out.o, out.ceiling = lp.sigma2, lp.o, 1 - ss(e1) / (2 * ss(e))
    out.g, out.R, out.b, out.z = (x[linear:] for x in (g, R, bias, (T - mu) / s))  # the nonlinear groups'
    out.R_bar, out.mu_bar, out.s_bar = R[:linear].sum(), (u * mu)[:linear].sum(), np.sqrt(ss((u * s)[:linear]))
    out.z_bar, out.z_rolls = out.R_bar / out.s_bar, (u * (Tr - mu))[:, :linear].sum(1) / out.s_bar
    out.R_star = out.R_bar * np.clip(k(e, lp.M) / k(U[:, lp.groups[0]], lp.M), 1, 1.2)
    return out


def regression(cause, effect, given, y, h):
    lp = local_projection(cause, effect, given, y, h)
    return the_test(lp, *surrogates(lp.X, lp.groups, lp.linear, lp.share, lp.H1, lp.M, lp.e))


# 5. Bayesian vector autoregression


def operator_drift(cause):
    """The hat matrix of the drift that the joint operator's series lose."""
    N, a = len(cause), first_three(cause)
    J = drift(N).shape[1]
    basis = np.linalg.qr(np.hstack([np.ones((N, 1)), drift(N, 4 * J - 3)]))[0]
    power = ss(basis.T @ a, 1)  # cosine j is column j
    P, P1, S = power[2 : min(J, 3) + 1].mean(), power[J + 1 :].mean(), ss(a) - power[: J + 1].sum()
    B = drift(N)[:, 1:]
    B = B - fit(np.hstack([basis[:, :2], season(N), season(N, 2)]), B)
    return hat(B, (6 * P1 * (1 + (100 * P1 / S) ** 2) / P) ** 4 * ss(B, 0))


def minnesota(X, Y, lags, N):
    """P, and sum(1 - l^4), for one variable's equations Y."""
    G, d = X.T @ X, np.sum(lags == 0)
    older = np.vstack([-solve(G[:d, :d], G[:d, d:]), np.eye(len(G) - d)]) / np.sqrt(lags * np.diag(G))[d:]
    eigenvalues, vectors = np.linalg.eigh(older.T @ G @ older)
    axes = older @ vectors
    lam = 10 ** np.linspace(-5, 2, 29)[:, None]
    lost = lam / (lam + eigenvalues)
    residual = ss(Y - fit(X[:, :d], Y), 0) - 1 / (lam + eigenvalues) @ (axes.T @ X.T @ Y) ** 2
    log = np.sum((1 - N / 2) * np.log(residual) + np.log(lost).sum(1, keepdims=True) / 2, 1)
    lost, inverse = (np.average(x, 0, np.exp(log - log.max())) for x in (lost, lost / lam))
    P = (axes * (1 + lost) * inverse) @ axes.T  # (1 - l^2) / eigenvalue, which may be zero
    P[:d, :d] += inv(G[:d, :d])
    return P, np.sum(1 - lost**4)


def operator(states, y, per_lag, H_drift):
    """The VAR of the states, the effect's first."""
    x, N = np.hstack(states), len(y)
    x = x - H_drift @ x
    owner = np.concatenate([np.full(state.shape[1], v) for v, state in enumerate(states)])
    d, leading = len(owner), [i for v in range(len(states)) for i in np.flatnonzero(owner == v)[:3]]
    J = max(2, min(24, ceil((N - 2) / per_lag), N // 8, 2 + ((N - 2) // 3 - 2 * d) // len(leading)))
    terms = [(j, i) for j in range(J) for i in (range(d) if j < 2 else leading)]
    lags, series = np.array(terms).T
    X, Y = np.column_stack([lag(x, j)[J - 1 : -1, i] for j, i in terms]), x[J:]
    X, Y, n = X - X.mean(0), Y - Y.mean(0), N - J
    P, used = zip(*(minnesota(X, Y[:, owner == v], lags, N) for v in range(len(states))), strict=True)

    A0, Q = np.zeros((2, len(terms), len(terms)))
    for row, (j, i) in enumerate(terms):
        A0[row] = P[owner[i]] @ X.T @ Y[:, i] if j == 0 else (lags == j - 1) & (series == i)
    residuals = (Y - X @ A0[:d].T) / np.sqrt(n - np.array(used)[owner] - d)
    Q[:d, :d] = residuals.T @ residuals

    H, corrected = fit(X[:, :d], np.eye(n)) + H_drift[J - 1 : -1, J - 1 : -1], A0.copy()
    C = [np.trace(H, j) + 2 * (1 - j / n) for j in range(1, min(48, N // 4) + 1)]
    bias = sum(Ck * matrix_power(A0, j) for j, Ck in enumerate(C)) @ Q
    corrected[:d] += [P[owner[i]] @ bias[:, i] for i in range(d)]
    to_y = np.linalg.lstsq(states[0], y, rcond=None)[0].T @ np.eye(len(terms))[: states[0].shape[1]]
    cause = owner[series] == len(states) - 1
    return SimpleNamespace(A=corrected, A0=A0, Q=Q, G=X.T @ X, P=P[0], n=n, to_y=to_y, cause=cause, present=lags == 0)


def observe(W, seen):
    return W - W[:, seen] @ solve(W[seen][:, seen], W[seen])


def kalman_filter(op):
    W, C = observe(op.G / op.n, ~op.cause), op.cause & op.present
    for _ in range(12):
        W = observe(op.A @ W @ op.A.T + op.Q, op.present & ~op.cause)
    return W[:, C] @ inv(cholesky(W[C][:, C] + 1e-4 * np.diag(np.diag(op.G)[C] / op.n))).T


def E(op, h):
    return sum(np.trace(Psi @ op.Q @ Psi.T) for Psi in (op.to_y @ matrix_power(op.A, j) for j in range(h)))


def D(op, B, h):
    return ss(op.to_y @ matrix_power(op.A, h) @ B)


def F(op, B, h):
    PAB = [op.P @ matrix_power(op.A, j) @ B for j in range(h)]
    Psi = [op.to_y @ matrix_power(op.A0, h - 1 - j) for j in range(h)]
    return sum(np.trace(PAB[i].T @ op.G @ PAB[j]) * np.trace(Psi[i] @ op.Q @ Psi[j].T) for i, j in np.ndindex(h, h))


# 6. Shrinkage towards the operator


def w(z, c):
    return abs(z) ** 3 / (abs(z) ** 3 + c**3)


def epsilon(at, x, c):
    return x * (at.sigma2 / x) ** w(np.log(at.sigma2 / x) / at.o, c)


def shrinkage(at, one, joint, marginal, h):
    """The relative delta and the error at a later shift, from the regressions at h and at 1."""
    B, Em, Em1 = kalman_filter(joint), E(marginal, h), E(marginal, 1)
    Dh, Fh = D(joint, B, h), F(joint, B, h)
    gamma = min(Dh / D(joint, B, 1), Fh / F(joint, B, 1)) * Em1 / Em
    eta = w(max(0, at.z_bar, one.z_bar, *one.z_rolls[1:h], one.z[0]), 3) ** 2
    x = (1 - eta) * gamma * one.R_star + eta * min((Dh - Fh) / Em, Dh / (Dh + E(joint, h)))
    R = max(at.R_bar, min(x, 0))
    v = at.s_bar**2 * (1 + 2 * max(x, 0) / at.mu_bar) + (0.3 * at.o * x) ** 2
    x += (R - x) * w((R - x) / np.sqrt(v), 5)
    x += (at.R_bar - x) * w(np.log(Em1 / one.sigma2) / one.o, 3)
    return x + np.sum(np.maximum(at.g, one.g) * at.R - at.b), epsilon(at, epsilon(one, Em1, 1.5) * Em / Em1, 3)


def default_estimator(cause, effect, given, shift):
    """Delta, the marginal error, the statistic, its null and p, from raw monthly (time, cell) arrays."""
    effect, y, outside = principal_components(effect)
    cause, *given = (principal_components(x)[0] for x in (cause, *given))
    N, at = len(y), regression(cause, effect, given, y, shift)
    if shift == 1 or shift > 240 or 3 * np.hstack([cause, effect, *given]).shape[1] > N:
        relative, error = (at.R_star if shift == 1 else at.R_bar) + np.sum(at.g * at.R - at.b), at.sigma2
    else:
        joint = operator([effect, *given, cause], y, 40, operator_drift(cause))
        marginal = operator([effect, *given], y, 20, np.zeros((N, N)))
        relative, error = shrinkage(at, regression(cause, effect, given, y, 1), joint, marginal, shift)
    theta = max(np.sort(at.null)[-(len(at.null) // 8)], 0)
    if at.statistic > theta:
        relative = max(relative, (np.sqrt(at.statistic) - np.sqrt(theta)) ** 2)
    relative, share = min(relative, at.ceiling), 1 - 12 / N
    marginal_error, unit = (error + outside[1 + shift :].mean()) / share, error / share
    return relative * unit, marginal_error, at.statistic * unit, at.null * unit, at.p
