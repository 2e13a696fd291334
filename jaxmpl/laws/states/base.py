"""What the laws of several transitions share.

The columns of `x` are those of every transition, side by side, and so `β` has all their coefficients. The first
transition's baseline is `θ`, and each other has a block of its own. Every transition has proportional hazards.
"""

import abc
import itertools
from typing import ClassVar, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxmpl.basis.base import Basis
from jaxmpl.basis.log_spline import has_tail, without_tail
from jaxmpl.hazards.time_shapes import TimeShapes
from jaxmpl.hazards.transition import Scalars, Transition
from jaxmpl.laws.base import Law
from jaxmpl.laws.ordinary import OrdinaryLaw
from jaxmpl.laws.states.chances import Chances
from jaxmpl.laws.states.contraction import (
    Differentiated,
    differentiated,
    hessian_between_spells,
    per_unit_of_time,
    spell_rows,
)
from jaxmpl.laws.states.spells import Spells, design_of_spells
from jaxmpl.laws.trajectory import Trajectory
from jaxmpl.likelihood.censoring import Rows
from jaxmpl.likelihood.derivatives import Expanded
from jaxmpl.likelihood.design import Design, row_logliks, sum_tiles, transition_blocks, transition_columns
from jaxmpl.likelihood.observations import Observations
from jaxmpl.likelihood.params import BETA, THETA, ParameterBlock, Params, block_positions, by_block, flatten, unflatten
from jaxmpl.runtime.arrays import namespace, reciprocal, replace_fields
from jaxmpl.runtime.errors import DataError, check_choice

# An event that may have happened unseen counts for this much in a crude table. It only makes a basis reach that far.
UNSEEN = 1e-6

# A baseline starts nearly flat wherever a basis function has far fewer events than this.
_PRIOR_EVENTS = 20


class Crude(NamedTuple):
    """This is one transition's follow-up as if it had been seen alone. It serves for knots and starts, and no estimate.

    Attributes:
        events: How much of an event lies between `left` and `right`. Where that is zero, the two are equal.
    """

    entry: Float[Array, " rows"]
    left: Float[Array, " rows"]
    right: Float[Array, " rows"]
    events: Float[Array, " rows"]

    def of_seen_events(self) -> "Crude":
        """Return the same follow-up, censored halfway through each interval that may hold an unseen event."""
        xp = namespace(self)
        is_seen = self.events > UNSEEN
        middle = (self.left + self.right) / 2
        left = xp.where(is_seen, self.left, middle)
        right = xp.where(is_seen, self.right, middle)
        return Crude(self.entry, left, right, xp.where(is_seen, self.events, 0))


