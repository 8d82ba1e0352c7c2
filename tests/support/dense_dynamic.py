"""The dynamic panel with a matrix for every operation, from the formulas in the methods page."""

import numpy as np
from dense import gmm, hollow, instruments, inv, slopes, sym
from dense_best import off, unit_scale
from scipy.linalg import block_diag, orth


def forward(size):
    result = np.zeros((size, size))
    for t in range(size - 1):
        later = size - t - 1
        result[t, t:] = np.r_[1, [-1 / later] * later] * (later / (later + 1)) ** 0.5
    return result


def backward(size):
    return forward(size)[::-1, ::-1]


def impulse(phi, size):
    """Psi, which turns a unit's shocks into its y."""
    return inv(np.eye(size) - sum(p * np.eye(size, k=-j) for j, p in enumerate(phi, 1)))


def score(phi, size, steps):
    """The symmetric part of (L Psi)'Q, less the Q D Q that clears its diagonal."""
    q = np.eye(size) - 1 / size
    matrix = sym((np.eye(size, k=-steps) @ impulse(phi, size)).T @ q)
    if size < 3:
        return 0 * matrix
    return matrix - q @ np.diag(np.linalg.solve(q * q, np.diag(matrix))) @ q


def on_rows(data, matrices):
    """One n by n matrix from each period's. A row-standardised one is standardised again."""
    unit, time = data.unit.to_numpy(), data.time.to_numpy()
    result = np.array([matrices[t][i, unit] * (time == t) for i, t in zip(unit, time)])
    if np.allclose(matrices[0].sum(axis=1), 1):
        result /= result.sum(axis=1, keepdims=True)
    return result


