import os

import pytest

# Before numpy loads: test matrices are small, and parallel workers would fight over BLAS threads.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("MPLBACKEND", "Agg")


@pytest.fixture(autouse=True)
def _no_earlier_work(monkeypatch):
    """Let no test's path through the kernels depend on the tests that ran before it."""
    monkeypatch.setattr("spreg_higher.operators.loading.kernels", None)
    monkeypatch.setattr("spreg_higher.operators.loading._links", 0.0)
