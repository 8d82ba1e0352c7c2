"""The Python inside a formula's factors: what it uses, and how it must be rewritten."""

import ast
import builtins
import re
import unicodedata
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field
from functools import cache
from typing import Any

import numpy as np
import pandas as pd

from ...errors import InputError
from ..frames import column_hint, is_numbers, require_numbers
from .quoting import mask, unmask, unmask_plain

# Functions that are there to deal with missing values, so a gap in their argument loses no row.
_GAP_AWARE = frozenset(
    {"fillna", "isna", "isnull", "notna", "notnull", "nan_to_num", "isnan", "isfinite"}
    | {"combine_first", "interpolate", "ffill", "bfill"}
)
_SUMMARIES = frozenset(
    prefix + name
    for name in ("mean", "median", "std", "var", "min", "max", "sum", "quantile", "percentile")
    for prefix in ("", "nan")
) | {"average", "ptp", "len", "count", "size", "nunique"}
_ROW_BY_ROW = frozenset(
    {"I", "C", "center", "scale", "standardize", "poly", "bs", "cc", "cr", "cs"}
    | {"abs", "log", "log2", "log10", "exp", "exp2", "exp10", "sqrt"}
    | {"where", "fillna", "isna", "notna", "astype", "clip", "round"}
    | {"Treatment", "Sum", "Helmert", "Diff", "Poly"}
)
_SPELLINGS = {
    "factor": "C(x)",
    "as.factor": "C(x)",
    "relevel": "C(x, contr.treatment('base'))",
    "i": "C(x)",
    "ns": "cr(x, df=4, constraints='center')",
    "diff": "I(x - lag(x))",
    "l": "lag(x, 1)",
    "lead": "lag(x, -1)",
    "offset": "I(y - x) on the left",
    "ifelse": "np.where(test, yes, no)",
    "pmax": "np.maximum(a, b)",
    "pmin": "np.minimum(a, b)",
    "ln": "np.log(x)",
    "asinh": "np.arcsinh(x)",
    "cut": "pd.cut(x, edges)",
    "TRUE": "True",
    "FALSE": "False",
}


@dataclass(frozen=True)
class Marked:
    """What ``C()`` returns: values that are to be coded as categories."""

    values: Any
    contrasts: Any = None
    levels: Any = None
    spans_intercept: bool = True


def _mark(
    data: Any, contrasts: Any = None, *, levels: Any = None, spans_intercept: bool = True
) -> Marked:
    return Marked(data, contrasts, levels, spans_intercept)


def _number(value: Any) -> Any:
    """Make an operand of arithmetic a number: numpy adds booleans by "or"."""
    if isinstance(value, pd.Series) and value.dtype.kind in "O" and not is_numbers(value):
        require_numbers(value, f"Column {value.name!r}")
    return (
        value.astype(np.int64)
        if getattr(getattr(value, "dtype", None), "kind", "") == "b"
        else value
    )


def _logical(value: Any, is_negated: bool = False) -> Any:
    """Make an operand of ~, & or | a boolean, however its zeros and ones were stored."""
    if getattr(getattr(value, "dtype", None), "kind", "") not in ("i", "u", "f"):
        return value
    if np.isin(value, (0, 1)).all():
        return value.astype(bool)
    if is_negated:
        raise ValueError("~ negates a condition, and these values are not all 0 or 1")
    return value


@cache
def functions() -> dict[str, Any]:
    """The names that every formula may use."""
    from formulaic.transforms import TRANSFORMS

    own = {"C": _mark, "pd": pd, "sqrt": np.sqrt, "exp10": lambda x: 10.0**x}
    return {**TRANSFORMS, **own, "_number": _number, "_logical": _logical}


def _name(node: ast.AST) -> str:
    return node.attr if isinstance(node, ast.Attribute) else getattr(node, "id", "")


def describes_column(node: ast.AST) -> bool:
    """Say whether this is an attribute, such as size or cat.codes, that may use all the rows."""
    if not isinstance(node, ast.Attribute) or node.attr in ("dt", "str", "values"):
        return False
    is_date_part = getattr(node.value, "attr", "") == "dt" and node.attr != "freq"
    return not is_date_part and any(_name(inner).startswith("_v") for inner in ast.walk(node))


def _call(function: str, *arguments: ast.expr) -> ast.Call:
    return ast.Call(ast.Name(function, ast.Load()), list(arguments), [])


@dataclass
class Code:
    """A factor's expression. ``aliases`` maps each identifier in it to a variable."""

    text: str
    aliases: dict[str, str] = field(default_factory=dict)
    tolerant: list[str] = field(default_factory=list)  # variables whose gaps it deals with
    outside: list[str] = field(default_factory=list)  # names that are the caller's
    is_simple: bool = True  # known to work row by row


