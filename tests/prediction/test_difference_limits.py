"""The interval of a difference stays within what the quantity's range allows, and no closer."""

import pytest
from numpy.testing import assert_allclose
from scipy import stats

from haftreg import haft
from tests.support import S, simulate

Z = stats.norm.ppf(0.975)


def difference(fit, method, kind, at, level=0.95):
    options = {"measure": "difference", "level": level}
    if method == "contrast":
        return fit.contrast({"g": "b"}, {"g": "a"}, kind=kind, at=at, **options).iloc[0]
    return fit.population_average(kind, at, by="g", versus="a", **options).iloc[0]


@pytest.mark.parametrize("method", ["contrast", "population_average"])
@pytest.mark.parametrize(("kind", "at"), [("quantile", 0.5), ("rmst", 4)])
def test_a_difference_of_times_with_no_origin_is_not_cut(method, kind, at):
    found = difference(haft(S + "g", simulate(), dist="gaussian"), method, kind, at)
    expected = [found["estimate"] - Z * found["se"], found["estimate"] + Z * found["se"]]
    assert_allclose([found["lower"], found["upper"]], expected)


@pytest.mark.parametrize("method", ["contrast", "population_average"])
@pytest.mark.parametrize(("kind", "widest"), [("survival", 1), ("rmst", 4)])
def test_a_difference_is_cut_at_the_width_of_the_range(method, kind, widest):
    fit = haft(S + "g", simulate(12))
    found = difference(fit, method, kind, 4, level=1 - 1e-12)
    reach = stats.norm.isf(0.5e-12) * found["se"]
    assert found["estimate"] + reach > widest == found["upper"]
    assert found["lower"] == pytest.approx(found["estimate"] - reach, abs=1e-3)
