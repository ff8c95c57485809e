"""The summary: the causes side by side, in the table of a comparison."""

import warnings

from haftreg.comparison import entries
from haftreg.comparison.comparison import Comparison
from haftreg.competing_risks.causes import Causes
from haftreg.engine.observations import EXACT
from haftreg.errors import count, listing
from haftreg.model.verdict import cautions
from haftreg.report.blocks import Block, Note, Pairs, Table, fixed
from haftreg.report.report import Report

_READING = (
    "beta is on the location and gamma on the log of sigma squared. A dot marks an absent term. "
    "A coefficient acts on its own cause's hazard. Its effect on an incidence depends on the other "
    "causes too, and can have either sign: see population_average()."
)


def summarize(causes: Causes) -> Report:
    causes.warn_if_failed()
    described = {str(name): entries.of_model(model) for name, model in causes.models.items()}
    with warnings.catch_warnings(action="ignore"):  # The causes' responses differ by design.
        comparison = Comparison(described)
    coefficients = next(block for block in comparison._blocks if isinstance(block, Table))
    frame = comparison.coefficients
    blocks: list[Block] = [Pairs(_describe(causes))]
    for name, model in causes.models.items():
        if model.failure is not None:
            text = f"{name} did not converge, so do not use these figures. {model.failure}"
            blocks.append(Note(text, alert=True))
    blocks += [coefficients, _statistics(causes), Note(_READING)]
    for name, model in causes.models.items():
        remarks = [*described[str(name)].notes, *cautions(model)]
        blocks += [Note(f"{name}: {remark}") for remark in remarks]
    if causes.loaded:
        text = (
            f"A saved model ({listing(causes.loaded)}) holds no rows, so only counts and totals "
            "were checked against the other causes'."
        )
        blocks.append(Note(text))
    if causes.covariance_caution is not None:
        blocks.append(Note(causes.covariance_caution))
    return Report("Competing risks", blocks, frame.rename_axis(columns={"model": "cause"}))


def _describe(causes: Causes) -> list[tuple[str, str]]:
    facts = causes.first.facts
    items = [(str(name), " ".join(model.text.split())) for name, model in causes.models.items()]
    kinds = f"{count(causes.n_events, 'event')}, {facts.nobs - causes.n_events:,} right-censored"
    if facts.n_late:
        kinds += f"; {facts.n_late:,} with delayed entry"
    items.append(("Rows", f"{facts.nobs:,} ({kinds})"))
    if facts.total_weight is not None:
        items.append(("Weights", f"sum to {facts.total_weight:,.10g}"))
    if facts.n_clusters is not None:
        items.append(("Standard errors", f"sandwich, over {count(facts.n_clusters, 'cluster')}"))
    elif causes.first.is_sandwich:
        items.append(("Standard errors", "sandwich"))
    return items


def _statistics(causes: Causes) -> Table:
    def figures(events: int, n_params: int, llf: float, aic: float) -> list[str]:
        return [f"{events:,}", str(n_params), fixed(llf, 2), fixed(aic, 1)]

    rows = []
    for name, model in causes.models.items():
        own = figures(model.facts.kinds[EXACT], model.estimate.n_params, model.llf, model.aic)
        rows.append([str(name), model.family.title, *own])
    n_params = sum(model.estimate.n_params for model in causes.models.values())
    rows.append(["All causes", "", *figures(causes.n_events, n_params, causes.llf, causes.aic)])
    return Table("Causes", ["", "family", "events", "parameters", "log-likelihood", "AIC"], rows)
