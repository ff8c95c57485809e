"""Choose the rows of a fit, jointly over the response and every variable."""

from collections import ChainMap
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from haftreg._types import Array
from haftreg.design.frame import DURATION, LABELS, TEXT, Column, check_labels, check_text
from haftreg.design.inputs import Inputs, Units, read_cluster
from haftreg.design.program import Program, bind, unknown_column
from haftreg.design.response import Surv, Times, bind_response, classify, read_arguments
from haftreg.design.variable import Values, Variable, incomplete, learn
from haftreg.engine.observations import LEFT, RIGHT
from haftreg.errors import DataError, FormulaError, count, listing, name_rows, warn
from haftreg.formula.syntax import Formula, Terms, split_formula
from haftreg.formula.tokens import quote


@dataclass(frozen=True)
class Sample:
    """The rows of a fit, with their response. Each variable is evaluated once on them."""

    inputs: Inputs
    positions: Array
    times: Times
    weights: Array | None
    clusters: Array | None
    programs: dict[str, Program]
    dropped: dict[str, int]
    """How many rows went, by reason."""
    notes: tuple[str, ...]
    groups: Array | None = None
    """Each row's group of the random intercept, as its place in `group_labels`."""
    group_labels: pd.Index | None = None
    subjects: Array | None = None
    """Each row's subject, as its place in `subject_labels`."""
    subject_labels: pd.Index | None = None
    _learned: dict[str, tuple[Variable, Values]] = field(default_factory=dict)

    def __len__(self) -> int:
        return len(self.positions)

    @property
    def rows(self) -> Array | None:
        """The positions, or None if they are all the frame's."""
        return None if len(self) == len(self.inputs.frame) else self.positions

    @cached_property
    def index(self) -> pd.Index:
        index = self.inputs.frame.table.index
        return index if self.rows is None else index[self.positions]

    @property
    def case_weights(self) -> Array:
        """The weights, or ones."""
        return np.ones(len(self)) if self.weights is None else self.weights

    @property
    def units(self) -> Array:
        """Codes of the independent units: the clusters, or else the rows."""
        return np.arange(len(self)) if self.clusters is None else self.clusters

    def column(self, name: str) -> Column:
        """Read any column of the data on these rows."""
        if name not in self.inputs.frame.names:
            raise unknown_column(str(name), self.inputs.frame)
        return self.inputs.frame.column(name).take(self.rows)

    def learned(self, source: str) -> tuple[Variable, Values]:
        if source not in self._learned:
            self._learned[source] = learn(self.programs[source], self.inputs.frame, self.rows)
        return self._learned[source]

    def differs_from(self, other: "Sample") -> str | None:
        """Say how two samples differ, if likelihoods on them cannot be compared."""
        if len(self) != len(other):
            return f"different rows, {len(self):,} and {len(other):,}"
        if not self.times.equals(other.times):
            return "different responses" if self.index.equals(other.index) else "different rows"
        return (
            None if np.array_equal(self.case_weights, other.case_weights) else "different weights"
        )

    def fixed_inputs(self) -> Inputs:
        """Return inputs whose later fits use none but these rows."""
        complete = np.zeros(len(self.inputs.frame), dtype=bool)
        complete[self.positions] = True
        return replace(self.inputs, complete=complete)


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
            group,
            Formula.of(response, {"location": written}).cluster,
        }
        taken.update(name for program in arguments for name in program.columns)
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
    frame, index = inputs.frame, inputs.frame.table.index
    namespace = ChainMap(inputs.captured, namespace)  # type: ignore[arg-type]
    surv = bind_response(formula.response, frame, namespace)
    strata = [formula.strata] if formula.strata else []
    in_parts = [source for terms in formula.parts.values() for source in terms.sources]
    wanted = dict.fromkeys([*in_parts, *strata, *extra])
    programs = {each: bind(each, frame, namespace) for each in wanted}
    everything = [*surv.arguments.values(), *programs.values()]
    cluster = _cluster(inputs, formula)
    groups = _groups(inputs, formula)

    keep = np.ones(len(frame), dtype=bool) if inputs.subset is None else inputs.subset.copy()
    dropped: dict[str, int] = {}

    def drop(gone: Array, reason: str) -> Array | None:
        number = int(np.count_nonzero(keep & gone))
        if number:
            dropped[reason] = dropped.get(reason, 0) + number
            keep[gone] = False
        if not keep.any():
            why = ", ".join(f"{n:,} {reason}" for reason, n in dropped.items())
            gappy = f" Values are missing in {listing(gaps)}." if gaps else ""
            raise DataError(f"No rows are left to fit: {why or 'the subset is empty'}.{gappy}")
        return None if keep.all() else np.flatnonzero(keep)

    gaps = {
        name: gap & keep
        for name, gap in _gaps(inputs, surv, programs, cluster)
        if (gap & keep).any()
    }
    if groups is not None and (keep & (groups.codes < 0)).any():
        gaps[str(formula.group)] = keep & (groups.codes < 0)
    if inputs.id is not None and (keep & (inputs.id.codes < 0)).any():
        raise DataError(
            f"The id is missing in {name_rows(index[keep & (inputs.id.codes < 0)])}. "
            "Give every row its subject, or leave those rows out."
        )
    missing = np.logical_or.reduce([np.zeros(len(frame), dtype=bool), *gaps.values()])
    if gaps and inputs.missing == "raise":
        raise DataError(
            f"Values are missing in {listing(gaps)}, in {name_rows(index[missing])}. "
            "Fill them in, or pass missing='drop'."
        )
    reason = "with missing values"
    if inputs.id is not None:
        incomplete_subjects = np.unique(inputs.id.codes[missing])
        missing = np.isin(inputs.id.codes, incomplete_subjects)
        reason = f"of {count(len(incomplete_subjects), 'subject')} with missing values"
    rows = drop(missing, reason)
    if inputs.weights is not None:
        if inputs.id is not None:
            _check_whole_subjects(inputs.id, keep, inputs.weights == 0)
        rows = drop(inputs.weights == 0, "of weight zero")
    values, notes = read_arguments(surv, frame, rows)
    times, empty = classify(
        surv, _defined(surv, values, index, rows), index if rows is None else index[rows], log
    )
    positions = np.flatnonzero(keep)
    if empty.any():
        warn(
            f"Dropped {name_rows(index[positions[empty]])} censored at time 0, with no information."
        )
        rows = drop(np.isin(np.arange(len(frame)), positions[empty]), "censored at time 0")
    if inputs.complete is not None:
        rows = drop(~inputs.complete, "with missing values")
    if not keep[positions].all():
        times, positions = times.take(keep[positions]), np.flatnonzero(keep)
    _check_events(times, dropped)
    notes += _inspect_columns(inputs, everything, programs.values(), rows)

    clusters = None if cluster is None else pd.factorize(cluster[positions])[0]
    if clusters is not None and not clusters.any():
        raise DataError("All the rows are in one cluster, so there are no sandwich errors.")
    captured = {name: value for each in everything for name, value in each.captured.items()}
    groups = groups and groups.take(positions)
    subjects = inputs.id and inputs.id.take(positions)
    return Sample(
        replace(inputs, captured={**inputs.captured, **captured}),
        positions,
        times,
        None if inputs.weights is None else inputs.weights[positions],
        clusters,
        programs,
        dropped,
        tuple(notes),
        groups=None if groups is None else groups.codes,
        group_labels=None if groups is None else groups.labels,
        subjects=None if subjects is None else subjects.codes,
        subject_labels=None if subjects is None else subjects.labels,
    )


