"""The answers of a model with a history, against loops, and against the same data as start-stop rows."""

import dataclasses
import functools

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import brentq

import jaxmpl
from jaxmpl import DataError
from jaxmpl.batch.resampling import Resampler
from jaxmpl.inference.fitted import Training
from jaxmpl.inference.proportionality import proportionality_test
from jaxmpl.running.solve import solve_in_class
from jaxmpl.runtime.arrays import replace_fields
from tests import oracle, paths, samples

FRAME, VISITS = paths.study()
NEW, TIMES = FRAME[:2], np.array([0.3, 0.8, 1.2])


@functools.cache
def fitted(r=0):
    return jaxmpl.fit(
        FRAME, "a + b + c + z", **samples.ROLES, **paths.tracked(VISITS), family="odds" if r else "hazards"
    )


def curves(model, position, row, r):
    """A row's cumulative hazard and its hazard, as functions of time."""
    own, spline = VISITS[VISITS["id"] == row].sort_values("time"), oracle.msplines(model.solution.basis)
    x = np.c_[np.tile(FRAME[list("abc")].iloc[row], (len(own), 1)), own["z"]] - model.solution.center
    risks, theta = np.exp(x @ position[:4] + FRAME["o"].iloc[row]), position[4:].reshape(2, -1)[row % 2]
    edges, integral = np.r_[own["time"], np.inf], spline.antiderivative()

    def u(t):
        return risks @ np.diff(integral(np.minimum(edges, t)) @ theta)

    return (
        lambda t: -np.log(oracle.survival_at(u(t), r)),
        lambda t: risks[np.searchsorted(edges, t) - 1] * (spline(t) @ theta) / (1 + r * u(t)),
        edges,
    )


FAMILIES = [0, pytest.param(1, marks=pytest.mark.slow)]


@pytest.mark.parametrize("r", FAMILIES)
@pytest.mark.parametrize("kind", ["survival", "hazard", "density"])
def test_a_curve_follows_the_path_with_the_delta_methods_error(kind, r):
    model, times = fitted(r), np.append(TIMES, VISITS.query("id == 0")["time"].max())

    def answer(position):
        found = []
        for cumulative, hazard, _ in (curves(model, position, row, r) for row in range(2)):
            survival, rates = np.exp([cumulative(0.1) - cumulative(t) for t in times]), np.array([*map(hazard, times)])
            found += [{"survival": survival, "hazard": rates, "density": survival * rates}[kind]]
        return np.ravel(found)

    oracle.assert_delta_method(model.predict(NEW, times, kind, given=0.1, history=VISITS), model.solution, answer)


@pytest.mark.parametrize("r", FAMILIES)
def test_quantiles_and_restricted_means_follow_the_path(r):
    model = fitted(r)

    def quantile(position):
        cumulative = curves(model, position, 0, r)[0]
        return np.array([brentq(lambda t: cumulative(t) + np.log(0.7), 0, 2, xtol=1e-14)])

    oracle.assert_delta_method(model.quantile(NEW[:1], 0.3, history=VISITS), model.solution, quantile)
    means = []
    for cumulative, _, edges in (curves(model, oracle.flat(model.solution.params), row, r) for row in range(2)):
        breaks = [*edges, *model.solution.basis.knots]
        means.append(paths.accumulated(lambda t, cumulative=cumulative: np.exp(-cumulative(t)), breaks, 0, 1))
    np.testing.assert_allclose(model.restricted_mean(NEW, 1, history=VISITS)["estimate"], means, rtol=1e-8)
    mean = model.standardize(1, kind="restricted_mean", population=NEW, history=VISITS)
    assert mean["estimate"].item() == pytest.approx(np.mean(means), rel=1e-8)


@pytest.mark.parametrize("r", FAMILIES)
def test_residuals_robust_errors_and_held_out_rows_are_by_subject(r):
    model = fitted(r)
    rest = samples.rich(), VISITS, model.solution.basis, model.solution.center, r
    position, weights = oracle.flat(model.solution.params), FRAME["w"].to_numpy()
    expected = weights @ paths.row_logliks(position, *rest)
    assert model.loglik == pytest.approx(expected, rel=1e-10)
    assert model.log_likelihood(FRAME, history=VISITS) == pytest.approx(expected, rel=1e-10)
    scores = paths.row_scores(position, *rest) * (weights / weights.mean())[:, None]
    influence = scores @ model._fitted.training.solution.covariance[:, :4]
    pd.testing.assert_frame_equal(model.residuals("dfbeta"), pd.DataFrame(influence, FRAME.index, model.coef.index))
    np.testing.assert_allclose(model.cov(), influence.T @ influence, rtol=1e-7)


