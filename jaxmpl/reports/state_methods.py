"""Writing the methods paragraph of a model of several transitions, and the call that makes the fit again."""

from collections.abc import Hashable

import jaxmpl
from jaxmpl.inference.fitted import Fitted, Origin
from jaxmpl.inference.ratios.naming import Naming
from jaxmpl.inference.ratios.wording import counted, listed
from jaxmpl.inference.states.fitted import COMPETING, FINE_GRAY, ILLNESS_FORWARD, ILLNESS_RESET, StateFitted
from jaxmpl.reports import methods

_JOLY = (
    "Joly P, Commenges D, Helmer C, Letenneur L (2002). A penalized likelihood approach for an illness-death model "
    "with interval-censored data: application to age-specific incidence of dementia. Biostatistics 3:433-443."
)
_FINE_AND_GRAY = (
    "Fine JP, Gray RJ (1999). A proportional hazards model for the subdistribution of a competing risk. Journal of the "
    "American Statistical Association 94:496-509."
)

_ILLNESS_MODEL = (
    "The times to illness and to death were analysed with an illness-death model (Joly et al. 2002), with proportional "
    "hazards for the illness, for death while well and for death after illness."
)
_UNSEEN_ILLNESS = (
    "The likelihood allowed for the chance that a subject who was never seen ill fell ill between the last visit and "
    "death or last contact."
)
_MODELS = {
    COMPETING: [
        "The time to the first event was analysed as competing risks, with proportional cause-specific hazards."
    ],
    FINE_GRAY: [
        "The time to the first event was analysed as competing risks, with proportional subdistribution hazards "
        "(Fine and Gray 1999) for every cause.",
        "The likelihood was the full one of the cumulative incidences, so no weights for censoring were needed.",
    ],
    ILLNESS_FORWARD: [
        _ILLNESS_MODEL,
        "All three hazards ran on one time scale, so that of death after illness did not depend on when the illness "
        "began (a Markov model).",
        _UNSEEN_ILLNESS,
    ],
    ILLNESS_RESET: [
        _ILLNESS_MODEL,
        "The hazard of death after illness ran on the time since the illness began (a semi-Markov model).",
        _UNSEEN_ILLNESS,
    ],
}


def citations(fitted: StateFitted) -> list[str]:
    """Return the papers that the methods paragraph cites."""
    if fitted.has_illness:
        return [_JOLY, methods.CITATION]
    if fitted.structure == FINE_GRAY:
        return [_FINE_AND_GRAY, methods.CITATION]
    return [methods.CITATION]


def methods_paragraph(
    fitted: StateFitted, origin: Origin, titles: dict[Hashable, str], naming: Naming, level: float
) -> str:
    """Return a paragraph for the methods of a paper. `titles` names the transitions."""
    sentences = [
        *_MODELS[fitted.structure],
        "The transitions were fitted together, by maximum penalized likelihood (Ma et al. 2021).",
        *_outcome_sentences(fitted, origin),
        *methods.sample_sentences(fitted.rows_for("A report").sample.whole),
        *_covariate_sentences(fitted, titles, naming),
        *_baseline_sentences(fitted, titles),
        *methods.strata_sentences(fitted.first, naming),
        *methods.weight_sentences(fitted.first, naming),
        methods.interval_sentence(fitted.first, naming, level, origin.keywords["cluster"]),
        "Intervals of cumulative incidences are by the delta method, with the covariance of all the transitions.",
        f"The analysis used jaxmpl {jaxmpl.__version__}.",
    ]
    return " ".join(sentences)


