"""The `design` section of a saved model: its formula, and how each variable is coded."""

from collections.abc import Callable, Mapping
from dataclasses import asdict, replace
from typing import Any

from haftreg.design.matrices import Design, Part
from haftreg.design.program import ABSENT, Program, look_up
from haftreg.design.variable import Variable
from haftreg.errors import HaftError
from haftreg.formula.formulaic_adapter import Coding
from haftreg.formula.syntax import Formula, Terms
from haftreg.storage.codec import is_storable


def write_design(design: Design) -> dict[str, Any]:
    formula = design.formula
    return {
        "response": formula.response,
        "parts": {name: asdict(terms) for name, terms in formula.parts.items()},
        "group": formula.group,
        "variables": [_variable_document(variable) for variable in design.variables.values()],
        "labels": dict(design.labels),
    }


def read_design(
    section: dict[str, Any],
    text: str,
    lay_out: Callable[[Formula], Mapping[str, Terms]],
    functions: Mapping[str, Any],
) -> Design:
    """Read the section. `text` is the formula that the summary shows."""
    written = {name: Terms(**terms) for name, terms in section["parts"].items()}
    formula = Formula.of(section["response"], written, section["group"])
    variables = {
        v.program.source: v for v in (_variable(d, functions) for d in section["variables"])
    }
    parts = {
        name: Part(terms, {source: variables[source] for source in terms.sources})
        for name, terms in lay_out(formula).items()
    }
    return Design(formula, parts, section["labels"])


def design_from_version_1(document: dict[str, Any]) -> dict[str, Any]:
    """Make the section from a whole document of format version 1."""
    formula = document["formula"]
    return {
        "response": formula["response"],
        "parts": {"location": formula["location"], "scale": formula["scale"]},
        "group": None,
        "variables": document["variables"],
        "labels": document["labels"],
    }


def _variable_document(variable: Variable) -> dict[str, Any]:
    program = variable.program
    constants = {name: value for name, value in program.captured.items() if is_storable(value)}
    return {
        **vars(variable),
        "program": {**vars(program), "captured": constants},
        "needs": [name for name in program.captured if name not in constants],
    }


def _variable(document: dict[str, Any], functions: Mapping[str, Any]) -> Variable:
    program = Program(**document["program"])
    supplied = {name: look_up(name, functions) for name in document["needs"]}
    for name, value in supplied.items():
        if value is ABSENT:
            raise HaftError(
                f"The term {program.source} uses your own {name!r}, which a file cannot hold. "
                f"Pass it again: load(path, functions={{{name!r}: {name}}})."
            )
    return Variable(
        replace(program, captured={**program.captured, **supplied}),
        document["state"],
        Coding(*document["full"]),
        document["reduced"] and Coding(*document["reduced"]),
        document["levels"],
        document["by_row"],
    )
