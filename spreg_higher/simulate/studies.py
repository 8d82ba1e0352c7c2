"""Monte Carlo studies of any estimator."""

from collections import Counter
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtri

from ..errors import EstimationError, InputError, holding_warnings, listing, warn
from ..inputs.options import between, whole
from ..operators.resources import one_blas_thread
from ..report.spreg_models import coefficient_table
from ..spreg_bridge import is_spreg
from .draws import Draw
from .workers import run_batches

_BATCH = 25  # draws a task


def monte_carlo(
    generate: Callable[[np.random.Generator], Draw],
    fit: Callable[[Draw], Any],
    draws: int = 1000,
    *,
    seed: int = 0,
    alpha: float = 0.05,
    tests: Sequence[str] = (),
    n_jobs: int | None = None,
    progress: bool = True,
) -> pd.DataFrame:
    """Measure an estimator's bias, RMSE, test size and coverage.

    The draws run through joblib, so ``joblib.parallel_config(backend="dask")`` moves a study to
    a cluster. Each draw has its own seed, and the result does not depend on the workers.

    Parameters
    ----------
    generate : callable
        Takes a ``numpy.random.Generator`` and returns a :class:`Draw`.
    fit : callable
        Takes the draw and returns a model fitted by this package or by spreg.
    draws, seed : int
        How many draws, and the seed from which theirs are derived.
    alpha : float
        The level of the tests; the intervals cover 1 - alpha.
    tests : list of str
        Further hypotheses for ``wald_test``. Each gets a row, with its rejection rate as ``size``.
    n_jobs : int, optional
        The number of workers; -1 for all. By default, joblib's setting.
    progress : bool
        Show a progress bar.

    Returns
    -------
    pandas.DataFrame
        One row for each parameter: ``truth``, ``bias``, ``rmse`` and its simulation error
        ``rmse_se``, ``size``, ``coverage``, and the counts ``draws`` (used), ``failed`` and
        ``warned``. An interval with no standard error counts as a miss. Failed draws raise a
        warning, and ``attrs["failures"]`` counts them by message.

    Examples
    --------
    >>> from spreg_higher import GM_Lag_HigherOrder, simulate
    >>> w = simulate.circle(200)
    >>> study = monte_carlo(
    ...     lambda rng: simulate.sarar(w, rho=0.4, seed=rng),
    ...     lambda d: GM_Lag_HigherOrder(d.y, d.x, w=d.w),
    ...     draws=20,
    ...     progress=False,
    ... )
    >>> bool(study.loc["W_y", "rmse"] < 0.1)
    True
    """
    from tqdm import tqdm

    critical = ndtri(1 - between("alpha", alpha, 0, 1) / 2)
    seeds = np.random.SeedSequence(seed).spawn(whole("draws", draws, 2))
    tests = [tests] if isinstance(tests, str) else list(tests)
    batches = [seeds[start : start + _BATCH] for start in range(0, draws, _BATCH)]
    done: dict[int, list[Any]] = {}
    with tqdm(total=draws, unit="draw", disable=not progress) as bar:
        for place, batch in run_batches(partial(_run, generate, fit, tests), batches, n_jobs):
            done[place] = batch
            bar.update(len(batch))

    outcomes = [outcome for place in sorted(done) for outcome in done[place]]
    failures = Counter(outcome for outcome in outcomes if isinstance(outcome, str))
    used = [outcome for outcome in outcomes if not isinstance(outcome, str)]
    report = f"{failures.total()} of {draws} draws failed: " + listing(
        (f"{text} ({n} times)" for text, n in failures.most_common()), most=3
    )
    if len(used) < 2:
        raise EstimationError(report)
    if failures:
        warn(report)
    truth, errors, ses, pvalues = (pd.DataFrame([u[i] for u in used]) for i in range(4))
    if errors.columns.empty:
        raise InputError("The fitted model and the draw's truth have no parameter name in common.")
    squares = errors**2
    rmse = np.sqrt(squares.mean())
    coverage = (errors.abs() <= critical * ses).sum() / errors.count()
    table = pd.DataFrame(
        {
            "truth": truth.mean(),
            "bias": errors.mean(),
            "rmse": rmse,
            "rmse_se": squares.sem() / (2 * rmse),
            "size": 1 - coverage,
            "coverage": coverage,
        }
    )
    for hypothesis in tests:
        table.loc[hypothesis, "size"] = (~(pvalues[hypothesis] >= alpha)).mean()
    table = table.assign(draws=len(used), failed=failures.total(), warned=sum(u[4] for u in used))
    table.attrs["failures"] = dict(failures)
    return table


def _run(
    generate: Callable[[np.random.Generator], Draw],
    fit: Callable[[Draw], Any],
    tests: list[str],
    seeds: Sequence[np.random.SeedSequence],
) -> list[Any]:
    """Run a batch. A draw gives its results, or the text of the error that stopped it."""
    outcomes: list[Any] = []
    # One BLAS thread, so that sums round alike however many workers there are.
    with one_blas_thread, holding_warnings():  # they are counted instead
        for seed in seeds:
            draw = generate(np.random.default_rng(seed))
            try:
                outcomes.append(_measure(fit(draw), draw.truth.to_dict(), tests))
            except Exception as error:  # noqa: BLE001  (spreg raises plain Exception)
                outcomes.append(f"{type(error).__name__}: {error}")
    return outcomes


def _measure(model: Any, truth: dict[str, float], tests: list[str]) -> tuple[Any, ...]:
    if is_spreg(model):
        table = coefficient_table(model)
        rows = zip(table.index, table["estimate"], table["std_err"])
    else:
        rows = zip(model.name_z, model.betas[:, 0], model.std_err)
    known = [row for row in rows if row[0] in truth]
    if not np.isfinite([estimate for _, estimate, _ in known]).all():
        raise EstimationError("An estimate is not finite.")
    return (
        {name: truth[name] for name, _, _ in known},
        {name: estimate - truth[name] for name, estimate, _ in known},
        {name: se for name, _, se in known},
        {hypothesis: model.wald_test(hypothesis).pvalue for hypothesis in tests},
        bool(getattr(model, "warning", "")),
    )
