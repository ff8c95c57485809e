"""Several fits side by side, laid out like the paper's Table 3."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import pandas as pd

from haftreg._types import Seed
from haftreg.comparison import tables
from haftreg.comparison.entries import Entry, of_model
from haftreg.comparison.figure import plot_means, plot_subjects
from haftreg.comparison.fingerprints import all_agree
from haftreg.distributions.families import FAMILIES
from haftreg.engine.fitting.maximize import Control
from haftreg.errors import ConvergenceWarning, HaftError, warn
from haftreg.expressions.binding import user_namespace
from haftreg.model.combinations import check_model
from haftreg.model.fitting import fit_formula, fit_sample
from haftreg.model.model import Model
from haftreg.model.options import Options
from haftreg.plots.labels import FigureLabels
from haftreg.prediction.population import population_average, read_by, read_quantity
from haftreg.report.blocks import Block, Note
from haftreg.report.report import Report
from haftreg.validation.report import Validation, validate

if TYPE_CHECKING:
    from matplotlib.axes import Axes


_DIFFERENT = (
    "The models have different rows, responses or weights, "
    "so their likelihoods and AICs are not comparable."
)


class Comparison(Report):
    """The coefficients and statistics of several fits, with a summary's four exports.

    Examples
    --------
    >>> import haftreg
    >>> from haftreg import haft
    >>> from haftreg.datasets import load_colon
    >>> fit = haft("Surv(time, status) ~ rx | rx", load_colon())
    >>> both = haftreg.compare({"AFT": fit.update(". ~ . | 1"), "HAFT": fit})
    >>> both.statistics["n_params"].to_dict()
    {'AFT': 4, 'HAFT': 6}
    """

    def __init__(self, entries: Mapping[str, Entry], notes: Sequence[str] = ()) -> None:
        self._entries = dict(entries)
        self._labelled = {tables.label_of(name, entry): entry for name, entry in entries.items()}
        blocks: list[Block] = []
        for name, entry in self._labelled.items():
            if entry.failure is not None:
                text = f"{name} did not converge, so do not use its figures. {entry.failure}"
                blocks.append(Note(text, alert=True))
                warn(text, ConvergenceWarning)
        if not all_agree(entry.fingerprint for entry in entries.values()):
            blocks.append(Note(_DIFFERENT, alert=True))
            warn(_DIFFERENT)
        blocks += [tables.coefficient_table(entries), tables.statistics_table(entries)]
        blocks += map(Note, [*tables.reading_notes(entries), *notes, *tables.model_notes(entries)])
        super().__init__("Comparison of models", blocks, tables.coefficient_frame(entries))

    @property
    def coefficients(self) -> pd.DataFrame:
        """A row per term, under columns (model, quantity): beta, beta_se, gamma and so on."""
        return self.to_frame()

    @property
    def statistics(self) -> pd.DataFrame:
        """A row per model. `likelihood` is "full", "partial" for Cox's, or "penalized".

        The sample size in `bic` is the number of rows, or for a Cox model of events, with the
        weights as counts.
        """
        return tables.statistics_frame(self._entries)

    def population_average(
        self,
        kind: str,
        at: Any = None,
        *,
        by: str | None = None,
        values: Any = None,
        versus: Any = None,
        measure: str = "difference",
        data: Any = None,
        given: Any = None,
        level: float = 0.95,
    ) -> pd.DataFrame:
        """Ask each model for the same average, to see how far the answer depends on the model.

        Parameters
        ----------
        kind, at, by, values, versus, measure, data, given, level
            As in `HAFTResult.population_average`.

        Returns
        -------
        pandas.DataFrame
            Each model's rows, under a first column `model`. A model that cannot answer, or did
            not converge, is left out with a warning.

        Examples
        --------
        >>> import haftreg
        >>> from haftreg import haft
        >>> from haftreg.datasets import load_colon
        >>> fit = haft("Surv(time, status) ~ rx | rx", load_colon())
        >>> both = haftreg.compare({"lognormal": fit, "weibull": fit.update(dist="weibull")})
        >>> both.population_average("quantile", 0.75).columns.tolist()
        ['model', 'q', 'estimate', 'se', 'lower', 'upper']
        """
        if by == "model":
            raise HaftError("by='model' is also a column of the result. Rename it in the data.")
        answers, reasons, errors = {}, {}, []
        for name, entry in self._labelled.items():
            if entry.model is None:
                reasons[name] = "Only the results of haft() give population averages."
            elif entry.failure is not None:
                reasons[name] = "It did not converge."
            else:
                try:
                    quantity = read_quantity(entry.model, kind, at)
                    answers[name] = population_average(
                        quantity, by, values, versus, measure, data, level, given
                    )
                except HaftError as error:
                    reasons[name] = str(error)
                    errors.append(error)
        if errors and not answers:
            raise errors[0]
        self._leave_out(reasons)
        stacked = pd.concat(answers, names=["model", None])
        return stacked.reset_index("model").reset_index(drop=True)

    def validate(
        self,
        newdata: Any = None,
        times: Any = None,
        *,
        folds: int = 10,
        level: float = 0.95,
        rng: Seed = None,
        n_jobs: int = 1,
        progress: bool | None = None,
    ) -> Validation:
        """Score every model on the same unseen rows, and give each one's difference from the first.

        Parameters
        ----------
        newdata : DataFrame, optional
            Rows with the response and the covariates. With none, the fitted rows are
            cross-validated, and any search and smoothing are repeated in each fold.
        times : float or array_like, optional
            The horizons of the measures that need one. By default, a few round ones.
        folds : int
            The rows of a cluster or a group stay in one fold.
        level : float
        rng : int or numpy.random.Generator, optional
            Deals the folds.
        n_jobs : int
            The number of workers, or -1 for all. The answer does not depend on it.
        progress : bool, optional

        Returns
        -------
        Validation
            A report, whose frame has `model`, and then
            `measure`, `time`, `estimate`, `se`, `lower` and `upper`.

        Examples
        --------
        >>> import haftreg
        >>> from haftreg import haft
        >>> from haftreg.datasets import load_colon
        >>> fit = haft("Surv(time, status) ~ rx + nodes | rx", load_colon())
        >>> both = haftreg.compare({"AFT": fit.update(". ~ . | 1"), "HAFT": fit})
        >>> both.validate(times=1825, rng=1).to_frame()["model"].unique().tolist()
        ['AFT', 'HAFT', 'HAFT - AFT']
        """
        models, reasons = {}, {}
        for name, entry in self._entries.items():
            try:
                if entry.predictor is None:
                    raise HaftError("Only the results of haft() and cox() can be validated.")
                entry.predictor.check(on_new_data=newdata is not None)
                models[name] = entry.predictor
            except HaftError as error:
                reasons[tables.label_of(name, entry)] = str(error)
        self._leave_out(reasons)
        return validate(
            models,
            newdata,
            times,
            folds,
            level,
            rng,
            n_jobs,
            progress,
            user_namespace(),
            is_comparison=True,
        )

    def _leave_out(self, reasons: Mapping[str, str]) -> None:
        """Warn of the models that have no answer, or refuse if none has one."""
        said = {name: f"{name} is left out. {reason}" for name, reason in reasons.items()}
        if len(reasons) == len(self._labelled):
            raise HaftError(f"None of the models can answer. {' '.join(said.values())}")
        for name, text in said.items():
            if self._labelled[name].failure is None:
                warn(text)
            else:
                warn(text, ConvergenceWarning)

    def plot_survival(
        self,
        newdata: Any = None,
        *,
        by: str | Sequence[str] | None = None,
        times: Any = None,
        labels: Any = None,
        ax: "Axes | None" = None,
    ) -> "Axes":
        """Draw each model's survival curves, on past the follow-up. A Cox curve ends with its data.

        Parameters
        ----------
        newdata : DataFrame or dict, optional
            Up to four subjects. By default, each model's mean curve of the fitted rows is drawn
            over their Kaplan-Meier curve.
        by : str or list of str, optional
            Any columns of the data, such as a trial's arm. Each group gets its Kaplan-Meier curve,
            and each model's mean curve of that group's own rows.
        times : array_like, optional
            By default, up to twice the longest follow-up.
        labels : dict, optional
            Words for models, columns and levels, as in `effects`, and under "time" for that axis.
        ax : matplotlib.axes.Axes, optional

        Returns
        -------
        matplotlib.axes.Axes

        Examples
        --------
        >>> import haftreg
        >>> from haftreg import haft
        >>> from haftreg.datasets import load_colon
        >>> fit = haft("Surv(time, status) ~ rx | rx", load_colon())
        >>> haftreg.compare({"HAFT": fit}).plot_survival({"rx": "Lev"}).get_ylabel()
        'Survival'
        >>> ax = fit.compare_families(["weibull", "gengamma"]).plot_survival(by="rx")
        """
        models = [entry.model for entry in self._entries.values() if entry.model is not None]
        response = next(iter(self._entries.values())).response
        words = FigureLabels(labels, models, response=response, others=self._labelled)
        entries = words.renamed(self._labelled)
        if newdata is None:
            return plot_means(entries, read_by(by), times, words, ax)
        if isinstance(newdata, str):
            raise HaftError(f"For the curves of each group, use plot_survival(by={newdata!r}).")
        if by is not None:
            raise HaftError("`by` splits the fitted rows, so it does not go with `newdata`.")
        return plot_subjects(entries, newdata, times, words, ax)


def compare_families(model: Model, dists: Any = None) -> Comparison:
    """Refit in each family that can take the model. One that was asked for and cannot, warns."""
    model.rows("compare_families()")
    base = model.options
    if base.control.method == "ecm":  # Most families have no ECM, and its maximum is the same.
        base = replace(base, control=Control())
    chosen = {}
    for name in _read_dists(model, dists):
        is_flexible = name == "flexible"
        chosen[name] = base.changed(dist=base.dist if is_flexible else name, flexible=is_flexible)
    entries, notes = {}, []
    for name, options in chosen.items():
        try:
            entry = of_model(model if options == base else _refit(model, options))
        except HaftError as error:
            notes.append(f"{name} is left out. {error}")
            continue
        if entry.failure is not None:  # No sorting by AIC may put it among those that converged.
            entry = replace(entry, llf=math.nan, concordance=math.nan)
        entries[name] = entry
    if not entries:
        raise HaftError(f"None of these families can take the model. {' '.join(notes)}")
    if dists is not None:
        for note in notes:
            warn(note)
    return Comparison(entries, notes)


def _read_dists(model: Model, dists: Any) -> list[Any]:
    if dists is None:
        names = [name for name, family in FAMILIES.items() if family.log == model.family.log]
        return [*names, "flexible"] if model.options.flexible else names
    names = list(dists) if isinstance(dists, Iterable) and not isinstance(dists, str) else [dists]
    if not names:
        raise HaftError("`dists` must name at least one family, as in ['weibull', 'gengamma'].")
    return names


def _refit(model: Model, options: Options) -> Model:
    formula, sample = model.design.formula, model.rows("compare_families()")
    if options.family.log != model.family.log:  # The times must be checked for this transform.
        refit = fit_formula(formula, sample.fixed_inputs(), {}, options)
    else:
        check_model(formula, options, sample.inputs)
        refit = fit_sample(formula, sample, options)
    return replace(refit, search_history=model.search_history)
