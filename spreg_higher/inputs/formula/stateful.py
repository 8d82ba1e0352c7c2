"""Running a factor's code so that center(), bs() and their like reuse what they first learned.

formulaic's ``stateful_eval`` gives that state to only one of two equal calls in an expression.
"""

import ast
from collections.abc import Mapping
from functools import partial
from typing import Any


def run_code(text: str, names: Mapping[str, Any], state: dict[str, Any]) -> Any:
    """Evaluate ``text``. ``state`` is filled on first use, under formulaic's own keys."""
    from formulaic.utils.code import sanitize_variable_names

    scope = dict(names)
    # Only the code of models in the first stored format has backticks.
    tree = ast.parse(sanitize_variable_names(text, scope, {}), mode="eval")
    tree = ast.fix_missing_locations(_Binder(scope, state).visit(tree))
    return eval(compile(tree, "<formula>", "eval"), scope)


class _Binder(ast.NodeTransformer):
    """Point each call of a stateful transform at a function that holds the call's state."""

    def __init__(self, scope: dict[str, Any], state: dict[str, Any]) -> None:
        self._scope, self._state = scope, state

    def _function(self, node: ast.expr) -> Any:
        if isinstance(node, ast.Attribute):
            owner = self._function(node.value)
            return None if owner is None else getattr(owner, node.attr, None)
        return self._scope.get(node.id) if isinstance(node, ast.Name) else None

    def visit_Call(self, node: ast.Call) -> ast.AST:
        function, key = self._function(node.func), ast.unparse(node)
        self.generic_visit(node)
        if getattr(function, "__is_stateful_transform__", False):
            name, own = f"_transform_{len(self._scope)}", self._state.setdefault(key, {})
            self._scope[name] = partial(function, _state=own, _context=self._scope)
            node.func = ast.Name(name, ast.Load())
        return node

    def _leave(self, node: ast.AST) -> ast.AST:
        """Code that runs for each group or item must not take the first one's state."""
        return node

    visit_Lambda = visit_ListComp = visit_SetComp = visit_GeneratorExp = visit_DictComp = _leave
