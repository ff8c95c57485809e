"""The summary of a Cox fit."""

import pandas as pd

from haftreg.cox_model.fitting import CoxModel
from haftreg.inference.wald import wald_columns
from haftreg.model.facts import Facts
from haftreg.report.blocks import Block, Note, Pairs
from haftreg.report.ratios import footnotes, ratio_columns, ratio_marks, reference_levels
from haftreg.report.report import Report
from haftreg.report.summary import coefficients, describe_rows
from haftreg.report.wording import SELECTED, failure_alert

_RATIO = "hazard_ratio"


def summarize_cox(model: CoxModel, level: float) -> Report:
    facts, part = Facts.of(model.sample), model.design.location
    columns = wald_columns(model.params.to_numpy(), model.bse.to_numpy(), level)
    frame, marks = pd.DataFrame(columns, model.params.index), ratio_marks(part)
    ratios = ratio_columns(frame, _RATIO, [name in marks for name in frame.index])
    frame = pd.concat([frame, ratios], axis=1)

    blocks: list[Block] = [Pairs(describe_rows(model.text, facts) + reference_levels([part]))]
    if model.failure is not None:
        blocks.append(failure_alert(model.failure))
    blocks.append(coefficients("Log hazard", frame, level, _RATIO, marks=marks))
    blocks.append(
        Pairs([("Log partial likelihood", f"{model.llf:.3f}"), ("Partial AIC", f"{model.aic:.1f}")])
    )
    notes = [*footnotes(marks.values()), *model.cautions, *facts.notes]
    if model.trail is not None:
        notes.append(SELECTED)
    return Report("Cox proportional hazards regression", [*blocks, *map(Note, notes)], frame)
