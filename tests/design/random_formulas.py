"""Random formulas from the manual's operators and functions, and their comparison with R.

    python -m tests.design.random_formulas         writes the stored answers again
    python -m tests.design.random_formulas SEED    compares a fresh set with R, row by row

Both need Rscript. The tests do not.
"""

import json
import random
import subprocess
import sys
import tempfile
import warnings
from collections import Counter
from pathlib import Path

import numpy as np
import pandas as pd
from numpy.testing import assert_allclose

import haftreg
from haftreg.data.inputs import read_inputs
from haftreg.design.matrices import make_design
from haftreg.design.sample import read_formula, select_rows
from haftreg.engine.observations import EXACT

REFERENCE = Path(__file__).parents[1] / "reference"
ANSWERS = REFERENCE / "formulas.jsonl"
DATA = REFERENCE / "formulas.csv"

# Each capital word is replaced by one of its forms. At the last level, only the first list counts.
GRAMMAR = {
    "NUMBER": (
        ["x", "z", "age", "k", "dose", "x", "age"],
        [
            "NUMBER + NUMBER", "NUMBER - NUMBER", "NUMBER * NUMBER", "NUMBER / POSITIVE",
            "-NUMBER", "(NUMBER)^2", "-x^2", "2^k", "(NUMBER + 1) * 2", "NUMBER * (TEST)",
            "10 * age %/% 10", "NUMBER + age %% 7 * 2", "-age %% 3", "age / 2 %/% 0.5",
            "NUMBER * k %% 2", "(TEST) + (TEST)", "log(POSITIVE)", "log(POSITIVE, 2)",
            "log2(POSITIVE)", "log10(POSITIVE)", "log1p(POSITIVE)", "sqrt(POSITIVE)", "exp(x / 2)",
            "abs(NUMBER)", "sign(NUMBER)", "floor(NUMBER)", "ceiling(NUMBER)", "round(NUMBER)",
            "round(x, 1)", "pmin(NUMBER, NUMBER)", "pmax(NUMBER, 0)",
            "pmin(NUMBER, NUMBER, na.rm=TRUE)", "pmax(x, z, na.rm=TRUE)",
            "ifelse(TEST, NUMBER, NUMBER)", "ifelse(TEST, NUMBER, 0)",
            "ifelse(is.na(x), NUMBER, x)",
            "ifelse(is.na(z), mean(z, na.rm=TRUE), z)", "ifelse(age > 42, NUMBER, NA)",
            "NUMBER - SUMMARY", "as.numeric(TEST)", "as.numeric(band)", "as.numeric(arm)",
            "as.integer(NUMBER)", "as.numeric(factor(g))", "as.numeric(as.character(factor(k)))",
            "cut(age, c(30, 50, 65, 90), labels=FALSE)",
        ],
    ),
    "POSITIVE": (["age", "dose", "k"], ["(abs(NUMBER) + 1)", "(dose + k)", "pmax(NUMBER, 0.5)"]),
    "SUMMARY": (
        ["mean(age)", "median(dose)", "min(age)", "sd(dose)", "max(z, na.rm=TRUE)"],
        ["mean(NUMBER, na.rm=TRUE)", "quantile(NUMBER, 0.25, na.rm=TRUE)"],
    ),
    "TEST": (
        ["flag", "sick", "x > 0", "age >= 60", "k == 2", "g == 'a'", "band >= 'middle'"],
        [
            "TEST & TEST", "TEST | TEST", "!TEST", "!(TEST)", "(TEST | TEST) & TEST",
            "NUMBER > NUMBER", "NUMBER <= 1", "NUMBER > SUMMARY", "is.na(NUMBER)", "is.na(g)",
            "!is.na(sick)", "g %in% c('a', 'c')", "k %in% c(1:2)", "k %in% 2:3", "!k %in% c(1, NA)",
            "2 * k %in% c(1, 4) > 1", "g != 'b'", "arm == 'low'", "arm %in% c('low', 'high')",
            "band < 'old'", "k == '3'", "factor(k) != '1'", "g < 'c'", "g == h", "sick == TRUE",
            "(TEST) == (TEST)", "ifelse(TEST, TEST, TEST)", "factor(g, ordered=TRUE) > 'a'",
            "WORD %in% c('a', 'b')",
        ],
    ),
    "WORD": (
        ["g", "h"],
        [
            "ifelse(TEST, 'a', 'b')", "ifelse(TEST, WORD, 'other')", "ifelse(is.na(g), 'none', g)",
            "ifelse(age > 45, WORD, NA)", "as.character(band)", "ifelse(TEST, WORD, WORD)",
        ],
    ),
    "FACTOR": (
        ["g", "h", "band", "arm", "factor(k)"],
        [
            "WORD", "factor(WORD)", "as.factor(k)", "factor(TEST)", "C(arm)", "factor(age %/% 20)",
            "factor(g, levels=c('c', 'a', 'b'))", "factor(k, levels=c(3, 1, 2))",
            "factor(h, labels=c('one', 'two'))", "factor(h, ordered=TRUE)", "relevel(arm, 'high')",
            "relevel(factor(g), ref='b')", "C(arm, contr.sum)", "interaction(FACTOR, TEST)",
            "interaction(h, FACTOR)", "cut(NUMBER, c(-Inf, 0, 2, Inf))", "cut(age, c(40, 60, 75))",
            "cut(k, c(1, 2, 4), right=FALSE, include.lowest=TRUE)", "cut(dose, 3)",
            "cut(k, 1:4, include.lowest=TRUE)", "cut(age, c(3, 5, 9) * 10, labels=c('a', 'b'))",
            "cut(dose, quantile(dose, c(0, 0.5, 1)), include.lowest=TRUE)",
        ],
    ),
    "SMOOTH": (["x", "z", "age", "dose"], ["log(dose)", "x + z", "ifelse(is.na(x), z, x)"]),
    "BASIS": (
        ["poly(age, 2)", "ns(age, df=3)", "bs(dose, df=4)"],
        [
            "ns(SMOOTH, df=2)", "ns(SMOOTH, 3)", "ns(SMOOTH)", "splines::ns(age, knots=c(65, 50))",
            "ns(age, df=3, Boundary.knots=c(45, 75))", "bs(SMOOTH)", "bs(age, knots=c(70, 55))",
            "bs(age, knots=60, degree=2)", "bs(age, df=4, Boundary.knots=c(45, 75))",
            "bs(SMOOTH, df=3, degree=1)", "poly(dose, degree=3)", "poly(SMOOTH, 2, raw=TRUE)",
            "scale(SMOOTH)", "scale(NUMBER, scale=FALSE)",
        ],
    ),
    "VARIABLE": (
        ["x", "z", "age", "flag", "sick", "g", "h", "band", "arm"],
        ["I(NUMBER)", "I(NUMBER)", "I(TEST)", "(NUMBER > 1)", "FACTOR", "FACTOR", "BASIS", "BASIS"],
    ),
    "TERMS": (
        ["VARIABLE"],
        [
            "VARIABLE + VARIABLE", "TERMS + TERMS", "VARIABLE:VARIABLE", "VARIABLE * VARIABLE",
            "VARIABLE / VARIABLE", "VARIABLE %in% VARIABLE", "(TERMS):VARIABLE",
            "(VARIABLE + VARIABLE + VARIABLE)^2", "(VARIABLE + VARIABLE) / VARIABLE",
            "flag * VARIABLE - flag", "h * dose * VARIABLE - h:dose",
            "dose:VARIABLE + dose:VARIABLE", "h + VARIABLE %in% h",
        ],
    ),
    "RESPONSE": (
        ["Surv(time, status)"],
        [
            "survival::Surv(time / 7, status == 1)",
            "Surv(ifelse(status == 1, death, time), status)",
            "Surv(pmin(death, time, na.rm=TRUE), !is.na(death))", "Surv(time, status & (TEST))",
            "Surv(time, status + 1)", "Surv(time + POSITIVE, event=status | sick)",
        ],
    ),
    "FORMULA": (
        ["RESPONSE ~ TERMS"],
        [
            "RESPONSE ~ TERMS", "RESPONSE ~ 0 + TERMS", "RESPONSE ~ TERMS - 1",
            "RESPONSE ~ TERMS + offset(NUMBER)",
        ],
    ),
}  # fmt: skip


