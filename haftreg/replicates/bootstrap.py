"""The bootstrap and draws of the parameters: making the replicates, and reading them."""

import math
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from haftreg._types import Array, Seed
from haftreg.errors import (
    ConvergenceWarning,
    HaftError,
    check_between,
    check_choice,
    check_whole,
    count,
    held_warnings,
    require_convergence,
    warn,
    warn_once_each,
)
from haftreg.formula.syntax import term_label
from haftreg.model.combinations import REFIT
from haftreg.model.model import Model, ordered_index
from haftreg.prediction.subjects import coding_remembered
from haftreg.replicates.resampling import Resampler
from haftreg.runtime import generator, run_tasks
from haftreg.selection.refitting import Refit, Refitter, with_estimate
from haftreg.selection.search import plans_of

_TOLERANCE = 1e-8
"""A Newton decrement at which a refit is within 1e-4 standard errors of its maximum."""

_IN_A_TASK = 20
_TOO_MANY_FAILED = 0.05
_MOST_MESSAGES = 3
_KINDS = {
    "cases": "bootstrap replicates",
    "weights": "bootstrap replicates with random weights",
    "normal": "draws from the estimates' distribution",
}


def bootstrap(
    model: Model,
    replicates: int,
    method: str,
    rng: Seed,
    n_jobs: int,
    progress: bool | None,
    as_result: Callable[[Model], Any],
) -> "Replicates":
    check_whole("replicates", replicates, 2)
    check_choice("method", method, _KINDS)
    require_convergence("bootstrap()", model.failure)
    model.require(REFIT, "bootstrap()")
    if method == "normal":
        draws = _normal_draws(model, replicates, generator(rng))
        return Replicates(model, method, dict(enumerate(draws)), Counter(), as_result)
    purpose = f"bootstrap(method={method!r})"
    model.require(purpose)
    if model.sample is None:
        raise HaftError(
            f"{purpose} needs the fitted rows, which this fit lacks. Use method='normal'."
        )
    refitter = Refitter.of(model, purpose, _TOLERANCE)
    seeds = generator(rng).integers(2**63, size=replicates)
    tasks = [seeds[start : start + _IN_A_TASK] for start in range(0, replicates, _IN_A_TASK)]
    batches = run_tasks(partial(_refits, refitter, method), tasks, n_jobs, progress, "Bootstrap")
    outcomes = [outcome for batch in batches for outcome in batch]
    failures = Counter(outcome for outcome in outcomes if isinstance(outcome, str))
    models = {
        i: refitter.as_model(each) for i, each in enumerate(outcomes) if isinstance(each, Refit)
    }
    found = Replicates(model, method, models, failures, as_result)
    if len(models) < 2:
        raise HaftError(found._of_failures())
    if failures:
        warn(found._of_failures(), ConvergenceWarning)
    return found


def _refits(refitter: Refitter, method: str, seeds: Array) -> list[Refit | str]:
    resampler = Resampler(refitter.sample.cases, refitter.model.is_sandwich)
    draw = resampler.by_cases if method == "cases" else resampler.by_weights
    with held_warnings():  # The fit itself has given any that are about the data.
        return [refitter.refit(*draw(np.random.default_rng(seed))) for seed in seeds]


def _normal_draws(model: Model, replicates: int, rng: np.random.Generator) -> Iterator[Model]:
    """Draw on the scale of the fit. With reml=True the draws are t, as its intervals are."""
    if model.search_history is not None:
        warn("Normal draws take the terms as given. To allow for the search, use method='cases'.")
    for limit in model.limits_reached.values():
        warn(f"{limit.event}, and normal draws take that as known. Use method='cases'.")
    estimate = model.estimate
    moves = rng.standard_normal((replicates, estimate.root.shape[1])) @ estimate.root.T
    if estimate.df_resid != math.inf:
        moves /= np.sqrt(rng.chisquare(estimate.df_resid, (replicates, 1)) / estimate.df_resid)
    for vector in estimate.vector + moves:
        yield with_estimate(model, estimate.with_vector(vector))


