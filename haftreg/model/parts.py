"""The named parts of a model: which ones it has, and what each one means to the reader."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy.special import expit

from haftreg._types import Array
from haftreg.design.matrices import Design, Part
from haftreg.distributions.families import Family
from haftreg.distributions.flexible import N_COEFFICIENTS
from haftreg.formula.formulaic_adapter import Term
from haftreg.formula.syntax import CONSTANT, NO_TERMS, Formula, Terms


class Limit(NamedTuple):
    """What is said of a constant part that has run to where the model is a simpler one."""

    event: str
    meaning: str
    cell: str
    """What stands in the summary's table in place of the estimate."""
    instead: str
    """What to use in place of a Wald interval, which takes the limit as known."""
    simpler: str = "the model without it"


class Role(NamedTuple):
    """How a part is named and read. Every table, figure and warning takes its words from here."""

    symbol: str
    title: str
    measure: str = ""
    """The name of a change in the predictor, as it is reported."""
    power: float | None = None
    """If that is a ratio, it is exp(power x change)."""
    ratio: str | None = None
    """The summary's column of exp(coefficient), where that is a ratio that readers know."""
    parameter: Callable[[Array], Array] | None = None
    """From the predictor to the subject's parameter, for a part that takes terms."""
    known_as: Mapping[str, Callable[[Array], Array]] = {}
    """Monotone functions of the predictor that readers know by name."""
    name: str | None = None
    """The name of the one coefficient of a part that takes no terms."""
    size: int = 1
    """If more than 1, the part is a block of so many penalized coefficients, under that name."""
    logged: bool = False
    """Whether the fit works with the logarithm of the coefficient that the user sees."""
    addition: str | None = None
    """What it adds to a plain model, as in "a model with a cured fraction"."""
    on_location: str | None = None
    """What it changes in the meaning of the location's coefficients."""
    whose: str = ""
    """Whose life the location describes, in a model with this part."""
    on_terms: str | None = None
    """How to read its own coefficients."""
    within: str = ""
    """Among whom a Weibull's hazards are proportional, in a model with this part."""
    spoils_hazard_ratios: bool = False
    """Whether, with this part, they are proportional among nobody."""
    if_ignored: str = ""
    """What else is wrong with a fit that lacks it, as a clause about that fit."""
    if_flat: str | None = None
    """The advice when the likelihood has no maximum in its coefficients."""
    limit: Limit | None = None

    def reported(self, change: Any) -> Any:
        """Turn a change in the predictor into the part's measure."""
        with np.errstate(over="ignore"):
            return change if self.power is None else np.exp(self.power * change)


def _same(predictor: Array) -> Array:
    return predictor


def sigma_of(log_variance: Array) -> Array:
    return np.exp(log_variance / 2)


def _weibull_shape(log_variance: Array) -> Array:
    return 1 / sigma_of(log_variance)


_OF_TIME = Role("beta", "Location (beta): time", "Difference in time", parameter=_same)
_OF_LOG_TIME = Role("beta", "Location (beta): log time", "Time ratio", 1.0, "time_ratio", _same)
_SCALE = Role(
    "gamma",
    "Scale (gamma): log of sigma squared",
    measure="Sigma ratio",
    power=0.5,
    parameter=sigma_of,
    known_as={"sigma": sigma_of},
)
_CURE = Role(
    "cure",
    "Cure: log odds of being cured",
    measure="Odds ratio of cure",
    power=1.0,
    ratio="odds_ratio",
    parameter=expit,
    known_as={"chance of cure": expit},
    addition="cured fraction",
    on_location="The time ratios and their quantiles are those of the uncured.",
    whose=" of the uncured",
    on_terms="An odds ratio above 1 means a greater chance of being cured.",
    spoils_hazard_ratios=True,
    if_flat=(
        "The chance of cure runs to 0 or 1 for some rows. Use fewer cure terms, or remove the "
        "cured fraction with 'cure ~ 0'."
    ),
    limit=Limit(
        event="The cured fraction ran to zero",
        meaning="the data show no sign of one",
        cell="at its limit: none are cured",
        instead="predictions within the follow-up",
    ),
)
_RANDOM = Role(
    "random",
    "Random intercept: log of its variance",
    known_as={"sd of the intercepts": sigma_of},
    addition="random intercept",
    on_location="The coefficients compare members of one group.",
    whose=" in a median group",
    within=" within a group",
    if_ignored=", whose errors ignore the groups",
    limit=Limit(
        event="The variance of the random intercept ran to zero",
        meaning="the groups differ no more than by chance",
        cell="at its limit: the variance is zero",
        instead="a fit with cluster=",
    ),
)


