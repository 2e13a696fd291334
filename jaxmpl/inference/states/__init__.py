"""This folder turns the fit of several transitions into answers. Its modules load on first use."""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach(__name__, submodules=["bootstrap", "questions"])
