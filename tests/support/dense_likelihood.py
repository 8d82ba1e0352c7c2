"""Slow likelihoods with n by n matrices, straight from the formulas.

Rows may be in any order. A panel's matrices are given for all its rows, and ``pasts`` are the n by
n matrices that turn y into its lags in time.
"""

import numpy as np
from scipy import linalg, optimize


def dummies(labels):
    return 1.0 * (np.asarray(labels)[:, None] == np.unique(labels))


def residual_maker(columns):
    basis = linalg.orth(columns) if columns.size else columns
    return np.eye(len(columns)) - basis @ basis.T


class Dense:
    """y = X beta + sum of (phi, rho) times (pasts, lags) y + effects + u, and B u = e.

    ``z`` holds the observed lags of y, where the first periods make them more than that product.
    The parameters are those of the pasts, the lags and the errors.
    """

    def __init__(self, y, x, lags=(), errors=(), effects=None, pasts=(), z=None):
        self.y, self.x, self.n = y, x, len(y)
        self.movers, self.errors = [*pasts, *lags], list(errors)
        self.z = np.reshape([m @ y for m in self.movers], (-1, self.n)).T if z is None else z
        self.effects = np.zeros((self.n, 0)) if effects is None else effects
        self.rows = self.n - (np.linalg.matrix_rank(self.effects) if self.effects.size else 0)
        self.size = len(self.movers) + len(self.errors)

    def filters(self, theta):
        own, lam = np.split(theta, [len(self.movers)])
        return [
            np.eye(self.n) - sum(c * m for c, m in zip(values, matrices))
            for values, matrices in ((own, self.movers), (lam, self.errors))
        ]

    def state(self, theta):
        """Return B, Q, beta, the residuals, and the operators that the scores' means trace."""
        s, b = self.filters(theta)
        q, back = residual_maker(b @ self.effects), np.linalg.inv(b)
        left = self.y - self.z @ theta[: len(self.movers)]
        beta = np.linalg.lstsq(q @ b @ self.x, q @ b @ left)[0]
        reduced = np.linalg.solve(s, back)
        operators = [b @ m @ reduced for m in self.movers] + [m @ back for m in self.errors]
        return b, q, beta, q @ b @ (left - self.x @ beta), operators

    def forms(self, q, operators):
        """Return the matrix of each score's quadratic part, before it is centred."""
        return [q @ g if j < len(self.movers) else q @ g @ q for j, g in enumerate(operators)]

    def weights(self, q, operators, robust):
        """Under unequal variances the weights solve (Q o Q) d = diag, which removes all bias."""
        diagonals = np.array([np.diag(form) for form in self.forms(q, operators)])
        if robust:
            return np.linalg.lstsq(q * q, diagonals.T)[0].T
        return np.outer(diagonals.sum(axis=1) / self.rows, np.ones(self.n))

    def multiplied(self, b, e, operators):
        return [*(b @ self.z).T, *(h @ e for h in operators[len(self.movers) :])]

    def score(self, theta, robust=False):
        b, q, _, e, operators = self.state(theta)
        means = self.weights(q, operators, robust) @ e**2
        return (np.array(self.multiplied(b, e, operators)) @ e - means) / (e @ e)

    def logll(self, theta):
        """The plain likelihood, in which effects are dummies."""
        e, determinants = self.state(theta)[3], map(np.linalg.slogdet, self.filters(theta))
        return sum(d for _, d in determinants) - self.n / 2 * np.log(
            2 * np.pi * np.e * e @ e / self.n
        )

    def maximum(self):
        options = {"xatol": 1e-9, "fatol": 1e-12, "maxfev": 5000}
        start = np.full(self.size, 0.1)
        return optimize.minimize(
            lambda t: -self.logll(t), start, method="Nelder-Mead", options=options
        ).x

    def root(self, robust=False):
        """Start from least squares, since the score has other roots outside the stable region."""
        q = residual_maker(np.c_[self.effects, self.x])
        start = np.r_[np.linalg.lstsq(q @ self.z, q @ self.y)[0], np.full(len(self.errors), 0.1)]
        found = optimize.root(self.score, start, args=(robust,), tol=1e-11)
        assert np.abs(found.fun).max() < 1e-9
        return found.x

    def estimates(self, theta):
        return np.r_[self.state(theta)[2], theta]

    def covariance(self, theta):
        """Return the sandwich of the expected slopes and covariances, under normal errors.

        The mean of a lag is estimated with the effects, whose noise is taken out again.
        """
        b, q, _, e, operators = self.state(theta)
        variance, count, k = e @ e / self.rows, len(self.movers), self.x.shape[1]
        centres = self.weights(q, operators, False)[:, 0]
        forms = [form - c * q for form, c in zip(self.forms(q, operators), centres)]
        means = [q @ (column - g @ e) for column, g in zip((b @ self.z).T, operators)]
        linear = np.column_stack((q @ b @ self.x, *means, np.zeros((self.n, len(self.errors)))))
        known, noise = linear.T @ linear, [q @ g @ (np.eye(self.n) - q) for g in operators[:count]]
        for r, s in np.ndindex(count, count):
            known[k + r, k + s] -= variance * np.vdot(noise[r], noise[s])
        slopes, spread = known.copy(), known.copy()
        for r, s in np.ndindex(self.size, self.size):
            both = forms[r] + forms[r].T
            slopes[k + r, k + s] += variance * np.vdot(both, operators[s])
            spread[k + r, k + s] += variance * np.vdot(both, forms[s])
        bread = np.linalg.inv(slopes)
        return variance * bread @ spread @ bread.T

    def robust_covariance(self, theta, clusters, factor):
        """Sum the scores by cluster, and add the products that pairs of clusters share.

        ``factor`` gives the correction for degrees of freedom, with so many parameters.
        """
        b, q, _, e, operators = self.state(theta)
        weights, k, count = self.weights(q, operators, True), self.x.shape[1], len(self.movers)
        members = dummies(clusters)
        root = members * (e * factor(0) ** 0.5)[:, None]
        centred = [q @ (g - np.diag(d)) @ q for g, d in zip(operators, weights)]
        columns = [c - d * e for c, d in zip(self.multiplied(b, e, operators), weights)]
        sums = members.T @ (q @ np.column_stack((b @ self.x, *columns)) * e[:, None])
        spread = factor(k + self.size) * sums.T @ sums
        means = [q @ (column - g @ e) for column, g in zip((b @ self.z).T, operators)]
        linear = np.column_stack((q @ b @ self.x, *means, np.zeros((self.n, len(self.errors)))))
        slopes, v, p = linear.T @ linear, q @ root @ root.T @ q, np.eye(self.n) - q
        pairs = [root.T @ a @ root for a in centred]
        for r, s in np.ndindex(self.size, self.size):
            spread[k + r, k + s] += np.vdot(pairs[r].T, pairs[s]) - np.diag(pairs[r]) @ np.diag(
                pairs[s]
            )
            through = operators[s] + operators[s].T * (s >= count)
            lost = operators[r] @ p @ through * (r < count)
            slopes[k + r, k + s] += np.vdot((centred[r] + centred[r].T) @ operators[s] + lost, v)
        bread = np.linalg.inv(slopes)
        return bread @ spread @ bread.T


