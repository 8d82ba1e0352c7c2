"""Whether lambda and theta on one matrix can be told apart.

Their sum sets the correlation of neighbours. How it splits shows only in that of neighbours'
neighbours, in proportion to the sum.
"""

import numpy as np

from ..notices import Notice, warning
from ..operators.matrices import Array, Matrix
from ..operators.traces import sign_probes
from .assumption_checks import dominance
from .result import Result

_BLURRED = 0.3  # the split's standard error, for a matrix whose rows sum to one
_DOMINANT = 0.003  # a tenth of what lambda alone can bear


def check_cancellations(result: Result) -> list[Notice]:
    notices, parameters = [], result.parameters
    for m, i in zip(result.natural.error, parameters.places("error")):
        for n, j in zip(result.natural.moving, parameters.places("moving")):
            if m is not n:
                continue
            total, periods = result.estimates[[i, j]].sum(), len(result.y) / m.shape[0]
            variance, names = result.covariance[np.ix_([i, j], [i, j])].sum(), parameters.names
            # Wider than a 5% test: on the ridge the search has a free direction to overfit in.
            if not total**2 > 3.5**2 * variance:
                cause = (
                    f"{names[i]} is near -{names[j]} (their sum is {total:.3f}), where the two "
                    "cancel and are not identified separately."
                )
            elif (
                total**2 * periods * _information(m) < _BLURRED**-2
                or dominance(m)[0] / periods > _DOMINANT
            ):
                cause = (
                    f"These weights and periods can hardly tell {names[i]} from {names[j]}; only "
                    f"their sum ({total:.3f}) is well identified."
                )
            else:
                continue
            remedy = "consider w_ma=[] or another matrix for it"
            text = f"{cause} Their standard errors are unreliable; {remedy}."
            notices.append(warning("cancellation", text, names[i]))
    return notices


def _information(matrix: Matrix) -> float:
    """Return twice the sum of squares that W leaves of its square, both symmetrised and centred."""
    n = matrix.shape[0]

    def centred(values: Array) -> Array:
        return (values - values.mean(axis=0)).ravel()

    gram = np.zeros((3, 3))
    for block in sign_probes(n, max(2, 2**17 // n)):
        block = block - block.mean(axis=0)
        ahead, back = matrix @ block, matrix.T @ block
        images = [2 * block, ahead + back, matrix @ ahead + matrix.T @ back]
        flat = np.array([centred(image) / 2 for image in images])
        gram += flat @ flat.T
    rest = gram[2, 2] - gram[2, :2] @ np.linalg.lstsq(gram[:2, :2], gram[:2, 2])[0]
    size = np.mean(abs(matrix) @ np.ones(n))
    return 2 * max(rest, 0.0) / size**2
