"""A fitted model: its design, options and estimate, frozen, and the rows if it still has them."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from haftreg._types import Array
from haftreg.design.matrices import Design, Matrices
from haftreg.design.sample import Sample
from haftreg.distributions.families import FAMILIES, Family
from haftreg.distributions.laws import Law
from haftreg.engine.fit import Control, Estimate
from haftreg.engine.observations import EXACT, Observations
from haftreg.engine.problem import Problem
from haftreg.errors import ConvergenceWarning, HaftError, warn


@dataclass(frozen=True)
class Options:
    """What the user chose, beyond the formula and the rows."""

    dist: str = "lognormal"
    t_df: float | None = None
    robust: bool = False
    control: Control = field(default_factory=Control)

    @property
    def family(self) -> Family:
        return FAMILIES[self.dist]


@dataclass(frozen=True)
class Facts:
    """What is said of the fitted rows. It holds no single row."""

    kinds: tuple[int, ...]
    """How many rows there are of each kind."""
    total_weight: float | None
    weights_name: str | None
    n_clusters: int | None
    n_late: int
    dropped: dict[str, int]
    notes: tuple[str, ...]
    log_times: float
    """The weighted sum of the events' log times, by which the two log-likelihoods differ."""
    span: tuple[float, float]
    """Round numbers that enclose the recorded times."""

    @classmethod
    def of(cls, sample: Sample) -> "Facts":
        times, weights = sample.times, sample.weights
        exact = times.kind == EXACT
        events = times.time[exact]
        logs = np.log(events) if events.min(initial=1) > 0 else np.full(len(events), np.nan)
        last = times.end.max()
        first = min(0.0, times.time.min())
        return cls(
            tuple(np.bincount(times.kind, minlength=4).tolist()),
            None if weights is None else float(weights.sum()),
            sample.inputs.weights_name,
            None if sample.clusters is None else int(sample.clusters.max()) + 1,
            0 if times.entry is None else int(np.count_nonzero(times.entry > first)),
            sample.dropped,
            sample.notes,
            float((logs if weights is None else logs * weights[exact]).sum()),
            (-_round_up(-first) + 0.0, _round_up(max(last, 0.0))),
        )

    @property
    def nobs(self) -> int:
        return sum(self.kinds)

    @property
    def bic_penalty(self) -> float:
        return math.log(self.total_weight or self.nobs)

    def on_both_scales(self, llf: float, family: Family) -> tuple[float, float]:
        """Turn a log-likelihood of the linear model's response into those of time and log time."""
        return (llf - self.log_times, llf) if family.log else (llf, llf + self.log_times)


def _round_up(value: float) -> float:
    """Round up to two significant digits."""
    unit = 10.0 ** (math.floor(math.log10(value)) - 1) if value > 0 else 1.0
    return float(f"{math.ceil(value / unit) * unit:.2g}")


class Move(NamedTuple):
    """One step of a search, with the criteria after it."""

    action: str
    part: str
    term: str
    n_params: int
    aic: float
    aic_log: float
    bic: float


@dataclass(frozen=True)
class Trail:
    """The record of a search: its moves, and each skipped candidate's part, term and reason."""

    moves: tuple[Move, ...] = ()
    skipped: tuple[tuple[str, str, str], ...] = ()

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
    facts: Facts
    sample: Sample | None = None
    trail: Trail | None = None

    @property
    def family(self) -> Family:
        return self.options.family

    @property
    def law(self) -> Law:
        return self.family.law(self.estimate.df)

    @property
    def names(self) -> list[tuple[str, str]]:
        """The part and the term of each parameter."""
        return [
            *(("location", name) for name in self.design.location.names),
            *(("scale", name) for name in self.design.parts["scale"].names),
            *([("shape", "df")] if self.estimate.estimates_df else []),
        ]

    @property
    def index(self) -> pd.MultiIndex:
        return ordered_index(self.names)

    @property
    def undefined(self) -> Array:
        """Mark the parameters with no standard error: aliased ones, and infinite df."""
        return ~np.isfinite(self.estimate.params)

    @property
    def standard_errors(self) -> Array:
        return np.where(self.undefined, np.nan, np.hypot.reduce(self.estimate.root, 1, initial=0.0))

    @property
    def is_sandwich(self) -> bool:
        return self.options.robust or self.facts.n_clusters is not None

    @property
    def llf(self) -> float:
        return self.facts.on_both_scales(self.estimate.llf, self.family)[0]

    @property
    def llf_log(self) -> float:
        return self.facts.on_both_scales(self.estimate.llf, self.family)[1]

    @property
    def aic(self) -> float:
        return 2 * self.estimate.n_params - 2 * self.llf

    @property
    def aic_log(self) -> float:
        return 2 * self.estimate.n_params - 2 * self.llf_log

    @property
    def bic(self) -> float:
        return self.facts.bic_penalty * self.estimate.n_params - 2 * self.llf

    def rows(self, purpose: str) -> Sample:
        """Return the fitted rows, or say that a loaded model lacks them."""
        if self.sample is None:
            raise HaftError(
                f"{purpose} needs the fitted rows, which a saved model does not hold. "
                "Pass new data where the call takes them, or fit the model again with haft()."
            )
        return self.sample

    def problem(self, purpose: str) -> Problem:
        sample = self.rows(purpose)
        return make_problem(sample, self.design.fitted(sample), self.options)

    def warn_if_failed(self) -> None:
        if self.failure is not None:
            warn(f"This comes from a fit that did not converge. {self.failure}", ConvergenceWarning)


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
    codes = [[places[i][name[i]] for name in names] for i in (0, 1)]
    return pd.MultiIndex(levels, codes, names=titles, verify_integrity=False)


def make_observations(sample: Sample, family: Family, offsets: Mapping[str, Array]) -> Observations:
    return replace(
        sample.times.observations(family),
        weights=sample.weights,
        location_offset=offsets.get("location"),
        scale_offset=offsets.get("scale"),
    )


def make_problem(sample: Sample, matrices: Matrices, options: Options) -> Problem:
    observations = make_observations(sample, options.family, matrices.offsets)
    return Problem.of(
        observations,
        matrices.columns["location"],
        matrices.columns["scale"],
        options.family,
        options.t_df,
    )
