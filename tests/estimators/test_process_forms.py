"""Products through an error matrix equal those of its forms written out in full."""

import numpy as np
import pytest
from helpers import allow_doubts, bands, close
from scipy import sparse

import spreg_higher as sh
from spreg_higher.gmm.process_forms import ProcessForms
from spreg_higher.operators.groups import Grouping
from spreg_higher.operators.matrices import compact

N = 300
PAIRS = sparse.csr_array(sparse.kron(sparse.eye_array(N // 2), [[0, 0.7], [0.7, 0]]))


def written_out(matrices, a1, periods):
    for m in (matrix.toarray() for matrix in matrices):
        square, size = m.T @ m, np.trace(m.T @ m) / N
        square -= np.diag(np.diag(square)) if a1 == "het" else size * np.eye(N)
        square /= 1 + size**2 if a1 == "hom_sc" else 1
        yield from (np.kron(form, np.eye(periods)) for form in (square, (m + m.T) / 2))


@pytest.mark.parametrize("periods", [1, 3])
@pytest.mark.parametrize("a1", ["het", "hom", "hom_sc"])
def test_grams_and_sums_by_cluster(a1, periods):
    rng, matrices = np.random.default_rng(0), [compact(m) for m in bands(N, [3, 7])]
    forms, full = ProcessForms(matrices, a1), np.array(list(written_out(matrices, a1, periods)))
    values = rng.normal(size=(N * periods, 3))
    close(forms.grams(values), values.T @ full @ values, 1e-10)
    clusters = Grouping.of(rng.integers(20, size=len(values)))
    members = clusters.dummies.toarray() * values[:, :1]
    pairs = members.T @ full @ members
    own, between = forms.by_cluster(values[:, 0], clusters)
    close(own, np.einsum("aii->ia", pairs), 1e-10)
    close(between, np.einsum("aij,bij->ab", *[2 * np.triu(pairs, 1)] * 2), 1e-10)


@allow_doubts
@pytest.mark.parametrize("option", ["cluster", "absorb"])
def test_matched_pairs_have_one_moment_and_rounding_makes_no_second(option):
    draw, labels = sh.simulate.sarar(PAIRS, lam=0.5, seed=0), np.arange(N) // 5
    model = sh.GM_Error_HigherOrder(draw.y, draw.x, PAIRS, **{option: labels})
    assert model.j_test is None or not model.j_test.df
    assert abs(model.lam[0] - 0.5) < 3 * model.std_err[-1] < 0.5
