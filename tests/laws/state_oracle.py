"""Samples with several transitions, and what a model of them should answer, by quadrature in NumPy.

From jaxmpl the oracle takes each transition's `baseline`, `coef` and `effect`, and the times at which a baseline bends
or ends. Every integral and every probability is computed here.
"""

import warnings
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

import jaxmpl

FOLLOW_UP = 3.0
BREAK = 1.2

_POINTS, _WEIGHTS = np.polynomial.legendre.leggauss(4)
_SHARES = (1 + _POINTS) / 2
# This takes the values at a cell's four points to the coefficients of the cubic through them.
_TO_CUBIC = np.linalg.inv(np.vander(_SHARES, increasing=True))


def _subjects(rng, n):
    return pd.DataFrame(
        {
            "a": rng.integers(2, size=n).astype(float),
            "b": rng.normal(size=n),
            "c": rng.uniform(-1, 1, n),
            "stratum": rng.integers(2, size=n),
            "site": rng.integers(n // 3, size=n),
            "weight": rng.integers(1, 4, n),
            "entry": rng.uniform(0, 0.4, n) * (rng.uniform(size=n) < 0.3),
        }
    )


def _weibull_after(rng, start, rate, shape):
    return (start**shape + rng.exponential(size=len(start)) / rate) ** (1 / shape)


def _bracket(rng, entry, event, last_visit, share_exact):
    """Return `left` and `right`. Of the rows that are not exact, one in five has a single visit and the others four."""
    n = len(entry)
    shares = np.c_[np.zeros(n), (np.arange(1, 4) + rng.uniform(-0.4, 0.4, (n, 3))) / 4]
    shares[rng.uniform(size=n) < 0.2] = 0
    visits = np.c_[entry[:, None] + shares * (last_visit - entry)[:, None], last_visit]
    left = np.where(visits < event[:, None], visits, 0).max(axis=1)
    right = np.where(visits >= event[:, None], visits, np.inf).min(axis=1)
    is_exact = np.isfinite(right) & (rng.uniform(size=n) < share_exact)
    return np.where(is_exact, event, left), np.where(is_exact, event, right)


def competing_rows(n=240, seed=0, share_exact=0.25, share_unknown=0.1):
    """Subjects with the causes "death" and "relapse", who are seen exactly, at visits, or once."""
    rng = np.random.default_rng(seed)
    rows = _subjects(rng, n)
    a, b, c, entry = rows[["a", "b", "c", "entry"]].to_numpy().T
    relapse = _weibull_after(rng, entry, 0.2 * np.exp(0.5 * a - 0.2 * b + 0.3 * c), 1.3)
    death = _weibull_after(rng, entry, 0.22 * np.exp(-0.4 * a + 0.2 * b), 1.1)
    left, right = _bracket(rng, entry, np.minimum(relapse, death), rng.uniform(1, FOLLOW_UP, n), share_exact)
    is_known = np.isfinite(right) & (rng.uniform(size=n) >= share_unknown)
    cause = pd.Series(np.where(relapse < death, "relapse", "death")).where(is_known)
    return rows.assign(left=left, right=right, cause=cause)


def illness_rows(n=240, seed=0):
    """Subjects whose illness is seen exactly, at visits, or at one visit, and who may be followed after the last."""
    rng = np.random.default_rng(seed)
    rows = _subjects(rng, n)
    a, b, c, entry = rows[["a", "b", "c", "entry"]].to_numpy().T
    onset = _weibull_after(rng, entry, 0.35 * np.exp(0.5 * a - 0.3 * b + 0.3 * c), 1.3)
    death_well = _weibull_after(rng, entry, 0.25 * np.exp(-0.4 * a + 0.2 * b), 1.1)
    death_ill = _weibull_after(rng, onset, 0.5 * np.exp(0.3 * a + 0.3 * c), 1.1)
    death = np.where(onset < death_well, death_ill, death_well)
    last_contact = rng.uniform(1.5, FOLLOW_UP, n)
    end = np.minimum(death, last_contact)
    last_visit = np.where(rng.uniform(size=n) < 0.3, end, entry + (end - entry) * rng.uniform(0.6, 1, n))
    left, right = _bracket(rng, entry, np.where(onset < death_well, onset, np.inf), last_visit, 0.25)
    return rows.assign(left=left, right=right, end=end, died=death < last_contact)


def integral(function, start, stop, cuts):
    """Integrate for each row. `function` takes a row of times for each, and is smooth between that row's `cuts`."""
    start, stop = np.broadcast_arrays(np.reshape(start, (-1, 1)), np.reshape(stop, (-1, 1)), cuts[:, :1])[:2]
    edges = np.sort(np.hstack([start, cuts.clip(start, stop), stop]))
    widths = np.diff(edges)[..., None]
    times = (edges[:, :-1, None] + widths * _SHARES).reshape(len(edges), -1)
    return np.sum(function(times) * (widths * _WEIGHTS / 2).reshape(times.shape), axis=-1)


@dataclass(frozen=True)
class Hazard:
    """One transition's hazard for some rows, as a cubic in each short cell of time. Times have a row for each."""

    edges: np.ndarray
    cubics: np.ndarray

    @classmethod
    def of(cls, model, name, formula, rows, with_tail):
        transition = model.transitions[name]
        basis = model._fitted.transitions[name].solution.basis
        last_event = float(getattr(basis, "last_event", FOLLOW_UP))
        edges = np.unique(np.r_[basis.breaks(), last_event, BREAK, np.linspace(0, FOLLOW_UP, 61)])
        times = (edges[:-1, None] + np.diff(edges)[:, None] * _SHARES).ravel()

        plain = [term for term in transition.coef.index if term in rows]
        eta = (rows[plain].to_numpy() @ transition.coef[plain].to_numpy())[:, None]
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Some times lie (outside|past)", jaxmpl.DataWarning)
            baselines = transition.baseline(times)["estimate"].to_numpy().reshape(-1, len(times))
            if "s(c" in formula:
                eta = eta + transition.effect("c", rows["c"], reference=0)[["estimate"]].to_numpy()
            if "tv(c" in formula:
                eta = eta + np.outer(rows["c"], transition.effect("c", times)["estimate"])
        strata = rows["stratum"].to_numpy() if len(baselines) > 1 else np.zeros(len(rows), int)
        values = baselines[strata] * np.exp(eta) * (with_tail | (times < last_event))
        return cls(edges, values.reshape(len(rows), -1, len(_SHARES)) @ _TO_CUBIC.T)

    def scaled(self, factors):
        return replace(self, cubics=self.cubics * factors[:, None, None])

    def at(self, times):
        rows, cells, shares = self._located(times)
        return np.polyval(np.moveaxis(self.cubics[rows, cells], -1, 0)[::-1], shares)

    def cumulative(self, times):
        rows, cells, shares = self._located(times)
        areas = self.cubics * np.diff(self.edges)[:, None] / np.arange(1, 5)
        before = np.pad(areas.sum(axis=-1).cumsum(axis=1), ((0, 0), (1, 0)))
        return before[rows, cells] + shares * np.polyval(np.moveaxis(areas[rows, cells], -1, 0)[::-1], shares)

    def _located(self, times):
        cells = (np.searchsorted(self.edges, times) - 1).clip(0, len(self.edges) - 2)
        shares = (times - self.edges[cells]) / np.diff(self.edges)[cells]
        return np.arange(len(self.cubics))[:, None], cells, shares


@dataclass(frozen=True)
class Oracle:
    """What a model should answer for some rows. Chances have a row for each state and a column for each subject.

    A subclass gives `likelihoods()`, `states(time, given)` and `incidence(time, given)`.
    """

    rows: pd.DataFrame
    hazards: dict[str, Hazard]

    def log_likelihood(self):
        return self.rows["weight"].to_numpy() @ np.log(self.likelihoods())

    def moved(self, name, term, step):
        """The same, after a step in one coefficient."""
        hazard = self.hazards[name].scaled(np.exp(step * self.rows[term].to_numpy()))
        return replace(self, hazards=self.hazards | {name: hazard})

    def time_in_states(self, horizon, given, **start):
        edges = np.unique(np.r_[BREAK, np.linspace(given, horizon, 12)].clip(given, horizon))
        widths = np.diff(edges)[:, None]
        times = (edges[:-1, None] + widths * _SHARES).ravel()
        chances = [self.states(time, given, **start) for time in times]
        return np.tensordot((widths * _WEIGHTS / 2).ravel(), chances, 1)

    def _columns(self, *names):
        return [self.rows[[name]].to_numpy() for name in names]

    def _cuts(self):
        edges = np.unique(np.concatenate([hazard.edges for hazard in self.hazards.values()]))
        return np.tile(edges, (len(self.rows), 1))

    def _for_each(self, time):
        return np.full((len(self.rows), 1), float(time))


class CauseSpecific(Oracle):
    def event_free(self, times):
        return np.exp(-sum(hazard.cumulative(times) for hazard in self.hazards.values()))

    def densities(self, times):
        return np.array([hazard.at(times) for hazard in self.hazards.values()]) * self.event_free(times)

    def likelihoods(self):
        entry, left, right = self._columns("entry", "left", "right")
        has_event = np.isfinite(right[:, 0])
        within = integral(self.densities, left, np.where(np.isfinite(right), right, left), self._cuts())
        by_cause = np.where((left == right).T, self.densities(left)[..., 0], within)
        causes = self.rows["cause"]
        may_be = np.array([causes.isna() | causes.isin([name]) for name in self.hazards])
        seen = np.where(has_event, np.sum(by_cause * may_be, axis=0), self.event_free(left)[:, 0])
        return seen / self.event_free(entry)[:, 0]

    def incidence(self, time, given):
        return integral(self.densities, given, time, self._cuts()) / self.event_free(self._for_each(given)).T

    def states(self, time, given):
        event_free = self.event_free(self._for_each(time)) / self.event_free(self._for_each(given))
        return np.vstack([event_free.T, self.incidence(time, given)])


class FineAndGray(CauseSpecific):
    def event_free(self, times):
        return 1 - sum(1 - np.exp(-hazard.cumulative(times)) for hazard in self.hazards.values())

    def densities(self, times):
        return np.array([hazard.at(times) * np.exp(-hazard.cumulative(times)) for hazard in self.hazards.values()])


class ClockForward(Oracle):
    def well(self, times):
        return np.exp(-self.hazards["illness"].cumulative(times) - self.hazards["death_well"].cumulative(times))

    def after_onset(self, onsets, end):
        """Return the chance of living from the onset to the end, and the hazard of death then."""
        hazard = self.hazards["death_ill"]
        return np.exp(hazard.cumulative(onsets) - hazard.cumulative(end)), hazard.at(end)

    def ill_from(self, onsets, end, died):
        """Return the density of falling ill at the onsets, and then of living to the end, or of dying at it."""
        survival, hazard = self.after_onset(onsets, end)
        return self.well(onsets) * self.hazards["illness"].at(onsets) * survival * np.where(died, hazard, 1)

    def ill_between(self, start, stop, end, died):
        cuts = np.hstack([self._cuts(), end - self.hazards["death_ill"].edges])
        return integral(lambda onsets: self.ill_from(onsets, end, died), start, stop, cuts)[:, None]

    def likelihoods(self):
        entry, left, right, end, died = self._columns("entry", "left", "right", "end", "died")
        within = self.ill_between(left, np.minimum(right, end), end, died)
        fell_ill = np.where(left == right, self.ill_from(left, end, died), within)
        stayed_well = self.well(end) * np.where(died, self.hazards["death_well"].at(end), 1)
        return ((fell_ill + np.isinf(right) * stayed_well) / self.well(entry))[:, 0]

    def incidence(self, time, given):
        exits = {name: self.hazards[name] for name in ("illness", "death_well")}
        return CauseSpecific(self.rows, exits).incidence(time, given)

    def states(self, time, given, start="well"):
        time = self._for_each(time)
        given = self._for_each(given)
        if start == "ill":
            ill, _ = self.after_onset(given, time)
            return np.hstack([0 * ill, ill, 1 - ill]).T
        well = self.well(time) / self.well(given)
        ill = self.ill_between(given, time, time, False) / self.well(given)
        return np.hstack([well, ill, 1 - well - ill]).T


class ClockReset(ClockForward):
    def after_onset(self, onsets, end):
        hazard = self.hazards["death_ill"]
        return np.exp(-hazard.cumulative(end - onsets)), hazard.at(end - onsets)
