"""`competing`, its result, and the summary that sets the causes side by side."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import pandas as pd

from haftreg.comparison import entries, tables
from haftreg.competing_risks import plot
from haftreg.competing_risks.agreement import check_fits
from haftreg.competing_risks.causes import Causes, Incidence
from haftreg.engine.observations import EXACT, RIGHT
from haftreg.errors import HaftError, listing
from haftreg.model.model import Model, unwrap
from haftreg.model.sample_summary import Count
from haftreg.prediction.individual import Request
from haftreg.prediction.population import population_average
from haftreg.report.blocks import Block, Note, Pairs, Table, fixed
from haftreg.report.report import Report
from haftreg.report.summary import count_rows
from haftreg.report.wording import parameter_count, rows_dropped, total

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def competing(fits: Mapping[Any, Any]) -> "CompetingRisks":
    """Combine one fit for each cause, to predict the chance of each cause coming first.

    Parameters
    ----------
    fits : dict
        Each cause's name, with a result of `haft` or `load` in which the other causes censor.
        The formulas and families may differ. The rows, times, weights and clusters may not.

    Returns
    -------
    CompetingRisks

    Examples
    --------
    >>> import haftreg
    >>> from haftreg import haft
    >>> mgus = haftreg.datasets.load_mgus2()
    >>> progression = haft("Surv(ptime, pstat) ~ age + sex", mgus, dist="weibull")
    >>> death = haft("Surv(ptime, death > pstat) ~ age + sex", mgus, dist="weibull")
    >>> risks = haftreg.competing({"progression": progression, "death": death})
    >>> round(risks.llf, 2)
    -5905.62
    """
    if not isinstance(fits, Mapping) or len(fits) < 2:
        raise HaftError(
            "competing() takes a dict with a fit for each of two or more causes, as in "
            "{'relapse': a, 'death': b}."
        )
    if len({str(name) for name in fits}) < len(fits):
        raise HaftError(f"The causes need names that print differently, not {listing(fits)}.")
    models: dict[Hashable, Model] = {}
    for name, fit in fits.items():
        models[name] = unwrap(fit)
        if not isinstance(models[name], Model):
            raise HaftError(
                f"competing() takes results of haft(), but {name!r} is a {type(fit).__name__}."
            )
    check_fits(models)
    causes = Causes(models)
    causes.warn_if_failed()
    return CompetingRisks(causes)


class CompetingRisks:
    """Several causes that compete, each with its own fit. `competing` makes it."""

    def __init__(self, causes: Causes) -> None:
        self._causes = causes

    def __repr__(self) -> str:
        return (
            f"<CompetingRisks of {listing(self._causes.models)}: "
            f"{self._causes.first.sample_summary.nobs:,} rows, log-likelihood {self.llf:.2f}>"
        )

    @property
    def llf(self) -> float:
        """The log-likelihood of the times and their causes, which is the sum of the fits'."""
        return self._causes.llf

    @property
    def aic(self) -> float:
        """The sum of the fits' AICs."""
        return self._causes.aic

    def summary(self) -> Report:
        """Set the causes' coefficients side by side.

        Returns
        -------
        Report
            With `to_frame()`, `to_html()`, `to_latex()` and `to_markdown()`.

        Examples
        --------
        >>> import haftreg
        >>> from haftreg import haft
        >>> mgus = haftreg.datasets.load_mgus2()
        >>> a = haft("Surv(ptime, pstat) ~ sex", mgus)
        >>> b = haft("Surv(ptime, death > pstat) ~ sex", mgus)
        >>> haftreg.competing({"progression": a, "death": b}).summary()
        Competing risks
        ...
        """
        return summarize(self._causes)

    def predict_incidence(
        self, newdata: Any = None, times: Any = None, *, given: Any = None, level: float = 0.95
    ) -> pd.DataFrame:
        """Predict the chance that each cause has come first by some times.

        Parameters
        ----------
        newdata : DataFrame or dict, optional
            By default, the fitted rows. A row that any cause's model cannot use gives NaN.
        times : float or array_like, optional
            By default, a grid over the recorded times.
        given : float or array_like, optional
            A time up to which no cause has come: one for all, or one for each subject. `times`
            stay on the original clock.
        level : float

        Returns
        -------
        pandas.DataFrame
            `cause`, `time`, `estimate`, `se`, `lower`, `upper`, under `newdata`'s index: cause by
            cause, then subject by subject. The interval is symmetric on the logit scale.

        Examples
        --------
        >>> import haftreg
        >>> from haftreg import haft
        >>> mgus = haftreg.datasets.load_mgus2()
        >>> a = haft("Surv(ptime, pstat) ~ age + sex", mgus, dist="weibull")
        >>> b = haft("Surv(ptime, death > pstat) ~ age + sex", mgus, dist="weibull")
        >>> risks = haftreg.competing({"progression": a, "death": b})
        >>> risks.predict_incidence({"age": 70, "sex": "F"}, 120).estimate.round(3).tolist()
        [0.076, 0.448]
        """
        incidence = Incidence.of(self._causes, times)
        request = Request.read(incidence, newdata, given, level)
        table = request.frame(lambda estimate, se, z, _: incidence.interval(estimate, se, z))
        return incidence.with_causes(table)

    def population_average(
        self,
        times: Any,
        *,
        by: str | None = None,
        values: Any = None,
        versus: Any = None,
        data: Any = None,
        level: float = 0.95,
    ) -> pd.DataFrame:
        """Average the incidences over a population, with everyone set to each level of `by`.

        Parameters
        ----------
        times : float or array_like
        by : str, optional
            A column that some cause's model uses.
        values : list, optional
            What `by` is set to. By default, each of its levels or distinct values.
        versus : optional
            A value of `by`. The result is then each other value's difference from it.
        data : DataFrame, optional
            The population: by default the fitted rows, with their weights. It is weighted if
            it has the column that `weights` named.
        level : float

        Returns
        -------
        pandas.DataFrame
            `cause`, `by`'s name, `time`, `estimate`, `se`, `lower`, `upper`. The errors take the
            population's covariates as fixed.

        Examples
        --------
        >>> import haftreg
        >>> from haftreg import haft
        >>> mgus = haftreg.datasets.load_mgus2()
        >>> a = haft("Surv(ptime, pstat) ~ age + sex", mgus)
        >>> b = haft("Surv(ptime, death > pstat) ~ age + sex", mgus)
        >>> risks = haftreg.competing({"progression": a, "death": b})
        >>> risks.population_average(120, by="sex", versus="F")[["cause", "sex"]]
                 cause sex
        0  progression   M
        1        death   M
        """
        if isinstance(by, str) and by == "cause":
            raise HaftError("by='cause' is also a column of the result. Rename it in the data.")
        incidence = Incidence.of(self._causes, times)
        table = population_average(incidence, by, values, versus, "difference", data, level)
        return incidence.with_causes(table)

    def plot_incidence(
        self, by: str | Sequence[str] | None = None, *, labels: Any = None, ax: "Axes | None" = None
    ) -> "Axes":
        """Draw the fitted incidences over Aalen and Johansen's, to check the fits.

        A fitted curve is the mean over its group's own rows, so it is not adjusted. Its band
        is the pointwise 95% interval of `population_average` over those rows. With delayed
        entry, both curves start at the group's first entry.

        Parameters
        ----------
        by : str or list of str, optional
            Any columns of the data, whose values make the groups.
        labels : dict, optional
            Words for causes, columns and levels, as in `effects`, and under "time" for that axis.
        ax : matplotlib.axes.Axes, optional

        Returns
        -------
        matplotlib.axes.Axes

        Examples
        --------
        >>> import haftreg
        >>> from haftreg import haft
        >>> mgus = haftreg.datasets.load_mgus2()
        >>> a = haft("Surv(ptime, pstat) ~ sex", mgus)
        >>> b = haft("Surv(ptime, death > pstat) ~ sex", mgus)
        >>> haftreg.competing({"progression": a, "death": b}).plot_incidence("sex").get_ylabel()
        'Cumulative incidence'
        """
        return plot.plot_incidence(self._causes, by, labels, ax)


