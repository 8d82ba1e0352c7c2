"""The compiled kernels give what scipy gives."""

from types import SimpleNamespace

import numpy as np
import pytest
from helpers import allow_doubts, bands, close, every_class, same_model
from scipy import sparse
from scipy.sparse.csgraph import breadth_first_order

import spreg_higher as sh
from spreg_higher.gmm import instruments
from spreg_higher.operators import compiled, loading, matrices, ordering, products, traces
from spreg_higher.operators import filter as filters
from spreg_higher.operators.groups import Grouping

pytest.importorskip("numba")
N = 300


@pytest.fixture(autouse=True)
def _kernels(monkeypatch):
    monkeypatch.setattr(loading, "kernels", None)
    loading.load()


def awkward(seed, density=0.02):
    """A matrix with empty rows, a full row, a full column, and unsorted and repeated entries."""
    rng = np.random.default_rng(seed)
    rows, columns = rng.integers(N, size=(2, int(density * N * N)))
    rows = np.r_[rows, np.full(N, 7), np.arange(N)]
    columns = np.r_[columns, rng.permutation(N), np.full(N, 11)]
    kept = ~np.isin(rows, [0, 50, 51, N - 1])
    order = np.argsort(rows[kept], kind="stable")
    starts = np.searchsorted(rows[kept][order], np.arange(N + 1)).astype(np.int32)
    entries = (rng.normal(size=len(order)), columns[kept][order].astype(np.int32), starts)
    return sparse.csr_array(entries, shape=(N, N))


@pytest.fixture(params=[awkward, lambda seed: sparse.csr_array((N, N))], ids=["awkward", "empty"])
def three(request):
    return [request.param(seed) for seed in range(3)]


def equal(actual, expected):
    np.testing.assert_allclose(matrices.dense(actual), expected, rtol=1e-11, atol=1e-11)


@pytest.mark.parametrize("width", [*range(1, 10), 16, 21])
def test_products_with_columns(three, width):
    matrix, rng = three[0], np.random.default_rng(0)
    values, table = rng.normal(size=(N, width)), rng.normal(size=(N - 40, width + 2))
    expected, lagged = table.copy(), matrix.toarray()[40:] @ values
    compiled.times(matrix, slice(40, N), np.asfortranarray(values), table[:, 1:-1], -2.0, True)
    expected[:, 1:-1] -= 2 * lagged
    equal(table, expected)
    compiled.times(matrix, slice(40, N), values, table[:, 1:-1], 1.0, False)
    expected[:, 1:-1] = lagged
    equal(table, expected)
    equal(compiled.both_ways(matrix, values[:, :1]), (matrix + matrix.T) @ values[:, :1])


@pytest.mark.parametrize("coefficients", [(0, 1), (0.5, -2), (1, 0, 0.3, 0.2)])
def test_polynomials(three, coefficients):
    block, matrix = matrices.row_block(three[0], slice(5, 120)), three[1]
    powers = [np.linalg.matrix_power(matrix.toarray(), p) for p in range(len(coefficients))]
    expected = block.toarray() @ np.tensordot(coefficients, powers, 1)
    result = compiled.polynomial(block, matrix, coefficients)
    equal(result, expected)
    assert result.nnz == len(set(zip(matrices.entry_rows(result), result.indices)))
    upper, diagonal = compiled.polynomial(block, matrix, coefficients, 5)
    equal(upper, np.triu(expected, 6))
    equal(diagonal, expected.diagonal(5))


def test_sums_and_inner_products(three):
    blocks = [matrices.row_block(matrix, slice(5, 200)) for matrix in three]
    full, sizes = np.array([b.toarray() for b in blocks]), np.random.default_rng(0).normal(size=N)
    expected = np.tensordot([1, -2, 0.5], full, 1)
    equal(compiled.add(blocks, [1, -2, 0.5]), expected)
    upper, diagonal = compiled.upper_mean(*blocks[:2], 5)
    equal(upper, np.triu(full[:2].mean(axis=0), 6))
    equal(diagonal, full[:2].mean(axis=0).diagonal(5))
    equal(compiled.row_inner(*blocks[:2]), (full[0] * full[1]).sum(axis=1))
    expected = np.diag(full[0] @ three[2].toarray() @ full[1].T)
    equal(compiled.row_inner_through(blocks[0], three[2], blocks[1]), expected)
    expected = np.einsum("aij,bij,i,j->ab", full, full, sizes[5:200], sizes)
    equal(compiled.overlaps(blocks, sizes[5:200], sizes), expected)
    two = [sparse.csr_array(own) for own in full[:2]]
    equal(compiled.overlaps(two, sizes[5:200], sizes), expected[:2, :2])


def test_a_work_array_is_used_again_until_its_numbers_near_their_limit():
    a, ones = awkward(0), np.ones(N)
    expected = np.sum(a.toarray() ** 2)
    equal(compiled.overlaps([a], ones, ones), expected)
    with compiled._work(N, np.uint32) as places:
        assert places[-1] >= places[:-1].max() > 0
    equal(compiled.overlaps([a], ones, ones), expected)
    places[:] = 2**32 - 5
    equal(compiled.overlaps([a], ones, ones), expected)


