"""Figures of residuals: QQ plots by status, and the scale-location plot."""

from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import special

from haftreg._types import Array, Seed
from haftreg.design.frame import NUMBER
from haftreg.diagnostics.residuals import fitted_laws, reference_law, residuals
from haftreg.engine.observations import EXACT, RIGHT
from haftreg.errors import DataError, check_between
from haftreg.model.model import Model
from haftreg.plots.canvas import GREY, axes_for, colour, legend, literal
from haftreg.plots.curves import product_limit
from haftreg.runtime.tasks import generator

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_BAND_POINTS = 400


def _by_status(ax: "Axes", x: Array, y: Array, event: Array, other: str) -> list[tuple[Any, str]]:
    styles = ((event, "event", "o"), (~event, other, "x"))
    return [
        (
            ax.scatter(
                x[rows], y[rows], 11, colour(i), marker=marker, alpha=0.65, linewidths=0.8 * i
            ),
            name,
        )
        for i, (rows, name, marker) in enumerate(styles)
        if rows.any()
    ]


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
    times = model.rows("The QQ plot").times
    plain = times.is_right_censored and not model.facts.n_late
    if kind is None:
        kind = (
            "observed"
            if censoring is not None or (plain and model.facts.kinds[RIGHT])
            else "hillis"
        )
    if kind in ("deviance", "martingale"):
        raise DataError(
            f"The {kind} residual has no reference distribution for a QQ plot. "
            "Use kind='observed', 'hillis', 'standardized' or 'cox_snell'."
        )
    if kind in ("standardized", "cox_snell") and not (
        plain or (kind == "cox_snell" and times.is_right_censored)
    ):
        raise DataError(
            f"A QQ plot of {kind} residuals is undefined for such data. Use kind='hillis'."
        )
    values, event = (
        residuals(model, kind, censoring, rng, namespace).to_numpy(),
        times.kind == EXACT,
    )
    name, reference = _reference(model, kind)
    ax = axes_for(
        ax, f"Quantile of {name}", f"{kind.replace('cox_snell', 'Cox-Snell').title()} residual"
    )
    # Observed residuals follow their law within each status; the others only when pooled.
    pools = [event, ~event] if kind == "observed" else [np.ones(len(event), dtype=bool)]
    seen = event if kind in ("standardized", "cox_snell") else np.ones(len(event), dtype=bool)
    places = np.empty(len(values))
    for i, pool in enumerate(pools):
        places[pool], band = _positions(values[pool], seen[pool], level)
        with np.errstate(all="ignore"):
            x, low, high = map(reference, band)
            tint = colour(i) if kind == "observed" else GREY
            shade = ax.fill_between(x, low, high, color=tint, alpha=0.15, linewidth=0)
    with np.errstate(all="ignore"):
        entries = _by_status(ax, reference(places)[seen], values[seen], event[seen], "censored")
    ax.axline((0, 0), slope=1, color=GREY, linewidth=0.8)
    legend(ax, [*entries, (shade, f"{100 * level:g}% pointwise band")])
    return ax


def _reference(model: Model, kind: str) -> tuple[str, Callable[[Array], Array]]:
    if kind == "observed":
        return "the standard normal", special.ndtri
    if kind == "cox_snell":
        return "the unit exponential", lambda p: -np.log1p(-p)
    return "the error's law", lambda p: reference_law(model).inverse_survival(np.log1p(-p))


def _positions(values: Array, seen: Array, level: float) -> tuple[Array, Array]:
    """Return plotting positions, and three lines of a band: its positions and its two edges.

    Where some values are only lower bounds, the positions are Kaplan and Meier's, and the band
    takes its sample size from Greenwood's variance. With none, they are the usual ones.
    """
    rank = np.argsort(np.lexsort((~seen, values))).astype(float)
    at, alive = product_limit(rank, seen, np.ones(len(rank)), None)
    p = 1 - (np.append(1.0, alive[:-1]) + alive) / 2
    at_risk = np.maximum(len(rank) - at, 1.5)
    size = (1 - alive) / (np.maximum(alive, 1e-300) * np.cumsum(1 / (at_risk * (at_risk - 1))))
    size = np.minimum.accumulate(np.minimum(size, len(rank)))
    some = np.unique(
        np.round(special.expit(np.linspace(-14, 14, _BAND_POINTS)) * (len(p) - 1)).astype(int)
    )
    a, b = (p * size + 0.5)[some], ((1 - p) * size + 0.5)[some]
    edges = [special.betaincinv(a, b, (1 + sign * level) / 2) for sign in (-1, 1)]
    return np.interp(rank, at, p), np.array([p[some], *edges])


def scale_location(model: Model, by: str | None, rng: Seed, ax: "Axes | None") -> "Axes":
    sample, random = model.rows("The scale-location plot"), generator(rng)
    event = sample.times.kind == EXACT
    size = np.sqrt(np.abs(residuals(model, "hillis", None, random, {}).to_numpy()))
    x, labels = fitted_laws(model).predictors["location"], None
    if by is not None:
        column = sample.column(by)
        labels, codes = column.labels()
        x = np.where(codes < 0, np.nan, codes)
        if column.kind == NUMBER and len(labels) > 10:
            x, labels = column.values, None
    known = ~np.isnan(x)
    x, size, event = x[known], size[known], event[known]
    ax = axes_for(ax, by or "Fitted location", "Root of the absolute Hillis residual")
    jitter = 0.0 if labels is None else random.uniform(-0.2, 0.2, len(x))
    entries = _by_status(ax, x + jitter, size, event, "censored (imputed)")
    bins = np.unique(x, return_inverse=True)[1]
    if labels is None and bins.max() >= 10:
        bins = np.unique(
            np.searchsorted(np.quantile(x, np.linspace(0, 1, 11)[1:-1]), x), return_inverse=True
        )[1]
    counts = np.bincount(bins)
    centres, means = (np.bincount(bins, values) / counts for values in (x, size))
    trend = ax.errorbar(
        centres,
        means,
        1.96 * size.std() / np.sqrt(counts),
        color="black",
        marker="s",
        markersize=4,
        capsize=2,
    )
    with np.errstate(all="ignore"):
        expected = np.sqrt(
            np.abs(reference_law(model).inverse_survival(np.log(np.arange(0.5, 4000) / 4000)))
        ).mean()
    flat = ax.axhline(expected, color=GREY, linestyle="--")
    if labels is not None:
        ax.set_xticks(range(len(labels)), map(literal, labels))
    legend(ax, [*entries, (trend, "mean, with 95% interval"), (flat, "expected")], above=True)
    return ax
