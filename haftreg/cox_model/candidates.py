"""Score the Cox models of a stepwise search, by our own Newton steps."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from haftreg._types import Array
from haftreg.cox_model.estimability import FLAT, centre_in_strata, divergence, event_share
from haftreg.cox_model.fitting import fit_cox, stratum_codes
from haftreg.cox_model.newton import TIGHT, Top, climb
from haftreg.cox_model.partial_likelihood import PartialLikelihood
from haftreg.design.matrices import Part, make_design
from haftreg.design.sample import Sample
from haftreg.engine.basis import Basis, Columns, join, make_basis, solve, standardize, weighted_gram
from haftreg.engine.observations import EXACT
from haftreg.errors import HaftError
from haftreg.formula.formulaic_adapter import Piece
from haftreg.formula.syntax import Formula
from haftreg.selection.scope import Change
from haftreg.selection.search import Score

_RANKING_TOLERANCE = 0.1
"""The Newton decrement of a rough fit. As its last step is short, the criterion that it predicts
is off by a fraction of this."""

Coefficients = dict[str, float]
"""Values by the name of their column."""


class _Fit(NamedTuple):
    score: Score
    coefficients: Coefficients | None = None
    """The estimate, if it is finite."""


class CoxCandidates:
    """Scores the neighbours of a current model. As in R, the BIC counts the events.

    Each starts from the current estimate, moved as the same change moved it at the step before.
    """

    def __init__(self, formula: Formula, sample: Sample) -> None:
        self.sample = replace(sample, clusters=None)
        weights = sample.case_weights
        self._n_events = float(weights[sample.times.kind == EXACT].sum())
        self.bic_penalty = math.log(self._n_events)
        self.roughness = _RANKING_TOLERANCE
        # The climb has weights with a mean of 1, so that TIGHT means the same for all data.
        self._mean_weight = float(weights.mean())
        weights = weights / self._mean_weight
        self._strata = stratum_codes(formula, sample)
        self._likelihood = PartialLikelihood(sample.times, weights, self._strata)
        self._weights = None if sample.weights is None else weights[self._likelihood.order]
        self._event_share = event_share(sample)
        self._blocks: dict[Piece, Columns] = {}
        self._current: Coefficients = {}
        self._moves: dict[frozenset[str], Coefficients] = {}

    def at_best(self, formula: Formula, changes: list[Change]) -> dict[Change, Score]:
        return {}

    def settle(self, formula: Formula) -> Score:
        fit = self._fit(formula, TIGHT)
        if fit.coefficients is not None:
            self._current = fit.coefficients
        return fit.score

    def score(self, formula: Formula, exact: bool) -> Score:
        return self._fit(formula, TIGHT if exact else _RANKING_TOLERANCE / self._mean_weight).score

    def _fit(self, formula: Formula, tolerance: float) -> _Fit:
        try:
            part = make_design(formula, self.sample).location
            return self._fit_by_newton(part, tolerance) or self._fit_by_lifelines(formula)
        except HaftError as error:
            return _Fit(Score(math.nan, 0, failure=str(error)))

    def _fit_by_newton(self, part: Part, tolerance: float) -> _Fit | None:
        """Find a maximum, or show that there is none. Return None if neither could be done."""
        names, basis = part.names[1:], self._basis(part)
        change = frozenset(self._current.keys() ^ names)
        move = self._moves.get(change, {})
        guess = np.array([self._current.get(name, 0.0) + move.get(name, 0.0) for name in names])
        with np.errstate(all="ignore"):
            for start in (basis.from_user @ guess, np.zeros(len(basis.matrix))):
                top = climb(self._likelihood, basis.matrix, start, tolerance)
                if top is not None:
                    break
            else:
                return None
        # Weights c w have the log partial likelihood c l(w) - (sum of the events' c w) log c.
        llf = self._mean_weight * top.llf - self._n_events * math.log(self._mean_weight)
        failure = self._divergence(names, basis, top)
        score = Score(llf, len(basis.matrix), len(basis.aliased), failure)
        if failure is not None:
            return _Fit(score)
        if not top.is_finite:
            return None
        found = dict(zip(names, (basis.to_user @ top.beta).tolist(), strict=True))
        self._moves[change] = {name: x - self._current.get(name, 0.0) for name, x in found.items()}
        return _Fit(score, found)

    def _fit_by_lifelines(self, formula: Formula) -> _Fit:
        model = fit_cox(formula, self.sample)
        score = Score(model.llf, model.n_params, len(model.names) - model.n_params, model.failure)
        return _Fit(score, None if model.failure else model.params.fillna(0.0).to_dict())

    def _basis(self, part: Part) -> Basis:
        """Join the part's columns but for the intercept, building each block of them once."""
        n, order = len(self.sample), self._likelihood.order
        for piece in part.pieces:
            if piece not in self._blocks:
                is_intercept = not piece
                columns = [] if is_intercept else part.block(piece, self._values, n)
                centred = [centre_in_strata(column, self._strata) for column in columns]
                self._blocks[piece] = standardize(centred, order, centred=False)
        return make_basis(join([self._blocks[piece] for piece in part.pieces]), n)

    def _values(self, source: str) -> list[Array]:
        return self.sample.learned(source)[1]

    def _divergence(self, names: list[str], basis: Basis, top: Top) -> str | None:
        """Judge the end of a climb as `fit_cox` judges lifelines' estimate."""
        gram = basis.gram if self._weights is None else weighted_gram(basis.matrix, self._weights)
        covariance = solve(top.factor, np.eye(len(gram)))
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
