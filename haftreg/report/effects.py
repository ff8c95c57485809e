"""The table that journals print: a heading for each variable, and a row for each level."""

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from haftreg._types import Array
from haftreg.engine.observations import INTERVAL, LEFT
from haftreg.errors import HaftError, check_between, check_whole, count
from haftreg.formula.formulaic_adapter import Term
from haftreg.formula.syntax import term_label
from haftreg.model.model import Model, ordered_index
from haftreg.model.parts import Role
from haftreg.model.sample_summary import known_to_have_failed
from haftreg.model.verdict import SELECTED_SO_BOOTSTRAP, cautions
from haftreg.report.blocks import Block, Note, Table, p_value, percent, with_limits
from haftreg.report.report import Report
from haftreg.report.terms import (
    UNKNOWN,
    Interval,
    built_on,
    coding_of,
    combination,
    is_basis,
    levels_of,
    p_value_of,
    reference_of,
    stands_alone,
)
from haftreg.report.wording import (
    Labels,
    dropped_notes,
    events,
    failure_alert,
    meaning_of_ratios,
    title_of,
    total,
)

_NO_SINGLE = "*"
_JOINT = "\N{DAGGER}"
_FOOTNOTES = {
    _NO_SINGLE: "No single figure gives the effect of a curve, or of a variable that is in an "
    "interaction or in several terms. Use contrast() for chosen values.",
    _JOINT: "Tests this term together with those that are built on it, such as its interactions.",
}


@dataclass(frozen=True)
class _Effect:
    """What one part says of one term."""

    p: float
    is_joint: bool
    """Whether the test takes in further terms."""
    intervals: dict[Any, Interval] = field(default_factory=dict)
    """By level of a factor, or under None for one unit of a number. Empty if it has no one."""
    reference: Any = None


def effects(model: Model, labels: Any, digits: int, level: float) -> Report:
    check_whole("digits", digits, 0)
    check_between("level", level, 0, 1)
    words, variables = Labels(labels), model.design.variables
    parts = {name: part for name, part in model.parts.items() if part.design.terms.terms}
    if not parts:
        raise HaftError("This model has no terms, so it has no effects to list. Use summary().")
    roles = {name: part.role for name, part in parts.items()}

    terms: dict[frozenset[str], Term] = {}  # a:b in one part is b:a in another.
    found: dict[Term, dict[str, _Effect]] = {}
    for name, part in parts.items():
        for term in part.design.terms.terms:
            shown = terms.setdefault(frozenset(term), term)
            found.setdefault(shown, {})[name] = _effect(model, name, term, roles[name], level)

    rows: list[list[str]] = []
    indented = set()
    records: dict[str, list[tuple[str, dict[str, Any]]]] = {name: [] for name in parts}
    for term in sorted(found, key=len):
        product = " \N{MULTIPLICATION SIGN} ".join(words.variable(variables[s]) for s in term)
        heading = words.of(term_label(term), product)
        levels: dict[Any, str] = {None: ""}
        for each in levels_of(variables[term[0]]):
            if any(each in effect.intervals for effect in found[term].values()):
                levels[each] = words.level(variables[term[0]], each)
        for each, label in levels.items():
            cells: list[str] = []
            for name, role in roles.items():
                cells += _cells(found[term].get(name), each, role, digits)
            if each is not None:
                indented.add(len(rows))
            rows.append([heading if each is None else label, *cells])
        for name, effect in found[term].items():
            for each, interval in (effect.intervals or {None: UNKNOWN}).items():
                about = {"level": levels[each], "measure": roles[name].measure}
                records[name].append((heading, {**about, **interval._asdict(), "p": effect.p}))
    words.warn_of_misspelling(() if model.sample is None else model.sample.inputs.frame.names)

    header = [""]
    for role in roles.values():
        header += [f"{role.measure} ({percent(level)} CI)", "p"]
    blocks: list[Block] = [] if model.failure is None else [failure_alert(model.failure)]
    blocks.append(Table("", header, rows, [("", 2) for _ in parts], frozenset(indented)))
    blocks += map(Note, _notes(model, found, rows))
    return Report(title_of(model), blocks, _frame(records))


