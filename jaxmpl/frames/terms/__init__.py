"""The terms `tv`, `s` and `ridge`. Each stands on ordinary terms of the formula, and adds columns, shapes in time
or a penalty to them."""
