import subprocess
import sys

import jax
import numpy as np
import pandas as pd
import polars
import pyarrow
import pytest

import jaxmpl
from jaxmpl import ConvergenceWarning, DataError, DataWarning, fit
from tests import oracle, samples

F = "a + b + c"


@pytest.fixture
def frame():
    return samples.frame()


@pytest.fixture(scope="module")
def clean():
    return fit(samples.frame(), F)


def assert_same(model, expected, tolerance=1e-7):
    assert model.converged
    np.testing.assert_allclose(model.coef, expected.coef, atol=tolerance)
    np.testing.assert_allclose(model.se, expected.se, atol=tolerance)


def test_fit_finds_the_kkt_point_of_the_frames_columns(clean):
    assert clean.converged and clean.n == 120 and list(clean.coef.index) == ["a", "b", "c"]
    assert oracle.kkt_violation(clean.solution, samples.simple()) < 1e-7


def test_entry_weights_offset_and_strata_reach_the_engine():
    data = samples.rich()
    frame = samples.frame().assign(e=data.entry, w=data.weights, o=data.offset, s=np.array(["x", "y"])[data.strata])
    model = fit(frame, F, entry="e", weights="w", offset="o", strata="s")
    assert oracle.kkt_violation(model.solution, data) < 1e-7
    assert_same(fit(frame.assign(w=frame.w * 1234.5), F, entry="e", weights="w", offset="o", strata="s"), model)
    pd.testing.assert_frame_equal(model.cov(), model.cov("robust"))


def test_fit_works_in_float64_and_leaves_the_setting_alone(frame, clean):
    with jax.enable_x64(False):
        model = fit(frame, F)
        assert not jax.config.jax_enable_x64
        assert model.baseline([0.5]).equals(clean.baseline([0.5]))
    assert model.coef.equals(clean.coef)


def test_importing_changes_no_setting_and_creates_no_array():
    code = (
        "import jax; before = dict(jax.config.values); from jaxmpl import *\n"
        "assert all(jax.config.values[name] == value for name, value in before.items()); assert not jax.live_arrays()"
    )
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0


@pytest.mark.parametrize(("low", "high"), [(np.nan, np.inf), (-np.inf, np.nan), (None, None), (0, 9999)])
def test_open_ends_have_many_spellings(frame, clean, low, high):
    frame = frame.assign(left=[t or low for t in frame.left], right=[t if t < np.inf else high for t in frame.right])
    model = fit(frame, F, no_event_code=9999)
    assert model.n == 120
    assert_same(model, clean)


def test_row_order_and_index_do_not_matter_and_the_frame_is_untouched(frame, clean):
    shuffled = frame.sample(frac=1, random_state=0).set_axis([7] * 120)
    before = shuffled.copy()
    assert_same(fit(shuffled, F), clean)
    pd.testing.assert_frame_equal(shuffled, before)


@pytest.mark.parametrize(
    "convert",
    [
        lambda f: f.astype({"a": bool}),
        lambda f: f.astype({"a": "Int64", "b": "Float64", "left": "Float64"}),
        lambda f: f.astype({"a": "boolean", "c": object}),
        lambda f: f.astype("double[pyarrow]"),
        lambda f: f.assign(a=np.where(f.a, "yes", "no")),
        lambda f: f.assign(a=pd.Categorical(np.where(f.a, "drug", "placebo"), ["unused", "placebo", "drug"])),
        lambda f: f.assign(a=pd.array(np.where(f.a, "b", "a"), pd.ArrowDtype(pyarrow.string()))),
        polars.from_pandas,
        pyarrow.Table.from_pandas,
    ],
)
def test_column_types_do_not_matter(frame, clean, convert):
    assert_same(fit(convert(frame), F), clean)


@pytest.mark.parametrize(
    "formula", ["lambda + `tumour size` + sample.yr", "~ 0 + C(`lambda`) + I(`tumour size` + 1) + center(`sample.yr`)"]
)
def test_odd_names_and_transforms(frame, clean, formula):
    assert_same(fit(frame.rename(columns={"a": "lambda", "b": "tumour size", "c": "sample.yr"}), formula), clean)


@pytest.mark.parametrize("coding", [(0, 1), (False, True), ("No", "yes "), (0.0, 1.0)])
def test_time_and_event_equal_the_intervals(coding):
    frame = samples.frame(exact=1)
    died = np.arange(120) % 3 > 0
    expected = fit(frame.assign(right=np.where(died, frame.right, np.inf)), F)
    assert_same(fit(frame.assign(died=np.array(coding)[died * 1]), F, time="left", event="died"), expected)
    assert_same(fit(frame.assign(died=died + 1), F, time="left", event="died", event_value=2), expected)
    with pytest.raises(DataError, match="event_value"):
        fit(frame.assign(died=died + 1), F, time="left", event="died")


