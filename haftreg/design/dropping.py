"""Keep the account of which rows a fit loses, and why."""

from collections.abc import Iterable, Mapping
from functools import reduce

import numpy as np

from haftreg._types import Array
from haftreg.design.inputs import Inputs
from haftreg.design.program import Program
from haftreg.design.rows import Rows
from haftreg.errors import DataError, count, listing, name_rows

MISSING = "with missing values"


class Ledger:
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
        costs = [f"{name!r} ({count(int(gap.sum()), 'row')})" for name, gap in self.gaps.items()]
        return [f"Values are missing in {', '.join(costs)}."] if costs else []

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

    def drop_values(self, gaps: Iterable[tuple[Program, Array | None]]) -> None:
        """Drop the kept rows in which terms are missing, and blame their columns or themselves."""
        blamed: dict[str, Array] = {}
        for program, gap in gaps:
            if gap is None:
                continue
            gap = self.in_frame(gap)
            unexplained = gap.copy()
            for name in program.columns:
                missing = self.frame.column(name).missing
                if missing is not None:
                    blamed[name] = (gap & missing) | blamed.get(name, False)
                    unexplained &= ~missing
            blamed[program.label] = unexplained | blamed.get(program.label, False)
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