@dataclass(frozen=True, repr=False, eq=False)
class Replicates:
    """Many versions of one fit, made by `HAFTResult.bootstrap`. Intervals are their percentiles.

    Examples
    --------
    >>> from haftreg import haft
    >>> from haftreg.datasets import load_colon
    >>> haft("Surv(time, status) ~ rx", load_colon()).bootstrap(20, rng=1)
    20 bootstrap replicates of Surv(time, status) ~ rx
    """

    _model: Model
    _method: str
    _replicates: dict[int, Model]
    _failures: Counter[str]
    _as_result: Callable[[Model], Any]

    def __repr__(self) -> str:
        text = f"{len(self._replicates):,} {_KINDS[self._method]} of {self._model.text}"
        if self._is_searched:
            text += "\nEach one repeated the search."
        return f"{text}\n{self._of_failures()}" if self._failures else text

    @property
    def _is_searched(self) -> bool:
        return self._model.search_history is not None and self._method != "normal"

    @property
    def _index(self) -> pd.Index:
        return pd.Index(list(self._replicates), name="replicate")

    @property
    def n_failed(self) -> int:
        """The number of replicates that had no fit. Every table leaves them out."""
        return self._failures.total()

    @property
    def params(self) -> pd.DataFrame:
        """A row of parameters for each replicate. A term that a search left out counts as zero."""
        if not self._is_searched:
            rows = [model.params for model in self._replicates.values()]
            return pd.DataFrame(rows, self._index, self._model.index)
        found = [
            dict(zip(each.names, each.params, strict=True)) for each in self._replicates.values()
        ]
        names = self._by_part([*self._model.names, *(name for each in found for name in each)])
        rows = [np.array([each.get(name, 0.0) for name in names]) for each in found]
        return pd.DataFrame(rows, self._index, ordered_index(names))

    @property
    def selected(self) -> pd.Series:
        """The share of the searches that kept each (part, term). It is empty if there were none."""
        kept: Counter[tuple[str, str]] = Counter()
        if self._is_searched:
            # a:b in one replicate may be b:a in another.
            labels: dict[tuple[str, frozenset[str]], tuple[str, str]] = {}
            for plan in plans_of(self._model.search_history):
                for part, term in plan.terms:
                    labels.setdefault((part, frozenset(term)), (part, term_label(term)))
            kept.update(dict.fromkeys(labels.values(), 0))
            for model in self._replicates.values():
                for part, terms in model.design.formula.parts.items():
                    kept.update(labels[part, frozenset(term)] for term in terms.terms)
        names = self._by_part(list(kept))
        shares = [kept[name] / len(self._replicates) for name in names]
        return pd.Series(shares, ordered_index(names), float, "selected")

    def _by_part(self, names: list[tuple[str, str]]) -> list[tuple[str, str]]:
        parts = list(self._model.parts)
        return sorted(dict.fromkeys(names), key=lambda name: parts.index(name[0]))

    def conf_int(self, *, level: float = 0.95) -> pd.DataFrame:
        """Return each parameter's percentile interval, as the columns `lower` and `upper`.

        Parameters
        ----------
        level : float

        Examples
        --------
        >>> from haftreg import haft
        >>> from haftreg.datasets import load_colon
        >>> haft("Surv(time, status) ~ age", load_colon()).bootstrap(50, rng=1).conf_int().shape
        (3, 2)
        """
        check_between("level", level, 0, 1)
        self._warn_if_many_failed()
        params = self.params
        return pd.DataFrame(
            _percentiles(params.to_numpy(), level).T, params.columns, ["lower", "upper"]
        )

    def apply(self, function: Callable[[Any], Any]) -> pd.DataFrame:
        """Call a function on each replicate.

        Parameters
        ----------
        function : callable
            It takes a fit, and returns a number or a vector. A replicate predicts as any fit does.
            With no new data it predicts for the original rows, and not for those that it drew.

        Returns
        -------
        pandas.DataFrame
            A row for each replicate, and a column for each number.

        Examples
        --------
        >>> from haftreg import haft
        >>> from haftreg.datasets import load_colon
        >>> replicates = haft("Surv(time, status) ~ rx", load_colon()).bootstrap(20, rng=1)
        >>> replicates.apply(lambda fit: fit.predict({"rx": ["Obs", "Lev"]})).shape
        (20, 2)
        """
        return self._table(function)[1]

    def interval(self, function: Callable[[Any], Any], *, level: float = 0.95) -> pd.DataFrame:
        """Estimate any function of the fit, with its standard error and its percentile interval.

        Parameters
        ----------
        function : callable
            As in `apply`.
        level : float

        Returns
        -------
        pandas.DataFrame
            A row for each number: the original fit's `estimate`, and `se`, `lower` and `upper`.

        Examples
        --------
        >>> from haftreg import haft
        >>> from haftreg.datasets import load_colon
        >>> replicates = haft("Surv(time, status) ~ rx", load_colon()).bootstrap(50, rng=1)
        >>> replicates.interval(lambda fit: fit.predict({"rx": "Obs"}) / 365.25).columns.tolist()
        ['estimate', 'se', 'lower', 'upper']
        """
        check_between("level", level, 0, 1)
        self._warn_if_many_failed()
        estimate, table = self._table(function)
        values = table.to_numpy()
        lacking = np.isnan(values[:, ~np.isnan(estimate)]).any(axis=1).sum()
        if lacking:
            warn(
                f"The function has a missing value in {count(int(lacking), 'replicate')}, as when "
                "a search left out a term that it asks for. Each interval uses the remaining "
                "replicates."
            )
        lower, upper = _percentiles(values, level)
        with np.errstate(invalid="ignore"):
            se = np.where(np.isinf(values).any(axis=0), np.inf, table.std().to_numpy())
        return pd.DataFrame(
            {"estimate": estimate, "se": se, "lower": lower, "upper": upper}, table.columns
        )

    def _table(self, function: Callable[[Any], Any]) -> tuple[Array, pd.DataFrame]:
        """Return a function's value for the original fit, and a table of the replicates'."""
        if not callable(function):
            raise HaftError("Pass a function of a fit, as in lambda fit: fit.predict(new).")
        with held_warnings() as caught, coding_remembered():
            first = self._value(function, self._model)
            try:
                others = [self._value(function, model) for model in self._replicates.values()]
            except (KeyError, HaftError) as error:
                if not self._is_searched:
                    raise
                raise HaftError(
                    f"The function failed for a replicate, with {error!r}. That replicate's "
                    "search may have left out a term that the function needs. List the term in "
                    "step(keep=), or use conf_int(), which takes a term that was left out as zero."
                ) from error
        warn_once_each(caught, _MOST_MESSAGES)
        return first.to_numpy(), pd.DataFrame(
            [_like(first, x) for x in others], self._index, first.index
        )

    def _value(self, function: Callable[[Any], Any], model: Model) -> pd.Series:
        # A copy keeps what the function caches, such as a concordance, from piling up.
        return _as_vector(function(self._as_result(replace(model))))

    def _of_failures(self) -> str:
        total = self.n_failed + len(self._replicates)
        causes = [f"{n:,}: {cause}" for cause, n in self._failures.most_common(_MOST_MESSAGES)]
        rest = self.n_failed - sum(n for _, n in self._failures.most_common(_MOST_MESSAGES))
        if rest:
            causes.append(f"{rest:,}: other causes.")
        counts = f"{self.n_failed:,} of {total:,} replicates failed, and are left out."
        return "\n  ".join([counts, *causes])

    def _warn_if_many_failed(self) -> None:
        share = self.n_failed / (self.n_failed + len(self._replicates))
        if share > _TOO_MANY_FAILED:
            can_weigh = self._method == "cases" and self._model.supports(
                "bootstrap(method='weights')"
            )
            advice = "method='weights', which keeps every row" if can_weigh else "a simpler model"
            warn(
                f"{share:.0%} of the replicates failed. Those are the extreme ones, so these "
                f"intervals may be too narrow. Use {advice}.",
                ConvergenceWarning,
            )


