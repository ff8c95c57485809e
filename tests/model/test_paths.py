"""Covariates that change over time: id= and predict_path."""

import json
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats

import haftreg
from haftreg import ConvergenceWarning, DataError, DataWarning, FormulaError, haft
from haftreg.datasets import load_heart
from tests.laws import QUICK_LAWS
from tests.support import LAWS, NATURAL, REFERENCE, assert_same_fit, family, gradient, simulate

R = "Surv(start, stop, event) ~ "
HEART = json.loads((REFERENCE / "beyond.json").read_text())["heart"]


def step_stress(n=150, seed=0, entry=0.0):
    """A Weibull test whose stress rises at each unit's own times. Its true beta is (1, -1, 0.5)."""
    rng, rows = np.random.default_rng(seed), []
    errors = stats.gumbel_l.ppf(rng.random(n))
    for unit in range(n):
        g, weight = unit % 2, 1 + unit % 3
        left = np.exp(np.exp(-0.4 + 0.2 * g) * errors[unit])
        changes = np.append(0, np.cumsum(rng.uniform(0.3, 1.0, 3)))
        seen_from = entry * rng.random() * (unit % 4 == 0)
        for stress, start, stop in zip([0, 0.5, 1], changes, changes[1:], strict=False):
            rate = np.exp(-(1 - stress + 0.5 * g))
            event = left <= rate * (stop - start)
            stop = start + left / rate if event else stop
            left -= rate * (stop - start)
            if stop > seen_from:
                rows.append((unit, max(start, seen_from), stop, int(event), stress, g, weight))
            if event:
                break
    return pd.DataFrame(rows, columns=["id", "start", "stop", "event", "stress", "g", "w"])


def subject_logliks(theta, df, law):
    """The model's definition, for `stress + g + offset(stress^2 / 5) | g`."""
    unit, start, stop, event, stress, g = (
        np.asarray(getattr(df, name)) for name in ("id", "start", "stop", "event", "stress", "g")
    )
    rate = np.exp(-(theta[0] + theta[1] * stress + theta[2] * g + stress**2 / 5))
    first, last = np.diff(unit, prepend=-1) != 0, np.diff(unit, append=-1) != 0
    used = np.bincount(np.cumsum(first) - 1, rate * (stop - np.where(first, 0, start)))
    sigma = np.exp((theta[3] + theta[4] * g[last]) / 2)
    r = np.log(used) / sigma
    density = law.logpdf(r) + np.log(rate[last] / (sigma * used))
    with np.errstate(divide="ignore"):
        entry = np.log((rate * start)[first]) / sigma
    return np.where(event[last] == 1, density, law.logsf(r)) - law.logsf(entry)


@pytest.mark.parametrize("case", HEART, ids=lambda case: case["dist"])
def test_heart(case):
    rows = load_heart().sample(frac=1, random_state=1)
    fit = haft(case["formula"], rows, dist=case["dist"], id="id")
    half = np.array([1, 1, 1, 1, 0.5])
    assert fit.llf == pytest.approx(case["loglik"], abs=1e-6)
    assert_allclose(fit.params * half, list(case["estimates"].values()), rtol=1e-5, atol=1e-5)
    assert_allclose(fit.bse * half, list(case["se"].values()), rtol=1e-5)
    assert (fit.nobs, fit.n_events) == (103, 75)
    assert fit.bic == pytest.approx(5 * np.log(103) - 2 * case["loglik"])


