"""Small models of every class, as stored in ``tests/data`` by earlier releases.

``python tests/support/stored.py FILE`` stores them and their answers, with the installed release.
Never write a file there again: a new release gets a new file. The oldest two are on circles.
"""

import gzip
import pickle
import sys
import warnings

import numpy as np
import pandas as pd
from maps import neighbours

import spreg_higher as sh
from spreg_higher import simulate, weights


def cases(is_irregular=False):
    """Return each model with new data for ``predict``."""
    n, rng = 60, np.random.default_rng(0)
    w = neighbours(n, 2) if is_irregular else simulate.circle(n, [1, 2])
    ids = pd.Index([f"u{i}" for i in rng.permutation(n)], dtype=object)
    named = [pd.DataFrame(m, ids, ids) for m in (m.toarray() for m in w)]
    d = simulate.sarar(w, [0.3, 0.1], [0.3, 0.1])
    z = rng.normal(size=n)
    data = d.x.assign(y=d.y, z=z, e=z + rng.normal(size=n), k=np.arange(n) % 3).set_axis(ids)[::-1]
    gappy = data.assign(y=data.y.mask(data.index == "u3"))
    groups = np.arange(n) // 3
    p = simulate.panel(w[0], 3, 0.4, theta=0.3, groups=groups)
    long = p.x.assign(y=p.y, id=np.tile(np.arange(n), 3), year=np.repeat([1990, 1995, 2000], n))
    long = long.sort_values(["id", "year"])
    keys = {"unit": "id", "time": "year"}
    kernel = np.eye(n) + w[0].toarray()
    formula = "y ~ center(x1) + poly(x2, degree=2) + C(k) + [e ~ z]"
    x, panel = data[["x1", "x2"]], sh.GM_Panel_HigherOrder.from_formula
    models = [
        (sh.GM_Combo_HigherOrder.from_formula(formula, data, named), data),
        (sh.GM_Error_HigherOrder(gappy.y, x, named, slx_lags=1, missing="drop"), x),
        (sh.GM_Lag_HigherOrder(d.y, d.x, w=w, robust="hac", gwk=kernel, name_ds="circle"), d.x),
        (sh.GM_Lag_Best(data.y, x, named, errors="het"), x),
        (panel("y ~ x1 + x2", long, w, w_lag=w[0], **keys), long),
        (panel("y ~ x1 + x2", long, w, effects="fixed", time_effects=True, **keys), long),
        (sh.GM_Panel_Pooled(p.y, p.x, w, time_effects=True), p.x),
        (sh.GM_Hierarchical_ARMA(p.y, p.x, w[0], groups), p.x),
    ]
    models += later_models(data, named, long, w) + likelihood_models(data, named, long, w)
    return [(model, new.assign(x1=new.x1 + np.arange(len(new)) / 50)) for model, new in models]


def later_models(data, named, long, w):
    """The classes and options that format 1 did not have."""
    data = data.assign(area=[f"a{i // 6}" for i in range(60)], pair=np.arange(60) // 2)
    unseen, gappy = data.assign(y=data.y.mask(data.pair == 4)), long.iloc[np.arange(180) % 17 > 0]
    changing = weights.by_period({1990: w[0], 1995: w[1], 2000: w[0]})
    panel, keys = sh.GM_Panel_HigherOrder.from_formula, {"unit": "id", "time": "year"}
    fixed = {"effects": "fixed", "unbalanced": True, **keys}
    kernel = np.eye(60) + w[0].toarray()
    long = long.assign(sector=np.arange(180) % 4)
    models = [
        sh.OLS_HigherOrder.from_formula("y ~ x1 + x2 | area", data, w_slx=named, cluster="pair"),
        sh.GM_Lag_HigherOrder.from_formula("y ~ x1 + x2", unseen, named, missing="impute"),
        sh.GM_Combo_HigherOrder.from_formula("y ~ x1 * x2 | area + k", data, named[0]),
        sh.GM_Combo_Best.from_formula("y ~ x1 + x2", data, named[0], w_error=named[1]),
    ]
    return [(model, data) for model in models] + [
        (panel("y ~ x1 + x2", gappy, changing, robust="cluster", **fixed), gappy),
        (panel("y ~ x1", gappy, w_lag=w, robust="hac", gwk=kernel, hac_periods=1, **fixed), gappy),
        (panel("y ~ x1 | sector", long, [], robust="driscoll-kraay", **keys), long),
        (sh.GM_Panel_Dynamic.from_formula("y ~ x1 + x2", long, w[0], **keys), long),
    ]


def likelihood_models(data, named, long, w):
    """The classes that release 0.2 did not have."""
    models = [
        sh.ML_Lag_HigherOrder.from_formula("y ~ x1 + x2", data, named, slx_lags=1, method="LU"),
        sh.ML_Error_HigherOrder.from_formula("y ~ x1 + x2 | k", data, named, robust="white"),
        sh.ML_Combo_HigherOrder.from_formula("y ~ x1 + x2", data, named[0], w_error=named[1]),
    ]
    keys = {"unit": "id", "time": "year"}
    panels = [
        sh.ML_Panel_HigherOrder.from_formula("y ~ x1 + x2", long, w[0], w_lag=w[1], **keys),
        sh.ML_Panel_Dynamic.from_formula("y ~ x1 + x2", long, w[0], **keys),
    ]
    return [(model, data) for model in models] + [(model, long) for model in panels]


def other_objects():
    """What else the public functions return that is of our own types, and so may be stored."""
    draw = simulate.sarar(np.array([[0, 1, 0], [1, 0, 0], [0, 1, 0.0]]), 0.3)
    effects = cases()[4][0].random_effects()
    return [
        weights.by_period({2000: np.eye(2)[::-1]}),
        sh.ChiSquareTest(3.841, 1, "rho = 0"),
        type(effects)(None, [1.5]),
        type(draw),
    ]


def answers(model, new):
    """Return a model's figures as plain lists."""
    names = ("betas", "vm", "u", "predy_e", "e_filtered", "h", "n", "pr2", "sig2")
    result = {name: getattr(model, name) for name in names}
    result |= {kind: model.predict(new, kind) for kind in ("trend", "reduced", "blup")}
    result["impacts"] = model.impacts().fillna(0)
    return {name: np.asarray(value).tolist() for name, value in result.items()} | {
        "summary": model.summary,
        "warning": model.warning,
        "index": model.index.tolist(),
    }


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    pd.options.mode.string_storage = "python"  # so that the file opens without pyarrow
    content = [(m, new.to_dict("tight"), answers(m, new)) for m, new in cases(is_irregular=True)]
    for case in content:
        del case[2]["h"]  # the largest, and rebuilt from the rest
    with gzip.open(sys.argv[1], "wb") as file:
        pickle.dump(content, file, protocol=4)
        pickle.dump(other_objects(), file, protocol=4)
