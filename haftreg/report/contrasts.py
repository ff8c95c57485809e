"""The numbers in the table of effects: what a change in one covariate does to one part."""

import itertools
import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from haftreg._types import Array
from haftreg.data.frame import Frame
from haftreg.design.variable import Values, Variable
from haftreg.formula.expression import call_of
from haftreg.formula.formulaic_adapter import Term
from haftreg.model.model import Model
from haftreg.report.covariates import Covariate, Covariates
from haftreg.report.terms import (
    UNKNOWN,
    Interval,
    combination,
    is_basis,
    p_value_of,
    varies,
)

ACTIVATION_ENERGY = "Activation energy (eV)"
_MOST_STRATA = 24


class Contrast(NamedTuple):
    """One comparison, in its measure, and as a hazard ratio where it has one."""

    measure: str
    interval: Interval
    is_ratio: bool
    hazard_ratio: Interval | None = None
    is_reference: bool = False


Place = tuple[tuple[Any, str], ...]
"""Where a row is under its heading: a level, a stratum or both, each as a key with its words."""


def fixed_sigma(model: Model) -> float | None:
    """Return sigma if the hazards are proportional: in a Weibull model with one shape for all.

    A cured fraction spoils that, and so does a covariate that changes, since time accumulates.
    """
    scale = model.design.parts["scale"]
    if not model.family.is_weibull or scale.terms.terms or varies(scale):
        return None
    if any(part.role.spoils_hazard_ratios for part in model.parts.values()):
        return None
    if model.sample_summary.n_pieces is not None and model.family.has_scale:
        return None
    one_row = Frame(pd.DataFrame(index=[0]))
    offset = scale.offset(lambda source: scale.variables[source].apply(one_row, None))
    log_variance = model.estimate.coefficients["scale"].sum() + (0 if offset is None else offset[0])
    return float(model.parts["scale"].role.reported(log_variance))


