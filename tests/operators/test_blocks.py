"""Passes that go by blocks of rows, against their plain formulas, on enough rows for several."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

from spreg_higher.gmm.basis import triangle_with
from spreg_higher.gmm.instruments import Span
from spreg_higher.operators.components import Components
from spreg_higher.operators.groups import Grouping
from spreg_higher.operators.matrices import column_norms, row_block

ROWS = 200_003


def normal(*shape):
    return np.random.default_rng(len(shape)).normal(size=shape)


@pytest.mark.parametrize("order", "CF")
@pytest.mark.parametrize("width", [0, 1, 3])
def test_column_norms_count_every_row(width, order):
    values = np.asarray(normal(ROWS, width), order=order)
    assert_allclose(column_norms(values), np.linalg.norm(values, axis=0), rtol=1e-12)


@pytest.mark.parametrize("groups", [1, 3, 50_000])
@pytest.mark.parametrize("is_sorted", [True, False])
def test_weighted_sums_by_group(groups, is_sorted):
    codes = np.random.default_rng(0).integers(groups, size=ROWS)
    grouping = Grouping.of(np.sort(codes) if is_sorted else codes)
    columns, loadings, weights = normal(ROWS, 3), normal(3, 2), normal(ROWS)
    expected = [np.bincount(grouping.codes, own * weights) for own in (columns @ loadings).T]
    found = Span.of(columns).times(loadings).sums(grouping, weights)
    assert_allclose(found.T, expected, atol=1e-9)


@pytest.mark.parametrize("noise", [1, 1e-7])
def test_a_triangle_with_one_more_column_keeps_a_small_remainder(noise):
    columns = normal(ROWS, 3)
    last = columns.sum(axis=1) + noise * normal(ROWS)
    expected = np.linalg.qr(np.column_stack((columns, last)), mode="r")
    assert_allclose(abs(triangle_with(columns, last)), abs(expected), rtol=1e-6)


@pytest.mark.parametrize("overwrite", [False, True])
def test_a_power_of_the_components_changes_its_argument_only_if_asked(overwrite):
    values = normal(30_001, 4, 2)
    given = values.copy()
    found = Components(2.0, 0.5).power(given, -1, overwrite)
    assert_allclose(found, np.linalg.inv(2 * np.eye(4) + 0.5) @ values, atol=1e-12)
    assert_array_equal(given, found if overwrite else values)


def test_blocks_of_one_shape_stay_apart():
    matrix = sparse.csr_array(np.triu(normal(6, 6)))
    blocks = [row_block(matrix, rows) for rows in (slice(0, 3), slice(3, 6))]
    assert_array_equal(sparse.vstack(blocks).toarray(), matrix.toarray())
