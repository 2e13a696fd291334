"""What every kind of model provides, and all that follows from it."""

import abc
import functools
from typing import ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxmpl.basis.base import Basis
from jaxmpl.basis.log_spline import without_tail
from jaxmpl.hazards.families import Family, ProportionalHazards
from jaxmpl.hazards.time_shapes import TimeShapes
from jaxmpl.hazards.transition import Scalars, Transition, with_rate
from jaxmpl.laws.trajectory import Trajectory
from jaxmpl.likelihood.censoring import Rows, censored_rows, classify
from jaxmpl.likelihood.derivatives import Expanded, expand_rows, row_scores
from jaxmpl.likelihood.design import Design, row_logliks, scalars_of, sum_tiles, transition_columns
from jaxmpl.likelihood.observations import Observations
from jaxmpl.likelihood.params import ParameterBlock, Params, block_of, flatten, unflatten
from jaxmpl.likelihood.paths import at_beta, path_curvature
from jaxmpl.likelihood.pieces import Pieces
from jaxmpl.runtime.arrays import reciprocal, replace_fields
from jaxmpl.runtime.calls import Skeleton, split
from jaxmpl.runtime.errors import DataError, check_choice
from jaxmpl.runtime.padding import TILE_ROWS

CURVES = ("survival", "hazard", "cumulative_hazard", "density", "risk")


