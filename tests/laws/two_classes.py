"""A law that the package does not know: each subject is of an unseen class, with a low risk or a high one."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax.nn import log_sigmoid

from jaxmpl.hazards.transition import hazard_since_entry
from jaxmpl.laws.base import Law
from jaxmpl.likelihood.params import ParameterBlock
from jaxmpl.likelihood.rows import transition_log_likelihood

BETA = np.array([1.5, -1.0])
GAP = 3.0
LOG_ODDS = -0.5


class TwoClasses(Law):
    """The high class has the log odds `log_odds` at time 0, and adds `gap` to its linear predictor."""

    def columns(self, rows):
        ones = jnp.ones_like(rows.left)[:, None]
        return {"gap": ones, "log_odds": ones}

    def blocks(self, rows):
        return {"gap": ParameterBlock(start=2.0, lower=0.0)}

    def log_likelihood(self, scalars, exact, interval):
        log_shares = []
        logliks = []
        for sign, gap in ((-1, 0), (1, scalars["gap"])):
            of_class = scalars | {"eta": scalars["eta"] + gap}
            before_entry = {"eta": of_class["eta"], "a": scalars.get("e", 0 * scalars["a"])}
            log_shares.append(log_sigmoid(sign * scalars["log_odds"]) - hazard_since_entry(self.family, before_entry))
            logliks.append(log_shares[-1] + transition_log_likelihood(self.family, of_class, exact, interval))
        return jnp.logaddexp(*logliks) - jnp.logaddexp(*log_shares)


def expit(log_odds):
    return 1 / (1 + np.exp(-log_odds))


def survival(u, gap, log_odds):
    """The same law in NumPy: the chance of being free of the event when the low class's cumulative hazard is `u`."""
    return expit(-log_odds) * np.exp(-u) + expit(log_odds) * np.exp(-u * np.exp(gap))


def simulate(seed, n=1000):
    """Half of the events are seen exactly, and the others between visits. A third of the subjects enter late."""
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(n, 2))
    is_high = rng.random(n) < expit(LOG_ODDS)
    times = rng.exponential(size=n) / np.exp(x @ BETA + GAP * is_high - 1)
    is_exact = rng.random(n) < 0.5
    left = np.where(is_exact, times, np.floor(4 * times) / 4)
    right = np.where(is_exact, times, left + 0.25)
    frame = pd.DataFrame({"a": x[:, 0], "b": x[:, 1], "entry": 0.25 * (np.arange(n) % 3 == 0)})
    frame = frame.assign(left=np.minimum(left, 4), right=np.where(times < 4, right, np.inf))
    return frame[times > frame["entry"]]
