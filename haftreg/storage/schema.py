"""The members of a saved model, written out one by one. docs/saved-format.md describes each.

No class is dumped whole, so a change to the code is no change to the format.
"""

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np

from haftreg._version import __version__
from haftreg.distributions.families import Intercepts
from haftreg.engine.fitting.estimate import Estimate, Smoothing
from haftreg.engine.observations import EXACT, INTERVAL, LEFT, RIGHT
from haftreg.engine.pooling import Pooling
from haftreg.engine.satterthwaite import Satterthwaite
from haftreg.inference.family import family_p_value
from haftreg.model.model import KnownGroups, Model, Move, SearchHistory
from haftreg.model.options import Options, read_options
from haftreg.model.parts import lay_out
from haftreg.model.sample_summary import SampleSummary
from haftreg.storage.designs import read_design, write_design
from haftreg.storage.vetting import check_numbers, check_type

FORMAT = "haftreg model"
FORMAT_VERSION = 3

Section = dict[str, Any]

KINDS = {"exact": EXACT, "interval": INTERVAL, "right": RIGHT, "left": LEFT}
MOVE = ("action", "part", "term", "n_params", "aic", "aic_log", "bic")
SKIPPED = ("part", "term", "reason")

# The type of each member, as `check_type` reads it.
_TEXT_OR_NULL, _INT_OR_NULL, _FLOAT_OR_NULL = (str, None), (int, None), (float, None)
_LABELS = [object]
_CONTRASTS = {"names": [str], "matrix": np.ndarray}
_COLUMN_TYPE = {
    "kind": str,
    "levels": _LABELS,
    "ordered": bool,
    "float32": bool,
    "zone": _TEXT_OR_NULL,
}
_CODINGS = (
    {"kind": "flag"},
    {"kind": "numbers", "names": [str], "reduced_names": ([str], None), "shift": ([float], None)},
    {
        "kind": "factor",
        "levels": _LABELS,
        "contrasts": ({"full": _CONTRASTS, "reduced": _CONTRASTS}, None),
    },
)
_VARIABLE = {
    "source": str,
    "rules": int,
    "columns": [{"name": str, "required": bool, "type": (_COLUMN_TYPE, None)}],
    "constants": dict,
    "needs": [str],
    "learned": {str: dict},
    "summaries": dict,
    "by_row": bool,
    "coding": _CODINGS,
}
_SEARCH = {
    "moves": [dict(zip(MOVE, (str, str, str, float, float, float, float), strict=True))],
    "skipped": [dict.fromkeys(SKIPPED, str)],
}
_SMOOTHING = {"lambdas": [float], "edf": np.ndarray, "n_params": float, "bias_root": np.ndarray}
_SATTERTHWAITE = {"mean": np.ndarray, "spread": np.ndarray, "most": float, "is_sandwich": bool}
_INTERCEPTS = ("nodes", "weights", "scores")
_TYPES = {
    "text": str,
    "options": dict,  # These are checked as the arguments of haft() are.
    "design": {
        "response": str,
        "parts": {str: {"terms": [[str]], "intercept": bool, "specials": [str]}},
        "group": _TEXT_OR_NULL,
        "variables": [_VARIABLE],
        "labels": {str: (_LABELS, None)},
    },
    "parts": [
        {
            "name": str,
            "columns": [str],
            "coefficients": (np.ndarray, [float]),
            "relations": np.ndarray,
        }
    ],
    "estimate": {
        "covariance_root": np.ndarray,
        "df_resid": float,
        "llf": float,
        "llf_without_groups": _FLOAT_OR_NULL,
        "other_maxima": [float],
        "iterations": [{"step": str, "llf": float}],
        "failure": _TEXT_OR_NULL,
        "cautions": [str],
        "pooling": ({"imputations": int, "df_complete": float, "between_root": np.ndarray}, None),
        "satterthwaite": (_SATTERTHWAITE, None),
        "anchor": _FLOAT_OR_NULL,
        "family_p": _FLOAT_OR_NULL,
        "smoothing": (_SMOOTHING, None),
    },
    "data": {
        "counts": dict.fromkeys(KINDS, int),
        "weighted_counts": (dict.fromkeys(KINDS, float), None),
        "total_weight": _FLOAT_OR_NULL,
        "weights_column": _TEXT_OR_NULL,
        "n_clusters": _INT_OR_NULL,
        "n_groups": _INT_OR_NULL,
        "n_rows_of_subjects": _INT_OR_NULL,
        "n_delayed": int,
        "watched_from": _FLOAT_OR_NULL,
        "dropped": {str: int},
        "notes": [str],
        "sum_of_log_event_times": float,
        "time_span": [float],
        "checksums": {str: float},
    },
    "search": (_SEARCH, None),
    "known_groups": ({"labels": _LABELS, **dict.fromkeys(_INTERCEPTS, np.ndarray)}, None),
}


