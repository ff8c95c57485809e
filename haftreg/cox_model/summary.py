"""The summary of a Cox fit."""

import numpy as np
import pandas as pd

from haftreg.cox_model.fitting import CoxModel
from haftreg.inference.wald import wald_columns
from haftreg.model.facts import Facts
from haftreg.report.blocks import Block, Note, Pairs
from haftreg.report.report import Report
from haftreg.report.summary import SELECTED, coefficients, describe_rows, failure_alert


def summarize_cox(model: CoxModel, level: float) -> Report:
    facts = Facts.of(model.sample)
    columns = wald_columns(model.params.to_numpy(), model.bse.to_numpy(), level)
    with np.errstate(over="ignore"):
        frame = pd.DataFrame(columns, model.params.index).assign(hazard_ratio=np.exp(model.params))
    blocks: list[Block] = [Pairs(describe_rows(model.text, facts))]
    if model.failure is not None:
        blocks.append(failure_alert(model.failure))
    blocks.append(coefficients("Log hazard", frame, level, "hazard_ratio"))
    blocks.append(
        Pairs([("Log partial likelihood", f"{model.llf:.3f}"), ("Partial AIC", f"{model.aic:.1f}")])
    )
    blocks += map(Note, [*model.cautions, *facts.notes, *[SELECTED] * (model.trail is not None)])
    return Report("Cox proportional hazards regression", blocks, frame)