def test_rows_with_missing_values_are_dropped_with_one_warning(frame):
    expected = fit(frame.drop([3, 5, 8]), F)
    frame.loc[[3, 5], "b"] = np.nan
    frame.loc[8, ["left", "right"]] = np.nan
    with pytest.warns(DataWarning, match="Dropped 3 rows .* rows 3, 5, 8") as caught:
        model = fit(frame.assign(unused=np.nan), F)
    assert len(caught) == 1 and caught[0].filename == __file__ and model.n == 117
    assert_same(model, expected)


def test_whole_weights_are_counts(frame):
    counts = np.arange(120) % 3
    weighted, repeated = fit(frame.assign(w=counts), F, weights="w"), fit(frame.loc[frame.index.repeat(counts)], F)
    assert_same(weighted, repeated)
    assert weighted.loglik == pytest.approx(repeated.loglik) and weighted.n == 80


def test_late_entry_is_a_shift_of_time_and_empty_rows_add_nothing(frame, clean):
    aged = frame.assign(entry=65, left=frame.left + 65, right=frame.right + 65)
    empty = aged[:6].assign(entry=[60, 65, 66, 67, 70, 99], left=lambda f: f.entry, right=np.inf, b=50)
    model = fit(pd.concat([aged, empty]), F, entry="entry")
    assert_same(model, clean, 1e-6)
    assert model.solution.basis.knots[0] == 65


def test_a_very_narrow_interval_gives_the_fit_of_the_exact_time():
    frame, knots = samples.frame(exact=1), [0, 0.5, 0.8, 4]
    assert_same(fit(frame.assign(right=frame.right * (1 + 1e-12)), F, knots=knots), fit(frame, F, knots=knots), 1e-6)


def test_visits_on_a_grid_get_fewer_knots(frame):
    gridded = frame.assign(left=np.minimum(np.floor(frame.left * 3), 3), right=np.ceil(frame.right * 3))
    gridded.loc[gridded.right > 4, "right"] = np.inf
    model = fit(gridded, F, smoothing="reml")
    assert model.converged and len(model.solution.basis.knots) == 5 and np.diff(model.solution.basis.knots).min() > 0.2


def test_events_at_time_zero_and_one_very_long_follow_up(frame):
    frame.loc[:2, ["left", "right"]] = 0
    frame.loc[3, ["left", "right"]] = 200, np.inf
    model = fit(frame, F)
    assert model.converged and (model.se < 1).all()


def test_the_baseline_alone_with_one_step_is_the_exponential_model():
    frame = samples.frame(exact=1)
    model = fit(frame, "1", basis="piecewise", knots=0)
    rate, curve = 120 / frame.left.sum(), model.baseline([0.5]).iloc[0]
    assert model.summary().empty and "No covariates" in str(model)
    assert (curve.estimate, curve.se) == pytest.approx((rate, rate / np.sqrt(120)), rel=1e-6)
    assert model.aic == pytest.approx(2 - 2 * 120 * (np.log(rate) - 1))


@pytest.mark.parametrize(
    ("cells", "words"),
    [
        ({"left": 5.0, "right": 4.0}, "'left' is greater than 'right'"),
        ({"left": -1.0}, "'left' is negative"),
        ({"left": np.inf, "right": np.inf}, "'left' is infinite"),
        ({"left": 1.0, "right": 0.0}, "'right' is 0.*no_event_code=0"),
        ({"right": -1.0}, "'right' is -1.*no_event_code=-1"),
        ({"e": 2.0, "left": 1.0, "right": 3.0}, "'e' is greater than 'left'"),
        ({"e": 2.0, "left": 0.0, "right": 1.0}, "'e' is greater than 'left'"),
        ({"w": -1.0}, "'w' is negative"),
        ({"b": np.inf}, "'b' is infinite"),
        ({"o": -np.inf}, "'o' is infinite"),
        ({"b": "<5"}, "'b' must hold numbers, but has '<5'"),
        ({"right": "later"}, "'right' must hold numbers"),
    ],
)
def test_impossible_rows_are_named(frame, cells, words):
    frame = frame.assign(e=0.0, w=1.0, o=0.0).set_axis(range(1000, 1120)).astype({"b": object, "right": object})
    frame.loc[1017, list(cells)] = list(cells.values())
    with pytest.raises(DataError, match=words) as caught:
        fit(frame, F, entry="e", weights="w", offset="o")
    assert "row 1017" in str(caught.value)