def write_model(model: Model) -> Section:
    return {
        "format": FORMAT,
        "format_version": FORMAT_VERSION,
        "haftreg_version": __version__,
        "text": model.text,
        "options": _write_options(model.options),
        "design": write_design(model.design),
        "parts": [_write_part(model, name) for name in model.parts],
        "estimate": _write_fit(model),
        "data": _write_summary(model.sample_summary),
        "search": None if model.search_history is None else _write_search(model.search_history),
        "known_groups": _write_groups(model.known_groups),
    }


def read_model(document: Section, functions: Mapping[str, Any]) -> Model:
    """Read a document of the current version. One that contradicts itself raises ValueError."""
    check_type(document, _TYPES, "model")
    options, fit = _read_options(document["options"]), document["estimate"]
    layout = partial(lay_out, family=options.family)
    model = Model(
        text=document["text"],
        design=read_design(document["design"], document["text"], layout, functions),
        options=options,
        estimate=_read_estimate(document["parts"], fit),
        failure=fit["failure"],
        sample_summary=_read_summary(document["data"]),
        search_history=None if document["search"] is None else _read_search(document["search"]),
        findings=tuple(fit["cautions"]),
        saved_family_p=fit["family_p"],
        known_groups=_read_groups(document["known_groups"]),
    )
    saved = [(part["name"], column) for part in document["parts"] for column in part["columns"]]
    sizes = {len(saved), len(model.estimate.vector), len(model.estimate.root)}
    if model.names != saved or len(sizes) > 1:
        raise ValueError("its coefficients do not match its formula")
    check_numbers(model)
    return model


def _write_options(options: Options) -> Section:
    return {
        "dist": options.dist,
        "t_df": options.t_df,
        "robust": options.robust,
        "reml": options.reml,
        "flexible": options.flexible,
        "truncation": options.truncation,
        "method": options.control.method,
        "max_iter": options.control.max_iter,
        "tol": options.control.tol,
    }


def _read_options(section: Section) -> Options:
    try:
        return read_options(**section)
    except ValueError as error:
        raise ValueError(str(error)) from None


def _write_part(model: Model, name: str) -> Section:
    return {
        "name": name,
        "columns": model.parts[name].names,
        "coefficients": model.estimate.coefficients[name],
        "relations": model.estimate.relations[name],
    }


def _write_fit(model: Model) -> Section:
    estimate = model.estimate
    return {
        "covariance_root": estimate.root,
        "df_resid": estimate.df_resid,
        "llf": estimate.llf,
        "llf_without_groups": estimate.llf_without_groups,
        "other_maxima": list(estimate.other_maxima),
        "iterations": [{"step": step, "llf": llf} for step, llf in estimate.history],
        "failure": model.failure,
        "cautions": list(model.findings),
        "pooling": None if estimate.pooling is None else _write_pooling(estimate.pooling),
        "satterthwaite": _write_satterthwaite(estimate.satterthwaite),
        "anchor": estimate.anchor,
        "family_p": family_p_value(model),
        "smoothing": None if estimate.smoothing is None else _write_smoothing(estimate.smoothing),
    }


def _write_pooling(pooling: Pooling) -> Section:
    return {
        "imputations": pooling.m,
        "df_complete": pooling.df_complete,
        "between_root": pooling.between_root,
    }


def _read_pooling(section: Section) -> Pooling:
    return Pooling(section["imputations"], section["df_complete"], section["between_root"])


def _write_satterthwaite(found: Satterthwaite | None) -> Section | None:
    return None if found is None else {name: getattr(found, name) for name in _SATTERTHWAITE}


