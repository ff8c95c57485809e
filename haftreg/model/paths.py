"""Join start-stop rows into each subject's path, and check that they form one."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from haftreg._types import Array
from haftreg.design.cases import Cases
from haftreg.design.sample import Sample
from haftreg.engine.observations import EXACT, take_rows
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

    cases: Cases
    order: Array
    edges: Array
    """Subject i has the rows order[edges[i]] up to order[edges[i + 1]]."""

    @classmethod
    def of(cls, cases: Cases) -> "Paths":
        codes, start = cases.subjects, cases.times.entry
        assert codes is not None
        if start is None:
            raise FormulaError("id= joins start-stop rows, so it needs Surv(start, stop, event).")
        steps = np.diff(codes)
        if ((steps > 0) | ((steps == 0) & (np.diff(start) > 0))).all():
            order = np.arange(len(codes))
        else:
            order = np.lexsort((start, codes))
        return cls(cases, order, np.append(0, np.cumsum(np.bincount(codes))))

    @property
    def first_rows(self) -> Array:
        return self.order[self.edges[:-1]]

    @property
    def last_rows(self) -> Array:
        return self.order[self.edges[1:] - 1]

    @cached_property
    def shares(self) -> Array:
        """Each piece's share of its subject's time. The first piece reaches back to zero."""
        stop = self.cases.times.time[self.order]
        lengths = np.diff(stop, prepend=0.0)
        lengths[self.edges[:-1]] = stop[self.edges[:-1]]
        return lengths / np.repeat(stop[self.edges[1:] - 1], np.diff(self.edges))

    def as_rows(self) -> Cases:
        """Return a row per subject, from its entry to its exit."""
        at_exit = take_rows(replace(self.cases.cases, subjects=None), self.last_rows)
        entry = self.cases.times.take(self.first_rows).entry
        return replace(at_exit, times=replace(at_exit.times, entry=entry))


def check_paths(sample: Sample, formula: Formula) -> None:
    """Refuse rows that are no unbroken path, and changes outside the location."""
    if sample.subjects is None:
        return
    paths, times = Paths.of(sample), sample.times
    assert times.entry is not None
    codes, labels = sample.subjects, sample.subject_labels
    follows = np.ones(len(paths.order), dtype=bool)
    follows[paths.edges[:-1]] = False
    later, earlier = paths.order[follows], paths.order[np.flatnonzero(follows) - 1]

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


def observation_rows(cases: Cases) -> Cases:
    """Return a row for each observation of the likelihood: the rows, or with id= the subjects."""
    return cases if cases.subjects is None else Paths.of(cases).as_rows()


def first_rows(cases: Cases) -> Array:
    """Return the row at which each observation starts."""
    return np.arange(len(cases)) if cases.subjects is None else Paths.of(cases).first_rows


def last_rows(cases: Cases) -> Array:
    """Return the row at which each observation ends."""
    return np.arange(len(cases)) if cases.subjects is None else Paths.of(cases).last_rows
