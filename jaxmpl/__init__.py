"""Cox regression for partly interval-censored data, by penalized likelihood, in JAX.

The public names are listed in `__init__.pyi`, and imported on first use: the command's help needs no JAX,
and the array functions no pandas.
"""

import lazy_loader

__version__ = "0.1.0"

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
