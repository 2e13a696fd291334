"""A call of every method of `Model`, as a function of a study that returns the method's numbers."""

import html
import re
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

import jaxmpl
from tests.samples import Logarithmic

TIMES = np.array([0.5, 0.9, 1.6])
GIVEN = 0.3
# These are shares of the longest follow-up of a law.
VISITS = np.linspace(0.1, 1.5, 8) ** 2 / 6.0
CURVES = ("survival", "hazard", "cumulative_hazard", "density", "risk")
RESIDUALS = ("martingale", "cox_snell", "score", "dfbeta", "deviance")


def new_rows(study):
    """Four subjects, in both arms and every stratum."""
    return study.rows[:4].assign(a=[0, 1, 0, 1], stratum=np.array([0, 0, 1, 1]) * ("strata" in study.keywords))


def figures_in(text):
    return np.array(re.findall(r"\d+\.?\d*", re.sub(r"in \d+ clusters", "", text)), float)


def plots(study):
    kinds = [*CURVES, "martingale"]
    if study.term == "c":
        kinds += ["dfbeta", "forest"]
    if not study.has_history:
        kinds += ["standardized", "turnbull"]
    heights = []
    for kind in kinds:
        ax = study.model.plot(kind, Figure().add_subplot())
        heights += [[len(ax.collections)], *(line.get_ydata() for line in ax.lines)]
    return heights


def reloaded(model):
    with tempfile.TemporaryDirectory() as folder:
        model.save(Path(folder, "model.json"))
        return jaxmpl.load(Path(folder, "model.json"))


def refitted_from_report(study):
    """The coefficients from running the call that the report prints, which must be the model's."""
    with tempfile.TemporaryDirectory() as folder:
        study.model.report(Path(folder, "report.html"))
        page = Path(folder, "report.html").read_text("utf-8")
    call = html.unescape(re.search(r"<pre>(.*)</pre>", page, re.DOTALL)[1])
    names = {"jaxmpl": jaxmpl, "Logarithmic": Logarithmic, "frame": study.frame(study.rows)}
    names |= study.history(study.rows)
    exec(call, names)
    np.testing.assert_allclose(names["model"].coef, study.model.coef, atol=1e-7)
    return names["model"].coef


def scans(study):
    """Of a marker that is noise and one that is not, by the score test and by refits."""
    rows = study.rows
    markers = np.c_[np.cos(rows["id"]), np.sin(rows["id"]) + np.exp(-rows["left"])]
    return [study.model.scan(markers, refit_below=limit) for limit in (0, 1)]


def resampled(study):
    result = study.model.bootstrap(6, seed=0, smoothing="fixed")
    density = study.ask(result.predict, new_rows(study), TIMES, "density", given=GIVEN)
    return [result.summary(method="bca"), result.baseline(TIMES), density]


def predicted(study, method, *arguments, **keywords):
    return study.ask(method, new_rows(study), *arguments, **keywords)


def compared_risks(study):
    return study.model.compare("a", "risk", TIMES, "ratio", population=new_rows(study))


def simulated(study):
    return study.ask(
        study.model.simulate, new_rows(study).assign(weight=1), TIMES, seed=0, jitter=0.1, dropout=0.2, exact=0.5
    )


METHODS = {
    "coef": lambda study: study.model.coef,
    "se": lambda study: study.model.se,
    "cov": lambda study: [study.model.cov(kind) for kind in ("bayesian", "sandwich", "robust")],
    "summary": lambda study: study.model.summary(),
    "describe": lambda study: figures_in(study.model.describe().splitlines()[1]),
    "table": lambda study: figures_in(" ".join(study.model.table(digits=1)[:3].to_numpy().ravel()[2:-1])),
    "report": refitted_from_report,
    "subgroups": lambda study: study.model.subgroups("b", "a"),
    "term_tests": lambda study: study.model.term_tests().filter(["edf"]),
    "effect": lambda study: study.model.effect("c"),
    "baseline": lambda study: [study.model.baseline(TIMES, kind) for kind in CURVES],
    "predict": lambda study: [predicted(study, study.model.predict, TIMES, kind, given=GIVEN) for kind in CURVES],
    "quantile": lambda study: predicted(study, study.model.quantile, 0.2, reference=0, given=GIVEN),
    "restricted_mean": lambda study: predicted(study, study.model.restricted_mean, TIMES),
    "standardize": lambda study: [study.model.standardize(0.3, "a", kind) for kind in ("survival", "quantile")],
    "compare": lambda study: [study.model.compare("a"), compared_risks(study)],
    "wald_test": lambda study: study.model.wald_test(),
    "contrast": lambda study: study.model.contrast({"a": 1, "b": -1}),
    "likelihood_ratio_test": lambda study: study.model.likelihood_ratio_test(study.fit(formula=f"a + {study.term}")),
    "transformation_profile": lambda study: study.model.transformation_profile([1]),
    "log_likelihood": lambda study: predicted(study, study.model.log_likelihood),
    "linear_predictor": lambda study: np.diff(study.model.linear_predictor(new_rows(study))),
    "concordance": lambda study: np.round(
        [study.model.concordance(), study.ask(study.model.concordance, study.rows[:40])], 2
    ),
    "validate": lambda study: study.model.validate(times=0.9),
    "scan": scans,
    "residuals": lambda study: [study.model.residuals(kind) for kind in RESIDUALS],
    "proportional_hazards_test": lambda study: study.model.proportional_hazards_test(),
    "plot": plots,
    "bootstrap": resampled,
    "simulate": simulated,
    "check_fit": lambda study: study.model.check_fit(VISITS * study.law.follow_up, "a", n=20, seed=0).table,
    "observations": lambda study: study.model.observations.x,
    "observations_for": lambda study: predicted(study, study.model.observations_for).x,
    "solve": lambda study: study.model.solve(study.model.observations[10:]).params.beta,
    "with_solution": lambda study: study.model.with_solution(study.model.solution).coef,
    "save": lambda study: predicted(study, reloaded(study.model).predict, TIMES),
}
# These fit other models, which takes most of the time.
REFITTING = {"report", "subgroups", "likelihood_ratio_test", "transformation_profile", "check_fit"}


def refusals(study):
    """The methods that a study's model does not have, and the words that each refusal must contain."""
    kind = study.term.partition("(")[0]
    refused = {}
    if kind not in ("tv", "s"):
        refused["effect"] = "no `tv` or `s` term"
    if kind == "tv":
        refused["linear_predictor"] = "`tv` term"
    if kind != "c" and "breaks" not in study.term:
        refused["likelihood_ratio_test"] = rf"penalized term {kind}\(c"
    if "cluster" in study.keywords and "frailty" not in study.keywords:
        refused["likelihood_ratio_test"] = "clusters or sampling weights"
    if study.has_history:
        refused["standardize"] = refused["check_fit"] = refused["validate"] = "`history`"
    if isinstance(study.keywords.get("family"), Logarithmic):
        refused["save"] = "Logarithmic"
    return refused | study.law.refused


def numbers(answer):
    """Every number in an answer, or in a list of answers, as one vector."""
    if isinstance(answer, list):
        return np.concatenate([[], *map(numbers, answer)])
    if isinstance(answer, pd.DataFrame):
        answer = answer.select_dtypes("number")
    return np.ravel(answer).astype(float)
