"""The tables of a comparison, and the notes that say how to read them."""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

import pandas as pd

from haftreg.comparison.entries import Coefficient, Entry, Key
from haftreg.model.model import ordered_index
from haftreg.model.verdict import cautions
from haftreg.report.blocks import ABSENT, Table, figure, fixed, marked_notes
from haftreg.report.wording import dropped_notes, parameter_count, total

_PARTIAL, _PENALIZED, _FAILED = "*", "\N{DAGGER}", "\N{DOUBLE DAGGER}"
_FOOTNOTES = {
    _PARTIAL: "A partial likelihood and its AIC are not comparable with full ones. Nor is its BIC, "
    "which counts the events.",
    _PENALIZED: "A penalized fit. lifelines gives the log-likelihood less the penalty, which is "
    "not comparable with the others and has no AIC or BIC.",
    _FAILED: "It did not converge, so it has no maximum to compare.",
}
_COX = (
    "A Cox coefficient is a log hazard ratio, so its sign is the opposite of beta's: positive "
    "means shorter survival."
)
_SYMBOLS = {
    "beta": "beta is on the location",
    "gamma": "gamma on the log of sigma squared",
    "Q": "Q on the generalized gamma's shape",
    "cure": "cure on the log odds of being cured",
}


class _PartOfModel(NamedTuple):
    """One part of one model."""

    model: str
    symbol: str
    values: dict[Key, Coefficient]


def label_of(name: str, entry: Entry) -> str:
    return entry.label or name


def _columns(entries: Mapping[str, Entry]) -> list[_PartOfModel]:
    return [
        _PartOfModel(model, symbol, values)
        for model, entry in entries.items()
        for symbol, values in entry.coefficients.items()
        if values
    ]


def _terms(columns: list[_PartOfModel]) -> dict[Key, str]:
    """Name each row as the first model that has it does, with main effects first."""
    names: dict[Key, str] = {}
    for column in columns:
        for key, coefficient in column.values.items():
            names.setdefault(key, coefficient.name)
    return {key: names[key] for key in sorted(names, key=len)}


def coefficient_frame(entries: Mapping[str, Entry]) -> pd.DataFrame:
    columns = _columns(entries)
    terms, absent, numbers = _terms(columns), Coefficient("", math.nan, math.nan), {}
    for model, symbol, values in columns:
        found = [values.get(key, absent) for key in terms]
        numbers[model, symbol] = [each.estimate for each in found]
        numbers[model, f"{symbol}_se"] = [each.se for each in found]
    frame = pd.DataFrame(numbers, pd.Index(list(terms.values()), name="term"))
    frame.columns = ordered_index(list(numbers), ("model", "quantity"))
    return frame


def coefficient_table(entries: Mapping[str, Entry]) -> Table:
    """Set each model's parts side by side, or on a narrow page give each part a table."""
    columns = _columns(entries)
    terms, by_part = _terms(columns), []
    for symbol in dict.fromkeys(column.symbol for column in columns):
        own = [column for column in columns if column.symbol == symbol]
        used = {key: name for key, name in terms.items() if any(key in c.values for c in own)}
        by_part.append(_side_by_side(f"Coefficients: {symbol}", own, used, entries))
    return replace(_side_by_side("Coefficients", columns, terms, entries), narrower=by_part)


def _side_by_side(
    title: str, columns: list[_PartOfModel], terms: dict[Key, str], entries: Mapping[str, Entry]
) -> Table:
    header, rows = [""], [[name] for name in terms.values()]
    sizes: dict[str, int] = {}
    for model, symbol, values in columns:
        header += [symbol, "se"]
        sizes[model] = sizes.get(model, 0) + 2
        for row, key in zip(rows, terms, strict=True):
            if key not in values:
                row += [ABSENT, ABSENT]
            elif math.isinf(values[key].estimate):
                row += ["at limit", ABSENT]
            else:
                row += [figure(values[key].estimate, 3, 2), figure(values[key].se, 3, 2)]
    groups = [(label_of(model, entries[model]), size) for model, size in sizes.items()]
    return Table(title, header, rows, groups)


