"""The models that ``rank_models`` compares, and how each is fitted, now or again later."""

import re
from collections import ChainMap
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from itertools import combinations
from typing import Any

import numpy as np
from scipy import sparse

from ..errors import InputError, holding_warnings, warn
from ..inference.criteria import criteria
from ..inference.result import Result
from ..inputs.formula.scope import caller_names
from ..inputs.weights import Weights, read_weights, split
from .base import Model
from .fitting import formula_arguments
from .least_squares import OLS_HigherOrder
from .likelihood_panels import ML_Panel_HigherOrder
from .maximum_likelihood import ML_Combo_HigherOrder, ML_Error_HigherOrder, ML_Lag_HigherOrder

EVERY_SET_UP_TO = 4  # matrices, which make 15 sets and 91 models


@dataclass(frozen=True)
class Kind:
    """The parts that the matrices play in a model, and the kinds that it is tested against."""

    name: str
    has_lag: bool = False
    has_error: bool = False
    lags_x: bool = False
    nests: tuple[str, ...] = ()


BASELINE = Kind("OLS")
#: Each comes after those that it nests.
KINDS = (
    Kind("SLX", lags_x=True, nests=("OLS",)),
    Kind("lag", has_lag=True, nests=("OLS",)),
    Kind("error", has_error=True, nests=("OLS",)),
    Kind("SARAR", has_lag=True, has_error=True, nests=("OLS", "lag", "error")),
    Kind("Durbin", has_lag=True, lags_x=True, nests=("OLS", "SLX", "lag", "error")),
    Kind("Durbin error", has_error=True, lags_x=True, nests=("OLS", "SLX", "error")),
)

#: From some matrices, their parts and the user's options, to a class and its arguments. The
#: baseline is given all the matrices, although it uses none.
Family = Callable[[Any, Kind, dict[str, Any]], tuple[type[Model], dict[str, Any]]]


def cross_section(w: Any, kind: Kind, options: dict[str, Any]) -> tuple[type[Model], dict]:
    if kind.has_lag:
        return ML_Combo_HigherOrder if kind.has_error else ML_Lag_HigherOrder, options | {"w": w}
    if kind.has_error:
        return ML_Error_HigherOrder, options | {"w": w}
    kept = {name: value for name, value in options.items() if name not in ("method", "epsilon")}
    return OLS_HigherOrder, kept | {"w": w}


def static_panel(w: Any, kind: Kind, options: dict[str, Any]) -> tuple[type[Model], dict]:
    matrices = {"w": w if kind.has_error else [], "w_lag": w if kind.has_lag else None}
    if kind.lags_x and not (kind.has_lag or kind.has_error):
        matrices["w_slx"] = w
    return ML_Panel_HigherOrder, options | matrices


def sets_of(count: int) -> list[tuple[int, ...]]:
    """Return the places of each set of matrices to try, the smaller sets first."""
    if count <= EVERY_SET_UP_TO:
        return [own for size in range(count) for own in combinations(range(count), size + 1)]
    return [(i,) for i in range(count)] + [tuple(range(size)) for size in range(2, count + 1)]


def in_one_order(w: Any, align: str) -> list[Any]:
    """Return the matrices so that each meets the rows alone as it does among the others.

    A fit takes its order and its ids from the first matrix that has any, which a set may lack.
    """
    items = split(w)[0]
    if len(items) == 1:
        return items
    atlas = read_weights({"w": w}, align, takes_decay=True)
    if atlas.ids is None or atlas.unnamed or atlas.changes:
        return items
    from libpysal.weights import WSP

    ids = atlas.ids.tolist()
    items = [WSP(sparse.csr_matrix(matrix), ids) for matrix in atlas.arguments["w"].matrices]
    for decay, order, uses in atlas.decays:
        for _, place in uses:
            items[place] = decay.reordered(order, atlas.ids)
    return items


