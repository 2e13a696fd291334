"""The methods that a study can run. Each is a function from a block of data sets to their `Records`."""

from collections.abc import Callable
from dataclasses import dataclass

import jax
import numpy as np

from jaxmpl.basis.base import Basis, hazard_terms
from jaxmpl.batch.chunks import Pace, run_chunk
from jaxmpl.batch.collecting import Collector
from jaxmpl.batch.many import FitEach
from jaxmpl.batch.packing import pack
from jaxmpl.batch.plan import Plan
from jaxmpl.engine.options import Held, Options, basis_size, checked_options, with_default_knots
from jaxmpl.engine.solution import Solution
from jaxmpl.inference.predictions.bands import band_of
from jaxmpl.inference.predictions.evaluation import curve_at
from jaxmpl.inference.predictions.linearized import Linearized, blocks_of, linear
from jaxmpl.likelihood.observations import Observations
from jaxmpl.likelihood.params import BETA, THETA, Params
from jaxmpl.runtime.arrays import replace_fields
from jaxmpl.runtime.compiling import Compiled
from jaxmpl.runtime.errors import DataError
from jaxmpl.runtime.padding import grown
from jaxmpl.study.design import Truth
from jaxmpl.study.estimators.base import Estimate
from jaxmpl.study.estimators.em import fit_em
from jaxmpl.study.estimators.log_spline import fit_lps
from jaxmpl.study.estimators.minorant import fit_cm
from jaxmpl.study.estimators.partial import fit_pl
from jaxmpl.study.records import Intervals, Records, Z, record, wald_intervals

# Replicates are fitted, and stored, this many at a time.
BLOCK_SIZE = 256

# With columns of zeros up to this number, the paper's designs share their programs.
_LEAST_COLUMNS = 3


@dataclass(frozen=True)
class Penalized:
    """A method that fits with jaxmpl's own engine.

    Attributes:
        basis, smoothing: The options of `solve`.
        as_published: Whether to take the paper's number of knots, its covariance and its symmetric intervals.
    """

    basis: str
    smoothing: str
    as_published: bool = False

    def __call__(self, datasets: list[Observations], truth: Truth) -> Records:
        """Fit a block of data sets, all of one shape, as a batch."""
        n_rows, n_terms = datasets[0].x.shape
        fits = _solve_block(datasets, self._options(n_rows, n_terms))
        psi = _basis_values(fits.basis, truth.times, len(datasets))
        with np.errstate(all="ignore"):
            beta = wald_intervals(np.asarray(fits.params.beta)[:, :n_terms], np.asarray(fits.se)[:, :n_terms])
            hazard = _baseline_hazard(fits, psi)
            if self.as_published:
                hazard = wald_intervals(hazard.estimate, hazard.se)
            beta_is_finite = np.isfinite(np.hstack(beta)).all(axis=1)
            return record(beta, hazard, fits.converged & beta_is_finite, truth)

    def _options(self, n_rows: int, n_terms: int) -> Options:
        """Return the engine's options, which hold at zero the coefficients of any columns after `n_terms`."""
        knots = None
        covariance = "bayesian"
        if self.as_published:
            knots = _published_knot_count(n_rows)
            covariance = "sandwich"
        options = checked_options(self.basis, knots, 3, self.smoothing, None, covariance)
        options = with_default_knots(options, n_rows, 1)
        held_beta = grown(np.full(n_terms, np.nan), max(n_terms, _LEAST_COLUMNS))
        return options._replace(held=Held(Params(held_beta, np.full(basis_size(options), np.nan))))


def _published_knot_count(n_rows: int) -> int:
    if n_rows <= 200:
        return 7
    if n_rows <= 1000:
        return 9
    return 11


def _solve_block(datasets: list[Observations], options: Options) -> Solution:
    """Return the solutions of a block in float64, as one batch."""
    plan = Plan()
    # A block keeps to one core, so it is not shared out. On an accelerator its length trims the lanes.
    expected_fits = None if plan.on_cpu else BLOCK_SIZE
    solutions = Collector()
    for chunk in pack(map(_with_least_columns, datasets), options, plan, expected_fits, FitEach):
        solutions.add(run_chunk(chunk._replace(pace=Pace.BRIEF), plan.targets, True))
    return solutions.in_order()


def _with_least_columns(data: Observations) -> Observations:
    """Return the data with columns of zeros added, if they have fewer than `_LEAST_COLUMNS`."""
    n_rows, n_terms = data.x.shape
    width = max(n_terms, _LEAST_COLUMNS)
    return replace_fields(data, x=grown(data.x, n_rows, width), center=grown(data.center, width))


