"""The laws that must keep the contract, each with its likelihood and its survival in NumPy and SciPy.

A law turns a row's cumulative risk, `u(t) = ∫ h0 exp(η)`, into probabilities. To add one, write the functions that
`Law` names and append a record to `LAWS`. Every test in `test_contract.py` then runs on it.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

import jaxmpl
from tests.mixtures import GRID, log_prior

TRUE_VARIANCE = 0.8


class Risks(NamedTuple):
    """A row's `u` at its entry, `left` and `right`, and the slope of `u` at `left`.

    The `right` of a right-censored row is infinite.
    """

    entry: np.ndarray
    left: np.ndarray
    right: np.ndarray
    slope: np.ndarray


class Parameters(NamedTuple):
    """What an oracle needs beside the risks: the family's `r`, the parameters that the law adds, and any horizon."""

    r: float
    added: np.ndarray
    horizon: float


@dataclass(frozen=True)
class Law:
    """One kind of model: how to simulate it, how to ask jaxmpl for it, and what its probabilities should be.

    Attributes:
        draw: From a generator and the subjects, the value of `u` at which each has the event.
        log_likelihood: The oracle, from the rows, their `Risks` and the `Parameters`.
        survival: The oracle for the population, from the rows, the times, `u` by row and time, and the `Parameters`.
        designs: The names of those in `DESIGNS` with which it is crossed. Laws that share their code share out
            the designs, since each pair takes several seconds. The first is also used for `fit_many`, and for the
            methods that fit other models.
        oracle_designs: Further designs, in which only the likelihood and the predictions are checked.
        follow_up: The longest time for which a subject is followed.
        fit_keywords: The keywords of `fit` that ask for the law.
        solve_keywords: The keywords of `solve` and `solve_many` that ask for it.
        arrays: From the rows, the further keywords of `Observations`.
        added: From a `Model`, the parameters that the law adds, and their standard errors.
        added_in_solution: From a `Solution`, the same parameters.
        added_in_bootstrap: From a `Bootstrap`, the same parameters in each replicate.
        subpopulation: The keywords of `predict` that pick out subjects who follow the family alone.
        refused: The methods that the law does not have, and the words that each refusal must contain.
        takes_sampling_weights: If not, `fit` must refuse them, and the designs give it counts instead.
    """

    draw: Callable[[np.random.Generator, pd.DataFrame], np.ndarray]
    log_likelihood: Callable[[pd.DataFrame, Risks, Parameters], float]
    survival: Callable[[pd.DataFrame, np.ndarray, np.ndarray, Parameters], np.ndarray]
    designs: tuple[str, ...] = ("roles_spline", "history_periods", "tv_clusters", "ridge_own_family")
    oracle_designs: tuple[str, ...] = ()
    follow_up: float = 6.0
    fit_keywords: dict = field(default_factory=dict)
    solve_keywords: dict = field(default_factory=dict)
    arrays: Callable[[pd.DataFrame], dict] = lambda rows: {}
    added: Callable[[jaxmpl.Model], tuple] = lambda model: ([], [])
    added_in_solution: Callable[[jaxmpl.Solution], np.ndarray] = lambda solution: np.zeros(0)
    added_in_bootstrap: Callable[[jaxmpl.Bootstrap], np.ndarray] = lambda result: np.zeros((result.n, 0))
    subpopulation: dict = field(default_factory=dict)
    refused: dict[str, str] = field(default_factory=dict)
    takes_sampling_weights: bool = True


# The ordinary model: survival is exp(-G(u)).


def transform(u, r):
    """The family's `G(u)`, which is `u` under proportional hazards and `log(1 + u)` under proportional odds."""
    return np.log1p(r * u) / r if r else u


def log_chances(rows, risks, r):
    """The log of each row's probability or density, from time 0. Any axes of `risks` before the rows' are kept."""
    at_left = transform(risks.left, r)
    density = risks.slope / (1 + r * risks.left)
    across = -np.expm1(at_left - transform(risks.right, r))
    is_exact = (rows["left"] == rows["right"]).to_numpy()
    return np.log(np.where(is_exact, density, across)) - at_left


def ordinary_log_likelihood(rows, risks, parameters):
    given_entry = log_chances(rows, risks, parameters.r) + transform(risks.entry, parameters.r)
    return rows["weight"].to_numpy() @ given_entry


def ordinary_survival(rows, times, u, parameters):
    return np.exp(-transform(u, parameters.r))


def draw_hazards(rng, rows):
    return rng.exponential(size=len(rows))


def draw_odds(rng, rows):
    return np.expm1(draw_hazards(rng, rows))


# The cure model: a share is susceptible, and all of those have the event by the horizon.


def cure_survival(rows, times, u, parameters):
    share = susceptible_share(rows, parameters.added)[:, None]
    if_susceptible = ordinary_survival(rows, times, u, parameters) * (times < parameters.horizon)
    return 1 - share + share * if_susceptible


def cure_log_likelihood(rows, risks, parameters):
    def survival_at(column, u):
        return cure_survival(rows, rows[[column]].to_numpy(), u[:, None], parameters)[:, 0]

    at_right = np.where(np.isinf(rows["right"]), 0, survival_at("right", risks.right))
    across = survival_at("left", risks.left) - at_right
    density = susceptible_share(rows, parameters.added) * np.exp(log_chances(rows, risks, parameters.r))
    chance = np.where(rows["left"] == rows["right"], density, across)
    return rows["weight"].to_numpy() @ np.log(chance / survival_at("entry", risks.entry))


