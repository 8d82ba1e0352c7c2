"""Seeded properties: what should not change a fit does not, for every class."""

import pickle
from functools import cache
from typing import NamedTuple

import formulaic
import numpy as np
import pandas as pd
import pytest
from frames import FAR, GRAPH, IDS, KEYS, NEAR, N, panel, section, shuffled
from helpers import allow_doubts, close, labelled, same_fit, same_model
from hypothesis import HealthCheck, assume, example, given, settings
from hypothesis import strategies as st
from maps import lopsided

import spreg_higher as sh

pytestmark = allow_doubts
FORMULA = "y ~ x1 + x2 + I(age**2) + age:area + kind + flag"
SEEDS = st.integers(0, 2**32 - 1)


def seeded(count):
    return settings(
        max_examples=count,
        derandomize=True,
        database=None,
        deadline=None,
        suppress_health_check=[HealthCheck.too_slow],
    )


class Case(NamedTuple):
    model: type
    options: dict
    weights: tuple = ("w",)
    is_panel: bool = False

    def data(self):
        return panel()[: 4 * N] if self.is_panel else section()

    def fit(self, data, near=GRAPH, far=None, formula=FORMULA):
        w = {"near": near, "far": labelled(FAR, IDS) if far is None else far}
        keys = KEYS if self.is_panel else {"ids": "fips"}
        options = {"w": []} | dict.fromkeys(self.weights, w) | keys | self.options
        return self.model.from_formula(formula, data, **options)


def of_panel(model, *weights, **options):
    return Case(model, options, weights or ("w",), True)


CASES = {
    "ols": Case(sh.OLS_HigherOrder, {"slx_lags": 1, "slx_vars": ["x1"], "cluster": "area"}),
    "lag": Case(sh.GM_Lag_HigherOrder, {"absorb": "area"}),
    "error": Case(sh.GM_Error_HigherOrder, {}),
    "error kp98": Case(sh.GM_Error_HigherOrder, {"estimator": "kp98"}),
    "combo": Case(sh.GM_Combo_HigherOrder, {"estimator": "hom"}),
    "best lag": Case(sh.GM_Lag_Best, {}),
    "best combo": Case(sh.GM_Combo_Best, {}),
    "random": of_panel(sh.GM_Panel_HigherOrder, "w", "w_lag"),
    "random initial": of_panel(sh.GM_Panel_HigherOrder, weighting="initial"),
    "random partial": of_panel(sh.GM_Panel_HigherOrder, weighting="partial"),
    "fixed": of_panel(sh.GM_Panel_HigherOrder, effects="fixed", robust="cluster"),
    "pooled": of_panel(sh.GM_Panel_Pooled),
    "hierarchical": of_panel(sh.GM_Hierarchical_ARMA, groups="area"),
    "dynamic": of_panel(sh.GM_Panel_Dynamic),
}
every_case = pytest.mark.parametrize("name", CASES)


@cache
def plain(name):
    return CASES[name].fit(CASES[name].data())


def test_every_public_class_has_a_case():
    public = {getattr(sh, name) for name in sh.__all__ if name.startswith(("GM_", "OLS_"))}
    assert {case.model for case in CASES.values()} == public


WHOLE = st.sampled_from(["int8", "uint8", "Int16", "float32", "Float64", object])
DTYPES = st.fixed_dictionaries(
    {
        "age": WHOLE,
        "area": WHOLE,
        "x1": st.sampled_from(["Float64", object, float]),
        "kind": st.sampled_from(["category", "string", object]),
        "flag": st.sampled_from(["boolean", "int8", float, object]),
        "fips": st.sampled_from([int, float, "category", "string"]),
    }
)


