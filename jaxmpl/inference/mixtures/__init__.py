"""What is particular to frailties and cures: each cluster's posterior, the variance's interval, the plateau,
and the records `model.frailty` and `model.cure`."""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
