"""The demo: poverty in the 159 counties of Georgia in 1990, which come with libpysal.

The data are those of Fotheringham, Brunsdon and Charlton (2002).
"""

import geopandas
import libpysal

from . import OLS_HigherOrder, etable, rank_models, weights


def main() -> None:
    """Test least squares for spatial dependence, choose a model, and print its tables."""
    counties = geopandas.read_file(libpysal.examples.get_path("G_utm.shp"))
    near, far = weights.contiguity_rings(counties, 2)
    w, formula = {"near": near, "far": far}, "PctPov ~ PctBach + PctEld + PctBlack"
    ols = OLS_HigherOrder.from_formula(formula, counties, w=w)
    ranking = rank_models(formula, counties, w)
    model = ranking.iloc[0].fit()
    steps = {
        "Tests of least squares, over two rings of neighbours": ols.lm_tests()
        .loc["jointly"]
        .round(3),
        "The best models": ranking[["model", "matrices", "logll", "aic"]].head().round(1),
        "The chosen one": etable({"OLS": ols, "Chosen": model}, stats=["model", "n", "aic"]),
        "Its impacts": etable(model, what="impacts", stats=[]),
    }
    print(f"Poverty in the counties of Georgia: {formula}")
    for title, table in steps.items():
        print(f"\n{title}\n{table}")


if __name__ == "__main__":
    main()
