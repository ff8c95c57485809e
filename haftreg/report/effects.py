"""The table that journals print: a heading for each variable, and a row for each level or value."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import pandas as pd

from haftreg.errors import (
    DataError,
    HaftError,
    check_between,
    check_whole,
    held_warnings,
    listing,
    warn,
    warn_once_each,
)
from haftreg.formula.formulaic_adapter import Term
from haftreg.formula.syntax import term_label
from haftreg.model.model import Model, ordered_index
from haftreg.model.verdict import cautions
from haftreg.report.blocks import Block, Note, Table, in_format, number_format, p_value, percent
from haftreg.report.contrasts import Contrast, PartEffects, Place, fixed_sigma
from haftreg.report.covariates import Covariate, read_covariates
from haftreg.report.footnotes import JOINT, NO_FIGURE, footnotes
from haftreg.report.report import Report
from haftreg.report.terms import UNKNOWN, built_on, is_basis, levels_of, p_value_of, stands_alone
from haftreg.report.wording import Labels, failure_alert, title_of

_TIMES = " \N{MULTIPLICATION SIGN} "
_HAZARD_RATIO = ("hazard_ratio", "hazard_ratio_lower", "hazard_ratio_upper")


class _Effect(NamedTuple):
    """What one part says under one heading."""

    p: float
    is_joint: bool
    """Whether the test takes in interactions with other covariates."""
    contrasts: dict[Place, Contrast] | None
    """None for an interaction, whose ratios are under its covariates."""


Headings = dict[tuple[Covariate, ...], dict[str, _Effect]]
"""Each covariate, and then each interaction, with what the parts say of it."""


def effects(model: Model, at: Any, labels: Any, digits: int, level: float) -> Report:
    check_whole("digits", digits, 0)
    check_between("level", level, 0, 1)
    words = Labels(labels)
    if not any(part.terms.terms for part in model.design.parts.values()):
        raise HaftError("This model has no terms, so it has no effects to list. Use summary().")
    covariates, sigma = read_covariates(model, at, words), fixed_sigma(model)
    parts = [
        PartEffects(model, name, covariates[name], level, sigma)
        for name, part in model.design.parts.items()
        if part.terms.terms
    ]
    with held_warnings() as held:  # Each stratum would repeat that a spline is extrapolated.
        headings = _headings(parts, at or {})
    warn_once_each(held)
    _ask_for_values(model, parts)
    frame, table = _frame(parts, headings, words), _table(parts, headings, digits)
    columns = () if model.sample is None else model.sample.inputs.frame.names
    words.warn_of_misspelling("table", words.asked, columns)

    # What the author must attend to is an alert. The notes below the table are for the reader.
    blocks: list[Block] = [] if model.failure is None else [failure_alert(model.failure)]
    blocks += [Note(caution, alert=True) for caution in cautions(model)]
    blocks += [table, *map(Note, footnotes(model, parts, table))]
    return Report(title_of(model), blocks, frame)


def _headings(parts: Sequence[PartEffects], at: Mapping[str, Any]) -> Headings:
    found: Headings = {}
    shown: dict[frozenset[Covariate], tuple[Covariate, ...]] = {}  # a:b and b:a are one.
    for part in parts:
        for term in part.terms:
            own = part.of_term(term)
            for heading in (*((each,) for each in own), own):
                by_part = found.setdefault(shown.setdefault(frozenset(heading), heading), {})
                if part.name not in by_part:
                    contrasts = _contrasts(part, heading[0], at) if len(heading) == 1 else None
                    effect = _Effect(*part.test(frozenset(heading)), contrasts)
                    if contrasts is not None or not math.isnan(effect.p):
                        by_part[part.name] = effect
    return {heading: found[heading] for heading in sorted(found, key=len) if found[heading]}


def _contrasts(
    part: PartEffects, covariate: Covariate, at: Mapping[str, Any]
) -> dict[Place, Contrast]:
    try:
        return part.contrasts(covariate)
    except DataError as error:
        asked = [each.name for each in (covariate, *part.modifiers(covariate)) if each.name in at]
        if asked:
            raise DataError(
                f"`at` has a value of {listing(asked)} that cannot be used. {error}"
            ) from None
        return {}  # A term has no value at the quartiles, or depends on the other rows.


def _ask_for_values(model: Model, parts: Sequence[PartEffects]) -> None:
    """Warn of the columns whose values a fit without its rows would need."""
    needed = []
    for part in parts:
        for covariate in dict.fromkeys(each for term in part.terms for each in part.of_term(term)):
            needed += part.modifiers(covariate)
            if covariate.variable is None:
                needed.append(covariate)
    names = list(dict.fromkeys(each.column for each in needed if each.column and not each.values))
    if names and model.sample is None:
        warn(
            f"A loaded or pooled fit has no rows from which to take the quartiles of "
            f"{listing(names)}, so some ratios are left out. Choose values with "
            f"at={{{names[0]!r}: [...]}}."
        )


def _table(parts: Sequence[PartEffects], headings: Headings, digits: int) -> Table:
    header, groups = [""], []
    for part in parts:
        measures = [part.model.parts[part.name].role.measure]
        if part.sigma is not None:
            measures.append("Hazard ratio")
        header += [*(f"{measure} ({percent(part.level)} CI)" for measure in measures), "p"]
        groups.append(("", len(measures) + 1))
    rows, depths = [], []
    for heading, by_part in headings.items():
        for place in _places(by_part):
            label = place[-1][1] if place else _name(heading)
            rows.append([label, *_cells(parts, by_part, place, digits)])
            depths.append(len(place))
    indented = frozenset(i for i, depth in enumerate(depths) if depth > 0)
    nested = frozenset(i for i, depth in enumerate(depths) if depth > 1)
    return Table("", header, rows, groups, indented, nested=nested)


def _name(heading: Sequence[Covariate]) -> str:
    return heading[0].heading if len(heading) == 1 else _TIMES.join(each.title for each in heading)


def _places(by_part: Mapping[str, _Effect]) -> list[Place]:
    """List a heading's own row, and then each level of any part, followed by its strata."""
    under: dict[Place, dict[Place, None]] = {(): {}}
    for effect in by_part.values():
        for place in effect.contrasts or ():
            under.setdefault(place[:1], {place[:1]: None})[place] = None
    return [(), *(place for first, places in under.items() if first for place in places)]


