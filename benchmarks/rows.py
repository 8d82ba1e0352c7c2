"""The rows of each table, with the goals that are checked beside them."""

# ruff: noqa: E501
from functools import partial
from operator import methodcaller
from typing import NamedTuple

import spreg_higher as sh

from . import building, likelihoods, options
from . import moments as m


class Row(NamedTuple):
    """A case. Its goals are printed when they are missed, and are kept out of the manual."""

    work: str
    beside: str
    case: partial
    warm: float | None = None  # the least speed-up beside a peer; else the largest ratio of times
    first: float | None = None  # the least speed-up of the first fit
    memory: float | None = None  # the most GB
    is_installed_now: bool = False  # whether numba has yet to compile anything


TENTH, WITHOUT, HET = "a tenth of the rows", "the fit without them", "`GM_Combo_Het`"
PANDAS, STRICT = "`read_csv` and a bare `Graph`", "`build_contiguity(strict=True)`"
MILLION = 10**6
IMPACTS = methodcaller("impacts")
WEIGHTED = options.case_weights

#: The tables whose rows stand beside another package.
PEERS = {
    "spreg": [
        Row("SARAR(1,1), n = 250,000", HET, partial(m.combo, 250_000), 40, 20),
        Row("The same, just after installing", HET, partial(m.combo, 250_000), None, 15, is_installed_now=True),
        Row("SARAR(1,1), n = 25,000", HET, partial(m.combo, 25_000), 12),
        Row("SARAR(1,1), n = 500", HET, partial(m.combo, 500), 1),
        Row("SARAR(2,2) with one dense matrix, n = 1,500", f"{HET} on that matrix alone", partial(m.dense_beside_spreg, 1500), 10),
        Row("SARAR with five regimes, n = 250,000", "`GM_Combo_Het_Regimes`", partial(options.regimes, 250_000, False), 20),
        Row("The same with rho and lambda by regime", "`GM_Combo_Het_Regimes`", partial(options.regimes, 250_000, True), 20),
        Row("Lag model by 2SLS, n = 250,000", "`GM_Lag`", partial(m.lag, 250_000), 1),
        Row("Random effects, N = 250,000, T = 5", "`GM_ErrorRE`", partial(m.random_effects, 250_000), 2),
        Row("ML lag, n = 3,000", "`ML_Lag` by LU", partial(likelihoods.beside_spreg, 3000), 50),
        Row("ML lag with fixed effects, N = 3,000, T = 10", "`ML_LagFE`", partial(likelihoods.panel_beside_spreg, 3000), 40),
        Row("Starting Python and importing the package", "spreg", partial(m.importing), 1),
    ],
    "others": [
        Row("ML lag, n = 25,000", "R's `lagsarlm`", partial(likelihoods.beside_r, 25_000), 2),
        Row("ML lag, n = 250,000", "R's `lagsarlm`", partial(likelihoods.beside_r, 250_000), 8),
        Row("`GM_Lag_Best`, n = 25,000", "R's `lagsarlm`", partial(m.best_beside_r, 25_000), 2),
        Row("`GM_Lag_Best`, n = 250,000", "R's `lagsarlm`", partial(m.best_beside_r, 250_000), 5),
        Row("`GM_Combo_Best`, n = 25,000", "R's `sacsarlm`", partial(m.best_beside_r, 25_000, 0.3), 1),
        Row("Lag model with 20,000 areas, 20 years and clusters, n = 1,000,000", "pyfixest's `feols`", partial(m.absorbed_beside_pyfixest, MILLION), 2),
    ],
    "weights": [
        Row("Reading a list of links, n = 1,000,000", PANDAS, partial(building.reading, MILLION, ".csv"), 1 / 3),
        Row("Reading a GWT file, n = 1,000,000", PANDAS, partial(building.reading, MILLION, ".gwt"), 1 / 3),
        Row("Reading a GAL file, n = 1,000,000", PANDAS, partial(building.reading, MILLION, ".gal"), 1 / 3),
        Row("Queen contiguity, n = 100,000", STRICT, partial(building.contiguity, 10**5), 1),
        Row("Rook contiguity, n = 100,000", STRICT, partial(building.contiguity, 10**5, True), 1),
    ],
}  # fmt: skip
#: And those whose rows stand beside another fit of ours.
OWN = {
    "large": [
        Row("SARAR(3,3), n = 10,000,000", TENTH, partial(m.growth, m.sarar_3_3, 10 * MILLION), 15, memory=14),
        Row("SARAR(3,3), n = 1,000,000", "its sparse products", partial(m.unavoidable_products, MILLION), 4, memory=3),
        Row("The same without numba", "the fit with it", partial(m.without_numba, m.sarar_3_3, MILLION)),
        Row("Its impacts", "the fit", partial(m.after, m.sarar_3_3, MILLION, IMPACTS), 0.5),
        Row("Its `moran_test`", "the fit", partial(m.after, m.sarar_3_3, MILLION, sh.moran_test), 0.5),
        Row("SARAR(2,2) with 20,000 areas, 20 years and clusters, n = 1,000,000", WITHOUT, partial(m.absorbed_sarar, MILLION), 3, memory=4),
        Row("SARAR(2,2) with one dense matrix, n = 5,000", "", partial(m.dense, 5000), memory=3),
        Row("Error model, n = 1,000,000", TENTH, partial(m.growth, m.error, MILLION), 20),
        Row("Lag model, n = 1,000,000", TENTH, partial(m.growth, m.two_stage, MILLION), 20),
        Row("Its impacts", "the fit", partial(m.after, m.two_stage, MILLION, IMPACTS), 3),
        Row("ML lag with two matrices, n = 1,000,000", "`GM_Lag_Best`", partial(likelihoods.two_matrices, MILLION), 3, memory=3),
        Row("`GM_Lag_Best`, n = 1,000,000", TENTH, partial(m.growth, m.best, MILLION), 20, memory=4),
        Row("The same at rho = 0.9", "the fit at rho = 0.5", partial(m.best, MILLION, (0.9, 0.5)), 2.5, memory=4),
        Row("`GM_Combo_Best`, SARAR(2,2), n = 1,000,000", TENTH, partial(m.growth, m.combo_best, MILLION), 20, memory=4),
    ],
    "panels": [
        Row("Random effects, N = 100,000, T = 10", TENTH, partial(m.growth, m.panel, 10**5), 20, memory=2),
        Row("The same with gaps", "the balanced panel", partial(m.unbalanced, 10**5, "random"), 5),
        Row("Random effects, N = 500, T = 2,000", "", partial(m.panel, 500, 2000), memory=2),
        Row("Fixed effects with gaps, N = 100,000, T = 10", "the balanced panel", partial(m.unbalanced, 10**5, "fixed"), 5),
        Row("`GM_Panel_Dynamic`, N = 100,000, T = 10", "the static panel with lags", partial(m.dynamic, 10**5), 5, memory=3),
        Row("ML SARAR(2,2) with fixed effects, N = 100,000, T = 10", "`GM_Panel_Dynamic`", partial(likelihoods.panel, 10**5, False), 3, memory=3),
        Row("The same with N = 12,000, T = 80", "T = 20", partial(likelihoods.longer_panel, 12_000, False), 5),
        Row("`ML_Panel_Dynamic`, N = 100,000, T = 10", "`GM_Panel_Dynamic`", partial(likelihoods.panel, 10**5, True), 3, memory=3),
        Row("The same with N = 12,000, T = 80", "T = 20", partial(likelihoods.longer_panel, 12_000, True), 5),
        Row("Pooled panel, N = 100,000, T = 10", TENTH, partial(m.growth, m.pooled, 10**5), 20, memory=2),
        Row("Pooled panel, N = 500, T = 2,000", "", partial(m.pooled, 500, 2000), memory=2),
        Row("Hierarchical, N = 100,000, T = 5, 10,000 groups", TENTH, partial(m.growth, m.hierarchical, 10**5), 20, memory=3),
        Row("The same with 20 groups", TENTH, partial(m.growth, m.hierarchical, 10**5, groups=20), 20, memory=3),
    ],
    "options": [
        Row("SARAR with case weights, n = 250,000", WITHOUT, partial(WEIGHTED, sh.GM_Combo_HigherOrder, 250_000, w_lags=2), 1.2),
        Row("Lag model with case weights, n = 250,000", WITHOUT, partial(WEIGHTED, sh.GM_Lag_HigherOrder, 250_000, w_lags=2), 1.2),
        Row("ML lag with case weights, n = 250,000", WITHOUT, partial(WEIGHTED, sh.ML_Lag_HigherOrder, 250_000), 1.2),
        Row("ML two-way panel with case weights, N = 25,000, T = 10", WITHOUT, partial(WEIGHTED, sh.ML_Panel_HigherOrder, 25_000, effects="fixed", time_effects=True), 1.2),
        Row("ML lag with a slow decay to estimate, n = 250,000, 20 neighbours", "a known rate", partial(options.decay, 250_000, 0.8), 8, memory=3),
        Row("The same with a fast decay", "a known rate", partial(options.decay, 250_000, 4), 8, memory=3),
    ],
}  # fmt: skip
TABLES = PEERS | OWN