def write(rng, symbol="FORMULA", depth=6):
    simple, nested = GRAMMAR[symbol]
    text = rng.choice(nested if depth > 0 and rng.random() < 0.7 else simple)
    blanks = [name for name in GRAMMAR for _ in range(text.count(name))]
    for name in blanks:
        text = text.replace(name, write(rng, name, depth - rng.choice([1, 2])), 1)
    return text


def make_data(n=72):
    rng = np.random.default_rng(0)
    df = pd.DataFrame(
        {
            "time": rng.integers(5, 900, n),
            "status": (rng.random(n) < 0.7).astype(int),
            "x": rng.normal(size=n).round(2),
            "z": rng.normal(1, 2, n).round(2),
            "age": rng.integers(38, 83, n),
            "dose": rng.lognormal(size=n).round(2),
            "k": rng.integers(1, 5, n),
            "flag": rng.random(n) < 0.5,
            "sick": rng.random(n) < 0.4,
            "g": rng.choice(list("abc"), n),
            "h": rng.choice(list("ab"), n),
            "band": rng.choice(["young", "middle", "old"], n),
            "arm": rng.choice(["placebo", "low", "high"], n),
        }
    )
    for name in ("x", "z", "k", "sick", "g", "band"):
        df[name] = df[name].astype(object).mask(rng.random(n) < 0.07)
    return df.assign(death=df.time.where(df.status == 1))


