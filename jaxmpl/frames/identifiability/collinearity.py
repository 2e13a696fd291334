"""Finding columns that say nothing new, because the baseline or the other columns determine them."""

import numpy as np

from jaxmpl.frames.formulas.covariates import Covariates
from jaxmpl.likelihood.history import periods
from jaxmpl.likelihood.observations import Observations
from jaxmpl.runtime.errors import DataError

# A column is constant if it varies by no more than this share of its size.
_CONSTANT = 1e-13

# A column is redundant if others explain all but this share of its standard deviation.
_REDUNDANT = 1e-6

# Whether a column depends on time alone is judged at about so many of its changes.
_CHANGES_LOOKED_AT = 20


def refuse_redundant_columns(
    x: np.ndarray, strata: np.ndarray | None, names: list[str], level: str = "the baseline"
) -> None:
    """Raise `DataError` for a column that is constant within strata, or that earlier columns determine.

    `level` is what the message says absorbs a constant column.
    """
    if not names:
        return
    reference_rows = np.zeros(1, int) if strata is None else _first_row_of_stratum(strata)

    # Subtracting each stratum's first row removes the baseline's part, and leaves a constant exactly zero.
    deviations = np.subtract(x, x[reference_rows], order="F")
    largest_deviation = np.maximum(deviations.max(axis=0), -deviations.min(axis=0))
    is_constant = largest_deviation <= _CONSTANT * np.abs(x[reference_rows]).max(axis=0)
    if is_constant.any():
        where = "in the rows used" if strata is None else "within each stratum"
        message = f"{name_terms(names, is_constant)} constant {where}, so {level} absorbs it. Remove it."
        raise DataError(message, status="CONSTANT_COLUMN")

    deviations /= largest_deviation
    _refuse_collinear_columns(deviations, names)


def _first_row_of_stratum(strata: np.ndarray) -> np.ndarray:
    """Return, for each row, the position of the first row in its stratum."""
    _, first_rows, stratum_of_row = np.unique(strata, return_index=True, return_inverse=True)
    return first_rows[stratum_of_row]


def _refuse_collinear_columns(x: np.ndarray, names: list[str]) -> None:
    """Raise `DataError` for the first column that is a linear combination of earlier ones, and name those."""
    products = x.T @ x
    lengths = np.sqrt(np.diagonal(products))
    # Products square the rounding error, so they can clear a design but not convict one. They are far quicker than QR.
    smallest_eigenvalue = np.linalg.eigvalsh(products / np.outer(lengths, lengths))[0]
    if smallest_eigenvalue > _REDUNDANT:
        return

    # The diagonal of R has the length of what the earlier columns leave of each column.
    triangle = np.zeros((len(names), len(names)))
    triangle[: len(x)] = np.linalg.qr(x / lengths, mode="r")
    redundant = np.flatnonzero(np.abs(np.diagonal(triangle)) < _REDUNDANT)
    if len(redundant) == 0:
        return

    first = redundant[0]
    multipliers = np.abs(np.linalg.solve(triangle[:first, :first], triangle[:first, first]))
    involved = np.flatnonzero(multipliers > 1e-4 * multipliers.max())
    others = ", ".join(repr(names[position]) for position in involved)
    message = f"The term {names[first]!r} is collinear with {others}, which determine it. Remove one of them."
    raise DataError(message, status="COLLINEAR_COLUMNS")


def redundant_columns(x: np.ndarray) -> np.ndarray:
    """Return a mask of the columns to leave out, so that `refuse_redundant_columns` passes the rest."""
    deviations = x - x[0]
    is_redundant = np.abs(deviations).max(axis=0) <= _CONSTANT * np.abs(x[0])

    orthonormal = np.zeros((len(x), 0))
    for position in np.flatnonzero(~is_redundant):
        residual = deviations[:, position] / np.linalg.norm(deviations[:, position])
        # This is Gram-Schmidt, in which a second projection removes the rounding error of the first.
        for _ in range(2):
            residual = residual - orthonormal @ (residual @ orthonormal)
        length = np.linalg.norm(residual)
        if length < 2 * _REDUNDANT:
            is_redundant[position] = True
        else:
            orthonormal = np.c_[orthonormal, residual / length]
    return is_redundant


def absorbed_terms(x: np.ndarray, strata: np.ndarray, covariates: Covariates) -> list[str]:
    """Return the terms that the strata's baselines absorb, and that are there only for an interaction's sake.

    One such is `site` in `arm * site`, when the strata are the sites.
    """
    reference_rows = _first_row_of_stratum(strata)
    constant_terms = {}
    varying_terms = []
    for name, term in covariates.parsed_terms().items():
        columns = x[:, covariates.terms[name]]
        if (columns == columns[reference_rows]).all():
            constant_terms[name] = set(term.factors)
        else:
            varying_terms.append(set(term.factors))

    return [name for name, factors in constant_terms.items() if any(factors < larger for larger in varying_terms)]


def columns_of_time_alone(data: Observations) -> np.ndarray:
    """Return a mask of the columns that change, but that seem to be the same for everyone at risk at any one time.

    Such a column is a function of time, which the baseline is too.
    """
    history = data.history
    if history is None:
        return np.zeros(data.x.shape[1], bool)
    row = np.asarray(history.row)
    x = np.asarray(history.x)

    # Cut the period of each measurement down to the time in which its row is followed.
    begins, ends = map(np.asarray, periods(history))
    entry = 0 if data.entry is None else data.entry[row]
    last_time = np.where(np.isinf(data.right), data.left, data.right)[row]
    begins = np.maximum(begins, entry)
    ends = np.minimum(ends, last_time)

    is_later_measurement = (row == np.roll(row, 1)) & (begins < ends)
    is_change = (x != np.roll(x, 1, axis=0)) & is_later_measurement[:, None]
    is_suspect = is_change.any(axis=0)
    for column in np.flatnonzero(is_suspect):
        # If rows ever differ, they are likeliest to just before or after one of them changes.
        change_times = begins[is_change[:, column]]
        for time in change_times[:: 1 + len(change_times) // _CHANGES_LOOKED_AT]:
            if not is_suspect[column]:
                break
            just_after = x[(begins <= time) & (time < ends)]
            just_before = x[(begins < time) & (time <= ends)]
            is_suspect &= _constant_columns(just_after) & _constant_columns(just_before)
    return is_suspect


def _constant_columns(x: np.ndarray) -> np.ndarray:
    return np.all(x == x[:1], axis=0)


def name_terms(names: list[str], chosen: np.ndarray) -> str:
    """Return the start of a sentence about the `chosen` terms: `The term 'a' is`, or `The terms 'a', 'b' are`."""
    listed = ", ".join(repr(name) for name, is_chosen in zip(names, chosen, strict=True) if is_chosen)
    if chosen.sum() == 1:
        return f"The term {listed} is"
    return f"The terms {listed} are"