class Dynamic:
    """``data`` is sorted by unit and time, and ``w`` holds n by n matrices for its rows."""

    def __init__(self, data, w, time_lags=1, space_time=True, time_effects=False, slx_lags=0):
        cells = list(zip(data.unit, data.time))
        back = [
            np.array([cells.index(c) if (c := (i, t - p)) in cells else -1 for i, t in cells])
            for p in range(1, time_lags + 1)
        ]
        used = np.min(back, axis=0) >= 0
        y, before = data.y.to_numpy(), back[0][used]
        x, q, yend = (data.filter(regex=name).to_numpy() for name in ("^x", "^q", "police"))
        wy = np.column_stack([a @ y for a in w])
        self.h = np.hstack((instruments(x, w, 1 + slx_lags), instruments(q, w, 1)))[used]
        self.x, self.y = instruments(x, w, slx_lags)[used], y[used]
        self.past = np.column_stack([y[rows[used]] for rows in back])
        self.earlier = yend[before], wy[before]
        blocks = [self.x, yend[used], self.past, wy[before][:, : len(w) * space_time], wy[used]]
        self.z, self.ends = np.hstack(blocks), np.cumsum([b.shape[1] for b in blocks])[:-1]
        self.w, self.rows = [a[np.ix_(used, used)] for a in w], data[used]

        self.units, self.periods = (
            1.0 * (c[:, None] == np.unique(c)) for c in self.rows[["unit", "time"]].to_numpy().T
        )
        self.sizes = self.units.sum(axis=0).astype(int)
        self.first = np.cumsum(self.sizes) - self.sizes
        self.common = self.periods if time_effects else np.ones((len(self.y), 1))
        self.q = off(np.hstack((self.units, self.common)))
        effects = self.periods @ np.linalg.pinv(off(self.units) @ self.periods, 1e-10)
        effects = effects * time_effects
        self.level = (np.eye(len(self.y)) - 1 / len(self.y)) @ (np.eye(len(self.y)) - effects)
        means = (self.units / self.sizes) @ self.units.T
        sums = self.y.mean() * np.column_stack([a.sum(axis=1) for a in w])
        self.origins, self.earlier_origins = means @ sums[used], sums[before]
        self.lagged_origins = means @ sums[before]
        self.forms = [hollow(sym(a)) for m in self.w for a in (m, m.T @ m)]

    def each(self, matrix):
        return block_diag(*map(matrix, self.sizes))

    def shocks(self, p):
        return self.q @ (self.y - self.z @ p)

    def spatial(self, p):
        """Return the centred forms, their centres, and their traces for residuals of a size."""
        e, q = self.shocks(p), self.q
        root = q @ (self.units * e[:, None])
        mass, pairs = np.sum(root**2), [root.T @ a @ root for a in self.forms]
        centres = [np.trace(a) / mass for a in pairs]
        pairs = [a - c * root.T @ root for a, c in zip(pairs, centres)]
        traces = np.array([[np.sum(a * b) for b in pairs] for a in pairs]) / mass**2
        return [a - c * np.eye(len(e)) for a, c in zip(self.forms, centres)], traces

    def built_at(self, p):
        """Return the instruments, the forms across periods, and the residuals in levels."""
        beta, gamma, phi, eta, rho = np.split(p, self.ends)
        guess = (1 - phi.sum()) * self.past[:, 0] - self.earlier[0] @ gamma
        guess -= (self.earlier[1] - self.earlier_origins) @ (rho + (eta if len(eta) else 0))
        guess = guess[self.first] - self.units.T @ self.level @ self.x @ beta / self.sizes
        guess = self.units @ off(self.common[self.first]) @ guess

        phi = phi / max(np.abs(np.roots(np.r_[1, -phi])).max() / 0.97, 1)
        past = self.past - self.past.mean()
        past = past if self.common.shape[1] == 1 else off(self.periods) @ past
        past = np.column_stack((self.each(backward) @ past, past[:, 0]))
        past = np.hstack([past, *(a @ past[:, [0, -1]] for a in self.w)])
        weigh = self.each(lambda s: forward(s).T * np.diag(forward(s) @ impulse(phi, s)))
        steps = range(1, len(phi) + 1)
        lags = [self.each(lambda s, j=j: np.eye(s, k=-j) @ impulse(phi, s)) for j in steps]
        driven = [a @ self.q @ self.x @ beta for a in lags]
        h = np.column_stack([self.h, weigh @ past, *driven, *(a @ driven[0] for a in self.w)])
        own = [self.each(lambda s, j=j: score(phi, s, j)) for j in steps]

        def levels(p):
            *_, eta, rho = np.split(p, self.ends)
            origin = self.origins @ rho + (self.lagged_origins @ eta if len(eta) else 0)
            return self.level @ (self.y - self.z @ p + origin) - guess

        return orth(self.q @ h, 1e-9), own, levels

    def working_covariance(self, p, h, own, levels, traces):
        e, same = self.shocks(p), self.units @ self.units.T
        variances = self.units.T @ e**2 / np.maximum(self.sizes - 1, 1)
        variances = (variances + variances.mean() / self.sizes) / (1 + 1 / self.sizes.mean())
        means = same / same.sum(axis=1)
        known = [np.tril(c, -1) + np.triu(c).sum(axis=1)[:, None] * means for c in own]
        columns = np.column_stack([h, *(2 * c @ levels for c in known)])
        linear = (columns.T * (self.units @ variances)) @ columns
        return block_diag(linear, 2 * traces * (e @ e) ** 2)

    def serial(self, p):
        """Each row's product of differenced residuals two periods apart."""
        e = dict(zip(zip(self.rows.unit, self.rows.time), self.shocks(p)))
        steps = np.array([[e.get((i, t - j), np.nan) for j in range(4)] for i, t in e]).T
        return np.nan_to_num((steps[0] - steps[1]) * (steps[2] - steps[3]))

    def fit(self, clusters=None):
        """Return the estimates, their covariance, J with its df, and the AR(2) statistic."""
        p = np.linalg.lstsq(self.q @ self.z, self.q @ self.y)[0]
        (forms, traces), sizes, move = self.spatial(p), np.zeros(len(p)), np.inf
        sizes[self.ends[1] : self.ends[2]] = 1
        sizes[self.ends[3] :] = [unit_scale(a) for a in self.w]
        while move > 0.02:
            h, own, levels = self.built_at(p)

            def moments(p, h=h, own=own, levels=levels):
                e, u = self.shocks(p), levels(p)
                return np.r_[h.T @ e, [u @ c @ u for c in own], [e @ a @ e for a in forms]]

            weights = inv(self.working_covariance(p, h, own, levels(p), traces))
            last, p = p, gmm(moments, weights, p)
            move = np.abs(p - last) @ sizes

        e, u, (final, traces) = self.shocks(p), levels(p), self.spatial(p)
        scores = np.column_stack([self.serial(p), h * e[:, None], *(u * (c @ u) for c in own)])
        if clusters is None:
            scores = self.units.T @ scores
            whole = block_diag(scores.T @ scores, 2 * traces * (e @ e) ** 2)
        else:
            groups = np.eye(clusters.max() + 1)[clusters[self.rows.unit]]
            pairs = [(groups.T * e) @ a @ (groups.T * e).T for a in final]
            scores = np.column_stack([groups.T @ scores, *map(np.diag, pairs)])
            whole, count = scores.T @ scores, len(pairs)
            whole[-count:, -count:] += [[2 * np.sum(hollow(a) * b) for b in pairs] for a in pairs]
        whole *= len(scores) / (len(scores) - 1)

        g, jacobian, psi = moments(p), slopes(moments, p), whole[1:, 1:]
        bread = inv(jacobian.T @ weights @ jacobian) @ jacobian.T @ weights
        best = inv(psi) @ jacobian
        j = g @ (inv(psi) - best @ inv(jacobian.T @ best) @ best.T) @ g
        total = np.r_[1, -slopes(lambda p: self.serial(p).sum(keepdims=True), p)[0] @ bread]
        serial = self.serial(p).sum() ** 2 / (total @ whole @ total)
        return p, bread @ psi @ bread.T, (j, len(g) - len(p)), serial
