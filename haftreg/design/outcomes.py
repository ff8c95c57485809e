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
    read_argument,
    read_status,
    response_gaps,
    response_values,
)
from haftreg.design.rows import Rows
from haftreg.engine.observations import EXACT, LEFT, RIGHT
from haftreg.errors import DataError, count, listing, name_rows, warn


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
        times, empty = classify(self.surv, values, rows, log)
        classified = ledger.keep.copy()
        if empty.any():
            reason = "censored at time 0" if times.entry is None else "censored at entry"
            warn(f"Dropped {name_rows(rows.index(empty))} {reason}, with no information.")
            ledger.drop(ledger.in_frame(empty), reason)
        ledger.drop_unfixed()
        if len(ledger.rows) < len(rows):
            times = times.take(ledger.keep[classified])
        self._check_events(times, status)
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
