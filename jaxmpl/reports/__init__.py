"""What goes into a paper: the table and its files for Word, LaTeX, Markdown and Excel; and the HTML report.
Users' text stays text in each. The modules load on first use."""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
