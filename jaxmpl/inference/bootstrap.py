"""The bootstrap refits a model to resampled data, and takes errors, intervals and bands from the replicates."""

import functools
import numbers
import secrets
from collections.abc import Callable, Sequence
from statistics import NormalDist
from typing import Any

import jax
import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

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
from jaxmpl.inference.predictions.bands import Band
from jaxmpl.inference.predictions.curves import curve_frame
from jaxmpl.inference.predictions.row_curves import Times, row_curves
from jaxmpl.inference.predictions.times import checked_given, checked_times, warn_of_extrapolation
from jaxmpl.laws.base import CURVES
from jaxmpl.likelihood.observations import Observations
from jaxmpl.likelihood.params import Params
from jaxmpl.running.refit import Refit
from jaxmpl.runtime.errors import ConvergenceWarning, DataError, check_choice, printable, warn


class Bootstrap:
    """`Model.bootstrap` returns this record. Its figures come from the replicates that converged.

    Attributes:
        coef: The coefficients, with a row for each replicate. The row of a failed one is NaN.
        frailty_variance: Each replicate's variance of the frailty, or `None` if the model has no frailty.
        cure_coef: Each replicate's coefficients of being susceptible, or `None` if the model has no cure.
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
        converged = np.asarray(replicates.status) == Status.CONVERGED
        index = pd.RangeIndex(len(converged), name="replicate")
        status_names = np.array([status.name for status in Status])
        self.n = len(converged)
        self.n_failed = int(np.sum(~converged))
        self.seed = seed
        self.smoothing = pd.Series(np.where(converged, replicates.smoothing, np.nan), index, name="smoothing")
        self.status = pd.Series(status_names[replicates.status], index, name="status")

        def with_estimate_first(estimate: np.ndarray, draws: np.ndarray) -> np.ndarray:
            return np.concatenate([np.reshape(estimate, (1, *draws.shape[1:])), draws[converged]])

        def nan_where_failed(draws: ArrayLike) -> np.ndarray:
            return np.where(converged[:, None], draws, np.nan)

        # This batch holds the estimate, and then the replicates that converged.
        self._params: Params = jax.tree.map(with_estimate_first, solution.params, replicates.params)
        self._beta = np.asarray(self._params.beta)[1:]
        self.coef = pd.DataFrame(nan_where_failed(replicates.params.beta), index, layout.names)

        extra = {name: nan_where_failed(draws) for name, draws in replicates.params.extra.items()}
        self.frailty_variance = None
        if solution.law.keyword == "frailty":
            self.frailty_variance = pd.Series(extra["frailty"][:, 0] ** 2, index, name="variance")
        self.cure_coef = None
        formula = layout.law_formula
        if formula is not None and formula.keyword == "cure":
            self.cure_coef = pd.DataFrame(extra["cure"] @ formula.uncentering().T, index, formula.names)

    @property
    def se(self) -> pd.Series:
        """A coefficient's standard error is its standard deviation over the replicates."""
        return self.coef.std().rename("se")

    def summary(self, level: float = 0.95, method: str = "percentile") -> pd.DataFrame:
        """Return the model's table with bootstrap standard errors, and `"percentile"` or `"bca"` intervals."""
        check_choice("method", method, ("percentile", "bca"))
        self._require_replicates()
        z = normal_quantile(level)
        estimate = np.asarray(self._solution.params.beta)
        normal_limits = np.tile([-z, z], (len(estimate), 1))
        if method == "bca":
            normal_limits = _bca_limits(normal_limits, self._beta, estimate, self._acceleration())

        lower = np.empty(len(estimate))
        upper = np.empty(len(estimate))
        for position, draws in enumerate(self._beta.T):
            probabilities = [NormalDist().cdf(limit) for limit in normal_limits[position]]
            lower[position], upper[position] = np.quantile(draws, probabilities)
        table = wald_table(self.coef.columns, estimate, self.se, lower, upper, self._solution.family)
        return table.iloc[self._layout.expansion.ratios]

    def effect(
        self,
        name: str | None = None,
        at: ArrayLike | None = None,
        reference: float | None = None,
        level: float = 0.95,
        simultaneous: bool = False,
    ) -> pd.DataFrame:
        """Return the curve of `Model.effect`, with the bands that `baseline` describes."""
        curve = curve_of(self._layout, self._solution.row_model.shapes, name, at, reference)
        normal_quantile(level)  # This checks the level.
        self._require_replicates()
        log_ratios = np.asarray(self._params.beta) @ curve.contrasts.T
        band = band_of_replicates(log_ratios, level, simultaneous)
        return curve.table(**band._asdict())

    def baseline(
        self,
        times: ArrayLike,
        kind: str = "hazard",
        level: float = 0.95,
        simultaneous: bool = False,
        *,
        given: float | None = None,
        frailty: float | None = None,
        susceptible: bool = False,
    ) -> pd.DataFrame:
        """Return the curves of `Model.baseline`, with percentile intervals.

        A `simultaneous` band holds the share `level` of the replicates' curves at all the `times` at once.
        """
        profiles = Subpopulation(frailty, susceptible).of(self._layout, baseline_profiles(self._layout))
        labels = self._layout.strata.labels() or None
        return self._curves(profiles, times, kind, level, simultaneous, given, label_column="stratum", labels=labels)

    def predict(
        self,
        newdata: object,
        times: ArrayLike,
        kind: str = "survival",
        level: float = 0.95,
        simultaneous: bool = False,
        *,
        given: float | None = None,
        history: object = None,
        frailty: float | None = None,
        susceptible: bool = False,
    ) -> pd.DataFrame:
        """Return the curves of `Model.predict`, each with the bands that `baseline` describes."""
        profiles = new_profiles(self._layout, newdata, history, checked_given(given))
        profiles = Subpopulation(frailty, susceptible).of(self._layout, profiles)
        rows = np.arange(len(profiles.x))
        table = self._curves(profiles, times, kind, level, simultaneous, given, label_column="row", labels=rows)
        return with_labels(table, row_labels(self._layout, newdata))

    def _curves(
        self,
        profiles: Profiles,
        times: ArrayLike,
        kind: str,
        level: float,
        simultaneous: bool,
        given: float | None,
        label_column: str,
        labels: Sequence[object] | np.ndarray | None,
    ) -> pd.DataFrame:
        """Return the table of each profile's curve and band. All the replicates of one profile are one batch."""
        check_choice("kind", kind, CURVES)
        normal_quantile(level)  # This checks the level.
        self._require_replicates()
        solution = self._solution
        times = checked_times(times)
        given = checked_given(given)
        warn_of_extrapolation(times, given, solution, profiles.follow_up)

        shared_times = Times(times, given)
        columns = np.empty((len(Band._fields), len(profiles.x), len(times)))
        for row in range(len(profiles.x)):
            with np.errstate(all="ignore"):
                curves = row_curves(solution, profiles.take([row]), self._params).at(kind, shared_times)
            columns[:, row] = band_of_replicates(curves.linearized.value, level, simultaneous)
        return curve_frame(dict(zip(Band._fields, columns, strict=True)), times, label_column, labels)

    def _require_replicates(self) -> None:
        if len(self._beta) < 2:
            raise DataError(f"Only {len(self._beta)} of {self.n} replicates converged, which is too few. See `status`.")

    def __repr__(self) -> str:
        head = f"Bootstrap: {self.n:,} replicates, {self.n_failed:,} failed; seed {self.seed}"
        if len(self._beta) < 2:
            return head
        table = aligned(self.summary().rename(index=printable), float_format="{:.4g}".format)
        return f"{head}\n{table}"


