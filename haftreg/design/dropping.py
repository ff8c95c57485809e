"""Which rows a fit loses and why, and what that leaves of the response."""

from collections.abc import Iterable, Mapping
from functools import reduce

import numpy as np

from haftreg._types import Array
from haftreg.data.column import DURATION
from haftreg.data.frame import Rows
from haftreg.data.inputs import Inputs
from haftreg.design.cases import Times
from haftreg.design.response import (
    Status,
    Surv,
    classify,
    means_censored,
    read_argument,
    read_status,
    response_gaps,
    response_values,
)
from haftreg.engine.observations import EXACT, LEFT, RIGHT
from haftreg.errors import DataError, count, listing, name_rows, warn
from haftreg.expressions.binding import Expression
from haftreg.expressions.terms import EvaluatedTerm
from haftreg.formula.tokens import quote

MISSING = "with missing values"


def count_gaps(gaps: Mapping[str, Array]) -> str:
    """Name some columns, each with the number of rows in which it is missing."""
    return ", ".join(f"{name!r} ({count(int(gap.sum()), 'row')})" for name, gap in gaps.items())


class DroppedRows:
    """The rows that are still in a fit, and the reasons for which the others went."""

    def __init__(self, inputs: Inputs) -> None:
        self.inputs, self.frame = inputs, inputs.frame
        everyone = np.ones(len(self.frame), dtype=bool)
        self.keep = everyone if inputs.subset is None else inputs.subset.copy()
        self.rows = Rows.where(self.frame, self.keep)
        self.incomplete = np.zeros(len(self.frame), dtype=bool)
        """The rows that went for missing values."""
        self.gaps: dict[str, Array] = {}
        """The rows that each column or term cost."""
        self._counts: dict[str, int] = {}
        self._check_any_left()
        if inputs.id is not None and (nameless := self.keep & (inputs.id.codes < 0)).any():
            raise DataError(
                f"The id is missing in {name_rows(self.frame.table.index[nameless])}. "
                "Give every row its subject, or leave those rows out."
            )

    @property
    def dropped(self) -> dict[str, int]:
        """How many rows went, by reason."""
        counts = dict(self._counts)
        if self.inputs.id is not None and MISSING in counts:
            subjects = count(len(np.unique(self.inputs.id.codes[self.incomplete])), "subject")
            return {f"of {subjects} {MISSING}": counts.pop(MISSING), **counts}
        return counts

    @property
    def notes(self) -> list[str]:
        return [f"Values are missing in {count_gaps(self.gaps)}."] if self.gaps else []

    def drop(self, gone: Array, reason: str) -> None:
        gone = gone & self.keep
        if not gone.any():
            return
        self._counts[reason] = self._counts.get(reason, 0) + int(np.count_nonzero(gone))
        if reason == MISSING:
            self.incomplete |= gone
        self.keep &= ~gone
        self.rows = Rows.where(self.frame, self.keep)
        self._check_any_left()

    def drop_gaps(self, gaps: Mapping[str, Array | None]) -> None:
        """Drop the rows in which anything is missing. With an id, their whole subjects go."""
        costly = self._record(gaps)
        if not costly:
            return
        gone = reduce(np.logical_or, costly.values())
        if self.inputs.missing == "raise":
            raise DataError(
                f"Values are missing in {listing(costly)}, in "
                f"{name_rows(self.frame.table.index[gone])}. Fill them in, or pass missing='drop'."
            )
        if self.inputs.id is not None:
            gone = np.isin(self.inputs.id.codes, self.inputs.id.codes[gone])
        self.drop(gone, MISSING)

    def drop_weightless(self) -> None:
        if self.inputs.weights is None:
            return
        weightless, subjects = self.inputs.weights == 0, self.inputs.id
        if subjects is not None:
            codes = subjects.codes
            split = np.intersect1d(codes[self.keep & weightless], codes[self.keep & ~weightless])
            if len(split):
                raise DataError(
                    f"The weight changes within {count(len(split), 'subject')} (id "
                    f"{listing(subjects.labels[split], 5)}). Give a subject's rows one weight."
                )
        self.drop(weightless, "of weight zero")

    def drop_unfixed(self) -> None:
        """Drop the rows that an earlier search did without."""
        if self.inputs.complete is not None:
            self._record(self.inputs.gaps)
            self.drop(~self.inputs.complete, MISSING)

    def in_frame(self, mask: Array) -> Array:
        """Turn a mask of the kept rows into one of the whole frame."""
        whole = np.zeros(len(self.frame), dtype=bool)
        whole[self.keep] = mask
        return whole

    def drop_values(self, gaps: Iterable[tuple[Expression, Array | None]]) -> None:
        """Drop the kept rows in which terms are missing, and blame their columns or themselves."""
        blamed: dict[str, Array] = {}
        for expression, gap in gaps:
            if gap is None:
                continue
            gap = self.in_frame(gap)
            unexplained = gap.copy()
            for name in expression.columns:
                missing = self.frame.column(name).missing
                if missing is not None:
                    blamed[name] = (gap & missing) | blamed.get(name, False)
                    unexplained &= ~missing
            blamed[expression.label] = unexplained | blamed.get(expression.label, False)
        self.drop_gaps(blamed)

    def _record(self, gaps: Mapping[str, Array | None]) -> dict[str, Array]:
        kept = {name: gap & self.keep for name, gap in gaps.items() if gap is not None}
        costly = {name: gap for name, gap in kept.items() if gap.any()}
        for name, gap in costly.items():
            self.gaps[name] = gap | self.gaps.get(name, False)
        return costly

    def _check_any_left(self) -> None:
        if not len(self.rows):
            why = ", ".join(f"{n:,} {reason}" for reason, n in self.dropped.items())
            gappy = f" Values are missing in {listing(self.gaps)}." if self.gaps else ""
            raise DataError(f"No rows are left to fit: {why or 'the subset is empty'}.{gappy}")