class Rewriter(ast.NodeTransformer):
    """Name the variables safely, make arithmetic numeric, and lift out lags in time."""

    def __init__(
        self,
        expr: str,
        is_variable: Callable[[str], bool],
        scope: Mapping[str, Any],
        known: Collection[str],
        lift_lag: Callable[[str, int], str] | None = None,
    ) -> None:
        self._expr, self._is_variable, self._scope = expr, is_variable, scope
        self._known, self._lift_lag = known, lift_lag
        tree = ast.parse(unmask_plain(mask(expr, known)), mode="eval")
        self._bound = {node.target.id for node in ast.walk(tree) if isinstance(node, ast.NamedExpr)}
        self.code = Code("")
        self.code.text = ast.unparse(self.visit(tree))

    def _variable(self, name: str) -> ast.Name:
        identifier = "_v_" + name.encode().hex()
        self.code.aliases[identifier] = name
        return ast.Name(identifier, ast.Load())

    def _outside(self, name: str, is_called: bool) -> None:
        if name in self._scope:
            if is_called and not callable(self._scope[name]) and name in functions():
                raise InputError(
                    f"Your variable {name} hides the formula's function {name}(), in "
                    f"{self._expr!r}. Rename or delete that variable."
                )
            self.code.outside.append(name)
            value = self._scope[name]
            self.code.is_simple &= value is np or value is pd or np.isscalar(value)
        elif name not in functions() and not hasattr(builtins, name):
            raise unknown_name(name, self._expr, self._known, is_called)

    def visit_Name(self, node: ast.Name) -> ast.AST:
        name = unmask(node.id, quote="")
        if node.id in self._bound:
            return node
        if name.isidentifier() and not self._is_variable(name):
            name = unicodedata.normalize("NFKC", name)  # as Python would have read it
        if self._is_variable(name):
            return self._variable(name)
        self._outside(name, False)
        return ast.Name(name, ast.Load())

    def visit_Attribute(self, node: ast.Attribute) -> ast.AST:
        # R's pop.density, or other.income
        if self._is_variable(name := unmask(ast.unparse(node), quote="")):
            return self._variable(name)
        if node.attr != unmask(node.attr):
            raise unknown_name(name, self._expr, self._known, False)
        self.generic_visit(node)
        self.code.is_simple &= not describes_column(node)
        return node

    def visit_Subscript(self, node: ast.Subscript) -> ast.AST:
        if self._is_variable(name := ast.unparse(node)):
            return self._variable(name)
        self.code.is_simple = False
        return self.generic_visit(node)

    def visit_Lambda(self, node: ast.Lambda) -> ast.AST:
        """Inside, an argument hides the column of its name."""
        outer, node.args = self._bound, self.visit(node.args)
        self._bound = outer | {own.arg for own in ast.walk(node.args) if isinstance(own, ast.arg)}
        node.body = self.visit(node.body)
        self._bound, self.code.is_simple = outer, False
        return node

    def _loop(self, node: Any) -> ast.AST:
        outer, first = self._bound, node.generators[0]
        items, first.iter = self.visit(first.iter), ast.Constant(None)  # they come from outside
        targets = (own for loop in node.generators for own in ast.walk(loop.target))
        self._bound = outer | {own.id for own in targets if isinstance(own, ast.Name)}
        self.generic_visit(node)
        self._bound, self.code.is_simple, first.iter = outer, False, items
        return node

    visit_ListComp = visit_SetComp = visit_GeneratorExp = visit_DictComp = _loop

    def visit_Call(self, node: ast.Call) -> ast.AST:
        name, is_plain = _name(node.func), isinstance(node.func, ast.Name)
        is_ours = is_plain and not callable(self._scope.get(name))
        if (
            is_ours
            and name == "Q"
            and len(node.args) == 1
            and isinstance(node.args[0], ast.Constant)
        ):
            if not self._is_variable(column := str(node.args[0].value)):
                raise unknown_name(column, self._expr, self._known, False)
            return self._variable(column)
        if is_ours and name == "lag" and self._lift_lag is not None:
            steps = self._steps(node)
            return self._variable(self._lift_lag(unmask(ast.unparse(node.args[0])), steps))
        is_numpy = is_ours or ast.unparse(node.func).startswith(("np.", "numpy."))
        ufunc = getattr(np, name, None) if is_numpy else None
        if isinstance(ufunc, np.ufunc) and len(node.args) > ufunc.nin:  # it would be overwritten
            raise InputError(
                f"{name}() takes {ufunc.nin} argument{'s' * (ufunc.nin > 1)}; got {self._expr!r}."
                + " For a base b, write I(np.log(x) / np.log(b))." * (name == "log")
            )
        if is_plain:
            self._outside(unmask(name, quote=""), True)
        else:
            self.generic_visit(node.func)
        node.args = [self.visit(argument) for argument in node.args]
        node.keywords = [self.visit(keyword) for keyword in node.keywords]
        is_ufunc = not is_plain and isinstance(getattr(np, name, None), np.ufunc)
        is_ufunc = is_ufunc and getattr(np, name).signature is None  # matmul has one
        is_filling = name == "fillna" and any(k.arg in ("method", "limit") for k in node.keywords)
        self.code.is_simple &= (is_ufunc or name in _ROW_BY_ROW) and not is_filling
        if name in _GAP_AWARE:
            inside = (self.code.aliases.get(getattr(n, "id", "")) for n in ast.walk(node))
            self.code.tolerant += [variable for variable in inside if variable is not None]
        return node

    def _steps(self, node: ast.Call) -> int:
        given = [*node.args[1:], *(keyword.value for keyword in node.keywords)]
        try:
            steps = (
                1 if not given else self._scope.get(_name(given[0])) or ast.literal_eval(given[0])
            )
        except ValueError:
            steps = None
        is_wrong = len(given) > 1 or not node.args or isinstance(steps, bool)
        if is_wrong or not isinstance(steps, int | np.integer):
            raise InputError(f"lag(x, k) needs a whole number of periods k; got {self._expr!r}.")
        return int(steps)

    def visit_BinOp(self, node: ast.BinOp) -> ast.AST:
        if isinstance(node.op, ast.BitXor):
            right = self._expr.replace(" ^ ", "**").replace("^", "**")
            raise InputError(f"In Python ^ is not a power, as in {self._expr!r}. Write {right}.")
        self.generic_visit(node)
        self.code.is_simple &= not isinstance(node.op, ast.MatMult)
        if isinstance(node.op, ast.Add) and self._expr.startswith("C("):  # it may join texts
            return node
        wrapper = "_logical" if isinstance(node.op, ast.BitAnd | ast.BitOr) else "_number"
        return ast.BinOp(_call(wrapper, node.left), node.op, _call(wrapper, node.right))

    def visit_UnaryOp(self, node: ast.UnaryOp) -> ast.AST:
        self.generic_visit(node)
        if isinstance(node.op, ast.Invert):
            return ast.UnaryOp(node.op, _call("_logical", node.operand, ast.Constant(True)))
        return ast.UnaryOp(node.op, _call("_number", node.operand))


