"""The summary: the causes side by side, in the table of a comparison."""

from collections.abc import Sequence
from dataclasses import replace

from haftreg.comparison import entries, tables
from haftreg.competing_risks.causes import Causes
from haftreg.engine.observations import EXACT, RIGHT
from haftreg.errors import listing
from haftreg.model.sample_summary import Count
from haftreg.report.blocks import Block, Note, Pairs, Table, fixed
from haftreg.report.report import Report
from haftreg.report.summary import count_rows
from haftreg.report.wording import rows_dropped, total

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
        # The dropped rows are counted at the top.
        described[str(name)] = replace(entries.of_model(model), failure=None, dropped={})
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
    items = [(str(name), " ".join(model.text.split())) for name, model in causes.models.items()]
    sample_summary = {name: model.sample_summary for name, model in causes.models.items()}
    shared = causes.first.sample_summary
    if not _has_weighted_totals(causes):
        shared = replace(shared, weighted_kinds=None)
    kinds = _of_any_cause([each.kinds for each in sample_summary.values()])
    counted = dict(count_rows(shared, kinds, _of_any_cause(_totals(causes))))
    if any(each.dropped != shared.dropped for each in sample_summary.values()):
        by_cause = [
            f"{name}: {rows_dropped(each.dropped)}" for name, each in sample_summary.items()
        ]
        counted["Rows dropped"] = "; ".join(by_cause)
    if causes.first.is_sandwich:
        counted.setdefault("Standard errors", "sandwich")
    return [*items, *counted.items()]


def _has_weighted_totals(causes: Causes) -> bool:
    """A model that 0.1.0 saved has none, even if it had weights."""
    return all(model.sample_summary.weighted_kinds is not None for model in causes.models.values())


def _totals(causes: Causes) -> list[Sequence[float]]:
    """Return each cause's weight of each kind of row, or else its counts."""
    if _has_weighted_totals(causes):
        return [model.sample_summary.totals for model in causes.models.values()]
    return [model.sample_summary.kinds for model in causes.models.values()]


def _of_any_cause(totals: Sequence[Sequence[Count]]) -> list[Count]:
    """Total each kind of row, where an event of any cause is an event."""
    first, *others = totals
    joint = list(first)
    for other in others:
        joint[EXACT] += other[EXACT]
        joint[RIGHT] -= other[EXACT]
    joint[RIGHT] = round(joint[RIGHT], 8)  # Sums of fractions may not cancel exactly.
    return joint


def _statistics(causes: Causes) -> Table:
    def figures(events: float, n_params: int, llf: float, aic: float) -> list[str]:
        return [total(events), str(n_params), fixed(llf, 2), fixed(aic, 1)]

    rows, events = [], [each[EXACT] for each in _totals(causes)]
    for (name, model), n_events in zip(causes.models.items(), events, strict=True):
        own = figures(n_events, model.estimate.n_params, model.llf, model.aic)
        rows.append([str(name), model.family.title, *own])
    n_params = sum(model.estimate.n_params for model in causes.models.values())
    rows.append(["All causes", "", *figures(sum(events), n_params, causes.llf, causes.aic)])
    return Table("Causes", ["", "family", "events", "parameters", "log-likelihood", "AIC"], rows)
