"""A fitted model: its design, options and estimate, frozen, and the rows if it still has them."""

import math
from collections.abc import Collection
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from haftreg._types import Array
from haftreg.data.frame import Frame
from haftreg.data.inputs import Units, cross, read_grouping
from haftreg.design.cases import Cases
from haftreg.design.matrices import Design
from haftreg.design.sample import Sample
from haftreg.distributions.families import Family
from haftreg.engine.fitting.estimate import Estimate
from haftreg.engine.likelihoods.problem import Problem
from haftreg.errors import HaftError, warn, warn_of_failure
from haftreg.formula.syntax import group_columns
from haftreg.model import combinations
from haftreg.model.arrays import ModelArrays
from haftreg.model.options import Options
from haftreg.model.parts import Limit, ModelPart, describe_parts
from haftreg.model.paths import observation_rows
from haftreg.model.sample_summary import SampleSummary
from haftreg.numerics.linear_algebra import errors_from


class Move(NamedTuple):
    """One step of a search, with the criteria after it."""

    action: str
    part: str
    term: str
    n_params: float
    aic: float
    aic_log: float
    bic: float


@dataclass(frozen=True)
class SearchHistory:
    """The record of a search: its moves, and each skipped candidate's part, term and reason."""

    moves: tuple[Move, ...] = ()
    skipped: tuple[tuple[str, str, str], ...] = ()
    plans: tuple[Any, ...] = ()
    """What this search was asked to do, after any that chose its start. They are not saved."""

    def moves_frame(self) -> pd.DataFrame:
        return pd.DataFrame(list(self.moves), columns=list(Move._fields))

    def skipped_frame(self) -> pd.DataFrame:
        return pd.DataFrame(list(self.skipped), columns=["part", "term", "reason"])


