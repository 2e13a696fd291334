"""The plots of competing risks, and of illness and death, show what the models predict."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

import jaxmpl
from jaxmpl.datasets import load_cosmesis, simulate_causes, simulate_cohort

COHORT = simulate_cohort(300)
CAUSES = simulate_causes(300)
ROWS = pd.DataFrame({"exposed": [0, 1], "age": [65, 75]})


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


@pytest.fixture(scope="module")
def model():
    return jaxmpl.fit_illness_death(COHORT, "exposed + age")


@pytest.fixture(scope="module")
def loaded(model, tmp_path_factory):
    path = tmp_path_factory.mktemp("saved") / "model.json"
    model.save(path)
    return jaxmpl.load(path)


def headings(ax):
    return [panel.get_title("left") for panel in ax.figure.axes]


def legend_texts(ax):
    (legend,) = [panel.get_legend() for panel in ax.figure.axes if panel.get_legend()]
    return [text.get_text() for text in legend.get_texts()]


def edges_of(area):
    """Return the times of a filled area, and its lower and upper edges."""
    heights = pd.DataFrame(area.get_paths()[0].vertices).groupby(0)[1]
    return heights.min().index.to_numpy(), heights.min().to_numpy(), heights.max().to_numpy()


def counts_under(ax):
    """Return the times of the numbers at risk, and a row of them for each group."""
    texts = [text for panel in ax.figure.axes for text in panel.texts if text.get_text().isdigit()]
    times = np.unique([text.get_position()[0] for text in texts])
    return times, np.reshape([int(text.get_text()) for text in texts], (-1, len(times))).tolist()


def test_the_default_stack_is_the_average_over_the_sample(model):
    ax = model.plot()
    assert legend_texts(ax) == ["Well", "Ill", "Dead"]
    times, _, top = edges_of(ax.collections[-1])
    np.testing.assert_allclose(top, 1)
    assert times[[0, -1]].tolist() == [0, COHORT["end"].max()]
    expected = model.standardize(times)
    for layer, state in zip(ax.collections, ["dead", "ill", "well"], strict=True):
        _, lower, upper = edges_of(layer)
        np.testing.assert_allclose(upper - lower, expected["estimate"][expected["state"] == state], atol=1e-9)


def test_a_loaded_model_stacks_each_new_row_from_a_given_time(model, loaded):
    ax = loaded.plot(newdata=ROWS, given=2, labels={"ill": "Dementia", "age": "Age"})
    assert headings(ax) == ["exposed = 0, Age = 65", "exposed = 1, Age = 75"]
    assert legend_texts(ax) == ["Well", "Dementia", "Dead"]
    for row, panel in enumerate(ax.figure.axes):
        times, _, dead = edges_of(panel.collections[0])
        assert times[0] == 2
        expected = model.predict(ROWS.iloc[[row]], times, given=2).query("state == 'dead'")
        np.testing.assert_allclose(dead, expected["estimate"], atol=1e-9)


def test_incidences_are_standardized_and_count_those_known_to_be_well(model):
    ax = model.plot("cumulative_incidence", level=0.8, by="exposed", labels={"illness": "Dementia"})
    assert headings(ax) == ["Dementia", "Death while well"]
    assert legend_texts(ax) == ["exposed = 0", "exposed = 1", "80% interval"]
    for exposed in (0, 1):
        times = ax.lines[exposed].get_xdata()
        assert times[-1] == COHORT["end"][COHORT["exposed"] == exposed].max()
        table = model.standardize(times, {"exposed": [exposed]}, "incidence", 0.8)
        for panel, (_, expected) in zip(ax.figure.axes, table.groupby("state", sort=False), strict=True):
            np.testing.assert_allclose(panel.lines[exposed].get_ydata(), expected["estimate"], atol=1e-9)
            _, lower, upper = edges_of(panel.collections[exposed])
            np.testing.assert_allclose(np.c_[lower, upper], expected[["lower", "upper"]], atol=1e-9)

    times, counts = counts_under(ax)
    assert counts == [[(group["left"] >= time).sum() for time in times] for _, group in COHORT.groupby("exposed")]


def test_the_callers_axes_are_divided_and_get_no_numbers_at_risk_unasked(model):
    _, ax = plt.subplots()
    assert model.plot("incidence", ax, newdata=ROWS) is ax
    assert len(ax.figure.axes) == 2
    assert not any(panel.texts for panel in ax.figure.axes)


@pytest.mark.parametrize("options", [{}, {"by": "exposed"}, {"newdata": ROWS}])
def test_a_hazard_is_the_baseline_times_the_subjects_ratio(model, options):
    subjects = COHORT[["exposed", "age"]].mean().to_frame().T
    if "by" in options:
        subjects = ROWS.assign(age=COHORT["age"].mean())
    subjects = options.get("newdata", subjects)
    ax = model.plot("hazard", **options)
    assert headings(ax) == ["Illness", "Death while well", "Death after illness"]
    for panel, transition in zip(ax.figure.axes, model.transitions.values(), strict=True):
        assert len(panel.collections) == len(subjects)
        for line, ratio in zip(panel.lines, np.exp(subjects @ transition.coef), strict=True):
            baseline = transition.baseline(line.get_xdata())["estimate"]
            np.testing.assert_allclose(line.get_ydata(), ratio * baseline, rtol=1e-8)


def test_a_reset_clock_has_its_own_axis_and_strata_their_own_curves():
    # One site is followed for less long, which must give no warning of extrapolation.
    frame = COHORT.assign(site=np.where(COHORT.index % 2, "north", "south"))
    is_cut_short = (frame["site"] == "north") & (frame["end"] > 8)
    frame.loc[is_cut_short & (frame["right"] > 8), "right"] = np.inf
    frame.loc[is_cut_short, ["left", "end"]] = frame[["left", "end"]].clip(upper=8)
    frame["died"] = frame["died"].astype(bool) & ~is_cut_short
    formulas = {"illness": "1", "death_well": "age", "death_ill": "exposed"}
    model = jaxmpl.fit_illness_death(frame, formulas, clock="reset", strata="site")
    ax = model.plot("hazard", by="exposed")
    first, second, last = ax.figure.axes
    assert headings(ax)[0] == "Illness (does not depend on exposed)"
    assert legend_texts(ax)[:2] == ["exposed = 0, north", "exposed = 0, south"]
    assert [second.get_xlabel(), last.get_xlabel()] == ["Time", "Time since illness"]
    assert first.get_shared_x_axes().joined(first, second)
    assert not first.get_shared_x_axes().joined(first, last)
    assert legend_texts(model.plot("hazard", by="site"))[:2] == ["north", "south"]

    north, south = model.plot("incidence", by="site").lines
    assert north.get_xdata()[-1] == 8 < south.get_xdata()[-1]


def test_numbers_at_risk_allow_for_entry_and_counts_and_causes_keep_their_numbers():
    frame = CAUSES.assign(
        cause=CAUSES["cause"].map({"infection": 1, "loosening": 2}).astype("Int64"),
        entry=0.5 * CAUSES["left"] * (CAUSES.index % 2),
        count=1 + CAUSES.index % 3,
    )
    model = jaxmpl.fit_competing(frame, "arm", cause="cause", entry="entry", weights="count")
    ax = model.plot("incidence", by="arm", at_risk=[1, 2.5, 99], labels={"2": "Loosening"})
    assert headings(ax) == ["Cause 1", "Loosening"]
    times, counts = counts_under(ax)
    assert times.tolist() == [1, 2.5]
    assert counts == [
        [arm["count"][(arm["entry"] < time) & (arm["left"] >= time)].sum() for time in times]
        for _, arm in frame.groupby("arm")
    ]
    assert legend_texts(model.plot()) == ["No event", "Cause 2", "Cause 1"]


def test_a_loaded_model_draws_hazards_but_no_average(loaded):
    assert len(loaded.plot("hazard").figure.axes) == 3
    for kind, options in [
        ("states", {}),
        ("hazard", {"by": "exposed"}),
        ("incidence", {"newdata": ROWS, "at_risk": True}),
    ]:
        with pytest.raises(jaxmpl.DataError, match="needs the original data"):
            loaded.plot(kind, **options)


@pytest.mark.parametrize(
    ("kind", "options", "message"),
    [
        ("survival", {}, "must be one of 'states'"),
        ("hazard", {"given": 1}, "was given `given`"),
        ("states", {"at_risk": True}, "was given `at_risk`"),
        ("states", {"by": "exposed", "newdata": ROWS}, "given both"),
        ("states", {"by": "sex"}, "column that the model uses"),
        ("hazard", {"by": "age"}, "Choose some"),
        ("hazard", {"by": {"age": []}}, "no values"),
        ("incidence", {"newdata": COHORT}, "too many"),
        ("incidence", {"given": 50}, "nothing to draw"),
        ("states", {"labels": {"ill": "Dead"}}, "both be called 'Dead'"),
        ("states", {"labels": ["ill"]}, "must be a dict"),
    ],
)
def test_bad_options_are_refused_before_a_figure_is_made(model, kind, options, message):
    with pytest.raises(jaxmpl.DataError, match=message):
        model.plot(kind, **options)
    assert plt.get_fignums() == []


@pytest.mark.parametrize("kind", ["incidence", "cumulative_incidence"])
def test_a_model_of_one_event_points_to_risk_and_to_the_models_of_death(kind):
    with pytest.raises(jaxmpl.DataError, match=r'kind="risk".*fit_competing.*fit_illness_death'):
        jaxmpl.fit(load_cosmesis(), "treatment").plot(kind)
