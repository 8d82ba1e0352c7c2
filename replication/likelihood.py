"""Dense likelihood for a dynamic panel with one matrix, as a yardstick for the GMM estimator."""

import numpy as np
from scipy.optimize import minimize_scalar


def corrected_likelihood(y, x, w):
    """Return (beta, phi, eta, rho) and their errors, corrected as in Yu, de Jong and Lee (2008).

    ``y`` is (periods, units) and ``x`` is (periods, units, columns).
    """

    def within(values):
        return (values - values.mean(axis=0)).reshape(-1, *values.shape[2:])

    periods, n = len(y) - 1, len(w)
    z = within(np.dstack((x[1:], y[:-1], y[:-1] @ w.T)))
    outcomes = within(np.dstack((y[1:], y[1:] @ w.T)))
    slopes = np.linalg.lstsq(z, outcomes)[0]
    rests, roots = outcomes - z @ slopes, np.linalg.eigvals(w)

    def deviance(rho):
        return n * np.log(np.sum((rests @ [1, -rho]) ** 2)) - 2 * np.log(1 - rho * roots).sum().real

    rho = minimize_scalar(deviance, bounds=(-0.99, 0.99), options={"xatol": 1e-9}).x
    delta, sigma2 = slopes @ [1, -rho], np.mean((rests @ [1, -rho]) ** 2)
    phi, eta = delta[-2:]

    g, k = w @ np.linalg.inv(np.eye(n) - rho * w), len(delta)
    design = np.column_stack((z, ((z @ delta).reshape(periods, n) @ g.T).ravel()))
    information = np.zeros((k + 2, k + 2))
    information[:-1, :-1] = design.T @ design / (n * periods * sigma2)
    information[k, k] += np.sum(g * (g + g.T)) / n
    information[k, -1] = information[-1, k] = np.trace(g) / (n * sigma2)
    information[-1, -1] = 1 / (2 * sigma2**2)
    # Each score's mean is a trace of the long-run multiplier, over the number of periods.
    long_run = np.linalg.inv((1 - phi) * np.eye(n) - (rho + eta) * w)
    own, neighbours = np.trace(long_run) / n, np.trace(w @ long_run) / n
    means = np.r_[np.zeros(k - 2), own, neighbours, neighbours, 1 / (2 * sigma2)]
    inverse = np.linalg.inv(information)
    estimates = np.r_[delta, rho, sigma2] + inverse @ means / periods
    return estimates[:-1], np.sqrt(np.diag(inverse)[:-1] / (n * periods))
