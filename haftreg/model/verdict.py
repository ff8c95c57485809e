"""Put the engine's verdict on a fit into words that name the terms."""

from collections.abc import Iterator, Mapping

import numpy as np

from haftreg.design.matrices import INTERCEPT, Design, Matrices, Part
from haftreg.design.sample import Sample
from haftreg.distributions.families import Family
from haftreg.distributions.flexible import N_CENTRES
from haftreg.distributions.predictors import location_scale
from haftreg.engine.fitting.estimability import Cause, Failure
from haftreg.engine.fitting.estimate import Estimate, Smoothing
from haftreg.engine.observations import EXACT, LEFT, RIGHT
from haftreg.errors import listing
from haftreg.model.arrays import combine, linear_predictors
from haftreg.model.few_units import too_few
from haftreg.model.model import Model
from haftreg.model.parts import SIMPLER_SHAPE, ModelPart

_MUCH_BEYOND_FOLLOW_UP = 0.25
_NEARLY_ALL = 0.9
_NEARLY_COLLAPSED = 0.01

SELECTED = "The terms were chosen stepwise. The p-values and intervals ignore that selection."
SELECTED_SO_BOOTSTRAP = (
    f"{SELECTED} Terms that were chosen from the data look stronger than they are. "
    "bootstrap() repeats the search."
)