def _read_satterthwaite(section: Section | None) -> Satterthwaite | None:
    return None if section is None else Satterthwaite(*(section[name] for name in _SATTERTHWAITE))


def _write_smoothing(smoothing: Smoothing) -> Section:
    return {
        "lambdas": list(smoothing.lambdas),
        "edf": smoothing.edf,
        "n_params": smoothing.n_params,
        "bias_root": smoothing.bias_root,
    }


def _read_smoothing(section: Section) -> Smoothing:
    return Smoothing(
        tuple(section["lambdas"]), section["edf"], section["n_params"], section["bias_root"]
    )


def _read_estimate(parts: list[Section], fit: Section) -> Estimate:
    return Estimate(
        coefficients={part["name"]: np.asarray(part["coefficients"], float) for part in parts},
        root=np.asarray(fit["covariance_root"], float),
        llf=fit["llf"],
        history=tuple((each["step"], each["llf"]) for each in fit["iterations"]),
        relations={part["name"]: np.asarray(part["relations"], float) for part in parts},
        other_maxima=tuple(fit["other_maxima"]),
        df_resid=fit["df_resid"],
        llf_without_groups=fit["llf_without_groups"],
        smoothing=None if fit["smoothing"] is None else _read_smoothing(fit["smoothing"]),
        anchor=fit["anchor"],
        pooling=None if fit["pooling"] is None else _read_pooling(fit["pooling"]),
        satterthwaite=_read_satterthwaite(fit["satterthwaite"]),
    )


def _write_groups(groups: KnownGroups | None) -> Section | None:
    if groups is None:
        return None
    return {
        "labels": groups.labels,
        **{name: getattr(groups.intercepts, name) for name in _INTERCEPTS},
    }


def _read_groups(section: Section | None) -> KnownGroups | None:
    if section is None:
        return None
    return KnownGroups(section["labels"], Intercepts(*(section[name] for name in _INTERCEPTS)))


def _write_summary(sample_summary: SampleSummary) -> Section:
    return {
        "counts": _by_kind(sample_summary.kinds),
        "weighted_counts": _by_kind(sample_summary.weighted_kinds),
        "total_weight": sample_summary.total_weight,
        "weights_column": sample_summary.weights_name,
        "n_clusters": sample_summary.n_clusters,
        "n_groups": sample_summary.n_groups,
        "n_rows_of_subjects": sample_summary.n_pieces,
        "n_delayed": sample_summary.n_late,
        "watched_from": sample_summary.watched_from,
        "dropped": sample_summary.dropped,
        "notes": list(sample_summary.notes),
        "sum_of_log_event_times": sample_summary.log_times,
        "time_span": list(sample_summary.span),
        "checksums": sample_summary.checksums,
    }


def _read_summary(section: Section) -> SampleSummary:
    weighted, (first, last) = section["weighted_counts"], section["time_span"]
    return SampleSummary(
        kinds=_in_order(section["counts"]),
        weighted_kinds=None if weighted is None else _in_order(weighted),
        total_weight=section["total_weight"],
        weights_name=section["weights_column"],
        n_clusters=section["n_clusters"],
        n_groups=section["n_groups"],
        n_pieces=section["n_rows_of_subjects"],
        n_late=section["n_delayed"],
        watched_from=section["watched_from"],
        dropped=dict(section["dropped"]),
        notes=tuple(section["notes"]),
        log_times=section["sum_of_log_event_times"],
        span=(first, last),
        checksums=dict(section["checksums"]),
    )


def _by_kind(counts: tuple[float, ...] | None) -> Section | None:
    return None if counts is None else {name: counts[kind] for name, kind in KINDS.items()}


def _in_order(counts: Section) -> tuple[Any, ...]:
    return tuple(counts[name] for name in sorted(KINDS, key=KINDS.__getitem__))


def _write_search(search_history: SearchHistory) -> Section:
    return {
        "moves": [{name: getattr(move, name) for name in MOVE} for move in search_history.moves],
        "skipped": [dict(zip(SKIPPED, each, strict=True)) for each in search_history.skipped],
    }


def _read_search(section: Section) -> SearchHistory:
    return SearchHistory(
        tuple(Move(**{name: move[name] for name in MOVE}) for move in section["moves"]),
        tuple((each["part"], each["term"], each["reason"]) for each in section["skipped"]),
    )
