"""The command with competing risks, and with illness and death."""

import io
import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import jaxmpl
from tests.cli.test_fit import elsewhere, fit, run  # noqa: F401

FORMULA = "arm + age"
DEATHS = ("--end", "end", "--died", "died")
VISIT_ROLES = ("--id", "id", "--visit", "year", "--status", "ill")
DATE_ROLES = (
    *("--origin", "joined", "--last-negative", "clear", "--first-positive", "found"),
    *("--last-follow-up", "seen", "--status", "ill"),
)


def simulate_visits(n=300):
    """Return the yearly visits of synthetic subjects, who may fall ill and may die within eight years."""
    rng = np.random.default_rng(0)
    rows = []
    for subject in range(n):
        arm = ("control", "treated")[subject % 2]
        age = rng.normal()
        illness = rng.exponential(7 * np.exp(0.5 * (arm == "treated")))
        death = rng.exponential(12 * np.exp(-0.3 * age))
        if illness < death:
            death = illness + rng.exponential(5)
        # Whole days survive the passage through dates.
        death = np.ceil(death * 365.25) / 365.25
        for year in np.arange(0, min(death, 8.5)):
            rows.append((subject, year, int(year >= illness), arm, age, death if death <= 8 else np.nan))
    return pd.DataFrame(rows, columns=["id", "year", "ill", "arm", "age", "death"])


def as_dates(years):
    return pd.Timestamp("2010-01-01") + pd.to_timedelta((years * 365.25 * 24).round(), "h")


VISITS = simulate_visits()
SUBJECTS = jaxmpl.intervals_from_visits(VISITS, "id", "year", "ill", death="death").drop(columns="problem")
IS_ILL = np.isfinite(SUBJECTS["right"])
DATES = SUBJECTS[["arm", "age"]].assign(
    joined=as_dates(0 * SUBJECTS["left"]),
    clear=as_dates(SUBJECTS["left"]),
    found=as_dates(SUBJECTS["right"].where(IS_ILL)),
    seen=as_dates(SUBJECTS["right"].where(IS_ILL, SUBJECTS["left"])),
    ill=IS_ILL,
    died=as_dates(SUBJECTS["end"].where(SUBJECTS["died"])),
    phoned=as_dates(SUBJECTS["end"]),
)
FIRST_EVENTS = SUBJECTS[["arm", "age"]].assign(
    years=np.minimum(SUBJECTS["right"], SUBJECTS["end"]),
    outcome=np.select([IS_ILL, SUBJECTS["died"]], [1, 2], 0),
)


def assert_fits_as(result, model):
    assert result.exit_code == 0, result.stderr
    document = json.loads(result.stdout)
    assert document["n"] == model.n
    assert document["states"] == [str(state) for state in model.states]
    assert set(document["transitions"]) == {str(name) for name in model.transitions}
    for name, transition in model.transitions.items():
        printed = {term: row["coef"] for term, row in document["transitions"][str(name)].items()}
        assert printed == pytest.approx(transition.coef.to_dict(), abs=1e-4)
    return document


def test_intervals_visits_and_dates_give_the_same_illness_death_model():
    model = jaxmpl.fit_illness_death(SUBJECTS, FORMULA)
    in_words = SUBJECTS.assign(died=SUBJECTS["died"].map({True: "yes", False: "no"})).rename(columns=str.upper)
    document = assert_fits_as(fit(in_words, *DEATHS, "--json", formula=FORMULA), model)
    assert document["model"] == "illness_death"
    assert document["categories"]["arm"]["reference"] == "control"

    is_last_visit = ~VISITS["id"].duplicated(keep="last")
    dated_visits = VISITS.assign(year=as_dates(VISITS["year"]), death=as_dates(VISITS["death"].where(is_last_visit)))
    for visits in (VISITS, dated_visits):
        assert_fits_as(fit(visits, *VISIT_ROLES, "--death", "death", "--json", formula=FORMULA), model)
    result = fit(DATES, *DATE_ROLES, "--death", "died", "--last-contact", "phoned", "--json", formula=FORMULA)
    assert_fits_as(result, model)