def _groups(inputs: Inputs, formula: Formula) -> Units | None:
    if formula.group is None:
        return None
    if formula.group not in inputs.frame.names:
        raise unknown_column(formula.group, inputs.frame)
    return Units.of(inputs.frame.raw(formula.group))


def _check_whole_subjects(subjects: Units, keep: Array, weightless: Array) -> None:
    split = np.intersect1d(subjects.codes[keep & weightless], subjects.codes[keep & ~weightless])
    if len(split):
        raise DataError(
            f"The weight changes within {count(len(split), 'subject')} "
            f"(id {listing(subjects.labels[split], 5)}). Give all of a subject's rows one weight."
        )


def _cluster(inputs: Inputs, formula: Formula) -> Array | None:
    if formula.cluster is None or formula.cluster == inputs.cluster_name:
        return inputs.cluster
    if inputs.cluster is not None:
        raise FormulaError("Give the cluster once: as cluster() in the formula, or as cluster=.")
    return read_cluster(inputs.frame, formula.cluster)


def _gaps(
    inputs: Inputs, surv: Surv, programs: dict[str, Program], cluster: Array | None
) -> Iterable[tuple[str, Array]]:
    """Yield the name and the missing rows of everything that has any."""
    frame = inputs.frame
    needed = [*programs.values()]
    if surv.type == "interval2":
        ends = read_arguments(surv, frame, None)[0]
        yield "both ends of the interval", np.isnan(ends["lower"]) & np.isnan(ends["upper"])
    else:
        needed += surv.arguments.values()
    for program in needed:
        usable = np.ones(len(frame), dtype=bool) if program.lenient else None
        for name in program.columns:
            gap = frame.column(name).missing
            if gap is not None and name not in program.lenient:
                yield name, gap
                usable = None if usable is None else usable & ~gap
        if usable is not None and usable.any():
            gap = np.zeros(len(frame), dtype=bool)
            gap[usable] = incomplete(program, frame, np.flatnonzero(usable), {}, learn=True)
            yield program.label, gap
    if inputs.weights is not None:
        yield inputs.weights_name or "weights", np.isnan(inputs.weights)
    if cluster is not None:
        yield inputs.cluster_name or "cluster", cluster < 0


def _defined(
    surv: Surv, values: dict[str, Array], index: pd.Index, rows: Array | None
) -> dict[str, Array]:
    """Refuse a response that is undefined although its columns are complete."""
    for role, program in surv.arguments.items():
        bad = np.isnan(values[role])
        if surv.type != "interval2" and bad.any():
            labels = index[bad] if rows is None else index[rows[bad]]
            raise DataError(f"{program.label} is undefined in {name_rows(labels)}.")
    return values


def _check_events(times: Times, dropped: dict[str, int]) -> None:
    for kind, side in ((RIGHT, "censored"), (LEFT, "left-censored")):
        if (times.kind == kind).all():
            gone = "".join(f", after dropping {n:,} {reason}" for reason, n in dropped.items())
            raise DataError(
                f"There are no events: all {len(times.kind):,} rows are {side}{gone}. "
                "Check the status, in which 1 or true marks an event."
            )


def _inspect_columns(
    inputs: Inputs, everything: list[Program], covariates: Collection[Program], rows: Array | None
) -> list[str]:
    """Warn of doubtful labels in the columns that are used as they are, and note any units."""
    frame = inputs.frame
    for program in covariates:
        if program.is_column and frame.column(program.label).kind == TEXT:
            check_text(program.source, frame.column(program.label).take(rows).labels()[0])
    for name in dict.fromkeys(
        name for each in everything if not each.opaque for name in each.columns
    ):
        if frame.column(name).kind in LABELS:
            check_labels(name, frame.column(name).take(rows).labels()[0])
    names = dict.fromkeys(name for each in covariates for name in each.columns)
    durations = [name for name in names if frame.column(name).kind == DURATION]
    return [f"Durations in {listing(durations)} are counted in days."] if durations else []
