"""Walk an expression's tree on some rows.

A value is a `Column`, a constant, or whatever numpy, pandas or the user's function returned.
"""

import ast
import inspect
import itertools
from collections.abc import Callable, Mapping
from functools import reduce
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from haftreg._types import Array
from haftreg.data.column import TEXT, Column, either, gaps_in, plain
from haftreg.data.frame import Rows
from haftreg.data.labels import holds_dates, not_numbers
from haftreg.errors import DataError, FormulaError, HaftError
from haftreg.expressions import foreign, operators
from haftreg.expressions.binding import (
    ABSENT,
    Expression,
    Requirements,
    column_in,
    library_value,
    names_in,
)
from haftreg.expressions.calls import (
    ArgumentError,
    Call,
    Findings,
    State,
    as_list,
    for_pandas,
    is_na,
)
from haftreg.expressions.factors import Contrasted
from haftreg.expressions.functions import CONSTANTS, FUNCTIONS, NUMERIC, SUMMARIES, TAKES_DATES
from haftreg.formula.expression import Range, called_name, parse_expression, source_of
from haftreg.formula.tokens import unquote


class Evaluator:
    """One evaluation of one expression.

    When learning, `state` takes what the expression draws from all the rows: a spline's knots,
    or the mean in `I(x - mean(x))`. Later runs use that, so a new row is coded as a fitted one.
    """

    functions: ClassVar[Mapping[str, Callable[..., Any]]] = FUNCTIONS

    def __init__(self, expression: Expression, rows: Rows, state: State, *, learning: bool) -> None:
        self.expression, self.rows, self.state, self.learning = expression, rows, state, learning
        self.findings = Findings()
        self.weights: Array | None = None
        self.n_reads = 0
        """How many columns have been read, not counting those that went into a summary."""
        self.sought: dict[str, tuple[Column, list[Any]]] = {}
        """For each column of labels, the labels that it was tested for."""

    def run(self) -> Any:
        try:
            with np.errstate(all="ignore"):
                value = self.operand(parse_expression(self.expression.source))
        except (HaftError, Warning):
            raise
        except ArgumentError as error:
            raise self.failure(f"{error}.") from None
        except Exception as error:
            kinds = {name: self.rows.column(name).kind for name in self.expression.columns}
            held = "".join(f" {name!r} holds {kind}." for name, kind in kinds.items())
            raise self.failure(
                f"check its arguments, or compute it as a column.{held} "
                f"({type(error).__name__}: {error})"
            ) from None
        for name, (column, sought) in self.sought.items():
            operators.report_absent(name, column, list(dict.fromkeys(sought)), self.findings)
        return value

    def failure(self, problem: str) -> HaftError:
        kind = FormulaError if self.learning else DataError
        return kind(f"Cannot evaluate {self.expression.source}: {problem}")

    def value(self, node: ast.expr | None) -> Any:
        match node:
            case None:
                return None
            case ast.Constant(Range() as ends):
                return ends.numbers()
            case ast.Constant():
                return node.value
            case ast.Name():
                return self.name(unquote(node.id), called=False)
            case ast.Call():
                return self.call(node)
            case ast.BinOp():
                return self.arithmetic(node.op, [self.number(node.left), self.number(node.right)])
            case ast.UnaryOp(op=ast.Not() | ast.Invert()):
                return operators.negate(self.number(node.operand), self.findings)
            case ast.UnaryOp():
                return self.arithmetic(node.op, [self.number(node.operand)])
            case ast.BoolOp():
                operands = [self.number(operand) for operand in node.values]
                return operators.join(type(node.op), operands, self.findings)
            case ast.Compare():
                pairs = itertools.pairwise([node.left, *node.comparators])
                tests = [self.compare(op, *pair) for op, pair in zip(node.ops, pairs, strict=True)]
                return (
                    tests[0] if len(tests) == 1 else operators.join(ast.And, tests, self.findings)
                )
            case ast.List() | ast.Tuple() | ast.Set():
                return [self.plain_value(item) for item in node.elts]
            case ast.Dict():
                keys, values = map(self.plain_value, node.keys), map(self.plain_value, node.values)
                return dict(zip(keys, values, strict=True))
            case ast.Attribute():
                return getattr(self.plain_value(node.value), node.attr)
            case ast.Subscript(slice=ast.Tuple()) if self.expression.version > 1:
                return self.plain_value(node.value)[tuple(self.value(node.slice))]
            case ast.Subscript():
                return self.plain_value(node.value)[self.plain_value(node.slice)]
            case ast.Slice():
                return slice(*map(self.value, (node.lower, node.upper, node.step)))
        raise FormulaError(f"{self.expression.source} uses syntax that a formula does not have.")

    def plain_value(self, node: ast.expr | None) -> Any:
        return for_pandas(self.value(node))

    def operand(self, node: ast.expr) -> Any:
        """Evaluate, and make a column of anything that has come from the rows, one by one."""
        n_reads = self.n_reads
        value = self.value(node)
        return foreign.lift(value, len(self.rows)) if self.n_reads > n_reads else value

    def number(self, node: ast.expr) -> Any:
        """Evaluate an operand of arithmetic, in which labels are refused."""
        n_reads = self.n_reads
        value = self.value(node)  # Not by `operand`: a long sum has no frames to spare.
        if self.n_reads > n_reads:
            value = foreign.lift(value, len(self.rows))
        if isinstance(value, str):
            raise FormulaError(f"{self.expression.source} does arithmetic on the text {value!r}.")
        if operators.has_labels(value):
            raise self.needs_numbers(node, value)
        return value

    def needs_numbers(self, node: ast.expr, column: Column) -> DataError:
        problem = not_numbers(unquote(source_of(node)), column)
        return DataError(f"{self.expression.source} needs numbers, but {problem}.")

    def arithmetic(self, op: ast.AST, operands: list[Any]) -> Any:
        return operators.arithmetic(type(op), operands, self.findings)

    def column(self, name: str) -> Column:
        column = self.rows.column(name)
        return column if self.learning else self.expression.types[name].conform(name, column)

    def name(self, name: str, *, called: bool) -> Any:
        reference = column_in(name, self.expression.columns, called=called)
        if reference is not None:
            self.n_reads += 1
            column = self.column(reference.column)
            if not reference.attributes:
                return column
            series = column.series()
            if column.single and reference.attributes[0] in foreign.COMPARES:
                series = series.astype(np.float32)
            return reduce(getattr, reference.attributes, series)
        known = library_value(name, called=called)
        if known is not ABSENT:
            return known
        return (
            self.expression.captured[name] if name in self.expression.captured else CONSTANTS[name]
        )

    def compare(self, op: ast.cmpop, left: ast.expr, right: ast.expr) -> Any:
        a, b = self.operand(left), self.operand(right)
        for node, column, other in ((left, a, b), (right, b, a)):
            if operators.has_labels(column) and not isinstance(other, Column):
                self.check_sought(op, node, column, as_list(other))
        return operators.compare(type(op), a, b, self.findings)

    def check_sought(self, op: ast.cmpop, node: ast.expr, column: Column, values: Any) -> None:
        """Look at the constants that labels are compared with."""
        sought = [plain(value) for value in values if not is_na(value)]
        if not isinstance(op, operators.EQUALITIES):
            if column.kind == TEXT and not all(isinstance(value, str) for value in sought):
                raise self.needs_numbers(node, column)
        elif self.learning:
            name = unquote(source_of(node))
            if name in self.expression.columns:
                column = self.rows.frame.column(name)  # A label may occur outside the subset.
            self.sought.setdefault(name, (column, []))[1].extend(sought)

    def call(self, node: ast.Call) -> Any:
        source, name = source_of(node), called_name(node)
        learned = self.state.get(source, ABSENT)
        if learned is not ABSENT and not isinstance(learned, dict):
            return learned
        state = {} if learned is ABSENT else dict(learned)
        call = Call(source, self.rows, state, self.learning, self.findings, self.weights)
        n_reads = self.n_reads
        if name in self.functions and name not in self.expression.own_functions:
            result = self.call_ours(call, name, node)
        else:
            result = self.call_foreign(call, name, node)
        if self.learning and state:
            self.state[source] = state
        elif self.learning and self.n_reads > n_reads and self.is_summary(name, result):
            self.state[source], self.n_reads = result, n_reads
        return result

    def is_summary(self, name: str, value: Any) -> bool:
        if name in self.functions and name not in self.expression.own_functions:
            return name in SUMMARIES
        if isinstance(value, np.ndarray | pd.Series):
            return value.shape[:1] != (len(self.rows),)
        return isinstance(value, int | float | str | np.generic | pd.Timestamp | pd.Timedelta)

    def call_ours(self, call: Call, name: str, node: ast.Call) -> Any:
        function = self.functions[name]
        args = []
        for i, argument in enumerate(node.args):
            takes_numbers = name in NUMERIC or (name == "cut" and i == 0)
            value = self.number(argument) if takes_numbers else self.operand(argument)
            if name in NUMERIC and name not in TAKES_DATES and operators.is_date(value):
                raise holds_dates(source_of(argument))
            # A function of C(g, contr.sum) is one of g.
            args.append(value.values if isinstance(value, Contrasted) and name != "I" else value)
        options = {str(option.arg): self.operand(option.value) for option in node.keywords}
        try:
            return function(call, *args, **options)
        except TypeError:
            _check_arguments(name, function, args, options)
            raise

    def callee(self, node: ast.Call) -> Any:
        if isinstance(node.func, ast.Name):
            return self.name(unquote(node.func.id), called=True)
        return self.value(node.func)

    def call_foreign(self, call: Call, name: str, node: ast.Call) -> Any:
        function = self.callee(node)
        if name in self.expression.own_functions:
            args = [self.own_argument(argument) for argument in node.args]
            options = {str(each.arg): self.own_argument(each.value) for each in node.keywords}
            result = foreign.call_own(call, function, args, options)
            self.findings.mark_undefined(self.gaps_of(result), gaps_in([*args, *options.values()]))
            return result
        args = [self.value(argument) for argument in node.args]
        options = {str(option.arg): self.value(option.value) for option in node.keywords}
        if name.rpartition(".")[2] in foreign.HANDLES_MISSING:
            return foreign.apply(function, args, options)
        inputs = [getattr(function, "__self__", None), *args, *options.values()]
        gaps = either([self.sure_gaps(node), *map(self.gaps_of, inputs)])
        try:
            result = foreign.apply(function, args, options)
        except (ValueError, TypeError):
            if gaps is None:
                raise
            return self.around_gaps(node, gaps)
        self.findings.mark_undefined(self.gaps_of(result), gaps)
        if gaps is None:
            return result
        return foreign.each_column(result, len(self.rows), lambda column: column.without(gaps))

    def around_gaps(self, node: ast.Call, gaps: Array) -> Any:
        """Evaluate a call that fails on missing values, as x.astype(int) does, without them."""
        if gaps.all():
            return Column.of_floats(np.full(len(gaps), np.nan))
        rows = Rows(self.rows.frame, self.rows.in_frame(np.flatnonzero(~gaps)))
        result = Evaluator(self.expression, rows, self.state, learning=self.learning).value(node)
        return foreign.each_column(result, len(rows), lambda column: column.spread(~gaps))

    def own_argument(self, node: ast.expr) -> Any:
        """Evaluate an argument of the user's function, as a column only if it has gaps."""
        value = self.value(node)
        if isinstance(value, pd.Series | np.ndarray) and self.gaps_of(value) is not None:
            return foreign.lift(value, len(self.rows))
        return value

    def gaps_of(self, value: Any) -> Array | None:
        return foreign.gaps_of(value, len(self.rows))

    def sure_gaps(self, node: ast.expr) -> Array | None:
        """Mark the rows that lack a column which a part of the expression needs."""
        columns = {}
        for name, called in names_in(node):
            reference = column_in(unquote(name.id), self.expression.columns, called=called)
            if reference is not None:
                columns[name] = reference.column
        required = Requirements(columns.get, self.expression.own_functions).of(node)
        return gaps_in(self.rows.column(name) for name in required)


def _check_arguments(name: str, function: Any, args: list[Any], options: dict[str, Any]) -> None:
    """Refuse arguments that one of our functions does not have, and say which it has."""
    parameters = inspect.signature(function).parameters
    signature = inspect.Signature([each for key, each in parameters.items() if key != "call"])
    try:
        signature.bind(*args, **options)
    except TypeError:
        names = [
            "..." if each.kind is each.VAR_POSITIONAL else key.replace("_", ".")
            for key, each in signature.parameters.items()
            if each.kind is not each.VAR_KEYWORD
        ]
        raise ArgumentError(f"the arguments here are {name}({', '.join(names)})") from None
