"""Dense versions of the estimators with fixed effects, gaps, clusters and an unseen y.

Every matrix has one row for each row of the data, and ``d`` holds the effects as dummies.
"""

import numpy as np
from dense import cumulants, gmm, hollow, inv, slopes, sym, total, traceless, tsls
from scipy.linalg import block_diag


def off(columns):
    """The projection off these columns."""
    return np.eye(len(columns)) - columns @ np.linalg.pinv(columns, 1e-10)


class Whitened:
    """The residuals ``u`` at one lambda, with the effects estimated by GLS.

    ``root`` is the inverse root of the innovations' covariance. ``related`` marks the pairs of rows
    whose covariance is free, and is None for equal variances.
    """

    def __init__(self, u, lam, errors, forms, d, related=None, root=None):
        self.errors, self.root = errors, np.eye(len(u)) if root is None else root
        b = self.root @ self.filter(lam)
        self.q = off(b @ d)
        self.whiten, self.u = self.q @ b, u - d @ np.linalg.pinv(b @ d, 1e-10) @ b @ u
        self.e = e = self.whiten @ u
        v = np.eye(len(u)) if related is None else np.outer(e, e) * related
        self.v = v * (e @ e) / np.sum(self.q * v)
        means = [np.sum(self.q @ a @ self.q * self.v) / (e @ e) for a in forms]
        self.centred = [a - mean * np.eye(len(u)) for a, mean in zip(forms, means)]

    def filter(self, lam):
        return np.eye(len(self.root)) - total(self.errors, lam, len(self.root))

    def at(self, lam):
        return self.q @ (
            self.root @ (self.u - sum(v * (m @ self.u) for v, m in zip(lam, self.errors)))
        )

    def moments(self, lam):
        e = self.at(lam)
        return np.array([e @ a @ e for a in self.centred])

    def traces(self, forms=None):
        scaled = [self.q @ a @ self.q @ self.v for a in forms or self.centred]
        return 2 * np.array([[np.sum(a * b.T) for b in scaled] for a in scaled])

    def clustered(self, linear, members):
        """The covariance of linear'e and the moments, from their parts in pairs of clusters."""
        loads = members * self.e[:, None]
        pairs = [loads.T @ a @ loads for a in self.centred]
        own = np.column_stack([np.diag(p) - np.diag(p).mean() for p in pairs])
        scores = np.hstack((loads.T @ linear, own))
        apart = [[2 * np.sum(hollow(a) * hollow(b)) for b in pairs] for a in pairs]
        return scores.T @ scores + block_diag(np.zeros((linear.shape[1],) * 2), apart)

    def with_first_step(self, covariance, z, exogenous):
        """Add to the moments what the errors of the endogenous coefficients do to them."""
        drift = np.array([-2 * self.e @ a @ self.whiten @ z for a in self.centred])
        drift[:, :exogenous] = 0
        transform = np.eye(len(covariance))
        transform[z.shape[1] :, : z.shape[1]] = drift
        return transform @ covariance @ transform.T


def settle(whitened, weights, lam):
    """Find the lambda that minimises the moments whose effects are estimated at itself."""
    for _ in range(60):
        now, last = whitened(lam), lam
        lam = gmm(now.moments, weights, lam)
        if np.abs(lam - last).max() < 1e-8:
            return lam, now
    raise AssertionError("The dense version did not settle.")


def sandwich(covariance, jacobian, weights):
    bread = -inv(jacobian.T @ weights @ jacobian) @ jacobian.T @ weights
    outer = block_diag(np.eye(len(covariance) - len(weights)), bread)
    return outer @ covariance @ outer.T


def cluster_factor(members, used):
    n, count = members.shape
    return count / (count - 1) * (n - 1) / (n - used)


def sarar(y, z, h, errors, d, estimator, members=None, used=0):
    """Generalised spatial 2SLS, or GLS if ``h`` is None. ``used`` counts for the clusters."""
    n, k, zero = *z.shape, np.zeros(len(errors))
    free, within = n - np.linalg.matrix_rank(d.T @ d) if d.size else n, off(d)
    if estimator == "het":
        forms = [a for m in errors for a in (hollow(m.T @ m), sym(m))]
    else:
        scales = [1 + (np.trace(m.T @ m) / n) ** 2 for m in errors]
        forms = [a for m, s in zip(errors, scales) for a in (traceless(m.T @ m) / s, sym(m))]

    def whitened(u, lam):
        return Whitened(u, lam, errors, forms, d, np.eye(n) if estimator == "het" else None)

    def regress(lam):
        now = whitened(y, lam)
        delta, influence = tsls(now.e, now.whiten @ z, now.whiten @ z if h is None else within @ h)
        return delta, now.q @ influence

    def covariance(now, lam, members=None):
        linear, e = regress(lam)[1], now.e * (n / free) ** 0.5
        if members is not None:
            result = cluster_factor(members, k + used) * now.clustered(linear, members)
        elif estimator == "het":
            result = block_diag((linear.T * e**2) @ linear, now.traces())
        else:
            (variance, third, fourth), own = cumulants(e), np.array([np.diag(a) for a in forms])
            skew, quadratic = third * own @ linear, now.traces() + fourth * own @ own.T
            result = np.block([[variance * linear.T @ linear, skew.T], [skew, quadratic]])
        return now.with_first_step(result, z, k if h is None else 0)

    lam = gmm(whitened(y - z @ regress(zero)[0], zero).moments, np.eye(len(forms)), zero)
    delta = regress(lam)[0]
    u = y - z @ delta
    weights = inv(covariance(whitened(u, lam), lam)[k:, k:])
    lam, now = settle(lambda at: whitened(u, at), weights, lam)
    weights = inv(covariance(now, lam)[k:, k:])
    result = sandwich(covariance(now, lam, members), slopes(now.moments, lam), weights)
    return np.r_[delta, lam], result, now.u


