"""The bootstrap: running it, and the standard errors, intervals and bands from its replicates."""

import functools
import numbers
import secrets
from collections.abc import Callable
from statistics import NormalDist
from typing import Any

import jax
import numpy as np
import pandas as pd

from jaxmpl.batch.plan import Plan
from jaxmpl.batch.resampling import Replicates, resample
from jaxmpl.engine.solution import Solution, Status
from jaxmpl.engine.wald import normal_quantile, wald_table
from jaxmpl.frames.layout import Layout
from jaxmpl.frames.new_data.profiles import Profiles, Subpopulation, baseline_profiles, new_profiles
from jaxmpl.frames.new_data.row_labels import row_labels, with_labels
from jaxmpl.inference.advice import aligned
from jaxmpl.inference.effects import curve_of
from jaxmpl.inference.fitted import Training
from jaxmpl.inference.predictions.curves import curve_frame
from jaxmpl.inference.predictions.row_curves import Times, row_curves
from jaxmpl.inference.predictions.times import checked_given, checked_times, warn_of_extrapolation
from jaxmpl.laws.base import CURVES
from jaxmpl.likelihood.params import Params
from jaxmpl.running.refit import Refit
from jaxmpl.runtime.errors import ConvergenceWarning, DataError, check_choice, printable, warn

_COLUMNS = ("estimate", "se", "lower", "upper")


