"""The named parts of a model: which ones it has, and what each one means to the reader."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import expit

from haftreg._types import Array
from haftreg.design.matrices import Design, Part
from haftreg.distributions.families import Family
from haftreg.formula.formulaic_adapter import Term
from haftreg.formula.syntax import CONSTANT, NO_TERMS, Formula, Terms


class Role(NamedTuple):
    """How a part is named and read."""

    symbol: str
    title: str
    ratio: str | None = None
    """The name of exp(coefficient), where that is a ratio that readers know."""
    parameter: Callable[[Array], Array] | None = None
    """From the predictor to the subject's parameter, for a part that takes terms."""
    name: str | None = None
    """The name of the one coefficient of a part that takes no terms."""
    logged: bool = False
    """Whether the fit works with the logarithm of the coefficient that the user sees."""


def _same(predictor: Array) -> Array:
    return predictor


def sigma_of(log_variance: Array) -> Array:
    return np.exp(log_variance / 2)


def role_of(part: str, family: Family, formula: Formula) -> Role:
    if part == "location" and family.log:
        return Role("beta", "Location (beta): log time", "time_ratio", _same)
    if part == "location":
        return Role("beta", "Location (beta): time", None, _same)
    if part == "scale":
        return Role("gamma", "Scale (gamma): log of sigma squared", None, sigma_of)
    if part == "cure":
        return Role("cure", "Cure: log odds of being cured", "odds_ratio", expit)
    if part == "random":
        return Role("random", "Random intercept: log of its variance", name=formula.group)
    shape = family.shape
    assert shape is not None
    if shape.takes_terms:
        return Role(shape.symbol, f"Shape: {shape.title}", None, _same)
    return Role(shape.symbol, f"Shape: {shape.title}", name=shape.symbol, logged=True)


def lay_out(formula: Formula, family: Family) -> dict[str, Terms]:
    """Return the terms of each part of the model, in the order of its parameters."""
    parts = {"location": formula.location, "scale": formula.scale if family.has_scale else NO_TERMS}
    if family.shape is not None:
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


def describe_parts(design: Design, family: Family) -> dict[str, ModelPart]:
    parts, start = {}, 0
    for name, part in design.parts.items():
        stop = start + len(part.names)
        parts[name] = ModelPart(role_of(name, family, design.formula), part, slice(start, stop))
        start = stop
    return parts
