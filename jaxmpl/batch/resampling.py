"""Bootstrap replicates, as weights on one shared design."""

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
    """What is kept of each replicate, in the user's units. `theta` has a row for each stratum."""

    params: Params
    smoothing: Float[Array, "*replicates"]
    status: Int[Array, "*replicates"]


@dataclass(frozen=True)
class Resampler:
    """Draws weights. Replicate `i` depends on the seed and on `i` alone, wherever it is drawn.

    Without `cluster`, the weights count subjects, and subjects are drawn. With it, clusters are drawn,
    and each row keeps its weight as often as its cluster came up.
    """

    weights: np.ndarray
    cluster: np.ndarray | None
    seed: int

    def __call__(self, replicates: np.ndarray, length: int) -> np.ndarray:
        """A row of weights for each replicate, and rows of zeros up to `length`."""
        drawn = np.zeros((length, len(self.weights)))
        used = np.flatnonzero(self.weights)
        weights = self.weights[used]
        if self.cluster is None and (weights != 1).any():
            for row, replicate in zip(drawn, replicates, strict=False):
                rng = np.random.default_rng([self.seed, replicate])
                row[used] = rng.multinomial(round(weights.sum()), weights / weights.sum())
        else:
            units = np.unique(used if self.cluster is None else self.cluster[used], return_inverse=True)[1]
            drawn[: len(replicates), used] = weights * self._tallies(replicates, int(units.max()) + 1)[:, units]
        return drawn

    def _tallies(self, replicates: np.ndarray, count: int) -> np.ndarray:
        """How often each of `count` units comes up in `count` draws. Replicate `i` takes the `i`th run of one stream.

        A uniform number is always one step of the stream. `integers` can take more, and could not be skipped.
        """
        first, span = int(replicates.min()), int(np.ptp(replicates)) + 1
        uniform = np.random.Generator(np.random.PCG64(self.seed).advance(first * count)).random((span, count))
        cells = (uniform * count).astype(np.intp) + count * np.arange(span)[:, None]
        return np.bincount(cells.ravel(), minlength=cells.size).reshape(cells.shape)[replicates - first]


class _Reweighted(NamedTuple):
    weights: Float[Array, "tiles rows"]
    rule: Rule | None
    weight: Float[Array, ""]
    status: Int[Array, ""]


class _Refit(Job):
    """Each item is a vector of weights. The design and the warm start are built once, for all."""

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
        status = loop.first_status({Status.NO_EVENTS: ~(jnp.any(counts.has_events) & at_risk)})
        return _Reweighted(objective.tiles.weights, rule, counts.weight, status)

    def launch(self, prepared: _Reweighted) -> tuple[loop.Task, loop.Start]:
        task = loop.Task(self.objective.with_weights(prepared.weights), prepared.rule, prepared.weight)
        return task, self.start._replace(status=prepared.status)

    def report(self, item: Array, prepared: _Reweighted, state: loop.State) -> Replicates:
        maximum, ending = finish(self.objective, state)
        parameters, _ = self.objective.reported(maximum.position)
        smoothing = jnp.exp(maximum.log_stiffness + self.objective.units.log_smoothing)
        return Replicates(self.objective.in_users_units(parameters), smoothing[0], ending.status)


class _Original(Recipe):
    """The fit that is resampled."""

    data: Observations
    options: Options

    def shared(self) -> _Refit:
        basis, objective, rule, _, start = prepare(self.data, self.options)
        if rule is not None:
            # From the cap, where the rule is flat, a replicate could not find its way to a finite root.
            highest = jnp.where(rule.chosen, rule.start, jnp.inf)
            start = start._replace(log_stiffness=start.log_stiffness.clip(max=highest))
        rows = followed(classify(self.data))
        return _Refit(self.options.solver, self.options, objective, start, rows, basis.nullity)


_shared = Tiered(_Original.shared)

# A replicate shares its design and its lanes, and starts near its estimate, so it is this much of a fit's effort.
_REPLICATE = 0.2


def resample(data: Observations, options: Options, count: int, seed: int, plan: Plan) -> Replicates:
    """Refit `count` replicates on the built `options.basis`, from `options.start` and `options.smoothing`."""
    padding = padding_for(data, options, count)
    size, job = padding.size, _Original(padding.data(), padding.options())
    recipe: Recipe = job
    if size.rows > ROWS[-1] or size.measurements > 4 * ROWS[-1]:
        # A chunk holds so few replicates of this size that it should not build the design again.
        recipe = jax.tree.map(lambda leaf: np.asarray(leaf) if eqx.is_array(leaf) else leaf, _shared(job))
    cluster = None if data.cluster is None else np.asarray(data.cluster)
    draw = Resampler(np.asarray(job.data.weights), cluster, seed)
    plan, pace = paced(plan, count * _REPLICATE * size.effort(options.law.workspace))
    shape = plan.shape_for(size, options.law.workspace, count)
    step = plan.fill(shape, count)
    batches = (np.arange(first, min(first + step, count)) for first in range(0, count, step))
    chunks = (Chunk(recipe, draw, positions, shape, pace) for positions in batches)
    found = run_chunks(chunks, plan, count).in_order()
    return found._replace(params=padding.stripped_params(found.params))
