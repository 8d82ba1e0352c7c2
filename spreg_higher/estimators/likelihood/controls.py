"""Taking most of the noise out of a probed diagonal, by matrices whose diagonals are known."""

from collections.abc import Sequence

import numpy as np

from ...operators.matrices import Array, Matrix, lag, row_inner, transpose


class Controls:
    """The identity, some matrices, and their products in pairs."""

    def __init__(self, matrices: Sequence[Matrix], size: int) -> None:
        self._matrices, backs = matrices, list(map(transpose, matrices))
        diagonals = [np.ones(size), *(matrix.diagonal() for matrix in matrices)]
        diagonals += [row_inner(matrix, back) for back in backs for matrix in matrices]
        self._diagonals = np.array(diagonals)

    def split(self, signs: Array, images: Array) -> tuple[Array, Array]:
        """Fit the controls to some operators, of which ``images`` holds each one times the signs.

        Return the fitted parts' diagonals, and what is left of the images.
        """
        once = [lag(matrix, signs) for matrix in self._matrices]
        twice = [lag(matrix, lagged) for lagged in once for matrix in self._matrices]
        columns = np.reshape([signs, *once, *twice], (len(self._diagonals), -1))
        flat, lengths = images.reshape(-1, signs.size), np.linalg.norm(columns, axis=1) + 1e-300
        gram = columns @ columns.T / np.outer(lengths, lengths)
        shares = np.linalg.lstsq(gram, columns @ flat.T / lengths[:, None], 1e-10)[0].T / lengths
        known = (shares @ self._diagonals).reshape(images.shape[:-1])
        return known, (flat - shares @ columns).reshape(images.shape)