def load_data():
    band = pd.CategoricalDtype(["young", "middle", "spare", "old"], ordered=True)
    arm = pd.CategoricalDtype(["placebo", "low", "high"])
    return pd.read_csv(DATA, dtype={"sick": "boolean", "band": band, "arm": arm})


def ask_r(seed, n_formulas):
    """Return a line of JSON for each of the first formulas that R can answer."""
    rng = random.Random(seed)
    formulas = dict.fromkeys(write(rng) for _ in range(2 * n_formulas))
    with tempfile.TemporaryDirectory() as folder:
        asked, answered = Path(folder, "formulas.txt"), Path(folder, "answers.jsonl")
        asked.write_text("\n".join(formulas) + "\n")
        subprocess.run(["Rscript", REFERENCE / "formulas.R", DATA, asked, answered], check=True)
        return answered.read_text().splitlines()[:n_formulas]


def build(text, df):
    """Return a formula's rows and design, as a fit would have them."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", haftreg.DataWarning)
        inputs = read_inputs(df)
        formula = read_formula(text, inputs, {})
        sample = select_rows(inputs, formula, {}, log=True)
        return sample, make_design(formula, sample)


def summary(sample, design):
    """Sum up the columns, the offset and the response as formulas.R does."""
    matrices, rows = design.fitted(sample), sample.positions + 1.0
    X = np.column_stack(matrices.columns["location"])
    lengths = np.linalg.norm(X, axis=0)
    U, singular, _ = np.linalg.svd(
        X / np.where(lengths > 1e-9, lengths, np.inf), full_matrices=False
    )
    U = U[:, singular > 1e-9]
    probes = np.column_stack([np.sin(rows**2), np.cos(rows**3)])
    offset = matrices.offsets.get("location", 0)
    sums = [np.sum(each * rows) for each in (offset, sample.times.time, sample.times.kind == EXACT)]
    return [U.shape[1], *((U.T @ probes) ** 2).sum(axis=0), *sums]


def verdict(answer, sample, design):
    """Say how our rows, response and columns stand to R's."""
    bits = np.unpackbits(np.frombuffer(bytes.fromhex(answer["rows"]), np.uint8), bitorder="little")
    if sample.positions.tolist() != np.flatnonzero(bits).tolist():
        return "other rows"
    ours = summary(sample, design)
    for key, name in (("space", "agrees"), ("listed", "listed difference")):
        if key in answer and np.allclose(ours, answer[key], rtol=1e-6, atol=1e-7):
            return name
    return "other columns"


def as_dict(df, position):
    """Give a row as a user would type it."""
    row = df.iloc[position].to_dict()
    return {name: None if pd.isna(value) else value for name, value in row.items()}


def check_predictions(text, df, positions):
    """Fit, and predict every fitted row alone from a saved model."""
    with warnings.catch_warnings(), tempfile.TemporaryDirectory() as folder:
        warnings.simplefilter("ignore", haftreg.DataWarning)
        warnings.simplefilter("ignore", haftreg.ConvergenceWarning)
        fit = haftreg.haft(text, df)
        fit.save(Path(folder, "model.json"))
        loaded = haftreg.load(Path(folder, "model.json"))
        together = fit.predict_parameters()["location"]
        alone = [loaded.predict_parameters(as_dict(df, i))["location"].item() for i in positions]
    assert_allclose(alone, together, rtol=1e-7, atol=1e-7, err_msg=text)


def compare_with_r(seed):
    df, counts = load_data(), Counter()
    for answer in map(json.loads, ask_r(seed, 1000)):
        try:
            sample, design = build(answer["formula"], df)
        except haftreg.HaftError as error:
            outcome, detail = "refused", error
        else:
            outcome, detail = verdict(answer, sample, design), ""
            check_predictions(answer["formula"], df, sample.positions)
        counts[outcome] += 1
        if outcome not in ("agrees", "listed difference"):
            print(f"{outcome}: {answer['formula']}\n    {detail}")
    print(dict(counts))


if __name__ == "__main__":
    if len(sys.argv) > 1:
        compare_with_r(int(sys.argv[1]))
    else:
        make_data().to_csv(DATA, index=False)
        ANSWERS.write_text("\n".join(ask_r(0, 1000)) + "\n")
