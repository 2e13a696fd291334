"""The methods paragraph of one fit, and the call that makes the fit again."""

import inspect
from typing import Any

import numpy as np

import jaxmpl
from jaxmpl.inference.fitted import Fitted
from jaxmpl.inference.ratios import wording
from jaxmpl.inference.ratios.naming import Naming
from jaxmpl.inference.ratios.wording import listed

CITATION = (
    "Ma J, Couturier D-L, Heritier S, Marschner IC (2021). Penalized likelihood estimation of the proportional hazards "
    "model for survival data with interval censoring. International Journal of Biostatistics. "
    "doi:10.1515/ijb-2020-0104"
)

# Of `fit`, where they are not `None`.
_DEFAULTS = {"left": "left", "right": "right", "basis": "mspline", "order": 3, "smoothing": "auto"}
_DEFAULTS |= {"family": "hazards", "frailty_distribution": "gamma", "frailty_entry": "unconditional"}

_BASES = {
    "LogScaleSpline": "M-splines",
    "MSpline": "M-splines",
    "Gaussian": "Gaussian densities",
    "PiecewiseConstant": "steps",
    "Epanechnikov": "Epanechnikov kernels",
}
_RULES = {
    "reml": "chosen by restricted maximum likelihood",
    "marginal": "chosen by marginal likelihood",
    "adaptive": "chosen by restricted maximum likelihood and allowed to vary with time",
}
_SMOOTHS = {
    "tv": "The effect of {} was allowed to change smoothly with time, as a penalized spline.",
    "periods": "The effect of {} was estimated separately in each of several periods of time.",
    "s": "The effect of {} was modelled as a penalized natural cubic spline.",
    "ridge": "The coefficients of {} were shrunk together by a ridge penalty.",
}


def methods_paragraph(fitted: Fitted, naming: Naming, level: float) -> str:
    """Every sentence is of an option that the fit used."""
    parts = (
        _model(fitted, naming),
        _baseline(fitted, naming),
        _terms(fitted, naming),
        fitted.findings.methods(fitted, naming),
    )
    closing = [*_intervals(fitted, naming, level), f"The analysis used jaxmpl {jaxmpl.__version__}."]
    return " ".join([*(sentence for part in parts for sentence in part), *closing])


def _model(fitted: Fitted, naming: Naming) -> list[str]:
    layout, name = fitted.layout, wording.model_name(fitted.solution.family)
    kinds = listed(f"{count:,} {kind}" for kind, count in fitted.counts.items() if count)
    terms = [naming.term(layout.covariates, term).variable for term in layout.covariates.terms]
    name = f"{name[0].lower()}{name[1:]}{',' * (',' in name)}"
    found = [
        f"The time to the event was analysed with a {name} fitted by maximum penalized likelihood (Ma et al. 2021).",
        f"Of the {sum(fitted.counts.values()):,} observations, the times were {kinds}; no time was imputed.",
        f"The model included {listed(terms)}." if terms else "The model had no covariates.",
    ]
    found += ["The likelihood allowed for delayed entry."] * (layout.outcome.entry is not None)
    if dropped := int(np.sum(~fitted.rows_for("A report").sample.kept)):
        found.append(f"We left out {wording.counted(dropped, 'observation')} with missing values or a weight of zero.")
    return found


def _baseline(fitted: Fitted, naming: Naming) -> list[str]:
    basis, strata = fitted.solution.basis, fitted.layout.strata
    what = {"Hazard ratio": "baseline hazard"}.get(wording.ratio_words(fitted), "derivative of the baseline function")
    functions = _BASES.get(type(basis).__name__, f"functions of the basis {type(basis).__name__}")
    rough = "its logarithm along log time" if basis.on_log_scale else "it"
    rule = _RULES.get(fitted.rule or "", f"fixed at {float(fitted.solution.smoothing):.3g}")
    prior = ", under a weak prior" * (basis.on_log_scale and fitted.rule is not None)
    found = [
        f"The {what} was a sum of {functions} with {wording.counted(len(basis.knots) - 2, 'interior knot')}.",
        f"A penalty smoothed {rough}, with its weight {rule}{prior}.",
    ]
    if fitted.rule is None and fitted.solution.smoothing == 0:
        found[1] = "It was not penalized."
    if strata.columns:
        found.append(
            f"Each of the {len(strata.levels)} strata of {listed(map(naming.column, strata.columns))} had its own."
        )
    return found


def _terms(fitted: Fitted, naming: Naming) -> list[str]:
    layout = fitted.layout
    found = [
        _SMOOTHS[smooth.kind].format(listed(map(naming.column, smooth.inner))) for smooth in layout.expansion.smooths
    ]
    if layout.tracking is not None and layout.tracking.columns:
        changing = listed(map(naming.column, layout.tracking.columns))
        found.append(f"Values of {changing} were updated over time, each holding until the next measurement.")
    if layout.offset is not None:
        found.append(f"The linear predictor had {naming.column(layout.offset)} as an offset.")
    if layout.weights is not None and fitted.tallies is not None:
        kind = "sampling weights" if fitted.tallies.sampled else "counts of subjects"
        found.append(f"Observations were weighted by {naming.column(layout.weights)}, taken as {kind}.")
    return found


def _intervals(fitted: Fitted, naming: Naming, level: float) -> list[str]:
    cluster = fitted.origin_for("A report").keywords["cluster"] or fitted.layout.shared_by
    source = {
        "bayesian": "the inverse of the penalized information",
        "sandwich": "the sandwich covariance of the penalized likelihood",
        "robust": "a robust (sandwich) covariance",
    }[fitted.covariance]
    if fitted.covariance == "robust" and cluster is not None:
        source += f" that allows for the {fitted.layout.clusters:,} clusters of {naming.column(cluster)}"
    return [f"Wald tests and {100 * level:g}% confidence intervals are from {source}."]


def call_of(fitted: Fitted) -> str:
    """In Python, for the same tables as `frame` and `history`."""
    given = {
        name: "history" if name == "history" else _spelled(value)
        for name, value in fitted.origin_for("A report").keywords.items()
        if value is not None and not (isinstance(value, str | int) and value == _DEFAULTS.get(name))
    }
    arguments = ["frame", repr(fitted.layout.formula), *(f"{name}={text}" for name, text in given.items())]
    line = f"model = jaxmpl.fit({', '.join(arguments)})"
    return line if len(line) <= 80 else "\n".join(["model = jaxmpl.fit(", *(f"    {text}," for text in arguments), ")"])


def _spelled(value: Any) -> str:
    """A basis, a family or a solver is built again from the fields that its constructor takes."""
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(_spelled, value))}]"
    if isinstance(value, float) and not np.isfinite(value):
        return f"float({str(value)!r})"
    if not hasattr(value, "__dataclass_fields__"):
        return repr(value)
    kind = type(value)
    fields = {name: getattr(value, name, None) for name in inspect.signature(kind).parameters}
    known = {name: _spelled(own) for name, own in fields.items() if own is not None}
    arguments = ", ".join(f"{name}={text}" for name, text in known.items() if text != "float('nan')")
    if not kind.__module__.startswith("jaxmpl."):
        return f"{kind.__name__}({arguments})"
    return f"{kind.__module__ if kind.__name__ == 'LogScaleSpline' else 'jaxmpl'}.{kind.__name__}({arguments})"
