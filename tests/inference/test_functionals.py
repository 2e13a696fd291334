"""Quantiles, restricted means and standardized curves, against SciPy and numerical derivatives."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, optimize, stats

import jaxmpl
from jaxmpl import DataError, DataWarning
from tests import oracle, samples

NEW = pd.DataFrame({"a": [0, 1, 1], "b": [2, 2.5, 1], "c": [3, 4, 6.0], "s": ["x", "y", "x"], "o": [0, 0.2, -0.1]})
POINTS = {"survival": [0.9, 0.6], "restricted_mean": [1.2, 0.7], "quantile": [0.5, 0.25]}


def summary_of(model, frame, kind, start, weights=None):
    """The summary of the mean curve of `frame`, as a function of all the coefficients."""
    integral, strata = oracle.msplines(model.solution.basis).antiderivative(), 1 * (frame.s == "y").to_numpy()
    x, offset, grid = (
        frame[["a", "b", "c"]].to_numpy() - model.solution.center,
        frame.o.to_numpy(),
        np.linspace(0, 1, 801),
    )

    def summary(z):
        def curve(t):
            cumulative = (integral(t) - integral(start)) @ z[3:].reshape(2, -1)[strata].T
            return np.average(np.exp(-np.exp(x @ z[:3] + offset) * cumulative), -1, weights)

        if kind == "quantile":
            return np.array([optimize.brentq(lambda t, q=q: curve(t) - 1 + q, start, 1.8) for q in POINTS[kind]])
        if kind == "restricted_mean":
            return np.array(
                [(h - start) * integrate.simpson(curve(start + (h - start) * grid), x=grid) for h in POINTS[kind]]
            )
        return curve(POINTS[kind])

    return summary


def assert_delta_method(table, model, summary):
    jacobian = oracle.assert_delta_method(table, model.solution, summary)
    assert (table.lower < table.estimate).all() and (table.estimate < table.upper).all()
    bias = 0 if "p" in table else np.abs(jacobian @ model.solution.bias)
    np.testing.assert_allclose(table.upper - table.lower, 2 * 1.96 * table.se + bias, rtol=0.15)


@pytest.mark.parametrize("start", [None, 0.4])
@pytest.mark.parametrize("kind", POINTS)
def test_each_row_and_its_difference_from_another(rich_model, kind, start):
    first, second = (summary_of(rich_model, NEW[row : row + 1], kind, start or 0) for row in (0, 1))
    ask = rich_model.predict if kind == "survival" else getattr(rich_model, kind)
    assert_delta_method(ask(NEW, POINTS[kind], given=start).query("row == 1"), rich_model, second)
    if kind != "survival":
        differences = ask(NEW, POINTS[kind], reference=0, given=start)
        assert differences.row.tolist() == [1, 1, 2, 2]
        assert_delta_method(differences[:2], rich_model, lambda z: second(z) - first(z))
        np.testing.assert_allclose(differences.p, 2 * stats.norm.sf(np.abs(differences.estimate / differences.se)))


@pytest.mark.parametrize(("by", "levels"), [("a", (0, 1)), ("s", ("x", "y")), ({"b": [1, 2.5]}, (1, 2.5))])
@pytest.mark.parametrize("kind", POINTS)
def test_standardizing_sets_one_column_for_the_whole_weighted_population(rich_model, kind, by, levels):
    frame, name = samples.rich_frame(), next(iter(by))
    population, own = (frame, {}) if by == "a" else (frame[:9], {"population": frame[:9], "weights": "w"})
    first, second = (summary_of(rich_model, population.assign(**{name: v}), kind, 0, population.w) for v in levels)
    table = rich_model.standardize(POINTS[kind], by, kind, **own)
    assert table.group.tolist() == [levels[0]] * 2 + [levels[1]] * 2
    assert_delta_method(table[2:], rich_model, second)
    difference = rich_model.standardize(POINTS[kind], by, kind, reference=levels[0], **own)
    np.testing.assert_allclose(difference.estimate, table.estimate[2:].to_numpy() - table.estimate[:2])
    if by != "a":
        assert_delta_method(difference, rich_model, lambda z: second(z) - first(z))


@pytest.mark.parametrize("basis", samples.BASES)
def test_every_basis_has_quantiles_that_invert_its_curve_and_means_that_integrate_it(basis):
    model, times = jaxmpl.fit(samples.frame(), "a + b + c", basis=basis), np.linspace(0, 1.2, 4001)
    for row, time in enumerate(model.quantile(NEW, 0.3).estimate):
        assert model.predict(NEW[row : row + 1], time).estimate[0] == pytest.approx(0.7, abs=1e-10)
    curves = model.predict(NEW, times).estimate.to_numpy().reshape(3, -1)
    np.testing.assert_allclose(model.restricted_mean(NEW, 1.2).estimate, integrate.simpson(curves, x=times), rtol=1e-6)
    assert np.isfinite(model.proportional_hazards_test()).all(axis=None) and abs(model.residuals().mean()) < 0.1


@given(st.floats(0.05, 0.8), st.floats(0.01, 0.8))
def test_conditioning_divides_by_the_survival_so_far(model, start, more):
    def curve(kind, time, **options):
        return model.predict(NEW, time, kind, **options).estimate

    for kind in ("survival", "density"):
        expected = curve(kind, start + more) / curve("survival", start)
        np.testing.assert_allclose(curve(kind, start + more, given=start), expected, rtol=1e-9)
    assert (model.predict(NEW, [start / 2, start], given=start)[["estimate", "lower"]] == 1).all(axis=None)


def test_many_rows_are_answered_in_slices_with_the_same_results(rich_model):
    many, times = pd.concat([NEW] * 1500), np.linspace(0.1, 1, 20)
    for ask in (lambda rows: rich_model.predict(rows, times), lambda rows: rich_model.quantile(rows, [0.1, 0.5])):
        few = ask(NEW).drop(columns=["row", "label"]).to_numpy()
        np.testing.assert_allclose(ask(many).drop(columns=["row", "label"]), np.tile(few, (1500, 1)), rtol=1e-9)


def test_a_median_that_is_not_reached_is_nan_with_a_warning(model):
    hardy = NEW.assign(b=[2, 30, 1])
    with pytest.warns(DataWarning, match="not reached") as caught:
        table = model.quantile(hardy)
    assert (
        table.loc[1, "estimate":"upper"].isna().all()
        and table.drop(1).notna().all(axis=None)
        and caught[0].filename == __file__
    )
    with pytest.warns(DataWarning, match="not reached"):
        assert model.standardize([0.2, 0.9], kind="quantile", population=hardy).estimate.isna().tolist() == [
            False,
            True,
        ]


def test_the_bootstrap_carries_every_role_into_its_predictions(rich_model):
    found = rich_model.bootstrap(300, seed=0).predict(NEW, [0.9], given=0.4)
    expected = rich_model.predict(NEW, [0.9], given=0.4)
    np.testing.assert_allclose(found.estimate, expected.estimate)
    np.testing.assert_allclose(found.se, expected.se, rtol=0.35)


def test_splitting_rows_at_a_change_of_covariate_is_a_poisson_glm():
    import statsmodels.api as sm

    frame = samples.frame(n=60, exact=1).assign(start=0.0, died=np.arange(60) % 4 > 0)
    switch = frame.left * np.random.default_rng(0).random(60)
    rows = pd.concat([frame.assign(left=switch, died=False, a=0), frame.assign(start=switch)], ignore_index=True)
    model = jaxmpl.fit(rows, "a + b + c", time="left", event="died", entry="start", basis="piecewise", knots=0)
    x = sm.add_constant(rows[["a", "b", "c"]].to_numpy())
    glm = sm.GLM(rows.died.to_numpy(), x, sm.families.Poisson(), exposure=(rows.left - rows.start).to_numpy()).fit(
        tol=1e-13
    )
    np.testing.assert_allclose([model.coef, model.se], [glm.params[1:], glm.bse[1:]], rtol=1e-5)
    rate = np.exp(glm.params[0] + NEW[["a", "b", "c"]] @ glm.params[1:])
    np.testing.assert_allclose(model.restricted_mean(NEW, 1).estimate, -np.expm1(-rate) / rate, rtol=1e-6)


@pytest.mark.parametrize(
    ("ask", "words"),
    [
        (lambda model: model.quantile(NEW, 50), "between 0 and 1"),
        (lambda model: model.quantile(NEW, reference=3), "position"),
        (lambda model: model.restricted_mean(NEW, 0.3, given=0.5), "later than 0.5"),
        (lambda model: model.predict(NEW, 1, given=[0.1, 0.2, 0.3]), "one time"),
        (lambda model: model.predict(NEW, pd.to_timedelta([1], "D")), "numbers"),
        (lambda model: model.standardize(1, "b"), "120 values"),
        (lambda model: model.standardize(1, "left"), "model uses"),
        (lambda model: model.standardize(1, "a", reference=2), "levels are 0, 1"),
    ],
)
def test_a_question_with_no_answer_says_why(model, ask, words):
    with pytest.raises(DataError, match=words):
        ask(model)
