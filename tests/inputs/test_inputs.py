"""What users really pass: it works, or it gets an error that names the cause."""

import copy
import inspect
import re

import libpysal
import numpy as np
import pandas as pd
import pytest
from helpers import (
    allow_doubts,
    bands,
    close,
    example,
    labelled,
    names,
    queen,
    rejection_is_fine,
    same_model,
    weak_is_fine,
)
from libpysal.graph import Graph
from scipy import sparse

from spreg_higher import (
    EstimationError,
    GM_Combo_HigherOrder,
    GM_Error_HigherOrder,
    GM_Lag_HigherOrder,
    InputError,
    SpregHigherWarning,
    simulate,
    weights,
)

N = 200
W = bands(N, [4, 9])
D = simulate.sarar(W, [0.3, 0.1], [0.3, 0.1])
IDS = names(N)
SHUFFLE = np.random.default_rng(0).permutation(N)


def fit(y=D.y, x=D.x, w=W, **options):
    return GM_Combo_HigherOrder(y, x, w=w, **options)


BASE = fit()


@pytest.mark.parametrize(
    "convert",
    [
        lambda m: m.toarray(),
        lambda m: sparse.coo_matrix(m),
        lambda m: sparse.csc_array(m),
        lambda m: pd.DataFrame(m.toarray()).iloc[:, ::-1],
        lambda m: Graph.from_sparse(m),
        lambda m: Graph.from_sparse(m).to_W(),
        lambda m: libpysal.weights.WSP(sparse.csr_matrix(m)),
        lambda m: labelled(m, IDS),
    ],
)
def test_every_kind_of_matrix(convert):
    same_model(fit(w=tuple(map(convert, W))), BASE)


def test_names_follow_the_form_of_the_argument():
    assert fit(w=W[0]).name_z[3:] == ["W_y", "lambda"]
    assert BASE.name_z[3:] == ["W1_y", "W2_y", "lambda_1", "lambda_2"]
    assert fit(w={"road": W[0]}, w_error=W[1]).name_z[3:] == ["road_y", "lambda"]
    plain = fit(D.y.to_numpy(), D.x.to_numpy(), W[0], w_lags=2)
    assert plain.name_h == [
        "CONSTANT",
        "var_1",
        "var_2",
        "W_var_1",
        "W_var_2",
        "W2_var_1",
        "W2_var_2",
    ]
    assert fit(name_y="price", name_x=["a", "b"]).name_z[:4] == ["CONSTANT", "a", "b", "W1_price"]


def test_an_equal_copy_as_error_matrix_adds_no_instruments():
    assert fit(w_error=[m.copy() for m in W]).name_q == BASE.name_q


