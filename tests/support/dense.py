"""Slow, dense versions of the estimators, written from the papers and sharing no package code."""

from itertools import product

import numpy as np
from scipy.linalg import block_diag
from scipy.optimize import least_squares

inv = np.linalg.inv


def arrays(matrices):
    return [m.toarray() for m in matrices]


def total(matrices, values, n):
    return sum((v * m for v, m in zip(values, matrices)), np.zeros((n, n)))


def sym(a):
    return (a + a.T) / 2


def hollow(a):
    return a - np.diag(np.diag(a))


def traceless(a):
    return a - np.trace(a) / len(a) * np.eye(len(a))


def slopes(function, at, step=1e-5):
    shifts = step * np.eye(len(at))
    return np.column_stack([(function(at + s) - function(at - s)) / (2 * step) for s in shifts])


def gmm(moments, weights, start):
    root = np.linalg.cholesky(sym(weights)).T
    tight = {"xtol": 1e-15, "ftol": 1e-15, "gtol": 1e-15}
    return least_squares(lambda p: root @ moments(p), start, "3-point", x_scale="jac", **tight).x


def tsls(y, z, h):
    """Return the estimate, and F such that its error is F'e."""
    fitted = h @ np.linalg.lstsq(h, z)[0]
    influence = fitted @ inv(fitted.T @ z)
    return influence.T @ y, influence


def instruments(x, lags, depth):
    words = (w for d in range(1, depth + 1) for w in product(lags, repeat=d))
    return np.hstack([x, *(np.linalg.multi_dot([*word, x]) for word in words)])


def shock_covariance(linear, forms, variance, third=0.0, fourth=0.0):
    """Covariance of a'e + e'Ae over the columns a and symmetric A, for independent e."""
    s = np.broadcast_to(variance, len(linear))
    d = np.column_stack([np.diag(a) for a in forms])
    scaled = [a * s for a in forms]
    traces = np.array([[np.sum(a * b.T) for b in scaled] for a in scaled])
    cross = (linear.T * third) @ d
    return (linear.T * s) @ linear + 2 * traces + cross + cross.T + (d.T * fourth) @ d


def cumulants(e):
    return np.mean(e**2), np.mean(e**3), np.mean(e**4) - 3 * np.mean(e**2) ** 2


def joint(influence, linear, forms, jacobian, weights, shocks):
    """Theorem 4: the covariance of the regression's and the moments' estimates together."""
    k, zero = influence.shape[1], np.zeros_like(forms[0])
    psi = shock_covariance(np.hstack((influence, linear)), [zero] * k + forms, *shocks)
    bread = -inv(jacobian.T @ weights @ jacobian) @ jacobian.T @ weights
    outer = block_diag(np.eye(k), bread)
    return outer @ psi @ outer.T


