"""Figures as a journal prints them."""

import math

NOT_ESTIMABLE = "not estimable"

RATIO_NAMES = {"hazard_ratio": "Hazard ratio", "odds_ratio": "Odds ratio", "exp_coef": "exp(coef)"}


def p_text(p: float) -> str:
    """Three decimals below 0.1, and two above."""
    if math.isnan(p):
        return ""
    return "<0.001" if p < 0.001 else ">0.99" if p > 0.99 else f"{p:.{3 if p < 0.0995 else 2}f}"


def ratio_parts(ratio: float, lower: float, upper: float, digits: int = 2) -> list[str]:
    """With more decimals than `digits` if the three would not be told apart, or a small one would be lost."""
    for decimals in range(digits, 17):
        parts = [_number(value, decimals) for value in (ratio, lower, upper)]
        if len(set(parts)) == len({ratio, lower, upper}):
            return parts
    return [_number(value, digits) for value in (ratio, lower, upper)]


def ratio_text(ratio: float, lower: float, upper: float, digits: int = 2) -> str:
    """Such as `2.64 (1.53 to 4.57)`."""
    if any(map(math.isnan, (ratio, lower, upper))):
        return NOT_ESTIMABLE
    return "{} ({} to {})".format(*ratio_parts(ratio, lower, upper, digits))


def _number(value: float, decimals: int) -> str:
    if not math.isfinite(value) or value == 0:
        return f"{value:g}"
    if not 1e-5 <= value < 1e5:
        return f"{value:.{max(decimals - 1, 1)}e}"
    # Two figures of a small ratio; and no more of a large one than of a ratio of ten.
    size = math.floor(math.log10(value))
    return f"{value:.{max(decimals, 1 - size) if size < -1 else max(decimals - max(size - 1, 0), 0)}f}"
