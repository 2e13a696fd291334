"""Simulation studies, the paper's or your own: their designs, the runner, and its results and report.
The estimators that the paper compares with are here too."""

from jaxmpl.study.design import Design
from jaxmpl.study.designs import DESIGNS
from jaxmpl.study.estimators.base import Estimate
from jaxmpl.study.estimators.em import fit_em
from jaxmpl.study.estimators.log_spline import fit_lps
from jaxmpl.study.estimators.minorant import fit_cm
from jaxmpl.study.estimators.partial import fit_pl
from jaxmpl.study.methods import METHODS
from jaxmpl.study.results import Study, load_study
from jaxmpl.study.runner import run_study
from jaxmpl.study.scenarios import Scenario, scenarios

__all__ = [
    "DESIGNS",
    "METHODS",
    "Design",
    "Estimate",
    "Scenario",
    "Study",
    "fit_cm",
    "fit_em",
    "fit_lps",
    "fit_pl",
    "load_study",
    "run_study",
    "scenarios",
]
