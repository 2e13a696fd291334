"""A finished fit's frailties, given the rows. The quadrature is twice as fine as the fit's, and so checks it."""

import operator
from typing import NamedTuple, cast

import jax
import numpy as np
from jaxtyping import Array
from numpy.typing import ArrayLike

from jaxmpl.engine.solution import Solution
from jaxmpl.hazards.transition import Scalars
from jaxmpl.inference.laws.base import ClusterTerms
from jaxmpl.inference.row_terms import RowTerms, independent_parts, side_by_side
from jaxmpl.laws.base import Law
from jaxmpl.laws.frailty.clusters import CLUSTERED_ROWS, ClusterRows, Clusters, averaged
from jaxmpl.laws.frailty.law import FrailtyLaw
from jaxmpl.laws.frailty.settings import FRAILTY, Frailty, frailty_from
from jaxmpl.likelihood.derivatives import RowDerivatives
from jaxmpl.likelihood.design import Design
from jaxmpl.likelihood.observations import Observations
from jaxmpl.likelihood.params import Params
from jaxmpl.running.size_classes import ROWS
from jaxmpl.runtime.arrays import replace_fields, typed_as_jax
from jaxmpl.runtime.compiling import FAST_TO_SCATTER
from jaxmpl.runtime.padding import at_least, padded_size
from jaxmpl.runtime.tiers import Tiered


class Frailties(NamedTuple):
    """Each array has a row for each cluster, in the order of their codes.

    Attributes:
        log_frailty: `log w` at the nodes.
        shares: The posterior probabilities of the nodes.
        mean: The posterior mean of `w`.
    """

    log_frailty: Array
    shares: Array
    mean: Array


class Posteriors(NamedTuple):
    """These are the details that a frailty keeps with its rows' terms.

    Attributes:
        tilts: For each row, the posterior covariance of each first derivative with `log w`. That is how far the mean of
            `log w` follows the scalar.
    """

    frailties: Frailties
    tilts: Scalars


class _OfRows(NamedTuple):
    """A row's derivatives are posterior means, and it has an equal part of its cluster's log-likelihood."""

    derivatives: RowDerivatives
    tilts: Scalars
    mean_frailty: Array


def settings_of(solution: Solution) -> Frailty:
    """Return the settings of a fit that has a frailty."""
    return cast(FrailtyLaw, solution.law).frailty


def cluster_terms(data: Observations, solution: Solution) -> ClusterTerms:
    """Return the rows' terms. Their scalar `frailty` is the logarithm of the frailty's posterior mean."""
    law = cast(FrailtyLaw, solution.law)
    params = Params(solution.params.beta, solution.params.theta)
    parts = list(independent_parts(data, replace_fields(solution, params=params, row_model=law.given_frailty())))
    of_rows, frailties = _posterior_of(data, solution, [part.rows for part in parts])

    first = 0
    for index, part in enumerate(parts):
        count = len(part.data.left)
        derivatives, _, mean = jax.tree.map(operator.itemgetter(slice(first, first + count)), of_rows)
        ones = typed_as_jax(np.ones((1, count)))
        design = part.rows.design._replace(matrices=part.rows.design.matrices | {FRAILTY: ones})
        scalars = part.rows.scalars | {FRAILTY: typed_as_jax(np.log(np.where(mean > 0, mean, 1)))}
        parts[index] = part._replace(rows=RowTerms(design, scalars, derivatives))
        first += count
    return ClusterTerms(parts, Posteriors(frailties, of_rows.tilts))


def _posterior_of(data: Observations, solution: Solution, terms: list[RowTerms]) -> tuple[_OfRows, Frailties]:
    """Integrate over each cluster's frailty, from the terms of its rows at a frailty of 1."""
    exact, interval, scalars = side_by_side([(own.design.exact, own.design.interval, own.scalars) for own in terms])
    count = len(data.left)
    order = np.argsort(np.asarray(data.cluster))
    labels, codes = np.unique(np.asarray(data.cluster), return_inverse=True)
    added_rows = padded_size(at_least(count, ROWS)) - count

    def in_tiles(column: ArrayLike, repeats_last: bool = False) -> Array:
        padded = np.pad(np.asarray(column)[order], (0, added_rows), "edge" if repeats_last else "constant")
        return typed_as_jax(padded.reshape(-1, CLUSTERED_ROWS))

    weights = in_tiles(data.weights)
    tiles = Design(
        matrices={},
        offset=weights,
        weights=weights,
        exact=in_tiles(exact),
        interval=in_tiles(interval),
        cluster=in_tiles(codes.astype(np.int32), repeats_last=True),
        counts=weights,
    )
    finer = FrailtyLaw(solution.family, settings_of(solution).refined())
    with jax.enable_x64(True):
        of_rows, frailties = _integrated(finer, tiles, jax.tree.map(in_tiles, scalars), solution.block(FRAILTY)[0])
    places = np.argsort(order)
    return (
        jax.tree.map(lambda values: np.asarray(values).ravel()[places], of_rows),
        jax.tree.map(lambda values: np.asarray(values)[: len(labels)], frailties),
    )


def _integrate(law: FrailtyLaw, tiles: Design, scalars: Scalars, sd: Array) -> tuple[_OfRows, Frailties]:
    means = []

    def derivatives_of_mean(row_law: Law) -> RowDerivatives:
        means.append(_under(Clusters(law.frailty, row_law, tiles, scalars, sd, store=True)))
        return means[-1][0].derivatives

    derivatives = law.net(derivatives_of_mean)
    # The first mean is over the likelihood of all the rows, and so is the one that gives the posterior.
    of_rows, frailties = means[0]
    return of_rows._replace(derivatives=derivatives), frailties


def _under(clusters: Clusters) -> tuple[_OfRows, Frailties]:
    posterior = clusters.posterior()
    log_frailty = clusters.sd * posterior.z
    mean = averaged(frailty_from(log_frailty), posterior.roots)

    def of_tile(tile: ClusterRows) -> _OfRows:
        at_nodes = clusters.derivatives(posterior, tile)
        roots = posterior.roots[tile.code]
        deviations = log_frailty[tile.code] - averaged(log_frailty[tile.code], roots)[:, None]
        tilts = averaged({name: deviations * slopes for name, slopes in at_nodes.first.items()}, roots)
        loglik = posterior.loglik[tile.code] / clusters.size[tile.code].clip(1e-300)
        return _OfRows(averaged(at_nodes, roots)._replace(loglik=loglik), tilts, mean[tile.code])

    return clusters.by_tile(of_tile), Frailties(log_frailty, posterior.roots**2, mean)


_integrated = Tiered(_integrate, FAST_TO_SCATTER)