@Compiled
def _hazard_terms(bases: Basis, times: jax.Array) -> jax.Array:
    return jax.vmap(lambda basis: hazard_terms(basis, times))(bases)


def _basis_values(bases: Basis, times: np.ndarray, n_fits: int) -> np.ndarray:
    """Return each fit's basis functions at `times`. A short block is filled up, so that it needs no new program."""
    with jax.enable_x64(True):
        full_block = jax.tree.map(lambda leaf: np.resize(leaf, (BLOCK_SIZE, *leaf.shape[1:])), bases)
        return np.asarray(_hazard_terms(full_block, times))[:n_fits].mT


def _baseline_hazard(fits: Solution, psi: np.ndarray) -> Intervals:
    """Return each fit's hazard at `x = 0` from its basis functions `psi`, with the intervals of `Model.baseline`."""
    blocks = blocks_of(fits.params, stratum=0)
    origin = -np.asarray(fits.center)[:, None]
    # Under proportional hazards, the hazard does not depend on the cumulative hazard `a`.
    scalars = {"eta": linear(origin, blocks[BETA]), "a": Linearized(np.zeros((1, 1))), "d": linear(psi, blocks[THETA])}
    band = band_of(fits, 0, "hazard", curve_at(fits.law, "hazard", scalars, 0.0, 1.0), Z)
    return Intervals(estimate=band.estimate, se=band.se, lower=band.lower, upper=band.upper)


@dataclass(frozen=True)
class Comparison:
    """A method that fits with one of the comparison estimators, and has symmetric intervals.

    Attributes:
        fit: The estimator.
        has_se: Whether it has standard errors, so that a fit without them has failed.
        log_hazard: Whether it estimates the log hazard, so that the hazard's intervals are symmetric on that scale.
    """

    fit: Callable[[Observations], Estimate]
    has_se: bool = True
    log_hazard: bool = False

    def __call__(self, datasets: list[Observations], truth: Truth) -> Records:
        """Fit a block of data sets, one at a time."""
        beta = np.full((len(datasets), datasets[0].x.shape[1]), np.nan)
        beta_se = np.full_like(beta, np.nan)
        hazard = np.full((len(datasets), len(truth.times)), np.nan)
        hazard_se = np.full_like(hazard, np.nan)
        converged = np.zeros(len(datasets), bool)
        with np.errstate(all="ignore"):
            for replicate, data in enumerate(datasets):
                try:
                    estimate = self.fit(data)
                except DataError:
                    # A sample with no events, say. It stays in the count of failures.
                    continue
                beta[replicate] = estimate.beta
                beta_se[replicate] = estimate.se
                hazard[replicate] = estimate.hazard(truth.times)
                hazard_se[replicate] = estimate.hazard_se(truth.times)
                lacks_se = self.has_se and not np.isfinite(estimate.se).all()
                converged[replicate] = estimate.converged and not lacks_se

            hazard_intervals = wald_intervals(hazard, hazard_se)
            if self.log_hazard:
                hazard_intervals = _symmetric_on_log_scale(hazard_intervals)
            return record(wald_intervals(beta, beta_se), hazard_intervals, converged, truth)


def _symmetric_on_log_scale(wald: Intervals) -> Intervals:
    """Turn the limits `h ± z se` into `h exp(± z se / h)`."""
    return wald._replace(
        lower=wald.estimate * np.exp(wald.lower / wald.estimate - 1),
        upper=wald.estimate * np.exp(wald.upper / wald.estimate - 1),
    )


METHOD_BY_NAME: dict[str, Penalized | Comparison] = {
    "PL": Comparison(fit=fit_pl),
    "CM": Comparison(fit=fit_cm, has_se=False),
    "EM-I": Comparison(fit=fit_em),
    "LPS": Comparison(fit=fit_lps, log_hazard=True),
    "MPL-M": Penalized(basis="mspline", smoothing="reml"),
    "MPL-G": Penalized(basis="gaussian", smoothing="reml"),
    "MPL-M-paper": Penalized(basis="mspline", smoothing="marginal", as_published=True),
    "MPL-G-paper": Penalized(basis="gaussian-authors", smoothing="marginal", as_published=True),
    "MPL-M-adaptive": Penalized(basis="mspline", smoothing="adaptive"),
    "MPL-G-adaptive": Penalized(basis="gaussian", smoothing="adaptive"),
    "MPL-auto": Penalized(basis="mspline", smoothing="auto"),
}
METHODS = tuple(METHOD_BY_NAME)
