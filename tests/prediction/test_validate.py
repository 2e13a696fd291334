"""A model's own scores, by every route: new rows, the bootstrap, folds, scikit-learn, the plot and the command."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from typer.testing import CliRunner

import jaxmpl
from jaxmpl import DataError, DataWarning
from jaxmpl.cli.app import app
from jaxmpl.runtime.errors import gathered_warnings
from jaxmpl.sklearn import CoxMPL, RiskScorer
from tests.prediction.cohorts import MEASURES, TIME, by_measure, formula_of, markers

SAVED = Path(__file__).parents[1] / "saving" / "saved"
FRAME = markers(0, 300, 3).frame
NEW = markers(1, 400, 3).frame
FORMULA = "m0 + m1 + m2 + grade"
FIGURES = ["estimate", "se", "lower", "upper"]


@pytest.fixture(scope="module")
def fitted():
    return jaxmpl.fit(FRAME, FORMULA, time_unit="years")


def risks_of(model, frame, times, **keywords):
    return model.predict(frame, times, "risk", **keywords)["estimate"].to_numpy().reshape(len(frame), -1)


def run(*words):
    return CliRunner().invoke(app, list(map(str, words)))


def test_validate_scores_the_models_predictions(fitted):
    expected = jaxmpl.score_risks(NEW, risks_of(fitted, NEW, [1, 2]), [1, 2], 0.9)
    pd.testing.assert_frame_equal(fitted.validate(NEW, [1, 2], level=0.9), expected, rtol=1e-7)
    own = fitted.validate(times=1)
    assert_allclose(own[FIGURES], fitted.validate(FRAME, 1)[FIGURES], rtol=1e-7)
    assert "flatter" in str(own) and "corrected" not in own


def test_a_loaded_model_reads_the_fits_weights_clusters_and_entries(tmp_path):
    def with_roles(frame, start):
        frame = frame.assign(w=1 + frame.index % 2, family=frame.index // 2, entry=start)
        return frame.assign(left=frame["left"].clip(start)).query("right > @start")

    roles = {"weights": "w", "weight_type": "sampling", "cluster": "family", "entry": "entry"}
    jaxmpl.fit(with_roles(FRAME, 0.0), FORMULA, **roles).save(tmp_path / "model.json")
    model = jaxmpl.load(tmp_path / "model.json")
    new = with_roles(NEW, 0.25)
    expected = jaxmpl.score_risks(new, risks_of(model, new, 1, given=0.25), 1, **roles)
    assert_allclose(model.validate(new, 1)[FIGURES], expected[FIGURES], rtol=1e-7)
    with pytest.warns(DataWarning, match="lack the fit's column 'family'"):
        model.validate(new.drop(columns="family"), 1)
    with pytest.raises(DataError, match="needs the original data"):
        model.validate(times=1)


def test_the_correction_is_harrells_on_the_bootstraps_own_replicates(fitted):
    """The resamples are rebuilt here from the stream that the seed gives."""
    gaps = []
    for uniforms in np.random.Generator(np.random.PCG64(5)).random((3, 300)):
        resample = FRAME.iloc[(uniforms * 300).astype(int)]
        refit = jaxmpl.fit(resample, FORMULA, basis=fitted.solution.basis)
        gaps.append(refit.validate(resample, 1)["estimate"] - refit.validate(FRAME, 1)["estimate"])
    table = fitted.validate(times=1, bootstrap=3, seed=5)
    optimism = np.r_[np.mean(gaps, axis=0)[:4], np.median(gaps, axis=0)[4]]
    assert_allclose(table["estimate"] - table["corrected"], optimism, atol=1e-4)


@pytest.mark.slow
def test_each_replicate_of_a_lasso_repeats_the_selection_and_its_cross_validation():
    frame = markers(0, 200, 60).frame.assign(fold=np.arange(200) // 67)
    options = {"penalties": np.geomspace(0.16, 0.06, 9), "folds": "fold", "knots": 6}
    gaps = []
    chosen = set()
    for uniforms in np.random.Generator(np.random.PCG64(0)).random((4, 200)):
        resample = frame.iloc[(uniforms * 200).astype(int)]
        with gathered_warnings():
            path = jaxmpl.fit_lasso(resample, formula_of(60), **options)
        refit = path.model()
        chosen.add(path.penalty)
        gaps.append(refit.validate(resample, 1)["estimate"] - refit.validate(frame, 1)["estimate"])
    table = jaxmpl.fit_lasso(frame, formula_of(60), **options).model().validate(times=1, bootstrap=4, seed=0)
    assert len(chosen) > 1
    assert_allclose((table["estimate"] - table["corrected"])[:4], np.mean(gaps, axis=0)[:4], atol=2e-4)


def test_a_lasso_that_chose_nothing_still_has_the_optimism_of_its_replicates():
    noise = markers(2, 200, 30).frame
    noise[["left", "right"]] = noise[["left", "right"]].to_numpy()[::-1]
    path = jaxmpl.fit_lasso(noise, formula_of(30), penalties=2, folds=None)
    with pytest.warns(DataWarning, match="all the same"):
        table = path.model(path.coef.index[0]).validate(times=1, bootstrap=4, seed=0).set_index("measure")
    assert table["estimate"]["auc"] == pytest.approx(0.5) and table["corrected"]["auc"] < 0.49


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({}, "Give `times`"),
        ({"times": 1, "bootstrap": 1}, "`bootstrap` must"),
        ({"newdata": NEW, "times": 1, "bootstrap": 9}, "need none"),
    ],
)
def test_a_bad_request_is_refused(fitted, arguments, message):
    with pytest.raises(DataError, match=message):
        fitted.validate(**arguments)


@pytest.mark.slow
@pytest.mark.parametrize("effects_on", ["hazard", "incidence"])
def test_each_competing_cause_is_scored_even_after_saving(tmp_path, effects_on):
    first, second = (jaxmpl.datasets.simulate_causes(400, seed).rename(columns={"cause": "why"}) for seed in (0, 1))
    model = jaxmpl.fit_competing(first, "arm", cause="why", effects_on=effects_on)
    model.save(tmp_path / "model.json")
    table = jaxmpl.load(tmp_path / "model.json").validate(second, 3)
    curves = model.predict(second, 3, "incidence")
    risks = {name: curves["estimate"][curves["state"] == name].to_numpy() for name in model.transitions}
    pd.testing.assert_frame_equal(table, jaxmpl.score_risks(second, risks, 3, cause="why"), rtol=1e-6)

    own = model.validate(times=3, bootstrap=4, seed=0)
    assert_allclose(own[FIGURES], model.validate(first, 3)[FIGURES], rtol=1e-6)
    assert ((own["corrected"] - own["estimate"]).abs() < 3 * own["se"]).all()
    assert len(model.plot("calibration", Figure().add_subplot(), newdata=second, at=3).figure.axes) == 2
    second.to_csv(tmp_path / "second.csv", index=False)
    printed = json.loads(
        run("validate", tmp_path / "model.json", tmp_path / "second.csv", "--times", 3, "--json").stdout
    )
    assert_allclose(pd.DataFrame(printed["scores"])[FIGURES], table[FIGURES], rtol=1e-6)


def test_illness_and_death_are_refused_by_name():
    with pytest.raises(DataError, match="`fit_illness_death` cannot be scored"):
        jaxmpl.load(SAVED / "version7_illness.json").validate(NEW, 1)


def test_cross_validation_adds_each_folds_scores_only_when_given_times():
    frame = FRAME.assign(fold=FRAME.index % 2)
    plain = jaxmpl.cross_validate(frame, FORMULA, "fold")
    table = jaxmpl.cross_validate(frame, FORMULA, "fold", times=[1, 1.5])
    assert table.columns[2:4].tolist() == ["brier_1", "brier_1.5"] and table.iloc[:, :2].equals(plain)
    expected = jaxmpl.fit(frame[frame["fold"] == 1], FORMULA).validate(frame[frame["fold"] == 0], [1, 1.5])
    assert_allclose(table.iloc[0, 2:], expected["estimate"], rtol=1e-5)


def test_a_table_of_counts_is_cross_validated_as_its_subjects_are():
    frame, times, _ = markers(0, 2000, 3)
    visits = np.array([0, 1, 2, np.inf])
    place = np.searchsorted(visits, times)
    rows = (frame[["m0", "m1"]] > 0).assign(left=visits[place - 1], right=visits[place])
    table = rows.value_counts().reset_index()
    counted = {"weights": "count", "weight_type": "counts", "knots": 4}
    assert len(table) == 12

    found = jaxmpl.cross_validate(table, "m0 + m1", times=1, **counted)
    expected = jaxmpl.cross_validate(rows, "m0 + m1", times=1, knots=4)
    assert_allclose(found.mean()[["log_likelihood", "auc_1"]], expected.mean()[["log_likelihood", "auc_1"]], rtol=0.01)
    path = jaxmpl.fit_lasso(table, "m0 + m1", penalties=[0.3, 0.1, 0.001], **counted)
    assert path.penalty == 0.001
    assert path.scores["log_likelihood"].max() == pytest.approx(found["log_likelihood"].sum(), abs=0.1)
    scores = path.model().validate(times=1, bootstrap=3, seed=0)
    assert ((scores["corrected"] - scores["estimate"]).abs() < 3 * scores["se"]).all()


def test_the_calibration_curve_finds_risks_that_are_too_high(fitted):
    frame, _, true_risks = markers(1, 4000, 3)
    too_high = jaxmpl.fit(frame.assign(left=frame["left"] / 1.5, right=frame["right"] / 1.5), FORMULA)
    ax = too_high.plot("calibration", Figure().add_subplot(), newdata=frame, at=TIME)
    predicted, observed = ax.lines[0].get_data()
    risks = risks_of(too_high, frame, TIME)[:, 0]
    assert_allclose(observed, np.interp(predicted, np.sort(risks), np.sort(true_risks)), atol=0.05)
    assert np.mean(predicted - observed) > 0.12 and len(ax.collections) == 1
    middles, heights = np.transpose([(bar.get_center()[0], bar.get_height()) for bar in ax.patches])
    assert np.average(middles, weights=heights) == pytest.approx(risks.mean(), abs=0.005)
    with pytest.raises(DataError, match="by one time"):
        fitted.plot("calibration")


def test_the_estimators_lasso_is_fit_lassos():
    X, y = FRAME[["m0", "m1", "m2"]], FRAME[["left", "right"]]
    path = jaxmpl.fit_lasso(FRAME, formula_of(3), 0.5, [0.15], folds=None)
    assert_allclose(CoxMPL(lasso=0.15, l1_ratio=0.5).fit(X, y).coef_, path.coef.iloc[0], atol=1e-6)
    for options in ({"lasso": 0.1, "ridge": 1}, {"l1_ratio": 0.5}, {"lasso": "best"}, {"lasso": -1}):
        with pytest.raises(DataError):
            CoxMPL(**options).fit(X, y)


@pytest.mark.slow
def test_the_estimator_can_choose_its_lasso():
    estimator = CoxMPL(lasso="auto").fit(FRAME[["m0", "m1", "m2"]], FRAME[["left", "right"]])
    assert estimator.lasso_ == pytest.approx(jaxmpl.fit_lasso(FRAME, formula_of(3)).penalty)


def test_a_scorer_is_the_measure_with_higher_for_better_through_searches_and_pipelines():
    X, y = NEW[["m0", "m1", "m2"]], NEW[["left", "right"]]
    pipeline = make_pipeline(StandardScaler(), CoxMPL())
    search = GridSearchCV(pipeline, {"coxmpl__ridge": [1e5, None]}, scoring=RiskScorer("brier", 1), cv=2).fit(X, y)
    assert search.best_params_ == {"coxmpl__ridge": None}
    brier, auc, concordance, ratio, slope = by_measure(jaxmpl.fit(NEW, formula_of(3)).validate(NEW, 1))
    found = [RiskScorer(measure, 1)(search, X, y) for measure in MEASURES]
    assert_allclose(found, [-brier, auc, concordance, -abs(ratio - 1), -abs(slope - 1)], atol=1e-6)


def test_the_command_validates_a_saved_model_on_intervals_or_on_dates(fitted, tmp_path):
    fitted.save(tmp_path / "model.json")
    new = NEW.assign(left=(NEW["left"] * 365.25).round() / 365.25, right=(NEW["right"] * 365.25).round() / 365.25)
    expected = fitted.validate(new, [1, 2])
    new.assign(remark="n/a").to_csv(tmp_path / "new.csv", index=False)
    command = ("validate", tmp_path / "model.json", tmp_path / "new.csv", "--times", "1,2")
    result = run(*command, "--csv", tmp_path / "scores.csv", "--plot", tmp_path / "plot.svg")
    assert result.exit_code == 0 and f"{expected['estimate'][0]:.3f}" in result.stdout
    assert_allclose(pd.read_csv(tmp_path / "scores.csv")[FIGURES], expected[FIGURES], rtol=1e-6)
    assert "Predicted risk by 2 years" in (tmp_path / "plot.svg").read_text()

    days = (new[["left", "right"]] * 365.25).round().replace(np.inf, np.nan)
    dates = days.apply(lambda column: pd.Timestamp("2020-01-01") + pd.to_timedelta(column, "D"))
    dates = dates.set_axis(["clear", "found"], axis=1).assign(start="2020-01-01", ill=days["right"].notna())
    new.drop(columns=["left", "right"]).join(dates).assign(seen=dates["found"].fillna(dates["clear"])).to_csv(
        command[2]
    )
    assert "lacks 'left'" in run(*command).stderr
    roles = [
        "--origin=start",
        "--last-negative=clear",
        "--first-positive=found",
        "--last-follow-up=seen",
        "--status=ill",
    ]
    printed = json.loads(run(*command, *roles, "--json").stdout)
    assert_allclose(pd.DataFrame(printed["scores"])[FIGURES], expected[FIGURES], rtol=1e-5)
    assert "cannot be converted to months" in run(*command, *roles, "--unit", "months").stderr
    jaxmpl.fit(FRAME, FORMULA).save(command[1])
    assert "give --unit" in run(*command, *roles).stderr
    assert run(*command, *roles, "--unit", "years").exit_code == 0
    assert "--unit is for dates" in run(*command, "--unit", "years").stderr