def test_a_transition_may_have_its_own_formula_and_clock():
    formulas = {"illness": "arm", "death_well": "age", "death_ill": "1"}
    model = jaxmpl.fit_illness_death(SUBJECTS, formulas, clock="reset", nodes=12)
    own = ("--transition-formula", "Death_Well = age", "--transition-formula", "death_ill=1")
    result = fit(SUBJECTS, *DEATHS, *own, "--clock", "reset", "--nodes", 12, "--json", formula="arm")
    assert assert_fits_as(result, model)["clock"] == "reset"


def test_illness_and_death_may_compete():
    with pytest.warns(jaxmpl.DataWarning, match="beyond their last visit"):
        model = jaxmpl.fit_competing(SUBJECTS, FORMULA, end="end", died="died", effects_on="incidence")
    options = ("--death", "death", "--competing", "--effects-on", "incidence", "--json")
    document = assert_fits_as(fit(VISITS, *VISIT_ROLES, *options, formula=FORMULA), model)
    assert document["model"] == "competing_risks"
    assert document["effects_on"] == "incidence"


def test_numbered_causes_keep_their_names_however_censoring_is_coded():
    model = jaxmpl.fit_competing(FIRST_EVENTS, {1: "arm", 2: "age"}, time="years", cause="outcome", censored=0)
    had_event = FIRST_EVENTS["outcome"] > 0
    frame = FIRST_EVENTS.assign(
        event=had_event,
        blank=FIRST_EVENTS["outcome"].where(had_event),
        left=FIRST_EVENTS["years"],
        right=FIRST_EVENTS["years"].where(had_event, 999),
    )
    for coding in [
        ("--time", "years", "--cause", "outcome", "--censored", 0),
        ("--time", "years", "--cause", "outcome", "--event", "event"),
        ("--time", "years", "--cause", "blank", "--event", "event"),
        ("--cause", "outcome", "--no-event-code", 999),
    ]:
        assert_fits_as(fit(frame, *coding, "--transition-formula", "2=age", "--json", formula="arm"), model)


def test_every_output_is_written():
    outputs = ("--csv", "c.csv", "--table", "t.md", "--report", "r.html", "--plot", "p.svg", "--label", "arm=Therapy")
    drawing = ("--plot-kind", "incidence", "--plot-by", "ARM")
    result = fit(SUBJECTS, *DEATHS, *outputs, *drawing, "--bootstrap", 8, "--seed", 1, formula=FORMULA)
    assert result.exit_code == 0, result.stderr
    assert "Read 300 rows: 300 used, 0 dropped." in result.stdout
    assert "death_ill" in result.stdout.split("8 replicates")[1]

    table = pd.read_csv("c.csv", index_col=["transition", "term"])
    np.testing.assert_allclose(table["coef"], jaxmpl.fit_illness_death(SUBJECTS, FORMULA).summary()["coef"], atol=1e-4)
    assert (table["bootstrap_se"] > 0).all()
    for name in ("t.md", "r.html"):
        assert "Therapy" in Path(name).read_text("utf-8")
    assert "treated" in Path("p.svg").read_text("utf-8")

    result = fit(SUBJECTS, *DEATHS, "--bootstrap", 8, "--seed", 1, "--json", "--plot", "h.png", formula=FORMULA)
    illness = json.loads(result.stdout)["bootstrap"]["transitions"]["illness"]
    assert illness["age"]["se"] == pytest.approx(table.loc[("illness", "age"), "bootstrap_se"])


