"""Stored models open with the same answers, and released calls go on working."""

import copy
import gzip
import inspect
import io
import json
import pickle
import re
import warnings
from functools import cache

import numpy as np
import pandas as pd
import pytest
import stored
from helpers import ROOT, close

import spreg_higher as sh

DATA = ROOT / "tests/data"
RELEASED = {v: json.loads((DATA / f"released_{v}.json").read_text()) for v in ("0.1", "0.2")}
FILES = {1: "format_1", 2: "format_2", "0.2": "release_0.2"}
# The stored models are tiny, and one has a variable in several columns.
pytestmark = pytest.mark.filterwarnings("ignore:.* the model through several columns")


@cache
def opened(number):
    return pickle.loads(gzip.decompress((DATA / f"{FILES[number]}_answers.pickle.gz").read_bytes()))


@cache
def fresh():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", sh.SpregHigherWarning)
        return stored.cases()


def figures(summary):
    """The decimal numbers of a summary, in order. Adjusted R-squared has moved to spreg's place."""
    moved = re.compile(r"Adjusted R-squared *: *(\S+)")
    return re.findall(r"-?\d+\.\d+", moved.sub("", summary)) + moved.findall(summary)


def same_answers(model, new, expected):
    found = stored.answers(model, new)
    assert found["index"] == expected["index"]
    assert found["warning"] == expected.get("warning", found["warning"])
    for name in expected.keys() - {"index", "summary", "warning"}:
        close(found[name], expected[name], 1e-7)
    later = iter(figures(found["summary"]))  # which may have gained figures
    assert [figure for figure in figures(expected["summary"]) if figure not in later] == []
    return found


@pytest.mark.parametrize(
    ("number", "case"), [(1, c) for c in range(8)] + [(v, c) for v in (2, "0.2") for c in range(16)]
)
def test_stored_models_give_the_answers_that_they_gave(number, case):
    model, new, expected = opened(number)[case]
    new = pd.DataFrame.from_dict(new, "tight")
    same_answers(model, new, expected)
    same_answers(pickle.loads(pickle.dumps(model)), new, expected)


@pytest.mark.parametrize("case", range(8))
def test_every_member_works_on_a_model_in_format_1(case):
    model = opened(1)[case][0]
    for name in dir(model):
        getattr(model, name)
    assert model.wald_test(f"{model.name_z[1]} = 0").df == 1
    assert model.name_z[1] in str(sh.etable([model], "text"))


@pytest.mark.parametrize("case", [0, 1, 2, 3, 7])  # the others have corrected estimators
def test_a_fit_today_equals_the_released_one(case):
    old, new = opened(1)[case][0], fresh()[case][0]
    assert new.name_z == old.name_z
    assert np.abs((new.betas - old.betas).ravel() / old.std_err).max() < 1e-4
    close(new.std_err, old.std_err, 1e-4)


class OnlyArrays(pickle.Unpickler):
    def find_class(self, module, name):
        assert module.split(".")[0] in ("numpy", "builtins"), f"{module}.{name} is stored"
        return super().find_class(module, name)


@pytest.mark.parametrize("case", range(21))
def test_the_format_is_plain_and_round_trips(case):
    model, new = fresh()[case]
    expected = stored.answers(model, new)
    state = OnlyArrays(io.BytesIO(pickle.dumps(model.__getstate__()))).load()
    assert state["format"] == 3
    again = pickle.loads(pickle.dumps(model))
    assert same_answers(again, new, expected)["summary"] == expected["summary"]
    assert again.warning == model.warning
    if model.r2_within is not None:
        for name, effects in model.fixed_effects().items():
            pd.testing.assert_series_equal(again.fixed_effects()[name], effects)


def test_every_class_is_stored():
    classes = {c for c in vars(sh).values() if isinstance(c, type) and issubclass(c, sh.Model)}
    assert {type(model) for model, _ in fresh()} == classes - {sh.Model}
    assert {type(case[0]).__name__ for case in opened(2)} == RELEASED["0.2"].keys()
    assert {type(case[0]).__name__ for case in opened(1)} == RELEASED["0.1"].keys()


def test_what_the_user_assigned_is_kept_and_what_was_read_is_not():
    model = copy.copy(fresh()[2][0])
    size = len(pickle.dumps(model))
    assert model.summary and model.h.size and len(model.impacts())
    assert len(pickle.dumps(model)) == size
    model.name_y, model.remark = "crime", "robustness check"
    again = pickle.loads(pickle.dumps(model))
    assert "crime" in again.summary and again.remark == "robustness check"


@pytest.mark.parametrize(
    "labels",
    [
        pd.date_range("2001-03-01", periods=4, tz="Europe/Vienna"),
        pd.date_range("2001-03-01", periods=4, tz="UTC").tz_convert("+05:30"),
        pd.date_range("2001-03-01", periods=4).date,
        pd.period_range("2001Q1", periods=4, freq="Q"),
        pd.interval_range(0, 4),
        pd.CategoricalIndex(list("dbca"), list("dbca"), ordered=True),
        pd.array([1, 2, 3, 4], "Int64"),
        pd.array(list("abcd"), "string"),
    ],
    ids=lambda labels: str(labels.dtype),
)
def test_labels_of_any_type_come_back(labels):
    d = sh.simulate.panel(sh.simulate.circle(30), 4, 0.3)
    index = pd.MultiIndex.from_arrays([np.tile(np.arange(30), 4), pd.Index(labels).repeat(30)])
    y, x = d.y.set_axis(index), d.x.set_axis(index)
    model = sh.GM_Panel_HigherOrder(y, x, [], time_effects=True, effects="fixed")
    again = pickle.loads(pickle.dumps(model))
    pd.testing.assert_series_equal(again.period_effects, model.period_effects, check_freq=False)
    pd.testing.assert_series_equal(again.predict(x), model.predict(x))


def test_a_newer_format_is_refused():
    with pytest.raises(sh.InputError, match="Upgrade the package"):
        copy.copy(fresh()[2][0]).__setstate__({"format": 4})


def test_other_stored_objects_open():
    with gzip.open(DATA / "release_0.2_answers.pickle.gz") as file:
        pickle.load(file)
        changing, test, effects, draw = pickle.load(file)
    assert type(changing) is type(sh.weights.by_period({1: np.eye(2)}))
    assert (changing.periods, round(test.pvalue, 3), effects.unit) == ((2000,), 0.05, [1.5])
    assert draw is sh.simulate.Draw


@pytest.mark.parametrize(("release", "name"), [(v, n) for v in RELEASED for n in RELEASED[v]])
def test_released_members_and_arguments_remain(release, name):
    """In the lists an argument with a star could only be passed by keyword."""
    owner = getattr(sh, name)
    assert set(RELEASED[release][name]["members"].split()) <= set(dir(owner))
    for method, arguments in RELEASED[release][name]["calls"].items():
        now = inspect.signature(getattr(owner, method)).parameters
        by_place = [n for n, p in now.items() if p.kind is p.POSITIONAL_OR_KEYWORD and n != "self"]
        old = [argument for argument in arguments.split() if argument[0] != "*"]
        assert by_place[: len(old)] == old
        assert set(arguments.replace("*", "").split()) <= now.keys()
