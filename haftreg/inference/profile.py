"""Profile-likelihood intervals for the parameters."""

import numpy as np
import pandas as pd

from haftreg.engine.intervals.profile import CoefficientConstraint
from haftreg.engine.intervals.profile_ends import Profiler
from haftreg.errors import ConvergenceWarning, listing, require_convergence, warn
from haftreg.inference.wald import critical_value
from haftreg.model.model import Model
from haftreg.runtime import progress_bar

_PURPOSE = "A profile interval"


def make_profiler(model: Model, level: float) -> Profiler:
    """Refuse a model that has no profile intervals, and prepare any other."""
    z = critical_value(level)
    model.require(_PURPOSE)
    require_convergence(_PURPOSE, model.failure)
    estimate = model.estimate
    profiler = Profiler(model.problem(_PURPOSE), estimate, z, modified=model.options.reml)
    if any(2 * (estimate.llf - llf) < z**2 for llf in estimate.other_maxima):
        warn(
            "The likelihood has another maximum that is nearly as high. Profile intervals follow "
            "the highest, so they can leave out values that the other supports."
        )
    return profiler


def warn_of_unbounded(what: str) -> None:
    warn(
        f"The profile interval lacks an end for {what}: the likelihood never falls far enough on "
        "that side. The interval is given as reaching the limit of the range, such as 0 or inf."
    )


def warn_of_lost(what: str) -> None:
    warn(
        f"An end of the profile interval was not found for {what}, and is NaN: on the way to it "
        "the other parameters have no proper maximum. Use fewer terms, or a simpler family.",
        ConvergenceWarning,
    )


def profile_intervals(model: Model, level: float) -> pd.DataFrame:
    """Return each parameter's interval. That of an aliased one is NaN."""
    profiler, estimate = make_profiler(model, level), model.estimate
    ends = np.full((len(estimate.vector), 2), np.nan)
    with progress_bar(None, "Profile intervals", "interval", estimate.n_coefficients) as bar:
        for part, values in estimate.coefficients.items():
            for j in np.flatnonzero(~np.isnan(values)):
                constraint = CoefficientConstraint({part: np.eye(len(values))[j]}, {})
                ends[estimate.slices[part].start + j] = profiler.interval(
                    constraint, values[j], guess=profiler.problem.near_limit(part)
                )
                bar.update()
    names = np.array([f"{part}: {term}" for part, term in model.names])
    unbounded = np.isinf(ends).any(axis=1)
    lost = np.isnan(ends).any(axis=1) & ~np.isnan(estimate.vector)
    if unbounded.any():
        warn_of_unbounded(listing(names[unbounded]))
    if lost.any():
        warn_of_lost(listing(names[lost]))
    ends[model.logged] = np.exp(ends[model.logged])
    return pd.DataFrame(ends, model.index, ["lower", "upper"])
