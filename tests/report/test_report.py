"""Summaries, the notebook view, signatures and stored models."""

import html
import inspect
import pickle
import pydoc
import re

import numpy as np
import pandas as pd
import pytest
from helpers import ROOT, allow_doubts, close

import spreg_higher as sh
from spreg_higher import InputError, simulate

ODD = ["a_b", "50%", "R&D", "a|b", "<b>", "[x]^{2}~$#\\"]
CLASSES = [getattr(sh, name) for name in sh.__all__ if name.startswith(("GM_", "OLS_"))]


def odd_model(**options):
    d = simulate.sarar(simulate.circle(200, [1, 2]), [0.3, 0.1], beta=np.ones(7))
    x = d.x.set_axis(ODD, axis=1) * [1e7, 1, 1, 1, 1, 1]
    return sh.GM_Lag_HigherOrder(d.y, x, w=d.w, **options)


def test_names_stay_text_in_the_summary_and_the_notebook():
    model = odd_model()
    assert all(name in model.summary for name in ODD) and "e-07" in model.summary
    page = model._repr_html_()
    assert "<b>" not in page and all(html.escape(name) in page for name in ODD)
    latex = odd_model(latex=True).summary
    assert all(text in latex for text in (r"a\_b", r"50\%", r"R\&D", r"a\textbar{}b"))


def test_summary_options(capsys):
    summary = odd_model(vm=True, spat_impacts="all", robust="white", progress=True).summary
    for text in ("VARIANCE MATRIX", "'full' method", "White Standard Errors", "WEIGHTS MATRICES"):
        assert text in summary
    printed = capsys.readouterr()
    assert not printed.out and "GM_Lag_HigherOrder: step 3" in printed.err


def test_long_names_and_dummies_leave_the_summary_readable():
    d = simulate.sarar(simulate.circle(600), 0.4)
    long = "a_name_that_runs_on_" * 5
    data = d.x.rename(columns={"x1": long}).assign(y=d.y, kind=np.arange(600) % 10)
    model = sh.GM_Lag_HigherOrder.from_formula(
        f"y ~ {long} + x2 + C(kind)", data, w=d.w, name_ds=long, name_w=long
    )
    assert max(map(len, model.summary.splitlines())) == 84
    assert long in re.sub(r"\s", "", model.summary)
    impacts = model.summary.split("MODEL IMPACTS")[1]
    assert "x2" in impacts and "C(kind)" not in impacts and "9 dummies" in impacts


def test_the_notebook_view_has_the_kind_the_tests_and_the_remarks():
    d = simulate.sarar(simulate.circle(300, [1, 2]), [0.3, 0.1], [0.3, 0], beta=[1, 0.05])
    with pytest.warns(sh.SpregHigherWarning):
        model = sh.GM_Combo_HigherOrder(d.y, d.x, w=d.w, w_lags=2)
    page = model._repr_html_()
    for text in ("SARAR, GS2SLS", "First order is enough", "weak", "Rows were matched"):
        assert text in page
    assert f"{model.j_test.pvalue:.4f}" in page
    for value in (*model.params, *model.std_err):
        assert re.search(f"text-align: right[^>]*>{value:.4f}<", page)


@pytest.mark.parametrize("model", CLASSES, ids=lambda model: model.__name__)
def test_every_keyword_shows_in_the_signature_and_the_help(model):
    parameters = inspect.signature(model).parameters
    assert all(p.kind is not p.VAR_KEYWORD for p in parameters.values())
    assert {"align", "missing", "vm", "hard_bound", "name_ds"} <= parameters.keys()
    section = model.__doc__.split("Parameters\n----------\n")[1].split("\n\n")[0]
    heads = [line.split(" : ")[0] for line in section.splitlines() if not line.startswith(" ")]
    assert sorted(", ".join(heads).split(", ")) == sorted(parameters)
    assert "hard_bound=False" in pydoc.render_doc(model)


def every_class():
    w, groups = simulate.circle(140, [1, 2]), np.arange(140) // 4
    d = simulate.sarar(w, [0.3, 0.1], [0.3, 0.1])
    p = simulate.panel(w[0], 2, 0.4, theta=0.3, groups=groups)
    return [
        sh.GM_Combo_HigherOrder.from_formula("y ~ x1 + np.abs(x2)", d.x.assign(y=d.y), w),
        sh.GM_Error_HigherOrder(d.y, d.x, w),
        sh.GM_Lag_HigherOrder(d.y, d.x, w=w),
        sh.GM_Lag_Best(d.y, d.x, w),
        sh.GM_Panel_HigherOrder(p.y, p.x, w),
        sh.GM_Panel_Pooled(p.y, p.x, w),
        sh.GM_Hierarchical_ARMA(p.y, p.x, w[0], groups),
    ]


def same_answers(stored, model):
    assert type(stored) is type(model) and stored.name_z == model.name_z
    close(stored.tidy(), model.tidy(), 1e-3)
    close(stored.impacts().total, model.impacts().total, 1e-4)
    close(stored.predict(kind="blup"), model.predict(kind="blup"), 1e-3)


@allow_doubts
def test_models_survive_pickle():
    for model in every_class():
        model.label = "mine"
        stored = pickle.loads(pickle.dumps(model))
        same_answers(stored, model)
        assert stored.summary == model.summary and stored.label == "mine"


@allow_doubts
def test_models_stored_in_format_1_still_open():
    models = pickle.loads((ROOT / "tests/data/format_1.pickle").read_bytes())
    for stored, model in zip(models, every_class(), strict=True):
        same_answers(stored, model)
        assert "END OF REPORT" in stored.summary
    assert len(models[0].predict(pd.DataFrame(1.0, range(140), ["x1", "x2"]))) == 140
    with pytest.raises(InputError, match="newer"):
        models[0].__setstate__({"format": 10**6})
