"""Follow the response while rows are dropped, and check what is left of it."""

import numpy as np

from haftreg._types import Array
from haftreg.design.dropping import Ledger
from haftreg.design.frame import DURATION
from haftreg.design.program import Program
from haftreg.design.readings import Reading
from haftreg.design.response import (
    Status,
    Surv,
    Times,
    classify,
    means_censored,
    read_argument,
    read_status,
    response_gaps,
    response_values,
)
from haftreg.design.rows import Rows
from haftreg.engine.observations import EXACT, LEFT, RIGHT
from haftreg.errors import DataError, count, listing, name_rows, warn
from haftreg.formula.tokens import quote

_FEW_BLANKS = 4
_SMALL_SHARE_OF_BLANKS = 0.05


class Outcomes:
    """The arguments of Surv(), evaluated on the rows that a ledger holds when it is made."""

    def __init__(self, surv: Surv, ledger: Ledger) -> None:
        self.surv, self.ledger = surv, ledger
        self.notes: list[str] = []
        self.readings: dict[str, Reading] = {}
        self._whole_status: Reading | None = None
        for role, program in surv.arguments.items():
            if role == "status":
                self._whole_status = read_argument(program, Rows(ledger.frame))
                self.readings[role] = self._whole_status.narrowed(ledger.rows)
            else:
                self.readings[role] = read_argument(program, ledger.rows)

    def gaps(self) -> list[tuple[Program, Array]]:
        found = response_gaps(self.surv, self.readings)
        return [(self.surv.arguments[role], gap) for role, gap in found.items()]

    def settle(self, log: bool) -> Times:
        """Classify the rows that have every value, and drop the last that must go."""
        ledger, rows = self.ledger, self.ledger.rows
        readings = {role: self._on_kept_rows(role) for role in self.readings}
        values = response_values(self.surv, readings)
        status = self._status()
        if status is not None:
            values["status"] = (
                status.events if rows.positions is None else status.events[ledger.keep]
            )
        timed = [reading for role, reading in readings.items() if role != "status"]
        if any(each.first.kind == DURATION or each.findings.counted_days for each in timed):
            self.notes.insert(0, "Times are durations, counted in days.")
        subjects = None if ledger.inputs.id is None else ledger.inputs.id.codes[ledger.keep]
        times, empty = classify(self.surv, values, rows, log, subjects)
        classified = ledger.keep.copy()
        if empty.any():
            reason = "censored at time 0" if times.entry is None else "censored at entry"
            warn(f"Dropped {name_rows(rows.index(empty))} {reason}, with no information.")
            ledger.drop(ledger.in_frame(empty), reason)
        ledger.drop_unfixed()
        if len(ledger.rows) < len(rows):
            times = times.take(ledger.keep[classified])
        self._check_events(times, status)
        if status is not None and ledger.gaps:
            self._check_blank_status(times, status)
        return times

    def _on_kept_rows(self, role: str) -> Reading:
        first = self.readings[role]
        if role != "status" and first.state and len(first.rows) > len(self.ledger.rows):
            again = read_argument(self.surv.arguments[role], self.ledger.rows)
            if again.gaps() is None:
                return again
        return first.narrowed(self.ledger.rows)

    def _status(self) -> Status | None:
        if self._whole_status is None:
            return None
        program, column = self.surv.arguments["status"], self._whole_status.first
        status = read_status(program, column, self.ledger.rows.positions)
        if status.censored == 1:
            self.notes.append("Status coding: 2 is the event, 1 is censored.")
        return status

    def _check_events(self, times: Times, status: Status | None) -> None:
        ledger = self.ledger
        for kind, side in ((RIGHT, "censored"), (LEFT, "left-censored")):
            if (times.kind == kind).all():
                gone = "".join(f", after dropping {n:,} {why}" for why, n in ledger.dropped.items())
                raise DataError(
                    f"There are no events: all {len(times.kind):,} rows are {side}{gone}. "
                    "Check the status, in which 1 or true marks an event."
                )
        if status is None or not ledger.gaps or (times.kind != EXACT).any():
            return
        lost = ledger.incomplete & (status.events == 0)
        if lost.any():
            costly = [name for name, gap in ledger.gaps.items() if (gap & lost).any()]
            message = (
                f"Every censored row was dropped: {count(int(np.count_nonzero(lost)), 'row')} "
                f"with missing values in {listing(costly or ledger.gaps)}. A fit to the events "
                "alone is biased. Give a censored row the time of its last follow-up, and fill "
                "in what else it lacks."
            )
            warn(message)
            self.notes.append(message)

    def _check_blank_status(self, times: Times, status: Status) -> None:
        """Warn if the rows that went for want of a status may be the censored ones."""
        ledger, program = self.ledger, self.surv.arguments["status"]
        blank = ledger.incomplete & np.isnan(status.events)
        timed = {role: each for role, each in self.surv.arguments.items() if role != "status"}
        for name in {name for each in timed.values() for name in each.required}:
            if name in ledger.gaps:
                blank &= ~ledger.gaps[name]
        names = [n for n in program.columns if n in ledger.gaps and (ledger.gaps[n] & blank).any()]
        if not names:
            return
        if (times.kind != EXACT).any():
            # The censored rows that are left may be the events of another cause.
            n_blank = np.count_nonzero(blank)
            if n_blank <= max(_FEW_BLANKS, _SMALL_SHARE_OF_BLANKS * (n_blank + len(times.kind))):
                return
            labels = (label for name in names for label in ledger.frame.column(name).labels()[0])
            if any(map(means_censored, labels)):
                return
        event = program.source
        if program.is_column:
            event += f" == {status.censored + 1}"
        elif status.censored == 1:
            event = f"({event}) == 2"
        is_blank = " | ".join(f"is.na({quote(name)})" for name in names)
        arguments = [*(each.source for each in timed.values()), f"ifelse({is_blank}, 0, {event})"]
        if self.surv.type == "left":
            arguments.append("type='left'")
        message = (
            f"Dropped {name_rows(ledger.frame.table.index[blank])} with no value of "
            f"{listing(names)}. If a blank means censored, the fit is biased: keep those rows "
            f"with Surv({', '.join(arguments)})."
        )
        warn(message)
        self.notes.append(message)
