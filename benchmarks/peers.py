"""Time a log-normal fit by haftreg and by each peer, from a frame to standard errors."""

import importlib.util
import shutil
import statistics
import subprocess
import tempfile
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import pandas as pd

from haftreg import haft

RESPONSE = "Surv(time, status) ~ "


class Timing(NamedTuple):
    seconds: float
    llf: float


def timed(run: Callable[[], float]) -> Timing:
    """After one run to warm up, take the median of at least three, over at least two seconds."""
    llf, seconds = run(), []
    while len(seconds) < 3 or sum(seconds) < 2:
        start = time.perf_counter()
        run()
        seconds.append(time.perf_counter() - start)
    return Timing(statistics.median(seconds), llf)


def fit_with_errors(data: pd.DataFrame, location: str, scale: str) -> float:
    fit = haft(f"{RESPONSE}{location} | {scale}", data)
    assert fit.converged and fit.params.notna().all() and fit.bse.notna().all()
    return fit.llf


def ours(data: pd.DataFrame, location: str, scale: str) -> Timing:
    return timed(lambda: fit_with_errors(data, location, scale))


def lifelines(data: pd.DataFrame, location: str, scale: str) -> Timing | None:
    if importlib.util.find_spec("lifelines") is None:
        return None
    from lifelines import LogNormalAFTFitter

    def run() -> float:
        formulas = {"formula": location.replace("^", "**"), "ancillary": scale}
        return LogNormalAFTFitter().fit(data, "time", "status", **formulas).log_likelihood_

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return timed(run)


def rust_survival(data: pd.DataFrame, location: str) -> Timing | None:
    if importlib.util.find_spec("survival") is None:
        return None
    import survival

    return timed(
        lambda: survival.loglik(survival.survreg(RESPONSE + location, data, dist="lognormal"))
    )


def survreg(data: pd.DataFrame, location: str, scope: str | None = None) -> Timing | None:
    """Time survreg inside R, or with a scope R's step from that fit."""
    probe = ["Rscript", "-e", "library(survival)"]
    if not shutil.which("Rscript") or subprocess.run(probe, capture_output=True).returncode:
        return None
    with tempfile.TemporaryDirectory() as folder:
        path, script = Path(folder, "rows.csv"), Path(__file__).with_suffix(".R")
        data.to_csv(path, index=False)
        command = [
            "Rscript",
            script,
            path,
            RESPONSE + location,
            "3",
            *([f"~ {scope}"] if scope else []),
        ]
        return Timing(*map(float, subprocess.check_output(command, text=True).split()))
