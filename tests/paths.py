"""Synthetic histories, and their likelihood written as plain loops, sharing no code with jaxmpl."""

from itertools import pairwise

import numpy as np
import pandas as pd
from scipy.integrate import quad

from jaxmpl import History
from tests import oracle, samples


def measured(data, seed=0, each=4):
    """A long table: every row is measured at time 0, then at random times, some of them its own ends."""
    rng, n = np.random.default_rng([seed, 2]), len(data.left)
    time = np.c_[np.zeros(n), rng.uniform(0, 1.5, (n, each - 1))]
    time[::5, 1] = np.where(data.left[::5] > 0, data.left[::5], time[::5, 1])
    if data.entry is not None:
        time[1::7, 2] = np.where(data.entry[1::7] > 0, data.entry[1::7], time[1::7, 2])
    return pd.DataFrame({"id": np.arange(n).repeat(each), "time": time.ravel(), "z": rng.normal(size=n * each)})


def with_history(data, table):
    return samples.changed(data, history=History(table["id"], table["time"], table["z"]))


def accumulated(rate, times, start, stop):
    """`∫ rate`, which is smooth between the `times`."""
    edges = np.unique(np.clip([start, stop, *times], start, stop))
    return sum(quad(rate, low, high, epsabs=1e-13, epsrel=1e-10)[0] for low, high in pairwise(edges))


def row_loglik(u, rate, entry, left, right, r):
    """From a row's `u` and its slope, as functions of time."""
    survival = [oracle.survival_at(u(t), r) if np.isfinite(t) else 0 for t in (entry, max(left, entry), right)]
    chance = rate(left) * survival[1] / (1 + r * u(left)) if left == right else survival[1] - survival[2]
    return np.log(chance / survival[0])


def row_logliks(position, data, table, basis, center, r=0):
    """`data` has the fixed covariates alone. The first measurement reaches back to time 0."""
    spline, terms = oracle.msplines(basis), len(center)
    integral, thetas, found = spline.antiderivative(), position[terms:].reshape(data.n_strata, -1), []
    for row, own in table.sort_values("time").groupby("id"):
        theta = thetas[0 if data.strata is None else data.strata[row]]
        x = np.c_[np.tile(data.x[row], (len(own), 1)), own["z"]]
        risks = np.exp((x - center) @ position[:terms] + data.offset[row])
        edges = np.r_[0, own["time"].iloc[1:], np.inf]

        def u(t, edges=edges, risks=risks, theta=theta):
            return risks @ np.diff(integral(np.minimum(edges, t)) @ theta)

        def rate(t, edges=edges, risks=risks, theta=theta):
            return risks[max(np.searchsorted(edges, t) - 1, 0)] * (spline(t) @ theta)

        entry = 0 if data.entry is None else data.entry[row]
        found.append(row_loglik(u, rate, entry, data.left[row], data.right[row], r))
    return np.array(found)


def row_scores(position, *arguments):
    """Complex parameters give exact derivatives."""
    return np.array([row_logliks(position + h, *arguments).imag for h in 1e-30j * np.eye(len(position))]).T / 1e-30


def study(seed=0, n=120):
    """Subjects with every role and a factor, and a history of `z` and of the factor `stage`, in a random order."""
    frame, rng = samples.rich_frame(seed).iloc[:n], np.random.default_rng([seed, 3])
    visits = measured(samples.rich(seed), seed).query(f"id < {n}")
    visits = visits.assign(stage=rng.choice(["early", "late"], len(visits)))
    frame = frame.assign(id=np.arange(n), group=rng.choice(list("pqr"), n)).set_axis(np.arange(n) + 1000)
    return frame, visits.sample(frac=1, random_state=seed)


def tracked(visits):
    return {"id": "id", "history": visits, "history_time": "time"}
