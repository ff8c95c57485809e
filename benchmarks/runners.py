"""The things that can be measured: a call here, an expression in R, or a fit at some commit."""

import importlib.util
import shutil
import subprocess
import sys
import tempfile
import time
import tracemalloc
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from pathlib import Path
from typing import NamedTuple

import pandas as pd

HERE = Path(__file__).resolve().parent


class UnavailableError(Exception):
    """A runner lacks something on this machine. The message goes into the table."""


class Reading(NamedTuple):
    amount: float
    answer: object = None
    """The number or numbers that the run arrived at, if a race is to check them."""


Measure = Callable[[], Reading]


class Runner(NamedTuple):
    """One side of a race."""

    name: str
    start: Callable[[], AbstractContextManager[Measure]]
    """Does the untimed preparation, and gives the function that makes one run."""
    unit: str = "seconds"


def timed(name: str, call: Callable[[], object], *, needs: str | None = None) -> Runner:
    """Time a call in this process. It `needs` a module that may not be installed."""

    def measure() -> Reading:
        start = time.perf_counter()
        answer = call()
        return Reading(time.perf_counter() - start, answer)

    def start() -> AbstractContextManager[Measure]:
        if needs is not None and importlib.util.find_spec(needs) is None:
            raise UnavailableError(f"{name} needs the module `{needs}`")
        return nullcontext(measure)

    return Runner(name, start)


def peak_memory(name: str, call: Callable[[], object]) -> Runner:
    """Measure the most that a call allocates at once."""

    def measure() -> Reading:
        tracemalloc.start()
        try:
            call()
            _, peak = tracemalloc.get_traced_memory()
        finally:
            tracemalloc.stop()
        return Reading(peak)

    return Runner(name, lambda: nullcontext(measure), "bytes")


def fixed(name: str, amount: float, unit: str = "seconds") -> Runner:
    """Stand for a known amount, such as a time limit or the size of a matrix."""
    return Runner(name, lambda: nullcontext(lambda: Reading(amount)), unit)


def importing(name: str, modules: str) -> Runner:
    """Time an import statement in a new interpreter."""
    code = f"from time import perf_counter as now; t = now(); import {modules}; print(now() - t)"

    def measure() -> Reading:
        return Reading(float(subprocess.check_output([sys.executable, "-c", code])))

    return Runner(name, lambda: nullcontext(measure))


def in_r(name: str, data: pd.DataFrame, expression: str, *, package: str = "survival") -> Runner:
    """Time an expression inside R, where `data` is the frame `rows`. Its value is the answer."""

    @contextmanager
    def start() -> Iterator[Measure]:
        if not _succeeds(["Rscript", "-e", f"library({package})"]):
            raise UnavailableError(f"R's {package} is not installed")
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder, "rows.csv")
            data.to_csv(path, index=False)
            with _worker(["Rscript", HERE / "worker.R", path, package, expression]) as measure:
                yield measure

    return Runner(name, start)


def haft_at(commit: str | None, formula: str, data: pd.DataFrame) -> Runner:
    """Time a fit in a process of its own, by the haftreg of a commit or the working tree."""

    @contextmanager
    def start() -> Iterator[Measure]:
        with tempfile.TemporaryDirectory() as folder:
            source = HERE.parent if commit is None else _unpack(commit, Path(folder))
            path = Path(folder, "rows.pickle")
            data.to_pickle(path)
            with _worker([sys.executable, HERE / "worker.py", source, path, formula]) as measure:
                yield measure

    return Runner("haftreg" if commit is None else f"at {commit}", start)


def _unpack(commit: str, folder: Path) -> Path:
    archive = folder / "source.zip"
    if not _succeeds(["git", "-C", HERE.parent, "archive", "-o", archive, commit, "haftreg"]):
        raise UnavailableError(f"git cannot find the commit {commit}")
    shutil.unpack_archive(archive, folder)
    return folder


def _succeeds(command: Sequence[str | Path]) -> bool:
    if shutil.which(command[0]) is None:
        return False
    return subprocess.run(command, capture_output=True).returncode == 0


@contextmanager
def _worker(command: Sequence[str | Path]) -> Iterator[Measure]:
    """Keep a process that answers each line with the seconds of a run, and then its numbers."""
    pipe = subprocess.PIPE
    with subprocess.Popen(command, stdin=pipe, stdout=pipe, text=True) as process:

        def measure() -> Reading:
            print(file=process.stdin, flush=True)
            line = process.stdout.readline()
            if not line:
                raise RuntimeError(f"{command[1]} stopped, with the message above.")
            seconds, *answer = map(float, line.split())
            return Reading(seconds, answer)

        yield measure
