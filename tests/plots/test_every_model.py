"""Each figure of each kind of model is drawn without a warning, or is refused by name."""

import numpy as np
import pytest
from matplotlib.figure import Figure

import haftreg
from haftreg import HaftError, haft
from tests.plots.reading import curves
from tests.support import S, simulate

DF = simulate(300).assign(w=lambda d: 0.5 + d.z.abs(), start=0.0, id=lambda d: d.index)
CURED = DF.assign(
    time=DF.time.where(DF.index % 3 > 0, 40.0 + DF.index),
    status=DF.status.where(DF.index % 3 > 0, 0),
)
GROUPED = DF.assign(band=DF.id % 20, time=DF.time * np.exp(np.sin(DF.id % 20)))
NEW = {"x": 0, "g": ["a", "b"]}
PLOTS = {
    "coefficients": lambda plot, ax: plot.coefficients(ax=ax),
    "ratios": lambda plot, ax: plot.coefficients(ratios=True, ax=ax),
    "survival": lambda plot, ax: plot.survival(NEW, ax=ax),
    "hazard": lambda plot, ax: plot.hazard(NEW, ax=ax),
    "adjusted": lambda plot, ax: plot.survival(by="g", times=[1, 2, 3], ax=ax),
    "quantiles": lambda plot, ax: plot.quantiles("g", q=[0.1, 0.3, 0.9], ax=ax),
    "effect": lambda plot, ax: plot.effect("x", values=[-1, 0, 1], ax=ax),
    "kaplan_meier": lambda plot, ax: plot.kaplan_meier("g", level=0.95, risk_table=True, ax=ax),
    "probability": lambda plot, ax: plot.probability("g", ax=ax),
    "paper with use": lambda plot, ax: plot.probability("g", level=0.9, newdata=NEW, ax=ax),
    "qq": lambda plot, ax: plot.qq(ax=ax),
    "scale_location": lambda plot, ax: plot.scale_location("g", ax=ax),
}
NEED_ROWS = [
    "adjusted",
    "quantiles",
    "effect",
    "kaplan_meier",
    "probability",
    "paper with use",
    "qq",
    "scale_location",
]


def loaded():
    haft(S + "x + g", DF).save("fit.json")
    return haftreg.load("fit.json")


MODELS = {
    "constant Q": (lambda: haft(S + "x + g", DF, dist="gengamma"), {}),
    "varying Q": (lambda: haft(S + "x + g | shape ~ x", DF, dist="gengamma"), {}),
    "cure": (lambda: haft(S + "x | cure ~ g", CURED), {}),
    "random": (lambda: haft(S + "x + g + (1 | band)", GROUPED), {}),
    "flexible": (lambda: haft(S + "x + g", DF, flexible=True), {}),
    "reml": (lambda: haft(S + "x + g | x", DF, reml=True), {}),
    "weights and entry": (
        lambda: haft("Surv(time / 3, time, status) ~ x + g", DF, weights="w"),
        {},
    ),
    "id": (
        lambda: haft("Surv(start, time, status) ~ x + g", DF, id="id"),
        dict.fromkeys(["kaplan_meier", "probability", "paper with use"], "model with id="),
    ),
    "left": (
        lambda: haft("Surv(time, status, type='left') ~ x + g", DF),
        {"kaplan_meier": "left or interval"},
    ),
    "natural": (
        lambda: haft("Surv(time - 3, status) ~ x + g", DF, dist="t"),
        {"ratios": "natural scale"},
    ),
    "loaded": (loaded, dict.fromkeys(NEED_ROWS, "a saved model does not hold")),
}


@pytest.mark.parametrize("name", MODELS)
def test_drawn_or_refused(name):
    make, refused = MODELS[name]
    plot, ax = make().plot, Figure().subplots()
    for title, draw in PLOTS.items():
        ax.clear()
        if title in refused:
            with pytest.raises(HaftError, match=refused[title]):
                draw(plot, ax)
        else:
            assert draw(plot, ax) is ax
            assert curves(ax) and all(np.isfinite(y).any() for _, y in curves(ax)), title


def test_a_loaded_model_averages_over_given_data():
    fit, again = haft(S + "x + g", DF), loaded()
    for ours, theirs in (
        (again.plot.effect("x", data=DF), fit.plot.effect("x")),
        (again.plot.survival(DF, by="g", times=[1, 2]), fit.plot.survival(by="g", times=[1, 2])),
    ):
        np.testing.assert_allclose(curves(ours), curves(theirs))