@pytest.mark.parametrize(
    ("change", "formula", "words"),
    [
        (lambda f: f[:0], F, "no rows"),
        (lambda f: f.assign(right=np.inf), F, "no events"),
        (lambda f: f.assign(left=0.0), F, "no time at risk.*left censored"),
        (lambda f: f.assign(b=np.nan), F, "No rows are left"),
        (lambda f: f.assign(age=f.b), "a + Agee", "no column 'Agee'.*Did you mean 'age'"),
        (lambda f: f.assign(age=f.b), "np.log(agee)", "Did you mean 'age'"),
        (lambda f: f.rename(columns={"left": "Lefty"}), F, "Did you mean 'Lefty'"),
        (lambda f: f.assign(b=0.1), F, "'b' is constant"),
        (lambda f: f.assign(b="same"), F, "'b' is constant"),
        (lambda f: f.assign(d=2 * f.a - f.c + 1), F + " + d", "'d' is collinear with 'a', 'c'"),
        (lambda f: f.assign(id=f.index.astype(str) + "x"), "id", "identifier"),
        (lambda f: pd.concat([f] * 500).assign(id=range(60000)), "C(id)", "limit is 500"),
        (lambda f: f.assign(b=pd.Timestamp("2020-01-01")), F, "dates"),
        (lambda f: f, "np.log(a)", "not finite"),
        (lambda f: f, "left ~ a", "right-hand side"),
        (lambda f: f, "a +* (", "cannot be read"),
        (lambda f: f, "nosuch(a)", "nosuch"),
        (lambda f: f.to_numpy(), F, "data frame"),
    ],
)
def test_impossible_data_say_why(frame, change, formula, words):
    with pytest.raises(DataError, match=words):
        fit(change(frame), formula)


def test_a_likely_code_for_no_event_gets_a_warning(frame):
    with pytest.warns(DataWarning, match="no_event_code=9999"):
        fit(frame.replace(np.inf, 9999), F)


@pytest.mark.parametrize("empty", ["first", "third"])
def test_a_level_with_no_events_is_named(frame, empty):
    others = [level for level in ("first", "second", "third") if level != empty]
    frame["g"] = np.where(
        np.isinf(frame.right) & (frame.index % 2 == 0), empty, np.resize(others, 120)[frame.index // 2]
    )
    with pytest.warns(ConvergenceWarning, match=r"'g\[T.third\]' (is|are) infinite") as caught:
        model = fit(frame, "b + g")
    assert not model.converged and "DID NOT CONVERGE" in str(model) and "'b'" not in str(caught[0].message)


def test_a_covariate_that_separates_early_from_late_is_named():
    frame = samples.frame(exact=1)
    with pytest.warns(ConvergenceWarning, match="'a' is infinite"):
        assert not fit(frame.assign(a=frame.left < frame.left.median()), F).converged


def test_one_visit_identifies_beta_but_not_the_shape():
    import statsmodels.api as sm

    frame = samples.frame(exact=1)
    by_then = frame.left < 0.8
    with pytest.warns(ConvergenceWarning, match="shape"):
        model = fit(frame.assign(left=np.where(by_then, 0, 0.8), right=np.where(by_then, 0.8, np.inf)), F)
    family = sm.families.Binomial(sm.families.links.CLogLog())
    glm = sm.GLM(by_then, sm.add_constant(frame[["a", "b", "c"]]), family).fit(method="newton")
    assert model.converged
    np.testing.assert_allclose(model.coef, glm.params[1:], atol=1e-6)
    np.testing.assert_allclose(model.se, glm.bse[1:], rtol=1e-4)


def test_a_fit_that_did_not_converge_says_so(frame):
    with pytest.warns(ConvergenceWarning, match="max_iterations"):
        model = fit(frame, F, solver=jaxmpl.Newton(max_iterations=1))
    assert not model.converged and "DID NOT CONVERGE" in str(model)


def test_numbers_never_become_a_factor_unasked(frame, clean):
    stray = frame.assign(a=frame.a.astype(int).astype(str).mask(frame.index == 7, "n/a?"))
    with pytest.raises(DataError, match=r"has 'n/a\?' in row 7.*C\(a\)"):
        fit(stray, F)
    with pytest.raises(DataError, match="'b' holds numbers as text"):
        fit(frame.astype({"b": str}), F)
    assert_same(fit(frame.assign(a=np.where(frame.a, "3+", "2")), "C(a) + b + c"), clean)


def test_column_names_may_differ_in_case(frame, clean):
    assert_same(fit(frame.rename(columns=str.upper), "a + I(b) + c"), clean)