@dataclass(frozen=True)
class Model:
    """All that is known of a fit."""

    text: str
    design: Design
    options: Options
    estimate: Estimate
    failure: str | None
    """Why the estimate is no finite maximum."""
    sample_summary: SampleSummary
    sample: Sample | None = None
    search_history: SearchHistory | None = None
    findings: tuple[str, ...] = ()
    """Cautions that it took the rows to find."""
    saved_family_p: float | None = None
    """In a loaded model, the p-value of the family's test, which it has no rows to repeat."""

    @property
    def unconditional(self) -> "Model":
        """The model as it was before any conditional(). It predicts for a new group."""
        return self

    @property
    def family(self) -> Family:
        return self.options.family_at(self.estimate.anchor)

    @cached_property
    def remembered(self) -> dict[str, float | None]:
        """Figures that take a pass over the rows, kept by whoever first asks for them."""
        return {}

    @cached_property
    def parts(self) -> dict[str, ModelPart]:
        return describe_parts(self.design, self.family)

    @property
    def limits_reached(self) -> dict[str, Limit]:
        """The parts that ran to their limits, with what is said of each."""
        limits = {name: self.parts[name].role.limit for name in self.estimate.parts_at_limit}
        return {name: limit for name, limit in limits.items() if limit is not None}

    @property
    def follow_up(self) -> float:
        """The last recorded time. A model without its rows knows it only rounded up."""
        if self.sample is None:
            return self.sample_summary.span[1]
        return float(self.sample.times.end.max())

    @property
    def has_cured(self) -> bool:
        """Whether some subjects never have the event."""
        return "cure" in self.parts and "cure" not in self.limits_reached

    def columns_among(self, names: Collection[str] = ()) -> list[str]:
        """Name the columns that a prediction reads, in data that have some `names`."""
        return list(self.design.columns)

    def groups_in(self, frame: Frame) -> Units | None:
        """Read the grouping, if the model has one and the data hold its columns."""
        group = self.design.formula.group
        if group is None or not set(group_columns(group, frame.names)) <= set(frame.names):
            return None
        return cross(read_grouping(frame, group))

    def other_predictors(self, frame: Frame | None) -> dict[str, Array]:
        """Read what a prediction needs beyond the linear predictors. None is the fitted rows."""
        return {}

    @property
    def predictor_roots(self) -> dict[str, Array]:
        """Each predictor's rows of a root of the coefficients' covariance."""
        root = self.estimate.root
        return {part: root[cut] for part, cut in self.estimate.predictor_slices.items()}

    @property
    def truncation(self) -> str | None:
        """With a random intercept and delayed entry, whether a "row" or a "group" is truncated."""
        if "random" not in self.parts or not self.sample_summary.n_late:
            return None
        return self.options.truncation or "group"

    @property
    def additions(self) -> list[str]:
        """What the model has beyond a plain one, such as a "cured fraction"."""
        return [part.role.addition for part in self.parts.values() if part.role.addition]

    @property
    def whose_life(self) -> str:
        """Whom the location describes, as in " of the uncured". It is empty for everyone."""
        return "".join(part.role.whose for part in self.parts.values())

    @property
    def features(self) -> set[str]:
        return combinations.features_of(
            self.design.formula,
            self.options,
            weighted=self.sample_summary.total_weight is not None,
            clustered=self.sample_summary.n_clusters is not None,
            by_subject=self.sample_summary.n_pieces is not None,
            penalized=any(part.design.penalized_terms for part in self.parts.values()),
        )

    @property
    def names(self) -> list[tuple[str, str]]:
        """The part and the term of each parameter."""
        return [(title, name) for title, part in self.parts.items() for name in part.names]

    @property
    def index(self) -> pd.MultiIndex:
        return self._index.view()

    @cached_property
    def _index(self) -> pd.MultiIndex:
        return ordered_index(self.names)

    @cached_property
    def penalized_terms(self) -> dict[tuple[str, str], range]:
        """The places of each penalized term's coefficients, by its part and its label."""
        return {
            (name, label): columns
            for name, part in self.parts.items()
            for label, columns in part.penalized_terms.items()
        }

    @property
    def in_penalized_term(self) -> Array:
        """Mark the coefficients that tables show as one term, and not one by one."""
        marks = np.zeros(len(self.estimate.root), dtype=bool)
        for columns in self.penalized_terms.values():
            marks[columns] = True
        return marks

    @property
    def edf(self) -> dict[tuple[str, str], float]:
        """The effective degrees of freedom of each penalized term."""
        smoothing = self.estimate.smoothing
        each = ~self.undefined if smoothing is None else smoothing.edf
        return {term: float(each[js].sum()) for term, js in self.penalized_terms.items()}

    @property
    def aliased(self) -> Array:
        """Mark the aliased coefficients, except a smooth's line that another term stands in for."""
        marks = np.isnan(self.estimate.vector)
        for part in self.parts.values():
            for source, columns in part.design.penalized_terms.items():
                if part.design.variables[source].expression.penalized_by == "s":
                    marks[part.slice][columns] = False
        return marks

    @property
    def logged(self) -> Array:
        """Mark the parameters whose logarithm is the coefficient of the fit, as the t's df."""
        marks = np.zeros(len(self.estimate.root), dtype=bool)
        for part in self.parts.values():
            marks[part.slice] = part.role.logged
        return marks

    @property
    def params(self) -> Array:
        """The parameters as the user sees them."""
        params = self.estimate.vector
        with np.errstate(over="ignore"):
            return np.exp(params, out=params, where=self.logged)

    @property
    def undefined(self) -> Array:
        """Mark the parameters with no standard error: aliased ones, and those at a limit."""
        return ~np.isfinite(self.estimate.vector)

    @property
    def slopes(self) -> Array:
        """The derivative of each of `params` in its coefficient."""
        return np.where(self.logged & ~self.undefined, self.params, 1.0)

    @property
    def root(self) -> Array:
        """A root of the covariance of `params`."""
        return self.estimate.root * self.slopes[:, None]

    def df_of(self, matrix: Array) -> Array:
        """Return the t distribution's degrees of freedom for each row of matrix @ coefficients."""
        estimate = self.estimate
        if estimate.pooling is None:
            return np.full(len(matrix), estimate.df(matrix @ estimate.root))
        return estimate.pooling.df(estimate.pooling.share_between(matrix, estimate.root))

    @property
    def standard_errors(self) -> Array:
        return np.where(self.undefined, np.nan, errors_from(self.root))

    @property
    def is_sandwich(self) -> bool:
        return self.options.robust or self.sample_summary.n_clusters is not None

    @property
    def has_likelihood(self) -> bool:
        """A pooled fit has none, and nor has a replicate, which is no fit to these rows."""
        return self.failure is not None or not math.isnan(self.estimate.llf)

    def require_likelihood(self, purpose: str) -> None:
        if not self.has_likelihood:
            kind = "A replicate" if self.estimate.pooling is None else "A pooled fit"
            raise HaftError(
                f"{kind} has no likelihood, so {purpose} is not available. Use the single fits for "
                "that, or wald_test() to test some terms."
            )

    @property
    def llf(self) -> float:
        self.require_likelihood("the log-likelihood, like the AIC and the BIC,")
        return self.sample_summary.on_both_scales(self.estimate.llf, self.family)[0]

    @property
    def llf_log(self) -> float:
        self.require_likelihood("the log-likelihood, like the AIC and the BIC,")
        return self.sample_summary.on_both_scales(self.estimate.llf, self.family)[1]

    @property
    def aic(self) -> float:
        return 2 * self.estimate.n_params - 2 * self.llf

    @property
    def aic_log(self) -> float:
        return 2 * self.estimate.n_params - 2 * self.llf_log

    @property
    def bic(self) -> float:
        return self.sample_summary.bic_penalty * self.estimate.n_params - 2 * self.llf

    def rows(self, purpose: str) -> Sample:
        """Return the fitted rows, or say that a loaded model lacks them."""
        if self.estimate.pooling is not None:
            raise HaftError(
                f"{purpose} needs the fitted rows, and a pooled fit has none of its own. "
                "Pass data where the call takes them, or use the fit to one imputation."
            )
        if self.sample is None:
            raise HaftError(
                f"{purpose} needs the fitted rows, which a saved model does not hold. "
                "Fit the model again with haft(), or if the call accepts new data, pass those."
            )
        return self.sample

    def observations(self, purpose: str) -> tuple[Cases, pd.Index]:
        """Return a row for each observation, with its label: the rows, or with id= the subjects."""
        sample = self.rows(purpose)
        if sample.subject_labels is None:
            return sample, sample.index
        return observation_rows(sample), sample.subject_labels.copy()

    def arrays(self, purpose: str) -> ModelArrays:
        self.require_likelihood(purpose)
        self.require(combinations.REFIT, purpose)
        sample = self.rows(purpose)
        return ModelArrays(
            sample.cases, self.design.fitted(sample), self.options, self.estimate.anchor
        )

    def problem(self, purpose: str) -> Problem:
        return self.arrays(purpose).problem()

    def supports(self, method: str) -> bool:
        return combinations.refusal(method, self.features) is None

    def require(self, method: str, purpose: str | None = None) -> None:
        """Refuse a method that does not go with one of this model's features."""
        refusal = combinations.refusal(method, self.features, purpose)
        if refusal is not None:
            raise HaftError(refusal)

    def warn_if_doubtful(self, *, from_zero: bool, wald: bool = True) -> None:
        """Give every warning that the fit calls for in a prediction.

        `from_zero` says that it counts from time zero, and `wald` that it has Wald intervals.
        """
        self.warn_if_failed()
        first_entry = self.sample_summary.watched_from
        if from_zero and first_entry is not None:
            warn(
                f"No subject was under observation before about time {first_entry:g}, so survival "
                "from zero is an extrapolation of the fitted distribution, and can be far off. "
                "Use given= to condition on survival to a time within the follow-up."
            )
        if not wald:
            return
        for limit in self.limits_reached.values():
            instead = limit.instead
            if self.supports("A profile interval"):
                instead = f"predict_quantile(interval='profile'), or {instead}"
            warn(
                f"{limit.event}, and this prediction takes that as known. The data may allow "
                "other values, so its intervals can be too narrow, especially at late times. Use "
                f"{instead}."
            )

    def warn_if_failed(self) -> None:
        warn_of_failure(self.failure)


def unwrap(value: Any) -> Any:
    """Return the model behind a result, or any other value as it is."""
    inner = getattr(value, "_model", None)
    return inner if isinstance(inner, Model) else value


def ordered_index(
    names: list[tuple[str, str]], titles: tuple[str, str] = ("part", "term")
) -> pd.MultiIndex:
    """Index pairs with the levels in their own order, so that pandas sees the first as sorted."""
    levels = [list(dict.fromkeys(name[i] for name in names)) for i in (0, 1)]
    places = [{label: k for k, label in enumerate(level)} for level in levels]
    codes = [np.array([places[i][name[i]] for name in names], dtype=np.intp) for i in (0, 1)]
    arrays = [pd.Index(np.array(level, dtype=object)) for level in levels]
    return pd.MultiIndex(arrays, codes, names=titles, verify_integrity=False)
