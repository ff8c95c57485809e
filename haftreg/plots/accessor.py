"""fit.plot: the figures of one fit."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from haftreg._types import Seed
from haftreg.errors import HaftError
from haftreg.expressions.binding import user_namespace
from haftreg.model.model import Model, unwrap
from haftreg.plots import averages, curves, estimates, residuals, terms
from haftreg.plots.effect import effect
from haftreg.plots.kaplan_meier import kaplan_meier
from haftreg.plots.labels import FigureLabels
from haftreg.plots.probability import probability

if TYPE_CHECKING:
    from matplotlib.axes import Axes

By = str | Sequence[str] | None


class Plots:
    """The figures of a fit. Each draws on `ax`, or on a new figure, and returns the Axes.

    Each takes `labels`, which maps columns and levels to words as in `effects`, and "time" to the
    title of the time axis.

    Examples
    --------
    >>> from haftreg import haft
    >>> from haftreg.datasets import load_colon
    >>> ax = haft("Surv(time, status) ~ rx | rx", load_colon()).plot.coefficients()
    """

    def __init__(self, model: Model) -> None:
        self._model = model

    def _words(self, labels: Any) -> FigureLabels:
        return FigureLabels(labels, [self._model])

    def coefficients(
        self,
        *,
        ratios: bool = False,
        level: float = 0.95,
        labels: Any = None,
        ax: "Axes | None" = None,
    ) -> "Axes":
        """Draw a forest plot of every part, without the intercepts.

        Parameters
        ----------
        ratios : bool
            Draw time ratios, sigma ratios and odds ratios of cure, on a logarithmic axis.
            A note names the terms that have none, such as splines.
        level : float
        labels : dict, optional
        ax : matplotlib.axes.Axes, optional

        Examples
        --------
        >>> from haftreg import haft
        >>> from haftreg.datasets import load_colon
        >>> ax = haft("Surv(time, status) ~ rx | rx", load_colon()).plot.coefficients(ratios=True)
        """
        return estimates.coefficients(self._model, level, self._words(labels), ax, ratios=ratios)

    def term(
        self,
        term: str,
        *,
        part: str = "location",
        level: float = 0.95,
        labels: Any = None,
        ax: "Axes | None" = None,
    ) -> "Axes":
        """Draw a smooth term with its pointwise band and a rug, or a ridge's coefficients.

        The curve is the term's share of its part's predictor, and has a mean of zero over the
        fitted rows. For quantiles or survival against a covariate, use `effect`.

        Parameters
        ----------
        term : str
            Such as "s(age)". Where it is clear, the column's name is enough.
        part : {"location", "scale", "shape", "cure"}
        level : float
        labels : dict, optional
        ax : matplotlib.axes.Axes, optional

        Examples
        --------
        >>> from haftreg import haft
        >>> from haftreg.datasets import load_colon
        >>> fit = haft("Surv(time, status) ~ s(nodes) | s(nodes)", load_colon())
        >>> ax = fit.plot.term("s(nodes)", part="scale")
        """
        return terms.term(self._model, term, part, level, self._words(labels), ax)

    def errors(
        self, *, level: float = 0.95, labels: Any = None, ax: "Axes | None" = None
    ) -> "Axes":
        """Draw a flexible law's density, with its pointwise band, beside the family's own.

        The errors at which no event was seen are shaded. The law is extrapolated there.

        Parameters
        ----------
        level : float
        labels : dict, optional
        ax : matplotlib.axes.Axes, optional

        Examples
        --------
        >>> from haftreg import haft
        >>> from haftreg.datasets import load_colon
        >>> ax = haft("Surv(time, status) ~ rx", load_colon(), flexible=True).plot.errors()
        """
        self._words(labels)  # It has nothing to label, but a bad argument is still refused.
        return terms.errors(self._model, level, ax)

    def survival(
        self,
        newdata: Any = None,
        *,
        by: By = None,
        times: Any = None,
        given: Any = None,
        level: float = 0.95,
        labels: Any = None,
        ax: "Axes | None" = None,
    ) -> "Axes":
        """Draw each subject's survival curve, or adjusted curves, with pointwise bands.

        Parameters
        ----------
        newdata : DataFrame or dict, optional
            The subjects, as in `predict_survival`. With `by`, the population to average over.
            With none, the curves are averages over the fitted rows.
        by : str or list of str, optional
            Draw the mean curve with everyone set to each level, as in `population_average`.
        times : array-like, optional
            By default the follow-up, and longer if a subject's curve is flat within it.
        given : float or array-like, optional
            The time that each subject has survived.
        level : float
        labels : dict, optional
        ax : matplotlib.axes.Axes, optional

        Examples
        --------
        >>> from haftreg import haft
        >>> from haftreg.datasets import load_colon
        >>> fit = haft("Surv(time, status) ~ rx + nodes | rx", load_colon())
        >>> ax = fit.plot.survival({"rx": ["Obs", "Lev+5FU"], "nodes": 2})
        >>> ax = fit.plot.survival(by="rx")
        """
        if newdata is not None and by is None:
            if isinstance(newdata, str):
                raise HaftError(f"For a curve for each level, use plot.survival(by={newdata!r}).")
            return curves.survival(
                self._model, newdata, times, given, level, self._words(labels), ax
            )
        if given is not None:
            raise HaftError("`given` is for the subjects of `newdata`, and not for an average.")
        return averages.survival(self._model, by, newdata, times, level, self._words(labels), ax)

    def hazard(
        self,
        newdata: Any,
        *,
        times: Any = None,
        level: float = 0.95,
        labels: Any = None,
        ax: "Axes | None" = None,
    ) -> "Axes":
        """Draw each subject's hazard, with a pointwise band, as in `predict_hazard`.

        Parameters
        ----------
        newdata : DataFrame or dict
        times : array-like, optional
            By default the follow-up, and longer if a subject's survival is flat within it.
        level : float
        labels : dict, optional
        ax : matplotlib.axes.Axes, optional

        Examples
        --------
        >>> from haftreg import haft
        >>> from haftreg.datasets import load_colon
        >>> fit = haft("Surv(time, status) ~ rx | rx", load_colon())
        >>> ax = fit.plot.hazard({"rx": ["Obs", "Lev+5FU"]})
        """
        return curves.hazard(self._model, newdata, times, level, self._words(labels), ax)

    def quantiles(
        self,
        by: By = None,
        *,
        q: Any = None,
        data: Any = None,
        level: float = 0.95,
        labels: Any = None,
        ax: "Axes | None" = None,
    ) -> "Axes":
        """Draw `population_average` quantiles for each level of `by`.

        Parameters
        ----------
        by : str or list of str, optional
        q : array-like, optional
            By default from 0.05 to 0.8. A curve stops short of an infinite quantile.
        data : DataFrame, optional
            The population, by default the fitted rows.
        level : float
        labels : dict, optional
        ax : matplotlib.axes.Axes, optional

        Examples
        --------
        >>> from haftreg import haft
        >>> from haftreg.datasets import load_colon
        >>> ax = haft("Surv(time, status) ~ rx | rx", load_colon()).plot.quantiles(by="rx")
        """
        return averages.quantiles(self._model, by, q, data, level, self._words(labels), ax)

    def effect(
        self,
        column: str,
        *,
        kind: str = "quantile",
        at: Any = 0.5,
        by: By = None,
        values: Any = None,
        data: Any = None,
        level: float = 0.95,
        labels: Any = None,
        ax: "Axes | None" = None,
    ) -> "Axes":
        """Draw a quantile or survival against one covariate, averaged over the others.

        A number gets a curve, with a band and a rug of the data. A factor gets a point and an
        interval for each level.

        For the quantiles of a life test, this is the life-stress plot. It shows the events and the
        censored times, and a term such as log(x) or arrhenius(x) gets the axis that makes it
        straight.

        Parameters
        ----------
        column : str
        kind : {"quantile", "survival", "rmst"}
        at : float or list of float
            The level of the quantile, or the time for the other kinds. Each gets a curve.
        by : str or list of str, optional
            Draw a curve with everyone set to each level.
        values : array-like, optional
            The values of `column`, by default the range of the data. Go beyond it for a
            life-stress plot.
        data : DataFrame, optional
            The population, by default the fitted rows.
        level : float
        labels : dict, optional
        ax : matplotlib.axes.Axes, optional

        Examples
        --------
        >>> from haftreg import haft
        >>> from haftreg.datasets import load_lung
        >>> fit = haft("Surv(time, status) ~ ns(age, 3) + sex", load_lung())
        >>> ax = fit.plot.effect("age", kind="survival", at=365, by="sex")
        """
        return effect(
            self._model,
            column,
            kind=kind,
            at=at,
            by=by,
            values=values,
            data=data,
            level=level,
            words=self._words(labels),
            ax=ax,
        )

    def kaplan_meier(
        self,
        by: By = None,
        *,
        risk_table: bool = False,
        level: float | None = None,
        labels: Any = None,
        ax: "Axes | None" = None,
    ) -> "Axes":
        """Draw each group's Kaplan-Meier curve, and the mean of its own rows' fitted curves.

        With delayed entry, both are conditional on the group's first entry.

        Parameters
        ----------
        by : str or list of str, optional
            Any columns of the data.
        risk_table : bool
            Write the numbers at risk under the time axis.
        level : float, optional
            Give the Kaplan-Meier curves pointwise log-log bands.
        labels : dict, optional
        ax : matplotlib.axes.Axes, optional

        Examples
        --------
        >>> from haftreg import haft
        >>> from haftreg.datasets import load_colon
        >>> fit = haft("Surv(time, status) ~ rx | rx", load_colon())
        >>> ax = fit.plot.kaplan_meier(by="rx", risk_table=True, level=0.95)
        """
        return kaplan_meier(
            self._model, by, self._words(labels), ax, level=level, risk_table=risk_table
        )

    def probability(
        self,
        by: By = None,
        *,
        level: float | None = None,
        newdata: Any = None,
        labels: Any = None,
        ax: "Axes | None" = None,
    ) -> "Axes":
        """Draw each group's nonparametric points and fitted line on the family's probability paper.

        The points are Kaplan and Meier's, or Turnbull's for left or interval censoring. The line
        is the mean of the group's fitted distributions. If its rows share one, the line is
        straight with the slope 1 / sigma. The key gives the parameters that the rows share.

        Parameters
        ----------
        by : str or list of str, optional
            Any columns of the data.
        level : float, optional
            Give each line a pointwise band, with the limits of `predict_survival`.
        newdata : DataFrame or dict, optional
            Draw a black line for each row too, such as the conditions of use in a life test.
        labels : dict, optional
        ax : matplotlib.axes.Axes, optional

        Examples
        --------
        >>> import haftreg
        >>> from haftreg import haft
        >>> tested = haftreg.datasets.load_capacitor()
        >>> fit = haft("Surv(time, status) ~ log(voltage)", tested, dist="weibull")
        >>> ax = fit.plot.probability("voltage", level=0.9, newdata={"voltage": 100})
        """
        return probability(self._model, by, newdata, level, self._words(labels), ax)

    def qq(
        self,
        kind: str | None = None,
        *,
        censoring: Any = None,
        rng: Seed = None,
        level: float = 0.95,
        labels: Any = None,
        ax: "Axes | None" = None,
    ) -> "Axes":
        """Draw residuals against their reference law, with a pointwise band.

        Parameters
        ----------
        kind : {"standardized", "cox_snell", "hillis", "observed"}, optional
            By default the first of these that suits the model, or with `censoring` the paper's
            "observed". The first two show the events alone, at positions that allow for the
            censored rows.
        censoring : HAFTResult or str, optional
            As in `residuals`.
        rng : int or numpy.random.Generator, optional
            For the draws of "hillis". By default they are the same at each call.
        level : float
        labels : dict, optional
        ax : matplotlib.axes.Axes, optional

        Examples
        --------
        >>> from haftreg import haft
        >>> from haftreg.datasets import load_lung
        >>> ax = haft("Surv(time, status) ~ sex", load_lung()).plot.qq()
        """
        self._words(labels)
        return residuals.qq(self._model, kind, unwrap(censoring), rng, level, ax, user_namespace())

    def scale_location(
        self, by: By = None, *, rng: Seed = None, labels: Any = None, ax: "Axes | None" = None
    ) -> "Axes":
        """Draw the size of the Hillis residuals. A trend means that the scale needs more terms.

        Parameters
        ----------
        by : str or list of str, optional
            Any columns of the data, to draw against in place of the fitted location.
        rng : int or numpy.random.Generator, optional
            For the censored rows' draws. By default they are the same at each call.
        labels : dict, optional
        ax : matplotlib.axes.Axes, optional

        Examples
        --------
        >>> from haftreg import haft
        >>> from haftreg.datasets import load_colon
        >>> ax = haft("Surv(time, status) ~ rx", load_colon()).plot.scale_location(by="rx", rng=1)
        """
        return residuals.scale_location(self._model, by, rng, self._words(labels), ax)

    def convergence(self, *, labels: Any = None, ax: "Axes | None" = None) -> "Axes":
        """Draw how far each iteration's log-likelihood lies below the last.

        Parameters
        ----------
        labels : dict, optional
        ax : matplotlib.axes.Axes, optional

        Examples
        --------
        >>> from haftreg import haft
        >>> from haftreg.datasets import load_colon
        >>> ax = haft("Surv(time, status) ~ rx", load_colon(), method="ecm").plot.convergence()
        """
        self._words(labels)
        return estimates.convergence(self._model, ax)
