"""The recipe of CONTRIBUTING.md, followed for a small estimator that uses no instruments."""

import pickle
from dataclasses import dataclass

import libpysal
import numpy as np
import pytest
import spreg
from helpers import close
from maps import neighbours
from scipy.optimize import minimize

import spreg_higher as sh
from spreg_higher.estimators.description import Description, Estimator
from spreg_higher.estimators.records import Solution
from spreg_higher.estimators.registry import ESTIMATORS
from spreg_higher.inputs.arguments import Arguments
from spreg_higher.inputs.options import read_robust
from spreg_higher.inputs.specification import Specification
from spreg_higher.models.fitting import fit_model
from spreg_higher.models.signatures import with_shared_options
from spreg_higher.notices import warning
from spreg_higher.operators.matrices import dense


@dataclass(frozen=True)
class Likelihood(Estimator):
    """Lags of y on a small map, with the covariance from the information matrix."""

    steps: int = 100

    @property
    def description(self):
        return Description("ML", robust=("white",))

    def facts(self, solution):
        return {"Steps allowed": self.steps}

    def fit(self, problem):
        (n, k), count, w = (
            problem.z.shape,
            len(problem.lag),
            np.array(list(map(dense, problem.lag))),
        )
        x, lags = np.hsplit(problem.z, [k - count])

        def delta(rho):
            return np.r_[np.linalg.lstsq(x, problem.y - lags @ rho)[0], rho]

        def loss(rho):
            e, spatial = problem.y - problem.z @ delta(rho), np.eye(n) - np.tensordot(rho, w, 1)
            return n / 2 * np.log(e @ e) - np.linalg.slogdet(spatial)[1]

        bounds = [(-0.9 / count, 0.9 / count)] * count
        found = minimize(loss, np.zeros(count), bounds=bounds, options={"maxiter": self.steps})
        b = delta(found.x)
        e, g = problem.y - problem.z @ b, w @ np.linalg.inv(np.eye(n) - np.tensordot(found.x, w, 1))
        sigma2, means = e @ e / n, np.column_stack((x, *(g @ x @ b[:-count])))
        information, traces = means.T @ means / sigma2, np.einsum("rii->r", g)
        information[-count:, -count:] += np.einsum("rij,sij->rs", g, g + g.mT)
        information[-count:, -count:] -= 2 * np.outer(traces, traces) / n
        notices = () if found.success else (warning("iterations", "The search stopped early."),)
        return Solution(b, np.linalg.inv(information), e, sigma2, notices=notices)


@with_shared_options
class Small_ML(sh.Model):
    _estimators = (Likelihood,)
    _roles_of_w = ("lag",)

    def __init__(self, y, x, w, *, slx_lags=0, steps=100, robust=None, **options):
        spec = Specification(lag="w", slx_lags=slx_lags, robust=read_robust(robust, None))
        given = Arguments(y, x, {"w": w})
        self._result = fit_model(type(self), "ML LAG", Likelihood(steps), given, spec, options)


@pytest.fixture(autouse=True)
def registered(monkeypatch):
    monkeypatch.setitem(ESTIMATORS, "small likelihood", Likelihood)


NEAR, FAR = neighbours(150, 2)
DRAW = sh.simulate.sarar(NEAR, 0.5, beta=[1, 0.07])  # x is so weak that 2SLS warns


def test_it_has_its_own_label_and_no_word_of_instruments():
    with pytest.warns(sh.SpregHigherWarning, match="weak|stable"):
        assert "instruments are weak" in sh.GM_Lag_HigherOrder(DRAW.y, DRAW.x, w=NEAR).warning
    model = Small_ML(DRAW.y, DRAW.x, NEAR, spat_diag=True, spat_impacts="full")
    assert (model.warning, model.first_stage, model.j_test, model.name_q) == ("", None, None, [])
    assert "nstrument" not in model.summary and "FIRST STAGE" not in model.summary
    assert all(text in model.summary for text in ("ML LAG", "Steps allowed", "Moran", "IMPACTS"))
    durbin = Small_ML.from_formula("y ~ x1", DRAW.x.assign(y=DRAW.y), [NEAR, FAR], slx_lags=1)
    table = sh.etable([model, durbin], "dataframe")
    assert table.loc["Model"].to_numpy().tolist() == [["Lag, ML", "Durbin, ML"]]
    assert "(Lag, ML)" in model._repr_html_()
    for name in dir(model):
        getattr(model, name)


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_its_figures_reach_the_user_unchanged():
    model, w = Small_ML(DRAW.y, DRAW.x, NEAR), libpysal.weights.W.from_sparse(NEAR)
    theirs = spreg.ML_Lag(DRAW.y.to_numpy()[:, None], DRAW.x.to_numpy(), w)
    close(model.betas, theirs.betas, 1e-3)
    close(model.std_err, theirs.std_err, 1e-3)
    close(model.impacts().total["x1"], model.params["x1"] / (1 - model.rho[0]))
    close(model.predict(), theirs.predy_e, 1e-3)


def test_its_own_warnings_are_raised_shown_and_stored():
    with pytest.warns(sh.SpregHigherWarning, match="stopped early"):
        model = Small_ML(DRAW.y, DRAW.x, NEAR, steps=1)
    again = pickle.loads(pickle.dumps(model))
    assert "Warning: The search stopped early." in again.summary and "\u2020" in sh.etable(again)
    assert again.summary == model.summary
    close(again.impacts(), model.impacts())


def test_its_options_are_offered_refused_and_advertised():
    assert "White" in Small_ML(DRAW.y, DRAW.x, NEAR, robust="white").summary
    for option in ({"robust": "hac"}, {"missing": "impute"}, {"absorb": DRAW.y > 0}):
        with pytest.raises(sh.InputError, match=r"does not take.*It is in .*GM_Lag_HigherOrder"):
            Small_ML(DRAW.y, DRAW.x, NEAR, **option)
    for option in ({"robust": "white"}, {"steps": 5}):
        with pytest.raises(sh.InputError, match=r"It is in .*Small_ML"):
            sh.GM_Lag_Best(DRAW.y, DRAW.x, NEAR, **option)


def test_the_functions_that_compare_models_take_it_or_say_why_not():
    model = Small_ML(DRAW.y, DRAW.x, NEAR)
    assert sh.select_order(DRAW.y, DRAW.x, [NEAR, FAR], model=Small_ML).attrs["order"] == (1, 0)
    with pytest.raises(sh.InputError, match="cannot refit this ML model"):
        sh.nonnested_test(model, Small_ML(DRAW.y, DRAW.x, FAR))
    with pytest.raises(sh.InputError, match="instruments"):
        model.anderson_rubin(0)