@dataclass(frozen=True, eq=False)
class Study:
    """What all the models share. It refers to the user's data, and copies at most the weights."""

    family: Family
    y: Any
    x: Any
    w: Any
    options: dict[str, Any]
    items: list[Any] = field(default_factory=list)  # the matrices of w, in one order
    scope: Mapping[str, Any] = field(default_factory=dict)  # the variables that a formula names

    def __getstate__(self) -> dict[str, Any]:
        """The caller's variables may not be storable, so a stored study looks them up afresh."""
        return vars(self) | {"scope": {}}

    def names(self, places: tuple[int, ...]) -> list[str]:
        prefixes = Weights(keys=split(self.w)[1]).prefixes()
        return [prefixes[i] for i in places]

    def fit(self, kind: Kind, places: tuple[int, ...], changes: Mapping[str, Any]) -> Model:
        options = self.options | dict(changes)
        if options.get("regimes") is not None:  # the same variances in all, so that they nest
            if options.get("regime_err_sep") is None:
                options["regime_err_sep"] = options.get("regime_lag_sep", False)
            if not kind.has_lag:
                options.pop("regime_lag_sep", None)
        if kind.lags_x:
            options = {"slx_lags": 1} | options
        else:
            options.pop("slx_vars", None)
        owner, arguments = self.family(self._matrices(places), kind, options)
        if isinstance(self.y, str):
            arguments = formula_arguments(self.y, self.x, arguments)
            scope = ChainMap(dict(self.scope), arguments["y"].scope)
            arguments["y"] = replace(arguments["y"], scope=scope)
        else:
            arguments = {"y": self.y, "x": self.x} | arguments
        construct: Callable[..., Model] = owner
        with holding_warnings() as held:
            model = construct(**arguments)
        others = [text for text in held if text not in model._result.warnings]
        if self._skips(places):
            model._result = _numbered(model._result, places)
        for text in others + model._result.warnings:
            warn(text)
        return model

    def _skips(self, places: tuple[int, ...]) -> bool:
        """Say whether a list of these matrices would number them otherwise than the full one."""
        return isinstance(self.w, list | tuple) and places != tuple(range(len(places)))

    def _matrices(self, places: tuple[int, ...]) -> Any:
        if not places or len(self.items) == 1:
            return self.w
        chosen = [self.items[i] for i in places]
        if isinstance(self.w, Mapping) or self._skips(places):
            return dict(zip(self.names(places), chosen))
        return chosen


def named_variables(formula: Any) -> dict[str, Any]:
    """Return those of the caller's variables that a formula may name."""
    if not isinstance(formula, str):
        return {}
    scope = caller_names()
    own = scope.maps[0] if isinstance(scope, ChainMap) else scope
    return {name: own[name] for name in re.findall(r"\w+", formula) if name in own}


def _numbered(result: Result, places: tuple[int, ...]) -> Result:
    """Turn the names W2 and W3 back into numbers, so that lambda_W2 is lambda_2 again."""
    keys, sample = tuple(i + 1 for i in places), result.sample
    names = tuple(f"W{key}" for key in keys)

    def reworded(text: str) -> str:
        text = re.sub(r"\b(w\w*)\['W(\d+)'\]", lambda m: f"{m[1]}[{int(m[2]) - 1}]", text)
        return text.replace("lambda_W", "lambda_").replace("decay_W", "decay_")

    weights = {
        argument: replace(own, keys=keys) if own.keys == names else own
        for argument, own in sample.weights.items()
    }
    notices = (
        replace(n, text=reworded(n.text), subject=reworded(n.subject)) for n in result.notices
    )
    assembly = result.assembly.on(replace(sample, weights=weights))
    return replace(result, assembly=assembly, notices=tuple(notices), memo={})


@dataclass(frozen=True, eq=False, repr=False)
class Refit:
    """A row's way back to its model. Models hold their data, so a frame of them would be heavy."""

    study: Study
    kind: Kind
    places: tuple[int, ...]
    logll: float

    def __call__(self, **options: Any) -> Model:
        """Fit the model again, with any other ``options``."""
        model = self.study.fit(self.kind, self.places, options)
        found = criteria(model._result)
        if not options and found is not None and np.abs(found.logll - self.logll) > 1e-3:
            raise InputError(
                "The data or the weights have changed since the models were ranked, so this is "
                "no longer the model of that row. Call rank_models again."
            )
        return model

    def __deepcopy__(self, memo: dict[int, Any]) -> "Refit":
        return self

    def __repr__(self) -> str:
        return "fit()"
