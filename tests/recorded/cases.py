"""The models whose answers are recorded, and the questions that each is asked.

A question is a line of Python, as a user would type it, and that line is also its label in the file. The data are
synthetic and made here, so that no change to the package or to other tests can move them.
"""

import functools
import html
import re
from dataclasses import dataclass, field

import jax
import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from scipy import special

import jaxmpl
from tests.samples import Logarithmic

ROWS = 160
END_OF_STUDY = 4.0


@functools.cache
def subjects(frailty_variance=0.0, with_cure=False):
    """All four kinds of row. The effect of `a` wanes, and that of `c` bends."""
    rng = np.random.default_rng(27)
    a = rng.integers(0, 2, ROWS)
    b = rng.normal(size=ROWS)
    c = rng.uniform(-1.5, 1.5, ROWS)
    site = rng.permutation(np.arange(ROWS) // 4)
    stratum = rng.choice(["x", "y"], ROWS)
    offset = rng.normal(0, 0.2, ROWS)
    risk = np.exp(0.8 * a - 0.5 * b + 0.4 * c + 0.5 * c**2 + offset - 0.7)
    times = (rng.exponential(size=ROWS) / risk) ** (1 / (1.7 - 0.6 * a))
    visits = np.sort(rng.uniform(0.03, 1, (ROWS, 8)), axis=1) * rng.uniform(0.25, 1, (ROWS, 1)) * END_OF_STUDY
    is_watched = rng.random(ROWS) < 0.3
    share_before_entry = rng.uniform(0, 0.4, ROWS) * (np.arange(ROWS) % 3 == 1)
    sampling_weights = rng.uniform(0.5, 2, ROWS)
    if frailty_variance:
        times = times / rng.gamma(1 / frailty_variance, frailty_variance, ROWS)[site] ** 0.7
    if with_cure:
        times = np.where(rng.random(ROWS) < special.expit(0.4 + 0.8 * a), times, np.inf)
        visits = visits * 2

    is_clear = visits < times[:, None]
    left = np.where(is_clear, visits, 0).max(axis=1)
    right = np.where(is_clear, np.inf, visits).min(axis=1)
    is_exact = is_watched & np.isfinite(right)
    left = np.where(is_exact, times, left)
    right = np.where(is_exact, times, right)
    columns = {
        "id": np.arange(ROWS),
        "left": left,
        "right": right,
        "a": a,
        "b": b,
        "c": c,
        "site": site,
        "stratum": stratum,
        "entry": np.where(left > 0, left, right) * share_before_entry,
        "offset": offset,
        "count": 1 + (np.arange(ROWS) % 5 == 0),
        "sampling": sampling_weights,
    }
    return pd.DataFrame(columns, index=np.arange(ROWS) + 1000)


def paths_of(frame):
    """Three measurements of `c` for each subject, which really differ."""
    measurements = []
    for when in (0.0, 0.4, 1.1):
        drift = when * np.cos(3.0 * frame["id"])
        measurements.append(frame[["id"]].assign(when=when, c=frame["c"] + drift))
    return pd.concat(measurements, ignore_index=True)


@dataclass
class Case:
    """A call of `fit`. A case with `solve_keywords` is asked only about the same rows fitted as arrays."""

    frame: pd.DataFrame
    formula: str = "a + b + c"
    keywords: dict = field(default_factory=dict)
    has_history: bool = False
    solve_keywords: dict | None = None

    def fit(self, formula=None):
        if not self.has_history:
            return jaxmpl.fit(self.frame, formula or self.formula, **self.keywords)
        tracked = {"id": "id", "history": paths_of(self.frame), "history_time": "when"}
        return jaxmpl.fit(self.frame.drop(columns="c"), formula or self.formula, **self.keywords, **tracked)


PLAIN = subjects()
SHARED = subjects(frailty_variance=0.8)
CURED = subjects(with_cure=True)
FIXED_FRAILTY = jaxmpl.Frailty("gamma", variance=0.5)
ROLES = {"entry": "entry", "strata": "stratum", "offset": "offset", "weights": "count", "weight_type": "counts"}

CASES = {
    "plain": Case(PLAIN),
    "odds": Case(PLAIN, keywords={"family": "odds"}),
    "own_family": Case(PLAIN, keywords={"family": Logarithmic(np.array(0.5))}),
    "roles": Case(PLAIN, keywords=ROLES),
    "sampled_clusters": Case(SHARED, keywords={"cluster": "site", "weights": "sampling"}),
    "steps_at_zero": Case(CURED, keywords={"basis": "piecewise", "knots": [0, 0.3, 0.7, 1.5, 3, 5, 8], "smoothing": 0}),
    "reml": Case(CURED, keywords={"smoothing": "reml"}),
    "adaptive": Case(PLAIN, keywords={"smoothing": "adaptive"}),
    "history": Case(PLAIN, has_history=True),
    "tv_smooth": Case(PLAIN, "tv(a) + b + c"),
    "tv_periods": Case(PLAIN, "tv(a, breaks=[0.7]) + b + c"),
    "spline": Case(PLAIN, "a + b + s(c)"),
    "ridge": Case(PLAIN, "a + ridge(b, c)"),
    "frailty_gamma": Case(SHARED, keywords={"frailty": "site"}),
    "frailty_lognormal_odds_entry": Case(
        SHARED, keywords={"frailty": "site", "frailty_distribution": "lognormal", "family": "odds", "entry": "entry"}
    ),
    "frailty_fixed": Case(SHARED, keywords={"frailty": "site", "frailty_distribution": FIXED_FRAILTY}),
    "frailty_tv": Case(SHARED, "tv(a) + b + c", {"frailty": "site"}),
    "cure_intercept": Case(CURED, keywords={"cure": "1"}),
    "cure_covariates_entry": Case(CURED, keywords={"cure": "a + b", "entry": "entry"}),
    "cure_history": Case(CURED, keywords={"cure": "a"}, has_history=True),
    "cure_constant_hazard": Case(CURED, keywords={"cure": "a", "basis": "piecewise", "knots": 0}),
    "arrays_ordinary": Case(PLAIN, solve_keywords={}),
    "arrays_shared": Case(SHARED, keywords={"frailty": "site"}, solve_keywords={"frailty": "gamma"}),
    "arrays_cured": Case(CURED, keywords={"cure": "1"}, solve_keywords={"cure": True}),
}

CURVES = ("survival", "hazard", "cumulative_hazard", "density")
RESIDUALS = ("martingale", "deviance", "cox_snell", "score", "dfbeta")
OTHER_PLOTS = ("standardized", "turnbull", "effect", "forest", "proportional_hazards", "frailty", "basis", "intervals")

OF_EVERY_MODEL = [
    "[model.converged, model.n, model.loglik, model.smoothing, model.edf, model.aic]",
    "type(model.family).__name__",
    "model.solution.params.theta",
    "model.solution.basis.knots",
    "model.solution.penalty_smoothing",
    "model.coef",
    "model.se",
    *(f"model.cov({kind!r})" for kind in (None, "bayesian", "sandwich", "robust")),
    "model.summary(0.9)",
    "str(model)",
    "model.describe(0.9, details=True).splitlines()[-3:]",
    "str(model.table())",
    "methods_paragraph(model)",
    "model.subgroups('b', 'stratum')",
    "model.term_tests()",
    "model.effect(at=[0.2, 0.7, 1.3])",
    *(f"model.baseline([0.5, 2], {kind!r})" for kind in CURVES),
    "model.baseline(1.5, 'survival', given=0.4)",
    *(f"model.predict(one, times, {kind!r})" for kind in CURVES),
    *(f"model.predict(two, 1.2, {kind!r}, 0.9, given=0.4)" for kind in CURVES),
    "model.predict(two, [0.2, 9], given=0.4)",
    "model.quantile(two, [0.3, 0.9])",
    "model.quantile(two, 0.3, reference=0, given=0.2)",
    "model.restricted_mean(two, [1, 7])",
    "model.restricted_mean(two, 2, reference=0, given=0.2)",
    "model.standardize([0.5, 2])",
    "model.standardize(1, 'a')",
    "model.standardize(0.3, 'a', 'quantile')",
    "model.standardize(2, 'a', 'restricted_mean')",
    "model.standardize(1, 'a', reference=0, population=some, weights='sampling', given=0.2)",
    "model.standardize(0.3, 'a', 'quantile', reference=0, population=some)",
    "model.standardize(2, 'a', 'restricted_mean', reference=0, population=some)",
    "model.wald_test()",
    "model.contrast({'b': 1, model.coef.index[0]: -1})",
    "model.likelihood_ratio_test(case.fit('a + c'))",
    "model.transformation_profile([0, 1.5])",
    "model.log_likelihood(some)",
    "model.linear_predictor()",
    "model.linear_predictor(two)",
    "[model.concordance(), model.concordance(some)]",
    "model.scan(markers, refit_below=0)",
    "model.scan(markers[['related']], refit_below=1)",
    *(f"model.residuals({kind!r})" for kind in RESIDUALS),
    "model.proportional_hazards_test()",
    "model.proportional_hazards_test('time')",
    *(f"drawn(model, {kind!r})" for kind in (*CURVES, *RESIDUALS, *OTHER_PLOTS)),
    "drawn(model, 'survival', by='a')",
    "drawn(model, 'hazard', newdata=two)",
    "reloaded(model).predict(one, 1.2)",
    "model.predict(one, 1, frailty=1.7)",
    "model.predict(one, 1, susceptible=True)",
    "str(bootstrap())",
    "bootstrap().coef",
    "[bootstrap().se, bootstrap().smoothing, bootstrap().status]",
    "[bootstrap().frailty_variance, bootstrap().cure_coef]",
    "bootstrap().summary(0.8, 'bca')",
    "bootstrap().effect(at=[0.2, 1.3], simultaneous=True)",
    "bootstrap().baseline([0.5, 2], simultaneous=True)",
    *(f"bootstrap().predict(one, [1.2, 7], {kind!r}, given=0.4)" for kind in CURVES),
]

ALONG_PATHS = [
    *(f"model.predict(tracked, [0.3, 1.5, 7], {kind!r}, history=paths)" for kind in CURVES),
    "model.predict(tracked, 1.5, given=0.5, history=paths)",
    "model.quantile(tracked, [0.3, 0.9], history=paths)",
    "model.restricted_mean(tracked, 2, reference=0, given=0.2, history=paths)",
    "model.standardize(1.5, 'a', population=tracked, history=paths)",
    "model.standardize(0.3, 'a', 'quantile', population=tracked, history=paths)",
    "model.standardize(2, 'a', 'restricted_mean', population=tracked, history=paths)",
    "model.log_likelihood(tracked, history=paths)",
    "model.concordance(some.drop(columns='c'), history=paths_of(some))",
    "drawn(model, 'survival', newdata=tracked, history=paths)",
    "bootstrap().predict(tracked, 1.5, history=paths)",
]

OF_A_FRAILTY = [
    "[model.frailty.distribution, model.frailty.variance, model.frailty.se]",
    "[model.frailty.lower, model.frailty.upper, model.frailty.p]",
    "model.frailty.interval(0.8)",
    "model.frailty.values",
    "model.frailty.posterior(0.8)",
    "model.frailty.describe(0.8)",
    "str(reloaded(model).frailty)",
]

OF_A_CURE = [
    "[model.cure.identified, model.cure.horizon]",
    "[model.cure.coef, model.cure.se]",
    "model.cure.cov()",
    "model.cure.summary(0.9)",
    "model.cure.fraction()",
    "model.cure.fraction(two, 0.9)",
    "model.cure.describe(0.8)",
    "model.predict(one, model.cure.horizon * np.array([0.999, 1, 1.001]))",
    "str(reloaded(model).cure)",
]

# These take programs of their own, and the gradient's is slow to compile. So they have cases of their own.
OF_ARRAYS = [
    "model.bootstrap(6, seed=2, smoothing='fixed').summary()",
    "[solution().params.beta, solution().params.theta, solution().center]",
    "[solution().converged, solution().status, solution().loglik, solution().smoothing, solution().aic]",
    "solution().covariance",
    "solution().bias",
    "slopes_in_the_weights(case)",
]


def about_a_subpopulation(keyword):
    """The questions about the rows that a keyword picks out, such as those with a known frailty."""
    return [
        *(f"model.predict(one, [1.2, 7], {kind!r}, given=0.4, {keyword})" for kind in CURVES),
        f"model.baseline(1, {keyword})",
        f"model.quantile(two, 0.5, {keyword})",
        f"model.restricted_mean(two, 7, {keyword})",
        f"model.standardize(1, 'a', population=some, {keyword})",
        f"drawn(model, 'survival', {keyword})",
        f"bootstrap().predict(one, 1.2, {keyword})",
    ]


def about_arrays(solve_keywords):
    questions = list(OF_ARRAYS)
    if "frailty" in solve_keywords:
        questions.append("[solution().frailty_variance, solution().frailty_se]")
    if "cure" in solve_keywords:
        questions.append("[solution().cure_beta, solution().cure_se]")
    return questions


def questions_for(case):
    if case.solve_keywords is not None:
        return about_arrays(case.solve_keywords)
    questions = list(OF_EVERY_MODEL)
    if case.has_history:
        questions += ALONG_PATHS
    if "frailty" in case.keywords:
        questions += OF_A_FRAILTY
        questions += about_a_subpopulation("frailty=1.7")
        questions.append("model.predict(two, 1, frailty=model.frailty.values['estimate'][two['site']])")
    if "cure" in case.keywords:
        questions += OF_A_CURE
        questions += about_a_subpopulation("susceptible=True")
    return questions


def drawn(model, kind, **options):
    """The heights of a plot's lines, and of its points and bands, over all its panels."""
    figure = Figure()
    model.plot(kind, figure.add_subplot(), **options)
    lines = [np.zeros(0)]
    patches = [np.zeros(0)]
    for ax in figure.findobj(lambda artist: hasattr(artist, "collections")):
        lines += [np.asarray(line.get_ydata(), float) for line in ax.lines]
        if kind == "forest":
            lines += [np.asarray(line.get_xdata(), float) for line in ax.lines]
        for collection in ax.collections:
            patches.append(np.asarray(collection.get_offsets())[:, 1])
            patches += [path.vertices[:, 1] for path in collection.get_paths()]
    return {"lines": np.concatenate(lines), "patches": np.concatenate(patches)}


def methods_paragraph(folder, model):
    model.report(folder / "report.html")
    page = (folder / "report.html").read_text("utf-8")
    paragraph = re.search(r"Methods</h2>.*?<p[^>]*>(.*?)</p>", page, re.DOTALL)[1]
    return html.unescape(paragraph).replace(jaxmpl.__version__, "(version)")


def reloaded(folder, model):
    model.save(folder / "model.json")
    return jaxmpl.load(folder / "model.json")


def solved(case, weights=None):
    frame = case.frame
    cluster = frame["site"].to_numpy() if "frailty" in case.keywords else None
    data = jaxmpl.Observations(frame["left"], frame["right"], frame[["a", "b", "c"]], weights=weights, cluster=cluster)
    return jaxmpl.solve(data, knots=4, **case.solve_keywords)


def slopes_in_the_weights(case):
    """The gradient of the first coefficient."""
    gradient = jax.grad(lambda weights: solved(case, weights).params.beta[0])
    return jax.jit(gradient)(np.ones(ROWS))


def names_for(case, model, folder):
    """The names that the questions use. Files go in `folder`."""
    frame = case.frame
    two = frame.iloc[[0, 3]].assign(a=[0, 1])
    markers = {"noise": np.cos(frame["id"]), "related": np.sin(frame["id"]) + 2 * np.exp(-frame["left"])}
    return {
        "np": np,
        "case": case,
        "model": model,
        "one": two[:1],
        "two": two,
        "some": frame[:30],
        "tracked": two.drop(columns="c"),
        "paths": paths_of(two),
        "paths_of": paths_of,
        # The start, a time among the events, one after the last event, and one after all follow-up.
        "times": [0, 0.8, frame["right"][np.isfinite(frame["right"])].max() + 0.05, 10],
        "markers": pd.DataFrame(markers),
        "bootstrap": functools.cache(lambda: model.bootstrap(6, seed=1)),
        "solution": functools.cache(lambda: solved(case)),
        "slopes_in_the_weights": slopes_in_the_weights,
        "drawn": drawn,
        "methods_paragraph": functools.partial(methods_paragraph, folder),
        "reloaded": functools.partial(reloaded, folder),
    }
