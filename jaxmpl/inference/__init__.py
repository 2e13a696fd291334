"""This folder turns a fit into answers: predictions, tests, residuals, Turnbull's curve and the bootstrap.

Each module takes the records in `fitted.py`. The modules load on first use, so that a plain fit needs no SciPy.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
