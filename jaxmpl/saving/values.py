"""This module saves values that JSON has no type for, such as users' levels, the state of transforms, and infinities.

Each is saved as an object with one key, its tag, as in `{"date": "2020-01-31"}`.
"""

import datetime
import decimal
import math
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from jaxmpl.runtime.errors import DataError


def encode(value: object) -> Any:
    """Return the value as strict JSON, in which every object is a tag. Raise `DataError` if it cannot be saved."""
    if isinstance(value, np.ndarray):
        return {"array": encode(value.tolist())}
    if isinstance(value, np.number | np.bool_ | np.str_):
        value = value.item()
    match value:
        case float() if not math.isfinite(value):
            return {"float": str(value)}
        case None | bool() | int() | float() | str():
            return value
        case list():
            return [encode(item) for item in value]
        case tuple():
            return {"tuple": encode(list(value))}
        case dict():
            return {"pairs": [encode([key, item]) for key, item in value.items()]}
        case pd.Interval():
            return {"interval": encode([value.left, value.right, value.closed])}
        case datetime.datetime():
            return {"timestamp": value.isoformat()}
        case datetime.date():
            return {"date": value.isoformat()}
        case decimal.Decimal():
            return {"decimal": str(value)}
    raise DataError(f"The model cannot be saved: {value!r} is a {type(value).__name__}. Use text or numbers as levels.")


# For each tag, this has the function that makes the value from the tag's decoded content.
_DECODERS: dict[str, Callable[[Any], object]] = {
    "array": lambda items: np.array(items, float),
    "float": float,
    "tuple": tuple,
    "pairs": dict,
    "interval": lambda parts: pd.Interval(*parts),
    "timestamp": pd.Timestamp,
    "date": datetime.date.fromisoformat,
    "decimal": decimal.Decimal,
}


def decode(value: object) -> Any:
    """Return the value that `encode` made this JSON from."""
    if isinstance(value, dict):
        ((tag, content),) = value.items()
        return _DECODERS[tag](decode(content))
    if isinstance(value, list):
        return [decode(item) for item in value]
    return value


def decode_labels(value: object) -> list[Any]:
    """Decode a list of names or levels. Raise `ValueError` unless it is a list, and they are distinct."""
    labels = decode(value)
    if not isinstance(labels, list) or len(set(labels)) != len(labels):
        raise ValueError("a list of distinct labels was expected")
    return labels


def decode_names(names: list[object]) -> list[str]:
    """Return saved names as text, whatever the file holds."""
    return [str(name) for name in names]


def decode_positions(positions: list[int], size: int) -> list[int]:
    """Return saved positions in a list of this size. An impossible one raises `IndexError` or `TypeError`."""
    return [range(size)[position] for position in positions]