def test_exact_times_give_the_answers_of_start_stop_rows_clustered_by_subject():
    ends = FRAME["right"].where(np.isfinite, FRAME["left"])
    frame = FRAME.assign(left=ends, right=FRAME["right"], pair=FRAME["id"])
    rows = VISITS.sort_values(["id", "time"]).merge(frame)
    rows = rows.assign(stop=rows.groupby("id")["time"].shift(-1).fillna(np.inf)).query("time < left")
    rows = rows.assign(right=rows["right"].where(rows["stop"] >= rows["left"], np.inf))
    rows = rows.assign(left=np.minimum(rows["left"], rows["stop"]))
    options = {"formula": "a + z + stage", "cluster": "pair", "strata": "s", "knots": 6}
    model, split = jaxmpl.fit(frame, **options, **paths.tracked(VISITS)), jaxmpl.fit(rows, **options, entry="time")
    # The curves differ in their centre alone, which the default penalty does not see.
    pd.testing.assert_frame_equal(model.summary(), split.summary(), rtol=1e-6)
    np.testing.assert_allclose(model.residuals(), split.residuals().groupby(rows["id"]).sum(), atol=1e-6)
    # The test's alternative does depend on the centre.
    sample, options = split._fitted.training.sample, split._fitted.training.options
    sample = dataclasses.replace(sample, data=replace_fields(sample.data, center=model.solution.center))
    expected = proportionality_test(Training(sample, options, solve_in_class(sample.data, options)), True, "time")
    pd.testing.assert_frame_equal(model.proportional_hazards_test("time"), expected, rtol=1e-5)


@pytest.mark.slow
def test_a_replicate_is_the_fit_to_subjects_drawn_with_their_whole_histories():
    model = jaxmpl.fit(FRAME, "a + z", **paths.tracked(VISITS))
    counts = Resampler(np.ones(120), None, 7)(np.arange(1), 1)[0].astype(int)
    drawn = FRAME.iloc[np.arange(120).repeat(counts)].assign(new=np.arange(120))
    visits = VISITS.merge(drawn[["id", "new"]])
    again = jaxmpl.fit(drawn, "a + z", basis=model.solution.basis, **paths.tracked(visits) | {"id": "new"})
    result = model.bootstrap(30, seed=7)
    np.testing.assert_allclose(result.coef.iloc[0], again.coef, rtol=1e-5)
    for kind in ("survival", "hazard"):
        found, expected = (fit.predict(NEW, TIMES, kind, given=0.1, history=VISITS) for fit in (result, model))
        np.testing.assert_allclose(found["estimate"], expected["estimate"], rtol=1e-9)
        np.testing.assert_allclose(found["se"], expected["se"], rtol=0.6)


def test_with_no_path_values_are_held_and_what_needs_unknown_paths_is_refused():
    model, held = fitted(), NEW.assign(z=[0.5, -1])
    steady = pd.DataFrame({"id": [0, 1, 1], "time": [0, 0, 0.5], "z": [0.5, -1, -1 + 1e-13]})
    for ask in (lambda **path: model.predict(held, TIMES, **path), lambda **path: model.quantile(held, 0.2, **path)):
        pd.testing.assert_frame_equal(ask(), ask(history=steady), rtol=1e-8)
    for ask, message in [
        (lambda: model.predict(NEW, TIMES), "took 'z' from a history"),
        (lambda: model.predict(NEW, TIMES, history=VISITS.query("id == 0")), "no row for subject 1"),
        (lambda: model.predict(NEW, TIMES, history=steady.assign(time=[0, 0.2, 0.5])), "start of follow-up"),
        (lambda: model.standardize(1), "only while each was followed"),
        (lambda: model.plot("turnbull"), "only while each was followed"),
    ]:
        with pytest.raises(DataError, match=message):
            ask()


def test_a_covariate_that_changes_for_everyone_at_once_is_warned_of_but_not_one_that_changes_for_a_few():
    season = pd.concat([FRAME[["id"]].assign(time=time, winter=time > 0) for time in (0, 0.8)])
    with pytest.warns(jaxmpl.ConvergenceWarning, match="'winter' is the same for everyone"):
        jaxmpl.fit(FRAME, "a + winter", **paths.tracked(season))
    late = season.query("time == 0 or id > 60")
    early = season.assign(winter=(season["time"] == 0) & (season["id"] > 60))
    assert all(jaxmpl.fit(FRAME, "a + winter", **paths.tracked(visits)).converged for visits in (late, early))


def test_the_printed_model_counts_the_measurements_that_came_too_late():
    ends = FRAME.set_index("id")["right"].where(np.isfinite, FRAME.set_index("id")["left"])
    late = int((VISITS["time"] > VISITS["id"].map(ends)).sum())
    assert f"History of z: {480 - late} measurements used, and {late} after a subject's last time" in repr(fitted())