class Bootstrap:
    """What `Model.bootstrap` returns. Figures come from the replicates that converged.

    Attributes:
        coef: A row for each replicate. A failed one is NaN.
        frailty_variance: Each replicate's, if the model has a frailty; otherwise `None`.
        cure_coef: Likewise, a row for each replicate of the coefficients of a cure.
        smoothing: Each replicate's λ.
        status: Each replicate's `Status`, by name.
        n: The number of replicates.
        n_failed: How many of them failed.
        seed: The seed that gives these replicates again.
    """

    def __init__(
        self,
        replicates: Replicates,
        solution: Solution,
        layout: Layout,
        acceleration: Callable[[], np.ndarray],
        seed: int,
    ) -> None:
        self._solution = solution
        self._layout = layout
        self._acceleration = acceleration
        is_good = np.asarray(replicates.status) == Status.CONVERGED
        index = pd.RangeIndex(len(is_good), name="replicate")
        self.n = len(is_good)
        self.n_failed = int(np.sum(~is_good))
        self.seed = seed
        self.smoothing = pd.Series(np.where(is_good, replicates.smoothing, np.nan), index, name="smoothing")
        self.status = pd.Series(np.array([status.name for status in Status])[replicates.status], index, name="status")

        def with_estimate_first(estimate: np.ndarray, draws: np.ndarray) -> np.ndarray:
            return np.concatenate([np.reshape(estimate, (1, *draws.shape[1:])), draws[is_good]])

        self._params: Params = jax.tree.map(with_estimate_first, solution.params, replicates.params)
        self._beta = np.asarray(self._params.beta)[1:]
        self.coef = pd.DataFrame(np.where(is_good[:, None], replicates.params.beta, np.nan), index, layout.names)
        extra = {name: np.where(is_good[:, None], draws, np.nan) for name, draws in replicates.params.extra.items()}
        self.frailty_variance = None
        if "frailty" in extra:
            self.frailty_variance = pd.Series(extra["frailty"][:, 0] ** 2, index, name="variance")
        self.cure_coef = None
        formula = layout.law_formula
        if formula is not None:
            self.cure_coef = pd.DataFrame(extra[formula.keyword] @ formula.uncentering().T, index, formula.names)

    @property
    def se(self) -> pd.Series:
        """The standard deviation of each coefficient."""
        return self.coef.std().rename("se")

    def summary(self, level: float = 0.95, method: str = "percentile") -> pd.DataFrame:
        """The model's table with bootstrap standard errors, and `"percentile"` or `"bca"` intervals."""
        check_choice("method", method, ("percentile", "bca"))
        self._require_replicates()
        z, estimate = normal_quantile(level), np.asarray(self._solution.params.beta)
        limits = np.tile([-z, z], (len(estimate), 1))
        if method == "bca":
            limits = _bca_limits(limits, self._beta, estimate, self._acceleration())
        shares = [[NormalDist().cdf(limit) for limit in pair] for pair in limits]
        ends = np.reshape([np.quantile(draws, pair) for draws, pair in zip(self._beta.T, shares, strict=True)], (-1, 2))
        return wald_table(self.coef.columns, estimate, self.se, ends[:, 0], ends[:, 1], self._solution.family).iloc[
            self._layout.expansion.ratios
        ]

    def effect(
        self,
        name: str | None = None,
        at: Any = None,
        reference: Any = None,
        level: float = 0.95,
        simultaneous: bool = False,
    ) -> pd.DataFrame:
        """As `Model.effect`, with the bands of `baseline`."""
        curve = curve_of(self._layout, self._solution.row_model.shapes, name, at, reference)
        normal_quantile(level)
        self._require_replicates()
        band = _band(np.asarray(self._params.beta) @ curve.contrasts.T, level, simultaneous)
        return curve.table(**dict(zip(_COLUMNS, band, strict=True)))

    def baseline(
        self,
        times: Any,
        kind: str = "hazard",
        level: float = 0.95,
        simultaneous: bool = False,
        *,
        given: Any = None,
        frailty: Any = None,
        susceptible: bool = False,
    ) -> pd.DataFrame:
        """As `Model.baseline`, with percentile intervals.

        A `simultaneous` band holds the share `level` of the replicates' curves at all the `times` at once.
        """
        profiles = Subpopulation(frailty, susceptible).of(self._layout, baseline_profiles(self._layout))
        labels = self._layout.strata.labels() or None
        return self._curves(profiles, times, kind, level, simultaneous, given, "stratum", labels)

    def predict(
        self,
        newdata: Any,
        times: Any,
        kind: str = "survival",
        level: float = 0.95,
        simultaneous: bool = False,
        *,
        given: Any = None,
        history: Any = None,
        frailty: Any = None,
        susceptible: bool = False,
    ) -> pd.DataFrame:
        """As `Model.predict`, with the bands of `baseline` for each row."""
        profiles = new_profiles(self._layout, newdata, history, checked_given(given))
        profiles = Subpopulation(frailty, susceptible).of(self._layout, profiles)
        table = self._curves(profiles, times, kind, level, simultaneous, given, "row", np.arange(len(profiles.x)))
        return with_labels(table, row_labels(self._layout, newdata))

    def _curves(
        self,
        profiles: Profiles,
        times: Any,
        kind: str,
        level: float,
        simultaneous: bool,
        given: Any,
        name: str,
        labels: Any,
    ) -> pd.DataFrame:
        check_choice("kind", kind, CURVES)
        normal_quantile(level)
        self._require_replicates()
        fit = self._solution
        times, given = checked_times(times), checked_given(given)
        warn_of_extrapolation(times, given, fit, profiles.follow_up)
        shared_times = Times(fit, times, given)
        columns = np.empty((len(_COLUMNS), len(profiles.x), len(times)))
        for row in range(len(profiles.x)):
            with np.errstate(all="ignore"):
                curves = row_curves(fit, profiles.take([row]), self._params).at(kind, shared_times)
            columns[:, row] = _band(curves.linearized.value, level, simultaneous)
        return curve_frame(dict(zip(_COLUMNS, columns, strict=True)), times, name, labels)

    def _require_replicates(self) -> None:
        if len(self._beta) < 2:
            raise DataError(f"Only {len(self._beta)} of {self.n} replicates converged, which is too few. See `status`.")

    def __repr__(self) -> str:
        head = f"Bootstrap: {self.n:,} replicates, {self.n_failed:,} failed; seed {self.seed}"
        if len(self._beta) < 2:
            return head
        return f"{head}\n{aligned(self.summary().rename(index=printable), float_format='{:.4g}'.format)}"


