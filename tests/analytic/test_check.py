import numpy as np
import pytest

import jaxmpl
from jaxmpl import analytic, check_derivatives
from tests import oracle
from tests.samples import Logarithmic, changed, rich, simple

DATA, KNOTS = simple(), np.array([0, 0.4, 0.7, 1, 5])
BASIS = jaxmpl.MSpline(KNOTS)
PARAMS = jaxmpl.Params([0.5, -0.4, 0.2], [0.02, 0.1, 0.3, 1.0, 2.0, 1.0])


def printed_hessian(params, data, basis, smoothing):
    """The Hessian as the appendix prints it: no Ψ in the left-censored β-θ term, and no -2λR."""
    hessian, left = np.array(analytic.hessian(params, data, basis)), data.left == 0
    x, integral = (data.x - data.center)[left], oracle.msplines(KNOTS).antiderivative()(data.right[left])
    risk = np.exp(x @ params.beta)
    cumulative = risk * (integral @ params.theta)
    survival = np.exp(-cumulative)
    factor = risk * survival / (1 - survival) * (cumulative / (1 - survival) - 1)
    hessian[:3, 3:] += (x.T * factor) @ (integral - 1)
    hessian[3:, :3] = hessian[:3, 3:].T
    return hessian


def test_the_corrected_appendix_passes_in_every_block_and_kind():
    check = check_derivatives(PARAMS, DATA, BASIS, 0.1)
    assert check and check.failures == [] and len(check.errors) == 6 * 5
    assert check.errors.autodiff.max() < 1e-9 and 0 < check.errors.finite_difference.max() < 1e-5


def test_it_locates_the_two_misprints_in_the_hessian():
    check = check_derivatives(PARAMS, DATA, BASIS, 0.1, hessian=printed_hessian)
    assert not check and check.failures == [("left", "beta_theta"), ("penalty", "theta_theta")]
    assert (check.errors.finite_difference[check.failures] > 0.1).all()
    assert "beta_theta in the left term" in str(check)


@pytest.mark.parametrize("error", [1 + 1e-6, np.nan])
def test_it_locates_a_small_or_nan_error_in_a_users_score(error):
    def score(params, data, basis, smoothing):
        scores = oracle.row_scores(oracle.flat(params), data, KNOTS)
        scores[data.left == data.right, :3] *= error
        return jaxmpl.Params(*np.split(scores.sum(axis=0), [3]))

    assert check_derivatives(PARAMS, DATA, BASIS, score=score).failures == [("exact", "beta")]


@pytest.mark.parametrize("stiffer", [1, 1e8])
def test_it_passes_at_an_optimum_with_held_coefficients_in_any_units(stiffer):
    data = changed(DATA, left=DATA.left * 1e6, right=DATA.right * 1e6, x=DATA.x * [1e-6, 1, 1e6])
    solution = jaxmpl.solve(data, knots=KNOTS * 1e6, smoothing=stiffer * 1e28)
    assert (solution.params.theta == 0).any()
    assert check_derivatives(solution.params, data, solution.basis, solution.smoothing).failures == []


def test_a_result_of_the_wrong_shape_is_refused():
    with pytest.raises(jaxmpl.DataError, match=r"`score` returned shape \(3,\)"):
        check_derivatives(PARAMS, DATA, BASIS, score=lambda *arguments: np.zeros(3))


@pytest.mark.slow
@pytest.mark.parametrize("family", ["odds", Logarithmic(3.0)], ids=str)
def test_in_another_family_the_closed_form_passes_and_the_appendix_does_not(family):
    data, params = rich(), jaxmpl.Params(PARAMS.beta, np.array([PARAMS.theta, PARAMS.theta[::-1]]))
    check = check_derivatives(params, data, BASIS, 0.1, family=family)
    assert check and len(check.errors) == 6 * 5
    expected = data.weights @ oracle.row_scores(oracle.flat(params), data, KNOTS, getattr(family, "r", 1))
    np.testing.assert_allclose(analytic.score(params, data, BASIS, family=family), expected, rtol=1e-8)
    wrong = check_derivatives(params, data, BASIS, 0.1, score=analytic.score, family=family)
    assert wrong.failures == [(kind, block) for kind in analytic.KINDS for block in ("beta", "theta")]


@pytest.mark.slow
def test_the_default_penalty_has_closed_form_derivatives_too():
    fit = jaxmpl.solve(DATA)
    assert check_derivatives(fit.params, DATA, fit.basis, fit.smoothing)
    smooth, rough = (analytic.hessian(fit.params, DATA, fit.basis, value) for value in (fit.smoothing, 0))
    np.testing.assert_allclose(rough - smooth, oracle.penalty_hessian(fit), rtol=1e-6, atol=1e-6)
