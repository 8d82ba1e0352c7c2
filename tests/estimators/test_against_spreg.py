"""With one matrix, the numbers and the attributes are spreg's."""

import libpysal
import numpy as np
import pytest
import spreg
from helpers import REFERENCE, allow_doubts, close, example, queen, weak_is_fine

from spreg_higher import (
    GM_Combo_HigherOrder,
    GM_Error_HigherOrder,
    GM_Lag_HigherOrder,
    GM_Panel_HigherOrder,
    moran_test,
)

pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning")


@pytest.fixture(scope="module")
def columbus():
    frame = example("columbus.shp")
    return frame, queen(frame)


def arguments(columbus, endogenous=False):
    """CRIME is rescaled so that its coefficient stays below 0.9, where spreg would clamp it."""
    frame, w = columbus
    given = {"y": frame[["CRIME"]], "x": frame[["INC", "OPEN"]], "w": w}
    extra = {"y": frame[["HOVAL"]], "yend": 10 * frame[["CRIME"]], "q": frame[["DISCBD", "PLUMB"]]}
    return given | (extra if endogenous else {})


def agree(ours, theirs, tolerance=1e-5):
    count = len(theirs.std_err)
    np.testing.assert_allclose(ours.betas, theirs.betas, rtol=tolerance, atol=tolerance)
    np.testing.assert_allclose(ours.std_err[:count], theirs.std_err, rtol=tolerance, atol=tolerance)


HET = [{}, {"step1c": True}, {"max_iter": 3, "epsilon": 0}]
HOM = [{}, {"A1": "hom"}, {"A1": "het"}, {"max_iter": 3, "epsilon": 0}]
LAGS = [{"w_lags": 2}, {"slx_lags": 1}, {"slx_lags": 1, "slx_vars": [True, False]}]


@allow_doubts
@pytest.mark.parametrize("endogenous", [False, True])
@pytest.mark.parametrize(
    ("estimator", "options"),
    [
        ("het", o)
        for o in [*HET, *LAGS, {"lag_q": False}, {"step1c": True, "inv_method": "true_inv"}]
    ]
    + [("hom", o) for o in HOM + LAGS],
)
def test_combo(columbus, estimator, options, endogenous):
    given = arguments(columbus, endogenous) | options
    if endogenous and estimator == "het" and "slx_lags" in options:
        # spreg clamps the first-step rho here; the "hom" cases check the same instruments.
        assert abs(spreg.GM_Lag(**given).rho[0]) > 0.9
        return
    theirs = getattr(spreg, f"GM_Combo_{estimator.title()}")(**given)
    ours = GM_Combo_HigherOrder(**given, estimator=estimator)
    agree(ours, theirs)
    assert ours.name_z == theirs.name_z
    np.testing.assert_allclose(ours.vm, theirs.vm, rtol=1e-4, atol=1e-4)


@allow_doubts
@pytest.mark.parametrize("endogenous", [False, True])
@pytest.mark.parametrize(
    ("estimator", "options"),
    [("het", o) for o in [*HET, {"slx_lags": 2}]] + [("hom", o) for o in HOM],
)
def test_error(columbus, estimator, options, endogenous):
    given = arguments(columbus, endogenous) | options
    theirs = getattr(spreg, f"GM_{'Endog_' * endogenous}Error_{estimator.title()}")(**given)
    ours = GM_Error_HigherOrder(**given, estimator=estimator)
    agree(ours, theirs)
    assert ours.name_x == theirs.name_x


@weak_is_fine
@pytest.mark.parametrize(
    ("ours", "theirs", "endogenous"),
    [
        (GM_Combo_HigherOrder, spreg.GM_Combo, False),
        (GM_Error_HigherOrder, spreg.GM_Error, False),
        (GM_Error_HigherOrder, spreg.GM_Endog_Error, True),
    ],
)
def test_kp98(columbus, ours, theirs, endogenous):
    given = arguments(columbus, endogenous)
    agree(ours(**given, estimator="kp98"), theirs(**given), 1e-4)  # spreg stops its search early


@allow_doubts
@pytest.mark.parametrize("endogenous", [False, True])
@pytest.mark.parametrize(
    "options",
    [
        *LAGS,
        {},
        {"slx_lags": 2},
        {"sig2n_k": True},
        {"robust": "white"},
        {"robust": "white", "sig2n_k": True},
        {"robust": "hac"},
    ],
)
def test_lag(columbus, options, endogenous):
    given = arguments(columbus, endogenous) | options
    if options.get("robust") == "hac":
        given["gwk"] = libpysal.weights.Kernel(columbus[0][["X", "Y"]].to_numpy(), fixed=False, k=8)
    theirs, ours = spreg.GM_Lag(**given), GM_Lag_HigherOrder(**given)
    agree(ours, theirs, 1e-8)
    for test in ("ak_test", "cfh_test"):
        if hasattr(theirs, test):
            close(getattr(ours, test), getattr(theirs, test))


