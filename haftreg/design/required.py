"""Find the columns whose gaps are sure to be gaps of an expression, without evaluating it.

Those rows are dropped first. In most formulas no others are, so each term is evaluated once.
"""

import ast
import itertools
from collections.abc import Callable, Collection, Iterable
from typing import NamedTuple

from haftreg.design.foreign import HANDLES_MISSING
from haftreg.design.functions import SUMMARIES
from haftreg.formula.expression import called_name


class Requirements(NamedTuple):
    column_of: Callable[[ast.Name], str | None]
    own_functions: Collection[str]
    is_status: bool = False
    """A missing status stays missing under %in%, which is otherwise false there."""

    def of_expression(self, tree: ast.expr) -> set[str]:
        """Return what the value needs, with all that is summarized with no na.rm=TRUE."""
        calls = (node for node in ast.walk(tree) if isinstance(node, ast.Call))
        summaries = [c for c in calls if called_name(c) in SUMMARIES and not _removes_na(c)]
        return self.of_any([tree, *(argument for call in summaries for argument in call.args)])

    def of(self, node: ast.AST) -> set[str]:
        match node:
            case ast.Name():
                column = self.column_of(node)
                return set() if column is None else {column}
            case ast.BoolOp():
                return set.intersection(*map(self.of, node.values))
            case ast.Compare():
                pairs = itertools.pairwise([node.left, *node.comparators])
                tests = zip(node.ops, pairs, strict=True)
                return set.intersection(*(self.of_test(op, *pair) for op, pair in tests))
            case ast.BinOp(op=ast.Pow(), right=ast.Constant(exponent)) if exponent:
                return self.of(node.left)
            case ast.BinOp(op=ast.Pow()):  # NA^0 and 1^NA are 1.
                return set()
            case ast.Call():
                return self.of_call(node)
        return self.of_any(ast.iter_child_nodes(node))

    def of_any(self, nodes: Iterable[ast.AST]) -> set[str]:
        columns = set()
        for node in nodes:
            columns |= self.of(node)
        return columns

    def of_test(self, op: ast.cmpop, left: ast.expr, right: ast.expr) -> set[str]:
        if not isinstance(op, ast.In | ast.NotIn):
            return self.of_any([left, right])
        lists_na = any(isinstance(node, ast.Name) and node.id == "NA" for node in ast.walk(right))
        return self.of(left) if self.is_status and not lists_na else set()

    def of_call(self, call: ast.Call) -> set[str]:
        name = called_name(call)
        method = name.rpartition(".")[2]
        if name in self.own_functions or name in SUMMARIES or name == "is.na" or _removes_na(call):
            return set()
        if name == "ifelse" or method in ("where", "mask"):
            return self.of_any(call.args[:1])  # The test.
        if method in HANDLES_MISSING:
            return set()
        return self.of_any(ast.iter_child_nodes(call))


def _removes_na(call: ast.Call) -> bool:
    given = [option.value for option in call.keywords if option.arg == "na_rm"]
    return any(ast.unparse(value) not in ("False", "F") for value in given)
