import dataclasses

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxmpl
from jaxmpl import DataError, DataWarning
from tests import oracle, samples

TIMES = np.array([0.9, 0.6, 0.6, 1.1])
KINDS = ["hazard", "cumulative_hazard", "survival", "density"]


def delta_method(solution, x, kind, stratum=0, offset=0.0):
    spline = oracle.msplines(solution.basis)

    def curve(z):
        risk, theta = np.exp((x - solution.center) @ z[:3] + offset), z[3:].reshape(-1, spline.c.shape[1])[stratum]
        hazard, cumulative = risk * (spline(TIMES) @ theta), risk * (spline.antiderivative()(TIMES) @ theta)
        return [hazard, cumulative, np.exp(-cumulative), hazard * np.exp(-cumulative)][KINDS.index(kind)]

    position = oracle.flat(solution.params)
    jacobian = np.stack([curve(z).imag / 1e-30 for z in position + 1e-30j * np.eye(len(position))], axis=1)
    return curve(position), np.sqrt(np.diag(jacobian @ solution.covariance @ jacobian.T))


def test_the_summary_is_the_wald_table(model):
    table, reach = model.summary(level=0.9), stats.norm.ppf(0.95) * model.se
    assert list(table) == ["coef", "se", "z", "p", "hazard_ratio", "lower", "upper"]
    np.testing.assert_allclose(table.p, 2 * stats.norm.sf(np.abs(model.coef / model.se)))
    np.testing.assert_allclose(np.log(table[["lower", "upper"]]), np.c_[model.coef - reach, model.coef + reach])
    with pytest.raises(DataError, match="level"):
        model.summary(95)


def test_cov_gives_each_kind(model):
    data = samples.simple()
    information, inverse = oracle.inverse_information(model.solution, data)
    scores = oracle.row_scores(oracle.flat(model.solution.params), data, model.solution.basis)
    np.testing.assert_allclose(model.cov(), inverse[:3, :3], rtol=1e-5)
    np.testing.assert_allclose(model.cov("sandwich"), (inverse @ information @ inverse)[:3, :3], rtol=1e-5)
    np.testing.assert_allclose(model.cov("robust"), (inverse @ scores.T @ scores @ inverse)[:3, :3], rtol=1e-4)


def test_printing_counts_each_kind_of_row(model):
    frame = samples.frame()
    assert f"{(frame.left == frame.right).sum()} exact, {(frame.left == 0).sum()} left-censored" in str(model)
    assert f"{np.isinf(frame.right).sum()} right-censored" in str(model) and "Converged" in str(model)


@pytest.mark.parametrize("kind", KINDS)
def test_the_baseline_is_at_x_zero_with_the_uncertainty_of_beta_and_theta(model, kind):
    curve, (estimate, se) = model.baseline(TIMES, kind), delta_method(model.solution, np.zeros(3), kind)
    assert list(curve) == ["time", "estimate", "se", "lower", "upper"] and (curve.time == TIMES).all()
    np.testing.assert_allclose(curve[["estimate", "se"]], np.c_[estimate, se], rtol=1e-8)
    # An interval reaches further on the side where the penalty has pulled the estimate away.
    position, inverse = (
        oracle.flat(model.solution.params),
        oracle.inverse_information(model.solution, samples.simple())[1],
    )
    nudged = position + 1e-6 * inverse @ oracle.penalty_gradient(model.solution)
    moved = dataclasses.replace(model.solution, params=jaxmpl.Params(nudged[:3], nudged[3:]))
    shift = (delta_method(moved, np.zeros(3), kind)[0] - estimate) / 1e-6
    reach = np.array([np.minimum(shift, 0) - 1.959964 * se, np.maximum(shift, 0) + 1.959964 * se]) / estimate
    limits = estimate ** np.exp(reach / np.log(estimate)) if kind == "survival" else estimate * np.exp(reach)
    np.testing.assert_allclose([curve.lower, curve.upper], limits, rtol=1e-5)


def test_a_hazard_of_zero_has_an_interval_of_positive_width():
    model = jaxmpl.fit(samples.frame(), "a + b + c", smoothing="reml")
    start = model.baseline([0]).iloc[0]
    assert start.estimate == start.lower == 0 < start.upper < np.inf
    assert model.baseline(0, "survival").iloc[0].tolist() == [0, 1, 0, 1, 1]


def test_predictions_use_the_fits_levels_strata_and_offset():
    frame = samples.frame().assign(s=["x", "y"] * 60, o=np.linspace(0, 0.5, 120))
    model = jaxmpl.fit(frame.assign(a=np.where(frame.a, "on", "off")), "a + center(b) + c", strata="s", offset="o")
    new = pd.DataFrame({"a": ["on"], "b": [2.0], "c": [3.0], "s": ["y"], "o": [0.3]}, index=[17])
    for kind in KINDS:
        expected = delta_method(model.solution, np.array([1, 2 - frame.b.mean(), 3]), kind, stratum=1, offset=0.3)
        np.testing.assert_allclose(model.predict(new, TIMES, kind)[["estimate", "se"]], np.c_[expected], rtol=1e-8)
    assert model.predict(pd.concat([new, new]), [1, 0.5]).row.tolist() == [0, 0, 1, 1]
    assert model.baseline([1]).stratum.tolist() == ["x", "y"]
    assert len(model.plot().lines) == 2
    plt.close("all")
    for column in "as":
        with pytest.raises(DataError, match=f"'{column}' has the level 'new'"):
            model.predict(new.assign(**{column: "new"}), [1])


def test_an_unseen_level_inside_a_transform_is_refused():
    model = jaxmpl.fit(samples.frame(), "C(a) + b + c")
    assert model.coef.index[0] == "C(a)[T.1]"
    with pytest.raises(DataError, match="2"):
        model.predict({"a": [2], "b": [0], "c": [0]}, [1])


def test_times_past_the_data_warn_and_bad_times_are_refused(model):
    last = model.solution.basis.knots[-1]
    with pytest.warns(DataWarning, match="past the last knot") as caught:
        curve = model.baseline([last, 2 * last])
    assert curve.estimate[0] == curve.estimate[1] > 0 and caught[0].filename == __file__
    for times in ([-1], [np.nan], "soon"):
        with pytest.raises(DataError, match="times"):
            model.baseline(times)


@pytest.mark.parametrize("kind", KINDS)
def test_the_plot_shows_the_curve_and_its_band(model, kind):
    figure, ax = plt.subplots()
    assert model.plot(kind, ax, baseline=True) is ax
    times, values = ax.lines[0].get_data()
    curve = model.baseline(times, kind)
    np.testing.assert_array_equal(values, curve.estimate)
    assert ax.collections[0].get_paths()[0].vertices[:, 1].max() == curve.upper.max()
    assert ax.get_xlabel() and kind.split("_")[0] in ax.get_ylabel()
    plt.close(figure)
