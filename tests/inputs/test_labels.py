"""Labels that only count, after a sort or a split: the cases that most easily go wrong."""

import libpysal
import pytest
from helpers import allow_doubts, close, example, same_model
from libpysal.graph import Graph
from matplotlib import pyplot

from spreg_higher import GM_Lag_HigherOrder, InputError, moran_test, weights

pytestmark = allow_doubts
FRAME, X = example("columbus.shp"), ["INC", "HOVAL"]
SORTED = FRAME.sort_values("HOVAL")


def standardised(w):
    w.transform = "r"
    return w


def fit(frame, w, **options):
    return GM_Lag_HigherOrder(frame.CRIME, frame[X], w=w, **options)


QUEEN = standardised(libpysal.weights.Queen.from_dataframe(SORTED, use_index=False))
KNN = standardised(libpysal.weights.KNN.from_dataframe(SORTED, k=4, use_index=True))


@pytest.mark.parametrize("w", [[QUEEN, KNN], [KNN, QUEEN]])
def test_one_matrix_numbered_afresh_beside_one_that_kept_the_index(w):
    with pytest.raises(InputError, match="agree by position and not by label"):
        fit(SORTED, w)
    same_model(fit(SORTED, w, align="position"), fit(SORTED, [m.sparse for m in w]))


@pytest.mark.parametrize("align", ["auto", "position"])
def test_higher_order_of_counts_out_of_order(align):
    w = libpysal.weights.Queen.from_dataframe(SORTED, use_index=True)
    rings = [standardised(m) for m in (w, libpysal.weights.higher_order(w, 2))]
    same_model(fit(SORTED, rings, align=align), fit(FRAME, weights.contiguity_rings(FRAME, 2)))


def test_further_weights_after_a_fit_by_position():
    model = fit(SORTED, QUEEN, align="position")
    close(moran_test(model, QUEEN).stat, moran_test(model).stat)
    close(moran_test(model, KNN).stat, moran_test(model, KNN.sparse).stat)


def test_a_hold_out_sample():
    whole = Graph.build_contiguity(FRAME).transform("r")
    held = FRAME.sample(5, random_state=1)
    rest = FRAME.drop(held.index)
    model = fit(rest, Graph.build_contiguity(rest).transform("r"))
    last = FRAME.loc[[*rest.index, *held.index]]
    expected = model.predict(
        held[X].to_numpy(), "blup", w=Graph.build_contiguity(last).transform("r").sparse
    )
    dropped = fit(FRAME.assign(CRIME=rest.CRIME), whole.sparse, missing="drop")
    for fitted in (model, dropped):
        for w in (whole, whole.sparse):
            close(fitted.predict(held, "blup", w=w), expected)
        with pytest.raises(InputError, match="Index the new rows"):
            fitted.predict(held[X].to_numpy(), w=whole)
    with pytest.raises(InputError, match="links are not in the new weights"):
        model.predict(held, w=QUEEN)


def test_maps_of_a_sorted_frame():
    model = GM_Lag_HigherOrder(SORTED.CRIME.to_numpy(), SORTED[X].to_numpy(), w=QUEEN)
    close(model.plot("residuals", geometry=SORTED).collections[0].get_array(), model.u)
    named = FRAME.set_index("POLYID")
    model = fit(named.sort_values("HOVAL"), weights.contiguity_rings(named, 1))
    with pytest.raises(InputError, match="indexed by the model's units"):
        model.plot("residuals", geometry=FRAME.geometry)
    drawn = model.plot("residuals", geometry=FRAME).collections[0].get_array()  # by its id column
    close(drawn, model.u[model.index.get_indexer(FRAME.POLYID)])
    pyplot.close("all")


def test_labels_in_later_arguments():
    gal = standardised(libpysal.io.open(libpysal.examples.get_path("columbus.gal")).read())
    model = fit(FRAME, gal, name_x=["income", "house"])
    close(model.spillover("income", "5"), model.spillover("income", 4))
    close(model.spillover("income", [3, 7], {7: 10, 3: 0}), 10 * model.spillover("income", 7))
    close(model.predict(FRAME[X[::-1]]), model.predict())
