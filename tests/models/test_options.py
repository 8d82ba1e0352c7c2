"""Each class takes the options that it should, and names a class that has any other."""

import re

import pytest
from frames import KEYS, NEAR, YEARS, N, panel, section
from helpers import allow_doubts, points

import spreg_higher
from spreg_higher import InputError, weights

OPTIONS = {
    "absorb": {"absorb": "kind"},
    "white": {"robust": "white"},
    "cluster": {"cluster": "area"},
    "hac": {"robust": "hac", "gwk": weights.kernel(points(N), 0.1)},
    "driscoll-kraay": {"robust": "driscoll-kraay"},
    "unbalanced": {"unbalanced": True},
    "by_period": {"w": weights.by_period(dict.fromkeys(YEARS, NEAR))},
    "impute": {"missing": "impute"},
}
TAKEN = {
    "OLS_HigherOrder": "absorb white cluster hac",
    "GM_Lag_HigherOrder": "absorb white cluster hac impute",
    "GM_Error_HigherOrder": "absorb cluster",
    "GM_Combo_HigherOrder": "absorb cluster",
    "GM_Lag_Best": "absorb",
    "GM_Combo_Best": "absorb",
    "GM_Panel_HigherOrder": "absorb white cluster unbalanced by_period",
    "GM_Panel_HigherOrder with w=[]": "absorb white cluster hac driscoll-kraay unbalanced",
    "GM_Panel_Dynamic": "white cluster unbalanced by_period",
    "GM_Panel_Pooled": "",
    "GM_Hierarchical_ARMA": "",
}


def fit(name, option):
    given, data = {"w": [] if "w=[]" in name else NEAR}, section()
    if "Panel" in name or "ARMA" in name:
        given, data = given | KEYS | ({"groups": "area"} if "ARMA" in name else {}), panel()
    model = getattr(spreg_higher, name.split()[0])
    return model.from_formula("y ~ x1 + x2", data, **given | OPTIONS[option])


@allow_doubts
@pytest.mark.parametrize("name", TAKEN)
def test_who_takes_what(name):
    for option in OPTIONS.keys() - ({"by_period"} if "w=[]" in name else set()):
        if option in TAKEN[name].split():
            assert (fit(name, option).std_err[:2] > 0).all()
            continue
        with pytest.raises(InputError) as caught:
            fit(name, option)
        advice = re.split("It is in|need", str(caught.value))[1].split(";")[0]
        named = re.findall(r"(?:GM|OLS)_\w+(?: with w=\[\])?", advice)
        assert named
        assert all(option in TAKEN[owner].split() for owner in named), (option, advice)


def test_clusters_are_one_column_or_two():
    for cluster in ([], ["area", "kind", "x2"]):
        with pytest.raises(InputError, match="one column of labels, or two"):
            spreg_higher.OLS_HigherOrder.from_formula("y ~ x1", section(), cluster=cluster)
