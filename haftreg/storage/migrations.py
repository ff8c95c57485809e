"""Bring a saved model of an older format up to the current one, a version at a time."""

import math

import numpy as np

from haftreg.storage.designs import design_from_version_1
from haftreg.storage.schema import FORMAT_VERSION, Section


def migrate(document: Section) -> Section:
    while document["format_version"] < FORMAT_VERSION:
        document = _STEPS[document["format_version"]](document)
    return document


def _from_version_1(old: Section) -> Section:
    options, estimate, facts, trail = old["options"], old["estimate"], old["facts"], old["trail"]
    coefficients = {"location": estimate["beta"], "scale": estimate["gamma"]}
    relations = {"location": estimate["location_relations"], "scale": estimate["scale_relations"]}
    root = np.array(estimate["root"], dtype=float)
    if estimate["estimates_df"]:
        # Version 1 held the degrees of freedom themselves, in the root's last line.
        coefficients["shape"], relations["shape"] = np.log([estimate["df"]]), np.empty((0, 1))
        root[-1] /= estimate["df"]
    search = None
    if trail is not None:
        move = ("action", "part", "term", "n_params", "aic", "aic_log", "bic")
        search = {
            "moves": [dict(zip(move, each, strict=True)) for each in trail["moves"]],
            "skipped": [
                dict(zip(("part", "term", "reason"), each, strict=True))
                for each in trail["skipped"]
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
            "counts": dict(
                zip(("exact", "interval", "right", "left"), facts["kinds"], strict=True)
            ),
            "weighted_counts": None,
            "total_weight": facts["total_weight"],
            "weights_column": facts["weights_name"],
            "n_clusters": facts["n_clusters"],
            "n_groups": None,
            "n_rows_of_subjects": None,
            "n_delayed": facts["n_late"],
            "watched_from": None,
            "dropped": facts["dropped"],
            "notes": facts["notes"],
            "sum_of_log_event_times": facts["log_times"],
            "time_span": facts["span"],
            "checksums": {},
        },
        "search": search,
    }


def _from_version_2(old: Section) -> Section:
    """Version 3 adds the checksum, which is of the file and not of the model."""
    return {**old, "format_version": 3}


_STEPS = {1: _from_version_1, 2: _from_version_2}
