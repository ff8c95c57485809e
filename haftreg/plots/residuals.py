"""Figures of residuals: QQ plots, and the scale-location plot."""

from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from scipy import special

from haftreg._types import Array, Seed
from haftreg.data.column import DATE, DURATION, NUMBER, Column
from haftreg.design.cases import Cases, Times
from haftreg.diagnostics.nonparametric import log_variance, nonparametric_curve
from haftreg.diagnostics.residuals import (
    fitted_distributions,
    has_one_law,
    reference_law,
    residuals,
)
from haftreg.engine.observations import EXACT, RIGHT
from haftreg.errors import DataError, check_between
from haftreg.model.model import Model
from haftreg.model.paths import first_rows
from haftreg.plots.canvas import GREY, axes_for, colour, finite, legend, literal
from haftreg.plots.groups import split_rows
from haftreg.plots.labels import FigureLabels
from haftreg.prediction.population import read_by
from haftreg.runtime import generator

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_BAND_POINTS = 400
_BINS = 10
_MOST_GROUPS = 200
_MOST_COPIES = 20_000
_SEED = 150_805_137
"""Makes a figure the same at each call. It is no seed that a user's simulated data would share."""
_EVENTS_ALONE = ("standardized", "cox_snell")


class _Band(NamedTuple):
    """Some plotting positions, and the limits of the probability that is found at each."""

    position: Array
    lower: Array
    upper: Array


def _copies(model: Model, sample: Cases) -> tuple[Array, Array]:
    """Return how many times each row is drawn, and the weight of each of the points.

    A row is drawn as many times as it counts. If that is too many in all, every row is drawn
    fewer times in proportion, and its points share its weight.
    """
    counts = sample.counts(model.is_sandwich)
    copies = np.ceil(counts * min(1.0, _MOST_COPIES / counts.sum())).astype(np.intp)
    return copies, np.repeat(sample.case_weights / copies, copies)


def _by_status(ax: "Axes", x: Array, y: Array, event: Array, other: str) -> list[tuple[Any, str]]:
    entries, size = [], 22 if len(x) < 100 else 11
    if event.any():
        dots = ax.scatter(x[event], y[event], size, colour(0), marker="o", alpha=0.65, linewidths=0)
        entries.append((dots, "event"))
    if not event.all():
        rest = ~event
        marks = ax.scatter(
            x[rest], y[rest], size, colour(1), marker="x", alpha=0.65, linewidths=0.8
        )
        entries.append((marks, other))
    return entries


def qq(
    model: Model,
    kind: str | None,
    censoring: Any,
    rng: Seed,
    level: float,
    ax: "Axes | None",
    namespace: Mapping[str, Any],
) -> "Axes":
    check_between("level", level, 0, 1)
    sample, _ = model.observations("The QQ plot")
    if kind is None:
        kind = _default_kind(model, sample.times) if censoring is None else "observed"
    _check_kind(model, kind, sample.times)
    copies, point_weights = _copies(model, sample)
    seed = _SEED if rng is None else rng
    values = residuals(model, kind, censoring, seed, namespace, copies).to_numpy()
    event = np.repeat(sample.times.kind == EXACT, copies)
    everyone = np.ones(len(values), dtype=bool)
    name, reference = _reference(model, kind)
    title = "Cox-Snell" if kind == "cox_snell" else kind.capitalize()
    ax = axes_for(ax, f"Quantile of {name}", f"{title} residual")

    # Observed residuals follow their law within each status; the others only when pooled.
    pools = [event, ~event] if kind == "observed" else [everyone]
    seen = event if kind in _EVENTS_ALONE else everyone
    places = np.empty(len(values))
    for i, pool in enumerate(pools):
        weights = point_weights[pool]
        if model.is_sandwich or kind == "hillis":
            # A point is then one draw, whatever its weight. The total becomes Kish's sample size.
            weights = weights * weights.sum() / (weights @ weights)
        places[pool], band = _positions(values[pool], seen[pool], weights, level)
        with np.errstate(all="ignore"):
            x, low, high = (finite(reference(p)) for p in band)
        tint = colour(i) if kind == "observed" else GREY
        shade = ax.fill_between(x, low, high, color=tint, alpha=0.15, linewidth=0)
    with np.errstate(all="ignore"):
        expected = reference(places[seen])
    other = "censored (imputed)" if kind == "hillis" else "censored"
    entries = _by_status(ax, expected, values[seen], event[seen], other)
    ax.axline((expected.min(), expected.min()), slope=1, color=GREY, linewidth=0.8)
    legend(ax, [*entries, (shade, f"{100 * level:g}% pointwise band")])
    return ax


def _default_kind(model: Model, times: Times) -> str:
    """Choose a residual that needs no censoring model, and if possible no random draws."""
    if not times.is_right_censored:
        return "hillis"
    if model.supports("The standardized residual") and has_one_law(model):
        return "cox_snell" if model.sample_summary.n_late else "standardized"
    return "cox_snell"


def _check_kind(model: Model, kind: str, times: Times) -> None:
    if kind in ("deviance", "martingale"):
        raise DataError(
            f"The {kind} residual has no reference distribution for a QQ plot. "
            "Use kind='observed', 'hillis', 'standardized' or 'cox_snell'."
        )
    obstacle = None
    if kind in _EVENTS_ALONE and not times.is_right_censored:
        obstacle = "left or interval censoring"
    elif kind == "standardized" and model.sample_summary.n_late:
        obstacle = "delayed entry"
    elif kind == "standardized" and not has_one_law(model):
        obstacle = "a shape that varies"
    if obstacle is not None:
        raise DataError(
            f"A QQ plot of {kind} residuals is undefined for {obstacle}. Use kind='hillis'."
        )


