"""From the text of a formula to its terms, through formulaic's parser."""

import re
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

from ...errors import InputError
from ...notices import Notice, warning
from .quoting import mask, unmask

Term = tuple[str, ...]  # the text of each factor; ("1",) is the intercept

_SHAPE = "Expected a formula like 'y ~ x1 + x2 + [endog ~ instr] | area'"


@dataclass(frozen=True)
class Parsed:
    terms: dict[str, list[Term]]  # by role: "y", "x", "yend", "q" and "absorb"
    kinds: dict[str, str]  # for each factor: "lookup", "python" or "literal"
    notices: tuple[Notice, ...] = ()
    nested: tuple[tuple[Term, Term], ...] = ()  # each a / b of two single terms


def _symbol(node: Any) -> str:
    return node.operator.symbol if hasattr(node, "operator") else ""


def _nodes(root: Any) -> Iterator[Any]:
    pending = [root]
    while pending:
        yield (node := pending.pop())
        pending.extend(getattr(node, "args", ()))


def _shown(factor: Any) -> str:
    is_bare = factor.eval_method.value != "lookup" or factor.expr.isidentifier()
    return factor.expr if is_bare else f"`{factor.expr}`"


def parse(
    formula: str, columns: Mapping[str, bool], variables: Callable[[str, str], list[str]]
) -> Parsed:
    """Parse a formula. ``columns`` says of each whether ``.`` may stand for it, unless it is used
    elsewhere, and ``variables`` gives the columns that a factor of some kind uses."""
    from formulaic.errors import FormulaicError
    from formulaic.parser import DefaultFormulaParser

    if not isinstance(formula, str):
        raise InputError(f"formula must be a string; got {type(formula).__name__}.")
    try:
        parser: Any = DefaultFormulaParser
        root = parser(feature_flags={"all"}).get_ast(mask(formula, columns), context={})
        for token in (node for node in _nodes(root) if hasattr(node, "token")):
            token.token = unmask(token.token, quote="`" if token.kind.value == "python" else "")
        if _symbol(root) != "~" or len(root.args) != 2:
            raise InputError(f"{_SHAPE}; got {formula!r}.")
        return _Reader(formula, columns, variables).read(*root.args)
    except InputError:
        raise
    except (
        FormulaicError,
        SyntaxError,
        ValueError,
        TypeError,
        LookupError,
        AttributeError,
        StopIteration,
    ) as error:
        cause = re.sub(r"\x1b\[[\d;]*m", "", str(error)).split("\n")[0]  # without its colours
        cause = unmask(cause, quote="")
        hint = f"{_SHAPE}."
        if isinstance(error, SyntaxError) or re.search(r"Unknown operator '[<>!&]", cause):
            cause = cause.removesuffix(" (<unknown>, line 1)")
            hint = (
                "Code must be valid Python inside I(), as in I(age > 40), I(~flag) or "
                "I(x.abs().rank()). There, write an awkward name in backticks."
            )
        raise InputError(f"Cannot evaluate {formula!r}: {cause.rstrip('.')}. {hint}") from error


