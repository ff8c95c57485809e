"""`competing` and its result."""

from collections.abc import Hashable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import pandas as pd

from haftreg.competing_risks import plot
from haftreg.competing_risks.agreement import check_fits
from haftreg.competing_risks.causes import Causes, Incidence
from haftreg.competing_risks.summary import summarize
from haftreg.errors import HaftError, listing
from haftreg.model.model import Model, unwrap
from haftreg.prediction.individual import Request
from haftreg.prediction.population import population_average
from haftreg.report.report import Report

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
        >>> mgus = haftreg.datasets.load_mgus2()
        >>> a = haft("Surv(ptime, pstat) ~ age + sex", mgus, dist="weibull")
        >>> b = haft("Surv(ptime, death > pstat) ~ age + sex", mgus, dist="weibull")
        >>> risks = haftreg.competing({"progression": a, "death": b})
        >>> risks.predict_incidence({"age": 70, "sex": "F"}, 120).estimate.round(3).tolist()
        [0.076, 0.448]
        """
        incidence = Incidence.of(self._causes, times)
        request = Request.read(incidence, newdata, given, level)
        table = request.frame(lambda estimate, se, _: incidence.interval(estimate, se, request.z))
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
        self, by: str | Sequence[str] | None = None, *, ax: "Axes | None" = None
    ) -> "Axes":
        """Draw the fitted incidences over Aalen and Johansen's, to check the fits.

        A fitted curve is the mean over its group's own rows, so it is not adjusted. With delayed
        entry, both curves start at the group's first entry.

        Parameters
        ----------
        by : str or list of str, optional
            Any columns of the data, whose values make the groups.
        ax : matplotlib.axes.Axes, optional

        Returns
        -------
        matplotlib.axes.Axes

        Examples
        --------
        >>> mgus = haftreg.datasets.load_mgus2()
        >>> a = haft("Surv(ptime, pstat) ~ sex", mgus)
        >>> b = haft("Surv(ptime, death > pstat) ~ sex", mgus)
        >>> haftreg.competing({"progression": a, "death": b}).plot_incidence("sex").get_ylabel()
        'Cumulative incidence'
        """
        return plot.plot_incidence(self._causes, by, ax)
