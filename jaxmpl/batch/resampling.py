"""Bootstrap replicates, as weights on one shared design."""

from dataclasses import dataclass
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxmpl.batch.chunks import Chunk
from jaxmpl.batch.plan import Plan
from jaxmpl.batch.runner import run_chunks
from jaxmpl.batch.schedules import Job
from jaxmpl.engine import estimate, loop
from jaxmpl.engine.compiling import Compiled
from jaxmpl.engine.observations import Observations
from jaxmpl.engine.optimum import finish
from jaxmpl.engine.options import Options
from jaxmpl.engine.padding import pad, padded_size
from jaxmpl.engine.problem import Problem, in_blocks
from jaxmpl.engine.rows import classify, followed
from jaxmpl.engine.smoothing import Rule, make_rule
from jaxmpl.engine.start import count_events
from jaxmpl.engine.status import Status


class Replicates(NamedTuple):
    """What is kept of each replicate, in the user's units. `theta` has a row for each stratum."""

    beta: Float[Array, "*replicates terms"]
    theta: Float[Array, "*replicates strata bases"]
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
    weights: Float[Array, "blocks rows"]
    rule: Rule | None
    weight: Float[Array, ""]
    status: Int[Array, ""]


class _Refit(Job):
    """Each item is a vector of weights. The design and the warm start are built once, for all."""

    problem: Problem
    start: loop.Start
    followed: Bool[Array, " rows"]
    rule: str | None
    nullity: int
    n_strata: int

    def prepare(self, item: Float[Array, " rows"]) -> _Reweighted:
        weights = in_blocks(item)
        counts = count_events(self._with(weights), self.n_strata)
        rule = None
        if self.rule is not None:
            rule = make_rule(self.rule, self.nullity, self.problem.root, counts)
        at_risk = jnp.any(self.followed & (item > 0)) & (jnp.sum(counts.exposure) > 0)
        status = loop.first_status({Status.NO_EVENTS: ~(jnp.any(counts.has_events) & at_risk)})
        return _Reweighted(weights, rule, counts.weight, status)

    def launch(self, prepared: _Reweighted) -> tuple[loop.Task, loop.Start]:
        task = loop.Task(self._with(prepared.weights), prepared.rule, prepared.weight)
        return task, self.start._replace(status=prepared.status)

    def report(self, item: Array, prepared: _Reweighted, state: loop.State) -> Replicates:
        found, frozen = finish(state)
        units, terms = self.problem.units, len(self.problem.units.beta)
        beta, theta = found.position[:terms], found.position[terms:].reshape(self.n_strata, -1)
        smoothing = jnp.exp(found.log_stiffness + units.log_smoothing)
        return Replicates(beta * units.beta, theta * units.theta, smoothing, frozen.status)

    def _with(self, weights: Array) -> Problem:
        return self.problem._replace(blocks=self.problem.blocks._replace(weights=weights))


def _shared(data: Observations, options: Options) -> _Refit:
    basis, task, start = estimate.prepare(data, options)
    log_stiffness = start.log_stiffness
    if task.rule is not None:
        # From the cap, where the rule is flat, a replicate could not find its way to a finite root.
        log_stiffness = jnp.minimum(log_stiffness, task.rule.start)
    rule = None if task.rule is None else options.rule
    start = start._replace(log_stiffness=log_stiffness)
    return _Refit(options.solver, task.problem, start, followed(classify(data)), rule, basis.nullity, data.n_strata)


_compiled_shared = Compiled(_shared)


def resample(data: Observations, options: Options, count: int, seed: int, plan: Plan) -> Replicates:
    """Refit `count` replicates on the built `options.basis`, from `options.start` and `options.smoothing`."""
    data = pad(data, padded_size(len(data.left)))
    job = _compiled_shared(data, options)
    job = jax.tree.map(lambda leaf: np.asarray(leaf) if eqx.is_array(leaf) else leaf, job)
    draw = Resampler(np.asarray(data.weights), None if data.cluster is None else np.asarray(data.cluster), seed)
    shape = plan.shape(len(data.left), len(job.start.position), data.left.dtype.itemsize, count)
    step = plan.fill(shape, count)
    chunks = (Chunk(job, draw, np.arange(first, min(first + step, count)), shape) for first in range(0, count, step))
    return run_chunks(chunks, plan, count).in_order()