def test_entries_that_cancel_or_overflow_leave_the_work_row_clean():
    a, b = awkward(0), awkward(1)
    a.data, b.data = np.sign(a.data), np.sign(b.data)  # so sums pass through zero and end there
    wild = b.copy()
    wild.data[::7] = np.inf
    assert np.isnan(compiled.polynomial(a, wild, (0, 1)).data).any()
    result, expected = compiled.polynomial(a, b, (1, 1)), a.toarray() @ (np.eye(N) + b.toarray())
    equal(result, expected)
    assert result.nnz == np.count_nonzero(expected)
    with compiled._work(N) as work:
        assert not work.any()


def test_a_product_that_outgrows_its_room_goes_on_from_the_same_row():
    a, b = awkward(0), awkward(1)
    result = compiled._horner(compiled._parts(a), compiled._parts(b), (1, 2, 3), N, 0, None)
    square = b.toarray()
    equal(result, a.toarray() @ (np.eye(N) + 2 * square + 3 * square @ square))


def test_products_with_a_few_sparse_columns(monkeypatch):
    n, rng = 140_000, np.random.default_rng(0)
    matrix = matrices.compact(bands(n, [4])[0])
    dummies = Grouping(rng.integers(50, size=n)).dummies
    calls, polynomial = [], compiled.polynomial
    monkeypatch.setattr(compiled, "polynomial", lambda *a: calls.append(1) or polynomial(*a))
    lagged = products.product(matrix, dummies)
    assert abs(lagged - matrix @ dummies).max() < 1e-14 and len(calls) > 2
    calls.clear()
    gram = products.product(matrices.transpose(lagged), lagged)
    equal(gram, (lagged.T @ lagged).toarray())
    assert len(calls) == 2
    values = rng.normal(size=(n, 3))
    equal(matrices.transposed_product(lagged, values), lagged.toarray().T @ values)


def test_orders(three):
    units = np.random.default_rng(0).permutation(N)
    for matrix in (three[0], matrices.compact(bands(N, [2])[0])):
        moved = compiled.permute(matrix, units, np.argsort(units), matrices.row_slices(N, 70))
        equal(moved, matrix.toarray()[np.ix_(units, units)])
        moved.sort_indices()
        assert (np.diff(matrices.entry_rows(moved) * N + moved.indices) >= 0).all()
        for directed in (True, False):
            expected = breadth_first_order(abs(matrix), 9, directed, return_predecessors=False)
            assert list(compiled.breadth_first(abs(matrix), 9, directed)) == list(expected)


def test_shapes_are_checked_since_the_kernels_check_nothing():
    matrix, short = awkward(0), awkward(1)[:-1]
    for call in (
        lambda: compiled.times(matrix, slice(0, N), np.ones(N - 1), np.empty(N), 1.0, False),
        lambda: compiled.times(matrix, slice(0, N), np.ones(N), np.empty(N + 1), 1.0, False),
        lambda: compiled.both_ways(short, np.ones(N)),
        lambda: compiled.polynomial(matrix, short, (0, 1)),
        lambda: compiled.add([matrix, short], (1, 1)),
        lambda: compiled.row_inner(matrix, short),
        lambda: compiled.upper_mean(matrix, matrix, 1),
        lambda: compiled.row_inner_through(matrix, short, matrix),
        lambda: compiled.overlaps([matrix], np.ones(N), np.ones(N - 1)),
    ):
        with pytest.raises(ValueError, match="shapes do not match"):
            call()


@allow_doubts
@pytest.mark.parametrize("index", range(15))
def test_every_class_agrees_on_both_paths(index, monkeypatch):
    for module, name in (
        (instruments, "WHOLE_UP_TO"),
        (filters, "MOMENTUM_FROM"),
        (filters, "_SPLIT_FROM"),
        (ordering, "REORDER_FROM"),
        (traces, "EXACT_UP_TO"),
    ):
        monkeypatch.setattr(module, name, 0)
    call, kernels, used = every_class(2500)[index], loading.kernels, []

    def results():
        model = call()
        impacts = model.impacts().select_dtypes("number") if index in (0, 1, 3, 4, 5, 9, 10) else 0
        return model, impacts, sh.moran_test(model).stat if index < 6 or 10 <= index < 13 else 0

    plain = results()
    monkeypatch.setattr(loading, "COMPILED_FROM", 0)
    counted = {
        name: (lambda *given, f=item: used.append(f) or f(*given)) if callable(item) else item
        for name, item in vars(kernels).items()
    }
    monkeypatch.setattr(loading, "kernels", SimpleNamespace(**counted))
    fast = results()
    assert len(set(used)) >= 3
    same_model(fast[0], plain[0], 1e-6)
    close(fast[1], plain[1])
    close(fast[2], plain[2])