class StateLaw(Law):
    """A subject's likelihood is a function of the likelihoods of its spells. `law_x` has the rest of its outcome.

    A subclass lists the `spells`, and says how they `combine`. The ordinary parts of a design are those of the first
    transition's crude follow-up, from which the engine takes its start.

    Attributes:
        further_bases: The basis of each transition after the first.
        time_shapes: For each transition, the shapes in time of its effects, if any change.
        widths: How many columns of `x` each transition has.
        n_strata: The number of strata.
    """

    further_bases: tuple[Basis, ...] = ()
    time_shapes: tuple[TimeShapes | None, ...] = ()
    widths: tuple[int, ...] = eqx.field(static=True, default=())
    n_strata: int = eqx.field(static=True, default=1)

    has_covariates: ClassVar[bool] = True
    has_tail: ClassVar[bool] = False
    needs_warm_up: ClassVar[bool] = False
    tile_rows: ClassVar[int] = 1024

    # The statement of the model.

    @abc.abstractmethod
    def spells(self, rows: Rows) -> tuple[list[Spells], dict[str, Array]]:
        """Return the spells of each transition, and the marks that `combine` needs."""

    @abc.abstractmethod
    def combine(self, logliks: list[Array], marks: dict[str, Array]) -> Float[Array, " rows"]:
        """Return each subject's log-likelihood, from those of each transition's spells."""

    @abc.abstractmethod
    def crude(self, rows: Rows) -> list[Crude]:
        """Return the crude follow-up of each transition. The rows may be NumPy's."""

    @abc.abstractmethod
    def chances_of_events(self, tile: Design, params: Params) -> Float[Array, "transitions rows"]:
        """Return the chance that each subject made each transition, given what was seen."""

    @abc.abstractmethod
    def chances(self, transitions: list[Trajectory], start: Array | None, end: Float[Array, ""]) -> Chances:
        """Return each subject's chances at the `end`, given that it is in the first state at the `start`."""

    @abc.abstractmethod
    def transition_times(
        self, transitions: list[Trajectory], uniforms: Float[Array, "draws rows"]
    ) -> Float[Array, "transitions rows"]:
        """Return a sample of when each subject makes each transition, with `inf` for those that it does not."""

    def excess(self, tile: Design, params: Params) -> Float[Array, " rows"]:
        """Return how far the chances of the states add up to more than 1 by each subject's last time, if they can."""
        return jnp.zeros_like(tile.weights)

    @property
    def n_exits(self) -> int:
        """So many transitions leave the first state. They come before any others."""
        return len(self.widths)

    def log_likelihood(self, scalars: Scalars, exact: Bool[Array, "*rows"], interval: Bool[Array, "*rows"]) -> Array:
        """Return the log-likelihood of each spell."""
        return OrdinaryLaw().log_likelihood(scalars, exact, interval)

    def last_times(self, rows: Rows) -> Float[Array, " rows"]:
        """Return when each subject's follow-up ends. The rows may be NumPy's."""
        return rows.right

    def has_own_clock(self, index: int) -> bool:
        """Return whether a transition runs on the time since its state was entered."""
        return False

    # The parameters.

    @property
    def baseline_blocks(self) -> list[str]:
        """The name of each transition's block `θ`."""
        return [THETA, *(f"{_name_of(index)}.{THETA}" for index in range(1, len(self.widths)))]

    @property
    def column_slices(self) -> list[slice]:
        """Where each transition's coefficients stand in `β`."""
        edges = [0, *itertools.accumulate(self.widths)]
        return list(itertools.starmap(slice, itertools.pairwise(edges)))

    @property
    def bases(self) -> dict[str, Basis]:
        return dict(zip(self.baseline_blocks[1:], self.further_bases, strict=True))

    def at(self, params: Params) -> Self:
        return replace_fields(self, further_bases=tuple(own.at(params.extra[name]) for name, own in self.bases.items()))

    def blocks(self, rows: Rows) -> dict[str, ParameterBlock]:
        blocks = {}
        for index, crude in enumerate(self.crude(rows)[1:], 1):
            transition = Transition(self.further_bases[index - 1], self.family, name=_name_of(index))
            blocks[transition.named(THETA)] = self._baseline_block(transition, crude, rows)
        return blocks

    def starting_theta(self, rows: Rows, basis: Basis) -> Float[Array, "strata bases"]:
        block = self._baseline_block(Transition(basis, self.family), self.crude(rows)[0], rows)
        return jnp.reshape(block.start, (self.n_strata, -1))

    def _baseline_block(self, transition: Transition, crude: Crude, rows: Rows) -> ParameterBlock:
        """Describe a transition's `θ`, which starts from a life table of its crude follow-up."""
        own_rows = _as_rows(crude.of_seen_events(), rows)
        block = transition_blocks(transition, own_rows, self.n_strata)[transition.named(THETA)]
        if transition.basis.is_parametric:
            return block._replace(start=jnp.ravel(block.start))
        flat_start = jnp.reshape(block.start, (self.n_strata, -1))
        start = flat_start * _events_over_expected(transition, own_rows, jnp.max(flat_start, axis=0))
        return block._replace(start=start.ravel())

    def block_labels(self, terms: int, law_terms: int | None) -> dict[str, tuple[str, ...]]:
        sizes = {name: self.n_strata * basis.size for name, basis in self.bases.items()}
        return {name: tuple(f"{name}[{index}]" for index in range(size)) for name, size in sizes.items()}

    def by_transition(self, params: Params) -> list[Params]:
        """Return each transition's own parameters, with a row of `theta` for each stratum. They may be a batch."""
        blocks = by_block(params)
        batch = params.beta.shape[:-1]
        return [
            Params(params.beta[..., columns], blocks[name].reshape(*batch, self.n_strata, -1))
            for columns, name in zip(self.column_slices, self.baseline_blocks, strict=True)
        ]

    def positions(self, params: Params) -> list[np.ndarray]:
        """Return where each transition's `β` and then its `θ` stand among all the parameters."""
        of_blocks = block_positions(params)
        pairs = zip(self.column_slices, self.baseline_blocks, strict=True)
        return [np.r_[columns, of_blocks[name]] for columns, name in pairs]

    # The data.

    def check(self, data: Observations) -> None:
        if data.history is not None:
            raise DataError(f"{type(self).__name__} cannot take a `history`.")
        if data.law_x is None or data.x.shape[-1] != sum(self.widths) or data.n_strata != self.n_strata:
            raise DataError(f"The observations lack the outcome, the columns or the strata of {type(self).__name__}.")

    def invalid_rows(self, rows: Rows) -> Bool[Array, " rows"]:
        return self.invalid_subjects(rows)

    def invalid_subjects(self, rows: Rows) -> Bool[Array, " rows"]:
        """An offset belongs to no one transition, so it is refused."""
        return rows.impossible | (rows.offset != 0)

    def without_tails(self) -> Self:
        """Return the law on the bases that a fit is made on."""
        return replace_fields(self, further_bases=tuple(map(without_tail, self.further_bases)))

    def scored_parts(self, rows: Rows, basis: Basis) -> list[tuple[Law, Rows, Basis]]:
        """A subject is scored as in the fit, unless it has an event later than any there. That one needs the tails."""
        bases = (basis, *self.further_bases)
        if not any(map(has_tail, bases)):
            return [(self, rows, basis)]
        is_late = jnp.zeros_like(rows.exact)
        for crude, own_basis in zip(self.crude(rows), bases, strict=True):
            if has_tail(own_basis):
                is_late |= (crude.events > UNSEEN) & (crude.right > own_basis.last_event)
        timely_rows = rows._replace(weights=jnp.where(is_late, 0, rows.weights))
        late_rows = rows._replace(weights=jnp.where(is_late, rows.weights, 0))
        return [(self.without_tails(), timely_rows, without_tail(basis)), (self, late_rows, basis)]

    def design(self, rows: Rows, basis: Basis) -> Design:
        spells, marks = self.spells(rows)
        parts = zip((basis, *self.further_bases), self.time_shapes, self.column_slices, spells, strict=True)
        designs = [
            design_of_spells(Transition(own.in_strata(rows.strata), self.family, shapes), rows.x[:, columns], of_own)
            for own, shapes, columns, of_own in parts
        ]
        of_first = OrdinaryLaw().design(_as_rows(self.crude(rows)[0].of_seen_events(), rows), basis)
        return of_first._replace(spells=designs, marks=marks | {"constant": jnp.zeros_like(rows.left)})

    def in_units(self, design: Design, units: dict[str, Array], factor: Float[Array, " rows"]) -> Design:
        assert design.spells is not None and design.marks is not None
        spells = []
        for own, columns, name in zip(design.spells, self.column_slices, self.baseline_blocks, strict=True):
            theta_units = units[name] if name == THETA else units[name].reshape(self.n_strata, -1)[0]
            spells.append(own.in_units(units[BETA][columns], theta_units))
        marks = design.marks | {"constant": jnp.log(factor)}
        return super().in_units(design, units, factor)._replace(spells=spells, marks=marks)

    # What follows from the statement.

    def spell_logliks(self, tile: Design, params: Params) -> list[Array]:
        """Return the log-likelihoods of each transition's spells."""
        assert tile.spells is not None
        logliks = []
        for spells, own in zip(tile.spells, self.by_transition(params), strict=True):
            rows, scalars = spell_rows(tile, spells, own)
            logliks.append(per_unit_of_time(row_logliks(self, rows, scalars), spells))
        return logliks

    def subject_logliks(self, tile: Design, params: Params) -> Float[Array, " rows"]:
        """Return each subject's log-likelihood, before its weight."""
        assert tile.marks is not None
        return self.combine(self.spell_logliks(tile, params), tile.marks) + tile.marks["constant"]

    def logliks(self, tile: Design, params: Params) -> Float[Array, " rows"]:
        return tile.weights * self.subject_logliks(tile, params)

    def trajectories(self, subjects: Trajectory) -> list[Trajectory]:
        """Return the trajectory of the same subjects under each transition alone."""
        rows = subjects.rows
        if rows.history is not None:
            raise DataError(f"{type(self).__name__} cannot take a `history`.")
        bases = (subjects.basis, *self.further_bases)
        parts = zip(self.time_shapes, bases, self.by_transition(subjects.params), self.column_slices, strict=True)
        return [
            Trajectory(OrdinaryLaw(shapes=shapes), basis, params, rows._replace(x=rows.x[:, columns]))
            for shapes, basis, params, columns in parts
        ]

    def predicted(
        self, kind: str, subjects: Trajectory, given: Float[Array, ""] | None, times: Float[Array, " times"]
    ) -> Float[Array, "rows ... times"]:
        """Survival is the chance of still being in the first state."""
        check_choice("kind", kind, ("survival", "states", "incidence"))
        transitions = self.trajectories(subjects)
        ends = times if given is None else jnp.where(times < given, given, times)
        chances = lax.map(jax.checkpoint(lambda end: self.chances(transitions, given, end)), ends)
        by_kind = {"survival": chances.states[..., 0], "states": chances.states, "incidence": chances.incidence}
        return jnp.moveaxis(by_kind[kind], 0, -1)

    @property
    def n_draws(self) -> int:
        return len(self.widths)

    def sampled(self, subjects: Trajectory, uniforms: Float[Array, "draws rows"]) -> Float[Array, "rows transitions"]:
        return self.transition_times(self.trajectories(subjects), uniforms).T

    def total(self, tiles: Design, params: Params) -> Float[Array, ""]:
        return sum_tiles(lambda tile: tile.weights @ self.subject_logliks(tile, params), tiles)

    def row_slopes(self, tiles: Design, params: Params) -> Scalars:
        """A subject has no one set of scalars, and `row_scores` needs none."""
        return {}

    def row_scores(self, tile: Design, params: Params, slopes: Scalars) -> Float[Array, "position rows"]:
        def logliks(position: Array) -> Array:
            return self.subject_logliks(tile, unflatten(position, params))

        if not self.has_fast_path:
            return jax.jacfwd(logliks)(flatten(params)).T
        spells = differentiated(self.combine, tile, self.by_transition(params), store=False)
        return spells.subject_scores()[self._from_transitions(params)]

    @property
    def has_fast_path(self) -> bool:
        return all(shapes is None for shapes in self.time_shapes)

    def contract(self, tiles: Design, params: Params, store: bool) -> Expanded:
        own_params = self.by_transition(params)

        def of_tile(tile: Design) -> Expanded:
            spells = differentiated(self.combine, tile, own_params, store)
            information = spells.information_within_spells(tile.weights) - self.between_spells(tile, spells, store)
            return Expanded(tile.weights @ spells.logliks, spells.subject_scores() @ tile.weights, information)

        loglik, score, information = sum_tiles(of_tile, tiles)
        order = self._from_transitions(params)
        return Expanded(loglik, score[order], information[order][:, order])

    def between_spells(self, tile: Design, spells: Differentiated, store: bool) -> Float[Array, "position position"]:
        """Return the part of the Hessian that comes from the curvature of `combine`."""
        return hessian_between_spells(self.combine, tile, spells, store)

    def _from_transitions(self, params: Params) -> np.ndarray:
        """Return the indices that put values which are in the order of the transitions into that of `flatten`."""
        return np.argsort(np.concatenate(self.positions(params)))

    @property
    def has_size_class(self) -> bool:
        return False

    @property
    def workspace(self) -> int:
        return 150 * len(self.widths)


