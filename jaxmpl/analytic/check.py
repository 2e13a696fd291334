"""This module locates the wrong term in a hand-written score or Hessian."""

import functools
import itertools
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import equinox as eqx
import jax
import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from jaxmpl.analytic import appendix, penalized
from jaxmpl.analytic.fast_path import fast_derivatives
from jaxmpl.analytic.integrals import integral_errors
from jaxmpl.analytic.references import Point, Values, natural_units, references
from jaxmpl.basis.base import Basis
from jaxmpl.hazards.families import Family
from jaxmpl.laws.base import Law
from jaxmpl.laws.choice import checked_law
from jaxmpl.laws.cure import Cure
from jaxmpl.laws.frailty.settings import Frailty
from jaxmpl.laws.ordinary import OrdinaryLaw
from jaxmpl.likelihood.censoring import without_late_follow_up
from jaxmpl.likelihood.observations import Observations, check_center
from jaxmpl.likelihood.params import Params, block_positions, flatten
from jaxmpl.runtime.arrays import lenient, replace_fields
from jaxmpl.runtime.errors import DataError

# A function that is to be checked returns an array. A score may also come as `Params`.
Derivative = Callable[[Params, Observations, Basis, float], ArrayLike | Params]

# This is the step of the finite differences, in standard errors.
_STEP = 1e-4

# A block whose entries are below this size, in standard errors, counts as zero.
_NEGLIGIBLE = 1e-2


@dataclass(frozen=True)
class DerivativeCheck:
    """A `DerivativeCheck` is the result of `check_derivatives`. It is true if all blocks agree; print it for the table.

    Attributes:
        errors: Indexed by `kind` and `block`. The columns `autodiff` and `finite_difference` hold the
            largest error against each, relative to the block's largest entry; `ok` says if both pass.
    """

    errors: pd.DataFrame

    @property
    def ok(self) -> bool:
        """This is true if every block agrees."""
        return bool(self.errors["ok"].all())

    @property
    def failures(self) -> list[tuple[str, str]]:
        """This lists the `(kind, block)` of each error. The kind `"all"` is listed only if no part explains it."""
        failed = self.errors.index[~self.errors["ok"]].tolist()
        explained_blocks = {block for kind, block in failed if kind != "all"}
        return [(kind, block) for kind, block in failed if kind != "all" or block not in explained_blocks]

    def __bool__(self) -> bool:
        return self.ok

    def __repr__(self) -> str:
        table = self.errors.to_string(float_format="{:.1e}".format)
        wrong = "; ".join(f"{block} in the {kind} term" for kind, block in self.failures)
        if wrong:
            return f"{table}\nWrong: {wrong}."
        return f"{table}\nAll blocks agree."


class _Term(NamedTuple):
    """A `_Term` is one part of the penalized log-likelihood, which is checked apart from the others.

    Attributes:
        kind: A kind of censoring, `"penalty"` or `"all"`.
        claimed: The derivatives of this part, by the functions that are being checked.
        point: Its data and its λ make the penalized log-likelihood just this part.
    """

    kind: str
    claimed: Values
    point: Point


class _Errors(NamedTuple):
    """These are relative errors against the two references."""

    autodiff: float
    finite_difference: float


