"""Save a model as versioned JSON, and load it. docs/saving.md describes the format."""

import hashlib
import json
import os
import uuid
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from haftreg.errors import HaftError
from haftreg.model.model import Model
from haftreg.storage.codec import decode, encode
from haftreg.storage.migrations import migrate
from haftreg.storage.schema import FORMAT, FORMAT_VERSION, Section, read_model, write_model


def checksum(document: Section) -> str:
    """Hash all but the checksum itself, in one spelling, so that the file's layout is free."""
    content = {key: value for key, value in document.items() if key != "checksum"}
    text = json.dumps(content, sort_keys=True, separators=(",", ":"))
    return hashlib.sha256(text.encode()).hexdigest()


def save(model: Model, path: str | os.PathLike[str]) -> None:
    """Write to a file beside the target and then rename it, so a failure leaves the old one."""
    document = encode(write_model(model))
    text = json.dumps({**document, "checksum": checksum(document)}, indent=1, allow_nan=False)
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
        # Older formats have no checksum, so one that is there counts whatever the version says.
        has_checksum = document["format_version"] >= 3 or "checksum" in document
        if has_checksum and document["checksum"] != checksum(document):
            raise ValueError("it was changed after it was saved, and its checksum does not match")
        return read_model(migrate(decode(document)), functions)
    except HaftError:
        raise
    except (LookupError, TypeError, ValueError, AttributeError, ArithmeticError) as error:
        cause = str(error) if type(error) is ValueError else f"{type(error).__name__}: {error}"
        raise HaftError(
            f"{name} is damaged: {cause}. Restore it from a copy, or fit and save the model again."
        ) from None