_FEW_BLANKS = 4
_SMALL_SHARE_OF_BLANKS = 0.05


class Outcomes:
    """The arguments of Surv(), evaluated on the rows that are left when it is made."""

    def __init__(self, surv: Surv, drops: DroppedRows) -> None:
        self.surv, self.drops = surv, drops
        self.notes: list[str] = []
        self.evaluated_terms: dict[str, EvaluatedTerm] = {}
        self._whole_status: EvaluatedTerm | None = None
        for role, expression in surv.arguments.items():
            if role == "status":
                self._whole_status = read_argument(expression, Rows(drops.frame))
                self.evaluated_terms[role] = self._whole_status.narrowed(drops.rows)
            else:
                self.evaluated_terms[role] = read_argument(expression, drops.rows)

    def gaps(self) -> list[tuple[Expression, Array]]:
        found = response_gaps(self.surv, self.evaluated_terms)
        return [(self.surv.arguments[role], gap) for role, gap in found.items()]

    def settle(self, log: bool) -> Times:
        """Classify the rows that have every value, and drop the last that must go."""
        drops, rows = self.drops, self.drops.rows
        evaluated_terms = {role: self._on_kept_rows(role) for role in self.evaluated_terms}
        values = response_values(self.surv, evaluated_terms)
        status = self._status()
        if status is not None:
            values["status"] = (
                status.events if rows.positions is None else status.events[drops.keep]
            )
        timed = [evaluated for role, evaluated in evaluated_terms.items() if role != "status"]
        if any(each.first.kind == DURATION or each.findings.counted_days for each in timed):
            self.notes.insert(0, "Times are durations, counted in days.")
        subjects = None if drops.inputs.id is None else drops.inputs.id.codes[drops.keep]
        times, empty = classify(self.surv, values, rows, log, subjects)
        classified = drops.keep.copy()
        if empty.any():
            reason = "censored at time 0" if times.entry is None else "censored at entry"
            warn(f"Dropped {name_rows(rows.index(empty))} {reason}, with no information.")
            drops.drop(drops.in_frame(empty), reason)
        drops.drop_unfixed()
        if len(drops.rows) < len(rows):
            times = times.take(drops.keep[classified])
        self._check_events(times, status)
        if status is not None and drops.gaps:
            self._check_blank_status(times, status)
        return times

    def _on_kept_rows(self, role: str) -> EvaluatedTerm:
        first = self.evaluated_terms[role]
        if role != "status" and first.state and len(first.rows) > len(self.drops.rows):
            again = read_argument(self.surv.arguments[role], self.drops.rows)
            if again.gaps() is None:
                return again
        return first.narrowed(self.drops.rows)

    def _status(self) -> Status | None:
        if self._whole_status is None:
            return None
        expression, column = self.surv.arguments["status"], self._whole_status.first
        status = read_status(expression, column, self.drops.rows.positions)
        if status.censored == 1:
            self.notes.append("Status coding: 2 is the event, 1 is censored.")
        return status

    def _check_events(self, times: Times, status: Status | None) -> None:
        drops = self.drops
        for kind, side in ((RIGHT, "censored"), (LEFT, "left-censored")):
            if (times.kind == kind).all():
                gone = "".join(f", after dropping {n:,} {why}" for why, n in drops.dropped.items())
                raise DataError(
                    f"There are no events: all {len(times.kind):,} rows are {side}{gone}. "
                    "Check the status, in which 1 or true marks an event."
                )
        if status is None or not drops.gaps or (times.kind != EXACT).any():
            return
        lost = drops.incomplete & (status.events == 0)
        if lost.any():
            costly = [name for name, gap in drops.gaps.items() if (gap & lost).any()]
            message = (
                f"Every censored row was dropped: {count(int(np.count_nonzero(lost)), 'row')} "
                f"with missing values in {listing(costly or drops.gaps)}. A fit to the events "
                "alone is biased. Give a censored row the time of its last follow-up, and fill "
                "in what else it lacks."
            )
            warn(message)
            self.notes.append(message)

    def _check_blank_status(self, times: Times, status: Status) -> None:
        """Warn if the rows that went for want of a status may be the censored ones."""
        drops, expression = self.drops, self.surv.arguments["status"]
        blank = drops.incomplete & np.isnan(status.events)
        timed = {role: each for role, each in self.surv.arguments.items() if role != "status"}
        for name in {name for each in timed.values() for name in each.required}:
            if name in drops.gaps:
                blank &= ~drops.gaps[name]
        names = [n for n in expression.columns if n in drops.gaps and (drops.gaps[n] & blank).any()]
        if not names:
            return
        if (times.kind != EXACT).any():
            # The censored rows that are left may be the events of another cause.
            n_blank = np.count_nonzero(blank)
            if n_blank <= max(_FEW_BLANKS, _SMALL_SHARE_OF_BLANKS * (n_blank + len(times.kind))):
                return
            labels = (label for name in names for label in drops.frame.column(name).labels()[0])
            if any(map(means_censored, labels)):
                return
        event = expression.source
        if expression.is_column:
            event += f" == {status.censored + 1}"
        elif status.censored == 1:
            event = f"({event}) == 2"
        is_blank = " | ".join(f"is.na({quote(name)})" for name in names)
        arguments = [*(each.source for each in timed.values()), f"ifelse({is_blank}, 0, {event})"]
        if self.surv.type == "left":
            arguments.append("type='left'")
        message = (
            f"Dropped {name_rows(drops.frame.table.index[blank])} with no value of "
            f"{listing(names)}. If a blank means censored, the fit is biased: keep those rows "
            f"with Surv({', '.join(arguments)})."
        )
        warn(message)
        self.notes.append(message)
