"""Strata with few events, none, or short follow-up."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxmpl
from tests import samples


def with_second_stratum(left, right):
    extra = pd.DataFrame({"left": left, "right": right, "s": "small"})
    frame = pd.concat([samples.frame(n=110).assign(s="large"), extra], ignore_index=True)
    return jaxmpl.fit(frame[["left", "right", "s"]], "1", strata="s")


def test_a_stratum_without_events_has_the_exact_binomial_limit():
    model = with_second_stratum(np.full(10, 0.5), np.inf)
    curve = model.predict(pd.DataFrame({"s": ["small"]}), [0.5]).iloc[0]
    exact = stats.binomtest(10, 10).proportion_ci().low
    assert curve.estimate == curve.upper == 1 and curve.lower == pytest.approx(exact, abs=0.03)


def test_answers_past_a_stratum_s_own_follow_up_warn():
    model = with_second_stratum(
        np.where(np.arange(10) % 5, 0.4, 0.1), np.where(np.arange(10) % 5, np.inf, 0.2 + np.arange(10) / 50)
    )
    small, large = (pd.DataFrame({"s": [level]}) for level in ("small", "large"))
    assert np.isfinite(model.quantile(large).estimate).all()
    with pytest.warns(jaxmpl.DataWarning):
        assert model.quantile(small).estimate.isna().all()
    with pytest.warns(jaxmpl.DataWarning, match="extrapolat"):
        model.predict(small, [0.8])


def test_strata_too_small_for_a_baseline_each_are_refused():
    with pytest.raises(jaxmpl.DataError, match=r"cluster=.*frailty="):
        jaxmpl.fit(samples.frame().assign(pair=np.arange(120) // 2), "a", strata="pair")


def test_strata_small_enough_to_bias_the_coefficients_warn():
    with pytest.warns(jaxmpl.ConvergenceWarning, match="too far from zero"):
        assert jaxmpl.fit(samples.frame(n=50).assign(s=np.arange(50) % 5), "a", strata="s").converged