class TestRowOrder:
    def test_higher_order_with_string_ids(self):
        frame = example("columbus.shp")
        rings = weights.contiguity_rings(frame, 2)
        clean = GM_Lag_HigherOrder(frame.CRIME, frame[["INC"]], w=rings)
        frame.index = names(49)
        w = [queen(frame), queen(frame, 2)]
        assert w[0].id_order != w[1].id_order
        for y, x in ((frame.CRIME, frame[["INC"]]), (frame.CRIME.to_numpy(), frame.INC.to_numpy())):
            same_model(GM_Lag_HigherOrder(y, x, w=w), clean)

    @pytest.mark.parametrize("ids", [IDS, pd.Index(1001 + SHUFFLE)])
    def test_a_shuffled_frame_is_matched_by_id(self, ids):
        frame = D.x.assign(y=D.y).set_axis(ids).iloc[SHUFFLE]
        as_text = [str(i) for i in ids]  # as read from a GAL file
        model = fit(frame.y, frame[["x1", "x2"]], [labelled(m, as_text) for m in W])
        same_model(model, BASE)
        for name in ("y", "x", "u", "predy_e", "e_filtered", "h"):
            close(getattr(model, name), getattr(BASE, name)[SHUFFLE], 1e-4)
        assert model.index.equals(frame.index) and "by id" in model.summary

    def test_counts_in_two_orders_must_be_explained(self):
        graphs, y, x = [Graph.from_sparse(m) for m in W], D.y[SHUFFLE], D.x.iloc[SHUFFLE]
        with pytest.raises(InputError, match=r'align="ids".*align="position"'):
            fit(y, x, graphs)
        same_model(fit(y, x, graphs, align="ids"), BASE)
        rebuilt = [Graph.from_sparse(m[SHUFFLE][:, SHUFFLE]) for m in W]
        same_model(fit(y, x, rebuilt, align="position"), BASE)

    def test_labels_on_one_side_only_mean_position(self):
        model = fit(D.y.set_axis(IDS), D.x.set_axis(IDS), [Graph.from_sparse(m) for m in W])
        same_model(model, BASE)
        assert "by position" in model.summary

    def test_different_labels_raise_with_examples(self):
        other = IDS.where(IDS != "u7", "stranger")
        with pytest.raises(InputError, match="only in the data: stranger; only in the weights: u7"):
            fit(D.y.set_axis(other), D.x.set_axis(other), labelled(W[0], IDS))
        with pytest.raises(InputError, match=r"only in w\[1\]: stranger"):
            fit(w=[labelled(W[0], IDS), labelled(W[1], other)])

    def test_a_matrix_without_ids_beside_a_shuffled_frame(self):
        y, x = D.y.set_axis(IDS).iloc[SHUFFLE], D.x.set_axis(IDS).iloc[SHUFFLE]
        w = [labelled(W[0], IDS), W[1]]
        with pytest.raises(InputError, match=r"w\[1\] has no ids"):
            fit(y, x, w)
        same_model(fit(y, x, w, align="ids"), BASE)

    def test_y_and_x_in_different_orders(self):
        w = [labelled(m, IDS) for m in W]
        same_model(fit(D.y.set_axis(IDS), D.x.set_axis(IDS).iloc[SHUFFLE], w), BASE)
        with pytest.raises(InputError, match="same index in different orders"):
            fit(D.y, D.x.iloc[SHUFFLE])

    @pytest.mark.parametrize("is_y", [True, False])
    def test_a_counting_index_beside_a_shuffled_labelled_one(self, is_y):
        y, x = D.y.set_axis(IDS).iloc[SHUFFLE], D.x.set_axis(IDS).iloc[SHUFFLE]
        y, x = (y.reset_index(drop=True), x) if is_y else (y, x.reset_index(drop=True))
        same_model(fit(y, x, [labelled(m, IDS) for m in W]), BASE)

    def test_duplicate_ids(self):
        twice = IDS.where(IDS != "u7", "u8")
        with pytest.raises(InputError, match="Duplicate ids in the data: u8"):
            fit(D.y.set_axis(twice), D.x.set_axis(twice), labelled(W[0], IDS))


def test_nullable_boolean_and_object_columns():
    count, flag = (D.x.x1 * 10).round(), D.x.x2 > 0
    plain = fit(x=np.column_stack((count, flag)).astype(float))
    for kinds in (("Int64", "boolean"), (int, bool), (object, object), ("Float32", "uint8")):
        x = pd.DataFrame({"a": count.astype(kinds[0]), "b": flag.astype(kinds[1])})
        same_model(fit(D.y.astype("Float64"), x), plain)
    same_model(fit(list(D.y), D.x.to_numpy().tolist()), BASE)


def test_the_users_own_constant():
    x = D.x.assign(one=1)[["one", "x1", "x2"]]
    same_model(fit(x=x), BASE)
    same_model(fit(x=x, constant=False), BASE)
    assert fit(x=x, slx_lags=1, slx_vars=[True, False, True]).name_x[3:] == ["W1_x2", "W2_x2"]
    assert list(fit(x=x, constant=False).impacts().index) == ["x1", "x2"]
    assert fit(constant=False).name_x == ["x1", "x2"]
    with pytest.warns(SpregHigherWarning, match="'never' is constant and was removed"):
        same_model(fit(x=D.x.assign(never=0)), BASE)