@lenient
def check_derivatives(
    params: Params,
    data: Observations,
    basis: Basis,
    smoothing: float = 0.0,
    *,
    score: Derivative | None = None,
    hessian: Derivative | None = None,
    tolerance: float = 1e-8,
    difference_tolerance: float = 1e-4,
    family: str | Family = "hazards",
    frailty: str | Frailty | None = None,
    cure: bool | Cure = False,
) -> DerivativeCheck:
    """Compare a score and a Hessian with autodiff and with central differences, in float64.

    Each function is called on the rows of one kind of censoring at a time, so it needs no notion of kinds. Under a
    frailty or a cure, the rows are checked only all together. The penalty's term is its value at `smoothing` less its
    value at 0, and is checked only if `smoothing` is positive. For a basis of your own, the row
    `("basis", "integrals")` checks that its `integrals` are those of its `values`.

    Args:
        params, data, basis, smoothing: Where to differentiate `penalized_log_likelihood`.
        score, hessian: Functions of those four, ordered `β`, `θ`, then `params.extra` by name. The defaults are
            `jaxmpl.analytic`'s; or for a model that has no closed form there, the derivatives that the fit uses.
        tolerance, difference_tolerance: The relative errors allowed against autodiff and differences. If the
            likelihood is a quadrature, a block may agree with either its own nodes or four times as many.
        family, frailty, cure: The model, as in `log_likelihood`. Your own `score` and `hessian` are not given them.
    """
    point = jax.tree.map(_in_float64, Point(checked_law(family, frailty, cure), params, data, basis, np.zeros(())))
    check_center(data)
    if point.law.has_tail:
        point = point._replace(data=without_late_follow_up(point.data, point.basis))
    own_score, own_hessian = _own_derivatives(point)

    tolerances = _Errors(tolerance, difference_tolerance)
    rows = {}
    with jax.enable_x64(True):
        units = natural_units(point)
        point = point._replace(smoothing=np.asarray(smoothing, float))
        for term in _separate_terms(score or own_score, hessian or own_hessian, point):
            for block, verdict in _verdicts(term, units, tolerances).items():
                rows[term.kind, block] = verdict
        is_users_basis = type(basis).__module__.partition(".")[0] != "jaxmpl"
        if is_users_basis:
            errors = integral_errors(point.basis)
            rows["basis", "integrals"] = (*errors, bool(np.all(np.less_equal(errors, tolerances))))

    index = pd.MultiIndex.from_tuples(rows, names=["kind", "block"])
    return DerivativeCheck(pd.DataFrame(list(rows.values()), index=index, columns=[*_Errors._fields, "ok"]))


def _in_float64(leaf: object) -> object:
    if eqx.is_inexact_array(leaf):
        return np.asarray(leaf, float)
    return leaf


def _own_derivatives(point: Point) -> tuple[Derivative, Derivative]:
    """Return the closed forms of the score and the Hessian if the model has them, and otherwise the fit's own."""
    law = point.law
    if type(law) is OrdinaryLaw and law.shapes is None and point.data.history is None and not point.basis.is_parametric:
        score = functools.partial(penalized.score, family=law.family)
        return score, functools.partial(penalized.hessian, family=law.family)

    def part(name: str, params: Params, data: Observations, basis: Basis, smoothing: float) -> ArrayLike:
        return getattr(fast_derivatives(Point(law, params, data, basis, np.asarray(smoothing))), name)

    return functools.partial(part, "score"), functools.partial(part, "hessian")


def _separate_terms(score: Derivative, hessian: Derivative, point: Point) -> Iterator[_Term]:
    """Yield the term of each kind of censoring that occurs, then the penalty's if there is one, and then their sum."""
    data = point.data
    smoothing = float(point.smoothing)
    size = len(flatten(point.params))

    def evaluate(data: Observations, smoothing: float) -> Values:
        claimed_score = score(point.params, data, point.basis, smoothing)
        claimed_hessian = hessian(point.params, data, point.basis, smoothing)
        if isinstance(claimed_score, Params):
            claimed_score = flatten(jax.tree.map(np.asarray, claimed_score))
        values = Values(score=np.asarray(claimed_score), hessian=np.asarray(claimed_hessian))
        _check_shape("score", values.score, (size,), point.params)
        _check_shape("hessian", values.hessian, (size, size), point.params)
        return values

    if _splits_by_row(point.law):
        for kind, chosen in appendix.rows_of_kind(data).items():
            if np.any(chosen & (data.weights != 0)):
                claimed = evaluate(data[np.asarray(chosen)], 0.0)
                # The references take weights of zero instead, which keeps one shape to compile.
                only_this_kind = replace_fields(data, weights=np.where(chosen, data.weights, 0))
                yield _Term(kind, claimed, point._replace(data=only_this_kind, smoothing=np.zeros(())))

    total = evaluate(data, smoothing)
    if smoothing:
        unpenalized = evaluate(data, 0.0)
        claimed = Values(score=total.score - unpenalized.score, hessian=total.hessian - unpenalized.hessian)
        no_rows = replace_fields(data, weights=np.zeros_like(data.weights))
        yield _Term("penalty", claimed, point._replace(data=no_rows))
    yield _Term("all", total, point)


