"""`fit`, `load` and the `Model` that they return: a thin front over `frames`, `inference`, `plots` and `saving`,
and the way a model prints."""
