"""The likelihood of independent rows, ready to maximize: sorted rows and a basis for each part.

Its coordinates, theta, are each part's coefficients in that part's basis, one part after another.
"""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np

from haftreg._types import Array
from haftreg.distributions.families import Family
from haftreg.engine.basis import Basis, Columns, block_basis, has_intercept, make_basis, standardize
from haftreg.engine.likelihoods.law_terms import LawTerms, law_terms
from haftreg.engine.likelihoods.row_terms import RowTerms, pairs, row_terms
from haftreg.engine.observations import Observations, RowBlock, SortedRows
from haftreg.engine.penalty import Penalized, Penalty
from haftreg.numerics.newton import Objective, Point, Stop

Coefficients = Mapping[str, Array]
"""Each part's coefficients, for the user's own columns."""

Penalties = Mapping[str, Sequence[Penalty]]
"""The penalties on the columns of each part that has any."""

LIMITS = {"shape": math.inf, "cure": -math.inf, "random": -math.inf}
"""The value of a constant part at which the model becomes the one without that part."""

_LONGEST_MOVES = {"scale": 4.0, "shape": 1.5, "cure": 3.0, "random": 2.0}
"""How far one step may move any row's predictor."""

EVERY_ROW = slice(None)
SUBSAMPLE_SHARE, _MANY_ROWS = 1 / 8, 20_000


def slices_of(sizes: Mapping[str, int]) -> dict[str, slice]:
    """Give each part its stretch of one vector."""
    slices, start = {}, 0
    for part, size in sizes.items():
        slices[part] = slice(start, start + size)
        start += size
    return slices


class Contribution(NamedTuple):
    """Some weighted terms of a likelihood, with the columns that their predictors are made of."""

    terms: RowTerms
    matrices: Mapping[str, Array]
    rows: Array | slice | None = EVERY_ROW
    """The rows of the block that the terms belong to. None marks an information alone."""
    of_law: LawTerms | None = None
    least_log_variance: float = math.inf
    """Over these rows. To find it later would take a second pass over the scale's columns."""


