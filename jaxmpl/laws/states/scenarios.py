"""A law whose likelihood is a sum over what was not seen: `L = Σ_k w_k Π_j L(spell kj)`.

The score is the posterior mean of the scenarios' scores. The information is the posterior mean of theirs, less the
posterior variance of their scores (Louis 1982).
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import block_diag
from jaxtyping import Array, Float

from jaxmpl.hazards.transition import Scalars
from jaxmpl.laws.ordinary import OrdinaryLaw
from jaxmpl.laws.states.base import StateLaw, per_unit_of_time, spell_rows
from jaxmpl.likelihood.derivatives import Expanded, RowDerivatives, assembled, contracted, row_derivatives, row_scores
from jaxmpl.likelihood.design import Design, sum_tiles
from jaxmpl.likelihood.observations import Observations
from jaxmpl.likelihood.params import Params
from jaxmpl.runtime.arrays import materialized


class _Differentiated(NamedTuple):
    """These are one tile's spells, as the rows of an ordinary design for each transition.

    Attributes:
        derivatives: Those of each transition's spells, before any weight.
        logliks: Each subject's log-likelihood.
        posterior: The chance of each scenario, given what was seen.
    """

    designs: list[Design]
    derivatives: list[RowDerivatives]
    logliks: Float[Array, " rows"]
    posterior: Float[Array, "scenarios rows"]


class ScenarioLaw(StateLaw):
    """The mark `log_weight` has each scenario's `log w`.

    Attributes:
        cuts: The times at which some hazard jumps, and at which the quadrature's panels therefore meet.
        nodes: The number of nodes in each panel.
    """

    cuts: Float[Array | np.ndarray, " cuts"] = eqx.field(default_factory=lambda: np.zeros(0))
    nodes: int = eqx.field(static=True, default=8)

    def combine(self, logliks: list[Array], marks: dict[str, Array]) -> Float[Array, " rows"]:
        return jax.nn.logsumexp(_of_scenarios(logliks, marks), axis=0)

    def chances_of_events(self, tile: Design, params: Params) -> Float[Array, "transitions rows"]:
        assert tile.spells is not None and tile.marks is not None
        posterior = jax.nn.softmax(_of_scenarios(self.spell_logliks(tile, params), tile.marks), axis=0)
        return jnp.stack([jnp.sum(posterior * own.exact.reshape(posterior.shape), axis=0) for own in tile.spells])

    def needs_nodes(self, data: Observations) -> bool:
        """Return whether any event may lie within an interval. The data must not be traced."""
        return bool(np.any((data.left < data.right) & np.isfinite(data.right)))

    @property
    def n_panels(self) -> int:
        """The number of panels in each interval, most of which may be empty."""
        return len(self.cuts) + 1

    @property
    def workspace(self) -> int:
        return 40 * len(self.widths) * (self.n_panels * self.nodes + 1)

    @property
    def has_fast_path(self) -> bool:
        return all(shapes is None for shapes in self.time_shapes)

    def contract(self, tiles: Design, params: Params, store: bool) -> Expanded:
        own_params = self.by_transition(params)

        def of_tile(tile: Design) -> Expanded:
            spells = self._differentiated(tile, own_params, store)
            weights = (spells.posterior * tile.weights).ravel()
            within_scenarios = []
            for design, own, derivatives in zip(spells.designs, own_params, spells.derivatives, strict=True):
                weighted = jax.tree.map(lambda values: values * weights, derivatives)
                _, information = assembled(contracted(design, own, weighted), own)
                within_scenarios.append(information)

            of_scenarios, of_subjects = _scores(spells, own_params)
            deviations = (of_scenarios - of_subjects[:, None]).reshape(-1, len(weights))
            information = block_diag(*within_scenarios) - (deviations * weights) @ deviations.T
            return Expanded(tile.weights @ spells.logliks, of_subjects @ tile.weights, information)

        loglik, score, information = sum_tiles(of_tile, tiles)
        order = self._from_transitions(params)
        return Expanded(loglik, score[order], information[order][:, order])

    def row_scores(self, tile: Design, params: Params, slopes: Scalars) -> Float[Array, "position rows"]:
        if not self.has_fast_path:
            return super().row_scores(tile, params, slopes)
        own_params = self.by_transition(params)
        _, of_subjects = _scores(self._differentiated(tile, own_params, store=False), own_params)
        return of_subjects[self._from_transitions(params)]

    def _differentiated(self, tile: Design, own_params: list[Params], store: bool) -> _Differentiated:
        assert tile.spells is not None and tile.marks is not None
        all_spells = tile.spells
        marks = tile.marks
        designs = []
        all_scalars = []
        for spells, own in zip(all_spells, own_params, strict=True):
            rows, scalars = spell_rows(tile, spells, own)
            designs.append(rows._replace(matrices=spells.matrices()))
            all_scalars.append(scalars)

        def differentiate(all_scalars: list[Scalars]) -> tuple[list[RowDerivatives], Array, Array]:
            derivatives = [
                row_derivatives(OrdinaryLaw(), design, jnp.ones_like(design.weights), scalars)
                for design, scalars in zip(designs, all_scalars, strict=True)
            ]
            of_spells = [
                per_unit_of_time(own.loglik, spells) for own, spells in zip(derivatives, all_spells, strict=True)
            ]
            logliks = self.combine(of_spells, marks)
            return derivatives, logliks + marks["constant"], jnp.exp(_of_scenarios(of_spells, marks) - logliks)

        if store:
            return _Differentiated(designs, *materialized(differentiate, all_scalars, jnp.any(tile.weights > 0)))
        return _Differentiated(designs, *differentiate(all_scalars))

    def _from_transitions(self, params: Params) -> np.ndarray:
        """Return the indices that put values which are in the order of the transitions into that of `flatten`."""
        return np.argsort(np.concatenate(self.positions(params)))


def _of_scenarios(logliks: list[Array], marks: dict[str, Array]) -> Float[Array, "scenarios rows"]:
    """Return the logarithm of each scenario's term in the likelihood."""
    terms = sum(logliks, marks["log_weight"])
    return terms.reshape(-1, terms.shape[-1])


def _scores(
    spells: _Differentiated, own_params: list[Params]
) -> tuple[Float[Array, "position scenarios rows"], Float[Array, "position rows"]]:
    """Return the score of each scenario and of each subject, in the order of the transitions."""
    parts = zip(spells.designs, own_params, spells.derivatives, strict=True)
    scores = [row_scores(design, own, derivatives.first) for design, own, derivatives in parts]
    of_scenarios = jnp.concatenate(scores).reshape(-1, *spells.posterior.shape)
    return of_scenarios, jnp.sum(of_scenarios * spells.posterior, axis=1)
