"""Long work: the threads of BLAS, progress bars, random generators and parallel tasks."""

import importlib.util
import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import cache
from typing import Any, TypeVar

import numpy as np

from haftreg._types import Seed
from haftreg.errors import HaftError

_limited = threading.Lock()


@cache
def _blas() -> Any:
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(user_api="blas")


@contextmanager
def one_thread() -> Iterator[None]:
    """Keep BLAS to one thread: small products are faster so, and round alike in any worker.

    The thread that set the limit must be the one to lift it: threadpoolctl ignores any other, and
    under OpenMP each thread has its own. So the first caller does both, and whoever comes in the
    meantime changes nothing.
    """
    if not _limited.acquire(blocking=False):
        yield
        return
    try:
        with _blas().limit(limits=1):
            yield
    finally:
        _limited.release()


Task = TypeVar("Task")
Answer = TypeVar("Answer")

_PATIENCE = 2.0
"""Seconds of work after which a bar appears unasked."""


def progress_bar(progress: bool | None, title: str, unit: str, total: int | None = None) -> Any:
    """Make a bar that clears itself. None shows it only for lasting work, to someone watching."""
    shell = sys.modules["IPython"].get_ipython() if "IPython" in sys.modules else None
    notebook = hasattr(shell, "kernel")
    watched = notebook or (sys.stderr is not None and sys.stderr.isatty())
    shown = watched if progress is None else progress
    if shown and notebook and importlib.util.find_spec("ipywidgets"):
        from tqdm.notebook import tqdm
    else:
        from tqdm import tqdm
    delay = 0 if progress else _PATIENCE
    return tqdm(desc=title, unit=unit, total=total, leave=False, delay=delay, disable=not shown)


def generator(rng: Seed) -> np.random.Generator:
    try:
        return np.random.default_rng(rng)
    except (TypeError, ValueError):
        raise HaftError(f"rng must be a seed or a numpy Generator, not {rng!r}.") from None


def _alone(function: Callable[[Task], Answer], task: Task) -> Answer:
    with one_thread():
        return function(task)


def run_tasks(
    function: Callable[[Task], Answer],
    tasks: Sequence[Task],
    n_jobs: int,
    progress: bool | None,
    title: str,
) -> list[Answer]:
    """Map a function over tasks through joblib, and return the answers in order."""
    from joblib import Parallel, delayed
    from joblib.parallel import get_active_backend

    if isinstance(n_jobs, bool) or not isinstance(n_jobs, int | np.integer) or n_jobs == 0:
        raise HaftError(f"n_jobs must be a number of workers, or -1 for all, not {n_jobs!r}.")
    answers = []
    # Workers that are threads share this limit, which outlasts them all.
    with one_thread(), progress_bar(progress, title, "batch", len(tasks)) as bar:
        # The bar moves as answers arrive, except under a backend that returns them all at once.
        backend, _ = get_active_backend()
        streams = backend.supports_return_generator
        parallel = Parallel(n_jobs=int(n_jobs), return_as="generator" if streams else "list")
        for answer in parallel(delayed(_alone)(function, task) for task in tasks):
            answers.append(answer)
            bar.update()
    return answers