def sarar(y, z, h, errors, estimator, step1c=False, filter_instruments=False, iterations=1):
    """Badinger and Egger's cross-section estimator, in spreg's step order."""
    n = len(y)
    eye = np.eye(n)
    if estimator == "het":
        forms = [a for m in errors for a in (hollow(m.T @ m), sym(m))]
    elif estimator == "hom":
        scales = [1 + (np.trace(m.T @ m) / n) ** 2 for m in errors]
        forms = [a for m, s in zip(errors, scales) for a in (traceless(m.T @ m) / s, sym(m))]
    else:
        forms = [eye, *(a for m in errors for a in (m.T @ m, sym(m)))]

    def filter_at(p):
        return eye - total(errors, p, n)

    def moments_of(u):
        def moments(p):
            e = filter_at(p) @ u
            sigma2 = p[-1] if estimator == "kp98" else 0
            return np.array([e @ a @ e - sigma2 * np.trace(a) for a in forms])

        return moments

    def regress(p):
        b = filter_at(p)
        return tsls(b @ y, b @ z, b @ h if filter_instruments else h)

    def pieces(u, p, influence):
        b = filter_at(p)
        e = b @ u
        linear = influence @ np.column_stack([-2 * (b @ z).T @ a @ e for a in forms])
        return linear, (e**2,) if estimator == "het" else cumulants(e)

    def weights_at(u, p, influence):
        linear, shocks = pieces(u, p, influence)
        return inv(shock_covariance(linear, forms, *shocks))

    delta, first = tsls(y, z, h)
    u = y - z @ delta
    moments, weights = moments_of(u), np.eye(len(forms))
    p = gmm(moments, weights, np.zeros(len(errors) + (estimator == "kp98")))
    if step1c:
        p = gmm(moments, weights_at(u, p, inv(filter_at(p).T) @ first), p)
    for _ in range(iterations):
        delta, influence = regress(p)
        u = y - z @ delta
        if estimator != "kp98":
            moments = moments_of(u)
            p = gmm(moments, weights_at(u, p, influence), p)
    influence = regress(p)[1]
    if estimator == "kp98":
        linear, shocks = pieces(u, p, inv(filter_at(p).T) @ first)
    else:
        (linear, shocks), weights = pieces(u, p, influence), weights_at(u, p, influence)
    size = len(delta) + len(errors)
    covariance = joint(influence, linear, forms, slopes(moments, p), weights, shocks)
    return np.r_[delta, p][:size], covariance[:size, :size]


