"""Small, awkward but valid synthetic data sets, and the outcomes that are allowed for them."""

import warnings

import numpy as np
import pandas as pd

import jaxmpl
from tests import oracle


def awkward(seed):
    """A frame and the keywords of `fit`. Some have entry times, counts and two strata."""
    rng = np.random.default_rng([seed, 7])
    n = int(np.exp(rng.uniform(np.log(5), np.log(40.9))))
    x = np.column_stack([rng.random(n) < rng.uniform(0.2, 0.8), rng.normal(size=n), rng.lognormal(size=n)])
    times = (rng.exponential(size=n) / np.exp(x @ (rng.normal(size=3) * [1, 0.5, 0.2]))) ** rng.choice([0.2, 1, 3])
    visits = np.sort(np.quantile(times, rng.random((n, rng.choice([1, 2, 5])))) * rng.lognormal(0, 0.3, (n, 1)), axis=1)
    left = np.where(visits < times[:, None], visits, 0).max(axis=1)
    right = np.where(visits >= times[:, None], visits, np.inf).min(axis=1)
    exact = rng.random(n) < rng.choice([0, 0.3, 1])
    left, right = np.where(exact, times, left), np.where(exact, times * rng.choice([1, 1, 1 + 1e-12]), right)
    if rng.random() < 0.4:
        step = np.median(times) / rng.choice([1, 3, 10])
        left, right = (
            np.floor(left / step) * step,
            np.where(exact, np.floor(right / step), np.ceil(right / step)) * step,
        )
    unit, scales = 10 ** rng.uniform(-6, 9), 10 ** rng.uniform(-6, 6, 3)
    frame = pd.DataFrame((x + np.array([0, 2000, 0]) * rng.integers(2)) * scales, columns=list("abc"))
    frame = frame.assign(left=left * unit, right=right * unit)
    if seed % 5 < 4:
        return frame, {}
    frame = frame.assign(e=frame.left * rng.random(n) * rng.integers(2), w=rng.integers(4, size=n), s=np.arange(n) % 2)
    return frame, {"entry": "e", "weights": "w", "strata": "s"}


def outcome(frame, options):
    """`"converged"`, or the start of the message. Anything else is an `AssertionError` or a foreign exception."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            model = jaxmpl.fit(frame, "a + b + c", **options)
        except jaxmpl.DataError as error:
            return f"DataError: {error}"
        assert all(issubclass(found.category, jaxmpl.ConvergenceWarning) for found in caught), caught[0].message
        if not model.converged:
            return f"ConvergenceWarning: {caught[0].message}"
        curves = model.predict(frame[frame.get("w", frame.a * 0 + 1) > 0][:2], model.solution.basis.knots)
    assert np.isfinite([*model.coef, *model.se, model.aic]).all() and (model.se > 0).all(), "not finite"
    assert not curves.isna().any(axis=None), "NaN in a curve"
    assert (violation := kkt_violation(model)) < 1e-4, f"KKT: {violation:.2g}"
    return f"converged, but: {caught[0].message}" if caught else "converged"


def kkt_violation(model):
    """As `oracle.kkt_violation`, but by quadrature across each interval, which no narrow one can upset."""
    data, fit = model._fitted.training.sample.data, model.solution
    knots, used = oracle.spline_knots(fit.basis), data.weights > 0
    spline, (nodes, shares) = oracle.msplines(knots), np.polynomial.legendre.leggauss(2)

    def integral(low, high):
        start, end = (np.clip(t[:, None], knots[:-1], knots[1:]) for t in (low, high))
        return np.einsum(
            "ikqb,q,ik->ib",
            spline(start[..., None] + (end - start)[..., None] * (1 + nodes) / 2),
            shares / 2,
            end - start,
        )

    left, right, weights = data.left[used], data.right[used], data.weights[used]
    exact, seen = left == right, np.isfinite(right)
    survived = integral(0 * left if data.entry is None else data.entry[used], left)
    event = np.where(exact[:, None], spline(left), integral(left, np.where(seen, right, left)))
    member = np.eye(data.n_strata)[np.zeros(len(left), int) if data.strata is None else data.strata[used]]
    survived, event = ((member[:, :, None] * part[:, None]).reshape(len(left), -1) for part in (survived, event))
    x, theta = (data.x - data.center)[used], np.ravel(fit.params.theta[..., : spline.c.shape[1]])
    with np.errstate(all="ignore"):
        risk, d = np.exp(x @ fit.params.beta), event @ theta
        pull = np.select([exact, seen], [1 / d, risk / np.expm1(risk * d)], 0)
    scores = np.c_[
        x * (pull * d - risk * (survived @ theta))[:, None], pull[:, None] * event - risk[:, None] * survived
    ]
    hessian = np.pad(oracle.log_roughness_hessian(fit), (3, 0))
    slopes = np.r_[np.ones(3), theta]
    position = np.r_[
        fit.params.beta, np.log(np.where(theta > 0, theta * np.resize(spline.c.diagonal(), len(theta)), 1))
    ]
    scores *= slopes
    gradient = weights @ scores - hessian @ position
    spread = np.sqrt(weights @ scores**2 + np.diagonal(hessian)) + 1e-10 * np.abs(hessian) @ np.abs(position)
    # Where one row alone sets a coefficient, the two parts of its score cancel, and leave only their rounding.
    spread[3:] += 1e-9 * (weights * pull) @ event * theta
    spread += np.r_[np.abs(x).max(axis=0), np.ones(len(theta))] * 1e-2
    return np.max(np.abs(gradient) / spread)
