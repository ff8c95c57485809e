"""Score the Cox models of a stepwise search, by our own Newton steps."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from haftreg._types import Array
from haftreg.cox_model.fitting import fit_cox, stratum_codes
from haftreg.cox_model.partial_likelihood import (
    EXACT_TOLERANCE,
    FLAT,
    CoxMaximum,
    CoxObjective,
    PartialLikelihood,
    centre_in_strata,
    divergence,
    event_share,
)
from haftreg.design.matrices import check_size
from haftreg.design.sample import Sample
from haftreg.engine.basis import Basis, Columns, make_basis, standardize
from haftreg.engine.observations import EXACT
from haftreg.errors import HaftError
from haftreg.formula.syntax import Formula
from haftreg.model.combinations import refuse_penalized
from haftreg.numerics.linear_algebra import solve, weighted_gram
from haftreg.selection.candidates import WarmStarts
from haftreg.selection.columns import ColumnStore
from haftreg.selection.search import TIE, Change, Score

_RANKING_TOLERANCE = 0.1
"""The Newton decrement of a rough fit. As its last step is short, the criterion that it predicts
is off by a fraction of this."""


class _Fit(NamedTuple):
    score: Score
    coefficients: dict[int, float] | None = None
    """The estimate by the numbers of its columns, if it is finite."""


class CoxCandidates:
    """Scores the neighbours of a current model. As in R, the BIC counts the events."""

    tie = TIE

    def __init__(self, formula: Formula, sample: Sample) -> None:
        refuse_penalized("A Cox model", sample.expressions.values())
        self.sample = replace(sample, clusters=None)
        weights = sample.case_weights
        self._n_events = float(weights[sample.times.kind == EXACT].sum())
        self.bic_penalty = math.log(self._n_events)
        self.roughness = _RANKING_TOLERANCE
        # With weights of mean 1, a tolerance means the same for all data.
        self._mean_weight = float(weights.mean())
        weights = weights / self._mean_weight
        self._strata = stratum_codes(formula, sample)
        self._likelihood = PartialLikelihood(sample.times, weights, self._strata)
        self._weights = None if sample.weights is None else weights[self._likelihood.order]
        self._event_share = event_share(sample)
        self._store, self._starts = ColumnStore(sample, self._standardize), WarmStarts()

    def _standardize(self, part: str, columns: Sequence[Array], centred: bool) -> Columns:
        within = [centre_in_strata(column, self._strata) for column in columns]
        return standardize(within, self._likelihood.order, centred=False)

    def at_best(self, changes: list[Change]) -> dict[Change, Score]:
        return {}

    def settle(self, formula: Formula) -> Score:
        fit = self._fit(formula, EXACT_TOLERANCE)
        if fit.coefficients is not None:
            self._starts.current = fit.coefficients
        return fit.score

    def score(self, formula: Formula, exact: bool) -> Score:
        return self._fit(
            formula, EXACT_TOLERANCE if exact else _RANKING_TOLERANCE / self._mean_weight
        ).score

    def _fit(self, formula: Formula, tolerance: float) -> _Fit:
        try:
            part, columns, numbers = self._store.of_part("location", formula.location)
            check_size([part], len(self.sample))
            # The baseline hazard takes the place of the intercept.
            basis = make_basis(Columns(*(each[1:] for each in columns)), len(self.sample))
            fit = self._fit_by_newton(part.names[1:], basis, numbers[1:], tolerance)
            return fit or self._fit_by_lifelines(formula, numbers[1:])
        except HaftError as error:
            return _Fit(Score(math.nan, 0, failure=str(error)))

    def _fit_by_newton(
        self, names: list[str], basis: Basis, numbers: list[int], tolerance: float
    ) -> _Fit | None:
        """Find a maximum, or show that there is none. Return None if neither could be done."""
        objective = CoxObjective(self._likelihood, basis.matrix)
        found = objective.maximize(basis.from_user @ self._starts.guess(numbers), tolerance)
        found = found or objective.maximize(np.zeros(len(basis.matrix)), tolerance)
        if found is None:
            return None
        # Weights c w have the log partial likelihood c l(w) - (sum of the events' c w) log c.
        llf = self._mean_weight * found.llf - self._n_events * math.log(self._mean_weight)
        failure = self._divergence(names, basis, found)
        score = Score(llf, len(basis.matrix), len(basis.aliased), failure)
        if failure is not None:
            return _Fit(score)
        if not found.is_finite:
            return None
        coefficients = dict(zip(numbers, (basis.to_user @ found.beta).tolist(), strict=True))
        self._starts.remember(coefficients)
        return _Fit(score, coefficients)

    def _fit_by_lifelines(self, formula: Formula, numbers: list[int]) -> _Fit:
        model = fit_cox(formula, self.sample)
        score = Score(model.llf, model.n_params, len(model.names) - model.n_params, model.failure)
        coefficients = dict(zip(numbers, model.params.fillna(0.0), strict=True))
        return _Fit(score, None if model.failure else coefficients)

    def _divergence(self, names: list[str], basis: Basis, found: CoxMaximum) -> str | None:
        """Judge the end of the iterations as `fit_cox` judges lifelines' estimate."""
        gram = basis.gram if self._weights is None else weighted_gram(basis.matrix, self._weights)
        covariance = solve(found.factor, np.eye(len(gram)))
        # No eigenvalue exceeds their sum, which spares most fits the search for a direction.
        if self._event_share * (covariance * gram).sum() <= FLAT:
            return None
        kept = [j for j in range(len(names)) if j not in basis.aliased]
        to_user, from_user = basis.to_user[kept], basis.from_user[:, kept]
        return divergence(
            [names[j] for j in kept],
            to_user @ covariance @ to_user.T,
            from_user.T @ gram @ from_user,
            self._event_share,
        )
