"""This folder turns answers into figures: `kinds.py` and `states.py` gather the data of each kind of plot, and the
others draw them. The modules load on first use, so that a plain fit needs no matplotlib."""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