class _Reader:
    def __init__(
        self, formula: str, columns: Mapping[str, bool], variables: Callable[[str, str], list[str]]
    ) -> None:
        self._formula, self._columns, self._variables = formula, columns, variables
        self._kinds: dict[str, str] = {}
        self._used: set[str] = set()
        self._notices: list[Notice] = []
        self._nested: list[tuple[Term, Term]] = []

    def _evaluate(self, node: Any) -> list[Any]:
        context = {
            "__formulaic_variables_used_lhs__": self._used,
            "__formulaic_variables_available__": [n for n, own in self._columns.items() if own],
        }
        return list(node.to_terms(context=context))

    def _terms(self, node: Any) -> list[Term]:
        for inner in _nodes(node):
            self._check(inner)
        terms = self._evaluate(node)
        for term in terms:
            self._kinds |= {factor.expr: factor.eval_method.value for factor in term.factors}
            literals = [f.expr for f in term.factors if f.eval_method.value == "literal"]
            if any(text[0] in "'\"" for text in literals):
                raise InputError(
                    f"Write a column's name in backticks, not quotes; got {literals[0]}."
                )
            if len(literals) == len(term.factors) and literals != ["1"]:
                raise InputError(
                    f"{literals[0]} cannot be a term of {self._formula!r}. For arithmetic, wrap "
                    "the expression in I(), as in I(x / 100)."
                )
        return [tuple(factor.expr for factor in term.factors) for term in terms]

    def _check(self, node: Any) -> None:
        """Refuse operators that read as arithmetic but would quietly do something else."""
        symbol = _symbol(node)
        is_one = getattr(node, "token", "") == "1" and node.kind.value == "name"
        if is_one or (symbol == "." and self._columns.get("1") and "1" not in self._used):
            raise InputError(
                "A column named 1 would be taken for the constant. Give the columns other names, "
                "as data.add_prefix('x') does."
            )
        if symbol in ("~", "|"):
            raise InputError(
                "[endog ~ instr] can only be added to the other terms. Put interactions inside "
                "it, as in [e + e:x ~ z + z:x]."
                if symbol == "~"
                else f"{_SHAPE}, with at most one part separated by '|'; got {self._formula!r}."
            )
        if symbol not in ("**", "^", "*", ":", "-", "/") or len(node.args) != 2:
            return
        if symbol == "-" and str(node.args[1]) == "1":
            return
        if any(_symbol(inner) in ("~", "|") for inner in _nodes(node)):
            return
        left, right = (self._evaluate(arg) for arg in node.args)
        if symbol == "-":
            absent = (term for term in right if term not in left and str(term) != "1")
            has_dot = any(_symbol(inner) == "." for inner in _nodes(node))
            # "." leaves out y and the keys by itself, so taking those away does no harm.
            known = {*self._used, *self._columns} if has_dot else set()
            for term in (term for term in absent if str(term).strip("`") not in known):
                text = (
                    f"'- {term}' removes a term that the formula does not have, so it does "
                    f"nothing. For a difference, write I(a - {term})."
                )
                self._notices.append(warning("formula-term", text))
        elif symbol == "/":
            if any(f.eval_method.value == "literal" for term in right for f in term.factors):
                raise InputError(
                    f"In a formula / nests terms and does not divide; got {self._formula!r}. Wrap "
                    "a ratio in I(), as in I(x / 100)."
                )
            if len(left) == len(right) == 1:
                outer, inner = (tuple(f.expr for f in t[0].factors) for t in (left, right))
                self._nested.append((outer, inner))
        elif len(left) == 1 and (symbol in ("**", "^") or left == right):
            base = " * ".join(map(_shown, left[0].factors))
            base = f"({base})" if len(left[0].factors) > 1 else base
            power = right[0] if symbol in ("**", "^") else 2
            raise InputError(
                f"In a formula {symbol} crosses terms, so it would leave {base} as it is. For the "
                f"power, write I({base}**{power})."
            )

    def _take_brackets(self, root: Any) -> tuple[Any, list[Any]]:
        """Lift each [endog ~ instr] out of a sum of terms."""
        holder = type(root)(None, [root]) if hasattr(root, "args") else None
        if holder is None:
            return root, []
        brackets, pending = [], [(holder, 0)]
        while pending:
            parent, place = pending.pop()
            node = parent.args[place]
            if _symbol(node) == "+" and len(node.args) == 2 and _symbol(node.args[1]) == "~":
                brackets.append(node.args[1])
                parent.args[place] = node.args[0]
                pending.append((parent, place))
            elif _symbol(node) in ("+", "-") and len(node.args) == 2:
                node.args = list(node.args)
                pending += [(node, i) for i in ((0, 1) if _symbol(node) == "+" else (0,))]
        return holder.args[0], sorted(brackets, key=_position)

    def read(self, left: Any, right: Any) -> Parsed:
        terms: dict[str, list[Term]] = {}
        if hasattr(left, "args") or str(left) in ("0", "1"):
            raise InputError(
                "The left of a formula must be one numeric column. For arithmetic, wrap it in "
                f"I(), as in I(deaths / population); got {self._formula!r}."
            )
        terms["y"] = self._terms(left)
        if _symbol(right) == "|":
            right, effects = right.args
            for node in _nodes(effects):
                if _symbol(node) == "^":  # fixest's spelling of an interaction
                    node.operator = _crossing()
            terms["absorb"] = [term for term in self._terms(effects) if term != ("1",)]
        right, brackets = self._take_brackets(right)
        for role, side in (("yend", 0), ("q", 1)) if brackets else ():
            found = (term for bracket in brackets for term in self._terms(bracket.args[side]))
            terms[role] = list(dict.fromkeys([("1",), *found]))
        self._used = {
            name
            for own in terms.values()
            for term in own
            for text in term
            for name in self._variables(text, self._kinds[text])
        }
        terms["x"] = self._terms(right)
        endogenous = {frozenset(term) for term in terms.get("yend", ())[1:]}
        for term in (term for term in terms["x"] if frozenset(term) in endogenous):
            raise InputError(
                f"{':'.join(term)!r} is both exogenous and endogenous. Write it only once, on the "
                "left inside the brackets if it is endogenous."
            )
        return Parsed(terms, self._kinds, tuple(self._notices), tuple(self._nested))


def _position(node: Any) -> int:
    return min(inner.source_start or 10**9 for inner in _nodes(node) if hasattr(inner, "token"))


def _crossing() -> Any:
    from formulaic.parser import DefaultOperatorResolver

    return DefaultOperatorResolver().operator_table[":"][0]
