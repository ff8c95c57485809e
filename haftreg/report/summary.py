"""The summary of a fit."""

import numpy as np
import pandas as pd

from haftreg.design.matrices import INTERCEPT
from haftreg.diagnostics.residuals import reference_law
from haftreg.engine.observations import EXACT, INTERVAL, LEFT, RIGHT
from haftreg.errors import count
from haftreg.inference.wald import coefficient_table
from haftreg.model.facts import Facts
from haftreg.model.model import Model
from haftreg.model.verdict import cautions
from haftreg.report.blocks import ABSENT, Block, Note, Pairs, Table, figure, fixed, p_value
from haftreg.report.report import Report

SELECTED = "The terms were chosen stepwise. The p-values and intervals ignore that selection."


def summarize(model: Model, level: float) -> Report:
    family, frame = model.family, coefficient_table(model, level)
    for name, part in model.parts.items():
        if part.role.ratio is not None:
            ratios = [title == name and term != INTERCEPT for title, term in model.names]
            with np.errstate(over="ignore"):
                frame[part.role.ratio] = np.exp(np.where(ratios, frame["estimate"], np.nan))
    blocks: list[Block] = [Pairs(describe_rows(model.text, model.facts))]
    if model.failure is not None:
        blocks.append(failure_alert(model.failure))
    for name, rows in frame.groupby(level="part", sort=False):
        role = model.parts[name].role
        blocks.append(coefficients(role.title, rows.droplevel("part"), level, role.ratio))
    blocks.append(Pairs(_statistics(model)))
    blocks += map(Note, _notes(model))
    kind = "HAFT" if model.design.parts["scale"].variables else "AFT"
    return Report(f"{family.title} {kind} regression", blocks, frame)


def failure_alert(reason: str) -> Note:
    return Note(f"The fit did not converge, so do not use these figures. {reason}", alert=True)


def coefficients(title: str, rows: pd.DataFrame, level: float, ratio: str | None = None) -> Table:
    """Lay out estimates and tests. `ratio` names a column of exponentiated estimates."""
    percent = f"{100 * level:g}%"
    header = ["", "estimate", "se", "z", "p", f"lower {percent}", f"upper {percent}"]
    lines = []
    for name, row in zip(rows.index, rows.to_dict("records"), strict=True):
        tested = not np.isnan(row["z"])
        line = [name, figure(row["estimate"]), figure(row["se"])]
        line += [fixed(row["z"], 2), p_value(row["p"])] if tested else [ABSENT, ABSENT]
        line += [figure(row["lower"]), figure(row["upper"])]
        if ratio is not None:
            line.append(ABSENT if np.isnan(row[ratio]) else figure(row[ratio]))
        lines.append(line)
    return Table(title, header + ([ratio.replace("_", " ")] if ratio else []), lines)


def describe_rows(formula: str, facts: Facts) -> list[tuple[str, str]]:
    """Say what was fitted to which rows."""
    kinds = [count(facts.kinds[EXACT], "event")]
    for kind, name in ((RIGHT, "right"), (LEFT, "left"), (INTERVAL, "interval")):
        kinds += [f"{facts.kinds[kind]:,} {name}-censored"] * bool(facts.kinds[kind])
    late = f"; {facts.n_late:,} with delayed entry" * bool(facts.n_late)
    dropped = ", ".join(f"{n:,} {reason}" for reason, n in facts.dropped.items())
    items = [
        ("Formula", " ".join(line.strip() for line in formula.strip().splitlines())),
        ("Rows", f"{facts.nobs:,} ({', '.join(kinds)}{late})"),
        ("Rows dropped", dropped or "0"),
    ]
    if facts.total_weight is not None:
        items.append(("Weights", f"sum to {facts.total_weight:,.10g}"))
    if facts.n_clusters is not None:
        items.append(("Standard errors", f"sandwich, over {count(facts.n_clusters, 'cluster')}"))
    return items


def _statistics(model: Model) -> list[tuple[str, str]]:
    def both(time: float, log_time: float, decimals: int) -> str:
        second = f" for time, {log_time:.{decimals}f} for log time" * model.family.log
        return f"{time:.{decimals}f}{second}"

    steps = [kind for kind, _ in model.estimate.history]
    taken = [(name, steps.count(name.lower())) for name in ("ECM", "Newton")]
    how = ", ".join(f"{n} {name}" for name, n in taken if n)
    verdict = "yes, in" if model.failure is None else "NO, stopped after"
    return [
        ("Log-likelihood", both(model.llf, model.llf_log, 3)),
        ("AIC", both(model.aic, model.aic_log, 1)),
        ("BIC", f"{model.bic:.1f}"),
        ("Parameters", str(model.estimate.n_params)),
        ("Converged", f"{verdict} {count(len(steps), 'iteration')}" + f" ({how})" * bool(how)),
    ]


def _notes(model: Model) -> list[str]:
    notes = [*cautions(model), *model.facts.notes]
    family, options = model.family, model.options
    if family.log and model.design.location.terms.terms:
        if not model.design.parts["scale"].variables:
            notes.append("A time ratio, exp(beta), multiplies every quantile of time.")
        else:
            share = -np.expm1(reference_law(model).survival(np.zeros(1))[0][0])
            what = "medians" if np.isclose(share, 0.5) else f"{100 * share:.1f}% quantiles"
            notes.append(
                f"The scale varies, so a time ratio, exp(beta), is a ratio of {what}. "
                "For a term that is also in the scale, other quantiles have other ratios."
            )
    if not family.has_scale:
        notes.append("The scale is fixed at 1.")
    if options.t_df is not None:
        notes.append(f"The degrees of freedom are fixed at {options.t_df:g}.")
    if options.robust and model.facts.n_clusters is None:
        notes.append("The standard errors are sandwich estimates.")
    return notes + [SELECTED] * (model.trail is not None)