def run_bootstrap(training: Training, n: Any, seed: Any, smoothing: Any, batch: dict[str, Any]) -> Bootstrap:
    """`Model.bootstrap`."""
    sample = training.sample
    if not isinstance(n, numbers.Integral) or int(n) < 2:
        raise DataError(f"`n` must be a whole number of replicates, at least 2; not {n!r}.")
    seed = secrets.randbits(32) if seed is None else seed
    if not isinstance(seed, numbers.Integral) or int(seed) < 0:
        raise DataError(f"`seed` must be a whole number that is not negative, not {seed!r}.")
    refit = _with_smoothing(training.refit().on_same_basis().from_estimate(), smoothing, sample.weight_unit)
    with jax.enable_x64(True):
        replicates = resample(refit.data, refit.options, int(n), int(seed), Plan(**batch))
    replicates = replicates._replace(smoothing=replicates.smoothing * sample.weight_unit)
    acceleration = functools.partial(_acceleration, training)
    result = Bootstrap(replicates, training.found, sample.layout, acceleration, int(seed))
    if result.n_failed:
        counts = result.status[result.status != "CONVERGED"].value_counts()
        reasons = ", ".join(f"{count} {name}" for name, count in counts.items())
        warn(
            f"{result.n_failed} of {n} bootstrap replicates failed ({reasons}). They are NaN in `coef`, and the "
            "standard errors and intervals, which rest on the others, may be too small.",
            ConvergenceWarning,
        )
    return result


def _with_smoothing(refit: Refit, smoothing: object, weight_unit: float) -> Refit:
    """Apply the bootstrap's option `smoothing`. A λ that is chosen again starts from the fit's."""
    refit = refit.with_options(smoothing=refit.earlier.smoothing)
    if smoothing is None:
        return refit
    if isinstance(smoothing, str) and smoothing == "fixed":
        return refit.at_same_smoothing()
    if isinstance(smoothing, numbers.Real) and 0 <= float(smoothing) < np.inf:
        return refit.at_smoothing(float(smoothing) / weight_unit)
    raise DataError(f"`smoothing` must be None, 'fixed' or a number that is not negative; not {smoothing!r}.")


def _acceleration(training: Training) -> np.ndarray:
    """BCa's acceleration, from the influence of each resampled unit. A jackknife would take a fit for each."""
    data, influence = training.sample.data, training.influence()
    weights = np.asarray(data.weights)
    if data.cluster is not None:
        totals = np.zeros_like(influence)
        np.add.at(totals, data.cluster, weights[:, None] * influence)
        influence, weights = totals, 1.0 * (np.bincount(data.cluster, weights, len(weights)) > 0)
    influence = influence - weights @ influence / weights.sum()
    return weights @ influence**3 / (6 * (weights @ influence**2) ** 1.5)


def _bca_limits(z: np.ndarray, draws: np.ndarray, estimate: np.ndarray, acceleration: np.ndarray) -> np.ndarray:
    """Efron's adjusted normal quantiles."""
    below = np.clip(np.mean(draws < estimate, axis=0), 0.5 / len(draws), 1 - 0.5 / len(draws))
    bias = np.array([NormalDist().inv_cdf(share) for share in below])[:, None]
    return bias + (bias + z) / np.maximum(1 - acceleration[:, None] * (bias + z), 1e-12)


@np.errstate(invalid="ignore")
def _band(curves: np.ndarray, level: float, simultaneous: bool) -> tuple[np.ndarray, ...]:
    """The `_COLUMNS`, from the estimate's curve and then the replicates'."""
    tails = (1 - level) / 2, (1 + level) / 2
    ends = _envelope(curves[1:], level) if simultaneous else np.quantile(curves[1:], tails, axis=0)
    return curves[0], curves[1:].std(axis=0, ddof=1), *ends


def _envelope(curves: np.ndarray, level: float) -> np.ndarray:
    """The narrowest pair of order statistics that holds the share `level` of the curves at every time.

    Ranks need no scale, so this copes with skewed curves and with hazards that are exactly zero.
    """
    ordered, frame = np.sort(curves, axis=0), pd.DataFrame(curves)
    depth = np.minimum(frame.rank(method="max"), frame.rank(method="max", ascending=False)).to_numpy()
    depth = np.sort(depth.min(axis=1, initial=len(curves)))
    rank = int(depth[int(len(curves) * (1 - level) + 1e-9)])
    # It is never narrower than the pointwise interval.
    rank = min(rank, 1 + int((len(curves) - 1) * (1 - level) / 2))
    return ordered[[rank - 1, -rank]]
