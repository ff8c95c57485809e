"""The `design` section of a saved model. docs/saving.md gives the schema."""

from collections.abc import Callable, Mapping
from typing import Any

from haftreg.design.matrices import Design, Part
from haftreg.formula.syntax import Formula, Terms
from haftreg.storage.formula_text import check_text
from haftreg.storage.variables import read_variable, variable_from_version_1, write_variable
from haftreg.storage.vetting import check_variable, warn_of_calls


def write_design(design: Design) -> dict[str, Any]:
    formula = design.formula
    return {
        "response": formula.response,
        "parts": {
            name: {"terms": part.terms, "intercept": part.intercept, "specials": part.specials}
            for name, part in formula.parts.items()
        },
        "group": formula.group,
        "variables": [write_variable(variable) for variable in design.variables.values()],
        "labels": dict(design.labels),
    }


def read_design(
    section: dict[str, Any],
    text: str,
    lay_out: Callable[[Formula], Mapping[str, Terms]],
    functions: Mapping[str, Any],
) -> Design:
    """Read the section, or raise a ValueError if it is damaged.

    `text` is the formula that the summary shows, and `lay_out` gives the model's parts.
    """
    written = {name: _read_terms(part) for name, part in section["parts"].items()}
    formula = Formula.of(section["response"], written, section["group"])
    is_old = all(entry["rules"] == 1 for entry in section["variables"])
    check_text(text, formula, may_be_version_1=is_old)
    layout = lay_out(formula)
    sources = [entry["source"] for entry in section["variables"]]
    if sorted(sources) != sorted({source for terms in layout.values() for source in terms.sources}):
        raise ValueError("its variables are not those of its formula")
    variables = {entry["source"]: read_variable(entry, functions) for entry in section["variables"]}
    for variable in variables.values():
        check_variable(variable)
    for variable in variables.values():
        warn_of_calls(variable)
    parts = {
        name: Part(terms, {source: variables[source] for source in terms.sources})
        for name, terms in layout.items()
    }
    labels = {
        name: None if known is None else tuple(known) for name, known in section["labels"].items()
    }
    design = Design(formula, parts, labels)
    if not labels.keys() <= set(design.columns):
        raise ValueError("it has labels of a column that it does not read")
    return design


def design_from_version_1(document: dict[str, Any]) -> dict[str, Any]:
    """Make the section from a whole document of format version 1."""
    formula = document["formula"]
    return {
        "response": formula["response"],
        "parts": {"location": formula["location"], "scale": formula["scale"]},
        "group": None,
        "variables": [variable_from_version_1(old) for old in document["variables"]],
        "labels": document["labels"],
    }


def _read_terms(part: dict[str, Any]) -> Terms:
    return Terms(tuple(map(tuple, part["terms"])), part["intercept"], tuple(part["specials"]))
