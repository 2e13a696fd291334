"""This module simulates studies with competing risks or with illness and death, and measures the fits' coverage.

Each subject has five visits, about one unit of time apart. The covariates are `arm`, which is 0 or 1, and `age`, which
is uniform from -1 to 1. The true incidences come from closed forms and SciPy's quadrature, and never from jaxmpl.
"""

import warnings
from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.integrate import quad
from scipy.stats import norm

import jaxmpl
from benchmarks.timing import row

REPLICATES = 500
SUBJECTS = 1000
VISITS = 5
TERMS = ["arm", "age"]
FORMULA = " + ".join(TERMS)
# The incidence is predicted for this subject, at these times.
PROFILE = pd.DataFrame({"arm": [1], "age": [0.5]})
TIMES = (1.0, 2.5, 4.0)
CRITICAL_Z = norm.ppf(0.975)


class Weibull(NamedTuple):
    """A transition has the cumulative hazard `scale t^shape exp(x β)`, which is called its level."""

    scale: float
    shape: float
    beta: tuple[float, float]

    def level(self, times: ArrayLike, x: np.ndarray) -> np.ndarray:
        return self.scale * np.power(times, self.shape) * np.exp(x @ self.beta)

    def hazard(self, time: float, x: np.ndarray) -> np.ndarray:
        return self.shape * self.level(time, x) / time

    def draw(self, rng: np.random.Generator, x: np.ndarray, after: ArrayLike = 0.0) -> np.ndarray:
        """Return a time of the transition for each row of `x`, which is at risk from `after`."""
        level = self.level(after, x) + rng.exponential(size=len(x))
        return (level / self.level(1.0, x)) ** (1 / self.shape)


class Subdistribution(NamedTuple):
    """A cause has the incidence `1 - exp(-H(t) exp(x β))`, where `H(t) = limit (1 - exp(-(t / spread)^shape))`."""

    limit: float
    spread: float
    shape: float
    beta: tuple[float, float]

    def incidence(self, time: float, x: np.ndarray) -> np.ndarray:
        baseline = -self.limit * np.expm1(-((time / self.spread) ** self.shape))
        return -np.expm1(-baseline * np.exp(x @ self.beta))

    def time_of(self, incidence: np.ndarray, x: np.ndarray) -> np.ndarray:
        """Return the time at which each row of `x` reaches its `incidence`."""
        baseline = -np.log1p(-incidence) / np.exp(x @ self.beta)
        return self.spread * (-np.log1p(-baseline / self.limit)) ** (1 / self.shape)


def _covariates(rng: np.random.Generator, n: int) -> pd.DataFrame:
    return pd.DataFrame({"arm": rng.integers(0, 2, n), "age": rng.uniform(-1, 1, n)})


def _visits(rng: np.random.Generator, n: int) -> np.ndarray:
    return np.arange(1, VISITS + 1) + rng.uniform(-0.3, 0.3, (n, VISITS))


def _intervals(times: np.ndarray, visits: np.ndarray) -> dict[str, np.ndarray]:
    """Return the last visit before each time, or 0, and the next one, or ∞. A visit that is NaN was missed."""
    left = visits.max(axis=1, where=visits < times[:, None], initial=0)
    right = visits.min(axis=1, where=visits >= times[:, None], initial=np.inf)
    return {"left": left, "right": right}


def _seen_at_visits(rng: np.random.Generator, covariates: pd.DataFrame, times: pd.DataFrame) -> pd.DataFrame:
    """Return the table of a study of competing risks, in which each subject has the first of its causes' `times`."""
    frame = covariates.assign(**_intervals(times.min(axis=1).to_numpy(), _visits(rng, len(times))))
    return frame.assign(cause=times.idxmin(axis=1).where(np.isfinite(frame["right"])))


def _incidences(exits: dict[str, Weibull], time: float, x: np.ndarray) -> dict[str, float]:
    """Return the chance of having left the first state by `time`, for each of its `exits`."""

    def density(moment: float, transition: Weibull) -> float:
        total_level = sum(other.level(moment, x) for other in exits.values())
        return float(transition.hazard(moment, x) * np.exp(-total_level))

    return {name: quad(density, 0, time, args=(transition,))[0] for name, transition in exits.items()}


