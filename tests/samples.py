"""Synthetic data for the tests. Most has one shape, so that the tests share compiled programs."""

import jax.numpy as jnp
import numpy as np
import pandas as pd

from jaxmpl import Family, Observations
from jaxmpl.study.designs import DESIGNS

BASES = ["mspline", "gaussian", "piecewise", "epanechnikov"]


def simple(seed=0, n=120, exact=0.25):
    """The paper's Simulation 2: three covariates, all four kinds of row, and a hazard that starts at zero."""
    return DESIGNS["sim2"].sample(n, exact, seed)


def transformed(seed=0, n=120, r=1.0, beta=(0.75, -0.5, 0.25), shape=2.0):
    """Survival is `(1 + r t^shape exp(x·β))^(-1/r)`, with all four kinds of row."""
    rng = np.random.default_rng([seed, n])
    x = np.c_[rng.random(n) < 0.5, rng.normal(size=(n, len(beta) - 1))]
    times = (np.expm1(r * rng.exponential(size=n)) / r / np.exp(x @ beta)) ** (1 / shape)
    first = rng.uniform(0, 1.2, n)
    second, watched = first + rng.uniform(0, 1.8, n), rng.random(n) < 0.25
    left = np.select([watched, times < first, times < second], [np.minimum(times, 3), 0, first], second)
    right = np.select(
        [watched & (times < 3), watched, times < first, times < second], [times, np.inf, first, second], np.inf
    )
    return Observations(left, right, x)


def changed(data, **fields):
    names = ("left", "right", "x", "entry", "weights", "offset", "strata", "cluster")
    return Observations(**{name: getattr(data, name) for name in names} | fields)


def rich(seed=0, n=120):
    """With entry times, weights, offsets and two strata."""
    data, rng = simple(seed, n), np.random.default_rng([seed, 1])
    entry = np.where(data.left > 0, data.left, data.right) * rng.uniform(0, 0.5, n) * (np.arange(n) > 0)
    weights, offset = rng.uniform(0.5, 2, n), rng.normal(0, 0.2, n)
    return changed(data, entry=entry, weights=weights, offset=offset, strata=np.arange(n) % 2)


def frame(seed=0, n=120, exact=0.25):
    data = simple(seed, n, exact)
    return pd.DataFrame({"left": data.left, "right": data.right, **dict(zip("abc", data.x.T, strict=True))})


ROLES = {"entry": "e", "weights": "w", "offset": "o", "strata": "s"}


def rich_frame(seed=0):
    """`rich` as a frame, whose columns are named in `ROLES`."""
    data = rich(seed)
    return frame(seed).assign(e=data.entry, w=data.weights, o=data.offset, s=np.array(["x", "y"])[data.strata])


class Logarithmic(Family):
    """`Transformation`, as a user would write it."""

    r: float

    def transform(self, u):
        return jnp.log1p(self.r * u) / self.r
