"""Steps 1 to 6 of docs/method.md in plain NumPy, for monthly (time, cell) arrays of equal areas and without gaps."""

from itertools import combinations_with_replacement, pairwise
from math import ceil
from types import SimpleNamespace

import numpy as np
from numpy.linalg import cholesky, lstsq, matrix_power, solve


def ss(x, axis=None):
    return np.sum(x**2, axis=axis)


def w(z, c, power=3):
    return abs(z) ** power / (abs(z) ** power + c**power)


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


def whiten(X, gram, penalty):
    return solve(cholesky(gram + np.diag(penalty)), X.T).T


def reduce(raw):
    """Step 1: the state, the targets, and the part of the anomalies outside the EOFs."""
    N, cells = raw.shape
    fit = np.column_stack([np.eye(12)[np.arange(N) % 12], np.arange(N) / N])
    x = (raw - fit @ lstsq(fit, raw, rcond=None)[0]) / np.sqrt(cells)
    left, sigma, _ = np.linalg.svd(unit(x, 0) if cells <= 10 else x, full_matrices=False)
    large = np.sum(sigma**2 >= min(0.004 * ss(sigma), 0.1 * sigma[0] ** 2))
    y, outside = np.hsplit(left * sigma, [cells if cells <= 10 else min(max(10, large), 40, max(3, N // 12))])
    return y / np.sqrt(ss(y) / N), x if cells <= 10 else y, outside


def drift_terms(a, factor):
    """The straight line, the cosines, and their penalty 10⁻⁴ + (factor/φ)⁴ for a variable's a."""
    N, tau = len(a), (np.arange(len(a))[:, None] + 0.5) / len(a)
    cosines = np.cos(np.pi * tau * np.arange(2, min(7, ceil(N / 20)) + 1))
    full = np.hstack([np.ones((N, 1)), lag(a, 1), lag(a, 2), tau, cosines])[2:]
    without, within = (ss(a[2:] - x @ lstsq(x, a[2:], rcond=None)[0]) for x in (full[:, : -len(cosines.T)], full))
    return tau - 0.5, cosines, 1e-4 + (factor * within / (N - 2) * len(cosines.T) / (without - within)) ** 4


def design(states, season, n):
    """The marginal design at every time of the record, and each term's ridge. The effect's state comes first."""
    N, every = len(season), [unit(state[:, :3]) for state in states]
    a, rounds, (line, cosines, penalty) = np.hstack(every), [every[:1], every[1:]], drift_terms(every[0], 1.25)
    blocks = [[line, cosines], [season, season[2 * np.arange(N) % 12]], [A(a, 2)], [A(a, 5)], [times(a, season)]]
    blocks += [[monomials(a, 2) for a in every], [a[:, :1] * every[0][:, :1] for a in every[1:]]]
    blocks += [[A(a, s)] for s in 12.5 * 2.5 ** np.arange(10) if s <= N / 80]
    for part in filter(None, rounds):
        a, a1 = np.hstack(part), np.hstack([a[:, :1] for a in part])
        blocks += [[a1 * line], [times(A(a1, 5), season)], [lag(a, 1) ** 2], [A(a1**2, 5)]]
        blocks += [[lag(a1, j)] for j in range(2, min(24, ceil(N / 40)) + 1)]
    higher = [[monomials(3 * np.tanh(a / 3), degree) for a in part] for part in rounds for degree in (3, 4, 5)]
    blocks += [block for block in higher if 50 * sum(x.shape[1] for x in block) <= N]
    Z, budget = [np.ones((N, 1)), *states, *(lag(state, 1) for state in states)], ceil(N / 5)
    for block in blocks:
        if (size := sum(x.shape[1] for x in block)) <= budget:
            Z, budget = Z + block, budget - size
    return np.hstack(Z)[:, : n // 2], np.array([penalty if x is cosines else 1e-4 for x in Z for _ in x.T])[: n // 2]


def cause_terms(cause, effect, season, t, M):
    """X, which of its columns are linear, and those of each group."""
    a, (_, cosines, penalty) = unit(cause[t, :3]), drift_terms(unit(cause[:, :3]), 4)
    b, a1 = 3 * np.tanh(a / 3), unit(effect[t, :1])
    groups = [*np.hsplit(cause[t], [3]), times(b, season[t]), a**2, np.tanh(2 * a), b * np.tanh(a1)]
    (X, B), ends = (x - x.mean(0) for x in (np.hstack(groups), cosines[t])), np.cumsum([x.shape[1] for x in groups])
    X = X - B @ solve(B.T @ M @ B + np.diag(penalty * ss(B, 0)), B.T @ M @ X)
    return X, np.arange(ends[-1]) < ends[1], [slice(i, j) for i, j in pairwise([0, *ends]) if i < j]


def references(x):
    n, m = len(x), len(x) // 20
    return [np.roll(x, m + (2 * j + 1) * (n - 2 * m) // 12, axis=0) for j in range(6)]


def k(x, M):
    return sum(np.sum(rolled * (M @ rolled)) for rolled in references(x)) / (6 * ss(x))


def studentised_gain(U, S, e, rho, group):
    """Step 2: a group's T and κ."""
    ell, so_far = ss(U[:, group], 1), slice(group.stop)
    v = ss(e - U[:, so_far] @ S[so_far], 1) / (1 - ss(U[:, so_far], 1)) ** 2
    kappa = np.sum(ell * v / rho) / ell.sum() * rho.sum() / v.sum()
    return ss(S[group]) / kappa, kappa


def surrogates(X, is_linear, ridge, groups, e, M, M1):
    """Step 3: for each group, T(r) for r = 0, …, n − 1, and nΣℓ². M1 is the M of shift 1."""
    n, X, share = len(X), X.copy(), len(e) / len(X)
    for x in X.T[: is_linear.sum()]:
        x -= max(-1, 1 - ss(M1 @ x) / (ss(x) * k(x, M1))) * (x - M1 @ x)
    V, rolls = whiten(X, X.T @ X, penalty := ridge * ss(X, 0)), [x[: len(e)] for x in references(X)]
    refitted = sum(ss(whiten(x, x.T @ M @ x, share * penalty).T @ e, 1) for x in rolls)
    alone = share * sum(ss(whiten(x, x.T @ x, share * penalty).T @ e, 1) for x in rolls)
    e = np.pad(e, ((0, n - len(e)), (0, 0)))
    for group in groups:
        f, ell = refitted[group].sum() / alone[group].sum(), ss(V[:, group], 1) / ss(V[:, group])
        kappa = np.array([np.roll(ell, r) for r in range(n)]) @ ss(e, 1) * n / ss(e)
        yield [f * ss(np.roll(V[:, group], r, axis=0).T @ e) / kappa[r] for r in range(n)], [n * ss(ell)]


def significance(T, kappa, rolled, kurtosis, q, linear, e, m, joint):
    """Step 4, with a row for each group, and what step 6 takes from it. `joint(g)` gives tr(e₁ᵀHe₁) and ‖e₁‖²."""
    mu, u = rolled[:, (in_null := slice(m, rolled.shape[1] - m + 1))].mean(1, keepdims=True), kappa / ss(e)
    s = mu * np.sqrt(2 / q * ss(e.T @ e)) / ss(e)
    halfway = np.where(linear, [0] + [3] * (len(q) - 1), 5 * np.sqrt(q[:, 0].clip(max=3)))[:, None]
    b = (w((rolled - mu) / s, halfway, 2) * u * (rolled - mu))[:, in_null].mean(1)
    misfit, remaining = np.divide(joint(w((T - mu) / s, halfway, 2)[:, 0]), ss(e))
    omega = (1 - misfit) ** -2
    widened = rolled * omega * (1 + (kurtosis - 1).clip(0) * (rolled - 4 * mu).clip(0) / ss(e))
    T = np.hstack([T, widened[:, 1:]])  # The roll by 0 is the observed cause.
    z, R = (T - mu) / s, u * (T - mu)
    statistics = np.sum((g := w(z, halfway, 2)) * R, 0) - b.sum()
    statistic, null, x = statistics[0], statistics[in_null], statistics[in_null] - statistics[in_null].mean()
    p = (1 + np.sum(null >= statistic) + max(sum(x[j:] @ x[:-j] for j in range(1, m)) / ss(x), 0)) / (1 + len(null))
    pooled = SimpleNamespace(R=R[linear].sum(0), mu=(u * mu)[linear].sum(), s=np.sqrt(ss((u * s)[linear])))
    others = SimpleNamespace(z=z[~linear, 0], g=g[~linear, 0], R=R[~linear, 0], b=b[~linear].sum())
    return SimpleNamespace(statistic=statistic, null=null, p=p, linear=pooled, others=others, remaining=remaining)


def hat(Z, penalty):
    return Z @ solve(Z.T @ Z + np.diag(penalty), Z.T)


def regression(cause, states, y, h):
    """Steps 2 to 4 at shift h."""
    t, angle = np.arange(1, len(y) - 1), 2 * np.pi * np.arange(len(y)) / 12
    n, m, season = len(t) + 1 - h, len(t) // 20, np.column_stack([np.cos(angle), np.sin(angle)])
    (Z, ridge), share = design(states, season, len(t)), n / len(t)
    H1, penalty = hat(Z[t], ridge * ss(Z[t], 0)), share * ridge * ss(Z[t], 0)
    H = hat(Z := Z[t[:n], : n // 2], penalty[: n // 2])
    e, rho = (M := np.eye(n) - H) @ y[1 + h :], 1 / (1 + (1 / (1 - np.diag(H1)[:n]) - 1) / share)
    X, is_linear, groups = cause_terms(cause, states[0], season, t, M1 := np.eye(len(t)) - H1)
    whitened = whiten(X[:n], X[:n].T @ M @ X[:n], share * (ridge := np.where(is_linear, 1e-4, 0.02)) * ss(X, 0))
    U, S, q = M @ whitened, whitened.T @ e, np.array([group.stop - group.start for group in groups])
    T, kappa = np.array([studentised_gain(U, S, e, rho, group) for group in groups]).T[..., None]
    rolled, kurtosis = map(np.array, zip(*surrogates(X, is_linear, ridge, groups, e, M, M1), strict=True))

    def joint(g):
        return np.sum((e1 := e - U * np.repeat(g, q) @ S) * (H @ e1)), ss(e1)

    fit = significance(T, kappa, rolled, kurtosis, q[:, None], is_linear[q.cumsum() - 1], e, m, joint)
    return SimpleNamespace(
        **vars(fit),
        absorbed=np.clip(k(e, M) / k(U[:, groups[0]], M), 1, 1.2),
        sigma2=ss(e) / (n * k(e, M)),
        o=h * Z.shape[1] / n,
    )


def minnesota(X, Y, lags, N):
    """One variable's P, and Σ(1 − l⁴)."""
    G, P, now = X.T @ X, np.zeros((len(lags), len(lags))), np.ix_(lags == 0, lags == 0)
    P[now] = np.linalg.inv(G[now])
    older = (np.eye(len(G)) - P @ G)[:, lags > 0] / np.sqrt(lags * np.diag(G))[lags > 0]
    axes, roots, _ = np.linalg.svd((X @ older).T, full_matrices=False)
    eigenvalues = (roots**2).clip(1e-12)  # The lags of a delay embedding repeat each other.
    basis, lost = older @ axes / np.sqrt(eigenvalues), 1 / (1 + eigenvalues / np.logspace(-5, 2, 29)[:, None])
    residual = ss(Y - X @ P @ X.T @ Y, 0) - (1 - lost) @ (basis.T @ X.T @ Y) ** 2
    likelihood = np.sum(-(N - 2) / 2 * np.log(residual) + np.log(lost).sum(1, keepdims=True) / 2, 1)
    lost = np.average(lost, 0, np.exp(likelihood - likelihood.max()))
    return P + basis * (1 - lost**2) @ basis.T, np.sum(1 - lost**4)


def operator_drift(cause):
    """The hat matrix of the drift that the joint operator's series lose."""
    a, t, J = unit(cause[:, :3]), np.arange(N := len(cause))[:, None], min(7, ceil(N / 20))
    slow = np.hstack([t**0, t, np.cos(np.pi * (t + 0.5) / N * np.arange(2, 4 * J - 2))])
    power = ss(np.linalg.qr(slow)[0].T @ a, 1)
    P, faster, steady = power[2 : min(J + 1, 4)].mean(), power[J + 1 :].mean(), ss(a) - power[: J + 1].sum()
    fixed = np.hstack([t**0, t, *(wave(np.pi / 6 * j * t) for j in (1, 2) for wave in (np.cos, np.sin))])
    B = slow[:, 2 : J + 1] - hat(fixed, np.zeros(6)) @ slow[:, 2 : J + 1]
    return hat(B, (6 * faster * (1 + (100 * faster / steady) ** 2) / P) ** 4 * ss(B, 0))


def autoregression(states, times_per_lag, drift):
    """Step 5: A₀, A, Q, G/n′, the effect's PGP, and which terms are present ones and the last variable's."""
    x, N, owner = np.hstack(states), len(states[0]), np.array([v for v, x in enumerate(states) for _ in x.T])
    x = x - drift @ x
    d, first = len(owner), [i for i, v in enumerate(owner) if np.sum(owner[:i] == v) < 3]
    J = max(2, min(24, ceil((N - 2) / times_per_lag), N // 8, 2 + ((N - 2) // 3 - 2 * d) // len(first)))
    terms = [(i, j) for j in range(J) for i in (range(d) if j < 2 else first)]
    (series, lags), t, n = np.array(terms).T, np.arange(J - 1, N - 1), N - J
    X, Y = (v - v.mean(0) for v in (x[t[:, None] - lags, series], x[t + 1]))
    G, fits = X.T @ X, [minnesota(X, Y[:, owner == v], lags, N) for v in range(len(states))]
    P, used = (np.array(v)[owner] for v in zip(*fits, strict=True))
    A0, Q = np.array([[term == (i, j - 1) for term in terms] for i, j in terms], float), np.zeros_like(G)
    A0[:d] = [P[i] @ X.T @ Y[:, i] for i in range(d)]
    scaled = (Y - X @ A0[:d].T) / np.sqrt(n - used - d)
    Q[:d, :d], H = scaled.T @ scaled, hat(X[:, :d], np.zeros(d)) + drift[np.ix_(t, t)]
    total = sum((H.trace(j) + 2 * (1 - j / n)) * matrix_power(A0, j - 1) for j in range(1, min(48, N // 4) + 1))
    A = np.vstack([*(A0[i] + P[i] @ total @ Q[:, i] for i in range(d)), A0[d:]])
    return SimpleNamespace(A0=A0, A=A, Q=Q, C=G / n, PGP=P[0] @ G @ P[0], now=lags == 0, c=owner[series] == owner[-1])


def revealed(var):
    """The Kalman filter's B. The cause is the last variable."""
    W, c = var.C, var.c & var.now
    for step in range(1 + 12):
        W, seen = (var.A @ W @ var.A.T + var.Q, ~var.c & var.now) if step else (W, ~var.c)
        W = W - W[:, seen] @ solve(W[np.ix_(seen, seen)], W[seen])
    return whiten(W[:, c], W[np.ix_(c, c)], 1e-4 * np.diag(var.C)[c])


def operator(joint, marginal, to_y, h):
    """D(h), F(h), Eₘ(h) and O(h). `to_y` maps the effect's state to the targets."""
    matrices, B = (joint.A, joint.A0, marginal.A), revealed(joint)
    psi, psi0, psi_m = ([to_y @ matrix_power(A, j)[: to_y.shape[1]] for j in range(h + 1)] for A in matrices)
    E, Em = (sum(np.trace(x @ Q @ x.T) for x in maps[:h]) for maps, Q in ((psi, joint.Q), (psi_m, marginal.Q)))
    D, paths = ss(psi[h] @ B), [(matrix_power(joint.A, j) @ B, psi0[h - 1 - j]) for j in range(h)]
    F = sum(np.trace(a.T @ joint.PGP @ b) * np.trace(x @ joint.Q @ y.T) for a, x in paths for b, y in paths)
    return SimpleNamespace(D=D, F=F, Em=Em, O=min((D - F) / Em, D / (D + E)))


def hausman(fit, x):
    R = max(fit.linear.R[0], min(x, 0))
    v = fit.linear.s**2 * (1 + 2 * max(x, 0) / fit.linear.mu) + (0.3 * fit.o * x) ** 2
    return (R - x) * w((R - x) / np.sqrt(v), 5)


def epsilon(fit, x, c):
    return x * (fit.sigma2 / x) ** w(np.log(fit.sigma2 / x) / fit.o, c)


def shrink(fit, fit1, op, op1, h):
    """Step 6: the relative Δ and the error, beyond shift 1."""
    gamma = min(op.D / op1.D, op.F / op1.F) * op1.Em / op.Em
    eta = w(max(0, fit.linear.R[0] / fit.linear.s, *fit1.linear.R[:h] / fit1.linear.s, fit1.others.z[0]), 3) ** 2
    x = (1 - eta) * gamma * fit1.absorbed * fit1.linear.R[0] + eta * op.O
    x += hausman(fit, x)
    relative = (
        x
        + (fit.linear.R[0] - x) * w(np.log(op1.Em / fit1.sigma2) / fit1.o, 3)
        + np.maximum(fit.others.g, fit1.others.g) @ fit.others.R
        - fit.others.b
    )
    return relative, epsilon(fit, epsilon(fit1, op1.Em, 1.5) * op.Em / op1.Em, 3)


def default_estimator(cause, effect, given, shift):
    """Δ, the marginal error, the statistic, that of each roll in the null, and p."""
    (state, y, outside), cause, N = reduce(effect), reduce(cause)[0], len(effect)
    states = [state, *(reduce(x)[0] for x in given)]
    fit = regression(cause, states, y, shift)
    relative, error = (
        fit.linear.R[0] * (fit.absorbed if shift == 1 else 1) + fit.others.g @ fit.others.R - fit.others.b,
        fit.sigma2,
    )
    if 1 < shift <= 240 and 3 * np.hstack([*states, cause]).shape[1] <= N:
        models = (
            autoregression([*states, cause], 40, operator_drift(cause)),
            autoregression(states, 20, np.zeros((N, N))),
        )
        operators = (operator(*models, lstsq(state, y, rcond=None)[0].T, h) for h in (shift, 1))
        relative, error = shrink(fit, regression(cause, states, y, 1), *operators, shift)
    if fit.statistic > (theta := max(np.sort(fit.null)[-(len(fit.null) // 8)], 0)):
        relative = max(relative, (np.sqrt(fit.statistic) - np.sqrt(theta)) ** 2)
    relative = min(relative, 1 - fit.remaining / 2)
    scale, rest = (x / (1 - 12 / N) for x in (error, ss(outside[1 + shift :], 1).mean()))
    return scale * relative, scale + rest, scale * fit.statistic, scale * fit.null, fit.p
