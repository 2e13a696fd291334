"""Bad input to a model of several transitions gets a message that names the row, the keyword or the transition."""

import inspect

import numpy as np
import pandas as pd
import pytest

import jaxmpl
from tests.laws.state_oracle import competing_rows, illness_rows

# The labels are not the positions, so that a message must use the labels.
CAUSES = competing_rows(share_exact=1, share_unknown=0).rename(index="p{}".format)
ILLNESS = illness_rows().rename(index="p{}".format)


def fit_causes(rows=CAUSES, formula="a + b", **keywords):
    return jaxmpl.fit_competing(rows, formula, **{"cause": "cause", "entry": "entry", "knots": 3} | keywords)


def fit_illness(rows=ILLNESS, formula="a + b", **keywords):
    return jaxmpl.fit_illness_death(rows, formula, **{"entry": "entry", "knots": 3} | keywords)


def fit_first_of_illness_and_death(rows):
    return fit_causes(rows, cause=None, end="end", died="died")


def with_row(rows, **values):
    """The same rows, with other values in the one labelled p7."""
    return rows.assign(**{name: rows[name].where(rows.index != "p7", value) for name, value in values.items()})


def with_events_of_death(count):
    """The competing risks, in which all but so many deaths have become relapses."""
    return CAUSES.assign(
        cause=CAUSES["cause"]
        .mask(CAUSES["cause"].eq("death").cumsum() > count, "relapse")
        .where(np.isfinite(CAUSES["right"]))
    )


# Rows


@pytest.mark.parametrize("fit", [fit_illness, fit_first_of_illness_and_death])
@pytest.mark.parametrize(
    ("values", "message"),
    [
        ({"left": 2, "right": np.inf, "end": 1, "died": 1}, "The death .* comes before the last visit"),
        ({"left": 1, "right": 2, "end": 1.5}, "The illness is found.* after the death or the last contact"),
        ({"left": 2, "right": 1, "end": 2.5}, "'left'"),
        ({"end": -1}, "'end'"),
        ({"end": np.inf}, "'end'"),
        ({"died": 2}, "'died' must be 0/1"),
        ({"entry": 2.5, "left": 1, "right": 2, "end": 2.2}, "entry"),
    ],
)
def test_an_impossible_course_of_illness_names_its_row(fit, values, message):
    with pytest.raises(jaxmpl.DataError, match=rf"{message}.* row p7\b"):
        fit(with_row(ILLNESS.astype({"died": int}), **values))


@pytest.mark.parametrize("effects_on", ["hazard", "incidence"])
def test_a_cause_with_no_event_names_its_row(effects_on):
    with pytest.raises(jaxmpl.DataError, match=r"the cause 'death', but there is no event, in row p7\b"):
        fit_causes(with_row(CAUSES, right=np.inf, cause="death"), effects_on=effects_on)


def test_an_event_with_the_mark_of_censoring_names_its_row():
    rows = with_row(CAUSES.fillna({"cause": "none"}), left=1, right=2, cause="none")
    with pytest.raises(jaxmpl.DataError, match=r"'none', which elsewhere marks no event.* row p7\b"):
        fit_causes(rows)


# Keywords

ONLY_OF_FIT = {
    "firth": True,
    "truncation": "left",
    "origin_window": ("left", "left"),
    "offset": "c",
    "event_value": 1,
    "family": "odds",
    "id": "site",
    "history": CAUSES,
    "history_time": "left",
    "frailty": "site",
    "frailty_distribution": "lognormal",
    "frailty_entry": "conditional",
    "cure": "a",
    "time": "left",
    "event": "a",
}


@pytest.mark.parametrize("function", [jaxmpl.fit_competing, jaxmpl.fit_illness_death])
def test_each_keyword_of_fit_is_taken_or_refused_by_name(function):
    for name in inspect.signature(jaxmpl.fit).parameters.keys() - inspect.signature(function).parameters.keys():
        with pytest.raises(jaxmpl.DataError, match=f"`{function.__name__}` cannot take `{name}`"):
            function(CAUSES, "a", **{name: ONLY_OF_FIT[name]})


@pytest.mark.parametrize(
    ("fit", "keywords", "message"),
    [
        (fit_illness, {"clok": "reset"}, "'clok'"),
        (fit_illness, {"clock": "backward"}, "`clock`"),
        (fit_illness, {"nodes": 1}, "`nodes`"),
        (fit_illness, {"solver": "lbfgs"}, "`solver`"),
        (fit_illness, {"smoothing": "marginal"}, '`smoothing="marginal"`'),
        (fit_illness, {"end": "last"}, "'last'"),
        (fit_illness, {"formula": {"illness": "a", "death_well": "a"}}, "`formula` has nothing for 'death_ill'"),
        (fit_illness, {"knots": {"death": 3}}, "`knots` names 'death'"),
        (fit_illness, {"knots": {"death_ill": [0, 1, 2]}}, "'death_ill'.* must span the follow-up"),
        (fit_causes, {"cause": None}, "Give `cause`"),
        (fit_causes, {"end": "left", "died": "a"}, "Give `cause`"),
        (fit_causes, {"effects_on": "odds"}, "`effects_on`"),
        (fit_causes, {"effects_on": "incidence", "nodes": 8}, "leave `nodes` out"),
        (fit_causes, {"time": "left"}, "give `censored`"),
        (fit_causes, {"censored": 0}, "`censored` .* goes with `time`"),
    ],
)
def test_a_keyword_that_cannot_work_is_named(fit, keywords, message):
    with pytest.raises(jaxmpl.DataError, match=message):
        fit(**keywords)


