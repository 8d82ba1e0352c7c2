"""A stored model opens, and the user's functions and labels come back as they were."""

import datetime
import enum
import gzip
import importlib
import pickle
import sys
import threading
import zoneinfo

import cloudpickle
import dateutil.tz
import foreign
import numpy as np
import pandas as pd
import pytest
from frames import KEYS, panel, section, shuffled
from helpers import ROOT, allow_doubts, close

from spreg_higher import GM_Panel_HigherOrder, InputError, OLS_HigherOrder, SpregHigherWarning
from spreg_higher.models.packing import pack_labels, unpack_labels

ols = OLS_HigherOrder.from_formula


def reopened(model):
    return pickle.loads(pickle.dumps(model))


def with_scope(model, **scope):
    """Return a model as if its formula's objects had been stored otherwise."""
    state = reopened(model).__getstate__()
    state["formula"]["scope"] |= scope
    again = object.__new__(type(model))
    again.__setstate__(state)
    return again


def fit_with(bend, formula="y ~ x1 + bend(z)"):
    return ols(formula, section())


def predict_with(bend, model):
    return model.predict(section()[:20])


@pytest.mark.parametrize("case", range(len(foreign.SOURCES)))
@pytest.mark.parametrize("version", foreign.pickles())
def test_code_of_an_unrecorded_python_runs_only_in_its_own(version, case):
    function = foreign.function(foreign.SOURCES[case])
    model = fit_with(function)
    old = with_scope(model, bend=("pickle", bytes.fromhex(foreign.pickles()[version][case])))
    if version == foreign.VERSION:
        close(old.predict(section()), model.predy)
    else:
        with pytest.raises(InputError, match="'bend'.*another version of Python. Define it again"):
            old.predict(section())
    close(predict_with(function, old), model.predy[:20])


def test_code_of_another_python_gives_way_to_the_same_function_defined_again():
    model = fit_with(lambda v: v**2)
    _, (_, pickles) = model.__getstate__()["formula"]["scope"]["bend"]
    moved = with_scope(model, bend=("pickles", (("3.2", b"old"), pickles)))
    assert moved.summary == model.summary
    with pytest.raises(
        InputError, match=r"'bend', which was stored by Python 3.2.*Define it again"
    ):
        moved.predict(section())
    close(predict_with(lambda v: v * v, moved), model.predy[:20])
    for other in (lambda v: np.minimum(v**2, 4), "no function"):
        with pytest.raises(InputError, match="no longer gives the values.*Define it again"):
            predict_with(other, moved)


def test_another_python_needs_only_the_code_that_it_runs():
    model = fit_with([-9, 0, 9], "y ~ x1 + pd.cut(z, bend)")
    _, (_, pickles) = model.__getstate__()["formula"]["scope"]["bend"]
    moved = with_scope(model, bend=("pickles", (("3.2", b"old"), pickles)))
    close(moved.predict(section()), model.predy)
    left = with_scope(fit_with(lambda v: v / 2, "bend(y) ~ x1"), bend=("lost", None))
    close(left.predict(section()), left.predy)


@pytest.fixture
def module(tmp_path, monkeypatch):
    """Return a function that writes the user's module and imports it afresh."""
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)

    def write(power, extra=""):
        source = f"POWER = {power}\ndef inner(v): return abs(v) ** POWER\n"
        source += (
            f"def bend(v): return inner(v)\ndef band(v): return bend(v).gt(2).map(str)\n{extra}"
        )
        (tmp_path / "own_terms.py").write_text(source)
        sys.modules.pop("own_terms", None)
        importlib.invalidate_caches()
        return importlib.import_module("own_terms")

    yield write
    sys.modules.pop("own_terms", None)


def test_an_imported_function_is_kept_with_its_helpers(module, tmp_path):
    model = fit_with(module(2).bend)
    stored = pickle.dumps(model)
    module(3)
    for own in (model, pickle.loads(stored)):
        close(own.predict(section()), model.predy)
    del sys.modules["own_terms"]
    (tmp_path / "own_terms.py").unlink()
    close(pickle.loads(stored).predict(section()), model.predy)


def test_another_python_imports_the_function(module):
    model = fit_with(module(2).bend)
    _, (_, pickles) = model.__getstate__()["formula"]["scope"]["bend"]
    moved = with_scope(model, bend=("pickles", (("3.2", b"old"), pickles)))
    close(moved.predict(section()), model.predy)
    module(3)
    with pytest.warns(SpregHigherWarning, match="'bend' has changed"):
        moved.predict(section())


@pytest.mark.parametrize("term", ["bend.bend(z)", "bend.band(z)", "x2 | bend.band(z)"])
def test_a_module_that_has_changed_gets_a_warning(module, term):
    model = reopened(fit_with(module(2), f"y ~ x1 + {term}"))
    close(model.predict(section()), model.predy)
    module(3)
    with pytest.warns(SpregHigherWarning, match="no longer gives.*Restore that code.*a column"):
        model.predict(section())
    own = module(2)
    close(model.predict(section()), model.predy)
    name = term.split(" | ")[-1]
    column = section().assign(made=getattr(own, name[5:9])(section().z))
    close(ols(f"y ~ x1 + {term.replace(name, 'made')}", column).predy, model.predy)


@allow_doubts
def test_a_changed_module_is_seen_inside_a_lag(module):
    terms, data = module(2), shuffled(panel())
    model = GM_Panel_HigherOrder.from_formula("y ~ x1 + lag(terms.bend(z))", data, [], **KEYS)
    del terms
    module(3)
    with pytest.warns(SpregHigherWarning, match="'terms' has changed"):
        reopened(model).predict(data)


