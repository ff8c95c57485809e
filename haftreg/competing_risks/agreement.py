"""Check that some fits describe different causes in one set of rows."""

import math
from collections.abc import Hashable, Mapping
from itertools import combinations

import numpy as np

from haftreg._types import Array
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
        except HaftError as error:
            raise HaftError(f"The fit {name!r} cannot be used: {error}") from None
        if model.facts.kinds[LEFT] or model.facts.kinds[INTERVAL]:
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
    unchecked = [name for name, model in models.items() if not model.facts.checksums]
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
    origin = 0.0 if first.family.log and second.family.log else -np.inf
    faults = [
        (a.times.time != b.times.time, "have different times", _SAME_TIMES),
        (_entry(a, origin) != _entry(b, origin), "have different entry times", _SAME_TIMES),
        (a.case_weights != b.case_weights, "have different weights", _SAME_WEIGHTS),
        ((a.times.kind == EXACT) & (b.times.kind == EXACT), "both have an event", _ONE_CAUSE),
    ]
    if a.clusters is not None and b.clusters is not None:
        # Clusters are numbered as they first appear, so equal groupings have equal codes.
        faults.append((a.clusters != b.clusters, "have different clusters", _SAME_CLUSTERS))
    for rows, fault, advice in faults:
        if rows.any():
            raise DataError(f"{pair} {fault} in {name_rows(a.index[rows])}. {advice}")


def _entry(sample: Sample, origin: float) -> Array:
    return np.full(len(sample), origin) if sample.times.entry is None else sample.times.entry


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
    a, b = first.facts, second.facts
    if a.nobs != b.nobs:
        raise DataError(
            f"{pair} are on different rows: they have {a.nobs:,} and {b.nobs:,}. "
            + _same_rows(first, second)
        )
    if not _is_close(a.total_weight or a.nobs, b.total_weight or b.nobs):
        raise DataError(f"{pair} have different total weights. {_SAME_WEIGHTS}")
    same_times = a.span == b.span and a.n_late == b.n_late
    if a.checksums and b.checksums:
        same_times &= all(_is_close(a.checksums[x], b.checksums[x]) for x in ("time", "entry"))
    if not same_times:
        raise DataError(f"{pair} have different times or weights, by their totals. {_SAME_TIMES}")
    same_events = a.kinds == b.kinds and _is_close(a.log_times, b.log_times)
    if same_events:
        raise DataError(f"{pair} have the same events, by their totals. {_ONE_CAUSE}")


def _is_close(a: float, b: float) -> bool:
    return math.isclose(a, b, rel_tol=1e-12)


def _check_errors(pair: str, first: Model, second: Model) -> None:
    if _kind_of_errors(first) != _kind_of_errors(second):
        raise HaftError(
            f"{pair} have different kinds of standard error: {_kind_of_errors(first)}, and "
            f"{_kind_of_errors(second)}. {_SAME_CLUSTERS}"
        )


def _kind_of_errors(model: Model) -> str:
    if model.facts.n_clusters is not None:
        return f"from {model.facts.n_clusters:,} clusters"
    return "robust" if model.is_sandwich else "model-based"


def _check_event_count(models: Mapping[Hashable, Model]) -> None:
    events = sum(model.facts.kinds[EXACT] for model in models.values())
    nobs = next(iter(models.values())).facts.nobs
    if events > nobs:
        raise DataError(
            f"The fits {listing(models)} have {events:,} events in {nobs:,} rows, so some rows "
            f"are an event in two. {_ONE_CAUSE}"
        )
