"""Agreement with R packages on real data. The tolerances are those of the reference folder's README."""

import contextlib
import json

import numpy as np
import pandas as pd
import pytest
from statsmodels.duration.survfunc import SurvfuncRight

import jaxmpl
from jaxmpl.study import fit_cm, fit_pl
from tests.samples import BASES

FORMULAS = {
    "cosmesis": "radchem",
    "nephropathy": "male",
    "colorectal": "panitumumab + kras_mutant",
    "hemophilia": "low + medium + high",
    "mice": "germfree",
    "aneurysm": "occlusion + location",
    "mastitis": "rear + parity_2_4 + parity_5_up",
    "dementia": "certificate + male",
    "lung": "age + female",
    "heart": "age + surgery + transplant",
    "granuloma": "interferon + age + steroids",
    "light_chain": "age + male + kappa + lambda + sample.yr",
}


def cases(folder, name):
    found = json.loads((folder / "reference" / f"{name}.json").read_text())
    assert found
    return [(case, pd.read_csv(folder / "data" / f"{case['data']}.csv")) for case in found]


@pytest.mark.optimized
@pytest.mark.parametrize(
    "solver",
    [jaxmpl.Newton(), *(pytest.param(s, marks=pytest.mark.slow) for s in (jaxmpl.NewtonMI(), jaxmpl.LBFGS()))],
    ids=["newton", "newton_mi", "lbfgs"],
)
def test_every_solver_matches_survivalmpl(reference_dir, solver):
    for case, frame in cases(reference_dir, "penalized_likelihood"):
        # Rows of weight 0 give the cases fewer shapes to compile.
        padded = frame.reindex(range(896), fill_value=0)
        data = jaxmpl.Observations(
            padded.left, padded.right, padded[case["covariates"]], weights=padded.index < len(frame)
        )
        basis = jaxmpl.MSpline(case["knots"], case["order"])
        solution = jaxmpl.solve(data, basis, smoothing=case["smoothing"], solver=solver, covariance="sandwich")
        assert solution.converged, case["data"]
        objective = solution.loglik - case["smoothing"] * jaxmpl.penalty(solution.params.theta, basis)
        found = {"beta": solution.params.beta, "theta": solution.params.theta, "penalized_loglik": objective}
        for name, value in found.items():
            np.testing.assert_allclose(value, case[name], atol=1e-5, rtol=0, err_msg=f"{case['data']} {name}")
        se = np.sqrt(np.diagonal(solution.covariance))[: len(case["beta"])]
        np.testing.assert_allclose(se, case["sandwich_se"], rtol=0.005, err_msg=case["data"])


@pytest.mark.slow
def test_the_defaults_are_close_to_icenreg(reference_dir):
    for case, frame in cases(reference_dir, "npmle"):
        distance = np.abs(jaxmpl.fit(frame, case["formula"]).coef - case["beta"]) / case["bootstrap_se"]
        assert distance.max() < 0.6, case["data"]


@pytest.mark.parametrize("basis", BASES)
@pytest.mark.parametrize("name", FORMULAS)
@pytest.mark.slow
@pytest.mark.filterwarnings(
    "ignore:.*(One row decides|depends on the knots|far from the unsmoothed):jaxmpl.ConvergenceWarning"
)
def test_every_basis_converges_on_every_data_set(reference_dir, name, basis):
    frame = pd.read_csv(reference_dir / "data" / f"{name}.csv")
    model = jaxmpl.fit(frame, FORMULAS[name], entry="entry" if "entry" in frame else None, basis=basis)
    assert model.converged and model.n == len(frame)
    assert (model.se > 0).all() and np.isfinite(model.summary()).all(axis=None)


def observations(case, frame):
    columns = case["formula"].split(" + ")
    groups = {role: case[role] for role in ("strata", "cluster") if role in case}
    frame = frame.dropna(subset=[*columns, *groups.values()])
    codes = {role: pd.factorize(frame[name])[0] for role, name in groups.items()}
    return jaxmpl.Observations(frame.left, frame.right, frame[columns], frame.get(case.get("entry")), **codes)


def test_the_partial_likelihood_matches_coxph(reference_dir):
    for case, frame in cases(reference_dir, "partial_likelihood"):
        found = fit_pl(observations(case, frame))
        np.testing.assert_allclose([found.beta, found.se], [case["beta"], case["se"]], atol=1e-4, rtol=0)


def test_the_convex_minorant_matches_icenreg(reference_dir):
    for case, frame in cases(reference_dir, "npmle"):
        np.testing.assert_allclose(fit_cm(observations(case, frame)).beta, case["beta"], atol=1e-3, rtol=0)


