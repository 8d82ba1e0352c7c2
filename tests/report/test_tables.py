"""Tables of several models, in every format."""

import html
import re
import shutil
import subprocess

import docx
import numpy as np
import pandas as pd
import pytest
import spreg
from helpers import allow_doubts, bands, close, example, queen

import spreg_higher as sh
from spreg_higher import InputError, etable, simulate

pytestmark = [allow_doubts, pytest.mark.filterwarnings("ignore::DeprecationWarning")]
ODD = ["a_b", "50%", "R&D", "a|b", "<b>", "[x]^{2}~$#\\", "*Δ ρ²", "São ≥ 5 €", "two\nlines"]
LABELS = {"x1": "Floor area", "kind": "Kind of house", "y": "Price", "near": "Near", "far": "Far"}
needs_latex = pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs pdflatex")


@pytest.fixture(scope="module")
def five():
    w = dict(zip(["near", "far"], simulate.circle(610, [1, 3])))
    d = simulate.sarar(w, [0.3, 0.1], [0.2, 0], beta=np.ones(9))
    data = d.x.assign(y=d.y, kind=np.random.default_rng(0).permutation(610) % 61)
    slopes = "y ~ " + " + ".join(d.x)
    dummies = f"{slopes} + C(kind)"
    return [
        sh.OLS_HigherOrder.from_formula(dummies, data, cluster="kind"),
        sh.GM_Lag_HigherOrder.from_formula(dummies, data, w=w, robust="white"),
        sh.GM_Error_HigherOrder.from_formula(dummies, data, w=w),
        sh.GM_Combo_HigherOrder.from_formula(dummies, data, w=w),
        sh.GM_Combo_HigherOrder.from_formula(f"{slopes} | kind", data, w=w),
    ]


@pytest.fixture(scope="module")
def odd():
    d = simulate.sarar(simulate.circle(200), 0.3, beta=np.ones(len(ODD) + 1))
    x = d.x.set_axis(ODD, axis=1)
    return sh.GM_Lag_HigherOrder(d.y, x.assign(a_b=1e7 * x.a_b), w=d.w)


def rows(table):
    return list(table.xs("estimate", level=1).index)


def compile_latex(folder, tables):
    """Return pdflatex's log, for an article with each table in a float of its own."""
    body = "".join(rf"\begin{{table}}[p]\caption{{A}}{t}\end{{table}}\clearpage" for t in tables)
    source = rf"\documentclass{{article}}\usepackage{{booktabs}}\begin{{document}}{body}"
    (folder / "table.tex").write_text(source + r"\end{document}", encoding="utf-8")
    command = ["pdflatex", "-halt-on-error", "-interaction=nonstopmode", "table.tex"]
    done = subprocess.run(command, cwd=folder, capture_output=True, text=True, errors="replace")
    assert done.returncode == 0, done.stdout
    return done.stdout


def test_spregs_models_stand_beside_ours():
    frame = example("columbus.shp")
    y, x, w = frame[["CRIME"]], frame[["INC", "OPEN"]], queen(frame)
    ours = sh.GM_Combo_HigherOrder(frame.CRIME, frame[["INC", "HOVAL"]], w={"near": w})
    models = {"OLS": spreg.OLS(y, x), "KP": spreg.GM_Error(y, x, w), "Ours": ours}
    table = etable(models, "dataframe")
    assert rows(table)[:5] == ["CONSTANT", "INC", "OPEN", "HOVAL", "near_CRIME"]
    assert table.loc[("INC", "estimate"), "OLS"] == f"{models['OLS'].betas[1, 0]:.3f}***"
    assert table.loc[("INC", "std_err"), "Ours"] == f"({ours.std_err[1]:.3f})"
    assert list(table.loc["lambda", "KP"]) == [f"{models['KP'].betas[-1, 0]:.3f}", ""]
    assert list(table.loc["OPEN", "Ours"]) == ["", ""]
    assert list(table.loc[("Model", "")]) == ["OLS", "Error, GM", "SARAR, GS2SLS"]
    assert "*" not in etable(models, stars=False)


def test_keep_drop_and_labels(five):
    table = etable(five, "dataframe", keep=["x2", "x1", "near_y", "lambda_far"], labels=LABELS)
    assert rows(table) == ["x2", "Floor area", "Near \xd7 Price", "\u03bb (Far)"]
    assert len(rows(etable(five, "dataframe", drop=["C(kind)", "CONSTANT"]))) == 8 + 4
    assert rows(etable(five, "dataframe", keep="far_y", labels={"x1": "A"})) == ["far \xd7 y"]
    levels = rows(etable(five, "dataframe", keep="kind", labels=LABELS))
    assert levels == [f"Kind of house: {level}" for level in range(1, 61)]


