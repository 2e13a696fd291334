"""All the checks of a fresh fit, in order."""

from typing import NamedTuple

import numpy as np

from jaxmpl.inference import mixtures
from jaxmpl.inference.checks.convergence import doubts_about, failure_of
from jaxmpl.inference.checks.life_table import Periods
from jaxmpl.inference.checks.safety_net import second_opinions
from jaxmpl.inference.fitted import Cured, Training
from jaxmpl.inference.mixtures.profile import VarianceProfile


class Review(NamedTuple):
    """The `doubts` are what the user should hear, with any `failure` first. The rest is for a frailty or a cure."""

    failure: str | None
    doubts: list[str]
    profile: VarianceProfile | None = None
    cured: Cured | None = None


def review(training: Training) -> Review:
    """The safety net is only for a fit that nothing else has put in doubt."""
    sample = training.sample
    failure = failure_of(sample, training.solution)
    doubts = [*([failure] if failure else []), *doubts_about(sample)]
    if doubts and sample.layout.cure is None:
        periods = None
    else:
        with np.errstate(all="ignore"):
            periods = Periods(training)
        doubts = doubts or second_opinions(training, periods)
    if sample.layout.frailty is not None:
        doubts += [] if failure else mixtures.frailty.frailty_doubts(training)
        return Review(failure, doubts, profile=mixtures.frailty.profile_of(training, failure is None))
    if periods is None or sample.layout.cure is None:
        return Review(failure, doubts)
    unidentified = mixtures.plateau.missing_plateau(training, periods)
    doubts += [unidentified] if unidentified else []
    return Review(failure, doubts, cured=mixtures.plateau.cured_of(training, unidentified is None))
