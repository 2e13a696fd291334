"""Every kind of model, with every option of `fit` and every method of `Model`.

Each kind is taken so close to the plain model that its answers must be those of the plain fit. Periods cannot be, so
their answers must only be finite, and for the same rows. The same goes for a frailty that is estimated and for a cure,
which are also paired with the other kinds. What is particular to a kind is tested elsewhere.
"""

import functools
import html
import inspect
import re
import warnings

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

import jaxmpl
from tests import samples

FRAME = samples.rich_frame().assign(site=np.arange(120) // 3, count=np.arange(120) % 3 + 1)
SEEN = np.isfinite(FRAME.right)
FRAME = FRAME.assign(t=np.where(SEEN, FRAME.right, FRAME.left), died=np.where(SEEN, "dead", "alive"))
FRAME = FRAME.assign(low=FRAME.left, coded=FRAME.right.replace(np.inf, 999))
FRAME = FRAME.assign(id=FRAME.index)
NEW, TIMES = FRAME[:3], [0.5, 0.9]
VISITS = pd.concat([FRAME[["id"]].assign(when=when, c=FRAME.c + 1e-10 * when) for when in (0, 0.4, 0.7)])

KINDS = {
    "transformation": {"family": jaxmpl.Transformation(1e-9)},
    "own family": {"family": samples.Logarithmic(np.array(1e-9))},
    "history": {"id": "id", "history": VISITS, "history_time": "when"},
}
# The kinds that are terms, each in the place of `c`.
TERMS = {
    "tv": "tv(c, smoothing=1e6)",
    "periods": "tv(c, breaks=[0.6])",
    "s": "s(c, smoothing=1e4)",
    "ridge": "ridge(c, smoothing=1e-9)",
}

MIXTURES = {
    "no frailty": {"frailty": "site", "frailty_distribution": jaxmpl.Frailty("lognormal", 1e-12)},
    "frailty": {"frailty": "site", "frailty_distribution": "lognormal"},
    "cure": {"cure": "a"},
}
# Copies of some rows, followed for long with no event.
CURED = pd.concat([FRAME, FRAME[::2].assign(left=9, low=9, t=9, right=np.inf, coded=999, died="alive")])
CURED = CURED.reset_index(drop=True).assign(id=range(180))

# Each pair is a few programs to trace, so the quick suite tries only these.
QUICK = {("transformation", "roles"), ("history", "plain"), ("tv", "plain"), ("frailty", "plain"), ("cure", "plain")}
OPTIONS = {
    "roles": samples.ROLES,
    "plain": {},
    "columns": {"left": "low", "right": "coded", "no_event_code": 999, "weights": "count", "weight_type": "counts"},
    "times": {"time": "t", "event": "died", "event_value": "dead"},
    "clusters": {"cluster": "site", "covariance": "sandwich"},
    "gaussian": {"basis": "gaussian", "smoothing": "marginal"},
    "steps": {"basis": "piecewise", "knots": 3, "smoothing": 0.5},
    "kernels": {"basis": "epanechnikov", "order": 4, "smoothing": "reml"},
    "adaptive": {"smoothing": "adaptive"},
    "newton-mi": {"solver": jaxmpl.NewtonMI(), "smoothing": 1e-3},
    "lbfgs": {"solver": jaxmpl.LBFGS(), "smoothing": 1e-3},
}


def plotted(model, kind):
    ax = model.plot(kind, Figure().add_subplot())
    return np.concatenate([[len(ax.collections)], *(line.get_ydata() for line in ax.lines)])


def all_plots(model, kind):
    kinds = [*CURVES, "martingale", *(["dfbeta", "forest"] if kind not in TERMS else [])]
    return [plotted(model, name) for name in kinds + ["standardized", "turnbull"] * (kind != "history")]


def reloaded(model, folder):
    model.save(folder / "model.json")
    return jaxmpl.load(folder / "model.json").predict(NEW, TIMES)


def markers_for(model):
    """One of noise, and one that is far out."""
    frame = CURED if model.cure else FRAME
    return np.c_[np.cos(frame.index), np.sin(frame.index) + np.exp(-frame.t)]


def figures_in(text):
    return np.array(re.findall(r"\d+\.?\d*", re.sub(r"in \d+ clusters", "", text)), float)


def reported(model, folder):
    """Whether its call, run again, gives the same fit."""
    model.report(folder / "report.html")
    call = html.unescape(re.search(r"<pre>(.*)</pre>", (folder / "report.html").read_text("utf-8"), re.DOTALL)[1])
    origin = model._fitted.origin
    names = {
        "jaxmpl": jaxmpl,
        "frame": origin.frame,
        "history": origin.keywords["history"],
        "Logarithmic": samples.Logarithmic,
    }
    exec(call, names)
    np.testing.assert_allclose(names["model"].coef, model.coef, atol=1e-7)
    return model.coef[["a", "b"]]


def resampled(model):
    result = model.bootstrap(20, seed=0, smoothing="fixed")
    return [result.summary(method="bca"), result.baseline(TIMES), result.predict(NEW, TIMES, "density", given=0.3)]


CURVES = ("survival", "hazard", "cumulative_hazard", "density")
RESIDUALS = ("martingale", "cox_snell", "score", "dfbeta", "deviance")
METHODS = {
    "coef": lambda model, **_: model.coef,
    "se": lambda model, **_: model.se,
    "cov": lambda model, **_: [model.cov(kind) for kind in ("bayesian", "sandwich", "robust")],
    "summary": lambda model, **_: model.summary(),
    "describe": lambda model, **_: figures_in(model.describe().splitlines()[1]),
    "table": lambda model, **_: figures_in(" ".join(model.table(digits=1)[:3].to_numpy().ravel()[2:-1])),
    "report": lambda model, folder, **_: reported(model, folder),
    "subgroups": lambda model, **_: model.subgroups("b", "a"),
    "term_tests": lambda model, **_: model.term_tests(),
    "effect": lambda model, **_: model.effect("c"),
    "baseline": lambda model, **_: [model.baseline(TIMES, kind) for kind in CURVES],
    "predict": lambda model, **_: [model.predict(NEW, TIMES, kind, given=0.3) for kind in CURVES],
    "quantile": lambda model, **_: model.quantile(NEW, 0.2, reference=0, given=0.1),
    "restricted_mean": lambda model, **_: model.restricted_mean(NEW, TIMES),
    "standardize": lambda model, **_: [model.standardize(0.4, "a", kind) for kind in ("survival", "quantile")],
    "wald_test": lambda model, **_: model.wald_test(),
    "contrast": lambda model, **_: model.contrast({"a": 1, "b": -1}),
    "likelihood_ratio_test": lambda model, refit, **_: model.likelihood_ratio_test(refit("a + b")),
    "transformation_profile": lambda model, **_: model.transformation_profile([0, 1]),
    "log_likelihood": lambda model, **_: model.log_likelihood(NEW),
    "linear_predictor": lambda model, **_: np.diff(model.linear_predictor(NEW)),
    "concordance": lambda model, **_: np.round([model.concordance(), model.concordance(FRAME[:40])], 2),
    "scan": lambda model, **_: [model.scan(markers_for(model), refit_below=limit) for limit in (0, 1)],
    "residuals": lambda model, **_: [model.residuals(kind) for kind in RESIDUALS],
    "proportional_hazards_test": lambda model, **_: model.proportional_hazards_test(),
    "plot": lambda model, kind, **_: all_plots(model, kind),
    "bootstrap": lambda model, **_: resampled(model),
    "save": lambda model, folder, **_: reloaded(model, folder),
}

# What a kind cannot do, and the name that the refusal must give.
REFUSED = {("own family", "save"): "Logarithmic", ("history", "standardize"): "`history`"}
REFUSED |= {(kind, "likelihood_ratio_test"): rf"penalized term {kind}\(c" for kind in ("tv", "s", "ridge")}
REFUSED |= {(kind, "linear_predictor"): "`tv` term" for kind in ("tv", "periods")}
REFUSED |= {(kind, "effect"): "no `tv` or `s` term" for kind in (*KINDS, "ridge")}


@pytest.fixture
def methods_for(monkeypatch):
    """The methods to try on a kind with an option.

    A method sees only the estimate that a solver reached, and passes the solver on to its refits. So with the slow
    solvers one kind tries every method, and the others only the estimate. Newton-MI's iterations repay compiling.
    """

    def methods_for(kind, option):
        if option == "newton-mi":
            monkeypatch.setenv("JAXMPL_COMPILE", "always")
        if option in ("newton-mi", "lbfgs") and kind != "transformation":
            return {name: METHODS[name] for name in ("coef", "se", "predict")}
        return METHODS

    return methods_for


@functools.cache
def fitted(kind, option, formula="a + b + c"):
    frame = FRAME.drop(columns="c") if kind == "history" else FRAME
    return jaxmpl.fit(frame, formula.replace("c", TERMS.get(kind, "c")), **OPTIONS[option], **KINDS.get(kind, {}))


def without_c(answer):
    """A term gives `c` other rows and columns."""
    if isinstance(answer, list):
        return list(map(without_c, answer))
    for axis, labels in enumerate(getattr(answer, "axes", [])):
        answer = answer.drop([name for name in labels if re.match(r"c\b|\w+\(c|\(all", str(name))], axis=axis)
    return answer


def numbers(answer):
    if isinstance(answer, list):
        return np.concatenate(list(map(numbers, answer)))
    return np.ravel(answer.select_dtypes("number") if isinstance(answer, pd.DataFrame) else answer)


def test_the_table_has_every_option_and_every_method():
    tried = {name for options in (*OPTIONS.values(), *KINDS.values(), *MIXTURES.values()) for name in options}
    assert tried == set(inspect.signature(jaxmpl.fit).parameters) - {"frame", "formula"}
    assert set(METHODS) == {name for name in dir(jaxmpl.Model) if not name.startswith("_")}


@pytest.mark.parametrize(
    ("kind", "option"),
    [
        pytest.param(kind, option, marks=() if (kind, option) in QUICK else pytest.mark.slow)
        for option in OPTIONS
        for kind in (*KINDS, *TERMS)
    ],
)
def test_each_kind_gives_each_answer_or_is_refused_by_name(kind, option, tmp_path, methods_for):
    for method, ask in methods_for(kind, option).items():

        def answer(of, ask=ask):
            return ask(fitted(of, option), refit=functools.partial(fitted, of, option), folder=tmp_path, kind=kind)

        if method == "likelihood_ratio_test" and option in ("roles", "clusters"):
            with pytest.raises(jaxmpl.DataError, match="clusters or sampling weights"):
                answer(kind)
        elif (kind, method) in REFUSED:
            with pytest.raises(jaxmpl.DataError, match=REFUSED[kind, method]):
                answer(kind)
        elif method in ("effect", "term_tests"):
            assert np.isfinite(numbers(answer(kind).filter(["edf", "estimate", "se"]))).all(), method
            assert answer(kind).empty == (kind not in TERMS)
        else:
            found, expected = (
                numbers(without_c(answer(of)) if kind in TERMS else answer(of)) for of in (kind, "plain")
            )
            assert not np.isnan(expected).any(), method
            if kind == "periods" or (kind == "tv" and method == "plot"):
                # Their plots take in the times at which the effect changes.
                assert not np.isnan(found).any() and (method == "plot" or found.shape == expected.shape), method
            else:
                # With a smooth effect, the test's own function of time is integrated by the two-point rule.
                slack = 0.01 if (kind, method) == ("tv", "proportional_hazards_test") else 1e-5
                np.testing.assert_allclose(found, expected, rtol=1e-4, atol=slack, err_msg=method)


@functools.cache
def mixed(mixture, other, formula="a + b + c"):
    """A frailty takes no sampling weights, so there they are counts."""
    frame, options = CURED if mixture == "cure" else FRAME, OPTIONS.get(other, {}) | KINDS.get(other, {})
    if other == "history":
        visits = pd.concat([frame[["id"]].assign(when=when, c=frame.c + 1e-10 * when) for when in (0, 0.4)])
        frame, options = frame.drop(columns="c"), options | {"history": visits}
    frame = frame if mixture == "cure" else frame.assign(w=frame["count"])
    return jaxmpl.fit(frame, formula.replace("c", TERMS.get(other, "c")), **options, **MIXTURES.get(mixture, {}))


@pytest.mark.parametrize(
    ("mixture", "other"),
    [
        pytest.param(mixture, other, marks=() if (mixture, other) in QUICK else pytest.mark.slow)
        for other in (*OPTIONS, *KINDS, *TERMS)
        for mixture in MIXTURES
    ],
)
def test_each_mixture_gives_each_answer_or_is_refused_by_name(mixture, other, tmp_path, methods_for):
    refused = {method: message for (kind, method), message in REFUSED.items() if kind == other}
    refused |= {"effect": "no `tv` or `s` term"} if other not in TERMS else {}
    is_borderline = (mixture, other) == ("frailty", "columns")
    if mixture != "cure":
        refused["proportional_hazards_test"] = refused["scan"] = "with a `frailty`"
    elif other in ("roles", "clusters"):
        refused["likelihood_ratio_test"] = "clusters or sampling weights"
    for method, ask in methods_for(mixture, other).items():

        def answer(of, ask=ask):
            return ask(mixed(of, other), refit=functools.partial(mixed, of, other), folder=tmp_path, kind=other)

        if method in refused:
            with pytest.raises(jaxmpl.DataError, match=refused[method]):
                answer(mixture)
            continue
        with warnings.catch_warnings():
            # With a real mixture, a small sample has a few replicates that fail.
            warnings.filterwarnings("ignore", r"[12] of 20 bootstrap" if mixture != "no frailty" else "$^")
            # Counts shrink the errors, and so this sample's estimated frailty takes `c` just to the safety net's limit.
            # The refit of `subgroups` passes its own warning on.
            warnings.filterwarnings(
                "ignore", "(With the subgroups of 'a': )?The coefficient of 'c'" if is_borderline else "$^"
            )
            found = answer(mixture)
        found = numbers(found.filter(["edf", "estimate", "se"]) if method in ("effect", "term_tests") else found)
        assert not np.isnan(found).any(), method
        # The plain model's robust errors and replicates are of rows, and not of the frailty's clusters.
        of_clusters = method in ("cov", "bootstrap") or (other, method) == ("clusters", "likelihood_ratio_test")
        if mixture == "no frailty" and not of_clusters and method not in ("effect", "term_tests"):
            np.testing.assert_allclose(found, numbers(answer("plain")), rtol=1e-4, atol=1e-4, err_msg=method)
