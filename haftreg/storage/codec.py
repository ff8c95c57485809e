"""Strict JSON for the values that a model holds: arrays, dates, infinities and odd keys."""

import math
from typing import Any

import numpy as np
import pandas as pd

from haftreg.errors import HaftError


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
            return np.array(decode(value["value"]), dtype=value["dtype"]).reshape(value["shape"])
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
