"""The number of events to come among units at risk, with a prediction interval.

A unit of age a has the event within the horizon h with the chance p = 1 - exp(-H), where H is the
cumulative hazard from a to a + h. The expected count is the sum of these chances.

The estimates' error is carried by one factor m on every unit's H. Its standard error s is the one
that reproduces the delta method's for the expected count. A rate from few events is skewed like a
gamma variable, whose cube root is nearly normal (Wilson and Hilferty), so m = (1 + s t / 3)^3.
Here t has as many degrees of freedom as there were events. The interval is the percentiles of
simulated counts, each with its own m.

Normal draws of the coefficients would not do. Under heavy censoring the likelihood is a curved
ridge in the location and the log scale, and the draws fall off it.
"""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from haftreg._types import Array, Seed
from haftreg.data.frame import Frame
from haftreg.data.inputs import per_row, read_weights
from haftreg.engine.observations import RIGHT, effective_events
from haftreg.errors import (
    DataError,
    HaftError,
    check_between,
    listing,
    name_rows,
    require_convergence,
    warn,
)
from haftreg.formula.tokens import tokenize, unquote
from haftreg.model.model import Model
from haftreg.model.paths import Paths, last_rows
from haftreg.model.pieces import find_pieces
from haftreg.numerics.linear_algebra import errors_from
from haftreg.prediction.extrapolation import warn_of_extrapolation
from haftreg.prediction.quantities import Quantity
from haftreg.prediction.subjects import Subjects, read_numbers, read_own_times, read_subjects
from haftreg.runtime import generator

_DRAWS = 50_000
_BANDS = 20
"""Units whose chances are in the same twentieth of (0, 1) are drawn as one binomial count."""


class AtRisk(NamedTuple):
    """The rows at risk. Each array has a value for each of them."""

    subjects: Subjects
    counts: Array
    """How many units each row stands for."""
    times: Array | None
    """The time survived, or None for new units."""
    ages: Array | None
    """The same, or with id= the time in which its last covariates would have aged it as much."""
    age_root: Array | None = None
    """With id=, a root of the covariance of those ages, which depend on the coefficients."""


def forecast(
    model: Model, horizon: Any, newdata: Any, given: Any, weights: Any, level: float, rng: Seed
) -> pd.DataFrame:
    model.require("forecast()")
    require_convergence("forecast()", model.failure)
    check_between("level", level, 0, 1)
    random, horizons = generator(rng), read_numbers(horizon, "horizon")
    bad = ~np.isfinite(horizons) | (horizons < 0)
    if bad.any():
        raise DataError(f"`horizon` must be finite and not negative, not {listing(horizons[bad])}.")
    if newdata is None:
        units = _censored_rows(model, given, weights)
    else:
        units = _new_rows(model, newdata, given, weights)
    model.warn_if_doubtful(from_zero=units.times is None or not units.times.all())
    summary = model.sample_summary
    if summary.n_clusters is not None and summary.n_clusters < summary.nobs:
        warn(
            "The forecast allows for the clusters in the estimates' error, but takes the events to "
            "come as independent. If units of one cluster fail together, its interval is "
            "too narrow."
        )

    hazards, errors = _hazards(model, units, horizons)
    _warn_if_extrapolated(model, units, horizons, hazards)
    df = min(model.estimate.df_resid, max(effective_events(summary.totals), 1.0))
    deviates = random.standard_t(df, _DRAWS)
    draws = (
        _draw_counts(H, units.counts, se, deviates, random)
        for H, se in zip(hazards.T, errors, strict=True)
    )
    shares = [(1 - level) / 2, (1 + level) / 2]
    lower, upper = np.transpose([np.quantile(x, shares, method="inverted_cdf") for x in draws])
    return pd.DataFrame(
        {
            "horizon": horizons,
            "at_risk": int(units.counts.sum()),
            "expected": units.counts @ -np.expm1(-hazards),
            "lower": lower,
            "upper": upper,
        }
    )


def _hazards(model: Model, units: AtRisk, horizons: Array) -> tuple[Array, Array]:
    """Return H as (row, horizon), and the standard error of each expected count."""
    subjects, ages = units.subjects, units.ages
    ends = horizons if ages is None else ages[:, None] + horizons
    hazards = np.empty((len(units.counts), len(horizons)))
    root = np.zeros((len(horizons), model.estimate.root.shape[1]))
    with np.errstate(all="ignore"):
        for rows, H in Quantity(model, "cumulative_hazard", ends).blocks(subjects, ages):
            hazards[rows], loadings = H.value, subjects.loadings(rows)
            alive = units.counts[rows, None] * np.exp(-H.value)  # d p / d H = S
            for part, slope in H.gradient.items():
                root += np.where(alive > 0, alive * slope, 0.0).T @ loadings[part]
    lost = np.isnan(hazards).any(axis=1)
    if lost.any():
        raise DataError(
            f"The model gives {name_rows(subjects.labels[subjects.complete[lost]])} no chance of "
            "having survived to `given`. Check that it is in the unit of the fitted times."
        )
    if ages is not None and units.age_root is not None:
        # d H / d a = hazard(a + h) - hazard(a)
        rates = Quantity(model, "hazard", np.column_stack([ages, ends])).values(subjects)
        alive = units.counts[:, None] * np.exp(-hazards)
        root += (alive * (rates[:, 1:] - rates[:, :1])).T @ units.age_root
    return hazards, errors_from(root)