@pytest.mark.parametrize("index", [0, 3, *(pytest.param(i, marks=pytest.mark.slow) for i in (1, 2, 4, 5, 6))])
def test_the_defaults_are_close_to_coxph(reference_dir, index):
    case, frame = cases(reference_dir, "partial_likelihood")[index]
    roles = {role: case[role] for role in ("entry", "strata", "cluster") if role in case}
    # In the partial likelihood too, one subject with extreme light chains halves the coefficient of kappa.
    words = "Dropped" if case["rows"] < len(frame) else "without row 3613" if case["data"] == "light_chain" else None
    with pytest.warns(UserWarning, match=words) if words else contextlib.nullcontext():
        model = jaxmpl.fit(frame, case["formula"], **roles)
    assert model.n == case["rows"] and (np.abs(model.coef - case["beta"]) / case["se"]).max() < 0.25
    np.testing.assert_allclose(model.se, case["se"], rtol=0.1)
    if "survival" in case:
        curve = case["survival"]
        assert (np.abs(model.predict(curve["at"], curve["times"]).estimate - curve["estimate"]) < curve["se"]).all()


@pytest.mark.slow
def test_without_smoothing_the_test_of_proportional_hazards_is_cox_zph(reference_dir):
    case, frame = cases(reference_dir, "partial_likelihood")[0]
    model = jaxmpl.fit(frame, case["formula"], basis="piecewise", knots=100, smoothing=0)
    np.testing.assert_allclose(model.proportional_hazards_test("time").p, case["ph_test_p"], rtol=0.25)


@pytest.mark.slow
def test_dementia_on_the_age_scale_agrees_with_the_unsmoothed_estimates(reference_dir):
    frame = pd.read_csv(reference_dir / "data" / "dementia.csv")
    model = jaxmpl.fit(frame, "certificate + male", entry="entry")
    unsmoothed = fit_cm(observations({"formula": "certificate + male", "entry": "entry"}, frame))
    assert model.converged and (np.abs(model.coef - unsmoothed.beta) < 0.5 * model.se).all()
    assert (np.diff(model.baseline([70, 80, 90]).estimate) > 0).all()
    curve = model.baseline([80, 85, 90], "cumulative_hazard", given=70)
    expected = unsmoothed.cumulative_hazard([80, 85, 90]) - unsmoothed.cumulative_hazard(70)
    assert (np.abs(curve.estimate - expected) < 2 * curve.se).all()


@pytest.mark.slow
def test_adaptive_smoothing_is_close_to_cox_under_a_steep_early_hazard(reference_dir):
    ((case, frame),) = [pair for pair in cases(reference_dir, "partial_likelihood") if pair[0]["data"] == "heart"]
    model = jaxmpl.fit(frame, case["formula"], entry="entry", smoothing="adaptive")
    assert (np.abs(model.coef - case["beta"]) / case["se"]).max() < 0.25


def test_one_very_late_censored_row_leaves_the_coefficients_near_coxph(reference_dir):
    late = pd.DataFrame({"left": [20_000], "right": [np.inf], "karno": [60], "test_drug": [1]})
    frame = pd.concat([pd.read_csv(reference_dir / "data" / "veteran.csv"), late], ignore_index=True)
    model = jaxmpl.fit(frame, "karno + test_drug")
    assert abs(model.coef["test_drug"] - 0.104) < 0.25 * model.se["test_drug"]


@pytest.mark.slow
def test_the_default_curve_is_near_kaplan_and_meiers_at_each_decile(reference_dir):
    distances = {}
    for path in sorted((reference_dir / "data").glob("*.csv")):
        frame = pd.read_csv(path)
        if "right" not in frame or not ((died := frame.left == frame.right) | np.isinf(frame.right)).all():
            continue
        model = jaxmpl.fit(frame, "1", entry="entry" if "entry" in frame else None)
        # statsmodels counts a row as at risk at the very time of its entry.
        steps = SurvfuncRight(frame.left, died, np.nextafter(frame.entry, np.inf) if "entry" in frame else None)
        times = np.quantile(frame.left[died], np.arange(1, 10) / 10, method="inverted_cdf")
        at, fitted = np.searchsorted(steps.surv_times, times), model.baseline(times, "survival").estimate
        nearest = np.clip(fitted, steps.surv_prob[at], np.append(1, steps.surv_prob)[at])
        distances[path.stem] = np.max(np.abs(fitted - nearest) / steps.surv_prob_se[at])
    assert len(distances) >= 5 and max(distances.values()) < 1.5, distances


# Where the gap is over 0.3 standard errors. Each mouse was seen once, and the two groups at different ages. So the
# effect is confounded with the baseline, where a smooth curve and the peer's few steps differ.
WIDER = {"mice": 0.5}


@pytest.mark.parametrize(
    "name",
    [
        "cosmesis",
        *(
            pytest.param(name, marks=pytest.mark.slow)
            for name in ("ascites", "colorectal", "hemophilia", "mastitis", "mice", "nephropathy", "veteran")
        ),
    ],
)
def test_the_transformation_models_are_close_to_other_packages(reference_dir, name):
    found = [pair for pair in cases(reference_dir, "transformation") if pair[0]["data"] == name]
    assert found
    for case, frame in found:
        model = jaxmpl.fit(frame, " + ".join(case["terms"]), family=jaxmpl.Transformation(case["r"]))
        distance = np.abs(model.coef - case["beta"]) / case.get("se", case.get("bootstrap_se", model.se))
        assert model.converged and distance.max() < WIDER.get(name, 0.3), case["id"]
