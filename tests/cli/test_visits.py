"""The command on a file of visits, and with a file of measurements."""

import io
import json

import numpy as np
import pandas as pd
import pytest

import jaxmpl
from tests.cli.test_fit import elsewhere, fit, run, table  # noqa: F401

VISITS = jaxmpl.datasets.simulate_vaccine_visits(200)
SUBJECTS = jaxmpl.intervals_from_visits(VISITS, "id", "month", "infected")
FORMULA, ROLES = "arm + contacts", ("--id", "id", "--visit", "month", "--status", "infected")


def expected():
    return jaxmpl.fit(SUBJECTS, FORMULA, id="id", history=VISITS, history_time="month")


def test_a_file_of_visits_gives_hazard_ratios_in_one_call_with_times_or_dates():
    flagged = pd.concat([VISITS, VISITS[:2].assign(id=999, infected=[1, 0])]).sample(frac=1, random_state=0)
    result = fit(flagged, *ROLES, formula=FORMULA)
    assert "Read 2,602 visits of 201 subjects: 200 used, 1 dropped" in result.stdout
    assert "negative after a positive, subject 999" in result.stderr and result.stderr.count("Warning") == 1
    dates = pd.Timestamp("2020-01-01") + pd.to_timedelta(VISITS["id"] + 30 * VISITS["month"], "D")
    for visits in (flagged, VISITS.assign(month=dates)):
        np.testing.assert_allclose(table(fit(visits, *ROLES, "--json", formula=FORMULA)), expected().coef, rtol=1e-6)


def test_a_history_file_is_fitted_and_then_followed_by_the_saved_model():
    VISITS.rename(columns=str.upper).to_csv("history.csv", index=False)
    history = "--history", "history.csv"
    result = fit(
        SUBJECTS, "--id", "id", *history, "--history-time", "month", "--json", "--save", "m.json", formula=FORMULA
    )
    np.testing.assert_allclose(table(result), expected().coef, rtol=1e-6)
    assert json.loads(result.stdout)["history"]["columns"] == ["contacts"]
    found = run("predict", "m.json", "-", "--times", "5,15", *history, frame=SUBJECTS[:3])
    pd.testing.assert_frame_equal(
        pd.read_csv(io.StringIO(found.stdout), dtype={"label": str}),
        expected().predict(SUBJECTS[:3], [5, 15], history=VISITS),
        rtol=1e-6,
    )


def test_smooth_terms_are_in_the_json_and_in_the_plot():
    result = fit(VISITS, *ROLES, "--json", "--plot", "p.svg", "--plot-kind", "effect", formula="tv(arm)")
    assert json.loads(result.stdout)["terms"]["tv(arm)"]["hypothesis"] == "constant effect"
    with open("p.svg") as file:
        assert "arm: vaccine" in file.read()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (ROLES[2:], "With --visit, give --id and --status"),
        ((*ROLES, "--left", "month"), "no other columns of times"),
        ((*ROLES, "--strata", "contacts"), "'contacts' changes within a subject"),
        ((*ROLES, "--history", "h.csv"), "--history and --history-time go together"),
        (("--first-visit", "entry"), "for a file of visits"),
        ((*ROLES, "--history", "h.csv", "--history-time", "month", "--csv", "h.csv"), "would overwrite"),
    ],
)
def test_options_that_do_not_go_together_are_named(options, message):
    VISITS.to_csv("h.csv")
    result = fit(VISITS, *options, formula=FORMULA)
    assert result.exit_code == 2 and message in result.stderr
