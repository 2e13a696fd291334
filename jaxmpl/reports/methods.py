"""Writing the methods paragraph of one fit, and the call that makes the fit again."""

import inspect
from collections.abc import Hashable, Mapping

import numpy as np

import jaxmpl
from jaxmpl.frames.sample import Sample
from jaxmpl.hazards.distributions import DISTRIBUTIONS, distribution_of
from jaxmpl.inference.fitted import Fitted
from jaxmpl.inference.ratios import wording
from jaxmpl.inference.ratios.naming import Naming
from jaxmpl.inference.ratios.wording import listed

CITATION = (
    "Ma J, Couturier D-L, Heritier S, Marschner IC (2021). Penalized likelihood estimation of the proportional hazards "
    "model for survival data with interval censoring. International Journal of Biostatistics. "
    "doi:10.1515/ijb-2020-0104"
)

# These are the defaults of `fit` that are not `None`. A call need not spell them out.
_DEFAULTS = {
    "left": "left",
    "right": "right",
    "basis": "mspline",
    "order": 3,
    "smoothing": "auto",
    "family": "hazards",
    "frailty_distribution": "gamma",
    "frailty_entry": "unconditional",
    "firth": False,
}
_LONGEST_CALL_LINE = 80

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
_COVARIANCES = {
    "bayesian": "the inverse of the penalized information",
    "sandwich": "the sandwich covariance of the penalized likelihood",
    "robust": "a robust (sandwich) covariance",
}


def methods_paragraph(fitted: Fitted, naming: Naming, level: float) -> str:
    """Return a paragraph for the methods of a paper. Every sentence describes an option that the fit used."""
    cluster = fitted.origin_for("A report").keywords["cluster"] or fitted.layout.shared_by
    is_hazard = wording.ratio_words(fitted) == "Hazard ratio"
    baseline = "baseline hazard" if is_hazard else "derivative of the baseline function"
    sentences = [
        *_model_sentences(fitted, naming),
        f"The {baseline} was {basis_words(fitted)}.",
        *([] if fitted.solution.basis.is_parametric else [penalty_sentence(fitted)]),
        *strata_sentences(fitted, naming),
        *term_sentences(fitted, naming),
        *weight_sentences(fitted, naming),
        *fitted.findings.methods(fitted, naming),
        interval_sentence(fitted, naming, level, cluster),
        f"The analysis used jaxmpl {jaxmpl.__version__}.",
    ]
    return " ".join(sentences)


def _model_sentences(fitted: Fitted, naming: Naming) -> list[str]:
    """Return the sentences on the kind of model, its observations and its covariates."""
    layout = fitted.layout
    name = wording.model_name(fitted.solution.family)
    name = name[0].lower() + name[1:]
    if "," in name:
        # The name ends in an aside, which a second comma must close.
        name += ","
    kinds = listed(f"{count:,} {kind}" for kind, count in fitted.counts.items() if count)
    terms = [naming.term(layout.covariates, term).variable for term in layout.covariates.terms]

    method = "maximum penalized likelihood (Ma et al. 2021)" if _is_penalized(fitted) else "maximum likelihood"

    sentences = [
        f"The time to the event was analysed with a {name} fitted by {method}.",
        f"Of the {sum(fitted.counts.values()):,} observations, the times were {kinds}; no time was imputed.",
        f"The model included {listed(terms)}." if terms else "The model had no covariates.",
    ]
    return sentences + sample_sentences(fitted.rows_for("A report").sample)


def _is_penalized(fitted: Fitted) -> bool:
    return not fitted.solution.basis.is_parametric or fitted.firth or fitted.solution.penalty_smoothing.size > 0


def sample_sentences(sample: Sample) -> list[str]:
    """Return the sentences on delayed entry and on the rows that were dropped, if there is either."""
    sentences = []
    if sample.layout.time_unit is not None:
        sentences.append(f"Time was in {sample.layout.time_unit}.")
    if sample.layout.outcome.entry is not None:
        sentences.append("The likelihood allowed for delayed entry.")
    n_dropped = int(np.sum(~sample.kept))
    if n_dropped:
        dropped = wording.counted(n_dropped, "observation")
        sentences.append(f"We left out {dropped} with missing values or a weight of zero.")
    return sentences


def basis_words(fitted: Fitted) -> str:
    """Say what the baseline is, as in "a sum of M-splines with 5 interior knots"."""
    basis = fitted.solution.basis
    if basis.is_parametric:
        name = distribution_of(basis, fitted.solution.family)
        return f"that of the {type(basis).__name__ if name is None else DISTRIBUTIONS[name].title} distribution"
    basis_name = type(basis).__name__
    functions = _BASES.get(basis_name, f"functions of the basis {basis_name}")
    knots = wording.counted(len(basis.knots) - 2, "interior knot")
    return f"a sum of {functions} with {knots}"