def test_a_released_model_notices_that_its_function_has_changed(module):
    stored = gzip.decompress((ROOT / "tests/data/format_2_formulas.pickle.gz").read_bytes())
    with pytest.warns(SpregHigherWarning, match="zone CEST, which is unknown here"):
        model, data, expected = pickle.loads(stored)["function"]
    data = pd.DataFrame(data)
    module(2)
    close(model.predict(data), expected)
    module(3)
    with pytest.warns(SpregHigherWarning, match="'bend' has changed"):
        model.predict(data)


@allow_doubts
def test_released_formulas_get_todays_corrections():
    stored = pickle.loads(
        gzip.decompress((ROOT / "tests/data/format_2_formulas.pickle.gz").read_bytes())
    )
    model, data, expected = stored["twice"]
    close(model.predict(pd.DataFrame(data)[:5]), expected[:5])
    model, data, expected = stored["size"]
    close(model.predict(pd.DataFrame(data)), expected)
    with pytest.raises(InputError, match="depends on other rows"):
        model.predict(pd.DataFrame(data)[:5])
    for zone in ("dateutil/Asia/Tokyo", "tzutc", "tzoffset", "CEST"):
        model, data, expected = stored[zone]
        data = pd.DataFrame(data).assign(day=lambda d: pd.to_datetime(d.day, utc=True))
        close(model.predict(data), expected)


def test_an_object_that_cannot_be_pickled_is_taken_from_the_caller():
    lock = threading.Lock()

    def guarded(values):
        with lock:
            return values**2

    model = reopened(fit_with(guarded))
    with pytest.raises(InputError, match="could not be kept.*Define it again"):
        model.predict(section())
    close(predict_with(guarded, model), model.predy[:20])


def test_a_number_of_the_users_own_class_is_kept():
    model = fit_with(enum.IntEnum("Power", "ONE TWO").TWO, "y ~ I(z ** bend)")
    close(reopened(model).predict(section()), model.predy)


def test_nothing_is_registered_with_cloudpickle(module):
    fit_with(module(2).bend)
    assert not cloudpickle.list_registry_pickle_by_value()


ZONES = [
    "dateutil/America/St_Johns",
    "Asia/Kathmandu",
    zoneinfo.ZoneInfo("UTC"),
    datetime.UTC,
    datetime.timezone(datetime.timedelta(hours=2), "CET"),
    datetime.timezone(datetime.timedelta(hours=-3, seconds=30)),
    dateutil.tz.tzoffset("summer", 7200),
    dateutil.tz.tzutc(),
    dateutil.tz.tzlocal(),
]


@pytest.mark.parametrize("zone", ZONES, ids=str)
def test_times_come_back_as_they_read(zone):
    times = pd.date_range("2019-01-01", periods=4, freq="QS").tz_localize(zone)
    again = unpack_labels(pickle.loads(pickle.dumps(pack_labels(times))))
    assert [time.isoformat() for time in again] == [time.isoformat() for time in times]
    data = section().assign(sold=times.repeat(50))
    model = ols("y ~ x1 + C(sold)", data.set_index(times.repeat(50)), cluster="area")
    close(reopened(model).predict(data[40:60]), model.predy[40:60])


def arrow(values, name):
    pytest.importorskip("pyarrow")
    return values.astype(f"{name}[pyarrow]")


def days(data):
    return pd.to_datetime((1950 + data.area % 4).astype(str))


@pytest.mark.parametrize(
    ("term", "make"),
    [
        ("v", lambda d: d.z.astype("float16")),
        ("C(v)", lambda d: (d.area % 3).astype("float16")),
        ("v", lambda d: d.z.astype(np.longdouble)),
        ("v", lambda d: d.z.astype("Float32")),
        ("v", lambda d: d.z.to_numpy().astype(">f8")),
        ("v", lambda d: d.z.clip(0).astype("Sparse[float]")),
        ("v", lambda d: pd.get_dummies(d.kind, sparse=True).flat),
        ("v", lambda d: d.flag.astype("boolean")),
        ("v.abs()", lambda d: d.z + 1j),
        ("C(v)", lambda d: d.kind.to_numpy().astype("S")),
        ("C(v)", lambda d: pd.to_timedelta(d.area % 3, "D")),
        ("C(v)", lambda d: days(d).dt.to_period("Q-MAR")),
        ("C(v)", lambda d: pd.cut(days(d).dt.tz_localize(dateutil.tz.tzutc()), 2)),
        ("C(v)", lambda d: list(zip(d.kind, d.flag))),
        ("v.dt.strftime('%Y')", lambda d: arrow(days(d), "date32")),
        ("v.dt.strftime('%Y')", lambda d: arrow(days(d), "timestamp[s]")),
        ("v.str.upper()", lambda d: arrow(d.kind, "large_string")),
    ],
)
def test_a_column_of_any_type_is_stored(term, make):
    data = section().assign(v=make)
    model = ols(f"y ~ x1 + {term}", data)
    again = reopened(model)
    assert again.summary == model.summary
    close(again.predict(data[:30]), model.predy[:30])


def test_using_a_model_leaves_the_users_class_alone():
    script = {"__name__": "script"}
    exec("POWER = 2\nclass Bend:\n    def __call__(self, v): return v ** POWER", script)
    bend = script["Bend"]()
    model = fit_with(bend)
    script["POWER"] = 3
    close(model.predict(section()), model.predy)
    assert bend(2) == 8