@every_case
@seeded(2)
@given(dtypes=DTYPES, rows=SEEDS, units=SEEDS)
def test_dtypes_row_order_and_pickling_change_nothing(name, dtypes, rows, units):
    case, expected = CASES[name], plain(name)
    data = shuffled(case.data(), rows).astype(dtypes)
    order = np.random.default_rng(units).permutation(N)
    model = case.fit(data, labelled(NEAR[order][:, order], IDS[order]))
    same_model(model, expected, 1e-4)
    close(pd.Series(model.u.ravel(), model.index)[expected.index], expected.u, 1e-3)

    copy = pickle.loads(pickle.dumps(model))
    same_model(copy, model, 1e-12)
    assert copy.summary == model.summary
    close(copy.predict(case.data()), expected.predict(), 1e-4)


# With an island, or unequal row sums, a lag of y does not keep a constant.
@every_case
@pytest.mark.parametrize("moved", ["y", "x1"])
def test_the_origin_of_a_variable_changes_only_the_constant(name, moved):
    case, data = CASES[name], CASES[name].data()
    same_but_constant(case.fit(data.assign(**{moved: data[moved] + 1000})), plain(name))


@pytest.mark.parametrize("name", ["ols", "lag", "combo", "best lag", "random", "fixed", "dynamic"])
@pytest.mark.parametrize("moved", ["e", "z"])
@pytest.mark.parametrize("cluster", [None, "area"])
def test_the_origin_of_yend_or_q_changes_only_the_constant(name, moved, cluster):
    case, data = CASES[name], CASES[name].data()
    if cluster and name != "best lag":
        case = case._replace(options=case.options | {"cluster": cluster, "robust": None})
        case.options.pop("estimator", None)
    fits = [
        case.fit(data.assign(**{moved: data[moved] + shift}), formula="y ~ x1 + x2 + [e ~ z]")
        for shift in (0, 1000)
    ]
    same_but_constant(*fits)


def same_but_constant(a, b):
    rest = np.flatnonzero(b.params.index != "CONSTANT")
    se, square = b.std_err[rest], np.ix_(rest, rest)
    assert np.abs((a.betas - b.betas).ravel()[rest] / se).max() < 1e-4
    assert np.abs((a.vm - b.vm)[square] / np.outer(se, se)).max() < 1e-4
    if b.j_test is not None:
        close(a.j_test.stat, b.j_test.stat, 1e-4)


@every_case
def test_row_order_changes_nothing_on_trade_shares_with_an_island(name):
    case, (trade, far) = CASES[name], lopsided(N, 2)
    order = np.random.default_rng(0).permutation(N)
    first = case.fit(case.data(), labelled(trade, IDS), labelled(far, IDS))
    second = case.fit(
        shuffled(case.data()), *(labelled(m[order][:, order], IDS[order]) for m in (trade, far))
    )
    same_model(second, first, 1e-4)


POWERS = st.floats(-8, 8)
FREE_OF_SCALE = ("ols", "lag", "best lag", "best combo", "dynamic")


@every_case
@seeded(2)
@given(near=POWERS, far=POWERS)
@example(near=-8.0, far=8.0)
@example(near=8.0, far=8.0)
def test_the_scale_of_a_matrix_only_rescales_its_coefficients(name, near, far):
    # At ordinary sizes an equally weighted step depends on the scale, as published and in spreg.
    assume(name in FREE_OF_SCALE or abs(near - far) > 1.6 or not -3.1 < max(near, far) < 1.6)
    case, expected, scales = CASES[name], plain(name), {"near": 10**near, "far": 10**far}
    model = case.fit(
        case.data(), labelled(NEAR * scales["near"], IDS), labelled(FAR * scales["far"], IDS)
    )
    factors = np.array(
        [np.prod([s for key, s in scales.items() if key in label]) for label in model.params.index]
    )
    same_fit(expected, model.betas.ravel() * factors, model.vm * np.outer(factors, factors), 1e-3)


