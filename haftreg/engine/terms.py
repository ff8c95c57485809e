"""Some rows' log-likelihoods, with their first two derivatives in each part's predictor."""

from functools import cache
from typing import NamedTuple

import numpy as np

from haftreg._types import Array


@cache
def pairs(parts: tuple[str, ...]) -> list[tuple[str, str]]:
    """List each pair of parts once, the earlier part first."""
    return [(first, second) for i, second in enumerate(parts) for first in parts[: i + 1]]


@cache
def _places(parts: tuple[str, ...]) -> dict[str | tuple[str, str], int]:
    keys: list[str | tuple[str, str]] = [*parts, *pairs(parts)]
    places = {key: i for i, key in enumerate(keys, start=1)}
    for first, second in pairs(parts):
        places[second, first] = places[first, second]
    return places


class RowTerms(NamedTuple):
    """One array, so that whole rows can be weighted, replaced or subtracted at once."""

    parts: tuple[str, ...]
    lines: Array
    """The log-likelihood, then the score of each part, then the information of each pair."""

    @classmethod
    def empty(cls, parts: tuple[str, ...], shape: tuple[int, ...]) -> "RowTerms":
        return cls(parts, np.empty((1 + len(parts) + len(pairs(parts)), *shape)))

    @property
    def loglik(self) -> Array:
        return self.lines[0]

    def score(self, part: str) -> Array:
        """Return d loglik / d predictor."""
        return self.lines[_places(self.parts)[part]]

    def information(self, first: str, second: str) -> Array:
        """Return minus the second derivative in two predictors."""
        return self.lines[_places(self.parts)[first, second]]


def mixture(loglik: Array, shares: Array, components: RowTerms) -> RowTerms:
    """Differentiate the log of a sum of probabilities, given each one's share of that sum.

    The components run along the first axis of each line. The score is their mean score, and the
    information is their mean information less the covariance of their scores.
    """
    total = RowTerms(components.parts, (shares * components.lines).sum(axis=1))
    total.loglik[:] = loglik
    centred = {part: components.score(part) - total.score(part) for part in total.parts}
    for first, second in pairs(total.parts):
        total.information(first, second)[:] -= (shares * centred[first] * centred[second]).sum(0)
    return total
