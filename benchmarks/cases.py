"""The benchmark's cases. To add one, yield a Race from a function that is marked with @group:

@group
def weibull() -> Iterator[Race]:
    data, terms = simulated(10_000, 5)
    formula = f"{RESPONSE}{terms} | {terms}"
    yield Race(
        "n = 10,000, Weibull",
        haft_fit(formula, data, dist="weibull"),
        haft_fit(formula, data, name="the log-normal fit"),
        AtMost(3),
    )
"""

import compileall
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from race import AtMost, Faster, Race
from runners import Runner, fixed, haft_at, importing, in_r, peak_memory, timed

import haftreg
from haftreg import haft
from haftreg.datasets import load_colon, load_mgus2, load_rats
from haftreg.simulation import Scenario

RESPONSE = "Surv(time, status) ~ "
MAIN = "rx + sex + age + obstruct + perfor + adhere + nodes + differ + extent + surg + node4"
PAPER = (
    f"{MAIN} + I(nodes^2) + obstruct:perfor + age:differ + sex:age + rx:sex + age:adhere"
    " + adhere:differ"
)
SCOPE = f"({MAIN})^2 + I(nodes^2) + I(age^2)"
BASELINE = "9e50bfb"
SAME_LLF = 1e-3

Group = Callable[[], Iterator[Race]]
GROUPS: dict[str, Group] = {}


def group(races: Group) -> Group:
    """Put some races in the table, and let the function's name select them."""
    GROUPS[races.__name__] = races
    return races


def simulated(n: int, p: int) -> tuple[pd.DataFrame, str]:
    """Return data in the paper's hardest setting, and the sum of their p covariates."""
    terms = " + ".join(f"x{j}" for j in range(1, p + 1))
    return Scenario(n, p, cv=1, censoring=0.5).sample(1), terms


def fit_with_errors(formula: str, data: pd.DataFrame, **options: Any) -> float:
    fit = haft(formula, data, **options)
    assert fit.converged and fit.params.notna().all() and fit.bse.notna().all()
    return fit.llf


def haft_fit(formula: str, data: pd.DataFrame, *, name: str = "haftreg", **options: Any) -> Runner:
    """Time `haft` from the frame to standard errors. The answer is the log-likelihood."""
    return timed(name, partial(fit_with_errors, formula, data, **options))


def plain_fits() -> Iterator[tuple[str, pd.DataFrame, str, str]]:
    """Yield the name, data, location and scale of three log-normal fits."""
    yield "colon, the paper's HAFT model", load_colon(), PAPER, "rx"
    for n in (1000, 100_000):
        data, terms = simulated(n, 20)
        yield f"n = {n:,}, 20 covariates in both parts", data, terms, terms


def lifelines_fit(data: pd.DataFrame, location: str, scale: str) -> float:
    from lifelines import LogNormalAFTFitter

    formulas = {"formula": location.replace("^", "**"), "ancillary": scale}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return LogNormalAFTFitter().fit(data, "time", "status", **formulas).log_likelihood_


@group
def fits() -> Iterator[Race]:
    for (case, data, location, scale), times in zip(plain_fits(), (60, 45, 30), strict=True):
        yield Race(
            case,
            haft_fit(f"{RESPONSE}{location} | {scale}", data),
            timed("lifelines", partial(lifelines_fit, data, location, scale), needs="lifelines"),
            Faster(times),
            agree_within=SAME_LLF,
        )


@group
def baseline() -> Iterator[Race]:
    for case, data, location, scale in plain_fits():
        formula = f"{RESPONSE}{location} | {scale}"
        yield Race(
            case,
            haft_at(None, formula, data),
            haft_at(BASELINE, formula, data),
            AtMost(1.1),
            agree_within=SAME_LLF,
        )


@group
def constant() -> Iterator[Race]:
    data, terms = simulated(100_000, 20)
    formula = RESPONSE + terms

    def rust() -> float:
        import survival

        return survival.loglik(survival.survreg(formula, data, dist="lognormal"))

    survreg = f'fit <- survreg({formula}, rows, dist = "lognormal"); vcov(fit); fit$loglik[2]'
    for peer in (in_r("survreg", data, survreg), timed("Rust survival", rust, needs="survival")):
        ours = haft_fit(formula, data)
        yield Race("n = 100,000, constant scale", ours, peer, Faster(6), agree_within=SAME_LLF)


