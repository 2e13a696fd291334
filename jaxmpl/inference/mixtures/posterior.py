"""A finished fit's frailties, given the rows: by a quadrature twice as fine as the fit's, which so checks it."""

from typing import Any, NamedTuple

import jax
import numpy as np

from jaxmpl.engine.size_classes import ROWS, at_least
from jaxmpl.engine.solution import Solution
from jaxmpl.likelihood.derivatives import RowDerivatives
from jaxmpl.likelihood.design import Block
from jaxmpl.likelihood.frailty.clusters import CLUSTERED_ROWS, Clusters, averaged
from jaxmpl.likelihood.frailty.model import FRAILTY, FrailtyModel, frailty_from
from jaxmpl.likelihood.observations import Observations
from jaxmpl.likelihood.padding import padded_size
from jaxmpl.likelihood.row_model import Scalars
from jaxmpl.runtime.compiling import FAST_TO_SCATTER
from jaxmpl.runtime.tiers import Tiered


class Frailties(NamedTuple):
    """A row for each cluster's code, in increasing order. Its `log w` has these `shares` at the nodes."""

    log_frailty: np.ndarray
    shares: np.ndarray
    mean: np.ndarray


class Averaged(NamedTuple):
    """Of each row: its derivatives, averaged over the posterior, with an equal part of the cluster's log-likelihood.

    `tilts` are the posterior covariances of the first derivatives with `log w`: how far its mean follows each scalar.
    """

    derivatives: RowDerivatives
    tilts: Scalars
    mean: np.ndarray


def posterior_of(data: Observations, solution: Solution, design: Block, scalars: Scalars) -> tuple[Averaged, Frailties]:
    """From the rows' scalars at a frailty of 1."""
    model, count = solution.row_model, len(data.left)
    assert isinstance(model, FrailtyModel)
    order, (labels, codes) = (
        np.argsort(np.asarray(data.cluster)),
        np.unique(np.asarray(data.cluster), return_inverse=True),
    )
    size = padded_size(at_least(count, ROWS))

    def blocked(column: Any, mode: Any = "constant") -> np.ndarray:
        return np.pad(np.asarray(column)[order], (0, size - count), mode).reshape(-1, CLUSTERED_ROWS)

    weights, flags = blocked(data.weights), map(blocked, (design.exact, design.interval))
    marks: Any = {"cluster": blocked(codes.astype(np.int32), "edge"), "count": weights}
    arguments: Any = {}, weights, weights, *flags, None, None, marks
    finer = FrailtyModel(model.family, model.frailty.refined())
    with jax.enable_x64(True):
        found = _posterior(finer, Block(*arguments), jax.tree.map(blocked, scalars), solution.params.extra[FRAILTY][0])
    back = np.argsort(order)
    return (
        jax.tree.map(lambda part: np.asarray(part).ravel()[back], found[0]),
        Frailties(*(np.asarray(part)[: len(labels)] for part in found[1])),
    )


def _integrate(model: FrailtyModel, blocks: Block, scalars: Scalars, sd: jax.Array) -> tuple[Averaged, Frailties]:
    clusters = Clusters(model, blocks, scalars, sd, store=True)
    found = clusters.posterior()
    log_frailty: Any = sd * found.z
    shares: Any = found.roots**2
    mean: Any = averaged(frailty_from(log_frailty), found.roots)

    def of_block(rows: Block, scalars: Scalars, code: jax.Array) -> Averaged:
        each, roots, own = clusters.derivatives(found, rows, scalars, code), found.roots[code], log_frailty[code]
        centred = own - averaged(own, roots)[:, None]
        tilts = averaged({name: centred * first for name, first in each.first.items()}, roots)
        loglik = found.loglik[code] / clusters.size[code].clip(1e-300)
        return Averaged(averaged(each, roots)._replace(loglik=loglik), tilts, mean[code])

    return clusters.by_row(of_block), Frailties(log_frailty, shares, mean)


_posterior = Tiered(_integrate, FAST_TO_SCATTER)
