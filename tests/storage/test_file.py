"""Saved and pickled models."""

import json
import os
import pickle
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

import haftreg
from haftreg import ConvergenceWarning, HaftError, haft
from haftreg.datasets import load_lung
from tests.support import LAWS, REFERENCE, S, fit_visits, load_visits, simulate

FIT = haft(S + "x + g | g", simulate())


@pytest.mark.parametrize("dist", [*LAWS, "estimated"])
def test_round_trip(dist):
    df = load_visits()
    fit = (
        haft(S + "x", df, dist="t").step(scale="g")
        if dist == "estimated"
        else fit_visits(dist, weights="w", cluster="id")
    )
    fit.save("model.json")
    for copy in (haftreg.load("model.json"), pickle.loads(pickle.dumps(fit))):
        assert str(copy) == str(fit)
        assert copy.predict_survival(df).equals(fit.predict_survival(df))
        assert copy.cov_params().equals(fit.cov_params())
        for name in ("history", "steps", "skipped"):
            assert getattr(copy, name).equals(getattr(fit, name))
    haftreg.load("model.json").save("again.json")
    assert Path("again.json").read_text() == Path("model.json").read_text()


def test_format_1_still_opens():
    """The file is kept as it was written. The numbers come from a fresh fit."""
    loaded, df = haftreg.load(REFERENCE / "format-1.json"), load_lung()
    fresh = haft(loaded.formula, df, dist="logt")
    assert_allclose(loaded.summary().to_frame(), fresh.summary().to_frame(), rtol=1e-5)
    assert_allclose(loaded.predict_quantile(df, 0.75), fresh.predict_quantile(df, 0.75), rtol=1e-6)
    assert loaded.steps["term"].tolist() == ["factor(sex)"]


def test_no_rows_are_saved():
    df = simulate(5000)
    haft(S + "bs(x, df=4) + g | g", df).save("model.json")
    assert os.path.getsize("model.json") < 12_000
    loaded = haftreg.load("model.json")
    for needs_rows in (
        loaded.predict,
        loaded.residuals,
        loaded.step,
        lambda: loaded.W,
        lambda: loaded.concordance,
    ):
        with pytest.raises(HaftError, match="needs the fitted rows"):
            needs_rows()
    assert len(loaded.population_average("quantile", 0.5, by="g", data=df)) == 3


def test_a_failed_fit_stays_failed():
    with pytest.warns(ConvergenceWarning):
        haft(S + "x | x", simulate(), max_iter=1).save("model.json")
    assert not haftreg.load("model.json").converged


def test_the_users_own_function():
    def fit_and_save():
        def bend(x, at):
            return np.maximum(x - at, 0)

        knot = 0.25  # noqa: F841
        fit = haft(S + "bend(x, knot)", simulate())
        fit.save("model.json")
        return fit, bend

    fit, function = fit_and_save()
    with pytest.raises(HaftError, match=r"functions=\{'bend': bend\}"):
        haftreg.load("model.json")
    assert (
        haftreg.load("model.json", functions={"bend": function})
        .predict({"x": 1})
        .equals(fit.predict({"x": 1}))
    )


@pytest.mark.parametrize(
    ("spoil", "cause"),
    [
        (lambda text: text[:300], "truncated"),
        (lambda text: "", "truncated"),
        (lambda text: "[1]", "not a saved haftreg model"),
        (
            lambda text: json.dumps({**json.loads(text), "format_version": 99}),
            "version 99.*Upgrade",
        ),
        (lambda text: text.replace('"estimate"', '"other"'), "damaged"),
    ],
)
def test_bad_files(spoil, cause):
    path = Path("model.json")
    FIT.save(path)
    path.write_text(spoil(path.read_text()))
    with pytest.raises(HaftError, match=cause):
        haftreg.load(path)


def test_a_failed_write_leaves_the_old_file(monkeypatch):
    def full(_):
        raise OSError(28, "No space left on device")

    Path("model.json").write_text("old")
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match=r"No space.*model\.json"):
        FIT.save("model.json")
    assert os.listdir() == ["model.json"] and Path("model.json").read_text() == "old"


DF = simulate().assign(w=lambda d: 1 + d.index % 3, entry=lambda d: d.time / 4)


@pytest.mark.parametrize("response", ["Surv(time, status)", "Surv(entry, time, status)"])
def test_the_saved_totals_are_weighted_sums_of_the_times(response):
    haft(f"{response} ~ x", DF, weights="w").save("model.json")
    totals = haftreg.load("model.json")._model.sample_summary.checksums
    assert totals["time"] == pytest.approx(DF.w @ DF.time)
    assert totals["entry"] == pytest.approx(DF.w @ DF.entry if "entry" in response else 0)
    assert totals["right_censored"] == pytest.approx(DF.w @ (DF.time * (1 - DF.status)))
    assert totals["left_censored"] == 0