def freeze_summaries(code: Code, evaluate: Callable[[str], Any]) -> None:
    """Replace each summary of the data, such as ``x.mean()``, by the number that it is now."""

    class Freezer(ast.NodeTransformer):
        def _freeze(self, node: ast.expr, is_summary: bool) -> ast.AST:
            if is_summary:
                try:
                    value = evaluate(ast.unparse(node))
                except Exception:  # noqa: BLE001  (the whole factor will fail, and say why)
                    value = None
                if isinstance(value, float | int | np.floating | np.integer) and np.isfinite(value):
                    return ast.parse(f"({np.asarray(value).item()!r})", mode="eval").body
            return self.generic_visit(node)

        def visit_Call(self, node: ast.Call) -> ast.AST:
            return self._freeze(node, _name(node.func) in _SUMMARIES)

        def visit_Attribute(self, node: ast.Attribute) -> ast.AST:
            return self._freeze(node, node.attr == "size")

        def visit_Subscript(self, node: ast.Subscript) -> ast.AST:
            return self._freeze(node, _name(node.value) == "shape")

    if not code.is_simple:
        code.text = ast.unparse(Freezer().visit(ast.parse(code.text, mode="eval")))


def unknown_name(name: str, expr: str, columns: Collection[str], is_called: bool) -> InputError:
    hint = "" if is_called else column_hint(name, columns)
    if re.fullmatch(r"[LFD]\d*\..+", name):  # Stata's operators
        hint = " In a panel, write lag(x), lag(x, -1) or I(x - lag(x))."
    elif re.fullmatch(r"[ic]\..+", name):
        hint = " For dummies write C(x), and for a product a:b."
    elif name in _SPELLINGS and (is_called or not hint):
        hint = f" Here it is written {_SPELLINGS[name]}."
    elif is_called and hasattr(np, name):
        hint = f" Write np.{name}."
    kind = "a known function" if is_called else "a column of the data or one of your variables"
    return InputError(f"Cannot evaluate {expr!r}: {name!r} is not {kind}.{hint}")
