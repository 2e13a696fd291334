"""This module rounds figures as a journal prints them."""

import math
import numbers

import numpy as np

from jaxmpl.runtime.errors import DataError

NOT_ESTIMABLE = "not estimable"

RATIO_NAMES = {
    "hazard_ratio": "Hazard ratio",
    "odds_ratio": "Odds ratio",
    "exp_coef": "exp(coef)",
    "time_ratio": "Time ratio",
}


def check_digits(digits: object) -> None:
    """Raise `DataError` unless this is a number of decimals."""
    if not (isinstance(digits, numbers.Integral) and 1 <= int(digits) <= 10):
        raise DataError(f"`digits` must be a number of decimals from 1 to 10, not {digits!r}.")


def decimals_for(values: np.ndarray, digits: int = 3) -> int:
    """Return the decimals that give the largest of these figures so many `digits`, and the smallest at least two."""
    sizes = np.abs(values[np.isfinite(values) & (values != 0)])
    if len(sizes) == 0:
        return 1
    smallest, largest = np.floor(np.log10([sizes.min(), sizes.max()])).astype(int).tolist()
    return max(digits - 1 - largest, min(1 - smallest, digits - largest), 0)


def p_text(p: float) -> str:
    """Return a p-value with three decimals below 0.1, and two above. NaN gives an empty text."""
    if math.isnan(p):
        return ""
    if p < 0.001:
        return "<0.001"
    if p > 0.99:
        return ">0.99"
    # From here on, three decimals would round to 0.100.
    if p >= 0.0995:
        return f"{p:.2f}"
    return f"{p:.3f}"


def ratio_parts(ratio: float, lower: float, upper: float, digits: int = 2) -> list[str]:
    """Return a ratio and its limits as texts.

    They have more decimals than `digits` if the three would not be told apart, or a small one would be lost.
    """
    figures = (ratio, lower, upper)
    for decimals in range(digits, 17):
        texts = [_figure_text(figure, decimals) for figure in figures]
        if len(set(texts)) == len(set(figures)):
            return texts
    return [_figure_text(figure, digits) for figure in figures]


def ratio_text(ratio: float, lower: float, upper: float, digits: int = 2) -> str:
    """Return a ratio with its interval, as in `2.64 (1.53 to 4.57)`."""
    if any(map(math.isnan, (ratio, lower, upper))):
        return NOT_ESTIMABLE
    estimate, start, end = ratio_parts(ratio, lower, upper, digits)
    return f"{estimate} ({start} to {end})"


def _figure_text(value: float, decimals: int) -> str:
    """Return a ratio as text, with `decimals` if it is of ordinary size."""
    if not math.isfinite(value) or value == 0:
        return f"{value:g}"
    if not 1e-5 <= value < 1e5:
        return f"{value:.{max(decimals - 1, 1)}e}"
    exponent = math.floor(math.log10(value))
    if exponent < -1:
        # A small ratio keeps two significant figures.
        decimals = max(decimals, 1 - exponent)
    else:
        # A large ratio has no more figures than a ratio of ten.
        extra_figures = max(exponent - 1, 0)
        decimals = max(decimals - extra_figures, 0)
    return f"{value:.{decimals}f}"
