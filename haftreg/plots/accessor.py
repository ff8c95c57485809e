"""fit.plot: the figures of one fit."""

from typing import TYPE_CHECKING, Any

from haftreg._types import Seed
from haftreg.design.program import user_namespace
from haftreg.model.model import Model, unwrap
from haftreg.plots import curves, estimates, residuals

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class Plots:
    """The figures of a fit. Each draws on `ax`, or on a new figure, and returns the Axes.

    Examples
    --------
    >>> ax = haft("Surv(time, status) ~ rx | rx", load_colon()).plot.coefficients()
    """

    def __init__(self, model: Model) -> None:
        self._model = model

    def coefficients(self, *, level: float = 0.95, ax: "Axes | None" = None) -> "Axes":
        """Draw a forest plot of both parts, without their intercepts.

        Examples
        --------
        >>> ax = haft("Surv(time, status) ~ rx | rx", load_colon()).plot.coefficients(level=0.9)
        """
        return estimates.coefficients(self._model, level, ax)

    def survival(
        self,
        newdata: Any,
        *,
        times: Any = None,
        given: Any = None,
        level: float = 0.95,
        ax: "Axes | None" = None,
    ) -> "Axes":
        """Draw each subject's survival curve, with a pointwise band, as in `predict_survival`.

        Examples
        --------
        >>> fit = haft("Surv(time, status) ~ rx | rx", load_colon())
        >>> ax = fit.plot.survival({"rx": ["Obs", "Lev+5FU"]})
        """
        return curves.survival(self._model, newdata, times, given, level, ax)

    def quantiles(
        self,
        by: str | None = None,
        *,
        q: Any = None,
        data: Any = None,
        level: float = 0.95,
        ax: "Axes | None" = None,
    ) -> "Axes":
        """Draw `population_average` quantiles for each level of `by`, by default up to 0.8.

        Examples
        --------
        >>> ax = haft("Surv(time, status) ~ rx | rx", load_colon()).plot.quantiles(by="rx")
        """
        return curves.quantiles(self._model, by, q, data, level, ax)

    def kaplan_meier(self, by: str | None = None, *, ax: "Axes | None" = None) -> "Axes":
        """Draw each group's Kaplan-Meier curve, and the mean of its own rows' fitted curves.

        With delayed entry, both are conditional on the group's first entry.

        Examples
        --------
        >>> ax = haft("Surv(time, status) ~ rx | rx", load_colon()).plot.kaplan_meier(by="rx")
        """
        return curves.kaplan_meier(self._model, by, ax)

    def qq(
        self,
        kind: str | None = None,
        *,
        censoring: Any = None,
        rng: Seed = None,
        level: float = 0.95,
        ax: "Axes | None" = None,
    ) -> "Axes":
        """Draw residuals against their reference law, by status, with a pointwise band.

        Parameters
        ----------
        kind : {"observed", "hillis", "standardized", "cox_snell"}, optional
            By default "observed" where it is defined, and otherwise "hillis". The last two
            show the events alone, at positions that allow for the censored rows.
        censoring, rng
            As in `residuals`.
        level : float
        ax : matplotlib.axes.Axes, optional

        Examples
        --------
        >>> ax = haft("Surv(time, status) ~ sex", load_lung()).plot.qq(kind="hillis", rng=1)
        """
        return residuals.qq(self._model, kind, unwrap(censoring), rng, level, ax, user_namespace())

    def scale_location(
        self, by: str | None = None, *, rng: Seed = None, ax: "Axes | None" = None
    ) -> "Axes":
        """Draw the size of the Hillis residuals against the fitted location, or the column `by`.

        A trend means that the scale needs more terms.

        Examples
        --------
        >>> ax = haft("Surv(time, status) ~ rx", load_colon()).plot.scale_location(by="rx", rng=1)
        """
        return residuals.scale_location(self._model, by, rng, ax)

    def convergence(self, *, ax: "Axes | None" = None) -> "Axes":
        """Draw how far each iteration's log-likelihood lies below the last.

        Examples
        --------
        >>> ax = haft("Surv(time, status) ~ rx", load_colon(), method="ecm").plot.convergence()
        """
        return estimates.convergence(self._model, ax)
