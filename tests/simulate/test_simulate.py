import dense
import joblib
import numpy as np
import pandas as pd
import pytest
from helpers import close
from maps import uneven

from spreg_higher import (
    EstimationError,
    GM_Lag_HigherOrder,
    InputError,
    SpregHigherWarning,
    simulate,
)

W = simulate.circle(150, 2)


def study(**options):
    w = W
    return simulate.monte_carlo(
        lambda rng: simulate.sarar(w, 0.4, seed=rng),
        lambda d: GM_Lag_HigherOrder(d.y, d.x, w=d.w),
        **{"draws": 60, "progress": False, "tests": ["rho = 0"]} | options,
    )


@pytest.mark.slow
def test_draws_have_the_models_covariance():
    (w,), groups = uneven(8, 1), np.array([0, 0, 0, 1, 1, 2, 2, 2])
    variances = {"sigma2_v": 0.5, "sigma2_mu": 2, "sigma2_alpha": 1}
    options = {"rho": 0.2, "theta": 0.5, "groups": groups, "beta": [0], "errors": "skewed"}
    y = np.array([simulate.panel(w, 2, 0.3, **options, **variances, seed=s).y for s in range(2000)])
    full = w.toarray()
    panel = dense.Panel(8, 2, [full], [full], groups)
    b, c, omega = panel.parts(np.array([0.3, 0.5, *variances.values()]))
    e = y @ np.linalg.solve(c, b @ panel.stack(np.eye(8) - 0.2 * full)).T
    np.testing.assert_allclose(np.cov(e.T), omega, atol=0.45)  # four standard errors
    assert np.mean(e**3) > 3


def test_the_table_holds_the_usual_statistics():
    seeds = np.random.SeedSequence(0).spawn(60)
    draws = [simulate.sarar(W, 0.4, seed=np.random.default_rng(s)) for s in seeds]
    fits = pd.DataFrame([GM_Lag_HigherOrder(d.y, d.x, w=W).tidy().loc["W_y"] for d in draws])
    errors, covered = fits.estimate - 0.4, ((fits.lower < 0.4) & (fits.upper > 0.4)).mean()
    table = study()
    close(
        table.loc["W_y", ["truth", "bias", "rmse", "size", "coverage", "draws", "failed"]],
        [0.4, errors.mean(), np.sqrt(np.mean(errors**2)), 1 - covered, covered, 60, 0],
    )
    close(table.loc["rho = 0", "size"], (fits.pvalue < 0.05).mean())


@pytest.mark.slow
def test_results_do_not_depend_on_the_workers():
    pd.testing.assert_frame_equal(study(n_jobs=2), study(), check_exact=True)
    assert not study(seed=1).equals(study())


@pytest.mark.slow
def test_a_study_runs_on_a_dask_cluster():
    distributed = pytest.importorskip("distributed")
    cluster = distributed.LocalCluster(
        2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None
    )
    with cluster, distributed.Client(cluster), joblib.parallel_config(backend="dask"):
        remote = study()
        tasks = cluster.scheduler.task_prefixes
    assert tasks
    pd.testing.assert_frame_equal(remote, study(), check_exact=True)


def test_failed_draws_are_counted_and_reported():
    def fit(d):
        return GM_Lag_HigherOrder(d.y, d.x if d.x.x1[0] > 0 else None, w=W)

    with pytest.warns(SpregHigherWarning, match=r"\d+ of 30 draws failed: InputError: Too few"):
        table = simulate.monte_carlo(
            lambda rng: simulate.sarar(W, 0.4, seed=rng), fit, 30, progress=False
        )
    assert (table.draws + table.failed == 30).all()
    assert sum(table.attrs["failures"].values()) == table.failed.iloc[0] > 0
    with pytest.raises(EstimationError, match="3 of 3 draws failed"):
        simulate.monte_carlo(
            lambda rng: simulate.sarar(W, seed=rng), lambda d: 1 / 0, 3, progress=False
        )


@pytest.mark.parametrize("rho", [1.2, [0.3, 0.2]])
def test_impossible_parameters(rho):
    with pytest.raises(InputError, match="one value for each matrix, in the stable region"):
        simulate.sarar(W, rho)


def test_dynamic_draws_obey_the_models_equation():
    w, n, variances = uneven(400, 2), 400, np.repeat([0.25, 4.0], 200)
    parameters = {"phi": [0.4, 0.1], "rho": [0.2, 0.1], "eta": [-0.1, 0.05], "beta": [1, -2]}

    def errors(**options):
        d = simulate.dynamic(w, 12, **parameters, **options)
        y, p = d.y.to_numpy().reshape(12, n), d.truth
        rest = y[2:] - (d.x @ p[:2]).to_numpy().reshape(12, n)[2:]
        rest -= p.L1_y * y[1:-1] + p.L2_y * y[:-2]
        for r, matrix in enumerate(w, 1):
            rest -= (p[f"W{r}_y"] * y[2:] + p[f"W{r}_L1_y"] * y[1:-1]) @ matrix.T
        return rest

    units = errors(sigma2_v=0, sigma2_mu=4)
    assert np.ptp(units, axis=0).max() < 1e-8 and abs(units.std() - 2) < 0.3
    periods = errors(sigma2_v=0, sigma2_mu=0, sigma2_time=1)
    assert np.ptp(periods, axis=1).max() < 1e-8 and periods.std() > 0.3
    shocks = errors(sigma2_v=variances, sigma2_mu=0, errors="skewed") / variances**0.5
    assert abs(shocks.var() - 1) < 0.15 and np.mean(shocks**3) > 1


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"phi": 0.5, "rho": 1.2}, "stable region"),
        ({"phi": 0.5, "eta": [0.1, 0.1]}, "one value for each"),
        ({"phi": []}, "phi needs"),
        ({"phi": np.nan}, "phi needs"),
    ],
)
def test_impossible_dynamic_parameters(options, message):
    with pytest.raises(InputError, match=message):
        simulate.dynamic(W, 4, **options)
