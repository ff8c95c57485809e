"""The summary of a fit."""

import math
from collections.abc import Callable, Mapping, Sequence

import numpy as np
import pandas as pd

from haftreg._types import Array
from haftreg.engine.observations import INTERVAL, LEFT, RIGHT, effective_events
from haftreg.errors import count
from haftreg.inference.family import family_remark
from haftreg.inference.nested import boundary_p_value, likelihood_ratio
from haftreg.inference.wald import ChiSquaredTest, coefficient_table, penalized_term_tests
from haftreg.model.combinations import (
    FIXED_SCALE,
    FLEXIBLE,
    KNOWN_GROUPS,
    PENALIZED,
    REML,
    conflicts,
)
from haftreg.model.model import Model, ordered_index
from haftreg.model.parts import ModelPart
from haftreg.model.sample_summary import SampleSummary, known_to_have_failed
from haftreg.model.verdict import SELECTED_SO_BOOTSTRAP, cautions
from haftreg.report.blocks import (
    ABSENT,
    Block,
    Note,
    Pairs,
    Table,
    figure,
    fixed,
    marked_notes,
    p_value,
    percent,
    with_limits,
)
from haftreg.report.estimation import estimation_notes
from haftreg.report.report import Report
from haftreg.report.terms import (
    RATIO_FOOTNOTES,
    coding_of,
    combination,
    level_name,
    levels_of,
    name_of,
    ratio_columns,
    ratio_marks,
    reference_levels,
)
from haftreg.report.wording import (
    events,
    failure_alert,
    meaning_of_ratios,
    parameter_count,
    rows_dropped,
    title_of,
    total,
)

_FEW_EVENTS_PER_PARAMETER = 20
_NO_EDF = 0.01
_MOST_LIVES = 12

_OF_FEATURES = {
    FLEXIBLE: (
        "The flexible law's edf, its effective degrees of freedom, measures how far the data "
        "bent the family. An edf near zero means that the family fits. The p-value is from "
        "an approximate test of that. See plot.errors()."
    ),
    PENALIZED: (
        "The edf is a term's effective degrees of freedom. A smooth with an edf of 1 is a "
        "straight line. The p-value is from an approximate test that the term has no effect. "
        "With x + s(x), a line has an edf of 0, and the test is of linearity. See plot.term()."
    ),
    KNOWN_GROUPS: "Predictions are for the group that each row names, from conditional().",
    FIXED_SCALE: "The scale is fixed at 1.",
}


def summarize(model: Model, level: float) -> Report:
    frame, marks = coefficient_table(model, level), {}
    for name, part in model.parts.items():
        if part.role.ratio is not None:
            marks[name] = ratio_marks(part.design)
            has_ratio = [title == name and term in marks[name] for title, term in model.names]
            frame = pd.concat([frame, ratio_columns(frame, part.role.ratio, has_ratio)], axis=1)
    pooling = model.estimate.pooling
    if pooling is not None:
        share = pooling.share_between(np.eye(len(frame)), model.estimate.root)
        share[model.undefined] = np.nan
        frame = frame.assign(df=pooling.df(share), fmi=pooling.missing_information(share))
    elif model.estimate.satterthwaite is not None:
        frame["df"] = np.where(model.undefined, np.nan, model.df_of(np.eye(len(frame))))

    about = describe_rows(model.text, model.sample_summary) + reference_levels(
        model.design.parts.values()
    )
    if model.truncation is not None:
        about.append(("Truncation", f"by {model.truncation}"))
    blocks: list[Block] = [Pairs(about)]
    if model.failure is not None:
        blocks.append(failure_alert(model.failure))
    statistic = "z" if model.estimate.df_resid == math.inf else "t"
    tests, is_listed = penalized_term_tests(model), ~model.in_penalized_term
    for name, part in model.parts.items():
        role, rows = part.role, frame.iloc[part.slice][is_listed[part.slice]].droplevel("part")
        if name in model.limits_reached:
            row = [*part.names, model.limits_reached[name].cell]
            blocks.append(Table(role.title, ["", "estimate"], [row]))
        elif len(rows):
            own = marks.get(name)
            blocks.append(
                coefficients(role.title, rows, level, role.ratio, marks=own, statistic=statistic)
            )
        if part.penalized_terms:
            blocks.append(_penalized_table(model, name, tests))
    of_distribution = parameter_table(model, level)
    if of_distribution is not None:
        blocks.append(of_distribution)
    blocks.append(Pairs(_statistics(model)))
    used = [mark for own in marks.values() for mark in own.values()]
    blocks += map(Note, [*marked_notes(RATIO_FOOTNOTES, used), *_notes(model)])
    return Report(title_of(model), blocks, _with_terms_as_rows(model, frame, tests))


def _penalized_table(
    model: Model, part: str, tests: Mapping[tuple[str, str], ChiSquaredTest]
) -> Table:
    rows = []
    for label in model.parts[part].penalized_terms:
        test, cells = tests[part, label], [ABSENT] * 3
        if not math.isnan(test.statistic):
            cells = [fixed(test.statistic, 2), fixed(test.df, 2), p_value(test.pvalue)]
        rows.append([label, fixed(model.edf[part, label], 2), *cells])
    role = model.parts[part].role
    title = f"Penalized terms of the {part}" if model.parts[part].takes_terms else role.title
    return Table(title, ["", "edf", "chi-squared", "df", "p"], rows)