_READING = (
    "A coefficient acts on its own cause's hazard. Its effect on an incidence depends on the other "
    "causes too, and can have either sign: see population_average()."
)


def summarize(causes: Causes) -> Report:
    causes.warn_if_failed()
    blocks: list[Block] = [Pairs(_describe(causes))]
    described = {}
    for name, model in causes.models.items():
        # A failure has an alert here, in place of the comparison's footnote.
        # The dropped rows are counted at the top.
        described[str(name)] = replace(entries.of_model(model), failure=None, dropped={})
        if model.failure is not None:
            text = f"{name} did not converge, so do not use these figures. {model.failure}"
            blocks.append(Note(text, alert=True))
    blocks += [tables.coefficient_table(described), _statistics(causes)]
    blocks += map(
        Note, [*tables.reading_notes(described), _READING, *tables.model_notes(described)]
    )
    if causes.loaded:
        text = (
            f"A saved model ({listing(causes.loaded)}) holds no rows, so only counts and totals "
            "were checked against the other causes'."
        )
        blocks.append(Note(text))
    if causes.covariance_caution is not None:
        blocks.append(Note(causes.covariance_caution))
    frame = tables.coefficient_frame(described).rename_axis(columns={"model": "cause"})
    return Report("Competing risks", blocks, frame)