def _as_vector(value: Any) -> pd.Series:
    if isinstance(value, pd.DataFrame) or np.ndim(value) > 1:
        raise HaftError(
            "The function must return a number or a vector, and not a table. Take one column, as "
            "in fit.predict_survival(new, 365)['estimate']."
        )
    try:
        return pd.Series(
            value if isinstance(value, pd.Series | dict) else np.ravel(value), dtype=float
        )
    except (TypeError, ValueError):
        raise HaftError(f"The function must return numbers, not {value!r:.60}.") from None


def _like(first: pd.Series, values: pd.Series) -> Array:
    """Line a replicate's values up with the original fit's, by their labels if those differ."""
    if values.index.equals(first.index):
        return values.to_numpy()
    if values.index.is_unique and not isinstance(values.index, pd.RangeIndex):
        return values.reindex(first.index).to_numpy()
    raise HaftError(
        f"The function gave {len(first)} numbers for the fit, but {len(values)} for a replicate."
    )


def _percentiles(values: Array, level: float) -> Array:
    """Return the two ends for each column. Beside an infinite value, an end is the nearer value."""
    shares, ends = [(1 - level) / 2, (1 + level) / 2], np.full((2, values.shape[1]), np.nan)
    for j, column in enumerate(values.T):
        known = column[~np.isnan(column)]
        if len(known):
            ends[:, j] = np.quantile(
                known, shares, method="linear" if np.isfinite(known).all() else "nearest"
            )
    return ends
