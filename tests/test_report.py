"""Tables, plots and stored models."""

import html
import pickle
import shutil
import subprocess

import numpy as np
import pandas as pd
import pytest
import spreg
from helpers import ROOT, allow_doubts, close, example, queen
from matplotlib import pyplot

import spreg_higher as sh
from spreg_higher import InputError, etable, simulate

pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning")
ODD = ["a_b", "50%", "R&D", "a|b", "<b>", "[x]^{2}~$#\\"]


def odd_model(**options):
    d = simulate.sarar(simulate.circle(200, [1, 2]), [0.3, 0.1], beta=np.ones(7))
    return sh.GM_Lag_HigherOrder(
        d.y, d.x.set_axis(ODD, axis=1) * [1e7, 1, 1, 1, 1, 1], w=d.w, **options
    )


@pytest.fixture(scope="module")
def columbus():
    frame = example("columbus.shp")
    w = {"near": queen(frame), "far": queen(frame, 2)}
    return frame, sh.GM_Combo_HigherOrder(frame.CRIME, frame[["INC", "HOVAL"]], w=w, w_lags=2)


def test_etable_sets_spregs_models_beside_ours(columbus):
    frame, ours = columbus
    y, x, w = frame[["CRIME"]], frame[["INC", "OPEN"]], queen(frame)
    models = {"OLS": spreg.OLS(y, x), "KP": spreg.GM_Error(y, x, w), "Ours": ours}
    table = etable(models, "dataframe")
    assert list(table.index.unique(0)[:5]) == ["CONSTANT", "INC", "OPEN", "HOVAL", "near_CRIME"]
    assert table.loc[("INC", "estimate"), "OLS"] == f"{models['OLS'].betas[1, 0]:.3f}***"
    assert table.loc[("INC", "std_err"), "Ours"] == f"({ours.std_err[1]:.3f})"
    assert list(table.loc["lambda", "KP"]) == [f"{models['KP'].betas[-1, 0]:.3f}", ""]
    assert list(table.loc["OPEN", "Ours"]) == ["", ""]
    assert "*" not in etable(models, stars=False)
    with pytest.raises(InputError, match="Expected a model"):
        etable([ours, "OLS"])


def test_names_stay_text():
    model = odd_model()
    assert all(name in etable(model) and name in model.summary for name in ODD)
    assert "e-07" in etable(model) and "e-07" in model.summary
    for page in (etable(model, "html", names=["<b>"]), model._repr_html_()):
        assert "<b>" not in page and all(html.escape(name) in page for name in ODD)
    markdown = etable(model, "markdown")
    assert all(text in markdown for text in (r"a\_b", r"a\|b", "&lt;b&gt;", "R&amp;D"))
    for latex in (etable(model, "latex"), odd_model(latex=True).summary):
        assert all(text in latex for text in (r"a\_b", r"50\%", r"R\&D", r"a\textbar{}b"))


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs pdflatex")
def test_latex_compiles(tmp_path):
    summary = odd_model(latex=True).summary
    inner = summary[summary.index(r"\begin{tabular}") : summary.index(r"\end{tabular}") + 13]
    body = etable([odd_model()] * 2, "latex", names=ODD[-2:]) + "\n\n" + inner
    source = (
        r"\documentclass{article}\usepackage{booktabs}\begin{document}" + body + r"\end{document}"
    )
    (tmp_path / "table.tex").write_text(source)
    command = ["pdflatex", "-halt-on-error", "-interaction=nonstopmode", "table.tex"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout


def test_summary_options(capsys):
    summary = odd_model(vm=True, spat_impacts="all", robust="white", progress=True).summary
    for text in ("VARIANCE MATRIX", "'full' method", "White Standard Errors", "WEIGHTS MATRICES"):
        assert text in summary
    printed = capsys.readouterr()
    assert not printed.out and "GM_Lag_HigherOrder: step 3" in printed.err


def test_plots_draw_the_estimates_on_the_given_axes(columbus):
    frame, model = columbus
    figure, axes = pyplot.subplots(4)
    assert model.plot(ax=axes[0]) is axes[0]
    close(axes[0].containers[0].lines[0].get_xdata(), model.betas[1:])
    assert model.plot("decay", ax=axes[1]) is axes[1]
    close([c.lines[0].get_ydata() for c in axes[1].containers], [model.rho, model.lam])
    assert model.plot("residuals", geometry=frame[::-1], ax=axes[2]) is axes[2]
    close(axes[2].collections[0].get_array(), model.u[::-1])
    assert (
        model.plot("impacts", geometry=frame, variable="INC", effect="direct", ax=axes[3])
        is axes[3]
    )
    close(axes[3].collections[0].get_array(), model.unit_impacts("INC").direct)
    with pytest.raises(InputError, match="needs geometry"):
        model.plot("residuals")
    with pytest.raises(InputError, match="indexed by the model's units"):
        model.plot("residuals", geometry=frame[1:])
    pyplot.close(figure)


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
