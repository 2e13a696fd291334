"""This folder runs a jaxpr with NumPy, so that an answer needs no compiler.
`translation.py` turns equations into a `graph.py` of calls, by the tables in `rules/`, and `blocks.py` runs them."""
