"""The methods that a study can run, each as a function from data sets to `Records`."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from jaxmpl.basis.base import Basis, hazard_terms
from jaxmpl.batch.chunks import Pace, run_chunk
from jaxmpl.batch.collecting import Collector
from jaxmpl.batch.many import FitEach
from jaxmpl.batch.packing import pack
from jaxmpl.batch.plan import Plan
from jaxmpl.engine.options import Filled, basis_size, checked_options, with_default_knots
from jaxmpl.engine.size_classes import grown
from jaxmpl.inference.predictions.delta import Stratum
from jaxmpl.inference.predictions.evaluation import CurveTerms
from jaxmpl.likelihood.observations import Observations
from jaxmpl.runtime.arrays import replace_fields
from jaxmpl.runtime.compiling import Compiled
from jaxmpl.runtime.errors import DataError
from jaxmpl.study.design import Truth
from jaxmpl.study.estimators.base import Estimate
from jaxmpl.study.estimators.em import fit_em
from jaxmpl.study.estimators.log_spline import fit_lps
from jaxmpl.study.estimators.minorant import fit_cm
from jaxmpl.study.estimators.partial import fit_pl
from jaxmpl.study.records import Records, Z, record, symmetric

# Replicates are fitted, and stored, this many at a time.
BLOCK = 256

# With columns of zeros up to this number, the paper's designs share their programs.
_LEAST_COLUMNS = 3


@Compiled
def _hazard_terms(bases: Basis, times: jax.Array) -> jax.Array:
    return jax.vmap(lambda basis: hazard_terms(basis, times))(bases)


@dataclass(frozen=True)
class Penalized:
    """The engine. `as_published` takes the paper's number of knots, covariance and symmetric intervals."""

    basis: str
    smoothing: str
    as_published: bool = False

    def __call__(self, datasets: list[Observations], truth: Truth) -> Records:
        rows, terms = datasets[0].x.shape
        knots = (7 if rows <= 200 else 9 if rows <= 1000 else 11) if self.as_published else None
        covariance = "sandwich" if self.as_published else "bayesian"
        options, plan = checked_options(self.basis, knots, 3, self.smoothing, None, covariance), Plan()
        # A block keeps to one core, so it is not shared out. On an accelerator its length trims the lanes.
        expected = None if plan.on_cpu else BLOCK
        options, width = with_default_knots(options, rows, 1), max(terms, _LEAST_COLUMNS)
        options = options._replace(filled=Filled(np.int32(terms), None, np.int32(basis_size(options)), {}))
        wider = (replace_fields(own, x=grown(own.x, rows, width), center=grown(own.center, width)) for own in datasets)
        chunks = pack(wider, options, plan, expected, FitEach)
        results = Collector()
        for chunk in chunks:
            results.add(run_chunk(chunk._replace(pace=Pace.BRIEF), plan.targets, True))
        fits = results.in_order()
        with jax.enable_x64(True):
            bases = jax.tree.map(lambda leaf: np.resize(leaf, (BLOCK, *leaf.shape[1:])), fits.basis)
            psi = np.asarray(_hazard_terms(bases, truth.times))[: len(datasets)].mT

        origin = -fits.center[:, None]
        with np.errstate(all="ignore"):
            risk = np.exp(origin @ fits.params.beta[..., None])
            hazard = np.stack(Stratum(fits, 0, origin).band(risk, CurveTerms(psi, psi), "hazard", Z))[:, :, 0]
            beta = symmetric(fits.params.beta[:, :terms], fits.se[:, :terms])
            hazard = symmetric(*hazard[:2]) if self.as_published else hazard
            return record(beta, hazard, fits.converged & np.isfinite(beta).all((0, 2)), truth)


@dataclass(frozen=True)
class Comparison:
    """One of the other estimators, with symmetric intervals; on the log scale for an estimator of the log hazard."""

    fit: Callable[[Observations], Estimate]
    has_se: bool = True
    log_hazard: bool = False

    def __call__(self, datasets: list[Observations], truth: Truth) -> Records:
        beta = np.full((2, len(datasets), datasets[0].x.shape[1]), np.nan)
        hazard, converged = np.full((2, len(datasets), len(truth.times)), np.nan), np.zeros(len(datasets), bool)
        with np.errstate(all="ignore"):
            for index, data in enumerate(datasets):
                try:
                    found = self.fit(data)
                except DataError:
                    # A sample with no events, say. It stays in the count of failures.
                    continue
                beta[:, index] = found.beta, found.se
                hazard[:, index] = found.hazard(truth.times), found.hazard_se(truth.times)
                converged[index] = found.converged and (np.isfinite(found.se).all() or not self.has_se)
            band = symmetric(*hazard)
            if self.log_hazard:
                band[2:] = hazard[0] * np.exp(band[2:] / hazard[0] - 1)
            return record(symmetric(*beta), band, converged, truth)


BY_NAME: dict[str, Any] = {
    "PL": Comparison(fit_pl),
    "CM": Comparison(fit_cm, has_se=False),
    "EM-I": Comparison(fit_em),
    "LPS": Comparison(fit_lps, log_hazard=True),
    "MPL-M": Penalized("mspline", "reml"),
    "MPL-G": Penalized("gaussian", "reml"),
    "MPL-M-paper": Penalized("mspline", "marginal", as_published=True),
    "MPL-G-paper": Penalized("gaussian-authors", "marginal", as_published=True),
    "MPL-M-adaptive": Penalized("mspline", "adaptive"),
    "MPL-G-adaptive": Penalized("gaussian", "adaptive"),
    "MPL-auto": Penalized("mspline", "auto"),
}
METHODS = tuple(BY_NAME)
