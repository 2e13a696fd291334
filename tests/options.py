"""One small synthetic frame, and keywords of `fit` that try each option and each kind of model on it."""

import numpy as np
import pandas as pd

import jaxmpl
from tests import samples

FRAME = samples.rich_frame().assign(site=np.arange(120) // 3, count=np.arange(120) % 3 + 1)
SEEN = np.isfinite(FRAME.right)
FRAME = FRAME.assign(t=np.where(SEEN, FRAME.right, FRAME.left), died=np.where(SEEN, "dead", "alive"))
FRAME = FRAME.assign(low=FRAME.left, coded=FRAME.right.replace(np.inf, 999))
FRAME = FRAME.assign(id=FRAME.index)
VISITS = pd.concat([FRAME[["id"]].assign(when=when, c=FRAME.c + 1e-10 * when) for when in (0, 0.4, 0.7)])

KINDS = {
    "transformation": {"family": jaxmpl.Transformation(1e-9)},
    "own family": {"family": samples.Logarithmic(np.array(1e-9))},
    "history": {"id": "id", "history": VISITS, "history_time": "when"},
}
# The kinds that are terms, each in the place of `c`.
TERMS = {
    "tv": "tv(c, smoothing=1e6)",
    "periods": "tv(c, breaks=[0.6])",
    "s": "s(c, smoothing=1e4)",
    "ridge": "ridge(c, smoothing=1e-9)",
}

MIXTURES = {
    "no frailty": {"frailty": "site", "frailty_distribution": jaxmpl.Frailty("lognormal", 1e-12)},
    "frailty": {"frailty": "site", "frailty_distribution": "lognormal"},
    "cure": {"cure": "a"},
}
# Copies of some rows, followed for long with no event.
CURED = pd.concat([FRAME, FRAME[::2].assign(left=9, low=9, t=9, right=np.inf, coded=999, died="alive")])
CURED = CURED.reset_index(drop=True).assign(id=range(180))

OPTIONS = {
    "roles": samples.ROLES,
    "plain": {},
    "columns": {"left": "low", "right": "coded", "no_event_code": 999, "weights": "count", "weight_type": "counts"},
    "times": {"time": "t", "event": "died", "event_value": "dead"},
    "clusters": {"cluster": "site", "covariance": "sandwich"},
    "gaussian": {"basis": "gaussian", "smoothing": "marginal"},
    "steps": {"basis": "piecewise", "knots": 3, "smoothing": 0.5},
    "kernels": {"basis": "epanechnikov", "order": 4, "smoothing": "reml"},
    "adaptive": {"smoothing": "adaptive"},
    "newton-mi": {"solver": jaxmpl.NewtonMI(), "smoothing": 1e-3},
    "lbfgs": {"solver": jaxmpl.LBFGS(), "smoothing": 1e-3},
}
