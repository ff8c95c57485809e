"""Tell whether fits have one response, from totals that ignore the order of the rows."""

import math
from collections.abc import Iterable
from itertools import combinations

import numpy as np

from haftreg._types import Array
from haftreg.design.cases import Times
from haftreg.engine.observations import EXACT, INTERVAL, LEFT, RIGHT
from haftreg.model.model import Model
from haftreg.model.sample_summary import SampleSummary, checksums

Fingerprint = dict[str, float]
"""Totals by name. A saved model has fewer, and one that 0.1.0 saved has only the counts."""

_KINDS = {"events": EXACT, "right": RIGHT, "left": LEFT, "intervals": INTERVAL}


def of_times(times: Times, weights: Array | None) -> Fingerprint:
    each = np.ones(len(times.time)) if weights is None else weights
    entry = 0.0 if times.entry is None else np.where(np.isfinite(times.entry), times.entry, 0.0)
    # Changes that cancel in the plain totals, such as two rows' entries swapped, show in this one.
    mixed = np.sqrt(np.abs(times.time + 2 * times.end + 5 * entry) * (1 + times.kind))
    return {
        **{name: float(np.count_nonzero(times.kind == kind)) for name, kind in _KINDS.items()},
        "weight": float(each.sum()),
        **checksums(times, weights),
        "mixed": float(each @ mixed),
    } | _log_times(times, each)


def _log_times(times: Times, weights: Array) -> Fingerprint:
    exact = times.kind == EXACT
    if (times.time[exact] <= 0).any():
        return {}
    return {"log_times": float(weights[exact] @ np.log(times.time[exact]))}


def of_model(model: Model) -> Fingerprint:
    if model.sample is not None:
        observations, _ = model.observations("compare()")
        return of_times(observations.times, observations.weights)
    return of_summary(model.sample_summary)


def of_summary(summary: SampleSummary) -> Fingerprint:
    found = {name: float(summary.kinds[kind]) for name, kind in _KINDS.items()}
    found |= {
        "weight": summary.total_weight or summary.nobs,
        **summary.checksums,
    }
    if math.isfinite(summary.log_times):
        found["log_times"] = summary.log_times
    return found


def differences(first: Fingerprint, second: Fingerprint) -> set[str]:
    """Name the totals that differ, of those that both have."""
    found = set()
    for name in first.keys() & second.keys():
        near_zero = 1e-8 if name == "log_times" else 0.0  # Logarithms of either sign cancel.
        if not math.isclose(first[name], second[name], rel_tol=1e-11, abs_tol=near_zero):
            found.add(name)
    return found


def all_agree(fingerprints: Iterable[Fingerprint]) -> bool:
    return not any(differences(*pair) for pair in combinations(fingerprints, 2))
