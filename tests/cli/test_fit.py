import io
import json
import os
import signal
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from typer.testing import CliRunner

import jaxmpl
from jaxmpl.cli.app import app
from tests import samples

F = "a + b + c"


@pytest.fixture(autouse=True)
def elsewhere(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def run(*arguments, frame=None):
    text = None if frame is None else frame.to_csv(index=False)
    return CliRunner().invoke(app, list(map(str, arguments)), text, catch_exceptions=False)


def fit(frame, *options, formula=F):
    return run("fit", "-", "--formula", formula, *options, frame=frame)


def table(result, column="coef"):
    assert result.exit_code == 0, result.stderr
    return [row[column] for row in json.loads(result.stdout, parse_constant=pytest.fail)["coefficients"].values()]


def test_it_says_what_it_read_before_the_table():
    frame = samples.frame().assign(a=lambda f: np.where(f.a, "on", "off"), notes=["<5"] + ["7"] * 119)
    result = fit(frame.assign(b=frame.b.drop([3, 4])).rename(columns=str.upper))
    above, _ = result.stdout.split("a[T.on]")
    assert "120 rows: 118 used, 2 dropped" in above and "Category a: 2 levels, reference 'off'" in above
    assert f"{(frame.drop([3, 4]).left == 0).sum()} left-censored" in above
    advice = 'To keep such rows, impute and `pool`: see "Missing values" in the docs.'
    assert result.stderr == f"Warning: Dropped 2 rows with missing values in 'B': rows 5, 6. {advice}\n"


def test_every_role_reaches_fit_and_a_saved_model_predicts():
    frame, roles = samples.rich_frame(), [item for role, name in samples.ROLES.items() for item in (f"--{role}", name)]
    model = jaxmpl.fit(frame, F, **samples.ROLES)
    result = fit(frame, *roles, "--json", "--level", 0.9, "--save", "m.json", "--plot", "p.svg", "--plot-by", "A")
    for column in model.summary():
        np.testing.assert_allclose(table(result, column), model.summary(0.9)[column], rtol=1e-6)
    assert json.loads(result.stdout)["n"] == 120 and os.path.getsize("p.svg") > 1000
    new = frame[:3].assign(id=["007", "=1+1", "-x"])
    found = run("predict", "m.json", "-", "--times", "1,0.5", "--given", 0.2, "--keep", "id", frame=new)
    found = pd.read_csv(io.StringIO(found.stdout))
    pd.testing.assert_frame_equal(found.drop(columns="id"), model.predict(new, [1, 0.5], given=0.2), rtol=1e-6)
    assert found.id[::2].tolist() == ["007", "'=1+1", "'-x"]
    unseen = run("predict", "m.json", "-", "--times", 1, frame=new.assign(s="z"))
    assert unseen.exit_code == 2 and "level 'z'" in unseen.stderr
    assert "past the last knot" in run("predict", "m.json", "-", "--times", 99, "--json", frame=new).stderr


def test_the_engines_options_and_the_bootstrap():
    frame, knots = samples.frame(), [0, 0.4, 0.5, 0.6, 0.8, 1, 5]
    model = jaxmpl.fit(frame, F, knots=knots, smoothing=0.01, covariance="sandwich")
    options = ["--knots", ",".join(map(str, knots)), "--smoothing", 0.01, "--covariance", "sandwich"]
    result = fit(frame, *options, "--bootstrap", 20, "--seed", 1, "--json", "--csv", "t.csv")
    np.testing.assert_allclose(table(result, "se"), model.se, rtol=1e-6)
    np.testing.assert_allclose(pd.read_csv("t.csv").bootstrap_se, model.bootstrap(20, 1).se, rtol=1e-6)


@pytest.mark.parametrize(
    "spell", [lambda d: d.dt.strftime("%d/%m/%Y"), lambda d: (d - pd.Timestamp("1899-12-30")).dt.days]
)
def test_dates_stand_in_for_left_and_right(spell):
    days = samples.frame().assign(left=lambda f: np.floor(f.left * 365), right=lambda f: np.ceil(f.right * 365))
    start, seen = pd.Series(pd.date_range("2001-01-01", periods=120)), np.isfinite(days.right)
    after = {"d0": 0 * days.left, "d1": days.left.where(seen), "d2": days.right.where(seen), "d3": days.left}
    frame = days[["a", "b", "c"]].assign(st=[9] + [1] * 119)
    frame = frame.assign(**{name: spell(start + pd.to_timedelta(value, "D")) for name, value in after.items()})
    names = [
        "--origin",
        "d0",
        "--last-negative",
        "d1",
        "--first-positive",
        "d2",
        "--last-follow-up",
        "d3",
        "--status",
        "st",
    ]
    result = fit(pd.concat([frame, frame[:1].assign(d0=None)]), *names, "--status-values", "2,1,9", "--json")
    np.testing.assert_allclose(table(result), jaxmpl.fit(days if seen[0] else days[1:], F).coef, rtol=1e-6)
    assert "d0 is missing in row 122" in result.stderr and result.stderr.count("Warning") == 1


def gridded(frame):
    right = np.ceil(frame.right * 3)
    return frame.assign(left=np.minimum(np.floor(frame.left * 3), 3), right=right.where(right <= 4, np.inf))


def current_status(frame):
    exact, visit = samples.frame(exact=1).left, np.linspace(0.3, 1.5, 120)
    return frame.assign(left=np.where(exact < visit, 0, visit), right=np.where(exact < visit, visit, np.inf))


SAME = {
    "open ends missing": lambda f: f.assign(left=f.left.replace(0, np.nan), right=f.right.replace(np.inf, np.nan)),
    "open left end -inf": lambda f: f.assign(left=f.left.replace(0, -np.inf)),
    "seconds": lambda f: f.assign(left=f.left * 3e7, right=f.right * 3e7),
    "a covariate near 2,000": lambda f: f.assign(b=f.b + 2000),
    "rows reordered": lambda f: f[::-1],
    "booleans": lambda f: f.astype({"a": bool}),
    "yes and no": lambda f: f.assign(a=np.where(f.a, "yes", "no")),
}


@pytest.mark.parametrize("case", SAME)
def test_the_same_data_written_otherwise_give_the_same_fit(case):
    np.testing.assert_allclose(
        table(fit(SAME[case](samples.frame()), "--json")), jaxmpl.fit(samples.frame(), F).coef, 1e-6
    )


ORDINARY = {
    "no exact times": (lambda f: samples.frame(exact=0), F, {}),
    "only exact times": (lambda f: samples.frame(exact=1), F, {}),
    "current status": (current_status, F, {}),
    "no covariates": (lambda f: f, "1", {"basis": "piecewise", "knots": 0}),
    "a grid of visits": (gridded, F, {}),
    "ties and events at 0": (
        lambda f: f.assign(left=f.left.round(1), right=f.right.round(1).mask(f.left == 0, 0)),
        F,
        {},
    ),
    "narrow intervals": (lambda f: f.assign(right=f.right * (1 + 1e-12)), F, {}),
    "extreme units": (lambda f: f.assign(b=f.b * 1e6, c=f.c * 1e-6), F, {}),
    "counts": (lambda f: f.assign(w=np.arange(120) % 3), F, {"weights": "w"}),
    "from age 65": (
        lambda f: f.assign(e=65, left=f.left.mask(f.index < 3, 0) + 65, right=f.right + 65),
        F,
        {"entry": "e"},
    ),
    "one long follow-up": (lambda f: f.assign(left=f.left.mask(f.index == 3, 200), right=f.right.drop(3)), F, {}),
    "odd names": (lambda f: f.rename(columns={"a": "lambda", "b": "b 2", "c": "c.3"}), "lambda + `b 2` + c.3", {}),
    "a code": (lambda f: f.replace(np.inf, 9999), F, {"no_event_code": 9999}),
    "yes/no": (
        lambda f: f.assign(t=f.c, d=np.where(f.index % 3, "Yes", "no"), c=f.left),
        F,
        {"time": "t", "event": "d"},
    ),
    "1/2": (
        lambda f: f.assign(t=f.c, d=1 + (f.index % 3 > 0), c=f.left),
        F,
        {"time": "t", "event": "d", "event_value": 2},
    ),
}


@pytest.mark.parametrize("case", ORDINARY)
def test_ordinary_data_give_what_fit_gives(case):
    change, formula, options = ORDINARY[case]
    frame, flags = change(samples.frame()), [f"--{name.replace('_', '-')}={value}" for name, value in options.items()]
    result, model = fit(frame, *flags, "--json", formula=formula), jaxmpl.fit(frame, formula, **options)
    np.testing.assert_allclose([table(result), table(result, "se")], [model.coef, model.se], rtol=1e-5)
    assert model.converged and np.isfinite(model.se).all() and result.stderr == ""


def cell(**values):
    return lambda frame: frame.assign(
        **{name: frame[name].astype(object).mask(frame.index == 7, v) for name, v in values.items()}
    )


@pytest.mark.parametrize(
    ("change", "options", "status", "words"),
    [
        (cell(left=5, right=4), [], 2, "'left' is greater than 'right' in row 9"),
        (cell(left=-1), [], 2, "'left' is negative in row 9"),
        (cell(b=np.inf), [], 2, "'b' is infinite in row 9"),
        (cell(a="n/a?"), [], 2, "'n/a?' in row 9. Correct the cell, declare it as --missing"),
        (cell(left=1, right=0), [], 2, "--no-event-code 0"),
        (cell(right=-1), [], 2, "--no-event-code -1"),
        (lambda f: f.replace(np.inf, 9999), [], 0, "--no-event-code 9999"),
        (lambda f: f.assign(e=0.5), ["--entry", "e"], 2, "'e' is greater than 'left'"),
        (lambda f: f.assign(w=-1), ["--weights", "w"], 2, "'w' is negative"),
        (lambda f: f.assign(d=f.a + 1), ["--time", "left", "--event", "d"], 2, "--event-value"),
        (lambda f: f[:0], [], 2, "no rows"),
        (lambda f: f.assign(right=np.inf), [], 2, "no events"),
        (lambda f: f, ["--left", "lft"], 2, "Did you mean 'left'"),
        (lambda f: f.assign(b=3), [], 2, "'b' is constant"),
        (lambda f: f.assign(c=f.a + f.b), [], 2, "'c' is collinear with 'a', 'b'"),
        (lambda f: f.assign(a=np.isinf(f.right)), [], 3, "'a' is infinite"),
        (lambda f: f.assign(a=np.resize(["Drug", "drug"], 120)), [], 0, "differ only in case"),
        (lambda f: f.assign(a=np.resize(["drug.", "ｄｒｕｇ"], 120)), [], 0, "differ only in case"),
        (
            lambda f: f.assign(left=f.a * (f.b > 1), right=np.where(f.a * (f.b > 1), np.inf, 1), a=f.index % 2),
            [],
            0,
            "shape",
        ),
        (lambda f: f, ["--knots", "0,2,1,9"], 2, "sorted and distinct"),
        (lambda f: f, ["--knots", "0,0.1,0.2,0.3,0.4,0.5,0.6", "--smoothing", 1], 2, "must span the data"),
        (lambda f: f, ["--knots", 10**6], 2, "limit is 200"),
        (lambda f: f.assign(a=[f"P{row}" for row in f.index]), [], 2, "identifier"),
        (lambda f: f, ["--origin", "a"], 2, "Give all of --origin"),
        (lambda f: f, ["--smoothing", "gcv"], 2, "--smoothing must be one of"),
        (lambda f: f, ["--save", "no/such/m.json"], 2, "folder that exists"),
    ],
)
def test_hard_inputs_say_why(change, options, status, words):
    result = fit(change(samples.frame()), *options, "--json")
    assert result.exit_code == status and words in result.stderr
    assert (
        result.stdout == ""
        if status == 2
        else json.loads(result.stdout, parse_constant=pytest.fail)["converged"] == (status == 0)
    )


def test_the_data_are_never_overwritten_and_names_in_a_csv_stay_text(tmp_path):
    samples.frame().rename(columns={"a": "=a"}).to_csv("data.csv", index=False)
    before, command = (tmp_path / "data.csv").read_bytes(), ["fit", "data.csv", "--formula", "`=a` + b + c", "--csv"]
    assert run(*command, "./data.csv").exit_code == 2 and (tmp_path / "data.csv").read_bytes() == before
    assert run(*command, "table.csv").exit_code == 0 and pd.read_csv("table.csv").term[0] == "'=a"


@pytest.mark.slow
def test_ctrl_c_stops_it_cleanly_and_leaves_no_file(tmp_path):
    samples.frame().assign(b=lambda f: f.b.drop(0)).to_csv("data.csv", index=False)
    command = [
        sys.executable,
        "-m",
        "jaxmpl",
        "fit",
        "data.csv",
        "--formula",
        F,
        "--bootstrap",
        "10000000",
        "--save",
        "m",
    ]
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as process:
        assert "Dropped 1 row" in process.stderr.readline()
        process.send_signal(signal.SIGINT)
        assert process.stderr.read() == "Stopped.\n" and process.wait() == 130
    assert os.listdir(tmp_path) == ["data.csv"]


@pytest.mark.parametrize(("typed", "r", "column"), [("Odds", 1, "odds_ratio"), ("0.5", 0.5, "exp_coef")])
def test_a_family_is_fitted_named_and_saved(typed, r, column):
    frame = samples.frame()
    result = fit(frame, "--family", typed, "--json", "--save", "model.json", "--csv", "table.csv")
    expected = jaxmpl.fit(frame, F, family=jaxmpl.Transformation(r))
    np.testing.assert_allclose(table(result, column), np.exp(expected.coef))
    assert json.loads(result.stdout)["r"] == r and column in pd.read_csv("table.csv")
    predicted = pd.read_csv(io.StringIO(run("predict", "model.json", "-", "--times", 1, frame=frame).stdout))
    np.testing.assert_allclose(predicted.estimate, expected.predict(frame, 1).estimate)


@pytest.mark.parametrize("typed", ["odd", "-1", "nan"])
def test_an_unknown_family_is_refused(typed):
    result = fit(samples.frame(), f"--family={typed}")
    assert result.exit_code == 2 and "--family must be one of 'hazards', 'odds', 'probit', or a number" in result.stderr
