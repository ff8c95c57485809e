"""Put the engine's verdict on a fit into words that name the terms."""

import math

import numpy as np

from haftreg.design.matrices import INTERCEPT, Part
from haftreg.engine.estimability import Cause, Failure
from haftreg.errors import listing
from haftreg.model.model import Model

_WORDING = {
    Cause.SEPARATION: (
        "There is no finite estimate for {terms}: the rows that this sets apart have no events.",
        "Merge levels or drop the term.",
    ),
    Cause.SCALE_TO_ZERO: (
        "The scale collapses to zero along {terms}: the location fits some rows exactly.",
        "Merge sparse levels or use fewer terms.",
    ),
    Cause.SCALE_TO_INFINITY: (
        "The scale runs to infinity along {terms}: some rows have too few events to fix it.",
        "Merge sparse levels or use fewer scale terms.",
    ),
    Cause.FLAT: (
        "There is no finite estimate for {terms}: the likelihood is flat or still rising there.",
        "Look for a group with few or no events, and merge levels or drop the term.",
    ),
    Cause.ITERATIONS: (
        "It stopped at the limit of iterations, short of a maximum.",
        "Raise max_iter, or use fewer terms.",
    ),
    Cause.STALLED: (
        "It stalled short of a maximum.",
        "Try other values of `start`, or use fewer terms.",
    ),
    Cause.SHORT_OF_MAXIMUM: (
        "ECM's stopping rule ended it short of the maximum.",
        "Lower tol, or use method='auto'.",
    ),
}


def explain(failure: Failure, location: Part, scale: Part) -> tuple[str, str]:
    """Return the cause of a failure, and what to do about it."""
    named = []
    for title, part, columns in (
        ("location", location, failure.location),
        ("scale", scale, failure.scale),
    ):
        names = [part.names[j] for j in columns]
        if names:
            names = [name for name in names if name != INTERCEPT] or names
            named.append(f"{listing(names)} in the {title}")
    cause, advice = _WORDING[failure.cause]
    return cause.format(terms=" and ".join(named) or "some coefficients"), advice


def aliasing(where: str, names: list[str]) -> str:
    return (
        f"Aliased in the {where}: {listing(names)}. Such a column is constant, or a "
        "combination of those before it. Its coefficient is NaN and is not counted."
    )


def cautions(model: Model) -> list[str]:
    """List what a user must know of a fit, even if it converged."""
    estimate, found = model.estimate, []
    for title, part, values in (
        ("location", model.design.location, estimate.beta),
        ("scale", model.design.parts["scale"], estimate.gamma),
    ):
        aliased = [part.names[j] for j in np.flatnonzero(np.isnan(values))]
        if aliased:
            found.append(aliasing(title, aliased))
    if estimate.estimates_df and estimate.df == math.inf:
        normal = "lognormal" if model.family.log else "gaussian"
        found.append(
            "The degrees of freedom ran to the normal limit: the data show no heavy tails. "
            f"The estimates are those of dist={normal!r}, and the AIC counts one more parameter."
        )
    clusters = model.facts.n_clusters
    if clusters is not None and clusters <= estimate.n_params:
        found.append(
            f"There are {clusters} clusters for {estimate.n_params} parameters, "
            "too few to trust the sandwich errors."
        )
    return found