@pytest.mark.parametrize("name", ["error kp98", "random initial", "random partial", "hierarchical"])
@seeded(2)
@given(power=st.floats(-8, 8))
@example(power=-8.0)
@example(power=8.0)
def test_the_search_for_a_single_lambda_does_not_stall(name, power):
    case, groups = CASES[name], np.arange(N) % 40
    if case.is_panel:
        draw = sh.simulate.panel(
            NEAR, 4, lam=0.4, groups=groups if "groups" in case.options else None
        )
    else:
        draw = sh.simulate.sarar(NEAR, lam=0.4)
    options = case.options | ({"groups": groups} if "groups" in case.options else {})
    base, scaled = (case.model(draw.y, draw.x, w, **options) for w in (NEAR, NEAR * 10**power))
    assert abs(scaled.lam[0] * 10**power - base.lam[0]) < 0.05


NUMBERS = ["x1", "z", "age", "size", "`med inc`", "np.log(size)", "I(age**2)", "{age * area}"]
NUMBERS += ["center(x2)", "scale(area)", "poly(e, 2)", "I(age > 40)", "bs(size, df=3)"]
FACTORS = ["kind", "C(flag)", "C(zone)", "C(side, contr.sum)"]
ATOMS = st.sampled_from(NUMBERS + FACTORS)
TERMS = ATOMS | st.builds(
    lambda pattern, atoms: pattern.format(*atoms),
    st.sampled_from(["{}:{}", "{}*{}", "({} + {}):{}", "({} + {} + {})**2", "{0}*{1} - {0}:{1}"]),
    st.lists(ATOMS, min_size=3, max_size=3, unique=True),
)
SIDES = st.builds(
    lambda terms, ending: " + ".join(terms) + ending,
    st.lists(TERMS, min_size=1, max_size=3),
    st.sampled_from(["", " - 1", " + 0", " + 1"]),
)


@cache
def stored():
    data = section()
    data = data.assign(zone=data.area % 3, side=data.area % 2, **{"med inc": data.x2**2})
    return data.astype({"age": "int8", "area": "uint8"})


@seeded(40)
@given(left=st.sampled_from(["y", "np.log(size + 1)", "I(y / age)"]), right=SIDES)
def test_valid_formulas_give_formulaics_columns(left, right):
    floats = stored().astype({"age": float, "area": float})
    y, x = formulaic.model_matrix(f"{left} ~ {right}", floats, context={"np": np})
    columns = np.column_stack((x, y)).astype(float)
    lengths = np.linalg.norm(columns, axis=0)
    assume(lengths.all() and np.linalg.cond(columns / lengths) < 1e6)
    model = sh.OLS_HigherOrder.from_formula(f"{left} ~ {right}", stored())
    assert model.name_x == [name.replace("Intercept", "CONSTANT") for name in x.columns]
    close(np.column_stack((model.x, model.y)), columns, 1e-10)


FAULTS = ["+", ":", "+ (x1", "+ x1)", "+ `x1", "+ {x1", "+ absent", "+ np.absent(x1)", "x1", ", z"]
FAULTS += ["~ z", "+ 'x1'", "+ 7", "+ I(x1 +)", "+ C()", "+ I(age^2)", "+ x1**z", "+ [e ~ ]"]
FAULTS += ["+ [e ~ z", "| area | kind", "| absent", "+ np.log(kind)", "+ poly(x1, -1)", "+ I(3)"]


@seeded(100)
@given(right=SIDES, fault=st.sampled_from(FAULTS))
def test_invalid_formulas_give_an_input_error(right, fault):
    with pytest.raises(sh.InputError):
        sh.OLS_HigherOrder.from_formula(f"y ~ {right} {fault}", stored())


PIECES = [*"+-*/:^|~.,()[]{}`'01 ", "**", "%in%", "x1", "z", "e", "kind", "I(", "C(", "lag("]


@seeded(200)
@given(pieces=st.lists(st.sampled_from(PIECES), max_size=9))
def test_any_text_gives_a_fit_or_our_own_error(pieces):
    try:
        model = sh.OLS_HigherOrder.from_formula("y ~ " + " ".join(pieces), stored())
    except sh.InputError as error:
        assert "_v_" not in str(error)
    else:
        assert np.isfinite(model.betas).all()