def entry_of(rows: Rows) -> Float[Array, " rows"]:
    """Return each row's time of entry, which is zero by default."""
    if rows.entry is None:
        return namespace(rows.left).zeros_like(rows.left)
    return rows.entry


def _events_over_expected(transition: Transition, rows: Rows, theta: Float[Array, " bases"]) -> Float[Array, " bases"]:
    """Return the factor by which a life table would change each `θ`, with intervals at risk for their first half.

    From a flat start, the likelihood of a large sample is far from concave, and the first steps go wild.
    """
    columns = transition_columns(transition, rows, with_entry=False)
    survived = columns[transition.named("a")] * theta
    at_event = columns[transition.named("d")] * theta
    events = (rows.weights * reciprocal(jnp.sum(at_event, axis=1))) @ at_event
    expected = rows.weights @ survived + (rows.weights * rows.interval / 2) @ at_event
    return (events + _PRIOR_EVENTS) / (expected + _PRIOR_EVENTS)


def _name_of(index: int) -> str:
    """The blocks stand in the order of their names, which must be that of the transitions."""
    return f"transition{index:02d}"


def _as_rows(crude: Crude, rows: Rows) -> Rows:
    entry, left, right, events = crude
    has_event = events > 0
    exact = has_event & (left == right)
    return rows._replace(entry=entry, left=left, right=right, exact=exact, interval=has_event & ~exact)