def test_the_foot_describes_each_model(five):
    foot = etable(five, "dataframe", drop="kind").xs("", level=1).T.to_dict("list")
    assert foot["C(kind)"] == ["Yes"] * 5
    assert foot["Fixed effects"] == [""] * 4 + ["kind"]
    assert foot["Standard errors"] == ["Clustered by kind"] + ["Robust"] * 4
    assert foot["Matrices"] == [""] + ["near, far"] * 4
    model = five[4]
    tests = etable(model, "dataframe", stats=["j", "moran", "f", "ar2"], digits=4)
    assert list(tests.xs("", level=1)["(1)"]) == [
        f"{model.j_test.pvalue:.4f}",
        f"{sh.moran_test(model).pvalue:.4f}",
        f"{model.first_stage.conditional_f.min():.1f}",
        "",
    ]


def test_impacts_are_those_of_the_models(five):
    shared = {"what": "impacts", "keep": ["x1", "near_y"], "stars": False}
    many, one = etable(five, "dataframe", **shared), etable(five[3], "dataframe", **shared)
    assert rows(many) == ["x1 (direct)", "x1 (indirect)", "x1 (total)"]
    impacts = five[3].impacts().loc["x1"]
    for effect in ("direct", "indirect", "total"):
        cells = [f"{impacts[effect]:.3f}", f"({impacts[effect + '_se']:.3f})"]
        assert list(many.loc[f"x1 ({effect})", "(4)"]) == cells
        assert list(one.loc["x1", effect.title()]) == cells


def test_impacts_follow_squares_and_horizons():
    d = simulate.dynamic(simulate.circle(200), 6, phi=0.5, rho=0.3)
    model = sh.GM_Panel_Dynamic(d.y, d.x, d.w)
    table = etable(model, what="impacts", horizon="long")
    assert f"{model.impacts(horizon='long').total['x1']:.3f}" in table
    assert "in the long run" in " ".join(table.split())
    d = simulate.sarar(d.w, 0.4)
    model = sh.GM_Lag_HigherOrder.from_formula("y ~ x1 + I(x1**2)", d.x.assign(y=d.y), w=d.w)
    assert rows(etable(model, "dataframe", what="impacts")) == ["x1"]


def test_an_unstable_model_is_marked_and_has_no_stars():
    d = simulate.sarar(simulate.circle(300), 0.4)
    y = np.linalg.solve(np.eye(300) - 1.2 * d.w.toarray(), d.x.x1 + d.x.x2)
    good, bad = (sh.GM_Lag_HigherOrder(own, d.x, w=d.w) for own in (d.y, y + 0.01 * d.y))
    assert bad.rho[0] > 1
    assert etable([good, bad]).split()[:2] == ["(1)", "(2)\u2020"]
    table = etable([good, bad], "dataframe")
    assert "*" in "".join(table["(1)"]) and "*" not in "".join(table["(2)"])
    assert not any(etable([good, bad], "dataframe", what="impacts").loc["x1 (total)", "(2)"])
    assert bad.__maketables_coef_table__.p.isna().all()


def test_names_stay_text(odd):
    flat, names = [name.replace("\n", " ") for name in ODD], ["<b>\n|"]
    assert all(name in etable(odd) for name in flat) and "e-07" in etable(odd)
    page = etable(odd, "html", names=names)
    assert "<b>" not in page and all(html.escape(name) in page for name in flat)
    markdown = etable(odd, "markdown", names=names)
    assert all(text in markdown for text in (r"a\_b", r"a\|b", "&lt;b&gt;", "R&amp;D"))
    for line in markdown.split("\n\n")[0].splitlines():
        assert len(re.findall(r"(?<!\\)\|", line)) == 3
    assert {cell.text for cell in etable(odd, "docx").tables[0].columns[0].cells} >= set(flat)


@needs_latex
def test_latex_takes_any_name_and_fits_the_page(five, odd, tmp_path):
    summary = sh.GM_Lag_HigherOrder(
        odd.y, odd.x[:, 1:], w=simulate.circle(200), name_x=ODD, latex=True
    ).summary
    long = LABELS | {"x2": "np.log(a_name_with_no_spaces_in_it_at_all_that_runs_on_and_on)"}
    tables = [
        etable(five, "latex", drop="kind", labels=long),
        etable(five, "latex", drop="kind", labels=LABELS, what="impacts"),
        etable(five[3], "latex", drop="kind", what="impacts"),
        etable([odd] * 3, "latex", names=ODD[-3:]),
        re.search(r"\\begin{tabular}.*\\end{tabular}", summary, re.S)[0],
    ]
    log = compile_latex(tmp_path, tables)
    assert "Overfull" not in log and "too large" not in log and "(5 pages" in log
    assert all(text in tables[3] for text in (r"a\_b", r"50\%", r"$\Delta$", "two lines"))