def run_bootstrap(training: Training, n: object, seed: object, smoothing: object, batch: dict[str, Any]) -> Bootstrap:
    """Check the arguments of `Model.bootstrap`, and run its replicates. `batch` holds the fields of a `Plan`."""
    replicates, seed_used = run_replicates(training, n, seed, smoothing, batch)
    acceleration = functools.partial(_acceleration_of_fit, training)
    return Bootstrap(replicates, training.found, training.sample.layout, acceleration, seed_used)


def _acceleration_of_fit(training: Training) -> np.ndarray:
    return acceleration_of(training.influence(), training.sample.data)


def run_replicates(
    training: Training, n: object, seed: object, smoothing: object, batch: dict[str, Any]
) -> tuple[Replicates, int]:
    """Return the replicates and their seed, and warn of any that failed."""
    weight_unit = training.sample.weight_unit
    if not isinstance(n, numbers.Integral) or int(n) < 2:
        raise DataError(f"`n` must be a whole number of replicates, at least 2; not {n!r}.")
    seed = checked_seed(seed)

    refit = training.refit().on_same_basis().from_estimate()
    refit = _with_smoothing(refit, smoothing, weight_unit)
    with jax.enable_x64(True):
        replicates = resample(refit.data, refit.options, int(n), seed, Plan(**batch))
    failures = pd.Series([Status(code).name for code in replicates.status.tolist() if code != Status.CONVERGED])
    if len(failures):
        reasons = ", ".join(f"{count} {name}" for name, count in failures.value_counts().items())
        warn(
            f"{len(failures)} of {n} bootstrap replicates failed ({reasons}). They are NaN in `coef`, and the "
            "standard errors and intervals, which rest on the others, may be too small.",
            ConvergenceWarning,
        )
    return replicates._replace(smoothing=replicates.smoothing * weight_unit), seed