def _outcome_sentences(fitted: StateFitted, origin: Origin) -> list[str]:
    """Return the sentences on what became of the subjects, and on what was not seen."""
    outcomes = "; ".join(f"{count:,} {outcome}" for outcome, count in fitted.outcomes.items())
    sentences = [f"There were {counted(fitted.size.total[0], 'subject')} ({outcomes}), and no time was imputed."]
    if fitted.nodes:
        event = "the illness" if fitted.has_illness else "an event"
        sentences.append(
            f"The unknown time of {event} was integrated out by Gauss-Legendre quadrature, with {fitted.nodes} nodes "
            "in each interval."
        )
    if "with an unknown cause" in fitted.outcomes:
        sentences.append(
            "An event of unknown cause contributed the sum of its likelihoods under all the causes, which takes the "
            "cause to be missing at random, with the same chance whatever it was."
        )
    if not fitted.has_illness and origin.keywords["cause"] is None:
        sentences.append("An illness that was not found was taken not to have happened before death or last contact.")
    return sentences


def _covariate_sentences(fitted: StateFitted, titles: dict[Hashable, str], naming: Naming) -> list[str]:
    """Return the sentences on each transition's terms."""
    sentences_by_title = {}
    for name, transition in fitted.transitions.items():
        covariates = transition.layout.covariates
        terms = [naming.term(covariates, term).variable for term in covariates.terms]
        included = f"The model included {listed(terms)}." if terms else "The model had no covariates."
        sentences_by_title[titles[name]] = [included, *methods.term_sentences(transition, naming)]
    return _grouped(sentences_by_title)


def _baseline_sentences(fitted: StateFitted, titles: dict[Hashable, str]) -> list[str]:
    """Return the sentences on each baseline's basis and penalty, and on the weights that were chosen for those."""
    baseline = "baseline subdistribution hazard" if fitted.structure == FINE_GRAY else "baseline hazard"
    sentences_by_title = {}
    chosen_weights = []
    for name, transition in fitted.transitions.items():
        basis = f"The {baseline} was {methods.basis_words(transition)}."
        sentences_by_title[titles[name]] = [basis, _penalty_sentence(transition)]
        if transition.rule is not None and transition.solution.smoothing > 0:
            chosen_weights.append(f"{float(transition.solution.smoothing):.3g} for {_quoted(titles[name])}")

    sentences = _grouped(sentences_by_title)
    if chosen_weights:
        sentences.append(f"The chosen weight λ was {listed(chosen_weights)}.")
    return sentences


def _penalty_sentence(transition: Fitted) -> str:
    # A basis with nothing to smooth, such as one step, has a rule and yet no penalty.
    if transition.solution.smoothing == 0:
        return "It was not penalized."
    return methods.penalty_sentence(transition)


def _grouped(sentences_by_title: dict[str, list[str]]) -> list[str]:
    """Return each distinct passage once, beginning with the transitions of which it is true."""
    titles_by_passage: dict[str, list[str]] = {}
    for title, sentences in sentences_by_title.items():
        titles_by_passage.setdefault(" ".join(sentences), []).append(title)

    passages = []
    for passage, titles in titles_by_passage.items():
        transitions = "each transition" if len(titles_by_passage) == 1 else listed(map(_quoted, titles))
        passages.append(f"For {transitions}, {passage[0].lower()}{passage[1:]}")
    return passages


def _quoted(title: str) -> str:
    return f"“{title}”"


def formula_of(fitted: StateFitted) -> str | dict[Hashable, str]:
    """Return the formula that the transitions share, or else a dict with each one's."""
    formulas = {name: transition.layout.formula for name, transition in fitted.transitions.items()}
    if len(set(formulas.values())) == 1:
        return fitted.first.layout.formula
    return formulas


def call_of(fitted: StateFitted, origin: Origin) -> str:
    """Return the Python that makes the fit again, if the same table is at hand as `frame`."""
    if fitted.has_illness:
        defaults = {"end": "end", "died": "died", "clock": "forward"}
        return methods.call_text("fit_illness_death", formula_of(fitted), origin.keywords, defaults)
    defaults = {"effects_on": "hazard"}
    return methods.call_text("fit_competing", formula_of(fitted), origin.keywords, defaults)
