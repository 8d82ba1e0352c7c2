"""Best GMM and maximum likelihood for SARAR(R,S), from their formulas alone."""

from itertools import combinations

import numpy as np
from dense import gmm, hollow, inv, slopes, sym, total, traceless
from scipy import sparse
from scipy.linalg import block_diag
from scipy.optimize import minimize
from scipy.sparse.linalg import splu


def off(columns):
    """The projection off some columns."""
    return np.eye(len(columns)) - columns @ np.linalg.pinv(columns)


def unit_scale(w):
    return np.abs(w).sum() / w.any(axis=1).sum()  # islands aside


class Sarar:
    """y = x beta + yend gamma + sum rho W y + dummies alpha + u, with B u = e.

    ``h`` holds the standardised instruments. Parameters run beta, gamma, rho, lambda.
    """

    def __init__(self, y, x, yend, h, lags, errors, dummies, kind):
        self.y, self.x, self.h, self.lags, self.errors = y, x, off(dummies) @ h, lags, errors
        self.z = np.column_stack([x, yend, *(w @ y for w in lags)])
        (self.n, self.k), self.dummies, self.kind = self.z.shape, dummies, kind
        self.plain = self.k - len(lags)

    def b(self, p):
        return np.eye(self.n) - total(self.errors, p[self.k :], self.n)

    def system(self, at, linear, forms):
        """Return the moments and their covariance, with the effects taken by GLS at ``at``."""
        filtered, n = self.b(at) @ self.dummies, self.n
        q, net = off(filtered), np.eye(n) - self.dummies @ np.linalg.pinv(filtered) @ self.b(at)
        linear, y, z = q @ linear, net @ self.y, net @ self.z

        def shocks(p):
            u = y - z @ p[: self.k]
            return q @ (u - sum(lam * (m @ u) for lam, m in zip(p[self.k :], self.errors)))

        v = shocks(at) ** 2 if self.kind == "het" else np.ones(n)
        mass, forms = np.diag(q) @ v, [q @ a @ q for a in forms]
        forms = [a - np.diag(a) @ v / mass * q for a in forms]
        traces = np.array([[v @ (a * b) @ v for b in forms] for a in forms])

        def moments(p):
            e = shocks(p)
            return np.r_[linear.T @ e, [e @ a @ e for a in forms]]

        def covariance(p):
            squares = shocks(p) ** 2 * n / np.trace(q)
            if self.kind == "het":
                return block_diag((linear.T * squares) @ linear, 2 * traces * (v.sum() / mass) ** 2)
            return block_diag(squares.mean() * linear.T @ linear, 2 * squares.mean() ** 2 * traces)

        return moments, covariance

    def simple(self):
        """Equal weights on the instruments, and on W, W W, M and M'M."""
        w, m = ([a / unit_scale(a) for a in part] for part in (self.lags, self.errors))
        forms = [*w, *(a @ a for a in w), *(a @ b for a, b in combinations(w, 2)), *m]
        remove = hollow if self.kind == "het" else traceless
        forms = [remove(sym(a)) for a in forms + [a.T @ a for a in m]]
        both = np.hstack((self.x, self.dummies))
        p, scale = np.zeros(self.k + len(m)), np.std(off(both) @ self.y)
        p[: self.x.shape[1]] = np.linalg.lstsq(both, self.y)[0][: self.x.shape[1]]
        weights = np.diag([scale**-2] * self.h.shape[1] + [scale**-4] * len(forms))
        for _ in range(2 if self.dummies.size else 1):
            p = gmm(self.system(p, self.h, forms)[0], weights, p)
        return p

    def step(self, at):
        """One step on B X, B G X beta, B G B^-1 and M B^-1, all taken at ``at``."""
        b, regressors = self.b(at), self.z[:, : self.plain].copy()
        own = slice(self.x.shape[1], None)
        regressors[:, own] = self.h @ np.linalg.lstsq(self.h, regressors[:, own])[0]
        inverse = inv(np.eye(self.n) - total(self.lags, at[self.plain : self.k], self.n))
        g = [w @ inverse for w in self.lags]
        linear = b @ np.column_stack([regressors, *(a @ regressors @ at[: self.plain] for a in g)])
        remove, back = traceless if self.kind == "normal" else hollow, inv(b)
        forms = [remove(sym(a @ back)) for a in [b @ a for a in g] + self.errors]
        moments, covariance = self.system(at, linear, forms)
        weights = inv(covariance(at))
        p = gmm(moments, weights, at)
        jacobian = slopes(moments, p)
        bread = inv(jacobian.T @ weights @ jacobian) @ jacobian.T @ weights
        return p, bread @ covariance(p) @ bread.T

    def best(self):
        """Step from the simple estimate until rho and lambda move little."""
        sizes = np.r_[np.zeros(self.plain), [unit_scale(a) for a in self.lags + self.errors]]
        p, move = self.simple(), np.inf
        while move > (0.02 if self.dummies.size else 0.1):
            following, covariance = self.step(p)
            p, move = following, np.abs(following - p) @ sizes
        return p, covariance


def likelihood(y, x, lags, errors):
    """Return (beta, rho, lambda) at the maximum, and their errors from the Hessian."""
    n, k, known = len(y), x.shape[1], {}
    z = np.column_stack([x, *(w @ y for w in lags)])

    def log_determinant(matrices, values):
        if (key := (id(matrices), *values)) not in known:
            spread = sum(v * m for v, m in zip(values, matrices))
            factors = splu(sparse.csc_array(sparse.eye_array(n) - spread))
            known[key] = np.log(np.abs(factors.U.diagonal())).sum()
        return known[key]

    def loss(p):
        delta, lam = np.split(p, [z.shape[1]])
        u = y - z @ delta
        e = u - sum(v * (m @ u) for v, m in zip(lam, errors))
        logs = log_determinant(lags, delta[k:]) + log_determinant(errors, lam)
        return np.log(e @ e) / 2 - logs / n

    start = np.r_[np.linalg.lstsq(x, y)[0], np.zeros(len(lags) + len(errors))]
    bounds = [(None, None)] * k + [(-0.49, 0.49)] * (len(start) - k)
    p = minimize(loss, start, bounds=bounds, options={"ftol": 1e-13, "gtol": 1e-7}).x
    hessian = slopes(lambda a: slopes(lambda b: np.array([loss(b)]), a, 1e-3)[0], p, 1e-3)
    return p, np.sqrt(np.diag(inv(n * hessian)))