def susceptible_share(rows, coefficients):
    intercept, slope = coefficients
    return special.expit(intercept + slope * rows["a"].to_numpy())


def draw_cure(rng, rows):
    is_susceptible = rng.random(len(rows)) < susceptible_share(rows, [0.3, 0.7])
    return np.where(is_susceptible, draw_hazards(rng, rows), np.inf)


# A shared frailty: the rows of a site have `u` multiplied by one unseen factor.


def log_masses(distribution, parameters):
    """The log of the probability of each point of `GRID`, which holds logarithms of the frailty."""
    (variance,) = parameters.added
    assert variance > 0.02, "The grid is too coarse for so narrow a distribution."
    return log_prior(distribution, GRID, variance) + np.log(GRID[1] - GRID[0])


def log_mean_by_site(distribution, rows, log_terms, parameters):
    """For each site, `log E Π exp(term)^weight` over its rows. `log_terms` has axes for the `GRID` and the rows."""
    members = pd.get_dummies(rows["site"]).to_numpy() * rows[["weight"]].to_numpy()
    return special.logsumexp(log_terms @ members + log_masses(distribution, parameters)[:, None], axis=0)


def at_each_frailty(risks):
    return Risks(*(np.outer(np.exp(GRID), part) for part in risks))


def frailty_log_likelihood(distribution, rows, risks, parameters):
    """Each row is conditioned on its entry at a given frailty. The frailty's own distribution is not."""
    risks = at_each_frailty(risks)
    given_entry = log_chances(rows, risks, parameters.r) + transform(risks.entry, parameters.r)
    return log_mean_by_site(distribution, rows, given_entry, parameters).sum()


def conditional_log_likelihood(distribution, rows, risks, parameters):
    """A site's likelihood from time 0 is divided by the chance that all its rows are free of the event at entry."""
    risks = at_each_frailty(risks)
    from_zero = log_mean_by_site(distribution, rows, log_chances(rows, risks, parameters.r), parameters)
    to_entry = log_mean_by_site(distribution, rows, -transform(risks.entry, parameters.r), parameters)
    return np.sum(from_zero - to_entry)


def frailty_survival(distribution, rows, times, u, parameters):
    given_frailty = ordinary_survival(rows, times, u[..., None] * np.exp(GRID), parameters)
    return given_frailty @ np.exp(log_masses(distribution, parameters))


def draw_frailty(distribution, rng, rows):
    sites = rows["site"].to_numpy()
    if distribution == "gamma":
        frailties = rng.gamma(1 / TRUE_VARIANCE, TRUE_VARIANCE, sites.max() + 1)
    else:
        frailties = rng.lognormal(0, np.sqrt(TRUE_VARIANCE), sites.max() + 1)
    return draw_hazards(rng, rows) / frailties[sites]


def shared_frailty(distribution):
    return Law(
        draw=partial(draw_frailty, distribution),
        log_likelihood=partial(frailty_log_likelihood, distribution),
        survival=partial(frailty_survival, distribution),
        fit_keywords={"frailty": "site", "frailty_distribution": distribution},
        solve_keywords={"frailty": distribution},
        arrays=lambda rows: {"cluster": pd.factorize(rows["site"])[0]},
        added=lambda model: ([model.frailty.variance], [model.frailty.se]),
        added_in_solution=lambda solution: solution.frailty_variance[None],
        added_in_bootstrap=lambda result: result.frailty_variance.to_numpy()[:, None],
        subpopulation={"frailty": 1.7},
        refused={"proportional_hazards_test": "with a `frailty`", "scan": "with a `frailty`"},
        takes_sampling_weights=False,
    )


ORDINARY = Law(draw=draw_hazards, log_likelihood=ordinary_log_likelihood, survival=ordinary_survival)

LAWS = {
    "hazards": replace(
        ORDINARY,
        designs=("history_periods", "adaptive", "weibull_roles"),
        oracle_designs=("gompertz_tv", "exponential_spline"),
    ),
    "odds": replace(
        ORDINARY,
        draw=draw_odds,
        designs=("ridge_own_family",),
        oracle_designs=("roles_spline", "tv_clusters"),
        fit_keywords={"family": "odds"},
        solve_keywords={"family": "odds"},
    ),
    "cure": Law(
        draw=draw_cure,
        log_likelihood=cure_log_likelihood,
        survival=cure_survival,
        oracle_designs=("weibull_roles",),
        follow_up=16.0,
        fit_keywords={"cure": "a"},
        solve_keywords={"cure": True},
        arrays=lambda rows: {"cure_x": rows["a"].to_numpy()},
        added=lambda model: (model.cure.coef, model.cure.se),
        added_in_solution=lambda solution: solution.cure_beta,
        added_in_bootstrap=lambda result: result.cure_coef.to_numpy(),
        subpopulation={"susceptible": True},
    ),
    "gamma": replace(
        shared_frailty("gamma"), designs=("tv_clusters",), oracle_designs=("history_periods", "loglogistic_history")
    ),
    "lognormal": replace(shared_frailty("lognormal"), designs=("roles_spline",), oracle_designs=("ridge_own_family",)),
    "conditional": replace(
        shared_frailty("gamma"),
        log_likelihood=partial(conditional_log_likelihood, "gamma"),
        designs=("with_entry",),
        oracle_designs=("history_periods",),
        fit_keywords={"frailty": "site", "frailty_entry": "conditional", "entry": "entry"},
        solve_keywords={"frailty": jaxmpl.Frailty(entry="conditional")},
    ),
}