class Law(eqx.Module):
    """A law is a kind of model. It says which parameters there are, and how likely a subject or a cluster is.

    A subclass must define `log_likelihood`, a function of a few scalars for each row. Those of its first transition
    are listed in `hazards/transition.py`, and `columns` adds more. The fit, its derivatives and the curve of a
    population all follow from that one function. Every other method has a default that suits independent rows.

    Attributes:
        family: The family of the first transition.
        shapes: The shapes in time of that transition's effects, if any change.
    """

    family: Family = ProportionalHazards()
    shapes: TimeShapes | None = eqx.field(default=None, kw_only=True)

    # The keyword that asks for this law. A module of this name in `inference/laws/` has what it adds to a fit's output.
    keyword: ClassVar[str | None] = None

    # Whether the law reads `Observations.law_x`, the covariates of a second formula.
    has_covariates: ClassVar[bool] = False

    # Whether the rows of a cluster depend on each other. Such a law overrides `total`, and gets its rows sorted.
    shares_clusters: ClassVar[bool] = False

    # Whether columns of zeros, added to `x` or `law_x`, only lengthen the law's blocks at their ends. If so, models of
    # different widths can share a program.
    takes_padded_columns: ClassVar[bool] = False
    # Whether the default baseline goes on after the last event.
    has_tail: ClassVar[bool] = True

    # Whether survival can level off above zero, so that some quantiles are infinite.
    levels_off: ClassVar[bool] = False

    # Whether a curve needs the scalar `z`, which is the `a` of a row that ends at the `horizon`.
    needs_horizon: ClassVar[bool] = False

    # Whether the further parameters wait at their start until the transitions are roughly fitted.
    needs_warm_up: ClassVar[bool] = True
    # For each row, the log-likelihood may disagree with its score by this much, beyond rounding.
    imprecision: ClassVar[float] = 0.0

    # A pass over the data takes so many rows at a time.
    tile_rows: ClassVar[int] = TILE_ROWS

    # The statement of the model.

    @abc.abstractmethod
    def log_likelihood(self, scalars: Scalars, exact: Bool[Array, "*rows"], interval: Bool[Array, "*rows"]) -> Array:
        """Return each row's log-likelihood, before its weight. The `marks` are among the scalars."""

    def columns(self, rows: Rows) -> dict[str, Float[Array, "rows _"]]:
        """Return the columns of each further scalar, by name. The scalar is its columns times a block of parameters.

        Each row of the result comes from that row alone. Only a transition's columns may depend on its times.
        """
        return {}

    def blocks(self, rows: Rows) -> dict[str, ParameterBlock]:
        """Describe the further blocks of parameters, by name. One that is left out starts at zero, with no bound."""
        return {}

    @property
    def bases(self) -> dict[str, Basis]:
        """The basis of each further transition, by the name of its block `theta`."""
        return {}

    def at(self, params: Params) -> Self:
        """Return the law with its `bases` as they stand at these parameters, which matters if they are parametric."""
        return self

    def marks(self, rows: Rows) -> dict[str, Array]:
        """Return constants of each row, by name, for `log_likelihood` to find among the scalars."""
        return {}

    def cumulative_hazard(self, scalars: Scalars, start: Array, end: Array) -> Array:
        """Return the population's cumulative hazard from `start` to `end`, among those free of the event at `start`.

        That is minus the log-likelihood of a row that enters at one time and is censored at the other.
        """
        no_event = jnp.zeros(end.shape, bool)
        try:
            marks = self.marks(censored_rows(start, end)._replace(x=None, offset=None))  # type: ignore[arg-type]
        except (AttributeError, TypeError) as error:
            raise TypeError(
                f"The `marks` of {type(self).__name__} need more than a row's times, so it needs its own "
                "`cumulative_hazard`. A covariate belongs in `columns`."
            ) from error
        return -self.log_likelihood(scalars | marks | {"d": jnp.zeros_like(scalars["a"])}, no_event, no_event)

    def unmixed(self) -> "Law":
        """Return the law of a subject for whom nothing is unseen, such as one whose frailty is known."""
        return self

    @property
    def horizon(self) -> Array | float:
        """The time after which no event can happen."""
        return np.inf

    # What the law takes from the data, and asks of them.

    def check(self, data: Observations) -> None:
        """Raise `DataError` if the data lack what the law needs, or have what it would ignore."""
        if self.shares_clusters and data.cluster is None:
            raise DataError(f"A `{self.keyword}` is shared within clusters, so the observations need `cluster` codes.")
        # Calling a module's method is slow, and `fit_many` comes here for every group.
        if data.law_x is not None and not self.has_covariates:
            data.refuse_law_x()

    def latest_events(self, rows: Rows) -> Float[Array, " rows"]:
        """Return the right ends as they count in placing the default baseline."""
        return rows.right

    def settled(self, rows: Rows, basis: Basis) -> Self:
        """Return the law with whatever settings it takes from the data before the fit."""
        return self

    def invalid_rows(self, rows: Rows) -> Bool[Array, " rows"]:
        """Mark the impossible rows, and those that this law rules out once it is settled."""
        if self.shares_clusters and rows.cluster is not None:
            return rows.impossible | (rows.cluster < 0) | (rows.cluster >= len(rows.cluster))
        return rows.impossible

    def invalid_subjects(self, rows: Rows) -> Bool[Array, " rows"]:
        """Mark the rows that are impossible whatever their outcome."""
        return Law.invalid_rows(self, rows)

    def scored_parts(self, rows: Rows, basis: Basis) -> list[tuple["Law", Rows, Basis]]:
        """Return the law, the rows and the basis of each part that the likelihood of any rows is the sum of."""
        return [(self, rows, basis if self.has_tail else without_tail(basis))]

    def refined(self) -> Self:
        """Return the law with twice the nodes, if it has a quadrature."""
        return self

    # Hints that make a fit quicker, and change no estimate.

    @property
    def is_memoryless(self) -> bool:
        """Whether a row's log-likelihood is linear in `a` and free of `e`, as under proportional hazards."""
        return False

    @property
    def is_concave(self) -> bool:
        """Whether the log-likelihood is sure to be concave in `θ`."""
        return False

    @property
    def workspace(self) -> int:
        """The memory that a pass needs beyond the design, in columns of it."""
        return 0

    @property
    def has_size_class(self) -> bool:
        """Whether a fit can be padded with columns, strata and knots. Only a first baseline can be."""
        return not self.bases

    def starting_weights(self, tiles: Design) -> Array | None:
        """Return other weights for the life table that the baseline starts from, or `None` for the rows' own."""
        return None

    def starting_theta(self, rows: Rows, basis: Basis) -> Float[Array, "strata bases"] | None:
        """Return a start for the first baseline, or `None` for the engine's life table."""
        return None

    def starting_family(self) -> Family:
        """Return the family in which that life table is about right."""
        return self.family

    # What follows from the statement.

    def transition(self, basis: Basis) -> Transition:
        """Return the first transition, on this basis."""
        return Transition(basis, self.family, self.shapes)

    def design(self, rows: Rows, basis: Basis) -> Design:
        """Evaluate the basis and the law's own columns on the rows."""
        columns = transition_columns(self.transition(basis), rows, with_entry=not self.is_memoryless)
        columns.update(self.columns(rows))
        return Design(
            matrices={name: matrix.T for name, matrix in columns.items()},
            offset=rows.offset,
            weights=rows.weights,
            exact=rows.exact,
            interval=rows.interval,
            strata=rows.strata,
            marks=self.marks(rows),
            cluster=rows.cluster if self.shares_clusters else None,
            counts=rows.weights if self.shares_clusters else None,
        )

    def in_units(self, design: Design, units: dict[str, Array], factor: Float[Array, " rows"]) -> Design:
        """Return the design for blocks in other `units`, with each row's likelihood multiplied by its `factor`.

        That factor is 1 unless the row is exact.
        """
        matrices = {}
        for scalar, matrix in design.matrices.items():
            matrices[scalar] = matrix * units[block_of(scalar)][:, None]
            if scalar.rpartition(".")[2] == "d":
                matrices[scalar] *= factor
        return design._replace(matrices=matrices)

    def curve(self, kind: str, scalars: Scalars, start: Array, end: Array) -> Array:
        """Return one of the population's `CURVES` at `end`, among those free of the event at `start`."""
        cumulative_hazard = functools.partial(self.cumulative_hazard, start=start, end=end)
        if kind == "cumulative_hazard":
            return cumulative_hazard(scalars)
        if kind == "survival":
            return jnp.exp(-cumulative_hazard(scalars))
        if kind == "risk":
            return -jnp.expm1(-cumulative_hazard(scalars))
        cumulative, hazard = with_rate(cumulative_hazard, scalars)
        return hazard if kind == "hazard" else hazard * jnp.exp(-cumulative)

    def predicted(
        self, kind: str, subjects: Trajectory, given: Float[Array, ""] | None, times: Float[Array, " times"]
    ) -> Float[Array, "rows ... times"]:
        """Return the subjects' curves, among those free of the event at the time `given`. There is no hazard before."""
        check_choice("kind", kind, CURVES)
        if given is None:
            return subjects.curve(kind, None, times[:, None]).T
        is_early = times < given
        curves = subjects.curve(kind, given, jnp.where(is_early, given, times)[:, None]).T
        return jnp.where(is_early, float(kind == "survival"), curves)

    @property
    def n_draws(self) -> int:
        """A sample needs so many uniform draws for each subject."""
        return 1

    def sampled(self, subjects: Trajectory, uniforms: Float[Array, "draws rows"]) -> Float[Array, "rows ..."]:
        """Return the time of each subject's event, after any entry, or `inf` if it has none."""
        if self.shares_clusters:
            raise DataError(f"{type(self).__name__} does not say how to sample the rows of a cluster.")
        return subjects.event_times(subjects.rows.entry, uniforms[0])

    def logliks(self, tile: Design, params: Params) -> Float[Array, " rows"]:
        """Return the terms of `total`: one for each row, or if rows share clusters one for each code."""
        if not self._sums_rows:
            raise DataError(f"{type(self).__name__} has a total log-likelihood, and none for each row or cluster.")
        return tile.weights * row_logliks(self, tile, scalars_of(tile, params))

    def total(self, tiles: Design, params: Params) -> Float[Array, ""]:
        """Return the log-likelihood of all the rows."""
        return sum_tiles(lambda tile: tile.weights @ row_logliks(self, tile, scalars_of(tile, params)), tiles)

    def score(self, tiles: Design, params: Params) -> Float[Array, " position"]:
        """Return the gradient of `total`, which is not going to be differentiated."""
        return flatten(jax.grad(self.total, argnums=1)(tiles, params))

    def row_slopes(self, tiles: Design, params: Params) -> Scalars:
        """Return the derivatives of `total` in each row's scalars, for each unit of that row's weight."""
        if self._sums_rows:

            def of_tile(tile: Design) -> Scalars:
                return jax.grad(lambda scalars: jnp.sum(row_logliks(self, tile, scalars)))(scalars_of(tile, params))

            return lax.map(jax.checkpoint(of_tile), tiles)

        def shifted_total(shifts: Scalars) -> Array:
            return self.total(tiles._replace(shifts=shifts), params)

        no_shifts = {name: jnp.zeros_like(tiles.weights) for name in ("eta", *tiles.matrices)}
        slopes = jax.grad(shifted_total)(no_shifts)
        return {name: slope * reciprocal(tiles.weights) for name, slope in slopes.items()}

    def row_scores(self, tile: Design, params: Params, slopes: Scalars) -> Float[Array, "position rows"]:
        """Return the unweighted score of each row of one tile, from its part of `row_slopes`."""
        return row_scores(tile, params, slopes)

    @property
    def has_fast_path(self) -> bool:
        """Whether `contract` is right for this law. It is unless `total` has been overridden."""
        return self._sums_rows

    def contract(self, tiles: Design, params: Params, store: bool) -> Expanded:
        """Return `total` to second order by the fast contraction, which needs scalars linear in the parameters."""
        return expand_rows(self, tiles, params, store)

    def expand(self, tiles: Design, pieces: Pieces | None, params: Params, store: bool = False) -> Expanded:
        """Return the log-likelihood to second order. With `store`, the result is not going to be differentiated."""
        if not self.has_fast_path:
            return self.expand_by_autodiff(tiles, pieces, params)
        tiles = at_beta(tiles, pieces, params, store)
        expanded = self.contract(tiles, params, store)
        if pieces is None:
            return expanded
        curvature = path_curvature(tiles, pieces, params, self.row_slopes(tiles, params), store)
        return expanded._replace(information=expanded.information - curvature)

    def expand_by_autodiff(self, tiles: Design, pieces: Pieces | None, params: Params) -> Expanded:
        """Return the same by plain autodiff of `total`. This is right for any law, and costs a pass a parameter."""

        def log_likelihood(position: Array) -> Array:
            moved = unflatten(position, params)
            return self.total(at_beta(tiles, pieces, moved), moved)

        def score_and_all(position: Array) -> tuple[Array, tuple[Array, Array]]:
            loglik, score = jax.value_and_grad(log_likelihood)(position)
            return score, (loglik, score)

        hessian, (loglik, score) = jax.jacfwd(score_and_all, has_aux=True)(flatten(params))
        return Expanded(loglik, score, -hessian)

    def block_labels(self, terms: int, law_terms: int | None) -> dict[str, tuple[str, ...]]:
        """Return a label for each parameter of each further block, for data with so many columns of each kind."""
        if type(self).columns is Law.columns:
            return {}
        arrays, skeleton = split(replace_fields(self, shapes=None))
        return _block_labels(skeleton, tuple(array.shape for array in arrays), terms, law_terms)

    def block_sizes(self, data: Observations) -> dict[str, int]:
        """Return the length of each further block, for a fit of these data."""
        if not (self.adds_to_design or self.bases):
            return {}
        law_terms = None if data.law_x is None else data.law_x.shape[-1]
        return {name: len(labels) for name, labels in self.block_labels(data.x.shape[-1], law_terms).items()}

    @property
    def adds_to_design(self) -> bool:
        """Whether the law has any `columns` or `marks`."""
        return type(self).columns is not Law.columns or type(self).marks is not Law.marks

    @property
    def _sums_rows(self) -> bool:
        return type(self).total is Law.total


@functools.lru_cache(maxsize=256)
def _block_labels(
    skeleton: Skeleton, shapes: tuple[tuple[int, ...], ...], terms: int, law_terms: int | None
) -> dict[str, tuple[str, ...]]:
    """Trace the law's columns on one row, for their shapes alone."""
    law = skeleton.filled(np.ones(shape) for shape in shapes)
    labels: dict[str, tuple[str, ...]] = {}

    def look(law: Law, data: Observations) -> None:
        rows = classify(data)
        blocks = law.blocks(rows)
        for scalar, columns in law.columns(rows).items():
            name = block_of(scalar)
            size = columns.shape[1]
            numbered = (name,) if size == 1 else tuple(f"{name}[{index}]" for index in range(size))
            given = blocks.get(name, ParameterBlock()).labels
            labels[name] = given or numbered

    row = Observations([1.0], [1.0], np.zeros((1, terms)), cluster=[0])
    if law_terms is not None:
        row = row.with_law_x(np.zeros((1, law_terms)))
    eqx.filter_eval_shape(look, law, row)
    return dict(sorted(labels.items()))