def _with_terms_as_rows(
    model: Model, frame: pd.DataFrame, tests: Mapping[tuple[str, str], ChiSquaredTest]
) -> pd.DataFrame:
    """Replace each penalized term's coefficients by one row, which holds its p-value alone."""
    if not tests:
        return frame
    frame, names, kept = frame.copy(), model.names, ~model.in_penalized_term
    for term, (first, *_) in model.penalized_terms.items():
        names[first], kept[first] = term, True
        frame.iloc[first] = [tests[term].pvalue if name == "p" else np.nan for name in frame]
    return frame[kept].set_axis(ordered_index([names[j] for j in np.flatnonzero(kept)]))


def coefficients(
    title: str,
    rows: pd.DataFrame,
    level: float,
    ratio: str | None = None,
    *,
    marks: Mapping[str, str] | None = None,
    statistic: str = "z",
) -> Table:
    """Lay out estimates and tests.

    `ratio` names the columns of exponentiated estimates, and `marks` has the rows that show one.
    """
    share = percent(level)
    header = ["", "estimate", "se", statistic, "p", f"lower {share}", f"upper {share}"]
    if ratio is not None and marks:
        header.append(f"{ratio.replace('_', ' ')} ({share} CI)")
    last = next((name for name in ("fmi", "df") if name in rows), None)
    if last is not None:
        header.append(last)
    written = []
    for name, row in zip(rows.index, rows.to_dict("records"), strict=True):
        cells = [name, figure(row["estimate"]), figure(row["se"])]
        if math.isnan(row["z"]):
            cells += [ABSENT, ABSENT]
        else:
            cells += [fixed(row["z"], 2), p_value(row["p"])]
        cells += [figure(row["lower"]), figure(row["upper"])]
        if ratio is not None and marks:
            if math.isnan(row[ratio]):
                cells.append(ABSENT)
            else:
                lower, upper = row[f"{ratio}_lower"], row[f"{ratio}_upper"]
                cells.append(with_limits(row[ratio], lower, upper, 3, ratio=True) + marks[name])
        if last is not None:
            digits = 2 if last == "fmi" else 1
            cells.append(ABSENT if math.isnan(row[last]) else fixed(row[last], digits))
        written.append(cells)
    return Table(title, header, written)


def describe_rows(formula: str, summary: SampleSummary) -> list[tuple[str, str]]:
    """Say what was fitted to which rows."""
    text = " ".join(line.strip() for line in formula.strip().splitlines())
    return [
        ("Formula", text),
        *count_rows(summary, summary.kinds, summary.totals),
    ]


def _outcomes(totals: Sequence[float]) -> str:
    """Count the events, whether their times are exact or only bounded, and the survivors."""
    text = events(known_to_have_failed(totals))
    bounded = [
        f"{total(totals[kind])} {name}-censored"
        for kind, name in ((LEFT, "left"), (INTERVAL, "interval"))
        if totals[kind]
    ]
    if bounded:
        text += f", of which {' and '.join(bounded)}"
    if totals[RIGHT]:
        text += f"{';' if bounded else ','} {total(totals[RIGHT])} right-censored"
    return text


def count_rows(
    summary: SampleSummary, kinds: Sequence[int], totals: Sequence[float]
) -> list[tuple[str, str]]:
    """Count the rows used and dropped. `kinds` counts each kind of row, and `totals` weighs it."""
    unit, used, outcomes = summary.unit, f"{summary.nobs:,}", _outcomes(totals)
    late = f"{summary.n_late:,}"
    if summary.weighted_kinds is not None:
        used += f", weighted as {total(sum(totals))}"
        late = count(summary.n_late, unit)
    if summary.n_late:
        outcomes += f"; {late} with delayed entry"
    items = [(f"{unit.title()}s", f"{used} ({outcomes})")]
    if summary.n_pieces is not None:
        items.append(("Rows", f"{summary.n_pieces:,}"))
    items.append(("Rows dropped", rows_dropped(summary.dropped)))
    if summary.n_groups is not None:
        items.append(("Groups", f"{summary.n_groups:,}"))
    if summary.total_weight is not None:
        with_events = count(known_to_have_failed(kinds), unit)
        items.append(("Weights", f"sum to {summary.total_weight:,.10g} (events in {with_events})"))
    if summary.n_clusters is not None:
        items.append(("Standard errors", f"sandwich, over {count(summary.n_clusters, 'cluster')}"))
    return items