@pytest.mark.parametrize("dist", ["lognormal", "weibull", "loglogistic", "logt"])
def test_against_the_definition_with_entry_offsets_weights_and_clusters(dist):
    df = step_stress(entry=0.25)
    formula = R + "stress + g + offset(stress^2 / 5) | g"
    fit = haft(formula, df, id="id", weights="w", **family(dist))
    subjects, theta = df.drop_duplicates("id"), fit.params.to_numpy()

    arrays = SimpleNamespace(**{name: df[name].to_numpy() for name in df})

    def scores(at):
        return gradient(
            lambda x: subjects.w.to_numpy() * subject_logliks(x, arrays, QUICK_LAWS[dist]), at
        )

    assert fit.llf == pytest.approx(
        subjects.w @ subject_logliks(theta, df, QUICK_LAWS[dist]), abs=1e-8
    )
    assert_allclose(scores(theta).sum(axis=0), 0, atol=1e-6)
    covariance = np.linalg.inv(-gradient(lambda at: scores(at).sum(axis=0), theta, 1e-3))
    assert_allclose(fit.cov_params(), covariance, rtol=1e-5, atol=1e-8)
    moves = scores(theta) @ covariance
    assert fit.influence().index.tolist() == subjects.id.tolist()
    assert_allclose(fit.influence(), moves, rtol=1e-4, atol=1e-7)
    totals = pd.DataFrame(moves).groupby(subjects.id.to_numpy() // 3).sum().to_numpy()
    assert_allclose(fit.update(cluster=df.id // 3).cov_params(), totals.T @ totals, rtol=1e-4)
    assert_allclose(fit.update(robust=True).cov_params(), moves.T @ moves, rtol=1e-4)
    censored = subject_logliks(theta, df.assign(event=0), QUICK_LAWS[dist])
    assert_allclose(fit.residuals("cox_snell"), -censored, rtol=1e-9)


@pytest.mark.parametrize(
    ("options", "bar"),
    [(family(dist), "" if dist == "exponential" else "| x") for dist in LAWS if dist not in NATURAL]
    + [({"dist": "gengamma"}, "| shape ~ x"), ({"dist": "weibull"}, "| cure ~ x")],
)
def test_cutting_constant_subjects_changes_nothing(options, bar):
    df = simulate(300).rename(columns={"time": "stop", "status": "event"})
    if "cure" in bar:
        df.loc[::4, ["stop", "event"]] = 60, 0
    df = df.assign(id=df.index, start=np.where(df.index % 3 == 1, df.stop / 4, 0))
    cut = df.stop * 0.6
    pieces = pd.concat([df.assign(start=cut), df.assign(stop=cut, event=0)])
    whole, joined = (
        haft(R + "x + g" + bar, df, **options),
        haft(R + "x + g" + bar, pieces, id="id", **options),
    )
    assert_same_fit(joined, whole, rtol=1e-8)
    assert joined.bic == pytest.approx(whole.bic, abs=1e-8)
    assert_allclose(joined.residuals("hillis", rng=1), whole.residuals("hillis", rng=1), atol=1e-7)
    averages = [fit.population_average("survival", 3, by="g") for fit in (joined, whole)]
    assert_allclose(*(table[["estimate", "se"]] for table in averages), rtol=1e-7)


def test_survival_along_a_path():
    fit = haft(R + "stress + g | g", step_stress(), dist="weibull", id="id")
    path = {"from": [2.0, 0, 1], "stress": [0.2, 0, 1], "g": 1}

    def survival(theta, time):
        def rate(s):
            stress = 0 if s < 1 else 1 if s < 2 else 0.2
            return np.exp(-(theta[0] + theta[1] * stress + theta[2]))

        used = integrate.quad(rate, 0, time, points=[1, 2] if time > 2 else None, epsabs=0)[0]
        return np.exp(-(used ** np.exp(-(theta[3] + theta[4]) / 2)))

    table, theta = fit.predict_path(path, [0, 0.5, 2.5, 6], start="from"), fit.params.to_numpy()
    assert table.iloc[0].tolist() == [0, 1, 0, 1, 1]
    for row in table[1:].itertuples():
        slopes = gradient(lambda at, time=row.time: survival(at, time), theta)
        assert row.estimate == pytest.approx(survival(theta, row.time), rel=1e-9)
        assert row.se == pytest.approx(np.sqrt(slopes @ fit.cov_params() @ slopes), rel=1e-6)
    constant = fit.predict_survival({"stress": 0, "g": 1}, 0.5)
    assert_allclose(table.iloc[1], constant.iloc[0], rtol=1e-10)
    fit.save("model.json")
    loaded = haftreg.load("model.json")
    assert loaded.predict_path(path, [0, 0.5, 2.5, 6], start="from").equals(table)
    assert str(loaded) == str(fit)
    for bad, cause in (
        ({**path, "g": [0, 1, 1]}, "changes the covariates of 'scale'"),
        ({**path, "from": [0, 1, 1]}, "one subject"),
        ({**path, "stress": [0, np.nan, 1]}, "missing"),
    ):
        with pytest.raises(DataError, match=cause):
            fit.predict_path(bad, start="from")


def test_the_density_along_a_path_integrates_to_one():
    """The fit's own likelihood of one more subject, as a function of that subject's event time."""
    df = step_stress(20)

    def llf(rows):
        problem = haft(R + "stress", rows, dist="weibull", id="id")._model.problem("")
        theta = problem.coordinates({"location": np.array([1, -1.0]), "scale": np.array([-1.0])})
        return problem.value(theta)

    base = llf(df)

    def density_of_log_time(y):
        extra = pd.DataFrame({"id": -1, "start": [0, 1], "stress": [0, 1], "event": 0, "stop": 1.0})
        extra = extra[extra.start < np.exp(y)].copy()
        extra.loc[extra.index[-1], ["stop", "event"]] = np.exp(y), 1
        return np.exp(llf(pd.concat([df, extra])) - base)

    halves = [
        integrate.fixed_quad(np.vectorize(density_of_log_time), low, high, n=24)[0]
        for low, high in ((-9, 0), (0, 2))
    ]
    assert sum(halves) == pytest.approx(1, abs=1e-6)


def test_step_stress_intervals_cover():
    covered = []
    for seed in range(60):
        ends = haft(
            R + "stress + g | g", step_stress(600, seed), dist="weibull", id="id"
        ).conf_int()
        truth = np.array([1, -1, 0.5, -0.8, 0.4])
        covered.append((ends["lower"] < truth) & (truth < ends["upper"]))
    assert np.mean(covered, axis=0).min() > 0.85 and np.mean(covered) > 0.92


def test_selection_and_tests():
    df = step_stress(600).assign(noise=lambda df: np.cos(df.index))
    small = haft(R + "1", df, dist="weibull", id="id")
    chosen = small.step("stress + noise + g", criterion="bic")
    assert set(chosen.steps["term"]) == {"stress", "g"}
    assert chosen.steps["bic"].iloc[-1] == pytest.approx(chosen.bic)
    lr = haftreg.anova(small, small.update(". ~ stress"))["lr"].iloc[1]
    assert small.add1("stress")["lr"].iloc[0] == pytest.approx(lr)
    with pytest.raises(DataError, match="scale's 'stress' changes"):
        small.step(scale="stress")


def test_a_stress_with_no_events_is_flagged():
    df = step_stress()
    df = df[~df.id.isin(df.id[(df.event == 1) & (df.stress == 0.5)])]
    with pytest.warns(ConvergenceWarning, match=r"C\(stress\)\[T.0.5\]"):
        assert not haft(R + "C(stress)", df, id="id").converged


@pytest.mark.parametrize(
    ("column", "value", "cause"),
    [
        ("event", 1, r"event comes before the last row.*cluster=.*random intercept"),
        ("stop", 0.01, "gap"),
        ("stop", 50, "overlap"),
        ("w", 9, "weight changes"),
        ("g", 7, "scale's 'g' changes"),
    ],
)
def test_rows_that_are_no_path(column, value, cause):
    df = step_stress()
    row = df.index[df.id.duplicated(keep="last")][0]
    df.loc[row, column] = value
    with pytest.raises(DataError, match=cause) as caught:
        haft(R + "stress | g", df, id="id", weights="w")
    assert f"1 subject (id {df.id[row]})" in str(caught.value)


def test_id_needs_start_stop_rows_and_drops_whole_subjects():
    df = step_stress()
    with pytest.raises(FormulaError, match=r"Surv\(start, stop, event\)"):
        haft("Surv(stop, event) ~ stress", df, id="id")
    row = df.index[df.id.duplicated()][0]
    gappy = haft(R + "stress", df.assign(stress=df.stress.mask(df.index == row)), id="id")
    assert_same_fit(gappy, haft(R + "stress", df[df.id != df.id[row]], id="id"))
    assert "1 subject" in str(gappy)


@pytest.mark.parametrize("named", [True, False])
def test_pieces_without_id_are_noticed(named):
    for df, terms in ((load_heart(), "transplant"), (step_stress(), "stress")):
        df = df.sample(frac=1, random_state=0)[["id", "start", "stop", "event", terms]]
        df = df.rename(columns={"id": "unit"}) if named else df.drop(columns="id")
        with pytest.warns(DataWarning, match="id='unit'" if named else "id='id'"):
            haft(R + terms, df)
        assert haft(R + "1", df).converged
    assert haft(R + "g", step_stress(entry=0.3)).converged


@pytest.mark.parametrize("n", [30, 300, 5000])
@pytest.mark.parametrize("follow_up", [1, 3, 15])
def test_ordinary_delayed_entry_is_not_taken_for_pieces(n, follow_up):
    for seed in range(5):
        rng = np.random.default_rng(seed)
        start = np.sort(rng.integers(40, 80, n))
        stop = start + rng.integers(1, follow_up + 1, n)
        df = pd.DataFrame(
            {"start": start, "stop": stop, "event": rng.random(n) < (stop - 30) / 120}
        )
        df = df.assign(x=rng.normal(size=n), id=df.index, home=df.index // 2, site=df.index % 20)
        assert "pieces" not in str(haft(R + "x", df, dist="exponential"))
