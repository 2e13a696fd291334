"""Every kind of model still gives the answers that `record.py` wrote down."""

import numpy as np
import pytest

from tests.recorded import record
from tests.recorded.cases import CASES

TOLERANCE = 1e-6
QUICK = {"plain", "history", "tv_smooth", "frailty_fixed", "cure_covariates_entry"}


def difference_of_numbers(found, recorded):
    if len(found) != len(recorded):
        return f"has {len(found)} numbers, and had {len(recorded)}"
    agrees = np.isclose(found, recorded, rtol=TOLERANCE, atol=TOLERANCE, equal_nan=True)
    if agrees.all():
        return None
    with np.errstate(invalid="ignore"):
        gaps = np.abs(np.subtract(found, recorded)) / (1 + np.abs(recorded))
    gaps = np.where(agrees, 0, np.nan_to_num(gaps, nan=np.inf, posinf=np.inf))
    worst = gaps.argmax()
    return f"is {found[worst]} at position {worst}, and was {recorded[worst]} (off by {gaps[worst]:.1e})"


def differences(found, recorded):
    """A line for each part of an answer that has changed."""
    if "error" in found and "error" not in recorded:
        yield f"raises {found['error']}"
        return
    if list(found) != list(recorded):
        yield f"has the parts {list(found)}, and had {list(recorded)}"
    for name in recorded:
        if name not in found:
            continue
        if isinstance(found[name], list) and isinstance(recorded[name], list):
            if difference := difference_of_numbers(found[name], recorded[name]):
                yield f"[{name}] {difference}"
        elif found[name] != recorded[name]:
            yield f"[{name}] is {found[name]!r}, and was {recorded[name]!r}"


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=() if name in QUICK else pytest.mark.slow) for name in CASES]
)
def test_the_answers_are_those_recorded(name):
    recorded = record.read()[name]["answers"]
    found = record.answers_of(CASES[name])
    assert list(found) == list(recorded), "The questions are not those that were recorded."

    report = []
    for question, answer in found.items():
        lines = list(differences(answer, recorded[question]))
        if lines:
            report.append("\n    ".join([question, *lines]))
    if report:
        pytest.fail("\n".join([f"{len(report)} of {len(found)} answers differ:", *report]), pytrace=False)
