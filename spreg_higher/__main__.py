"""The demo: the prices of 2,203 Airbnb listings in Berlin, from the data bundled with libpysal."""

import geopandas
import libpysal

from . import GM_Combo_HigherOrder, weights


def main() -> None:
    """Fit a model with two bands of neighbours, and print its report."""
    listings = geopandas.read_file(libpysal.examples.get_path("prenzlauer.zip"))
    near, far = weights.knn_bands(listings, [6, 24])
    model = GM_Combo_HigherOrder.from_formula(
        "np.log(price) ~ accommodat + bedrooms + bathrooms + review_sco",
        listings,
        w={"near": near, "far": far},
        name_ds="Prenzlauer Berg",
        name_w="nearest neighbours 1-6 and 7-24",
    )
    print(model.summary)


if __name__ == "__main__":
    main()
