"""What a saved model keeps of its formula, and what it does about a file that was edited."""

import datetime
import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import haftreg
from haftreg import DataWarning, HaftError, haft
from haftreg.storage.file import checksum
from tests.storage.version_1 import CASES, FOLDER, new_data
from tests.support import S, simulate

DF = simulate().assign(
    k=lambda d: d.index % 50,
    day=lambda d: pd.Timestamp("2020-01-01") + pd.to_timedelta(d.index, "D"),
)


def saved(terms, **namespace):
    fit = eval("haft(text, DF)", {"haft": haft, "text": S + terms, "DF": DF, **namespace})
    fit.save("model.json")
    return fit


def edit(change):
    document = json.loads(Path("model.json").read_text())
    change(document)
    Path("model.json").write_text(json.dumps({**document, "checksum": checksum(document)}))


@pytest.mark.parametrize(
    "terms",
    [
        ". - day",
        "(. - day)^2 - x:g + cluster(k)",
        "x + strata(g, k > 20)",
        "(x > 0) + z %in% g + k %in% c(1:2)",
        "x | 0 + offset(-2 * log(3))",
    ],
)
def test_a_formula_loads_as_it_was_typed(terms):
    fit = saved(terms)
    loaded = haftreg.load("model.json")
    assert loaded.formula == S + terms
    assert loaded.predict_quantile(DF, 0.9).equals(fit.predict_quantile(DF, 0.9))


@pytest.mark.parametrize(
    ("term", "value"),
    [
        ("I(k %in% keep)", {1, 2}),
        ("I(k %in% keep)", frozenset([1, 2])),
        ("I(k %in% keep)", range(2)),
        ("I(k %in% keep)", pd.Series([1, 2])),
        ("I(g %in% keep)", np.array(["a", "c"], dtype=object)),
        ("I(day > keep)", datetime.datetime(2020, 3, 1)),
        ("I(day > keep)", datetime.date(2020, 3, 1)),
        ("I(day > keep)", np.datetime64("2020-03-01")),
        ("I(day - min(day) > keep)", datetime.timedelta(days=30)),
        ("second(x, keep)", [1, 2]),
    ],
    ids=str,
)
def test_a_constant_comes_back_as_it_was(term, value):
    def second(x, items):
        return x * (items + [3])[1]  # A tuple would fail here.

    fit = saved(term, keep=value, second=second)
    loaded = haftreg.load("model.json", functions={"keep": [0], "second": second})
    assert loaded.predict(DF).equals(fit.predict())


def variable(document):
    return document["design"]["variables"][0]


@pytest.mark.parametrize(
    ("terms", "change"),
    [
        ("x", lambda d: d.update(text=S + "z")),
        ("x", lambda d: variable(d).update(source="z")),
        ("x", lambda d: variable(d)["columns"][0].update(name="z")),
        ("x + offset(z)", lambda d: d["design"]["parts"]["location"].update(specials=[])),
        ("x + offset(z)", lambda d: d.update(text=S + "x + offset(2 * z)")),
        (". - day + log(k + 1)", lambda d: d.update(text=S + ". + sqrt(k)")),
        ("I(10 * k // 3)", lambda d: d.update(text=S + "I(10 * k %/% 3)")),
        ("bs(x, df=4)", lambda d: variable(d).update(learned={})),
        ("bs(x, df=4)", lambda d: variable(d)["learned"]["bs(x, df=4)"].update(knots=[])),
        ("I(2 * scale(x))", lambda d: variable(d)["learned"].update({"scale(x)": {}})),
        ("I(x - mean(x))", lambda d: variable(d).update(summaries={})),
        ("I(z + exp(x))", lambda d: variable(d).update(summaries={"exp(x)": 1.0})),
        ("g", lambda d: variable(d)["coding"].update(levels=["a", "c", "b"])),
    ],
)
def test_an_edited_file_is_damaged(terms, change):
    saved(terms)
    edit(change)
    with pytest.raises(HaftError, match="damaged"):
        haftreg.load("model.json")


def test_loading_runs_nothing_and_warns_of_other_calls():
    saved("np.maximum(x, 0) + x.fillna(0)")
    haftreg.load("model.json")
    path = Path("model.json")
    path.write_text(path.read_text().replace("np.maximum(x, 0)", "np.savetxt('ran.txt', x)"))
    edit(lambda document: None)  # This renews the checksum.
    with pytest.warns(DataWarning, match="calls 'np.savetxt'.*trust the file"):
        haftreg.load(path)
    assert not Path("ran.txt").exists()


@pytest.mark.parametrize("name", CASES)
def test_format_1_predicts_what_it_did(name):
    expected = np.array(json.loads((FOLDER / "predictions.json").read_text())[name], dtype=float)
    haftreg.load(FOLDER / f"{name}.json").save("again.json")
    for path in (FOLDER / f"{name}.json", "again.json"):
        found = haftreg.load(path).predict_parameters(new_data(name)).to_numpy()
        assert_allclose(found, expected, rtol=1e-13)