def _draw_counts(
    hazards: Array, counts: Array, se: float, deviates: Array, random: np.random.Generator
) -> Array:
    """Simulate the count at one horizon, once for each draw of t."""
    risks = -np.expm1(-hazards)
    _, band = np.unique(np.floor(_BANDS * risks), return_inverse=True)
    size, events, survivors = (np.bincount(band, counts * x) for x in (1, risks, np.exp(-hazards)))
    total = np.zeros(len(deviates), dtype=np.int64)
    with np.errstate(all="ignore"):
        H = np.log1p(events / survivors)  # -log S, accurate in both tails
        slope = np.nansum(survivors * H)  # d expected / d m
        s = se / slope if slope > 0 else 0.0
        m = np.maximum(1 + s * deviates / 3, 1e-100) ** 3  # Above zero, as an H may be infinite.
        for n, hazard in zip(size, H, strict=True):
            total += random.binomial(int(n), -np.expm1(-m * hazard))
    return total


def _warn_if_extrapolated(model: Model, units: AtRisk, horizons: Array, hazards: Array) -> None:
    """Warn where over half of the expected events come after the last recorded time."""
    last = model.follow_up
    if units.times is None:
        until = np.array([last])
    else:
        until = (units.ages + np.maximum(last - units.times, 0.0))[:, None]
    seen = Quantity(model, "cumulative_hazard", until).values(units.subjects, units.ages)
    within, expected = (units.counts @ -np.expm1(-H) for H in (np.minimum(hazards, seen), hazards))
    beyond = within < expected / 2
    if beyond.any():
        which = f"the horizon{'s' if beyond.sum() > 1 else ''} {listing(horizons[beyond])}"
        shares = 1 - within[beyond] / expected[beyond]
        advice = "Compare the forecasts of other families, as from update(dist=)."
        warn_of_extrapolation("forecast", which, shares, last, advice)


def _censored_rows(model: Model, given: Any, weights: Any) -> AtRisk:
    """Take the fit's right-censored rows, or with id= the last rows of its censored subjects."""
    sample = model.rows("forecast() with no `newdata`")
    if find_pieces(sample) is not None:
        raise DataError(
            "The fitted rows look like pieces of the same subjects, so not every censored row is a "
            "unit at risk. Fit with id=, or pass `newdata` and `given` with one row for each unit."
        )
    if sample.subjects is not None and given is not None:
        raise HaftError("With id=, `given` needs `newdata`. The fitted subjects have their own.")
    rows = last_rows(sample)
    is_censored = sample.times.kind[rows] == RIGHT
    rows = rows[is_censored]
    if not len(rows):
        raise DataError("No fitted row is right-censored. Pass the units at risk as `newdata`.")
    frame = Frame(sample.inputs.frame.table.iloc[sample.positions[rows]])
    counts = _read_counts(frame, sample.case_weights[rows] if weights is None else weights)
    used = _rows_used(frame, counts, np.arange(len(rows)))
    times = sample.times.time[rows] if given is None else _read_given(model, frame, given)
    fitted = read_subjects(model, None)
    units = AtRisk(fitted.only(rows[used]), counts[used], times[used], times[used])
    if sample.subjects is None:
        return units
    ages, root = (x[is_censored][used] for x in _equivalent_ages(Paths.of(sample), fitted))
    return units._replace(ages=ages, age_root=root)


def _equivalent_ages(paths: Paths, pieces: Subjects) -> tuple[Array, Array]:
    """Return each subject's a = sum of length exp(mu_last - mu), and a root of its covariance."""
    mu, loadings = pieces.predictors["location"], pieces.loadings()["location"]
    own, last = paths.order, np.repeat(paths.last_rows, np.diff(paths.edges))
    aged = paths.shares * paths.cases.times.time[last] * np.exp(mu[last] - mu[own])
    root = aged[:, None] * (loadings[last] - loadings[own])
    return np.add.reduceat(aged, paths.edges[:-1]), np.add.reduceat(root, paths.edges[:-1])


def _new_rows(model: Model, newdata: Any, given: Any, weights: Any) -> AtRisk:
    frame, subjects = Frame.of(newdata, copy=False), read_subjects(model, newdata)
    if weights is None:
        name = model.sample_summary.weights_name
        weights = name if name in frame.names else 1
    counts = _read_counts(frame, weights)
    used = _rows_used(frame, counts, subjects.complete)
    subjects = subjects.only(used)
    times = None
    if given is not None:
        times = _read_given(model, frame, given)[subjects.complete]
    else:
        words = [unquote(token.text) for token in tokenize(model.design.formula.response)]
        if found := [word for word in words if word in frame.names]:
            warn(
                f"`newdata` has the response's {listing(found)}, but with no `given` its units "
                "are taken as new. Pass the time that each has survived as given=, or given=0."
            )
    return AtRisk(subjects, counts[subjects.complete], times, times)


def _read_given(model: Model, frame: Frame, given: Any) -> Array:
    values = per_row(frame, given, "given") if isinstance(given, str) else given
    return read_own_times(model, frame.table.index, values, "given")


def _read_counts(frame: Frame, weights: Any) -> Array:
    if not isinstance(weights, str) and not np.ndim(weights):
        weights = np.full(len(frame), weights)
    counts = read_weights(frame, weights)
    fractions = counts % 1 > 0
    if fractions.any():
        raise DataError(
            "A forecast takes the weights as counts of units, but they are not whole numbers in "
            f"{name_rows(frame.table.index[fractions])}. Give the counts as weights=, or "
            "weights=1 for one unit in each row."
        )
    return counts


def _rows_used(frame: Frame, counts: Array, complete: Array) -> Array:
    """Return the places, among the complete rows, of those that stand for some units."""
    used = np.flatnonzero(counts[complete] > 0)
    if not len(used):
        raise DataError("No unit is at risk: no complete row has a count above zero.")
    left_out = counts != 0
    left_out[complete[used]] = False
    if left_out.any():
        warn(
            f"The forecast leaves out {name_rows(frame.table.index[left_out])} with a missing "
            "value or no prediction. `at_risk` counts the others."
        )
    return used
