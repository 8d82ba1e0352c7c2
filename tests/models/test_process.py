"""The user's process is left as it was found, and spreg's scripts carry over."""

import pickle
import pickletools
import warnings
from concurrent.futures import ThreadPoolExecutor

import libpysal
import pytest
import spreg
import threadpoolctl
from frames import GRAPH, KEYS, NEAR, N, panel, section
from helpers import allow_doubts, close, same_model

from spreg_higher import (
    EstimationError,
    GM_Combo_HigherOrder,
    GM_Lag_HigherOrder,
    GM_Panel_HigherOrder,
    SpregHigherWarning,
    select_order,
)
from spreg_higher.operators import resources

GB = 10**9


def blas_threads():
    return [pool["num_threads"] for pool in threadpoolctl.threadpool_info()]


def test_threads_leave_the_filters_and_the_blas_as_they_were():
    data = section()

    def work(power):
        model = GM_Combo_HigherOrder.from_formula("y ~ x1 + x2 + I(size**power)", data, w=NEAR)
        return model.summary, model.predict(data).to_numpy(), power

    expected = [work(power) for power in range(1, 7)]
    with threadpoolctl.threadpool_limits(2):
        filters, threads = list(warnings.filters), blas_threads()
        with ThreadPoolExecutor(3) as pool:
            found = list(pool.map(work, range(1, 7)))
        assert blas_threads() == threads
        assert warnings.filters == filters
    for (summary, prediction, _), (right_summary, right_prediction, _) in zip(found, expected):
        assert summary == right_summary
        close(prediction, right_prediction, 1e-9)


def test_a_worker_can_still_limit_the_blas_after_a_fit():
    def limited():
        with threadpoolctl.threadpool_limits(1):
            return set(blas_threads())

    with ThreadPoolExecutor(1) as first, ThreadPoolExecutor(1) as second:
        first.submit(GM_Lag_HigherOrder.from_formula, "y ~ x1", section(), NEAR).result()
        assert second.submit(limited).result() == {1}


@pytest.mark.parametrize("action", ["ignore", "always"])
def test_no_check_relies_on_a_warning_filter(action, recwarn):
    w, data = NEAR.tolil(), section()
    w[0] = 0
    warnings.simplefilter(action)
    filters = list(warnings.filters)
    assert "1 island" in GM_Lag_HigherOrder.from_formula("y ~ x1 + x2", data, w=w).summary
    select_order("y ~ x1 + x2", data, [w])
    assert warnings.filters == filters
    shown = [own for own in recwarn if own.category is SpregHigherWarning]
    assert bool(shown) == (action == "always")


@pytest.mark.parametrize(
    ("groups", "files", "room"),
    [
        ("0::/", {"memory.max": 9 * GB, "memory.current": 8.9 * GB}, 0.1),
        (
            "0::/job/step",
            {
                "job/memory.max": 9 * GB,
                "job/memory.current": 8.8 * GB,
                "job/step/memory.max": "max",
            },
            0.2,
        ),
        (
            "0::/",
            {
                "memory.max": 9 * GB,
                "memory.current": 9 * GB,
                "memory.stat": "anon 8700000000\ninactive_file 300000000",
            },
            0.3,
        ),
        (
            "5:cpu,cpuacct:/other\n4:memory:/docker/abc",
            {"memory/memory.limit_in_bytes": 9 * GB, "memory/memory.usage_in_bytes": 8.9 * GB},
            0.1,
        ),
        (
            "4:memory:/slurm/job\n0::/",
            {
                "memory/memory.limit_in_bytes": 2**63 - 4096,
                "memory/slurm/job/memory.limit_in_bytes": 9 * GB,
                "memory/slurm/job/memory.usage_in_bytes": 8.8 * GB,
            },
            0.2,
        ),
        (
            "0::/",  # files that were read twice are cached too
            {
                "memory.max": 4 * GB,
                "memory.current": 3.9 * GB,
                "memory.stat": "anon 3200000000\ninactive_file 200000000\nactive_file 500000000",
            },
            0.8,
        ),
    ],
)
def test_memory_limits_of_control_groups(groups, files, room, tmp_path, monkeypatch):
    files = {f"sys/fs/cgroup/{name}": value for name, value in files.items()}
    for name, value in (files | {"proc/self/cgroup": groups}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{value if isinstance(value, str) else round(value)}\n")
    monkeypatch.setattr(resources, "Path", lambda path: tmp_path / path.lstrip("/"))
    close(resources.free_memory() / GB, room)
    with pytest.raises(EstimationError, match=f"{room} GB is free"):
        resources.require_memory(GB, "This fit", "")


@allow_doubts
def test_a_pickle_needs_no_pyarrow():
    pytest.importorskip("pyarrow")
    data = panel().convert_dtypes(dtype_backend="pyarrow")
    data["year"] = "year " + data.year.astype(str)
    model = GM_Panel_HigherOrder.from_formula(
        "y ~ x1 + lag(x2) + kind", data, w=GRAPH, cluster="area", absorb="flag", **KEYS
    )
    stored = pickle.dumps(model)
    words = {value for _, value, _ in pickletools.genops(stored) if isinstance(value, str)}
    assert not [word for word in words if word.startswith(("pyarrow", "pandas."))]
    close(pickle.loads(stored).predict(data), model.predict())


@pytest.fixture(scope="module")
def w():
    w = libpysal.weights.full2W(NEAR.toarray(), silence_warnings=True)
    w.transform = "r"
    return w


@allow_doubts
def test_the_calls_of_spregs_random_effects(w):
    data = panel()[: 3 * N]
    y, x = data[["y"]].to_numpy(), data[["x1", "x2"]].to_numpy()
    names = {"name_y": ["HR1", "HR2", "HR3"], "name_x": ["A1", "A2", "A3", "B1", "B2", "B3"]}
    for arguments, options in [((0, "All", False), {}), ((), names | {"full_weights": False})]:
        theirs = spreg.GM_ErrorRE(y, x, w, *arguments, **options)
        ours = GM_Panel_HigherOrder(y, x, w, *arguments, **options)
        close(ours.betas[:4], theirs.betas[:4], 1e-3)
    assert (ours.name_y, ours.name_x[:3]) == ("HR", ["CONSTANT", "A", "B"])
    same_model(GM_Panel_HigherOrder(y, x, w, 1), GM_Panel_HigherOrder(y, x, w, slx_lags=1))


def test_names_can_be_assigned_and_the_condition_index_is_spregs(w):
    data = section()
    y, x = data[["y"]].to_numpy(), data[["x1", "x2"]].to_numpy()
    model, index = GM_Lag_HigherOrder(y, x, w=w), spreg.diagnostics.condition_index
    close(index(model), index(spreg.GM_Lag(y, x, w=w)))
    before = model.summary
    model.name_y, model.name_ds, model.title = "price", "sales", "MY MODEL"
    model.name_x = ["CONSTANT", "rooms", "noise"]
    for own in (model, pickle.loads(pickle.dumps(model))):
        assert own.name_x == ["CONSTANT", "rooms", "noise"]
        assert all(word in own.summary and word not in before for word in ("price", "sales", "MY"))