def test_islands_are_named_and_the_warning_points_at_the_caller():
    cut = sparse.diags_array(1.0 * ~np.isin(IDS, ["u3", "u50"])) @ W[0]
    graph = weights.normalize(pd.DataFrame(cut.toarray(), IDS, IDS))
    with pytest.warns(SpregHigherWarning, match="2 islands.*(u3, u50|u50, u3)") as caught:
        model = fit(w=[graph, labelled(W[1], IDS)])
    assert caught[0].filename == inspect.getsourcefile(fit) and "u50" in model.summary


@rejection_is_fine
def test_hundreds_of_dummies_whose_lags_are_collinear():
    n, w = 3000, sparse.block_diag([simulate.circle(15, 2)] * 200, "csr")
    d = simulate.sarar(w, 0.4, 0.2)
    x = d.x.join(pd.get_dummies(np.arange(n) // 15, prefix="town", drop_first=True))
    with pytest.warns(SpregHigherWarning, match="dummies.*absorb"):
        model = GM_Combo_HigherOrder(d.y, x, w=w, w_lags=2)
    assert model.name_q == ["W_x1", "W_x2", "W2_x1", "W2_x2"]
    assert "398 instruments were combinations" in model.summary
    assert abs(model.rho[0] - 0.4) < 3 * model.std_err[-2]


@weak_is_fine
def test_the_summary_stays_short_with_many_instruments():
    summary = fit(w_lags=4).summary
    without_warnings = re.sub(r"Warning: .*\n( +.*\n)*", "", summary)
    assert "and 36 more" in " ".join(summary.split()) and len(without_warnings.splitlines()) < 60


@allow_doubts
class TestMissing:
    X = D.x.astype("Float64").mask(pd.DataFrame({"x1": D.x.index < 3, "x2": D.x.index == 9}))

    def test_raise_names_columns_and_counts(self):
        with pytest.raises(InputError, match=r"'x1' \(3\), 'x2' \(1\).*missing=\"drop\""):
            fit(x=self.X)

    def test_drop_subsets_and_standardises_only_what_was_standardised(self):
        keep = np.flatnonzero(self.X.notna().all(axis=1))
        binary = (W[1] > 0) / 8
        with pytest.warns(SpregHigherWarning, match="4 of 200 units.*0, 1, 2, 9"):
            model = fit(x=self.X, w=[W[0], binary], missing="drop")
        w = [weights.normalize(W[0][keep][:, keep]), binary[keep][:, keep]]
        same_model(model, fit(D.y[keep], D.x.iloc[keep], w))
        assert list(model.index) == list(keep) and model.u.shape == (196, 1)


@weak_is_fine
def test_nothing_of_the_users_is_changed_or_kept(capsys):
    frame = example("columbus.shp")
    w, matrix = queen(frame), sparse.csr_array(queen(frame, 2).sparse)
    matrix.data[0] = 0  # an explicit zero, which must not be tidied away
    y, x = frame.CRIME.to_numpy().copy(), frame[["INC"]].copy()
    before = copy.deepcopy((y, x, w.weights, matrix.data))
    expected, model = (GM_Lag_HigherOrder(y, x, w=[w, matrix]) for _ in range(2))
    report, effects = expected.summary, expected.impacts()
    assert np.array_equal(y, before[0]) and x.equals(before[1]) and w.weights == before[2]
    assert np.array_equal(matrix.data, before[3]) and w.transform == "R"

    w.transform, matrix.data[:], y[:], x.iloc[:] = "b", 7, 0, 0.0
    model.betas[:], model.vm[:], model.u[:] = 0, 0, 0
    assert model.summary == report and model.impacts().equals(effects)
    assert capsys.readouterr() == ("", "")


def spoiled(value):
    matrix = W[0].copy()
    matrix.data[3] = value
    return matrix


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"x": D.x.assign(town="Ur")}, "'town' of x is not numeric.*get_dummies"),
        ({"x": D.x.assign(kind=pd.Categorical(SHUFFLE % 3))}, "'kind' of x is not numeric"),
        ({"x": D.x.assign(day=pd.Timestamp(0))}, "'day' of x is not numeric"),
        ({"x": example("columbus.shp")[["INC", "geometry"]]}, "'geometry' of x holds geometries"),
        ({"x": ["x1", "x2"]}, "not column names"),
        ({"x": D.x.assign(z=np.where(SHUFFLE < 2, np.inf, 1))}, r"infinite values: 'z' \(2\)"),
        ({"x": D.x.assign(z=D.x.x1 - 2e6 * D.x.x2)}, "'z' is a combination of 'x1', 'x2'"),
        ({"x": pd.get_dummies(SHUFFLE % 3, prefix="d")}, "'d_2' is a combination of 'CONSTANT'"),
        ({"x": D.x.rename(columns={"x1": "lambda_1"})}, "named 'lambda_1'"),
        ({"x": D.x[1:]}, "y has 200, x has 199"),
        ({"y": D.y[1:], "x": D.x[1:]}, "199 rows, but the weights have 200"),
        ({"y": D.x}, "y must be one column"),
        ({"y": 0 * D.y}, "is constant"),
        ({"w": None}, "w is required"),
        ({"w": [], "w_error": W}, "w must hold at least one matrix"),
        ({"w_error": []}, "w_error must hold at least one matrix"),
        ({"w": "queen"}, "must be a libpysal W"),
        ({"w": W[0][:, 1:]}, "square"),
        ({"w": [W[0], W[1][1:, 1:]]}, r"w\[1\] has 199 units"),
        ({"w": {"road": W[0] + sparse.eye_array(N)}}, r"w\['road'\] has a non-zero diagonal"),
        ({"w": [W[0], 0 * W[1]]}, r"w\[1\] is empty"),
        ({"w": spoiled(np.nan)}, "missing or infinite weights"),
        ({"w": [W[0], W[0]]}, r"w\[1\] is the same matrix as.* w\[0\]"),
        ({"w_error": [*W, W[0] + 2 * W[1]]}, r"w_error\[2\] is a combination of w_error\[0\]"),
        ({"yend": [labelled(W[0], IDS)]}, "Pass those by name"),
        ({"y": D.y.set_axis(IDS), "x": D.x.iloc[SHUFFLE]}, "indexes of y and x differ"),
        ({"x": None}, "Too few instruments"),
        ({"yend": D.y**2}, "yend was given without q"),
        ({"q": D.y**2}, "q was given without yend"),
        ({"yend": (D.y**2).rename("a"), "q": D.y**2}, "'a' is in yend but is a combination"),
        ({"w_lags": 7}, "instruments than rows"),
        ({"w_lags": 40}, "more instruments"),
        ({"w_lags": 0}, "w_lags must be a whole number"),
        ({"estimator": "ml"}, "estimator must be one of 'het', 'hom', 'kp98'; got 'ml'"),
        ({"estimator": "kp98", "max_iter": 3}, "kp98"),
        ({"missing": "ignore"}, "missing must be one of"),
        ({"step1c": "no"}, "True or False"),
        ({"slx_lags": 1, "slx_vars": [True]}, "slx_vars has 1 flags"),
        ({"slx_lags": 1, "slx_vars": ["x3"]}, "'x3'"),
        ({"name_x": ["a"]}, "name_x has 1 names"),
        ({"align": "ids"}, "the weights has none"),
        ({"w_lag": 2}, "Unknown keyword 'w_lag'. Did you mean 'w_lags'"),
    ],
)
def test_bad_input_names_its_cause(options, message):
    with pytest.raises(InputError, match=message):
        fit(**options)


def test_bad_input_to_the_other_classes():
    with pytest.raises(InputError, match="Too few instruments: 1"):
        GM_Error_HigherOrder(D.y, None, W, yend=D.x, q=D.x.x1**2)
    with pytest.raises(InputError, match="needs gwk"):
        GM_Lag_HigherOrder(D.y, D.x, w=W, robust="hac")
    with pytest.raises(InputError, match="ones on its diagonal"):
        GM_Lag_HigherOrder(D.y, D.x, w=W, robust="hac", gwk=W[0])
    with pytest.raises(EstimationError, match="fit y exactly"):
        GM_Error_HigherOrder(D.y, D.x.assign(copy=2 * D.y), W)
