"""Save a model as versioned JSON, and load it. docs/prediction.md describes the format."""

import json
import os
import uuid
from collections.abc import Mapping
from dataclasses import asdict
from functools import partial
from pathlib import Path
from typing import Any

from haftreg._version import __version__
from haftreg.engine.fit import Control, Estimate
from haftreg.errors import HaftError
from haftreg.model.fitting import lay_out
from haftreg.model.model import Facts, Model, Move, Options, Trail
from haftreg.storage.codec import decode, encode
from haftreg.storage.designs import design_from_version_1, read_design, write_design

FORMAT = "haftreg model"
FORMAT_VERSION = 2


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
        document = decode(document)
        if document["format_version"] == 1:
            document["design"] = design_from_version_1(document)
        return _model(document, functions)
    except HaftError:
        raise
    except (LookupError, TypeError, ValueError, AttributeError) as error:
        raise HaftError(f"{name} is damaged: {type(error).__name__}: {error}.") from None


def _document(model: Model) -> dict[str, Any]:
    return {
        "format": FORMAT,
        "format_version": FORMAT_VERSION,
        "haftreg_version": __version__,
        "text": model.text,
        "design": write_design(model.design),
        "names": model.names,
        "options": asdict(model.options),
        "estimate": asdict(model.estimate),
        "failure": model.failure,
        "facts": asdict(model.facts),
        "trail": model.trail and asdict(model.trail),
    }


def _model(document: dict[str, Any], functions: Mapping[str, Any]) -> Model:
    chosen, trail = document["options"], document["trail"]
    options = Options(**{**chosen, "control": Control(**chosen["control"])})
    model = Model(
        document["text"],
        read_design(
            document["design"], document["text"], partial(lay_out, options=options), functions
        ),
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
