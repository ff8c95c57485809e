"""The summary and the plot."""

import json

import numpy as np
import pytest
from matplotlib import pyplot
from numpy.testing import assert_allclose
from scipy.linalg import block_diag
from scipy.special import expit, logit

from haftreg import HaftError, competing, haft
from tests.plots.reading import edges, outlines
from tests.support import REFERENCE, gradient

R = json.loads((REFERENCE / "aalen_johansen.json").read_text())


def curves(ax):
    """Return the staircases and the fitted curves."""
    drawn = [line for line in ax.lines if len(line.get_xdata()) > 2]
    return drawn[::2], drawn[1::2]


def test_summary(risks, fits):
    report = risks.summary()
    text, frame = " ".join(repr(report).split()), report.to_frame()
    assert "1,384 (975 events, 409 right-censored)" in text
    assert "progression Weibull 115 4" in text
    assert "All causes 975 8 -5905.62 11827.2" in text
    assert "comparable" not in text
    assert frame.columns.names == ["cause", "quantity"]
    for name, fit in fits.items():
        assert_allclose(frame[name, "beta"], fit.beta)
        assert_allclose(frame[name, "beta_se"], fit.bse["location"])
    for export in report.to_html, report.to_latex, report.to_markdown:
        assert "All causes" in export()


@pytest.mark.parametrize(
    ("case", "times", "weights"),
    [
        ("plain", "ptime", None),
        ("weights", "ptime", "w"),
        ("entry", "entry, ptime", None),
        ("both", "entry, ptime", "w"),
    ],
)
def test_aalen_johansen_against_survfit(fit_both, case, times, weights):
    stairs, _ = curves(competing(fit_both("1", times=times, weights=weights)).plot_incidence())
    for line, expected in zip(stairs, R["curves"][case], strict=True):
        x, y = line.get_xydata().T
        assert_allclose(y[np.searchsorted(x, R["times"], side="right") - 1], expected, atol=1e-11)


def test_fitted_curves_are_weighted_means_from_the_group_s_first_entry(mgus, fit_both):
    data = mgus[mgus.ptime > 24].assign(entry=lambda d: np.where(d.sex == "F", 12, 24))[:300]
    risks = competing(fit_both(data=data, times="entry, ptime", weights="w"))
    _, ax = pyplot.subplots()
    assert risks.plot_incidence("sex", ax=ax) is ax
    men, (x, y) = data[data.sex == "M"], curves(ax)[1][-1].get_xydata().T
    each = risks.predict_incidence(men, x[50], given=24).query("cause == 'death'").estimate
    assert (x[0], y[0]) == (24, 0)
    assert y[50] == pytest.approx(np.average(each, weights=men.w))
    assert "death, sex = M" in [text.get_text() for text in ax.get_legend().get_texts()]


def test_groups_with_no_events_or_no_value(mgus, fit_both):
    data = mgus[:300].assign(g=lambda d: d.cause.map({0: "censored", 1: "progressed"}))
    risks = competing(fit_both(data=data))
    ax = risks.plot_incidence("g")
    ends = [line.get_ydata()[-1] for line in ax.lines if line.get_drawstyle() == "steps-post"]
    assert_allclose(ends, [0, 0, 1, 0, 0, 1])
    assert "death, g = missing" in [text.get_text() for text in ax.get_legend().get_texts()]
    with pytest.raises(HaftError, match="fewer values"):
        risks.plot_incidence("age")
    with pytest.raises(HaftError, match="nope"):
        risks.plot_incidence("nope")


@pytest.mark.parametrize("by", [None, "sex"])
def test_the_bands_of_exponential_causes_in_closed_form(mgus, by):
    fits = {k: haft(f"Surv(ptime, cause == {k}) ~ sex", mgus, dist="exponential") for k in (1, 2)}
    ax = competing(fits).plot_incidence(by)
    men = np.array([1.0]) if by else (mgus.sex == "M").to_numpy(float)
    theta = np.concatenate([fit.params for fit in fits.values()])
    covariance = block_diag(*(fit.cov_params() for fit in fits.values()))
    for k in (0, 1):
        x, y = curves(ax)[1][k - 2].get_xydata()[5::20].T

        def log_odds(theta, k=k, x=x):
            rates = np.exp(-theta[::2, None] - theta[1::2, None] * men)
            each = rates[k] / rates.sum(axis=0) * -np.expm1(-np.outer(x, rates.sum(axis=0)))
            return logit(each.mean(axis=1))

        slopes = gradient(log_odds, theta)
        se = np.sqrt(np.einsum("ia,ab,ib->i", slopes, covariance, slopes))
        expected = expit(log_odds(theta) + np.outer([0, -1.959964, 1.959964], se))
        assert_allclose([y, *edges(outlines(ax)[k - 2], x)], expected, rtol=1e-6)
    assert ax.get_legend().get_title().get_text() == "With 95% intervals"
