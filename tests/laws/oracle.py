"""A fitted model's risks, rebuilt from its estimates by quadrature, for the oracle of its law.

From jaxmpl it takes the estimates, the curve of a `tv` or `s` term, and the heights of a basis that is not made of
M-splines. The centring, the paths, every integral and every probability are computed here.
"""

import warnings
from dataclasses import dataclass

import numpy as np

import jaxmpl
from tests.laws.cases import Parameters, Risks
from tests.laws.designs import BREAK, MEASUREMENT_TIMES, Study, value_of_c
from tests.oracle import msplines, spline_knots


def quadrature(edges):
    """Gauss-Legendre points and weights, with a row for each cell between the edges."""
    points, weights = np.polynomial.legendre.leggauss(4)
    half_widths = np.diff(edges)[:, None] / 2
    return edges[:-1, None] + half_widths * (1 + points), half_widths * weights


def parametric_hazard(name, solution, times):
    """The baseline of each stratum, by the formulas in docs/method.md."""
    first, *second = np.atleast_2d(solution.params.theta).T[..., None]
    center, spread = float(solution.basis.center), float(solution.basis.spread)
    if name == "exponential":
        return first / center + 0 * times
    if name == "gompertz":
        return first / center * (second[0] / first) ** ((times - center + spread) / (2 * spread))
    return second[0] / center * (np.maximum(times, 1e-300) / center) ** (second[0] / first - 1)


@dataclass(frozen=True)
class Oracle:
    """What a study's model should answer, at the coefficients of `a` and `b` and the law's `parameters`."""

    study: Study
    coefficients: np.ndarray
    parameters: Parameters

    @classmethod
    def at_estimate(cls, study):
        model = study.model
        family = study.keywords.get(
            "family", "odds" if study.keywords.get("distribution") == "loglogistic" else "hazards"
        )
        r = {"hazards": 0, "odds": 1}[family] if isinstance(family, str) else float(family.r)
        added, _ = study.law.added(model)
        horizon = np.inf if model.cure is None else model.cure.horizon
        parameters = Parameters(r=r, added=np.array(added), horizon=horizon)
        return cls(study=study, coefficients=model.coef[["a", "b"]].to_numpy(), parameters=parameters)

    def log_likelihood(self, rows):
        is_seen = np.isfinite(rows["right"])
        left = rows["left"].to_numpy()
        ends = np.r_[rows["entry"], left, np.where(is_seen, rows["right"], left)]
        at_entry, at_left, at_right = map(np.diagonal, np.hsplit(self.cumulative_risk(rows, ends), 3))
        slope = np.diagonal(self.risk(rows, left))
        risks = Risks(entry=at_entry, left=at_left, right=np.where(is_seen, at_right, np.inf), slope=slope)
        return self.study.law.log_likelihood(rows, risks, self.parameters)

    def survival(self, rows, times):
        """The population's, with a row for each subject and a column for each time."""
        times = np.atleast_1d(times)
        return self.study.law.survival(rows, times, self.cumulative_risk(rows, times), self.parameters)

    def edges(self, times):
        """The ends of short cells, from 0 to the last of the times, inside which every risk is smooth."""
        basis = self.study.model.solution.basis
        bends = np.geomspace(1e-9, 0.2, 60) if "distribution" in self.study.keywords else spline_knots(basis)
        kinks = np.r_[basis.knots, bends, MEASUREMENT_TIMES, BREAK]
        edges = np.unique(np.r_[times, kinks, np.linspace(0, self.study.law.follow_up, 200)])
        return edges[edges <= np.max(times)]

    def cumulative_risk(self, rows, times):
        edges = self.edges(times)
        points, weights = quadrature(edges)
        by_cell = np.sum(self.risk(rows, points.ravel()).reshape(len(rows), *points.shape) * weights, axis=-1)
        at_edges = np.pad(by_cell.cumsum(axis=1), ((0, 0), (1, 0)))
        return at_edges[:, np.searchsorted(edges, times)]

    def risk(self, rows, times):
        """`h0(t) exp(η(t))`, where `η` is measured from the weighted mean of the fit's rows at their entries."""
        training = self.study.rows
        center = np.average(training[["a", "b"]], axis=0, weights=training["weight"])
        fixed = (rows[["a", "b"]].to_numpy() - center) @ self.coefficients + rows["offset"].to_numpy()
        eta = fixed[:, None] + self.term_of_c(rows, times)
        return self.baseline(times)[rows["stratum"]] * np.exp(eta)

    def baseline(self, times):
        solution = self.study.model.solution
        if "distribution" in self.study.keywords:
            return parametric_hazard(self.study.keywords["distribution"], solution, np.asarray(times))
        heights = solution.basis.values if "basis" in self.study.keywords else msplines(solution.basis)
        return np.atleast_2d(solution.params.theta) @ np.asarray(heights(times)).T

    def term_of_c(self, rows, times):
        training = self.study.rows
        values = self.path_of_c(rows, times)
        at_entry = np.diagonal(self.path_of_c(training, training["entry"].to_numpy()))
        if self.study.term.startswith("s("):
            return self.effect(values) - np.average(self.effect(at_entry), weights=training["weight"])
        centred = values - np.average(at_entry, weights=training["weight"])
        if self.study.term.startswith("tv("):
            return centred * self.effect(times)
        return centred * self.study.model.coef.iloc[-1]

    def path_of_c(self, rows, times):
        """A measurement holds until the next. The first reaches back to time 0."""
        values = np.repeat(rows[["c"]].to_numpy(), len(times), axis=1)
        if self.study.has_history:
            for when in MEASUREMENT_TIMES:
                values[:, times > when] = value_of_c(rows, when).to_numpy()[:, None]
        return values

    def effect(self, at):
        distinct, positions = np.unique(at, return_inverse=True)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Some times lie outside", jaxmpl.DataWarning)
            curve = self.study.model.effect("c", distinct)
        return curve["estimate"].to_numpy()[positions].reshape(at.shape)
