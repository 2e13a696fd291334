"""`fit` pads a table to a size class. The expected values are those of `solve`, which adds only a few rows."""

import jax
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxmpl
from jaxmpl.batch import resampling
from jaxmpl.engine.options import checked_options, with_default_knots
from jaxmpl.laws.choice import checked_law
from jaxmpl.running.padding import Padding, padding_for, waste
from jaxmpl.running.size_classes import size_class
from jaxmpl.running.solve import solve_checked, solve_in_class
from tests.samples import ROLES, changed, frame, rich, rich_frame, simple


def options_for(data, knots=None, smoothing="auto", family="hazards", basis="mspline", order=3, solver=None):
    options = checked_options(basis, knots, order, smoothing, solver, "bayesian", checked_law(family))
    return with_default_knots(options, len(data.left), data.n_strata)


def assert_same(found, expected):
    assert jax.tree.structure(found) == jax.tree.structure(expected)
    assert (found.status, found.iterations) == (expected.status, expected.iterations)
    for one, other in zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True):
        assert np.shape(one) == np.shape(other)
        scale = np.max(np.abs(np.nan_to_num(np.asarray(other, float))), initial=0)
        np.testing.assert_allclose(one, other, rtol=1e-8, atol=1e-9 * scale + 1e-12)


@settings(max_examples=15)
@given(st.integers(0, 10**6), st.integers(30, 128), st.sampled_from([0, 0.3, 1]))
def test_the_class_changes_nothing(seed, n, exact):
    data = simple(seed, n, exact)
    options = options_for(data, knots=10)
    assert_same(solve_in_class(data, options), solve_checked(data, options))


def slow(*values):
    return pytest.param(*values, marks=pytest.mark.slow)


@pytest.mark.parametrize(
    ("draw", "chosen"),
    [
        (rich, {}),
        (simple, {"smoothing": "reml"}),
        slow(rich, {"smoothing": "reml"}),
        slow(rich, {"smoothing": "adaptive"}),
        slow(rich, {"family": "odds"}),
        slow(simple, {"knots": 0}),
        slow(simple, {"knots": 0, "order": 1}),
        slow(simple, {"knots": 27}),
        slow(simple, {"smoothing": 0.3, "basis": "gaussian"}),
        slow(simple, {"smoothing": "marginal", "basis": "piecewise"}),
        slow(lambda: changed(simple(), x=None), {}),
        slow(lambda: changed(simple(), strata=np.zeros(120)), {}),
        slow(lambda: changed(simple(n=1100), strata=np.arange(1100) % 9), {}),
    ],
)
def test_nor_does_it_with_other_options(draw, chosen):
    data = draw()
    options = options_for(data, **chosen)
    found = solve_in_class(data, options)
    assert found.converged
    assert_same(found, solve_checked(data, options))


def test_a_column_of_the_users_that_is_zero_is_not_taken_for_padding():
    data = changed(simple(), x=simple().x * [1, 0, 1])
    assert solve_in_class(data, options_for(data)).status == jaxmpl.Status.INFINITE_COEFFICIENT


def table(seed, n, columns):
    rng = np.random.default_rng(seed)
    x = pd.DataFrame(rng.normal(size=(n, columns))).add_prefix("x")
    return frame(seed, n).join(x).assign(e=0.0, w=rng.integers(1, 3, n), g=np.arange(n) % 100, s=np.arange(n) % 7)


def test_an_analysis_needs_new_programs_for_its_first_model_alone(new_programs):
    def analyse(rows, formula, **roles):
        model = jaxmpl.fit(rows, formula, **roles)
        assert model.converged and "Converged" in str(model)
        model.predict(rows.head(), [0.3, 0.6]), model.residuals(), model.proportional_hazards_test()
        return model

    analyse(frame(), "a").bootstrap(4, seed=0)
    analyse(rich_frame(), "a", **ROLES)
    new_programs.clear()
    roles = [{}, {"entry": "e"}, {"weights": "w"}, {"cluster": "g"}, {"offset": "c"}, {"knots": 4}]
    for seed, (n, columns) in enumerate([(90, 1), (1000, 15), (333, 4), (640, 8), (129, 2), (200, 3)]):
        analyse(table(seed, n, columns), " + ".join(f"x{k}" for k in range(columns)), **roles[seed]).bootstrap(4, 0)
    analyse(table(0, 900, 1), "x0", strata="s")
    assert new_programs == []


def test_a_long_bootstrap_gets_a_program_of_its_own_and_the_same_replicates(model, monkeypatch):
    sizes, run = [], resampling.run_chunks

    def watched(chunks, *rest):
        chunks = list(chunks)
        sizes.append(chunks[0].job.data.x.shape)
        return run(chunks, *rest)

    monkeypatch.setattr(resampling, "run_chunks", watched)
    monkeypatch.setattr(waste, "_worth_a_program", 30)
    shared, own = model.bootstrap(20, seed=3), model.bootstrap(20, seed=3)
    assert sizes == [(1024, 16), (128, 3)]
    np.testing.assert_allclose(shared.coef, own.coef, atol=1e-9)
    np.testing.assert_allclose(shared.baseline([0.5]), own.baseline([0.5]), rtol=1e-8)


@given(st.integers(5, 20_000), st.integers(0, 80), st.integers(0, 100), st.none() | st.integers(0, 200))
def test_a_class_holds_its_table_and_is_never_far_more_work(rows, terms, strata, knots):
    codes = np.zeros(rows) if strata else None
    data = jaxmpl.Observations(np.ones(rows), np.ones(rows), np.zeros((rows, terms)), strata=codes, n_strata=strata)
    padding = Padding(data, options_for(data, knots))
    own, size = padding.own, padding.size
    assert all(padded >= real for padded, real in zip(size, own, strict=True))
    assert size.strata * size.bases <= max(own.strata * own.bases, 600)


def test_a_solver_of_another_kind_sees_the_real_columns():
    assert size_class(simple(), options_for(simple(), solver=jaxmpl.NewtonMI())) is None


def test_the_more_a_class_wastes_the_sooner_a_size_gets_its_own_program():
    def fits_in_the_class(data):
        sizes = (padding_for(data, options_for(data), 10).size for _ in range(1000))
        return 10 * sum(size.rows == 1024 for size in sizes)

    assert 20 < fits_in_the_class(rich()) < 200 and 1500 < fits_in_the_class(simple()) < 2000