def test_a_path_picks_the_format(five, tmp_path):
    for suffix, kind in {"txt": "text", "md": "markdown", "tex": "latex", "html": "html"}.items():
        etable(five, keep="x1", path=(path := tmp_path / f"table.{suffix}"))
        assert path.read_text("utf-8") == etable(five, kind, keep="x1") + "\n"
    etable(five, keep="x1", path=tmp_path / "table.docx")
    etable(five, keep="x1", path=tmp_path / "table.csv")
    cells = [cell.text for cell in docx.Document(tmp_path / "table.docx").tables[0].rows[1].cells]
    assert cells == ["x1", *(f"{model.params['x1']:.3f}***" for model in five)]
    assert list(pd.read_csv(tmp_path / "table.csv").iloc[0, 2:]) == cells[1:]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"drop": "x9"}, "drop has 'x9'"),
        ({"keep": "x1", "drop": "x1"}, "no rows"),
        ({"labels": ["a"]}, "must be a dict"),
        ({"stats": ["deviance"]}, "stats must be one of"),
        ({"names": ["one"]}, "5 models and 1 names"),
        ({"format": "latex", "path": "table.docx"}, "names a file of 'docx'"),
        ({"path": "table.xlsx"}, "must end in"),
        ({"horizon": "long"}, 'are for what="impacts"'),
        ({"horizon": "long", "what": "impacts"}, "no horizon"),
        ({"models": ["OLS"]}, "Expected a model"),
    ],
)
def test_mistakes_are_named(five, options, message):
    with pytest.raises(InputError, match=message):
        etable(**{"models": five} | options)


def test_maketables_sets_our_model_beside_pyfixests():
    maketables, pyfixest = map(pytest.importorskip, ("maketables", "pyfixest"))
    d = simulate.sarar(simulate.circle(200), 0.4)
    data, formula = d.x.assign(y=d.y, area=np.arange(200) % 8), "y ~ x1 + x2 | area"
    ours, theirs = sh.OLS_HigherOrder.from_formula(formula, data), pyfixest.feols(formula, data)
    table = maketables.ETable([theirs, ours], model_stats=["N", "r2", "r2_within"]).df
    assert len(table) == 2 + 1 + 3 and list(table.iloc[:, 0]) == list(table.iloc[:, 1])
    close(ours.__maketables_coef_table__.se, theirs.se())


@pytest.fixture(scope="module")
def dynamic():
    d = simulate.dynamic(w := bands(80, [4])[0], 8, 0.5, rho=0.3, seed=0)
    return sh.ML_Panel_Dynamic(d.y, d.x, w)


def test_several_horizons_stand_side_by_side(dynamic):
    horizons, options = ["short", 2, "long"], {"what": "impacts", "digits": 5, "stars": False}
    table = etable(dynamic, "dataframe", horizon=horizons, stats=[], **options)
    assert list(table) == ["Short run", "After 2 periods", "Long run"]
    for heading, horizon in zip(table, horizons):
        assert f"{dynamic.impacts(horizon=horizon).total['x1']:.5f}" in list(table[heading])
    two = etable({"A": dynamic, "B": dynamic}, "dataframe", horizon=horizons, stats=[], **options)
    assert list(two["B, long run"]) == list(table["Long run"])
    with pytest.raises(InputError, match="etable.*takes a list"):
        dynamic.impacts(horizon=horizons)
    with pytest.raises(InputError, match='are for what="impacts"'):
        etable(dynamic, horizon=horizons)


def test_a_dynamic_likelihood_reports_its_test_of_serial_correlation(dynamic):
    line = re.search(r"AR\(2\) in differences.*", dynamic.summary)[0]
    assert line.endswith(f"{dynamic.ar2_test.pvalue:.4f}")


def test_an_indirect_effect_of_zero_has_no_sign():
    d = simulate.sarar(bands(80, [4])[0], beta=[1, -1])
    model = sh.OLS_HigherOrder(d.y, d.x)
    assert re.search(r"-\d\.\d+\*+ +0\.000 ", etable(model, what="impacts"))
    with pytest.raises(InputError, match="needs dynamic panels"):
        etable(model, what="impacts", horizon=["short", "long"])
