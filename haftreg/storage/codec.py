"""Strict JSON for the values that a model holds: arrays, dates, infinities and odd keys."""

import math
from typing import Any

import numpy as np
import pandas as pd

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