_WORDING = {
    Cause.SEPARATION: (
        "There is no finite estimate for {terms}: the rows that it separates from the others "
        "have no events.",
        "Merge levels or drop the term.",
    ),
    Cause.SCALE_TO_ZERO: (
        "The scale collapses to zero along {terms}: the location fits some rows exactly.",
        "Merge sparse levels or use fewer terms.",
    ),
    Cause.SCALE_TO_INFINITY: (
        "The scale runs to infinity along {terms}: some rows have too few events to estimate it.",
        "Merge sparse levels or use fewer scale terms.",
    ),
    Cause.RUNAWAY_SHAPE: (
        "The shape runs away along {terms}: the likelihood is highest at no finite value of it.",
        SIMPLER_SHAPE,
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
    Cause.QUADRATURE: (
        "The integral over the random intercept did not settle, even with the most quadrature "
        "nodes: the variance between groups is far larger than that within them.",
        "Use the groups as a factor, or cluster= in place of the intercept.",
    ),
    Cause.NO_CORRECTION: (
        "The likelihood has a maximum, but the restricted likelihood has none near it.",
        "Use fewer terms, or leave out reml=True and use profile intervals.",
    ),
    Cause.NO_SMOOTHING: (
        "The smoothing parameters could not be estimated: the marginal likelihood is still "
        "rising where the penalized fit ceases to have a maximum.",
        "Use fewer penalized terms or a lower k, or transform a skewed column, as in s(log(x)).",
    ),
    Cause.COLLAPSE_UNDER_PENALTY: (
        "The scale collapses to zero: the penalty is too weak to keep the location from fitting "
        "some rows exactly.",
        "Give ridge() a larger theta, use fewer penalized terms, or transform a skewed column, as "
        "in s(log(x)).",
    ),
    Cause.BELOW_SIMPLER: (
        "It ended at a local maximum, below the likelihood of a simpler model that it contains.",
        "Leave out any `start` and `method`, or use fewer terms.",
    ),
    Cause.SHORT_OF_MAXIMUM: (
        "ECM's stopping rule ended it short of the maximum.",
        "Lower tol, or use method='auto'.",
    ),
}


def explain(failure: Failure, parts: Mapping[str, ModelPart]) -> tuple[str, str]:
    """Return the cause of a failure, and what to do about it."""
    named = [
        f"{_name_columns(title, parts[title], columns)} in the {title}"
        for title, columns in failure.columns.items()
        if columns
    ]
    cause, advice = _WORDING[failure.cause]
    for title, part in parts.items():
        if failure.cause is Cause.FLAT and title in failure.columns:
            advice = part.role.if_flat or advice
    is_flexible = "shape" in parts and parts["shape"].role.size > 1
    if is_flexible and failure.cause in (Cause.NO_SMOOTHING, Cause.COLLAPSE_UNDER_PENALTY):
        others = advice if any(part.design.penalized_terms for part in parts.values()) else ""
        advice = (
            f"Leave out flexible=True, or give heavily tied times as intervals. {others}".strip()
        )
    return cause.format(terms=" and ".join(named) or "some coefficients"), advice


def _name_columns(title: str, part: ModelPart, columns: tuple[int, ...]) -> str:
    """Name the columns at fault. The intercept with a whole factor is its reference level."""
    names, design = [part.names[j] for j in columns], part.design
    if INTERCEPT not in names:
        return listing(names)
    others = [name for name in names if name != INTERCEPT]
    for variable in design.variables.values():
        coding = variable.reduced
        if coding is None or coding.matrix is None or variable.levels is None:
            continue
        references = np.flatnonzero(~coding.matrix.any(axis=0))
        if len(references) == 1 and set(coding.names) == set(others):
            level = variable.levels[references[0]]
            return f"the reference level {level!r} of {variable.expression.label!r}"
    if others:
        return listing(others)
    return part.role.symbol if title == "shape" else repr(INTERCEPT)


def aliasing(where: str, names: list[str]) -> str:
    return (
        f"Aliased in the {where}: {listing(names)}. Such a column is constant, or a "
        "combination of those before it. Its coefficient is NaN and is not counted."
    )


def cautions(model: Model) -> list[str]:
    """List what a user must know of a fit, even if it converged."""
    estimate, is_aliased, found = model.estimate, model.aliased, []
    for title, part in model.parts.items():
        aliased = [part.names[j] for j in np.flatnonzero(is_aliased[part.slice])]
        if aliased:
            found.append(aliasing(title, aliased))
    for limit in model.limits_reached.values():
        found.append(
            f"{limit.event}: {limit.meaning}. The estimates are those of {limit.simpler}, and the "
            "AIC counts one more parameter."
        )
    if estimate.other_maxima:
        llfs = [
            model.sample_summary.on_both_scales(llf, model.family)[0]
            for llf in estimate.other_maxima
        ]
        found.append(
            f"The likelihood has several maxima. The highest found is {model.llf:.3f}, and other "
            f"starts ended at {', '.join(f'{llf:.3f}' for llf in llfs)}. The standard errors "
            "describe the highest alone. Consider fewer terms."
        )
    found += too_few(model)
    if estimate.smoothing is not None and model.failure is None:
        found += _of_smoothing(model, estimate.smoothing)
    return [*found, *model.findings]


def _of_smoothing(model: Model, smoothing: Smoothing) -> Iterator[str]:
    for title, part in model.parts.items():
        design = part.design
        for source, columns in design.penalized_terms.items():
            variable = design.variables[source]
            if variable.expression.penalized_by != "s":
                continue
            learned, label = variable.learned, variable.expression.label
            n_curves, most = learned["penalty"].shape
            edf = smoothing.edf[part.slice][columns].reshape(n_curves, most).sum(axis=1).max()
            if edf > _NEARLY_ALL * most and not learned["is_saturated"]:
                yield (
                    f"{label} in the {title} uses {edf:.1f} of the {most} degrees of freedom that "
                    f"a curve can have, so it may be too stiff. Raise k, as in k={2 * (most + 1)}."
                )
            if n_curves > 1 and not _has_main_effect(design, source):
                yield (
                    f"Each curve of {label} is centred, so the {title} has one mean for all the "
                    "levels. To let them differ, add the factor as a term, as in g + s(x, by=g)."
                )
    summary = model.sample_summary
    if model.is_sandwich and summary.total_weight is not None:
        mean = summary.total_weight / summary.nobs
        if not 1 / 2 <= mean <= 2:
            yield (
                f"The choice of smoothing takes the weights as counts, and their mean is "
                f"{mean:.3g}. If they are sampling weights, divide them by their mean."
            )


def _has_main_effect(part: Part, source: str) -> bool:
    """Say whether a term other than a smooth reads the factor of s(x, by=g)."""
    by = set(part.variables[source].learned["by"])
    expressions = (part.variables[term[0]].expression for term in part.terms.terms if not term[1:])
    return any(each.penalized_by != "s" and by.intersection(each.columns) for each in expressions)


def one_readout(sample: Sample, design: Design) -> str | None:
    """Say so if every unit was seen at the same one time, which fixes only (y - mu) / sigma."""
    times, location, scale = sample.times, design.location.terms, design.parts["scale"].terms
    if not (location.intercept and scale.intercept) or location.arguments("offset"):
        return None
    if times.entry is not None or not np.isin(times.kind, (LEFT, RIGHT)).all():
        return None
    if np.ptp(times.with_ties_merged().time):
        return None
    return (
        f"Sigma cannot be estimated: every unit was seen only at time {times.time[0]:g}, which "
        "shows what share had failed by then, but not the spread of the times. Add a second "
        "readout, or fix sigma, as in '| 0 + offset(2 * log(0.5))' for a sigma of 0.5."
    )


def near_collapse(design: Design, matrices: Matrices, estimate: Estimate, n: int) -> list[str]:
    """Say if a penalized scale has a maximum, but one at which some rows' sigma is next to zero."""
    if not design.parts["scale"].penalized_terms:
        return []
    eta = combine(estimate.coefficients["scale"], matrices.columns["scale"], n)
    ratio = np.exp((eta.min() - np.median(eta)) / 2)
    if ratio > _NEARLY_COLLAPSED:
        return []
    return [
        f"The smallest fitted sigma is {ratio:.1g} times the median one, so a few rows are fitted "
        "almost exactly, and the errors cannot be trusted. If a covariate of the scale has a few "
        "far-out values, transform it, as in s(log(x))."
    ]


def heavy_ties(sample: Sample, family: Family) -> list[str]:
    """Say if a flexible law has so few distinct times that it may follow their rounding."""
    if family.flexible is None:
        return []
    events = sample.times.time[sample.times.kind == EXACT]
    n_distinct = len(np.unique(events))
    if n_distinct >= min(N_CENTRES, len(events) / 4):
        return []
    return [
        f"The {len(events):,} events have only {n_distinct} distinct times, so the flexible law "
        "may follow their rounding. Give them as intervals, with type='interval2'."
    ]


def short_follow_up(
    sample: Sample, matrices: Matrices, family: Family, estimate: Estimate
) -> list[str]:
    """Say if much of the uncured's fitted distribution lies beyond the last recorded time."""
    if "cure" not in estimate.coefficients or "cure" in estimate.parts_at_limit:
        return []
    predictors = linear_predictors(estimate, matrices, len(sample))
    with np.errstate(all="ignore"):
        uncured = location_scale(family, predictors, with_gradient=False)
        beyond = np.exp(uncured.log_survival(np.log(sample.times.end.max())).value)
        weights = sample.case_weights / (1 + np.exp(predictors["cure"]))
        share = beyond @ weights / weights.sum()
    if not share > _MUCH_BEYOND_FOLLOW_UP:
        return []
    return [
        f"The follow-up is too short to tell cure from a long tail: the fit puts {share:.0%} of "
        "the events of the uncured after the last recorded time. The cured fraction then rests "
        "on the family, more than its interval shows. See compare_families()."
    ]
