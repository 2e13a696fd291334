"""Every kind of model, fitted and used in NumPy and compiled. The fixture `fallbacks` sees that NumPy ran it all."""

import numpy as np
import pytest

import jaxmpl
from tests.laws.methods import numbers
from tests.options import CURED, FRAME, KINDS, OPTIONS

# The laws' contract runs every option with every method in NumPy. These are the different programs, compiled as well.
MODELS = {
    "plain": (FRAME, "a + b + c", {}),
    "strata, entry, weights and odds": (FRAME, "a + b + c", OPTIONS["roles"] | {"family": "odds"}),
    "s, ridge and adaptive smoothing": (FRAME, "ridge(a, b) + s(c)", OPTIONS["adaptive"]),
    "tv, on Gaussians": (FRAME, "a + b + tv(c)", OPTIONS["gaussian"]),
    "a history, on steps": (FRAME.drop(columns="c"), "a + b + c", KINDS["history"] | OPTIONS["steps"]),
    "a gamma frailty": (FRAME, "a + b + c", {"frailty": "site"}),
    "a cure, on kernels": (CURED, "a + b + c", {"cure": "a"} | OPTIONS["kernels"]),
    "Newton-MI": (FRAME, "a + b + c", OPTIONS["newton-mi"]),
}


def answers(frame, formula, options):
    model = jaxmpl.fit(frame, formula, **options)
    assert model.converged
    figures = [model.coef, model.se, model.cov("sandwich"), model.predict(FRAME[:3], [0.5, 0.9]), model.residuals()]
    return numbers(figures), int(model.solution.iterations)


@pytest.mark.optimized
@pytest.mark.parametrize("name", [pytest.param(name, marks=[pytest.mark.slow] * (name != "plain")) for name in MODELS])
def test_numpy_and_optimized_code_agree(name, monkeypatch, compilations):
    monkeypatch.setenv("JAXMPL_COMPILE", "never")
    in_numpy, iterations = answers(*MODELS[name])
    assert compilations == []
    monkeypatch.setenv("JAXMPL_COMPILE", "always")
    compiled, compiled_iterations = answers(*MODELS[name])
    np.testing.assert_allclose(in_numpy, compiled, rtol=1e-8, atol=1e-9)
    assert iterations == compiled_iterations


@pytest.mark.slow
@pytest.mark.optimized
def test_replicates_in_numpys_lanes_are_those_that_xla_runs_in_turn(monkeypatch):
    replicates = []
    for mode in ("never", "always"):
        monkeypatch.setenv("JAXMPL_COMPILE", mode)
        replicates.append(jaxmpl.fit(FRAME, "a + b + c").bootstrap(50, seed=0).coef)
    np.testing.assert_allclose(*replicates, rtol=1e-8, atol=1e-9, equal_nan=False)
