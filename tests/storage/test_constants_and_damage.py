"""Each type of value that a file holds, and the cause that is given for each kind of damage."""

import collections
import datetime
import decimal
import fractions
import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import haftreg
from haftreg import DataWarning, HaftError, haft
from haftreg.storage.codec import UnstorableError, decode, encode, read_constant, write_constant
from haftreg.storage.file import checksum
from tests.support import REFERENCE, S, simulate

DF = simulate(80).assign(k=lambda d: d.index % 4, tenths=lambda d: np.float32(d.index % 4 / 10))


def through_json(value):
    return decode(json.loads(json.dumps(encode(value), allow_nan=False)))


def saved_constant(value):
    return read_constant(through_json(write_constant(value)))


@pytest.mark.parametrize(
    "value",
    [
        *(None, True, 3, 0.1, -np.inf, np.nan, "text", pd.NA, pd.NaT),
        *(decimal.Decimal("0.10"), fractions.Fraction(1, 3)),
        *(datetime.date(2020, 2, 29), np.datetime64("2020-02-29"), pd.Timedelta(hours=36)),
        *(pd.Timestamp("2020-07-01 12:30"), pd.Timestamp("2020-07-01", tz="Europe/Paris")),
        *([1, (2, "a")], (), {3}, frozenset([3]), {1: "a", "$": [2.5]}),
        *(np.array([[1, 2, 3], [4, 5, 6]], dtype="int8"), np.array(["a", "bc"])),
        pd.Series([1.5, 2.5], ["b", "a"]),
    ],
    ids=lambda value: type(value).__name__,
)
def test_a_constant_keeps_its_type_and_value(value):
    back = saved_constant(value)
    assert (type(back), repr(back)) == (type(value), repr(value))


@pytest.mark.parametrize(
    ("value", "plain"),
    [
        (np.int32(3), 3),
        (np.bool_(True), True),
        (np.float32(0.5), 0.5),
        (np.timedelta64(36, "h"), pd.Timedelta(days=1.5)),
        (range(2), [0, 1]),
        (pd.Index(["a"]), ["a"]),
    ],
    ids=str,
)
def test_a_constant_that_comes_back_plainer(value, plain):
    back = saved_constant(value)
    assert (type(back), back) == (type(plain), plain)


@pytest.mark.parametrize("value", [len, [1, len], collections.defaultdict(int), 1j])
def test_a_constant_that_no_file_can_hold(value):
    with pytest.raises(UnstorableError):
        write_constant(value)


@pytest.mark.parametrize(
    "value", [pd.Timestamp("2020-02-29"), pd.Timedelta(hours=36), {"$": 1}, {2: np.inf}], ids=str
)
def test_what_json_lacks(value):
    assert through_json(value) == value


def test_a_value_that_json_cannot_hold():
    with pytest.raises(HaftError, match="holds a complex, which cannot be saved"):
        encode([1j])


@pytest.mark.parametrize(
    "terms",
    [
        "poly(x, 2, raw=TRUE) + poly(z, 2, TRUE)",
        "factor(k, levels=3:0) + factor(g, c('c', 'b', 'a'))",
        "relevel(g, 'b') + C(k, contr.sum)",
        "0 + bs(x, df=4, intercept=TRUE) | bs(x, df=4, intercept=TRUE)",
        "g:ns(x, df=2)",
        "I(tenths > 0.1) + I(x - mean(c(1, 2)))",
        "scale(x - mean(z)) + np.abs(z) + I((x + z).clip(0))",
    ],
)
@pytest.mark.filterwarnings("ignore:Aliased")
def test_a_loaded_term_is_coded_as_it_was(terms):
    fit = haft(S + terms, DF)
    fit.save("model.json")
    new = DF[:9].astype({"tenths": float})
    assert haftreg.load("model.json").predict(new).equals(fit.predict()[:9])


def variable(document):
    return document["design"]["variables"][0]


def forget(document):
    variable(document)["learned"] = {}


@pytest.mark.parametrize(
    ("terms", "change", "cause"),
    [
        ("x", lambda d: d.update(format_version=4), "format version 4, from a newer"),
        ("x", lambda d: d.update(format="other"), "not a saved haftreg model"),
        ("x", lambda d: d["options"].update(dist="other"), "damaged.*dist='other'"),
        ("x", lambda d: d.update(text=S + "x +"), "shows the formula"),
        ("x", lambda d: d.update(text="time ~ x"), "shows the formula"),
        ("x", lambda d: d.update(text=S + "x + (1 | g)"), "shows the formula"),
        ("x * z", lambda d: d.update(text=S + "x + z"), "shows the formula"),
        ("x", lambda d: d["parts"][0].update(columns=["Intercept", "z"]), "do not match"),
        ("x", lambda d: d["parts"][0].update(coefficients=[1.0]), "do not match"),
        ("x", lambda d: d["design"]["labels"].update(z=None), "column that it does not read"),
        ("x", lambda d: variable(d).update(rules=3), "unknown rules"),
        ("x", lambda d: variable(d)["coding"].update(names=["xx"]), "'xx' are not those of x"),
        ("x", lambda d: variable(d).update(learned={"bs(z)": {}}), "another term learned"),
        ("exp(x)", lambda d: variable(d)["columns"][0].update(type=None), "columns of exp"),
        ("exp(x)", lambda d: variable(d)["columns"][0]["type"].update(kind="?"), "no kind of"),
        ("C(g, contr.sum)", lambda d: variable(d)["coding"]["levels"].pop(), "contrasts do not"),
        ("poly(x, 2)", forget, "lacks what it learned"),
        ("factor(g)", forget, "lacks what it learned"),
        ("relevel(g, 'b')", forget, "lacks what it learned"),
        ("interaction(g, x > 0)", forget, "lacks what it learned"),
    ],
)
def test_damage_is_named(terms, change, cause):
    path = Path("model.json")
    haft(S + terms, DF).save(path)
    document = json.loads(path.read_text())
    change(document)
    path.write_text(json.dumps({**document, "checksum": checksum(document)}))
    with pytest.raises(HaftError, match=cause):
        haftreg.load(path)


def test_a_term_that_depends_on_other_rows_still_does_when_loaded():
    haft(S + "x.rank()", DF).save("model.json")
    with pytest.warns(DataWarning, match="calls 'x.rank'"):
        loaded = haftreg.load("model.json")
    with pytest.raises(HaftError, match="depends on the other rows"):
        loaded.predict(DF)


def test_saving_again_keeps_the_permissions_of_the_file():
    path = Path("model.json")
    path.write_text("old")
    path.chmod(0o640)
    mode = path.stat().st_mode
    haft(S + "x", DF).save(path)
    assert path.stat().st_mode == mode and haftreg.load(path).nobs == 80


def test_a_model_of_format_1_has_no_small_sample_correction():
    haftreg.load(REFERENCE / "format-1.json").save("model.json")
    assert json.loads(Path("model.json").read_text())["options"]["reml"] is False
