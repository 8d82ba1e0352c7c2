"""A sparse matrix that is put together from blocks of rows as threads finish them."""

from threading import Lock
from typing import Any

import numpy as np
from scipy import sparse


class CsrBuilder:
    """Each block is copied in as soon as those above it are.

    So its memory serves the next block. Holding all of them would double the fresh pages, which
    on a large map cost as much time as the arithmetic.
    """

    def __init__(self, shape: tuple[int, int], expected: int) -> None:
        room = expected + expected // 4  # pages that are never written cost nothing
        self._values, self._columns = np.empty(room), np.empty(room, np.int32)
        self._starts = np.zeros(shape[0] + 1, np.int32)
        self._shape, self._rows, self._lock = shape, 0, Lock()
        self._waiting: dict[int, Any] = {}

    def put(self, first: int, block: Any) -> None:
        """Take the CSR rows from row ``first``."""
        self._waiting[first] = block
        if self._lock.acquire(blocking=False):  # or another thread is copying, and can go on
            try:
                self._copy()
            finally:
                self._lock.release()

    def matrix(self) -> Any:
        self._copy()
        self._resize(self._starts[-1])
        return sparse.csr_array((self._values, self._columns, self._starts), shape=self._shape)

    def _copy(self) -> None:
        while (block := self._waiting.pop(self._rows, None)) is not None:
            start = int(self._starts[self._rows])
            stop, rows = start + block.nnz, self._rows + block.shape[0]
            if stop > len(self._values):
                self._resize(stop + stop // 8)
            if stop > np.iinfo(self._starts.dtype).max:
                self._starts = self._starts.astype(np.int64)
            self._values[start:stop], self._columns[start:stop] = block.data, block.indices
            self._starts[self._rows : rows + 1] = block.indptr
            self._starts[self._rows : rows + 1] += start
            self._rows = rows

    def _resize(self, entries: int) -> None:
        self._values.resize(entries, refcheck=False)
        self._columns.resize(entries, refcheck=False)
