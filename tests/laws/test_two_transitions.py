"""A law can have a second transition, with its own coefficients, baseline and λ."""

from typing import ClassVar

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxmpl
from jaxmpl.basis.base import Basis
from jaxmpl.basis.log_spline import without_tail
from jaxmpl.engine.options import checked_options
from jaxmpl.hazards.transition import Transition, hazard_since_entry
from jaxmpl.laws.base import Law
from jaxmpl.likelihood.design import transition_blocks, transition_columns
from jaxmpl.likelihood.rows import transition_log_likelihood
from jaxmpl.running.refit import Refit
from jaxmpl.running.solve import solve_in_class


class TwoCauses(Law):
    """Exact times of two competing causes. The one column of `law_x` is 1 where the second cause came first."""

    basis: Basis | None = None
    has_covariates: ClassVar[bool] = True

    @property
    def second(self):
        return Transition(self.basis, self.family, name="second")

    @property
    def bases(self):
        return {"second.theta": self.basis}

    def columns(self, rows):
        return transition_columns(self.second, rows, with_entry=False)

    def blocks(self, rows):
        return transition_blocks(self.second, rows)

    def marks(self, rows):
        return {"is_second": rows.law_x[:, 0] == 1}

    def log_likelihood(self, scalars, exact, interval):
        is_second = scalars["is_second"]
        never = jnp.zeros_like(exact)
        first = transition_log_likelihood(self.family, scalars, exact & ~is_second, never)
        return first + transition_log_likelihood(self.family, self.second.scalars_in(scalars), exact & is_second, never)

    def cumulative_hazard(self, scalars, start, end):
        of_second = hazard_since_entry(self.family, self.second.scalars_in(scalars))
        return hazard_since_entry(self.family, scalars) + of_second


def competing(seed, n=400):
    """Return the rows of both causes together, and then those of each cause alone."""
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(n, 2))
    first = (rng.exponential(size=n) / np.exp(x @ [0.5, 0])) ** (1 / 3)
    second = (rng.exponential(size=n) / np.exp(x @ [-0.3, 0.6])) ** (1 / 2)
    times = np.minimum(np.minimum(first, second), 1.2)
    both = jaxmpl.Observations(times, np.where(times < 1.2, times, np.inf), x).with_law_x(
        1.0 * (times == second)[:, None]
    )
    return both, *(jaxmpl.Observations(times, np.where(times == own, times, np.inf), x) for own in (first, second))


def fitted(data, basis, *law):
    options = checked_options(basis, None, 3, "reml", None, "bayesian", *law)
    return Refit(data, options, solve_in_class(data, options))


@pytest.mark.parametrize("smoothing", ["auto", pytest.param("reml", marks=pytest.mark.slow)])
def test_with_exact_times_it_is_two_separate_fits(smoothing):
    for seed in range(6):
        both, *alone = competing(seed)
        basis = without_tail(jaxmpl.place_basis(both.with_law_x(None), knots=5, smoothing=smoothing))
        joint = fitted(both, basis, TwoCauses(basis=basis))
        first, second = (fitted(data, basis) for data in alone)
        solution = joint.earlier
        assert solution.converged
        assert_allclose(solution.params.beta, first.earlier.params.beta, atol=1e-5)
        assert_allclose(solution.params.extra["second.beta"], second.earlier.params.beta, atol=1e-5)
        assert_allclose(solution.block_se("second.beta"), second.earlier.se, rtol=1e-3)
        assert_allclose(solution.smoothing, first.earlier.smoothing, rtol=1e-3)
        assert_allclose(solution.penalty_smoothing, [second.earlier.smoothing], rtol=1e-3)
        separate = first.objective(first.earlier) + second.objective(second.earlier)
        assert joint.objective(solution) == pytest.approx(separate, abs=1e-2)
