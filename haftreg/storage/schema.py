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
from haftreg.model.known_groups import ConditionalModel
from haftreg.model.model import Model, Move, SearchHistory
from haftreg.model.options import Options, read_options
from haftreg.model.parts import lay_out
from haftreg.model.sample_summary import SampleSummary
from haftreg.storage.designs import DESIGN_TYPES, read_design, write_design
from haftreg.storage.records import Record, Section, check_type
from haftreg.storage.vetting import check_numbers

FORMAT = "haftreg model"
FORMAT_VERSION = 3


KINDS = {"exact": EXACT, "interval": INTERVAL, "right": RIGHT, "left": LEFT}
SKIPPED = ("part", "term", "reason")

# The type of each member, as `check_type` reads it.
_TEXT_OR_NULL, _INT_OR_NULL, _FLOAT_OR_NULL = (str, None), (int, None), (float, None)
_MOVE = Record(
    Move, action=str, part=str, term=str, n_params=float, aic=float, aic_log=float, bic=float
)
_SMOOTHING = Record(
    Smoothing, lambdas=[float], edf=np.ndarray, n_params=float, bias_root=np.ndarray
)
_POOLING = Record(
    Pooling, {"imputations": "m"}, imputations=int, df_complete=float, between_root=np.ndarray
)
_SATTERTHWAITE = Record(
    Satterthwaite, mean=np.ndarray, spread=np.ndarray, most=float, is_sandwich=bool
)
_INTERCEPTS = Record(Intercepts, nodes=np.ndarray, weights=np.ndarray, scores=np.ndarray)
_DATA = Record(
    SampleSummary,
    {
        "weights_column": "weights_name",
        "n_rows_of_subjects": "n_pieces",
        "n_delayed": "n_late",
        "sum_of_log_event_times": "log_times",
        "time_span": "span",
    },
    total_weight=_FLOAT_OR_NULL,
    weights_column=_TEXT_OR_NULL,
    n_clusters=_INT_OR_NULL,
    n_groups=_INT_OR_NULL,
    n_rows_of_subjects=_INT_OR_NULL,
    n_delayed=int,
    watched_from=_FLOAT_OR_NULL,
    dropped={str: int},
    notes=[str],
    sum_of_log_event_times=float,
    time_span=[float],
    checksums={str: float},
)
_TYPES = {
    "text": str,
    "options": dict,  # These are checked as the arguments of haft() are.
    "design": DESIGN_TYPES,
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
        "pooling": (_POOLING.types, None),
        "satterthwaite": (_SATTERTHWAITE.types, None),
        "anchor": _FLOAT_OR_NULL,
        "family_p": _FLOAT_OR_NULL,
        "smoothing": (_SMOOTHING.types, None),
    },
    "data": {
        "counts": dict.fromkeys(KINDS, int),
        "weighted_counts": (dict.fromkeys(KINDS, float), None),
        **_DATA.types,
    },
    "search": ({"moves": [_MOVE.types], "skipped": [dict.fromkeys(SKIPPED, str)]}, None),
    "known_groups": ({"labels": [object], **_INTERCEPTS.types}, None),
}


def write_model(model: Model) -> Section:
    return {
        "format": FORMAT,
        "format_version": FORMAT_VERSION,
        "haftreg_version": __version__,
        "text": model.text,
        "options": model.options.arguments,
        "design": write_design(model.design),
        "parts": [_write_part(model, name) for name in model.parts],
        "estimate": _write_fit(model),
        "data": _write_summary(model.sample_summary),
        "search": None if model.search_history is None else _write_search(model.search_history),
        "known_groups": _write_groups(model),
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
    )
    groups = document["known_groups"]
    if groups is not None:
        model = ConditionalModel.of(model, groups["labels"], _INTERCEPTS.read(groups))
    saved = [(part["name"], column) for part in document["parts"] for column in part["columns"]]
    sizes = {len(saved), len(model.estimate.vector), len(model.estimate.root)}
    if model.names != saved or len(sizes) > 1:
        raise ValueError("its coefficients do not match its formula")
    check_numbers(model)
    return model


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
        "pooling": _POOLING.write(estimate.pooling),
        "satterthwaite": _SATTERTHWAITE.write(estimate.satterthwaite),
        "anchor": estimate.anchor,
        "family_p": family_p_value(model),
        "smoothing": _SMOOTHING.write(estimate.smoothing),
    }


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
        smoothing=_SMOOTHING.read(fit["smoothing"]),
        anchor=fit["anchor"],
        pooling=_POOLING.read(fit["pooling"]),
        satterthwaite=_SATTERTHWAITE.read(fit["satterthwaite"]),
    )


def _write_groups(model: Model) -> Section | None:
    if not isinstance(model, ConditionalModel):
        return None
    return {"labels": model.labels, **_INTERCEPTS.write(model.intercepts)}


def _write_summary(summary: SampleSummary) -> Section:
    return {
        "counts": _by_name(summary.kinds),
        "weighted_counts": _by_name(summary.weighted_kinds),
        **_DATA.write(summary),
    }


def _read_summary(section: Section) -> SampleSummary:
    kinds, weighted_kinds = _by_kind(section["counts"]), _by_kind(section["weighted_counts"])
    return _DATA.read(section, kinds=kinds, weighted_kinds=weighted_kinds)


def _by_name(counts: tuple[float, ...] | None) -> Section | None:
    return None if counts is None else {name: counts[kind] for name, kind in KINDS.items()}


def _by_kind(counts: Section | None) -> tuple[float, ...] | None:
    if counts is None:
        return None
    return tuple(counts[name] for name in sorted(KINDS, key=KINDS.__getitem__))


def _write_search(search_history: SearchHistory) -> Section:
    return {
        "moves": [_MOVE.write(move) for move in search_history.moves],
        "skipped": [dict(zip(SKIPPED, each, strict=True)) for each in search_history.skipped],
    }


def _read_search(section: Section) -> SearchHistory:
    return SearchHistory(
        tuple(_MOVE.read(move) for move in section["moves"]),
        tuple((each["part"], each["term"], each["reason"]) for each in section["skipped"]),
    )
