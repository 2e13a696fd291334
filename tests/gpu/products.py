"""Reading the matrix products in a lowered program."""

import re


def products(program):
    """The line of each."""
    return [line.strip() for line in program.as_text().splitlines() if re.search(r"stablehlo\.(dot|convolution)", line)]


def unguarded(program):
    """Those that a GPU may take in TF32, which keeps 10 of float32's 23 bits."""
    return [line for line in products(program) if "precision = [HIGHEST, HIGHEST]" not in line]
