"""Who sees a progress bar, and how many threads the tasks get."""

import io
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import pytest
from threadpoolctl import ThreadpoolController

from haftreg.runtime import one_thread, progress_bar, run_tasks


@pytest.mark.parametrize(
    ("progress", "place", "shown"),
    [
        (True, "pipe", "at once"),
        (None, "pipe", "never"),
        (None, "terminal", "later"),
        (None, "notebook", "later"),
        (False, "terminal", "never"),
        (False, "notebook", "never"),
    ],
)
def test_when_a_bar_is_shown(monkeypatch, progress, place, shown):
    stream = io.StringIO()
    stream.isatty = lambda: place == "terminal"
    shell = SimpleNamespace(kernel=None) if place == "notebook" else None
    monkeypatch.setattr(sys, "stderr", stream)
    monkeypatch.setitem(sys.modules, "IPython", SimpleNamespace(get_ipython=lambda: shell))
    monkeypatch.setitem(sys.modules, "ipywidgets", None)
    with progress_bar(progress, "Working", "batch", 3) as bar:
        assert bar.disable == (shown == "never")
        assert ("Working" in stream.getvalue()) == (shown == "at once")
    assert "\n" not in stream.getvalue()


def test_answers_come_in_order_under_a_bar_that_counts_the_tasks(capsys):
    assert run_tasks(abs, [-3, 1, -2], 1, True, "Working") == [3, 1, 2]
    assert "0/3" in capsys.readouterr().err


def test_nested_limits_give_the_threads_back():
    blas = ThreadpoolController().select(user_api="blas")
    if not blas.info():
        pytest.skip("needs a BLAS whose threads can be set")

    def threads(_=None):
        return min(each["num_threads"] for each in blas.info())

    with blas.limit(limits=2):
        before = threads()
        with one_thread():
            with one_thread():
                assert threads() == 1
            assert threads() == 1
        assert threads() == before
        assert run_tasks(threads, [0], 1, False, "") == [1]
        assert threads() == before


OVERLAPPING = """
from concurrent.futures import ThreadPoolExecutor
from threadpoolctl import threadpool_info
from haftreg import haft
from haftreg.datasets import load_lung
from haftreg.runtime import one_thread

def show():
    print(min(each["num_threads"] for each in threadpool_info() if each["user_api"] == "blas"))

fit = haft("Surv(time, status) ~ age + sex", load_lung())
show()
with ThreadPoolExecutor(1) as a, ThreadPoolExecutor(1) as b:
    first, second = one_thread(), one_thread()
    a.submit(first.__enter__).result()
    b.submit(second.__enter__).result()
    a.submit(first.__exit__, None, None, None).result()
    b.submit(second.__exit__, None, None, None).result()
show()
with ThreadPoolExecutor(4) as pool:
    list(pool.map(lambda _: fit.step(), range(8)))
show()
"""


def test_threads_that_overlap_leave_blas_as_it_was(monkeypatch):
    """In a new process, since a limit that this one set would shut out the other threads."""
    monkeypatch.setenv("OPENBLAS_NUM_THREADS", "2")
    root = Path(__file__).parents[1]
    printed = subprocess.check_output([sys.executable, "-c", OVERLAPPING], cwd=root, text=True)
    before, *after = printed.split()
    if before == "1":
        pytest.skip("needs a BLAS with several threads")
    assert after == [before, before]