def test_fit_with_an_event_of_several_values_points_to_fit_competing():
    rows = CAUSES.assign(status=CAUSES["cause"].map({"death": 1, "relapse": 2}).fillna(0))
    with pytest.raises(jaxmpl.DataError, match="fit_competing"):
        jaxmpl.fit(rows, "a", time="left", event="status")


# Too few events

WAS_SEEN_ILL = np.isfinite(ILLNESS["right"])


@pytest.mark.parametrize(
    ("name", "changes"),
    [
        ("illness", {"right": np.inf}),
        ("death_well", {"died": ILLNESS["died"] & WAS_SEEN_ILL}),
        ("death_ill", {"died": ILLNESS["died"] & ~WAS_SEEN_ILL}),
    ],
)
def test_a_transition_with_no_events_is_named(name, changes):
    with pytest.raises(jaxmpl.DataError, match=f"The transition '{name}' has no events.* use a model without it"):
        fit_illness(ILLNESS.assign(**changes))


def test_causes_that_are_all_unknown_are_refused():
    with pytest.raises(jaxmpl.DataError, match="'cause' is missing for every event"):
        fit_causes(CAUSES.assign(cause=None))


def test_a_cause_with_too_few_events_for_its_baseline_is_named():
    with pytest.warns(jaxmpl.ConvergenceWarning, match="'death': It has about 7 events, too few .* constant hazard"):
        fit_causes(with_events_of_death(7))


@pytest.mark.slow
def test_the_constant_hazard_that_is_advised_for_a_rare_cause_ends_the_warning():
    model = fit_causes(
        with_events_of_death(7),
        {"death": "b", "relapse": "a + b"},
        basis={"death": "piecewise"},
        knots={"death": 0, "relapse": 3},
    )
    assert model.converged


def test_a_cause_with_too_few_events_for_its_terms_is_named():
    with pytest.warns(jaxmpl.ConvergenceWarning, match="'death': It has about 12 events for 3 terms.* fewer terms"):
        fit_causes(with_events_of_death(12), {"death": "a + b + c", "relapse": "a"})


def test_a_level_with_no_events_of_one_cause_is_named():
    arm = np.where((CAUSES["a"] == 1) & (CAUSES["cause"] != "death"), "treated", "control")
    with pytest.warns(jaxmpl.ConvergenceWarning, match="In the transition 'death':.*treated.* dict of formulas"):
        model = fit_causes(CAUSES.assign(arm=arm), "arm + b")
    assert not model.converged


def test_a_death_at_the_very_time_of_the_illness_is_refused_with_the_clock_reset():
    cohort = jaxmpl.datasets.simulate_cohort(200)
    cohort.loc[7, ["left", "right", "end", "died"]] = 3.0, 3.0, 3.0, 1
    with pytest.raises(jaxmpl.DataError, match="at one time in row 7"):
        jaxmpl.fit_illness_death(cohort, "exposed", clock="reset")


def test_an_end_that_only_the_dead_have_is_refused():
    cohort = jaxmpl.datasets.simulate_cohort(200)
    with pytest.raises(jaxmpl.DataError, match="missing for everyone who did not die"):
        jaxmpl.fit_illness_death(cohort.assign(end=cohort["end"].where(cohort["died"] == 1)), "exposed")


def test_a_wild_end_is_named():
    cohort = jaxmpl.datasets.simulate_cohort(200)
    cohort.loc[7, "end"] = 2015
    with pytest.raises(jaxmpl.DataWarning, match=r"as much as 2015.*row 7"):
        jaxmpl.fit_illness_death(cohort, "exposed")


def test_a_blank_status_is_no_event_of_an_unknown_cause():
    frame = pd.DataFrame({"months": np.arange(1.0, 61), "status": np.tile([0, 1, 2, np.nan], 15)})
    with pytest.raises(jaxmpl.DataWarning, match=r"Dropped 15 rows.*give `event`"):
        jaxmpl.fit_competing(frame, "1", time="months", cause="status", censored=0)


@pytest.mark.slow
def test_the_illness_is_extrapolated_past_the_last_visit_and_its_limits_leave_room_for_the_deaths():
    cohort = jaxmpl.datasets.simulate_cohort(600)
    # The visits before year 5 are kept, and the deaths of all ten years.
    is_late = cohort["right"] > 5
    cohort = cohort.assign(left=cohort["left"].clip(upper=4), right=cohort["right"].mask(is_late, np.inf))
    model = jaxmpl.fit_illness_death(cohort, "1", knots=3)
    model.predict({"unused": [0]}, 4)
    with pytest.warns(jaxmpl.DataWarning) as caught:
        table = model.predict({"unused": [0]}, [9, 40], "incidence").set_index(["state", "time"])
    assert any("well past the last visit" in str(warning.message) for warning in caught)
    assert (table.loc["illness", "upper"] + table.loc["death_well", "lower"] <= 1 + 1e-9).all()
