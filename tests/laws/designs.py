"""The designs with which the laws are crossed, and their synthetic data. Each combines several options of `fit`."""

import functools
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

import jaxmpl
from tests.laws.cases import LAWS, Law
from tests.samples import Logarithmic

ROWS = 200
MEASUREMENT_TIMES = (0.0, 0.4, 1.1)
BREAK = 0.7

ROLES = {"strata": "stratum", "entry": "entry", "offset": "offset", "weights": "weight", "weight_type": "counts"}
HISTORY = {"id": "id", "history_time": "when"}
OTHER_COLUMNS = {"left": "low", "right": "coded", "no_event_code": 999}
EVENT_TIMES = {"time": "time", "event": "state", "event_value": "dead"}
STEPS = {"basis": "piecewise", "knots": 8, "smoothing": 0.05}
SAMPLED_CLUSTERS = {"cluster": "site", "weights": "weight", "weight_type": "sampling"}


@dataclass(frozen=True)
class Design:
    """A formula `a + b + term`, where the term is of the column `c`, and keywords of `fit` that override the law's."""

    term: str = "c"
    keywords: dict = field(default_factory=dict)


DESIGNS = {
    "plain": Design(),
    "with_entry": Design("c", ROLES),
    "roles_spline": Design("s(c)", ROLES | OTHER_COLUMNS),
    "history_periods": Design(
        f"tv(c, breaks=[{BREAK}])",
        HISTORY | STEPS | {"entry": "entry", "family": jaxmpl.Transformation(0.5)},
    ),
    "tv_clusters": Design("tv(c)", SAMPLED_CLUSTERS | {"basis": "gaussian", "smoothing": "marginal"}),
    "ridge_own_family": Design(
        "ridge(c)",
        EVENT_TIMES | {"basis": "epanechnikov", "order": 4, "smoothing": "reml", "family": Logarithmic(np.array(0.3))},
    ),
    "adaptive": Design("c", {"smoothing": "adaptive", "covariance": "sandwich", "time_unit": "years"}),
    "weibull_roles": Design("c", ROLES | {"distribution": "weibull"}),
    "gompertz_tv": Design("tv(c)", ROLES | {"distribution": "gompertz"}),
    "loglogistic_history": Design(f"tv(c, breaks=[{BREAK}])", HISTORY | ROLES | {"distribution": "loglogistic"}),
    "exponential_spline": Design("s(c)", {"distribution": "exponential"}),
}


def simulate(law, keywords, seed=0):
    """Subjects in sites of four, with all four kinds of row. A column that `keywords` does not use has no effect."""
    rng = np.random.default_rng([seed, 6])
    rows = pd.DataFrame({"id": np.arange(ROWS)}, index=np.arange(ROWS) + 1000)
    rows["a"] = rng.integers(0, 2, ROWS)
    rows["b"] = rng.normal(size=ROWS)
    rows["c"] = rng.uniform(-1.5, 1.5, ROWS)
    rows["drift"] = 0.5 * np.cos(3.0 * rows["id"])
    rows["site"] = rng.permutation(np.arange(ROWS) // 4)
    rows["stratum"] = rng.integers(0, 2, ROWS) * ("strata" in keywords)
    rows["offset"] = rng.normal(0, 0.2, ROWS) * ("offset" in keywords)

    eta = rows.eval("0.7 * a - 0.5 * b + 0.4 * c + 0.3 * c**2 + 0.3 * stratum + offset - 0.6").to_numpy()
    times = (law.draw(rng, rows) / np.exp(eta)) ** (1 / 1.5)
    ends = rng.uniform(0.3, 1, (ROWS, 1)) * law.follow_up
    visits = np.sort(rng.uniform(0.1, 1, (ROWS, 12)) ** 2, axis=1) * ends
    is_clear = visits < times[:, None]
    left = np.where(is_clear, visits, 0).max(axis=1)
    right = np.where(is_clear, np.inf, visits).min(axis=1)
    is_seen = np.isfinite(right)
    is_exact = is_seen & (rng.random(ROWS) < (1 if "time" in keywords else 0.3))
    rows["left"] = np.where(is_exact, times, left)
    rows["right"] = np.where(is_exact, times, right)

    is_late = (rows["id"] % 3 == 1) & ("entry" in keywords)
    rows["entry"] = np.minimum(times, 1) * rng.uniform(0, 0.4, ROWS) * is_late
    rows["left"] = np.maximum(rows["left"], rows["entry"])
    rows["weight"] = 1 + (rows["id"] % 5 == 0) * ("weights" in keywords)
    if keywords.get("weight_type") == "sampling":
        weights = rng.uniform(0.5, 2, ROWS)
        rows["weight"] = weights / weights.mean()
    return rows


def value_of_c(rows, when):
    """What is measured of `c` at one of the `MEASUREMENT_TIMES`, in a design with a history."""
    return rows["c"] + when * rows["drift"]


@dataclass(frozen=True)
class Study:
    """One law in one design: the rows, and the call that fits them. A law's main study is in its first design."""

    law: Law
    term: str
    keywords: dict
    rows: pd.DataFrame
    is_main: bool = False

    @property
    def formula(self):
        return f"a + b + {self.term}"

    @property
    def has_history(self):
        return "history_time" in self.keywords

    def frame(self, rows):
        """The rows as jaxmpl is given them, with the outcome in each of the forms that `fit` reads."""
        frame = rows.assign(
            low=rows["left"],
            coded=rows["right"].replace(np.inf, 999),
            time=rows["left"],
            state=np.where(np.isinf(rows["right"]), "alive", "dead"),
        )
        return frame.drop(columns="c") if self.has_history else frame

    def history(self, rows):
        """The keyword that gives the rows their paths, if the design has any."""
        if not self.has_history:
            return {}
        measurements = [rows[["id"]].assign(when=when, c=value_of_c(rows, when)) for when in MEASUREMENT_TIMES]
        return {"history": pd.concat(measurements, ignore_index=True)}

    def fit(self, rows=None, formula=None, **changes):
        rows = self.rows if rows is None else rows
        keywords = self.keywords | self.history(rows) | changes
        return jaxmpl.fit(self.frame(rows), formula or self.formula, **keywords)

    def ask(self, method, rows, *arguments, **keywords):
        """Call a method that takes new rows, such as `model.predict`, with their paths."""
        return method(self.frame(rows), *arguments, **self.history(rows), **keywords)

    @functools.cached_property
    def model(self):
        model = self.fit()
        assert model.converged
        return model


@functools.cache
def study_of(law_name, design_name):
    law = LAWS[law_name]
    design = DESIGNS[design_name]
    keywords = law.fit_keywords | design.keywords
    if keywords.get("weight_type") == "sampling" and not law.takes_sampling_weights:
        keywords["weight_type"] = "counts"
    rows = simulate(law, keywords)
    return Study(law=law, term=design.term, keywords=keywords, rows=rows, is_main=design_name == law.designs[0])