def _criterion(entry: Entry, penalty: float) -> float:
    """Return the AIC for a penalty of 2, and the BIC for the log of the sample size."""
    return math.nan if entry.is_penalized else penalty * entry.n_params - 2 * entry.llf


def statistics_frame(entries: Mapping[str, Entry]) -> pd.DataFrame:
    rows = []
    for entry in entries.values():
        likelihood = "partial" if entry.is_cox else "full"
        rows.append(
            {
                "family": entry.family,
                "nobs": entry.nobs,
                "n_params": entry.n_params,
                "llf": entry.llf,
                "aic": _criterion(entry, 2),
                "concordance": entry.concordance,
                "likelihood": "penalized" if entry.is_penalized else likelihood,
                "bic": _criterion(entry, entry.bic_penalty),
            }
        )
    return pd.DataFrame(rows, pd.Index(list(entries), name="model"))


def _marks(entry: Entry) -> str:
    applies = {
        _PARTIAL: entry.is_cox,
        _PENALIZED: entry.is_penalized,
        _FAILED: entry.failure is not None,
    }
    return "".join(mark for mark, is_so in applies.items() if is_so)


def statistics_table(entries: Mapping[str, Entry]) -> Table:
    def written(value: float, decimals: int) -> str:
        return ABSENT if math.isnan(value) else fixed(value, decimals)

    is_weighted = any(entry.fingerprint["weight"] != entry.nobs for entry in entries.values())
    rows = []
    for name, entry in entries.items():
        counts = [f"{entry.nobs:,}", parameter_count(entry.n_params)]
        if is_weighted:
            counts.insert(1, total(entry.fingerprint["weight"]))
        criteria = [written(_criterion(entry, k), 1) for k in (2, entry.bic_penalty)]
        fit = [text + _marks(entry) for text in (written(entry.llf, 2), *criteria)]
        order = written(entry.concordance, 3)
        rows.append([label_of(name, entry), entry.family, *counts, *fit, order])
    models = (entry.model for entry in entries.values() if entry.model is not None)
    units = "subjects" if "subject" in {model.sample_summary.unit for model in models} else "rows"
    header = ["", "family", units, "parameters", "log-likelihood", "AIC", "BIC", "concordance"]
    if is_weighted:
        header.insert(3, "weighted")
    return Table("Statistics", header, rows)


def reading_notes(entries: Mapping[str, Entry]) -> list[str]:
    """Give the footnotes, and say what the columns mean."""
    notes = marked_notes(_FOOTNOTES, map(_marks, entries.values()))
    if any(entry.is_cox for entry in entries.values()):
        notes.append(_COX)
    symbols = {column.symbol for column in _columns(entries) if not entries[column.model].is_cox}
    meanings = [text for symbol, text in _SYMBOLS.items() if symbol in symbols]
    if meanings:
        notes.append(f"{', '.join(meanings)}. A dot marks an absent term.")
    natural = [
        label_of(name, entry)
        for name, entry in entries.items()
        if entry.model is not None and not entry.model.family.log
    ]
    if 0 < len(natural) < len(entries):
        notes.append(f"The coefficients of {', '.join(natural)} are for time, not log time.")
    return notes


def model_notes(entries: Mapping[str, Entry]) -> list[str]:
    """Give each model's own notes. One that several have is said once."""
    owners: dict[str, list[str]] = {}
    for name, entry in entries.items():
        own = [*dropped_notes(entry.dropped), *entry.notes]
        if entry.model is not None:
            own += cautions(entry.model)
        for note in own:
            owners.setdefault(note, []).append(label_of(name, entry))
    return [f"{', '.join(names)}: {note}" for note, names in owners.items()]
