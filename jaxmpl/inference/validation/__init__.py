"""This folder scores predicted risks against outcomes that are known only to intervals.

A working model turns each interval into chances of an event by the time in question, and the usual scores follow.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