def step_in_r(data: pd.DataFrame, start: str) -> Runner:
    """R's step keeps candidates with no finite estimate, so only the starting fits can agree."""
    search = f"fit <- {start}; step(fit, list(upper = ~ {SCOPE}), trace = 0); fit$loglik[2]"
    return in_r("R's step", data, search)


@group
def stepwise() -> Iterator[Race]:
    data = load_colon()

    def search() -> float:
        start = haft(RESPONSE + MAIN, data)
        assert round(start.step(SCOPE, progress=False).aic_log, 1) == 2022.1
        return start.llf

    yield Race(
        "colon, stepwise location",
        timed("haftreg", search),
        step_in_r(data, f'survreg({RESPONSE}{MAIN}, rows, dist = "lognormal")'),
        Faster(50),
        agree_within=SAME_LLF,
    )


@group
def cox() -> Iterator[Race]:
    data = load_colon()

    def search() -> float:
        start = haftreg.cox(RESPONSE + MAIN, data)
        assert round(start.step(SCOPE, progress=False).aic, 1) == 5399.6
        return start.llf

    yield Race(
        "colon, stepwise Cox model",
        timed("haftreg", search, needs="lifelines"),
        step_in_r(data, f"coxph({RESPONSE}{MAIN}, rows)"),
        Faster(10),
        agree_within=SAME_LLF,
    )


@group
def crq() -> Iterator[Race]:
    (small, terms), (large, _) = simulated(10_000, 5), simulated(100_000, 5)

    def lower_quartile(data: pd.DataFrame, method: str) -> list[float]:
        return haftreg.crq(RESPONSE + terms, data, method=method).coef(0.25).tolist()

    for method, theirs, times in (("peng-huang", "PengHuang", 1), ("portnoy", "Portnoy", 3)):
        quantreg = (
            f'fit <- crq(Surv(log(time), status) ~ {terms}, data = rows, method = "{theirs}", '
            "grid = seq(0.01, 0.99, 0.01)); coef(fit, taus = 0.25)"
        )
        yield Race(
            f"`crq`, {method.title()}, n = 10,000, 5 covariates, 99 levels",
            timed("haftreg", partial(lower_quartile, small, method)),
            in_r("quantreg", small, quantreg, package="quantreg"),
            Faster(times),
            agree_within=0.03,  # About the change over one step of the grid.
        )
        yield Race(
            "the same at n = 100,000",
            timed("haftreg", partial(lower_quartile, large, method)),
            timed("n = 10,000", partial(lower_quartile, small, method)),
            AtMost(12),
        )


@group
def small_samples() -> Iterator[Race]:
    formula, data = f"{RESPONSE}{PAPER} | rx", load_colon()
    plain, fit = haft_fit(formula, data, name="the plain fit"), haft(formula, data)
    yield Race(
        "the paper's model, `reml=True`", haft_fit(formula, data, reml=True), plain, AtMost(3)
    )
    yield Race(
        "its profile interval for one quantile",
        timed("haftreg", lambda: len(fit.predict_quantile(data[:1], 0.1, interval="profile"))),
        plain,
        AtMost(10),
    )
    corrected = fit.update(reml=True)
    with_reml, without = (
        timed(name, lambda f=f: len(f.predict_quantile(data[:1], 0.1, interval="profile")))
        for name, f in (("haftreg", corrected), ("without it", fit))
    )
    yield Race("that interval with `reml=True`", with_reml, without, AtMost(2))
    for title, terms in (("random intercept", "(1 | litter)"), ("clusters", "cluster(litter)")):
        formula, rats = f"{RESPONSE}rx + {terms}", load_rats()
        yield Race(
            f"`rats`, {title}, `reml=True`",
            haft_fit(formula, rats, dist="weibull", reml=True),
            haft_fit(formula, rats, dist="weibull", name="without it"),
            AtMost(4),
        )


def lifelines_gengamma(data: pd.DataFrame) -> float:
    from lifelines import GeneralizedGammaRegressionFitter

    parts = {"mu_": "rx + nodes", "sigma_": "rx", "lambda_": "1"}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return (
            GeneralizedGammaRegressionFitter()
            .fit(data, "time", "status", regressors=parts)
            .log_likelihood_
        )


@group
def tails() -> Iterator[Race]:
    formula, data = f"{RESPONSE}rx + nodes | rx", load_colon()
    plain = haft_fit(formula, data, name="the log-normal fit")
    flexible = haft_fit(formula, data, dist="gengamma")
    yield Race("colon, generalized gamma", flexible, plain, AtMost(6))
    theirs = timed("lifelines", partial(lifelines_gengamma, data), needs="lifelines")
    yield Race("the same", flexible, theirs, Faster(1), agree_within=0.01)
    cured = haft_fit(f"{formula} | cure ~ rx + nodes", data)
    yield Race("colon, cured fraction", cured, plain, AtMost(8))