def checked_seed(seed: object) -> int:
    """Return the seed of a resampling, which for `None` is a random one."""
    if seed is None:
        return secrets.randbits(32)
    if not isinstance(seed, numbers.Integral) or int(seed) < 0:
        raise DataError(f"`seed` must be a whole number that is not negative, not {seed!r}.")
    return int(seed)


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


def acceleration_of(influence: np.ndarray, data: Observations) -> np.ndarray:
    """Return BCa's acceleration, from the influence of each resampled unit. A jackknife would take a fit for each."""
    weights = np.asarray(data.weights)
    if data.cluster is not None:
        # The unit is then a cluster, which counts once if it has any weight.
        cluster_influence = np.zeros_like(influence)
        np.add.at(cluster_influence, data.cluster, weights[:, None] * influence)
        cluster_weights = np.bincount(data.cluster, weights, len(weights))
        influence = cluster_influence
        weights = (cluster_weights > 0).astype(float)
    centred = influence - weights @ influence / weights.sum()
    return weights @ centred**3 / (6 * (weights @ centred**2) ** 1.5)


def _bca_limits(z: np.ndarray, draws: np.ndarray, estimate: np.ndarray, acceleration: np.ndarray) -> np.ndarray:
    """Return Efron's bias-corrected and accelerated version of `z`, which has two quantiles for each coefficient."""
    # A share of 0 or 1 would make the bias infinite.
    half_a_draw = 0.5 / len(draws)
    shares_below = np.clip(np.mean(draws < estimate, axis=0), half_a_draw, 1 - half_a_draw)
    bias = np.array([NormalDist().inv_cdf(share) for share in shares_below])[:, None]
    return bias + (bias + z) / np.maximum(1 - acceleration[:, None] * (bias + z), 1e-12)


@np.errstate(invalid="ignore")
def band_of_replicates(curves: np.ndarray, level: float, simultaneous: bool) -> Band:
    """Return the band of one curve. The first row of `curves` is the estimate, and the others are the replicates."""
    replicates = curves[1:]
    if simultaneous:
        lower, upper = _envelope(replicates, level)
    else:
        lower, upper = np.quantile(replicates, ((1 - level) / 2, (1 + level) / 2), axis=0)
    return Band(estimate=curves[0], se=replicates.std(axis=0, ddof=1), lower=lower, upper=upper)


def _envelope(curves: np.ndarray, level: float) -> np.ndarray:
    """Return the narrowest pair of order statistics that holds the share `level` of the curves at every time.

    Ranks need no scale, so this copes with skewed curves and with hazards that are exactly zero.
    """
    n_curves = len(curves)
    frame = pd.DataFrame(curves)
    rank_from_below = frame.rank(method="max")
    rank_from_above = frame.rank(method="max", ascending=False)
    # A curve's depth is its rank from the nearer side, at the time when it is most extreme.
    depths = np.minimum(rank_from_below, rank_from_above).to_numpy().min(axis=1, initial=n_curves)
    n_outside = int(n_curves * (1 - level) + 1e-9)
    rank = int(np.sort(depths)[n_outside])
    # The band is never narrower than the pointwise interval.
    pointwise_rank = 1 + int((n_curves - 1) * (1 - level) / 2)
    rank = min(rank, pointwise_rank)
    return np.sort(curves, axis=0)[[rank - 1, -rank]]
