"""Effects are a tuple of terms, so a slope for each group is one more of them."""

import numpy as np
import pytest
from helpers import close
from scipy.linalg import orth

from spreg_higher.operators import projection as module
from spreg_higher.operators.effects import Effect, Effects
from spreg_higher.operators.groups import Grouping

RNG = np.random.default_rng(0)
UNIT, PERIOD = np.nonzero(RNG.uniform(size=(12, 9)) > 0.15)
UNITS, PERIODS = Grouping(UNIT), Grouping(PERIOD)
TERMS = {
    "unit": Effect("id", "unit", UNITS),
    "period": Effect("year", "period", PERIODS),
    "sector": Effect("sector", "absorbed", Grouping(RNG.integers(4, size=len(UNIT)))),
    "trend": Effect("id[year]", "unit", UNITS, slope_on=PERIOD - 2.0),
}


@pytest.mark.parametrize("is_iterative", [False, True])
@pytest.mark.parametrize(
    "chosen", ["unit trend", "unit period trend", "sector trend", "period trend", "period sector"]
)
def test_any_terms_equal_their_dense_columns(chosen, is_iterative, monkeypatch):
    if is_iterative:
        monkeypatch.setattr(module, "DIRECT_UP_TO", 0)
    effects, blocks = Effects(tuple(TERMS[name] for name in chosen.split())), []
    for term in effects.terms:
        dummies = np.eye(len(term.groups))[term.groups.codes]
        if term.slope_on is not None:
            dummies = dummies * term.slope_on[:, None]
        elif not effects.absorb_constant:
            dummies = dummies[:, 1:] - dummies[:, :1]
        blocks.append(dummies)
    basis, y = orth(np.hstack(blocks)), np.random.default_rng(1).normal(size=len(UNIT))
    fit = basis @ (basis.T @ y)
    close(effects.remove(y), y - fit)
    close(sum(t.columns @ own for t, own in zip(effects.terms, effects.levels(fit))), fit)
    assert 0 <= effects.rank - basis.shape[1] <= is_iterative  # a shared trend may be counted twice
