"""Models whose formulas have changed their meaning since format 1.

The files in tests/reference/format-1-terms were written by running this script with the last
release that wrote format 1, commit 639d78f. Never write them with a later one.
"""

import json
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa

import haftreg
from haftreg.datasets import load_lung

FOLDER = Path(__file__).parents[1] / "reference" / "format-1-terms"
BANDS = ["young", "middle", "old"]

CASES = {
    "gaps": "ifelse(sex == 1, wt.loss, 0) + np.where(age > 60, ph.karno, meal.cal)",
    "among": "I(ph.ecog %in% c(1, 2) | is.na(ph.ecog)) + I(sex == 1 & wt.loss > 5)",
    "summary": "ifelse(is.na(meal.cal), mean(meal.cal, na.rm=TRUE), meal.cal)",
    "precedence": "I(10 * age %/% 10) + I(2 * age %% 7) + I(sex + 1 %in% c(2))",
    "nesting": "age %in% factor(sex)",
    "flag": "0 + female + old:age",
    "margins": "age:ph.karno + age:factor(sex)",
    "order": "I(band >= 'middle') + I(code == '1' | sex == 2)",
    "float32": "I(small > 0.1)",
    "interaction": "interaction(sex, old) + strata(sex, old)",
    "splines": "factor(sex):ns(age, df=3) + bs(ph.karno, knots=c(85, 65))",
    "boundary": "ns(age, df=3, Boundary.knots=c(45, 75))",
    "cut": "cut(age, c(30, 60, 70, 90), labels=FALSE) + round(age / 200, 2)",
    "durations": "I(wait %/% 7)",
    "arrow": "I(as.numeric(factor(arrow)))",
    "polars": "I(when.dt.hour)",
}


def data(name):
    d = load_lung()
    band = pd.cut(d.age, [0, 55, 68, 100], labels=BANDS)
    hours = pd.to_timedelta(d.index % 24, "h")
    d = d.assign(
        female=d.sex == 2,
        old=d.age > 65,
        band=band,
        code=(d.index % 3).astype("category"),
        small=np.float32(0.1) * (1 + d.index % 2).astype("float32"),
        wait=pd.to_timedelta(d.age, "D").astype("timedelta64[ns]"),
        when=pd.Timestamp("2020-01-01", tz="Asia/Tokyo") + hours,
    )
    if name == "polars":
        return pl.from_pandas(d[["time", "status", "when"]])
    return d.assign(arrow=pd.arrays.ArrowExtensionArray(pa.array(band)))


def new_data(name):
    new = data(name)[:32]
    return new.astype({"band": object}) if name == "order" else new


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    predictions = {}
    for name, terms in CASES.items():
        path = FOLDER / f"{name}.json"
        haftreg.haft(f"Surv(time, status) ~ {terms}", data(name)).save(path)
        assert json.loads(path.read_text())["format_version"] == 1
        path.write_text(json.dumps(json.loads(path.read_text())) + "\n")
        found = haftreg.load(path).predict_parameters(new_data(name)).astype(object)
        predictions[name] = found.where(found.notna(), None).to_numpy().tolist()
    (FOLDER / "predictions.json").write_text(json.dumps(predictions) + "\n")
