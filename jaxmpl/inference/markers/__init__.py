"""Testing many markers against one fitted model: reading them in blocks, their score tests, better tails for those,
and the exact refits of the strongest."""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