def _effect(model: Model, name: str, term: Term, role: Role, level: float) -> _Effect:
    part = model.parts[name]
    p, is_joint = p_value_of(model, part, term), len(built_on(part.design, term)) > 1
    variable = part.design.variables[term[0]]
    if not stands_alone(part.design, term) or is_basis(variable):
        return _Effect(p, is_joint)

    def interval(change: Array) -> Interval:
        """Measure a change in the term's own columns."""
        weights = np.zeros(len(model.names))
        weights[part.term_columns[term]] = change
        return Interval(*role.reported(combination(model, {name: weights[part.slice]}, level)))

    levels = levels_of(variable)
    if not levels:
        return _Effect(p, is_joint, {None: interval(np.ones(1))})
    # The difference of two levels' rows of the coding compares them, whatever the contrasts.
    coding, base = coding_of(part.design, term), reference_of(variable) or 0
    rows = zip(levels, coding, strict=True)
    intervals = {each: interval(row - coding[base]) for each, row in rows}
    reference = levels[base]
    intervals[reference] = intervals[reference]._replace(lower=math.nan, upper=math.nan)
    return _Effect(p, is_joint, intervals, reference)


def _cells(effect: _Effect | None, level: Any, role: Role, digits: int) -> tuple[str, str]:
    """Write one part's estimate and p-value, on a level's row or, for None, on the term's own."""
    if effect is None:
        return "", ""
    if level not in effect.intervals:
        estimate = _NO_SINGLE if level is None and not effect.intervals else ""
    elif level is not None and level == effect.reference:
        estimate = "reference"
    elif math.isnan(effect.intervals[level].estimate):
        estimate = "not estimable"
    else:
        estimate = with_limits(*effect.intervals[level], digits, ratio=role.power is not None)
    if level is not None:
        return estimate, ""
    p = "no test" if math.isnan(effect.p) else p_value(effect.p, 3)
    return estimate, p + _JOINT if effect.is_joint else p


def _frame(records: dict[str, list[tuple[str, dict[str, Any]]]]) -> pd.DataFrame:
    index = ordered_index([(part, term) for part in records for term, _ in records[part]])
    return pd.DataFrame([row for part in records for _, row in records[part]], index)


def _notes(model: Model, found: dict[Term, dict[str, _Effect]], rows: list[list[str]]) -> list[str]:
    cells = [cell for _, *figures in rows for cell in figures]
    notes = [
        f"{mark} {text}"
        for mark, text in _FOOTNOTES.items()
        if any(cell.endswith(mark) for cell in cells)
    ]
    notes += [_basis(model), *dropped_notes(model.sample_summary.dropped)]
    numbers = [
        model.design.variables[term[0]].expression
        for term, by_part in found.items()
        if any(None in effect.intervals for effect in by_part.values())
    ]
    if any(not expression.is_column for expression in numbers):
        notes.append(
            "A number's effect is for one more unit of it as its row has it: "
            "in log(x), for one more unit of the logarithm."
        )
    elif numbers:
        notes.append("A number's effect is for one more unit of it.")
    notes += meaning_of_ratios(model)
    if model.design.parts["scale"].terms.terms:
        spread = "log time" if model.family.log else "time"
        notes.append(f"A sigma ratio, exp(gamma / 2), multiplies the spread of {spread}.")
    notes += cautions(model)
    if model.search_history is not None:
        notes.append(SELECTED_SO_BOOTSTRAP)
    return notes


def _basis(model: Model) -> str:
    """Say what the table rests on: the data, and the kind of interval and test."""
    sample_summary = model.sample_summary
    units = count(sample_summary.nobs, sample_summary.unit)
    if sample_summary.weighted_kinds is not None:
        units += f", weighted as {total(sum(sample_summary.totals))},"
    text = f"From {units} with {events(known_to_have_failed(sample_summary.totals))}"
    bounded = sample_summary.totals[LEFT] + sample_summary.totals[INTERVAL]
    if bounded:
        text += f" ({total(bounded)} of them left- or interval-censored)"
    text += ". CI is the confidence interval, and p is from a Wald test of the whole term"
    if model.is_sandwich:
        text += ", both with sandwich errors"
    if model.estimate.pooling is not None:
        text += f", both pooled over {model.estimate.pooling.m} imputations by Rubin's rules"
    elif model.estimate.df_resid != math.inf:
        df = model.estimate.df_resid
        text += f", both corrected for the sample's size (t and F, with {df:.6g} df)"
    return text + "."