class Panel:
    """Error components with Kronecker products. Rows run period after period."""

    def __init__(self, n, periods, errors, moving=(), groups=None, fixed=False):
        self.n, self.periods, self.fixed = n, periods, fixed
        self.errors, self.moving = ([self.stack(m) for m in part] for part in (errors, moving))
        mean = np.full((periods, periods), 1 / periods)
        self.q1 = np.kron(mean, np.eye(n))
        self.q0 = np.eye(n * periods) - self.q1
        self.loadings = [np.eye(n * periods)]
        blocks = [self.q0] if periods > 1 else []
        if periods > 1 and not fixed:
            self.loadings.append(np.kron(np.ones((periods, 1)), np.eye(n)))
        if groups is not None:
            members = (groups[:, None] == np.unique(groups)).astype(float)
            q3 = np.kron(mean, members @ np.linalg.pinv(members))
            blocks += [self.q1 - q3, q3]
            self.loadings.append(np.kron(np.ones((periods, 1)), members))
        elif not fixed:
            blocks.append(self.q1)
        used = [self.stack(m) for m in {id(m): m for m in (*errors, *moving)}.values()]
        self.forms = [
            a / np.trace(q)
            for q in blocks
            for a in (q, *(b for w in used for b in (w.T @ q @ w, sym(w.T @ q))))
        ]
        self.block_size = 1 + 2 * len(used)
        self.shapes = [f @ f.T for f in self.loadings]

    def stack(self, matrix):
        return np.kron(np.eye(self.periods), matrix)

    def parts(self, p):
        """Return the AR filter, the MA factor and the innovations' covariance."""
        size = self.n * self.periods
        lam, theta, variances = np.split(p, np.cumsum([len(self.errors), len(self.moving)]))
        omega = total(self.shapes, variances, size)
        eye = np.eye(size)
        return eye - total(self.errors, lam, size), eye + total(self.moving, theta, size), omega

    def expected(self, p):
        _, c, omega = self.parts(p)
        v = c @ omega @ c.T if self.moving else omega
        return np.array([np.vdot(a, v) for a in self.forms])

    def moments_of(self, u):
        def moments(p):
            z = self.parts(p)[0] @ u
            return np.array([z @ a @ z for a in self.forms]) - self.expected(p)

        return moments

    def normal_covariance(self, p):
        _, c, omega = self.parts(p)
        v = c @ omega @ c.T
        scaled = [a @ v for a in self.forms]
        return 2 * np.array([[np.sum(a * b.T) for b in scaled] for a in scaled])

    def gls(self, y, z, h, p):
        """Return the estimate, and F such that its error is F'e in the innovations."""
        b, c, omega = self.parts(p)
        values, vectors = np.linalg.eigh(omega)
        root = (vectors / np.sqrt(values)) @ vectors.T
        root = self.q0 @ root if self.fixed else root
        whiten = root @ inv(c) @ b
        delta, influence = tsls(whiten @ y, whiten @ z, whiten @ z if h is None else root @ h)
        return delta, root @ influence

    def fit(self, y, z, h, weighting):
        """Badinger and Egger's panel estimators (eqs. 17, 26 and 28), without groups or theta."""
        q = self.q0 if self.fixed else np.eye(len(y))
        delta, first = tsls(q @ y, q @ z, q @ (z if h is None else h))
        u, count, size = y - z @ delta, len(self.errors), self.block_size
        if h is not None and not self.fixed:  # start within units; the constant comes first
            delta, first = tsls(self.q0 @ y, self.q0 @ z[:, 1:], self.q0 @ h[:, 1:])
            u, first = y - z[:, 1:] @ delta, np.column_stack((0 * y, first))
            u = u - u.mean()
        moments = self.moments_of(u)
        rest = [] if self.fixed else [0.0]
        p = gmm(lambda v: moments(np.r_[v, rest])[:size], np.eye(size), np.r_[np.zeros(count), 1])
        weights = np.diag((np.arange(len(self.forms)) <= size).astype(float))
        scales = [p[-1] ** 2 / (self.periods - 1)]
        if not self.fixed:
            e = self.parts(np.r_[p, 0])[0] @ u
            sigma2_1 = e @ self.q1 @ e / self.n
            p, scales = np.r_[p, (sigma2_1 - p[-1]) / self.periods], [*scales, sigma2_1**2]
        if weighting != "initial":
            partial = np.diag(np.repeat(scales, size))
            weights = inv(partial if weighting == "partial" else self.normal_covariance(p))
            p = gmm(moments, weights, p)
        delta, influence = self.gls(y, z, h, p)
        return delta, p, influence, first, slopes(moments, p), weights

    def covariance(self, y, z, exogenous, fitted, shocks):
        """The sandwich, in terms of the independent shocks and their given cumulants."""
        delta, p, influence, first, jacobian, weights = fitted
        b, _, _ = self.parts(p)
        e = b @ (y - z @ delta)
        moved = z[:, exogenous:]
        if not self.fixed:  # the other coefficients move with those, and take up what they can
            moved = moved - z[:, :exogenous] @ np.linalg.lstsq(z[:, :exogenous], moved)[0]
        drift = np.column_stack([-2 * (b @ moved).T @ a @ e for a in self.forms])
        linear = inv(b.T) @ first[:, exogenous:] @ drift
        f = np.hstack(self.loadings)
        sizes = [loading.shape[1] for loading in self.loadings]
        each = [np.repeat(values, sizes) for values in zip(*shocks)]
        forms = [f.T @ a @ f for a in self.forms]
        return joint(f.T @ influence, f.T @ linear, forms, jacobian, weights, each)


