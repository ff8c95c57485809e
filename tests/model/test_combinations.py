"""Walk the tables of docs/choosing.md: each pair of features works, or is refused by name.

The numbers of each feature are checked in its own tests. Here they must be finite and in order.
"""

import re
import warnings
from functools import cache
from itertools import combinations
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import haftreg
from haftreg import DataWarning, HaftError, haft

PAGE = (Path(__file__).parents[2] / "docs/choosing.md").read_text()

WORDS = {
    "gengamma": "shape part|gengamma",
    "estimated df": "degrees of freedom",
    "natural scale": "natural scale",
    "cure": "cured fraction",
    "random": "random intercept",
    "id": "id=",
    "reml": "reml=True",
    "weights": "weights",
    "cluster": "cluster=",
    "intervals": "interval|start, stop",
    "late entry": "delayed entry",
    "penalized": "penalized term",
    "flexible": "flexible=True",
}


def cells(corner):
    """Read the table whose first heading is `corner`, as (row, column) -> cell."""
    table = re.search(rf"^\| {corner} \|.*?\n\n", PAGE + "\n", re.MULTILINE | re.DOTALL)[0]
    header, _, *rows = (
        [x.strip() for x in line.split("|")[1:-1]] for line in table.strip().split("\n")
    )
    return {
        (row[0], name): cell for row in rows for name, cell in zip(header[1:], row[1:], strict=True)
    }


def make_data(features):
    rng, n = np.random.default_rng(4), 180
    x, z, litter = rng.normal(size=n), rng.normal(size=n), np.arange(n) // 6
    has_heavy_tails = {"estimated df", "flexible"} & set(features)
    errors = rng.standard_t(3, n) if has_heavy_tails else rng.normal(size=n)
    y = 3 + 0.3 * x + 0.3 * errors + 0.3 * rng.normal(size=30)[litter] * ("random" in features)
    time = 10 * y if "natural scale" in features else np.exp(y)
    if "cure" in features:
        time[::4] = np.inf
    end = np.exp(rng.normal(3.8, 0.5, n))
    df = pd.DataFrame(
        {"x": x, "z": z, "g": np.arange(n) % 3 == 0, "litter": litter, "id": range(n)}
    )
    df = df.assign(stop=np.minimum(time, end), event=time <= end, w=1 + df.id % 2, start=0.0)
    df["lower"] = np.where(df.event, 0.9 * df.stop, df.stop)
    df["upper"] = np.where(df.event, 1.1 * df.stop, np.inf)
    if "late entry" in features:
        df["start"] = np.minimum(rng.uniform(0, 8, n), df.stop / 3)
    if "id" in features:
        cut = df.stop / 2
        df = pd.concat(
            [df.assign(stop=cut, event=False), df.assign(start=cut, z=-z)], ignore_index=True
        )
    return df


def make_fit(*features, shift=0.0):
    response = "Surv(stop, event)"
    if "intervals" in features:
        response = "Surv(lower, upper, type='interval2')"
    elif {"id", "late entry"} & set(features):
        response = "Surv(start, stop, event)"
    formula = f"{response} ~ x + g"
    if "penalized" in features:
        formula += " + s(litter)"
    if "random" in features:
        formula += " + (1 | litter)"
    formula += " | g | cure ~ 1" if "cure" in features else " | g"
    options = {}
    for feature, option in {
        "gengamma": {"dist": "gengamma"},
        "estimated df": {"dist": "logt"},
        "natural scale": {"dist": "t" if "estimated df" in features else "gaussian"},
        "id": {"id": "id"},
        "reml": {"reml": True},
        "flexible": {"flexible": True},
        "weights": {"weights": "w"},
        "cluster": {"cluster": "litter"},
    }.items():
        if feature in features:
            options |= option
    return haft(formula, make_data(features).assign(x=lambda d: d.x + shift), **options)


fitted = cache(make_fit)
NEW = {"x": [0.5], "g": [True], "litter": [3]}


def ordered(table):
    assert (table["lower"] < table["estimate"]).all() and (table["estimate"] < table["upper"]).all()
    assert np.isfinite(table[["lower", "upper"]]).all(axis=None)


def finite(values):
    assert np.isfinite(np.asarray(values, dtype=float)).all()


def drawn(ax):
    assert ax.has_data()


def saved(fit):
    fit.save("model.json")
    loaded = haftreg.load("model.json")
    assert str(loaded) == str(fit)
    assert loaded.predict_survival(NEW).equals(fit.predict_survival(NEW))


def rival(fit, feature):
    """Take the censored rows as a second cause."""
    times = "start, stop" if feature == "late entry" else "stop"
    rows = {"weights": {"weights": "w"}, "cluster": {"cluster": "litter"}}.get(feature, {})
    other = haft(f"Surv({times}, !event) ~ x", make_data([feature]), **rows)
    return haftreg.competing({"a": fit, "b": other})