@pytest.mark.parametrize(
    ("ours", "options", "theirs"),
    [
        (GM_Combo_HigherOrder, {}, spreg.GM_Combo_Het),
        (GM_Combo_HigherOrder, {"estimator": "hom"}, spreg.GM_Combo_Hom),
        (GM_Error_HigherOrder, {}, spreg.GM_Error_Het),
        (GM_Lag_HigherOrder, {}, spreg.GM_Lag),
    ],
)
def test_every_attribute(columbus, ours, options, theirs):
    given = arguments(columbus)
    ours, theirs = ours(**given, **options), theirs(**given)
    for name in (name for name in dir(theirs) if not name.startswith("_")):
        mine, expected = getattr(ours, name), getattr(theirs, name)
        assert np.shape(mine) == np.shape(expected), name
        if name == "output":
            assert list(mine) == list(expected)
        elif np.asarray(expected).dtype.kind in "fi":
            np.testing.assert_allclose(mine, expected, rtol=1e-4, atol=1e-4, err_msg=name)
        elif name == "sp_multipliers":
            close(mine["simple"], expected["simple"])
        elif name not in ("summary", "other_top"):
            assert mine == expected, name


def test_summary_has_spregs_layout(columbus):
    given = arguments(columbus) | {"name_ds": "Columbus", "name_w": "queen"}
    ours, theirs = GM_Lag_HigherOrder(**given).summary, spreg.GM_Lag(**given).summary
    head = theirs[: theirs.index("Instruments:")]
    assert ours.startswith(head)
    assert "Anselin-Kelejian Test" in ours and "SPATIAL LAG MODEL IMPACTS" in ours


def test_impacts_equal_the_full_method(columbus):
    given = arguments(columbus) | {"spat_impacts": "full"}
    ours, theirs = GM_Lag_HigherOrder(**given), spreg.GM_Lag(**given)
    expected = np.outer(theirs.betas[1:3], theirs.sp_multipliers["full"])
    close(ours.impacts()[["direct", "indirect", "total"]], expected)
    close(ours.sp_multipliers["full"], theirs.sp_multipliers["full"])


def test_moran_test_is_the_lm_error_test(columbus):
    ols = spreg.OLS(**arguments(columbus), spat_diag=True)
    test = moran_test(ols, columbus[1])
    close([test.stat, test.pvalue], ols.lm_error, 1e-10)


@weak_is_fine
def test_nothing_is_clamped(columbus):
    frame, w = columbus
    fits = [
        GM_Error_HigherOrder(frame.HOVAL * s, frame.INC, w, yend=frame.CRIME, q=frame.DISCBD)
        for s in (1, 10)
    ]
    assert fits[1].params["CRIME"] < -1
    close(fits[1].params["CRIME"], 10 * fits[0].params["CRIME"])


@weak_is_fine
def test_columbus_matches_sphet(columbus):
    frame, w = columbus
    expected = REFERENCE["columbus_sarar_two_matrices"]
    model = GM_Combo_HigherOrder(
        frame.CRIME, frame[["INC", "HOVAL"]], w=w, w_error=queen(frame, 2), w_lags=2
    )
    np.testing.assert_allclose(model.betas.ravel(), expected["coef"], atol=1e-5)
    np.testing.assert_allclose(model.std_err, expected["se"], atol=1e-5)


def stl(model=GM_Panel_HigherOrder, **options):
    frame = example("stl_hom.shp")
    x = frame[["RDAC80", "RDAC85", "RDAC90", "PE77", "PE82", "PE87"]]
    return model(frame[["HR7984", "HR8488", "HR8893"]], x, queen(frame), **options)


@pytest.mark.parametrize("key", ["stl_random_initial", "stl_random_full", "stl_fixed_initial"])
def test_stl_matches_splm(key):
    expected, (_, effects, weighting) = REFERENCE[key], key.split("_")
    model = stl(effects=effects, weighting=weighting)
    np.testing.assert_allclose(model.betas[: model.k, 0], expected["coef"], atol=1e-5)
    np.testing.assert_allclose(model.lam, expected["lam"], atol=1e-5)
    for name in expected.keys() & {"sigma2_v", "sigma2_1"}:
        close(model.variances[name], expected[name], 1e-5)
    errors = model.std_err[: model.k]
    if effects == "fixed":  # splm divides the squared residuals by N T - k, not N (T - 1)
        errors = errors * np.sqrt(np.sum(model.e_filtered**2) / (model.n - model.k) / model.sig2)
    close(errors, expected["se"], 1e-5)


def test_panel_has_spregs_attributes():
    ours, theirs = stl(full_weights=False), stl(spreg.GM_ErrorRE)
    np.testing.assert_allclose(ours.betas, theirs.betas, rtol=0.01)  # spreg stops its search early
    assert ours.name_x == [name.strip() for name in theirs.name_x]
    for name in (name for name in dir(theirs) if not name.startswith("_")):
        if name not in ("vm", "std_err", "z_stat"):  # ours cover lambda and the variances too
            assert np.shape(getattr(ours, name)) == np.shape(getattr(theirs, name)), name