@dataclass(frozen=True)
class Problem(Objective):
    """A likelihood in named parts. Those of dependent rows extend it."""

    rows: SortedRows
    bases: Mapping[str, Basis]
    family: Family

    @staticmethod
    def of(
        observations: Observations,
        columns: Mapping[str, Sequence[Array]],
        family: Family,
        penalties: Penalties | None = None,
    ) -> "Problem":
        """Prepare from each part's columns."""
        rows = SortedRows(observations, has_intercept(columns["location"]))
        return Problem(rows, {}, family).with_columns(columns, penalties)

    # The same rows with other terms

    def standardize(self, part: str, columns: Sequence[Array], centred: bool) -> Columns:
        """Copy some of the caller's columns into the order and the scale of the fit."""
        return standardize(columns, self.rows.order, centred)

    def make_basis(self, part: str, columns: Columns, penalties: Sequence[Penalty] = ()) -> Basis:
        return make_basis(columns, self.rows.n_bounded, penalties)

    def with_bases(self, bases: Mapping[str, Basis]) -> Self:
        return replace(self, bases={**self.bases, **bases})

    def with_columns(
        self, columns: Mapping[str, Sequence[Array]], penalties: Penalties | None = None
    ) -> Self:
        """Give some parts new columns. Parts that pass one sequence share the work and memory."""
        bases: dict[str, Basis] = {}
        for part, own in columns.items():
            twins = [other for other in bases if columns[other] is own and self._can_share(other)]
            if twins:
                bases[part] = bases[twins[0]]
            else:
                standardized = self.standardize(part, own, has_intercept(own))
                bases[part] = self.make_basis(part, standardized, (penalties or {}).get(part, ()))
        return self.with_bases(bases)

    def _can_share(self, part: str) -> bool:
        return True

    # Penalties

    @cached_property
    def penalties(self) -> list[Penalty]:
        """Those of all the parts, on the coordinates theta."""
        return [
            penalty._replace(columns=penalty.columns + self.slices[part].start)
            for part, basis in self.bases.items()
            for penalty in basis.penalties
        ]

    @cached_property
    def penalty_diagonal(self) -> Array:
        """The diagonal of P. Like the log-likelihood, it is divided by the mean weight."""
        diagonal = np.zeros(self.size)
        for penalty in self.penalties:
            diagonal[penalty.columns] = penalty.lam * penalty.weights / self.rows.mean_weight
        return diagonal

    @property
    def objective(self) -> Objective:
        """What a fit maximizes: the log-likelihood, less any penalty."""
        return Penalized(self, self.penalty_diagonal) if self.penalties else self

    def loglik_at(self, point: Point) -> float:
        """Return the log-likelihood itself, from a point of the objective."""
        if not self.penalties:
            return point.value
        return point.value + float(self.penalty_diagonal @ point.theta**2) / 2

    def with_lambdas(self, lambdas: Iterable[float]) -> Self:
        """Give each penalty its strength, in the order of `penalties`."""
        values, bases = iter(lambdas), {}
        for part, basis in self.bases.items():
            own = tuple(penalty._replace(lam=next(values)) for penalty in basis.penalties)
            bases[part] = replace(basis, penalties=own)
        return self.with_bases(bases)

    def without_penalized(self) -> "Problem":
        """Return the model that infinite penalties leave, in which each smooth is a line."""
        if self.family.flexible is not None:
            return self.without("shape").without_penalized()
        if not self.penalties:
            return self
        return self.with_bases({part: b.without_penalized() for part, b in self.bases.items()})

    def with_flexible_law(self, anchor: float | None) -> Self:
        """Let the law bend. Its coefficients are the part `shape`, and are all penalized."""
        family = self.family.made_flexible(anchor)
        assert family.flexible is not None
        basis = block_basis(family.flexible.to_log_slopes.T)
        return replace(self, family=family, bases={**self.bases, "shape": basis})

    # The parts

    @cached_property
    def slices(self) -> dict[str, slice]:
        return slices_of({part: len(basis.matrix) for part, basis in self.bases.items()})

    @cached_property
    def size(self) -> int:
        return sum(len(basis.matrix) for basis in self.bases.values())

    @cached_property
    def _row_parts(self) -> list[str]:
        """The parts that give each row a predictor: all but a flexible law."""
        return [part for part in self.bases if part != "shape" or self.family.flexible is None]

    @cached_property
    def constant_parts(self) -> set[str]:
        """The parts that are an intercept alone, whose one coordinate is their predictor."""
        return {
            part
            for part, basis in self.bases.items()
            if len(basis.matrix) == 1
            and part not in self.rows.all.offsets
            and has_intercept(list(basis.matrix))
        }

    @cached_property
    def parts_with_limits(self) -> list[str]:
        found = [part for part in LIMITS if part in self.bases and part in self.constant_parts]
        if self.family.shape is not None and self.family.shape.limit is None:
            return [part for part in found if part != "shape"]
        return found

    def without(self, part: str) -> "Problem":
        """Take a part out. The shape goes to its limit, or else to its first starting value."""
        family, shape = self.family, self.family.shape
        if part == "shape" and shape is not None:
            family = family.with_law(shape.limit or shape.law(shape.starts[0]))
        elif part == "shape":
            family = replace(family, flexible=None)
        bases = {name: basis for name, basis in self.bases.items() if name != part}
        return replace(self, bases=bases, family=family)

    def at_limit(self, part: str, theta: Array) -> tuple["Problem", Array]:
        """Take out a part that has run to its limit, and return the other coordinates too."""
        simpler = self.without(part)
        return simpler, simpler.coordinates(self.coefficients(theta))

    def with_constant(self, part: str) -> Self:
        """Keep a part's intercept and offset, and none of its terms."""
        return self.with_columns({part: [np.broadcast_to(1.0, self.rows.n)]})

    @property
    def is_truncated(self) -> bool:
        """Whether some rows, or some covariates, are seen only in those who survived to them."""
        return self.rows.all.entry is not None

    @property
    def is_log_concave(self) -> bool:
        """Whether the rows are independent, each with a likelihood that is log-concave in mu.

        That holds for a fixed law with no heavy tail. Truncation divides by such a function, and a
        cured fraction adds a constant to one, so neither keeps it.
        """
        if self.is_truncated or self.bases.keys() != {"location", "scale"}:
            return False
        return bool(self.family.law().right_rate > 0)

    @cached_property
    def has_ecm(self) -> bool:
        """Whether the model is the paper's regression, with normal errors or a mixture of them."""
        shape = self.family.shape
        if self.is_truncated or self.penalties:
            return False
        if not self.bases.keys() <= {"location", "scale", "shape"}:
            return False
        return self.family.law(shape and shape.starts[0]).mixing_df is not None

    def predictor(self, part: str, theta: Array, cut: slice = EVERY_ROW) -> Array:
        """Return a part's predictor for the sorted rows. The location's is less the shift."""
        values = np.dot(theta[self.slices[part]], self.bases[part].matrix[:, cut])
        if part in self.rows.all.offsets:
            values += self.rows.all.offsets[part][cut]
        return values

    def predictors(
        self, theta: Array, cut: slice = EVERY_ROW, *, without: str | None = None
    ) -> dict[str, Any]:
        """Return them all. A constant shape is one number, which its law takes faster."""
        found: dict[str, Any] = {
            part: self.predictor(part, theta, cut) for part in self._row_parts if part != without
        }
        if "shape" in found and "shape" in self.constant_parts:
            found["shape"] = float(found["shape"][0])
        return found

    def least_squares(self, part: str, values: Array, weights: Array | None = None) -> Array:
        """Return the coordinates of a part whose columns come nearest to some values, or zeros."""
        return self.bases[part].least_squares(values, weights)

    # Between coordinates and the user's coefficients

    def coordinates(self, coefficients: Coefficients) -> Array:
        """Map coefficients to coordinates. An aliased one counts as zero."""
        theta = np.empty(self.size)
        for part, basis in self.bases.items():
            values = np.where(np.isnan(coefficients[part]), 0.0, coefficients[part])
            if part == "location":
                values[:1] -= self.rows.shift
            theta[self.slices[part]] = basis.from_user @ values
        return theta

    def coefficients(self, theta: Array) -> dict[str, Array]:
        """Map coordinates to coefficients. An aliased one is NaN."""
        found = {}
        for part, basis in self.bases.items():
            found[part] = basis.to_user @ theta[self.slices[part]]
            if basis.aliased:
                found[part][list(basis.aliased)] = np.nan
        found["location"][:1] += self.rows.shift
        return found

    # The likelihood

    def contributions(
        self, theta: Array, block: RowBlock, *, with_shape: bool = True
    ) -> list[Contribution]:
        """Return all that a block of rows adds to the likelihood."""
        rows, predictors = block.rows, self.predictors(theta, block.cut)
        terms, of_law = self.weighted_terms(theta, rows, predictors, rows.weights, with_shape)
        least = predictors["scale"].min()
        return [Contribution(terms, self.matrices(block.cut), EVERY_ROW, of_law, least)]

    def weighted_terms(
        self,
        theta: Array,
        rows: Observations,
        predictors: Mapping[str, Any],
        weights: Array | None,
        with_shape: bool,
    ) -> tuple[RowTerms, LawTerms | None]:
        """Return some rows' terms in their predictors, and those in a flexible law."""
        family, of_law = self.family, None
        if family.flexible is not None:
            bent = family.flexible.at(theta[self.slices["shape"]])
            family = family.with_law(bent.law)
            of_law = law_terms(bent, rows, predictors, weights) if with_shape else None
        terms = row_terms(family, rows, predictors, with_shape=with_shape)
        if weights is not None:
            terms.values[:] *= weights
        return terms, of_law

    def matrices(self, cut: slice = EVERY_ROW) -> dict[str, Array]:
        return {part: self.bases[part].matrix[:, cut] for part in self._row_parts}

    def terms(self, theta: Array) -> RowTerms:
        """Return the weighted terms of all the sorted rows, where those are independent."""
        blocks = [self.contributions(theta, block)[0].terms for block in self.rows.blocks]
        return RowTerms(blocks[0].parts, np.hstack([terms.values for terms in blocks]))

    def value(self, theta: Array) -> float:
        llf = 0.0
        for block in self.rows.blocks:
            for each in self.contributions(theta, block, with_shape=False):
                if each.rows is not None:
                    llf += each.terms.loglik.sum()
        return float(llf)

    def evaluate(self, theta: Array, *, with_information: bool = True) -> Point:
        """Compute the log-likelihood, the score and the information, in one pass over the rows."""
        llf, score, information = 0.0, np.zeros(self.size), np.zeros((self.size, self.size))
        log_variance = math.inf
        for block in self.rows.blocks:
            for terms, matrices, rows, of_law, least in self.contributions(theta, block):
                log_variance = min(log_variance, least)
                if rows is not None:
                    llf += terms.loglik.sum()
                    self.add_score(score, terms, matrices)
                if with_information:
                    self.add_information(information, terms, matrices)
                if of_law is not None:
                    self._add_law(score, information, of_law, matrices)
        return Point(theta, float(llf), score, information, float(np.exp(-log_variance / 2)))

    def largest_precision(self, theta: Array) -> float:
        return float(np.exp(-self.predictor("scale", theta).min() / 2))

    def add_score(self, score: Array, terms: RowTerms, matrices: Mapping[str, Array]) -> None:
        """Add X' s for each part, where s is the rows' score in its predictor."""
        for part in terms.parts:
            score[self.slices[part]] += matrices[part] @ terms.score(part)

    def add_information(
        self, information: Array, terms: RowTerms, matrices: Mapping[str, Array]
    ) -> None:
        """Add X_a' diag(j) X_b for each pair of parts, where j is the rows' information."""
        for first, second in pairs(terms.parts):
            block = (matrices[second] * terms.information(first, second)) @ matrices[first].T
            information[self.slices[second], self.slices[first]] += block
            if first != second:
                information[self.slices[first], self.slices[second]] += block.T

    def _add_law(
        self, score: Array, information: Array, terms: LawTerms, matrices: Mapping[str, Array]
    ) -> None:
        own = self.slices["shape"]
        score[own] += terms.score.sum(axis=0)
        information[own, own] += terms.information
        for part, cross in terms.cross.items():
            block = matrices[part] @ cross
            information[self.slices[part], own] += block
            information[own, self.slices[part]] += block.T

    def row_scores(self, theta: Array) -> Array:
        """Return the weighted scores as (coordinate, row), in the caller's order of the rows."""
        scores = np.empty((self.size, self.rows.n))
        for block in self.rows.blocks:
            own = np.zeros((self.size, len(block.rows.y)))
            for terms, matrices, rows, of_law, _ in self.contributions(theta, block):
                if rows is None:
                    continue
                for part in terms.parts:
                    own[self.slices[part], rows] += matrices[part] * terms.score(part)
                if of_law is not None:
                    own[self.slices["shape"], rows] += of_law.score.T
            scores[:, self.rows.order[block.cut]] = own
        return scores

    def subsample(self) -> "Problem | None":
        """Draw some of many rows for a rough fit, always the same ones, keeping the coordinates.

        It is None for a small problem, and for one whose rows cannot be taken apart.
        """
        if self.rows.n <= max(_MANY_ROWS, 400 * self.size):
            return None
        drawn = np.flatnonzero(np.random.default_rng(0).random(self.rows.n) < SUBSAMPLE_SHARE)
        distinct = {id(self.bases[part]): self.bases[part] for part in self._row_parts}
        taken = {key: basis.take(drawn) for key, basis in distinct.items()}
        bases = {part: taken.get(id(basis), basis) for part, basis in self.bases.items()}
        return replace(self, rows=SortedRows(self.rows.all.take(drawn), centred=False), bases=bases)

    # What a likelihood that is computed approximately can add

    def is_accurate(self, point: Point) -> bool:
        """Say whether the approximation holds at the end of the iterations."""
        return True

    def refined(self) -> "Problem | None":
        """Return a closer approximation in the same coordinates, if there is one."""
        return None

    # Guidance for the optimizer

    def step_length(self, step: Array) -> float:
        lengths = [0.0]
        for part, basis in self.bases.items():
            if part in _LONGEST_MOVES:
                change = step[self.slices[part]]
                move = math.sqrt(abs(change @ basis.gram @ change))  # A bound on any row's move.
                if move > _LONGEST_MOVES[part]:
                    move = np.abs(np.dot(change, basis.matrix)).max()
                lengths.append(move / _LONGEST_MOVES[part])
        return max(lengths) if math.isfinite(sum(lengths)) else math.inf

    def is_short(self, point: Point, step: Array, tol: float) -> bool:
        moved = 0.0
        for part, basis in self.bases.items():
            change = step[self.slices[part]]
            if part in self.parts_with_limits:
                moved += change @ change
            elif part == "location":
                moved += point.precision**2 * (change @ basis.gram @ change)
            else:
                moved += change @ basis.gram @ change
        return bool(moved < max(5e-3, 5 * tol, 1e-4 * tol * self.rows.n))

    def boundary(self, point: Point) -> Stop | None:
        rows, shape = self.rows, self.family.shape
        least_sigma = max(1e-13 * rows.spread, rows.resolution)
        if point.precision * least_sigma > 1 and len(self.bases["scale"].matrix):
            return Stop.COLLAPSED
        if self.part_at_limit(point) is not None:
            return Stop.AT_LIMIT
        if shape is not None and np.abs(self.predictor("shape", point.theta)).max() > shape.largest:
            return Stop.RUNAWAY
        return None

    def near_limit(self, part: str) -> float:
        """Return a value of a constant part that is near its limit, but from which it can turn."""
        if part == "shape":
            return math.log(100)
        if part == "cure":
            return -math.log(self.rows.n)
        return 2 * math.log(self.rows.spread / 20)

    def part_at_limit(self, point: Point) -> str | None:
        """Name a part so near its limit that the log-likelihood there is within about 1e-3."""
        for part in self.parts_with_limits:
            (value,), n = point.theta[self.slices[part]], self.rows.n
            if part == "shape" and value > math.log(max(1000, 30 * n**0.5)):
                return part
            if part == "cure" and value < math.log(1e-3 / n) and point.score[self.slices[part]] < 0:
                return part
        return None
