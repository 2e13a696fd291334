from . import curves as curves
from . import functional_intervals as functional_intervals