def _statistics(model: Model) -> list[tuple[str, str]]:
    estimate = model.estimate
    if not model.has_likelihood:
        return [("Parameters", parameter_count(estimate.n_params))]
    llf, aic = f"{model.llf:.3f}", f"{model.aic:.1f}"
    if model.family.log:
        llf += f" for time, {model.llf_log:.3f} for log time"
        aic += f" for time, {model.aic_log:.1f} for log time"
    items = [
        ("Log-likelihood", llf),
        ("AIC", aic),
        ("BIC", f"{model.bic:.1f}"),
        ("Parameters", parameter_count(estimate.n_params)),
    ]
    if estimate.df_resid != math.inf and estimate.satterthwaite is None:
        items.append(("Residual df", f"{estimate.df_resid:,.10g}"))
    if estimate.llf_without_groups is not None and model.failure is None:
        lr = likelihood_ratio(estimate.llf_without_groups, estimate.llf, "This fit")
        p = p_value(boundary_p_value(lr, 1))
        p = p.replace("<", "< ") if p.startswith("<") else f"= {p}"
        items.append(("Test of sd = 0", f"likelihood ratio {lr:.2f}, p {p} (boundary test)"))
    return [*items, ("Converged", _convergence(model))]


def _convergence(model: Model) -> str:
    steps = [kind for kind, _ in model.estimate.history]
    verdict = "yes, in" if model.failure is None else "NO, stopped after"
    text = f"{verdict} {count(len(steps), 'iteration')}"
    taken = [(name, steps.count(name.lower())) for name in ("ECM", "Newton", "smoothing")]
    how = ", ".join(f"{n} {name}" for name, n in taken if n)
    return f"{text} ({how})" if how else text


def _notes(model: Model) -> list[str]:
    notes = [*cautions(model), *model.sample_summary.notes, *meaning_of_ratios(model)]
    remark = family_remark(model)
    if remark is not None:
        notes.insert(0, remark)
    notes += [note for feature, note in _OF_FEATURES.items() if feature in model.features]
    for (part, term), edf in model.edf.items():
        if term.startswith("ridge(") and edf < _NO_EDF:
            notes.append(
                f"{term} in the {part} is shrunk to zero. The intervals take that as known, so "
                "they cannot show how large its effects might be. For that, use plain terms."
            )
    if model.options.t_df is not None:
        notes.append(f"The degrees of freedom are fixed at {model.options.t_df:g}.")
    notes += estimation_notes(model)
    if model.estimate.pooling is not None:
        notes.append(
            "fmi is the fraction of a coefficient's information that is lost to missing values. "
            "Each test and interval uses t, with the degrees of freedom in summary().to_frame()."
        )
    elif _would_gain_from_reml(model):
        notes.append(
            f"With under {_FEW_EVENTS_PER_PARAMETER} events per parameter, the intervals tend to "
            "be too narrow. reml=True corrects them."
        )
    if model.search_history is not None:
        notes.append(SELECTED_SO_BOOTSTRAP)
    return notes


def _would_gain_from_reml(model: Model) -> bool:
    if model.options.reml or model.failure is not None or conflicts(model.features | {REML}):
        return False
    n_events = effective_events(model.sample_summary.totals)
    return n_events < _FEW_EVENTS_PER_PARAMETER * model.estimate.n_params


def parameter_table(model: Model, level: float) -> Table | None:
    """Give each parameter once if it is constant, or by level if one factor sets it."""
    rows = []
    for name, part in model.parts.items():
        known_as = _life(model) if name == "location" else part.role.known_as
        for parameter, read in known_as.items():
            if name in model.estimate.parts_at_limit:
                (value,) = read(model.estimate.coefficients[name])
                rows.append([parameter, f"{value:g}", ABSENT, ABSENT])
                continue
            for where, weights in _cases(part).items():
                with np.errstate(over="ignore", divide="ignore"):
                    value, *limits = read(combination(model, {name: weights}, level))
                rows.append([parameter + where, *map(_parameter, [value, *sorted(limits)])])
    header = ["", "estimate", f"lower {percent(level)}", f"upper {percent(level)}"]
    return Table("Parameters of the distribution", header, rows) if rows else None


def _parameter(value: float) -> str:
    """A life of thousands of hours needs no four decimals."""
    return figure(value, 4 if abs(value) < 1000 else 1)


def _life(model: Model) -> dict[str, Callable[[Array], Array]]:
    """Name exp(location), by which 63.2% of a Weibull's units fail, if a few values give it."""
    if not model.family.is_weibull or len(_cases(model.parts["location"])) > _MOST_LIVES:
        return {}
    return {f"characteristic life{model.whose_life}": np.exp}


def _cases(part: ModelPart) -> dict[str, Array]:
    """Return the part's distinct rows of the design, if it is constant or one factor."""
    design, terms = part.design, part.design.terms
    if terms.arguments("offset") or len(terms.sources) > 1:
        return {}
    if not terms.terms:
        return {"": np.ones(1)} if terms.intercept else {}
    ((source,),) = terms.terms
    variable = design.variables[source]
    if not levels_of(variable):
        return {}
    coding = coding_of(design, (source,))
    if terms.intercept:
        coding = np.column_stack([np.ones(len(coding)), coding])
    return {
        f", {name_of(variable)} = {level_name(level)}": row
        for level, row in zip(levels_of(variable), coding, strict=True)
    }
