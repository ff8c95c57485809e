"""Join start-stop rows into each subject's path, and check that they form one."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from haftreg._types import Array
from haftreg.design.sample import Sample
from haftreg.design.times import Times
from haftreg.engine.observations import EXACT
from haftreg.errors import DataError, FormulaError, count, listing
from haftreg.formula.syntax import Formula
from haftreg.formula.tokens import unquote

_REPEATED = (
    "For repeated events, leave out id= and use cluster=, or fit the gap times with a random "
    "intercept, as in Surv(stop - start, event) ~ x + (1 | id)."
)


@dataclass(frozen=True)
class Paths:
    """The rows of a sample, subject by subject and in order of time."""

    sample: Sample
    order: Array
    edges: Array
    """Subject i has the rows order[edges[i]] up to order[edges[i + 1]]."""

    @classmethod
    def of(cls, sample: Sample) -> "Paths":
        codes, start = sample.subjects, sample.times.entry
        assert codes is not None
        if start is None:
            raise FormulaError("id= joins start-stop rows, so it needs Surv(start, stop, event).")
        steps = np.diff(codes)
        if ((steps > 0) | ((steps == 0) & (np.diff(start) > 0))).all():
            order = np.arange(len(codes))
        else:
            order = np.lexsort((start, codes))
        return cls(sample, order, np.append(0, np.cumsum(np.bincount(codes))))

    @property
    def first_rows(self) -> Array:
        return self.order[self.edges[:-1]]

    @property
    def last_rows(self) -> Array:
        return self.order[self.edges[1:] - 1]

    @cached_property
    def shares(self) -> Array:
        """Each piece's share of its subject's time. The first piece reaches back to zero."""
        stop = self.sample.times.time[self.order]
        lengths = np.diff(stop, prepend=0.0)
        lengths[self.edges[:-1]] = stop[self.edges[:-1]]
        return lengths / np.repeat(stop[self.edges[1:] - 1], np.diff(self.edges))

    def as_rows(self) -> Sample:
        """Return a row per subject, from its entry to its exit, with its first covariates."""
        sample, first, last = self.sample, self.first_rows, self.last_rows
        times = sample.times
        assert times.entry is not None
        return replace(
            sample,
            positions=sample.positions[first],
            times=Times(times.kind[last], times.time[last], None, times.entry[first]),
            weights=None if sample.weights is None else sample.weights[first],
            clusters=None if sample.clusters is None else sample.clusters[first],
            subjects=None,
            _learned={},
        )

    def check(self, formula: Formula) -> None:
        """Refuse rows that are no unbroken path, and changes outside the location."""
        sample, times = self.sample, self.sample.times
        assert sample.subjects is not None and times.entry is not None
        codes, labels = sample.subjects, sample.subject_labels
        follows = np.ones(len(self.order), dtype=bool)
        follows[self.edges[:-1]] = False
        later, earlier = self.order[follows], self.order[np.flatnonzero(follows) - 1]

        def refuse(bad: Array, problem: str, advice: str) -> None:
            if bad.any():
                assert labels is not None
                subjects = labels[np.unique(codes[later[bad]])]
                which = f"{count(len(subjects), 'subject')} (id {listing(subjects, 5)})"
                raise DataError(f"{problem} in {which}. {advice}")

        refuse(times.kind[earlier] == EXACT, "An event comes before the last row", _REPEATED)
        step = times.entry[later] - times.time[earlier]
        joined = "Each row must start where the one before it stops."
        refuse(step < 0, "Rows overlap", f"{joined} {_REPEATED}")
        refuse(
            step > 0,
            "There is a gap between rows",
            f"{joined} Time is used up in a gap too, so its covariates must be known.",
        )
        for name, values in (("weight", sample.weights), ("cluster", sample.clusters)):
            if values is not None:
                advice = f"A {name} belongs to a whole subject."
                refuse(values[later] != values[earlier], f"The {name} changes", advice)
        for part in formula.parts.keys() - {"location"}:
            for source in formula.parts[part].sources:
                _, columns = sample.learned(source)
                for column in columns:
                    refuse(
                        ~np.isclose(column[later], column[earlier], rtol=1e-12, atol=0),
                        f"The {part}'s {unquote(source)!r} changes",
                        "Only the location's covariates may change. Use its value at the start.",
                    )


def observation_rows(sample: Sample) -> Sample:
    """Return a row for each observation of the likelihood: the rows, or with id= the subjects."""
    return sample if sample.subjects is None else Paths.of(sample).as_rows()
