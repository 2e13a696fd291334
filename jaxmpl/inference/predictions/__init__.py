"""This folder predicts curves for given covariates, and the quantiles, restricted means and averages of survival.

The intervals come from the delta method.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
