"""Seeded data from each model."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from ..errors import InputError
from ..inference.dynamics import System
from ..inputs.options import choice, whole
from ..inputs.weights import Weights, read_weights
from ..operators.filter import Filter
from ..operators.matrices import Array
from ..operators.stability import Stability


@dataclass(frozen=True)
class Draw:
    """One simulated data set.

    Attributes
    ----------
    y : pandas.Series
    x : pandas.DataFrame
        Without the constant. A panel runs period after period.
    w : weights
        The argument, as given.
    truth : pandas.Series
        The true parameters, under the names that a fitted model gives them.
    groups : array or None
        The argument, as given.

    Examples
    --------
    >>> sarar(circle(50), rho=0.4, seed=0).truth.to_dict()
    {'CONSTANT': 1.0, 'x1': 1.0, 'x2': 1.0, 'W_y': 0.4}
    """

    y: pd.Series
    x: pd.DataFrame
    w: Any
    truth: pd.Series
    groups: Any = None


def circle(n: int, reach: int | Sequence[int] = 1) -> Any:
    """Return row-standardised weights for units on a circle, as in the papers' experiments.

    Parameters
    ----------
    n : int
        The number of units.
    reach : int or list of int
        The neighbours are up to this many steps ahead and behind. A list gives bands:
        ``[3, 6]`` is steps 1-3 and steps 4-6.

    Returns
    -------
    scipy.sparse.csr_array, or a list of them

    Examples
    --------
    >>> [band.nnz for band in circle(100, [3, 6, 9])]
    [600, 600, 600]
    """
    edges = [0, *(whole("reach", edge, 1) for edge in np.atleast_1d(reach))]
    if any(b <= a for a, b in pairwise(edges)) or 2 * edges[-1] >= whole("n", n, 3):
        raise InputError(f"reach must increase and stay below n / 2; got {reach!r}.")
    bands = []
    for a, b in pairwise(edges):
        steps = np.r_[-b:-a, a + 1 : b + 1]
        columns = (np.arange(n)[:, None] + steps).ravel() % n
        entries = (np.full(len(columns), 1 / len(steps)), columns, len(steps) * np.arange(n + 1))
        bands.append(sparse.csr_array(entries, shape=(n, n)).sorted_indices())
    return bands if np.ndim(reach) else bands[0]


def sarar(
    w: Any,
    rho: Any = None,
    lam: Any = None,
    *,
    w_error: Any = None,
    beta: Sequence[float] = (1.0, 1.0, 1.0),
    x: Any = None,
    sigma2: Any = 1.0,
    errors: str = "normal",
    seed: Any = 0,
) -> Draw:
    """Draw a cross-section, for any of the cross-section classes.

    Parameters
    ----------
    w, w_error : weights
        The lag and the error matrices; ``w_error`` is ``w`` by default.
    rho, lam : float or list, optional
        One value for each matrix; None leaves that part out.
    beta : list of float
        The constant, then the slopes.
    x : array, optional
        The regressors, without the constant; standard normal by default.
    sigma2 : float or array
        The variance of the innovations, or one for each unit.
    errors : {"normal", "skewed"}
        "skewed" is a standardised chi-square with three degrees of freedom.
    seed : int or numpy.random.Generator
        The same seed gives the same draw.

    Returns
    -------
    Draw

    Examples
    --------
    >>> sarar(circle(100, [1, 2]), rho=[0.4, 0.2], lam=[0.3, 0.0], seed=1).x.shape
    (100, 2)
    """
    parts = {
        "rho": (w, rho),
        "lambda": (w if w_error is None else w_error, lam),
        "theta": (w, None),
    }
    return _draw(w, parts, 1, beta, x, {"sigma2": sigma2}, None, errors, seed)


def panel(
    w: Any,
    periods: int,
    lam: Any = None,
    *,
    rho: Any = None,
    theta: Any = None,
    groups: Any = None,
    w_lag: Any = None,
    w_ma: Any = None,
    beta: Sequence[float] = (1.0, 1.0, 1.0),
    x: Any = None,
    sigma2_v: float = 1.0,
    sigma2_mu: float = 1.0,
    sigma2_alpha: float = 1.0,
    errors: str = "normal",
    seed: Any = 0,
) -> Draw:
    """Draw a panel: with unit effects, pooled (``sigma2_mu=0``), or hierarchical (``groups``).

    Parameters
    ----------
    w, w_lag, w_ma : weights
        The matrices for ``lam``, ``rho`` and ``theta``; the last two are ``w`` by default.
    periods : int
        The number of periods.
    lam, rho, theta : float or list, optional
        One value for each matrix; None leaves that part out.
    groups : array, optional
        One label for each unit, in the order of the weights.
    sigma2_v, sigma2_mu, sigma2_alpha : float
        The variances of the idiosyncratic, unit and (with ``groups``) group shocks.
    beta, x, errors, seed
        As for :func:`sarar`. The rows of ``x`` run period after period.

    Returns
    -------
    Draw

    Examples
    --------
    >>> panel(circle(100), 5, lam=0.4, seed=1).truth["sigma2_1"].item()
    6.0
    """
    parts = {
        "rho": (w if w_lag is None else w_lag, rho),
        "lambda": (w, lam),
        "theta": (w if w_ma is None else w_ma, theta),
    }
    variances = {"sigma2_v": sigma2_v, "sigma2_mu": sigma2_mu}
    if groups is not None:
        variances["sigma2_alpha"] = sigma2_alpha
    return _draw(w, parts, whole("periods", periods, 1), beta, x, variances, groups, errors, seed)


def dynamic(
    w: Any,
    periods: int,
    phi: Any,
    *,
    rho: Any = None,
    eta: Any = None,
    beta: Sequence[float] = (1.0, 1.0),
    sigma2_v: Any = 1.0,
    sigma2_mu: float = 1.0,
    sigma2_time: float = 0.0,
    errors: str = "normal",
    burn_in: int = 50,
    seed: Any = 0,
) -> Draw:
    """Draw a dynamic panel, period after period, with standard normal regressors.

    Parameters
    ----------
    w : weights
        The matrices for ``rho`` and ``eta``.
    periods : int
        The number of periods, counting those that serve only as lags.
    phi : float or list
        The coefficients of y's own past, from one period back.
    rho, eta : float or list, optional
        One value for each matrix: of the neighbours' y now, and one period back. Zeros by default.
    beta : list of float
        The slopes. There is no constant, since the unit effects absorb it.
    sigma2_v : float or array
        The variance of the shocks, or one for each unit.
    sigma2_mu, sigma2_time : float
        The variances of the unit and the time effects.
    burn_in : int
        The number of earlier periods that are drawn and thrown away.
    errors, seed
        As for :func:`sarar`.

    Returns
    -------
    Draw

    Examples
    --------
    >>> dynamic(circle(100), 5, phi=0.5, rho=0.3, eta=-0.1).truth.to_dict()
    {'x1': 1.0, 'x2': 1.0, 'L1_y': 0.5, 'W_L1_y': -0.1, 'W_y': 0.3}
    """
    generator, atlas = np.random.default_rng(seed), read_weights({"w": w}, "auto")
    weights, n, periods = atlas.arguments["w"], atlas.size, whole("periods", periods, 1)
    phi, slopes = np.atleast_1d(np.asarray(phi, dtype=float)), np.asarray(beta, dtype=float)
    eta, rho = (np.zeros(len(weights)) if v is None else np.atleast_1d(v) for v in (eta, rho))
    if (
        atlas.changes
        or not len(eta) == len(rho) == len(weights)
        or not Stability(weights.matrices).is_within(rho, 1)
    ):
        raise InputError(
            "rho and eta need one value for each fixed matrix, with rho in the stable region."
        )
    if not (len(phi) and np.isfinite(phi).all()):
        raise InputError(f"phi needs one number for each lag in time; got {phi}.")
    system = System(weights.matrices, len(phi), np.r_[phi, eta, rho])
    shocks = _Shocks(generator, errors)
    length = whole("burn_in", burn_in, 0) + periods
    innovations = shocks("sigma2_v", sigma2_v, n, length) + shocks("sigma2_mu", sigma2_mu, n, 1)
    innovations += shocks("sigma2_time", sigma2_time, 1, length)
    history, ys, xs = [np.zeros(n)] * len(phi), [], []
    for t in range(length):
        x = generator.normal(size=(n, len(slopes)))
        history = [system.step(history, x @ slopes + innovations[:, t]), *history[:-1]]
        if t >= burn_in:
            ys.append(history[0])
            xs.append(x)
    columns, prefixes = [f"x{j + 1}" for j in range(len(slopes))], weights.prefixes()
    names = [*columns, *(f"L{p + 1}_y" for p in range(len(phi)))]
    names += [f"{prefix}_{suffix}" for suffix in ("L1_y", "y") for prefix in prefixes]
    truth = pd.Series(np.r_[slopes, phi, eta, rho], names)
    return Draw(
        pd.Series(np.concatenate(ys), name="y"),
        pd.DataFrame(np.vstack(xs), columns=columns),
        w,
        truth,
    )


class _Shocks:
    def __init__(self, generator: np.random.Generator, errors: str) -> None:
        self._generator = generator
        self._is_skewed = choice("errors", errors, ("normal", "skewed")) == "skewed"

    def __call__(self, name: str, variance: Any, *shape: int) -> Array:
        variance = np.reshape(variance, (-1, 1))
        if not (variance >= 0).all() or len(variance) not in (1, shape[0]):
            raise InputError(f"{name} must be one non-negative number, or one for each unit.")
        if self._is_skewed:
            return (self._generator.chisquare(3, shape) - 3) / 6**0.5 * np.sqrt(variance)
        return self._generator.normal(size=shape) * np.sqrt(variance)


def _draw(
    w: Any,
    parts: Mapping[str, tuple[Any, Any]],
    periods: int,
    beta: Sequence[float],
    x: Any,
    variances: dict[str, Any],
    groups: Any,
    errors: str,
    seed: Any,
) -> Draw:
    generator = np.random.default_rng(seed)
    source = _Shocks(generator, errors)
    atlas = read_weights({"w": w} | {name: given for name, (given, _) in parts.items()}, "auto")
    if atlas.changes:
        raise InputError("Data can be drawn only for weights that do not change between periods.")
    n, slopes = atlas.size, np.asarray(beta, dtype=float)[1:]
    x = generator.normal(size=(n * periods, len(slopes))) if x is None else x
    frame = pd.DataFrame(x).reset_index(drop=True)
    if frame.shape != (n * periods, len(slopes)):
        raise InputError(f"x must have the shape {(n * periods, len(slopes))}; got {frame.shape}.")
    if not isinstance(x, pd.DataFrame):
        frame.columns = [f"x{j + 1}" for j in range(len(slopes))]
    truth = dict(zip(["CONSTANT", *map(str, frame.columns)], map(float, beta)))

    filters = {}
    for name, (_, given) in parts.items():
        weights = Weights() if given is None else atlas.arguments[name]
        values = np.atleast_1d(np.asarray([] if given is None else given, dtype=float))
        if values.shape != (len(weights),) or not Stability(weights.matrices).is_within(values, 1):
            raise InputError(
                f"{name} needs one value for each matrix, in the stable region; got {given}."
            )
        labels = (
            [f"{p}_y" for p in weights.prefixes()] if name == "rho" else weights.parameters(name)
        )
        truth |= dict(zip(labels, values))
        filters[name] = Filter(weights.matrices, -values if name == "theta" else values)

    def shocks(name: str, *shape: int) -> Array:
        return source(name, variances[name], *shape)

    innovations = shocks(next(iter(variances)), n, periods)
    if "sigma2_mu" in variances:
        innovations += shocks("sigma2_mu", n, 1)
        truth |= variances | {"sigma2_1": variances["sigma2_v"] + periods * variances["sigma2_mu"]}
        if periods == 1:
            truth["sigma2_v"] = truth["sigma2_1"]  # the two cannot be told apart
    if groups is not None:
        codes = pd.factorize(pd.Index(groups, tupleize_cols=False))[0]
        if len(codes) != n:
            raise InputError(f"groups needs one label for each unit ({n:,}); got {len(codes):,}.")
        innovations += shocks("sigma2_alpha", codes.max() + 1, 1)[codes]
    trend = beta[0] + (frame.to_numpy(dtype=float) @ slopes).reshape(periods, n).T
    y = filters["rho"].solve(trend + filters["lambda"].solve(filters["theta"].apply(innovations)))
    if periods == 1 and atlas.ids is not None:
        frame.index = atlas.ids
    return Draw(pd.Series(y.T.ravel(), frame.index, name="y"), frame, w, pd.Series(truth), groups)
