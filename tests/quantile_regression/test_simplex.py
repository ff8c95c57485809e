"""The moves from level to level give what scipy gives when it solves each level afresh."""

import sys
from functools import partial
from types import SimpleNamespace

import numpy as np
import pytest
from numpy.testing import assert_allclose

from haftreg import crq, runtime
from haftreg.datasets import load_colon, load_lung
from haftreg.quantile_regression import process, simplex
from haftreg.quantile_regression.simplex import LinearProgram, solve_afresh
from tests.support import S, simulate

GRID = np.arange(1, 25) / 25
CASES = {
    "continuous": (S + "x + z + g", lambda: simulate(1000)),
    "tied times": ("Surv(ceiling(time), status) ~ round(x) + g", lambda: simulate(1000)),
    "factors on colon": (S + "rx * sex", load_colon),
    "factors on lung": (S + "sex + C(ph.ecog)", load_lung),
    "many minima": ("time ~ 1", lambda: simulate(100)),
    "no intercept": (S + "0 + sex", load_colon),
    "few rows": (S + "x + z", lambda: simulate(8)),
}


def path(fit):
    return np.array([fit.coef(q) for q in GRID[: np.searchsorted(GRID, fit.max_quantile) + 1]])


@pytest.mark.parametrize("method", process.METHODS)
@pytest.mark.parametrize("case", CASES)
def test_the_path_is_that_of_fresh_solutions(case, method, monkeypatch):
    formula, load = CASES[case]
    fit = partial(crq, formula, load(), method=method, grid=GRID)
    monkeypatch.setattr(simplex, "_SMALLEST_BAND", 0)  # So that bands are used, and often fail.
    ours = path(fit())
    monkeypatch.setattr(
        process, "LinearProgram", lambda X, y: SimpleNamespace(solve=partial(solve_afresh, X, y))
    )
    assert_allclose(ours, path(fit()), rtol=0, atol=1e-9)


@pytest.mark.parametrize("method", process.METHODS)
def test_continuous_data_need_no_fresh_solution(method, monkeypatch):
    monkeypatch.setattr(simplex, "solve_afresh", lambda *_: pytest.fail("solved afresh"))
    assert crq(S + "x + z", simulate(3000), method=method).max_quantile > 0.5


def test_a_weighted_quantile_worked_by_hand():
    program = LinearProgram(np.ones((1, 4)), np.array([30.0, 10.0, 40.0, 20.0]))
    caps = np.array([1.0, 2.0, 0.5, 1.0])  # In the order of y they add up to 2, 3, 4 and 4.5.
    for total, expected in [(1.9, 10), (4.2, 40), (2.1, 20), (3.5, 30)]:
        assert program.solve(np.array([total]), caps) == pytest.approx([expected])
    assert program.solve(np.array([4.6]), caps) is None


def test_a_long_fit_shows_progress_to_someone_watching(capsys, monkeypatch):
    monkeypatch.setattr(runtime, "_PATIENCE", 0.0)
    crq(S + "x", simulate())
    assert capsys.readouterr() == ("", "")
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    fit = crq(S + "x", simulate())
    assert "Quantiles" in capsys.readouterr().err
    fit.summary(0.1, replicates=2, progress=False)
    assert capsys.readouterr() == ("", "")
