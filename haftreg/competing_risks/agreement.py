"""Check that some fits describe different causes in one set of rows."""

import math
from collections.abc import Hashable, Mapping
from itertools import combinations

import numpy as np

from haftreg.comparison import fingerprints
from haftreg.design.sample import Sample
from haftreg.engine.observations import EXACT, INTERVAL, LEFT
from haftreg.errors import DataError, HaftError, listing, name_rows, warn
from haftreg.model.model import Model

_SAME_TIMES = (
    "Give every cause the same times, those of the first event of any cause, as in "
    "Surv(time, cause == 1) and Surv(time, cause == 2)."
)
_ONE_CAUSE = "Count a row's first event alone, and let it censor the other causes."
_SAME_WEIGHTS = "Give every cause the same weights=."
_SAME_CLUSTERS = "Give every cause the same cluster= and robust=."


def check_fits(models: Mapping[Hashable, Model]) -> None:
    """Refuse fits that do not belong together. Loaded ones are judged by their totals."""
    for name, model in models.items():
        try:
            model.require("competing()")
            model.require_likelihood("competing()")
        except HaftError as error:
            raise HaftError(f"The fit {name!r} cannot be used: {error}") from None
        if model.sample_summary.kinds[LEFT] or model.sample_summary.kinds[INTERVAL]:
            raise DataError(
                f"The fit {name!r} has left- or interval-censored rows{_which_inexact(model)}. "
                "competing() needs exact or right-censored times, with or without delayed entry."
            )
    for (first_name, first), (second_name, second) in combinations(models.items(), 2):
        pair = f"The fits {first_name!r} and {second_name!r}"
        if first.sample is None or second.sample is None:
            _check_totals(pair, first, second)
        else:
            _check_rows(pair, first, second)
        _check_errors(pair, first, second)
    _check_event_count(models)
    unchecked = [name for name, model in models.items() if not model.sample_summary.checksums]
    if unchecked:
        warn(
            f"The times of {listing(unchecked)} cannot be checked against the other causes', "
            "because haftreg 0.1.0 saved no totals of them. Make sure that they are the same."
        )


def _which_inexact(model: Model) -> str:
    if model.sample is None:
        return ""
    inexact = np.isin(model.sample.times.kind, (LEFT, INTERVAL))
    return f": {name_rows(model.sample.index[inexact])}"


def _check_rows(pair: str, first: Model, second: Model) -> None:
    a, b = first.rows("competing()"), second.rows("competing()")
    if not a.index.equals(b.index):
        raise DataError(
            f"{pair} are on different rows: {_unshared_rows(a, b)}. {_same_rows(first, second)}"
        )
    differences = a.differences(b, min(first.family.origin, second.family.origin))
    faults = [
        (rows, f"have different {respect}", _SAME_WEIGHTS if respect == "weights" else _SAME_TIMES)
        for respect, rows in differences.items()
        if respect != "statuses"
    ]
    both = (a.times.kind == EXACT) & (b.times.kind == EXACT)
    faults.append((both, "both have an event", _ONE_CAUSE))
    if a.clusters is not None and b.clusters is not None:
        # Clusters are numbered as they first appear, so equal groupings have equal codes.
        faults.append((a.clusters != b.clusters, "have different clusters", _SAME_CLUSTERS))
    for rows, fault, advice in faults:
        if rows.any():
            raise DataError(f"{pair} {fault} in {name_rows(a.index[rows])}. {advice}")


def _unshared_rows(a: Sample, b: Sample) -> str:
    found = []
    for which, own, other in (("first", a.index, b.index), ("second", b.index, a.index)):
        alone = own[~own.isin(other)]
        if len(alone):
            found.append(f"only the {which} has {name_rows(alone)}")
    if found:
        return ", and ".join(found)
    if len(a) == len(b):
        return "their index labels come in different orders"
    return f"they have {len(a):,} and {len(b):,}"


def _same_rows(first: Model, second: Model) -> str:
    columns = list(dict.fromkeys([*first.design.columns, *second.design.columns]))
    advice = "Fit every cause to one frame, with the same subset= and weights=."
    if columns:
        advice += (
            " Each fit drops its own incomplete rows, so drop them for all first: "
            f"data.dropna(subset={columns!r})."
        )
    return advice


def _check_totals(pair: str, first: Model, second: Model) -> None:
    a, b = first.sample_summary, second.sample_summary
    if a.nobs != b.nobs:
        raise DataError(
            f"{pair} are on different rows: they have {a.nobs:,} and {b.nobs:,}. "
            + _same_rows(first, second)
        )
    differing = fingerprints.differences(fingerprints.of_summary(a), fingerprints.of_summary(b))
    if "weight" in differing:
        raise DataError(f"{pair} have different total weights. {_SAME_WEIGHTS}")
    if differing & {"time", "entry"} or a.span != b.span or a.n_late != b.n_late:
        raise DataError(f"{pair} have different times or weights, by their totals. {_SAME_TIMES}")
    if not differing & {"events", "log_times"} and math.isfinite(a.log_times):
        raise DataError(f"{pair} have the same events, by their totals. {_ONE_CAUSE}")


def _check_errors(pair: str, first: Model, second: Model) -> None:
    if _kind_of_errors(first) != _kind_of_errors(second):
        raise HaftError(
            f"{pair} have different kinds of standard error: {_kind_of_errors(first)}, and "
            f"{_kind_of_errors(second)}. {_SAME_CLUSTERS}"
        )


def _kind_of_errors(model: Model) -> str:
    if model.sample_summary.n_clusters is not None:
        return f"from {model.sample_summary.n_clusters:,} clusters"
    return "robust" if model.is_sandwich else "model-based"


def _check_event_count(models: Mapping[Hashable, Model]) -> None:
    events = sum(model.sample_summary.kinds[EXACT] for model in models.values())
    nobs = next(iter(models.values())).sample_summary.nobs
    if events > nobs:
        raise DataError(
            f"The fits {listing(models)} have {events:,} events in {nobs:,} rows, so some rows "
            f"are an event in two. {_ONE_CAUSE}"
        )
