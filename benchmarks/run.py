"""Print the table of docs/performance.md. Name some cases to run only those."""

import compileall
import os
import platform
import statistics
import subprocess
import sys
import time
import tracemalloc
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd
import peers
from peers import RESPONSE, Timing, timed

import haftreg
from haftreg import haft
from haftreg.datasets import load_colon
from haftreg.simulation import Scenario

MAIN = "rx + sex + age + obstruct + perfor + adhere + nodes + differ + extent + surg + node4"
PAPER = (
    f"{MAIN} + I(nodes^2) + obstruct:perfor + age:differ + sex:age + rx:sex + age:adhere"
    " + adhere:differ"
)
Row = tuple[str, str, str, str, str]


def simulated(n: int, p: int) -> tuple[pd.DataFrame, str, str]:
    terms = " + ".join(f"x{j}" for j in range(1, p + 1))
    return Scenario(n, p, cv=1, censoring=0.5).sample(1), terms, terms


def duration(seconds: float) -> str:
    return f"{seconds:.3g} s" if seconds >= 1 else f"{1000 * seconds:.3g} ms"


def at_most(ratio: float, target: float) -> tuple[str, str]:
    return f"{ratio:.3g}x", f"at most {target:g}x: {'met' if ratio <= target else 'MISSED'}"


def race(case: str, mine: Timing, others: dict[str, Timing | None], target: float) -> Row:
    """Compare with the fastest peer, having checked that each reached our log-likelihood."""
    ran = {name: other for name, other in others.items() if other is not None}
    for name, other in ran.items():
        if not abs(other.llf - mine.llf) < 1e-4 + 1e-8 * abs(mine.llf):
            sys.exit(f"{case}: {name} reached {other.llf:.6f}, and haftreg {mine.llf:.6f}")
    shown = "; ".join(
        f"{name} {duration(ran[name].seconds) if name in ran else 'is not installed'}"
        for name in others
    )
    if not ran:
        return case, duration(mine.seconds), shown, "", ""
    ratio = min(other.seconds for other in ran.values()) / mine.seconds
    verdict = f"{target:g}x faster: {'met' if ratio >= target else 'MISSED'}"
    return case, duration(mine.seconds), shown, f"{ratio:.3g}x faster", verdict


def peak_memory(case: tuple[pd.DataFrame, str, str]) -> int:
    tracemalloc.start()
    peers.fit_with_errors(*case)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def fits() -> Iterator[Row]:
    for name, case, target in (
        ("colon, the paper's HAFT model", (load_colon(), PAPER, "rx"), 60),
        ("n = 1,000, 20 covariates in both parts", simulated(1000, 20), 45),
        ("n = 100,000, the same", simulated(100_000, 20), 30),
    ):
        yield race(name, peers.ours(*case), {"lifelines": peers.lifelines(*case)}, target)


def constant() -> Iterator[Row]:
    data, terms, _ = simulated(100_000, 20)
    others = {
        "survreg": peers.survreg(data, terms),
        "Rust survival": peers.rust_survival(data, terms),
    }
    yield race("n = 100,000, constant scale", peers.ours(data, terms, "1"), others, 6)


def stepwise() -> Iterator[Row]:
    data, scope = load_colon(), f"({MAIN})^2 + I(nodes^2) + I(age^2)"

    def run() -> float:
        start = haft(RESPONSE + MAIN, data)
        assert round(start.step(scope, progress=False).aic_log, 1) == 2022.1
        return start.llf

    yield race(
        "colon, stepwise location", timed(run), {"R's step": peers.survreg(data, MAIN, scope)}, 20
    )


def million() -> Iterator[Row]:
    case = simulated(1_000_000, 20)
    seconds, peak = peers.ours(*case).seconds, peak_memory(case)
    both = np.asfortranarray(np.tile(case[0].drop(columns="status").to_numpy(), 2))
    product = timed(lambda: (both.T @ both)[0, 0]).seconds
    name = "n = 1,000,000, 20 covariates"
    yield (
        name,
        duration(seconds),
        f"X'X of [W Z] {duration(product)}",
        *at_most(seconds / product, 20),
    )
    sizes = f"{peak / 1e6:.0f} MB", f"W and Z {both.nbytes / 1e6:.0f} MB"
    yield "its peak memory above the input", *sizes, *at_most(peak / both.nbytes, 2)


def scaling() -> Iterator[Row]:
    cases = simulated(1_000_000, 5), simulated(10_000_000, 5)
    small, large = (peers.ours(*case).seconds for case in cases)
    yield (
        "n = 10,000,000, 5 covariates",
        duration(large),
        f"n = 1,000,000 {duration(small)}",
        *at_most(large / small, 12),
    )
    small, large = (peak_memory(case) / 1e6 for case in cases)
    yield (
        "its peak memory above the input",
        f"{large:.0f} MB",
        f"n = 1,000,000 {small:.0f} MB",
        *at_most(large / small, 12),
    )


def imports() -> Iterator[Row]:
    def once(modules: str) -> float:
        code = f"from time import time; t = time(); import {modules}; print(time() - t)"
        return float(subprocess.check_output([sys.executable, "-c", code]))

    compileall.compile_dir(Path(haftreg.__file__).parent, quiet=1)  # As pip does on installing.
    runs = [
        (once("haftreg"), once("pandas, scipy.linalg, scipy.special, formulaic")) for _ in range(15)
    ]
    mine, floor = map(statistics.median, zip(*runs, strict=True))
    yield (
        "`import haftreg`",
        duration(mine),
        f"its four libraries {duration(floor)}",
        *at_most(mine / floor, 1.2),
    )


def goodness() -> Iterator[Row]:
    start = time.perf_counter()
    for scale in ("1", "rx"):
        fit = haft(f"{RESPONSE}{PAPER} | {scale}", load_colon())
        censoring = fit.censoring_model(MAIN).step(
            f"({MAIN})^2", None if scale == "1" else MAIN, progress=False
        )
        fit.goodness_of_fit(censoring=censoring, rng=1, n_jobs=2, progress=False)
    seconds = time.perf_counter() - start
    verdict = f"under 60 s: {'met' if seconds < 60 else 'MISSED'}"
    yield "colon, goodness of fit of AFT and HAFT", duration(seconds), "", "", verdict


if __name__ == "__main__":
    cases = {f.__name__: f for f in (fits, constant, stepwise, million, scaling, imports, goodness)}
    if not set(sys.argv[1:]) <= set(cases):
        sys.exit(f"The cases are: {', '.join(cases)}")
    print(
        f"{platform.machine()}, {os.cpu_count()} cores, "
        f"Python {platform.python_version()}, numpy {np.__version__}\n"
    )
    print("| case | haftreg | against | ratio | target |\n|---|---|---|---|---|")
    for name in sys.argv[1:] or cases:
        for row in cases[name]():
            print("| " + " | ".join(row) + " |", flush=True)
