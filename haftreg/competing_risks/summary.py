"""The summary: the causes side by side, in the table of a comparison."""

from dataclasses import replace

from haftreg.comparison import entries, tables
from haftreg.competing_risks.causes import Causes
from haftreg.engine.observations import EXACT
from haftreg.errors import count, listing
from haftreg.report.blocks import Block, Note, Pairs, Table, fixed
from haftreg.report.report import Report

_READING = (
    "A coefficient acts on its own cause's hazard. Its effect on an incidence depends on the other "
    "causes too, and can have either sign: see population_average()."
)


def summarize(causes: Causes) -> Report:
    causes.warn_if_failed()
    blocks: list[Block] = [Pairs(_describe(causes))]
    described = {}
    for name, model in causes.models.items():
        # A failure has an alert here, in place of the comparison's footnote.
        described[str(name)] = replace(entries.of_model(model), failure=None)
        if model.failure is not None:
            text = f"{name} did not converge, so do not use these figures. {model.failure}"
            blocks.append(Note(text, alert=True))
    blocks += [tables.coefficient_table(described), _statistics(causes)]
    blocks += map(
        Note, [*tables.reading_notes(described), _READING, *tables.model_notes(described)]
    )
    if causes.loaded:
        text = (
            f"A saved model ({listing(causes.loaded)}) holds no rows, so only counts and totals "
            "were checked against the other causes'."
        )
        blocks.append(Note(text))
    if causes.covariance_caution is not None:
        blocks.append(Note(causes.covariance_caution))
    frame = tables.coefficient_frame(described).rename_axis(columns={"model": "cause"})
    return Report("Competing risks", blocks, frame)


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
