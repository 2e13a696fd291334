"""The likelihood as a function of the rows' linear predictors, with the baseline fitted to them.

This serves a solver that keeps the coefficients to itself, as the lasso's does. The engine then sees no columns, and
the linear predictors are an offset. It needs a law of independent rows, whose covariates do not change.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxmpl.engine.objective import ScaledLikelihood
from jaxmpl.likelihood.derivatives import row_derivatives, row_scores
from jaxmpl.likelihood.design import Design, scalars_of
from jaxmpl.likelihood.params import Params
from jaxmpl.optimize import loop
from jaxmpl.optimize.maximum import finish
from jaxmpl.optimize.newton import Newton

# The last Newton step squares this error, and the outer solver's next call goes on from there.
_ROUGHLY = Newton(tolerance=1e-3)


class Baseline(NamedTuple):
    """This is where the engine's loop starts or has ended."""

    position: Float[Array, " position"]
    log_stiffness: Float[Array, " penalties"]


class Profiled(NamedTuple):
    """This is the fit of the baseline, and the weighted log-likelihood there to second order.

    With `W` for the `information`, that of the profile in the linear predictors is `diag(W) - cross' inverse cross`.

    Attributes:
        roughness, earlier_roughness: The penalty on this baseline and on an earlier one, both at the present λ.
        score, information: The first derivative in each row's linear predictor, and minus the second.
        cross: The derivative of that score in the baseline's position.
        inverse: The inverse of the penalized information in that position.
        params, smoothing: The baseline and its λ, in the user's units.
    """

    baseline: Baseline
    converged: Bool[Array, ""]
    loglik: Float[Array, ""]
    roughness: Float[Array, ""]
    earlier_roughness: Float[Array, ""]
    score: Float[Array, " rows"]
    information: Float[Array, " rows"]
    cross: Float[Array, "position rows"]
    inverse: Float[Array, "position position"]
    params: Params
    smoothing: Float[Array, ""]


def profiled(task: loop.Task, eta: Float[Array, " rows"], earlier: Baseline, shift: Array) -> Profiled:
    """Fit the baseline and its λ with `eta` added to the offset, from an `earlier` fit that is moved by `shift`."""
    objective = task.objective
    assert isinstance(objective, ScaledLikelihood)
    tiles = objective.tiles._replace(offset=objective.tiles.offset + objective.in_tiles(eta))
    objective = dataclasses.replace(objective, tiles=tiles)
    task = task._replace(objective=objective)

    start = loop.Start(objective.project(earlier.position + shift), earlier.log_stiffness, jnp.int32(loop.RUNNING))
    state = loop.run(task, _ROUGHLY, loop.begin(task, _ROUGHLY, start))
    maximum, _ = finish(objective, state)
    position = maximum.position
    params = objective.params(position)

    def of_tile(tile: Design) -> tuple[Array, ...]:
        derivatives = row_derivatives(objective.law, tile, tile.weights, scalars_of(tile, params))
        seconds = derivatives.with_respect_to("eta")
        cross = row_scores(tile, params, seconds).T * objective.slopes(position)
        return tile.weights * derivatives.loglik, derivatives.first["eta"], -seconds["eta"], cross

    by_row = (
        values.reshape(-1, *values.shape[2:])[: len(eta)] for values in jax.vmap(of_tile)(objective.tiles_at(position))
    )
    logliks, score, information, cross = by_row
    penalty = objective.at(maximum.log_stiffness).penalty
    return Profiled(
        baseline=Baseline(position, maximum.log_stiffness),
        converged=state.status == loop.CONVERGED,
        loglik=jnp.sum(logliks),
        roughness=penalty(position),
        earlier_roughness=penalty(earlier.position),
        score=score,
        information=information,
        cross=cross.T,
        inverse=maximum.inverse[: len(position), : len(position)],
        params=objective.in_users_units(objective.parameters(position)),
        smoothing=jnp.exp(maximum.log_stiffness + objective.units.log_smoothing)[0],
    )