class AnyPanel:
    """A panel with the dummies ``units``. Random effects leave those out of ``d``."""

    def __init__(self, y, z, h, exogenous, errors, units, d, is_random, robust=None):
        self.y, self.z, self.exogenous, self.errors = y, z, exogenous, errors
        self.h = None if h is None else off(d) @ h
        self.units, self.d, self.is_random, self.robust = units, d, is_random, robust
        self.forms = [a for m in errors for a in (hollow(m.T @ m), sym(m))]
        self.free = round(np.trace(off(d)))
        self.within, self.means = off(np.hstack((units, d))), np.eye(len(y)) - off(units)

    def variances(self, e):
        n, count = self.units.shape
        df, between = np.trace(self.within), e @ self.means @ e
        own = (e @ e - between * self.is_random) / df
        if not self.is_random:
            return np.array([own])
        return np.array([own, count * (between / (self.free - df) - own) / n])

    def whitened(self, u, lam, variances):
        root, same = None, self.units @ self.units.T
        if self.is_random:
            values, vectors = np.linalg.eigh(variances[0] * np.eye(len(u)) + variances[1] * same)
            root = (vectors / np.sqrt(values)) @ vectors.T
        return Whitened(
            u, lam, self.errors, self.forms, self.d, same if self.robust else None, root
        )

    def first_residuals(self):
        """Regress within units. Under random effects the constant is the first column."""
        y, z, start = self.y, self.z, int(self.is_random and np.ptp(self.z[:, 0]) == 0)
        x = self.within @ z[:, start:]
        h = x if self.h is None else self.within @ self.h[:, start:]
        return off(np.hstack((self.d, z[:, :start]))) @ (y - z[:, start:] @ tsls(y, x, h)[0])

    def regress(self, lam, variances):
        now = self.whitened(self.y, lam, variances)
        z = now.whiten @ self.z
        delta, influence = tsls(now.e, z, z if self.h is None else now.root @ self.h)
        return delta, now.q @ influence, self.whitened(self.y - self.z @ delta, lam, variances)

    def covariance(self, linear, now, used, members=None):
        e, k, moved = now.e, self.z.shape[1], self.z
        if self.is_random:  # the other coefficients move too, and take up what they can
            moved = off(np.hstack((self.d, self.z[:, : self.exogenous]))) @ self.z
        if members is not None:
            result = cluster_factor(members, k + used) * now.clustered(linear, members)
            return now.with_first_step(result, moved, self.exogenous)
        v = np.eye(len(e)) * (e @ e) / self.free
        if self.robust == "white":
            v = np.diag(e**2) * len(e) / (self.free - k)
        elif self.robust:
            v = np.outer(e, e) * (self.units @ self.units.T) * cluster_factor(self.units, k + used)
        result = block_diag(linear.T @ v @ linear, now.traces())
        return now.with_first_step(result, moved, self.exogenous)

    def fit(self, used=0, members=None):
        """Return delta and lambda, their covariance, the variances and the residuals."""
        u, lam, k = self.first_residuals(), np.zeros(len(self.errors)), self.z.shape[1]
        now = self.whitened(u, lam, self.variances(u))
        lam = gmm(now.moments, np.eye(len(self.forms)), lam)
        variances = self.variances(now.filter(lam) @ now.u)
        _, linear, start = self.regress(lam, variances)
        weights = inv(self.covariance(linear, start, used)[k:, k:])
        lam, now = settle(lambda at: self.whitened(start.u, at, variances), weights, lam)
        last = self.variances(now.filter(lam) @ now.u)
        jacobian = slopes(now.moments, lam) * (variances[0] / last[0] if self.is_random else 1)
        delta, linear, now = self.regress(lam, last)
        covariance = sandwich(self.covariance(linear, now, used, members), jacobian, weights)
        return np.r_[delta, lam], covariance, self.variances(now.filter(lam) @ now.u), now.u


def imputed(y, x, h, lags, seen, is_robust):
    """Wang and Lee's 2SLS, from the reduced form of the seen rows."""
    n, k = x.shape
    delta = np.r_[np.linalg.lstsq(x[seen], y[seen])[0], np.zeros(len(lags))]
    for _ in range(200):
        inverse = inv(np.eye(n) - total(lags, delta[k:], n))
        rows = inverse[seen]
        lift = rows.T @ inv(rows @ rows.T)
        p, e = lift @ rows, lift @ (y[seen] - rows @ x @ delta[:k])
        full = inverse @ (x @ delta[:k] + e)  # y where seen, and its best prediction elsewhere
        z = np.column_stack([x, *(w @ full for w in lags)])
        last, (delta, influence) = delta, tsls(p @ full, p @ z, p @ h)
        if np.abs(delta - last).max() < 1e-11:
            break
    variances = e**2 / np.diag(p) if is_robust else e @ e / seen.sum()
    return delta, (influence.T * variances) @ influence, full