def test_a_saved_model_predicts_states_and_incidence():
    fit(SUBJECTS, *DEATHS, "--transition-formula", "death_well=age", "--save", "m.json", formula="arm")
    model = jaxmpl.load("m.json")
    new = SUBJECTS[:3].assign(id=["007", "008", "009"])
    for options, keywords in [
        ((), {"kind": "states"}),
        (("--kind", "incidence", "--level", 0.9), {"kind": "incidence", "level": 0.9}),
        (("--given", 2, "--start", "Ill"), {"kind": "states", "given": 2, "start": "ill"}),
    ]:
        result = run("predict", "m.json", "-", "--times", "3,6", "--keep", "id", "--json", *options, frame=new)
        document = json.loads(result.stdout)
        printed = pd.DataFrame(document["predictions"])
        expected = model.predict(new, [3, 6], **keywords)
        assert document["kind"] == keywords["kind"]
        assert printed["state"].tolist() == expected["state"].tolist()
        assert printed["id"].tolist() == new["id"].iloc[expected["row"]].tolist()
        figures = expected.select_dtypes("number")
        np.testing.assert_allclose(printed[figures.columns].astype(float), figures, atol=1e-8)

    as_csv = run("predict", "m.json", "-", "--times", 3, frame=new)
    assert set(pd.read_csv(io.StringIO(as_csv.stdout))["state"]) == {"well", "ill", "dead"}
    for options in [("--frailty", 0), ("--susceptible",), ("--history", "h.csv"), ("--kind", "survival")]:
        refused = run("predict", "m.json", "-", "--times", 3, *options, frame=new)
        assert refused.exit_code == 2
        assert options[0] in refused.stderr


def test_a_model_of_one_event_refuses_a_starting_state():
    fit(SUBJECTS, "--save", "m.json", formula=FORMULA)
    result = run("predict", "m.json", "-", "--times", 3, "--start", "ill", frame=SUBJECTS)
    assert result.exit_code == 2
    assert "--start is for a model with causes or deaths" in result.stderr


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (("--competing",), "--competing needs --cause, or --end and --died, or --death"),
        (("--transition-formula", "illness=age"), "--transition-formula needs --cause"),
        (("--death", "end"), "--death is for a file of visits or of dates"),
        ((*DEATHS, "--last-contact", "end"), "--last-contact needs --death"),
        ((*VISIT_ROLES, *DEATHS), "--end is for a file of intervals"),
        ((*DEATHS, "--cause", "arm"), "--end cannot be used with --cause"),
        ((*DEATHS, "--time", "end"), "--time cannot bracket an illness"),
        (("--cause", "arm", "--censored", "control"), "--censored is for --time and --cause"),
        ((*DEATHS, "--effects-on", "incidence"), "give --competing too"),
        ((*DEATHS, "--competing", "--clock", "reset"), "--clock is for the illness-death model"),
        ((*DEATHS, "--by", "arm"), "--by cannot be used with the illness-death model"),
        ((*DEATHS, "--frailty", "id"), "--frailty cannot be used"),
        ((*DEATHS, "--cure", "1"), "--cure cannot be used"),
        ((*DEATHS, "--offset", "age"), "--offset cannot be used"),
        ((*DEATHS, "--history", "h.csv"), "--history cannot be used"),
        ((*DEATHS, "--id", "id"), "--id is only for a file of visits"),
        (("--cause", "arm", "--family", "odds"), "--family cannot be used with competing risks"),
        ((*DEATHS, "--plot", "p.svg", "--plot-kind", "forest"), "--plot-kind must be one of 'states'"),
        ((*DEATHS, "--csv", "no/such.csv"), "--csv cannot write"),
        (("--end", "finish"), "no column 'finish', named by --end"),
        ((*DEATHS, "--transition-formula", "age"), "takes NAME=FORMULA"),
        ((*DEATHS, "--transition-formula", "death=age"), "the transitions are 'illness', 'death_well', 'death_ill'"),
        ((*DEATHS, *["--transition-formula", "illness=age"] * 2), "names 'illness' twice"),
    ],
)
def test_options_that_do_not_suit_the_model_are_refused_by_name(options, message):
    result = fit(SUBJECTS, *options, formula=FORMULA)
    assert result.exit_code == 2
    assert message in result.stderr


@pytest.mark.parametrize(
    ("visits", "message"),
    [
        (VISITS.assign(age=VISITS["age"] + VISITS["year"]), "Column 'age' changes within a subject"),
        (VISITS.assign(death=VISITS["death"].notna().astype(int)), "but --death must say when"),
        (VISITS.assign(death=VISITS["death"] / 4), "before the last visit for subjects"),
    ],
)
def test_visits_that_do_not_suit_the_model_are_refused(visits, message):
    result = fit(visits, *VISIT_ROLES, "--death", "death", formula=FORMULA)
    assert result.exit_code == 2
    assert message in result.stderr