def _reference(model: Model, kind: str) -> tuple[str, Callable[[Array], Array]]:
    """Name the law that the residuals follow under the model, and give its quantile function."""
    if kind == "cox_snell":
        return "the unit exponential", lambda p: -np.log1p(-p)
    if kind == "observed" or not has_one_law(model):
        return "the standard normal", special.ndtri
    return "the error distribution", lambda p: reference_law(model).inverse_survival(np.log1p(-p))


def _positions(values: Array, seen: Array, weights: Array, level: float) -> tuple[Array, _Band]:
    """Return each value's plotting position, and a band for them.

    Where some values are only lower bounds, the positions are Kaplan and Meier's, and the band
    takes its sample size from Greenwood's variance. With none, they are the usual ones.
    """
    rank = np.argsort(np.lexsort((~seen, values))).astype(float)
    ranks = Times(np.where(seen, EXACT, RIGHT), rank)
    curve = nonparametric_curve(ranks, weights)
    alive = curve.survival
    p = 1 - (curve.before + alive) / 2
    # The size of an uncensored sample with the same variance: (1 - S) / (S var(log S)).
    with np.errstate(all="ignore"):
        size = (1 - alive) / (alive * log_variance(ranks, weights))
    size = np.fmin.accumulate(np.fmin(size, weights.sum()))
    denser_at_ends = special.expit(np.linspace(-14, 14, _BAND_POINTS))
    some = np.unique(np.round(denser_at_ends * (len(p) - 1)).astype(int))
    # The i-th of n uniforms is Beta(i, n + 1 - i), and its position is (i - 1/2) / n.
    a, b = (p * size + 0.5)[some], ((1 - p) * size + 0.5)[some]
    lower, upper = (special.betaincinv(a, b, tail) for tail in ((1 - level) / 2, (1 + level) / 2))
    return np.interp(rank, curve.time, p), _Band(p[some], lower, upper)


def scale_location(
    model: Model, by: Any, rng: Seed, words: FigureLabels, ax: "Axes | None"
) -> "Axes":
    sample, _ = model.observations("The scale-location plot")
    names, random = read_by(by), generator(_SEED if rng is None else rng)
    x, labels = _places(model, names, words)
    copies, weights = _copies(model, sample)
    size = np.sqrt(np.abs(residuals(model, "hillis", None, random, {}, copies).to_numpy()))
    x, event = np.repeat(x, copies), np.repeat(sample.times.kind == EXACT, copies)
    known = ~np.isnan(x)
    x, size, weights, event = x[known], size[known], weights[known], event[known]
    xlabel = ", ".join(map(words.name, names)) or "Fitted location"
    ax = axes_for(ax, xlabel, "Root of the absolute Hillis residual")
    if len(names) == 1 and labels is None:
        kind = model.rows("The scale-location plot").column(names[0]).kind
        if kind == DATE:
            ax.xaxis_date()
        elif kind == DURATION and xlabel == names[0]:
            ax.set_xlabel(literal(f"{names[0]} (days)"))
    jitter = 0.0 if labels is None else random.uniform(-0.2, 0.2, len(x))
    entries = _by_status(ax, x + jitter, size, event, "censored (imputed)")

    _, bins = np.unique(x, return_inverse=True)
    if labels is None and bins.max() >= _BINS:
        deciles = np.quantile(x, np.arange(1, _BINS) / _BINS)
        _, bins = np.unique(np.searchsorted(deciles, x), return_inverse=True)
    totals = np.bincount(bins, weights)
    centres, means = (np.bincount(bins, weights * values) / totals for values in (x, size))
    errors = size.std() * np.sqrt(np.bincount(bins, weights**2)) / totals
    trend = ax.errorbar(
        centres, means, yerr=1.96 * errors, color="black", marker="s", markersize=4, capsize=2
    )
    with np.errstate(all="ignore"):
        typical = reference_law(model).inverse_survival(np.log(np.arange(0.5, 4000) / 4000))
    flat = ax.axhline(np.sqrt(np.abs(typical)).mean(), color=GREY, linestyle="--")
    if labels is not None:
        ax.set_xticks(range(len(labels)), map(literal, labels))
    legend(ax, [*entries, (trend, "mean, with 95% interval"), (flat, "expected")], above=True)
    return ax


def _places(model: Model, by: list[str], words: FigureLabels) -> tuple[Array, list[str] | None]:
    """Return each observation's place on the axis, and for groups their labels.

    A subject with several rows is placed by its first.
    """
    if not by:
        return fitted_distributions(model).predictors["location"], None
    sample = model.rows("The scale-location plot")
    rows = first_rows(sample)
    if len(by) == 1:
        numbers = _as_numbers(sample.column(by[0]))
        if numbers is not None and len(np.unique(numbers[~np.isnan(numbers)])) > _BINS:
            return numbers[rows], None
    columns = {name: sample.column(name) for name in by}
    combinations, places = split_rows(columns, len(sample), _MOST_GROUPS, words)
    return places[rows].astype(float), ["\n".join(names.values()) for names in combinations]


def _as_numbers(column: Column) -> Array | None:
    """Return a column's places on a continuous axis, if it has any."""
    from matplotlib.dates import date2num

    if column.kind == DATE:
        return date2num(column.values.tz_localize(None).to_numpy())
    if column.kind in (NUMBER, DURATION):
        return column.floats()
    return None
