"""Strict JSON for the values that a model holds: its arrays, and the user's own constants."""

import datetime
import decimal
import fractions
import math
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from haftreg.data.labels import zone_name
from haftreg.errors import HaftError

_ITEM_TYPES = {"f": (float, int), "i": (int,), "u": (int,), "b": (bool,), "U": (str,)}


def encode(value: Any) -> Any:
    """Reduce to strict JSON. What JSON lacks becomes an object with a "$" key for its type."""
    match value:
        case pd.Timestamp():
            return {"$": "date", "value": value.isoformat()}
        case pd.Timedelta():
            return {"$": "duration", "value": value.isoformat()}
        case np.ndarray() if value.dtype.kind in "fiubU":
            flat = encode(value.ravel().tolist())
            return {
                "$": "array",
                "value": flat,
                "shape": value.shape,
                "dtype": value.dtype.name if value.dtype.kind != "U" else "str",
            }
        case np.floating() | np.integer() | np.bool_():
            return encode(value.item())
        case float() if not math.isfinite(value):
            return {"$": "float", "value": str(value)}
        case None | str() | int() | float():
            return value
        case list() | tuple():
            return [encode(item) for item in value]
        case dict() if all(isinstance(key, str) and key != "$" for key in value):
            return {key: encode(item) for key, item in value.items()}
        case dict():
            return {"$": "dict", "value": encode(list(value.items()))}
    raise HaftError(f"The formula holds a {type(value).__name__}, which cannot be saved.")


def decode(value: Any) -> Any:
    match value:
        case list():
            return tuple(decode(item) for item in value)
        case {"$": "array"}:
            items = decode(value["value"])
            array = np.array(items, dtype=value["dtype"])
            # numpy would read null as NaN, "1" as 1 and, as an integer, 0.5 as 0.
            allowed = _ITEM_TYPES[array.dtype.kind]
            if not all(type(item) in allowed for item in items):
                raise ValueError(f"an array of {array.dtype} holds a value of another type")
            return array.reshape(value["shape"])
        case {"$": kind}:
            readers: dict[str, Any] = {
                "date": pd.Timestamp,
                "duration": pd.Timedelta,
                "float": float,
                "dict": dict,
            }
            return readers[kind](decode(value["value"]))
        case dict():
            return {key: decode(item) for key, item in value.items()}
    return value


class UnstorableError(Exception):
    """A value, such as a function, that a file cannot hold."""


_COLLECTIONS = {"list": list, "tuple": tuple, "set": set, "frozenset": frozenset}
_FROM_TEXT: dict[str, tuple[type, Callable[[str], Any]]] = {
    "timedelta": (pd.Timedelta, pd.Timedelta),
    "datetime64": (np.datetime64, np.datetime64),
    "date": (datetime.date, datetime.date.fromisoformat),
    "decimal": (decimal.Decimal, decimal.Decimal),
    "fraction": (fractions.Fraction, fractions.Fraction),
}
_MISSING = {"NA": pd.NA, "NaT": pd.NaT}


def write_constant(value: Any) -> Any:
    """Leave a number, a flag, text or None as it is. Give anything else its "type"."""
    for name, missing in _MISSING.items():
        if value is missing:
            return {"type": name}
    if isinstance(value, datetime.timedelta | np.timedelta64):
        value = pd.Timedelta(value)
    if value is None or isinstance(value, str | int | float):
        return value
    if isinstance(value, np.number | np.bool_):
        return write_constant(value.item())
    if isinstance(value, datetime.datetime):
        return {"type": "timestamp", "value": value.isoformat(), "zone": zone_name(value.tzinfo)}
    for name, (kind, _) in _FROM_TEXT.items():
        if isinstance(value, kind):
            return {"type": name, "value": str(value)}
    if isinstance(value, np.ndarray):
        items = _written(value.ravel())
        return {"type": "array", "value": items, "shape": value.shape, "dtype": value.dtype.str}
    if isinstance(value, pd.Series):
        return {"type": "series", "value": _written(value), "index": _written(value.index)}
    if isinstance(value, dict) and type(value) is dict:
        return {"type": "dict", "value": _written(value.values()), "index": _written(value)}
    if isinstance(value, range | pd.Index | pd.api.extensions.ExtensionArray):
        value = list(value)
    if type(value) not in _COLLECTIONS.values():
        raise UnstorableError
    items = _written(value)
    if isinstance(value, set | frozenset):
        items.sort(key=repr)
    return {"type": type(value).__name__, "value": items}


def _written(values: Any) -> list[Any]:
    return [write_constant(value) for value in values]


def read_constant(written: Any) -> Any:
    if not isinstance(written, dict):
        return written
    kind = written["type"]
    if kind in _MISSING:
        return _MISSING[kind]
    if kind in _FROM_TEXT:
        _, from_text = _FROM_TEXT[kind]
        return from_text(written["value"])
    if kind == "timestamp":
        moment = pd.Timestamp(written["value"])
        return moment if written["zone"] is None else moment.tz_convert(written["zone"])
    items = [read_constant(item) for item in written["value"]]
    if kind == "array":
        return np.array(items, dtype=written["dtype"]).reshape(written["shape"])
    if kind in ("series", "dict"):
        index = [read_constant(label) for label in written["index"]]
        return pd.Series(items, index) if kind == "series" else dict(zip(index, items, strict=True))
    return _COLLECTIONS[kind](items)
