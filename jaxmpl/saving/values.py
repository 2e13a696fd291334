"""Values that JSON has no type for: users' levels, the state of transforms, infinities."""

import datetime
import decimal
import math
from typing import Any

import numpy as np
import pandas as pd

from jaxmpl.runtime.errors import DataError


def encode(value: Any) -> Any:
    """Strict JSON. An object in the result is always a tag, with one key."""
    if isinstance(value, np.ndarray):
        return {"array": encode(value.tolist())}
    value = value.item() if isinstance(value, np.number | np.bool_ | np.str_) else value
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


_DECODERS: dict[str, Any] = {
    "array": lambda items: np.array(items, float),
    "float": float,
    "tuple": tuple,
    "pairs": dict,
    "interval": lambda parts: pd.Interval(*parts),
    "timestamp": pd.Timestamp,
    "date": datetime.date.fromisoformat,
    "decimal": decimal.Decimal,
}


def decode_labels(value: Any) -> list[Any]:
    """Distinct names or levels."""
    labels = decode(value)
    if not isinstance(labels, list) or len(set(labels)) != len(labels):
        raise ValueError("a list of distinct labels was expected")
    return labels


def decode(value: Any) -> Any:
    """The inverse of `encode`."""
    if isinstance(value, dict):
        ((tag, content),) = value.items()
        return _DECODERS[tag](decode(content))
    return [decode(item) for item in value] if isinstance(value, list) else value