def curved(n: int) -> pd.DataFrame:
    """Return log-normal times with curves in the location and the scale, a third censored."""
    rng = np.random.default_rng(1)
    a, b, c = rng.uniform(-2, 2, (3, n))
    y = np.sin(1.5 * a) + 0.2 * b**2 + np.exp(0.3 * np.cos(c)) * rng.normal(size=n)
    end = rng.normal(1, 1, n)
    return pd.DataFrame(
        {"time": np.exp(np.minimum(y, end)), "status": y <= end, "a": a, "b": b, "c": c}
    )


def growth(case: str, fit: Callable[[pd.DataFrame], float]) -> Iterator[Race]:
    """Time a fit on 100,000 rows against 10,000, and measure its memory."""

    def quietly(data: pd.DataFrame) -> float:
        with warnings.catch_warnings():  # So many rows could use more knots.
            warnings.simplefilter("ignore", haftreg.DataWarning)
            return fit(data)

    large, small = partial(quietly, curved(100_000)), partial(quietly, curved(10_000))
    yield Race(
        f"n = 100,000, {case}", timed("haftreg", large), timed("n = 10,000", small), AtMost(12)
    )
    memory = peak_memory("haftreg", large)
    yield Race("its peak memory", memory, fixed("the limit", 1e9, "bytes"), AtMost(1), once=True)


@group
def smooths() -> Iterator[Race]:
    """Both must reach the same edf, but for the little that `cnorm`'s treatment of sigma adds."""

    def edf(formula: str, data: pd.DataFrame, dist: str) -> Runner:
        return timed("haftreg", lambda: haft(formula, data, dist=dist).edf.sum())

    def in_mgcv(data: pd.DataFrame, formula: str, family: str) -> Runner:
        fit = f'fit <- gam({formula}, data = rows, family = {family}, method = "REML")'
        return in_r("mgcv", data, f"{fit}; sum(fit$edf) - sum(fit$nsdf)", package="mgcv")

    colon = load_colon().assign(lev5fu=lambda d: 1 * (d.rx == "Lev+5FU"))
    terms = 'lev5fu + s(age, bs = "cr") + s(nodes, bs = "cr")'
    yield Race(
        "colon, two smooths",
        edf(RESPONSE + terms, colon, "lognormal"),
        in_mgcv(
            colon, f"cbind(log(time), ifelse(status == 1, log(time), Inf)) ~ {terms}", "cnorm()"
        ),
        Faster(1),
        agree_within=0.02,
    )
    mgus = load_mgus2().dropna(subset=["hgb", "creat", "mspike"])
    location, scale = 's(age, bs = "cr") + s(mspike, bs = "cr")', 's(age, bs = "cr")'
    yield Race(
        "`mgus2`, smooths in both parts",
        edf(f"Surv(hgb, age > 0) ~ {location} | {scale}", mgus, "gaussian"),
        in_mgcv(mgus, f"list(hgb ~ {location}, ~ {scale})", "gaulss(b = 0)"),
        Faster(3),
        agree_within=0.02,
    )
    yield from growth(
        "four smooths", partial(fit_with_errors, f"{RESPONSE}s(a) + s(b) | s(a) + s(c)")
    )


@group
def flexible() -> Iterator[Race]:
    formula, data = f"{RESPONSE}{PAPER} | rx", load_colon()
    ours, plain = (
        haft_fit(formula, data, flexible=True),
        haft_fit(formula, data, name="the plain fit"),
    )
    yield Race("the paper's model, `flexible=True`", ours, plain, AtMost(20))
    formula = f"{RESPONSE}sin(1.5 * a) + I(b^2) | cos(c)"
    yield from growth("flexible", partial(fit_with_errors, formula, dist="weibull", flexible=True))


