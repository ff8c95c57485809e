"""The rules by which a model that was saved in format 1 evaluates its terms.

Its coefficients belong to the columns that these rules made, so it keeps them for good. Only
what differs from today's rules is here. Nothing is ever fitted by them.
"""

import ast
from dataclasses import replace
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from haftreg.data.column import (
    DATE,
    FLAG,
    Column,
    gaps_in,
    is_ordered_dictionary,
    plain,
    read_column,
)
from haftreg.expressions import foreign
from haftreg.expressions.calls import Call, as_list, for_pandas
from haftreg.expressions.evaluate import Evaluator
from haftreg.expressions.functions import FUNCTIONS
from haftreg.expressions.operators import ARITHMETIC, COMPARISONS


def _by_pandas(function: Any) -> Any:
    return lambda call, *args, **options: foreign.apply(function, list(args), options)


def _ifelse(test: Any, yes: Any, no: Any) -> pd.Series:
    test = pd.Series(test).astype(float)
    return pd.Series(np.where(test != 0, yes, no)).where(test.notna())


def _cut(
    x: Any, breaks: Any, labels: Any = None, include_lowest: bool = False, right: bool = True
) -> pd.Series:
    return pd.cut(x, breaks, right=right, labels=labels, include_lowest=include_lowest)


def _round(call: Call, x: Any, *args: Any, **options: Any) -> Any:
    return call.findings.computed(np.round(call.findings.floats(x), *args, **options), [x])


def _as_character(x: Any) -> pd.Series:
    return x.astype(object).map(lambda value: str(plain(value)), na_action="ignore")


class Version1Evaluator(Evaluator):
    functions: ClassVar = {
        **FUNCTIONS,
        "ifelse": _by_pandas(_ifelse),
        "np.where": _by_pandas(np.where),
        "cut": _by_pandas(_cut),
        "as.character": _by_pandas(_as_character),
        "round": _round,
    }

    def column(self, name: str) -> Column:
        """Take new data in whatever type they come, with no float32, zone or order from Arrow."""
        column, frame = self.rows.column(name), self.rows.frame
        if column.kind == DATE and frame.from_polars and column.values.tz is not None:
            return replace(column, values=column.values.tz_convert(None))
        if is_ordered_dictionary(frame.raw(name).dtype):
            return read_column(column.series().astype(object))
        return replace(column, single=False)

    def arithmetic(self, op: ast.AST, operands: list[Any]) -> Any:
        """Leave durations and lists to pandas and Python."""
        values = [
            pd.Series(each.values) if getattr(each, "kind", None) == FLAG else for_pandas(each)
            for each in operands
        ]
        return ARITHMETIC[type(op)](*values)

    def compare(self, op: ast.cmpop, left: ast.expr, right: ast.expr) -> Any:
        """Compare as pandas does. A gap stays a gap, under %in% too."""
        operands = [self.operand(left), self.operand(right)]
        a, b = map(for_pandas, operands)
        if isinstance(op, ast.In | ast.NotIn):
            result = a.isin(as_list(b)) == isinstance(op, ast.In)
        else:
            result = COMPARISONS[type(op)](a, b)
        if not isinstance(result, pd.Series):
            return result
        return Column.of_flags(result.to_numpy(), gaps_in(operands))

    def call_foreign(self, call: Call, name: str, node: ast.Call) -> Any:
        """Pass gaps on as NaN, and take what comes back."""
        args = [self.value(argument) for argument in node.args]
        options = {str(option.arg): self.value(option.value) for option in node.keywords}
        return foreign.apply(self.callee(node), args, options)
