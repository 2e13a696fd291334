"""This folder makes what goes into a paper: the table, its Word, LaTeX, Markdown and Excel files, and the HTML report.
The user's text stays plain text in each of them. The modules load on first use."""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
