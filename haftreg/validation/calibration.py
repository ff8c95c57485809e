"""The calibration plot: observed against predicted risk, in groups and as a smooth curve."""

from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.special import expit, log_expit, logit

from haftreg._types import Array
from haftreg.diagnostics.nonparametric import log_variance, nonparametric_curve
from haftreg.inference.wald import critical_value
from haftreg.numerics.interpolation import natural_spline, weighted_quantiles
from haftreg.numerics.linear_algebra import weighted_gram
from haftreg.numerics.newton import Objective, Point, Stop, newton
from haftreg.plots.canvas import GREY, axes_for, colour, interval_title, legend, marker
from haftreg.plots.labels import FigureLabels
from haftreg.validation.held_out import HeldOutRows
from haftreg.validation.measures import Horizon, ScoredRows

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_EVENTS_IN_A_GROUP, _FEWEST_GROUPS, _MOST_GROUPS = 20, 3, 10
_HISTOGRAM_HEIGHT = 0.09


def plot(
    rows: HeldOutRows,
    time: float,
    level: float,
    words: FigureLabels,
    ax: "Axes | None",
    *,
    named: bool,
) -> "Axes":
    weights = rows.cases.case_weights
    horizon = Horizon(ScoredRows(rows.cases.times, weights, rows.folds), time)
    risks = {name: -np.expm1(-rows.cumulative_hazard(name, time)) for name in rows.predictions}
    ax = axes_for(ax, f"Predicted risk by {words.moment(time)}", "Observed risk", 5.8)
    entries: list[tuple[Any, str]] = []
    top = 0.0
    for i, (name, risk) in enumerate(risks.items()):
        predicted, observed, lower, upper = _groups(rows, horizon, risk, critical_value(level))
        ax.vlines(predicted, lower, upper, color=colour(i), linewidth=1)
        (points,) = ax.plot(predicted, observed, marker(i), color=colour(i), clip_on=False)
        (curve,) = ax.plot(*_smooth_curve(horizon, risk), color=colour(i))
        if named:
            entries.append(((points, curve), name))
        else:
            entries += [(points, "groups"), (curve, "smooth curve")]
        top = np.nanmax([top, *weighted_quantiles(risk, weights, [0.99]), *observed, *upper])
    top = min(1.0, 1.05 * top)
    (diagonal,) = ax.plot([0, top], [0, top], color=GREY, linestyle="--", linewidth=1, zorder=0)
    edges = np.linspace(0, top, 51)
    counts = np.array([np.histogram(risk, edges, weights=weights)[0] for risk in risks.values()])
    for i, heights in enumerate(counts * _HISTOGRAM_HEIGHT * top / counts.max()):
        bars = ax.stairs(heights, edges, fill=True, color=colour(i), alpha=0.25, linewidth=0)
    entries += [(diagonal, "perfect calibration"), (bars, "spread of the predictions")]
    ax.set(xlim=(0, top), ylim=(0, top))
    legend(ax, entries, interval_title(level))
    return ax


def _groups(rows: HeldOutRows, horizon: Horizon, risk: Array, z: float) -> Array:
    """Cut the rows at quantiles of their risk. Give each group's mean and Kaplan-Meier risk."""
    cases, weights = rows.cases, rows.cases.case_weights
    n_events = horizon.has_event.sum() if rows.is_sandwich else weights @ horizon.has_event
    n_groups = int(np.clip(n_events // _EVENTS_IN_A_GROUP, _FEWEST_GROUPS, _MOST_GROUPS))
    edges = weighted_quantiles(risk, weights, np.arange(1, n_groups) / n_groups)
    group = np.searchsorted(edges, risk)
    units, found = cases.units_unless_counts(rows.is_sandwich), []
    for members in (np.flatnonzero(group == k) for k in np.unique(group)):
        times, own = cases.times.take(members), weights[members]
        curve, at = nonparametric_curve(times, own), np.array([horizon.time])
        (alive,) = curve.at(at)
        lower = upper = np.nan  # With no event, the log-log interval is undefined.
        if alive < 1:
            variance = log_variance(times, own, None if units is None else units[members])
            (lower,), (upper,) = curve.limits(at, variance, z)
        is_known = alive == 0 or times.time.max() >= horizon.time
        observed = 1 - np.array([alive, upper, lower]) if is_known else np.full(3, np.nan)
        found.append([np.average(risk[members], weights=own), *observed])
    return np.transpose(found)


def _smooth_curve(horizon: Horizon, risk: Array) -> tuple[Array, Array]:
    """Regress the known statuses on a spline of the predicted log odds, weighted by 1 / G."""
    weights, x = horizon.rows.weights, logit(np.clip(risk, 1e-12, 1 - 1e-12))
    knots = np.unique(weighted_quantiles(x, weights, [0.05, 0.35, 0.65, 0.95]))
    if len(knots) < 2 or np.ptp(knots) < 1e-6:
        return np.empty(0), np.empty(0)

    def columns(at: Array) -> Array:
        return natural_spline(knots, np.eye(len(knots)), at).T

    logistic = _Logistic(columns(x), horizon.has_event, weights * horizon.inverse_chances)
    result = newton(logistic, np.zeros(len(knots)), tol=1e-8)
    if result.stop is not Stop.STATIONARY:
        return np.empty(0), np.empty(0)
    low, high = expit(weighted_quantiles(x, weights, [0.01, 0.99]))
    grid = np.linspace(low, high, 100)
    return grid, expit(result.point.theta @ columns(logit(grid)))


class _Logistic(Objective):
    """A weighted logistic regression. statsmodels' would warn of separation in a small sample."""

    def __init__(self, matrix: Array, outcomes: Array, weights: Array) -> None:
        self._matrix, self._outcomes, self._weights = matrix, outcomes, weights

    def evaluate(self, theta: Array) -> Point:
        X, y, w = self._matrix, self._outcomes, self._weights
        odds = theta @ X
        p, value = expit(odds), float(w @ log_expit(np.where(y, odds, -odds)))
        return Point(theta, value, X @ (w * (y - p)), weighted_gram(X, w * p * (1 - p)))