def pooled(y, x, errors, periods, choice):
    """Moscone and Tosetti's equations 3-11, for each matrix."""
    n = len(y) // periods
    eye = np.eye(n)
    inner = [eye, *(a for s in errors for a in (s.T @ s, s))]
    u = y - x @ np.linalg.lstsq(x, y)[0]

    def forms(p, family):
        """The A of each moment e'Ae, for one period."""
        r = inv(eye - total(errors, p, n))
        if family == "all":  # the six statistics that the nine moments span, for one matrix
            powers = [np.linalg.matrix_power(errors[0], k) @ r for k in range(3)]
            return [sym(a.T @ b) for i, a in enumerate(powers) for b in powers[i:]]
        left, right = {"innovations": (eye, eye), "disturbances": (r, r), "mixed": (r, eye)}[family]
        return [sym(left.T @ a @ right) for a in inner]

    def stacked(p, family):
        return [np.kron(np.eye(periods), a) for a in forms(p, family)]

    def moments_of(family):
        def moments(p):
            e = np.kron(np.eye(periods), eye - total(errors, p, n)) @ u
            return np.array([e @ a @ e - p[-1] * np.trace(a) for a in stacked(p, family)])

        return moments

    def optimal(p, family):
        matrices = forms(p, family)
        return inv(shock_covariance(np.zeros((n, len(matrices))), matrices, 1.0))

    start = np.r_[np.zeros(len(errors)), 1]
    p = gmm(moments_of("innovations"), optimal(start, "innovations"), start)
    moments = moments_of(choice)
    if choice in ("disturbances", "mixed"):
        p = gmm(moments, np.eye(len(inner)), p)
    weights = optimal(p, choice)
    p = gmm(moments, weights, p)

    b = np.kron(np.eye(periods), eye - total(errors, p, n))
    beta, influence = tsls(b @ y, b @ x, b @ x)
    variance, third, fourth = cumulants(b @ (y - x @ beta))
    shocks = (p[-1], third * (p[-1] / variance) ** 1.5, fourth * (p[-1] / variance) ** 2)
    matrices = stacked(p, choice)
    none = np.zeros((len(y), len(matrices)))
    return np.r_[beta, p], joint(influence, none, matrices, slopes(moments, p), weights, shocks)


def lee(y, x, yend, sources, lags, method, errors):
    """Lee's estimators. x has the constant, and ``sources`` is x without it, then q."""
    n = len(y)
    z = np.column_stack([x, yend, *(w @ y for w in lags)])
    scale = np.std(y - x @ np.linalg.lstsq(x, y)[0])

    def system(q, forms):
        def moments(delta):
            e = y - z @ delta
            return np.r_[q.T @ e, [e @ a @ e for a in forms]]

        def covariance(delta, at=None):
            e = y - z @ delta
            shocks = {"normal": (np.mean(e**2),), "iid": cumulants(e), "het": (e**2,)}[errors]
            none = np.zeros((n, len(forms)))
            all_forms = [np.zeros((n, n))] * q.shape[1] + forms
            result = shock_covariance(np.hstack((q, none)), all_forms, *shocks)
            if at is not None and errors == "het":
                result[-len(forms) :, -len(forms) :] = covariance(at)[-len(forms) :, -len(forms) :]
            return result

        return moments, covariance

    remove = hollow if errors == "het" else traceless
    unit = [w * w.any(axis=1).sum() / np.abs(w).sum() for w in lags]
    forms = [remove(sym(a)) for w in unit for a in (w, w @ w)]
    h = instruments(sources / sources.std(axis=0), unit, 2)
    h = np.column_stack([np.ones(n), h - h.mean(axis=0)])
    moments, covariance = system(h, forms)
    weights = np.diag(np.r_[np.full(h.shape[1], scale**-2), np.full(len(forms), scale**-4)])
    delta, start = gmm(moments, weights, np.zeros(z.shape[1])), None
    if method == "best":
        start, plain = delta, z.shape[1] - len(lags)
        inverse = inv(np.eye(n) - total(lags, delta[plain:], n))
        regressors = h @ np.linalg.lstsq(h, z[:, :plain])[0]
        multipliers = [w @ inverse for w in lags]
        q = np.column_stack([regressors, *(g @ regressors @ delta[:plain] for g in multipliers)])
        remove = traceless if errors == "normal" else hollow
        moments, covariance = system(q, [remove(sym(g)) for g in multipliers])
    if method != "simple":
        weights = inv(covariance(delta))
        delta = gmm(moments, weights, delta)
    jacobian = slopes(moments, delta)
    bread = inv(jacobian.T @ weights @ jacobian) @ jacobian.T @ weights
    return delta, bread @ covariance(delta, start) @ bread.T
