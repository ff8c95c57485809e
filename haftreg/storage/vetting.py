"""Check a loaded model: its shapes, its formula and each variable, without running it.

Damage raises a ValueError, which `load` reports under the file's name.
"""

import ast
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from haftreg.data.column import KINDS
from haftreg.design.variable import Variable
from haftreg.errors import FormulaError, listing, warn
from haftreg.expressions.binding import ABSENT, Expression, column_in, library_value, names_in
from haftreg.expressions.foreign import COMPARES, HANDLES_MISSING
from haftreg.expressions.functions import CONSTANTS, FUNCTIONS, SUMMARIES
from haftreg.expressions.transforms import LEARNED
from haftreg.formula.expression import called_name, parse_expression, source_of
from haftreg.formula.formulaic_adapter import CONTRASTS
from haftreg.formula.sides import DOT
from haftreg.formula.syntax import Formula, Terms, split_formula, variable_label
from haftreg.formula.tokens import tokenize, unquote
from haftreg.model.model import Model

_ARITHMETIC = {"clip", "round", "abs", "mean", "median", "std", "min", "max", "sum", "quantile"}
_HARMLESS_METHODS = {*HANDLES_MISSING, *COMPARES, *_ARITHMETIC, "isin", "astype"}
_HARMLESS = {
    *FUNCTIONS,
    *CONTRASTS,
    *(f"contr.{name}" for name in ("treatment", "SAS", "sum", "helmert", "diff", "poly", "custom")),
    *(f"np.{name}" for name in (*HANDLES_MISSING, *_ARITHMETIC)),
    *(f"pd.{name}" for name in ("Timestamp", "Timedelta", "isna", "isnull", "notna", "notnull")),
}


def check_numbers(model: Model) -> None:
    """Refuse arrays whose shapes do not fit together, and numbers that no fit gives."""
    estimate, summary = model.estimate, model.sample_summary
    for name, part in model.parts.items():
        coefficients, relations = estimate.coefficients[name], estimate.relations[name]
        if coefficients.shape != (len(part.names),) or relations.shape[1:] != coefficients.shape:
            raise ValueError(f"the coefficients of its {name} do not match its columns")
        undefined = np.count_nonzero(~np.isfinite(coefficients))
        explained = len(relations) + (name in estimate.parts_at_limit)
        if model.failure is None and undefined != explained:
            raise ValueError(f"its {name} has a coefficient that is missing, but not aliased")
        # exp() overflows beyond 709.
        if part.role.logged and not undefined and (np.abs(coefficients) > 709).any():
            raise ValueError(f"the logarithm of its {name} parameter is out of range")
    # The root has a column for each free parameter. A sandwich of few clusters may have fewer.
    free = estimate.n_coefficients - len(estimate.parts_at_limit)
    least = min(free, summary.n_clusters or summary.nobs) if model.is_sandwich else free
    _, width = estimate.root.shape
    if model.failure is None and width < least:
        raise ValueError(f"its covariance has {width} columns for {free} parameters")
    smoothing, size = estimate.smoothing, len(model.names)
    if smoothing is not None and not len(smoothing.edf) == len(smoothing.bias_root) == size:
        raise ValueError("its smoothing does not match its coefficients")
    own_df = estimate.satterthwaite
    if own_df is not None and {own_df.mean.shape, own_df.spread.shape[1:]} != {(width, width)}:
        raise ValueError("its degrees of freedom do not match its covariance")
    first, last = summary.span
    weight = 1.0 if summary.total_weight is None else summary.total_weight
    if not (summary.nobs > 0 and weight > 0 and estimate.df_resid > 0 and first <= 0 <= last):
        raise ValueError("its counts, degrees of freedom or time span are out of range")
    if ("random" in model.parts) != (summary.n_groups is not None):
        raise ValueError("its count of groups does not match its formula")


def check_variable(variable: Variable) -> None:
    """Refuse a variable whose columns, names or learned values are not its expression's."""
    expression, label = variable.expression, variable.expression.label
    tree = parse_expression(expression.source)
    columns = set()
    for node, called in names_in(tree):
        name = unquote(node.id)
        reference = column_in(name, expression.columns, called=called)
        if reference is not None:
            columns.add(reference.column)
        elif not _is_known(name, expression, called=called):
            raise ValueError(f"{label} uses {name!r}, of which it holds nothing")
    needs_types = expression.version > 1 and not expression.is_column
    if columns != set(expression.columns) or (needs_types and columns != set(expression.types)):
        raise ValueError(f"the columns of {label} are not those that it reads")
    for column_type in expression.types.values():
        if column_type.kind not in KINDS:
            raise ValueError(f"{column_type.kind!r} is no kind of column")
    for coding in filter(None, (variable.full, variable.reduced)):
        if not all(name == label or name.startswith(f"{label}[") for name in coding.names):
            raise ValueError(f"the coefficients {listing(coding.names)} are not those of {label}")
    calls = {source_of(call): call for call in _calls(tree)}
    if not calls.keys() >= variable.state.keys():
        raise ValueError(f"{label} holds what another term learned")
    for source, call in calls.items():
        if variable.by_row and not _has_learned(variable, source, call):
            raise ValueError(f"{source} lacks what it learned from the fitted rows")


def _is_known(name: str, expression: Expression, *, called: bool) -> bool:
    if name in expression.captured or name in (FUNCTIONS if called else CONSTANTS):
        return True
    return library_value(name, called=called) is not ABSENT


