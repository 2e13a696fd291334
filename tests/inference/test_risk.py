"""Risk is one less survival, wherever survival is a kind of curve."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

NEW = pd.DataFrame({"a": [0, 1], "b": [0.5, -1.0], "c": [0.0, 2.0]})
TIMES = [0.0, 0.4, 1.0]

QUESTIONS = {
    "baseline": lambda model, kind: model.baseline(TIMES, kind),
    "predict": lambda model, kind: model.predict(NEW, TIMES, kind, given=0.2),
    "standardize": lambda model, kind: model.standardize(TIMES, "a", kind),
    "bootstrap": lambda model, kind: model.bootstrap(20, seed=0).predict(NEW, TIMES, kind),
}


@pytest.mark.parametrize("ask", QUESTIONS.values(), ids=QUESTIONS)
def test_its_limits_are_those_of_survival_turned_over(model, ask):
    survival = ask(model, "survival")
    expected = survival.assign(
        estimate=1 - survival["estimate"], lower=1 - survival["upper"], upper=1 - survival["lower"]
    )
    pd.testing.assert_frame_equal(ask(model, "risk"), expected, atol=1e-12, rtol=1e-9)


def test_a_difference_in_risk_is_minus_that_in_survival(model):
    risk, survival = (model.standardize(TIMES[1:], "a", kind, reference=0) for kind in ("risk", "survival"))
    assert_allclose(risk[["estimate", "lower", "upper"]], -survival[["estimate", "upper", "lower"]])
    assert_allclose(risk[["se", "p"]], survival[["se", "p"]])


def test_a_tiny_risk_keeps_its_digits(model):
    risk, cumulative = (model.predict(NEW, 1e-14, kind) for kind in ("risk", "cumulative_hazard"))
    assert (cumulative["estimate"] > 0).all()
    pd.testing.assert_frame_equal(risk, cumulative, rtol=1e-9, atol=0)


@pytest.mark.parametrize("options", [{}, {"by": "a"}, {"newdata": NEW}, {"baseline": True}])
def test_its_plot_is_of_the_same_subjects_as_that_of_survival(model, options):
    risk, survival = (model.plot(kind, **options) for kind in ("risk", "survival"))
    assert "risk" in risk.get_ylabel().lower()
    assert_allclose(risk.lines[0].get_ydata(), 1 - np.asarray(survival.lines[0].get_ydata()), atol=1e-12)
    plt.close("all")