def _describe(causes: Causes) -> list[tuple[str, str]]:
    items = [(str(name), " ".join(model.text.split())) for name, model in causes.models.items()]
    summaries = {name: model.sample_summary for name, model in causes.models.items()}
    shared = causes.first.sample_summary
    if not _has_weighted_totals(causes):
        shared = replace(shared, weighted_kinds=None)
    kinds = _of_any_cause([each.kinds for each in summaries.values()])
    counted = dict(count_rows(shared, kinds, _of_any_cause(_totals(causes))))
    if any(each.dropped != shared.dropped for each in summaries.values()):
        by_cause = [f"{name}: {rows_dropped(each.dropped)}" for name, each in summaries.items()]
        counted["Rows dropped"] = "; ".join(by_cause)
    if causes.first.is_sandwich:
        counted.setdefault("Standard errors", "sandwich")
    return [*items, *counted.items()]


def _has_weighted_totals(causes: Causes) -> bool:
    """A model that 0.1.0 saved has none, even if it had weights."""
    return all(model.sample_summary.weighted_kinds is not None for model in causes.models.values())


def _totals(causes: Causes) -> list[Sequence[float]]:
    """Return each cause's weight of each kind of row, or else its counts."""
    if _has_weighted_totals(causes):
        return [model.sample_summary.totals for model in causes.models.values()]
    return [model.sample_summary.kinds for model in causes.models.values()]


def _of_any_cause(totals: Sequence[Sequence[Count]]) -> list[Count]:
    """Total each kind of row, where an event of any cause is an event."""
    first, *others = totals
    joint = list(first)
    for other in others:
        joint[EXACT] += other[EXACT]
        joint[RIGHT] -= other[EXACT]
    joint[RIGHT] = round(joint[RIGHT], 8)  # Sums of fractions may not cancel exactly.
    return joint


def _statistics(causes: Causes) -> Table:
    def figures(events: float, n_params: float, llf: float, aic: float) -> list[str]:
        return [total(events), parameter_count(n_params), fixed(llf, 2), fixed(aic, 1)]

    rows, events = [], [each[EXACT] for each in _totals(causes)]
    for (name, model), n_events in zip(causes.models.items(), events, strict=True):
        own = figures(n_events, model.estimate.n_params, model.llf, model.aic)
        rows.append([str(name), model.family.name, *own])
    n_params = sum(model.estimate.n_params for model in causes.models.values())
    rows.append(["All causes", "", *figures(sum(events), n_params, causes.llf, causes.aic)])
    return Table("Causes", ["", "family", "events", "parameters", "log-likelihood", "AIC"], rows)
