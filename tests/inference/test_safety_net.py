import warnings

import numpy as np
import pandas as pd
import pytest

import jaxmpl
from tests import samples
from tests.engine.test_log_scale import after_surgery


def surgery_frame(seed):
    data = after_surgery(seed)
    return pd.DataFrame({"left": data.left, "right": data.right, **dict(zip("abc", data.x.T, strict=True))})


def test_a_curve_smoothed_far_from_the_data_is_reported():
    with pytest.warns(jaxmpl.ConvergenceWarning, match=r"far from the unsmoothed one: at time 0\.\d+, .* too low"):
        model = jaxmpl.fit(surgery_frame(0), "1", smoothing=1e8)
    assert model.converged and "far from the unsmoothed" in str(model)


def test_a_coefficient_that_the_knots_decide_is_reported():
    frame = jaxmpl.datasets.load_cosmesis()
    late = pd.concat([frame, frame[:1].assign(left=9999.0, right=np.inf)], ignore_index=True)
    with pytest.warns(jaxmpl.ConvergenceWarning) as caught:
        jaxmpl.fit(late, "treatment", smoothing="reml")
    assert "without row 95" in str(caught[0].message) and "depends on the knots" in str(caught[1].message)
    plain, default = jaxmpl.fit(frame, "treatment"), jaxmpl.fit(late, "treatment")
    assert (abs(default.coef - plain.coef) < 0.3 * plain.se).all()


def test_a_row_that_decides_a_coefficient_is_named_with_the_fit_without_it():
    frame = surgery_frame(1)
    row = frame.left.idxmax()
    frame.loc[row, "a"] = 40
    without = jaxmpl.fit(frame.drop(row), "a + b + c").coef["a"]
    with pytest.warns(jaxmpl.ConvergenceWarning, match=f"of 'a': without row {row} it would be {without:.3g},"):
        jaxmpl.fit(frame, "a + b + c")


@pytest.mark.slow
@pytest.mark.optimized
def test_sound_fits_are_seldom_doubted():
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        for seed in range(60):
            jaxmpl.fit(surgery_frame(seed), "a + b + c")
            jaxmpl.fit(samples.frame(seed), "a + b + c")
            jaxmpl.fit(samples.rich_frame(seed), "a + b + c", **samples.ROLES)
    # That a row decides a coefficient is confirmed by a refit, so it is true even where the model is right.
    assert all("One row" in str(found.message) for found in caught) and len(caught) < 0.03 * 180
