"""Reading a formula and its data changes neither the process nor the user's frames."""

import threading
import warnings
from concurrent.futures import ThreadPoolExecutor

import pytest

from haftreg import haft
from haftreg.datasets import load_heart, load_lung, load_rats
from haftreg.formula.expression import parse_expression
from tests.support import S, assert_same_fit


def test_fits_in_threads_leave_the_warning_filters():
    lung, before, seen = load_lung(), list(warnings.filters), []
    together = threading.Barrier(4)

    def watched(x):
        seen.append(list(warnings.filters))
        return x

    def fit(_):
        together.wait()
        return haft(S + "np.clip(age, 40, 70)", lung)

    with ThreadPoolExecutor(4) as pool:
        fits = list(pool.map(fit, range(12)))
    assert warnings.filters == before
    for each in fits:
        assert_same_fit(each, haft(S + "age", lung.assign(age=lung.age.clip(40, 70))))
    haft(S + "watched(age)", lung)
    assert len(seen) > 1 and all(filters == before for filters in seen)


@pytest.mark.parametrize(
    ("written", "text"), [(r"'\d+'", "\\d+"), (r"'\\d\t\''", "\\d\t'"), (r"'\777\101'", "\u01ffA")]
)
def test_an_odd_escape_is_read_without_a_warning(written, text):
    assert parse_expression(written).value == text


@pytest.mark.parametrize(
    ("formula", "load", "options"),
    [
        (S + "age", load_lung, {}),
        (S + "wt.loss", load_lung, {}),
        (S + "rx + (1 | litter)", load_rats, {}),
        ("Surv(start, stop, event) ~ age", load_heart, {"id": "id"}),
    ],
)
def test_renaming_the_index_of_a_result_renames_no_other(formula, load, options):
    data = load().rename_axis("row")
    fit = haft(formula, data, **options)
    calls = [lambda: fit.predict(data), lambda: fit.simulate(data), fit.predict]
    calls.append(lambda: fit.residuals("cox_snell"))
    if "litter" in formula:
        calls.append(lambda: fit.random_effects)
    names = [call().index.name for call in calls]
    for call in calls:
        call().index.name = "renamed"
    assert [call().index.name for call in calls] == names
    assert data.index.name == fit.update(". ~ 1").predict().index.name == "row"
