"""Choose the rows of a fit, jointly over the response and every variable."""

from collections import ChainMap
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from haftreg._types import Array
from haftreg.data.column import DURATION, LABELS, TEXT, Column
from haftreg.data.frame import Frame, Rows, unknown_column
from haftreg.data.inputs import Inputs, Units, cross, read_cluster, read_grouping
from haftreg.data.labels import check_labels, check_text
from haftreg.design.cases import Cases, Times
from haftreg.design.dropping import DroppedRows, Outcomes
from haftreg.design.response import bind_response
from haftreg.design.variable import Values, Variable, learn
from haftreg.errors import DataError, FormulaError, listing, warn
from haftreg.expressions.binding import Expression, bind
from haftreg.expressions.calls import Findings
from haftreg.expressions.terms import EvaluatedTerm, evaluate, reevaluate
from haftreg.formula.layout import MOST_COEFFICIENTS, TooWideError
from haftreg.formula.syntax import Formula, Terms, group_columns, split_formula
from haftreg.formula.tokens import quote


@dataclass(frozen=True)
class Sample(Cases):
    """The rows of a fit, with their response. Each variable is evaluated once on them."""

    inputs: Inputs
    positions: Array
    expressions: dict[str, Expression]
    dropped: dict[str, int]
    """How many rows went, by reason."""
    notes: tuple[str, ...]
    kept: Rows
    evaluated_terms: dict[str, EvaluatedTerm]
    """The value of each variable."""
    gaps: Mapping[str, Array]
    """The rows of the frame that each column cost."""
    group_labels: pd.Index | None
    subject_labels: pd.Index | None
    _learned: dict[str, tuple[Variable, Values]] = field(default_factory=dict)

    @property
    def rows(self) -> Array | None:
        """The positions, or None if they are all the frame's."""
        return None if len(self) == len(self.inputs.frame) else self.positions

    @property
    def index(self) -> pd.Index:
        """The rows' labels, in an Index of the caller's own."""
        return self._index.copy()

    @cached_property
    def _index(self) -> pd.Index:
        index = self.inputs.frame.table.index
        return index if self.rows is None else index[self.positions]

    @property
    def has_penalized_terms(self) -> bool:
        return any(expression.penalized_by for expression in self.expressions.values())

    def column(self, name: str) -> Column:
        """Read any column of the data on these rows."""
        if name not in self.inputs.frame.names:
            raise unknown_column(str(name), self.inputs.frame)
        return self.kept.column(name)

    def learned(self, source: str) -> tuple[Variable, Values]:
        if source not in self._learned:
            self._learned[source] = learn(self.expressions[source], self.evaluated_terms[source])
        return self._learned[source]

    def resampled(self, rows: Array, cases: Cases) -> "Sample":
        """Take some rows, perhaps several times, as those `cases`. Knots and levels stay."""
        learned = {}
        for source in self.expressions:
            variable, values = self.learned(source)
            learned[source] = variable, [column[rows] for column in values]
        positions = self.positions[rows]
        kept = Rows(self.inputs.frame, positions)
        return replace(self, **vars(cases), positions=positions, kept=kept, _learned=learned)

    def fixed_inputs(self) -> Inputs:
        """Return inputs whose later fits use none but these rows."""
        complete = np.zeros(len(self.inputs.frame), dtype=bool)
        complete[self.positions] = True
        return replace(self.inputs, complete=complete, gaps=self.gaps)


def read_formula(text: str, inputs: Inputs, namespace: Mapping[str, Any]) -> Formula:
    """Parse a formula, with `.` as every column that has no other role in the model."""
    response, sides = split_formula(text)
    assert response is not None
    group = sides["location"].group_after(None)

    def other_columns() -> Terms:
        arguments = bind_response(response, inputs.frame, namespace).arguments.values()
        written = Terms(specials=tuple(s for side in sides.values() for s in side.sources))
        taken = {
            inputs.weights_name,
            inputs.cluster_name,
            inputs.id_name,
            *(group_columns(group, inputs.frame.names) if group else ()),
            Formula.of(response, {"location": written}).cluster,
        }
        taken.update(name for expression in arguments for name in expression.columns)
        return Terms(tuple((quote(name),) for name in inputs.frame.names if name not in taken))

    parts = {name: side.fixed_terms(other_columns) for name, side in sides.items()}
    for side, part in zip(sides.values(), parts.values(), strict=True):
        # A misspelt name after a minus would otherwise leave its column in the model.
        for removed in set(side.sources) - {*part.sources, *part.specials}:
            bind(removed, inputs.frame, namespace)
    return Formula.of(response, parts, group)


