"""The demo: the prices of 211 houses in Baltimore (Dubin 1992), which come with libpysal."""

import geopandas
import libpysal

from . import GM_Combo_Best, weights


def main() -> None:
    """Fit a model with two bands of neighbours, and print its report."""
    homes = geopandas.read_file(libpysal.examples.get_path("baltim.shp"))
    near, far = weights.knn_bands(homes, [4, 12])
    model = GM_Combo_Best.from_formula(
        "PRICE ~ NROOM + NBATH + PATIO + FIREPL + AC + LOTSZ + CITCOU",
        homes,
        w={"near": near, "far": far},
        spat_diag=True,
        name_ds="Baltimore",
        name_w="nearest neighbours 1-4 and 5-12",
    )
    print(model.summary)


if __name__ == "__main__":
    main()
