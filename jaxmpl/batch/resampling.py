"""A bootstrap replicate is a set of weights on a design that all the replicates share."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxmpl.batch.chunks import Chunk, paced
from jaxmpl.batch.plan import Plan
from jaxmpl.batch.runner import run_chunks
from jaxmpl.batch.schedules import Job, Recipe
from jaxmpl.engine.objective import ScaledLikelihood
from jaxmpl.engine.options import Options
from jaxmpl.engine.prepare import prepare
from jaxmpl.engine.smoothing import make_rule
from jaxmpl.engine.solution import Status
from jaxmpl.engine.start import count_events
from jaxmpl.likelihood.censoring import classify, followed
from jaxmpl.likelihood.observations import Observations
from jaxmpl.likelihood.params import Params
from jaxmpl.optimize import loop
from jaxmpl.optimize.maximum import finish
from jaxmpl.optimize.rule import Rule
from jaxmpl.running.padding import padding_for
from jaxmpl.running.size_classes import ROWS
from jaxmpl.runtime.tiers import Tiered


class Replicates(NamedTuple):
    """This is what is kept of each replicate, in the user's units. `theta` has a row for each stratum."""

    params: Params
    smoothing: Float[Array, "*replicates"]
    status: Int[Array, "*replicates"]


@dataclass(frozen=True)
class Resampler:
    """A resampler draws weights. Replicate `i` depends on the seed and on `i` alone, wherever it is drawn.

    Without `cluster`, the weights count subjects, and subjects are drawn. With it, clusters are drawn,
    and each row keeps its weight as often as its cluster came up.
    """

    weights: np.ndarray
    cluster: np.ndarray | None
    seed: int

    def __call__(self, replicates: np.ndarray, length: int) -> np.ndarray:
        """Return a row of weights for each replicate, followed by rows of zeros up to `length`."""
        drawn = np.zeros((length, len(self.weights)))
        used = np.flatnonzero(self.weights)
        weights = self.weights[used]
        if self.cluster is None and (weights != 1).any():
            for row, replicate in zip(drawn, replicates, strict=False):
                rng = np.random.default_rng([self.seed, replicate])
                row[used] = rng.multinomial(round(weights.sum()), weights / weights.sum())
        else:
            # The units that are drawn are the clusters, or else the rows.
            labels = used if self.cluster is None else self.cluster[used]
            _, unit_of_row = np.unique(labels, return_inverse=True)
            times_drawn = self._times_drawn(replicates, n_units=int(unit_of_row.max()) + 1)
            drawn[: len(replicates), used] = weights * times_drawn[:, unit_of_row]
        return drawn

    def _times_drawn(self, replicates: np.ndarray, n_units: int) -> np.ndarray:
        """Return how often each unit comes up in `n_units` draws, with a row for each replicate.

        Replicate `i` takes the `i`th run of one stream, so the runs before it must be skipped. A uniform number is
        always one step of the stream. `integers` can take more, and could not be skipped.
        """
        first = int(replicates.min())
        n_runs = int(np.ptp(replicates)) + 1
        stream = np.random.PCG64(self.seed).advance(first * n_units)
        uniform = np.random.Generator(stream).random((n_runs, n_units))

        # Each run numbers its units apart from the others, so that one `bincount` counts them all.
        codes = (uniform * n_units).astype(np.intp) + n_units * np.arange(n_runs)[:, None]
        counts = np.bincount(codes.ravel(), minlength=codes.size).reshape(codes.shape)
        return counts[replicates - first]


class _Reweighted(NamedTuple):
    """This is all that differs between the fits of two replicates."""

    weights: Float[Array, "tiles rows"]
    rule: Rule | None
    weight: Float[Array, ""]
    status: Int[Array, ""]


class _Refit(Job):
    """In this job each item is a vector of weights. The design and the warm start are built once, for all."""

    options: Options
    objective: ScaledLikelihood
    start: loop.Start
    followed: Bool[Array, " rows"]
    nullity: int

    def prepare(self, item: Float[Array, " rows"]) -> _Reweighted:
        objective = self.objective.with_weights(self.objective.in_tiles(item))
        counts = count_events(objective)
        rule = make_rule(self.options, self.nullity, objective, counts)
        at_risk = jnp.any(self.followed & (item > 0)) & (jnp.sum(counts.exposure) > 0)
        can_be_fitted = jnp.any(counts.has_events) & at_risk
        status = loop.first_status({Status.NO_EVENTS: ~can_be_fitted})
        return _Reweighted(weights=objective.tiles.weights, rule=rule, weight=counts.weight, status=status)

    def launch(self, prepared: _Reweighted) -> tuple[loop.Task, loop.Start]:
        objective = self.objective.with_weights(prepared.weights)
        task = loop.Task(objective=objective, rule=prepared.rule, weight=prepared.weight)
        return task, self.start._replace(status=prepared.status)

    def report(self, item: Array, prepared: _Reweighted, state: loop.State) -> Replicates:
        maximum, ending = finish(self.objective, state)
        parameters, _ = self.objective.reported(maximum.position)
        smoothing = jnp.exp(maximum.log_stiffness + self.objective.units.log_smoothing)
        return Replicates(
            params=self.objective.in_users_units(parameters), smoothing=smoothing[0], status=ending.status
        )


class _Original(Recipe):
    """This is the fit that is resampled, as a recipe for the job of refitting it."""

    data: Observations
    options: Options

    def shared(self) -> _Refit:
        prepared = prepare(self.data, self.options)
        rule = prepared.rule
        start = prepared.start
        if rule is not None:
            # From the cap, where the rule is flat, a replicate could not find its way to a finite root.
            highest = jnp.where(rule.chosen, rule.start, jnp.inf)
            start = start._replace(log_stiffness=start.log_stiffness.clip(max=highest))
        return _Refit(
            solver=self.options.solver,
            options=self.options,
            objective=prepared.objective,
            start=start,
            followed=followed(classify(self.data)),
            nullity=prepared.basis.nullity,
        )


_build_job = Tiered(_Original.shared)

# A replicate shares its design and its lanes, and starts near its estimate, so it is this much of a fit's effort.
_REPLICATE_EFFORT = 0.2


def resample(data: Observations, options: Options, count: int, seed: int, plan: Plan) -> Replicates:
    """Refit `count` replicates on the built `options.basis`, from `options.start` and `options.smoothing`."""
    padding = padding_for(data, options, count)
    size = padding.size
    original = _Original(data=padding.data(), options=padding.options())
    recipe: Recipe = original
    if size.rows > ROWS[-1] or size.measurements > 4 * ROWS[-1]:
        # A chunk holds so few replicates of this size that it should not build the design again.
        recipe = jax.tree.map(lambda leaf: np.asarray(leaf) if eqx.is_array(leaf) else leaf, _build_job(original))

    cluster = None if data.cluster is None else np.asarray(data.cluster)
    resampler = Resampler(weights=np.asarray(original.data.weights), cluster=cluster, seed=seed)
    plan, pace = paced(plan, count * _REPLICATE_EFFORT * size.effort(options.law.workspace))
    shape = plan.shape_for(size, options.law.workspace, count)
    fill = plan.fill(shape, count)

    def chunks() -> Iterator[Chunk]:
        for first in range(0, count, fill):
            positions = np.arange(first, min(first + fill, count))
            yield Chunk(job=recipe, items=resampler, positions=positions, shape=shape, pace=pace)

    replicates = run_chunks(chunks(), plan, count).in_order()
    return replicates._replace(params=padding.stripped_params(replicates.params))