def select_rows(
    inputs: Inputs,
    formula: Formula,
    namespace: Mapping[str, Any],
    log: bool,
    extra: Iterable[str] = (),
) -> Sample:
    """Keep the rows that the formula and any `extra` variables can use.

    `log` says that the model takes the logarithm of time.
    """
    _check_count(formula)
    frame = inputs.frame
    namespace = ChainMap(inputs.captured, namespace)  # type: ignore[arg-type]
    surv = bind_response(formula.response, frame, namespace)
    expressions = _bind_variables(formula, extra, frame, namespace)
    grouping = {} if formula.group is None else read_grouping(frame, formula.group)
    cluster = _cluster(inputs, formula)
    cluster_name = formula.cluster or inputs.cluster_name or "cluster"

    # First go the rows that can have no value, and then those whose value turns out missing.
    drops = DroppedRows(inputs)
    required = [name for expression in expressions.values() for name in expression.required]
    required += surv.required
    gaps = {name: frame.column(name).missing for name in required}
    if inputs.weights is not None:
        gaps[inputs.weights_name or "weights"] = np.isnan(inputs.weights)
    if cluster is not None:
        gaps[cluster_name] = cluster.codes < 0
    gaps.update((name, each.codes < 0) for name, each in grouping.items())
    drops.drop_gaps(gaps)
    drops.drop_weightless()
    _check_text(expressions.values(), drops.rows)
    outcomes = Outcomes(surv, drops)
    first = {source: evaluate(each, drops.rows) for source, each in expressions.items()}
    term_gaps = [(expressions[source], evaluated.gaps()) for source, evaluated in first.items()]
    drops.drop_values([*term_gaps, *outcomes.gaps()])
    times = outcomes.settle(log)

    rows = drops.rows
    evaluated_terms = {
        source: reevaluate(expressions[source], each, rows) for source, each in first.items()
    }
    everything = [*surv.arguments.values(), *expressions.values()]
    findings = [
        evaluated.findings for evaluated in (*outcomes.evaluated_terms.values(), *first.values())
    ]
    positions = rows.in_frame(np.arange(len(rows)))
    grouping = {name: each.take(positions) for name, each in grouping.items()}
    groups = cross(grouping) if grouping else None
    subjects = inputs.id and inputs.id.take(positions)
    cluster = cluster and cluster.take(positions)
    units = [(cluster_name, cluster), (inputs.id_name or "id", subjects), *grouping.items()]
    named = {name: each for name, each in units if each is not None}
    _give_warnings(everything, surv.arguments.get("status"), named, findings, rows)
    notes = [*outcomes.notes, *drops.notes, *_notes(expressions.values(), frame)]
    notes += [note for found in findings for note in (*found.cautions, *found.notes)]

    clusters = None if cluster is None else pd.factorize(cluster.codes)[0]
    if clusters is not None and not clusters.any():
        raise DataError("All the rows are in one cluster, so there are no sandwich errors.")
    captured = {name: value for each in everything for name, value in each.captured.items()}
    weights = None if inputs.weights is None else inputs.weights[positions]
    for source, expression in expressions.items():
        if expression.penalized_by and (weights is not None or subjects is not None):
            counts = _row_counts(times, weights, subjects)
            evaluated_terms[source] = evaluate(expression, rows, weights=counts)
    return Sample(
        times=times,
        weights=weights,
        clusters=clusters,
        groups=None if groups is None else groups.codes,
        subjects=None if subjects is None else subjects.codes,
        inputs=replace(inputs, captured={**inputs.captured, **captured}),
        positions=positions,
        expressions=expressions,
        dropped=drops.dropped,
        notes=tuple(dict.fromkeys(notes)),
        kept=rows,
        evaluated_terms=evaluated_terms,
        gaps=drops.gaps,
        group_labels=None if groups is None else groups.labels,
        subject_labels=None if subjects is None else subjects.labels,
    )


def _row_counts(times: Times, weights: Array | None, subjects: Units | None) -> Array:
    """Return the weights. A subject's rows share theirs, in proportion to their lengths."""
    counts = np.ones(len(times.time)) if weights is None else weights
    if subjects is None or times.entry is None:
        return counts
    lengths = times.time - times.entry
    return counts * lengths / np.bincount(subjects.codes, lengths)[subjects.codes]


def _check_count(formula: Formula) -> None:
    n_terms = sum(len(part.terms) for part in formula.parts.values())
    if n_terms > MOST_COEFFICIENTS:
        raise TooWideError(
            f"The formula has {n_terms:,} terms, more than the limit of {MOST_COEFFICIENTS:,} "
            "coefficients. Use fewer."
        )


def _bind_variables(
    formula: Formula, extra: Iterable[str], frame: Frame, namespace: Mapping[str, Any]
) -> dict[str, Expression]:
    terms = [term for part in formula.parts.values() for term in part.terms]
    columns = [source for term in terms for source in term]
    columns += [formula.strata, *extra] if formula.strata else extra
    constants = set(formula.arguments("offset")).difference(columns)
    in_order = [source for part in formula.parts.values() for source in part.sources]
    return {
        source: bind(source, frame, namespace, may_be_constant=source in constants)
        for source in dict.fromkeys([*in_order, *columns])
    }


def _cluster(inputs: Inputs, formula: Formula) -> Units | None:
    if formula.cluster is None or formula.cluster == inputs.cluster_name:
        return inputs.cluster
    if inputs.cluster is not None:
        raise FormulaError("Give the cluster once: as cluster() in the formula, or as cluster=.")
    return read_cluster(inputs.frame, formula.cluster)


def _check_text(covariates: Iterable[Expression], rows: Rows) -> None:
    for expression in covariates:
        if expression.is_column and rows.column(expression.label).kind == TEXT:
            check_text(expression.source, rows.column(expression.label).labels()[0])


def _give_warnings(
    expressions: list[Expression],
    status: Expression | None,
    units: Mapping[str, Units],
    findings: list[Findings],
    rows: Rows,
) -> None:
    """Warn of doubtful labels in the columns that are used as they are, and of what terms found."""
    for name, each in units.items():
        each.check(name)
    for name in dict.fromkeys(
        name for each in expressions if not each.opaque for name in each.columns
    ):
        if name not in units and rows.frame.column(name).kind in LABELS:
            is_status = status is not None and name in status.columns
            check_labels(name, rows.column(name).labels()[0], is_status=is_status)
    for caution in dict.fromkeys(caution for found in findings for caution in found.cautions):
        warn(caution)


def _notes(covariates: Iterable[Expression], frame: Frame) -> list[str]:
    names = dict.fromkeys(name for each in covariates for name in each.columns)
    durations = [name for name in names if frame.column(name).kind == DURATION]
    return [f"Durations in {listing(durations)} are counted in days."] if durations else []
