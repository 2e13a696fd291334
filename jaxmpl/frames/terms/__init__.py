"""This folder builds the special terms `tv`, `s` and `ridge`. Each wraps ordinary terms of the formula,
and adds columns, shapes in time or a penalty to them."""