def strata_sentences(fitted: Fitted, naming: Naming) -> list[str]:
    """Return the sentence on the strata, if there are any."""
    strata = fitted.layout.strata
    if not strata.columns:
        return []
    columns = listed(map(naming.column, strata.columns))
    return [f"A separate baseline was fitted in each of the {len(strata.levels)} strata of {columns}."]


def penalty_sentence(fitted: Fitted) -> str:
    """Return the sentence on what the baseline's penalty smoothed, and on how its weight was set."""
    solution = fitted.solution
    if fitted.rule is None and solution.smoothing == 0:
        return "It was not penalized."
    on_log_scale = solution.basis.on_log_scale
    smoothed = "its logarithm along log time" if on_log_scale else "it"
    rule = _RULES.get(fitted.rule or "", f"fixed at {float(solution.smoothing):.3g}")
    if on_log_scale and fitted.rule is not None:
        rule += ", under a weak prior"
    return f"A penalty smoothed {smoothed}, with its weight {rule}."


def term_sentences(fitted: Fitted, naming: Naming) -> list[str]:
    """Return the sentences on the special terms, the covariates that change and the offset."""
    layout = fitted.layout
    sentences = []
    for smooth in layout.expansion.smooths:
        columns = listed(map(naming.column, smooth.inner))
        sentences.append(_SMOOTHS[smooth.kind].format(columns))
    if layout.tracking is not None and layout.tracking.columns:
        changing = listed(map(naming.column, layout.tracking.columns))
        sentences.append(f"Values of {changing} were updated over time, each holding until the next measurement.")
    if layout.offset is not None:
        sentences.append(f"The linear predictor had {naming.column(layout.offset)} as an offset.")
    return sentences


def weight_sentences(fitted: Fitted, naming: Naming) -> list[str]:
    """Return the sentence on the weights, if there are any."""
    if fitted.layout.weights is None or fitted.subject_counts is None:
        return []
    kind = "sampling weights" if fitted.subject_counts.sampled else "counts of subjects"
    return [f"Observations were weighted by {naming.column(fitted.layout.weights)}, taken as {kind}."]


def interval_sentence(fitted: Fitted, naming: Naming, level: float, cluster: Hashable) -> str:
    """Return the sentence on the covariance that the tests and intervals come from. `cluster` is a column or `None`."""
    source = _COVARIANCES[fitted.covariance]
    if not _is_penalized(fitted):
        source = source.replace("penalized ", "")
    if fitted.covariance == "robust" and cluster is not None:
        source += f" that allows for the {fitted.layout.clusters:,} clusters of {naming.column(cluster)}"
    if fitted.firth:
        return (
            "The bias of a small sample was reduced by Firth's penalty (Firth 1993; Heinze and Schemper 2001). "
            f"Tests and {100 * level:g}% confidence intervals are from the profile of the penalized likelihood."
        )
    return f"Wald tests and {100 * level:g}% confidence intervals are from {source}."


def call_of(fitted: Fitted) -> str:
    """Return the Python that makes the fit again, if the same tables are at hand as `frame` and `history`."""
    return call_text("fit", fitted.layout.formula, fitted.origin_for("A report").keywords, own_defaults={})


def call_text(
    function: str, formula: object, keywords: Mapping[str, object], own_defaults: Mapping[str, object]
) -> str:
    """Return a call of a fitting function, without the keywords that are `None` or have their defaults.

    `own_defaults` has the defaults of the keywords that `fit` lacks.
    """
    defaults = {**_DEFAULTS, **own_defaults}
    arguments = ["frame", repr(formula)]
    for name, value in keywords.items():
        is_default = value is None or (isinstance(value, str | int) and value == defaults.get(name))
        if is_default:
            continue
        source = "history" if name == "history" else _as_python(value)
        arguments.append(f"{name}={source}")

    one_line = f"model = jaxmpl.{function}({', '.join(arguments)})"
    if len(one_line) <= _LONGEST_CALL_LINE:
        return one_line
    indented = [f"    {argument}," for argument in arguments]
    return "\n".join([f"model = jaxmpl.{function}(", *indented, ")"])


def _as_python(value: object) -> str:
    """Return an expression that has the value of one of `fit`'s keywords."""
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(_as_python, value))}]"
    if isinstance(value, Mapping):
        items = [f"{_as_python(key)}: {_as_python(item)}" for key, item in value.items()]
        return f"{{{', '.join(items)}}}"
    if isinstance(value, float) and not np.isfinite(value):
        return f"float({str(value)!r})"
    if hasattr(value, "__dataclass_fields__"):
        return _constructor_call(value)
    return repr(value)


def _constructor_call(part: object) -> str:
    """Return the call that builds a basis, a family or a solver again, from the fields that its constructor takes."""
    part_class = type(part)
    arguments = []
    for name in inspect.signature(part_class).parameters:
        field = getattr(part, name, None)
        if field is None:
            continue
        source = _as_python(field)
        if source != "float('nan')":
            arguments.append(f"{name}={source}")

    call = f"{part_class.__name__}({', '.join(arguments)})"
    if not part_class.__module__.startswith("jaxmpl."):
        return call
    return f"jaxmpl.{call}"