@group
def replicates() -> Iterator[Race]:
    formula, data = f"{RESPONSE}{PAPER} | rx", load_colon()
    plain, fit, new = haft_fit(formula, data, name="one fit"), haft(formula, data), data[:1]

    def bootstrap(fit: haftreg.HAFTResult, n: int) -> int:
        with warnings.catch_warnings():  # Some replicates have no event in a sparse level.
            warnings.simplefilter("ignore", haftreg.ConvergenceWarning)
            return fit.bootstrap(n, rng=1).n_failed

    def draws() -> int:
        drawn = fit.bootstrap(1000, method="normal", rng=1)
        return len(drawn.apply(lambda each: each.predict_quantile(new, 0.1)["estimate"]))

    ours = timed("haftreg", partial(bootstrap, fit, 1000))
    yield Race("the paper's model, 1,000 bootstrap replicates", ours, plain, AtMost(500))
    yield Race(
        "1,000 normal draws, with a quantile from each", timed("haftreg", draws), plain, AtMost(300)
    )
    large = haft(f"{RESPONSE}a + b | c", curved(100_000))
    many, few = (peak_memory(f"{n} replicates", partial(bootstrap, large, n)) for n in (100, 10))
    yield Race("peak memory of 100 replicates of 100,000 rows", many, few, AtMost(1.2), once=True)


@group
def scoring() -> Iterator[Race]:
    fit, times = haft(f"{RESPONSE}a + I(b^2)", curved(1000)), [0.5, 1, 2, 3, 4]
    small, large = curved(10_000), curved(100_000)

    def ours(test: pd.DataFrame) -> list[float]:
        table = fit.validate(test, times).to_frame().set_index("measure")["estimate"]
        return [table["concordance"], *table["uno"], *table["brier"], *table["auc"]]

    def theirs(test: pd.DataFrame) -> list[float]:
        from sksurv import metrics

        y, risk = test[["status", "time"]].to_records(index=False), -fit.predict(test).to_numpy()
        alive = fit.predict_survival(test, times)["estimate"].to_numpy().reshape(-1, len(times))
        return [
            metrics.concordance_index_censored(y["status"], y["time"], risk)[0],
            *(metrics.concordance_index_ipcw(y, y, risk, tau=time)[0] for time in times),
            *metrics.brier_score(y, y, alive, times)[1],
            *metrics.cumulative_dynamic_auc(y, y, risk, times)[0],
        ]

    on_small = timed("haftreg", partial(ours, small))
    peer = timed("scikit-survival", partial(theirs, small), needs="sksurv")
    yield Race(
        "`validate`, 10,000 rows at five times", on_small, peer, Faster(1), agree_within=1e-6
    )
    on_large = timed("haftreg", partial(ours, large))
    yield Race("the same for 100,000", on_large, on_small._replace(name="10,000"), AtMost(12))


@group
def forecasts() -> Iterator[Race]:
    fit = haft(f"{RESPONSE}a + I(b^2) | c", curved(1000), dist="weibull")

    def expected(units: pd.DataFrame) -> list[float]:
        horizons = np.arange(1, 13) / 12
        return fit.forecast(horizons, units, given="time", rng=1)["expected"].tolist()

    large, small = partial(expected, curved(100_000)), partial(expected, curved(10_000))
    yield Race(
        "`forecast`, 100,000 units at 12 horizons",
        timed("haftreg", large),
        timed("10,000", small),
        AtMost(12),
    )
    memory = peak_memory("haftreg", large)
    yield Race("its peak memory", memory, fixed("the limit", 1e9, "bytes"), AtMost(1), once=True)


