"""Counts and sampling weights, and rows that belong to one subject."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from typer.testing import CliRunner

import jaxmpl
from jaxmpl import DataError, DataWarning
from jaxmpl.cli.app import app
from jaxmpl.runtime.errors import gathered_warnings
from jaxmpl.sklearn import CoxMPL
from tests import samples

FRAME = samples.frame()
DESIGN = FRAME.assign(w=np.where(np.arange(120) % 3, 20, 1))


@settings(max_examples=5)
@given(st.integers(1, 5000))
def test_whole_sampling_weights_give_the_fit_of_any_multiple_of_them(scale):
    declared = jaxmpl.fit(DESIGN.assign(w=scale * DESIGN["w"]), "a + b", weights="w", weight_type="sampling")
    pd.testing.assert_frame_equal(
        declared.summary(), jaxmpl.fit(DESIGN.assign(w=DESIGN["w"] / 7), "a + b", weights="w").summary()
    )
    assert "120 subjects" in str(declared)


@pytest.mark.parametrize(
    ("weights", "options"),
    [(1000, {}), (DESIGN["w"], {}), (500 + 7 * np.arange(120), {}), (1 + np.arange(120) % 2, {"covariance": "robust"})],
    ids=["all alike", "a subcohort", "a survey", "robust"],
)
def test_whole_weights_that_may_not_be_counts_are_doubted_until_they_are_declared(weights, options):
    frame = FRAME.assign(w=weights)
    for declared, count in ((None, 1), ("counts", 0)):
        with gathered_warnings() as messages:
            model = jaxmpl.fit(frame, "1", weights="w", weight_type=declared, **options)
        assert sum('weight_type="sampling"' in message for message in messages) == count
        assert f"{frame['w'].sum():,} subjects" in str(model)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"weights": "b", "weight_type": "counts"}, "declared to hold counts, but is not a whole number"),
        ({"weight_type": "counts"}, "give that column too"),
        ({"weights": "w", "weight_type": "survey"}, "`weight_type` must be one of"),
        ({"weights": "w", "weight_type": "sampling", "frailty": "w"}, "Sampling weights would bias"),
    ],
)
def test_a_type_that_cannot_be_is_refused(options, words):
    with pytest.raises(DataError, match=words):
        jaxmpl.fit(DESIGN, "a", **options)


def test_every_group_takes_the_type_of_the_whole_column():
    frame = pd.concat([DESIGN.assign(g="whole"), DESIGN.assign(g="not", w=DESIGN["w"] / 7)])
    models = jaxmpl.fit_many(frame, "a", by="g", weights="w")
    pd.testing.assert_frame_equal(models["whole"].summary(), models["not"].summary())


def test_and_so_does_every_subgroup_refit():
    frame = DESIGN.assign(g=np.where(np.arange(120) == 0, None, np.arange(120) % 2), w=[0.5, *DESIGN["w"][1:]])
    with pytest.warns(DataWarning, match="1 of the rows have no 'g'"):
        found = jaxmpl.fit(frame, "b", weights="w").subgroups("b", "g")
    expected = jaxmpl.fit(frame[1:], "b", weights="w", weight_type="sampling").subgroups("b", "g")
    np.testing.assert_allclose(found["se"], expected["se"], rtol=1e-6)


def test_the_type_goes_wherever_weights_go(tmp_path):
    expected = jaxmpl.fit(DESIGN.assign(w=DESIGN["w"] / 7), "a", weights="w")
    DESIGN.to_csv(tmp_path / "design.csv", index=False)
    arguments = ["fit", str(tmp_path / "design.csv"), "--formula", "a", "--weights", "w"]
    assert "--weight-type sampling" in CliRunner().invoke(app, arguments).stderr
    assert f"{expected.se['a']:.4g}" in CliRunner().invoke(app, [*arguments, "--weight-type", "sampling"]).stdout

    estimator = CoxMPL(weight_type="sampling").fit(DESIGN[["a"]], DESIGN[["left", "right"]], DESIGN["w"])
    assert estimator.model_.se.item() == pytest.approx(expected.se["a"])
    columns = {"weights": "w", "weight_type": "sampling"}
    pd.testing.assert_frame_equal(jaxmpl.turnbull(DESIGN, **columns), jaxmpl.turnbull(DESIGN, weights="w"), atol=1e-5)
    pd.testing.assert_frame_equal(expected.standardize([1], population=DESIGN, **columns), expected.standardize([1]))
    data = jaxmpl.Observations(
        *(DESIGN[name] for name in ("left", "right", "a")), weights=DESIGN["w"], weight_type="sampling"
    )
    assert jaxmpl.solve(data, covariance="robust").se[0] == pytest.approx(expected.se["a"], rel=1e-6)


def cohort():
    rng = np.random.default_rng(0)
    arm, z = np.arange(200) % 2, rng.normal(size=200)
    times = rng.exponential(6 * np.exp(-1.5 * arm - 0.4 * z))
    return pd.DataFrame({"id": range(200), "arm": arm, "z": z, "stop": times.clip(max=9.5), "event": times < 9.5})


def as_spells(frame):
    """A row for each year of each subject's follow-up, in no order."""
    spells = frame.loc[frame.index.repeat(np.ceil(frame["stop"]).astype(int))]
    start = spells.groupby("id").cumcount()
    is_last = start + 1 >= spells["stop"]
    spells = spells.assign(start=start, stop=spells["stop"].where(is_last, start + 1), event=spells["event"] & is_last)
    return spells.reset_index(drop=True).sample(frac=1, random_state=0)


def test_subjects_that_are_split_into_rows_count_once_in_averages_and_tables():
    roles = {"time": "stop", "event": "event", "knots": 10}
    whole = jaxmpl.fit(cohort(), "arm + z", **roles)
    split = jaxmpl.fit(as_spells(cohort()), "arm + z", **roles, entry="start", cluster="id")
    for by in (None, "arm"):
        np.testing.assert_allclose(*(own.standardize([3], by)["estimate"] for own in (split, whole)), atol=2e-3)
    for kind in ("survival", "turnbull"):
        drawn = [np.interp(3, *own.plot(kind).get_lines()[0].get_data()) for own in (split, whole)]
        assert drawn[0] == pytest.approx(drawn[1], abs=2e-3)
    pd.testing.assert_frame_equal(*(own.table()[["Subjects", "Events"]] for own in (split, whole)))
    assert f"200 subjects in {split.n} rows" in str(split)


def test_where_the_subjects_are_not_known_an_average_says_so():
    split = jaxmpl.fit(as_spells(cohort()), "arm + z", time="stop", event="event", entry="start")
    with pytest.warns(DataWarning, match="this average is over rows"):
        split.standardize([3])


def test_patients_who_share_a_hospital_are_not_taken_for_one():
    frame = cohort().assign(start=lambda frame: frame["stop"] / 3, site=np.arange(200) % 40)
    assert "200 rows in 40 clusters" in str(
        jaxmpl.fit(frame, "z", time="stop", event="event", entry="start", cluster="site")
    )
