"""An expression's text as a tree, and as code. Both are kept, since a small fit would otherwise
spend longer on them than on its rows."""

from __future__ import annotations

import ast
import copy
import re
from functools import lru_cache
from types import CodeType
from typing import NamedTuple

from cpmcore._formula.flags import convert_operands

QUOTED = re.compile(r"""("(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*')|`([^`]*)`""")


class Bound(NamedTuple):
    """Column k is called `_column_k` in the tree, so that one named `scale` hides no function."""

    tree: ast.expr  # shared, and so never changed
    variables: tuple[str, ...]
    names: frozenset[str]  # what else it needs from outside


def alias(k: int) -> str:
    return f"_column_{k}"


def _parsed(text: str) -> ast.expr:
    code = QUOTED.sub(lambda m: m[1] or f" Q({m[2]!r}) ", text)
    return ast.parse(code.strip(), mode="eval").body


@lru_cache(maxsize=256)
def words(text: str) -> frozenset[str]:
    """The names in it, any of which may be a column."""
    return frozenset(node.id for node in ast.walk(_parsed(text)) if isinstance(node, ast.Name))


@lru_cache(maxsize=256)
def bound(text: str, columns: frozenset[str]) -> Bound:
    nodes = list(ast.walk(tree := _parsed(text)))
    called = {node.func for node in nodes if isinstance(node, ast.Call)}
    dotted = {node.value for node in nodes if isinstance(node, ast.Attribute)}
    local = {node.arg for node in nodes if isinstance(node, ast.arg)}
    local |= {n.id for n in nodes if isinstance(n, ast.Name) and isinstance(n.ctx, ast.Store)}
    variables: dict[str, int] = {}
    names = set()

    def column(name: str) -> ast.Name:
        return ast.Name(alias(variables.setdefault(name, len(variables))), ast.Load())

    class Binder(ast.NodeTransformer):
        def visit_Call(self, node: ast.Call) -> ast.AST:
            match node:
                case ast.Call(ast.Name("Q"), [ast.Constant(str(name))], []):
                    return column(name)
            return self.generic_visit(node)

        def visit_Name(self, node: ast.Name) -> ast.AST:
            if node.id in local:
                return node
            function = node in called or (node in dotted and node.id in ("np", "contr"))
            if node.id in columns and not function:
                return column(node.id)
            names.add(node.id)
            return node

    return Bound(Binder().visit(tree), tuple(variables), frozenset(names))


class Outline(NamedTuple):
    reads: frozenset[str]  # the names that evaluating it looks up
    functions: dict[int, tuple[str, CodeType]]  # the k-th call's, if named: its first word and code


@lru_cache(maxsize=256)
def outline(tree: ast.expr, coded: bool) -> Outline:
    """If `coded`, the tree is C(x, ...), and x is called `_coded`."""
    tree = _copied(tree, coded)
    named = {k: (ast.unparse(call.func), call.func) for k, call in enumerate(_calls(tree))}
    return Outline(
        frozenset(node.id for node in ast.walk(tree) if isinstance(node, ast.Name)),
        {
            k: (name.split(".")[0], _compiled(function))
            for k, (name, function) in named.items()
            if re.fullmatch(r"[\w.]+", name)
        },
    )


@lru_cache(maxsize=256)
def code(tree: ast.expr, coded: bool, stateful: tuple[int, ...], counts_flags: bool) -> CodeType:
    """The k-th call, if `stateful`, is given `_states[k]`."""
    calls = _calls(tree := _copied(tree, coded))
    for k in stateful:
        state = ast.parse(f"_states[{k}]", mode="eval").body
        calls[k].keywords.append(ast.keyword("_state", state))
    if counts_flags:
        convert_operands(tree)
    return _compiled(tree)


def _copied(tree: ast.expr, coded: bool) -> ast.expr:
    tree = copy.deepcopy(tree)
    if coded and isinstance(tree, ast.Call):
        tree.args[0] = ast.Name("_coded", ast.Load())
    return tree


def _calls(tree: ast.expr) -> list[ast.Call]:
    return [node for node in ast.walk(tree) if isinstance(node, ast.Call)]


def _compiled(node: ast.expr) -> CodeType:
    return compile(ast.fix_missing_locations(ast.Expression(node)), "<formula>", "eval")