def _splits_by_row(law: Law) -> bool:
    """Return whether some rows alone have the likelihood that they have among all. A law may settle on them all."""
    return not law.shares_clusters and type(law).settled is Law.settled


def _check_shape(name: str, value: np.ndarray, shape: tuple[int, ...], params: Params) -> None:
    if value.shape != shape:
        order = ", then ".join(["β", "θ", *params.extra])
        raise DataError(f"`{name}` returned shape {value.shape}, but must return {shape}: {order}.")


def _verdicts(term: _Term, units: np.ndarray, tolerances: _Errors) -> dict[str, tuple[float, float, bool]]:
    """Return the errors in each block of one term's score and Hessian, and whether they pass."""
    point = term.point
    automatic, differences = references(point, _STEP * units)
    against_autodiff = _errors_by_block(term.claimed, automatic, point, units)
    against_differences = _errors_by_block(term.claimed, differences, point, units)
    slack = dict.fromkeys(against_autodiff, 0.0)

    def passes(block: str) -> bool:
        agrees_with_differences = against_differences[block] <= tolerances.finite_difference + slack[block]
        return against_autodiff[block] <= tolerances.autodiff and agrees_with_differences

    finer_law = point.law.refined().refined()
    if finer_law is not point.law and not all(map(passes, slack)):
        finer, finer_differences = references(point._replace(law=finer_law), _STEP * units)
        for errors, reference in ((against_autodiff, finer), (against_differences, finer_differences)):
            for block, error in _errors_by_block(term.claimed, reference, point, units).items():
                errors[block] = np.minimum(errors[block], error)
        # Differences also see how the nodes move, so they agree only as well as the quadrature does.
        slack = _errors_by_block(automatic, finer, point, units)
    return {block: (against_autodiff[block], against_differences[block], passes(block)) for block in slack}


def _errors_by_block(claimed: Values, reference: Values, point: Point, units: np.ndarray) -> dict[str, float]:
    """Return the relative error in each block. One with no entries is left out."""
    score_floor = _NEGLIGIBLE
    if point.smoothing:
        # A large penalty's gradient is a difference of huge terms, which no one can form more exactly.
        score_floor += 1e-6 * np.max(np.abs(reference.hessian) @ np.abs(flatten(point.params)) * units)

    positions = block_positions(point.params)
    reference_blocks = _scaled_blocks(reference, positions, units)
    errors = {}
    for block, entries in _scaled_blocks(claimed, positions, units).items():
        if entries.size:
            floor = score_floor if block in positions else _NEGLIGIBLE
            errors[block] = _relative_error(entries, reference_blocks[block], floor)
    return errors


def _scaled_blocks(values: Values, positions: dict[str, slice], units: np.ndarray) -> dict[str, np.ndarray]:
    """Return the entries of each block in natural units. A mixed block has those from both sides of the diagonal."""
    score = values.score * units
    hessian = values.hessian * np.outer(units, units)
    blocks = {name: score[places] for name, places in positions.items()}
    for (one, rows), (other, columns) in itertools.combinations_with_replacement(positions.items(), 2):
        blocks[f"{one}_{other}"] = np.append(hessian[rows, columns], hessian[columns, rows])
    return blocks


def _relative_error(claimed: np.ndarray, reference: np.ndarray, floor: float) -> float:
    """Return the largest error, relative to the reference's largest entry or to `floor` if that is larger."""
    largest_error = np.max(np.abs(claimed - reference))
    scale = max(np.max(np.abs(reference)), floor)
    return float(largest_error / scale)
