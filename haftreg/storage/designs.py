"""The `design` section of a saved model. docs/saved-format.md gives the schema."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from haftreg.data.labels import ColumnType
from haftreg.design.matrices import Design, Part
from haftreg.design.variable import Variable, flag_codings
from haftreg.errors import HaftError
from haftreg.expressions.binding import ABSENT, Expression, look_up
from haftreg.formula.formulaic_adapter import Coding, treatment_codings
from haftreg.formula.syntax import Formula, Terms
from haftreg.storage.codec import UnstorableError, read_constant, write_constant
from haftreg.storage.records import Record, Section
from haftreg.storage.vetting import check_formula_text, check_variable, warn_of_calls

_TERMS = Record(Terms, terms=[[str]], intercept=bool, specials=[str])
_COLUMN_TYPE = Record(
    ColumnType,
    {"float32": "single"},
    kind=str,
    levels=[object],
    ordered=bool,
    float32=bool,
    zone=(str, None),
)
_CONTRASTS = Record(Coding, names=[str], matrix=np.ndarray)
_CODINGS = (
    {"kind": "flag"},
    {"kind": "numbers", "names": [str], "reduced_names": ([str], None), "shift": ([float], None)},
    {
        "kind": "factor",
        "levels": [object],
        "contrasts": ({"full": _CONTRASTS.types, "reduced": _CONTRASTS.types}, None),
    },
)
_VARIABLE = {
    "source": str,
    "rules": int,
    "columns": [{"name": str, "required": bool, "type": (_COLUMN_TYPE.types, None)}],
    "constants": dict,
    "needs": [str],
    "learned": {str: dict},
    "summaries": dict,
    "by_row": bool,
    "coding": _CODINGS,
}
DESIGN_TYPES = {
    "response": str,
    "parts": {str: _TERMS.types},
    "group": (str, None),
    "variables": [_VARIABLE],
    "labels": {str: ([object], None)},
}


def write_design(design: Design) -> Section:
    formula = design.formula
    return {
        "response": formula.response,
        "parts": {name: _TERMS.write(part) for name, part in formula.parts.items()},
        "group": formula.group,
        "variables": [write_variable(variable) for variable in design.variables.values()],
        "labels": dict(design.labels),
    }


def read_design(
    section: Section,
    text: str,
    lay_out: Callable[[Formula], Mapping[str, Terms]],
    functions: Mapping[str, Any],
) -> Design:
    """Read the section, or raise a ValueError if it is damaged.

    `text` is the formula that the summary shows, and `lay_out` gives the model's parts.
    """
    written = {name: _TERMS.read(part) for name, part in section["parts"].items()}
    formula = Formula.of(section["response"], written, section["group"])
    is_old = all(entry["rules"] == 1 for entry in section["variables"])
    check_formula_text(text, formula, may_be_version_1=is_old)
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


def design_from_version_1(document: Section) -> Section:
    """Make the section from a whole document of format version 1."""
    formula = document["formula"]
    return {
        "response": formula["response"],
        "parts": {"location": formula["location"], "scale": formula["scale"]},
        "group": None,
        "variables": [variable_from_version_1(old) for old in document["variables"]],
        "labels": document["labels"],
    }


def write_variable(variable: Variable) -> Section:
    expression = variable.expression
    constants, needs = {}, []
    for name, value in expression.captured.items():
        try:
            constants[name] = write_constant(value)
        except UnstorableError:
            needs.append(name)
    return {
        "source": expression.source,
        "rules": expression.version,
        "columns": [
            {
                "name": name,
                "required": name in expression.required,
                "type": _COLUMN_TYPE.write(expression.types.get(name)),
            }
            for name in expression.columns
        ],
        "constants": constants,
        "needs": needs,
        **_write_state(variable.state),
        "by_row": variable.by_row,
        "coding": _write_coding(variable),
    }


def read_variable(entry: Section, functions: Mapping[str, Any]) -> Variable:
    source, columns = entry["source"], entry["columns"]
    captured = {name: read_constant(value) for name, value in entry["constants"].items()}
    for name in entry["needs"]:
        captured[name] = look_up(name, functions)
        if captured[name] is ABSENT:
            raise HaftError(
                f"The term {source} uses your own {name!r}, which a file cannot hold. "
                f"Pass it again: load(path, functions={{{name!r}: {name}}})."
            )
    if entry["rules"] not in (1, 2):
        raise ValueError(f"{source} has unknown rules")
    expression = Expression(
        source,
        tuple(column["name"] for column in columns),
        captured,
        required=tuple(column["name"] for column in columns if column["required"]),
        types={each["name"]: _COLUMN_TYPE.read(each["type"]) for each in columns if each["type"]},
        version=entry["rules"],
    )
    summaries = {call: read_constant(value) for call, value in entry["summaries"].items()}
    coding = _read_coding(expression.label, entry["coding"])
    return Variable(expression, {**entry["learned"], **summaries}, by_row=entry["by_row"], **coding)


def variable_from_version_1(old: Section) -> Section:
    expression = old["program"]
    names, matrix = old["full"]
    reduced_names, reduced_matrix = old["reduced"] or ((), None)
    coding = {"kind": "numbers", "names": names, "reduced_names": None, "shift": None}
    if old["reduced"]:
        coding["reduced_names"] = reduced_names
    if old["levels"] is not None:
        contrasts = _write_contrasts(Coding(names, matrix), Coding(reduced_names, reduced_matrix))
        coding = {"kind": "factor", "levels": old["levels"], "contrasts": contrasts}
    return {
        "source": expression["source"],
        "rules": 1,
        "columns": [
            {"name": name, "required": name not in expression["lenient"], "type": None}
            for name in expression["columns"]
        ],
        "constants": {
            name: write_constant(value) for name, value in expression["captured"].items()
        },
        "needs": old["needs"],
        **_write_state(old["state"]),
        "by_row": old["by_row"],
        "coding": coding,
    }


def _write_state(state: Mapping[str, Any]) -> Section:
    learned = {call: value for call, value in state.items() if isinstance(value, dict)}
    try:
        summaries = {call: write_constant(state[call]) for call in state if call not in learned}
    except UnstorableError:
        raise HaftError(
            "A term draws from the data a value that a file cannot hold. Compute it as a column."
        ) from None
    return {"learned": learned, "summaries": summaries}


def _write_coding(variable: Variable) -> Section:
    full, reduced = variable.full, variable.reduced
    if variable.is_flag:
        return {"kind": "flag"}
    if variable.levels is None:
        return {
            "kind": "numbers",
            "names": full.names,
            "reduced_names": None if reduced is None else reduced.names,
            "shift": variable.shift,
        }
    assert reduced is not None
    is_treatment = _equal(reduced, treatment_codings(variable.expression.label, variable.levels)[1])
    contrasts = None if is_treatment else _write_contrasts(full, reduced)
    return {"kind": "factor", "levels": variable.levels, "contrasts": contrasts}


def _equal(a: Coding, b: Coding) -> bool:
    return a.names == b.names and bool(np.all(a.matrix == b.matrix))


def _write_contrasts(full: Coding, reduced: Coding) -> Section:
    return {"full": _CONTRASTS.write(full), "reduced": _CONTRASTS.write(reduced)}


def _read_coding(label: str, written: Section) -> Section:
    """Return the fields of a Variable that say how it is coded."""
    if written["kind"] == "flag":
        full, reduced = flag_codings(label)
        return {"full": full, "reduced": reduced, "is_flag": True}
    if written["kind"] == "numbers":
        fewer, shift = written["reduced_names"], written["shift"]
        return {
            "full": Coding(tuple(written["names"])),
            "reduced": None if fewer is None else Coding(tuple(fewer)),
            "shift": None if shift is None else tuple(shift),
        }
    levels, contrasts = tuple(written["levels"]), written["contrasts"]
    if contrasts is None:
        full, reduced = treatment_codings(label, levels)
    else:
        full, reduced = (_read_contrasts(contrasts[key], levels) for key in ("full", "reduced"))
    return {"full": full, "reduced": reduced, "levels": levels}


def _read_contrasts(written: Section, levels: tuple[Any, ...]) -> Coding:
    names, matrix = tuple(written["names"]), np.asarray(written["matrix"], dtype=float)
    if matrix.shape != (len(names), len(levels)):
        raise ValueError("a factor's contrasts do not match its levels")
    return Coding(names, matrix)