def grouped(n: int) -> pd.DataFrame:
    """Return Weibull times in groups of ten, a third of them censored."""
    rng, group = np.random.default_rng(1), np.arange(n) // 10
    x = rng.normal(size=n)
    time = np.exp(0.5 * x + rng.normal(0, 0.5, n // 10)[group]) * rng.weibull(1.5, n)
    end = rng.exponential(3, n)
    return pd.DataFrame({"time": np.minimum(time, end), "status": time <= end, "x": x, "g": group})


@group
def random() -> Iterator[Race]:
    rats, small, large = load_rats(), grouped(10_000), grouped(100_000)
    for dist in ("lognormal", "weibull"):
        yield Race(
            f"`rats`, random intercept, {dist}",
            haft_fit(f"{RESPONSE}rx + (1 | litter)", rats, dist=dist),
            haft_fit(f"{RESPONSE}rx", rats, name="without it", dist=dist),
            AtMost(12),
        )
    fit = partial(fit_with_errors, f"{RESPONSE}x + (1 | g)", dist="weibull")
    ours = timed("haftreg", partial(fit, large))
    plain = haft_fit(f"{RESPONSE}x", large, name="without it", dist="weibull")
    yield Race("n = 100,000 in 10,000 groups", ours, plain, AtMost(40))
    yield Race("the same", ours, timed("n = 10,000", partial(fit, small)), AtMost(12))
    memory = peak_memory("haftreg", partial(fit, large))
    yield Race("its peak memory", memory, fixed("the limit", 1e9, "bytes"), AtMost(1), once=True)


def stepped(n: int, steps: int) -> pd.DataFrame:
    """Return n log-normal lives, each cut into pieces with five changing covariates."""
    rng = np.random.default_rng(1)
    X = rng.normal(size=(5, n, steps))
    used = np.exp(rng.normal(size=(n, 1))) * np.minimum(1, rng.exponential(size=(n, 1)))
    stop = np.cumsum(used / steps * np.exp(0.2 * X.sum(axis=0)), axis=1)
    start = np.column_stack([np.zeros(n), stop[:, :-1]])
    event = (np.arange(steps) == steps - 1) & (rng.random((n, 1)) < 0.6)
    columns = {
        "start": start,
        "stop": stop,
        "event": event,
        **{f"x{j}": x for j, x in enumerate(X)},
    }
    return pd.DataFrame({k: x.ravel() for k, x in columns.items()}).assign(
        id=np.arange(n).repeat(steps)
    )


@group
def paths() -> Iterator[Race]:
    formula, data = "Surv(start, stop, event) ~ x0 + x1 + x2 + x3 + x4", stepped(100_000, 10)

    def as_separate_rows() -> float:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", haftreg.DataWarning)
            return fit_with_errors(formula, data)

    yield Race(
        "1,000,000 rows of 100,000 subjects, with `id=`",
        haft_fit(formula, data, id="id"),
        timed("without it", as_separate_rows),
        AtMost(4),
    )


@group
def competing() -> Iterator[Race]:
    mgus = load_mgus2()
    a = haft("Surv(ptime, pstat) ~ age + sex", mgus, dist="weibull")
    b = haft("Surv(ptime, death > pstat) ~ age + sex", mgus, dist="weibull")
    risks, new, times = haftreg.competing({"a": a, "b": b}), mgus[:1000], np.linspace(4, 400, 100)
    yield Race(
        "incidences of two causes, 1,000 subjects at 100 times",
        timed("haftreg", lambda: len(risks.predict_incidence(new, times))),
        timed("`predict_survival`", lambda: len(b.predict_survival(new, times))),
        AtMost(30),
    )


@group
def million() -> Iterator[Race]:
    data, terms = simulated(1_000_000, 20)
    fit = partial(fit_with_errors, f"{RESPONSE}{terms} | {terms}", data)
    both = np.asfortranarray(np.tile(data.drop(columns="status").to_numpy(), 2))
    yield Race(
        "n = 1,000,000, 20 covariates in both parts",
        timed("haftreg", fit),
        timed("X'X of [W Z]", lambda: both.T @ both),
        AtMost(8),
    )
    yield Race(
        "its peak memory above the input",
        peak_memory("haftreg", fit),
        fixed("W and Z", both.nbytes, "bytes"),
        AtMost(2),
        once=True,
    )


@group
def scaling() -> Iterator[Race]:
    (small, terms), (large, _) = simulated(1_000_000, 5), simulated(10_000_000, 5)
    fit = partial(fit_with_errors, f"{RESPONSE}{terms} | {terms}")
    yield Race(
        "n = 10,000,000, 5 covariates in both parts",
        timed("haftreg", partial(fit, large)),
        timed("n = 1,000,000", partial(fit, small)),
        AtMost(12),
    )
    yield Race(
        "its peak memory above the input",
        peak_memory("haftreg", partial(fit, large)),
        peak_memory("n = 1,000,000", partial(fit, small)),
        AtMost(12),
        once=True,
    )


@group
def imports() -> Iterator[Race]:
    compileall.compile_dir(Path(haftreg.__file__).parent, quiet=1)  # As pip does on installing.
    yield Race(
        "`import haftreg`",
        importing("haftreg", "haftreg"),
        importing("its four libraries", "pandas, scipy.linalg, scipy.special, formulaic"),
        AtMost(1.2),
    )


@group
def goodness() -> Iterator[Race]:
    def both_models() -> None:
        for scale, scale_scope in (("1", None), ("rx", MAIN)):
            fit = haft(f"{RESPONSE}{PAPER} | {scale}", load_colon())
            censoring = fit.censoring_model(MAIN).step(f"({MAIN})^2", scale_scope, progress=False)
            fit.goodness_of_fit(censoring=censoring, rng=1, n_jobs=2, progress=False)

    yield Race(
        "colon, goodness of fit of AFT and HAFT",
        timed("haftreg", both_models),
        fixed("the limit", 60),
        AtMost(1),
        once=True,
    )
