"""Save a model as versioned JSON, and load it. docs/prediction.md describes the format."""

import json
import os
import uuid
from collections.abc import Mapping
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

from haftreg._version import __version__
from haftreg.design.matrices import Design, Part
from haftreg.design.program import ABSENT, Program, look_up
from haftreg.design.variable import Variable
from haftreg.engine.fit import Control, Estimate
from haftreg.errors import HaftError
from haftreg.formula.formulaic_adapter import Coding
from haftreg.formula.syntax import Formula, Terms
from haftreg.model.fitting import NO_SCALE
from haftreg.model.model import Facts, Model, Move, Options, Trail
from haftreg.storage.codec import decode, encode, is_storable

FORMAT = "haftreg model"
FORMAT_VERSION = 1


def save(model: Model, path: str | os.PathLike[str]) -> None:
    """Write to a file beside the target and then rename it, so a failure leaves the old one."""
    text = json.dumps(encode(_document(model)), indent=1, allow_nan=False)
    target = Path(os.path.realpath(Path(path).expanduser()))
    draft = target.with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        with draft.open("x", encoding="utf-8") as file:
            file.write(text + "\n")
            file.flush()
            os.fsync(file.fileno())
        if target.is_file():
            draft.chmod(target.stat().st_mode)
        draft.replace(target)
    except OSError as error:
        raise OSError(error.errno, error.strerror, os.fspath(path)) from None
    finally:
        draft.unlink(missing_ok=True)


def load(path: str | os.PathLike[str], functions: Mapping[str, Any]) -> Model:
    name = repr(os.fspath(path))
    try:
        document = json.loads(Path(path).expanduser().read_bytes())
    except ValueError as error:
        raise HaftError(f"{name} is truncated, or is not a saved model: {error}.") from None
    if not isinstance(document, dict) or document.get("format") != FORMAT:
        raise HaftError(f"{name} is not a saved haftreg model.")
    try:
        if document["format_version"] > FORMAT_VERSION:
            raise HaftError(
                f"{name} has format version {document['format_version']}, from a newer haftreg. "
                f"This one reads up to version {FORMAT_VERSION}. Upgrade haftreg."
            )
        return _model(decode(document), functions)
    except HaftError:
        raise
    except (LookupError, TypeError, ValueError, AttributeError) as error:
        raise HaftError(f"{name} is damaged: {type(error).__name__}: {error}.") from None


def _document(model: Model) -> dict[str, Any]:
    design = model.design
    return {
        "format": FORMAT,
        "format_version": FORMAT_VERSION,
        "haftreg_version": __version__,
        "text": model.text,
        "formula": asdict(design.formula),
        "names": model.names,
        "variables": [_variable_document(variable) for variable in design.variables.values()],
        "labels": dict(design.labels),
        "options": asdict(model.options),
        "estimate": asdict(model.estimate),
        "failure": model.failure,
        "facts": asdict(model.facts),
        "trail": model.trail and asdict(model.trail),
    }


def _variable_document(variable: Variable) -> dict[str, Any]:
    program = variable.program
    constants = {name: value for name, value in program.captured.items() if is_storable(value)}
    return {
        **vars(variable),
        "program": {**vars(program), "captured": constants},
        "needs": [name for name in program.captured if name not in constants],
    }


def _model(document: dict[str, Any], functions: Mapping[str, Any]) -> Model:
    written, chosen, trail = document["formula"], document["options"], document["trail"]
    formula = Formula(written["response"], Terms(**written["location"]), Terms(**written["scale"]))
    options = Options(**{**chosen, "control": Control(**chosen["control"])})
    variables = {
        v.program.source: v for v in (_variable(d, functions) for d in document["variables"])
    }
    location, scale = (
        Part(terms, {source: variables[source] for source in terms.sources})
        for terms in (formula.location, formula.scale if options.family.has_scale else NO_SCALE)
    )
    model = Model(
        document["text"],
        Design(formula, location, scale, document["labels"]),
        options,
        Estimate(**document["estimate"]),
        document["failure"],
        Facts(**document["facts"]),
        trail=trail and Trail(tuple(Move(*move) for move in trail["moves"]), trail["skipped"]),
    )
    sizes = {len(model.names), len(model.estimate.params), len(model.estimate.root)}
    if tuple(model.names) != document["names"] or len(sizes) > 1:
        raise ValueError("its coefficients do not match its formula")
    return model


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
