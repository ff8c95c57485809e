"""Say how a fit departs from plain maximum likelihood, in every table that shows its errors."""

from typing import NamedTuple

from haftreg.errors import count
from haftreg.model.model import Model


class Departure(NamedTuple):
    """One departure, in two wordings."""

    note: str
    """For a summary or a comparison."""
    for_print: str = ""
    """For a journal's reader, so it names no code. It goes on from "Intervals and tests"."""


_BIAS_REDUCED = Departure(
    "The standard errors are bias-reduced sandwich estimates (reml=True).",
    "use bias-reduced robust (sandwich) standard errors",
)
_RESTRICTED = Departure(
    "The estimates are corrected for the sample's size (reml=True), and so are their errors.",
    "are corrected for the sample's size by restricted maximum likelihood",
)
_SATTERTHWAITE = Departure(
    "Each test and interval uses t, with Satterthwaite's degrees of freedom.",
    "have Satterthwaite's degrees of freedom",
)
_RESIDUAL_DF = Departure("Each test and interval uses t, with the residual df.")
_REPLICATE = Departure("This is one replicate of a fit, so it has no likelihood of these rows.")


def sandwich_note(n_clusters: int | None = None) -> str:
    if n_clusters is None:
        return "The standard errors are sandwich estimates."
    return f"The standard errors are sandwich estimates over {count(n_clusters, 'cluster')}."


def departures(model: Model) -> list[Departure]:
    """List those of the errors, then of the tests' distribution, and then of the likelihood."""
    estimate = model.estimate
    is_corrected = model.options.reml and model.failure is None
    # With sandwich errors, reml=True corrects the errors and leaves the estimates.
    is_restricted = is_corrected and not model.is_sandwich

    found = []
    if is_restricted:
        found.append(_RESTRICTED)
    elif is_corrected:
        found.append(_BIAS_REDUCED)
    elif model.is_sandwich:
        note = sandwich_note(model.sample_summary.n_clusters)
        found.append(Departure(note, "use robust (sandwich) standard errors"))

    if estimate.satterthwaite is not None:
        found.append(_SATTERTHWAITE)
    elif is_corrected and estimate.pooling is None:
        found.append(_RESIDUAL_DF)

    if estimate.pooling is not None:
        note = "The estimates are pooled by Rubin's rules, so there is no likelihood, AIC or BIC."
        pooled = f"are pooled over {estimate.pooling.m} imputations by Rubin's rules"
        found.append(Departure(note, pooled))
    elif not model.has_likelihood:
        found.append(_REPLICATE)
    elif is_restricted:
        figures = "log-likelihood, AIC and BIC"
        if estimate.llf_without_groups is not None:
            figures = f"test of the sd and the {figures}"
        found.append(Departure(f"The {figures} are those of the maximum-likelihood fit."))
    return found


def estimation_notes(model: Model) -> list[str]:
    """Give all the departures as one note, or no note for a plain fit."""
    text = " ".join(departure.note for departure in departures(model))
    return [text] if text else []