@dataclass(frozen=True)
class CauseSpecific:
    """The causes compete, and the covariates multiply the hazard of each."""

    transitions: dict[str, Weibull]

    def sample(self, seed: int, n: int) -> pd.DataFrame:
        rng = np.random.default_rng([seed, n])
        covariates = _covariates(rng, n)
        times = {name: cause.draw(rng, covariates.to_numpy()) for name, cause in self.transitions.items()}
        return _seen_at_visits(rng, covariates, pd.DataFrame(times))

    def fit(self, frame: pd.DataFrame) -> "jaxmpl.StateModel":
        return jaxmpl.fit_competing(frame, FORMULA, cause="cause")

    def incidences(self, time: float, x: np.ndarray) -> dict[str, float]:
        return _incidences(self.transitions, time, x)


@dataclass(frozen=True)
class FineGray:
    """Fine and Gray's model holds for every cause. The incidences must add up to less than 1 for every subject."""

    transitions: dict[str, Subdistribution]

    def sample(self, seed: int, n: int) -> pd.DataFrame:
        """Lay the causes' final incidences end to end, so that one uniform draw picks both a cause and its time."""
        rng = np.random.default_rng([seed, n])
        covariates = _covariates(rng, n)
        x = covariates.to_numpy()
        position = rng.random(n)
        times = {}
        for name, cause in self.transitions.items():
            final_incidence = cause.incidence(np.inf, x)
            chosen = (position >= 0) & (position < final_incidence)
            times[name] = np.full(n, np.inf)
            times[name][chosen] = cause.time_of(position[chosen], x[chosen])
            position -= final_incidence
        return _seen_at_visits(rng, covariates, pd.DataFrame(times))

    def fit(self, frame: pd.DataFrame) -> "jaxmpl.StateModel":
        return jaxmpl.fit_competing(frame, FORMULA, cause="cause", effects_on="incidence")

    def incidences(self, time: float, x: np.ndarray) -> dict[str, float]:
        return {name: float(cause.incidence(time, x)) for name, cause in self.transitions.items()}


@dataclass(frozen=True)
class IllnessDeath:
    """An illness is found only at a visit, and a death is known exactly. All three hazards share one clock."""

    transitions: dict[str, Weibull]

    def sample(self, seed: int, n: int) -> pd.DataFrame:
        rng = np.random.default_rng([seed, n])
        covariates = _covariates(rng, n)
        x = covariates.to_numpy()
        illness = self.transitions["illness"].draw(rng, x)
        death_well = self.transitions["death_well"].draw(rng, x)
        death_ill = self.transitions["death_ill"].draw(rng, x, after=illness)
        death = np.where(illness < death_well, death_ill, death_well)

        visits = _visits(rng, n)
        last_visit = visits[:, -1]
        attended = np.where(visits < death[:, None], visits, np.nan)
        frame = covariates.assign(**_intervals(illness, attended))
        return frame.assign(end=np.minimum(death, last_visit), died=death <= last_visit)

    def fit(self, frame: pd.DataFrame) -> "jaxmpl.StateModel":
        return jaxmpl.fit_illness_death(frame, FORMULA)

    def incidences(self, time: float, x: np.ndarray) -> dict[str, float]:
        exits = {name: self.transitions[name] for name in ("illness", "death_well")}
        return _incidences(exits, time, x)


Design = CauseSpecific | FineGray | IllnessDeath

DESIGNS: dict[str, Design] = {
    "cause-specific hazards": CauseSpecific(
        {
            "rising": Weibull(scale=0.07, shape=1.6, beta=(-0.5, 0.4)),
            "falling": Weibull(scale=0.12, shape=0.8, beta=(0.3, -0.3)),
        }
    ),
    # The final incidences add up to at most 0.9.
    "Fine and Gray's model": FineGray(
        {
            "late": Subdistribution(limit=0.7, spread=3.5, shape=1.8, beta=(-0.5, 0.3)),
            "early": Subdistribution(limit=0.45, spread=2.5, shape=1.0, beta=(0.4, -0.3)),
        }
    ),
    "illness and death": IllnessDeath(
        {
            "illness": Weibull(scale=0.08, shape=1.5, beta=(-0.5, 0.4)),
            "death_well": Weibull(scale=0.04, shape=1.3, beta=(0.3, 0.5)),
            "death_ill": Weibull(scale=0.15, shape=1.3, beta=(0.2, 0.3)),
        }
    ),
}

