"""The array functions under the caller's own settings, bases and splits of the data."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmpl
from jaxmpl import ConvergenceWarning, DataError, DataWarning
from jaxmpl.likelihood.observations import row_arrays
from jaxmpl.runtime.tiers import forget_programs
from tests.samples import changed, frame, rich, simple, transformed

KNOTS = [0, 0.3, 0.6, 1, 1.5, 3]


@pytest.mark.parametrize(("data", "family"), [(rich(), "hazards"), (transformed(), "odds")], ids=["strata", "odds"])
def test_the_log_likelihoods_of_the_parts_add_up_to_the_fits(data, family):
    solution = jaxmpl.solve(data, family=family)
    first = (data.x[:, 0] > 0) & (True if data.strata is None else data.strata == 0)
    parts = [
        jaxmpl.Observations(**{name: value[rows] for name, value in row_arrays(data).items()})
        for rows in (first, ~first)
    ]
    score = jax.jit(jaxmpl.Solution.log_likelihood)
    assert sum(score(solution, part) for part in parts) == pytest.approx(float(solution.loglik), abs=1e-8)
    with pytest.raises(DataError, match="the fit's 3 columns"):
        solution.log_likelihood(changed(data, x=data.x[:, :2]))


class Doubled(jaxmpl.MSpline):
    def integrals(self, t):
        return 2 * super().integrals(t)


class Stepped(jaxmpl.MSpline):
    def integrals(self, t):
        return super().integrals(t) + 0.01 * (jnp.asarray(t) > 1)[..., None]


@pytest.mark.parametrize("kind", [Doubled, pytest.param(Stepped, marks=pytest.mark.slow)])
def test_integrals_that_are_not_those_of_the_values_fail_the_check(kind):
    check = jaxmpl.check_derivatives(jaxmpl.Params(np.zeros(3), np.ones(7)), simple(n=20), kind(KNOTS))
    assert check.failures == [("basis", "integrals")]


class Differences(jaxmpl.MSpline):
    """Penalizes these orders of differences of `θ`."""

    orders: tuple = (1,)

    def roughness_root(self):
        return jnp.vstack([jnp.diff(jnp.eye(self.size), order, axis=0) for order in self.orders])


@pytest.mark.parametrize(("orders", "nullity"), [((0,), 0), ((1,), 1), ((3,), 3), ((1, 1), 1), ((2, 3), 2)])
def test_a_subclass_has_the_nullity_of_its_own_penalty(orders, nullity):
    assert Differences(KNOTS, orders=orders).nullity == nullity


def test_and_is_fitted_by_it_however_many_rows_its_root_has():
    once, twice = (jaxmpl.solve(simple(), Differences(KNOTS, orders=orders)) for orders in ((1,), (1, 1)))
    assert once.converged and twice.smoothing == pytest.approx(float(once.smoothing) / 2, rel=1e-5)
    # REML's equation: the penalty's cost is its rank, less the degrees of freedom that it removes.
    root, free = np.diff(np.eye(7), axis=0), once.params.theta > 0
    removed = 2 * once.smoothing * np.trace(root @ once.covariance[3:, 3:] @ root.T)
    assert free.any() and 2 * once.smoothing * np.sum((root @ once.params.theta) ** 2) == pytest.approx(
        6 - float(removed), rel=1e-4
    )


def test_a_batch_warns_once_of_lost_precision_and_once_of_its_failures():
    sets = [
        simple(0),
        changed(simple(1), right=np.full(120, np.inf)),
        simple(2),
        changed(simple(3), weights=np.zeros(120)),
    ]
    with jax.enable_x64(False), warnings.catch_warnings(record=True, action="always") as caught:
        jaxmpl.solve_many(iter(sets), knots=5, chunk_size=2)
        assert [item.category for item in caught] == [DataWarning, ConvergenceWarning]
        assert "float32" in str(caught[0].message) and caught[0].filename == __file__
        assert "2 of 4 fits failed (2 NO_EVENTS), the first at position 1" in str(caught[1].message)
        single = jax.tree.map(lambda leaf: leaf.astype("float32"), simple())
        assert jaxmpl.solve_many([single], knots=5, chunk_size=2).converged.all() and len(caught) == 2


@pytest.fixture
def strict(monkeypatch):
    """Nothing compiled under other settings is left to use."""
    monkeypatch.setenv("JAXMPL_CACHE_DIR", "")
    forget_programs()
    chosen = {"jax_numpy_rank_promotion": "raise", "jax_numpy_dtype_promotion": "strict", "jax_default_device": "cpu"}
    before = {name: jax.config.values[name] for name in chosen}
    for name, value in chosen.items():
        jax.config.update(name, value)
    yield
    for name, value in before.items():
        jax.config.update(name, value)


def test_a_fit_is_the_same_under_the_strict_settings_of_jax(model, strict):
    again = jaxmpl.fit(frame(), "a + b + c")
    np.testing.assert_allclose(*(own.predict(frame()[:2], [0.5]).drop(columns="label") for own in (again, model)))
    theta, basis = again.solution.params.theta, again.solution.basis
    np.testing.assert_allclose(
        jaxmpl.survival(theta, basis, [0.5], again.solution.linear_predictor([0, 0, 0])),
        model.baseline([0.5], "survival").estimate,
    )
    assert jax.config.jax_numpy_rank_promotion == "raise"


@pytest.mark.slow
@pytest.mark.parametrize(
    "options", [{"family": "odds"}, {"basis": "gaussian", "solver": "newton-mi", "smoothing": 0.1}]
)
def test_and_so_are_batches_and_derivatives(strict, options):
    data = rich()

    def coefficient(weights):
        return jaxmpl.solve(changed(data, weights=weights), **options).params.beta[0]

    direction = np.random.default_rng(0).normal(size=120) * 1e-5
    ends = jaxmpl.solve_many([changed(data, weights=data.weights + side * direction) for side in (1, -1)], **options)
    rise = np.subtract(*np.asarray(ends.params.beta)[:, 0]) / 2
    assert np.asarray(jax.grad(coefficient)(data.weights)) @ direction == pytest.approx(rise, rel=1e-2)
    one = jax.tree.map(lambda leaf: np.asarray(leaf)[0], ends)
    assert jaxmpl.check_derivatives(one.params, data, one.basis, one.smoothing, family=one.family)
    assert np.isfinite(jaxmpl.BaselineHazard(one.basis, one.params.theta).log_likelihood(0.0, data)).all()