def everything_else(fit, _):
    ordered(fit.summary().to_frame().drop(fit.edf.index))
    assert "x" in fit.effects().to_latex()
    for table in (
        fit.predict_quantile(NEW, 0.3, given=5),
        fit.predict_survival(NEW, 25),
        fit.predict_hazard(NEW, 25),
        fit.predict_cumulative_hazard(NEW, 25),
        fit.predict_mean(NEW, restrict=40),
        fit.contrast(NEW, {"x": 0, "g": False, "litter": 3}, at=0.3),
        fit.population_average("survival", 25, by="g", versus=False, measure="ratio"),
        fit.linear_combination("2 * x"),
    ):
        ordered(table)
    finite(fit.predict_parameters(NEW, level=0.9))
    finite([fit.predict(NEW).item(), fit.simulate(rng=1).median(), fit.wald_test("g").pvalue])
    finite([fit.heteroscedasticity_test().pvalue, *fit.residuals("hillis", rng=1)])
    smaller = fit.update(". ~ . - x")
    lr = haftreg.anova(smaller, fit)["lr"].iloc[1]
    assert fit.drop1()["lr"]["location", "x"] == pytest.approx(lr, abs=1e-5)
    assert smaller.add1("x")["lr"].item() == pytest.approx(lr, abs=1e-5)
    assert smaller.step("x", keep=".").llf == pytest.approx(fit.llf)
    families = ["gaussian", "logistic"] if fit.dist == "gaussian" else ["lognormal", "loglogistic"]
    ordered(fit.compare_families(families).population_average("survival", 25))
    saved(fit)
    finite(bootstrapped(fit, "normal"))
    plot = fit.plot
    for draw in (plot.coefficients, plot.qq, plot.scale_location, plot.convergence, plot.quantiles):
        drawn(draw())
    for ax in (plot.survival(NEW), plot.survival(by="g"), plot.hazard(NEW), plot.effect("x")):
        drawn(ax)


def profiles(fit, _):
    ordered(fit.conf_int(method="profile").assign(estimate=fit.params).loc[["location", "scale"]])
    ordered(fit.predict_quantile(NEW, 0.3, interval="profile"))


def bootstrapped(fit, method):
    return fit.bootstrap(3, method=method, rng=1).apply(lambda each: each.predict(NEW))


def pooled(fit, feature):
    both = haftreg.pool([fit, make_fit(feature, shift=0.1)])
    ordered(both.predict_survival(NEW, 25))
    saved(both)


METHODS = {
    # Each row of the table, with the words that name it in a refusal.
    "Profile intervals": ("profile", profiles),
    "`predict_path`": (
        "predict_path",
        lambda fit, _: ordered(
            fit.predict_path({"start": [0, 9], "x": [0, 1], "g": True, "litter": 3}, 25)
        ),
    ),
    "Standardized residuals": (
        "standardized",
        lambda fit, _: finite(fit.residuals("standardized")),
    ),
    "Deviance residuals": ("deviance", lambda fit, _: finite(fit.residuals())),
    "Cox-Snell, martingale": ("martingale", lambda fit, _: finite(fit.residuals("martingale"))),
    "Observed residuals": (
        "observed",
        lambda fit, _: finite(fit.residuals("observed", censoring="1")),
    ),
    "`goodness_of_fit`": (
        "goodness_of_fit",
        lambda fit, _: finite(fit.goodness_of_fit(censoring="1", folds=[2], rng=1)["deviance"]),
    ),
    "`influence`": ("influence", lambda fit, _: finite(fit.influence())),
    "`concordance`": ("concordance", lambda fit, _: finite(fit.concordance)),
    "`plot.kaplan_meier`": (
        "nonparametric|Kaplan",
        lambda fit, _: drawn(fit.plot.kaplan_meier("g")),
    ),
    "`plot.probability`": (
        "nonparametric|probability",
        lambda fit, _: drawn(fit.plot.probability("g")),
    ),
    "`competing`": (
        "competing",
        lambda fit, feature: ordered(rival(fit, feature).predict_incidence(NEW, 60)),
    ),
    "`bootstrap`": ("", lambda fit, _: finite(bootstrapped(fit, "cases"))),
    "`bootstrap` by weights": (
        "method='weights'",
        lambda fit, _: finite(bootstrapped(fit, "weights")),
    ),
    "`validate`": ("validate", lambda fit, _: ordered(fit.validate(folds=3, rng=1).to_frame()[:1])),
    "`forecast`": ("forecast", lambda fit, _: finite(fit.forecast(5, rng=1))),
    "`pool`": ("pool", pooled),
    "Every other method": ("", everything_else),
}


@pytest.fixture(autouse=True)
def _cautions_are_no_failures():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DataWarning)
        yield


def test_the_tables_are_whole():
    assert cells("method").keys() == {(method, feature) for method in METHODS for feature in WORDS}
    assert {pair for pair, cell in cells("feature").items() if cell} == {
        (second, first) for first, second in combinations(WORDS, 2)
    }


@pytest.mark.parametrize(
    "pair", [pair for pair, cell in cells("feature").items() if cell in ("yes", "no")], ids=str
)
def test_two_features(pair):
    if cells("feature")[pair] == "yes":
        fit = make_fit(*pair)
        assert fit.converged
        ordered(fit.predict_survival(NEW, 25))
        saved(fit)
    else:
        with pytest.raises(HaftError) as caught:
            make_fit(*pair)
        assert all(re.search(WORDS[feature], str(caught.value)) for feature in pair)


@pytest.mark.usefixtures("no_layout")
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("feature", WORDS)
def test_a_method_with_a_feature(method, feature):
    words, use = METHODS[method]
    if cells("method")[method, feature] == "yes":
        use(fitted(feature), feature)
    else:
        with pytest.raises(HaftError, match=WORDS[feature]) as caught:
            use(fitted(feature), feature)
        assert re.search(words, str(caught.value), re.IGNORECASE)
