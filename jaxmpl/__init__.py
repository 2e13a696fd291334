"""Cox regression for partly interval-censored data, by penalized likelihood, in JAX.

The public names are listed in `__init__.pyi`, and imported on first use: the command's help needs no JAX,
and the array functions no pandas.
"""

import importlib as _importlib
from typing import Any as _Any

import lazy_loader

__version__ = "0.1.0"

_public, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)


def __getattr__(name: str) -> _Any:
    # `sklearn` needs an extra, so it is left out of `__all__`, where `from jaxmpl import *` would trip on it.
    return _importlib.import_module("jaxmpl.sklearn") if name == "sklearn" else _public(name)
