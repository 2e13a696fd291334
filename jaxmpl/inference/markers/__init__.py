"""This folder tests many markers against one fitted model.

The markers get score tests a block at a time, with better tails where they are far out. The strongest are refitted.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
