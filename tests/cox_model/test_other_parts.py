"""cox and crq refuse, by name, every part of a formula but the location."""

import pytest

import haftreg
from haftreg import FormulaError
from tests.support import S, simulate


@pytest.mark.parametrize(
    "fit", [pytest.param(haftreg.cox, marks=pytest.mark.lifelines), haftreg.crq]
)
@pytest.mark.parametrize(
    ("rest", "cause"),
    [
        ("| x", "has no scale part"),
        ("| shape ~ x", "has no shape part"),
        ("| cure ~ 1", "has no cure part"),
        ("+ (1 | g)", r"has no random intercept.*cluster\(g\)"),
    ],
)
def test_other_parts_are_refused(fit, rest, cause):
    with pytest.raises(FormulaError, match=cause):
        fit(f"{S}x {rest}", simulate())
