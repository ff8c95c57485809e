"""The words that the tables share: what is said of a model, and the user's own labels."""

import math
import re
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np

from haftreg.design.variable import Variable
from haftreg.errors import HaftError, suggest, warn
from haftreg.formula.tokens import quote
from haftreg.model.model import Model
from haftreg.report.blocks import Note
from haftreg.report.terms import level_name, name_of, varies


def kind_of(model: Model) -> str:
    """Only a model whose scale varies is heteroscedastic."""
    return "HAFT" if varies(model.design.parts["scale"]) else "AFT"


def title_of(model: Model) -> str:
    additions = "".join(f" with a {addition}" for addition in model.additions)
    pooling = model.estimate.pooling
    pooled = "" if pooling is None else f", pooled over {pooling.m} imputations"
    return f"{model.family.name} {kind_of(model)} regression{additions}{pooled}"


def total(weight: float) -> str:
    """Write a count, or a sum of weights."""
    return f"{weight:,.0f}" if weight % 1 == 0 else f"{round(weight, 2) or weight:,.10g}"


def parameter_count(n_params: float) -> str:
    """Write the number of parameters, which with penalties is no whole number."""
    return str(n_params) if isinstance(n_params, int) else f"{n_params:.2f}"


def events(weight: float) -> str:
    return f"{total(weight)} event{'' if weight == 1 else 's'}"


def rows_dropped(dropped: Mapping[str, int]) -> str:
    """Count the rows that a fit did without, by reason."""
    return ", ".join(f"{n:,} {reason}" for reason, n in dropped.items()) or "0"


def dropped_notes(dropped: Mapping[str, int]) -> list[str]:
    """Say the same under a table, if any were dropped."""
    return [f"Rows dropped: {rows_dropped(dropped)}."] if dropped else []


def failure_alert(reason: str) -> Note:
    return Note(f"The fit did not converge, so do not use these figures. {reason}", alert=True)


def meaning_of_ratios(model: Model, symbol: str = ", exp(beta),") -> list[str]:
    """Say what the location's and the cure's coefficients compare, if they have any terms."""
    notes = []
    if model.design.location.terms.terms:
        if model.family.log:
            notes.append(_of_quantiles(model, f"time ratio{symbol}"))
        notes += [part.role.on_location for part in model.parts.values() if part.role.on_location]
        if model.sample_summary.n_pieces is not None:
            notes.append(
                "The ratios compare subjects whose covariates stay constant. If a covariate "
                "changes, its time ratio applies to the time spent at each value."
            )
    for part in model.parts.values():
        if part.role.on_terms and part.design.terms.terms:
            notes.append(part.role.on_terms)
    return notes


def _of_quantiles(model: Model, ratio: str) -> str:
    """log T = mu + sigma eps, so exp(beta) multiplies the quantile at which eps is zero."""
    shape = model.design.parts.get("shape")
    if shape is not None and varies(shape):
        return (
            f"The shape varies, so a {ratio} multiplies every quantile of time only for a term "
            "that is in neither the scale nor the shape. For any other term, each quantile has "
            "its own ratio."
        )
    if not varies(model.design.parts["scale"]):
        return f"A {ratio} multiplies every quantile of time."
    value = model.estimate.coefficients.get("shape", np.zeros(1))
    law = model.family.law(value if model.family.flexible else float(value.sum()))
    with np.errstate(all="ignore"):
        log_survival, _, _ = law.survival(np.zeros(1))
    share = -math.expm1(log_survival[0])
    what = "medians" if math.isclose(share, 0.5) else f"{100 * share:.1f}% quantiles"
    if model.estimate.anchor:  # Away from the anchor, the law's value at zero is an estimate.
        what = f"quantiles whose level the flexible law estimates as {100 * share:.1f}%"
    return (
        f"The scale varies, so a {ratio} is a ratio of {what}. "
        "For a term that is also in the scale, other quantiles have other ratios."
    )


_FORM = (
    "`labels` maps columns and levels to words, as in "
    "{'rx': 'Treatment', 'Obs': 'Observation', ('sex', 1): 'Male'}."
)


def _unspaced(name: str) -> str:
    """Spell a call without spaces, so that I(age/10) labels I(age / 10)."""
    return name.replace(" ", "") if re.fullmatch(r"[\w.]+\(.*\)", name) else name


class Labels:
    """Looks names up in `labels`. One dict can serve several models, so it may hold others."""

    def __init__(self, labels: Any) -> None:
        if labels is not None and not isinstance(labels, Mapping):
            raise HaftError(f"{_FORM} It cannot be a {type(labels).__name__}.")
        self._words: dict[str | tuple[str, ...], str] = {}
        self.asked: set[str] = set()
        """The names that have been looked up."""
        for key, words in (labels or {}).items():
            if isinstance(words, Mapping):
                for level, each in words.items():
                    self._add((key, level), each)
            else:
                self._add(key, words)

    def _add(self, key: Any, words: Any) -> None:
        if not isinstance(words, str) or (isinstance(key, tuple) and len(key) != 2):
            raise HaftError(f"{_FORM} It has {key!r}: {words!r}.")
        name = tuple(map(level_name, key)) if isinstance(key, tuple) else level_name(key)
        self._words[_unspaced(name) if isinstance(name, str) else name] = words

    @property
    def names(self) -> list[str]:
        """The names that the user has labelled, or whose levels they have."""
        return [key if isinstance(key, str) else _unspaced(key[0]) for key in self._words]

    def of(self, name: str, otherwise: str) -> str:
        self.asked.add(_unspaced(name))
        return self._words.get(_unspaced(name), otherwise)

    def variable(self, variable: Variable) -> str:
        """Label a variable. In an expression each column is labelled, as in log(Dose)."""
        name, columns = name_of(variable), variable.expression.columns
        if name in columns or not columns:
            written = self.of(name, name)
        else:
            words = {quote(column): self.of(column, quote(column)) for column in columns}
            pattern = "|".join(map(re.escape, sorted(words, key=len, reverse=True)))
            written = re.sub(
                rf"(?<![\w.'\"])({pattern})(?![\w.(])", lambda found: words[found[1]], name
            )
        return self.of(variable.expression.label, written)

    def level(self, variable: Variable, level: object) -> str:
        name = level_name(level)
        written = self.of(name, name)
        for owner in (name_of(variable), variable.expression.label):
            written = self._words.get((owner, name), written)
        return written

    def value(self, column: str, value: object, otherwise: str | None = None) -> str:
        """Label a column's value. A label for the level 1 is not meant for the number 1."""
        name = level_name(value)
        written = otherwise or name
        if isinstance(value, str | bool):
            written = self.of(name, written)
        return self._words.get((column, name), written)

    def warn_of_misspelling(
        self, where: str, names: Collection[str], others: Collection[str]
    ) -> None:
        """Point out a key that is near one of the `names` in a table or a figure.

        One dict serves many of those, so a key may also be among some `others`, or be far off.
        """
        for name in self.names:
            if name not in names and name not in others and (hint := suggest(name, names)):
                warn(f"`labels` has {name!r}, which is not in the {where}.{hint}")