@dataclass(frozen=True)
class PartEffects:
    """The comparisons and the tests of one part's covariates."""

    model: Model
    name: str
    covariates: Covariates
    level: float
    sigma: float | None
    """For a location whose effects are also hazard ratios."""

    def of_term(self, term: Term) -> tuple[Covariate, ...]:
        return tuple(dict.fromkeys(each for source in term for each in self.covariates[source]))

    @cached_property
    def terms(self) -> dict[Term, frozenset[Covariate]]:
        terms = self.model.design.parts[self.name].terms.terms
        return {term: frozenset(self.of_term(term)) for term in terms}

    def test(self, tested: frozenset[Covariate]) -> tuple[float, bool]:
        """Test all the terms that hold some covariates, and say if any of them holds others too."""
        holding = [term for term, own in self.terms.items() if tested <= own]
        needing_margins = [each for each in tested if each.is_factor or len(tested) > 1]
        if not all(self._has_margin(term, each) for term in holding for each in needing_margins):
            return math.nan, False
        p = p_value_of(self.model, self.model.parts[self.name], holding)
        return p, any(self.terms[term] != tested for term in holding)

    def _has_margin(self, term: Term, covariate: Covariate) -> bool:
        """Say whether the part also has a term without one of its covariates.

        If x is absent, g:x holds the slope of x, so leaving it out tests more than the factor g.
        """
        part, rest = self.model.parts[self.name], self.terms[term] - {covariate}
        margins = [other for other, own in self.terms.items() if own == rest]
        if not rest or not margins:
            return not rest
        if not covariate.is_factor:
            return True
        if len(term) == 1:  # The margin of s(x, by=g) is s(x).
            return any(other[0] in part.design.penalized_terms for other in margins)
        # ns(x) stands in for x beside g:x, and then one of the slopes is aliased.
        sources = {source for source in term if covariate not in self.covariates[source]}
        is_aliased = bool(self.model.undefined[part.term_columns[term]].any())
        return is_aliased or any(set(other) == sources for other in margins)

    def modifiers(self, covariate: Covariate) -> list[Covariate]:
        """List the covariates on which the effect of one depends."""
        terms = self.model.design.parts[self.name].terms
        offsets = [(source,) for source in terms.arguments("offset")]
        holding = [own for own in map(self.of_term, [*terms.terms, *offsets]) if covariate in own]
        return list(dict.fromkeys(each for own in holding for each in own if each != covariate))

    def contrasts(self, covariate: Covariate) -> dict[Place, Contrast]:
        """Compare a covariate's values in each stratum, or combination of its modifiers' values."""
        modifiers = self.modifiers(covariate)
        if not 0 < math.prod(len(each.values) for each in modifiers) <= _MOST_STRATA:
            return {}
        strata: dict[Place, dict[Covariate, int]] = {}
        for places in itertools.product(*(range(len(each.values)) for each in modifiers)):
            stratum = dict(zip(modifiers, places, strict=True))
            said = ", ".join(f"{each.title}: {each.labels[i]}" for each, i in stratum.items())
            strata[((places, said),) if stratum else ()] = stratum

        found: dict[Place, Contrast] = {}
        if covariate.variable is not None and not covariate.is_factor:
            if not is_basis(covariate.variable):
                for place, stratum in strata.items():
                    found[place] = self.per_unit(covariate.variable, stratum)
        elif covariate.values:
            found = self._against_reference(covariate, strata)
        arrhenius = self._arrhenius_term(covariate)
        if arrhenius is not None:
            # log(time) = ... + energy / (k T), and the variable is 1 / (k T).
            for place, stratum in strata.items():
                energy = self._interval(*self._unit_change(arrhenius, stratum))
                found[(None, ACTIVATION_ENERGY), *place] = Contrast(
                    ACTIVATION_ENERGY, energy, False
                )
        return found

    def per_unit(self, variable: Variable, stratum: Mapping[Covariate, int]) -> Contrast:
        return self._contrast(*self._unit_change(variable, stratum))

    def _against_reference(
        self, covariate: Covariate, strata: Mapping[Place, Mapping[Covariate, int]]
    ) -> dict[Place, Contrast]:
        n, base = len(covariate.values), covariate.reference
        sources = {source for source, own in self.covariates.items() if covariate in own}
        coded = {
            place: self._rows(sources, n, {**stratum, covariate: np.arange(n)})
            for place, stratum in strata.items()
        }
        role = self.model.parts[self.name].role
        same = UNKNOWN._replace(estimate=float(role.reported(0.0)))
        as_hazard = None if self.sigma is None else same
        found: dict[Place, Contrast] = {}
        for i, level in enumerate(zip(covariate.values, covariate.labels, strict=True)):
            if i == base:
                found[level,] = Contrast(
                    role.measure, same, role.power is not None, as_hazard, True
                )
                continue
            # The difference of two rows of the design compares them, whatever the coding.
            for place, (X, offset) in coded.items():
                found[level, *place] = self._contrast(X[i] - X[base], offset[i] - offset[base])
        return found

    def _arrhenius_term(self, covariate: Covariate) -> Variable | None:
        """Return arrhenius(x), if the location's terms have a covariate in no other way."""
        design = self.model.design.parts[self.name]
        sources = {
            s for term in design.terms.terms for s in term if covariate in self.covariates[s]
        }
        if self.name != "location" or not self.model.family.log or len(sources) != 1:
            return None
        expression = design.variables[sources.pop()].expression
        if call_of(expression.source)[0] != "arrhenius" or "arrhenius" in expression.own_functions:
            return None
        return design.variables[expression.source] if len(expression.columns) == 1 else None

    def _unit_change(
        self, variable: Variable, stratum: Mapping[Covariate, int]
    ) -> tuple[Array, float]:
        source = variable.expression.source
        X, offset = self._rows({source}, 2, stratum, {source: np.array([0.0, 1.0])})
        return X[1] - X[0], offset[1] - offset[0]

    def _rows(
        self,
        sources: set[str],
        n: int,
        places: Mapping[Covariate, Any],
        given: Mapping[str, Array] = {},
    ) -> tuple[Array, Array]:
        """Return n rows of the design and the offset, in the terms that have any of some variables.

        Each covariate is at some `places` among its values. A variable may be `given` directly.
        """
        part, known, table = self.model.parts[self.name], dict(given), {}
        for covariate, place in places.items():
            codes = np.broadcast_to(place, n)
            if covariate.column is not None:
                table[covariate.column] = [covariate.values[i] for i in codes]
            elif covariate.variable is not None:
                known[covariate.variable.expression.source] = codes
        design, frame = part.design, Frame(pd.DataFrame(table))

        def values(source: str) -> Values:
            return (
                [known[source]] if source in known else design.variables[source].apply(frame, None)
            )

        X, offset = np.zeros((n, part.slice.stop)), np.zeros(n)
        for (term, columns), pieces in zip(part.term_columns.items(), design.layout, strict=True):
            if sources.intersection(term):
                blocks = [column for piece in pieces for column in design.block(piece, values, n)]
                X[:, columns] = np.array(blocks).reshape(-1, n).T
        for source in design.terms.arguments("offset"):
            if source in sources:
                offset += values(source)[0]
        return X[:, part.slice], offset

    def _interval(self, weights: Array, offset: float) -> Interval:
        return Interval(*combination(self.model, {self.name: weights}, self.level) + offset)

    def _contrast(self, weights: Array, offset: float) -> Contrast:
        role, change = self.model.parts[self.name].role, self._interval(weights, offset)
        contrast = Contrast(
            role.measure, Interval(*role.reported(np.array(change))), role.power is not None
        )
        if self.sigma is None:
            return contrast
        # log HR = -change / sigma, and sigma = exp(gamma / 2). By the delta method, its interval is
        # as wide as that of the linear combination whose weights are its gradient.
        with np.errstate(all="ignore"):
            log_ratio = -np.float64(change.estimate) / self.sigma
            gradient = {
                "location": -weights / self.sigma,
                "scale": np.full(len(self.model.parts["scale"].names), -log_ratio / 2),
            }
            linear = combination(self.model, gradient, self.level)
            return contrast._replace(hazard_ratio=Interval(*np.exp(linear - linear[0] + log_ratio)))