# The arm doubles both hazards of death, and has no effect on the illness.
ONLY_MORTALITY = IllnessDeath(
    {
        "illness": Weibull(scale=0.08, shape=1.5, beta=(0.0, 0.4)),
        "death_well": Weibull(scale=0.04, shape=1.3, beta=(np.log(2), 0.5)),
        "death_ill": Weibull(scale=0.35, shape=1.3, beta=(np.log(2), 0.3)),
    }
)


class Replicate(NamedTuple):
    """This is what the fit of one data set gave. Each dictionary has an entry for each transition or exit."""

    failed: bool
    warned: bool
    beta: dict[str, np.ndarray]
    beta_covered: dict[str, np.ndarray]
    incidence_covered: dict[str, np.ndarray]


def _replicate(design: Design, seed: int, true_incidences: pd.DataFrame) -> Replicate:
    """Fit one data set. An interval that is not a number counts as one that misses."""
    frame = design.sample(seed, SUBJECTS)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        model = design.fit(frame)
        predictions = model.predict(PROFILE, TIMES, kind="incidence")

    beta = {}
    beta_covered = {}
    for name, truth in design.transitions.items():
        fitted = model.transitions[name]
        beta[name] = fitted.coef.to_numpy()
        beta_covered[name] = np.abs(beta[name] - truth.beta) < CRITICAL_Z * fitted.se.to_numpy()

    incidence_covered = {}
    for name, curve in true_incidences.items():
        band = predictions[predictions["state"] == name].set_index("time")
        incidence_covered[name] = curve.between(band["lower"], band["upper"]).to_numpy()
    return Replicate(not model.converged, bool(caught), beta, beta_covered, incidence_covered)


def _means(values: Iterable[ArrayLike]) -> str:
    """Return the mean over the replicates of each column of `values`, as text."""
    means = np.mean(np.array(list(values)), axis=0)
    return ", ".join(f"{mean:.3f}" for mean in np.atleast_1d(means))


def _report_coverage(title: str, design: Design, replicates: int) -> list[Replicate]:
    """Print the failures and the coverage of one design, and return its replicates."""
    x = PROFILE.to_numpy()[0]
    true_incidences = pd.DataFrame([design.incidences(time, x) for time in TIMES], index=TIMES)
    results = [_replicate(design, seed, true_incidences) for seed in range(replicates)]

    failed = _means(result.failed for result in results)
    warned = _means(result.warned for result in results)
    silent_failures = sum(result.failed and not result.warned for result in results)
    row(f"{title}: failed, warned", f"of {replicates}; {silent_failures} failed silently", f"{failed}, {warned}")
    for name, truth in design.transitions.items():
        estimates = f"means {_means(result.beta[name] for result in results)}, for {_means([truth.beta])}"
        row(f"{title}, {name}: β covered", estimates, _means(result.beta_covered[name] for result in results))
    for name, curve in true_incidences.items():
        covered = _means(result.incidence_covered[name] for result in results)
        row(f"{title}, {name}: incidence covered", f"{_means([curve])} at times {TIMES}", covered)
    return results


def _report_rejections(results: list[Replicate], title: str) -> None:
    """Print how often the arm seems to affect the illness, with deaths accounted for and with the dead censored."""
    arm = TERMS.index("arm")
    # The true effect is 0, so the test rejects just when the interval misses.
    rejected = _means(not result.beta_covered["illness"][arm] for result in results)
    mean_effect = _means(result.beta["illness"][arm] for result in results)
    row(f"{title}: `fit_illness_death` finds an effect on the illness", f"mean β {mean_effect}", rejected)

    naive_effects = []
    naive_rejections = []
    for seed in range(len(results)):
        frame = ONLY_MORTALITY.sample(seed, SUBJECTS)
        seen_again = (frame["left"] > 0) | np.isfinite(frame["right"])
        with warnings.catch_warnings(action="ignore"):
            naive = jaxmpl.fit(frame[seen_again], FORMULA)
        naive_effects.append(naive.coef["arm"])
        naive_rejections.append(abs(naive.coef["arm"]) > CRITICAL_Z * naive.se["arm"])
    row(f"{title}: `fit` finds an effect on the illness", f"mean β {_means(naive_effects)}", _means(naive_rejections))


def coverage(replicates: int = REPLICATES) -> None:
    """Report each model's coverage, and the level of the test of an exposure that only raises mortality."""
    for title, design in DESIGNS.items():
        _report_coverage(title, design, replicates)
    title = "only mortality differs"
    results = _report_coverage(title, ONLY_MORTALITY, replicates)
    _report_rejections(results, title)
