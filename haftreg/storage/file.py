"""Save a model as versioned JSON, and load one of any version. docs/saved-format.md has more."""

import hashlib
import json
import math
import os
import uuid
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from haftreg.errors import HaftError
from haftreg.model.model import Model
from haftreg.storage.codec import decode, encode
from haftreg.storage.designs import design_from_version_1
from haftreg.storage.records import Section
from haftreg.storage.schema import FORMAT, FORMAT_VERSION, read_model, write_model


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


def migrate(document: Section) -> Section:
    while document["format_version"] < FORMAT_VERSION:
        document = _STEPS[document["format_version"]](document)
    return document


def _from_version_1(old: Section) -> Section:
    options, estimate, data, steps = old["options"], old["estimate"], old["facts"], old["trail"]
    coefficients = {"location": estimate["beta"], "scale": estimate["gamma"]}
    relations = {"location": estimate["location_relations"], "scale": estimate["scale_relations"]}
    root = np.array(estimate["root"], dtype=float)
    if estimate["estimates_df"]:
        # Version 1 held the degrees of freedom themselves, in the root's last line.
        coefficients["shape"], relations["shape"] = np.log([estimate["df"]]), np.empty((0, 1))
        root[-1] /= estimate["df"]
    search = None
    if steps is not None:
        move = ("action", "part", "term", "n_params", "aic", "aic_log", "bic")
        search = {
            "moves": [dict(zip(move, each, strict=True)) for each in steps["moves"]],
            "skipped": [
                dict(zip(("part", "term", "reason"), each, strict=True))
                for each in steps["skipped"]
            ],
        }
    return {
        "format_version": 2,
        "text": old["text"],
        "options": {
            **{name: options[name] for name in ("dist", "t_df", "robust")},
            **options["control"],
            "reml": False,
        },
        "design": design_from_version_1(old),
        "parts": [
            {
                "name": name,
                "columns": [column for part, column in old["names"] if part == name],
                "coefficients": coefficients[name],
                "relations": relations[name],
            }
            for name in coefficients
        ],
        "estimate": {
            "covariance_root": root,
            "df_resid": math.inf,
            "llf": estimate["llf"],
            "llf_without_groups": None,
            "other_maxima": [],
            "iterations": [{"step": step, "llf": llf} for step, llf in estimate["history"]],
            "failure": old["failure"],
            "cautions": [],
        },
        "data": {
            "counts": dict(zip(("exact", "interval", "right", "left"), data["kinds"], strict=True)),
            "weighted_counts": None,
            "total_weight": data["total_weight"],
            "weights_column": data["weights_name"],
            "n_clusters": data["n_clusters"],
            "n_groups": None,
            "n_rows_of_subjects": None,
            "n_delayed": data["n_late"],
            "watched_from": None,
            "dropped": data["dropped"],
            "notes": data["notes"],
            "sum_of_log_event_times": data["log_times"],
            "time_span": data["span"],
            "checksums": {},
        },
        "search": search,
    }


def _from_version_2(old: Section) -> Section:
    """Version 3 adds a checksum, and members for the kinds of fit that version 2 lacked."""
    options = {**old["options"], "flexible": False, "truncation": None}
    estimate = {
        **old["estimate"],
        "smoothing": None,
        "anchor": None,
        "family_p": None,
        "pooling": None,
        "satterthwaite": None,
    }
    return {
        **old,
        "format_version": 3,
        "options": options,
        "estimate": estimate,
        "known_groups": None,
    }


_STEPS = {1: _from_version_1, 2: _from_version_2}
