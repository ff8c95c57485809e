"""haftreg.crq and its result."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from haftreg._types import Array, Seed
from haftreg.data.frame import Frame
from haftreg.data.inputs import read_inputs
from haftreg.design.matrices import Coded, Design, code, make_design
from haftreg.design.sample import Sample, read_formula, select_rows
from haftreg.errors import (
    DataError,
    FormulaError,
    check_choice,
    check_whole,
    listing,
    name_rows,
    warn,
)
from haftreg.expressions.binding import user_namespace
from haftreg.formula.syntax import Terms, require_location_alone
from haftreg.inference.wald import critical_value, wald_columns
from haftreg.model.arrays import ModelArrays, combine
from haftreg.model.combinations import refuse_penalized
from haftreg.model.options import Options
from haftreg.model.sample_summary import SampleSummary
from haftreg.model.verdict import aliasing
from haftreg.prediction.subjects import breaks_relations, read_levels
from haftreg.quantile_regression.process import METHODS, Process
from haftreg.report.blocks import Block, Note, Pairs
from haftreg.report.report import Report
from haftreg.report.summary import coefficients, describe_rows
from haftreg.runtime import generator, run_tasks

_REPLICATES_PER_TASK = 5
_ENOUGH_REPLICATES = 0.5


def crq(formula: str, data: Any, *, method: str = "peng-huang", grid: Any = None) -> "CRQResult":
    """Fit a linear model of each quantile of log time, from right-censored data.

    A fit that takes more than a few seconds shows its progress, in a terminal or a notebook.

    Parameters
    ----------
    formula : str
        As in `haft`, with no bar.
    data : DataFrame or dict of columns
    method : {"peng-huang", "portnoy"}
        The estimator: a generalization of Nelson-Aalen's, or of Kaplan-Meier's.
    grid : array_like, optional
        Increasing levels, from near zero and closely spaced, since each builds on the last.
        By default 0.01, 0.02, ..., 0.99.

    Returns
    -------
    CRQResult

    Examples
    --------
    >>> import haftreg
    >>> from haftreg.datasets import load_colon
    >>> fit = haftreg.crq("Surv(time, status) ~ rx", load_colon())
    >>> 0.40 <= fit.max_quantile <= 0.47
    True
    """
    check_choice("method", method, METHODS)
    levels = np.arange(1, 100) / 100 if grid is None else read_levels(grid, "grid").copy()
    steps = np.diff(levels, prepend=0.0)
    if steps.min() <= 0:
        raise DataError("`grid` must be increasing.")
    inputs, namespace = read_inputs(data), user_namespace()
    parsed = read_formula(formula, inputs, namespace)
    require_location_alone(parsed, "Quantile regression")
    if parsed.strata or parsed.location == Terms(intercept=False):
        raise FormulaError("Quantile regression takes some terms, and no strata().")
    sample = select_rows(inputs, parsed, namespace, log=True)
    summary = SampleSummary.of(sample)
    if not sample.times.is_right_censored or summary.n_late:
        raise DataError("crq() takes right-censored data alone, with no delayed entry.")
    if steps.max() > 0.1 + 1e-9:
        warn(
            f"`grid` has a step of {steps.max():.2g}. Each quantile's fit builds on the one "
            "before, so wide steps bias the fit."
        )
    refuse_penalized("Quantile regression", sample.expressions.values())
    design = make_design(parsed, sample)
    problem = ModelArrays(sample.cases, design.fitted(sample), Options()).problem()
    process = Process(method, problem.rows, problem.bases["location"], levels)
    path = process.solve(np.ones(len(sample)), progress=None)
    if not len(path):
        raise DataError(
            f"Not even the quantile {levels[0]:g} can be estimated: some group has too few "
            "events. Merge levels or use fewer terms."
        )
    if process.basis.aliased:
        warn(aliasing("model", [design.location.names[j] for j in process.basis.aliased]))
    return CRQResult(formula, design, sample, process, path)


@dataclass(frozen=True, repr=False, eq=False)
class CRQResult:
    """A censored quantile regression of log time. `haftreg.crq` makes it.

    Examples
    --------
    >>> import haftreg
    >>> from haftreg.datasets import load_lung
    >>> haftreg.crq("Surv(time, status) ~ age", load_lung(), method="portnoy")
    <CRQResult 'Surv(time, status) ~ age': portnoy, 228 rows, quantiles up to ...>
    """

    formula: str
    _design: Design
    _sample: Sample
    _process: Process
    _path: Array

    @property
    def max_quantile(self) -> float:
        """The highest level of the grid that the data can estimate."""
        return float(self._process.grid[len(self._path) - 1])

    def coef(self, q: float) -> pd.Series:
        """Return the coefficients of the quantile `q` of log time: NaN beyond `max_quantile`.

        Parameters
        ----------
        q : float
            One quantile level.

        Examples
        --------
        >>> import haftreg
        >>> from haftreg.datasets import load_lung
        >>> haftreg.crq("Surv(time, status) ~ sex", load_lung()).coef(0.5).index.tolist()
        ['Intercept', 'sex']
        """
        levels = read_levels(q)
        if len(levels) > 1:
            raise DataError("coef() takes one quantile. summary() takes several.")
        terms = pd.Index(self._design.location.names, name="term")
        return pd.Series(self._at(levels)[0], terms, name=float(levels[0]))

    def predict_quantile(self, newdata: Any = None, q: Any = 0.5) -> pd.DataFrame:
        """Predict quantiles of time, as the columns `q` and `estimate`, subject by subject.

        Parameters
        ----------
        newdata : DataFrame or dict, optional
            By default, the fitted rows.
        q : float or array_like
            Beyond `max_quantile` the estimate is NaN, with a warning.

        Examples
        --------
        >>> import haftreg
        >>> from haftreg.datasets import load_lung
        >>> fit = haftreg.crq("Surv(time, status) ~ sex", load_lung())
        >>> fit.predict_quantile({"sex": 1}, [0.25, 0.5]).shape
        (2, 2)
        """
        levels, sample = read_levels(q), self._sample
        if newdata is None:
            coded = Coded(sample.index, np.arange(len(sample)), self._design.fitted(sample))
        else:
            coded = code(self._design, Frame.of(newdata, copy=False))
        labels, complete, matrices = coded
        columns, offset = matrices.columns["location"], matrices.offsets.get("location", 0.0)
        found = np.full((len(labels), len(levels)), np.nan)
        for j, beta in enumerate(self._at(levels)):
            if not np.isnan(beta).all():
                found[complete, j] = combine(beta, columns, len(complete)) + offset
        lost = complete[breaks_relations(self._process.basis.relations, columns, len(complete))]
        if len(lost):
            found[lost] = np.nan
            warn(
                f"The prediction is NaN for {name_rows(labels[lost])}: "
                "it needs an aliased coefficient."
            )
        table = {"q": np.tile(levels, len(labels)), "estimate": np.exp(found).ravel()}
        return pd.DataFrame(table, labels.repeat(len(levels)))

    def summary(
        self,
        q: Any = None,
        *,
        level: float = 0.95,
        replicates: int = 100,
        rng: Seed = 0,
        n_jobs: int = 1,
        progress: bool | None = None,
    ) -> Report:
        """Report the coefficients at some quantiles, with bootstrap intervals.

        Each replicate refits with a random exponential weight on each row, or on each cluster
        if the formula has `cluster()`. An interval is normal, with the replicates' spread.

        Parameters
        ----------
        q : float or array_like, optional
            By default those of 0.1, 0.25, 0.5 and 0.75 that can be estimated.
        level : float
        replicates : int
        rng : int or numpy.random.Generator
            The default is a fixed seed, so a summary is the same each time.
        n_jobs : int
        progress : bool, optional

        Examples
        --------
        >>> import haftreg
        >>> from haftreg.datasets import load_lung
        >>> fit = haftreg.crq("Surv(time, status) ~ sex", load_lung())
        >>> fit.summary(0.1, replicates=10).to_frame().index.tolist()
        [(0.1, 'Intercept'), (0.1, 'sex')]
        """
        check_whole("replicates", replicates, 2)
        critical_value(level)
        usual = [
            x for x in (0.1, 0.25, 0.5, 0.75) if self._process.grid[0] <= x <= self.max_quantile
        ]
        levels = np.unique(read_levels((usual or self.max_quantile) if q is None else q))
        sample, seeds = self._sample, generator(rng).integers(2**63, size=replicates)
        tasks = np.split(seeds, range(_REPLICATES_PER_TASK, replicates, _REPLICATES_PER_TASK))
        work = partial(self._process.resampled, sample.units, levels)
        draws = np.concatenate(run_tasks(work, tasks, n_jobs, progress, "Bootstrap"))

        summary = SampleSummary.of(sample)
        about = describe_rows(self.formula, replace(summary, n_clusters=None))
        over = "rows" if summary.n_clusters is None else f"{summary.n_clusters:,} clusters"
        errors = f"{replicates} bootstrap replicates, with random weights on the {over}"
        about += [("Highest quantile", f"{self.max_quantile:g}"), ("Standard errors", errors)]
        blocks: list[Block] = [Pairs(about)]
        frames, notes = {}, list(summary.notes)
        for j, (at, beta) in enumerate(zip(levels.tolist(), self._at(levels), strict=True)):
            reached = draws[~np.isnan(draws[:, j]).all(axis=1), j]
            enough = (
                len(reached) >= max(2, _ENOUGH_REPLICATES * replicates) and at <= self.max_quantile
            )
            se = reached.std(axis=0, ddof=1) if enough else np.full(len(beta), np.nan)
            frames[at] = pd.DataFrame(wald_columns(beta, se, level), self._design.location.names)
            blocks.append(coefficients(f"Quantile {at:g} of log time", frames[at], level))
            if len(reached) < replicates:
                verdict = "its intervals may be too narrow" if enough else "it has no intervals"
                notes.append(f"Only {len(reached)} replicates reached q = {at:g}, so {verdict}.")
        title = f"Censored quantile regression ({self._process.method.title()})"
        return Report(title, [*blocks, *map(Note, notes)], pd.concat(frames, names=["q", "term"]))

    def _at(self, levels: Array) -> Array:
        lowest = self._process.grid[0]
        beyond = (levels > self.max_quantile) | (levels < lowest)
        if beyond.any():
            warn(
                f"The result is NaN for q = {listing(levels[beyond])}: these data and this grid "
                f"reach the quantiles from {lowest:g} to max_quantile = {self.max_quantile:g}."
            )
        return self._process.at(self._path, levels)

    def __repr__(self) -> str:
        about = f"{self._process.method}, {len(self._sample):,} rows"
        return f"<CRQResult {self.formula!r}: {about}, quantiles up to {self.max_quantile:g}>"
