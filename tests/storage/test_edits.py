"""Saved files with one edit each. `python -m tests.storage.test_edits 1000` tries more of them."""

import codecs
import copy
import json
import random
import sys
import tempfile
import warnings
from collections import Counter
from pathlib import Path

import pandas as pd
import pytest

import haftreg
from haftreg import HaftError, haft
from haftreg.datasets import load_colon, load_heart, load_lung, load_rats
from tests.support import REFERENCE, S, simulate

OLD = [REFERENCE / "format-1.json", *sorted((REFERENCE / "format-2").glob("*.json"))]
OLD += [REFERENCE / "format-1-terms" / f"{name}.json" for name in ("splines", "summary")]
ROWS = [load().dropna()[:3] for load in (load_lung, load_rats, load_colon, load_heart)]
VALUES = [None, True, False, 0, -1, 2, 0.5, 1e300, "", "text", [], [1], [[]], {}, {"a": 1}]
VALUES += [{"$": "float", "value": "nan"}, {"$": "float", "value": "inf"}]


def edited(document, rng):
    """Walk down to a random member, and replace, remove, repeat, rename or nudge it."""
    parent = document = copy.deepcopy(document)
    while True:
        keys = list(parent) if isinstance(parent, dict) else range(len(parent))
        sizes = [len(json.dumps(parent[key])) ** 0.5 for key in keys]
        (key,) = rng.choices(keys, sizes)
        value = parent[key]
        if not (isinstance(value, dict | list) and value) or rng.random() < 0.1:
            break
        parent = value
    action = rng.choice(["replace", "replace", "remove", "repeat or rename", "nudge"])
    if action == "remove":
        del parent[key]
    elif action == "repeat or rename" and isinstance(parent, list):
        parent.insert(key, value)
    elif action == "repeat or rename":
        parent[key + "x"] = parent.pop(key)
    elif action == "nudge" and isinstance(value, int | float | str):
        parent[key] = value + ("x" if isinstance(value, str) else 1)
    else:
        parent[key] = rng.choice(VALUES)
    return document


def answers(path, rows):
    fit = haftreg.load(path)
    tables = [fit.summary().to_frame(), fit.predict_quantile(rows), fit.predict_survival(rows)]
    tables += [fit.predict_hazard(rows, 50), fit.predict_mean(rows), fit.effects().to_frame()]
    return [str(fit.summary()), str(fit.effects()), *(table.to_csv() for table in tables)]


def rows_for(path):
    columns = set(haftreg.load(path)._model.design.columns)
    return next(rows for rows in ROWS if columns <= set(rows))


def outcomes(files, n, folder, seed=0):
    """Count what becomes of n edits. Any error but a HaftError is let through."""
    rng, path, counts = random.Random(seed), Path(folder) / "edited.json", Counter()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        cases = [(json.loads(file.read_text()), rows_for(file)) for file in files]
        expected = [answers(file, rows) for file, (_, rows) in zip(files, cases, strict=True)]
        for i in range(n):
            document, rows = cases[i % len(files)]
            path.write_text(json.dumps(edited(document, rng)))
            try:
                same = answers(path, rows) == expected[i % len(files)]
                counts["same" if same else "other"] += 1
            except HaftError:
                counts["refused"] += 1
    return counts


def saved_again(folder):
    for file in OLD:
        haftreg.load(file).save(Path(folder) / file.name)
    return [Path(folder) / file.name for file in OLD]


def test_an_edit_to_format_3_is_refused_or_changes_nothing():
    assert outcomes(saved_again("."), 150, ".").keys() <= {"refused", "same"}


def test_an_edit_to_an_older_format_ends_in_no_foreign_error():
    assert outcomes(OLD, 150, ".")["refused"] > 75


@pytest.mark.filterwarnings("ignore::haftreg.DataWarning")
def test_the_layout_of_a_file_is_free():
    for old, path in zip(OLD, saved_again("."), strict=True):
        text = json.dumps(json.loads(path.read_text()), indent="\t", sort_keys=True)
        path.write_bytes(codecs.BOM_UTF8 + text.replace("\n", "\r\n").encode())
        assert answers(path, rows_for(old)) == answers(old, rows_for(old))


def refused(path, change, cause):
    document = json.loads(Path(path).read_text())
    change(document)
    Path("edited.json").write_text(json.dumps(document))
    with pytest.raises(HaftError, match=f"is damaged: .*{cause}"):
        haftreg.load("edited.json")


def first_coefficient(value):
    return lambda d: d["parts"][0]["coefficients"]["value"].__setitem__(0, value)


@pytest.mark.parametrize(
    "change",
    [first_coefficient(7.0), lambda d: d.update(format_version=2), lambda d: d.pop("checksum")],
)
def test_the_checksum_holds(change):
    haft(S + "x", simulate(80)).save("model.json")
    refused("model.json", change, "checksum")


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (first_coefficient(None), "another type"),
        (first_coefficient("7"), "another type"),
        (first_coefficient({"$": "float", "value": "nan"}), "missing, but not aliased"),
        (lambda d: d["estimate"]["covariance_root"].update(value=[], shape=[11, 0]), "0 columns"),
        (lambda d: d["estimate"].update(llf="high"), "estimate.llf cannot be 'high'"),
        (lambda d: d["data"]["counts"].update(exact=-1), "counts.exact cannot be -1"),
        (lambda d: d["data"].pop("notes"), "data.notes is missing"),
    ],
)
def test_damage_to_format_2_is_named(change, cause):
    refused(REFERENCE / "format-2" / "tails.json", change, cause)


def test_damage_to_format_1_is_named():
    refused(OLD[0], lambda d: d["estimate"]["beta"]["value"].__setitem__(0, None), "another type")
    refused(OLD[0], lambda d: d["facts"].update(n_late=None), "n_delayed cannot be None")


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    ("terms", "options"),
    [
        ("x + I(2 * x) | z + I(-z)", {}),
        ("x + I(2 * x) + z", {"reml": True}),
        ("x + z + cluster(g) | x", {}),
        ("x + g | x | cure ~ 1", {"robust": True}),
        ("x + g + (1 | k) | x", {}),
        ("x + g | x", {"dist": "logt"}),
        ("x + g | x", {"dist": "logt", "reml": True}),
        ("x + I(status == 0)", {}),
        ("0 + x", {"dist": "exponential"}),
        ("x | x", {"max_iter": 1}),
    ],
)
def test_an_unusual_fit_is_not_taken_for_damage(terms, options):
    fit = haft(S + terms, simulate(100).assign(k=lambda d: d.index % 20), **options)
    fit.save("model.json")
    pd.testing.assert_series_equal(haftreg.load("model.json").bse, fit.bse)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        for title, files in (("Format 3", saved_again(folder)), ("Formats 1 and 2", OLD)):
            print(title, dict(outcomes(files, int(sys.argv[1]), folder)))