SIMPLER_SHAPE = "Use fewer shape terms, or a family whose shape is fixed."

_FLEXIBLE = Role(
    "h", "Shape: the error's law", name="flexible", size=N_COEFFICIENTS, if_flat=SIMPLER_SHAPE
)


def role_of(part: str, family: Family, formula: Formula) -> Role:
    if part == "location":
        return _OF_LOG_TIME if family.log else _OF_TIME
    if part == "scale" and family.is_weibull:
        return _SCALE._replace(known_as={**_SCALE.known_as, "Weibull shape": _weibull_shape})
    if part == "scale":
        return _SCALE
    if part == "cure":
        return _CURE
    if part == "random":
        return _RANDOM._replace(name=formula.group)
    if family.flexible is not None:
        return _FLEXIBLE
    shape = family.shape
    assert shape is not None
    role = Role(
        shape.symbol,
        f"Shape: {shape.title}",
        f"Difference in {shape.symbol}",
        if_flat=SIMPLER_SHAPE,
    )
    if shape.takes_terms:
        return role._replace(parameter=_same)
    limit = Limit(
        event="The degrees of freedom ran to the normal limit",
        meaning="the data show no heavy tails",
        cell="infinite, the normal limit",
        instead="a fit with t_df=4",
        simpler="dist='lognormal'" if family.log else "dist='gaussian'",
    )
    return role._replace(name=shape.symbol, logged=True, limit=limit)


def lay_out(formula: Formula, family: Family) -> dict[str, Terms]:
    """Return the terms of each part of the model, in the order of its parameters."""
    parts = {"location": formula.location, "scale": formula.scale if family.has_scale else NO_TERMS}
    if family.shape is not None or family.flexible is not None:
        parts["shape"] = formula.part("shape")
    if "cure" in formula.parts:
        parts["cure"] = formula.parts["cure"]
    if formula.group is not None:
        parts["random"] = CONSTANT
    return parts


@dataclass(frozen=True)
class ModelPart:
    """One part of a model, with its place among the parameters."""

    role: Role
    design: Part
    slice: slice

    @property
    def names(self) -> list[str]:
        if self.role.size > 1:
            return [f"{self.role.name}[{j + 1}]" for j in range(self.role.size)]
        return self.design.names if self.role.name is None else [self.role.name]

    @property
    def takes_terms(self) -> bool:
        return self.role.name is None

    @property
    def term_columns(self) -> dict[Term, range]:
        """The places of each term's coefficients, among all the parameters."""
        design, found = self.design, {}
        start = self.slice.start + int(design.terms.intercept)
        for term, pieces in zip(design.terms.terms, design.layout, strict=True):
            found[term] = range(start, start + sum(map(design.width, pieces)))
            start = found[term].stop
        return found

    @property
    def penalized_terms(self) -> dict[str, range]:
        """The same places for each penalized term alone, by its label."""
        start = self.slice.start
        if self.role.size > 1:
            return {str(self.role.name): range(start, self.slice.stop)}
        return {
            self.design.variables[source].expression.label: range(start + js.start, start + js.stop)
            for source, js in self.design.penalized_terms.items()
        }


def describe_parts(design: Design, family: Family) -> dict[str, ModelPart]:
    parts, start = {}, 0
    for name, part in design.parts.items():
        role = role_of(name, family, design.formula)
        stop = start + len(part.names) * role.size
        parts[name] = ModelPart(role, part, slice(start, stop))
        start = stop
    return parts
