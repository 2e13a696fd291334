"""The conditions for a maximum of the elastic net, from a model's baseline and a likelihood written out in NumPy."""

import numpy as np
import pandas as pd
from formulaic import model_matrix

from jaxmpl.runtime.errors import gathered_warnings


def slopes_in_predictor(model, frame, entry=None, r=0):
    """Each row's derivative in its linear predictor, by a complex step. `r` is 0 for hazards, and 1 for odds."""
    strata = frame.filter(["stratum"])
    risk = np.exp(model.linear_predictor(frame).to_numpy() + 1e-20j)

    def baseline(times, kind):
        with gathered_warnings():
            curves = model.baseline(times, kind)["estimate"].to_numpy().reshape(-1, len(frame))
        return curves[strata["stratum"], np.arange(len(frame))] if len(curves) > 1 else curves[0]

    def cumulative(times):
        hazard = baseline(np.minimum(times, float(model.solution.basis.knots[-1])), "cumulative_hazard")
        return risk * (np.expm1(hazard) if r else hazard)

    def log_survival(times):
        return -np.log(1 + cumulative(times)) if r else -cumulative(times)

    left, right = frame["left"].to_numpy(), frame["right"].to_numpy()
    # A fit counts no follow-up after the last event.
    last = float(getattr(model.solution.basis, "last_event", np.inf))
    start = np.zeros(len(frame)) if entry is None else frame[entry].to_numpy()
    loglik = log_survival(np.minimum(left, last)) - log_survival(np.minimum(start, last))
    is_interval = (left < right) & np.isfinite(right)
    across = np.where(is_interval, log_survival(np.where(is_interval, right, left)) - log_survival(left), -1)
    loglik += is_interval * np.log(1 - np.exp(across))
    loglik += (left == right) * (np.log(risk) + r * log_survival(left))
    return loglik.imag / 1e-20


def largest_violation(model, frame, formula, penalty, l1_ratio=1.0, keep=(), weights=None, **outcome):
    """The most by which any term misses its condition, on the standardized scale."""
    matrix = model_matrix(formula, frame)
    shares = np.ones(len(frame)) if weights is None else frame[weights].to_numpy(float)
    shares = shares / shares.sum()
    slopes = shares * slopes_in_predictor(model, frame, **outcome)
    coef = pd.concat([pd.Series({"Intercept": 0.0}), model.coef]).to_numpy()

    violations = []
    values = matrix.to_numpy(float)
    for term, positions in list(matrix.model_spec.term_indices.items())[1:]:
        x = values[:, positions] - shares @ values[:, positions]
        root = np.linalg.cholesky(x.T * shares @ x)
        b = root.T @ coef[positions]
        score = np.linalg.solve(root, slopes @ x)
        own = 0 if str(term) in keep else penalty
        threshold = own * l1_ratio * np.sqrt(len(positions))
        if b.any():
            violations.append(np.linalg.norm(score - threshold * b / np.linalg.norm(b) - own * (1 - l1_ratio) * b))
        else:
            violations.append(np.linalg.norm(score) - threshold)
    return max(violations)