def _cells(
    parts: Sequence[PartEffects], by_part: Mapping[str, _Effect], place: Place, digits: int
) -> list[str]:
    """Write a row's contrasts, all in one format, and on a heading's own row the p-values."""
    contrasts = {name: (effect.contrasts or {}).get(place) for name, effect in by_part.items()}
    present = [contrast for contrast in contrasts.values() if contrast is not None]
    intervals = [(contrast.interval, contrast.is_ratio) for contrast in present]
    intervals += [(contrast.hazard_ratio, True) for contrast in present if contrast.hazard_ratio]
    spec, cells = number_format(intervals, digits), []
    for part in parts:
        effect, contrast = by_part.get(part.name), contrasts.get(part.name)
        estimates, p = ["", ""], ""
        if contrast is not None:
            for i, interval in enumerate(filter(None, (contrast.interval, contrast.hazard_ratio))):
                if contrast.is_reference:
                    estimates[i] = "reference"
                elif math.isnan(interval.estimate):
                    estimates[i] = "not estimable"
                else:
                    estimates[i] = in_format(interval, spec)
        if effect is not None and not place:
            p = "no test" if math.isnan(effect.p) else p_value(effect.p, 3)
            p += JOINT if effect.is_joint else ""
            if effect.contrasts == {}:
                estimates[0] = NO_FIGURE
        cells += [*estimates[: 1 if part.sigma is None else 2], p]
    return cells


def _frame(parts: Sequence[PartEffects], headings: Headings, words: Labels) -> pd.DataFrame:
    """Give each term as it was written a row, or one for each level, and add the table's others."""
    variables = parts[0].model.design.variables
    shown: dict[frozenset[str], Term] = {}
    for part in parts:
        for term in part.terms:
            shown.setdefault(frozenset(term), term)
    records: dict[str, list[tuple[str, dict[str, Any]]]] = {}  # By name, so that each is together.
    for part in parts:
        own_terms = {frozenset(term): term for term in part.terms}
        design, listed = part.model.design.parts[part.name], set()
        for key in sorted(filter(own_terms.__contains__, shown), key=len):
            term, variable = own_terms[key], variables[shown[key][0]]
            product = _TIMES.join(words.variable(variables[source]) for source in shown[key])
            name, is_alone = words.of(term_label(shown[key]), product), stands_alone(design, term)
            if not is_alone or not levels_of(variable):
                contrast = Contrast(part.model.parts[part.name].role.measure, UNKNOWN, False)
                if is_alone and not is_basis(variable):
                    contrast = part.per_unit(variable, {})
                p = p_value_of(part.model, part.model.parts[part.name], built_on(design, term))
                records.setdefault(name, []).append(_record(part, (), contrast, p))
            for covariate in part.of_term(term):
                if covariate in listed:
                    continue
                listed.add(covariate)
                effect = headings[covariate,][part.name]
                under = name if is_alone and covariate.variable is not None else covariate.heading
                for place, contrast in (effect.contrasts or {}).items():
                    if place:
                        records.setdefault(under, []).append(
                            _record(part, place, contrast, effect.p)
                        )
    rows = [
        (part.name, name, row)
        for part in parts
        for name, own in records.items()
        for owner, row in own
        if owner == part.name
    ]
    return pd.DataFrame([row for *_, row in rows], ordered_index([row[:2] for row in rows]))


def _record(
    part: PartEffects, place: Place, contrast: Contrast, p: float
) -> tuple[str, dict[str, Any]]:
    level = "; ".join(words for _, words in place)
    row = {"level": level, "measure": contrast.measure, **contrast.interval._asdict(), "p": p}
    if part.sigma is not None:
        row.update(zip(_HAZARD_RATIO, contrast.hazard_ratio or UNKNOWN, strict=True))
    return part.name, row
