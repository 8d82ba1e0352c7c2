"""The matrices D W D^-1 of a weighted fit, where D holds the roots of the rows' weights.

Each has the eigenvalues, the determinants and the diagonals of W, but far rougher bounds on them.
So it remembers W, and whatever asks only for those goes back to it.
"""

import weakref

import numpy as np
from scipy import sparse

from .matrices import Array, Matrix, is_dense

# By id, since an array takes no attributes. An entry goes when its matrix does.
_ORIGINALS: dict[int, Matrix] = {}


def similar(matrix: Matrix, roots: Array) -> Matrix:
    if is_dense(matrix):
        result = matrix * np.outer(roots, 1 / roots)
    else:
        data = np.repeat(roots, np.diff(matrix.indptr))
        data /= roots.take(matrix.indices)
        data *= matrix.data
        result = sparse.csr_array((data, matrix.indices, matrix.indptr), matrix.shape)
    _ORIGINALS[id(result)] = matrix
    weakref.finalize(result, _ORIGINALS.pop, id(result))
    return result


def original(matrix: Matrix) -> Matrix:
    """Return the matrix that ``similar`` was given; any other matrix is its own."""
    return _ORIGINALS.get(id(matrix), matrix)