def random_effects(y, x, lags, errors, units):
    """Return beta, rho, lambda, the two variances, the log-likelihood and the inverse information.

    The information is that of a normal vector with the model's mean and covariance.
    """
    n, same, k = len(y), dummies(units) @ dummies(units).T, x.shape[1]
    model = Dense(y, x, lags, errors)

    def moments(p):
        s, b = model.filters(p[k:-2])
        back = np.linalg.inv(b @ s)
        return np.linalg.solve(s, x @ p[:k]), back @ (p[-2] * np.eye(n) + p[-1] * same) @ back.T

    def complete(theta):
        s, b = model.filters(theta[:-1])
        whiten = np.linalg.solve(np.linalg.cholesky(np.eye(n) + np.exp(theta[-1]) * same), b)
        beta = np.linalg.lstsq(whiten @ x, whiten @ s @ y)[0]
        variance = np.mean((whiten @ (s @ y - x @ beta)) ** 2)
        logll = np.linalg.slogdet(whiten @ s)[1] - n / 2 * np.log(2 * np.pi * np.e * variance)
        return logll, np.r_[beta, theta[:-1], variance, variance * np.exp(theta[-1])]

    start = np.r_[np.full(model.size, 0.1), 0]
    found = optimize.minimize(lambda t: -complete(t)[0], start, jac="3-point", tol=1e-9)
    logll, p = complete(found.x)
    precision = np.linalg.inv(moments(p)[1])
    slopes = [
        [(a - b) / 2e-6 for a, b in zip(moments(p + h), moments(p - h))]
        for h in 1e-6 * np.eye(len(p))
    ]
    means, spreads = np.array([m for m, _ in slopes]), precision @ np.array([v for _, v in slopes])
    information = means @ precision @ means.T + np.einsum("rij,sji->rs", spreads, spreads) / 2
    return p, logll, np.linalg.inv(information)
