"""Frailties and cures against R on real data, as closely as the reference folder's README asks."""

import numpy as np
import pytest

import jaxmpl
from tests.test_references import cases
from tests.test_time_references import assert_among

SAME_PROBLEM = ("parfm", "constant_glmer", "exp_flexsurvcure", "direct")

# These peers have another baseline, and the data are few.
# catheter: 76 rows. A constant baseline gives -1.48 for `female`, coxph's free one -1.58, and ours -1.77. The frailty
# and the shape of the baseline trade against each other, and the peers' errors, which hold the variance fixed, are
# 14% smaller than ours. In our own errors the gaps are 0.35 and 0.30.
# mastitis: frailtypack's seven even knots cannot follow the sharp rise of the hazard. The reference with steps that
# do follow it lies between the two.
WIDER = {"catheter": 0.42, "mastitis": 0.4}


def fit(case, frame, **options):
    formula = " + ".join(case["terms"])
    if "cluster" in case:
        options |= {"frailty": case["cluster"], "frailty_distribution": case["id"].split("_")[1]}
    else:
        options["cure"] = formula
    return jaxmpl.fit(frame, formula, entry="entry" if "entry" in frame else None, **options)


def chosen(reference_dir, file, same, word=""):
    found = [pair for pair in cases(reference_dir, file) if pair[0]["id"].endswith(SAME_PROBLEM) == same]
    found = [pair for pair in found if word in pair[0]["id"]]
    assert found
    return found


@pytest.mark.parametrize(
    ("file", "word"),
    [
        ("frailty", "gamma_constant"),
        *(pytest.param(file, "", marks=pytest.mark.slow) for file in ("frailty", "cure")),
    ],
)
def test_the_same_problem_has_the_same_answer(reference_dir, file, word):
    for case, frame in chosen(reference_dir, file, True, word):
        knots = [0, *case.get("baseline", {}).get("cuts", []), frame["right"].where(np.isfinite, frame["left"]).max()]
        model = fit(case, frame, basis="piecewise", knots=knots, smoothing=0)
        found = {"beta": model.coef, "se": model.se, "loglik": model.loglik}
        if file == "cure":
            found |= {"cure_beta": model.cure.coef, "cure_se": model.cure.se}
        else:
            found |= {"variance": model.frailty.variance, "variance_se": model.frailty.se}
        for name in found.keys() & case.keys():
            limits = {"rtol": 0.02} if name.endswith("se") else {"rtol": 0, "atol": 1e-3}
            np.testing.assert_allclose(found[name], case[name], **limits, err_msg=f"{case['id']}: {name}")


@pytest.mark.parametrize("distribution", ["gamma", pytest.param("lognormal", marks=pytest.mark.slow)])
def test_default_frailty_fits_are_near_other_estimators(reference_dir, distribution):
    for case, frame in chosen(reference_dir, "frailty", False, distribution):
        model = fit(case, frame)
        assert (np.abs(model.coef - case["beta"]) / case["se"]).max() < WIDER.get(case["data"], 0.3), case["id"]
        assert abs(model.frailty.variance - case["variance"]) < 0.3 * model.frailty.se, case["id"]
        if "loglik_gain" in case:
            assert (model.frailty.p < 0.05) == (2 * case["loglik_gain"] > 2.706), case["id"]


@pytest.mark.parametrize("name", ["hemophilia", "marrow", "interferon"])
def test_default_cure_fits_lie_among_other_estimators(reference_dir, name):
    peers, frames = zip(*chosen(reference_dir, "cure", False, name), strict=True)
    model = fit(peers[0], frames[0])
    assert_among(model.coef, [(case["beta"], case.get("se") or case["bootstrap_se"]) for case in peers], 0.3)
    assert_among(model.cure.coef, [(case["cure_beta"], case["cure_se"]) for case in peers], 0.3)


def test_the_cows_show_no_plateau(reference_dir):
    """Infections go on to the end. The peer's cure rests on its Weibull's tail, and has errors of 2.4 log odds."""
    ((case, frame),) = chosen(reference_dir, "cure", False, "mastitis")
    with (
        pytest.warns(jaxmpl.ConvergenceWarning, match="no plateau"),
        pytest.warns(match="'rear' is infinite in `cure`"),
    ):
        model = fit(case, frame)
    assert (np.abs(model.coef - case["beta"]) / case["se"]).max() < 0.6