def _calls(tree: ast.expr) -> Iterator[ast.Call]:
    return (node for node in ast.walk(tree) if isinstance(node, ast.Call))


def _has_learned(variable: Variable, source: str, call: ast.Call) -> bool:
    name, learned = called_name(call), variable.state.get(source, {})
    if name not in FUNCTIONS or name in variable.expression.own_functions:
        return True
    reads_rows = any(_reads_rows(variable, child) for child in (*call.args, *call.keywords))
    is_summary = not isinstance(learned, dict)
    if name in SUMMARIES or is_summary:
        return not reads_rows or (name in SUMMARIES and is_summary)
    keywords = {option.arg for option in call.keywords}
    needed = LEARNED.get(name, ())
    if name == "poly" and ("raw" in keywords or len(call.args) > 2) and not learned:
        needed = ()
    elif name == "relevel":
        needed = ("first",)
    elif variable.expression.version > 1 and name in ("factor", "as.factor", "interaction"):
        given = name != "interaction" and ("levels" in keywords or len(call.args) > 1)
        needed = () if given else ("levels",)
    if not learned.keys() >= set(needed):
        return False
    return all(len(learned[key]) for key in needed if key in ("knots", "alpha", "norms2", "levels"))


def _reads_rows(variable: Variable, node: ast.AST) -> bool:
    """Say whether a column is read other than through a summary that was saved."""
    if isinstance(node, ast.Name):
        return column_in(unquote(node.id), variable.expression.columns, called=False) is not None
    children = list(ast.iter_child_nodes(node))
    if isinstance(node, ast.Call):
        if not isinstance(variable.state.get(source_of(node), {}), dict):
            return False
        if called_name(node) in FUNCTIONS:
            children.remove(node.func)
    for child in children:  # noqa: SIM110 (a generator would double the depth of the stack)
        if _reads_rows(variable, child):
            return True
    return False


def warn_of_calls(variable: Variable) -> None:
    """Warn of a term that calls more than the manual's functions, arithmetic and the user's own."""
    expression = variable.expression
    calls = _calls(parse_expression(expression.source))
    others = [source_of(call.func) for call in calls if not _is_harmless(call, expression)]
    if others:
        warn(
            f"The saved term {expression.label} calls {listing(dict.fromkeys(others))}, which will "
            "run when the model predicts. Use it only if you trust the file."
        )


def _is_harmless(call: ast.Call, expression: Expression) -> bool:
    name = called_name(call)
    if name in _HARMLESS or name in expression.own_functions:
        return True
    if name.startswith(".") or column_in(name, expression.columns, called=True) is not None:
        return name.rpartition(".")[2] in _HARMLESS_METHODS
    return isinstance(library_value(name, called=True), np.ufunc)


_AS_PYTHON = {"%%": "%", "%/%": "//", "%in%": "in"}


def check_formula_text(text: str, formula: Formula, *, may_be_version_1: bool) -> None:
    """Raise a ValueError unless the text can have given these terms."""
    if _gives(text, formula, exactly=True):
        return
    if may_be_version_1 and _gives(
        _as_version_1_read_it(text), formula, exactly="%in%" not in text
    ):
        return
    raise ValueError(f"it shows the formula {text!r}, but holds the terms of {str(formula)!r}")


def _gives(text: str, formula: Formula, *, exactly: bool) -> bool:
    """Compare the terms, or where they cannot be known, as under a `.`, the variables."""
    sources = dict.fromkeys(source for part in formula.parts.values() for source in part.sources)
    columns = [source for source in sources if isinstance(parse_expression(source), ast.Name)]
    dot = Terms(tuple((column,) for column in columns))
    try:
        response, sides = split_formula(text)
        parts = {name: side.fixed_terms(lambda: dot) for name, side in sides.items()}
    except FormulaError:
        return False
    shown = Formula.of(str(response), parts, sides["location"].group).with_strata_in_scale()
    if (shown.response, shown.group) != (formula.response, formula.group):
        return False
    for name in {*shown.parts, *formula.parts}:
        ours, theirs = shown.part(name), formula.part(name)
        if replace(ours, terms=()) != replace(theirs, terms=()):
            return False
        has_dot = name in sides and DOT in sides[name].written.uses
        if exactly and not has_dot:
            same = _labels(ours) == _labels(theirs)
        else:
            unknown = set(map(variable_label, columns)) if has_dot else set()
            same = set().union(*_labels(ours)) - unknown == set().union(*_labels(theirs)) - unknown
        if not same:
            return False
    return True


def _labels(part: Terms) -> set[frozenset[str]]:
    return {frozenset(map(variable_label, term)) for term in part.terms}


def _as_version_1_read_it(text: str) -> str:
    """Within a variable, R's `%` operators were Python's. Among the terms, `+ -` was `-`."""
    try:
        tokens = tokenize(text)
    except FormulaError:
        return text
    in_variable = [False]  # For the formula, and then for each open bracket.
    written, end = "", 0
    for i, token in enumerate(tokens):
        word, before = token.text, tokens[i - 1] if i else token
        if token.kind == "open":
            is_call = word != "(" or before.kind in ("name", "quoted", "close")
            in_variable.append(in_variable[-1] or is_call)
        elif token.kind == "close":
            in_variable.pop()
        elif word in _AS_PYTHON and (in_variable[-1] or word != "%in%"):
            word = f" {_AS_PYTHON[word]} "
        elif word == "-" and before.text == "+" and not in_variable[-1]:
            written = written.removesuffix("+")
        written += text[end : token.start] + word
        end = token.end
    return written
